"""Catch what patsy would misread in a formula, and suggest the syntax that it expects."""

from __future__ import annotations

import keyword
import re
from typing import Any

import pandas as pd

from hdrm._utils.errors import HDRMError

STRING_LITERAL = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_COMPOUND = re.compile(r"[^\W\d]\w*(?:[.-]\w+)+")
# The group is the variable in Q(name), Q(config.name) or Q(names[0]). Strings match too, without
# the group, so that nothing inside them does.
_STRING_OR_QUOTED_VARIABLE = re.compile(
    rf"{STRING_LITERAL}|\bQ\(\s*([^\W\d][\w.]*(?:\[[^]]*\])?)\s*\)"
)
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "ordered"), "C(...)"),
    **{name: f"np.{name}(...)" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "poly": "x + I(x ** 2)",
    "ns": "cr(x, 4, constraints='center')",
}


def as_code(label: Any) -> str:
    """A column as a formula names it."""
    is_plain = isinstance(label, str) and label.isidentifier() and not keyword.iskeyword(label)
    return str(label) if is_plain else f"Q({label!r})"


def resolve_names(formula: str, data: pd.DataFrame, env: Any) -> str:
    """Fill in the column name in each ``Q(variable)``, and refuse names that need quoting."""

    def fill(token: re.Match[str]) -> str:
        try:
            name = env.eval(token[1]) if token[1] else None
        except Exception:
            # Reading the formula fails later, with a message that names the operand.
            name = None
        return f"Q({str(name)!r})" if isinstance(name, str) else token[0]

    formula = _STRING_OR_QUOTED_VARIABLE.sub(fill, formula)
    _refuse_unquoted(formula, data)
    return formula


def _refuse_unquoted(formula: str, data: pd.DataFrame) -> None:
    """Python reads the name ``y.T`` as the transpose of ``y``, and ``a-b`` as a difference."""
    bare = re.sub(STRING_LITERAL, "", formula)
    for name in _COMPOUND.findall(bare):
        subtracts = "." not in name and all(piece in data.columns for piece in name.split("-"))
        if name in data.columns and not subtracts:
            raise HDRMError(f"Write the column {name!r} as Q({name!r}) in the formula.")


def with_python_powers(code: str) -> str:
    """With ``x**2`` for R's ``x^2``, which Python reads as an exclusive or."""
    return re.sub(rf"({STRING_LITERAL})|\^(?=\s*[\d.])", lambda found: found[1] or "**", code)


def hint_for_r_users(code: str) -> str:
    """Sentences to append to a message, for whatever in the code is R's and not Python's."""
    hints = [
        f" Write {ours} for R's {theirs}(...)."
        for theirs, ours in _FROM_R.items()
        if re.search(rf"(?<![\w.]){re.escape(theirs)}\(", code)
    ]
    if "^" in re.sub(STRING_LITERAL, "", code):
        hints.append(" Write ** for R's ^.")
    return "".join(hints)
