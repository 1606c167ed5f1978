"""Generate data for a design, estimate size and power, and plan sample sizes."""

from hdrm.simulation._covariances import autoregressive, compound_symmetry, spiked
from hdrm.simulation._missing import drop_out
from hdrm.simulation._power import RejectionRate, rejection_rate
from hdrm.simulation._sample_size import SampleSize, sample_size
from hdrm.simulation._scenario import Scenario

__all__ = [
    "RejectionRate",
    "SampleSize",
    "Scenario",
    "autoregressive",
    "compound_symmetry",
    "drop_out",
    "rejection_rate",
    "sample_size",
    "spiked",
]
