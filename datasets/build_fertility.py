"""Write hdrm/datasets/fertility.csv from statsmodels' fertility and plotly's gapminder data."""

from pathlib import Path

import pandas as pd
import plotly.data
from statsmodels.datasets import fertility

TARGET = Path(__file__).parents[1] / "hdrm" / "datasets" / "fertility.csv"
YEARS = [str(year) for year in range(1960, 2012)]


def build() -> pd.DataFrame:
    countries = plotly.data.gapminder().drop_duplicates("country").set_index("country")
    # plotly gives North Korea the South's code, which would count the South twice.
    countries.loc["Korea, Dem. Rep.", "iso_alpha"] = "PRK"
    rates = fertility.load_pandas().data.merge(
        countries, left_on="Country Code", right_on="iso_alpha", validate="one_to_one"
    )
    rates = rates.dropna(subset=YEARS).rename(columns={"Country Name": "country"})
    # Australia and New Zealand alone are too few for a group.
    rates = rates[rates["continent"] != "Oceania"]
    return pd.DataFrame(rates.sort_values(["continent", "country"]))[
        ["country", "continent", *YEARS]
    ]


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, float_format="%.6g", lineterminator="\n")
