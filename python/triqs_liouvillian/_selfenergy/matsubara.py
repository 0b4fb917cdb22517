"""A self-energy that is known by its values at Matsubara frequencies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import exposed, finite_array, real_number
from .._base.errors import Choice, InputError, Message, warn
from .._base.limits import PRINTED, ROUNDING
from .._base.linalg import dagger, eigenvalues, norm, read_only, spectrum
from .interface import N_PROBES, Frequencies, Tabulated, as_matrices
from .sampled import MAX_NONCAUSAL_WEIGHT

_NOISE = 0.01  # Monte Carlo noise gives at most this share of the weight the wrong sign
_FLAT = 1e-3  # of Sigma: a spectrum that stays below it may be noise alone
_HEAD = 4  # so many of the lowest frequencies are no tail, even at a high temperature
_MIRRORED = 0.5  # causal data of one sign miss Sigma(-iw) = Sigma(iw)^+ by 1 or more, noise too
_PROBED = 16  # times the first frequency


class Matsubara(Tabulated):
    """A self-energy at fermionic Matsubara frequencies, ``w_n = (2 n + 1) pi / beta``.

    A frequency that is given with one sign only follows from ``Sigma(-i w) = Sigma(i w)^+``.

    Parameters
    ----------
    beta : float
        The inverse temperature.
    data : (n_w, d, d) or (n_w,) array_like
        Sigma(i w_n), in ascending order of n unless `n` is given.
    positive_only : bool
        Whether `data` starts at n = 0. Otherwise it runs from -n_w / 2 to n_w / 2 - 1, as on
        TRIQS's ``MeshImFreq``. Data that plainly hold both signs are read so, with a warning.
    n : (n_w,) array_like of int, optional
        The index of each row of `data`: in any order, of either sign, and with any gaps. It takes
        the place of `positive_only`.

    Examples
    --------
    >>> Matsubara(np.pi, [-1j, -0.5j]).w.imag.tolist()
    [1.0, 3.0]
    >>> Matsubara(np.pi, [-0.1j, 1j], n=[10, -1]).w.imag.tolist()
    [-1.0, 21.0]
    """

    _kind, _stored = "matsubara", ("w", "data", "beta")
    #: The DLR mesh on which the data came, and to which a result goes back.
    _dlr: Mapping[str, Any] | None = None

    def __init__(
        self,
        beta: float,
        data: ArrayLike,
        *,
        positive_only: bool = True,
        n: ArrayLike | None = None,
    ) -> None:
        self._beta = real_number(beta, "beta", above=0)
        values = as_matrices(data)
        indices = _run(values, positive_only) if n is None else _indices(n, len(values))
        order = np.argsort(indices)
        self._data = read_only(values[order])
        self._w = Frequencies.indexed(self._beta, indices[order]).w

    beta: float = exposed("_beta", "The inverse temperature.")

    @property
    def n(self) -> np.ndarray:
        """The index of each frequency, (n_w,)."""
        return self._frequencies.n

    @property
    def _frequencies(self) -> Frequencies:
        return Frequencies(self._w, self._beta, self._dlr)

    @classmethod
    def _on(cls, axis: Frequencies, data: ArrayLike) -> "Matsubara":
        """The function with these values at the Matsubara frequencies `axis`."""
        function = cls(real_number(axis.beta, "beta"), data, n=axis.n)
        function._dlr = axis.dlr
        return function

    @classmethod
    def _restored(cls, tree: Mapping[str, Any], eta: float) -> "Matsubara":
        return cls._on(Frequencies.from_tree(tree), tree["data"])

    def _check_known(self, z: np.ndarray, broadened: bool) -> None:
        self._at(z)

    def _probes(self, sectors: Sequence[Any]) -> list[np.ndarray]:
        """Means over the low frequencies, since a solver's noise grows as w_n^2."""
        y = np.unique(np.abs(self._w))
        weights = 1 / (1 + (y / np.geomspace(y[0], _PROBED * y[0], N_PROBES)[:, None]) ** 2) ** 3
        weights /= weights.sum(axis=1, keepdims=True)
        return [np.tensordot(weights, sector._at(1j * y), 1) for sector in sectors]

    def _at(self, z: np.ndarray) -> np.ndarray:
        """The values at some of the Matsubara frequencies; the other sign follows by symmetry."""
        own, exact = self.n, z.imag * self._beta / (2 * np.pi) - 0.5
        n = np.rint(exact)
        mirrored = ~np.isin(n, own)
        wanted = np.where(mirrored, -1 - n, n)
        if z.real.any() or np.abs(exact - n).max() > PRINTED or not np.isin(wanted, own).all():
            raise InputError(
                f"a Matsubara self-energy is known only at its own frequencies (beta = "
                f"{self._beta:g}, up to {np.abs(self._w).max():.6g}i"
                f"{'' if self._frequencies.dense else ', with gaps'}); any others need analytic "
                "continuation first, so give `interpolate` $continuation",
                continuation=Choice.MAXENT,
            )
        values = self._data[np.searchsorted(own, wanted)]
        return np.where(mirrored[:, None, None], dagger(values), values)

    def _alike(self, parts: Sequence[Any]) -> list[Any]:
        alike = super()._alike(parts)
        # A wide gap makes the comparison of grids too lenient.
        if any(not np.array_equal(part.n, self.n) for part in parts):
            raise InputError("blocks to be joined have different frequencies; put them on one mesh")
        return alike

    def _screened(
        self, sectors: Sequence[Any], eta: float, statics: Any, doubts: list[str]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        """Refuse or warn of a Matsubara self-energy whose imaginary part has the wrong sign."""
        iw = self._w.imag
        data = np.stack([sector.data for sector in sectors])
        # Dividing by the frequency keeps the noisy tail of a Monte Carlo run from dominating.
        levels = eigenvalues(spectrum(data)) / iw[:, None]
        flat = np.abs(levels * iw[:, None]).max() < _FLAT * norm(data).min()
        if flat and abs(np.sign(levels).mean()) < 1 / 2:  # a constant, with noise of either sign
            return sectors, {}
        wrong = np.maximum(-levels, 0).sum(axis=(0, 2))
        weight = np.abs(levels).sum(axis=(0, 2)) + ROUNDING * norm(data).sum(axis=0) / np.abs(iw)
        # The share of the wrong sign up to each frequency: a tail spoils only the last of these.
        heights, rank = np.unique(np.abs(iw), return_inverse=True)
        wrong, weight = (np.bincount(rank, part).cumsum() for part in (wrong, weight))
        first = min(_HEAD, len(heights)) - 1
        heights, shares = heights[first:], (wrong / np.where(weight, weight, 1))[first:]
        problem = "Im Sigma(i w_n) has the sign of w_n for {:.0%} of its weight".format
        if shares.min() > MAX_NONCAUSAL_WEIGHT:
            if shares.max() > 1 - MAX_NONCAUSAL_WEIGHT:
                raise InputError(
                    f"{problem(shares.max())}, as for an advanced function; "
                    "pass its conjugate transpose"
                )
            raise InputError(
                f"{problem(shares[-1])}, and not only in its tail, so it is not causal; check the "
                "solver's output, and that `positive_only` or `n` gives each row its frequency"
            )
        if shares[-1] > _NOISE:
            doubt = f"{problem(shares[-1])}, so the input is not quite causal"
            if shares[0] <= _NOISE:
                start = heights[np.argmax(shares > _NOISE)]
                cure = "fit that tail or cut it off, if the result is needed there"
                doubt = Message(f"{doubt} in its tail, from about {start:.3g}i on", cure)
            doubts.append(doubt)
        return sectors, {}


def _run(data: np.ndarray, positive_only: bool) -> np.ndarray:
    """The indices of `data` on a mesh without gaps."""
    n_w = len(data)
    if not n_w or (n_w % 2 and not positive_only):
        raise InputError(
            f"`data` has {n_w} frequencies, but a fermionic mesh with both signs has an even "
            "number, and none is empty; check `positive_only`"
        )
    both = np.arange(n_w) - n_w // 2
    if positive_only and not n_w % 2 and _is_mirrored(data, both):
        warn(
            "the first half of `data` is the mirror image of the second, so it was read as "
            "negative and positive frequencies; pass $positive_only to say so",
            positive_only=False,
        )
        return both
    return np.arange(n_w) if positive_only else both


def _is_mirrored(data: np.ndarray, n: np.ndarray) -> bool:
    """Whether Im Sigma is odd in the frequency with these indices, above all at low ones."""
    rho, weights = spectrum(data), 1 / np.abs(2 * n + 1)
    even, odd = (weights @ norm(rho + sign * rho[::-1]) for sign in (1, -1))
    return bool(even + ROUNDING * (weights @ norm(data)) < _MIRRORED * odd)


def _indices(n: ArrayLike, n_w: int) -> np.ndarray:
    indices = np.atleast_1d(finite_array(n, "n", int))
    if indices.shape != (n_w,) or not n_w:
        raise InputError(
            f"`n` has shape {indices.shape} and `data` {n_w} frequencies; give one index for "
            "each, and at least one"
        )
    values, counts = np.unique(indices, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"`n` holds {values[counts.argmax()]} more than once; average those rows")
    return indices
