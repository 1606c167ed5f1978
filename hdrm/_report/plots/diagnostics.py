"""Three diagnostic panels: the eigenvalues, the groups' SDs and the subjects' influence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._contrasts.contrast_set import UNNAMED
from hdrm._inference.problem import Problem
from hdrm._linalg.passes import squared_norms
from hdrm._model.fitted import FittedModel
from hdrm._model.variance import subject_shares
from hdrm._report.plots.canvas import colours, label_ticks, make_panels, plain_text, set_title
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_EIGENVALUES = 40
# Below this share of the largest, an eigenvalue is rounding error.
_ZERO_EIGENVALUE = 1e-10
_GOLDEN_RATIO = 0.618034
_MOST_LARGE_DOTS = 500
_MOST_NAMED_SUBJECTS = 3
# A subject is named only if it has more than this many times the average share of the variation.
_NAMED_ABOVE = 3


def _draw_spectrum(ax: Axes, eigenvalues: Floats, hypothesis_name: str) -> None:
    """The largest eigenvalues of T Σ_N, scaled so that the squares of all add up to 1."""
    from matplotlib.ticker import MaxNLocator

    relative = np.sort(eigenvalues)[::-1] / eigenvalues.max()
    nonzero = relative[relative > _ZERO_EIGENVALUE]
    strengths = (nonzero / np.linalg.norm(nonzero))[:_MOST_EIGENVALUES]
    ax.bar(np.arange(1, len(strengths) + 1), strengths, color="0.4")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    # Room for five bars at least, so that a single one does not fill the panel.
    ax.set(xlim=(0.3, max(len(strengths), 5) + 0.7), ylim=(0, 1.05))
    term = "" if hypothesis_name == UNNAMED else f": {plain_text(hypothesis_name)}"
    set_title(ax, f"Patterns of variation{term}")
    shown = "all" if len(strengths) == len(nonzero) else f"{len(strengths)} largest of"
    ax.set_xlabel(f"pattern ({shown} {len(nonzero):,})")
    ax.set_ylabel("strength (1: all the variation)")


def _squared_distances(problem: Problem) -> Floats:
    """(curves,): those from the fitted values, in what the hypothesis compares."""
    if not problem.model.design.has_clusters:
        return problem.geometry.norms
    return squared_norms(problem.model.data.curves, problem.hypothesis.sub)


def _draw_group_sds(
    ax: Axes, model: FittedModel, norms: Floats, subject_colours: list[Any]
) -> None:
    """A dot for each subject's distance from its group's mean, and a bar at the group's √tr S."""
    design, groups, unit = model.design, model.design.groups, model.data.unit
    # With the factor n/(n - 1), a group's squared distances average to tr S.
    squares = norms * (design.sizes / np.maximum(design.sizes - 1, 1))[groups]
    distances = np.sqrt(squares) * unit
    # Multiples of the golden ratio give an even jitter without random numbers.
    jitter = 0.5 * (np.arange(len(groups)) * _GOLDEN_RATIO % 1 - 0.5)
    dot_size = 14 if len(groups) <= _MOST_LARGE_DOTS else 2
    ax.scatter(groups + jitter, distances, dot_size, subject_colours, alpha=0.7, linewidths=0)

    centres = np.arange(design.n_groups)
    variances = np.where(design.sizes > 1, design.by_group(squares) / design.sizes, np.nan)
    ax.hlines(np.sqrt(variances) * unit, centres - 0.35, centres + 0.35, color="black")
    label_ticks(ax, model.layout.groups)
    ax.set(ylim=(0, None), ylabel="distance from the group mean")
    set_title(ax, "SD by group")


def _subjects_to_name(percents: Floats, even_percent: float) -> list[int]:
    """The most influential subjects, largest first, except any whose name would cover another."""
    # About the room that a name takes: a third of the panel's width, and a twelfth of its height.
    name_width = len(percents) / 3
    name_height = percents.max() / 12
    named: list[int] = []
    for subject in np.argsort(percents)[::-1][:_MOST_NAMED_SUBJECTS]:
        overlaps = any(
            abs(subject - other) < name_width and percents[other] - percents[subject] < name_height
            for other in named
        )
        if percents[subject] > _NAMED_ABOVE * even_percent and not overlaps:
            named.append(subject)
    return named


def _draw_influence(
    ax: Axes, ids: Any, shares: Floats, subject_colours: list[Any], noun: str
) -> None:
    """A line for each subject's or cluster's share of t1, and a dotted one at an even share."""
    percents = 100 * shares
    n_subjects = len(shares)
    ax.vlines(np.arange(n_subjects), 0, percents, colors=subject_colours)
    even_percent = 100 / np.count_nonzero(shares)
    ax.axhline(even_percent, color="black", linestyle=":", linewidth=1)
    for subject in _subjects_to_name(percents, even_percent):
        name = plain_text(ids[subject])
        # The name runs towards the middle, so that it stays in the panel.
        anchor = "left" if subject < n_subjects / 2 else "right"
        ax.text(subject, percents[subject], name, ha=anchor, va="bottom", fontsize=8)
    ax.set(ylim=(0, 1.12 * percents.max()), xticks=[])
    ax.set_ylabel("share of the variation (%)")
    set_title(ax, f"Influence by {noun}")


def plot_diagnostics(problem: Problem, ax: Any) -> Figure:
    """See `RepeatedMeasuresDesign.plot_diagnostics`."""
    model, effect, layout = problem.model, problem.effect, problem.model.layout
    eigenvalues = problem.geometry.spectrum(effect.coupling, problem.cov_equal)
    shares = subject_shares(problem.unit_norms, effect.of_units.coupling, problem.cov_equal)

    figure, (left, middle, right) = make_panels(ax, 3, 3, (3.9, 3.8))
    palette = colours(layout.n_groups)
    curve_colours = [palette[group] for group in model.design.curves.groups]
    _draw_spectrum(left, eigenvalues, problem.hypothesis.name)
    _draw_group_sds(middle, model.of_curves, _squared_distances(problem), curve_colours)
    # A cluster may have curves in several groups.
    unit_colours = ["0.4"] * len(shares) if layout.clustering else curve_colours
    _draw_influence(right, model.units[effect.units], shares, unit_colours, layout.unit_noun)
    right.set_xlabel(f"{layout.unit_noun}s" if layout.clustering else "subjects, by group")
    return figure
