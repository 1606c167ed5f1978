"""The error and warning classes, and the wording helpers their messages share."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from itertools import islice
from types import FrameType, ModuleType
from typing import Any

import numpy as np


class HDRMError(ValueError):
    """Input that hdrm cannot test. The message names the cause.

    Examples
    --------
    >>> from hdrm import HDRMError
    >>> issubclass(HDRMError, ValueError)
    True
    """


class HDRMWarning(UserWarning):
    """The test ran, but something about the data deserves a look.

    Examples
    --------
    >>> import warnings
    >>> from hdrm import HDRMWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", HDRMWarning)
    """


def warn(message: str) -> None:
    """Issue an `HDRMWarning` that points at the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, HDRMWarning, stacklevel=level)


def quote(label: Any) -> str:
    """Show a label as the user would type it, without NumPy's type wrappers."""
    if isinstance(label, tuple):
        return "(" + ", ".join(map(quote, label)) + ")"
    return repr(str(label)) if isinstance(label, (str, np.str_)) else str(label)


def listing(items: Collection[Any], limit: int = 5, *, quoted: bool = True) -> str:
    """Name the first few items and count the rest."""
    shown = ", ".join(quote(item) if quoted else str(item) for item in islice(items, limit))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def count(number: int, noun: str) -> str:
    """Put a number before a noun with a regular plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def import_extra(module: str, extra: str | None = None) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        alternative = f", or install hdrm with its '{extra}' extra" if extra else ""
        message = f"This needs {package}: run `pip install {package}`{alternative}."
        raise ImportError(message) from error
