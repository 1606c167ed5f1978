"""The ticks and titles that all plots share."""

import itertools

import numpy as np
import pandas as pd
import pytest

from hdrm import RepeatedMeasuresDesign
from hdrm._io.labels.factors import Factor
from hdrm._report.plots.canvas import text_width
from hdrm._report.plots.scales import Scale

plt = pytest.importorskip("matplotlib.pyplot")

TIMES = np.linspace(-129.6, 433.6, 41)


def ticks(name, levels, side="x"):
    """The text of each visible tick, with its place."""
    scale = Scale(Factor(name, pd.Index(levels)))
    figure, ax = plt.subplots()
    scale.label(ax, side)
    low, high = scale.edges()[[0, -1]]
    ax.set(**{f"{side}lim": (low, high)})
    figure.canvas.draw()
    axis = ax.xaxis if side == "x" else ax.yaxis
    pairs = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    return {label.get_text(): place for place, label in pairs if low <= place <= high}


@pytest.mark.parametrize("side", ["x", "y"])
@pytest.mark.parametrize("template", ["{}", "{} ms", "t = {}"])
def test_numbers_written_as_text_get_round_ticks(template, side):
    levels = [template.format(f"{time:.1f}") for time in TIMES]
    expected = {template.format(time).replace("-", "−"): time for time in range(-100, 500, 100)}
    assert ticks("time", levels, side) == expected


def test_durations_are_written_in_a_fitting_unit():
    found = ticks("time", pd.to_timedelta(np.arange(0, 41, 3.7), "min"))
    assert (found["10 min"], found["40 min"]) == pytest.approx((10, 40))
    assert ticks("time", pd.to_timedelta([0.1, 0.33, 0.5], "s"))["200 ms"] == pytest.approx(0.2)


def test_hours_fall_on_divisions_of_the_day():
    assert list(ticks("hour", range(24)).values()) == list(range(0, 24, 3))
    clock = pd.date_range("2024", periods=288, freq="5min").strftime("%H:%M")
    assert list(ticks("time", clock)) == [f"{hour:02}:00" for hour in range(0, 24, 3)]


def test_many_numbered_items_are_named_at_round_numbers():
    assert ticks("channel", range(1, 65)) == {str(n): n - 1 for n in range(10, 70, 10)}


def test_a_few_labels_and_mixed_units_stay_as_they_are():
    assert list(ticks("time", ["week 1", "week 3", "week 7"])) == ["week 1", "week 3", "week 7"]
    assert list(ticks("time", ["30min", "1h", "2h"])) == ["30min", "1h", "2h"]


def test_fractional_times_without_neighbours_are_still_a_curve():
    values = np.random.default_rng(0).normal(size=(12, len(TIMES)))
    design = RepeatedMeasuresDesign(values, within={"time": TIMES})
    (ax,) = design.locate("zero", adjacency={"time": None}, n_resamples=99).plot().axes
    np.testing.assert_allclose(ax.lines[0].get_xdata(), TIMES)


def test_long_titles_keep_clear_of_each_other_and_of_the_edge():
    values = np.random.default_rng(0).normal(size=(16, 3, 4))
    design = RepeatedMeasuresDesign(values, [0, 1] * 8, within=["stimulus_type", "recording_place"])
    figure = design.plot_diagnostics("group:stimulus_type:recording_place")
    figure.canvas.draw()
    boxes = [ax.title.get_window_extent() for ax in figure.axes]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert boxes[0].x0 >= 0


def test_measuring_text_neither_warns_nor_touches_the_warning_filters(monkeypatch, recwarn):
    text_width("loads the fonts", 10)
    recwarn.clear()
    with monkeypatch.context() as patch:
        patch.delattr("warnings.catch_warnings")
        assert text_width("血圧", 10) > text_width("ii", 10)
    assert not recwarn.list
