"""Self-energies that are known by their values, on the real or the Matsubara axis."""

import copy
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array, real_number
from .._limits import MAX_FREQUENCIES, within_limit
from .._linalg import dagger, hermitian_part, read_only, spectrum
from .cauchy import CauchyTransform

T = TypeVar("T", bound="Tabulated")


class Tabulated:
    """A matrix function given by its values at the frequencies `w`."""

    _w: np.ndarray
    _data: np.ndarray

    @property
    def w(self) -> np.ndarray:
        """The frequencies in ascending order, (n_w,)."""
        return self._w

    @property
    def data(self) -> np.ndarray:
        """The values, (n_w, d, d)."""
        return self._data

    @property
    def size(self) -> int:
        """d, the number of rows of the matrix function."""
        return self._data.shape[-1]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._w)} frequencies, {self.size}x{self.size}>"

    def _with_data(self: T, data: np.ndarray) -> T:
        other = copy.copy(self)
        other._data = read_only(data)
        return other

    def _rotated(self: T, u: np.ndarray) -> T:
        return self._with_data(u @ self._data @ dagger(u))

    def _plus(self: T, constant: np.ndarray) -> T:
        return self._with_data(self._data + constant)

    def _samples(self) -> np.ndarray:
        return self._data

    @staticmethod
    def _joined(parts: Sequence[T]) -> T:
        size = sum(part.size for part in parts)
        data = np.zeros((len(parts[0].w), size, size), dtype=complex)
        start = 0
        for part in parts:
            rows = slice(start, start + part.size)
            data[:, rows, rows], start = part.data, rows.stop
        return parts[0]._with_data(data)


class Sampled(Tabulated):
    """A retarded self-energy on a grid of real frequencies, static part included.

    Parameters
    ----------
    w : (n_w,) array_like
        Any sorted grid, uniform or not. A descending one is turned round.
    data : (n_w, d, d) or (n_w,) array_like
        Sigma(w + i eta). The height eta is an argument of `interpolate`.

    Examples
    --------
    >>> w = np.linspace(-10, 10, 401)
    >>> Sampled(w, 2 + 4 / (w + 0.1j))
    <Sampled: 401 frequencies, 1x1>
    """

    def __init__(self, w: ArrayLike, data: ArrayLike) -> None:
        if np.iscomplexobj(w) and np.imag(w).any():  # type: ignore[arg-type]
            raise InputError(
                "`w` must be real; give the height above the axis as `eta`, "
                "and Matsubara data as `Matsubara`"
            )
        grid, values = finite_array(w, "w"), _matrices(data)
        if grid.ndim != 1 or len(grid) != len(values):
            raise InputError(
                f"`w` has shape {grid.shape} and `data` {np.shape(data)}, but they must be "
                "(n_w,) and (n_w, d, d)"
            )
        if len(grid) < 2:
            raise InputError("a sampled self-energy needs at least 2 frequencies")
        if grid[0] > grid[-1]:
            grid, values = grid[::-1], values[::-1]
        steps = np.diff(grid)
        if (steps == 0).any():
            raise InputError(
                f"the frequency {grid[:-1][steps == 0][0]:g} is repeated; keep one value for each"
            )
        if (steps < 0).any():
            raise InputError(
                f"the frequencies are not sorted after w = {grid[:-1][steps < 0][0]:g}; "
                "sort `w`, and `data` with it"
            )
        self._w, self._data = grid, values

    @classmethod
    def from_green(cls, w: ArrayLike, green: ArrayLike, bare: ArrayLike) -> "Sampled":
        """``Sigma = bare^-1 - green^-1``, from G and G0 at the same points w + i eta."""
        return cls(w, dyson(green, bare))

    def broadened(self, eta: float) -> "Sampled":
        """The same function at `eta` further above the real axis, on the same grid."""
        z = self._w + 1j * real_number(eta, "eta", above=0)
        rho, transform = spectrum(self._data), CauchyTransform(self._w, z)
        # The static part, and whatever lies outside the window, is averaged over the Lorentzian.
        rest = hermitian_part(self._data - CauchyTransform(self._w)(rho))
        rest = spectrum(transform(rest)) / spectrum(transform(np.ones((len(z), 1, 1))))
        return self._with_data(rest + transform(rho))


