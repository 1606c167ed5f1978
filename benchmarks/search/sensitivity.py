"""Random questions on how far a finding holds: bounds, and other assumptions about drop-out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from benchmarks.search.populations import Population, Rng, pick
from benchmarks.search.questions import Question, random_locate, random_question


def random_bound(population: Population, rng: Rng) -> Question:
    """In half of the designs the last third of the times have effects."""
    question = random_locate(population, rng)
    options = question.options | {"correction": "tdp"}
    if question.hypothesis == "group" and rng.random() < 0.25:
        options["pairs"] = True
    # An effect at some times would change the ranks at the others.
    can_have_effects = "time" in options["over"] and not population.is_ranked
    effects = ("late",) if can_have_effects and rng.random() < 0.5 else ()
    return replace(question, options=options, true_effects=effects)


def random_assumption(population: Population, rng: Rng) -> Question:
    """The groups are alike, so that their drop-outs lose nothing by resembling the first."""
    question = random_question(population, rng)
    drop_out: dict[str, Any] = {"reference": {"group": 0}}
    drop_out["strategy"] = pick(rng, {"jump": 1, "increments": 1})
    # One δ for all leaves the groups alike, if they lose the same share of their subjects.
    is_harmless = question.hypothesis.startswith("group") and population.pattern == "drop-out"
    # But it moves their means.
    is_harmless &= question.entry != "mean_table"
    if is_harmless and not population.is_ranked and rng.random() < 0.5:
        drop_out = {"delta": pick(rng, {1: 2, 4: 1})}
    effects = tuple(effect for effect in question.true_effects if effect != "group")
    return replace(question, true_effects=effects, drop_out=drop_out)
