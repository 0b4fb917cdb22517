"""CFE+Gaussian broadening: exact levels on top of a tail of Gaussians.

A cluster's poles are at hand, so it is broadened by a plain sum. At each k they are not, and the
Liouvillian scheme convolves the fraction instead; see `_kernel/convolution.py`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.special import wofz

from .._linalg import dagger, inverse, slices
from .._selfenergy.poles import Poles
from .lanczos import pole_chain
from .parameters import Gaussian


def exact_levels(depth: int, remainders: Sequence[Poles], gaussian: Gaussian) -> int:
    """How many levels to keep: as asked, but leaving something to broaden in each sector."""
    spare = all(remainder.energies.size for remainder in remainders)
    return max(0, min(gaussian.levels, depth if spare else depth - 1))


def _broadened_fraction(
    z: np.ndarray, e: np.ndarray, t: np.ndarray, tail: Poles, width: float
) -> np.ndarray:
    """The fraction with levels `e` and `t`, (n, d, d), ended by the broadened poles `tail`.

    A pole 1 / (z - E) becomes the Cauchy transform of a Gaussian, which is the Faddeeva function.
    """
    energies, size = tail.energies, tail.size
    weights = tail.weights.reshape(-1, size * size)
    x = np.empty((len(z), size, size), dtype=complex)
    step = max(1, 2**20 // max(1, len(energies)))
    for part in slices(len(z), step):
        shapes = wofz((z[part, None] - energies) / (np.sqrt(2) * width))
        x[part] = (shapes @ weights).reshape(-1, size, size)
    x *= -1j * np.sqrt(np.pi / 2) / width
    for e_n, t_n in zip(e[::-1], t[::-1], strict=True):
        x = t_n @ inverse(z[:, None, None] * np.eye(size) - e_n - x) @ t_n
    return x


def broadened_poles(poles: Poles, gaussian: Gaussian, z: np.ndarray) -> np.ndarray:
    """A cluster self-energy, broadened before any interpolation, (n_z, d, d)."""
    if not poles.couplings.any():
        return np.tile(poles.static, (len(z), 1, 1))
    basis = orth(poles.couplings, rcond=1e-7)
    inside = [Poles(poles.energies, dagger(basis) @ poles.couplings)]
    chain = pole_chain(inside, gaussian.levels)
    if (levels := exact_levels(len(chain.e), chain.remainders, gaussian)) < len(chain.e):
        chain = pole_chain(inside, levels)
    (tail,) = chain.remainders
    dynamic = _broadened_fraction(z, chain.e[:, 0], chain.t[:, 0], tail, gaussian.width)
    return poles.static + basis @ dynamic @ dagger(basis)
