"""The few objects of the caller that a formula needs, kept so that it can be evaluated again."""

from __future__ import annotations

import copy
import importlib
import pickle
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

# These are copied, since a list of knots or a look-up table may well be edited later.
_CONTAINERS = (list, dict, set, np.ndarray, pd.Series)


class CapturedNames:
    """Some `names` of a namespace. A pickle leaves out what cannot be pickled, as a lambda."""

    def __init__(self, namespace: Any, names: set[str]) -> None:
        found = {name: namespace[name] for name in names if name in namespace}
        self._names = set(found)
        self._objects = {
            name: copy.copy(item) if isinstance(item, _CONTAINERS) else item
            for name, item in found.items()
        }

    @property
    def namespace(self) -> dict[str, Any]:
        if lost := sorted(self._names - set(self._objects)):
            raise HDRMError(
                f"The covariates use {listing(lost)}, which did not survive pickling, so they "
                "cannot be evaluated again. Build the design again, or make that covariate a "
                "column of the data."
            )
        return self._objects

    def __deepcopy__(self, memo: Any) -> CapturedNames:
        return self

    def __getstate__(self) -> tuple[set[str], dict[str, str | bytes]]:
        """Each object on its own, so that none can keep a design from being saved or loaded."""
        stored: dict[str, str | bytes] = {}
        for name, item in self._objects.items():
            with suppress(Exception):
                stored[name] = item.__name__ if isinstance(item, ModuleType) else pickle.dumps(item)
        return self._names, stored

    def __setstate__(self, state: tuple[set[str], dict[str, str | bytes]]) -> None:
        self._names, stored = state
        self._objects = {}
        for name, item in stored.items():
            with suppress(Exception):
                self._objects[name] = (
                    importlib.import_module(item) if isinstance(item, str) else pickle.loads(item)
                )
