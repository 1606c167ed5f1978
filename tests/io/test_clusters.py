"""Curves in clusters: how they are read, and the errors that lead to them."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

from hdrm import HDRMError, ValidityWarning
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import quiet, warns

RNG = np.random.default_rng(0)
CURVES = pd.DataFrame(
    [(i, visit) for i in range(20) for visit in range(1, 3 + i % 3)], columns=["id", "visit"]
)
CURVES["arm"] = np.where(CURVES["id"] % 2, "b", "a")
CURVES["score"] = RNG.normal(size=len(CURVES))
CURVES.index = pd.Index([f"c{i:02d}" for i in range(len(CURVES))], name="scan")
X = RNG.normal(size=(len(CURVES), 4)) + RNG.normal(size=(20, 1))[CURVES["id"]]
WIDE = pd.DataFrame(X, CURVES.index)
LONG = WIDE.rename_axis(columns="pos").stack().rename("y").reset_index().join(CURVES, on="scan")
VISITS = LONG.drop(columns="scan")
FORMULA = "y ~ (arm + score) * pos | id/visit"


def crossover(seed=0, n_ab=14):
    rng, orders = np.random.default_rng(seed), ["AB"] * n_ab + ["BA"] * 10
    rows = [(i, order, p + 1, order[p]) for i, order in enumerate(orders) for p in (0, 1)]
    data = pd.DataFrame(rows, columns=["id", "seq", "period", "trt"])
    level = rng.normal(0, 3, len(orders))[data["id"]]
    return data.assign(y=level + 3 * data["period"] + rng.normal(size=len(data)))


CROSSOVER = crossover()
OWN_TIMES = pd.DataFrame({"id": np.arange(30).repeat(5), "month": RNG.uniform(0, 24, 150)})
OWN_TIMES = OWN_TIMES.assign(arm=np.where(OWN_TIMES["id"] % 2, "b", "a"), y=RNG.normal(size=150))


def cr2(terms, data, name):
    """The squared t of one coefficient, with Bell and McCaffrey's standard error."""
    fit = smf.ols(f"y ~ {terms}", data).fit()
    z, variance = fit.model.exog, 0
    inverse = np.linalg.pinv(z)
    weights, maker = inverse[fit.model.exog_names.index(name)], np.eye(len(z)) - z @ inverse
    for rows in data.groupby("id").indices.values():
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        root = vectors * np.where(values > 1e-9, values, np.inf) ** -0.5 @ vectors.T
        variance += (weights[rows] @ root @ fit.resid.to_numpy()[rows]) ** 2
    return fit.params[name] ** 2 / variance


def as_data_array(rows):
    coords = {name: ("scan", CURVES.loc[rows.index, name]) for name in ("arm", "score", "id")}
    return xr.DataArray(rows.to_numpy(), coords, ["scan", "pos"]).T


BY_ARM = dict(list(WIDE.groupby(CURVES["arm"])))
SHUFFLED = CURVES.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Design.from_formula(FORMULA, LONG.sample(frac=1, random_state=0)),
        lambda: Design.from_formula("y ~ (arm + score) * pos | id/scan", LONG),
        lambda: Design.from_formula("y ~ arm | id/visit", LONG, within="pos", covariates="score"),
        lambda: Design.from_formula("y ~ arm + score | id/visit", LONG),
        lambda: Design.from_formula("y ~ arm + score | id/visit", LONG, aggregate_func="mean"),
        lambda: Design.from_formula(FORMULA, pd.concat([LONG, LONG]), aggregate_func="mean"),
        lambda: Design.from_formula(
            "y ~ (arm + score) * pos | id/early/later",
            LONG.assign(early=LONG["visit"] // 2, later=LONG["visit"] % 2),
        ),
        lambda: Design(WIDE, CURVES["arm"], covariates=CURVES["score"], clusters=SHUFFLED["id"]),
        lambda: Design(X, CURVES["arm"], covariates=CURVES["score"], clusters=list(CURVES["id"])),
        lambda: Design(as_data_array(WIDE), "arm", covariates="score", clusters="id"),
        lambda: Design.from_groups(BY_ARM, covariates=CURVES["score"], clusters=SHUFFLED["id"]),
        lambda: Design.from_groups(
            BY_ARM, covariates=CURVES["score"], clusters=dict(list(SHUFFLED.groupby("arm")["id"]))
        ),
        lambda: Design.from_groups(
            {arm: as_data_array(rows) for arm, rows in BY_ARM.items()},
            covariates="score",
            clusters="id",
        ),
    ],
)
def test_every_constructor_gives_the_cr2_test(make):
    design = make()
    assert (design.nobs, design.n_clusters) == (len(CURVES), 20)
    expected = cr2("arm + score", CURVES.assign(y=X.mean(axis=1)), "score")
    assert design.test("score").fvalue == pytest.approx(expected)


