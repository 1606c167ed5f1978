"""Read ``standardize=``, which makes a hypothesis joint over the levels of some within factors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hdrm._contrasts import named, slopes
from hdrm._contrasts.hypothesis import Hypothesis, OneMatrix, statement_of
from hdrm._contrasts.linear_hypothesis import LinearHypothesis, from_parts
from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.parts import centred
from hdrm._contrasts.recipes import Mean
from hdrm._contrasts.resolve import DesignSide, resolve
from hdrm._io.labels.layout import Layout
from hdrm._utils.errors import HDRMError, listing


def read_standardize(layout: Layout, standardize: Any) -> list[str]:
    """The within factors that it names, less any with one level, whose scale cannot matter."""
    if standardize is None:
        return []
    within = [factor.name for factor in layout.within]
    expected = f"standardize= takes the names of within factors, here {listing(within)}"
    if isinstance(standardize, bool):
        raise HDRMError(f"{expected}; got {standardize!r}.")
    names = named.factor_names(layout, standardize)
    if between := [name for name in names if name not in within]:
        raise HDRMError(f"{expected}, and {listing(between)} lies between subjects.")
    if names:
        layout.require_common_measurements("standardize=")
    return [name for name in names if len(layout.factor(name)) > 1]


def with_standardized(by: list[str], names: list[str]) -> list[str]:
    return list(dict.fromkeys([*by, *names]))


def refuse_compared(compared: list[str], names: list[str]) -> None:
    if both := [name for name in compared if name in names]:
        raise HDRMError(
            f"The levels of {listing(both)} cannot be both compared and standardized: each gets a "
            "scale of its own, and is tested on its own. Test a term without it, or 'identical' "
            "or 'zero'."
        )


def _is_named(layout: Layout, hypothesis: Any) -> bool:
    is_text = isinstance(hypothesis, str)
    return hypothesis is None or (is_text and hypothesis in named.NAMED.keys() - layout.names)


def require_standardizable(layout: Layout, hypothesis: Any, names: list[str]) -> None:
    """Refuse a `Hypothesis` or a term that does not treat each of these levels on its own."""
    if _is_named(layout, hypothesis):
        return
    if not isinstance(hypothesis, Hypothesis):
        # Resolving it raises whatever else is wrong with it.
        resolve(layout, hypothesis)
        _, term = slopes.split_covariate(layout, hypothesis)
        refuse_compared(named.factor_names(layout, term), names)
        return
    statement = statement_of(hypothesis)
    if isinstance(statement, OneMatrix) or isinstance(statement.sub, ContrastMatrix):
        raise HDRMError(
            "standardize= cannot look into a matrix of measurements. State the within side as a "
            "term or with hdrm.contrasts, as in Hypothesis(whole=..., sub='time')."
        )
    if isinstance(statement.sub, tuple):
        side = DesignSide.within(layout)
        contrasts = [contrast for contrast in statement.sub if not isinstance(contrast, Mean)]
        refuse_compared([side.factor(contrast.factor).name for contrast in contrasts], names)
    else:
        refuse_compared(named.factor_names(layout, statement.sub), names)


def _named_at_each_level(layout: Layout, name: str, names: list[str]) -> LinearHypothesis:
    """A named hypothesis about the profile that the other within factors form."""
    definition = named.NAMED[name]
    others = [factor for factor in layout.within if factor.name not in names]
    profiled = [factor.name for factor in others if len(factor) > 1]
    if definition.sub is centred and not profiled:
        refuse_compared(names, names)
    if definition.sub is centred and len(profiled) > 1:
        raise HDRMError(
            f"With standardize=, {name!r} needs one further within factor to form the profile, and "
            f"there are {listing(profiled)}. Test a term, or 'identical' or 'zero'."
        )
    chosen = {other: definition.sub(layout.factor(other)) for other in profiled}
    plain = named.named(layout, name)
    whole = list(plain.parts[: plain.n_between])
    words = f"{plain.words}, at each level of {' and '.join(names)}"
    return from_parts(name, words, whole, named.side_parts(layout.within, chosen, names))


def resolve_standardized(
    layout: Layout, hypothesis: Any, by: Any, names: list[str]
) -> LinearHypothesis:
    """As `resolve`, for the `names` that `read_standardize` gave."""
    if not names:
        return resolve(layout, hypothesis, by)
    require_standardizable(layout, hypothesis, names)
    by_names = named.factor_names(layout, by)
    if not _is_named(layout, hypothesis):
        resolved = resolve(layout, hypothesis, with_standardized(by_names, names))
        return replace(resolved, standardize=tuple(names))
    resolved = resolve(layout, hypothesis, [name for name in by_names if name not in names])
    if not named.holds_at_each_measurement(resolved.name):
        resolved = _named_at_each_level(layout, resolved.name, names)
    return replace(resolved, standardize=tuple(names))
