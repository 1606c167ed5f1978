"""The check of an argument `alpha`."""

from __future__ import annotations

from typing import Any

from hdrm._utils.diagnostics import data_warning, warn
from hdrm._utils.options import probability


def significance_level(alpha: Any) -> float:
    """`alpha` as a float. A value above 0.5 is used, but warns: it is likely a confidence level."""
    level = probability("alpha", alpha)
    if level > 0.5:
        message = (
            f"alpha={level:g} means a confidence level of {100 * (1 - level):g}%, since alpha is "
            f"the error rate. For {100 * level:g}% confidence, pass alpha={1 - level:g}."
        )
        warn(data_warning("confidence_as_alpha", message))
    return level
