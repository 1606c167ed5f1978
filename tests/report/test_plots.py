import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from hdrm import HDRMError, RepeatedMeasuresDesign
from tests.support import centring, design_of, draw, stacked, warns

plt = pytest.importorskip("matplotlib.pyplot")


def band(ax, group):
    points = ax.collections[group].get_paths()[0].vertices
    return (
        pd.DataFrame(points, columns=["x", "y"]).groupby("x")["y"].agg(["min", "max"]).to_numpy().T
    )


def test_profiles_show_means_and_t_intervals_for_each_facet():
    x, codes = stacked(draw([7, 9], 12))
    cube = x.reshape(16, 4, 3)
    figure = RepeatedMeasuresDesign(cube, codes, within=["t", "side"]).plot_profiles(alpha=0.1)
    assert [ax.get_title() for ax in figure.axes] == ["side = 0", "side = 1", "side = 2"]
    values = cube[7:, :, 2]
    np.testing.assert_allclose(figure.axes[2].lines[1].get_ydata(), values.mean(axis=0))
    expected = stats.t.interval(0.9, 8, values.mean(axis=0), stats.sem(values))
    np.testing.assert_allclose(band(figure.axes[2], 1), expected)
    (ax,) = RepeatedMeasuresDesign(cube, codes).plot_profiles("axis2", by=[]).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), cube[:7].mean(axis=(0, 1)))


def test_long_profiles_are_binned_with_bands_for_the_bin_means():
    x = np.random.default_rng(0).normal(size=(8, 10_000))
    (ax,) = RepeatedMeasuresDesign(x).plot_profiles().axes
    bins = x.reshape(8, 250, 40).mean(axis=2)
    np.testing.assert_allclose(
        band(ax, 0), stats.t.interval(0.95, 7, bins.mean(0), stats.sem(bins))
    )
    assert ax.get_xlabel() == "measurement"
    assert "averages 40 measurements" in ax.texts[0].get_text()


def test_groups_of_unequal_dimension_end_where_their_data_ends():
    groups = draw([7, 9], [4, 6])
    (ax,) = RepeatedMeasuresDesign.from_groups(dict(enumerate(groups))).plot_profiles().axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), groups[0].mean(axis=0))


@pytest.mark.parametrize("method", ["pearson", "signflip"])
def test_the_distribution_marks_w_and_the_critical_value(method):
    res = design_of(draw([7, 9], 5, effect=0.2)).test("identical", method=method, rng=1)
    (ax,) = res.plot_distribution(0.1).axes
    assert [line.get_xdata()[0] for line in ax.lines] == [res.critical_value(0.1), res.statistic]
    whole, tail = (patch.get_data() for patch in ax.patches)
    assert whole.values @ np.diff(whole.edges) == pytest.approx(1, abs=0.005)
    assert tail.values @ np.diff(tail.edges) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("route", ["gram", "scatter"])
@pytest.mark.parametrize("cov_equal", [False, True])
def test_the_spectrum_is_that_of_the_dense_matrix(route, cov_equal, monkeypatch):
    monkeypatch.setattr("hdrm._linalg.routes.choose_route", lambda *_: route)
    groups, n = draw([7, 9, 8], 4), np.array([7, 9, 8])
    s = [np.cov(x.T) for x in groups]
    s = [np.average(s, axis=0, weights=n - 1)] * 3 if cov_equal else s
    t = np.kron(centring(3), centring(4))
    values = np.linalg.eigvalsh(t @ linalg.block_diag(*(s / n[:, None, None])) @ t)[::-1][:6]
    bars = design_of(groups).plot_diagnostics("interaction", cov_equal).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], values / np.linalg.norm(values))


def test_an_outlying_subject_is_labelled():
    x = np.random.default_rng(0).normal(size=(12, 50))
    x[4] *= 5
    frame = pd.DataFrame(x, index=[f"p{j}" for j in range(12)])
    assert [
        t.get_text() for t in RepeatedMeasuresDesign(frame).plot_diagnostics().axes[2].texts
    ] == ["p4"]


