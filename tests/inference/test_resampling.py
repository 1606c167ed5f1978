"""Permutations, the bootstrap, the choice of a method, one side, and the false discovery rate."""

import itertools
import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, ndimage, stats
from threadpoolctl import threadpool_limits

from hdrm import HDRMError, Hypothesis
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.resampling import draws, kernels, pooled
from tests.support import centring, read, recorded_codes, warns

METHODS = ["signs", "permutation", "bootstrap"]
pytestmark = pytest.mark.ignore_codes("unequal_groups", "variances_unchecked")


def groups_of(*sizes):
    return np.arange(len(sizes)).repeat(sizes)


def lognormal(shape, seed=0):
    return np.exp(np.random.default_rng(seed).normal(size=shape))


@pytest.fixture
def drawn(monkeypatch):
    """Each set of permutations or bootstrap samples that is made, as (resamples, subjects)."""
    made, draw = [], draws.Draws._draw

    def keep(self, rows_for):
        draw(self, rows_for)
        made.append(self.sources)

    monkeypatch.setattr(draws.Draws, "_draw", keep)
    return made


def signed_f(x, z, contrast, n_groups):
    """At one location, on the subjects that are complete in x, (subjects, components)."""
    seen = ~np.isnan(x).any(axis=1)
    x, z = x[seen], z[seen]
    if z[:, :n_groups].sum(axis=0).min() < (2 if x.shape[1] == 1 else 3):
        return 0.0
    solver = np.linalg.pinv(z)
    m, weights = np.eye(len(z)) - z @ solver, contrast @ solver
    t1 = (weights**2).sum(axis=0) / np.diag(m) @ ((m @ x) ** 2).sum(axis=1)
    estimate = weights @ x
    return 0.0 if t1 < 1e-20 else np.copysign((estimate**2).sum() / t1, estimate[0, 0])


def to_resample(x, z, contrast, codes, method):
    """At one location, the residuals that are drawn from, with NaN for missing values."""
    seen, residuals = ~np.isnan(x).any(axis=1), np.full(x.shape, np.nan)
    model = z[seen] @ linalg.null_space(contrast) if method == "permutation" else z[seen]
    m = np.eye(seen.sum()) - model @ np.linalg.pinv(model)
    residuals[seen] = m @ x[seen]
    if method == "bootstrap":
        residuals[seen] /= np.sqrt(np.diag(m))[:, None]
        for group in np.unique(codes):
            residuals[codes == group] -= np.nanmean(residuals[codes == group], axis=0)
    return residuals


def literal_maps(x, z, contrast, codes, method, sources):
    """(resamples, locations), for x of (subjects, locations, components)."""
    residuals = [to_resample(at, z, contrast, codes, method) for at in x.swapaxes(0, 1)]
    n_groups = codes.max() + 1
    return np.array([[signed_f(r[s], z, contrast, n_groups) for r in residuals] for s in sources])


def pooled_bh(observed, resampled):
    n_as_large = (resampled.ravel() >= observed[:, None] * (1 - 1e-9)).sum(axis=1)
    return stats.false_discovery_control((1 + n_as_large) / (1 + resampled.size))


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("with_missing_values", [False, True])
@pytest.mark.parametrize(
    ("sizes", "n_components", "n_slopes", "term"),
    [
        ((8, 11), 1, 0, "group"),
        ((9, 8, 10), 2, 0, "group"),
        ((9, 11), 1, 2, "group"),
        ((9, 10, 9), 2, 1, "group"),
        ((9, 11), 1, 1, "c0"),
    ],
)
@pytest.mark.ignore_codes("dominant_subject", "few_degrees_of_freedom")
def test_every_resample_is_a_literal_refit(
    drawn, method, with_missing_values, sizes, n_components, n_slopes, term
):
    rng, codes = np.random.default_rng(1), groups_of(*sizes)
    x = lognormal((len(codes), 4, n_components)) + 0.5 * codes[:, None, None]
    if with_missing_values:
        x[[0, 3, 12, 3, 15], [0, 0, 0, 1, 2], 0] = np.nan
    covariates = pd.DataFrame({f"c{i}": rng.normal(codes) for i in range(n_slopes)})
    design = Design(
        x, codes, within=["t", "side"], missing="keep", covariates=covariates if n_slopes else None
    )
    options = {"by": "side", "resampling": method, "n_resamples": 40, "rng": 2}
    loc = design.locate(term, correction="fdr", **options)

    z = np.eye(len(sizes))[codes]
    z = np.hstack([z, covariates]) if n_slopes else z
    contrast = np.hstack([centring(len(sizes)), np.zeros((len(sizes), n_slopes))])
    if term == "c0":
        contrast = np.array([[0.0, 0, 1]])
    maps = literal_maps(x, z, contrast, codes, method, drawn[0])
    observed = np.abs([signed_f(x[:, t], z, contrast, len(sizes)) for t in range(4)])
    np.testing.assert_allclose(loc.table["statistic"], observed)
    np.testing.assert_allclose(loc.table["pvalue_adj"], pooled_bh(observed, np.abs(maps)))
    for found in (loc, design.locate(term, **options)):
        np.testing.assert_allclose(found.null_distribution, np.sort(np.abs(maps).max(axis=1)))
    if loc.table.columns.isin(["estimate"]).any():
        for alternative, side in (("greater", 1), ("less", -1)):
            found = design.locate(term, alternative=alternative, **options).null_distribution
            np.testing.assert_allclose(found, np.sort((side * maps).max(axis=1).clip(0)))
    stays = (codes[drawn[0]] == codes).all()
    is_shuffle = (np.sort(drawn[0], axis=1) == np.arange(len(codes))).all()
    assert (stays, is_shuffle) == (method == "bootstrap", method == "permutation")


