"""The continued fraction of a continuous spectrum, taken one level at a time.

This is the algorithm "CFE with F/S splitting" of Pelz, von Delft and Gleis, with each fast mode
taken as a difference. The fraction then gives its input back to rounding, whatever lies outside
the window or between the grid points.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Parameters, finite_array, real_number
from .._base.errors import Choice, InputError
from .._base.limits import EPS, EXACT, MAX_LEVELS, ROUNDING, TINY, within_limit, within_memory
from .._base.linalg import (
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
from .._selfenergy.cauchy import CauchyTransform, hat_weights
from .._selfenergy.poles import Poles, pooled, spectral_range
from .._selfenergy.sampled import Continuum
from .._selfenergy.smooth import cubic, linear_range
from .arch import MAX_TAU, MIN_LAMBDA, Arch
from .chain import ClusterChain
from .lanczos import Chain
from .slow_part import SlowPart, integral, spectral_moments

_WEIGHT_INSIDE = 0.9  # share of the spectral weight below the default omega_max
_FAINT = 1e-4  # an orbital with less of the weight may be noise, and has no say in omega_max
_BELOW_LINEAR = 0.1  # of the linear range: a deeper chain moves A(k, 0) by 1 % or less
_RANK = 1e-13  # relative weight below which a level has lost rank
_WEIGHT_SAMPLED = 0.999  # of the poles; the rest is too faint to shape a level
_MANY_SAMPLES = 20_000  # of poles: more take over ten times as long as an arch
_MAX_SAMPLES = 400_000  # of poles, where no arch can serve
_PATIENCE = 3, 10  # seconds that have passed, and that are left, before a log gets a line
_SINGULAR = 1e8  # the root of a float's precision: the condition number that is still inverted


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
        By default eta, or a tenth of the range around w = 0 in which Re Sigma is linear if that
        is larger. For samples that do not resolve Sigma, the grid step replaces that tenth.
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


class RaisedPoles(NamedTuple):
    """`poles` at w + i eta, with an eta so small that samples would be too many."""

    poles: Poles
    eta: float

    @property
    def static(self) -> np.ndarray:
        return self.poles.static

    def _dynamic_part(self) -> tuple[np.ndarray, float]:
        return self.poles._dynamic_part()


def with_defaults(chain: LogChain, sectors: Sequence[Any], geometry: Geometry) -> LogChain:
    """`chain` with omega_max and omega_min found from the data, where they are not given."""
    if isinstance(sectors[0], RaisedPoles):
        finest = sectors[0].eta
    elif _on_arch(chain, sectors):
        linear = linear_range(sectors[0].w, np.stack([sector.data for sector in sectors]))
        finest = max(sectors[0]._eta, _BELOW_LINEAR * linear)
    else:
        w, center = sectors[0].w, np.abs(sectors[0].w).argmin()
        finest = max(sectors[0]._eta, hat_weights(w)[center], abs(w[center]))
    omega_min = chain.omega_min or finest
    omega_max = chain.omega_max or max(_orbital_range(sectors, geometry), omega_min)
    return replace(chain, omega_max=omega_max, omega_min=min(omega_min, omega_max), static=None)


def _on_arch(chain: Chain | LogChain, sectors: Sequence[Any]) -> bool:
    """Whether the expansion takes a grid of its own, and not that of the samples."""
    if isinstance(chain, Chain) or chain.tau > MAX_TAU or chain.Lambda < MIN_LAMBDA:
        return False
    return all(isinstance(sector, RaisedPoles) or sector._smooth for sector in sectors)


def _orbital_range(sectors: Sequence[Any], geometry: Geometry) -> float:
    """The |w| that holds most of the weight of every orbital, in any basis of them.

    Their pooled weight would let a strongly correlated orbital cut the others' spectra short.
    """
    shape, atoms = (geometry.lattice.n_orbitals, geometry._n_sites), geometry._atoms
    # Between two atoms, what counts as one site would depend on the choice of the unit cell.
    same = np.isclose(atoms[:, None], atoms).all(axis=-1) | (geometry._enlargement is not None)

    def on_site(q: np.ndarray) -> np.ndarray:
        return np.einsum("wasbs->wab", q.reshape(-1, *shape * 2)) * same

    if isinstance(sectors[0], RaisedPoles):
        smooth, w = False, np.concatenate([s.poles.energies for s in sectors])
        weights = np.concatenate([on_site(s.poles.weights) for s in sectors])
    else:
        smooth, w = all(s._smooth for s in sectors), sectors[0].w
        rho = spectrum(np.sum([on_site(s.data) for s in sectors], axis=0))
        weights = hat_weights(w)[:, None, None] * rho
    radius, weights = _folded(w, rho) if smooth else (np.abs(w), weights)
    order = np.argsort(radius, kind="stable")
    inside = np.cumsum(weights[order], axis=0)
    values, vectors = np.linalg.eigh(inside[-1])
    counts = values > max(_FAINT * values[-1], 0)
    if not counts.any():
        return 0.0
    unit = vectors[:, counts] / np.sqrt(values[counts])
    least = eigenvalues(dagger(unit) @ inside @ unit)[:, 0]
    first = int(np.argmax(least >= _WEIGHT_INSIDE))
    # For a smooth function, a grid point would tie the scale of every level to the grid.
    step = slice(max(first - smooth, 0), first + 1)
    return float(np.interp(_WEIGHT_INSIDE, least[step], radius[order][step]))


def _folded(w: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each |w|, and a smooth spectrum's weight from the one before up to it, in both signs."""
    radius = np.union1d(0, np.abs(w))
    middle = (radius[1:] + radius[:-1]) / 2
    sides = [
        cubic(w, rho, x) * ((x > w[0]) & (x < w[-1]))[:, None, None] for x in (middle, -middle)
    ]
    return radius[1:], np.diff(radius)[:, None, None] * (sides[0] + sides[1])


