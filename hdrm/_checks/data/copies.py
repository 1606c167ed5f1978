"""Data that is in a design twice: a subject under two ids, or a measurement as a covariate."""

from __future__ import annotations

import math

import numpy as np

from hdrm._linalg.measurements import Measurements
from hdrm._model.fitted import FittedModel
from hdrm._utils.arrays import in_memory
from hdrm._utils.diagnostics import Diagnostic, data_warning
from hdrm._utils.formatting import listing, quote
from hdrm._utils.options import Floats, Ints

_COLUMNS_COMPARED, _MOST_SETS_JUDGED, _MOST_ROWS_JUDGED = 32, 50, 2000
# The checks warn only if the expected number of matches by chance is below this.
_BEYOND_CHANCE = 1e-5
# A covariate is a copy of a measurement if it leaves less than this share of the variance.
_LEFT_BY_A_COPY = 1e-5


def _row_means_tie(data: Measurements) -> bool:
    """Whether two subjects have the same mean, as copies must. This needs no pass over the data."""
    design = data.design
    levels = data.coefficients.sum(axis=1) / data.width
    means = data.row_means + levels[design.groups]
    if design.n_slopes:
        means += design.covariates @ levels[design.n_groups :]
    means.sort()
    size = max(-means[0], means[-1], math.sqrt(data.mean_squares.sum() / data.width))
    return bool((means[1:] - means[:-1] <= 1e-12 * size).any())


def read_columns(model: FittedModel, columns: Ints) -> Floats:
    """The raw values as (subjects in group order, columns), with NaN where they are missing."""
    data, missing = model.data, model.missing
    if missing is not None:
        return np.where(missing.observed[:, columns], missing.values[:, columns], np.nan)
    array, indices = data.source.array, np.unravel_index(columns, data.shape)
    if data.source.in_memory:
        return array[(slice(None), *indices)][data.order]
    # Not every store takes arrays of indices, but each takes slices.
    blocks = (
        array[(slice(None), *(slice(i, i + 1) for i in position))]
        for position in zip(*indices, strict=True)
    )
    return np.column_stack([in_memory(block).ravel() for block in blocks])[data.order]


def some_columns(model: FittedModel) -> Floats:
    """As `read_columns`, for a few evenly spaced measurements."""
    data, width = model.data, min(model.layout.lengths)
    if model.missing is not None or data.source.in_memory:
        columns = np.linspace(0, width - 1, min(width, _COLUMNS_COMPARED)).astype(np.intp)
        return np.asarray(read_columns(model, columns), np.float64)
    # One block of a store is enough, and the cheapest to read.
    block = [slice(1)] * len(data.shape)
    block[data.column_axis - 1] = slice(_COLUMNS_COMPARED)
    values = in_memory(data.source.array[(slice(None), *block)])
    return np.asarray(values, np.float64).reshape(len(data.codes), -1)[data.order]


def _sets_of_equal_rows(values: Floats) -> list[Ints]:
    """The positions of the rows in each of the first sets of two or more."""
    weights = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64)
    # Integers wrap around and add up alike in any order, so equal rows get equal sums. The shift
    # moves the bits that a small whole number has into the part that the products keep.
    bits = np.ascontiguousarray(np.nan_to_num(values, nan=np.inf) + 0.0).view(np.uint64)
    hashes = (bits ^ (bits >> np.uint64(32))) @ (2 * weights + 1)
    distinct, times = np.unique(hashes, return_counts=True)
    return [np.flatnonzero(hashes == shared) for shared in distinct[times > 1][:_MOST_SETS_JUDGED]]


def _log_chance_of_values(row: Floats, others: Floats) -> float:
    """The log probability of matching `row`, for independent values distributed as in `others`."""
    n_known = (~np.isnan(others)).sum(axis=0)
    n_ties = (np.diff(np.sort(others, axis=0), axis=0) == 0).sum()
    # A value that no other subject has is still as likely as any tie.
    at_least = (n_ties + 1) / max((n_known * (n_known - 1)).sum() / 2, 1)
    shares = np.clip((others == row).sum(axis=0) / np.maximum(n_known, 1), at_least, 1)
    # A subject who gives one answer throughout has made one choice, and not many.
    _, columns = np.unique(row, return_index=True)
    return float(np.log(shares[columns[~np.isnan(row[columns])]]).sum())


