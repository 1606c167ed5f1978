"""Fixtures and settings shared by the tests and the docstring examples."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from hdrm import datasets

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


def pytest_collection_modifyitems(items):
    for item in items:
        downloads = item.name.startswith("hdrm.datasets._downloaded")
        uses_data = downloads or "upstream" in getattr(item, "fixturenames", ())
        if uses_data and not os.environ.get("HDRM_DATA"):
            item.add_marker(pytest.mark.skip(reason=NEEDS_DATA))


@pytest.fixture(scope="session")
def upstream():
    return {"eeg": datasets.load_eeg(), "birthrates": datasets.load_birthrates()}


@pytest.fixture(scope="session")
def orthodont():
    """Potthoff and Roy (1964), as the R package nlme has it."""
    path = Path(os.environ.get("HDRM_DATA", ""), "orthodont.csv")
    if not os.environ.get("HDRM_DATA") or not path.is_file():
        pytest.skip("set HDRM_DATA to a folder with orthodont.csv, nlme's Orthodont")
    return pd.read_csv(path)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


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
