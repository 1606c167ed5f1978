"""`locate` in small samples: rotations, both kinds of residual, and a pooled variance."""

import itertools
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from threadpoolctl import threadpool_limits

from hdrm import HDRMError, HDRMWarning, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.literal_comparisons import off, rotations
from tests.support import quiet, recorded_codes, warns, with_codes

rests_on_normality = pytest.mark.ignore_codes("small_group")


def groups_of(*sizes):
    return np.arange(len(sizes)).repeat(sizes)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def largest_f(x, z, contrast, cov_equal):
    """For x of (resamples, subjects, locations)."""
    m, weights = off(z), contrast @ np.linalg.pinv(z)
    squares = (m @ x) ** 2
    if cov_equal:
        fitted = (off(z @ linalg.null_space(contrast)) - m) @ x
        f = (fitted**2).sum(axis=1) / len(weights) / squares.sum(axis=1) * m.trace()
    else:
        f = ((weights @ x) ** 2).sum(axis=1) / ((weights**2).sum(axis=0) / np.diag(m) @ squares)
    return f.max(axis=1)


def literal_rotations(x, z, contrast, codes, cov_equal, n_resamples):
    """The maxima of S K O y for both kinds of residual, ascending."""
    kinds = rotations(x, z, contrast, codes, n_resamples, cov_equal)
    maxima = [largest_f(y, z, contrast, cov_equal) for y in kinds]
    return np.sort(maxima, axis=1).max(axis=0)


def model_of(sizes, n_slopes, term):
    """The covariates, Z, and orthonormal rows for a term."""
    codes = groups_of(*sizes)
    covariates = pd.DataFrame(normal(len(codes), n_slopes, seed=5) + codes[:, None]).add_prefix("c")
    z = np.column_stack([np.eye(len(sizes))[codes], covariates - covariates.mean()])
    of_groups = linalg.null_space(np.ones((1, len(sizes)))).T
    contrast = {
        "zero": np.eye(z.shape[1])[: len(sizes)],
        "group": np.pad(of_groups, ((0, 0), (0, n_slopes))),
        "c0": np.eye(z.shape[1])[[len(sizes)]] if n_slopes else None,
    }[term]
    return covariates if n_slopes else None, z, contrast


@quiet
@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize(
    ("sizes", "n_slopes", "term"),
    [
        ((4,), 0, "zero"),
        ((3, 3), 0, "group"),
        ((3, 45), 0, "group"),
        ((3, 6, 4), 0, "group"),
        ((3, 5), 0, "zero"),
        ((3, 7), 1, "group"),
        ((3, 45), 1, "group"),
        ((4, 5), 2, "c0"),
    ],
)
def test_rotations_have_the_distribution_of_the_literal_ones(sizes, n_slopes, term, cov_equal):
    codes, n = groups_of(*sizes), 4000
    covariates, z, contrast = model_of(sizes, n_slopes, term)
    x = normal(len(codes), 6) * np.where(codes == 0, 3, 1)[:, None]
    x[codes == 0, :3] += 5
    design = Design(x, codes if len(sizes) > 1 else None, covariates=covariates)
    options = {"resampling": "rotation", "cov_equal": cov_equal, "n_resamples": n, "rng": 1}
    loc = design.locate(term, **options)
    assert loc.table["statistic"].max() == pytest.approx(largest_f(x[None], z, contrast, cov_equal))
    expected = literal_rotations(x, z, contrast, codes, cov_equal, n)
    assert stats.ks_2samp(loc.null_distribution, expected).pvalue > 0.001


@pytest.mark.parametrize(("sizes", "n_slopes"), [((4, 5), 0), ((4, 4), 1)])
@pytest.mark.ignore_codes("few_degrees_of_freedom")
def test_signs_go_on_both_kinds_of_residual_in_small_groups(sizes, n_slopes):
    codes = groups_of(*sizes)
    covariates, z, contrast = model_of(sizes, n_slopes, "group")
    x = normal(len(codes), 7) + 2 * codes[:, None] * (np.arange(7) < 3)
    loc = Design(x, codes, covariates=covariates).locate("group")

    signs = np.array(list(itertools.product((1, -1), repeat=len(x) - 1)))[1:]
    signs = np.pad(signs, ((0, 0), (1, 0)), constant_values=1)[:, :, None]
    full = off(z) @ x / np.sqrt(np.diag(off(z)))[:, None]
    null = off(z @ linalg.null_space(contrast)) @ x
    maxima = np.array([largest_f(signs * kind, z, contrast, False) for kind in (full, null)])
    observed = loc.table["statistic"].to_numpy()[:, None, None]
    by_kind = (1 + (maxima >= observed * (1 - 1e-9)).sum(axis=2)) / (1 + len(signs))
    assert (by_kind[:, 0] != by_kind[:, 1]).any()
    np.testing.assert_allclose(loc.table["pvalue_adj"], by_kind.max(axis=1))


