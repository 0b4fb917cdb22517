"""The split of one level's remainder R into the slow part S and F = R - S, on a real grid."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.limits import TINY
from .._base.linalg import clipped, hermitian_part, norm, spectrum, trace
from .._selfenergy.cauchy import CauchyTransform, hat_centers, hat_weights, interpolated

_SIGNIFICANT = 1e-3  # of the slow weight: a weaker narrow pole stays in the fast mode
_NEAR = 30  # grid steps above the axis
_WIDTH = 0.8  # steps; the sum over the grid gets a wider Lorentzian's weight to 1 %
_MISFIT = 0.25  # of the pole's own tail, two points away
_AROUND = np.array([-2, -1, 1, 2])
_REACH = 0.6  # steps from its grid point; a little over half, so that no pole falls between


class NarrowPole(NamedTuple):
    """``residue / (z - position)`` in one `sector`, nearest to the grid `point`."""

    sector: int
    point: int
    position: complex
    residue: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """(n_z, d, d); zero exactly on the pole, where the caller must interpolate."""
        distance = z - self.position
        return self.residue / np.where(distance == 0, np.inf, distance)[:, None, None]


class SlowPart:
    """The spectrum of `remainder` (n_z, n_sectors, d, d) times ``share(w)``.

    The points `z` start with the grid `w`, between which the spectrum is linear. Where Sigma has no
    damping, the remainder has poles that no quadrature sees. Its real part gives their weight.
    """

    def __init__(
        self,
        w: np.ndarray,
        z: np.ndarray,
        remainder: np.ndarray,
        share: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._w, self._z, self._remainder = w, z, remainder
        self._share = share(z.real)[:, None, None, None]
        n_w, on_grid = len(w), self._share[: len(w), 0, 0]
        rho = self._share * _resolved_spectrum(remainder, w, z.real)
        least = _SIGNIFICANT * integral(hat_weights(w), trace(rho[:n_w]).real) / on_grid
        poles = narrow_poles(w, remainder[:n_w], least)
        self._poles = [
            pole._replace(residue=share(np.array(pole.position.real)) * pole.residue)
            for pole in poles
        ]
        self._smooth = remainder
        if poles:
            self._smooth, rho = remainder.copy(), np.zeros_like(remainder)
            for pole, slow in zip(poles, self._poles, strict=True):
                self._smooth[:, pole.sector] -= (term := pole(z))
                rho[:, pole.sector] += self._share[:, 0] * spectrum(term) - spectrum(slow(z))
            self._bridge(self._smooth)
            self._bridge(rho)
            rho += self._share * _resolved_spectrum(self._smooth, w, z.real)
        self._rho = rho

    def moments(self) -> np.ndarray:
        """The integrals of the spectrum times 1, w and about |w|, (3, n_sectors, d, d)."""
        moments = spectral_moments(self._w, self._rho[: len(self._w)])
        for pole in self._poles:
            x = pole.position.real
            moments[:, pole.sector] += np.multiply.outer([1, x, abs(x)], pole.residue)
        return moments

    def split(self, transforms: Sequence[CauchyTransform]) -> tuple[np.ndarray, np.ndarray]:
        """S and F at the points, which are those of `transforms` in turn."""
        w, z, remainder = self._w, self._z, self._remainder
        slow = np.concatenate([transform(self._rho[: len(w)]) for transform in transforms])
        slow -= 1j * np.pi * (z.imag == 0)[:, None, None, None] * self._rho
        for pole in self._poles:
            slow[:, pole.sector] += pole(z)
        fast = remainder - slow
        # On top of a pole that difference cancels badly, but S - share * R is real and smooth.
        if self._poles:
            smooth = hermitian_part(slow - self._share * remainder)
            self._bridge(smooth)
            for pole in self._poles:
                near = self._beside(pole), pole.sector
                share = self._share[near[0], 0]
                slow[near] = share * remainder[near] + smooth[near]
                fast[near] = (1 - share) * remainder[near] - smooth[near]
            # Just above a pole, the linear spectrum's rounding of the corners shows as negative
            # weight in F. It is a damping of the pole, and so belongs to S.
            step = interpolated(w, hat_weights(w), z.real)
            above = (z.imag > 0) & (z.imag < _NEAR * step)
            excess = -1j * np.pi * clipped(spectrum(fast[above]), -np.inf, 0)
            slow[above] += excess
            fast[above] -= excess
        return slow, fast

    def missed(self, weight: np.ndarray) -> tuple[float, float]:
        """The worst sector's share of weight in poles that were not found, and where that is.

        Each shows as a rise of the real part beyond the imaginary part. It stays in the fast mode,
        and so cannot disperse. `weight` (n_sectors,) is what the slow part does hold.
        """
        w, values = self._w, self._smooth[: len(self._w)]
        total, size, step = trace(values), norm(values), np.diff(w)[:, None]
        rise = np.diff(total.real, axis=0)
        between = rise > 2 * np.maximum(-total.imag[1:], -total.imag[:-1])
        # A pole of weight W at distances a and b from its neighbours gives them W / a and W / b.
        residue = step * np.minimum(rise / 4, size[1:] * size[:-1] / (size[1:] + size[:-1] + TINY))
        missed = np.where(between, self._share[1 : len(w), 0, 0] * residue, 0)
        ratio = missed.sum(axis=0) / (missed.sum(axis=0) + weight + TINY)
        return float(ratio.max()), float(w[missed[:, ratio.argmax()].argmax()])

    def _beside(self, pole: NarrowPole) -> np.ndarray:
        """The real points between the two neighbours of the pole's grid point."""
        low, _, high = self._w[pole.point - 1 : pole.point + 2]
        return np.flatnonzero((self._z.imag == 0) & (self._z.real > low) & (self._z.real < high))

    def _bridge(self, values: np.ndarray) -> None:
        """Replace `values` beside each pole, where it cancels badly, by a straight line."""
        for pole in self._poles:
            near, ends = self._beside(pole), [pole.point - 1, pole.point + 1]
            line = interpolated(self._w[ends], values[ends, pole.sector], self._z.real[near])
            values[near, pole.sector] = line


