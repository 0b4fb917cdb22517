"""The continued fraction of a discrete spectrum by block Lanczos, and its Gaussian broadening.

Plane rotations give the same levels as the fully reorthogonalised recursion, at a cost that grows
as the square of the number of poles and not as its cube.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._base.checks import Parameters, real_number, whole_number
from .._base.errors import Choice
from .._base.limits import AT_ONCE, MAX_LEVELS, MAX_POLES, within_limit
from .._base.linalg import dagger, from_eigenvalues, hermitian_part, real_if_possible, slices
from .._geometry.cluster import Geometry
from .._kernel.band import banded
from .._kernel.loops import continued_fraction
from .._selfenergy.from_green import compressed, decoupled
from .._selfenergy.poles import NO_DIRECTION, Poles
from .chain import ClusterChain

_RANK = 1e-8  # a direction this much weaker than the spectrum is wide counts as lost


@dataclass(frozen=True, repr=False, eq=False)
class Chain(Parameters):
    """The plain continued fraction: the default for poles.

    Parameters
    ----------
    depth : int, optional
        The number of levels. What lies deeper is kept exactly, as a remainder. For poles the
        default is every level of full rank; a sampled self-energy needs a depth.

    Examples
    --------
    >>> Chain(depth=20)
    Chain(depth=20)
    """

    depth: int | None = None

    def __post_init__(self) -> None:
        if self.depth is not None:
            self._set("depth", whole_number(self.depth, "depth", at_least=1))
            within_limit(self.depth, MAX_LEVELS, "levels", "lower `depth`")


class _Run(NamedTuple):
    energies: np.ndarray
    couplings: np.ndarray
    center: float
    band: np.ndarray  # as `banded` gives it, with the energies counted from `center`
    bases: np.ndarray  # for each level, the unitary that makes its t Hermitian
    e: np.ndarray
    t: np.ndarray


def lanczos_chain(geometry: Geometry, sectors: Sequence[Any], chain: Chain | None) -> ClusterChain:
    """The exact chain of poles; without `chain`, the levels that the sectors bring along."""
    empty = ClusterChain.empty(geometry, sectors)
    size = empty.e.shape[-1]
    if not size:
        return replace(empty, remainders=())
    if chain is None:
        e = empty.cut(np.stack([sector.e for sector in sectors]))
        t = empty.cut(np.stack([sector.t for sector in sectors]))
        remainders = (Poles([], np.zeros((size, 0))),) * len(sectors)
    else:
        inside = [Poles(s.energies, dagger(empty.basis) @ s.couplings) for s in sectors]
        e, t, remainders = block_lanczos(inside, chain.depth)
    return replace(empty, e=e, t=t, remainders=remainders)


def block_lanczos(
    sectors: Sequence[Poles], depth: int | None
) -> tuple[np.ndarray, np.ndarray, tuple[Poles, ...]]:
    """e and t, (n_sectors, n_levels, d, d), and each sector's exact remainder.

    They go down to `depth`, or to the last level that has full rank in all sectors. Going on with
    zeros in place of lost directions would tie the result to the zero of energy.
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
    return np.stack(e), np.stack(t), remainders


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
    cure = "merge them, or sample them with $expansion"
    within_limit(n_poles, MAX_POLES, "poles", cure, expansion=Choice.LOG_CHAIN)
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


@dataclass(frozen=True, repr=False, eq=False)
class Gaussian(Parameters):
    """Gaussian broadening of a pole chain's deep levels (Kovalska et al., 2025).

    The first `levels` of the continued fraction are kept, and each pole of the rest becomes a
    Gaussian. That leaves the spectral moments 0 to ``2 * levels + 1`` unchanged. The Liouvillian
    scheme broadens Sigma_k after interpolation, and the others the cluster's self-energy.

    Parameters
    ----------
    width : float
        The standard deviation.
    levels : int
        The number of exact levels.

    Examples
    --------
    >>> Gaussian(0.15)
    Gaussian(width=0.15, levels=1)
    """

    width: float
    levels: int = 1

    def __post_init__(self) -> None:
        self._set("width", real_number(self.width, "width", above=0))
        self._set("levels", whole_number(self.levels, "levels", at_least=0))


def exact_levels(depth: int, remainders: Sequence[Poles], gaussian: Gaussian) -> int:
    """How many levels to keep: as asked, but leaving something to broaden in each sector."""
    spare = all(remainder.energies.size for remainder in remainders)
    return max(0, min(gaussian.levels, depth if spare else depth - 1))


def broadened_poles(poles: Poles, gaussian: Gaussian, z: np.ndarray) -> np.ndarray:
    """A cluster self-energy, broadened before any interpolation, (n_z, d, d).

    A pole 1 / (z - E) becomes the Cauchy transform of a Gaussian, which is the Faddeeva function.
    At each k the poles are not at hand, and `GaussianConvolution` serves instead.
    """
    if not poles.couplings.any():
        return np.tile(poles.static, (len(z), 1, 1))
    basis = scipy.linalg.orth(poles.couplings, rcond=NO_DIRECTION)
    inside = [Poles(poles.energies, dagger(basis) @ poles.couplings)]
    e, t, (tail,) = block_lanczos(inside, gaussian.levels)
    if (levels := exact_levels(e.shape[1], [tail], gaussian)) < e.shape[1]:
        e, t, (tail,) = block_lanczos(inside, levels)
    end, weights = np.empty((1, len(z), tail.size, tail.size), dtype=complex), tail.weights
    for part in slices(len(z), max(1, AT_ONCE // max(1, len(weights)))):
        shapes = scipy.special.wofz((z[part, None] - tail.energies) / (np.sqrt(2) * gaussian.width))
        end[0, part] = np.tensordot(shapes, weights, axes=1)
    end *= -1j * np.sqrt(np.pi / 2) / gaussian.width
    dynamic = continued_fraction(z, e, t, np.zeros(0), np.ones((1, 1)), end=end)[0]
    return poles.static + basis @ dynamic @ dagger(basis)
