"""The continued fraction at many k points and frequencies.

One strip of the fast modes serves all k before the next is read, which keeps it in the cache.
"""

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
from .lanes import N_K, N_Z, along_k, along_z, conjugate, filled, load, scratch, squared, store
from .threads import compiled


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
    n_z, first_fast = len(z), n_levels + 1 - len(fast)
    z = operand(z + INFINITESIMAL).reshape(1, n_z, 1, 1)
    fast = operand(fast).reshape(len(fast) * weights.shape[1], n_z, m, m)
    static = operand(np.zeros((n_k, m, m)) if static is None else static)
    end = operand(np.zeros((0, n_z, m, m)) if end is None else end)
    e, t = (operand(e.real, float), operand(t.real**2, float)) if m == 1 else map(operand, (e, t))
    tables = z, static, e, t, fast, operand(weights, float), first_fast, end
    out = np.empty((n_k, n_z, m, m), dtype=complex)

    def task(region: Region) -> None:
        lanes = strip_for(z), strip_for(fast), scratch(m, m)
        if m == 1:
            _scalar_fraction(region, *tables, *lanes, out)
        else:
            _matrix_fraction(region, *tables, *lanes, scratch(m, 2 * m), out)

    over_plane(task, n_k, n_z, m * m * (8 * m * n_levels + 2 * len(fast) + 8))
    return out


@compiled
def _scalar_fraction(
    region: Region,
    z: np.ndarray,
    static: np.ndarray,
    e: np.ndarray,
    t_squared: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    first_fast: int,
    end: np.ndarray,
    z_strip: np.ndarray,
    fast_strip: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
) -> None:
    n_levels, n_harmonics = e.shape[1], weights.shape[1]
    for start in range(region[2], region[3], N_Z):
        read_strip(z, start, z_strip)
        read_strip(fast, start, fast_strip)
        for k in range(region[0], region[1], N_K):
            store(block, (0, 0), 0j)
            if end.size:
                read_block(end, k, start, block)
            # x is kept as a product, so that the next level's sums need not wait for the division.
            direction, factor = load(block, (0, 0)), filled(1.0)
            for n in range(n_levels, 0, -1):
                d = along_z(z_strip, (0,)) - along_k(e, (k, n - 1))
                if n >= first_fast:
                    row = (n - first_fast) * n_harmonics
                    for h in range(n_harmonics):
                        d -= along_k(weights, (k, h)) * along_z(fast_strip, (row + h,))
                d -= factor * direction
                direction, factor = conjugate(d), along_k(t_squared, (k, n - 1)) / squared(d)
            x = factor * direction
            for h in range(n_harmonics if first_fast == 0 else 0):
                x += along_k(weights, (k, h)) * along_z(fast_strip, (h,))
            store(block, (0, 0), x + along_k(static, (k,)))
            write_block(block, k, start, out)


@compiled
def _matrix_fraction(
    region: Region,
    z: np.ndarray,
    static: np.ndarray,
    e: np.ndarray,
    t: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    first_fast: int,
    end: np.ndarray,
    z_strip: np.ndarray,
    fast_strip: np.ndarray,
    x: np.ndarray,
    system: np.ndarray,
    out: np.ndarray,
) -> None:
    n_levels, m, n_harmonics = e.shape[1], e.shape[2], weights.shape[1]
    for start in range(region[2], region[3], N_Z):
        read_strip(z, start, z_strip)
        read_strip(fast, start, fast_strip)
        for k in range(region[0], region[1], N_K):
            for a in range(m):
                for b in range(m):
                    store(x, (a, b), 0j)
            if end.size:
                read_block(end, k, start, x)
            for n in range(n_levels, -1, -1):
                row = (n - first_fast) * n_harmonics
                for a in range(m):
                    for b in range(m):
                        below = load(x, (a, b))
                        for h in range(n_harmonics if n >= first_fast else 0):
                            below += along_k(weights, (k, h)) * along_z(fast_strip, (row + h, a, b))
                        if n == 0:
                            store(x, (a, b), below + along_k(static, (k, a, b)))
                            continue
                        d = along_z(z_strip, (0,)) if a == b else filled(0j)
                        store(system, (a, b), d - along_k(e, (k, n - 1, a, b)) - below)
                        store(system, (a, m + b), along_k(t, (k, n - 1, a, b)))
                if n > 0:
                    solve(system)
                    multiply(t, k, n - 1, system, x)
            write_block(x, k, start, out)
