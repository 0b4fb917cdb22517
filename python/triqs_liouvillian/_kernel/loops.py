"""The compiled loops over k and frequency: weighted sums, inverses and the continued fraction.

One strip of a table serves all k before the next is read, which keeps it in the cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from .._base.parallel import in_threads
from .lanes import (
    N_K,
    N_Z,
    along_k,
    along_z,
    any_less,
    conjugate,
    filled,
    load,
    prefetch,
    scratch,
    split,
    squared,
    store,
    where_less,
)

#: A part of the plane of points: the first momentum, the end of the momenta, and likewise for z.
Region = tuple[int, int, int, int]

#: Where nothing damps a level that is exactly on resonance, this takes the limit from above.
INFINITESIMAL = 1e-100j
_SPAN = 512  # numbers of each table that serve all k before the next are read


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under Numba: without the interpreter's lock, and cached where a cache can be."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the home directory is writable
        return numba.njit(**options)(function)


def operand(a: np.ndarray, dtype: type = complex) -> np.ndarray:
    """A contiguous, read-only view: Numba compiles anew for each other kind of array."""
    view: np.ndarray = np.ascontiguousarray(a, dtype=dtype).view()
    view.flags.writeable = False
    return view


def over_plane(
    task: Callable[[Region], object], n_k: int, n_z: int, work: int, by_k: bool = False
) -> None:
    """Run `task` on regions of whole blocks that cover all points, at `work` operations a point.

    Threads that share out the frequencies each read only their own part of the tables. A task that
    mostly streams through its points should ask for `by_k`.
    """
    rows, columns = -(-n_k // N_K), -(-n_z // N_Z)
    work *= N_K * N_Z
    if columns >= min(rows, 64) and not by_k:
        in_threads(lambda s: task((0, n_k, s.start * N_Z, s.stop * N_Z)), columns, rows * work)
    else:
        in_threads(lambda s: task((s.start * N_K, s.stop * N_K, 0, n_z)), rows, columns * work)


def strip_for(table: np.ndarray) -> np.ndarray:
    """Room for `N_Z` frequencies of `table`, (n, n_z, M, M); `along_z` reads it at (n, a, b)."""
    return scratch(len(table), *table.shape[2:], lanes=N_Z)


@compiled
def read_strip(table: np.ndarray, start: int, strip: np.ndarray) -> None:
    """Copy the frequencies from `start` on. Spare lanes repeat the last."""
    count, n_z, m, _ = table.shape
    for n in range(count):
        if m == 1 and start + N_Z <= n_z:
            split(table, (n, start), strip, (n,))
            continue
        for a in range(m):
            for b in range(m):
                for j in range(N_Z):
                    value = table[n, start + j if start + j < n_z else n_z - 1, a, b]
                    strip[n, a, b, 0, j], strip[n, a, b, 1, j] = value.real, value.imag


@compiled
def read_block(values: np.ndarray, rows: np.ndarray, k: int, start: int, x: np.ndarray) -> None:
    """The matrices ``values[rows]``, (n_k, n_z, M, M), from (k, start) on, into the lanes `x`."""
    n_k, n_z, m, _ = values.shape
    for i in range(N_K):
        row = rows[k + i if k + i < n_k else n_k - 1]
        for j in range(N_Z):
            column, lane = np.uintp(start + j if start + j < n_z else n_z - 1), i * N_Z + j
            for a in range(m):
                for b in range(m):
                    value = values[row, column, a, b]
                    x[a, b, 0, lane], x[a, b, 1, lane] = value.real, value.imag


@compiled
def write_block(x: np.ndarray, rows: np.ndarray, k: int, start: int, values: np.ndarray) -> None:
    """The reverse of `read_block`."""
    n_k, n_z, m, _ = values.shape
    for i in range(N_K if k + N_K < n_k else n_k - k):
        row = rows[k + i]
        for a in range(m):
            for b in range(m):
                for j in range(N_Z if start + N_Z < n_z else n_z - start):
                    column, lane = np.uintp(start + j), np.uintp(i * N_Z + j)
                    values[row, column, a, b] = complex(x[a, b, 0, lane], x[a, b, 1, lane])


@compiled
def solve(s: np.ndarray) -> None:
    """Gaussian elimination: in the lanes (A | B), B becomes A^-1 B.

    Each lane picks its own pivots. Without damping, a diagonal element can vanish.
    """
    m, width = s.shape[0], s.shape[1]
    for p in range(m):
        for a in range(p + 1, m):
            here, there = squared(load(s, (p, p))), squared(load(s, (a, p)))
            if any_less(here, there):
                for b in range(p, width):
                    x, y = load(s, (p, b)), load(s, (a, b))
                    store(s, (p, b), where_less(here, there, y, x))
                    store(s, (a, b), where_less(here, there, x, y))
        factor = 1.0 / (load(s, (p, p)) + INFINITESIMAL)
        for b in range(p + 1, width):
            store(s, (p, b), factor * load(s, (p, b)))
        for a in range(p + 1, m):
            factor = load(s, (a, p))
            for b in range(p + 1, width):
                store(s, (a, b), load(s, (a, b)) - factor * load(s, (p, b)))
    for b in range(m, width):
        for a in range(m - 2, -1, -1):
            x = load(s, (a, b))
            for c in range(a + 1, m):
                x -= load(s, (a, c)) * load(s, (c, b))
            store(s, (a, b), x)


@compiled
def multiply(left: np.ndarray, k: int, n: int, s: np.ndarray, x: np.ndarray) -> None:
    """x = ``left[k, n]`` times the solution that `solve` left in `s`."""
    m = s.shape[0]
    for a in range(x.shape[0]):
        for b in range(x.shape[1]):
            total = along_k(left, (k, n, a, 0)) * load(s, (0, m + b))
            for c in range(1, m):
                total += along_k(left, (k, n, a, c)) * load(s, (c, m + b))
            store(x, (a, b), total)


def resolvent(of_z: np.ndarray, of_k: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """``[of_z - of_k - sigma]^-1``, for (n_z, M, M), (n_k, M, M) and (n_k, n_z, M, M).

    The result may take the place of `sigma`.
    """
    n_k, n_z, m, _ = sigma.shape
    of_z = operand(np.broadcast_to(of_z, (1, n_z, m, m)))
    of_k = operand(np.broadcast_to(of_k, (n_k, m, m)))
    values = np.require(sigma, complex, ["C", "W"])
    rows = np.arange(n_k, dtype=np.uintp)

    def task(region: Region) -> None:
        if m == 1:
            _scalar_resolvent(region, of_z, of_k, values)
        else:
            _matrix_resolvent(region, of_z, of_k, strip_for(of_z), scratch(m, 2 * m), rows, values)

    over_plane(task, n_k, n_z, 8 * m**3 + 30 * m**2, by_k=True)
    return values


def projected_resolvent(of_z: np.ndarray, of_k: np.ndarray, states: np.ndarray) -> np.ndarray:
    """``V^+ [of_z - of_k]^-1 V``, (n_k, n_z, M, M), with the `states` V (n_k, d, M).

    `of_z` is (n_z, d, d) and `of_k` (n_k, d, d). No array of size n_k n_z d d is made.
    """
    (n_k, d, m), n_z = states.shape, len(of_z)
    of_z, of_k, kets = operand(of_z[None]), operand(of_k), operand(states)
    bras = operand(states.conj().swapaxes(1, 2)[:, None])
    rows, out = np.arange(n_k, dtype=np.uintp), np.empty((n_k, n_z, m, m), dtype=complex)

    def task(region: Region) -> None:
        lanes = strip_for(of_z), scratch(d, d + m), scratch(m, m)
        _projected_resolvent(region, of_z, of_k, bras, kets, *lanes, rows, out)

    over_plane(task, n_k, n_z, 3 * d * d * (d + 3 * m))
    return out


@compiled
def _scalar_resolvent(
    region: Region, of_z: np.ndarray, of_k: np.ndarray, values: np.ndarray
) -> None:
    n_k, n_z = values.shape[:2]
    for k in range(region[0], region[1] if region[1] < n_k else n_k):
        for j in range(region[2], region[3] if region[3] < n_z else n_z):
            d = of_z[0, j, 0, 0] - of_k[k, 0, 0] - values[k, j, 0, 0] + INFINITESIMAL
            factor = 1 / (d.real * d.real + d.imag * d.imag)
            values[k, j, 0, 0] = complex(factor * d.real, -factor * d.imag)


@compiled
def _matrix_resolvent(
    region: Region,
    of_z: np.ndarray,
    of_k: np.ndarray,
    strip: np.ndarray,
    system: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    m = system.shape[0]
    for k in range(region[0], region[1], N_K):
        for start in range(region[2], region[3], N_Z):
            read_strip(of_z, start, strip)
            read_block(values, rows, k, start, system)
            for a in range(m):
                for b in range(m):
                    bare = along_z(strip, (0, a, b)) - along_k(of_k, (k, a, b))
                    store(system, (a, b), bare - load(system, (a, b)))
                    store(system, (a, m + b), filled(1 + 0j if a == b else 0j))
            solve(system)
            for a in range(m):
                for b in range(m):
                    store(system, (a, b), load(system, (a, m + b)))
            write_block(system, rows, k, start, values)


@compiled
def _projected_resolvent(
    region: Region,
    of_z: np.ndarray,
    of_k: np.ndarray,
    bras: np.ndarray,
    kets: np.ndarray,
    strip: np.ndarray,
    system: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    d, m = kets.shape[1], kets.shape[2]
    for start in range(region[2], region[3], N_Z):
        read_strip(of_z, start, strip)
        for k in range(region[0], region[1], N_K):
            for a in range(d):
                for b in range(d):
                    store(system, (a, b), along_z(strip, (0, a, b)) - along_k(of_k, (k, a, b)))
                for b in range(m):
                    store(system, (a, d + b), along_k(kets, (k, a, b)))
            solve(system)
            multiply(bras, k, np.intp(0), system, x)
            write_block(x, rows, k, start, out)


def summed(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``sum_h weights[k, h] * table[h]`` for real weights, (n_k, ...), of the table's kind.

    BLAS would be as fast, but its threads go on spinning for a while after each product, on the
    cores that the next kernel needs.
    """
    kind = complex if np.iscomplexobj(table) else float
    out = np.empty((len(weights), *table.shape[1:]), dtype=kind)
    if out.size:
        rows = out.reshape(len(out), -1).view(float)
        flat = operand(table, kind).view(float).reshape(len(table), rows.shape[1])
        factors = operand(weights, float)
        in_threads(lambda ks: _summed(factors[ks], flat, rows[ks]), len(out), 2 * flat.size)
    return out


@compiled
def _summed(weights: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, out.shape[1], _SPAN):
        for k in range(len(out)):
            total = out[k, start : start + _SPAN]
            for j in range(len(total)):
                total[j] = 0.0
            for h in range(len(table)):
                weight, term = weights[k, h], table[h, start : start + _SPAN]
                for j in range(len(total)):
                    total[j] += weight * term[j]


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
