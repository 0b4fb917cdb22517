"""A tight-binding model on a Bravais lattice, and the same model with a larger unit cell."""

import sys
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array
from .._base.errors import DAMAGE, InputError, warn
from .._base.limits import MAX_CLUSTER_SIZE, PRINTED, ROUNDING, TYPED, within_limit
from .._base.linalg import dagger, read_only
from .lattice_sum import LatticeSum

Hoppings = Mapping[tuple[int, ...], np.ndarray]

#: A band of 10 meV, printed in eV with six decimals, has this relative rounding.
_NARROW = 1e-4
#: Hoppings whose second moment is this far from diagonal show oblique axes; noise stays below.
_OBLIQUE = 50 * TYPED


class Lattice:
    """A tight-binding Hamiltonian, given as for TRIQS's ``TBLattice``.

    Parameters
    ----------
    units : (dimension, dimension) or (dimension, 3) array_like
        The primitive vectors, one a row.
    hoppings : dict or TbHk
        Maps a displacement R, in integer multiples of `units`, to the (M, M) matrix t(R).
        Both R and -R must be present, with t(-R) = t(R)^+.
    orbital_positions : (M, 3) array_like, optional
        Cartesian; reduced ones are recognised where they give the more symmetric crystal. As in
        TRIQS, they do not enter H(k). They set DCA's form factors between orbitals.
    orbital_names : sequence of str, optional
    spinful : bool
        Whether the orbitals include both spins, as they must with spin-orbit coupling.

    Examples
    --------
    >>> chain = Lattice([(1,)], {(1,): [[-1]], (-1,): [[-1]]})
    >>> chain.fourier([[0.0], [0.5]]).real.ravel().tolist()
    [-2.0, 2.0]
    """

    _spinful = False  # for pickles that lack it
    #: `_io.wannier90` puts its reader here, so that the geometry need know no files.
    _read_wannier90: ClassVar[Callable[..., dict[str, Any]]]

    def __init__(
        self,
        units: ArrayLike,
        hoppings: Mapping[Any, ArrayLike],
        orbital_positions: ArrayLike | None = None,
        orbital_names: Sequence[str] | None = None,
        *,
        spinful: bool = False,
    ) -> None:
        self._spinful = _checked_spinful(spinful)
        self._units = _checked_units(units)
        if hasattr(hoppings, "get_R_list"):
            hoppings = _listed_hoppings(hoppings)
        self._hoppings = checked_hoppings(hoppings, self.ndim, "hoppings")
        sizes = [len(matrix) for matrix in self._hoppings.values()]
        self._positions = _checked_positions(orbital_positions, sizes[0] if sizes else None)
        m = self.n_orbitals
        self._names = ("",) * m if orbital_names is None else tuple(map(str, orbital_names))
        if len(self._names) != m:
            raise InputError(f"`orbital_names` has {len(self._names)} names for {m} orbitals")

    @classmethod
    def from_wannier90(
        cls, path: str | PathLike[str], units: ArrayLike | None = None, fermi_energy: float = 0.0
    ) -> "Lattice":
        """Wannier90's model, ``t_mn(R) = <m, 0|H|n, R>`` over the degeneracy of R, in eV.

        Parameters
        ----------
        path : str or path
            ``seed_hr.dat``, ``seed_tb.dat``, or the seed. A ``seed_wsvec.dat`` beside it is
            applied. The cell and the orbitals' centres, in Angstrom, come from ``seed_tb.dat``,
            or from ``seed.wout``, ``seed.win`` and ``seed_centres.xyz``.
        units : array_like, optional
            The primitive vectors, in place of the files'. Two do if nothing hops along the third.
        fermi_energy : float
            It is subtracted, for a chemical potential that is counted from there.
        """
        return cls(**cls._read_wannier90(path, units, fermi_energy))

    units: np.ndarray = exposed("_units", "The primitive vectors as rows, (dimension, dimension).")

    @property
    def hoppings(self) -> Hoppings:
        """The matrices t(R) by displacement."""
        return MappingProxyType(self._hoppings)

    orbital_positions: np.ndarray = exposed("_positions", "The orbitals' positions, (M, 3).")
    orbital_names: tuple[str, ...] = exposed(
        "_names", "One name an orbital; empty where none was given."
    )
    spinful: bool = exposed("_spinful", "Whether the orbitals include both spins.")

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
        return self._at(as_momenta(k, self.ndim))

    @cached_property
    def _at(self) -> LatticeSum:
        """`fourier`, for momenta that are known to be valid."""
        return _lattice_sum(self._hoppings, self.ndim, self.n_orbitals)

    def __repr__(self) -> str:
        return (
            f"<Lattice: {self.ndim}D, {self.n_orbitals} orbital(s), {len(self._hoppings)} hoppings>"
        )


