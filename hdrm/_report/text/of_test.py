"""A test as one sentence for a paper: the finding, then the test, then the sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hdrm._contrasts.contrast_set import LinearHypothesis
from hdrm._contrasts.parts import Aspect, Kind
from hdrm._inference.alternatives import MarginTests
from hdrm._inference.f_distribution import FCurve, f_tail
from hdrm._io.labels.layout import response_unit, stored_label
from hdrm._model.estimates import ratio_columns, reported_parts
from hdrm._report.findings import Findings
from hdrm._report.text import of_margins
from hdrm._report.text.clauses import (
    CLUSTER_ROBUST,
    Claim,
    Stated,
    Study,
    groups_in_order,
    interval_words,
    is_cluster_robust,
    of_whole_clusters,
    opened,
)
from hdrm._report.text.phrases import held_at, with_held_at
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import (
    CONVENTIONAL_LEVEL,
    in_words,
    p_equals,
    rounded,
    rounded_ratios,
    rounded_together,
)
from hdrm._utils.options import Ints

# Among more rows than this, an interval for the clearest would rest on the far tail of t.
_MOST_ROWS_SEARCHED = 100


def claim_of(findings: Findings) -> Claim | None:
    aspects = findings.hypothesis.aspects
    return Claim(aspects, findings.layout) if aspects else None


def _signed_contrast(findings: Findings, claim: Claim | None) -> tuple[str, str]:
    """The setting and the name of a single contrast."""
    if claim:
        return claim.setting, of_margins.compared(claim)
    return held_at(findings.layout, None), f"the given contrast of {stored_label(findings.layout)}"


def null_hypothesis(findings: Findings) -> str:
    """The null hypothesis, in words for a summary."""
    hypothesis, layout, claim = findings.hypothesis, findings.layout, claim_of(findings)
    if findings.margins:
        setting, contrast = _signed_contrast(findings, claim)
        where = of_margins.region(findings.margins.alternative, findings.contrasts, claim)
        return ", ".join(filter(None, [f"{contrast} is not {where}", setting]))
    if hypothesis.words:
        return with_held_at(hypothesis.words, layout, hypothesis.covariate)
    assert claim is not None
    words = claim.null()
    return words if hypothesis.projected else f"{words}; rows weighted as given"


def alternative_hypothesis(findings: Findings) -> tuple[str, str]:
    """The setting, and a clause on what a significant result shows."""
    claim, layout = claim_of(findings), findings.layout
    if findings.margins:
        setting, contrast = _signed_contrast(findings, claim)
        where = of_margins.region(findings.margins.alternative, findings.contrasts, claim)
        return setting, f"{contrast} was {where}"
    if claim:
        return claim.setting, claim.effect()
    setting = with_held_at(f"for {layout.response}", layout, None)
    return setting, f"the means departed from the hypothesis that {findings.hypothesis.words}"


def _label(findings: Findings, symbol: str) -> str:
    if is_cluster_robust(findings.method, findings.layout):
        return f"{CLUSTER_ROBUST} {symbol.removeprefix('pooled ')}"
    return findings.method.label(symbol)


def _statistic(findings: Findings, sign: float | None) -> str:
    """The statistic with its method's name. `sign` is that of a single contrast, as stated."""
    outcome, reference, label = (
        findings.outcome,
        findings.outcome.reference,
        partial(_label, findings),
    )
    if reference.n_resamples:
        words = reference.words + of_whole_clusters(findings.layout)
        return f"{label('W')} = {outcome.statistic:.2f}, {reference.n_resamples:,} {words}"
    if not isinstance(reference, FCurve):
        return f"{label('W')} = {outcome.statistic:.2f}, f = {outcome.df_num:.2f}"
    df_denom = f"{outcome.df_denom:.1f}".removesuffix(".0")
    if sign is None:
        df_num = f"{outcome.df_num:.2f}".removesuffix(".00")
        return f"{label('F')}({df_num}, {df_denom}) = {outcome.fvalue:.2f}"
    symbol = "pooled t" if findings.cov_equal or len(_groups(findings)) == 1 else "t"
    return f"{label(symbol)}({df_denom}) = {math.copysign(math.sqrt(outcome.fvalue), sign):.2f}"


def _test(findings: Findings, sign: float | None = None) -> str:
    """The statistic and its p-value, with Welch's p-value if the first may be unreliable."""
    words = [_statistic(findings, sign), p_equals(findings.outcome.pvalue)]
    if (whitened := findings.outcome.whitened) and whitened.is_reduced:
        words.append(f"on {whitened.words}")
    if (welch_pvalue := findings.welch_pvalue()) is not None:
        words.append(f"small-sample Welch-type {p_equals(welch_pvalue)}")
    if findings.looks_like_one_contrast and not findings.outcome.reference.n_resamples:
        words.append("estimated degrees of freedom")
    if findings.outcome.weighted:
        words.append(f"groups weighted by their {'sizes' if findings.cov_equal else 'precision'}")
    if findings.cov_equal and findings.layout.n_groups > 1:
        words.append("equal covariances assumed")
    if not findings.hypothesis.projected:
        words.append("rows weighted as given")
    if names := findings.hypothesis.standardize:
        words.append(f"each level of {in_words(names)} standardized")
    return ", ".join(words)


