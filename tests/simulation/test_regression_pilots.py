"""Planning from pilots with slopes and clusters, against the populations that they came from."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from hdrm.simulation import Scenario, rejection_rate, sample_size
from tests.support import quiet

pytestmark = quiet


def subjects(n, width=4, slope=0.05, seed=0):
    """Only the second group has a slope. The variance follows the age."""
    rng = np.random.default_rng(seed)
    groups, age = np.arange(n) % 2, rng.normal(0, 10, n)
    values = rng.normal(size=(n, width)) * np.sqrt(0.3 + (age / 10) ** 2)[:, None]
    values += slope * (age * groups)[:, None] * np.linspace(0.5, 1.5, width)
    covariates = pd.DataFrame({"age": 50 + age})
    return RepeatedMeasuresDesign(
        values, groups, within="time", covariates=covariates, interactions="group:age"
    )


def trials(n, width=1, slope=0.3, seed=0, missing=0.0):
    """Twelve trials of each subject, whose own slopes vary with an SD of 0.5."""
    rng = np.random.default_rng(seed)
    ids, rt = np.arange(n).repeat(12), np.tile(np.linspace(-1, 1, 12), n)
    values = rng.normal(size=(12 * n, width)) + rng.normal(size=(n, 1))[ids]
    values += (rng.normal(slope, 0.5, n)[ids] * rt)[:, None]
    values[rng.random(values.shape) < missing] = np.nan
    covariates = pd.DataFrame({"rt": rt})
    return RepeatedMeasuresDesign(values, covariates=covariates, clusters=ids, missing="keep")


def table(n=16, seed=0):
    """A crossover of two periods in two sexes, with curves of three times."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product(
        [range(n), [1, 2], range(3)], names=["id", "period", "time"]
    ).to_frame(index=False)
    data["sex"] = np.where(data["id"] < n * 3 // 8, "f", "m")
    data["drug"] = np.where((data["id"] + data["period"]) % 2, "a", "b")
    data["age"] = rng.uniform(20, 60, n)[data["id"]]
    data["y"] = rng.normal(size=len(data)) + 2 * rng.normal(size=n)[data["id"]]
    data["y"] += (data["drug"] == "b") + np.sin(data["age"] / 6) * 2
    return data


def crossover(n=16, covariates="C(period)"):
    return RepeatedMeasuresDesign.from_formula(
        "y ~ sex * drug * time | id/period", table(n), covariates=covariates
    )


def test_a_large_pilot_plans_for_slopes_that_vary_between_clusters():
    scenario = Scenario.from_pilot(trials(3000), "rt", slopes={"rt": 0.3}).with_sizes(20)
    # The test is the t test of the subjects' own slopes. Without their variance it would have 0.80.
    variance = 0.25 + 1 / np.square(np.linspace(-1, 1, 12)).sum()
    expected = stats.nct.sf(stats.t.isf(0.025, 19), 19, 0.3 * np.sqrt(20 / variance))
    lower, upper = rejection_rate(scenario, "rt", n_simulations=400, rng=0).conf_int(0.002)
    assert lower < expected < upper


def test_a_large_pilot_plans_for_a_variance_that_follows_the_predictor():
    truth = np.mean([subjects(40, seed=i).test("group:age").pvalue < 0.05 for i in range(200)])
    scenario = Scenario.from_pilot(subjects(20_000), "group:age").with_sizes(20)
    planned = rejection_rate(scenario, "group:age", n_simulations=400, rng=0)
    assert planned.rate == pytest.approx(truth, abs=0.11)


CASES = {
    "slope": (lambda: subjects(30, 40), "age"),
    "slopes by group over time": (lambda: subjects(40, 40, slope=0.25), "group:age:time"),
    "inside clusters": (lambda: trials(12, 30, slope=0.6), "rt"),
    "with missing values": (lambda: trials(12, 5, slope=1, missing=0.3), "rt"),
    "crossover": (crossover, "drug"),
    "spline": (lambda: crossover(24, "bs(age, 4)"), "bs(age, 4)"),
}


@pytest.mark.parametrize("case", CASES)
def test_studies_have_the_unbiased_effect_and_the_robust_variance_of_their_pilot(case):
    build, hypothesis = CASES[case]
    pilot = build()
    found, scenario = pilot.test(hypothesis), Scenario.from_pilot(pilot, hypothesis)
    large = scenario.with_sizes(200 * scenario.group_sizes).generate(1).test(hypothesis)
    assert large.effect_size == pytest.approx(found.effect_size, rel=0.12)
    assert large.traces[0] == pytest.approx(found.traces[0], rel=0.1)


def test_the_covariance_of_a_small_pilot_is_shrunk():
    # The errors are independent, so there are 300 directions. The residuals have only 16.
    hypothesis = Hypothesis("group:age")
    scenario = Scenario.from_pilot(subjects(20, 300), hypothesis, slopes={"age": 0})
    t1, t2, _ = scenario.with_sizes(200).generate(0).test(hypothesis).traces
    assert t1**2 / t2 > 150


def test_sizes_count_the_clusters_of_the_factors_that_are_constant_in_them():
    scenario = Scenario.from_pilot(crossover(), "drug")
    assert scenario.group_sizes.to_dict() == {"f": 6, "m": 10}
    study = scenario.with_sizes({"m": 7, "f": 30}).generate(0)
    assert (study.n_clusters, study.group_sizes.tolist()) == (37, [30, 30, 7, 7])
    plan = sample_size(crossover(), "drug", n_simulations=30, rng=0)
    assert plan.group_sizes.index.tolist() == ["f", "m"]
    assert plan.nobs <= 16


def test_a_study_has_the_coefficients_of_its_pilot():
    pilot = crossover(24, "bs(age, 4) + C(period)")
    study = Scenario.from_pilot(pilot, "drug").with_sizes(20).generate(0)
    assert study.fit().params.shape == pilot.fit().params.shape


def test_a_study_of_the_pilots_size_has_its_columns_and_the_stated_slopes():
    data = table(24).assign(site=lambda rows: rows["id"] % 3)
    pilot = RepeatedMeasuresDesign.from_formula(
        "y ~ sex * drug * time | id/period", data, covariates="(sex + drug) * C(site)"
    )
    slopes = {"drug:site": [[1e5], [2e5], [3e5], [6e5]]}
    study = Scenario.from_pilot(pilot, "drug:site", slopes=slopes).generate(0)
    found, expected = study.test("site").conf_int(), pilot.test("site").conf_int()
    np.testing.assert_allclose(found["estimate"], [2e5, 4e5], rtol=1e-3)
    # The degrees of freedom of one contrast follow from the design matrix alone.
    np.testing.assert_allclose(found["df"], expected["df"])


def test_slopes_are_in_the_units_of_the_pilot():
    slopes = {"group:age": [[0.2], [-0.3]]}
    scenario = Scenario.from_pilot(subjects(30), "group:age", slopes=slopes)
    estimates = scenario.with_sizes(2000).generate(0).simple_effects("age", by="group")["estimate"]
    np.testing.assert_allclose(estimates, [0.2, -0.3], atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample_size(subjects(30, slope=0, seed=1), "group:age"), r"slopes=\.\.\."),
        (lambda: Scenario.from_pilot(subjects(30), "age", means=1), "in slopes= alone"),
        (lambda: Scenario.from_pilot(subjects(30), "group", slopes={"age": 1}), "in means= alone"),
        (lambda: Scenario.from_pilot(subjects(30), "age", slopes={"bmi": 1}), "predictors 'age'"),
        (lambda: Scenario.from_pilot(subjects(30).ranked(), "age", slopes={"age": 1}), "ranked"),
        (lambda: Scenario.from_pilot(trials(3), "rt"), "at least 4"),
        (
            lambda: rejection_rate(Scenario.from_pilot(crossover(), "drug"), "sex"),
            "only for 'drug'",
        ),
        (
            lambda: Scenario.from_pilot(
                RepeatedMeasuresDesign.from_formula(
                    "y ~ drug * time | id/period", table().eval("who = id"), covariates="C(who)"
                ),
                "drug",
            ),
            "rests on a single",
        ),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(HDRMError, match=message):
        call()