def test_without_clusters_each_subject_is_one():
    assert Design(X).n_clusters == len(X)


@pytest.mark.parametrize(
    ("terms", "covariates", "same"),
    [
        ("trt", "C(period)", "trt + C(period)"),
        ("trt", "C(period) + C(id)", "trt + C(period) + C(id)"),
        ("trt + C(id)", "C(period)", "trt + C(period) + C(id)"),
        ("trt + id", "period + id", "trt + C(period) + C(id)"),
    ],
)
def test_a_crossover_of_single_values(terms, covariates, same):
    design = Design.from_formula(f"y ~ {terms} | id/period", CROSSOVER, covariates=covariates)
    expected = cr2(same, CROSSOVER, "trt[T.B]")
    assert design.test("trt").fvalue == pytest.approx(expected)


@quiet
def test_subset_and_missing_values_concern_curves():
    holed = LONG.assign(y=LONG["y"].mask(LONG.index == 0))
    assert Design.from_formula(FORMULA, holed).dropped_subjects == ((0, 1),)
    assert Design.from_formula(FORMULA, holed, missing="keep").nobs == len(CURVES)
    assert Design.from_formula(FORMULA, LONG, LONG["id"] > 3).n_clusters == 16
    single = OWN_TIMES.assign(y=OWN_TIMES["y"].mask(OWN_TIMES["id"] == 0))
    assert Design.from_formula("y ~ month | id/month", single).n_clusters == 29


def test_an_empty_row_needs_no_cluster():
    padded = np.vstack([X, np.full(4, np.nan)])
    assert Design(padded, clusters=[*CURVES["id"], None]).nobs == len(X)


MISLABELLED = LONG.assign(id=LONG["id"].mask(LONG.index == 0, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Design(WIDE, clusters=CURVES["id"].mask(CURVES.index == "c03")), "no label.*c03"),
        (lambda: Design(X, clusters=["one"] * len(X)), "single cluster"),
        (lambda: Design(X, clusters=[1, 2]), "clusters has 2 labels"),
        (lambda: Design(WIDE, clusters=CURVES[["id", "visit"]]), "one label for each"),
        (
            lambda: Design(WIDE.rename({"c05": "c00"}), clusters=CURVES["id"].to_numpy()),
            "two clusters.*'c00'.*0, 2",
        ),
        (
            lambda: Design.from_groups(
                {"a": X[:6], "b": X[:6, :3]}, clusters={"a": range(6), "b": range(6)}
            ),
            "different numbers of measurements",
        ),
        (
            lambda: Design.from_formula(FORMULA, LONG.assign(id=LONG["id"].mask(LONG.index == 5))),
            "'id' is empty.*Fill in the cluster",
        ),
        (lambda: Design.from_formula("y ~ pos | id/scan", MISLABELLED), "two clusters.*'c00'"),
        (
            lambda: Design.from_formula("y ~ pos | id/visit", LONG, LONG["id"] == 2),
            "single cluster",
        ),
        (lambda: Design.from_formula(FORMULA, LONG, within="visit"), "follows the bar"),
        (lambda: Design.from_formula("y ~ pos | id/id", LONG), "twice"),
        (
            lambda: Design.from_formula("y ~ trt | id/period", CROSSOVER, nested=True),
            "Leave nested=True out.*make the labels unique",
        ),
    ],
)
def test_bad_clusters(make, message):
    with pytest.raises(HDRMError, match=message):
        make()


def test_repeated_row_ids_name_the_clusters():
    endog = WIDE.set_axis(pd.Index(CURVES["id"]))
    with warns("repeated_ids", match=r"clusters=endog\.index,"):
        Design(endog)
    assert Design(endog, clusters=endog.index).n_clusters == 20
    endog = WIDE.set_axis(pd.MultiIndex.from_frame(CURVES[["id", "visit"]]))
    with warns("repeated_ids", match=r"clusters=endog\.index\.get_level_values\('id'\)"):
        Design(endog)
    assert Design(endog, clusters=endog.index.get_level_values("id")).n_clusters == 20


