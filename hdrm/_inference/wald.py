"""The Wald-type test, which weights the estimates by the inverse of their covariance.

The symbols and the numbered steps are those of "Formulas" in the page on the Wald-type test.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdrm._contrasts.contrast_set import distinct_maps, of_group, weights_of_test
from hdrm._inference.base import Method, Outcome, Whitened
from hdrm._inference.f_distribution import FCurve, f_tail, standardize
from hdrm._inference.problem import Problem
from hdrm._inference.welch import fewest_subjects, null_mean_of, require_clusters, shape_groups
from hdrm._inference.wishart_dof import pair_sums
from hdrm._linalg.design_matrix import NO_DOF, DesignMatrix
from hdrm._linalg.passes import projected_rows
from hdrm._utils.arrays import require_memory
from hdrm._utils.errors import NoVarianceError
from hdrm._utils.formatting import percent
from hdrm._utils.options import Floats
from hdrm.estimators._base import TraceEstimate, require_sizes

UNWEIGHTED_EFFECT = (
    "Unlike the test, a squared effect size weights all contrasts alike. So it can be near zero, "
    "or negative, beside a small p-value."
)
_WHO = "method='wald'"
# Each tested number gets at least so many of the covariance's degrees of freedom.
_DOF_PER_CONTRAST = 3
# With clusters, η may exceed that for the groups' own variances by this factor, which chance gives.
_MOST_DOF_OVER_GROUPS = 1.15
# Rounding must not cost a component where η is a whole number, as in one group.
_SLACK = 1e-9
# Below this share of the largest, a singular value is rounding error: of the values themselves,
# and of coordinates that come from their inner products.
_ZERO_IN_VALUES, _ZERO_IN_PRODUCTS = 1e-12, 3e-7
# A principal component with less of the largest variance has under seven correct digits, and the
# inverse covariance magnifies the error.
_SMALLEST_COMPONENT = 1e-9
# The rounding error of an inner product, as a share of the product of the two lengths.
_ERROR_OF_PRODUCT = 1e-15


class Components(NamedTuple):
    """The tested directions within subjects, in which the null residuals M0X are orthonormal.

    `residuals` is MX, as (rows, k), and `effects` is X along `Wald.basis`, as (q, k). `share` is
    the part of the null residuals' sum of squares that the directions hold.
    """

    residuals: Floats
    effects: Floats
    share: float


def _all_directions(stack: Floats, noise: Floats) -> Floats:
    """An orthonormal basis of the columns, less what is only the rounding `noise` of each."""
    squares = np.einsum("jt,jt->t", stack, stack)
    varies = squares > noise
    # With equal lengths, no measurement is lost for being in a small unit.
    left, singular, right = np.linalg.svd(stack[:, varies] / squares[varies] ** 0.5, False)
    # Rounding errors that point the same way add up in their SDs, and not in their squares.
    by_rounding = np.abs(right) @ np.sqrt(noise[varies] / squares[varies])
    return left[:, singular > np.maximum(by_rounding, _ZERO_IN_VALUES)]


def _variances_of_clusters(design: DesignMatrix, norms: Floats) -> Floats:
    """(rows,): the mean variance of the groups that a row's cluster has its curves in."""
    counts = design.sum_curves(np.eye(design.n_means)[design.curves.groups])
    shares = (counts / counts.sum(axis=1, keepdims=True)).repeat(design.blocks.sizes, axis=0)
    dof = (1 - design.leverage) @ shares
    return shares @ (norms @ shares / np.where(dof > NO_DOF, dof, np.inf))


