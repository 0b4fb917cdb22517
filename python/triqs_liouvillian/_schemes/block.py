"""The state of one block of a result, and the interface of the scheme that evaluates it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._base.errors import Choice, Message, warn
from .._expansion.chain import ClusterChain
from .._expansion.lanczos import Chain, Gaussian, broadened_poles
from .._expansion.log_chain import LogChain
from .._geometry.cluster import Geometry, Kind, interpolant
from .._geometry.lattice import Hoppings, fourier_sum
from .._geometry.zone import Zone
from .._selfenergy.interface import Frequencies
from .propagator import Propagator, support
from .report import Report

#: The cure for whatever rests on the extrapolation below eta.
SMALLER_ETA = "use a smaller eta, or poles with $expansion"


@dataclass(frozen=True)
class Scheme(ABC):
    """A way from cluster to lattice. A new one derives from this, and is listed in `SCHEMES`."""

    name: str
    #: As a figure shows it.
    title: str

    #: The harmonics that carry the static part to the lattice.
    harmonics: ClassVar[Kind] = "smooth"
    #: What to do about a result that is not causal.
    noncausal_cure: ClassVar[str] = "the Liouvillian scheme is causal by construction"

    def obstacle(self, block: "Block") -> str | None:
        """Why it does not apply to this form of self-energy or this geometry, if it does not."""
        return None

    def configured(self, block: "Block", doubts: list[str]) -> "Block":
        """`block` with no parameter left open. Options that do not go together are refused."""
        return replace(block, expansion=None)

    def prepared(
        self, block: "Block", z: np.ndarray, doubts: list[str] | None = None
    ) -> tuple["Block", dict[str, Any]]:
        """`block` with the tables that are worth keeping for the frequencies `z`.

        With `doubts`, to which it adds, it checks them and gives their figures for the report.
        """
        return block, {}

    @abstractmethod
    def propagator(self, block: "Block", z: np.ndarray, free: Propagator) -> Propagator:
        """The `free` propagator with this scheme's Sigma_k at `z`, where the input is known."""


