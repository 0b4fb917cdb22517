"""A self-energy that is known at many k, as a Fourier series of limited range."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, real_number
from .._base.errors import InputError
from .._base.limits import MAX_HARMONICS, ROUNDING, TYPED, within_limit
from .._base.linalg import read_only
from .cluster import ElementWeights, Geometry, Harmonics, Kind, SectorWeights
from .form_factors import carrying_phases
from .lattice import as_momenta, plane_waves
from .positions import offsets_of, reduced_positions
from .symmetry import METRIC_TOLERANCE, integer_box, orbit


class FourierSeries(Geometry):
    """Stands in for a cluster to ask how local a quantity is: its Fourier series is cut short.

    Give `interpolate` a list with one self-energy for each of `k`. The scheme decides whose
    series is cut: that of Sigma, of the cumulant, or of the continued fraction's coefficients.

    Parameters
    ----------
    lattice : Lattice or TBLattice
    k : (n_k, dimension) array_like
        A regular mesh over the zone, shifted or not, in reduced coordinates.
    cutoff : float or (n, dimension) array_like of int
        The largest Cartesian length of a bond ``R + r_b - r_a`` that is kept, or the lattice
        vectors R themselves, which then serve every pair of orbitals.
    inversion : bool
        Whether Sigma(-k) = Sigma(k), so that `k` need hold only half of the mesh.
    nambu : bool
        Whether the self-energy is in Nambu form, with the holes after the particles.
    spinful : bool
        Whether the orbitals of a ``TBLattice`` include both spins. A `Lattice` says so itself.

    Examples
    --------
    >>> from triqs_liouvillian import Lattice
    >>> chain = Lattice([(1,)], {(1,): -1, (-1,): -1})
    >>> FourierSeries(chain, np.arange(12) / 12, cutoff=2).harmonics.ravel().tolist()
    [-2, -1, 0, 1, 2]
    """

    _site_words = ("k point", "k points")
    #: For each distance between orbitals, its lattice vectors and their coefficients.
    _bonds: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def __init__(
        self,
        lattice: Any,
        k: ArrayLike,
        cutoff: ArrayLike,
        *,
        inversion: bool = False,
        nambu: bool = False,
        spinful: bool = False,
    ) -> None:
        super().__init__(lattice, nambu, spinful)
        self._k, self._inversion = as_momenta(k, self._lattice.ndim), bool(inversion)
        self._n_sectors = len(self._k)
        self._vectors, self._series = self._fitted(cutoff, np.zeros(self._lattice.ndim))
        if not np.ndim(cutoff):
            self._radius = real_number(cutoff, "cutoff")
            positions = np.tile(reduced_positions(self._given_lattice), (1 + self._nambu, 1))
            self._offsets, self._patterns = offsets_of(positions)
            self._bonds = tuple(self._fitted(cutoff, offset) for offset in self._offsets)
            self._orbitals_share_sites = not self._bonds

    def _fitted(self, cutoff: ArrayLike, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors R of the bonds ``R + offset``, and each k point's share in their terms."""
        mesh, source = self._whole_mesh()
        vectors = self._vectors_within(cutoff, offset)
        within_limit(len(vectors), MAX_HARMONICS, "lattice vectors", "lower `cutoff`")
        waves = plane_waves(mesh, vectors)
        overlap = np.abs(waves.conj().T @ waves) / len(mesh)
        # On a regular mesh, two harmonics are either orthogonal or the same function.
        if (np.minimum(overlap, 1 - overlap) > TYPED).any():
            raise InputError(
                "`k` is no regular mesh over the whole zone; complete it, or pass "
                "`inversion=True` if it is the half from which k -> -k gives the rest"
            )
        length = np.linalg.norm((vectors + offset) @ self._lattice.units, axis=1)
        same = overlap > 0.5
        tie = METRIC_TOLERANCE if offset.any() else ROUNDING
        kept = ~(same & (length < length[:, None] * (1 - tie))).any(axis=1)
        shared = same[np.ix_(kept, kept)].sum(axis=1)
        series = np.zeros((kept.sum(), self._n_sectors), dtype=complex)
        np.add.at(series.T, source, waves[:, kept].conj() / (shared * len(mesh)))
        return read_only(vectors[kept]), series

    momenta: np.ndarray = exposed("_k", "The k points, (n_k, dimension).")
    harmonics: np.ndarray = exposed(
        "_vectors",
        "The lattice vectors that are kept: those within the cutoff that the mesh resolves.",
    )

    def __repr__(self) -> str:
        return f"<FourierSeries: {len(self._k)} k points, {len(self._vectors)} lattice vectors>"

    def _whole_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct points of the mesh, and which of `k` gives the value at each."""
        points = np.vstack([self._k, -self._k]) if self._inversion else self._k
        _, first = np.unique(np.round(points % 1, 6) % 1, axis=0, return_index=True)
        if not len(self._k) or (first < len(self._k)).sum() < len(self._k):
            raise InputError(
                "`k` is empty, or holds a point twice (k = 1 is k = 0); list each point once"
            )
        return points[first], first % len(self._k)

    def _vectors_within(self, cutoff: ArrayLike, offset: np.ndarray) -> np.ndarray:
        units = self._lattice.units
        if finite_array(cutoff, "cutoff").ndim:
            given = finite_array(cutoff, "cutoff", int)
            if given.ndim != 2 or given.shape[1] != len(units):
                raise InputError(
                    f"`cutoff` must be a length, or vectors of {len(units)} integer(s)"
                )
            return orbit(np.vstack([given, 0 * given[:1]]), np.eye(len(units), dtype=int)[None])
        radius = real_number(cutoff, "cutoff", at_least=0) * (1 + METRIC_TOLERANCE / 2)
        reach = np.floor(radius * np.linalg.norm(np.linalg.inv(units), axis=0))
        within_limit(np.prod(reach + 1), MAX_HARMONICS, "lattice vectors", "lower `cutoff`")
        box = integer_box((reach + offset.any()).astype(int).tolist()) - np.rint(offset).astype(int)
        return box[np.linalg.norm((box + offset) @ units, axis=1) <= radius]

    def _weights(self, k: np.ndarray) -> np.ndarray:
        return (plane_waves(k, self._vectors) @ self._series).real

    def _by_element(self, k: np.ndarray) -> np.ndarray:
        """The weights for each pattern of `offsets_of`, (n_k, n_patterns, n_sectors)."""
        bonds = np.stack([plane_waves(k, vectors) @ own for vectors, own in self._bonds], axis=1)
        return np.concatenate([self._weights(k)[:, None], bonds.real, bonds.imag], axis=1)

    def _with_phases(self, k: np.ndarray) -> np.ndarray:
        """The same for positive shares of the mesh, which differ between patterns by a phase."""
        (mesh, source), units = self._whole_mesh(), self._lattice.units
        shares = SectorWeights(self._weights, False).made_positive().weights(k)[:, source]
        shares = shares / np.bincount(source)[source]
        phases = carrying_phases(units @ units.T, mesh, self._offsets, k, smooth=True)
        parts = np.concatenate([np.ones_like(phases.real[:, :1]), phases.real, phases.imag], axis=1)
        weights = np.zeros((*parts.shape[:2], self._n_sectors))
        np.add.at(weights.T, source, (shares[:, None] * parts).T)
        return weights

    def _harmonics(self, kind: Kind) -> Harmonics:
        if self._bonds:
            function = self._with_phases if kind == "causal" else self._by_element
            return ElementWeights(function, self._patterns, positive=kind == "causal")
        smooth = SectorWeights(self._weights, positive=len(self._vectors) == 1)
        return smooth.made_positive() if kind == "causal" else smooth

    def _sector_bases(self, samples: np.ndarray, doubts: list[str]) -> np.ndarray:
        size = samples.shape[-1]
        point = np.arange(size) % self._n_sectors
        between_points = np.abs(samples[:, point[:, None] != point]).max(initial=0)
        if between_points > ROUNDING * np.abs(samples).max():
            raise InputError("a FourierSeries needs a list with one self-energy for each k point")
        return np.eye(size).reshape(-1, self._n_sectors, size).swapaxes(0, 1)

    def _displacements(self) -> np.ndarray:
        if not self._bonds:
            return self._vectors
        vectors = np.vstack([self._vectors, *(own for own, _ in self._bonds)])
        return np.unique(np.vstack([vectors, -vectors]), axis=0)

    def _arguments(self) -> dict[str, Any]:
        return {
            "lattice": self._given_lattice,
            "k": self._k,
            "cutoff": self._radius if self._bonds else self._vectors,
            "inversion": self._inversion,
            "nambu": self._nambu,
            "spinful": self._spinful,
        }
