"""Small objects of MNE's, made up on the spot."""

import mne
import numpy as np
from mne.time_frequency import AverageTFRArray, SpectrumArray

NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
TIMES = np.arange(-2, 6) / 100
FREQUENCIES = np.geomspace(2, 80, 7)
INFO = mne.create_info(NAMES, 100, "eeg").set_montage("biosemi32")


def noise(*shape, n_subjects=12):
    return np.random.default_rng(0).normal(size=(n_subjects, *shape))


def evokeds(values, info=INFO):
    return [mne.EvokedArray(x.copy(), info, TIMES[0]) for x in values]


def tfrs(values, frequencies=FREQUENCIES, times=TIMES):
    return [AverageTFRArray(INFO.copy(), x.copy(), times, frequencies) for x in values]


def spectra(values, frequencies=FREQUENCIES):
    return [SpectrumArray(x.copy(), INFO.copy(), frequencies) for x in values]


def estimates(values, space, cls=mne.SourceEstimate, subject="template"):
    vertices = [part["vertno"] for part in space]
    return [cls(x.copy(), vertices, TIMES[0], 0.01, subject) for x in values]


def hemisphere():
    """A sheet of 4 by 4 vertices in triangles, which uses every third number."""
    grid = 3 * np.arange(16).reshape(4, 4)
    corners = [grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]]
    triangles = np.concatenate([np.stack(corners[:3], -1), np.stack(corners[1:], -1)])
    return {"type": "surf", "np": 48, "vertno": grid.ravel(), "use_tris": triangles.reshape(-1, 3)}


def volume():
    """A box of 4 by 3 by 2 voxels, of which 20 are in use."""
    return {"type": "vol", "shape": (4, 3, 2), "vertno": np.delete(np.arange(24), [0, 5, 6, 17])}


SURFACE = mne.SourceSpaces([hemisphere(), hemisphere()])
VOLUME = mne.SourceSpaces([volume()])
MIXED = mne.SourceSpaces([hemisphere(), hemisphere(), volume(), volume()])
