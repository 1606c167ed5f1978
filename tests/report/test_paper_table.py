"""`hdrm.summarize`."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import long, quiet, trial

pytestmark = quiet


def shown(table):
    """The cells of the formatted table, as text."""
    header, *rows = summarize(table).tables[0].data
    return pd.DataFrame(rows, columns=header)


def numbers(cells):
    return np.array([cell.strip("[]").split(", ") for cell in cells], dtype=float).squeeze()


@pytest.fixture(scope="module")
def design():
    data = trial().query("week <= 4")
    return Design.from_formula("full ~ arm * week | id", data)


def test_the_numbers_of_a_paper_come_first_and_are_those_of_the_table(design):
    table = design.pairwise("arm", by="week")
    before, cells = table.copy(), shown(table)
    labels, results = ["week", "first", "second"], ["difference", "95% CI", "t", "df", "p"]
    assert list(cells) == [*labels, *results, "adjusted p", "SE", "Cohen's d"]
    assert cells[labels].to_numpy().tolist() == [list(map(str, row)) for row in table.index]
    for header, columns, tolerance in (
        ("difference", "difference", 0.051),
        ("95% CI", ["lower", "upper"], 0.051),
        ("df", "df_denom", 0.051),
        ("p", "pvalue", 5.1e-5),
        ("adjusted p", "pvalue_adj", 5.1e-5),
    ):
        np.testing.assert_allclose(numbers(cells[header]), table[columns], atol=tolerance)
    pd.testing.assert_frame_equal(table, before)
    assert "12 tests by Holm's method, and the intervals are not" in summarize(table).extra_txt


def test_each_statistic_and_interval_is_called_what_it_is(design):
    pearson = design.anova_table()
    np.testing.assert_allclose(numbers(shown(pearson)["W"]), pearson["statistic"], atol=0.0051)
    assert list(shown(design.anova_table(method="welch"))) == ["term", "F", "df", "p"]
    assert "90% CI" in shown(design.test("arm").conf_int(0.1))
    located = design.locate("arm", alpha=0.2, rng=0).table
    np.testing.assert_allclose(numbers(shown(located)["F"]), located["statistic"], atol=0.0051)
    paired = Design(np.random.default_rng(0).normal(size=(12, 3))).locate("zero", alpha=0.2)
    assert "simultaneous 80% CI" in shown(paired.table)
    bare = pd.DataFrame(located.to_numpy(), columns=located.columns)
    assert "statistic" in shown(bare)


def test_ranks_get_the_anova_type_statistic_however_the_rows_are_picked():
    x = np.random.default_rng(0).normal(size=(14, 4)) + np.arange(4) / 2
    ranks = stats.rankdata(x).reshape(x.shape)
    centring = np.eye(4) - 1 / 4
    expected = 14 * ranks.mean(0) @ centring @ ranks.mean(0) / np.trace(centring @ np.cov(ranks.T))
    ranked = Design(x).ranked()
    for table in (ranked.anova_table(), ranked.test().summary_frame()):
        assert table.columns[-1] == "anova_type"
        assert table["anova_type"].item() == pytest.approx(expected)
        assert numbers(shown(table)["ATS"]) == pytest.approx(expected, abs=0.0051)

    both = Design(np.vstack([x, x[::-1, ::-1] ** 3]), np.arange(28) // 14).ranked()
    table = both.simple_effects("measurement", by="group").iloc[::-1].reset_index(drop=True)
    in_order = numbers(shown(both.simple_effects("measurement", by="group"))["ATS"])
    np.testing.assert_array_equal(numbers(shown(table)["ATS"]), in_order[::-1])
    np.testing.assert_array_equal(numbers(shown(table.round(2))["ATS"]), in_order[::-1])
    assert json.loads(json.dumps(table.attrs)) == table.attrs


def test_regions_have_their_ranges_and_only_a_peak_that_was_tested():
    x = np.random.default_rng(0).normal(size=(12, 2, 20))
    x[:, 1, 5:9] += 4
    design = Design(x * 1e-6, within={"muscle": ["a", "b"], "t": np.arange(20) * 0.1})
    regions = design.locate("zero", rng=0).regions
    cells = shown(regions)
    assert cells.iloc[0, :3].tolist() == ["b", "0.5 to 0.8", f"{regions['t_peak'][0]:.1f}"]
    assert numbers(cells["estimate (× 1e-6)"]) == pytest.approx(
        regions["estimate"].item() * 1e6, abs=0.0051
    )
    assert "peak t" not in shown(design.locate("zero", correction="cluster", rng=0).regions)
    assert summarize(regions.iloc[:0]).as_text().strip().startswith("The table has no rows.")


def test_labels_stay_text_in_every_format():
    labels = ["<b>a</b>", "=1+1", "50% & $x_1$"]
    x = np.random.default_rng(0).normal(size=(18, 2))
    design = Design(x, np.repeat(labels, 6), within={"dose": ["007", "1e3"]}, name="@<i>\n#y")
    report = summarize(design.mean_table())
    assert "<b>" not in report.as_html()
    assert "<i>" not in report.as_html()
    assert r"50\% \& \$x\_1\$" in report.as_latex()
    title, _, *rows = csv.reader(io.StringIO(report.as_csv()))
    assert title == ["'@<i> #y: means"]
    assert {row[0] for row in rows if len(row) > 1} == {"<b>a</b>", "'=1+1", "50% & $x_1$"}
    assert [row[1] for row in rows[:2]] == ["007", "1e3"]


def test_a_row_without_a_test_is_blank_and_other_objects_are_refused(design):
    x = np.random.default_rng(0).normal(size=(12, 3))
    x[:, 0] = 0
    cells = shown(Design(x, np.arange(12) // 6).pairwise("group", by="measurement"))
    assert cells.loc[0, ["t", "p"]].tolist() == ["", ""]
    assert "nan" not in cells.to_string()
    with pytest.raises(HDRMError, match="got HDRMResults"):
        summarize(design.test())


def test_no_row_is_rounded_more_than_it_can_bear():
    x = np.random.default_rng(0).normal(size=(20, 3)) * [0.2, 50, 60] + [1.44, 351, 540]
    table = Design(x).mean_table()
    errors = np.abs(numbers(shown(table)["estimate"]) - table["estimate"])
    assert (errors < table["se"] / 5).all()


def test_a_p_that_the_user_has_rounded_to_zero_is_not_made_smaller(design):
    table = design.anova_table(method="welch").assign(pvalue=[2e-4, 2e-9, 0.5])
    assert shown(table)["p"].tolist() == ["0.0002", "<0.0001", "0.5000"]
    assert shown(table.round(3))["p"].tolist() == ["0 (rounded)", "0 (rounded)", "0.5"]


@pytest.mark.parametrize(
    "decimals",
    [0, 1, 2, 3, {"fvalue": 1}, {"difference": 1}, {"se": 1}, {"pvalue": 3, "pvalue_adj": 2}],
)
@pytest.mark.parametrize("by", ["week", None])
def test_every_digit_shown_of_a_rounded_table_is_true_to_within_one(design, decimals, by):
    table = design.pairwise("arm", by=by, compare="level" if by else "profile")
    cells = shown(table.round(decimals))
    truth = {"p": table["pvalue"], "adjusted p": table["pvalue_adj"], "F": table["fvalue"]}
    if by:
        truth |= {"t": table["difference"] / table["se"], "difference": table["difference"]}
        truth["SE"] = table["se"]
    for header in truth.keys() & set(cells):
        for cell, value in zip(cells[header], truth[header], strict=True):
            if cell == "0 (rounded)":
                assert value <= 0.5 * 10.0 ** -(2 if isinstance(decimals, dict) else decimals)
            elif cell.startswith("<"):
                assert value < float(cell[1:])
            else:
                assert abs(float(cell) - value) <= 10.0 ** -len(cell.partition(".")[2])


def test_a_rounded_table_shows_no_digit_that_it_has_lost(design):
    table = design.ranked().pairwise("arm").assign(pvalue_adj=[0.0485, 0.0022, 0.2751])
    cells = shown(table.round(2))
    assert cells["adjusted p"].tolist() == ["0.05", "0 (rounded)", "0.28"]
    assert all(len(cell.partition(".")[2]) <= 2 for cell in [*cells["difference"], *cells["SE"]])


@pytest.mark.parametrize("method", ["pearson", "signflip"])
def test_the_degrees_of_freedom_beside_w_are_its_own(design, method):
    table = design.pairwise("arm", by="week", method=method, rng=0)
    np.testing.assert_allclose(numbers(shown(table)["df"]), table["f_hat"], rtol=5e-3)
    assert "can disagree with p" in " ".join(str(summarize(table)).split())


def test_columns_may_be_picked_in_any_order(design):
    table = design.pairwise("arm")
    picked = shown(table[["df_denom", "upper", "df_num", "lower", "pvalue", "difference"]])
    pd.testing.assert_frame_equal(
        picked, shown(table)[["first", "second", "difference", "95% CI", "df", "p"]]
    )


def test_sets_of_levels_may_come_back_from_a_file_as_arrays():
    x = np.random.default_rng(0).normal(size=(12, 2)) + 5
    design = Design(x, within={"channel": ["Cz", "Pz"]})
    regions = design.locate("zero", adjacency={"channel": np.ones((2, 2))}).regions
    assert shown(regions.assign(channel=regions["channel"].map(np.array)))["channel"][0] == "Cz, Pz"


def test_latex_has_minus_signs_for_numbers_only():
    x = np.random.default_rng(0).normal(size=(12, 2)) - 5
    latex = summarize(Design(x, within={"t": ["-1", "2"]}).mean_table()).as_latex()
    assert "\n-1 & $-$" in latex
    assert "{[}$-$" in latex
    located = Design(x, np.arange(12) // 6).locate("group").table
    assert "group 0 $-$ group 1" in summarize(located).as_latex()


def test_a_single_difference_has_the_t_of_its_sentence():
    x = np.random.default_rng(0).normal(size=(14, 3)) + np.array([[1, 0, -1], [0, 0, 0]] * 7)
    design = Design(x, ["a", "b"] * 7, within="t")
    welch = stats.ttest_ind(x[::2], x[1::2], equal_var=False)
    pairs = design.pairwise("group", by="t")
    for table in (
        pairs,
        design.simple_effects("group", by="t"),
        design.locate("group", rng=0).table,
    ):
        assert "F" not in shown(table)
        np.testing.assert_allclose(numbers(shown(table)["t value"]), welch.statistic, atol=0.0051)
    np.testing.assert_allclose(numbers(shown(pairs)["df"]), welch.df, atol=0.051)
    # Without the estimate there is no sign, and the ANOVA table has F throughout.
    for table in (pairs.drop(columns="difference"), design.anova_table(method="welch")):
        np.testing.assert_allclose(numbers(shown(table)["F"]), table["fvalue"], atol=0.0051)
        assert "F is the square of t" in summarize(table).extra_txt
    assert "F is the square of t" in design.test("group", method="welch").summary().extra_txt


def test_one_degree_of_freedom_for_twelve_levels_is_explained():
    rng = np.random.default_rng(0)
    design = Design(rng.normal(1, 1, (20, 1)) * np.arange(12) + rng.normal(0, 0.1, (20, 12)))
    table, res = design.anova_table(method="welch"), design.test(method="welch")
    assert shown(table)["df"][0].startswith("1, ")
    for report in (summarize(table), summarize(design.anova_table()), res.summary()):
        assert "can be 1 however many levels" in report.extra_txt
    assert "estimated degrees of freedom" in res.sentence()
    assert "however many" not in summarize(design.pairwise("measurement")).extra_txt


VISITS = ["Baseline", "6 weeks", "3 months", "1 year"]


@pytest.fixture(scope="module")
def visits():
    return Design.from_formula("y ~ g * t | id", long(VISITS))


def test_visits_are_listed_in_the_order_of_time_with_their_own_numbers(visits):
    table = visits.mean_table(["g", "t"])
    cells = shown(table)
    assert table.loc["ctl"].index.tolist() == sorted(VISITS)
    assert cells[["g", "t"]].to_numpy().tolist() == [[g, t] for g in ("ctl", "trt") for t in VISITS]
    means = long(VISITS).pivot_table("y", "g", "t")[VISITS].to_numpy().ravel()
    np.testing.assert_allclose(numbers(cells["estimate"]), means, atol=0.0051)
    pd.testing.assert_frame_equal(shown(table.reset_index()), cells)
    assert shown(table.loc["trt"].iloc[1:])["t"].tolist() == VISITS[:3]


def test_every_table_lists_its_visits_in_the_order_of_time(visits):
    for table in (
        visits.pairwise("g", by="t"),
        visits.simple_effects("g", by="t"),
        visits.locate("g", n_resamples=99, rng=0).table,
        visits.test("g", by="t").conf_int(),
    ):
        assert shown(table)["t"].tolist() == VISITS
    assert shown(visits.test("t").conf_int())["t"].tolist() == [f"{t} - mean" for t in VISITS]
    pairs = shown(visits.pairwise("t"))[["first", "second"]].to_numpy().tolist()
    assert pairs == [[VISITS[later], first] for later in (1, 2, 3) for first in VISITS[:later]]


def test_rows_that_the_user_has_sorted_or_renamed_stay_as_they_are(visits):
    table = visits.mean_table("t")
    for own in (table.iloc[[2, 0, 3, 1]], table.rename({"Baseline": "Start"})):
        assert shown(own)["t"].tolist() == own.index.tolist()


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.longdouble, "Float64"])
def test_another_type_of_float_is_not_taken_for_rounding(design, dtype):
    table = design.pairwise("arm").assign(pvalue=[0.40625, 0.015625, 0.8125])
    assert shown(table.astype(dtype))["p"].tolist() == ["0.4062", "0.0156", "0.8125"]


def test_an_exact_estimate_is_not_taken_for_a_rounded_one():
    counts = np.array([[1, 2], [2, 4], [3, 6], [2, 5], [2, 3.0]])
    cells = shown(Design(counts).test("measurement").conf_int())
    assert cells.loc[0, ["estimate", "95% CI"]].tolist() == ["-2.00", "[-3.24, -0.76]"]


def cells_of(table):
    header, *rows = summarize(table).tables[0].data
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.parametrize("options", [{}, {"alternative": "greater"}, {"correction": "fdr"}])
def test_a_picked_row_of_counts_keeps_its_digits(options):
    # The first column has the mean 1.2 and F = 6, exactly.
    x = np.array([[0, 0, -1, 2, 3, 4, 1, 1, 0, 2.0], [1, -1, 2, -2, 0, 1, -1, 3, -2, 0]]).T
    table = Design(x).locate("zero", rng=1, **options).table
    (row,) = cells_of(table.iloc[:1])
    assert (row["estimate"], row["t"], row["SE"]) == ("1.20", "2.45", "0.49")


def test_an_exact_mean_keeps_its_digits_beside_a_row_without_an_interval():
    table = Design(np.array([[1, 2, 3, 2, 2, 7.0]]).T, [0, 0, 0, 0, 0, 1]).mean_table("group")
    assert cells_of(table)[0]["estimate"] == "2.00"


def test_the_power_of_ten_of_a_rounded_table_adds_no_zeros():
    x = np.random.default_rng(0).normal(2e-4, 2e-4, (12, 1))
    table = Design(x).mean_table().round(4)
    assert cells_of(table)[0]["estimate (× 1e-4)"] == f"{x.mean() * 1e4:.0f}"


def test_the_power_of_ten_follows_the_column_that_was_rounded_most():
    x = np.random.default_rng(0).normal(2e-4, 2e-4, (12, 1))
    table = Design(x).mean_table().round({"estimate": 4, "lower": 4, "upper": 4})
    (row,) = cells_of(table)
    assert (row["estimate (× 1e-4)"], row["95% CI (× 1e-4)"]) == ("2", "[1, 3]")
    assert float(row["SE (× 1e-4)"]) == pytest.approx(stats.sem(x)[0] * 1e4, abs=0.05)


def test_an_estimate_that_has_lost_its_sign_gets_f_in_place_of_t():
    x = np.random.default_rng(0).normal(size=(12, 2)) * 0.01
    (row,) = cells_of(Design(x).pairwise("measurement").round(1).convert_dtypes())
    assert "t" not in row
    assert row["F"] == f"{stats.ttest_rel(*x.T).statistic ** 2:.1f}"


def test_an_interval_without_width_is_left_blank():
    x = np.column_stack([np.ones(8), np.random.default_rng(0).normal(size=8)])
    constant, varying = cells_of(Design(x).mean_table())
    assert constant["95% CI"] == ""
    assert varying["95% CI"].startswith("[")


def test_an_interval_that_was_rounded_to_a_point_is_still_shown():
    x = np.random.default_rng(0).normal(5, 0.01, (30, 1))
    assert cells_of(Design(x).mean_table().round(1))[0]["95% CI"] == "[5, 5]"


def test_an_open_end_leaves_the_power_of_ten_in_the_header():
    x = np.random.default_rng(0).normal(2e-6, 2e-6, (24, 3))
    table = Design(x, np.arange(24) // 12).locate("group", alternative="less", rng=0).table
    printed = numbers(shown(table)["estimate (× 1e-6)"])
    np.testing.assert_allclose(printed, table["estimate"] * 1e6, atol=0.005)


def test_no_kind_of_integer_column_gives_t_a_wrong_sign():
    x = np.random.default_rng(0).normal(size=(12, 2)) * 0.01
    table = Design(x).pairwise("measurement")
    unsigned = table.round(1).astype({"difference": "uint8"})
    twice = pd.concat([table.round(1).convert_dtypes(), table[["difference"]]], axis=1)
    assert "t" not in cells_of(unsigned)[0]
    assert "t" not in cells_of(twice)[0]
