"""A population to draw studies from."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdrm._analysis.design import RepeatedMeasuresDesign, design_of, sample_of
from hdrm._analysis.keeping import gap_notes, sample_from
from hdrm._ground.errors import HDRMError, count, listing
from hdrm._ground.options import Floats, Seed, generator, one_of, whole_number
from hdrm._ground.resources import require_memory
from hdrm._labels.factors import Factor, Ordering, ordering_of
from hdrm._labels.layout import MEASUREMENT, Layout, full_factorial
from hdrm._labels.matching import order_like
from hdrm._products.measurements import Measurements
from hdrm._products.model import LinearModel
from hdrm._products.routes import Store
from hdrm._products.sample import Sample
from hdrm._readers.axes import axis_factor, given_labels
from hdrm._readers.containers import as_column, is_mapping
from hdrm._readers.numbers import finite_array, means_for, vector_for
from hdrm.simulation._covariances import Covariance, read_covariance
from hdrm.simulation._missing import draw_gaps, read_shares
from hdrm.simulation._pilot import fit_pilot

_HEAVY_DF = 5
_MOST_ENTRIES = 10**10


def _factor(name: str, labels: pd.Index) -> Factor:
    """The levels stay as listed. Categories may state another order, as they do in a design."""
    if not labels.is_unique:
        raise HDRMError(f"{name!r} repeats {listing(labels[labels.duplicated()])}.")
    return axis_factor(name, labels, ordering_of(labels, Ordering.GIVEN))


def _between(group_sizes: Any) -> tuple[tuple[Factor, ...], list[int]]:
    sizes = pd.Series(as_column(group_sizes), dtype=object)
    numbers = [whole_number("Each group size", n, most=_MOST_ENTRIES) for n in sizes]
    index = sizes.index
    if not len(numbers):
        raise HDRMError("group_sizes is empty.")
    if len(numbers) == 1:
        return (), numbers
    default = "group" if index.nlevels == 1 else "group{}"
    factors = tuple(
        _factor(str(name or default.format(i)), index.get_level_values(i).unique())
        for i, name in enumerate(index.names)
    )
    crossed = pd.MultiIndex.from_product([factor.levels for factor in factors])
    if list(crossed if index.nlevels > 1 else factors[0].levels) != list(index):
        raise HDRMError("group_sizes must list each group once, the first factor changing slowest.")
    return factors, numbers


def _within(n_measurements: Any) -> tuple[Factor, ...]:
    spec = n_measurements if isinstance(n_measurements, Mapping) else {MEASUREMENT: n_measurements}
    factors = []
    for name, levels in spec.items():
        if spec is n_measurements and np.ndim(levels) == 1 and len(levels):
            factors.append(_factor(str(name), given_labels(levels)))
        else:
            n_levels = whole_number("n_measurements", levels, most=_MOST_ENTRIES)
            factors.append(Factor(str(name), pd.RangeIndex(n_levels)))
    if not factors:
        raise HDRMError("n_measurements names no factor.")
    whole_number("n_measurements", math.prod(map(len, factors)), most=_MOST_ENTRIES)
    return tuple(factors)


def _broadcast(name: str, values: Any, shape: tuple[int, ...], expected: str) -> Floats:
    array = finite_array(name, values)
    if array.ndim > 2:
        array = array.reshape(len(array), -1)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise HDRMError(f"{name} has shape {array.shape}, but needs {expected}.") from None


def _by_group(name: str, values: Any, layout: Layout) -> Floats:
    return (
        vector_for(name, values, layout.groups)
        if layout.between
        else finite_array(name, as_column(values))
    )


class Scenario:
    """Group sizes, mean profiles and error distribution of a study.

    Parameters
    ----------
    group_sizes : int, sequence, dict or Series
        Subjects per group. A Series with a MultiIndex, such as ``design.group_sizes``, gives
        crossed between factors.
    n_measurements : int or dict
        Measurements per subject, or a dict from crossed within factors to their numbers of
        levels or their labels.
    means : array_like, default 0
        Anything that broadcasts to groups by measurements. The default satisfies every
        hypothesis, so a rejection rate is then the test's size.
    covariance : structure, matrix or list, optional
        `autoregressive`, `compound_symmetry`, `spiked`, a covariance matrix, or a list or dict
        with one of those per group. The default is the identity.
    scales : float or sequence, default 1
        A factor on each group's standard deviations.
    errors : {"normal", "skewed", "heavy"} or callable
        Normal innovations; centred exponential ones (skewness 2); a multivariate t with five
        degrees of freedom; or ``errors(rng, shape)`` giving innovations of mean 0 and variance 1.
        The covariance is the same for all.
    missing : float, sequence or callable, default 0
        The share of values that are missing completely at random, for all groups or for each; or
        ``missing(rng, shape)`` giving a mask of subjects by measurements. Studies keep their gaps.
        Values are put back where a measurement would have fewer than three subjects of a group,
        or a subject none.

    Examples
    --------
    >>> import numpy as np
    >>> from hdrm import simulation
    >>> scenario = simulation.Scenario(
    ...     {"control": 10, "treated": 8},
    ...     200,
    ...     means=[np.zeros(200), np.linspace(0, 1, 200)],
    ...     covariance=simulation.autoregressive(0.6),
    ... )
    >>> scenario.generate(rng=1).test("identical").pvalue < 0.05
    True
    """

    def __init__(
        self,
        group_sizes: Any,
        n_measurements: Any,
        *,
        means: Any = 0,
        covariance: Any = None,
        scales: Any = 1,
        errors: str | Callable[[np.random.Generator, tuple[int, int]], Any] = "normal",
        missing: Any = 0,
    ) -> None:
        between, sizes = _between(group_sizes)
        within = _within(n_measurements)
        names = [factor.name for factor in between + within]
        if len(set(names)) < len(names):
            raise HDRMError("A between and a within factor share a name. Rename one.")
        self._layout = Layout(between, within, np.array(sizes), tuple(full_factorial(names)))
        a, d = len(sizes), self._layout.width
        self._means = _broadcast(
            "means",
            means_for("means", means, self._layout),
            (a, d),
            f"{count(a, 'row')} of {d} measurements",
        )
        self._scales = _broadcast(
            "scales",
            _by_group("scales", scales, self._layout),
            (a,),
            f"one value for each of {a} groups",
        )
        if (self._scales <= 0).any():
            raise HDRMError("scales must be positive.")
        if is_mapping(covariance):
            order = order_like(pd.Index(list(covariance)), self._layout.groups, "covariance")
            covariance = [list(covariance.values())[i] for i in order]
        per_group = isinstance(covariance, (list, tuple)) and all(
            item is None or isinstance(item, (Covariance, Mapping)) or np.ndim(item) == 2
            for item in covariance
        )
        if per_group and len(covariance) != a:
            raise HDRMError(f"covariance lists {len(covariance)} entries for {count(a, 'group')}.")
        self._covariances = (
            [read_covariance(item, self._layout) for item in covariance]
            if per_group
            else [read_covariance(covariance, self._layout)] * a
        )
        self._missing = (
            missing
            if callable(missing)
            else read_shares(
                _broadcast(
                    "missing",
                    _by_group("missing", missing, self._layout),
                    (a,),
                    "one share per group",
                )
            )
        )
        self._errors = (
            errors if callable(errors) else one_of("errors", errors, ("normal", "skewed", "heavy"))
        )

    @classmethod
    def from_pilot(
        cls,
        design: RepeatedMeasuresDesign,
        hypothesis: Any = None,
        *,
        by: Any = None,
        means: Any = None,
    ) -> Scenario:
        """A normal population that resembles a pilot study in what one hypothesis tests.

        Sample means and covariances exaggerate both the effect and the correlations. They are
        shrunk until ‖Tμ‖² and each tr((T_S Σ_i)²) equal their unbiased estimates. The scenario
        is meaningful for this hypothesis only. It has no covariates or gaps, but the precision
        that the pilot has with them, and its default method is the pilot's.

        Parameters
        ----------
        design : RepeatedMeasuresDesign
            The pilot, with at least four subjects in each group.
        hypothesis, by
            As in `RepeatedMeasuresDesign.test`.
        means : array_like, optional
            Mean profiles to use instead of the pilot's, such as the smallest effect of interest.

        Returns
        -------
        Scenario

        Examples
        --------
        >>> from hdrm import RepeatedMeasuresDesign, datasets, simulation
        >>> pilot = RepeatedMeasuresDesign.from_formula(
        ...     "growth ~ region * year | state", datasets.load_income()
        ... )
        >>> simulation.Scenario.from_pilot(pilot, "interaction").generate(rng=1).nobs
        48
        """
        if not isinstance(design, RepeatedMeasuresDesign):
            raise HDRMError(
                f"design must be a RepeatedMeasuresDesign; got {type(design).__name__}."
            )
        fitted, covariances = fit_pilot(sample_of(design), hypothesis, by, means is None)
        within = {name: design.levels[name] for name in design.within}
        means = fitted if means is None else means
        scenario = cls(design.group_sizes, within, means=means, covariance=covariances)
        # The pilot's own factors know their stated order and their baseline.
        sample = sample_of(design)
        pilot = sample.layout
        if sample.ranks is not None and np.ptp(means_of(scenario)) > 1:
            raise HDRMError(
                "The pilot is ranked, so its means are relative effects, which differ by less than "
                "1. Give means= on that scale, or plan from the design before ranked()."
            )
        needs_welch = bool(pilot.covariates or pilot.gaps) or sample.ranks is not None
        scenario._layout = replace(
            pilot,
            between=pilot.between if pilot.n_groups > 1 else (),
            by_position=False,
            terms=layout_of(scenario).terms,
            covariates=(),
            gaps=(),
            default_method="welch" if needs_welch else pilot.default_method,
        )
        return scenario

    @property
    def group_sizes(self) -> pd.Series:
        """The number of subjects in each group."""
        return self._layout.group_sizes()

    def __repr__(self) -> str:
        layout = self._layout
        return f"<Scenario: groups of {layout.sizes.tolist()}, {layout.width} measurements>"

    def with_sizes(self, group_sizes: Any) -> Scenario:
        """The same population with other group sizes.

        Parameters
        ----------
        group_sizes : int or sequence of int
            One size for all groups, or one for each.

        Returns
        -------
        Scenario
        """
        old = self._layout
        given = _broadcast(
            "group_sizes",
            _by_group("group_sizes", group_sizes, old),
            (old.n_groups,),
            "one value per group",
        )
        sizes = np.array(
            [whole_number("Each group size", n, most=_MOST_ENTRIES) for n in given.tolist()]
        )
        resized = copy.copy(self)
        resized._layout = replace(old, sizes=sizes)
        return resized

    def _innovations(self, rng: np.random.Generator, n: int, k: int) -> Floats:
        if callable(self._errors):
            drawn = finite_array("The result of errors()", self._errors(rng, (n, k)))
            if drawn.shape != (n, k):
                raise HDRMError(f"errors(rng, {(n, k)}) returned shape {drawn.shape}.")
            return drawn
        if self._errors == "skewed":
            return rng.standard_exponential((n, k)) - 1
        return rng.standard_normal((n, k))

    def sample(self, rng: Seed = None) -> Floats:
        """Draw the measurements of one study.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            One row per subject, one group after another, and one axis per within factor. Gaps are
            NaN.
        """
        rng = generator(rng)
        sizes, d = self._layout.sizes, self._layout.width
        n_subjects = sum(sizes.tolist())
        require_memory(
            (n_subjects + 3 * int(sizes.max())) * d,
            f"A study of {n_subjects:,} subjects with {d:,} measurements",
            "Simulate fewer of either.",
        )
        values, start = np.empty((n_subjects, d)), 0
        for i, n in enumerate(sizes.tolist()):
            scale: Any = self._scales[i]
            if self._errors == "heavy":
                scale = scale * np.sqrt((_HEAVY_DF - 2) / rng.chisquare(_HEAVY_DF, (n, 1)))
            noise = self._covariances[i].mix(partial(self._innovations, rng, n), d)
            values[start : start + n] = noise * scale + self._means[i]
            start += n
        if callable(self._missing) or self._missing.any():
            values[draw_gaps(self._missing, sizes, d, rng)] = np.nan
        return values.reshape(len(values), *map(len, self._layout.within))

    def generate(self, rng: Seed = None) -> RepeatedMeasuresDesign:
        """Draw one study, ready to test. It has the data that `sample` gives for the same seed.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        RepeatedMeasuresDesign
        """
        layout = self._layout
        values = self.sample(rng)
        codes, subjects = (
            np.arange(layout.n_groups).repeat(layout.sizes),
            pd.RangeIndex(len(values)),
        )
        if callable(self._missing) or self._missing.any():
            made = sample_from(
                values.reshape(len(codes), -1), layout, LinearModel(layout.sizes), subjects
            )
            return design_of(replace(made, notes=tuple(gap_notes(made.layout))))
        return design_of(
            Sample(layout, Store(Measurements(values, codes, layout.n_groups)), subjects)
        )


def layout_of(scenario: Scenario) -> Layout:
    return scenario._layout


def means_of(scenario: Scenario) -> Floats:
    return scenario._means
