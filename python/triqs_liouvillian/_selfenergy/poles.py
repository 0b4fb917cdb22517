"""A self-energy with a discrete spectrum."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, real_number
from .._base.errors import Choice, InputError
from .._base.limits import AT_ONCE, EPS, ROUNDING
from .._base.linalg import as_hermitian, dagger, hermitian_part, slices, strengths
from .from_green import Pair, check_bath, inverted_green, lehmann_sum
from .interface import N_PROBES, SelfEnergy

NO_DIRECTION = 1e-7  # of the couplings: the weight along such a direction is lost in rounding
_MOST_LEFT_OUT = 0.01  # of the weight of G; renormalising more would be a guess


class Poles(SelfEnergy):
    """A matrix function ``static + C diag(1 / (z - energies)) C^+``.

    Parameters
    ----------
    energies : (n_poles,) array_like
    couplings : (d, n_poles) array_like
        The matrix C. A scalar function may give a vector.
    static : (d, d) array_like or float, optional
        The Hermitian limit at large z. A number stands for that multiple of the identity.
    error : float, optional
        A known error of the function; see `error`.

    Examples
    --------
    >>> atom = Poles([0.0], [2.0], static=2.0)  # the half-filled Hubbard atom at U = 4
    >>> atom([1j]).ravel().tolist()
    [(2-4j)]
    """

    _kind = "poles"
    _stored: ClassVar[tuple[str, ...]] = ("energies", "couplings", "static", "error")

    def __init__(
        self,
        energies: ArrayLike,
        couplings: ArrayLike,
        static: ArrayLike = 0.0,
        *,
        error: float = 0.0,
    ) -> None:
        self._energies, self._couplings = _as_poles(energies, couplings, "energies", "couplings")
        self._static = as_static(static, self.size)
        self._error = real_number(error, "error", at_least=0)

    @classmethod
    def from_weights(
        cls, energies: ArrayLike, weights: ArrayLike, static: ArrayLike = 0.0
    ) -> "Poles":
        """The function ``static + sum_p weights[p] / (z - energies[p])``.

        `weights` is (n_poles, d, d), or (n_poles,) for a scalar. Each must be Hermitian and
        positive semidefinite, and becomes as many poles as its rank.
        """
        where = np.atleast_1d(finite_array(energies, "energies"))
        residues = finite_array(weights, "weights", complex)
        if residues.ndim < 2:
            residues = residues.reshape(-1, 1, 1)
        if where.ndim != 1 or residues.ndim != 3 or len(residues) != len(where):
            raise InputError(
                f"`energies` has shape {where.shape} and `weights` {np.shape(weights)}, "
                "but they must be (n_poles,) and (n_poles, d, d)"
            )
        values, vectors = np.linalg.eigh(as_hermitian(residues, "weights"))
        if values.min(initial=0) < -0.1 * ROUNDING * np.abs(values).max(initial=0):
            worst = values[:, 0].argmin()
            raise InputError(
                f"the pole at {where[worst]:g} has the negative weight {values[worst, 0]:.3g}, so "
                "the function is not causal; every weight must be positive semidefinite"
            )
        pole, mode = np.nonzero((values > 0) & (values > EPS * values[:, -1:]))
        return cls(where[pole], vectors[pole, :, mode].T * np.sqrt(values[pole, mode]), static)

    @classmethod
    def from_green(
        cls,
        energies: ArrayLike,
        amplitudes: ArrayLike,
        h_loc: ArrayLike,
        bath_energies: ArrayLike | None = None,
        bath_couplings: ArrayLike | None = None,
    ) -> "Poles":
        """The self-energy of an impurity, from the poles of its Green's function.

        Solves ``A diag(1 / (z - energies)) A^+ = [z - h_loc - Delta(z) - Sigma(z)]^-1`` with
        ``Delta = V diag(1 / (z - bath_energies)) V^+``. The result is causal even where a
        truncated Lanczos run makes the exact solution non-causal. `error` tells what that cost,
        and a warning comes when it passes 1e-4 of the width of G. The cost is highest for a dense
        bath whose levels G does not resolve. The time is cubic in n_poles.

        Parameters
        ----------
        energies : (n_poles,) array_like
            The poles of G, for electrons and holes together.
        amplitudes : (d, n_poles) array_like
            The matrix A. It is renormalised to ``A A^+ = 1``, and refused if off by over 5 %.
        h_loc : (d, d) array_like or float
            The one-body Hamiltonian of the cluster, with -mu on its diagonal.
        bath_energies : (n_bath,) array_like, optional
            Counted from mu, like `energies`.
        bath_couplings : (d, n_bath) array_like, optional
            The matrix V in ``sum V[i, l] c_i^+ b_l + h.c.``

        Examples
        --------
        The half-filled Hubbard atom at U = 4 has Sigma = 2 + 4 / z.

        >>> sigma = Poles.from_green([-2.0, 2.0], [0.5**0.5, 0.5**0.5], h_loc=-2.0)
        >>> sigma([1j]).round(12).ravel().tolist()
        [(2-4j)]
        """
        green = _as_poles(energies, amplitudes, "energies", "amplitudes")
        one_body = _as_one_body(len(green[1]), h_loc, bath_energies, bath_couplings)
        cure = "let the solver take more Lanczos steps and keep weaker poles"
        poles, static, error = inverted_green(green, *one_body, cure)
        return cls(*poles, static, error=error)

    @classmethod
    def from_atom_diag(
        cls,
        atom_diag: Any,
        beta: float,
        indices: Sequence[Any],
        h_loc: ArrayLike,
        bath_energies: ArrayLike | None = None,
        bath_couplings: ArrayLike | None = None,
        *,
        nambu: Sequence[Any] = (),
        tolerance: float = 1e-9,
    ) -> "Poles":
        """The self-energy of an impurity that ``triqs.atom_diag`` has diagonalised.

        Parameters
        ----------
        atom_diag : AtomDiagReal or AtomDiagComplex
            The solution for the cluster and its bath, with -mu N in the Hamiltonian.
        beta : float
            The inverse temperature. ``numpy.inf`` averages over the ground states.
        indices : list of tuple
            The cluster's operators in the order of the result, like ``[("up", 0), ("up", 1)]``.
            Name all those that hopping or the bath connects.
        h_loc, bath_energies, bath_couplings : array_like
            The one-body terms of these operators, as in `from_green`.
        nambu : list of tuple, optional
            Those of `indices` that enter the spinor as creation operators. `h_loc` and the bath
            are then matrices in that Nambu spinor.
        tolerance : float, optional
            The weight of G that may be left out, as improbable states and weak transitions. It
            enters `error`. A larger value saves time, which is cubic in the number of poles. The
            strongest 1000 poles are always kept.
        """
        tolerance = real_number(tolerance, "tolerance", at_least=0)
        if tolerance > _MOST_LEFT_OUT:
            raise InputError(f"`tolerance` is {tolerance:g}, but must be at most {_MOST_LEFT_OUT}")
        green = lehmann_sum(atom_diag, beta, indices, nambu, tolerance)
        h, bath = _as_one_body(len(green[1]), h_loc, bath_energies, bath_couplings)
        check_bath(atom_diag, indices, bath[1])
        cure = "lower `tolerance`, and give `AtomDiag` every particle number"
        poles, static, error = inverted_green(green, h, bath, cure)
        return cls(*poles, static, error=error)

    energies: np.ndarray = exposed("_energies", "The positions of the poles, (n_poles,).")
    couplings: np.ndarray = exposed("_couplings", "The matrix C, (d, n_poles).")
    static: np.ndarray = exposed("_static", "The limit at large z, (d, d).")

    @property
    def error(self) -> float:
        """The error made in solving Dyson's equation, as an energy; 0 for poles given directly.

        It is the largest ``||Sigma - (z - h_loc - Delta - G^-1)||`` on the line Im z = W / 16, plus
        an estimate for any weight that G lacked. W is the root-mean-square width of G, about U / 2.
        Closer to the real axis the error is larger.

        An unconverged G shows only through its bath levels and its sum rule. Far from the bath
        levels, or with no bath, it can be wrong by much more than this.
        """
        return self._error

    @property
    def weights(self) -> np.ndarray:
        """The residue of each pole, (n_poles, d, d)."""
        return np.einsum("ap,bp->pab", self._couplings, self._couplings.conj())

    @property
    def size(self) -> int:
        """d, the number of rows of the matrix function."""
        return len(self._couplings)

    def __call__(self, z: ArrayLike) -> np.ndarray:
        """The function at the complex frequencies `z`, (n_z, d, d)."""
        points = finite_array(z, "z", complex).ravel()
        if np.isin(points, self._energies).any():
            raise InputError("`z` lies exactly on a pole; give it an imaginary part")
        values = np.empty((len(points), self.size, self.size), dtype=complex)
        step = max(1, AT_ONCE // max(1, self._couplings.size))
        for part in slices(len(points), step):
            rows = self._couplings / (points[part, None, None] - self._energies)
            values[part] = rows @ dagger(self._couplings)
        return values + self._static

    def __repr__(self) -> str:
        return f"<Poles: {len(self._energies)} poles, {self.size}x{self.size}>"

    def _at(self, z: np.ndarray) -> np.ndarray:
        return self(z)

    def _check_known(self, z: np.ndarray, broadened: bool) -> None:
        if self._couplings.any() and not broadened and (z.imag == 0).any():
            raise InputError(
                "poles on the real axis have no width; give `eta` for Lorentzians, or $broadening",
                broadening=Choice.GAUSSIAN,
            )

    def _dynamic_part(self) -> tuple[np.ndarray, float]:
        return self._couplings, float(NO_DIRECTION * np.linalg.norm(self._couplings))

    def _screened(
        self, sectors: Sequence[Any], eta: float, statics: Any, doubts: list[str]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        return sectors, {"pole_error": max(sector.error for sector in sectors) or None}

    def _probes(self, sectors: Sequence[Any]) -> list[np.ndarray]:
        energies, weights = pooled(sectors)
        if not weights.any():
            return [sector.static[None] for sector in sectors]
        center = np.average(energies, weights=weights)
        width = np.sqrt(np.average((energies - center) ** 2, weights=weights) + weights.max())
        z = center + width * (np.linspace(-3, 3, N_PROBES) + 0.2j)
        return [sector(z) for sector in sectors]

    def _alike(self, parts: Sequence[Any]) -> list[Any]:
        self._check_form(parts, Poles)
        return [Poles(p.energies, p.couplings, p.static, error=p.error) for p in parts]

    def _rotated(self, u: np.ndarray) -> "Poles":
        static = hermitian_part(u @ self._static @ dagger(u))
        return Poles(self._energies, u @ self._couplings, static, error=self._error)

    def _plus(self, constant: np.ndarray) -> "Poles":
        return Poles(self._energies, self._couplings, self._static + constant, error=self._error)

    def _samples(self) -> np.ndarray:
        if not self._energies.size:
            return self._static[None]
        low, high = self._energies.min(), self._energies.max()
        height = max(high - low, np.abs(self._couplings).max()) / 16 or 1.0
        return self(np.linspace(low, high, 17) + 1j * height)

    def _joined(self, parts: Sequence[Any]) -> "Poles":
        return Poles(
            np.concatenate([part.energies for part in parts]),
            scipy.linalg.block_diag(*(part.couplings for part in parts)),
            scipy.linalg.block_diag(*(part.static for part in parts)),
            error=max(part.error for part in parts),
        )


def pooled(sectors: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The energies and the weights of the poles of all `sectors`, and of an empty one at zero."""
    energies = np.concatenate([[0.0], *(sector.energies for sector in sectors)])
    return energies, np.concatenate([[0.0], *(strengths(sector.couplings) for sector in sectors)])


