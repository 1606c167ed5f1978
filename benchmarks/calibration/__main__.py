"""Run the study and rewrite its tables and figures: `python -m benchmarks.calibration`.

Name parts (size, power, coverage, dimensions) to rerun only those, or `report` to rerun none.
"""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.calibration import cells, study
from benchmarks.pages import RESULTS

N_SIMULATIONS = 10_000
PARTS: dict[str, tuple[Any, list[Any]]] = {
    "size": (study.size, [(setting,) for setting in cells.NORMAL + cells.NON_NORMAL]),
    "power": (study.power, cells.POWER),
    "coverage": (study.coverage, cells.COVERAGE),
    "dimensions": (study.unequal_dimensions, cells.UNEQUAL_DIMENSIONS),
}


def main(wanted: list[str]) -> None:
    if unknown := set(wanted) - {*PARTS, "report"}:
        sys.exit(f"Unknown parts {sorted(unknown)}; choose from {[*PARTS, 'report']}.")
    for name, (function, settings) in PARTS.items():
        if name in wanted or not wanted:
            tasks = [delayed(study.quietly)(function, *cell, N_SIMULATIONS) for cell in settings]
            done = tqdm(Parallel(-1, return_as="generator")(tasks), name, len(tasks))
            table = pd.DataFrame([row for rows in done for row in rows])
            table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")

    from benchmarks.calibration.report import write_report

    write_report()


if __name__ == "__main__":
    main(sys.argv[1:])
