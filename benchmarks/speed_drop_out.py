"""The speed and memory of ``missing="mar"``, from a long table to the test of the interaction."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measure import Row, best_times, peak_bytes, versus
from hdrm import RepeatedMeasuresDesign


def trial(n_subjects: int, n_visits: int, skipped: float = 0.0) -> pd.DataFrame:
    """Two arms with random intercepts and slopes, of which a third leaves at some visit."""
    rng = np.random.default_rng(0)
    subject, visit = np.indices((n_subjects, n_visits)).reshape(2, -1)
    intercepts, slopes = rng.normal(size=(2, n_subjects))
    time = visit / n_visits
    score = intercepts[subject] + slopes[subject] * time + rng.normal(size=len(time))
    n_attended = np.where(
        rng.random(n_subjects) < 1 / 3, rng.integers(1, n_visits, n_subjects), n_visits
    )
    is_seen = (visit < n_attended[subject]) & ((visit == 0) | (rng.random(len(time)) >= skipped))
    columns = {"id": subject, "arm": subject % 2, "visit": visit, "time": time, "score": score}
    return pd.DataFrame(columns)[is_seen]


def analyse(data: pd.DataFrame) -> None:
    formula = "score ~ arm * visit | id"
    RepeatedMeasuresDesign.from_formula(formula, data, missing="mar").test("interaction")


def mixed_model(data: pd.DataFrame) -> None:
    from statsmodels.formula.api import mixedlm

    mixedlm("score ~ C(arm) * C(visit)", data, groups="id", re_formula="~time").fit()


def drop_out() -> Iterator[Row]:
    data = trial(1000, 10)
    ours, theirs = best_times(partial(analyse, data), partial(mixed_model, data), repeats=3)
    case, unit = '`"mar"`: N = 1,000, 10 visits', "× faster than `MixedLM` with a random slope"
    yield Row(case, theirs / ours, unit, versus(ours, theirs), at_least=5)
    for name, shape, skipped in (
        ("subjects", (10_000, 10), 0.0),
        ("visits", (1000, 100), 0.0),
        ("subjects, 5 % skipped", (10_000, 10), 0.05),
        ("visits, 5 % skipped", (1000, 100), 0.05),
    ):
        jobs = [partial(analyse, trial(*size, skipped)) for size in ((1000, 10), shape)]
        small, large = best_times(*jobs)
        yield Row(f"… ten times the {name}", large / small, "× as long", versus(large, small), 15)
    peak = peak_bytes(partial(analyse, trial(20_000, 25, 0.05)))
    yield Row("… N = 20,000, 25 visits, 5 % skipped", peak / 1e6, "MB", "", 1000)


def tipping_point() -> Iterator[Row]:
    """On a design that is built already, so that neither time holds the imputation."""
    for n_subjects in (200, 1000):
        data = trial(n_subjects, 10)
        data["score"] += 1.5 * data["arm"] * data["time"]
        formula = "score ~ arm * visit | id"
        design = RepeatedMeasuresDesign.from_formula(formula, data, missing="mar")
        for words, term, at in (
            ("one visit", "arm", {"visit": 9}),
            ("the interaction", "arm:visit", None),
        ):
            tipping = partial(design.tipping_point, term, group=1, at=at)
            ours, one = best_times(tipping, partial(design.test, term, at=at))
            case = f"`tipping_point` of {words}, N = {n_subjects:,}"
            yield Row(case, ours / one, "× `test`", versus(ours, one), 5)
