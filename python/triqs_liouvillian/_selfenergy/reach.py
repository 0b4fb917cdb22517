"""How far from zero a spectrum reaches."""

from collections.abc import Sequence

import numpy as np

from .._linalg import strengths
from .poles import Poles


def reach(w: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The |w| within which this `share` of the `weights` lies."""
    order = np.argsort(np.abs(w), kind="stable")
    inside = np.cumsum(weights[order])
    return float(np.abs(w[order][np.argmax(inside >= share * inside[-1])]))


def pole_reach(sectors: Sequence[Poles], share: float) -> float:
    """`reach` of the poles of all `sectors`; 0 if there are none."""
    energies = np.concatenate([[0.0], *(sector.energies for sector in sectors)])
    weights = np.concatenate([[0.0], *(strengths(s.couplings) for s in sectors)])
    return reach(energies, weights, share)