@pytest.mark.parametrize("method", METHODS[1:])
def test_clusters_are_formed_in_the_literal_maps(drawn, method):
    codes = groups_of(6, 8)
    x = ndimage.gaussian_filter1d(lognormal((14, 20)), 1.5)
    loc = Design(x, codes).locate(
        "group", correction="cluster", resampling=method, n_resamples=30, rng=1
    )
    maps = literal_maps(
        x[:, :, None], np.eye(2)[codes], np.array([[1, -1]]), codes, method, drawn[0]
    )
    masses = []
    for values in maps:
        beyond = [side * values > loc.cluster_threshold for side in (1, -1)]
        sums = [np.bincount(ndimage.label(at)[0], np.sqrt(abs(values)) * at) for at in beyond]
        masses.append(np.concatenate(sums).max())
    np.testing.assert_allclose(loc.null_distribution, np.sort(masses))


@pytest.mark.parametrize("method", METHODS[1:])
def test_groups_outside_the_hypothesis_take_no_part(method):
    x, codes = lognormal((20, 12)), groups_of(6, 7, 7)
    x[[2, 8, 15], [1, 2, 3]] = np.nan
    options = {"resampling": method, "n_resamples": 99, "rng": 1}
    for data in (x, np.nan_to_num(x)):
        pair = Design(data[codes != 1], codes[codes != 1], missing="keep")
        found = Design(data, codes, missing="keep").locate(Hypothesis([1, 0, -1]), **options)
        pd.testing.assert_frame_equal(found.table, pair.locate("group", **options).table)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("as_counts", [False, True])
@pytest.mark.filterwarnings("ignore:Precision loss")  # SciPy's, at a group of equal counts.
@pytest.mark.ignore_codes("dominant_subject")
def test_all_permutations_give_scipys_p_value(alternative, as_counts):
    x = lognormal((10, 5), seed=3)
    x = 1e3 + np.floor(3 * x) if as_counts else x
    directed = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]

    def largest_t(first, second):
        t = stats.ttest_ind(x[first.astype(int)], x[second.astype(int)], equal_var=False).statistic
        return directed(t).max().round(9)

    subjects = (np.arange(4), np.arange(4, 10))
    theirs = stats.permutation_test(subjects, largest_t, alternative="greater", vectorized=False)
    loc = Design(x, groups_of(4, 6)).locate(
        "group", resampling="permutation", alternative=alternative
    )
    assert loc.n_resamples == 209
    assert loc.pvalue == pytest.approx(theirs.pvalue, rel=1e-12)


@pytest.mark.parametrize(
    ("correction", "with_a_missing_value"), [("max", False), ("max", True), ("tfce", False)]
)
@pytest.mark.ignore_codes("dominant_subject")
def test_permuting_is_exact(correction, with_a_missing_value):
    """Over all ways to deal the same subjects, a p-value is the share of those that reach it."""
    x = lognormal((7, 6))
    x[0, 1] = np.nan if with_a_missing_value else x[0, 1]
    pvalues = []
    for first in itertools.combinations(range(7), 3):
        design = Design(x, np.isin(range(7), first), missing="keep")
        pvalues.append(
            design.locate("group", correction=correction, resampling="permutation").pvalue
        )
    np.testing.assert_allclose(pvalues, stats.rankdata(pvalues, "max") / 35)
    assert len(set(pvalues)) > 30


