"""Inverses of small matrices at many k points and frequencies."""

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
from .lanes import N_K, N_Z, along_k, along_z, filled, load, scratch, store
from .threads import compiled


def dyson(of_z: np.ndarray, of_k: np.ndarray, sigma: np.ndarray) -> np.ndarray:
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
            _scalar_dyson(region, of_z, of_k, values)
        else:
            _matrix_dyson(region, of_z, of_k, strip_for(of_z), scratch(m, 2 * m), rows, values)

    over_plane(task, n_k, n_z, 8 * m**3 + 30 * m**2, by_k=True)
    return values


def projected_inverse(of_z: np.ndarray, of_k: np.ndarray, states: np.ndarray) -> np.ndarray:
    """``V^+ [of_z - of_k]^-1 V``, (n_k, n_z, M, M), with the `states` V (n_k, d, M).

    `of_z` is (n_z, d, d) and `of_k` (n_k, d, d). No array of size n_k n_z d d is made.
    """
    (n_k, d, m), n_z = states.shape, len(of_z)
    of_z, of_k, kets = operand(of_z[None]), operand(of_k), operand(states)
    bras = operand(states.conj().swapaxes(1, 2)[:, None])
    rows, out = np.arange(n_k, dtype=np.uintp), np.empty((n_k, n_z, m, m), dtype=complex)

    def task(region: Region) -> None:
        lanes = strip_for(of_z), scratch(d, d + m), scratch(m, m)
        _projected_inverse(region, of_z, of_k, bras, kets, *lanes, rows, out)

    over_plane(task, n_k, n_z, 3 * d * d * (d + 3 * m))
    return out


@compiled
def _scalar_dyson(region: Region, of_z: np.ndarray, of_k: np.ndarray, values: np.ndarray) -> None:
    n_k, n_z = values.shape[:2]
    for k in range(region[0], region[1] if region[1] < n_k else n_k):
        for j in range(region[2], region[3] if region[3] < n_z else n_z):
            d = of_z[0, j, 0, 0] - of_k[k, 0, 0] - values[k, j, 0, 0] + INFINITESIMAL
            factor = 1 / (d.real * d.real + d.imag * d.imag)
            values[k, j, 0, 0] = complex(factor * d.real, -factor * d.imag)


@compiled
def _matrix_dyson(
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
def _projected_inverse(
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
