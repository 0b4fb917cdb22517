"""Cellular DMFT: a cluster with open boundaries, whose translates tile the lattice."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.checks import exposed, finite_array, one_of
from .._base.errors import InputError, Message
from .._base.limits import MAX_CLUSTER_SIZE, PRINTED, TYPED, within_limit
from .._base.linalg import read_only
from .cluster import ASYMMETRY, Geometry, Harmonics, Kind, SiteSymmetry
from .lattice import Folding, Lattice, Supercell, cos_and_sin
from .symmetry import hopping_symmetries


class CDMFT(Geometry):
    """A CDMFT cluster, whose matrices become ``Q(k) = sum_d Q_d exp(2 pi i k.d)``.

    ``Q_d`` is an average of ``Q[r, r']`` over the pairs of sites with ``r' - r = d``. The cluster
    index is ``site + n_sites * orbital``, as in TRIQS's ``TBSuperLattice``.

    Parameters
    ----------
    lattice : Lattice or TBLattice
        The original lattice, not the superlattice.
    supercell : (dimension, dimension) array_like of int
        The superlattice vectors, one a row, in units of the lattice's.
    sites : (n_sites, dimension) array_like of int, optional
        The cluster's sites in the solver's order. The default is ``TBSuperLattice``'s order,
        with the first coordinate slowest. Where the cluster takes each orbital from other
        cells, as a honeycomb's hexagon does, give one list an orbital.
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
    ) -> None:
        super().__init__(lattice, nambu, spinful)
        self._average = one_of(average, "average", ["site", "link", "center"])
        self._supercell = tiling = Supercell(supercell, self._lattice.ndim)
        size = tiling.n_sites * self._orbitals_per_site
        within_limit(size, MAX_CLUSTER_SIZE, "orbitals in the cluster", "check `supercell`")
        self._sites = _checked_sites(sites, tiling, self._given_lattice.n_orbitals)

        self._symmetrize = bool(symmetrize)
        self._order = np.arange(size)
        by_orbital = self._sites.reshape(-1, tiling.n_sites, self._lattice.ndim)
        cells = np.resize(by_orbital, (self._orbitals_per_site, *by_orbital.shape[1:]))
        placements = [cells]
        if cell is not None:
            tiling, placements = self._enlarge(Supercell(cell, self._lattice.ndim, "cell"), cells)
        self._superlattices = tuple(Folding(self._lattice, tiling, own) for own in placements)
        self._n_sites = tiling.n_sites
        shapes = np.array([own - own[:, :1] for own in placements])
        self._orbitals_share_sites = bool((shapes == shapes[:, :1]).all())
        self._maps = {
            name: PairAverage(self._lattice, placements, name) for name in {"site", self._average}
        }

    supercell: np.ndarray = exposed("_supercell.matrix", "The superlattice vectors as rows.")
    sites: np.ndarray = exposed(
        "_sites",
        "The sites in the cluster's order, (n_sites, dimension), or one such list an orbital.",
    )
    average: str = exposed("_average", "How pairs of sites are averaged.")

    def __repr__(self) -> str:
        return (
            f"<CDMFT: supercell {self.supercell.tolist()}, sites {self._sites.tolist()}, "
            f"{self._average} average>"
        )

    def _enlarge(self, cell: Supercell, cells: np.ndarray) -> tuple[Supercell, list[np.ndarray]]:
        """Go over to the enlarged lattice. Returns the supercell and the placements on it."""
        vectors, rest = cell.split(self.supercell)
        if rest.any():
            raise InputError(
                f"the supercell {self.supercell.tolist()} is not made of whole cells "
                f"{cell.matrix.tolist()}, so that order does not fit the cluster; correct `cell`"
            )
        m, n, ndim = cells.shape
        basis = cell.default_sites()
        self._enlargement = Folding(self._lattice, cell, np.tile(basis, (m, 1, 1)))
        self._lattice = self._enlargement.lattice
        rows = cells.reshape(m * n, ndim)
        orbital = cell.locate(rows, basis)[1] + cell.n_sites * np.repeat(np.arange(m), n)
        self._order = np.argsort(orbital, kind="stable")
        placements = [cell.locate(rows[self._order] @ g, basis)[0] for g in self._images(cell)]
        return Supercell(vectors, ndim), [
            own.reshape(m * len(basis), -1, ndim) for own in placements
        ]

    def _images(self, cell: Supercell) -> list[np.ndarray]:
        """The identity, and an operation for each other way to lay the cluster on the sublattices.

        A 2x2 cluster on a Neel state holds one diagonal of each sublattice, and its mirror image
        the other. Without it the result would be ordered even where the cluster is not.
        """
        identity = np.eye(self._lattice.ndim, dtype=int)
        if not self._symmetrize or self._sites.ndim == 3:
            return [identity]
        found: dict[tuple[int, ...], np.ndarray] = {}
        # Mirrors along the axes come first: unlike rotations, they keep a d-wave gap's sign.
        for g in sorted(self._operations(), key=lambda g: np.count_nonzero(g - identity)):
            if not cell.split(g - identity)[1].any():
                shift = (self._sites @ g).min(axis=0) - self._sites.min(axis=0)
                found.setdefault(tuple(cell.split(shift)[1]), g)
        return list(found.values())

    def _operations(self) -> list[np.ndarray]:
        """The operations that keep the hoppings, the cluster's shape and the supercell."""
        return [
            g
            for g in hopping_symmetries(self._given_lattice)
            if self._matches(g).any(axis=1).all()
            and not self._supercell.split(self.supercell @ g)[1].any()
        ]

    def _matches(self, g: np.ndarray) -> np.ndarray:
        """Whether `g`, followed by a shift back onto the cluster, takes site i to site j."""
        images = self._sites @ g
        return (images[:, None] - images.min(axis=0) == self._sites - self._sites.min(axis=0)).all(
            axis=-1
        )

    def _harmonics(self, kind: Kind) -> Harmonics:
        return self._maps["site" if kind == "causal" else self._average]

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
        if self._enlargement is not None or self._sites.ndim == 3:
            return None
        permutations = [self._matches(g).argmax(axis=1) for g in self._operations()]
        steps = self._sites[:, None] - self._sites
        distances = np.linalg.norm(steps @ self._lattice.units, axis=-1)
        advice = "magnetic or charge order needs its enlarged `cell`, or it is averaged away"
        return SiteSymmetry(
            self._sites, np.unique(permutations, axis=0), distances, "sites", advice
        )

    def _as_given(self, q: np.ndarray) -> np.ndarray:
        back = np.argsort(self._order)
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


