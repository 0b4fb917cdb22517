"""Averages of a cluster matrix over its pairs of sites, displacement by displacement."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .lattice import Lattice


class PairAverage:
    """The harmonics 1, cos(2 pi k.d) and sin(2 pi k.d) over a cluster's displacements d.

    Each of `placements`, (M, n, dimension), lays the cluster on the lattice: it gives the cell of
    each row of the cluster matrix. The pairs of all placements are pooled.
    """

    def __init__(self, lattice: Lattice, placements: Sequence[np.ndarray], average: str) -> None:
        m, n, ndim = placements[0].shape
        displacements, element = _elements(placements)
        taken = np.ones(len(element), dtype=bool)
        if average == "center":
            positions = (
                np.array(placements) @ lattice.units + lattice.orbital_positions[:, None, :ndim]
            )
            rows = positions.reshape(len(placements), m * n, ndim)
            rows -= rows.mean(axis=1, keepdims=True)
            distance = np.linalg.norm(rows[:, :, None] + rows[:, None], axis=-1).ravel()
            nearest = np.full(element.max() + 1, np.inf)
            np.minimum.at(nearest, element, distance)
            # Orbital positions are often typed with few digits, and must not break a tie.
            taken = distance <= nearest[element] + 1e-3 * distance.max()
        pairs = n * len(placements) if average == "site" else np.bincount(element, taken)[element]

        self.positive = average == "site" or n * len(placements) == 1
        # Sorted displacements come in the order -d_last, ..., -d_1, 0, d_1, ..., d_last.
        self.displacements = displacements[len(displacements) // 2 + 1 :]
        self._m = m
        self._average = sparse.csr_matrix(
            (taken / pairs, (element, np.arange(len(element)) % (m * n) ** 2)),
            shape=(len(displacements) * m * m, (m * n) ** 2),
        )

    def table(self, q: np.ndarray) -> np.ndarray:
        """(1, ..., d, d) -> (n_harmonics, ..., M, M)."""
        flat = self._average @ q.reshape(-1, q.shape[-1] ** 2).T
        zero = len(self.displacements)
        by_step = np.moveaxis(flat.reshape(2 * zero + 1, self._m, self._m, flat.shape[1]), -1, 1)
        forward, backward = by_step[zero + 1 :], by_step[:zero][::-1]
        table = np.concatenate([by_step[[zero]], forward + backward, 1j * (forward - backward)])
        return table.reshape(len(table), *q.shape[1:-2], self._m, self._m)

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_harmonics)."""
        phase = 2 * np.pi * k @ self.displacements.T
        return np.hstack([np.ones((len(k), 1)), np.cos(phase), np.sin(phase)])


def disagreement(placements: Sequence[np.ndarray], samples: np.ndarray) -> float:
    """How far the placements' means of `samples` (n, d, d) differ, on the bonds that they share."""
    displacements, element = _elements(placements)
    m, values = len(placements[0]), samples.reshape(len(samples), -1).T
    sums, counts = [], []
    for own in element.reshape(len(placements), -1):
        adder = sparse.csr_matrix(
            (np.ones(len(own)), (own, np.arange(len(own)))), (len(displacements) * m * m, len(own))
        )
        counts.append(np.asarray(adder.sum(axis=1)))
        sums.append(adder @ values / np.maximum(counts[-1], 1))
    differences = [
        (mean - sums[0]) * (count * counts[0] > 0) for mean, count in zip(sums, counts, strict=True)
    ]
    # A Hartree term, however large, is the same in every placement.
    varying = sums[0].reshape(len(displacements), m, m, -1).copy()
    on_site = varying[len(displacements) // 2]
    on_site -= np.eye(m)[..., None] * np.einsum("aaz->az", on_site).mean(axis=1)[:, None, None]
    size = np.linalg.norm(varying) + 1e-6 * np.linalg.norm(sums[0])
    return float(max(map(np.linalg.norm, differences)) / (size or 1))


def _elements(placements: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted displacements, and each pair's index into (displacement, orbital, orbital)."""
    m, n, ndim = placements[0].shape
    cells = np.reshape(placements, (len(placements), m * n, ndim))
    steps = (cells[:, None] - cells[:, :, None]).reshape(-1, ndim)
    displacements, which = np.unique(steps, axis=0, return_inverse=True)
    orbital = np.arange(m * n) // n
    element = (which.reshape(-1, m * n, m * n) * m + orbital[:, None]) * m + orbital
    return displacements, element.ravel()
