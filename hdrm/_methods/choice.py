"""From the ``method=`` argument to a method."""

from __future__ import annotations

from typing import Any

from hdrm._ground.options import one_of, whole_number
from hdrm._methods.base import Method
from hdrm._methods.pearson import PearsonMethod
from hdrm._methods.signflip import SignFlipMethod

METHODS: dict[str, type[Method]] = {"pearson": PearsonMethod, "signflip": SignFlipMethod}


def choose_method(method: Any, n_resamples: Any) -> Method:
    return METHODS[one_of("method", method, METHODS)](whole_number("n_resamples", n_resamples))
