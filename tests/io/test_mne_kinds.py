"""MNE's time-frequency objects, spectra and source estimates, with their neighbours."""

import pickle
import subprocess
import sys
import tracemalloc

import mne
import numpy as np
import pytest
from scipy import sparse

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from tests.mne_objects import (
    FREQUENCIES,
    INFO,
    MIXED,
    NAMES,
    SURFACE,
    TIMES,
    VOLUME,
    estimates,
    evokeds,
    noise,
    spectra,
    tfrs,
)
from tests.support import assert_same, warns

pytestmark = pytest.mark.ignore_codes("skewed")
POWER, SOURCES = noise(6, 7, 8) + 0.4, noise(32, 8) + 0.4
CLUSTERS = {"correction": "cluster", "n_resamples": 19, "rng": 1}


def clusters(design, adjacency):
    return design.locate("zero", adjacency=adjacency, **CLUSTERS).table["cluster"].tolist()


def assert_clusters_of_mne(objects, adjacency, combined):
    """The same sets of locations form clusters, and each has the same mass."""
    loc = Design.from_mne(objects).locate("zero", adjacency=adjacency, **CLUSTERS)
    t, members, *_ = mne.stats.permutation_cluster_1samp_test(
        np.stack([item.data.ravel() for item in objects]),
        threshold=np.sqrt(loc.cluster_threshold),
        adjacency=combined,
        n_permutations=2,
        out_type="indices",
    )
    expected = {tuple(np.sort(at)): np.abs(t[at]).sum() for (at,) in members}
    table = loc.table.reset_index(drop=True).query("cluster >= 0")
    found = {tuple(rows.index): rows["score"].iloc[0] for _, rows in table.groupby("cluster")}
    assert found == pytest.approx(expected)
    assert len(found) > 2
    assert max(map(len, found)) > 3


@pytest.mark.parametrize(("make", "values"), [(tfrs, POWER), (spectra, POWER[..., 0])])
def test_channels_go_by_name_and_bad_ones_follow_missing(make, values):
    conditions = {"rest": make(values), "task": make(values**2)}
    conditions["task"][3].reorder_channels(NAMES[::-1])
    conditions["task"][3].info["bads"] = ["C3"]
    both = np.stack([values, values**2], axis=1)
    with warns("measurements_left_out", match="marked as bad: 'C3'"):
        design = Design.from_mne(conditions)
    assert design.within == ("condition", "channel", "frequency", "time")[: both.ndim - 1]
    assert design.levels["frequency"] == FREQUENCIES.tolist()
    np.testing.assert_allclose(design.means, Design(np.delete(both, 1, axis=2)).means)
    both[3, 1, 1] = np.nan
    kept = Design.from_mne(conditions, missing="keep")
    assert_same(kept.test("zero"), Design(both, within=kept.levels, missing="keep").test("zero"))
    conditions["rest"][0].drop_channels(["Oz"])
    with pytest.raises(HDRMError, match=r"Some (AverageTFRs|spectra) lack the channels 'Oz'"):
        Design.from_mne(conditions, missing="raise")


def test_clusters_over_channels_and_log_spaced_frequencies_are_those_of_mne():
    matrix, names = mne.channels.find_ch_adjacency(INFO, "eeg")
    adjacency = {"channel": (matrix, names)}
    assert_clusters_of_mne(tfrs(POWER), adjacency, mne.stats.combine_adjacency(matrix, 7, 8))
    wide = spectra(noise(6, 30) + 0.4, np.geomspace(1, 150, 30))
    assert_clusters_of_mne(wide, adjacency, mne.stats.combine_adjacency(matrix, 30))


