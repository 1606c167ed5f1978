"""MNE's objects: all subjects decide the channels, whichever comes first."""

import mne
import numpy as np
import pytest

from hdrm import HDRMError, Hypothesis, contrasts, summarize
from hdrm import RepeatedMeasuresDesign as Design
from tests.support import assert_same, read, warns, with_codes

NAMES = ["Fz", "Cz", "Pz", "Oz"]
X = np.random.default_rng(0).normal(size=(14, 4, 10)) + np.array([0, 0, 2, 0])[:, None]
pytestmark = pytest.mark.ignore_codes("skewed")


def evokeds(values=X, names=NAMES, kind="eeg", sfreq=100, start=0.0):
    info = mne.create_info(names, sfreq, kind)
    return [mne.EvokedArray(subject.copy(), info, start) for subject in values]


def test_channels_go_by_name_and_auxiliary_ones_are_left_out():
    conditions = {
        name: evokeds(values, [*NAMES[:3], "STI"], ["eeg"] * 3 + ["stim"], start=-0.02)
        for name, values in (("rest", X), ("task", X**2))
    }
    conditions["task"][3].reorder_channels(["STI", *NAMES[2::-1]])
    design = Design.from_mne(conditions, [0, 1] * 7)
    assert design.within == ("condition", "channel", "time")
    assert design.levels["channel"] == NAMES[:3]
    np.testing.assert_allclose(design.levels["time"], np.arange(-2, 8) / 100)
    expected = Design(np.stack([X, X**2], axis=1)[:, :, :3], [0, 1] * 7)
    np.testing.assert_allclose(design.means, expected.means)


def test_bad_channels_and_other_times():
    subjects = evokeds()
    subjects[2].info["bads"] = ["Cz"]
    with warns("measurements_left_out", match="marked as bad: 'Cz'"):
        assert Design.from_mne(subjects).levels["channel"] == ["Fz", "Pz", "Oz"]
    subjects[5].shift_time(0.01)
    with pytest.raises(HDRMError, match="Evoked 5 has 10 times"):
        Design.from_mne(subjects)


@pytest.mark.parametrize("who", [0, 13])
def test_a_channel_that_one_subject_lacks(who):
    subjects, with_nan = evokeds(), X.copy()
    subjects[who].drop_channels(["Pz"])
    with_nan[who, 2] = np.nan
    with warns("measurements_left_out", match="1 channel that some Evokeds lack: 'Pz'"):
        assert Design.from_mne(subjects).levels["channel"] == ["Fz", "Cz", "Oz"]
    with pytest.raises(HDRMError, match="lack the channels 'Pz'"):
        Design.from_mne(subjects, missing="raise")
    kept = Design.from_mne(subjects, missing="keep")
    assert kept.levels["channel"] == NAMES
    expected = Design(with_nan, within=kept.levels, missing="keep")
    assert_same(kept.test("zero"), expected.test("zero"))


def test_a_channel_that_one_subject_alone_has_is_named():
    subjects = evokeds(X[:, :3], NAMES[:3])
    subjects[4] = evokeds(X[:, ::-1], NAMES[::-1])[4]
    with warns("measurements_left_out", match="that most Evokeds lack: 'Oz'"):
        assert Design.from_mne(subjects, missing="keep").levels["channel"] == NAMES[:3]


def test_channels_whose_type_differs_between_subjects_are_refused():
    mixed = evokeds()[:7] + evokeds(kind="csd")[7:]
    for subjects in (mixed, mixed[::-1]):
        with pytest.raises(HDRMError, match=r"not of one type .*\('csd', 'eeg'\)"):
            Design.from_mne(subjects)


def test_times_from_a_file_are_found_and_written_as_they_were(tmp_path):
    values = np.random.default_rng(0).normal(size=(8, 4, 100)) + 3 * (np.arange(100) >= 50)
    fresh = evokeds(values, sfreq=250, start=-0.2)
    mne.write_evokeds(tmp_path / "x-ave.fif", fresh)
    design = Design.from_mne(mne.read_evokeds(tmp_path / "x-ave.fif"))
    assert 0 not in design.levels["time"]
    change = Hypothesis(sub=contrasts.baseline(0, factor="time"))
    np.testing.assert_allclose(
        design.test(change).conf_int(), Design.from_mne(fresh).test(change).conf_int(), atol=1e-5
    )
    assert "from time 0 s" in design.test(change).sentence()
    assert "time 0 to 0.196 s (" in design.locate("zero", "time").sentence()


def test_the_adjacency_of_a_ctf_system_is_taken_by_name():
    matrix, names = mne.channels.read_ch_adjacency("ctf275")
    names = [str(name) for name in names]
    values = np.random.default_rng(0).normal(size=(8, 275, 2)) + 0.5
    subjects = evokeds(values[:, ::-1], [f"{name}-2908" for name in names[::-1]], "mag")
    options = {"correction": "cluster", "n_resamples": 99, "rng": 1}
    found = Design.from_mne(subjects).locate(
        "zero", adjacency={"channel": (matrix, names)}, **options
    )
    expected = Design(values).locate("zero", adjacency={"axis1": matrix}, **options)
    np.testing.assert_allclose(found.regions["mass"], expected.regions["mass"])
    assert len(found.regions)


