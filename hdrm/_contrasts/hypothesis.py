"""The public description of a custom hypothesis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hdrm._contrasts.matrices import ContrastMatrix
from hdrm._contrasts.recipes import AnyEffect, Contrast
from hdrm._io.numbers import vector_for
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count
from hdrm._utils.options import Floats, flag

# A matrix, a term, contrasts for some factors, or None for the identity.
SideSpec: TypeAlias = "ContrastMatrix | str | tuple[Contrast, ...] | None"

# Both t2³ and t3² have unprojected entries to the twelfth power, which must stay within range.
_SMALLEST_PEAK = 1e-20
_LARGEST_PEAK = 1e20


def _read_matrix(name: str, given: Any, project: bool) -> ContrastMatrix:
    matrix = ContrastMatrix.read(name, given)
    if not project and not _SMALLEST_PEAK < abs(matrix.entries).max() < _LARGEST_PEAK:
        raise HDRMError(f"With project=False, rescale {name} so that its entries are nearer to 1.")
    return matrix


def _read_side(name: str, side: Any, project: bool) -> SideSpec:
    """Check what the user passed as ``whole=`` or ``sub=``, as far as that needs no design."""
    if side is None or isinstance(side, str):
        return side
    if isinstance(side, Contrast):
        return (side,)
    if isinstance(side, (list, tuple)) and any(isinstance(item, Contrast) for item in side):
        if not all(isinstance(item, (Contrast, str)) for item in side):
            raise HDRMError(f"A list in {name}= takes only contrasts and the names of factors.")
        return tuple(AnyEffect(item) if isinstance(item, str) else item for item in side)
    return _read_matrix(name, side, project)


def _read_value(value: Any, matrix: ContrastMatrix) -> Floats | None:
    """The null value as (rows,), or None if it is zero."""
    if value is None:
        return None
    n_rows = matrix.entries.shape[0]
    given = vector_for("value", value, matrix.row_labels)
    if given.ndim and given.size != n_rows:
        raise HDRMError(f"value has {given.size} entries, but H has {count(n_rows, 'row')}.")
    return np.broadcast_to(given.ravel(), n_rows) if given.any() else None


def _show(side: SideSpec) -> str:
    if isinstance(side, ContrastMatrix):
        return "<{} x {} matrix>".format(*side.entries.shape)
    if isinstance(side, tuple):
        return " x ".join(f"<{type(contrast).__name__.lower()}>" for contrast in side)
    return repr(side)


@dataclass(frozen=True, eq=False)
class TwoSides:
    """(H_W ⊗ H_S) μ = 0."""

    whole: SideSpec
    sub: SideSpec
    project: bool


@dataclass(frozen=True, eq=False)
class OneMatrix:
    """H μ = value, for a matrix over all means. `value` is None where it is zero."""

    matrix: ContrastMatrix
    value: Floats | None
    project: bool


# The contents of a `Hypothesis`, which do not depend on a design.
Statement: TypeAlias = TwoSides | OneMatrix


class Hypothesis:
    """The null hypothesis (H_W ⊗ H_S) μ = 0 about the group mean profiles μ.

    Parameters
    ----------
    whole, sub : matrix, str or contrast, optional
        What is compared between groups (H_W) and within subjects (H_S). Each is one of:

        - any contrast matrix, dense or sparse, with one column per group or measurement in
          the order of the rows or columns of `design.means`. A DataFrame's columns are
          matched by label, and its index names the contrasts;
        - a term over that side's factors, such as ``"group"`` or ``"group:sex"``;
        - a contrast from `hdrm.contrasts`, or a list of them, one per factor. The list may also
          name factors, for their effect, and a window may confine an effect, a trend or an area.

        Omitted, it is the identity: the hypothesis holds in each group, or at each measurement.
    project : bool, default True
        Test the projection H'(HH')⁺H, so that all matrices with the same row space give the
        same result. With False the statistic weighs the rows as given.

    Examples
    --------
    Does the South's profile differ from the mean of the other three regions'?

    >>> from hdrm import Hypothesis, RepeatedMeasuresDesign, datasets
    >>> design = RepeatedMeasuresDesign.from_formula(
    ...     "growth ~ region * year | state", datasets.load_income()
    ... )
    >>> design.levels["region"]
    ['Northeast', 'Midwest', 'South', 'West']
    >>> design.test(Hypothesis(whole=[[-1, -1, 3, -1]])).pvalue < 0.001
    True
    """

    def __init__(self, whole: Any = None, sub: Any = None, *, project: bool = True) -> None:
        project = flag("project", project)
        whole = _read_side("whole", whole, project)
        sub = _read_side("sub", sub, project)
        self._statement: Statement = TwoSides(whole, sub, project)

    @classmethod
    def from_matrix(cls, H: Any, value: Any = None, project: bool = True) -> Hypothesis:
        """The null hypothesis H μ = value, for any matrix over all group means.

        Parameters
        ----------
        H : array_like or sparse matrix
            One column per entry of μ: the first group's measurements, then the second's, and
            so on. A DataFrame's index names the rows.
        value : float or array_like, optional
            One number per row of `H`, by label if both have labels, or one for all rows.
            The default is zero.
        project : bool, default True
            Test the projection H'(HH')⁺H. With False the statistic is N ‖H x̄ - value‖², which
            tests the same hypothesis with the rows' own weights.

        Returns
        -------
        Hypothesis

        Examples
        --------
        Is the first group's mean at its first measurement 2 above the second's at its last?

        >>> import numpy as np
        >>> from hdrm import Hypothesis, RepeatedMeasuresDesign
        >>> rng = np.random.default_rng(0)
        >>> design = RepeatedMeasuresDesign.from_groups(
        ...     {"a": rng.normal(2, 1, (10, 3)), "b": rng.normal(0, 1, (12, 2))}
        ... )
        >>> design.test(Hypothesis.from_matrix([[1, 0, 0, 0, -1]], value=2)).pvalue > 0.05
        True
        """
        hypothesis = cls(project=project)
        matrix = _read_matrix("H", H, project)
        hypothesis._statement = OneMatrix(matrix, _read_value(value, matrix), bool(project))
        return hypothesis

    def __repr__(self) -> str:
        statement = self._statement
        weights = "" if statement.project else ", project=False"
        if isinstance(statement, TwoSides):
            sides = f"whole={_show(statement.whole)}, sub={_show(statement.sub)}"
            return f"Hypothesis({sides}{weights})"
        value = "" if statement.value is None else ", value=..."
        return f"Hypothesis.from_matrix({_show(statement.matrix)}{value}{weights})"


def statement_of(hypothesis: Hypothesis) -> Statement:
    return hypothesis._statement
