"""One test from start to end: hypothesis, inner products, estimator, method, results."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._design.sample import Sample
from hdrm._errors import HDRMError
from hdrm._hypothesis.general import as_kronecker
from hdrm._hypothesis.resolved import Resolved, of_group
from hdrm._methods import signflip
from hdrm._methods.base import Reference
from hdrm._methods.pearson import Pearson, propagated_error, standardize, unclamped_f
from hdrm._options import Floats, flag, generator, one_of, whole_number
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Geometry
from hdrm._products.inner_products import InnerProducts
from hdrm._results import checks, notes
from hdrm._results.diagnostics import Diagnostics
from hdrm._results.results import Context, HDRMResults
from hdrm.estimators._base import TraceEstimate, TraceEstimator, checked, require_sizes
from hdrm.estimators._choice import choose_estimator
from hdrm.estimators._exact import DifferenceEstimator, NullEstimator, difference_trace

METHODS = ("pearson", "signflip")
# The error of a subsampled third trace takes the sixth power of the first.
_LARGEST_TRACE = 1e48


@dataclass(frozen=True)
class Options:
    """The choices that every test in a call shares."""

    cov_equal: bool
    estimator: TraceEstimator
    method: str
    n_resamples: int
    rng: np.random.Generator

    @classmethod
    def read(
        cls, n_groups: int, cov_equal: Any, estimator: Any, method: Any, n_resamples: Any, rng: Any
    ) -> Options:
        cov_equal = flag("cov_equal", cov_equal)
        return cls(
            cov_equal,
            choose_estimator(estimator, cov_equal, n_groups),
            one_of("method", method, METHODS),
            whole_number("n_resamples", n_resamples),
            generator(rng),
        )


def supported(sample: Sample, hypothesis: Resolved, cov_equal: bool, method: str) -> Resolved:
    """The hypothesis in the form that these choices need."""
    if cov_equal and sample.layout.dimensions:
        raise HDRMError(
            "cov_equal=True is undefined for groups with different numbers of measurements."
        )
    if cov_equal or method == "signflip":
        hypothesis = hypothesis if sample.layout.dimensions else as_kronecker(hypothesis)
        if not hypothesis.is_kronecker:
            choice = "cov_equal=True" if cov_equal else "method='signflip'"
            raise HDRMError(
                f"{choice} needs a Kronecker hypothesis, one that applies the same contrasts to "
                "every group, and this matrix is none. Use cov_equal=False and method='pearson'."
            )
    return hypothesis


def varying_geometry(
    sample: Sample, hypothesis: Resolved, coupling: Coupling, cov_equal: bool
) -> Geometry:
    """The inner products, provided they are more than rounding error."""
    geometry = sample.store.geometry(hypothesis.sub, coupling)
    spreads = geometry.first if cov_equal else geometry.first[coupling.involved]
    if not (spreads > sample.store.noise(hypothesis.sub)).any():
        raise HDRMError(
            f"{sample.layout.response!r} has no variance under the hypothesis {hypothesis.name!r}: "
            "in what it compares, the subjects of each group are identical up to rounding. The "
            "data may be constant, copied, or normalized so that the contrast is fixed."
        )
    size = np.nanmax(spreads) * coupling.weights.max()
    if not 1 / _LARGEST_TRACE < size < _LARGEST_TRACE:
        raise HDRMError(
            f"What the hypothesis {hypothesis.name!r} compares is too many orders of magnitude "
            "away from the largest values of the data to compute its traces. Rescale the "
            "measurements to similar sizes, or the matrix if project=False."
        )
    return geometry


def _varies(traces: tuple[float, ...]) -> bool:
    return traces[1] > 1e-14 * traces[0] ** 2


def _estimate(estimator: TraceEstimator, products: InnerProducts) -> TraceEstimate:
    estimate = checked(estimator, estimator.estimate(products))
    if not _varies(estimate.traces):
        raise HDRMError(
            f"The {estimator._label} estimator finds no variance of the statistic (t2 is not "
            "positive). This happens when all subjects of a group but one are identical."
        )
    return estimate


def _traces_under_alternative(
    estimator: TraceEstimator, estimate: TraceEstimate, products: InnerProducts
) -> tuple[float, tuple[float, ...] | None]:
    """t1, and all three traces if they exist, from an estimator that needs no true null."""
    if not isinstance(estimator, NullEstimator):
        return estimate.traces[0], estimate.traces
    first = difference_trace(products, 1)
    if products.sizes[0] < DifferenceEstimator.min_group_size:
        return first, None
    traces = tuple(DifferenceEstimator().estimate(products))
    return first, traces if _varies(traces) else None


def _cautions(sample: Sample, hypothesis: Resolved, products: InnerProducts) -> list[str]:
    geometry, coupling, layout = products._geometry, products._coupling, sample.layout
    found = [
        checks.dominant_subject(geometry, coupling, products.cov_equal, sample.subjects),
        checks.swamping_measurement(
            sample.store.data.variances, sample.store.leverage(hypothesis.sub), layout
        ),
    ]
    if products.cov_equal:
        found.append(checks.unequal_spreads(geometry, of_group(hypothesis.sub, 0).rank, layout))
    return [caution for caution in found if caution]


def _in_data_units(values: Any, unit: float, orders: Any) -> Any:
    """Undo the working unit. A trace beyond the range of floats becomes inf or 0."""
    if unit == 1:
        return np.asarray(values).tolist()
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, 2 * round(math.log2(unit)) * np.asarray(orders)).tolist()


def _subject_variance(products: InnerProducts, t1: float) -> float:
    """tr(TΣ) for Σ = ⊕ Σ_i."""
    coupling = products._coupling
    if products.cov_equal:
        return float(t1 / coupling.weights.trace() * coupling.matrix.trace())
    involved = coupling.involved
    return float(coupling.matrix.diagonal()[involved] @ products.group_traces(1)[involved])


def run(sample: Sample, hypothesis: Resolved, options: Options) -> tuple[HDRMResults, list[str]]:
    """The result, and the warnings that the caller should issue."""
    layout, data, estimator = sample.layout, sample.store.data, options.estimator
    hypothesis = supported(sample, hypothesis, options.cov_equal, options.method)
    coupling, n = Coupling(hypothesis.whole, layout.sizes), int(layout.sizes.sum())
    estimator._check_sizes(layout.sizes, coupling.involved, layout.groups, options.cov_equal)
    if options.method == "signflip":
        minimum = signflip.min_group_size(coupling)
        require_sizes("method='signflip'", minimum, layout.sizes, coupling.involved, layout.groups)
        signflip.require_room(n, options.n_resamples)
    geometry = varying_geometry(sample, hypothesis, coupling, options.cov_equal)

    offset = None if hypothesis.offset is None else hypothesis.offset / data.unit
    tested = hypothesis.operator.apply(
        sample.flat_means if offset is None else sample.flat_means - offset
    )
    q = n * float(np.einsum("t,t->", tested, tested))

    def projected_means() -> Floats:
        return hypothesis.map_means(data.means - (0 if offset is None else sample.by_group(offset)))

    products = InnerProducts(geometry, coupling, projected_means, options.cov_equal, options.rng)
    estimate = _estimate(estimator, products)
    traces, pearson = estimate.traces, Pearson.of(estimate.traces)
    statistic = standardize(q, traces)

    reference: Reference
    if options.method == "signflip":
        reference = signflip.sign_flip(products, q, traces, options.n_resamples)
        pvalue_se = reference.standard_error(reference.pvalue(statistic))
    else:
        reference, pvalue_se = pearson, propagated_error(q, traces, estimate.standard_errors)

    t1, region_traces = _traces_under_alternative(estimator, estimate, products)
    dof = notes.variance_dof(products)
    # The null estimator's t1 and t2 move with Q, which keeps its test from being liberal.
    liberal_dof = None if isinstance(estimator, NullEstimator) else dof
    cautions = _cautions(sample, hypothesis, products)
    advice = notes.method_notes(reference, 1 / pearson.f, liberal_dof, hypothesis.is_kronecker)
    group_traces = np.column_stack([geometry.first, geometry.second])
    diagnostics = Diagnostics(
        dropped_subjects=sample.dropped,
        n_subsamples=estimate.n_subsamples,
        n_resamples=reference.n_resamples,
        traces_se=tuple(_in_data_units(estimate.standard_errors, data.unit, (1, 2, 3))),
        pvalue_se=pvalue_se,
        f_unclamped=unclamped_f(traces),
        limit=notes.nearest_limit(1 / pearson.f),
        variance_dof=dof,
        group_traces=tuple(map(tuple, _in_data_units(group_traces, data.unit, (1, 2)))),
        notes=(*advice, *cautions, *sample.notes),
    )
    results = HDRMResults(
        statistic=statistic,
        pvalue=reference.pvalue(statistic),
        f_hat=pearson.f,
        tau_hat=1 / pearson.f,
        q_statistic=_in_data_units(q, data.unit, 1),
        traces=tuple(_in_data_units(traces, data.unit, (1, 2, 3))),
        effect_size=_in_data_units((q - t1) / n, data.unit, 1),
        standardized_effect_size=(q - t1) / n / _subject_variance(products, t1),
        hypothesis=hypothesis.name,
        estimator=estimator._label,
        method=options.method,
        cov_equal=options.cov_equal,
        diagnostics=diagnostics,
        _context=Context(
            layout, hypothesis, reference, sample.flat_means, region_traces, data.unit
        ),
    )
    return results, cautions