def _groups(findings: Findings) -> Ints:
    hypothesis = findings.hypothesis
    return groups_in_order(findings.layout, hypothesis.whole, hypothesis.aspects)


def _verdicts(findings: Findings, *further: float) -> set[bool]:
    """Whether each p-value that the sentence gives is significant."""
    pvalues = [findings.outcome.pvalue, findings.welch_pvalue(), *further]
    return {pvalue <= CONVENTIONAL_LEVEL for pvalue in pvalues if pvalue is not None}


def _ratio_details(findings: Findings, claim: Claim | None, numbers: Sequence[float]) -> list[str]:
    """For a sentence that is about logarithms: the estimate and its interval, with those undone."""
    estimates = dict(zip(("estimate", "lower", "upper"), numbers, strict=True))
    if not (ratios := ratio_columns(findings.contrasts, estimates)):
        return []
    ratio, lower, upper = rounded_ratios(*map(float, ratios.values()))
    amount = " per ".join([ratio, *(claim.steps if claim else [])])
    noun = of_margins.undone_noun(findings.contrasts)
    return [f"as a {noun} {amount}, CI {interval_words(numbers[1:], lower, upper)}"]


def _of_one_contrast(findings: Findings, claim: Claim | None) -> str:
    row = findings.estimates.table(CONVENTIONAL_LEVEL).iloc[0]
    numbers = row["estimate"], row["lower"], row["upper"]
    stated = claim.stated(*numbers) if claim else Stated(1.0, *rounded_together(*numbers))
    sign, interval = stated.sign, f"{stated.lower} to {stated.upper}"
    if claim:
        opening = opened(claim.setting, f"{claim.subject} {claim.predicate(sign, stated.number)}")
    else:
        setting, contrast = _signed_contrast(findings, None)
        opening = opened(setting, f"{contrast} was {stated.number}")
    if findings.tests_ranks_against_zero:
        return f"{opening} (95% CI {interval})"

    null_value = np.ravel(findings.estimates.null_values())[0]
    details, further = [f"95% CI {interval}"], []
    if row["se"] == 0:
        is_ranked = findings.layout.is_ranked
        cause = "ranks give it no width" if is_ranked else "the standard error is zero"
        details = [f"no interval, since {cause}"]
    else:
        # The interval is a t interval whatever the method, so it need not agree with the test.
        further = [float(f_tail(((row["estimate"] - null_value) / row["se"]) ** 2, 1, row["df"]))]
        if (further[0] <= CONVENTIONAL_LEVEL) != (findings.outcome.pvalue <= CONVENTIONAL_LEVEL):
            details[0] += f", a t interval, for which {p_equals(further[0])}"
    if not (claim and claim.is_ratio):
        details[1:1] = _ratio_details(findings, claim, numbers)
    if claim and claim.areas:
        span = math.prod(area.aspect.span for area in claim.areas)
        mean = claim.stated(*np.divide(numbers, span)).number
        details.insert(1, f"as a time-weighted mean, {claim.amount(mean, is_mean=True)}")
    details.append(_test(findings, sign * (row["estimate"] - null_value)))
    null = findings.estimates.null_words() or "zero"
    if not math.isnan(findings.cohens_d):
        origin = f" for the difference from {null}" if null_value else ""
        details.append(f"Cohen's d = {sign * findings.cohens_d:.2f}{origin}")

    if _verdicts(findings, *further) != {False}:
        opening += f", tested against {null}" if null_value else ""
    elif claim and claim.has_direction:
        opening += ", which was not significant"
    else:
        opening += f", not significantly different from {null}"
    return f"{opening} ({'; '.join(details)})"


def _against_margins(findings: Findings, margins: MarginTests, claim: Claim | None) -> str:
    """The contrast keeps its sign, since the margins have one."""
    alternative, columns = margins.alternative, margins.columns(CONVENTIONAL_LEVEL)
    numbers = [columns[name][0] for name in ("estimate", "lower", "upper")]
    if claim and claim.is_ratio:
        stated, as_ratio = claim.stated(*numbers), []
        estimate, lower, upper = stated.number, stated.lower, stated.upper
    else:
        factor = response_unit(findings.layout).factor if claim else 1.0
        estimate, lower, upper = rounded_together(*np.multiply(numbers, factor))
        estimate = claim.amount(estimate) if claim else estimate
        as_ratio = _ratio_details(findings, claim, numbers)
    setting, contrast = _signed_contrast(findings, claim)
    opening = opened(setting, f"{contrast} was {estimate}")

    where = of_margins.region(alternative, findings.contrasts, claim)
    is_found = findings.outcome.pvalue <= CONVENTIONAL_LEVEL
    how = "one-sided" if alternative.is_one_sided else "two one-sided tests,"
    details = [
        f"{alternative.confidence(CONVENTIONAL_LEVEL)} {interval_words(numbers[1:], lower, upper)}",
        *as_ratio,
        f"{how} {_test(findings, margins.tvalue[0])}",
    ]
    if not math.isnan(findings.cohens_d):
        details.append(f"Cohen's d = {findings.cohens_d:.2f}")
    verdict = of_margins.verdict(alternative, is_found, where, claim)
    return f"{opening}, {verdict} ({'; '.join(details)})"


