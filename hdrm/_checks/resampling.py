"""Whether the data meets the assumption of the method by which `locate` resamples."""

from __future__ import annotations

from collections.abc import Callable

from hdrm._checks.analysis import LocalAnalysis, Row
from hdrm._checks.regression import variance_follows_around
from hdrm._inference.normality import (
    FEWEST_IF_BOUNDED,
    HARMFUL_EXCESS,
    ErrorSample,
    excess_from_light_tails,
    excess_from_skewness,
)
from hdrm._inference.resampling.choice import FEWEST_TO_FLIP, Chooser
from hdrm._inference.resampling.sign_flips import SignFlips
from hdrm._linalg.effect import Effect
from hdrm._utils.diagnostics import Diagnostic, validity_warning
from hdrm._utils.formatting import count, listing

# In a smaller group, the check that chooses the default method often misses skewness.
_FEWEST_TO_BE_SURE = 20
# In a smaller group, an SD three times that of another often goes unseen.
_FEWEST_TO_COMPARE_VARIANCES = 10
# With fewer residual degrees of freedom in a group, light tails often go unseen.
_FEWEST_DOF_TO_SEE_TAILS = 3
# Signs remove most of what light tails add to t's far tail. From this factor on, some is left.
_EXCESS_TO_HARM_SIGNS = 3
# What is left cannot explain a p-value so many times below alpha.
_SAFE_MARGIN = 10
# From this excess on, imputed values make every method but sign flips liberal.
_EXCESS_FROM_IMPUTATION = 2
# Bootstrap samples without variance count as F = 0, though they are the most extreme. From this
# share on, that matters.
_OFTEN_CONSTANT = 0.01


def _advice_on_skewness(chooser: Chooser) -> str:
    if chooser.has_clusters:
        return chooser.remedy
    if better := chooser.for_skewed_data():
        is_unsure = better.name == "permutation" and chooser.variances.could_differ(chooser.test)
        if is_unsure and chooser.can_bootstrap:
            return "Pass resampling='bootstrap', since the groups' variances could differ."
        return f"Pass resampling={better.name!r}, since {better.reason}."
    return f"A group is too small for the bootstrap. {chooser.remedy}".strip()


def _advice_on_unequal_groups(chooser: Chooser) -> str:
    if chooser.is_skewed:
        return _advice_on_skewness(chooser)
    options = "cov_equal= and resampling=" if chooser.test.cov_equal else "resampling="
    return f"Leave {options} out, to allow for that."


def _advice_on_tiny_groups(chooser: Chooser) -> str:
    if chooser.family.smallest_group >= FEWEST_TO_FLIP:
        return "Keep only the locations with more subjects, or those without missing values."
    if chooser.can_rotate:
        return "Leave resampling= out, to use rotations."
    return "Keep only the locations without missing values, to use rotations."


def _units(analysis: LocalAnalysis) -> str:
    return f"{analysis.model.layout.unit_noun}s"


def _smallest_group(analysis: LocalAnalysis) -> int:
    """The smallest group size at the locations that were resampled, or the number of clusters."""
    if analysis.chooser.has_clusters:
        return analysis.chooser.family.smallest_group
    return analysis.swept.smallest_group


def too_small_to_flip(analysis: LocalAnalysis) -> Diagnostic | None:
    chooser, fewest = analysis.chooser, _smallest_group(analysis)
    # So few clusters always give too few degrees of freedom, which has its own warning.
    if fewest >= FEWEST_TO_FLIP or chooser.has_clusters:
        return None
    # If a group is too small everywhere, name only the locations where it is smaller still.
    bound = min(FEWEST_TO_FLIP, chooser.family.smallest_group)
    where, advice = "", _advice_on_tiny_groups(chooser)
    if fewest < bound:
        sizes = analysis.swept.smallest_groups()[analysis.contrasts.row_order]
        sparse = analysis.contrasts.index()[sizes < bound]
        where = f" at some locations (under {bound} at {listing(sparse)})"
        advice = f"Such locations can also hide the effects at all others. {advice}"
    return validity_warning(
        "small_group",
        f"A group has only {count(fewest, 'subject')}{where}, so {analysis.evaluation.resamples} "
        f"may report too many findings, above all if that group varies most. {advice}",
    )


def too_small_to_show_tails(analysis: LocalAnalysis) -> Diagnostic | None:
    """Warn if the sample is so small that any errors would give normal-looking residuals."""
    test, cause = analysis.chooser.test, analysis.chooser.too_small_for_signs
    fewest = round(test.effect.design.dof[test.effect.involved].min(), 6)
    if not cause and not test.cov_equal and fewest < _FEWEST_DOF_TO_SEE_TAILS:
        cause = f"the covariates leave a group under {_FEWEST_DOF_TO_SEE_TAILS} degrees of freedom"
    if not cause:
        return None
    return validity_warning(
        "small_group",
        f"This result rests on normal errors: {cause}, and with other errors "
        f"{analysis.evaluation.resamples} may report too many findings. So few subjects cannot "
        "confirm that the errors are normal.",
    )


def skewed(analysis: LocalAnalysis) -> Diagnostic | None:
    if not analysis.chooser.is_skewed:
        return None
    return validity_warning(
        "skewed",
        f"The data looks skewed, so {analysis.evaluation.resamples} may report too many findings: "
        f"in simulations, several times alpha. {_advice_on_skewness(analysis.chooser)}",
    )


