"""Each input still gets the kinds of warning that it got in 1.2."""

import json
from pathlib import Path

import pytest

from tests.released.warning_inputs import FLAWED, INPUTS
from tests.released.warning_kinds import KINDS, kinds_raised_by

RELEASED = json.loads(Path(__file__).with_name("1.2.0-warnings.json").read_text())
# The deliberate changes, as input: (the kinds that it gets now, the reason). An input that was
# added after 1.2, for a new kind of warning, is listed here too.
DILUTES = "A baseline that is constant by construction dilutes the effects."
FALSE_FINDINGS = "Such designs gave too many false findings without a warning."
CHANGED = {
    "one Evoked with a baseline": (
        ["baseline of some"],
        "A correction of only some subjects can look like an effect.",
    ),
    "two within factors and no groups": ([], "Nothing in an ordinary design suggests reused ids."),
    "an outlier in pairwise": (
        ["dominant subject", "table, skewed"],
        "Tables look for skewness, and one large value is a form of it.",
    ),
    "a constant week in simple_effects": (["constant baseline", "row without variance"], DILUTES),
    "a constant week, standardized": (["constant baseline", "level without variance"], DILUTES),
    "a constant location": (["constant baseline", "locations left out"], DILUTES),
    "locating with three subjects": (["rotations, small sample"], "Rotations can reach alpha."),
    "skewed both ways, by default": ([], "The default takes the way that the warning named."),
    "skewed both ways, sign flips": (["sign flips, skewed"], "One warning serves both kinds."),
    "findings in a few skewed values": (["findings in doubt"], FALSE_FINDINGS),
    "a table of three subjects": (["table, tiny group"], FALSE_FINDINGS),
    "a table of few ranks": (["table, bounded"], FALSE_FINDINGS),
    "pooling a group of three": (["variances unchecked"], FALSE_FINDINGS),
}
EXPECTED = RELEASED | {name: sorted(kinds) for name, (kinds, _) in CHANGED.items()}


@pytest.mark.parametrize("name", INPUTS | EXPECTED)
def test_an_input_gets_its_kinds_of_warning(name):
    assert kinds_raised_by(INPUTS[name]) == EXPECTED[name]


def test_every_kind_has_an_input_that_raises_it():
    assert set().union(*RELEASED.values(), *EXPECTED.values()) == set(KINDS)


def test_the_flawed_inputs_and_no_others_got_warnings():
    assert {name for name, kinds in RELEASED.items() if kinds} == set(FLAWED) & set(RELEASED)


def test_what_is_listed_as_changed_has_changed_for_a_reason():
    for name, (_, reason) in CHANGED.items():
        assert reason and EXPECTED[name] != RELEASED.get(name), name
