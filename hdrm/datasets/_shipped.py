"""Data sets that come with the package."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def _read_as_long(filename: str, subject: str, group: str, value: str) -> pd.DataFrame:
    """A row for each subject and year, from a file that has a column for each year."""
    with resources.files("hdrm.datasets").joinpath(filename).open("rb") as file:
        wide = pd.read_csv(file)
    long = wide.melt([subject, group], var_name="year", value_name=value)
    long = long.astype({"year": "int64"})
    long[group] = pd.Categorical(long[group], categories=wide[group].unique())
    return long.sort_values([subject, "year"], ignore_index=True)


def load_income() -> pd.DataFrame:
    """Yearly growth of income per head in the 48 contiguous US states, 1930 to 2009.

    The four census regions have 9, 12, 16 and 11 states. Neighbouring states are not strictly
    independent, so tests on this data are illustrations.

    Returns
    -------
    DataFrame
        3,840 rows: ``state``, ``region``, ``year``, and ``growth``, the change in the
        logarithm of nominal personal income per head since the year before.

    Notes
    -----
    Source: U.S. Bureau of Economic Analysis, through the ``us_income`` example of libpysal.
    Licence: public domain.

    Examples
    --------
    >>> from hdrm import datasets
    >>> datasets.load_income().shape
    (3840, 4)
    """
    return _read_as_long("income.csv", subject="state", group="region", value="growth")


def load_fertility() -> pd.DataFrame:
    """Total fertility rates of 135 countries, 1960 to 2011.

    These are the countries with a complete series and a known continent, less the two in
    Oceania, which are too few for a group. Countries are not strictly independent, so tests
    on this data are illustrations.

    Returns
    -------
    DataFrame
        7,020 rows: ``country``, ``continent``, ``year`` and ``fertility`` in births per woman.

    Notes
    -----
    Source: The World Bank, World Development Indicators (SP.DYN.TFRT.IN), through statsmodels'
    ``fertility`` data. Continents: Gapminder, through plotly. Licence of both: CC BY 4.0.

    Examples
    --------
    >>> from hdrm import datasets
    >>> list(datasets.load_fertility()["continent"].cat.categories)
    ['Africa', 'Americas', 'Asia', 'Europe']
    """
    return _read_as_long("fertility.csv", subject="country", group="continent", value="fertility")
