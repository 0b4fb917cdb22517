"""The continuation of a Matsubara self-energy: its choices, its result and its doubts."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array, one_of, real_number
from .._base.errors import InputError
from .._base.linalg import dagger, hermitian_part, norm, read_only, spectrum, trace
from .._base.parallel import in_pairs
from .._selfenergy.cauchy import CauchyTransform, hat_weights
from . import entropy, noise
from .default_model import default_models

_ROUNDING = 1e-12  # of the largest datum: what a few matrix products leave of a constant
_SAME = 1e-9  # frequencies this close are one, written twice
FEWEST = 3  # frequencies: a constant and one band take four real numbers
_FEW = 10  # with fewer, a fit can absorb most of the noise, and hide it
_WINDOW = 4  # times the least extent that fits; a logarithmic grid makes room cheap
_FAINT = 1e-3  # of a block's strongest channel: the default weight of one that shows none
_GRID_ERROR = 2e-3  # of the signal: a misfit that sharp poles on a finite grid can cause
_MISFIT = 6  # times the scatter: neither chance nor the correlations of real runs reach this
_SMOOTHED = 0.01  # of the residual: less scatter than this is not that of raw measurements
_HIDDEN = 0.05  # of the signal: with more noise than this, little but the weight is left to know
_CLOSE = 0.03  # relative: how near the 1/z coefficient comes to its true value in noisy data
_SEED = 0  # any; fixed so that a stability can be reproduced


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Choices:
    """The choices of `MaxEnt`, as arrays in the index of the data that are fitted."""

    error: ArrayLike | None = None
    runs: ArrayLike | None = None
    moments: ArrayLike | None = None
    window: ArrayLike | None = None
    default_model: str | ArrayLike = "auto"
    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.error is not None and self.runs is not None:
            raise InputError("`error` and `runs` both give the noise; leave one out")
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.name == "default_model":
                object.__setattr__(self, field.name, _checked(field.name, value))

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = [
            f"{name}={np.asarray(value).tolist()!r}" if np.size(value) < 3 else f"{name}=..."
            for name, value in values.items()
            if value is not None and str(value) != "auto"
        ]
        return f"MaxEnt({', '.join(shown)})"


def _as_alike(*moments: np.ndarray) -> list[np.ndarray]:
    """A number beside a matrix as that multiple of one, and a matrix beside a stack as a stack."""
    shape = max((moment.shape for moment in moments), key=len)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        return list(moments)
    square = [m if m.ndim else m * np.eye(shape[-1]) for m in moments]
    return [np.broadcast_to(m, shape) if m.shape == shape[-2:] else m for m in square]


def _checked(name: str, value: Any) -> Any:
    if name == "alpha":
        return real_number(value, name, above=0)
    if name == "default_model" and (value is None or isinstance(value, str)):
        return one_of(value, name, ["auto", "gaussian", "flat"])
    if name == "moments" and isinstance(value, list | tuple) and len(value) == 2:
        value = _as_alike(*(finite_array(moment, name, complex) for moment in value))
    a = finite_array(value, name, complex if name in ("runs", "moments") else float)
    if name == "error":
        valid, cure = a.size and a.min() >= 0, "it must not be negative; give standard errors"
    elif name == "runs":
        valid, cure = a.ndim > 1 and len(a) > 1, "give at least two runs, along the first axis"
    elif name == "moments":
        valid = a.ndim in (1, 3, 4) and len(a) in (1, 2) and a.shape[1:][-1:] == a.shape[1:][-2:-1]
        cure = "give [static] or [static, weight], as numbers or square matrices"
    elif name == "window":
        a = a if a.ndim else read_only(np.array([-a, a]))
        valid, cure = a.shape == (2,) and a[0] < a[1], "give the largest |w|, or (w_min, w_max)"
    else:
        valid = a.shape[1:] == (2,) and len(a) > 1 and (np.diff(a[:, 0]) > 0).all()
        valid = valid and a[:, 1].min() >= 0 and a[:, 1].any()
        cure = "give two columns: ascending frequencies, and heights that are not negative"
    if not valid:
        shown = f"is {np.asarray(value).tolist()}" if a.size < 3 else f"of shape {a.shape} is unfit"
        raise InputError(f"`{name}` {shown}: {cure}")
    return a if a.ndim else float(a)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """``Sigma(z) = static + integral spectrum(x) / (z - x) dx``.

    The fit of a stack has a first axis for the sectors in `spectrum`, `static` and its values.

    Attributes
    ----------
    w : (n_w,) ndarray
    spectrum : (n_w, d, d) ndarray
        Positive semidefinite matrices, which are linear between the points of the grid.
    static : (d, d) ndarray
    w_n, noise : (n,) ndarray
        The distinct ``|w_n|`` that were fitted, and the error of Re Sigma or Im Sigma at each.
        For correlated noise it is the larger, independent one that would do the same harm.
    n_used : int
        How many of them were measured. The others are a fitted tail, which counts for little.
    chi2 : float
        The mean squared residual in units of the noise: about one, or less.
    misfit : float
        The residual over the part of Sigma that varies, both weighted with the noise.
    resolved : float
        Up to this ``|w|``, the data fix features half as wide as the spectrum.
    warnings : tuple of str
    """

    w: np.ndarray
    spectrum: np.ndarray
    static: np.ndarray
    w_n: np.ndarray
    noise: np.ndarray
    n_used: int
    chi2: float
    misfit: float
    resolved: float
    warnings: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in ("w", "spectrum", "static", "w_n", "noise"):
            object.__setattr__(self, name, read_only(np.array(getattr(self, name))))

    def __call__(self, z: ArrayLike) -> np.ndarray:
        """Sigma at `z` of any shape, on or above the real axis: (..., d, d)."""
        points = finite_array(z, "z", complex)
        if (points.imag < 0).any():
            raise InputError("`z` lies below the real axis; use Sigma(z*) = Sigma(z)^+ there")
        transform = CauchyTransform(self.w, points.ravel())
        rho = np.moveaxis(self.spectrum, -3, 0)
        values = transform(rho) + self.static
        real = points.ravel().imag == 0
        if real.any():
            corners = np.pad(self.w, 1, mode="reflect", reflect_type="odd")
            index = np.interp(points.ravel().real[real], corners, np.arange(len(corners)))
            below = np.minimum(index.astype(int), len(self.w))
            padded = np.concatenate([0 * rho[:1], rho, 0 * rho[:1]]).T
            on_axis = padded[..., below] * (below + 1 - index)
            on_axis += padded[..., below + 1] * (index - below)
            values[real] = hermitian_part(values[real]) - 1j * np.pi * on_axis.T
        shape = *self.static.shape[:-2], *points.shape, *self.static.shape[-2:]
        return np.moveaxis(values, 0, -3).reshape(shape)


class _Input(NamedTuple):
    """Arrays (n, n_sectors, d, d) on distinct, ascending, positive frequencies."""

    w_n: np.ndarray
    data: np.ndarray
    variance: np.ndarray | None
    deviations: np.ndarray | None  # (n, n_runs, n_sectors, d, d), of the size of the mean's error
    moments: np.ndarray  # (0 to 2, n_sectors, d, d)
    mismatch: np.ndarray  # (n,): how far the two signs of a frequency disagree
    stacked: bool

    def only(self, kept: np.ndarray) -> "_Input":
        names = "w_n", "data", "variance", "deviations", "mismatch"
        arrays = {name: getattr(self, name) for name in names}
        return self._replace(**{name: a[kept] for name, a in arrays.items() if a is not None})

    def fitted(self, fit: Fit) -> np.ndarray:
        """The values of the `fit` that stand for `data`."""
        transform = noise.kernel(fit.w, self.w_n) * hat_weights(fit.w)
        values = np.tensordot(transform, fit.spectrum, (1, -3)) + fit.static
        return values.reshape(self.data.shape)


def _prepared(choices: Choices, w_n: ArrayLike, data: ArrayLike) -> _Input:
    w, values = finite_array(w_n, "w_n"), finite_array(data, "data", complex)
    shape = values.shape
    if w.ndim != 1 or values.ndim > 4 or shape[-3:] != (len(w), *shape[-1:] * 2) or not all(shape):
        raise InputError(
            f"`w_n` has shape {w.shape} and `data` {shape}, but they must be (n,) and (n, d, d), "
            "or (n_sectors, n, d, d)"
        )
    if not w.all():
        raise InputError("`w_n` holds 0, which is a bosonic frequency; give Sigma at odd pi / beta")
    order = np.argsort(np.abs(w), kind="stable")
    size = np.abs(w)[order]
    first = np.flatnonzero(np.diff(size, prepend=0) > _SAME * size)
    count = np.diff(first, append=len(w))
    if len(first) < FEWEST:
        raise InputError(f"a continuation needs {FEWEST} distinct |w_n|, not {len(first)}")

    def upper(a: np.ndarray) -> np.ndarray:
        a = np.moveaxis(a if values.ndim == 4 else a[..., None, :, :, :], -3, 0)[order]
        negative = w[order] < 0
        a[negative] = dagger(a[negative])
        return a

    def mean(a: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(a, first).T / count).T

    def refuse(name: str, given: tuple[int, ...], wanted: str) -> InputError:
        return InputError(f"`{name}` has shape {given}, but data of shape {shape} need {wanted}")

    both, variance, deviations = upper(values), None, None
    if choices.error is not None:
        error = np.asarray(choices.error)
        if error.shape not in ((), w.shape, shape[-3:], shape):
            raise refuse("error", error.shape, "a number, one a frequency, or their own shape")
        error = error[:, None, None] if error.ndim == 1 else error
        # The two signs are nearly always one measurement, so their mean is no more accurate.
        variance = mean(upper(np.broadcast_to(error**2, shape)))
    if choices.runs is not None:
        runs = np.asarray(choices.runs)
        if runs.shape[1:] != shape:
            raise refuse("runs", runs.shape, "their own shape for each run")
        deviations = mean(upper((runs - runs.mean(axis=0)) / np.sqrt(len(runs) - 1)))
    moments = np.zeros(0) if choices.moments is None else np.asarray(choices.moments)
    if moments.ndim == 1:
        moments = moments[:, None, None] * np.eye(shape[-1])
    if moments.shape[1:] not in (shape[-2:], both.shape[1:]):
        raise refuse("moments", moments.shape, "numbers, or matrices of their own size")
    moments = hermitian_part(moments if moments.ndim == 4 else moments[:, None])
    if len(moments) == 2 and np.linalg.eigvalsh(moments[1]).min() < -_CLOSE * abs(moments[1]).max():
        raise InputError("the weight in `moments` is negative; it is the coefficient of +1/z")
    moments = np.broadcast_to(moments, (len(moments), *both.shape[1:]))
    folded = mean(both)
    mismatch = np.sqrt((np.abs(both[first] - folded) ** 2).mean(axis=(1, 2, 3)))
    return _Input(size[first], folded, variance, deviations, moments, mismatch, values.ndim == 4)


def fitted(choices: Choices, w_n: ArrayLike, data: ArrayLike) -> Fit:
    """Continue `data`, (n, d, d) or (n_sectors, n, d, d), given at the frequencies i `w_n`."""
    given = _prepared(choices, w_n, data)
    result = _fit(choices, given, entropy.Style())

    def off(fit: Fit) -> np.ndarray:
        residual = norm(given.data - given.fitted(fit)).max(axis=1) / given.data.shape[-1]
        return residual / np.interp(given.w_n, fit.w_n, fit.noise)

    # One wild value raises the noise that is found everywhere, so a fit without it must judge it.
    wild = np.flatnonzero(noise.outliers(off(result)[: result.n_used]))
    if not len(wild) or len(given.w_n) < _FEW:
        return result
    others = np.delete(np.arange(len(given.w_n)), wild)
    without = _fit(choices, given.only(others), entropy.Style())
    if off(without)[wild].max() < 2 * _MISFIT:
        return result
    note = (
        f"no causal function fits {len(wild)} of the values, the first at w_n = "
        f"{given.w_n[wild[0]]:.3g}, and they were left out; check the solver's output there"
    )
    return replace(without, warnings=(*without.warnings, note))


def variants(choices: Choices, w_n: ArrayLike, data: ArrayLike, fit: Fit) -> list[Fit]:
    """Four refits, each with new noise and another reasonable choice of alpha or default model.

    The noise is a random mixture of the residuals, so that it has every symmetry of the data.
    """
    given = _prepared(choices, w_n, data)
    given = given.only(np.isin(given.w_n, fit.w_n))
    model = given.fitted(fit)
    residual = ((given.data - model).T / fit.noise).T[: fit.n_used]
    # A fit absorbs part of the noise, so the residuals are raised to that of the diagonal.
    power = np.mean(norm(residual) ** 2) / (2 * given.data.shape[-1])
    residual *= (min(power, 1) * len(residual)) ** -0.5 if power and fit.misfit else 0
    rng, trials = np.random.default_rng(_SEED), []
    for style in entropy.OTHER_STYLES:
        mixture = np.tensordot(rng.normal(size=(len(model), len(residual))), residual, 1)
        trials.append((given._replace(data=model + (mixture.T * fit.noise).T), style))
    return list(in_pairs(lambda trial: _fit(choices, *trial), trials))


def _joined(a: np.ndarray) -> np.ndarray:
    """(..., n_sectors, d, d) -> block-diagonal matrices."""
    size = a.shape[-3] * a.shape[-1]
    return np.einsum("...sij,st->...sitj", a, np.eye(a.shape[-3])).reshape(
        *a.shape[:-3], size, size
    )


def _fit(choices: Choices, given: _Input, style: entropy.Style) -> Fit:
    n_used = noise.count_measured(given.w_n, given.data)
    floor = _ROUNDING * np.abs(given.data).max() or _ROUNDING * given.w_n[0]
    weight, variance, deviations = np.ones(len(given.w_n)), None, None
    if given.variance is not None:
        weight = 1 / (given.variance.mean(axis=(1, 2, 3)) + floor**2)
    at = noise.nodes(given.w_n, weight, n_used)
    y, moments = _joined(at(given.data)), _joined(given.moments)
    if given.variance is not None:
        variance = _joined(at.variance(given.variance))
    if given.deviations is not None:
        deviations = _joined(at(given.deviations))

    def channel(basis: np.ndarray) -> noise.Channel:
        """The mean of the diagonal over the orthonormal columns `basis`."""
        mean = basis @ dagger(basis) / basis.shape[1]
        share = mean.diagonal().real
        value, known = trace(y @ mean), trace(moments @ mean).real
        error = None if variance is None else np.sqrt(variance @ share @ share)
        samples = None if deviations is None else trace(deviations @ mean)
        return noise.estimate(at, value, known, floor, error, samples)

    # The trace is the one element that every basis shares.
    overall = channel(np.eye(y.shape[-1])).error * np.sqrt(y.shape[-1] if variance is None else 1)
    blocks = noise.blocks(noise.smooth_parts(at.w, y, overall))
    channels = [
        [channel(np.hstack([basis[:, group] for basis in block.bases])) for group in block.channels]
        for block in blocks
    ]
    every = [c for some in channels for c in some]
    reach = _WINDOW * max(c.extent for c in every) * np.array([-1, 1])
    w = noise.grid(at.w[0], reach if choices.window is None else choices.window)
    w, models = default_models(at.w, w, every, choices.default_model, style)
    kernel = noise.kernel(w, at.w)

    rho = np.zeros((len(w), *y.shape[1:]), dtype=complex)
    errors, tasks, converged = [], [], True
    for block, some in zip(blocks, channels, strict=True):
        column = np.repeat(np.arange(len(some)), [len(group) for group in block.channels])
        default, models = models[:, column], models[:, len(some) :]
        errors.append(np.sqrt(np.mean([some[i].error ** 2 for i in column], axis=0)))
        if default.any():
            default = default + _FAINT * default.mean(axis=1, keepdims=True)
            tasks.append((block, block.of(y), errors[-1], block.of(moments), default))
    solve = partial(entropy.continued, kernel, style=style, alpha=choices.alpha)
    solutions = in_pairs(lambda task: solve(*task[1:]), tasks)
    for (block, *_), found in zip(tasks, solutions, strict=True):
        rho += sum(basis @ found.weights @ dagger(basis) for basis in block.bases)
        converged &= found.converged
    residual = y - np.tensordot(kernel, rho, 1)
    static = moments[0] if len(moments) else _constant(residual, overall, blocks, errors)
    residual -= static

    n_sectors, d = given.data.shape[1:3]
    density = hermitian_part(rho) / hat_weights(w)[:, None, None]
    density = np.einsum("wsisj->swij", density.reshape(len(w), n_sectors, d, n_sectors, d))
    static = np.einsum("sisj->sij", static.reshape(n_sectors, d, n_sectors, d))
    if norm(given.data - given.data.swapaxes(-1, -2)).max() <= floor and not moments.imag.any():
        density, static = density.real + 0j, static.real + 0j

    sizes = [len(block.bases) * block.bases[0].shape[1] for block in blocks]
    error = np.sqrt(np.average(np.square(errors), axis=0, weights=sizes))
    squares = [
        np.mean([(np.abs(dagger(u) @ residual @ u) ** 2).mean(axis=(1, 2)) / e**2 for u in b.bases])
        for b, e in zip(blocks, errors, strict=True)
    ]
    signal = np.linalg.norm(noise.remove_constant(y, error))
    varies = noise.variation(given.data) > floor
    result = Fit(
        w=w,
        spectrum=density if given.stacked else density[0],
        static=static if given.stacked else static[0],
        w_n=given.w_n,
        noise=at.spread(error, given.w_n),
        n_used=n_used,
        chi2=float(np.average(squares, weights=sizes) / 2),
        misfit=float(np.linalg.norm(noise.rows(residual, error)) / signal) if varies else 0.0,
        resolved=noise.resolved(w, kernel, every),
        warnings=(),
    )
    doubts = _doubts(choices, given, result, every, at, residual, error)
    if not converged and result.misfit > _GRID_ERROR:
        doubts.append("the fit stopped before it had reached the noise; give a larger `error`")
    return replace(result, warnings=tuple(doubts))


def _constant(
    residual: np.ndarray, overall: np.ndarray, blocks: list[noise.Block], errors: list[np.ndarray]
) -> np.ndarray:
    """The static part, which need not share the blocks of the dynamic one."""
    static = np.average(hermitian_part(residual), axis=0, weights=overall**-2)
    for block, error in zip(blocks, errors, strict=True):
        projector = sum(basis @ dagger(basis) for basis in block.bases)
        own = np.average(hermitian_part(residual), axis=0, weights=error**-2)
        static = static + projector @ (own - static) @ projector
    return hermitian_part(static)


def _doubts(
    choices: Choices,
    given: _Input,
    fit: Fit,
    channels: list[noise.Channel],
    at: noise.Nodes,
    residual: np.ndarray,
    error: np.ndarray,
) -> list[str]:
    """What speaks against the `fit`, whose `residual` and `error` are given at the nodes."""
    doubts = []
    n, size, used = len(fit.w_n), noise.variation(given.data), slice(fit.n_used)
    extent, excess = max(c.extent for c in channels), max(c.excess for c in channels)
    # The noise found includes any misfit, so the scatter between neighbours must judge that.
    rough = noise.scatter(at.w[at.measured], residual[at.measured], error[at.measured])
    off = norm(residual) / np.sqrt(2 * residual[0].size)
    random = np.median(rough) / (np.sqrt(np.mean((off / error) ** 2)) or 1) if len(rough) else 0
    misfit = fit.misfit
    if random < _SMOOTHED and fit.chi2**0.5 < _MISFIT / 2:
        # The noise of smoothed data looks like a misfit, but lies in the tail.
        misfit = min(misfit, max(c.unfit for c in channels) / size)
    covered = choices.error is not None or choices.runs is not None
    covered &= excess * fit.chi2**0.5 < _MISFIT / 2
    gain = -np.pi * np.linalg.eigvalsh(spectrum(given.data)).min(axis=(1, 2))
    trusted = np.where(fit.w_n <= extent, min(max(random, covered / excess), 1), 1)
    wrong_sign = gain > _MISFIT * trusted * fit.noise * given.data.shape[-1] ** 0.5
    wrong_sign &= gain > _GRID_ERROR * size
    limits = [
        f"`{name}`" for name in ("moments", "window", "alpha") if getattr(choices, name) is not None
    ]
    if wrong_sign[used].any():
        worst = np.argmax(np.where(wrong_sign, gain / fit.noise, 0)[used])
        doubts.append(
            f"no causal function fits the data: Im Sigma is +{gain[worst]:.2g} at w_n = "
            f"{fit.w_n[worst]:.3g}; check the sign of Sigma, and the solver's convergence"
        )
    elif misfit > _GRID_ERROR and _MISFIT * random < 1 and not covered:
        doubts.append(
            f"no causal function fits the data{' with the given ' if limits else ''}"
            f"{' and '.join(limits)}: the fit is off by {100 * fit.misfit:.2g} %, far more than "
            "they scatter; check the tail and the solver's convergence, and give the `error` of "
            "data that were smoothed"
        )
    elif excess > _MISFIT / 2 and fit.misfit > _GRID_ERROR / _MISFIT:
        doubts.append(
            f"the data scatter {excess:.0f} times more than their error, which was raised"
        )
    elif fit.misfit and not fit.spectrum.any():
        doubts.append("no dependence on frequency stands above the noise, so Sigma is a constant")
    elif fit.misfit > _HIDDEN:
        doubts.append(
            f"the fit is off by {100 * fit.misfit:.0f} % of the part of Sigma that varies: noise "
            "hides the spectrum, or the data are not causal; measure longer"
        )
    if (given.mismatch > _MISFIT * fit.noise + _GRID_ERROR * size).any():
        doubts.append(
            "Sigma(-i w_n) is not the conjugate transpose of Sigma(i w_n), and their mean was "
            "fitted; check the order of the frequencies"
        )
    if fit.misfit and n < _FEW and choices.error is None and choices.runs is None:
        doubts.append(f"{n} frequencies are too few to measure the noise; give more, or `error`")
    if fit.misfit and choices.moments is None and extent > fit.w_n[-1]:
        doubts.append(
            f"the data end at w_n = {fit.w_n[-1]:.3g}, before they fall off as 1 / w_n, and do "
            "not fix the static part; give more frequencies or `moments`, or check the tail"
        )
    weight = np.linalg.eigvalsh(np.moveaxis(fit.spectrum, -3, -1) @ hat_weights(fit.w))
    if choices.moments is None and max(abs(weight - 1).max(), abs(fit.static).max()) < _CLOSE:
        doubts.append(
            "the data fall off as 1 / (i w_n), as a Green's function does; give the self-energy, "
            "or its `moments` if this is it"
        )
    return doubts
