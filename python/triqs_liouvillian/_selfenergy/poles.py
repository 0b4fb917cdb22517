"""A self-energy with a discrete spectrum."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .._errors import InputError, finite_array
from .._linalg import as_hermitian, dagger, hermitian_part


class Poles:
    """A matrix function ``static + C diag(1 / (z - energies)) C^+``.

    Parameters
    ----------
    energies : (n_poles,) array_like
    couplings : (d, n_poles) array_like
        The matrix C. A scalar function may give a vector.
    static : (d, d) array_like or float, optional
        The Hermitian limit at large z. A number stands for that multiple of the identity.

    Examples
    --------
    >>> atom = Poles([0.0], [2.0], static=2.0)  # the half-filled Hubbard atom at U = 4
    >>> atom([1j]).ravel().tolist()
    [(2-4j)]
    """

    def __init__(self, energies: ArrayLike, couplings: ArrayLike, static: ArrayLike = 0.0) -> None:
        self._energies = np.atleast_1d(finite_array(energies, "energies"))
        self._couplings = np.atleast_2d(finite_array(couplings, "couplings", complex))
        shape = self._couplings.shape
        if self._energies.ndim != 1 or shape[1:] != self._energies.shape or not shape[0]:
            raise InputError(
                f"`energies` has shape {self._energies.shape} and `couplings` {shape}, but they "
                "must be (n_poles,) and (d, n_poles); transpose `couplings` if its rows are poles"
            )
        self._static = as_static(static, self.size)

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
        if values.min(initial=0) < -1e-10 * np.abs(values).max(initial=0):
            worst = values[:, 0].argmin()
            raise InputError(
                f"the pole at {where[worst]:g} has the negative weight {values[worst, 0]:.3g}, so "
                "the function is not causal; every weight must be positive semidefinite"
            )
        pole, mode = np.nonzero((values > 0) & (values > 1e-14 * values[:, -1:]))
        return cls(where[pole], vectors[pole, :, mode].T * np.sqrt(values[pole, mode]), static)

    @property
    def energies(self) -> np.ndarray:
        """The positions of the poles, (n_poles,)."""
        return self._energies

    @property
    def couplings(self) -> np.ndarray:
        """The matrix C, (d, n_poles)."""
        return self._couplings

    @property
    def static(self) -> np.ndarray:
        """The limit at large z, (d, d)."""
        return self._static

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
        step = max(1, 2**21 // max(1, self._couplings.size))
        for start in range(0, len(points), step):
            rows = self._couplings / (points[start : start + step, None, None] - self._energies)
            values[start : start + step] = rows @ dagger(self._couplings)
        return values + self._static

    def __repr__(self) -> str:
        return f"<Poles: {len(self._energies)} poles, {self.size}x{self.size}>"

    def _rotated(self, u: np.ndarray) -> "Poles":
        return Poles(self._energies, u @ self._couplings, rotated_static(u, self._static))

    def _plus(self, constant: np.ndarray) -> "Poles":
        return Poles(self._energies, self._couplings, self._static + constant)

    def _samples(self) -> np.ndarray:
        if not self._energies.size:
            return self._static[None]
        low, high = self._energies.min(), self._energies.max()
        height = max(high - low, np.abs(self._couplings).max()) / 16 or 1.0
        return self(np.linspace(low, high, 17) + 1j * height)

    @staticmethod
    def _joined(parts: Sequence["Poles"]) -> "Poles":
        return Poles(
            np.concatenate([part.energies for part in parts]),
            block_diag(*(part.couplings for part in parts)),
            block_diag(*(part.static for part in parts)),
        )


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


def rotated_static(u: np.ndarray, static: np.ndarray) -> np.ndarray:
    """u static u^+, exactly Hermitian even where only rounding is left of it."""
    return hermitian_part(u @ static @ dagger(u))
