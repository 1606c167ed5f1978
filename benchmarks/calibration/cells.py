"""The settings that the study covers."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm import simulation

NAMED = ("whole", "sub", "interaction", "identical", "flat")
COVARIANCES = {
    "identity": None,
    "AR(0.6)": simulation.autoregressive(0.6),
    "AR(0.98)": simulation.autoregressive(0.98),
    "spiked": simulation.spiked(0.5),
}


def covariance_named(name: str, d: int) -> Any:
    """A structure whose variances average 1."""
    if name in COVARIANCES:
        return COVARIANCES[name]
    if name == "spike":
        return simulation.spiked(0.9)
    t = np.arange(1, d + 1)
    fading = np.exp(-8 * t / d)
    matrix = {
        "walk": np.minimum.outer(t, t),
        "early": np.diag(fading),
        "late": np.diag(fading[::-1]),
    }
    return matrix[name] / np.trace(matrix[name]) * d


class Seeded:
    """A cell whose repr, which a dataclass builds from its fields, seeds its simulations."""

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream that depends on nothing but this cell and its use."""
        return np.random.default_rng(zlib.crc32(f"{self} {purpose}".encode()))


@dataclass(frozen=True)
class Setting(Seeded):
    """A population. The SDs run geometrically from the first group's to the last one's.

    A `covariance` such as "walk / identity" gives the groups these shapes in turn.
    """

    sizes: tuple[int, ...]
    sd: tuple[float, float]
    d: int
    covariance: str
    errors: str = "normal"
    cov_equal: bool = False

    @property
    def scales(self) -> Any:
        return np.geomspace(*self.sd, len(self.sizes))

    @property
    def hypotheses(self) -> tuple[str, ...]:
        return NAMED if len(self.sizes) > 1 else ("flat",)

    @property
    def options(self) -> dict[str, Any]:
        """For the Pearson test, and for sign flips, whose results carry its W and f."""
        small = len(self.sizes) > 1 and min(self.sizes) < 6
        return {"cov_equal": self.cov_equal, "estimator": "wishart" if small else None}

    def scenario(self, means: Any = 0) -> simulation.Scenario:
        shapes = [covariance_named(name, self.d) for name in self.covariance.split(" / ")]
        return simulation.Scenario(
            self.sizes,
            self.d,
            means=means,
            covariance=[shapes[i % len(shapes)] for i in range(len(self.sizes))],
            scales=self.scales,
            errors=self.errors,
        )

    def labels(self) -> dict[str, Any]:
        sizes, runs = self.sizes, dict.fromkeys(self.sizes)
        if len(sizes) > 3:
            text = ", ".join(
                f"{sizes.count(n)} × {n}" if sizes.count(n) > 1 else str(n) for n in runs
            )
        else:
            text = ", ".join(map(str, sizes))
        return {
            "groups": text,
            "n_groups": len(sizes),
            "smallest": min(sizes),
            "nobs": sum(sizes),
            "sd": "equal" if self.sd[0] == self.sd[1] else "{:g} to {:g}".format(*self.sd),
            "d": self.d,
            "covariance": self.covariance,
            "errors": self.errors,
            "cov_equal": self.cov_equal,
        }


EQUAL, FALLING, RISING = (1, 1), (3, 1), (1, 3)

