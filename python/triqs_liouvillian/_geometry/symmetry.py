"""The symmetry and the short vectors of a Bravais lattice.

Lattice vectors are rows of integers. A *metric* is the matrix ``units @ units.T``, so that
``R @ metric @ R`` is the squared length of R.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from .._base.limits import PRINTED, ROUNDING, TYPED
from .._base.linalg import read_only
from .lattice import Lattice

#: Relative error in the metric that still counts as symmetric. It admits 0.866 for sqrt(3)/2.
METRIC_TOLERANCE = 2e-4
#: Of the largest hopping. Wannier functions that were not symmetrised break a symmetry by so much.
_WANNIER_NOISE = 2 * TYPED
_BOND_TIE = 0.04  # of the squared lattice constant: an atom off its place by 1 % breaks no tie


def point_group(units: np.ndarray) -> np.ndarray:
    """The rotations and reflections of a lattice as integer matrices, (n, dimension, dimension).

    An operation g maps a lattice vector to ``R @ g``, and a reduced momentum to
    ``k @ inv(g).T``. As g runs through the group, ``k @ g.T`` gives the same momenta.

    Examples
    --------
    >>> len(point_group(np.eye(2))), len(point_group(np.array([(1, 0), (0.5, 0.866)])))
    (8, 12)
    """
    basis = reduced_basis(units @ units.T)
    metric = basis @ units @ units.T @ basis.T
    lengths = np.sqrt(np.diag(metric))
    steps = integer_box([2] * len(units))
    squares = squared_lengths(steps, metric)
    images = [steps[np.abs(squares / length**2 - 1) <= METRIC_TOLERANCE] for length in lengths]
    trials = np.array(list(product(*images)))
    misfit = np.abs(trials @ metric @ trials.swapaxes(1, 2) - metric) / np.outer(lengths, lengths)
    errors = misfit.max(axis=(1, 2))

    # A lattice distorted by about the tolerance keeps some operations but not their products.
    tolerance = METRIC_TOLERANCE
    while not _is_group(group := trials[errors <= tolerance]):
        tolerance /= 2
    return np.rint(np.linalg.inv(basis)).astype(int) @ group @ basis


def identity_in(group: np.ndarray) -> int:
    """The place of the identity, the one operation whose trace is the dimension."""
    return int(np.trace(group, axis1=1, axis2=2).argmax())


@lru_cache(maxsize=4)
def hopping_symmetries(lattice: Lattice) -> np.ndarray:
    """The operations of `point_group` with t(R @ g) = t(R), the orbitals staying as they are."""
    group, in_place = point_group(lattice.units), np.zeros((lattice.n_orbitals, lattice.ndim), int)
    return read_only(group[[keeps_hoppings(lattice, g, in_place, exactly=True) for g in group]])


def keeps_hoppings(
    lattice: Lattice, g: np.ndarray, shifts: np.ndarray, exactly: bool = False
) -> bool:
    """Whether H stays the same if orbital a goes from the cell R to ``R @ g + shifts[a]``.

    It need do so only within the noise of a Wannier model, unless `exactly` is set.
    """
    hoppings, absent = lattice.hoppings, np.zeros((lattice.n_orbitals,) * 2)
    if not hoppings:
        return True
    vectors, t = np.array(list(hoppings)), np.array(list(hoppings.values()))
    tolerance = PRINTED * np.abs(t).max()
    if not exactly:
        tolerance += _WANNIER_NOISE * np.abs(t[vectors.any(axis=1)]).max(initial=0)
    steps = shifts - shifts[:, None]
    for step in np.unique(steps.reshape(-1, lattice.ndim), axis=0):
        pairs = (steps == step).all(axis=-1)
        images = np.array([hoppings.get(tuple(r), absent) for r in (vectors @ g + step).tolist()])
        if np.abs(images - t)[:, pairs].max() > tolerance:
            return False
    return True


def symmetric_metric(units: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The metric averaged over `group`, which removes the rounding of typed `units`."""
    return (group @ units @ units.T @ group.swapaxes(1, 2)).mean(axis=0)


