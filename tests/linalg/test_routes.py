"""The Gram and the scatter route, what they share, and what they refuse."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from hdrm._linalg import routes
from tests.support import NAMED, assert_same, by_both_routes, design_of, draw, stacked

OPTIONS = [
    {},
    {"cov_equal": True},
    {"estimator": "wishart"},
    {"estimator": "wishart", "cov_equal": True},
]


@given(
    st.lists(st.integers(6, 80), min_size=1, max_size=5),
    st.integers(2, 20),
    st.sampled_from([*NAMED, "matrices", "general"]),
    st.sampled_from(OPTIONS),
    st.integers(0, 2**32 - 1),
)
def test_the_routes_agree(sizes, d, name, options, seed):
    rng, a = np.random.default_rng(seed), len(sizes)
    groups = [x * rng.uniform(0.2, 5) + 1e4 for x in draw(sizes, d, seed)]
    hypothesis = name if a > 1 else "flat"
    if name == "matrices":
        hypothesis = Hypothesis(rng.normal(size=(max(a - 1, 1), a)), rng.normal(size=(2, d)))
    if name == "general" and not options.get("cov_equal"):
        hypothesis = Hypothesis.from_matrix(rng.normal(size=(3, a * d)), project=seed % 2 == 0)
    elif name == "general":
        hypothesis = "flat"
    assert_same(*by_both_routes(lambda: design_of(groups).test(hypothesis, **options)))


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize(("sizes", "d"), [([6] * 40, 30), ([1500, 700, 900], 12), ([600, 20], 60)])
def test_the_routes_agree_for_many_groups_and_many_subjects(sizes, d, name):
    groups = draw(sizes, d, effect=0.01)
    assert_same(*by_both_routes(lambda: design_of(groups).test(name)))


def test_the_routes_agree_on_factorials_flips_and_groups_left_out():
    x, codes = stacked(draw([7, 9, 6, 30, 8, 12], 6))
    groups = pd.DataFrame({"a": codes // 2, "b": codes % 2})

    def analysis():
        design = RepeatedMeasuresDesign(x.reshape(-1, 2, 3), groups)
        tables = design.anova_table(method="signflip", rng=1), design.pairwise("a", by="b")
        return pd.concat([table.reset_index(drop=True) for table in tables])

    pd.testing.assert_frame_equal(*by_both_routes(analysis), rtol=1e-9)
    small = draw([9, 1, 7, 3], 4)
    assert_same(*by_both_routes(lambda: design_of(small).test(Hypothesis([1, 0, -1, 0]))))
    assert_same(*by_both_routes(lambda: design_of(small).test("identical", True)))


@pytest.mark.parametrize("a", [1, 3])
def test_tall_data_needs_nothing_n_by_n(a):
    x, codes = np.random.default_rng(0).normal(size=(60_000, 10)), np.arange(60_000) % a
    tracemalloc.start()
    res = RepeatedMeasuresDesign(x, codes).test("flat")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.nbytes
    assert res.f_hat == pytest.approx(9 * a, rel=0.02)


@pytest.fixture
def passes(monkeypatch):
    seen, original = [], routes.streamed_gram
    monkeypatch.setattr(routes, "streamed_gram", lambda *a: seen.append(a[1]) or original(*a))
    return seen


def test_the_five_hypotheses_share_one_pass(passes):
    design = design_of(draw([7, 8], 20))
    for name in NAMED:
        design.test(name)
    assert len(passes) == 1


@pytest.mark.ignore_codes("pearson_small_sample")
def test_terms_share_their_within_projection_even_if_little_is_kept(passes, monkeypatch):
    monkeypatch.setattr(routes, "_KEPT_FLOATS", 0)
    x, codes = stacked(draw([7, 8, 6, 6], 12))
    design = RepeatedMeasuresDesign(x.reshape(-1, 3, 4), {"a": codes // 2, "b": codes % 2})
    assert len(design.anova_table()) == 15
    assert len(passes) == len(set(passes)) == 2


def test_what_would_not_fit_is_refused_with_its_size(monkeypatch):
    rng = np.random.default_rng(0)
    square, tall = (
        RepeatedMeasuresDesign(rng.normal(size=shape), np.arange(shape[0]) % 2)
        for shape in ((1000, 1000), (5000, 5))
    )
    unlimited = copy.deepcopy(tall).test("interaction")
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "2e7")
    with pytest.raises(HDRMError, match=r"needs about 32.0 MB .* 20.0 MB is available. Test fewer"):
        square.test("interaction")
    with pytest.raises(HDRMError, match=r"signflip.* GB .*pearson"):
        tall.test("interaction", method="signflip")
    assert_same(tall.test("interaction"), unlimited)
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "plenty")
    with pytest.raises(HDRMError, match="HDRM_MEMORY_LIMIT"):
        tall.test()


def test_the_machines_own_memory_is_the_default_limit():
    x = np.random.default_rng(0).normal(size=(500_000, 2))
    with pytest.raises(HDRMError, match=r"14,000.0 GB"):
        RepeatedMeasuresDesign(x).test(method="signflip")


@pytest.mark.parametrize("shape", [(20, 60_000), (60_000, 20)])
@pytest.mark.parametrize("value", [1e3, np.nan])
def test_an_edit_to_an_array_too_large_to_copy_is_caught(shape, value):
    x = np.random.default_rng(0).normal(size=shape)
    design = RepeatedMeasuresDesign(x)
    x[3, 7] = value
    with pytest.raises(HDRMError, match="has changed"):
        design.test()


@pytest.mark.parametrize("covariates", [None, 1e6 * np.arange(14) ** 2])
@pytest.mark.parametrize("scales", [(1, 1), (1, 1e-6)])
def test_centring_after_the_product_loses_nothing(scales, covariates):
    x, codes = np.random.default_rng(0).normal(size=(14, 2000)), np.arange(14) % 2
    x *= np.array(scales)[codes, None]
    # Far from zero the blocks are centred first.
    near, far = (RepeatedMeasuresDesign(v, codes, covariates=covariates) for v in (x, x + 10))
    for name in NAMED:
        assert_same(near.test(name, method="welch"), far.test(name, method="welch"), 1e-7)