def as_lattice(lattice: Any, spinful: bool = False) -> Lattice:
    """A `Lattice` from itself, TRIQS's ``TBLattice`` or ``TbHk``; spinful if either says so."""
    spinful = _checked_spinful(spinful)
    if hasattr(lattice, "get_R_list"):
        lattice = without_units(_listed_hoppings(lattice))
    if isinstance(lattice, Lattice) and (lattice.spinful or not spinful):
        return lattice
    if not all(hasattr(lattice, name) for name in ("units", "hoppings", "orbital_positions")):
        raise InputError(
            f"`lattice` must be a Lattice or a TBLattice, not {type(lattice).__name__}"
        )
    positions, names = lattice.orbital_positions, lattice.orbital_names
    return Lattice(lattice.units, lattice.hoppings, positions, names, spinful=spinful)


def without_units(hoppings: Mapping[Any, ArrayLike]) -> Lattice:
    """The model of a ``TbHk``, which has three axes and no primitive vectors, on a unit cube."""
    lattice = Lattice(np.eye(3), hoppings)
    steps = np.reshape(list(lattice.hoppings), (-1, 3))
    moment = steps.T * [np.linalg.norm(t) ** 2 for t in lattice.hoppings.values()] @ steps
    if np.abs(np.triu(moment, 1)).max() > _OBLIQUE * moment.max():
        warn(
            "a TbHk has no primitive vectors and is put on a cubic lattice, but its hoppings "
            "suggest oblique ones, on which patches, named points and figures depend; use "
            "`Lattice(units, tb_hk)`, or `Lattice(units, lattice.hoppings)` for one from an archive"
        )
    return lattice


def paired(steps: Any, matrices: Any) -> dict[tuple[int, ...], Any]:
    """The hoppings from a list of displacements and one of matrices."""
    keys = [tuple(np.ravel(step).tolist()) for step in steps]
    if len(set(keys)) < len(keys):
        raise InputError("a displacement has two hoppings; keep one")
    return dict(zip(keys, matrices, strict=True))


def _listed_hoppings(tb_hk: Any) -> dict[tuple[int, ...], Any]:
    members = (tb_hk.get_R_list, tb_hk.hoppings)
    return paired(*(member() if callable(member) else member for member in members))


def is_superlattice(value: Any) -> bool:
    """Whether `value` is TRIQS 4's ``Superlattice``."""
    return hasattr(value, "n_cluster_sites")


