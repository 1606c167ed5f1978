"""Which subjects of a table can be used, and what the user is told about the others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdrm._io.labels.clustering import noun_for_curves
from hdrm._io.labels.layout import cell_labels
from hdrm._io.table import Table, infinite_values
from hdrm._linalg.measurements import Measurements
from hdrm._linalg.sources import Source
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints

# From this share of dropped subjects on, the note also warns of bias.
_MANY_DROPPED = 0.2
# Beyond this many cells for each subject, the empty ones could be too many to label.
_MOST_CELLS_PER_SUBJECT = 100


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of a table that are in use.

    Attributes
    ----------
    codes : (rows,)
        Each row's group, or -1 for a row that is left out.
    dropped
        The ids of the subjects that are left out, by the reader or here. Padding is not listed.
    could_keep
        Whether missing='keep' would have saved some of those.
    has_missing
        Whether any row in use lacks values.
    """

    codes: Ints
    dropped: tuple[Any, ...]
    could_keep: bool
    has_missing: bool = False

    @property
    def n_rows_left_out(self) -> int:
        return int(np.count_nonzero(self.codes < 0))

    @property
    def rows(self) -> Ints:
        """Those in use, in group order. The others sort first."""
        return np.argsort(self.codes, kind="stable")[self.n_rows_left_out :]


def select_by_labels(table: Table, keep_missing: bool) -> Selection:
    """The rows that have a group. Their values have not been looked at yet."""
    could_keep = table.has_partial and not keep_missing
    return Selection(table.subjects.group_codes(), tuple(table.incomplete), could_keep)


def select_by_values(
    table: Table, by_labels: Selection, data: Measurements, keep_missing: bool
) -> Selection:
    """Also leave out the incomplete rows or, with `keep_missing`, only those without any value."""
    n_missing, n_infinite = data.count_nonfinite()
    if n_infinite.any():
        raise infinite_values(table.response, table.subjects.ids[n_infinite > 0])
    is_empty = n_missing == data.width
    is_incomplete = n_missing > 0

    codes = np.where(is_empty if keep_missing else is_incomplete, -1, by_labels.codes)
    # A row with neither a value nor a label may be padding, which stands for no subject.
    is_padding = is_empty & table.blank_rows_are_padding
    for coded in table.subjects.groups:
        is_padding &= coded.codes < 0
    is_dropped = (codes < 0) & ~is_padding
    dropped = (*by_labels.dropped, *table.subjects.ids[is_dropped].tolist())
    has_partial = bool(((by_labels.codes >= 0) & is_incomplete & ~is_empty).any())
    if keep_missing:
        return Selection(codes, dropped, could_keep=False, has_missing=has_partial)
    return Selection(codes, dropped, could_keep=by_labels.could_keep or has_partial)


def _noun(table: Table) -> str:
    """What one of the table's rows is."""
    subjects = table.subjects
    if subjects.clusters is None:
        return "subject"
    is_single = all(len(factor) == 1 for factor in table.within)
    sizes = np.bincount(subjects.clusters.codes)
    return noun_for_curves(subjects.clusters.factor.name, subjects.curve_name, sizes, is_single)


def _advice_to_keep(table: Table) -> str:
    curves = f"{_noun(table)}s"
    return (
        f"Pass missing='keep' to use the values that such {curves} have, or missing='mar' if they "
        f"dropped out. Either leaves out any measurement that too few {curves} have."
    )


def require_none_dropped(table: Table, selection: Selection) -> None:
    """What ``missing="raise"`` asks for."""
    dropped = selection.dropped
    if not dropped:
        return
    options = "missing='drop'"
    if selection.could_keep:
        options += " or missing='keep', or for drop-out missing='mar'"
    raise HDRMError(
        f"{table.response!r} has missing values or labels for "
        f"{count(len(dropped), _noun(table))}: {listing(dropped)}. Fill them in, or pass {options}."
    )


