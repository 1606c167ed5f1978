"""A slice of the random search for invalid designs, and proof that it finds one."""

import numpy as np
import pytest

from benchmarks.search import __main__ as command
from benchmarks.search import designs
from benchmarks.search.comparisons import random_comparison
from benchmarks.search.designs import Design, judge
from benchmarks.search.populations import SPREADS, Population, random_population
from benchmarks.search.questions import Question, random_question
from hdrm._checks import resampling as resampling_doubts
from hdrm._inference.resampling import choice as resampling_choice
from hdrm._inference.resampling import sign_flips


@pytest.mark.parametrize("number", range(4, 24))
def test_a_random_design_holds_its_level_or_warns(number):
    verdict = judge(0, number, raises=True)
    assert verdict.screening.studies > 0
    assert verdict.is_excused or not verdict.faults, verdict


def test_the_search_reports_an_invalid_design_with_a_line_that_repeats_it(monkeypatch, capsys):
    # Without its rules for small samples, locate fails in three against three.
    monkeypatch.setattr(resampling_choice, "FEWEST_TO_FLIP", 0)
    monkeypatch.setattr(resampling_doubts, "FEWEST_TO_FLIP", 0)
    monkeypatch.setattr(sign_flips, "_SMALL_GROUP", 0)
    triplicates = Design(Population((3, 3), 300, ("independent",) * 2), Question("locate", "group"))
    monkeypatch.setattr(designs, "random_design", lambda *arguments: triplicates)

    assert command.main(["--designs", "1", "--seed", "7", "--jobs", "1"]) == 1
    report = capsys.readouterr().out
    assert "Design 0 rejects above 10% without a warning" in report
    (line,) = [line for line in report.splitlines() if "python -m benchmarks.search" in line]
    assert command.main([*line.split()[3:], "--jobs", "1"]) == 1
    assert capsys.readouterr().out == report


def test_the_draws_cover_the_interface():
    rng = np.random.default_rng(0)
    populations = [random_population(rng) for _ in range(1000)]
    questions = [random_question(population, rng) for population in populations]
    entries = {"test", "anova_table", "pairwise", "simple_effects", "mean_table", "locate"}
    assert {question.entry for question in questions} == entries
    methods = {question.options.get("resampling") for question in questions}
    assert methods == {None, *resampling_choice.RESAMPLINGS}
    assert {population.missing for population in populations} == {None, "drop", "keep", "mar"}
    assert min(min(population.sizes) for population in populations) == 1
    assert max(population.n_times for population in populations) > 4000
    assert {population.spread for population in populations} == {None, *SPREADS}
    assert "group:x:time" in {question.hypothesis for question in questions}
    clustered = [population for population in populations if population.clusters]
    assert {population.clusters.groups for population in clustered} == {
        "between",
        "crossed",
        "mixed",
    }
    assert {population.missing for population in clustered} >= {None, "keep", "mar"}


def test_a_search_of_regressions_draws_only_those():
    rng = np.random.default_rng(0)
    drawn = [designs.random_design(rng, "regressions") for _ in range(5)]
    assert all(design.population.covariates or design.population.clusters for design in drawn)


def test_a_search_of_comparisons_covers_their_options():
    rng = np.random.default_rng(0)
    questions = [random_comparison(random_population(rng), rng) for _ in range(500)]
    options = {name for question in questions for name in question.options}
    assert options >= {"at", "reference", "pairs", "margin", "p_adjust"}
    assert "wald" in {question.options.get("method") for question in questions}
    assert "x" in [question.options.get("over") for question in questions]
    assert ("last group",) in {question.true_effects for question in questions}


@pytest.mark.parametrize(("kind", "number"), [("bounds", 0), ("bounds", 1), ("drop-out", 0)])
def test_a_random_bound_or_assumption_holds_its_level_or_warns(kind, number):
    verdict = judge(0, number, raises=True, kind=kind)
    question = verdict.design.question
    assert question.drop_out or question.options["correction"] == "tdp"
    assert verdict.screening.studies > 0
    assert verdict.is_excused or not verdict.faults, verdict
