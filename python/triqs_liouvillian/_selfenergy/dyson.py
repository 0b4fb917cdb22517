"""Dyson's equation on poles: Sigma = z - h_loc - Delta - G^-1, with no negative weight.

The inversion of G is exact. It gives the poles of Sigma + Delta, among which an exact solver leaves
each bath level with its full weight. A truncated Lanczos run leaves it shifted, short of weight or
merged with a pole of Sigma, and the plain difference is then not causal. `_without_level` takes
each level out by a projection, which is causal whatever the input.

Here a set of poles is a pair of arrays: (n,) energies and (d, n) couplings.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import bisect

from .._errors import InputError, warn
from .._limits import MAX_POLES, within_limit
from .._linalg import dagger, from_eigenvalues, hermitian_part, real_if_possible, strengths
from .compress import SAME_ENERGY, compressed
from .decouple import decoupled

Pair = tuple[np.ndarray, np.ndarray]

_HEIGHT = 1 / 16  # of the width of G: errors are measured this far above the real axis
_CLEAN = 1e-6  # a level that matches to this share of its weight leaves no pole behind
_NO_WEIGHT = 1e-14  # a smaller share of the total weight is lost in the rounding of that total
_DOUBTFUL = 1e-4  # an error above this share of the width of G gets a warning
_FAR_OFF = 0.05  # a sum rule that fails by more than this shows a mistake, not a truncation


class Inversion(NamedTuple):
    """The arguments of `Poles`."""

    energies: np.ndarray
    couplings: np.ndarray
    static: np.ndarray
    error: float


def self_energy(green: Pair, h_loc: np.ndarray, bath: Pair, cure: str) -> Inversion:
    """Sigma from ``G = [z - h_loc - Delta - Sigma]^-1``; see `Poles.from_green`.

    `cure` tells the user how to get a better G.
    """
    e, a = green[0], real_if_possible(green[1])
    a, defect = _normalised(a, cure)
    resolution = SAME_ENERGY * np.ptp(e) + 16 * np.spacing(np.abs(e).max())
    e, a = compressed(e, a, resolution=resolution)
    within_limit(len(e), MAX_POLES, "poles of G", "leave out those of least weight")
    levels, v = compressed(bath[0], real_if_possible(bath[1]), resolution=resolution)

    # Counting energies from the centre of G keeps a distant zero of energy out of the rounding.
    centre = np.average(e, weights=strengths(a))
    e, levels = e - centre, levels - centre
    mean, (x, c) = _inverted(e, a)
    static = hermitian_part(mean + centre * np.eye(len(a)) - h_loc)
    width = max(_largest(c), _largest(v))
    if width <= resolution:
        return Inversion(x[:0], c[:, :0], static, float(defect * np.ptp(e)))

    z = _line(np.concatenate([e, x, levels]), _HEIGHT * width)
    both = _evaluated((x, c), z)
    target = both - _evaluated((levels, v), z)

    noise = resolution * width + min(100 * defect, _CLEAN) * width**2
    weights, basis = _interacting(c, v, noise, (_FAR_OFF + 100 * defect) * width**2)
    total = weights.max(initial=0)
    x, c = _without_bath((x, dagger(basis) @ c), (levels, dagger(basis) @ v), z, total)
    x, c = compressed(x, basis @ c, resolution=resolution)
    keep = strengths(c) > _NO_WEIGHT * total
    x, c = x[keep], c[:, keep]

    mismatch = _largest(_evaluated((x, c), z) - target)
    # Weight that G lacks lies at an unknown place; it enters as d Sigma = G^-1 dG G^-1.
    inverse_green = z[:, None, None] * np.eye(len(a)) - mean - both
    near = np.abs(z.real) <= _largest(mean) + width
    lost = defect * _largest(inverse_green[near]) ** 2 / width
    error = mismatch + lost
    if error > _DOUBTFUL * width:
        cause = (
            f"the weight of G misses 1 by {defect:.2g}, and was renormalised; {cure}"
            if lost > mismatch
            else "G does not hold the bath levels exactly; check the bath's energies and "
            f"couplings, and if they are right, {cure}"
        )
        warn(f"Sigma is uncertain by about {error:.2g} or more at Im z = {z[0].imag:.2g}: {cause}")
    return Inversion(x + centre, c, static, error)


def _normalised(a: np.ndarray, cure: str) -> tuple[np.ndarray, float]:
    """(A A^+)^(-1/2) A, and the distance of A A^+ from 1."""
    values, vectors = np.linalg.eigh(a @ dagger(a))
    defect = float(np.abs(values - 1).max())
    if defect > _FAR_OFF:
        raise InputError(
            f"the total weight of G must be 1, but has eigenvalues from {values[0]:.3g} to "
            f"{values[-1]:.3g}; G needs both its electron and its hole part, and its amplitudes "
            f"are the square roots of its weights; if that is so, {cure}"
        )
    return from_eigenvalues(values**-0.5, vectors) @ a, defect


def _inverted(e: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, Pair]:
    """M and the poles of K in ``A diag(1 / (z - e)) A^+ = [z - M - K(z)]^-1``, for A A^+ = 1."""
    energies, couplings = [], []
    for basis, poles in decoupled(a):  # one diagonalisation of all would mix the symmetry blocks
        own, where = dagger(basis) @ a[:, poles], e[poles]
        rest = _complement(dagger(own))
        x, c = _diagonalised((dagger(rest) * where) @ rest, (own * where) @ rest)
        energies.append(x)
        couplings.append(basis @ c)
    return (a * e) @ dagger(a), (np.concatenate(energies), np.hstack(couplings))


def _interacting(c: np.ndarray, v: np.ndarray, noise: float, allowed: float) -> Pair:
    """The eigenvalues and vectors of Sigma's total weight C C^+ - V V^+, where it has any."""
    values, vectors = np.linalg.eigh(c @ dagger(c) - v @ dagger(v))
    if values[0] < -allowed:
        raise InputError(
            f"the bath has more weight than G allows, by {-values[0]:.3g}; check that "
            "`bath_couplings` holds the hoppings of this impurity problem, in the basis of G"
        )
    return values[values > noise], vectors[:, values > noise]


