"""The continued fraction of a continuous spectrum, peeled off one level at a time.

This is the algorithm "CFE with F/S splitting" of Pelz, von Delft and Gleis, with each fast mode
taken as a difference. The fraction then gives its input back to rounding, whatever lies outside
the window or between the grid points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._limits import MAX_LEVELS, within_limit
from .._linalg import (
    clipped,
    from_eigenvalues,
    hermitian_part,
    inverse,
    norm,
    spectrum,
    trace,
)
from .._selfenergy.cauchy import CauchyTransform, hat_centers, hat_weights
from .._selfenergy.continuum import Continuum, interpolated
from .._selfenergy.poles import Poles
from .._selfenergy.reach import pole_reach, reach
from .parameters import LogChain

_WEIGHT_INSIDE = 0.9  # share of the spectral weight below the default omega_max
_RANK = 1e-13  # relative weight below which a level has lost rank
_MAX_SAMPLES = 400_000  # of poles


class Level(NamedTuple):
    """e and t, (n_sectors, d, d), and the fast mode (n_sectors, n_z, d, d)."""

    e: np.ndarray
    t: np.ndarray
    fast: np.ndarray
    #: The share of the slow weight that falls between grid points, and the frequency of most of it.
    missed: tuple[float, float]


def with_defaults(chain: LogChain, sectors: Sequence[Continuum]) -> LogChain:
    """`chain` with omega_max and omega_min found from the data, where they are not given."""
    w, eta = sectors[0].w, sectors[0].eta
    center = np.abs(w).argmin()
    omega_min = chain.omega_min or max(eta, hat_weights(w)[center], abs(w[center]))
    weight = hat_weights(w) * sum(trace(spectrum(sector.data)).real for sector in sectors)
    omega_max = chain.omega_max or max(reach(w, weight, _WEIGHT_INSIDE), omega_min)
    return replace(chain, omega_max=omega_max, omega_min=min(omega_min, omega_max), static=None)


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
    on_axis = (z.imag == 0)[:, None, None, None]
    frequency = z[:, None, None, None] * np.eye(slow.shape[-1])
    # The last levels, whose whole scale spans a few grid points, are rough in any case.
    resolution = 8 * hat_weights(w)[np.abs(w).argmin()]

    floor = 1e-12 * _integral(hat_weights(w), norm(slow[:n_w]))
    moments = _moments(w, spectrum(slow[:n_w]), floor)
    for n, omega in enumerate(omegas, start=1):
        if moments is None:
            return
        e, t, t_inverse, width = moments
        remainder = frequency - e - _damped_inverse(_between(t_inverse, slow), np.abs(z), width)
        moments, missed = None, (0.0, 0.0)
        if n < len(omegas):
            share = 1 / (1 + np.minimum(np.abs(z.real / omega), 1e100 ** (1 / tau)) ** tau)
            rho = share[:, None, None, None] * _resolved_spectrum(remainder, w, z.real)
            moments = _moments(w, rho[:n_w], floor=1e-12 * np.minimum(omega, width) ** 2)
            if omega > resolution:
                missed = _missed_weight(remainder[:n_w], rho[:n_w], w, share[:n_w])
        if moments is not None:
            slow = np.concatenate([transform(rho[:n_w]) for transform in transforms])
            slow -= 1j * np.pi * on_axis * rho
            remainder -= slow
        yield Level(e, t, np.moveaxis(remainder[wanted], 0, 1), missed)


def _integral(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sum over the first axis. BLAS would start threads that cost more than it."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    return (
        np.einsum("w,wx->x", weights, flat.view(float)).view(flat.dtype).reshape(values.shape[1:])
    )


def _between(t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """t s t."""
    return t * t * s if t.shape[-1] == 1 else t @ s @ t


def _moments(w: np.ndarray, rho: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """e, t, 1/t and the mean |w| of each sector's spectrum; None unless all have full rank."""
    weights = hat_weights(w)
    values, vectors = np.linalg.eigh(_integral(weights, rho))
    if (values[:, 0] <= _RANK * values[:, -1]).any() or (values[:, -1] <= floor).any():
        return None
    t, t_inverse = (from_eigenvalues(values**power, vectors) for power in (0.5, -0.5))
    e = t_inverse @ _integral(weights * hat_centers(w), rho) @ t_inverse
    width = _integral(weights * (np.abs(w) + weights), trace(rho).real) / values.sum(axis=1)
    return hermitian_part(e), hermitian_part(t), t_inverse, width


def _damped_inverse(s: np.ndarray, radius: np.ndarray, width: np.ndarray) -> np.ndarray:
    """1/s for a function of unit weight, which may vanish on a grid point inside a gap."""
    identity = np.eye(s.shape[-1])
    damping = 1e-15 * (norm(s) + 1 / (radius[:, None] + width))
    result = inverse(s - 1j * damping[..., None, None] * identity)
    # One huge eigenvalue would round the others away. This damping balances the two errors.
    singular = norm(result) * norm(s) > 1e8
    if singular.any():
        damping = 1e-8 * norm(s[singular])
        result[singular] = inverse(s[singular] - 1j * damping[:, None, None] * identity)
    return result


def _resolved_spectrum(remainder: np.ndarray, w: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The spectrum at `x`, of which `w` is the start, with peaks too narrow for the grid cut down.

    A grid point on top of such a peak would count its height times the step as weight. The
    neighbours see the true weight W as a tail W / step, which is thus the height to allow.
    """
    rho = spectrum(remainder)
    size = np.pad(norm(remainder[: len(w)]), ((1, 1), (0, 0)), mode="edge")
    ceiling = interpolated(w, np.maximum(size[:-2], size[2:]), x)
    narrow = norm(rho) > ceiling
    if narrow.any():
        rho[narrow] = clipped(rho[narrow], 0, ceiling[narrow][:, None])
    return rho


def _missed_weight(
    remainder: np.ndarray, rho: np.ndarray, w: np.ndarray, share: np.ndarray
) -> tuple[float, float]:
    """The worst sector's share of slow weight in poles between grid points, and where that is.

    Inside a gap the remainder has undamped poles, which no quadrature sees. They stay in the fast
    mode, and so cannot disperse. Each shows as a rise of the real part beyond the imaginary part.
    """
    total, size, step = trace(remainder), norm(remainder), np.diff(w)[:, None]
    rise = np.diff(total.real, axis=0)
    between = rise > 2 * np.maximum(-total.imag[1:], -total.imag[:-1])
    # A pole of weight W at distances a and b from its neighbours gives them W / a and W / b.
    residue = step * np.minimum(rise / 4, size[1:] * size[:-1] / (size[1:] + size[:-1] + 1e-300))
    missed = np.where(between, share[1:, None] * residue, 0)
    seen = _integral(hat_weights(w), trace(rho).real)
    ratio = missed.sum(axis=0) / (missed.sum(axis=0) + seen + 1e-300)
    return float(ratio.max()), float(w[missed[:, ratio.argmax()].argmax()])
