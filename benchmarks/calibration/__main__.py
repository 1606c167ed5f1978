"""Run the study and rewrite its tables and figures: `python -m benchmarks.calibration`.

Name keys of PARTS to rerun only those, or `report` to rerun none.
"""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.calibration import (
    bounds,
    cells,
    drop_out,
    incomplete,
    local,
    regression,
    scales,
    skewed,
    study,
)
from benchmarks.pages import RESULTS

SIZE = cells.NORMAL + cells.UNLIKE + cells.GROUPS_OF_THREE + cells.NON_NORMAL
# A function, its cells, and the number of data sets in each.
PARTS: dict[str, tuple[Any, list[Any], int]] = {
    "size": (study.size, [(setting,) for setting in SIZE], 10_000),
    "power": (study.power, cells.POWER, 8_000),
    "familywise": (study.familywise, cells.FOLLOW_UP, 5_000),
    "familywise_skewed": (study.familywise, cells.FOLLOW_UP_SKEWED, 2_000),
    "locate": (local.familywise, local.NULL, 4_000),
    "locate_effect": (local.with_effect, local.EFFECT, 2_000),
    "bounds": (bounds.simulate, [(name,) for name in bounds.DESIGNS], 3_000),
    "locate_default": (skewed.default, [(cell,) for cell in skewed.DEFAULT], 2_000),
    "locate_ways": (skewed.three_ways, [(cell,) for cell in skewed.THREE_WAYS], 1_000),
    "incomplete": (incomplete.size, incomplete.SIZE, 3_000),
    "incomplete_power": (incomplete.power, incomplete.POWER, 1_500),
    "regression": (regression.size, regression.SIZE, 1_000),
    "regression_power": (regression.power, regression.POWER, 2_000),
    "drop_out": (drop_out.simulate, [(trial,) for trial in drop_out.TRIALS], 2_000),
    "weights_size": (scales.weighted_size, scales.WEIGHTED_SIZE, 3_000),
    "weights_power": (scales.weighted_power, scales.WEIGHTED_POWER, 1_000),
    "scales_size": (scales.standardized_size, [(c,) for c in scales.STANDARDIZED_SIZE], 2_000),
    "scales_power": (scales.standardized_power, scales.STANDARDIZED_POWER, 1_000),
    "coverage": (study.coverage, cells.COVERAGE, 4_000),
    "dimensions": (study.unequal_dimensions, cells.UNEQUAL_DIMENSIONS, 5_000),
}


def main(wanted: list[str]) -> None:
    if unknown := set(wanted) - {*PARTS, "report"}:
        sys.exit(f"Unknown parts {sorted(unknown)}; choose from {[*PARTS, 'report']}.")
    for name, (function, settings, n) in PARTS.items():
        if name in wanted or not wanted:
            tasks = [delayed(study.quietly)(function, *cell, n) for cell in settings]
            done = tqdm(Parallel(-1, return_as="generator")(tasks), name, len(tasks))
            table = pd.DataFrame([row for rows in done for row in rows])
            table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")

    from benchmarks.calibration.report import write_report

    write_report()


if __name__ == "__main__":
    main(sys.argv[1:])
