"""The warning classes, and the one way in which a warning is issued and kept."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple


class HDRMWarning(UserWarning):
    """The analysis ran, but something deserves a look. Each is of one of the two subclasses.

    Attributes
    ----------
    code : str
        The cause, such as ``"skewed"``. A later release may reword a message, but keeps its code.
    message : str
        The text. When the warning is shown, its code follows in brackets.

    Examples
    --------
    >>> import warnings
    >>> from hdrm import HDRMWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", HDRMWarning)
    """

    code = message = ""


class DataWarning(HDRMWarning):
    """The input may have been misread, or a part of it was left out.

    Examples
    --------
    >>> from hdrm import DataWarning, HDRMWarning
    >>> issubclass(DataWarning, HDRMWarning)
    True
    """


class ValidityWarning(HDRMWarning):
    """A p-value or an interval may be wrong.

    Examples
    --------
    >>> import warnings
    >>> from hdrm import ValidityWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ValidityWarning)
    """


_CATEGORIES = {category.__name__: category for category in (DataWarning, ValidityWarning)}


class Diagnostic(NamedTuple):
    """A warning as plain text, so that pandas can write it to Parquet with a table's ``attrs``.

    `category` is the name of the warning's class. The warnings page of the docs lists every code.
    """

    code: str
    category: str
    message: str

    def __str__(self) -> str:
        return f"{self.message} [{self.code}]"

    @property
    def cause(self) -> str:
        """Up to its colon, a message names who or what is at fault. Details and advice follow."""
        return self.message.partition(": ")[0]

    def extended(self, before: str = "", after: str = "") -> Diagnostic:
        return self._replace(message=f"{before}{self.message}{after}")

    def as_warning(self) -> HDRMWarning:
        warning = _CATEGORIES[self.category](str(self))
        warning.code, warning.message = self.code, self.message
        return warning


def data_warning(code: str, message: str) -> Diagnostic:
    return Diagnostic(code, DataWarning.__name__, message)


def validity_warning(code: str, message: str) -> Diagnostic:
    return Diagnostic(code, ValidityWarning.__name__, message)


_RECORD: ContextVar[tuple[list[Diagnostic], bool]] = ContextVar("record")


@contextmanager
def recording(is_silent: bool = False) -> Iterator[list[Diagnostic]]:
    """Keep what `warn` issues in this thread, whatever the user's filters do with it.

    If it `is_silent`, the warnings are only kept, for the caller to issue later.
    """
    record: list[Diagnostic] = []
    token = _RECORD.set((record, is_silent))
    try:
        yield record
    finally:
        _RECORD.reset(token)


def warn(*diagnostics: Diagnostic) -> None:
    """Issue each as a warning, but only once in a `recording`."""
    record, is_silent = _RECORD.get(([], False))
    for diagnostic in diagnostics:
        if diagnostic not in record:
            record.append(diagnostic)
            if not is_silent:
                warnings.warn(diagnostic.as_warning(), stacklevel=_depth_in_package())


def _depth_in_package() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth += 1
    return depth
