"""From a cluster self-energy, through either expansion, to the tables of a Liouvillian model."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expansion.active import active_orbitals
from .._expansion.lanczos import PoleChain, pole_chain
from .._expansion.log_chain import Level, peel, scales
from .._expansion.parameters import Chain, LogChain
from .._geometry.base import Geometry
from .._kernel.fraction import continued_fraction
from .._limits import within_memory
from .._linalg import dagger
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.continuum import Continuum
from .._selfenergy.poles import Poles
from .coefficients import ChainSpace, ChainTables
from .liouvillian import DiscreteChain

_CHECK_BYTES = 2**26  # of cluster-sized fast modes, kept to rebuild the input


class FractionTables(NamedTuple):
    """A chain with its fast modes at `argument`: the fields of a `FractionModel`."""

    chain: ChainTables
    argument: np.ndarray
    fast: np.ndarray
    used: np.ndarray

    def restricted(self, argument: np.ndarray) -> "FractionTables | None":
        """The tables at `argument`, if all of its points are among those at hand."""
        known = self.argument
        if np.array_equal(known, argument):
            return self
        if known.imag.any() or len(known) < 2 or (np.diff(known.real) <= 0).any():
            return None
        index = np.searchsorted((known.real[1:] + known.real[:-1]) / 2, argument.real)
        if (np.abs(known[index] - argument) > 1e-9 * hat_weights(known.real)[index]).any():
            return None
        return self._replace(argument=known[index], fast=self.fast.take(index, axis=2))


class Quality(NamedTuple):
    """The relative error of the input rebuilt from its fraction, and the worst `Level.missed`."""

    rebuild_error: float
    missed: tuple[float, float] = (0.0, 0.0)


def chain_space(geometry: Geometry, sectors: Sequence[Any]) -> ChainSpace:
    """The orbitals of `geometry` in which `sectors` have a dynamic part."""
    orbitals = active_orbitals(sectors, geometry.lattice.n_orbitals, geometry._orbitals_share_sites)
    return ChainSpace(geometry, orbitals)


def discrete_chain(space: ChainSpace, sectors: Sequence[Any], chain: Chain | None) -> DiscreteChain:
    """The exact chain of poles; without `chain`, the levels that the sectors bring along."""
    size = space.basis.shape[1]
    if not size:
        nothing = np.zeros((0, len(sectors), 0, 0))
        found = PoleChain(nothing, nothing, ())
    elif chain is None:
        e = space.cut(np.stack([sector.e for sector in sectors], axis=1))
        t = space.cut(np.stack([sector.t for sector in sectors], axis=1))
        found = PoleChain(e, t, (Poles([], np.zeros((size, 0))),) * len(sectors))
    else:
        inside = [Poles(s.energies, dagger(space.basis) @ s.couplings) for s in sectors]
        found = pole_chain(inside, chain.depth)
    static = np.stack([sector.static for sector in sectors])
    tables = ChainTables(space, static, found.e.swapaxes(0, 1), found.t.swapaxes(0, 1))
    return DiscreteChain(tables, found.remainders)


def expand_discrete(discrete: DiscreteChain, z: np.ndarray) -> FractionTables:
    """The chain with its remainder at `z`."""
    space = discrete.chain.space
    tables = [space.table(mode, "causal") for mode in discrete.modes(z)]
    m = space.orbitals.shape[1]
    stack = np.array(tables, complex) if tables else np.zeros((0, 0, len(z), m, m), complex)
    return FractionTables(discrete.chain, z, *_without_zeros(stack))


def discrete_error(discrete: DiscreteChain, sectors: Sequence[Poles], z: np.ndarray) -> float:
    """The relative error with which the chain rebuilds `sectors` at `z`."""
    sigma = np.stack([sector(z) for sector in sectors])
    return _rebuild_error(discrete.chain, discrete.modes(z), z, sigma)


def expand_continuous(
    space: ChainSpace,
    grids: Sequence[Continuum],
    expansion: Chain | LogChain,
    argument: np.ndarray,
    sigma: np.ndarray,
    check: bool,
) -> tuple[FractionTables, Quality | None]:
    """Peel the spectra `grids`, with the fast modes at `argument`, where the values are `sigma`.

    With `check`, also how well that went.
    """
    static = np.stack([grid.static for grid in grids])
    dynamic = space.cut(sigma - static[:, None])
    depth = len(scales(expansion)) if isinstance(expansion, LogChain) else expansion.depth or 0
    checked = slice(None, None, 1 + depth * dynamic.nbytes // _CHECK_BYTES)
    one = space.table(dynamic, "causal").shape
    cure = "raise `Lambda` or `omega_min`, or ask for fewer frequencies with `w`"
    within_memory(depth * np.prod(one, dtype=float), f"the fast modes of {depth} levels", cure)

    tables = np.empty((depth, *one), dtype=complex)
    e, t, kept, missed = [], [], [], (0.0, 0.0)
    for n, level in enumerate(continuous_levels(space, grids, expansion, argument, dynamic)):
        e.append(level.e)
        t.append(level.t)
        tables[n] = space.table(level.fast, "causal")
        if check:
            kept.append(level.fast[:, checked].copy())
        missed = max(missed, level.missed)
    tables = tables[: len(e)]
    if dynamic.size and not e:  # with no level, all of it is the one fast mode
        tables, kept = space.table(dynamic, "causal")[None].copy(), [dynamic[:, checked]]

    shape = (len(e), len(grids), *dynamic.shape[2:])
    chain = ChainTables(space, static, *(np.reshape(q, shape).swapaxes(0, 1) for q in (e, t)))
    quality = None
    if check:
        quality = Quality(_rebuild_error(chain, kept, argument[checked], sigma[:, checked]), missed)
    return FractionTables(chain, argument, *_without_zeros(tables)), quality


def continuous_levels(
    space: ChainSpace,
    grids: Sequence[Continuum],
    expansion: Chain | LogChain,
    argument: np.ndarray,
    dynamic: np.ndarray,
) -> Iterable[Level]:
    """The levels of `grids`, whose dynamic part within `space` is `dynamic` at `argument`."""
    w = grids[0].w
    omegas, tau = (
        (scales(expansion), expansion.tau)
        if isinstance(expansion, LogChain)
        else (np.full(expansion.depth or 0, np.inf), 1.0)
    )
    if not dynamic.size:
        return []
    if np.array_equal(argument, w):
        return peel(w, dynamic, omegas, tau)
    on_grid = space.cut(np.stack([grid.data - grid.static for grid in grids]))
    return peel(w, on_grid, omegas, tau, others=(argument, dynamic))


def _without_zeros(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`tables` without the harmonics that symmetry makes vanish, moved up in the same memory."""
    sizes = np.array([np.abs(table).max(axis=(1, 2, 3)) for table in tables] or [[0]])
    used = np.flatnonzero((sizes > 1e-13 * sizes.max(axis=1, keepdims=True)).any(axis=0))
    shape = (len(tables), len(used), *tables.shape[2:])
    fast = tables.reshape(-1)[: np.prod(shape)].reshape(shape)
    for n, table in enumerate(tables):
        fast[n] = table[used]
    return fast, used


def _rebuild_error(
    chain: ChainTables, fast: list[np.ndarray], argument: np.ndarray, sigma: np.ndarray
) -> float:
    """The largest difference between `sigma` and its own fraction, over the largest |sigma|."""
    error = np.abs(cluster_fraction(chain, fast, argument) - sigma).max()
    return float(error / (np.abs(sigma).max() or 1))


def cluster_fraction(
    chain: ChainTables, fast: list[np.ndarray], argument: np.ndarray
) -> np.ndarray:
    """Each sector's own fraction with the modes `fast`, (n_sectors, n_z, d, d)."""
    size = chain.e.shape[-1]
    rebuilt = np.repeat(chain.static[:, None].astype(complex), len(argument), axis=1)
    for sector in range(len(rebuilt) if size else 0):
        modes = np.reshape([mode[sector] for mode in fast], (-1, 1, len(argument), size, size))
        e, t = chain.e[[sector]], chain.t[[sector]]
        dynamic = continued_fraction(argument, e, t, modes, np.ones((1, 1)))[0]
        rebuilt[sector] += chain.space.on_cluster(dynamic)
    return rebuilt
