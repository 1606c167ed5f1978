"""One question gets the same answer, and keeps its warnings, whichever entry point asks it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hdrm
from hdrm import Hypothesis, ValidityWarning, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import codes_of, quiet, warns, with_codes

FLAWS = ["none", "outlier", "wrong unit", "unequal variances", "group of two", "skewed"]
MODELS = ["plain", "covariate", "mar", "ranks", "pooled"]
# The codes in which the docs let the resampling of `locate` differ from the F distribution.
OF_RESAMPLING = {"skewed", "bounded", "not_normal", "tied_values", "unequal_groups"}
OF_ONE_METHOD = {"permutation": {"variances_unchecked"}, "rotation": {"small_group"}}
seeded = settings(max_examples=120, deadline=None, derandomize=True, database=None)


def study(flaw, model, seed, n_times):
    """Two groups that differ most at time 0, where any flaw of a single value lies too."""
    rng = np.random.default_rng(seed)
    sizes = (2, 14) if flaw == "group of two" else (rng.integers(7, 12), rng.integers(14, 25))
    groups = np.repeat(["a", "b"], sizes)
    x = rng.normal(size=(len(groups), n_times, 3))
    if flaw == "skewed":
        x = np.exp(1.5 * x[:, :, :1]) + 0.1 * x
    if flaw == "unequal variances":
        x[: sizes[0]] *= 5
    x[: sizes[0], 0] += rng.choice([0, 1.5, 8])
    if flaw == "outlier":
        x[-1, 0] += 40
    if flaw == "wrong unit":
        x[-1] = 100 * x[-1] + 300
    options = {"within": ["time", "visit"]}
    if model == "covariate":
        options["covariates"] = pd.DataFrame({"age": rng.normal(size=len(x))})
    if model == "mar":
        x[-5:-2, :, -1] = np.nan
        options |= {"missing": "mar", "visits": "visit"}
    design = Design(x, groups, **options)
    return design.ranked() if model == "ranks" else design, model == "pooled"


def validity_codes(kept):
    categories = {w.code: getattr(w, "category", type(w).__name__) for w in kept}
    return {code for code, category in categories.items() if category == "ValidityWarning"}


def ask_three_times(design, cov_equal):
    """The difference between the groups at time 0, and at all times in a table and by `locate`."""
    at_start = Hypothesis("group", contrasts.window(0, 0, factor="time"))
    res = design.test(at_start, cov_equal, method="welch")
    table = design.simple_effects("group", cov_equal, by="time")
    loc = design.locate("group", "time", cov_equal=cov_equal, n_resamples=99, rng=0)
    estimate = res.conf_int()["estimate"].item()
    for other in (table.loc[0], loc.table.loc[0]):
        assert other["estimate"] == pytest.approx(estimate, rel=1e-9, abs=1e-12)
        assert other["pvalue"] == pytest.approx(res.pvalue, rel=1e-7)
    kept = res.warnings, table.attrs["warnings"], loc.warnings
    return table, loc, *map(validity_codes, kept)


@quiet
@seeded
@given(st.sampled_from(FLAWS), st.sampled_from(MODELS), st.integers(0, 10**6))
def test_a_single_row_has_the_estimate_and_the_codes_of_its_test(flaw, model, seed):
    _, loc, of_test, of_table, of_locate = ask_three_times(*study(flaw, model, seed, 1))
    assert of_table == of_test
    apart = OF_RESAMPLING | OF_ONE_METHOD.get(loc.resampling, set())
    assert of_locate - apart == of_test - apart


@quiet
@seeded
@given(st.sampled_from(FLAWS), st.sampled_from(MODELS), st.integers(0, 10**6))
def test_a_strong_finding_among_many_rows_loses_no_code_of_its_test(flaw, model, seed):
    table, _, of_test, of_table, _ = ask_three_times(*study(flaw, model, seed, 12))
    if table.loc[0, "pvalue_adj"] <= 0.05 and 0 in table["pvalue"].nsmallest(3).index:
        if "unequal_variances" in of_table:
            of_test.discard("variances_unchecked")
        assert of_test <= of_table


@quiet
@pytest.mark.parametrize(
    ("flaw", "model", "code"),
    [
        ("outlier", "plain", "dominant_subject"),
        ("outlier", "covariate", "dominant_subject"),
        ("wrong unit", "plain", "dominant_subject"),
        ("wrong unit", "mar", "dominant_subject"),
        ("unequal variances", "pooled", "unequal_variances"),
        ("group of two", "plain", "small_group"),
    ],
)
@pytest.mark.parametrize("n_times", [1, 12, 700])
def test_a_plain_flaw_warns_everywhere(flaw, model, code, n_times):
    _, _, *codes = ask_three_times(*study(flaw, model, 0, n_times))
    assert all(code in of_one for of_one in codes)


@pytest.fixture
def doubtful():
    """One subject is dropped, and the smaller group varies more."""
    x = np.random.default_rng(0).normal(size=(31, 6))
    x[:10] *= 4
    x[-1, 0] = np.nan
    with warns("subjects_dropped"):
        return Design(x, np.arange(31) < 10, within="time")


@pytest.mark.parametrize("entry", ["test", "locate"])
def test_a_result_keeps_its_own_warnings_and_then_the_designs(doubtful, entry):
    result, issued = with_codes(getattr(doubtful, entry), "group", cov_equal=True, rng=0)
    assert "unequal_variances" in issued and "subjects_dropped" not in issued
    for kept in (result, pickle.loads(pickle.dumps(result))):
        assert [warning.code for warning in kept.warnings] == [*issued, "subjects_dropped"]
        assert isinstance(kept.warnings[0], ValidityWarning)
        assert isinstance(kept.warnings[-1], hdrm.DataWarning)
    summary = " ".join(str(result.summary()).split())
    assert all(str(warning) in summary for warning in result.warnings)


@quiet
def test_every_table_carries_its_warnings_into_parquet_and_its_notes(doubtful, tmp_path):
    res, loc = doubtful.test("group", True), doubtful.locate("group", cov_equal=True, rng=0)
    tables = [res.conf_int(), res.summary_frame(), loc.table, loc.regions]
    tables += [doubtful.anova_table(True), doubtful.pairwise("group", True, by="time")]
    tables += [doubtful.simple_effects("group", True, by="time")]
    for table in tables:
        messages = {warning.code: warning.message for warning in table.attrs["warnings"]}
        assert {"unequal_variances", "subjects_dropped"} <= set(messages)
        table.to_parquet(tmp_path / "table.parquet")
        for copy in (table.round(2).iloc[::-1], pd.read_parquet(tmp_path / "table.parquet")):
            notes = " ".join(str(hdrm.summarize(copy)).split())
            assert all(message in notes for message in messages.values())
    assert [warning.code for warning in doubtful.mean_table().attrs["warnings"]] == [
        "subjects_dropped"
    ]


def test_a_warning_about_the_hypothesis_is_kept_each_time_that_it_is_used():
    design = Design(np.random.default_rng(0).normal(size=(60, 3)))
    rounded = Hypothesis(sub=(np.eye(3) - 1 / 3).round(3))
    for _ in range(2):
        result, issued = with_codes(design.test, rounded)
        assert [warning.code for warning in result.warnings] == [*issued] == ["dependent_rows"]


def test_a_warning_points_to_the_callers_line(doubtful):
    with pytest.warns(ValidityWarning) as caught:
        doubtful.test("group", cov_equal=True)
    assert caught[0].filename == __file__


def test_the_terms_of_an_anova_table_share_one_warning_for_each_cause(doubtful):
    table, issued = with_codes(doubtful.anova_table, True, method="welch")
    assert [warning.code for warning in table.attrs["warnings"]] == [*issued, "subjects_dropped"]
    assert set(issued) == codes_of(doubtful.test, "group", True, method="welch")
    assert all(repr(term) in issued["unequal_variances"] for term in table.index)


@quiet
@pytest.mark.parametrize("decimals", [0, 1, 3])
def test_a_rounded_table_keeps_its_anova_type_statistic_and_the_sign_of_t(decimals):
    x = np.random.default_rng(0).normal(size=(24, 5))
    table = Design(x, np.arange(24) % 2).ranked().simple_effects("group", by="measurement")
    rounded = table.round(decimals)
    header, *rows = hdrm.summarize(rounded).tables[0].data
    shown = pd.DataFrame(rows, columns=header)
    np.testing.assert_allclose(shown["ATS"].astype(float), rounded["anova_type"], atol=0.005)
    assert (shown["t"].str.startswith("-") == (table["estimate"] < 0).to_numpy()).all()


def test_an_anova_table_names_the_outlier_of_each_term():
    x = np.random.default_rng(0).normal(size=(30, 6))
    x[3] += 25
    x[20] += np.tile([25, -25], 3)
    with warns("dominant_subject", match="'group': Subject 3 .*'time': Subject 20 .*'group:time'"):
        Design(x, np.arange(30) // 15, within="time").anova_table()


def test_one_code_can_be_filtered(doubtful):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", r".*\[unequal_variances\]")
        assert doubtful.test("group", True).warnings[0].code == "unequal_variances"


def test_a_confidence_level_passed_as_alpha_is_kept_among_the_warnings(doubtful):
    with warns("confidence_as_alpha"):
        loc, table = doubtful.locate("group", alpha=0.95, rng=0), doubtful.mean_table(alpha=0.95)
    assert loc.warnings[0].code == table.attrs["warnings"][0].code == "confidence_as_alpha"


def test_outliers_at_a_few_locations_are_named_although_the_tails_are_heavy():
    x = np.random.default_rng(0).normal(size=(40, 4))
    x[5, 0] = x[30, 2] = 30
    design = Design(x, np.arange(40) // 20)
    assert "dominant_subject" in codes_of(design.locate, "group", n_resamples=99, rng=0)


@pytest.mark.parametrize("resampling", ["bootstrap", "permutation", "rotation", "signs"])
def test_locate_warns_of_a_slope_if_it_moves_residuals_whose_size_follows_the_covariate(resampling):
    rng = np.random.default_rng(0)
    dose = np.exp(rng.normal(scale=0.7, size=80))
    design = Design(dose[:, None] * rng.normal(1, 1, (80, 4)), covariates={"dose": dose})
    codes = codes_of(design.locate, "dose", resampling=resampling, n_resamples=199, rng=0)
    assert ("heteroscedastic" in codes) == (resampling != "signs")


def test_an_interval_of_ranks_without_width_warns_at_each_use_and_stays_in_its_table():
    x = np.random.default_rng(0).normal(size=(12, 3)) + np.repeat([0, 9], 6)[:, None]
    res, _ = with_codes(Design(x, np.arange(12) // 6).ranked().test, "group")
    with warns():
        res = pickle.loads(pickle.dumps(res))
    with warns("little_overlap"):
        assert "CI" not in res.sentence()
    with warns("little_overlap"):
        assert res.conf_int().attrs["warnings"][0].code == "little_overlap"
    assert not res.summary_frame().attrs["warnings"]


@pytest.mark.parametrize("pseudo", [True, False])
@pytest.mark.parametrize("n_small", [1, 2])
def test_intervals_of_ranks_warn_beside_a_tiny_group(pseudo, n_small):
    x = np.random.default_rng(1).normal(size=(12 + n_small, 5))
    design = Design(x, np.arange(len(x)) // 12).ranked(pseudo)
    res, _ = with_codes(design.test, "group", cov_equal=True)
    for intervals in (res.conf_int, design.mean_table, lambda: design.mean_table("measurement")):
        table, messages = with_codes(intervals)
        assert messages["small_group"].startswith("Group 1 has fewer than 3")
        assert "only 2 subjects" not in messages["small_group"]
        assert table.attrs["warnings"][0].code == "small_group"


@pytest.mark.parametrize(("shift", "most_warned"), [(0, 0.02), (2.5, 1)])
@pytest.mark.parametrize("of_level", [False, True])
def test_an_interval_of_ranks_covers_or_warns(shift, most_warned, of_level):
    rng, difference = np.random.default_rng(0), stats.norm.cdf(shift / 2**0.5) - 0.5
    truth = 0.5 + difference / 2 if of_level else difference
    outcomes = []
    for _ in range(150):
        x = rng.normal(size=(16, 1)) + np.repeat([shift, 0], 8)[:, None]
        design = Design(x, np.arange(16) // 8).ranked()
        res, _ = with_codes(design.test, "group")
        table, codes = with_codes(design.mean_table if of_level else res.conf_int)
        misses = not table["lower"].iloc[0] <= truth <= table["upper"].iloc[0]
        outcomes.append((bool(codes), misses and not codes))
    warned, missed_silently = np.mean(outcomes, axis=0)
    assert warned <= most_warned
    assert missed_silently <= 0.1


def test_tied_samples_warn_of_their_intervals_only_where_they_lie_apart():
    groups = np.arange(12) // 6
    apart = Design(np.repeat([1.0, 5], 6)[:, None], groups).ranked()
    assert "little_overlap" in codes_of(apart.mean_table, "group")

    x = np.column_stack([np.zeros(12), np.random.default_rng(0).normal(size=12)])
    with warns("baseline_as_measurement"):
        design = Design(x, groups).ranked()
    res, _ = with_codes(design.test, "group", by="measurement")
    table, codes = with_codes(res.conf_int)
    assert table["se"].iloc[0] == 0
    assert "little_overlap" not in codes
    assert "little_overlap" not in codes_of(design.mean_table, [])


@pytest.mark.parametrize(("n", "warned"), [(15, True), (400, False)])
def test_large_groups_need_less_overlap(n, warned):
    x = np.random.default_rng(0).normal(size=(2 * n, 1)) + np.repeat([3, 0], n)[:, None]
    design = Design(x, np.arange(2 * n) // n).ranked()
    assert ("little_overlap" in codes_of(design.mean_table)) == warned


@quiet
def test_a_table_with_a_row_for_each_standardized_level_does_not_call_them_joint():
    design = Design(
        np.random.default_rng(0).normal(size=(20, 3, 4)),
        np.arange(20) // 10,
        within=["gene", "time"],
    )
    for by, is_joint in (("gene", False), ("time", True)):
        table = design.simple_effects("group", by=by, standardize="gene")
        assert ("standardized" in str(hdrm.summarize(table))) == is_joint


def test_the_warning_on_dropped_subjects_does_not_repeat_another():
    rows = [(i, "ab"[i % 2], t, np.sin(7 * i + t * t)) for i in range(12) for t in range(3)]
    data = pd.DataFrame(rows, columns=["id", "g", "t", "y"]).drop(4)
    data.loc[data["id"].isin([0, 2]), "g"] = "A"
    _, said = with_codes(Design.from_formula, "y ~ g * t | id", data)
    assert said["similar_labels"] not in said["subjects_dropped"]


@pytest.mark.parametrize("entry", ["test", "pairwise", "simple_effects", "locate"])
def test_levels_in_by_are_not_ignored_silently(entry):
    x = np.random.default_rng(0).normal(size=(24, 3, 4))
    design = Design(x, np.arange(24) // 12, within=["gene", "time"])
    with warns("levels_ignored"):
        result = getattr(design, entry)("group", by={"time": 0})
    kept = result.attrs["warnings"] if hasattr(result, "attrs") else result.warnings
    assert [warning.code for warning in kept] == ["levels_ignored"]


@pytest.mark.parametrize("by", [{"time": 0, "group": 1}, [{"time": 0}, "group"]])
def test_mean_table_warns_of_levels_in_by_and_keeps_the_order_of_the_names(by):
    x = np.random.default_rng(0).normal(size=(24, 4))
    design = Design(x, np.arange(24) // 12, within=["time"])
    with warns("levels_ignored"):
        table = design.mean_table(by)
    assert table.index.names == ["time", "group"]
    assert [warning.code for warning in table.attrs["warnings"]] == ["levels_ignored"]
    assert not codes_of(design.test, "group", by={})


def test_a_sparse_visit_of_large_groups_needs_the_overlap_of_small_ones():
    x = np.random.default_rng(0).normal(size=(400, 2))
    x[:200, 1] += 3
    x[15:200, 1] = x[215:, 1] = np.nan
    design, _ = with_codes(Design, x, np.arange(400) // 200, missing="keep")
    assert "little_overlap" in codes_of(design.ranked().mean_table)


def test_a_tied_sample_warns_beside_samples_that_vary():
    x = np.c_[np.repeat([-0.5, 0.5], 12), np.random.default_rng(0).normal(size=24)]
    assert "little_overlap" in codes_of(Design(x, np.arange(24) // 12).ranked().mean_table)
