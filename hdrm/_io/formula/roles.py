"""Decide which factors of a long table lie between subjects, and which within."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdrm._io.formula.diagnosis import MisfitError, cell_codes
from hdrm._io.labels.factors import Coded, Factor
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints


def per_subject(coded: Coded, subject: Coded) -> tuple[Coded, Ints]:
    """Each subject's level (missing if any of its rows lacks it), and those that have several."""
    codes, owners = coded.codes, subject.codes
    unlabelled = owners[:0]
    if codes.min() < 0:
        has_label = codes >= 0
        unlabelled = owners[~has_label]
        codes, owners = codes[has_label], owners[has_label]
    # Each subject gets the level of one of its rows, and varies if any other row disagrees.
    levels = np.full(len(subject.factor), -1)
    levels[owners] = codes
    varies = np.zeros(len(levels), bool)
    varies[owners[levels[owners] != codes]] = True
    levels[unlabelled] = -1
    return Coded(coded.factor, levels), np.flatnonzero(varies)


def _changing_group(coded: Coded, subject: Coded, varying: Ints) -> MisfitError:
    name = coded.factor.name
    levels_of_first = np.unique(coded.codes[(subject.codes == varying[0]) & (coded.codes >= 0)])
    return MisfitError(
        f"{name!r} changes within {count(len(varying), 'subject')} of "
        f"{subject.factor.name!r}: {listing(subject.factor.levels[varying])}, the first having "
        f"{listing(coded.factor.levels[levels_of_first], 3)}. A subject belongs to one group.",
        f"Correct the labels, or name {name!r} in within= if it is a within factor.",
    )


def split_roles(
    factors: list[Coded], subject: Coded, within_names: list[str] | None
) -> tuple[list[Coded], list[Coded]]:
    """The between factors, with a code per subject, and the within factors, with one per row.

    The latter are those named, or without names those that vary in most subjects.
    """
    between, within = [], []
    for coded in factors:
        if within_names is not None and coded.factor.name in within_names:
            within.append(coded)
            continue
        by_subject, varying = per_subject(coded, subject)
        if not len(varying):
            between.append(by_subject)
            continue
        n_with_several_rows = np.count_nonzero(np.bincount(subject.codes) > 1)
        if within_names is not None or 2 * len(varying) <= n_with_several_rows:
            raise _changing_group(coded, subject, varying)
        within.append(coded)
    return between, within


def nest(subject: Coded, between: list[Coded]) -> Coded:
    """Identify each subject by its groups together with its id. All have a code per row."""
    for coded in between:
        unplaced = np.unique(subject.codes[coded.codes < 0])
        if len(unplaced):
            raise HDRMError(
                f"With nested=True the group identifies the subject, but {coded.factor.name!r} is "
                f"missing for ids {listing(subject.factor.levels[unplaced])}. Fill it in."
            )
    return combined([*between, subject])


def combined(parts: list[Coded]) -> Coded:
    """The combinations that occur, as tuples under the last part's name. No code is missing."""
    codes = pd.factorize(cell_codes(parts[0], parts[1:]))[0]
    rows = np.empty(codes.max() + 1, np.intp)
    rows[codes] = np.arange(len(codes))
    labels = zip(*(part.factor.levels[part.codes[rows]] for part in parts), strict=True)
    ids = pd.Index(list(labels), tupleize_cols=False)
    return Coded(Factor(parts[-1].factor.name, ids), codes)
