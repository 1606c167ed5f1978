"""The numbers of the Wald-type test: against literal formulas, references and classical tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.regression.linear_model import OLS

from hdrm import HDRMError, Hypothesis, simulation
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._analysis.design import model_of
from hdrm._contrasts.operators import Identity
from hdrm._inference import wishart_dof
from hdrm._linalg.passes import projected_rows
from tests import literal_wald
from tests.literal_sandwich import Sandwich
from tests.regressions import F_COLUMNS, MODELS, Model, Study
from tests.support import (
    by_both_routes,
    design_of,
    draw,
    f_numbers,
    quiet,
    read_or_skip,
    stacked,
    trial,
    welch,
)

pytestmark = quiet
REFERENCE = pd.read_csv(Path(__file__).with_name("reference-wald.csv"), keep_default_na=False)
ALL_MODELS = MODELS | {"groups": Model(("arm",)), "cells": Model(("sex", "task")), "one": Model()}


def wald(design, *arguments, **options):
    return design.test(*arguments, method="wald", **options)


def assert_close(found, expected, rtol=1e-7):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol)


def literal(study, term, by=()):
    memberships = None
    if study.model.is_clustered:
        groups, ids = study.regression().groups, study.curves["id"]
        memberships = pd.crosstab(ids, groups, normalize="index").loc[ids.unique()].to_numpy()
    return literal_wald.wald(study.literal(term, by), memberships=memberships)


@pytest.fixture(scope="module")
def cattle():
    return read_or_skip("cattle.csv", "agridat's kenward.cattle")


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda row: str(row.Index))
def test_the_reference_rows(row, request):
    within = {"dti": "position", "trial": "week", "cattle": "day"}[row.data]
    fixture = {"dti": "scans", "cattle": "cattle"}.get(row.data)
    data = request.getfixturevalue(fixture) if fixture else trial()
    design = Design.from_formula(row.formula, data, covariates=row.covariates or None)
    term = f"{row.between}:{within}" if row.within == "centred" else row.between
    res = wald(design, term, by=within if row.within == "all" else None)
    assert_close(f_numbers(res), [row.fvalue, row.df_num, row.df_denom, row.pvalue], 1e-6)


def test_two_slopes_have_the_htz_test_of_clubsandwich(scans):
    design = Design.from_formula("fa ~ sex * pasat * position | id/visit", scans)
    assert_close(f_numbers(wald(design, "pasat", by="sex"))[:3], [8.077631, 2, 18.35577], 1e-6)


def test_it_finds_the_difference_of_kenwards_cattle_that_welch_misses(cattle):
    design = Design.from_formula("weight ~ trt * day | animal", cattle)
    assert wald(design, "identical").pvalue == pytest.approx(1.93e-6, rel=0.01)
    assert welch(design, "identical").pvalue > 0.3


@pytest.mark.parametrize("d", [2, 40])
@pytest.mark.parametrize("name", ALL_MODELS)
def test_every_term_has_the_literal_numbers_in_the_table_and_by_both_routes(name, d):
    study = Study(ALL_MODELS[name], d=d)
    table = study.design().anova_table(method="wald")[F_COLUMNS]
    assert_close(table, [literal(study, term) for term in table.index])

    def one_by_one():
        design = study.design()
        return [f_numbers(wald(design, term)) for term in table.index]

    for found in by_both_routes(one_by_one):
        assert_close(found, table)


@settings(max_examples=25)
@given(st.sampled_from(list(ALL_MODELS)), st.integers(1, 9), st.integers(0, 10**6))
def test_random_studies_have_the_literal_numbers(name, d, seed):
    rng, model = np.random.default_rng(seed), ALL_MODELS[name]
    sizes = rng.integers(1, 7, rng.integers(18, 30))
    study = Study(model, sizes if model.is_clustered else [1] * (len(sizes) + 18), d, seed)
    term = str(rng.choice([*model.factors, *model.predictors] or [""]))
    res = wald(study.design(), term or "zero", by="t" if term else None)
    assert_close(f_numbers(res), literal(study, term, ["t"]))


@pytest.mark.parametrize("name", ["slopes by group", "a categorical covariate inside"])
@pytest.mark.parametrize("route", ["_by_pairs", "_by_moments"])
def test_both_sums_over_pairs_are_literal_in_strips_of_any_size(name, route, monkeypatch):
    study, term = Study(MODELS[name], d=2), "arm" if name == "slopes by group" else "site"
    chosen = getattr(wishart_dof, route)
    for each in ("_by_pairs", "_by_moments"):
        monkeypatch.setattr(wishart_dof, each, chosen)
    for strip in (1, 700):
        monkeypatch.setattr(wishart_dof, "_STRIP_FLOATS", strip)
        assert_close(f_numbers(wald(study.design(), term, by="t")), literal(study, term, ["t"]))


def test_missing_values_cost_degrees_of_freedom_as_in_welch():
    x, groups = stacked(draw([20, 26], 3))
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    x[:, 0] = np.nan_to_num(x[:, 0])
    design = Design(x, groups, missing="keep")
    data = model_of(design).data
    imputed = projected_rows(data, Identity(3)) + data.means[groups]
    model = Sandwich(imputed, np.eye(2)[groups], np.array([[1.0, -1]]), np.eye(3), groups)
    shares = 1 - np.bincount(groups, np.isnan(x).mean(axis=1)) / model.dof
    assert_close(f_numbers(wald(design, "identical")), literal_wald.wald(model, shares[groups]))


@pytest.mark.parametrize("missing", ["keep", "mar"])
@pytest.mark.parametrize("is_ranked", [False, True])
def test_a_single_contrast_has_the_t_test_of_welch(missing, is_ranked):
    data = trial().query("arm != arm.iloc[0]")
    covariates = None if is_ranked else "baseline"
    formula = "observed ~ arm * week | id"
    design = Design.from_formula(formula, data, covariates=covariates, missing=missing)
    design = design.ranked() if is_ranked else design
    assert_close(f_numbers(wald(design, "arm")), f_numbers(welch(design, "arm")))


@pytest.mark.parametrize("sizes", [[14], [9, 13]])
def test_pooled_it_is_hotellings_test(sizes):
    groups, n, k = draw(sizes, 4), sum(sizes), 4
    dof = n - len(sizes)
    pooled = sum(np.cov(group.T) * (len(group) - 1) for group in groups) / dof
    estimate = groups[0].mean(axis=0) - sum(group.mean(axis=0) for group in groups[1:])
    t_squared = estimate @ np.linalg.solve(pooled, estimate) / sum(1 / size for size in sizes)
    fvalue = t_squared * (dof - k + 1) / (dof * k)
    res = wald(design_of(groups), "identical" if len(sizes) > 1 else "zero", cov_equal=True)
    assert_close(f_numbers(res), [fvalue, k, dof - k + 1, stats.f.sf(fvalue, k, dof - k + 1)])
    assert res.q_statistic == pytest.approx(t_squared)


@pytest.mark.parametrize(("term", "d"), [("group", 1), ("group", 2), ("group", 7), ("age", 5)])
def test_pooled_it_is_the_manova_of_statsmodels(term, d):
    x, groups = stacked(draw([6, 9, 7, 8], d))
    age = np.random.default_rng(1).normal(size=30)
    z = np.column_stack([np.eye(4)[groups], age])
    rows = np.eye(5)[4:] if term == "age" else np.eye(5)[:3] - np.eye(5)[3]
    res = wald(Design(x, groups, covariates={"age": age}, within="t"), term, True, by="t")
    if d == 1:
        found = OLS(x, z).fit().f_test(rows)
        expected = [found.fvalue, found.df_num, found.df_denom, found.pvalue]
    else:
        table = MANOVA(x, z).mv_test([("h", rows)]).results["h"]["stat"]
        expected = table.loc["Pillai's trace", ["F Value", "Num DF", "Den DF", "Pr > F"]]
    assert_close(f_numbers(res), np.asarray(expected, float))


def test_pooled_it_takes_a_component_for_every_three_degrees_of_freedom():
    x, groups = stacked(draw([6, 9, 7], 50))
    scores = x @ np.linalg.svd(x - x.mean(axis=0))[2][:6].T
    res, of_scores = (wald(Design(values, groups), "identical", True) for values in (x, scores))
    assert res.df_num == 2 * 6
    assert_close(f_numbers(res), f_numbers(of_scores))


def test_without_a_reduction_no_unit_or_mixture_of_the_measurements_matters():
    x, groups = stacked(draw([25, 30], 4))
    expected = wald(Design(x, groups), "identical")
    for values in (x * [1e-9, 1, 1e9, 1], x @ linalg.pascal(4), x * 1e150):
        res = wald(Design(values, groups), "identical")
        assert_close([*f_numbers(res), res.statistic], [*f_numbers(expected), expected.statistic])
    standardized = wald(Design(x, groups), "identical", standardize="measurement")
    assert_close(f_numbers(standardized), f_numbers(expected))


def test_standardizing_frees_the_components_of_the_units():
    x, groups = stacked(draw([12, 14], 30))
    found = [
        f_numbers(wald(Design(values, groups), "identical", standardize="measurement"))
        for values in (x, x * np.geomspace(1e-3, 1e3, 30))
    ]
    assert_close(*found)
    assert found[0][1] < 30


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n_copies", [1, 20])
def test_constant_and_redundant_measurements_add_no_degrees_of_freedom(dtype, n_copies):
    x, groups = stacked(draw([25, 30], 3))
    mixtures = x @ np.random.default_rng(0).normal(size=(3, n_copies))
    padded = np.column_stack([x, mixtures, np.full(55, 0.1)]).astype(dtype)
    found, expected = (f_numbers(wald(Design(v, groups), "identical")) for v in (padded, x))
    assert_close(found, expected, 1e3 * np.finfo(dtype).eps ** 0.75)


def test_groups_outside_the_hypothesis_change_nothing():
    groups = draw([12, 15, 9], 30)
    groups[2] *= 50
    table = design_of(groups).pairwise("group", compare="profile", method="wald")
    assert_close(table[F_COLUMNS].iloc[0], f_numbers(wald(design_of(groups[:2]), "identical")))


def test_a_null_value_is_taken_off_before_the_components_are_found():
    (x,), value = draw([15], 8), np.arange(8.0)
    res = wald(Design(x + value), Hypothesis.from_matrix(np.eye(8), value=value))
    assert_close(f_numbers(res), f_numbers(wald(Design(x), "zero")))


def test_a_matrix_that_is_no_kronecker_product_has_the_wald_statistic_of_its_rows():
    groups = draw([30, 35], 3)
    rows = np.random.default_rng(0).normal(size=(3, 6))
    estimate = rows @ np.concatenate([group.mean(axis=0) for group in groups])
    covariance = rows @ linalg.block_diag(*(np.cov(g.T) / len(g) for g in groups)) @ rows.T
    res = wald(design_of(groups), Hypothesis.from_matrix(rows))
    assert res.q_statistic == pytest.approx(estimate @ np.linalg.solve(covariance, estimate))
    assert res.df_num == 3


@pytest.mark.parametrize("sizes", [[12, 15], [12, 15, 10]])
def test_the_rows_of_a_table_are_the_single_tests(sizes):
    design = Design(*stacked(draw(sizes, 4)), within="time")
    table = design.simple_effects("group", by="time", method="wald")
    singles = [f_numbers(wald(design, Hypothesis("group", row))) for row in np.eye(4)]
    assert_close(table[F_COLUMNS], singles)


def test_one_noisy_group_of_clusters_does_not_borrow_the_others_degrees_of_freedom():
    """With one variance for all clusters, η would be 24, and nearly half of these would reject."""
    rng, groups, clusters = np.random.default_rng(0), np.arange(54) // 18, np.arange(54) // 2
    studies = rng.normal(size=(60, 54, 8)) * np.where(groups == 0, 10, 1)[:, None]
    results = [wald(Design(x, groups, clusters=clusters), "sub") for x in studies]
    assert max(res.diagnostics.variance_dof for res in results) < 12
    assert np.mean([res.pvalue <= 0.05 for res in results]) <= 0.1


def test_it_can_be_simulated_and_planned_for():
    null = simulation.Scenario([5, 20], 30, scales=[3, 1])
    rate = simulation.rejection_rate(null, "identical", method="wald", n_simulations=300, rng=0)
    assert rate.rate < 0.08
    scenario = simulation.Scenario([10, 10], 4, means=[[0] * 4, [0, 2, 0, 0]])
    plan = simulation.sample_size(scenario, "identical", method="wald", n_simulations=50, rng=0)
    assert 5 <= plan.group_sizes.min() <= 14


class TestRefusals:
    def test_a_measurement_that_varies_only_between_the_groups(self):
        x, groups = stacked(draw([20, 20], 3))
        x[:, 1] = groups
        for cov_equal in (False, True):
            with pytest.raises(HDRMError, match="cannot invert the covariance"):
                wald(Design(x, groups), "identical", cov_equal)

    def test_two_groups_without_variance_among_three(self):
        x, groups = stacked(draw([8, 8, 8], 3))
        x[groups > 0] = groups[groups > 0, None]
        with pytest.raises(HDRMError, match="cannot invert the covariance"):
            wald(Design(x, groups), "group")

    def test_more_contrasts_than_degrees_of_freedom(self):
        with pytest.raises(HDRMError, match="covariance of 5 contrasts, which has only"):
            wald(Design(*stacked(draw([2] * 6, 2, seed=1))), "group")

    def test_a_pilot_for_several_contrasts_within_subjects(self):
        pilot = design_of(draw([12, 12], 5, effect=2))
        for scenario in (pilot, simulation.Scenario.from_pilot(pilot, "identical")):
            for plan in (simulation.rejection_rate, simulation.sample_size):
                with pytest.raises(HDRMError, match="directions that vary little"):
                    plan(scenario, "identical", method="wald")
        found, expected = (
            simulation.rejection_rate(pilot, "whole", method=method, n_simulations=5, rng=0).pvalues
            for method in ("wald", "welch")
        )
        assert_close(found, expected)

    def test_small_groups_and_options_without_a_meaning(self):
        with pytest.raises(HDRMError, match="'wald' needs at least 3 subjects"):
            wald(design_of(draw([2, 9], 3)), "identical")
        design = design_of(draw([8, 9, 7], 3))
        with pytest.raises(HDRMError, match="already weights"):
            wald(design, weights="precision")
        with pytest.raises(HDRMError, match="takes no estimator"):
            wald(design, estimator="wishart")
        with pytest.raises(HDRMError, match="weights each direction"):
            wald(design).conf_region()


@pytest.mark.parametrize("level", [0, 1e3, 1e6, 1e9])
def test_rounding_error_is_no_component_of_curves_with_few_shapes(level):
    rng, groups = np.random.default_rng(0), np.arange(60) % 2
    scores = rng.normal(size=(60, 2))
    wide = wald(Design(level + scores @ rng.normal(size=(2, 300)), groups), "identical")
    assert_close(f_numbers(wide), f_numbers(wald(Design(scores, groups), "identical")), 1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_last_component_is_exact_enough_for_groups_that_vary_little(seed):
    rng, groups = np.random.default_rng(seed), np.arange(90) % 3
    scores = rng.normal(size=(90, 8)) * 0.01 ** np.arange(8)
    x = scores @ rng.normal(size=(8, 300)) * np.array([1, 1e-3, 1e-3])[groups, None]
    x += 1000
    result = wald(Design(x, groups), "identical")
    exact = np.linalg.svd(x - x.mean(axis=0), False)[0][:, : int(result.df_num) // 2]
    assert_close(f_numbers(result), f_numbers(wald(Design(exact, groups), "identical")), 1e-3)


@pytest.mark.parametrize("term", ["identical", "group", "age:measurement"])
@pytest.mark.parametrize("unit", [1e-20, 1e-13, 1e15])
def test_the_components_do_not_depend_on_the_unit_of_a_covariate(term, unit):
    rng, groups = np.random.default_rng(0), np.arange(60) % 2
    x, age = rng.normal(size=(60, 100)), rng.normal(size=60)
    plain, scaled = (wald(Design(x, groups, covariates={"age": age * u}), term) for u in (1, unit))
    assert_close(f_numbers(scaled), f_numbers(plain))
