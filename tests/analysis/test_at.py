"""`at=` asks about some levels, or about the means at stated values of a predictor."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from hdrm import HDRMError, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.literal_sandwich import Sandwich
from tests.support import centring, codes_in, f_numbers, quiet, trial, warns

pytestmark = quiet

LEVELS = {
    "arm": ["a", "b", "c"],
    "sex": ["f", "m"],
    "side": ["left", "right", "top"],
    "week": [0, 1, 2, 4, 8],
}


SUBJECTS = pd.MultiIndex.from_product([LEVELS["arm"], LEVELS["sex"]], names=["arm", "sex"])
SUBJECTS = SUBJECTS.repeat([7, 8, 9, 7, 10, 8]).to_frame(index=False)
VALUES = np.random.default_rng(0).normal(size=(49, 3, 5)).cumsum(axis=2)
VALUES[SUBJECTS["arm"] == "b"] *= 2


def on_the_subset(at):
    kept = LEVELS | at
    rows = SUBJECTS["arm"].isin(kept["arm"]) & SUBJECTS["sex"].isin(kept["sex"])
    within = {name: kept[name] for name in ("side", "week")}
    columns = [np.isin(LEVELS[name], levels) for name, levels in within.items()]
    return Design(VALUES[np.ix_(rows, *columns)], SUBJECTS[rows], within=within)


DESIGN = on_the_subset({})


@st.composite
def some_levels(draw):
    chosen = {
        name: draw(st.sets(st.sampled_from(levels), min_size=1)) for name, levels in LEVELS.items()
    }
    return {name: sorted(chosen[name]) for name in draw(st.sets(st.sampled_from(list(LEVELS))))}


def both_ways(at, entry, *arguments, **options):
    """With `at`, and on a design that has only those levels. None if both refuse."""
    try:
        expected = getattr(on_the_subset(at), entry)(*arguments, **options)
    except HDRMError:
        with pytest.raises(HDRMError):
            getattr(DESIGN, entry)(*arguments, at=at, **options)
        return None
    return getattr(DESIGN, entry)(*arguments, at=at, **options), expected


TESTS = [
    *((name, {}) for name in ("arm", "arm:week", "sex:side", "identical", "interaction", "flat")),
    ("zero", {}),
    (None, {}),
    ("arm", {"by": "week"}),
    ("arm", {"standardize": "side"}),
    ("identical", {"standardize": "side"}),
    ("arm:week", {"weights": "precision"}),
    (Hypothesis("arm", contrasts.polynomial(1, factor="week")), {}),
    (Hypothesis("sex", contrasts.baseline(factor="week")), {}),
    (Hypothesis(sub=contrasts.successive(factor="week"), project=False), {}),
    (Hypothesis("arm", contrasts.window(1, 4, compare="shape", factor="week")), {}),
]


@pytest.mark.parametrize(("hypothesis", "options"), TESTS)
@given(at=some_levels())
def test_without_covariates_a_test_is_that_of_the_subset(hypothesis, options, at):
    if results := both_ways(at, "test", hypothesis, method="welch", **options):
        result, expected = results
        assert f_numbers(result) == pytest.approx(f_numbers(expected), rel=1e-8)
        assert result.cohens_d == pytest.approx(expected.cohens_d, nan_ok=True)
        assert result.effect_size == pytest.approx(expected.effect_size)
        pd.testing.assert_frame_equal(result.conf_int(), expected.conf_int())
        assert (
            result.sentence().rpartition(", in ")[2] == expected.sentence().rpartition(", in ")[2]
        )


TABLES = [
    ("pairwise", "arm", {}),
    ("pairwise", "week", {"by": "arm"}),
    ("pairwise", "arm", {"by": ["week", "sex"], "p_adjust": None}),
    ("pairwise", "arm", {"compare": "shape"}),
    ("pairwise", "side", {"compare": "profile"}),
    ("simple_effects", "arm:side", {"by": "week", "p_adjust": None}),
    ("simple_effects", "sex", {"by": "arm", "standardize": "side"}),
    ("mean_table", None, {}),
    ("mean_table", ["week", "sex"], {}),
]


@pytest.mark.parametrize(("entry", "first", "options"), TABLES)
@given(at=some_levels())
def test_without_covariates_a_table_is_that_of_the_subset(entry, first, options, at):
    if tables := both_ways(at, entry, first, **options):
        pd.testing.assert_frame_equal(*tables, rtol=1e-7)


@pytest.mark.parametrize("missing", ["keep", "mar"])
def test_the_model_is_still_fitted_to_all_visits_and_groups(missing):
    design = Design.from_formula(
        "observed ~ arm * week | id", trial(), covariates="baseline", missing=missing
    )
    result = design.test("arm", at={"week": 20, "arm": ["placebo", "high"]})
    expected = design.test(Hypothesis([-1, 0, 1], contrasts.window(20, 20)))
    assert f_numbers(result) == pytest.approx(f_numbers(expected))
    assert result.conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy())


def test_a_list_keeps_its_order_and_a_slice_has_both_ends():
    def estimate(arms):
        return DESIGN.test("arm", at={"arm": arms}).conf_int()["estimate"]

    assert estimate(["c", "a"]).item() == pytest.approx(-estimate(["a", "c"]).item())
    assert estimate(["c", "a"]).index.get_level_values("arm").tolist() == ["c - a"]
    assert DESIGN.mean_table("week", at={"week": slice(1, 5)}).index.tolist() == [1, 2, 4]


def test_a_subset_keeps_the_meaning_that_its_labels_have_among_all():
    # Alone, the last two could be the second of January and of February.
    dates = ["13.01.2024", "01.02.2024", "02.02.2024"]
    values = np.random.default_rng(0).normal(size=(9, 3))
    design = Design(values, within={"date": dates})
    trend = design.test(Hypothesis(sub=contrasts.polynomial(1)), at={"date": dates[1:]})
    per_day = (values[:, 2] - values[:, 1]).mean()
    assert trend.conf_int()["estimate"].item() == pytest.approx(per_day)


def by_age(seed=0, n=45):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"group": np.arange(n) % 3, "age": rng.uniform(20, 80, n)})
    frame["site"] = rng.choice(["north", "south"], n)
    frame = frame.sort_values("group", kind="stable", ignore_index=True)
    return frame, rng.normal(size=(n, 6)) * frame[["age"]].to_numpy() / 50


def design_by_age(frame, values, **options):
    covariates = frame[["age", "site"]]
    return Design(
        values, frame["group"], covariates=covariates, interactions="group:age", **options
    )


def test_differences_at_stated_values_are_those_of_statsmodels():
    frame, values = by_age()
    design = design_by_age(frame, values)
    table = design.pairwise("group", by="age", at={"age": [30, 70], "measurement": 2})
    for age in (30, 70):
        data = frame.assign(y=values[:, 2], age=frame["age"] - age)
        fit = smf.ols("y ~ C(group) * age + site", data).fit(cov_type="HC2")
        row = table.loc[(age, 0, 2)]
        assert -row["difference"] == pytest.approx(fit.params["C(group)[T.2]"])
        assert row["se"] == pytest.approx(fit.bse["C(group)[T.2]"])
        alone = design.test("group", at={"age": age, "measurement": 2, "group": [0, 2]})
        assert alone.pvalue == pytest.approx(row["pvalue"])
        assert alone.standardized_effect_size == pytest.approx(row["standardized_effect_size"])


def test_means_at_stated_values_are_the_predictions():
    design = design_by_age(*by_age())
    table = design.mean_table(at={"age": [30, 70], "site": "south", "group": [2]})
    cases = pd.DataFrame({"group": 2, "age": [30, 70], "site": "south"})
    assert table["estimate"].to_numpy() == pytest.approx(np.ravel(design.fit().predict(cases)))


@pytest.mark.parametrize("has_clusters", [False, True])
def test_a_joint_test_at_stated_values_is_the_literal_one(has_clusters):
    frame, values = by_age()
    clusters = np.arange(len(frame)) % 20 if has_clusters else None
    design = design_by_age(frame, values, clusters=clusters)
    ages = [25, 40, 70]
    result = design.test("group:measurement", by="age", at={"age": ages})

    groups = np.eye(3)[frame["group"]]
    z = np.column_stack([groups, groups * frame[["age"]].to_numpy(), frame["site"] == "south"])
    rows = [np.hstack([centring(3), age * centring(3), np.zeros((3, 1))]) for age in ages]
    literal = Sandwich(values, z, np.vstack(rows), centring(6), frame["group"].to_numpy(), clusters)
    assert f_numbers(result) == pytest.approx(literal.welch(), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"cov_equal": True}, {"method": "signflip", "rng": 0}])
@pytest.mark.parametrize("term", ["group", "group:measurement", "zero"])
def test_the_mean_of_a_predictor_is_where_the_means_are_by_default(term, options):
    frame, values = by_age()
    design = design_by_age(frame, values)
    result = design.test(term, at={"age": frame["age"].mean() + 1e-7}, **options)
    expected = design.test(term, **options)
    assert result.pvalue == pytest.approx(expected.pvalue, rel=1e-5)
    assert result.standardized_effect_size == pytest.approx(
        expected.standardized_effect_size, rel=1e-5
    )


def test_comparing_values_of_a_linear_predictor_tests_its_slope():
    design = design_by_age(*by_age())
    for term in ("age", "group:age", "group:age:measurement"):
        result = design.test(term, at={"age": [30, 40, 70]})
        assert f_numbers(result) == pytest.approx(f_numbers(design.test(term)))
    slope = design.test("age").conf_int()["estimate"].item()
    difference = design.test("age", at={"age": [70, 30]}).conf_int()["estimate"].item()
    assert difference == pytest.approx(40 * slope)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e3, 1e9])
def test_the_unit_of_a_predictor_changes_no_p_value(unit):
    frame, values = by_age()

    def test(unit, ages):
        design = design_by_age(frame.assign(age=frame["age"] * unit), values)
        by = "age" if len(ages) > 1 else None
        return design.test("group", by=by, at={"age": np.multiply(ages, unit)}).pvalue

    assert test(unit, [30]) == pytest.approx(test(1, [30]))
    if 1e-6 < unit < 1e6:
        assert test(unit, [30, 70]) == pytest.approx(test(1, [30, 70]))
    else:
        with pytest.raises(HDRMError, match="Rescale the predictor"):
            test(unit, [30, 70])


def test_a_value_outside_the_data_warns_and_the_result_keeps_that():
    design = design_by_age(*by_age())
    with warns("extrapolation", match="'age' is outside"):
        result = design.test("group", at={"age": 85})
    assert "extrapolation" in codes_in(pickle.loads(pickle.dumps(result)))
    assert "extrapolation" not in codes_in(design.test("group"))


@pytest.mark.parametrize(
    ("hypothesis", "at", "message"),
    [
        ("group", {"group": 7}, "7 is not a level of 'group'"),
        ("group", {"site": "east"}, "'east' is not a level of 'site'"),
        ("group", {"weight": 7}, "takes factors and predictors.*'age'.*got 'weight'"),
        ("group", {"group": []}, "names no value"),
        ("group", {"group": [0, 0]}, "twice"),
        ("group", {"age": [30, 30.0]}, "twice"),
        ("group", {"age": "old"}, "takes numbers"),
        ("group", {"age": np.nan}, "missing"),
        ("group", {"age": slice(60, 30)}, "must rise"),
        ("group", {"measurement": slice(0, 4, 2)}, "no step"),
        ("group", ["age"], "takes a dict"),
        ("age", {"age": 30}, "tests the slopes"),
        ("site", {"group": 0}, "no term 'group:site'"),
        ("group:site", {"site": ["north", "south"]}, "makes this contrast zero"),
        ("identical", {"age": [30, 70]}, "takes one value"),
        (Hypothesis.from_matrix(np.ones((1, 3))), {"measurement": 0}, "from_matrix"),
    ],
)
def test_bad_input_names_its_cause(hypothesis, at, message):
    with pytest.raises(HDRMError, match=message):
        design_by_age(*by_age()).test(hypothesis, at=at)


@pytest.mark.parametrize(
    ("hypothesis", "at", "words"),
    [
        ("arm", {"week": 6}, "At week 6, "),
        ("arm", {"week": slice(4, 12)}, "averaged over week 4 to 12 with equal weights"),
        ("arm", {"arm": ["placebo", "high"]}, "for arm placebo than for arm high.* 16 and 9 sub"),
        ("arm:week", {"week": slice(4, 12)}, "the course of full over week 4 to 12"),
        ("week", {"arm": "low"}, "^For arm low, .* in 12 subjects"),
        (Hypothesis("arm", contrasts.baseline()), {"week": slice(4, 12)}, "^At week 4 to 12, "),
        ("arm", {"baseline": 45}, "^At baseline 45, averaged"),
    ],
)
def test_sentences_say_what_was_chosen(hypothesis, at, words):
    design = Design.from_formula("full ~ arm * baseline * week | id", trial())
    assert re.search(words, design.test(hypothesis, at=at).sentence())


def test_tables_say_what_was_chosen():
    design = Design.from_formula("full ~ arm * week | id", trial())
    text = summarize(design.pairwise("arm", at={"week": 6, "arm": ["low", "high"]})).as_text()
    assert "at week 6, for arm low and high" in text
    assert "Based on 21 subjects" in text
    assert "Averaged" not in text


def drawn(figure):
    """Each panel's curves, as their vertical values."""
    return [[line.get_ydata().tolist() for line in ax.get_lines()] for ax in figure.axes]


