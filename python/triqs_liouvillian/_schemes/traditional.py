"""The schemes that carry a function of frequency to the lattice: Sigma, the cumulant or G."""

from dataclasses import replace

import numpy as np

from .._base.linalg import inverse
from .._geometry.cluster import interpolant
from .._geometry.dca import DCA
from .._geometry.lattice import Folding
from .._kernel.loops import projected_resolvent
from .block import Block, Scheme
from .propagator import Propagator, negative_inverse


class SigmaScheme(Scheme):
    """Interpolates Sigma itself."""

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        harmonics = block.geometry._harmonics("smooth")
        self_energy = interpolant(harmonics, block.cluster_sigma(z))
        return replace(free, function=self_energy, causal=harmonics.positive)


class CumulantScheme(Scheme):
    """Interpolates ``M = [z + mu - Sigma]^-1``, and sets ``Sigma_k = z + mu - M_k^-1``."""

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        harmonics = block.geometry._harmonics("smooth")
        on_cluster = inverse(free.z_plus_mu(block.geometry._n_sites) - block.cluster_sigma(z))
        cumulant = interpolant(harmonics, on_cluster)

        def self_energy(k: np.ndarray) -> np.ndarray:
            sigma = negative_inverse(cumulant(k))
            sigma += free.z_plus_mu()
            return sigma

        return replace(free, function=self_energy, causal=harmonics.positive)


class GreenScheme(Scheme):
    """The superlattice's G, with every cluster carrying Sigma, between the Bloch states at k."""

    harmonics = "causal"

    def obstacle(self, block: Block) -> str | None:
        if block.geometry._superlattices:
            return None
        return "sums over a CDMFT superlattice, which this geometry lacks"

    def configured(self, block: Block, doubts: list[str]) -> Block:
        if not block.geometry._harmonics("smooth").positive:
            doubts.append(
                f"scheme {self.name!r} is a sum over the whole superlattice, and ignores `average`"
            )
        return super().configured(block, doubts)

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        first, *mirrored = block.geometry._superlattices
        inverse_cumulant = free.z_plus_mu(block.geometry._n_sites) - block.cluster_sigma(z)[0]

        def on(folding: Folding, k: np.ndarray) -> np.ndarray:
            hopping = folding.lattice.fourier(folding.momenta(k))
            return projected_resolvent(inverse_cumulant, hopping, folding.bloch_states(k))

        def green(k: np.ndarray) -> np.ndarray:
            total = sum((on(folding, k) for folding in mirrored), on(first, k))
            return total / (1 + len(mirrored)) if mirrored else total

        scratch = 4 * block.geometry._sector_size**2
        return replace(free, function=green, gives_green=True, scratch=scratch)


class StepScheme(Scheme):
    """DCA with no interpolation: each patch keeps its own self-energy.

    On a border, G is the mean of the touching patches' G. A mean of their self-energies could
    cancel, and so put a band where no patch has one.
    """

    harmonics = "step"

    def obstacle(self, block: Block) -> str | None:
        if isinstance(block.geometry, DCA):
            return None
        return f"is DCA's step function, and {type(block.geometry).__name__} has no patches"

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        by_patch = block.cluster_sigma(z)

        def self_energy(k: np.ndarray) -> np.ndarray:
            shares = block.geometry._harmonics("step").weights(k)
            sigma = by_patch[shares.argmax(axis=1)]
            border = np.count_nonzero(shares, axis=1) > 1
            if border.any():
                bare, shares = free.inverse_bare(k[border]), shares[border]
                green = np.zeros_like(bare)
                for share, own in zip(shares.T, by_patch, strict=True):
                    near = share > 0
                    green[near] += share[near, None, None, None] * inverse(bare[near] - own)
                sigma[border] = bare - inverse(green)
            return sigma

        return replace(free, function=self_energy)
