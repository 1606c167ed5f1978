"""``weights="precision"``."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.stats.oneway import anova_oneway

from hdrm import HDRMError, Hypothesis, simulation
from hdrm import RepeatedMeasuresDesign as Design
from tests.dense import Dense
from tests.literal_sandwich import Regression, Sandwich, dummies
from tests.support import (
    centring,
    codes_in,
    draw,
    f_numbers,
    named_matrices,
    quiet,
    read,
    stacked,
    warns,
    with_codes,
)

pytestmark = quiet
F_COLUMNS = ["fvalue", "df_num", "df_denom", "pvalue"]


def unequal(sizes, d, seed=0):
    return [x * sd for x, sd in zip(draw(sizes, d, seed), [4, 1, 2, 1], strict=False)]


def dense_weighted(groups, t_whole, t_sub):
    plain = Dense(groups, t_whole, t_sub)
    values, vectors = np.linalg.eigh(plain.t)
    c = vectors[:, values > 1e-9].T
    v = (plain.r * plain.v[plain.g]) @ plain.r.T
    fvalue, f, nu, _ = Dense(groups, c.T @ np.linalg.inv(c @ v @ c.T) @ c, t_sub).welch()
    corrected = nu * (f + 2) / (f + 2 * len(c))
    fvalue /= 1 + 2 * len(c) / nu - 2 / corrected
    return [fvalue, f, corrected, stats.f.sf(fvalue, f, corrected)]


@given(st.lists(st.integers(2, 15), min_size=2, max_size=30), st.integers(0, 1000))
def test_one_measurement_gives_welchs_anova(sizes, seed):
    rng = np.random.default_rng(seed)
    groups = [rng.normal(rng.normal(), rng.uniform(0.3, 5), (n, 1)) for n in sizes]
    res = Design(*stacked(groups)).test("whole", weights="precision")
    samples = [x[:, 0] for x in groups]
    theirs = anova_oneway(samples, use_var="unequal")
    np.testing.assert_allclose(f_numbers(res), [theirs.statistic, *theirs.df, theirs.pvalue], 1e-9)
    pooled = Design(*stacked(groups)).test("whole", cov_equal=True, weights="precision")
    np.testing.assert_allclose([pooled.fvalue, pooled.pvalue], stats.f_oneway(*samples), 1e-9)


@pytest.mark.parametrize("name", ["whole", "interaction", "identical", "flat"])
@pytest.mark.parametrize("n_covariates", [0, 2])
def test_the_numbers_are_the_dense_ones(name, n_covariates):
    groups = unequal([7, 9, 12], 6)
    covariates = np.random.default_rng(1).normal(size=(28, 2)) if n_covariates else None
    res = Design(*stacked(groups), covariates=covariates).test(name, weights="precision")
    t_whole, t_sub = named_matrices(name, 3, 6)
    expected = dense_weighted(groups, t_whole, t_sub)
    if n_covariates:
        x, codes = stacked(groups)
        model = Regression(28, {"group": codes}, {"covariates": covariates})
        contrast = model.of_cells(linalg.orth(t_whole).T)
        expected = Sandwich(x, model.z, contrast, t_sub, codes).weighted()
    np.testing.assert_allclose(f_numbers(res), expected, rtol=1e-8)


def test_a_categorical_covariate_is_weighted_too_whatever_its_reference():
    groups, site = unequal([12, 15], 5), np.arange(27) % 3
    found = [
        Design(*stacked(groups), covariates={"site": np.array(list(names))[site]}).test(
            Hypothesis("site"), weights="precision"
        )
        for names in ("abc", "cab")
    ]
    x, codes = stacked(groups)
    model = Regression(27, {"group": codes}, {"site": dummies(site)})
    expected = Sandwich(x, model.z, model.contrast("site"), np.eye(5), codes).weighted()
    for res in found:
        np.testing.assert_allclose(f_numbers(res), expected, rtol=1e-8)


def test_one_between_contrast_is_unchanged_and_so_are_the_estimates():
    design = Design(*stacked(draw([6] * 12, 4)))
    for name in ("sub", Hypothesis(np.arange(12) - 5.5)):
        plain, weighted = (
            design.test(name, method="welch", weights=w) for w in ("equal", "precision")
        )
        assert f_numbers(plain) == f_numbers(weighted)
    plain, weighted = design.test(method="welch"), design.test(weights="precision")
    assert plain.conf_int().equals(weighted.conf_int())
    assert weighted.effect_size == pytest.approx(plain.effect_size)
    assert weighted.standardized_effect_size == pytest.approx(plain.standardized_effect_size)


def test_the_result_agrees_with_itself():
    x, codes = stacked(unequal([6, 9, 12], 20))
    res = pickle.loads(pickle.dumps(Design(x, codes).test("identical", weights="precision")))
    assert (res.method, res.weights) == ("welch", "precision")
    assert res.critical_value(res.pvalue) == pytest.approx(res.statistic)
    t1, t2, _ = res.traces
    assert res.statistic == pytest.approx((res.q_statistic - t1) / np.sqrt(2 * t2))
    assert read(r"F\(#, #\) = #.*by their precision", res.sentence()) == pytest.approx(
        [res.df_num, res.df_denom, res.fvalue], abs=0.051
    )
    assert "precision" in str(res.summary())
    assert not any("weights=" in note for note in res.diagnostics.notes)


@pytest.mark.parametrize("twist", ["none", "missing", "covariates", "both", "cov_equal"])
def test_each_row_of_a_table_is_its_own_test(twist):
    x, codes = stacked(unequal([9, 10, 12], 12))
    x, rng, options = x.reshape(31, 3, 4), np.random.default_rng(1), {"weights": "precision"}
    if twist in ("missing", "both"):
        x[[0, 10, 11, 25], [0, 1, 2, 0], [1, 2, 3, 0]] = np.nan
    covariates = rng.normal(size=31) if twist in ("covariates", "both") else None
    design = Design(x, codes, within=["side", "t"], missing="keep", covariates=covariates)
    options["cov_equal"] = twist == "cov_equal"
    columns = [*F_COLUMNS, "statistic", "effect_size", "standardized_effect_size"]
    for term, along_t in (("group", np.ones((1, 4))), ("group:t", centring(4))):
        table, of_table = with_codes(design.simple_effects, term, by="side", **options)
        for side, row in enumerate(np.eye(3)):
            hypothesis = Hypothesis("group", np.kron(row, along_t))
            res, of_test = with_codes(design.test, hypothesis, **options)
            # A table has checks of its own, and may have other rows that warn.
            assert of_test.keys() <= of_table.keys()
            np.testing.assert_allclose(
                table.loc[side, columns], [getattr(res, name) for name in columns], rtol=1e-8
            )
    table, of_table = with_codes(design.anova_table, **options)
    with warns(*of_table):
        for term in table.index:
            expected = f_numbers(design.test(term, **options))
            np.testing.assert_allclose(table.loc[term, F_COLUMNS], expected)


def test_the_note_follows_the_variances_alone():
    def notes(groups, name="identical"):
        found = Design(*stacked(groups)).test(name, method="welch").diagnostics.notes
        return [note for note in found if "weights='precision'" in note]

    groups = unequal([6, 20, 20], 30)
    of_means = [x.var(axis=0, ddof=1).sum() / len(x) for x in groups]
    (note,) = notes(groups)
    assert read("group 0 have # times the variance of those of group 1", note) == [
        round(of_means[0] / of_means[1])
    ]
    assert notes([x + 50 * i for i, x in enumerate(groups)]) == [note]
    assert notes(groups[:2]) == notes(groups, "sub") == notes(draw([20, 20, 25], 30)) == []


def test_many_small_groups_warn_where_each_subject_is_one_number():
    design = Design(*stacked(draw([6] * 12, 4)))
    with warns("precision_weights", match="many small groups"):
        design.test("whole", weights="precision")
    with warns("precision_weights", match="many small groups"):
        design.simple_effects("group", by="measurement", weights="precision")
    few = Design(*stacked(draw([6] * 5, 4)))
    for res in (design.test("identical", weights="precision"), few.test(weights="precision")):
        assert "precision_weights" not in codes_in(res)


def test_what_cannot_be_weighted_is_refused():
    x, codes = stacked(unequal([7, 8, 9], 4))
    design = Design(x, codes)
    for hypothesis, options, message in (
        (None, {"weights": "inverse"}, "'equal', 'precision'"),
        (None, {"method": "pearson"}, "method='pearson' does not allow"),
        (None, {"method": "signflip"}, "method='signflip' does not allow"),
        (None, {"estimator": "wishart"}, "takes no estimator"),
        (Hypothesis.from_matrix(np.eye(1, 12) - np.eye(1, 12, 5)), {}, "Kronecker"),
    ):
        with pytest.raises(HDRMError, match=message):
            design.test(hypothesis, **{"weights": "precision"} | options)
    with pytest.raises(HDRMError, match="without weights="):
        design.test(weights="precision").conf_region()
    x[:15, 0] = codes[:15]
    with pytest.raises(HDRMError, match="precision would be infinite"):
        Design(x[:, :1], codes).test(weights="precision")
    with warns("not_tested", match="1 row .* in some group"):
        table = Design(x, codes).simple_effects("group", by="measurement", weights="precision")
    assert table["pvalue"].isna().tolist() == [True, False, False, False]


def test_simulation_finds_the_effect_that_a_noisy_group_drowns():
    scenario = simulation.Scenario([6, 20, 20], 30, means=[[0], [0], [0.5]], scales=[6, 1, 1])
    options = {"n_simulations": 100, "rng": 1}
    plain = simulation.rejection_rate(scenario, "identical", method="welch", **options)
    weighted = simulation.rejection_rate(scenario, "identical", weights="precision", **options)
    assert plain.rate < 0.2 < 0.9 < weighted.rate
    pilot = scenario.generate(rng=2)
    assert simulation.rejection_rate(pilot, "identical", weights="precision", **options).rate > 0.8
    plan = simulation.sample_size(scenario, "identical", weights="precision", **options)
    assert plan.nobs < 46
