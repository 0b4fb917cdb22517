"""Tilings of the Brillouin zone, and the ones that are built in."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._errors import InputError, finite_array
from .lattice import plane_waves, unpadded
from .point_group import (
    METRIC_TOLERANCE,
    integer_box,
    point_group,
    reduced_basis,
    shortest_vectors,
    squared_lengths,
    symmetric_metric,
)
from .polytope import Convex, interval, plane_wave_average, trapezoids, wigner_seitz
from .supercell import Supercell

#: For each patch, the corners (n, dimension) of each of its pieces.
Outlines = Sequence[Sequence[np.ndarray]]


class Patches(ABC):
    """Regions that tile the zone, in reduced coordinates."""

    outlines: Outlines
    #: For each patch, convex polytopes that fill it.
    cells: Sequence[Sequence[Convex]]

    def __init__(self, units: np.ndarray) -> None:
        self._lattice_group = point_group(units)
        self.metric = symmetric_metric(units, self._lattice_group)

    def __len__(self) -> int:
        return len(self.cells)

    @abstractmethod
    def averages(self, vectors: np.ndarray) -> np.ndarray:
        """The average of exp(2 pi i k.R) over each patch, (n_patches, n_vectors)."""

    @abstractmethod
    def _fingerprints(self, g: np.ndarray) -> np.ndarray:
        """A row of numbers that identifies the image of each patch under the operation `g`."""

    def step(self, k: np.ndarray) -> np.ndarray:
        """1 in the patch that holds k, shared equally on a boundary: (n_k, n_patches)."""
        distance = np.full((len(self), len(k)), np.inf)
        for row, cells in zip(distance, self.cells, strict=True):
            for cell in cells:
                np.minimum(row, cell.distance(k), out=row)
        touching = distance <= distance.min(axis=0) + 1e-11
        return np.ascontiguousarray((touching / touching.sum(axis=0)).T)

    def symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        """The lattice's operations that permute the patches, and those that keep each in place."""
        tree = KDTree(self._fingerprints(np.eye(len(self.metric), dtype=int)).view(float))
        permuting, keeping = [], []
        for g in self._lattice_group:
            distance, image = tree.query(self._fingerprints(g).view(float))
            if distance.max() < 1e-7:
                permuting.append(g)
                if (image == np.arange(len(self))).all():
                    keeping.append(g)
        return np.array(permuting), np.array(keeping)


