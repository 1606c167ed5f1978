import pickle
import tracemalloc
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from hdrm._inference import welch as module
from tests.dense import Dense
from tests.support import (
    NAMED,
    by_both_routes,
    centring,
    design_of,
    draw,
    f_numbers,
    named_matrices,
    quiet,
    read,
    stacked,
    welch,
    with_codes,
)

pytestmark = quiet


def assert_t_test(res, theirs):
    row, interval = res.conf_int(0.1).iloc[0], theirs.confidence_interval(0.9)
    expected = [theirs.statistic**2, 1, theirs.df, theirs.pvalue]
    np.testing.assert_allclose(f_numbers(res), expected, rtol=1e-9)
    # SciPy 1.11 finds its upper quantile to 1e-8 only, so the upper end mirrors its lower one.
    ends = [interval.low, 2 * row["estimate"] - interval.low]
    np.testing.assert_allclose(row[["df", "lower", "upper"]], [theirs.df, *ends], rtol=1e-9)
    assert row["estimate"] / row["se"] == pytest.approx(theirs.statistic, rel=1e-9)


@given(st.integers(2, 30), st.integers(2, 30), st.integers(0, 1000))
def test_it_is_each_of_scipys_t_tests(n, m, seed):
    x, y = draw([n, m], 2, seed, effect=1)
    one, two = RepeatedMeasuresDesign(x), design_of([x, 5 * y])
    assert_t_test(welch(RepeatedMeasuresDesign(x[:, :1]), "zero"), stats.ttest_1samp(x[:, 0], 0))
    assert_t_test(welch(one), stats.ttest_rel(x[:, 0], x[:, 1]))
    for equal in (False, True):
        theirs = stats.ttest_ind(x.mean(1), 5 * y.mean(1), equal_var=equal)
        assert_t_test(welch(two, "whole", equal), theirs)


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("sizes", [(3, 3), (3, 9), (6, 9, 7, 12)])
def test_it_equals_the_dense_construction(sizes, name, cov_equal):
    groups = [x * s for x, s in zip(draw(sizes, 5), [3, 1, 0.5, 1], strict=False)]
    expected = Dense(groups, *named_matrices(name, len(sizes), 5), cov_equal).welch()
    for res in by_both_routes(lambda: welch(design_of(groups), name, cov_equal)):
        np.testing.assert_allclose(f_numbers(res), expected, 1e-7)


def test_many_groups_and_many_subjects_equal_it_too():
    for sizes, name in (((4, 5) * 6, "sub"), ((150, 130), "interaction")):
        groups = draw(sizes, 4, effect=0.1)
        expected = Dense(groups, *named_matrices(name, len(sizes), 4)).welch()
        np.testing.assert_allclose(f_numbers(welch(design_of(groups), name)), expected, 1e-7)


def test_any_matrix_a_null_value_and_unequal_dimensions():
    groups, h = draw([5, 8], [4, 3]), np.random.default_rng(0).normal(size=(3, 7))
    design = RepeatedMeasuresDesign.from_groups(dict(enumerate(groups)))
    mapped = [groups[0] @ h[:, :4].T - [1, 0, 2], groups[1] @ h[:, 4:].T]
    res = welch(design, Hypothesis.from_matrix(h, [1, 0, 2], project=False))
    np.testing.assert_allclose(f_numbers(res), Dense(mapped, np.ones((2, 2)), np.eye(3)).welch())
    np.testing.assert_allclose(res.conf_int()["se"] ** 2, sum(stats.sem(x) ** 2 for x in mapped))
    theirs = stats.ttest_ind(*(x.mean(1) for x in groups), equal_var=False)
    assert welch(design, "whole").pvalue == pytest.approx(theirs.pvalue)
    np.testing.assert_allclose(
        design.pairwise("group")[["lower", "upper"]].iloc[0], theirs.confidence_interval()
    )
    padded = [groups[0], np.pad(groups[1], ((0, 0), (0, 1)))]
    expected = Dense(padded, np.eye(2), np.eye(4)).welch()
    np.testing.assert_allclose(f_numbers(welch(design, "zero")), expected)


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize("name", NAMED)
def test_a_kronecker_matrix_gives_what_its_name_gives(name, cov_equal):
    design = design_of(draw([5, 8, 6], 4))
    res = welch(design, Hypothesis.from_matrix(np.kron(*named_matrices(name, 3, 4))), cov_equal)
    named = welch(design, name, cov_equal)
    np.testing.assert_allclose(f_numbers(res), f_numbers(named), rtol=1e-8)
    assert res.conf_int()["se"].iloc[0] == pytest.approx(named.conf_int()["se"].iloc[0])


