"""What worked in a release still gives that release's numbers."""

import json
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from tests.released.record import CALLS, numbers_of
from tests.support import quiet

# The calls whose numbers were wrong in a release, and so in any before it. docs/upgrading.md lists
# the corrections. If only one number of a call was wrong, write (call, its name).
CORRECTED = {
    "1.0.0": {"trend: compact dates", "welch table: all", "welch table: by"},
    "1.1.0": set(),
    "1.2.0": {
        # Welch's F below a half is bent towards zero, where it was cut off.
        ("locate, bootstrap: wide", "pvalue"),
        ("locate, permutation: wide", "pvalue"),
        ("locate, signs: wide", "pvalue"),
        ("simple_effects with: six groups", "pvalue"),
        ("simple_effects with: six groups", "fvalue"),
        ("simple_effects with: standardize", "pvalue"),
        ("simple_effects with: standardize", "pvalue_adj"),
        ("simple_effects with: standardize", "fvalue"),
        ("welch anova_table: mar, two within factors", "pvalue"),
        ("welch anova_table: mar, two within factors", "fvalue"),
        # Each level of an unordered factor is imputed on its own.
        "default test: keep, unordered factor",
        "from_mne with a bad channel: keep",
        "means: keep, unordered factor",
        "simple_effects: keep, unordered factor",
        "standardize one of two factors: keep, unordered factor",
        "welch anova_table: keep, unordered factor",
        "welch: keep, unordered factor",
        # A single difference is shown as t, which has no degrees of freedom of a numerator.
        "summarize: pairwise",
    },
}
# In small samples, and for skewness of both signs, `locate` resamples by another method. Its
# pointwise numbers stay.
RESAMPLED_ANEW = {
    "locate by default: groups of five": ["lower", "upper", "critical_value"],
    "locate by default: groups of three": [
        *("lower", "upper", "critical_value", "smallest pvalue", "n_resamples")
    ],
    "locate by default: skewed both ways": [
        *("lower", "upper", "critical_value", "smallest pvalue", "n_regions")
    ],
    "locate zero by default: five subjects": [
        *("lower", "upper", "critical_value", "smallest pvalue", "n_resamples", "n_regions")
    ],
    "locate, signs: a slope": ["smallest pvalue"],
    "locate, signs: age": ["critical_value", "n_regions"],
    "locate, signs: keep, age": [],
    "locate, signs: keep, site": ["critical_value"],
    "locate, signs: mar, site": [],
    "locate, signs: site": ["smallest pvalue"],
    "locate, signs: site, two groups": ["smallest pvalue"],
}
CORRECTED["1.2.0"] |= {
    (name, key)
    for name, numbers in RESAMPLED_ANEW.items()
    for key in ("pvalue_adj", "null_distribution", *numbers)
}
# With covariates, `welch` takes a sandwich estimate of the variance for several contrasts within
# subjects. Q stays, and so do the tests of single contrasts, in the tables too.
OF_F = ["statistic", "pvalue", "f_hat", "fvalue", "df_num", "df_denom"]
ADJUSTED = [f"{kind}{name}" for kind in ("", "keep, ", "mar, ") for name in ("age", "site")]
BY_SANDWICH = [
    *(f"welch: {design}" for design in (*ADJUSTED, "thousands, site")),
    *(f"slopes: {kind}age, age:week" for kind in ("", "keep, ", "mar, ")),
    "slopes: site, site:week",
    "interaction: thousands, site",
    "standardize: age",
    "standardize: site",
]
CORRECTED["1.2.0"] |= {
    *product(BY_SANDWICH, [*OF_F, "traces", "effect_size", "standardized_effect_size"]),
    *product([f"welch anova_table: {design}" for design in ADJUSTED], [*OF_F, "tau_hat"]),
    *((name, "numbers") for name in CALLS if "covariates: " in name),
}
RELEASED = {
    release: json.loads(Path(__file__).with_name(f"{release}.json").read_text())
    for release in CORRECTED
}


def by_name(numbers):
    return numbers if isinstance(numbers, dict) else {"numbers": numbers}


def corrected_since(release):
    releases = list(CORRECTED)
    return set().union(*(CORRECTED[later] for later in releases[releases.index(release) :]))


@cache
def numbers_now(name):
    return by_name(numbers_of(CALLS[name]))


@pytest.mark.parametrize("name", sorted(set().union(*RELEASED.values())))
def test_a_released_call_gives_its_numbers(name):
    found = numbers_now(name)
    for release, recorded in RELEASED.items():
        for key, expected in by_name(recorded.get(name, {})).items():
            if not {name, (name, key)} & corrected_since(release):
                message = f"{key}, against {release}"
                np.testing.assert_allclose(found[key], expected, 1e-8, 1e-12, err_msg=message)


@pytest.mark.parametrize("design", ADJUSTED)
def test_the_single_contrasts_of_a_corrected_table_keep_their_numbers(design):
    name, between_alone = f"welch anova_table: {design}", [0, 3]
    found = numbers_now(name)
    for key, expected in RELEASED["1.2.0"][name].items():
        np.testing.assert_allclose(*np.array([found[key], expected])[:, between_alone], 1e-8)


def test_what_is_listed_as_corrected_has_changed():
    for release, entries in CORRECTED.items():
        for entry in entries:
            name, key = entry if isinstance(entry, tuple) else (entry, None)
            old, new = by_name(RELEASED[release][name]), numbers_now(name)
            if key:
                old, new = old[key], new[key]
            # As text, NaN equals NaN.
            assert json.dumps(new) != json.dumps(old), entry


SPARSE_CALLS = [name for name in CALLS if name.endswith(("_array", "_matrix"))]


@quiet
@pytest.mark.parametrize("name", SPARSE_CALLS)
def test_every_sparse_format_gives_what_a_dense_matrix_gives(name):
    dense = CALLS[f"{name.partition(':')[0]}: ndarray"]
    np.testing.assert_allclose(CALLS[name](), dense(), 1e-8, 1e-12)
