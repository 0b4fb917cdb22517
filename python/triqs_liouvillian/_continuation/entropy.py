"""Maximum entropy: the convex problem, and the choice of alpha.

A spectrum is held as the weight rho_i of each hat function of a real grid. The fit minimises

    Q = chi^2 / 2 + alpha * sum_i tr[rho_i (log rho_i - log D_i) - rho_i + D_i],

whose solution is ``rho_i = exp(log D_i + sum_j V_ji X_j)``, with the kernel's singular vectors V_j
and Hermitian X_j. Newton's method finds the X_j from the dual problem, which is convex too.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import dagger, from_eigenvalues, hermitian_part
from .noise import rows

_UNSEEN = 0.01  # of the noise: a singular vector that the whole weight moves by less is left out
_ALPHA_STEP = 10**0.5  # the spectrum changes little within this, so Newton's method starts close
_MAX_ALPHAS = 44  # 22 decades: from the largest squared singular value to the smallest
_FAR = 100  # above this chi^2 a datum, alpha is far from its goal and takes double steps
_LEVEL = 0.01  # a relative gain in chi^2 below this is no gain,
_BOUND = 100  # and is final once log(rho / D) spans this much: positivity then bars the way
ROUGH, _FINE = 1e-2, 1e-10  # the error left in Q: far below the noise, and near rounding
_MAX_NEWTON = 40  # a converging step in alpha takes 3 to 15
_WORK = 1.5e8  # of n_w d^2 over all Hessian products; holds a 16x16 matrix below a minute
_MAX_CG, _SETUP = 150, 10  # products in one Newton step, and what preparing it costs
_FORCING = 0.1  # an inexact Newton step gains this factor; more accuracy is wasted far away
_OVERFLOW = 200  # an exponent that only a step too long can reach

_MOMENT_ERROR = 1e-4  # relative, of a known 1/z coefficient: about that of a measured density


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
    """Fit ``data = matrix @ rho + free @ c``, in units of the noise, with rho >= 0 and any c.

    `data` is real (m,) or Hermitian (m, d, d), and `default` the diagonal of D. Unless it is given,
    alpha minimises ``Q + caution / 2 * log det(1 + curvature of chi^2 / alpha)``.
    """
    shape, flat = data.shape[1:], data.reshape(len(data), -1)
    length = np.linalg.norm(free, axis=0)  # the columns have unlike units
    to_free = np.linalg.pinv(free / length) / length[:, None] if free.size else free.T
    reduced, target = matrix - free @ (to_free @ matrix), flat - free @ (to_free @ flat)
    u, s, vt = np.linalg.svd(reduced, full_matrices=False)
    kept = s >= min(s[0], _UNSEEN / default.sum(axis=0).max())
    b = u[:, kept].T @ target
    outside = square(target - u[:, kept] @ b)
    kind = _Matrix if shape else _Scalar
    problem = kind(s[kept, None] * vt[kept], b if shape else b[:, 0], default)

    count = target.size - free.shape[1] * flat.shape[1]
    path, converged = _descend(problem, outside, count, caution, alpha)
    best = path[-1] if alpha else _most_probable(path, count, caution)
    problem.move(best.x)
    problem.work = min(problem.work, _WORK / 2)
    _minimise(problem, best.alpha, tolerance * flat.shape[1])
    weights = problem.weights
    rest = flat - matrix @ weights.reshape(len(weights), -1)
    chi2 = outside + square(problem.misfit())
    return Solution(
        weights, (to_free @ rest).reshape(-1, *shape), chi2, converged or chi2 < 2 * count
    )


class _Scalar:
    """The dual problem at one point x, for a scalar spectrum."""

    def __init__(self, v: np.ndarray, b: np.ndarray, default: np.ndarray) -> None:
        self.v, self.b, self.default, self.work = v, b, default, 0.0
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
        pairs = (self.v[:, None] * self.v).reshape(-1, len(share))
        return (diagonal.T @ pairs.T).reshape(-1, *self.unit.shape)

    def step(self, gradient: np.ndarray, alpha: float) -> np.ndarray:
        """Conjugate gradients, with those blocks as the preconditioner."""
        inverse = np.linalg.inv(self.curvature() + alpha * self.unit)
        slopes, u, back = self._slopes(), self.vectors, np.ascontiguousarray(dagger(self.vectors))
        step, direction, rest = np.zeros_like(gradient), np.zeros_like(gradient), -gradient
        sizes = [np.inf]
        for _ in range(_MAX_CG):
            guess = inverse @ np.ascontiguousarray(rest.T).view(float).reshape(len(inverse), -1, 2)
            guess = guess.view(complex)[:, :, 0].T
            size, previous = _dot(rest, guess), sizes[-1]
            sizes.append(size)
            if size <= _FORCING**2 * sizes[1]:
                break
            direction = guess + size / previous * direction
            change = u @ (slopes * (back @ self._on_grid(direction) @ u)) @ back
            image = (self.v @ change.reshape(len(u), -1).view(float)).view(complex)
            image += alpha * direction
            length = size / _dot(direction, image)
            step, rest = step + length * direction, rest - length * image
        self.work += (len(sizes) + _SETUP) * u.size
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
        if not _minimise(problem, alpha, None) and path:
            return path, False
        # The dual's own values are accurate long before the spectrum is.
        x = problem.x
        chi2 = outside + alpha**2 * square(x)
        dual = problem.total - _dot(x, problem.b) + alpha * square(x) / 2
        q = outside / 2 + alpha * (problem.default.sum() - dual)
        log_det = np.linalg.slogdet(problem.unit + problem.curvature() / alpha)[1].sum()
        path.append(_Point(alpha, x, chi2, q, log_det))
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


def _minimise(problem: _Scalar, alpha: float, tolerance: float | None) -> bool:
    """Newton's method with a line search.

    Half the squared gradient bounds the spectrum's error in Q, and is brought below `tolerance`.
    Without one, it is enough that a step changes the dual by a small part of the residual.
    """
    rounding = 100 * np.finfo(float).eps
    least = max(tolerance or 0, (100 * rounding) ** 2 * square(problem.b))
    for _ in range(_MAX_NEWTON):
        x, total = problem.x, problem.total
        gradient = problem.misfit() + alpha * x
        if square(gradient) < 2 * least:
            return True
        if problem.work > _WORK:
            break
        try:
            step = problem.step(gradient, alpha)
        except np.linalg.LinAlgError:
            break
        slope, linear = _dot(gradient, step), _dot(alpha * x - problem.b, step)
        slack = rounding * total * (1 + np.abs(problem.exponents).max())
        for length in 0.5 ** np.arange(30):
            problem.move(x + length * step)
            rise = problem.total - total + length * (linear + alpha * length * square(step) / 2)
            if rise <= length * slope / 10 + slack:
                break
        else:
            problem.move(x)
            break
        if not tolerance and -alpha * slope < ROUGH * (x[0].size + alpha**2 * square(x)):
            return True
    return False


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return np.vdot(a, b).real


def square(a: np.ndarray) -> float:
    return _dot(a, a)


class Style(NamedTuple):
    """The choices that no data settle."""

    caution: float = 3.0  # the most probable alpha, at 1, is known to fit noise
    power: int = 6  # of the remainder's default model: bands end sharply
    bias: float = 4.0  # the fraction's odds if both are as smooth: it has two moments for free


OTHER_STYLES = (Style(caution=1), Style(caution=6), Style(power=2), Style(bias=0.1))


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
