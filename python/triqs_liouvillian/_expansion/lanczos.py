"""The continued fraction of a discrete spectrum, by block Lanczos."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._limits import MAX_POLES, within_limit
from .._linalg import dagger, hermitian_part
from .._selfenergy.compress import compressed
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
    krylov: np.ndarray  # orthonormal rows
    e: list[np.ndarray]
    t: list[np.ndarray]


def pole_chain(sectors: Sequence[Poles], depth: int | None) -> PoleChain:
    """The dynamic parts' levels, down to `depth` or to the last that has full rank in all sectors.

    Going on with zeros in place of lost directions would tie the result to the zero of energy.
    """
    runs = []
    for sector in sectors:
        runs.append(_lanczos(*compressed(sector.energies, sector.couplings), depth))
        depth = len(runs[-1].e)
    assert depth is not None
    shape = (len(sectors), depth, sectors[0].size, sectors[0].size)
    e = np.array([run.e[:depth] for run in runs], dtype=complex).reshape(shape)
    t = np.array([run.t[:depth] for run in runs], dtype=complex).reshape(shape)
    return PoleChain(e.swapaxes(0, 1), t.swapaxes(0, 1), tuple(_rest(run, depth) for run in runs))


def _lanczos(energies: np.ndarray, couplings: np.ndarray, depth: int | None) -> _Run:
    size, n_poles = couplings.shape
    within_limit(n_poles, MAX_POLES, "poles", "merge them, or sample them for `LogChain`")
    if not couplings.imag.any():
        couplings = couplings.real
    most = n_poles // size if depth is None else min(depth, n_poles // size)
    run = _Run(energies, couplings, np.empty((most * size, n_poles), couplings.dtype), [], [])
    if not most:
        return run
    # Centred energies keep rounding, and so the rank, independent of the zero of energy.
    center = (energies[0] + energies[-1]) / 2
    centered = energies - center
    residual, scale = couplings, np.linalg.norm(couplings, 2)
    for level in range(most):
        u, singular, vh = np.linalg.svd(residual, full_matrices=False)
        if singular[-1] <= _RANK * scale:
            break
        q = run.krylov[level * size : (level + 1) * size] = u @ vh  # residual = t q, t Hermitian
        residual, scale = q * centered, centered[-1]
        run.t.append(hermitian_part((u * singular) @ dagger(u)))
        run.e.append(hermitian_part(residual @ dagger(q)) + center * np.eye(size))
        known = run.krylov[: (level + 1) * size]
        for _ in range(2):  # once is not enough near the end of the chain
            residual = residual - dagger(known @ dagger(residual)) @ known
    return run


def _rest(run: _Run, depth: int) -> Poles:
    """The poles of all that lies beyond `depth` levels, as the last of them sees it."""
    size, n_poles = run.couplings.shape
    if depth == 0:
        return Poles(run.energies, run.couplings)
    if depth * size == n_poles:
        return Poles([], np.zeros((size, 0)))
    known = run.krylov[: depth * size]
    others = linalg.qr(dagger(known))[0][:, len(known) :]
    center = (run.energies[0] + run.energies[-1]) / 2
    applied = (run.energies - center)[:, None] * others
    energies, vectors = np.linalg.eigh(dagger(others) @ applied)
    return Poles(energies + center, known[-size:] @ applied @ vectors)