WEEKLY = pd.DataFrame([(i, week) for i in range(20) for week in range(12)], columns=["id", "week"])
WEEKLY = WEEKLY.assign(arm=np.where(WEEKLY["id"] % 2, "b", "a"), y=RNG.normal(size=240))
WEEKLY["stress"] = RNG.normal(size=240)
SWITCHED = WEEKLY.assign(arm=WEEKLY["arm"].mask((WEEKLY["id"] == 0) & (WEEKLY["week"] > 5), "b"))
PERIOD = {"covariates": "C(period)"}


@pytest.mark.parametrize(
    ("data", "typed", "options", "advised", "changed"),
    [
        (VISITS, "score * pos | id", {}, "score * pos | id/visit", {}),
        (VISITS, "score * pos | id", {"missing": "keep"}, "score * pos | id/visit", {}),
        (VISITS, "arm * pos | id", {"covariates": "score"}, "arm * pos | id/visit", {}),
        (VISITS, "arm * pos | id", {}, "arm * pos | id/visit", {}),
        (WEEKLY, "arm * week | id", {"covariates": "stress"}, "arm * C(week) | id/week", {}),
        (WEEKLY, "stress + week | id", {}, "stress + C(week) | id/week", {}),
        (WEEKLY, "arm * bs(week, 4) | id", {}, "arm * bs(week, 4) | id/week", {}),
        (
            WEEKLY,
            "arm | id",
            {"covariates": "stress", "within": "week"},
            "arm * C(week) | id/week",
            {"within": None},
        ),
        (SWITCHED, "arm * week | id", {}, "arm * C(week) | id/week", {}),
        (OWN_TIMES, "arm * month | id", {}, "arm * bs(month, 4) | id/month", {}),
        (OWN_TIMES, "arm * month | id", {"missing": "keep"}, "arm * bs(month, 4) | id/month", {}),
        (CROSSOVER, "seq + period + trt | id", {}, "trt | id/period", PERIOD),
        (CROSSOVER, "trt * period | id", {"missing": "keep"}, "trt | id/period", PERIOD),
        (CROSSOVER, "trt | id", {"covariates": "period"}, "trt | id/period", PERIOD),
        (CROSSOVER, "trt + period + (1 | id)", {}, "trt | id/period", PERIOD),
        (WEEKLY, "arm * week + (1 + week | id)", {}, "arm * week | id", {}),
        (WEEKLY, "arm * week + Error(id/week)", {}, "arm * week | id", {}),
        (VISITS, "arm * pos + (1 | id/visit)", {}, "arm * pos | id/visit", {}),
        (VISITS, "arm * pos + (1 | visit:id) + (1 | id)", {}, "arm * pos | id/visit", {}),
        (LONG, "arm * pos + (1 | scan) + (1 | id)", {}, "arm * pos | id/scan", {}),
        (VISITS, "score * pos + (1 | id)", {}, "score * pos | id/visit", {}),
        (VISITS, "arm * pos | id:visit", {}, "arm * pos | id/visit", {}),
    ],
)
@quiet
def test_a_refusal_names_a_formula_that_works(data, typed, options, advised, changed):
    with pytest.raises(HDRMError) as caught:
        Design.from_formula(f"y ~ {typed}", data, **options)
    formula, arguments = re.search(
        r"write '([^']*)'(?: with (.*?))?\.(?: |$)", str(caught.value)
    ).groups()
    keywords = ast.parse(f"f({arguments or ''})", mode="eval").body.keywords
    assert formula == f"y ~ {advised}"
    kept = {name: options[name] for name in options.keys() & {"covariates"}}
    assert {each.arg: ast.literal_eval(each.value) for each in keywords} == kept | changed
    table = Design.from_formula(formula, data, **options | changed).anova_table()
    assert table["pvalue"].notna().all()


def test_crossed_random_effects_get_no_formula():
    with pytest.raises(HDRMError, match="crossed") as caught:
        Design.from_formula("y ~ arm + (1 | id) + (1 | week)", WEEKLY)
    assert "id/week" not in str(caught.value)


