"""Simulate one cell of each kind."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from benchmarks.calibration.cells import Setting
from benchmarks.calibration.classical import mixed_anova
from hdrm import HDRMResults, HDRMWarning, Hypothesis, RepeatedMeasuresDesign
from hdrm._contrasts.contrast_set import of_group
from hdrm._contrasts.resolve import resolve
from hdrm._inference.welch import RowTester
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm.simulation._scenario import population_of

Rows = list[dict[str, Any]]

N_RESAMPLES = 999
SCREEN = 0.25
# Effects are N ‖Tμ‖² in standard deviations of Q under the null hypothesis.
EFFECTS = (1.5, 3, 4.5, 7)


def quietly(function: Callable[..., Rows], *arguments: Any) -> Rows:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDRMWarning)
        return function(*arguments)


def _both(
    design: RepeatedMeasuresDesign, name: Any, rng: Any, **options: Any
) -> tuple[HDRMResults, float]:
    """The sign-flip result, and the Pearson p-value that follows from its W and f."""
    res = design.test(name, method="signflip", n_resamples=N_RESAMPLES, rng=rng, **options)
    point = res.f_hat + res.statistic * math.sqrt(2 * res.f_hat)
    return res, float(special.chdtrc(res.f_hat, max(point, 0)))


def rates(pvalues: dict[str, Any]) -> dict[str, float]:
    return {
        f"{method}_{level:g}": 100 * float(np.mean(np.array(values) <= level / 100))
        for method, values in pvalues.items()
        for level in (5, 1, 0.1)
    }


def welch_at_once(x: Any, setting: Setting, name: str) -> Any:
    """The p-values of `welch` for a stack of data sets, by the code that fills follow-up tables."""
    model = DesignMatrix(np.array(setting.sizes))
    hypothesis = resolve(population_of(setting.scenario()).layout, name)
    projected = hypothesis.map_means(x)
    means = model.by_group(projected, 1) / model.sizes[:, None]
    effect, residuals = Effect(model, hypothesis.whole), projected - means[:, model.groups]
    tester = RowTester(effect, of_group(hypothesis.sub, 0).rank, setting.cov_equal)
    return tester.from_residuals(means, residuals, np.ones((1, 1)), np.zeros(len(x))).pvalue


def _stacks(scenario: Any, setting: Setting, rng: Any, n: int) -> Iterator[Any]:
    step = max(2**21 // (sum(setting.sizes) * setting.d), 1)
    for start in range(0, n, step):
        yield np.array([scenario.sample(rng) for _ in range(min(step, n - start))])


def _design(x: Any, setting: Setting) -> RepeatedMeasuresDesign:
    groups = np.arange(len(setting.sizes)).repeat(setting.sizes)
    return RepeatedMeasuresDesign(x, groups if len(setting.sizes) > 1 else None)


def size(setting: Setting, n_simulations: int) -> Rows:
    """`welch` sees twice `n_simulations` data sets, for the sake of the 0.1 % level.

    The slower tests skip data sets whose `welch` p-value is above SCREEN, and count them as not
    rejected. The column "closest" has the largest `welch` p-value among their rejections.
    """
    rng, scenario = setting.rng("size"), setting.scenario()
    pvalues: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    dof: dict[str, list[float]] = defaultdict(list)
    closest: dict[str, float] = defaultdict(float)
    estimator = ""
    for x in _stacks(scenario, setting, rng, n_simulations):
        welch = {name: welch_at_once(x, setting, name) for name in setting.hypotheses}
        for i, values in enumerate(x if min(setting.sizes) > 3 else ()):
            design = None
            for name in setting.hypotheses:
                flips = pearson = 1.0
                if welch[name][i] < SCREEN:
                    design = design or _design(values, setting)
                    res, pearson = _both(design, name, rng, **setting.options)
                    flips, estimator = res.pvalue, res.estimator
                    dof[name].append(res.diagnostics.variance_dof)
                if min(flips, pearson) <= 0.05:
                    closest[name] = max(closest[name], welch[name][i])
                pvalues[name]["signflip"].append(flips)
                pvalues[name]["pearson"].append(pearson)
            for name, pvalue in mixed_anova(values, setting.sizes).items():
                pvalues[name]["classical"].append(pvalue)
        for name in setting.hypotheses:
            pvalues[name]["welch"].extend(welch[name])
    for x in _stacks(scenario, setting, rng, n_simulations):
        for name in setting.hypotheses:
            pvalues[name]["welch"].extend(welch_at_once(x, setting, name))
    return [
        setting.labels()
        | {"hypothesis": name, "estimator": estimator, "n_simulations": n_simulations}
        | {"variance_dof": np.median(dof[name] or [np.nan]), "closest": closest[name]}
        | rates(pvalues[name])
        for name in setting.hypotheses
    ]


def familywise(setting: Setting, call: tuple[str, str, dict[str, Any]], n_simulations: int) -> Rows:
    """How often a default follow-up table has any finding, how often it has one without a
    warning, and how often Holm's rule would have one on the rows' own p-values.
    """
    (method, term, options), rng = call, setting.rng(f"familywise {call}")
    scenario = setting.scenario()
    smallest: dict[str, list[float]] = {"welch": [], "silent": [], "plain": []}
    for _ in range(n_simulations):
        tabulate = getattr(scenario.generate(rng), method)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HDRMWarning)
            # Holm's first step is Bonferroni's, which spares statsmodels' garbage collection.
            table = tabulate(term, p_adjust="bonferroni", **options)
        smallest["welch"].append(table["pvalue_adj"].min())
        smallest["silent"].append(1.0 if caught else table["pvalue_adj"].min())
        smallest["plain"].append(table["pvalue"].min() * len(table))
    name = ", ".join([repr(term), *(f"{key}={value!r}" for key, value in options.items())])
    labels = {"table": f"{method}({name})", "rows": len(table), "n_simulations": n_simulations}
    return [setting.labels() | labels | rates(smallest)]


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
    """Power, beside that of the Pearson test at the cutoff that gives it a size of 5 %."""
    rng = setting.rng(f"power {name}")

    def simulate(means: Any, n: int) -> Any:
        found = []
        for x in _stacks(setting.scenario(means), setting, rng, n):
            for values, welch in zip(x, welch_at_once(x, setting, name), strict=True):
                res, pearson = _both(_design(values, setting), name, rng, **setting.options)
                found.append((res.pvalue, pearson, welch, res.traces[1]))
        return np.array(found).T

    flips, pearson, welch, t2 = simulate(0, 2 * n_simulations)
    cutoff, spread = np.quantile(pearson, 0.05), math.sqrt(2 * t2.mean())
    rows = []
    for effect in (0, *EFFECTS):
        if effect:
            means = math.sqrt(effect * spread / sum(setting.sizes)) * _alternative(
                setting, name, where
            )
            flips, pearson, welch, _ = simulate(means, n_simulations // 2)
        rows.append(
            setting.labels()
            | {
                "hypothesis": name,
                "effect_in": where,
                "effect": effect,
                "n_simulations": len(flips),
            }
            | {
                "welch": 100 * np.mean(welch <= 0.05),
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
        design = scenario.generate(rng)
        tests = (
            design.test(name, **setting.options),
            design.test(name, setting.cov_equal, method="welch"),
        )
        hits.append([res.conf_region().contains(means) for res in tests])
    pearson, welch = 100 * np.mean(hits, axis=0)
    figures = {"n_simulations": n_simulations, "pearson": pearson, "welch": welch}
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
        for name, hypothesis in (("whole", "whole"), ("flat", "flat"), ("from_matrix", first_ten)):
            welch, flips, pearson = design.test(hypothesis, method="welch").pvalue, 1.0, 1.0
            if welch < SCREEN:
                res, pearson = _both(design, hypothesis, rng)
                flips = res.pvalue
            for method, pvalue in (("welch", welch), ("signflip", flips), ("pearson", pearson)):
                pvalues[name][method].append(pvalue)
    labels = setting.labels() | {
        "d": ", ".join(map(str, dimensions)),
        "n_simulations": n_simulations,
    }
    return [labels | {"hypothesis": name} | rates(found) for name, found in pvalues.items()]
