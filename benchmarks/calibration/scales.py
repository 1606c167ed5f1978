"""Size and power with precision weights, and with standardizing."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.calibration.cells import EQUAL, FALLING, RISING, Seeded, Setting
from benchmarks.calibration.skewed import MARGINS, percentages
from benchmarks.calibration.study import Rows
from hdrm import RepeatedMeasuresDesign

# A population, the hypothesis, the number of covariates, and the share of values that are missing.
WEIGHTED_SIZE = [
    *(
        (Setting(sizes, sd, d, covariance), hypothesis, 0, 0.0)
        for sizes, sd, d, covariance in (
            ((6, 6, 6), EQUAL, 100, "AR(0.6)"),
            ((6, 10, 20), FALLING, 60, "AR(0.98)"),
            ((6, 10, 20), RISING, 60, "identity"),
            ((6, 6, 30), FALLING, 200, "spiked"),
            ((6, 20, 20), EQUAL, 40, "walk / identity"),
            ((6, 8, 12, 20, 30), FALLING, 10, "AR(0.6)"),
            ((6,) * 10, EQUAL, 30, "AR(0.98)"),
            ((6,) * 20, FALLING, 10, "identity"),
        )
        for hypothesis in ("whole", "interaction", "identical")
    ),
    (Setting((6, 10, 20), FALLING, 20, "AR(0.6)"), "flat", 0, 0.0),
    *(
        (Setting((10, 15, 20), FALLING, 24, "AR(0.6)"), hypothesis, *twist)
        for twist in ((2, 0.0), (0, 0.2), (1, 0.2))
        for hypothesis in ("whole", "identical")
    ),
    *(
        (Setting((10, 15, 20), sd, 60, "AR(0.98)", "skewed"), hypothesis, 0, 0.0)
        for sd in (EQUAL, FALLING)
        for hypothesis in ("whole", "identical")
    ),
]

_NOISY_SMALL = Setting((6, 20, 20), (4, 1), 60, "AR(0.6)")
# A population, the group that is shifted at all measurements, and by how much.
WEIGHTED_POWER = [
    (_NOISY_SMALL, 2, 0.55),
    (_NOISY_SMALL, 0, 1.3),
    (Setting((6, 20, 20), EQUAL, 60, "AR(0.6)"), 2, 0.25),
    (Setting((6, 20, 20), EQUAL, 60, "AR(0.6)"), 0, 0.35),
    (Setting((15, 15, 15), EQUAL, 60, "AR(0.6)"), 0, 0.28),
]


def _make_gaps(x: Any, sizes: tuple[int, ...], share: float, rng: np.random.Generator) -> None:
    """By chance and in place, except where a group would keep under four subjects."""
    if not share:
        return
    is_missing = rng.random(x.shape) < share
    for group in np.split(is_missing, np.cumsum(sizes)[:-1]):
        group &= (~group).sum(axis=0) >= 4
    x[is_missing] = np.nan


def weighted_size(
    setting: Setting, hypothesis: str, n_covariates: int, missing: float, n_simulations: int
) -> Rows:
    rng, scenario = (
        setting.rng(f"weights {hypothesis} {n_covariates} {missing}"),
        setting.scenario(),
    )
    groups, hits = np.arange(len(setting.sizes)).repeat(setting.sizes), defaultdict(list)
    for _ in range(n_simulations):
        x = scenario.sample(rng)
        _make_gaps(x, setting.sizes, missing, rng)
        covariates = (
            rng.normal(groups[:, None], size=(len(x), n_covariates)) if n_covariates else None
        )
        design = RepeatedMeasuresDesign(x, groups, missing="keep", covariates=covariates)
        pvalue = design.test(hypothesis, weights="precision").pvalue
        hits["precision_5"].append(pvalue <= 0.05)
        hits["precision_1"].append(pvalue <= 0.01)
    labels = {"hypothesis": hypothesis, "covariates": n_covariates, "missing": missing}
    return [setting.labels() | labels | {"n_simulations": n_simulations} | percentages(hits)]


def weighted_power(setting: Setting, group: int, shift: float, n_simulations: int) -> Rows:
    means = np.zeros((len(setting.sizes), 1))
    means[group] = shift
    rng, scenario = setting.rng(f"weights {group}"), setting.scenario(means)
    hits = defaultdict(list)
    for _ in range(n_simulations):
        design = scenario.generate(rng)
        for weights in ("equal", "precision"):
            pvalue = design.test("identical", method="welch", weights=weights).pvalue
            hits[weights].append(pvalue <= 0.05)
    labels = {"effect_in": group + 1, "shift": shift, "n_simulations": n_simulations}
    return [setting.labels() | labels | percentages(hits)]


@dataclass(frozen=True)
class Variables(Seeded):
    """Groups with `n_variables` variables at `n_times` independent times each.

    The variables are a margin of normal values with the common correlation `rho`. The first group
    has `sd_ratio` times the spread, and `first_margin` if that is given. With `mirrored`, every
    other variable is negated. A covariate multiplies the spread by e^(`spread_slope` × itself), and
    `term` may name it. A share of the values is `missing`.
    """

    margin: str
    sizes: tuple[int, ...]
    n_variables: int
    rho: float = 0.0
    sd_ratio: float = 1.0
    n_times: int = 1
    first_margin: str = ""
    mirrored: bool = False
    has_covariate: bool = False
    spread_slope: float = 0.0
    term: str = ""
    missing: float = 0.0

    def labels(self) -> dict[str, Any]:
        return vars(self) | {"sizes": ", ".join(map(str, self.sizes))}

    def values(self, rng: np.random.Generator) -> Any:
        """(subjects, variables, times), with means of zero."""
        n, n_first = sum(self.sizes), self.sizes[0]
        z = np.sqrt(1 - self.rho) * rng.standard_normal((n, self.n_variables, self.n_times))
        z += np.sqrt(self.rho) * rng.standard_normal((n, 1, self.n_times))
        x = MARGINS[self.margin](z)
        x[:n_first] = self.sd_ratio * MARGINS[self.first_margin or self.margin](z[:n_first])
        if self.mirrored:
            x[:, ::2] *= -1
        return x

    def test(self, x: Any, rng: np.random.Generator, standardize: str | None = "variable") -> Any:
        groups = np.arange(len(self.sizes)).repeat(self.sizes)
        covariate = rng.normal(groups)
        x = x * np.exp(self.spread_slope * covariate)[:, None, None]
        _make_gaps(x, self.sizes, self.missing, rng)
        design = RepeatedMeasuresDesign(
            x,
            groups if len(self.sizes) > 1 else None,
            within=["variable", "time"],
            missing="keep",
            covariates={"age": covariate} if self.has_covariate else None,
        )
        hypothesis = self.term or ("identical" if len(self.sizes) > 1 else "zero")
        return design.test(hypothesis, method="welch", standardize=standardize)


# The number of variables, their correlation, and the times of each.
_SHAPES = ((10, 0.0, 1), (200, 0.0, 1), (3000, 0.0, 1), (200, 0.3, 1), (50, 0.0, 10))
_LOGNORMAL_SD = math.sqrt(math.e * (math.e - 1))
STANDARDIZED_SIZE = [
    *(
        Variables(margin, sizes, n_variables, rho, sd_ratio, n_times)
        for margin in ("normal", "lognormal")
        for sizes, sd_ratio in (((12, 30), 1), ((12, 30), 2), ((20,), 1))
        for n_variables, rho, n_times in _SHAPES
    ),
    Variables("normal", (6, 6), 3000),
    Variables("normal", (6,), 200),
    Variables("counts", (6, 10, 20), 200),
    Variables("binary", (12, 30), 200),
    Variables("lognormal", (12, 30), 1000, has_covariate=True),
    Variables("normal", (12, 30), 3000, sd_ratio=1.2),
    Variables("normal", (12, 30), 60, sd_ratio=4),
    Variables("normal", (60, 150), 1500, sd_ratio=4),
    Variables("lognormal", (12, 30), 3000, sd_ratio=1.1),
    Variables("lognormal", (12, 30), 10, rho=0.8, sd_ratio=2),
    Variables("lognormal", (15, 15), 200, sd_ratio=2),
    Variables("lognormal", (12, 30), 200, sd_ratio=0.5),
    Variables("lognormal", (60, 150), 200, sd_ratio=2),
    Variables("lognormal", (12, 30), 1000, sd_ratio=_LOGNORMAL_SD, first_margin="normal"),
    Variables("normal", (12, 30), 1000, sd_ratio=1 / _LOGNORMAL_SD, first_margin="lognormal"),
    Variables("mildly skewed", (20,), 1000),
    Variables("mildly skewed", (20,), 1000, mirrored=True),
    Variables("lognormal", (10,), 200, mirrored=True),
    Variables("lognormal", (10,), 10, rho=0.8),
    Variables("lognormal", (100,), 20),
    Variables("normal", (10, 10), 1000, missing=0.25),
    Variables("normal", (12,), 1000, missing=0.25),
    Variables("normal", (10, 25), 1000, rho=0.3, missing=0.25),
    Variables("normal", (12, 12), 300, n_times=4, term="group:time", missing=0.15),
    Variables("lognormal", (10, 15, 20), 500, missing=0.15),
    Variables("normal", (15, 15), 500, has_covariate=True, missing=0.15),
    Variables("normal", (24,), 1000, has_covariate=True, term="age"),
    Variables("normal", (24,), 100, has_covariate=True, spread_slope=0.3, term="age"),
    Variables("normal", (24,), 1000, has_covariate=True, spread_slope=0.1, term="age"),
    Variables("normal", (15, 15), 300, has_covariate=True, spread_slope=0.3),
]

# The variables that have the effect, in the order of their SDs, and its size in those SDs.
_EFFECTS = {
    "the quiet half": (slice(0, 50), 0.35),
    "the loud half": (slice(50, 100), 0.35),
    "the loudest five": (slice(95, 100), 0.7),
}
# The largest SD, where the least is 1, and the effect.
STANDARDIZED_POWER = [*((100, where) for where in _EFFECTS), (1, "the quiet half")]


def standardized_size(cell: Variables, n_simulations: int) -> Rows:
    rng, hits = cell.rng("size"), defaultdict(list)
    for _ in range(n_simulations):
        res = cell.test(cell.values(rng), rng)
        is_warned = any(warning.code == "standardizing_bias" for warning in res.warnings)
        hits["rejected"].append(res.pvalue <= 0.05)
        hits["warned"].append(is_warned)
        hits["unwarned"].append(res.pvalue <= 0.05 and not is_warned)
    return [cell.labels() | {"n_simulations": n_simulations} | percentages(hits)]


def standardized_power(largest_sd: float, where: str, n_simulations: int) -> Rows:
    """Groups of 15 and 15 with 100 variables."""
    cell = Variables("normal", (15, 15), 100)
    rng, hits = cell.rng(f"power {largest_sd} {where}"), defaultdict(list)
    shifted, shift = _EFFECTS[where]
    for _ in range(n_simulations):
        x = cell.values(rng)
        x[:15, shifted] += shift
        x *= np.geomspace(1, largest_sd, 100)[:, None]
        for name, standardize in (("plain", None), ("standardized", "variable")):
            hits[name].append(cell.test(x, rng, standardize).pvalue <= 0.05)
    labels = {"largest_sd": largest_sd, "effect_in": where, "n_simulations": n_simulations}
    return [labels | percentages(hits)]
