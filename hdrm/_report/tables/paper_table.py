"""Any of our DataFrames as a table for a paper. Its columns are recognized by their names."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hdrm._inference.wald import UNWEIGHTED_EFFECT, WaldMethod
from hdrm._report.notes import ESTIMATED_DOF, SQUARE_OF_T
from hdrm._report.tables.captions import Caption
from hdrm._report.tables.columns import EFFECT_COLUMNS
from hdrm._report.tables.report import Report, Table, make_report
from hdrm._report.tables.row_order import in_order_of_time
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.formatting import (
    LevelWriter,
    decimal_place,
    format_pvalue,
    listing,
    rounded,
    rounded_ratios,
    to_place,
)
from hdrm._utils.options import Floats

_ESTIMATES = ("difference", "estimate", "power")
_HEADERS = {
    "pvalue_se": "SE of p",
    "n_components": "components",
    "cohens_d": "Cohen's d",
    "peak": "peak F",
    "min_true": "min. with effect",
    "min_true_share": "min. share",
    "partial_correlation": "partial r",
    "effect_size": "sq. effect",
    "standardized_effect_size": "sq. std. effect",
}
_NUMERIC_COLUMNS = {
    *_ESTIMATES,
    *_HEADERS,
    *("lower", "upper", "se", "df", "n", "size", "mass", "score", "pvalue", "pvalue_adj"),
    *("statistic", "f_hat", "tau_hat", "fvalue", "df_num", "df_denom", "anova_type"),
}
_ANOVA_TYPE_NOTE = "ATS is the ANOVA-type statistic of the ranks; p is not computed from it."
_SQUARED_NOTE = "The effect sizes are unbiased estimates of squares, and so can be negative."
_MOST_LEVELS = 4
_ALL_DECIMALS = 300
# Rows share the finest of their decimal places if their own ones are no further apart than this.
_PLACES_APART = 2
# Estimates below this get their power of ten in the header.
_SMALLEST_PLAIN = 1e-3


@dataclass(frozen=True)
class _Column:
    header: str
    cells: list[str]
    align: str = "r"


def _written(values: Floats, write: Callable[[float], str] = "{:.2f}".format) -> list[str]:
    return ["" if math.isnan(value) else write(value) for value in values]


def _dof(value: float) -> str:
    return f"{value:.1f}".removesuffix(".0") if value >= 10 else rounded(value)


def _decimals(values: Floats) -> int:
    """The decimals to which the user has rounded a column. If not, more than any cell shows."""
    exact = (n for n in range(7) if np.array_equal(values.round(n), values, equal_nan=True))
    return next(exact, _ALL_DECIMALS)


def _agree(first: Floats, second: Floats) -> bool:
    """Whether two ways to one number agree to all digits, in the rows that can tell."""
    # Rounding makes zeros agree.
    rows = np.isfinite(first) & np.isfinite(second) & (first != 0)
    return bool(rows.any()) and np.allclose(first[rows], second[rows], rtol=1e-9, atol=0)


def _statistics(values: Floats) -> list[str]:
    return _written(values, f"{{:.{min(_decimals(values), 2)}f}}".format)


def _t_values(signs: Floats, f_values: Floats, decimals_of_f: int) -> list[str]:
    """The root of a rounded F has fewer true digits, the smaller it is."""
    error = 10.0**-decimals_of_f / 2
    widths = np.sqrt(f_values + error) - np.sqrt(np.maximum(f_values - error, 0))
    decimals = np.clip(np.nan_to_num(-np.log10(widths + 1e-9)), 0, 2).astype(int)
    cells = zip(signs * np.sqrt(f_values), decimals, strict=True)
    return ["" if math.isnan(t) else f"{t:.{n}f}" for t, n in cells]


def _pvalue(decimals: int, pvalue: float) -> str:
    """hdrm never gives a p-value of 0, so a 0 was rounded by the user, to unknown digits."""
    if pvalue == 0:
        return "0 (rounded)"
    if decimals < 4:
        return f"{pvalue:.{decimals}f}"
    return "<0.0001" if pvalue < 0.0001 else format_pvalue(pvalue, 0.0)


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    if math.isnan(lower + upper):
        return "" if math.isnan(estimate) else rounded(estimate, 4)
    return "{} [{}, {}]".format(*rounded_ratios(estimate, lower, upper))


def _is_set(cell: Any) -> bool:
    """Parquet gives a tuple back as an array."""
    return isinstance(cell, (tuple, list, np.ndarray))


def _labels(values: Any) -> list[str]:
    """The levels of a factor, or the sets of them that a region has."""
    cells = list(values)
    if any(map(_is_set, cells)):
        sets = (_labels(cell if _is_set(cell) else [cell]) for cell in cells)
        return [listing(labels, _MOST_LEVELS, quoted=False) for labels in sets]
    levels = pd.Index(cells)
    if levels.dtype.kind == "f" and levels.size and np.abs(levels).max() < 1000:
        brief = pd.Index([float(f"{level:.4g}") for level in levels.to_numpy().round(12)])
        levels = brief if brief.nunique() == levels.nunique() else levels
    write = LevelWriter(levels)
    return ["" if pd.isna(level) else write(level) for level in levels]


class _Builder:
    """Each step takes its columns out of those that remain, so that none is shown twice."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._index, self.caption = table.index, Caption.of(table)
        self._remaining = list(table.items())
        self.notes: list[str] = []
        self._is_of_regions = table.index.names == ["region"] and "size" in table
        # A row with an estimate tests a single contrast. This is NaN in the others.
        self._signs = np.full(len(table), np.nan)
        self._estimate = next((name for name in _ESTIMATES if self._peek(name) is not None), "")
        # In the tables of `locate`, the statistic is F.
        self._f = "statistic" if self.caption.statistic == "F" else "fvalue"
        self._decimals_left = self._read_rounding()

    @property
    def _is_wald(self) -> bool:
        return any(note.startswith(WaldMethod.description) for note in self.caption.notes)

    def _read_rounding(self) -> dict[str, int]:
        """The decimals that each column has left after any rounding by the user.

        Counts and ratings give numbers that are round by nature. Those still agree exactly with
        the columns that they determine, and so are as precise as the finest of these.
        """
        of_interval, of_t = (self._estimate, "lower", "upper"), (self._estimate, "se", self._f)
        names = {*of_interval, *of_t, "pvalue", "pvalue_adj"}
        decimals = {name: _decimals(self._values(name)) for name in names}
        estimate, lower, upper = map(self._values, of_interval)
        if _agree(estimate - lower, upper - estimate):
            decimals[self._estimate] = max(decimals[name] for name in of_interval)
        estimate, se, f = map(self._values, of_t)
        if _agree(np.abs(estimate), np.sqrt(np.abs(f)) * se):
            decimals |= dict.fromkeys(of_t, max(decimals[name] for name in of_t))
        # An adjustment caps p-values at exactly 1.
        if np.all(self._values("pvalue_adj") == 1):
            decimals["pvalue_adj"] = decimals["pvalue"]
        return decimals

    def _peek(self, name: str) -> Floats | None:
        for header, values in self._remaining:
            if header == name and pd.api.types.is_numeric_dtype(values):
                return np.asarray(values.to_numpy(np.float64, na_value=np.nan))
        return None

    def _values(self, name: str) -> Floats:
        """A numeric column, which is all NaN if there is none."""
        values = self._peek(name)
        return np.full(len(self._index), np.nan) if values is None else values

    def _take(self, name: str) -> Floats:
        """As `_values`, but the column is removed."""
        values = self._values(name)
        if self._peek(name) is not None:
            del self._remaining[[header for header, _ in self._remaining].index(name)]
        return values

    def _pvalues(self, name: str) -> list[str]:
        return _written(self._take(name), partial(_pvalue, self._decimals_left[name]))

    def index_columns(self) -> list[_Column]:
        """The columns of the index, unless it only numbers the rows or the regions."""
        index = self._index
        if index.dtype.kind == "i" and (index.names == [None] or self._is_of_regions):
            return []
        names = ["" if name is None else self._with_unit(str(name)) for name in index.names]
        return [
            _Column(name, _labels(index.get_level_values(i)), "l")
            for i, name in enumerate(names)
            if name not in self.caption.placeholders
        ]

    def place_columns(self) -> list[_Column]:
        """The columns before the numbers, as in `regions`. A start and a stop become a range."""
        headers = [str(header) for header, _ in self._remaining]
        n_places = next((i for i, header in enumerate(headers) if header in _NUMERIC_COLUMNS), 0)
        places, self._remaining = self._remaining[:n_places], self._remaining[n_places:]
        columns: list[_Column] = []
        for i, (_, values) in enumerate(places):
            header, cells = headers[i], _labels(values)
            name, _, part = header.rpartition("_")
            before = headers[i - 1] if i else ""
            if part == "stop" and before == f"{name}_start":
                ends = zip(columns.pop().cells, cells, strict=True)
                header, cells = self._with_unit(name), [" to ".join(dict.fromkeys(e)) for e in ends]
            elif part == "peak" and columns:
                # A cluster test does not locate the peak, and a single level is its own peak.
                is_dating = before == f"{name}_stop" and any(
                    self._peek(name) is not None for name in ("mass", "min_true")
                )
                if is_dating or columns[-1].cells == cells:
                    continue
                header = f"peak {self._with_unit(name)}"
            columns.append(_Column(header, cells, "l"))
        return columns

    def _with_unit(self, name: str) -> str:
        unit = self.caption.units.get(name)
        return f"{name} ({unit})" if unit else name

    def estimate_columns(self) -> tuple[list[_Column], list[_Column]]:
        """The estimate with its interval, and apart from those its standard error."""
        name = self._estimate
        if not name:
            return [], []
        keys = (name, "lower", "upper", "se")
        is_integer = next(each for key, each in self._remaining if key == name).dtype.kind in "iu"
        numbers = np.array([self._take(key) for key in keys])
        largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0)
        exponent = 3 * math.floor(math.log10(largest) / 3) if 0 < largest < _SMALLEST_PLAIN else 0
        # A smaller power of ten would put zeros in the place of digits that were rounded away.
        with_digits = compress(keys, (np.isfinite(numbers) & (numbers != 0)).any(axis=1))
        exponent = max([exponent, *(-self._decimals_left[key] for key in with_digits)])
        times = f" (× 1e{exponent})" if exponent else ""
        estimates, lowers, uppers, errors = numbers / 10.0**exponent
        # An estimate that was rounded to zero keeps its sign, as in -0.0, but not as an integer.
        has_no_sign = np.isnan(estimates) | (is_integer & (estimates == 0))
        self._signs = np.where(has_no_sign, np.nan, np.copysign(1, estimates))
        is_unbounded = np.isinf(lowers) & np.isinf(uppers)
        # An interval that lost its width by rounding still has degrees of freedom.
        has_no_dof = np.isnan(self._values("df")) & np.isnan(self._values("df_denom"))
        is_blank = is_unbounded | ((lowers == uppers) & (errors == 0) & has_no_dof)
        lowers[is_blank] = uppers[is_blank] = np.nan

        # Without an interval, the standard error says which digits matter.
        ends = np.where(np.isnan(lowers), estimates + 2 * errors, [lowers, uppers])
        places = [decimal_place(*row) for row in zip(estimates, *ends, strict=True)]
        usable = [place for place, value in zip(places, estimates, strict=True) if abs(value) > 0]
        if usable and max(usable) - min(usable) <= _PLACES_APART:
            places = [min(usable)] * len(places)

        def cells(values: Floats, key: str) -> list[str]:
            # Places are powers of ten, so a column with two decimals has none below -2.
            finest = -self._decimals_left[key] - exponent
            pairs = zip(values, np.maximum(places, finest).tolist(), strict=True)
            return ["" if math.isnan(value) else to_place(value, place) for value, place in pairs]

        intervals = [
            f"[{lower}, {upper}]" if lower or upper else ""
            for lower, upper in zip(cells(lowers, "lower"), cells(uppers, "upper"), strict=True)
        ]
        main = [
            _Column(name + times, cells(estimates, name)),
            _Column(self.caption.interval + times, intervals),
        ]
        # Beside an estimate, its square says nothing more.
        for column in EFFECT_COLUMNS:
            self._take(column)
        return main, [_Column("SE" + times, cells(errors, "se"))]

    def ratio_columns(self) -> list[_Column]:
        """Logarithms in the units of the data, each with its interval in one cell."""
        columns = []
        for name in ("ratio", "geometric_mean"):
            rows = zip(*(self._take(name + end) for end in ("", "_lower", "_upper")), strict=True)
            cells = [_with_interval(*row) for row in rows]
            columns.append(_Column(name.replace("_", " "), cells))
        return columns

    def test_columns(self) -> list[_Column]:
        """t beside an estimate, as in a sentence; F for several contrasts; else the statistic."""
        statistic, f_hat, _ = map(self._take, ("statistic", "f_hat", "tau_hat"))
        fvalue, df_num, df_denom = map(self._take, ("fvalue", "df_num", "df_denom"))
        df, tvalue = self._take("df"), self._take("tvalue")
        f_values = statistic if self._f == "statistic" else fvalue
        is_f_test = ~np.isnan(f_values) & ~np.isinf(df_denom)
        is_single = ~np.isnan(self._signs)
        first_dof = np.where(np.isnan(df_num), f_hat, df_num)
        first_dof[is_single & np.isfinite(df_denom)] = np.nan
        # The numerator of a Wald-type test does count the contrasts.
        if (~is_single & ~np.isnan(first_dof)).any() and not self._is_wald:
            self.notes.append(ESTIMATED_DOF)
        if (~is_single & is_f_test & (df_num == 1)).any():
            self.notes.append(SQUARE_OF_T)
        # Beside a statistic that is no F, `df` belongs to the interval alone.
        has_other_test = ~is_f_test & ~np.isnan(statistic)
        if (has_other_test & is_single).any():
            self.notes.append("The intervals are t intervals, and so can disagree with p.")
        second_dof = np.where(np.isfinite(df_denom), df_denom, np.where(has_other_test, np.nan, df))
        dofs = zip(_written(first_dof, _dof), _written(second_dof, _dof), strict=True)
        t_header = "t value" if "t" in self._index.names else "t"
        p_header = "adjusted p" if self._is_of_regions else "p"
        anova_type = self._take("anova_type")
        if not np.isnan(anova_type).all():
            self.notes.append(_ANOVA_TYPE_NOTE)
        squares = np.where(is_f_test, f_values, np.nan)
        # Against a margin, t need not have the sign of the estimate.
        signs = np.where(np.isnan(tvalue), self._signs, np.copysign(1, tvalue))
        return [
            _Column(t_header, _t_values(signs, squares, self._decimals_left[self._f])),
            _Column("F", _statistics(np.where(is_f_test & ~is_single, f_values, np.nan))),
            _Column(self.caption.statistic, _statistics(np.where(is_f_test, np.nan, statistic))),
            _Column("df", [", ".join(filter(None, pair)) for pair in dofs]),
            _Column(p_header, self._pvalues("pvalue")),
            _Column("adjusted p", self._pvalues("pvalue_adj")),
            _Column("ATS", _statistics(anova_type)),
        ]

    def other_columns(self) -> list[_Column]:
        columns = []
        if self._is_of_regions:
            # It only refers to another table.
            self._take("cluster")
        on_sizes = UNWEIGHTED_EFFECT if self._is_wald else _SQUARED_NOTE
        for header, values in self._remaining:
            if header == "pvalue_se" and not values.any():
                continue
            if header in EFFECT_COLUMNS and on_sizes not in self.notes:
                self.notes.append(on_sizes)
            name = _HEADERS.get(header, header) if isinstance(header, str) else _labels([header])[0]
            if not pd.api.types.is_float_dtype(values):
                align = "r" if pd.api.types.is_integer_dtype(values) else "l"
                columns.append(_Column(name, _labels(values), align))
                continue
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            if header in ("partial_correlation", "cohens_d"):
                cells = _statistics(numbers)
            elif header == "min_true_share":
                # A lower bound must not be rounded up.
                cells = _written(np.floor(100 * numbers + 1e-9), "{:.0f}%".format)
            elif header == "n_components":
                cells = _written(numbers, "{:.0f}".format)
            else:
                cells = _written(numbers, partial(rounded, digits=3 if header in _HEADERS else 4))
            columns.append(_Column(name, cells))
        return columns


def paper_table(table: pd.DataFrame) -> Report:
    """See `hdrm.summarize`. A column without any entry is left out."""
    builder = _Builder(in_order_of_time(table, Caption.of(table).ranks))
    labels = builder.index_columns() + builder.place_columns()
    estimates, errors = builder.estimate_columns()
    estimates += builder.ratio_columns()
    numbers = estimates + builder.test_columns() + errors + builder.other_columns()
    columns = labels + [column for column in numbers if any(column.cells)]
    rows = list(zip(*(column.cells for column in columns), strict=True))
    aligns = "".join(column.align for column in columns)
    headers = [column.header for column in columns]
    caption = builder.caption
    notes = caption.notes + builder.notes if rows else ["The table has no rows.", *caption.notes]
    tables = [Table(rows, aligns, headers, caption.title)] if rows else []
    # Parquet gives each warning back as a plain list.
    warnings = [str(Diagnostic(*warning)) for warning in table.attrs.get("warnings", ())]
    return make_report(tables, " ".join(notes), warnings)