def reduced_basis(metric: np.ndarray) -> np.ndarray:
    """The shortest primitive vectors (Minkowski's basis), as rows of integers."""
    ndim = len(metric)
    basis = np.eye(ndim, dtype=int)
    shortened = ndim > 1
    while shortened:
        shortened = False
        for i in range(ndim):
            others = np.delete(basis, i, axis=0)
            pairwise = np.diag(others @ metric @ basis[i] / squared_lengths(others, metric))
            steps = np.vstack([np.rint(pairwise).astype(int), integer_box([1] * (ndim - 1))])
            trials = basis[i] - steps @ others
            squares = squared_lengths(trials, metric)
            if squares.min() < (1 - ROUNDING) * squared_lengths(basis[i], metric):
                basis[i], shortened = trials[squares.argmin()], True
    return basis


def near_images(points: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The periodic images of `points` that lie near zero, (n, n_images, dimension)."""
    basis = reduced_basis(metric)
    near = points - np.rint(points @ np.linalg.inv(basis)) @ basis
    return near[:, None] + integer_box([2] * len(basis)) @ basis


def shortest_vectors(metric: np.ndarray, count: int) -> np.ndarray:
    """At least `count` lattice vectors: whole shells, from the origin outwards."""
    basis = reduced_basis(metric)
    reduced = basis @ metric @ basis.T
    radius = np.sqrt(np.diag(reduced).min())
    while True:
        reach = np.ceil(radius * np.sqrt(np.diag(np.linalg.inv(reduced)))).astype(int)
        vectors = integer_box(reach.tolist()) @ basis
        squares = squared_lengths(vectors, metric)
        if (squares <= radius**2).sum() >= count:
            longest = np.sort(squares)[count - 1]
            return np.vstack(shells(vectors[squares <= longest * (1 + ROUNDING)], metric))
        radius *= 1.5


def shells(vectors: np.ndarray, metric: np.ndarray) -> list[np.ndarray]:
    """The distinct `vectors` in groups of equal length, shortest first."""
    distinct = np.unique(vectors, axis=0)
    squares = squared_lengths(distinct, metric)
    order = np.argsort(squares)
    starts = np.flatnonzero(np.diff(squares[order]) > ROUNDING * squares[order][1:]) + 1
    return [distinct[np.sort(members)[::-1]] for members in np.split(order, starts)]


def bond_shells(offset: np.ndarray, metric: np.ndarray, count: int) -> list[np.ndarray]:
    """About `count` lattice vectors R, in groups of equal ``|R + offset|``, shortest first."""
    basis = reduced_basis(metric)
    vectors = shortest_vectors(metric, count)
    vectors = vectors - np.rint(offset @ np.linalg.inv(basis)).astype(int) @ basis
    squares = squared_lengths(vectors + offset, metric)
    order = np.argsort(squares)
    return np.split(vectors[order], np.flatnonzero(np.diff(squares[order]) > bond_tie(metric)) + 1)


def bond_tie(metric: np.ndarray) -> float:
    """The difference in squared length up to which two bonds count as equally long."""
    return _BOND_TIE * float(squared_lengths(reduced_basis(metric), metric).min())


def orbit(vectors: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The distinct images of `vectors` under `group` and under R -> -R."""
    images = (vectors @ group).reshape(-1, group.shape[-1])
    return np.unique(np.vstack([images, -images]), axis=0)


def squared_lengths(vectors: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """|R|^2 for the vectors along the last axis."""
    return ((vectors @ metric) * vectors).sum(axis=-1)


def integer_box(reach: list[int]) -> np.ndarray:
    """All integer vectors with ``|R[i]| <= reach[i]``."""
    return np.indices([2 * r + 1 for r in reach]).reshape(len(reach), -1).T - reach


def _is_group(matrices: np.ndarray) -> bool:
    products = (matrices[:, None] @ matrices).reshape(len(matrices) ** 2, -1)
    return len(np.unique(products, axis=0)) == len(matrices)
