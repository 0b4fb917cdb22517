"""The loops over momentum and frequency, in plain NumPy: the fraction, inverses and Fourier sums.

Each runs as its twin in the folder `compiled` wherever Numba works.
"""

import numpy as np

from .._base.linalg import dagger, slices
from .dispatch import accelerated

#: Where nothing damps a level that is exactly on resonance, this takes the limit from above.
INFINITESIMAL = 1e-100j
_IN_CACHE = 2**15  # complex numbers


@accelerated
def continued_fraction(
    z: np.ndarray,
    e: np.ndarray,
    t: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    *,
    static: np.ndarray | None = None,
    end: np.ndarray | None = None,
    mixing: np.ndarray | None = None,
) -> np.ndarray:
    """``F_0 + t_1 [z - e_1 - F_1 - t_2 [z - e_2 - F_2 - ...]^-1 t_2]^-1 t_1``, (n_k, n_z, M, M).

    Parameters
    ----------
    z : (n_z,)
    e, t : (n_terms, n_levels, M, M)
        Hermitian.
    fast : (n_fast, n_harmonics, n_z, M, M)
        The harmonics of the last n_fast among F_0 ... F_N. The others are zero. It is read in
        place if the frequency is the slowest index in memory.
    weights : (n_k, n_harmonics)
    static : (n_terms, M, M), optional
        Added to F_0.
    end : (n_k, n_z, M, M), optional
        Added to F_N.
    mixing : (n_k, n_terms), optional
        The weights with which the terms of `e`, `t` and `static` add up at each k. By default,
        each k has one term of its own.
    """
    (_, n_levels, m, _), n_k = e.shape, len(weights)
    mixing = np.eye(n_k) if mixing is None else mixing
    frequency = z[:, None, None] * np.eye(m)
    out = np.zeros((n_k, len(z), m, m), dtype=complex) if end is None else end.astype(complex)
    for ks in slices(n_k, 1 + _IN_CACHE // (frequency.size + 1)):
        x, modes = out[ks], list(fast)
        for n in reversed(range(n_levels)):
            if modes:
                x = x + np.tensordot(weights[ks], modes.pop(), 1)
            e_n, t_n = (np.tensordot(mixing[ks], q[:, n, None], 1) for q in (e, t))
            d = frequency - e_n - x
            x = t_n * _solved(d, t_n) if m == 1 else t_n @ _solved(d, t_n)
        out[ks] = x + np.tensordot(weights[ks], modes.pop(), 1) if modes else x
    if static is not None:
        out += np.tensordot(mixing, static[:, None], 1)
    return out


@accelerated
def resolvent(of_z: np.ndarray, of_k: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """``[of_z - of_k - sigma]^-1``, for (n_z, M, M), (n_k, M, M) and (n_k, n_z, M, M).

    The result may take the place of `sigma`.
    """
    n_k, _, m, _ = sigma.shape
    d = of_z - np.broadcast_to(of_k, (n_k, m, m))[:, None] - sigma
    return _solved(d, np.eye(m))


def negative_inverse(values: np.ndarray) -> np.ndarray:
    """``-values^-1``, (n_k, n_z, M, M), which may take the place of `values`."""
    return resolvent(np.zeros(1), np.zeros(1), values)


@accelerated
def projected_resolvent(of_z: np.ndarray, of_k: np.ndarray, states: np.ndarray) -> np.ndarray:
    """``V^+ [of_z - of_k]^-1 V``, (n_k, n_z, M, M), with the `states` V (n_k, d, M).

    `of_z` is (n_z, d, d) and `of_k` (n_k, d, d). No array of size n_k n_z d d is made.
    """
    n_k, _, m = states.shape
    out = np.empty((n_k, len(of_z), m, m), dtype=complex)
    for ks in slices(n_k, 1 + _IN_CACHE // (of_z.size + 1)):
        v = states[ks, None]
        out[ks] = dagger(v) @ _solved(of_z - of_k[ks, None], v)
    return out


def _solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a^-1 b``, which is huge where `a` is exactly singular, and NaN only where `a` is."""
    a = a + INFINITESIMAL * np.eye(a.shape[-1])
    if a.shape[-1] > 1:
        return np.linalg.solve(a, np.broadcast_to(b, (*a.shape[:-1], b.shape[-1])))
    with np.errstate(invalid="ignore"):
        return b / a


@accelerated
def summed(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``sum_h weights[k, h] * table[h]`` for real weights, (n_k, ...), of the table's kind."""
    return np.tensordot(np.asarray(weights, dtype=float), table, axes=1)


@accelerated
def harmonic_waves(k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """1, cos(2 pi k.R) for all `vectors`, and then the sines, (n_k, 1 + 2 n_vectors)."""
    turns = k @ vectors.T
    phase = 2 * np.pi * (turns - np.rint(turns))
    return np.hstack([np.ones((len(k), 1)), np.cos(phase), np.sin(phase)])


@accelerated
def fourier_series(k: np.ndarray, vectors: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The complex `table` (1 + 2 n_vectors, ...), summed with the `harmonic_waves`."""
    return summed(harmonic_waves(k, vectors), table)


@accelerated
def beyond_faces(
    k: np.ndarray, centers: np.ndarray, faces: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """How far each k lies outside each of some periodic regions, (n_regions, n_k); 0 inside.

    Each convex piece belongs to the region in `owners`, and meets the image of k nearest to its
    point in `centers`. Its `faces` (n_pieces, n_faces, dimension + 1) hold a normal and an offset.
    """
    distance = np.full((owners.max() + 1, len(k)), np.inf)
    for center, own, owner in zip(centers, faces, owners, strict=True):
        beyond = own[:, :-1] @ (k - np.rint(k - center)).T - own[:, -1:]
        distance[owner] = np.minimum(distance[owner], beyond.max(axis=0, initial=0))
    return distance
