from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import draw, quiet, trial

plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = quiet

SIZES = [5, 9, 8, 6]
PEOPLE = pd.DataFrame(
    {"arm": np.repeat(["a", "a", "b", "b"], SIZES), "sex": np.repeat(["f", "m"] * 2, SIZES)}
)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def crossed(**options):
    """Arm by sex by four weeks, with three dropouts."""
    values = noise(28, 4)
    values[[0, 6], 3] = values[15, 2:] = np.nan
    options = {"missing": "mar", "covariates": pd.Series(np.arange(28) % 5, name="age"), **options}
    return Design(values, PEOPLE, within={"week": [1, 2, 4, 8]}, **options)


def genes(n_genes, hours=(0, 2, 8)):
    within = {"gene": [f"G{i}" for i in range(n_genes)], "hour": list(hours)}
    return Design(noise(6, n_genes, len(hours)), within=within)


def curves(ax):
    """(curves, points, 3): each mean with the two ends of its band."""
    found = []
    for line, band in zip(ax.lines, ax.collections, strict=True):
        ends = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
        found.append(np.column_stack([line.get_ydata(), ends]))
    return np.array(found)


def tabulated(design, by):
    return design.mean_table(by)[["estimate", "lower", "upper"]].to_numpy()


def counts(ax):
    """From each row's label and a place on the x axis to the number written there."""
    labels = {text.xyann[1]: text.get_text() for text in ax.texts if text.get_ha() == "right"}
    numbers = [text for text in ax.texts if text.get_ha() == "center"]
    return {(labels.get(text.xyann[1]), text.xy[0]): int(text.get_text()) for text in numbers}


def note(figure):
    return figure.get_supxlabel().replace("\n", " ")


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def n_scales(figure):
    return len({ax.get_ylim() for ax in figure.axes})


def test_a_between_factor_as_hue_averages_the_other():
    design = crossed()
    figure = design.plot_profiles(hue="arm")
    (ax,) = figure.axes
    np.testing.assert_allclose(curves(ax).reshape(-1, 3), tabulated(design, ["arm", "week"]))
    assert legend(figure) == ["a", "b"]
    assert "averaged over sex with equal weights" in note(figure)


@pytest.mark.parametrize(("by", "overlaid"), [("sex", "arm"), ("arm", "sex")])
def test_a_between_factor_gets_panels_on_one_scale(by, overlaid):
    design = crossed()
    figure = design.plot_profiles(by=by)
    drawn = np.reshape([curves(ax) for ax in figure.axes], (-1, 3))
    np.testing.assert_allclose(drawn, tabulated(design, [by, overlaid, "week"]))
    assert [ax.get_title() for ax in figure.axes] == [f"{by} = {x}" for x in design.levels[by]]
    assert legend(figure) == design.levels[overlaid]
    assert n_scales(figure) == 1


def test_a_within_factor_as_hue_keeps_all_groups_and_gets_the_dashes():
    design = Design(noise(28, 2, 5), PEOPLE, within={"side": ["left", "right"], "week": None})
    figure = design.plot_profiles(hue="side")
    (ax,) = figure.axes
    np.testing.assert_allclose(curves(ax).reshape(-1, 3), tabulated(design, None))
    assert legend(figure)[:3] == ["a, f, left", "a, f, right", "a, m, left"]
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"] * 4
    assert [line.get_color() for line in ax.lines[::2]] == ["C0", "C1", "C2", "C3"]


def test_between_and_within_panels_are_titled_after_their_own_curves():
    design = Design(noise(28, 2, 5), PEOPLE, within={"dose": ["10 mg", "5 mg"], "week": None})
    figure = design.plot_profiles(by=["sex", "dose"], hue="arm")
    table = design.mean_table(["dose", "sex", "arm", "week"])["estimate"]
    assert figure.axes[1].get_title() == "dose = 5 mg, sex = m"
    np.testing.assert_allclose(figure.axes[1].lines[1].get_ydata(), table["5 mg", "m", "b"])


def test_groups_of_different_dimensions_get_panels_of_their_own_length():
    groups = draw([7, 9], [4, 6])
    figure = Design.from_groups(dict(enumerate(groups))).plot_profiles(by="group")
    for ax, values in zip(figure.axes, groups, strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), values.mean(axis=0))


