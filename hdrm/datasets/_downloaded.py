"""The data sets of the R package hdrm, whose licence does not let this package ship them."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdrm._utils.errors import HDRMError, import_extra

UPSTREAM = (
    "https://raw.githubusercontent.com/Schnieboli/hdrm/"
    "7a43011dd9e3d71658a00957c21f74dd8f3c050f/data/"
)
SHA256 = {
    "EEG.rda": "61c60810ba614d29d11f92e3f6ed44edfedc8d71193928ac116b7b632c919851",
    "birthrates.rda": "40b5d5d3f552866563796147522d3e1bbc6eb3d7dde17ac29d56332735d3e825",
}
# How the names of the eastern states begin; "Saxony" also covers Saxony-Anhalt.
_EAST = ("Berlin", "Brandenburg", "Mecklenburg", "Saxony", "Thuringia")


def _require_writable(cache: Path, filename: str) -> None:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache).close()
    except OSError as error:
        raise HDRMError(
            f"The download cache {str(cache)!r} is not writable ({error.strerror}). Save "
            f"{UPSTREAM}{filename} in a folder, and name that folder in the environment variable "
            "HDRM_DATA."
        ) from error


def _in_folder(folder: str, filename: str) -> Path:
    """The verified file in the folder that HDRM_DATA names."""
    pooch = import_extra("pooch", "data")
    path = Path(folder).expanduser() / filename
    if not path.is_file():
        raise HDRMError(
            f"HDRM_DATA names the folder {folder!r}, which has no {filename}. Save "
            f"{UPSTREAM}{filename} there, or unset HDRM_DATA to have it downloaded."
        )
    if pooch.file_hash(str(path)) != SHA256[filename]:
        raise HDRMError(f"The checksum of {path} is wrong. Replace it by {UPSTREAM}{filename}.")
    return path


def _in_cache(filename: str) -> Path:
    """The verified file in the user's cache, downloaded first if need be."""
    pooch = import_extra("pooch", "data")
    cache = Path(pooch.os_cache("hdrm"))
    if not (cache / filename).is_file():
        _require_writable(cache, filename)
    try:
        return Path(pooch.retrieve(UPSTREAM + filename, SHA256[filename], filename, cache))
    except (OSError, ValueError) as error:
        # pooch reports a wrong checksum as a ValueError.
        cause = (
            "Is this machine offline?" if isinstance(error, OSError) else "Its checksum is wrong."
        )
        raise HDRMError(
            f"Could not download {UPSTREAM}{filename}. {cause} Save the file in a folder, and "
            f"name that folder in the environment variable HDRM_DATA. ({type(error).__name__})"
        ) from error


def _read_r_object(name: str) -> Any:
    """The object of this name, from the .rda file of the same name."""
    rdata = import_extra("rdata", "data")
    filename = f"{name}.rda"
    folder = os.environ.get("HDRM_DATA")
    path = _in_folder(folder, filename) if folder else _in_cache(filename)
    return rdata.read_rda(path, default_encoding="ascii")[name]


def load_eeg() -> pd.DataFrame:
    """EEG summaries of 160 patients with cognitive complaints: 4 variables in 10 brain regions.

    The file is read from the folder that the environment variable ``HDRM_DATA`` names. If that
    is unset, it is downloaded once, verified and cached. Needs the ``data`` extra.

    Returns
    -------
    DataFrame
        6,400 rows: ``subject``, the diagnosis ``group`` (SCC+, SCC-, MCI, AD), ``sex`` (M, W),
        ``variable`` (1 to 4), ``region`` (1 to 10), their combination ``dimension`` (1 to 40)
        and ``value``.

    Notes
    -----
    Source: Höller et al. (2017), doi:10.3389/fnagi.2017.00290, through the R packages HRM and
    hdrm. Licence: GPL.

    Examples
    --------
    >>> from hdrm import datasets
    >>> datasets.load_eeg().shape
    (6400, 7)
    """
    raw = _read_r_object("EEG")
    columns = {"subject": raw["subject"].astype("int64")}
    columns |= {name: raw[name].cat.rename_categories(str) for name in ("group", "sex")}
    columns |= {name: raw[name].astype("int64") for name in ("variable", "region", "dimension")}
    columns["value"] = raw["value"]
    return pd.DataFrame(columns).reset_index(drop=True)


def load_birthrates() -> pd.DataFrame:
    """Birth rates of the 16 German states, 1990 to 2023.

    The file is found as in `load_eeg`. States are not strictly independent, so tests on this
    data are illustrations.

    Returns
    -------
    DataFrame
        544 rows: ``state``, ``group`` (east, with Berlin, or west), ``year`` and ``value`` in
        children per woman.

    Notes
    -----
    Source: Statistisches Bundesamt (Destatis) 2024, table 12612-09, through the R package hdrm.
    Licence: that package is under the GPL.

    Examples
    --------
    >>> from hdrm import datasets
    >>> datasets.load_birthrates().shape
    (544, 4)
    """
    rates = _read_r_object("birthrates")
    years, states = (rates[dimension].to_numpy() for dimension in rates.dims)
    groups = ["east" if str(state).startswith(_EAST) else "west" for state in states]
    return pd.DataFrame(
        {
            "state": np.repeat(states, len(years)).tolist(),
            "group": pd.Categorical(np.repeat(groups, len(years)).tolist()),
            "year": np.tile(years.astype(np.int64), len(states)),
            "value": rates.to_numpy().T.ravel(),
        }
    )
