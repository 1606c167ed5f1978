"""Read the study's results, and write them as tables into docs/calibration.md."""

from __future__ import annotations

from typing import Any

import pandas as pd

from benchmarks.pages import RESULTS, replace_block

SETTING = {"groups": "Groups", "sd": "SDs", "d": "d", "covariance": "Covariance"}
CELL = SETTING | {"hypothesis": "Hypothesis"}


def read(name: str) -> pd.DataFrame:
    table = pd.read_csv(RESULTS / f"{name}.csv", keep_default_na=False, na_values=[""])
    if "cov_equal" in table:
        table["sd"] = table["sd"].mask(table["cov_equal"], "equal, pooled")
    return table


def write(
    name: str, table: pd.DataFrame, columns: dict[str, str] | None = None, digits: int = 2
) -> None:
    def cell(value: Any) -> str:
        return (
            ""
            if pd.isna(value)
            else f"{value:.{digits}f}"
            if isinstance(value, float)
            else str(value)
        )

    if columns is not None:
        table = table[[c for c in columns if c in table]].rename(columns=columns)
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in rows]
    replace_block("calibration.md", name, "\n".join(lines))


def span(values: pd.Series) -> str:
    digits = 2 if str(values.name).endswith("0.1") else 1
    ends = dict.fromkeys(f"{end:.{digits}f}" for end in (values.min(), values.max()))
    return "" if values.isna().all() else " to ".join(ends)


def ranges(
    name: str, classes: dict[str, pd.DataFrame], heading: str, columns: dict[str, str]
) -> None:
    rows = [
        {heading: title, "Cells": len(cells)}
        | {t: span(cells[c]) for c, t in columns.items() if c in cells}
        for title, cells in classes.items()
    ]
    write(name, pd.DataFrame(rows))
