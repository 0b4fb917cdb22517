"""Models made from another: unfolded, shifted, or continued in frequency."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._geometry.lattice import Lattice
from .._linalg import clipped, dagger, hermitian_part, spectrum
from .model import GreenFirst, Model

D = TypeVar("D", bound="Derived")

#: Heights, in units of eta, from which Sigma is extrapolated downwards. They keep clear of the
#: samples' line, on which Sigma_k may have peaks much narrower than eta.
_NODES = np.array([1.5, 2.0, 3.0])


@dataclass(frozen=True, eq=False)
class Derived(Model):
    """A model that works on the output of `inner`."""

    inner: Model

    @property
    def causal(self) -> bool:
        return self.inner.causal

    @property
    def scratch_per_k(self) -> int:
        return super().scratch_per_k + self.inner.scratch_per_k

    def with_mu(self: D, mu: float) -> D:
        return replace(self, mu=mu, inner=self.inner.with_mu(mu))


@dataclass(frozen=True, eq=False)
class UnfoldedModel(Derived, GreenFirst):
    """The G of an enlarged cell between the Bloch states of the original lattice."""

    @property
    def lattice(self) -> Lattice:
        assert self.geometry._enlargement is not None
        return self.geometry._enlargement.original

    @property
    def charges(self) -> np.ndarray:
        return self.inner.charges.reshape(self.lattice.n_orbitals, -1)[:, 0]

    def green(self, k: np.ndarray) -> np.ndarray:
        folding = self.geometry._enlargement
        assert folding is not None
        bloch = folding.bloch_states(k)[:, None]
        return dagger(bloch) @ self.inner.green(folding.momenta(k)) @ bloch


@dataclass(frozen=True, eq=False)
class ShiftedModel(Derived):
    """`inner` with the Hermitian `shift`, a function of k, added to its self-energy."""

    shift: Callable[[np.ndarray], np.ndarray]

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        return self.inner.self_energy(k) + self.shift(k)[:, None]


@dataclass(frozen=True, eq=False)
class ContinuedModel(Derived):
    """Sigma_k at any `target`, from an `inner` model that holds only where Im z >= `eta`.

    The lower half plane follows from Sigma(z*) = Sigma(z)^+. The strip below eta is extrapolated.
    `inner` is taken at ``support(target, eta)[0]``.
    """

    target: np.ndarray
    eta: float

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        _, index = support(self.target, self.eta)
        known = self.inner.self_energy(k)
        sigma = known[:, index[0]]
        height = np.abs(self.target.imag)
        if (low := height < self.eta).any():
            sigma[:, low] = _extrapolated(known[:, index[:, low]], height[low] / self.eta)
        below = self.target.imag < 0
        sigma[:, below] = dagger(sigma[:, below])
        return sigma


def support(z: np.ndarray, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """The points with Im z >= eta that fix Sigma(z), and which three of them serve each z."""
    height = np.abs(z.imag)
    points = z.real + 1j * np.where(height < eta, eta * _NODES[:, None], height)
    distinct, index = np.unique(points.ravel(), return_inverse=True)
    return distinct, index.reshape(points.shape)


def _extrapolated(known: np.ndarray, y: np.ndarray) -> np.ndarray:
    """``(A + B y) / (1 + c y)`` through `known` (n_k, 3, n, M, M), at the heights `y` (n,).

    This form is exact both for a Fermi liquid's linear Sigma and for a Mott insulator's pole.
    """
    y0, y1, y2 = _NODES
    slope1, slope2 = (
        (known[:, 1] - known[:, 0]) / (y1 - y0),
        (known[:, 2] - known[:, 0]) / (y2 - y0),
    )
    overlap = np.sum(slope2.conj() * (slope1 - slope2), axis=(-2, -1))
    size = np.sum(np.abs(slope2) ** 2, axis=(-2, -1))
    c = overlap / ((y2 - y1) * np.where(size > 0, size, 1))
    # The pole lies at y1 - 1 / c, and is causal for c within this disc. Taking the disc's nearest
    # point keeps the result continuous in k.
    radius = 1 / (2 * y1)
    c = radius + (c - radius) * radius / np.maximum(np.abs(c - radius), radius)
    sigma = known[:, 0] + slope1 * ((y - y0) / (1 + c * (y - y1) + 1e-100))[..., None, None]
    # Harnack's inequality: the spectrum of a causal function falls no faster than the height.
    least = clipped(spectrum(known[:, 0]), 0) * (y / y0)[:, None, None]
    return hermitian_part(sigma) - 1j * np.pi * (least + clipped(spectrum(sigma) - least, 0))