def _as_poles(
    energies: ArrayLike, couplings: ArrayLike, energy_name: str, coupling_name: str
) -> Pair:
    where = np.atleast_1d(finite_array(energies, energy_name))
    matrix = np.atleast_2d(finite_array(couplings, coupling_name, complex))
    if where.ndim != 1 or matrix.shape[1:] != where.shape or not len(matrix):
        raise InputError(
            f"`{energy_name}` has shape {where.shape} and `{coupling_name}` {matrix.shape}, but "
            f"they must be (n_poles,) and (d, n_poles); transpose `{coupling_name}` if its rows "
            "are poles"
        )
    return where, matrix


def _as_one_body(
    size: int, h_loc: ArrayLike, energies: ArrayLike | None, couplings: ArrayLike | None
) -> tuple[np.ndarray, Pair]:
    """`h_loc` and the bath of an impurity with `size` orbitals."""
    if energies is None and couplings is None:
        energies, couplings = np.zeros(0), np.zeros((size, 0))
    if energies is None or couplings is None:
        raise InputError("a bath needs both `bath_energies` and `bath_couplings`; one is missing")
    bath = _as_poles(energies, couplings, "bath_energies", "bath_couplings")
    if len(bath[1]) != size:
        raise InputError(
            f"`bath_couplings` has shape {bath[1].shape}, but G is {size}x{size}; "
            "give one row for each orbital of G, with zeros where it has no bath"
        )
    return as_static(h_loc, size, "h_loc"), bath


def as_static(static: ArrayLike, size: int, name: str = "static") -> np.ndarray:
    """A Hermitian (size, size) matrix from itself, or from a number."""
    matrix = finite_array(static, name, complex)
    if matrix.ndim < 2 and matrix.size == 1:
        matrix = matrix * np.eye(size)
    if matrix.shape != (size, size):
        raise InputError(
            f"`{name}` has shape {matrix.shape}, but must be a number or {size}x{size} "
            "like the self-energy"
        )
    return as_hermitian(matrix, name)


def spectral_range(w: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The |w| within which this `share` of the `weights` lies."""
    order = np.argsort(np.abs(w), kind="stable")
    inside = np.cumsum(weights[order])
    return float(np.abs(w[order][np.argmax(inside >= share * inside[-1])]))
