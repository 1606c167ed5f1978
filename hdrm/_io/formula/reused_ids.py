"""Detect a between factor that looks like a within factor because ids restart in each group."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdrm._io.formula.diagnosis import if_ids_restart
from hdrm._io.formula.long_rows import Rows
from hdrm._io.labels.factors import Coded
from hdrm._io.labels.naming import names_items, suggests_time, words_of
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.options import Floats

# Not "treatment" or "condition", which vary within subjects as often as between them.
_GROUP_WORDS = {"group", "groups", "grp", "arm", "cohort", "diagnosis", "sex", "gender"}
_GROUP_WORDS |= {"genotype", "strain", "species", "centre", "center"}
_MOST_GROUPS = 12
# One subject's means under two conditions usually correlate by this much at least.
_USUAL_CORRELATION = 0.5
_ALPHA_FOR_SUBJECTS, _ALPHA_FOR_CORRELATION = 0.001, 0.05


def _last_ids_are_absent(coded: Coded, subject: Coded) -> bool:
    """Whether some levels lack only the highest ids, as smaller groups numbered from 1 would."""
    has_label = coded.codes >= 0
    is_present = np.zeros((len(subject.factor), len(coded.factor)), bool)
    is_present[subject.codes[has_label], coded.codes[has_label]] = True
    return bool(not is_present.all() and (is_present[:-1] >= is_present[1:]).all())


def _levels_are_unrelated(values: Floats) -> bool:
    """Whether an id's values are correlated within each level, but not between levels.

    `values` is (ids, levels, other cells). The mean squares are those of a repeated-measures ANOVA,
    in which a missing value counts as its cell's mean.
    """
    n_ids, n_levels, n_cells = values.shape
    if n_ids < 3 or n_cells < 2:
        return False
    is_known = ~np.isnan(values)
    cell_means = np.nansum(values, axis=0, dtype=np.float64) / np.maximum(is_known.sum(axis=0), 1)
    residuals = np.where(is_known, values - cell_means, 0)
    # This keeps the squares finite.
    residuals /= np.abs(residuals).max() or 1
    by_level = residuals.mean(axis=2)
    by_id = by_level.mean(axis=1)
    df_ids = n_ids - 1
    df_levels = df_ids * (n_levels - 1)
    df_rest = df_ids * n_levels * (n_cells - 1)
    of_ids = n_levels * n_cells * np.sum(by_id**2) / df_ids
    of_levels = n_cells * np.sum((by_level - by_id[:, None]) ** 2) / df_levels
    of_rest = np.sum((residuals - by_level[:, :, None]) ** 2) / df_rest
    if not of_levels or not of_rest:
        return False
    # Without a subject effect, a low correlation between levels is no evidence.
    shows_subjects = special.fdtrc(df_levels, df_rest, of_levels / of_rest) < _ALPHA_FOR_SUBJECTS
    usual_ratio = 1 + n_levels * _USUAL_CORRELATION / (1 - _USUAL_CORRELATION)
    pvalue = special.fdtr(df_ids, df_levels, of_ids / of_levels / usual_ratio)
    return bool(shows_subjects and pvalue < _ALPHA_FOR_CORRELATION)


def _sign_of_groups(coded: Coded, subject: Coded, values: Floats, axis: int) -> str | None:
    """Why the factor along this `axis` of `values` seems to lie between subjects."""
    factor = coded.factor
    if suggests_time(factor) or names_items(factor.name):
        return None
    if _GROUP_WORDS & set(words_of(factor.name)):
        return "is named like a factor of groups"
    if len(factor) > _MOST_GROUPS:
        return None
    if _last_ids_are_absent(coded, subject):
        return "lacks the last ids at some of its levels"
    by_level = np.moveaxis(values, axis, 1).reshape(len(values), values.shape[axis], -1)
    if _levels_are_unrelated(by_level):
        return "has levels at which one id's values look like those of different subjects"
    return None


def check_reused_ids(rows: Rows, within: list[Coded], values: Floats) -> list[Diagnostic]:
    """A warning for a design without groups. `values` is (subjects, an axis for each factor)."""
    subject, advice = rows.subject, if_ids_restart(rows.units)
    for axis, coded in enumerate(within, 1):
        sign = values.shape[axis] > 1 and _sign_of_groups(coded, subject, values, axis)
        if sign:
            message = (
                "All factors vary within subjects, so they were read as within factors of one "
                f"group. But {coded.factor.name!r} {sign}. {advice} If not, confirm the factors "
                "with within=."
            )
            return [data_warning("reused_ids", message)]
    return []
