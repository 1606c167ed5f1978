"""Whatever depends on order follows what the labels mean, while `levels` keeps its own."""

import datetime
import inspect
import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from tests.support import assert_same, long, warns, wide

FORMULA = "y ~ g * t | id"
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
WEEKS = pd.date_range("2024-01-19", periods=20, freq="7D")
SCALES = [
    (MONTHS, range(12)),
    (["monday", "Wednesday", "Thurs", "SAT"], [0, 2, 3, 5]),
    (["15min", "30min", "1h", "2h", "24h"], [0.25, 0.5, 1, 2, 24]),
    (["0", "30 m", "2 hours", "1 day"], [0, 0.5, 2, 24]),
    (["Day 3", "Week 2", "Month 6"], [3, 14, 182.625]),
    (["2w", "3m", "1y"], [14, 91.3125, 365.25]),
    (["45min", "1h30min", "2h"], [45, 90, 120]),
    (["500 µg", "1 mg", "20 mg"], [0.5, 1, 20]),
    (["Day -14", "Day -7", "Day 0", "Day 21"], [-14, -7, 0, 21]),
    (["t_-200", "t_-100", "t_50"], [-200, -100, 50]),
    (["t-200", "t-100", "t50"], [-200, -100, 50]),
    (["week-1", "week-2", "week-10"], [1, 2, 10]),
    (["\u2212200", "\u2212100", "50"], [-200, -100, 50]),
    ([".25h", ".5h", "1h"], [0.25, 0.5, 1]),
    (["0,25", "0,5", "1"], [0.25, 0.5, 1]),
    (["bdi.2m", "bdi.4m", "bdi.12m"], [2, 4, 12]),
    (["t1", "t2", "t10"], [1, 2, 10]),
    (["9:00 AM", "11:30 AM", "1:00 PM"], [9, 11.5, 13]),
    ([datetime.time(8), datetime.time(9, 30), datetime.time(17)], [8, 9.5, 17]),
    (["11/15/2023", "12/15/2023", "1/15/2024"], [0, 30, 61]),
    (["19/01/2024", "02/02/2024", "01/03/2024"], [0, 14, 42]),
    (["28.01.24", "04.02.24", "03.03.24"], [0, 7, 35]),
    (["Jan 19, 2024", "Feb 2, 2024", "Mar 1, 2024"], [0, 14, 42]),
    (["19-Jan-24", "2-Feb-24", "1-Mar-24"], [0, 14, 42]),
    (["2024-01-01", "2024-01-08", "2024-02-01"], [0, 7, 31]),
    (["Nov 2023", "Jan 2024", "Apr 2024"], [0, 2, 5]),
    (["Q4 2023", "Q1 2024", "Q4 2024"], [0, 1, 4]),
    (["11/2023", "1/2024", "4/2024"], [0, 2, 5]),
    ([20240119, 20240202, 20240301], [0, 14, 42]),
    (["1st", "2nd", "10th"], [1, 2, 10]),
    (["2023Q4", "2024Q1", "2024Q4"], [0, 1, 4]),
    (["5 kHz", "50 kHz", "250 kHz", "1 MHz"], [5, 50, 250, 1000]),
    (["50 mHz", "500 mHz", "2 Hz"], [0.05, 0.5, 2]),
    (["24-01-19", "24-01-26", "24-02-02", "24-02-09"], [0, 7, 14, 21]),
    (["1d", "1w", "1m", "3m"], [1, 7, 30.4375, 91.3125]),
    (["30 min pre", "5 min pre", "2 h post"], [-30, -5, 120]),
    (["31/12/19", "31/12/20", "31/12/21"], [0, 366, 731]),
    (["45s", "1m30s", "10m"], [45, 90, 600]),
    (["Baseline", "Week 1", "Week 2", "Week 12"], [0, 1, 2, 12]),
    (["2024-03-30 12:00+01:00", "2024-03-31 12:00+02:00", "2024-04-01 12:00+02:00"], [0, 23, 47]),
    (["Jan 19, 2024 08:00 EST", "Feb 2, 2024 08:00 EST", "Mar 1, 2024 08:00 EST"], [0, 14, 42]),
]


