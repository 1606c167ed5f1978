"""Size and power of regressions and of clustered curves."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.calibration.study import Rows
from benchmarks.calibration.tables import ranges, read, write
from benchmarks.search.clusters import Clusters
from benchmarks.search.designs import ALPHA, Design
from benchmarks.search.populations import Population
from benchmarks.search.questions import Question
from hdrm import RepeatedMeasuresDesign

SLOPE = [Question("test", "x"), Question("test", "x:time")]
SLOPES = [Question("test", "group:x"), Question("test", "group:x:time")]
GROUPS = [Question("test", "group"), Question("test", "group:time")]
MAP = {"over": "time"}


def _cell(sizes: tuple[int, ...], n_times: int = 24, **options: Any) -> Population:
    correlation = "AR(0.6)" if n_times < 100 else "independent"
    return Population(sizes, n_times, (correlation,) * len(sizes), **options)


_BY_GROUP: dict[str, Any] = {"covariates": "normal", "has_slopes_by_group": True}
_LITTERS = Clusters(1, 8, 0.6)
_TRIALS = Clusters(20, 30, 0.3, covariates_inside=True, own_effects=0.5)
_VISITS = Clusters(1, 8, 0.6, covariates_inside=True)
_CROSSOVER = Clusters(1, 1, 0.6, "crossed", own_effects=0.5)
_UNEVEN = [
    _cell((60,), n_times, covariates="skewed", spread="grows with x") for n_times in (2, 24, 300)
]
_OUTLIERS = [
    _cell((20, 20), errors=errors, covariates="normal")
    for errors in ("outlying subjects", "outlying values", "heavy-tailed")
]
_TWO_SLOPES = [
    _cell((12, 12), **_BY_GROUP),
    _cell((15, 40), sds=(2, 1), **_BY_GROUP),
    _cell((30, 30), 300, spread="largest at the ends", **_BY_GROUP),
]
_BETWEEN = [
    _cell((5, 5), clusters=_LITTERS),
    _cell((8, 20), sds=(2, 1), clusters=_LITTERS),
    _cell((15, 15), 300, clusters=_LITTERS),
    _cell((6, 6), clusters=Clusters(2, 25, 0.3)),
]
_INSIDE = [
    _cell((12,), covariates="skewed", clusters=_TRIALS),
    _cell((30,), covariates="normal", clusters=_VISITS),
    _cell((20,), covariates="normal", clusters=replace(_VISITS, has_fixed_effects=True)),
]
_CROSSOVERS = [_cell((8, 8), clusters=_CROSSOVER), _cell((20, 20), 300, clusters=_CROSSOVER)]
_TRENDS = [
    _cell((n,) * 8, n_times, clusters=replace(_CROSSOVER, own_effects=sd, has_trends=True))
    for n, n_times, sd in ((10, 2, 0), (18, 2, 1), (18, 24, 0.2))
]
_MISSING = [
    _cell((20, 20), 8, missing=missing, pattern=pattern, missing_share=0.2, **options)
    for missing, pattern in (("keep", "scattered"), ("mar", "dependent drop-out"))
    for options in (_BY_GROUP, _BY_GROUP | {"clusters": _VISITS})
]
_SHARED_GAPS = [
    _cell((8, 8), 8, missing=missing, pattern="drop-out", missing_share=0.25, clusters=clusters)
    for missing in ("keep", "mar")
    for clusters in [Clusters(6, 10, 0.6, share_gaps=True)]
]
# A class of cells, its populations, the tests that each gets, and the term that is located.
_CLASSES = [
    ("A slope, with a variance that grows with a skewed predictor", _UNEVEN, SLOPE, "x"),
    ("Slopes by group", _TWO_SLOPES, SLOPES, "group:x"),
    ("Adjusted groups, with outliers or heavy tails", _OUTLIERS, GROUPS, "group"),
    ("Groups of 5 to 20 clusters", _BETWEEN, GROUPS, "group"),
    ("A slope inside 12 to 30 clusters", _INSIDE, SLOPE, "x"),
    ("A crossover of 8 or 20", _CROSSOVERS, GROUPS, "group"),
    (
        "Eight conditions inside 10 or 18 clusters, with and without random slopes",
        _TRENDS,
        GROUPS,
        "group",
    ),
    ("Slopes by group with 20 % missing, with and without clusters", _MISSING, SLOPES, "group:x"),
    ("Groups of 8 clusters that drop out as a whole", _SHARED_GAPS, GROUPS, "group"),
]
SIZE = [
    (title, population, question)
    for title, populations, tests, located in _CLASSES
    for population in populations
    for question in [*tests, Question("locate", located, MAP)]
]

# What is tested, the number of subjects or clusters, and the effect in SDs.
POWER = [
    ("A slope", 20, 0.45),
    ("A slope", 50, 0.25),
    ("Adjusted groups", 20, 0.9),
    ("Groups of clusters of 4", 20, 0.7),
    ("Groups of clusters of 1 to 8", 20, 0.7),
]


def _rng(*cell: Any) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(cell).encode()))


def size(title: str, population: Population, question: Question, n_simulations: int) -> Rows:
    tally = Design(population, question).run(n_simulations, _rng(population, question), raises=True)
    labels = {"class": title, "population": population, "entry": question.entry}
    shares = {name: 100 * tally.share(getattr(tally, name)) for name in ("rejected", "silent")}
    return [labels | {"hypothesis": question.hypothesis, "n_simulations": tally.studies} | shares]


def _pvalues(case: str, n: int, effect: float, rng: np.random.Generator) -> tuple[float, float]:
    """Those of the robust test and of a simpler one, for an effect that rises over 12 times."""
    has_clusters, shape = "clusters" in case, np.linspace(0, 1, 12)
    sizes = rng.integers(1, 9, n) if "1 to 8" in case else np.full(n, 4 if has_clusters else 1)
    units = np.arange(n).repeat(sizes)
    groups, age = units % 2, rng.standard_normal(len(units))
    # A curve is its unit's random walk, and as much again of its own.
    walks = rng.standard_normal((n + len(units), 12)).cumsum(axis=1) / 12**0.5
    errors = (walks[units] + walks[n:]) / 2**0.5
    if case == "A slope":
        design = RepeatedMeasuresDesign(
            errors + effect * np.outer(age, shape), covariates={"x": age}
        )
        robust, classical = (design.test("x", pooled, by="measurement") for pooled in (False, True))
        return robust.pvalue, classical.pvalue
    values = errors + effect * np.outer(groups, shape)
    if not has_clusters:
        design = RepeatedMeasuresDesign(values, groups, covariates={"x": age})
        return design.test("identical").pvalue, design.test("identical", cov_equal=True).pvalue
    clustered = RepeatedMeasuresDesign(values, groups, clusters=units)
    averaged = RepeatedMeasuresDesign(pd.DataFrame(values).groupby(units).mean(), np.arange(n) % 2)
    return clustered.test("identical").pvalue, averaged.test("identical", method="welch").pvalue


def power(case: str, n: int, effect: float, n_simulations: int) -> Rows:
    rng = _rng(case, n)
    pvalues = np.array([_pvalues(case, n, effect, rng) for _ in range(n_simulations)])
    robust, simpler = 100 * (pvalues <= ALPHA).mean(axis=0)
    peer = "Each cluster averaged first" if "clusters" in case else "`cov_equal=True`"
    return [
        {"case": case, "n": n, "effect": effect, "robust": robust, "peer": peer, "simpler": simpler}
    ]


def report_regression() -> None:
    table = read("regression")
    is_local = table["entry"] == "locate"
    for entry, rows in (("test", ~is_local), ("locate", is_local)):
        table[entry] = table["rejected"].where(rows)
    columns = {"test": "`test`", "locate": "`locate`", "silent": "Highest without a warning"}
    classes = {title: table[table["class"] == title] for title, *_ in _CLASSES}
    ranges("regression", classes, "Design", columns)

    table = read("regression_power").round({"robust": 0, "simpler": 0})
    columns = {"case": "Test", "n": "Subjects or clusters", "effect": "Effect", "robust": "Power"}
    columns |= {"peer": "Compared with", "simpler": "Power of that"}
    write("regression_power", table.astype({"robust": int, "simpler": int}), columns)