def test_a_sequence_as_a_covariate_warns():
    with warns("covariate_as_sequence", match=r"'seq \* trt'"):
        Design.from_formula("y ~ trt | id", CROSSOVER, covariates="seq")
    design = Design.from_formula("y ~ seq * trt | id", CROSSOVER)
    expected = smf.ols("y ~ trt + C(period) + C(id)", CROSSOVER).fit().params["trt[T.B]"]
    assert np.diff(design.mean_table("trt")["estimate"]) == pytest.approx(expected)
    without_period = CROSSOVER.assign(y=CROSSOVER["y"] - 3 * CROSSOVER["period"])
    with warns():
        Design.from_formula("y ~ trt | id", without_period, covariates="seq")


def with_slopes(between, inside, sd_between=1.0, sd_inside=1.0, **options):
    rng, ids = np.random.default_rng(1), np.arange(40).repeat(6)
    means, deviations = rng.normal(0, sd_between, 40)[ids], rng.normal(0, sd_inside, 240)
    y = between * means + inside * deviations + rng.normal(size=240)
    data = pd.DataFrame({"id": ids, "trial": range(240), "x": means + deviations, "y": y})
    design = Design.from_formula("y ~ x | id/trial", data, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValidityWarning)
        summary = design.test("x").summary()
    return " ".join(str(summary).split())


@pytest.mark.parametrize("term", ["bs(x, 4)", "cr(x, 3, constraints='center')"])
def test_a_spline_that_mixes_between_and_inside_clusters(term):
    rng, ids = np.random.default_rng(1), np.arange(40).repeat(6)
    means, deviations = rng.normal(size=40)[ids], rng.normal(size=240)
    data = pd.DataFrame({"id": ids, "x": means + deviations, "y": rng.normal(size=240)})
    with warns():
        Design.from_formula(f"y ~ {term} | id/x", data)
    data["y"] += means - deviations
    with warns("mixed_slopes"):
        Design.from_formula(f"y ~ {term} | id/x", data)
    with warns():
        Design.from_formula(f"y ~ {term} | id/x", data, covariates="C(id)")


def test_a_slope_that_mixes_between_and_inside_clusters():
    with warns("mixed_slopes", match=r"groupby\('id'\)\['x'\].*'C\(id\)'"):
        with_slopes(1, -1)
    with warns():
        assert "mixes the two" in with_slopes(1, 1)
        assert "mixes" not in with_slopes(1, -1, covariates="C(id)")
        assert "mixes" not in with_slopes(1, -1, sd_between=0)
        assert "mixes" not in with_slopes(1, -1, sd_inside=0.05)


LITTERS = pd.DataFrame({"litter": np.arange(18).repeat(5 + np.arange(18) % 9)})
LITTERS = LITTERS.assign(
    dose=np.where(LITTERS["litter"] % 2, "high", "low"),
    sex=np.random.default_rng(2).choice(["f", "m"], len(LITTERS)),
    y=np.random.default_rng(3).normal(size=len(LITTERS)),
)


def refusal(formula, data, **options):
    with pytest.raises(HDRMError) as caught:
        Design.from_formula(formula, data, **options)
    return str(caught.value)


@pytest.mark.parametrize("terms", ["dose", "dose * sex"])
def test_nested_is_not_advised_where_it_would_fail(terms):
    assert "nested=" not in refusal(f"y ~ {terms} | litter", LITTERS)


@pytest.mark.parametrize("terms", ["dose", "dose * sex"])
@pytest.mark.parametrize("unit", ["| litter", "+ (1 | litter)"])
@quiet
def test_values_that_no_column_tells_apart_are_to_be_numbered(terms, unit):
    message, advised = refusal(f"y ~ {terms} {unit}", LITTERS), f"y ~ {terms} | litter/row"
    assert f"data.assign(row=range(len(data))) and write {advised!r}" in message
    assert "crossed" not in message
    design = Design.from_formula(advised, LITTERS.assign(row=range(len(LITTERS))))
    assert (design.nobs, design.n_clusters) == (len(LITTERS), 18)


def test_row_numbers_replace_no_column_and_excuse_no_stray_duplicate():
    assert "litter/row_'" in refusal("y ~ dose | litter", LITTERS.assign(row=1))
    assert "number the rows" not in refusal("y ~ arm * week | id", WEEKLY.iloc[[0, *range(240)]])


