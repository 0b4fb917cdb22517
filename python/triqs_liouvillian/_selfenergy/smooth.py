"""The smooth function behind samples: its values between them, its linear range, and its repair.

Nothing here depends on the basis or the unit of energy, or on a grid that resolves the function.
"""

from typing import NamedTuple

import numpy as np

from .._base.limits import ROUNDING
from .._base.linalg import clipped, eigenvalues, hermitian_part, norm, spectrum, trace
from .cauchy import hat_weights

_APART = 0.4  # of the longer step at a point: a closer neighbour would turn noise into slope

_PER_OCTAVE = 8  # ranges to try: from one to the next, Z moves by much less than a per cent
_LOW_ENERGY = 0.05  # of the root of Sigma's weight: w / Z beyond this is no quasiparticle's
_STEADY = 0.1  # a change of Z over two octaves that noise would exceed, but curvature would not
_STRAIGHT = 0.01  # the change of Z that ends the linear range

# Negative weight is measured against the largest damping at its own frequency. Where nothing is
# damped it is measured against the typical damping: the spectrum's mean with itself as weight.
_NEGLIGIBLE = 1e-5  # of either: the rounding of a text file
_SERIOUS = 0.02  # of the former: the repair then changes that channel by a tenth of it or more
_DAMPED = 2e-3  # of the latter: below it nothing is damped, as in a gap or a cold Fermi liquid
_NOISE = 1e-2  # of the latter: NRG overshoots zero by a tenth of this
_LOGARITHMIC = 1e-4  # of the spill: a grid with so fine a step resolves the corners of a cut
_LIFT = 0.5, 8  # times a dip's depth: clear of zero, and yet vanishing with the dip
_SPILL = 0.25  # of the root of Sigma's weight: a wide dip must not be spread over the whole band
_MOST_DIPS = 16  # a sector, from w = 0 outwards; more are noise, and would take long
_PARTS = 8  # of a step, to measure a dip that spans only a few
_ROUNDS = 4  # one fills a parabola; the others are for dips of any other shape


class Dip(NamedTuple):
    """Negative spectral weight between the frequencies `low` and `high`, and its repair."""

    low: float
    high: float
    #: The highest eigenvalue of Im Sigma there, and that of -Im Sigma at the same frequency.
    depth: float
    damping: float
    #: The largest norm of what was added to Sigma there.
    change: float
    #: Whether the depth is large against that damping, and they are not both nearly zero.
    serious: bool


