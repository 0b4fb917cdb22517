"""A cluster's Matsubara data together with their fit, which stands in for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.limits import ROUNDING, TINY
from .._base.linalg import norm, spectrum, trace
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.interface import Frequencies
from .._selfenergy.matsubara import Matsubara
from .._selfenergy.poles import spectral_range
from .._selfenergy.sampled import Continuum
from .fit import Choices, Fit, fitted, variants

_LOWEST = 0.01  # of pi T: far below what Matsubara data resolve
_TAIL = 1.3  # ratio of the steps that extend the grid beyond the spectrum
_REACH = 30  # times the extent of band and spectrum: wider than any picture
_CHORD = 0.01  # of the spectrum: a chord may miss it by so much, and a cubic then does by far less
_FAINT = 1e-6  # of the strongest channel: a weaker one is rounding, and needs no resolution
_SHOWN = 0.995  # of the weight of Sigma lies within the default frequencies
_POINTS = 2001  # of these


@dataclass(frozen=True, eq=False)
class Continuation:
    """The Matsubara `sectors` of a cluster, and their `fit` under these `choices`."""

    sectors: tuple[Matsubara, ...]
    choices: Choices
    fit: Fit

    @classmethod
    def of(cls, sectors: Sequence[Matsubara], choices: Choices) -> "Continuation":
        """Fit `sectors`."""
        return cls(tuple(sectors), choices, fitted(choices, *_arrays(sectors)))

    @cached_property
    def variants(self) -> list["Continuation"]:
        """Refits that the data allow equally well."""
        others = variants(self.choices, *_arrays(self.sectors), self.fit)
        return [replace(self, fit=fit) for fit in others]

    def height(self, eta: float) -> float:
        """The Im z at which the fit is taken for this eta.

        On the axis itself, the arbitrary width of a sharp pole would turn into quasiparticles of
        no weight but of any height, inside a gap.
        """
        return max(eta, _LOWEST * np.pi / self.sectors[0].beta)

    def sampled(self, eta: float, band: float) -> tuple[Continuum, ...]:
        """The fit at its `height`, on a fine grid that reaches far beyond the `band`."""
        w, eta = self.fit.w, self.height(eta)
        end = _REACH * (band + np.abs(w).max())
        left, right = (_beyond(side, end) for side in (-w[1::-1], w[-2:]))
        w, values = _resolved(self.fit, np.concatenate([-left[::-1], w, right]), eta)
        pairs = zip(values, self.fit.static, strict=True)
        return tuple(Continuum(w, data, static, eta) for data, static in pairs)

    def frequencies(self, band: float) -> Frequencies:
        """An even grid that holds the spectrum of Sigma, and a `band` of this extent."""
        weights = hat_weights(self.fit.w) * trace(self.fit.spectrum).real.sum(axis=0)
        of_sigma = spectral_range(self.fit.w, weights, _SHOWN) if weights.any() else 0.0
        # Where a band and a pole of Sigma meet, they push one another apart by their coupling.
        coupling = np.sqrt(weights.sum() / (len(self.sectors) * self.sectors[0].size))
        edge = float(f"{max(of_sigma, band) + coupling:.2g}")
        return Frequencies.points(np.linspace(-edge, edge, _POINTS))


def _arrays(sectors: Sequence[Matsubara]) -> tuple[np.ndarray, np.ndarray]:
    return sectors[0].w.imag, np.stack([sector.data for sector in sectors])


def _resolved(fit: Fit, w: np.ndarray, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """The grid `w` with its steps halved until they resolve the `fit` at eta, and those values.

    The fit's own grid suits its spectrum on the axis, but not the flanks that eta gives a peak.
    """
    values, steps = fit(w + 1j * eta), np.arange(len(w) - 1)
    while (steps := steps[np.diff(w)[steps] > eta / 8]).size:  # nothing is sharper than eta
        middle = (w[steps] + w[steps + 1]) / 2
        between = fit(middle + 1j * eta)
        rho, chord = spectrum(between), spectrum(values[:, steps] + values[:, steps + 1]) / 2
        floor = _FAINT * norm(rho) + ROUNDING * norm(between) + TINY
        missed = np.linalg.solve(rho + floor[..., None, None] * np.eye(rho.shape[-1]), chord - rho)
        coarse = (trace(missed @ missed).real > _CHORD**2).any(axis=0)
        steps = steps[coarse] + 1
        w = np.insert(w, steps, middle[coarse])
        values = np.insert(values, steps, between[:, coarse], axis=1)
        steps += np.arange(len(steps))
        steps = np.sort(np.r_[steps - 1, steps])
    return w, values


def _beyond(last_two: np.ndarray, end: float) -> np.ndarray:
    """Growing steps from the second of two points to `end`. The first step equals the last."""
    step = last_two[1] - last_two[0]
    count = np.log1p((end - last_two[1]) * (_TAIL - 1) / step) / np.log(_TAIL)
    return np.asarray(last_two[1] + step * np.cumsum(_TAIL ** np.arange(np.ceil(count))))
