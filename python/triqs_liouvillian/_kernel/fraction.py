"""The continued fraction at many k points and frequencies.

The innermost loops run over a tile of frequencies, with real and imaginary parts apart, so that
they compile to vector instructions. One tile of the fast modes serves all k before the next is
loaded, which keeps it in the cache.
"""

import numpy as np

from .threads import compiled, in_threads

_TILE = 64
_TINY = 1e-300  # keeps 0/0 out where a level is undamped and exactly on resonance


def continued_fraction(
    z: np.ndarray, e: np.ndarray, t: np.ndarray, fast: np.ndarray, weights: np.ndarray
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
    """
    n_k, n_levels, m, _ = e.shape
    z, e, t, fast = (_operand(a, complex) for a in (z, e, t, fast))
    weights = _operand(weights, float)
    out = np.empty((n_k, len(z), m, m), dtype=complex)
    kernel = _scalar_fraction if m == 1 else _matrix_fraction
    work = len(z) * m * m * (m * n_levels + len(fast) * weights.shape[1])
    in_threads(lambda ks: kernel(z, e[ks], t[ks], fast, weights[ks], out[ks]), n_k, work)
    return out


def _operand(a: np.ndarray, dtype: type) -> np.ndarray:
    """A contiguous, read-only view: Numba compiles anew for each other kind of array."""
    view: np.ndarray = np.ascontiguousarray(a, dtype=dtype).view()
    view.flags.writeable = False
    return view


@compiled
def _load_tile(z: np.ndarray, fast: np.ndarray, start: int, zs: np.ndarray, fs: np.ndarray) -> int:
    """Copy the tile at `start` into `zs` and `fs`; spare lanes repeat the last frequency."""
    count = min(_TILE, len(z) - start)
    for j in range(_TILE):
        zs[0, j], zs[1, j] = z[start + min(j, count - 1)].real, z[start + min(j, count - 1)].imag
    n_fast, n_harmonics, _, m, _ = fast.shape
    for n in range(n_fast):
        for h in range(n_harmonics):
            for j in range(_TILE):
                for a in range(m):
                    for b in range(m):
                        value = fast[n, h, start + min(j, count - 1), a, b]
                        fs[n, h, 2 * (a * m + b) * _TILE + j] = value.real
                        fs[n, h, (2 * (a * m + b) + 1) * _TILE + j] = value.imag
    return count


@compiled
def _scalar_fraction(
    z: np.ndarray,
    e: np.ndarray,
    t: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    n_k, n_levels = e.shape[:2]
    n_fast, n_harmonics = fast.shape[:2]
    first_fast = n_levels + 1 - n_fast
    zs, fs, x = (
        np.empty((2, _TILE)),
        np.empty((n_fast, n_harmonics, 2 * _TILE)),
        np.empty(2 * _TILE),
    )
    for start in range(0, len(z), _TILE):
        count = _load_tile(z, fast, start, zs, fs)
        for k in range(n_k):
            x[:] = 0.0
            for n in range(n_levels, -1, -1):
                if n >= first_fast:
                    for h in range(n_harmonics):
                        weight = weights[k, h]
                        for j in range(2 * _TILE):
                            x[j] += weight * fs[n - first_fast, h, j]
                if n > 0:
                    energy, t_squared = e[k, n - 1, 0, 0].real, t[k, n - 1, 0, 0].real ** 2
                    for j in range(_TILE):
                        re, im = zs[0, j] - energy - x[j], zs[1, j] - x[_TILE + j]
                        factor = t_squared / (re * re + im * im + _TINY)
                        x[j], x[_TILE + j] = re * factor, -im * factor
            for j in range(count):
                out[k, start + j, 0, 0] = complex(x[j], x[_TILE + j])


@compiled
def _matrix_fraction(
    z: np.ndarray,
    e: np.ndarray,
    t: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    n_k, n_levels, m, _ = e.shape
    n_fast, n_harmonics = fast.shape[:2]
    first_fast = n_levels + 1 - n_fast
    flat = np.empty(m * m * 2 * _TILE)
    zs, fs = np.empty((2, _TILE)), np.empty((n_fast, n_harmonics, len(flat)))
    x, system = flat.reshape(m, m, 2, _TILE), np.empty((m, 2 * m, 2, _TILE))
    scratch = np.empty((2, _TILE))
    for start in range(0, len(z), _TILE):
        count = _load_tile(z, fast, start, zs, fs)
        for k in range(n_k):
            flat[:] = 0.0
            for n in range(n_levels, -1, -1):
                if n >= first_fast:
                    for h in range(n_harmonics):
                        weight = weights[k, h]
                        for j in range(len(flat)):
                            flat[j] += weight * fs[n - first_fast, h, j]
                if n > 0:
                    _set_up(zs, e[k, n - 1], t[k, n - 1], x, system)
                    _solve(system, scratch)
                    _multiply(t[k, n - 1], system, x)
            for j in range(count):
                for a in range(m):
                    for b in range(m):
                        out[k, start + j, a, b] = complex(x[a, b, 0, j], x[a, b, 1, j])


@compiled
def _set_up(
    zs: np.ndarray, e: np.ndarray, t: np.ndarray, x: np.ndarray, system: np.ndarray
) -> None:
    """system = (z - e - x | t)."""
    m = len(e)
    for a in range(m):
        for b in range(m):
            energy, hopping, unit = e[a, b], t[a, b], 1.0 if a == b else 0.0
            for j in range(_TILE):
                system[a, b, 0, j] = unit * zs[0, j] - energy.real - x[a, b, 0, j]
                system[a, b, 1, j] = unit * zs[1, j] - energy.imag - x[a, b, 1, j]
                system[a, m + b, 0, j], system[a, m + b, 1, j] = hopping.real, hopping.imag


@compiled
def _solve(s: np.ndarray, f: np.ndarray) -> None:
    """Gauss-Jordan elimination: the right half of (A | B) becomes A^-1 B.

    Each lane picks its own pivots. Without damping, a diagonal element can vanish.
    """
    m = len(s)
    for p in range(m):
        for a in range(p + 1, m):
            for j in range(_TILE):
                here = abs(s[p, p, 0, j]) + abs(s[p, p, 1, j])
                f[0, j] = abs(s[a, p, 0, j]) + abs(s[a, p, 1, j]) - here
            for b in range(p, 2 * m):
                for part in range(2):
                    for j in range(_TILE):
                        upper, lower = s[p, b, part, j], s[a, b, part, j]
                        s[p, b, part, j] = lower if f[0, j] > 0 else upper
                        s[a, b, part, j] = upper if f[0, j] > 0 else lower
        for j in range(_TILE):
            re, im = s[p, p, 0, j], s[p, p, 1, j]
            factor = 1 / (re * re + im * im + _TINY)
            f[0, j], f[1, j] = re * factor, -im * factor
        for b in range(p + 1, 2 * m):
            for j in range(_TILE):
                re, im = s[p, b, 0, j], s[p, b, 1, j]
                s[p, b, 0, j], s[p, b, 1, j] = (
                    re * f[0, j] - im * f[1, j],
                    re * f[1, j] + im * f[0, j],
                )
        for a in range(m):
            if a != p:
                for b in range(p + 1, 2 * m):
                    for j in range(_TILE):
                        re, im = s[a, p, 0, j], s[a, p, 1, j]
                        s[a, b, 0, j] -= re * s[p, b, 0, j] - im * s[p, b, 1, j]
                        s[a, b, 1, j] -= re * s[p, b, 1, j] + im * s[p, b, 0, j]


@compiled
def _multiply(t: np.ndarray, system: np.ndarray, x: np.ndarray) -> None:
    """x = t times the right half of `system`."""
    m = len(t)
    for a in range(m):
        for b in range(m):
            for j in range(_TILE):
                x[a, b, 0, j], x[a, b, 1, j] = 0.0, 0.0
            for c in range(m):
                re, im = t[a, c].real, t[a, c].imag
                for j in range(_TILE):
                    x[a, b, 0, j] += re * system[c, m + b, 0, j] - im * system[c, m + b, 1, j]
                    x[a, b, 1, j] += re * system[c, m + b, 1, j] + im * system[c, m + b, 0, j]
