"""The arguments of `from_formula`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Request:
    """`env` is patsy's view of the caller, and `missing` is "keep" for "mar" too."""

    formula: Any
    data: pd.DataFrame
    env: Any
    subset: Any
    within: Any
    missing: str
    aggregate_func: Any
    nested: bool
    covariates: Any
