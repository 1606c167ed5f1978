"""Single trials from MNE give what the same values give as an array."""

import pickle
import tracemalloc

import mne
import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._io.mne import reader
from tests.mne_objects import INFO, NAMES, evokeds, noise
from tests.support import quiet

pytestmark = quiet
SIZES = [10, 12, 9, 11, 10, 13, 8, 10]
OWNERS = np.arange(8).repeat(SIZES)
GROUPS, AGE = np.array(["a", "b"] * 4), np.array([31.0, 45, 52, 28, 60, 39, 47, 55])
RNG = np.random.default_rng(0)
X = RNG.normal(size=(len(OWNERS), 6, 16))
TRIALS = pd.DataFrame({"rt": RNG.normal(size=len(X)), "side": RNG.choice(["l", "r"], len(X))})
TRIALS["event"] = np.where(np.arange(len(X)) % 2, "target", "standard")


def epochs(values=X):
    listed = []
    for subject, size in enumerate(SIZES):
        own = TRIALS[subject == OWNERS]
        events = np.c_[np.arange(size), np.zeros(size, int), 1 + (own["event"] == "target")]
        options = {"event_id": {"standard": 1, "target": 2}, "metadata": own[["rt", "side"]]}
        listed.append(mne.EpochsArray(values[subject == OWNERS], INFO, events, **options))
    return listed


@pytest.fixture(params=["copied", "in place"])
def _either_storage(request, monkeypatch):
    if request.param == "in place":
        monkeypatch.setattr(reader, "_MOST_COPIED", 0)


def assert_same_test(design, term, groups, values=X, clusters=OWNERS, **options):
    same = Design(values, groups, within=["channel", "time"], clusters=clusters, **options)
    assert (design.nobs, design.n_clusters) == (same.nobs, same.n_clusters)
    assert design.test(term).pvalue == pytest.approx(same.test(term).pvalue)


@pytest.mark.usefixtures("_either_storage")
def test_predictors_and_factors_from_the_metadata():
    by_group = {"covariates": TRIALS["rt"], "interactions": "group:rt"}
    for options in (
        {"covariates": "group * rt"},
        {"covariates": ["rt"], "interactions": "group:rt"},
    ):
        design = Design.from_mne(epochs(), GROUPS, **options)
        assert_same_test(design, "group:rt:time", GROUPS[OWNERS], **by_group)
    assert design.locate("rt", n_resamples=99, rng=0).to_mne()[0].data.shape == (6, 16)
    design = Design.from_mne(epochs(), conditions=["event", "side"], covariates="C(subject)")
    each = pd.Categorical(OWNERS)
    assert_same_test(design, "event:side:channel", TRIALS[["event", "side"]], covariates=each)


def test_labels_of_subjects_reach_their_trials():
    design = Design.from_mne(epochs(), GROUPS, covariates={"age": AGE})
    assert_same_test(design, "age", GROUPS[OWNERS], covariates={"age": AGE[OWNERS]})
    design = Design.from_mne(epochs(), clusters=np.arange(8) // 2)
    assert_same_test(design, "time", None, clusters=OWNERS // 2)
    assert Design.from_mne(evokeds(noise(6, 8)), clusters=np.arange(12) // 2).n_clusters == 6


def test_a_dict_gives_a_factor_between_trials():
    given = {name: [item[name] for item in epochs()] for name in ("target", "standard")}
    design = Design.from_mne(given, GROUPS)
    groups = {"group": GROUPS[OWNERS], "condition": TRIALS["event"]}
    assert_same_test(design, "group:condition:time", groups)


@pytest.mark.usefixtures("_either_storage")
def test_channels_are_matched_by_name_and_may_be_bad():
    listed = epochs()
    listed[1].reorder_channels(NAMES[::-1])
    listed[2].info["bads"] = ["C3"]
    assert_same_test(Design.from_mne(listed), "channel", None, np.delete(X, 1, axis=1))
    holed = X.copy()
    holed[OWNERS == 2, 1] = np.nan
    expected = Design(
        holed, clusters=OWNERS, within={"channel": NAMES, "time": range(16)}, missing="keep"
    )
    np.testing.assert_allclose(Design.from_mne(listed, missing="keep").means, expected.means)


def test_spectra_and_power_of_single_trials():
    for compute in (
        lambda item: item.compute_psd("welch", n_fft=16),
        lambda item: item.compute_tfr("morlet", freqs=[30.0, 40.0], n_cycles=1),
    ):
        listed = list(map(compute, epochs()))
        means = np.concatenate([item.data for item in listed]).mean(axis=0).ravel()
        np.testing.assert_allclose(Design.from_mne(listed).means.iloc[0], means)


def test_epochs_on_disk_are_read_and_stay_there():
    raw = mne.io.RawArray(np.random.default_rng(0).normal(size=(6, 2000)), INFO)
    events = mne.make_fixed_length_events(raw, duration=0.5)
    listed = [mne.Epochs(raw, events[i::4], tmin=-0.1, tmax=0.2) for i in range(4)]
    # The first event is too early for its baseline, which shows only once the trials are read.
    assert Design.from_mne(listed).nobs == len(events) - 1
    assert not listed[0].preload
    assert len(listed[0].events) == 10


def test_large_epochs_are_not_copied_and_must_stay_unchanged():
    values = np.random.default_rng(0).normal(size=(len(X), 6, 8000))
    listed = epochs(values)
    Design.from_mne(epochs(), covariates="rt")
    tracemalloc.start()
    design = Design.from_mne(listed, covariates="rt")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < values.nbytes / 2
    assert pickle.loads(pickle.dumps(design)).nobs == len(X)
    listed[3].apply_baseline((None, 0.1))
    with pytest.raises(HDRMError, match="changed after"):
        design.ranked()


def test_bad_input_is_named():
    listed = epochs()
    for options, message in (
        ({"covariates": "rtt"}, "Did you mean 'rt'"),
        ({"conditions": "sides"}, "Did you mean 'side'"),
        ({"groups": GROUPS[OWNERS]}, "83 labels"),
    ):
        with pytest.raises(HDRMError, match=message):
            Design.from_mne(listed, **options)
    with pytest.raises(HDRMError, match="single cluster"):
        Design.from_mne(listed[:1])
    with pytest.raises(HDRMError, match="single trials, and others averages"):
        Design.from_mne([listed[0], listed[1].average()])
    with pytest.raises(HDRMError, match="labels the trials of Epochs"):
        Design.from_mne([item.average() for item in listed], conditions="event")
    listed[2].metadata = None
    with pytest.raises(HDRMError, match="Epochs 2 has no column 'rt'"):
        Design.from_mne(listed, covariates="rt")


@pytest.mark.parametrize("name", ["subject", "Subject", "participant_id"])
def test_runs_of_one_subject_are_not_taken_for_subjects(name):
    runs = epochs()
    for number, run in enumerate(runs):
        run.metadata = run.metadata.assign(**{name: f"s{number // 2}"})
    with pytest.raises(HDRMError, match=rf"clusters='{name}'.*clusters=range\(8\)"):
        Design.from_mne(runs, covariates="rt")
    for given, clusters in ((name, OWNERS // 2), (range(8), OWNERS)):
        design = Design.from_mne(runs, covariates="rt", clusters=given)
        assert_same_test(design, "rt", None, clusters=clusters, covariates=TRIALS["rt"])


def test_whether_someone_is_a_patient_does_not_name_them():
    listed = epochs()
    for number, item in enumerate(listed):
        item.metadata = item.metadata.assign(patient=number < 4)
    assert Design.from_mne(listed, covariates="rt").n_clusters == 8