def trend(spacing=None):
    return Hypothesis("g", contrasts.polynomial(1, spacing=spacing))


def rows(design, contrast):
    table = design.test(Hypothesis(contrasts.average(), contrast)).conf_int()
    return table.index.get_level_values(-1).tolist()


def from_long(data, formula=FORMULA, **options):
    return RepeatedMeasuresDesign.from_formula(formula, data, **options)


@pytest.mark.parametrize(("labels", "points"), SCALES, ids=[str(labels[0]) for labels, _ in SCALES])
def test_labels_give_the_order_and_the_spacing(labels, points):
    data, numeric = long(labels), from_long(long(points))
    groups = data.groupby("id")["g"].first()
    pivoted = RepeatedMeasuresDesign(data.pivot(index="id", columns="t", values="y"), groups)
    trends = {spacing: numeric.test(trend(spacing)) for spacing in (None, "equal")}
    for design in (from_long(data), from_long(data.astype({"t": "category"})), pivoted):
        for spacing, expected in trends.items():
            assert_same(design.test(trend(spacing)), expected)
        assert rows(design, contrasts.window(labels[1])) == labels[1:]
        assert rows(design, contrasts.window(labels[0], labels[1])) == labels[:2]
        assert rows(design, contrasts.baseline())[-1] == f"{labels[-1]} - {labels[0]}"
        assert rows(design, contrasts.successive())[1] == f"{labels[2]} - {labels[1]}"


def test_levels_and_matrices_keep_the_released_order():
    design = from_long(long(MONTHS))
    assert design.levels["t"] == sorted(MONTHS)
    first = design.test(Hypothesis(contrasts.average(), np.eye(1, 12))).conf_int()
    assert first["estimate"].item() == pytest.approx(design.means["Apr"].mean())


def test_versions_have_an_order_but_no_spacing():
    design = from_long(long(["V1.2", "V1.9", "V1.10"]))
    assert rows(design, contrasts.window("V1.9")) == ["V1.9", "V1.10"]
    with pytest.raises(HDRMError, match="spacing="):
        design.test(trend())


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        (["pre", "post", "followup"], "alphabet.*'followup', 'post', 'pre'"),
        (["Baseline", "Week 2", "Week 12", "Follow-up"], "suggest.*'Week 12', 'Follow-up'"),
        (["24h", "1w", "1m", "3m"], "minutes or months.*'24h', '1w', '1m', '3m'"),
        (["Baseline", "Visit 2", "Visit 10"], "suggest.*'Baseline', 'Visit 2', 'Visit 10'"),
        (["D-21", "D-14", "D-3"], "could be minus signs"),
        (["BL", 1, 2], "suggest.*'BL', 1, 2"),
        (["d1 w1", "d2 w1", "d1 w2"], "several numbers"),
        (["01/02/2024", "01/03/2024", "02/01/2024"], "day first or month first"),
        (["Nov", "Dec", "Jan", "Feb"], "over the end.*'Nov', 'Dec', 'Jan', 'Feb'"),
    ],
)
def test_an_uncertain_order_warns_until_one_is_stated(labels, reason):
    data = long(labels)
    design = from_long(data)
    design.test("interaction")
    for contrast in (contrasts.baseline(), contrasts.successive(), contrasts.window(labels[1])):
        with warns("level_order", match=f"{reason}.*levels="):
            assert "in doubt" in str(design.test(Hypothesis("g", contrast)).summary())
    if "first" not in reason:
        stated = RepeatedMeasuresDesign.from_formula("y ~ g * C(t, levels=labels) | id", data)
        assert rows(stated, contrasts.window(labels[1])) == labels[1:]


def test_a_stated_order_beats_the_calendar_and_carries_the_spacing_over_the_year():
    season = ["Oct", "Dec", "Jan", "Apr"]
    data = long(season)
    expected = from_long(long([0, 2, 3, 6])).test(trend())
    assert_same(from_long(data.assign(t=pd.Categorical(data["t"], season))).test(trend()), expected)
    assert_same(RepeatedMeasuresDesign(*wide(season)).test(trend()), expected)


