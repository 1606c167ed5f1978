"""The `welch` p-value beside a Pearson one waits until it is asked for, and is the same then."""

import copy
import dataclasses
import gc
import json
import pickle
import re
import weakref

import numpy as np
import pytest

from hdrm import Hypothesis
from hdrm import RepeatedMeasuresDesign as Design
from hdrm._inference.welch import WelchMethod
from tests.support import centring

GROUPS = np.arange(16) % 2


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def quoted_pvalue(res):
    return float(re.search(r"which gives p = ([\d.]+\d)", res.diagnostics.notes[0])[1])


@pytest.fixture
def welch_runs(monkeypatch):
    runs, run = [], WelchMethod.run
    monkeypatch.setattr(WelchMethod, "run", lambda *args: runs.append(1) or run(*args))
    return runs


def test_it_runs_once_and_only_if_something_shows_it(welch_runs):
    design = Design(noise(16, 30), GROUPS)
    res = design.test("interaction")
    repr(res), res.summary_frame(), res.critical_value()
    assert not welch_runs
    shown = str(res.summary()), res.sentence(), res.diagnostics.notes
    assert len(welch_runs) == 1
    expected = design.test("interaction", method="welch").pvalue
    assert f"{expected:.4f}" in shown[0]
    assert quoted_pvalue(res) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("kind", ["copied", "shared", "restated", "many groups", "file"])
def test_a_later_edit_of_the_array_does_not_reach_it(kind, tmp_path):
    shape = {"copied": (16, 30), "many groups": (1200, 3)}.get(kind, (16, 70_000))
    x, groups, hypothesis = noise(*shape), np.arange(shape[0]) % (shape[0] // 8), "interaction"
    if kind == "restated":
        hypothesis = Hypothesis.from_matrix(np.kron(centring(2), np.eye(3, shape[1])))
    if kind in ("file", "many groups"):
        np.save(tmp_path / "x.npy", x)
        x = np.load(tmp_path / "x.npy", mmap_mode="r+")
    expected = Design(np.array(x), groups).test(hypothesis, method="welch").pvalue
    res = Design(x, groups).test(hypothesis)
    x[::2] *= 50
    assert quoted_pvalue(res) == pytest.approx(expected, abs=0.005)


def test_copies_and_pickles_hold_the_notes_and_no_data():
    x = noise(16, 70_000)
    notes = Design(x, GROUPS).test().diagnostics.notes
    for duplicate in (copy.deepcopy, dataclasses.replace, lambda d: pickle.loads(pickle.dumps(d))):
        diagnostics = Design(x, GROUPS).test().diagnostics
        assert duplicate(diagnostics) == diagnostics
        assert duplicate(Design(x, GROUPS).test()).diagnostics.notes == notes
    assert len(pickle.dumps(Design(x, GROUPS).test())) < x.nbytes / 3


@pytest.mark.parametrize("keep", [lambda res: res.diagnostics, lambda res: (res.conf_int(), res)])
def test_diagnostics_and_a_result_with_its_intervals_let_go_of_the_data(keep):
    x = noise(16, 70_000)
    kept, alive = keep(Design(x, GROUPS).test()), weakref.ref(x)
    del x
    gc.collect()
    assert kept
    assert alive() is None


def test_the_diagnostics_hold_plain_values():
    diagnostics = Design(noise(16, 30), GROUPS).test().diagnostics
    assert "method='welch'" in json.loads(json.dumps(vars(diagnostics)))["notes"][0]


def test_the_doubt_stands_where_there_is_no_memory_for_welch(monkeypatch):
    res = Design(noise(300, 40) + np.linspace(0, 2, 40)).test("flat")
    monkeypatch.setenv("HDRM_MEMORY_LIMIT", "1e6")
    assert res.diagnostics.notes[0].endswith("has a lower bound, whatever the effect.")
