"""Tests that run one after another, gathered in a DataFrame."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.run import Run, is_in_doubt, run
from hdrm._analysis.second_opinion import welch_pvalue
from hdrm._checks import influence as checks
from hdrm._contrasts import named
from hdrm._contrasts.linear_hypothesis import LinearHypothesis
from hdrm._contrasts.slopes import slope_term
from hdrm._inference.choice import Options
from hdrm._inference.multiplicity import DF_BETWEEN, too_few_resamples
from hdrm._inference.tail_excess import ALPHA
from hdrm._inference.welch import WelchMethod
from hdrm._io.labels.layout import Layout, Term
from hdrm._model.fitted import FittedModel
from hdrm._model.scales import without_units
from hdrm._report import notes
from hdrm._report.findings import Findings
from hdrm._report.tables.captions import captioned, method_note
from hdrm._report.tables.columns import EFFECT_COLUMNS, f_columns, main_columns
from hdrm._utils.diagnostics import warn
from hdrm._utils.errors import HDRMError, NoVarianceError, count, listing
from hdrm._utils.numerals import p_equals
from hdrm._utils.progress import with_progress

_MOST_WARNINGS = 5
# Far in the tail the two methods differ on many more degrees of freedom than they do at 5 %.
_COMPARE_BELOW_DOF, _FAR_TAIL = 1000, 1e-6


class RowCautions:
    """The warnings of a table. Of those with one cause, which many rows may share, it keeps one."""

    def __init__(self) -> None:
        # By their causes: the warnings about the whole table, and those about single rows.
        self._of_table: dict[str, str] = {}
        self._of_rows: dict[str, str] = {}
        # By the position of a row: the warnings that it gets if it is a finding, and its name.
        self._if_found: dict[int, tuple[list[str], str]] = {}
        self._resamples_by_row: list[int] = []

    def add(self, cautions: list[str], row_name: str | None = None) -> None:
        for caution in cautions:
            # Up to its colon, a caution names its cause.
            cause = caution.partition(":")[0]
            if row_name is None:
                self._of_table.setdefault(cause, caution)
            else:
                self._of_rows.setdefault(cause, f"In {row_name!r}: {caution}")

    def add_run(self, test: Run, row: int, name: str, n_rows: int) -> None:
        """False alarms add up over the rows, so weak evidence waits for `add_findings`."""
        weak = checks.expected_by_chance(test.problem, n_rows) if test.cautions else set()
        self.add([each for each in test.cautions if each not in weak] + test.left_out, name)
        self._if_found[row] = (test.cautions, name)
        if (n_resamples := test.findings.outcome.reference.n_resamples) is not None:
            self._resamples_by_row.append(n_resamples)

    def add_resampling_limit(self, n_resamples: int, p_adjust: str | None) -> None:
        """Say so if rows of `add_run` have too few resamples for a finding."""
        if self._resamples_by_row:
            self.add(too_few_resamples(np.array(self._resamples_by_row), n_resamples, p_adjust))

    def add_findings(self, pvalues: pd.Series) -> None:
        """Give the significant rows of `add_run` all the warnings that `test` gives them."""
        for row in np.flatnonzero(pvalues <= ALPHA).tolist():
            self.add(*self._if_found[row])

    def warn(self) -> None:
        """Issue all about the table and the first few about rows, and count the others."""
        of_rows = [each for cause, each in self._of_rows.items() if cause not in self._of_table]
        for caution in [*self._of_table.values(), *of_rows[:_MOST_WARNINGS]]:
            warn(caution)
        if (n_more := len(of_rows) - _MOST_WARNINGS) > 0:
            warn(f"{n_more} more such warnings concern other rows of the table.")


def _disagreement_with_welch(test: Run) -> str | None:
    """Both p-values in words, if a Pearson one is in doubt and far from that of `welch`."""
    outcome, dof = test.findings.outcome, test.variance_dof
    if not is_in_doubt(outcome, test.problem.effect.design.n, dof, _COMPARE_BELOW_DOF):
        return None
    welch = welch_pvalue(test.problem)
    if welch is None or not notes.disagree(outcome.pvalue, welch):
        return None
    if dof >= notes.LIBERAL_BELOW_DOF and max(welch, outcome.pvalue) < _FAR_TAIL:
        return None
    name = test.findings.hypothesis.name
    return f"{name!r} has {p_equals(outcome.pvalue)} but welch {p_equals(welch)}"


def _row(findings: Findings, options: Options) -> dict[str, Any]:
    outcome = findings.outcome
    row = main_columns(outcome, findings.effect_size, findings.standardized_effect_size)
    if options.method.resamples or outcome.estimate.n_subsamples is not None:
        row["pvalue_se"] = outcome.pvalue_se
    if findings.method == WelchMethod.name:
        row |= f_columns(outcome) | {DF_BETWEEN: outcome.df_between}
    return row | findings.anova_type_column


def _by_projection(hypotheses: list[LinearHypothesis]) -> list[int]:
    """An order in which tests on one within-subject projection follow each other.

    Its inner products are then computed once, even where only one set of them can be kept.
    """
    first_use: dict[Any, int] = {}
    keys = [first_use.setdefault(hypothesis.sub, i) for i, hypothesis in enumerate(hypotheses)]
    return sorted(range(len(keys)), key=keys.__getitem__)


def tabulate(
    model: FittedModel, hypotheses: list[LinearHypothesis], options: Options, cautions: RowCautions
) -> pd.DataFrame:
    """A row for each hypothesis, which is NaN if it has no variance. It adds to `cautions`."""
    # All rows standardize the same factors, so any gaps are completed for them once.
    model = without_units(model, hypotheses[0].standardize)
    rows: list[dict[str, Any]] = [{} for _ in hypotheses]
    untested: dict[int, NoVarianceError] = {}
    disagreements = []
    for i in with_progress(_by_projection(hypotheses), len(hypotheses), "Tests"):
        try:
            test = run(model, hypotheses[i], options)
        except NoVarianceError as error:
            untested[i] = error
            continue
        rows[i] = _row(test.findings, options)
        if disagreement := _disagreement_with_welch(test):
            disagreements.append(disagreement)
        cautions.add_run(test, i, hypotheses[i].name, len(hypotheses))

    if len(untested) == len(hypotheses):
        raise untested[0]
    if untested:
        names = [hypotheses[i].name for i in sorted(untested)]
        warn(
            f"The table has no test, and NaN, in {count(len(names), 'row')}: {listing(names)}. "
            f"{untested[min(untested)]}"
        )
    if disagreements:
        warn(
            "With so few subjects the published (Pearson) p-value is unreliable in "
            f"{count(len(disagreements), 'row')}: {listing(disagreements, 3, quoted=False)}. Pass "
            "method='welch', without estimator=, and report that table."
        )
    return pd.DataFrame(rows)


def method_notes(table: pd.DataFrame, options: Options, standardize: list[str]) -> list[str]:
    """On each method that a row used. Where the published test is undefined, that is `welch`."""
    is_tested = table["statistic"].notna()
    by_welch = table["fvalue"].notna() if "fvalue" in table else pd.Series(False, table.index)
    methods = [WelchMethod.name] if by_welch.any() else []
    if (is_tested & ~by_welch).any():
        methods.append(options.method.name)
    return [method_note(name, options.cov_equal, options.weights, standardize) for name in methods]


def _at_each_level(terms: list[Term], names: list[str]) -> list[Term]:
    """The terms that are left to test at each level of the standardized factors."""
    reduced = (tuple(name for name in term if name not in names) for term in terms)
    return [term for term in dict.fromkeys(reduced) if term]


def _anova_terms(layout: Layout, standardize: list[str]) -> dict[str, LinearHypothesis]:
    """The formula's terms, and then each covariate alone and with each within term."""
    constant = [name for name in layout.names if len(layout.factor(name)) == 1]
    terms = [term for term in layout.terms if not set(term) & set(constant)]
    terms = _at_each_level(terms, standardize)
    if not terms and not layout.covariates:
        if standardize:
            raise HDRMError(
                f"No term is left to test at each level of {listing(standardize)}. To test that "
                "all means are zero, use design.test('zero') with standardize=."
            )
        raise HDRMError("The design has no factor with two or more levels, so no term to test.")
    if constant:
        warn(f"The table leaves out the terms with {listing(constant)}: only one level occurs.")
    hypotheses = {
        ":".join(term): named.formula_term(layout, list(term), standardize) for term in terms
    }
    within_names = {factor.name for factor in layout.within}
    within_terms = [term for term in terms if set(term) <= within_names]
    for covariate, term in product(layout.covariates, [(), *within_terms]):
        name = ":".join([covariate.factor.name, *term])
        hypotheses[name] = slope_term(layout, covariate, list(term), standardize)
    return {
        name: replace(test, standardize=tuple(standardize)) for name, test in hypotheses.items()
    }


def anova_table(
    model: FittedModel, options: Options, effect_size: bool, standardize: list[str]
) -> pd.DataFrame:
    model.layout.require_common_measurements("The ANOVA table")
    hypotheses = _anova_terms(model.layout, standardize)
    cautions = RowCautions()
    table = tabulate(model, list(hypotheses.values()), options, cautions)
    cautions.add_resampling_limit(options.method.n_resamples, None)
    cautions.add_findings(table["pvalue"])
    cautions.warn()
    table.index = pd.Index(list(hypotheses), name="term")
    if not effect_size:
        table = table.drop(columns=list(EFFECT_COLUMNS))
    remarks = method_notes(table, options, standardize)
    return captioned(table, model.layout, len(model.dropped), "analysis of variance", remarks)
