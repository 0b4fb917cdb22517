"""Occupations and the filling, from G on the imaginary axis, where no Lorentzian tail enters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .._errors import InputError, real_number, warn
from .._geometry.kmesh import Mesh, mesh_dims
from .._linalg import from_eigenvalues, hermitian_part, inverse
from .._schemes.irreducible import zone_mean
from .._schemes.model import GreenFirst
from .._schemes.problem import Problem
from .._selfenergy.sampled import Matsubara
from .._team import ALONE, Team

_DEFAULT_MESH = {1: 8192, 2: 192, 3: 40}
_EXPLICIT = 16  # Matsubara terms that are summed one by one
_EXTRAPOLATED_LIMIT = 0.01  # electrons an orbital
_EXTRAPOLATED_LIMIT_AT_K = 0.1


class Occupation:
    """``n(k) = 1/2 + T sum_n G_k(i w_n)`` for one block, at inverse temperature `beta`."""

    def __init__(self, problem: Problem, beta: float | None) -> None:
        first = problem.sectors[0]
        if beta is not None:
            beta = None if np.array_equal(beta, np.inf) else real_number(beta, "beta", above=0)
        self._tail_beta = None
        if isinstance(first, Matsubara):
            if beta is not None and not np.isclose(beta, first.beta):
                raise InputError(
                    f"the self-energy belongs to beta = {first.beta:g}, not {beta:g}; "
                    "leave `beta` out"
                )
            self._tail_beta = first.beta
            y = first.w.imag[first.w.imag > 0]
            self._weights = np.full(len(y), 2 / first.beta)
        else:
            y, self._weights = _quadrature(beta, problem.energy_scale)
        # What the extrapolation below eta adds, beyond holding G at its last known value.
        low = y < problem.known_from
        self._guess = self._weights * low
        self._guess[low.sum()] -= self._guess.sum()
        self._known_from = problem.known_from
        self.model = problem.unbroadened().model(1j * y)

    def __call__(self, k: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
        """The matrices ``<c^+_kb c_ka>`` at [k, a, b], with `shift` (n_k, M, M) added to Sigma."""
        model = self.model
        m = model.lattice.n_orbitals
        n = np.empty((len(k), m, m), dtype=complex)
        for batch in model.batches(len(k)):
            green = model.green(k[batch])
            if shift is not None:
                green = inverse(inverse(green) - shift[batch, None])
            n[batch] = self.from_green(green)
        return n

    def checked(self, k: np.ndarray) -> np.ndarray:
        """The occupations, with a warning if the extrapolation below eta decides some of them."""
        n, model = self(k), self.model
        low = np.flatnonzero(model.z.imag < self._known_from)
        if not low.size:
            return n
        worst = 0.0
        for batch in model.batches(len(k)):
            sigma = model.self_energy(k[batch])
            sigma[:, low] = sigma[:, [low[-1] + 1]]
            held = self.from_green(inverse(model.inverse_bare(k[batch]) - sigma))
            worst = max(worst, np.abs(held - n[batch]).max())
        if worst > _EXTRAPOLATED_LIMIT_AT_K:
            warn(
                f"n(k) rests by up to {worst:.2g} on Im z below eta = {self._known_from:g}, "
                "where the self-energy is extrapolated, so its steps are uncertain; give a `beta` "
                "below pi / eta, or use poles with `Chain`"
            )
        return n

    def from_green(self, green: np.ndarray) -> np.ndarray:
        """The occupations from `green`, (n_k, n_z, M, M), at the model's frequencies."""
        n = np.eye(green.shape[-1]) / 2 + hermitian_part(np.tensordot(self._weights, green, (0, 1)))
        if self._tail_beta is None:
            return n
        # Beyond the last frequency, G is that of the free levels that match it there.
        levels, vectors = np.linalg.eigh(-hermitian_part(inverse(green[:, -1])))
        summed = 0.5 + (1 / (self.model.z - levels[..., None])).real @ self._weights
        return n + from_eigenvalues(expit(-self._tail_beta * levels) - summed, vectors)

    def mesh(self, kmesh: Any) -> Mesh:
        """Midpoints of `kmesh`, or of a mesh that gives a metal's filling to about 1e-3."""
        lattice = self.model.lattice
        if kmesh is None:
            costly = lattice.n_orbitals > 1 or isinstance(self.model, GreenFirst)
            kmesh = _DEFAULT_MESH[lattice.ndim] * (2 if costly else 3) // 3
        return Mesh(mesh_dims(kmesh, lattice), shift=0.5)

    def density(
        self, kmesh: Any, team: Team = ALONE, mu: float | None = None, quiet: bool = False
    ) -> float:
        """Electrons in a unit cell. A Nambu hole that is filled is an electron that is missing."""
        model = self.model if mu is None else self.model.with_mu(mu)
        charges = model.charges

        def sums(green: np.ndarray) -> np.ndarray:
            guess = np.tensordot(self._guess, green, (0, 1))
            return np.einsum("qkaa,a->kq", [self.from_green(green), guess], charges).real

        total, guessed = zone_mean(model, self.mesh(kmesh), sums, team, "density")
        if abs(guessed) > _EXTRAPOLATED_LIMIT * len(charges) and not quiet:
            warn(
                f"{guessed:+.2g} of the density rests on Im z below eta = {self._known_from:g}, "
                "where the self-energy is extrapolated; use a smaller eta, or poles with `Chain`"
            )
        return float(total + (charges < 0).sum())


def chemical_potential(
    problems: Sequence[Problem], density: float, beta: float | None, kmesh: Any
) -> float:
    """The common mu at which these blocks hold `density` electrons, their Sigma being fixed."""
    blocks = [Occupation(problem, beta) for problem in problems]
    full = sum(block.model.lattice.n_orbitals for block in blocks)
    density = real_number(density, "density")
    if not 0 < density < full:
        raise InputError(
            f"`density` is {density:g}, but must lie between 0 and {full}, the number of orbitals "
            "in the block(s) of this result; one spin's block holds half of the electrons"
        )

    def excess(mu: float) -> float:
        return sum(block.density(kmesh, mu=mu, quiet=True) for block in blocks) - density

    start, scale = problems[0].mu, problems[0].energy_scale
    if abs(at_start := excess(start)) < 1e-6:
        return start  # which also keeps an insulator's mu from drifting through its gap
    near = start
    for step in -np.sign(at_start) * scale * 4.0 ** np.arange(-2, 6):
        if excess(start + step) * at_start <= 0:
            return float(brentq(excess, near, start + step, xtol=1e-6 * scale))
        near = start + step
    raise InputError(f"no mu between {start:g} and {near:g} gives the density {density:g}")


def _quadrature(beta: float | None, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Heights y and weights with ``T sum_n G(i w_n) = sum weights * Re G(i y)``.

    The Matsubara sum turns into an integral after its first terms, with the leading
    Euler-Maclaurin correction. The integral is a trapezoid sum in log y, good to about 1e-7.
    """
    spacing = 0.0 if beta is None else 2 * np.pi / beta
    low, high = np.log(1e-7 * (_EXPLICIT * spacing or scale)), np.log(1e7 * max(scale, spacing))
    offsets = np.exp(np.arange(low, high, 0.55))
    y, weights = _EXPLICIT * spacing + offsets, 0.55 * offsets
    if beta is not None:
        explicit = np.r_[np.ones(_EXPLICIT - 1), 23 / 24, 1 / 24] * spacing
        y, weights = np.r_[(np.arange(_EXPLICIT + 1) + 0.5) * spacing, y], np.r_[explicit, weights]
    order = np.argsort(y)
    return y[order], weights[order] / np.pi