def test_a_factor_cannot_be_both_panels_and_curves():
    with pytest.raises(HDRMError, match="both have 'sex'"):
        crossed().plot_profiles(by="sex", hue="sex")


@pytest.mark.parametrize("hours", [(0, 2, 8), (0, 24)])
def test_time_is_on_the_x_axis_though_the_genes_are_more(hours):
    figure = genes(5, hours).plot_profiles()
    assert figure.axes[-1].get_xlabel() == "hour"
    assert [ax.get_title() for ax in figure.axes] == ["G0", "G1", "G2", "G3", "G4"]


def test_an_ordered_factor_is_on_the_x_axis_though_an_unordered_one_is_longer():
    within = {"channel": ["Fz", "Cz", "Pz", "Oz"], "visit": [1, 2, 3]}
    assert Design(noise(6, 4, 3), within=within).plot_profiles().axes[-1].get_xlabel() == "visit"


def test_numbered_variables_are_not_taken_for_time():
    figure = Design(noise(6, 4, 3), within=["variable", "region"]).plot_profiles()
    assert figure.axes[-1].get_xlabel() == "region"


def test_the_users_axes_settle_which_factor_gets_the_panels():
    _, axes = plt.subplots(3)
    genes(5).plot_profiles(ax=axes)
    assert [ax.get_title() for ax in axes] == ["hour = 0", "hour = 2", "hour = 8"]


def test_too_many_genes_for_panels_go_on_the_axis_or_get_a_remedy():
    design = genes(70)
    assert design.plot_profiles().axes[-1].get_xlabel() == "gene"
    with pytest.raises(HDRMError, match=r"70 panels, by 'gene'.*by=\[\].*hue="):
        design.plot_profiles("hour")
    (ax,) = design.plot_profiles("hour", by=[]).axes
    np.testing.assert_allclose(curves(ax)[0], tabulated(design, "hour"))
    assert len(design.plot_profiles("hour", hue="gene").axes[0].lines) == 70


def test_thousands_of_genes_are_ranked_by_their_mean():
    values = noise(8, 1500)
    (ax,) = Design(values, [0] * 4 + [1] * 4, within="gene").plot_profiles().axes
    order = np.argsort(values.mean(axis=0))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), values[4:, order].mean(axis=0))
    assert ax.get_xlabel() == "gene, ranked by mean"


@pytest.mark.parametrize(
    ("name", "factors", "expected"),
    [("muscle", [1, 1, 1], 3), ("side", [1, 1.5, 2], 1), ("side", [1, 1, 10], 3)],
)
def test_components_and_flattened_panels_get_their_own_scales(name, factors, expected):
    values = noise(8, 3, 20) * np.array(factors)[:, None]
    figure = Design(values, within=[name, "time"]).plot_profiles()
    assert n_scales(figure) == expected
    assert ("scales differ" in note(figure)) == (expected > 1)


def test_the_groups_of_a_component_share_its_scale():
    design = Design(noise(28, 2, 5), PEOPLE, within=["muscle", "time"])
    first, second, third, fourth = design.plot_profiles(by=["sex", "muscle"]).axes
    assert first.get_ylim() == second.get_ylim() != third.get_ylim() == fourth.get_ylim()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "adjusted for age and for drop-out (missing at random; skipped visits by chance)."),
        ({"missing": "keep", "covariates": None}, "for values missing completely at random."),
        ({"missing": "drop"}, "adjusted for age."),
    ],
)
def test_adjusted_means_are_called_so(options, words):
    figure = crossed(**options).plot_profiles(alpha=0.1)
    assert "adjusted mean (90% CI)" in figure.axes[0].get_ylabel()
    assert words in note(figure)


def test_plain_means_are_not_called_adjusted_and_have_their_sizes_in_the_note():
    figure = crossed(missing="drop", covariates=None).plot_profiles(hue="arm")
    assert "adjusted" not in figure.axes[0].get_ylabel() + note(figure)
    assert "n = 12 (a) and 13 (b)." in note(figure)
    assert not counts(figure.axes[0])


def test_rows_count_the_subjects_at_each_visit():
    written = counts(crossed().plot_profiles(hue="arm").axes[0])
    assert [written["a", week] for week in (1, 2, 4, 8)] == [14, 14, 14, 12]
    assert [written["b", week] for week in (1, 2, 4, 8)] == [14, 14, 13, 13]


