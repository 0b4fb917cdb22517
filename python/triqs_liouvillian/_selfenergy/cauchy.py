"""Integrals and the Cauchy transform of a spectrum that is linear between grid points.

The spectrum is a sum of hat functions, one a point. The outermost hats reach one step beyond the
grid, so that the transform stays finite at its edges.
"""

from functools import lru_cache

import numpy as np
import scipy

from .._base.limits import ROUNDING
from .multipole import Multipoles, grid_steps, hat_transform


def is_uniform(w: np.ndarray, tolerance: float = ROUNDING) -> bool:
    """Whether each point lies within `tolerance` steps of an evenly spaced, ascending grid."""
    if len(w) < 2 or w[-1] <= w[0]:
        return False
    even, step = np.linspace(w[0], w[-1], len(w), retstep=True)
    return bool(np.abs(w - even).max() <= tolerance * step)


def hat_weights(w: np.ndarray) -> np.ndarray:
    """q with ``integral rho(x) dx = sum q * rho``."""
    left, right = grid_steps(w)
    return (left + right) / 2


def hat_centers(w: np.ndarray) -> np.ndarray:
    """c with ``integral x rho(x) dx = sum c * q * rho``."""
    left, right = grid_steps(w)
    return w + (right - left) / 3


def interpolated(w: np.ndarray, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`data` (n_w, ...) at `x`: linear, which keeps it causal, and constant beyond the grid."""
    index = np.clip(np.searchsorted(w, x, side="right") - 1, 0, len(w) - 2)
    share = np.clip((x - w[index]) / (w[index + 1] - w[index]), 0, 1)
    share = share.reshape(-1, *[1] * (data.ndim - 1))
    return (1 - share) * data[index] + share * data[index + 1]


class CauchyTransform:
    """The map from rho on the grid `w` to ``integral rho(x) / (z - x) dx``.

    At real z it gives the principal value. Without `z` the points are those of the grid. The cost
    is n log n by a convolution on a uniform grid, and n by the fast multipole method on any other.
    """

    def __init__(self, w: np.ndarray, z: np.ndarray | None = None) -> None:
        self._response: np.ndarray | None = None
        self._real = z is None or not z.imag.any()
        if z is None and is_uniform(w):
            offsets = np.arange(1.0 - len(w), len(w))
            self._length = scipy.fft.next_fast_len(len(offsets), real=True)
            self._response = scipy.fft.rfft(
                hat_transform(offsets, np.ones(1), np.ones(1)), self._length
            )
        elif z is None:
            self._multipoles = _on_own_grid(np.asarray(w, dtype=float).tobytes())
        else:
            self._multipoles = Multipoles(w, z.real if self._real else z)

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """(n_w, ...) -> (n_z, ...)."""
        n = len(rho)
        columns = np.ascontiguousarray(rho, dtype=complex).reshape(n, -1)
        if self._real:
            columns = columns.view(float)
        # Real, diagonal or symmetric matrices leave many columns empty.
        used = np.flatnonzero(columns.any(axis=0))
        if self._response is not None:
            product = scipy.fft.rfft(columns.T[used], self._length) * self._response
            part = scipy.fft.irfft(product, self._length)[:, n - 1 : 2 * n - 1].T
        else:
            part = self._multipoles(columns[:, used])
        result = np.zeros((len(part), columns.shape[1]), dtype=columns.dtype)
        result[:, used] = part
        return result.view(complex).reshape(len(result), *rho.shape[1:])


@lru_cache(maxsize=1)
def _on_own_grid(grid: bytes) -> Multipoles:
    """One interpolation transforms on the same grid for each sector, and again for its chain."""
    return Multipoles(np.frombuffer(grid), np.frombuffer(grid))
