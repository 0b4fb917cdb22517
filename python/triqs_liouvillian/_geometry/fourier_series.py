"""A self-energy that is known at many k, as a Fourier series of limited range."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, real_number
from .._base.errors import InputError
from .._base.limits import MAX_HARMONICS, ROUNDING, TYPED, within_limit
from .._base.linalg import read_only
from .cluster import Geometry, Harmonics, Kind, SectorWeights
from .lattice import as_momenta, plane_waves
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
        The largest Cartesian length of a lattice vector that is kept, or the vectors themselves.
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
        mesh, source = self._whole_mesh()
        vectors = self._vectors_within(cutoff)
        within_limit(len(vectors), MAX_HARMONICS, "lattice vectors", "lower `cutoff`")
        waves = plane_waves(mesh, vectors)
        overlap = np.abs(waves.conj().T @ waves) / len(mesh)
        # On a regular mesh, two harmonics are either orthogonal or the same function.
        if (np.minimum(overlap, 1 - overlap) > TYPED).any():
            raise InputError(
                "`k` is no regular mesh over the whole zone; complete it, or pass "
                "`inversion=True` if it is the half from which k -> -k gives the rest"
            )
        length = np.linalg.norm(vectors @ self._lattice.units, axis=1)
        same = overlap > 0.5
        kept = ~(same & (length < length[:, None] * (1 - ROUNDING))).any(axis=1)
        self._vectors = read_only(vectors[kept])
        shared = same[np.ix_(kept, kept)].sum(axis=1)
        self._series = np.zeros((kept.sum(), self._n_sectors), dtype=complex)
        np.add.at(self._series.T, source, waves[:, kept].conj() / (shared * len(mesh)))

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

    def _vectors_within(self, cutoff: ArrayLike) -> np.ndarray:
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
        box = integer_box(reach.astype(int).tolist())
        return box[np.linalg.norm(box @ units, axis=1) <= radius]

    def _weights(self, k: np.ndarray) -> np.ndarray:
        return (plane_waves(k, self._vectors) @ self._series).real

    def _harmonics(self, kind: Kind) -> Harmonics:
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
        return self._vectors

    def _arguments(self) -> dict[str, Any]:
        return {
            "lattice": self._given_lattice,
            "k": self._k,
            "cutoff": self._vectors,
            "inversion": self._inversion,
            "nambu": self._nambu,
            "spinful": self._spinful,
        }
