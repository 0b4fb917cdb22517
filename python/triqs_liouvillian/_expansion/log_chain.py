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
from .._base.limits import MAX_LEVELS, ROUNDING, within_limit, within_memory
from .._base.linalg import (
    dagger,
    eigenvalues,
    spectrum,
)
from .._geometry.cluster import Geometry
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.poles import Poles, pooled, spectral_range
from .._selfenergy.sampled import Continuum
from .._selfenergy.smooth import cubic, linear_range
from .arch import MAX_TAU, MIN_LAMBDA, Arch
from .chain import ClusterChain
from .lanczos import Chain
from .remainders import Level, levels_on_arch, levels_on_grid, with_fast_modes

_WEIGHT_INSIDE = 0.9  # share of the spectral weight below the default omega_max
_FAINT = 1e-4  # an orbital with less of the weight may be noise, and has no say in omega_max
_BELOW_LINEAR = 0.1  # of the linear range: a deeper chain moves A(k, 0) by 1 % or less
_WEIGHT_SAMPLED = 0.999  # of the poles; the rest is too faint to shape a level
_MANY_SAMPLES = 20_000  # of poles: more take over ten times as long as an arch
_MAX_SAMPLES = 400_000  # of poles, where no arch can serve
_PATIENCE = 3, 10  # seconds that have passed, and that are left, before a log gets a line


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


class Expansion(NamedTuple):
    """A chain that has no level yet, and the `total` number of `levels` that may follow."""

    empty: ClusterChain
    total: int
    levels: Iterable[Level]
    #: The points at which the levels bring their fast modes, if they do.
    grid: np.ndarray | None = None


def expansion_of(geometry: Geometry, grids: Sequence[Any], chain: Chain | LogChain) -> Expansion:
    """The levels of `grids`, one at a time as they are asked for, on the points that suit them."""
    empty, omegas = ClusterChain.empty(geometry, grids), scales(chain)
    tau, started = getattr(chain, "tau", 1.0), partial(Expansion, empty, len(omegas))
    if not empty.orbitals.size:
        return started([])
    arch = Arch(omegas, tau) if _on_arch(chain, grids) else None
    if isinstance(grids[0], RaisedPoles):
        poles, eta = [grid.poles for grid in grids], grids[0].eta
        if arch:
            values, moments = map(empty.cut, arch.from_poles(poles, eta))
            return started(levels_on_arch(arch, values, moments, omegas))
        grids = _sampled(poles, eta)
    w, on_grid = grids[0].w, empty.cut(np.stack([grid.data - grid.static for grid in grids]))
    if arch:
        return started(levels_on_arch(arch, *arch.from_samples(w, on_grid), omegas))
    return started(levels_on_grid(w, np.moveaxis(on_grid, 0, 1), omegas, tau), w)


def continuum_chain(
    expansion: Expansion, argument: np.ndarray, sigma: np.ndarray, checked: slice, room: int
) -> tuple[ClusterChain, np.ndarray, tuple[float, float], Expansion | None]:
    """The chain with its fast modes at `argument`, where the cluster's values are `sigma`.

    Also the cluster's Sigma rebuilt from it at ``argument[checked]``, the worst `Level.missed`,
    and the `expansion` in a form that serves again, if that takes no more than `room` bytes.
    """
    empty, total, levels, grid = expansion
    dynamic = empty.cut(sigma - empty.static[:, None])
    n_harmonics, *shape = empty.table(dynamic[:, :1]).shape
    shape = [len(argument), total, n_harmonics, *shape[1:]]
    cure = "raise `Lambda` or `omega_min`, or ask for fewer frequencies with `w`"
    within_memory(np.prod(shape, dtype=float), f"the fast modes of {total} levels", cure)

    tables = np.moveaxis(np.empty(shape, dtype=complex), 0, 2)
    if grid is None or not np.array_equal(argument, grid):
        levels = with_fast_modes(levels, argument, np.moveaxis(dynamic, 0, 1))
    done, kept = [], []
    for n, level in enumerate(_with_progress(levels if dynamic.size else [], total)):
        assert level.fast is not None
        fast = np.moveaxis(level.fast, 0, 1)
        tables[n] = empty.table(fast)
        kept.append(fast[:, checked].copy())
        room -= level.part.nbytes * total if level.part and not n else 0
        done.append(level._replace(fast=None, part=level.part if room >= 0 else None))
    chain, tables = empty, tables[: len(done)]
    if done:
        e, t = np.stack([level[:2] for level in done], axis=2)
        chain = replace(empty, e=e, t=t)
    elif dynamic.size:  # with no level, all of it is the one fast mode
        tables, kept = empty.table(dynamic)[None].copy(), [dynamic[:, checked]]
    chain = chain.with_fast(argument, tables)
    missed = max((level.missed for level in done), default=(0.0, 0.0))
    again = Expansion(empty, total, done) if room >= 0 and dynamic.size else None
    return chain, chain.rebuilt(kept, argument[checked]), missed, again


def _with_progress(levels: Iterable[Level], total: int) -> Iterator[Level]:
    """`levels`; if they take long, with a bar where somebody watches, and else with one line."""
    start, rest = monotonic(), iter(levels)
    if sys.stderr is None:  # as in a program without a console
        yield from rest
        return
    watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    passed = 0.0
    for done, level in enumerate(rest, start=1):
        yield level
        before, passed = passed, monotonic() - start
        left = (passed - before) * (total - done) * (done > 1)  # the first may have had to compile
        if passed > _PATIENCE[0] and watched:
            from tqdm import tqdm

            yield from tqdm(rest, "expansion", total, leave=False, unit="level", initial=done)
        elif passed > _PATIENCE[0] and left > _PATIENCE[1]:
            sys.stderr.write(f"expanding into {total} levels takes about {left:.0f} s more\n")
            yield from rest
