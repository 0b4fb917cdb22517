"""From poles to a band matrix, by plane rotations."""

import numpy as np

from .dispatch import accelerated

NEGLIGIBLE = 1e-280  # a square this small is about to lose digits


@accelerated
def banded(energies: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """The matrix ``[[0, C], [C^+, diag(energies)]]``, turned into one of bandwidth d.

    The rotation leaves the first d rows, those of C (d, n_poles), in place. The result holds the
    element (p, p - j) at [p, j], and is (d + n_poles, d + 1).

    The poles join one at a time, and each is chased to the end of the band. That takes
    ``n_poles**2 d`` operations, and needs no vectors to be kept orthogonal.
    """
    d, n_poles = couplings.shape
    band = np.zeros((2 * d + n_poles, d + 1), dtype=couplings.dtype)
    # Each pole's row at the states p - d ... p + d, and its diagonal element, on its way.
    new = np.pad(couplings.conj().T, ((0, 0), (0, d + 1)))
    energy, j = np.array(energies, dtype=float), np.arange(1, d + 1)
    # A rotation touches d + 1 rows, so poles that keep this distance can all move at once.
    for time in range((n_poles - 1) * (d + 2) + 1):
        done, late = divmod(time, d + 2)
        if not late:
            band[d + done] = energy[done], *new[done, d - j]
        moving = slice(done + 1, min(n_poles, time // (d + 1) + 1))
        p = d + time - (d + 1) * np.arange(moving.start, moving.stop)[:, None]
        row = new[moving]
        c, s = band[p, d], row[:, :1]
        square = (c * c.conj() + s * s.conj()).real
        turned, length = square >= NEGLIGIBLE, np.sqrt(np.maximum(square, NEGLIGIBLE))
        band[p, d] = np.where(turned, length, c)
        c, s = np.where(turned, c / length, 1), turned * s / length
        x, y = band[p, j[:-1]], row[:, d - j[:-1]]
        band[p, j[:-1]], row[:, d - j[:-1]] = c.conj() * x + s.conj() * y, c * y - s * x
        x, y = band[p + j, j].conj(), row[:, d + j]
        band[p + j, j], row[:, d + j] = (c.conj() * x + s.conj() * y).conj(), c * y - s * x
        gap, between = energy[moving, None] - band[p, 0].real, row[:, [d]]
        shift = (s * s.conj()).real * gap + 2 * (c * s.conj() * between).real
        row[:, [d]] = c * s * gap + c * c * between - s * s * between.conj()
        band[p, 0] += shift
        energy[moving] -= shift[:, 0]
        row[:, :-1], row[:, -1] = row[:, 1:], 0
    return band[: d + n_poles]
