"""The state of one block of a result, and the interface of the scheme that evaluates it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._base.errors import Choice, Message, warn
from .._base.limits import AT_ONCE, TINY
from .._base.linalg import eigenvalues, read_only
from .._base.memory import Memory
from .._continuation.continued import Continuation
from .._expansion.chain import ClusterChain
from .._expansion.lanczos import Chain, Gaussian, broadened_poles
from .._expansion.log_chain import LogChain
from .._geometry.cluster import Geometry, Kind, interpolant
from .._geometry.lattice import Hoppings, fourier_sum
from .._geometry.zone import Zone
from .._selfenergy.interface import Frequencies
from .propagator import Propagator, support
from .report import NOT_CAUSAL, Report, causality

#: The cure for whatever rests on the extrapolation below eta.
SMALLER_ETA = "use a smaller eta, or poles with $expansion"

_EXTRAPOLATED = "a self-energy taken at"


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
    #: Whether it takes Matsubara data only once they have been continued.
    needs_real_axis: ClassVar[bool] = False
    #: Whether mu enters its Sigma_k.
    needs_mu: ClassVar[bool] = True

    def members(self, block: "Block") -> list["Block"]:
        """`block` under each of the schemes that this one is made of, if it is."""
        return []

    def obstacle(self, block: "Block") -> str | None:
        """Why it does not apply to this form of self-energy or this geometry, if it does not."""
        return None

    def is_causal(self, block: "Block") -> bool:
        """Whether causal input gives a causal Sigma_k by construction."""
        return block.geometry._harmonics(self.harmonics).positive

    def in_causal_form(self, geometry: Geometry) -> Geometry:
        """`geometry` with the choices under which a comparison runs this scheme."""
        return geometry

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
    #: The expansion as the user gave it, which another scheme may need.
    asked: Chain | LogChain | None = None
    #: What was subtracted from the self-energy in each unit cell, (M, M).
    double_counting: np.ndarray | None = None
    #: The Matsubara data from which `sectors` were continued.
    continuation: Continuation | None = None
    #: The findings about the input alone, which hold under every scheme.
    screening: Report = field(default_factory=lambda: Report(scheme=""))
    report: Report = field(default_factory=lambda: Report(scheme=""))
    #: Shared by all blocks that derive from one another. It changes no result, only its cost.
    memory: Memory = field(default_factory=Memory)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """All on which the expansion depends, as a key for `memory`."""
        return self.sectors, self.geometry, self.expansion, self.eta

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
        if self.continuation:
            return self.continuation.height(self.eta)
        return 0.0 if self.has_poles else self.eta

    @property
    def energy_scale(self) -> float:
        """An energy of the order of the band width."""
        hopping = sum(np.abs(t).max() for t in self.geometry.lattice.hoppings.values())
        statics = [np.abs(s._static).max() for s in self.sectors if s._static is not None]
        return float(max(hopping, abs(self.mu), self.eta, *statics)) or 1.0

    @property
    def band_extent(self) -> float:
        """A bound on |e_k + static - mu|."""
        lattice, hoppings = self.geometry.lattice, dict(self.geometry.lattice.hoppings)
        level = hoppings.pop((0,) * lattice.ndim, 0) - self.mu * np.diag(self.geometry._charges)
        level = np.kron(level, np.eye(self.geometry._n_sites))
        fit = self.continuation and self.continuation.fit
        statics = fit.static if fit else np.stack([sector._static for sector in self.sectors])
        local = np.abs(eigenvalues(level + statics)).max()
        return float(local + sum(np.linalg.norm(t, 2) for t in hoppings.values())) or 1.0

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

    def checked(self) -> "Block":
        """The block with a report that holds for its own frequencies, mu and static part."""
        doubts = [d for d in self.report.warnings if not d.startswith((_EXTRAPOLATED, NOT_CAUSAL))]
        doubts += self.frequency_doubts()
        figures: dict[str, Any] = {"causal": True, "max_im_sigma": None}
        if not self.scheme.is_causal(self):
            figures = causality(self.propagator, self.scheme.noncausal_cure, doubts)
        return replace(self, report=replace(self.report, warnings=tuple(doubts), **figures))

    def rechecked(self) -> "Block":
        """`checked`, with a warning if the block has just ceased to be causal."""
        block = self.checked()
        if self.report.causal and not block.report.causal:
            warn(block.report.warnings[-1])
        return block

    def with_fit(self, continuation: Continuation) -> "Block":
        """The block with this fit of Matsubara data as its self-energy."""
        block = replace(self, continuation=continuation, chain=None)
        return replace(block, sectors=continuation.sampled(self.eta, block.band_extent))

    def reaching(self, z: np.ndarray) -> "Block":
        """The block itself, or its fit sampled again so low that `z` needs no extrapolation."""
        lowest = float(np.abs(z.imag).min())
        if not self.continuation or self.continuation.height(lowest) >= self.known_from:
            return self
        key = self.sectors, lowest, self.band_extent
        if not (sectors := self.memory.recalled("samples", key)):
            sectors = self.continuation.sampled(lowest, self.band_extent)
            self.memory.keep("samples", key, sectors)
        return replace(self, eta=lowest, sectors=sectors, chain=None)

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
        return support(self._lifted(z), self.known_from)[0]

    def propagator_at(self, z: np.ndarray) -> Propagator:
        """G and Sigma at the complex frequencies `z`, which include eta."""
        if (lower := self.reaching(z)) is not self:
            return lower.propagator_at(z)
        # Members see to the extrapolation, the static part and the unfolding each for itself.
        composite = bool(self.scheme.members(self))
        geometry, known = self.geometry, z if composite else self.known_points(z)
        momenta = geometry.momenta if geometry._n_sectors > 1 else ()  # type: ignore[attr-defined]
        free = Propagator(
            geometry.lattice, geometry._charges, self._damped(known), self.mu, momenta
        )
        free = replace(free, causal=self.scheme.is_causal(self), atoms=geometry._atoms)
        found = self.scheme.propagator(self, known, free)
        if composite:
            return found
        if known is not z:
            found = found.continued(self._lifted(z), self.known_from, self._damped(z))
        if self.static is not None:
            found = found.shifted(self.static_shift)
        if self.unfold and geometry._enlargement:
            found = found.unfolded(geometry._enlargement)
        return found

    def cluster_sigma(self, z: np.ndarray) -> np.ndarray:
        """The sectors at `z`, (n_sectors, n_z, d, d), with Im z at or above `known_from`."""
        if self.gaussian is not None:
            return np.stack([broadened_poles(sector, self.gaussian, z) for sector in self.sectors])
        key = self.sectors, z.tobytes()
        if (values := self.memory.recalled("sigma", key)) is None:
            values = read_only(np.stack([sector._at(z) for sector in self.sectors]))
            if values.size < AT_ONCE // 16:
                self.memory.keep("sigma", key, values)
        return np.asarray(values)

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
        if self.continuation or not (n_low := (height < self.known_from).sum()):
            return []
        cause = (
            f"{_EXTRAPOLATED} w + {self.eta:g}i fixes Sigma only for |Im z| >= "
            f"{self.eta:g}, so {n_low} of these frequencies, down to {height.min():.3g}i, are "
            "extrapolated"
        )
        return [Message(cause, SMALLER_ETA, expansion=Choice.CHAIN)]

    def _lifted(self, z: np.ndarray) -> np.ndarray:
        """`z`, but for continued data no nearer to the axis than their height."""
        if self.continuation is None:
            return z
        return z.real + 1j * np.copysign(np.maximum(np.abs(z.imag), self.known_from), z.imag + TINY)

    def _damped(self, z: np.ndarray) -> np.ndarray:
        return z + 1j * np.where(z.imag < 0, -self.damping, self.damping)
