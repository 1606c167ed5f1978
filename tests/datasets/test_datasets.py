import hashlib
import http.server
import runpy
import socket
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hdrm import HDRMError, datasets
from hdrm.datasets import _downloaded

ROOT = Path(__file__).parents[2]


def test_income():
    data = datasets.load_income()
    sizes = data.groupby("region", observed=True)["state"].nunique()
    assert sizes.to_dict() == {"Northeast": 9, "Midwest": 12, "South": 16, "West": 11}
    assert (data.groupby("state")["growth"].count() == 80).all()
    alabama = data.query("state == 'Alabama' and year == 1930")["growth"].item()
    assert alabama == pytest.approx(np.log(267 / 323))


def test_fertility_has_each_korea_once():
    data = datasets.load_fertility()
    assert data["country"].nunique() == 135
    assert (data.groupby("country")["fertility"].count() == 52).all()
    assert data.query("year == 2011")["country"].str.startswith("Korea").sum() == 2


@pytest.mark.parametrize(("name", "needs"), [("income", "libpysal"), ("fertility", "plotly")])
def test_the_scripts_rebuild_the_shipped_files(name, needs):
    pytest.importorskip(needs)
    script = runpy.run_path(str(ROOT / "datasets" / f"build_{name}.py"))
    built, shipped = script["build"](), pd.read_csv(script["TARGET"])
    np.testing.assert_allclose(built.select_dtypes("number"), shipped.iloc[:, 2:], atol=1e-9)


def test_the_upstream_data(upstream):
    eeg, rates = upstream["eeg"], upstream["birthrates"]
    assert eeg.groupby("sex", observed=True)["subject"].nunique().to_dict() == {"M": 59, "W": 101}
    assert rates.groupby("group", observed=True)["state"].nunique().to_dict() == {
        "east": 6,
        "west": 10,
    }


class TestDownload:
    """A stand-in for EEG.rda, served on the loopback interface."""

    @pytest.fixture
    def folder(self, tmp_path, monkeypatch):
        pooch, rdata = pytest.importorskip("pooch"), pytest.importorskip("rdata")
        labels = {
            "group": "AD",
            "sex": "W",
            "subject": "7",
            "variable": "1",
            "region": "2",
            "dimension": "2",
        }
        frame = pd.DataFrame(
            {k: pd.Categorical([v], pd.Index([v], dtype=object)) for k, v in labels.items()}
        )
        (served := tmp_path / "served").mkdir()
        rdata.write_rda(served / "EEG.rda", {"EEG": frame.assign(value=1.5)})
        digest = hashlib.sha256((served / "EEG.rda").read_bytes()).hexdigest()
        monkeypatch.setitem(_downloaded.SHA256, "EEG.rda", digest)
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.delenv("HDRM_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        return served

    @pytest.fixture
    def requests(self, folder, monkeypatch):
        seen = []

        class Handler(http.server.SimpleHTTPRequestHandler):
            def log_message(self, *_):
                seen.append(self.path)

        with http.server.HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            monkeypatch.setattr(_downloaded, "UPSTREAM", f"http://127.0.0.1:{server.server_port}/")
            yield seen
            server.shutdown()

    def test_downloads_once(self, requests):
        for _ in range(2):
            assert datasets.load_eeg().loc[0, ["subject", "value"]].tolist() == [7, 1.5]
        assert requests == ["/EEG.rda"]

    def test_a_wrong_file_is_refused_and_not_cached(self, requests, folder):
        (folder / "EEG.rda").write_bytes(b"something else")
        with pytest.raises(HDRMError, match="checksum"):
            datasets.load_eeg()
        assert not list((folder.parent / "cache").iterdir())

    def test_offline(self, folder, monkeypatch):
        with socket.socket() as deaf:
            deaf.bind(("127.0.0.1", 0))
            monkeypatch.setattr(
                _downloaded, "UPSTREAM", f"http://127.0.0.1:{deaf.getsockname()[1]}/"
            )
            with pytest.raises(HDRMError, match=r"offline.*HDRM_DATA"):
                datasets.load_eeg()

    def test_a_named_folder_replaces_the_download(self, requests, folder, monkeypatch):
        monkeypatch.setenv("HDRM_DATA", str(folder))
        assert len(datasets.load_eeg()) == 1
        with pytest.raises(HDRMError, match=r"has no birthrates.rda"):
            datasets.load_birthrates()
        (folder / "EEG.rda").write_bytes(b"something else")
        with pytest.raises(HDRMError, match="checksum"):
            datasets.load_eeg()
        assert not requests


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="'data' extra"):
        datasets.load_eeg()
