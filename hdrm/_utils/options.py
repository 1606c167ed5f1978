"""Checks of scalar arguments, and the type aliases every stage shares.

A check takes the argument's `name` for its message, and returns the value or raises `HDRMError`.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise HDRMError(f"{name} must be one of {listing(options, 20)}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise HDRMError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise HDRMError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return float(value)


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise HDRMError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, minimum: int = 1, most: int | None = None) -> int:
    """An integer from `minimum` to `most`. A float such as 1e4 will do, but True will not."""
    integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not integral or int(value) < minimum:
        raise HDRMError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    if most is not None and int(value) > most:
        raise HDRMError(f"{name} can be at most {most:,}; got {int(value):,}.")
    return int(value)


def generator(rng: Any) -> np.random.Generator:
    """Read `rng` as SciPy does; NumPy's global state is never involved."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise HDRMError(
            f"rng must be None, a non-negative integer or a numpy.random.Generator; got {rng!r}."
        ) from error


def significance_level(alpha: Any) -> float:
    """`alpha` as a float. A value above 0.5 is used, but warns: it is likely a confidence level."""
    level = probability("alpha", alpha)
    if level > 0.5:
        message = (
            f"alpha={level:g} means a confidence level of {100 * (1 - level):g}%, since alpha is "
            f"the error rate. For {100 * level:g}% confidence, pass alpha={1 - level:g}."
        )
        warn(data_warning("confidence_as_alpha", message))
    return level
