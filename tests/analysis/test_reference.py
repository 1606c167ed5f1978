"""Numbers from a separate dense implementation, and those printed by others."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from hdrm import Hypothesis, RepeatedMeasuresDesign
from tests import dense, literal_drop_out
from tests.literal_sandwich import Regression, Sandwich
from tests.support import NAMED, centring, f_numbers, named_matrices, quiet, trial

pytestmark = quiet
ROWS = list(
    pd.read_csv(Path(__file__).with_name("reference.csv"), keep_default_na=False).itertuples()
)


def build(upstream, row, within):
    data = upstream[row.data]
    subject = "subject" if row.data == "eeg" else "state"
    return RepeatedMeasuresDesign.from_formula(
        f"value ~ {row.between or 1} | {subject}",
        data,
        subset=data.eval(row.subset) if row.subset else None,
        within=within,
    )


def assert_matches(res, row):
    found = [res.q_statistic, *res.traces, res.statistic, res.f_hat]
    np.testing.assert_allclose(found, [row.Q, row.t1, row.t2, row.t3, row.W, row.f], rtol=1e-8)
    assert res.pvalue == pytest.approx(row.p, rel=1e-6, abs=1e-305)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: str(row.Index))
def test_rows_with_crossed_factors(upstream, row):
    design = build(upstream, row, ["variable", "region"] if row.data == "eeg" else "year")
    pooled = row.estimator == "pooled"
    assert_matches(
        design.test(row.hypothesis, pooled, by=row.by or None, estimator=row.estimator), row
    )


@pytest.mark.parametrize(
    "row", [r for r in ROWS if r.hypothesis in NAMED], ids=lambda r: str(r.Index)
)
def test_named_rows_in_row_order_and_through_terms(upstream, row):
    options = {"cov_equal": row.estimator == "pooled", "estimator": row.estimator}
    design = build(upstream, row, None)
    assert_matches(design.test(row.hypothesis, **options), row)
    term, by = {
        "whole": ("group", None),
        "sub": ("measurement", None),
        "interaction": ("group:measurement", None),
        "identical": ("group", "measurement"),
        "flat": ("measurement", row.between or None),
    }[row.hypothesis]
    assert_matches(design.test(term, by=by, **options), row)


def test_the_papers_printed_statistics(upstream):
    women = upstream["eeg"].query("sex == 'W'")
    design = RepeatedMeasuresDesign.from_formula("value ~ C(group) | subject", women)
    assert round(design.test("identical").statistic, 4) == 0.5851
    assert round(design.test("identical", cov_equal=True).statistic, 4) == 0.4095
    mci = RepeatedMeasuresDesign.from_formula("value ~ 1 | subject", women.query("group == 'MCI'"))
    assert round(mci.test(Hypothesis(sub=np.kron(np.eye(4), centring(10)))).statistic, 4) == 18.4195


@pytest.mark.parametrize("hypothesis", ["whole", "sub", "interaction", "identical", "flat"])
def test_adding_1000_to_the_birth_rates_changes_nothing(upstream, hypothesis):
    plain, shifted = (
        RepeatedMeasuresDesign.from_formula(f"{y} ~ group * year | state", upstream["birthrates"])
        for y in ("value", "I(value + 1000)")
    )
    expected = plain.test(hypothesis).statistic
    assert shifted.test(hypothesis).statistic == pytest.approx(expected, rel=1e-9)


WELCH = pd.read_csv(Path(__file__).with_name("reference-welch.csv"), keep_default_na=False)


def is_corrected(row):
    """With covariates, the files have the numbers of 1.2, which stay for one contrast within."""
    return row.covariates and row.hypothesis != "whole"


def literal_numbers(row, missing="keep", is_weighted=False):
    """For a row about the trial with covariates."""
    people = trial().groupby("id").first()
    x = trial().pivot(index="id", columns="week", values=row.response).to_numpy()
    predictors = {name: people[name].to_numpy() for name in row.covariates.split(" + ")}
    model, seen = Regression(len(x), {"arm": people["arm"]}, predictors), ~np.isnan(x)
    t_whole, t_sub = named_matrices(row.hypothesis, 3, 24)
    contrast, groups = model.of_cells(linalg.orth(t_whole).T), model.groups
    if missing == "mar":
        x = literal_drop_out.pseudo_observations(x, model.z)
    elif not seen.all():
        x = dense.inflated_pseudo_observations(x, groups, model.z, contrast)
    literal = Sandwich(x, model.z, contrast, t_sub, groups)
    shares = 1 - np.bincount(groups, 1 - seen.mean(axis=1)) / literal.dof
    return literal.weighted() if is_weighted else literal.welch(shares[groups])


def assert_welch(row, data, within, subject, missing="keep"):
    formula = f"{row.response} ~ {row.between} * {within} | {subject}"
    design = RepeatedMeasuresDesign.from_formula(
        formula, data, missing=missing, covariates=row.covariates or None
    )
    res = design.test(row.hypothesis, method="welch")
    if row.covariates:
        np.testing.assert_allclose(f_numbers(res), literal_numbers(row, missing), rtol=1e-6)
    if is_corrected(row):
        return
    fvalue, pvalue = row.fvalue, row.pvalue
    if fvalue < 0.5:
        # The reference follows the straight line below ½ too.
        s = np.sqrt(res.traces[1] * row.df_num)
        q, q0 = res.traces[0] + (fvalue - 1) * s, res.traces[0] - s / 2
        fvalue = (q / q0) ** (2 * q0 / s) / 2
        pvalue = stats.f.sf(fvalue, row.df_num, row.df_denom)
    expected = [fvalue, row.df_num, row.df_denom, pvalue]
    np.testing.assert_allclose(f_numbers(res), expected, rtol=1e-6)


def welch_rows(name, reference=WELCH):
    rows = reference.query("data == @name")
    return pytest.mark.parametrize("row", list(rows.itertuples()), ids=lambda row: str(row.Index))


@welch_rows("trial")
def test_welch_on_the_trial(row):
    assert_welch(row, trial(), "week", "id")


@welch_rows("eeg")
def test_welch_on_the_eeg_data(upstream, row):
    assert_welch(row, upstream["eeg"], "dimension", "subject")


@welch_rows("orthodont")
def test_welch_on_the_growth_data(orthodont, row):
    assert_welch(row, orthodont, "age", "Subject")


WEIGHTED = pd.read_csv(Path(__file__).with_name("reference-weighted.csv"), keep_default_na=False)


def assert_weighted(row, data, formula):
    design = RepeatedMeasuresDesign.from_formula(formula, data, covariates=row.covariates or None)
    res = design.test(row.hypothesis, **dict([row.option.split("=")]))
    expected = [row.fvalue, row.df_num, row.df_denom, row.pvalue]
    if is_corrected(row):
        expected = literal_numbers(row, is_weighted=True)
    np.testing.assert_allclose(f_numbers(res), expected, rtol=1e-6)


@welch_rows("trial", WEIGHTED.query("option == 'missing=mar'"))
def test_dropout_in_the_trial(row):
    assert_welch(row, trial(), "week", "id", missing="mar")


@welch_rows("trial", WEIGHTED.query("option != 'missing=mar'"))
def test_precision_weights_on_the_trial(row):
    assert_weighted(row, trial(), "full ~ arm * week | id")


@welch_rows("eeg", WEIGHTED)
def test_standardizing_the_eeg_data(upstream, row):
    assert_weighted(row, upstream["eeg"], "value ~ group * variable * region | subject")


SANDWICH = pd.read_csv(Path(__file__).with_name("reference-sandwich.csv"), keep_default_na=False)


def assert_sandwich(row, design, within):
    term = f"{row.between}:{within}" if row.within == "centred" else row.between
    res = design.test(term, by=within if row.within == "all" else None, method="welch")
    expected = [row.fvalue, row.df_num, row.df_denom, row.pvalue]
    np.testing.assert_allclose(f_numbers(res), expected, rtol=1e-6)


@welch_rows("trial", SANDWICH)
def test_regressions_on_the_trial(row):
    design = RepeatedMeasuresDesign.from_formula(row.formula, trial(), covariates=row.covariates)
    assert_sandwich(row, design, "week")


@welch_rows("dti", SANDWICH)
def test_repeated_scans(scans, row):
    design = RepeatedMeasuresDesign.from_formula(row.formula, scans)
    assert (design.nobs, design.n_clusters) == (334, 100)
    assert_sandwich(row, design, "position")


@pytest.mark.parametrize(
    ("covariates", "estimate", "se", "df"),
    [
        ("sex + pasat", 0.001630831, 0.000403979, 26.67622),
        ("C(id) + pasat", 0.000519065, 0.000241960, 25.48734),
    ],
)
def test_a_slope_is_that_of_clubsandwich(scans, covariates, estimate, se, df):
    """The CR2 t tests of the R package, version 0.5.8, to the digits that it printed."""
    formula = "fa ~ position | id/visit"
    design = RepeatedMeasuresDesign.from_formula(formula, scans, covariates=covariates)
    res = design.test("pasat")
    found = res.conf_int().iloc[0]
    np.testing.assert_allclose(found[["estimate", "se"]], [estimate, se], rtol=0, atol=5e-10)
    assert found["df"] == pytest.approx(df, abs=5e-6)
    assert res.pvalue == pytest.approx(2 * stats.t.sf(found["estimate"] / found["se"], df))


def test_a_difference_of_slopes_is_that_of_clubsandwich(scans):
    design = RepeatedMeasuresDesign.from_formula("fa ~ sex * pasat * position | id/visit", scans)
    found = f_numbers(design.test("sex:pasat"))[:3]
    np.testing.assert_allclose(found, [0.2730045, 1, 25.18764], rtol=1e-6)


def test_on_a_line_f_is_q_over_t1_for_one_contrast_only():
    """With several, the reference numbers are those of 1 + W√(2/f), as for any other k."""
    design = RepeatedMeasuresDesign.from_formula("full ~ arm * week | id", trial())
    for whole, equal in (([1, -1, 0], True), ("arm", False)):
        res = design.test(Hypothesis(whole, np.ones(24)), method="welch")
        assert res.fvalue == pytest.approx(1 + res.statistic * np.sqrt(2 / res.f_hat))
        assert (res.fvalue == pytest.approx(res.q_statistic / res.traces[0])) == equal
