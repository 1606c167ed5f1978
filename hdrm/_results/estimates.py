"""The rows of a hypothesis, estimated in the units of the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats
from hdrm._hypothesis.operators import Kronecker
from hdrm._hypothesis.parts import row_labels
from hdrm._hypothesis.resolved import Resolved
from hdrm._methods.intervals import Errors, reported_parts, row_errors
from hdrm._products.routes import Store
from hdrm._products.sample import Sample
from hdrm._results.columns import interval_columns


class Estimates:
    """The standard errors take a pass over the data, so they wait until they are asked for.

    Until then this object refers to the data. A pickle holds the errors instead.
    """

    def __init__(self, sample: Sample, hypothesis: Resolved, cov_equal: bool) -> None:
        self.means, self.unit = sample.flat_coefficients(hypothesis.slopes), sample.store.data.unit
        self._hypothesis, self._cov_equal = hypothesis, cov_equal
        self._one_group = not sample.layout.between and hypothesis.slopes is None
        self._state: Sample | Errors | str = replace(sample, store=Store(sample.store.data))

    def _errors(self) -> Errors:
        state = self._state
        if isinstance(state, str):
            raise HDRMError(f"This result was pickled without its standard errors: {state}")
        if isinstance(state, Sample):
            self._state = state = row_errors(state, self._hypothesis, self._cov_equal)
        return state

    def __getstate__(self) -> dict[str, Any]:
        try:
            return vars(self) | {"_state": self._errors()}
        except Exception as error:
            # The file may be closed by now, in which case the rest of the result is still whole.
            return vars(self) | {"_state": str(error)}

    @property
    def n_rows(self) -> int:
        return Kronecker(tuple(part.rows for part in reported_parts(self._hypothesis))).width

    def null_values(self) -> Floats | float:
        """What the hypothesis says of each reported row."""
        offset = self._hypothesis.offset
        return 0.0 if offset is None else self._hypothesis.rows.apply(offset)

    def table(self, alpha: float) -> pd.DataFrame:
        errors, parts = self._errors(), reported_parts(self._hypothesis)
        estimate = Kronecker(tuple(part.rows for part in parts)).apply(self.means) * self.unit
        labelled = parts[self._hypothesis.n_between or 0 :] if self._one_group else parts
        columns = interval_columns(estimate, Errors(errors.se * self.unit, errors.df.copy()), alpha)
        return pd.DataFrame(columns, index=row_labels(labelled))
