"""Rotations and permutations mix the groups, so `locate` compares their correlations first."""

import re
from itertools import permutations

import numpy as np
import pytest

from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.resampling.correlations import _pairs_along
from tests.support import codes_of, warns, with_codes


def groups_of(*sizes):
    return np.arange(len(sizes)).repeat(sizes)


def warns_of_correlations(design, **options):
    _, said = with_codes(design.locate, "group", resampling="rotation", n_resamples=19, **options)
    return "correlations" in said.get("unequal_groups", "")


def smooth_against_rough(seed, is_alike=False, sizes=(8, 30)):
    """A group of smooth curves and one of others, all with a variance of 1."""
    white = np.random.default_rng(seed).normal(size=(sum(sizes), 219))
    smooth = np.lib.stride_tricks.sliding_window_view(white, 20, axis=1).sum(axis=2) / 20**0.5
    return smooth if is_alike else np.vstack([smooth[: sizes[0]], white[sizes[0] :, :200]])


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"resampling": "rotation"}, "Leave resampling= out"),
        ({"resampling": "permutation"}, "Leave resampling= out"),
        ({"cov_equal": True}, "Leave cov_equal= and resampling= out"),
    ],
)
def test_mixing_smooth_curves_with_rough_ones_warns(options, advice):
    options |= {"correction": "cluster", "n_resamples": 99}
    unequal = Design(smooth_against_rough(1), groups_of(8, 30))
    _, said = with_codes(unequal.locate, "group", **options)
    assert re.search(f"differ.*{advice}", said["unequal_groups"])
    of_pooling = {"unequal_variances", "variances_unchecked"} if "cov_equal" in options else set()
    assert said.keys() - of_pooling == {"unequal_groups"}
    alike = Design(smooth_against_rough(1, is_alike=True), groups_of(8, 30))
    assert codes_of(alike.locate, "group", **options) <= of_pooling


def test_skewed_groups_with_unequal_correlations_are_not_permuted():
    for is_alike, method in [(True, "permutation"), (False, "bootstrap")]:
        design = Design(np.exp(smooth_against_rough(1, is_alike)), groups_of(8, 30))
        assert design.locate("group", n_resamples=19).resampling == method


@pytest.mark.parametrize("sizes", [(3, 12), (4, 9), (5, 5)])
def test_the_smallest_groups_can_show_it(sizes):
    assert warns_of_correlations(Design(smooth_against_rough(1, False, sizes), groups_of(*sizes)))


@pytest.mark.parametrize("shape", [(2,), (3, 4), (200,)])
@pytest.mark.parametrize("sizes", [(4, 9), (10, 30)])
def test_groups_with_one_covariance_seldom_warn(sizes, shape):
    rng = np.random.default_rng(0)
    draws = (rng.normal(size=(sum(sizes), *shape)).cumsum(axis=-1) for _ in range(100))
    assert sum(warns_of_correlations(Design(x, groups_of(*sizes))) for x in draws) <= 2


@pytest.mark.parametrize("is_alike", [True, False])
def test_the_layout_of_the_data_does_not_matter(is_alike):
    dask_array = pytest.importorskip("dask.array")
    x = np.stack([smooth_against_rough(seed, is_alike) for seed in range(3)], axis=2)
    times = np.random.default_rng(0).permutation(200)
    channels, groups = ["a", "b", "c"], groups_of(8, 30)
    within = {"time": range(200), "channel": channels}
    designs = [
        Design(x, groups, within=within),
        Design(x.swapaxes(1, 2), groups, within={"channel": channels, "time": range(200)}),
        Design(x[:, times], groups, within={"time": times, "channel": channels}),
        Design(dask_array.from_array(x, (38, 7, 1)), groups, within=within),
    ]
    assert [warns_of_correlations(design) for design in designs] == [not is_alike] * 4


@pytest.mark.parametrize(("n_modules", "differ"), [(1, True), (20, False)])
def test_the_order_of_genes_does_not_matter(n_modules, differ):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70, 200))
    shared = rng.normal(size=(20, n_modules)).repeat(200 // n_modules, axis=1)
    x[:20] = 0.3**0.5 * x[:20] + 0.7**0.5 * shared
    genes = np.array([f"{chr(97 + i // 26)}x{chr(97 + i % 26)}" for i in range(200)])
    for order in (np.arange(200), rng.permutation(200)):
        design = Design(x[:, order], groups_of(20, 50), within={"gene": list(genes[order])})
        assert warns_of_correlations(design) == differ


@pytest.mark.parametrize("share_tested", [1, 0.5, 0.1, 0])
@pytest.mark.parametrize("axis", range(3))
def test_the_pairs_are_tested_and_differ_in_one_factor_alone(axis, share_tested):
    shape, none = (3, 4, 5), np.empty((0, 2), int)
    is_tested = np.random.default_rng(0).random(shape) < share_tested
    lines = np.moveaxis(np.arange(60).reshape(shape), axis, -1).reshape(-1, shape[axis])
    any_two = [list(pair) for line in lines.tolist() for pair in permutations(line, 2)]
    first_and_third = np.array([[0, 2], [2, 0]])
    for neighbours, pairs in [(none, any_two), (first_and_third, lines[:, [0, 2]].tolist())]:
        expected = sorted(pair for pair in pairs if is_tested.flat[pair].all())
        assert sorted(_pairs_along(is_tested, axis, neighbours, 1000).tolist()) == expected


def test_constant_genes_do_not_dilute_the_check():
    rng, x = np.random.default_rng(0), np.zeros((38, 60_000))
    x[:, :40] = rng.normal(size=(38, 40))
    x[:8, :40] = 0.3 * x[:8, :40] + 0.95 * rng.normal(size=(8, 1))
    genes = [f"{chr(97 + i % 26)}x{i * 7919 % 100_003}z" for i in range(60_000)]
    assert warns_of_correlations(Design(x, groups_of(8, 30), within={"gene": genes}))


def test_constant_locations_do_not_dilute_the_check():
    for seed in range(5):
        x = np.zeros((38, 60_000))
        x[:, 500:540] = smooth_against_rough(seed)[:, :40]
        assert warns_of_correlations(Design(x, groups_of(8, 30)))
    lone = np.zeros((38, 3))
    lone[:, 1] = x[:, 500]
    assert not warns_of_correlations(Design(lone, groups_of(8, 30)))


def test_rough_curves_in_a_tiny_group_are_not_sent_to_the_maximum():
    x = smooth_against_rough(0, sizes=(30, 3))
    with warns("small_group", "unequal_groups", match="correlations differ.*with any correction"):
        Design(x, groups_of(30, 3)).locate("group", n_resamples=99, rng=0)
