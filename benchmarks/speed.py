"""Speed and memory against their targets: `python -m benchmarks.speed [case ...]`.

"Time" is design construction plus test("interaction"). A full run rewrites the table in
docs/performance.md.
"""

from __future__ import annotations

import compileall
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hdrm
from benchmarks.measure import Row, best_times, duration, peak_bytes, run_python, versus
from benchmarks.pages import replace_block
from benchmarks.speed_drop_out import drop_out, tipping_point
from benchmarks.speed_locate import locate, resampling, small_samples, source_space
from benchmarks.speed_regression import growth, single_trials, slopes
from benchmarks.speed_releases import releases
from benchmarks.speed_wald import wald
from hdrm import RepeatedMeasuresDesign

NAMED = ("interaction", "whole", "sub", "identical", "flat")


def sample(n: int, d: int, a: int = 4) -> tuple[Any, Any]:
    return np.random.default_rng(0).standard_normal((n, d)), np.arange(n) * a // n


def analyse(x: Any, groups: Any, hypotheses: tuple[str, ...] = NAMED[:1], **options: Any) -> None:
    design = RepeatedMeasuresDesign(x, groups)
    for hypothesis in hypotheses:
        design.test(hypothesis, **options)


def gram(x: Any) -> None:
    x @ x.T


def wide() -> Iterator[Row]:
    for d in (100_000, 1_000_000):
        x, groups = sample(200, d)
        job, name = partial(analyse, x, groups), f"N = 200, d = {d:,}"
        ours, floor = best_times(job, partial(gram, x))
        yield Row(f"Wide: {name}", ours / floor, "× `X @ X.T`", versus(ours, floor), 1.5)
        peak = peak_bytes(job)
        yield Row(
            "… extra memory", 100 * peak / x.nbytes, "% of the data", f"{peak / 1e6:.0f} MB", 25
        )
        # A pair of its own: BLAS's threads spin on after X @ X.T, and would slow one side only.
        one, five = best_times(job, partial(job, NAMED))
        yield Row("… all five hypotheses", five / one, "× one", versus(five, one), 1.3)


def square() -> Iterator[Row]:
    x, groups = sample(2000, 2000)
    ours, floor = best_times(partial(analyse, x, groups), partial(gram, x))
    yield Row("Square: N = 2,000, d = 2,000", ours / floor, "× `X @ X.T`", versus(ours, floor), 3)


def tall() -> Iterator[Row]:
    jobs = [partial(analyse, *sample(n, 40)) for n in (10_000, 100_000)]
    small, large = best_times(*jobs)
    yield Row("Tall: N = 100,000, d = 40", large / small, "× N = 10,000", versus(large, small), 12)
    yield Row("… extra memory", peak_bytes(jobs[1]) / 1e6, "MB", "", 500)
    (floor,) = best_times(partial(gram, sample(100_000, 40)[0].T))
    yield Row("… against one product", large / floor, "× `X.T @ X`", versus(large, floor))


def welch() -> Iterator[Row]:
    for name, n, d in (("wide", 200, 100_000), ("square", 2000, 2000), ("tall", 100_000, 40)):
        x, groups = sample(n, d)
        job = partial(analyse, x, groups, method="welch")
        ours, pearson = best_times(job, partial(analyse, x, groups))
        yield Row(
            f"`welch`, {name}", ours / pearson, "× a Pearson test", versus(ours, pearson), 1.5
        )
    ours, floor = best_times(job, partial(gram, x.T))
    yield Row("… against one product", ours / floor, "× `X.T @ X`", versus(ours, floor), 5)


def weights_and_scales() -> Iterator[Row]:
    options = {"weights": "precision", "standardize": "measurement"}
    for name, n, d in (("wide", 200, 100_000), ("square", 2000, 2000), ("tall", 100_000, 40)):
        plain = partial(analyse, *sample(n, d), ("identical",), method="welch")
        jobs = [partial(plain, **{option: value}) for option, value in options.items()]
        floor, *others = best_times(plain, *jobs)
        for option, ours in zip(options, others, strict=True):
            case = f"`{option}`, {name}"
            yield Row(case, ours / floor, "× plain `welch`", versus(ours, floor), 1.5)
    x, groups = sample(200, 100_000)

    def by_gene(option: str) -> None:
        design = RepeatedMeasuresDesign(x.reshape(200, -1, 10), groups, within=["gene", "time"])
        design.test("group:time", method="welch", **{option: "gene"})  # type: ignore[arg-type]

    ours, floor = best_times(partial(by_gene, "standardize"), partial(by_gene, "by"))
    yield Row("`standardize`, 10,000 genes × 10 times", ours / floor, "× `by`", versus(ours, floor))


