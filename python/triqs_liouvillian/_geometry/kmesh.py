"""Regular meshes in the Brillouin zone, laid out as TRIQS's ``MeshBrZone``."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import MAX_MOMENTA, PRINTED, ROUNDING, within_limit
from .lattice import Lattice

#: The points along each axis, in 1, 2 and 3 dimensions, where the user chooses no mesh.
_DEFAULT_POINTS = {
    "causality": (192, 24, 12),  # multiples of 12 hold the high-symmetry points
    "local G": (96, 24, 12),  # the first of a series that is doubled
    "density": (8192, 192, 40),  # a metal's filling at T = 0 to about 1e-3
    "transport": (96, 24, 12),  # the first of a series that is doubled
    "Chern": (24, 24, 24),  # to which lines are added
    "contour": (4096, 256, 48),
    "stability": (96, 24, 10),
    "comparison": (96, 16, 8),
    "coarse": (16, 6, 4),  # for the range of a figure, or to see whether a band is empty
    "printed filling": (1024, 48, 16),  # to about 3e-3
    "first job": (128, 32, 12),
}


def default_dims(purpose: str, ndim: int) -> tuple[int, ...]:
    """The default mesh for this `purpose`."""
    return (_DEFAULT_POINTS[purpose][ndim - 1],) * ndim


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
    return Mesh(dims, shift)[:]


class Mesh:
    """The points of `mesh_points`, made only as they are asked for by slices."""

    def __init__(self, dims: Sequence[int], shift: float = 0.0) -> None:
        self.dims, self.shift = tuple(map(int, dims)), shift

    def __len__(self) -> int:
        return prod(self.dims)

    def __getitem__(self, part: slice) -> np.ndarray:
        return self.points(np.arange(*part.indices(len(self))))

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """The points at these places in the mesh."""
        return (np.transpose(np.unravel_index(numbers, self.dims)) + self.shift) / self.dims

    def number_of(self, k: np.ndarray) -> np.ndarray:
        """The place in the mesh of each of its points `k`, in any zone."""
        index = np.rint(k * self.dims - self.shift).astype(int)
        return np.asarray(np.ravel_multi_index(tuple(index.T), self.dims, mode="wrap"))

    def is_kept_by(self, g: np.ndarray) -> bool:
        """Whether ``k @ g.T`` is a point of the mesh for each of its points k."""
        corner_and_steps = np.vstack([np.zeros(len(g)), np.eye(len(g))]) + self.shift
        index = (corner_and_steps / self.dims) @ g.T * self.dims - self.shift
        return bool(np.abs(index - np.rint(index)).max() < ROUNDING)


def _check_zone(kmesh: Any, lattice: Lattice) -> None:
    if not hasattr(kmesh, "bz"):
        raise InputError(
            f"`kmesh` is a {type(kmesh).__name__}, but must be a MeshBrZone: use `get_kmesh`"
        )
    ndim = kmesh.bz.ndim
    units = np.asarray(kmesh.bz.lattice.units)[:ndim, :ndim]
    tolerance = PRINTED * np.abs(lattice.units).max()
    if ndim != lattice.ndim or np.abs(units - lattice.units).max() > tolerance:
        raise InputError(
            f"`kmesh` belongs to a lattice with units {units.tolist()}, but the result's has "
            f"{lattice.units.tolist()}; take the mesh from that lattice (not from the "
            "superlattice), or give the number of points"
        )
