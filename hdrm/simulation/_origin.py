"""The predictors of a simulated study, as `fit` and the figures of fitted curves read them."""

from __future__ import annotations

import pandas as pd

from hdrm._io.captured import CapturedNames
from hdrm._io.labels.layout import Layout
from hdrm._io.predictors import Predictors
from hdrm._model.origin import Origin
from hdrm._utils.options import Floats


def origin_of(layout: Layout, predictors: Floats) -> Origin:
    """Each column of `predictors`, (curves, columns), becomes a continuous variable.

    A pilot's own formula would not do, since a spline would place new knots in every study.
    """
    if not layout.covariates:
        return Origin()
    variables: dict[str, str] = {}
    terms = []
    for covariate in layout.covariates:
        labels = covariate.factor.levels
        own = {f"column{len(variables) + i}": str(label) for i, label in enumerate(labels)}
        code = ", ".join(own)
        terms.append((code if len(own) == 1 else f"np.column_stack([{code}])",))
        variables |= own
    frame = pd.DataFrame(predictors, columns=list(variables.values()))
    none: frozenset[str] = frozenset()
    coded = Predictors(frame, tuple(terms), variables, CapturedNames({}, set()), none, none, none)
    return Origin(predictors=coded)
