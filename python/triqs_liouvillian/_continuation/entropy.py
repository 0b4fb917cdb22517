"""Maximum entropy: the convex problem, and the default model that it starts from.

A spectrum is held as the weight rho_i of each hat function of a real grid. The fit minimises

    Q = chi^2 / 2 + alpha * sum_i tr[rho_i (log rho_i - log D_i) - rho_i + D_i],

whose solution is ``rho_i = exp(log D_i + sum_j V_ji X_j)``, with the kernel's singular vectors V_j
and Hermitian X_j. Newton's method finds the X_j from the dual problem, which is convex too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import dagger, from_eigenvalues, hermitian_part
from .._selfenergy.cauchy import hat_centers, hat_weights

_RANK = 1e-10  # smaller singular values lie far below the least noise that is ever assumed
_ALPHA_STEP = 10**0.5  # the spectrum changes little within this, so Newton's method starts close
_MAX_ALPHAS = 44  # 22 decades: from the largest squared singular value to the smallest
_FAR = 100  # above this chi^2 a datum, alpha is far from its goal and takes double steps
_LEVEL = 0.01  # a relative gain in chi^2 below this is no gain,
_BOUND = 100  # and is final once log(rho / D) spans this much: positivity then bars the way
_ROUGH, _FINE = 1e-2, 1e-12  # the error in Q that is left on the way, and at the chosen alpha
_MAX_NEWTON = 40  # a converging step in alpha takes 3 to 15
_MAX_PRODUCTS = 6000  # Hessian products for one matrix; holds a 16x16 one below a minute
_FORCING = 0.03  # an inexact Newton step gains this factor; more accuracy is wasted far away
_OVERFLOW = 200  # an exponent that only a step too long can reach
_FLOOR = 1e-8  # of a default model's peak: lets the data place weight anywhere in the window

STEP = 0.04  # of a grid in log|w|; the data resolve ten times less
_NEAR_ZERO = 0.5  # a grid is even within this part of the lowest Matsubara frequency
_PEAK_POINTS = 150  # added where the weight lies, so that a sharp pole is not pinned to the grid
_REFINEMENTS = 3  # each narrows the step at a pole about fivefold
_MOMENT_ERROR = 1e-4  # relative, of a known 1/z coefficient: about that of a measured density
_ROOM = 1.5  # the first default model is this much wider than the most compact spectrum
_BROAD = 0.01  # the share of a Gaussian in the default model, so that no valley is final
_ALIKE = 0.1  # moments that agree this well are taken for those of one orbital
_GAUSS_NEWTON = 3  # the plain fit starts it within the noise; the rounds settle the default model
_BUMP = np.log(2) / 2.355  # in log|w|: a full width at half height of a factor of two


def grid(lowest: float, window: tuple[float, float], step: float = STEP) -> np.ndarray:
    """Real frequencies that are even below `lowest` and logarithmic above, as the kernel is."""
    ends = np.arcsinh(np.array(window) / (_NEAR_ZERO * lowest))
    count = 2 * max(int((ends[1] - ends[0]) / (2 * step)), round(1 / step)) + 1
    return _NEAR_ZERO * lowest * np.sinh(np.linspace(ends[0], ends[1], count))


def kernel(w: np.ndarray, w_n: np.ndarray) -> np.ndarray:
    """(n, n_w): the transform at i w_n of hats of unit weight, from their mean and variance."""
    steps = np.pad(np.diff(w), 1, mode="edge")
    variance = (steps[:-1] ** 2 + steps[:-1] * steps[1:] + steps[1:] ** 2) / 18
    pole = 1 / (1j * w_n[:, None] - hat_centers(w))
    return pole * (1 + variance * pole * pole)


def rows(values: np.ndarray, error: np.ndarray) -> np.ndarray:
    """(n, ...) -> (2 n, ...): Re and Im in units of the error; Hermitian parts for matrices."""
    scaled = (values.T / error).T
    if values.ndim == 3:
        return hermitian_part(np.concatenate([scaled, -1j * scaled]))
    return np.concatenate([scaled.real, scaled.imag])


class Solution(NamedTuple):
    """The weights rho, and the coefficients of the free terms."""

    weights: np.ndarray
    free: np.ndarray
    chi2: float
    converged: bool


def solve(
    matrix: np.ndarray,
    data: np.ndarray,
    free: np.ndarray,
    default: np.ndarray,
    caution: float,
    alpha: float | None = None,
    tolerance: float = _FINE,
) -> Solution:
    """Fit ``data = matrix @ rho + free @ c`` with positive rho and any c.

    Parameters
    ----------
    matrix, free : (m, n_w) and (m, n_free) ndarray
        Real, and in units of the noise.
    data : (m,) or (m, d, d) ndarray
        Real or Hermitian, with noise of variance one in each real component.
    default : (n_w,) or (n_w, d) ndarray
        The default model's weights; for matrices, its diagonal.
    caution : float
        Alpha minimises ``Q + caution / 2 * log det(1 + curvature of chi^2 / alpha)``. At 1 that is
        the most probable alpha.
    alpha : float, optional
        Replaces that choice.
    tolerance : float
        The error in Q that may be left.
    """
    shape, flat = data.shape[1:], data.reshape(len(data), -1)
    length = np.linalg.norm(free, axis=0)  # the columns have unlike units
    to_free = np.linalg.pinv(free / length) / length[:, None] if free.size else free.T
    reduced, target = matrix - free @ (to_free @ matrix), flat - free @ (to_free @ flat)
    u, s, vt = np.linalg.svd(reduced, full_matrices=False)
    kept = s > _RANK * s[0]
    b = u[:, kept].T @ target
    outside = _square(target - u[:, kept] @ b)
    kind = _Matrix if shape else _Scalar
    problem = kind(s[kept, None] * vt[kept], b if shape else b[:, 0], default)

    count = target.size - free.shape[1] * flat.shape[1]
    path, converged = _descend(problem, outside, count, caution, alpha)
    best = path[-1] if alpha else _most_probable(path, count, caution)
    problem.move(best.x)
    problem.products = min(problem.products, _MAX_PRODUCTS * 3 // 4)
    _minimise(problem, best.alpha, tolerance)
    weights = problem.weights
    rest = flat - matrix @ weights.reshape(len(weights), -1)
    chi2 = outside + _square(problem.misfit())
    return Solution(
        weights, (to_free @ rest).reshape(-1, *shape), chi2, converged or chi2 < 2 * count
    )


class _Scalar:
    """The dual problem at one point x, for a scalar spectrum."""

    def __init__(self, v: np.ndarray, b: np.ndarray, default: np.ndarray) -> None:
        self.v, self.b, self.default, self.products = v, b, default, 0
        self.log_default, self.unit = np.log(default), np.eye(len(v))
        self.move(np.zeros_like(b))

    def move(self, x: np.ndarray) -> None:
        self.x, self.exponents = x, self.log_default + x @ self.v
        self.weights = np.exp(np.clip(self.exponents, -_OVERFLOW, _OVERFLOW))
        self.total = self.weights.sum()

    def misfit(self) -> np.ndarray:
        return self.v @ self.weights.reshape(-1, *self.b.shape[1:]) - self.b

    def curvature(self) -> np.ndarray:
        return (self.v * self.weights) @ self.v.T

    def step(self, gradient: np.ndarray, alpha: float) -> np.ndarray:
        return -np.linalg.solve(self.curvature() + alpha * self.unit, gradient)


class _Matrix(_Scalar):
    """The same for matrices. The Hessian of a 16x16 one would fill a gigabyte, so it is applied."""

    def move(self, x: np.ndarray) -> None:
        d = self.default.shape[1]
        exponent = self._on_grid(x) + self.log_default[:, :, None] * np.eye(d)
        self.x = x
        self.exponents, self.vectors = np.linalg.eigh(exponent)
        self.values = np.exp(np.clip(self.exponents, -_OVERFLOW, _OVERFLOW))
        self.weights = from_eigenvalues(self.values, self.vectors)
        self.total = self.values.sum()

    def curvature(self) -> np.ndarray:
        """(d * d, k, k): the Hessian's blocks within each matrix element."""
        share = np.abs(self.vectors) ** 2
        diagonal = (share @ self._slopes() @ share.swapaxes(1, 2)).reshape(len(share), -1)
        return (self.v * diagonal.T[:, None]) @ self.v.T

    def step(self, gradient: np.ndarray, alpha: float) -> np.ndarray:
        """Conjugate gradients, with those blocks as the preconditioner."""
        inverse = np.linalg.inv(self.curvature() + alpha * self.unit)
        slopes, u, back = self._slopes(), self.vectors, np.ascontiguousarray(dagger(self.vectors))
        step, direction, rest = np.zeros_like(gradient), np.zeros_like(gradient), -gradient
        goal, previous = _FORCING**2 * _square(gradient), np.inf
        for _ in range(min(gradient.size, _MAX_PRODUCTS // 20)):
            guess = (inverse @ rest.T[:, :, None])[:, :, 0].T
            size = _dot(rest, guess)
            direction = guess + size / previous * direction
            change = u @ (slopes * (back @ self._on_grid(direction) @ u)) @ back
            image = (self.v @ change.reshape(len(u), -1).view(float)).view(complex)
            image += alpha * direction
            length = size / _dot(direction, image)
            step, rest, previous = step + length * direction, rest - length * image, size
            self.products += 1
            if _square(rest) < goal:
                break
        d = u.shape[1]
        return hermitian_part(step.reshape(-1, d, d)).reshape(step.shape)

    def _on_grid(self, x: np.ndarray) -> np.ndarray:
        d = self.default.shape[1]
        return (self.v.T @ np.ascontiguousarray(x).view(float)).view(complex).reshape(-1, d, d)

    def _slopes(self) -> np.ndarray:
        """The divided differences of exp between the eigenvalues, free of cancellation."""
        gap = np.abs(self.exponents[:, :, None] - self.exponents[:, None]) + np.finfo(float).tiny
        return np.maximum(self.values[:, :, None], self.values[:, None]) * (-np.expm1(-gap) / gap)


class _Point(NamedTuple):
    alpha: float
    x: np.ndarray
    chi2: float
    q: float
    log_det: float


def _descend(
    problem: _Scalar, outside: float, count: int, caution: float, last: float | None
) -> tuple[list[_Point], bool]:
    """The solutions from large alpha down, until no smaller alpha can be more probable."""
    alpha = float(np.trace(problem.curvature(), axis1=-2, axis2=-1).max())
    path: list[_Point] = []
    for _ in range(_MAX_ALPHAS):
        alpha = max(alpha, last or 0)
        if not _minimise(problem, alpha, _ROUGH * problem.b[0].size) and path:
            return path, False
        misfit = problem.misfit()
        chi2 = outside + _square(misfit)
        entropy = _dot(problem.x, misfit + problem.b) - problem.total + problem.default.sum()
        log_det = np.linalg.slogdet(problem.unit + problem.curvature() / alpha)[1].sum()
        path.append(_Point(alpha, problem.x, chi2, chi2 / 2 + alpha * entropy, log_det))
        if last:
            if alpha == last:
                break
        elif outside + caution * log_det > min(2 * p.q + caution * p.log_det for p in path) or (
            len(path) > 2
            and chi2 > (1 - _LEVEL) * path[-3].chi2
            and np.ptp(problem.exponents - problem.log_default) > _BOUND
        ):
            break
        alpha /= _ALPHA_STEP ** (2 if chi2 > _FAR * count else 1)
    return path, True


def _most_probable(path: list[_Point], count: int, caution: float) -> _Point:
    # What even the smallest alpha cannot fit is noise, whatever the errors say.
    variance = max(1, path[-1].chi2 / max(count, 1))
    return min(path, key=lambda point: 2 * point.q / variance + caution * point.log_det)


def _minimise(problem: _Scalar, alpha: float, tolerance: float) -> bool:
    """Newton's method with a line search. Half the squared gradient bounds the error in Q."""
    rounding = 100 * np.finfo(float).eps
    tolerance = max(tolerance, (100 * rounding) ** 2 * _square(problem.b))
    for _ in range(_MAX_NEWTON):
        x, total = problem.x, problem.total
        gradient = problem.misfit() + alpha * x
        if _square(gradient) < 2 * tolerance:
            return True
        if problem.products > _MAX_PRODUCTS:
            break
        try:
            step = problem.step(gradient, alpha)
        except np.linalg.LinAlgError:
            break
        slope, linear = _dot(gradient, step), _dot(alpha * x - problem.b, step)
        slack = rounding * total * (1 + np.abs(problem.exponents).max())
        for length in 0.5 ** np.arange(30):
            problem.move(x + length * step)
            rise = problem.total - total + length * (linear + alpha * length * _square(step) / 2)
            if rise <= length * slope / 10 + slack:
                break
        else:
            problem.move(x)
            break
    return False


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return np.vdot(a, b).real


def _square(a: np.ndarray) -> float:
    return _dot(a, a)


def bell(w: np.ndarray, center: float, width: float, power: int = 2) -> np.ndarray:
    """The weights of ``exp(-|(w - center) / width|**power / power)``, with sum one."""
    width = max(width, np.interp(center, w, hat_weights(w)))
    weights = (np.exp(-(np.abs((w - center) / width) ** power) / power) + _FLOOR) * hat_weights(w)
    return weights / weights.sum()


def nearest_bell(w: np.ndarray, weights: np.ndarray, power: int) -> np.ndarray:
    """The `bell` of even `power`, of the same weight, that has the largest entropy to `weights`."""
    share = weights / weights.sum()
    center = share @ w
    for _ in range(3 * (power - 2)):
        moment = share * np.abs(w - center) ** (power - 2)
        center += moment @ (w - center) / ((power - 1) * moment.sum())
    width = (share @ np.abs(w - center) ** power) ** (1 / power)
    return weights.sum() * bell(w, center, width, power)


def information(weights: np.ndarray, default: np.ndarray) -> float:
    """The relative entropy of two shapes: zero if they are equal."""
    p, q = weights / weights.sum(), default / default.sum()
    return float(p @ np.log(p / q))


def refined(w: np.ndarray, density: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The grid `w` with more points where `density`, (n_w,) -> (n_w, n), has narrow peaks."""
    finer = w
    for _ in range(_REFINEMENTS):
        weights = density(finer) * hat_weights(finer)[:, None]
        share = (weights / weights.sum(axis=0)).mean(axis=1)
        index = np.interp(finer, w, np.arange(len(w)))
        index += _PEAK_POINTS * (np.cumsum(share) - share / 2)
        finer = np.interp(np.linspace(index[0], index[-1], len(w) + _PEAK_POINTS), index, finer)
    return finer


def fraction_density(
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


class Style(NamedTuple):
    """The choices that no data settle."""

    caution: float = 3.0  # the most probable alpha, at 1, is known to fit noise
    power: int = 6  # of the remainder's default model: bands end sharply
    bias: float = 4.0  # the fraction's odds if both are as smooth: it has two moments for free


OTHER_STYLES = (Style(caution=1), Style(caution=6), Style(power=2), Style(bias=0.1))


class Channel(NamedTuple):
    """One scalar, causal element of Sigma at the nodes, with what `noise.estimate` finds."""

    values: np.ndarray
    moments: np.ndarray
    error: np.ndarray
    excess: float
    weight: float
    center: float
    width: float
    extent: float


def continued(
    kernel: np.ndarray,
    values: np.ndarray,
    error: np.ndarray,
    moments: np.ndarray,
    default: np.ndarray,
    style: Style,
    alpha: float | None = None,
    tolerance: float = _FINE,
) -> Solution:
    """The spectrum of `values`, (n,) or (n, d, d), whose first `moments` may be known."""
    if values.shape[1:] == (1, 1):
        scalar = values[:, 0, 0], error, moments[:, 0, 0].real, default[:, 0]
        found = continued(kernel, *scalar, style, alpha, tolerance)
        return found._replace(weights=found.weights[:, None, None])
    weight = default.sum(axis=0).mean()
    matrix, data = rows(kernel, error), rows(values - moments[:1].sum(axis=0), error)
    free = rows(np.ones((len(values), int(not len(moments)))), error)
    if len(moments) == 2:
        scale = _MOMENT_ERROR * weight
        matrix = np.vstack([matrix, np.full(kernel.shape[1], 1 / scale)])
        data, free = np.concatenate([data, moments[1:] / scale]), np.zeros((len(matrix), 0))
    return solve(matrix, data, free, default, style.caution, alpha and alpha / weight, tolerance)


def default_models(
    w_n: np.ndarray, w: np.ndarray, channels: list[Channel], choice: Any, style: Style
) -> tuple[np.ndarray, np.ndarray]:
    """A grid that refines `w`, and on it the default weights (n_w, n_channels)."""
    live = np.array([c.weight > 0 for c in channels])
    channels = [c for c in channels if c.weight > 0]
    if not channels:
        return w, np.zeros((len(w), len(live)))
    matrix = kernel(w, w_n)
    plain = [_plain(w, matrix, c, style) for c in channels]
    bells = np.transpose([nearest_bell(w, p.weights, 2) for p in plain])
    spectra = np.transpose([p.weights for p in plain]) + _BROAD * bells
    spectra /= hat_weights(w)[:, None]
    auto = isinstance(choice, str) and choice == "auto"
    if auto:
        remainders, constant, slope, odds = _fractions(w_n, w, matrix, channels, plain, style)

    def density(x: np.ndarray) -> np.ndarray:
        direct = _interpolated(x, w, spectra)
        if not auto:
            return direct
        fraction = fraction_density(x, w, remainders, constant, slope)
        return odds / (1 + odds) * fraction + (1 / (1 + odds) + _BROAD**2) * direct

    x = refined(w, density)
    if auto:
        shapes = density(x)
    elif not isinstance(choice, str):
        shapes = np.interp(x, *choice.T, left=0, right=0)[:, None] + _FLOOR * choice[:, 1].max()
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


def _plain(w: np.ndarray, matrix: np.ndarray, c: Channel, style: Style) -> Solution:
    """The spectrum for a Gaussian default model, which is fitted once to the result."""
    default = c.weight * bell(w, c.center, _ROOM * c.width)
    for _ in range(2):
        found = continued(matrix, c.values, c.error, c.moments, default, style, None, _ROUGH)
        default = nearest_bell(w, found.weights, 2)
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
    shapes = np.transpose([bell(w, c.center, _ROOM * c.width) for c in channels])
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
            default = nearest_bell(w, pooled[:, i], style.power)
            default *= size[i] / default.sum()
            linear = rows(matrix, error), rows(target, error), rows(columns[:, :n_free], error)
            found = solve(*linear, default, style.caution, None, _ROUGH)
            terms[:n_free, i], size[i] = found.free, found.weights.sum()
            shapes[:, i], static[i] = found.weights / size[i], static[i] + terms[2, i]
            models[i] = -1 / (matrix @ found.weights + columns[:, :2] @ terms[:2, i])
            chi2[i] = _square(rows(c.values - static[i] - models[i], c.error))

    odds = np.zeros(len(channels))
    for i, p in enumerate(plain):
        rough = [information(r, nearest_bell(w, r, 2)) + _FLOOR for r in (p.weights, shapes[:, i])]
        if terms[1, i] > 0:
            # A fraction that fits worse has not converged.
            odds[i] = (
                style.bias * (rough[0] / rough[1]) ** 2 * min(1, 2 * (p.chi2 + 1) / chi2[i]) ** 4
            )
    return shapes * size, terms[0], np.abs(terms[1]), odds


def resolved(w: np.ndarray, kernel: np.ndarray, channels: list[Channel]) -> float:
    """The |w| up to which the data determine half of a bump that spans a factor of two.

    Every such bump is taken to be uncertain by the spectrum's mean height before the data are
    known, and the static part entirely. The result is that of the worst channel.
    """
    x = np.arcsinh(w * np.abs(kernel[0]).max())
    overlap = np.exp(-(((x[:, None] - x) / _BUMP) ** 2) / 2)
    bumps = overlap * np.sqrt(hat_weights(x))
    bumps /= np.linalg.norm(bumps, axis=1, keepdims=True)
    limit = float(np.abs(w).max())
    for c in (c for c in channels if c.weight):
        height = c.weight / (2 * max(c.extent, c.width))
        a = rows(kernel * (height * hat_weights(w)), c.error) @ bumps
        if not len(c.moments):
            unit = rows(np.ones(len(c.error)), c.error)
            a -= np.outer(unit, unit @ a) / (unit @ unit)
        _, s, vt = np.linalg.svd(a, full_matrices=False)
        known = (bumps @ vt.T) ** 2 @ (s**2 / (1 + s**2))
        limit = min(limit, np.abs(w[known < 1 / 2]).min(initial=limit))
    return float(limit)