@given(st.sampled_from(NAMED), st.integers(0, 1000), st.sampled_from([1e-100, 1, 1e100]))
def test_order_scale_and_shift_change_nothing(name, seed, scale):
    x, codes = stacked(draw([4, 7, 5], 6, seed))
    order = np.random.default_rng(seed).permutation(len(x))
    changed = RepeatedMeasuresDesign((x[order, ::-1] + 1000) * scale, 2 - codes[order])
    expected = f_numbers(welch(RepeatedMeasuresDesign(x, codes), name))
    np.testing.assert_allclose(f_numbers(welch(changed, name)), expected, rtol=1e-6)


def test_groups_outside_the_hypothesis_play_no_part():
    groups = draw([6, 3, 1], 4)
    pair = welch(design_of(groups), Hypothesis([1, -1, 0], centring(4)))
    np.testing.assert_allclose(
        f_numbers(pair), f_numbers(welch(design_of(groups[:2]), "interaction"))
    )


def test_a_constant_group_leaves_the_one_sample_test_of_the_other():
    (x,) = draw([9], 5)
    res = welch(design_of([x, np.zeros((3, 5))]), "interaction")
    np.testing.assert_allclose(f_numbers(res), f_numbers(welch(RepeatedMeasuresDesign(x))), 1e-4)


def test_there_is_no_smallest_pvalue():
    x = np.random.default_rng(0).normal(size=(10, 2)) + np.array([0, 1000])
    design, paired = RepeatedMeasuresDesign(x), stats.ttest_rel(*x.T).pvalue
    assert design.test().pvalue == pytest.approx(0.0016, abs=1e-4)
    assert design.pairwise("measurement")["pvalue"].item() == pytest.approx(paired, rel=1e-9, abs=0)
    assert "lower bound" in str(design.test().summary())
    wide = np.random.default_rng(0).normal(size=(10, 30)) + 1000 * np.arange(30)
    assert welch(RepeatedMeasuresDesign(wide)).pvalue < 1e-25


def test_small_groups_that_do_not_overlap_are_told_apart():
    rng = np.random.default_rng(0)
    groups = [rng.normal(mean, sd, (n, 20)) for n, mean, sd in ((8, 0, 1), (4, 5, 1), (4, 30, 20))]
    res = design_of(groups).test("whole")
    assert (res.method, res.pvalue < 0.01) == ("welch", True)


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize(
    ("sizes", "name"),
    # "sub" with several tiny groups beside a huge one moves more, as the methods page says.
    [
        *product([(1000, 1001), (6, 1995), (29,) * 69], ["sub", "interaction", "flat"]),
        ((3, 6, 1992), "interaction"),
    ],
)
def test_p_hardly_moves_at_the_switch_to_moments(sizes, name, cov_equal, monkeypatch):
    monkeypatch.setattr("hdrm._linalg.routes.choose_route", lambda *_: "scatter")
    (x,) = draw([sum(sizes)], 8, effect=0)
    design = RepeatedMeasuresDesign(x, np.repeat(np.arange(len(sizes)), sizes))
    by_moments, messages = with_codes(welch, design, name, cov_equal)
    monkeypatch.setattr(module, "MOST_SUBJECTS_DENSE", 3000)
    dense, dense_messages = with_codes(welch, design, name, cov_equal)
    assert by_moments.pvalue == pytest.approx(dense.pvalue, rel=0.03)
    assert messages.keys() == dense_messages.keys()


def test_tall_data_needs_nothing_n_by_n():
    x = np.random.default_rng(0).normal(size=(60_000, 10))
    tracemalloc.start()
    res = welch(RepeatedMeasuresDesign(x, np.arange(60_000) % 3), "interaction")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.nbytes
    assert res.df_num == pytest.approx(18, rel=0.02)


def test_many_small_groups_are_less_conservative_than_in_the_plain_form():
    groups = draw([6] * 20, 1, effect=0.25)
    plain = Dense(groups, centring(20), np.eye(1)).welch()
    res = welch(design_of(groups), "whole")
    assert res.fvalue > 1
    assert res.df_num > plain[1]
    assert 0.5 * plain[3] < res.pvalue < plain[3]


