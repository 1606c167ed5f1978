"""The tests between subjects that share one correction, such as all pairs of groups.

Each *member* of the family is tested at every location. Flat arrays have the locations of one
member after those of another. A single test is a family of one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hdrm._inference.resampling.pointwise import (
    Fit,
    HasEnough,
    IncompleteFit,
    LocalStatistics,
    PointwiseTest,
)
from hdrm._inference.resampling.skewness import FamilySkewness, Skewness, sampled_locations
from hdrm._utils.options import Floats, Mask


@dataclass(frozen=True, eq=False)
class Family:
    """`joint` says that no member has an effect, and involves the groups that any of them does.

    It has no statistic of its own. It decides which subjects are resampled, and its residuals are
    the evidence on all their errors. In a family of one, it is that member.
    """

    members: tuple[PointwiseTest, ...]
    joint: PointwiseTest

    def __len__(self) -> int:
        return len(self.members)

    @property
    def tests(self) -> list[PointwiseTest]:
        """The members and then the joint test, unless that is one of them."""
        return list(dict.fromkeys([*self.members, self.joint]))

    @property
    def smallest_group(self) -> int:
        return min(test.smallest_group for test in self.members)

    @property
    def fewest_subjects(self) -> int:
        """Those of the member that involves the fewest."""
        return min(test.n_subjects for test in self.members)

    def observe(
        self, coefficients: Floats, residuals: Floats, rounding: Floats, dof_shares: Floats
    ) -> tuple[LocalStatistics, FamilySkewness]:
        """Test some locations. The arguments are those of `PointwiseTest.observe`."""
        by_member = [
            test.observe(coefficients, residuals, rounding, dof_shares) for test in self.members
        ]
        is_tested = [statistics.is_tested for statistics in by_member]
        is_tested.append(np.any(is_tested, axis=0))
        skewness = []
        for test, has_test in zip(self.tests, is_tested, strict=False):
            at = sampled_locations(has_test)
            errors = test.fit(coefficients[..., at], residuals[..., at], has_test[at]).residuals
            n_tested = int(np.count_nonzero(has_test))
            skewness.append(Skewness.of(test.effect, errors, test.signed, test.cov_equal, n_tested))
        return LocalStatistics.joined(by_member), FamilySkewness(
            skewness[: len(self)], skewness[-1]
        )

    def fit(
        self, coefficients: Floats, residuals: Floats, is_tested: Mask, presence: Floats
    ) -> SharedFit:
        """`is_tested` is (members, locations). `residuals` is overwritten."""
        joint = self.joint.fit(coefficients, residuals, np.asarray(is_tested.any(axis=0)))
        return SharedFit(replace(joint, presence=presence), is_tested)


@dataclass(frozen=True, eq=False)
class SharedFit:
    """Locations that have every subject, so that all members have the same residuals.

    `is_tested` is (members, locations).
    """

    joint: Fit
    is_tested: Mask

    @property
    def n_locations(self) -> int:
        return self.joint.n_locations

    def of_member(self, member: int, test: PointwiseTest) -> Fit:
        """With zeros where the member has no test. Its residuals are no other member's."""
        fit, has_test = self.joint, self.is_tested[member]
        if len(self.is_tested) > 1:
            residuals, coefficients = fit.residuals * has_test, fit.coefficients * has_test
            fit = replace(fit, residuals=residuals, coefficients=coefficients)
        # Only the ratio of the effects to the residuals matters, and the effects are the fewer.
        factor = (fit.test.inflation / test.inflation) ** 0.5
        return replace(fit, test=test, coefficients=factor * fit.coefficients)


@dataclass(frozen=True, eq=False)
class SeparateFits:
    """Locations that each have their own subjects, which need not be enough for every member."""

    members: list[IncompleteFit]
    joint: IncompleteFit

    @property
    def n_locations(self) -> int:
        return self.joint.n_locations

    @property
    def is_tested(self) -> Mask:
        """(members, locations)"""
        return np.array([fit.present().any(axis=0) for fit in self.members])

    def of_member(self, member: int, test: PointwiseTest) -> IncompleteFit:
        return self.members[member]

    def without_sparse_locations(self, has_enough: HasEnough) -> SeparateFits:
        members = [fit.without_sparse_locations(has_enough) for fit in self.members]
        return SeparateFits(members, self.joint)


FamilyFit: TypeAlias = "SharedFit | SeparateFits"
