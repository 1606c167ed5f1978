"""Tests of mean profiles in high-dimensional repeated-measures and split-plot designs."""

from hdrm import contrasts, datasets, estimators, simulation
from hdrm._analysis.design import RepeatedMeasuresDesign
from hdrm._ground.errors import HDRMError, HDRMWarning
from hdrm._hypothesis.hypothesis import Hypothesis
from hdrm._results.diagnostics import Diagnostics
from hdrm._results.local import LocalResults
from hdrm._results.region import ConfidenceRegion
from hdrm._results.results import HDRMResults
from hdrm._results.summarize import summarize

__version__ = "1.2.0"

__all__ = [
    "ConfidenceRegion",
    "Diagnostics",
    "HDRMError",
    "HDRMResults",
    "HDRMWarning",
    "Hypothesis",
    "LocalResults",
    "RepeatedMeasuresDesign",
    "contrasts",
    "datasets",
    "estimators",
    "simulation",
    "summarize",
]
