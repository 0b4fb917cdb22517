"""The continued fraction at many k points and frequencies.

One strip of the fast modes serves all k before the next is read, which keeps it in the cache.
"""

from typing import NamedTuple

import numpy as np

from .blocks import (
    INFINITESIMAL,
    Region,
    multiply,
    operand,
    over_plane,
    read_block,
    read_strip,
    solve,
    strip_for,
    write_block,
)
from .lanes import (
    N_K,
    N_Z,
    along_k,
    along_z,
    conjugate,
    filled,
    load,
    prefetch,
    scratch,
    squared,
    store,
)
from .threads import compiled


class _Tables(NamedTuple):
    """The operands, with the momenta in the order `rows`."""

    z: np.ndarray
    static: np.ndarray
    e: np.ndarray
    t: np.ndarray  # squared, for one orbital
    fast: np.ndarray  # (n_fast * n_harmonics, n_z, M, M)
    first_fast: int
    weights: np.ndarray
    needed: np.ndarray  # for each block of momenta, first the harmonics that have any weight,
    n_needed: np.ndarray  # and their number
    end: np.ndarray  # in the caller's order
    rows: np.ndarray


def continued_fraction(
    z: np.ndarray,
    e: np.ndarray,
    t: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    *,
    static: np.ndarray | None = None,
    end: np.ndarray | None = None,
) -> np.ndarray:
    """``F_0 + t_1 [z - e_1 - F_1 - t_2 [z - e_2 - F_2 - ...]^-1 t_2]^-1 t_1``, (n_k, n_z, M, M).

    Parameters
    ----------
    z : (n_z,)
    e, t : (n_k, n_levels, M, M)
        Hermitian.
    fast : (n_fast, n_harmonics, n_z, M, M)
        The harmonics of the last n_fast among F_0 ... F_N. The others are zero.
    weights : (n_k, n_harmonics)
    static : (n_k, M, M), optional
        Added to F_0.
    end : (n_k, n_z, M, M), optional
        Added to F_N.
    """
    n_k, n_levels, m, _ = e.shape
    n_z, n_harmonics = len(z), weights.shape[1]
    rows, needed, n_needed = _by_needed_harmonics(weights)
    e, t = (e.real, t.real**2) if m == 1 else (e, t)
    tables = _Tables(
        z=operand(z + INFINITESIMAL).reshape(1, n_z, 1, 1),
        static=operand(np.zeros((n_k, m, m)) if static is None else static[rows]),
        e=operand(e[rows], float if m == 1 else complex),
        t=operand(t[rows], float if m == 1 else complex),
        fast=operand(fast).reshape(len(fast) * n_harmonics, n_z, m, m),
        first_fast=n_levels + 1 - len(fast),
        weights=operand(weights[rows], float),
        needed=operand(needed, np.intp),
        n_needed=operand(n_needed, np.intp),
        end=operand(np.zeros((0, n_z, m, m)) if end is None else end),
        rows=np.arange(n_k, dtype=np.uintp)[rows],
    )
    out = np.empty((n_k, n_z, m, m), dtype=complex)

    def task(region: Region) -> None:
        lanes = strip_for(tables.z), strip_for(tables.fast), scratch(m, m)
        if m == 1:
            _scalar_fraction(region, tables, *lanes, out)
        else:
            _matrix_fraction(region, tables, *lanes, scratch(m, 2 * m), out)

    over_plane(task, n_k, n_z, m * m * (8 * m * n_levels + 2 * len(tables.fast) + 8))
    return out


def _by_needed_harmonics(weights: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray, np.ndarray]:
    """An order of the momenta in which a block shares its vanishing weights, and what it needs.

    A patch has no weight in much of the zone, and its fast modes can be left out there.
    """
    present = weights != 0
    rows = slice(None) if present.all() else np.lexsort(present.T)
    in_block = np.logical_or.reduceat(present[rows], np.arange(0, len(weights), N_K))
    return rows, np.argsort(~in_block, axis=1, kind="stable"), in_block.sum(axis=1)


@compiled
def _scalar_fraction(
    region: Region,
    tables: _Tables,
    z_strip: np.ndarray,
    fast_strip: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
) -> None:
    z, static, e, t_squared, fast, first_fast, weights, needed, n_needed, end, rows = tables
    n_levels, n_harmonics = e.shape[1], weights.shape[1]
    for start in range(region[2], region[3], N_Z):
        read_strip(z, start, z_strip)
        read_strip(fast, start, fast_strip)
        for k in range(region[0], region[1], N_K):
            group, count = k // N_K, n_needed[k // N_K]
            # The rows of `out` lie far apart, and arrive while the levels are worked through.
            for i in range(k, k + N_K if k + N_K < len(rows) else len(rows)):
                for j in (0, N_Z // 2, N_Z - 1):
                    prefetch(out, (np.intp(rows[i]), start + j))
            store(block, (0, 0), 0j)
            if end.size:
                read_block(end, rows, k, start, block)
            # x is kept as a product, so that the next level's sums need not wait for the division.
            direction, factor = load(block, (0, 0)), filled(1.0)
            for n in range(n_levels, 0, -1):
                d = along_z(z_strip, (0,)) - along_k(e, (k, n - 1))
                for i in range(count if n >= first_fast else 0):
                    h = needed[group, i]
                    mode = along_z(fast_strip, ((n - first_fast) * n_harmonics + h,))
                    d -= along_k(weights, (k, h)) * mode
                d -= factor * direction
                direction, factor = conjugate(d), along_k(t_squared, (k, n - 1)) / squared(d)
            x = factor * direction
            for h in range(n_harmonics if first_fast == 0 else 0):
                x += along_k(weights, (k, h)) * along_z(fast_strip, (h,))
            store(block, (0, 0), x + along_k(static, (k,)))
            write_block(block, rows, k, start, out)


@compiled
def _matrix_fraction(
    region: Region,
    tables: _Tables,
    z_strip: np.ndarray,
    fast_strip: np.ndarray,
    x: np.ndarray,
    system: np.ndarray,
    out: np.ndarray,
) -> None:
    z, static, e, t, fast, first_fast, weights, needed, n_needed, end, rows = tables
    n_levels, m, n_harmonics = e.shape[1], e.shape[2], weights.shape[1]
    for start in range(region[2], region[3], N_Z):
        read_strip(z, start, z_strip)
        read_strip(fast, start, fast_strip)
        for k in range(region[0], region[1], N_K):
            group, count = k // N_K, n_needed[k // N_K]
            for a in range(m):
                for b in range(m):
                    store(x, (a, b), 0j)
            if end.size:
                read_block(end, rows, k, start, x)
            for n in range(n_levels, -1, -1):
                for a in range(m):
                    for b in range(m):
                        below = load(x, (a, b))
                        for i in range(count if n >= first_fast else 0):
                            h = needed[group, i]
                            mode = along_z(fast_strip, ((n - first_fast) * n_harmonics + h, a, b))
                            below += along_k(weights, (k, h)) * mode
                        if n == 0:
                            store(x, (a, b), below + along_k(static, (k, a, b)))
                            continue
                        d = along_z(z_strip, (0,)) if a == b else filled(0j)
                        store(system, (a, b), d - along_k(e, (k, n - 1, a, b)) - below)
                        store(system, (a, m + b), along_k(t, (k, n - 1, a, b)))
                if n > 0:
                    solve(system)
                    multiply(t, k, n - 1, system, x)
            write_block(x, rows, k, start, out)