def test_the_formula_can_state_the_order_and_the_baseline():
    data = long(["pre", "mid", "post"])
    within = "C(t, levels=['pre', 'mid', 'post'])"
    assert from_long(data, within=within).levels["t"] == ["pre", "mid", "post"]
    design = from_long(data, "y ~ g * C(t, Treatment('pre')) | id")
    assert rows(design, contrasts.baseline()) == ["mid - pre", "post - pre"]


@pytest.mark.parametrize(
    ("labels", "ours"),
    [
        (["1", "2", "3"], "1"),
        (["t1", "t2", "t10"], "t2"),
        (["0", "1", "2"], "1"),
        ([1, 2, 3], 1),
        ([10, 20, 30], 20),
        (["a", "b", "c"], "b"),
    ],
)
def test_a_number_as_the_reference_warns_where_patsy_takes_another_level(labels, ours):
    data = long(labels)
    coding = patsy.dmatrix("C(t, Treatment(1))", data).design_info.column_names
    (theirs,) = [label for label in labels if f"[T.{label}]" not in "".join(coding)]
    design = from_long(data, "y ~ g * C(t, Treatment(1)) | id")
    ambiguous = warns("ambiguous_level", match=f"level '{ours}'.*would take '{theirs}'")
    with warns() if theirs == ours else ambiguous:
        found = rows(design, contrasts.baseline())
    assert found == rows(design, contrasts.baseline(ours))
    named = from_long(data, f"y ~ g * C(t, Treatment({ours!r})) | id")
    assert found == rows(named, contrasts.baseline())


def test_spacing_goes_by_label_or_warns_where_position_may_mislead():
    data, at = long(["pre", "mid", "post"], [0, 1, 2]), {"pre": 0, "mid": 1, "post": 3}
    design, expected = from_long(data), from_long(data.assign(t=data["t"].map(at))).test(trend())
    for spacing in (at, pd.Series(at), [1, 3, 0]):
        assert_same(design.test(trend(spacing)), expected)
    with warns("matched_by_position", match="'mid' at 0, 'post' at 1, 'pre' at 3"):
        design.test(trend([0, 1, 3]))
    with pytest.raises(HDRMError, match="'post' are absent"):
        design.test(trend({"pre": 0, "mid": 1, "end": 3}))


@pytest.mark.parametrize(
    ("labels", "ends", "inside"),
    [
        ([0, 1, 2, 24, 8], (1, 8), [1, 2, 4]),
        ([24, 8, 2, 1], (8, 1), [3, 2, 1]),
        (np.arange(0, 1, 0.1), (0.1, 0.3), [1, 2, 3]),
        (np.arange(0, 1, 0.1, dtype=np.float32), (0.1, 0.7), range(1, 8)),
        (["0", "10", "20", "30"], (10, 25), [1, 2]),
        (["15min", "1h", "2h", "24h"], ("30min", "3h"), [1, 2]),
        (["Day -7", "Day 0", "Day 7"], (-1, 10), [1, 2]),
        (pd.date_range("2024-01-01", periods=91), ("2024-01", "2024-02"), range(60)),
        (["19/01/2024", "02/02/2024", "01/03/2024"], ("2024-02", None), [1, 2]),
        (pd.to_timedelta([1, 2, 4], "h"), ("90min", "4h"), [1, 2]),
        (WEEKS.strftime("%d.%m.%Y"), ("01.02.2024", "05.03.2024"), range(2, 7)),
        (WEEKS.strftime("%d/%m/%y"), ("01/02/24", "05/03/24"), range(2, 7)),
        (WEEKS.strftime("%m/%d/%Y"), ("02/01/2024", "03/05/2024"), range(2, 7)),
        (WEEKS[:4].strftime("%y-%m-%d"), ("24-01-20", "24-02-05"), [1, 2]),
        (WEEKS.strftime("%b %d"), ("Feb 1", "Mar 5"), range(2, 7)),
        (WEEKS, ("01/02/2024", "14/03/2024"), range(2, 8)),
        (["24h", "1w", "1m", "3m"], ("7d", "2m"), [1, 2]),
        (["Baseline", "Week 2", "Week 4"], (0, "Week 3"), [0, 1]),
        (["Baseline", "Week 1", "Week 4", "Week 8"], ("Day 7", "Day 28"), [1, 2]),
        (["2w", "8w", "16w", "24w"], ("3m", "24w"), [2, 3]),
        (["1m", "6m", "12m", "18m"], ("6w", "1y"), [1, 2]),
        (["10m", "30m", "60m", "90m"], ("15m", "1h"), [1, 2]),
    ],
)
def test_windows_keep_their_ends(labels, ends, inside):
    design = RepeatedMeasuresDesign(*wide(labels))
    assert rows(design, contrasts.window(*ends)) == [
        design.levels["measurement"][i] for i in inside
    ]


