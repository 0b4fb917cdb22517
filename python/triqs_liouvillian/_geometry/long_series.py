"""Fourier sums with thousands of terms, as a Wannier model has them."""

import numpy as np

from .._kernel.loops import summed

_SHARED = 6  # momenta with one first coordinate, from which on it pays to sum that axis first


class LongSeries:
    """``sum_R terms[R] exp(2 pi i k.R)``, for distinct integer `steps` R, (n, dimension)."""

    def __init__(self, steps: np.ndarray, terms: np.ndarray) -> None:
        self._steps, self._terms = steps, _with_sines(terms)
        self._first, row = np.unique(steps[:, :1], axis=0, return_inverse=True)
        across = steps * (np.arange(steps.shape[1]) > 0)
        self._others, column = np.unique(across, axis=0, return_inverse=True)
        table = np.zeros((len(self._first), len(self._others), *terms.shape[1:]), dtype=complex)
        table[row.ravel(), column.ravel()] = terms
        self._table = _with_sines(table)

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """The sums (n_k, ...) at the reduced momenta `k`."""
        distinct, which = np.unique(k[:, 0], return_inverse=True)
        if len(k) <= _SHARED * len(distinct):
            return summed(_waves(k, self._steps), self._terms)
        values = np.empty((len(k), *self._terms.shape[1:]), dtype=complex)
        for i, first in enumerate(distinct):
            (terms,) = summed(_waves(np.array([[first]]), self._first), self._table)
            values[which == i] = summed(_waves(k[which == i], self._others), _with_sines(terms))
        return values


def _with_sines(terms: np.ndarray) -> np.ndarray:
    """Each term followed by i times itself: what a cosine and a sine multiply."""
    return np.stack([terms, 1j * terms], axis=1).reshape(-1, *terms.shape[1:])


def _waves(k: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The cosine and sine of each 2 pi k.R in turn, from the few that differ along each axis."""
    waves = np.ones((len(k), len(steps)), dtype=complex)
    for along, multiples in zip(k.T, steps.T, strict=True):
        distinct, which = np.unique(multiples, return_inverse=True)
        waves *= np.exp(2j * np.pi * np.outer(along, distinct)).take(which, axis=1)
    return waves.view(float)
