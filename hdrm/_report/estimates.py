"""The rows of a hypothesis, estimated in the units of the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._contrasts.linear_hypothesis import LinearHypothesis
from hdrm._contrasts.parts import row_labels
from hdrm._inference.intervals import Errors, reported_parts, reported_rows, row_errors
from hdrm._model.fitted import FittedModel
from hdrm._report.tables.columns import interval_columns
from hdrm._utils.errors import HDRMError
from hdrm._utils.numerals import rounded
from hdrm._utils.options import Floats


@dataclass(frozen=True)
class _Unavailable:
    """Stands in a pickle for standard errors that could not be computed."""

    reason: str


class Estimates:
    """The standard errors take a pass over the data, so they wait until they are asked for.

    Until then this object refers to the data. A pickle holds the errors instead.

    Attributes
    ----------
    means
        The means, or a covariate's slopes, one group after another and in the working unit.
    unit
        Takes them to the units of the data.
    """

    def __init__(self, model: FittedModel, hypothesis: LinearHypothesis, cov_equal: bool) -> None:
        self.means = model.flat_coefficients(hypothesis.slopes)
        self.unit = model.data.unit
        self._hypothesis = hypothesis
        self._cov_equal = cov_equal
        self._is_one_group = not model.layout.between and hypothesis.slopes is None
        self._state: FittedModel | Errors | _Unavailable = model.without_products()

    def _errors(self) -> Errors:
        # Read once, since another thread may replace it.
        state = self._state
        if isinstance(state, _Unavailable):
            raise HDRMError(f"This result was pickled without its standard errors: {state.reason}")
        if isinstance(state, FittedModel):
            state = row_errors(state, self._hypothesis, self._cov_equal)
            self._state = state
        return state

    def __getstate__(self) -> dict[str, Any]:
        try:
            return vars(self) | {"_state": self._errors()}
        except Exception as error:
            # The file may be closed by now, in which case the rest of the result is still whole.
            return vars(self) | {"_state": _Unavailable(str(error))}

    @property
    def n_rows(self) -> int:
        return reported_rows(self._hypothesis).width

    def null_values(self) -> Floats | float:
        """What the hypothesis says of each reported row."""
        offset = self._hypothesis.offset
        return 0.0 if offset is None else self._hypothesis.rows.apply(offset)

    def null_words(self) -> str:
        """What the effect sizes are measured from, such as "5"; empty if that is zero."""
        values = np.ravel(self.null_values())
        if not values.any():
            return ""
        return rounded(values[0], 6) if len(values) == 1 else "the stated values"

    def table(self, alpha: float) -> pd.DataFrame:
        """See `HDRMResults.conf_int`."""
        errors = self._errors()
        parts = reported_parts(self._hypothesis)
        estimates = reported_rows(self._hypothesis).apply(self.means) * self.unit
        # The copy keeps a change to the table from reaching the stored errors.
        in_data_units = Errors(errors.se * self.unit, errors.df.copy())
        columns = interval_columns(estimates, in_data_units, alpha)
        if self._is_one_group:
            # The only group needs no label.
            parts = parts[self._hypothesis.n_between or 0 :]
        return pd.DataFrame(columns, index=row_labels(parts))
