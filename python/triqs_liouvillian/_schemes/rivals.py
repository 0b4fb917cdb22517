"""The unlike spectra of one cluster self-energy, against which a result's error is judged."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._base.limits import ROUNDING
from .._base.linalg import inverse
from .._geometry.cdmft import CDMFT
from .._geometry.cluster import Geometry
from .._geometry.dca import DCA
from .._geometry.fourier_series import FourierSeries
from .._geometry.kmesh import default_dims, mesh_points
from .block import Block, Scheme
from .names import GREEN, LIOUVILLIAN, STEP
from .propagator import Propagator
from .traditional import averaged


class LocalScheme(Scheme):
    """Keeps only the cumulant on each site. Unlike Sigma on each site, that keeps a Mott gap."""

    harmonics = "causal"

    def is_causal(self, block: Block) -> bool:
        return True

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        geometry, given = block.geometry, block.cluster_sigma(z)
        if block.static is not None:  # which replaces the cluster's, with all its dependence on k
            static = np.stack([sector._static for sector in block.sectors])
            local = _on_site(geometry, static)
            given = given - static[:, None] + np.kron(local, np.eye(geometry._n_sites))
        cumulant = inverse(free.inverse_atom(geometry._n_sites) - given)
        sigma = free.inverse_atom() - inverse(_on_site(geometry, cumulant))
        if block.static is None:
            return replace(free, function=lambda k: np.repeat(sigma[None], len(k), axis=0))
        return replace(free, function=lambda k: sigma - local + block.cluster_static(k)[:, None])


class NearestScheme(Scheme):
    """Gives each k the self-energy of the nearest among the points of a `FourierSeries`."""

    def is_causal(self, block: Block) -> bool:
        return True

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        assert isinstance(block.geometry, FourierSeries)
        (points, source), sigma = block.geometry._whole_mesh(), block.cluster_sigma(z)

        def self_energy(k: np.ndarray) -> np.ndarray:
            steps = (k[:, None] - points + 0.5) % 1 - 0.5
            return sigma[source[(steps**2).sum(axis=-1).argmin(axis=1)]]

        return replace(free, function=self_energy)


_LOCAL, _NEAREST = LocalScheme("local", "local"), NearestScheme("nearest", "nearest")


def rivals(block: Block) -> list[Block]:
    """`block` without interpolation, under the Liouvillian scheme, and made local.

    One that equals `block` is `block` itself. A model that is exact at every k has none.
    """
    if _is_exact(block):
        return []
    local = replace(block, scheme=_LOCAL, expansion=None, chain=None)
    return [uninterpolated(block), _liouvillian(block), local]


def uninterpolated(block: Block) -> Block:
    """`block` under the scheme that adds nothing to the cluster's own Green's function."""
    plain = next((scheme for scheme in (GREEN, STEP) if not scheme.obstacle(block)), _NEAREST)
    if block.scheme is plain:
        return block
    return replace(block, scheme=plain, expansion=None, chain=None)


def finite_size(geometry: Geometry) -> float:
    """The error of a cluster of linear size L over that of one site: 1 / L, or 1 / L^2 in DCA.

    See Maier and Jarrell, Phys. Rev. B 65, 041104 (2002). L counts only the directions in which the
    cluster extends, so that a plaquette in a layered crystal has L = 2.
    """
    n, power, steps = geometry._n_places, 2, geometry._displacements()
    if isinstance(geometry, CDMFT):
        sites = geometry.sites
        power, steps = 1, (sites - sites[..., :1, :]).reshape(-1, sites.shape[-1])
    elif isinstance(geometry, FourierSeries):
        n = len(geometry._whole_mesh()[0])
    return float(n ** (-power / (np.linalg.matrix_rank(steps) or geometry.lattice.ndim)))


def _liouvillian(block: Block) -> Block:
    """With the link average in CDMFT, which gives the chain's hopping in full."""
    geometry = averaged(block.geometry, "link")
    if block.chain is not None:
        if block.scheme is LIOUVILLIAN and geometry is block.geometry:
            return block
        # The average acts on e and t only at k, so the expansion is the same.
        chain = replace(block.chain, geometry=geometry)
        return replace(block, scheme=LIOUVILLIAN, geometry=geometry, chain=chain)
    if isinstance(geometry, DCA) and not geometry._harmonics("causal").positive:
        geometry = DCA(**{**geometry._arguments(), "fast_weights": "positive"})
    other = replace(block, scheme=LIOUVILLIAN, geometry=geometry)
    with suppress(InputError):  # a traditional scheme has not checked the expansion it was given
        return LIOUVILLIAN.configured(replace(other, expansion=block.expansion or block.asked), [])
    return LIOUVILLIAN.configured(replace(other, expansion=None), [])


def _is_exact(block: Block) -> bool:
    """Whether `block` is a fraction as the user gave it, with nothing cut from its series."""
    geometry, chain = block.geometry, block.chain
    if not isinstance(geometry, FourierSeries) or chain is None or block.expansion is not None:
        return False
    smooth = geometry._harmonics("smooth")
    weights = smooth.weights(geometry.momenta)
    return all(
        np.linalg.norm(np.tensordot(weights, smooth.table(q), 1) - q)
        <= ROUNDING * np.linalg.norm(q)
        for q in (chain.static, chain.on_cluster(chain.e), chain.on_cluster(chain.t))
    )


def _on_site(geometry: Geometry, q: np.ndarray) -> np.ndarray:
    """The part (..., M, M) of the sectors' matrices `q` within one cell of the given lattice."""
    harmonics = geometry._harmonics("causal")
    k = mesh_points(default_dims("causality", geometry.lattice.ndim), shift=0.5)
    local = np.tensordot(harmonics.weights(k).mean(axis=0), harmonics.table(q), 1)
    cells = geometry._enlargement.cell.n_sites if geometry._enlargement else 1
    cell = np.arange(geometry.lattice.n_orbitals) % cells
    return np.asarray(local * (cell[:, None] == cell))
