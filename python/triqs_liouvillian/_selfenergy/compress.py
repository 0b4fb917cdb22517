"""The shortest list of poles that gives the same function, up to rounding."""

import numpy as np

SAME_ENERGY = 1e-12  # of the function's energy scale
NO_COUPLING = 1e-13  # of the largest coupling


def compressed(
    energies: np.ndarray, couplings: np.ndarray, *, resolution: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """``C diag(1 / (z - energies)) C^+`` again, with as few poles as rounding allows.

    Poles that coincide become as many as the rank of their joint weight, and couplings that are
    only rounding are dropped.

    Parameters
    ----------
    energies : (n_poles,) ndarray
    couplings : (d, n_poles) ndarray
    resolution : float, optional
        Poles at most this far apart coincide. The default is 1e-12 of the spread of the poles, or
        of the largest coupling if that is more, as it is when all poles coincide. It suits a
        self-energy, whose couplings are energies.

    Returns
    -------
    energies : (n_kept,) ndarray
        Ascending.
    couplings : (d, n_kept) ndarray

    Examples
    --------
    >>> e, c = compressed(np.array([1.0, -1.0, 1.0, 2.0]), np.array([[3.0, 1.0, 4.0, 0.0]]))
    >>> e.tolist(), np.abs(c).round(12).tolist()
    ([-1.0, 1.0], [[1.0, 5.0]])
    """
    strength = np.linalg.norm(couplings, axis=0)
    largest = strength.max(initial=0)
    order = np.argsort(energies, kind="stable")
    order = order[strength[order] > NO_COUPLING * largest]
    energies, couplings, weight = energies[order], couplings[:, order], strength[order] ** 2
    if len(order) < 2:
        return energies, couplings
    if resolution is None:
        resolution = SAME_ENERGY * max(np.ptp(energies), largest)

    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > resolution)
    sizes = np.diff(starts, append=len(energies))
    keep = np.ones(len(energies), dtype=bool)
    for size in np.unique(sizes[sizes > 1]):  # groups of one size share a batched SVD
        members = starts[sizes == size, None] + np.arange(size)
        first = energies[members[:, :1]]
        share = weight[members] / weight[members].sum(axis=1, keepdims=True)
        energies[members] = first + (share * (energies[members] - first)).sum(axis=1, keepdims=True)
        u, s, _ = np.linalg.svd(couplings[:, members].swapaxes(0, 1), full_matrices=False)
        leading = members[:, : s.shape[1]]
        couplings[:, leading] = (u * s[:, None, :]).swapaxes(0, 1)
        keep[members] = False
        keep[leading] = s > NO_COUPLING * np.maximum(largest, s[:, :1])
    return energies[keep], couplings[:, keep]
