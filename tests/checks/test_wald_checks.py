"""The warnings of the Wald-type test. Where its level fails, few findings may come without one."""

import numpy as np
import pytest

from benchmarks.search.clusters import Clusters
from benchmarks.search.designs import Design as Trial
from benchmarks.search.populations import Population
from benchmarks.search.questions import Question
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import codes_of

INDEPENDENT, SMOOTH = "independent", "AR(0.98)"


def codes(design, *arguments, **options):
    return codes_of(design.test, *arguments, method="wald", **options)


def normal(n, d):
    return np.random.default_rng(0).normal(size=(n, d))


def test_skewed_data_warns_with_a_finding_and_without():
    groups = np.arange(80) // 40
    for shift in (0, 5):
        shifts = shift * groups[:, None]
        assert "skewed" in codes(Design(np.exp(normal(80, 8) / 2) + shifts, groups), "identical")
        assert codes(Design(normal(80, 8) + shifts, groups), "identical") == set()


def test_skewness_shows_in_clusters_of_opposite_weights_and_in_a_table():
    x, groups = np.exp(normal(120, 8) / 2), np.arange(120) // 60
    design = Design(x, groups, clusters=np.arange(120) // 2)
    assert "skewed" in codes(design, "identical")
    assert "skewed" in codes_of(design.pairwise, "group", compare="profile", method="wald")


def test_a_finding_in_a_tiny_sample_rests_on_symmetry():
    assert codes(Design(normal(7, 2) + 9), "zero") == {"small_group"}
    assert codes(Design(normal(12, 2) + 9), "zero") == set()


def test_a_measurement_in_other_units_matters_only_to_components():
    groups = np.arange(40) // 20
    for d, expected in ((5, set()), (50, {"dominant_measurement"})):
        x = normal(40, d)
        x[:, 0] *= 1000
        assert codes(Design(x, groups), "identical") == expected


def test_pooling_small_groups_cannot_be_checked():
    groups = np.arange(16) // 8
    design = Design(normal(16, 3) + 3 * groups[:, None], groups)
    assert codes(design, "identical", True) == {"variances_unchecked"}


@pytest.mark.parametrize(
    ("population", "question"),
    [
        (Population((15,), 10, (SMOOTH,), "lognormal"), Question("test", "zero")),
        (
            Population((10, 30), 8, (INDEPENDENT, SMOOTH)),
            Question("test", "identical", {"cov_equal": True}),
        ),
        (
            Population((60,), 200, (INDEPENDENT,), covariates="normal", spread="grows with x"),
            Question("test", "x:time"),
        ),
        (
            Population((3, 20, 20), 20, (INDEPENDENT,) * 3, sds=(3, 1, 1)),
            Question("simple_effects", "group", {"by": "time"}),
        ),
        (
            Population(
                (3, 20, 20), 12, (INDEPENDENT,) * 3, sds=(3, 1, 1), clusters=Clusters(2, 2, 0)
            ),
            Question("simple_effects", "group", {"by": "time"}),
        ),
    ],
    ids=["skewed", "correlations", "heteroscedastic", "small group", "few clusters"],
)
def test_where_the_level_fails_it_warns(population, question):
    question.options["method"] = "wald"
    tally = Trial(population, question).run(40, np.random.default_rng(0), raises=True)
    assert tally.rejected >= 5
    assert tally.silent <= 1


@pytest.mark.parametrize("shape", [(3000,), (40, 30)])
def test_skewness_shows_in_a_sample_of_many_measurements(shape):
    x, groups = normal(30, np.prod(shape)).reshape(30, *shape), np.arange(30) // 15
    assert codes(Design(np.exp(x / 2), groups), "identical") == {"skewed"}
    assert codes(Design(x, groups), "identical") == set()


def test_the_weights_of_a_slope_in_clusters_do_not_pass_for_skewness():
    rng, n_warned = np.random.default_rng(0), 0
    for _ in range(20):
        age = rng.lognormal(0, 0.5, 160)
        x = rng.normal(size=(160, 6)) + 0.3 * age[:, None]
        design = Design(x, covariates={"age": age}, clusters=np.arange(160) // 2, within="t")
        n_warned += "skewed" in codes(design, "age", by="t")
    assert n_warned <= 1
