"""The subjects' covariates, coded by patsy once it is known which subjects stay."""

from __future__ import annotations

import ast
import math
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.captured import CapturedNames
from hdrm._io.covariate_types import Use, typed_covariate
from hdrm._io.formula.spelling import hint_for_r_users
from hdrm._io.labels.factors import Factor
from hdrm._io.limits import require_few_slopes, spline_columns
from hdrm._io.predictors import Predictors, nodes_of
from hdrm._utils.arrays import require_memory
from hdrm._utils.diagnostics import Diagnostic
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, listing
from hdrm._utils.options import Floats, Ints, Mask

# The coded columns, their centred copy, and the factorization of that.
_COPIES_OF_COLUMNS = 6


@dataclass(frozen=True, eq=False)
class Terms:
    """The right side of a formula, patsy's view of the caller's names, and each column's use."""

    formula: str
    env: Any
    uses: dict[Any, Use]


@dataclass(frozen=True, eq=False)
class Covariates:
    """`frame` has a row per subject. Without `terms`, each column is one term.

    `stored` has the types in which the user gave the columns.
    """

    frame: pd.DataFrame
    terms: Terms | None
    stored: dict[Any, Any]

    @classmethod
    def read(cls, frame: pd.DataFrame, terms: Terms | None) -> tuple[Covariates, list[Diagnostic]]:
        """Give each column its type. Also return the warnings about the columns."""
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()]
            raise HDRMError(f"Several covariates are named {listing(repeated)}.")
        if terms is None:
            require_few_slopes(frame.shape[1], len(frame))
        uses = {} if terms is None else terms.uses
        columns, diagnostics = {}, []
        for name, column in frame.items():
            columns[name], found = typed_covariate(name, column, uses.get(name, Use.AS_STORED))
            diagnostics += found
        typed = pd.DataFrame(columns, pd.RangeIndex(len(frame)))
        return cls(typed, terms, frame.dtypes.to_dict()), diagnostics

    @property
    def missing(self) -> Mask:
        """The subjects that lack a covariate."""
        return np.asarray(self.frame.isna().any(axis=1))

    def code(self, rows: Ints) -> tuple[Floats, list[Factor]]:
        """The model's columns (len(rows), slopes), and each term with a label for its slopes."""
        import patsy

        frame = _as_patsy_takes_it(self.frame, rows)
        if self.terms is not None:
            return _Coder(self.terms.formula, self.terms.env, frame, {}).columns()
        names = _placeholders(frame)
        data = frame.set_axis(list(names), axis=1)
        return _Coder(" + ".join(names), patsy.EvalEnvironment([{}]), data, names).columns()

    def as_predictors(self, rows: Ints) -> Predictors:
        """What it takes to code these `rows` again, without the rest of the caller's namespace."""
        frame = _as_patsy_takes_it(self.frame, rows)
        terms: tuple[tuple[str, ...], ...]
        if self.terms is None:
            placeholders, uses, callers = _placeholders(frame), {}, CapturedNames({}, set())
            terms = tuple((placeholder,) for placeholder in placeholders)
        else:
            placeholders, uses = {}, self.terms.uses
            terms = _operands_of_terms(self.terms.formula)
            names = {node.id for node in nodes_of(terms) if isinstance(node, ast.Name)}
            callers = CapturedNames(self.terms.env.namespace, names - set(frame))
        return Predictors(
            frame,
            terms,
            placeholders,
            callers,
            labels=frozenset(name for name in frame if uses.get(name) is Use.AS_LABELS),
            as_text=frozenset(
                name for name, now in frame.dtypes.items() if self._was_text(name, now)
            ),
            as_integers=frozenset(name for name in frame if self.stored[name].kind in "iu"),
        )

    def _was_text(self, name: Any, dtype: Any) -> bool:
        """Whether its categories are those of plain text, which hdrm has sorted."""
        if isinstance(self.stored[name], pd.CategoricalDtype):
            return False
        return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.inferred_type == "string"