def follow_up() -> Iterator[Row]:
    from scipy import stats
    from statsmodels.stats.multitest import multipletests

    x, groups = sample(40, 19_200, 2)

    def table() -> None:
        design = RepeatedMeasuresDesign(x.reshape(40, 300, 64), groups, within=["time", "channel"])
        design.simple_effects("group", by=["time", "channel"])

    ours, floor = best_times(
        table,
        lambda: multipletests(
            stats.ttest_ind(x[:20], x[20:], equal_var=False).pvalue, method="holm"
        ),
    )
    unit = "× `ttest_ind` and `multipletests`"
    yield Row("`simple_effects`, 19,200 rows", ours / floor, unit, versus(ours, floor), 5)


def incomplete() -> Iterator[Row]:
    def job(x: Any, groups: Any, **options: Any) -> None:
        RepeatedMeasuresDesign(x, groups, **options).test("interaction", method="welch")

    rng = np.random.default_rng(1)
    for n, d in ((100, 100_000), (20_000, 25)):
        x, groups = sample(n, d, 2)
        holed = np.where(rng.random(x.shape) < 0.2, np.nan, x)
        gaps = partial(job, holed, groups, missing="keep")
        adjusted = partial(job, x, groups, covariates=rng.normal(size=(n, 3)))
        times, size = best_times(partial(job, x, groups), gaps, adjusted), f"N = {n:,}, d = {d:,}"
        for name, own, ours, target in (
            ("20 % missing", gaps, times[1], 10),
            ("Three covariates", adjusted, times[2], 1.5),
        ):
            limit = target if d > n else math.inf
            yield Row(
                f"{name}: {size}",
                ours / times[0],
                "× the plain test",
                versus(ours, times[0]),
                limit,
            )
            if d < n:
                yield Row("… extra memory", peak_bytes(own) / 1e6, "MB", "", 1000)
            elif own is gaps:
                yield Row("… extra memory", peak_bytes(own) / x.nbytes, "× the data", "", 4)


def many_groups() -> Iterator[Row]:
    jobs = [partial(analyse, *sample(6 * a, 100, a)) for a in (100, 1000)]
    few, many = best_times(*jobs, repeats=3)
    yield Row("1,000 groups of 6, d = 100", many / few, "× 100 groups", versus(many, few))
    yield Row("… extra memory", peak_bytes(jobs[1]) / 1e6, "MB", "", 1000)


def long_table(n: int, d: int) -> pd.DataFrame:
    x, groups = sample(n, d)
    columns = {
        "subject": np.arange(n).repeat(d),
        "group": pd.Categorical.from_codes(groups.repeat(d), pd.Index(list("abcd"))),
        "time": np.tile(np.arange(d), n),
    }
    return pd.DataFrame(columns | {"value": x.ravel()})


def from_long(table: pd.DataFrame) -> RepeatedMeasuresDesign:
    return RepeatedMeasuresDesign.from_formula("value ~ group * time | subject", table)


def formula() -> Iterator[Row]:
    import pingouin

    table = long_table(160, 40)
    ours, theirs = best_times(
        lambda: from_long(table).test("interaction"),
        lambda: pingouin.mixed_anova(table, "value", "time", "subject", "group"),
        repeats=30,
    )
    name = "Long table, 160 × 40, formula to result"
    yield Row(name, theirs / ours, "× faster than `mixed_anova`", versus(ours, theirs), at_least=6)

    table = long_table(1000, 10_000)
    for order, rows in (("sorted", table), ("shuffled", table.sample(frac=1, random_state=0))):
        pivot = partial(rows.pivot, index="subject", columns="time", values="value")
        ours, theirs = best_times(partial(from_long, rows), pivot, repeats=3)
        name = f"`from_formula`, 10 million {order} rows"
        yield Row(name, ours / theirs, "× `DataFrame.pivot`", versus(ours, theirs), 1)


