"""The schemes that interpolate a function of frequency: Sigma, the cumulant or G."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._geometry.folding import Folding
from .._kernel.dyson import projected_inverse
from .._kernel.sums import summed
from .._linalg import inverse
from .model import GreenFirst, Model, dispersion, negative_inverse


@dataclass(frozen=True, eq=False)
class SmoothModel(Model):
    """Interpolates a function of the cluster's `sigma`, (n_sectors, n_z, d, d)."""

    sigma: np.ndarray

    @property
    def causal(self) -> bool:
        return self.geometry._harmonics("smooth").positive

    @abstractmethod
    def _on_cluster(self) -> np.ndarray:
        """That function."""

    @cached_property
    def _table(self) -> np.ndarray:
        table = self.geometry._harmonics("smooth").table(self._on_cluster())
        return np.ascontiguousarray(table, complex)

    def _at(self, k: np.ndarray) -> np.ndarray:
        return summed(self.geometry._harmonics("smooth").weights(k), self._table)


class SigmaModel(SmoothModel):
    """Interpolates `sigma` itself."""

    def _on_cluster(self) -> np.ndarray:
        return self.sigma

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        return self._at(k)


class CumulantModel(SmoothModel):
    """Interpolates ``M = [z + mu - sigma]^-1``, and sets ``Sigma_k = z + mu - M_k^-1``."""

    def _on_cluster(self) -> np.ndarray:
        return inverse(self.shifted_z(np.repeat(self.charges, self.geometry._n_sites)) - self.sigma)

    def self_energy(self, k: np.ndarray) -> np.ndarray:
        sigma = negative_inverse(self._at(k))
        sigma += self.shifted_z(self.charges)
        return sigma


@dataclass(frozen=True, eq=False)
class GreenModel(GreenFirst):
    """The superlattice's G, with every cluster carrying `sigma`, between the Bloch states at k."""

    sigma: np.ndarray

    @property
    def causal(self) -> bool:
        return True

    @property
    def scratch_per_k(self) -> int:
        return super().scratch_per_k + 4 * self.sigma.shape[-1] ** 2

    @cached_property
    def _inverse_cumulant(self) -> np.ndarray:
        return self.shifted_z(np.repeat(self.charges, self.geometry._n_sites)) - self.sigma[0]

    def green(self, k: np.ndarray) -> np.ndarray:
        first, *others = self.geometry._superlattices
        green = self._green(first, k)
        for folding in others:
            green += self._green(folding, k)
        if others:
            green /= 1 + len(others)
        return green

    def _green(self, folding: Folding, k: np.ndarray) -> np.ndarray:
        hopping = dispersion(folding.lattice, folding.momenta(k))
        return projected_inverse(self._inverse_cumulant, hopping, folding.bloch_states(k))
