"""What a summary says about missing values: the assumption, and the limits of the imputation."""

from __future__ import annotations

import numpy as np

from hdrm._io.labels.layout import Layout
from hdrm._io.labels.order import order_of
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.mar.course import history_lengths
from hdrm._model.missing.mcar import MissingValues
from hdrm._model.missing.visits import courses_of
from hdrm._utils.formatting import count, listing

# With fewer subjects than this at a measurement, a group with missing values gets a note.
_FEW_SUBJECTS = 6


def _mcar_assumption(layout: Layout) -> str:
    return (
        f"{layout.curve_noun.capitalize()}s with missing values were kept. This assumes that "
        f"values are missing completely at random: not because of what they, or the "
        f"{layout.unit_noun}'s other values, are."
    )


def mar_assumption(layout: Layout) -> str:
    factor = layout.factor(layout.visits)
    sequence = order_of(factor).sequence
    along = factor.name
    if (np.diff(sequence) < 0).any():
        along += f" (in the order {listing(factor.levels[sequence], 12)})"
    if assumed := layout.drop_out:
        return (
            f"Missing values were imputed along {along}. Drop-outs were assumed "
            f"{assumed.words(layout.visit_noun)}. Any skipped {layout.visit_noun}s were assumed to "
            "fall by chance. No data can confirm this. The standard errors are "
            "information-anchored: they take the shift from missing at random as fixed."
        )
    others = [other.name for other in layout.within if other is not factor]
    where = f" at the same {' and '.join(others)}" if others else ""
    known = ["its group"] if layout.n_groups > 1 else []
    if layout.covariates:
        known.append("its covariates")
    also = f", and on {' and '.join(known)}" if known else ""
    noun, clustering = layout.curve_noun, layout.clustering
    # A curve is completed from its own values alone.
    nor = f" or on the other {noun}s of its {clustering.noun}" if clustering else ""
    return (
        f"Missing values were imputed along {along}, assuming that they are missing at random: "
        f"whether {'one' if clustering else 'a'} {noun} drops out may depend on its earlier "
        f"values{where}{also}, but not on what it would have shown next{nor}, and a skipped "
        f"{layout.visit_noun} is skipped by chance. The means are those that would be seen if "
        "nobody dropped out. No data can confirm this assumption."
    )


def notes_on_predictions(model: FittedModel, missing: MissingValues) -> list[str]:
    """The assumption, and where the predictions depart from those of a mixed model."""
    layout, design = model.layout, model.design
    notes = [mar_assumption(layout)]
    n_seen = missing.observed.sum(axis=0)[courses_of(layout)]
    lengths = history_lengths(n_seen, design.n_groups + design.n_slopes)
    # The mean of one visit is that visit, so the history is whole up to there.
    is_shortened = (n_seen < design.n) & (np.arange(n_seen.shape[1]) > lengths + 1)
    if is_shortened.any():
        fewest = count(int(lengths[is_shortened].min()), "value")
        notes.append(
            f"The {layout.curve_noun}s are too few for a slope on every earlier "
            f"{layout.visit_noun}, so some predictions use only the last {fewest} and the mean of "
            "those before. The means can then differ from those of an unstructured mixed model."
        )
    return notes


def missing_notes(model: FittedModel) -> list[str]:
    """What a summary says about missing values that were kept; nothing if there are none."""
    layout, missing = model.layout, model.missing
    if missing is None:
        return []
    notes = notes_on_predictions(model, missing) if layout.is_mar else [_mcar_assumption(layout)]
    fewest = min(n_subjects for share, n_subjects in layout.missing if share > 0)
    if fewest < _FEW_SUBJECTS:
        notes.append(
            f"A group has only {fewest} {layout.curve_noun}s at some measurement. With so few, "
            "tests about the shape of the profile can give p-values that are too small."
        )
    return notes
