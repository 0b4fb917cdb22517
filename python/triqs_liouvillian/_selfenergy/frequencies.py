"""The frequencies on which a result is given."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array, real_number, whole_number
from .._limits import MAX_FREQUENCIES, within_limit
from .._linalg import read_only
from .sampled import matsubara_frequencies

#: The default number of positive Matsubara frequencies, as in TRIQS.
N_IW = 1025


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Real or complex points `w`; with `beta`, a fermionic Matsubara mesh of values i w_n."""

    w: np.ndarray
    beta: float | None = None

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
        within_limit(2 * n_iw, MAX_FREQUENCIES, "frequencies", "lower `n_iw`")
        return cls(matsubara_frequencies(beta, n_iw)[n_iw if positive_only else 0 :], beta)

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.w)

    def z(self, eta: float) -> np.ndarray:
        """w + i eta. Matsubara frequencies are exact, and take no eta."""
        return self.w + 1j * (eta if self.beta is None else 0.0)
