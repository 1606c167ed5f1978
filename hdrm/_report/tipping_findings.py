"""What `tipping_point` found. `TippingResults` and its sentence and plot all read this."""

from __future__ import annotations

from dataclasses import dataclass

from hdrm._report.findings import Findings
from hdrm._utils.options import Floats


@dataclass(frozen=True, eq=False)
class TippingFindings:
    """Numbers are in the units of the data.

    Attributes
    ----------
    test
        That at δ = 0.
    group, is_compared
        Whose drop-outs are shifted (empty: everyone's), and whether the test is about any of them.
    n_drop_outs
        Those of them who had left by a visit that the test draws on.
    delta
        As in `TippingResults`.
    deltas, columns
        The rows of the table.
    start_and_tip
        Such columns for δ = 0 and for `delta`; empty unless a single contrast tips.
    """

    test: Findings
    group: str
    is_compared: bool
    n_drop_outs: int
    alpha: float
    delta: float
    deltas: Floats
    columns: dict[str, Floats]
    start_and_tip: dict[str, Floats]

    @property
    def whose(self) -> str:
        """Such as " in drug"; empty in a single group."""
        return f" in {self.group}" if self.group else ""