def spectral_moments(w: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The integrals of `rho` times 1, w and about |w|, (3, n_sectors, d, d)."""
    weights = hat_weights(w)
    return np.stack([integral(weights * x, rho) for x in (1, hat_centers(w), np.abs(w) + weights)])


def integral(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sum over the first axis. BLAS would start threads that cost more than it."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    total = np.einsum("w,wx->x", weights, flat.view(float))
    return total.view(flat.dtype).reshape(values.shape[1:])


def _resolved_spectrum(remainder: np.ndarray, w: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The spectrum at `x`, of which `w` is the start, with peaks too narrow for the grid cut down.

    A grid point on top of such a peak would count its height times the step as weight. The
    neighbours see the true weight W as a tail W / step, which is thus the height to allow.
    """
    rho = spectrum(remainder)
    size = np.pad(norm(remainder[: len(w)]), ((1, 1), (0, 0)), mode="edge")
    ceiling = interpolated(w, np.maximum(size[:-2], size[2:]), x)
    narrow = norm(rho) > ceiling
    if narrow.any():
        rho[narrow] = clipped(rho[narrow], 0, ceiling[narrow][:, None])
    return rho


def narrow_poles(w: np.ndarray, values: np.ndarray, least: np.ndarray) -> list[NarrowPole]:
    """The isolated ones of `values` (n_w, n_sectors, d, d), above the weight `least` there."""
    if len(w) < 5:
        return []
    total = trace(values)
    x = [w[2 + shift : len(w) - 2 + shift, None] - w[2:-2, None] for shift in range(-2, 3)]
    f = [total[2 + shift : len(w) - 2 + shift] for shift in range(-2, 3)]
    step = hat_weights(w)[2:-2, None]
    with np.errstate(all="ignore"):  # a function with no pole gives infinities, and fails below
        # constant + residue / (x - position) through three points has slopes in this ratio.
        ratio = (f[3] - f[2]) * x[1] / ((f[1] - f[2]) * x[3])
        position = (ratio * x[3] - x[1]) / (ratio - 1)
        tails = [1 / (offset - position) for offset in x]
        residue = (f[3] - f[1]) / (tails[3] - tails[1])
        found = (position.real > _REACH * x[1]) & (position.real < _REACH * x[3])
        found &= (position.imag > -_WIDTH * step) & (position.imag < 0.1 * step)
        found &= (residue.real > least[2:-2]) & (residue.real > np.abs(residue.imag))
        for far in (0, 4):
            predicted = f[1] + residue * (tails[far] - tails[1])
            found &= np.abs(predicted - f[far]) < _MISFIT * np.abs(residue * tails[far])
    found[1:] &= ~found[:-1].copy()  # a pole midway between two points is seen from both

    poles = []
    for i, sector in np.argwhere(found):
        index, offset = i + 2, position[i, sector]
        where = complex(w[index] + offset.real, min(offset.imag, 0))
        weight = _residue(w[index + _AROUND] - where, values[index + _AROUND, sector])
        poles.append(NarrowPole(sector, index, where, weight))
    return poles


def _residue(distance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The positive weight of the pole in a fit of it, with a linear background, to `values`."""
    unit = np.abs(distance).min()
    terms = (distance[:, None] / unit) ** np.array([-1, 0, 1])
    return clipped(hermitian_part(unit * np.tensordot(np.linalg.pinv(terms)[0], values, 1)), 0)