def test_a_figure_is_that_of_the_subset():
    pytest.importorskip("matplotlib")
    at = {"arm": ["a", "c"], "sex": ["m"], "week": [1, 2, 8], "side": ["left", "top"]}
    figure = DESIGN.plot_profiles("week", by=[], at=at)
    np.testing.assert_allclose(drawn(figure), drawn(on_the_subset(at).plot_profiles("week", by=[])))
    assert "for sex m, for left and top" in " ".join(figure._supxlabel.get_text().split())


@pytest.mark.parametrize("hue", [None, "age"])
def test_a_figure_has_the_means_at_stated_values(hue):
    pytest.importorskip("matplotlib")
    design, at = design_by_age(*by_age()), {"age": [30, 70], "site": "south"}
    (curves,) = drawn(design.plot_profiles(hue=hue, at=at))
    means = design.mean_table(["group", *([hue] if hue else []), "measurement"], at=at)
    np.testing.assert_allclose(np.ravel(curves), means["estimate"])


def test_ranks_of_unequal_distributions_warn_at_a_stated_value_too():
    n_warned = 0
    for seed in range(10):
        rng, groups = np.random.default_rng(seed), np.repeat([0, 1], [60, 12])
        values = rng.normal(4 * groups, np.where(groups, 6, 1))[:, None]
        age = {"age": rng.normal(size=72)}
        design = Design(values, groups, covariates=age, interactions="group:age").ranked()
        at_mean = design.test("group", at={"age": age["age"].mean() + 1e-6})
        assert codes_in(at_mean) == codes_in(design.test("group"))
        n_warned += "unequal_distributions" in codes_in(at_mean)
    assert n_warned


