"""Slopes and clusters: beside a plain test, beside their peers, and at ten times the size."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import Row, best_times, peak_bytes, versus
from benchmarks.speed_locate import N_RESAMPLES
from hdrm import HDRMWarning, RepeatedMeasuresDesign

# The curves of the designs that grow have so many measurements.
_WIDTH = 20


def _test(x: Any, groups: Any, term: str, **predictors: Any) -> None:
    RepeatedMeasuresDesign(x, groups, within="time", **predictors).test(term, method="welch")


def slopes() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x, groups = rng.standard_normal((100, 100_000)), np.arange(100) // 50
    by_group = {"covariates": {"age": rng.normal(40, 10, 100)}, "interactions": "group:age"}
    for within in ("", ":time"):
        ours, plain = best_times(
            partial(_test, x, groups, f"group:age{within}", **by_group),
            partial(_test, x, groups, f"group{within}"),
        )
        case = f"`group:age{within}`: N = 100, d = 100,000"
        yield Row(case, ours / plain, f"× `group{within}`", versus(ours, plain), 1.5)

    for n, n_confounders in ((100, 2), (100, 0), (40, 0)):
        yield _beside_nilearn(n, n_confounders)


def _beside_nilearn(n: int, n_confounders: int) -> Row:
    """In a small study hdrm resamples two kinds of residual, which takes twice as long."""
    from nilearn.mass_univariate import permuted_ols

    rng = np.random.default_rng(0)
    maps, columns = rng.standard_normal((n, 19_200)), rng.standard_normal((n, 1 + n_confounders))
    covariates = {f"x{i}": column for i, column in enumerate(columns.T)}

    def locate() -> None:
        design = RepeatedMeasuresDesign(maps, covariates=covariates)
        design.locate("x0", n_resamples=N_RESAMPLES, rng=1).regions  # noqa: B018

    def peer() -> None:
        confounders = columns[:, 1:] if n_confounders else None
        permuted_ols(
            columns[:, :1], maps, confounders, n_perm=N_RESAMPLES, random_state=1, verbose=0
        )

    locate()  # Compiles the kernels.
    (ours,), (theirs,) = best_times(locate), best_times(peer, repeats=3)
    case = f"`locate`, a slope and {n_confounders} confounders: N = {n}, 19,200 locations"
    unit = "× faster than nilearn's `permuted_ols`"
    return Row(case, theirs / ours, unit, versus(ours, theirs), at_least=6)


def single_trials() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    trials, reaction_times = rng.standard_normal((30, 200, 19_200)), rng.lognormal(size=(30, 200))

    def each_subject() -> None:
        for values, times in zip(trials, reaction_times, strict=True):
            np.linalg.lstsq(np.column_stack([np.ones(200), times]), values, rcond=None)

    def design() -> RepeatedMeasuresDesign:
        return RepeatedMeasuresDesign(
            trials.reshape(-1, 19_200),
            covariates={"rt": reaction_times.ravel()},
            clusters=np.arange(30).repeat(200),
        )

    jobs = {
        "`test`": lambda: design().test("rt", by="measurement"),
        "`locate`": lambda: design().locate("rt", n_resamples=N_RESAMPLES, rng=1),
    }
    floor, *times = best_times(each_subject, *jobs.values(), repeats=3)
    for (name, job), ours in zip(jobs.items(), times, strict=True):
        case = f"{name}, 30 subjects × 200 trials × 19,200 locations"
        yield Row(case, ours / floor, "× `lstsq` of each subject", versus(ours, floor), 2)
        peak = peak_bytes(job)
        detail = f"{peak / 1e6:.0f} MB"
        yield Row("… extra memory", 100 * peak / trials.nbytes, "% of the data", detail, 25)


def _growing(n: int, kind: str, n_levels: int = 0) -> Any:
    """A test of `n` curves. Clusters have four curves each."""
    rng, rows = np.random.default_rng(0), np.arange(n)
    x, groups, age = rng.standard_normal((n, _WIDTH)), 2 * rows // n, {"age": rng.normal(size=n)}
    if kind == "levels":
        sites = {"site": pd.Categorical(rows % n_levels)}
        return partial(_test, x, groups, "group:time", covariates=sites)
    clusters = rows // 4 if kind == "clusters" else None
    predictors = {"covariates": age, "interactions": "group:age", "clusters": clusters}
    return partial(_test, x, groups, "group:age:time", **predictors)


def growth() -> Iterator[Row]:
    warnings.simplefilter("ignore", HDRMWarning)
    pairs = {
        f"{n:,} to {10 * n:,} curves, by more {kind}": (_growing(n, kind), _growing(10 * n, kind))
        for kind in ("subjects", "clusters")
        for n in (200, 2000)
    }
    for n in (800, 20_000):
        jobs = _growing(n, "levels", 8), _growing(n, "levels", 80)
        pairs[f"8 to 80 levels of a covariate, N = {n:,}"] = jobs
    for case, jobs in pairs.items():
        small, large = best_times(*jobs)
        yield Row(f"From {case}", large / small, "× as long", versus(large, small), 15)
