"""The table of subjects: their ids, groups and covariates.

Every constructor gathers these in the order of its rows of measurements, and hands them to
`Subjects.of`, which decides each covariate's type and checks the labels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.covariates import Covariates, Terms
from hdrm._io.formula.spelling import as_code
from hdrm._io.labels.factors import Coded, Factor
from hdrm._io.labels.layout import Term
from hdrm._io.suspicions import check_categories
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Ints, Mask


@dataclass(frozen=True, eq=False)
class Subjects:
    """One entry per subject in `ids`, in each between factor of `groups`, and in `covariates`.

    Attributes
    ----------
    interactions
        From the name of a covariate's term to the terms of between factors that it interacts with.
    clusters
        Set if the entries are curves, of which only the clusters are independent. No code is
        missing. The factor's name is empty if the user gave none, and so is `curve_name`.
    """

    ids: pd.Index
    groups: list[Coded]
    covariates: Covariates | None
    diagnostics: list[Diagnostic]
    interactions: dict[str, list[Term]] = field(default_factory=dict)
    clusters: Coded | None = None
    curve_name: str = ""

    @classmethod
    def of(
        cls,
        ids: pd.Index,
        groups: list[Coded],
        covariates: pd.DataFrame | None,
        terms: Terms | None = None,
        **rest: Any,
    ) -> Subjects:
        """`covariates` has the columns as the user stored them, and `terms` any formula of them."""
        diagnostics = [each for coded in groups for each in check_categories(coded.factor)]
        if covariates is None:
            return cls(ids, groups, None, diagnostics, **rest)
        typed, about_types = Covariates.read(covariates, terms)
        return cls(ids, groups, typed, diagnostics + about_types, **rest)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(coded.factor for coded in self.groups)

    @property
    def n_groups(self) -> int:
        return math.prod(map(len, self.factors))

    def take(self, kept: Mask) -> Subjects:
        """Some of the subjects. The factors keep all their levels."""
        groups = [Coded(coded.factor, coded.codes[kept]) for coded in self.groups]
        covariates = self.covariates
        if covariates is not None:
            covariates = replace(covariates, frame=covariates.frame[kept])
        clusters = self.clusters and Coded(self.clusters.factor, self.clusters.codes[kept])
        return replace(
            self, ids=self.ids[kept], groups=groups, covariates=covariates, clusters=clusters
        )

    def group_codes(self) -> Ints:
        """Each subject's cell of the between factors; -1 if it lacks a label or a covariate."""
        codes = np.zeros(len(self), np.intp)
        incomplete = np.zeros(len(self), bool)
        for coded in self.groups:
            codes = codes * len(coded.factor) + coded.codes
            incomplete |= coded.codes < 0
        if self.covariates is not None:
            incomplete |= self.covariates.missing
        codes[incomplete] = -1
        return codes

    def refuse_continuous_groups(self) -> None:
        """Stop at a numeric between factor that has about as many values as subjects."""
        for coded in self.groups:
            name, levels = coded.factor.name, coded.factor.levels
            if levels.dtype.kind in "fiu" and looks_continuous(coded):
                n_subjects = int(np.count_nonzero(coded.codes >= 0))
                raise HDRMError(
                    f"{name!r} looks like a continuous covariate: it takes "
                    f"{count(len(levels), 'value')} ({listing(levels, 3)}) over "
                    f"{count(n_subjects, 'subject')}. For its slope, move it from groups to "
                    f"covariates={self._slopes_by_group(name)}. In a formula, write "
                    f"{as_code(name)} as plain numbers, without C(...) or a categorical type."
                )

    def _slopes_by_group(self, name: str) -> str:
        others = [factor.name for factor in self.factors if factor.name != name]
        term = ":".join([*others, name])
        return f", with interactions={term!r} for a slope in each group" if others else ""


def looks_continuous(coded: Coded) -> bool:
    """Whether over a quarter of five or more levels have one subject, and most have under four."""
    sizes = np.bincount(coded.codes[coded.codes >= 0])
    n_levels = len(coded.factor)
    return bool(n_levels >= 5 and (sizes == 1).sum() > n_levels / 4 and np.median(sizes) < 4)