class Matsubara(Tabulated):
    """A self-energy at fermionic Matsubara frequencies, for the traditional schemes.

    Parameters
    ----------
    beta : float
        The inverse temperature.
    data : (n_w, d, d) or (n_w,) array_like
        Sigma(i w_n), in ascending order of n.
    positive_only : bool
        Whether `data` starts at n = 0. Otherwise it runs from -n_w / 2 to n_w / 2 - 1, as on
        TRIQS's ``MeshImFreq``.

    Examples
    --------
    >>> Matsubara(np.pi, [-1j, -0.5j]).w.imag.tolist()
    [1.0, 3.0]
    """

    def __init__(self, beta: float, data: ArrayLike, *, positive_only: bool = True) -> None:
        self._beta = real_number(beta, "beta", above=0)
        self._data = _matrices(data)
        n_w = len(self._data)
        if not n_w or (n_w % 2 and not positive_only):
            raise InputError(
                f"`data` has {n_w} frequencies, but a fermionic mesh with both signs has an even "
                "number, and none is empty; check `positive_only`"
            )
        self._w = matsubara_frequencies(self._beta, n_w if positive_only else n_w // 2)[-n_w:]

    @property
    def beta(self) -> float:
        """The inverse temperature."""
        return self._beta

    def _at(self, z: np.ndarray) -> np.ndarray:
        """The values at some of the Matsubara frequencies; negative ones follow by symmetry."""
        first = round(self._w[0].imag * self._beta / (2 * np.pi) - 0.5)
        n = z.imag * self._beta / (2 * np.pi) - 0.5
        mirrored = n < first - 0.5
        index = np.rint(np.where(mirrored, -1 - n, n)).astype(int) - first
        if z.real.any() or np.abs(n - np.rint(n)).max() > 1e-6 or index.max() >= len(self._w):
            raise InputError(
                f"a Matsubara self-energy is known only at its own frequencies (beta = "
                f"{self._beta:g}, up to {self._w[-1].imag:.6g}i); any others need analytic "
                "continuation first"
            )
        return np.where(mirrored[:, None, None], dagger(self._data[index]), self._data[index])


def dyson(green: ArrayLike, bare: ArrayLike) -> np.ndarray:
    """``bare^-1 - green^-1``, (n_w, d, d)."""
    inverses = []
    for name, given in (("G0", bare), ("G", green)):
        values = _matrices(given, name)
        singular = np.linalg.svd(values, compute_uv=False)
        if (bad := singular[:, -1] <= 1e-14 * singular[:, 0]).any():
            raise InputError(
                f"{name} cannot be inverted at frequency number {bad.argmax()}; "
                "take G and G0 at a finite eta"
            )
        inverses.append(np.linalg.inv(values))
    if inverses[0].shape != inverses[1].shape:
        raise InputError(
            f"G0 has shape {inverses[0].shape} and G {inverses[1].shape}; put them on one mesh"
        )
    return inverses[0] - inverses[1]


def matsubara_frequencies(beta: float, n_iw: int) -> np.ndarray:
    """i (2n + 1) pi / beta for n from -n_iw to n_iw - 1."""
    return read_only(1j * (2 * np.arange(-n_iw, n_iw) + 1) * np.pi / beta)


def _matrices(data: ArrayLike, name: str = "data") -> np.ndarray:
    values = finite_array(data, name, complex)
    if values.ndim == 1:
        values = values[:, None, None]
    if values.ndim != 3 or values.shape[1] != values.shape[2] or not values.shape[1]:
        raise InputError(
            f"`{name}` has shape {values.shape}, but must be (n_w, d, d), frequency first"
        )
    within_limit(len(values), MAX_FREQUENCIES, "frequencies", "use a coarser grid")
    return values
