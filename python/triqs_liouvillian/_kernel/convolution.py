"""Gaussian broadening of a retarded function, without finding its poles.

Giving each pole of x a Gaussian is the convolution ``integral g(z - u) x(u) du`` along
Im u = Im z. The Gaussian g is entire and x is analytic above the real axis, so the path may be
lifted to where x is smooth. There the trapezoid rule converges exponentially, and neighbouring z
share their nodes. The result is the sum of Faddeeva functions, to about 1e-14 of |x| on the path.
"""

import numpy as np

from .._base.parallel import in_threads
from .loops import compiled, operand

# In units of the width. The lift multiplies rounding by exp(lift**2 / 2) = 23.
_LIFT = 2.5
_STEP = 0.44  # the trapezoid rule errs by exp(-2 pi lift / step) = 3e-16,
_NODES = 42  # and beyond this many steps the Gaussian is below 1e-16
_ROUNDING = 1e-13


class GaussianConvolution:
    """The map from x at `nodes` to the broadened x at `z`, (n_z,) with Im z >= 0."""

    def __init__(self, z: np.ndarray, width: float) -> None:
        # With a short mantissa, the multiples of the step are exact.
        mantissa, exponent = np.frexp(_STEP * width)
        step = np.ldexp(np.floor(4096 * mantissa) / 4096, exponent)
        center, steps = np.round(z.real / step), np.arange(_NODES) - _NODES // 2
        center += z.real > center * step
        distinct, which = np.unique(center + 1j * z.imag, return_inverse=True)
        grid, index = np.unique((distinct[:, None] + steps).ravel(), return_inverse=True)
        self.nodes = step * grid.real + 1j * (grid.imag + _LIFT * width)
        self._index = index.reshape(-1, _NODES)[which]
        offsets = ((z.real - center * step)[:, None] - steps * step) / width - 1j * _LIFT
        self._weights = np.exp(-(offsets**2) / 2) * step / (np.sqrt(2 * np.pi) * width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(n_k, n_nodes, M, M) -> (n_k, n_z, M, M), with a spectrum that is nowhere negative."""
        n_k, _, m, _ = x.shape
        x, out = operand(x), np.empty((n_k, len(self._index), m, m), dtype=complex)
        work = 16 * self._index.size * m * m
        in_threads(lambda ks: _convolve(self._index, self._weights, x[ks], out[ks]), n_k, work)
        return out


@compiled
def _convolve(index: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    n_k, n_z, m, _ = out.shape
    for k in range(n_k):
        for j in range(n_z):
            size = 0.0
            for a in range(m):
                for b in range(m):
                    total = 0j
                    for i in range(_NODES):
                        total += weights[j, i] * x[k, np.uintp(index[j, i]), a, b]
                    out[k, j, a, b] = total
                    size += _size(x[k, index[j, _NODES // 2], a, b])
            # In a gap the spectrum is rounding, of either sign. A dominant diagonal is positive.
            for a in range(m):
                others = 0.0
                for b in range(m):
                    if b != a:
                        others += _size(out[k, j, a, b] - out[k, j, b, a].conjugate()) / 2
                damping = -out[k, j, a, a].imag
                if damping < others:
                    damping = min(others, max(damping, 0.0) + _ROUNDING * size)
                out[k, j, a, a] = complex(out[k, j, a, a].real, -damping)


@compiled
def _size(x: complex) -> float:
    return abs(x.real) + abs(x.imag)
