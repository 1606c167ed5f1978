"""The locations along one factor: all its levels, some windows, or changes over it."""

from __future__ import annotations

import numpy as np

from hdrm._contrasts.axes import Axis
from hdrm._contrasts.operators import Matrix
from hdrm._contrasts.parts import selection
from hdrm._contrasts.recipes import Change, Contrast, Window
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.order import order_of
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Ints


def tested_and_located(names: list[str]) -> HDRMError:
    """The error for factors that the hypothesis tests, and that should give the locations."""
    return HDRMError(
        f"{listing(names)} cannot be both tested and give the locations. Leave it out of the "
        "hypothesis, as in locate('group', over='time'); for changes over it, use "
        "Hypothesis(whole=..., sub=contrasts.baseline())."
    )


def gives_locations(contrast: Contrast) -> bool:
    """Whether each of its rows belongs to one level."""
    is_profile = isinstance(contrast, Window) and contrast.compare == "profile"
    return is_profile or isinstance(contrast, Change)


def _in_windows(factor: Factor, windows: list[Window]) -> Ints:
    """The levels that lie in any window, in their order."""
    order = order_of(factor)
    covered = [np.asarray(window.part(factor).at) for window in windows]
    ranks = np.unique(order.ranks[np.concatenate(covered)])
    return order.sequence[ranks]


def _axis_of_change(factor: Factor, change: Change, windows: list[Window]) -> Axis:
    """The rows of a change, or only those whose level lies in a window if there are any."""
    part = change.part(factor)
    assert part.at is not None
    assert isinstance(part.rows, Matrix)
    if not windows:
        return Axis(factor, part.at, part.rows, change=part.aspect, origin=change.origin(factor))
    kept = np.flatnonzero(np.isin(part.at, _in_windows(factor, windows)))
    if not len(kept):
        raise HDRMError(
            f"The window on {factor.name!r} holds only the level that changes are taken from."
        )
    rows = Matrix(part.rows.entries[kept])
    return Axis(factor, part.at[kept], rows, change=part.aspect, origin=change.origin(factor))


def axis_of(factor: Factor, contrasts: list[Contrast]) -> Axis:
    """Windows add up, and confine a baseline or successive differences to their levels."""
    if not all(map(gives_locations, contrasts)):
        raise tested_and_located([factor.name])
    windows = [contrast for contrast in contrasts if isinstance(contrast, Window)]
    changes = [contrast for contrast in contrasts if isinstance(contrast, Change)]
    if len(changes) > 1:
        raise HDRMError(
            f"sub= holds two kinds of change over {factor.name!r}. Give one baseline or "
            "successive(), with any number of windows."
        )
    if changes:
        return _axis_of_change(factor, changes[0], windows)
    inside = _in_windows(factor, windows)
    return Axis(factor, inside, selection(inside, len(factor)))
