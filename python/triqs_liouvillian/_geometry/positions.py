"""Where the orbitals sit in the unit cell, in reduced coordinates.

The hopping t_ab(R) bridges the *bond* ``R + r_b - r_a``. Unlike R, the bond stays the same when an
orbital is assigned to another cell.
"""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import PRINTED, ROUNDING, TYPED
from .._base.linalg import read_only
from .lattice import Lattice, plane_waves, unpadded
from .symmetry import identity_in, integer_box, point_group

#: Orbitals this close, in reduced coordinates, belong to one atom: Wannier centres scatter so.
SAME_SITE = 0.02
#: Special positions are multiples of 1/8 or 1/12 of a primitive vector.
_SPECIAL = 24
_SYMMETRIC = 0.01  # of a structure factor: what positions with three digits leave of an asymmetry
#: Momenta that no operation of a point group keeps in place.
GENERIC = np.array([[0.137, 0.314, 0.058], [0.432, -0.224, 0.272], [-0.291, 0.083, 0.419]])


def checked_positions(positions: ArrayLike | None, lattice: Lattice) -> np.ndarray:
    """`positions` as (M, dimension), or else those of `lattice`."""
    if positions is None:
        return read_only(reduced_positions(lattice))
    given, shape = finite_array(positions, "positions"), (lattice.n_orbitals, lattice.ndim)
    if (points := unpadded(given, lattice.ndim)) is None or points.shape != shape:
        raise InputError(
            f"`positions` has shape {given.shape}, but the lattice needs {shape}; give one row an "
            "orbital, in reduced coordinates"
        )
    return points


def from_cartesian(lattice: Lattice) -> np.ndarray:
    """The lattice's positions (M, dimension), if they are Cartesian."""
    return lattice.orbital_positions[:, : lattice.ndim] @ np.linalg.inv(lattice.units)


def reduced_positions(lattice: Lattice) -> np.ndarray:
    """The lattice's positions (M, dimension), read in the way that fits its hoppings.

    TRIQS fixes no convention: ``TBSuperLattice`` takes them as Cartesian, while its converter from
    PythTB gives reduced ones, and t(R) is also written with the opposite sign of R. They count as
    Cartesian unless another reading gives a more symmetric crystal, and no longer bonds.
    """
    cartesian, given = from_cartesian(lattice), lattice.orbital_positions[:, : lattice.ndim]
    apart = np.abs(given[:, None] - given).max(axis=-1) > 0
    if not apart.any():
        return cartesian
    steps, a, b, strength = hops(lattice, apart)
    group, ndim = point_group(lattice.units), lattice.ndim

    def spread(r: np.ndarray) -> float:
        return float(strength @ (((steps + r[b] - r[a]) @ lattice.units) ** 2).sum(axis=1))

    def symmetry(r: np.ndarray) -> tuple[int, bool, int]:
        bonds, pull = steps + r[b] - r[a], np.zeros_like(r)
        np.add.at(pull, a, strength[:, None] * bonds)
        atoms = [np.abs(plane_waves(r @ g, integer_box([2] * ndim)).mean(axis=0)) for g in group]
        # A structure factor is always even, so only the balance of the bonds shows an inversion.
        balanced = bool(np.abs(pull).max() < TYPED)
        return _bond_symmetry(lattice, r, apart), balanced, _n_equal(atoms, group)

    longest = spread(cartesian) * (1 + ROUNDING)
    readings = [cartesian, given, -cartesian, -given]
    return max((r for r in readings if spread(r) <= longest), key=symmetry)


def _bond_symmetry(lattice: Lattice, r: np.ndarray, pairs: np.ndarray) -> int:
    """How many operations keep the bonds between these `pairs` of orbitals, and their strengths."""
    steps, a, b, strength = hops(lattice, pairs)
    bonds, group = steps + r[b] - r[a], point_group(lattice.units)
    k = GENERIC[:, : lattice.ndim]
    return _n_equal([strength @ plane_waves(bonds @ g, k).real for g in group], group)


def _n_equal(factors: list[np.ndarray], group: np.ndarray) -> int:
    """How many of the structure `factors`, one an operation, equal that of the identity."""
    own = factors[identity_in(group)]
    return sum(bool(np.abs(factor - own).max() < _SYMMETRIC) for factor in factors)


def balanced_positions(lattice: Lattice, start: np.ndarray) -> np.ndarray:
    """The positions nearest to `start` that minimise ``sum |t_ab(R)|^2 |R + r_b - r_a|^2``.

    They follow from the hoppings alone, and have every symmetry that permutes the orbitals.
    """
    m = lattice.n_orbitals
    steps, a, b, strength = hops(lattice, ~np.eye(m, dtype=bool))
    springs, pull = np.zeros((m, m)), np.zeros_like(start)
    np.add.at(springs, (a, b), strength)
    np.add.at(pull, a, strength[:, None] * (steps + start[b] - start[a]))
    found = start + np.linalg.pinv(np.diag(springs.sum(axis=1)) - springs, ROUNDING) @ pull
    return found - found[0] + start[0]


def are_special(positions: np.ndarray) -> bool:
    """Whether `positions` differ by simple fractions, as only a symmetry would make them."""
    steps = (positions - positions[0]) * _SPECIAL
    return bool(np.abs(steps - np.rint(steps)).max() < TYPED)


def tidied(positions: np.ndarray) -> np.ndarray:
    """`positions` from the first orbital, with those of one atom equal, and 0.333 as 1/3."""
    r = positions - positions[0]
    special = np.rint(r * _SPECIAL) / _SPECIAL
    r = np.where(np.abs(r - special) <= 2 * TYPED, special, r)
    for b in range(len(r)):
        cells = np.rint(r[b] - r)
        a = np.argmax(np.abs(r[b] - r - cells).max(axis=1) <= SAME_SITE)
        r[b] = r[a] + cells[a]
    return r


def offsets_of(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ``d = r_b - r_a`` other than 0, one of d and -d, and which pairs have each.

    The pairs are Hermitian patterns (1 + 2 n_d, M, M): one for d = 0, then one that multiplies the
    real part of each d's factor, then one for each imaginary part.
    """
    r, m = tidied(positions), len(positions)
    offsets, pairs = np.zeros((0, r.shape[1])), np.zeros((0, m, m))
    same = np.abs(r[:, None] - r).max(axis=-1) <= PRINTED
    covered = same.copy()
    for a, b in product(range(m), repeat=2):
        if not covered[a, b]:
            alike = np.abs(r - r[:, None] - (r[b] - r[a])).max(axis=-1) <= PRINTED
            offsets, pairs = np.vstack([offsets, r[b] - r[a]]), np.concatenate([pairs, [alike]])
            covered |= alike | alike.T
    back = pairs.swapaxes(1, 2)
    return offsets, np.concatenate([[same], pairs + back, 1j * (pairs - back)])


def hops(lattice: Lattice, pairs: np.ndarray) -> tuple[np.ndarray, ...]:
    """R, a, b and the share of ``sum |t_ab(R)|^2``, for each hopping between these `pairs`."""
    m = lattice.n_orbitals
    squares = np.abs(np.reshape(list(lattice.hoppings.values()), (-1, m, m))) ** 2 * pairs
    steps = np.array(list(lattice.hoppings), dtype=int).reshape(-1, lattice.ndim)
    squares[~steps.any(axis=1)] *= 1 - np.eye(m)  # a level is no hopping
    index, a, b = np.nonzero(squares > PRINTED * squares.max(initial=0))
    return steps[index], a, b, squares[index, a, b] / (squares.sum() or 1)
