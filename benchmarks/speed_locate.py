"""`locate` beside MNE: 40 subjects, 300 times and 64 channels on an 8 x 8 grid, 1,000 resamples."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, stats

from benchmarks.measure import Row, best_times, peak_bytes, versus
from hdrm import RepeatedMeasuresDesign

N_RESAMPLES = 1000


def smooth_noise(n_times: int = 300) -> Any:
    noise = np.random.default_rng(0).standard_normal((40, n_times, 8, 8))
    return ndimage.gaussian_filter(noise, (0, 4, 1, 1)).reshape(40, n_times, 64)


def ours(x: Any, adjacency: Any, correction: str, groups: Any = None) -> None:
    design = RepeatedMeasuresDesign(x, groups, within=["time", "channel"])
    options: dict[str, Any] = {
        "correction": correction,
        "adjacency": {"channel": adjacency},
        "rng": 1,
    }
    design.locate("zero" if groups is None else "group", n_resamples=N_RESAMPLES, **options).regions  # noqa: B018


def locate() -> Iterator[Row]:
    import mne

    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", module="mne")
    x, grid, groups = smooth_noise(), mne.stats.combine_adjacency(8, 8), np.arange(40) // 20
    flat, shared = x.reshape(40, -1), {"n_permutations": N_RESAMPLES, "adjacency": grid, "seed": 1}
    one_group = partial(mne.stats.spatio_temporal_cluster_1samp_test, x, **shared)
    two_groups = partial(mne.stats.spatio_temporal_cluster_test, [x[:20], x[20:]], **shared)
    cases = [
        (
            "max",
            None,
            "permutation_t_test",
            partial(mne.stats.permutation_t_test, flat, N_RESAMPLES, seed=1),
            10,
        ),
        (
            "cluster",
            None,
            "spatio_temporal_cluster_1samp_test",
            partial(one_group, threshold=stats.t.isf(0.025, 39)),
            5,
        ),
        (
            "cluster",
            groups,
            "spatio_temporal_cluster_test",
            partial(two_groups, threshold=stats.f.isf(0.05, 1, 38)),
            15,
        ),
        (
            "tfce",
            None,
            "the same, in steps of 0.1",
            partial(one_group, threshold={"start": 0, "step": 0.1}),
            30,
        ),
    ]
    for correction, labels, name, theirs, target in cases:
        job = partial(ours, x, grid, correction, labels)
        job()
        (mine,), (other,) = (
            best_times(job, repeats=5),
            best_times(theirs, repeats=1 if correction == "tfce" else 3),
        )
        case = f"`locate`, `{correction}`, {'one group' if labels is None else 'two groups'}"
        peer = name if " " in name else f"`{name}`"
        yield Row(case, other / mine, f"× faster than {peer}", versus(mine, other), at_least=target)
        if correction == "max":
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (N_RESAMPLES, 40))
            (floor,) = best_times(partial(np.matmul, signs, flat))
            yield Row(
                "… against one product", mine / floor, "× `signs @ X`", versus(mine, floor), 3
            )
        if labels is None:
            yield Row("… extra memory", peak_bytes(job) / x.nbytes, "× the data", "", 3)
            (longer,) = best_times(partial(ours, smooth_noise(3000), grid, correction), repeats=2)
            yield Row(
                "… ten times the locations", longer / mine, "× as long", versus(longer, mine), 12
            )
