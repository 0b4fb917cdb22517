"""What the kernels share: moving blocks of points in and out of lanes, and a linear solver."""

from collections.abc import Callable

import numpy as np

from .lanes import N_K, N_Z, along_k, any_less, load, scratch, split, squared, store, where_less
from .threads import compiled, in_threads

#: A part of the plane of points: the first momentum, the end of the momenta, and likewise for z.
Region = tuple[int, int, int, int]

#: Where nothing damps a level that is exactly on resonance, this takes the limit from above.
INFINITESIMAL = 1e-100j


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
