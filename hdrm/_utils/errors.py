"""The error classes, and the wording helpers that messages share."""

from __future__ import annotations

import importlib
from collections.abc import Collection, Sequence
from itertools import islice
from types import ModuleType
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


class NoVarianceError(HDRMError):
    """The subjects do not differ in what a hypothesis compares. A table makes that a NaN row."""
