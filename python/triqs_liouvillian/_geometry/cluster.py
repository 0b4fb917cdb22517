"""What every scheme needs of a geometry, whether it is CDMFT, DCA or a Fourier series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import one_of
from .._base.errors import InputError
from .._kernel.loops import fourier_series, summed
from .lattice import Folding, Lattice, as_lattice, is_superlattice
from .layers import Layer, chosen_layer
from .positions import from_cartesian, tidied

Kind = Literal["smooth", "causal", "step"]
#: How the rows of the input may be numbered: site + n_sites * orbital, or the other way round.
INDICES = ("site_fastest", "orbital_fastest")

#: A self-energy that breaks a symmetry by more than this share does so by more than its noise.
ASYMMETRY = 0.03

#: (n_k, dimension) -> (n_k, n_sectors). A bound method or an instance pickles; a lambda does not.
WeightFunction = Callable[[np.ndarray], np.ndarray]


class Harmonics(Protocol):
    """A linear map from cluster to lattice: ``Q(k) = sum_h weights(k)[h] * table(Q)[h]``.

    The weights are real, and Hermitian matrices give Hermitian tables.
    """

    @property
    def positive(self) -> bool:
        """Whether a positive semidefinite Q is so at every k, which keeps a function causal."""

    def table(self, q: np.ndarray) -> np.ndarray:
        """(n_sectors, ..., d, d) -> (n_harmonics, ..., M, M)."""

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_harmonics)."""


class SiteSymmetry(NamedTuple):
    """How the operations that keep the Hamiltonian and the cluster permute its sites or patches."""

    points: np.ndarray  # (..., n, dimension), as the user gives them in `argument`
    permutations: np.ndarray  # (n_operations, n)
    distances: np.ndarray  # (n, n); zero where nearness says nothing about the order
    argument: str
    if_broken: str  # advice for a state that breaks the symmetry


