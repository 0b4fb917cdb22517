"""The default model: the spectrum that the entropy prefers where the data say nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._selfenergy.cauchy import hat_weights
from .entropy import ROUGH, Solution, Style, continued, solve, square
from .noise import Channel, kernel, rows

_FLOOR = 1e-8  # of a default model's peak: lets the data place weight anywhere in the window
_PEAK_POINTS = 100  # added where the weight lies, so that a sharp pole is not pinned to the grid
_REFINEMENTS = 3  # each narrows the step at a pole about fivefold
_ROOM = 1.5  # the first default model is this much wider than the most compact spectrum
_BROAD = 0.01  # the share of a Gaussian in the default model, so that no valley is final
_ALIKE = 0.1  # moments that agree this well are taken for those of one orbital
_COHERENCE = 2 ** np.arange(0.5, 12, 0.5)  # Omega over pi T, up to the lowest temperatures
_DAMPINGS = np.array([0.5, 1, 2])  # gamma over pi T: 1 in theory, less for a ground state
_REAL_DIP = 3  # a dip must cut the relative entropy by this; any two parameters gain a little
_MATCHES = 4  # rounds that match a model's mean and width to a few per cent
_GAUSS_NEWTON = 3  # the plain fit starts it within the noise; the rounds settle the default model


def _bell(w: np.ndarray, center: float, width: float, power: int = 2) -> np.ndarray:
    """The weights of ``exp(-|(w - center) / width|**power / power)``, with sum one."""
    width = max(width, float(np.interp(center, w, hat_weights(w))))
    weights = (np.exp(-(np.abs((w - center) / width) ** power) / power) + _FLOOR) * hat_weights(w)
    return weights / weights.sum()


def _nearest_bell(w: np.ndarray, weights: np.ndarray, power: int) -> np.ndarray:
    """The bell of even `power` that is nearest to `weights` in relative entropy."""
    share = weights / weights.sum()
    center = share @ w
    for _ in range(3 * (power - 2)):
        moment = share * np.abs(w - center) ** (power - 2)
        center += moment @ (w - center) / ((power - 1) * moment.sum())
    width = (share @ np.abs(w - center) ** power) ** (1 / power)
    return weights.sum() * _bell(w, center, width, power)


def _nearest_liquid(w: np.ndarray, weights: np.ndarray, pi_t: float) -> np.ndarray:
    """The nearest Gaussian times a Fermi liquid's dip, ``(w^2 + gamma^2) / (w^2 + Omega^2)``.

    Without a clear dip it is the Gaussian alone.
    """
    share, cell = weights / weights.sum(), hat_weights(w)
    center = share @ w
    variance = share @ (w - center) ** 2
    scales = [o for o in pi_t * _COHERENCE if o * o < variance]
    pairs = [(pi_t, pi_t)] + [(g, o) for g in pi_t * _DAMPINGS for o in scales if g < o]
    gamma, omega = np.transpose(pairs)[..., None]
    dips = cell * (w**2 + gamma**2) / (w**2 + omega**2)
    mean, spread = np.full(len(dips), center), np.full(len(dips), variance)
    for _ in range(_MATCHES):
        spread = np.maximum(spread, np.interp(center, w, cell) ** 2)
        models = dips * (np.exp(-((w - mean[:, None]) ** 2) / (2 * spread[:, None])) + _FLOOR)
        models /= models.sum(axis=1, keepdims=True)
        spread *= variance / (models * (w - (models @ w)[:, None]) ** 2).sum(axis=1)
        mean += (center - models @ w) / 2
    left = np.log(share / models) @ share
    return weights.sum() * models[left.argmin() if _REAL_DIP * left.min() < left[0] else 0]


def _information(weights: np.ndarray, default: np.ndarray) -> float:
    """The relative entropy of two shapes: zero if they are equal."""
    p, q = weights / weights.sum(), default / default.sum()
    return float(p @ np.log(p / q))


def _refined(w: np.ndarray, density: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The grid `w` with more points where `density`, (n_w,) -> (n_w, n), has narrow peaks."""
    finer = w
    for _ in range(_REFINEMENTS):
        weights = density(finer) * hat_weights(finer)[:, None]
        share = (weights / weights.sum(axis=0)).mean(axis=1)
        index = np.interp(finer, w, np.arange(len(w)))
        index += _PEAK_POINTS * (np.cumsum(share) - share / 2)
        finer = np.interp(np.linspace(index[0], index[-1], len(w) + _PEAK_POINTS), index, finer)
    return finer


