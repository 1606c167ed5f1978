"""How the errors differ from normal ones, judged on a sample of them, and what that does to a test.

The *excess* is the factor by which a wrong assumption multiplies a test's false findings. What
harms one test little can harm the smallest of many p-values much, so it depends on their number.
The rules and formulas are in "Checks of the errors" of the methods page.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from hdrm._linalg.design_matrix import DesignMatrix
from hdrm._linalg.effect import Effect
from hdrm._utils.options import Floats, Ints, Mask

# A sample has about so many values, in at least and at most so many columns.
_SAMPLED_VALUES, _FEWEST_COLUMNS, _MOST_COLUMNS = 2**20, 64, 512
# Skewness in both directions is tested against so many sign vectors, drawn in runs of subjects.
_N_FLIPS, _SUBJECTS_AT_ONCE = 255, 4096
# Heavy tails alone raise the sums of asymmetry somewhat above those of random signs.
_LEAST_EXCESS = 2
# For slightly skewed data, the mean of a subject's asymmetry is this many SDs per unit of skewness.
_ASYMMETRY_PER_SKEWNESS = 0.3
# The standard errors by which a moment must differ from that of normal errors.
_EVIDENT = 2.6
# The level of the test that the groups' ratio of variances differs from column to column. Skewness
# alone raises its mean F somewhat above 1.
_LEVEL_OF_RATIOS, _LEAST_MEAN_F = 0.002, 2
# A mean |z| that is closer than this to the normal one does no harm.
_HARMLESS_TAILS = 0.02
# In a column with a mean square of 1, a group's variance below this is rounding error.
_NO_VARIANCE = 1e-16
ALPHA = 0.05
# The factors on the rate of false findings from which a violation counts: if the data shows it,
# and if the data merely cannot rule it out.
HARMFUL_EXCESS, HARMFUL_IF_POSSIBLE = 1.5, 3
# Beyond this, the factor is huge, and its powers would overflow.
_LARGEST_EXPONENT = 20
# In a smaller group, bounded values lie close together by chance too often for a t test.
FEWEST_IF_BOUNDED = 10


def most_columns(n_subjects: int) -> int:
    return min(max(_SAMPLED_VALUES // n_subjects, _FEWEST_COLUMNS), _MOST_COLUMNS)


def _evenly(columns: Floats, most: int) -> Floats:
    if columns.shape[1] <= most:
        return columns
    return columns[:, np.linspace(0, columns.shape[1] - 1, most).astype(int)]


def _mean_squares(errors: Floats, sizes: Ints) -> Floats:
    """From (subjects, columns) to (groups, columns)."""
    return np.add.reduceat(errors * errors, np.cumsum(sizes) - sizes) / sizes[:, None]


def _sums_with_random_signs(values: Floats) -> Floats:
    """From (subjects, columns) to (sign vectors, columns). The seed is fixed."""
    rng = np.random.default_rng(0)
    sums, net_signs = np.zeros((_N_FLIPS, values.shape[1])), np.zeros(_N_FLIPS)
    for start in range(0, len(values), _SUBJECTS_AT_ONCE):
        rows = values[start : start + _SUBJECTS_AT_ONCE]
        signs = rng.choice([-1.0, 1.0], (_N_FLIPS, len(rows)))
        sums += signs @ rows
        net_signs += signs.sum(axis=1)
    # Few subjects would often get one sign for all, which only repeats the data.
    return sums[np.abs(net_signs) < len(values)]


def standardized_by_group(errors: Floats, sizes: Ints) -> Floats:
    """(subjects, columns) over each group's root mean square, and zero where that is zero."""
    sds = np.sqrt(_mean_squares(errors, sizes)).repeat(sizes, axis=0)
    return errors / np.where(sds > 0, sds, np.inf)


