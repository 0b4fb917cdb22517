"""The two loops whose points each take their own course, as ordinary functions under Numba."""

import numpy as np

from ..._base.parallel import in_threads
from ..band import NEGLIGIBLE
from ..convolution import N_NODES, ROUNDING_OF_SUM
from .compiler import compiled, operand


def banded(energies: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    d, n_poles = couplings.shape
    band = np.zeros((2 * d + n_poles, d + 1), dtype=couplings.dtype)
    rows = np.array(couplings.conj().T, order="C")
    _chase(np.array(energies, dtype=float), rows, np.zeros_like(band[:, 0]), band)
    return band[: d + n_poles]


@compiled
def _chase(energies: np.ndarray, rows: np.ndarray, new: np.ndarray, band: np.ndarray) -> None:
    """`new` is the row of the state that is on its way, and `energy` its diagonal element."""
    n_poles, d = rows.shape
    for pole in range(n_poles):
        last, energy = d + pole, energies[pole]
        for i in range(last + d):
            new[i] = rows[pole, i] if i < d else 0
        for p in range(d, last):
            # Mix it with state p, so that it no longer reaches state p - d.
            c, s = band[p, d], new[p - d]
            square = (c * c.conjugate() + s * s.conjugate()).real
            if square < NEGLIGIBLE:
                continue
            length = np.sqrt(square)
            c, s = c * (1 / length), s * (1 / length)
            c_bar, s_bar = c.conjugate(), s.conjugate()
            band[p, d] = length
            for j in range(1, d):
                x, y = band[p, j], new[p - j]
                band[p, j], new[p - j] = c_bar * x + s_bar * y, c * y - s * x
            for j in range(1, d + 1):
                x, y = band[p + j, j].conjugate(), new[p + j]
                band[p + j, j], new[p + j] = (c_bar * x + s_bar * y).conjugate(), c * y - s * x
            gap, between = energy - band[p, 0].real, new[p]
            shift = (s * s_bar).real * gap + 2 * (c * s_bar * between).real
            new[p] = c * s * gap + c * c * between - s * s * between.conjugate()
            band[p, 0] += shift
            energy -= shift
        band[last, 0] = energy
        for j in range(1, d + 1):
            band[last, j] = new[last - j]


def convolved(index: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    n_k, _, m, _ = x.shape
    x, out = operand(x), np.empty((n_k, len(index), m, m), dtype=complex)
    in_threads(lambda ks: _convolve(index, weights, x[ks], out[ks]), n_k, 16 * index.size * m * m)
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
                    for i in range(N_NODES):
                        total += weights[j, i] * x[k, np.uintp(index[j, i]), a, b]
                    out[k, j, a, b] = total
                    size += _size(x[k, index[j, N_NODES // 2], a, b])
            # In a gap the spectrum is rounding, of either sign. A dominant diagonal is positive.
            for a in range(m):
                others = 0.0
                for b in range(m):
                    if b != a:
                        others += _size(out[k, j, a, b] - out[k, j, b, a].conjugate()) / 2
                damping = -out[k, j, a, a].imag
                if damping < others:
                    damping = min(others, max(damping, 0.0) + ROUNDING_OF_SUM * size)
                out[k, j, a, a] = complex(out[k, j, a, a].real, -damping)


@compiled
def _size(x: complex) -> float:
    return abs(x.real) + abs(x.imag)
