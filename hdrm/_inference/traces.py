"""The estimated moments of Q, from which `welch` takes F and its degrees of freedom."""

from __future__ import annotations

from typing import NamedTuple

from hdrm._utils.options import Floats


class Traces(NamedTuple):
    """Each array has one entry for each test, in powers of that test's `unit`.

    Attributes
    ----------
    t1, t2, t3
        As in the methods page.
    noise
        e, half the variance of t1 for normal data.
    square, cube
        What t2 and t3 would be if all measurements lay on one line.
    """

    unit: Floats
    t1: Floats
    t2: Floats
    t3: Floats
    noise: Floats
    square: Floats
    cube: Floats