def _without_bath(poles: Pair, bath: Pair, z: np.ndarray, total: float) -> Pair:
    """`poles` minus `bath`, level by level. `total` is the weight that will be left."""
    levels, v = bath
    for level in np.unique(levels):
        poles = _merged_near(poles, level, _CLEAN * z[0].imag)
        # Any basis of a degenerate level is the same bath. The eigenvectors of a matrix built from
        # the poles follow the symmetry sectors, so subtracting them one by one breaks no symmetry.
        columns = v[:, levels == level]
        probe = _evaluated(poles, np.array([level + 1j * z[0].imag]))[0]
        probe = hermitian_part((1 + 2j) * dagger(columns) @ probe @ columns)
        if np.isrealobj(columns) and np.isrealobj(poles[1]):
            probe = probe.real
        for column in (columns @ np.linalg.eigh(probe)[1]).T:
            weight = float(strengths(column))
            if weight > _NO_WEIGHT * total:
                tolerance = _CLEAN * min(weight, total) / z[0].imag
                x, c = _without_level(poles[0] - level, poles[1], column, z - level, tolerance)
                poles = x + level, c
    return poles


def _merged_near(poles: Pair, level: float, reach: float) -> Pair:
    """The poles, with those within `reach` of `level` at one energy: no mixture can part them."""
    x, c = poles
    near = np.abs(x - level) <= reach
    merged, couplings = compressed(x[near], c[:, near], resolution=2 * reach)
    return np.concatenate([x[~near], merged]), np.hstack([c[:, ~near], couplings])


def _without_level(
    x: np.ndarray, c: np.ndarray, v: np.ndarray, z: np.ndarray, tolerance: float
) -> Pair:
    """Causal poles close to ``C diag(1 / (z - x)) C^+ - v v^+ / z`` at the frequencies `z`.

    Let u be the bath orbital as the poles know it: a mixture of those near zero with C u = v and
    |u| <= 1. With the metric m = 1 - u u^+, the function ``C m [z m - diag(x)]^-1 m C^+`` is
    causal, and has the weight and the first moment of the difference. Of the mixtures of every
    reach, the one that errs least is taken. If projecting u out altogether errs by less than that,
    or than `tolerance`, the subtraction is clean and there is one pole fewer.
    """
    g = 1 / (z[:, None] - x)

    def mixture(log_reach: float) -> np.ndarray:
        """The u of least sum |u|^2 (x^2 + reach^2). It shortens as the reach grows."""
        share = 1 / np.hypot(x, np.exp(log_reach) * z[0].imag)
        return share * np.linalg.lstsq(c * share, v, rcond=None)[0]

    def excess(log_reach: float) -> float:
        return strengths(mixture(log_reach)) - 1

    shortest, longest = -21.0, 8.0
    if excess(shortest) > 0:
        shortest = bisect(excess, shortest, longest) if excess(longest) < 0 else longest
    u = mixture(shortest)
    if not u.any():
        return x, c
    best, slack = u / np.linalg.norm(u), 0.0
    least = _projection_error(best, c, v, z, g)
    if least > tolerance:
        if strengths(u) < 1 - _CLEAN:
            least = np.inf  # the projection would take weight from Sigma, and spoil its tail
        for log_reach in np.arange(shortest, longest, 0.25):
            u = mixture(log_reach)
            if strengths(u) < 1 - 1e-12 and _stays_inside(u, x, z):
                error = _metric_error(u, c, v, z, g)
                if error < least:
                    best, slack, least = u, 1 - strengths(u), error
            if least <= _CLEAN * tolerance:
                break
    return _projected(x, c, best, slack)


