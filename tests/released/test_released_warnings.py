"""Each input still gets the warnings that it got in 1.2, and each code has an input."""

import json
import re
from pathlib import Path

import pytest

import hdrm
from tests.released.record import codes_raised_by
from tests.released.warning_inputs import FLAWED, INPUTS
from tests.released.warning_kinds import CODE_OF_KIND

KINDS = json.loads(Path(__file__).with_name("1.2.0-warnings.json").read_text())
RELEASED = {name: {CODE_OF_KIND[kind] for kind in kinds} for name, kinds in KINDS.items()}
# The deliberate changes, as input: (the codes that it gets now, the reason). An input that was
# added after 1.2, for a new code, is listed here too.
DILUTES = "A baseline that is constant by construction dilutes the effects."
FALSE_FINDINGS = "Such designs gave too many false findings without a warning."
CHANGED = {
    "one Evoked with a baseline": (
        ["baseline_correction"],
        "A correction of only some subjects can look like an effect.",
    ),
    "two within factors and no groups": ([], "Nothing in an ordinary design suggests reused ids."),
    "an outlier in pairwise": (
        ["dominant_subject", "skewed"],
        "Tables look for skewness, and one large value is a form of it.",
    ),
    "a constant week in simple_effects": (["baseline_as_measurement", "not_tested"], DILUTES),
    "a constant week, standardized": (
        ["baseline_as_measurement", "measurements_left_out"],
        DILUTES,
    ),
    "a constant location": (["baseline_as_measurement", "not_tested"], DILUTES),
    "locating with three subjects": (["small_group"], "Rotations can reach alpha."),
    "skewed both ways, by default": ([], "The default takes the method that the warning named."),
    "an outlier in each row": (
        ["dominant_subject", "pearson_small_sample"],
        "A call gives one warning for each code, so there are no more warnings to count.",
    ),
    "findings in a few skewed values": (["skewed"], FALSE_FINDINGS),
    "a table of three subjects": (["small_group"], FALSE_FINDINGS),
    "a table of few ranks": (["bounded"], FALSE_FINDINGS),
    "pooling a group of three": (["variances_unchecked"], FALSE_FINDINGS),
    "rotating light tails": (["not_normal"], FALSE_FINDINGS),
    "bootstrapping rare events": (["tied_values"], FALSE_FINDINGS),
    "ranks of unequal variances": (["unequal_distributions"], FALSE_FINDINGS),
    "permuting imputed values": (["imputed_variance"], FALSE_FINDINGS),
    "a cap that hides clear rows": (["low_power", "small_group"], "The cap is new."),
    "variance that follows age": ([], "The test allows for that."),
    "pooling over age": (["heteroscedastic"], FALSE_FINDINGS),
    "a slope of six": (["few_degrees_of_freedom"], FALSE_FINDINGS),
    "ranks that do not overlap": (["little_overlap"], "The interval has no width."),
    "predicting beyond the data": (["extrapolation"], "predict is new."),
    "a level in by": (["levels_ignored"], "It reads as a test at that level."),
    "a confidence level as alpha": (["confidence_as_alpha"], "It is an easy mistake."),
    "a trend up to week 99": (["visit_code"], "Such a code distorts a trend."),
    "mixed units, keep": (["mixed_units"], "Imputation would mix the units."),
    "unordered conditions, keep": (["separate_conditions"], "Imputing them apart loses power."),
    "two outcomes, aggregated": (["mixed_outcomes"], "Their mean has no meaning."),
    "twelve doses as a factor": (["factor_or_continuous"], "A slope may have been meant."),
    "a slope nested in groups": (["nested_slopes"], "It was refused."),
    "a sequence as a covariate": (["covariate_as_sequence"], "The period effect stays in."),
    "slopes that differ inside clusters": (["mixed_slopes"], "Clusters are new."),
    "a ratio as a margin": (["margin_scale"], "Margins are new."),
    "a mean that leans on the reference": (["reference_error"], "References are new."),
}
EXPECTED = RELEASED | {name: set(codes) for name, (codes, _) in CHANGED.items()}


@pytest.mark.parametrize("name", INPUTS | EXPECTED)
def test_an_input_gets_its_warnings(name):
    assert set(codes_raised_by(INPUTS[name])) == EXPECTED[name]


def test_every_code_has_an_input_that_raises_it():
    source = "".join(path.read_text("utf-8") for path in Path(hdrm.__file__).parent.rglob("*.py"))
    codes = re.findall(r'(?:data|validity)_warning\(\s*"(\w+)"', source)
    assert set().union(*EXPECTED.values()) == set(codes)


def test_only_the_recorded_kinds_are_mapped():
    assert set().union(*KINDS.values()) == set(CODE_OF_KIND)


def test_the_flawed_inputs_and_no_others_got_warnings():
    assert {name for name, codes in RELEASED.items() if codes} == set(FLAWED) & set(RELEASED)


def test_what_is_listed_as_changed_has_changed_for_a_reason():
    for name, (_, reason) in CHANGED.items():
        assert reason and EXPECTED[name] != RELEASED.get(name), name
