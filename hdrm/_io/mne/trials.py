"""Label single trials: each is a curve, and its subject a cluster."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.arrays.roster import Roster
from hdrm._io.clusters import coded_clusters
from hdrm._io.formula.long_covariates import LongCovariates, covariate_terms
from hdrm._io.formula.scope import Scope, column
from hdrm._io.formula.slopes import Slopes, refuse_idle_factors
from hdrm._io.labels.clustering import names_a_person
from hdrm._io.labels.factors import Coded, Factor, factorize
from hdrm._io.subjects import Subjects
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Ints

_EVENT, _SUBJECT = "event", "subject"


def _event_names(epochs: Any) -> pd.Series:
    names = {code: name for name, code in epochs.event_id.items()}
    return pd.Series(epochs.events[:, 2]).map(names)


def _metadata(everyone: list[Any], owners: Ints) -> pd.DataFrame:
    """A row for each trial. It gains the columns "event" and "subject", unless it has them."""
    frames = [
        pd.DataFrame(index=range(len(item.events))) if item.metadata is None else item.metadata
        for item in everyone
    ]
    table = pd.concat(frames, ignore_index=True)
    if _EVENT not in table:
        table[_EVENT] = pd.concat(map(_event_names, everyone), ignore_index=True)
    if _SUBJECT not in table:
        table[_SUBJECT] = pd.Categorical(owners)
    return table


def _require_in_all(used: list[Any], everyone: list[Any], names: list[str]) -> None:
    """Raise if only some objects have a column, since the others would be dropped as a whole."""
    for label in used:
        has = [item.metadata is not None and label in item.metadata for item in everyone]
        if any(has) and not all(has):
            lacking = [name for name, has_it in zip(names, has, strict=True) if not has_it]
            raise HDRMError(
                f"The metadata of {listing(lacking, quoted=False)} has no column {quote(label)}."
            )


def _condition_names(given: Any) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, (list, tuple)) or not all(isinstance(name, str) for name in names):
        raise HDRMError(
            "conditions takes 'event', the name of a column of the metadata, or a list of those; "
            f"got {type(given).__name__}."
        )
    return list(names)


def _names_columns(covariates: Any, metadata: pd.DataFrame, n_subjects: int) -> bool:
    """Whether it is a formula or a list of terms, and not a label for each subject."""
    if not isinstance(covariates, (list, tuple)):
        return isinstance(covariates, str)
    if not all(isinstance(item, str) for item in covariates):
        return False
    return len(covariates) != n_subjects or all(item in metadata for item in covariates)


def _ids(by_key: dict[Any, list[Any]]) -> pd.Index:
    """(subject, trial), with any key of a dict between them. Both count from 0."""
    ids = [
        (subject, trial) if key is None else (subject, key, trial)
        for key, listed in by_key.items()
        for subject, item in enumerate(listed)
        for trial in range(len(item.events))
    ]
    return pd.Index(ids, tupleize_cols=False)


def _clusters_of_trials(given: Any, metadata: pd.DataFrame, roster: Roster, owners: Ints) -> Coded:
    """`given` names a column of the metadata, or has a label for each subject, or is None."""
    if isinstance(given, str):
        return factorize(given, column(metadata, given))
    units = coded_clusters(roster.clusters(given))
    if units is not None:
        return Coded(units.factor, units.codes[owners])
    # A column of truth values says whether someone is a patient, and not who.
    for name in (
        name
        for name in metadata.select_dtypes(exclude=bool)
        if isinstance(name, str) and names_a_person(name)
    ):
        pairs = pd.DataFrame({"label": metadata[name], "owner": owners}).dropna().drop_duplicates()
        if pairs["label"].duplicated().any() or pairs["owner"].duplicated().any():
            raise HDRMError(
                f"Each Epochs of a list counts as one subject, but the column {name!r} of the "
                f"metadata says otherwise. Pass clusters={name!r} to go by that column, or "
                f"clusters=range({len(roster.ids)}) to go by the list."
            )
    return Coded(Factor(_SUBJECT, roster.ids), owners)


def read_trials(
    by_key: dict[Any, list[Any]],
    names: list[str],
    roster: Roster,
    *,
    groups: Any,
    covariates: Any,
    clusters: Any,
    conditions: Any,
    env: Any,
) -> Subjects:
    """The trials of all the objects, one list after another. `roster` has the subjects."""
    everyone = [item for listed in by_key.values() for item in listed]
    n_subjects = len(roster.ids)
    of_object = np.arange(len(everyone)).repeat([len(item.events) for item in everyone])
    keys, owners = np.divmod(of_object, n_subjects)
    metadata, ids = _metadata(everyone, owners), _ids(by_key)

    between = [Coded(coded.factor, coded.codes[owners]) for coded in roster.groups(groups)]
    if None not in by_key:
        between.append(
            Coded(Factor("condition", pd.Index(list(by_key), tupleize_cols=False)), keys)
        )
    used = _condition_names(conditions)
    between += [factorize(name, column(metadata, name)) for name in used]
    labels: dict[str, Any] = {
        "clusters": _clusters_of_trials(clusters, metadata, roster, owners),
        "curve_name": "trial",
    }

    if not _names_columns(covariates, metadata, n_subjects):
        _require_in_all(used, everyone, names)
        frame = roster.covariates(covariates)
        by_trial = None if frame is None else frame.iloc[owners].reset_index(drop=True)
        return Subjects.of(ids, between, by_trial, **labels)

    scope = Scope(metadata, metadata.index, env)
    terms = covariate_terms(covariates, scope, len(ids))
    factors = [coded.factor.name for coded in between]
    refuse_idle_factors(terms, factors, factors)
    slopes = Slopes.of(terms, factors, factors)
    trials = Coded(Factor("trial", ids), np.arange(len(ids)))
    sources = LongCovariates(slopes.terms, scope, np.ones(len(ids), bool), trials)
    frame = sources.frame()
    _require_in_all([*used, *frame], everyone, names)
    subjects = Subjects.of(
        ids, between, frame, sources.terms, interactions=slopes.interactions, **labels
    )
    return replace(subjects, diagnostics=subjects.diagnostics + sources.diagnostics)