def _fraction_density(
    x: np.ndarray, w: np.ndarray, remainder: np.ndarray, constant: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """At `x`, the spectra of ``1 / (slope z - constant - R(z))``, for R with weights on `w`.

    They may hold poles, so z lies a step above the axis. Extrapolating from there and from twice
    that height cancels the Lorentzian tails, which would fill a gap, and stays positive.
    """
    corners = np.concatenate([[2 * w[0] - w[1]], w, [2 * w[-1] - w[-2]]])
    height = np.pad(remainder / hat_weights(w)[:, None], ((1, 1), (0, 0)))
    kinks = np.diff(np.diff(height, axis=0).T / np.diff(corners), prepend=0, append=0).T
    offset = (x[:, None] - corners) / (w[-1] - w[0])
    real = (w[-1] - w[0]) * (offset * np.log(np.abs(offset) + np.finfo(float).tiny)) @ kinks
    r = real - 1j * np.pi * np.array([np.interp(x, corners, column) for column in height.T]).T
    z = (x + 1j * np.array([[1], [2]]) * hat_weights(x))[..., None]
    near, far = -(1 / (slope * z - constant - r)).imag / np.pi
    return np.maximum(2 * near - far, 0)


def default_models(
    w_n: np.ndarray, w: np.ndarray, channels: list[Channel], choice: Any, style: Style
) -> tuple[np.ndarray, np.ndarray]:
    """A grid that refines `w`, and on it the default weights (n_w, n_channels)."""
    live = np.array([c.weight > 0 for c in channels])
    channels = [c for c in channels if c.weight > 0]
    if not channels:
        return w, np.zeros((len(w), len(live)))
    matrix = kernel(w, w_n)
    plain = [_plain(w_n, w, matrix, c, style) for c in channels]
    bells = np.transpose([_nearest_bell(w, p.weights, 2) for p in plain])
    spectra = np.transpose(
        [p.weights + _BROAD * _nearest_liquid(w, p.weights, w_n[0]) for p in plain]
    )
    spectra /= hat_weights(w)[:, None]
    auto = isinstance(choice, str) and choice == "auto"
    if auto:
        remainders, constant, slope, odds = _fractions(w_n, w, matrix, channels, plain, style)

    def density(x: np.ndarray) -> np.ndarray:
        direct = _interpolated(x, w, spectra)
        if not auto:
            return direct
        fraction = _fraction_density(x, w, remainders, constant, slope)
        return odds / (1 + odds) * fraction + (1 / (1 + odds) + _BROAD**2) * direct

    x = _refined(w, density)
    if auto:
        shapes = density(x)
    elif not isinstance(choice, str):
        shapes = np.interp(x, choice[:, 0], choice[:, 1], left=0, right=0)[:, None]
        shapes += _FLOOR * choice[:, 1].max()
    elif choice == "gaussian":
        shapes = _interpolated(x, w, bells / hat_weights(w)[:, None])
    else:
        shapes = np.ones((len(x), 1))
    shapes = shapes * hat_weights(x)[:, None]
    models = np.zeros((len(x), len(live)))
    models[:, live] = shapes if auto else shapes / shapes.sum(axis=0) * bells.sum(axis=0)
    return x, models


def _interpolated(x: np.ndarray, w: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.transpose([np.interp(x, w, column) for column in columns.T])


def _plain(
    w_n: np.ndarray, w: np.ndarray, matrix: np.ndarray, c: Channel, style: Style
) -> Solution:
    """The spectrum for a smooth default model, which is fitted once to the result."""
    default = c.weight * _bell(w, c.center, _ROOM * c.width)
    for _ in range(2):
        found = continued(matrix, c.values, c.error, c.moments, default, style, None, ROUGH)
        default = _nearest_liquid(w, found.weights, w_n[0])
    return found


def _fractions(
    w_n: np.ndarray,
    w: np.ndarray,
    matrix: np.ndarray,
    channels: list[Channel],
    plain: list[Solution],
    style: Style,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fit ``Sigma = static + 1 / (slope z - constant - R(z))`` with the entropy of R.

    A sharp pole of Sigma is a mere gap in R, and the dip of a Fermi liquid a pole of R. Entropy
    suits the smoother of the two, and the odds that are returned say how far that is R.
    """
    weight = np.array([p.weights.sum() for p in plain])
    static = np.array([[*c.moments, *p.free][0] for c, p in zip(channels, plain, strict=True)])
    models = [matrix @ p.weights for p in plain]
    # The momenta of one orbital share its two moments, and also the range of their spectra.
    unlike = np.log(weight[:, None] / weight) ** 2
    unlike += (static[:, None] - static) ** 2 / np.sqrt(weight[:, None] * weight)
    alike = np.exp(-unlike / (2 * _ALIKE**2))
    shapes = np.transpose([_bell(w, c.center, _ROOM * c.width) for c in channels])
    size = np.array([p.weights @ (w - c.center) ** 2 for c, p in zip(channels, plain, strict=True)])
    size /= weight**2
    terms, chi2 = np.zeros((3, len(channels))), np.zeros(len(channels))
    for _ in range(_GAUSS_NEWTON):
        pooled = shapes @ alike
        for i, c in enumerate(channels):
            # -1 / (Sigma - static) is linear in all but static. It is expanded about the last
            # fit, since the noise of the tail may exceed Sigma - static itself.
            s, n_free = models[i], 3 - len(c.moments)
            error = c.error / np.abs(s) ** 2
            columns = np.stack([np.ones(len(s)), -1j * w_n, 1 / s**2], axis=1)
            terms[:, i] = 0, (n_free == 1) / weight[i], 0
            target = (c.values - static[i] - 2 * s) / s**2 - columns @ terms[:, i]
            default = _nearest_bell(w, pooled[:, i], style.power)
            default *= size[i] / default.sum()
            linear = rows(matrix, error), rows(target, error), rows(columns[:, :n_free], error)
            found = solve(*linear, default, style.caution, None, ROUGH)
            terms[:n_free, i], size[i] = found.free, found.weights.sum()
            shapes[:, i], static[i] = found.weights / size[i], static[i] + terms[2, i]
            models[i] = -1 / (matrix @ found.weights + columns[:, :2] @ terms[:2, i])
            chi2[i] = square(rows(c.values - static[i] - models[i], c.error))

    odds = np.zeros(len(channels))
    for i, p in enumerate(plain):
        rough = [
            _information(p.weights, _nearest_liquid(w, p.weights, w_n[0])) + _FLOOR,
            _information(shapes[:, i], _nearest_bell(w, shapes[:, i], 2)) + _FLOOR,
        ]
        if terms[1, i] > 0:
            # A fraction with more than twice the plain fit's chi^2 has not converged.
            settled = min(1, 2 * (p.chi2 + 1) / (chi2[i] + 1))
            odds[i] = style.bias * (rough[0] / rough[1] * settled**2) ** 2
    return shapes * size, terms[0], np.abs(terms[1]), odds
