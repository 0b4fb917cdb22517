"""The layers of a lattice with three vectors, in which a 2D cluster or 2D patches lie."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError, Message
from .._base.limits import ROUNDING, TYPED
from .lattice import Lattice
from .positions import SAME_SITE, hops
from .symmetry import (
    METRIC_TOLERANCE,
    integer_box,
    point_group,
    reduced_basis,
    squared_lengths,
    symmetric_metric,
)

#: Another plane replaces the usual one if this share of its squared hopping leaves it, or less.
#: Strain does not give that, and any material that is called layered does.
_WEAK = 0.25
#: Directions near x and near y. They are tilted, so that no two lattice vectors tie.
_NEAR_X, _NEAR_Y = (1, 0.1, 0.01), (0.1, 1, 0.01)


class Layer:
    """The lattice plane with the primitive `vectors`, (2, 3) integers, and its 2D coordinates."""

    def __init__(self, lattice: Lattice, vectors: ArrayLike) -> None:
        self._lattice, self.vectors = lattice, finite_array(vectors, "layer", int)
        if lattice.ndim != 3:
            raise InputError(f"`layer` is given, but the lattice is {lattice.ndim}D; leave it out")
        if self.vectors.shape != (2, 3) or np.gcd.reduce(np.cross(*self.vectors)) != 1:
            raise InputError(
                f"`layer` is {self.vectors.tolist()}, which are not the primitive vectors of a "
                "lattice plane; give two rows of three integers, such as [[1, 0, 0], [0, 1, 0]]"
            )
        #: Lattice vector R lies ``R @ miller`` layers up.
        self.miller = np.cross(*self.vectors)
        self._metric = symmetric_metric(lattice.units, point_group(lattice.units))
        overlap = self._metric @ self.vectors.T
        #: It takes a position to the point of the layer below it, and its transpose a momentum
        #: of the layer to the lattice's with k_z = 0.
        self.projection = overlap @ np.linalg.inv(self.vectors @ overlap)

    @property
    def normal(self) -> np.ndarray:
        """The Cartesian unit vector across the layers."""
        return _normals(self.miller, self._lattice.units)

    @cached_property
    def lattice(self) -> Lattice:
        """One layer by itself, without the hoppings that leave it."""
        whole = self._lattice
        units = self.vectors @ whole.units @ plane_axes(self.normal).T
        hoppings = {
            tuple(self.within(np.array(r), "hoppings").tolist()): t
            for r, t in whole.hoppings.items()
            if not self.miller @ r
        }
        return Lattice(units, hoppings, np.zeros((whole.n_orbitals, 2)))

    def within(self, points: ArrayLike, name: str) -> np.ndarray:
        """Lattice vectors in the layer's coordinates, unless they are given in these."""
        given = finite_array(points, name, int)
        if given.shape[-1:] != (3,):
            return given
        if (given @ self.miller).any():
            raise InputError(
                f"`{name}` leave the layer that {self.vectors.tolist()} span; give two integers "
                "each, in multiples of these vectors"
            )
        return np.rint(given @ self.projection).astype(int)

    def momenta(self, k: ArrayLike) -> np.ndarray:
        """Reduced momenta in the layer's coordinates, unless they are given in these."""
        given = finite_array(k, "momenta")
        return given @ self.vectors.T if given.shape[-1:] == (3,) else given

    def stackings(self) -> np.ndarray:
        """The lattice vectors to the nearby sites of the next layer, shortest first."""
        step = _split(self.miller)[1]
        periods = reduced_basis(self.vectors @ self._metric @ self.vectors.T) @ self.vectors
        below = step @ self.projection @ self.vectors @ np.linalg.pinv(periods)
        steps = step + (integer_box([3, 3]) - np.rint(below).astype(int)) @ periods
        steps = steps * (1 if step @ self._lattice.units @ self.normal > 0 else -1)
        # Ties go by direction, which does not depend on the choice of primitive vectors.
        steps = steps[np.argsort(-steps @ self._lattice.units @ _NEAR_X)]
        squares = squared_lengths(steps, self._metric)
        return steps[np.argsort((squares / squares.min()).round(9), kind="stable")]

    def shortest(self, steps: np.ndarray) -> np.ndarray:
        """Those of the lattice vectors `steps` that tie for the least length."""
        squares = squared_lengths(steps, self._metric)
        return steps[squares <= squares.min() * (1 + ROUNDING)]


