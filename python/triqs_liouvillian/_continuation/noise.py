"""What Matsubara data can tell: their noise, and the blocks and the detail that stand above it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .._base.linalg import dagger, hermitian_part
from .._selfenergy.cauchy import hat_centers, hat_weights

_STEP = 0.06  # of a grid in log|w|; the best data resolve five times less
_NEAR_ZERO = 0.5  # a grid is even within this part of the lowest Matsubara frequency
_FEATURES = 12  # widths to either side of zero; no data resolve that many

_BIN, _NODES = 1.25, 5  # over this ratio of frequencies, so many values fix Sigma to 1e-7
_ORDER = 6  # differences of this order in 1 / w_n remove a fitted tail, and nearly all of Sigma
_QUIET = 30  # a drop in scatter that chance does not produce, and any tail fit exceeds
_BEFORE = 8  # the neighbours from which the scatter to one side is taken

PRECISION = 1e-6  # of Sigma's dynamic part: the least noise assumed, as a grid gives no more
_REACH = 3  # beyond this multiple of the last frequency, weight acts nearly as a constant
_PASSES = 2  # fit and noise depend on each other, and settle within this many rounds
_POWERS = np.linspace(0, 1.5, 13)  # 0: even noise; 1/2: improved estimators; 1: Dyson's equation
_OFFSETS = np.linspace(-2.5, 2.5, 11)  # of log(b^2), in standard deviations,
_OFFSET_SPREAD = 1.5  # of this size: the hopping is within a few times the interaction
_MAX_CORRELATION = 0.9  # neighbours more alike than this are one smooth error, not many
_CHANCE = 3  # standard deviations beyond which a difference is not put down to noise,
_SOUGHT = 5  # and the same where the basis or the pair was picked from many
_SMOOTH = 10  # a spectrum shows in about this many smooth combinations of the data
_DEGENERATE = 1e-6  # a relative gap between eigenvalues that rounding may have opened


def grid(lowest: float, window: ArrayLike, step: float = _STEP) -> np.ndarray:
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


class Nodes(NamedTuple):
    """Few positive frequencies that stand for all, with independent noise."""

    w: np.ndarray
    average: "scipy.sparse.csr_array"  # takes the data to these frequencies
    worth: np.ndarray  # the number of data that each stands for
    measured: np.ndarray  # False in a tail that was replaced by a fit

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """(n, ...) -> (n_nodes, ...)."""
        return (self.average @ data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])

    def variance(self, variance: np.ndarray) -> np.ndarray:
        """That of the values at the nodes, from that of the data."""
        result = self._replace(average=self.average.power(2))(variance)
        repeats = 1 / (self.worth * (self.average.power(2) @ np.ones(len(variance))))
        return (result.T * repeats).T

    def spread(self, error: np.ndarray, w_n: np.ndarray) -> np.ndarray:
        """The independent errors of the data that would give this `error` at the nodes."""
        return np.exp(np.interp(np.log(w_n), np.log(self.w), np.log(error * np.sqrt(self.worth))))


def nodes(w_n: np.ndarray, weight: np.ndarray, n_measured: int) -> Nodes:
    """The Gauss nodes of each bin of the ascending `w_n`, and the least-squares values at them.

    Averaging also shows noise that is correlated between neighbours at its true strength.
    """
    label = np.floor(np.log(w_n / w_n[0]) / np.log(_BIN))
    edges = np.union1d(np.flatnonzero(np.diff(label)) + 1, [0, n_measured, len(w_n)])
    points, averages = [], []
    for start, stop in pairwise(edges):
        w, root = w_n[start:stop], np.sqrt(weight[start:stop])
        if len(w) <= _NODES:
            points.append(w)
            averages.append(np.eye(len(w)))
            continue
        q = np.linalg.qr(root[:, None] * np.vander((w - w.mean()) / np.ptp(w), _NODES, True))[0]
        values, vectors = np.linalg.eigh((q.T * w) @ q)
        lagrange = (q @ vectors).T * root
        points.append(values)
        averages.append(lagrange / lagrange.sum(axis=1, keepdims=True))
    w = np.concatenate(points)
    average = scipy.sparse.block_diag([scipy.sparse.coo_array(a) for a in averages], format="csr")
    count = 1 / (average.power(2) @ np.ones(len(w_n)))
    measured = average @ (np.arange(len(w_n)) < n_measured) > 0.5
    # A fitted tail repeats a few numbers, so each of its bins is worth one datum at most.
    return Nodes(w, average, np.where(measured, count, 1 / _NODES), measured)


def scatter(w_n: np.ndarray, data: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """(n - _ORDER,): the noise in this `unit`, by divided differences in 1 / w_n."""
    if len(w_n) <= _ORDER:
        return np.empty(0)
    x = sliding_window_view(1 / w_n, _ORDER + 1)
    x = (x - x[:, :1]) / (x[:, -1:] - x[:, :1])
    stencil = 1 / (x[:, :, None] - x[:, None] + np.eye(_ORDER + 1)).prod(axis=2)
    stencil /= np.linalg.norm(
        stencil * sliding_window_view(unit, _ORDER + 1), axis=1, keepdims=True
    )
    flat = data.reshape(len(data), -1)
    difference = sum(stencil[:, i, None] * flat[i : i + len(x)] for i in range(_ORDER + 1))
    return np.sqrt((np.abs(difference) ** 2).mean(axis=1) / 2)


def count_measured(w_n: np.ndarray, data: np.ndarray) -> int:
    """The number of frequencies before the noise stops for good, as it does at a fitted tail."""
    rough = scatter(w_n, data, np.ones(len(w_n)))
    # Sigma's own curvature makes a drop among the first differences.
    first = 2 * _ORDER + _BEFORE
    if len(rough) < first + _ORDER:
        return len(w_n)
    later = np.maximum.accumulate(rough[::-1])[::-1] + PRECISION * variation(data) / _QUIET
    before = np.median(sliding_window_view(rough, _BEFORE), axis=1)
    start = np.arange(first, len(rough) - _ORDER + 1)
    drop = before[start - _ORDER - _BEFORE] > _QUIET * later[start]
    sudden = rough[start - 1] > _QUIET**0.5 * later[start]
    found = start[drop & sudden]
    return int(found[-1]) if len(found) else len(w_n)


def outliers(residual: np.ndarray) -> np.ndarray:
    """Which of the positive `residual`, in units of the noise, stand far above their neighbours."""
    around = scipy.ndimage.median_filter(residual, 2 * _BEFORE + 1, mode="mirror")
    return (residual > _CHANCE) & (residual > _SOUGHT * around)


def variation(data: np.ndarray) -> float:
    """The size of the part of `data` that depends on frequency, in any basis."""
    change = np.abs(data - data[-1]).reshape(len(data), -1)
    return float(np.sqrt((change**2).mean(axis=1).max())) + float(np.finfo(float).tiny)


def remove_constant(values: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The `rows` of `values`, less the constant that fits them best."""
    result = rows(values, error)
    unit = (1 / error) / np.linalg.norm(1 / error)
    result[: len(error)] -= np.multiply.outer(unit, np.tensordot(unit, result[: len(error)], 1))
    return result


