"""What an xarray.DataArray needs beyond other arrays: its subject dimension, and lazy reading."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing
from hdrm._readers.containers import is_data_array, to_pandas


@dataclass(frozen=True, eq=False)
class LazyArray:
    """An xarray variable on a file, read one block at a time."""

    variable: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape)

    @property
    def dtype(self) -> Any:
        return self.variable.dtype

    @property
    def chunks(self) -> tuple[int, ...] | None:
        preferred = self.variable.encoding.get("preferred_chunks", {})
        return tuple(preferred.get(dim, 1) for dim in self.variable.dims) if preferred else None

    def __getitem__(self, key: Any) -> Any:
        return self.variable[key].to_numpy()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self[:], dtype)

    def transpose(self, axes: list[int]) -> LazyArray:
        return LazyArray(self.variable.transpose(*(self.variable.dims[axis] for axis in axes)))

    def take(self, positions: Any, axis: int) -> LazyArray:
        return LazyArray(self.variable.isel({self.variable.dims[axis]: positions}))


def stored_values(array: Any) -> Any:
    """The NumPy or Dask array inside, unless asking for it would load a file."""
    # xarray has no public way to ask whether a variable has been loaded.
    loaded = getattr(array.variable, "_in_memory", True)
    return array.data if loaded or array.chunks is not None else LazyArray(array.variable)


def _coordinate_names(array: Any, argument: Any) -> list[Any] | None:
    if isinstance(argument, str):
        return (
            [argument]
            if argument in array.coords
            else [name.strip() for name in argument.split("+")]
        )
    listed = isinstance(argument, (list, tuple)) and all(isinstance(name, str) for name in argument)
    return (
        list(argument)
        if listed and argument and all(name in array.coords for name in argument)
        else None
    )


def names_coordinates(array: Any, argument: Any) -> bool:
    """Whether an argument gives names of the array's coordinates, and not values."""
    return _coordinate_names(array, argument) is not None


def subjects_first(array: Any, *arguments: Any) -> tuple[Any, list[Any]]:
    """The array with its subjects along axis 0, and arguments that name coordinates as frames."""
    dimensions, resolved = set(), []
    for argument in arguments:
        names = _coordinate_names(array, argument)
        for name in names or ():
            if name not in array.coords or array.coords[name].ndim != 1:
                raise HDRMError(
                    f"The DataArray has no coordinate {name!r} with one label per subject, only "
                    f"{listing(list(array.coords), 10)}."
                )
            dimensions.add(array.coords[name].dims[0])
        if is_data_array(argument) and argument.ndim == 1 and argument.dims[0] in array.dims:
            dimensions.add(argument.dims[0])
        columns = {name: to_pandas(array.coords[name]) for name in names or ()}
        resolved.append(pd.DataFrame(columns) if names and len(dimensions) == 1 else argument)
    if len(dimensions) > 1:
        raise HDRMError(
            "The groups and covariates lie on the dimensions "
            f"{listing(sorted(map(str, dimensions)))}, but must all lie on that of the subjects."
        )
    return array.transpose(*dimensions, ...), resolved