def require_full_cells(table: Table, selection: Selection) -> None:
    """Refuse a selection that leaves some combination of the between factors without subjects."""
    n_groups = table.subjects.n_groups
    used_codes = selection.codes[selection.codes >= 0]
    if not len(used_codes):
        raise HDRMError(f"No {_noun(table)} is complete: {_why_none_is_complete(table)}")
    if n_groups > _MOST_CELLS_PER_SUBJECT * len(selection.codes):
        which = f"{n_groups:,} cells for {count(len(used_codes), 'subject')}"
        raise _empty_cells(table, selection, which)
    is_empty = np.bincount(used_codes, minlength=n_groups) == 0
    if is_empty.any():
        _refuse_groups_without_covariate(table)
        labels = cell_labels(table.subjects.factors)[is_empty]
        raise _empty_cells(table, selection, f"no subject in {listing(labels)}")


def _refuse_groups_without_covariate(table: Table) -> None:
    """Name a covariate that all subjects of an empty group lack. No option would keep them."""
    subjects = table.subjects
    if subjects.covariates is None:
        return
    codes = replace(subjects, covariates=None).group_codes()
    for name, column in subjects.covariates.frame.items():
        lacking = np.setdiff1d(codes[codes >= 0], codes[column.notna().to_numpy()])
        if len(lacking):
            raise HDRMError(
                f"The groups of {listing([factor.name for factor in subjects.factors])} have empty "
                f"cells: {name!r} is missing for every {_noun(table)} in "
                f"{listing(cell_labels(subjects.factors)[lacking])}. Leave {name!r} out of the "
                "model, or leave out those groups."
            )


def _why_none_is_complete(table: Table) -> str:
    for coded in table.subjects.groups:
        if coded.codes.max() < 0:
            return f"each has a missing label in {coded.factor.name!r}. Fill it in on every row."
    if table.subjects.covariates and table.subjects.covariates.missing.all():
        return "each lacks a covariate."
    where = ""
    # For a store, counting the missing values would take another pass.
    if Source(table.values).in_memory:
        n_missing = np.isnan(table.values).sum(axis=0).ravel()
        sparsest = cell_labels(tuple(table.within))[n_missing == n_missing.max()]
        where = f", most often at {listing(sparsest)}" if n_missing.any() else ""
    return f"each lacks a label or a value{where}. {_advice_to_keep(table)}"


def _empty_cells(table: Table, selection: Selection, which: str) -> HDRMError:
    names = listing([factor.name for factor in table.subjects.factors])
    problem = f"The groups of {names} have empty cells"
    if selection.dropped:
        incomplete = count(len(selection.dropped), f"incomplete {_noun(table)}")
        problem += f" after {incomplete} had to be dropped"

    advice = " ".join(table.causes + table.empty_cell_causes)
    if not advice:
        advice = "Leave out the levels concerned, or merge the factors into one column."
    if selection.could_keep:
        advice += f" {_advice_to_keep(table)}"
    return HDRMError(f"{problem}: {which}. {advice}")


def dropped_note(table: Table, selection: Selection, keep_missing: bool) -> str:
    """The warning that says who was dropped, why, and what can be done about it."""
    dropped, noun = selection.dropped, _noun(table)
    n_subjects = len(selection.codes) - selection.n_rows_left_out + len(dropped)
    reason = f"for missing values or labels of {table.response!r}"
    if keep_missing:
        reason = f"for having no value of {table.response!r} at all, or lacking a label"
    if covariates := table.subjects.covariates:
        ids = set(dropped)
        is_na = covariates.frame.isna()[[each in ids for each in table.subjects.ids.tolist()]]
        if names := is_na.columns[is_na.any()].tolist():
            noun_of_names = "covariates" if len(names) > 1 else "covariate"
            lacking = f"for missing values of the {noun_of_names} {listing(names)}"
            is_only_cause = is_na.any(axis=1).sum() == len(dropped)
            reason = lacking if is_only_cause else f"{reason}, or {lacking}"
    sentences = [
        f"Dropped {count(len(dropped), noun)} of {n_subjects:,} {reason}: {listing(dropped)}."
    ]
    # A cause that is also a warning has been reported already.
    reported = [diagnostic.message for diagnostic in table.diagnostics]
    sentences += [cause for cause in table.causes if cause not in reported]
    share = len(dropped) / n_subjects
    if share >= _MANY_DROPPED:
        sentences.append(
            f"That is {share:.0%} of the {noun}s, enough to bias the result unless values are "
            "missing completely at random."
        )
    if selection.could_keep:
        sentences.append(_advice_to_keep(table))
    return " ".join(sentences)