class Closest(NamedTuple):
    """The causal function that is closest to scalar data, with no regard for smoothness."""

    w: np.ndarray
    weights: np.ndarray
    dynamic: np.ndarray  # its values without the static part
    residual: np.ndarray  # as `rows`
    freedom: np.ndarray  # the part of each row's noise that the fit leaves in the residual


def closest(w: np.ndarray, matrix: np.ndarray, y: np.ndarray, error: np.ndarray) -> Closest:
    """Non-negative least squares, for the `kernel` `matrix` on the grid `w`."""
    a, b = remove_constant(matrix, error), remove_constant(y, error)
    length, size = np.linalg.norm(a, axis=0), np.linalg.norm(b) or 1.0
    found = scipy.optimize.nnls(a / length, b / size, maxiter=50 * len(w))[0]
    weights = found * size / length
    active = np.column_stack([a[:, found > 0], rows(np.ones(len(y)), error)])
    u, s, _ = np.linalg.svd(active / np.linalg.norm(active, axis=0), full_matrices=False)
    leverage = (u[:, s > PRECISION * s[0]] ** 2).sum(axis=1)
    return Closest(w, weights, matrix @ weights, b - a @ weights, np.maximum(1 - leverage, 0))


class Channel(NamedTuple):
    """A scalar, causal element of Sigma at the nodes, its error, and where its weight must lie."""

    values: np.ndarray
    moments: np.ndarray  # those that are known
    error: np.ndarray
    excess: float  # the factor by which the errors that were given had to be raised
    unfit: float  # the residual that no causal function removes, at w_n within the extent
    weight: float
    center: float
    width: float
    extent: float  # no narrower window than +-extent fits the data


