"""Kronecker and general matrices, null values, weights and unequal dimensions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from hdrm._contrasts.matrices import ContrastMatrix
from tests.support import (
    NAMED,
    assert_same,
    centring,
    design_of,
    draw,
    long_table,
    named_matrices,
    projection,
    quiet,
    warns,
)

seeds = st.integers(0, 2**32 - 1)
OPTIONS = [
    {},
    {"cov_equal": True},
    {"estimator": "wishart"},
    {"estimator": "subsampling", "rng": 1},
    {"method": "signflip", "rng": 1, "n_resamples": 199},
]


@quiet
@given(st.integers(1, 3), seeds, st.booleans(), st.sampled_from(OPTIONS), st.booleans())
def test_from_matrix_of_a_kronecker_product(a, seed, project, options, as_sparse):
    rng, design = np.random.default_rng(seed), design_of(draw([7, 9, 6][:a], 5, seed))
    whole, sub = (rng.normal(size=(rng.integers(1, k + 2), k)) for k in (a, 5))
    h = (sparse.kron if as_sparse else np.kron)(whole, sub)
    expected = design.test(Hypothesis(whole, sub, project=project), **options)
    assert_same(design.test(Hypothesis.from_matrix(h, project=project), **options), expected, 1e-8)


@quiet
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("sizes", [[8], [7, 9]])
@pytest.mark.parametrize("project", [True, False])
def test_a_null_value_is_a_shift_of_the_data(sizes, options, project):
    groups, rng = draw(sizes, 4), np.random.default_rng(1)
    h = np.kron(centring(2) if len(sizes) == 2 else 1, rng.normal(size=(2, 4)))
    mu = rng.normal(size=(len(sizes), 4))
    moved = design_of([x + m for x, m in zip(groups, mu, strict=True)])
    assert_same(
        moved.test(Hypothesis.from_matrix(h, h @ mu.ravel(), project), **options),
        design_of(groups).test(Hypothesis.from_matrix(h, project=project), **options),
    )


def test_a_large_sparse_matrix_with_dependent_rows():
    d = 3000
    rng = np.random.default_rng(0)
    design = design_of([rng.normal(size=(n, d)) for n in (7, 8, 6)])
    h = sparse.kron(centring(3), sparse.identity(d))
    assert_same(design.test(Hypothesis.from_matrix(h)), design.test("identical"))
    fitted = design.test(Hypothesis.from_matrix(h, h @ design.means.to_numpy().ravel()))
    assert fitted.q_statistic == pytest.approx(0, abs=1e-15)


@given(seeds)
def test_the_sparse_projection_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    h = rng.normal(size=(12, 15)) * (rng.random((12, 15)) < 0.12)
    h[0, 0], h[-1] = 1, 2 * h[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hdrm._contrasts.matrices._SMALL", 0)
        matrix, mu = ContrastMatrix.read("H", sparse.coo_matrix(h)), rng.normal(size=15)
        np.testing.assert_allclose(matrix.projection.matrix(), projection(h), atol=1e-9)
    np.testing.assert_allclose(matrix.solve(h @ mu), projection(h) @ mu, atol=1e-8)


def differences(d):
    return sparse.diags([-1.0, 1.0], [0, 1], shape=(d - 1, d), format="csr")


@pytest.mark.parametrize("options", [{}, {"cov_equal": True}, {"method": "signflip", "rng": 1}])
def test_twenty_thousand_linked_sparse_rows(options):
    d, rng = 20_000, np.random.default_rng(0)
    design = design_of([rng.normal(size=(n, d)) for n in (7, 8)])
    from_first = sparse.hstack([-np.ones((d - 1, 1)), sparse.identity(d - 1)])
    for hypothesis in (
        Hypothesis.from_matrix(sparse.kron([[1, -1]], differences(d))),
        Hypothesis("group", from_first),
    ):
        res = pickle.loads(pickle.dumps(design.test(hypothesis, **options)))
        assert_same(res, design.test("interaction", **options), 1e-7)


def test_a_sparse_matrix_too_ill_conditioned_to_project():
    second = differences(49_999) @ differences(50_000)
    x = np.random.default_rng(0).normal(size=(6, 50_000))
    design = RepeatedMeasuresDesign(x)
    with pytest.raises(HDRMError, match="project=False"):
        design.test(Hypothesis(sub=second))
    expected = RepeatedMeasuresDesign(np.diff(x, 2)).test("zero")
    assert_same(design.test(Hypothesis(sub=second, project=False)), expected)


def test_labelled_columns_are_matched_by_label():
    design = RepeatedMeasuresDesign.from_formula("value ~ group * time | subject", long_table()[0])
    whole, sub = pd.Series({"b": -2, "a": 1}), pd.DataFrame([[4, 2, 1, 0]], columns=[100, 20, 5, 1])
    assert_same(design.test(Hypothesis(whole, sub)), design.test(Hypothesis([1, -2], [0, 1, 2, 4])))
    with pytest.raises(HDRMError, match="'a' are absent"):
        design.test(Hypothesis(pd.Series({"b": -1, "A": 1})))


def test_rounded_entries_are_noticed_and_float32_is_not_rounding():
    design = design_of(draw([7, 8], 3))
    with warns("dependent_rows", match="rounded"):
        design.test(Hypothesis(sub=centring(3).round(3)))
    assert_same(design.test(Hypothesis(sub=centring(3).astype("f4"))), design.test("flat"), 1e-5)


def test_the_hypothesis_keeps_its_own_copy():
    matrix, design = centring(3), design_of(draw([7, 8], 3))
    hypothesis = Hypothesis(sub=matrix)
    matrix[:] = 1
    assert_same(design.test(hypothesis), design.test("flat"))


def test_named_hypotheses_take_a_million_measurements():
    x = np.random.default_rng(0).standard_normal((12, 1_000_000), dtype=np.float32)
    design = RepeatedMeasuresDesign(x, [0, 1] * 6)
    # With two groups of six, t1 is 2 tr(T_W) times the mean of the groups' tr(T_S S_i).
    groups = x[::2], x[1::2]
    of_level = np.mean([1e6 * g.mean(axis=1, dtype=float).var(ddof=1) for g in groups])
    total = np.mean([g.var(axis=0, ddof=1, dtype=float).sum() for g in groups])
    of_shape = total - of_level
    traces = (of_level, of_shape, of_shape, total, 2 * of_shape)
    for name, trace in zip(NAMED, traces, strict=True):
        assert design.test(name).traces[0] == pytest.approx(2 * trace, rel=1e-8)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: Hypothesis(sub=np.zeros((2, 3))), {}, "rank 0"),
        (
            lambda: Hypothesis(sub=np.ones((3, 2))),
            {},
            "2 columns, but needs one per measurement: 3",
        ),
        (lambda: Hypothesis(whole=[1, -1, 0]), {}, "one per group: 2"),
        (lambda: Hypothesis(sub=[1, np.nan, 0]), {}, "NaN"),
        (lambda: Hypothesis(sub=[["a"]]), {}, "real numbers"),
        (lambda: Hypothesis(sub=np.ones((1, 1, 3))), {}, "must be a matrix"),
        (lambda: Hypothesis(sub="group"), {}, "within-subject"),
        (lambda: Hypothesis(sub=[1, -1, 0]), {"by": "measurement"}, "by="),
        (lambda: Hypothesis.from_matrix(np.ones(5)), {}, "6 means"),
        (lambda: Hypothesis.from_matrix(np.ones(6), [1, 2]), {}, "1 row"),
        (lambda: Hypothesis.from_matrix(np.ones((2, 6)), [1, 2]), {}, "No means satisfy"),
        (lambda: Hypothesis.from_matrix([1, 0, 0, 0, -1, 0]), {"cov_equal": True}, "Kronecker"),
        (lambda: centring(3), {}, "Wrap a matrix"),
        (lambda: "parallel", {}, "Unknown hypothesis"),
        (lambda: "", {}, "Unknown hypothesis"),
        (lambda: "group:group", {}, "twice"),
        (lambda: "whole", {"by": "measurement"}, "goes with a term"),
        (lambda: "group", {"by": "group"}, "both tested"),
    ],
)
def test_faults_are_named(make, options, message):
    with pytest.raises(HDRMError, match=message):
        design_of(draw([7, 8], 3)).test(make(), **options)


@pytest.mark.parametrize(
    ("sizes", "d", "name"), [([8], 3, "whole"), ([8], 3, "identical"), ([8, 8], 1, "flat")]
)
def test_rank_zero(sizes, d, name):
    with pytest.raises(HDRMError, match="rank 0"):
        design_of(draw(sizes, d)).test(name)


def test_a_factor_named_like_a_hypothesis():
    design = RepeatedMeasuresDesign(draw([8], 3)[0], within="sub")
    with pytest.raises(HDRMError, match=r"C\(sub\)"):
        design.test("sub")
    assert_same(design.test("C(sub)"), design.test("flat"))


@quiet
class TestUnequalDimensions:
    dims = (3, 6, 4)

    @pytest.fixture
    def design(self):
        groups = [x + 1e4 for x in draw([7, 9, 6], self.dims)]
        return RepeatedMeasuresDesign.from_groups(dict(zip("abc", groups, strict=True)))

    def averages(self):
        return linalg.block_diag(*(np.full((1, d), 1 / d) for d in self.dims))

    @pytest.mark.parametrize("estimator", [None, "wishart"])
    def test_named_hypotheses_equal_their_matrices(self, design, estimator):
        flat = linalg.block_diag(*map(centring, self.dims))
        whole = centring(3) @ self.averages()
        for name, h in (("whole", whole), ("group", whole), ("flat", flat)):
            expected = design.test(Hypothesis.from_matrix(h), estimator=estimator)
            assert_same(design.test(name, estimator=estimator), expected, 1e-8)

    def test_pairwise_levels(self, design):
        row = design.pairwise("group").loc["a", "c"]
        res = design.test(Hypothesis.from_matrix([1, 0, -1] @ self.averages()), method="welch")
        assert row["statistic"] == pytest.approx(res.statistic)
        assert row["difference"] == pytest.approx(design.means.mean(axis=1) @ [1, 0, -1])

    def test_equal_dimensions_are_an_ordinary_design(self):
        groups = draw([7, 9], 4)
        design = RepeatedMeasuresDesign.from_groups(dict(enumerate(groups)))
        for name in NAMED:
            assert_same(
                design.test(name), design_of(groups).test(Hypothesis(*named_matrices(name, 2, 4)))
            )

    @pytest.mark.parametrize(
        "call",
        [
            *(lambda d, name=name: d.test(name) for name in ("sub", "interaction", "identical")),
            lambda d: d.test("measurement"),
            lambda d: d.test("group", by="measurement"),
            lambda d: d.test(Hypothesis(whole=centring(3))),
            lambda d: d.test("whole", cov_equal=True),
            lambda d: d.anova_table(),
            lambda d: d.pairwise("group", compare="shape"),
            lambda d: d.pairwise("measurement"),
            lambda d: d.simple_effects("group", by="measurement"),
        ],
    )
    def test_what_is_undefined(self, design, call):
        with pytest.raises(HDRMError, match="different numbers of measurements"):
            call(design)


def test_traces_that_would_underflow_are_refused_rather_than_read_as_the_normal_limit():
    (x,) = draw([9], 3)
    with pytest.raises(HDRMError, match="orders of magnitude"):
        RepeatedMeasuresDesign(x * [1, 1e-70, 1e-70]).test(Hypothesis(sub=np.eye(3)[1:]))
    for scale in (1e-60, 1e200):
        with pytest.raises(HDRMError, match="rescale"):
            Hypothesis.from_matrix(np.eye(3) * scale, project=False)


def test_a_table_row_can_be_tested_by_its_name():
    design = RepeatedMeasuresDesign(draw([14], 3)[0], {"a:b (c)": [0, 1] * 7})
    for term, row in design.anova_table().iterrows():
        assert design.test(term).pvalue == row["pvalue"]
