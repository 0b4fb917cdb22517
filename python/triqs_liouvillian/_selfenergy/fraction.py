"""Self-energies that are given directly by the coefficients of their continued fraction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array
from .._base.errors import InputError
from .._base.limits import MAX_POLES, within_limit
from .._base.linalg import as_hermitian, dagger, hermitian_part, real_if_possible
from .._geometry.kmesh import mesh_points
from .._geometry.lattice import checked_hoppings, fourier_sum
from .poles import Poles


class ContinuedFraction(Poles):
    """The cluster self-energy ``static + t_1 [z - e_1 - t_2 [z - e_2 - ...]^-1 t_2]^-1 t_1``.

    It serves wherever `Poles` do. The Liouvillian scheme interpolates these very coefficients,
    unless it is given an `expansion`.

    Parameters
    ----------
    e, t : (n_levels, d, d) or (n_levels,) array_like
        Hermitian matrices in the cluster index. The t_n need not be positive.
    static : (d, d) array_like or float, optional

    Examples
    --------
    >>> ContinuedFraction(e=[0, 0], t=[2, 1]).energies.round(12).tolist()
    [-1.0, 1.0]
    """

    _kind, _stored = "fraction", ("e", "t", "static")

    def __init__(self, e: ArrayLike, t: ArrayLike, static: ArrayLike = 0.0) -> None:
        self._e, self._t = _levels(e, "e"), _levels(t, "t")
        if self._e.shape != self._t.shape:
            raise InputError(
                f"`e` has shape {self._e.shape} and `t` {self._t.shape}; give one matrix of each "
                "for every level"
            )
        super().__init__(*chain_poles(self._e, self._t), static)

    e: np.ndarray = exposed("_e", "The e_n, (n_levels, d, d).")
    t: np.ndarray = exposed("_t", "The t_n, (n_levels, d, d).")

    def __repr__(self) -> str:
        return f"<ContinuedFraction: {len(self._e)} levels, {self.size}x{self.size}>"

    def _rotated(self, u: np.ndarray) -> "ContinuedFraction":
        e, t, static = (hermitian_part(u @ a @ dagger(u)) for a in (self._e, self._t, self.static))
        return ContinuedFraction(e, t, static)

    def _plus(self, constant: np.ndarray) -> "ContinuedFraction":
        return ContinuedFraction(self._e, self._t, self.static + constant)

    def _samples(self) -> np.ndarray:
        return np.concatenate([self.static[None], self._e, self._t])

    def _alike(self, parts: Sequence[Any]) -> list[Any]:
        fractions = all(
            isinstance(p, ContinuedFraction) and len(p.e) == len(self._e) for p in parts
        )
        return list(parts) if fractions else super()._alike(parts)

    def _joined(self, parts: Sequence[Any]) -> "ContinuedFraction":
        e = [
            scipy.linalg.block_diag(*level)
            for level in zip(*(part.e for part in parts), strict=True)
        ]
        t = [
            scipy.linalg.block_diag(*level)
            for level in zip(*(part.t for part in parts), strict=True)
        ]
        return ContinuedFraction(e, t, scipy.linalg.block_diag(*(part.static for part in parts)))


class LatticeFraction:
    """A model Sigma(k, z): a continued fraction whose coefficients are functions of k.

    Pass it to `interpolate` with a lattice in place of a cluster.

    Parameters
    ----------
    e, t : list of dict
        For each level the Fourier coefficients ``{R: matrix}`` of e_n(k) and t_n(k), written like
        the hoppings of a `Lattice`. A number or a matrix stands for a constant.
    static : dict, matrix or float, optional

    Examples
    --------
    Yang, Rice and Zhang's ``Delta_k**2 / (z + xi_k)``, with ``xi_k = -2 (cos kx + cos ky)`` and
    ``Delta_k = 0.2 (cos kx - cos ky)``:

    >>> x, y = [(1, 0), (-1, 0)], [(0, 1), (0, -1)]
    >>> gap = {r: 0.1 for r in x} | {r: -0.1 for r in y}
    >>> LatticeFraction(e=[{r: 1.0 for r in x + y}], t=[gap])
    <LatticeFraction: 1 levels>
    """

    def __init__(self, e: Sequence[Any], t: Sequence[Any], static: Any = 0.0) -> None:
        lists = all(isinstance(levels, list | tuple | np.ndarray) for levels in (e, t))
        if not lists or len(e) != len(t) or not len(e):
            raise InputError("`e` and `t` must be lists of equal length, with one entry a level")
        self._terms = [dict(c) if isinstance(c, Mapping) else c for c in (static, *e, *t)]
        self._depth = len(e)

    def __repr__(self) -> str:
        return f"<LatticeFraction: {self._depth} levels>"

    def _on_mesh(
        self, ndim: int, size: int
    ) -> tuple[np.ndarray, np.ndarray, list[ContinuedFraction]]:
        """A k mesh that fixes the coefficients, their displacements, and the fraction on it."""
        n = self._depth
        names = ["static", *(f"{c}[{level}]" for c in "et" for level in range(n))]
        series = []
        for name, term in zip(names, self._terms, strict=True):
            if not isinstance(term, Mapping):
                constant = finite_array(term, name, complex)
                term = {(0,) * ndim: constant * np.eye(size) if constant.ndim == 0 else constant}
            series.append(checked_hoppings(term, ndim, name))
            if any(len(matrix) != size for matrix in series[-1].values()):
                raise InputError(f"`{name}` must hold {size}x{size} matrices, like the lattice")
        displacements = np.array([(0,) * ndim, *(r for terms in series for r in terms)])
        k = mesh_points(2 * np.abs(displacements).max(axis=0) + 1)
        values = hermitian_part(np.stack([fourier_sum(terms, k, size) for terms in series], axis=1))
        return k, displacements, [ContinuedFraction(v[1:-n], v[-n:], v[0]) for v in values]


def chain_poles(
    e: np.ndarray, t: np.ndarray, remainder: Poles | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Energies and couplings of the fraction with these levels, (n, d, d), ended by `remainder`."""
    n, d, _ = e.shape
    if remainder is None:
        remainder = Poles([], np.zeros((d, 0)))
    if n == 0:
        return remainder.energies, remainder.couplings
    within_limit(n * d + len(remainder.energies), MAX_POLES, "poles", "use fewer levels")
    lower = scipy.linalg.block_diag(*e, np.diag(remainder.energies)).astype(complex)
    for level in range(1, n):
        lower[level * d : (level + 1) * d, (level - 1) * d : level * d] = t[level]
    lower[n * d :, (n - 1) * d : n * d] = dagger(remainder.couplings)
    energies, vectors = np.linalg.eigh(real_if_possible(lower), UPLO="L")
    return energies, t[0] @ vectors[:d]


def _levels(values: ArrayLike, name: str) -> np.ndarray:
    matrices = finite_array(values, name, complex)
    if matrices.ndim == 1:
        matrices = matrices[:, None, None]
    if matrices.ndim != 3 or not matrices.size:
        raise InputError(
            f"`{name}` has shape {matrices.shape}, but must be (n_levels, d, d); "
            "put a single matrix in a list"
        )
    return as_hermitian(matrices, name)