@pytest.mark.ignore_codes("dominant_subject")
def test_a_resample_without_variance_counts_as_zero():
    x = np.array([[1.0, 1, 1, 0, 1, 0, 0, 0]]).T.repeat(2, axis=1)
    loc = Design(x, groups_of(4, 4)).locate("group", resampling="permutation")
    # Of the 70 arrangements, 36 have equal means and 2 part the ones from the zeros.
    assert np.count_nonzero(loc.null_distribution < 1e-9) == 38
    assert loc.pvalue == pytest.approx(32 / 70)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("correction", ["max", "fdr"])
@pytest.mark.parametrize("method", [None, *METHODS])
def test_a_seed_gives_one_result_in_any_store_and_thread_count(method, correction, tmp_path):
    x, codes = lognormal((24, 60, 40)), np.arange(24) % 3 // 2
    x[:, 7, 3] = 1
    options = {"correction": correction, "resampling": method, "n_resamples": 499, "rng": 1}
    with threadpool_limits(1), recorded_codes() as in_memory:
        expected = Design(x, codes).locate("group", **options)
    assert "not_tested" in in_memory
    assert expected.resampling == (method or "permutation")
    np.save(tmp_path / "x.npy", x)
    for stored in (x, np.load(tmp_path / "x.npy", mmap_mode="r"), da.from_array(x, (5, 25, 40))):
        with warns(*in_memory):
            loc = Design(stored, codes).locate("group", **options)
        pd.testing.assert_frame_equal(loc.table, expected.table)
        np.testing.assert_allclose(loc.null_distribution, expected.null_distribution)


def test_the_default_follows_the_skewness_and_the_variances():
    codes, normal = groups_of(15, 40), np.random.default_rng(0).normal(size=(55, 80))
    skewed = np.exp(normal) - np.exp(0.5)
    unequal = skewed * np.where(codes, 1, 3)[:, None]
    incomplete = skewed.copy()
    incomplete[np.arange(55), np.arange(55)] = np.nan
    # An average over eight measurements is taken from the imputed data.
    imputed = Design(incomplete.reshape(55, 8, 10), codes, missing="keep")
    for design, term, over, method, reason in (
        (Design(normal, codes), "group", None, "signs", "not clearly skewed"),
        (Design(skewed, codes), "group", None, "permutation", "variances look alike"),
        (
            Design(incomplete, codes, missing="keep"),
            "group",
            None,
            "permutation",
            "variances look alike",
        ),
        (Design(skewed, codes).ranked(), "group", None, "signs", "not clearly skewed"),
        (Design(unequal, codes), "group", None, "bootstrap", "variances differ"),
        (Design(skewed), "zero", None, "bootstrap", "no permutation test is exact"),
        (Design(skewed, codes, covariates=normal[::-1, 0]), "group", None, "bootstrap", "exact"),
        (imputed, "group", "axis2", "bootstrap", "no permutation test is exact"),
    ):
        loc = pickle.loads(pickle.dumps(design.locate(term, over, n_resamples=99, rng=1)))
        assert loc.resampling == method
        stated = design.locate(term, over, resampling=method, n_resamples=99, rng=1)
        pd.testing.assert_frame_equal(loc.table, stated.table)
        for words in (loc.sentence(), " ".join(str(loc.summary()).split())):
            assert reason in words
            assert {"signs": "sign flips"}.get(method, method) in words.lower()
        assert ("would find more" in loc.notes[0]) == (method == "bootstrap")


def test_skewness_that_leans_both_ways_counts_as_skewness():
    x = lognormal((42, 30)) - np.exp(0.5)
    x, options = np.hstack([x, -x]), {"n_resamples": 99, "rng": 1}
    assert Design(x, groups_of(12, 30)).locate("group", **options).resampling == "permutation"
    assert Design(x).locate("zero", **options).resampling == "bootstrap"
    with warns("skewed", match="sign flips.*resampling='bootstrap'"):
        Design(x).locate("zero", resampling="signs", **options)
    # Like groups of one size have a symmetric estimate, and heavy tails are no skewness.
    heavy = np.random.default_rng(2).standard_t(3, (42, 2000))
    for design in (Design(x, groups_of(21, 21)), Design(heavy, groups_of(12, 30))):
        assert "not clearly skewed" in design.locate("group", **options).notes[0]


def test_the_default_holds_its_level_on_skewness_of_both_signs():
    studies = (
        (lognormal((25, 200), seed) - np.exp(0.5)) * np.tile([1, -1], 100) for seed in range(30)
    )
    pvalues = [Design(x).locate("zero", n_resamples=99, rng=1).pvalue for x in studies]
    assert np.count_nonzero(np.less_equal(pvalues, 0.05)) <= 4


