"""A sequence whose labels are not understood is doubted, and a list of items is not."""

import pandas as pd
import pytest

from hdrm._labels.factors import factorize
from hdrm._labels.neighbours import by_labels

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
def test_only_a_likely_sequence_is_doubted(name, labels):
    doubt = by_labels(factorize(name, pd.Index(labels)).factor).cluster_doubt
    assert (doubt is not None) == ((name, labels) in SEQUENCES)
    stated = pd.CategoricalIndex(labels, labels, ordered=True)
    assert by_labels(factorize(name, stated).factor).cluster_doubt is None
