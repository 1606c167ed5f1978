"""Random calls of each entry point, with hypotheses that are true in a `Population`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.search.populations import SIDES, Population, Rng, first_late_time, pick
from hdrm import Hypothesis, RepeatedMeasuresDesign, contrasts

N_RESAMPLES = 199
# A table of all pairs of more levels than this takes long, and is one that nobody reads.
_MOST_PAIRED_LEVELS = 40


def _first_two_groups(design: RepeatedMeasuresDesign) -> Hypothesis:
    return Hypothesis(np.array([1, -1, *[0] * (design.n_groups - 2)]))


def _unlike_rows(design: RepeatedMeasuresDesign) -> Hypothesis:
    """A matrix that is no Kronecker product, and whose rows add up to zero."""
    rows = np.random.default_rng(0).normal(size=(3, design.means.count().sum()))
    return Hypothesis.from_matrix(rows - rows.mean(axis=1, keepdims=True))


# The hypotheses that are no name or term.
HYPOTHESES: dict[str, Callable[[RepeatedMeasuresDesign], Hypothesis]] = {
    "first two groups": _first_two_groups,
    "group:trend": lambda design: Hypothesis("group", contrasts.polynomial(1, factor="time")),
    "group:change": lambda design: Hypothesis("group", contrasts.baseline(factor="time")),
    "change": lambda design: Hypothesis(sub=contrasts.baseline(factor="time")),
    "matrix": _unlike_rows,
}


@dataclass(frozen=True)
class Question:
    """A method of the design, its first argument, and the others.

    For `anova_table`, `hypothesis` is the row that counts, since its p-values are not adjusted.
    For `mean_table` it has the factors, and a mean is found if its interval excludes zero.
    `true_effects` are as in `Population.study`, and leave the hypothesis true. With "last group",
    only the pairs of the other groups count, and with "late" only the bound for the other times.
    `drop_out` has any arguments of `with_drop_out`.
    """

    entry: str
    hypothesis: str
    options: dict[str, Any] = field(default_factory=dict)
    true_effects: tuple[str, ...] = ()
    drop_out: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        effects = f", {self.true_effects!r}" if self.true_effects else ""
        effects += f", drop_out={self.drop_out!r}" if self.drop_out else ""
        return f"Question({self.entry!r}, {self.hypothesis!r}, {self.options!r}{effects})"

    def pvalue(self, design: RepeatedMeasuresDesign, rng: Rng) -> float:
        """The smallest one that a user would take for a finding; NaN if there is no test."""
        design = design.with_drop_out(**self.drop_out) if self.drop_out else design
        call = getattr(design, self.entry)
        options = self.options | {"n_resamples": N_RESAMPLES, "rng": rng}
        if self.entry == "mean_table":
            # Its intervals are not adjusted, so one of them counts.
            row = call(self.hypothesis.split(":"), **self.options).iloc[-1]
            t = row["estimate"] / row["se"] if row["se"] > 0 else np.nan
            return float(2 * stats.t.sf(abs(t), row["df"]))
        if self.entry == "anova_table":
            return float(call(**options)["pvalue"].get(self.hypothesis, np.nan))
        is_built = self.hypothesis in HYPOTHESES
        hypothesis = HYPOTHESES[self.hypothesis](design) if is_built else self.hypothesis
        result = call(hypothesis, **options)
        if "late" in self.true_effects:
            last_early = first_late_time(len(design.levels["time"])) - 1
            return 0.0 if result.true_discoveries({"time": slice(None, last_early)}) else 1.0
        if self.entry == "test" or self.options.get("correction") == "tdp":
            return float(result.pvalue)
        adjusted = (result.table if self.entry == "locate" else result)["pvalue_adj"]
        if "last group" in self.true_effects:
            pairs = adjusted.index.to_frame()[["first", "second"]]
            adjusted = adjusted[(pairs != design.n_groups - 1).all(axis=1)]
        if self.entry == "locate" and "margin" in self.options:
            return float(np.fmin(adjusted.min(), result.pvalue))
        return float(adjusted.min())


def _possible(population: Population, weights: dict[str, float]) -> dict[str, float]:
    """Without the hypotheses that name a factor which the population lacks."""
    lacks = {
        "group": len(population.sizes) == 1,
        "first two groups": len(population.sizes) < 3 or population.is_crossed,
        "sex": not population.is_crossed,
        "side": population.n_sides == 1,
        "x": population.covariates is None,
        # Relative effects are never zero.
        "zero": population.is_ranked,
    }
    return {
        name: weight
        for name, weight in weights.items()
        if not any(lacks.get(part) for part in name.split(":"))
        and (population.has_slopes_by_group or not name.startswith("group:x"))
    }


def _method_options(population: Population, rng: Rng, takes_weights: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"method": pick(rng, {"welch": 75, "signflip": 20, "pearson": 5})}
    if rng.random() < 0.15:
        options["cov_equal"] = True
    if takes_weights and len(population.sizes) > 2 and rng.random() < 0.3:
        options |= {"method": "welch", "weights": "precision"}
    return options


def _random_test(population: Population, rng: Rng) -> Question:
    terms = {"group": 3, "group:time": 4, "time": 2, "zero": 2, "group:sex": 4, "group:side": 2}
    terms |= {"side:time": 1, "x": 3, "x:time": 3, "group:x": 6, "group:x:time": 6}
    others = dict.fromkeys(["identical", "flat", "whole", *HYPOTHESES], 1)
    hypothesis = pick(rng, _possible(population, {**terms, **others}))
    options = _method_options(population, rng, takes_weights=True)
    if hypothesis in terms and "time" not in hypothesis and rng.random() < 0.5:
        options[pick(rng, {"by": 1, "standardize": 1})] = "time"
    return Question("test", hypothesis, options)


def _random_anova_table(population: Population, rng: Rng) -> Question:
    rows = {"group": 1.0, "time": 1, "group:time": 2, "group:sex": 2, "side": 1, "x": 1}
    rows |= {"x:time": 1, "group:x": 2}
    options = _method_options(population, rng, takes_weights=True)
    row = pick(rng, _possible(population, rows))
    if population.n_sides > 1 and row != "side" and rng.random() < 0.3:
        options["standardize"] = "side"
    return Question("anova_table", row, options)


def _random_mean_table(population: Population, rng: Rng) -> Question:
    if population.is_ranked:
        return _random_test(population, rng)
    factors = {"group": 1.0, "time": 1, "group:time": 2, "side": 1}
    return Question("mean_table", pick(rng, _possible(population, factors)))


def _table_options(population: Population, rng: Rng, takes_weights: bool) -> dict[str, Any]:
    options = _method_options(population, rng, takes_weights)
    # Other methods, and weights, run a table row by row.
    if max(population.n_times, population.n_sides) > 8:
        options["method"] = "welch"
    if population.n_times > 60:
        options.pop("weights", None)
    return options | {"p_adjust": pick(rng, {"holm": 2, "bonferroni": 1, "fdr_bh": 1})}


def _random_pairwise(population: Population, rng: Rng) -> Question:
    factor = pick(rng, _possible(population, {"group": 4, "side": 2, "time": 1, "group:x": 6}))
    options = _table_options(population, rng, takes_weights=False)
    n_levels = {"time": population.n_times, "side": population.n_sides}.get(factor, 0)
    if n_levels > _MOST_PAIRED_LEVELS:
        return random_locate(population, rng)
    if factor == "time":
        by_group = len(population.sizes) > 1 and rng.random() < 0.4
        options |= {"method": "welch"} | ({"by": "group"} if by_group else {})
    elif rng.random() < 0.5:
        options["by"] = "time"
    elif rng.random() < 0.15:
        options["standardize"] = "time"
    else:
        options["compare"] = pick(rng, {"level": 1, "shape": 1, "profile": 1})
    return Question("pairwise", factor, options)


def _random_simple_effects(population: Population, rng: Rng) -> Question:
    terms = _possible(population, {"group": 4, "side": 1, "group:side": 1, "x": 2, "time": 1})
    term = pick(rng, terms)
    options = _table_options(population, rng, takes_weights=True)
    is_by_group = term == "time" or (term == "x" and population.has_slopes_by_group)
    return Question("simple_effects", term, options | {"by": "group" if is_by_group else "time"})


def random_locate(population: Population, rng: Rng) -> Question:
    terms = {"group": 8.0, "zero": 2, "side": 3, "group:side": 3, "group:sex": 6, "x": 5}
    terms |= {"first two groups": 2, "group:change": 1, "change": 0.5, "group:x": 10}
    hypothesis = pick(rng, _possible(population, terms))
    options: dict[str, Any] = {
        "over": "time",
        "correction": pick(rng, {"max": 5, "cluster": 2, "tfce": 1, "fdr": 2}),
    }
    ways = {None: 12, "signs": 1, "permutation": 1, "bootstrap": 1, "rotation": 1}
    if way := pick(rng, ways):
        options["resampling"] = way
    if rng.random() < 0.18:
        options["cov_equal"] = True
    if rng.random() < 0.15:
        options["alternative"] = pick(rng, {"greater": 1, "less": 1})
    if population.n_sides > len(SIDES) and "side" not in hypothesis:
        options["over"] = ["side", "time"] if rng.random() < 0.5 else "side"
    elif population.n_sides > 1 and hypothesis in ("group", "x") and rng.random() < 0.6:
        role = pick(rng, {"by": 1, "standardize": 1, "over": 1})
        options[role] = ["side", "time"] if role == "over" else "side"
    return Question("locate", hypothesis, options)


# What draws a call of each entry point, and its weight.
ENTRY_POINTS: dict[Callable[[Population, Rng], Question], float] = {
    _random_test: 30,
    _random_anova_table: 5,
    _random_mean_table: 3,
    _random_pairwise: 10,
    _random_simple_effects: 10,
    random_locate: 45,
}


def _harmless_effects(question: Question) -> tuple[str, ...]:
    """The main effects that leave the hypothesis true."""
    if question.entry == "mean_table":
        return ()
    parts = set(question.hypothesis.split(":"))
    compares_subjects = parts & {"group", "x", "first two groups", "identical", "whole"}
    compares_measurements = parts & {"time", "side", "change", "trend", "flat"}
    is_harmless = {
        "time": compares_subjects,
        "group": compares_measurements or "x" in parts,
        "x": compares_measurements or "group" in parts or (compares_subjects and "x" not in parts),
    }
    return tuple(effect for effect, harmless in is_harmless.items() if harmless)


def random_question(population: Population, rng: Rng) -> Question:
    """hdrm may refuse it. In half of the designs, the effects that it does not test are large."""
    question = pick(rng, ENTRY_POINTS)(population, rng)
    if population.is_ranked or population.is_ragged or rng.random() < 0.5:
        return question
    return replace(question, true_effects=_harmless_effects(question))