def _at_row(hypothesis: LinearHypothesis, row: int) -> list[Aspect] | None:
    """The aspects of one row, if the rows are one contrast at each of some levels."""
    parts = reported_parts(hypothesis)
    places = np.unravel_index(row, [part.rows.width for part in parts])
    aspects = []
    for stated, part, place in zip(hypothesis.parts, parts, places, strict=True):
        aspect = stated.aspect
        if aspect is None or (part.rows.width > 1 and aspect.kind is not Kind.EACH):
            return None
        if part.rows.width > 1:
            position = place if aspect.positions is None else aspect.positions[place]
            aspect = replace(aspect, positions=np.array([position]))
        aspects.append(aspect)
    return aspects


def _clearest_row(findings: Findings, claim: Claim) -> str:
    """The row with the largest t, and an interval that allows for the choice. It may be empty."""
    hypothesis, n_rows = findings.hypothesis, findings.estimates.n_rows
    if n_rows > _MOST_ROWS_SEARCHED or _at_row(hypothesis, 0) is None:
        return ""
    if (tested := hypothesis.covariate) and not (tested.by and len(tested.factor) == 1):
        # Several columns have no one size, and a common slope is only there to adjust for.
        return ""
    try:
        table = findings.estimates.table(CONVENTIONAL_LEVEL / n_rows)
    except (HDRMError, OSError, RuntimeError, ValueError):
        # The array has changed, or its file is closed. The test stands without this.
        return ""
    sizes = (table["estimate"].abs() / table["se"].where(table["se"] > 0)).to_numpy()
    if np.isnan(sizes).all():
        return ""
    row = int(np.nanargmax(sizes))
    aspects, n_between = _at_row(hypothesis, row) or [], len(claim.aspects.between)
    # The sentence has said already what is averaged.
    between, within = (
        tuple(aspect for aspect in side if aspect.kind is not Kind.MEAN)
        for side in (aspects[:n_between], aspects[n_between:])
    )
    there = replace(claim, aspects=replace(claim.aspects, between=between, within=within))
    estimate, lower, upper = (table[name].iloc[row] for name in ("estimate", "lower", "upper"))
    stated = there.stated(estimate, lower, upper)
    subject = "it" if there.has_direction else there.subject
    clause = f"{subject} {there.predicate(stated.sign, stated.number)}"
    words = f"{there.place}, where {clause}"
    excludes_zero = lower > 0 or upper < 0
    if excludes_zero and True not in _verdicts(findings):
        # That interval would be a second test, which overrules the one that is reported.
        return words
    return f"{words} (Bonferroni 95% CI {stated.lower} to {stated.upper})"


def _of_several_contrasts(findings: Findings, claim: Claim | None) -> str:
    verdicts = _verdicts(findings)
    setting, effect = alternative_hypothesis(findings)
    if claim and verdicts == {False}:
        effect = claim.effect(is_found=False)
    if verdicts == {False}:
        # One test of all levels can miss what a test at each would find.
        lead = "a joint test gave" if claim and claim.is_joint else "there was"
        effect = f"{lead} no clear evidence that {effect}"
    elif len(verdicts) > 1:
        effect = f"the tests disagreed on whether {effect}"
    layout = findings.layout
    details = _test(findings)
    # That size is not whitened, and can be near zero beside a clear result of a Wald-type test.
    size = findings.statistics.standardized_effect_size
    if not (math.isnan(size) or findings.outcome.whitened):
        level = f" at the {layout.clustering.noun} level" if layout.clustering else ""
        details += f"; squared standardized effect size {rounded(size, 2)}{level}"
    words = f"{opened(setting, effect)} ({details})"
    # The evidence of a Wald-type test can lie in a combination of rows, and in no single one.
    if claim and not findings.outcome.whitened and (row := _clearest_row(findings, claim)):
        nearest = "the evidence was strongest" if True in verdicts else "it came closest"
        words += f"; {nearest} {row}"
    return words


def study_of(findings: Findings) -> Study:
    aspects = findings.hypothesis.aspects
    return Study(findings.layout, _groups(findings), aspects, len(findings.dropped))


def describe_test(findings: Findings) -> str:
    """See `HDRMResults.sentence`."""
    claim = claim_of(findings)
    if findings.margins:
        finding = _against_margins(findings, findings.margins, claim)
    elif findings.estimates.n_rows == 1:
        finding = _of_one_contrast(findings, claim)
    elif findings.tests_ranks_against_zero:
        return "There is no test against zero, since relative effects are never zero."
    else:
        finding = _of_several_contrasts(findings, claim)
    return f"{finding}, {study_of(findings).closing()}."
