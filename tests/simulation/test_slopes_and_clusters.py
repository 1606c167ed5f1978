"""Scenarios that state slopes and clusters, against the theory of the t test."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, RepeatedMeasuresDesign, simulation
from hdrm.simulation import Scenario, rejection_rate, sample_size
from tests.support import quiet


def t_power(noncentrality, dof):
    critical = stats.t.isf(0.025, dof)
    return stats.ncf.sf(critical**2, 1, dof, np.square(noncentrality))


def assert_rate(scenario, hypothesis, expected, **options):
    found = rejection_rate(scenario, hypothesis, n_simulations=400, rng=0, **options)
    lower, upper = found.conf_int(0.002)
    assert lower < expected < upper


def test_the_power_for_a_slope_is_that_of_the_noncentral_t():
    # The predictor is random, so its sum of squares is chi-squared.
    squares = stats.chi2.ppf((np.arange(200) + 0.5) / 200, 79)
    expected = t_power(0.25 * np.sqrt(squares), 78).mean()
    assert_rate(Scenario(80, 1, slopes={"age": 0.5}, scales=2), "age", expected)


def test_a_cluster_randomized_trial_has_the_design_effect():
    scenario = Scenario([12, 12], 1, means=[[0], [0.6]], cluster_size=6, icc=0.3)
    assert_rate(scenario, "group", t_power(0.6 / np.sqrt(2 * (1 + 5 * 0.3) / 72), 22))


def test_a_crossover_has_the_power_of_the_paired_t_test():
    scenario = Scenario([15, 15], 1, means=[[0], [0.4]], cluster_size=1, icc=0.8, inside="group")
    assert scenario.group_sizes.tolist() == [15]
    assert_rate(scenario, "group", t_power(0.4 / np.sqrt(2 * 0.2 / 15), 14))


@pytest.mark.parametrize(
    ("hypothesis", "options"),
    [
        ("group:age:measurement", {"slopes": {"group:age": [[1, 2, 3, 4], [0, 1, 2, 3]]}}),
        ("group", {"slopes": {"group:age": [[-3], [3]]}}),
        (
            "group",
            {"cluster_size": lambda rng, n: rng.integers(2, 7, n), "icc": 0.6, "missing": 0.2},
        ),
    ],
)
def test_the_level_holds(hypothesis, options):
    scenario = Scenario([14, 14], 4, covariance=simulation.autoregressive(0.5), **options)
    assert_rate(scenario, hypothesis, 0.05)


@pytest.mark.parametrize("errors", ["normal", "heavy"])
def test_curves_keep_their_covariance_and_share_a_part_of_it(errors):
    scenario = Scenario(
        [40_000, 40_000],
        2,
        covariance=simulation.autoregressive(0.5),
        scales=[1, 2],
        errors=errors,
        cluster_size=1,
        icc=0.4,
        inside="group",
    )
    both = np.hstack(np.split(scenario.sample(0), 2))
    expected = np.kron([[1, 0.8], [0.8, 4]], [[1, 0.5], [0.5, 1]])
    np.testing.assert_allclose(np.cov(both.T), expected, rtol=0.08)


@pytest.mark.parametrize("inside", [None, "age"])
@quiet
def test_a_predictor_varies_between_clusters_unless_it_is_inside(inside):
    scenario = Scenario(300, 1, slopes={"age": 1000}, cluster_size=8, icc=0.9, inside=inside)
    ages = scenario.sample(0).reshape(300, 8) / 1000
    assert ages.std() == pytest.approx(1, abs=0.1)
    assert ages.var(axis=1, ddof=1).mean() == pytest.approx(0 if inside is None else 1, abs=0.1)


@quiet
def test_a_study_is_the_design_that_its_data_give():
    scenario = Scenario({"a": 7, "b": 9}, 5, cluster_size={"b": 2, "a": 3}, icc=0.5, missing=0.1)
    study = scenario.generate(1)
    rebuilt = RepeatedMeasuresDesign(
        scenario.sample(1),
        np.repeat(["a", "b"], [21, 18]),
        clusters=np.arange(16).repeat([3] * 7 + [2] * 9),
        missing="keep",
    )
    assert (study.nobs, study.n_clusters) == (39, 16)
    assert study.test("interaction").pvalue == pytest.approx(rebuilt.test("interaction").pvalue)
    assert study.test("interaction").sentence() == rebuilt.test("interaction").sentence()


@quiet
def test_slopes_follow_their_labels():
    cells = pd.MultiIndex.from_product([["z", "a"], ["f", "m"]], names=["arm", "sex"])
    slopes = {"sex:age": {"m": 2, "f": -1}, "bmi": [3, 5]}
    study = Scenario(pd.Series(20, cells), 2, slopes=slopes, scales=1e-4).generate(0)
    by_sex = study.simple_effects("age", by="sex")["estimate"]
    assert by_sex.to_dict() == pytest.approx({"f": -1, "m": 2}, abs=1e-3)
    assert study.test("bmi").conf_int()["estimate"].item() == pytest.approx(4, abs=1e-3)


@quiet
def test_a_study_can_be_fitted_and_predicted():
    scenario = Scenario({"a": 9, "b": 9}, 1, slopes={"group:age": [[1], [3]]}, scales=1e-6)
    fit = scenario.generate(0).fit()
    slopes = fit.params.loc[["age", "group[T.b]:age"]]
    np.testing.assert_allclose(slopes, [[1], [2]], atol=1e-4)
    at_two_ages = fit.predict({"group": ["b", "b"], "age": [0, 0.5]})
    np.testing.assert_allclose(np.diff(at_two_ages, axis=0), 1.5, atol=1e-4)


def test_sample_size_counts_clusters():
    scenario = Scenario([1, 1], 1, means=[[0], [0.8]], cluster_size=10, icc=0.4)
    plan = sample_size(scenario, "group", n_simulations=150, rng=0)
    # The t test needs 13 clusters in each group.
    assert plan.group_sizes.tolist() == pytest.approx([13, 13], abs=2)
    assert plan.nobs == plan.group_sizes.sum()
    assert plan.curve.index[0] == 6
    assert "clusters" in repr(plan)


def test_the_search_passes_over_studies_too_small_to_test():
    scenario = Scenario(5, 3, slopes={"age": 1, "bmi": 0}, missing=0.2)
    plan = sample_size(scenario, "age", n_simulations=30, rng=0)
    assert plan.curve["power"].isna().tolist()[0]
    assert plan.power.rate >= 0.8


@pytest.mark.parametrize("clusters", [{}, {"cluster_size": 3, "icc": 0.3}])
@quiet
def test_drop_out_leaves_enough_for_the_slopes(clusters):
    scenario = Scenario(
        [6, 6], 4, slopes={"group:age": 0.5}, missing=simulation.drop_out(0.6, 1), **clusters
    )
    assert np.isnan(scenario.sample(0)[:, -1]).any()
    assert np.isfinite(rejection_rate(scenario, "age", n_simulations=20, rng=0).pvalues).all()


CLUSTERS = {"cluster_size": 3, "icc": 0.2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": 0.3}, "must be a dict"),
        ({"slopes": {"group": 0.3}}, "one new predictor"),
        ({"slopes": {"age:measurement": 0.3}}, "one new predictor"),
        ({"slopes": {"age": 0, "group:age": 0}}, "twice"),
        ({"slopes": {"age": [[0], [1]]}}, "needs 1 row"),
        ({"cluster_size": 3}, "go together"),
        ({"icc": 0.3}, "go together"),
        ({"inside": "group"}, "needs cluster_size"),
        (CLUSTERS | {"icc": 1}, "icc must be"),
        (CLUSTERS | {"cluster_size": 2.5}, "cluster_size must be"),
        (CLUSTERS | {"cluster_size": lambda rng, n: np.zeros(n, int)}, "at least 1"),
        (CLUSTERS | {"inside": "age"}, "between factors and of predictors"),
        (CLUSTERS | {"inside": "group", "group_sizes": [6, 8]}, "must be equal"),
        (CLUSTERS | {"inside": "group", "covariance": [None, 2 * np.eye(3)]}, "one covariance"),
        (CLUSTERS | {"group_sizes": [1, 9]}, "too small"),
        ({"slopes": {"group:age": 0}, "group_sizes": [2, 9]}, "too small"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(HDRMError, match=message):
        Scenario(**{"group_sizes": [6, 6], "n_measurements": 3} | options).generate(0)


def test_what_cannot_be_planned_is_refused():
    common = Scenario([6, 6], 3, slopes={"group:age": 1}, **CLUSTERS)
    with pytest.raises(HDRMError, match="slopes satisfy the hypothesis"):
        sample_size(common, "group:age")
    with pytest.raises(HDRMError, match="come in clusters"):
        sample_size(common, "age", cov_equal=True)
