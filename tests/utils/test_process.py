"""hdrm leaves the process around it as it found it."""

import os
import subprocess
import sys

import numpy as np
import pytest

from hdrm import HDRMError, Hypothesis, RepeatedMeasuresDesign, datasets
from hdrm._linalg import routes
from hdrm._utils import arrays as memory
from hdrm._utils import compiled
from tests.support import blas_environment


def run(code, **variables):
    command, environment = [sys.executable, "-c", code], os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


FORK = """
import joblib
from hdrm import simulation
scenario = simulation.Scenario([6, 6], 5)
scenario.generate(0).test(estimator="subsampling")
options = {"estimator": "subsampling", "n_simulations": 60, "rng": 1}
with joblib.parallel_config(backend="multiprocessing"):
    forked = simulation.rejection_rate(scenario, n_jobs=2, **options)
print((forked.pvalues == simulation.rejection_rate(scenario, **options).pvalues).all())
"""

BAR = """
import multiprocessing, sys
from hdrm._utils import progress
progress._PROGRESS_DELAY = -1
print(sum(progress.with_progress(range(4), 4, "")), multiprocessing.get_start_method(True))
sys.stderr = None
print(sum(progress.with_progress(range(4), 4, "")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_workers_can_be_forked_after_a_compiled_kernel_ran():
    assert run(FORK, **blas_environment(2)) == ["True"]


def test_the_bar_needs_no_stderr_and_fixes_no_start_method():
    assert run(BAR, HDRM_PROGRESS="1") == ["6", "None", "6"]


def test_a_kernel_compiles_without_a_place_for_its_cache():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert compiled.kernel(namespace["double"])(4) == 8


OVERLAP = """
import threading
from threadpoolctl import threadpool_info, threadpool_limits
from hdrm._utils import threads
before, inside, finished = threadpool_info(), threading.Event(), threading.Event()

def work(_):
    inside.set()
    return finished.wait(10)

sweep = threading.Thread(target=lambda: list(threads.map_in_order(work, range(8), True)))
sweep.start()
inside.wait(10)
with threadpool_limits(1):
    finished.set()
    sweep.join()
print(threadpool_info() == before)
"""


def test_a_limit_in_another_thread_that_overlaps_a_sweep_is_restored():
    """In a new process: once a thread has set a limit, threadpoolctl ignores those of others."""
    assert run(OVERLAP, **blas_environment(2)) == ["True"]


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_the_processs_own_control_group(tmp_path, monkeypatch, line, limit):
    (tmp_path / "own").write_text(f"7:cpu:/other\n{line}\n")
    (tmp_path / limit).parent.mkdir(parents=True)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.fits(1e7)
    (tmp_path / limit).write_text("50000000\n")
    assert not memory.fits(1e7)


def test_the_cache_counts_the_matrices_in_its_keys(monkeypatch):
    monkeypatch.setattr(routes, "_KEPT_FLOATS", 25_000)
    rng = np.random.default_rng(0)
    design = RepeatedMeasuresDesign(rng.normal(size=(8, 5000)))
    for _ in range(6):
        design.test(Hypothesis(sub=rng.normal(size=(2, 5000))))
    assert len(design._model.products._kept) == 3


def test_an_unwritable_download_cache_is_named(tmp_path, monkeypatch):
    pooch = pytest.importorskip("pooch")
    (tmp_path / "file").touch()
    monkeypatch.delenv("HDRM_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "file" / "hdrm")
    monkeypatch.setattr(pooch, "retrieve", lambda *_: pytest.fail("tried to download"))
    with pytest.raises(HDRMError, match=r"cache .* not writable"):
        datasets.load_eeg()


NOTEBOOK = """
from IPython.core.interactiveshell import InteractiveShell
import matplotlib
shell = InteractiveShell.instance()
matplotlib.use("module://matplotlib_inline.backend_inline")
shell.enable_gui = lambda *_: None
import matplotlib.pyplot as plt, numpy as np, hdrm
figure = hdrm.RepeatedMeasuresDesign(np.eye(8)).plot_profiles()
shell.display_formatter.active_types = shell.display_formatter.format_types
print(len(plt.get_fignums()), "image/png" in shell.display_formatter.format(figure)[0])
print(len(plt.get_fignums()))
"""


def test_a_notebook_that_has_shown_a_figure_as_a_value_does_not_show_it_again():
    pytest.importorskip("IPython")
    assert run(NOTEBOOK) == ["1", "True", "0"]
