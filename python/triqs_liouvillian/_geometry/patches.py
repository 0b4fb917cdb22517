"""Tilings of the Brillouin zone: those that are built in, and the user's own."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import EPS, EXACT, MAX_CLUSTER_SIZE, PRINTED, ROUNDING, TYPED, within_limit
from .._kernel.loops import beyond_faces
from . import symmetry
from .lattice import Supercell, plane_waves, unpadded
from .polytope import (
    Convex,
    centroid,
    interval,
    periodic_faces,
    plane_wave_average,
    trapezoids,
    wigner_seitz,
)

#: For each patch, the corners (n, dimension) of each of its pieces.
Outlines = Sequence[Sequence[np.ndarray]]

_MAX_CORNERS = 20_000  # the test for overlaps takes their square
_MAX_WIDTH = 64  # of one piece, in zones
_MANY = 4000  # momenta, for which a raster of the zone pays
_ON_BORDER = 1e-11  # in reduced coordinates: the rounding of a polygon's faces


class Patches(ABC):
    """Regions that tile the zone, in reduced coordinates."""

    outlines: Outlines
    #: For each patch, convex polytopes that fill it.
    cells: Sequence[Sequence[Convex]]

    def __init__(self, units: np.ndarray) -> None:
        self._lattice_group = symmetry.point_group(units)
        self.metric = symmetry.symmetric_metric(units, self._lattice_group)

    def __len__(self) -> int:
        return len(self.cells)

    @abstractmethod
    def averages(self, vectors: np.ndarray) -> np.ndarray:
        """The average of exp(2 pi i k.R) over each patch, (n_patches, n_vectors)."""

    @abstractmethod
    def bond_averages(
        self, momenta: np.ndarray, offset: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        """The same with the factor exp(2 pi i (k - K).offset), each patch lying round its K."""

    def images(self, q: np.ndarray) -> np.ndarray:
        """The periodic images of momenta `q` that lie near zero, (n_q, n_images, dimension)."""
        return symmetry.near_images(q, np.linalg.inv(self.metric))

    @abstractmethod
    def _fingerprints(self, g: np.ndarray) -> np.ndarray:
        """A row of numbers that identifies the image of each patch under the operation `g`."""

    def step(self, k: np.ndarray) -> np.ndarray:
        """1 in the patch that holds k, shared equally on a boundary: (n_k, n_patches)."""
        if len(k) < _MANY:
            return self._shares(k).T
        n = len(self._raster)
        pixels = np.floor(k * n).astype(int) & (n - 1)
        owner = self._raster.take(reduce(lambda place, x: place * n + x, pixels.T))
        shares, near = (
            (owner == np.arange(len(self), dtype=np.int16)[:, None]).astype(float),
            np.flatnonzero(owner < 0),
        )
        shares[:, near] = self._shares(k[near])
        return shares.T

    def _shares(self, k: np.ndarray) -> np.ndarray:
        distance = beyond_faces(k, *self._faces)
        touching = distance <= distance.min(axis=0) + _ON_BORDER
        return np.asarray(touching / touching.sum(axis=0))

    @cached_property
    def _raster(self) -> np.ndarray:
        """For each pixel of the zone, the patch that holds all of it; -1 near a boundary."""
        ndim = len(self.metric)
        shape = (2 ** (16 // ndim),) * ndim
        centers = (np.indices(shape).reshape(ndim, -1).T + 0.5) / shape[0]
        near = beyond_faces(centers, *self._faces) < 0.51 * np.sqrt(ndim) / shape[0]
        return (
            np.where(near.sum(axis=0) == 1, near.argmax(axis=0), -1).astype(np.int16).reshape(shape)
        )

    @cached_property
    def _faces(self) -> tuple[np.ndarray, ...]:
        return periodic_faces(self.cells)

    def symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        """The lattice's operations that permute the patches, and those that keep each in place."""
        return self._symmetries

    @cached_property
    def _symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        tree = scipy.spatial.KDTree(
            self._fingerprints(np.eye(len(self.metric), dtype=int)).view(float)
        )
        permuting, keeping = [], []
        for g in self._lattice_group:
            distance, image = tree.query(self._fingerprints(g).view(float))
            if distance.max() < 0.1 * PRINTED:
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
        self._probes = symmetry.shortest_vectors(self.metric, 2 * len(outlines) + 40)

    def simplices(self, index: int) -> np.ndarray:
        """The simplices that fill one patch."""
        return np.concatenate([cell.simplices for cell in self.cells[index]])

    def averages(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([plane_wave_average(self.simplices(i), vectors) for i in range(len(self))])

    def bond_averages(
        self, momenta: np.ndarray, offset: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        shapes = [
            plane_wave_average(self._round(momentum, pieces), vectors + offset)
            for momentum, pieces in zip(momenta, self._pieces, strict=True)
        ]
        return plane_waves(momenta, vectors) * shapes

    @cached_property
    def _pieces(self) -> list[list[np.ndarray]]:
        """For each patch, the simplices of each of its pieces."""
        cells = [[_convex_cells(piece, "a patch") for piece in own] for own in self.outlines]
        return [[np.concatenate([c.simplices for c in piece]) for piece in own] for own in cells]

    def _round(self, momentum: np.ndarray, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """The simplices of `pieces`, counted from `momentum`, each piece in its nearest image."""
        moved = []
        for simplices in pieces:
            centre = centroid(simplices)
            images = self.images((centre - momentum)[None])[0]
            nearest = symmetry.squared_lengths(images, np.linalg.inv(self.metric)).argmin()
            moved.append(simplices - centre + images[nearest])
        return np.concatenate(moved)

    def _fingerprints(self, g: np.ndarray) -> np.ndarray:
        return self.averages(self._probes @ g)


def _convex_cells(piece: np.ndarray, name: str) -> list[Convex]:
    cells = trapezoids(piece, name) if piece.shape[1] == 2 else [interval(piece.min(), piece.max())]
    if sum(cell.volume for cell in cells) < EXACT:
        raise InputError(f"{name} has a piece of no size, {piece.tolist()}; remove or correct it")
    return cells


class WignerSeitz(Patches):
    """The points nearest to each of the momenta of a periodic cluster."""

    def __init__(self, units: np.ndarray, cluster: Supercell, momenta: np.ndarray) -> None:
        super().__init__(units)
        self._cluster, self._momenta = cluster, momenta
        metric = np.linalg.inv(self.metric)
        spacing = np.linalg.inv(cluster.matrix).T
        self._cell = wigner_seitz(
            symmetry.reduced_basis(spacing @ metric @ spacing.T) @ spacing, metric
        )
        self.cells = [[self._cell.shifted(momentum)] for momentum in momenta]
        self.outlines = [[cell.corners] for (cell,) in self.cells]

    def averages(self, vectors: np.ndarray) -> np.ndarray:
        shape = plane_wave_average(self._cell.simplices, vectors)
        return plane_waves(self._momenta, vectors) * shape

    def bond_averages(
        self, momenta: np.ndarray, offset: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        shape = plane_wave_average(self._cell.simplices, vectors + offset)
        return plane_waves(momenta, vectors) * shape

    def harmonics(self, offset: np.ndarray | None = None) -> np.ndarray:
        """For each site of the cluster, its periodic images R with the shortest ``R + offset``.

        The patch averages of two harmonics are proportional if they belong to the same site, and
        orthogonal otherwise. So these are the shortest harmonics that tell the patches apart.
        """
        matrix = self._cluster.matrix
        periods = symmetry.reduced_basis(matrix @ self.metric @ matrix.T) @ matrix
        sites = self._cluster.default_sites()
        shift, tie = (0, 0.0) if offset is None else (offset, symmetry.bond_tie(self.metric))
        cells = np.rint((sites + shift) @ np.linalg.inv(periods)).astype(int)
        images = (
            sites[:, None] + (symmetry.integer_box([2] * len(matrix)) - cells[:, None]) @ periods
        )
        squares = symmetry.squared_lengths(images + shift, self.metric)
        return images[squares <= squares.min(axis=1, keepdims=True) * (1 + ROUNDING) + tie]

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
        stranger = distance[i, patch] > TYPED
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
    if len(units) != 2 or abs(units[0] @ units[1]) > symmetry.METRIC_TOLERANCE * lengths.prod():
        raise InputError(
            f"the {name!r} patches need a 2D lattice with perpendicular primitive vectors, but "
            f"`units` are {units.tolist()}; give `patches` as a supercell matrix, such as "
            f"{(2 * np.eye(len(units), dtype=int)).tolist()}"
        )


def _nesting(value: Any) -> int:
    """How many levels of lists lie above the first number, counting no further than five."""
    depth = 0
    while depth < 5 and np.iterable(value) and isinstance(value, list | tuple | np.ndarray):
        depth += 1
        value = next(iter(value), None)
    return depth


def are_planar(patches: Any) -> bool:
    """Whether `patches` is a name, or its innermost lists are pairs."""
    for _ in range(_nesting(patches) - 1):
        patches = patches[0]
    return isinstance(patches, str) or (_nesting(patches) == 1 and len(patches) == 2)


def are_polygons(patches: Any, ndim: int) -> bool:
    """Whether `patches` is nested too deeply for a supercell matrix, or in 1D holds intervals."""
    depth = _nesting(patches)
    return depth > 2 or (ndim == 1 and depth == 2 and (len(patches), len(patches[0])) != (1, 1))


def checked_polygons(patches: Any, units: np.ndarray) -> Polygons:
    """`patches` as `Polygons`, refused unless they cover each point of the zone once."""
    polygons = Polygons(units, _outlines(patches, len(units)))
    covered = sum(cell.volume for cells in polygons.cells for cell in cells)
    units_hint = "corners are in reduced coordinates (0.5 for pi), and need full precision"
    if covered > 2 + ROUNDING:
        raise InputError(f"`patches` overlap: they cover {covered:.6g} zones; {units_hint}")
    overlaps = _overlaps(polygons)
    if sum(overlaps.values()) > ROUNDING:
        (first, second), size = max(overlaps.items(), key=lambda item: item[1])
        who = f"patches {first} and {second}" if first != second else f"parts of patch {first}"
        raise InputError(
            f"{who} overlap on {size:.3g} of the zone, counting periodic images; each k must lie "
            f"in one patch; {units_hint}"
        )
    if covered < 1 - ROUNDING:
        raise InputError(
            f"`patches` leave a hole of {1 - covered:.3g} of the zone; each k must lie in one "
            f"patch; {units_hint}"
        )
    return polygons


def _outlines(patches: Any, ndim: int) -> Outlines:
    if ndim == 3:
        raise InputError(
            "`patches` of a 3D lattice must be a supercell matrix, or polygons in its layers; give "
            "each corner two coordinates"
        )
    within_limit(len(patches), MAX_CLUSTER_SIZE, "patches", "check `patches`")
    outlines = []
    for index, patch in enumerate(patches):
        # An interval may be written (from, to), or as two corners [[from], [to]].
        column = ndim == 1 and _nesting(patch) == 2 and len(patch[0]) == 1
        pieces = [patch] if _nesting(patch) <= ndim or column else patch
        outlines.append([_piece(piece, ndim, f"patches[{index}]") for piece in pieces])
    corners = sum(len(piece) for pieces in outlines for piece in pieces)
    within_limit(corners, _MAX_CORNERS, "corners", "simplify the polygons of `patches`")
    return outlines


def _piece(piece: Any, ndim: int, name: str) -> np.ndarray:
    corners = finite_array(piece, name)
    if ndim == 1 and corners.shape in ((2,), (2, 1)):
        corners = corners.reshape(2, 1)
    elif ndim == 1 or corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        wanted = (
            "an interval (from, to)" if ndim == 1 else "a polygon of 3 or more corners (k1, k2)"
        )
        raise InputError(
            f"`{name}` holds a piece of shape {corners.shape}; a patch is {wanted}, or a list of "
            "these"
        )
    width = np.ptp(corners, axis=0).max()
    within_limit(width, _MAX_WIDTH, f"zones spanned by `{name}`", "use reduced coordinates")
    return corners


def _overlaps(polygons: Polygons) -> dict[tuple[int, int], float]:
    """The size of the region that each pair of patches shares, over all periodic images."""
    owners = [index for index, cells in enumerate(polygons.cells) for _ in cells]
    cells = [cell for cells in polygons.cells for cell in cells]
    low = np.array([cell.corners.min(axis=0) for cell in cells]) + 10 * EPS
    high = np.array([cell.corners.max(axis=0) for cell in cells]) - 10 * EPS
    shared: dict[tuple[int, int], float] = defaultdict(float)
    for i, cell in enumerate(cells):
        # The reciprocal lattice vectors that make the bounding box of cell j meet that of cell i.
        first = np.ceil(low[i] - high[: i + 1]).astype(int)
        last = np.floor(high[i] - low[: i + 1]).astype(int)
        for j in np.flatnonzero((first <= last).all(axis=1)):
            for shift in product(*map(range, first[j], last[j] + 1)):
                if j != i or any(shift):
                    shared[owners[j], owners[i]] += cell.overlap(cells[j].shifted(np.array(shift)))
    return shared


def polygon_momenta(polygons: Polygons, momenta: ArrayLike | None, central: bool) -> np.ndarray:
    """One momentum in each patch: the given ones, or else the patches' centres.

    A patch that does not hold its centre, such as a ring, gets some point inside it instead,
    unless `central` forbids that.
    """
    if momenta is None:
        return np.array([_centre(polygons, index, central) for index in range(len(polygons))])
    points = checked_momenta(momenta, len(polygons), len(polygons.metric))
    for index, shares in enumerate(polygons.step(points)):
        if not shares[index]:
            raise InputError(
                f"`momenta`[{index}] = {points[index].tolist()} lies in patch {shares.argmax()}, "
                f"not in patch {index}; list `patches` and `momenta` both in the order of the "
                "self-energy, in reduced coordinates (0.5 for pi)"
            )
    return points


def _centre(polygons: Polygons, index: int, central: bool) -> np.ndarray:
    trials = []
    if len(polygons.outlines[index]) == 1:
        trials.append(centroid(polygons.simplices(index)))
    # The circular mean joins pieces that the boundary of the zone has cut apart.
    means = plane_wave_average(polygons.simplices(index), np.eye(len(polygons.metric)))
    if np.abs(means).min() > PRINTED:
        trials.append((np.angle(means) / (2 * np.pi)).round(14) % 1)
    for trial in trials:
        if beyond_faces(trial[None], *polygons._faces)[index, 0] < _ON_BORDER:
            return trial.round(14) + 0.0
    if central:
        raise InputError(
            f"patch {index} does not hold its own centre, so it has no evident momentum for "
            'form_factors="pointwise"; give `momenta`'
        )
    return centroid(max(polygons.cells[index], key=lambda cell: cell.volume).simplices)
