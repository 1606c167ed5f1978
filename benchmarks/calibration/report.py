"""Turn the study's results into the tables and the figure of docs/calibration.md."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.calibration.bounds import report_bounds
from benchmarks.calibration.regression import report_regression
from benchmarks.calibration.report_options import (
    report_drop_out,
    report_scales,
    report_skewed,
    report_weights,
)
from benchmarks.calibration.tables import CELL, SETTING, ranges, read, write
from benchmarks.pages import DOCS
from hdrm._inference.second_opinion import LIBERAL_BELOW_DOF


def rates(method: str, title: str, *levels: float) -> dict[str, str]:
    return {f"{method}_{level:g}": f"{title}, {level:g} %" for level in levels}


WELCH = rates("welch", "`welch`", 5, 1, 0.1)
FLIPS = rates("signflip", "Sign flips", 5, 1)
PEARSON = rates("pearson", "Pearson", 5, 1)


def report_size(size: pd.DataFrame) -> None:
    normal = size[size["errors"] == "normal"]
    main = normal[normal["smallest"] >= 6]
    unlike = main["covariance"].str.contains("/")
    classes = {
        "Normal, groups of 6 or more, like shapes": main[~unlike],
        "The same, unlike shapes": main[unlike],
        "Normal, unequal dimensions": read("dimensions"),
        "Normal, a group of 4 or 5": normal[normal["smallest"].isin([4, 5])],
        "Normal, a group of 3": normal[normal["smallest"] == 3],
        "Skewed": size[size["errors"] == "skewed"],
        "Heavy-tailed": size[size["errors"] == "heavy"],
    }
    ranges("ranges", classes, "Data", WELCH | FLIPS | PEARSON | rates("classical", "Classical", 5))
    inside = main["welch_5"].between(3, 6.5) & (main["welch_1"] <= 1.5) & (main["welch_0.1"] <= 0.3)
    inside &= main["signflip_5"].between(4, 6) & (main["signflip_1"] <= 1.6)
    write("outside", main[~inside], CELL | WELCH | FLIPS)
    several = normal[normal["n_groups"] > 1]
    edges = (0, 10, 20, LIBERAL_BELOW_DOF, np.inf)
    bands = pd.cut(several["variance_dof"], edges, right=False)
    by_dof = {
        f"{band.left:g} to {band.right:g}".replace("to inf", "or more"): several[bands == band]
        for band in bands.cat.categories
    }
    ranges("rule", by_dof, "Median `variance_dof`", PEARSON)


def report_familywise(normal: pd.DataFrame, skewed: pd.DataFrame) -> None:
    columns = {"welch_5": "Any finding", "plain_5": "Without the cap"}
    is_alike = normal["plain_5"] <= 6.5
    classes = {
        "Normal, where the cap is not needed": normal[is_alike],
        "Normal, a small group has most of the variance": normal[~is_alike],
    }
    ranges("familywise", classes, "Data", columns)
    skewed["table"] = "`" + skewed["table"].str.replace("'", '"') + "`"
    shown = {"groups": "Groups", "sd": "SDs", "table": "Table", "welch_5": "Any finding"}
    write("familywise_skewed", skewed, shown | {"silent_5": "… without a warning"}, 1)


def report_power(power: pd.DataFrame) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes, rows = figure.subplots(3, 4, sharex=True, sharey=True), []
    tests = {"corrected": "Pearson, size-corrected", "welch": "welch", "signflip": "Sign flips"}
    for ax, (_, curve) in zip(axes.flat, power.groupby(list(CELL), sort=False), strict=True):
        for (column, label), colour in zip(tests.items(), ("0.5", "C0", "C1"), strict=True):
            ax.plot(curve["effect"], curve[column], "o-", color=colour, label=label, markersize=3)
        first = curve.iloc[0]
        ax.set_title(
            "n = {groups}; SDs {sd}\n{hypothesis}, {covariance}".format(**first), fontsize=9
        )
        losses = {name: max((curve["corrected"] - curve[name]).max(), 0.0) for name in tests}
        rows.append({**first, **losses})
    figure.supxlabel("effect, in null standard deviations of Q")
    figure.supylabel("power (%)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(DOCS / "power.png", dpi=100)
    table = pd.DataFrame(rows)
    classes = {
        "All groups": table[table["effect_in"] == "all"],
        "One group of 6": table[table["effect_in"] == "first"],
    }
    ranges(
        "power",
        classes,
        "Effect in",
        {"welch": "Loss of `welch`", "signflip": "Loss of sign flips"},
    )


def report_locate(cells: pd.DataFrame) -> None:
    normal = cells[cells["errors"] == "normal"]
    skewed = cells[cells["errors"] == "skewed"]
    alike = (skewed["n_groups"] > 1) & (skewed["sd"] == "equal")
    classes = {
        "Normal, groups of 10 or more": normal[normal["smallest"] >= 10],
        "Normal, a group of 6": normal[normal["smallest"] < 10],
        "Heavy-tailed": cells[cells["errors"] == "heavy"],
        "Skewed, like groups": skewed[alike],
        "Skewed, one group or unlike groups": skewed[~alike],
    }
    columns = {f"{name}_5": f"`{name}`" for name in ("max", "cluster", "tfce")}
    ranges(
        "locate",
        classes,
        "Data",
        columns | {"peers_5": "Permuted pooled F", "chose_signs": "Keeps the signs"},
    )
    effect = read("locate_effect")
    for kind in ("power", "elsewhere"):
        effect[kind] = effect.filter(like=f"_{kind}").apply(
            lambda row: " / ".join(f"{x:.1f}" for x in row), axis=1
        )
    shown = {"power": "Power", "elsewhere": "Findings elsewhere", "coverage": "Band covers"}
    write(
        "locate_effect",
        effect,
        {name: SETTING[name] for name in ("groups", "sd", "covariance")} | shown,
        1,
    )


def report_incomplete(cells: pd.DataFrame) -> None:
    plain, adjusted = cells[cells["ranked"].isna()], cells["covariates"] > 0
    classes = {
        f"Gaps: {name}": own
        for name, own in plain[plain["covariates"] == 0].groupby("gaps", sort=False)
    }
    classes["One to three covariates"] = cells[adjusted & cells["gaps"].isna()]
    classes["Covariates and gaps"] = cells[adjusted & cells["gaps"].notna()]
    classes |= {f"Ranks of {name} data": own for name, own in cells.groupby("ranked", sort=False)}
    ranges(
        "incomplete",
        classes,
        "Data",
        rates("welch", "`welch`", 5, 1) | {"warned": "Drop-out warning"},
    )
    outside = cells[~cells["welch_5"].between(3.5, 6.5)].fillna({"gaps": "none"})
    write(
        "incomplete_outside",
        outside,
        CELL | {"gaps": "Gaps", "covariates": "Covariates", "welch_5": "`welch`, 5 %"},
    )
    power = read("incomplete_power")
    for name in ("missing", "incomplete", "complete_power", "keep_power", "drop_power", "warned"):
        power[name] = power[name].map("{:.0f}".format)
    titles = {
        "gaps": "Gaps",
        "covariance": "Covariance",
        "missing": "Values missing",
        "incomplete": "Subjects with gaps",
        "complete_power": "Power, no gaps",
        "keep_power": "Power, keep",
        "drop_power": "Power, drop",
        "keep_bias": "Bias, keep",
        "drop_bias": "Bias, drop",
        "warned": "Warning",
    }
    write("incomplete_power", power, titles)


def write_report() -> None:
    report_size(read("size"))
    report_familywise(read("familywise"), read("familywise_skewed"))
    report_power(read("power"))
    ranges(
        "coverage", {"Normal": read("coverage")}, "Data", {"welch": "`welch`", "pearson": "Pearson"}
    )
    report_locate(read("locate"))
    report_bounds()
    report_skewed()
    report_incomplete(read("incomplete"))
    report_regression()
    report_drop_out()
    report_weights()
    report_scales()
