"""The continued fraction of a continuous spectrum, taken one level at a time.

This is the algorithm "CFE with F/S splitting" of Pelz, von Delft and Gleis, with each fast mode
taken as a difference. The fraction then gives its input back to rounding, whatever lies outside
the window or between the grid points.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Parameters, finite_array, real_number
from .._base.errors import Choice, InputError
from .._base.limits import EPS, EXACT, MAX_LEVELS, ROUNDING, TINY, within_limit, within_memory
from .._base.linalg import (
    clipped,
    dagger,
    eigenvalues,
    from_eigenvalues,
    hermitian_part,
    inverse,
    norm,
    spectrum,
    trace,
)
from .._geometry.cluster import Geometry
from .._selfenergy.cauchy import CauchyTransform, hat_centers, hat_weights, interpolated
from .._selfenergy.poles import pooled, spectral_range
from .._selfenergy.sampled import Continuum
from .chain import ClusterChain
from .lanczos import Chain

_WEIGHT_INSIDE = 0.9  # share of the spectral weight below the default omega_max
_FAINT = 1e-4  # an orbital with less of the weight may be noise, and has no say in omega_max
_RANK = 1e-13  # relative weight below which a level has lost rank
_WEIGHT_SAMPLED = 0.999  # of the poles; the rest is too faint to shape a level
_MAX_SAMPLES = 400_000  # of poles
_SIGNIFICANT = 1e-3  # of the slow weight: a weaker narrow pole stays in the fast mode
_NEAR = 30  # grid steps above the axis

_WIDTH = 0.8  # steps; the sum over the grid gets a wider Lorentzian's weight to 1 %
_MISFIT = 0.25  # of the pole's own tail, two points away
_AROUND = np.array([-2, -1, 1, 2])
_SINGULAR = 1e8  # the root of a float's precision: the condition number that is still inverted
_REACH = 0.6  # steps from its grid point; a little over half, so that no pole falls between


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LogChain(Parameters):
    """The logarithmic continued fraction: the default for a sampled self-energy.

    Level n hands on only the slow part ``1 / (1 + |w / Omega_n|**tau)`` of its remainder, with
    ``Omega_n = omega_max * Lambda**(1 - n)``, and keeps the rest as a fast mode F_n(w). The chain
    ends at the first Omega_n that is not above `omega_min`.

    Parameters
    ----------
    Lambda : float
        The ratio between the scales of successive levels, above 1.
    tau : float
        The sharpness of the split, above 2.
    omega_max : float, optional
        By default, the frequency within which 90 % of each orbital's spectral weight lies.
    omega_min : float, optional
        By default, eta or the grid step near w = 0, whichever is larger.
    static : float or array_like, optional
        The static part of a sampled self-energy: a number, a matrix of its size, or one
        matrix a patch, with any double counting already taken off. By default it is found from
        the Kramers-Kronig relation.

    Examples
    --------
    >>> LogChain(omega_max=8)
    LogChain(Lambda=1.2, tau=5, omega_max=8)
    """

    Lambda: float = 1.2
    tau: float = 5.0
    omega_max: float | None = None
    omega_min: float | None = None
    static: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._set("Lambda", real_number(self.Lambda, "Lambda", above=1))
        self._set("tau", real_number(self.tau, "tau", above=2))
        for name in ("omega_max", "omega_min"):
            if getattr(self, name) is not None:
                self._set(name, real_number(getattr(self, name), name, above=0))
        if self.static is not None:
            self._set("static", finite_array(self.static, "static", complex))
        if self.omega_max and self.omega_min and self.omega_min > self.omega_max:
            raise InputError(
                f"`omega_min` = {self.omega_min:g} is above `omega_max` = {self.omega_max:g}; "
                "swap them, or leave one out"
            )


class Level(NamedTuple):
    """e and t, (n_sectors, d, d), and the fast mode (n_sectors, n_z, d, d)."""

    e: np.ndarray
    t: np.ndarray
    fast: np.ndarray
    #: The share of the slow weight that falls between grid points, and the frequency of most of it.
    missed: tuple[float, float]


def with_defaults(chain: LogChain, sectors: Sequence[Continuum], n_orbitals: int) -> LogChain:
    """`chain` with omega_max and omega_min found from the data, where they are not given."""
    w, eta = sectors[0].w, sectors[0]._eta
    center = np.abs(w).argmin()
    omega_min = chain.omega_min or max(eta, hat_weights(w)[center], abs(w[center]))
    omega_max = chain.omega_max or max(_orbital_range(sectors, n_orbitals), omega_min)
    return replace(chain, omega_max=omega_max, omega_min=min(omega_min, omega_max), static=None)


def _orbital_range(sectors: Sequence[Continuum], n_orbitals: int) -> float:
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


def scales(chain: Chain | LogChain) -> np.ndarray:
    """Omega_n for each level. The plain chain has no split, and so infinite ones."""
    if isinstance(chain, Chain):
        return np.full(chain.depth or 0, np.inf)
    assert chain.omega_max and chain.omega_min
    steps = (np.log(chain.omega_max) - np.log(chain.omega_min)) / np.log(chain.Lambda)
    within_limit(steps, MAX_LEVELS, "levels", "raise `Lambda` or `omega_min`")
    return chain.omega_max * chain.Lambda ** -np.arange(1 + np.ceil(steps - ROUNDING))


def as_continua(sectors: Sequence[Any], eta: float) -> Sequence[Continuum]:
    """Continua as they are; poles at w + i eta, on a fine grid that holds their weight."""
    if sectors[0]._frequencies:
        return sectors
    half = np.ceil(4 * (1.5 * spectral_range(*pooled(sectors), _WEIGHT_SAMPLED) / eta + 100))
    cure = "raise `eta`, or use $expansion"
    within_limit(2 * half, _MAX_SAMPLES, "samples of the poles", cure, expansion=Choice.CHAIN)
    w = np.arange(-half, half + 1) * eta / 4
    return [Continuum(w, sector(w + 1j * eta), sector.static, eta) for sector in sectors]


def continuum_chain(
    geometry: Geometry,
    grids: Sequence[Continuum],
    expansion: Chain | LogChain,
    argument: np.ndarray,
    sigma: np.ndarray,
    checked: slice,
) -> tuple[ClusterChain, np.ndarray, tuple[float, float]]:
    """The chain of `grids`, with its fast modes at `argument`, where the values are `sigma`.

    Also the cluster's Sigma rebuilt from it at ``argument[checked]``, and the worst `Level.missed`.
    """
    empty, w = ClusterChain.empty(geometry, grids), grids[0].w
    omegas, tau = scales(expansion), getattr(expansion, "tau", 1.0)
    dynamic = on_grid = empty.cut(sigma - empty.static[:, None])
    others = None if np.array_equal(argument, w) else (argument, dynamic)
    if others:
        on_grid = empty.cut(np.stack([grid.data - grid.static for grid in grids]))
    shape = (len(omegas), *empty.table(dynamic).shape)
    cure = "raise `Lambda` or `omega_min`, or ask for fewer frequencies with `w`"
    within_memory(np.prod(shape, dtype=float), f"the fast modes of {len(omegas)} levels", cure)

    tables = np.empty(shape, dtype=complex)
    e, t, kept, missed = [], [], [], (0.0, 0.0)
    for n, level in enumerate(levels_of(w, on_grid, omegas, tau, others) if dynamic.size else []):
        e.append(level.e)
        t.append(level.t)
        tables[n] = empty.table(level.fast)
        kept.append(level.fast[:, checked].copy())
        missed = max(missed, level.missed)
    tables = tables[: len(e)]
    if e:
        empty = replace(empty, e=np.stack(e, axis=1), t=np.stack(t, axis=1))
    elif dynamic.size:  # with no level, all of it is the one fast mode
        tables, kept = empty.table(dynamic)[None].copy(), [dynamic[:, checked]]
    chain = empty.with_fast(argument, tables)
    return chain, chain.rebuilt(kept, argument[checked]), missed


def levels_of(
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

    floor = EXACT * integral(hat_weights(w), norm(slow[:n_w]))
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
            level = _coefficients(moments, floor=EXACT * np.minimum(omega, width) ** 2)
            if omega > resolution:
                missed = part.missed(trace(moments[0]).real)
            if level is not None:
                slow, fast = part.split(transforms)
            del part  # it holds several arrays of the size of the input
        yield Level(e, t, np.moveaxis(fast[wanted], 0, 1), missed)


def _slow_share(w: np.ndarray, omega: float, tau: float) -> np.ndarray:
    return 1 / (1 + np.minimum(np.abs(w / omega), TINY ** (-1 / tau)) ** tau)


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
    result = inverse(s - 0.1j * EPS * (norm(s) + usual)[..., None, None] * identity)
    # One huge eigenvalue would round the others away. This damping balances the two errors.
    size = np.minimum(norm(s), usual)
    singular = norm(result) * size > _SINGULAR
    if singular.any():
        result[singular] = inverse(
            s[singular] - 1j / _SINGULAR * size[singular][:, None, None] * identity
        )
    return result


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


class SlowPart:
    """The spectrum of `remainder` (n_z, n_sectors, d, d) times ``share(w)``.

    The points `z` start with the grid `w`, between which the spectrum is linear. Where Sigma has no
    damping, the remainder has poles that no quadrature sees. Its real part gives their weight.
    """

    def __init__(
        self,
        w: np.ndarray,
        z: np.ndarray,
        remainder: np.ndarray,
        share: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._w, self._z, self._remainder = w, z, remainder
        self._share = share(z.real)[:, None, None, None]
        n_w, on_grid = len(w), self._share[: len(w), 0, 0]
        rho = self._share * _resolved_spectrum(remainder, w, z.real)
        least = _SIGNIFICANT * integral(hat_weights(w), trace(rho[:n_w]).real) / on_grid
        poles = narrow_poles(w, remainder[:n_w], least)
        self._poles = [
            pole._replace(residue=share(np.array(pole.position.real)) * pole.residue)
            for pole in poles
        ]
        self._smooth = remainder
        if poles:
            self._smooth, rho = remainder.copy(), np.zeros_like(remainder)
            for pole, slow in zip(poles, self._poles, strict=True):
                self._smooth[:, pole.sector] -= (term := pole(z))
                rho[:, pole.sector] += self._share[:, 0] * spectrum(term) - spectrum(slow(z))
            self._bridge(self._smooth)
            self._bridge(rho)
            rho += self._share * _resolved_spectrum(self._smooth, w, z.real)
        self._rho = rho

    def moments(self) -> np.ndarray:
        """The integrals of the spectrum times 1, w and about |w|, (3, n_sectors, d, d)."""
        moments = spectral_moments(self._w, self._rho[: len(self._w)])
        for pole in self._poles:
            x = pole.position.real
            moments[:, pole.sector] += np.multiply.outer([1, x, abs(x)], pole.residue)
        return moments

    def split(self, transforms: Sequence[CauchyTransform]) -> tuple[np.ndarray, np.ndarray]:
        """S and F at the points, which are those of `transforms` in turn."""
        w, z, remainder = self._w, self._z, self._remainder
        slow = np.concatenate([transform(self._rho[: len(w)]) for transform in transforms])
        slow -= 1j * np.pi * (z.imag == 0)[:, None, None, None] * self._rho
        for pole in self._poles:
            slow[:, pole.sector] += pole(z)
        fast = remainder - slow
        # On top of a pole that difference cancels badly, but S - share * R is real and smooth.
        if self._poles:
            smooth = hermitian_part(slow - self._share * remainder)
            self._bridge(smooth)
            for pole in self._poles:
                near = self._beside(pole), pole.sector
                share = self._share[near[0], 0]
                slow[near] = share * remainder[near] + smooth[near]
                fast[near] = (1 - share) * remainder[near] - smooth[near]
            # Just above a pole, the linear spectrum's rounding of the corners shows as negative
            # weight in F. It is a damping of the pole, and so belongs to S.
            step = interpolated(w, hat_weights(w), z.real)
            above = (z.imag > 0) & (z.imag < _NEAR * step)
            excess = -1j * np.pi * clipped(spectrum(fast[above]), -np.inf, 0)
            slow[above] += excess
            fast[above] -= excess
        return slow, fast

    def missed(self, weight: np.ndarray) -> tuple[float, float]:
        """The worst sector's share of weight in poles that were not found, and where that is.

        Each shows as a rise of the real part beyond the imaginary part. It stays in the fast mode,
        and so cannot disperse. `weight` (n_sectors,) is what the slow part does hold.
        """
        w, values = self._w, self._smooth[: len(self._w)]
        total, size, step = trace(values), norm(values), np.diff(w)[:, None]
        rise = np.diff(total.real, axis=0)
        between = rise > 2 * np.maximum(-total.imag[1:], -total.imag[:-1])
        # A pole of weight W at distances a and b from its neighbours gives them W / a and W / b.
        residue = step * np.minimum(rise / 4, size[1:] * size[:-1] / (size[1:] + size[:-1] + TINY))
        missed = np.where(between, self._share[1 : len(w), 0, 0] * residue, 0)
        ratio = missed.sum(axis=0) / (missed.sum(axis=0) + weight + TINY)
        return float(ratio.max()), float(w[missed[:, ratio.argmax()].argmax()])

    def _beside(self, pole: NarrowPole) -> np.ndarray:
        """The real points between the two neighbours of the pole's grid point."""
        low, _, high = self._w[pole.point - 1 : pole.point + 2]
        return np.flatnonzero((self._z.imag == 0) & (self._z.real > low) & (self._z.real < high))

    def _bridge(self, values: np.ndarray) -> None:
        """Replace `values` beside each pole, where it cancels badly, by a straight line."""
        for pole in self._poles:
            near, ends = self._beside(pole), [pole.point - 1, pole.point + 1]
            line = interpolated(self._w[ends], values[ends, pole.sector], self._z.real[near])
            values[near, pole.sector] = line


def spectral_moments(w: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The integrals of `rho` times 1, w and about |w|, (3, n_sectors, d, d)."""
    weights = hat_weights(w)
    return np.stack([integral(weights * x, rho) for x in (1, hat_centers(w), np.abs(w) + weights)])


def integral(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sum over the first axis. BLAS would start threads that cost more than it."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    total = np.einsum("w,wx->x", weights, flat.view(float))
    return total.view(flat.dtype).reshape(values.shape[1:])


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
        found = (position.real > _REACH * x[1]) & (position.real < _REACH * x[3])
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
