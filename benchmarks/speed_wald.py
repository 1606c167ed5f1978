"""The Wald-type test beside `welch`, from the construction of the design to the result."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measure import Row, best_times, versus
from hdrm import RepeatedMeasuresDesign


def _test(x: Any, term: str, method: str, **predictors: Any) -> None:
    groups = 4 * np.arange(len(x)) // len(x)
    RepeatedMeasuresDesign(x, groups, within="time", **predictors).test(term, method=method)


def wald() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    age, clusters = {"covariates": {"age": rng.normal(size=200)}}, {"clusters": np.arange(200) // 2}
    for n, d, term, words, predictors in (
        (100, 100_000, "group:time", "four groups", {}),
        (1000, 10_000, "group:time", "four groups", {}),
        (200, 50_000, "age:time", "a slope", age),
        (200, 50_000, "age:time", "a slope in clusters", age | clusters),
    ):
        x = rng.standard_normal((n, d))
        jobs = (partial(_test, x, term, method, **predictors) for method in ("wald", "welch"))
        ours, welch = best_times(*jobs)
        case = f"`wald`, {words}: N = {n:,}, d = {d:,}"
        yield Row(case, ours / welch, "× `welch`", versus(ours, welch), 2)