@dataclass(frozen=True, eq=False)
class Wald:
    """The steps of one test. Groups that the hypothesis leaves out have no part in any."""

    problem: Problem

    def _singular(self) -> NoVarianceError:
        units = f"{self.problem.model.layout.unit_noun}s"
        return NoVarianceError(
            f"{_WHO} cannot invert the covariance under the hypothesis "
            f"{self.problem.hypothesis.name!r}: in some combination of what it compares, too few "
            f"{units} differ from the others in their group. Use method='welch'."
        )

    def _inverse_root(self, columns: Floats, scale: float = 0) -> Floats:
        """The W that makes `columns` @ W orthonormal. `scale` is a floor on their size."""
        _, singular, right = np.linalg.svd(np.linalg.qr(columns, mode="r"))
        rounding = _ZERO_IN_PRODUCTS * max(singular[0], scale)
        if len(singular) < len(right) or singular[-1] <= rounding:
            raise self._singular()
        return right.T / singular

    @cached_property
    def basis(self) -> Floats:
        """R' with orthonormal columns, as (rows, q)."""
        return np.linalg.qr(self.problem.effect.loadings)[0]

    @cached_property
    def n_contrasts(self) -> int:
        """The contrasts within subjects, before any reduction."""
        hypothesis = self.problem.hypothesis
        if hypothesis.is_univariate:
            return 1
        # Where each group has its own map, together they can have a higher rank than any one.
        first = of_group(hypothesis.sub, 0)
        return first.rank if hypothesis.is_kronecker else first.width

    def _scaled(self, variances: Floats) -> Floats:
        """Step 2: the R' with RVR' = I, for the diagonal of V in `variances`."""
        return self.basis @ self._inverse_root(self.basis * np.sqrt(variances)[:, None])

    def _dof_for(self, variances: Floats, n_within: int) -> float:
        """Step 2: η for this diagonal of V. Missing values make it noisier, as in `welch`."""
        problem, design = self.problem, self.problem.effect.design
        shares = problem.model.dof_shares(*weights_of_test(problem.hypothesis.sub))[0]
        noisy = variances / np.sqrt(shares)[design.groups]
        return pair_sums(design, self._scaled(variances), noisy).dof(self.basis.shape[1], n_within)

    def _by_group(self, norms: Floats) -> Floats:
        design = self.problem.effect.design
        return design.variances(design.by_group(norms))

    def _dof(self, norms: Floats, n_within: int) -> float:
        """Step 2: η, from the rows' squared residuals in `norms`."""
        design = self.problem.effect.design
        dof = self._dof_for(self._by_group(norms)[design.groups], n_within)
        if design.has_clusters and design.n_means > 1 and self.n_contrasts > 1:
            # If one group of clusters varies most, it alone must carry the inverse.
            by_groups = self._dof_for(_variances_of_clusters(design, norms), n_within)
            return min(dof, _MOST_DOF_OVER_GROUPS * by_groups)
        return dof

    def _most_components(self) -> int:
        """Step 1: r."""
        problem, effect = self.problem, self.problem.effect
        if problem.cov_equal:
            # All contrasts between subjects share the one pooled covariance.
            dof = effect.design.dof.sum()
        else:
            dof = self._dof(problem.geometry.norms, 1) / effect.rank
        return max(math.floor(dof / _DOF_PER_CONTRAST + _SLACK), 1)

    def _stack(self, residuals: Floats, effects: Floats) -> Floats:
        """Rows with the scatter of M0X, from arrays as in `Problem.coordinates`."""
        effect = self.problem.effect
        takes_part = shape_groups(effect, self.problem.cov_equal)[effect.design.groups, None]
        return np.vstack(
            [residuals * takes_part, self.basis.T @ effect.fitted_by_effects @ effects]
        )

    def _leading_eigenpairs(self, products: Floats, most: int) -> tuple[Floats, Floats]:
        """Up to `most` eigenvalues that exceed rounding error, and their vectors as columns."""
        problem, effect = self.problem, self.problem.effect
        values, vectors = np.linalg.eigh(products)
        # A residual is multiplied with each coefficient before their contrast is taken. So the
        # product's error grows with the length that the effects would have if nothing cancelled.
        lengths = np.abs(effect.directions.columns).T @ np.linalg.norm(problem.coefficients, axis=1)
        uncancelled = np.linalg.norm(np.abs(self.basis.T @ effect.fitted_by_effects) @ lengths)
        of_means = _ERROR_OF_PRODUCT * uncancelled * products.trace() ** 0.5
        of_values = problem.model.data.noise(problem.hypothesis.sub)
        is_kept = values > max(of_values, of_means, _SMALLEST_COMPONENT * values[-1])
        is_kept[:-most] = False
        return values[is_kept], vectors[:, is_kept]

    def _leading_directions(self, most: int) -> tuple[Floats, float]:
        """The scores on the leading principal components, with unit length, and their share."""
        problem, n = self.problem, self.problem.effect.design.n
        if (products := problem.inner_products()) is None:
            stack = self._stack(*problem.coordinates)
            products = stack.T @ stack
            values, vectors = self._leading_eigenpairs(products, most)
            scores = stack @ (vectors / np.sqrt(values))
        else:
            # `_stack` acts on the rows, and then on the columns.
            half = self._stack(products[:n], products[n:]).T
            products = self._stack(half[:n], half[n:])
            values, vectors = self._leading_eigenpairs(products, most)
            # These equal the vectors, but keep the digits of a group that varies very little.
            scores = products @ (vectors / values)
        return scores, float(values.sum() / products.trace())

    @cached_property
    def components(self) -> Components:
        """Step 1."""
        problem, effect = self.problem, self.problem.effect
        data, sub, n = problem.model.data, problem.hypothesis.sub, effect.design.n
        # Asking for the geometry refuses data without variance.
        n_varying = np.count_nonzero(problem.geometry.norms)
        most = self._most_components() if self.n_contrasts > 1 else 1
        if 1 < self.n_contrasts <= most:
            # Inner products would lose the contrasts that vary little, which count as much here.
            residuals = projected_rows(data, sub) * problem.inflation**0.5
            stack = self._stack(residuals, effect.directions.columns.T @ problem.coefficients)
            noise = np.max([data.noise_by_row(part) for part in distinct_maps(sub)], axis=0)
            scores, share = _all_directions(stack, n_varying * noise), 1.0
        else:
            scores, share = self._leading_directions(most)
        if not scores.size:
            raise self._singular()
        return Components(scores[:n], scores[n:], share)

    @property
    def n_components(self) -> int:
        return int(self.components.effects.shape[1])

    @cached_property
    def whitened(self) -> Components:
        """The same, in directions in which the residuals are orthonormal."""
        residuals, effects, share = self.components
        root = self._inverse_root(residuals, scale=1)
        return Components(residuals @ root, effects @ root, share)

    @property
    def _norms(self) -> Floats:
        return np.einsum("jt,jt->j", self.whitened.residuals, self.whitened.residuals)

    @property
    def variances(self) -> Floats:
        """Step 2: each group's variance of the whitened residuals."""
        return self._by_group(self._norms)

    def robust(self) -> tuple[float, float, float]:
        """Steps 2 to 4: T, η and the denominator's degrees of freedom."""
        design, (residuals, effects, _) = self.problem.effect.design, self.whitened
        dof = self._dof(self._norms, effects.shape[1])
        if not dof - effects.size + 1 > _SLACK:
            raise NoVarianceError(
                f"The {self.problem.model.layout.unit_noun}s are too few for {_WHO}: it would "
                f"invert the covariance of {effects.size:,} contrasts, which has only {dof:.3g} "
                "degrees of freedom. Compare fewer groups, or use method='welch'."
            )
        require_memory(
            3 * design.n * effects.size,
            f"Inverting the covariance of {effects.size:,} contrasts",
            "Test fewer contrasts, or use method='welch'.",
        )
        # T is the same for any R, and this one lets a small singular value mean a lack of rank.
        contrasts = self._scaled(self.variances[design.groups])
        by_row = contrasts[:, :, None] * design.to_errors(residuals)[:, None]
        scores = design.blocks.sum_rows(by_row.reshape(design.n, -1))
        estimates = (contrasts.T @ self.basis @ effects).ravel() @ self._inverse_root(scores)
        return float(estimates @ estimates), dof, dof - effects.size + 1

    def pooled(self) -> tuple[float, float, float]:
        """As `robust`, for Pillai's trace V. T = νsV/(s - V) is Hotelling's for q = 1."""
        effects, dof = self.whitened.effects, round(self.problem.effect.design.dof.sum())
        roots = np.linalg.svd(effects, compute_uv=False) ** 2
        # Summing s - V term by term keeps its digits where the effect is large.
        ratio = (roots / (1 + roots)).sum() / (1 / (1 + roots)).sum()
        s = len(roots)
        return float(dof * s * ratio), dof, s * (dof - effects.shape[1] + s)