def read_superlattice(superlattice: Any, sites: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its vectors and its sites. Python is shown neither, but its ``fold`` gives both away."""
    if sites is not None:
        raise InputError("a Superlattice has its own sites; leave `sites` out")
    axes = np.eye(3, dtype=int)
    marks = [np.array([[1j * mark]]) for mark in (1, 2, 3, -1, -2, -3)]
    try:
        module = sys.modules[type(superlattice).__module__]
        probe = module.TbHk(np.vstack([axes, -axes]).tolist(), marks)
        return folded_cluster(_listed_hoppings(module.fold(superlattice, probe)))
    except (*DAMAGE, RuntimeError) as error:
        raise InputError(
            f"this Superlattice cannot be read ({error}); give its `sl_units` in its place, its "
            "`cluster_pts` as $sites, and $index",
            sites=...,
            index="orbital_fastest",
        ) from error


def folded_cluster(folded: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The vectors S and sites r on which the hopping i n along the n-th axis e was `folded`.

    Each element says ``R @ S + r_j - r_i = e``. The first site is put at the origin.
    """
    rows, steps = [], []
    for cell, matrix in folded.items():
        marks, one = np.rint(np.imag(matrix)).astype(int), np.eye(len(matrix))
        for i, j in np.argwhere(marks > 0):
            rows.append(np.r_[cell, (one[j] - one[i])[1:]])
            steps.append(np.eye(3)[marks[i, j] - 1])
    found = np.rint(np.linalg.lstsq(np.array(rows), np.array(steps), rcond=None)[0]).astype(int)
    if not np.array_equal(rows @ found, steps):
        raise ValueError("its sites do not tile the lattice")
    return found[:3], np.vstack([[0, 0, 0], found[3:]])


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
    return _lattice_sum(hoppings, k.shape[1], size)(k)


def _lattice_sum(hoppings: Hoppings, ndim: int, size: int) -> LatticeSum:
    steps = np.reshape(list(hoppings), (-1, ndim))
    return LatticeSum(steps, np.reshape(list(hoppings.values()), (-1, size, size)))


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
    last_digit = max(2 * PRINTED * scale, min(2 * PRINTED, _NARROW * scale))
    hermitian = {}
    for displacement, matrix in found.items():
        opposite = tuple(-step for step in displacement)
        partner = dagger(found.get(opposite, 0 * matrix))
        if (error := np.abs(matrix - partner).max()) > last_digit:
            fault = f"differs by {error:.2g}" if opposite in found else "is missing"
            raise InputError(
                f"`{name}` is not Hermitian: the entry at {opposite} must be the conjugate "
                f"transpose of that at {displacement}, but {fault}"
            )
        if opposite in found:
            hermitian[displacement] = read_only((matrix + partner) / 2)
    return hermitian


def _checked_spinful(spinful: Any) -> bool:
    # An archive gives a boolean back as 0 or 1.
    if not isinstance(spinful, int | np.integer | np.bool_) or spinful not in (0, 1):
        raise InputError(f"`spinful` must be True or False, not {spinful!r}")
    return bool(spinful)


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
    if abs(np.linalg.det(vectors)) <= 0.1 * ROUNDING * np.prod(np.linalg.norm(vectors, axis=1)):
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


class Supercell:
    """The superlattice spanned by the rows of an integer matrix."""

    def __init__(self, vectors: ArrayLike, ndim: int, name: str = "supercell") -> None:
        matrix = np.atleast_2d(finite_array(vectors, name, int))
        if matrix.shape != (ndim, ndim):
            raise InputError(
                f"`{name}` has shape {matrix.shape}, but a {ndim}D lattice needs {ndim} vector(s) "
                f"of {ndim} integer(s), such as {(2 * np.eye(ndim, dtype=int)).tolist()}"
            )
        self.matrix = matrix
        self.n_sites = round(abs(np.linalg.det(matrix)))
        if self.n_sites == 0:
            raise InputError(f"the vectors of `{name}` {matrix.tolist()} are not independent")
        within_limit(self.n_sites, MAX_CLUSTER_SIZE, "sites", f"check `{name}`")
        self._adjugate = np.rint(np.linalg.inv(matrix) * self.n_sites).astype(int)

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cells, rest) with ``points = cells @ matrix + rest``, and rest inside the cell."""
        cells = (points @ self._adjugate) // self.n_sites
        return cells, points - cells @ self.matrix

    def default_sites(self) -> np.ndarray:
        """The lattice points inside the cell, first coordinate slowest, as ``TBSuperLattice``."""
        ndim = len(self.matrix)
        sites = np.zeros((1, ndim), dtype=int)
        steps = np.vstack([sites, np.eye(ndim, dtype=int)])
        while len(sites) < self.n_sites:
            sites = np.unique(self.split((sites[:, None] + steps).reshape(-1, ndim))[1], axis=0)
        return sites

    def checked_sites(self, sites: ArrayLike | None) -> np.ndarray:
        """`sites` as (n_sites, dimension), refused unless their translates tile the lattice."""
        if sites is None:
            return self.default_sites()
        given, ndim = finite_array(sites, "sites", int), len(self.matrix)
        if (points := unpadded(given, ndim)) is None:
            raise InputError(f"`sites` has shape {given.shape}; give {ndim} integer(s) a site")
        if len(points) != self.n_sites:
            raise InputError(
                f"`sites` lists {len(points)} site(s), but the supercell {self.matrix.tolist()} "
                f"holds {self.n_sites}; correct one of them"
            )
        seen: dict[tuple[int, ...], list[int]] = {}
        for point, rest in zip(points.tolist(), self.split(points)[1].tolist(), strict=True):
            if tuple(rest) in seen:
                raise InputError(
                    f"`sites` do not tile the lattice: {seen[tuple(rest)]} and {point} differ by a "
                    f"vector of the supercell {self.matrix.tolist()}; correct one of them"
                )
            seen[tuple(rest)] = point
        return points

    def locate(self, points: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cells, index) with ``points = cells @ matrix + sites[index]``."""
        site_cells, site_rests = self.split(sites)
        number = {tuple(rest): i for i, rest in enumerate(site_rests.tolist())}
        cells, rests = self.split(points)
        index = np.array([number[tuple(rest)] for rest in rests.tolist()])
        return cells - site_cells[index], index

    def fold(self, lattice: Lattice, sites: np.ndarray) -> Lattice:
        """`lattice` with this cell as its unit cell.

        `sites` (M, n_sites, dimension) are the cells of each orbital. The new orbital index is
        ``site + n_sites * orbital``.
        """
        m, n = lattice.n_orbitals, self.n_sites
        hoppings: dict[tuple[int, ...], np.ndarray] = defaultdict(
            lambda: np.zeros((m * n, m * n), dtype=complex)
        )
        for displacement, matrix in lattice.hoppings.items():
            for a, b in np.argwhere(matrix):
                cells, index = self.locate(sites[a] + displacement, sites[b])
                for site, cell in enumerate(cells.tolist()):
                    hoppings[tuple(cell)][site + n * a, index[site] + n * b] += matrix[a, b]
        positions = np.repeat(lattice.orbital_positions, n, axis=0)
        positions[:, : lattice.ndim] += sites.reshape(m * n, -1) @ lattice.units
        names = [f"{name}{site}" for name in lattice.orbital_names for site in range(n)]
        units = self.matrix @ lattice.units
        return Lattice(units, hoppings, positions, names, spinful=lattice.spinful)


class Folding:
    """`original` with `cell` as its unit cell; `sites` (M, n, dimension) places each orbital."""

    def __init__(self, original: Lattice, cell: Supercell, sites: np.ndarray) -> None:
        self.original, self.cell, self.sites = original, cell, sites

    @cached_property
    def lattice(self) -> Lattice:
        """The folded lattice, whose orbital index is ``site + n * orbital``."""
        return self.cell.fold(self.original, self.sites)

    def momenta(self, k: np.ndarray) -> np.ndarray:
        """Reduced momenta of the original lattice, in the folded lattice's coordinates."""
        return k @ self.cell.matrix.T

    @cached_property
    def bloch_states(self) -> LatticeSum:
        """k -> V (n_k, n M, M), the original Bloch states at k: ``V^+ G V`` unfolds a function."""
        m, n, _ = self.sites.shape
        own = np.eye(m * n)[:, :, None] * np.eye(m).repeat(n, axis=0) / np.sqrt(n)
        return LatticeSum(self.sites.reshape(m * n, -1), own)
