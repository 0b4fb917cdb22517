"""Regular meshes in the Brillouin zone, laid out as TRIQS's ``MeshBrZone``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError, finite_array
from .._limits import MAX_MOMENTA, within_limit
from .lattice import Lattice


def mesh_dims(kmesh: Any, lattice: Lattice) -> tuple[int, ...]:
    """The points along each reciprocal vector, from a number, one an axis, or a ``MeshBrZone``."""
    ndim = lattice.ndim
    if hasattr(kmesh, "dims"):
        _check_zone(kmesh, lattice)
        kmesh = kmesh.dims
    dims = finite_array(kmesh, "kmesh", int)
    if dims.ndim == 0:
        dims = np.full(ndim, dims)
    if dims.ndim != 1 or len(dims) < ndim or (dims[ndim:] != 1).any() or (dims < 1).any():
        raise InputError(
            f"`kmesh` is {dims.tolist()}, but a {ndim}D lattice needs one positive number, "
            f"{ndim} of them, or its own MeshBrZone"
        )
    within_limit(np.prod(dims, dtype=float), MAX_MOMENTA, "k points", "use a coarser `kmesh`")
    return tuple(dims[:ndim].tolist())


def mesh_points(dims: Sequence[int], shift: float = 0.0) -> np.ndarray:
    """(n_i + shift) / dims_i in reduced coordinates, with the last axis fastest."""
    return (np.indices(dims).reshape(len(dims), -1).T + shift) / np.asarray(dims)


def _check_zone(kmesh: Any, lattice: Lattice) -> None:
    if not hasattr(kmesh, "bz"):
        raise InputError(
            f"`kmesh` is a {type(kmesh).__name__}, but must be a MeshBrZone: use `get_kmesh`"
        )
    ndim = kmesh.bz.ndim
    units = np.asarray(kmesh.bz.lattice.units)[:ndim, :ndim]
    tolerance = 1e-6 * np.abs(lattice.units).max()
    if ndim != lattice.ndim or np.abs(units - lattice.units).max() > tolerance:
        raise InputError(
            f"`kmesh` belongs to a lattice with units {units.tolist()}, but the result's has "
            f"{lattice.units.tolist()}; take the mesh from that lattice (not from the "
            "superlattice), or give the number of points"
        )
