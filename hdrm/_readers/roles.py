"""Decide which factors lie between subjects, and catch tables that only seem to fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Ints
from hdrm._labels.factors import Coded, Factor
from hdrm._readers.diagnosis import MisfitError


def per_subject(coded: Coded, subject: Coded) -> tuple[Coded, Ints]:
    """Each subject's level (missing if any of its rows lacks it), and those that have several."""
    codes, owners = coded.codes, subject.codes
    unlabelled = owners[:0]
    if codes.min() < 0:
        unlabelled, codes, owners = owners[codes < 0], codes[codes >= 0], owners[codes >= 0]
    level = np.full(len(subject.factor), -1)
    level[owners] = codes
    varying = np.zeros(len(level), bool)
    varying[owners[level[owners] != codes]] = True
    level[unlabelled] = -1
    return Coded(coded.factor, level), np.flatnonzero(varying)


def split_roles(
    factors: list[Coded], subject: Coded, within: list[str] | None
) -> tuple[list[Coded], list[Coded]]:
    """Return the between factors, coded by subject, and the within factors, coded by row."""
    between, inside = [], []
    for coded in factors:
        name = coded.factor.name
        if within is not None and name in within:
            inside.append(coded)
            continue
        levels, varying = per_subject(coded, subject)
        if not len(varying):
            between.append(levels)
        elif within is None and 2 * len(varying) > (np.bincount(subject.codes) > 1).sum():
            inside.append(coded)
        else:
            own = np.unique(coded.codes[(subject.codes == varying[0]) & (coded.codes >= 0)])
            raise MisfitError(
                f"{name!r} changes within {count(len(varying), 'subject')} of "
                f"{subject.factor.name!r}: {listing(subject.factor.levels[varying])}, the first "
                f"having {listing(coded.factor.levels[own], 3)}. A subject belongs to one group.",
                f"Correct the labels, or name {name!r} in within= if it is a within factor.",
            )
    return between, inside


def nest(subject: Coded, between: list[Coded]) -> Coded:
    """Identify each subject by its groups together with its id."""
    parts = [*between, subject]
    for coded in between:
        unplaced = np.unique(subject.codes[coded.codes < 0])
        if len(unplaced):
            raise HDRMError(
                f"With nested=True the group identifies the subject, but {coded.factor.name!r} is "
                f"missing for ids {listing(subject.factor.levels[unplaced])}. Fill it in."
            )
    index = pd.MultiIndex(
        levels=[part.factor.levels for part in parts],  # type: ignore[misc]
        codes=[part.codes for part in parts],  # type: ignore[misc]
    )
    codes, labels = pd.factorize(index)
    flat = pd.Index(list(labels), tupleize_cols=False)
    return Coded(Factor(subject.factor.name, flat), codes)


def refuse_hidden_index(others: pd.DataFrame, rows: Ints, subjects: pd.Index) -> None:
    """Stop if an unused column shows that row order does not line the measurements up.

    `rows` holds the positions of each subject's rows. A column indexes the measurements if
    all subjects draw on the same values: a permutation of them, or d distinct ones out of
    a few more than d.
    """
    d = rows.shape[1]
    for name, values in others.items():
        codes = _codes(values, rows)
        if codes is None:
            continue
        differs = (codes != codes[0]).any(axis=1)
        if not differs.any():
            continue
        ranked = np.sort(codes, axis=1)
        permuted = (ranked == ranked[0]).all()
        shared = codes.max() < 1.5 * d and (np.diff(ranked, axis=1) > 0).all()
        if permuted or shared:
            raise HDRMError(
                f"With no within factor, measurements are matched by row order. But column "
                f"{name!r} seems to index them, and its order for subjects "
                f"{listing(subjects[differs])} differs from that for {listing(subjects[:1])}. "
                f"Pass within={name!r} (a list, if several columns index the measurements "
                "together), or drop that column if row order is right."
            )


def _codes(values: pd.Series, rows: Ints) -> Any:
    """Codes shaped like `rows`, from the subjects whose entries are all present."""
    try:
        # Most columns show within a few subjects that they have too many values.
        if values.iloc[rows[:4].ravel()].nunique() > 1.5 * rows.shape[1]:
            return None
        codes = pd.factorize(values.iloc[rows.ravel()])[0].reshape(rows.shape)
    except (TypeError, NotImplementedError):
        return None
    present = (codes >= 0).all(axis=1)
    if not present.any():
        return None
    codes[~present] = codes[present][0]
    return codes
