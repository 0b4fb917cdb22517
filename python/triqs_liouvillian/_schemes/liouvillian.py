"""Liouvillian interpolation: the continued fraction with its coefficients taken at k."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._kernel.convolution import GaussianConvolution
from .._kernel.fraction import continued_fraction
from .._selfenergy.fraction import chain_poles
from .._selfenergy.poles import Poles
from .coefficients import ChainTables
from .model import Model


@dataclass(frozen=True, eq=False)
class ChainModel(Model):
    """A model with the levels `chain`, whose fraction is evaluated at `argument`, (n_z,).

    The argument is z, less whatever height the expansion has absorbed into its fast modes.
    """

    chain: ChainTables
    argument: np.ndarray

    @property
    def scratch_per_k(self) -> int:
        return super().scratch_per_k + 2 * self.chain.n_levels * self.lattice.n_orbitals**2

    def _with_static(self, static: np.ndarray, fraction: Callable[..., np.ndarray]) -> np.ndarray:
        """`static` plus ``fraction()``, which lies within the chain's orbitals."""
        if self.chain.space.whole:
            return fraction(static=static)
        sigma = self.chain.space.on_lattice(fraction())
        sigma += static[:, None]
        return sigma


@dataclass(frozen=True, eq=False)
class FractionModel(ChainModel):
    """The chain with the harmonics `fast` (n_fast, len(used), n_z, m, m) of its last F_n.

    Of the geometry's causal harmonics, only those numbered in `used` differ from zero.
    """

    fast: np.ndarray
    used: np.ndarray

    @property
    def causal(self) -> bool:
        return not self.fast.size or self.geometry._harmonics("causal").positive

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        static, e, t = self.chain.for_kernel(k)
        if not e.shape[-1]:
            return np.repeat(static[:, None], len(self.z), axis=1)
        weights = self.geometry._harmonics("causal").weights(k)[:, self.used]
        fraction = partial(continued_fraction, self.argument, e, t, self.fast, weights)
        return self._with_static(static, fraction)


@dataclass(frozen=True, eq=False)
class DiscreteChain:
    """The levels `chain`, ended by one discrete remainder a sector."""

    chain: ChainTables
    remainders: tuple[Poles, ...]

    def modes(self, z: np.ndarray) -> list[np.ndarray]:
        """What ends the chain of each sector at `z`, as its one fast mode; none if nothing does."""
        if not any(remainder.energies.size for remainder in self.remainders):
            return []
        return [np.stack([remainder(z) for remainder in self.remainders])]

    @cached_property
    def _remainder_table(self) -> tuple[np.ndarray, np.ndarray]:
        energies = np.concatenate([remainder.energies for remainder in self.remainders])
        size, start = self.remainders[0].size, 0
        weights = np.zeros((len(self.remainders), len(energies), size, size), dtype=complex)
        for sector, remainder in enumerate(self.remainders):
            stop = start + len(remainder.energies)
            weights[sector, start:stop], start = remainder.weights, stop
        return energies, self.chain.space.table(weights, "causal")

    def _remainder_at(self, k: np.ndarray) -> Poles:
        energies, table = self._remainder_table
        harmonics = self.chain.space.geometry._harmonics("causal")
        weights = np.tensordot(harmonics.weights(k[None])[0], table, axes=1)
        values, vectors = np.linalg.eigh(weights)
        pole, mode = np.nonzero(values > 0)
        return Poles(energies[pole], vectors[pole, :, mode].T * np.sqrt(values[pole, mode]))

    def poles(self, k: np.ndarray) -> Poles:
        """Sigma at one `k`."""
        (static,), (e,), (t,) = self.chain.at(k[None])
        if not e.shape[-1]:
            return Poles([], np.zeros((len(static), 0)), static)
        energies, couplings = chain_poles(e, t, self._remainder_at(k))
        return Poles(energies, self.chain.space.orbitals @ couplings, static)


@dataclass(frozen=True, eq=False)
class GaussianModel(ChainModel):
    """The chain at each k, with all beyond `exact` levels broadened by Gaussians of `width`."""

    discrete: DiscreteChain
    exact: int
    width: float

    @property
    def causal(self) -> bool:
        return True

    @property
    def scratch_per_k(self) -> int:
        return super().scratch_per_k + len(self._convolution.nodes) * self.lattice.n_orbitals**2

    @cached_property
    def _convolution(self) -> GaussianConvolution:
        return GaussianConvolution(self.argument, self.width)

    @cached_property
    def _remainder(self) -> np.ndarray:
        """The harmonics of what ends the chain, at the nodes, (0 or 1, n_harmonics, ...)."""
        modes = self.discrete.modes(self._convolution.nodes)
        return np.array([self.chain.space.table(mode, "causal") for mode in modes], order="C")

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        static, e, t = self.chain.for_kernel(k)
        weights, n = self.geometry._harmonics("causal").weights(k), self.exact
        nodes = self._convolution.nodes
        tail = continued_fraction(nodes, e[:, n:], t[:, n:], self._remainder, weights)
        top = self.argument, e[:, :n], t[:, :n], np.zeros(0), weights
        fraction = partial(continued_fraction, *top, end=self._convolution(tail))
        return self._with_static(static, fraction)
