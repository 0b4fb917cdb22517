"""Occupations and the filling, from G on the imaginary axis, where no Lorentzian tail enters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .._base.checks import real_number
from .._base.errors import Choice, InputError, warn
from .._base.limits import PRINTED
from .._base.linalg import from_eigenvalues, hermitian_part, inverse
from .._base.parallel import ALONE, Ranks
from .._geometry.kmesh import Mesh, default_dims, mesh_dims
from .._schemes.block import SMALLER_ETA, Block
from .._schemes.propagator import FunctionOfK
from .zone_sum import zone_mean

_EXPLICIT = 16  # Matsubara terms that are summed one by one
_EXTRAPOLATED_LIMIT = 0.01  # electrons an orbital, which is a visible doping,
_EXTRAPOLATED_LIMIT_AT_K = 0.1  # and a visible part of a step in n(k)
_SPAN = 1e7  # the integral starts and ends this far from the energy scale, which sets its error


class Occupation:
    """``n(k) = 1/2 + T sum_n G_k(i w_n)`` for one block, at inverse temperature `beta`."""

    def __init__(self, block: Block, beta: float | None) -> None:
        if beta is not None:
            beta = None if np.array_equal(beta, np.inf) else real_number(beta, "beta", above=0)
        if block.beta is not None:
            if beta is not None and not np.isclose(beta, block.beta):
                raise InputError(
                    f"the self-energy belongs to beta = {block.beta:g}, not {beta:g}; "
                    "leave `beta` out"
                )
            y = block.sectors[0].w.imag[block.sectors[0].w.imag > 0]
            self._weights = np.full(len(y), 2 / block.beta)
        else:
            y, self._weights = _quadrature(beta, block.energy_scale)
        # What the extrapolation below eta adds, beyond holding G at its last known value.
        low = y < block.known_from
        self._guess = self._weights * low
        self._guess[low.sum()] -= self._guess.sum()
        self._block = block.scheme.prepared(block.unbroadened(), block.known_points(1j * y))[0]
        self.propagator = self._block.propagator_at(1j * y)

    def __call__(self, k: np.ndarray, shift: FunctionOfK | None = None) -> np.ndarray:
        """The matrices ``<c^+_kb c_ka>`` at [k, a, b], with the static `shift` added to Sigma."""
        propagator = self.propagator if shift is None else self.propagator.shifted(shift)
        return propagator.batched(lambda k: self.from_green(propagator.green(k)), k)

    def checked(self, k: np.ndarray) -> np.ndarray:
        """The occupations, with a warning if the extrapolation below eta decides some of them."""
        n, propagator, eta = self(k), self.propagator, self._block.known_from
        low = np.flatnonzero(propagator.z.imag < eta)
        if not low.size:
            return n
        worst = 0.0
        for batch in propagator.batches(len(k)):
            sigma = propagator.self_energy(k[batch])
            sigma[:, low] = sigma[:, [low[-1] + 1]]
            held = self.from_green(inverse(propagator.inverse_bare(k[batch]) - sigma))
            worst = max(worst, np.abs(held - n[batch]).max())
        if worst > _EXTRAPOLATED_LIMIT_AT_K:
            warn(
                f"n(k) rests by up to {worst:.2g} on Im z below eta = {eta:g}, "
                "where the self-energy is extrapolated, so its steps are uncertain; give a `beta` "
                "below pi / eta, or use poles with $expansion",
                expansion=Choice.CHAIN,
            )
        return n

    def from_green(self, green: np.ndarray) -> np.ndarray:
        """The occupations from `green`, (n_k, n_z, M, M), at the propagator's frequencies."""
        n = np.eye(green.shape[-1]) / 2 + hermitian_part(np.tensordot(self._weights, green, (0, 1)))
        if self._block.beta is None:
            return n
        # Beyond the last frequency, G is that of the free levels that match it there.
        levels, vectors = np.linalg.eigh(-hermitian_part(inverse(green[:, -1])))
        summed = 0.5 + (1 / (self.propagator.z - levels[..., None])).real @ self._weights
        return n + from_eigenvalues(expit(-self._block.beta * levels) - summed, vectors)

    def mesh(self, kmesh: Any) -> Mesh:
        """Midpoints of `kmesh`, or of a mesh that gives a metal's filling to about 1e-3."""
        lattice = self.propagator.lattice
        if kmesh is None:
            costly = lattice.n_orbitals > 1 or self.propagator.gives_green
            kmesh = default_dims("density", lattice.ndim)[0] * (2 if costly else 3) // 3
        return Mesh(mesh_dims(kmesh, lattice), shift=0.5)

    def density(
        self, kmesh: Any, ranks: Ranks = ALONE, mu: float | None = None, quiet: bool = False
    ) -> float:
        """Electrons in a unit cell. A Nambu hole that is filled is an electron that is missing."""
        propagator = self.propagator
        if mu is not None:
            propagator = replace(self._block, mu=mu).propagator_at(propagator.z)
        charges, eta = propagator.charges, self._block.known_from

        def sums(k: np.ndarray) -> np.ndarray:
            green = propagator.green(k)
            guess = np.tensordot(self._guess, green, (0, 1))
            return np.einsum("qkaa,a->kq", [self.from_green(green), guess], charges).real

        total, guessed = zone_mean(
            propagator, self.mesh(kmesh), sums, ranks, "density", invariant=True
        )
        if abs(guessed) > _EXTRAPOLATED_LIMIT * len(charges) and not quiet:
            warn(
                f"{guessed:+.2g} of the density rests on Im z below eta = {eta:g}, "
                "where the self-energy is extrapolated",
                SMALLER_ETA,
                expansion=Choice.CHAIN,
            )
        return float(total + (charges < 0).sum())