@pytest.mark.parametrize(("sizes", "sd"), [((3, 3), 1), ((3, 3), 3), ((3, 12), 3)])
def test_a_group_of_three_holds_the_level_and_warns(sizes, sd):
    codes, n_found = groups_of(*sizes), 0
    for seed in range(60):
        x = normal(len(codes), 1000, seed=seed) * np.where(codes, 1, sd)[:, None]
        design = Design(x, codes, within="gene")
        loc, said = with_codes(design.locate, "group", n_resamples=99, rng=seed)
        assert "normal errors: a group has only 3" in said["small_group"]
        assert said.keys() <= {"small_group", "skewed", "unequal_groups"}
        n_found += loc.pvalue <= 0.05
    assert loc.resampling == "rotation"
    assert n_found <= stats.binom.ppf(0.999, 60, 0.05)


def test_one_group_of_five_finds_a_large_effect_and_gives_an_interval():
    x = normal(5, 100)
    x[:, 40] += 20
    with warns("small_group", match="sign flips of 5 subjects cannot reach 0.05"):
        loc = Design(x).locate("zero", rng=1)
    assert list(np.flatnonzero(loc.table["pvalue_adj"] <= 0.05)) == [40]
    assert 0 < loc.table["lower"][40] < 20 < loc.table["upper"][40] < np.inf
    assert "9,999 rotations" in loc.sentence()


@rests_on_normality
@pytest.mark.ignore_codes("dominant_subject")
def test_the_band_covers_an_effect_that_is_large_everywhere():
    def covers(seed):
        table = Design(normal(5, 50, seed=seed) + 10).locate("zero", n_resamples=199, rng=1).table
        return ((table["lower"] < 10) & (table["upper"] > 10)).all()

    assert np.mean([covers(seed) for seed in range(100)]) >= 0.88


@quiet
def test_the_default_in_small_samples():
    skewed = np.exp(2 * normal(13, 300))
    incomplete = normal(12, 20)
    incomplete[:3, 4] = np.nan
    for design, options, method in (
        (Design(normal(8, 20), groups_of(4, 4)), {}, "signs"),
        (Design(normal(8, 20), groups_of(4, 4)), {"alpha": 0.001}, "rotation"),
        (Design(normal(13, 20), groups_of(3, 10)), {}, "rotation"),
        (Design(skewed, groups_of(3, 10)), {}, "permutation"),
        # Three against three have ten arrangements, which cannot reach 0.05.
        (Design(skewed[:6], groups_of(3, 3)), {}, "rotation"),
        (Design(incomplete, groups_of(6, 6), missing="keep"), {}, "signs"),
    ):
        assert design.locate("group", n_resamples=1999, **options).resampling == method


def test_a_group_that_takes_no_part_does_not_count():
    design = Design(normal(23, 10), groups_of(10, 10, 3))
    assert design.locate(Hypothesis([1, -1, 0]), n_resamples=19).resampling == "signs"


def test_methods_that_cannot_serve_warn_or_are_refused():
    incomplete = normal(12, 20)
    with warns("small_group", match="only 3 subjects, so sign flips.*to use rotations"):
        Design(incomplete, groups_of(3, 9)).locate("group", resampling="signs")
    incomplete[:3, 4] = np.nan
    design = Design(incomplete, groups_of(6, 6), missing="keep")
    with warns("small_group", match="only 3 subjects at some locations"):
        design.locate("group")
    with pytest.raises(HDRMError, match="'rotation' needs the same subjects at every location"):
        design.locate("group", resampling="rotation")
    with pytest.raises(HDRMError, match="cov_equal=True cannot be combined with missing values"):
        design.locate("group", cov_equal=True)
    flat = np.random.default_rng(0).uniform(-1, 1, (12, 200))
    with warns("not_normal"):
        Design(flat + 1).locate("zero", resampling="rotation", n_resamples=99)


def test_the_means_of_several_groups_skewed_both_ways_are_bootstrapped():
    x = (np.exp(normal(60, 60)) - np.exp(0.5)) * (-1) ** np.arange(60)
    loc = Design(x, groups_of(20, 20, 20)).locate("zero", n_resamples=199, rng=0)
    assert loc.resampling == "bootstrap" and loc.pvalue > 0.05


