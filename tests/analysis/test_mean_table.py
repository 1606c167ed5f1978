import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hdrm import HDRMError, Hypothesis, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import draw, quiet, trial

pytestmark = quiet

SIZES = [5, 9, 8, 6]
PEOPLE = pd.DataFrame(
    {"arm": np.repeat(["a", "a", "b", "b"], SIZES), "sex": np.repeat(["f", "m"] * 2, SIZES)}
)
VALUES = 100 * np.vstack(draw(SIZES, 6)).reshape(-1, 2, 3)
AGE = np.random.default_rng(1).normal(50, 10, len(PEOPLE))


def crossed(values=VALUES, **options):
    return Design(values, PEOPLE, within=["side", "week"], **options)


def with_missing_values():
    values = VALUES.copy()
    values[[0, 6], :, 2] = np.nan
    values[7, 0, 2] = np.nan
    values[15, :, 1:] = np.nan
    return values


def test_a_row_is_the_t_interval_of_the_subjects_means():
    table = crossed().mean_table(["arm", "sex", "week"], alpha=0.1)
    means = VALUES[5:14, :, 2].mean(axis=1)
    interval = stats.t.interval(0.9, 8, means.mean(), stats.sem(means))
    assert list(table) == ["n", "estimate", "se", "df", "lower", "upper"]
    np.testing.assert_allclose(
        table.loc["a", "m", 2], [9, means.mean(), stats.sem(means), 8, *interval]
    )
    assert table["n"].dtype == np.int64
    assert "90% CI" in summarize(table).as_text()


def test_groups_are_averaged_with_equal_weights_and_welchs_degrees_of_freedom():
    women, men = VALUES[:5].mean(axis=(1, 2)), VALUES[5:14].mean(axis=(1, 2))
    # Half the sum of two means is a difference, if one of them is negated.
    welch = stats.ttest_ind(women / 2, -men / 2, equal_var=False)
    row = crossed().mean_table("arm").loc["a"]
    np.testing.assert_allclose(
        row[["n", "estimate", "df", "lower", "upper"]],
        [14, (women.mean() + men.mean()) / 2, welch.df, *welch.confidence_interval()],
    )


def test_adjusted_means_are_those_of_least_squares_with_hc2_errors():
    data = PEOPLE.assign(y=VALUES[:, :, 1].mean(axis=1), age=AGE - AGE.mean())
    fit = smf.ols("y ~ 0 + arm:sex + age", data).fit(cov_type="HC2")
    men = fit.t_test(np.array([0.5 * ("[m]" in name) for name in fit.params.index]))
    row = crossed(covariates=AGE).mean_table(["week", "sex"]).loc[1, "m"]
    np.testing.assert_allclose(row[["estimate", "se"]], [men.effect.item(), men.sd.item()])


DESIGNS = {
    "complete": crossed,
    "covariates": lambda: crossed(covariates=AGE),
    "keep": lambda: crossed(with_missing_values(), missing="keep", covariates=AGE),
    "mar": lambda: crossed(with_missing_values(), missing="mar", visits="week", covariates=AGE),
    "ranks": lambda: crossed().ranked(),
    "ranks with missing values": lambda: crossed(with_missing_values(), missing="keep").ranked(),
}


@pytest.mark.parametrize("kind", DESIGNS)
def test_it_agrees_with_the_means_and_with_conf_int(kind):
    design = DESIGNS[kind]()
    table = design.mean_table(alpha=0.2)
    np.testing.assert_allclose(table["estimate"], design.means.to_numpy().ravel())
    pd.testing.assert_frame_equal(table.drop(columns="n"), design.test("zero").conf_int(0.2))

    over_sex, over_sides = np.kron(np.eye(2), [0.5, 0.5]), np.kron([0.5, 0.5], np.eye(3))
    expected = design.test(Hypothesis(whole=over_sex, sub=over_sides)).conf_int()
    np.testing.assert_allclose(design.mean_table(["arm", "week"]).drop(columns="n"), expected)


def test_rows_follow_the_order_of_by():
    design = crossed()
    table = design.mean_table(["week", "sex", "side"])
    assert table.index.names == ["week", "sex", "side"]
    expected = design.mean_table(["sex", "side", "week"]).reorder_levels(table.index.names)
    pd.testing.assert_frame_equal(table, expected.sort_index())


def test_no_factors_give_the_grand_mean():
    table = crossed().mean_table([])
    assert table["n"].to_dict() == {"all": 28}
    assert table["estimate"].item() == pytest.approx(crossed().means.to_numpy().mean())


def test_one_group_needs_no_label():
    table = Design(VALUES[:, 0], within="week").mean_table()
    assert table.index.names == ["week"]
    np.testing.assert_allclose(table["se"], stats.sem(VALUES[:, 0]))


@pytest.mark.parametrize("missing", ["keep", "mar"])
@pytest.mark.parametrize("by", [["week", "arm"], ["week"], ["arm"]])
def test_n_counts_the_subjects_with_a_value(missing, by):
    data = trial()
    design = Design.from_formula("observed ~ arm * week | id", data, missing=missing)
    expected = data.dropna().groupby(by)["id"].nunique()
    assert design.mean_table(by)["n"].to_dict() == expected.to_dict()


def test_one_value_among_those_averaged_is_enough_to_count():
    design = crossed(with_missing_values(), missing="keep")
    assert design.mean_table(["week", "side"]).loc[2, "n"].tolist() == [24, 25]
    assert design.mean_table("week")["n"].tolist() == [28, 27, 25]


def test_groups_of_different_dimensions_have_their_own_rows_and_averages():
    short, long = draw([7, 9], [3, 5])
    design = Design.from_groups({"short": short, "long": long})
    table = design.mean_table()
    np.testing.assert_allclose(table["se"], [*stats.sem(short), *stats.sem(long)])
    swapped = design.mean_table(["measurement", "group"]).swaplevel()
    pd.testing.assert_frame_equal(swapped.loc[table.index], table)
    assert len(swapped) == 8

    errors = [stats.sem(group.mean(axis=1)) for group in (short, long)]
    np.testing.assert_allclose(design.mean_table("group")["se"], errors)
    np.testing.assert_allclose(
        design.mean_table([]).loc["all", ["n", "estimate", "se"]],
        [16, (short.mean() + long.mean()) / 2, np.hypot(*errors) / 2],
    )
    with pytest.raises(HDRMError, match=r"different numbers of measurements.*'group' in by="):
        design.mean_table("measurement")


def test_a_huge_table_is_refused_before_the_data_is_read_again(monkeypatch):
    design = Design(np.random.default_rng(0).normal(size=(4, 600, 1000)), [0, 0, 1, 1])
    assert len(design.mean_table("axis1")) == 600
    monkeypatch.setattr("hdrm._model.means.estimate_means", None)
    with pytest.raises(HDRMError, match=r"1,200,000 rows.*fewer factors"):
        design.mean_table()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "dose"}, "no factor 'dose'"),
        ({"by": ["arm", "arm"]}, "twice"),
        ({"by": "age"}, "is a covariate"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(HDRMError, match=message):
        crossed(covariates=pd.Series(AGE, name="age")).mean_table(**arguments)
