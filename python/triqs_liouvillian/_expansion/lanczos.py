"""The continued fraction of a discrete spectrum: its block Lanczos coefficients.

Plane rotations give the same levels as the fully reorthogonalised recursion, at a cost that grows
as the square of the number of poles and not as its cube.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernel.band import banded
from .._limits import MAX_POLES, within_limit
from .._linalg import dagger, from_eigenvalues, hermitian_part, real_if_possible
from .._selfenergy.compress import compressed
from .._selfenergy.decouple import decoupled
from .._selfenergy.poles import Poles

_RANK = 1e-8  # a direction this much weaker than the spectrum is wide counts as lost


class PoleChain(NamedTuple):
    """e and t, (n_levels, n_sectors, d, d), and each sector's exact remainder."""

    e: np.ndarray
    t: np.ndarray
    remainders: tuple[Poles, ...]


class _Run(NamedTuple):
    energies: np.ndarray
    couplings: np.ndarray
    center: float
    band: np.ndarray  # as `banded` gives it, with the energies counted from `center`
    bases: np.ndarray  # for each level, the unitary that makes its t Hermitian
    e: np.ndarray
    t: np.ndarray


def pole_chain(sectors: Sequence[Poles], depth: int | None) -> PoleChain:
    """The dynamic parts' levels, down to `depth` or to the last that has full rank in all sectors.

    Going on with zeros in place of lost directions would tie the result to the zero of energy.
    """
    runs: list[list[tuple[np.ndarray, _Run]]] = []
    for sector in sectors:
        energies, couplings = compressed(sector.energies, sector.couplings)
        couplings = real_if_possible(couplings)
        runs.append([])
        for basis, poles in decoupled(couplings):
            run = _lanczos(energies[poles], dagger(basis) @ couplings[:, poles], depth)
            runs[-1].append((basis, run))
            depth = len(run.e)
    assert depth is not None
    e, t, remainders = zip(*(_joined(blocks, depth) for blocks in runs), strict=True)
    return PoleChain(np.stack(e, axis=1), np.stack(t, axis=1), remainders)


def _joined(
    blocks: list[tuple[np.ndarray, _Run]], depth: int
) -> tuple[np.ndarray, np.ndarray, Poles]:
    """e, t and the remainder of one sector, from the runs of its symmetry blocks."""
    e = np.sum([u @ run.e[:depth] @ dagger(u) for u, run in blocks], axis=0, dtype=complex)
    t = np.sum([u @ run.t[:depth] @ dagger(u) for u, run in blocks], axis=0, dtype=complex)
    rests = [_rest(run, depth)._rotated(u) for u, run in blocks]
    energies = np.concatenate([rest.energies for rest in rests])
    couplings = np.hstack([rest.couplings for rest in rests])
    return hermitian_part(e), hermitian_part(t), Poles(energies, couplings)


def _lanczos(energies: np.ndarray, couplings: np.ndarray, depth: int | None) -> _Run:
    size, n_poles = couplings.shape
    within_limit(n_poles, MAX_POLES, "poles", "merge them, or sample them for `LogChain`")
    most = n_poles // size if depth is None else min(depth, n_poles // size)
    if not most:
        nothing = np.zeros((0, size, size))
        return _Run(energies, couplings, 0.0, nothing, nothing, nothing, nothing)
    # Centred energies keep rounding, and so the rank, independent of the zero of energy.
    center = (energies[0] + energies[-1]) / 2
    band = banded(energies - center, couplings)
    states = np.arange(size, (most + 1) * size).reshape(most, size)
    u, singular, vh = np.linalg.svd(_block(band, states - size, states))
    scale = np.r_[singular[0, 0], np.full(most - 1, energies[-1] - center)]
    depth = int(np.argmin(np.r_[singular[:, -1] > _RANK * scale, False]))

    # Each coupling is t times a unitary, which the next level takes into its basis.
    bases = np.empty((depth + 1, size, size), dtype=band.dtype)
    bases[0] = np.eye(size)
    for level, unitary in enumerate(u[:depth] @ vh[:depth]):
        turned = bases[level] @ unitary
        bases[level + 1] = 1.5 * turned - 0.5 * turned @ dagger(turned) @ turned  # against drift
    t = from_eigenvalues(singular[:depth], bases[:-1] @ u[:depth])
    e = bases[1:] @ _block(band, states[:depth], states[:depth]) @ dagger(bases[1:])
    e = hermitian_part(e) + center * np.eye(size)
    return _Run(energies, couplings, center, band, bases[1:], e, hermitian_part(t))


def _block(band: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The elements of a Hermitian band matrix between `rows` (..., a) and `columns` (..., b)."""
    i, j = rows[..., :, None], columns[..., None, :]
    distance, width = np.abs(i - j), band.shape[1] - 1
    lower = band[np.maximum(i, j), np.minimum(distance, width)] * (distance <= width)
    return np.where(i < j, lower.conj(), lower)


def _rest(run: _Run, depth: int) -> Poles:
    """The poles of all that lies beyond `depth` levels, as the last of them sees it."""
    size, n_poles = run.couplings.shape
    if depth == 0:
        return Poles(run.energies, run.couplings)
    if depth * size == n_poles:
        return Poles([], np.zeros((size, 0)))
    beyond = np.arange((depth + 1) * size, len(run.band))
    matrix = np.zeros((len(beyond), len(beyond)), dtype=run.band.dtype)
    for j in range(min(size + 1, len(beyond))):
        np.fill_diagonal(matrix[j:], run.band[beyond[j:], j])
    energies, vectors = np.linalg.eigh(matrix, UPLO="L")
    coupling = _block(run.band, np.arange(depth * size, beyond[0]), beyond)
    return Poles(energies + run.center, run.bases[depth - 1] @ coupling @ vectors)
