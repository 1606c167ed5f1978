"""What every reader hands to the design."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Logarithm, Term, name_of_response, says_transformed
from hdrm._io.labels.mne_template import MneTemplate
from hdrm._io.limits import require_few_terms
from hdrm._io.ratings import RatingScale, check_scale_order
from hdrm._io.subjects import Subjects
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote

_COLUMN = re.compile(r"\w+|Q\((['\"]).*\1\)")


@dataclass(eq=False)
class Table:
    """One row of `values` per subject, with one further axis per within factor.

    `incomplete` lists subjects the reader has already left out, and `has_partial` says that some
    of them have values; rows that still hold NaN are found by the first pass over the data.
    `private` says that `values` is hdrm's own copy. `diagnostics` become warnings, and `notes` only
    go in the summary. `causes` explain why subjects are incomplete, and `empty_cell_causes` why
    a group may be empty. `eps` is the precision that the values had before any conversion.
    `readings` say of each numeric column of a formula whether it became a factor or continuous.
    `written` has the right sides of the formula and of its covariates.
    """

    values: Any
    subjects: Subjects
    within: list[Factor]
    response: str = "y"
    terms: list[Term] | None = None
    incomplete: list[Any] = field(default_factory=list)
    has_partial: bool = False
    diagnostics: list[Diagnostic] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    empty_cell_causes: list[str] = field(default_factory=list)
    eps: float = 0.0
    nesting: dict[Term, Term] = field(default_factory=dict)
    by_position: bool = False
    dimensions: tuple[int, ...] | None = None
    private: bool = False
    blank_rows_are_padding: bool = True
    mne_template: MneTemplate | None = None
    readings: list[str] = field(default_factory=list)
    written: tuple[str, ...] = ()
    logarithm: Logarithm | None = None

    def __post_init__(self) -> None:
        if self.terms is None:
            n_factors = len(self.subjects.groups) + len(self.within)
            n_values = math.prod(self.values.shape)
            require_few_terms(2**n_factors - 1, n_values, f"Crossing {n_factors} factors")

    def note_ratings(self, name: Any, scale: RatingScale | None) -> None:
        """Record that the column `name` was scored on `scale`, if it has one."""
        if scale is not None:
            self.diagnostics += check_scale_order(name, scale)
            self.notes.append(
                f"The ordered categories of {quote(name)} ({listing(scale, 7)}) were scored 1, 2, "
                "3 and so on. design.ranked() uses their order alone."
            )

    def named(self, name: Any) -> Table:
        """With the user's name for the response, unless that is None."""
        if name is None:
            return self
        if not isinstance(name, str) or not name.strip():
            raise HDRMError(f"name must be some text, such as 'knee angle (°)'; got {name!r}.")
        logarithm = self.logarithm
        # The name is that of a column, and not of an expression such as y + 1.
        if logarithm and _COLUMN.fullmatch(logarithm.name) and not says_transformed(name):
            logarithm = replace(logarithm, name=name)
        name = name_of_response(name, self.response)
        template = self.mne_template and replace(self.mne_template, response=name)
        return replace(self, response=name, mne_template=template, logarithm=logarithm)


def infinite_values(response: str, subjects: pd.Index) -> HDRMError:
    return HDRMError(
        f"{response!r} is infinite for subjects {listing(subjects)}. Correct those values, or set "
        "them to NaN to mark them as missing. If they are logarithms of zero, take log1p instead."
    )