@lru_cache(maxsize=128)
def _operands_of_terms(formula: str) -> tuple[tuple[str, ...], ...]:
    import patsy

    terms = patsy.ModelDesc.from_formula(formula).rhs_termlist
    return tuple(tuple(operand.code for operand in term.factors) for term in terms if term.factors)


def _placeholders(frame: pd.DataFrame) -> dict[str, str]:
    """A column called C or Q would hide patsy's functions, so all get other names."""
    return {f"column{i}": str(name) for i, name in enumerate(frame)}


def _as_patsy_takes_it(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """Some rows, without unused categories, and with plain bools, which code can multiply."""
    columns = {}
    for name, column in frame.items():
        values: Any = column.array[rows]
        if isinstance(values, pd.Categorical):
            values = values.remove_unused_categories()
            is_bool = values.categories.tolist() == [False, True]
            if is_bool and pd.api.types.infer_dtype(values.categories) == "boolean":
                values = values.astype(bool)
        columns[name] = values
    return pd.DataFrame(columns, pd.RangeIndex(len(rows)))


def _unusable(name: str, problem: str) -> HDRMError:
    return HDRMError(f"The covariate {name!r} {problem}. Correct it, or leave it out.")


def _same_values(first: Any, second: Any) -> bool:
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    tolerance = 1e-6 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True)


def _reference_level(info: Any, term: Any) -> Any:
    """The level that a term's slopes are differences from, if it has one treatment coding."""
    references = []
    for subterm in info.term_codings[term]:
        for factor, coding in subterm.contrast_matrices.items():
            if coding.column_suffixes[0].startswith("[T."):
                # The reference is the level whose row of the coding is all zeros.
                row = int(coding.matrix.any(axis=1).argmin())
                references.append(info.factor_infos[factor].categories[row])
    return references[0] if len(references) == 1 else None


