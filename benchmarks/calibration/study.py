"""Simulate one cell of each kind, through the public interface."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from benchmarks.calibration.cells import Setting
from benchmarks.calibration.classical import mixed_anova
from hdrm import HDRMResults, HDRMWarning, Hypothesis, RepeatedMeasuresDesign

Rows = list[dict[str, Any]]

N_RESAMPLES = 999
# Effects are N ‖Tμ‖² in standard deviations of Q under the null hypothesis.
EFFECTS = (1.5, 3, 4.5, 7)


def quietly(function: Callable[..., Rows], *arguments: Any) -> Rows:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDRMWarning)
        return function(*arguments)


def _both(
    design: RepeatedMeasuresDesign, name: str, rng: Any, **options: Any
) -> tuple[HDRMResults, float]:
    """The sign-flip result, and the Pearson p-value that follows from its W and f."""
    res = design.test(name, method="signflip", n_resamples=N_RESAMPLES, rng=rng, **options)
    point = res.f_hat + res.statistic * math.sqrt(2 * res.f_hat)
    return res, float(special.chdtrc(res.f_hat, max(point, 0)))


def _rates(pvalues: dict[str, list[float]]) -> dict[str, float]:
    return {
        f"{method}_{level}": 100 * float(np.mean(np.array(values) <= level / 100))
        for method, values in pvalues.items()
        for level in (5, 1)
    }


def size(setting: Setting, n_simulations: int) -> Rows:
    rng, scenario = setting.rng("size"), setting.scenario()
    pvalues: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    dof, warned = defaultdict(list), defaultdict(list)
    for seed in rng.integers(2**63, size=n_simulations).tolist():
        design = scenario.generate(seed)
        for name in setting.hypotheses:
            res, pearson = _both(design, name, rng, **setting.options)
            pvalues[name]["signflip"].append(res.pvalue)
            pvalues[name]["pearson"].append(pearson)
            dof[name].append(res.diagnostics.variance_dof)
            warned[name].append(any("dominates" in note for note in res.diagnostics.notes))
        for name, pvalue in mixed_anova(scenario.sample(seed), setting.sizes).items():
            pvalues[name]["classical"].append(pvalue)
    return [
        setting.labels()
        | {"hypothesis": name, "estimator": res.estimator, "n_simulations": n_simulations}
        | {"variance_dof": np.median(dof[name]), "outlier_warnings": 100 * np.mean(warned[name])}
        | _rates(pvalues[name])
        for name in setting.hypotheses
    ]


def _alternative(setting: Setting, name: str, where: str) -> Any:
    """Means with ‖Tμ‖ = 1 that differ by a level (whole) or by a bump in the middle."""
    a, t = len(setting.sizes), (np.arange(setting.d) + 0.5) / setting.d
    shape = np.ones(setting.d) if name == "whole" else np.exp(-(((t - 0.5) / 0.15) ** 2))
    shape -= shape.mean() * (name in ("sub", "interaction", "flat"))
    pattern = np.eye(a)[0] if where == "first" else np.ones(a)
    if name in ("whole", "interaction", "identical"):
        pattern = pattern if where == "first" else np.arange(a, dtype=float)
        pattern -= pattern.mean()
    means = np.outer(pattern, shape)
    return means / np.linalg.norm(means)


def power(setting: Setting, name: str, where: str, n_simulations: int) -> Rows:
    """Power of sign flips, and of the Pearson test at the cutoff that gives it a size of 5 %."""
    rng = setting.rng(f"power {name}")

    def simulate(means: Any, n: int) -> Any:
        scenario = setting.scenario(means)
        runs = (_both(scenario.generate(rng), name, rng, **setting.options) for _ in range(n))
        return np.array([(res.pvalue, pearson, res.traces[1]) for res, pearson in runs]).T

    flips, pearson, t2 = simulate(0, 2 * n_simulations)
    cutoff, spread = np.quantile(pearson, 0.05), math.sqrt(2 * t2.mean())
    rows = []
    for effect in (0, *EFFECTS):
        if effect:
            length = math.sqrt(effect * spread / sum(setting.sizes))
            flips, pearson, _ = simulate(
                length * _alternative(setting, name, where), n_simulations // 2
            )
        rows.append(
            setting.labels()
            | {
                "hypothesis": name,
                "effect_in": where,
                "effect": effect,
                "n_simulations": len(flips),
            }
            | {
                "signflip": 100 * np.mean(flips <= 0.05),
                "corrected": 100 * np.mean(pearson <= cutoff),
            }
        )
    return rows


def coverage(setting: Setting, name: str, n_simulations: int) -> Rows:
    rng = setting.rng("coverage")
    means = rng.normal(size=(len(setting.sizes), setting.d))
    scenario, hits = setting.scenario(means), []
    for _ in range(n_simulations):
        res = scenario.generate(rng).test(name, **setting.options)
        hits.append([res.conf_region(alpha).contains(means) for alpha in (0.05, 0.01)])
    at_95, at_99 = 100 * np.mean(hits, axis=0)
    figures = {"n_simulations": n_simulations, "coverage_95": at_95, "coverage_99": at_99}
    return [setting.labels() | {"hypothesis": name} | figures]


def unequal_dimensions(setting: Setting, dimensions: tuple[int, ...], n_simulations: int) -> Rows:
    """The two named hypotheses, and equal profiles over the first ten measurements."""
    rng, a = setting.rng("dimensions"), len(dimensions)
    scenarios = [
        replace(setting, sizes=(n,), sd=(sd, sd), d=d).scenario(means=5)
        for n, sd, d in zip(setting.sizes, setting.scales, dimensions, strict=True)
    ]
    blocks = [np.kron((np.eye(a) - 1 / a)[:, [i]], np.eye(10, d)) for i, d in enumerate(dimensions)]
    first_ten = Hypothesis.from_matrix(np.hstack(blocks))
    pvalues: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(n_simulations):
        design = RepeatedMeasuresDesign.from_groups(
            dict(enumerate(s.sample(rng) for s in scenarios))
        )
        for name in ("whole", "flat"):
            res, pearson = _both(design, name, rng)
            pvalues[name]["signflip"].append(res.pvalue)
            pvalues[name]["pearson"].append(pearson)
        pvalues["from_matrix"]["pearson"].append(design.test(first_ten).pvalue)
    labels = setting.labels() | {
        "d": ", ".join(map(str, dimensions)),
        "n_simulations": n_simulations,
    }
    return [labels | {"hypothesis": name} | _rates(found) for name, found in pvalues.items()]
