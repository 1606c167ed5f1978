"""The rows of a hypothesis as estimates in the units of the data, with their t intervals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hdrm._contrasts.contrast_set import ContrastSet, LinearHypothesis, Sub
from hdrm._contrasts.general import blocks_by_group
from hdrm._contrasts.operators import Kronecker, Matrix, Operator, kron, row_of
from hdrm._contrasts.parts import Kind, Part, reported, row_labels
from hdrm._io.labels.layout import Covariate
from hdrm._model.fitted import FittedModel
from hdrm._model.missing.reference_error import narrow_interval
from hdrm._model.missing.variance import observed_variances
from hdrm._model.rank_errors import rank_errors
from hdrm._model.variance import Errors, contrast_errors
from hdrm._utils.diagnostics import Diagnostic, recording, warn
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import rounded
from hdrm._utils.options import Floats


def half_widths(errors: Errors, alpha: float) -> Floats:
    """Of the t intervals at the level 1 - `alpha`."""
    return np.where(errors.se == 0, 0.0, -special.stdtrit(errors.df, alpha / 2) * errors.se)


def interval_columns(estimate: Floats, errors: Errors, alpha: float) -> dict[str, Floats]:
    half_width = half_widths(errors, alpha)
    return {
        "estimate": estimate,
        "se": errors.se,
        "df": errors.df,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }


def ratio_columns(contrasts: ContrastSet, estimates: Any) -> dict[str, Floats]:
    """The `interval_columns` of logarithms as ratios, or as geometric means if they are levels.

    There are none for any other response, or for an area under the logarithms.
    """
    logarithm, parts = contrasts.layout.logarithm, contrasts.hypothesis.parts
    if logarithm is None or any(part.aspect and part.aspect.kind is Kind.AREA for part in parts):
        return {}
    return logarithm.columns(estimates, "geometric_mean" if contrasts.tests_a_level else "ratio")


def _with_ranking(model: FittedModel, contrasts: Floats, sub: Sub, cov_equal: bool) -> Errors:
    """Any contrasts that draw on relative effects get the ranking's error."""
    has_means = contrasts[:, : model.layout.n_groups].any(axis=1)
    if model.ranks is None or not has_means.any():
        return contrast_errors(model, contrasts, sub, cov_equal)
    if has_means.all():
        return rank_errors(model, model.ranks, contrasts, sub)
    errors = contrast_errors(model, contrasts, sub, cov_equal)
    of_means = rank_errors(model, model.ranks, contrasts[has_means], sub)
    errors.se[has_means], errors.df[has_means] = of_means.se, of_means.df
    return errors


def errors_of(model: FittedModel, contrasts: Floats, sub: Sub, cov_equal: bool) -> Errors:
    """For the intervals of (contrasts, coefficients). It warns if they are too narrow."""
    errors = _with_ranking(model, contrasts, sub, cov_equal)
    if model.draws_on_reference and (found := narrow_interval(model, contrasts, sub, errors.se)):
        warn(found)
    return errors


def interval_errors(
    model: FittedModel, whole: Floats, covariate: Covariate | None, sub: Sub, cov_equal: bool
) -> Errors:
    return errors_of(model, model.contrasts(whole, covariate), sub, cov_equal)


def _row_by_row(model: FittedModel, rows: Operator, cov_equal: bool) -> Errors:
    """Where groups share variances or slopes, a row must be a between times a within contrast."""
    se, df = np.empty((2, rows.width))
    for i in range(rows.width):
        row = rows.adjoint(np.eye(1, rows.width, i)).reshape(model.layout.n_groups, -1)
        # As a matrix of groups by measurements, such a row has rank one.
        left, singular, right = np.linalg.svd(row, full_matrices=False)
        if (singular[1:] > 1e-9 * singular[0]).any():
            raise HDRMError(
                f"Row {i} of H applies different contrasts to different groups. With covariates, "
                "clusters or cov_equal=True it has no interval; use Hypothesis(whole=, sub=)."
            )
        whole, sub = left[:, :1].T * singular[0], Matrix(right[:1])
        errors = interval_errors(model, whole, None, sub, cov_equal)
        se[i], df[i] = errors.se.item(), errors.df.item()
    return Errors(se, df)


def reported_parts(hypothesis: LinearHypothesis) -> list[Part]:
    return [reported(part) for part in hypothesis.parts]


def reported_rows(hypothesis: LinearHypothesis) -> Operator:
    """The rows of `conf_int`, over all means."""
    return Kronecker(tuple(part.rows for part in reported_parts(hypothesis)))


def reported_scale(hypothesis: LinearHypothesis) -> float:
    """For a single contrast: its size as reported, over its size as tested."""
    tested = math.sqrt(hypothesis.operator.leverage().sum())
    return float(reported_rows(hypothesis).row_norms()[0] / tested)


def row_errors(model: FittedModel, hypothesis: LinearHypothesis, cov_equal: bool) -> Errors:
    """Flat arrays with an entry for each reported row of a hypothesis."""
    rows, n_between = [part.rows for part in reported_parts(hypothesis)], hypothesis.n_between
    sub: Sub
    if n_between is not None:
        whole, sub = kron(rows[:n_between]).matrix(), kron(rows[n_between:])
    elif cov_equal or model.design.is_regression:
        return _row_by_row(model, rows[0], cov_equal)
    else:
        # A general matrix maps each group on its own, and adds the results up.
        whole, sub = np.ones((1, model.layout.n_groups)), blocks_by_group(rows[0], model.layout)
    errors = interval_errors(model, whole, hypothesis.covariate, sub, cov_equal)
    return Errors(errors.se.ravel(), errors.df.ravel())