@pytest.mark.parametrize(
    ("hypothesis", "options"),
    [
        ("arm", {"over": "week", "correction": "cluster"}),
        ("arm", {"over": ["sex", "week"], "pairs": True}),
        ("side", {"over": "week", "reference": "top"}),
        ("arm", {"over": "week", "standardize": "side"}),
        (Hypothesis("sex", contrasts.baseline(factor="week")), {"over": "week"}),
    ],
)
def test_locate_is_that_of_the_subset(hypothesis, options):
    at = {"arm": ["a", "c"], "week": [1, 2, 4], "side": ["left", "top"]}
    options = options | {"n_resamples": 99, "rng": 0, "resampling": "signs"}
    found, expected = both_ways(at, "locate", hypothesis, **options)
    pd.testing.assert_frame_equal(found.table, expected.table)
    assert "week 1 to 4" in found.sentence()
    assert "within week" not in found.sentence()


def test_levels_that_at_leaves_out_part_their_neighbours():
    values = np.random.default_rng(0).normal(size=(20, 6)) + 5
    loc = Design(values, within="t").locate("zero", at={"t": [0, 1, 4, 5]}, n_resamples=99, rng=0)
    assert sorted(loc.regions[["t_start", "t_stop"]].to_numpy().tolist()) == [[0, 1], [4, 5]]


