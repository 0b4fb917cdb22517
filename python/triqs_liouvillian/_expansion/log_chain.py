"""The continued fraction of a continuous spectrum, peeled off one level at a time.

This is the algorithm "CFE with F/S splitting" of Pelz, von Delft and Gleis, with each fast mode
taken as a difference. The fraction then gives its input back to rounding, whatever lies outside
the window or between the grid points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._limits import MAX_LEVELS, within_limit
from .._linalg import (
    dagger,
    eigenvalues,
    from_eigenvalues,
    hermitian_part,
    inverse,
    norm,
    spectrum,
    trace,
)
from .._selfenergy.cauchy import CauchyTransform, hat_weights
from .._selfenergy.continuum import Continuum
from .._selfenergy.poles import Poles
from .._selfenergy.reach import pole_reach
from .parameters import LogChain
from .slow_part import SlowPart, integral, spectral_moments

_WEIGHT_INSIDE = 0.9  # share of the spectral weight below the default omega_max
_FAINT = 1e-4  # an orbital with less of the weight may be noise, and has no say in omega_max
_RANK = 1e-13  # relative weight below which a level has lost rank
_MAX_SAMPLES = 400_000  # of poles


class Level(NamedTuple):
    """e and t, (n_sectors, d, d), and the fast mode (n_sectors, n_z, d, d)."""

    e: np.ndarray
    t: np.ndarray
    fast: np.ndarray
    #: The share of the slow weight that falls between grid points, and the frequency of most of it.
    missed: tuple[float, float]


def with_defaults(chain: LogChain, sectors: Sequence[Continuum], n_orbitals: int) -> LogChain:
    """`chain` with omega_max and omega_min found from the data, where they are not given."""
    w, eta = sectors[0].w, sectors[0].eta
    center = np.abs(w).argmin()
    omega_min = chain.omega_min or max(eta, hat_weights(w)[center], abs(w[center]))
    omega_max = chain.omega_max or max(_orbital_reach(sectors, n_orbitals), omega_min)
    return replace(chain, omega_max=omega_max, omega_min=min(omega_min, omega_max), static=None)


def _orbital_reach(sectors: Sequence[Continuum], n_orbitals: int) -> float:
    """The |w| that holds most of the weight of every orbital, in any basis of them.

    Their pooled weight would let a strongly correlated orbital cut the others' spectra short.
    """
    w, shape = sectors[0].w, (n_orbitals, sectors[0].size // n_orbitals)
    order = np.argsort(np.abs(w), kind="stable")
    on_site = np.sum([np.einsum("wasbs->wab", s.data.reshape(-1, *shape * 2)) for s in sectors], 0)
    inside = np.cumsum((hat_weights(w)[:, None, None] * spectrum(on_site))[order], axis=0)
    values, vectors = np.linalg.eigh(inside[-1])
    counts = values > max(_FAINT * values[-1], 0)
    if not counts.any():
        return 0.0
    unit = vectors[:, counts] / np.sqrt(values[counts])
    least = eigenvalues(dagger(unit) @ inside @ unit)[:, 0]
    return float(np.abs(w[order][np.argmax(least >= _WEIGHT_INSIDE)]))


def scales(chain: LogChain) -> np.ndarray:
    """Omega_n for each level."""
    assert chain.omega_max and chain.omega_min
    steps = (np.log(chain.omega_max) - np.log(chain.omega_min)) / np.log(chain.Lambda)
    within_limit(steps, MAX_LEVELS, "levels", "raise `Lambda` or `omega_min`")
    return chain.omega_max * chain.Lambda ** -np.arange(1 + np.ceil(steps - 1e-9))


def as_continua(sectors: Sequence[Any], eta: float) -> Sequence[Continuum]:
    """Continua as they are; poles at w + i eta, on a fine grid that holds their weight."""
    if not isinstance(sectors[0], Poles):
        return sectors
    half = np.ceil(4 * (1.5 * pole_reach(sectors, 1 - 1e-3) / eta + 100))
    within_limit(2 * half, _MAX_SAMPLES, "samples of the poles", "raise `eta`, or use `Chain`")
    w = np.arange(-half, half + 1) * eta / 4
    return [Continuum(w, sector(w + 1j * eta), sector.static, eta) for sector in sectors]


def peel(
    w: np.ndarray,
    dynamic: np.ndarray,
    omegas: np.ndarray,
    tau: float,
    others: tuple[np.ndarray, np.ndarray] | None = None,
) -> Iterator[Level]:
    """The levels of ``S(w) = t [w - e - F(w) - S_next(w)]^-1 t``, starting from S = `dynamic`.

    `dynamic` is (n_sectors, n_w, d, d). An infinite Omega leaves a level unsplit. The chain ends
    early where a spectrum has too little weight for another level, and then may be empty.

    `others` holds further points (n_z,), real or in the upper half plane, and the values there.
    They go through the same steps without entering any integral, and the fast modes are then
    given at them and not on the grid.
    """
    n_w = len(w)
    z, values = w, dynamic
    transforms = [CauchyTransform(w)]
    if others is not None:
        z, values = np.concatenate([w, others[0]]), np.concatenate([dynamic, others[1]], axis=1)
        transforms.append(CauchyTransform(w, others[0]))
    wanted = slice(0 if others is None else n_w, None)
    slow = np.moveaxis(values, 0, 1)
    frequency = z[:, None, None, None] * np.eye(slow.shape[-1])
    # The last levels, whose whole scale spans a few grid points, are rough in any case.
    resolution = 8 * hat_weights(w)[np.abs(w).argmin()]

    floor = 1e-12 * integral(hat_weights(w), norm(slow[:n_w]))
    level = _coefficients(spectral_moments(w, spectrum(slow[:n_w])), floor)
    for n, omega in enumerate(omegas, start=1):
        if level is None:
            return
        e, t, t_inverse, width = level
        fast = frequency - e - _damped_inverse(_between(t_inverse, slow), np.abs(z), width)
        level, missed = None, (0.0, 0.0)
        if n < len(omegas):
            part = SlowPart(w, z, fast, partial(_slow_share, omega=omega, tau=tau))
            moments = part.moments()
            level = _coefficients(moments, floor=1e-12 * np.minimum(omega, width) ** 2)
            if omega > resolution:
                missed = part.missed(trace(moments[0]).real)
            if level is not None:
                slow, fast = part.split(transforms)
            del part  # it holds several arrays of the size of the input
        yield Level(e, t, np.moveaxis(fast[wanted], 0, 1), missed)


def _slow_share(w: np.ndarray, omega: float, tau: float) -> np.ndarray:
    return 1 / (1 + np.minimum(np.abs(w / omega), 1e100 ** (1 / tau)) ** tau)


def _between(t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """t s t."""
    return t * t * s if t.shape[-1] == 1 else t @ s @ t


def _coefficients(moments: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """e, t, 1/t and the mean |w| of each sector's spectrum; None unless all have full rank."""
    values, vectors = np.linalg.eigh(moments[0])
    if (values[:, 0] <= _RANK * values[:, -1]).any() or (values[:, -1] <= floor).any():
        return None
    t, t_inverse = (from_eigenvalues(values**power, vectors) for power in (0.5, -0.5))
    e = t_inverse @ moments[1] @ t_inverse
    width = trace(moments[2]).real / values.sum(axis=1)
    return hermitian_part(e), hermitian_part(t), t_inverse, np.abs(width)


def _damped_inverse(s: np.ndarray, radius: np.ndarray, width: np.ndarray) -> np.ndarray:
    """1/s for a function of unit weight, which may vanish on a grid point."""
    identity, usual = np.eye(s.shape[-1]), 1 / (radius[:, None] + width)
    result = inverse(s - 1j * 1e-15 * (norm(s) + usual)[..., None, None] * identity)
    # One huge eigenvalue would round the others away. This damping balances the two errors.
    size = np.minimum(norm(s), usual)
    singular = norm(result) * size > 1e8
    if singular.any():
        result[singular] = inverse(s[singular] - 1e-8j * size[singular][:, None, None] * identity)
    return result
