"""Progress bars appear in terminals and notebooks, and stay out of redirected output."""

import contextlib
import io
from types import SimpleNamespace

import pytest

from hdrm._utils import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", -1)


def loop_with_stderr(stream):
    with contextlib.redirect_stderr(stream):
        assert list(progress.with_progress(range(4), 4, "Counting")) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("setting", "in_terminal", "in_file"),
    [(None, True, False), ("0", False, False), ("1", True, True)],
)
def test_where_a_bar_is_written(tmp_path, monkeypatch, setting, in_terminal, in_file):
    if setting:
        monkeypatch.setenv("HDRM_PROGRESS", setting)
    terminal, log = Terminal(), tmp_path / "log.txt"
    loop_with_stderr(terminal)
    with log.open("w", encoding="utf-8") as file:
        loop_with_stderr(file)
    assert ("Counting" in terminal.getvalue()) == in_terminal
    assert bool(log.read_bytes()) == in_file


def test_a_stream_that_can_only_write_gets_no_bar():
    written = []
    loop_with_stderr(SimpleNamespace(write=written.append))
    assert not written


def test_a_notebook_gets_a_bar():
    iostream = pytest.importorskip("ipykernel.iostream")
    written = []

    class Cell(iostream.OutStream):
        """The kernel's stream, without a connection to a front end."""

        closed = False
        write = staticmethod(written.append)

        def __init__(self):
            self._isatty = False

        def flush(self):
            pass

    loop_with_stderr(Cell())
    assert "Counting" in "".join(written)