class Geometry(ABC):
    """A cluster on a lattice.

    The self-energy falls into *sectors* that are expanded side by side: the whole cluster for
    CDMFT, one patch each for DCA. Within a sector the index is ``site + n * orbital``.
    """

    #: What the index of the cluster matrix counts, for messages: singular and plural.
    _site_words = ("site", "sites")
    #: Whether all orbitals sit in the same cells, so that any rotation of them is local.
    _orbitals_share_sites = True
    _n_sectors = 1
    #: The sites within one sector.
    _n_sites = 1
    #: `lattice` with the whole cluster as its unit cell, for each way to place it; none for DCA.
    _superlattices: tuple[Folding, ...] = ()
    #: How `lattice` arose from the given one, if its cell was enlarged.
    _enlargement: Folding | None = None
    #: How the input numbers its rows; one of `INDICES`.
    _index = INDICES[0]
    #: The given lattice's orbitals in reduced coordinates, (M, dimension), where they matter.
    _positions: np.ndarray | None = None
    #: The plane of a 2D cluster on a lattice with three vectors.
    _layer: Layer | None = None

    def __init__(self, lattice: Any, nambu: bool, spinful: bool = False) -> None:
        if not isinstance(nambu, bool | np.bool_):
            raise InputError(f"`nambu` must be True or False, not {nambu!r}")
        self._given_lattice = as_lattice(lattice, spinful)
        self._nambu = bool(nambu)
        self._lattice = _nambu_lattice(self._given_lattice) if nambu else self._given_lattice
        #: Doubts about the geometry itself. They are warned of once, and go into each report.
        self._doubts: tuple[str, ...] = ()

    def _set_index(self, index: str | None, cluster: Any) -> None:
        own = INDICES[is_superlattice(cluster)]
        self._index = own if index is None else one_of(index, "index", INDICES)

    def _set_layer(self, layer: ArrayLike | None, planar: bool) -> None:
        """Choose the plane, if the cluster is `planar` and the lattice is not."""
        if layer is not None:
            self._layer = Layer(self._given_lattice, layer)
        elif planar and self._given_lattice.ndim == 3:
            assert self._positions is not None
            self._layer, self._doubts = chosen_layer(self._given_lattice, self._positions)

    @property
    def _own_lattice(self) -> Lattice:
        """The lattice in whose coordinates the cluster is given: one layer, or the whole."""
        return self._layer.lattice if self._layer else self._given_lattice

    def _lifted(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors of `_own_lattice` as those of the given lattice."""
        return vectors @ self._layer.vectors if self._layer else vectors

    def _places(self, positions: np.ndarray) -> np.ndarray:
        """Where the orbitals of `lattice` sit, in Cartesian coordinates."""
        positions = np.tile(positions, (1 + self._nambu, 1))
        if self._enlargement is not None:
            positions = (positions[:, None] + self._enlargement.sites).reshape(-1, len(positions.T))
        return positions @ self._given_lattice.units

    @cached_property
    def _atoms(self) -> np.ndarray:
        """The `_places` of the orbitals' atoms. Positions of zero only choose DCA's convention."""
        own = self._positions
        if own is None or not tidied(own).any():
            own = from_cartesian(self._given_lattice)
        return self._places(tidied(own))

    @classmethod
    def _restored(cls, lattice: Lattice, arguments: Mapping[str, Any]) -> "Geometry":
        """The geometry with stored `_arguments`. Those that are missing mean what they did."""
        return cls(lattice, **{**cls._formerly(lattice), **arguments})

    @staticmethod
    def _formerly(lattice: Lattice) -> dict[str, Any]:
        """The arguments whose default differs from the behaviour before they existed."""
        return {}

    @property
    def lattice(self) -> Lattice:
        """The lattice on which results live: doubled for Nambu, or with the enlarged cell."""
        return self._lattice

    @property
    def _spinful(self) -> bool:
        """Whether the given lattice's orbitals include both spins."""
        return self._given_lattice.spinful

    @property
    def _used_positions(self) -> np.ndarray | None:
        """`_positions`, or what stood for them in a pickle that has none."""
        if self._positions is not None:
            return self._positions
        return self._formerly(self._given_lattice).get("positions")

    @property
    def _charges(self) -> np.ndarray:
        """What multiplies mu for each orbital of `lattice`: -1 for Nambu holes, else 1."""
        signs = [1.0, -1.0] if self._nambu else [1.0]
        return np.repeat(signs, self._lattice.n_orbitals // len(signs))

    @property
    def _orbitals_per_site(self) -> int:
        """The number of orbitals in the index of the input, holes included."""
        return self._given_lattice.n_orbitals * (2 if self._nambu else 1)

    @property
    def _sector_size(self) -> int:
        """d, the number of rows of a sector."""
        return self._n_sites * self._lattice.n_orbitals

    @property
    def _n_places(self) -> int:
        """The number of sites or patches in the index of the input."""
        return self._n_sectors * self._sector_size // self._orbitals_per_site

    @abstractmethod
    def _harmonics(self, kind: Kind) -> Harmonics:
        """The map for coefficients ("smooth"), for fast modes ("causal"), or DCA's "step"."""

    def _both_weights(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The "smooth" and the "causal" weights at `k`, which may share their work."""
        return self._harmonics("smooth").weights(k), self._harmonics("causal").weights(k)

    @abstractmethod
    def _sector_bases(self, samples: np.ndarray, doubts: list[str]) -> np.ndarray:
        """Isometries U (n_sectors, d, size) with which a sector is ``U @ sigma @ U^+``.

        `samples` (n, size, size) are values of the self-energy in the cluster index, from which
        a geometry that accepts several forms of input can tell which one it has.
        """

    @abstractmethod
    def _displacements(self) -> np.ndarray:
        """The lattice vectors (n, dimension) of the "smooth" harmonics, with 0 and both signs."""

    def _smooth_with(self, positions: np.ndarray) -> Harmonics | None:
        """The "smooth" map with the orbitals at other `positions`, if that changes anything."""
        return None

    def _site_symmetry(self) -> SiteSymmetry | None:
        """The symmetry that a self-energy in the right order should have, if any is known."""
        return None

    def _as_given(self, q: np.ndarray) -> np.ndarray:
        """Matrices (n_sectors, ..., d, d) as the user sees them, here (..., n_sectors, d, d)."""
        return np.moveaxis(q, 0, -3)

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """Constructor arguments that give this geometry again, with no choice left open.

        Apart from ``lattice``, they are strings, numbers, arrays, None, or lists of these.
        """


def row_order(index: str, n_sites: int, size: int) -> np.ndarray:
    """For each ``site + n_sites * orbital``, its row in a matrix that is numbered by `index`."""
    rows = np.arange(size)
    return rows if index == INDICES[0] else rows.reshape(n_sites, -1).T.ravel()


def _nambu_lattice(lattice: Lattice) -> Lattice:
    """H(k) for particles and -H(-k)^T for holes.

    The spinor is (c_k,up, c^+_-k,down), or (c_k, c^+_-k) over all orbitals of a spinful lattice.
    """
    hoppings = {r: scipy.linalg.block_diag(t, -t.conj()) for r, t in lattice.hoppings.items()}
    names = [*lattice.orbital_names, *(f"{name}*" for name in lattice.orbital_names)]
    positions = np.tile(lattice.orbital_positions, (2, 1))
    return Lattice(lattice.units, hoppings, positions, names, spinful=lattice.spinful)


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
        """The `positive_shares`. Their square keeps their slope continuous."""
        return SectorWeights(self._positive_weights, positive=True)

    def _positive_weights(self, k: np.ndarray) -> np.ndarray:
        return positive_shares(self.function(k))


def positive_shares(weights: np.ndarray) -> np.ndarray:
    """max(weights, 0)^2, normalised at each k."""
    squares = np.maximum(weights, 0)
    squares *= squares
    squares /= squares.sum(axis=-1, keepdims=True)
    return squares


@dataclass(frozen=True)
class ElementWeights:
    """`Harmonics` in which each matrix element of a sector has a complex weight of its own.

    The sector is multiplied, element by element, with a real combination of Hermitian `patterns`.
    """

    #: (n_k, dimension) -> (n_k, n_patterns, n_sectors).
    function: WeightFunction
    patterns: np.ndarray
    #: Whether each combination is positive semidefinite. By Schur's theorem, so is the product.
    positive: bool

    def table(self, q: np.ndarray) -> np.ndarray:
        """(n_sectors, ..., M, M) -> (n_patterns n_sectors, ..., M, M)."""
        table = np.einsum("pab,s...ab->ps...ab", self.patterns, q, order="C")
        return table.reshape(len(self.patterns) * len(q), *q.shape[1:])

    def weights(self, k: np.ndarray) -> np.ndarray:
        """(n_k, dimension) -> (n_k, n_patterns n_sectors)."""
        weights = self.function(k)
        return weights.reshape(len(k), weights.shape[1] * weights.shape[2])


@dataclass(frozen=True)
class Steps(SectorWeights):
    """Each patch's share in k. Between orbitals that lie apart, its value also takes a phase."""

    n_patches: int
    phased: ElementWeights | None

    def phases(self, k: np.ndarray) -> np.ndarray:
        """What multiplies each patch that holds k, (n_k, n_patches, M, M); or 1, with M = 1."""
        if self.phased is None:
            return np.ones((len(k), self.n_patches, 1, 1))
        weights = self.phased.function(k)
        shares = np.where(weights[:, :1] > 0, weights[:, :1], 1)
        return np.einsum("kps,pab->ksab", weights / shares, self.phased.patterns)


def interpolant(harmonics: Harmonics, q: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Q(k), (n_k, ..., M, M), from the sectors' matrices `q`, (n_sectors, ..., d, d)."""
    if isinstance(harmonics, Steps) and harmonics.phased:
        harmonics = harmonics.phased
    table = np.ascontiguousarray(harmonics.table(q), complex)
    source = getattr(harmonics, "function", harmonics)
    if table[0].size == 1 and hasattr(source, "as_series"):  # a map: its weights need no array
        vectors, terms = source.as_series(table)
        return lambda k: fourier_series(k, vectors, terms)
    return lambda k: summed(harmonics.weights(k), table)