def smoothly(w: np.ndarray, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Causal `data` (n_w, d, d) at `x`, by `cubic`, with no negative spectral weight."""
    values = cubic(w, data, x)
    between = np.flatnonzero(~np.isin(x, w))
    bad = between[eigenvalues(spectrum(values[between]))[:, 0] < 0]
    values[bad] = hermitian_part(values[bad]) - 1j * np.pi * clipped(spectrum(values[bad]), 0)
    return values


def cubic(w: np.ndarray, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`data` (n_w, d, d) at `x`, with a continuous slope, and constant beyond the grid.

    Each step's cubic depends on six samples only. A spline would ring all through a gap.
    """
    i = np.clip(np.searchsorted(w, x, side="right") - 1, 0, len(w) - 2)
    step = (w[i + 1] - w[i])[:, None, None]
    s = np.clip((x - w[i])[:, None, None] / step, 0, 1)
    points, place = np.unique([i, i + 1], return_inverse=True)
    left, right = step * _slopes(w, data, points)[place.reshape(2, -1)] - (data[i + 1] - data[i])
    return (1 - s) * data[i] + s * data[i + 1] + s * (1 - s) * ((1 - s) * left - s * right)


def _slopes(w: np.ndarray, data: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At each of `points`, that of the polynomial through it and up to two neighbours a side."""
    steps = np.pad(np.diff(w), 1, mode="edge")
    gap = _APART * np.maximum(steps[points], steps[points + 1])
    below, above, neighbours = points, points, []
    for _ in range(2):
        below = np.minimum(np.searchsorted(w, w[np.maximum(below, 0)] - gap, "right"), below) - 1
        above = np.maximum(np.searchsorted(w, w[np.minimum(above, len(w) - 1)] + gap), above + 1)
        neighbours += [below, above]
    index = np.clip(neighbours, 0, len(w) - 1)
    # A neighbour that does not exist counts as infinitely far.
    inverse = 1 / np.where(index == neighbours, w[index] - w[points], np.inf)
    slopes = np.zeros((len(points), *data.shape[1:]), dtype=data.dtype)
    for j, own in enumerate(inverse):
        others = np.delete(inverse, j, axis=0)
        weight = own * np.prod(own / np.where(own == 0, 1, own - others), axis=0)
        slopes += weight[:, None, None] * (data[index[j]] - data[points])
    return slopes


def linear_range(w: np.ndarray, data: np.ndarray) -> float:
    """The x up to which the slope of Re Sigma from -x to x is that of the quasiparticles.

    `data` is (n_sectors, n_w, d, d). Noise, and NRG's artefacts, make the slope erratic at small
    x. So this is the end of the first plateau, at whatever scale that lies.
    """
    first = np.searchsorted(w, 0)
    step, edge = w[first] - w[first - 1], min(-w[0], w[-1])
    # Counted from the edge, so that every grid tries the same ranges, down to 1/16 of its step.
    count = max(0, np.ceil(_PER_OCTAVE * np.log2(16 * edge / step)))
    x = edge * 2 ** (np.arange(-count, 1) / _PER_OCTAVE)
    rise = np.hstack([eigenvalues(hermitian_part(cubic(w, s, x) - cubic(w, s, -x))) for s in data])
    weight = eigenvalues(np.tensordot(hat_weights(w), spectrum(data), (0, 1))).max()
    energy = np.maximum.accumulate(x + np.abs(rise).max(axis=1) / 2)
    low = energy <= _LOW_ENERGY * np.sqrt(abs(weight))
    if not low.any():
        return float(x[0])
    x, slope = x[low], rise[low] / (2 * x[low, None])
    log_z = np.sign(slope) * np.log1p(np.abs(slope))

    # Below the first sample any cubic is straight, which says nothing about noise.
    span = 2 * _PER_OCTAVE
    tried = np.flatnonzero(x[:-span] >= step / 2)
    change = np.array([np.ptp(log_z[i : i + span + 1], axis=0).max() for i in tried])
    steady, start, least = change < _STEADY, 0, 0
    if tried.size and not steady[0]:
        before_its_end = np.cumsum(np.diff(steady, prepend=False)) < 2
        start = tried[change[before_its_end].argmin()]
        least = span if start > tried[0] else 0
    bent = np.abs(log_z - log_z[start]).max(axis=1) > _STRAIGHT
    bent[: start + least] = False
    return float(x[bent.argmax()] if bent.any() else x[-1])


def repaired(
    w: np.ndarray, data: np.ndarray, levels: np.ndarray | None = None
) -> tuple[np.ndarray, list[Dip]]:
    """`data` (n_sectors, n_w, d, d) with its dips of negative spectral weight filled, and those.

    Cutting a dip off would leave one channel undamped beside damped ones, which the chain turns
    into false arcs. So each gets a smooth peak in its own channel, with the real part that
    belongs to it. Negative weight that is only noise is left for the caller to cut off.
    `levels` are the eigenvalues of the spectrum, if they are at hand.
    """
    levels = eigenvalues(spectrum(data)) if levels is None else levels
    highest = levels.max(axis=(0, 2))
    damping = np.maximum(highest, 0)
    weight = hat_weights(w) @ damping
    typical = hat_weights(w) @ damping**2 / (weight or 1)
    spill = _SPILL * np.sqrt(weight)
    least = _least_depth(w, damping, typical, spill) + ROUNDING * np.abs(data).max()
    result, dips = data.copy(), []
    for given, sector, own in zip(data, result, levels, strict=True):
        left = depth = _depth(w, spectrum(given), own)
        found = _runs(w, depth, least)
        for _ in range(_ROUNDS if found else 0):
            rho = spectrum(sector)
            for run in _runs(w, left, least):
                sector += _filling(w, rho, run, highest, spill)
            rho = spectrum(sector)
            left = _depth(w, rho, eigenvalues(rho))
        for run in found:
            i, change = run.start + depth[run].argmax(), norm(sector[run] - given[run]).max()
            figures = w[run.start], w[run.stop - 1], np.pi * depth[i], np.pi * damping[i], change
            serious = depth[i] > _SERIOUS * damping[i]
            serious &= max(depth[i], damping[i]) > _DAMPED * typical
            dips.append(Dip._make([*map(float, figures), bool(serious)]))
    return result, dips


def _depth(w: np.ndarray, rho: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Minus the lowest of the eigenvalues `levels`; beside w = 0, also between the points."""
    depth = -levels[:, 0]
    for i in np.flatnonzero((w[:-1] <= 0) & (w[1:] >= 0)):
        between = -eigenvalues(cubic(w, rho, np.linspace(w[i], w[i + 1], _PARTS + 1))).min()
        depth[i : i + 2] = np.maximum(depth[i : i + 2], between)
    return depth


def _least_depth(w: np.ndarray, damping: np.ndarray, typical: float, spill: float) -> np.ndarray:
    """At each frequency, the depth above which a dip is filled and not cut off."""
    damped, near = damping > _DAMPED * typical, np.abs(w) < spill
    # In a Fermi liquid a cut leaves a tiny gap, and the result hangs on where the grid ends it.
    fragile = damped[near].any() and (np.diff(w[near]) > _LOGARITHMIC * spill).all()
    undamped = np.where(near & fragile, _NEGLIGIBLE, _NOISE) * typical
    return np.where(damped, _NEGLIGIBLE * damping, undamped)


def _runs(w: np.ndarray, depth: np.ndarray, least: np.ndarray) -> list[slice]:
    """The stretches where `depth` is above rounding, and somewhere above `least`."""
    ends = np.flatnonzero(np.diff(depth > _NEGLIGIBLE * least, prepend=False, append=False))
    # At an edge of the window there is no dip, but a solver that has failed.
    runs = [slice(start, stop) for start, stop in ends.reshape(-1, 2) if 0 < start < stop < len(w)]
    runs = [run for run in runs if (depth[run] > least[run]).any()]
    distance = np.array([np.abs(w[run]).min() for run in runs])
    # Mirror images, which rounding may tell apart, stay together.
    limit = (1 + ROUNDING) * np.sort(distance)[:_MOST_DIPS].max(initial=0)
    return [run for run, near in zip(runs, distance <= limit, strict=True) if near]


def _filling(
    w: np.ndarray, rho: np.ndarray, run: slice, highest: np.ndarray, spill: float
) -> np.ndarray:
    """The causal function (n_w, d, d) that fills the dip of `rho` at the points `run`.

    The dip is taken for a parabola of the same weight and variance. Its lowest point is lifted to
    the geometric mean of its depth and the `highest` eigenvalue there, by a peak that is less
    curved, so that no new minimum appears. That may widen the peak by `spill` at most.
    """
    ends = w[run.start - 1 : run.stop + 1]
    x = np.linspace(ends[:-1], ends[1:], _PARTS, endpoint=False, axis=1).ravel()
    x = np.r_[x, ends[-1]]
    negative, steps = clipped(-cubic(w, rho, x), 0), hat_weights(x)
    weights = steps * trace(negative).real
    center = np.average(x, weights=weights)
    # A parabola has the variance width**2 / 20, and the weight depth * width / 1.5.
    width = np.sqrt(20 * np.average((x - center) ** 2 + steps**2 / 6, weights=weights))
    depth = 1.5 * np.tensordot(steps, negative, 1) / width
    beside = max(cubic(w, highest[:, None, None], np.array([center])).item(), 0)
    lift = np.clip(np.sqrt(beside / eigenvalues(depth)[-1]), *_LIFT)
    gain = min(1 + lift, (1 + spill / width) ** 2)
    reach = max(np.sqrt(gain) * width, 2 * hat_weights(w)[run].max())
    u = (w - center) / reach + 0j
    q = 1 / (u + np.sqrt(u - 1) * np.sqrt(u + 1))
    peak = np.pi * (10 * q - 5 * q**3 + q**5) / 16  # whose spectrum is (1 - u**2)**(5 / 2)
    return gain * peak[:, None, None] * depth
