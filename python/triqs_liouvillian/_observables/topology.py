"""Berry curvature and Chern number of the topological Hamiltonian ``h(k) = -G^-1(k, 0)``.

Its Hermitian part is taken, whose states of negative energy count as filled. See Wang and Zhang,
Phys. Rev. X 2, 031008 (2012).
"""

from dataclasses import replace

import numpy as np

from .._base.errors import InputError, warn
from .._base.limits import PRINTED, ROUNDING
from .._base.linalg import dagger, hermitian_part, norm, spectrum
from .._base.parallel import Ranks
from .._geometry.kmesh import default_dims
from .._geometry.symmetry import reduced_basis
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .panels import known_window, on_frequencies
from .velocity import Crystal, check_positions
from .zone_sum import gathered

#: Between neighbouring points, h may change by this share of itself. Below 1, no level can reach
#: zero on the straight line between the two matrices.
_SMOOTH = 0.7
_MAX_ELEMENTS, _MAX_SPLITS = 1_500_000, 26
_OFFSET = (0.0113, 0.0071)  # off the points at which a symmetry may close the gap exactly
_ZERO = (
    "G has a zero at or near w = 0, as in a Mott insulator, so the {} of -G^-1 may be that of the "
    "zeros and no measure of a Hall effect or of edge states; look at Sigma(k, w) inside the gap"
)


def _at_zero(block: Block, height: float = 0.0) -> Propagator:
    """G at w = 0, as near to the axis as the input allows, or so much higher."""
    known_window(block, "the topological Hamiltonian")
    if block.geometry._nambu:
        raise InputError(
            "the invariant of a superconductor is no Chern number of electrons, and a Nambu block "
            "is not covered; interpolate the self-energy of the normal state"
        )
    block = block.unbroadened()
    if block.has_poles:
        block = replace(block, eta=ROUNDING * block.energy_scale)
    return on_frequencies(block, np.array([1j * height]))


def _minus_inverse(propagator: Propagator, k: np.ndarray) -> np.ndarray:
    """``e_k + Sigma_k - mu``, (n_k, M, M): -G^-1 without the i eta."""
    shifted = propagator.self_energy(k) - propagator.inverse_bare(k)
    return shifted[:, 0] + propagator.z[0] * np.eye(shifted.shape[-1])


def berry_curvature(block: Block, k: np.ndarray) -> np.ndarray:
    """That of the filled states at `k`: (n_k,) in a plane, and (n_k, 3) in space."""
    if block.zone.ndim == 1:
        raise InputError("a 1D lattice has no Berry curvature; use two or three dimensions")
    if block.unfold:
        raise InputError("the filled states live on the enlarged cell; ask before `unfolded()`")
    propagator, crystal, scale = _at_zero(block), Crystal.of(block), block.energy_scale
    check_positions(block)

    def self_energy(k: np.ndarray) -> np.ndarray:
        return hermitian_part(propagator.self_energy(k)[:, 0]) * crystal.phases(k)

    def curvature(k: np.ndarray) -> np.ndarray:
        full, slopes = _minus_inverse(propagator, k), crystal.velocity(k)
        if block.scheme.harmonics != "step":  # within a patch, Sigma has no slope
            gradient = np.stack(crystal.differences(self_energy, k, None)[0], axis=1)
            slopes = slopes + gradient * crystal.phases(k).conj()[:, None]
        levels, states = np.linalg.eigh(hermitian_part(full))
        gaps = levels[:, None] - levels[:, :, None]
        across = (levels[:, :, None] < 0) & (levels[:, None] >= 0) & (gaps > ROUNDING * scale)
        slopes = dagger(states)[:, None] @ slopes @ states[:, None]
        slopes *= (across / np.where(across, gaps, 1))[:, None]
        tensor = -2 * np.einsum("kanm,kbnm->kab", slopes, slopes.conj()).imag * crystal.length**2
        closed = (np.abs(levels) < PRINTED * scale).any(axis=1)
        zero = norm(full) * PRINTED > scale
        pairs = [(0, 1)] if k.shape[1] == 2 else [(1, 2), (2, 0), (0, 1)]
        return np.column_stack([closed, zero, *(tensor[:, a, b] for a, b in pairs)])

    found = propagator.batched(curvature, k)
    if found[:, 1].any():
        warn(_ZERO.format("Berry curvature"))
    elif found[:, 0].any():
        warn(
            f"the gap of -G^-1(k, 0) closes at k = {k[found[:, 0].argmax()].round(4).tolist()}, "
            "where the Berry curvature is not defined; leave that point out"
        )
    return found[:, 2] if k.shape[1] == 2 else found[:, 2:]


