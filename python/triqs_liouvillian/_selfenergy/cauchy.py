"""Integrals and the Cauchy transform of a spectrum that is linear between grid points.

The spectrum is a sum of hat functions, one a point. The outermost hats reach one step beyond the
grid, so that the transform stays finite at its edges.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from .._base.limits import ROUNDING
from .._base.linalg import packed_spectrum, slices, unpacked
from .multipole import Multipoles, grid_steps, hat_transform

_COLUMNS = 16  # that go through the Fourier transform together, and stay in the cache
_FEW = 100  # points, for which a plain matrix is quicker than multipoles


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
        self._apply: Callable[[np.ndarray], np.ndarray]
        self._real = z is None or not z.imag.any()
        if z is not None:
            self._apply = _to_points(w.astype(float).tobytes(), z.astype(complex).tobytes())
        elif is_uniform(w):
            self._apply = _convolution(len(w))
        else:
            self._apply = _on_own_grid(np.asarray(w, dtype=float).tobytes())

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """(n_w, ...) -> (n_z, ...), which is real if both `rho` and the points are."""
        kind = complex if np.iscomplexobj(rho) or not self._real else float
        columns = np.ascontiguousarray(rho, dtype=kind).reshape(len(rho), -1)
        if self._real:
            columns = columns.view(float)
        # Diagonal matrices leave many columns empty.
        used = np.flatnonzero(columns.any(axis=0))
        if len(used) == columns.shape[1]:
            result = np.ascontiguousarray(self._apply(columns))
        else:
            part = self._apply(columns[:, used])
            result = np.zeros((len(part), columns.shape[1]), dtype=columns.dtype)
            result[:, used] = part
        return result.view(kind).reshape(len(result), *rho.shape[1:])

    def of_spectrum(self, values: np.ndarray) -> np.ndarray:
        """The transform of the spectrum of the matrices `values`, (n_w, ..., d, d)."""
        packed = self(packed_spectrum(values))
        return unpacked(packed) if self._real else unpacked(packed.real, packed.imag)


@lru_cache(maxsize=1)
def _convolution(n: int) -> Callable[[np.ndarray], np.ndarray]:
    offsets = np.arange(1.0 - n, n)
    # Factors of two are the quickest.
    length = 256 * scipy.fft.next_fast_len(-(-len(offsets) // 256), real=True)
    response = scipy.fft.rfft(hat_transform(offsets, np.ones(1), np.ones(1)), length)

    def apply(columns: np.ndarray) -> np.ndarray:
        result = np.empty_like(columns)
        for part in slices(columns.shape[1], _COLUMNS):
            product = scipy.fft.rfft(columns[:, part].T, length)
            product *= response
            rows = scipy.fft.irfft(product, length, overwrite_x=True)
            result[:, part] = rows[:, n - 1 : 2 * n - 1].T
        return result

    return apply


@lru_cache(maxsize=1)
def _to_points(grid: bytes, points: bytes) -> Callable[[np.ndarray], np.ndarray]:
    """The input and then each level of its chain are transformed to the same points."""
    w, z = np.frombuffer(grid), np.frombuffer(points, dtype=complex)
    z = z if z.imag.any() else z.real
    if len(z) > _FEW:
        return Multipoles(w, z)
    steps = grid_steps(w)
    return np.reshape([hat_transform(point - w, *steps) for point in z], (-1, len(w))).__matmul__


@lru_cache(maxsize=1)
def _on_own_grid(grid: bytes) -> Multipoles:
    """One interpolation transforms on the same grid for each sector, and again for its chain."""
    return Multipoles(np.frombuffer(grid), np.frombuffer(grid))