def _is_beyond_chance(row: Floats, others: Floats, n_subjects: int) -> bool:
    """Neighbouring measurements are correlated, so their differences must be unlikely too."""

    def as_steps(values: Floats) -> Floats:
        steps = np.concatenate([values[..., :1], np.diff(values)], axis=-1)
        # Rounded to single precision, but with any exponent.
        mantissas, exponents = np.frexp(steps)
        return np.asarray(np.ldexp(mantissas.astype(np.float32).astype(np.float64), exponents))

    log_chance = max(
        _log_chance_of_values(row, others), _log_chance_of_values(as_steps(row), as_steps(others))
    )
    return log_chance + math.log(math.comb(n_subjects, 2)) < math.log(_BEYOND_CHANCE)


def _agree_everywhere(model: FittedModel, subjects: Ints) -> bool:
    """Whether the first two subjects match in full. For a store, one block has to do."""
    data, missing = model.data, model.missing
    if missing is not None:
        first, second = missing.values[subjects[:2]]
    elif data.source.in_memory:
        first, second = data.source.array[data.order[subjects[:2]]]
    else:
        return True
    return bool(np.array_equal(first, second))


def repeated_subjects(model: FittedModel) -> Diagnostic | None:
    """A warning if subjects have the very same values, and these are too varied for chance."""
    if model.missing is None and not _row_means_tie(model.data):
        return None
    values = some_columns(model)
    sets = _sets_of_equal_rows(values)
    if not sets:
        return None
    # The distinct subjects show how common each value is.
    distinct = np.delete(values, np.concatenate([rows[1:] for rows in sets]), axis=0)
    distinct = distinct[:_MOST_ROWS_JUDGED]
    copies = []
    for subjects in sorted(sets, key=min):
        row = values[subjects[0]]
        is_itself = ((distinct == row) | (np.isnan(distinct) & np.isnan(row))).all(axis=1)
        is_unlikely = _is_beyond_chance(row, distinct[~is_itself], len(values))
        if is_unlikely and _agree_everywhere(model, subjects):
            copies.append(" = ".join(map(quote, model.subjects[subjects[:3]])))
    if not copies:
        return None
    return data_warning(
        "duplicate_subjects",
        f"Some subjects have exactly the same values of {model.layout.response!r}: "
        f"{listing(copies, 3, quoted=False)}. Each counts as a subject of its own. If one was "
        "entered twice, remove the copy.",
    )


def baseline_as_covariate(model: FittedModel) -> Diagnostic | None:
    """A warning if a covariate is one of the measurements, on any scale, as a baseline can be."""
    data, layout = model.data, model.layout
    design = data.design
    if not design.n_slopes:
        return None
    # With hardly more subjects than slopes, one of many measurements fits by chance.
    if data.width * _LEFT_BY_A_COPY ** (design.dof.sum() / 2) > _BEYOND_CHANCE:
        return None
    varies = data.unadjusted_variances > 1e3 * data.rounding_variance(1)
    copied = np.flatnonzero(varies & (data.variances < _LEFT_BY_A_COPY * data.unadjusted_variances))
    if not len(copied):
        return None
    slopes = data.coefficients[:, copied[0]]
    reach = np.abs(slopes) * np.append(np.zeros(design.n_groups), design.covariates.std(axis=0))
    covariate = max(layout.covariates, key=lambda term: reach[term.slopes].max())
    names = ", ".join(factor.name for factor in layout.within)
    return data_warning(
        "baseline_as_measurement",
        f"The covariate {covariate.factor.name!r} reproduces {layout.response!r} at {names} = "
        f"{listing(layout.measurements()[copied])}. Adjusted for itself, that measurement is the "
        "same for everyone, which dilutes the groups' effect and feigns an interaction. Leave it "
        "out of the measurements, or do not adjust for it.",
    )
