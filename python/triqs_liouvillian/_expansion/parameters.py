"""The two expansions, and the broadening that follows the exact one."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array, real_number, whole_number
from .._limits import MAX_LEVELS, within_limit


class _Parameters:
    """Frozen dataclasses that normalise their own fields, and show those that are set."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        shown = [
            f"{name}=..." if isinstance(value, np.ndarray) else f"{name}={value:.6g}"
            for name, value in values.items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LogChain(_Parameters):
    """The logarithmic continued fraction: the default for a sampled self-energy.

    Level n hands on only the slow part ``1 / (1 + |w / Omega_n|**tau)`` of its remainder, with
    ``Omega_n = omega_max * Lambda**(1 - n)``, and keeps the rest as a fast mode F_n(w). The chain
    ends at the first Omega_n that is not above `omega_min`.

    Parameters
    ----------
    Lambda : float
        The ratio between the scales of successive levels, above 1.
    tau : float
        The sharpness of the split, above 2.
    omega_max : float, optional
        By default, the frequency within which 90 % of each orbital's spectral weight lies.
    omega_min : float, optional
        By default, eta or the grid step near w = 0, whichever is larger.
    static : float or array_like, optional
        The static part of a sampled self-energy: a number, a matrix of its size, or one
        matrix a patch, with any double counting already taken off. By default it is found from
        the Kramers-Kronig relation.

    Examples
    --------
    >>> LogChain(omega_max=8)
    LogChain(Lambda=1.2, tau=5, omega_max=8)
    """

    Lambda: float = 1.2
    tau: float = 5.0
    omega_max: float | None = None
    omega_min: float | None = None
    static: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._set("Lambda", real_number(self.Lambda, "Lambda", above=1))
        self._set("tau", real_number(self.tau, "tau", above=2))
        for name in ("omega_max", "omega_min"):
            if getattr(self, name) is not None:
                self._set(name, real_number(getattr(self, name), name, above=0))
        if self.static is not None:
            self._set("static", finite_array(self.static, "static", complex))
        if self.omega_max and self.omega_min and self.omega_min > self.omega_max:
            raise InputError(
                f"`omega_min` = {self.omega_min:g} is above `omega_max` = {self.omega_max:g}; "
                "swap them, or leave one out"
            )


@dataclass(frozen=True, repr=False, eq=False)
class Chain(_Parameters):
    """The plain continued fraction: the default for poles.

    Parameters
    ----------
    depth : int, optional
        The number of levels. What lies deeper is kept exactly, as a remainder. For poles the
        default is every level of full rank; a sampled self-energy needs a depth.

    Examples
    --------
    >>> Chain(depth=20)
    Chain(depth=20)
    """

    depth: int | None = None

    def __post_init__(self) -> None:
        if self.depth is not None:
            self._set("depth", whole_number(self.depth, "depth", at_least=1))
            within_limit(self.depth, MAX_LEVELS, "levels", "lower `depth`")


@dataclass(frozen=True, repr=False, eq=False)
class Gaussian(_Parameters):
    """CFE+Gaussian broadening of a discrete self-energy (Kovalska et al., 2025).

    The first `levels` of the continued fraction are kept, and each pole of the rest becomes a
    Gaussian. That leaves the spectral moments 0 to ``2 * levels + 1`` unchanged. The Liouvillian
    scheme broadens Sigma_k after interpolation, and the others the cluster's self-energy.

    Parameters
    ----------
    width : float
        The standard deviation.
    levels : int
        The number of exact levels.

    Examples
    --------
    >>> Gaussian(0.15)
    Gaussian(width=0.15, levels=1)
    """

    width: float
    levels: int = 1

    def __post_init__(self) -> None:
        self._set("width", real_number(self.width, "width", above=0))
        self._set("levels", whole_number(self.levels, "levels", at_least=0))
