"""`with_drop_out`: read the groups that a user names, and the assumption about their drop-outs."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.containers import is_mapping
from hdrm._io.labels.drop_out import STRATEGIES, DropOut, Groups
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout
from hdrm._io.labels.matching import level_position
from hdrm._io.labels.windows import find_level
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.drop_out import assuming
from hdrm._report.text.of_tipping import scale_of_delta, size_of_delta
from hdrm._report.text.phrases import FactorWords
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import in_words, listing, quote
from hdrm._utils.options import finite_number


def _between_factor(layout: Layout, name: Any) -> Factor:
    if (factor := layout.factor(name)) not in layout.between:
        raise HDRMError(f"{name!r} varies within subjects, and drop-outs are named by their group.")
    return factor


def _factor_with(layout: Layout, label: Any, what: str) -> Factor:
    factors = [factor for factor in layout.between if level_position(factor, label) is not None]
    if len(factors) > 1:
        name = factors[0].name
        example = f"{{{quote(label)}: 2}}" if what == "delta" else quote(label)
        raise HDRMError(
            f"{quote(label)} is a level of each of {listing([f.name for f in factors])}. Say which "
            f"is meant, as in {what}={{{name!r}: {example}}}."
        )
    if not factors:
        known = "; ".join(f"{f.name!r} has {listing(f.levels, 10)}" for f in layout.between)
        raise HDRMError(
            f"{what}= names {quote(label)}, which is no level of a between-subject factor "
            f"({known or 'the design has none'})."
        )
    return factors[0]


def read_groups(layout: Layout, named: Any, what: str) -> Groups:
    """`named` is a level, a tuple with one of each between factor, or a dict from factors to those.

    An empty dict means all groups. `what` is the name of the argument.
    """
    if is_mapping(named):
        labels = {_between_factor(layout, name): label for name, label in named.items()}
    elif isinstance(named, tuple) and len(named) == len(layout.between) > 1:
        labels = dict(zip(layout.between, named, strict=True))
    else:
        labels = {_factor_with(layout, named, what): named}
    counterparts = np.arange(layout.n_groups).reshape([len(factor) for factor in layout.between])
    names = []
    for factor, label in labels.items():
        (position,) = find_level(factor, label).announced()
        counterparts = counterparts.take([position] * len(factor), layout.between.index(factor))
        names.append(FactorWords(factor, layout).level(position))
    counterparts = counterparts.ravel()
    return Groups("/".join(names), counterparts == np.arange(layout.n_groups), counterparts)


def _has_labels(delta: Any) -> bool:
    return is_mapping(delta) or isinstance(delta, pd.Series)


def _read_deltas(layout: Layout, delta: Any) -> list[tuple[Groups, float]]:
    """One number for all groups, a dict from groups to numbers, or one from factors to those."""
    entries: list[tuple[Any, Any]] = []
    for key, value in delta.items() if _has_labels(delta) else [({}, delta)]:
        if _has_labels(value) and key in layout.names:
            entries += [({key: level}, number) for level, number in value.items()]
        else:
            entries.append((key, value))
    name = "A group's delta, which is the same at all visits,"
    return [(read_groups(layout, key, "delta"), finite_number(name, x)) for key, x in entries]


def require_drop_out(model: FittedModel, method: str, takes_delta: bool) -> None:
    if not (model.layout.is_mar or model.origin.allows_drop_out):
        raise HDRMError(
            f"{method} starts from the values that missing='mar' predicts for drop-outs. Build the "
            "design with missing='mar'."
        )
    if takes_delta and model.layout.is_ranked:
        raise HDRMError(
            "A delta is in the units of the data, which ranks do not have. Leave ranked() out, or "
            "use with_drop_out(reference=...)."
        )


def _with_deltas(layout: Layout, assumed: DropOut, further: list[tuple[Groups, float]]) -> DropOut:
    """The deltas of the same groups add up."""
    totals: dict[bytes, tuple[Groups, float]] = {}
    for groups, delta in [*assumed.deltas, *further]:
        _, before = totals.get(key := groups.is_member.tobytes(), (groups, 0.0))
        cancels = math.isclose(before, -delta, rel_tol=1e-12)
        totals[key] = groups, 0.0 if cancels else before + delta
    deltas = tuple((groups, delta) for groups, delta in totals.values() if delta)
    words = [
        f"{'minus' if delta < 0 else 'plus'} {size_of_delta(layout, delta, 4)}"
        f"{scale_of_delta(layout, delta)} in {groups.name or 'all of them'}"
        for groups, delta in deltas
    ]
    return replace(assumed, deltas=deltas, delta_words=in_words(words) if words else "")


def with_drop_out(model: FittedModel, reference: Any, strategy: Any, delta: Any) -> FittedModel:
    layout = model.layout
    require_drop_out(model, "with_drop_out", delta is not None)
    if reference is None and (delta is None or strategy is not None):
        raise HDRMError(
            "Name the reference group, as in with_drop_out(reference='placebo', strategy='jump'), "
            "or give a delta without a strategy, as in with_drop_out(delta={'drug': 2})."
        )
    assumed = layout.drop_out or DropOut()
    if reference is not None:
        strategy = "jump" if strategy is None else strategy
        if not (isinstance(strategy, str) and strategy in STRATEGIES):
            offered = [f"{key!r} ({each.name})" for key, each in STRATEGIES.items()]
            raise HDRMError(
                f"strategy must be {' or '.join(offered)}; got {strategy!r}. Copy reference is "
                "not offered."
            )
        groups = read_groups(layout, reference, "reference")
        if groups.is_member.all():
            raise HDRMError("The reference must be some of the groups, and this names them all.")
        assumed = replace(assumed, reference=groups, strategy=strategy)
    if delta is not None:
        assumed = _with_deltas(layout, assumed, _read_deltas(layout, delta))
    return assuming(model, assumed)