def unequal_correlations(analysis: LocalAnalysis) -> Diagnostic | None:
    chooser = analysis.chooser
    if not chooser.correlations_differ:
        return None
    # Without signs to turn to, no option helps.
    advice = "" if chooser.too_small_for_signs else f" {_advice_on_unequal_groups(chooser)}"
    return validity_warning(
        "unequal_groups",
        f"The groups' correlations differ, so {analysis.evaluation.resamples} may report too many "
        f"findings with any correction, and the most with clusters.{advice}",
    )


def not_exchangeable(analysis: LocalAnalysis) -> Diagnostic | None:
    chooser = analysis.chooser
    if not chooser.groups_differ_in:
        return None
    return validity_warning(
        "unequal_groups",
        f"The groups' {chooser.groups_differ_in} differ, so {analysis.evaluation.resamples} may "
        "report too many findings, above all where the data is skewed or the smaller group varies "
        f"more. {_advice_on_unequal_groups(chooser)}",
    )


# The checks below act on weaker evidence, and run only if something was found.


def _in_doubt(cause: str, advice: str) -> str:
    return f"These findings may be false more often than alpha: {cause}. {advice}".strip()


def _largest_excess(excess: Callable[[Effect, ErrorSample, int], float], chooser: Chooser) -> float:
    """Among the tests between subjects, each as one of all the rows."""
    members = chooser.errors_by_member
    return max(excess(test.effect, errors, chooser.n_tested) for test, errors in members)


def _only_signs_serve(chooser: Chooser) -> bool:
    return chooser.swept.excess_from_absence >= _EXCESS_FROM_IMPUTATION


def _advice_to_confirm(chooser: Chooser) -> str:
    if chooser.can_bootstrap and not _only_signs_serve(chooser):
        return "Check them with resampling='bootstrap'."
    return chooser.remedy


def imputed_as_observed(analysis: LocalAnalysis) -> Diagnostic | None:
    if issubclass(analysis.method.complete, SignFlips) or not _only_signs_serve(analysis.chooser):
        return None
    advice = "Leave out the locations with few subjects."
    if not analysis.chooser.is_skewed:
        advice += " Or pass resampling='signs', which allows for that."
    cause = "many values were imputed, and this method of resampling takes them for observed"
    return validity_warning("imputed_variance", _in_doubt(cause, advice))


def tied_values(analysis: LocalAnalysis) -> Diagnostic | None:
    members = analysis.swept.skewness.members
    if max(member.errors.chance_of_constant_resample() for member in members) < _OFTEN_CONSTANT:
        return None
    resamples = analysis.evaluation.resamples
    cause = f"most subjects share one value, so that many {resamples} have no variance"
    advice = "A model for binary data or counts suits that better."
    return validity_warning("tied_values", _in_doubt(cause, advice))


def variances_unchecked(analysis: LocalAnalysis) -> Diagnostic | None:
    chooser = analysis.chooser
    looks_skewed = chooser.is_skewed or analysis.errors.skewness > 0
    # Whoever asks for permutations of larger groups takes their assumption on trust.
    is_small = chooser.family.smallest_group < _FEWEST_TO_COMPARE_VARIANCES
    is_exposed = is_small if analysis.choice.was_asked else looks_skewed
    if not (is_exposed and chooser.variances.could_differ(chooser.test)):
        return None
    cause = (
        f"{analysis.evaluation.resamples} need groups of one variance, above all on skewed data, "
        "and the subjects are too few to confirm that"
    )
    advice = _advice_to_confirm(chooser) if looks_skewed else _advice_on_unequal_groups(chooser)
    return validity_warning("variances_unchecked", _in_doubt(cause, advice))


def not_normal(analysis: LocalAnalysis) -> Diagnostic | None:
    if analysis.chooser.is_normal:
        return None
    resamples = analysis.evaluation.resamples
    cause = f"the errors have heavier or lighter tails than the normal ones that {resamples} need"
    return validity_warning("not_normal", _in_doubt(cause, "Leave resampling= out."))


def possibly_skewed(analysis: LocalAnalysis) -> Diagnostic | None:
    chooser = analysis.chooser
    if _smallest_group(analysis) >= _FEWEST_TO_BE_SURE:
        return None
    is_suspect = analysis.swept.skewness.is_suspect(chooser.test.n_subjects)
    if not is_suspect and _largest_excess(excess_from_skewness, chooser) < HARMFUL_EXCESS:
        return None
    cause = f"the data may be skewed, although the {_units(analysis)} are too few to be sure"
    return validity_warning("skewed", _in_doubt(cause, _advice_to_confirm(chooser)))


def bounded(analysis: LocalAnalysis) -> Diagnostic | None:
    chooser = analysis.chooser
    is_clear = analysis.pvalue <= analysis.alpha / _SAFE_MARGIN
    if is_clear or chooser.family.smallest_group >= FEWEST_IF_BOUNDED:
        return None
    excess = _largest_excess(excess_from_light_tails, chooser)
    if not analysis.model.is_bounded and excess < _EXCESS_TO_HARM_SIGNS:
        return None
    cause = f"the values are bounded, as ranks are, and a group has under ten {_units(analysis)}"
    return validity_warning("bounded", _in_doubt(cause, _advice_to_confirm(chooser)))


def heteroscedastic(row: Row) -> Diagnostic | None:
    """Only signs leave each residual with its own value of the covariate."""
    if row.problem.effect.slopes is None or not variance_follows_around(row):
        return None
    cause = (
        f"the variance depends on the covariates, which {row.analysis.evaluation.resamples} ignore"
    )
    advice = "Pass resampling='signs', or transform the response."
    return validity_warning("heteroscedastic", _in_doubt(cause, advice))