@pytest.mark.parametrize(
    "levels",
    [["$x_{$", "_b", "c\n"], pd.date_range("2020", periods=3), pd.to_timedelta([1, 2, 4], "s")],
)
def test_every_plot_takes_an_axes_and_renders_any_label(levels):
    x, codes = stacked(draw([7, 9], 6, effect=50))
    groups = np.array(["$a_{$", "_hidden"])[codes]
    design = RepeatedMeasuresDesign(x.reshape(16, 2, 3), groups, within={"$^$": None, "t": levels})
    for plot in (
        design.plot_profiles,
        design.plot_diagnostics,
        design.test("$^$").plot_distribution,
    ):
        figure, ax = plt.subplots()
        assert plot(ax=ax) is figure
        figure.canvas.draw()
    figure, axes = plt.subplots(1, 2)
    design.plot_profiles(ax=axes)
    assert len(axes[1].get_legend().get_texts()) == 2


def test_too_few_flips_for_a_critical_value_still_plot():
    with warns("too_few_resamples"):
        res = design_of(draw([4], 5)).test(method="signflip")
    assert len(res.plot_distribution().axes[0].patches) == 1


def test_faults_are_named():
    design = RepeatedMeasuresDesign(np.random.default_rng(0).normal(size=(8, 70, 80)), [0, 1] * 4)
    with pytest.raises(HDRMError, match="70 panels"):
        design.plot_profiles()
    with pytest.raises(HDRMError, match="within-subject"):
        design.plot_profiles("group", by=[])
    with pytest.raises(HDRMError, match="3 panels"):
        design.plot_diagnostics(ax=plt.subplots(2)[1])


def test_hue_overlays_conditions_and_panels_share_their_axis():
    x = np.random.default_rng(0).normal(size=(8, 2, 32, 40))
    within = {"condition": ["rest", "task"], "channel": [f"E{i}" for i in range(32)], "ms": None}
    design = RepeatedMeasuresDesign(x, [0] * 4 + [1] * 4, within=within)
    for figure in (design.plot_profiles(hue="condition"), design.plot_profiles()):
        assert len(figure.axes) == 32
        np.testing.assert_allclose(figure.axes[5].lines[3].get_ydata(), x[4:, 1, 5].mean(axis=0))
        assert len({ax.get_ylim() for ax in figure.axes}) == 1
        assert figure.legends[0].get_texts()[1].get_text() == " 0, task"
    (ax,) = design.plot_profiles("channel", by=[]).axes
    assert ax.lines[0].get_linestyle() == "None"
    variables = RepeatedMeasuresDesign(x[:, :, 0], within=["variable", "ms"]).plot_profiles()
    assert len({ax.get_ylim() for ax in variables.axes}) == 2


def test_profiles_follow_the_meaning_of_their_labels():
    (x,) = draw([7], 3)
    (ax,) = RepeatedMeasuresDesign(x, within={"t": ["1h", "24h", "30min"]}).plot_profiles().axes
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0.5, 1, 24], x.mean(0)[[2, 0, 1]]])


def test_located_effects_show_their_band_threshold_and_regions():
    x = np.random.default_rng(0).normal(size=(24, 3, 20))
    x[:12, :2, 5:10] += 4
    design = RepeatedMeasuresDesign(x, np.arange(24) // 12, within=["side", "t"])
    loc = design.locate("group", "t", rng=1)
    (ax,) = loc.plot().axes
    np.testing.assert_allclose(band(ax, 0), loc.table[["lower", "upper"]].T)
    assert set(ax.collections[1].get_paths()[0].vertices[:, 0]) == {4.5, 9.5}
    loc = design.locate("group:side", rng=1)
    assert loc.plot().axes[0].lines[1].get_ydata()[0] == loc.critical_value
    loc = design.locate("group", rng=1)
    mesh, _, outline = loc.plot(kind="map").axes[0].collections
    np.testing.assert_allclose(mesh.get_array().ravel(), loc.table["estimate"])
    assert len(outline.get_segments()) == 2 * (2 + 5)