NORMAL = [
    Setting((6,) * 20, EQUAL, 60, "AR(0.6)"),
    Setting((6,) + (30,) * 6, EQUAL, 10, "AR(0.6)"),
    Setting((6,) * 7, EQUAL, 10, "AR(0.98)"),
    Setting((6,) * 10 + (10,) * 10, FALLING, 10, "spiked"),
    Setting((6,) * 5 + (12,) * 5, RISING, 100, "identity"),
    Setting((6,) * 10, FALLING, 30, "AR(0.98)"),
    Setting((6, 8, 12, 20, 30), FALLING, 200, "AR(0.6)"),
    Setting((6, 8, 12, 20, 30), RISING, 10, "spiked"),
    Setting((6,) * 4, EQUAL, 1000, "spiked"),
    Setting((6, 10, 20), FALLING, 60, "identity"),
    Setting((6, 10, 20), RISING, 60, "AR(0.98)"),
    Setting((6, 6, 30), EQUAL, 10, "AR(0.6)"),
    Setting((6, 6, 6), EQUAL, 100, "AR(0.6)"),
    Setting((20, 20, 20), FALLING, 30, "spiked"),
    Setting((6, 6), EQUAL, 60, "identity"),
    Setting((6, 6), EQUAL, 10, "AR(0.98)"),
    Setting((6, 6), FALLING, 1000, "AR(0.6)"),
    Setting((6, 12), (1.5, 1), 200, "spiked"),
    Setting((6, 20), FALLING, 60, "AR(0.6)"),
    Setting((6, 20), FALLING, 1000, "identity"),
    Setting((6, 20), RISING, 60, "AR(0.6)"),
    Setting((6, 20), EQUAL, 100, "spiked"),
    Setting((6, 50), EQUAL, 30, "AR(0.98)"),
    Setting((6, 50), FALLING, 10, "identity"),
    Setting((6, 50), RISING, 200, "spiked"),
    Setting((10, 15), (2, 1), 60, "AR(0.98)"),
    Setting((15, 15), EQUAL, 1000, "AR(0.98)"),
    Setting((25, 50), FALLING, 100, "AR(0.6)"),
    Setting((50, 50), EQUAL, 10, "spiked"),
    Setting((6, 20), EQUAL, 60, "AR(0.6)", cov_equal=True),
    Setting((6,) * 5, EQUAL, 200, "spiked", cov_equal=True),
    Setting((15, 25, 40), EQUAL, 30, "AR(0.98)", cov_equal=True),
    Setting((4,), EQUAL, 60, "AR(0.6)"),
    Setting((6,), EQUAL, 60, "AR(0.6)"),
    Setting((10,), EQUAL, 1000, "identity"),
    Setting((10,), EQUAL, 10, "AR(0.98)"),
    Setting((20,), EQUAL, 200, "spiked"),
    Setting((50,), EQUAL, 60, "AR(0.6)"),
    Setting((4, 4), EQUAL, 200, "AR(0.6)"),
    Setting((5, 5), FALLING, 60, "identity"),
    Setting((4, 5, 5), EQUAL, 30, "spiked"),
    Setting((4, 20), FALLING, 60, "AR(0.98)"),
    Setting((5, 12), RISING, 10, "AR(0.6)"),
    Setting((4,) * 4, EQUAL, 60, "AR(0.6)", cov_equal=True),
]

UNLIKE = [
    Setting((6, 20), EQUAL, 40, "walk / identity"),
    Setting((6, 20), EQUAL, 40, "identity / walk"),
    Setting((6, 20), FALLING, 40, "walk / identity"),
    Setting((6, 20), RISING, 200, "walk / identity"),
    Setting((6, 20), EQUAL, 100, "spike / identity"),
    Setting((6, 20), EQUAL, 100, "identity / spike"),
    Setting((6, 20), EQUAL, 40, "early / late"),
    Setting((6, 50), RISING, 40, "spike / identity"),
    Setting((6, 6), EQUAL, 40, "walk / identity"),
    Setting((6, 6), EQUAL, 40, "early / late"),
    Setting((10, 10), FALLING, 100, "identity / spike"),
    Setting((6, 10, 20), EQUAL, 40, "walk / spike / identity"),
    Setting((6, 10, 20), EQUAL, 40, "identity / early / walk"),
    Setting((6,) * 5, EQUAL, 40, "walk / identity / late"),
]

# Only `welch` tests these.
GROUPS_OF_THREE = [
    Setting((3,), EQUAL, 40, "AR(0.6)"),
    Setting((3, 3), EQUAL, 40, "AR(0.6)"),
    Setting((3, 12), FALLING, 40, "walk / identity"),
    Setting((3, 3, 8), EQUAL, 10, "spiked"),
]

NON_NORMAL = [
    replace(setting, errors=errors)
    for errors in ("skewed", "heavy")
    for setting in (
        Setting((6, 6), EQUAL, 60, "AR(0.6)"),
        Setting((6, 20), FALLING, 10, "AR(0.6)"),
        Setting((10, 15, 20), (2, 1), 60, "spiked"),
        Setting((10,), EQUAL, 60, "spiked"),
    )
]

