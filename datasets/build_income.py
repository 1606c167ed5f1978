"""Write hdrm/datasets/income.csv from the us_income example that libpysal ships."""

from pathlib import Path

import libpysal
import numpy as np
import pandas as pd

TARGET = Path(__file__).parents[1] / "hdrm" / "datasets" / "income.csv"
DIVISIONS = {
    "Northeast": ["N Eng", "Mid Atl"],
    "Midwest": ["E N Cen", "W N Cen"],
    "South": ["S Atl", "E S Cen", "W S Cen"],
    "West": ["Mtn", "Pacific"],
}


def build() -> pd.DataFrame:
    folder = Path(libpysal.__file__).parent / "examples" / "us_income"
    income = pd.read_csv(folder / "usjoin.csv", index_col="Name").drop(columns="STATE_FIPS")
    attributes = libpysal.io.open(str(folder / "us48.dbf"))
    division = dict(zip(*map(attributes.by_col, ("STATE_NAME", "SUB_REGION")), strict=True))
    region = {name: region for region, names in DIVISIONS.items() for name in names}

    growth = income.apply(np.log).diff(axis=1).iloc[:, 1:].rename_axis("state")
    regions = [region[division[state]] for state in growth.index]
    ordered = pd.CategoricalDtype(list(DIVISIONS))
    growth.insert(0, "region", pd.Series(regions, growth.index, ordered))
    return growth.sort_values(["region", "state"])


if __name__ == "__main__":
    build().to_csv(TARGET, float_format="%.10f", lineterminator="\n")