def chern_number(block: Block, ranks: Ranks) -> int:
    """The Berry flux through a mesh over 2 pi (Fukui, Hatsugai and Suzuki), which is an integer.

    Lines are added to the mesh until h changes little between neighbours, compared with its gap.
    """
    if block.zone.ndim != 2:
        raise InputError(
            f"a Chern number belongs to a 2D lattice, and this one is {block.zone.ndim}D; use one "
            "layer, or in 3D sum `berry_curvature` over a plane"
        )
    block = replace(block, unfold=False)
    propagator, scale, units = _at_zero(block), block.energy_scale, block.geometry.lattice.units
    basis, m = reduced_basis(units @ units.T), block.geometry.lattice.n_orbitals
    lines = [(np.arange(n) / n + o) for n, o in zip(default_dims("Chern", 2), _OFFSET, strict=True)]
    for _ in range(_MAX_SPLITS):
        k = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1) @ np.linalg.inv(basis).T
        shape, k = k.shape[:2], k.reshape(-1, 2)
        full = gathered(propagator, lambda k: _minus_inverse(propagator, k), k, ranks, "Chern")
        full = full.reshape(*shape, m, m)
        h = hermitian_part(full)
        levels, states = np.linalg.eigh(h)
        filled, gap = (levels < 0).sum(axis=-1), np.abs(levels).min(axis=-1)
        # In this basis, h is 1 or -1 on the diagonal.
        unit = states / np.sqrt(np.maximum(np.abs(levels), ROUNDING * scale))[..., None, :]
        finer = [_with_more_lines(lines[axis], h, unit, axis) for axis in (0, 1)]
        size = len(finer[0]) * len(finer[1])
        closed = bool(np.ptp(filled)) or gap.min() < PRINTED * scale
        if ranks.leaders(closed or size == len(k) or size * m * m > _MAX_ELEMENTS):
            break
        lines = ranks.leaders(finer)

    where = (k[gap.argmin()] % 1).round(4).tolist()
    width = np.pi * np.linalg.eigvalsh(dagger(unit) @ spectrum(full) @ unit).max()
    if _zeros_are_nearer(block, propagator, k, float(gap.min()), ranks):
        warn(_ZERO.format("Chern number"))
    elif closed:
        warn(
            f"the gap of -G^-1(k, 0) closes near k = {where}, through a pole or a zero of G, so "
            "the Chern number is not defined; move `mu` into a gap, or leave the phase boundary"
        )
    elif width > 1:
        warn(
            "Im Sigma(k, 0) is larger than the gap of -G^-1(k, 0) and closes it, so the Chern "
            "number is doubtful; take the self-energy at a smaller eta or a lower temperature"
        )
    elif size > len(k):
        warn(
            f"-G^-1(k, 0) jumps, or its gap nearly closes, near k = {where}, so the Chern number "
            "is doubtful; use a scheme that is smooth in k, or leave the phase boundary"
        )
    flux = _flux(states[..., : np.bincount(filled.ravel()).argmax()])
    return round(flux / (2 * np.pi) * np.sign(np.linalg.det(basis @ units)))


def _flux(states: np.ndarray) -> float:
    """The sum of the Berry phases round the cells of a periodic mesh of `states`."""
    x, y = (np.linalg.det(dagger(states) @ np.roll(states, -1, axis)) for axis in (0, 1))
    return float(-np.angle(x * np.roll(y, -1, 0) * (np.roll(x, -1, 1) * y).conj()).sum())


def _with_more_lines(lines: np.ndarray, h: np.ndarray, unit: np.ndarray, axis: int) -> np.ndarray:
    """`lines` along `axis`, with one more wherever `h` changes too much from one to the next."""
    ahead, behind = (
        norm(dagger(unit) @ (np.roll(h, shift, axis) - h) @ unit).max(axis=1 - axis)
        for shift in (-1, 1)
    )
    coarse = np.maximum(ahead, np.roll(behind, -1)) > _SMOOTH
    widths = np.diff(lines, append=lines[0] + 1)
    # An extremum of a band may hide between two equal values, next to a steep stretch.
    beside = [np.roll(coarse, s) & (widths > 0.75 * np.roll(widths, s)) for s in (-1, 1)]
    return np.sort(np.r_[lines, (lines + widths / 2)[coarse | beside[0] | beside[1]]])


def _zeros_are_nearer(
    block: Block, propagator: Propagator, k: np.ndarray, gap: float, ranks: Ranks
) -> bool:
    """Whether zeros of G lie about as near to w = 0 as its poles.

    On the way up the imaginary axis, ``|det G|`` falls with each pole and rises with each zero,
    and the more so the nearer they are.
    """
    scale = block.energy_scale
    above = _at_zero(block, propagator.z[0].imag + np.clip(gap / 2, 0.02 * scale, 0.1 * scale))

    def rise(k: np.ndarray) -> np.ndarray:
        low, high = (
            np.linalg.slogdet(p.inverse_bare(k) - p.self_energy(k))[1] for p in (propagator, above)
        )
        return np.asarray(low - high)

    rises = gathered(propagator, rise, k, ranks, "Chern")
    return bool(rises.max() > max(-rises.min() / 2, ROUNDING))
