"""Several tests of one design, gathered in a DataFrame."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.all_rows import AllRows
from hdrm._analysis.effects import in_data_units
from hdrm._analysis.multiplicity import adjusted, guarded_pvalues
from hdrm._analysis.run import run
from hdrm._ground.errors import HDRMError, count, listing, warn
from hdrm._ground.options import Floats
from hdrm._ground.resources import with_progress
from hdrm._hypothesis import named
from hdrm._hypothesis.families import Family
from hdrm._hypothesis.resolved import Resolved
from hdrm._hypothesis.slopes import slope_term
from hdrm._methods.choice import Options
from hdrm._methods.problem import NoVarianceError, no_variance, require_poolable
from hdrm._methods.welch import WelchMethod
from hdrm._products.sample import Sample
from hdrm._results import checks, notes
from hdrm._results.estimates import Estimates, interval_columns
from hdrm._results.numerals import p_equals
from hdrm._results.results import HDRMResults, f_figures, figures, second_opinion

_MOST_WARNINGS = 5
# Far in the tail the two methods differ on many more degrees of freedom than they do at 5 %.
_COMPARE_BELOW_DOF, _FAR_TAIL = 1000, 1e-6


def _doubt(results: HDRMResults) -> str | None:
    welch = second_opinion(results)
    if welch is None or not notes.disagree(results.pvalue, welch):
        return None
    if (
        results.diagnostics.variance_dof >= notes.LIBERAL_BELOW_DOF
        and max(welch, results.pvalue) < _FAR_TAIL
    ):
        return None
    published, other = p_equals(results.pvalue), p_equals(welch)
    return f"{results.hypothesis!r} has {published} but welch {other}"


def _issue(cautions: list[str]) -> None:
    for caution in cautions[:_MOST_WARNINGS]:
        warn(caution)
    if len(cautions) > _MOST_WARNINGS:
        warn(
            f"{len(cautions) - _MOST_WARNINGS} more such warnings concern other rows of the table."
        )


def _tabulate(sample: Sample, hypotheses: list[Resolved], options: Options) -> pd.DataFrame:
    # Tests on one within-subject projection run back to back, so that its inner products are
    # computed once even where only one set of them can be kept.
    first_use: dict[Any, int] = {}
    rank = [first_use.setdefault(h.sub, i) for i, h in enumerate(hypotheses)]
    rows: list[dict[str, Any]] = [{} for _ in hypotheses]
    untested: dict[int, NoVarianceError] = {}
    cautions: dict[str, str] = {}
    doubts: list[str] = []
    random = options.method.resamples
    for i in with_progress(np.argsort(rank, kind="stable"), len(rank), "Tests"):
        try:
            results, found = run(sample, hypotheses[i], options, _COMPARE_BELOW_DOF)
        except NoVarianceError as error:
            untested[i] = error
            continue
        rows[i] = figures(results) | {"pvalue_se": results.diagnostics.pvalue_se}
        if results.method == WelchMethod.name:
            rows[i] |= f_figures(results)
        random |= results.diagnostics.n_subsamples is not None
        doubts += filter(None, [_doubt(results)])
        for caution in found:
            cautions.setdefault(caution.partition(":")[0], f"In {results.hypothesis!r}: {caution}")
    if len(untested) == len(hypotheses):
        raise untested[0]
    if untested:
        names = [hypotheses[i].name for i in sorted(untested)]
        warn(
            f"The table has no test, and NaN, in {count(len(names), 'row')}: {listing(names)}. "
            f"{untested[min(untested)]}"
        )
    _issue(list(cautions.values()))
    if doubts:
        warn(
            f"With so few subjects the published (Pearson) p-value is unreliable in "
            f"{count(len(doubts), 'row')}: {listing(doubts, 3, quoted=False)}. Pass "
            "method='welch', without estimator=, and report that table."
        )
    table = pd.DataFrame(rows)
    return table if random else table.drop(columns="pvalue_se")


def anova_table(sample: Sample, options: Options, effect_size: bool) -> pd.DataFrame:
    layout = sample.layout
    layout.require_common_measurements("The ANOVA table")
    constant = [name for name in layout.names if len(layout.factor(name)) == 1]
    terms = [term for term in layout.terms if not set(term) & set(constant)]
    if not terms and not layout.covariates:
        raise HDRMError("The design has no factor with two or more levels, so no term to test.")
    if constant:
        warn(f"The table leaves out the terms with {listing(constant)}: only one level occurs.")
    hypotheses = {":".join(term): named.formula_term(layout, list(term), []) for term in terms}
    inside = [(), *(term for term in terms if all(layout.factor(n) in layout.within for n in term))]
    for covariate, term in product(layout.covariates, inside):
        hypotheses[":".join([covariate.factor.name, *term])] = slope_term(
            layout, covariate, list(term), []
        )
    table = _tabulate(sample, list(hypotheses.values()), options)
    table.index = pd.Index(list(hypotheses), name="term")
    return table if effect_size else table.drop(columns=["effect_size", "standardized_effect_size"])


def _at_once(sample: Sample, family: Family, found: dict[str, Floats]) -> pd.DataFrame:
    data, untested = sample.store.data, np.isnan(found["pvalue"])
    if untested.all():
        raise no_variance(sample, "in any row of the table")
    if untested.any():
        warn(
            f"{sample.layout.response!r} does not vary between subjects in "
            f"{count(int(untested.sum()), 'row')}, so there is no test: "
            f"{listing(family.index()[untested])}. The adjustment counts the other rows."
        )
    effect = np.where(untested, np.nan, found["q"] - found["t1"]) / data.model.n
    df_num = np.where(untested, np.nan, found["df_num"])
    columns = {"statistic": found["statistic"], "f_hat": df_num, "tau_hat": 1 / df_num}
    columns |= {"pvalue": found["pvalue"], "effect_size": in_data_units(effect, data.unit, 1)}
    columns["standardized_effect_size"] = effect / np.where(untested, np.nan, found["spread"])
    columns |= {"fvalue": found["fvalue"], "df_num": df_num, "df_denom": found["df_denom"]}
    return pd.DataFrame(columns)


def follow_up(
    sample: Sample, family: Family, options: Options, p_adjust: str | None
) -> pd.DataFrame:
    if p_adjust != "holm":
        adjusted(np.array([0.01, 0.5]), p_adjust)
    if options.cov_equal:
        require_poolable(sample)
    rows = None if sample.layout.dimensions else AllRows(sample, family, options.cov_equal)
    found = None
    if rows is not None and isinstance(options.method, WelchMethod) and rows.is_possible:
        columns = rows.figures()
        found = {name: family.in_row_order(values) for name, values in columns.items()}
        table = _at_once(sample, family, found)
        _issue(checks.family_cautions(sample, family, options.cov_equal))
    else:
        table = _tabulate(sample, list(family.tests()), options)
    pvalues = table["pvalue"].to_numpy()
    if p_adjust is not None and isinstance(options.method, WelchMethod) and not options.cov_equal:
        pvalues = guarded_pvalues(table, family)
    table.insert(4, "pvalue_adj", adjusted(pvalues, p_adjust))

    if rows is None:
        each = [Estimates(sample, test, options.cov_equal).table(0.05) for test in family.tests()]
        estimates = {str(name): values.to_numpy() for name, values in pd.concat(each).items()}
    elif rows.is_single:
        found = found or {name: family.in_row_order(v) for name, v in rows.contrasts().items()}
        scale = rows.between.scale * rows.within.scale * sample.store.data.unit
        estimates = {"estimate": found["estimate"] * scale}
        estimates |= interval_columns(estimates["estimate"], found["se"] * scale, found["df"], 0.05)
    else:
        return table.set_axis(family.index())
    if family.paired and family.compare == "level":
        table.insert(0, "difference", estimates.pop("estimate"))
    return table.assign(**estimates).set_axis(family.index())
