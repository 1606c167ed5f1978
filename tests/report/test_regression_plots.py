"""The figures of a regression draw the numbers of the fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from hdrm import HDRMError, RepeatedMeasuresDesign
from tests.people import TIMES, long_design, people, study
from tests.support import quiet, warns

plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = quiet


def curves(ax):
    """(curves, points, 3): each estimate with the two ends of its band. The zero line is last."""
    found = []
    for line, band in zip(ax.lines, ax.collections, strict=False):
        ends = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
        estimates = np.asarray(line.get_ydata())
        found.append(np.column_stack([estimates[~np.isnan(estimates)], ends]))
    return found


def ends(table):
    return table[["estimate", "lower", "upper"]].to_numpy()


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def note(figure):
    return " ".join(figure._supxlabel.get_text().split())


def test_each_coefficient_has_a_panel_with_its_own_scale():
    fit = long_design("group * time", covariates="age").fit()
    figure, table = fit.plot(alpha=0.1), fit.conf_int(0.1)
    assert [ax.get_title() for ax in figure.axes] == list(fit.params.index)
    for ax in figure.axes:
        assert_allclose(curves(ax)[0], ends(table.loc[ax.get_title()]))
    assert len({ax.get_ylim() for ax in figure.axes}) == 4
    assert "pointwise" in note(figure)


def test_coefficients_are_chosen_by_name_and_drawn_in_the_users_axes():
    fit = long_design("group * time", covariates="age").fit()
    _, axes = plt.subplots(2)
    fit.plot(["age", "group[T.b]"], ax=axes)
    assert_allclose(curves(axes[0])[0][:, 0], fit.params.loc["age"])
    assert_allclose(curves(axes[1])[0][:, 0], fit.params.loc["group[T.b]"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficients": "group"}, "no coefficient 'group'"),
        ({"slopes": "group"}, "slopes must be one of 'age'"),
        ({"coefficients": "age", "slopes": "age"}, "not both"),
        ({"by": "group"}, "by takes within factors"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(HDRMError, match=message):
        long_design("group * time", covariates="age").fit().plot(**options)


@pytest.mark.parametrize(("n_leads", "n_panels", "n_curves"), [(3, 6, 1), (20, 2, 20), (70, 2, 1)])
def test_a_second_within_factor_gets_panels_or_curves_or_is_averaged(n_leads, n_panels, n_curves):
    values = np.random.default_rng(0).normal(size=(12, n_leads, 80))
    fit = RepeatedMeasuresDesign(values, ["a", "b"] * 6, within=["lead", "time"]).fit()
    figure = fit.plot()
    assert (len(figure.axes), len(figure.axes[-1].collections)) == (n_panels, n_curves)
    by_lead = fit.params.loc["group[T.b]"].unstack().to_numpy()
    expected = by_lead.mean(axis=0) if n_leads == 70 else by_lead[-1]
    assert_allclose(curves(figure.axes[-1])[-1][:, 0], expected)
    assert ("averaged over lead" in note(figure)) == (n_leads == 70)


def test_single_values_get_a_forest_plot():
    subjects = people()
    values = study().query("time == 3")[["y"]].to_numpy()
    fit = RepeatedMeasuresDesign(values, subjects["group"], covariates=subjects["age"]).fit()
    (ax,) = fit.plot().axes
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fit.params.index[1:])
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(drawn, fit.conf_int()[["lower", "upper"]][1:])


@pytest.mark.parametrize("name", ["age", "bs(age, 4)"])
def test_the_curves_are_the_predictions_at_the_values_in_the_legend(name):
    design = long_design("group * time", covariates="bs(age, 4)")
    figure = design.plot_profiles(hue=name, by="group")
    ages = [float(text) for text in legend(figure)]
    assert_allclose(ages, people()["age"].quantile([0.1, 0.5, 0.9]), atol=1.5)
    assert "10th, 50th and 90th percentiles" in note(figure)
    for group, ax in zip("abc", figure.axes, strict=True):
        expected = design.fit().predict(pd.DataFrame({"group": group, "age": ages}))
        assert_allclose(np.array(curves(ax))[:, :, 0], expected)


def test_the_band_at_a_value_is_that_of_the_intercept_there():
    data = study()
    ax = long_design("sex * time", data, covariates="age").plot_profiles(by="age").axes[2]
    age = float(ax.get_title().removeprefix("age = "))
    moved = long_design("sex * time", data.assign(age=data["age"] - age), covariates="age")
    assert_allclose(curves(ax)[0], ends(moved.fit().conf_int().loc["Intercept"]))


def test_the_other_variables_are_averaged_over_the_sample():
    data, covariates = study(), "age * np.log(bmi) + age:C(site) + smokes"
    figure = long_design("time", data, covariates=covariates).plot_profiles(hue="age")
    assert "adjusted for bmi, site and smokes" in note(figure)
    for age, curve in zip(legend(figure), curves(figure.axes[0]), strict=True):
        everyone = people().assign(age=float(age))
        fits = [smf.ols(f"y ~ {covariates}", data[data["time"] == t]).fit() for t in TIMES]
        assert_allclose(curve[:, 0], [fit.predict(everyone).mean() for fit in fits])


@pytest.mark.parametrize(
    ("term", "name", "levels"),
    [
        ("stage", "stage", ["top", "mid", "low"]),
        ("C(site)", "site", [1, 3, 12]),
        ("smokes", "smokes", [False, True]),
        ("dose", "dose", [5, 10, 20]),
    ],
)
def test_a_variable_with_few_values_is_drawn_at_each(term, name, levels):
    design = long_design("time", covariates=term)
    figure = design.plot_profiles(hue=name)
    assert legend(figure) == list(map(str, levels))
    assert "percentiles" not in note(figure)
    assert_allclose(np.array(curves(figure.axes[0]))[:, :, 0], design.fit().predict({name: levels}))


def test_a_predictor_that_is_mostly_zero_still_gets_three_values():
    data = study()
    data["packs"] = np.where(data["id"] < 60, 0, data["id"] - 59)
    figure = long_design("time", data, covariates="packs").plot_profiles(hue="packs")
    assert legend(figure) == ["0", "6", "12"]
    assert "percentiles" not in note(figure)


def test_along_a_predictor_each_curve_spans_its_groups_values():
    data = study()
    data["age"] = data["age"].where(data["sex"] == "f", data["age"] / 2)
    design = long_design("sex * time", data, covariates="bs(age, 4)")
    figure = design.plot_profiles("age")
    assert [ax.get_title() for ax in figure.axes] == [f"time = {time}" for time in TIMES]
    for sex, line in zip("fm", figure.axes[3].lines, strict=True):
        ages, drawn = line.get_xydata()[~np.isnan(line.get_ydata())].T
        own = data.loc[data["sex"] == sex, "age"]
        assert_allclose([ages[0], ages[-1]], [own.min(), own.max()], atol=0.6)
        assert_allclose(drawn, design.fit().predict(pd.DataFrame({"sex": sex, "age": ages}))[3])


def test_at_the_mean_of_a_predictor_ranks_keep_the_bands_of_the_table():
    design = long_design(
        "sex * time", covariates="site", data=study().assign(site=lambda data: data["id"] % 3)
    ).ranked()
    ax = design.plot_profiles(by="site").axes[1]
    assert_allclose(np.vstack(curves(ax)), ends(design.mean_table()))


def test_slopes_are_each_groups_own():
    design = long_design("group * age * time")
    figure = design.fit().plot(slopes="age")
    assert legend(figure) == ["a", "b", "c"]
    expected = design.test("age", by=["group", "time"]).conf_int()
    assert_allclose(np.vstack(curves(figure.axes[0])), ends(expected))


def test_the_slopes_of_a_category_name_its_reference():
    figure = long_design("time", covariates="ward").fit().plot(slopes="ward")
    assert figure.axes[0].get_title() == "ward[T.w3] against w2"


@pytest.mark.parametrize("x", [None, "age"])
def test_single_values_at_their_own_times_are_drawn_along_those(x):
    data = study().query("time == 3").assign(family=lambda data: data["id"] % 18)
    design = RepeatedMeasuresDesign.from_formula("y ~ sex * bs(age, 4) | family/age", data)
    figure = design.plot_profiles(x)
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.get_title(), legend(figure)) == ("age", "", ["f", "m"])
    assert "dependence within 18 " in note(figure)
    ages, drawn = ax.lines[1].get_xydata()[~np.isnan(ax.lines[1].get_ydata())].T
    predicted = design.fit().predict(pd.DataFrame({"sex": "m", "age": ages}))
    assert_allclose(drawn, predicted.iloc[:, 0])


def test_the_note_says_if_a_group_lacks_the_values_that_are_drawn():
    data = study()
    assert "extrapolated" not in note(long_design("sex * age * time", data).plot_profiles(by="age"))
    data["age"] = data["age"].where(data["sex"] == "f", data["age"] / 2)
    assert "extrapolated" in note(long_design("sex * age * time", data).plot_profiles(by="age"))


def single_values(right_side, **options):
    return RepeatedMeasuresDesign.from_formula(f"y ~ {right_side} | id/time", study(), **options)


def bars(ax):
    """Each point with the ends of its interval, one curve after another."""
    return np.array(
        [
            [estimate, *segment[:, 1]]
            for line, intervals in zip(ax.lines, ax.collections, strict=True)
            for estimate, segment in zip(line.get_ydata(), intervals.get_segments(), strict=True)
        ]
    )


@pytest.mark.parametrize(
    ("options", "axis", "order"),
    [
        ({}, "dose", ["sex", "dose"]),
        ({"x": "sex"}, "sex", ["dose", "sex"]),
        ({"x": "dose", "hue": "sex"}, "dose", ["sex", "dose"]),
        ({"hue": "sex"}, "measurement", ["sex"]),
    ],
)
def test_single_values_are_points_with_intervals(options, axis, order):
    design = single_values("C(dose) * sex")
    (ax,) = design.plot_profiles(**options).axes
    assert (ax.get_xlabel(), ax.get_title()) == (axis, "")
    assert_allclose(bars(ax), ends(design.mean_table(order)))


def test_single_values_are_counted_under_their_groups():
    (ax,) = single_values("group", covariates="age").plot_profiles().axes
    assert [text.get_text() for text in ax.texts] == ["Observations", "96", "96", "96"]


def test_a_figure_claims_no_intervals_that_it_lacks():
    design = single_values("time", covariates="time + C(id)")
    with warns("not_tested"):
        figure = design.plot_profiles(x="time")
    assert figure.axes[0].get_ylabel() == "y, fitted mean"
    assert "There are no intervals" in note(figure)
    assert "pointwise" not in note(figure)
    assert design.fit().plot("Intercept").axes[0].get_xlabel() == "y, coefficient"


def test_a_figure_says_if_only_some_intervals_are_lacking():
    data = study().assign(group=lambda rows: rows["group"].where(rows["id"] > 0, "alone"))
    design = RepeatedMeasuresDesign.from_formula("y ~ group | id/time", data)
    with warns("not_tested"):
        figure = design.plot_profiles()
    assert figure.axes[0].get_ylabel() == "y, mean (95% CI)"
    assert "Some points have none" in note(figure)


def test_the_clusters_own_effects_are_drawn_only_by_name():
    fit = single_values("time", covariates="time + C(id)").fit()
    assert [label.get_text() for label in fit.plot().axes[0].get_yticklabels()] == ["time"]
    data = study().assign(patient=lambda rows: rows["id"] // 3)
    fit = RepeatedMeasuresDesign.from_formula(
        "y ~ age * time | patient/id", data, covariates="C(patient)"
    ).fit()
    assert [ax.get_title() for ax in fit.plot().axes] == ["age"]
    assert len(fit.plot(fit.params.index[:3]).axes) == 3


def test_a_group_on_the_axis_has_no_other_role():
    with pytest.raises(HDRMError, match="needs a factor or a predictor that is in neither"):
        single_values("group").plot_profiles(x="group", hue="group")