@pytest.mark.ignore_codes("dominant_subject")
def test_the_choice_does_not_depend_on_the_order_of_the_subjects():
    rng, methods = np.random.default_rng(0), set()
    for _ in range(30):
        x = rng.gamma(2.5, size=(20, 30)) * np.tile([1, -1], 15)
        orders = (x, x[::-1], rng.permutation(x))
        of_study = {Design(order).locate("zero", n_resamples=19).resampling for order in orders}
        assert len(of_study) == 1
        methods |= of_study
    assert methods == {"signs", "bootstrap"}


def test_groups_that_differ_in_their_missing_values_are_not_permuted():
    x = lognormal((60, 50))
    x[:18, 3:] = np.nan
    design = Design(x, groups_of(30, 30), missing="keep")
    loc = design.locate("group", n_resamples=19)
    assert (loc.resampling, "missing values differ" in loc.sentence()) == ("bootstrap", True)
    with warns("unequal_groups", match="missing values differ, so permutations"):
        design.locate("group", resampling="permutation", n_resamples=19)


def test_a_one_sided_sentence_names_a_matrix_as_part_of_what_it_tests():
    design = Design(lognormal((12, 2, 5)) ** 0.1, groups_of(6, 6), within=["side", "t"])
    for hypothesis, words in (
        (
            Hypothesis([[-1, 1]], "side"),
            "(side 0 minus side 1) was lower for group 1 than for group 0",
        ),
        (
            Hypothesis("group", np.kron([[1, -2]], np.eye(5))),
            "given contrast of y over side was lower for group 0 than",
        ),
    ):
        assert words in design.locate(hypothesis, alternative="less").sentence()


def test_variances_are_compared_by_welchs_anova_of_the_scores():
    from statsmodels.stats.oneway import anova_oneway

    codes, verdicts = groups_of(15, 40), []
    for ratio in np.linspace(1, 1.5, 11):
        x = (lognormal((55, 60)) - np.exp(0.5)) * np.where(codes, 1, ratio)[:, None]
        distances = np.abs(x - x.mean(axis=0))
        scores = (distances / distances.mean(axis=0)).mean(axis=1)
        verdicts.append(anova_oneway(scores, codes).pvalue > 0.01)
        method = Design(x, codes).locate("group", n_resamples=19).resampling
        assert method == ("permutation" if verdicts[-1] else "bootstrap")
    assert set(verdicts) == {True, False}


def test_a_method_that_does_not_suit_the_data_warns_or_is_refused():
    codes = groups_of(15, 40)
    x = (lognormal((55, 80)) - np.exp(0.5)) * np.where(codes, 1, 3)[:, None]
    with warns("skewed", match="sign flips.*resampling='bootstrap'"):
        Design(x, codes).locate("group", resampling="signs", n_resamples=19)
    with warns("unequal_groups", match="variances differ, so permutations.*'bootstrap'"):
        Design(x, codes).locate("group", resampling="permutation", n_resamples=19)
    tiny = Design(x[11:], codes[11:])
    with warns("skewed", "dominant_subject", match="too small for the bootstrap"):
        assert tiny.locate("group", n_resamples=19).resampling == "signs"
    with pytest.raises(HDRMError, match=r"needs 5 subjects in each group, and one has 4\."):
        tiny.locate("group", resampling="bootstrap")
    x[:12, 5] = np.nan
    with warns("not_tested", match=r"1 location \(\w+ = 5\).* too few subjects"):
        thin = Design(x, codes, missing="keep").locate("group", n_resamples=99, rng=1)
    assert thin.resampling == "bootstrap"
    others = Design(np.delete(x, 5, axis=1), codes).locate("group", n_resamples=99, rng=1)
    np.testing.assert_allclose(thin.table.drop(5), others.table)
    # Swapping the two groups repeats the data's F.
    with warns("too_few_resamples", match=r"subjects allow no p-value below 0\.1\b"):
        loc = Design(x[-6:] + 1e7 * groups_of(3, 3)[:, None], groups_of(3, 3)).locate(
            "group", resampling="permutation"
        )
    assert loc.pvalue == 0.1
    assert loc.critical_value == np.inf
    assert "none could be" in loc.sentence()
    with warns("pooled_pvalues"):
        Design(np.log(lognormal((4, 10)))).locate("zero", correction="fdr", resampling="signs")


