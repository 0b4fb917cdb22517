"""Occupations and the filling, from G on the imaginary axis, where no Lorentzian tail enters."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from .._base.checks import real_number
from .._base.errors import Choice, InputError, warn
from .._base.limits import PRINTED
from .._base.linalg import eigenvalues, from_eigenvalues, hermitian_part, inverse, trace
from .._base.parallel import ALONE, Ranks
from .._geometry.kmesh import Mesh, default_dims, mesh_dims, mesh_points
from .._schemes.block import SMALLER_ETA, Block
from .._schemes.names import SIGMA
from .._schemes.propagator import Propagator
from .._selfenergy.interface import Frequencies
from .zone_sum import zone_mean

_EXPLICIT = 16  # Matsubara terms that are summed one by one
_EXTRAPOLATED_LIMIT = 0.01  # electrons an orbital, which is a visible doping,
_EXTRAPOLATED_LIMIT_AT_K = 0.1  # and a visible part of a step in n(k)
_EMPTY = 0.05  # of a block's states: what its satellites alone may put across mu
_CLEAR = 0.1  # of the band width: more than interactions shift a dilute band from its centroid
_BARE = 1e-4  # of the states: nearer than that, a band with more may be dilute on purpose
_MEANT_BOTH = 0.2  # a scan of the doping moves the filling by less
_OFF_BAND = "mu lies"
_BAND, _LEVELS = 4, 200  # levels up to so many energy scales, and so many, fix a sparse sum
_KEPT = 2**21  # values of Sigma_k
_SPAN = 1e7  # the integral starts and ends this far from the energy scale, which sets its error


class Occupation:
    """``n(k) = 1/2 + T sum_n G_k(i w_n)`` for one block, at inverse temperature `beta`."""

    def __init__(self, block: Block, beta: float | None) -> None:
        if beta is None and block.continuation:
            beta = block.continuation.sectors[0].beta
        if beta is not None:
            beta = None if np.array_equal(beta, np.inf) else real_number(beta, "beta", above=0)
        if block.beta is not None:
            if beta is not None and not np.isclose(beta, block.beta):
                raise InputError(
                    f"the self-energy belongs to beta = {block.beta:g}, not {beta:g}; "
                    "leave `beta` out"
                )
            y, self._weights = _matsubara_sum(block.sectors[0]._frequencies, block.energy_scale)
        else:
            y, self._weights = _quadrature(beta, block.energy_scale)
        self.beta, block = block.beta or beta, block.reaching(1j * y)
        # What the extrapolation below eta adds, beyond holding G at its last known value.
        low = y < block.known_from
        self._guess = self._weights.real * low
        self._guess[low.sum()] -= self._guess.sum()
        self._block = block.scheme.prepared(block.unbroadened(), block.known_points(1j * y))[0]
        self.propagator = _remembering(self._block, 1j * y)

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """The matrices ``<c^+_kb c_ka>`` at [k, a, b]."""
        return self.propagator.batched(lambda k: self.from_green(self.propagator.green(k)), k)

    def changed(self, **fields: Any) -> "Occupation":
        """The same with another `mu` or `static` part, which need no new expansion."""
        other = copy.copy(self)
        other.propagator = _remembering(replace(self._block, **fields), self.propagator.z)
        return other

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
        if self._block.beta is None or np.iscomplexobj(self._weights):
            return n
        # Beyond the last frequency, G is that of free levels, which the upper half of them gives.
        upper = slice(len(self._weights) // 2, None)
        shares = _limit_of(self.propagator.z.imag[upper])
        level = np.tensordot(shares, -hermitian_part(inverse(green[:, upper])), (0, 1))
        levels, vectors = np.linalg.eigh(level)
        summed = 0.5 + (1 / (self.propagator.z - levels[..., None])).real @ self._weights
        return n + from_eigenvalues(
            scipy.special.expit(-self._block.beta * levels) - summed, vectors
        )

    def mesh(self, kmesh: Any) -> Mesh:
        """`kmesh` as it stands, or midpoints that give a metal's filling to about 1e-3."""
        lattice = self.propagator.lattice
        if kmesh is not None:
            return kmesh if isinstance(kmesh, Mesh) else Mesh(mesh_dims(kmesh, lattice))
        costly = lattice.n_orbitals > 1 or self.propagator.gives_green
        return Mesh(
            [n * (2 if costly else 3) // 3 for n in default_dims("density", lattice.ndim)], 0.5
        )

    def density(self, kmesh: Any, ranks: Ranks = ALONE, quiet: bool = False) -> float:
        """Electrons in a unit cell. A Nambu hole that is filled is an electron that is missing."""
        propagator = self.propagator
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
        return float(total + (charges < 0).sum()) / _copies(self._block)


def _remembering(block: Block, z: np.ndarray) -> Propagator:
    """The propagator at `z`. Where mu does not enter Sigma_k, its values serve later sums too."""
    propagator = block.propagator_at(z)
    if block.scheme.needs_mu or block.unfold or block.static is not None:
        return propagator
    key = (*block.inputs, block.scheme, z.tobytes())
    if (known := block.memory.recalled("occupation", key)) is None:
        block.memory.keep("occupation", key, known := {})

    def self_energy(k: np.ndarray) -> np.ndarray:
        if (sigma := known.get(k.tobytes())) is None:
            sigma = propagator.self_energy(k)
            if sigma.size + sum(kept.size for kept in list(known.values())) > _KEPT:
                return sigma
            known[k.tobytes()] = sigma
        return np.array(sigma)

    return replace(propagator, function=self_energy)


def chemical_potential(
    blocks: Sequence[Block], density: float, beta: float | None, kmesh: Any, ranks: Ranks = ALONE
) -> float:
    """The mean mu at which these blocks hold `density` electrons, their Sigma being fixed."""
    fillings = [Occupation(block, beta) for block in blocks]
    full = sum(f.propagator.lattice.n_orbitals // _copies(f._block) for f in fillings)
    density = real_number(density, "density")
    if not 0 < density < full:
        raise InputError(
            f"`density` is {density:g}, but must lie between 0 and {full}, the number of orbitals "
            "in the block(s) of this result; one spin's block holds half of the electrons"
        )

    def excess(mu: float) -> float:
        pairs = zip(fillings, shifted_mus(blocks, mu), strict=True)
        held = (one.changed(mu=own).density(kmesh, ranks, quiet=True) for one, own in pairs)
        return sum(held) - density

    start, scale = float(np.mean([block.mu for block in blocks])), blocks[0].energy_scale
    if abs(at_start := excess(start)) < PRINTED:
        return start  # which also keeps an insulator's mu from drifting through its gap
    now = density + at_start
    if spins_of(blocks) == 2 and abs(density / 2 - now) < _MEANT_BOTH * now:
        warn(
            f"`density` is {density:g}, but this result is one spin's block and holds {now:.3g}; "
            f"if both spins were meant, ask for {density / 2:g}"
        )
    near = start
    for step in -np.sign(at_start) * scale * 4.0 ** np.arange(-2, 6):
        if excess(start + step) * at_start <= 0:
            return float(scipy.optimize.brentq(excess, near, start + step, xtol=PRINTED * scale))
        near = start + step
    raise InputError(f"no mu between {start:g} and {near:g} gives the density {density:g}")


def _copies(block: Block) -> int:
    """How often a block holds each state: twice if Nambu's holes repeat both spins."""
    return 2 if block.geometry._nambu and block.geometry._spinful else 1


def spins_of(blocks: Sequence[Block]) -> int:
    """For how many equal spins each of a result's `blocks` stands. A lone one stands for both."""
    geometry = blocks[0].geometry
    return 2 if len(blocks) == 1 and not (geometry._nambu or geometry._spinful) else 1


def shifted_mus(blocks: Sequence[Block], mu: float) -> list[float]:
    """Each block's mu for this mean. Where they differ, as in a field, the differences stay."""
    own = np.array([block.mu for block in blocks])
    return list(mu + (own - own.mean() if np.ptp(own) else 0 * own))


def with_filling_doubts(blocks: Sequence[Block]) -> list[Block]:
    """The blocks of a result, with a warning in their reports if all are empty, or all full."""
    sides = {_side_of_mu(block) for block in blocks}
    doubt = []
    if sides in ({1}, {-1}):
        doubt = [
            f"{_OFF_BAND} {'below' if sides == {1} else 'above'} the whole band, which is "
            f"{'empty' if sides == {1} else 'full'}; check that `mu` and the hoppings share their "
            "zero of energy (Wannier90's hold the Fermi energy), and the double counting"
        ]
    kept = ([d for d in b.report.warnings if not d.startswith(_OFF_BAND)] for b in blocks)
    return [
        replace(block, report=replace(block.report, warnings=(*others, *doubt)))
        for block, others in zip(blocks, kept, strict=True)
    ]


def _side_of_mu(block: Block) -> int:
    """1 if the block is empty, -1 if it is full, and else 0. No expansion is made for this."""
    plain = replace(block, scheme=SIGMA, unfold=False, gaussian=None, damping=0.0)
    k = mesh_points(default_dims("coarse", block.zone.ndim))
    far = block.sectors[0].w[-1:] if block.beta else np.array([1j * _SPAN * block.energy_scale])
    free = plain.propagator_at(far)
    m = np.count_nonzero(free.charges > 0)
    inverse_green = (free.inverse_bare(k) - free.self_energy(k))[:, 0]
    levels = eigenvalues(-hermitian_part(inverse_green)[:, :m, :m])
    side = int(np.sign(levels.mean()))
    # Only a band whose centre of gravity is clear of mu at every k can be empty or full.
    if (gap := (side * levels).min()) <= 0:
        return 0
    filling = Occupation(plain, None)(k)[:, :m, :m]
    share = trace(filling).real.mean() / filling.shape[-1]
    limit = _EMPTY if gap > _CLEAR * np.ptp(levels) else _BARE
    return side if abs(share - (side < 0)) < limit else 0


def _limit_of(y: np.ndarray) -> np.ndarray:
    """Weights that take values ``a + b / y^2`` to their mean over the rest of a Matsubara sum.

    They come from a least-squares fit, in which the noise of a self-energy grows as y^2.
    """
    x = (y[-1] / y) ** 2
    terms = np.stack([np.ones(len(y)), x], axis=1)[:, : len(y)]
    return np.asarray(np.array([1, 1 / 3])[: len(y)] @ np.linalg.pinv(terms * x[:, None]) * x)


def _matsubara_sum(known: Frequencies, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Heights y and weights with ``T sum_n G(i w_n) = Re sum weights * G(i y)``, from data.

    The plain sum over a dense mesh lacks its tail. For a sparse one, complex weights are fitted
    so that the sum gives the Fermi function of every level within its range.
    """
    assert known.beta is not None
    if known.dense:
        y = known.w.imag[known.w.imag > 0]
        return y, np.full(len(y), 2 / known.beta)
    y = np.unique(np.abs(known.w.imag))
    levels = np.geomspace(0.1 / known.beta, max(y[-1], _BAND * scale), _LEVELS)
    levels = np.r_[-levels, levels]
    green, fermi = 1 / (1j * y - levels[:, None]), scipy.special.expit(-known.beta * levels) - 0.5
    terms = np.hstack([green.real, -green.imag]) * np.r_[y, y]
    weights = np.linalg.lstsq(terms, fermi, rcond=PRINTED)[0]
    error = np.abs(terms @ weights - fermi)[np.abs(levels) <= _BAND * scale].max()
    if error > _EXTRAPOLATED_LIMIT:
        warn(
            f"these {len(y)} Matsubara frequencies fix an occupation only to {error:.2g}; give "
            "more of them, or continue the data with $continuation",
            continuation=Choice.MAXENT,
        )
    return y, y * (weights[: len(y)] + 1j * weights[len(y) :])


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
