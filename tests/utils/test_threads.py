"""The number of threads where threadpoolctl finds no BLAS, as with Apple's Accelerate."""

import os
import threading

import pytest
from threadpoolctl import ThreadpoolController

from hdrm._utils import threads


@pytest.fixture(autouse=True)
def eight_cores_and_no_blas(monkeypatch):
    no_blas = ThreadpoolController().select(user_api=[])
    monkeypatch.setattr(threads, "_blas", lambda: no_blas)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)


@pytest.mark.parametrize(
    ("value", "expected"),
    [("3", 3), (" 4, 2", 4), ("64", 8), ("", 8), ("0", 8), ("-1", 8), ("many", 8)],
)
def test_omp_num_threads_limits_the_cores(monkeypatch, value, expected):
    assert threads.n_threads() == 8
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert threads.n_threads() == expected


def test_the_lower_of_two_limits_holds(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "2")
    assert threads.n_threads() == 2


def test_a_limit_of_one_starts_no_thread(monkeypatch):
    def workers():
        return set(threads.map_in_order(lambda _: threading.get_ident(), range(9), True, most=4))

    assert threading.get_ident() not in workers()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert workers() == {threading.get_ident()}
