"""Three panels on what the traces rest on: the spectrum, the groups and the subjects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdrm._ground.options import Floats
from hdrm._methods.problem import Problem
from hdrm._products.geometry import Geometry
from hdrm._products.sample import Sample
from hdrm._results.checks import subject_shares
from hdrm._results.views.canvas import colours, label_ticks, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_EIGENVALUES = 40


def _spectrum(ax: Axes, eigenvalues: Floats, name: str) -> None:
    from matplotlib.ticker import MaxNLocator

    values = np.sort(eigenvalues)[::-1] / eigenvalues.max()
    values = values[values > 1e-10]
    strengths = (values / np.linalg.norm(values))[:_MOST_EIGENVALUES]
    ax.bar(np.arange(1, len(strengths) + 1), strengths, color="0.4")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.set(
        xlim=(0.3, max(len(strengths), 5) + 0.7),
        ylim=(0, 1.05),
        title=f"Patterns of variation: {text(name)}",
    )
    ax.set_xlabel(f"pattern ({len(strengths)} largest of {len(values):,})")
    ax.set_ylabel("strength (1: all the variation)")


def _spreads(ax: Axes, sample: Sample, geometry: Geometry, palette: list[Any]) -> None:
    unit, sizes = sample.store.data.unit, geometry.sizes
    group = np.arange(len(sizes)).repeat(sizes)
    distances = np.sqrt(geometry.norms * (sizes / geometry.dof)[group]) * unit
    # Multiples of the golden ratio spread the points evenly, the same way every time.
    jitter = 0.5 * (np.arange(len(group)) * 0.618034 % 1 - 0.5)
    size = 14 if len(group) <= 500 else 2
    ax.scatter(
        group + jitter, distances, size, [palette[i] for i in group], alpha=0.7, linewidths=0
    )
    at = np.arange(len(sizes))
    ax.hlines(np.sqrt(geometry.first) * unit, at - 0.35, at + 0.35, color="black")
    label_ticks(ax, sample.layout.groups)
    ax.set(ylim=(0, None), ylabel="distance from the group mean", title="Spread by group")


def _influence(ax: Axes, sample: Sample, shares: Floats, palette: list[Any]) -> None:
    sizes, percent = sample.layout.sizes, 100 * shares
    group, at = np.arange(len(sizes)).repeat(sizes), np.arange(len(shares))
    ax.vlines(at, 0, percent, colors=[palette[i] for i in group])
    even = 100 / np.count_nonzero(shares)
    ax.axhline(even, color="black", linestyle=":", linewidth=1)
    placed: list[int] = []
    for j in np.argsort(percent)[::-1][:3]:
        crowded = any(
            abs(j - k) < len(at) / 3 and percent[k] - percent[j] < percent.max() / 12
            for k in placed
        )
        if percent[j] > 3 * even and not crowded:
            side = "left" if j < len(at) / 2 else "right"
            ax.text(j, percent[j], text(sample.subjects[j]), ha=side, va="bottom", fontsize=8)
            placed.append(j)
    ax.set(ylim=(0, 1.12 * percent.max()), xlabel="subjects, by group", xticks=[])
    ax.set(ylabel="share of the variation (%)", title="Influence by subject")


def plot_diagnostics(problem: Problem, ax: Any) -> Figure:
    sample, geometry, pooled = problem.sample, problem.geometry, problem.cov_equal
    name, coupling = problem.hypothesis.name, problem.effect.coupling
    eigenvalues = geometry.spectrum(coupling, pooled)
    figure, (left, middle, right) = panels(ax, 3, 3, (3.9, 3.8))
    palette = colours(sample.layout.n_groups)
    _spectrum(left, eigenvalues, name)
    _spreads(middle, sample, geometry, palette)
    _influence(right, sample, subject_shares(geometry.norms, coupling, pooled), palette)
    return figure
