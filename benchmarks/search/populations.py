"""Random populations whose means are all zero, and studies drawn from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import signal, special

from benchmarks.calibration.skewed import MARGINS
from benchmarks.search.clusters import Clusters
from hdrm import RepeatedMeasuresDesign

T = TypeVar("T")
Rng = np.random.Generator

MOST_MEASUREMENTS = 5000
# Predicting drop-out goes visit by visit, which would take most of the search's time on more.
MOST_VISITS = 40
_MOST_PATTERNS = 100
# What each group has more than the one before it, if they differ.
GROUP_EFFECT = 2
SIDES = ["left", "right", "top"]


def pick(rng: Rng, weights: Mapping[T, float]) -> T:
    """One of the keys, with a chance in proportion to its weight."""
    chances = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(chances), p=chances / chances.sum())]


def log_uniform(rng: Rng, low: int, high: int) -> int:
    return int(math.exp(rng.uniform(math.log(low), math.log(high + 1))))


def first_late_time(n_times: int) -> int:
    """The last third of the times are late."""
    return math.ceil(2 * n_times / 3)


def _autoregressive(rho: float) -> Callable[[Any], Any]:
    def correlate(z: Any) -> Any:
        z[..., 1:] *= math.sqrt(1 - rho**2)
        return signal.lfilter([1], [1, -rho], z)

    return correlate


def _random_intercept(z: Any) -> Any:
    """Each subject's mean, made large enough to give all its values a correlation of 0.7."""
    mean = z.mean(axis=-1, keepdims=True)
    return math.sqrt(0.3) * (z - mean) + math.sqrt(0.3 + 0.7 * z.shape[-1]) * mean


# Each correlates independent standard normal values along time, and keeps their variance at 1.
CORRELATIONS: dict[str, Callable[[Any], Any]] = {
    "independent": lambda z: z,
    "AR(0.6)": _autoregressive(0.6),
    "AR(0.98)": _autoregressive(0.98),
    "intercept": _random_intercept,
    "walk": lambda z: z.cumsum(axis=-1) / np.sqrt(1 + np.arange(z.shape[-1])),
}
STRONG_CORRELATIONS = ("AR(0.98)", "intercept", "walk")


def _every_other_mirrored(z: Any, rng: Rng) -> Any:
    return MARGINS["lognormal"](z) * (-1) ** np.arange(z.shape[-1])


def _outlying_subjects(z: Any, rng: Rng) -> Any:
    return z * np.where(rng.random((len(z), 1, 1)) < 0.05, 10, 1)


# Each turns standard normal values, (subjects, sides, times), into errors with a mean of zero.
ERRORS: dict[str, Callable[[Any, Rng], Any]] = {
    "normal": lambda z, rng: z,
    "uniform": lambda z, rng: special.ndtr(z) - 0.5,
    "heavy-tailed": lambda z, rng: z / np.sqrt(rng.chisquare(4, z.shape) / 4),
    "outlying values": lambda z, rng: z * np.where(rng.random(z.shape) < 0.01, 30, 1),
    "outlying subjects": _outlying_subjects,
    "mildly skewed": lambda z, rng: MARGINS["mildly skewed"](z),
    "lognormal": lambda z, rng: MARGINS["lognormal"](z),
    "skewed both ways": _every_other_mirrored,
    "counts": lambda z, rng: MARGINS["counts"](z),
    "binary": lambda z, rng: MARGINS["binary"](z),
}
SYMMETRIC = ("normal", "uniform", "heavy-tailed", "outlying values", "outlying subjects")

# Each gives the covariates of subjects in these groups. The first is called "x".
COVARIATES: dict[str, Callable[[Any, Rng], dict[str, Any]]] = {
    "normal": lambda groups, rng: {"x": rng.normal(groups % 2)},
    "skewed": lambda groups, rng: {"x": rng.lognormal(0, 0.7, len(groups))},
    "two": lambda groups, rng: dict(zip("xw", rng.normal(size=(2, len(groups))), strict=True)),
    "sites": lambda groups, rng: {"x": pd.Categorical(rng.permutation(len(groups)) % 3)},
}
# Each gives the factor on the errors' SD from the values of "x", which have a mean of about 1.
SPREADS: dict[str, Callable[[Any], Any]] = {
    "grows with x": lambda x: 0.3 + np.abs(x),
    "largest at the ends": lambda x: 0.3 + np.abs(x - x.mean()),
    "falls with x": lambda x: np.exp(-x.clip(max=3) / 2),
}


