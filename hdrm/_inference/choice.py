"""From the ``method=`` and ``estimator=`` arguments to a method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._contrasts.linear_hypothesis import LinearHypothesis
from hdrm._contrasts.standardized import read_standardize
from hdrm._inference.base import Method
from hdrm._inference.pearson import PearsonMethod
from hdrm._inference.precision import PrecisionMethod
from hdrm._inference.problem import Problem
from hdrm._inference.signflip import SignFlipMethod
from hdrm._inference.welch import WelchMethod
from hdrm._io.labels.layout import Layout
from hdrm._model.fitted import FittedModel
from hdrm._utils.errors import HDRMError
from hdrm._utils.options import flag, generator, one_of, whole_number
from hdrm.estimators._choice import choose_estimator

METHODS: dict[str, type[Method]] = {
    "pearson": PearsonMethod,
    "welch": WelchMethod,
    "signflip": SignFlipMethod,
}
WEIGHTS = ("equal", "precision")


@dataclass(frozen=True)
class Options:
    """The choices that every test in a call shares.

    With `may_fall_back`, `welch` stands in where the published test is undefined.
    """

    cov_equal: bool
    method: Method
    may_fall_back: bool
    rng: np.random.Generator
    standardize: list[str]

    @classmethod
    def read(
        cls,
        layout: Layout,
        cov_equal: Any,
        estimator: Any,
        method: Any,
        n_resamples: Any,
        rng: Any,
        default: str | None = None,
        *,
        weights: Any = "equal",
        standardize: Any = None,
    ) -> Options:
        """Check the user's arguments. `default` overrides the layout's default method."""
        cov_equal, default = flag("cov_equal", cov_equal), default or layout.default_method
        scaled = read_standardize(layout, standardize)
        if standardize is not None:
            default = "welch"
        is_weighted = one_of("weights", weights, WEIGHTS) == "precision"
        if is_weighted and method is None:
            method = "welch"
        is_left_to_us = method is None and estimator is None
        if method is None:
            # An estimator belongs to the Pearson test, so naming one asks for that.
            method = default if is_left_to_us else "pearson"
        kind = METHODS[one_of("method", method, METHODS)]
        if is_weighted and kind is not WelchMethod:
            raise HDRMError(
                f"Precision weights are estimated, and method={method!r} does not allow for that. "
                "Use method='welch', or leave weights= out."
            )
        kind = PrecisionMethod if is_weighted else kind
        if estimator is not None:
            estimator = choose_estimator(estimator, cov_equal, layout.n_groups)
        if estimator is not None and not kind.takes_estimator:
            raise HDRMError(
                f"method={method!r} brings its own traces, so it takes no estimator. Leave "
                "estimator= out, or use method='pearson'."
            )
        chosen = kind(estimator, whole_number("n_resamples", n_resamples))
        may_fall_back = is_left_to_us and default == "pearson"
        return cls(cov_equal, chosen, may_fall_back, generator(rng), scaled)

    @property
    def weights(self) -> str:
        return "precision" if isinstance(self.method, PrecisionMethod) else "equal"

    def pose(self, model: FittedModel, hypothesis: LinearHypothesis) -> tuple[Method, Problem]:
        """The method to run on one hypothesis, and the problem in the form that it needs."""
        problem = Problem(model, hypothesis, self.cov_equal, self.rng)
        method = self.method
        is_covered = model.is_plain and not model.layout.covariates
        if self.may_fall_back and not (is_covered and method.is_published_for(problem)):
            method = WelchMethod(None, method.n_resamples)
        # Posing refuses what it can, before any scales take a pass over the data.
        return method, method.pose(problem).standardized()
