"""From poles to a band matrix, by plane rotations."""

import numpy as np

from .loops import compiled

_NEGLIGIBLE = 1e-280  # a square this small is about to lose digits


def banded(energies: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """The matrix ``[[0, C], [C^+, diag(energies)]]``, turned into one of bandwidth d.

    The rotation leaves the first d rows, those of C (d, n_poles), in place. The result holds the
    element (p, p - j) at [p, j], and is (d + n_poles, d + 1).

    The poles join one at a time, and each is chased to the end of the band. That takes
    ``n_poles**2 d`` operations, and needs no vectors to be kept orthogonal.
    """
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
            if square < _NEGLIGIBLE:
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
