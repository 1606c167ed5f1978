"""The covariates of a fitted design, from which its columns can be coded at other values."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.captured import CapturedNames
from hdrm._io.columns import to_numbers
from hdrm._io.labels.factors import Factor, factorize
from hdrm._io.labels.matching import level_position
from hdrm._utils.diagnostics import validity_warning, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing, quote, rounded
from hdrm._utils.options import Floats, Ints


def level_codes(factor: Factor, column: pd.Series) -> Ints:
    """The position of each label among the factor's levels; -1 where it is missing."""
    coded = factorize(factor.name, column)
    labels = coded.factor.levels.tolist()
    positions = [level_position(factor, label) for label in labels]
    if unknown := [label for label, at in zip(labels, positions, strict=True) if at is None]:
        raise HDRMError(
            f"The model was fitted without the level {listing(unknown)} of {factor.name!r}, which "
            f"has {listing(factor.levels, 10)}."
        )
    return np.array([*positions, -1], np.intp)[coded.codes]


def nodes_of(terms: tuple[tuple[str, ...], ...]) -> Iterator[ast.AST]:
    """All parts of the code of some terms."""
    for code in {code for term in terms for code in term}:
        yield from ast.walk(ast.parse(code, mode="eval"))


@dataclass(frozen=True, eq=False)
class Predictors:
    """Unlike patsy's own record of a design, this can be pickled.

    A *variable* is a column of the user's data, such as age. A *term* is made of operands over
    the variables, such as ``bs(age, 4)``, and has one or more columns in the model.

    Attributes
    ----------
    frame
        The variables, with a row for each curve, in group order.
    terms
        The code of each term's operands, in the order of `Layout.covariates`.
    placeholders
        From the names in that code to the variables. Empty if the user wrote the code.
    labels
        The variables that are numbers, but only serve as labels, as in ``C(site)``.
    as_text, as_integers
        The variables that the user stored so, which decides how patsy orders and names levels.
    """

    frame: pd.DataFrame
    terms: tuple[tuple[str, ...], ...]
    placeholders: dict[str, Any]
    callers: CapturedNames
    labels: frozenset[Any]
    as_text: frozenset[Any]
    as_integers: frozenset[Any]

    def factor(self, variable: Any) -> Factor | None:
        """A categorical variable with its levels; None for a continuous one."""
        column = self.frame[variable]
        if column.dtype.kind == "f" and variable not in self.labels:
            return None
        return factorize(str(variable), column).factor

    def variables_of(self, term: tuple[str, ...]) -> list[Any]:
        from hdrm._io.formula.expressions import column_name
        from hdrm._io.formula.scope import column_label

        names = [name for node in nodes_of((term,)) if (name := column_name(node)) is not None]
        found = {column_label(self.frame, self.placeholders.get(name, name)) for name in names}
        return [variable for variable in self.frame if variable in found]

    def read(self, variable: Any, column: pd.Series) -> Any:
        """New values of a variable in the type that it has, with NaN where they are missing.

        It refuses a level that the data lacks, and warns of a number outside the data's range.
        """
        known, factor = self.frame[variable], self.factor(variable)
        if factor is not None:
            codes: Any = level_codes(factor, column)
            if isinstance(known.dtype, pd.CategoricalDtype):
                return pd.Categorical.from_codes(codes, dtype=known.dtype)
            return np.where(codes < 0, np.nan, factor.levels.to_numpy(np.float64)[codes])
        values = np.asarray(to_numbers(variable, column.astype(object).infer_objects()), np.float64)
        lowest, highest = known.min(), known.max()
        if len(outside := values[(values < lowest) | (values > highest)]):
            shown = [rounded(value, 6) for value in np.unique(outside)]
            message = (
                f"{quote(variable)} is outside the data's range ({rounded(lowest, 6)} to "
                f"{rounded(highest, 6)}): at {listing(shown, 3, quoted=False)} the model is "
                "extrapolated, and nothing shows that it holds there."
            )
            warn(validity_warning("extrapolation", message))
        return values

    def for_patsy(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows like those of `frame`, under the names that the code uses."""
        frame = frame.reset_index(drop=True)
        return frame.set_axis(list(self.placeholders), axis=1) if self.placeholders else frame

    def as_stored(self) -> pd.DataFrame:
        """`frame`, with the levels that patsy would find in the user's own table."""
        frame = self.frame.copy()
        for variable in self.as_text:
            frame[variable] = frame[variable].astype(object)
        for variable in self.as_integers & self.labels:
            frame[variable] = frame[variable].astype(np.int64)
        return self.for_patsy(frame)

    def environment(self) -> Any:
        import patsy

        return patsy.EvalEnvironment([self.callers.namespace, {"np": np}])

    def columns(self, others: pd.DataFrame) -> list[Floats]:
        """Each term's columns, (curves + rows of `others`, columns), before they are centred.

        Transforms such as ``bs`` and ``center`` take their state from the curves alone. The curves
        are then coded together with the `others`, so that a caller can tell whether the code
        depends on which rows it sees, as ``age / age.std()`` does.
        """
        import patsy

        terms = [patsy.Term([patsy.EvalFactor(code) for code in term]) for term in self.terms]
        keep_all = patsy.NAAction(NA_types=[])
        together = pd.concat([self.frame, others.astype(self.frame.dtypes)])
        with np.errstate(all="ignore"):
            try:
                (info,) = patsy.design_matrix_builders(
                    [[patsy.INTERCEPT, *terms]],
                    lambda: iter([self.for_patsy(self.frame)]),
                    self.environment(),
                    keep_all,
                )
                (matrix,) = patsy.build_design_matrices([info], self.for_patsy(together), keep_all)
            except patsy.PatsyError as error:
                raise _cannot_code(error.message) from None
        return [np.asarray(matrix)[:, info.term_slices[term]] for term in terms]


def _cannot_code(reason: str) -> HDRMError:
    if "outside the outermost knots" in reason:
        return HDRMError(
            "A spline from bs() is undefined beyond its outer knots, which by default are the ends "
            "of the data. Stay within those, widen them with lower_bound= and upper_bound=, or "
            "use cr(), which continues in a straight line."
        )
    return HDRMError(f"Cannot evaluate the covariates at these values: {reason}.")