@quiet
def test_the_advice_says_how_numbers_get_their_slope():
    data = WEEKLY.query("week < 6")
    advice = "write 'y ~ week | id/week' with covariates='week'. That gives 'week' a slope."
    message = refusal("y ~ week + (week | id)", data)
    assert "write 'y ~ week | id'. That reads 'week' as categorical." in message
    assert message.endswith(advice)
    assert refusal("y ~ week | id", data, covariates="week").endswith(advice)
    assert "categorical" not in refusal("y ~ C(week) + (1 | id)", data)
    fit = Design.from_formula("y ~ week | id/week", data, covariates="week").fit()
    assert np.ravel(fit.params) == pytest.approx(smf.ols("y ~ week", data).fit().params.to_numpy())


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_a_covariate_that_a_whole_group_lacks_is_named(missing):
    data = VISITS.assign(score=VISITS["score"].mask(VISITS["arm"] == "a")).iloc[:-1]
    message = refusal("y ~ arm * score * pos | id/visit", data, missing=missing)
    assert "'score' is missing for every visit in 'a'" in message
    assert "missing=" not in message


@pytest.mark.parametrize(
    ("terms", "covariates", "expected"),
    [
        ("arm * score", "C(id)", "'id' gives each cluster.*: 'arm'\\. .*cluster mean"),
        ("score", "C(id) + I(id ** 2)", r"constant in a cluster: 'I\(id \*\* 2\)'\."),
        ("score", "C(id) + I(2 * score)", r"'I\(2 \* score\)' is collinear"),
        ("cr(score, 3)", None, r"'cr\(score, 3\)' is collinear.*constraints='center'"),
        ("arm", "C(id % 4)", "Leave out 'id % 4', or"),
    ],
)
@quiet
def test_collinearity_names_what_can_be_left_out(terms, covariates, expected):
    message = refusal(f"y ~ ({terms}) * pos | id/visit", VISITS, covariates=covariates)
    assert re.search(expected, message)


@quiet
def test_the_levels_of_a_numeric_covariate_keep_their_released_labels():
    design = Design.from_formula("y ~ trt | id/period", CROSSOVER, **PERIOD)
    assert design.test("period").conf_int().index[0][0] == "period[T.2.0]"


@pytest.mark.parametrize("terms", ["arm * stress + sex", "arm * C(week) + sex * stress"])
def test_a_factor_in_an_interaction_is_not_the_one_to_adjust_for(terms):
    data = WEEKLY.assign(sex=np.where(WEEKLY["id"] < 10, "f", "m"))
    if "week" in terms:
        data = data.assign(stress=data.groupby("id")["stress"].transform("mean"))
    with warns("factors_crossed", match=r"covariates=\['sex'\]"):
        Design.from_formula(f"y ~ {terms} | {'id' if 'week' in terms else 'id/week'}", data)


