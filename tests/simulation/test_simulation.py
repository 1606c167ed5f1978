import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts, simulation
from hdrm._utils import progress
from hdrm.simulation import Scenario, rejection_rate, sample_size
from tests.support import assert_same, centring, design_of, draw, quiet

CURVE = np.sin(np.pi / 2 * (np.arange(4) + 0.5) / 4)
OWN = np.diag([1, 2, 0.5, 1]) + 0.3


@pytest.mark.parametrize(
    "errors", ["normal", "skewed", "heavy", lambda r, s: r.uniform(-1, 1, s) * 3**0.5]
)
@pytest.mark.parametrize(
    ("covariance", "matrix"),
    [
        (None, np.eye(4)),
        (simulation.autoregressive(-0.7), linalg.toeplitz((-0.7) ** np.arange(4))),
        (simulation.compound_symmetry(0.4), 0.6 * np.eye(4) + 0.4),
        (simulation.spiked(0.3), 0.7 * np.eye(4) + 0.6 * np.outer(CURVE, CURVE)),
        (OWN.tolist(), OWN),
    ],
)
def test_means_and_covariances(covariance, matrix, errors):
    x = Scenario(
        200_000, 4, means=[1, 2, 3, 4], covariance=covariance, scales=2, errors=errors
    ).sample(0)
    np.testing.assert_allclose(x.mean(axis=0), [1, 2, 3, 4], atol=0.03)
    np.testing.assert_allclose(np.cov(x.T) / 4, matrix, atol=0.05)


def test_error_distributions():
    skewed, heavy = (Scenario(50_000, 1, errors=e).sample(0)[:, 0] for e in ("skewed", "heavy"))
    assert stats.kstest(skewed + 1, stats.expon.cdf).pvalue > 0.01
    assert stats.kstest(heavy, stats.t(5, scale=0.6**0.5).cdf).pvalue > 0.01


@quiet
def test_factorial_scenarios_keep_their_labels():
    cells = pd.MultiIndex.from_product([["z", "a"], [0, 1]], names=["arm", "sex"])
    scenario = Scenario(
        pd.Series([6, 7, 8, 9], cells), {"side": 2, "day": [1, 5, 20]}, scales=[1, 2, 3, 4]
    )
    design = scenario.generate(3)
    assert design.levels == {"arm": ["z", "a"], "sex": [0, 1], "side": [0, 1], "day": [1, 5, 20]}
    groups = cells.repeat([6, 7, 8, 9]).to_frame(index=False)
    rebuilt = RepeatedMeasuresDesign(scenario.sample(3), groups, within=["side", "day"])
    assert_same(design.test("arm:day"), rebuilt.test("arm:day"))


def test_power_is_that_of_the_t_test_in_a_large_sample():
    result = rejection_rate(
        Scenario([150, 150], 4, means=[[0], [0.15]]), "whole", n_simulations=1000, rng=0
    )
    lower, upper = result.conf_int(0.001)
    assert lower < stats.nct.sf(stats.t.isf(0.025, 298), 298, 0.3 * 75**0.5) < upper
    exact = stats.binomtest(round(1000 * result.rate), 1000).proportion_ci()
    assert result.conf_int() == pytest.approx(tuple(exact))


def pvalues(**options):
    scenario = Scenario([6, 9], 5)
    return rejection_rate(
        scenario, method="signflip", n_resamples=99, n_simulations=120, rng=4, **options
    ).pvalues


def test_a_seed_gives_the_same_answer_on_any_number_of_workers():
    expected = pvalues()
    assert len(set(expected)) > 30
    np.testing.assert_array_equal(pvalues(n_jobs=2), expected)
    with joblib.parallel_config("threading", n_jobs=3):
        np.testing.assert_array_equal(pvalues(), expected)


def test_long_runs_show_a_bar(monkeypatch, capsys):
    monkeypatch.setenv("HDRM_PROGRESS", "1")
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", -1)
    pvalues()
    assert "Simulating N = 15" in capsys.readouterr().err


def test_sample_size_matches_the_t_test_and_keeps_the_allocation():
    plan = sample_size(Scenario([6, 12], 4, means=[[0], [0.25]]), "whole", n_simulations=400, rng=0)
    # A t test needs 48 and 96 subjects for d = 0.5.
    assert plan.group_sizes[0] == pytest.approx(48, abs=7)
    assert plan.group_sizes[1] == 2 * plan.group_sizes[0]
    assert plan.curve.loc[plan.nobs - 3, "power"] < 0.8 <= plan.power.rate


