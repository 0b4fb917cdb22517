"""Gaussian broadening of a retarded function, without finding its poles.

Giving each pole of x a Gaussian is the convolution ``integral g(z - u) x(u) du`` along
Im u = Im z. The Gaussian g is entire and x is analytic above the real axis, so the path may be
lifted to where x is smooth. There the trapezoid rule converges exponentially, and neighbouring z
share their nodes. The result is the sum of Faddeeva functions, to about 1e-14 of |x| on the path.
"""

import numpy as np

from .._base.linalg import dagger
from .dispatch import accelerated

# In units of the width. The lift multiplies rounding by exp(lift**2 / 2) = 23.
_LIFT = 2.5
_STEP = 0.44  # the trapezoid rule errs by exp(-2 pi lift / step) = 3e-16,
N_NODES = 42  # and beyond this many steps the Gaussian is below 1e-16
ROUNDING_OF_SUM = 1e-13


class GaussianConvolution:
    """The map from x at `nodes` to the broadened x at `z`, (n_z,) with Im z >= 0."""

    def __init__(self, z: np.ndarray, width: float) -> None:
        # With a short mantissa, the multiples of the step are exact.
        mantissa, exponent = np.frexp(_STEP * width)
        step = np.ldexp(np.floor(4096 * mantissa) / 4096, exponent)
        center, steps = np.round(z.real / step), np.arange(N_NODES) - N_NODES // 2
        center += z.real > center * step
        distinct, which = np.unique(center + 1j * z.imag, return_inverse=True)
        grid, index = np.unique((distinct[:, None] + steps).ravel(), return_inverse=True)
        self.nodes = step * grid.real + 1j * (grid.imag + _LIFT * width)
        self._index = index.reshape(-1, N_NODES)[which]
        offsets = ((z.real - center * step)[:, None] - steps * step) / width - 1j * _LIFT
        self._weights = np.exp(-(offsets**2) / 2) * step / (np.sqrt(2 * np.pi) * width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(n_k, n_nodes, M, M) -> (n_k, n_z, M, M), with a spectrum that is nowhere negative."""
        return convolved(self._index, self._weights, x)


@accelerated
def convolved(index: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``sum_i weights[z, i] * x[k, index[z, i]]``, (n_k, n_z, M, M), made causal."""

    def size(a: np.ndarray) -> np.ndarray:
        return np.abs(a.real) + np.abs(a.imag)

    out = np.zeros((len(x), len(index), *x.shape[2:]), dtype=complex)
    for nodes, weight in zip(index.T, weights.T, strict=True):
        out += weight[:, None, None] * x[:, nodes]
    # In a gap the spectrum is rounding, of either sign. A dominant diagonal is positive.
    rounding = ROUNDING_OF_SUM * size(x[:, index[:, N_NODES // 2]]).sum(axis=(2, 3))[..., None]
    others = (size(out - dagger(out)) * (1 - np.eye(x.shape[-1]))).sum(axis=-1) / 2
    diagonal = np.einsum("kzaa->kza", out)
    raised = np.minimum(others, np.maximum(-diagonal.imag, 0) + rounding)
    diagonal.imag = np.minimum(diagonal.imag, -raised)
    return out