def test_a_level_is_found_through_rounding_and_through_a_file():
    design = RepeatedMeasuresDesign(*wide(np.arange(0, 1, 0.1)))
    table = design.test(Hypothesis(contrasts.average(), contrasts.baseline(0.3))).conf_int()
    means = design.means.mean().to_numpy()
    np.testing.assert_allclose(table["estimate"], np.delete(means, 3) - means[3])
    w, g = wide([0, 10, 20])
    again = RepeatedMeasuresDesign(pd.read_csv(io.StringIO(w.to_csv()), index_col=0), g)
    assert rows(again, contrasts.baseline(10)) == ["0 - 10", "20 - 10"]


def test_a_slope_names_a_unit_that_the_labels_leave_open():
    slope = from_long(long(["30min", "1h", "2h"])).test(trend()).conf_int()
    assert slope.index[0] == ("ctl - trt", "linear (per h)")
    assert slope["estimate"].item() == pytest.approx(
        from_long(long([0.5, 1, 2])).test(trend()).conf_int()["estimate"].item()
    )


@pytest.mark.parametrize("length", ["15min", "min", "6h", "2D", "2W", "3M"])
def test_a_slope_over_periods_is_per_period(length):
    periods = pd.period_range("2024-01-01", periods=6, freq=length).delete(4)
    w, g = wide(periods)
    slopes = np.polyfit([0, 1, 2, 3, 5], w.groupby(g).mean().T, 1)[0]
    found = RepeatedMeasuresDesign(w, g).test(trend()).conf_int()
    assert found["estimate"].item() == pytest.approx(slopes[0] - slopes[1])


@pytest.mark.parametrize(
    ("labels", "points"),
    [
        (["24h", "1w", "1m", "3m"], [1, 7, 30.4375, 91.3125]),
        (["5m", "30m", "24h", "1w"], [5, 30, 1440, 10080]),
        (["12/01/2024", "01/02/2024", "03/02/2024"], [0, 20, 22]),
        (["Nov 23", "Dec 23", "Feb 24"], [0, 1, 3]),
        (["D-21", "D-14", "D-3"], [-21, -14, -3]),
    ],
)
def test_the_order_in_which_the_labels_came_settles_their_reading(labels, points):
    found = RepeatedMeasuresDesign(*wide(labels)).test(trend())
    assert_same(found, RepeatedMeasuresDesign(*wide(points)).test(trend()))


@pytest.mark.parametrize(
    "labels",
    [
        ["Screening", "Baseline", "Week 1", "Week 10"],
        ["pre", "Day 1", "Week 2"],
        ["Screening", "Day -7", "Baseline", "Day 7"],
        ["Baseline", "Year 2019", "Year 2020"],
    ],
)
def test_the_start_of_a_study_comes_first(labels):
    for design in (from_long(long(labels)), RepeatedMeasuresDesign(*wide(labels[::-1]))):
        assert rows(design, contrasts.window()) == labels
        with pytest.raises(HDRMError, match="spacing="):
            design.test(trend())


@pytest.mark.parametrize(
    ("labels", "typed", "position"),
    [
        (["30min", "1h", "2h"], "60min", 1),
        (WEEKS[:4].strftime("%d.%m.%Y"), "2024-02-02", 2),
        (WEEKS[:4].strftime("%d.%m.%Y"), "9.2.2024", 3),
        (WEEKS[:4], "26.01.2024", 1),
        (["Day -7", "Day 0", "Day 7"], 0, 1),
    ],
)
def test_a_baseline_is_read_as_the_labels_are(labels, typed, position):
    design = RepeatedMeasuresDesign(*wide(labels))
    assert rows(design, contrasts.baseline(typed))[0] == f"{labels[0]} - {labels[position]}"


