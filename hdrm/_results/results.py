"""The result of one test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdrm._inference.f_distribution import FCurve
from hdrm._model.estimates import ratio_columns
from hdrm._report.findings import Findings
from hdrm._report.notes import effect_notes
from hdrm._report.tables.captions import captioned, interval_notes, method_note
from hdrm._report.tables.columns import EFFECT_COLUMNS, anova_type_column, components_column
from hdrm._report.text.of_margins import table_note
from hdrm._results.diagnostics import Diagnostics, diagnostics_of
from hdrm._results.region import ConfidenceRegion, region_of
from hdrm._utils.diagnostics import Diagnostic, HDRMWarning
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import SMALLEST_SHOWN, confidence
from hdrm._utils.options import probability, significance_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class HDRMResults:
    """The outcome of `RepeatedMeasuresDesign.test`. Immutable and picklable.

    It refers to the design's data, which `conf_int` reads on first use. A pickle holds means and
    standard errors but no subject's data, and is for one version of hdrm only.

    Attributes
    ----------
    statistic : float
        W = (Q - t1)/√(2 t2).
    pvalue : float
        The p-value by `method`. One that would underflow is given as 2.2e-308, not as 0.
    fvalue, df_num, df_denom : float
        The statistic as an F value, and its degrees of freedom. The Pearson curve is F(f, ∞).
        With sign flips they describe the data only, and the p-value does not come from them.
    f_hat : float
        f = max(1, t2³/t3²), the same as `df_num`.
    tau_hat : float
        1/f, between 0 (W is normal) and 1 (W is a standardized chi-square with one df).
    q_statistic : float
        Q = N x̄'T x̄. With clusters, N counts the rows to which they reduce, and not the curves.
        For ``"wald"`` it is the Wald statistic T, and each of the `traces` is `df_num`.
    traces : tuple of float
        (t1, t2, t3), the estimates of tr((T Σ_N)^k).
    effect_size : float
        An unbiased estimate of ‖Tμ‖², in squared units of the data. It can be negative.
    standardized_effect_size : float
        `effect_size` divided by tr(TΣ), Σ = ⊕ Σ_i: free of the data's scale, and a square.
        With one contrast it estimates d² for one group, and d²/2 for two, where d is `cohens_d`.
        With clusters, it is relative to the variance that one cluster would leave.
    hypothesis, estimator, method : str
        What was run. `estimator` is ``"welch"`` where that method supplied the traces.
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
    fvalue: float
    df_num: float
    df_denom: float
    _findings: Findings = field(repr=False)

    @property
    def warnings(self) -> tuple[HDRMWarning, ...]:
        """Those of this test and then those of the design, each with its ``code``."""
        return tuple(diagnostic.as_warning() for diagnostic in self._findings.warnings)

    @property
    def weights(self) -> str:
        """``"equal"`` or ``"precision"``. The effect sizes are the same under both."""
        return self._findings.weights

    @property
    def alternative(self) -> str:
        """``"two-sided"``, ``"greater"``, ``"less"`` or ``"equivalent"``."""
        margins = self._findings.margins
        return margins.alternative.name if margins else "two-sided"

    @property
    def _two_sided(self) -> Findings:
        """For what is on the scale of W, which has no sign."""
        if self._findings.margins:
            raise HDRMError(
                f"With alternative={self.alternative!r} the test is a t test, and W has no "
                "critical value. conf_int() gives the interval that agrees with it."
            )
        return self._findings

    @property
    def standardize(self) -> tuple[str, ...]:
        """The factors that were standardized. With any, only `conf_int` is in the data's units."""
        return self._findings.hypothesis.standardize

    @property
    def cohens_d(self) -> float:
        """The estimate of a single contrast, with its sign, over the subjects' SD; else NaN.

        That SD is the root of the groups' mean variance, or of the pooled one with `cov_equal`,
        and lacks what any covariates explain. Slopes, ranks and clusters have no d. A null
        ``value`` is subtracted from the estimate first.
        """
        return self._findings.cohens_d

    @property
    def nobs(self) -> int:
        """The number of subjects, or of curves if they come in clusters."""
        return int(self._findings.layout.sizes.sum())

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return self._findings.layout.n_groups

    @property
    def n_measurements(self) -> int | tuple[int, ...]:
        """Measurements per subject; one number per group if the groups differ."""
        return self._findings.layout.n_measurements

    @property
    def group_sizes(self) -> pd.Series:
        """The number of subjects in each group, or of curves if they come in clusters."""
        return self._findings.layout.group_sizes()

    def __repr__(self) -> str:
        if isinstance(self._findings.outcome.reference, FCurve):
            statistic = f"F({self.df_num:.4g}, {self.df_denom:.4g})={self.fvalue:.4g}"
            how = self.method
        else:
            statistic = f"W={self.statistic:.4f}, f={self.f_hat:.4f}"
            how = f"{self.estimator}, {self.method}"
        if self.weights == "precision":
            how += ", precision weights"
        if self.standardize:
            how += ", standardized"
        if self._findings.margins:
            how += f", {self.alternative}"
        pvalue = f"<{SMALLEST_SHOWN}" if self.pvalue < SMALLEST_SHOWN else f"={self.pvalue:.4g}"
        return f"<HDRMResults {self.hypothesis!r}: {statistic}, pvalue{pvalue} ({how})>"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each row of the hypothesis, in the units of the data.

        The intervals are Welch's t intervals (Student's with `cov_equal`), whatever `method` is,
        and each holds on its own. With clusters they are cluster-robust (CR2). `conf_region` has
        simultaneous ones. A factor with two levels gives the first minus the second, and a linear
        trend or a covariate its slope per unit.

        A one-sided test has a one-sided interval, and one of equivalence the level 1 - 2 `alpha`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``df``, ``lower`` and ``upper``. A logged response adds
            ``ratio``, ``ratio_lower`` and ``ratio_upper``.

        Examples
        --------
        >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts, datasets
        >>> design = RepeatedMeasuresDesign.from_formula(
        ...     "fertility ~ year | country", datasets.load_fertility()
        ... )
        >>> res = design.test(Hypothesis(sub=contrasts.polynomial(1)), method="welch")
        >>> bool(res.conf_int().loc["linear", "upper"] < 0)
        True
        """
        alpha = significance_level(alpha)
        if margins := self._findings.margins:
            table = pd.DataFrame(margins.columns(alpha), self._findings.estimates.labels())
            notes = interval_notes(self._findings.layout)
            return self._captioned(table, "estimates", notes, margins.alternative.confidence(alpha))
        table = self._findings.estimates.table(alpha)
        # With this known too, the result lets go of the data.
        self._findings.welch_pvalue()
        assumed = ", and assumes equal covariances" if self.cov_equal and self.n_groups > 1 else ""
        notes = [
            f"Each interval holds on its own{assumed}.",
            *interval_notes(self._findings.layout),
        ]
        of_intervals = self._findings.estimates.diagnostics
        return self._captioned(table, "estimates", notes, confidence(alpha), of_intervals)

    def _captioned(
        self,
        table: pd.DataFrame,
        what: str,
        notes: list[str],
        interval: str = "interval",
        warnings: Sequence[Diagnostic] = (),
    ) -> pd.DataFrame:
        findings = self._findings
        if "estimate" in table:
            table = table.assign(**ratio_columns(findings.contrasts, table))
        return captioned(
            table,
            findings.layout,
            len(findings.dropped),
            what,
            notes,
            [*warnings, *findings.warnings],
            interval,
            covariate=findings.hypothesis.covariate,
        )

    def sentence(self) -> str:
        """One sentence for a paper: the finding, the test, the sample and any assumption.

        A single contrast has its direction, size and 95 % interval. Significance is at 0.05.

        Returns
        -------
        str
        """
        from hdrm._report.text.of_test import describe_test

        return describe_test(self._findings)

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
        return self._two_sided.outcome.reference.critical_value(probability("alpha", alpha))

    def conf_region(self, alpha: float = 0.05) -> ConfidenceRegion:
        """The confidence region for Tμ at level 1 - `alpha`.

        It holds the values that the test does not reject, with its traces kept as observed. The
        `null` estimator's traces are valid only at the null value, so its results use those of
        `difference` here.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        ConfidenceRegion
        """
        return region_of(self._two_sided, significance_level(alpha))

    def summary_frame(self) -> pd.DataFrame:
        """The main numbers as one row, indexed by the hypothesis.

        Returns
        -------
        DataFrame
        """
        findings = self._findings
        names = ("statistic", "f_hat", "tau_hat", "pvalue", *EFFECT_COLUMNS)
        row = {name: getattr(self, name) for name in names}
        row["pvalue_se"] = findings.outcome.pvalue_se
        names = ("nobs", "estimator", "method", "fvalue", "df_num", "df_denom")
        row |= {name: getattr(self, name) for name in names}
        if self.weights != "equal" or self.standardize:
            row |= {"weights": self.weights, "standardize": ", ".join(self.standardize)}
        row |= components_column(findings.statistics)
        row |= anova_type_column(findings.layout, self.weights, findings.statistics)
        table = pd.DataFrame([row], index=pd.Index([self.hypothesis], name="hypothesis"))
        note = method_note(
            findings.method, findings.layout, self.cov_equal, self.weights, self.standardize
        )
        notes = [note, *effect_notes(findings)]
        if findings.margins:
            table["alternative"] = self.alternative
            notes.append(table_note(findings.margins.alternative, findings.contrasts))
        return self._captioned(table, "test", notes)

    def summary(self) -> Summary:
        """A report with the design, the hypothesis in words, the result and how far to trust it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It shows as a table in a notebook, and has ``as_text``, ``as_html``, ``as_latex``
            and ``as_csv``. Labels are escaped in each.
        """
        from hdrm._report.tables.summary import summarize

        return summarize(self._findings)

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
        from hdrm._report.plots.distribution import plot_distribution

        return plot_distribution(self._two_sided, significance_level(alpha), ax)


class _OnFirstUse:
    """The field `diagnostics`. Its notes may quote `welch`, which runs only if they are read."""

    def __get__(self, result: Any, owner: type | None = None) -> Diagnostics:
        if result is None:
            # Like any field without a default, it is no attribute of the class.
            raise AttributeError("diagnostics")
        if vars(result)["diagnostics"] is None:
            self.__set__(result, diagnostics_of(result._findings))
        return vars(result)["diagnostics"]

    def __set__(self, result: Any, value: Diagnostics | None) -> None:
        vars(result)["diagnostics"] = value


HDRMResults.diagnostics = _OnFirstUse()  # type: ignore[assignment]


def results_of(findings: Findings) -> HDRMResults:
    """The public face of a test's findings."""
    outcome = findings.outcome
    return HDRMResults(
        statistic=outcome.statistic,
        pvalue=outcome.pvalue,
        f_hat=outcome.df_num,
        tau_hat=1 / outcome.df_num,
        q_statistic=findings.q_statistic,
        traces=findings.traces,
        effect_size=findings.statistics.effect_size,
        standardized_effect_size=findings.statistics.standardized_effect_size,
        hypothesis=findings.hypothesis.name,
        estimator=outcome.traces_by,
        method=findings.method.name,
        cov_equal=findings.cov_equal,
        diagnostics=None,  # type: ignore[arg-type]
        fvalue=outcome.fvalue,
        df_num=outcome.df_num,
        df_denom=outcome.df_denom,
        _findings=findings,
    )
