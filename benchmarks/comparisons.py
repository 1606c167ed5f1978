"""The familywise error of `locate` over all pairs of three groups, as the methods page has it.

Run it with ``python -m benchmarks.comparisons``.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from hdrm import HDRMWarning, RepeatedMeasuresDesign

N_DATA_SETS, N_RESAMPLES = 400, 199


class Cell(NamedTuple):
    """`shift` is added to the third group, so that only the first pair is null."""

    errors: str
    sizes: tuple[int, ...]
    sds: tuple[int, ...] = (1, 1, 1)
    shift: int = 0
    resampling: str | None = None


CELLS = [
    Cell("Normal", (3, 3, 3), (3, 1, 1)),
    Cell("Normal", (4, 12, 12), (3, 1, 1)),
    Cell("Normal", (6, 20, 20), (3, 1, 1)),
    Cell("Normal", (3, 3, 3), shift=20),
    Cell("Lognormal", (6, 20, 20), (3, 1, 1)),
    Cell("Lognormal", (8, 25, 15), shift=3),
    Cell("Lognormal", (8, 25, 15), resampling="permutation"),
    Cell("Lognormal", (8, 25, 15), shift=3, resampling="permutation"),
    Cell("Lognormal", (8, 25, 15), (1, 1, 5), 3, "permutation"),
]


def familywise_error(cell: Cell, n_locations: int) -> float:
    rng, groups = np.random.default_rng(0), np.arange(3).repeat(cell.sizes)
    n_false = 0
    for _ in range(N_DATA_SETS):
        x = rng.standard_normal((len(groups), n_locations))
        if cell.errors == "Lognormal":
            x = (np.exp(x) - np.exp(0.5)) / np.sqrt(np.exp(2) - np.exp(1))
        x = x * np.array(cell.sds)[groups, None] + cell.shift * (groups == 2)[:, None]
        loc = RepeatedMeasuresDesign(x, groups).locate(
            "group", pairs=True, resampling=cell.resampling, n_resamples=N_RESAMPLES, rng=rng
        )
        pvalues = loc.table["pvalue_adj"].to_numpy()
        n_false += (pvalues[:n_locations] if cell.shift else pvalues).min() <= 0.05
    return n_false / N_DATA_SETS


def main() -> None:
    warnings.simplefilter("ignore", HDRMWarning)
    for cell in CELLS:
        sizes, sds = (", ".join(map(str, numbers)) for numbers in (cell.sizes, cell.sds))
        setting = [cell.errors, sizes, sds, str(cell.shift), (cell.resampling or "default").title()]
        rates = [f"{100 * familywise_error(cell, n):.1f}" for n in (1, 30)]
        print("|", " | ".join(setting + rates), "|", flush=True)


if __name__ == "__main__":
    main()
