"""What every form of a self-energy knows, and the frequencies on which a function is given."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, real_number, same_grid, whole_number
from .._base.errors import InputError
from .._base.limits import EPS, MAX_FREQUENCIES, within_limit
from .._base.linalg import dagger, read_only

#: The default number of positive Matsubara frequencies, as in TRIQS.
N_IW = 1025
#: So many values stand for a self-energy when its symmetry is tested.
N_PROBES = 24

T = TypeVar("T", bound="Tabulated")


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Real or complex points `w`; with `beta`, fermionic Matsubara frequencies i w_n.

    With `dlr` these are the nodes of a mesh of the discrete Lehmann representation. It holds the
    whole mesh as an archive does, with each group's type under "Format", because the nodes that
    TRIQS picks for given parameters differ between versions and machines.
    """

    w: np.ndarray
    beta: float | None = None
    dlr: Mapping[str, Any] | None = None

    @classmethod
    def points(cls, w: ArrayLike) -> "Frequencies":
        """Any frequencies, in any order."""
        values = np.atleast_1d(finite_array(w, "w", complex))
        if values.ndim != 1 or not values.size:
            raise InputError(f"`w` has shape {values.shape}, but must be a list of frequencies")
        within_limit(len(values), MAX_FREQUENCIES, "frequencies", "ask for fewer")
        return cls(values if values.imag.any() else read_only(values.real.copy()))

    @classmethod
    def matsubara(cls, beta: float, n_iw: int, positive_only: bool = False) -> "Frequencies":
        """The first `n_iw` positive Matsubara frequencies, and by default the negative ones."""
        beta, n_iw = real_number(beta, "beta", above=0), whole_number(n_iw, "n_iw", at_least=1)
        within_limit(
            n_iw * (1 if positive_only else 2), MAX_FREQUENCIES, "frequencies", "lower `n_iw`"
        )
        return cls.indexed(beta, np.arange(0 if positive_only else -n_iw, n_iw))

    @classmethod
    def indexed(cls, beta: float, n: np.ndarray) -> "Frequencies":
        """The Matsubara frequencies i (2 n + 1) pi / beta, for ascending integers `n`."""
        return cls(read_only(1j * (2 * n + 1) * np.pi / beta), beta)

    @classmethod
    def of_dlr(cls, mesh: Mapping[str, Any]) -> "Frequencies":
        """The Matsubara nodes of a ``MeshDLRImFreq`` or ``MeshDLR``."""
        beta = real_number(mesh["beta"], "beta", above=0)
        n = finite_array(mesh["dlr_if"]["if"], "if", int)
        poles = finite_array(mesh["dlr_freq"], "dlr_freq")
        if n.ndim != 1 or not n.size or n.shape != poles.shape or (np.diff(n) <= 0).any():
            raise InputError("the DLR mesh has no ascending node for each pole; write it again")
        within_limit(len(n) ** 2, MAX_FREQUENCIES, "pairs of DLR nodes", "write the mesh again")
        return cls(cls.indexed(beta, n).w, beta, mesh)

    def to_tree(self) -> dict[str, Any]:
        """The stored form: arrays, numbers, strings and dicts of these."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "Frequencies":
        """The frequencies in a `tree` that holds their stored form."""
        if "dlr" in tree:
            return cls.of_dlr(tree["dlr"])
        beta = real_number(tree["beta"], "beta", above=0) if "beta" in tree else None
        return cls(cls.points(tree["w"]).w, beta)

    @property
    def n(self) -> np.ndarray:
        """The index of each Matsubara frequency."""
        assert self.beta is not None
        return np.rint(self.w.imag * self.beta / (2 * np.pi) - 0.5).astype(int)

    @property
    def dense(self) -> bool:
        """Whether these are Matsubara frequencies with no gap, from n = 0 or with both signs."""
        if self.beta is None:
            return False
        n = self.n
        return bool(n[0] in (0, -1 - n[-1]) and (np.diff(n) == 1).all())

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.w)

    def z(self, eta: float) -> np.ndarray:
        """w + i eta. Matsubara frequencies are exact, and take no eta."""
        return self.w + 1j * (eta if self.beta is None else 0.0)


class SelfEnergy(ABC):
    """A matrix function of frequency. A new form derives from this, and is listed in `FORMS`.

    A geometry splits a self-energy into *sectors* of one form. What needs them all at once is
    asked of the first, with `sectors` as an argument.
    """

    #: The name of the stored form, and the attributes that it holds.
    _kind: ClassVar[str]
    _stored: ClassVar[tuple[str, ...]]
    #: The limit at large z, (d, d), or None where that is not known.
    _static: Any = None

    @property
    @abstractmethod
    def size(self) -> int:
        """d, the number of rows of the matrix function."""

    @property
    def _frequencies(self) -> Frequencies | None:
        """Where it is tabulated; None for a closed formula, which holds everywhere."""
        return None

    @classmethod
    def _restored(cls, tree: Mapping[str, Any], eta: float) -> "SelfEnergy":
        """The function with these stored attributes."""
        return cls(**{name: tree[name] for name in cls._stored})

    @abstractmethod
    def _at(self, z: np.ndarray) -> np.ndarray:
        """The values (n_z, d, d), at frequencies where they are known."""

    @abstractmethod
    def _check_known(self, z: np.ndarray, broadened: bool) -> None:
        """Refuse frequencies that it cannot serve, with or without a Gaussian's help."""

    @abstractmethod
    def _rotated(self, u: np.ndarray) -> "SelfEnergy":
        """u Sigma u^+."""

    @abstractmethod
    def _plus(self, constant: np.ndarray) -> "SelfEnergy":
        """Sigma + constant."""

    @abstractmethod
    def _joined(self, parts: Sequence[Any]) -> "SelfEnergy":
        """`parts`, which `_alike` has passed, along the diagonal of one function."""

    @abstractmethod
    def _alike(self, parts: Sequence[Any]) -> list[Any]:
        """`parts` in one form and on the same frequencies, or a refusal."""

    @abstractmethod
    def _samples(self) -> np.ndarray:
        """Matrices (n, d, d) that show which elements vanish, and which are equal."""

    @abstractmethod
    def _probes(self, sectors: Sequence[Any]) -> list[np.ndarray]:
        """A few smooth values of each sector, at frequencies that all share."""

    @abstractmethod
    def _screened(
        self, sectors: Sequence[Any], eta: float, statics: Any, doubts: list[str]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        """The sectors ready for use, and their figures for the report. It adds to `doubts`.

        `statics` are the static parts where the user has given them, and else None.
        """

    def _check_form(self, parts: Sequence[Any], form: type) -> None:
        for part in parts:
            if not isinstance(part, form):
                raise InputError(f"cannot join {self!r} with {part!r}; bring them to one form")


class Tabulated(SelfEnergy):
    """A matrix function given by its values at the frequencies `w`."""

    _w: np.ndarray
    _data: np.ndarray

    w: np.ndarray = exposed("_w", "The frequencies in ascending order, (n_w,).")
    data: np.ndarray = exposed("_data", "The values, (n_w, d, d).")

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

    def _probes(self, sectors: Sequence[Any]) -> list[np.ndarray]:
        bins = [np.array_split(sector.data, min(N_PROBES, len(self._w))) for sector in sectors]
        return [np.stack([part.mean(axis=0) for part in sector]) for sector in bins]

    def _alike(self, parts: Sequence[Any]) -> list[Any]:
        self._check_form(parts, type(self))
        for w in (part.w for part in parts if not same_grid(self._w, part.w)):
            raise InputError(
                f"blocks to be joined have different frequencies: {len(self._w)} from "
                f"{self._w[0]:g} to {self._w[-1]:g}, and {len(w)} from {w[0]:g} to {w[-1]:g}; "
                "put them on one mesh"
            )
        return [self._with_data(part.data) for part in parts]

    def _joined(self: T, parts: Sequence[T]) -> T:
        size = sum(part.size for part in parts)
        data = np.zeros((len(self._data), size, size), dtype=complex)
        start = 0
        for part in parts:
            rows = slice(start, start + part.size)
            data[:, rows, rows], start = part.data, rows.stop
        return self._with_data(data)


def as_matrices(data: ArrayLike, name: str = "data") -> np.ndarray:
    values = finite_array(data, name, complex)
    if values.ndim == 1:
        values = values[:, None, None]
    if values.ndim != 3 or values.shape[1] != values.shape[2] or not values.shape[1]:
        raise InputError(
            f"`{name}` has shape {values.shape}, but must be (n_w, d, d), frequency first"
            + "; give DCA's patches as a list, with one function for each" * (values.ndim == 2)
        )
    within_limit(len(values), MAX_FREQUENCIES, "frequencies", "use a coarser grid")
    return values


def sigma_from_green(green: ArrayLike, bare: ArrayLike) -> np.ndarray:
    """``bare^-1 - green^-1``, (n_w, d, d)."""
    inverses = []
    for name, given in (("G0", bare), ("G", green)):
        values = as_matrices(given, name)
        singular = np.linalg.svd(values, compute_uv=False)
        if (bad := singular[:, -1] <= EPS * singular[:, 0]).any():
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
