"""The numbers in a sentence, a summary or a plot are read back, and compared with the result."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from hdrm import Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import read

pytestmark = pytest.mark.ignore_codes("skewed")
GROUPS = ["a"] * 10 + ["b"] * 10


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.ignore_codes("dominant_subject")
def test_a_region_over_two_factors_says_how_much_of_its_box_it_fills():
    x = noise(14, 2, 40)
    x[:, 0, 5:21] += 4
    x[:, 1, 20:35] += 4
    design = Design(x, within={"ch": ["Cz", "CP1"], "t": range(40)})
    loc = design.locate("zero", adjacency={"ch": np.ones((2, 2))}, n_resamples=999, rng=1)
    size, spanned, start, stop = read(
        "# of the # locations within Cz, CP1 at t # to #", loc.sentence()
    )
    box = loc.table["pvalue_adj"].unstack().loc[:, start:stop]
    assert (size, spanned) == ((box <= 0.05).sum().sum(), box.size) == (31, 60)
    assert "31 of 60" in str(loc.summary())
    assert read("adjusted p = #", loc.sentence()) == [pytest.approx(box.min().min())]


@pytest.mark.parametrize(
    ("change", "origin"),
    [(contrasts.baseline(), "t = 0"), (contrasts.successive(), "the previous t")],
)
def test_a_change_is_called_a_change(change, origin):
    y = noise(20, 8)
    y[:10] += 50
    y[:10, 4:] -= 5
    loc = Design(y, GROUPS, within="t").locate(Hypothesis("group", change), rng=1)
    assert loc.regions["estimate"][0] == pytest.approx(-5, abs=1)
    assert f"change in a - b from {origin}" in str(loc.summary())
    assert loc.plot().axes[0].get_ylabel() == (
        f"difference in change in y\nfrom {origin.replace(' =', '')}\ngroup a − group b"
    )
    assert f"change in y from {origin.replace(' =', '')} was lower for group a" in loc.sentence()


@pytest.mark.ignore_codes("not_tested")
@pytest.mark.parametrize("times", [1.7e9 + 60.0 * np.arange(50), 1000 + np.arange(50) / 2048])
def test_the_locations_counted_and_named_are_those_tested_and_found(times):
    y = noise(20, 50)
    y[:10, 20:30] += 4
    y[:, :5] = 0
    loc = Design(y, GROUPS, within={"time": times}).locate("group", rng=1)
    assert (
        read("each of # time points", loc.sentence())
        == read("Locations: +#", loc.summary())
        == [45]
    )
    step = times[1] - times[0]
    assert read("time # to #", loc.sentence()) == pytest.approx(times[[20, 29]], abs=step / 100)


def test_dates_written_as_numbers_label_their_axis():
    dates = [20240119, 20240202, 20240301]
    figure = Design(noise(20, 3), GROUPS, within={"date": dates}).plot_profiles()
    assert [int(tick.get_text()) for tick in figure.axes[0].get_xticklabels()] == dates


def test_a_plot_claims_nothing_where_times_are_missing():
    kept = np.r_[0:20, 80:100]
    x = noise(14, 2, 100) + 3 * np.isin(np.arange(100), np.r_[15:20, 80:85])
    design = Design(x[:, :, kept], within={"side": ["l", "r"], "t": kept})
    ax = design.locate(Hypothesis(sub=contrasts.average()), "t", rng=1).plot().axes[0]
    shaded = [path.vertices[:, 0] for path in ax.collections[-1].get_paths()]
    assert [(own.min(), own.max()) for own in shaded] == [(14.5, 19.5), (79.5, 84.5)]
    assert np.isnan(ax.lines[0].get_ydata()[20])
    mesh = design.locate("zero", rng=1).plot(kind="map").axes[0].collections[0]
    edges = mesh.get_coordinates()[0, :, 0].tolist()
    assert mesh.get_array().reshape(2, -1).mask[:, edges.index(19.5)].all()
    assert edges[edges.index(19.5) + 1] == 79.5


@pytest.mark.parametrize("centre", [0, 101.3, 1e6 + 0.3, -2e-7])
def test_an_interval_keeps_its_width(centre):
    x = centre + noise(24, 3) * (0.4 if abs(centre) > 1 else 1e-9)
    sentence = Design(x).test(Hypothesis(sub=contrasts.average()), method="welch").sentence()
    low, high = stats.ttest_1samp(x.mean(axis=1), 0).confidence_interval()
    expected = pytest.approx([x.mean(), low, high], abs=(high - low) / 40, rel=0)
    assert read(r"was #.* \(95% CI # to #", sentence) == expected


def test_an_interval_comes_with_its_own_p_where_the_test_has_another():
    x = noise(60, 3, seed=10) + np.repeat([0.3, 0], 30)[:, None]
    design, means = Design(x, np.arange(60) // 30), x.mean(axis=1)
    res = design.test("group")
    assert read(r"f = [\d.]+, p = #", res.sentence()) == [round(res.pvalue, 3)] == [0.046]
    welch = stats.ttest_ind(means[:30], means[30:], equal_var=False).pvalue
    assert read("a t interval, for which p = #", res.sentence()) == [round(welch, 3)] == [0.053]
    assert "t interval" not in design.test("group", method="welch").sentence()
    shifted = Hypothesis.from_matrix([[1, 0, 0, -1, 0, 0]], value=1)
    assert "t interval" not in design.test(shifted, method="welch").sentence()


def test_a_few_missing_values_are_not_called_none():
    x = noise(20, 500)
    x[0, 0] = np.nan
    res = Design(x, GROUPS, missing="keep").test()
    assert "less than 0.1% of their values were missing" in res.sentence()
    assert re.search(r"a +less than 0.1% +9\nb +0.0% +10", str(res.summary()))


@pytest.mark.parametrize("name", ["size", "peak", "mass", "estimate", "pvalue", "cluster", "a\nb"])
def test_a_factor_may_have_any_name(name):
    y = noise(20, 3)
    y[:10, 1] += 4
    design = Design(y, GROUPS, within={name: ["z", "a", "m"]})
    loc = design.locate("group", correction="cluster", n_resamples=199, rng=1)
    assert loc.regions.columns.is_unique
    assert loc.regions.iloc[0, 0] == ("a",)
    header, _, row = str(loc.summary().tables[1]).splitlines()[:3]
    assert header.startswith(name.replace("\n", " "))
    assert row.split()[:2] == ["a", "1"]
    assert f"{name} a (" in loc.sentence()
    assert loc.to_xarray()["significant"].sel({name: "a"})


@pytest.mark.parametrize("correction", ["cluster", "tfce"])
def test_the_band_does_not_contradict_a_test_of_clusters(correction):
    x = gaussian_filter1d(noise(20, 200, seed=1), 6)
    x[:, 100] += 0.24
    loc = Design(x, within="time").locate("zero", correction=correction, n_resamples=499, rng=1)
    assert loc.table.loc[100, "lower"] > 0
    assert loc.regions.empty
    assert "CI" not in loc.sentence()
    assert read(r"; # at the largest \|t\|", loc.sentence()) == [
        pytest.approx(x[:, 100].mean(), abs=1e-3)
    ]
    source = "from the maximum statistic, a separate test"
    assert source in summarize(loc.table).extra_txt
    assert source in " ".join(loc.plot().axes[0].get_legend().get_texts()[0].get_text().split())


def test_no_row_has_an_interval_that_overrules_its_joint_test():
    x = noise(20, 6) * [0.05, 1, 1, 1, 1, 1]
    res = Design(x - x.mean(axis=0) + 0.1).test("zero", method="welch")
    assert res.conf_int(0.05 / 6)["lower"].iloc[0] > 0
    assert "no clear evidence" in res.sentence()
    assert "closest at measurement 0" in res.sentence()
    assert "CI" not in res.sentence()


@pytest.mark.ignore_codes("too_few_resamples")
@pytest.mark.parametrize("correction", ["max", "cluster", "tfce"])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_too_few_resamples_give_no_infinite_interval(correction, alternative):
    loc = Design(noise(12, 8) + 5).locate(
        "zero", correction=correction, alternative=alternative, n_resamples=9, rng=1
    )
    assert np.isinf(loc.table[["lower", "upper"]]).all(axis=None)
    for text in (loc.sentence(), loc.summary(), summarize(loc.table)):
        assert not re.search(r"\binf\b|CI", str(text))
    assert "none could be found with so few" in loc.sentence()
    assert "nor can an interval be given" in loc.sentence()
    for report in (loc.summary(), summarize(loc.table)):
        assert "No interval can be given" in report.extra_txt


@pytest.mark.parametrize(("correction", "is_pooled"), [("fdr", True), ("max", False)])
def test_a_pooled_pvalue_below_the_resolution_of_the_resamples_is_qualified(correction, is_pooled):
    x = np.random.default_rng(0).normal(size=(8, 50)) + 5
    loc = Design(x).locate("zero", correction=correction, rng=0)
    assert (loc.table["pvalue_adj"].min() < 1 / 128) == is_pooled
    for text in (loc.sentence(), " ".join(str(loc.summary()).split())):
        assert ("p below 0.0078 assumes independent locations" in text) == is_pooled


def test_the_resolution_of_permutations_counts_a_split_and_its_mirror_image():
    codes = np.arange(8) // 4
    x = noise(8, 1) + 0.01 * noise(8, 200) + 9 * codes[:, None]
    loc = Design(x, codes).locate("group", correction="fdr", resampling="permutation")
    assert f"a p below {2 / 70:.2g} assumes" in loc.sentence()
