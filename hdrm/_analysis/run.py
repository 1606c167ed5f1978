"""One test from start to end: hypothesis, inner products, estimator, method, results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdrm._analysis.effects import in_data_units, subject_variance, traces_under_alternative, varies
from hdrm._ground.errors import HDRMError
from hdrm._ground.options import Floats, flag, generator
from hdrm._hypothesis.general import as_kronecker
from hdrm._hypothesis.resolved import Resolved
from hdrm._methods.base import Method
from hdrm._methods.choice import choose_method
from hdrm._methods.pearson import Pearson, standardize, unclamped_f
from hdrm._products.coupling import Coupling
from hdrm._products.geometry import Geometry
from hdrm._products.inner_products import InnerProducts, Tested
from hdrm._products.sample import Sample
from hdrm._results import checks, notes
from hdrm._results.diagnostics import Diagnostics
from hdrm._results.results import Context, HDRMResults
from hdrm.estimators._base import TraceEstimate, TraceEstimator, check_sizes, checked, name_of
from hdrm.estimators._choice import choose_estimator
from hdrm.estimators._exact import NullEstimator

# The error of a subsampled third trace takes the sixth power of the first.
_LARGEST_TRACE = 1e48


@dataclass(frozen=True)
class Options:
    """The choices that every test in a call shares."""

    cov_equal: bool
    estimator: TraceEstimator
    method: Method
    rng: np.random.Generator

    @classmethod
    def read(
        cls, n_groups: int, cov_equal: Any, estimator: Any, method: Any, n_resamples: Any, rng: Any
    ) -> Options:
        cov_equal = flag("cov_equal", cov_equal)
        return cls(
            cov_equal,
            choose_estimator(estimator, cov_equal, n_groups),
            choose_method(method, n_resamples),
            generator(rng),
        )


def supported(
    sample: Sample, hypothesis: Resolved, cov_equal: bool, method: Method | None
) -> Resolved:
    """The hypothesis in the form that these choices need."""
    if cov_equal and sample.layout.dimensions:
        raise HDRMError(
            "cov_equal=True is undefined for groups with different numbers of measurements."
        )
    if cov_equal or (method and method.needs_kronecker):
        hypothesis = hypothesis if sample.layout.dimensions else as_kronecker(hypothesis)
        if not hypothesis.is_kronecker:
            choice = "cov_equal=True" if cov_equal or not method else f"method={method.name!r}"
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


def _estimate(estimator: TraceEstimator, products: InnerProducts) -> TraceEstimate:
    estimate = checked(estimator, estimator.estimate(products))
    if not varies(estimate.traces):
        raise HDRMError(
            f"The {name_of(estimator)} estimator finds no variance of the statistic (t2 is not "
            "positive). This happens when all subjects of a group but one are identical."
        )
    return estimate


def run(sample: Sample, hypothesis: Resolved, options: Options) -> tuple[HDRMResults, list[str]]:
    """The result, and the warnings that the caller should issue."""
    layout, data, estimator = sample.layout, sample.store.data, options.estimator
    hypothesis = supported(sample, hypothesis, options.cov_equal, options.method)
    coupling, n = Coupling(hypothesis.whole, layout.sizes), int(layout.sizes.sum())
    check_sizes(estimator, layout.sizes, coupling.involved, layout.groups, options.cov_equal)
    options.method.check(coupling, layout.groups)
    geometry = varying_geometry(sample, hypothesis, coupling, options.cov_equal)

    offset = None if hypothesis.offset is None else hypothesis.offset / data.unit
    tested = hypothesis.operator.apply(
        sample.flat_means if offset is None else sample.flat_means - offset
    )
    q = n * float(np.einsum("t,t->", tested, tested))

    def projected_means() -> Floats:
        return hypothesis.map_means(data.means - (0 if offset is None else sample.by_group(offset)))

    products = InnerProducts(
        Tested(geometry, coupling, projected_means), options.cov_equal, options.rng
    )
    estimate = _estimate(estimator, products)
    traces, pearson = estimate.traces, Pearson.of(estimate.traces)
    statistic = standardize(q, traces)

    reference, pvalue_se = options.method.reference(products, q, estimate)
    t1, region_traces = traces_under_alternative(estimator, estimate, products)
    dof = notes.variance_dof(products)
    # The null estimator's t1 and t2 move with Q, which keeps its test from being liberal.
    liberal_dof = None if isinstance(estimator, NullEstimator) else dof
    cautions = checks.cautions(sample, hypothesis, products)
    advice = notes.method_notes(reference, 1 / pearson.f, liberal_dof, hypothesis.is_kronecker)
    group_traces = np.column_stack([geometry.first, geometry.second])
    diagnostics = Diagnostics(
        dropped_subjects=sample.dropped,
        n_subsamples=estimate.n_subsamples,
        n_resamples=reference.n_resamples,
        traces_se=tuple(in_data_units(estimate.standard_errors, data.unit, (1, 2, 3))),
        pvalue_se=pvalue_se,
        f_unclamped=unclamped_f(traces),
        limit=notes.nearest_limit(1 / pearson.f),
        variance_dof=dof,
        group_traces=tuple(map(tuple, in_data_units(group_traces, data.unit, (1, 2)))),
        notes=(*advice, *cautions, *sample.notes),
    )
    results = HDRMResults(
        statistic=statistic,
        pvalue=reference.pvalue(statistic),
        f_hat=pearson.f,
        tau_hat=1 / pearson.f,
        q_statistic=in_data_units(q, data.unit, 1),
        traces=tuple(in_data_units(traces, data.unit, (1, 2, 3))),
        effect_size=in_data_units((q - t1) / n, data.unit, 1),
        standardized_effect_size=(q - t1) / n / subject_variance(products, t1),
        hypothesis=hypothesis.name,
        estimator=name_of(estimator),
        method=options.method.name,
        cov_equal=options.cov_equal,
        diagnostics=diagnostics,
        _context=Context(
            layout, hypothesis, reference, sample.flat_means, region_traces, data.unit
        ),
    )
    return results, cautions