def test_an_ambiguous_end_of_a_window_warns_or_is_refused():
    with warns("ambiguous_level", match="read as 2024-02-01, 2024-03-05"):
        inside = rows(
            RepeatedMeasuresDesign(*wide(WEEKS)), contrasts.window("1.2.2024", "5.3.2024")
        )
    assert inside == list(WEEKS[2:7])
    month_first = RepeatedMeasuresDesign(*wide(WEEKS.strftime("%m/%d/%Y")))
    with pytest.raises(HDRMError, match="no date in their notation"):
        rows(month_first, contrasts.window("13/02/2024"))
    without_year = RepeatedMeasuresDesign(*wide(WEEKS.strftime("%b %d")))
    with pytest.raises(HDRMError, match="no date in their notation"):
        rows(without_year, contrasts.window(None, "2024-02-10"))


@pytest.mark.parametrize(
    "labels",
    [
        ["Day-14", "Day-7", "Baseline"],
        ["Run-in 1", "Run-in 2", "Baseline"],
        ["14 days before", "7 days before", "Baseline"],
        ["Visit 1", "Baseline", "Visit 3"],
    ],
)
def test_a_baseline_need_not_come_first(labels):
    assert rows(RepeatedMeasuresDesign(*wide(labels)), contrasts.window()) == labels


def test_an_order_that_nobody_chose_gets_a_warning():
    data = long(["Week 1", "Week 2", "Week 10"])
    with warns("level_order", match="the order stated is the alphabet's"):
        rows(from_long(data.assign(t=pd.Categorical(data["t"], ordered=True))), contrasts.window())
    frame = wide(["pre", "mid", "post"])[0]
    design = RepeatedMeasuresDesign.from_groups({"a": frame[:10], "b": frame.iloc[10:, ::-1]})
    with warns("level_order", match="came in several orders"):
        rows(design, contrasts.baseline())


def test_reading_labels_leaves_the_warning_filters_alone(monkeypatch):
    """They belong to the process, so changing them in one thread does so in all."""
    entered = []
    enter = warnings.catch_warnings.__enter__

    def record(manager):
        entered.append(inspect.currentframe().f_back.f_globals["__name__"])
        return enter(manager)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", record)
    for labels, _ in SCALES:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            RepeatedMeasuresDesign(*wide(labels)).test(trend())
    assert __name__ in entered
    assert not [name for name in entered if name.startswith("hdrm")]


@pytest.mark.parametrize(
    ("labels", "code"),
    [
        ([2, 4, 8, 12, 99], "99"),
        ([0, 4, 12, 24, 52, 99], "99"),
        ([0, 30, 180, 365, 999], "999"),
        ([1, 2, 3, 98, 99], "98, 99"),
        ([-99, 1, 2, 3], "-99"),
        (["V1", "V2", "V3", "V88"], "'V88'"),
        (["Baseline", "Week 2", "Week 4", "Week 99"], "'Week 99'"),
    ],
)
def test_a_visit_code_used_as_a_time_gets_a_warning(labels, code):
    data = long(labels)
    names_the_code = partial(warns, "visit_code", match=f"level {code} of ")
    for design in (from_long(data), RepeatedMeasuresDesign(*wide(labels))):
        design.test("interaction")
        for contrast in (contrasts.polynomial(1), contrasts.successive()):
            with names_the_code():
                design.test(Hypothesis(sub=contrast))
    stated = from_long(data.assign(t=pd.Categorical(data["t"], labels, ordered=True)))
    with names_the_code():
        stated.test(trend())
    evenly = {label: i for i, label in enumerate(labels)}
    assert_same(stated.test(trend("equal")), from_long(data).test(trend(evenly)))


@pytest.mark.parametrize(
    "labels",
    [
        range(100),
        range(-99, 100, 11),
        [1, 50, 99],
        [0, 7, 14, 28, 77],
        [0, 14, 28, 98],
        [1, 8, 15, 29, 57, 99],
        [1, 2, 4, 100],
        pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 2, 99], "D"),
    ],
)
def test_a_late_visit_is_no_code(labels):
    assert "code" not in str(from_long(long(labels)).test(trend()).summary())