def leading_scores(residuals: Floats) -> Floats:
    """From (subjects, tests, contrasts) to (subjects, tests): each test's principal component."""
    if residuals.shape[2] == 1:
        return residuals[:, :, 0]
    directions = np.linalg.svd(residuals.swapaxes(0, 1), full_matrices=False)[2][:, 0]
    # With the sign of the measurements themselves, the tests' skewness adds up.
    directions *= np.where(directions.sum(axis=1) < 0, -1, 1)[:, None]
    return np.einsum("jts,ts->jt", residuals, directions)


def bartlett_statistic(variances: Floats, dof: Floats) -> Floats:
    """For `variances` (groups, ...) on `dof` degrees of freedom. About χ² if they are equal."""
    n_compared, total_dof = len(dof) - 1, dof.sum()
    # A group without any variance must still have a logarithm.
    variances = np.maximum(variances, 1e-30 * variances.max(axis=0))
    statistic = total_dof * np.log(dof @ variances / total_dof) - dof @ np.log(variances)
    correction = 1 + ((1 / dof).sum() - 1 / total_dof) / (3 * n_compared)
    return np.asarray(statistic / correction)


@dataclass(frozen=True, eq=False)
class ErrorSample:
    """Residuals of some groups, with the variance of their errors. Samples of tiles add up.

    Attributes
    ----------
    errors : (subjects, columns)
        Each column has a mean square of 1.
    groups : (all groups,)
        Which are in the sample. `sizes` has only theirs.
    weight
        The number of tested locations that the columns stand for.
    """

    errors: Floats
    groups: Mask
    sizes: Ints
    weight: int

    @classmethod
    def of(cls, design: DesignMatrix, errors: Floats, groups: Mask, weight: int = 1) -> ErrorSample:
        """From all subjects' `errors`. Columns without variance in these `groups` are left out."""
        errors = errors[groups[design.groups]]
        errors = _evenly(errors[:, errors.any(axis=0)], most_columns(len(errors)))
        # The largest value goes first, so that no square underflows.
        errors = errors / np.abs(errors).max(axis=0)
        errors /= np.sqrt((errors**2).mean(axis=0))
        return cls(errors, groups, design.sizes[groups], weight)

    @classmethod
    def of_residuals(cls, effect: Effect, residuals: Floats) -> ErrorSample:
        """The sample of all groups, from the plain residuals, (subjects, ...).

        Only with clusters does it depend on the `effect`.
        """
        errors = effect.design.to_errors(residuals.reshape(len(residuals), -1))
        design = effect.of_units.design
        return cls.of(design, effect.unit_errors(errors), design.sizes > 0)

    def __add__(self, other: ErrorSample) -> ErrorSample:
        weight, most = self.weight + other.weight, most_columns(len(self.errors))
        n_own = round(most * self.weight / max(weight, 1))
        errors = np.hstack([_evenly(self.errors, n_own), _evenly(other.errors, most - n_own)])
        return replace(self, errors=errors, weight=weight)

    @property
    def is_empty(self) -> bool:
        return not self.errors.size

    @cached_property
    def z(self) -> Floats:
        return standardized_by_group(self.errors, self.sizes)

    @cached_property
    def variances_by_column(self) -> Floats:
        """(groups, columns)"""
        return _mean_squares(self.errors, self.sizes)

    @cached_property
    def variances(self) -> Floats:
        """(groups,): each one's mean over the columns."""
        return self.variances_by_column.mean(axis=1)

    @cached_property
    def _correlations(self) -> Floats:
        """The correlations of `z`, as (columns, columns)."""
        columns = self.z / np.linalg.norm(self.z, axis=0)
        return columns.T @ columns

    def _mean_correlation(self, power: int) -> float:
        """The variance of that moment's mean over the columns, as a share of that in one column."""
        powers = math.prod([self._correlations] * power)
        return max(float(np.mean(powers)), 1 / self.z.shape[1])

    @property
    def effective_columns(self) -> float:
        """The number of independent columns that would give `variances` as precisely."""
        dof, n_columns = int((self.sizes - 1).sum()), self.z.shape[1]
        # Independent columns have a squared correlation of 1/dof by chance.
        corrected = (dof * self._mean_correlation(2) - 1) / (dof - 1) if dof > 1 else 1.0
        return 1 / max(corrected, 1 / n_columns)

    @cached_property
    def _varies_in_all_groups(self) -> Mask:
        """(columns,). Ties can leave a group without variance, which proves no difference."""
        variances = self.variances_by_column[self.sizes > 1]
        return np.asarray(variances.min(axis=0, initial=1) > _NO_VARIANCE)

    def pvalue_of_equal_variances(self) -> float:
        """By the mean of the columns' Bartlett statistics, as a scaled χ²."""
        has_variance = self.sizes > 1
        variances = self.variances_by_column[has_variance]
        variances = variances[:, self._varies_in_all_groups]
        if len(variances) < 2 or not variances.size:
            return 1.0
        statistics = bartlett_statistic(variances, self.sizes[has_variance] - 1.0)
        n_independent = min(1 / self._mean_correlation(4), variances.shape[1])
        dof = n_independent * (len(variances) - 1)
        return float(special.chdtrc(dof, n_independent * statistics.mean()))

    @cached_property
    def has_varying_ratios(self) -> bool:
        """Whether the ratio of the groups' variances differs from column to column.

        As in Levene's test, the groups' absolute errors are compared at each column, here after
        their typical ratio is divided out.
        """
        n_compared, starts = len(self.sizes) - 1, np.cumsum(self.sizes) - self.sizes
        errors = self.errors[:, self._varies_in_all_groups]
        if not errors.size or n_compared < 1:
            return False
        # On skewed data an error also moves the others' sizes, through their estimated mean.
        absolute = np.abs(errors) - np.sign(errors).mean(axis=0) * errors
        typical = np.add.reduceat(absolute.mean(axis=1), starts) / self.sizes
        relative = absolute / typical.repeat(self.sizes)[:, None]
        deviations = relative - relative.mean(axis=0)
        between = (1 / self.sizes) @ np.add.reduceat(deviations, starts) ** 2
        total = np.maximum(deviations.var(axis=0, ddof=1), _NO_VARIANCE)
        mean_f = float((between / total).mean()) / n_compared
        dof = n_compared * self.effective_columns
        pvalue = float(special.chdtrc(dof, dof * mean_f))
        return mean_f >= _LEAST_MEAN_F and pvalue < _LEVEL_OF_RATIOS

    @property
    def has_normal_tails(self) -> bool:
        """By Geary's ratio: mean |z| is lower for heavy tails, and higher for light ones."""
        sizes = self.sizes[self.sizes > 1]
        if self.is_empty:
            return True
        # For normal errors, z²/ν has a beta distribution with the parameters 1/2 and (ν - 1)/2.
        dof = sizes - 1
        expected = np.sqrt(dof) * special.beta(dof / 2, 0.5) / math.pi
        difference = (np.abs(self.z).sum(axis=0).mean() - sizes @ expected) / sizes.sum()
        se = math.sqrt((1 - 3 / math.pi) / sizes.sum() * self._mean_correlation(4))
        return bool(abs(difference) < max(_EVIDENT * se, _HARMLESS_TAILS))

    def chance_of_constant_resample(self) -> float:
        """The chance that a bootstrap sample has only each group's median; a mean over columns."""
        chances = np.ones(self.errors.shape[1])
        for group in np.split(self.errors, np.cumsum(self.sizes)[:-1]):
            chances *= (group == np.median(group, axis=0)).mean(axis=0) ** len(group)
        return float(chances.mean()) if len(chances) else 0.0

    def excess_kurtosis(self) -> Floats:
        """(groups,): the mean of Fisher's G2 over the columns, and 0 for under four subjects."""
        n = np.maximum(self.sizes, 4)
        fourth_moments = _mean_squares(self.z**2, self.sizes)
        # A group without variance in a column, as binary data often has, shows nothing there.
        mean = fourth_moments.sum(axis=1) / np.maximum(np.count_nonzero(fourth_moments, axis=1), 1)
        kurtosis = ((n + 1) * (mean - 3) + 6) * (n - 1) / (n - 2) / (n - 3)
        return np.where((self.sizes >= 4) & (mean > 0), kurtosis, 0.0)

    @cached_property
    def _flipped_asymmetry(self) -> Floats:
        """Σ over the columns of (Σ_j ε_j a_j)²/Σ_j a_j²: for the data, then for random signs ε."""
        bounded = np.tanh(2 * self.z)
        # Each column gets its own mean slope of tanh 2z, since squares would add up its error.
        # The zeros that stand for missing values do not count.
        n_values = np.maximum(np.count_nonzero(self.z, axis=0), 1)
        asymmetry = (2 - 2 * (bounded**2).sum(axis=0) / n_values) * self.z - bounded
        lengths = np.linalg.norm(asymmetry, axis=0)
        asymmetry /= np.where(lengths > 0, lengths, np.inf)
        # Sorted by what no sign changes, the subjects get the same signs in any order.
        asymmetry = asymmetry[np.argsort(np.einsum("ju,ju->j", asymmetry, asymmetry).round(9))]
        sums = np.vstack([asymmetry.sum(axis=0), _sums_with_random_signs(asymmetry)])
        return np.einsum("bu,bu->b", sums, sums)

    def absolute_skewness(self, least_excess: float = _LEAST_EXCESS) -> float:
        """Roughly the columns' absolute skewness, whose signs may differ; 0 if not evident."""
        observed, flipped = self._flipped_asymmetry[0], self._flipped_asymmetry[1:]
        if not len(flipped):
            return 0.0
        # A column's term has the mean 1 under random signs, so this is its mean in the data.
        excess = observed / max(flipped.mean(), 1e-300)
        if observed <= flipped.max() or excess < least_excess:
            return 0.0
        return math.sqrt((excess - 1) / len(self.z)) / _ASYMMETRY_PER_SKEWNESS

    def _mean_skewness(self) -> float:
        """The size of the columns' mean skewness; 0 if normal errors could well give it."""
        n = self.sizes[self.sizes > 2].astype(float)
        if not len(n):
            return 0.0
        cubes = float((self.z**3).sum(axis=0).mean())
        variance = (6 * n**2 * (n - 2) / (n + 1) / (n + 3)).sum() * self._mean_correlation(3)
        if abs(cubes) < _EVIDENT * math.sqrt(variance):
            return 0.0
        # Small groups show only part of their skewness.
        return abs(cubes) / float((n * (n - 2) / np.sqrt(n * (n - 1))).sum())

    @cached_property
    def skewness(self) -> float:
        """The larger of the two measures; 0 if neither is evident."""
        if self.is_empty:
            return 0.0
        return max(self._mean_skewness(), self.absolute_skewness())


