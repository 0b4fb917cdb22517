"""Cellular DMFT: a cluster with open boundaries, whose translates tile the lattice."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, one_of
from .._base.errors import InputError, Message, warn
from .._base.limits import MAX_CLUSTER_SIZE, PRINTED, TYPED, within_limit
from .._base.linalg import read_only
from .._kernel.loops import harmonic_waves
from .cluster import ASYMMETRY, Geometry, Harmonics, Kind, SiteSymmetry, row_order
from .lattice import Folding, Lattice, Supercell, is_superlattice, read_superlattice
from .positions import checked_positions, from_cartesian
from .symmetry import integer_box, keeps_hoppings, point_group, reduced_basis, squared_lengths

#: The trial centres of a compact cluster, along each axis: they hold 1/2, 1/3 and 1/4.
_CENTRES = 12
#: A cluster that is no more symmetric than the default is a rival only with less than this share
#: of its moment of inertia. The usual eight sites lose by 2.5 % to a square without a corner.
_ROUNDER = 0.95
_IN_CACHE = 2**14  # complex numbers


class CDMFT(Geometry):
    """A CDMFT cluster, whose matrices become ``Q(k) = sum_d Q_d exp(2 pi i k.d)``.

    ``Q_d`` is an average of ``Q[r, r']`` over the pairs of sites with ``r' - r = d``. The cluster
    index is ``site + n_sites * orbital``, as in TRIQS's ``TBSuperLattice``, unless `index` says
    otherwise.

    Parameters
    ----------
    lattice : Lattice, TBLattice or TbHk
        The original lattice, not the superlattice.
    supercell : (dimension, dimension) array_like of int, or Superlattice
        The superlattice vectors, one a row, in units of the lattice's. A 2x2 matrix on a lattice
        with three vectors gives a cluster in each `layer`.
    sites : (n_sites, dimension) array_like of int, optional
        The cluster's sites in the solver's order. The default is ``TBSuperLattice``'s order,
        with the first coordinate slowest; on a tilted supercell it is warned of unless it is the
        most compact shape. Where the cluster takes each orbital from other cells, as a
        honeycomb's hexagon does, give one list an orbital.
    average : {"site", "link", "center"}
        "site" divides the sum over pairs by the number of sites, and "link" by the number of
        pairs. "center" takes only the pairs nearest to the middle of the cluster. Only "site"
        keeps a traditional scheme causal; the Liouvillian scheme is causal with all three.
    cell : (dimension, dimension) array_like of int, optional
        An enlarged unit cell, for a state that breaks translation symmetry: ``[(1, 1), (1, -1)]``
        for a Neel state. Results then live on the enlarged `lattice`, and can be unfolded.
    symmetrize : bool
        With a `cell`: whether to average over the mirror images of the cluster that keep each
        sublattice in place. A state without those mirrors is warned of, and needs False.
    nambu : bool
        Whether the self-energy is a Nambu block, particles first and then holes.
    spinful : bool
        Whether the orbitals of a ``TBLattice`` include both spins. A `Lattice` says so itself.
    index : {"site_fastest", "orbital_fastest"}, optional
        How the self-energy numbers its rows: ``site + n_sites * orbital`` as ``TBSuperLattice``,
        or ``orbital + n_orbitals * site`` as TRIQS 4's ``fold``. Nambu holes count as orbitals.
        The default is the first, and for a ``Superlattice`` the second.
    positions : (M, dimension) array_like, optional
        The orbitals' positions in reduced coordinates, in place of the lattice's own.
        Only ``average="center"`` depends on them.
    layer : (2, 3) array_like of int, optional
        For a 2D cluster on a lattice with three vectors: the two lattice vectors in which its
        coordinates count. By default they span the xy plane, or that of the strong hoppings.

    Examples
    --------
    >>> from triqs_liouvillian import Lattice
    >>> square = Lattice([(1, 0), (0, 1)], {r: -1 for r in [(1, 0), (-1, 0), (0, 1), (0, -1)]})
    >>> CDMFT(square, [(2, 0), (0, 2)]).sites.tolist()
    [[0, 0], [0, 1], [1, 0], [1, 1]]
    """

    def __init__(
        self,
        lattice: Any,
        supercell: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        average: str = "site",
        cell: ArrayLike | None = None,
        symmetrize: bool = True,
        nambu: bool = False,
        spinful: bool = False,
        index: str | None = None,
        positions: ArrayLike | None = None,
        layer: ArrayLike | None = None,
    ) -> None:
        super().__init__(lattice, nambu, spinful)
        self._set_index(index, supercell)
        if is_superlattice(supercell):
            supercell, sites = read_superlattice(supercell, sites)
        self._positions = checked_positions(positions, self._given_lattice)
        self._average = one_of(average, "average", ["site", "link", "center"])
        self._set_layer(layer, finite_array(supercell, "supercell", int).shape == (2, 2))
        if self._layer and sites is not None:
            sites = self._layer.within(sites, "sites")
        self._supercell = tiling = Supercell(supercell, self._own_lattice.ndim)
        size = tiling.n_sites * self._orbitals_per_site
        within_limit(size, MAX_CLUSTER_SIZE, "orbitals in the cluster", "check `supercell`")
        self._sites = _checked_sites(sites, tiling, self._given_lattice.n_orbitals)

        self._symmetrize = bool(symmetrize)
        self._order = np.arange(size)
        by_orbital = self._lifted(self._sites).reshape(-1, tiling.n_sites, self._lattice.ndim)
        cells = np.resize(by_orbital, (self._orbitals_per_site, *by_orbital.shape[1:]))
        enlarged = None if cell is None else self._checked_cell(cell)
        tilings, placements = self._tilings(enlarged), [cells]
        if enlarged:
            tilings, placements = self._enlarge(enlarged, tilings, cells)
        self._superlattices = tuple(
            Folding(self._lattice, one, own) for one in tilings for own in placements
        )
        self._n_sites = tilings[0].n_sites
        shapes = np.array([own - own[:, :1] for own in placements])
        self._orbitals_share_sites = bool(
            (shapes == shapes[:, :1]).all() and (cells == cells[0]).all()
        )
        places = self._places(self._positions)
        self._maps = {
            name: PairAverage(self._lattice.units, places, placements, name)
            for name in {"site", self._average}
        }
        if sites is None:
            self._doubts += _shape_doubts(self._sites, self._supercell, self._own_lattice.units)
        for doubt in self._doubts:
            warn(doubt)

    supercell: np.ndarray = exposed("_supercell.matrix", "The superlattice vectors as rows.")
    sites: np.ndarray = exposed(
        "_sites",
        "The sites in the cluster's order, (n_sites, dimension), or one such list an orbital.",
    )
    average: str = exposed("_average", "How pairs of sites are averaged.")

    def __repr__(self) -> str:
        layer = f" in the layer {self._layer.vectors.tolist()}" if self._layer else ""
        return (
            f"<CDMFT: supercell {self.supercell.tolist()}{layer}, sites {self._sites.tolist()}, "
            f"{self._average} average>"
        )

    @classmethod
    def _restored(cls, lattice: Lattice, arguments: Mapping[str, Any]) -> Geometry:
        if "positions" not in arguments and np.ndim(arguments["sites"]) == 3:
            arguments = {**arguments, "symmetrize": False}  # it had no effect on such a cluster
        found = super()._restored(lattice, arguments)
        assert isinstance(found, CDMFT)
        if "positions" not in arguments and found._enlargement:  # a mirror had to be exact
            exact = found._images(found._enlargement.cell, exactly=True)
            if len(exact) == 1 < len(found._superlattices):
                return super()._restored(lattice, {**arguments, "symmetrize": False})
        return found

    @staticmethod
    def _formerly(lattice: Lattice) -> dict[str, Any]:
        return {"positions": from_cartesian(lattice)}

    def _smooth_with(self, positions: np.ndarray) -> Harmonics | None:
        if self._average != "center":
            return None
        placements = [folding.sites for folding in self._superlattices]
        return PairAverage(self._lattice.units, self._places(positions), placements, "center")

    def _checked_cell(self, cell: ArrayLike) -> Supercell:
        """A 2D `cell` repeats along the shortest step to the next layer."""
        vectors = finite_array(cell, "cell", int)
        if self._layer and vectors.shape == (2, 2):
            within = Supercell(vectors, 2, "cell").matrix
            vectors = np.vstack([self._lifted(within), self._layer.stackings()[0]])
        return Supercell(vectors, self._lattice.ndim, "cell")

    def _tilings(self, cell: Supercell | None) -> list[Supercell]:
        """The superlattice; with layers, one for each of the closest ways to stack the clusters.

        On a body-centred lattice any single one would break the point group.
        """
        if self._layer is None:
            return [self._supercell]
        steps = self._layer.stackings()
        if cell and (fitting := ~cell.split(steps)[1].any(axis=1)).any():
            steps = steps[fitting]
        within = self._lifted(self.supercell)
        return [Supercell(np.vstack([within, step]), 3) for step in self._layer.shortest(steps)]

    def _enlarge(
        self, cell: Supercell, tilings: list[Supercell], cells: np.ndarray
    ) -> tuple[list[Supercell], list[np.ndarray]]:
        """Go over to the enlarged lattice. Returns the supercells and the placements on it."""
        vectors, rest = cell.split(np.array([tiling.matrix for tiling in tilings]))
        if rest.any():
            raise InputError(
                f"the supercell {tilings[0].matrix.tolist()} is not made of whole cells "
                f"{cell.matrix.tolist()}, so that order does not fit the cluster; correct `cell`"
            )
        m, n, ndim = cells.shape
        basis = cell.default_sites()
        self._enlargement = Folding(self._lattice, cell, np.tile(basis, (m, 1, 1)))
        self._lattice = self._enlargement.lattice
        rows = cells.reshape(m * n, ndim)
        orbital = cell.locate(rows, basis)[1] + cell.n_sites * np.repeat(np.arange(m), n)
        self._order = np.argsort(orbital, kind="stable")
        images = (np.resize(self._lifted(self._moved(g)), rows.shape) for g in self._images(cell))
        placements = [cell.locate(image[self._order], basis)[0] for image in images]
        return [Supercell(own, ndim) for own in vectors], [
            own.reshape(m * len(basis), -1, ndim) for own in placements
        ]

    def _images(self, cell: Supercell, exactly: bool = False) -> list[np.ndarray]:
        """The identity, and an operation for each other way to lay the cluster on the sublattices.

        A 2x2 cluster on a Neel state holds one diagonal of each sublattice, and its mirror image
        the other. Without it the result would be ordered even where the cluster is not.
        """
        identity, first = np.eye(self._own_lattice.ndim, dtype=int), self._by_orbital[0]
        if not self._symmetrize:
            return [identity]
        found: dict[tuple[int, ...], np.ndarray] = {}
        # Mirrors along the axes come first: unlike rotations, they keep a d-wave gap's sign.
        for g in sorted(self._operations(exactly), key=lambda g: np.count_nonzero(g - identity)):
            if not cell.split(self._lifted(np.vstack([g - identity, self._shifts(g)])))[1].any():
                shift = (first @ g).min(axis=0) - first.min(axis=0)
                found.setdefault(tuple(cell.split(self._lifted(shift))[1]), g)
        return list(found.values())

    @property
    def _by_orbital(self) -> np.ndarray:
        """The cells of each orbital of the given lattice, (M, n_sites, dimension)."""
        shape = self._given_lattice.n_orbitals, *self._sites.shape[-2:]
        return np.broadcast_to(self._sites, shape)

    def _shifts(self, g: np.ndarray) -> np.ndarray:
        """The steps, none for the first orbital, that keep the orbitals together under `g`."""
        back = self._by_orbital.min(axis=1) - (self._by_orbital @ g).min(axis=1)
        return back - back[0]

    def _moved(self, g: np.ndarray) -> np.ndarray:
        """The image of `_by_orbital` under `g`."""
        return self._by_orbital @ g + self._shifts(g)[:, None]

    def _operations(self, exactly: bool = False) -> list[np.ndarray]:
        """The operations that keep the hoppings, the cluster's shape and the supercell."""
        return [
            g
            for g in point_group(self._own_lattice.units)
            if self._matches(g).any(axis=-1).all()
            and not self._supercell.split(self.supercell @ g)[1].any()
            and keeps_hoppings(self._own_lattice, g, self._shifts(g), exactly)
        ]

    def _matches(self, g: np.ndarray) -> np.ndarray:
        """Whether `g` and a shift back onto the cluster take site i to site j, (M, n, n)."""
        images, sites = (
            cells - cells.min(axis=1, keepdims=True)
            for cells in (self._by_orbital @ g, self._by_orbital)
        )
        return (images[:, :, None] == sites[:, None]).all(axis=-1)

    def _harmonics(self, kind: Kind) -> Harmonics:
        return self._maps["site" if kind == "causal" else self._average]

    def _both_weights(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self._harmonics("causal").weights(k)  # every average has the same waves
        return weights, weights

    def _sector_bases(self, samples: np.ndarray, doubts: list[str]) -> np.ndarray:
        if len(self._superlattices) > 1:
            placements = [folding.sites for folding in self._superlattices]
            ordered = samples[:, self._order[:, None], self._order]
            if (share := disagreement(placements, ordered)) > ASYMMETRY:
                cause = (
                    f"the self-energy and its mirror image differ by {share:.0%} on the bonds that "
                    "both hold, and that part is averaged away"
                )
                cure = "check the order of `sites`, or pass $symmetrize if the state has no mirror"
                doubts.append(Message(cause, cure, symmetrize=False))
        return np.eye(len(self._order))[None, self._order]

    def _displacements(self) -> np.ndarray:
        forward = self._maps["site"].displacements
        return np.vstack([np.zeros((1, self._lattice.ndim), dtype=int), forward, -forward])

    def _site_symmetry(self) -> SiteSymmetry | None:
        if self._enlargement is not None:
            return None
        by_orbital = (self._matches(g).argmax(axis=-1) for g in self._operations())
        permutations = [images[0] for images in by_orbital if (images == images[0]).all()]
        steps = self._by_orbital[0][:, None] - self._by_orbital[0]
        distances = np.linalg.norm(steps @ self._own_lattice.units, axis=-1)
        advice = "magnetic or charge order needs its enlarged `cell`, or it is averaged away"
        return SiteSymmetry(
            self._sites, np.unique(permutations, axis=0), distances, "sites", advice
        )

    def _as_given(self, q: np.ndarray) -> np.ndarray:
        rows = row_order(self._index, self._n_places, len(self._order))
        back = np.argsort(rows[self._order])
        return q[0][..., back[:, None], back]

    def _arguments(self) -> dict[str, Any]:
        return {
            "lattice": self._given_lattice,
            "supercell": self.supercell,
            "sites": self._sites,
            "average": self._average,
            "cell": None if self._enlargement is None else self._enlargement.cell.matrix,
            "symmetrize": self._symmetrize,
            "nambu": self._nambu,
            "spinful": self._spinful,
            "index": self._index,
            "positions": self._used_positions,
            "layer": self._layer and self._layer.vectors,
        }


def _checked_sites(sites: ArrayLike | None, supercell: Supercell, n_orbitals: int) -> np.ndarray:
    if sites is None or (points := finite_array(sites, "sites", int)).ndim < 3:
        return read_only(supercell.checked_sites(sites))
    if len(points) != n_orbitals:
        raise InputError(
            f"`sites` holds {len(points)} lists for {n_orbitals} orbital(s); give one list of "
            "sites for all orbitals, or one for each"
        )
    return read_only(np.array([supercell.checked_sites(own) for own in points]))


def _shape_doubts(sites: np.ndarray, supercell: Supercell, units: np.ndarray) -> tuple[str, ...]:
    """A doubt about default `sites` that are neither the box that was typed, nor most compact."""
    matrix = supercell.matrix
    if (np.count_nonzero(matrix, axis=1) == 1).all():
        return ()
    compact = compact_sites(supercell, units)
    rounder = _radii(compact @ units).sum() < _ROUNDER * _radii(sites @ units).sum()
    if not rounder and _n_symmetries(compact, units) <= _n_symmetries(sites, units):
        return ()
    cause = (
        f"the default sites of the supercell {matrix.tolist()} are {sites.tolist()}, as in "
        "TBSuperLattice, and that is not its most compact cluster"
    )
    cure = "list the solver's sites in its order: these, or the compact shape $sites"
    return (Message(cause, cure, sites=[tuple(site) for site in compact.tolist()]),)


def compact_sites(supercell: Supercell, units: np.ndarray) -> np.ndarray:
    """The cluster with the least moment of inertia: each site's image nearest to some centre."""
    matrix, metric, sites = supercell.matrix, units @ units.T, supercell.default_sites()
    ndim = len(matrix)
    periods = reduced_basis(matrix @ metric @ matrix.T) @ matrix
    cells = np.rint(sites @ np.linalg.inv(periods)).astype(int)
    images = sites[:, None] + (integer_box([2] * ndim) - cells[:, None]) @ periods
    per_axis = _CENTRES if ndim < 3 else _CENTRES // 3
    best = sites
    for centre in np.indices([per_axis] * ndim).reshape(ndim, -1).T / per_axis:
        for _ in range(3):  # the centre moves to the centre of mass, which settles a tie
            trial = images[
                np.arange(len(sites)), squared_lengths(images - centre, metric).argmin(1)
            ]
            centre = trial.mean(axis=0)
        if _more_compact(trial @ units, best @ units):
            best = trial
    return np.unique(best - best.min(axis=0), axis=0)


def _more_compact(points: np.ndarray, others: np.ndarray) -> bool:
    """By the second moment about the centre; by the fourth where that ties, as for a cross."""
    new, old = _radii(points), _radii(others)
    for power in (1, 2):
        gain = (old**power).sum() - (new**power).sum()
        if abs(gain) > TYPED * (old**power).sum():
            return bool(gain > 0)
    return False


def _radii(points: np.ndarray) -> np.ndarray:
    """The squared distances from the centre of mass."""
    return ((points - points.mean(axis=0)) ** 2).sum(axis=1)


def _n_symmetries(sites: np.ndarray, units: np.ndarray) -> int:
    shapes = [sites, *(sites @ point_group(units))]
    own, *images = (np.unique(shape - shape.min(axis=0), axis=0) for shape in shapes)
    return sum(np.array_equal(own, image) for image in images)


class PairAverage:
    """The harmonics 1, cos(2 pi k.d) and sin(2 pi k.d) over a cluster's displacements d.

    Each of `placements`, (M, n, dimension), lays the cluster on the lattice: it gives the cell of
    each row of the cluster matrix. The pairs of all placements are pooled. `places` are the
    orbitals' Cartesian positions.
    """

    def __init__(
        self, units: np.ndarray, places: np.ndarray, placements: Sequence[np.ndarray], average: str
    ) -> None:
        m, n, ndim = placements[0].shape
        displacements, element = _elements(placements)
        taken = np.ones(len(element), dtype=bool)
        if average == "center":
            positions = np.array(placements) @ units + places[:, None]
            rows = positions.reshape(len(placements), m * n, ndim)
            rows -= rows.mean(axis=1, keepdims=True)
            distance = np.linalg.norm(rows[:, :, None] + rows[:, None], axis=-1).ravel()
            nearest = np.full(element.max() + 1, np.inf)
            np.minimum.at(nearest, element, distance)
            # Orbital positions are often typed with few digits, and must not break a tie.
            taken = distance <= nearest[element] + TYPED * distance.max()
        pairs = n * len(placements) if average == "site" else np.bincount(element, taken)[element]

        self.positive = average == "site" or n * len(placements) == 1
        # Sorted displacements come in the order -d_last, ..., -d_1, 0, d_1, ..., d_last.
        self.displacements = displacements[len(displacements) // 2 + 1 :]
        self._m = m
        self._average = scipy.sparse.csr_array(
            (taken / pairs, (element, np.arange(len(element)) % (m * n) ** 2)),
            shape=(len(displacements) * m * m, (m * n) ** 2),
        )

    def table(self, q: np.ndarray) -> np.ndarray:
        """(1, ..., d, d) -> (n_harmonics, ..., M, M)."""
        rows = q.reshape(-1, q.shape[-1] ** 2)
        parts = np.array_split(rows, 1 + rows.size // _IN_CACHE)  # each is transposed
        flat = np.hstack([self._average @ part.T for part in parts])
        zero = len(self.displacements)
        by_step = np.moveaxis(flat.reshape(2 * zero + 1, self._m, self._m, flat.shape[1]), -1, 1)
        forward, backward = by_step[zero + 1 :], by_step[:zero][::-1]
        table = np.concatenate([by_step[[zero]], forward + backward, 1j * (forward - backward)])
        return table.reshape(len(table), *q.shape[1:-2], self._m, self._m)

    def as_series(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors and terms of `fourier_series` that sum `table` with the weights."""
        return self.displacements, table

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_harmonics)."""
        return harmonic_waves(k, self.displacements)


def disagreement(placements: Sequence[np.ndarray], samples: np.ndarray) -> float:
    """How far the placements' means of `samples` (n, d, d) differ, on the bonds that they share."""
    displacements, element = _elements(placements)
    m, values = len(placements[0]), samples.reshape(len(samples), -1).T
    sums = np.zeros((len(placements), len(displacements) * m * m, len(samples)), dtype=complex)
    counts = np.zeros((*sums.shape[:2], 1))
    for total, count, own in zip(sums, counts, element.reshape(len(sums), -1), strict=True):
        np.add.at(total, own, values)
        np.add.at(count, own, 1)
    means = sums / np.maximum(counts, 1)
    differences = (means - means[0]) * (counts * counts[0] > 0)
    # A Hartree term, however large, is the same in every placement.
    varying = means[0].reshape(len(displacements), m, m, -1).copy()
    on_site = varying[len(displacements) // 2]
    on_site -= np.eye(m)[..., None] * np.einsum("aaz->az", on_site).mean(axis=1)[:, None, None]
    size = np.linalg.norm(varying) + PRINTED * np.linalg.norm(means[0])
    return float(max(map(np.linalg.norm, differences)) / (size or 1))


def _elements(placements: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted displacements, and each pair's index into (displacement, orbital, orbital)."""
    m, n, ndim = placements[0].shape
    cells = np.reshape(placements, (len(placements), m * n, ndim))
    steps = (cells[:, None] - cells[:, :, None]).reshape(-1, ndim)
    displacements, which = np.unique(steps, axis=0, return_inverse=True)
    orbital = np.arange(m * n) // n
    element = (which.reshape(-1, m * n, m * n) * m + orbital[:, None]) * m + orbital
    return displacements, element.ravel()
