"""The result of testing at every location."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdrm._contrasts.comparisons import pair_levels
from hdrm._contrasts.location_sets import chosen_locations
from hdrm._inference.resampling.corrections import ByCluster
from hdrm._model.estimates import ratio_columns
from hdrm._report.local_findings import LocalFindings
from hdrm._report.notes import local_notes
from hdrm._report.tables.captions import captioned
from hdrm._utils.diagnostics import HDRMWarning
from hdrm._utils.errors import HDRMError, import_extra
from hdrm._utils.formatting import confidence, count, p_equals
from hdrm._utils.options import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class LocalResults:
    """The outcome of `RepeatedMeasuresDesign.locate`. Immutable and picklable.

    Attributes
    ----------
    hypothesis, correction : str
        What was run.
    alpha : float
        The familywise level of `regions` and of the band, or the false discovery rate.
    n_resamples : int
        The number of resamples used.
    critical_value : float
        The F that a location must exceed under ``correction="max"``; infinite if no p-value can
        be as small as `alpha`. It gives the band under every correction that has one.
    null_distribution : ndarray
        The largest F, cluster mass or other ``score`` of each resample, ascending. Where two kinds
        of residual are resampled, each entry is the larger of theirs.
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
    _findings: LocalFindings = field(repr=False)

    def __post_init__(self) -> None:
        self.null_distribution.flags.writeable = False

    @property
    def warnings(self) -> tuple[HDRMWarning, ...]:
        """Those of this call and then those of the design, each with its ``code``."""
        return tuple(diagnostic.as_warning() for diagnostic in self._findings.warnings)

    @property
    def over(self) -> tuple[str, ...]:
        """The factors whose levels are the locations."""
        return self._findings.over

    @property
    def resampling(self) -> str:
        """The one used: ``"signs"``, ``"rotation"``, ``"permutation"`` or ``"bootstrap"``."""
        return self._findings.resampling_name

    @property
    def alternative(self) -> str:
        """``"two-sided"``, ``"greater"``, ``"less"`` or ``"equivalent"``."""
        return self._findings.alternative

    @property
    def cov_equal(self) -> bool:
        """Whether each location's variance was pooled over the groups."""
        return self._findings.cov_equal

    @property
    def pvalue(self) -> float:
        """The test of no effect anywhere: the smallest adjusted p-value.

        For equivalence and non-inferiority, it tests that this holds everywhere, and is the
        largest pointwise p-value. Non-inferiority is any one-sided test whose
        alternative includes zero, such as ``"greater"`` with a negative margin.
        Under ``"tdp"`` it is that of all locations as one set, and can be below every cluster's.
        """
        return self._findings.pvalue

    @property
    def cluster_threshold(self) -> float | None:
        """The F above which locations form clusters; None for the other corrections."""
        return self._findings.cluster_threshold

    def _columns(self) -> dict[str, Any]:
        """The columns of `table`, as copies that the user may change."""
        findings = self._findings
        statistics, correction = findings.statistics, findings.correction
        columns: dict[str, Any] = {
            "statistic": statistics.statistic,
            "pvalue": statistics.pvalue,
            "pvalue_adj": findings.pvalue_adj,
        }
        if correction.signed:
            columns["estimate"] = statistics.estimate
            columns["se"] = statistics.se
        if (band := findings.band) is not None:
            columns["lower"], columns["upper"] = band
        if isinstance(correction, ByCluster):
            columns["cluster"] = findings.cluster_labels
        if not correction.is_pointwise:
            columns["score"] = findings.scores
        if (correlation := findings.partial_correlation) is not None:
            columns["partial_correlation"] = correlation
        if correction.signed:
            columns |= ratio_columns(findings.contrasts, columns)
        return {name: values.copy() for name, values in columns.items()}

    @property
    def table(self) -> pd.DataFrame:
        """A row per location: ``statistic`` (F), the pointwise ``pvalue`` and ``pvalue_adj``.

        One contrast adds ``estimate``, ``se`` and, except under ``"fdr"``, the simultaneous band
        ``lower`` to ``upper``. In a one-sided test, one end of it is infinite.
        ``score`` is the mass of the location's ``cluster`` (-1: none), or its enhanced score.
        Under ``"tdp"`` it is -log min p(i)/i, over the cluster's sorted p-values.
        With ``cov_equal=True``, a slope that the groups share adds its ``partial_correlation``.
        A location without a test is NaN. With `pairs` or a `reference`, the index starts with the
        levels ``first`` and ``second``, and the estimate is the first minus the second.
        """
        table = pd.DataFrame(self._columns(), index=self._findings.contrasts.index())
        return self._captioned(table, "tests by location", of_regions=False)

    def _captioned(self, table: pd.DataFrame, what: str, of_regions: bool) -> pd.DataFrame:
        from hdrm._report.text.of_locations import table_notes

        findings = self._findings
        interval = f"simultaneous {confidence(self.alpha)}"
        return captioned(
            table,
            findings.layout,
            findings.n_dropped,
            what,
            table_notes(findings, of_regions),
            findings.warnings,
            interval,
            "F",
            findings.own_subjects,
            findings.contrasts.hypothesis.covariate,
        )

    @property
    def regions(self) -> pd.DataFrame:
        """A row per significant run or cluster, the strongest first.

        An ordered factor such as time gives ``time_start`` and ``time_stop``, and an unordered
        one the tuple of its levels. On a cycle, the start may come after the stop. Over several
        factors these only bound a region: ``size`` counts its locations, and `table` has each.
        ``peak`` is the largest F, which lies at ``time_peak`` and has the ``estimate``.
        ``pvalue`` is the smallest adjusted one. With `pairs` or a `reference`, ``first`` and
        ``second`` name each region's comparison.

        Under ``"tdp"``, at least ``min_true`` of a cluster's locations have an effect, which is the
        share ``min_true_share``. ``cluster`` is its number in `table`. The largest bound comes
        first, and the clusters with a bound of zero are not listed.
        """
        findings = self._findings
        table = findings.regions.table()
        if findings.has_bounds:
            table["cluster"] = findings.cluster_labels[findings.regions.peaks]
        if findings.correction.signed:
            table = table.assign(**ratio_columns(findings.contrasts, table))
        what = f"significant {'clusters' if findings.has_one_pvalue_per_region else 'regions'}"
        return self._captioned(table, what, of_regions=True)

    def true_discoveries(self, mask: Any = None) -> int:
        """How many of some locations have an effect, at least. It needs ``correction="tdp"``.

        With the confidence 1 - `alpha`, no bound is too high. That holds for any number of sets,
        also if they were chosen after seeing the data.

        Parameters
        ----------
        mask : array_like of bool, dict, list or slice, optional
            The locations; by default all. A boolean mask has an entry for each row of `table`, or
            an axis for each factor of `over`. One from pandas or xarray is matched by its labels.
            A dict takes factors to levels, as ``at=`` does. A list has labels of `table`'s rows.
            With one factor, a slice includes both its ends.

        Returns
        -------
        int

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ continent * year | country", datasets.load_fertility()
        ... )
        >>> loc = design.locate("continent", correction="tdp", n_resamples=999, rng=1)
        >>> loc.true_discoveries({"year": slice(1990, 1999)})
        10
        """
        findings = self._findings
        if not findings.has_bounds:
            raise HDRMError(
                f"true_discoveries needs locate(correction='tdp'), and this result has "
                f"correction={self.correction!r}."
            )
        if mask is None:
            return findings.min_true
        return findings.min_true_in(chosen_locations(findings.contrasts, mask))

    def __repr__(self) -> str:
        return (
            f"<LocalResults {self.hypothesis!r} over {', '.join(self.over)}: "
            f"{count(len(self._findings.regions), 'region')}, {p_equals(self.pvalue)} "
            f"({self.correction}, {self.resampling})>"
        )

    def summary(self) -> Summary:
        """A report with the regions, and what may be claimed about them.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from hdrm._report.tables.local_summary import summarize

        return summarize(self._findings)

    def sentence(self) -> str:
        """One sentence for a paper, which claims no more than the correction allows.

        Returns
        -------
        str
        """
        from hdrm._report.text.of_locations import describe_locations

        return describe_locations(self._findings)

    def plot(self, *, ax: Any = None, kind: str | None = None) -> Figure:
        """Draw the effect and mark what is significant. Needs matplotlib.

        One contrast is drawn as its estimate, and several as F. Curves and forest plots have the
        simultaneous band, or under ``"fdr"`` one standard error to each side. With `pairs` or a
        `reference`, each comparison has its own panels.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel, or one to be divided among them. Several factors give maps by
            default, unless there is an Axes for each panel of the kind that suits them better.
        kind : {"curves", "map", "forest", "volcano"}, optional
            By default, an ordered factor gives curves, up to 40 unordered levels a forest plot,
            and more a volcano plot with the strongest named; for several contrasts that shows F
            by its rank. Up to ten components, such as muscles, get a panel each, on their own
            scales. Otherwise two factors give a heat map, faded where it is not significant, and
            any further ones a map for each level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from hdrm._report.plots.local_plots import plot_locations

        return plot_locations(self._findings, ax, kind)

    def to_xarray(self) -> Any:
        """The columns of `table`, and ``significant``, over the factors. Needs xarray.

        A column that has a factor's name gets an underscore after it. Any pairs of levels lie along
        ``comparison``, which has the coordinates ``first`` and ``second`` too.

        Returns
        -------
        xarray.Dataset
        """
        xarray = import_extra("xarray")
        findings, columns = self._findings, self._columns()
        columns["significant"] = columns["pvalue_adj"] <= self.alpha
        # Plain arrays, which every format that xarray writes can hold.
        coords: dict[str, Any] = {
            axis.factor.name: np.asarray(axis.levels) for axis in findings.locations.axes
        }

        def free(name: str) -> str:
            return f"{name}_" if name in self.over else name

        dims = self.over
        if findings.pairs:
            dims = (free("comparison"), *dims)
            coords[dims[0]] = np.array(findings.comparisons)
            for name, levels in pair_levels(findings.pairs).items():
                coords[free(name)] = (dims[0], np.asarray(levels))
        variables = {
            free(column): (dims, values.reshape(findings.contrasts.shape))
            for column, values in columns.items()
        }
        attrs = {
            "hypothesis": self.hypothesis,
            "correction": self.correction,
            "alpha": self.alpha,
            "n_resamples": self.n_resamples,
            "pvalue": self.pvalue,
            "resampling": self.resampling,
            "alternative": self.alternative,
        }
        return xarray.Dataset(variables, coords, attrs)

    def to_mne(self) -> tuple[Any, Mask]:
        """The result in MNE's own classes, for its plots. The design must come from `from_mne`.

        A location without a value holds zero. Time, frequency or channel, if not in `over`, has one
        level. It warns if an Evoked or Spectrum holds F or relative effects, which MNE would draw
        as µV.

        Returns
        -------
        values : Evoked, AverageTFR, Spectrum or source estimate
            Of the kind that the design was built from. It holds the estimate for one contrast, and
            else F.
        mask : ndarray of bool
            The significant locations, in the shape of that object's data.
        """
        from hdrm._report.mne_export import to_mne

        return to_mne(self._findings)


def local_results_of(findings: LocalFindings) -> LocalResults:
    """The public face of what `locate` found."""
    return LocalResults(
        hypothesis=findings.contrasts.hypothesis.name,
        correction=findings.correction_name,
        alpha=findings.alpha,
        n_resamples=findings.n_resamples,
        critical_value=findings.critical_value,
        null_distribution=findings.null_distribution,
        notes=tuple(local_notes(findings)),
        _findings=findings,
    )