def scales(chain: Chain | LogChain) -> np.ndarray:
    """Omega_n for each level. The plain chain has no split, and so infinite ones."""
    if isinstance(chain, Chain):
        return np.full(chain.depth or 0, np.inf)
    assert chain.omega_max and chain.omega_min
    steps = (np.log(chain.omega_max) - np.log(chain.omega_min)) / np.log(chain.Lambda)
    within_limit(steps, MAX_LEVELS, "levels", "raise `Lambda` or `omega_min`")
    return chain.omega_max * chain.Lambda ** -np.arange(1 + np.ceil(steps - ROUNDING))


def as_continua(sectors: Sequence[Any], eta: float) -> Sequence[Any]:
    """Continua as they are; poles at w + i eta, as samples unless those would be many."""
    if sectors[0]._frequencies:
        return sectors
    if 2 * _half_count(sectors, eta) > _MANY_SAMPLES:
        return [RaisedPoles(sector, eta) for sector in sectors]
    return _sampled(sectors, eta)


def _half_count(sectors: Sequence[Poles], eta: float) -> float:
    return float(np.ceil(4 * (1.5 * spectral_range(*pooled(sectors), _WEIGHT_SAMPLED) / eta + 100)))


def _sampled(sectors: Sequence[Poles], eta: float) -> list[Continuum]:
    """Poles at w + i eta, on a fine grid that holds their weight."""
    half = _half_count(sectors, eta)
    cure = "raise `eta`, or use $expansion"
    within_limit(2 * half, _MAX_SAMPLES, "samples of the poles", cure, expansion=Choice.CHAIN)
    w = np.arange(-half, half + 1) * eta / 4
    return [Continuum(w, sector(w + 1j * eta), sector.static, eta) for sector in sectors]