@quiet
def test_a_pilot_scenario_matches_the_unbiased_estimates():
    truth = Scenario(
        [8, 10],
        60,
        means=[np.zeros(60), np.linspace(0, 2, 60)],
        covariance=simulation.autoregressive(0.6),
    )
    pilot = truth.generate(0)
    res, scenario = pilot.test("interaction"), Scenario.from_pilot(pilot, "interaction")
    large = scenario.with_sizes(20_000).generate(1).test("interaction")
    np.testing.assert_allclose(
        large.diagnostics.group_traces, res.diagnostics.group_traces, rtol=0.02
    )
    assert large.effect_size == pytest.approx(res.effect_size, rel=0.03)
    assert sample_size(pilot, "interaction", n_simulations=50, rng=0).nobs < 60


def test_a_pilot_without_an_effect_asks_for_one():
    pilot = design_of([x - x.mean(axis=0) for x in draw([7, 7], 5)])
    with pytest.raises(HDRMError, match="means="):
        sample_size(pilot, "interaction")
    scenario = Scenario.from_pilot(pilot, Hypothesis(centring(2)), means=[[0], [5]])
    assert rejection_rate(scenario, "identical", n_simulations=20, rng=0).rate == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scenario([6, 0], 3), "group size"),
        (lambda: Scenario(6, 2.5), "n_measurements"),
        (lambda: Scenario([6, 6], 3, means=[1, 2]), "2 rows of 3"),
        (lambda: Scenario(6, 2, covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: Scenario(6, 2, covariance="ar1"), "autoregressive"),
        (lambda: Scenario([6, 6], 2, covariance=[None]), "2 groups"),
        (lambda: Scenario(6, 2, scales=0), "positive"),
        (lambda: Scenario(6, 2, errors="cauchy"), "errors"),
        (lambda: simulation.autoregressive(1), "rho"),
        (lambda: rejection_rate(np.ones((6, 2))), "Scenario"),
        (lambda: rejection_rate(Scenario([4, 4], 3), method="pearson"), "wishart"),
        (lambda: rejection_rate(Scenario(6, 3), n_jobs=0), "n_jobs"),
        (lambda: sample_size(Scenario([6, 6], 3, means=7)), "satisfy the hypothesis"),
        (
            lambda: sample_size(
                Scenario(6, 2, means=[0, 0.01]), max_nobs=12, n_simulations=20, rng=0
            ),
            "max_nobs",
        ),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(HDRMError, match=message):
        call()


def test_a_scenario_keeps_the_order_of_its_categories():
    visits = pd.Categorical(["post", "pre", "mid"], ["pre", "mid", "post"], ordered=True)
    sizes = pd.Series(8, pd.CategoricalIndex(["high", "low"], ["low", "high"], ordered=True))
    design = simulation.Scenario(sizes, {"t": visits}).generate(1)
    table = design.test(Hypothesis(contrasts.baseline(), contrasts.baseline())).conf_int()
    assert table.index.tolist() == [("high - low", "mid - pre"), ("high - low", "post - pre")]


@pytest.mark.parametrize("feature", ["covariates", "missing", "ranks"])
def test_a_study_is_planned_with_the_method_of_its_pilot(feature):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24, 6))
    x[0, 0] = np.nan if feature == "missing" else 0
    covariates = rng.normal(size=24) if feature == "covariates" else None
    pilot = RepeatedMeasuresDesign(x, ["a", "b"] * 12, missing="keep", covariates=covariates)
    pilot = pilot.ranked() if feature == "ranks" else pilot
    scenario = simulation.Scenario.from_pilot(pilot, means=0).with_sizes(6)
    assert scenario.generate(1).test().method == pilot.test().method == "welch"
    by_default, named = (
        simulation.rejection_rate(scenario, n_simulations=20, rng=1, method=method).pvalues
        for method in (None, "welch")
    )
    np.testing.assert_array_equal(by_default, named)


def test_a_ranked_pilot_refuses_means_in_the_units_of_the_data():
    pilot = design_of(draw([8, 9], 4)).ranked()
    with pytest.raises(HDRMError, match="relative effects"):
        Scenario.from_pilot(pilot, means=[[0], [2]])