def test_a_single_level_has_no_change_to_locate():
    design = Design(normal(8, 2, 1), within=["side", "time"])
    with pytest.raises(HDRMError, match="'time' has one level"):
        design.locate(Hypothesis(sub=contrasts.baseline(factor="time")), over="time")


@pytest.mark.parametrize("correction", ["max", "cluster", "tfce", "fdr"])
@pytest.mark.parametrize("cov_equal", [False, True])
def test_a_seed_gives_one_result_for_any_store_and_threads(correction, cov_equal):
    x, codes = normal(6, 2500), groups_of(3, 3)
    x[:3, :30] += 6
    options = {"correction": correction, "cov_equal": cov_equal, "n_resamples": 300, "rng": 3}
    with recorded_codes() as in_memory:
        expected = pickle.loads(pickle.dumps(Design(x, codes).locate("group", **options)))
    assert in_memory <= {"small_group"}
    with threadpool_limits(1), warns(*in_memory):
        loc = Design(da.from_array(x, (6, 700)), codes).locate("group", **options)
    pd.testing.assert_frame_equal(loc.table, expected.table)
    np.testing.assert_allclose(loc.null_distribution, expected.null_distribution)


@quiet
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 9), min_size=2, max_size=4), st.integers(0, 99))
def test_a_pooled_variance_gives_the_classical_anova(sizes, seed):
    codes = groups_of(*sizes)
    x = normal(len(codes), 5, seed=seed)
    table = Design(x, codes).locate("group", cov_equal=True, n_resamples=19).table
    expected = stats.f_oneway(*np.split(x, np.cumsum(sizes)[:-1]))
    np.testing.assert_allclose(table["statistic"], expected.statistic)
    np.testing.assert_allclose(table["pvalue"], expected.pvalue)
    assert "partial_correlation" not in table


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_at_one_location_rotations_give_students_pvalue(alternative):
    x, codes = normal(12, 1) + 0.8 * groups_of(6, 6)[::-1, None], groups_of(6, 6)
    loc = Design(x, codes).locate("group", cov_equal=True, alternative=alternative, rng=1)
    expected = stats.ttest_ind(x[:6, 0], x[6:, 0], alternative=alternative).pvalue
    assert loc.resampling == "rotation"
    assert loc.pvalue == pytest.approx(expected, abs=4 * np.sqrt(expected / 9999))


@pytest.mark.ignore_codes("few_degrees_of_freedom")
def test_a_slope_gets_its_partial_correlation():
    codes, (age, dose) = groups_of(9, 9), normal(2, 18, seed=1)
    x = normal(18, 8) - 4 * age[:, None] * (np.arange(8) == 3) + dose[:, None]
    design = Design(x, codes, within="time", covariates={"age": age, "dose": dose})
    loc = design.locate("age", cov_equal=True, rng=1)
    others = np.column_stack([np.ones(18), codes, dose])
    for time, row in loc.table.iterrows():
        fit = sm.OLS(x[:, time], np.column_stack([age, others])).fit()
        expected = (fit.params[0], fit.bse[0], fit.pvalues[0])
        assert tuple(row[["estimate", "se", "pvalue"]]) == pytest.approx(expected)
        correlation = stats.pearsonr(off(others) @ age, off(others) @ x[:, time]).statistic
        assert row["partial_correlation"] == pytest.approx(correlation)
    stated = f"partial r = {loc.table['partial_correlation'][3]:.2f}"
    assert stated in loc.sentence()
    assert "t tests with a pooled variance" in loc.sentence()
    assert "Welch" not in loc.sentence() + str(loc.summary()) + str(summarize(loc.table))
    assert loc.table.columns[-1] == "partial_correlation"
    assert "partial_correlation" not in design.locate("age", n_resamples=19).table


def test_a_pooled_variance_permutes_errors_that_are_not_normal():
    codes, rng = groups_of(10, 30), np.random.default_rng(0)
    for x in (rng.lognormal(size=(40, 100)), rng.standard_t(3, (40, 100))):
        loc = Design(x, codes).locate("group", cov_equal=True, n_resamples=19)
        assert loc.resampling == "permutation"
    one_group = Design(rng.standard_t(3, (40, 100)))
    assert one_group.locate("zero", cov_equal=True, n_resamples=19).resampling == "signs"


def test_a_pooled_variance_warns_where_the_variances_differ():
    codes, x = groups_of(10, 30), normal(40, 100)
    with warns("unequal_variances", match=r"group 0 has about 1\.\d+ times the SD"):
        Design(x * np.where(codes, 1, 1.4)[:, None], codes).locate("group", cov_equal=True)
    erratic = np.exp(0.5 * normal(2, 100, seed=1))
    with warns("unequal_variances", match="in some or all"):
        Design(x * erratic[groups_of(20, 20)], groups_of(20, 20)).locate("group", cov_equal=True)


