"""The error classes."""

from __future__ import annotations

import importlib
from types import ModuleType


class HDRMError(ValueError):
    """Input that hdrm cannot test. The message names the cause.

    Examples
    --------
    >>> from hdrm import HDRMError
    >>> issubclass(HDRMError, ValueError)
    True
    """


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
