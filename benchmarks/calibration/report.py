"""Turn the study's results into the tables and figures of docs/calibration.md."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.pages import DOCS, RESULTS, replace_block
from hdrm._results.notes import LIBERAL_BELOW_DOF

METHODS = {"signflip": "Sign flips", "pearson": "Pearson", "classical": "Greenhouse-Geisser"}
COLOURS = {"signflip": "C0", "pearson": "C1", "classical": "0.55"}
SETTING = {"groups": "Groups", "sd": "SDs", "d": "d", "covariance": "Covariance"}
CELL = SETTING | {"hypothesis": "Hypothesis"}
RATES = {f"{m}_{level}": f"{name}, {level} %" for m, name in METHODS.items() for level in (5, 1)}


def read(name: str) -> pd.DataFrame:
    table = pd.read_csv(RESULTS / f"{name}.csv", keep_default_na=False, na_values=[""])
    table["sd"] = table["sd"].mask(table["cov_equal"], "equal, pooled")
    return table


def write(name: str, table: pd.DataFrame, columns: dict[str, str] | None = None) -> None:
    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.2f}" if isinstance(value, float) else str(value)

    if columns is not None:
        table = table[[c for c in columns if c in table]].rename(columns=columns)
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in rows]
    replace_block("calibration.md", name, "\n".join(lines))


def span(values: pd.Series) -> str:
    return "" if values.isna().all() else f"{values.min():.1f} to {values.max():.1f}"


def ranges(classes: dict[str, pd.DataFrame], heading: str, columns: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame(
        [
            {heading: name, "Cells": len(cells)} | {t: span(cells[c]) for c, t in columns.items()}
            for name, cells in classes.items()
        ]
    )


def classify(size: pd.DataFrame) -> dict[str, pd.DataFrame]:
    normal, tiny = size["errors"] == "normal", size["nobs"] <= 6
    return {
        "Normal, groups of 6 or more": size[normal & ~tiny & (size["smallest"] >= 6)],
        "Normal, a group of 4 or 5": size[normal & ~tiny & (size["smallest"] < 6)],
        "Normal, one group of 4 or 6": size[normal & tiny],
        "Skewed": size[size["errors"] == "skewed"],
        "Heavy-tailed": size[size["errors"] == "heavy"],
    }


def report_rule(size: pd.DataFrame) -> None:
    normal = size[size["errors"] == "normal"]
    cells, edges = normal[normal["estimator"] != "null"], (0, 10, 20, LIBERAL_BELOW_DOF, np.inf)
    bands = pd.cut(cells["variance_dof"], edges, right=False)
    classes = {
        f"{band.left:g} to {band.right:g}".replace("to inf", "or more"): cells[bands == band]
        for band in bands.cat.categories
    }
    classes["The `null` estimator"] = normal[normal["estimator"] == "null"]
    columns = {column: title for column, title in RATES.items() if column.startswith("pearson")}
    write("rule", ranges(classes, "Median `variance_dof`", columns))


def plot_size(classes: dict[str, pd.DataFrame]) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    normal, small, _, skewed, heavy = classes.values()
    columns = {
        "Normal, groups of 6 or more": normal,
        "Normal, a group of 4 or 5": small,
        "Skewed or heavy-tailed": pd.concat([skewed, heavy]),
    }
    axes = figure.subplots(2, 3, sharex=True, sharey="row", width_ratios=[1.6, 1, 1])
    for row, level, band in zip(axes, (5, 1), ((4, 6), (0, 1.5)), strict=True):
        for ax, (title, cells) in zip(row, columns.items(), strict=True):
            ax.axhspan(*band, color="0.9")
            ax.axhline(level, color="black", linewidth=0.7)
            for method, name in reversed(METHODS.items()):
                rates, top = cells[f"{method}_{level}"], 3 * level + 5
                style: dict[str, Any] = {"color": COLOURS[method], "markersize": 4, "alpha": 0.75}
                ax.semilogx(
                    cells["variance_dof"], rates.mask(rates > top), "o", label=name, **style
                )
                ax.semilogx(
                    cells["variance_dof"],
                    rates.clip(upper=top)[rates > top].reindex(rates.index),
                    "^",
                    **style,
                )
            ax.set(title=title if level == 5 else "", xlabel="variance_dof" if level == 1 else "")
        row[0].set(ylabel=f"rejections at a nominal {level} % (%)", ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(DOCS / "size.png", dpi=100)


def report_power(power: pd.DataFrame) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots(3, 4, sharex=True, sharey=True)
    rows = []
    for ax, (_, curve) in zip(axes.flat, power.groupby(list(CELL), sort=False), strict=True):
        first, gap = curve.iloc[0], curve["signflip"] - curve["corrected"]
        ax.plot(
            curve["effect"], curve["corrected"], "o-", color="C1", label="Pearson, size-corrected"
        )
        ax.plot(curve["effect"], curve["signflip"], "o-", color="C0", label="Sign flips")
        title = "n = {groups}; SDs {sd}\n{hypothesis}, {covariance}".format(**first)
        ax.set_title(title, fontsize=9)
        verdict = "met" if gap.min() >= -3 else "**missed**"
        rows.append({**first, "loss": f"{abs(min(gap.min(), 0)):.1f}", "verdict": verdict})
    figure.supxlabel("effect, in null standard deviations of Q")
    figure.supylabel("power (%)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(DOCS / "power.png", dpi=100)
    extra = {"effect_in": "Effect in", "loss": "Largest loss, points", "verdict": "Within 3"}
    write("power", pd.DataFrame(rows), CELL | extra)


def write_report() -> None:
    size = read("size")
    classes = classify(size)
    write("ranges", ranges(classes, "Data", RATES))
    outside = ~size["signflip_5"].between(4, 6) | (size["signflip_1"] > 1.5)
    shown = {column: RATES[column] for column in ("signflip_5", "signflip_1", "pearson_5")}
    write("outside", size[outside], {"errors": "Errors"} | CELL | shown)
    report_rule(size)
    plot_size(classes)
    report_power(read("power"))
    covers = {"coverage_95": "Covers at 95 %", "coverage_99": "Covers at 99 %"}
    write("coverage", read("coverage"), CELL | covers)
    write("dimensions", read("dimensions"), CELL | RATES)
