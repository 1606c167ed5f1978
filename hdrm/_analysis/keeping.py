"""Keep the subjects that have gaps: check that this can work, and complete their data.

The symbols are those of "Gaps" and "Drop-out" in the methods page.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdrm._analysis.intercepts import has_one_unit, intercept_courses
from hdrm._analysis.predictions import notes_on_predictions
from hdrm._analysis.sparse_levels import require_enough_subjects
from hdrm._analysis.visits import courses_of, require_within_reach, subjects_to_predict
from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, Mask
from hdrm._labels.layout import Layout
from hdrm._products.gaps import ByMeasurement, Gaps, complete
from hdrm._products.mar import completion, filling
from hdrm._products.measurements import Measurements
from hdrm._products.model import LinearModel
from hdrm._products.routes import Store
from hdrm._products.sample import Sample

_ASSUMPTION = (
    "Subjects with gaps were kept. This assumes that values are missing completely at random: not "
    "because of what they, or the subject's other values, are."
)
# With fewer subjects than this at a measurement, a group with gaps earns a note.
_FEW_SUBJECTS = 6


def sample_from(
    values: Floats,
    layout: Layout,
    model: LinearModel,
    subjects: Any,
    eps: float = 0.0,
    scales: Floats | None = None,
) -> Sample:
    """A sample in which any gaps are completed. It takes over `values`, and may overwrite them.

    `values` is (subjects, measurements), in group order and with NaN in the gaps. `eps` is the
    precision that they first had. With `scales`, which is (measurements,), the values are divided
    by those while they are completed. Gaps are predicted along the layout's `visits`, if it has
    them. Measurements that too few subjects have raise a `SparseError`.
    """
    observed = ~np.isnan(values)
    if layout.dimensions:
        observed &= layout.measured()[model.groups]

    gaps, courses = None, None
    if np.count_nonzero(observed) < layout.sizes @ layout.lengths:
        np.copyto(values, 0.0, where=~observed)
        if scales is not None:
            values /= scales
        fit = ByMeasurement(model, observed)
        if layout.predicts_gaps:
            values, gaps = _predicted(values, observed, fit, layout)
        else:
            require_enough_subjects(layout, fit)
            courses = intercept_courses(layout)
            values, gaps = complete(values, observed, fit, courses, layout.lengths)
        if scales is not None:
            values *= scales
            gaps = gaps.rescaled(scales)
        layout = _with_gaps_described(layout, fit.counts)
    else:
        layout = replace(layout, visits=None)
    _pad_shorter_groups(values, layout, model)

    shaped = values.reshape(model.n, *map(len, layout.within))
    data = Measurements(
        shaped,
        model.groups,
        model.n_groups,
        model.covariates,
        eps=eps,
        courses=courses,
        residual_eps=filling.PRECISION if layout.predicts_gaps else 0.0,
    )
    require_summable(data, layout.response)
    return Sample(layout, Store(data), subjects, gaps=gaps)


def _predicted(
    values: Floats, observed: Mask, fit: ByMeasurement, layout: Layout
) -> tuple[Floats, Gaps]:
    """The pseudo-observations of ``missing="mar"``, provided that they can be had."""
    courses, n_coefficients = courses_of(layout), fit.model.n_groups + fit.model.n_slopes
    to_predict = subjects_to_predict(observed, courses, n_coefficients)
    require_enough_subjects(layout, fit, to_predict)
    require_within_reach(observed, courses, n_coefficients)
    visits = layout.factor(layout.visits)
    return completion.complete(values, observed, fit, courses, has_one_unit(visits))


def require_summable(data: Measurements, response: str) -> None:
    """For data without NaN or infinite values, whose sums can only fail by overflowing."""
    if not data.is_finite:
        raise HDRMError(f"The values of {response!r} are too large to sum. Rescale them.")


def gap_notes(sample: Sample) -> list[str]:
    """What a summary says about kept gaps; nothing if there are none."""
    layout, gaps = sample.layout, sample.gaps
    if gaps is None:
        return []
    notes = notes_on_predictions(sample, gaps) if layout.predicts_gaps else [_ASSUMPTION]
    fewest = min(n_subjects for share, n_subjects in layout.gaps if share > 0)
    if fewest < _FEW_SUBJECTS:
        notes.append(
            f"A group has only {fewest} subjects at some measurement. With so few, tests about the "
            "shape of the profile can give p-values that are too small."
        )
    return notes


def _with_gaps_described(layout: Layout, counts: Floats) -> Layout:
    """Fill in `Layout.gaps` from n_it, which is (groups, measurements)."""
    missing_shares = 1 - counts.sum(axis=1) / (layout.sizes * layout.lengths)
    fewest = np.where(layout.measured(), counts, np.inf).min(axis=1).astype(int)
    return replace(layout, gaps=tuple(zip(missing_shares.tolist(), fewest.tolist(), strict=True)))


def _pad_shorter_groups(values: Floats, layout: Layout, model: LinearModel) -> None:
    """Fill up each row of a shorter group with that row's mean, in place, as the reader does."""
    if not layout.dimensions:
        return
    for start, size, length in zip(model.starts, model.sizes, layout.dimensions, strict=True):
        rows = values[start : start + size]
        rows[:, length:] = rows[:, :length].mean(axis=1, keepdims=True)
