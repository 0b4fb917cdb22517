"""A self-energy that is known by its values at Matsubara frequencies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, real_number
from .._base.errors import InputError
from .._base.limits import PRINTED, ROUNDING
from .._base.linalg import dagger, eigenvalues, norm, spectrum
from .interface import Frequencies, Tabulated, as_matrices
from .sampled import MAX_NONCAUSAL_WEIGHT

_NOISE = 0.01  # Monte Carlo noise gives at most this share of the weight the wrong sign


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

    _kind, _stored = "matsubara", ("w", "data", "beta")

    def __init__(self, beta: float, data: ArrayLike, *, positive_only: bool = True) -> None:
        self._beta = real_number(beta, "beta", above=0)
        self._data = as_matrices(data)
        n_w = len(self._data)
        if not n_w or (n_w % 2 and not positive_only):
            raise InputError(
                f"`data` has {n_w} frequencies, but a fermionic mesh with both signs has an even "
                "number, and none is empty; check `positive_only`"
            )
        self._w = Frequencies.matsubara(beta, n_w if positive_only else n_w // 2, positive_only).w

    beta: float = exposed("_beta", "The inverse temperature.")

    @property
    def _frequencies(self) -> Frequencies:
        return Frequencies(self._w, self._beta)

    @classmethod
    def _restored(cls, tree: Mapping[str, Any], eta: float) -> "Matsubara":
        return cls(tree["beta"], tree["data"], positive_only=bool(tree["w"][0].imag > 0))

    def _check_known(self, z: np.ndarray, broadened: bool) -> None:
        self._at(z)

    def _at(self, z: np.ndarray) -> np.ndarray:
        """The values at some of the Matsubara frequencies; negative ones follow by symmetry."""
        first = round(self._w[0].imag * self._beta / (2 * np.pi) - 0.5)
        n = z.imag * self._beta / (2 * np.pi) - 0.5
        mirrored = n < first - 0.5
        index = np.rint(np.where(mirrored, -1 - n, n)).astype(int) - first
        if z.real.any() or np.abs(n - np.rint(n)).max() > PRINTED or index.max() >= len(self._w):
            raise InputError(
                f"a Matsubara self-energy is known only at its own frequencies (beta = "
                f"{self._beta:g}, up to {self._w[-1].imag:.6g}i); any others need analytic "
                "continuation first"
            )
        return np.where(mirrored[:, None, None], dagger(self._data[index]), self._data[index])

    def _screened(
        self, sectors: Sequence[Any], eta: float, statics: Any, doubts: list[str]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        """Refuse or warn of a Matsubara self-energy whose imaginary part has the wrong sign."""
        iw = self._w.imag
        data = np.stack([sector.data for sector in sectors])
        # Dividing by the frequency keeps the noisy tail of a Monte Carlo run from dominating.
        levels = eigenvalues(spectrum(data)) / iw[:, None]
        rounding = ROUNDING * (norm(data) / np.abs(iw)).sum()
        share = -levels[levels < 0].sum() / (np.abs(levels).sum() + rounding or 1)
        problem = f"Im Sigma(i w_n) has the sign of w_n for {share:.0%} of its weight"
        if share > 1 - MAX_NONCAUSAL_WEIGHT:
            raise InputError(
                f"{problem}, as for an advanced function; pass its conjugate transpose"
            )
        if share > MAX_NONCAUSAL_WEIGHT:
            raise InputError(
                f"{problem}, so it is not causal; check the solver's output, and fit its noisy tail"
            )
        if share > _NOISE:
            doubts.append(f"{problem}, so the input is not quite causal")
        return sectors, {}
