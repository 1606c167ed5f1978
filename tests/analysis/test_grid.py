"""Every design, hypothesis, estimator and method gives the right numbers or says why not."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from hdrm.estimators import SubsamplingEstimator
from tests import literal
from tests.dense import pseudo_ranks
from tests.inference.test_locate import literal_f
from tests.model.test_missing_values import generalized_least_squares
from tests.support import (
    NAMED,
    averaging,
    centring,
    draw,
    named_matrices,
    projection,
    quiet,
    read,
    recorded_codes,
    stacked,
    summary_numbers,
    with_codes,
)

LAYOUTS = {
    "one group": ([8], 6),
    "one group of four": ([4], 6),
    "two groups": ([7, 9], 6),
    "groups of four and five": ([4, 5], 6),
    "a group of two": ([2, 9], 6),
    "factorial": ([6, 7, 8, 6], 6),
    "unequal dimensions": ([7, 9], [6, 4]),
    "tall": ([200, 150], 6),
}
HYPOTHESES = [
    *NAMED,
    "zero",
    None,
    "term",
    "matrices",
    "contrast",
    "kronecker",
    "general",
    "weighted",
]
ESTIMATORS = [None, "null", "difference", "pooled", "wishart", "subsampling"]


def make_design(name):
    groups = draw(*LAYOUTS[name])
    if name != "factorial":
        return RepeatedMeasuresDesign.from_groups(dict(enumerate(groups)))
    x, codes = stacked(groups)
    return RepeatedMeasuresDesign(x.reshape(-1, 2, 3), {"a": codes // 2, "b": codes % 2})


def make_hypothesis(name, design):
    """The argument of `test`, and the same as a matrix H over all means with its null value."""
    rng, a, last = np.random.default_rng(0), design.n_groups, design.within[-1]
    lengths = design.means.count(axis=1).tolist()
    width, k = sum(lengths), len(design.levels[last])
    over_the_rest = np.ones((1, 6 // k))
    if name == "matrices":
        whole, sub = rng.normal(size=a), rng.normal(size=(2, 6))
        return Hypothesis(whole, sub), np.kron(whole, sub), 0
    if name == "term":
        return last, np.kron(averaging(a), np.kron(over_the_rest, centring(k))), 0
    if name == "contrast":
        h = np.kron(np.eye(a), np.kron(over_the_rest, np.arange(k) - (k - 1) / 2))
        return Hypothesis(sub=contrasts.polynomial(factor=last)), h, 0
    if name == "kronecker":
        h = np.kron(rng.normal(size=a), np.eye(2, width // a))
        return Hypothesis.from_matrix(h, 1), h, 1
    if name == "general":
        h = rng.normal(size=(3, width))
        return Hypothesis.from_matrix(h, [1, 2, 3]), h, np.array([1, 2, 3])
    if name == "weighted":
        h = rng.normal(size=(3, width))
        return Hypothesis.from_matrix(h, project=False), h, 0
    return name, named_matrix(name or ("whole" if a > 1 else "flat"), lengths), 0


def named_matrix(name, lengths):
    """The first three exist for groups with different numbers of measurements too."""
    if name == "zero":
        return np.eye(sum(lengths))
    if name == "flat":
        return linalg.block_diag(*map(centring, lengths))
    if name == "whole":
        return centring(len(lengths)) @ linalg.block_diag(*(np.full(d, 1 / d) for d in lengths))
    return np.kron(*named_matrices(name, len(lengths), lengths[0]))


def squared_distance(means, h, value, project=True):
    """‖T(μ - μ0)‖², which is Q/N."""
    misfit = h @ means - value
    return np.sum((np.linalg.pinv(h, 1e-10) @ misfit if project else misfit) ** 2)


def covariance_of_means(groups, cov_equal):
    covariances, sizes = [np.cov(x.T) for x in groups], np.array([len(x) for x in groups])
    if cov_equal:
        covariances = [np.average(covariances, axis=0, weights=sizes - 1)] * len(groups)
    return linalg.block_diag(*(s / n for s, n in zip(covariances, sizes, strict=True)))


def assert_the_pvalue_follows_and_is_reported(res):
    t1, t2, _ = res.traces
    if res.method == "pearson":
        expected = literal.pearson(res.q_statistic, res.traces)
        assert (res.statistic, res.f_hat, res.pvalue) == pytest.approx(expected)
    elif res.method == "welch":
        assert res.pvalue == pytest.approx(stats.f.sf(res.fvalue, res.df_num, res.df_denom))
    else:
        rank = res.pvalue * (res.diagnostics.n_resamples + 1)
        assert rank == pytest.approx(max(round(rank), 1))
    assert res.statistic == pytest.approx((res.q_statistic - t1) / np.sqrt(2 * t2))
    assert (res.statistic > res.critical_value(0.05)) == (res.pvalue <= 0.05)
    numbers = summary_numbers(res.summary())
    assert numbers["p-value"] == pytest.approx(res.pvalue, abs=5.1e-5)
    assert numbers["sq. effect"] == pytest.approx(res.effect_size, rel=1e-3, abs=5.1e-5)


def obstacles(layout, hypothesis, estimator, cov_equal, method):
    """The documented limits that apply, each as a phrase of its error message."""
    sizes, ragged = LAYOUTS[layout][0], layout == "unequal dimensions"
    several, flips = len(sizes) > 1, method == "signflip"
    named, published = estimator, estimator is not None or method == "pearson"
    estimator = estimator or ("pooled" if cov_equal else "difference" if several else "null")
    by_matrix = hypothesis in ("kronecker", "general", "weighted")
    minimum = {"null": 3, "wishart": 4}.get(estimator, 6)
    pooling = cov_equal and estimator != "null"
    no_null_model = hypothesis in ("flat", "zero", "contrast")
    is_univariate = hypothesis in ("whole", None, "contrast")
    found = {
        "contradicts": estimator == ("difference" if cov_equal else "pooled"),
        "takes no estimator": named and method == "welch",
        "for one group": estimator == "null" and several,
        "rank 0": not several and hypothesis in ("whole", "interaction", "identical"),
        "different numbers": ragged
        and (cov_equal or not (by_matrix or hypothesis in ("whole", "flat", "zero", None))),
        "Kronecker": several and cov_equal and by_matrix and hypothesis != "kronecker",
        f"at least {minimum}": published and (max(sizes) if pooling else min(sizes)) < minimum,
        "'welch' needs at least 3": not (published or cov_equal or is_univariate)
        and min(sizes) < 3,
        "'signflip' needs at least 4": flips and min(sizes) < 4 and not no_null_model,
    }
    return [phrase for phrase, applies in found.items() if applies]


@quiet
@pytest.mark.parametrize("name", HYPOTHESES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_grid(layout, name):
    design = make_design(layout)
    hypothesis, h, value = make_hypothesis(name, design)
    groups, t = draw(*LAYOUTS[layout]), h.T @ h if name == "weighted" else projection(h)
    means = np.concatenate([x.mean(axis=0) for x in groups])
    # The intervals of a matrix that the user gave are for its own rows.
    is_given = name in ("matrices", "kronecker", "general", "weighted")
    for estimator, cov_equal, method in itertools.product(
        ESTIMATORS, (False, True), (None, "pearson", "welch", "signflip")
    ):
        if estimator and method is None:
            continue
        chosen = SubsamplingEstimator(500, "all") if estimator == "subsampling" else estimator
        options = {"estimator": chosen, "method": method, "n_resamples": 49, "rng": 1}
        if reasons := obstacles(layout, name, estimator, cov_equal, method):
            with pytest.raises(HDRMError, match="|".join(reasons)):
                design.test(hypothesis, cov_equal, **options)
            continue
        res = pickle.loads(pickle.dumps(design.test(hypothesis, cov_equal, **options)))
        distance = squared_distance(means, h, value, project=name != "weighted")
        assert res.q_statistic == pytest.approx(res.nobs * distance)
        # A subsampled t1 is random, and `pooled` weights the groups in its own way.
        if res.estimator not in ("subsampling", "pooled"):
            bias = np.sum(t * covariance_of_means(groups, cov_equal))
            assert res.effect_size == pytest.approx(distance - bias)
        assert_the_pvalue_follows_and_is_reported(res)
        assert read(", p [=<] #", res.sentence()) == [pytest.approx(res.pvalue, rel=0.05)]
        rows = res.conf_int()
        estimate, se, df, lower, upper = rows.to_numpy().T
        np.testing.assert_allclose(
            [estimate - lower, upper - estimate], [se * stats.t.isf(0.025, df)] * 2
        )
        if is_given:
            covariance = h @ covariance_of_means(groups, cov_equal) @ h.T
            np.testing.assert_allclose([estimate, se**2], [h @ means, np.diag(covariance)])
        if method != "signflip" and (res.estimator != "null" or res.nobs >= 6):
            region = res.conf_region()
            np.testing.assert_allclose(region.center, projection(h) @ means, atol=1e-12)
            assert region.contains(region.center)
            # The region of `null` inverts the test of `difference`.
            if res.estimator != "null":
                assert (region.radius**2 >= distance) == (res.pvalue > 0.05)
            centre, lower, upper = region.intervals().to_numpy().T
            assert ((lower < centre) & (centre < upper)).all()
            if is_given:
                np.testing.assert_allclose(centre, h @ means)


@quiet
@pytest.mark.parametrize("layout", ["one group", "two groups", "factorial", "tall"])
@pytest.mark.parametrize(
    ("is_incomplete", "covariates", "ranks"), list(itertools.product((False, True), repeat=3))[1:]
)
def test_missing_values_covariates_and_ranks(layout, is_incomplete, covariates, ranks):
    x, codes = stacked(draw(*LAYOUTS[layout]))
    x[[0, 3, -1], [1, 4, 5]] = np.nan if is_incomplete else 0
    groups = {"a": codes // 2, "b": codes % 2} if layout == "factorial" else codes
    adjust = np.sin(np.arange(len(x))) if covariates else None
    design = RepeatedMeasuresDesign(x.reshape(-1, 2, 3), groups, missing="keep", covariates=adjust)
    if ranks:
        design, x = design.ranked(), pseudo_ranks(x, codes)
    z = np.eye(design.n_groups)[codes]
    if covariates:
        z = np.column_stack([z, adjust - adjust.mean()])
    coefficients = generalized_least_squares(x, z)
    means = coefficients[: design.n_groups]
    names = ["flat", "zero", "term", "matrices", "contrast", "kronecker", "general"]
    hypotheses = {name: make_hypothesis(name, design) for name in names}
    if covariates:
        hypotheses["slopes"] = "covariate:axis2", None, 0
    for name, cov_equal, method in itertools.product(
        hypotheses, (False, True), (None, "pearson", "welch", "signflip")
    ):
        refusals = {
            "missing values": is_incomplete and cov_equal,
            "undefined with covariates": covariates and method == "pearson",
            "Kronecker": name == "general" and codes.any() and (covariates or cov_equal),
        }
        hypothesis, h, value = hypotheses[name]
        test = partial(design.test, hypothesis, cov_equal, method=method, n_resamples=49, rng=1)
        if reasons := [phrase for phrase, applies in refusals.items() if applies]:
            with pytest.raises(HDRMError, match="|".join(reasons)):
                test()
            continue
        res = pickle.loads(pickle.dumps(test()))
        assert res.method == (method or "welch")
        rows = res.conf_int()
        if name == "slopes":
            slopes = coefficients[-1].reshape(2, 3).mean(axis=0)
            np.testing.assert_allclose(rows["estimate"], slopes - slopes.mean())
        else:
            assert res.q_statistic == pytest.approx(
                len(x) * squared_distance(means.ravel(), h, value)
            )
        assert (rows["se"] > 0).all()
        assert_the_pvalue_follows_and_is_reported(res)

    def assert_rows(outcome, subs, rows=slice(None)):
        table, of_table = outcome
        with recorded_codes() as of_tests:
            expected = [design.test(Hypothesis(averaging(len(means)), sub)).pvalue for sub in subs]
        assert table.loc[rows, "pvalue"].tolist() == pytest.approx(expected)
        # A table has checks of its own, and may have other rows that warn.
        assert of_tests <= of_table.keys()

    assert_rows(with_codes(design.anova_table), [np.kron([1, 1], centring(3))], ["axis2"])
    pair = with_codes(design.pairwise, "axis1", compare="profile")
    assert_rows(pair, [np.kron([1, -1], np.eye(3))])
    by_side = with_codes(design.simple_effects, "axis2", by="axis1")
    assert_rows(by_side, [np.kron(side, centring(3)) for side in np.eye(2)])

    # Each location is tested on the subjects that are complete there.
    average, statistics = 1.0 * (np.arange(z.shape[1]) < len(means))[None], []
    for side in np.split(x, 2, axis=1):
        complete = ~np.isnan(side).any(axis=1)
        centred = side[complete, None] @ centring(3)
        statistics.append(literal_f(centred, z[complete], average)[0].item())
    for correction in ("max", "cluster", "tfce"):
        loc = design.locate("axis2", correction=correction, n_resamples=49, rng=1)
        np.testing.assert_allclose(loc.table["statistic"], statistics)
        largest = loc.table["statistic" if correction == "max" else "score"].max()
        # Signs that are all alike repeat the data, up to rounding.
        as_large = np.sum(loc.null_distribution >= largest * (1 - 1e-12))
        assert loc.pvalue == pytest.approx((1 + as_large) / 50)

    (ax,) = design.plot_profiles(hue="axis1").axes
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means.reshape(-1, 3))
    assert len(design.plot_diagnostics().axes) == 3
