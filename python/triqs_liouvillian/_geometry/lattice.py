"""A tight-binding model on a Bravais lattice."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array
from .._linalg import dagger, read_only

Hoppings = Mapping[tuple[int, ...], np.ndarray]


class Lattice:
    """A tight-binding Hamiltonian, given as for TRIQS's ``TBLattice``.

    Parameters
    ----------
    units : (dimension, dimension) or (dimension, 3) array_like
        The primitive vectors, one a row.
    hoppings : dict
        Maps a displacement R, in integer multiples of `units`, to the (M, M) matrix t(R).
        Both R and -R must be present, with t(-R) = t(R)^+.
    orbital_positions : (M, 3) array_like, optional
        Kept for output. As in TRIQS, they do not enter Fourier transforms.
    orbital_names : sequence of str, optional

    Examples
    --------
    >>> chain = Lattice([(1,)], {(1,): [[-1]], (-1,): [[-1]]})
    >>> chain.fourier([[0.0], [0.5]]).real.ravel().tolist()
    [-2.0, 2.0]
    """

    def __init__(
        self,
        units: ArrayLike,
        hoppings: Mapping[Any, ArrayLike],
        orbital_positions: ArrayLike | None = None,
        orbital_names: Sequence[str] | None = None,
    ) -> None:
        self._units = _checked_units(units)
        self._hoppings = checked_hoppings(hoppings, self.ndim, "hoppings")
        sizes = [len(matrix) for matrix in self._hoppings.values()]
        self._positions = _checked_positions(orbital_positions, sizes[0] if sizes else None)
        m = self.n_orbitals
        self._names = ("",) * m if orbital_names is None else tuple(map(str, orbital_names))
        if len(self._names) != m:
            raise InputError(f"`orbital_names` has {len(self._names)} names for {m} orbitals")

    @property
    def units(self) -> np.ndarray:
        """The primitive vectors as rows, (dimension, dimension)."""
        return self._units

    @property
    def hoppings(self) -> Hoppings:
        """The matrices t(R) by displacement."""
        return MappingProxyType(self._hoppings)

    @property
    def orbital_positions(self) -> np.ndarray:
        """The orbitals' positions, (M, 3)."""
        return self._positions

    @property
    def orbital_names(self) -> tuple[str, ...]:
        """One name an orbital; empty where none was given."""
        return self._names

    @property
    def ndim(self) -> int:
        """The dimension: 1, 2 or 3."""
        return len(self._units)

    @property
    def n_orbitals(self) -> int:
        """M, the number of orbitals in the unit cell."""
        return len(self._positions)

    def fourier(self, k: ArrayLike) -> np.ndarray:
        """H(k) = sum_R t(R) exp(2 pi i k.R), (n_k, M, M), for reduced `k` (n_k, dimension)."""
        return fourier_sum(self._hoppings, as_momenta(k, self.ndim), self.n_orbitals)

    def __repr__(self) -> str:
        return (
            f"<Lattice: {self.ndim}D, {self.n_orbitals} orbital(s), {len(self._hoppings)} hoppings>"
        )


def as_lattice(lattice: Any) -> Lattice:
    """A `Lattice` from itself or from TRIQS's ``TBLattice``."""
    if isinstance(lattice, Lattice):
        return lattice
    if not all(hasattr(lattice, name) for name in ("units", "hoppings", "orbital_positions")):
        raise InputError(
            f"`lattice` must be a Lattice or a TBLattice, not {type(lattice).__name__}"
        )
    return Lattice(
        lattice.units, lattice.hoppings, lattice.orbital_positions, lattice.orbital_names
    )


def as_momenta(k: ArrayLike, ndim: int) -> np.ndarray:
    """`k` as (n_k, ndim). One point may stand alone, and TRIQS's padding with zeros is dropped."""
    points = finite_array(k, "k")
    given = points.shape
    if points.ndim < 2:
        points = points.reshape(-1, 1) if ndim == 1 else points.reshape(1, -1)
    if points.ndim != 2 or not ndim <= points.shape[1] <= 3 or points[:, ndim:].any():
        raise InputError(
            f"`k` has shape {given}, but this lattice needs (n_k, {ndim}), in reduced coordinates"
        )
    return points[:, :ndim]


