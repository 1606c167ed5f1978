"""Keep the subjects that have gaps: check that this can work, and complete their data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hdrm._ground.errors import HDRMError, count, listing, quote
from hdrm._ground.options import Floats, Mask
from hdrm._labels.layout import Layout
from hdrm._labels.order import order_of
from hdrm._products.gaps import ByMeasurement, Gaps, complete
from hdrm._products.measurements import Measurements
from hdrm._products.model import LinearModel
from hdrm._products.routes import Store
from hdrm._products.sample import Sample

_ASSUMPTION = (
    "Subjects with gaps were kept. This assumes that values are missing completely at random: not "
    "because of what they, or the subject's other values, are."
)
_DROP_OUT_LEVEL = 0.005
_FEW_SUBJECTS = 6


def gap_notes(layout: Layout) -> list[str]:
    if not layout.gaps:
        return []
    fewest = min(n for share, n in layout.gaps if share > 0)
    sparse = (
        f"A group has only {fewest} subjects at some measurement. With so few, tests about the "
        "shape of the profile can give p-values that are too small."
    )
    return [_ASSUMPTION] + [sparse] * (fewest < _FEW_SUBJECTS)


def _require_subjects(layout: Layout, fit: ByMeasurement, why: str) -> None:
    model = fit.model
    # One more than the group's share of the coefficients; a group of one has no residuals anyway.
    needed = np.minimum(np.ceil(model.sizes - model.dof + 1 - 1e-9), model.sizes)
    sparse = (fit.counts < needed[:, None]) & layout.measured()
    undetermined = fit.undetermined()
    if not sparse.any() and not undetermined.any():
        return
    labels = layout.measurements()[sparse.any(axis=0) | undetermined]
    cause = "too few to tell the covariates apart"
    if sparse.any():
        t, i = np.argwhere(sparse.T)[0]
        group = f"group {quote(layout.groups[i])}" if layout.between else "the design"
        cause = (
            f"at {quote(layout.measurements()[t])}, {group} has {fit.counts[i, t]:.0f} and needs "
            f"{needed[i]:.0f}"
        )
    name = layout.within[0].name
    shown = listing(labels, 30)
    example = (
        f" (in a long table, subset=~data[{name!r}].isin([{shown}]))"
        if len(layout.within) == 1 and len(labels) <= 30
        else ""
    )
    raise HDRMError(
        f"Too few subjects have a value at {count(len(labels), 'measurement')} "
        f"({', '.join(f.name for f in layout.within)} = {listing(labels, 10)}): {cause}.{why} "
        f"Leave those measurements out{example}, or merge them with their neighbours."
    )


def pad(values: Floats, layout: Layout, model: LinearModel) -> None:
    """Pad the rows of shorter groups with their own means, as the reader does."""
    for start, n, d in zip(model.starts, model.sizes, layout.dimensions or (), strict=False):
        values[start : start + n, d:] = values[start : start + n, :d].mean(axis=1, keepdims=True)


def sample_from(
    values: Floats,
    layout: Layout,
    model: LinearModel,
    subjects: Any,
    eps: float = 0.0,
    why: str = "",
) -> Sample:
    """Take over `values`: subjects in group order by measurements, with NaN in any gaps."""
    observed, gaps = ~np.isnan(values), None
    if layout.dimensions:
        observed &= layout.measured()[model.groups]
    if np.count_nonzero(observed) < layout.sizes @ layout.lengths:
        np.copyto(values, 0.0, where=~observed)
        fit = ByMeasurement(model, observed)
        _require_subjects(layout, fit, why)
        values, gaps = complete(values, observed, fit, layout.lengths)
        shares = 1 - fit.counts.sum(axis=1) / (layout.sizes * layout.lengths)
        fewest = np.where(layout.measured(), fit.counts, np.inf).min(axis=1).astype(int)
        layout = replace(layout, gaps=tuple(zip(shares.tolist(), fewest.tolist(), strict=True)))
    pad(values, layout, model)
    shaped = values.reshape(model.n, *map(len, layout.within))
    data = Measurements(
        shaped, model.groups, model.n_groups, model.covariates, eps=eps, is_mixed=gaps is not None
    )
    if not data.finite:
        raise HDRMError(f"The values of {layout.response!r} are too large to sum. Rescale them.")
    return Sample(layout, Store(data), subjects, gaps=gaps)


def _drop_out_scores(before: Floats, leaving: Mask, model: LinearModel) -> Floats:
    """For each group: how far those who leave stood above the others, and the variance of that."""
    known = ~np.isnan(before)
    n, m = (model.by_group(own * 1.0) for own in (known, known & leaving))
    centres = model.by_group(np.nan_to_num(before)) / np.maximum(n, 1)
    deviations = np.nan_to_num(before - centres[model.groups])
    spread = np.sqrt(model.by_group(deviations**2) / np.maximum(n - 1, 1))
    score = model.by_group(deviations * leaving) / np.where(spread > 0, spread, np.inf)
    return np.array([score, (spread > 0) * m * (n - m) / np.maximum(n, 1)])


def informative_drop_out(sample: Sample, gaps: Gaps) -> list[str]:
    """A log-rank kind of test: at each step, were those who never return unlike those who stay?"""
    layout, data = sample.layout, sample.store.data
    model, shape = data.model, data.shape
    axes = [i for i, f in enumerate(layout.within) if len(f) > 1]
    orders = {i: order_of(layout.within[i]) for i in axes}
    # Text in the order of its columns may be visits too, and a wrong guess only costs power.
    axis = max(axes, key=lambda i: (orders[i].is_ordered, shape[i]), default=None)
    if axis is None:
        return []
    sequence, others = orders[axis].sequence, tuple(1 + i for i in range(len(shape)) if i != axis)
    seen = np.asarray(gaps.observed.reshape(-1, *shape).any(axis=others))[:, sequence]
    last = shape[axis] - 1 - seen[:, ::-1].argmax(axis=1)
    totals = np.zeros((2, model.n_groups))
    for step in np.unique(last[last < shape[axis] - 1]):
        columns = data.columns(slice(sequence[step], sequence[step] + 1), 1 + axis)
        fitted = (
            data.means[:, columns][model.groups]
            + model.covariates @ data.coefficients[model.n_groups :, columns]
        )
        present = gaps.observed[:, columns]
        residuals = ((gaps.values[:, columns] / data.unit - fitted) * present).sum(axis=1)
        totals += _drop_out_scores(
            residuals / np.where(seen[:, step], present.sum(axis=1), np.nan), last == step, model
        )
    scores, variances = totals[:, totals[1] > 0]
    if not len(scores):
        return []
    # The groups may lose their best and their worst subjects, which the sum would hide.
    alike = special.chdtrc(1, scores.sum() ** 2 / variances.sum())
    if min(alike, special.chdtrc(len(scores), (scores**2 / variances).sum())) > _DROP_OUT_LEVEL:
        return []
    which = "high" if scores.sum() > 0 else "low"
    pattern = (
        f"had {which} values"
        if alike <= _DROP_OUT_LEVEL
        else "had high values in some groups and low ones in others"
    )
    return [
        f"Drop-out depends on earlier values: subjects who left {pattern} at their last "
        f"{layout.within[axis].name}. Then values are not missing completely at random, and the "
        "means and tests may be biased. Check the result with a mixed model or multiple imputation."
    ]
