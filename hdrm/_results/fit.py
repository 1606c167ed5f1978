"""The regression at every measurement, as statsmodels would report it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import cell_labels
from hdrm._model.estimates import interval_columns
from hdrm._report.coefficients import Coefficients
from hdrm._report.tables.captions import captioned, interval_notes
from hdrm._utils.diagnostics import HDRMWarning
from hdrm._utils.formatting import confidence, count, listing
from hdrm._utils.options import Floats, significance_level, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class FitResults:
    """The outcome of `RepeatedMeasuresDesign.fit`: a regression at every measurement.

    The coefficients are named, ordered and coded as in statsmodels. Each table has a column for
    each measurement, and is a copy. The object refers to the design's data, as its pickle does.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "fertility ~ continent * year | country", datasets.load_fertility()
    ... )
    >>> fit = design.fit()
    >>> fit.params[[1960, 2010]].round(2)  # doctest: +NORMALIZE_WHITESPACE
    year                   1960  2010
    Intercept              6.60  4.72
    continent[T.Americas] -0.72 -2.33
    continent[T.Asia]     -0.35 -2.16
    continent[T.Europe]   -3.60 -3.07
    """

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients

    def _table(self, values: Floats) -> pd.DataFrame:
        found = self._coefficients
        return pd.DataFrame(values.copy(), found.names, found.model.layout.measurements())

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients. The intercept is for the reference levels and predictors of zero."""
        return self._table(self._coefficients.estimate)

    @property
    def bse(self) -> pd.DataFrame:
        """Their robust standard errors: HC2, or CR2 with clusters.

        They are NaN for a coefficient that rests on a single subject or cluster.
        """
        return self._table(self._coefficients.errors.se)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`; NaN where the data has no variance."""
        return self._table(self._coefficients.tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided, from t with Satterthwaite's degrees of freedom.

        They are pointwise: only `RepeatedMeasuresDesign.locate` corrects for the number of
        measurements.
        """
        return self._table(self._coefficients.pvalues)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each subject's fitted curve, in the order of the input. A long table's ids are sorted."""
        from hdrm._model.predictions import fitted_values

        return fitted_values(self._coefficients.model)

    @property
    def resid(self) -> pd.DataFrame:
        """The values less `fittedvalues`; NaN where a value is missing. Each use reads the data."""
        from hdrm._model.predictions import residuals

        return residuals(self._coefficients.model)

    @property
    def warnings(self) -> tuple[HDRMWarning, ...]:
        """Those of the fit and then those of the design, each with its ``code``."""
        return tuple(diagnostic.as_warning() for diagnostic in self._coefficients.warnings)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise t intervals of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of each interval.

        Returns
        -------
        DataFrame
            Indexed by the coefficient and the within factors: ``estimate``, ``se``, ``df``,
            ``lower`` and ``upper``.

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> fit = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... ).fit()
        >>> fit.conf_int().loc[("continent[T.Asia]", 2010), ["lower", "upper"]].round(2).tolist()
        [-2.68, -1.63]
        """
        found, alpha = self._coefficients, significance_level(alpha)
        model = found.model
        columns = interval_columns(found.estimate, found.errors, alpha)
        table = pd.DataFrame(
            {name: np.ravel(values) for name, values in columns.items()},
            index=cell_labels((Factor("coefficient", pd.Index(found.names)), *model.layout.within)),
        )
        notes = ["The intervals are pointwise.", *interval_notes(model.layout)]
        return captioned(
            table,
            model.layout,
            len(model.dropped),
            "coefficients",
            notes,
            found.warnings,
            confidence(alpha),
        )

    def predict(self, new_data: Any = None) -> pd.DataFrame:
        """The mean curves of new cases.

        Transforms such as ``bs`` and ``center`` keep the knots and the means of the fitted data. A
        number outside the range of that data warns.

        Parameters
        ----------
        new_data : DataFrame or dict, optional
            A row for each case, with a column for each between factor and for each variable that
            the covariates use. Without it, the result is `fittedvalues`.

        Returns
        -------
        DataFrame
            Cases by measurements, with the index of `new_data`. A case that lacks a value is NaN.

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> fit = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... ).fit()
        >>> fit.predict({"continent": ["Africa", "Europe"]})[2010].round(2).tolist()
        [4.72, 1.65]
        """
        from hdrm._model.predictions import predictions
        from hdrm._model.reference_grid import as_rows

        if new_data is None:
            return self.fittedvalues
        return predictions(self._coefficients.model, as_rows(new_data))

    def summary(self) -> Summary:
        """A report of the coefficients: in full for a few measurements, and else their ranges.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from hdrm._report.tables.fit_summary import summarize

        return summarize(self._coefficients)

    def plot(
        self,
        coefficients: Any = None,
        *,
        slopes: str | None = None,
        x: str | None = None,
        by: Any = None,
        alpha: float = 0.05,
        max_points: int = 250,
        ax: Any = None,
    ) -> Figure:
        """Draw each coefficient's curve with its pointwise band. Needs matplotlib.

        If a curve is a single value, the figure is a forest plot.

        Parameters
        ----------
        coefficients : str or list of str, optional
            Some rows of `params`; by default all, but a forest plot leaves out the intercept.
            With the clusters as a covariate, their own effects and the intercept are left out.
        slopes : str, optional
            A covariate. Each group's own slope is then drawn, in place of the coefficients, which
            are differences from the reference group's.
        x : str, optional
            The within factor on the horizontal axis, as in `RepeatedMeasuresDesign.plot_profiles`.
        by : str or list of str, optional
            The within factors that get a panel per level; the others are then averaged. By default
            they get panels if they have few levels, are overlaid up to 64, and else averaged.
        alpha, max_points, ax
            As in `RepeatedMeasuresDesign.plot_profiles`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> fit = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... ).fit()
        >>> fit.plot("continent[T.Asia]").axes[0].get_title()
        'continent[T.Asia]'
        """
        from hdrm._report.plots.coefficients import plot_coefficients

        alpha = significance_level(alpha)
        max_points = whole_number("max_points", max_points, 2)
        found = self._coefficients
        return plot_coefficients(found, coefficients, slopes, x, by, alpha, max_points, ax)

    def __repr__(self) -> str:
        names, layout = self._coefficients.names, self._coefficients.model.layout
        return (
            f"FitResults: {count(len(names), 'coefficient')} at "
            f"{count(layout.width, 'measurement')} of {layout.response}\n"
            f"  {listing(names, 8, quoted=False)}"
        )
