"""Every design, hypothesis, estimator and method either works or says why not."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from hdrm.estimators import SubsamplingEstimator
from tests.support import NAMED, draw, quiet, stacked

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
    rng, a, last = np.random.default_rng(0), design.n_groups, design.within[-1]
    width = int(design.means.count().sum())
    return {
        "term": last,
        "matrices": Hypothesis(rng.normal(size=a), rng.normal(size=(2, 6))),
        "contrast": Hypothesis(sub=contrasts.polynomial(factor=last)),
        "kronecker": Hypothesis.from_matrix(np.kron(rng.normal(size=a), np.eye(2, width // a)), 1),
        "general": Hypothesis.from_matrix(rng.normal(size=(3, width)), [1, 2, 3]),
        "weighted": Hypothesis.from_matrix(rng.normal(size=(3, width)), project=False),
    }.get(name, name)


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
    on_a_line = hypothesis in ("whole", None, "contrast")
    found = {
        "contradicts": estimator == ("difference" if cov_equal else "pooled"),
        "takes no estimator": named and method == "welch",
        "for one group": estimator == "null" and several,
        "rank 0": not several and hypothesis in ("whole", "interaction", "identical"),
        "different numbers": ragged
        and (cov_equal or not (by_matrix or hypothesis in ("whole", "flat", "zero", None))),
        "Kronecker": several and cov_equal and by_matrix and hypothesis != "kronecker",
        f"at least {minimum}": published and (max(sizes) if pooling else min(sizes)) < minimum,
        "'welch' needs at least 3": not (published or cov_equal or on_a_line) and min(sizes) < 3,
        "'signflip' needs at least 4": flips and min(sizes) < 4 and not no_null_model,
    }
    return [phrase for phrase, applies in found.items() if applies]


@quiet
@pytest.mark.parametrize("name", HYPOTHESES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_grid(layout, name):
    design = make_design(layout)
    hypothesis = make_hypothesis(name, design)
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
        assert np.isfinite([res.statistic, res.effect_size, res.standardized_effect_size]).all()
        assert 0 <= res.pvalue <= 1 <= res.f_hat
        assert (res.statistic > res.critical_value(0.05)) == (res.pvalue <= 0.05)
        assert "Null hypothesis" in res.summary().as_text()
        assert "null hypothesis" in res.sentence()
        rows = res.conf_int()
        assert ((rows["lower"] < rows["estimate"]) & (rows["estimate"] < rows["upper"])).all()
        if method != "signflip" and (res.estimator != "null" or res.nobs >= 6):
            region = res.conf_region()
            assert region.contains(region.center)
            assert (region.intervals().eval("lower < upper")).all()


@quiet
@pytest.mark.parametrize("layout", ["one group", "two groups", "factorial", "tall"])
@pytest.mark.parametrize(
    ("gaps", "covariates", "ranks"), list(itertools.product((False, True), repeat=3))[1:]
)
def test_gaps_covariates_and_ranks(layout, gaps, covariates, ranks):
    x, codes = stacked(draw(*LAYOUTS[layout]))
    x[[0, 3, -1], [1, 4, 5]] = np.nan if gaps else 0
    groups = {"a": codes // 2, "b": codes % 2} if layout == "factorial" else codes
    adjust = np.sin(np.arange(len(x))) if covariates else None
    design = RepeatedMeasuresDesign(x.reshape(-1, 2, 3), groups, missing="keep", covariates=adjust)
    design = design.ranked() if ranks else design
    names = ["flat", "zero", "term", "matrices", "contrast", "kronecker", "general"] + [
        "covariate:axis2"
    ] * covariates
    for name, cov_equal, method in itertools.product(
        names, (False, True), (None, "pearson", "welch", "signflip")
    ):
        refusals = {
            "kept gaps": gaps and cov_equal,
            "undefined with covariates": covariates and method == "pearson",
            "Kronecker": name == "general" and codes.any() and (covariates or cov_equal),
        }
        test = partial(
            design.test, make_hypothesis(name, design), cov_equal, method=method, n_resamples=49
        )
        if reasons := [phrase for phrase, applies in refusals.items() if applies]:
            with pytest.raises(HDRMError, match="|".join(reasons)):
                test()
            continue
        res = pickle.loads(pickle.dumps(test()))
        assert res.method == (method or "welch")
        assert (res.statistic > res.critical_value(0.05)) == (res.pvalue <= 0.05)
        assert (res.conf_int()["se"] > 0).all()
        assert "Null hypothesis" in res.summary().as_text()
    for table in (
        design.anova_table(),
        design.pairwise("axis1", compare="profile"),
        design.simple_effects("axis2", by="axis1"),
    ):
        assert table["pvalue"].between(0, 1).all()
    for correction in ("max", "cluster", "tfce"):
        assert 0 < design.locate("axis2", correction=correction, n_resamples=49).pvalue <= 1
    assert len(design.plot_profiles(hue="axis1").axes) == 1
    assert len(design.plot_diagnostics().axes) == 3
