"""The checks that only designs with covariates or clusters need."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from hdrm._checks.analysis import Analysis, Row
from hdrm._inference.problem import Problem
from hdrm._io.labels.layout import Layout
from hdrm._linalg.effect import Effect
from hdrm._model.variance import Errors, without_interval
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.options import Floats

# Below this, CR2 tests are known to lose their level (Tipton 2015, Psychological Methods 20).
FEWEST_DOF = 5
# The level at which the variance follows the covariates, and the √f/n from which that matters.
_COVARIATE_LEVEL, _MANY_DIRECTIONS = 0.01, 0.6
# In a smaller sample, that test hardly ever sees an SD that differs threefold.
_FEWEST_TO_CHECK = 10
_NO_POOLING = "Leave cov_equal= out, to allow for that."


def few_dof_among(layout: Layout, dof: float) -> Diagnostic | None:
    """A warning if `dof`, the degrees of freedom of a robust variance, are too few to trust it."""
    if not round(dof, 6) < FEWEST_DOF:
        return None
    if clustering := layout.clustering:
        cause = (
            f"few {clustering.noun}s carry the estimate, however many {clustering.curve_noun}s "
            f"they have. Only more {clustering.noun}s or a simpler model would help"
        )
    else:
        cause = (
            "few subjects carry the estimate. Look for a small group, a rare level of a covariate, "
            "or extreme values of one, which a transformation may tame"
        )
    return validity_warning(
        "few_degrees_of_freedom",
        f"P-values and intervals are unreliable with under {FEWEST_DOF} degrees of freedom: there "
        f"are {np.floor(10 * dof) / 10:.1f}, since {cause}.",
    )


def about_errors(layout: Layout, errors: Errors, what: str) -> list[Diagnostic]:
    """The warnings about the robust standard errors of `what`, such as "means"."""
    found = [few_dof_among(layout, float(np.nanmin(errors.df, initial=np.inf)))]
    if np.isnan(errors.se).any():
        found.append(without_interval(what))
    return list(filter(None, found))


def few_degrees_of_freedom(analysis: Analysis) -> Diagnostic | None:
    """Of the test between subjects that has the fewest, in its median row."""
    contrasts = analysis.contrasts
    between_tests = contrasts.row_order // contrasts.within.n_tests
    dof = pd.Series(analysis.statistics.df_denom)
    typical = dof.groupby(between_tests).median().min() if contrasts.between.axes else dof.median()
    return few_dof_among(analysis.model.layout, typical)


def _follows_covariates(effect: Effect, variances: Floats) -> bool:
    """An F test of the units' SDs on the covariates and on their influence, within the groups."""
    design, lengths, influence = effect.of_units.design, np.sqrt(variances), effect.influences
    columns = design.centred(np.column_stack([lengths, design.basis, influence / influence.max()]))
    lengths, regressors = columns[:, 0], columns[:, 1:]
    # In a balanced design, all that is left of the influence is rounding error.
    regressors = regressors[:, np.abs(regressors).max(axis=0) > 1e-8]
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, lengths, rcond=1e-8)
    explained = regressors @ coefficients
    left, dof = lengths - explained, design.n - design.n_groups - rank
    if not rank or dof < 1 or not left.any():
        return False
    fvalue = explained @ explained / rank / (left @ left / dof)
    return bool(special.fdtrc(rank, dof, fvalue) <= _COVARIATE_LEVEL)


def variance_follows_covariates(problem: Problem) -> bool:
    effect, design = problem.effect, problem.effect.design
    # For a cluster, `unit_norms` has its influence as a factor.
    expected = effect.influences if design.has_clusters else design.hc2_divisors
    return _follows_covariates(effect, np.maximum(problem.unit_norms, 0) / expected)


def variance_follows_around(row: Row) -> bool:
    """In this row or, where a small sample shows it far better, in all rows together."""
    analysis, effect = row.analysis, row.problem.effect
    if variance_follows_covariates(row.problem):
        return True
    if not analysis.has_sample or analysis.errors.is_empty:
        return False
    return _follows_covariates(effect, (analysis.errors.errors**2).mean(axis=1))


def pooled_over_covariates(row: Row) -> Diagnostic | None:
    """A test of very many contrasts is in doubt even without a finding."""
    smallest = row.analysis.model.layout.sizes.min()
    has_many = row.statistics.df_num**0.5 >= _MANY_DIRECTIONS * smallest
    if (has_many or row.is_finding) and variance_follows_around(row):
        return validity_warning(
            "heteroscedastic",
            "The subjects' variance depends on the covariates, so this p-value may be far too "
            f"small. {_NO_POOLING}",
        )
    if row.is_finding and row.analysis.model.design.n < _FEWEST_TO_CHECK:
        return validity_warning(
            "variances_unchecked",
            "This p-value needs a variance that does not depend on the covariates, and the "
            f"subjects are too few to confirm that. {_NO_POOLING}",
        )
    return None