class Estimates:
    """The standard errors take a pass over the data, so they wait until they are asked for.

    Until then this object refers to the data. A pickle holds the errors instead, or the reason
    why they could not be computed.

    Attributes
    ----------
    means
        The means, or a covariate's slopes, one group after another and in the working unit.
    unit
        Takes them to the units of the data.
    diagnostics
        The warnings about the standard errors, once they are known. Each `table` issues them.
    """

    def __init__(self, model: FittedModel, hypothesis: LinearHypothesis, cov_equal: bool) -> None:
        self.means = model.flat_coefficients(hypothesis.covariate)
        self.unit = model.data.unit
        self.diagnostics: list[Diagnostic] = []
        self._hypothesis = hypothesis
        self._cov_equal = cov_equal
        self._is_one_group = not model.layout.asked.between and hypothesis.covariate is None
        self._state: FittedModel | Errors | str = model.without_products()

    def _errors(self) -> Errors:
        # Read once, since another thread may replace it.
        state = self._state
        if isinstance(state, str):
            raise HDRMError(f"This result was pickled without its standard errors: {state}")
        if isinstance(state, FittedModel):
            with recording(is_silent=True) as issued:
                state = row_errors(state, self._hypothesis, self._cov_equal)
            self._state, self.diagnostics = state, issued
        return state

    def __getstate__(self) -> dict[str, Any]:
        try:
            return vars(self) | {"_state": self._errors()}
        except Exception as error:
            # The file may be closed by now, in which case the rest of the result is still whole.
            return vars(self) | {"_state": str(error)}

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
        warn(*self.diagnostics)
        estimates = reported_rows(self._hypothesis).apply(self.means) * self.unit
        # The copy keeps a change to the table from reaching the stored errors.
        in_data_units = Errors(errors.se * self.unit, errors.df.copy())
        return pd.DataFrame(interval_columns(estimates, in_data_units, alpha), self.labels())

    def labels(self) -> pd.Index:
        parts = reported_parts(self._hypothesis)
        if self._is_one_group:
            # The only group needs no label.
            parts = parts[self._hypothesis.n_between or 0 :]
        return row_labels(parts)


def score_variances(between: Floats, variances: Floats, of_model: Floats) -> Floats:
    """Σ h_i² v_i, as (contrasts, scores), from `observed_variances` and h as (contrasts, groups).

    Pseudo-observations vary more than subjects do, by what the missing values cost. So their sum,
    `of_model`, serves only where too few scores were observed.
    """
    observed = between**2 @ np.nan_to_num(variances)
    is_known = ~((between != 0) @ np.isnan(variances)) & (observed > 0)
    return np.where(is_known, observed, of_model)


def has_cohens_d(model: FittedModel) -> bool:
    return model.ranks is None and not model.design.has_clusters


def in_sds(estimate: Floats, variance: Floats, between: Floats, n_pairs: int) -> Floats:
    """Cohen's d, as "Effect sizes" in the manual defines it, for (contrasts, scores).

    A contrast weights the groups by h, in `between`, and the measurements by s. A subject's *score*
    is s'x, and `variance` is Σ h_i² v_i for the scores' variances v_i. `n_pairs` counts the
    differences between subjects that make up h.
    """
    # Scaled so that it sets one average of groups against another, or against zero.
    scale = np.maximum(between.clip(min=0).sum(axis=1), -between.clip(max=0).sum(axis=1))
    # A difference of differences keeps its size, as its estimate does.
    scale /= 2 ** max(n_pairs - 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_sd = np.linalg.norm(between, axis=1) / scale
        return np.where(variance > 0, estimate / np.sqrt(variance) * per_sd[:, None], np.nan)


def cohens_d(model: FittedModel, hypothesis: LinearHypothesis, tested_variance: float) -> float:
    """Of a single contrast; else NaN.

    `tested_variance` is Σ h_i² v_i for the hypothesis as tested, and NaN where there is no d.
    """
    rows = reported_rows(hypothesis)
    if rows.width != 1 or math.isnan(tested_variance):
        return math.nan
    row = row_of(rows, 0)
    offset = 0.0 if hypothesis.offset is None else hypothesis.offset / model.data.unit
    estimate = row @ (model.flat_coefficients(None) - offset)
    if model.layout.varied:
        row = row.reshape(model.layout.n_groups, -1, model.layout.width).sum(axis=1).ravel()
    weights = model.by_group(row)
    within = weights[np.abs(weights).max(axis=1).argmax()]
    between = (weights @ within / (within @ within))[None]
    if np.abs(weights - between.T * within).max() > 1e-9 * np.abs(within).max():
        # The groups have different scores, and so no common SD.
        return math.nan

    variance = np.full((1, 1), tested_variance * reported_scale(hypothesis) ** 2)
    if model.missing is not None:
        observed = observed_variances(model, model.missing, Matrix(within[None]))
        variance = score_variances(between, observed, variance)
    n_pairs = hypothesis.aspects.n_pairs_between if hypothesis.aspects else 0
    return in_sds(estimate, variance, between, n_pairs).item()
