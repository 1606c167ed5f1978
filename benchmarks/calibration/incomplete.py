"""Size, power and bias of `welch` with gaps, with covariates and on ranks."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import special

from benchmarks.calibration.cells import EQUAL, FALLING, RISING, Setting
from benchmarks.calibration.study import Rows, rates
from hdrm import HDRMError, RepeatedMeasuresDesign

SHARE = 0.3
TWO = Setting((10, 20), (2, 1), 24, "AR(0.6)")
THREE = Setting((10, 15, 20), RISING, 12, "spike")
UNLIKE = Setting((10, 20), EQUAL, 40, "walk / identity")
ONE = Setting((12,), EQUAL, 24, "AR(0.98)")

# A population, its pattern of gaps, its number of covariates, and what is ranked.
SIZE = [
    *(
        (setting, gaps, 0, "")
        for setting in (TWO, THREE)
        for gaps in ("scattered", "runs", "drop-out", "unequal")
    ),
    (UNLIKE, "scattered", 0, ""),
    (UNLIKE, "drop-out", 0, ""),
    (ONE, "scattered", 0, ""),
    (ONE, "drop-out", 0, ""),
    (TWO, "", 1, ""),
    (TWO, "", 3, ""),
    (THREE, "", 3, ""),
    (UNLIKE, "", 2, ""),
    (Setting((10, 10), FALLING, 24, "AR(0.98)"), "", 3, ""),
    (Setting((15, 20), (2, 1), 24, "AR(0.6)"), "scattered", 2, ""),
    (Setting((20, 20), EQUAL, 12, "spike"), "drop-out", 1, ""),
    *(
        (Setting(sizes, EQUAL, 12, shape, errors), "", 0, scale)
        for sizes, shape in (((10, 20), "AR(0.6)"), ((10, 10, 15), "spike"), ((10,), "AR(0.6)"))
        for errors, scale in (("skewed", "skewed"), ("normal", "five-point"))
    ),
    (Setting((10, 20), EQUAL, 12, "AR(0.6)"), "scattered", 0, "five-point"),
    (Setting((10, 20), FALLING, 12, "AR(0.6)"), "", 0, "skewed"),
]

# A pattern of gaps in two groups of 30, with 12 visits, and their covariance.
POWER = [
    *((gaps, "AR(0.98)") for gaps in ("scattered", "runs", "drop-out", "dependent drop-out")),
    ("dependent drop-out", "AR(0.6)"),
    ("dependent drop-out", "walk"),
]


def gaps_of(
    pattern: str, x: Any, groups: Any, rng: np.random.Generator, share: float = SHARE
) -> Any:
    """About `share` of the values; drop-out takes nearly twice that by the last visit."""
    (n, d), t = x.shape, np.arange(x.shape[1])
    if pattern == "runs":
        return (t - rng.integers(d, size=(n, 1))) % d < rng.integers(
            round(2 * share * d) + 1, size=(n, 1)
        )
    if pattern.endswith("drop-out"):
        hazard = 1 - (1 - 1.8 * share) ** (1 / (d - 1))
        risk = special.expit(special.logit(hazard) + x - 0.5) if pattern != "drop-out" else hazard
        left = (rng.random(x.shape) < risk).cumsum(axis=1) > 0
        return np.column_stack([np.zeros(n, bool), left[:, :-1]])
    shares = np.where(groups[:, None] == 0, share, share / 6) if pattern == "unequal" else share
    return rng.random(x.shape) < shares * bool(pattern)


def size(setting: Setting, pattern: str, q: int, scale: str, n_simulations: int) -> Rows:
    """Studies with too few subjects at a measurement are refused, and counted."""
    rng, scenario = setting.rng(f"incomplete {pattern} {q} {scale}"), setting.scenario()
    groups = np.arange(len(setting.sizes)).repeat(setting.sizes)
    pvalues, refused, warned = defaultdict(list), 0, []
    names = ["whole", "sub", "interaction"] if groups.any() else ["flat"]
    if scale and setting.covariance == "spike":
        # Its variance changes over the measurements, and so do the relative effects.
        names.remove("sub")
    for _ in range(n_simulations):
        # The groups differ by one SD in each covariate, and the first is skewed.
        covariates = rng.normal(size=(len(groups), q)) + (groups[:, None] == 0)
        covariates[:, :1] = np.exp(covariates[:, :1] / 2)
        # The hypotheses are about the means at the covariates' average, so they must hold there.
        covariates -= covariates.mean(axis=0)
        x = scenario.sample(rng)
        y = x + covariates @ np.linspace(0, 1, q * setting.d).reshape(q, setting.d)
        y = (
            np.digitize(y, [-1, -0.2, 0.6, 1.5])
            if scale == "five-point"
            else np.exp(y)
            if scale
            else y
        )
        y = np.where(gaps_of(pattern, x, groups, rng), np.nan, y)
        try:
            design = RepeatedMeasuresDesign(
                y, groups, missing="keep", covariates=covariates if q else None
            )
        except HDRMError:
            refused += 1
            continue
        design = design.ranked() if scale else design
        for name in names:
            pvalues[name].append((res := design.test(name, method="welch")).pvalue)
        warned.append(any(w.code == "informative_drop_out" for w in res.warnings))
    labels = {"gaps": pattern, "covariates": q, "ranked": scale, "n_simulations": n_simulations}
    figures = {"refused": refused, "warned": 100 * np.mean(warned)}
    return [
        setting.labels() | labels | {"hypothesis": name} | figures | rates({"welch": pvalues[name]})
        for name in names
    ]


def power(pattern: str, covariance: str, n_simulations: int) -> Rows:
    """The treated group gains 0.5 SD by the last visit; the bias is that of its mean there."""
    setting = Setting((30, 30), EQUAL, 12, covariance)
    rng, groups = setting.rng(f"keep {pattern}"), np.arange(60) // 30
    scenario, found = setting.scenario([np.zeros(12), np.linspace(0, 0.5, 12)]), defaultdict(list)
    share = SHARE if pattern.endswith("drop-out") else 0.1
    for _ in range(n_simulations):
        x = scenario.sample(rng)
        y = np.where(gaps_of(pattern, x, groups, rng, share), np.nan, x)
        for name, values in (("complete", x), ("keep", y), ("drop", y)):
            try:
                design = RepeatedMeasuresDesign(
                    values, groups, missing=name.replace("complete", "raise")
                )
                res = design.test("interaction", method="welch")
            except HDRMError:
                found[f"{name}_power"].append(0)
                continue
            found[f"{name}_power"].append(100 * (res.pvalue <= 0.05))
            found[f"{name}_bias"].append(design.means.to_numpy()[1, -1] - 0.5)
            if name == "keep":
                found["warned"].append(
                    100 * any(w.code == "informative_drop_out" for w in res.warnings)
                )
        found["missing"].append(100 * np.isnan(y).mean())
        found["incomplete"].append(100 * np.isnan(y).any(axis=1).mean())
    return [
        {"gaps": pattern, "covariance": covariance, "n_simulations": n_simulations}
        | {k: np.mean(v) for k, v in found.items()}
    ]
