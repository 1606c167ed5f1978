"""How often a bound of ``correction="tdp"`` is too high, and how many effects it vouches for."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from benchmarks.calibration.local import N_RESAMPLES
from benchmarks.calibration.study import Rows
from benchmarks.calibration.tables import read, write
from benchmarks.search.clusters import Clusters
from benchmarks.search.populations import Population, first_late_time

N_TIMES = 240
_SMOOTH = ("AR(0.6)",)
_LITTERS = Clusters(1, 8, 0.6, "between", False, 0.0, False, False, False)
# Each population, with the term that is located.
DESIGNS = {
    "One group of 15": (Population((15,), N_TIMES, _SMOOTH), "zero"),
    "Groups of 10 and 30, SD ratio 2": (
        Population((10, 30), N_TIMES, 2 * _SMOOTH, sds=(2, 1)),
        "group",
    ),
    "The same, AR(0.98)": (Population((10, 30), N_TIMES, ("AR(0.98)",) * 2, sds=(2, 1)), "group"),
    "A slope in 30 subjects, whose SD grows with the predictor": (
        Population((30,), N_TIMES, _SMOOTH, covariates="normal", spread="grows with x"),
        "x",
    ),
    "Two groups of 12 clusters of 1 to 8": (
        Population((12, 12), N_TIMES, 2 * _SMOOTH, clusters=_LITTERS),
        "group",
    ),
}


def simulate(name: str, n_simulations: int) -> Rows:
    """Some bound is too high exactly if that for all locations without an effect is above zero."""
    (population, term), rng = DESIGNS[name], np.random.default_rng(zlib.crc32(name.encode()))
    is_late = np.arange(N_TIMES) >= first_late_time(N_TIMES)
    options: dict[str, Any] = {"correction": "tdp", "n_resamples": N_RESAMPLES, "rng": rng}
    outcomes = []
    for _ in range(n_simulations):
        null = population.study(rng).locate(term, **options)
        loc = population.study(rng, ("late",)).locate(term, **options)
        beyond_band = loc.table["statistic"].to_numpy() > loc.critical_value
        outcomes.append(
            {
                "null": 100 * (null.true_discoveries() > 0),
                "with_effects": 100 * (loc.true_discoveries(~is_late) > 0),
                "bound": loc.true_discoveries(is_late),
                "max": beyond_band[is_late].sum(),
            }
        )
    means = {key: np.mean([each[key] for each in outcomes]) for key in outcomes[0]}
    return [{"design": name, "n_simulations": n_simulations} | means]


def report_bounds() -> None:
    columns = {
        "design": "Design",
        "null": "Too high, no effects",
        "with_effects": "Too high, with effects",
        "bound": "Mean bound",
        "max": "Found by `max`",
    }
    write("bounds", read("bounds"), columns, 1)
