"""Random questions that choose what to compare: at a level, against a reference, or at a margin."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from benchmarks.search.populations import GROUP_EFFECT, Population, Rng, pick
from benchmarks.search.questions import Question, random_question

# A margin so far away that only the other one decides.
_FAR = 1000


def _random_at(population: Population, rng: Rng, keeps_times: bool) -> dict[str, Any]:
    at: dict[str, Any] = {}
    if rng.random() < 0.6:
        start = int(rng.integers(population.n_times))
        is_range = keeps_times or rng.random() < 0.5
        at["time"] = slice(start // 2, None) if is_range else start
    if population.covariates in ("normal", "skewed", "two") and rng.random() < 0.6:
        at["x"] = pick(rng, {0.0: 1, 0.5: 1, 1.5: 1})
    return at


def _at_chosen_levels(population: Population, rng: Rng) -> Question:
    question = random_question(population, rng)
    if question.entry == "anova_table":
        return question
    at = _random_at(population, rng, keeps_times=True)
    if "x" in question.hypothesis.split(":") or question.hypothesis == "zero":
        at.pop("x", None)
    return replace(question, options=question.options | {"at": at})


def _by_wald(population: Population, rng: Rng) -> Question:
    question = random_question(population, rng)
    if "method" not in question.options:
        return _by_wald(population, rng)
    options = {name: value for name, value in question.options.items() if name != "weights"}
    is_long = question.entry != "test" and population.n_times * population.n_sides > 30
    return replace(question, options=options | {"method": "welch" if is_long else "wald"})


def _of_pairs(population: Population, rng: Rng) -> Question:
    """In half of the designs with three groups or more, the last one differs from the others."""
    entry = pick(rng, {"locate": 1, "pairwise": 1})
    options: dict[str, Any] = {"at": _random_at(population, rng, keeps_times=entry == "locate")}
    if entry == "locate":
        options |= {"over": "time", "pairs": True}
        options["correction"] = pick(rng, {"max": 5, "cluster": 2, "tfce": 1})
    else:
        options["p_adjust"] = "max"
    if rng.random() < 0.5:
        options["reference"] = 0
    if rng.random() < 0.15:
        options["cov_equal"] = True
    can_differ = len(population.sizes) > 2 and not (population.is_crossed or population.is_ranked)
    effects = ("last group",) if can_differ and rng.random() < 0.5 else ()
    return Question(entry, "group", options, effects)


def _over_a_grid(population: Population, rng: Rng) -> Question:
    options = {"over": "x", "correction": pick(rng, {"max": 3, "cluster": 1})}
    return Question("locate", "group", options | ({"reference": 0} if rng.random() < 0.5 else {}))


def _at_a_margin(population: Population, rng: Rng) -> Question:
    """The true difference of the first two groups is the margin."""
    entry = pick(rng, {"test": 2, "pairwise": 1, "locate": 2})
    at = _random_at(population, rng, keeps_times=entry == "locate") | {"group": [1, 0]}
    edge = 0 if population.is_ranked else GROUP_EFFECT * (2 if population.is_crossed else 1)
    alternative = pick(rng, {"greater": 1, "less": 1, "equivalent": 1})
    margin = (-_FAR, edge) if alternative == "equivalent" else edge
    options = {"at": at, "alternative": alternative, "margin": margin}
    options |= {"locate": {"over": "time"}, "pairwise": {"by": "time"}}.get(entry, {})
    return Question(entry, "group", options, ("group",) if edge else ())


def random_comparison(population: Population, rng: Rng) -> Question:
    """hdrm may refuse it."""
    kinds = {_at_chosen_levels: 2, _by_wald: 3, _of_pairs: 4, _at_a_margin: 4}
    if population.has_slopes_by_group:
        kinds[_over_a_grid] = 4
    return pick(rng, kinds)(population, rng)
