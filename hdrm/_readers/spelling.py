"""Catch what patsy would misread in a formula, and point to its way of saying it."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from hdrm._ground.errors import HDRMError

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_COMPOUND = re.compile(r"[^\W\d]\w*(?:[.-]\w+)+")
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "ordered"), "C(...)"),
    **{name: f"np.{name}(...)" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}


def with_names_filled_in(formula: str, env: Any) -> str:
    """Replace ``Q(variable)`` by the column name that the caller's variable holds."""

    def fill(found: re.Match[str]) -> str:
        try:
            name = env.eval(found[1]) if found[1] else None
        except Exception:
            name = None
        return f"Q({str(name)!r})" if isinstance(name, str) else found[0]

    return re.sub(rf"{_STRING}|\bQ\(\s*([^\W\d][\w.]*(?:\[[^]]*\])?)\s*\)", fill, formula)


def refuse_unquoted(formula: str, data: pd.DataFrame) -> None:
    """Python reads the name ``y.T`` as the transpose of ``y``, and ``a-b`` as a difference."""
    bare = re.sub(_STRING, "", formula)
    for name in _COMPOUND.findall(bare):
        subtracts = "." not in name and all(piece in data.columns for piece in name.split("-"))
        if name in data.columns and not subtracts:
            raise HDRMError(f"Write the column {name!r} as Q({name!r}) in the formula.")


def hint_for_r_users(code: str) -> str:
    hints = [
        f" Write {ours} for R's {theirs}(...)."
        for theirs, ours in _FROM_R.items()
        if re.search(rf"(?<![\w.]){re.escape(theirs)}\(", code)
    ]
    return "".join(hints) + " Write ** for R's ^." * ("^" in re.sub(_STRING, "", code))
