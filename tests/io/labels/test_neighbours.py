"""Which locations are adjacent, checked against the clusters that SciPy labels in the t values."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from hdrm import HDRMError, Hypothesis, contrasts
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import warns

pytestmark = pytest.mark.ignore_codes("skewed")
NOISE = np.random.default_rng(0).normal(size=(10, 100))
NOISE -= NOISE.mean(axis=0)


def with_effect(at, width=100):
    return NOISE[:, :width] + 4 * np.isin(np.arange(width), at)


def clusters(design, hypothesis="zero", **options):
    return design.locate(hypothesis, correction="cluster", **options)


def mass(values, at):
    return stats.ttest_1samp(values[:, at], 0).statistic.sum()


def extents(loc, name):
    return sorted(map(tuple, loc.regions[[f"{name}_start", f"{name}_stop"]].to_numpy().tolist()))


@pytest.mark.parametrize(
    "name", ["channel", "Sensor", "gene_id", "EEG channel", "itemNo", "regions"]
)
@pytest.mark.parametrize("labels", [range(1, 7), list("123456"), [f"A{i}" for i in range(1, 7)]])
def test_numbers_make_no_line_of_items(name, labels):
    values = with_effect([2, 3], 6)
    design = Design(values, within={name: labels})
    apart = clusters(design).regions
    assert sorted(apart[name]) == [(labels[2],), (labels[3],)]
    joined = clusters(design, adjacency={name: "line"})
    assert extents(joined, name) == [(labels[2], labels[3])]
    assert joined.regions["mass"].item() == pytest.approx(mass(values, [2, 3]))


@pytest.mark.parametrize(
    "name", ["n_items", "days_on_site", "distance from electrode", "site time"]
)
def test_a_quantity_is_a_line_whatever_it_counts(name):
    assert extents(clusters(Design(with_effect([2, 3], 6), within=name)), name) == [(2, 3)]


def test_the_first_level_is_isolated_if_the_next_time_points_are_missing():
    design = Design(NOISE[:, :6] + 4, within={"t": [1, 3, 4, 5, 6, 7]})
    assert extents(clusters(design), "t") == [(1, 1), (3, 7)]


@pytest.mark.parametrize("none", [None, False])
def test_a_factor_can_be_said_to_have_no_neighbours(none):
    design = Design(with_effect([2, 3], 6), within="x")
    assert extents(clusters(design), "x") == [(2, 3)]
    assert sorted(clusters(design, adjacency={"x": none}).regions["x"]) == [(2,), (3,)]


def test_an_adjacency_that_is_no_line_gives_the_levels_themselves():
    adjacency = np.zeros((6, 6))
    adjacency[0, 5] = 1
    loc = clusters(Design(with_effect([0, 5], 6), within="x"), adjacency=adjacency)
    assert loc.regions["x"].item() == (0, 5)
    assert "x 0, 5 (" in loc.sentence()


@pytest.mark.parametrize("cycle", ["cycle", np.roll(np.eye(100), 1, axis=1)], ids=["word", "ring"])
def test_a_region_may_run_over_the_end_of_a_cycle(cycle):
    at = np.r_[0:5, 95:100]
    values = with_effect([*at, 40, 41])
    loc = clusters(Design(values, within="phase"), adjacency={"phase": cycle})
    assert extents(loc, "phase") == [(40, 41), (95, 4)]
    assert loc.regions["mass"][0] == pytest.approx(mass(values, at))
    assert "phase 95 to 99 and 0 to 4 (" in loc.sentence()
    everywhere = clusters(Design(NOISE + 4, within="phase"), adjacency={"phase": cycle})
    assert extents(everywhere, "phase") == [(0, 99)]


def test_a_cycle_follows_the_meaning_of_the_labels():
    months = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
    frame = pd.DataFrame(with_effect([0, 10, 11], 12), columns=months).sort_index(axis=1)
    assert extents(clusters(Design(frame, within="m"), adjacency="cycle"), "m") == [("Nov", "Jan")]


def test_missing_time_points_split_a_cluster_unless_a_line_is_stated():
    values, kept = with_effect(np.r_[15:20, 80:85]), np.r_[0:20, 80:100]
    design = Design(values[:, kept], within={"t": kept})
    loc = clusters(design)
    assert extents(loc, "t") == [(15, 19), (80, 84)]
    t = stats.ttest_1samp(values, 0).statistic
    expected = ndimage.sum_labels(t, ndimage.label(t > 3)[0], [1, 2])
    np.testing.assert_allclose(np.sort(loc.regions["mass"]), np.sort(expected))
    assert "not across the missing levels after 19" in " ".join(str(loc.summary()).split())
    assert extents(clusters(design, adjacency={"t": "line"}), "t") == [(15, 84)]


@pytest.mark.parametrize(
    "visits",
    [
        [1, 2, 4, 8],
        [0, 1, 2, 3, 4, 8],
        [0, 1, 2, 3, 4, 6, 8, 12],
        [*range(30), 40, 50, 60],
        np.logspace(0, 2, 20),
        pd.date_range("2024-01-01", periods=14, freq="MS"),
    ],
)
def test_a_schedule_that_widens_stays_one_cluster(visits):
    design = Design(NOISE[:, : len(visits)] + 4, within={"t": visits})
    assert clusters(design).regions["size"].tolist() == [len(visits)]


def test_a_bare_matrix_for_sorted_labels_warns():
    names, chain = ["Oz", "Fz", "Pz", "Cz"], np.eye(4, k=1)
    # Fz and Pz are neighbours in the chain, but not in the alphabet.
    values = with_effect([1, 2], 4)
    long = pd.DataFrame(values, columns=names).rename_axis("id").reset_index()
    design = Design.from_formula("value ~ ch | id", long.melt("id", var_name="ch"))
    with warns("matched_by_position", match="taken for 'Cz', 'Fz', 'Oz', 'Pz'.*matrix, names"):
        clusters(design, adjacency=chain)
    named = clusters(design, adjacency=(chain, names))
    as_listed = clusters(Design(values, within={"ch": names}), adjacency=chain)
    for loc in (named, as_listed):
        assert loc.regions["mass"].item() == pytest.approx(mass(values, [1, 2]))


def test_an_unknown_word_is_refused():
    with pytest.raises(HDRMError, match="'line', 'cycle', None or a matrix; got 'ring'"):
        clusters(Design(NOISE), adjacency="ring")


class TestSeveralContrasts:
    values = with_effect(np.r_[15:20, 80:83])
    early, late = contrasts.window(0, 19), contrasts.window(80, 99)

    def test_windows_add_up_in_any_order(self):
        kept = np.r_[0:20, 80:100]
        expected = clusters(Design(self.values[:, kept], within={"t": kept}))
        overlapping = [self.late, contrasts.window(5, 12), self.early]
        for windows in ([self.early, self.late], [self.late, self.early], overlapping):
            loc = clusters(Design(self.values, within="t"), Hypothesis(sub=windows))
            pd.testing.assert_frame_equal(loc.table, expected.table)
            assert extents(loc, "t") == [(15, 19), (80, 82)]

    def test_a_window_confines_a_change(self):
        design = Design(self.values, within="t")
        for change, origin in (
            (contrasts.baseline(3), [3]),
            (contrasts.successive(), range(79, 99)),
        ):
            expected = stats.ttest_1samp(self.values[:, 80:] - self.values[:, origin], 0)
            for listed in ([change, self.late], [self.late, change]):
                table = design.locate(Hypothesis(sub=listed)).table
                assert table.index.tolist() == list(range(80, 100))
                np.testing.assert_allclose(table["pvalue"], expected.pvalue)

    def test_what_cannot_be_combined_is_refused(self):
        design = Design(self.values.reshape(10, 2, 50), within=["side", "t"])
        first, second = (contrasts.baseline(level, factor="t") for level in (0, 1))
        with pytest.raises(HDRMError, match="two kinds of change over 't'"):
            design.locate(Hypothesis(sub=[first, second]), "t")
        with pytest.raises(HDRMError, match="two contrasts for 't'"):
            design.locate(Hypothesis(sub=[first, second]), "side")

    def test_the_order_of_contrasts_does_not_choose_the_locations(self):
        design = Design(self.values.reshape(10, 2, 50), within=["side", "t"])
        listed = [contrasts.baseline(factor="side"), contrasts.window(10, 30, factor="t")]
        expected = design.locate(Hypothesis(sub=listed)).table
        with warns("locations_guessed", match="taken along 't'"):
            found = design.locate(Hypothesis(sub=listed[::-1])).table
        pd.testing.assert_frame_equal(found, expected)
