"""`locate` beside MNE: 40 subjects, 300 times and 64 channels on an 8 x 8 grid, 1,000 resamples."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, stats

from benchmarks.measure import Row, best_times, peak_bytes, versus
from hdrm import Hypothesis, RepeatedMeasuresDesign

N_RESAMPLES = 1000


@dataclass(frozen=True)
class Peer:
    """MNE's way to one of our corrections, and how many times faster we aim to be."""

    correction: str
    name: str
    job: Callable[[], object]
    target: float = 0
    groups: Any = None
    repeats: int = 3


def smooth_noise(n_times: int = 300) -> Any:
    noise = np.random.default_rng(0).standard_normal((40, n_times, 8, 8))
    return ndimage.gaussian_filter(noise, (0, 4, 1, 1)).reshape(40, n_times, 64)


def ours(x: Any, adjacency: Any, correction: str, groups: Any = None, way: Any = None) -> None:
    design = RepeatedMeasuresDesign(x, groups, within=["time", "channel"])
    options: dict[str, Any] = {
        "correction": correction,
        "adjacency": {"channel": adjacency},
        "resampling": way,
        "rng": 1,
    }
    design.locate("zero" if groups is None else "group", n_resamples=N_RESAMPLES, **options).regions  # noqa: B018


def peers(x: Any, grid: Any) -> list[Peer]:
    import mne

    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", module="mne")
    shared = {"n_permutations": N_RESAMPLES, "adjacency": grid, "seed": 1}
    maximum = partial(mne.stats.permutation_t_test, x.reshape(40, -1), N_RESAMPLES, seed=1)
    one_group = partial(mne.stats.spatio_temporal_cluster_1samp_test, x, **shared)
    two_groups = partial(mne.stats.spatio_temporal_cluster_test, [x[:20], x[20:]], **shared)
    return [
        Peer("max", "`permutation_t_test`", maximum),
        Peer(
            "cluster",
            "`spatio_temporal_cluster_1samp_test`",
            partial(one_group, threshold=stats.t.isf(0.025, 39)),
            target=6,
        ),
        Peer(
            "cluster",
            "`spatio_temporal_cluster_test`",
            partial(two_groups, threshold=stats.f.isf(0.05, 1, 38)),
            target=20,
            groups=np.arange(40) // 20,
        ),
        Peer(
            "tfce",
            "MNE's, in steps of 0.1",
            partial(one_group, threshold={"start": 0, "step": 0.1}),
            target=40,
            repeats=1,
        ),
    ]


def locate() -> Iterator[Row]:
    from mne.stats import combine_adjacency

    x, grid = smooth_noise(), combine_adjacency(8, 8)
    for peer in peers(x, grid):
        job = partial(ours, x, grid, peer.correction, peer.groups)
        job()  # Compiles the kernels.
        (mine,) = best_times(job)
        (theirs,) = best_times(peer.job, repeats=peer.repeats)
        design = "one group" if peer.groups is None else "two groups"
        case, unit = f"`locate`, `{peer.correction}`, {design}", f"× faster than {peer.name}"
        yield Row(case, theirs / mine, unit, versus(mine, theirs), at_least=peer.target)
        if peer.correction == "max":
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (N_RESAMPLES, 40))
            (floor,) = best_times(partial(np.matmul, signs, x.reshape(40, -1)))
            detail = versus(mine, floor)
            yield Row("… against one product", mine / floor, "× `signs @ X`", detail, 2.5)
        if peer.groups is None:
            yield Row("… extra memory", peak_bytes(job) / x.nbytes, "× the data", "", 3)
            tenfold = partial(ours, smooth_noise(3000), grid, peer.correction)
            (longer,) = best_times(tenfold, repeats=2)
            detail = versus(longer, mine)
            yield Row("… ten times the locations", longer / mine, "× as long", detail, 12)


