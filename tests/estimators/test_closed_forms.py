"""The closed forms against the literal sums and against the truth."""

import numpy as np
import pytest
from scipy import linalg, stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from tests import literal
from tests.dense import wishart_traces
from tests.support import NAMED, centring, design_of, draw, named_matrices, projection, quiet

pytestmark = quiet


def test_null_equals_a1_a2_a3():
    (x,) = draw([7], 5)
    res = RepeatedMeasuresDesign(x).test("flat")
    np.testing.assert_allclose(res.traces, literal.one_group(x, centring(5)), rtol=1e-11)


@pytest.mark.parametrize("name", NAMED)
def test_difference_equals_b2_b5_b6(name):
    groups = draw([6, 7], 4)
    t = np.kron(*named_matrices(name, 2, 4))
    res = design_of(groups).test(name)
    expected = [*literal.lower_traces(groups, t), literal.third_trace(groups, t)]
    np.testing.assert_allclose(res.traces, expected, rtol=1e-11)
    assert res.q_statistic == pytest.approx(literal.q_statistic(groups, t), rel=1e-12)


def test_difference_for_one_group():
    groups = draw([8], 5)
    expected = [literal.within_terms(groups[0], centring(5), k).mean() for k in (1, 2, 3)]
    res = design_of(groups).test(estimator="difference")
    np.testing.assert_allclose(res.traces, expected, rtol=1e-11)


@pytest.mark.parametrize("name", ["interaction", "sub"])
def test_difference_for_three_groups(name):
    groups = draw([6, 7, 6], 3)
    t = np.kron(*named_matrices(name, 3, 3))
    expected = [*literal.lower_traces(groups, t), literal.third_trace_by_groups(groups, t)]
    np.testing.assert_allclose(design_of(groups).test(name).traces, expected, rtol=1e-10)


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("sizes", [(6, 7, 8), (2, 4, 7), (1, 5, 6)])
def test_pooled_equals_c1_c2_c3(name, sizes):
    groups = draw(sizes, 4)
    expected = literal.pooled(groups, *named_matrices(name, 3, 4))
    np.testing.assert_allclose(design_of(groups).test(name, True).traces, expected, rtol=1e-11)


@pytest.mark.parametrize("project", [True, False])
def test_general_matrix_on_unequal_dimensions_equals_the_literal_sums(project):
    groups = draw([6, 7], [3, 5])
    h = np.random.default_rng(1).normal(size=(4, 8))
    t = projection(h) if project else h.T @ h
    design = RepeatedMeasuresDesign.from_groups(dict(enumerate(groups)))
    res = design.test(Hypothesis.from_matrix(h, project=project))
    expected = [*literal.lower_traces(groups, t), literal.third_trace(groups, t)]
    np.testing.assert_allclose(res.traces, expected, rtol=1e-10)
    assert res.q_statistic == pytest.approx(literal.q_statistic(groups, t), rel=1e-11)


def test_one_contrast_in_two_groups_is_welchs_statistic():
    groups = draw([8, 13], 6)
    res = design_of(groups).test("whole")
    welch = stats.ttest_ind(*(x.mean(axis=1) for x in groups), equal_var=False)
    assert res.q_statistic / res.traces[0] == pytest.approx(welch.statistic**2)


@pytest.mark.parametrize("cov_equal", [False, True])
def test_wishart_equals_its_formulas_with_dense_covariances(cov_equal):
    groups = draw([4, 5, 9], 5)
    expected = wishart_traces(groups, centring(3), centring(5), cov_equal)
    res = design_of(groups).test("interaction", cov_equal, estimator="wishart")
    np.testing.assert_allclose(res.traces, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("estimator", "cov_equal", "sizes"),
    [
        ("difference", False, (6, 8, 7)),
        ("pooled", True, (6, 8, 7)),
        ("wishart", False, (4, 5, 4)),
        ("wishart", True, (2, 3, 4)),
    ],
)
def test_traces_and_effect_size_are_unbiased_under_an_alternative(estimator, cov_equal, sizes):
    rng, d = np.random.default_rng(0), 4
    roots = [np.eye(d) + 0.3 * rng.normal(size=(d, d)) for _ in sizes]
    roots, means = roots[:1] * 3 if cov_equal else roots, rng.normal(size=(3, d))
    t = np.kron(centring(3), centring(d))
    sigma = linalg.block_diag(
        *(r.T @ r * sum(sizes) / n for r, n in zip(roots, sizes, strict=True))
    )
    truth = [np.linalg.matrix_power(t @ sigma, k).trace() for k in (1, 2, 3)]
    truth.append(means.ravel() @ t @ means.ravel())
    found = []
    for _ in range(1200):
        groups = [rng.normal(size=(n, d)) @ roots[i] + means[i] for i, n in enumerate(sizes)]
        res = design_of(groups).test("interaction", cov_equal, estimator=estimator)
        found.append([*res.traces, res.effect_size])
    assert (np.abs(np.mean(found, axis=0) - truth) < 3.5 * stats.sem(found)).all()


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("estimator", [None, "subsampling"])
def test_the_error_for_groups_of_four_or_five_names_wishart(cov_equal, estimator):
    with pytest.raises(HDRMError, match="wishart"):
        design_of(draw([4, 5], 8)).test("whole", cov_equal, estimator=estimator, method="pearson")


def test_a_small_group_is_named_unless_the_hypothesis_leaves_it_out():
    groups = draw([8, 9, 3], 5)
    with pytest.raises(HDRMError, match="2 has 3"):
        design_of(groups).test("identical", method="pearson")
    res = design_of(groups).test(Hypothesis(whole=[1, -1, 0]))
    assert res.statistic == pytest.approx(design_of(groups[:2]).test("identical").statistic)
