"""The labels of curves that come in clusters."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hdrm._utils.formatting import count
from hdrm._utils.options import Ints

# What marks a column as a label, as in "litter_id" and "LitterID".
_LABEL_SUFFIX = re.compile(r"(?:[_. ](?i:id|no|nr|num|number|code)|(?<=[a-z])I[Dd])$")
_SUBJECT = re.compile(r"id|u?sub(?:j|ject)?(?:id)?|(?:s|pt?|pat|patient)id|pat|ppt")
# One word with a vowel, whose ending takes a plain s.
_REGULAR_NOUN = re.compile(r"(?=.*[aeiou])[a-z]{3,}(?<![sxzf])(?<![cs]h)(?<![^aeiou]y)(?<!man)")
_IRREGULAR = {"child", "mouse", "foot", "tooth", "sheep", "goose", "deer", "wife", "people"}
# These tell curves apart without counting them: 900 visits in 24 months are not "900 months".
_VALUES = {
    *("second", "minute", "hour", "day", "week", "month", "year", "time", "date", "age"),
    *("condition", "treatment", "dose", "drug", "group", "arm", "name", "code", "number", "label"),
}


def _noun_in(name: str) -> str:
    """The noun that a column's name gives to what it labels; empty if it gives none."""
    word = _LABEL_SUFFIX.sub("", name).casefold()
    if _SUBJECT.fullmatch(word):
        return "subject"
    return word if _REGULAR_NOUN.fullmatch(word) and word not in _IRREGULAR | _VALUES else ""


def noun_for_curves(name: str, curve_name: str, has_single_values: bool) -> str:
    """See `Clustering.curve_noun`, which exists only once it is known which curves stay."""
    noun = _noun_in(curve_name)
    if noun and noun != _noun_in(name):
        return noun
    return "observation" if has_single_values else "curve"


@dataclass(frozen=True, eq=False)
class Clustering:
    """How many clusters there are, and what they and their curves are called.

    Attributes
    ----------
    name, curve_name
        The user's names, such as "litter" and "pup". They are empty if there are none.
    sizes : (clusters,)
        Each cluster's number of curves.
    by_group : (groups,)
        The number of clusters that have a curve in each group.
    has_single_values
        Each "curve" is one measurement.
    """

    name: str
    curve_name: str
    sizes: Ints
    by_group: Ints
    has_single_values: bool = False

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def noun(self) -> str:
        """What a sentence calls one cluster. Its plural is regular."""
        return _noun_in(self.name) or "cluster"

    @property
    def curve_noun(self) -> str:
        """What a sentence calls one curve. Its plural is regular."""
        return noun_for_curves(self.name, self.curve_name, self.has_single_values)

    def describe(self, n_curves: int, n_clusters: int) -> str:
        """Such as "60 pups of 12 litters"."""
        preposition = "in" if self.noun == "cluster" else "of"
        return f"{count(n_curves, self.curve_noun)} {preposition} {count(n_clusters, self.noun)}"