def unpadded(rows: np.ndarray, ndim: int) -> np.ndarray | None:
    """`rows` as (n, ndim) without TRIQS's padding with zeros, or None if they have no such form."""
    if rows.ndim == 1 and ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] < ndim or rows[:, ndim:].any():
        return None
    return rows[:, :ndim]


def plane_waves(k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """exp(2 pi i k.R), (n_k, n_vectors)."""
    return np.exp(2j * np.pi * (k @ vectors.T))


def fourier_sum(hoppings: Hoppings, k: np.ndarray, size: int) -> np.ndarray:
    """sum_R hoppings[R] exp(2 pi i k.R), (n_k, size, size)."""
    displacements = np.reshape(list(hoppings), (len(hoppings), k.shape[1]))
    matrices = np.reshape(list(hoppings.values()), (len(hoppings), size, size))
    return np.tensordot(plane_waves(k, displacements), matrices, axes=1)


def checked_hoppings(hoppings: Any, ndim: int, name: str) -> dict[tuple[int, ...], np.ndarray]:
    """The Fourier coefficients of a Hermitian function of k, as integer keys and equal squares."""
    if not isinstance(hoppings, Mapping):
        raise InputError(f"`{name}` must be a dict from displacement to matrix, as for TBLattice")
    found: dict[tuple[int, ...], np.ndarray] = {}
    for key, value in hoppings.items():
        steps = np.atleast_1d(finite_array(key, f"a key of {name}", int))
        if steps.ndim != 1 or len(steps) < ndim or steps[ndim:].any():
            raise InputError(f"`{name}` has the key {key!r}, but needs keys of {ndim} integer(s)")
        displacement = tuple(steps[:ndim].tolist())
        if displacement in found:
            raise InputError(f"`{name}` gives the displacement {displacement} twice; keep one")
        found[displacement] = np.atleast_2d(finite_array(value, f"{name}[{key!r}]", complex))
    shapes = sorted({matrix.shape for matrix in found.values()})
    if len(shapes) > 1 or any(len(s) != 2 or s[0] != s[1] or not s[0] for s in shapes):
        raise InputError(f"`{name}` must hold square matrices of one size, not of shapes {shapes}")

    scale = max((np.abs(matrix).max() for matrix in found.values()), default=0)
    hermitian = {}
    for displacement, matrix in found.items():
        opposite = tuple(-step for step in displacement)
        partner = dagger(found.get(opposite, 0 * matrix))
        # Wannier90 prints six decimals, so that much mismatch is rounding.
        if np.abs(matrix - partner).max() > 2e-6 * scale:
            fault = "differs" if opposite in found else "is missing"
            raise InputError(
                f"`{name}` is not Hermitian: the entry at {opposite} must be the conjugate "
                f"transpose of that at {displacement}, but {fault}"
            )
        if opposite in found:
            hermitian[displacement] = read_only((matrix + partner) / 2)
    return hermitian


def _checked_units(units: ArrayLike) -> np.ndarray:
    vectors = np.atleast_2d(finite_array(units, "units"))
    ndim = len(vectors)
    if vectors.ndim != 2 or not 1 <= ndim <= vectors.shape[1] <= 3:
        raise InputError(
            f"`units` has shape {vectors.shape}; give one to three primitive vectors, one a row"
        )
    if vectors[:, ndim:].any():
        raise InputError(
            f"`units` of a {ndim}D lattice must lie along the first {ndim} Cartesian axes, "
            f"as in TRIQS; rotate {vectors.tolist()} there"
        )
    vectors = vectors[:, :ndim]
    if abs(np.linalg.det(vectors)) <= 1e-10 * np.prod(np.linalg.norm(vectors, axis=1)):
        raise InputError(f"`units` {vectors.tolist()} are not linearly independent")
    return vectors


def _checked_positions(positions: ArrayLike | None, n_orbitals: int | None) -> np.ndarray:
    if positions is None:
        return read_only(np.zeros((n_orbitals or 1, 3)))
    points = finite_array(positions, "orbital_positions")
    if points.ndim != 2 or not len(points) or points.shape[1] > 3:
        raise InputError(f"`orbital_positions` has shape {points.shape}; give one row an orbital")
    if n_orbitals not in (None, len(points)):
        raise InputError(
            f"`orbital_positions` has {len(points)} row(s), but the hoppings are "
            f"{n_orbitals}x{n_orbitals}; give one row an orbital"
        )
    return read_only(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