def estimate(
    at: Nodes,
    y: np.ndarray,
    moments: np.ndarray,
    floor: float,
    error: np.ndarray | None = None,
    deviations: np.ndarray | None = None,
) -> Channel:
    """The noise of the scalar `y`, from what no causal function fits.

    `error` is that given for the nodes, and `deviations` (n_nodes, m) are samples of the noise.
    Either is raised if the data scatter by more.
    """
    floor = max(floor, PRECISION * variation(y))
    w = grid(at.w[0], (-_REACH * at.w[-1], _REACH * at.w[-1]))
    matrix = kernel(w, at.w)
    if error is None:
        # A first guess that lets no noisy tail outweigh the low frequencies.
        found = (1 + (at.w / at.w[len(at.w) // 4]) ** 2) / np.sqrt(at.worth)
        found *= max(floor, variation(y) * PRECISION)
        for _ in range(_PASSES):
            best = closest(w, matrix, y, found)
            samples, freedom = _paired(best.residual)[:, None] * found[:, None], best.freedom
            freedom = freedom.reshape(2, -1).mean(axis=0)
            if deviations is not None:
                samples, freedom = deviations, np.ones(len(y))
            found = np.hypot(_law(at, best.dynamic, samples, freedom), floor)
    else:
        found = np.hypot(error, floor)
    best, excess = closest(w, matrix, y, found), 1.0
    if error is not None or deviations is not None:
        use = np.tile(at.measured, 2)
        freedom = best.freedom[use].sum()
        chi2 = (best.residual[use] ** 2).sum()
        excess = max(1, chi2 / (freedom + np.sqrt(2 * freedom) + 1)) ** 0.5
    outline = _outline(best, matrix, y, found, excess, at.w[0])
    unfit = np.abs(_paired(best.residual) * found)[at.w <= outline[-1]]
    return Channel(y, moments, found * excess, excess, np.sqrt(np.mean(unfit**2)), *outline)


def _paired(values: np.ndarray) -> np.ndarray:
    return values[: len(values) // 2] + 1j * values[len(values) // 2 :]


def _law(at: Nodes, dynamic: np.ndarray, samples: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The error ``a (|i w_n - Sigma|^2 + b^2)^p`` that the `samples` suggest.

    Dyson's equation turns even noise in G into this with p = 1, where b stands for the
    hybridisation. The law reaches the lowest frequencies, at which any fit absorbs the noise.
    """
    use = at.measured
    size = np.abs(1j * at.w - dynamic) ** 2
    typical = size.min() + (np.abs(dynamic) ** 2).max() ** 0.5 * at.w[np.abs(dynamic).argmax()]
    offsets = typical * np.exp(_OFFSET_SPREAD * _OFFSETS)
    log_shape = _POWERS[:, None, None] * np.log((size + offsets[:, None]) / typical)
    log_shape -= np.log(at.worth) / 2
    power = (np.abs(samples[use]) ** 2).mean(axis=1) / 2
    if not power.any():
        return np.zeros(len(use))
    total = max(freedom[use].sum(), 1)
    variance = np.exp(-2 * log_shape[..., use]) @ power / total
    log_likelihood = -total * np.log(variance) - 2 * log_shape[..., use] @ freedom[use]
    posterior = log_likelihood - _OFFSETS**2 / 2
    posterior = np.exp(posterior - posterior.max())
    log_error = log_shape + np.log(variance)[..., None] / 2
    error = np.exp(np.tensordot(posterior / posterior.sum(), log_error, 2))

    # Errors that neighbours share, as after smoothing in a basis, do not average out.
    unit = samples[use] / error[use, None]
    correlation = np.vdot(unit[1:], unit[:-1]).real / np.vdot(unit, unit).real
    correlation = np.clip(correlation, 0, _MAX_CORRELATION)
    return error * np.sqrt((1 + correlation) / (1 - correlation))


def _outline(
    best: Closest, matrix: np.ndarray, y: np.ndarray, error: np.ndarray, excess: float, low: float
) -> tuple[float, float, float, float]:
    """Weight, centre, width and extent of the most compact spectrum that fits.

    Noise puts weight far out in the closest one, so its own moments are of no use.
    """
    allowed = best.residual @ best.residual + (_CHANCE * excess) ** 2
    signal = remove_constant(y, error)
    if signal @ signal <= allowed + _limit(_SMOOTH) * excess**2 or not best.weights.any():
        return 0.0, 0.0, low, low
    w, inner, outer = best.w, low / 2, best.w[-1]
    while outer > _BIN * inner:
        middle = np.sqrt(inner * outer)
        inside = np.abs(w) <= middle
        trial = closest(w[inside], matrix[:, inside], y, error)
        if trial.residual @ trial.residual <= allowed:
            best, outer = trial, middle
        else:
            inner = middle
    weight = best.weights.sum()
    center = best.weights @ best.w / weight
    spread = np.sqrt(best.weights @ (best.w - center) ** 2 / weight)
    farthest = np.abs(best.w[best.weights > PRECISION * weight] - center).max()
    return weight, center, max(spread, farthest / 2), max(outer, low)


def _limit(freedom: float) -> float:
    """The largest chi^2 that noise is likely to give."""
    return freedom + _SOUGHT * np.sqrt(2 * freedom)


def resolved(w: np.ndarray, kernel: np.ndarray, channels: list[Channel]) -> float:
    """The |w| up to which the data fix features half as wide as the spectrum.

    Before the data are known, the spectrum is uncertain by its mean height on that scale, and the
    static part entirely. Resolved is where they halve that error bar, in every channel.
    """
    limit = np.abs(w).max()
    for c in (c for c in channels if c.weight):
        width = max(c.width, c.extent / 2)
        x = w / (width / 2)
        bumps = 0.5 ** (4 * (x[:, None] - np.linspace(-_FEATURES, _FEATURES, 8 * _FEATURES)) ** 2)
        bumps /= np.linalg.norm(bumps[np.abs(x).argmin()]) or 1.0
        a = rows(kernel * (c.weight / (4 * width) * hat_weights(w)), c.error) @ bumps
        if not len(c.moments):
            unit = rows(np.ones(len(c.error)), c.error)
            a -= np.outer(unit, unit @ a) / (unit @ unit)
        _, s, vt = np.linalg.svd(a, full_matrices=False)
        known = (bumps @ vt.T) ** 2 @ (s**2 / (1 + s**2))
        limit = np.abs(w[1 - known > 1 / 4]).min(initial=limit)
    return float(limit) if limit > np.abs(w).min() else 0.0


def smooth_parts(w_n: np.ndarray, data: np.ndarray, error: np.ndarray) -> np.ndarray:
    """(m, d, d): the Hermitian combinations of `data` in which a spectrum shows, of unit noise."""
    a = remove_constant(kernel(grid(w_n[0], (-w_n[-1], w_n[-1]), 0.2), w_n), error)
    u = np.linalg.svd(a / np.linalg.norm(a, axis=0), full_matrices=False)[0]
    return np.tensordot(u[:, :_SMOOTH].T, remove_constant(data, error), 1)


class Block(NamedTuple):
    """A part of Sigma that couples to no other, and occurs once for each basis."""

    bases: list[np.ndarray]  # each (d, k)
    channels: list[np.ndarray]  # groups of columns on which it is as diagonal as it can be

    def of(self, data: np.ndarray) -> np.ndarray:
        """(..., d, d) -> (..., k, k)."""
        return np.mean([dagger(basis) @ data @ basis for basis in self.bases], axis=0)


def blocks(parts: np.ndarray) -> list[Block]:
    """The finest blocks between which the `smooth_parts` hold only noise."""
    n_groups, group = scipy.sparse.csgraph.connected_components(np.abs(parts).sum(axis=0) > 0)
    unit = np.eye(parts.shape[-1], dtype=complex)
    found = [block for i in range(n_groups) for block in _split(parts, unit[:, group == i])]

    # The continuation magnifies noise, and would tear apart what is equal within it.
    scalars = [block for block in found if block.bases[0].shape[1] == 1]
    larger = [block for block in found if block.bases[0].shape[1] > 1]
    if not scalars:
        return larger
    values = np.array([block.of(parts)[:, 0, 0].real for block in scalars])
    equal = ((values[:, None] - values) ** 2).sum(axis=2) / 2 <= _limit(len(parts))
    n_groups, group = scipy.sparse.csgraph.connected_components(equal)
    bases = [[scalars[j].bases[0] for j in np.flatnonzero(group == i)] for i in range(n_groups)]
    return [Block(same, [np.arange(1)]) for same in bases] + larger


def _split(parts: np.ndarray, basis: np.ndarray) -> list[Block]:
    """Divide along the traceless matrix X that comes closest to commuting with all `parts`."""
    k = basis.shape[1]
    if k == 1:
        return [Block([basis], [np.arange(1)])]
    unit = np.eye(k)
    m = dagger(basis) @ parts @ basis
    m = m - np.trace(m, axis1=1, axis2=2)[:, None, None] * unit / k
    square = (m @ m).sum(axis=0)
    cross = np.einsum("jac,jdb->abcd", m, m, optimize=True).reshape(k * k, k * k)
    commutator = np.kron(square, unit) + np.kron(unit, square.T) - 2 * cross
    commutator += (4 * np.trace(square).real + 1) / k * np.outer(unit, unit)
    x = np.linalg.eigh(commutator)[1][:, 0].reshape(k, k)
    values, vectors = np.linalg.eigh(max(x + dagger(x), 1j * (x - dagger(x)), key=np.linalg.norm))
    gaps = np.diff(values)

    # Equal gaps are cut together, so that a symmetry between the pieces survives.
    label = np.append(0, np.cumsum(gaps > gaps.max() / 2))
    between = label[:, None] != label
    coupling = (np.abs(dagger(vectors) @ m @ vectors)[:, between] ** 2).sum()
    basis = basis @ vectors
    if coupling <= _limit(len(m) * between.sum()):
        return [b for i in range(label[-1] + 1) for b in _split(parts, basis[:, label == i])]
    return [Block([basis], np.split(np.arange(k), np.flatnonzero(gaps > _DEGENERATE) + 1))]