# "all" spreads the effect over the groups; "first" puts it in the first, smallest one.
POWER = [
    (Setting((6,) * 5, EQUAL, 60, "identity"), "whole", "first"),
    (Setting((6,) * 5, EQUAL, 60, "AR(0.6)"), "interaction", "all"),
    (Setting((6, 10, 20), FALLING, 60, "identity"), "whole", "first"),
    (Setting((6, 10, 20), EQUAL, 60, "AR(0.6)"), "flat", "first"),
    (Setting((10, 15, 20), (2, 1), 60, "AR(0.6)"), "identical", "all"),
    (Setting((20, 20, 20), EQUAL, 200, "spiked"), "interaction", "all"),
    (Setting((6, 6), EQUAL, 60, "identity"), "whole", "all"),
    (Setting((6, 6), EQUAL, 60, "AR(0.6)"), "interaction", "all"),
    (Setting((6, 20), FALLING, 60, "AR(0.6)"), "interaction", "all"),
    (Setting((6, 20), RISING, 60, "identity"), "whole", "all"),
    (Setting((10, 15), (2, 1), 60, "AR(0.98)"), "sub", "all"),
    (Setting((12,), EQUAL, 60, "AR(0.6)"), "flat", "all"),
]

# Follow-up tables: a method of the design, its first argument, and its keywords.
TABLES: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("simple_effects", "group", {"by": "measurement"}),
    ("simple_effects", "measurement", {"by": "group"}),
    ("pairwise", "measurement", {}),
    ("pairwise", "group", {"compare": "profile"}),
)
FOLLOW_UP = [
    (setting, call)
    for setting in (
        Setting((10, 10), EQUAL, 40, "identity"),
        Setting((6, 6), EQUAL, 40, "AR(0.6)"),
        Setting((6, 20), FALLING, 40, "identity"),
        Setting((10, 30), FALLING, 40, "identity"),
        Setting((6, 20), EQUAL, 40, "walk / identity"),
        Setting((6, 10, 20), FALLING, 10, "AR(0.6)"),
        Setting((6,) * 5, EQUAL, 10, "walk / identity / late"),
    )
    for call in TABLES
]
# Hard for the cap on the degrees of freedom: a tiny group, many rows, rows that are nearly one,
# a small group that is noisy in some rows only, rows that have no like ones, and three groups.
FOLLOW_UP += [
    (Setting((4, 20), FALLING, 40, "identity"), TABLES[0]),
    (Setting((6, 50), EQUAL, 40, "identity"), TABLES[2]),
    (Setting((6, 20), FALLING, 1000, "identity"), TABLES[0]),
    (Setting((6, 20), FALLING, 40, "AR(0.98)"), TABLES[2]),
    (Setting((6, 20), EQUAL, 200, "early / identity"), TABLES[0]),
    (Setting((6, 6, 20, 20, 20), FALLING, 10, "identity"), ("pairwise", "group", {})),
    (Setting((6, 10, 20), FALLING, 40, "identity"), ("pairwise", "group", {"by": "measurement"})),
    (Setting((7, 8, 10), (6, 1), 200, "identity"), TABLES[0]),
    (Setting((5, 20, 20), FALLING, 200, "identity"), TABLES[0]),
]
FOLLOW_UP_SKEWED = [
    (Setting(sizes, sd, 40, "identity", "skewed"), call)
    for sizes, sd in (((10, 10), EQUAL), ((10, 30), EQUAL), ((10, 30), FALLING))
    for call in (TABLES[0], TABLES[2])
]

COVERAGE = [
    (Setting((6, 20), FALLING, 60, "AR(0.6)"), "interaction"),
    (Setting((6, 6), EQUAL, 60, "identity"), "whole"),
    (Setting((10, 15), (2, 1), 200, "spiked"), "identical"),
    (Setting((20, 20, 20), EQUAL, 60, "AR(0.6)"), "interaction"),
    (Setting((50, 50), EQUAL, 10, "AR(0.98)"), "sub"),
    (Setting((6, 20), EQUAL, 60, "AR(0.6)", cov_equal=True), "identical"),
    (Setting((10,), EQUAL, 100, "AR(0.6)"), "flat"),
    (Setting((30,), EQUAL, 100, "spiked"), "flat"),
]

# The setting's own d is unused here: each group has its own.
UNEQUAL_DIMENSIONS = [
    (Setting((6, 20), FALLING, 0, "AR(0.6)"), (20, 100)),
    (Setting((10, 10), EQUAL, 0, "identity"), (200, 10)),
    (Setting((15, 20, 30), RISING, 0, "spiked"), (30, 60, 120)),
    (Setting((50, 50), EQUAL, 0, "AR(0.6)"), (40, 80)),
]
