"""The result of a tipping-point analysis."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdrm._model.estimates import ratio_columns
from hdrm._report.tables.captions import captioned
from hdrm._report.text.of_tipping import describe_tipping_point, finding, method
from hdrm._report.tipping_findings import TippingFindings
from hdrm._results.summarize import summarize
from hdrm._utils.diagnostics import HDRMWarning
from hdrm._utils.formatting import confidence, p_equals

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class TippingResults:
    """The outcome of `RepeatedMeasuresDesign.tipping_point`. Immutable and picklable.

    Attributes
    ----------
    delta : float
        The shift nearest to zero at which the p-value reaches `alpha`, in the units of the data.
        It is NaN if the result is not significant without a shift, and infinite if it never tips.
    alpha : float
    pvalue : float
        That without a shift.

    Examples
    --------
    >>> import numpy as np
    >>> from hdrm import RepeatedMeasuresDesign
    >>> score = np.random.default_rng(0).normal(size=(60, 4)) + np.repeat([0, 1], 30)[:, None]
    >>> score[::4, 2:] = np.nan
    >>> design = RepeatedMeasuresDesign(score, np.repeat(["drug", "placebo"], 30), missing="mar")
    >>> tipping = design.tipping_point("group", group="drug")
    >>> shifted = design.with_drop_out(delta={"drug": tipping.delta})
    >>> round(shifted.test("group").pvalue, 6)
    0.05
    """

    delta: float
    alpha: float
    pvalue: float
    _findings: TippingFindings = field(repr=False)

    @property
    def warnings(self) -> tuple[HDRMWarning, ...]:
        """Those of the test without a shift and then those of the design."""
        return tuple(diagnostic.as_warning() for diagnostic in self._findings.test.warnings)

    @property
    def table(self) -> pd.DataFrame:
        """The test at some shifts, indexed by ``delta``.

        A single contrast has the columns of `HDRMResults.conf_int`, and several have ``fvalue``,
        ``df_num`` and ``df_denom``. Then comes ``pvalue``.
        """
        found, test = self._findings, self._findings.test
        columns = found.columns | ratio_columns(test.contrasts, found.columns)
        table = pd.DataFrame(columns, pd.Index(found.deltas, name="delta", copy=True), copy=True)
        notes = [
            finding(found),
            f"Each row adds its delta to the values assumed for the drop-outs{found.whose} after "
            f"they left, and uses {method(found)}.",
        ]
        interval = (test.margins.alternative.confidence if test.margins else confidence)(self.alpha)
        return captioned(
            table,
            test.layout,
            len(test.dropped),
            "tipping-point analysis",
            notes,
            test.warnings,
            interval,
            covariate=test.hypothesis.covariate,
        )

    def __repr__(self) -> str:
        verdict = f"tips at delta = {self.delta:.4g}"
        if not math.isfinite(self.delta):
            verdict = "never tips" if math.isinf(self.delta) else "not significant to begin with"
        found = self._findings
        return (
            f"<TippingResults {found.test.hypothesis.name!r}, {p_equals(self.pvalue)}: "
            f"{verdict}{found.whose if math.isfinite(self.delta) else ''}>"
        )

    def summary(self) -> Summary:
        """`table` as for a paper, with the finding under it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summarize(self.table)

    def sentence(self) -> str:
        """For a paper: the tipping point or why there is none, and then the method.

        Returns
        -------
        str
        """
        return describe_tipping_point(self._findings)

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the p-values of `table`, and beside them any estimates. Needs matplotlib.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel, or one to be divided among them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from hdrm._report.plots.tipping import plot_tipping_point

        return plot_tipping_point(self._findings, ax)
