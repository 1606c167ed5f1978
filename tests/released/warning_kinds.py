"""The kinds of `HDRMWarning`, each with a regular expression that identifies its message.

When a message is reworded, add the new words to its expression here. The recorded kinds stay.
"""

import re
import warnings

from hdrm import HDRMWarning

KINDS = {
    # Tables that are not what they seem
    "id column": r"Column .* looks like an id",
    "margin column": r"Column .* looks like a margin",
    "group column": r"Column .* looks like the codes of",
    "attribute column": r"Column .* looks like a property of the subject",
    "margin row": r"Row .* looks like a margin",
    "margin level": r"The level .* looks like a margin",
    "long table as wide": r"looks like a long table",
    "transposed": r"looks transposed",
    "repeated index": r"The index.* of endog repeats",
    "duplicate subjects": r"exactly the same values",
    "missing-value code": r"far from all its other values",
    "missing-label code": r"stands for a missing label",
    "lookalike labels": r"Labels in .* differ only by",
    "alphabetical ratings": r"in the order of the alphabet, and were scored",
    # Formulas and covariates
    "all factors within": r"All factors .*vary within subjects",
    "added factors crossed": r"between factors are always crossed",
    "aggregation merges subjects": r"may have merged subjects",
    "id as covariate": r"The covariate .* looks like an id",
    "numbers as text": r"holds numbers as text",
    "constant baseline": r"as a change or a percentage is at its baseline",
    "covariate is a measurement": r"The covariate .* reproduces",
    # Matching by label or by position
    "keys as row numbers": r"were taken for the numbers of endog's rows",
    "more rows than subjects": r"whose rows are only numbered",
    "indexes differ": r"The indexes of .* differ, and endog has none",
    "subjects reordered": r"lists the subjects in another order",
    "covariates in group order": r"No ids link the covariates",
    "covariate without ids": r"has a value per subject but no ids",
    "unlabelled measurements": r"has no labels for its measurements",
    "relabelled by position": r"relabels by position",
    "entries by position": r"so they were matched by position",
    "adjacency by position": r"has no labels, and the levels of",
    "spacing by position": r"spacing follows the order of design\.levels",
    # The order of levels
    "order in doubt": r"The order of .* is in doubt",
    "ambiguous date": r"The day and the month of .* either way round",
    "ambiguous unit": r"is unclear: .* Spell its unit out",
    # Missing values
    "subjects dropped": r"Dropped [\d,]+ subjects? of",
    "empty level": r"No subject has a value at",
    "unlabelled rows": r"Left out rows of .* no label",
    "informative drop-out": r"Drop-out depends on earlier values",
    "mar: no history": r"has nothing to go by",
    "mar: order in doubt": r"depends on the order of the visits",
    "mar: unordered visits": r"took the levels of .* as visits",
    "mar: unequal carry-over": r"A value carries over",
    "mar: slope from one subject": r"slope rests on subject",
    "mar: predictions damped": r"predictions were drawn towards",
    "mar: mean out of range": r"A mean lies outside the range",
    # Hypotheses and tests
    "nearly dependent rows": r"nearly, but not exactly, dependent",
    "dominant subject": r"dominates the result",
    "swamping measurement": r"swamps the others",
    "unequal variances": r"cov_equal=True is doubtful",
    "variances unchecked": r"cov_equal=True cannot be checked",
    "variance follows covariates": r"spread follows the covariates: with so many",
    "ranks against zero": r"This p-value means nothing",
    "weights of small groups": r"Precision weights may make",
    "standardizing biased": r"Standardizing may make",
    # Tables of tests
    "term with one level": r"leaves out the terms with",
    "row without a test": r"The table has no test, and NaN",
    "row without variance": r"does not vary between subjects.* so there is no test",
    "level without variance": r"Left out [\d,]+ levels? without variance",
    "pearson unreliable": r"\(Pearson\) p-value is unreliable",
    "table, skewed": r"The data is skewed, so this table",
    "table, bounded": r"The values are bounded, so this table",
    "table, tiny group": r"adjusted p-values rest on normal errors",
    "more warnings": r"more such warnings",
    # Locations
    "nothing can be significant": r"Nothing can be significant",
    "fdr with few resamples": r"false discovery rate may be far above",
    "locations left out": r"Left out [\d,]+ locations?",
    "locations guessed": r"The locations could lie along",
    "sign flips, skewed": r"The data is skewed, so sign flips",
    "sign flips, skewed both ways": r"lean both ways, so sign flips",
    "rotations, small sample": r"This result rests on normal errors",
    "findings in doubt": r"These findings may be false more often",
    "permutations, unequal groups": r"so permutations may report too many",
    # MNE's objects
    "absent channels": r"Left out [\d,]+ channels? that \w+ \w+ lack",
    "bad channels": r"Left out [\d,]+ channels? marked as bad",
    "mixed channel types": r"The channels are of the types",
    "baseline of some": r"Only some \w+ are baseline-corrected",
    "export without a unit": r"values, which have no unit",
    # Simulation
    "simulated rejections false": r"Many of these rejections may be false",
}


def kinds_in(message):
    """A message that quotes another one is of both kinds."""
    kinds = {kind for kind, pattern in KINDS.items() if re.search(pattern, message)}
    assert kinds, f"KINDS has no expression for this warning: {message}"
    return kinds


def kinds_raised_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HDRMWarning)
        call()
    messages = [str(each.message) for each in caught if issubclass(each.category, HDRMWarning)]
    return sorted(set().union(*map(kinds_in, messages)))
