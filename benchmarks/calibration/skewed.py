"""`locate` on skewed, counted and binary data: its default, its three ways, and its FDR."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import signal, special, stats

from benchmarks.calibration.cells import Seeded
from benchmarks.calibration.study import Rows
from hdrm import HDRMError, LocalResults, RepeatedMeasuresDesign

CORRECTIONS = ("max", "cluster", "tfce", "fdr")
WAYS = ("signs", "permutation", "bootstrap")
N_RESAMPLES = 99

_COUNT_STEPS = special.ndtri(stats.nbinom.cdf(np.arange(40), 1, 1 / 3))
_MILD = 0.3
# Each is a rising function of a standard normal value, less its mean. The counts are geometric with
# a mean of 2, and a fifth of the binary values are 1.
MARGINS: dict[str, Callable[[Any], Any]] = {
    "normal": lambda z: z,
    "lognormal": lambda z: np.exp(z) - np.exp(0.5),
    "mildly skewed": lambda z: np.exp(_MILD * z) - np.exp(_MILD**2 / 2),
    "counts": lambda z: np.searchsorted(_COUNT_STEPS, z) - 2.0,
    "binary": lambda z: (z > special.ndtri(0.8)) - 0.2,
}


@dataclass(frozen=True)
class Cell(Seeded):
    """Groups whose values are a margin of a normal AR(`rho`) process.

    The first group's are multiplied by `sd_ratio`, and `design` spells out each `twist`. An effect
    moves the first group's process by `shift` at the first tenth of the locations, up and down in
    turn.
    """

    margin: str
    sizes: tuple[int, ...]
    n_locations: int
    rho: float = 0.6
    sd_ratio: float = 1
    twist: str = ""
    shift: float = 1.5

    @property
    def has_effect(self) -> Any:
        return np.arange(self.n_locations) < self.n_locations // 10

    def labels(self) -> dict[str, Any]:
        return {
            "margin": self.margin,
            "groups": ", ".join(map(str, self.sizes)),
            "locations": self.n_locations,
            "rho": self.rho,
            "sd_ratio": self.sd_ratio,
            "twist": self.twist,
        }

    def design(self, rng: np.random.Generator, with_effect: bool) -> RepeatedMeasuresDesign:
        groups = np.arange(len(self.sizes)).repeat(self.sizes)
        steps = rng.standard_normal((len(groups), self.n_locations))
        steps[:, 1:] *= np.sqrt(1 - self.rho**2)
        z = signal.lfilter([1], [1, -self.rho], steps)
        if with_effect:
            z[groups == 0] += self.shift * self.has_effect * (-1) ** np.arange(self.n_locations)
        x = MARGINS[self.margin](z)
        n_unlike = self.n_locations // 20 if self.twist == "unlike at a few" else self.n_locations
        x[groups == 0, -n_unlike:] *= self.sd_ratio
        covariates = None
        if self.twist == "both signs":
            x[:, ::2] *= -1
        if "covariate" in self.twist:
            covariates = rng.normal(groups)
            x += covariates[:, None]
        if "gaps" in self.twist:
            x[rng.random(x.shape) < 0.15] = np.nan
        if self.twist == "drop-out in one group":
            x[: self.sizes[0] * 3 // 5, 3:] = np.nan
        design = RepeatedMeasuresDesign(
            x, groups if len(self.sizes) > 1 else None, missing="keep", covariates=covariates
        )
        return design.ranked() if self.twist == "ranks" else design

    def locate(self, design: RepeatedMeasuresDesign, rng: Any, **options: Any) -> LocalResults:
        term = "group" if len(self.sizes) > 1 else "zero"
        if self.twist == "one-sided":
            options["alternative"] = "less"
        return design.locate(term, n_resamples=N_RESAMPLES, rng=rng, **options)


_MAIN_MARGINS = ("normal", "lognormal", "counts", "binary")
# Few locations are correlated, as on a curve, and many are independent, which is hardest.
_WIDTHS = ((60, 0.6), (2000, 0.0))
DEFAULT = [
    *(
        Cell(margin, sizes, *width)
        for width, margin, sizes in product(
            _WIDTHS, _MAIN_MARGINS, ((10, 10), (12, 30), (10, 15, 20))
        )
    ),
    *(
        Cell(margin, (25,), *width)
        for width, margin in product(_WIDTHS, ("mildly skewed", "lognormal", "counts"))
    ),
    Cell("lognormal", (100,), 60, shift=0.5),
    *(
        Cell("normal", sizes, *width, sd_ratio=ratio, shift=max(1.5, 0.9 / ratio))
        for width, (sizes, ratio) in product(_WIDTHS, (((10, 30), 3), ((10, 30), 1 / 3)))
    ),
]

THREE_WAYS = [
    Cell("normal", (12, 30), 200),
    Cell("lognormal", (12, 30), 200),
    Cell("lognormal", (100, 300), 200, shift=0.35),
    Cell("counts", (12, 30), 200),
    Cell("binary", (12, 30), 200),
    Cell("lognormal", (10, 15, 20), 60),
    Cell("lognormal", (12, 30), 60, twist="ranks"),
    Cell("lognormal", (15, 30), 20, twist="gaps"),
    Cell("lognormal", (30, 30), 50, twist="drop-out in one group"),
    Cell("lognormal", (15, 30), 60, twist="covariate"),
    Cell("lognormal", (15, 30), 10, twist="covariate and gaps"),
    Cell("normal", (12, 30), 200, sd_ratio=2),
    Cell("lognormal", (12, 30), 200, sd_ratio=2),
    Cell("lognormal", (12, 30), 200, rho=0.99, sd_ratio=1.5),
    Cell("lognormal", (12, 30), 10, sd_ratio=2),
    Cell("lognormal", (12, 30), 200, twist="both signs"),
    Cell("lognormal", (12, 30), 200, rho=0, sd_ratio=3, twist="unlike at a few"),
    Cell("mildly skewed", (12, 30), 60, twist="one-sided"),
    Cell("lognormal", (100,), 200, shift=0.4),
    Cell("lognormal", (25,), 200, rho=0.99),
    Cell("lognormal", (25,), 200, twist="both signs"),
    Cell("mildly skewed", (25,), 200, rho=0.99, shift=0.7),
    Cell("mildly skewed", (20,), 500, shift=0.7),
    Cell("lognormal", (10,), 200, rho=0.99),
    Cell("lognormal", (10,), 10),
    Cell("normal", (5,), 10, shift=2),
    Cell("normal", (3, 3), 200, shift=8),
    Cell("normal", (3, 12), 200, sd_ratio=3, shift=12),
    Cell("normal", (4, 5), 200, shift=3),
    Cell("lognormal", (3, 3), 200, shift=4),
]


def percentages(hits: dict[str, list[Any]]) -> dict[str, float]:
    return {name: 100 * float(np.mean(values)) for name, values in hits.items()}


def warns_of_its_level(loc: LocalResults) -> bool:
    """Whether it doubts an assumption of its resampling method."""
    doubts = {
        *("skewed", "bounded", "not_normal", "tied_values", "small_group"),
        *("unequal_groups", "variances_unchecked", "imputed_variance"),
    }
    return any(warning.code in doubts for warning in loc.warnings)


def default(cell: Cell, n_simulations: int) -> Rows:
    """Any finding without an effect, by correction. With one, the FDR and the share found."""
    rng, hits = cell.rng("default"), defaultdict(list)
    for _ in range(n_simulations):
        design = cell.design(rng, with_effect=False)
        for correction in CORRECTIONS:
            loc = cell.locate(design, rng, correction=correction)
            hits[correction].append(loc.pvalue <= 0.05)
        hits["warned"].append(warns_of_its_level(loc))
        for way in WAYS:
            hits[f"chose_{way}"].append(loc.resampling == way)
    # Shares of many findings vary less than single findings do, and need fewer studies.
    for _ in range(n_simulations // 4):
        design = cell.design(rng, with_effect=True)
        for correction in ("max", "fdr"):
            table = cell.locate(design, rng, correction=correction).table
            is_found = table["pvalue_adj"].to_numpy() <= 0.05
            hits[f"{correction}_found"].append(is_found[cell.has_effect].mean())
        hits["fdr_with_effects"].append(is_found[~cell.has_effect].sum() / max(is_found.sum(), 1))
    return [cell.labels() | {"n_simulations": n_simulations} | percentages(hits)]


def three_ways(cell: Cell, n_simulations: int) -> Rows:
    """Under "max": any finding without an effect, and any true one with it."""
    rng, hits = cell.rng("three ways"), defaultdict(list)
    for figure, n_studies in (("size", n_simulations), ("power", n_simulations // 2)):
        counted = cell.has_effect | (figure == "size")
        for _ in range(n_studies):
            design = cell.design(rng, with_effect=figure == "power")
            for way in (None, *WAYS):
                try:
                    loc = cell.locate(design, rng, resampling=way)
                except HDRMError:
                    # One group cannot be permuted.
                    continue
                is_found = loc.table["pvalue_adj"].to_numpy() <= 0.05
                hits[f"{way or 'default'}_{figure}"].append(is_found[counted].any())
                if way is None and figure == "size":
                    hits["warned"].append(warns_of_its_level(loc))
    return [cell.labels() | {"n_simulations": n_simulations} | percentages(hits)]
