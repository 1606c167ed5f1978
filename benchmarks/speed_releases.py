"""Today's default test beside the releases', each in a process of its own. It needs git."""

from __future__ import annotations

import io
import math
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.measure import Row, versus

ROOT = Path(__file__).parents[1]
RELEASES = {"1.0": "31d6fe7", "1.1": "165b504"}

# Answers each line "subjects measurements groups repeats" with the fastest time. It imports the
# hdrm of its working directory.
WORKER = """
import sys, timeit, numpy as np, hdrm
for request in sys.stdin:
    n, d, a, repeats = map(int, request.split())
    x, groups = np.random.default_rng(0).standard_normal((n, d)), np.arange(n) * a // n
    def job():
        hdrm.RepeatedMeasuresDesign(x, groups).test("interaction")
    print(min(timeit.repeat(job, number=1, repeat=repeats)), flush=True)
"""


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    command = ["git", "archive", "--format=zip", commit, "hdrm"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        yield Path(folder)


def start_worker(folder: Path) -> subprocess.Popen[str]:
    command = [sys.executable, "-W", "ignore", "-c", WORKER]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True)


def ask(worker: subprocess.Popen[str], request: str) -> float:
    assert worker.stdin is not None
    assert worker.stdout is not None
    print(request, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def releases() -> Iterator[Row]:
    with ExitStack() as stack:
        folders = {name: stack.enter_context(checkout(at)) for name, at in RELEASES.items()}
        folders["today"] = ROOT
        workers = {name: stack.enter_context(start_worker(at)) for name, at in folders.items()}
        for case, request in (
            ("Small: N = 100, d = 40", "100 40 4 300"),
            ("1,000 groups of 6, d = 100", "6000 100 1000 2"),
        ):
            # They take turns, so that a slow spell hits all alike.
            best = dict.fromkeys(workers, math.inf)
            for _ in range(5):
                for name, worker in workers.items():
                    best[name] = min(best[name], ask(worker, request))
            today, first, second = best["today"], best["1.0"], best["1.1"]
            yield Row(case, today / first, "× hdrm 1.0", versus(today, first), 1.2)
            yield Row("… against 1.1", today / second, "× hdrm 1.1", versus(today, second))
