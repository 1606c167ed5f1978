"""What it takes to put a result back into the kind of MNE object that a design came from.

All of it is plain values, so a pickle holds no data, no personal details and no class of MNE's.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Any

from hdrm._utils.options import Ints


class MneKind(Enum):
    """The kinds of object that `from_mne` takes, by the names of MNE's classes."""

    EVOKED = "Evoked"
    TFR = "AverageTFR"
    SPECTRUM = "Spectrum"
    SURFACE = "SourceEstimate"
    VOLUME = "VolSourceEstimate"
    MIXED = "MixedSourceEstimate"

    @property
    def axes(self) -> tuple[str, ...]:
        """The factor along each axis of such an object's data."""
        return {
            MneKind.EVOKED: ("channel", "time"),
            MneKind.TFR: ("channel", "frequency", "time"),
            MneKind.SPECTRUM: ("channel", "frequency"),
        }.get(self, ("vertex", "time"))

    @property
    def has_channels(self) -> bool:
        return "channel" in self.axes

    @property
    def plural(self) -> str:
        return "spectra" if self is MneKind.SPECTRUM else f"{self.value}s"


@dataclass(frozen=True, eq=False)
class Sensors:
    """The levels of "channel", as far as MNE's plots need to know them.

    Attributes
    ----------
    types, descriptions
        Each channel's type, such as "eeg", and its entry in ``info["chs"]``, with its position.
    head
        The entries of an Info that place the head among the sensors.
    """

    types: list[str]
    descriptions: list[dict[str, Any]]
    head: dict[str, Any]
    sfreq: float


@dataclass(frozen=True, eq=False)
class Sources:
    """The levels of "vertex". `vertices` has the numbers in each hemisphere or volume."""

    vertices: list[Ints]
    subject: str | None
    tstep: float


@dataclass(frozen=True, eq=False)
class MneTemplate:
    """`response` names what the objects held. A design that has another has changed the values."""

    kind: MneKind
    space: Sensors | Sources
    response: str
