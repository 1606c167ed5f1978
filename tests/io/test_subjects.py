"""What is known of a subject reaches that subject, in the type that it has."""

import enum

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, quiet, warns

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "arm": ["b", "a"] * 20,
        "age": RNG.normal(50, 10, 40).round(1),
        "height": RNG.normal(1.7, 0.15, 40),
        "site": np.arange(40) // 4 + 1,
        "smoker": RNG.random(40) > 0.5,
    },
    pd.Index([f"s{i:02d}" for i in range(40)], name="id"),
)
LEVEL = 0.3 * PEOPLE["age"] + RNG.normal(0, 3, 10).repeat(4) + (PEOPLE["arm"] == "a")
WIDE = pd.DataFrame(RNG.normal(size=(40, 3)) + LEVEL.to_numpy()[:, None], PEOPLE.index)
LONG = WIDE.rename_axis(columns="t").stack().rename("y").reset_index().join(PEOPLE, on="id")
FORMULA = "y ~ arm * t | id"
X, ARM = WIDE.to_numpy(), PEOPLE["arm"].to_numpy()
BY_ARM = PEOPLE.sort_values("arm", kind="stable")


def assert_adjusted_for(terms, design):
    """The difference of the arms is that of least squares on the subjects' means."""
    fit = smf.ols(f"y ~ arm + {terms}", PEOPLE.assign(y=WIDE.mean(axis=1))).fit(cov_type="HC2")
    row = design.test().conf_int().iloc[0]
    expected = -fit.params["arm[T.b]"], fit.bse["arm[T.b]"]
    assert (row["estimate"], row["se"]) == pytest.approx(expected)


def by_arm(frame):
    return {arm: frame[arm == ARM] for arm in "ab"}


class TestPairing:
    def test_one_numbered_frame_lists_one_group_after_another(self):
        groups = {arm: frame.reset_index(drop=True) for arm, frame in by_arm(WIDE).items()}
        ages = BY_ARM[["age"]].reset_index(drop=True)
        with warns("matched_by_position", match="one group after another"):
            assert_adjusted_for("age", Design.from_groups(groups, covariates=ages))
        with pytest.raises(HDRMError, match="20 rows for 40 subjects"):
            Design.from_groups(groups, covariates=ages[:20])
        with warns("matched_by_position", match="those labelled 0 to 19 were used"):
            Design.from_groups(groups, covariates=dict.fromkeys("ab", ages))

    def test_one_frame_goes_by_id_by_row_number_or_by_group_and_id(self):
        numbered = by_arm(WIDE.reset_index(drop=True))
        restarted = {arm: frame.reset_index(drop=True) for arm, frame in numbered.items()}
        pairs = pd.MultiIndex.from_product([["a", "b"], range(20)])
        for groups, ages in (
            (by_arm(WIDE), PEOPLE["age"][::-1]),
            (numbered, PEOPLE[["age"]].reset_index(drop=True)),
            (restarted, BY_ARM[["age"]].set_axis(pairs)[::-1]),
        ):
            assert_adjusted_for("age", Design.from_groups(groups, covariates=ages))

    def test_labelled_covariates_follow_labelled_groups_where_the_rows_have_no_labels(self):
        for endog in (X, pd.DataFrame(X)):
            with warns("matched_by_position", match="must be in the order of groups"):
                design = Design(endog, PEOPLE["arm"], covariates=PEOPLE["age"].sort_values())
            assert_adjusted_for("age", design)
            keyed = PEOPLE["age"].sort_values().to_dict()
            assert_adjusted_for("age", Design(endog, PEOPLE["arm"], covariates=keyed))
        with warns("matched_by_position", match="both were taken to be in the order of its rows"):
            Design(X, PEOPLE["arm"], covariates=PEOPLE["age"].rename({"s00": "other"}))

    def test_keys_that_number_the_rows_do_so_whatever_the_index_of_the_groups(self):
        shuffled_numbers, ages = pd.Series(ARM, np.arange(40)[::-1]), dict(enumerate(PEOPLE["age"]))
        with warns("matched_by_position", match="taken for the numbers of endog's rows"):
            assert_adjusted_for("age", Design(X, shuffled_numbers, covariates=ages))

    def test_a_column_of_ids_in_another_order_is_refused(self):
        covariates = PEOPLE[["age"]].sort_values("age").reset_index()
        with pytest.raises(HDRMError, match=r"another order.*set_index\('id'\)"):
            Design(WIDE, ARM, covariates=covariates)
        assert_adjusted_for("age", Design(WIDE, ARM, covariates=covariates.set_index("id")))

    def test_several_columns_in_any_box(self):
        both = PEOPLE[["age", "height"]]
        boxes = (
            {"body": both.to_numpy()},
            both.to_records(index=False),
            [both[n][::-1] for n in both],
        )
        for covariates in boxes:
            assert_adjusted_for("age + height", Design(WIDE, ARM, covariates=covariates))

    def test_matched_pairs_share_their_ids_and_covariates(self):
        pairs = pd.Index(range(1, 21), name="pair")
        groups = {arm: frame.set_axis(pairs) for arm, frame in by_arm(WIDE).items()}
        ages = pd.DataFrame({"age": PEOPLE["age"][:20].to_numpy()}, pairs)
        expected = Design.from_groups(groups, covariates=dict.fromkeys("ab", ages.to_numpy()))
        assert_same(Design.from_groups(groups, covariates=ages[::-1]).test(), expected.test())
        with pytest.raises(HDRMError, match="do not say which is whose"):
            Design.from_groups(groups, covariates=PEOPLE[["age"]].set_axis(range(1, 41)))

    def test_two_numberings_that_differ_go_by_position_with_a_warning(self):
        shuffled_numbers = pd.Series(ARM, np.arange(40)[::-1])
        with warns("matched_by_position", match="both were taken to be in the order of its rows"):
            design = Design(X, shuffled_numbers, covariates=pd.Series(PEOPLE["age"].to_numpy()))
        assert_adjusted_for("age", design)

    def test_the_callers_vector_with_a_value_per_subject(self):
        terms, data = "I(age / tall ** 2)", LONG.drop(columns="height")
        tall = PEOPLE["height"].sort_values()
        assert_adjusted_for(
            "I(age / height ** 2)", Design.from_formula(FORMULA, data, covariates=terms)
        )
        tall = PEOPLE["height"].to_numpy()
        with warns("matched_by_position", match="no ids, so it was paired"):
            assert_adjusted_for("height", Design.from_formula(FORMULA, data, covariates="tall"))
        with pytest.raises(HDRMError, match="unclear which belong together"):
            Design.from_formula(FORMULA, data[::-1], covariates=terms)
        stored = {"tall": tall}  # noqa: F841
        with pytest.raises(HDRMError, match="from outside the table"):
            Design.from_formula(FORMULA, data, covariates="I(age / stored['tall'])")

    def test_a_table_to_look_values_up_in_is_no_vector(self):
        heights = PEOPLE["height"][::-1]  # noqa: F841
        data = LONG.assign(who=LONG["id"])
        design = Design.from_formula(FORMULA, data, covariates="who.map(heights).astype(float)")
        assert_adjusted_for("height", design)