def resampling() -> Iterator[Row]:
    """The other ways to resample, in two groups, and the other corrections."""
    x, groups = smooth_noise(), np.arange(40) // 20
    for correction in ("max", "cluster"):
        ways = ("signs", "permutation", "bootstrap")
        signs, *others = best_times(*(partial(ours, x, None, correction, groups, w) for w in ways))
        for way, seconds in zip(ways[1:], others, strict=True):
            case = f"`locate`, `{correction}`, `{way}`"
            yield Row(case, seconds / signs, "× `signs`", versus(seconds, signs), 3)
    for design, labels in (("one group", None), ("two groups", groups)):
        jobs = (partial(ours, x, None, name, labels) for name in ("fdr", "tdp", "max"))
        fdr, tdp, maximum = best_times(*jobs)
        yield Row(f"`locate`, `fdr`, {design}", fdr / maximum, "× `max`", versus(fdr, maximum), 1.5)
        yield Row(f"`locate`, `tdp`, {design}", tdp / maximum, "× `max`", versus(tdp, maximum), 3)
    yield _six_pairs(x)


def _six_pairs(x: Any) -> Row:
    """All pairs of four groups beside one of them, with the default 9,999 resamples."""

    def run(hypothesis: Any, pairs: bool) -> None:
        design = RepeatedMeasuresDesign(x, np.arange(40) // 10)
        assert design.locate(hypothesis, pairs=pairs, rng=1).resampling == "signs"

    six, one = best_times(
        partial(run, "group", True), partial(run, Hypothesis([1, -1, 0, 0]), False)
    )
    return Row("`locate`, six pairs of groups", six / one, "× one pair", versus(six, one), 4)


def small_samples() -> Iterator[Row]:
    """Rotations beside the signs that larger samples get, with the default 9,999 resamples."""
    warnings.filterwarnings("ignore", "This result rests on normal errors")

    def run(x: Any, groups: Any, way: str, cov_equal: bool = False) -> None:
        loc = RepeatedMeasuresDesign(x, groups).locate("group", cov_equal=cov_equal, rng=1)
        assert loc.resampling == way

    x, groups = smooth_noise(), np.arange(40) // 20
    jobs = partial(run, x, groups, "rotation", True), partial(run, x, groups, "signs")
    pooled, default = best_times(*jobs)
    detail = versus(pooled, default)
    yield Row("`locate`, `cov_equal=True`", pooled / default, "× the default", detail, 2)

    x, groups = np.random.default_rng(0).standard_normal((306, 2000)), np.repeat([0, 1], [6, 300])
    jobs = partial(run, x[3:], groups[3:], "rotation"), partial(run, x, groups, "signs")
    three, six = best_times(*jobs)
    case = "`locate`, 3 against 300 subjects, 2,000 locations"
    yield Row(case, three / six, "× 6 against 300", versus(three, six), 5)


def source_space() -> Iterator[Row]:
    """Clusters on two meshes of 10,242 vertices each, the size of MNE's usual source space."""
    import mne
    from scipy.spatial import ConvexHull

    mne.set_log_level("ERROR")
    rng, n_vertices, n_times = np.random.default_rng(0), 10_242, 50
    points = rng.standard_normal((n_vertices, 3))
    triangles = ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True)).simplices
    mesh = mne.spatial_tris_adjacency(np.vstack([triangles, triangles + n_vertices]))
    # Each vertex is summed with its neighbours, and time is smoothed.
    noise = (mesh @ rng.standard_normal((2 * n_vertices, n_times)) for _ in range(30))
    x = np.array([ndimage.gaussian_filter1d(subject, 2).T for subject in noise], order="C")

    job = partial(ours, x, mesh, "cluster")
    options = {"n_permutations": N_RESAMPLES, "adjacency": mesh, "seed": 1}
    threshold = stats.t.isf(0.025, 29)
    peer = partial(mne.stats.spatio_temporal_cluster_1samp_test, x, threshold, **options)
    peak = peak_bytes(job)
    mine, theirs = best_times(job, peer, repeats=1)
    case = "`locate`, `cluster`, 30 × 20,484 vertices × 50 times"
    yield Row(case, theirs / mine, "× faster than MNE", versus(mine, theirs), at_least=5)
    yield Row("… extra memory", peak / x.nbytes, "× the data", "", 3)
