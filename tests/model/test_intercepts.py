"""Under missing="keep", each level of an unordered factor is imputed on its own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hdrm import Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._analysis.design import model_of
from tests.dense import pseudo_observations
from tests.support import codes_in, f_numbers, quiet, warns

CODES = np.repeat([0, 1], [9, 11])
VARIABLES = ["pulse", "glucose", "weight"]


def study(seed, n_weeks, n_covariates=0):
    """Incomplete (subjects, variables, weeks), and covariates. Two subjects lack a variable."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20, 3, n_weeks)) + rng.normal(size=(20, 3, 1)) * [[0], [1], [9]]
    x += rng.normal(size=(20, 1, 1))
    is_missing = (rng.random(x.shape) < 0.3) & (np.arange(20) % 9 < 3)[:, None, None]
    is_missing[:, 0, 0] = False
    is_missing[3, 1] = is_missing[12, 2] = True
    return np.where(is_missing, np.nan, x), rng.normal(size=(20, n_covariates))


def design_of(x, covariates, missing="keep", weeks_first=False):
    within = {"variable": VARIABLES, "week": None}
    if weeks_first:
        x, within = x.swapaxes(1, 2), dict(reversed(within.items()))
    covariates = covariates if covariates.size else None
    return Design(x, CODES, within=within, covariates=covariates, missing=missing)


@quiet
@pytest.mark.parametrize("strip", [1, 2**17])
@pytest.mark.parametrize("weeks_first", [False, True])
@pytest.mark.parametrize("n_covariates", [0, 2])
@pytest.mark.parametrize("n_weeks", [1, 4, 18])
def test_each_variable_is_imputed_by_the_literal_steps(
    n_weeks, n_covariates, weeks_first, strip, monkeypatch
):
    monkeypatch.setattr("hdrm._model.missing.mcar._STRIP_FLOATS", strip)
    x, covariates = study(n_weeks, n_weeks, n_covariates)
    z = np.column_stack([np.eye(2)[CODES], covariates - covariates.mean(axis=0)])
    expected = np.stack([pseudo_observations(x[:, v], CODES, z) for v in range(3)], axis=1)
    found = model_of(design_of(x, covariates, weeks_first=weeks_first)).data.source.array
    np.testing.assert_allclose(found.swapaxes(1, 2) if weeks_first else found, expected, atol=1e-8)


def numbers_of_the_last_two(design):
    """Of all that draws on glucose and weight alone."""
    others = np.kron(np.eye(3)[1:], np.eye(4) - 1 / 4)
    trend = [contrasts.window("weight", "weight", factor="variable")]
    trend.append(contrasts.polynomial(1, factor="week"))
    by_variable = {"by": "variable", "p_adjust": None}
    resampling = {"n_resamples": 19, "rng": 0, "resampling": "signs"}
    tables = [
        design.means.T,
        design.mean_table(["variable", "group"]),
        design.pairwise("group", **by_variable),
        design.simple_effects("group:week", **by_variable),
        design.simple_effects("group", standardize="week", **by_variable),
        design.locate("group", **resampling).table,
        design.locate("group:week", **resampling).table,
    ]
    numbers = [table.loc[VARIABLES[1:]].to_numpy(float).ravel() for table in tables]
    for sub in (others, trend):
        numbers.append(f_numbers(design.test(Hypothesis("group", sub), method="welch")))
    return np.concatenate(numbers)


@quiet
@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.sampled_from(["keep", "mar", "raise"]),
    st.integers(0, 1),
    st.sampled_from([1e-11, -3.0, 1.0, 1000.0, 1e11]),
    st.sampled_from([0.0, 1000.0]),
)
def test_the_unit_of_one_variable_changes_nothing_at_the_others(seed, missing, q, unit, shift):
    x, covariates = study(seed, 4, q)
    x = np.nan_to_num(x) if missing == "raise" else x
    converted = x.copy()
    converted[:, 0] = (x[:, 0] + shift) * unit
    designs = [design_of(values, covariates, missing) for values in (x, converted)]
    np.testing.assert_allclose(*map(numbers_of_the_last_two, designs), rtol=1e-6, atol=1e-9)
    # Nor is the converted variable taken for a constant.
    pvalues = [design.locate("group", n_resamples=19).table["pvalue"] for design in designs]
    np.testing.assert_allclose(*pvalues, rtol=1e-6, equal_nan=False)