def _projection_error(
    u: np.ndarray, c: np.ndarray, v: np.ndarray, z: np.ndarray, g: np.ndarray
) -> float:
    """The error of projecting out u, which removes (C g u) (u^+ g C^+) / (u^+ g u)."""
    left, right = g @ (c * u).T, g @ dagger(c * u)
    removed = left[:, :, None] * right[:, None, :] / (g @ np.abs(u) ** 2)[:, None, None]
    return _largest(removed - np.outer(v, v.conj()) / z[:, None, None])


def _metric_error(
    u: np.ndarray, c: np.ndarray, v: np.ndarray, z: np.ndarray, g: np.ndarray
) -> float:
    """The error with the metric 1 - u u^+: (C g u - v/z) (u^+ g C^+ - v^+/z) / (u^+ g u - 1/z)."""
    left = np.linalg.norm(g @ (c * u).T - v / z[:, None], axis=1)
    right = np.linalg.norm(g @ dagger(c * u) - v.conj() / z[:, None], axis=1)
    return float((left * right / np.abs(g @ np.abs(u) ** 2 - 1 / z)).max())


def _stays_inside(u: np.ndarray, x: np.ndarray, z: np.ndarray) -> bool:
    """Whether the new poles, the zeros of u^+ g u - 1/z, all lie within the range of `z`.

    A nearly singular metric sends one far away, where it would dominate a Lanczos chain.
    """
    edges = np.array([[z.real.min() - z[0].imag], [z.real.max() + z[0].imag]])
    return bool((edges / (edges - x) @ np.abs(u) ** 2 < 1).all())


def _projected(x: np.ndarray, c: np.ndarray, u: np.ndarray, slack: float) -> Pair:
    """The poles in the metric that is `slack` along u, and 1 elsewhere."""
    touched = np.abs(u) > 1e-10 * np.abs(u).max()  # usually few, which spares a large eigh
    along = u[touched, None] / np.linalg.norm(u[touched])
    basis = _complement(along)
    couplings = c[:, touched] @ basis
    if slack:
        basis = np.hstack([basis, along / np.sqrt(slack)])
        couplings = np.hstack([couplings, c[:, touched] @ along * np.sqrt(slack)])
    moved, couplings = _diagonalised((dagger(basis) * x[touched]) @ basis, couplings)
    return np.concatenate([x[~touched], moved]), np.hstack([c[:, ~touched], couplings])


def _line(poles: np.ndarray, height: float) -> np.ndarray:
    """Frequencies at `height` above the real axis that resolve the peak of every pole."""
    return height * (np.union1d(np.rint(2 * poles / height), [0]) / 2 + 1j)


def _evaluated(poles: Pair, z: np.ndarray) -> np.ndarray:
    energies, c = poles
    return np.array([(c / (point - energies)) @ dagger(c) for point in z])


def _diagonalised(h: np.ndarray, couplings: np.ndarray) -> Pair:
    """The poles of ``couplings (z - h)^-1 couplings^+``."""
    if not h.size:
        return np.zeros(0), couplings
    values, vectors = np.linalg.eigh(h)
    return values, couplings @ vectors


def _complement(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of all that is orthogonal to the independent `columns`."""
    return qr(columns)[0][:, columns.shape[1] :]


def _largest(matrices: np.ndarray) -> float:
    """The largest singular value of a matrix, or in a stack of them."""
    return float(np.linalg.norm(matrices, 2, axis=(-2, -1)).max()) if matrices.size else 0.0