def test_other_objects_are_named():
    info = evokeds()[0].info
    for item, message in (
        (mne.make_ad_hoc_cov(info), "list of Covariance.*data.*within="),
        (X[0], "list of ndarray"),
    ):
        with pytest.raises(HDRMError, match=message):
            Design.from_mne([item] * 6)
    with pytest.raises(HDRMError, match="one Evoked per subject"):
        Design.from_mne(X)


@pytest.mark.parametrize(
    ("name", "unit", "factor", "title"),
    [
        (None, " µV", 1e6, "amplitude (V)"),
        ("P300 (uV)", " µV", 1e6, "P300 (V)"),
        ("z score", "", 1, "z score"),
    ],
)
def test_a_sentence_is_in_microvolts_unless_the_name_says_otherwise(name, unit, factor, title):
    design = Design.from_mne(evokeds(X * 1e-6), name=name)
    sentence = design.test(Hypothesis(sub=contrasts.average())).sentence()
    assert read(rf"was #{unit} \(", sentence) == [
        pytest.approx(X.mean() * 1e-6 * factor, rel=0.005)
    ]
    assert summarize(design.mean_table([])).tables[0].title == f"{title}: means"


def epochs_of_subjects():
    info = mne.create_info(NAMES, 100, "eeg")
    trials = np.random.default_rng(1).normal(size=(8, 5, 4, 10)) * 1e-6
    return [mne.EpochsArray(x, info) for x in trials]


def test_standard_errors_among_averages_are_refused():
    averages = [epochs.average() for epochs in epochs_of_subjects()]
    errors = [epochs.standard_error() for epochs in epochs_of_subjects()]
    with pytest.raises(HDRMError, match="'average' for 7, 'standard_error' for 1"):
        Design.from_mne(averages[:-1] + errors[-1:])
    with pytest.raises(HDRMError, match="'standard_error' for 8, 'average' for 8"):
        Design.from_mne({"a": errors, "b": averages})


def test_standard_errors_alone_are_called_so():
    errors = [epochs.standard_error() for epochs in epochs_of_subjects()]
    design = Design.from_mne(errors)
    assert summarize(design.mean_table([])).tables[0].title == "standard error (V): means"
    np.testing.assert_allclose(design.means, Design(np.stack([e.data for e in errors])).means)


def test_averages_of_fewer_epochs_are_amplitudes_too():
    subjects = evokeds()
    subjects[0].kind, subjects[1].kind = "partial_average", "single_epoch"
    assert summarize(Design.from_mne(subjects).mean_table([])).tables[0].title.startswith("ampl")


@pytest.mark.parametrize("kind", sorted(mne.io.get_channel_type_constants()))
def test_of_all_mnes_channel_types_only_brain_signals_are_kept_beside_eeg(kind):
    subjects = evokeds(kind=["eeg"] * 3 + [kind])
    brain_signals = ("mag", "grad", "eeg", "csd", "seeg", "ecog", "dbs", "hbo", "hbr", "fnirs")
    expected = NAMES if kind.startswith(brain_signals) else NAMES[:3]
    design, messages = with_codes(Design.from_mne, subjects)
    assert design.levels["channel"] == expected
    is_mixed = expected == NAMES and kind != "eeg"
    assert set(messages) == ({"mixed_channel_types"} if is_mixed else set())


@pytest.mark.parametrize("kind", ["gsr", "pupil", "temperature", "eyegaze"])
def test_without_data_channels_another_signal_is_kept_and_the_trigger_is_not(kind):
    design = Design.from_mne(evokeds(kind=["stim", kind, kind, "eog"]))
    assert design.levels["channel"] == NAMES[1:3]
    np.testing.assert_allclose(design.means, Design(X[:, 1:3]).means)


WITH_A_UNIT = ["eeg", "ecog", "dbs", "seeg", "csd", "mag", "grad", "eog", "ecg", "emg", "hbo"]
WITH_A_UNIT += ["hbr", "fnirs_cw_amplitude", "fnirs_fd_ac_amplitude", "fnirs_fd_phase"]
WITH_A_UNIT += ["fnirs_td_moments_mean", "fnirs_td_moments_variance"]


def sentence_of_the_mean(design):
    return design.test(Hypothesis(sub=contrasts.average())).sentence()


@pytest.mark.parametrize("kind", WITH_A_UNIT)
def test_each_type_of_channel_has_the_unit_of_mnes_plots(kind):
    if kind not in mne.io.get_channel_type_constants():
        pytest.skip("needs a newer MNE")
    unit, stored, factor = (
        mne.defaults.DEFAULTS[key][kind] for key in ("units", "si_units", "scalings")
    )
    design = Design.from_mne(evokeds(X / factor, kind=kind))
    stated = read(rf"was # {unit} \(", sentence_of_the_mean(design))
    assert stated == [pytest.approx(X.mean(), rel=0.005)]
    assert summarize(design.mean_table([])).tables[0].title == f"amplitude ({stored}): means"
    figure = design.plot_profiles(by=[], hue="channel")
    assert f"({unit})" in figure.axes[0].get_ylabel() + figure.get_supylabel()


@pytest.mark.parametrize(("kinds", "unit"), [(["hbo", "hbr"], " µM"), (["eeg", "seeg"], "")])
def test_two_types_of_channel_have_a_unit_only_if_they_share_it(kinds, unit):
    with warns("mixed_channel_types"):
        design = Design.from_mne(evokeds(X * (1e-6 if unit else 1), kind=kinds * 2))
    stated = read(rf"was #{unit} \(", sentence_of_the_mean(design))
    assert stated == [pytest.approx(X.mean(), rel=0.005)]