Site = enum.IntEnum("Site", {f"S{i}": i for i in range(1, 11)})
SITE = PEOPLE["site"].to_numpy()
CODES_AS_CATEGORIES = {
    "categorical": pd.Categorical(SITE),
    "zero-padded": [f"{site:02d}" for site in SITE],
    "words": [f"site {site}" for site in SITE],
    "enum": [Site(site) for site in SITE],
    "polars": pl.Series(SITE.astype(str), dtype=pl.Categorical),
    "polars enum": pl.Series(SITE.astype(str), dtype=pl.Enum(np.arange(1, 11).astype(str))),
    "arrow": pa.array(SITE).dictionary_encode(),
}


class TestTypes:
    @pytest.mark.parametrize("kind", CODES_AS_CATEGORIES)
    def test_codes_are_categories(self, kind):
        assert_adjusted_for("C(site)", Design(X, ARM, covariates=CODES_AS_CATEGORIES[kind]))

    def test_numbers_and_plain_measurements_are_continuous(self):
        assert_adjusted_for("site", Design(X, ARM, covariates=SITE))
        assert_adjusted_for("age", Design(X, ARM, covariates=PEOPLE["age"].astype(str)))
        assert_adjusted_for("age", Design(X, ARM, covariates=PEOPLE["age"].map("{:05.1f}".format)))

    def test_text_that_could_be_either_says_how_it_was_read(self):
        with warns("numbers_as_text", match="read as 10 categories.*pandas.to_numeric"):
            assert_adjusted_for("C(site)", Design(X, ARM, covariates=SITE.astype(str)))
        years = PEOPLE["age"].astype(int).astype(str)
        with warns("numbers_as_text", match=r"read as continuous.*astype\('category'\)"):
            assert_adjusted_for("I(age // 1)", Design(X, ARM, covariates=years))

    def test_a_formula_states_the_type(self):
        data = LONG.astype({"site": str})
        for terms in ("C(site)", "np.log(site)", "I(site > 5)", "I(smoker * age)"):
            assert_adjusted_for(terms, Design.from_formula(FORMULA, data, covariates=terms))
        data = LONG.assign(site=(LONG["site"] % 3).map("1.{}".format))
        for terms in ("I(site == '1.1')", "site.isin(['1.1'])", "I(site.str[2] == '1')"):
            design = Design.from_formula(FORMULA, data, covariates=terms)
            assert_adjusted_for("I(site % 3 == 1)", design)

    def test_groups_keep_the_declared_order_of_categories(self):
        sites = pd.Series(pd.Categorical(SITE % 3, [2, 1, 0]), name="site")
        by_group = by_arm(sites) | {"b": sites[ARM == "b"].cat.add_categories([7])}
        found = Design.from_groups(by_arm(X), covariates=by_group)
        assert_same(found.test("site"), Design(X, ARM, covariates=sites).test("site"))
        data = pd.DataFrame({"y": X.mean(axis=1), "arm": ARM, "site": sites})
        from_first = smf.ols("y ~ arm + site", data).fit().params[["site[T.1]", "site[T.0]"]]
        np.testing.assert_allclose(found.test("site").conf_int()["estimate"], from_first)

    def test_groups_with_different_categories_stay_categorical(self):
        sites = {arm: pd.Categorical(SITE[arm == ARM]) for arm in "ab"}
        sites["b"] = sites["b"].add_categories([99])
        assert_adjusted_for("C(site)", Design.from_groups(by_arm(WIDE), covariates=sites))

    def test_a_subject_outside_all_bins_is_named_as_such(self):
        with pytest.raises(HDRMError, match=r"'pd.cut\(site, \[1, 5, 10\]\)' is undefined for 4"):
            Design.from_formula(FORMULA, LONG, covariates="pd.cut(site, [1, 5, 10])")

    def test_a_blank_beside_a_value_is_no_second_value(self):
        data = LONG.assign(site=("site " + LONG["site"].astype(str)).where(LONG["t"] == 0, " "))
        assert_adjusted_for("C(site)", Design.from_formula(FORMULA, data, covariates="site"))


