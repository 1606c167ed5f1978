"""Named contrasts over the levels of a factor, for `Hypothesis(whole=..., sub=...)`.

A contrast is a recipe: it takes its size and labels from the design it is tested on. Where
a side of the design has several factors, name one with ``factor=``; the others are averaged.

A hypothesis stands for the projection onto its rows, so `baseline` and `successive` give the
same test as "no effect of the factor". They differ in the rows that `HDRMResults.conf_int`
reports, and in their weights under ``project=False``.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from hdrm._contrasts import recipes
from hdrm._contrasts.recipes import Contrast
from hdrm._io.containers import as_column
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import flag, one_of, whole_number

__all__ = ["area", "average", "baseline", "polynomial", "successive", "window"]


def polynomial(degree: Any = 1, *, spacing: Any = None, factor: str | None = None) -> Contrast:
    """Orthogonal polynomial trends.

    Parameters
    ----------
    degree : int or sequence of int
        The trend to test: 1 is linear, 2 is quadratic beyond the linear, and so on. Several
        degrees, such as ``[1, 2]``, are tested jointly.
    spacing : dict, Series, array_like or "equal", optional
        The position of each level: by label, or in the order of `design.levels`. By default what
        the labels say, such as 7 for ``"Day 7"``. Other labels need positions, or ``"equal"``.
    factor : str, optional
        The factor, where there are several.

    Returns
    -------
    contrast
        One row of unit length per degree.

    Examples
    --------
    Do the regions share one linear trend in income growth?

    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> res = design.test(Hypothesis(whole="region", sub=contrasts.polynomial(1)))
    >>> res.pvalue < 0.01
    True
    """
    return recipes.Polynomial(factor, _read_degrees(degree), _read_spacing(spacing))


def _read_spacing(spacing: Any) -> recipes.Spacing:
    if spacing is None:
        return recipes.Spacing()
    if isinstance(spacing, str):
        return recipes.Spacing(one_of("spacing", spacing, ["equal"]))
    spacing = as_column(spacing)
    labels = spacing.index if isinstance(spacing, pd.Series) else None
    return recipes.Spacing(recipes.read_spacing(spacing), labels)


def _read_degrees(degree: Any) -> tuple[int, ...]:
    """One degree or several, as distinct whole numbers in rising order."""
    is_several = hasattr(degree, "__iter__") and not isinstance(degree, str)
    given = degree if is_several else [degree]
    degrees = {whole_number("degree", item) for item in given}
    if not degrees:
        raise HDRMError("degree is empty; name at least one trend.")
    return tuple(sorted(degrees))


def area(*, spacing: Any = None, factor: str | None = None) -> Contrast:
    """The area under the curve, by the trapezoid rule.

    Parameters
    ----------
    spacing, factor : optional
        As in `polynomial`.

    Returns
    -------
    contrast
        One row.

    Examples
    --------
    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "fertility ~ continent * year | country", datasets.load_fertility()
    ... )
    >>> res = design.test(Hypothesis("continent", contrasts.area()), method="welch")
    >>> res.pvalue < 0.001
    True
    """
    return recipes.Area(factor, _read_spacing(spacing))


def baseline(level: Any = None, *, factor: str | None = None) -> Contrast:
    """Change from baseline: every other level minus one reference level.

    Parameters
    ----------
    level : label, optional
        The reference level; by default that of a ``Treatment`` in the formula, or the earliest.
    factor : str, optional
        The factor, where there are several.

    Returns
    -------
    contrast
        One row for each other level.

    Examples
    --------
    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "fertility ~ year | country", datasets.load_fertility()
    ... )
    >>> res = design.test(Hypothesis(sub=contrasts.baseline(1960)))
    >>> res.conf_region().intervals().index[-1]
    '2011 - 1960'
    """
    return recipes.Baseline(factor, level)


def successive(*, factor: str | None = None, rate: bool = False, spacing: Any = None) -> Contrast:
    """Successive differences: each level minus the one before it.

    Parameters
    ----------
    factor : str, optional
        The factor, where there are several.
    rate : bool, default False
        Divide each difference by the distance between its levels.
    spacing : optional
        For a rate, as in `polynomial`.

    Returns
    -------
    contrast
        One row for each level but the first.

    Examples
    --------
    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "fertility ~ year | country", datasets.load_fertility()
    ... )
    >>> res = design.test(Hypothesis(sub=contrasts.successive(), project=False))
    >>> res.conf_region().intervals().index[-1]
    '2011 - 2010'
    """
    if flag("rate", rate):
        return recipes.Successive(factor, _read_spacing(spacing))
    if spacing is not None:
        raise HDRMError("spacing= belongs to rate=True; plain differences do not depend on it.")
    return recipes.Successive(factor)


def window(
    start: Any = None,
    stop: Any = None,
    *,
    compare: str = "profile",
    factor: str | None = None,
) -> Contrast:
    """The measurements from `start` to `stop`, both included.

    Parameters
    ----------
    start, stop : label, optional
        The ends of the window; by default the first and the last level. Where the levels
        are numbers, times or dates, the ends may fall between them. Over hours of the day, months
        or weekdays a window may wrap, as from 22 to 5.
    compare : {"profile", "level", "shape"}
        Take each measurement in the window, their mean, or their deviations from that mean.
    factor : str, optional
        The factor, where there are several.

    Returns
    -------
    contrast
        One row for each level in the window, or one in all for ``"level"``.

    Examples
    --------
    Did the regions grow alike in the 1960s?

    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> res = design.test(Hypothesis(whole="region", sub=contrasts.window(1960, 1969)))
    >>> res.pvalue < 0.01
    True
    """
    return recipes.Window(factor, start, stop, one_of("compare", compare, recipes.COMPARISONS))


def average() -> Contrast:
    """The unweighted mean over all groups (as `whole`) or all measurements (as `sub`).

    Returns
    -------
    contrast
        One row.

    Examples
    --------
    Is there a linear trend, averaged over the regions?

    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> res = design.test(Hypothesis(whole=contrasts.average(), sub=contrasts.polynomial(1)))
    >>> res.pvalue < 0.01
    True
    """
    return recipes.Mean(None)
