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
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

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
_CANCELLED = 0.02  # electrons and holes that cancel further need no relative accuracy


class Hall(Static):
    """The tensors of `Static` with u for v, then T, and the integral of its magnitude.

    T takes the field to the vector h with ``sigma_ab = -epsilon_abc h_c``. In a plane it is a
    number, which is held as that multiple of the identity.
    """

    def __init__(self, block: Block, beta: float, ranks: Ranks) -> None:
        super().__init__(block, beta)
        propagator = on_frequencies(block, self.first_panels().nodes)
        self._bands = ranks.leaders(_common_bands(propagator, self.crystal))
        # Within a patch of DCA's step function, Sigma has no slope.
        steps = block.scheme.harmonics == "step"
        self._dressed = ranks.leaders(not steps and not is_local(propagator, self.crystal))

    def cost(self, panels: Panels) -> float:
        return 1 + self._dressed * self.crystal.lattice.ndim**2

    def _by_band(self, k: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """The diagonal (n_k, ..., M) of `matrices`, (n_k, ..., M, M), in the basis of the bands."""
        m = len(self._bands)
        if m == 1:
            return matrices[..., 0]
        projectors = self.crystal.phases(k)[..., None] * self._bands.conj()[:, None] * self._bands
        found = matrices.reshape(len(k), -1, m * m) @ projectors.reshape(len(k), m * m, m)
        return found.reshape(matrices.shape[:-1])

    def on(self, panels: Panels, propagator: Propagator) -> Summand:
        crystal, ndim, windows = self.crystal, self.crystal.lattice.ndim, self.windows(panels)
        shift = _SHIFT * panels.weights.reshape(-1, 1)
        above = propagator
        if self._dressed:
            above = on_frequencies(self.block, panels.nodes.ravel() + shift[:, 0])
        pairs = list(combinations_with_replacement(range(ndim), 2))

        def self_energy(k: np.ndarray) -> np.ndarray:
            return self._by_band(k, propagator.self_energy(k))

        def summand(k: np.ndarray, weights: np.ndarray, green: np.ndarray) -> np.ndarray:
            green = self._by_band(k, green)
            a = -green.imag / np.pi
            velocity = self._by_band(k, crystal.velocity(k)).real
            mass = self._by_band(k, crystal.inverse_mass(k)).real
            u = [velocity[:, i, None] for i in range(ndim)]
            m = {(i, j): mass[:, i, j, None] for i, j in pairs}
            if self._dressed:
                sigma = self_energy(k)
                slope = 1 - (self._by_band(k, above.self_energy(k)) - sigma) / shift
                share = np.clip((green * slope).imag / (green.imag - TINY), 0, 1)
                first, second = crystal.differences(lambda k: self_energy(k).real, k, sigma.real)
                u = [u[i] + share * first[i] for i in range(ndim)]
                m = {pair: m[pair] + share * second[pair] for pair in pairs}

            squares = np.pi * a * a * weights[:, None, None]
            cubes = np.pi / 3 * squares * a * windows[0][:, None]
            if not self._dressed:
                cubes = cubes.sum(axis=1, keepdims=True)
            tensors = np.zeros((5, ndim, ndim))
            for i, j in pairs:
                tensors[:3, i, j] = windows @ (squares * (u[i] * u[j])).sum(axis=(0, 2))
                if ndim == 3 or i == j == 0:
                    terms = cubes * (
                        _curvature(u, m, i, j) if ndim == 3 else _curvature(u, m, 2, 2)
                    )
                    tensors[3:, i, j] = terms.sum(), np.abs(terms).sum() * (i == j)
                tensors[:, j, i] = tensors[:, i, j]
            if ndim == 2:
                tensors[3:, 1, 1] = tensors[3:, 0, 0]
            return tensors

        return summand

    def scale(self, tensors: np.ndarray) -> np.ndarray:
        size = np.abs(tensors[3]) + _CANCELLED * tensors[4]
        diagonal = np.diag(size) + 1e-6 * np.trace(size) + TINY
        hall = np.sqrt(np.outer(diagonal, diagonal))
        return np.array([*super().scale(tensors[:3]), hall, np.full_like(hall, np.inf)])


def _curvature(u: list[np.ndarray], m: dict[Any, np.ndarray], c: int, d: int) -> np.ndarray:
    """``epsilon_cab epsilon_def u_a u_e m_bf``."""
    a, b, e, f = (c + 1) % 3, (c + 2) % 3, (d + 1) % 3, (d + 2) % 3

    def term(a: int, b: int, e: int, f: int) -> np.ndarray:
        return u[a] * u[e] * m[min(b, f), max(b, f)]

    return term(a, b, e, f) + term(b, a, f, e) - term(a, b, f, e) - term(b, a, e, f)


def _common_bands(propagator: Propagator, crystal: Crystal) -> np.ndarray:
    """The columns (M, M) that diagonalise H, v and Sigma at every k and frequency, or a refusal."""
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
    raise InputError(
        "the hoppings or the self-energy mix the orbitals differently at each k or frequency, and "
        "the formula does not cover the interband Hall effect that follows; use a model of one "
        "band, or of bands that do not mix"
    )


def hall_coefficient(blocks: Sequence[Block], beta: Any, kmesh: Any, ranks: Ranks) -> float:
    """``R_H = rho_yx / B`` of all `blocks` together, for a field across the plane or the layers."""
    ndim, layer = blocks[0].zone.ndim, blocks[0].geometry._layer
    if ndim == 1:
        raise InputError("a 1D lattice has no Hall effect; use one of two or three dimensions")
    checked = prepared(blocks, beta, kmesh)
    integrands = [Hall(block, own_beta, ranks) for block, own_beta, _ in checked]
    sigma, hall = np.zeros((2, ndim, ndim))
    for integrand, (_, _, k) in zip(integrands, checked, strict=True):
        tensors = per_volume(integrand, k, ranks, "Hall coefficient")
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
