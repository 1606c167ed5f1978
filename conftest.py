"""Fixtures and settings shared by the tests and the docstring examples."""

import gc
import os
import sys
import threading
import warnings

import joblib
import pytest
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that a limit on threads reaches it too.
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from hdrm import datasets
from tests.support import blas_environment, read_or_skip, recorded_warnings

os.environ.setdefault("MPLBACKEND", "Agg")
for variable in ("HDRM_PROGRESS", "HDRM_MEMORY_LIMIT"):
    os.environ.pop(variable, None)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

NEEDS_DATA = "set HDRM_DATA to a folder with EEG.rda and birthrates.rda"


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "ignore_codes(*codes): hdrm's warnings with these codes do not fail the test"
    )
    # Give each xdist worker one BLAS thread: BLAS spins while it waits for a core in use.
    if hasattr(config, "workerinput"):
        threadpool_limits(1)
        os.environ.update(blas_environment(1))


def pytest_collection_modifyitems(items):
    for item in items:
        downloads = item.name.startswith("hdrm.datasets._downloaded")
        uses_data = downloads or "upstream" in getattr(item, "fixturenames", ())
        if uses_data and not os.environ.get("HDRM_DATA"):
            item.add_marker(pytest.mark.skip(reason=NEEDS_DATA))


def ignoring_codes(item):
    """Python's filters cannot see a code, so any other warning fails the test at its end."""
    ignored = {code for mark in item.iter_markers("ignore_codes") for code in mark.args}
    if not ignored:
        return (yield)
    with recorded_warnings() as caught:
        outcome = yield
    for each in caught:
        if each.message.code not in ignored:
            each.message.add_note(f"[{each.message.code}] at {each.filename}:{each.lineno}")
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return outcome


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from ignoring_codes(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from ignoring_codes(item))


@pytest.fixture(scope="session")
def upstream():
    return {"eeg": datasets.load_eeg(), "birthrates": datasets.load_birthrates()}


@pytest.fixture(scope="session")
def orthodont():
    """Potthoff and Roy (1964), as the R package nlme has it."""
    return read_or_skip("orthodont.csv", "nlme's Orthodont")


@pytest.fixture(scope="session")
def antidepressant():
    """The trial of the DIA working group on missing data, as the R package rbmi has it."""
    return read_or_skip("antidepressant.csv", "rbmi's antidepressant_data")


@pytest.fixture(scope="session")
def scans():
    """The complete scans of the cases, with one row for each position."""
    cases = read_or_skip("dti.csv", "refund's DTI").query("case == 1").dropna()
    long = cases.drop(columns=["day", "case"]).melt(
        ["id", "visit", "sex", "pasat"], var_name="position", value_name="fa"
    )
    return long.assign(position=long["position"].str[1:].astype(int))


@pytest.fixture(scope="module", autouse=True)
def freeze_what_is_loaded():
    """Spare the garbage collector the imported libraries.

    statsmodels collects garbage in every Holm adjustment, and walking them takes most of the time
    of a follow-up table.
    """
    gc.freeze()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def two_threads(monkeypatch):
    """Let BLAS, and so hdrm, use two threads, and fail a test that then starts none."""
    if joblib.cpu_count() < 2:
        pytest.skip("needs two cores")
    # hdrm stays on one thread beside any of the user's, and earlier tests leave idle pools behind.
    idle = set(threading.enumerate()) - {threading.current_thread()}
    running, start, started = threading.enumerate, threading.Thread.start, []
    monkeypatch.setattr(threading, "enumerate", lambda: [t for t in running() if t not in idle])
    monkeypatch.setattr(threading.Thread, "start", lambda t: started.append(t) or start(t))
    with threadpool_limits(2, user_api="blas"):
        yield
    assert started, "the test ran on one thread"


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as local:
        yield local


@pytest.fixture
def cluster_client(cluster):
    with cluster.get_client() as client:
        yield client
