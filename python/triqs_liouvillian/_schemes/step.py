"""DCA with no interpolation: each patch keeps its own self-energy."""

from dataclasses import dataclass

import numpy as np

from .._linalg import inverse
from .model import Model


@dataclass(frozen=True, eq=False)
class StepModel(Model):
    """The patches' `sigma`, (n_patches, n_z, M, M), as a step function.

    On a border, G is the mean of the touching patches' G. A mean of their self-energies could
    cancel, and so put a band where no patch has one.
    """

    sigma: np.ndarray

    @property
    def causal(self) -> bool:
        return True

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        shares = self.geometry._harmonics("step").weights(k)
        sigma = self.sigma[shares.argmax(axis=1)]
        border = np.count_nonzero(shares, axis=1) > 1
        if border.any():
            bare, shares = self.inverse_bare(k[border]), shares[border]
            green = np.zeros_like(bare)
            for patch, own in enumerate(self.sigma):
                near = shares[:, patch] > 0
                green[near] += shares[near, patch, None, None, None] * inverse(bare[near] - own)
            sigma[border] = bare - inverse(green)
        return sigma