def test_each_gene_gets_the_t_test_of_its_observed_values():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(20, 500)) + rng.normal(size=(20, 1))) * np.logspace(-6, 6, 500)
    x[(rng.random(x.shape) < 0.4) & (np.arange(20) % 3 > 0)[:, None]] = np.nan
    with warns("mixed_units", match="name it 'variable'"):
        Design(x, CODES, missing="keep")
    theirs = stats.ttest_ind(x[:9], x[9:], equal_var=False, nan_policy="omit")
    for name in ("gene", "variable"):
        design = Design(x, CODES, within=name, missing="keep")
        np.testing.assert_allclose(design.means, [np.nanmean(x[:9], 0), np.nanmean(x[9:], 0)])
        np.testing.assert_allclose(design.pairwise("group", by=name)["pvalue"], theirs.pvalue)


@quiet
@pytest.mark.parametrize(
    ("name", "labels", "is_shared"),
    [
        ("measurement", range(3), True),
        ("dose", ["1 mg", "5 mg", "10 mg"], True),
        ("visit", ["early", "middle", "late"], True),
        ("Time_Point", ["early", "middle", "late"], True),
        ("measurement", ["pre", "during", "post"], True),
        ("task", pd.CategoricalIndex(list("abc"), ordered=True), True),
        ("task", list("abc"), False),
        ("measurement", VARIABLES, False),
        ("channel", range(3), False),
        ("measurement", ["before", "during", "after"], True),
        ("measurement", ["Base", "Glucose", "Sodium"], False),
        ("variable", ["baseline", "peak", "slope"], False),
        ("lifetime", list("abc"), False),
    ],
)
def test_which_factors_share_an_intercept(name, labels, is_shared):
    x = study(0, 3)[0][:, 2]
    x, codes = np.delete(x, 12, axis=0), np.delete(CODES, 12)
    expected = pseudo_observations(x, codes, np.eye(2)[codes]) if is_shared else x
    np.testing.assert_allclose(
        Design(x, codes, within={name: labels}, missing="keep").means,
        pd.DataFrame(expected).groupby(codes).mean(),
    )


def test_conditions_that_lose_power_by_being_imputed_apart_warn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2)) + 5 * rng.normal(size=(30, 1))
    x[:3, 0] = x[3:6, 1] = np.nan
    labels = ["drug", "placebo"]
    with warns("separate_conditions", match="'treatment'.*ordered Categorical"):
        apart = Design(x, within={"treatment": labels}, missing="keep")
    ordered = {"treatment": pd.CategoricalIndex(labels, ordered=True)}
    shared = Design(x, within=ordered, missing="keep")
    assert shared.pairwise("treatment")["se"].item() < apart.pairwise("treatment")["se"].item() / 2
    # Correlated variables in different units are as they should be.
    Design(x * [1, 100], within={"measure": ["pulse", "weight"]}, missing="keep")


def test_values_that_lie_close_by_chance_are_not_taken_for_a_smaller_unit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 5000)) + rng.normal(size=(6, 1))
    x[0, ::2] = x[3, :-1:2] = np.nan
    design = Design(x, np.arange(6) // 3, missing="keep")
    assert model_of(design).missing.variance_ratios.max() > 25
    assert "mixed_units" not in codes_in(design.test())


@pytest.mark.parametrize("n_subjects", [30, 250])
@pytest.mark.parametrize("unit", [1e-11, 1000.0, 1e11])
def test_variables_that_mar_takes_for_visits_are_predicted_without_their_units(unit, n_subjects):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_subjects, 16)) + rng.normal(size=(n_subjects, 1))
    x[rng.random(x.shape) < 0.15] = np.nan
    units, codes = np.r_[unit, np.ones(15)], np.arange(n_subjects) % 2
    with warns("level_order", match="'variable' as visits"):
        plain, converted = (
            Design(values, codes, within="variable", missing="mar") for values in (x, x * units)
        )
    np.testing.assert_allclose(converted.means / units, plain.means, rtol=1e-6)
    pvalues = [d.locate("group", n_resamples=19).table["pvalue"] for d in (converted, plain)]
    np.testing.assert_allclose(*pvalues, rtol=1e-6, equal_nan=False)