def test_ties_are_no_sign_of_unequal_variances():
    x = normal(16, 60)
    x[:8, 0], x[8:, 1] = 0, 0
    Design(x, groups_of(8, 8)).locate("group", cov_equal=True, n_resamples=19)


def with_absent_subjects(n_seen, n, rng, missing):
    """Only `n_seen` of the first group's `n` subjects have most of the 100 genes' later values."""
    x = rng.normal(size=(n + 12, 100, 6 if missing == "keep" else 2))
    x[n_seen:n, 1:, 0 if missing == "keep" else 1 :] = np.nan
    return Design(x, groups_of(n, 12), within={"gene": None, "visit": None}, missing=missing)


@pytest.mark.parametrize("n_seen", [5, 8])
def test_imputed_data_gets_the_band_of_the_subjects_who_were_seen(n_seen):
    x = normal(2 * n_seen + 12, 300, 6)
    x[n_seen:-12, 1:] = np.nan
    options = {"over": "gene", "n_resamples": 4999, "rng": 0, "resampling": "signs"}
    within = {"gene": None, "visit": None}
    imputed = Design(x, groups_of(2 * n_seen, 12), within=within, missing="keep")
    seen = Design(np.r_[x[:n_seen], x[-12:]], groups_of(n_seen, 12), within=within)
    ours, theirs = (design.locate("group", **options) for design in (imputed, seen))
    assert ours.critical_value == pytest.approx(theirs.critical_value, rel=0.1)


@pytest.mark.ignore_codes("mar_extrapolation", "mar_unequal_slopes")
@pytest.mark.parametrize(("missing", "over"), [("keep", "gene"), ("mar", ["gene", "visit"])])
def test_imputed_data_with_few_subjects_seen_keeps_the_level_or_warns(missing, over):
    rng = np.random.default_rng(0)
    options = {"over": over, "n_resamples": 99, "rng": rng, "resampling": "signs"}
    designs = (with_absent_subjects(4, 8, rng, missing) for _ in range(60))
    assert sum(design.locate("group", **options).pvalue <= 0.05 for design in designs) <= 6
    with warns("small_group", match="only 3 subjects at some locations"):
        with_absent_subjects(3, 8, rng, missing).locate("group", **options)
    options["resampling"] = "permutation"
    designs = [with_absent_subjects(4, 8, rng, missing) for _ in range(20)]
    outcomes = [with_codes(design.locate, "group", **options) for design in designs]
    assert all("imputed_variance" in said for loc, said in outcomes if loc.pvalue <= 0.05)
    codes = {code for _, said in outcomes for code in said}
    # A group of eight is also too small to confirm the equal variances that permutations need.
    assert codes - {"dominant_subject"} == {"imputed_variance", "variances_unchecked"}


@pytest.mark.ignore_codes("not_tested")
def test_locations_without_a_test_hide_no_skewness():
    x = np.zeros((12, 60_000))
    x[:, :100] = (np.exp(normal(12, 100)) - np.exp(0.5)) * np.tile([1, -1], 50)
    for values in (x[:, :100], x):
        assert Design(values).locate("zero", n_resamples=19).resampling == "bootstrap"


def test_a_pooled_variance_can_test_a_group_of_one():
    x, lone = normal(9, 20), Hypothesis(np.array([1, 0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDRMWarning)
        found = Design(x, groups_of(1, 8)).locate(lone, cov_equal=True, n_resamples=19)
    np.testing.assert_allclose(found.table["statistic"], x[0] ** 2 / x[1:].var(axis=0, ddof=1))


def test_permutations_that_were_asked_for_doubt_a_finding_in_few_subjects_at_few_locations():
    x = normal(13, 2) + 3 * groups_of(6, 7)[:, None]
    with warns("variances_unchecked", match="permutations"):
        Design(x, groups_of(6, 7)).locate("group", resampling="permutation", rng=0)


def test_rotations_warn_where_covariates_hide_the_tails_of_small_groups():
    rng, codes = np.random.default_rng(0), groups_of(4, 4, 4, 4)
    x = rng.uniform(-1, 1, (16, 400)) * np.where(codes == 3, 3, 1)[:, None]
    design = Design(x, codes, covariates=dict(zip("uv", rng.normal(size=(2, 16)), strict=True)))
    interaction = Hypothesis(np.array([1, -1, -1, 1]))
    with warns("small_group", match="normal errors: the covariates"):
        design.locate(interaction, resampling="rotation", n_resamples=99, rng=0)
