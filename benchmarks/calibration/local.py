"""Familywise error, coverage and power of `locate`, beside the permutation test of its peers."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from benchmarks.calibration.cells import EQUAL, FALLING, RISING, Setting
from benchmarks.calibration.study import Rows, rates
from hdrm import RepeatedMeasuresDesign

CORRECTIONS = ("max", "cluster", "tfce")
N_RESAMPLES = 199

# A population of 60 locations, the number of conditions at each, and the term.
NULL = [
    (Setting((10,), EQUAL, 60, "AR(0.6)"), 1, "zero"),
    (Setting((20,), EQUAL, 180, "AR(0.98)"), 3, "condition"),
    (Setting((10, 10), EQUAL, 60, "identity"), 1, "group"),
    (Setting((10, 30), (2, 1), 60, "AR(0.6)"), 1, "group"),
    (Setting((10, 30), FALLING, 60, "identity"), 1, "group"),
    (Setting((10, 30), RISING, 60, "AR(0.98)"), 1, "group"),
    (Setting((10, 30), EQUAL, 60, "walk / identity"), 1, "group"),
    (Setting((10, 15, 20), FALLING, 60, "AR(0.6)"), 1, "group"),
    (Setting((10, 30), (2, 1), 120, "AR(0.6)"), 2, "group:condition"),
    (Setting((10, 20), FALLING, 120, "spiked"), 2, "condition"),
    (Setting((10, 15, 20), (2, 1), 180, "AR(0.6)"), 3, "group:condition"),
    (Setting((6,), EQUAL, 60, "AR(0.6)"), 1, "zero"),
    (Setting((6, 6), EQUAL, 60, "AR(0.6)"), 1, "group"),
    (Setting((6, 20), FALLING, 60, "AR(0.6)"), 1, "group"),
    (Setting((6, 20), RISING, 120, "AR(0.98)"), 2, "group:condition"),
    (Setting((6, 10, 20), (2, 1), 60, "AR(0.6)"), 1, "group"),
    (Setting((20,), EQUAL, 60, "AR(0.6)", "skewed"), 1, "zero"),
    (Setting((15, 15), EQUAL, 60, "AR(0.6)", "skewed"), 1, "group"),
    (Setting((10, 30), (2, 1), 60, "AR(0.6)", "skewed"), 1, "group"),
    (Setting((10, 30), (2, 1), 60, "AR(0.6)", "heavy"), 1, "group"),
]

# A population, and the first group's shift at locations 10 to 19.
EFFECT = [
    (Setting((15,), EQUAL, 60, "AR(0.6)"), 0.6),
    (Setting((15, 15), EQUAL, 60, "AR(0.6)"), 0.8),
    (Setting((10, 30), (2, 1), 60, "AR(0.6)"), 1.5),
    (Setting((10, 30), (1, 2), 60, "AR(0.98)"), 1.2),
]


def permuted_pooled_f(x: Any, sizes: tuple[int, ...], rng: np.random.Generator) -> float:
    """The largest pooled F against permuted labels; for one group, against flipped signs."""
    n, groups = len(x), np.arange(len(sizes)).repeat(sizes)
    if len(sizes) == 1:
        weights = np.vstack([np.ones(n), rng.choice([-1.0, 1.0], (N_RESAMPLES, n))])[:, None]
    else:
        labels = np.vstack([groups, rng.permuted(np.tile(groups, (N_RESAMPLES, 1)), axis=1)])
        weights = (np.eye(len(sizes)) / np.sqrt(sizes))[labels].swapaxes(1, 2)
        x = x - x.mean(axis=0)
    # F rises with the share of the total sum of squares that lies between the groups.
    shares = (((weights @ x) ** 2).sum(axis=1) / (x**2).sum(axis=0)).max(axis=1)
    return float(np.mean(shares >= shares[0]))


def _locate(x: Any, setting: Setting, conditions: int, term: str, rng: Any) -> dict[str, Any]:
    groups = np.arange(len(setting.sizes)).repeat(setting.sizes) if len(setting.sizes) > 1 else None
    design = RepeatedMeasuresDesign(
        x.reshape(len(x), conditions, -1), groups, within=["condition", "t"]
    )
    return {
        name: design.locate(term, "t", correction=name, n_resamples=N_RESAMPLES, rng=rng)
        for name in CORRECTIONS
    }


def familywise(setting: Setting, conditions: int, term: str, n_simulations: int) -> Rows:
    rng, scenario = setting.rng(f"locate {term}"), setting.scenario()
    pvalues, kept_signs = defaultdict(list), []
    for _ in range(n_simulations):
        x = scenario.sample(rng)
        for name, loc in _locate(x, setting, conditions, term, rng).items():
            pvalues[name].append(loc.pvalue)
        kept_signs.append(loc.resampling == "signs")
        if conditions <= 2 and term != "condition":
            contrast = x if conditions == 1 else np.subtract(*np.split(x, 2, axis=1))
            pvalues["peers"].append(permuted_pooled_f(contrast, setting.sizes, rng))
    labels = {"conditions": conditions, "hypothesis": term, "n_simulations": n_simulations}
    figures = {name: rate for name, rate in rates(pvalues).items() if not name.endswith("0.1")}
    return [setting.labels() | labels | {"chose_signs": 100 * np.mean(kept_signs)} | figures]


def with_effect(setting: Setting, shift: float, n_simulations: int) -> Rows:
    """Power at the shifted locations, findings at the others, and the coverage of the band."""
    rng, means = setting.rng("locate effect"), np.zeros((len(setting.sizes), setting.d))
    means[0, 10:20] = shift
    scenario, shifted, hits = setting.scenario(means), means[0] > 0, defaultdict(list)
    for _ in range(n_simulations):
        term = "group" if len(means) > 1 else "zero"
        for name, loc in _locate(scenario.sample(rng), setting, 1, term, rng).items():
            table = loc.table
            significant = table["pvalue_adj"].to_numpy() <= 0.05
            hits[f"{name}_power"].append(significant[shifted].any())
            hits[f"{name}_elsewhere"].append(significant[~shifted].any())
        hits["coverage"].append(((table["lower"] <= means[0]) & (means[0] <= table["upper"])).all())
    figures = {name: 100 * np.mean(own) for name, own in hits.items()}
    return [setting.labels() | {"shift": shift, "n_simulations": n_simulations} | figures]
