"""`locate` from start to end: locations, one sweep, the correction, and what to warn of."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats
from hdrm._ground.resources import require_memory
from hdrm._hypothesis.located import Located, locations
from hdrm._methods.local.corrections import CORRECTIONS, Grid
from hdrm._methods.local.resampling import resample
from hdrm._methods.local.sweep import Swept, sweep
from hdrm._methods.local.tiles import contrasts_of
from hdrm._methods.problem import no_variance
from hdrm._methods.signflip import SignFlip
from hdrm._methods.signs import Signs
from hdrm._methods.welch import f_quantile, require_subjects
from hdrm._products.effect import Effect
from hdrm._products.geometry import require_gram
from hdrm._products.sample import Sample
from hdrm._readers.adjacency import read_adjacency
from hdrm._results.local import LocalContext, LocalResults
from hdrm._results.notes import RANKS_ARE_NOT_ZERO

# The skewness of the estimate above which the calibration study shows too many findings.
_HARMFUL_SKEWNESS = 0.04


def _remedy_for_skewness(sample: Sample, located: Located) -> str:
    if sample.ranks is not None:
        return "Use a smaller alpha."
    if located.tests_a_level:
        return (
            "A transformation would change what zero means, and ranks have no zero. If the values "
            "are differences of two conditions, transform those and locate their factor; "
            "otherwise use a smaller alpha."
        )
    return "Transform the response, for instance by its logarithm, or use design.ranked()."


def _skewness(swept: Swept, effect: Effect, n_tested: int, remedy: str) -> list[str]:
    """Warn if the estimate is skewed enough to matter, and the subjects agree on the asymmetry."""
    n = int(effect.model.sizes[effect.involved].sum())
    skewness, shares = swept.skewness[0].sum() / n_tested, swept.skewness[1:]
    scatter = np.sqrt(
        np.maximum((shares**2).sum(axis=1) - shares.sum(axis=1) ** 2 / n, 0) * n / (n - 1)
    )
    asymmetric = (np.abs(shares.sum(axis=1)) > special.stdtrit(n - 1, 0.998) * scatter).any()
    if not asymmetric or abs(skewness) < _HARMFUL_SKEWNESS:
        return []
    return [
        "The data is skewed, so locate may report too many findings: in simulations, several times "
        f"alpha. {remedy}"
    ]


def _left_out(located: Located, untested: Any) -> list[str]:
    if not untested.any():
        return []
    return [
        f"Left out {count(int(untested.sum()), 'location')} without variance or with too few "
        f"subjects: {listing(located.index()[untested])}."
    ]


def _too_few(signs: Signs, alpha: float) -> list[str]:
    if 1 / (len(signs) + 1) <= alpha:
        return []
    cause = (
        f"{count(signs.n, 'subject')} allow"
        if signs.exhaustive
        else f"n_resamples={len(signs)} allows"
    )
    return [
        f"Nothing can be significant: {cause} no p-value below {1 / (len(signs) + 1):.2g}, and "
        f"alpha is {alpha:g}."
    ]


def _reference(maxima: Floats, signs: Signs) -> SignFlip:
    return SignFlip(np.sort(maxima) * (1 + 1e-11), signs.exhaustive, signs.n)


def locate(
    sample: Sample,
    hypothesis: Any,
    over: Any,
    correction: str,
    alpha: float,
    adjacency: Any,
    threshold: float,
    n_resamples: int,
    rng: np.random.Generator,
) -> tuple[LocalResults, list[str]]:
    """The result, and the warnings that the caller should issue."""
    layout, data, kind = sample.layout, sample.store.data, CORRECTIONS[correction]
    located = locations(layout, hypothesis, over)
    if sample.ranks is not None and located.tests_a_level:
        raise HDRMError(
            f"{RANKS_ARE_NOT_ZERO} Compare groups or conditions instead: for paired differences, "
            "rank a design that has both conditions, and locate their factor."
        )
    given = read_adjacency(adjacency, [span.factor for span in located.spans])
    touching = [
        neighbours.among(span.at, len(span.factor))
        for span, neighbours in zip(located.spans, given, strict=True)
    ]
    effect, signed = Effect(data.model, located.whole, located.slopes), located.label is not None
    require_subjects(effect, located.sub.width == 1, False, layout.groups)
    signs = Signs(int(layout.sizes[effect.involved].sum()), n_resamples, rng)
    if located.sub.width > 1:
        advice = "Test one contrast at each location, such as a pair of levels or a trend."
        require_gram(signs.n, "Testing several contrasts at each location", advice, copies=12)
    require_memory(
        len(signs) * (signs.n / 32 + 4), f"Keeping {len(signs):,} resamples", "Lower n_resamples."
    )
    packed = signs.packed()

    data.require_same_sample()
    swept = sweep(sample, located, effect, packed, kind.needs_maps)
    columns = swept.columns
    untested = np.isnan(columns["statistic"])
    if untested.all():
        raise no_variance(sample, "at any location")
    degrees = [float(np.median(columns[name][~untested])) for name in ("df_num", "df_denom")]
    method = kind(
        Grid(located.shape, [own.pairs for own in touching]),
        f_quantile(threshold, *degrees),
        signed,
    )
    if swept.maxima is None:
        both = resample(
            swept.tiles,
            contrasts_of(effect, signed),
            packed,
            signs.n,
            method if kind.needs_maps else None,
        )
    else:
        both = np.column_stack([swept.maxima] * 2)
    pointwise, reference = _reference(both[:, 0], signs), _reference(both[:, 1], signs)

    values = np.where(untested, 0, columns["statistic"]) * (
        np.where(columns["estimate"] < 0, -1, 1) if signed else 1
    )
    scores = method.scores(values)
    columns["pvalue_adj"] = np.where(untested, np.nan, reference.pvalues(scores))
    if signed:
        columns["estimate"], columns["se"] = (
            columns["estimate"] * data.unit,
            columns["se"] * data.unit,
        )
    cautions = _too_few(signs, alpha) + _left_out(located, untested)
    cautions += _skewness(
        swept, effect, int((~untested).sum()), _remedy_for_skewness(sample, located)
    )
    doubts = [own.doubt for own in touching if own.doubt]
    context = LocalContext(layout, located, method, columns, values, scores, touching, alpha)
    results = LocalResults(
        hypothesis=located.name,
        correction=correction,
        alpha=alpha,
        n_resamples=len(signs),
        critical_value=pointwise.critical_value(alpha),
        null_distribution=np.sort(both[:, 1]),
        notes=(*cautions, *doubts, *sample.notes),
        _context=context,
    )
    return results, cautions + doubts