def continuum_chain(
    geometry: Geometry,
    grids: Sequence[Any],
    expansion: Chain | LogChain,
    argument: np.ndarray,
    sigma: np.ndarray,
    checked: slice,
) -> tuple[ClusterChain, np.ndarray, tuple[float, float]]:
    """The chain of `grids`, with its fast modes at `argument`, where the values are `sigma`.

    Also the cluster's Sigma rebuilt from it at ``argument[checked]``, and the worst `Level.missed`.
    """
    empty, omegas = ClusterChain.empty(geometry, grids), scales(expansion)
    dynamic = empty.cut(sigma - empty.static[:, None])
    shape = (len(omegas), *empty.table(dynamic).shape)
    cure = "raise `Lambda` or `omega_min`, or ask for fewer frequencies with `w`"
    within_memory(np.prod(shape, dtype=float), f"the fast modes of {len(omegas)} levels", cure)

    tables = np.empty(shape, dtype=complex)
    e, t, kept, missed = [], [], [], (0.0, 0.0)
    levels = _levels(empty, grids, expansion, argument, dynamic) if dynamic.size else []
    for n, level in enumerate(_with_progress(levels, len(omegas))):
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


def _levels(
    empty: ClusterChain,
    grids: Sequence[Any],
    expansion: Chain | LogChain,
    argument: np.ndarray,
    dynamic: np.ndarray,
) -> Iterator[Level]:
    """The levels, on the grid that suits `grids`. Sigma - static is `dynamic` at `argument`."""
    omegas, tau = scales(expansion), getattr(expansion, "tau", 1.0)
    arch = Arch(omegas, tau, argument) if _on_arch(expansion, grids) else None
    if isinstance(grids[0], RaisedPoles):
        poles, eta = [grid.poles for grid in grids], grids[0].eta
        if arch:
            values, moments = map(empty.cut, arch.from_poles(poles, eta))
            return levels_on_arch(arch, values, moments, omegas, dynamic)
        grids = _sampled(poles, eta)
    w, on_grid = grids[0].w, empty.cut(np.stack([grid.data - grid.static for grid in grids]))
    if arch:
        return levels_on_arch(arch, *arch.from_samples(w, on_grid), omegas, dynamic)
    others = None if np.array_equal(argument, w) else (argument, dynamic)
    return levels_of(w, on_grid, omegas, tau, others)


def _with_progress(levels: Iterable[Level], total: int) -> Iterator[Level]:
    """`levels`; if they take long, with a bar where somebody watches, and else with one line."""
    start, rest = monotonic(), iter(levels)
    if sys.stderr is None:  # as in a program without a console
        yield from rest
        return
    watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    for done, level in enumerate(rest, start=1):
        yield level
        passed = monotonic() - start
        left = passed * (total - done) / done
        if passed > _PATIENCE[0] and watched:
            from tqdm import tqdm

            yield from tqdm(rest, "expansion", total, leave=False, unit="level", initial=done)
        elif passed > _PATIENCE[0] and left > _PATIENCE[1]:
            sys.stderr.write(f"expanding into {total} levels takes about {left:.0f} s more\n")
            yield from rest


def levels_on_arch(
    arch: Arch, values: np.ndarray, moments: np.ndarray, omegas: np.ndarray, dynamic: np.ndarray
) -> Iterator[Level]:
    """As `levels_of`, from the `moments` of S and its `values` on an `arch`.

    The fast modes are given at the arch's other points, where S is `dynamic`.
    """
    slow = np.concatenate([values, np.moveaxis(dynamic, 0, 1)])
    frequency = arch.z[:, None, None, None] * np.eye(slow.shape[-1])
    level = _coefficients(moments, floor=EXACT * norm(moments[0]).max())
    for n, omega in enumerate(omegas, start=1):
        if level is None:
            return
        e, t, t_inverse, width = level
        fast = frequency - e - _damped_inverse(_between(t_inverse, slow), np.abs(arch.z), width)
        slow, moments = arch.slow_part(fast, omega)
        level = _coefficients(moments, floor=0) if n < len(omegas) else None
        if level is not None:
            fast -= slow
        yield Level(e, t, np.moveaxis(fast[len(values) :], 0, 1), (0.0, 0.0))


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


def _coefficients(moments: np.ndarray, floor: ArrayLike) -> tuple[np.ndarray, ...] | None:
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
