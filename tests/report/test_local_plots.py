"""The figures of `locate`, read back from their axes."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts
from tests.support import key_of

plt = pytest.importorskip("matplotlib.pyplot")

GROUPS = np.repeat(["a", "b"], 12)
THREE_GROUPS = np.repeat(["a", "b", "c"], 8)
WORDS = ["".join(letters) for letters in itertools.product("bcdfgk", "aeiou", "lmnprstz")]


def noise(*shape):
    return np.random.default_rng(0).normal(size=(24, *shape))


def locate(values, within, hypothesis="group", groups=GROUPS, design=None, **options):
    built = RepeatedMeasuresDesign(values, groups, within=within, name="force", **(design or {}))
    return built.locate(hypothesis, n_resamples=199, rng=1, resampling="signs", **options)


def bump(*shape):
    """The first half of the subjects is higher at levels 5 to 9 of the last factor."""
    values = noise(*shape)
    values[:12, ..., 5:10] += 4
    return values


def one_line(text):
    return " ".join(text.split())


def ticks_of(axis):
    axis.figure.canvas.draw()
    low, high = sorted(axis.get_view_interval())
    pairs = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    return {label.get_text(): place for place, label in pairs if low <= place <= high}


def dots(ax, label):
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata()


def bars(ax):
    """(bars, their two ends, x and y)."""
    return np.array(ax.collections[0].get_segments())


@pytest.mark.parametrize(
    ("hypothesis", "label"),
    [
        ("group", "difference in force group a − group b"),
        ("zero", "F statistic (zero) for force"),
        ("age", "slope of force on age"),
        ("dose", "difference in force dose 5 − dose 10"),
        (
            "group:dose",
            "difference of differences in force (group a − group b) × (dose 5 − dose 10)",
        ),
        (
            Hypothesis("group", contrasts.baseline(factor="t")),
            "difference in change in force from t 0 group a − group b",
        ),
        (
            Hypothesis(sub=contrasts.successive(factor="t")),
            "F statistic for force change from the previous t",
        ),
    ],
)
def test_the_axis_says_what_is_drawn(hypothesis, label):
    age = {"covariates": pd.DataFrame({"age": np.arange(24.0) % 7})}
    loc = locate(noise(2, 4), {"dose": [5, 10], "t": None}, hypothesis, design=age, over="t")
    figure = loc.plot()
    assert one_line(figure.axes[0].get_ylabel()) == label
    assert ("adjusted for age" in key_of(figure)) == (hypothesis != "age")


def test_numbered_groups_are_not_taken_for_the_locations():
    loc = locate(noise(4), "t", groups=np.arange(24) // 12)
    assert loc.plot().axes[0].get_ylabel() == "difference in force\ngroup 0 − group 1"


def test_a_change_in_one_group_is_not_called_the_response():
    loc = locate(noise(4), "t", Hypothesis(sub=contrasts.successive()), groups=None)
    assert one_line(loc.plot().axes[0].get_ylabel()) == "mean change in force from the previous t"


def test_a_map_leaves_time_points_missing_from_the_grid_blank():
    loc = locate(noise(12, 40), {"gene": WORDS[:12], "t": np.r_[0:20, 80:100]})
    mesh, veil, _ = loc.plot().axes[0].collections
    hole = mesh.get_coordinates()[0, :, 0].tolist().index(19.5)
    for cells in (mesh, veil):
        assert cells.get_array().reshape(12, -1).mask[:, hole].all()


def test_estimates_are_called_adjusted_only_if_values_were_imputed():
    values = noise(4)
    values[[0, 1, 13], 3] = np.nan
    predicted = key_of(locate(values, "visit", design={"missing": "mar"}).plot())
    assert "estimates adjusted for values missing at random (skipped visits by chance)" in predicted
    available = key_of(locate(values, "visit", design={"missing": "keep"}).plot())
    assert "21 to 24 subjects" in available
    assert "adjusted" not in available + key_of(locate(noise(4), "visit").plot())


def test_a_few_visits_are_marked_one_by_one_and_nothing_between_them():
    loc = locate(bump(7), {"week": [0, 1, 2, 4, 8, 12, 24]})
    (ax,) = loc.plot().axes
    np.testing.assert_allclose(bars(ax)[:, :, 1], loc.table[["lower", "upper"]])
    assert dots(ax, "significant")[:, 0].tolist() == [12, 24]
    assert len(ax.collections) == 1


@pytest.mark.parametrize("correction", ["cluster", "tfce"])
def test_a_cluster_claims_no_single_time_point(correction):
    loc = locate(bump(10), "t", correction=correction)
    figure = loc.plot()
    assert "edges not tested" in key_of(figure)
    assert not any(line.get_label().startswith("significant") for line in figure.axes[0].lines)
    written = [float(text.get_text().split()[-1]) for text in figure.axes[0].texts]
    assert written == (loc.regions["pvalue"].tolist() if correction == "cluster" else [])


def test_a_false_discovery_rate_gets_standard_errors_and_no_band():
    loc = locate(bump(8), {"muscle": WORDS[:8]}, correction="fdr")
    figure = loc.plot()
    np.testing.assert_allclose(np.diff(bars(figure.axes[0])[:, :, 0])[:, 0], 2 * loc.table["se"])
    assert "standard error" in key_of(figure)
    assert "simultaneous" not in key_of(figure)
    assert "familywise" not in key_of(figure)


@pytest.mark.parametrize(("alternative", "end"), [("greater", "lower"), ("less", "upper")])
def test_a_one_sided_interval_runs_to_the_edge(alternative, end):
    loc = locate(bump(8), {"muscle": WORDS[:8]}, alternative=alternative)
    (ax,) = loc.plot().axes
    ax.figure.canvas.draw()
    open_end = int(alternative == "greater")
    np.testing.assert_allclose(bars(ax)[:, 1 - open_end, 0], loc.table[end])
    np.testing.assert_allclose(bars(ax)[:, open_end, 0], ax.get_xlim()[open_end])
    assert f"95% {end} bound" in key_of(ax.figure)


def test_a_figure_without_findings_says_so():
    assert "no location is significant" in key_of(locate(noise(20), "t").plot())


def test_ten_components_each_get_curves_on_their_own_scale():
    values = bump(10, 20) * 10.0 ** np.arange(10)[:, None]
    loc = locate(values, {"muscle": WORDS[:10], "t": None})
    panels = loc.plot().axes
    assert [ax.get_title() for ax in panels] == WORDS[:10]
    for name, ax in zip(WORDS, panels, strict=False):
        estimates = loc.table.loc[name, "estimate"]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), estimates)
        assert estimates.max() < ax.get_ylim()[1] < 3 * estimates.max()


def test_the_axes_given_decide_between_a_map_and_panels():
    loc = locate(bump(4, 20), {"muscle": WORDS[:4], "t": None})
    _, ax = plt.subplots()
    loc.plot(ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array().ravel(), loc.table["estimate"])
    _, axes = plt.subplots(2, 2)
    loc.plot(ax=axes)
    assert [ax.get_title() for ax in axes.flat] == WORDS[:4]
    assert [ax.get_xlabel() for ax in axes.flat] == ["", "", "t", "t"]
    _, ax = plt.subplots()
    loc.plot(ax=ax, kind="curves")
    assert [inset.get_title() for inset in ax.child_axes] == WORDS[:4]


@pytest.mark.ignore_codes("not_tested")
def test_a_map_fades_exactly_what_was_tested_and_not_found():
    values = bump(12, 20)
    values[:, 3, 15] = 0
    loc = locate(values, {"gene": WORDS[:12], "t": None})
    figure = loc.plot()
    _, veil, _ = figure.axes[0].collections
    is_faded = ~np.ma.getmaskarray(veil.get_array()).ravel()
    np.testing.assert_array_equal(is_faded, loc.table["pvalue_adj"] > 0.05)
    assert "blank: not tested" in key_of(figure)


def test_uneven_visits_get_equal_columns_in_a_map():
    hours = [0, 2, 4, 24, 72]
    ax = locate(noise(12, 5), {"gene": WORDS[:12], "hour": hours}).plot().axes[0]
    assert ticks_of(ax.xaxis) == {str(hour): i for i, hour in enumerate(hours)}
    assert set(np.diff(ax.collections[0].get_coordinates()[0, :, 0])) == {1}


def test_a_forest_has_each_level_beside_its_estimate():
    loc = locate(bump(8), {"muscle": WORDS[:8]})
    (ax,) = loc.plot().axes
    name_at = {row: name for name, row in ticks_of(ax.yaxis).items()}
    drawn = {name_at[row]: estimate for estimate, row in dots(ax, "significant")}
    assert drawn == loc.table.query("pvalue_adj <= 0.05")["estimate"].to_dict()
    assert len(drawn) == 3


def genes(groups=GROUPS, **options):
    values = noise(len(WORDS))
    values[groups == "a", :15] += 6
    values[groups == "a", 15:20] -= 6
    return locate(values, {"gene": WORDS}, groups=groups, **options)


def test_a_volcano_colours_the_findings_by_their_sign():
    loc = genes(correction="fdr")
    figure = loc.plot()
    table = loc.table.assign(t=loc.table["statistic"] ** 0.5)
    queries = ["pvalue_adj > 0.05"] + [f"pvalue_adj <= 0.05 and estimate {s} 0" for s in "<>"]
    for drawn, query in zip(figure.axes[0].collections, queries, strict=True):
        np.testing.assert_allclose(drawn.get_offsets(), table.query(query)[["estimate", "t"]])
    assert f"{len(table.query(queries[1]))} significant below zero" in key_of(figure)


@pytest.mark.parametrize("groups", [GROUPS, THREE_GROUPS])
def test_the_strongest_genes_are_named_without_overlap(groups):
    from matplotlib.text import Text

    loc = genes(groups)
    (ax,) = loc.plot().axes
    ax.figure.canvas.draw()
    strongest = loc.table["statistic"].nlargest(10)
    heights = strongest**0.5 if groups is GROUPS else strongest
    assert {text.get_text(): text.xy[1] for text in ax.texts} == pytest.approx(heights.to_dict())
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_no_member_of_a_cluster_is_named():
    chain = np.eye(len(WORDS), k=1) + np.eye(len(WORDS), k=-1)
    loc = genes(correction="cluster", adjacency={"gene": (chain, WORDS)})
    figure = loc.plot()
    assert len(loc.regions) > 0
    assert not figure.axes[0].texts
    assert "edges not tested" in key_of(figure)


@pytest.mark.parametrize("brings_axes", [False, True])
@pytest.mark.parametrize("kind", ["curves", "map", "forest", "volcano"])
def test_long_and_odd_labels_stay_on_the_page(kind, brings_axes):
    groups = np.repeat(["$a_{$ placebo, then the active drug", "_b the active drug throughout"], 12)
    within = {"$^$": ["$x_{$", "_y"], "t": None} if kind == "map" else "t"
    values = bump(2, 14) if kind == "map" else bump(14)
    loc = locate(values, within, groups=groups, correction="cluster", alternative="greater")
    figure = loc.plot(kind=kind, ax=plt.subplots(figsize=(5, 4))[1] if brings_axes else None)
    figure.canvas.draw()
    if brings_axes:
        drawn = figure.axes[0].get_legend().get_window_extent()
    else:
        drawn = figure.get_tightbbox().transformed(figure.dpi_scale_trans)
    assert all(figure.bbox.padded(1).contains(*corner) for corner in drawn.corners())


@pytest.mark.ignore_codes("dominant_subject")
def test_mne_designs_have_their_units_and_a_logarithmic_frequency():
    pytest.importorskip("mne")
    from tests import mne_objects

    power = RepeatedMeasuresDesign.from_mne(mne_objects.tfrs(mne_objects.noise(6, 7, 8)))
    everywhere = Hypothesis(sub=contrasts.average())
    ax = power.locate(everywhere, ["frequency", "time"], n_resamples=99).plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", "frequency (Hz)")
    assert ticks_of(ax.yaxis) == pytest.approx({str(hz): hz for hz in (2, 5, 10, 20, 50, 100)})
    heights = np.diff(np.log(ax.collections[0].get_coordinates()[:, 0, 1]))
    np.testing.assert_allclose(heights, heights[0])

    evoked = RepeatedMeasuresDesign.from_mne(mne_objects.evokeds(1e-5 * mne_objects.noise(6, 8)))
    figure = evoked.locate(everywhere, "time", n_resamples=99).plot()
    (ax,) = pickle.loads(pickle.dumps(figure)).axes
    assert ax.get_ylabel() == "mean amplitude (µV)"
    assert ticks_of(ax.yaxis)["2"] == pytest.approx(2e-6)


def test_a_kind_that_cannot_be_drawn_is_refused():
    loc = locate(noise(5), "t")
    with pytest.raises(HDRMError, match="kind must be one of"):
        loc.plot(kind="pie")
    with pytest.raises(HDRMError, match="two factors"):
        loc.plot(kind="map")


@pytest.mark.parametrize("style", ["grayscale", {"axes.prop_cycle": plt.cycler(color=list("rgb"))}])
def test_a_volcano_tells_its_dots_apart_in_any_style(style):
    values = bump(60)
    values[:12, 20:25] -= 4
    with plt.style.context(style):
        dots = locate(values, {"gene": WORDS[:60]}).plot().axes[0].collections
    grey, below, above = (each.get_facecolor()[0] for each in dots)
    for first, second in ((grey, below), (grey, above), (below, above)):
        assert np.abs(first - second).max() > 0.3


MIDLINE = ["Fpz", "AFz", "Fz", "FCz", "Cz", "CPz", "Pz", "POz", "Oz"]


def midline_map(channels, **options):
    """The map's Axes and rows. The effect rises along `MIDLINE`, in a long table."""
    values = noise(9, 20) / 10
    values[:12, :, 5:10] += np.arange(1, 10)[:, None]
    index = pd.MultiIndex.from_product([range(24), MIDLINE, range(20)], names=["id", "ch", "t"])
    data = pd.DataFrame({"y": values.ravel()}, index).reset_index()
    data = data.assign(group=GROUPS[data["id"]], ch=channels(data["ch"]))
    design = RepeatedMeasuresDesign.from_formula("y ~ group * ch * t | id", data)
    ax = design.locate("group", n_resamples=99, rng=1, **options).plot(kind="map").axes[0]
    rows = list(ticks_of(ax.yaxis))
    drawn = ax.collections[0].get_array().reshape(9, 20)[:, 7]
    np.testing.assert_allclose(drawn, [1 + MIDLINE.index(row) for row in rows], atol=0.2)
    return ax, rows


def test_a_map_puts_neighbouring_channels_side_by_side():
    chain = pd.DataFrame(np.eye(9, k=1) + np.eye(9, k=-1), MIDLINE, MIDLINE)
    ax, rows = midline_map(pd.Series, adjacency={"ch": chain})
    assert rows in (MIDLINE, MIDLINE[::-1])
    assert ax.get_ylabel() == "ch, ordered by adjacency"


def test_a_map_orders_channels_without_neighbours_by_their_peaks():
    ax, rows = midline_map(pd.Series)
    assert rows == MIDLINE[::-1]
    assert ax.get_ylabel() == "ch, ordered by peak"


def test_a_map_keeps_an_order_that_the_user_gave():
    ax = locate(bump(9, 20), {"ch": MIDLINE, "t": None}).plot(kind="map").axes[0]
    assert (list(ticks_of(ax.yaxis)), ax.get_ylabel()) == (MIDLINE, "ch")
    _, rows = midline_map(lambda labels: pd.Categorical(labels, MIDLINE), adjacency={"ch": None})
    assert rows == MIDLINE
