"""`to_mne` puts each location's number where MNE's plots look for it."""

import pickle
from itertools import permutations

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdrm import HDRMError, Hypothesis, contrasts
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
from tests.support import warns

pytestmark = pytest.mark.ignore_codes("skewed")
VOLTS, POWER = noise(6, 8), noise(6, 7, 8)
VOLTS[:, 4, 5:7] += 4
POWER[:, 4, 1:3, 5] += 4
QUICK = {"n_resamples": 99, "rng": 1}


def export(objects, hypothesis="zero", over=None, groups=None, **options):
    return Design.from_mne(objects, groups, **options).locate(hypothesis, over, **QUICK).to_mne()


def positions(info):
    return np.array([channel["loc"][:3] for channel in info["chs"]])


@pytest.mark.parametrize("over", list(permutations(["channel", "frequency", "time"])))
def test_any_order_of_the_factors_gives_the_order_of_mne(over):
    tfr, mask = export(tfrs(POWER), over=over)
    assert isinstance(tfr, mne.time_frequency.AverageTFR)
    np.testing.assert_allclose(tfr.data, POWER.mean(axis=0))
    assert np.argwhere(mask).tolist() == [[4, 1, 5], [4, 2, 5]]
    assert (tfr.ch_names, [*tfr.freqs], [*tfr.times]) == (NAMES, [*FREQUENCIES], [*TIMES])


def test_a_spectrum():
    spectrum, mask = export(spectra(POWER[..., 5]))
    assert isinstance(spectrum, mne.time_frequency.Spectrum)
    np.testing.assert_allclose(spectrum.get_data(), POWER[..., 5].mean(axis=0))
    np.testing.assert_allclose(spectrum.freqs, FREQUENCIES)
    assert np.argwhere(mask).tolist() == [[4, 1], [4, 2]]
    info = mne.create_info(NAMES, 100, "emg")
    muscles = [evoked.compute_psd(picks="all") for evoked in evokeds(noise(6, 40), info)]
    assert export(muscles)[0].get_channel_types() == ["emg"] * 6


@pytest.mark.parametrize(
    ("space", "cls"),
    [
        (SURFACE, mne.SourceEstimate),
        (VOLUME, mne.VolSourceEstimate),
        (MIXED, mne.MixedSourceEstimate),
    ],
)
def test_source_estimates(space, cls):
    values = noise(sum(len(part["vertno"]) for part in space), 8)
    values[:, 18, 2] += 5
    stc, mask = export(estimates(values, space, cls), over=["time", "vertex"])
    assert (type(stc), stc.subject) == (cls, "template")
    assert [list(numbers) for numbers in stc.vertices] == [list(part["vertno"]) for part in space]
    np.testing.assert_allclose(stc.data, values.mean(axis=0))
    np.testing.assert_allclose(stc.times, TIMES, atol=1e-12)
    assert np.argwhere(mask).tolist() == [[18, 2]]


def test_windows_and_a_baseline_keep_their_times():
    windows = [contrasts.window(*ends, factor="time") for ends in ((0.03, 0.04), (-0.01, 0))]
    change = Hypothesis(sub=[*windows, contrasts.baseline(-0.02, factor="time")])
    loc = Design.from_mne(evokeds(VOLTS)).locate(change, ["time", "channel"], alpha=0.01, **QUICK)
    evoked, mask = loc.to_mne()
    expected = (VOLTS - VOLTS[..., :1]).mean(axis=0)[:, 1:7]
    expected[:, 2:4] = 0
    np.testing.assert_allclose(evoked.data, expected)
    np.testing.assert_allclose(evoked.times, TIMES[1:7], atol=1e-12)
    assert np.argwhere(mask).tolist() == [[4, 4], [4, 5]]


def test_a_mean_over_a_window_is_one_map_in_its_middle():
    level = Hypothesis(sub=contrasts.window(0.03, 0.04, compare="level", factor="time"))
    evoked, mask = export(evokeds(VOLTS), level, "channel")
    np.testing.assert_allclose(evoked.data[:, 0], VOLTS[..., 5:7].mean(axis=(0, 2)))
    np.testing.assert_allclose(evoked.times, [0.035])
    assert np.argwhere(mask).tolist() == [[4, 0]]


def test_channels_that_are_averaged_become_one():
    groups = ["a"] * 6 + ["b"] * 6
    tfr, mask = export(tfrs(POWER), "group", ["frequency", "time"], groups)
    assert (tfr.ch_names, mask.shape, tfr.comment) == (["pooled"], (1, 7, 8), "power: a - b")
    np.testing.assert_allclose(tfr.data[0], (POWER[:6] - POWER[6:]).mean(axis=(0, 1)))


def test_channels_left_out_are_absent_and_untested_locations_are_no_findings():
    values = VOLTS.copy()
    values[:, 0] = 3
    subjects = evokeds(values)
    subjects[2].info["bads"] = ["Cz"]
    with warns("measurements_left_out", "not_tested"):
        evoked, mask = export(subjects)
    kept = [0, 1, 3, 4, 5]
    assert (evoked.ch_names, evoked.info["bads"]) == ([NAMES[i] for i in kept], [])
    np.testing.assert_allclose(evoked.data, values.mean(axis=0)[kept])
    np.testing.assert_array_equal(positions(evoked.info), positions(INFO)[kept])
    assert np.argwhere(mask).tolist() == [[3, 5], [3, 6]]