class Polygons(Patches):
    """Patches made of polygons, or of intervals in one dimension."""

    def __init__(self, units: np.ndarray, outlines: Outlines) -> None:
        super().__init__(units)
        self.outlines = outlines
        self.cells = [
            [cell for piece in pieces for cell in _convex_cells(piece, f"patch {index}")]
            for index, pieces in enumerate(outlines)
        ]
        self._probes = shortest_vectors(self.metric, 2 * len(outlines) + 40)

    def simplices(self, index: int) -> np.ndarray:
        """The simplices that fill one patch."""
        return np.concatenate([cell.simplices for cell in self.cells[index]])

    def averages(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([plane_wave_average(self.simplices(i), vectors) for i in range(len(self))])

    def _fingerprints(self, g: np.ndarray) -> np.ndarray:
        return self.averages(self._probes @ g)


def _convex_cells(piece: np.ndarray, name: str) -> list[Convex]:
    cells = trapezoids(piece, name) if piece.shape[1] == 2 else [interval(piece.min(), piece.max())]
    if sum(cell.volume for cell in cells) < 1e-12:
        raise InputError(f"{name} has a piece of no size, {piece.tolist()}; remove or correct it")
    return cells


class WignerSeitz(Patches):
    """The points nearest to each of the momenta of a periodic cluster."""

    def __init__(self, units: np.ndarray, cluster: Supercell, momenta: np.ndarray) -> None:
        super().__init__(units)
        self._cluster, self._momenta = cluster, momenta
        metric = np.linalg.inv(self.metric)
        spacing = np.linalg.inv(cluster.matrix).T
        self._cell = wigner_seitz(reduced_basis(spacing @ metric @ spacing.T) @ spacing, metric)
        self.cells = [[self._cell.shifted(momentum)] for momentum in momenta]
        self.outlines = [[cell.corners] for (cell,) in self.cells]

    def averages(self, vectors: np.ndarray) -> np.ndarray:
        shape = plane_wave_average(self._cell.simplices, vectors)
        return plane_waves(self._momenta, vectors) * shape

    def harmonics(self) -> np.ndarray:
        """For each site of the cluster, its periodic images that lie nearest to the origin.

        The patch averages of two harmonics are proportional if they belong to the same site, and
        orthogonal otherwise. So these are the shortest harmonics that tell the patches apart.
        """
        matrix = self._cluster.matrix
        periods = reduced_basis(matrix @ self.metric @ matrix.T) @ matrix
        sites = self._cluster.default_sites()
        cells = np.rint(sites @ np.linalg.inv(periods)).astype(int)
        images = sites[:, None] + (integer_box([2] * len(matrix)) - cells[:, None]) @ periods
        squares = squared_lengths(images, self.metric)
        return images[squares <= squares.min(axis=1, keepdims=True) * (1 + 1e-9)]

    def _fingerprints(self, g: np.ndarray) -> np.ndarray:
        return plane_waves(self._momenta, g)


def cluster_momenta(cluster: Supercell) -> np.ndarray:
    """The momenta in [0, 1) that are periodic on `cluster`, the first coordinate fastest."""
    dual = Supercell(cluster.matrix.T, len(cluster.matrix))
    multiples = np.rint(dual.default_sites() @ np.linalg.inv(dual.matrix) * dual.n_sites)
    return multiples.astype(int)[np.lexsort(multiples.T)] / dual.n_sites


def checked_momenta(momenta: ArrayLike, n_patches: int, ndim: int) -> np.ndarray:
    """`momenta` as (n_patches, dimension), without TRIQS's padding with zeros."""
    given = finite_array(momenta, "momenta")
    if (points := unpadded(given, ndim)) is None or len(points) != n_patches:
        raise InputError(
            f"`momenta` has shape {given.shape}, but {n_patches} patch(es) need "
            f"({n_patches}, {ndim}), in reduced coordinates"
        )
    return points


def match_momenta(momenta: ArrayLike | None, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(order, shifts) such that ``exact[order] + shifts`` are `momenta` without their rounding."""
    if momenta is None:
        return np.arange(len(exact)), np.zeros_like(exact)
    given = checked_momenta(momenta, *exact.shape)
    differences = given[:, None] - exact
    distance = np.abs(differences - np.rint(differences)).max(axis=-1)
    order = distance.argmin(axis=1)
    listed = f"{exact[:16].round(4).tolist()}{' ...' if len(exact) > 16 else ''}"
    for i, patch in enumerate(order):
        stranger = distance[i, patch] > 1e-3
        if stranger or patch in order[:i]:
            fault = "is no patch momentum" if stranger else "repeats an earlier patch"
            raise InputError(
                f"`momenta`[{i}] = {given[i].tolist()} {fault}; give each of {listed} once, in "
                "reduced coordinates (0.5 for pi)"
            )
    return order, np.rint(given - exact[order])


def _star() -> list[np.ndarray]:
    """The four star patches of Pelz, von Delft and Gleis, each drawn round its momentum."""
    b = 1 - 1 / np.sqrt(8)
    a, c = 1 / (4 * b), 1 - 1 / np.sqrt(2)

    def octagon(x: float, corner: tuple[float, float], y: float) -> np.ndarray:
        """Through (x, 0), `corner` and (0, y), in units of pi, and their mirror images."""
        half = np.array([(x, 0), corner, (0, y), (-corner[0], corner[1])])
        return np.vstack([half, -half]) / 2

    return [
        octagon(a, (b, b), a),
        octagon(1 - a, (1 - b, b), c) + np.array([0.5, 0]),
        octagon(c, (b, 1 - b), 1 - a) + np.array([0, 0.5]),
        octagon(1 - c, (1 - b, 1 - b), 1 - c) + 0.5,
    ]


def _two() -> list[np.ndarray]:
    """The square |kx|, |ky| < pi / sqrt(2), and the rest as a cross round (pi, pi)."""
    half = 1 / np.sqrt(8)
    arm = 0.5 - half
    quarter_turn = np.array([(0, 1), (-1, 0)])
    turns = [np.linalg.matrix_power(quarter_turn, n) for n in range(4)]
    square = np.vstack([np.array([(half, half)]) @ turn for turn in turns])
    cross = np.vstack([np.array([(0.5, arm), (arm, arm), (arm, 0.5)]) @ turn for turn in turns])
    return [square, cross + 0.5]


#: The supercell of each named patching, and its polygons in the order of `cluster_momenta`.
NAMED = {"star": ([(2, 0), (0, 2)], _star()), "two": ([(1, 1), (1, -1)], _two())}


def require_rectangular(units: np.ndarray, name: str) -> None:
    """Refuse a lattice on which the named patches would not respect the symmetry."""
    lengths = np.linalg.norm(units, axis=1)
    if len(units) != 2 or abs(units[0] @ units[1]) > METRIC_TOLERANCE * lengths.prod():
        raise InputError(
            f"the {name!r} patches need a 2D lattice with perpendicular primitive vectors, but "
            f"`units` are {units.tolist()}; give `patches` as a supercell matrix, such as "
            f"{(2 * np.eye(len(units), dtype=int)).tolist()}"
        )
