"""The symmetry blocks of a sum of poles, found from the couplings alone."""

import numpy as np

from .._linalg import dagger

_ROUNDING = 1e-12  # of the largest coupling


def decoupled(couplings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Orthogonal blocks, each as its basis (d, r) and the numbers of the poles that lie in it.

    In the site basis, rounding couples a pole to every block. A Lanczos chain amplifies that until
    it decides the deep levels, so each block must be expanded alone. Couplings that do not split
    cleanly, or that leave a direction empty, come back as one block.

    Examples
    --------
    >>> [poles.tolist() for _, poles in decoupled(np.array([[3.0, 1, 2], [3, -1, 2]]))]
    [[0, 2], [1]]
    """
    size, n_poles = couplings.shape
    strength = np.linalg.norm(couplings, axis=0)
    rounding = _ROUNDING * strength.max(initial=0)
    blocks, left = [], strength > rounding
    while left.any():
        members = np.arange(n_poles) == np.where(left, strength, 0).argmax()
        while True:
            u, singular, _ = np.linalg.svd(couplings[:, members], full_matrices=False)
            basis = u[:, singular > rounding]
            reached = left & (np.linalg.norm(dagger(basis) @ couplings, axis=0) > rounding)
            if not (reached & ~members).any():
                break
            members |= reached
        blocks.append((basis, np.flatnonzero(members)))
        left &= ~members
    whole = np.hstack([np.zeros((size, 0)), *(basis for basis, _ in blocks)])
    unitary = (
        whole.shape[1] == size and np.abs(dagger(whole) @ whole - np.eye(size)).max() < _ROUNDING
    )
    return blocks if unitary and len(blocks) > 1 else [(np.eye(size), np.arange(n_poles))]