def _critical_z(n_tests: int, factor: float = 1) -> float:
    """The critical z for the smallest of many two-sided p-values, at `factor` times `ALPHA`."""
    return float(-special.ndtri(factor * ALPHA / n_tests / 2))


def depth_in_tail(n_tests: int) -> float:
    """How many times more the error of an estimated variance harms the smallest of many p-values.

    On ν degrees of freedom, t's tail beyond z exceeds the normal one by about exp(z⁴/4ν).
    """
    return (_critical_z(n_tests) / _critical_z(1)) ** 4


def harmful_inflation(n_tests: int, factor: float) -> float:
    """The ratio of the true to the assumed variance that multiplies false findings by `factor`."""
    return (_critical_z(n_tests) / _critical_z(n_tests, factor)) ** 2


def harmful_inflation_of_sum(n_directions: float, factor: float) -> float:
    """The same for one sum of squares, taken as χ². It falls with the number of directions."""
    critical, liberal = special.chdtri(n_directions, [ALPHA, factor * ALPHA])
    return float(critical / liberal)


def inflated_pvalue(pvalue: float, inflation: float, n_directions: float) -> float:
    """What the p-value of a sum of squares becomes if its variance is `inflation` times as large.

    The sum is taken as χ² on `n_directions` = t1²/t2. At worst all that is added lies along the
    direction which already varies most, and so makes the tail heavier too.
    """
    if inflation <= 1:
        return pvalue
    inflated_directions = (inflation / (n_directions**-0.5 + inflation - 1)) ** 2
    q_over_t1 = special.chdtri(n_directions, pvalue) / n_directions
    return float(special.chdtrc(inflated_directions, inflated_directions * q_over_t1 / inflation))


