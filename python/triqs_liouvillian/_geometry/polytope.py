"""Convex polytopes in the Brillouin zone, and exact integrals of plane waves over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import factorial

import numpy as np
import scipy

from .._base.errors import InputError
from .symmetry import integer_box, squared_lengths

_ROUNDING = 1e-13  # of a length in reduced coordinates
#: `periodic_faces` serve up to this far outside a cell, in reduced coordinates.
_MARGIN = 0.03


@dataclass(frozen=True, eq=False)
class Convex:
    """The points with ``normals @ k <= offsets``.

    The normals have unit length. `corners` (n, dimension) are in order round a polygon, and
    `simplices` (n, dimension + 1, dimension) fill the polytope.
    """

    corners: np.ndarray
    simplices: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    @property
    def volume(self) -> float:
        """The length, area or volume."""
        return float(volumes(self.simplices).sum())

    def shifted(self, shift: np.ndarray) -> "Convex":
        """The same polytope, moved by `shift`."""
        offsets = self.offsets + self.normals @ shift
        return Convex(self.corners + shift, self.simplices + shift, self.normals, offsets)

    def overlap(self, other: "Convex") -> float:
        """The length (1D) or area (2D) shared with `other`."""
        if self.corners.shape[1] == 1:
            ends = np.hstack([self.corners, other.corners])
            return max(float(ends[1].min() - ends[0].max()), 0.0)
        corners = self.corners
        for normal, offset in zip(other.normals, other.offsets, strict=True):
            beyond = corners @ normal - offset
            kept = []
            for i in range(len(corners)):
                if beyond[i - 1] * beyond[i] < 0:
                    share = beyond[i - 1] / (beyond[i - 1] - beyond[i])
                    kept.append(corners[i - 1] + share * (corners[i] - corners[i - 1]))
                if beyond[i] <= 0:
                    kept.append(corners[i])
            if len(kept) < 3:
                return 0.0
            corners = np.array(kept)
        return float(volumes(_fan(corners)).sum())


def periodic_faces(regions: Sequence[Sequence[Convex]]) -> tuple[np.ndarray, ...]:
    """The centres, faces and owners with which `beyond_faces` finds k in periodic `regions`.

    A cell that is wider than the zone gives one piece for each zone that it reaches.
    """
    most = max(len(cell.offsets) for cells in regions for cell in cells)
    pieces = []
    for owner, cells in enumerate(regions):
        for cell in cells:
            low, high = cell.corners.min(axis=0) - _MARGIN, cell.corners.max(axis=0) + _MARGIN
            for shift in np.ndindex(*np.ceil(high - low).astype(int)):
                faces = np.resize(np.c_[cell.normals, cell.offsets], (most, len(low) + 1))
                pieces.append((low + shift + 0.5, faces, owner))
    return tuple(map(np.array, zip(*pieces, strict=True)))


def interval(low: float, high: float) -> Convex:
    """The stretch of a one-dimensional zone from `low` to `high`."""
    corners = np.array([[low], [high]])
    return Convex(corners, corners[None], np.array([[-1.0], [1.0]]), np.array([-low, high]))


def trapezoids(polygon: np.ndarray, name: str) -> list[Convex]:
    """A polygon (n, 2) of any shape and orientation, cut vertically at each of its corners."""
    start, end = polygon, np.roll(polygon, -1, axis=0)
    left, right = np.minimum(start, end)[:, 0], np.maximum(start, end)[:, 0]
    pieces, orientations = [], set()
    for x0, x1 in pairwise(np.unique(polygon[:, 0])):
        if x1 - x0 < _ROUNDING:
            continue
        across = (left <= x0) & (right >= x1)
        origin, edge = start[across], (end - start)[across]
        y = origin[:, 1:] + ([x0, x1] - origin[:, :1]) * edge[:, 1:] / edge[:, :1]
        order = np.argsort(y.sum(axis=1))
        y, edge = y[order], edge[order]
        winding = np.cumsum(np.sign(edge[:, 0]))
        for i, heights in enumerate(np.diff(y, axis=0)):
            if heights.min() * (x1 - x0) < -_ROUNDING:
                orientations |= {1, -1}
            if winding[i] and heights.max() > _ROUNDING:
                orientations.add(winding[i])
                corners = [(x0, y[i, 0]), (x1, y[i, 1]), (x1, y[i + 1, 1]), (x0, y[i + 1, 0])]
                pieces.append(_trapezoid(np.array(corners), edge[i], edge[i + 1]))
    if len(orientations) > 1:
        raise InputError(f"the outline of {name} crosses itself; list its corners in order")
    return pieces


def _trapezoid(corners: np.ndarray, bottom: np.ndarray, top: np.ndarray) -> Convex:
    down, up = (np.sign(x) * np.array([y, -x]) / np.hypot(x, y) for x, y in (bottom, top))
    # The sides of the bounding box keep a sharp tip from reaching far within a tolerance.
    normals = np.vstack([down, -up, np.eye(2), -np.eye(2)])
    return Convex(corners, _fan(corners), normals, (corners @ normals.T).max(axis=0))


def wigner_seitz(basis: np.ndarray, metric: np.ndarray) -> Convex:
    """The points nearer to the origin than to any other point of a lattice.

    The rows of `basis` are the lattice's shortest primitive vectors; `metric` gives distances.
    """
    ndim = len(basis)
    if ndim == 1:
        return interval(-abs(basis.item()) / 2, abs(basis.item()) / 2)
    # In multiples of `basis` the cell is about as wide as long, whatever the lattice.
    gram = basis @ metric @ basis.T
    neighbours = integer_box([1] * ndim)
    neighbours = neighbours[neighbours.any(axis=1)]
    faces = 2 * neighbours @ gram / squared_lengths(neighbours, gram)[:, None]
    halfspaces = np.column_stack([faces, -np.ones(len(faces))])
    hull = scipy.spatial.ConvexHull(
        scipy.spatial.HalfspaceIntersection(halfspaces, np.zeros(ndim)).intersections
    )
    points = hull.points @ basis
    cones = np.pad(points[hull.simplices], ((0, 0), (0, 1), (0, 0)))
    normals = faces @ np.linalg.inv(basis).T
    lengths = np.linalg.norm(normals, axis=1)
    return Convex(points[hull.vertices], cones, normals / lengths[:, None], 1 / lengths)


def volumes(simplices: np.ndarray) -> np.ndarray:
    """The volume of each simplex, (n,)."""
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.abs(np.linalg.det(edges)) / factorial(simplices.shape[-1])


def centroid(simplices: np.ndarray) -> np.ndarray:
    """The centre of mass of the simplices, (dimension,)."""
    return np.average(simplices.mean(axis=1), axis=0, weights=volumes(simplices))


def plane_wave_average(simplices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The average of exp(2 pi i k.R) over the union of `simplices`, for each R: (n_vectors,).

    By the Hermite-Genocchi formula, the average over one simplex in d dimensions is d! times the
    divided difference of the exponential at the values that 2 pi i k.R takes on its corners.
    """
    ndim = simplices.shape[-1]
    phases = np.sort(2 * np.pi * np.einsum("scx,rx->src", simplices, vectors), axis=-1)
    differences = _divided_difference(phases.reshape(-1, ndim + 1)).reshape(phases.shape[:2])
    return factorial(ndim) * np.average(differences, axis=0, weights=volumes(simplices))


