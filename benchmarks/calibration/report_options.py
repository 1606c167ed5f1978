"""The tables of docs/calibration.md on skewed data in `locate`, drop-out, weights and scales."""

from __future__ import annotations

import pandas as pd

from benchmarks.calibration.skewed import CORRECTIONS, WAYS
from benchmarks.calibration.tables import CELL, SETTING, ranges, read, write


def _describe_cell(cell: pd.Series) -> str:
    facts = [cell["margin"].capitalize()]
    if cell["sd_ratio"] != 1:
        facts.append(f"SD ratio {cell['sd_ratio']:g}")
    if cell["rho"] != 0.6:
        facts.append(f"AR({cell['rho']:g})" if cell["rho"] else "independent")
    if pd.notna(cell["twist"]):
        facts.append(cell["twist"])
    return ", ".join(facts)


def _size_and_power(cell: pd.Series, way: str) -> str:
    size, power = cell[f"{way}_size"], cell[f"{way}_power"]
    return "" if pd.isna(size) else f"{size:.1f} / {power:.0f}"


def report_skewed() -> None:
    cells = read("locate_default")
    is_one_group = ~cells["groups"].astype(str).str.contains(",")
    alike = cells[~is_one_group & (cells["sd_ratio"] == 1)]
    classes = {str(name).capitalize(): rows for name, rows in alike.groupby("margin", sort=False)}
    classes["Normal, SD ratio 3"] = cells[cells["sd_ratio"] != 1]
    classes["One skewed group of 25 or 100"] = cells[is_one_group]
    columns = {name: f"`{name}`" for name in CORRECTIONS}
    columns |= {"fdr_with_effects": "FDR with effects", "max_found": "Found, `max`"}
    ranges("locate_default", classes, "Data", columns | {"fdr_found": "Found, `fdr`"})

    cells = read("locate_ways")
    table = pd.DataFrame({"Data": cells.apply(_describe_cell, axis=1)})
    table["Groups"], table["Locations"] = cells["groups"], cells["locations"]
    for way in ("default", *WAYS):
        table[way.capitalize()] = cells.apply(_size_and_power, axis=1, way=way)
    table["Default warns"] = cells["warned"].map("{:.0f}".format)
    write("locate_ways", table)


def report_weights() -> None:
    cells = read("weights_size")
    is_normal, is_plain = cells["errors"] == "normal", cells["covariates"] + cells["missing"] == 0
    classes = {
        "Normal, 3 to 20 groups of 6 or more": cells[is_normal & is_plain],
        "With covariates, gaps or both": cells[~is_plain],
        "Skewed, strongly correlated": cells[~is_normal],
    }
    ranges("weights_size", classes, "Data", {"precision_5": "5 %", "precision_1": "1 %"})
    outside = cells[cells["precision_5"] > 6.5]
    write("weights_outside", outside, CELL | {"errors": "Errors", "precision_5": "5 %"}, 1)
    columns = {name: SETTING[name] for name in ("groups", "sd")}
    columns |= {"effect_in": "Effect in group", "equal": "Equal", "precision": "Precision"}
    write("weights_power", read("weights_power"), columns, 0)


def report_scales() -> None:
    every = read("scales_size")
    has_gaps, has_slope = every["missing"] > 0, every["spread_slope"] > 0
    cells = every[~has_gaps & ~has_slope]
    is_one_group = ~cells["sizes"].astype(str).str.contains(",")
    is_alike = (cells["sd_ratio"] == 1) & cells["first_margin"].isna()
    is_normal = (cells["margin"] == "normal") & cells["first_margin"].isna()
    classes = {
        "Groups with one distribution": cells[~is_one_group & is_alike],
        "One normal group": cells[is_one_group & is_normal],
        "Normal groups, SD ratio 1.2 to 4": cells[~is_alike & is_normal],
        "Skewed groups, unlike in spread or skewness": cells[~is_alike & ~is_normal],
        "One skewed group": cells[is_one_group & ~is_normal],
        "One distribution, with 15 to 25 % missing": every[has_gaps],
        "Normal, with a spread that follows a covariate": every[has_slope],
    }
    columns = {"rejected": "Rejects", "warned": "Warns", "unwarned": "Rejects without a warning"}
    ranges("scales_size", classes, "Data", columns)
    columns = {"largest_sd": "SDs from 1 to", "effect_in": "Effect in"}
    columns |= {"plain": "Plain", "standardized": "Standardized"}
    write("scales_power", read("scales_power"), columns, 0)


def report_drop_out() -> None:
    cells = read("drop_out")
    shapes, twist = cells["covariance"].str.contains("/"), cells["twist"].fillna("")
    is_plain, has_three = (twist == "") & ~shapes, cells["sizes"].str.count(",") == 2
    for missing in ("mar", "keep"):
        tests = [f"{missing}_{name}" for name in ("whole", "interaction", "last")]
        cells[f"{missing}_size"] = cells[tests].max(axis=1)
    classes = {
        "Two groups, leaving by chance": cells[is_plain & (cells["leaving"] == "chance")],
        "Two groups, leaving by the last value": cells[
            is_plain & ~has_three & (cells["leaving"] != "chance")
        ],
        "Three groups": cells[has_three],
        "Unlike correlations": cells[shapes],
    }
    classes |= {name[0].upper() + name[1:]: cells[twist == name] for name in twist.unique() if name}
    rows = []
    for title, of_class in classes.items():
        worst, mean = of_class.max(numeric_only=True), of_class.mean(numeric_only=True)
        power = "{mar_power:.0f} / {keep_power:.0f}".format(**mean)
        rows.append(
            {
                "Data": title,
                "Cells": len(of_class),
                "Bias": "{mar_bias:.2f} / {keep_bias:.2f}".format(**worst),
                "`welch`": "{mar_size:.1f} / {keep_size:.1f}".format(**worst),
                "`locate`": worst["mar_locate"],
                "Power": "" if pd.isna(mean["mar_power"]) else power,
                "Warns": f"{mean['warned']:.0f}",
            }
        )
    write("drop_out", pd.DataFrame(rows), digits=1)
