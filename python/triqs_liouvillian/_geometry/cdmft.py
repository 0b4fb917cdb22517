"""Cellular DMFT: a cluster with open boundaries, whose translates tile the lattice."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._errors import InputError, finite_array, one_of
from .._limits import MAX_CLUSTER_SIZE, within_limit
from .._linalg import read_only
from .base import Geometry, Harmonics, Kind, SiteSymmetry
from .folding import Folding
from .point_group import hopping_symmetries
from .supercell import Supercell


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
    nambu : bool
        Whether the self-energy is a Nambu block, particles first and then holes.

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
        nambu: bool = False,
    ) -> None:
        super().__init__(lattice, nambu)
        self._average = one_of(average, "average", ["site", "link", "center"])
        self._supercell = tiling = Supercell(supercell, self._lattice.ndim)
        size = tiling.n_sites * self._orbitals_per_site
        within_limit(size, MAX_CLUSTER_SIZE, "orbitals in the cluster", "check `supercell`")
        self._sites = _checked_sites(sites, tiling, self._given_lattice.n_orbitals)

        by_orbital = self._sites.reshape(-1, tiling.n_sites, self._lattice.ndim)
        cells = np.resize(by_orbital, (self._orbitals_per_site, *by_orbital.shape[1:]))
        self._order = np.arange(size)
        if cell is not None:
            tiling, cells = self._enlarge(Supercell(cell, self._lattice.ndim, "cell"), cells)
        self._superlattice = Folding(self._lattice, tiling, cells)
        self._n_sites = tiling.n_sites
        self._orbitals_share_sites = bool((cells - cells[:, :1] == cells[0] - cells[0, 0]).all())

        positions = cells @ self._lattice.units
        positions += self._lattice.orbital_positions[:, None, : self._lattice.ndim]
        self._maps = {name: PairAverage(cells, positions, name) for name in {"site", self._average}}

    @property
    def supercell(self) -> np.ndarray:
        """The superlattice vectors as rows."""
        return self._supercell.matrix

    @property
    def sites(self) -> np.ndarray:
        """The sites in the cluster's order, (n_sites, dimension), or one such list an orbital."""
        return self._sites

    @property
    def average(self) -> str:
        """How pairs of sites are averaged."""
        return self._average

    def __repr__(self) -> str:
        return (
            f"<CDMFT: supercell {self.supercell.tolist()}, sites {self._sites.tolist()}, "
            f"{self._average} average>"
        )

    def _enlarge(self, cell: Supercell, cells: np.ndarray) -> tuple[Supercell, np.ndarray]:
        """Go over to the enlarged lattice, and return the supercell and the sites on it."""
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
        large_cells, sublattice = cell.locate(cells.reshape(m * n, ndim), basis)
        orbital = sublattice + cell.n_sites * np.repeat(np.arange(m), n)
        self._order = np.argsort(orbital, kind="stable")
        return Supercell(vectors, ndim), large_cells[self._order].reshape(m * len(basis), -1, ndim)

    def _harmonics(self, kind: Kind) -> Harmonics:
        if kind == "step":
            raise InputError(
                "scheme 'none' is DCA's step function, and CDMFT has no patches; "
                "use 'liouvillian', 'sigma', 'cumulant' or 'green'"
            )
        return self._maps["site" if kind == "causal" else self._average]

    def _sector_bases(self, samples: np.ndarray, doubts: list[str]) -> np.ndarray:
        return np.eye(len(self._order))[None, self._order]

    def _displacements(self) -> np.ndarray:
        forward = self._maps["site"].displacements
        return np.vstack([np.zeros((1, self._lattice.ndim), dtype=int), forward, -forward])

    def _site_symmetry(self) -> SiteSymmetry | None:
        if self._enlargement is not None or self._sites.ndim == 3:
            return None
        sites = self._sites - self._sites.min(axis=0)
        permutations = []
        for g in hopping_symmetries(self._given_lattice):
            images = sites @ g - (sites @ g).min(axis=0)
            match = (images[:, None] == sites).all(axis=-1)
            # The superlattice must stay too, or the bath does not have the symmetry.
            if match.any(axis=1).all() and not self._supercell.split(self.supercell @ g)[1].any():
                permutations.append(match.argmax(axis=1))
        distances = np.linalg.norm((sites[:, None] - sites) @ self._lattice.units, axis=-1)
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
            "nambu": self._nambu,
        }


class PairAverage:
    """The harmonics 1, cos(2 pi k.d) and sin(2 pi k.d) over a cluster's displacements d.

    `cells` (M, n, dimension) gives the cell of each row of the cluster matrix, and `positions`
    its Cartesian place.
    """

    def __init__(self, cells: np.ndarray, positions: np.ndarray, average: str) -> None:
        m, n, ndim = cells.shape
        row, column = np.indices((m * n, m * n)).reshape(2, -1)
        cells, positions = cells.reshape(m * n, ndim), positions.reshape(m * n, ndim)
        # Sorted displacements come in the order -d_last, ..., -d_1, 0, d_1, ..., d_last.
        displacements, which = np.unique(cells[column] - cells[row], axis=0, return_inverse=True)
        element = (which.ravel() * m + row // n) * m + column // n

        if average == "center":
            middle = (positions[row] + positions[column]) / 2 - positions.mean(axis=0)
            distance = np.linalg.norm(middle, axis=1)
            nearest = np.full(element.max() + 1, np.inf)
            np.minimum.at(nearest, element, distance)
            # Orbital positions are often typed with few digits, and must not break a tie.
            taken = distance <= nearest[element] + 1e-3 * distance.max()
        else:
            taken = np.ones(len(element), dtype=bool)
        pairs = n if average == "site" else np.bincount(element, taken)[element]

        self.positive = average == "site" or n == 1
        self.displacements = displacements[len(displacements) // 2 + 1 :]
        self._m = m
        self._average = sparse.csr_matrix(
            (taken / pairs, (element, np.arange(len(element)))),
            shape=(len(displacements) * m * m, len(element)),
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
        phase = 2 * np.pi * k @ self.displacements.T
        return np.hstack([np.ones((len(k), 1)), np.cos(phase), np.sin(phase)])


def _checked_sites(sites: ArrayLike | None, supercell: Supercell, n_orbitals: int) -> np.ndarray:
    if sites is None or (points := finite_array(sites, "sites", int)).ndim < 3:
        return read_only(supercell.checked_sites(sites))
    if len(points) != n_orbitals:
        raise InputError(
            f"`sites` holds {len(points)} lists for {n_orbitals} orbital(s); give one list of "
            "sites for all orbitals, or one for each"
        )
    return read_only(np.array([supercell.checked_sites(own) for own in points]))