def chosen_layer(lattice: Lattice, positions: np.ndarray) -> tuple[Layer, tuple[str, ...]]:
    """The xy plane, unless the hoppings clearly lie in another one; and any doubts about it."""
    units = lattice.units
    basis = reduced_basis(np.linalg.inv(units @ units.T))
    planes = integer_box([2] * 3) @ basis
    planes = planes[np.gcd.reduce(planes, axis=1) == 1]
    planes = planes[np.argsort(np.linalg.norm(planes @ np.linalg.inv(units).T, axis=1))]
    flat = planes[np.hypot(*_normals(planes, units).T[:2]) < METRIC_TOLERANCE]
    usual = flat[0] if len(flat) else np.array([0, 0, 1])

    steps, a, b, strength = hops(lattice, np.ones((lattice.n_orbitals,) * 2, dtype=bool))
    bonds = (steps + positions[b] - positions[a]) @ units
    trials = np.vstack([usual, planes])
    leaving = strength @ (bonds @ _normals(trials, units).T) ** 2
    # Among planes that nothing leaves, as for chains, the widest apart comes first.
    best = np.argmax(leaving <= leaving.min() + ROUNDING * leaving.max())
    miller = trials[best] if leaving[best] < _WEAK * leaving[0] else usual
    layer = Layer(lattice, primitive_pair(units, miller))

    doubts: list[str] = []
    expected = np.array([usual, planes[0], (0, 0, 1)])
    if np.cross(expected, miller).any(axis=1).all():
        cause = "the cluster was laid in the plane of the strongest hoppings, and not in xy"
        cure = "confirm that with $layer, or give the two vectors of another plane"
        doubts.append(Message(cause, cure, layer=layer.vectors.tolist()))
    if np.ptp(positions @ miller) > 0.5 + SAME_SITE:
        doubts.append(
            "the orbitals of one cell lie in different layers, and so do those of the cluster; "
            "give a `supercell` of three vectors and `sites` for each orbital, or confirm it with "
            f"`layer={layer.vectors.tolist()}`"
        )
    return layer, tuple(doubts)


def primitive_pair(units: np.ndarray, miller: np.ndarray) -> np.ndarray:
    """The two primitive vectors that lie in a plane, or else its shortest, along x and along y."""
    if np.count_nonzero(miller) == 1:
        return np.eye(3, dtype=int)[miller == 0]
    return shortest_pair(units, miller)


def shortest_pair(units: np.ndarray, miller: np.ndarray) -> np.ndarray:
    """The shortest primitive vectors of a plane: the one nearest to x, then that nearest to y."""
    pair = perpendicular(miller)
    pair = reduced_basis(pair @ units @ units.T @ pair.T) @ pair
    steps = integer_box([1, 1]) @ pair
    lengths = np.linalg.norm(steps @ units, axis=1)
    short = (lengths > 0) & (lengths < np.linalg.norm(pair @ units, axis=1).max() * (1 + TYPED))
    steps, directions = steps[short], steps[short] @ units / lengths[short, None]
    first = steps[np.argmax(directions @ _NEAR_X)]
    spans = np.gcd.reduce(np.cross(first, steps), axis=1) == 1
    return np.array([first, steps[spans][np.argmax(directions[spans] @ _NEAR_Y)]])


def perpendicular(vector: np.ndarray) -> np.ndarray:
    """A basis of the integer rows g with ``g @ vector = 0``."""
    return _split(vector)[0]


def _split(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That basis, and the row that completes it, by Euclid's algorithm."""
    basis = np.eye(3, dtype=int)
    while np.count_nonzero(products := basis @ vector) > 1:
        pivot = np.where(products == 0, np.inf, np.abs(products)).argmin()
        multiples = np.where(np.arange(3) == pivot, 0, products // products[pivot])
        basis = basis - multiples[:, None] * basis[pivot]
    return basis[products == 0], basis[products != 0][0]


def plane_axes(normal: np.ndarray) -> np.ndarray:
    """The first two Cartesian axes that remain once projected onto the plane, made orthonormal."""
    found = [normal / np.linalg.norm(normal)]
    for axis in np.eye(3):
        rest = axis - sum((axis @ known) * known for known in found)
        if np.linalg.norm(rest) > TYPED:
            found.append(rest / np.linalg.norm(rest))
    return np.array(found[1:3])


def _normals(millers: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The unit vectors across these planes, on the side of positive z."""
    normals = millers @ np.linalg.inv(units).T
    side = np.where(normals @ _NEAR_X[::-1] < 0, -1, 1)[..., None]
    return side * normals / np.linalg.norm(normals, axis=-1, keepdims=True)