@pytest.mark.parametrize("name", ["whole", "interaction"])
def test_the_critical_value_and_the_region_follow_p(name):
    res = welch(design_of(draw([4, 9, 5], 6, effect=1)), name)
    for alpha in (1e-12, res.pvalue * 0.999, res.pvalue * 1.001):
        assert (res.statistic > res.critical_value(alpha)) == (res.pvalue <= alpha)
        assert res.conf_region(alpha).contains(0) == (res.pvalue > alpha)


def test_the_defaults():
    large, small = design_of(draw([7, 9], 4)), design_of(draw([4, 9], 4))
    assert (large.test().method, small.test().method) == ("pearson", "welch")
    assert small.test(estimator="wishart").method == small.test(cov_equal=True).method == "pearson"
    res = large.test("interaction")
    assert res.pvalue == pytest.approx(stats.chi2.sf(res.fvalue * res.df_num, res.df_num))
    assert res.df_denom == np.inf
    with pytest.raises(HDRMError, match="takes no estimator"):
        welch(large, estimator="difference")
    with pytest.raises(HDRMError, match=r"at least 3 .* 0 has 2"):
        design_of(draw([2, 9], 4)).test("interaction")


def test_a_trend_is_a_slope_and_survives_a_pickle():
    (x,), days = draw([9], 4), np.array([0.0, 1, 7, 28])
    design = RepeatedMeasuresDesign(x, within={"day": days})
    res = pickle.loads(pickle.dumps(welch(design, Hypothesis(sub=contrasts.polynomial(1)))))
    assert_t_test(res, stats.ttest_1samp(np.polyfit(days, x.T, 1)[0], 0))
    table = design.test(Hypothesis(sub=contrasts.polynomial([1, 2]))).conf_int()
    assert table.loc["quadratic", "estimate"] == pytest.approx(np.polyfit(days, x.mean(0), 2)[0])


def test_the_rows_of_conf_int_and_the_sentence():
    groups = draw([7, 9], 3)
    design = RepeatedMeasuresDesign.from_groups({"drug": groups[0], "placebo": groups[1]})
    table, theirs = design.test("identical").conf_int(), stats.ttest_ind(*groups, equal_var=False)
    assert table.index[1] == ("drug - placebo", 1)
    np.testing.assert_allclose(table[["lower", "upper"]].T, theirs.confidence_interval())
    sentence = welch(design, "whole").sentence()
    levels = [x.mean(axis=1) for x in groups]
    theirs = stats.ttest_ind(*levels, equal_var=False)
    assert read("in # and # subjects", sentence) == [7, 9]
    assert read(r"t\(#\) = #, p = #;", sentence) == [
        round(theirs.df, 1),
        round(-theirs.statistic, 2),
        float(f"{theirs.pvalue:.2g}"),
    ]
    low, high = theirs.confidence_interval()
    assert read("# lower for drug than for placebo.*95% CI # to #", sentence) == pytest.approx(
        [levels[1].mean() - levels[0].mean(), -high, -low], abs=0.005
    )
    beside = Dense(groups, centring(2), centring(3)).welch()[-1]
    assert read("Welch-type p = #", design.test("interaction").sentence()) == [
        float(f"{beside:.2g}")
    ]


def one_loud_measurement(rng):
    return [rng.normal(size=(20, 3)) * [1, 1, 4] for _ in range(2)]


def test_the_lower_tail_has_no_lump_at_one():
    rng = np.random.default_rng(0)
    studies = [one_loud_measurement(rng) for _ in range(300)]
    results = [welch(design_of(groups), "interaction") for groups in studies]
    pvalues = np.array([res.pvalue for res in results])
    assert pvalues.max() < 1
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    # These are the studies in which the straight line is below zero.
    bent = [i for i, res in enumerate(results) if res.statistic < -np.sqrt(res.df_num / 2)]
    assert len(bent) > 5
    for i in bent:
        expected = Dense(studies[i], *named_matrices("interaction", 2, 3)).welch()
        np.testing.assert_allclose(f_numbers(results[i]), expected, 1e-7)


@given(st.integers(0, 1000), st.sampled_from(["equal", "precision"]))
def test_the_critical_value_inverts_the_pvalue_in_both_tails(seed, weights):
    groups = one_loud_measurement(np.random.default_rng(seed))
    res = design_of([groups[0][:8], groups[0][8:], groups[1]]).test(
        "interaction", method="welch", weights=weights
    )
    assert res.critical_value(res.pvalue) == pytest.approx(res.statistic, abs=1e-6)