class WaldMethod(Method):
    name = "wald"
    description = "Each test is of the Wald type"

    def label(self, symbol: str) -> str:
        return "t" if symbol == "pooled t" else f"Wald-type {symbol}"

    def notes(self, outcome: Outcome) -> list[str]:
        whitened = outcome.whitened
        notes = [UNWEIGHTED_EFFECT] if outcome.df_num > 1 else []
        if whitened and whitened.is_reduced:
            notes.append(
                f"The test is on {whitened.words} of the {whitened.n_contrasts:,} contrasts within "
                f"subjects, with {percent(whitened.share)} of their variation. It cannot see an "
                "effect in other directions."
            )
        return notes

    def pose(self, problem: Problem) -> Problem:
        problem = problem.in_product_form()
        effect, design = problem.effect, problem.effect.design
        minimum = fewest_subjects(problem.hypothesis.is_univariate)
        if design.has_clusters:
            require_clusters(effect, minimum, _WHO)
        elif not problem.cov_equal:
            require_sizes(_WHO, minimum, design.sizes, effect.involved, problem.model.layout.groups)
        if round(design.dof.sum()) < minimum - 1:
            noun = problem.model.layout.unit_noun
            raise NoVarianceError(
                f"{_WHO} needs at least {minimum - 1} more {noun}(s) than groups and covariates, "
                f"but the design has {len(design.blocks)} for {design.n_coefficients}."
            )
        return problem

    def smallest_group(self, problem: Problem) -> int:
        return fewest_subjects(is_univariate=False)

    def run(self, problem: Problem) -> Outcome:
        wald = Wald(problem)
        statistic, dof, df_denom = wald.pooled() if problem.cov_equal else wald.robust()
        _, effects, share = wald.components
        df_num = float(effects.size)
        # Pillai's F has s times the degrees of freedom of Hotelling's.
        shrinkage = df_denom / dof / (min(effects.shape) if problem.cov_equal else 1)
        fvalue = shrinkage * statistic / df_num
        whitened = Whitened(
            statistic, null_mean_of(problem), dof, wald.n_components, wald.n_contrasts, share
        )
        # T is the Q of whitened estimates, whose covariance I has the trace D in every power.
        return Outcome(
            TraceEstimate((df_num, df_num, df_num)),
            self.name,
            FCurve(df_num, df_denom, 1.0, shrinkage),
            float(standardize(statistic, df_num, df_num)),
            pvalue=float(f_tail(fvalue, df_num, df_denom)),
            fvalue=fvalue,
            df_num=df_num,
            df_denom=float(df_denom),
            whitened=whitened,
        )