@quiet
def test_a_fixed_term_in_a_random_effect_means_that_ids_restart():
    data = WEEKLY.assign(id=WEEKLY["id"] // 2)
    message = refusal("y ~ arm * C(week) + (1 | arm:id)", data)
    assert message.endswith("write 'y ~ arm * C(week) | id' with within=['C(week)'], nested=True.")
    design = Design.from_formula("y ~ arm * C(week) | id", data, within=["C(week)"], nested=True)
    assert design.nobs == 20


@pytest.mark.parametrize("unit", ["| id", "+ (1 | id)"])
def test_a_suggested_formula_has_pythons_powers(unit):
    message = refusal(f"y ~ week + I(week^2) {unit}", WEEKLY.query("week < 6"))
    assert "write 'y ~ week + I(week**2) | id/week'" in message


def test_close_values_of_a_continuous_predictor_do_not_explain_dropped_curves():
    score = VISITS["score"].mask(VISITS["id"] == 0, 0.3).mask(VISITS["id"] == 1, 0.1 + 0.2)
    with pytest.warns(Warning, match="Dropped 1 visit") as caught:
        Design.from_formula(FORMULA, VISITS.assign(score=score).iloc[:-1])
    assert not any("rounding" in str(each.message) for each in caught)


@quiet
def test_curves_that_only_share_a_label_can_be_told_apart():
    scope = {"data": MISLABELLED.copy()}
    message = refusal("y ~ pos | id/scan", scope["data"], missing="keep")
    exec(re.search(r"unique with (.*)\.$", message)[1], scope)
    design = Design.from_formula("y ~ pos | id/scan", scope["data"], missing="keep")
    assert design.nobs == len(CURVES) + 1


@quiet
def test_a_predictor_that_changes_over_time_is_not_taken_for_time():
    data = WEEKLY.assign(stress=WEEKLY["stress"].mask(WEEKLY["week"] == 0))
    message, advised = (
        refusal("y ~ arm * week + stress | id", data),
        "y ~ arm * week + stress | id/week",
    )
    assert "bin them" not in message
    assert message.endswith(f"write {advised!r}. That gives 'week' a slope.")
    assert Design.from_formula(advised, data).nobs == 220


@pytest.mark.parametrize("terms", ["0 + score", "score - 1", "0 + score:pos", "0 + arm:score"])
def test_a_slope_cannot_be_forced_through_zero(terms):
    assert "through zero" in refusal(f"y ~ {terms} | id/visit", VISITS, within="pos")


@pytest.mark.parametrize(("first", "later"), [("dose", "sex"), ("sex", "dose")])
def test_the_first_of_added_factors_stays_in_the_formula(first, later):
    with warns("factors_crossed", match=rf"covariates=\['{later}'\]"):
        Design.from_formula(f"y ~ {first} + {later} | litter/pup", LITTERS.reset_index(names="pup"))


@pytest.mark.parametrize(
    ("unit", "covariates"),
    [("| id", None), ("| id", "age"), ("+ (1 | id)", None), ("+ (age | id)", None)],
)
@quiet
def test_times_that_are_only_partly_shared_get_a_formula(unit, covariates):
    data = WEEKLY[["id", "y"]].assign(age=WEEKLY["week"] / 4)
    data.loc[data.index[[1, 14, 27]], "age"] += 0.01
    message = refusal(f"y ~ age {unit}", data, covariates=covariates)
    assert "write 'y ~ age | id/age'" in message
    assert "crossed" not in message
    assert Design.from_formula("y ~ age | id/age", data, covariates=covariates).n_groups == 1


@quiet
def test_independent_single_values_get_a_constant_within_column():
    data, formula = CURVES.assign(y=X[:, 0]).reset_index(), "y ~ arm + score | scan"
    advice = f"data.assign(once=1) and write {formula!r} with within='once'."
    assert refusal(formula, data).endswith(advice)
    assert refusal(formula, data.assign(once=0)).endswith("within='once_'.")
    design = Design.from_formula(formula, data.assign(once=1), within="once")
    expected = smf.ols("y ~ arm + score", data).fit(cov_type="HC2").tvalues["score"] ** 2
    assert design.test("score").fvalue == pytest.approx(expected)


@quiet
def test_a_product_without_its_factor_can_be_a_column_of_its_own():
    data, options = CURVES.assign(y=X[:, 0]), {"covariates": "C(id)"}
    message = refusal("y ~ score + arm:score | id/visit", data, **options)
    assert "Each group always has its own mean" in message
    assert "Name those columns in covariates=" in message
    data["product"] = data["score"] * (data["arm"] == "b")
    design = Design.from_formula("y ~ score + product | id/visit", data, **options)
    expected = cr2("score + product + C(id)", data, "product")
    assert design.test("product").fvalue == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "first"), [(slice(None), ""), (slice(-1), "for missing values or labels of 'y', or ")]
)
def test_the_covariate_that_drops_curves_is_named(rows, first):
    data = VISITS.assign(gappy=np.sin(VISITS["score"]).mask(VISITS["id"] == 0)).iloc[rows]
    with pytest.warns(Warning, match=rf"\d {first}for missing values of the covariate 'gappy':"):
        Design.from_formula(FORMULA, data, covariates="gappy")


@quiet
def test_the_clusters_own_effects_can_take_the_place_of_the_intercept():
    data = VISITS.assign(score=VISITS["score"] + VISITS["visit"] ** 2)
    designs = (
        Design.from_formula(f"y ~ {terms} | id/visit", data, within="pos")
        for terms in ("0 + C(id) + score", "C(id) + score")
    )
    without, with_it = (design.test("score").pvalue for design in designs)
    assert without == pytest.approx(with_it)


def test_the_labels_to_make_unique_are_those_of_the_clusters():
    data = LONG.assign(id=LONG["id"] // 2)
    message = refusal("y ~ pos | id/visit", data.drop(columns="score"))
    assert "data['id'] = data['arm']" in message
    assert "| id/visit/arm" in message
    assert "share a label of 'id'" in refusal("y ~ arm * pos | id/visit", data, within="pos")
