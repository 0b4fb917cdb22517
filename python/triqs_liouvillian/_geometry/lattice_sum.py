"""Fourier sums over lattice vectors, from a few hoppings to the thousands of a Wannier model."""

from functools import cached_property

import numpy as np

from .._kernel.loops import fourier_series

_LONG = 100  # pairs of vectors, from which on it pays to sum the first axis first,
_SHARED = 24  # if on average so many momenta have one first coordinate


class LatticeSum:
    """``sum_R terms[R] exp(2 pi i k.R)``, for integer `steps` R, (n, dimension)."""

    def __init__(self, steps: np.ndarray, terms: np.ndarray) -> None:
        self._steps, self._terms = steps, terms
        # R and -R share one cosine and one sine. The first non-zero component tells them apart.
        signs = np.sign(np.sign(steps) @ 3 ** np.arange(steps.shape[1])[::-1]).astype(int)
        pairs = np.vstack([np.zeros((1, steps.shape[1]), int), steps * signs[:, None]])
        vectors, place = np.unique(pairs, axis=0, return_inverse=True)
        cosines, sines = np.zeros((2, len(vectors), *terms.shape[1:]), dtype=complex)
        np.add.at(cosines, place.ravel()[1:], terms)
        np.add.at(sines, place.ravel()[1:], (1j * signs * terms.T).T)
        self._vectors, self._table = vectors[1:], np.concatenate([cosines, sines[1:]])

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """The sums (n_k, ...) at the reduced momenta `k`."""
        if len(self._vectors) >= _LONG:
            distinct, which = np.unique(k[:, 0], return_inverse=True)
            if len(k) > _SHARED * len(distinct):
                return self._by_planes(k, distinct, which)
        return fourier_series(k, self._vectors, self._table)

    def _by_planes(self, k: np.ndarray, distinct: np.ndarray, which: np.ndarray) -> np.ndarray:
        along, across = self._split
        values = np.empty((len(k), *self._terms.shape[1:]), dtype=complex)
        for i, first in enumerate(distinct):
            (table,) = along(np.array([[first]]))
            values[which == i] = fourier_series(k[which == i], across, table)
        return values

    @cached_property
    def _split(self) -> tuple["LatticeSum", np.ndarray]:
        """The sum along the first axis, which gives the table for the vectors across it."""
        steps, others = self._steps, np.arange(self._steps.shape[1]) > 0
        multiples = np.unique(steps[:, 0])
        # Every plane gets all vectors, so that their tables have one shape.
        planes = [
            LatticeSum(steps * others, (self._terms.T * (steps[:, 0] == n)).T) for n in multiples
        ]
        tables = np.array([plane._table for plane in planes])
        return LatticeSum(multiples[:, None], tables), planes[0]._vectors
