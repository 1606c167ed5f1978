"""Tests of mean profiles in high-dimensional repeated-measures and split-plot designs."""

from hdrm import contrasts, datasets, estimators, simulation
from hdrm._analysis.design import RepeatedMeasuresDesign
from hdrm._contrasts.hypothesis import Hypothesis
from hdrm._results.diagnostics import Diagnostics
from hdrm._results.fit import FitResults
from hdrm._results.local import LocalResults
from hdrm._results.region import ConfidenceRegion
from hdrm._results.results import HDRMResults
from hdrm._results.summarize import summarize
from hdrm._results.tipping import TippingResults
from hdrm._utils.diagnostics import DataWarning, HDRMWarning, ValidityWarning
from hdrm._utils.errors import HDRMError

__version__ = "1.2.0"

__all__ = [
    "ConfidenceRegion",
    "DataWarning",
    "Diagnostics",
    "FitResults",
    "HDRMError",
    "HDRMResults",
    "HDRMWarning",
    "Hypothesis",
    "LocalResults",
    "RepeatedMeasuresDesign",
    "TippingResults",
    "ValidityWarning",
    "contrasts",
    "datasets",
    "estimators",
    "simulation",
    "summarize",
]