@pytest.mark.parametrize(
    ("covariate", "code", "message"),
    [
        (
            PEOPLE["age"].mask(SITE == 1, -99),
            "missing_value_code",
            "'age' holds -99 in at least 4 places",
        ),
        (
            PEOPLE["site"].map("site {}".format).mask(SITE == 1, "N/A"),
            "missing_value_code",
            "'N/A'",
        ),
        (
            PEOPLE["site"].map("site {}".format).mask(SITE == 1, "Site 2"),
            "similar_labels",
            "by case",
        ),
        (
            pd.Series(np.arange(40) ** 2, PEOPLE.index, name="subject"),
            "id_as_covariate",
            "'subject'",
        ),
    ],
)
def test_covariates_get_the_checks_of_responses_and_groups(covariate, code, message):
    with warns(code, match=message):
        Design(WIDE, PEOPLE["arm"], covariates=covariate)


@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("rescale", [lambda x: x, lambda x: (x - 20) / 3, np.float32])
def test_a_covariate_that_is_a_measurement_is_named(rescale, missing):
    values = WIDE.rename_axis(columns="week").copy()
    if missing == "keep":
        values.iloc[:6, 2] = np.nan
    covariates = {"age": PEOPLE["age"], "start": rescale(values[0].to_numpy())}
    with warns("baseline_as_measurement", match="'start' .* 'y' at week = 0"):
        Design(values, PEOPLE["arm"], covariates=covariates, missing=missing)
    assert Design(values[[1, 2]], PEOPLE["arm"], covariates=covariates, missing=missing).nobs == 40


