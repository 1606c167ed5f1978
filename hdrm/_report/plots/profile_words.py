"""What a figure of profiles says: its titles, legend, vertical label and the note beneath it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.layout import Layout, Logarithm
from hdrm._model.fitted import FittedModel
from hdrm._report.plots.canvas import plain_text
from hdrm._report.plots.profile_curves import Profiles
from hdrm._report.plots.profile_roles import COEFFICIENTS, Roles, names_components
from hdrm._report.plots.scales import Scale
from hdrm._report.text.phrases import limits
from hdrm._utils.formatting import LevelWriter, confidence, count, in_words, number_range
from hdrm._utils.options import Floats, Ints

# A few levels may be "yes" and "no", which need their factor's name. Many levels do not.
_MOST_LEVELS_WITH_NAME = 4
_MOST_LISTED_SIZES = 4
_LONGEST_UNBROKEN = 28


@dataclass(frozen=True, eq=False)
class Wording:
    """What a figure says of its curves.

    Attributes
    ----------
    quantity
        What the points and bands are, to follow the name of the response.
    remarks
        The first sentences of the note.
    has_counts, has_count_rows
        Whether the subjects are counted, and whether that may be done in rows under the axis.
    logarithm
        Set if the points are means of logarithms, and are to be read as geometric means.
    """

    quantity: str
    remarks: list[str]
    has_counts: bool = True
    has_count_rows: bool = False
    logarithm: Logarithm | None = None


def _level_texts(layout: Layout, factor: Factor) -> list[str]:
    """In the order of `Profiles`."""
    levels: Any = factor.levels if factor in layout.between else Scale(factor).levels
    if levels.dtype.kind in "fM":
        levels = levels.map(LevelWriter(factor.levels))
    return [plain_text(level) for level in levels]


def _title_parts(layout: Layout, factor: Factor) -> list[str]:
    """Such as "side = left" for each level, or only "soleus" where the levels explain it."""
    if factor.name == COEFFICIENTS:
        # A title is wrapped at spaces, and only its end may tell it from its neighbour's.
        return [
            plain_text(name.replace(":", ": ") if len(name) > _LONGEST_UNBROKEN else name, None)
            for name in factor.levels
        ]
    texts = _level_texts(layout, factor)
    are_names = factor.levels.inferred_type == "string" and not any(map(str.isdigit, texts))
    if are_names and (names_components(factor) or len(factor) > _MOST_LEVELS_WITH_NAME):
        return texts
    return [f"{plain_text(factor.name)} = {text}" for text in texts]


def panel_titles(layout: Layout, roles: Roles) -> list[str]:
    parts = [_title_parts(layout, factor) for factor in roles.facets]
    return [", ".join(cell) for cell in product(*parts)]


def legend_title(factors: tuple[Factor, ...]) -> str:
    return ", ".join(plain_text(factor.name) for factor in factors if len(factor) > 1)


def curve_labels(layout: Layout, factors: tuple[Factor, ...]) -> list[str]:
    """A label for each cell of overlaid factors, naming only what varies."""
    parts = [_level_texts(layout, factor) for factor in factors if len(factor) > 1]
    return [", ".join(cell) for cell in product(*parts)]


def labels_beside_counts(layout: Layout, factors: tuple[Factor, ...]) -> list[str]:
    """`curve_labels`, but "dose 10" for "10", which would be mistaken for a count."""
    labels = curve_labels(layout, factors)
    return [f"{legend_title(factors)} {label}" if label.isdigit() else label for label in labels]


def _adjustments(model: FittedModel, roles: Roles) -> str:
    """Such as "adjusted for age and for drop-out (missing at random)"; else empty."""
    layout = model.layout
    causes = []
    names = [covariate.name for covariate in layout.covariates]
    if (stated := roles.stated + layout.stated) and (predictors := model.origin.predictors):
        drawn = [factor.name for factor in stated]
        names = [str(variable) for variable in predictors.frame if str(variable) not in drawn]
    if names:
        causes.append(in_words(names))
    if layout.is_mar:
        assumed = layout.drop_out.label if layout.drop_out else "missing at random"
        causes.append(f"drop-out ({assumed}; skipped visits by chance)")
    elif model.missing is not None:
        causes.append("values missing completely at random")
    return f"adjusted for {' and for '.join(causes)}" if causes else ""


def averaging(layout: Layout, roles: Roles) -> str:
    """Such as "averaged over sex with equal weights"; else empty."""
    factors = layout.between + layout.within
    shown = [factor.name for factor in roles.shown]
    left_out = [factor for factor in factors if factor.name not in shown and len(factor) > 1]
    if not left_out:
        return ""
    return f"averaged over {in_words([factor.name for factor in left_out])} with equal weights"


def with_level(quantity: str, half_widths: Floats, alpha: float) -> str:
    """Such as "mean (95% CI)", provided that there is any interval."""
    return quantity if np.isnan(half_widths).all() else f"{quantity} ({confidence(alpha)})"


def of_means(model: FittedModel, profiles: Profiles, alpha: float, remarks: list[str]) -> Wording:
    """For `plot_profiles`. The `remarks` follow those on how the means were made."""
    layout, roles = model.layout, profiles.roles
    # The axes, the legend and the titles name the levels of the others, unless there is just one.
    shown = [factor.name for factor in roles.shown if len(factor) > 1]
    unsaid = [factor for factor in layout.kept + layout.stated if factor.name in shown]
    steps = [limits(layout, unsaid), _adjustments(model, roles), averaging(layout.asked, roles)]
    if steps := list(filter(None, steps)):
        estimates = "Means" if model.ranks is None else "Relative effects"
        remarks = [f"{estimates} are {', and '.join(steps)}.", *remarks]
    is_adjusted = model.missing is not None or bool(layout.covariates)
    kind = "fitted " if roles.stated else "adjusted " if is_adjusted else ""
    estimate = "mean" if model.ranks is None else "estimate"
    if layout.logarithm:
        estimate = "geometric mean"
        remarks = [*remarks, "The vertical scale is logarithmic."]
    # Under a predictor's values, counts would be read as the subjects who have those values.
    has_count_rows = is_adjusted and not (roles.stated or layout.stated)
    quantity = with_level(kind + estimate, profiles.half_widths, alpha)
    return Wording(quantity, remarks, True, has_count_rows, layout.logarithm)


def _sample_sizes(n: Ints, layout: Layout, roles: Roles) -> str:
    """A sentence on the subjects behind the points. `n` is (panels, curves, points)."""
    groups = tuple(factor for factor in roles.hue if factor in layout.between)
    labels = labels_beside_counts(layout, groups)
    symbol = "n" if layout.clustering is None else f"n ({layout.clustering.curve_noun}s)"
    symbol = plain_text(symbol, None)
    # The between factors come first among the hues. Zero is the padding of a shorter group.
    by_group = n.swapaxes(0, 1).reshape(len(labels), -1)
    sizes = [np.unique(counts[counts > 0]) for counts in by_group]
    if 1 < len(labels) <= _MOST_LISTED_SIZES and all(len(size) == 1 for size in sizes):
        listed = [f"{size[0]:,} ({label})" for size, label in zip(sizes, labels, strict=True)]
        return f"{symbol} = {in_words(listed)}."
    where = "at each point"
    if roles.stated:
        where = "in each group" if set(roles.shown) & set(layout.between) else "in all"
    return f"{symbol} = {number_range(n[n > 0].min(), n.max())} {where}."


def binning_note(bin_size: int) -> str:
    return f"Each point averages {bin_size:,} measurements."


def _about_intervals(layout: Layout, profiles: Profiles) -> list[str]:
    is_lacking = np.isnan(profiles.half_widths)
    if is_lacking.all():
        return ["There are no intervals, since the standard errors are unknown."]
    sentences = ["Intervals are pointwise."]
    if clustering := layout.clustering:
        clusters = count(len(clustering), clustering.noun)
        sentences.append(f"They allow for dependence within {clusters}.")
    if is_lacking.any():
        sentences.append("Some points have none, since their standard errors are unknown.")
    return sentences


def figure_note(
    layout: Layout, profiles: Profiles, wording: Wording, *, states_n: bool, n_scales: int
) -> str:
    """What a reader needs to know about the means and the panels, as `plain_text`."""
    remarks = wording.remarks + _about_intervals(layout, profiles)
    sentences = [plain_text(remark, None) for remark in remarks]
    if n_scales > 1:
        sentences.append("The vertical scales differ.")
    if states_n and wording.has_counts:
        sentences.append(_sample_sizes(profiles.n, layout, profiles.roles))
    return " ".join(sentences)
