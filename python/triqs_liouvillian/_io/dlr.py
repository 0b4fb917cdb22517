"""TRIQS's meshes of the discrete Lehmann representation (DLR), and the coefficients on them.

On a ``MeshDLR`` a function is ``G(i w_n) = sum_l c_l / (i w_n - e_l)``, with fixed poles e_l. A
``MeshDLRImFreq`` holds its values at as many Matsubara frequencies, the nodes.
"""

import importlib
import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from .._base.checks import finite_array
from .._base.errors import warn
from .._selfenergy.interface import Frequencies
from .hdf5 import Tagged, find, read_tree, tagged_group, write_value

VALUES, COEFFICIENTS = MESHES = ("MeshDLRImFreq", "MeshDLR")
_HARMLESS = 1e-5  # a relative error below the noise of a long Monte Carlo run


def described(mesh: Any) -> Any:
    """A group from an archive as plain dicts, each with its type under "Format"."""
    if not isinstance(mesh, Tagged):
        return mesh
    return {name: described(member) for name, member in mesh.items()} | {"Format": mesh.tag}


def write_mesh(parent: h5py.Group, name: str, mesh: Mapping[str, Any]) -> None:
    """Store a `described` mesh, with the types of number that TRIQS insists on."""
    group = tagged_group(parent, name, mesh["Format"])
    for key, member in mesh.items():
        if isinstance(member, Mapping):
            write_mesh(group, key, member)
        elif key == "symmetrize":
            group[key] = np.bool_(member)
        elif np.asarray(member).dtype.kind == "i":
            group[key] = np.asarray(member, np.int32)
        elif key != "Format":
            write_value(group, key, member)


def from_triqs(mesh: Any) -> dict[str, Any]:
    """A TRIQS mesh, `described`. Python sees the nodes of a ``MeshDLR`` only in an archive."""
    archive = importlib.import_module("h5").HDFArchive()
    archive["mesh"] = mesh
    with h5py.File(io.BytesIO(archive.as_bytes()), "r") as file:
        return described(read_tree(find(file, "mesh")))


def to_triqs(mesh: Mapping[str, Any]) -> Any:
    """The TRIQS object of a `described` mesh. Its constructor might pick other nodes."""
    with h5py.File(content := io.BytesIO(), "w") as file:
        write_mesh(file, "mesh", mesh)
    return importlib.import_module("h5").HDFArchive(content.getvalue())["mesh"]


def holds_coefficients(axis: Frequencies) -> bool:
    """Whether a ``Gf`` on this mesh holds coefficients in place of values."""
    return axis.dlr is not None and axis.dlr["Format"] == COEFFICIENTS


def of_values(axis: Frequencies) -> Frequencies:
    """`axis`, with a ``MeshDLR`` replaced by the ``MeshDLRImFreq`` that belongs to it."""
    return axis if axis.dlr is None else replace(axis, dlr={**axis.dlr, "Format": VALUES})


def from_mesh(axis: Frequencies, data: np.ndarray) -> np.ndarray:
    """The values at `axis` of a ``Gf`` with these `data`.

    TRIQS turns a constant into huge coefficients that cancel at the nodes and nowhere else. So the
    nodes are the only frequencies at which a self-energy can be taken from them.
    """
    if not holds_coefficients(axis):
        return data
    kernel, data = _kernel(axis), finite_array(data, "data", complex)
    values = np.tensordot(kernel, data, 1)
    lost = np.finfo(float).eps * np.tensordot(np.abs(kernel), np.abs(data), 1).max(initial=0)
    if lost > _HARMLESS * np.abs(values).max(initial=0):
        warn(
            f"the DLR coefficients reach {np.abs(data).max():.1e}, as they do for a constant or "
            f"for noise, so rounding leaves an error of up to {lost:.1e}",
            f"pass the function on its {VALUES}, from before `make_gf_dlr`",
        )
    return values


def to_mesh(axis: Frequencies, values: np.ndarray, index: int) -> np.ndarray:
    """The data of a ``Gf`` with these `values`, in which the frequency has this `index`."""
    if not holds_coefficients(axis):
        return values
    rows = np.moveaxis(values, index, 0)
    # The kernel is ill-conditioned: a solution is accurate at the nodes, and an inverse is not.
    solved = np.linalg.solve(_kernel(axis), rows.reshape(len(rows), -1)).reshape(rows.shape)
    return np.ascontiguousarray(np.moveaxis(solved, 0, index))


def _kernel(axis: Frequencies) -> np.ndarray:
    assert axis.dlr is not None
    return 1 / (axis.w[:, None] - np.asarray(axis.dlr["dlr_freq"]) / axis.beta)