def _divided_difference(x: np.ndarray) -> np.ndarray:
    """exp[i x_0, ..., i x_m] for each ascending row of `x`."""
    order = x.shape[1] - 1
    if order == 0:
        return np.exp(1j * x[:, 0])
    result = np.empty(len(x), dtype=complex)
    spread = x[:, -1] - x[:, 0]
    wide = spread > 1
    upper, lower = _divided_difference(x[wide, 1:]), _divided_difference(x[wide, :-1])
    result[wide] = (upper - lower) / (1j * spread[wide])

    # Close nodes would cancel. Their series is sum_n i^n h_n / (n + m)!, where h_n is the sum of
    # all monomials of degree n in the distances from the centre, each at most 1/2.
    centre = x[~wide, 0] + spread[~wide] / 2
    h = np.zeros((16, len(centre)))
    h[0] = 1
    for node in x[~wide].T - centre:
        for n in range(1, len(h)):
            h[n] += node * h[n - 1]
    series = np.array([1j**n / factorial(n + order) for n in range(len(h))])
    result[~wide] = np.exp(1j * centre) * (series @ h)
    return result


def _fan(corners: np.ndarray) -> np.ndarray:
    """The triangles from the first corner of a convex polygon."""
    return np.array([corners[[0, i, i + 1]] for i in range(1, len(corners) - 1)])
