"""A cluster's continued fraction, and its coefficients at any k."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.limits import ROUNDING
from .._base.linalg import dagger, hermitian_part, slices
from .._geometry.cluster import Geometry, Kind
from .._kernel.loops import continued_fraction, summed
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.fraction import chain_poles
from .._selfenergy.poles import Poles, pooled

_BY_SYMMETRY = 1e-13  # a harmonic this much smaller than the largest vanishes by symmetry
_MOVED = 256  # frequencies at a time


@dataclass(frozen=True, eq=False)
class ClusterChain:
    """``Sigma = static + t_1 [z - e_1 - F_1 - t_2 [z - e_2 - F_2 - ...]^-1 t_2]^-1 t_1``.

    Attributes
    ----------
    orbitals : (M, m)
        Orthonormal columns: the orbitals that have a dynamic self-energy. The levels live in them.
    static : (n_sectors, d, d)
    e, t : (n_sectors, n_levels, m n_sites, m n_sites)
    remainders : tuple of Poles
        For a discrete spectrum, the F_n of the last level in each sector. The other F_n are zero.
    fast : (n_fast, len(used), n_z, m, m)
        The harmonics of the last n_fast of the F_n, at the frequencies `argument`. These are z,
        less any eta that the F_n have absorbed. Only the harmonics in `used` differ from zero.
    """

    geometry: Geometry
    orbitals: np.ndarray
    static: np.ndarray
    e: np.ndarray
    t: np.ndarray
    remainders: tuple[Poles, ...] | None = None
    argument: np.ndarray = field(default_factory=lambda: np.zeros(0))
    fast: np.ndarray = field(default_factory=lambda: np.zeros(0))
    used: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def empty(cls, geometry: Geometry, sectors: Sequence[Any]) -> "ClusterChain":
        """The orbitals and the static part of `sectors`, with no level yet."""
        orbitals = _active_orbitals(sectors, geometry)
        size = orbitals.shape[1] * geometry._n_sites
        levels = np.zeros((len(sectors), 0, size, size))
        return cls(geometry, orbitals, np.stack([s.static for s in sectors]), levels, levels)

    @property
    def n_levels(self) -> int:
        return self.e.shape[1]

    @property
    def whole(self) -> bool:
        """Whether every orbital takes part."""
        return self.orbitals.shape[0] == self.orbitals.shape[1]

    @cached_property
    def basis(self) -> np.ndarray:
        """The chain's orbitals on every site of a sector, (d, m n_sites)."""
        return np.kron(self.orbitals, np.eye(self.geometry._n_sites))

    def cut(self, q: np.ndarray) -> np.ndarray:
        """Sector matrices, restricted to the chain's orbitals."""
        return q if self.whole else dagger(self.basis) @ q @ self.basis

    def on_cluster(self, q: np.ndarray) -> np.ndarray:
        """Restricted sector matrices, in the sector's whole index again."""
        return q if self.whole else self.basis @ q @ dagger(self.basis)

    def on_lattice(self, q: np.ndarray) -> np.ndarray:
        """(..., m, m) -> (..., M, M)."""
        return q if self.whole else self.orbitals @ q @ dagger(self.orbitals)

    def table(self, q: np.ndarray, kind: Kind = "causal") -> np.ndarray:
        """The harmonics (n_harmonics, ..., m, m) of restricted sector matrices."""
        table = self.geometry._harmonics(kind).table(self.on_cluster(q))
        return table if self.whole else dagger(self.orbitals) @ table @ self.orbitals

    def at(self, k: np.ndarray) -> list[np.ndarray]:
        """The static part (n_k, M, M), and e and t (n_k, n_levels, m, m): real if m = 1."""
        weights = self.geometry._harmonics("smooth").weights(k)
        return [summed(weights, table) for table in self._tables]

    def static_at(self, k: np.ndarray) -> np.ndarray:
        """The static part alone."""
        return summed(self.geometry._harmonics("smooth").weights(k), self._tables[0])

    def fraction(
        self, k: np.ndarray, levels: slice = slice(None), *, static: bool, end: Any = None
    ) -> np.ndarray:
        """The fraction of these `levels` at `k` and `argument`, (n_k, n_z, m, m).

        Only a `whole` chain can add its `static` part. `end` is added to the last fast mode.
        """
        terms, (constant, e, t) = self._terms
        mixing, weights = self.geometry._both_weights(k)
        return continued_fraction(
            self.argument,
            e[:, levels],
            t[:, levels],
            self._fast_by_frequency,
            _columns(weights, self.used),
            static=constant if static else None,
            end=end,
            mixing=_columns(mixing, terms),
        )

    def with_fast(self, argument: np.ndarray, tables: np.ndarray) -> "ClusterChain":
        """The chain with these harmonics of the F_n, less those that vanish.

        If the frequency is the slowest index of `tables`, the others move up in that memory.
        """
        used = _significant([np.abs(table).max(axis=(1, 2, 3)) for table in tables])
        by_z = np.ascontiguousarray(np.moveaxis(tables, 2, 0))
        shape = (*by_z.shape[:2], len(used), *by_z.shape[3:])
        fast = by_z.reshape(-1)[: np.prod(shape)].reshape(shape)
        for part in slices(len(by_z) * (fast.size < by_z.size), _MOVED):
            fast[part] = by_z[part].take(used, axis=2)
        return replace(self, argument=argument, fast=np.moveaxis(fast, 0, 2), used=used)

    def restricted(self, argument: np.ndarray) -> "ClusterChain | None":
        """The chain with its F_n at `argument`, if all of these points are among those at hand."""
        known = self.argument
        if np.array_equal(known, argument):
            return self
        if known.imag.any() or len(known) < 2 or (np.diff(known.real) <= 0).any():
            return None
        index = np.searchsorted((known.real[1:] + known.real[:-1]) / 2, argument.real)
        if (np.abs(known[index] - argument) > ROUNDING * hat_weights(known.real)[index]).any():
            return None
        fast = np.moveaxis(np.moveaxis(self.fast, 2, 0)[index], 0, 2)
        return replace(self, argument=known[index], fast=fast)

    def ending(self, z: np.ndarray) -> list[np.ndarray]:
        """The `remainders` at `z`, as a list of one fast mode; empty if they are."""
        if not any(remainder.energies.size for remainder in self.remainders or ()):
            return []
        return [np.stack([remainder(z) for remainder in self.remainders or ()])]

    def ending_table(self, z: np.ndarray) -> np.ndarray:
        """The harmonics of `ending`, (0 or 1, n_harmonics, n_z, m, m)."""
        tables, m = [self.table(mode) for mode in self.ending(z)], self.orbitals.shape[1]
        return np.array(tables, complex) if tables else np.zeros((0, 0, len(z), m, m), complex)

    def rebuilt(self, fast: list[np.ndarray], argument: np.ndarray) -> np.ndarray:
        """Each sector's own fraction with the modes `fast`, (n_sectors, n_z, d, d)."""
        size = self.e.shape[-1]
        sigma = np.repeat(self.static[:, None].astype(complex), len(argument), axis=1)
        for sector in range(len(sigma) if size else 0):
            e, t = self.e[[sector]], self.t[[sector]]
            # In parts that fit the cache, and with the frequency first, as the kernel reads them.
            for part in slices(len(argument), _MOVED):
                z = argument[part]
                modes = np.moveaxis(np.empty((len(z), len(fast), 1, size, size), complex), 0, 2)
                for n, mode in enumerate(fast):
                    modes[n, 0] = mode[sector, part]
                dynamic = continued_fraction(z, e, t, modes, np.ones((1, 1)))[0]
                sigma[sector, part] += self.on_cluster(dynamic)
        return sigma

    def poles(self, k: np.ndarray) -> Poles:
        """Sigma at one `k`, for a discrete spectrum."""
        (static,), (e,), (t,) = self.at(k[None])
        if not e.shape[-1]:
            return Poles([], np.zeros((len(static), 0)), static)
        energies, table = self._remainder_table
        weights = self.geometry._harmonics("causal").weights(k[None])[0]
        values, vectors = np.linalg.eigh(np.tensordot(weights, table, axes=1))
        pole, mode = np.nonzero(values > 0)
        remainder = Poles(energies[pole], vectors[pole, :, mode].T * np.sqrt(values[pole, mode]))
        energies, couplings = chain_poles(e, t, remainder)
        return Poles(energies, self.orbitals @ couplings, static)

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        static = hermitian_part(self.geometry._harmonics("smooth").table(self.static))
        levels = [hermitian_part(self.table(q, "smooth")) for q in (self.e, self.t)]
        # Levels that are numbers are real, which halves the work.
        levels = [q.real if q.shape[-1] == 1 else q.astype(complex) for q in levels]
        return [np.ascontiguousarray(q) for q in (static.astype(complex), *levels)]

    @cached_property
    def _terms(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The harmonics that do not vanish in `_tables`, and these tables with them alone."""
        static, *levels = (np.abs(table).max(axis=(-2, -1)) for table in self._tables)
        terms = _significant(np.column_stack([static, *levels]).T)
        return terms, [table[terms] for table in self._tables]

    @cached_property
    def _fast_by_frequency(self) -> np.ndarray:
        """`fast` as the kernel reads it. That of a chain from a file is copied once."""
        if not self.fast.size:
            return self.fast
        return np.moveaxis(np.ascontiguousarray(np.moveaxis(self.fast, 2, 0)), 0, 2)

    @cached_property
    def _remainder_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The energies of all remainders' poles, and the harmonics of each one's weight."""
        assert self.remainders
        owner = np.concatenate([[n] * len(r.energies) for n, r in enumerate(self.remainders)])
        weights = np.concatenate([remainder.weights for remainder in self.remainders])
        own = owner == np.arange(len(self.remainders))[:, None]
        return pooled(self.remainders)[0][1:], self.table(own[..., None, None] * weights)


def _columns(weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Those of `weights`, with the momentum still the fastest index."""
    return weights if len(kept) == weights.shape[1] else weights.T[kept].T


def _significant(sizes: Any) -> np.ndarray:
    """The harmonics that matter in some row of `sizes`, (n, n_harmonics)."""
    sizes = np.array(sizes if len(sizes) else [[0]])
    return np.flatnonzero((sizes > _BY_SYMMETRY * sizes.max(axis=1, keepdims=True)).any(axis=0))


def _active_orbitals(sectors: Sequence[Any], geometry: Geometry) -> np.ndarray:
    """Orthonormal columns (M, m) that span the dynamic part on every site of every sector.

    Orbitals that sit in different cells may not be rotated, only chosen as they stand.
    """
    m = geometry.lattice.n_orbitals
    factors: list[Any] = [np.zeros((m, m))]
    rounding = 0.0
    for columns, least in (sector._dynamic_part() for sector in sectors):
        rows, rounding = dagger(columns.reshape(m, -1)), max(rounding, least)
        factors.append(np.linalg.qr(rows, "r") if len(rows) else rows)
    factor = np.concatenate(factors)
    chosen = np.eye(m)[:, np.linalg.norm(factor, axis=0) > rounding]
    if not geometry._orbitals_share_sites or not chosen.size:
        return chosen
    _, singular, vh = np.linalg.svd(factor @ chosen, full_matrices=False)
    return chosen if singular[-1] > rounding else chosen @ dagger(vh[singular > rounding])