@pytest.mark.parametrize("has_clusters", [False, True])
def test_locate_runs_over_the_range_of_a_predictor(has_clusters):
    frame, values = by_age(n=90)
    values += ((frame["group"] == 1) * (frame["age"] - 20) / 20).to_numpy()[:, None]
    design = design_by_age(frame, values, clusters=np.arange(90) % 45 if has_clusters else None)
    options = {"over": "age", "reference": 0, "n_resamples": 199, "rng": 0}
    loc = design.locate("group", correction="cluster", **options)
    ages = loc.table.index.unique("age")
    assert [ages[0], ages[-1]] == [frame["age"].min(), frame["age"].max()]
    table = design.pairwise("group", by="age", reference=0, at={"age": ages})
    expected = table.reorder_levels(loc.table.index.names).loc[loc.table.index]
    np.testing.assert_allclose(loc.table[["estimate", "se"]], expected[["difference", "se"]])
    assert loc.regions[["first", "age_stop"]].to_numpy().tolist() == [[1, ages[-1]]]
    assert len(design.locate("group", at={"age": [30, 50, 70]}, **options).table) == 6


def test_a_question_at_some_levels_is_tested_by_welch_unless_another_method_is_named():
    assert DESIGN.test("arm", at={"week": 8}).method == "welch"
    assert DESIGN.test("arm", at={"week": 8}, method="pearson").method == "pearson"


def test_identical_curves_at_own_times_are_a_joint_test_along_the_time():
    frame, values = by_age(n=90)
    data = frame.assign(y=values[:, 0], id=frame["group"] * 10 + np.arange(90) % 10)
    design = Design.from_formula("y ~ group * bs(age, 3) | id/age", data)
    advice = r"use (test\('group', by='age', at=\{'age': slice\(None\)\}\))"
    with pytest.raises(HDRMError, match=advice):
        design.test("identical")
    grid = list(np.linspace(data["age"].min(), data["age"].max(), 51))
    advised, listed = (design.test("group", by="age", at={"age": at}) for at in (slice(None), grid))
    assert advised.pvalue == pytest.approx(listed.pvalue)
    assert advised.pvalue != pytest.approx(design.test("group").pvalue)