class TestCopies:
    def test_a_subject_under_a_second_id_is_named(self, tmp_path):
        values = WIDE.copy()
        values.loc["s07"] = values.loc["s02"]
        with warns("duplicate_subjects", match="'s07' = 's02'"):
            Design(values, PEOPLE["arm"], covariates=PEOPLE["age"])
        wide = np.random.default_rng(0).poisson(20, (12, 3, 50)).astype(float)
        wide[9] = wide[4]
        np.save(tmp_path / "x.npy", wide)
        incomplete = np.where(np.arange(50) < np.arange(12)[:, None, None] % 5, np.nan, wide)
        for endog in (wide, np.load(tmp_path / "x.npy", mmap_mode="r"), incomplete):
            with warns("duplicate_subjects", match="4 = 9"):
                Design(endog, missing="keep")

    def test_equal_ratings_and_flat_zeros_are_chance(self):
        rng = np.random.default_rng(0)
        ratings = np.clip(rng.integers(1, 6, (500, 1)) + rng.binomial(1, 0.1, (500, 30)), 1, 5)
        below_detection = np.vstack([rng.lognormal(size=(20, 30)), np.full((2, 30), 0.01)])
        steady = rng.integers(40, 90, (300, 1)) + rng.integers(0, 2, (300, 8)).cumsum(axis=1)
        for values in (ratings, below_detection, steady):
            assert len(np.unique(values, axis=0)) < Design(values).nobs


class TestRatings:
    words = np.array(["never", "rarely", "sometimes", "often", "always"])
    low, high = RNG.integers(0, 3, (20, 3)), RNG.integers(2, 5, (20, 3))

    def rated(self, codes):
        dtype = pd.CategoricalDtype(self.words[np.unique(codes)], ordered=True)
        return pd.DataFrame(self.words[codes]).astype(dtype)

    @quiet
    def test_groups_and_subjects_are_scored_on_one_scale(self):
        expected = Design.from_groups({"a": self.low + 1, "b": self.high + 1})
        found = Design.from_groups({"a": self.rated(self.low), "b": self.rated(self.high)})
        pd.testing.assert_frame_equal(found.means, expected.means)
        assert_same(found.ranked().test(), expected.ranked().test())
        rows = [self.rated(codes).iloc[[i]] for codes in (self.high, self.low) for i in range(20)]
        rows = [row.reset_index(drop=True) for row in rows]
        np.testing.assert_allclose(Design(rows).means.iloc[0], expected.means.mean())

    def test_scales_that_leave_the_order_open_are_refused(self):
        for other in (self.rated(np.maximum(self.high, 3)), self.high):
            with pytest.raises(HDRMError, match=r"one pandas\.CategoricalDtype"):
                Design.from_groups({"a": self.rated(self.low), "b": other})

    def test_the_alphabet_is_no_order_of_ratings(self):
        codes = self.low[:, :2]
        data = pd.DataFrame(np.array(["low", "medium", "high"])[codes]).stack().rename("y")
        data = data.rename_axis(["id", "t"]).reset_index()
        with warns("rating_order", match="'high', 'low', 'medium'"):
            Design.from_formula(
                "y ~ t | id", data.assign(y=pd.Categorical(data["y"], ordered=True))
            )
        with pytest.raises(HDRMError, match=r"CategoricalDtype\(\[...\], ordered=True\)"):
            Design.from_formula("y ~ t | id", data)
        for scale in (["low", "medium", "high"], ["mild", "moderate", "severe"], list("ABC")):
            data["y"] = pd.Categorical.from_codes(codes.ravel(), scale, ordered=True)
            effects = Design.from_formula("y ~ t | id", data).ranked().means.iloc[0]
            ranks = stats.rankdata(codes).reshape(codes.shape)
            np.testing.assert_allclose(effects, ((ranks - 0.5) / codes.size).mean(axis=0))


def test_added_between_factors_point_to_covariates():
    data = LONG.assign(half=np.where(LONG["site"] > 5, "north", "south"))
    with warns("factors_crossed", match=r"makes 8 groups.*covariates=\['half', 'smoker'\]"):
        Design.from_formula("y ~ half + smoker + arm * t | id", data)
    design = Design.from_formula(FORMULA, data, covariates=["half", "smoker"])
    assert_adjusted_for("I(site > 5) + smoker", design)
    assert Design.from_formula("y ~ half * arm + t | id", data).n_groups == 4
    advice = r"empty cells.*covariates=\['site', 'smoker'\]"
    with warns("factors_crossed"), pytest.raises(HDRMError, match=advice):
        Design.from_formula("y ~ site + smoker + arm * t | id", data)


def test_continuous_groups_are_advised_an_interaction_only_with_other_groups():
    values = np.random.default_rng(0).normal(size=(20, 3))
    with pytest.raises(HDRMError, match=r"to covariates=\. "):
        Design(values, values[:, 0])
    with pytest.raises(HDRMError, match="interactions='arm:age'"):
        Design(values, pd.DataFrame({"arm": ["a", "b"] * 10, "age": values[:, 0]}))
