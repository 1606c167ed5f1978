"""`tipping_point`: one test, repeated along the δ that is added to some drop-outs' values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdrm._analysis.drop_out import read_groups, require_drop_out
from hdrm._analysis.test import test
from hdrm._contrasts.contrast_set import leverage
from hdrm._inference.alternatives import Alternative
from hdrm._inference.problem import Problem
from hdrm._inference.statistics import Options
from hdrm._inference.tipping import DeltaTests
from hdrm._io.labels.choosing import as_list
from hdrm._io.labels.layout import Layout
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.shifts import after_leaving
from hdrm._report.text.of_test import study_of
from hdrm._report.tipping_findings import TippingFindings
from hdrm._results.tipping import TippingResults
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import in_words, listing
from hdrm._utils.options import Floats, Mask, finite_number

# A table has about so many steps of δ, each of which is one of these times a power of ten.
_N_STEPS, _ROUND_STEPS = 10, np.array([1, 2, 5, 10])


def _named_groups(layout: Layout, group: Any) -> tuple[str, Mask]:
    if group is None and layout.n_groups > 1:
        raise HDRMError(
            f"Name the group whose drop-outs are shifted, among {listing(layout.groups)}, in "
            "group=. A list gives several groups the same shift. To shift two arms differently, "
            "start from with_drop_out(delta=...) for one of them."
        )
    named = [{} if group is None else group]
    if not isinstance(group, tuple):
        named = as_list("group", named[0])
    groups = [read_groups(layout, each, "group") for each in named]
    is_member = np.any([each.is_member for each in groups], axis=0)
    return in_words([each.name for each in groups]), np.asarray(is_member)


def _round_values(low: float, high: float) -> Floats:
    """They include zero, and reach both ends."""
    rough = (high - low) / _N_STEPS
    exponent = math.floor(math.log10(rough))
    digit = _ROUND_STEPS[np.abs(np.log(_ROUND_STEPS * 10.0**exponent / rough)).argmin()]
    step = digit * 10.0**exponent
    multiples = range(math.floor(low / step), math.ceil(high / step) + 1)
    # By way of text, so that 3 × 0.1 is the 0.3 that a user would look up.
    return np.array([float(f"{multiple * digit}e{exponent}") for multiple in multiples])


def _deltas_to_show(problem: Problem, tipping_point: float) -> Floats:
    """Up to twice the tipping point, or without one up to two SDs to each side."""
    if math.isfinite(tipping_point) and tipping_point:
        return _round_values(min(2 * tipping_point, 0), max(2 * tipping_point, 0))
    data = problem.model.data
    variance = np.average(data.curves.variances, weights=leverage(problem.hypothesis.sub))
    reach = 2 * math.sqrt(variance) * data.unit
    return _round_values(-reach, reach)


def tipping_point(
    model: FittedModel,
    hypothesis: Any,
    by: Any,
    group: Any,
    alternative: Alternative | None,
    alpha: float,
    deltas: Any,
) -> TippingResults:
    layout = model.layout
    require_drop_out(model, "tipping_point", takes_delta=True)
    name, is_member = _named_groups(layout, group)
    if deltas is not None:
        deltas = np.array([finite_number("A delta", each) for each in as_list("deltas", deltas)])
    options = Options.read(layout, False, None, "welch", 1, 0)
    findings = test(model, hypothesis, by, options, alternative)

    problem = Problem(model, findings.hypothesis, False, options.rng)
    is_shifted = after_leaving(model) & is_member[model.design.curves.groups, None]
    tests = DeltaTests(problem, is_shifted, alternative)
    delta = tests.tipping_point(alpha) if findings.outcome.pvalue <= alpha else math.nan
    deltas = _deltas_to_show(problem, delta) if deltas is None else deltas
    is_tested = leverage(findings.hypothesis.sub) > 0
    has_one_estimate = math.isfinite(delta) and findings.estimates.n_rows == 1
    found = TippingFindings(
        test=findings,
        group=name,
        is_compared=bool(is_member[study_of(findings).groups].any()),
        n_drop_outs=int(is_shifted[:, is_tested].any(axis=1).sum()),
        alpha=alpha,
        delta=delta,
        deltas=deltas,
        columns=tests.columns(deltas, alpha),
        start_and_tip=tests.columns(np.array([0, delta]), alpha) if has_one_estimate else {},
    )
    return TippingResults(delta, alpha, findings.outcome.pvalue, found)
