"""A lattice self-energy and Green's function at fixed frequencies, ready for any k."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._geometry.base import Geometry
from .._geometry.lattice import Lattice
from .._kernel.dyson import dyson
from .._kernel.sums import summed
from .._linalg import eigenvalues, slices, spectrum

M = TypeVar("M", bound="Model")

_BATCH_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """Tables for ``G = [z + mu - e_k - Sigma_k]^-1``, with `z` (n_z,) complex.

    Methods take `k` as (n_k, dimension) and return (n_k, n_z, M, M) in one piece, so callers
    pass k in `batches`.
    """

    geometry: Geometry
    z: np.ndarray
    mu: float

    @property
    def lattice(self) -> Lattice:
        """The lattice to which k and the orbitals refer."""
        return self.geometry.lattice

    @property
    def charges(self) -> np.ndarray:
        """What multiplies mu for each orbital, (M,)."""
        return self.geometry._charges

    @property
    @abstractmethod
    def causal(self) -> bool:
        """Whether causal input gives a causal Sigma_k by construction."""

    @property
    def scratch_per_k(self) -> int:
        """About how many complex numbers one k point needs while it is evaluated."""
        return 4 * len(self.z) * self.lattice.n_orbitals**2

    @abstractmethod
    def self_energy(self, k: np.ndarray) -> np.ndarray:
        """Sigma_k(z), as a new array."""

    def green(self, k: np.ndarray) -> np.ndarray:
        """G_k(z)."""
        return dyson(self.shifted_z(self.charges), dispersion(self.lattice, k), self.self_energy(k))

    def largest_im_sigma(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The top eigenvalue of sign(Im z) Im Sigma_k, and if it counts as causal: (n_k, n_z)."""
        sigma, sign = self.self_energy(k), np.where(self.z.imag < 0, -1, 1)[:, None]
        im = (-np.pi * sign * eigenvalues(spectrum(sigma))).max(axis=-1)
        rounding = 1e-9 * np.abs(sigma).max(axis=(-2, -1)) + 1e-12 * np.abs(self.z).max()
        return im, im <= rounding

    def batches(self, n_k: int) -> Iterator[slice]:
        """Slices of ``range(n_k)`` that are small enough to evaluate in one piece."""
        step = max(2, _BATCH_BYTES // (16 * self.scratch_per_k))
        return slices(n_k, step)

    def inverse_bare(self, k: np.ndarray) -> np.ndarray:
        """z + mu - e_k."""
        return self.shifted_z(self.charges) - dispersion(self.lattice, k)[:, None]

    def shifted_z(self, charges: np.ndarray) -> np.ndarray:
        """z + mu as diagonal matrices, (n_z, d, d), for orbitals with these `charges`."""
        # Without any damping, a pole on a grid point gives a large number and no NaN.
        least = 1e-15 * (np.abs(self.z).max() + abs(self.mu)) or 1e-100
        z = np.where(self.z.imag == 0, self.z + 1j * least, self.z)
        return z[:, None, None] * np.eye(len(charges)) + self.mu * np.diag(charges)

    def with_mu(self: M, mu: float) -> M:
        """The same cluster self-energy at another chemical potential."""
        return replace(self, mu=mu)


@dataclass(frozen=True, eq=False)
class GreenFirst(Model):
    """A model that yields G_k, and has Sigma_k from Dyson's equation."""

    @abstractmethod
    def green(self, k: np.ndarray) -> np.ndarray:
        """G_k(z)."""

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        sigma = negative_inverse(self.green(k))
        sigma += self.inverse_bare(k)
        return sigma


def dispersion(lattice: Lattice, k: np.ndarray) -> np.ndarray:
    """``lattice.fourier(k)``, without waking the BLAS threads that would slow the next kernel."""
    m, hoppings = lattice.n_orbitals, lattice.hoppings
    phase = 2 * np.pi * np.einsum("kx,rx->kr", k, np.reshape(list(hoppings), (-1, k.shape[1])))
    t = np.reshape(list(hoppings.values()), (-1, m, m))
    return summed(np.hstack([np.cos(phase), np.sin(phase)]), np.concatenate([t, 1j * t]))


def negative_inverse(values: np.ndarray) -> np.ndarray:
    """``-values^-1``, (n_k, n_z, M, M), which may take the place of `values`."""
    return dyson(np.zeros(1), np.zeros(1), values)
