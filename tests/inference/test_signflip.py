import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from hdrm._inference import null_residuals, signflip
from tests.dense import Dense
from tests.support import NAMED, centring, design_of, draw, named_matrices, quiet, read, stacked

pytestmark = quiet


def flip(design, *args, **options):
    return design.test(*args, **{"method": "signflip", "rng": 1} | options)


def exhaustive_pvalue(a, statistic):
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=len(a) - 1)])[1:]
    # Flipping a whole group is an exact tie under "flat", which rounding must not break.
    tied = statistic - 1e-12 * np.abs(a).sum()
    return (1 + np.sum(np.einsum("bj,jl,bl->b", signs, a, signs) >= tied)) / (len(signs) + 1)


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("name", NAMED)
def test_the_matrix_equals_the_dense_construction(name, cov_equal, monkeypatch):
    groups = [x * s for x, s in zip(draw([6, 9, 7, 12], 5), [3, 1, 0.5, 1], strict=True)]
    seen, original = [], signflip.flip_matrix
    monkeypatch.setattr(signflip, "flip_matrix", lambda p: seen.append(original(p)) or seen[0])
    flip(design_of(groups), name, cov_equal)
    expected, statistic = Dense(groups, *named_matrices(name, 4, 5), cov_equal).flip_matrix()
    np.testing.assert_allclose(seen[0][0], expected, atol=1e-10 * np.abs(expected).max())
    plain = design_of(groups).test(name)
    assert seen[0][1] == pytest.approx(statistic)
    assert statistic == pytest.approx(plain.q_statistic - plain.traces[0])


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("sizes", [(6, 6), (6, 7)])
def test_few_subjects_are_enumerated(sizes, name, cov_equal):
    groups = draw(sizes, 5)
    res = flip(design_of(groups), name, cov_equal)
    dense = Dense(groups, *named_matrices(name, 2, 5), cov_equal).flip_matrix()
    assert res.pvalue == exhaustive_pvalue(*dense)
    assert (res.diagnostics.n_resamples, res.diagnostics.pvalue_se) == (
        2 ** (sum(sizes) - 1) - 1,
        0,
    )


def test_one_contrast_in_one_group_is_fishers_randomization_test():
    (x,) = draw([10], 2, effect=0.8)
    fisher = stats.permutation_test(
        (x[:, 0] - x[:, 1],), np.mean, permutation_type="samples", n_resamples=np.inf
    )
    assert flip(RepeatedMeasuresDesign(x)).pvalue == pytest.approx(fisher.pvalue)


def test_ties_count_as_extreme():
    x = np.column_stack([[0.1, 0.1, 0.1, 0.1, 0.1, -0.1, 0.2, -0.2], np.zeros(8)])
    sums = np.array(list(itertools.product((1, -1), repeat=8))) @ np.round(10 * x[:, 0])
    assert flip(RepeatedMeasuresDesign(x + 0.7)).pvalue == np.mean(np.abs(sums) >= 4)


def test_random_signs_agree_with_enumeration_within_the_reported_error():
    design = design_of(draw([7, 8], 6, effect=0.25))
    exact = flip(design, "identical", n_resamples=2**14).pvalue
    runs = [flip(design, "identical", n_resamples=999, rng=seed) for seed in range(150)]
    pvalues = [res.pvalue for res in runs]
    assert np.mean(pvalues) == pytest.approx(exact, abs=0.001 + 4 * stats.sem(pvalues))
    assert np.std(pvalues) == pytest.approx(runs[0].diagnostics.pvalue_se, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"cov_equal": True}, {"estimator": "wishart"}])
@pytest.mark.parametrize("seed", range(5))
def test_the_statistic_stays_and_the_critical_value_follows(seed, options):
    design = design_of(draw([8, 11], 6, seed))
    res, plain = (
        flip(design, "identical", n_resamples=199, **options),
        design.test("identical", **options),
    )
    assert (res.statistic, res.f_hat, res.tau_hat) == (plain.statistic, plain.f_hat, plain.tau_hat)
    for alpha in (0.001, 0.005, 0.05, 0.3, 0.9, res.pvalue * 0.999, min(res.pvalue, 0.99)):
        assert (res.statistic > res.critical_value(alpha)) == (res.pvalue <= alpha)