class _Coder:
    """Evaluates a formula on a row per subject. `names` maps placeholders to column names."""

    def __init__(self, formula: str, env: Any, data: pd.DataFrame, names: dict[str, str]) -> None:
        import patsy.builtins

        self._formula, self._data, self._names = formula, data, names
        self._callers = env.namespace
        functions = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
        self._env = env.with_outer_namespace({"np": np, **functions})

    def _name(self, code: str) -> str:
        from hdrm._io.formula.variables import Variable

        return self._names.get(code) or Variable.parse(code).name

    def _values(self, code: str, data: pd.DataFrame) -> Any:
        with np.errstate(all="ignore"):
            return self._env.eval(code, inner_namespace=data)

    def _reads_callers_data(self, code: str) -> bool:
        nodes = ast.walk(ast.parse(code, mode="eval"))
        names = {node.id for node in nodes if isinstance(node, ast.Name)} - set(self._data)
        objects = [self._callers[name] for name in names if name in self._callers]
        return any(not isinstance(item, ModuleType) and not np.isscalar(item) for item in objects)

    def _require_own_rows(self, code: str, values: Any) -> None:
        """Raise if the values ignore the row order, as a vector from outside the table does."""
        rolled = self._data.iloc[np.roll(np.arange(len(self._data)), 1)].reset_index(drop=True)
        moved = np.asarray(self._values(code, rolled))
        if not _same_values(np.roll(np.asarray(values), 1, axis=0), moved):
            raise HDRMError(
                f"The covariate {self._name(code)!r} takes values from outside the table, and "
                "nothing says which subject each belongs to. Make them a column of the data."
            )

    def _width(self, written: str) -> int:
        """Check one operand of the formula, and count its levels or its columns.

        patsy would allocate the columns first, and would drop a subject without a category.
        """
        from hdrm._io.formula.variables import Variable

        variable = Variable.parse(written)
        code = variable.code
        n_columns = spline_columns(variable.tree, partial(self._values, data=self._data))
        require_few_slopes(n_columns, len(self._data), repr(self._name(written)))
        try:
            values = self._values(code, self._data)
            stated = variable.levels_code and self._values(variable.levels_code, self._data)
            n_stated = 0 if stated is None else len(stated)
        except Exception:
            # patsy evaluates it again, and its message names the cause.
            return 1
        if np.shape(values)[:1] != (len(self._data),):
            return 1
        if self._reads_callers_data(code):
            self._require_own_rows(code, values)
        if np.ndim(values) > 1:
            return int(np.shape(values)[1])
        column = pd.Series(values)
        if column.dtype.kind in "fiu" and not variable.is_wrapped:
            return 1
        if n_undefined := int(column.isna().sum()):
            raise _unusable(
                self._name(written), f"is undefined for {count(n_undefined, 'subject')}"
            )
        n_levels = column.nunique()
        if n_levels >= len(column) > 2:
            raise HDRMError(
                f"The covariate {self._name(written)!r} has a category for each subject, which "
                "leaves too few to estimate a variance. If it is a measurement, pass it as "
                "numbers; else merge its levels."
            )
        # A single level counts as two, since each factor in a term doubles patsy's work on it.
        return max(n_levels, n_stated, 2)

    def _require_size_in_reach(self, terms: list[Any]) -> None:
        n_subjects = len(self._data)
        width = cache(self._width)
        n_cells = [math.prod(width(operand.code) for operand in term.factors) for term in terms]
        # Each term needs at least one slope, and a term with k cells implies k - 1 in the model.
        require_few_slopes(max(len(terms), max(n_cells, default=0) - 1), n_subjects)
        n_columns = sum(n_cells)
        require_memory(
            _COPIES_OF_COLUMNS * max(n_subjects, n_columns) * n_columns,
            f"Fitting {count(n_columns, 'slope')} to {count(n_subjects, 'subject')}",
            "Merge the levels of a categorical covariate, or leave one out.",
        )

    def _matrix(self) -> tuple[Any, list[Any]]:
        """patsy's matrix with an intercept, and the terms in their written order."""
        import patsy

        try:
            description = patsy.ModelDesc.from_formula(f"{self._formula} + 1")
            terms = [term for term in description.rhs_termlist if term.factors]
            self._require_size_in_reach(terms)
            with np.errstate(all="ignore"):
                matrix = patsy.dmatrix(
                    description, self._data, self._env, patsy.NAAction(NA_types=[])
                )
        except HDRMError:
            raise
        except (patsy.PatsyError, ValueError) as error:
            # A spline's complaints about its arguments come as plain ValueErrors.
            reason = getattr(error, "message", error)
            hint = hint_for_r_users(self._formula)
            raise HDRMError(f"Cannot evaluate the covariates: {reason}.{hint}") from None
        return matrix, terms

    def columns(self) -> tuple[Floats, list[Factor]]:
        """The model's columns (subjects, slopes), and each term with a label for its slopes."""
        matrix, terms = self._matrix()
        if not terms:
            raise HDRMError(f"covariates={self._formula!r} names no covariate.")
        info = matrix.design_info
        blocks, factors = [], []
        for term in terms:
            name = ":".join(self._name(factor.code) for factor in term.factors)
            labels = info.column_names[info.term_slices[term]]
            if len(term.factors) == 1:
                labels = [name + label.removeprefix(term.name()) for label in labels]
            block = np.asarray(matrix)[:, info.term_slices[term]]
            if not labels:
                raise _unusable(name, "has one level only")
            if not np.isfinite(block).all():
                raise _unusable(name, "is infinite or undefined for some subjects")
            blocks.append(block)
            alias = None if self._names else term.name()
            reference = _reference_level(info, term)
            factors.append(Factor(name, pd.Index(labels), reference=reference, alias=alias))
        return np.hstack(blocks), factors
