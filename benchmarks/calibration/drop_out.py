"""Bias, size and power of ``missing="mar"``, beside ``missing="keep"``."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from benchmarks.calibration.cells import Seeded, covariance_named
from benchmarks.calibration.study import Rows
from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, contrasts, simulation
from hdrm._linalg.design_matrix import DesignMatrix
from hdrm.simulation._missing import Departures

N_RESAMPLES = 199
# Power is measured on one data set in so many.
POWER_STEP = 4
# The log odds of leaving for each SD of the last value, in one arm after another.
DEPENDENCES = {"chance": (0, 0), "alike": (2, 2), "opposite": (2, -2)}
# The share of the variance that the two sides of a subject have in common.
SHARED_BY_SIDES = 0.5
EVENT_RATE = 0.25


@dataclass(frozen=True)
class Trial(Seeded):
    """Arms of which `share` leaves, for a reason in `DEPENDENCES`.

    A `covariance` such as "walk / AR(0.6)" gives the arms these shapes in turn. `twist` is what
    sets the cell apart from a plain normal trial.
    """

    sizes: tuple[int, ...]
    n_visits: int
    covariance: str
    leaving: str
    share: float = 0.4
    twist: str = ""

    @property
    def n_sides(self) -> int:
        return 2 if self.twist.startswith("two sides") else 1

    @property
    def groups(self) -> Any:
        return np.arange(len(self.sizes)).repeat(self.sizes)

    def _covariance(self, name: str) -> Any:
        if name == "equal":
            return simulation.compound_symmetry(0.6)
        return covariance_named(name, self.n_visits)

    @property
    def _shapes(self) -> list[Any]:
        """Each arm's covariance."""
        shapes = [self._covariance(name) for name in self.covariance.split(" / ")]
        return [shapes[arm % len(shapes)] for arm in range(len(self.sizes))]

    @property
    def last_sds(self) -> Any:
        """Each arm's SD at the last visit."""
        variances = [
            shape[-1, -1] if isinstance(shape, np.ndarray) else 1 for shape in self._shapes
        ]
        return np.sqrt(variances) * self._scales

    @property
    def _scales(self) -> Any:
        return np.geomspace(2 if self.twist == "SD ratio 2" else 1, 1, len(self.sizes))

    def scenario(self) -> simulation.Scenario:
        return simulation.Scenario(
            self.sizes,
            self.n_visits,
            covariance=self._shapes,
            scales=self._scales,
            errors="skewed" if self.twist == "skewed" else "normal",
        )

    def draw(self, scenario: simulation.Scenario, rng: np.random.Generator) -> Any:
        """(subjects, sides, visits), with all means zero and NaN in the gaps."""
        values = scenario.sample(rng)[:, None]
        if self.n_sides > 1:
            own = np.stack([scenario.sample(rng) for _ in range(self.n_sides)], axis=1)
            values = SHARED_BY_SIDES**0.5 * values + (1 - SHARED_BY_SIDES) ** 0.5 * own
        if self.twist.startswith("lognormal"):
            values = (np.exp(values) - np.exp(0.5)) / math.sqrt(math.e**2 - math.e)
        if self.twist.endswith("binary"):
            has_event = values > special.ndtri(1 - EVENT_RATE)
            values = (has_event - EVENT_RATE) / np.sqrt(EVENT_RATE * (1 - EVENT_RATE))

        reasons = values[:, 0] if self.twist.endswith("by one") else values.mean(axis=1)
        if self.twist == "leaving by the unseen value":
            reasons = np.roll(reasons, -1, axis=1)
        n_groups = len(self.sizes)
        departures = Departures(
            np.full(n_groups, self.share),
            np.resize(DEPENDENCES[self.leaving], n_groups),
            "visit",
            np.arange(self.n_visits)[None],
        )
        gaps = departures.missing(reasons, DesignMatrix(np.array(self.sizes)), rng)
        if "% skipped" in self.twist:
            share = int(self.twist.split()[0]) / 100
            gaps[:, 1:-1] |= rng.random((len(gaps), self.n_visits - 2)) < share
        return np.where(gaps[:, None], np.nan, values)


