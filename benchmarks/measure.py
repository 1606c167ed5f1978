"""Timing and memory helpers, and the record that each benchmark case returns."""

from __future__ import annotations

import gc
import math
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    case: str
    value: float
    unit: str
    detail: str
    at_most: float = math.inf
    at_least: float = 0.0

    def markdown(self) -> str:
        target = f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:g}"
        verdict = "met" if self.at_least <= self.value <= self.at_most else "**missed**"
        if not self.at_least and math.isinf(self.at_most):
            target = verdict = ""
        figure = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.case} | {figure} {self.unit} | {target} | {verdict} | {self.detail} |"


def best_times(*jobs: Callable[[], object], repeats: int = 7) -> list[float]:
    """The fastest run of each job. They take turns, so that a slow spell hits all alike."""
    best = [math.inf] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            gc.collect()
            start = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def peak_bytes(job: Callable[[], object]) -> int:
    """The most memory the job holds at once, NumPy's arrays included."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def versus(ours: float, theirs: float) -> str:
    return f"{duration(ours)} against {duration(theirs)}"


def run_python(code: str) -> str:
    """Run code in a fresh interpreter and return what it prints."""
    return subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    ).stdout