@pytest.mark.parametrize(
    ("space", "cls", "labels"),
    [
        (SURFACE, mne.SourceEstimate, ["lh 0", "rh 45"]),
        (VOLUME, mne.VolSourceEstimate, ["vol 1", "vol 23"]),
        (MIXED, mne.MixedSourceEstimate, ["lh 0", "vol2 23"]),
        (mne.SourceSpaces(MIXED[2:]), mne.VolSourceEstimate, ["vol1 1", "vol2 23"]),
    ],
)
def test_clusters_in_a_source_space_are_those_of_mne(space, cls, labels):
    blocks = [mne.spatial_src_adjacency(SURFACE)] if space[0]["type"] == "surf" else []
    for part in space:
        if part["type"] == "vol":
            # Voxels that share a face are one step apart.
            places = np.column_stack(np.unravel_index(part["vertno"], part["shape"][::-1]))
            blocks.append(np.abs(places[:, None] - places).sum(axis=2) == 1)
    matrix = sparse.block_diag([sparse.csr_array(block, dtype=float) for block in blocks])
    n_vertices = matrix.shape[0]
    objects = estimates(noise(n_vertices, 8) + 0.4, space, cls)
    levels = Design.from_mne(objects).levels["vertex"]
    assert [levels[0], levels[-1], len(set(levels))] == [*labels, n_vertices]
    for adjacency in (matrix, space):
        assert_clusters_of_mne(
            objects, {"vertex": adjacency}, mne.stats.combine_adjacency(matrix, 8)
        )
    apart = mne.stats.combine_adjacency(sparse.eye(n_vertices), 8)
    assert_clusters_of_mne(estimates(noise(n_vertices, 8) + 0.6, space, cls), None, apart)


def test_estimates_in_a_label_take_their_neighbours_from_the_whole_space():
    rows = np.array([1, 2, 3, 4, 5, 6, 9, 10, 15])
    label = mne.Label(3 * rows, hemi="rh", subject="template")
    design = Design.from_mne([stc.in_label(label) for stc in estimates(SOURCES, SURFACE)])
    whole = sparse.csr_array(mne.spatial_src_adjacency(SURFACE))
    expected = clusters(design, {"vertex": whole[16 + rows][:, 16 + rows]})
    assert clusters(design, {"vertex": SURFACE}) == expected
    assert clusters(design, None) == clusters(design, {"vertex": None}) != expected
    with pytest.raises(HDRMError, match="pass the SourceSpaces itself"):
        clusters(design, {"vertex": whole})
    with pytest.raises(HDRMError, match="source space that lacks 'rh 3', 'rh 6'"):
        clusters(design, {"vertex": VOLUME})
    with pytest.raises(HDRMError, match="neither a mesh nor a grid"):
        clusters(design, {"vertex": [part | {"use_tris": None} for part in SURFACE]})


def test_a_combined_adjacency_is_explained():
    design = Design.from_mne(tfrs(POWER))
    combined = mne.stats.combine_adjacency(6, 7, 8)
    for adjacency in (combined, {"channel": combined}, {design.within: combined}):
        with pytest.raises(HDRMError, match="Give each factor its own adjacency"):
            clusters(design, adjacency)


def test_objects_that_do_not_go_together_are_refused():
    stcs = estimates(SOURCES, SURFACE)
    renumbered = [{"vertno": part["vertno"] + 1} for part in SURFACE]
    for usual, odd, message in (
        (tfrs(POWER), tfrs(POWER, FREQUENCIES + 1), "AverageTFR 11 has 7 frequencies from 3 to"),
        (tfrs(POWER), tfrs(POWER, np.linspace(2, 80, 7)), "spaced otherwise"),
        (tfrs(POWER), tfrs(POWER, times=TIMES + 0.01), "AverageTFR 11 has 8 times from -0.01"),
        (tfrs(POWER), tfrs(POWER * 1j), "AverageTFR 11 is complex.*power"),
        (tfrs(POWER), evokeds(POWER[:, :, 0]), "several kinds: AverageTFR, Evoked"),
        (stcs, estimates(SOURCES[..., 1:], SURFACE), "SourceEstimate 11 has 7 times"),
        (stcs, estimates(SOURCES, renumbered), "11 has other vertices.*Morph"),
        (stcs, estimates(SOURCES, SURFACE, subject="bert"), "'bert', 'template'. Morph"),
    ):
        with pytest.raises(HDRMError, match=message):
            Design.from_mne(usual[:-1] + odd[-1:])


