"""Every design, hypothesis, estimator and method either works or says why not."""

import itertools
import pickle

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
