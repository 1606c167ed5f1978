"""The ANOVA table and the follow-up tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign
from tests.support import (
    assert_same_table,
    averaging,
    centring,
    design_of,
    draw,
    quiet,
    stacked,
    warns,
    welch,
    with_codes,
)

X, CODES = stacked(draw([7, 9, 6, 8, 10, 7], 6))
COLUMNS = ["statistic", "f_hat", "tau_hat", "pvalue"]
EYE2 = np.eye(2)


@pytest.fixture
def design():
    groups = {"arm": np.array(list("abc"))[CODES // 2], "sex": np.array(list("fm"))[CODES % 2]}
    return RepeatedMeasuresDesign(
        X.reshape(-1, 2, 3), groups, within={"side": ["l", "r"], "t": None}
    )


def assert_row(row, res):
    names = [*COLUMNS, "effect_size", "standardized_effect_size"]
    np.testing.assert_allclose(row[names], [getattr(res, name) for name in names], rtol=1e-9)


@quiet
def test_the_columns_of_the_table(design):
    assert list(design.anova_table().columns) == COLUMNS
    assert_row(design.anova_table(effect_size=True).loc["arm:t"], design.test("C(t):arm"))
    flips = design.anova_table(method="signflip", n_resamples=199, rng=1)
    assert list(flips.columns) == [*COLUMNS, "pvalue_se"]
    pd.testing.assert_frame_equal(
        flips, design.anova_table(method="signflip", n_resamples=199, rng=1)
    )


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize(
    ("compare", "sub"), [("level", averaging(6)), ("shape", centring(6)), ("profile", np.eye(6))]
)
def test_pairs_of_a_between_factor(design, compare, sub, cov_equal):
    table, of_table = with_codes(design.pairwise, "arm", cov_equal, compare=compare)
    assert list(table.index) == [("a", "b"), ("a", "c"), ("b", "c")]
    res, of_test = with_codes(welch, design, Hypothesis([1, 1, 0, 0, -1, -1], sub), cov_equal)
    assert_row(table.loc["a", "c"], res)
    # A table has checks of its own, and may have other rows that warn.
    assert of_test.keys() <= of_table.keys()
    assert ("difference" in table) == (compare == "level")


def test_pairs_of_a_within_factor_and_by(design):
    row = design.pairwise("t", by="sex").loc["m", 0, 2]
    assert_row(row, welch(design, Hypothesis([0, 1] * 3, [1, 0, -1] * 2)))
    means = design.means.xs("m", level="sex").mean()
    assert row["difference"] == pytest.approx(
        (means.xs(0, level="t") - means.xs(2, level="t")).mean()
    )
    shape = design.pairwise("sex", compare="shape", by="side").loc["r", "f", "m"]
    assert_row(shape, welch(design, Hypothesis([1, -1] * 3, np.kron([0, 1], centring(3)))))


def test_simple_effects(design):
    table = design.simple_effects("arm:t", by=["side", "sex"])
    assert table.index.names == ["sex", "side"]
    hypothesis = Hypothesis(np.kron(centring(3), EYE2[1]), np.kron(EYE2[0], centring(3)))
    assert_row(table.loc["m", "l"], welch(design, hypothesis))
    joint = design.test("arm:t", by=["side", "sex"])
    assert table["effect_size"].sum() == pytest.approx(joint.effect_size)


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh", None])
def test_adjustment(design, method):
    for table in (
        design.pairwise("arm", p_adjust=method),
        design.simple_effects("t", by="arm", p_adjust=method),
    ):
        expected = multipletests(table["pvalue"], method=method)[1] if method else table["pvalue"]
        np.testing.assert_allclose(table["pvalue_adj"], expected)


def test_pairs_by_sign_flips():
    groups = draw([6, 6, 9], 5)
    row = design_of(groups).pairwise("group", compare="profile", method="signflip").loc[0, 1]
    assert row["pvalue"] == design_of(groups[:2]).test("identical", method="signflip").pvalue


def test_the_standardized_effect_is_half_of_cohens_d_squared():
    rng = np.random.default_rng(0)
    res = design_of([rng.normal(mean, 3, (40_000, 1)) for mean in (0, 2.4)]).test("whole")
    assert res.standardized_effect_size == pytest.approx(0.8**2 / 2, rel=0.05)


def test_a_factor_with_one_level_is_left_out():
    design = RepeatedMeasuresDesign(X, {"arm": CODES, "site": ["x"] * len(X)})
    with warns("not_tested", match="'site'"):
        assert list(design.anova_table(method="welch").index) == [
            "arm",
            "measurement",
            "arm:measurement",
        ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.pairwise("age"), "no factor 'age'"),
        (lambda d: d.pairwise("arm:sex"), "one factor"),
        (lambda d: d.pairwise("t", compare="shape", by="side"), "needs a within factor"),
        (lambda d: d.pairwise("arm", compare="mean"), "compare"),
        (lambda d: d.pairwise("arm", by="arm"), "both"),
        (lambda d: d.pairwise("arm", p_adjust="tukey"), "p_adjust"),
        (lambda d: d.simple_effects("arm", by=None), "by="),
    ],
)
def test_faults_are_named(design, call, message):
    with pytest.raises(HDRMError, match=message):
        call(design)


CALLS = [
    ("pairwise", "arm", {"by": "t"}),
    ("pairwise", "arm", {"by": ["sex", "side"], "compare": "shape"}),
    ("pairwise", "arm", {"by": "t", "compare": "shape"}),
    ("pairwise", "sex", {"compare": "profile"}),
    ("pairwise", "t", {"by": ["arm", "side"]}),
    ("pairwise", "side", {"compare": "profile", "by": "sex"}),
    ("pairwise", "side", {"compare": "shape"}),
    ("simple_effects", "arm", {"by": ["t", "side"]}),
    ("simple_effects", "sex:side", {"by": "t"}),
    ("simple_effects", "t", {"by": "arm"}),
    ("simple_effects", "arm:t", {"by": "side"}),
]


@pytest.mark.parametrize("cov_equal", [False, True])
@pytest.mark.parametrize(("method", "term", "options"), CALLS)
def test_all_rows_at_once_equal_one_test_after_another(
    design, method, term, options, cov_equal, monkeypatch
):
    at_once = with_codes(getattr(design, method), term, cov_equal, **options)
    monkeypatch.setattr("hdrm._inference.all_rows.AllRows.is_possible", False)
    one_by_one = with_codes(getattr(design, method), term, cov_equal, **options)
    assert_same_table(at_once, one_by_one, rtol=1e-8)


def test_single_contrasts_are_t_tests_with_intervals():
    first, second = draw([5, 12], 30)
    theirs, design = stats.ttest_ind(first, second, equal_var=False), design_of([first, second])
    expected = [first.mean(0) - second.mean(0), theirs.df, *theirs.confidence_interval()]
    table = design.simple_effects("group", by="measurement")
    np.testing.assert_allclose(table[["estimate", "df", "lower", "upper"]].T, expected)
    np.testing.assert_allclose(table["pvalue"], theirs.pvalue)
    table = design.pairwise("group", by="measurement")
    np.testing.assert_allclose(table[["difference", "df", "lower", "upper"]].T, expected)


def test_the_published_numbers_remain_on_request(design):
    expected, of_test = with_codes(design.test, Hypothesis([1, 1, 0, 0, -1, -1], averaging(6)))
    for options in ({"method": "pearson"}, {"estimator": "difference"}):
        table, of_table = with_codes(design.pairwise, "arm", **options)
        # A table has no room for the note in which `test` gives the p-value of welch.
        assert of_table.keys() - {"pearson_small_sample"} == of_test.keys()
        assert_row(table.loc["a", "c"], expected)
        np.testing.assert_allclose(table["se"], design.pairwise("arm")["se"])


def test_pairs_of_curves_are_a_test_that_their_difference_is_zero():
    x = draw([9], 24)[0].reshape(9, 2, 3, 4)
    design = RepeatedMeasuresDesign(x, within=["condition", "side", "t"])
    differences = RepeatedMeasuresDesign((x[:, 0] - x[:, 1]).reshape(9, -1))
    for compare, name in (("profile", "zero"), ("shape", "flat")):
        table = design.pairwise("condition", compare=compare)
        assert table["pvalue"].item() == pytest.approx(welch(differences, name).pvalue)
    flips = design.pairwise("condition", compare="shape", method="signflip")
    assert flips["pvalue"].item() == differences.test("flat", method="signflip").pvalue


@pytest.mark.ignore_codes("baseline_as_measurement")
def test_a_row_without_variance_has_no_test():
    x, codes = stacked(draw([7, 9], 4))
    design = RepeatedMeasuresDesign(x - x[:, :1], codes)
    with warns("not_tested", match="1 row .* does not vary"):
        table = design.simple_effects("group", by="measurement", p_adjust="bonferroni")
    assert table["pvalue"].isna().tolist() == [True, False, False, False]
    np.testing.assert_allclose(table["pvalue_adj"], np.minimum(3 * table["pvalue"], 1))


def test_a_table_warns_once_where_the_published_p_misleads():
    design = design_of(draw([6, 20], 10, effect=1))
    with warns("pearson_small_sample", match="In '.*welch gives p = ") as caught:
        design.anova_table()
    assert len(caught) == 1
    assert "df_denom" in design.anova_table(method="welch")
    assert "df_denom" not in design_of(draw([300, 300], 10, effect=1)).anova_table()
