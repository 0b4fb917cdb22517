"""A lattice Green's function and its self-energy at fixed frequencies, ready for any k."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.limits import AT_ONCE, EXACT, PRINTED, ROUNDING, TINY, TYPED, values_within_memory
from .._base.linalg import clipped, dagger, eigenvalues, hermitian_part, slices, spectrum
from .._base.parallel import in_pairs
from .._geometry.lattice import Folding, Lattice
from .._kernel.loops import negative_inverse, resolvent

#: Momenta (n_k, dimension) -> values (n_k, ...).
FunctionOfK = Callable[[np.ndarray], np.ndarray]

#: Heights, in units of eta, from which Sigma is extrapolated downwards. They keep clear of the
#: samples' line, on which Sigma_k may have peaks much narrower than eta.
_NODES = np.array([1.5, 2.0, 3.0])
_MOST_AT_ONCE = 24_000  # momenta, whose weights then stay in the cache
_LEAST_DAMPING = 1e-15  # of z + mu: a pole on a grid point then gives a large number and no NaN


@dataclass(frozen=True, eq=False)
class Propagator:
    """``G = [z + mu - e_k - Sigma_k]^-1`` at the complex frequencies `z`, (n_z,).

    `function` gives Sigma_k, or with `gives_green` G_k, as a new array (n_k, n_z, M, M). Dyson's
    equation gives the other. Both come in one piece, so callers pass k in `batches`.
    """

    lattice: Lattice
    #: What multiplies mu for each orbital, (M,).
    charges: np.ndarray
    z: np.ndarray
    mu: float
    #: Those of the patches, if there are several: each may have weight only near its own.
    momenta: Any = ()
    function: Any = None
    gives_green: bool = False
    #: Whether causal input gives a causal Sigma_k by construction.
    causal: bool = True
    #: About how many complex numbers `function` needs for one k, beyond its values.
    scratch: int = 0
    #: Where each orbital's atom sits, if not as `lattice` says.
    atoms: np.ndarray | None = None

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        """Sigma_k(z)."""
        if not self.gives_green:
            return np.asarray(self.function(k))
        sigma = negative_inverse(self.function(k))
        sigma += self.inverse_bare(k)
        return sigma

    def green(self, k: np.ndarray) -> np.ndarray:
        """G_k(z)."""
        if self.gives_green:
            return np.asarray(self.function(k))
        return resolvent(self._z_plus_mu, self.lattice._at(k), self.function(k))

    def inverse_bare(self, k: np.ndarray) -> np.ndarray:
        """z + mu - e_k."""
        return self._z_plus_mu - self.lattice._at(k)[:, None]

    def inverse_atom(self, n_sites: int = 1) -> np.ndarray:
        """z + mu less the on-site energies, which does not depend on the zero of energy."""
        on_site = _on_site(self.lattice, self.atoms)
        return self.z_plus_mu(n_sites) - np.kron(on_site, np.eye(n_sites))

    def z_plus_mu(self, n_sites: int = 1) -> np.ndarray:
        """z + mu as diagonal matrices (n_z, d, d), over the orbitals of so many sites."""
        least = _LEAST_DAMPING * (np.abs(self.z).max() + abs(self.mu)) or TINY
        z = np.where(self.z.imag == 0, self.z + 1j * least, self.z)
        charges = np.repeat(self.charges, n_sites)
        return z[:, None, None] * np.eye(len(charges)) + self.mu * np.diag(charges)

    @cached_property
    def _z_plus_mu(self) -> np.ndarray:
        return self.z_plus_mu()

    def largest_im_sigma(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The top eigenvalue of sign(Im z) Im Sigma_k, and if it counts as causal: (n_k, n_z)."""
        sigma, sign = self.self_energy(k), np.where(self.z.imag < 0, -1, 1)[:, None]
        im = (-np.pi * sign * eigenvalues(spectrum(sigma))).max(axis=-1)
        rounding = ROUNDING * np.abs(sigma).max(axis=(-2, -1)) + EXACT * np.abs(self.z).max()
        return im, im <= rounding

    @property
    def memory_per_k(self) -> int:
        """About how many complex numbers one k point needs while it is evaluated."""
        lattice = self.lattice
        return self.scratch + 4 * len(self.z) * lattice.n_orbitals**2 + len(lattice.hoppings)

    def batches(self, n_k: int) -> Iterator[slice]:
        """Slices of ``range(n_k)`` that are small enough to evaluate in one piece.

        If there are several, they come in equal pairs, which two threads finish together.
        """
        most = min(_MOST_AT_ONCE, max(2, 2 * AT_ONCE // self.memory_per_k))
        count = 1 if n_k <= most else 2 * -(-n_k // (2 * most))
        return slices(n_k, max(1, -(-n_k // count)))

    def batched(self, function: FunctionOfK, k: np.ndarray) -> np.ndarray:
        """`function` of this propagator at any number of momenta."""
        head, *others = self.batches(max(1, len(k)))
        points = k if len(k) else np.zeros((1, k.shape[1]))
        parts = in_pairs(lambda batch: function(points[batch]), [head, *others])
        first = next(parts)
        values_within_memory(len(k), len(self.z), first[0].nbytes / (16 * len(self.z)))
        values = np.empty((len(k), *first.shape[1:]), first.dtype)
        values[head] = first[: len(k)]
        for batch, part in zip(others, parts, strict=True):
            values[batch] = part
        return values

    def shifted(self, shift: FunctionOfK) -> "Propagator":
        """The same with the static `shift` added to its self-energy."""
        return self._derived(lambda k: self.self_energy(k) + shift(k)[:, None])

    def unfolded(self, folding: Folding) -> "Propagator":
        """The G of an enlarged cell between the Bloch states of the original lattice."""

        def green(k: np.ndarray) -> np.ndarray:
            bloch = folding.bloch_states(k)[:, None]
            return dagger(bloch) @ self.green(folding.momenta(k)) @ bloch

        charges = self.charges.reshape(folding.original.n_orbitals, -1)[:, 0]
        return self._derived(green, gives_green=True, lattice=folding.original, charges=charges)

    def continued(self, z: np.ndarray, eta: float, damped: np.ndarray) -> "Propagator":
        """Sigma_k at any `z`, from this one at ``support(z, eta)[0]``. G is taken at `damped`.

        The lower half plane follows from Sigma(z*) = Sigma(z)^+. Below eta it is extrapolated.
        """
        index, height, below = support(z, eta)[1], np.abs(z.imag), z.imag < 0

        def self_energy(k: np.ndarray) -> np.ndarray:
            known = self.self_energy(k)
            sigma = known[:, index[0]]
            if (low := height < eta).any():
                sigma[:, low] = _extrapolated(known[:, index[:, low]], height[low] / eta)
            sigma[:, below] = dagger(sigma[:, below])
            return sigma

        return self._derived(self_energy, z=damped)

    def _derived(self, function: FunctionOfK, **fields: Any) -> "Propagator":
        fields = {"gives_green": False, "scratch": self.memory_per_k, **fields}
        return replace(self, function=function, **fields)


def _on_site(lattice: Lattice, atoms: np.ndarray | None) -> np.ndarray:
    """t(0) without the bonds between different atoms of the unit cell, (M, M).

    Orbitals lie on different atoms if their positions differ, or, since these are often left
    out, if the same hopping joins them between cells too.
    """
    hoppings = dict(lattice.hoppings)
    positions = lattice.orbital_positions if atoms is None else atoms
    t = hoppings.pop((0,) * lattice.ndim, np.zeros((lattice.n_orbitals,) * 2))
    apart = np.abs(positions[:, None] - positions).max(axis=-1) > TYPED
    for other in hoppings.values():
        apart |= np.abs(np.abs(other) - np.abs(t)) <= PRINTED * np.abs(t)
    return np.where((apart | apart.T) & ~np.eye(len(t), dtype=bool), 0, t)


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
    sigma = known[:, 0] + slope1 * ((y - y0) / (1 + c * (y - y1) + TINY))[..., None, None]
    # Harnack's inequality: the spectrum of a causal function falls no faster than the height.
    least = clipped(spectrum(known[:, 0]), 0) * (y / y0)[:, None, None]
    return hermitian_part(sigma) - 1j * np.pi * (least + clipped(spectrum(sigma) - least, 0))