def test_each_panel_counts_its_own_subjects():
    _, men = crossed().plot_profiles(by="sex").axes
    assert [int(t.get_text()) for t in men.texts[1:]] == [9, 9, 9, 8, 6, 6, 6, 6]


def test_the_counts_of_many_visits_are_thinned_and_keep_both_ends():
    data = trial()
    design = Design.from_formula("observed ~ arm * week | id", data, missing="keep")
    written = counts(design.plot_profiles().axes[0])
    expected = data.groupby(["arm", "week"])["observed"].count()
    assert written == {place: expected[place] for place in written}
    weeks = {week for _, week in written}
    assert {1, 24} < weeks
    assert len(weeks) < 24


def test_doubling_doses_all_have_room_for_a_count():
    values = noise(12, 9)
    values[0, -1] = np.nan
    design = Design(values, within={"dose": 2 ** np.arange(9)}, missing="keep")
    (ax,) = design.plot_profiles().axes
    assert ax.get_xscale() == "log"
    assert list(counts(ax).values()) == [12] * 8 + [11]


def test_conditions_with_the_same_subjects_share_a_row():
    values = noise(12, 2, 4)
    values[0, :, 3] = np.nan
    design = Design(values, ["a", "b"] * 6, within=["side", "week"], missing="keep")
    assert {label for label, _ in counts(design.plot_profiles(hue="side").axes[0])} == {"a", "b"}
    values[1, 0, 3] = np.nan
    design = Design(values, ["a", "b"] * 6, within=["side", "week"], missing="keep")
    written = counts(design.plot_profiles(hue="side").axes[0])
    assert (written["b, 0", 3], written["b, 1", 3]) == (5, 6)


def test_too_many_groups_for_rows_have_their_counts_in_the_note():
    values = noise(48, 3)
    values[0, 2] = np.nan
    figure = Design(values, np.arange(48) % 12, missing="keep").plot_profiles()
    assert not counts(figure.axes[0])
    assert "n = 3 to 4 at each point." in note(figure)


def wordy():
    values = noise(12, 2, 2, 30)
    values[0, :, :, 20:] = np.nan
    within = {
        "walking condition": ["level ground at own speed", "up a ramp of 10°, for $5 or $6"],
        "side": ["affected", "unaffected"],
        "percent of the gait cycle": None,
    }
    groups = ["total knee replacement", "controls matched for age"] * 6
    name = "external knee adduction moment, normalized to body weight and height (%BW·Ht)"
    return Design(values, groups, within=within, missing="keep", name=name)


@pytest.mark.parametrize(
    "draw_figure",
    [
        lambda: wordy().plot_profiles(),
        lambda: wordy().plot_profiles(hue="side"),
        lambda: crossed().plot_profiles(ax=plt.subplots()[1]),
    ],
    ids=["grid", "row", "axes without a layout"],
)
def test_no_text_is_clipped_or_overlaps(draw_figure):
    figure = draw_figure()
    figure.canvas.draw()
    artists = [*figure.texts, *figure.legends]
    for ax in figure.axes:
        artists += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
    boxes = {artist: artist.get_window_extent() for artist in artists}
    boxes = {artist: box for artist, box in boxes.items() if box.width and box.height}
    for artist, box in boxes.items():
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), artist
    for first, second in combinations(boxes, 2):
        assert not boxes[first].overlaps(boxes[second]), (first, second)


@pytest.mark.parametrize(
    "style",
    [
        "ggplot",
        "grayscale",
        "fivethirtyeight",
        {"axes.prop_cycle": plt.cycler(color=list("rgb") * 4)},
    ],
)
def test_eight_groups_get_eight_colours_under_any_style(style):
    from matplotlib.colors import to_hex

    values = noise(48, 4)
    values[0, -1] = np.nan
    design = Design(values, np.arange(48) % 8, missing="keep")
    with plt.style.context(style):
        curves = [to_hex(line.get_color()) for line in design.plot_profiles().axes[0].lines]
        steps = [to_hex(step.get_edgecolor()) for step in design.plot_gaps().axes[1].patches]
    assert len(set(curves)) == 8
    assert steps == curves


def test_a_style_with_enough_colours_is_followed():
    from matplotlib.colors import to_hex

    with plt.style.context("ggplot"):
        lines = Design(noise(12, 4), np.arange(12) % 2).plot_profiles().axes[0].lines
        assert [to_hex(line.get_color()) for line in lines] == ["#e24a33", "#348abd"]