SMALL = Trial((12, 12), 5, "AR(0.6)", "opposite")
USUAL = Trial((20, 30), 8, "AR(0.6)", "opposite")
TRIALS = [
    *(replace(SMALL, leaving=leaving) for leaving in DEPENDENCES),
    replace(SMALL, n_visits=30, covariance="walk"),
    replace(SMALL, n_visits=12, covariance="equal"),
    replace(SMALL, sizes=(12, 30), n_visits=12, covariance="AR(0.98)"),
    replace(SMALL, sizes=(12, 45), covariance="walk", leaving="alike"),
    USUAL,
    replace(USUAL, covariance="equal", leaving="chance"),
    replace(USUAL, n_visits=30, covariance="equal", share=0.2),
    replace(USUAL, sizes=(45, 45), n_visits=12, covariance="walk"),
    replace(USUAL, sizes=(120, 120), n_visits=5, twist="10 % skipped"),
    replace(USUAL, sizes=(60, 60), n_visits=5, twist="30 % skipped"),
    replace(USUAL, twist="10 % skipped"),
    replace(USUAL, twist="10 % skipped, binary", covariance="AR(0.98)"),
    replace(USUAL, twist="two covariates"),
    replace(SMALL, twist="two covariates"),
    replace(USUAL, sizes=(12, 16, 20)),
    replace(SMALL, sizes=(12, 12, 12), covariance="walk", leaving="alike"),
    replace(USUAL, twist="SD ratio 2"),
    replace(USUAL, sizes=(12, 30), twist="SD ratio 2", leaving="alike"),
    replace(USUAL, covariance="AR(0.98) / identity"),
    replace(USUAL, covariance="walk / AR(0.6)", leaving="alike"),
    replace(USUAL, twist="skewed"),
    replace(USUAL, twist="skewed", leaving="alike"),
    replace(USUAL, twist="lognormal"),
    replace(USUAL, twist="lognormal, ranked"),
    replace(USUAL, twist="two sides"),
    replace(USUAL, twist="two sides", covariance="walk"),
    replace(USUAL, twist="two sides, standardized"),
    replace(USUAL, twist="two sides, leaving by one", covariance="walk"),
    replace(USUAL, twist="leaving by the unseen value"),
]


def _design(trial: Trial, values: Any, covariates: Any, missing: str) -> RepeatedMeasuresDesign:
    within = {"side": ["left", "right"][: trial.n_sides], "visit": range(trial.n_visits)}
    design = RepeatedMeasuresDesign(
        values, trial.groups, within=within, covariates=covariates, missing=missing
    )
    if design.means.shape[1] < trial.n_sides * trial.n_visits:
        raise HDRMError("A visit was left out, so the study cannot be compared with the others.")
    return design.ranked() if trial.twist.endswith("ranked") else design


def _outcomes(
    trial: Trial, values: Any, covariates: Any, effect: Any, rng: np.random.Generator
) -> dict[str, Any]:
    """What one data set gives. Power is measured only if there is an `effect` to add to it."""
    last_visit = Hypothesis("group", contrasts.window(trial.n_visits - 1, factor="visit"))
    tests: dict[str, Any] = {"whole": "group", "interaction": "group:visit", "last": last_visit}
    scaled = "side" if trial.twist.endswith("standardized") else None

    def rejects(design: RepeatedMeasuresDesign, hypothesis: Any) -> bool:
        return design.test(hypothesis, method="welch", standardize=scaled).pvalue <= 0.05

    found: dict[str, Any] = {}
    for missing in ("keep", "mar"):
        design = _design(trial, values, covariates, missing)
        means = design.means.to_numpy().reshape(len(trial.sizes), -1, trial.n_visits)
        found[f"{missing}_means"] = means[:, :, -1].T
        found |= {f"{missing}_{name}": rejects(design, test) for name, test in tests.items()}
        if effect is not None:
            with_effect = _design(trial, values + effect, covariates, missing)
            found[f"{missing}_power"] = rejects(with_effect, last_visit)
    located = design.locate("group", "visit", n_resamples=N_RESAMPLES, rng=rng)
    found["mar_locate"] = len(located.regions) > 0
    found["warned"] = any(warning.code == "mar_unequal_slopes" for warning in located.warnings)
    return found


def simulate(trial: Trial, n_simulations: int) -> Rows:
    """For power, the first arm gains steadily, up to 2.8 standard errors of complete data.

    Data sets with too few subjects or no variance at a visit are refused, and counted.
    """
    rng, scenario, sizes = trial.rng("drop-out"), trial.scenario(), np.array(trial.sizes)
    gain = 2.8 * np.sqrt((trial.last_sds**2 / sizes)[:2].sum())
    effect = (trial.groups == 0)[:, None, None] * np.linspace(0, gain, trial.n_visits)

    found: dict[str, list[Any]] = defaultdict(list)
    for study in range(n_simulations):
        values, covariates = trial.draw(scenario, rng), None
        if trial.twist == "two covariates":
            covariates = rng.normal(size=(len(values), 2)) + (trial.groups == 0)[:, None] / 2
            covariates -= covariates.mean(axis=0)
            values = values + covariates[:, :1, None] * np.linspace(1, 0.5, trial.n_visits)
        # A shift of the values would break the ties of 0/1 data, and is no shift of ranks.
        has_power = study % POWER_STEP == 0 and not trial.twist.endswith(("binary", "ranked"))
        try:
            outcomes = _outcomes(trial, values, covariates, effect if has_power else None, rng)
        except HDRMError:
            continue
        for name, outcome in outcomes.items():
            found[name].append(outcome)

    row = vars(trial) | {"sizes": ", ".join(map(str, trial.sizes))}
    row |= {"n_simulations": n_simulations, "refused": n_simulations - len(found["mar_locate"])}
    for missing in ("mar", "keep"):
        errors = np.mean(found.pop(f"{missing}_means"), axis=0)
        if trial.twist.endswith("ranked"):
            # Only the differences of relative effects are known to be zero. Their SD is 1/√12.
            errors = (errors - errors.mean()) * np.sqrt(12)
        row[f"{missing}_bias"] = np.abs(errors / trial.last_sds).max()
    return [row | {name: 100 * np.mean(hits) for name, hits in found.items()}]
