"""A two-dimensional Brillouin zone, or a lattice plane through a three-dimensional one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, finite_array, whole_number
from .._geometry.point_group import METRIC_TOLERANCE, integer_box, reduced_basis
from .._geometry.polytope import wigner_seitz
from .._limits import MAX_MOMENTA, within_limit


class Plane:
    """The plane through `center`, in 3D perpendicular to the lattice vector `normal`.

    Attributes
    ----------
    center : (dimension,) ndarray
        In reduced coordinates.
    periods : (2, dimension) ndarray of int
        The shortest reciprocal lattice vectors that span the plane.
    axes : (2, dimension) ndarray
        The Cartesian directions of the coordinates x and y in the plane.
    outline : (n, 2) ndarray
        The corners, in x and y, of the Wigner-Seitz cell of `periods` round `center`.
    """

    def __init__(self, units: np.ndarray, center: np.ndarray, normal: Any = None) -> None:
        if len(units) == 1:
            raise InputError("a 1D lattice has no plane of momenta; take a path or an MDC")
        if len(units) == 2 and normal is not None:
            raise InputError("`normal` chooses a plane in 3D, and this lattice is 2D; leave it out")
        self.center = center
        self._reciprocal = 2 * np.pi * np.linalg.inv(units).T
        periods, self.axes = np.eye(2, dtype=int), np.eye(2)
        if len(units) == 3:
            vector = _along_z(units) if normal is None else _checked_normal(normal)
            periods, self.axes = _perpendicular(vector), _axes(vector @ units)
        spanning = self.xy(periods)
        self.periods = reduced_basis(spanning @ spanning.T) @ periods
        self.outline = wigner_seitz(self.xy(self.periods), np.eye(2)).corners
        turn = np.argsort(np.arctan2(self.outline[:, 1], self.outline[:, 0]))
        self.outline = self.outline[turn] + self.xy(center)

    def xy(self, k: np.ndarray) -> np.ndarray:
        """Reduced momenta (..., dimension) as Cartesian coordinates (..., 2) in the plane."""
        return k @ self._reciprocal @ self.axes.T

    def momenta(self, xy: np.ndarray) -> np.ndarray:
        """The reduced momenta at the coordinates `xy`."""
        cartesian = (xy - self.xy(self.center)) @ self.axes
        return self.center + cartesian @ np.linalg.inv(self._reciprocal)

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """How far `outline` lies from `center` along the unit vectors `directions`, (n, 2)."""
        steps = integer_box([1, 1])
        neighbours = self.xy(steps[steps.any(axis=1)] @ self.periods)
        return 1 / (2 * directions @ neighbours.T / (neighbours**2).sum(axis=1)).max(axis=1)

    def bounds(self, quadrant: bool) -> np.ndarray:
        """The lowest and the highest (x, y) of the cell, or of its upper right quarter."""
        low = self.xy(self.center) if quadrant else self.outline.min(axis=0)
        return np.array([low, self.outline.max(axis=0)])

    def images(self, xy: np.ndarray) -> np.ndarray:
        """The periodic images (n_images, n, 2) of a shape `xy` that may reach into the cell."""
        periods, (low, high) = self.xy(self.periods), self.bounds(False)
        away = (xy - self.xy(self.center)) @ np.linalg.inv(periods)
        shifts = integer_box(np.ceil(np.abs(away).max(axis=0) + 2).astype(int).tolist()) @ periods
        near = ((xy.max(axis=0) + shifts >= low) & (xy.min(axis=0) + shifts <= high)).all(axis=1)
        return xy + shifts[near, None]

    def grid(self, n_k: int, quadrant: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and the momenta (n_y, n_x, dimension) of a square grid that fills `bounds`."""
        n_k = whole_number(n_k, "n_k", at_least=2)
        within_limit(n_k**2, MAX_MOMENTA, "k points", "lower `n_k`")
        low, high = self.bounds(quadrant)
        counts = np.maximum(2, np.rint(n_k * (high - low) / (high - low).max())).astype(int)
        x, y = (np.linspace(*ends) for ends in zip(low, high, counts, strict=True))
        return x, y, self.momenta(np.stack(np.meshgrid(x, y), axis=-1))

    def sampled(
        self, function: Callable[[np.ndarray], np.ndarray], n_k: int, quadrant: bool = False
    ) -> np.ndarray:
        """`function`, which maps (n, dimension) to (n, ...), on the `grid`: (n_y, n_x, ...)."""
        k = self.grid(n_k, quadrant)[2]
        values = function(k.reshape(-1, k.shape[-1]))
        return values.reshape(*k.shape[:2], *values.shape[1:])


def _checked_normal(normal: Any) -> np.ndarray:
    vector = finite_array(normal, "normal", int)
    if vector.shape != (3,) or not 0 < np.abs(vector).max() <= 12:
        raise InputError(
            f"`normal` is {vector.tolist()}, but must be a lattice vector: three integers up to "
            "12, not all zero"
        )
    return vector // np.gcd.reduce(vector)


def _along_z(units: np.ndarray) -> np.ndarray:
    """The shortest lattice vector along z; failing that, the third primitive vector."""
    steps = integer_box([4] * 3)
    vectors = steps @ units
    upright = np.hypot(*vectors.T[:2]) < METRIC_TOLERANCE * vectors[:, 2]
    return steps[upright][vectors[upright, 2].argmin()] if upright.any() else np.array([0, 0, 1])


def _perpendicular(vector: np.ndarray) -> np.ndarray:
    """A basis of the integer rows g with ``g @ vector = 0``, by Euclid's algorithm."""
    basis = np.eye(3, dtype=int)
    while np.count_nonzero(products := basis @ vector) > 1:
        pivot = np.where(products == 0, np.inf, np.abs(products)).argmin()
        multiples = np.where(np.arange(3) == pivot, 0, products // products[pivot])
        basis = basis - multiples[:, None] * basis[pivot]
    return basis[products == 0]


def _axes(normal: np.ndarray) -> np.ndarray:
    """The first two Cartesian axes that remain once projected onto the plane, made orthonormal."""
    found = [normal / np.linalg.norm(normal)]
    for axis in np.eye(3):
        rest = axis - sum((axis @ known) * known for known in found)
        if np.linalg.norm(rest) > 1e-3:
            found.append(rest / np.linalg.norm(rest))
    return np.array(found[1:3])
