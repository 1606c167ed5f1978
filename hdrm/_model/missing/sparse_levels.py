"""Find the measurements that too few subjects have, and take their levels out of a table.

The design is then built as if those levels had never been measured. So no later step needs to know
of them, and no statistic can rest on a value that is not there.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.mne_template import MneTemplate, Sensors
from hdrm._io.table import Table
from hdrm._linalg.clusters import ClusterDesign
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._model.missing.mcar import ByMeasurement
from hdrm._utils.arrays import in_memory
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, in_words, listing, quote
from hdrm._utils.options import Floats, Ints, Mask


class SparseError(HDRMError):
    """Some measurements have too few subjects.

    Attributes
    ----------
    is_sparse, n_seen : (measurements,)
        Which they are, and how many subjects have a value at each measurement.
    example
        A clause on what one of them lacks.
    """

    is_sparse: Mask
    n_seen: Floats
    example: str


def require_enough_subjects(
    layout: Layout, design: DesignMatrix, fit: ByMeasurement, to_predict: Ints | None = None
) -> None:
    """Refuse measurements at which the model cannot be fitted, or leaves a group no residual.

    `to_predict` has the subjects that each measurement needs over all groups, for imputation.
    """
    # A group needs one subject more than p_i, its share of the coefficients. The margin keeps
    # rounding error from lifting a whole number to the next.
    needed = np.ceil(fit.design.n_fitted + 1 - 1e-9)
    # A group of one has no residuals anyway.
    needed = np.minimum(needed, fit.design.sizes)
    is_short = (fit.counts < needed[:, None]) & layout.measured()
    # The curves of one cluster do not tell how much the clusters vary.
    is_alone = np.zeros_like(is_short)
    if isinstance(design, ClusterDesign):
        has_several = design.clusters_by_group[:, None] > 1
        is_alone = has_several & (design.count_clusters(fit.present > 0) == 1)
    is_short |= is_alone
    n_seen = fit.counts.sum(axis=0)
    is_unpredictable = n_seen < (0 if to_predict is None else to_predict)
    is_sparse = is_short.any(axis=0) | fit.undetermined() | is_unpredictable
    if not is_sparse.any():
        return

    measurements, t = layout.measurements(), int(is_sparse.argmax())
    if is_short[:, t].any():
        i = int(is_short[:, t].argmax())
        group = f"group {quote(layout.groups[i])}" if layout.between else "the design"
        shortage = f"{group} has {fit.counts[i, t]:.0f} and needs {needed[i]:.0f}"
        if is_alone[i, t]:
            shortage = f"{group} has values from one cluster only"
    elif to_predict is not None and is_unpredictable[t]:
        shortage = (
            f"there are {n_seen[t]:.0f}, and missing='mar' needs {to_predict[t]} to predict the "
            "others"
        )
    else:
        shortage = "there are too few to tell the covariates apart"
    example = f"at {quote(measurements[t])}, {shortage}"
    labels = measurements[is_sparse]
    names = ", ".join(factor.name for factor in layout.within)
    error = SparseError(
        f"Too few subjects have a value at {count(len(labels), 'measurement')} "
        f"({names} = {listing(labels, 10)}): {example}. Leave those measurements out, or merge "
        "them with their neighbours."
    )
    error.is_sparse, error.n_seen, error.example = is_sparse, n_seen, example
    raise error


def _levels_to_keep(is_sparse: Mask, axes: list[int]) -> list[Ints]:
    """For each factor, the positions of levels that cross without a sparse measurement.

    `is_sparse` has an axis for each within factor, and only those in `axes` may lose levels. The
    levels with the largest share of sparse measurements go first. So if one protein is missing at
    one visit, that protein is dropped, and not the visit.
    """
    kept: list[Ints] = [np.arange(n_levels) for n_levels in is_sparse.shape]
    while is_sparse.any():
        shares = {
            axis: np.moveaxis(is_sparse, axis, 0).reshape(len(kept[axis]), -1).mean(axis=1)
            for axis in axes
        }
        axis = max(axes, key=lambda axis: shares[axis].max())
        stays = shares[axis] < shares[axis].max()
        kept[axis], is_sparse = kept[axis][stays], is_sparse.compress(stays, axis)
    return kept


def _with_levels(factor: Factor, kept: Ints) -> Factor:
    if len(kept) == len(factor):
        return factor
    stated = factor.stated
    if stated is not None:
        stated = np.searchsorted(kept, stated[np.isin(stated, kept)])
    return replace(factor, levels=factor.levels[kept], stated=stated)


def _with_channels(template: MneTemplate, kept: Ints) -> MneTemplate:
    sensors = template.space
    assert isinstance(sensors, Sensors)
    types = [sensors.types[i] for i in kept]
    descriptions = [sensors.descriptions[i] for i in kept]
    return replace(template, space=replace(sensors, types=types, descriptions=descriptions))


def without_sparse_levels(table: Table, error: SparseError) -> Table:
    """The table without the sparse levels. It raises if the rest would not represent the study."""
    refusal = HDRMError(" ".join([str(error), *table.causes]))
    shape, template = [len(factor) for factor in table.within], table.mne_template
    # MNE's objects can lack a channel, but their other axes must stay whole for `to_mne`.
    axes = [i for i, factor in enumerate(table.within) if not template or factor.name == "channel"]
    # In groups of different lengths, the measurements at one position need not correspond.
    if table.dimensions or not axes:
        raise refusal from None

    kept = _levels_to_keep(error.is_sparse.reshape(shape), axes)
    # Where most values would go, the subjects or the groups have schedules of their own.
    if 2 * error.n_seen.reshape(shape)[np.ix_(*kept)].sum() < error.n_seen.sum():
        raise refusal from None
    return replace(
        table,
        values=in_memory(table.values)[np.ix_(np.arange(table.values.shape[0]), *kept)],
        within=list(map(_with_levels, table.within, kept)),
        private=True,
        mne_template=template and _with_channels(template, kept[axes[0]]),
    )


def left_out_note(table: Table, layout: Layout, example: str) -> str:
    """The warning that names the levels which `table` has and `layout` has not."""
    levels = []
    for before, after in zip(table.within, layout.within, strict=True):
        lost = before.levels[~before.levels.isin(after.levels)]
        if len(lost):
            levels.append(f"{count(len(lost), 'level')} of {before.name} ({listing(lost, 10)})")
    return (
        f"Left out {in_words(levels)}, where too few subjects have a value: {example}. All results "
        f"are for the other {count(layout.width, 'measurement')}, in every group. Matrices follow "
        "design.levels, which lists what is left."
    )
