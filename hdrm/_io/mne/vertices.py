"""The vertices of MNE's source estimates, and their neighbours in a source space."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdrm._io.labels.factors import Factor
from hdrm._io.labels.mne_template import MneKind, Sources
from hdrm._utils.errors import HDRMError
from hdrm._utils.formatting import listing
from hdrm._utils.options import Ints

_MORPH = "Morph all to one source space first, with mne.compute_source_morph."


def _vertex_labels(vertices: list[Ints], has_surfaces: bool) -> pd.Index:
    """Such as "lh 12", "rh 12" and "vol 12"; several volumes are "vol1", "vol2" and so on."""
    parts = ["lh", "rh"] if has_surfaces else []
    n_volumes = len(vertices) - len(parts)
    parts += ["vol"] if n_volumes == 1 else [f"vol{i + 1}" for i in range(n_volumes)]
    return pd.Index(
        [
            f"{part} {number}"
            for part, numbers in zip(parts, vertices, strict=True)
            for number in numbers.tolist()
        ]
    )


def _require_one_space(everyone: list[Any], names: list[str]) -> None:
    brains = sorted({estimate.subject for estimate in everyone} - {None})
    if len(brains) > 1:
        raise HDRMError(
            f"The source estimates lie on the brains of {listing(brains)}. {_MORPH} If those are "
            "scaled copies of one template, set each estimate's .subject to its name."
        )
    first = everyone[0].vertices
    for estimate, name in zip(everyone, names, strict=True):
        vertices = estimate.vertices
        if len(vertices) != len(first) or not all(map(np.array_equal, vertices, first)):
            sizes = [" + ".join(f"{len(part):,}" for part in parts) for parts in (vertices, first)]
            raise HDRMError(
                f"{name} has other vertices ({sizes[0]}) than the first ({sizes[1]}). {_MORPH}"
            )


def read_vertices(everyone: list[Any], names: list[str], kind: MneKind) -> tuple[Factor, Sources]:
    """The vertices that all the estimates must share, in the order of their data."""
    _require_one_space(everyone, names)
    vertices = [np.array(numbers) for numbers in everyone[0].vertices]
    if not any(map(len, vertices)):
        raise HDRMError("The source estimates have no vertices. Restrict them to a larger label.")
    subject = next((estimate.subject for estimate in everyone if estimate.subject), None)
    factor = Factor("vertex", _vertex_labels(vertices, kind is not MneKind.VOLUME))
    return factor, Sources(vertices, subject, float(everyone[0].tstep))


def is_source_space(given: Any) -> bool:
    """Whether it is MNE's SourceSpaces: a list with a dict for each hemisphere or volume."""
    if not isinstance(given, list) or not given:
        return False
    return all(isinstance(part, dict) and "vertno" in part for part in given)


def _mesh_edges(triangles: Ints) -> Ints:
    return np.column_stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])


def _grid_edges(numbers: Ints, shape: Any) -> Ints:
    """Each voxel with the next one along each axis. Voxels are numbered with x the fastest."""
    edges = []
    stride = 1
    for length in map(int, shape):
        inner = numbers[numbers // stride % length < length - 1]
        edges.append(np.column_stack([inner, inner + stride]))
        stride *= length
    return np.concatenate(edges)


def _edges(part: dict[str, Any], what: str) -> Ints:
    """(edges, 2) vertex numbers in one hemisphere or volume, some of which may not be in use."""
    # A grid that was set up without an MRI has the type "discrete", so its shape has to tell.
    if part.get("shape") is not None:
        return _grid_edges(np.asarray(part["vertno"]), part["shape"])
    if part["type"] == "surf" and part.get("use_tris") is not None:
        return _mesh_edges(part["use_tris"])
    if part["type"] == "surf" and len(part["vertno"]) == part["np"]:
        return _mesh_edges(part["tris"])
    raise HDRMError(
        f"{what} is a source space with neither a mesh nor a grid. Pass a matrix that joins the "
        "vertices within some distance, such as that of mne.spatial_dist_adjacency."
    )


def source_space_pairs(space: Any, factor: Factor, what: str) -> Ints:
    """(edges, 2) positions of the levels that share a triangle, or the face of a voxel.

    The space may have more vertices than the factor. No edge joins two hemispheres or volumes.
    """
    vertices = [np.asarray(part["vertno"]) for part in space]
    labels = _vertex_labels(vertices, has_surfaces=space[0]["type"] == "surf")
    absent = factor.levels[~factor.levels.isin(labels)]
    if len(absent):
        raise HDRMError(
            f"{what} is a source space that lacks {listing(absent)}. Pass the one that the source "
            "estimates lie on, which after morphing is the template's."
        )
    # From here on, -1 stands for a vertex that the design does not have.
    positions = factor.levels.get_indexer(labels)
    by_part = np.split(positions, np.cumsum([len(numbers) for numbers in vertices])[:-1])
    pairs = []
    for part, numbers, places in zip(space, vertices, by_part, strict=True):
        edges = _edges(part, what)
        place_of = np.full(max(edges.max(initial=0), numbers.max(initial=0)) + 1, -1)
        place_of[numbers] = places
        pairs.append(place_of[edges])
    joined = np.concatenate(pairs)
    return joined[(joined >= 0).all(axis=1)]
