"""Everything that fixes an interpolation, and the model that follows at any frequencies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._expansion.gaussian import broadened_poles, exact_levels
from .._expansion.log_chain import as_continua
from .._expansion.parameters import Chain, Gaussian, LogChain
from .._geometry.base import Geometry, Kind
from .._geometry.lattice import Hoppings, fourier_sum
from .._kernel.sums import summed
from .._selfenergy.poles import Poles
from .._selfenergy.sampled import Matsubara
from .derived import ContinuedModel, ShiftedModel, UnfoldedModel, support
from .expansion import (
    FractionTables,
    Quality,
    chain_space,
    discrete_chain,
    discrete_error,
    expand_continuous,
    expand_discrete,
)
from .liouvillian import DiscreteChain, FractionModel, GaussianModel
from .model import Model
from .step import StepModel
from .traditional import CumulantModel, GreenModel, SigmaModel

SCHEMES = ("liouvillian", "sigma", "cumulant", "green", "none")
_CHECKED_POINTS = 512  # at most this many frequencies test the chain of a discrete spectrum


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked cluster self-energy, with its geometry, scheme and parameters.

    `sectors` are all `Continuum`, all `Poles` or all `Matsubara`. `expansion` leaves no parameter
    open; it is None for the traditional schemes, and for a fraction that is taken as given.
    `damping` is added to Im z in Dyson's equation only. `static`, if given, replaces the
    interpolated static part. `tables` holds the expansion once it has been made, and must be
    dropped when `sectors` or `expansion` change.
    """

    sectors: tuple[Any, ...]
    geometry: Geometry
    scheme: str
    mu: float
    eta: float
    expansion: Chain | LogChain | None = None
    gaussian: Gaussian | None = None
    damping: float = 0.0
    unfold: bool = False
    static: Hoppings | None = None
    tables: DiscreteChain | FractionTables | None = None

    @property
    def has_poles(self) -> bool:
        """Whether Sigma_k is a finite sum of poles, before any broadening."""
        return isinstance(self.sectors[0], Poles) and not isinstance(self.expansion, LogChain)

    @property
    def known_from(self) -> float:
        """The Im z below which the self-energy is an extrapolation."""
        return 0.0 if self.has_poles else self.eta

    @property
    def energy_scale(self) -> float:
        """An energy of the order of the band width."""
        hopping = sum(np.abs(t).max() for t in self.geometry.lattice.hoppings.values())
        static = max(np.abs(getattr(sector, "static", 0)).max() for sector in self.sectors)
        return float(max(hopping, static, abs(self.mu), self.eta)) or 1.0

    @property
    def gaussian_width(self) -> float:
        """The width of the Gaussian broadening, or 0."""
        return self.gaussian.width if self.gaussian else 0.0

    def unbroadened(self) -> "Problem":
        """This problem without the broadening that only serves pictures on the real axis."""
        return replace(self, gaussian=None, damping=0.0)

    def expanded(self, z: np.ndarray) -> tuple["Problem", Quality | None]:
        """This problem with its `tables` for `z`, and how well the expansion went."""
        if self.scheme != "liouvillian":
            return self, None
        z = support(z, self.known_from)[0] if self._continued(z) else z
        if not self.has_poles:
            tables, quality = self._peeled(z, check=True)
            return replace(self, tables=tables), quality
        discrete = self.discrete()
        probe = z[:: 1 + len(z) // _CHECKED_POINTS] + 1j * self.gaussian_width
        return replace(self, tables=discrete), Quality(
            discrete_error(discrete, self.sectors, probe)
        )

    def discrete(self) -> DiscreteChain:
        """The exact chain, if the scheme is Liouvillian and `has_poles`."""
        if isinstance(self.tables, DiscreteChain):
            return self.tables
        assert not isinstance(self.expansion, LogChain)
        return discrete_chain(
            chain_space(self.geometry, self.sectors), self.sectors, self.expansion
        )

    def cluster_sigma(self, z: np.ndarray) -> np.ndarray:
        """The sectors at `z`, (n_sectors, n_z, d, d), with Im z at or above `known_from`."""
        if isinstance(self.sectors[0], Matsubara):
            return np.stack([sector._at(z) for sector in self.sectors])
        if self.gaussian is not None:
            return np.stack([broadened_poles(sector, self.gaussian, z) for sector in self.sectors])
        return np.stack([sector(z) for sector in self.sectors])

    def cluster_static(self, k: np.ndarray) -> np.ndarray:
        """The cluster's static part as the scheme carries it to `k`, (n_k, M, M)."""
        harmonics = self.geometry._harmonics(self._kind)
        table = harmonics.table(np.stack([sector.static for sector in self.sectors]))
        return summed(harmonics.weights(k), table)

    def static_shift(self, k: np.ndarray) -> np.ndarray:
        """What `static` adds to `cluster_static`, (n_k, M, M)."""
        m = self.geometry.lattice.n_orbitals
        if self.static is None:
            return np.zeros((len(k), m, m))
        return fourier_sum(self.static, k, m) - self.cluster_static(k)

    def model(self, z: np.ndarray) -> Model:
        """The lattice functions at the complex frequencies `z`, which include eta."""
        if self._continued(z):
            inner = self._direct_model(support(z, self.known_from)[0])
            model: Model = ContinuedModel(*self._common(z), inner, z, self.known_from)
        else:
            model = self._direct_model(z)
        if self.static is not None:
            model = ShiftedModel(*self._common(z), model, self.static_shift)
        return UnfoldedModel(*self._common(z), model) if self.unfold else model

    @property
    def _kind(self) -> Kind:
        kinds: dict[str, Kind] = {"none": "step", "green": "causal"}
        return kinds.get(self.scheme, "smooth")

    def _continued(self, z: np.ndarray) -> bool:
        return not isinstance(self.sectors[0], Matsubara) and bool((z.imag < self.known_from).any())

    def _common(self, z: np.ndarray) -> tuple[Geometry, np.ndarray, float]:
        return self.geometry, z + 1j * np.where(z.imag < 0, -self.damping, self.damping), self.mu

    def _direct_model(self, z: np.ndarray) -> Model:
        common = self._common(z)
        if self.scheme == "cumulant":
            return CumulantModel(*common, self.cluster_sigma(z))
        if self.scheme == "green":
            return GreenModel(*common, self.cluster_sigma(z))
        if self.scheme == "none":
            return StepModel(*common, self.cluster_sigma(z))
        if self.scheme == "sigma":
            return SigmaModel(*common, self.cluster_sigma(z))
        if not self.has_poles:
            known = self.tables if isinstance(self.tables, FractionTables) else None
            tables = known and known.restricted(z - 1j * self.eta)
            return FractionModel(*common, **(tables or self._peeled(z, check=False)[0])._asdict())
        discrete = self.discrete()
        if self.gaussian is None or not discrete.remainders:
            return FractionModel(*common, **expand_discrete(discrete, z)._asdict())
        exact = exact_levels(discrete.chain.n_levels, discrete.remainders, self.gaussian)
        return GaussianModel(*common, discrete.chain, z, discrete, exact, self.gaussian.width)

    def _peeled(self, z: np.ndarray, check: bool) -> tuple[FractionTables, Quality | None]:
        assert self.expansion is not None
        space = chain_space(self.geometry, self.sectors)
        grids = as_continua(self.sectors, self.eta)
        sigma = self.cluster_sigma(z)
        return expand_continuous(space, grids, self.expansion, z - 1j * self.eta, sigma, check)