def numpy_subsampling(x: Any, groups: Any, draws: int) -> float:
    """The paper's B6* for the interaction, vectorized over draws in cache-friendly batches."""
    rng, total = np.random.default_rng(0), 0.0
    x = x - x.mean(axis=1, keepdims=True)
    members = [x[groups == i] * np.sqrt(len(x) / np.sum(groups == i)) for i in np.unique(groups)]
    for _ in range(draws // 50):
        picks = [rng.random((50, len(rows))).argsort(axis=1)[:, :6] for rows in members]
        z = np.stack([m[p[:, ::2]] - m[p[:, 1::2]] for m, p in zip(members, picks, strict=True)])
        z -= z.mean(axis=0)
        products = [np.einsum("ibt,ibt->b", z[:, :, p], z[:, :, (p + 1) % 3]) for p in range(3)]
        total += np.prod(products, axis=0).sum()
    return total / (8 * draws)


def subsampling() -> Iterator[Row]:
    x, groups = sample(60, 2000, 3)
    job = partial(analyse, x, groups, estimator="subsampling", rng=1)
    job()
    ours, theirs = best_times(job, partial(numpy_subsampling, x, groups, 60_000), repeats=3)
    name = "Subsampling, 60,000 draws, N = 60, d = 2,000"
    yield Row(name, theirs / ours, "× faster than NumPy", versus(ours, theirs), at_least=20)

    from threadpoolctl import threadpool_limits

    design, threads = RepeatedMeasuresDesign(x, groups), os.cpu_count() or 1

    def with_threads(n: int) -> None:
        with threadpool_limits(n):
            design.test("interaction", estimator="subsampling", rng=1)

    one, every = best_times(partial(with_threads, 1), partial(with_threads, threads), repeats=50)
    yield Row(f"… on {threads} threads", one / every, "× faster than on 1", versus(every, one))


def signflip() -> Iterator[Row]:
    x, groups = sample(100, 200)
    rng, matrix = np.random.default_rng(0), x @ x.T
    ours, floor = best_times(
        partial(analyse, x, groups, method="signflip", rng=1),
        lambda: matrix @ (2.0 * rng.integers(2, size=(100, 9999)) - 1),
        repeats=20,
    )
    name = "Sign flips, 9,999 at N = 100"
    yield Row(name, ours / floor, "× one product and its signs", versus(ours, floor), 3)


FIRST_TEST = """
import sys, numpy as np, hdrm
x = np.random.default_rng(0).normal(size=(40, 100))
hdrm.RepeatedMeasuresDesign(x, np.arange(40) % 2).test()
assert not {"numba", "matplotlib"} & set(sys.modules)
"""


def startup() -> Iterator[Row]:
    # Installing compiles a package, as it did pandas, but a checkout may have no bytecode.
    compileall.compile_dir(Path(hdrm.__file__).parent, quiet=1)
    jobs = [partial(run_python, code) for code in (FIRST_TEST, "import pandas, scipy.special")]
    ours, floor = best_times(*jobs)
    unit = "× importing pandas and `scipy.special`"
    yield Row("`import hdrm` and a first test", ours / floor, unit, versus(ours, floor), 1.3)


def small() -> Iterator[Row]:
    for n, d in ((100, 40), (60, 2000), (400, 200)):
        (ours,) = best_times(partial(analyse, *sample(n, d)), repeats=50)
        yield Row(f"N = {n}, d = {d:,}", 1000 * ours, "ms", "")


# RLIMIT_DATA caps all memory the process allocates, the interpreter's included. Pages of a
# read-only map belong to the kernel's cache, which gives them back under pressure.
UNDER_CAP = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, ({cap}, {cap}))
import numpy as np, hdrm
{open_file}
design = hdrm.RepeatedMeasuresDesign(x, np.arange(200) // 50)
print(design.test("interaction").statistic)
"""


def larger_than_memory() -> Iterator[Row]:
    import h5py

    cap, d, step = 768 * 2**20, 2_100_000, 10_000
    with tempfile.TemporaryDirectory() as folder:
        npy, hdf = f"{folder}/x.npy", f"{folder}/x.h5"
        mapped = np.lib.format.open_memmap(npy, "w+", np.float64, (200, d))
        with h5py.File(hdf, "w") as file:
            stored = file.create_dataset("x", (200, d), np.float64, chunks=(200, step))
            for start in range(0, d, step):
                block = np.random.default_rng(start).standard_normal((200, step))
                mapped[:, start : start + step] = stored[:, start : start + step] = block
        mapped.flush()
        in_memory = RepeatedMeasuresDesign(np.array(mapped), np.arange(200) // 50)
        expected = in_memory.test("interaction").statistic
        for name, open_file in (
            ("Memory map", f"x = np.load({npy!r}, mmap_mode='r')"),
            ("HDF5 file", f"import h5py; x = h5py.File({hdf!r})['x']"),
        ):
            begin = time.perf_counter()
            found = float(run_python(UNDER_CAP.format(cap=cap, open_file=open_file)))
            np.testing.assert_allclose(found, expected, rtol=1e-9)
            detail = f"{duration(time.perf_counter() - begin)}, same W as in memory"
            name += f" of {mapped.nbytes / 1e9:.2f} GB under a cap of {cap / 1e9:.2f} GB"
            yield Row(name, mapped.nbytes / cap, "× the cap", detail, at_least=4)


CASES: list[Callable[[], Iterator[Row]]] = [
    wide,
    square,
    tall,
    welch,
    wald,
    weights_and_scales,
    follow_up,
    locate,
    resampling,
    small_samples,
    source_space,
    incomplete,
    drop_out,
    tipping_point,
    slopes,
    single_trials,
    growth,
    many_groups,
    formula,
    subsampling,
    signflip,
    startup,
    small,
    releases,
    larger_than_memory,
]


def main(wanted: list[str]) -> None:
    by_name = {case.__name__: case for case in CASES}
    if unknown := set(wanted) - set(by_name):
        sys.exit(f"Unknown cases {sorted(unknown)}; choose from {list(by_name)}.")
    lines = ["| Case | Measured | Target | | Detail |", "| --- | --- | --- | --- | --- |"]
    print(*lines, sep="\n")
    for name in wanted or by_name:
        for row in by_name[name]():
            lines.append(row.markdown())
            print(lines[-1], flush=True)
    if not wanted:
        replace_block("performance.md", "speed", "\n".join(lines))


if __name__ == "__main__":
    main(sys.argv[1:])
