"""The labels of curves that come in clusters."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hdrm._utils.formatting import count
from hdrm._utils.options import Ints

# What marks a column as a label, as in "litter_id" and "LitterID".
_LABEL_SUFFIX = re.compile(r"(?:[_. ](?i:id|no|nr|num|number|code)|(?<=[a-z])I[Dd])$")
_SUBJECT = re.compile(r"id|u?sub(?:j|ject)?(?:id)?|(?:s|pt?|pat|patient)id|pat|ppt")
# Things that can be counted, and whose plural takes a plain s. Other names may tell curves apart
# without counting them: 900 visits in 24 months are not "900 months".
_UNITS = {
    *("patient", "participant", "person", "individual", "volunteer", "donor", "infant", "twin"),
    *("student", "pupil", "teacher", "athlete", "mother", "sibling", "rater", "speaker"),
    *("animal", "pup", "rat", "dog", "cat", "pig", "cow", "horse", "bird", "chick", "monkey"),
    *("litter", "dam", "cage", "pen", "herd", "nest", "tank", "farm", "plot", "plant", "tree"),
    *("site", "center", "centre", "clinic", "hospital", "ward", "school", "household", "village"),
    *("eye", "ear", "leg", "knee", "hip", "hand", "limb", "lesion", "cell", "neuron", "slice"),
    *("visit", "session", "trial", "epoch", "run", "block", "period", "scan", "recording"),
    *("stride", "step", "cycle", "night", "sample", "specimen", "replicate", "pair", "team"),
}


def _noun_in(name: str) -> str:
    """The noun that a column's name gives to what it labels; empty if it gives none."""
    word = _LABEL_SUFFIX.sub("", name).casefold()
    if _SUBJECT.fullmatch(word):
        return "subject"
    return word if word in _UNITS else ""


def names_a_person(name: str) -> bool:
    """Such as "Subject", "participant_id" or "patient". A bare "id" may number anything."""
    return _noun_in(name) in ("subject", "participant", "patient") and name.casefold() != "id"


def noun_for_curves(name: str, curve_name: str, sizes: Ints, has_single_values: bool) -> str:
    """See `Clustering.curve_noun`, which exists only once it is known which curves stay."""
    noun = _noun_in(curve_name)
    # A label that never varies in a cluster describes it, as "the treated eye" does.
    if noun and noun != _noun_in(name) and sizes.max() > 1:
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
        return noun_for_curves(self.name, self.curve_name, self.sizes, self.has_single_values)

    def describe(self, n_curves: int, n_clusters: int) -> str:
        """Such as "60 pups of 12 litters"."""
        preposition = "in" if self.noun == "cluster" else "of"
        return f"{count(n_curves, self.curve_noun)} {preposition} {count(n_clusters, self.noun)}"