def chemical_potential(
    blocks: Sequence[Block], density: float, beta: float | None, kmesh: Any
) -> float:
    """The common mu at which these blocks hold `density` electrons, their Sigma being fixed."""
    fillings = [Occupation(block, beta) for block in blocks]
    full = sum(filling.propagator.lattice.n_orbitals for filling in fillings)
    density = real_number(density, "density")
    if not 0 < density < full:
        raise InputError(
            f"`density` is {density:g}, but must lie between 0 and {full}, the number of orbitals "
            "in the block(s) of this result; one spin's block holds half of the electrons"
        )

    def excess(mu: float) -> float:
        return sum(one.density(kmesh, mu=mu, quiet=True) for one in fillings) - density

    start, scale = blocks[0].mu, blocks[0].energy_scale
    if abs(at_start := excess(start)) < PRINTED:
        return start  # which also keeps an insulator's mu from drifting through its gap
    near = start
    for step in -np.sign(at_start) * scale * 4.0 ** np.arange(-2, 6):
        if excess(start + step) * at_start <= 0:
            return float(brentq(excess, near, start + step, xtol=PRINTED * scale))
        near = start + step
    raise InputError(f"no mu between {start:g} and {near:g} gives the density {density:g}")


def _quadrature(beta: float | None, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Heights y and weights with ``T sum_n G(i w_n) = sum weights * Re G(i y)``.

    The Matsubara sum turns into an integral after its first terms, with the leading
    Euler-Maclaurin correction. The integral is a trapezoid sum in log y, good to about 1e-7.
    """
    spacing = 0.0 if beta is None else 2 * np.pi / beta
    low, high = np.log((_EXPLICIT * spacing or scale) / _SPAN), np.log(_SPAN * max(scale, spacing))
    offsets = np.exp(np.arange(low, high, 0.55))
    y, weights = _EXPLICIT * spacing + offsets, 0.55 * offsets
    if beta is not None:
        explicit = np.r_[np.ones(_EXPLICIT - 1), 23 / 24, 1 / 24] * spacing
        y, weights = np.r_[(np.arange(_EXPLICIT + 1) + 0.5) * spacing, y], np.r_[explicit, weights]
    order = np.argsort(y)
    return y[order], weights[order] / np.pi
