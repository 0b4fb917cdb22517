"""Integrals and the Cauchy transform of a spectrum that is linear between grid points.

The spectrum is a sum of hat functions, one a point. The outermost hats reach one step beyond the
grid, so that the transform stays finite at its edges.
"""

import numpy as np
from scipy import fft

_LEAF = 96  # hats in a block that is summed directly
_SEPARATION = 3  # a block's multipole series serves beyond this many radii,
_ORDER = 24  # where this many terms leave 3**-24 = 4e-12


def is_uniform(w: np.ndarray, tolerance: float = 1e-9) -> bool:
    """Whether each point lies within `tolerance` steps of an evenly spaced, ascending grid."""
    if len(w) < 2 or w[-1] <= w[0]:
        return False
    even, step = np.linspace(w[0], w[-1], len(w), retstep=True)
    return bool(np.abs(w - even).max() <= tolerance * step)


def hat_weights(w: np.ndarray) -> np.ndarray:
    """q with ``integral rho(x) dx = sum q * rho``."""
    left, right = _steps(w)
    return (left + right) / 2


def hat_centers(w: np.ndarray) -> np.ndarray:
    """c with ``integral x rho(x) dx = sum c * q * rho``."""
    left, right = _steps(w)
    return w + (right - left) / 3


class CauchyTransform:
    """The map from rho on the grid `w` to ``integral rho(x) / (z - x) dx``.

    At real z it gives the principal value. Without `z` the points are those of the grid. The cost
    is n log n: by a convolution on a uniform grid, and by a tree of multipoles on any other.
    """

    def __init__(self, w: np.ndarray, z: np.ndarray | None = None) -> None:
        self._response: np.ndarray | None = None
        self._blocks: list[tuple[np.ndarray, slice, list[np.ndarray]]] = []
        self._z = w if z is None else z if z.imag.any() else z.real
        if z is None and is_uniform(w):
            offsets = np.arange(1.0 - len(w), len(w))
            self._length = fft.next_fast_len(len(offsets), real=True)
            self._response = fft.rfft(_hat_transform(offsets, np.ones(1), np.ones(1)), self._length)
        else:
            self._divide(w, *_steps(w), np.arange(len(self._z)), slice(0, len(w)))

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """(n_w, ...) -> (n_z, ...)."""
        n = len(rho)
        columns = np.ascontiguousarray(rho, dtype=complex).reshape(n, -1)
        if not np.iscomplexobj(self._z):
            columns = columns.view(float)
        if self._response is not None:
            product = fft.rfft(columns, self._length, axis=0) * self._response[:, None]
            result = fft.irfft(product, self._length, axis=0)[n - 1 : 2 * n - 1]
        else:
            result = np.zeros((len(self._z), columns.shape[1]), dtype=columns.dtype)
            for targets, hats, factors in self._blocks:
                part = columns[hats]
                for factor in factors:
                    part = factor @ part
                result[targets] += part
        return np.ascontiguousarray(result).view(complex).reshape(len(result), *rho.shape[1:])

    def _divide(
        self, w: np.ndarray, left: np.ndarray, right: np.ndarray, targets: np.ndarray, hats: slice
    ) -> None:
        """Add the blocks through which `hats` act on `targets`."""
        x, below, above = w[hats], left[hats], right[hats]
        low, high = x[0] - below[0], x[-1] + above[-1]
        center, radius = (low + high) / 2, (high - low) / 2
        far = np.abs(self._z[targets] - center) > _SEPARATION * radius
        if far.any():
            ratio = radius / (self._z[targets[far]] - center)
            powers = np.vander(ratio, _ORDER + 1, increasing=True)[:, 1:]
            moments = _hat_moments((x - center) / radius, below / radius, above / radius)
            self._blocks.append((targets[far], hats, [moments, np.ascontiguousarray(powers)]))
        near = targets[~far]
        if near.size and len(x) <= _LEAF:
            self._blocks.append(
                (near, hats, [_hat_transform(self._z[near, None] - x, below, above)])
            )
        elif near.size:
            middle = (hats.start + hats.stop) // 2
            self._divide(w, left, right, near, slice(hats.start, middle))
            self._divide(w, left, right, near, slice(middle, hats.stop))


def _steps(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = np.pad(np.diff(w), 1, mode="edge")
    return steps[:-1], steps[1:]


def _hat_transform(offset: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The transform of a hat of unit height, at `offset` from its peak."""
    on_peak = offset == 0
    offset = np.where(on_peak, 1, offset)
    return np.where(on_peak, np.log(left / right), _flank(left / offset) - _flank(-right / offset))


def _flank(u: np.ndarray) -> np.ndarray:
    """(1 + u) log(1 + u) / u - 1, with the principal value for real u."""
    v = np.where(u == -1, 1, 1 + u)
    closed = (1 + u) * np.log(np.where(u.imag == 0, np.abs(v), v)) / u - 1
    # The closed form cancels for a narrow, distant hat.
    small = np.abs(u) < 0.03
    series = [(-1) ** (n + 1) / (n * (n + 1)) for n in range(10, 0, -1)]
    closed[small] = u[small] * np.polyval(series, u[small])
    return closed


def _hat_moments(x: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``integral y**m hat(y) dy`` for each power m and each hat, (_ORDER, n)."""
    moments = np.empty((_ORDER, len(x)))
    # A hat's moment is a divided difference of y**(m + 2), and so a complete symmetric polynomial
    # in its three corners. Building that up by recursion avoids the difference's cancellation.
    one, two, three = np.ones((3, len(x)))
    for m in range(_ORDER):
        moments[m] = (left + right) * three / ((m + 1) * (m + 2))
        one = one * (x - left)
        two = one + two * x
        three = two + three * (x + right)
    return moments
