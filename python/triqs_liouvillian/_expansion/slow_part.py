"""The split of one level's remainder R into the slow part S and F = R - S, on a real grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.limits import TINY
from .._base.linalg import clipped, hermitian_part, norm, packed_spectrum, spectrum, trace, unpacked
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
    """The spectrum of `remainder` (n_w, n_sectors, d, d) on the grid `w`, times ``share(w)``.

    Between the grid points the spectrum is linear. Where Sigma has no damping, the remainder has
    poles that no quadrature sees. Its real part gives their weight.
    """

    def __init__(
        self, w: np.ndarray, remainder: np.ndarray, share: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._w, self._share = w, share
        self._poles: list[NarrowPole] = []
        self._rho, smooth = self._spectrum(w, remainder, on_grid=True)
        least = _SIGNIFICANT * integral(hat_weights(w), trace(self._rho)) / share(w)[:, None]
        self._poles = narrow_poles(w, remainder, least)
        # Any other points are split together with the grid points on both sides of each pole.
        self._ends = np.array([p.point + side for p in self._poles for side in (-1, 1)], dtype=int)
        self._at_ends = remainder[self._ends]
        if self._poles:
            rho, smooth = self._spectrum(*self._with_ends(w, remainder), on_grid=True)
            self._rho, smooth = rho[: len(w)], smooth[: len(w)]
        #: The integrals of the spectrum times 1, w and about |w|, (3, n_sectors, d, d).
        self.moments = self._moments()
        #: The worst sector's share of weight in poles that were not found, and where that is.
        self.missed = self._missed(smooth)

    @property
    def nbytes(self) -> int:
        return self._rho.nbytes

    def _moments(self) -> np.ndarray:
        moments = unpacked(spectral_moments(self._w, self._rho))
        for pole in map(self._slow_pole, self._poles):
            x = pole.position.real
            moments[:, pole.sector] += np.multiply.outer([1, x, abs(x)], pole.residue)
        return moments

    def split(self, remainder: np.ndarray, z: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """S and F at the points `z`, by default the grid, where R is `remainder`."""
        w, n = self._w, len(remainder)
        transformed = CauchyTransform(w, z)(self._rho)
        on_grid, (z, remainder) = z is None, self._with_ends(w if z is None else z, remainder)
        if self._poles:
            if on_grid:  # which comes first
                self._transformed_ends = transformed[self._ends]
            transformed = np.concatenate([transformed, self._transformed_ends])
        rho = self._rho if on_grid and not self._poles else self._spectrum(z, remainder)[0]
        im = rho * (-np.pi * (z.imag == 0))[:, None, None, None]
        slow = unpacked(transformed.real, im + transformed.imag if z.imag.any() else im)
        for pole in map(self._slow_pole, self._poles):
            slow[:, pole.sector] += pole(z)
        fast = remainder - slow
        # On top of a pole that difference cancels badly, but S - share * R is real and smooth.
        if self._poles:
            shares = self._share(z.real)[:, None, None, None]
            smooth = hermitian_part(slow - shares * remainder)
            self._bridge(z, smooth)
            for pole in self._poles:
                near = self._beside(z, pole), pole.sector
                share = shares[near[0], 0]
                slow[near] = share * remainder[near] + smooth[near]
                fast[near] = (1 - share) * remainder[near] - smooth[near]
            # Just above a pole, the linear spectrum's rounding of the corners shows as negative
            # weight in F. It is a damping of the pole, and so belongs to S.
            step = interpolated(w, hat_weights(w), z.real)
            above = (z.imag > 0) & (z.imag < _NEAR * step)
            excess = -1j * np.pi * clipped(spectrum(fast[above]), -np.inf, 0)
            slow[above] += excess
            fast[above] -= excess
        return slow[:n], fast[:n]

    def _with_ends(self, z: np.ndarray, remainder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._poles:
            return z, remainder
        return np.concatenate([z, self._w[self._ends]]), np.concatenate([remainder, self._at_ends])

    def _slow_pole(self, pole: NarrowPole) -> NarrowPole:
        return pole._replace(residue=self._share(np.array(pole.position.real)) * pole.residue)

    def _spectrum(
        self, z: np.ndarray, remainder: np.ndarray, on_grid: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The packed slow spectrum that the poles leave at `z`, and the remainder without them.

        A grid point on top of a peak that is too narrow would count its height times the step as
        weight. The neighbours see the true weight W as a tail W / step, which is thus the height
        to allow. That ceiling is set if the points start `on_grid`.
        """
        w, share = self._w, self._share(z.real)[:, None, None, None]
        smooth, beside = remainder, None
        if self._poles:
            smooth, beside = remainder.copy(), np.zeros(remainder.shape)
            for pole in self._poles:
                smooth[:, pole.sector] -= (term := pole(z))
                beside[:, pole.sector] += packed_spectrum(
                    share[:, 0] * term - self._slow_pole(pole)(z)
                )
            self._bridge(z, smooth)
            self._bridge(z, beside)
        if on_grid:
            size = norm(smooth[: len(w)])
            self._ceiling = np.maximum(np.r_[size[:1], size[:-1]], np.r_[size[1:], size[-1:]])
        rho = packed_spectrum(smooth)
        ceiling = self._ceiling if z is w else interpolated(w, self._ceiling, z.real)
        if (narrow := norm(rho) > ceiling).any():
            lower = clipped(spectrum(smooth[narrow]), 0, ceiling[narrow][:, None])
            rho[narrow] = lower.real + lower.imag
        rho *= share
        return rho if beside is None else rho + beside, smooth

    def _missed(self, values: np.ndarray) -> tuple[float, float]:
        """A pole shows as a rise of the real part of `values` beyond their imaginary part.

        One that was not found stays in the fast mode, and so cannot disperse.
        """
        w, weight = self._w, trace(self.moments[0]).real
        total, step = trace(values), np.diff(w)[:, None]
        rise = np.diff(total.real, axis=0)
        between = rise > 2 * np.maximum(-total.imag[1:], -total.imag[:-1])
        if not between.any():
            return 0.0, 0.0
        size = norm(values)
        # A pole of weight W at distances a and b from its neighbours gives them W / a and W / b.
        residue = step * np.minimum(rise / 4, size[1:] * size[:-1] / (size[1:] + size[:-1] + TINY))
        missed = np.where(between, self._share(w[1:, None]) * residue, 0)
        ratio = missed.sum(axis=0) / (missed.sum(axis=0) + weight + TINY)
        return float(ratio.max()), float(w[missed[:, ratio.argmax()].argmax()])

    def _beside(self, z: np.ndarray, pole: NarrowPole) -> np.ndarray:
        """The real points between the two neighbours of the pole's grid point."""
        low, _, high = self._w[pole.point - 1 : pole.point + 2]
        return np.flatnonzero((z.imag == 0) & (z.real > low) & (z.real < high))

    def _bridge(self, z: np.ndarray, values: np.ndarray) -> None:
        """Replace `values` beside each pole, where it cancels badly, by a straight line."""
        pairs = np.arange(-len(self._ends), 0).reshape(-1, 2)
        for pole, ends in zip(self._poles, pairs, strict=True):
            near = self._beside(z, pole)
            line = interpolated(z.real[ends], values[ends, pole.sector], z.real[near])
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
        found = (position.real > _REACH * x[1]) & (position.real < _REACH * x[3])
        found &= (position.imag > -_WIDTH * step) & (position.imag < 0.1 * step)
        if not found.any():
            return []
        tails = [1 / (offset - position) for offset in x]
        residue = (f[3] - f[1]) / (tails[3] - tails[1])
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
