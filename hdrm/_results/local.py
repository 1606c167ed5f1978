"""The result of testing at every location."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import count, import_extra
from hdrm._ground.options import Floats, Ints
from hdrm._hypothesis.located import Located
from hdrm._labels.layout import Layout
from hdrm._labels.neighbours import Neighbours
from hdrm._methods.local.corrections import ClusterMass, Correction
from hdrm._results.numerals import p_equals
from hdrm._results.regions import Regions
from hdrm._results.sentences import describe_locations

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class LocalContext:
    """Flat arrays by location: the table's `columns`, the signed map, and what was compared."""

    layout: Layout
    located: Located
    method: Correction
    columns: dict[str, Floats]
    values: Floats
    scores: Floats
    neighbours: list[Neighbours]
    alpha: float

    @property
    def n_tested(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.columns["pvalue_adj"])))

    @cached_property
    def region_labels(self) -> Ints:
        """Each location's significant region, numbered from 0; -1 outside them."""
        significant = np.where(self.columns["pvalue_adj"] <= self.alpha, self.values, 0.0)
        return self.method.grid.clusters(significant, 0.0, self.method.signed)[0]

    @cached_property
    def regions(self) -> Regions:
        at_peak = {}
        if self.method.signed:
            at_peak["estimate"] = self.columns["estimate"]
        if isinstance(self.method, ClusterMass):
            at_peak["mass"] = self.scores
        return Regions(
            self.located.spans,
            [neighbours.arrangement for neighbours in self.neighbours],
            self.region_labels,
            np.abs(self.values),
            self.scores,
            self.columns["pvalue_adj"],
            at_peak,
        )


@dataclass(frozen=True, eq=False, repr=False)
class LocalResults:
    """The outcome of `RepeatedMeasuresDesign.locate`. Immutable and picklable.

    Attributes
    ----------
    hypothesis, correction : str
        What was run.
    alpha : float
        The familywise level of `regions` and of the band.
    n_resamples : int
        The number of sign vectors used.
    critical_value : float
        The F that a location must exceed under ``correction="max"``; infinite if no p-value can
        be as small as `alpha`. It gives the band under every correction.
    null_distribution : ndarray
        The largest F, cluster mass or enhanced score of each resample, ascending.
    notes : tuple of str
        The notes that `summary` prints, warnings included.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> loc = design.locate("region", rng=1)
    >>> list(loc.table.columns), loc.pvalue < 0.05
    (['statistic', 'pvalue', 'pvalue_adj'], True)
    """

    hypothesis: str
    correction: str
    alpha: float
    n_resamples: int
    critical_value: float
    null_distribution: Floats
    notes: tuple[str, ...]
    _context: LocalContext = field(repr=False)

    def __post_init__(self) -> None:
        self.null_distribution.flags.writeable = False

    @property
    def over(self) -> tuple[str, ...]:
        """The factors whose levels are the locations."""
        return tuple(span.factor.name for span in self._context.located.spans)

    @property
    def pvalue(self) -> float:
        """The test of no effect anywhere: the smallest adjusted p-value."""
        return float(np.nanmin(self._context.columns["pvalue_adj"]))

    @property
    def cluster_threshold(self) -> float | None:
        """The F above which locations form clusters; None for the other corrections."""
        method = self._context.method
        return method.threshold if isinstance(method, ClusterMass) else None

    def _columns(self) -> dict[str, Any]:
        context, found = self._context, self._context.columns
        columns: dict[str, Any] = {
            name: found[name] for name in ("statistic", "pvalue", "pvalue_adj")
        }
        if context.method.signed:
            estimate, half = found["estimate"], math.sqrt(self.critical_value) * found["se"]
            columns |= {
                "estimate": estimate,
                "se": found["se"],
                "lower": estimate - half,
                "upper": estimate + half,
            }
        if isinstance(context.method, ClusterMass):
            columns["cluster"] = context.method.grid.clusters(
                context.values, context.method.threshold, context.method.signed
            )[0]
        if context.method.needs_maps:
            columns["score"] = context.scores
        return {name: values.copy() for name, values in columns.items()}

    @property
    def table(self) -> pd.DataFrame:
        """A row per location: ``statistic`` (F), the pointwise ``pvalue`` and ``pvalue_adj``.

        One contrast adds ``estimate``, ``se`` and the simultaneous band ``lower`` to ``upper``.
        ``score`` is the mass of the location's ``cluster`` (-1: none), or its enhanced score.
        A location without a test is NaN.
        """
        return pd.DataFrame(self._columns(), index=self._context.located.index())

    @property
    def regions(self) -> pd.DataFrame:
        """A row per significant run or cluster, the strongest first.

        An ordered factor such as time gives ``time_start`` and ``time_stop``, and an unordered
        one the tuple of its levels. On a cycle, the start may come after the stop. Over several
        factors these only bound a region: ``size`` counts its locations, and `table` has each.
        ``peak`` is the largest F, which lies at ``time_peak`` and has the ``estimate``.
        ``pvalue`` is the smallest adjusted one.
        """
        return self._context.regions.table()

    def __repr__(self) -> str:
        return (
            f"<LocalResults {self.hypothesis!r} over {', '.join(self.over)}: "
            f"{count(len(self._context.regions), 'region')}, {p_equals(self.pvalue)} "
            f"({self.correction})>"
        )

    def summary(self) -> Summary:
        """A report with the regions, and what may be claimed about them.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from hdrm._results.views.local_summary import summarize

        return summarize(self, self._context)

    def sentence(self) -> str:
        """One sentence for a paper, which claims no more than the correction allows.

        Returns
        -------
        str
        """
        return describe_locations(self, self._context)

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the effect with its significant regions. Needs matplotlib.

        One factor gives the estimate with its band, or the statistic with its threshold. Two give
        a heat map with the regions outlined, and any further ones a panel for each level.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from hdrm._results.views.local_plots import plot_locations

        return plot_locations(self, self._context, ax)

    def to_xarray(self) -> Any:
        """The columns of `table`, and ``significant``, over the factors. Needs xarray.

        A column that has a factor's name gets an underscore after it.

        Returns
        -------
        xarray.Dataset
        """
        xarray, located = import_extra("xarray"), self._context.located
        columns = self._columns()
        columns["significant"] = columns["pvalue_adj"] <= self.alpha
        variables = {
            f"{name}_" if name in self.over else name: (self.over, values.reshape(located.shape))
            for name, values in columns.items()
        }
        # Plain arrays, which every format that xarray writes can hold.
        coords = {span.factor.name: np.asarray(span.levels) for span in located.spans}
        names = ("hypothesis", "correction", "alpha", "n_resamples", "pvalue")
        return xarray.Dataset(variables, coords, {name: getattr(self, name) for name in names})