class PairAverage:
    """The harmonics 1, cos(2 pi k.d) and sin(2 pi k.d) over a cluster's displacements d.

    Each of `placements`, (M, n, dimension), lays the cluster on the lattice: it gives the cell of
    each row of the cluster matrix. The pairs of all placements are pooled.
    """

    def __init__(self, lattice: Lattice, placements: Sequence[np.ndarray], average: str) -> None:
        m, n, ndim = placements[0].shape
        displacements, element = _elements(placements)
        taken = np.ones(len(element), dtype=bool)
        if average == "center":
            positions = (
                np.array(placements) @ lattice.units + lattice.orbital_positions[:, None, :ndim]
            )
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
        self._average = sparse.csr_matrix(
            (taken / pairs, (element, np.arange(len(element)) % (m * n) ** 2)),
            shape=(len(displacements) * m * m, (m * n) ** 2),
        )

    def table(self, q: np.ndarray) -> np.ndarray:
        """(1, ..., d, d) -> (n_harmonics, ..., M, M)."""
        flat = self._average @ q.reshape(-1, q.shape[-1] ** 2).T
        zero = len(self.displacements)
        by_step = np.moveaxis(flat.reshape(2 * zero + 1, self._m, self._m, flat.shape[1]), -1, 1)
        forward, backward = by_step[zero + 1 :], by_step[:zero][::-1]
        table = np.concatenate([by_step[[zero]], forward + backward, 1j * (forward - backward)])
        return table.reshape(len(table), *q.shape[1:-2], self._m, self._m)

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_harmonics)."""
        return np.hstack([np.ones((len(k), 1)), cos_and_sin(k, self.displacements)])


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