def test_what_is_no_real_average_is_refused_with_a_remedy():
    epochs = mne.EpochsArray(noise(6, 100, n_subjects=3), INFO)
    evoked, wavelets = epochs.average(), {"freqs": [10.0, 20.0], "n_cycles": 2}
    vector = estimates(noise(32, 3, 8), SURFACE, mne.VectorSourceEstimate)[0]
    for item, message in (
        (epochs.compute_psd("welch", n_fft=32, average=False), "each taper or segment"),
        (epochs.compute_tfr("morlet", output="phase", **wavelets), "phases"),
        (evoked.compute_psd("welch", n_fft=32, average=False), "each taper or segment"),
        (evoked.compute_psd("multitaper", output="complex"), "each taper or segment"),
        (evoked.compute_tfr("morlet", output="phase", **wavelets), "phases"),
        (vector, r"magnitude\(\)"),
    ):
        with pytest.raises(HDRMError, match=message):
            Design.from_mne([item] * 6)
    power, coherence = epochs.compute_tfr("morlet", average=True, return_itc=True, **wavelets)
    with pytest.raises(HDRMError, match="power, and others inter-trial coherence"):
        Design.from_mne([power, coherence] * 3)


def test_an_estimate_stored_as_two_factors_is_read_and_stays_so():
    kernel, signals = noise(3, n_subjects=32), noise(3, 8)
    vertices = [part["vertno"] for part in SURFACE]
    stcs = [mne.SourceEstimate((kernel, x), vertices, 0, 0.01) for x in signals]
    before = pickle.dumps(stcs)
    np.testing.assert_allclose(Design.from_mne(stcs).means, Design(kernel @ signals).means)
    assert pickle.dumps(stcs) == before


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_source_data_is_copied_once(dtype):
    values = noise(1000, 50, n_subjects=100).astype(dtype)
    stcs = estimates(values, [{"vertno": np.arange(500)}] * 2)
    tracemalloc.start()
    try:
        Design.from_mne({"a": stcs[:50], "b": stcs[50:]})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert values.nbytes < peak < 1.7 * values.nbytes


def test_a_design_is_unpickled_without_mne():
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); sys.exit('mne' in sys.modules)"
    pickled = pickle.dumps(Design.from_mne(tfrs(POWER)))
    subprocess.run([sys.executable, "-c", code], input=pickled, check=True)


def test_neighbours_in_a_grid_from_mne_are_one_step_apart():
    space = mne.setup_volume_source_space(pos=20.0, sphere=(0, 0.01, 0.03, 0.055))
    places = space[0]["rr"][space[0]["vertno"]]
    is_near = np.linalg.norm(places[:, None] - places, axis=2) < 0.021
    design = Design.from_mne(estimates(noise(len(places), 8) + 0.4, space, mne.VolSourceEstimate))
    expected = clusters(design, {"vertex": is_near})
    assert clusters(design, {"vertex": space}) == expected != clusters(design, None)


@pytest.mark.parametrize(("make", "values"), [(tfrs, POWER), (evokeds, POWER[:, :, 0])])
def test_a_baseline_correction_of_only_some_objects_gets_a_warning(make, values):
    conditions = {"rest": make(values), "task": make(values**2)}
    *others, last = conditions["rest"] + conditions["task"]
    for item in others:
        item.apply_baseline((None, 0))
    with warns("baseline_correction", match=r"\.baseline is None for \w+ 11 of 'task'\. "):
        Design.from_mne(conditions)
    last.apply_baseline((None, 0))
    both = np.stack([values, values**2], axis=1)
    corrected = both - both[..., TIMES <= 0].mean(axis=-1, keepdims=True)
    np.testing.assert_allclose(Design.from_mne(conditions).means, Design(corrected).means)
