"""The levels of ``S(w) = t [w - e - F(w) - S_next(w)]^-1 t``, for a continuous spectrum.

Each level inverts S, and splits the remainder R into the next S and the fast mode F. The integrals
for that are taken once, on a real grid or on an arch. The levels then give F at any other points.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.limits import EPS, EXACT, TINY
from .._base.linalg import from_eigenvalues, hermitian_part, norm, packed_spectrum, trace, unpacked
from .._kernel.loops import negative_inverse
from .._selfenergy.cauchy import hat_weights
from .arch import Arch, SlowPartOnArch
from .slow_part import SlowPart, integral, spectral_moments

_RANK = 1e-13  # relative weight below which a level has lost rank
_SINGULAR = 1e8  # the root of a float's precision: the condition number that is still inverted
_SMALL = 6  # rows, up to which t s t is quickest as one product with a Kronecker matrix


class Level(NamedTuple):
    """One level. Its matrices are (n_sectors, d, d), and its functions (n_z, n_sectors, d, d)."""

    e: np.ndarray
    t: np.ndarray
    t_inverse: np.ndarray
    #: The mean |w| of each sector's spectrum.
    width: np.ndarray
    #: What it hands on to the next level, if there is one.
    part: SlowPart | SlowPartOnArch | None = None
    #: The share of the slow weight that falls between grid points, and the frequency of most of it.
    missed: tuple[float, float] = (0.0, 0.0)
    #: The fast mode, where it is known.
    fast: np.ndarray | None = None

    def remainder(self, slow: np.ndarray, z: np.ndarray) -> np.ndarray:
        """``R = z - e - t S^-1 t``, from the values `slow` of S, which may vanish at a point."""
        unit, usual = _between(self.t_inverse, slow), 1 / (np.abs(z)[:, None] + self.width)
        size = norm(unit)
        found = _negative_inverse(unit, 0.1 * EPS * (size + usual))
        # One huge eigenvalue would round the others away. This damping balances the two errors.
        size = np.minimum(size, usual)
        if (singular := norm(found) * size > _SINGULAR).any():
            unit = _between(self.t_inverse, slow[singular.any(axis=1)])[
                singular[singular.any(axis=1)]
            ]
            found[singular] = _negative_inverse(unit, size[singular] / _SINGULAR)
        found -= self.e
        np.einsum("zsaa->zsa", found)[...] += z[:, None, None]
        return found


def levels_on_grid(
    w: np.ndarray, slow: np.ndarray, omegas: np.ndarray, tau: float
) -> Iterator[Level]:
    """The levels of S = `slow` on the real grid `w`, with their fast modes there.

    An infinite Omega leaves a level unsplit. The chain ends early where a spectrum has too little
    weight for another level, and then may be empty.
    """
    # The last levels, whose whole scale spans a few grid points, are unresolved in any case.
    resolution = 8 * hat_weights(w)[np.abs(w).argmin()]
    floor = EXACT * integral(hat_weights(w), norm(slow))
    level = _coefficients(unpacked(spectral_moments(w, packed_spectrum(slow))), floor)
    for n, omega in enumerate(omegas, start=1):
        if level is None:
            return
        fast, following = level.remainder(slow, w), None
        if n < len(omegas):
            part = SlowPart(w, fast, partial(_slow_share, omega=omega, tau=tau))
            following = _coefficients(part.moments, EXACT * np.minimum(omega, level.width) ** 2)
            if omega > resolution:
                level = level._replace(missed=part.missed)
            if following is not None:
                level, (slow, fast) = level._replace(part=part), part.split(fast)
        yield level._replace(fast=fast)
        level = following


def levels_on_arch(
    arch: Arch, slow: np.ndarray, moments: np.ndarray, omegas: np.ndarray
) -> Iterator[Level]:
    """The same from the `moments` of S and its values `slow` on an `arch`, with no fast modes."""
    level = _coefficients(moments, floor=EXACT * norm(moments[0]).max())
    for n, omega in enumerate(omegas, start=1):
        if level is None:
            return
        part = SlowPartOnArch(arch, level.remainder(slow, arch.points), omega)
        following = _coefficients(part.moments, floor=0) if n < len(omegas) else None
        yield level if following is None else level._replace(part=part)
        level, slow = following, part.values


def with_fast_modes(levels: Iterable[Level], z: np.ndarray, slow: np.ndarray) -> Iterator[Level]:
    """`levels` with their fast modes at `z`, real or above the axis, where S starts as `slow`."""
    for level in levels:
        fast = level.remainder(slow, z)
        if level.part is not None:
            slow, fast = level.part.split(fast, z)
        yield level._replace(fast=fast)


def _slow_share(w: np.ndarray, omega: float, tau: float) -> np.ndarray:
    return 1 / (1 + np.minimum(np.abs(w / omega), TINY ** (-1 / tau)) ** tau)


def _coefficients(moments: np.ndarray, floor: ArrayLike) -> Level | None:
    """The level of a spectrum with these `moments`; None unless each sector has full rank."""
    values, vectors = np.linalg.eigh(moments[0])
    if (values[:, 0] <= _RANK * values[:, -1]).any() or (values[:, -1] <= floor).any():
        return None
    t, t_inverse = (from_eigenvalues(values**power, vectors) for power in (0.5, -0.5))
    e = t_inverse @ moments[1] @ t_inverse
    width = trace(moments[2]).real / values.sum(axis=1)
    return Level(hermitian_part(e), hermitian_part(t), t_inverse, np.abs(width))


def _between(t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """t s t, in products that are long enough for BLAS."""
    n, n_sectors, d, _ = s.shape
    if d == 1:
        return t * t * s
    found = np.empty(s.shape, dtype=complex)
    for i in range(n_sectors):
        if d <= _SMALL:
            rows = found.reshape(n, n_sectors, d * d)[:, i]
            np.matmul(s[:, i].reshape(n, d * d), np.kron(t[i].T, t[i]), out=rows)
        else:
            np.matmul(t[i], (s[:, i].reshape(n * d, d) @ t[i]).reshape(n, d, d), out=found[:, i])
    return found


def _negative_inverse(s: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """``-(s - i damping)^-1``, in the place of `s`."""
    np.einsum("...aa->...a", s)[...] -= 1j * damping[..., None]
    return negative_inverse(s.reshape(-1, 1, *s.shape[-2:])).reshape(s.shape)