def _weights_in_estimate(
    effect: Effect, errors: ErrorSample, variances: Floats
) -> tuple[Floats, float]:
    """The most variable contrast's unit weights on the subjects of `errors`, and its dominance.

    The dominance is 1 for a single contrast, and 0 if the next one varies as much.
    """
    effect, design = effect.of_units, effect.of_units.design
    # (contrasts, subjects)
    weights = design.weights(effect.directions.columns.T)[:, errors.groups[design.groups]]
    weights *= np.sqrt(variances).repeat(errors.sizes)
    _, lengths, directions = np.linalg.svd(weights, full_matrices=False)
    dominance = 1 - (lengths[1] / lengths[0]) ** 2 if len(lengths) > 1 and lengths[0] else 1.0
    return directions[0], float(dominance)


def excess_of_skewed_estimates(skewness: Floats | float, n_tests: int) -> float:
    """Skewness γ in an estimate multiplies t's two tails beyond z by about cosh(γz³/3).

    A small sample shows less skewness than there is, so this gives the square of that factor.
    """
    exponents = np.abs(skewness) * _critical_z(n_tests) ** 3 / 3
    return float(np.cosh(np.minimum(exponents, _LARGEST_EXPONENT)).mean() ** 2)


def excess_from_skewness(
    effect: Effect, errors: ErrorSample, n_tests: int, is_weighted: bool = False
) -> float:
    """The excess where the groups have one ratio of variances in all columns."""
    if not errors.skewness:
        return 1.0
    # The share of the errors' skewness that reaches the estimate.
    passed_on = 0.0
    # A false finding comes where a small group varies little by chance, so try equal ones too.
    for variances in (errors.variances, np.ones(len(errors.sizes))):
        weights, dominance = _weights_in_estimate(effect, errors, variances)
        # Where several contrasts vary alike, their skewness cancels.
        passed_on = max(passed_on, dominance * abs((weights**3).sum()))
    if is_weighted:
        # A group whose mean errs also errs in its weight, and no other group cancels that.
        passed_on = effect.smallest_group**-0.5
    return excess_of_skewed_estimates(errors.skewness * passed_on, n_tests)


def excess_from_light_tails(effect: Effect, errors: ErrorSample, n_tests: int) -> float:
    """A negative excess kurtosis κ in an estimate multiplies t's tail beyond z by exp(-κz⁴/12).

    Bounded values, such as ranks, have one: now and then they lie close together by chance.
    """
    if errors.has_normal_tails:
        return 1.0
    weights, _ = _weights_in_estimate(effect, errors, errors.variances)
    kurtosis = weights**4 @ errors.excess_kurtosis().repeat(errors.sizes)
    return float(np.exp(np.clip(-kurtosis * _critical_z(n_tests) ** 4 / 12, 0, _LARGEST_EXPONENT)))


def excess_from_absence(effect: Effect, effective_sizes: Floats) -> float:
    """A mean of k subjects, taken for one of n, multiplies t's tail by exp(z⁴(1/k - 1/n)/4).

    `effective_sizes` is (groups involved, tests). In each test, the worst group counts.
    """
    sizes = effect.design.sizes[effect.involved, None]
    shortfall = (1 / effective_sizes - 1 / sizes).max(axis=0)
    exponents = shortfall * _critical_z(len(shortfall)) ** 4 / 4
    return float(np.exp(exponents.clip(max=_LARGEST_EXPONENT)).mean())
