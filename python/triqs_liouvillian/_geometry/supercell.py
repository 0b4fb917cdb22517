"""Integer arithmetic of a superlattice, and the tight-binding model on it."""

from collections import defaultdict

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array
from .._limits import MAX_CLUSTER_SIZE, within_limit
from .lattice import Lattice, unpadded


class Supercell:
    """The superlattice spanned by the rows of an integer matrix."""

    def __init__(self, vectors: ArrayLike, ndim: int, name: str = "supercell") -> None:
        matrix = np.atleast_2d(finite_array(vectors, name, int))
        if matrix.shape != (ndim, ndim):
            raise InputError(
                f"`{name}` has shape {matrix.shape}, but a {ndim}D lattice needs {ndim} vector(s) "
                f"of {ndim} integer(s), such as {(2 * np.eye(ndim, dtype=int)).tolist()}"
            )
        self.matrix = matrix
        self.n_sites = round(abs(np.linalg.det(matrix)))
        if self.n_sites == 0:
            raise InputError(f"the vectors of `{name}` {matrix.tolist()} are not independent")
        within_limit(self.n_sites, MAX_CLUSTER_SIZE, "sites", f"check `{name}`")
        self._adjugate = np.rint(np.linalg.inv(matrix) * self.n_sites).astype(int)

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cells, rest) with ``points = cells @ matrix + rest``, and rest inside the cell."""
        cells = (points @ self._adjugate) // self.n_sites
        return cells, points - cells @ self.matrix

    def default_sites(self) -> np.ndarray:
        """The lattice points inside the cell, first coordinate slowest, as ``TBSuperLattice``."""
        ndim = len(self.matrix)
        sites = np.zeros((1, ndim), dtype=int)
        steps = np.vstack([sites, np.eye(ndim, dtype=int)])
        while len(sites) < self.n_sites:
            sites = np.unique(self.split((sites[:, None] + steps).reshape(-1, ndim))[1], axis=0)
        return sites

    def checked_sites(self, sites: ArrayLike | None) -> np.ndarray:
        """`sites` as (n_sites, dimension), refused unless their translates tile the lattice."""
        if sites is None:
            return self.default_sites()
        given, ndim = finite_array(sites, "sites", int), len(self.matrix)
        if (points := unpadded(given, ndim)) is None:
            raise InputError(f"`sites` has shape {given.shape}; give {ndim} integer(s) a site")
        if len(points) != self.n_sites:
            raise InputError(
                f"`sites` lists {len(points)} site(s), but the supercell {self.matrix.tolist()} "
                f"holds {self.n_sites}; correct one of them"
            )
        seen: dict[tuple[int, ...], list[int]] = {}
        for point, rest in zip(points.tolist(), self.split(points)[1].tolist(), strict=True):
            if tuple(rest) in seen:
                raise InputError(
                    f"`sites` do not tile the lattice: {seen[tuple(rest)]} and {point} differ by a "
                    f"vector of the supercell {self.matrix.tolist()}; correct one of them"
                )
            seen[tuple(rest)] = point
        return points

    def locate(self, points: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cells, index) with ``points = cells @ matrix + sites[index]``."""
        site_cells, site_rests = self.split(sites)
        number = {tuple(rest): i for i, rest in enumerate(site_rests.tolist())}
        cells, rests = self.split(points)
        index = np.array([number[tuple(rest)] for rest in rests.tolist()])
        return cells - site_cells[index], index

    def fold(self, lattice: Lattice, sites: np.ndarray) -> Lattice:
        """`lattice` with this cell as its unit cell.

        `sites` (M, n_sites, dimension) are the cells of each orbital. The new orbital index is
        ``site + n_sites * orbital``.
        """
        m, n = lattice.n_orbitals, self.n_sites
        hoppings: dict[tuple[int, ...], np.ndarray] = defaultdict(
            lambda: np.zeros((m * n, m * n), dtype=complex)
        )
        for displacement, matrix in lattice.hoppings.items():
            for a, b in np.argwhere(matrix):
                cells, index = self.locate(sites[a] + displacement, sites[b])
                for site, cell in enumerate(cells.tolist()):
                    hoppings[tuple(cell)][site + n * a, index[site] + n * b] += matrix[a, b]
        positions = np.repeat(lattice.orbital_positions, n, axis=0)
        positions[:, : lattice.ndim] += sites.reshape(m * n, -1) @ lattice.units
        names = [f"{name}{site}" for name in lattice.orbital_names for site in range(n)]
        return Lattice(self.matrix @ lattice.units, hoppings, positions, names)
