"""Poles of a sampled function that are narrower than its grid.

Where a self-energy has no damping, inside a gap or at a Fermi liquid's w = 0, the remainder of a
level has true poles. No quadrature sees their weight, but the real part next to them gives it.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import clipped, hermitian_part, trace
from .._selfenergy.cauchy import hat_weights

_WIDTH = 0.8  # steps; the sum over the grid gets a wider Lorentzian's weight to 1 %
_MISFIT = 0.25  # of the pole's own tail, two points away
_AROUND = np.array([-2, -1, 1, 2])


class NarrowPole(NamedTuple):
    """``residue / (z - position)`` in one `sector`, nearest to the grid `point`."""

    sector: int
    point: int
    position: complex
    residue: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """(n_z, d, d); zero exactly on the pole, where the caller must interpolate."""
        distance = z - self.position
        return self.residue / np.where(distance == 0, np.inf, distance)[:, None, None]


def narrow_poles(w: np.ndarray, values: np.ndarray, least: np.ndarray) -> list[NarrowPole]:
    """The isolated ones of `values` (n_w, n_sectors, d, d), above the weight `least` there."""
    if len(w) < 5:
        return []
    total = trace(values)
    x = [w[2 + shift : len(w) - 2 + shift, None] - w[2:-2, None] for shift in range(-2, 3)]
    f = [total[2 + shift : len(w) - 2 + shift] for shift in range(-2, 3)]
    step = hat_weights(w)[2:-2, None]
    with np.errstate(all="ignore"):  # a function with no pole gives infinities, and fails below
        # constant + residue / (x - position) through three points has slopes in this ratio.
        ratio = (f[3] - f[2]) * x[1] / ((f[1] - f[2]) * x[3])
        position = (ratio * x[3] - x[1]) / (ratio - 1)
        tails = [1 / (offset - position) for offset in x]
        residue = (f[3] - f[1]) / (tails[3] - tails[1])
        found = (position.real > 0.6 * x[1]) & (position.real < 0.6 * x[3])
        found &= (position.imag > -_WIDTH * step) & (position.imag < 0.1 * step)
        found &= (residue.real > least[2:-2]) & (residue.real > np.abs(residue.imag))
        for far in (0, 4):
            predicted = f[1] + residue * (tails[far] - tails[1])
            found &= np.abs(predicted - f[far]) < _MISFIT * np.abs(residue * tails[far])
    found[1:] &= ~found[:-1].copy()  # a pole midway between two points is seen from both

    poles = []
    for i, sector in np.argwhere(found):
        index, offset = i + 2, position[i, sector]
        where = complex(w[index] + offset.real, min(offset.imag, 0))
        weight = _residue(w[index + _AROUND] - where, values[index + _AROUND, sector])
        poles.append(NarrowPole(sector, index, where, weight))
    return poles


def _residue(distance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The positive weight of the pole in a fit of it, with a linear background, to `values`."""
    unit = np.abs(distance).min()
    terms = (distance[:, None] / unit) ** np.array([-1, 0, 1])
    return clipped(hermitian_part(unit * np.tensordot(np.linalg.pinv(terms)[0], values, 1)), 0)
