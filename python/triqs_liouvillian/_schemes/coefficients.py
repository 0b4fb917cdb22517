"""The frequency-independent part of a continued fraction, on the cluster and at any k."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._geometry.base import Geometry, Kind
from .._kernel.sums import summed
from .._linalg import dagger, hermitian_part


@dataclass(frozen=True, eq=False)
class ChainSpace:
    """The orbitals in which the chain lives: orthonormal columns `orbitals`, (M, m)."""

    geometry: Geometry
    orbitals: np.ndarray

    @cached_property
    def basis(self) -> np.ndarray:
        """These orbitals on every site of a sector, (d, m n_sites)."""
        return np.kron(self.orbitals, np.eye(self.geometry._n_sites))

    @property
    def whole(self) -> bool:
        return self.orbitals.shape[0] == self.orbitals.shape[1]

    def cut(self, q: np.ndarray) -> np.ndarray:
        """Sector matrices, restricted to the chain's space."""
        return q if self.whole else dagger(self.basis) @ q @ self.basis

    def on_cluster(self, q: np.ndarray) -> np.ndarray:
        """Restricted sector matrices, in the sector's whole index again."""
        return q if self.whole else self.basis @ q @ dagger(self.basis)

    def on_lattice(self, q: np.ndarray) -> np.ndarray:
        """(..., m, m) -> (..., M, M)."""
        return q if self.whole else self.orbitals @ q @ dagger(self.orbitals)

    def table(self, q: np.ndarray, kind: Kind) -> np.ndarray:
        """The harmonics (n_harmonics, ..., m, m) of restricted sector matrices."""
        table = self.geometry._harmonics(kind).table(self.on_cluster(q))
        return table if self.whole else dagger(self.orbitals) @ table @ self.orbitals


@dataclass(frozen=True, eq=False)
class ChainTables:
    """`static` (n_sectors, d, d), and `e` and `t` (n_sectors, n_levels, ., .) within `space`."""

    space: ChainSpace
    static: np.ndarray
    e: np.ndarray
    t: np.ndarray

    @property
    def n_levels(self) -> int:
        return self.e.shape[1]

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        static = self.space.geometry._harmonics("smooth").table(self.static)
        levels = [self.space.table(q, "smooth") for q in (self.e, self.t)]
        return [np.ascontiguousarray(hermitian_part(q), complex) for q in (static, *levels)]

    def at(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The static part (n_k, M, M), and e and t (n_k, n_levels, m, m)."""
        return self._at(k, self._tables)

    def for_kernel(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `at`, but with real e and t where they are numbers, which halves the work."""
        static, e, t = self._tables
        return self._at(k, [static, e.real, t.real] if e.shape[-1] == 1 else self._tables)

    def _at(
        self, k: np.ndarray, tables: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = self.space.geometry._harmonics("smooth").weights(k)
        static, e, t = (summed(weights, table) for table in tables)
        return static, e, t
