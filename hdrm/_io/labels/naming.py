"""What a factor's name and the words in its labels suggest that it is: items, or time."""

from __future__ import annotations

import re

from hdrm._io.labels.amounts import seconds_in
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.milestones import milestone_of
from hdrm._io.labels.reading import Reading

# Things that are numbered only to name them.
_ITEMS = re.compile(
    r"(ch|chan|channel|eeg|meg|electrode|sensor|gene|ensg|probe|transcript|protein|item|question"
    r"|roi|region|parcel|site|feature|voxel|vertex|vertice|muscle|joint|variable|outcome|biomarker"
    r"|analyte|metabolite|cytokine)s?"
)
# These mean an electrode and a question only before a number.
ITEM_LETTERS = ("e", "q")
_NAMING_WORDS = {"id", "no", "nr", "num", "number", "name", "index", "idx", "label", "code"}
_QUANTITY_WORDS = {"n", "no", "nr", "num", "number", "of", "on", "at", "in", "from", "to", "per"}
_OCCASIONS = re.compile(r"(time|timepoint|a?visit|date|session|wave|occasion|period|phase|stage)s?")
# This many labels are enough to judge the rest.
_LABELS_READ = 50


def words_of(text: object) -> list[str]:
    """In lower case, from "geneID", "gene_id" or "Gene ID"."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(text))
    return re.findall("[a-z]+", spaced.casefold())


def _subject_word(name: str) -> str:
    """What a name is about: "channel" in "EEG channel no". Empty for a quantity, as "n_items"."""
    words = words_of(name)
    while words and words[-1] in _NAMING_WORDS:
        words.pop()
    return "" if not words or _QUANTITY_WORDS & set(words) else words[-1]


def names_items(name: str) -> bool:
    """Whether a factor of this name lists things such as channels or genes."""
    return _ITEMS.fullmatch(_subject_word(name)) is not None


def numbers_items(factor: Factor, reading: Reading) -> bool:
    """Whether the numbers in the labels only name things, such as channels or genes."""
    if reading.prefix in ITEM_LETTERS or _ITEMS.fullmatch(reading.prefix):
        return True
    if reading.prefix:
        return names_items(factor.name) or _subject_word(factor.name) in ITEM_LETTERS
    return names_items(factor.name) and not (reading.unit or reading.suffix)


def names_time(text: object) -> bool:
    """Whether any word of a name or a label is an occasion or a unit of time."""
    # Shorter units, such as "d" and "s", mean too many other things.
    return any(
        _OCCASIONS.fullmatch(word) or (len(word) > 2 and seconds_in(word))
        for word in words_of(text)
    )


def suggests_time(factor: Factor) -> bool:
    """Whether the factor's name, or most of its labels, refer to time or to a study's stages."""
    if names_items(factor.name):
        return False
    labels = factor.levels[:_LABELS_READ].tolist()
    n_timed = sum(names_time(label) or any(map(milestone_of, words_of(label))) for label in labels)
    return names_time(factor.name) or 2 * n_timed > len(labels)
