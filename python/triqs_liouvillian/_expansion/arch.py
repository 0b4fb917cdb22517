"""The grid on which a weakly damped self-energy is expanded: an arch above the real axis.

Where Sigma is weakly damped, each remainder R has peaks much narrower than any feature of Sigma,
and true poles where the damping vanishes. No real grid integrates those well enough. But R is
analytic, and on the arch it is smooth.

With the slow share written as a sum of poles, ``f(x) = sum_j c_j / (x - z_j)``, the Cauchy
transform of f times the spectrum of R is, exactly,

    S(z) = f(z) R(z) - sum_j c_j R(z_j) / (z - z_j),

and Cauchy's formula on the arch gives each R(z_j). On the real axis that sum is Hermitian and
smooth, so S and F = R - S share every peak of R in the ratio f : 1 - f, however narrow it is.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.limits import AT_ONCE
from .._base.linalg import dagger, from_eigenvalues, hermitian_part, slices, spectrum
from .._selfenergy.poles import Poles
from .._selfenergy.smooth import smoothly

MAX_TAU = 20  # a sharper share has its poles too near the axis for an arch to pass below them
MIN_LAMBDA = 1.01  # closer levels need so low an arch that it has over 10,000 points
_FACTORS, _SPACING = 3, 2.1  # on each side of x = 1, and in log x**2: they give f to about 1e-4
_STEEPEST = 0.2  # radians; each level magnifies errors by about exp(angle / log Lambda)
_PER_HEIGHT = 4  # points; the trapezoidal rule then errs by exp(-2 pi 4) = 1e-11
_REACH = 30  # times the largest z_j; Cauchy's formula is damped by the fourth power of this
_JUST_ABOVE = 1e-4  # of the least step: Sigma changes by less than its interpolation errs
_FAR = 1e6  # of Omega: beyond it f is below 1e-35, and its polynomials might overflow
_KEPT = 4  # matrices of weights, of 32 MB each; any more are made again for each level
_LEAST_WEIGHT = 1e-4  # of Omega**2: inside a gap, errors grow to a tenth of this


class Arch:
    """The points ``low * sinh(s + i angle)`` for a chain with the scales `omegas`.

    It rises in proportion to |w|, and so resolves every scale with the same number of points.
    """

    def __init__(self, omegas: np.ndarray, tau: float) -> None:
        self._top, self._bottom, self.poles, self.residues = _rational_share(tau)
        log_lambda = np.log(omegas[0] / omegas[1]) if len(omegas) > 1 else np.inf
        angle = min(_STEEPEST, 2 * log_lambda, np.pi / (3 * tau))
        low, high = omegas[-1] * np.abs(self.poles).min(), omegas[0] * np.abs(self.poles).max()
        half = np.ceil(np.arcsinh(_REACH * high / low) * _PER_HEIGHT / angle)
        s = angle * (np.arange(-half, half + 1) / _PER_HEIGHT + 1j)
        self.points, self._measure = low * np.sinh(s), np.cosh(s)
        self._low, self._high, self._angle = low, high, angle
        self._upward: tuple[Any, list[np.ndarray]] = None, []

    def from_samples(self, w: np.ndarray, dynamic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sigma - static at `points`, and its moments, from samples (n_sectors, n_w, d, d)."""
        # The deep levels magnify w = 0, where the given real part must thus hold exactly. The
        # transform is compared with it just above that point.
        top = self.points[len(self.points) // 2].imag
        height = _JUST_ABOVE * min(top, np.diff(w).min())
        z = np.r_[self.points, 1j * height]
        near = np.exp(np.arange(np.log(height) - 1, np.log(top) + 1, 1 / _PER_HEIGHT))
        edges = np.union1d(w, np.clip(np.r_[self.points.real, near, -near], w[0], w[-1]))

        values = np.zeros((len(z), *dynamic[:, 0].shape), dtype=complex)
        moments = np.zeros_like(values[:3])
        for part in slices(len(edges) - 1, 1 + AT_ONCE // (2 * len(z) + values[0].size)):
            half = (edges[1:][part] - edges[part])[:, None] / 2
            # Two Gauss points integrate a cubic exactly, and as poles they are exactly causal.
            x = (edges[part, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))).ravel()
            weights = np.stack([spectrum(smoothly(w, sector, x)) for sector in dynamic], axis=1)
            weights *= half.repeat(2)[:, None, None, None]
            values += _pole_sum(z, x, weights)
            moments += _moments(x, weights)
        at_zero = np.concatenate([smoothly(w, sector, np.zeros(1)) for sector in dynamic])
        return values[:-1] + hermitian_part(at_zero - values[-1]), moments

    def from_poles(self, sectors: Sequence[Poles], eta: float) -> tuple[np.ndarray, np.ndarray]:
        """As `from_samples`, for poles that are taken at z + i eta."""
        values = [sector(self.points + 1j * eta) - sector.static for sector in sectors]
        moments = [_moments(sector.energies, sector.weights) for sector in sectors]
        return np.stack(values, axis=1), np.stack(moments, axis=1)

    def share(self, z: np.ndarray, omega: float) -> np.ndarray:
        """f(z / omega)."""
        y = np.where(np.abs(z) < _FAR * omega, z / omega, _FAR) ** 2
        return np.asarray(self._bottom(y) / (self._bottom(y) + self._top(y)))

    def above(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The points among `z` that lie above the arch, with their `cauchy` weights, in parts."""
        above = (np.arcsinh(z / self._low + 0j).imag > self._angle) & (np.abs(z) < 2 * self._high)
        index = np.flatnonzero(above)
        parts = [index[part] for part in slices(len(index), 1 + AT_ONCE // len(self.points))]
        known, kept = self._upward
        if known is not z:  # each level asks for the same points
            kept = [self.cauchy(z[part]) for part in parts[:_KEPT]]
            self._upward = z, kept
        for n, part in enumerate(parts):
            yield part, kept[n] if n < _KEPT else self.cauchy(z[part])

    def cauchy(self, z: np.ndarray) -> np.ndarray:
        """The weights (n_z, n_points) that carry an analytic function from the arch up to `z`."""
        z = z[:, None]
        # This factor has no pole above the arch, and lets R grow like z without reaching its ends.
        damping = np.square(np.square(np.abs(z) / (self.points + 1j * np.abs(z))))
        weights = self._measure * damping / (self.points - z)
        return weights / weights.sum(axis=1, keepdims=True)


class SlowPartOnArch:
    """The slow part below `omega` of a `remainder` on the `arch`, (n_points, n_sectors, d, d)."""

    #: An arch passes above every peak.
    missed = 0.0, 0.0

    def __init__(self, arch: Arch, remainder: np.ndarray, omega: float) -> None:
        poles, factors = omega * arch.poles, -omega * arch.residues[:, None, None, None]
        at_poles = np.tensordot(arch.cauchy(poles), remainder, 1)
        # A channel with a gap runs out of weight, which would end the chain for all of them. A
        # faint damping keeps it going. On the real axis that would be negative weight in F.
        weights, vectors = np.linalg.eigh(2 * hermitian_part((factors * at_poles).sum(axis=0)))
        lacking = 1 / (1 + (weights / (_LEAST_WEIGHT * omega**2)) ** 2)
        self._damping = -1j * _LEAST_WEIGHT * omega * from_eigenvalues(lacking, vectors)
        residues = factors * (at_poles + self._damping)
        weight, first = 2 * hermitian_part(np.tensordot([poles**0, poles], residues, 1))
        self._arch, self._omega = arch, omega
        self._poles = np.r_[poles, poles.conj()], np.r_[residues, dagger(residues)]
        #: The integrals of the spectrum times 1, w and about |w|, (3, n_sectors, d, d).
        self.moments = np.stack([weight, first, omega * weight])
        #: S on the arch.
        self.values = self._formula(remainder, arch.points)
        self.nbytes = self.values.nbytes

    def split(self, remainder: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """S and F at the points `z`, where R is `remainder`."""
        slow = self._formula(remainder, z)
        # Above the arch the formula for S would magnify rounding, and Cauchy's takes over.
        for index, weights in self._arch.above(z):
            slow[index] = np.tensordot(weights, self.values, 1)
        return slow, remainder - slow

    def _formula(self, remainder: np.ndarray, z: np.ndarray) -> np.ndarray:
        slow = (
            remainder + np.multiply.outer(z.imag > 0, self._damping)
            if z.imag.any()
            else remainder.copy()
        )
        slow *= self._arch.share(z, self._omega)[:, None, None, None]
        slow += _pole_sum(z, *self._poles)
        return slow


def _rational_share(tau: float) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """``|x|**tau`` as a ratio of polynomials in x**2; the z_j above the axis, and their c_j.

    Zeros and poles that alternate along log x**2 give the fractional power, and keep it positive.
    """
    Polynomial = np.polynomial.Polynomial
    whole, fraction = divmod(tau / 2, 1)
    centers = np.arange(-_FACTORS, _FACTORS + 1)
    top = Polynomial.fromroots(-np.exp(_SPACING * (centers - fraction / 2)))
    top *= Polynomial.basis(int(whole))
    # An error in the static part gives R a strong pole far outside the window, which f must drop.
    top *= Polynomial([1, 0, np.exp(-2 * _SPACING * (_FACTORS + 0.5))])
    bottom = Polynomial.fromroots(-np.exp(_SPACING * (centers[:-1] + fraction / 2)))
    top, bottom = top / top(1), bottom / bottom(1)
    total = top + bottom
    y = total.roots().astype(complex)
    y -= total(y) / total.deriv()(y)
    poles = 1j * np.sqrt(-y)
    return top, bottom, poles, bottom(y) / (2 * poles * total.deriv()(y))


def _pole_sum(z: np.ndarray, poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.tensordot(1 / (z[:, None] - poles), weights, 1)


def _moments(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sums of `weights` times 1, x and |x|."""
    return np.tensordot([x**0, x, np.abs(x)], weights, 1)
