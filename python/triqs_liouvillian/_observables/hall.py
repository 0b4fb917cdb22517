"""The weak-field Hall coefficient of bands that do not mix.

For each band, with the field B along z and electrons of charge -1,

    sigma_ab     =  pi / V       integral dw (-df/dw) mean_k u_a u_b A^2,
    sigma_xy / B = -pi^2 / (3 V) integral dw (-df/dw) mean_k A^3
                                 [u_x^2 m_yy + u_y^2 m_xx - 2 u_x u_y m_xy],

where u and m are the first and second derivatives in k of ``e_k + Re Sigma_k(w)``. For a local
self-energy that is the bubble. For any other, the bare velocity would know nothing of a Fermi
surface that Sigma has shaped. With u, sharp quasiparticles give Boltzmann's result whatever their
weight Z, since u carries 1 / Z and A carries Z.

At a zero of G the slope of Sigma diverges, and would make it conduct like a pole. So the
derivatives of Sigma count with the factor N / A, confined to [0, 1]. Here
``N = -Im[G (1 - dSigma/dw)] / pi`` has a unit peak at each pole of G, and a negative one at each
zero. The factor is 1 on a Fermi arc and for any static Sigma, and 0 on a Luttinger arc.

Order on an enlarged cell mixes the folded bands. Where it parts them by much more than their
width, the same formula holds for the eigenvalues of ``e_k + Re Sigma_k(w)``.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.limits import EXACT, ROUNDING, TINY
from .._base.linalg import dagger, hermitian_part, norm, spectrum
from .._base.parallel import Ranks
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .panels import Panels, on_frequencies
from .refinement import Summand
from .transport import Static, check_conducts, per_volume, prepared
from .velocity import Crystal, is_local, probes

_MIXING = 1e-4  # of a matrix: what a Wannier model leaves between bands that a symmetry parts
_SHIFT = 0.01  # of the distance between nodes, for dSigma/dw
_INTERBAND = 0.05  # the share of the neglected terms, beyond which a result would be a guess
_EIGENSTATES = 25  # their time, over that for G
_CANCELLED = 0.02  # electrons and holes that cancel further need no relative accuracy


class Bands(NamedTuple):
    """A, and u and m by their Cartesian indices, as arrays that broadcast to (n_k, n_w, M).

    Bands that mix also have the `doubtful` part of m, and the `interband` part of ``tr u u A A``.
    """

    a: np.ndarray
    u: list[np.ndarray]
    m: dict[Any, np.ndarray]
    doubtful: dict[Any, np.ndarray] | None = None
    interband: np.ndarray | None = None


class Hall(Static):
    """The three tensors of `Static` with u for v, then T, and three multiples of the identity.

    T takes the field to the vector h with ``sigma_ab = -epsilon_abc h_c``; in a plane it is a
    multiple of the identity too. The others integrate the magnitudes of its terms, those of its
    doubtful terms, and the interband conductivity.
    """

    caution = 6  # a pole counts whatever its weight

    def __init__(self, block: Block, beta: float, ranks: Ranks) -> None:
        super().__init__(block, beta)
        propagator = on_frequencies(block, self.first_panels().nodes)
        self.basis = ranks.leaders(_common_bands(propagator, self.crystal))
        # Within a patch of DCA's step function, Sigma has no slope.
        steps = block.scheme.harmonics == "step"
        self._dressed = ranks.leaders(not steps and not is_local(propagator, self.crystal))
        self._pairs = list(combinations_with_replacement(range(block.zone.ndim), 2))

    def cost(self, panels: Panels) -> float:
        sigmas = 1 + self._dressed * (2 * len(self._pairs) + 2)
        return sigmas * super().cost(panels) + (_EIGENSTATES if self.basis is None else 0)

    def on(self, panels: Panels, propagator: Propagator) -> Summand:
        ndim, windows = self.crystal.lattice.ndim, self.windows(panels)
        shift, above = _SHIFT * panels.weights.ravel(), propagator
        if self._dressed:
            above = on_frequencies(self.block, panels.nodes.ravel() + shift)
        bands = self._mixed if self.basis is None else self._unmixed
        axes = {(i, j): (i, j) for i, j in self._pairs} if ndim == 3 else {(0, 0): (2, 2)}

        def summand(k: np.ndarray, weights: np.ndarray, green: np.ndarray) -> np.ndarray:
            a, u, m, doubtful, interband = bands(k, green, propagator, above, shift[:, None])
            squares = np.pi * a * a * weights[:, None, None]
            cubes = np.pi / 3 * squares * a * windows[0][:, None]
            if u[0].shape[1] == 1:  # the velocities do not depend on the frequency
                squares, cubes = windows @ squares, cubes.sum(axis=1, keepdims=True)
            tensors, sizes = np.zeros((4, ndim, ndim)), np.zeros(3)
            for i, j in self._pairs:
                moments = (squares * (u[i] * u[j])).sum(axis=(0, 2))
                tensors[:3, i, j] = moments if u[0].shape[1] == 1 else windows @ moments
                if (i, j) in axes:
                    terms = cubes * _curvature(u, m, *axes[i, j])
                    tensors[3, i, j] = terms.sum()
                    sizes[0] += np.abs(terms).sum() * (i == j)
                    if doubtful and i == j:
                        sizes[1] += np.abs(cubes * _curvature(u, doubtful, *axes[i, j])).sum()
                tensors[:, j, i] = tensors[:, i, j]
            if ndim == 2:
                tensors[3, 1, 1] = tensors[3, 0, 0]
            if interband is not None:
                sizes[2] = np.pi * weights @ interband @ windows[0]
            return np.concatenate([tensors, sizes[:, None, None] * np.eye(ndim)])

        return summand

    def _unmixed(
        self,
        k: np.ndarray,
        green: np.ndarray,
        own: Propagator,
        above: Propagator,
        shift: np.ndarray,
    ) -> Bands:
        """The bands of one basis. The frequencies of `above` are those of `own`, plus `shift`."""
        crystal, basis = self.crystal, self.basis

        def by_band(k: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            if (n := len(basis)) == 1:
                return matrices[..., 0]
            projectors = crystal.phases(k)[..., None] * basis.conj()[:, None] * basis
            found = matrices.reshape(len(k), -1, n * n) @ projectors.reshape(len(k), n * n, n)
            return found.reshape(matrices.shape[:-1])

        def re_sigma(k: np.ndarray) -> np.ndarray:
            return by_band(k, own.self_energy(k)).real

        green, mass = by_band(k, green), by_band(k, crystal.inverse_mass(k)).real
        u = list(by_band(k, crystal.velocity(k)).real.swapaxes(0, 1)[:, :, None])
        m = {(i, j): mass[:, i, j, None] for i, j in self._pairs}
        if self._dressed:
            sigma = by_band(k, own.self_energy(k))
            share = _pole_share(green, (by_band(k, above.self_energy(k)) - sigma) / shift)
            first, second = crystal.differences(re_sigma, k, sigma.real)
            u = [bare + share * slope for bare, slope in zip(u, first, strict=True)]
            m = {pair: m[pair] + share * second[pair] for pair in m}
        return Bands(-green.imag / np.pi, u, m)

    def _mixed(
        self,
        k: np.ndarray,
        green: np.ndarray,
        own: Propagator,
        above: Propagator,
        shift: np.ndarray,
    ) -> Bands:
        """The eigenvalues of ``e_k + Re Sigma_k(w)`` as bands, derived by perturbation theory."""
        crystal, sigma = self.crystal, own.self_energy(k)
        levels, states = np.linalg.eigh(crystal.lattice.fourier(k)[:, None] + hermitian_part(sigma))
        adjoint, phases = dagger(states), crystal.phases(k)[:, None]

        def diagonal(matrices: np.ndarray) -> np.ndarray:
            return np.asarray(np.einsum("kwna,kwan->kwn", adjoint, matrices @ states))

        def re_sigma(k: np.ndarray) -> np.ndarray:
            return hermitian_part(own.self_energy(k)) * crystal.phases(k)[:, None]

        green, mass = diagonal(green), crystal.inverse_mass(k)[:, None]
        v = [adjoint @ bare[:, None] @ states for bare in crystal.velocity(k).swapaxes(0, 1)]
        m = {(i, j): diagonal(mass[:, :, i, j]).real for i, j in self._pairs}
        if self._dressed:
            share = _pole_share(green, diagonal(above.self_energy(k) - sigma) / shift)
            first, second = crystal.differences(re_sigma, k, hermitian_part(sigma) * phases)
            for bare, slope in zip(v, first, strict=True):
                bare += share[..., None] * (adjoint @ (slope / phases) @ states)
            m = {pair: m[pair] + share * diagonal(second[pair] / phases).real for pair in m}
        # Levels repel only while they are further apart than they are wide.
        a, width = -green.imag / np.pi, own.z.imag[:, None] - diagonal(sigma).imag
        gaps, widths = levels[..., None] - levels[..., None, :], 2 * width[..., None]
        squares, doubtful = gaps**2 + widths**2 + TINY, {}
        for i, j in self._pairs:
            repulsion = 2 * (v[i] * v[j].conj()).real * gaps / squares
            m[i, j] = m[i, j] + repulsion.sum(axis=-1)
            doubtful[i, j] = (repulsion * widths**2 / squares).sum(axis=-1)
        between = sum(np.abs(x) ** 2 for x in v) * (1 - np.eye(a.shape[-1]))
        u = [np.einsum("kwnn->kwn", x).real for x in v]
        return Bands(a, u, m, doubtful, np.einsum("kwn,kwnm,kwm->kw", a, between, a))

    def scale(self, tensors: np.ndarray) -> np.ndarray:
        size = np.abs(np.diag(tensors[3]))
        size = (
            size + _CANCELLED * (tensors[4, 0, 0] - size.sum()).clip(0) + 1e-6 * size.sum() + TINY
        )
        unchecked = np.full_like(tensors[4:], np.inf)
        return np.array([*super().scale(tensors[:3]), np.sqrt(np.outer(size, size)), *unchecked])


def _pole_share(green: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """N / A within [0, 1], from G and the `slope` of Sigma in frequency."""
    return np.asarray(np.clip((green * (1 - slope)).imag / (green.imag - TINY), 0, 1))


def _curvature(u: list[np.ndarray], m: dict[Any, np.ndarray], c: int, d: int) -> np.ndarray:
    """``epsilon_cab epsilon_def u_a u_e m_bf``."""
    a, b, e, f = (c + 1) % 3, (c + 2) % 3, (d + 1) % 3, (d + 2) % 3

    def term(a: int, b: int, e: int, f: int) -> np.ndarray:
        return u[a] * u[e] * m[min(b, f), max(b, f)]

    return term(a, b, e, f) + term(b, a, f, e) - term(a, b, f, e) - term(b, a, e, f)


def _common_bands(propagator: Propagator, crystal: Crystal) -> np.ndarray | None:
    """The columns (M, M) that diagonalise H, v and Sigma at every k and frequency, if any do."""
    k, m = probes(propagator), crystal.lattice.n_orbitals
    h, sigma = crystal.lattice.fourier(k)[:, None], propagator.batched(propagator.self_energy, k)
    parts = np.concatenate([h, crystal.velocity(k), hermitian_part(sigma), spectrum(sigma)], axis=1)
    parts = (parts * crystal.phases(k)[:, None]).reshape(-1, m, m)
    parts = parts - np.einsum("naa,bc->nbc", parts, np.eye(m)) / m
    parts /= (norm(parts) + norm(crystal.velocity(k)).max() + TINY)[:, None, None]
    least = np.inf
    # Any one combination may have two levels close together, whose vectors noise then mixes.
    for frequency in np.sqrt([2, 3, 5]):
        combination = np.tensordot(np.cos(frequency * np.arange(len(parts)) ** 2), parts, axes=1)
        bands = np.linalg.eigh(combination)[1]
        least = min(least, norm(dagger(bands) @ parts @ bands * (1 - np.eye(m))).max())
        if least <= _MIXING:
            return bands
    return None


def _integrand(given: Block, block: Block, beta: float, ranks: Ranks) -> Hall:
    """That of `block`. Its bands may mix only if it was `given` unfolded, where they do not."""
    integrand, folding = Hall(block, beta, ranks), block.geometry._enlargement
    if integrand.basis is not None:
        return integrand
    cure = "use a model of one band, or of bands that do not mix"
    if folding and Hall(replace(block, unfold=True), beta, ranks).basis is not None:
        if given.unfold:
            return integrand
        cure = "ask `unfolded()`, which leaves it out if the order parts the bands widely enough"
    raise InputError(
        "the hoppings or the self-energy mix the orbitals differently at each k or frequency, and "
        "the formula does not cover the interband Hall effect that follows",
        cure,
    )


def hall_coefficient(blocks: Sequence[Block], beta: Any, kmesh: Any, ranks: Ranks) -> float:
    """``R_H = rho_yx / B`` of all `blocks` together, for a field across the plane or the layers."""
    ndim, layer = blocks[0].zone.ndim, blocks[0].geometry._layer
    if ndim == 1:
        raise InputError("a 1D lattice has no Hall effect; use one of two or three dimensions")
    checked = prepared(blocks, beta, kmesh)
    integrands = [_integrand(b, *own[:2], ranks) for b, own in zip(blocks, checked, strict=True)]
    sigma, hall = np.zeros((2, ndim, ndim))
    for integrand, (_, _, k) in zip(integrands, checked, strict=True):
        tensors = per_volume(integrand, k, ranks, "Hall coefficient")
        size, doubtful, interband = tensors[4:, 0, 0]
        share = doubtful / (size + TINY) + interband / (np.trace(tensors[0]) + TINY)
        if share > _INTERBAND:
            raise InputError(
                "the gaps that the order opens are not much wider than the bands are damped, and "
                f"the interband Hall effect, about {min(share, 1):.0%} of the whole, is not "
                "covered; use a smaller eta or `broadening`, or the self-energy without order"
            )
        sigma += tensors[0]
        hall += tensors[3] * integrand.crystal.length**2
    check_conducts(sigma, integrands[0].crystal.length, "Hall coefficient")

    field = np.eye(3)[2] if layer is None else layer.normal
    if ndim == 2:
        sigma, hall = np.pad(sigma, (0, 1)), hall[0, 0] * np.outer(field, field)
    across = np.eye(3) - np.outer(field, field)
    if np.linalg.eigvalsh(across @ sigma @ across)[1] < ROUNDING * np.trace(sigma):
        raise InputError(
            "the current cannot turn in the plane across the field, as in uncoupled chains, so "
            "there is no Hall coefficient; add the hopping between them"
        )
    # Uncoupled layers are the limit of weakly coupled ones.
    levels, axes = np.linalg.eigh(sigma)
    levels = np.maximum(levels, EXACT * levels[-1])
    hall, field = axes.T @ hall @ axes, field @ axes
    if levels[0] <= EXACT * levels[-1]:
        return float(-hall[0, 0] * field[0] ** 2 / levels[1:].prod())
    return float(-(field * levels) @ hall @ field / levels.prod())