def test_f_is_zero_where_there_is_no_test():
    values = POWER.copy()
    values[:, 0] = 3
    with warns("not_tested", match="8 locations"):
        loc = Design.from_mne(tfrs(values)).locate("zero", ["channel", "time"], **QUICK)
    tfr, mask = loc.to_mne()
    np.testing.assert_allclose(tfr.data.ravel(), loc.table["statistic"].fillna(0))
    assert (tfr.freqs.tolist(), np.argwhere(mask).tolist()) == ([41], [[4, 0, 5]])


def test_positions_come_from_whoever_has_them():
    subjects = evokeds(VOLTS)
    subjects[0].set_montage(None)
    for i, subject in enumerate(subjects):
        subject.drop_channels([NAMES[i % 6]])
    evoked, _ = export(subjects, missing="keep")
    order = [NAMES.index(name) for name in evoked.ch_names]
    np.testing.assert_array_equal(positions(evoked.info), positions(INFO)[order])
    assert evoked.get_channel_types() == ["eeg"] * 6


def test_projectors_do_not_reach_the_result_and_nothing_is_shared(tmp_path):
    subjects = [evoked.set_eeg_reference(projection=True) for evoked in evokeds(VOLTS)]
    before = pickle.dumps(subjects)
    loc = Design.from_mne(subjects).locate("zero", **QUICK)
    spoilt, _ = loc.to_mne()
    spoilt.data[:] = 0
    spoilt.info["chs"][0]["loc"][:] = 0
    assert pickle.dumps(subjects) == before
    pickle.loads(pickle.dumps(loc)).to_mne()[0].save(tmp_path / "found-ave.fif")
    (evoked,) = mne.read_evokeds(tmp_path / "found-ave.fif", proj=True)
    np.testing.assert_allclose(evoked.data, VOLTS.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(positions(evoked.info), positions(INFO), atol=1e-7)


def test_the_result_does_not_hold_the_data():
    values = noise(6, 7, 8, n_subjects=100)
    loc = Design.from_mne(tfrs(values)).locate("zero", **QUICK)
    assert len(pickle.dumps(loc)) < values.nbytes / 4


def test_values_without_a_unit_are_announced_and_the_advice_works():
    conditions = {"a": evokeds(VOLTS), "b": evokeds(VOLTS[::-1] / 2), "c": evokeds(VOLTS[:, ::-1])}
    loc = Design.from_mne(conditions).locate("condition", **QUICK)
    with warns("export_units", match="F values.*scalings=1 and units='F'"):
        evoked, mask = loc.to_mne()
    assert evoked.comment == "F statistic for condition"
    figure = evoked.plot_image(mask=mask, mask_style="contour", scalings=1, units="F", show=False)
    drawn = figure.axes[0].images[0].get_array()
    np.testing.assert_allclose(drawn.ravel(), loc.table["statistic"])

    del conditions["c"]
    with warns("export_units", match="relative effect"):
        evoked, _ = Design.from_mne(conditions).ranked().locate("condition", **QUICK).to_mne()
    both = np.stack([VOLTS, VOLTS[::-1] / 2])
    ranks = stats.rankdata(both).reshape(both.shape) / both.size
    np.testing.assert_allclose(evoked.data, (ranks[0] - ranks[1]).mean(axis=0))


def test_what_no_such_object_can_hold_is_refused():
    with pytest.raises(HDRMError, match=r"needs a design from RepeatedMeasuresDesign\.from_mne"):
        Design(VOLTS, within=["channel", "time"]).locate("zero", **QUICK).to_mne()
    with pytest.raises(HDRMError, match=r"over 'condition'.*over=\['channel', 'time'\]"):
        export({"a": evokeds(VOLTS), "b": evokeds(VOLTS[:, ::-1])})
    with pytest.raises(HDRMError, match="do not run over 'vertex'"):
        export(estimates(noise(32, 8), SURFACE), over="time")
    evoked, _ = export({"a": evokeds(VOLTS)}, over=["time", "condition", "channel"])
    np.testing.assert_allclose(evoked.data, VOLTS.mean(axis=0))


def test_a_window_of_vertices_keeps_each_in_its_hemisphere():
    values = noise(32, 8)
    inside = Hypothesis(sub=contrasts.window("lh 42", "rh 6", factor="vertex"))
    stc, _ = export(estimates(values, SURFACE), inside, ["vertex", "time"])
    assert [list(numbers) for numbers in stc.vertices] == [[42, 45], [0, 3, 6]]
    np.testing.assert_allclose(stc.data, values.mean(axis=0)[14:19])


@pytest.mark.ignore_codes("skewed", "few_degrees_of_freedom")
def test_a_slope_in_clusters_is_exported_with_the_number_of_clusters():
    volts = noise(6, 8)
    rt = pd.Series(np.arange(len(volts)) % 5.0, name="rt (ms)")
    clusters = np.arange(len(volts)) // 2
    evoked, _ = export(evokeds(volts), "rt (ms)", covariates=rt, clusters=clusters)
    np.testing.assert_allclose(
        evoked.data.ravel(), np.polyfit(rt, volts.reshape(len(rt), -1), 1)[0]
    )
    assert evoked.nave == len(set(clusters))
