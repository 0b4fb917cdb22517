"""DCA form factors: short Fourier series, one for each patch.

Each patch sets one linear condition on a function of k: its average over the patch, or its value
at the patch momentum. With Phi[K, R] that condition applied to exp(2 pi i k.R), the form factors
are ``alpha[k, K] = sum_R exp(2 pi i k.R) Psi[R, K]``, where ``Phi @ Psi = 1``.

Between orbitals that lie d apart, the function that is smooth whatever the choice of unit cell is
``exp(2 pi i k.d) Q(k)``. The conditions apply to that, and its harmonics are the shortest R + d.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import EPS, MAX_CLUSTER_SIZE, PRINTED, ROUNDING, TINY, within_limit
from .._kernel.loops import harmonic_waves, summed
from .lattice import plane_waves, unpadded
from .patches import Patches, WignerSeitz
from .symmetry import (
    bond_shells,
    near_images,
    orbit,
    reduced_basis,
    shells,
    shortest_vectors,
    squared_lengths,
    symmetric_metric,
)

#: Lattice vectors (n, dimension) -> their columns of Phi, (n_patches, n).
Conditions = Callable[[np.ndarray], np.ndarray]

#: Above this condition number the form factors overshoot the patch values many times over.
BAD_CONDITION = 10.0
#: Above this one, rounding would spoil the patch averages.
_SINGULAR = 1e6
_CLEARLY = 1.5  # a smaller gain in the condition number may be chance
#: The share of an image q of k - K falls as exp(-_FALL q^2 / G^2) / q^2. So the handover between
#: two images takes a tenth of the zone, and those beyond the next but one are below rounding.
_FALL = 8.0


class FormFactors:
    """The real functions ``sum_R exp(2 pi i k.R) psi[R, K]``; `vectors` hold -R with each R."""

    def __init__(self, vectors: np.ndarray, psi: np.ndarray) -> None:
        # The sign of the first non-zero component picks one of R and -R.
        signs = np.sign(vectors) @ 3 ** np.arange(vectors.shape[1])[::-1]
        self._constant = psi[signs == 0].real.sum(axis=0)
        self._vectors, self._psi = vectors[signs > 0], 2 * psi[signs > 0]

    @property
    def positive(self) -> bool:
        """Whether the constant outweighs all other terms, so that no value can be negative."""
        return bool((np.abs(self._psi).sum(axis=0) <= self._constant + EPS).all())

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_patches)."""
        return summed(self._by_wave.T, harmonic_waves(k, self._vectors).T).T

    def as_series(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors and terms of `fourier_series` that sum `table` with the form factors."""
        return self._vectors, np.tensordot(self._by_wave, table, 1)

    @property
    def _by_wave(self) -> np.ndarray:
        return np.vstack([self._constant, self._psi.real, -self._psi.imag])


class BondFactors:
    """The complex form factors of the matrix elements between orbitals that lie `offsets` apart.

    `vectors` and `psi` are the series for orbitals at one position, and `keeping` the operations
    that keep every patch in place. Each method returns (n_k, n_offsets, n_patches).
    """

    def __init__(
        self,
        patches: Patches,
        momenta: np.ndarray,
        offsets: np.ndarray,
        kind: str,
        keeping: np.ndarray,
        vectors: np.ndarray,
        psi: np.ndarray,
    ) -> None:
        self._patches, self._momenta, self._offsets = patches, momenta, offsets
        self.series: list[tuple[np.ndarray, ...]] = []
        for d in offsets:
            if np.abs(d - np.rint(d)).max() <= PRINTED:
                shifted = vectors - np.rint(d).astype(int)
                self.series.append((shifted, psi * plane_waves(d[None], momenta)))
            else:
                self.series.append(self._fitted(d, kind, keeping))

    def _fitted(self, d: np.ndarray, kind: str, keeping: np.ndarray) -> tuple[np.ndarray, ...]:
        patches, n = self._patches, len(self._momenta)
        conditions: Conditions = partial(patches.bond_averages, self._momenta, d)
        if kind == "pointwise":
            conditions = partial(plane_waves, self._momenta)
        if isinstance(patches, WignerSeitz):
            vectors = patches.harmonics(d)
        else:
            vectors = shortest_harmonics(conditions, n, patches.metric, patches.symmetries()[0], d)
        psi = np.linalg.pinv(conditions(vectors))
        if kind == "modified":
            bonds = (vectors + d) @ np.concatenate([keeping, -keeping])
            fixed = np.abs(bonds - (vectors + d)).max(axis=-1) <= PRINTED
            psi = psi * fixed.mean(axis=0)[:, None]  # one over the size of the orbit
        return vectors, psi

    def smooth(self, k: np.ndarray) -> np.ndarray:
        """The Fourier series."""
        return np.stack([plane_waves(k, vectors) @ psi for vectors, psi in self.series], axis=1)

    def phases(self, k: np.ndarray, smooth: bool) -> np.ndarray:
        """The `carrying_phases` of the patches."""
        return carrying_phases(self._patches.metric, self._momenta, self._offsets, k, smooth)


def carrying_phases(
    metric: np.ndarray, momenta: np.ndarray, offsets: np.ndarray, k: np.ndarray, smooth: bool
) -> np.ndarray:
    """exp(-2 pi i (k - K).d), which carries a value from each of the `momenta` K to `k`.

    It is taken at the image of k - K nearest to zero, or as a `smooth` mean over the images.
    A mean of unitary transformations with positive shares keeps a function causal.
    """
    metric = np.linalg.inv(metric)
    shortest = squared_lengths(reduced_basis(metric), metric).min()
    found = []
    for momentum in momenta:
        q = near_images(k - momentum, metric)
        squares = squared_lengths(q, metric) / shortest
        excess = squares - squares.min(axis=1, keepdims=True)
        shares = np.exp(-_FALL * excess) / (squares + TINY) if smooth else excess <= ROUNDING
        waves = np.exp(-2j * np.pi * np.einsum("kgx,dx->kgd", q, offsets))
        found.append(np.einsum("kg,kgd->kd", shares / shares.sum(axis=1)[:, None], waves))
    return np.stack(found, axis=-1)


def condition_number(phi: np.ndarray) -> float:
    """The ratio of the largest to the smallest singular value of `phi`; refused if singular."""
    values = np.linalg.svd(phi, compute_uv=False)
    rank = int((values > values[0] / _SINGULAR).sum())
    if rank < len(phi):
        raise InputError(
            f"the form factors are singular: the harmonics tell only {rank} of the {len(phi)} "
            "patches apart; add other lattice vectors to `harmonics`, or leave it out"
        )
    return float(values[0] / values[-1])


def solve(phi: np.ndarray) -> np.ndarray:
    """Psi (n_vectors, n_patches) with ``phi @ Psi = 1``. The first harmonic is the constant.

    Where there are more harmonics than patches, this is the solution whose form factors vary
    least over the zone. Being unique, it has the symmetry of the patches, and it sums to one.
    """
    n = len(phi)
    mean = phi[:, 1:].mean(axis=0)
    u, values, vh = np.linalg.svd(phi[:, 1:] - mean, full_matrices=False)
    # Taking out the mean over the patches leaves exactly n - 1 conditions.
    varying = (vh[: n - 1].conj().T / values[: n - 1]) @ u[:, : n - 1].conj().T
    varying -= varying.mean(axis=1, keepdims=True)
    return np.vstack([1 / n - mean @ varying, varying])


def damped(psi: np.ndarray, vectors: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The modified coefficients Psi[R] / N, where N counts the vectors +-R @ g of a harmonic."""
    return psi / np.array([len(orbit(vector, group)) for vector in vectors])[:, None]


def shortest_harmonics(
    conditions: Conditions,
    n_patches: int,
    metric: np.ndarray,
    group: np.ndarray,
    offset: np.ndarray | None = None,
) -> np.ndarray:
    """The lattice vectors R with the shortest ``R + offset`` that tell all patches apart.

    Without an `offset`, their set is closed under `group`.

    On an elongated cell, several steps along one axis are shorter than one step along another,
    and can crowd it out. So length is counted in steps instead where that is clearly better.
    """
    steps = symmetric_metric(np.linalg.inv(reduced_basis(metric)), group)
    count, choices = 30 * n_patches + 200, []
    for m in (metric, steps):
        if offset is None:
            candidates = shells(shortest_vectors(m, count), m)
            choices.append(orbit(_by_shells(conditions, n_patches, candidates), group))
        else:
            choices.append(_by_shells(conditions, n_patches, bond_shells(offset, m, count)))
    by_length, by_steps = (np.linalg.cond(conditions(vectors)) for vectors in choices)
    return choices[1] if by_length > _CLEARLY * by_steps else choices[0]


def _by_shells(conditions: Conditions, n_patches: int, candidates: list[np.ndarray]) -> np.ndarray:
    """From each shell in turn, the vectors in any combination that the shorter ones lack."""
    columns: list[np.ndarray] = []
    # A harmonic that barely tells two patches apart would need a huge coefficient, so it is
    # passed over as long as a longer one does better.
    for weakest in (0.1, 0.03, 1e-2, 1e-3, 1e-5):
        chosen, span = [], np.zeros((n_patches, 0), dtype=complex)
        for index, shell in enumerate(candidates):
            if index == len(columns):
                columns.append(conditions(shell) / np.sqrt(n_patches))
            new = columns[index] - span @ (span.conj().T @ columns[index])
            u, values, vh = np.linalg.svd(new, full_matrices=False)
            strong = values > weakest
            chosen.append(shell[np.linalg.norm(vh[strong], axis=0) > PRINTED])
            span = np.hstack([span, u[:, strong]])
            if span.shape[1] >= n_patches:
                return np.vstack(chosen)
    raise InputError(
        f"the form factors are singular: short harmonics tell only {span.shape[1]} of the "
        f"{n_patches} patches apart; check that the `momenta` differ, or give `harmonics`"
    )


def checked_harmonics(harmonics: ArrayLike, ndim: int) -> np.ndarray:
    """`harmonics` as integers (n, dimension), with the zero vector added."""
    given = finite_array(harmonics, "harmonics", int)
    if (vectors := unpadded(given, ndim)) is None:
        raise InputError(
            f"`harmonics` has shape {given.shape}; give lattice vectors of {ndim} integer(s), "
            "one a row"
        )
    within_limit(len(vectors), 8 * MAX_CLUSTER_SIZE, "harmonics", "shorten `harmonics`")
    return np.vstack([np.zeros((1, ndim), dtype=int), vectors])
