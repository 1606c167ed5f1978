"""The labels of a design without its data, and the units that they name."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdrm._io.labels.clustering import Clustering
from hdrm._io.labels.drop_out import DropOut
from hdrm._io.labels.factors import Factor
from hdrm._io.labels.mne_template import MneKind, MneTemplate, Sensors
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import count, in_words, listing
from hdrm._utils.options import Floats, Ints, Mask

Term: TypeAlias = tuple[str, ...]

# The name of a lone within factor that the user has not named.
MEASUREMENT = "measurement"
# A description lists up to this many levels or numbers in full.
_MOST_LISTED = 10
# Brackets may also hold a scale's name or its range, so only these count as units.
_SYMBOL = (
    r"(?:[fpnµμumcdkM]?(?:m|s|g|[lL]|V|Nm?|Hz|mol|Pa|W|J|T|Am?|S|M|I?U|cal)[²³23]?"
    r"|%|°[CF]?|deg(?:rees)?|rad|dB|bpm|mmHg|BW|ppm|min|h|points|(?:hour|day|week|month|year)s?)"
)
_WITH_UNIT = re.compile(rf"(.+?) [(\[]({_SYMBOL}(?:[/·]{_SYMBOL})*)[)\]]")
# A response that is, as a whole, a function's value, as "np.log(y + 1)" is.
_CALL = re.compile(r"(?:\w+\.)*(\w+)\((?:[^()]|\([^()]*\))*\)")
_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
# The functions whose values lack the unit of their argument, and their words before a name.
_TRANSFORMATIONS = {
    **{name: name for name in ("log", "log2", "log10", "log1p", "logit", "arcsinh")},
    **dict.fromkeys(("standardize", "scale", "zscore"), "standardized"),
    "sqrt": "square root of",
    "cbrt": "cube root of",
}
# One of these within a longer expression, or a power or the reciprocal of a single column.
_NONLINEAR = re.compile(
    rf"\b(?:{'|'.join(_TRANSFORMATIONS)})\(|^(?:I\()?(?:\w+ \*\* \S+|-?[\d.]+ / \w+\)?)$"
)
# A name that says so itself, such as "log CRP" or "lnRMSSD".
_SAYS_TRANSFORMED = re.compile(
    r"\b(?i:log|ln|logit|logarithm|sqrt|(?:square|cube)[ -]root|arcsinh|z[ -]?scored?)(?![a-z])"
)
# These follow their number without a space.
_CLOSE = ("%", "°")
_MNE_LEVEL_UNITS = {"time": "s", "frequency": "Hz"}
# The unit in which MNE draws each type of channel, and how many of them make its stored one.
_AMPLITUDE_UNITS = {
    **dict.fromkeys(("eeg", "ecog", "dbs", "eog", "ecg", "emg"), ("µV", 1e6, "V")),
    "seeg": ("mV", 1e3, "V"),
    "csd": ("mV/m²", 1e3, "V/m²"),
    "mag": ("fT", 1e15, "T"),
    "grad": ("fT/cm", 1e13, "T/m"),
    **dict.fromkeys(("hbo", "hbr"), ("µM", 1e6, "M")),
    **dict.fromkeys(("fnirs_cw_amplitude", "fnirs_fd_ac_amplitude"), ("V", 1.0, "V")),
    "fnirs_fd_phase": ("rad", 1.0, "rad"),
    "fnirs_td_moments_mean": ("ps", 1e12, "s"),
    "fnirs_td_moments_variance": ("ps²", 1e24, "s²"),
}
# The names that `from_mne` gives to values in their channels' unit.
_IN_CHANNEL_UNITS = ("amplitude", "standard error")


def full_factorial(names: list[str]) -> list[Term]:
    """All main effects and interactions of these factors, the shortest first."""
    return [term for size in range(1, len(names) + 1) for term in combinations(names, size)]


def cell_labels(factors: tuple[Factor, ...]) -> pd.Index:
    """Label the cells of crossed factors, first factor slowest."""
    if not factors:
        return pd.Index(["all"])
    if len(factors) == 1:
        return factors[0].levels.rename(factors[0].name)
    levels = [factor.levels for factor in factors]
    return pd.MultiIndex.from_product(levels, names=[factor.name for factor in factors])


def as_one(factors: tuple[Factor, ...]) -> Factor:
    """Crossed factors as a single one whose levels are their cells."""
    if len(factors) == 1:
        return factors[0]
    return Factor(":".join(factor.name for factor in factors) or "group", cell_labels(factors))


def _describe_levels(levels: pd.Index) -> str:
    shown = list(levels) if len(levels) <= _MOST_LISTED else [*levels[:5], "...", *levels[-2:]]
    return f"{count(len(levels), 'level')}: {', '.join(map(str, shown))}"


@dataclass(frozen=True, eq=False)
class Covariate:
    """One term of the predictors. It has a slope for each of its columns, in each cell of `by`.

    Attributes
    ----------
    factor
        Labels the columns. Its `reference` is the level from which the slopes of a categorical
        covariate are taken.
    slopes
        The place of its coefficients among the model's.
    by
        The between factors that it interacts with, in the design's order.
    interactions
        The terms of those factors on which its slopes depend, the shortest first.
    by_cell : (cells of `by`, sets of coefficients)
        What each set adds to each cell. It is the identity unless the effects of two factors on
        the slopes only add up.
    to_orthonormal : (columns, columns)
        The model has orthonormal columns, so that no coding changes a test. This takes the coded
        slopes to theirs. It is 1 for a single column, which keeps its unit.
    sources
        From the code of each operand to the user's variables in it, such as age in ``bs(age, 4)``.
    continuous
        Those of the variables that are not categorical.
    """

    factor: Factor
    slopes: slice
    by: tuple[Factor, ...]
    interactions: tuple[Term, ...]
    by_cell: Floats
    to_orthonormal: Floats
    sources: dict[str, list[str]] = field(default_factory=dict)
    continuous: tuple[str, ...] = ()

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.sources.values() for name in names))

    @cached_property
    def from_orthonormal(self) -> Floats:
        return np.linalg.inv(self.to_orthonormal)

    @cached_property
    def grid(self) -> Floats:
        """(cells of `by` × columns, coefficients): takes its coefficients to its coded slopes."""
        return np.kron(self.by_cell, self.from_orthonormal)

    @property
    def name(self) -> str:
        return self.factor.name

    def describe(self) -> str:
        columns = self.factor
        text = count(len(columns), "slope")
        if columns.reference is not None:
            text += f" against {columns.reference}"
        if len(columns) > 1:
            text += f": {listing(columns.levels, quoted=False)}"
        if not self.by:
            return f"{text}, common to the groups"
        return f"{text}, for each {in_words([factor.name for factor in self.by])}"


@dataclass(frozen=True)
class Logarithm:
    """The response is the logarithm to this `base` of what is called `name`, with any unit."""

    base: float
    name: str

    @classmethod
    def in_formula(cls, response: str) -> Logarithm | None:
        """For a response such as ``np.log2(y)``."""
        call = _CALL.fullmatch(response)
        if not (call and response.startswith(("np.log", "numpy.log")) and call[1] in _BASES):
            return None
        return cls(_BASES[call[1]], response[call.end(1) + 1 : -1])

    def undone(self, logarithms: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.power(self.base, logarithms)

    def columns(self, estimates: Mapping[str, Any], name: str) -> dict[str, Floats]:
        """The estimates and the ends of their intervals, such as "ratio" and "ratio_lower"."""
        names = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
        given = {new: estimates[old] for old, new in names.items() if old in estimates}
        return {name: self.undone(np.asarray(values)) for name, values in given.items()}


@dataclass(frozen=True, eq=False)
class Layout:
    """Factors, group sizes and terms.

    Attributes
    ----------
    between, within
        Their crossed levels are the groups and the measurements, first factor slowest.
    sizes
        Each group's number of subjects, or of curves if they come in clusters.
    by_position
        The measurements were matched by the order of a long table's rows.
    dimensions
        Each group's number of measurements, set only where they differ. `within` then describes
        the longest group.
    nesting
        Maps a term that the formula nests with ``/`` to the factors that it is tested within.
    missing
        For each group, the share of missing values and the smallest number of subjects observed at
        a measurement. Empty if the data is complete.
    visits
        The within factor along which missing values are imputed. None unless there are some, and
        they are assumed to be missing at random.
    drop_out
        Set if the drop-outs' imputed values were then shifted, under another assumption.
    is_ranked
        The values are on the scale of relative effects.
    default_method
        "welch" for studies simulated from a pilot to which the Pearson test does not apply.
    mne_template
        Set if the design was built from MNE's objects.
    clustering
        Set if the curves come in clusters, and only those are independent.
    logarithm
        Set if the response is one, so that differences can be reported as ratios.
    kept, stated
        What ``at=`` says: subsets of some factors, and predictors as factors of their values.
    grid : (groups × cells of `stated`, coefficients)
        Takes the model's coefficients to the means at those values. None if there are none.
    """

    between: tuple[Factor, ...]
    within: tuple[Factor, ...]
    sizes: Ints
    terms: tuple[Term, ...]
    response: str = "y"
    by_position: bool = False
    dimensions: tuple[int, ...] | None = None
    nesting: dict[Term, Term] = field(default_factory=dict)
    covariates: tuple[Covariate, ...] = ()
    missing: tuple[tuple[float, int], ...] = ()
    visits: str | None = None
    drop_out: DropOut | None = None
    is_ranked: bool = False
    default_method: str = "pearson"
    mne_template: MneTemplate | None = None
    clustering: Clustering | None = None
    logarithm: Logarithm | None = None
    kept: tuple[Factor, ...] = ()
    stated: tuple[Factor, ...] = ()
    grid: Floats | None = None

    @property
    def n_groups(self) -> int:
        return len(self.sizes)

    @property
    def unit_noun(self) -> str:
        """What a message calls one independent unit. Its plural is regular."""
        return "subject" if self.clustering is None else self.clustering.noun

    @property
    def is_mar(self) -> bool:
        """Whether values are missing and assumed missing at random (MAR), rather than MCAR."""
        return self.visits is not None

    @property
    def width(self) -> int:
        """The number of measurements of the longest group, to which the others are padded."""
        return math.prod(len(factor) for factor in self.within)

    @property
    def n_measurements(self) -> int | tuple[int, ...]:
        return self.dimensions or self.width

    @property
    def lengths(self) -> tuple[int, ...]:
        """Each group's number of measurements."""
        return self.dimensions or (self.width,) * self.n_groups

    def measured(self) -> Mask:
        """(groups, width): False where a shorter group is padded."""
        return np.arange(self.width) < np.array(self.lengths)[:, None]

    @property
    def names(self) -> list[str]:
        return [factor.name for factor in self.between + self.within]

    @cached_property
    def groups(self) -> pd.Index:
        return cell_labels(self.between)

    def measurements(self) -> pd.Index:
        return cell_labels(self.within)

    def cells(self) -> pd.Index:
        """Label every mean, one group after another."""
        return cell_labels(self.between + self.within)

    @property
    def curve_noun(self) -> str:
        """What `sizes` counts. Its plural is regular."""
        return self.clustering.curve_noun if self.clustering else "subject"

    @property
    def visit_noun(self) -> str:
        """A step along a curve at which a value can be missing. Whole curves may be "visits"."""
        return "measurement" if self.clustering else "visit"

    def group_sizes(self) -> pd.Series:
        return pd.Series(np.array(self.sizes), index=self.groups.copy(), name=f"{self.curve_noun}s")

    def describe_sample(self) -> str:
        """Such as "27 subjects" or "334 visits of 100 subjects"."""
        n_curves = int(self.sizes.sum())
        if self.clustering is None:
            return count(n_curves, "subject")
        return self.clustering.describe(n_curves, len(self.clustering))

    def describe_width(self) -> str:
        """The number of measurements, as "40" or "30 to 40"."""
        shortest = f"{min(self.dimensions):,} to " if self.dimensions else ""
        return f"{shortest}{self.width:,}"

    @property
    def placeholders(self) -> list[str]:
        """The within factor that only stands in for none, where each curve is a single value."""
        is_single = self.clustering is not None and self.width == 1
        return [MEASUREMENT] if is_single and self.within[0].name == MEASUREMENT else []

    def describe_factors(self) -> list[tuple[str, str, str]]:
        """Each factor's name, role and levels."""
        rows = [
            (factor.name, "between", _describe_levels(factor.levels)) for factor in self.between
        ]
        role = "within (row order)" if self.by_position else "within"
        for factor in self.within:
            if factor.name in self.placeholders:
                continue
            if self.dimensions:
                text = f"by group: {listing(self.dimensions, _MOST_LISTED)}"
            else:
                text = _describe_levels(factor.levels)
            rows.append((factor.name, role, text))
        return rows + [(term.name, "covariate", term.describe()) for term in self.covariates]

    @property
    def is_limited(self) -> bool:
        """Whether ``at=`` has chosen any levels or values."""
        return bool(self.kept or self.stated)

    @property
    def varied(self) -> tuple[Factor, ...]:
        """The stated predictors with several values. A question takes them as between factors."""
        return tuple(factor for factor in self.stated if len(factor) > 1)

    def _as_kept(self, factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
        subsets = {subset.whole: subset for subset in self.kept}
        return tuple(subsets.get(factor, factor) for factor in factors)

    @property
    def kept_groups(self) -> Ints:
        """The positions of the groups that ``at=`` keeps, in its order."""
        groups = np.arange(self.n_groups).reshape([len(factor) for factor in self.between])
        return groups[np.ix_(*(f.positions for f in self._as_kept(self.between)))].ravel()

    def _with_between(self, varied: tuple[Factor, ...]) -> Layout:
        """With only the levels that are kept, and with some predictors as further factors."""
        if not self.is_limited:
            return self
        names, n_values = [factor.name for factor in varied], math.prod(map(len, varied))
        covariates = (each for each in self.covariates if each.name not in names)
        return replace(
            self,
            between=self._as_kept(self.between) + varied,
            within=self._as_kept(self.within),
            sizes=self.sizes[self.kept_groups].repeat(n_values),
            covariates=tuple(replace(each, by=self._as_kept(each.by)) for each in covariates),
            kept=(),
            stated=(),
            grid=None,
        )

    @property
    def narrowed(self) -> Layout:
        """The design with only the levels that ``at=`` keeps."""
        return self._with_between(())

    @property
    def asked(self) -> Layout:
        """The design as a question sees it: `narrowed`, and with `varied` as between factors."""
        return self._with_between(self.varied)

    def without(self, names: Collection[str]) -> Layout:
        """With only the other factors, for a hypothesis that is repeated along these."""
        between = tuple(factor for factor in self.between if factor.name not in names)
        within = tuple(factor for factor in self.within if factor.name not in names)
        return replace(self, between=between, within=within)

    def of_slopes(self, covariate: Covariate) -> Layout:
        """The layout in which one covariate's slopes stand for the groups."""
        between = (*(factor for factor in covariate.by if factor in self.between), covariate.factor)
        return replace(
            self,
            between=between,
            sizes=np.ones(math.prod(map(len, between)), int),
            covariates=(),
            nesting={},
        )

    def factor(self, name: Any) -> Factor:
        """The factor of this name, or else the within factor with this alias."""
        for factor in self.between + self.within:
            if factor.name == name:
                return factor
        for factor in self.within:
            if factor.alias is not None and factor.alias == name:
                return factor
        raise HDRMError(self._why_no_factor(name))

    def _why_no_factor(self, name: Any) -> str:
        if terms := [each.name for each in self.covariates if name in each.continuous]:
            return (
                f"{name!r} is a covariate, a continuous predictor, and this takes a factor. Test "
                f"it as the term {listing(terms)}. For the means along it, list several of its "
                f"values in at={{{name!r}: [...]}}, or use plot_profiles(x={name!r})."
            )
        if any(name in (each.name, each.factor.alias) for each in self.covariates):
            return f"{name!r} is a covariate, and this takes a factor. Test it as a term."
        names = [each for each in self.names if each not in self.placeholders]
        others = f", only {listing(names, 10)}" if names else ""
        return f"The design has no factor {name!r}{others}."

    def require_common_measurements(self, what: str) -> None:
        """Refuse `what` if the groups differ in their number of measurements."""
        if self.dimensions:
            raise HDRMError(
                f"{what} is undefined here, because the groups have different numbers of "
                f"measurements ({listing(self.dimensions)}). Test 'whole' or 'flat', or say which "
                "measurements correspond with Hypothesis.from_matrix."
            )


def split_unit(name: str) -> tuple[str, str]:
    """The name without its unit, and that unit, which is empty if there is none."""
    found = _WITH_UNIT.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


def says_transformed(name: str) -> bool:
    """Whether a name such as "log CRP" is of values that no longer have the unit beside it."""
    return bool(_SAYS_TRANSFORMED.search(name))


def with_unit(number: str, unit: str) -> str:
    return f"{number}{unit}" if not unit or unit in _CLOSE else f"{number} {unit}"


def unit_of(layout: Layout, factor: Factor) -> str:
    """The unit that a factor's name leaves out, which is known for MNE's times and frequencies."""
    return _MNE_LEVEL_UNITS.get(factor.name, "") if layout.mne_template else ""


def name_of_response(name: str, expression: str) -> str:
    """The user's `name` for what a formula computes, which may be that of the raw values.

    "CRP (mg/L)" becomes "log CRP" for ``np.log(y)``, and "CRP [1 / y]" for ``1 / y``.
    """
    bare, unit = split_unit(name)
    # The root of a sum of squares has the unit of its terms.
    is_length = "sqrt(" in expression and "** 2" in expression
    if is_length or unit == "dB" or says_transformed(bare):
        return name
    call = _CALL.fullmatch(expression)
    if call and (words := _TRANSFORMATIONS.get(call[1])):
        return bare if words in bare.casefold().split() else f"{words} {bare}"
    # A name without a unit may be the result's, as pH is. So may per cent, for 100 * np.log(y).
    if unit not in ("", "%") and _NONLINEAR.search(expression):
        return f"{bare} [{expression}]"
    return name


@dataclass(frozen=True)
class ResponseUnit:
    """Sentences and plots give the values times `factor`, in `unit`.

    Tables keep the unit of the data, which is `stored_unit` if it differs from `unit`.
    """

    name: str
    unit: str
    factor: float = 1.0
    stored_unit: str = ""


def response_unit(layout: Layout) -> ResponseUnit:
    """The unit in the response's name, or MNE's display unit if all evoked channels share one."""
    name, unit = split_unit(layout.response)
    if says_transformed(name) and unit != "dB":
        # In "log CRP (mg/L)" the unit is that of CRP, and a difference of logarithms has none.
        return ResponseUnit(name, "")
    template = layout.mne_template
    if template and template.kind is MneKind.EVOKED and isinstance(template.space, Sensors):
        shared, *others = {_AMPLITUDE_UNITS.get(kind) for kind in template.space.types}
        if shared and not others:
            of_mne = ResponseUnit(name, *shared)
            # The micro sign is also typed as a Greek mu, or as a u.
            if layout.response in _IN_CHANNEL_UNITS or re.sub("^[μu]", "µ", unit) == of_mne.unit:
                return of_mne
    return ResponseUnit(name, unit)


def stored_label(layout: Layout) -> str:
    """The response with the unit of its stored values, for a table."""
    shown = response_unit(layout)
    return f"{shown.name} ({shown.stored_unit})" if shown.stored_unit else layout.response


def response_label(layout: Layout) -> str:
    """The response with the unit in which it is plotted, for an axis."""
    shown = response_unit(layout)
    return f"{shown.name} ({shown.unit})" if shown.stored_unit else layout.response