@dataclass(frozen=True)
class Population:
    """Groups of subjects, each measured at `n_times` times on `n_sides` sides, or genes.

    Attributes
    ----------
    sds, correlations
        One for each group; the latter are keys of `CORRELATIONS`. Empty `sds` are all 1.
    is_crossed
        Four groups are the cells of the factors "group" and "sex".
    scales
        How the SD changes with time: "equal", "growing" or "erratic" in all groups alike, or
        "erratic by group".
    missing, pattern, missing_share
        The design's argument; "scattered", "whole sides", "drop-out" or "dependent drop-out"; and
        about the share of the values that are missing, or for "drop" of the subjects.
    is_ragged
        Each group has one time fewer than the one before it.
    spread, has_slopes_by_group
        A key of `SPREADS`, and whether the model has the term "group:x".
    """

    sizes: tuple[int, ...]
    n_times: int
    correlations: tuple[str, ...]
    errors: str = "normal"
    sds: tuple[float, ...] = ()
    n_sides: int = 1
    is_crossed: bool = False
    scales: str = "equal"
    covariates: str | None = None
    missing: str | None = None
    pattern: str | None = None
    missing_share: float = 0
    is_ranked: bool = False
    is_ragged: bool = False
    spread: str | None = None
    has_slopes_by_group: bool = False
    clusters: Clusters | None = None

    def __repr__(self) -> str:
        given = (field for field in fields(self) if getattr(self, field.name) != field.default)
        return f"Population({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in given)})"

    @property
    def has_one_covariance(self) -> bool:
        is_alike = not (self.sds or self.spread) and len(set(self.correlations)) == 1
        return is_alike and self.scales != "erratic by group"

    @property
    def is_ideal(self) -> bool:
        """Whether there is nothing to warn of: normal, equal variances, and groups of ten."""
        fewest_seen = min(self.sizes) * (1 - 2 * self.missing_share)
        is_regular = self.errors == "normal" and self.has_one_covariance and self.scales == "equal"
        # Clusters of very different sizes or with their own effects have unequal variances.
        if clusters := self.clusters:
            is_regular &= clusters.most <= 2 * clusters.fewest and not clusters.own_effects
        return is_regular and fewest_seen >= 10 and self.pattern != "dependent drop-out"

    @property
    def is_regression(self) -> bool:
        return bool(self.covariates or self.clusters)

    def _sds(self) -> Any:
        """(groups, times). They belong to the population, so their seed is fixed."""
        sds = np.outer(self.sds or np.ones(len(self.sizes)), np.ones(self.n_times))
        erratic = np.random.default_rng(0).lognormal(0, 0.5, sds.shape)
        by_time = {
            "equal": 1,
            "growing": np.linspace(1, 4, self.n_times),
            "erratic": erratic[0] ** 2,
            "erratic by group": erratic,
        }
        return sds * by_time[self.scales]

    def _errors(self, groups: Any, clusters: Any, rng: Rng) -> Any:
        """(curves, sides, times). The sides are correlated by 0.5."""
        z = rng.standard_normal((len(groups), self.n_sides, self.n_times))
        if self.n_sides > 1:
            z = (z + rng.standard_normal((len(groups), 1, self.n_times))) / math.sqrt(2)
        if self.clusters:
            z = self.clusters.correlated(z, clusters, rng)
        latent = [CORRELATIONS[name](z[groups == i]) for i, name in enumerate(self.correlations)]
        return ERRORS[self.errors](np.vstack(latent), rng) * self._sds()[groups, None]

    def _covariates(self, groups: Any, clusters: Any, rng: Rng) -> dict[str, Any]:
        if self.covariates is None:
            return {}
        columns = COVARIATES[self.covariates](groups, rng)
        if self.clusters is None:
            return columns
        # Each cluster gets the values of one of its curves. Some curves may keep their own.
        first = np.unique(clusters, return_index=True)[1][clusters]
        keeps_own = self.clusters.covariates_inside & (rng.random(len(groups)) < 0.7)
        sources = np.where(keeps_own, np.arange(len(groups)), first)
        return {name: values[sources] for name, values in columns.items()}

    def _is_missing(self, errors: Any, rng: Rng) -> Any:
        """It broadcasts to `errors`."""
        n = len(errors)
        if self.missing == "drop":
            return rng.random((n, 1, 1)) < self.missing_share
        if self.pattern == "scattered":
            return rng.random(errors.shape) < self.missing_share
        if self.pattern == "whole sides":
            return rng.random((n, self.n_sides, 1)) < self.missing_share
        hazards = np.full((n, 1, self.n_times), 2 * self.missing_share / self.n_times)
        if self.pattern == "dependent drop-out":
            last_values = np.roll(errors[:, :1], 1, axis=2)
            hazards *= 2 * special.expit(2 * last_values / errors.std())
        hazards[..., 0] = 0
        return np.logical_or.accumulate(rng.random(hazards.shape) < hazards, axis=2)

    def study(self, rng: Rng, true_effects: tuple[str, ...] = ()) -> RepeatedMeasuresDesign:
        """`true_effects` are those of "group", "time" and "x" that get a main effect.

        With "last group", only that one differs. With "late", the first group, the first side and
        "x" each have an effect of about one SD at the times from `first_late_time` on.
        """
        groups, clusters = np.arange(len(self.sizes)).repeat(self.sizes), np.arange(sum(self.sizes))
        if self.clusters:
            groups, clusters = self.clusters.curves(self.sizes, rng)
        values = self._errors(groups, clusters, rng)
        covariates = self._covariates(groups, clusters, rng)
        x = np.asarray(covariates.get("x", np.zeros(len(groups))), float)
        if self.spread:
            values *= SPREADS[self.spread](x)[:, None, None]
        if self.clusters:
            values += values.std() * self.clusters.effects(groups, clusters, x, rng)[:, None, None]
        if self.missing:
            is_missing = self._is_missing(values, rng)
            if self.clusters and self.clusters.share_gaps:
                is_missing = is_missing[np.unique(clusters, return_index=True)[1][clusters]]
            values = np.where(is_missing, np.nan, values)
        if "group" in true_effects:
            values += GROUP_EFFECT * groups[:, None, None]
        if "last group" in true_effects:
            values += 3 * np.nanstd(values) * (groups == groups.max())[:, None, None]
        if "time" in true_effects:
            values += 3 * np.sin(np.linspace(0, 4, self.n_times))
        if "x" in true_effects:
            values += x[:, None, None]
        if "late" in true_effects:
            effects = np.outer((groups == 0) + x, 1 + (np.arange(self.n_sides) == 0)) / 2
            values[..., first_late_time(self.n_times) :] += np.nanstd(values) * effects[..., None]
        if self.clusters and self.clusters.has_fixed_effects:
            covariates["cluster"] = pd.Categorical(clusters)
        design = self._design(values, groups, covariates or None, clusters)
        return design.ranked() if self.is_ranked else design

    def _design(
        self, values: Any, groups: Any, covariates: Any, clusters: Any
    ) -> RepeatedMeasuresDesign:
        missing = self.missing or "drop"
        if self.is_ragged:
            by_group = {i: values[groups == i, 0, i:] for i in range(len(self.sizes))}
            return RepeatedMeasuresDesign.from_groups(by_group, missing=missing)
        within: dict[str, Any] = {"time": range(self.n_times)}
        if self.n_sides > 1:
            genes = [f"gene {i}" for i in range(self.n_sides)]
            labels = genes if self.n_sides > len(SIDES) else SIDES[: self.n_sides]
            within = {"side": labels} | within
        between = {"group": groups // 2, "sex": groups % 2} if self.is_crossed else groups
        return RepeatedMeasuresDesign(
            values if self.n_sides > 1 else values[:, 0],
            between if len(self.sizes) > 1 else None,
            within=within,
            covariates=covariates,
            missing=missing,
            interactions="group:x" if self.has_slopes_by_group else None,
            clusters=clusters if self.clusters else None,
        )


def _random_sizes(rng: Rng) -> tuple[int, ...]:
    n_groups = pick(rng, {1: 22, 2: 48, 3: 15, 4: 9, 6: 4, 12: 2})
    sizes = [log_uniform(rng, 2, 60) for _ in range(n_groups)]
    balance = pick(rng, {"equal": 35, "any": 55, "one huge": 7, "one alone": 3})
    if balance == "equal":
        return (sizes[0],) * n_groups
    if balance != "any":
        sizes[rng.integers(n_groups)] = log_uniform(rng, 100, 300) if balance == "one huge" else 1
    return tuple(sizes)


def _with_random_spreads(population: Population, rng: Rng) -> Population:
    n_groups = len(population.sizes)
    scales = pick(rng, {"equal": 80, "growing": 7, "erratic": 7, "erratic by group": 6})
    ratio = pick(rng, {1: 50, 1.3: 10, 2: 17, 3: 17, 6: 6})
    if ratio == 1 or n_groups == 1:
        return replace(population, scales=scales)
    sds = rng.permutation(np.geomspace(1, ratio, n_groups)).round(2)
    if n_groups > 2 and rng.random() < 0.5:
        # One group stands out.
        sds[sds < sds.max()] = 1
    return replace(population, scales=scales, sds=tuple(sds.tolist()))


def _with_random_missing_values(population: Population, rng: Rng) -> Population:
    missing = pick(rng, {None: 72, "drop": 2, "keep": 14, "mar": 12})
    if missing is None:
        return population
    patterns = {"scattered": 1, "drop-out": 1, "dependent drop-out": int(missing == "mar")}
    if rng.random() < 0.3:
        n_genes, n_visits = log_uniform(rng, 4, 100), log_uniform(rng, 2, 8)
        population = replace(population, n_sides=n_genes, n_times=n_visits)
        patterns["whole sides"] = int(missing == "keep")
    elif missing == "mar":
        population = replace(population, n_times=log_uniform(rng, 2, MOST_VISITS))
    return replace(
        population,
        missing=missing,
        pattern=None if missing == "drop" else pick(rng, patterns),
        missing_share=pick(rng, {0.03: 1, 0.1: 2, 0.2: 2, 0.3: 1, 0.45: 1}),
    )


def _has_equal_relative_effects(population: Population) -> bool:
    """Whether the hypotheses are true of the ranks too."""
    is_one_distribution = not (population.sds or population.spread) and population.scales == "equal"
    if population.clusters and population.clusters.own_effects:
        is_one_distribution = False
    if population.errors == "skewed both ways":
        return False
    return is_one_distribution or population.errors in SYMMETRIC


def _random_clusters(population: Population, rng: Rng) -> Clusters:
    ranges = {(1, 1): 1, (2, 2): 3, (1, 3): 3, (3, 6): 3, (1, 8): 3, (2, 25): 2, (20, 30): 1}
    groups = pick(rng, {"between": 5, "crossed": 3, "mixed": 2})
    covariates_inside = population.covariates is not None and rng.random() < 0.6
    varies_inside = groups != "between" or len(population.sizes) == 1
    varies_inside &= covariates_inside or population.covariates is None
    return Clusters(
        *pick(rng, ranges),
        correlation=pick(rng, {0.0: 1, 0.3: 2, 0.6: 2, 0.9: 1}),
        groups=groups,
        covariates_inside=covariates_inside,
        own_effects=pick(rng, {0.0: 3, 0.5: 1, 2.0: 1}),
        has_trends=rng.random() < 0.5,
        # Drop-out that depends on the values of another curve is not missing at random.
        share_gaps=population.pattern != "dependent drop-out" and rng.random() < 0.5,
        has_fixed_effects=varies_inside and rng.random() < 0.25,
    )


def _with_random_predictors(population: Population, rng: Rng) -> Population:
    if population.covariates:
        population = replace(
            population,
            spread=pick(rng, {None: 4, **dict.fromkeys(SPREADS, 1)}),
            has_slopes_by_group=len(population.sizes) > 1 and rng.random() < 0.4,
        )
    if population.covariates and population.missing == "keep":
        # `locate` fits a model for each pattern of missing values.
        n_times = min(population.n_times, max(_MOST_PATTERNS // population.n_sides, 2))
        population = replace(population, n_times=n_times)
    if rng.random() < (0.35 if population.covariates else 0.15):
        # Many curves with many values each would take most of the search's time.
        clusters, n_times = _random_clusters(population, rng), min(population.n_times, 500)
        largest = 600 // clusters.most // len(population.sizes) + 3
        sizes = tuple(min(size, largest) for size in population.sizes)
        population = replace(population, sizes=sizes, n_times=n_times, clusters=clusters)
    return population


def random_population(rng: Rng) -> Population:
    """About half have normal errors. hdrm may refuse it."""
    sizes = _random_sizes(rng)
    correlations = [pick(rng, dict.fromkeys(CORRELATIONS, 1)) for _ in sizes]
    if rng.random() < 0.8:
        correlations = correlations[:1] * len(sizes)
    population = Population(
        sizes,
        log_uniform(rng, 1, MOST_MEASUREMENTS),
        tuple(correlations),
        errors=pick(rng, dict.fromkeys(ERRORS, 1) | {"normal": len(ERRORS) - 1}),
        is_crossed=len(sizes) == 4 and rng.random() < 0.6,
        covariates=pick(rng, {None: 9, **dict.fromkeys(COVARIATES, 1)}),
    )
    n_sides = pick(rng, {1: 70, 2: 18, 3: 12})
    n_times = max(population.n_times // n_sides, 1)
    population = replace(population, n_sides=n_sides, n_times=n_times)
    population = _with_random_missing_values(_with_random_spreads(population, rng), rng)
    population = _with_random_predictors(population, rng)
    has_one_factor = population.n_sides == 1 and not population.is_crossed
    is_plain = has_one_factor and not population.is_regression
    return replace(
        population,
        is_ranked=rng.random() < 0.1 and _has_equal_relative_effects(population),
        is_ragged=is_plain and 1 < len(sizes) < population.n_times and rng.random() < 0.04,
    )
