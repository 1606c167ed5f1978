"""The warnings of `locate` about the way in which it resamples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdrm._inference.resampling.choice import FEWEST_TO_FLIP, Choice, Chooser
from hdrm._inference.tail_excess import (
    FEWEST_IF_BOUNDED,
    HARMFUL_EXCESS,
    excess_from_light_tails,
    excess_from_skewness,
)
from hdrm._utils.errors import count, listing

# In a smaller group, the check that the default goes by often misses skewness.
_FEWEST_TO_BE_SURE = 20
# In a smaller group, an SD three times that of another often goes unseen.
_FEWEST_TO_COMPARE_SPREADS = 10
# With fewer residual degrees of freedom in a group, light tails often go unseen.
_FEWEST_DOF_TO_SEE_TAILS = 3
# Signs remove most of what light tails add to t's far tail. From this factor on, some is left.
_EXCESS_TO_HARM_SIGNS = 3
# What is left cannot explain a p-value so many times below alpha.
_SAFE_MARGIN = 10
# From this excess on, ways other than signs are harmed by pseudo-observations.
_EXCESS_FROM_GAPS = 2
# Bootstrap samples without variance count as F = 0, though they are the most extreme. From this
# share on, that matters.
_OFTEN_CONSTANT = 0.01


@dataclass(frozen=True)
class Doubt:
    """A warning that is due if the smallest adjusted p-value lies between two bounds."""

    message: str
    at_most: float = 1.0
    above: float = 0.0

    def warning_for(self, smallest_pvalue: float) -> str | None:
        return self.message if self.above < smallest_pvalue <= self.at_most else None


def _advice_on_skewness(chooser: Chooser) -> str:
    if better := chooser.for_skewed_data():
        is_unsure = better.name == "permutation" and chooser.spreads.could_differ(chooser.test)
        if is_unsure and chooser.can_bootstrap:
            return "Pass resampling='bootstrap', since the groups' spreads could differ."
        return f"Pass resampling={better.name!r}, since {better.reason}."
    return f"A group is too small for the bootstrap. {chooser.remedy}".strip()


def _advice_on_unlike_groups(chooser: Chooser) -> str:
    if chooser.is_skewed:
        return _advice_on_skewness(chooser)
    options = "cov_equal= and resampling=" if chooser.test.cov_equal else "resampling="
    return f"Leave {options} out, to allow for that."


def _doubt_about_skewness(chooser: Chooser, words: str) -> str:
    return (
        f"The data is skewed, so {words} may report too many findings: in simulations, several "
        f"times alpha. {_advice_on_skewness(chooser)}"
    )


def _advice_on_tiny_groups(chooser: Chooser) -> str:
    if chooser.test.smallest_group >= FEWEST_TO_FLIP:
        return "Keep only the locations with more subjects, or those without missing values."
    if chooser.can_rotate:
        return "Leave resampling= out, to use rotations."
    return "Keep only the locations without missing values, to use rotations."


def _doubt_about_signs(chooser: Chooser) -> str | None:
    swept = chooser.swept_for("signs")
    sizes = swept.tested_sizes(chooser.test).min(axis=1).round()
    if sizes.min() >= FEWEST_TO_FLIP:
        return _doubt_about_skewness(chooser, "sign flips") if chooser.is_skewed else None
    # A group that is tiny everywhere names only the locations where gaps shrink it further.
    bound = min(FEWEST_TO_FLIP, chooser.test.smallest_group)
    thin = chooser.contrasts.index()[swept.figures.is_tested][np.flatnonzero(sizes < bound)]
    where, advice = "", _advice_on_tiny_groups(chooser)
    if len(thin):
        where = f" at some locations (under {bound} at {listing(thin)})"
        advice = f"Such locations can also hide the effects at all others. {advice}"
    return (
        f"A group has only {count(int(sizes.min()), 'subject')}{where}, so sign flips may report "
        f"too many findings, above all if that group varies most. {advice}"
    )


def _too_small_to_show_tails(chooser: Chooser) -> str | None:
    """Why the residuals would look normal whatever the errors are, if they would."""
    if shortage := chooser.too_small_for_signs:
        return shortage
    effect = chooser.test.effect
    fewest = round(effect.design.dof[effect.involved].min(), 6)
    if chooser.test.cov_equal or fewest >= _FEWEST_DOF_TO_SEE_TAILS:
        return None
    return f"the covariates leave a group under {_FEWEST_DOF_TO_SEE_TAILS} degrees of freedom"


def _doubt_about_rotations(chooser: Chooser) -> str | None:
    if shortage := _too_small_to_show_tails(chooser):
        evidence = "So few subjects cannot confirm that the errors are normal."
        if chooser.is_skewed:
            evidence = f"The data looks skewed. {_advice_on_skewness(chooser)}"
        if chooser.correlations_differ:
            evidence += (
                " The groups' correlations also differ. That gives too many findings with any "
                "correction, and the most with clusters."
            )
        return (
            f"This result rests on normal errors: {shortage}, and with other errors rotations "
            f"may report too many findings. {evidence}"
        )
    if chooser.is_skewed:
        return _doubt_about_skewness(chooser, "rotations")
    if not chooser.correlations_differ:
        return None
    return (
        "The groups' correlations differ, so rotations may report too many findings, above all "
        f"with clusters. {_advice_on_unlike_groups(chooser)}"
    )


def _doubt_about_permutations(chooser: Chooser) -> str | None:
    if not chooser.groups_differ_in:
        return None
    return (
        f"The groups' {chooser.groups_differ_in} differ, so permutations may report too many "
        f"findings, above all where the data is skewed or the smaller group varies more. "
        f"{_advice_on_unlike_groups(chooser)}"
    )


def _doubt_about_way(chooser: Chooser, name: str) -> str | None:
    """The warning that a way to resample deserves on this data, whoever chose it."""
    doubts = {
        "signs": _doubt_about_signs,
        "rotation": _doubt_about_rotations,
        "permutation": _doubt_about_permutations,
    }
    return doubts[name](chooser) if name in doubts else None


def _may_be_skewed(chooser: Chooser, name: str) -> bool:
    if chooser.swept_for(name).smallest_group(chooser.test) >= _FEWEST_TO_BE_SURE:
        return False
    errors = chooser.swept.skewness.errors
    return excess_from_skewness(chooser.test.effect, errors, chooser.n_tested) >= HARMFUL_EXCESS


def _is_small_and_bounded(chooser: Chooser) -> bool:
    errors = chooser.swept.skewness.errors
    excess = excess_from_light_tails(chooser.test.effect, errors, chooser.n_tested)
    is_bounded = chooser.model.ranks is not None or excess >= _EXCESS_TO_HARM_SIGNS
    return is_bounded and chooser.test.smallest_group < FEWEST_IF_BOUNDED


def _doubt_about_findings(chooser: Chooser, choice: Choice) -> Doubt | None:
    """A weaker doubt, which matters only if something is found."""
    name, errors, above = choice.name, chooser.swept.skewness.errors, 0.0
    only_signs_serve = chooser.swept.excess_from_absence(chooser.test) >= _EXCESS_FROM_GAPS
    advice = chooser.remedy
    if chooser.can_bootstrap and not only_signs_serve:
        advice = "Check them with resampling='bootstrap'."
    if name != "signs" and only_signs_serve:
        cause = "many values were completed, and this way of resampling takes them for observed"
        advice = "Leave out the locations with few subjects."
        advice += "" if chooser.is_skewed else " Or pass resampling='signs', which allows for that."
    elif name == "bootstrap":
        if errors.chance_of_constant_resample() < _OFTEN_CONSTANT:
            return None
        cause = "most subjects share one value, so that many bootstrap samples have no variance"
        advice = "A model for binary data or counts suits that better."
    elif name == "permutation":
        looks_skewed = chooser.is_skewed or errors.skewness > 0
        # Whoever asks for permutations of larger groups takes their assumption on trust.
        is_small = chooser.test.smallest_group < _FEWEST_TO_COMPARE_SPREADS
        is_exposed = is_small if choice.was_asked else looks_skewed
        if not (is_exposed and chooser.spreads.could_differ(chooser.test)):
            return None
        cause = (
            "permutations need groups of one spread, above all on skewed data, and the subjects "
            "are too few to confirm that"
        )
        advice = advice if looks_skewed else _advice_on_unlike_groups(chooser)
    elif name == "rotation" and not chooser.is_normal:
        cause = "the errors have heavier or lighter tails than the normal ones that rotations need"
        advice = "Leave resampling= out."
    elif _may_be_skewed(chooser, name):
        cause = "the data may be skewed, although the subjects are too few to be sure"
    elif _is_small_and_bounded(chooser):
        cause = "the values are bounded, as ranks are, and a group has under ten subjects"
        above = chooser.alpha / _SAFE_MARGIN
    else:
        return None
    message = f"These findings may be false more often than alpha: {cause}. {advice}"
    return Doubt(message.strip(), chooser.alpha, above)


def doubt_about(chooser: Chooser, choice: Choice) -> Doubt | None:
    """The gravest one. It looks at the fits, so it must come before resampling uses them up."""
    if message := _doubt_about_way(chooser, choice.name):
        return Doubt(message)
    return _doubt_about_findings(chooser, choice)