@dataclass(frozen=True, eq=False)
class Block:
    """A checked cluster self-energy with all that fixes its interpolation, on `frequencies`.

    `expansion` is None for a scheme that has none, and for a fraction that is taken as given.
    `damping` is added to Im z in Dyson's equation only. `static`, if given, replaces the
    interpolated static part. `chain` must be dropped when `sectors` or `expansion` change.
    """

    sectors: tuple[Any, ...]
    geometry: Geometry
    scheme: Scheme
    mu: float
    eta: float
    frequencies: Frequencies
    expansion: Chain | LogChain | None = None
    gaussian: Gaussian | None = None
    damping: float = 0.0
    unfold: bool = False
    static: Hoppings | None = None
    chain: ClusterChain | None = None
    report: Report = field(default_factory=lambda: Report(scheme=""))

    @property
    def beta(self) -> float | None:
        """The inverse temperature of an input that is known only at its Matsubara frequencies."""
        known = self.sectors[0]._frequencies
        return known and known.beta

    @property
    def grid(self) -> np.ndarray | None:
        """The real frequencies of an input that is sampled on them."""
        known = self.sectors[0]._frequencies
        return known.w if known and known.real else None

    @property
    def has_poles(self) -> bool:
        """Whether Sigma_k is a finite sum of poles, before any broadening."""
        return not self.sectors[0]._frequencies and not isinstance(self.expansion, LogChain)

    @property
    def known_from(self) -> float:
        """The Im z below which the self-energy is an extrapolation."""
        return 0.0 if self.has_poles else self.eta

    @property
    def energy_scale(self) -> float:
        """An energy of the order of the band width."""
        hopping = sum(np.abs(t).max() for t in self.geometry.lattice.hoppings.values())
        statics = [np.abs(s._static).max() for s in self.sectors if s._static is not None]
        return float(max(hopping, abs(self.mu), self.eta, *statics)) or 1.0

    @property
    def gaussian_width(self) -> float:
        """The width of the Gaussian broadening, or 0."""
        return self.gaussian.width if self.gaussian else 0.0

    @property
    def z(self) -> np.ndarray:
        """The frequencies with their eta."""
        return self.frequencies.z(self.eta)

    @cached_property
    def zone(self) -> Zone:
        """The Brillouin zone to which k refers."""
        return Zone(self.geometry, self.unfold)

    @cached_property
    def propagator(self) -> Propagator:
        """G and Sigma on the block's own frequencies."""
        return self.on_its_axis().propagator_at(self.z)

    def at(self, frequencies: Frequencies) -> "Block":
        """The same interpolation on other frequencies."""
        block = replace(self, frequencies=frequencies)
        for doubt in block.frequency_doubts():
            warn(doubt)
        return block

    def unbroadened(self) -> "Block":
        """The block without the broadening that only serves pictures on the real axis."""
        return replace(self, gaussian=None, damping=0.0)

    def on_its_axis(self) -> "Block":
        """The block as it applies on its frequencies: the Matsubara axis needs no broadening."""
        return self if self.frequencies.beta is None else self.unbroadened()

    def known_points(self, z: np.ndarray) -> np.ndarray:
        """The frequencies from which Sigma(z) follows: `z` itself if the input reaches there."""
        if self.beta is not None or (z.imag >= self.known_from).all():
            return z
        return support(z, self.known_from)[0]

    def propagator_at(self, z: np.ndarray) -> Propagator:
        """G and Sigma at the complex frequencies `z`, which include eta."""
        geometry, known = self.geometry, self.known_points(z)
        momenta = geometry.momenta if geometry._n_sectors > 1 else ()  # type: ignore[attr-defined]
        free = Propagator(
            geometry.lattice, geometry._charges, self._damped(known), self.mu, momenta
        )
        found = self.scheme.propagator(self, known, free)
        if known is not z:
            found = found.continued(z, self.known_from, self._damped(z))
        if self.static is not None:
            found = found.shifted(self.static_shift)
        if self.unfold and geometry._enlargement:
            found = found.unfolded(geometry._enlargement)
        return found

    def cluster_sigma(self, z: np.ndarray) -> np.ndarray:
        """The sectors at `z`, (n_sectors, n_z, d, d), with Im z at or above `known_from`."""
        if self.gaussian is not None:
            return np.stack([broadened_poles(sector, self.gaussian, z) for sector in self.sectors])
        return np.stack([sector._at(z) for sector in self.sectors])

    def cluster_static(self, k: np.ndarray) -> np.ndarray:
        """The cluster's static part as the scheme carries it to `k`, (n_k, M, M)."""
        static = np.stack([sector._static for sector in self.sectors])
        return interpolant(self.geometry._harmonics(self.scheme.harmonics), static)(k)

    def static_shift(self, k: np.ndarray) -> np.ndarray:
        """What `static` adds to `cluster_static`, (n_k, M, M)."""
        m = self.geometry.lattice.n_orbitals
        if self.static is None:
            return np.zeros((len(k), m, m))
        return fourier_sum(self.static, k, m) - self.cluster_static(k)

    def frequency_doubts(self) -> list[str]:
        """Refuse frequencies where the self-energy is unknown, and name those that are a guess."""
        height = np.abs(self.z.imag)
        if self.frequencies.beta is None or self.beta is not None:
            for sector in self.sectors:
                sector._check_known(self.z, self.gaussian is not None)
        if not (n_low := (height < self.known_from).sum()):
            return []
        cause = (
            f"a self-energy taken at w + {self.eta:g}i fixes Sigma only for |Im z| >= "
            f"{self.eta:g}, so {n_low} of these frequencies, down to {height.min():.3g}i, are "
            "extrapolated"
        )
        return [Message(cause, SMALLER_ETA, expansion=Choice.CHAIN)]

    def _damped(self, z: np.ndarray) -> np.ndarray:
        return z + 1j * np.where(z.imag < 0, -self.damping, self.damping)
