"""The schemes that carry a function of frequency to the lattice: Sigma, the cumulant or G."""

import warnings
from dataclasses import replace

import numpy as np

from .._base.errors import LiouvillianWarning
from .._base.linalg import inverse
from .._geometry.cdmft import CDMFT
from .._geometry.cluster import Geometry, Steps, interpolant
from .._geometry.dca import DCA
from .._geometry.lattice import Folding
from .._kernel.loops import negative_inverse, projected_resolvent, summed
from .block import Block, Scheme
from .propagator import Propagator


class TraditionalScheme(Scheme):
    """Of the averages over a cluster's sites, only the plain one keeps these causal."""

    def in_causal_form(self, geometry: Geometry) -> Geometry:
        return averaged(geometry, "site")


class SigmaScheme(TraditionalScheme):
    """Interpolates Sigma itself."""

    needs_mu = False

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        self_energy = interpolant(block.geometry._harmonics("smooth"), block.cluster_sigma(z))
        return replace(free, function=self_energy)


class CumulantScheme(TraditionalScheme):
    """Interpolates ``M = [z + mu - h - Sigma]^-1``, where h holds the on-site energies."""

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        n, atom = block.geometry._n_sites, free.inverse_atom()
        on_cluster = inverse(free.inverse_atom(n) - block.cluster_sigma(z))
        cumulant = interpolant(block.geometry._harmonics("smooth"), on_cluster)

        def self_energy(k: np.ndarray) -> np.ndarray:
            sigma = negative_inverse(cumulant(k))
            sigma += atom
            return sigma

        return replace(free, function=self_energy)


class GreenScheme(TraditionalScheme):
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
            hopping = folding.lattice._at(folding.momenta(k))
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
        by_patch, steps = block.cluster_sigma(z), block.geometry._harmonics("step")
        assert isinstance(steps, Steps)
        with_phases = interpolant(steps, by_patch) if steps.phased else None

        def self_energy(k: np.ndarray) -> np.ndarray:
            shares = steps.weights(k)
            sigma = with_phases(k) if with_phases else summed(shares, by_patch)
            border = np.flatnonzero(shares.max(axis=1) < 1)
            if border.size:
                bare, shares = free.inverse_bare(k[border]), shares[border]
                phases = steps.phases(k[border])[:, :, None]
                green = np.zeros_like(bare)
                for i, share in enumerate(shares.T):
                    near = share > 0
                    own = by_patch[i] * phases[near, i]
                    green[near] += share[near, None, None, None] * inverse(bare[near] - own)
                sigma[border] = bare - inverse(green)
            return sigma

        return replace(free, function=self_energy)


def averaged(geometry: Geometry, average: str) -> Geometry:
    """A CDMFT cluster with this `average` over its pairs of sites, and any other as it is."""
    if not isinstance(geometry, CDMFT) or geometry.average == average:
        return geometry
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LiouvillianWarning)  # the first has issued them
        other = CDMFT(**{**geometry._arguments(), "average": average})
    other._doubts = geometry._doubts
    return other
