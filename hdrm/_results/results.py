"""The result of one test."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, probability
from hdrm._hypothesis.resolved import Resolved
from hdrm._labels.layout import Layout
from hdrm._methods.base import Reference
from hdrm._methods.pearson import Pearson
from hdrm._results.diagnostics import Diagnostics
from hdrm._results.region import ConfidenceRegion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class Context:
    """What the methods of a result need. `means` and `traces` are in multiples of `unit`.

    `traces` are those that hold under the alternative too, or None if there are too few subjects.
    """

    layout: Layout
    hypothesis: Resolved
    reference: Reference
    means: Floats
    traces: tuple[float, ...] | None
    unit: float


@dataclass(frozen=True, eq=False, repr=False)
class HDRMResults:
    """The outcome of `RepeatedMeasuresDesign.test`. Immutable and picklable.

    A pickle holds the group means but no subject's data, and is for one version of hdrm only.

    Attributes
    ----------
    statistic : float
        W = (Q - t1)/√(2 t2).
    pvalue : float
        The p-value by `method`.
    f_hat : float
        The degrees of freedom max(1, t2³/t3²) of the Pearson approximation.
    tau_hat : float
        1/f, between 0 (W is normal) and 1 (W is a standardized chi-square with one df).
    q_statistic : float
        Q = N x̄'T x̄.
    traces : tuple of float
        (t1, t2, t3), the estimates of tr((T Σ_N)^k).
    effect_size : float
        An unbiased estimate of ‖Tμ‖², in squared units of the data. It can be negative.
    standardized_effect_size : float
        `effect_size` divided by tr(TΣ), Σ = ⊕ Σ_i: free of the data's scale. With one
        contrast it estimates Cohen's d² for one group, and d²/2 for two.
    hypothesis, estimator, method : str
        What was run.
    cov_equal : bool
        Whether equal covariances were assumed.
    diagnostics : Diagnostics
        Monte Carlo errors, dropped subjects, per-group traces and notes.

    Examples
    --------
    >>> from hdrm import RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> res = design.test("interaction")
    >>> res.nobs, res.n_groups, res.n_measurements
    (48, 4, 80)
    >>> res.statistic > res.critical_value(0.05)
    True
    """

    statistic: float
    pvalue: float
    f_hat: float
    tau_hat: float
    q_statistic: float
    traces: tuple[float, float, float]
    effect_size: float
    standardized_effect_size: float
    hypothesis: str
    estimator: str
    method: str
    cov_equal: bool
    diagnostics: Diagnostics
    _context: Context = field(repr=False)

    @property
    def nobs(self) -> int:
        """The number of subjects."""
        return int(self._context.layout.sizes.sum())

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return self._context.layout.n_groups

    @property
    def n_measurements(self) -> int | tuple[int, ...]:
        """Measurements per subject; one number per group if the groups differ."""
        return self._context.layout.n_measurements

    @property
    def group_sizes(self) -> pd.Series:
        """The number of subjects in each group."""
        return self._context.layout.group_sizes()

    def __repr__(self) -> str:
        return (
            f"<HDRMResults {self.hypothesis!r}: W={self.statistic:.4f}, f={self.f_hat:.4f}, "
            f"pvalue={self.pvalue:.4g} ({self.estimator}, {self.method})>"
        )

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that `statistic` must exceed for rejection at level `alpha`.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        float
            It follows `method`, and is infinite if the sign flips allow no p-value that small.
        """
        return self._context.reference.critical_value(probability("alpha", alpha))

    def conf_region(self, alpha: float = 0.05) -> ConfidenceRegion:
        """The confidence region for Tμ at level 1 - `alpha`.

        It holds the values that the Pearson test does not reject. The `null` estimator's traces
        are valid only at the null value, so its results use those of `difference` here.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        ConfidenceRegion
        """
        alpha, context = probability("alpha", alpha), self._context
        if self.method != "pearson":
            raise HDRMError(
                "The confidence region inverts the Pearson test; sign flips have another "
                "reference distribution at every null value. Test with method='pearson' to get it."
            )
        if context.traces is None:
            raise HDRMError(
                "The confidence region needs at least 6 subjects that vary about their mean. For "
                "4 or 5, test with estimator='wishart'."
            )
        t1, t2, _ = context.traces
        bound = t1 + math.sqrt(2 * t2) * Pearson.of(context.traces).critical_value(alpha)
        if bound <= 0:
            raise HDRMError(f"At alpha={alpha} the test rejects every value. Lower alpha.")
        radius = math.sqrt(bound / self.nobs) * context.unit
        means = context.means * context.unit
        return ConfidenceRegion(alpha, radius, means, context.hypothesis, context.layout)

    def summary_frame(self) -> pd.DataFrame:
        """The main figures as one row, indexed by the hypothesis.

        Returns
        -------
        DataFrame
        """
        row = figures(self) | {
            "pvalue_se": self.diagnostics.pvalue_se,
            "nobs": self.nobs,
            "estimator": self.estimator,
            "method": self.method,
        }
        return pd.DataFrame([row], index=pd.Index([self.hypothesis], name="hypothesis"))

    def summary(self) -> Summary:
        """A report with the design, the hypothesis in words, the result and how far to trust it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It shows as a table in a notebook, and has ``as_text``, ``as_html``, ``as_latex``
            and ``as_csv``. Labels are escaped in each.
        """
        from hdrm._results.views.summary import summarize

        return summarize(self, self._context)

    def plot_distribution(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the reference distribution with W and the critical value. Needs matplotlib.

        Parameters
        ----------
        alpha : float, default 0.05
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from hdrm._results.views.distribution import plot_distribution

        return plot_distribution(self, self._context.reference, probability("alpha", alpha), ax)


def figures(results: HDRMResults) -> dict[str, Any]:
    """The columns that a test has in a table."""
    names = ("statistic", "f_hat", "tau_hat", "pvalue", "effect_size", "standardized_effect_size")
    return {name: getattr(results, name) for name in names}
