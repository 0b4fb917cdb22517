"""Maps from cluster to lattice that are a weighted sum: ``Q(k) = sum_h weights(k)[h] Q[h]``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: (n_k, dimension) -> (n_k, n_sectors). A bound method or an instance pickles; a lambda does not.
WeightFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SectorWeights:
    """`Harmonics` whose table is the sectors themselves, each with a real weight."""

    function: WeightFunction
    #: Whether the weights are known to be nowhere negative.
    positive: bool

    def table(self, q: np.ndarray) -> np.ndarray:
        """(n_sectors, ..., d, d), unchanged."""
        return q

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_sectors)."""
        return self.function(k)

    def made_positive(self) -> "SectorWeights":
        """The weights max(alpha, 0)^2, normalised over the sectors."""
        return SectorWeights(self._positive_weights, positive=True)

    def _positive_weights(self, k: np.ndarray) -> np.ndarray:
        return positive_weights(self.function(k))


def positive_weights(alpha: np.ndarray) -> np.ndarray:
    """max(alpha, 0)^2 normalised along the last axis, along which `alpha` sums to one.

    The square keeps the first derivative continuous where a weight reaches zero.

    Examples
    --------
    >>> positive_weights(np.array([1.0, 0.5, -0.5])).tolist()
    [0.8, 0.2, 0.0]
    """
    squares = np.maximum(alpha, 0) ** 2
    return squares / squares.sum(axis=-1, keepdims=True)
