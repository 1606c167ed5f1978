"""Covariates: one value per subject, coded by patsy once it is known which subjects stay."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdrm._ground.errors import HDRMError, listing, quote
from hdrm._ground.options import Floats, Ints, Mask
from hdrm._labels.factors import Factor, factorize, lookalike_labels
from hdrm._labels.meaning import as_number
from hdrm._readers.columns import to_numbers
from hdrm._readers.spelling import hint_for_r_users
from hdrm._readers.subjects import per_subject


def plain_column(name: Any, column: pd.Series) -> tuple[Any, list[str]]:
    """Floats or a Categorical, which patsy can take, and any caution about the labels."""
    if column.dtype.kind in "mM":
        raise HDRMError(
            f"The covariate {quote(name)} holds dates or durations. Convert it to numbers."
        )
    if column.dtype.kind in "fiuc" or pd.api.types.infer_dtype(column) in (
        "floating",
        "integer",
        "mixed-integer-float",
        "decimal",
    ):
        return np.asarray(to_numbers(name, column), np.float64), []
    coded = factorize(str(name), column)
    levels = coded.factor.levels
    numeric = [as_number(str(level).replace(",", ".")) is not None for level in levels]
    if (
        not isinstance(column.dtype, pd.CategoricalDtype)
        and len(levels) > 8
        and np.mean(numeric) > 0.5
    ):
        # So many numbers in text are no categories, and any text among them is an error.
        return to_numbers(name, column), []
    categories = pd.Index(levels.tolist(), dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(coded.codes.tolist(), categories), lookalike_labels(
        coded.factor
    )


@dataclass(frozen=True, eq=False)
class Covariates:
    """`frame` has a row per subject. Without a `formula`, each of its columns is a term."""

    frame: pd.DataFrame
    cautions: list[str]
    formula: str | None = None
    env: Any = None

    @classmethod
    def of(cls, frame: pd.DataFrame, formula: str | None = None, env: Any = None) -> Covariates:
        if not frame.columns.is_unique:
            raise HDRMError(
                "Several covariates are named "
                f"{listing(frame.columns[frame.columns.duplicated()])}."
            )
        read = {name: plain_column(name, column) for name, column in frame.items()}
        columns = pd.DataFrame(
            {name: values for name, (values, _) in read.items()}, pd.RangeIndex(len(frame))
        )
        return cls(columns, [caution for _, own in read.values() for caution in own], formula, env)

    @property
    def missing(self) -> Mask:
        return np.asarray(self.frame.isna().any(axis=1))

    def code(self, rows: Ints) -> tuple[Floats, list[Factor]]:
        """The columns for some subjects, and each term with a label for each of its columns."""
        import patsy

        from hdrm._readers.variables import Variable

        frame = self.frame.iloc[rows].reset_index(drop=True)
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        # A column called C or Q would hide patsy's functions.
        names = {f"column{i}": str(name) for i, name in enumerate(frame)}
        data = frame if self.formula else frame.set_axis(list(names), axis=1)
        text = f"{self.formula or ' + '.join(names)} + 1"
        env = (self.env or patsy.EvalEnvironment([{}])).with_outer_namespace({"np": np})
        try:
            with np.errstate(all="ignore"):
                coded = patsy.dmatrix(
                    text,
                    data,
                    env,
                    patsy.NAAction(NA_types=[]),
                )
        except patsy.PatsyError as error:
            raise HDRMError(
                "Cannot evaluate the covariates: "
                f"{error.message}.{hint_for_r_users(self.formula or '')}"
            ) from None
        info, terms = coded.design_info, []
        # patsy moves categorical terms to the front.
        written = patsy.ModelDesc.from_formula(text).rhs_termlist
        places = {term: info.term_slices[term] for term in written if term.factors}
        for term, own in places.items():
            name = ":".join(
                Variable.parse(f.code).name if self.formula else names[f.code] for f in term.factors
            )
            labels = [
                name + label.removeprefix(term.name()) if len(term.factors) == 1 else label
                for label in info.column_names[own]
            ]
            if not labels or not np.isfinite(coded[:, own]).all():
                problem = (
                    "is infinite or undefined for some subjects" if labels else "has one level only"
                )
                raise HDRMError(f"The covariate {name!r} {problem}. Correct it, or leave it out.")
            terms.append(
                Factor(name, pd.Index(labels), alias=term.name() if self.formula else None)
            )
        if not terms:
            raise HDRMError(f"covariates={self.formula!r} names no covariate.")
        return np.hstack([np.asarray(coded)[:, own] for own in places.values()]), terms


def read_covariates(given: Any, n: int, index: pd.Index | None) -> Covariates | None:
    """For wide data: a vector, an array, a frame or a dict of columns."""
    if given is None:
        return None
    if (
        isinstance(given, (list, tuple))
        and given
        and isinstance(given[0], (list, tuple, np.ndarray))
    ):
        given = pd.DataFrame(given).to_numpy()
    frame = per_subject("covariates", given, n, index).infer_objects()
    default = "covariate" if frame.shape[1] == 1 else "covariate{}"
    names = [default.format(name) if isinstance(name, int) else str(name) for name in frame.columns]
    return Covariates.of(frame.set_axis(names, axis=1))