@pytest.mark.parametrize("name", NAMED)
def test_scale_and_ignored_shifts_change_nothing(name):
    x, codes = stacked(draw([8, 11, 7], 6))
    expected = flip(RepeatedMeasuresDesign(x, codes), name).pvalue
    for changed in (x * 1e100, x * 1e-100, x + 1e8):
        assert flip(RepeatedMeasuresDesign(changed, codes), name).pvalue == expected


def test_groups_outside_the_hypothesis_play_no_part():
    groups = draw([6, 7, 20], 4)
    pair = flip(design_of(groups), Hypothesis([1, -1, 0], centring(4)))
    assert pair.pvalue == flip(design_of(groups[:2]), "interaction").pvalue


def test_a_constant_group_leaves_the_one_sample_test_of_the_other():
    x = draw([12], 5, effect=0.3)[0]
    res = flip(design_of([x, np.zeros((8, 5))]), "interaction", n_resamples=50_000)
    assert res.pvalue == pytest.approx(flip(RepeatedMeasuresDesign(x)).pvalue, abs=0.01)


def test_tiny_samples_are_told_their_smallest_pvalue():
    res = flip(design_of(draw([4], 9, effect=5)))
    assert res.pvalue == 1 / 8
    note = "# subjects allow # sign patterns, .* fall below #"
    assert read(note, " ".join(str(res.summary()).split())) == [4, 8, 0.12]
    assert res.critical_value(0.05) == np.inf


def test_groups_of_three_are_refused():
    with pytest.raises(HDRMError, match="at least 4"):
        flip(design_of(draw([3, 9], 4)), "whole", True)


def test_the_signs_are_never_held_at_once():
    design = design_of(draw([100, 100], 5))
    tracemalloc.start()
    flip(design, n_resamples=100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 200 * 8 / 20


def test_the_second_fit_keeps_a_small_group_from_inflating_the_level(monkeypatch):
    x, codes = np.random.default_rng(0).normal(size=(40_000, 56)), np.repeat([0, 1], [6, 50])
    # Only data sets with a sizeable t statistic can reach p <= 0.01.
    screen = stats.ttest_ind(x[:, :6], x[:, 6:], axis=1, equal_var=False).pvalue
    designs = [RepeatedMeasuresDesign(values[:, None], codes) for values in x[screen < 0.05]]
    likeliest_first = np.argsort(screen[screen < 0.05]).tolist()

    def percent_rejected_so_far():
        runs = (flip(designs[i], n_resamples=999, rng=i) for i in likeliest_first)
        return (
            count / 400 for count in itertools.accumulate(int(res.pvalue <= 0.01) for res in runs)
        )

    assert 0.8 < max(percent_rejected_so_far()) < 1.25
    monkeypatch.setattr(null_residuals, "_TRUST_IN_FIT", 0)
    # The count can only rise, so the remaining data sets cannot undo this.
    assert any(percent > 1.4 for percent in percent_rejected_so_far())


def test_any_matrix_is_a_sum_over_the_mapped_groups():
    groups, h = draw([6, 7], [4, 3]), np.random.default_rng(0).normal(size=(3, 7))
    design = RepeatedMeasuresDesign.from_groups(dict(enumerate(groups)))
    mapped = [groups[0] @ h[:, :4].T, groups[1] @ h[:, 4:].T]
    dense = Dense(mapped, np.full((2, 2), 0.5), np.eye(3)).flip_matrix()
    assert flip(design, Hypothesis.from_matrix(h, project=False)).pvalue == exhaustive_pvalue(
        *dense
    )


def test_groups_of_four_need_no_estimator():
    design = design_of(draw([4, 5], 6))
    res = flip(design, "identical")
    assert res.estimator == "welch"
    assert res.pvalue == flip(design, "identical", estimator="wishart").pvalue
