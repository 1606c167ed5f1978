"""Find the subject dimension of an xarray.DataArray, and read it lazily."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import is_data_array, to_pandas
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing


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
        """The shape of the file's chunks, if it has any."""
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
    is_loaded = getattr(array.variable, "_in_memory", True)
    is_dask = array.chunks is not None
    return array.data if is_loaded or is_dask else LazyArray(array.variable)


def coordinate_names(array: Any, argument: Any) -> list[str]:
    """The names in "sex", "sex + site" or ["sex", "site"]; none if the argument holds values."""
    if isinstance(argument, str):
        if argument in array.coords:
            return [argument]
        return [name.strip() for name in argument.split("+")]
    if not isinstance(argument, (list, tuple)):
        return []
    are_names = all(isinstance(name, str) and name in array.coords for name in argument)
    return list(argument) if are_names else []


def _dimension_of(array: Any, coordinate: str) -> Any:
    if coordinate not in array.coords or array.coords[coordinate].ndim != 1:
        raise HDRMError(
            f"The DataArray has no coordinate {coordinate!r} with one label per subject, only "
            f"{listing(list(array.coords), 10)}."
        )
    return array.coords[coordinate].dims[0]


def subjects_first(array: Any, *arguments: Any) -> tuple[Any, list[Any]]:
    """Move the subjects to axis 0, and turn arguments that name coordinates into DataFrames.

    The `arguments` are the groups, the covariates and the clusters. The subjects' dimension is the
    one that those lie on, and else the first.
    """
    names_by_argument = [coordinate_names(array, argument) for argument in arguments]
    dimensions = {_dimension_of(array, name) for names in names_by_argument for name in names}
    for argument in arguments:
        if is_data_array(argument) and argument.ndim == 1 and argument.dims[0] in array.dims:
            dimensions.add(argument.dims[0])
    if len(dimensions) > 1:
        raise HDRMError(
            "The groups, covariates and clusters lie on the dimensions "
            f"{listing(sorted(map(str, dimensions)))}, but must all lie on that of the subjects."
        )
    resolved = []
    for argument, names in zip(arguments, names_by_argument, strict=True):
        columns = {name: to_pandas(array.coords[name]) for name in names}
        resolved.append(pd.DataFrame(columns) if names else argument)
    return array.transpose(*dimensions, ...), resolved
