"""Translate the random effects of R's formulas into what follows hdrm's bar."""

from __future__ import annotations

import re
from itertools import pairwise

import pandas as pd

# lme4's (1 + time | id), with any brackets on its left, and aov's Error(id/time).
_RANDOM = re.compile(
    r"\+?\s*(?:\((?:[^()|]|\([^()]*\))*\|\|?([^()|]+)\)|Error\(\s*([\w.]+)(?:[^()]|\([^()]*\))*\))"
)
_SEPARATOR = re.compile(r"[/:+*,]")


def hint_on_random_effects(formula: str) -> str:
    """A sentence to append to a message, if the formula has any."""
    if not _RANDOM.search(formula):
        return ""
    return (
        " hdrm has no random effects. After the bar comes the independent unit, or outer/inner if "
        "it has several curves or values. If no column tells those apart, number the rows and "
        "write unit/row. Two crossed units, such as subjects and items, cannot both be random."
    )


def _is_nested(data: pd.DataFrame, outer: str, inner: str) -> bool:
    return bool((data.groupby(inner, observed=True)[outer].nunique() <= 1).all())


def without_random_effects(formula: str, data: pd.DataFrame) -> str | None:
    """The formula with a bar in their place; None if they are crossed or unclear."""
    groupings = [first or second for first, second in _RANDOM.findall(formula)]
    fixed, _, after_bar = _RANDOM.sub("", formula).partition("|")
    groupings = [grouping for grouping in [*groupings, after_bar] if grouping.strip()]
    names = [name.strip() for grouping in groupings for name in _SEPARATOR.split(grouping)]
    names = list(dict.fromkeys(names))
    columns = list(data.columns)
    if not names or "~" not in fixed or any(columns.count(name) != 1 for name in names):
        return None
    # Without a / or a :, only the data can say which is the outer unit, if any is.
    if not any(re.search("[/:]", grouping) for grouping in groupings):
        names.sort(key=lambda name: data[name].nunique())
        if not all(_is_nested(data, *pair) for pair in pairwise(names)):
            return None
    else:
        # A unit that has a random effect of its own is the outer one.
        alone = {grouping.strip() for grouping in groupings}
        names.sort(key=lambda name: name not in alone)
    response, _, terms = fixed.partition("~")
    return f"{response.strip()} ~ {terms.strip(' +') or '1'} | {'/'.join(names)}"
