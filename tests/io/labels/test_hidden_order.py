"""A sequence whose labels are not understood gets a warning, and a list of items does not."""

import pandas as pd
import pytest

from hdrm import RepeatedMeasuresDesign as Design
from hdrm._io.labels.factors import factorize
from hdrm._io.labels.neighbours import by_labels
from tests.support import long, warns, wide

QUARTERS = [f"Q{i}" for i in range(1, 9)]
EVENTS = ["baseline_arm_1", "week_2_arm_1", "month_3_arm_1", "month_12_arm_1"]
SEQUENCES = [
    ("quarter", QUARTERS),
    ("measurement", ["E1", "E2", "E3"]),
    ("redcap_event_name", EVENTS),
    ("visit", ["early", "middle", "late"]),
    ("t", ["pre", "mid", "post"]),
]
OTHERS = [
    ("question", QUARTERS),
    ("electrode", ["E1", "E2", "E3"]),
    ("measurement", ["Fz", "Cz", "Pz"]),
    ("measurement", ["gene1", "gene2", "gene3"]),
    ("condition", ["rest", "walk", "run"]),
    ("outcome", ["sleep time", "wake time", "steps"]),
    ("time", ["pre", "post"]),
    ("quarter", ["T1", "T2", "T3"]),
]


@pytest.mark.parametrize(("name", "labels"), SEQUENCES + OTHERS)
def test_only_a_likely_sequence_gets_a_warning(name, labels):
    warning = by_labels(factorize(name, pd.Index(labels)).factor).cluster_warning
    assert (warning is not None) == ((name, labels) in SEQUENCES)
    stated = pd.CategoricalIndex(labels, labels, ordered=True)
    assert by_labels(factorize(name, stated).factor).cluster_warning is None


@pytest.mark.parametrize("correction", ["cluster", "tfce"])
def test_clusters_warn_until_the_order_is_stated_or_denied(correction):
    w, g = wide(QUARTERS, effect=[0, 0, 2, 2, 2, 2, 2, 0])
    options = {"correction": correction, "n_resamples": 99, "rng": 1}
    design = Design(w, g, within="quarter")
    with warns("level_order", match="'quarter'.*no cluster extends.*ordered=True"):
        apart = design.locate("g", **options)
    denied = design.locate("g", adjacency={"quarter": None}, **options)
    pd.testing.assert_frame_equal(denied.table, apart.table)
    design.locate("g", n_resamples=99)
    stated = w.set_axis(pd.CategoricalIndex(QUARTERS, ordered=True), axis=1)
    joined = Design(stated, g).locate("g", **options)
    numbered = Design(w.set_axis(range(8), axis=1), g).locate("g", **options)
    assert joined.table["pvalue_adj"].tolist() == numbered.table["pvalue_adj"].tolist()


def test_a_plot_of_sorted_visits_warns_until_their_order_is_stated():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = long(EVENTS)
    with warns("level_order", match="only the alphabet sorts them.*levels="):
        Design.from_formula("y ~ t | id", data).plot_profiles()
    stated = Design.from_formula("y ~ C(t, levels=EVENTS) | id", data)
    for design in (stated, Design(wide(EVENTS)[0])):
        ticks = design.plot_profiles().axes[0].get_xticklabels()
        assert [tick.get_text() for tick in ticks] == EVENTS
    Design.from_formula("y ~ t | id", long(["Fz", "Cz", "Pz"])).plot_profiles()
    pyplot.close("all")
