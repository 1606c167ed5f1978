"""`fit`: the coefficients at every measurement, without a test of the curves."""

from __future__ import annotations

import numpy as np

from hdrm._checks.registry import in_row
from hdrm._checks.regression import about_errors
from hdrm._checks.tails import group_of_two_among
from hdrm._contrasts.operators import Identity
from hdrm._io.labels.layout import Layout
from hdrm._model.fitted import FittedModel
from hdrm._model.means import estimate_means
from hdrm._model.parameters import parameters
from hdrm._model.variance import Errors
from hdrm._report.coefficients import Coefficients
from hdrm._results.fit import FitResults
from hdrm._utils.diagnostics import Diagnostic, recording, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing


def _about_coefficients(layout: Layout, names: list[str], errors: Errors) -> list[Diagnostic]:
    """Few degrees of freedom often concern one coefficient alone, such as the end of a spline."""
    weakest = names[int(np.nan_to_num(errors.df, nan=np.inf).min(axis=1).argmin())]
    return [
        in_row(weakest, each) if each.code == "few_degrees_of_freedom" else each
        for each in about_errors(layout, errors, "coefficients")
    ]


def fit_results(model: FittedModel) -> FitResults:
    """See `RepeatedMeasuresDesign.fit`."""
    layout = model.layout
    if layout.dimensions:
        raise HDRMError(
            "fit() compares the groups at each measurement, which is undefined here, because they "
            f"have different numbers of measurements ({listing(layout.dimensions)}). mean_table() "
            "has each group's means."
        )
    with recording() as issued:
        contrasts, names = parameters(model)
        found = estimate_means(model, contrasts, Identity(layout.width))
        small = group_of_two_among(layout, layout.sizes > 0)
        # The intervals of ranks have warned of that group already.
        if small and all(each.code != small.code for each in issued):
            warn(small)
        if model.design.is_regression:
            warn(*_about_coefficients(layout, names, found.errors))
    warnings = (*issued, *model.diagnostics)
    return FitResults(
        Coefficients(
            model.without_products(), names, contrasts, found.estimate, found.errors, warnings
        )
    )
