"""The figure of a fit: its coefficients, or each group's slopes, along the measurements."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdrm._contrasts.named import factor_names, split_covariate
from hdrm._contrasts.operators import Identity
from hdrm._io.labels.factors import Factor, Ordering
from hdrm._io.labels.layout import Layout, response_label
from hdrm._model.estimates import half_widths
from hdrm._model.fitted import FittedModel
from hdrm._model.means import estimate_means, n_cells
from hdrm._report.coefficients import INTERCEPT, Coefficients
from hdrm._report.plots import profile_words as words
from hdrm._report.plots.canvas import make_panels, plain_text
from hdrm._report.plots.profile_curves import estimate_profiles
from hdrm._report.plots.profile_roles import COEFFICIENTS, MOST_PANELS, Roles, assign_roles
from hdrm._report.plots.profiles import draw_profiles
from hdrm._report.plots.ticks import set_response_ticks
from hdrm._report.text.phrases import CovariateWords
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By default the other within factors get up to so many panels, or else up to so many curves.
_MOST_DEFAULT_PANELS, _MOST_OVERLAID = 12, 64
# A forest plot's size in inches: its width, its margins, and each row.
_FOREST_WIDTH, _FOREST_MARGINS, _FOREST_ROW = 6.5, 1.1, 0.32
_ZERO_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 0.7, "zorder": 0.4}


@dataclass(frozen=True, eq=False)
class _Selection:
    """What is drawn.

    Attributes
    ----------
    groups
        The between factors whose cells are overlaid.
    titles
        What the panels show.
    rows : (cells of `groups` × titles, the model's coefficients)
    noun
        What each of those is.
    """

    groups: tuple[Factor, ...]
    titles: list[str]
    rows: Floats
    noun: str


def _of_interest(found: Coefficients) -> list[str]:
    """The coefficients that are drawn by default."""
    layout, names = found.model.layout, found.names
    clustering = layout.clustering
    if clustering and any(clustering.name in each.variables for each in layout.covariates):
        # The clusters' own effects are those that have no standard error.
        has_error = [not np.isnan(row).all() for row in found.errors.se]
        names = list(compress(names, has_error)) or names
    # Beside the intercept, on one scale, the others would be hard to see.
    is_forest = layout.width == 1 and len(names) > 1
    return [name for name in names if not (is_forest and name == INTERCEPT)]


def _of_coefficients(found: Coefficients, names: Any) -> _Selection:
    names = _of_interest(found) if names is None else names
    names = list(dict.fromkeys(names)) if pd.api.types.is_list_like(names) else [names]
    unknown = [name for name in names if name not in found.names]
    if unknown or not names:
        raise HDRMError(
            f"The fit has no coefficient {listing(unknown or [names])}, only "
            f"{listing(found.names, 10)}. For each group's slope, name the covariate in slopes=."
        )
    rows = found.contrasts[[found.names.index(name) for name in names]]
    return _Selection((), names, rows, "coefficient")


def _of_slopes(model: FittedModel, name: Any) -> _Selection:
    covariate, rest = split_covariate(model.layout, name)
    if covariate is None or rest:
        names = [each.name for each in model.layout.covariates]
        known = f"one of {listing(names, 10)}" if names else "a covariate, and the design has none"
        raise HDRMError(f"slopes must be {known}; got {name!r}.")
    rows = model.contrasts(np.eye(len(covariate.grid)), covariate)
    columns = covariate.factor
    noun = "coefficient" if CovariateWords(covariate, model.layout).relatives else "slope"
    if columns.reference is None:
        titles = [f"{noun} of {column}" for column in columns.levels]
    else:
        titles = [f"{column} against {columns.reference}" for column in columns.levels]
    return _Selection(covariate.by, titles, rows, noun)


def _roles(layout: Layout, selection: _Selection, x: Any, by: Any) -> Roles:
    panels = Factor(COEFFICIENTS, pd.Index(selection.titles), Ordering.STATED)
    names = factor_names(layout, by)
    if between := [name for name in names if layout.factor(name) in layout.between]:
        raise HDRMError(f"by takes within factors, and {listing(between)} is between subjects.")
    within = assign_roles(replace(layout, between=()), x, names, None, 0)
    facets, hue = within.facets, selection.groups
    if by is None:
        others = tuple(f for f in layout.within if f is not within.axis and len(f) > 1)
        if len(panels) * n_cells(others) <= _MOST_DEFAULT_PANELS:
            facets = others
        elif n_cells(hue + others) <= _MOST_OVERLAID:
            hue += others
    if (n_panels := len(panels) * n_cells(facets)) > MOST_PANELS:
        raise HDRMError(
            f"That would be {n_panels:,} panels, and the limit is {MOST_PANELS}. Name some "
            "coefficients, or fewer factors in by=."
        )
    return Roles(within.axis, hue, (panels, *facets), stated=(panels,))


def _draw_forest(model: FittedModel, selection: _Selection, alpha: float, ax: Any) -> Figure:
    layout = model.layout
    found = estimate_means(model, selection.rows, Identity(1))
    estimates, widths = found.estimate[:, 0], half_widths(found.errors, alpha)[:, 0]
    titles = [plain_text(title, None) for title in selection.titles]
    cells = product(words.curve_labels(layout, selection.groups), titles)
    labels = [", ".join(filter(None, cell)) for cell in cells]

    size = (_FOREST_WIDTH, _FOREST_MARGINS + _FOREST_ROW * len(labels))
    figure, (panel,) = make_panels(ax, 1, 1, size)
    places = np.arange(len(labels))
    panel.axvline(0, **_ZERO_LINE)
    panel.hlines(places, estimates - widths, estimates + widths, color="C0")
    panel.plot(estimates, places, "o", color="C0", ms=4.5)
    panel.set_yticks(places, labels)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    response = plain_text(response_label(layout), None)
    panel.set_xlabel(f"{response}, {words.with_level(selection.noun, widths, alpha)}")
    set_response_ticks(panel.xaxis, layout)
    return figure


def plot_coefficients(
    found: Coefficients,
    names: Any,
    slopes: Any,
    x: Any,
    by: Any,
    alpha: float,
    max_points: int,
    ax: Any,
) -> Figure:
    """See `FitResults.plot`."""
    model, layout = found.model, found.model.layout
    if names is not None and slopes is not None:
        raise HDRMError("Pass either coefficients or slopes, not both.")
    selection = _of_coefficients(found, names) if slopes is None else _of_slopes(model, slopes)
    if layout.width == 1 and x is None and by is None:
        return _draw_forest(model, selection, alpha, ax)

    roles = _roles(layout, selection, x, by)
    profiles = estimate_profiles(model, selection.rows, roles, alpha, max_points)
    remarks = []
    if averaged := words.averaging(replace(layout, between=()), roles):
        remarks.append(f"The {selection.noun}s are {averaged}.")
    if slopes is not None and layout.n_groups > 1 and not selection.groups:
        remarks.append("The model gives all groups the same slope.")
    quantity = words.with_level(selection.noun, profiles.half_widths, alpha)
    wording = words.Wording(quantity, remarks, has_counts=False)
    figure, axes = draw_profiles(layout, profiles, wording, ax)
    for panel, title in zip(
        axes, np.repeat(selection.titles, n_cells(roles.facets[1:])), strict=True
    ):
        # Zero may lie far from an intercept, whose curve it would flatten.
        if title != INTERCEPT:
            panel.axhline(0, **_ZERO_LINE)
    return figure