@pytest.mark.parametrize(("alternative", "side"), [("greater", 1), ("less", -1)])
def test_one_sided_signs(alternative, side):
    x = np.random.default_rng(0).normal(size=(8, 12)) + np.linspace(-3, 3, 12)
    loc = Design(x).locate("zero", alternative=alternative)
    table, t = loc.table, side * stats.ttest_1samp(x, 0).statistic
    np.testing.assert_allclose(
        table["pvalue"], stats.ttest_1samp(x, 0, alternative=alternative).pvalue
    )
    signs = np.array(list(itertools.product((1, -1), repeat=8)))[1:, :, None]
    maxima = (side * stats.ttest_1samp(signs * (x - x.mean(0)), 0, axis=1).statistic).max(axis=1)
    expected = (1 + (maxima >= t[:, None]).sum(axis=1)) / 256
    np.testing.assert_allclose(table["pvalue_adj"], np.where(t > 0, expected, 1))
    bound, open_end = (table[name] for name in ("lower", "upper")[::side])
    assert (open_end == side * np.inf).all()
    assert ((side * bound > 0) == (table["pvalue_adj"] <= 0.05)).all()
    assert (side * loc.regions["estimate"] > 0).all()
    assert len(loc.regions) > 0
    words = f"{'above' if side > 0 else 'below'} zero"
    assert f"Mean y was {words}" in loc.sentence()
    assert f"the mean {words}" in " ".join(str(loc.summary()).split())
    (band,) = (item for item in loc.plot().axes[0].collections if "bound" in item.get_label())
    heights = band.get_paths()[0].vertices[:, 1]
    assert set(heights) == {*bound, band.axes.get_ylim()[side > 0]}

    clusters = Design(x).locate("zero", alternative=alternative, correction="cluster")
    assert clusters.cluster_threshold == pytest.approx(stats.t.isf(0.05, 7) ** 2)
    assert ((clusters.table["cluster"] >= 0) == (t > stats.t.isf(0.05, 7))).all()


def test_the_false_discovery_rate_pools_the_tested_locations():
    x = np.random.default_rng(0).normal(size=(9, 40))
    x[:, ::4] += 2.5
    x[:, 1] = 7
    names = [f"g{i}" for i in range(40)]
    with warns("not_tested", match="1 location"):
        loc = Design(x, within={"gene": names}).locate("zero", correction="fdr")
    x = np.delete(x, 1, axis=1)
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=8)])[1:, :, None]
    resampled = stats.ttest_1samp(signs * (x - x.mean(0)), 0, axis=1).statistic ** 2
    expected = pooled_bh(stats.ttest_1samp(x, 0).statistic ** 2, resampled)
    np.testing.assert_allclose(loc.table["pvalue_adj"], np.insert(expected, 1, np.nan))
    assert list(loc.table) == ["statistic", "pvalue", "pvalue_adj", "estimate", "se"]
    n_found = np.count_nonzero(expected <= 0.05)
    assert len(loc.regions) == n_found >= 10
    counts = re.findall(r"(?:in|at) (\d+) (?:of|other)", loc.sentence())
    assert sum(map(int, counts)) == n_found
    assert read("false discovery rate held at #", loc.sentence()) == [0.05]
    assert "amilywise" not in str(loc.summary())
    assert not any("band" in item.get_label() for item in loc.plot().axes[0].collections)


@settings(max_examples=30)
@given(st.integers(0, 1000), st.sampled_from([1e-9, 1.0, 30.0, 1e9]), st.integers(1, 200))
def test_counting_into_the_ladder_is_a_binary_search(seed, scale, n_rungs):
    rng = np.random.default_rng(seed)
    rungs = np.unique(scale * rng.chisquare(1, n_rungs).round(2))
    values = np.append(scale * rng.normal(size=300) ** 3, [0, *rungs])
    counts = np.zeros(len(rungs) + 1, np.int64)
    kernels.count_rungs(values[None], pooled._ladder(rungs), counts)
    reached = np.searchsorted(rungs, abs(values), side="right")
    np.testing.assert_array_equal(counts, np.bincount(reached))


def test_findings_that_rest_on_an_assumption_that_the_data_cannot_confirm_warn():
    codes, options = groups_of(16, 28), {"n_resamples": 199, "rng": 1}
    curves = lognormal((44, 1), seed=2) * lognormal((44, 40)) ** 0.3
    assert Design(curves, codes).locate("group", **options).resampling == "permutation"
    with warns("variances_unchecked"):
        Design(curves + 1.2 * codes[:, None], codes).locate("group", **options)

    rare = np.zeros((26, 10))
    rare[:2] = 1
    with warns("tied_values"):
        Design(rare - 0.3).locate("zero", resampling="bootstrap", **options)
