"""From the Lehmann sum of G to the poles of Sigma = z - h_loc - Delta - G^-1, all causal.

The inversion of G is exact. It gives the poles of Sigma + Delta, among which an exact solver leaves
each bath level with its full weight. A truncated Lanczos run leaves it shifted, short of weight or
merged with a pole of Sigma, and the plain difference is then not causal. `_without_level` takes
each level out by a projection, which is causal whatever the input.

Here a set of poles is a pair of arrays: (n,) energies and (d, n) couplings.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from .._base.checks import real_number, suggestion
from .._base.errors import InputError, warn
from .._base.limits import EXACT, MAX_POLES, PRINTED, within_limit
from .._base.linalg import dagger, from_eigenvalues, hermitian_part, real_if_possible, strengths

Pair = tuple[np.ndarray, np.ndarray]

_HEIGHT = 1 / 16  # of the width of G: errors are measured this far above the real axis
_CLEAN = 1e-6  # a level that matches to this share of its weight leaves no pole behind
_NO_WEIGHT = 1e-14  # a smaller share of the total weight is lost in the rounding of that total
_DOUBTFUL = 1e-4  # an error above this share of the width of G gets a warning
_FAR_OFF = 0.05  # a sum rule that fails by more than this shows a mistake, not a truncation
_UNTOUCHED = 1e-10  # such a part of a unit vector changes no weight within rounding
SAME_ENERGY = 1e-12  # of the function's energy scale
NO_COUPLING = 1e-13  # of the largest coupling


_CURE = (
    "lower the temperature, use fewer bath orbitals, or raise `tolerance`; or evaluate Sigma on "
    "real frequencies from TRIQS's `atomic_g_w`, and pass that with its `eta`"
)
_MAX_TRANSITIONS = 500 * MAX_POLES  # merging and dropping leave far more than 1 in 500
_CHEAP = 1000  # so many poles cost no time, and the deep levels of a chain feel even the weakest
_STATES_SHARE = 1e-6  # of the tolerance goes to improbable states, and the rest to weak poles
_NO_TRACE = 1e-20  # leaves no pole in Sigma above rounding
_FORGOTTEN = 1e-4  # of the hopping to the bath: more than its typed digits explain


def inverted_green(
    green: Pair, h_loc: np.ndarray, bath: Pair, cure: str
) -> tuple[Pair, np.ndarray, float]:
    """The poles, static part and error of Sigma in ``G = [z - h_loc - Delta - Sigma]^-1``.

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
        return (x[:0], c[:, :0]), static, float(defect * np.ptp(e))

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
    return (x + centre, c), static, error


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
        shortest = (
            scipy.optimize.bisect(excess, shortest, longest) if excess(longest) < 0 else longest
        )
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
            if strengths(u) < 1 - EXACT and _stays_inside(u, x, z):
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
    touched = np.abs(u) > _UNTOUCHED * np.abs(u).max()  # usually few, which spares a large eigh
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
    return scipy.linalg.qr(columns)[0][:, columns.shape[1] :]


def _largest(matrices: np.ndarray) -> float:
    """The largest singular value of a matrix, or in a stack of them."""
    return float(np.linalg.norm(matrices, 2, axis=(-2, -1)).max()) if matrices.size else 0.0


def compressed(
    energies: np.ndarray, couplings: np.ndarray, *, resolution: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """``C diag(1 / (z - energies)) C^+`` again, with as few poles as rounding allows, ascending.

    Poles within `resolution` of one another become as many as the rank of their joint weight, and
    couplings that are only rounding are dropped. The default suits a self-energy, whose couplings
    are energies: it is a share of the poles' spread, or of the largest coupling if that is more.

    >>> e, c = compressed(np.array([1.0, -1.0, 1.0, 2.0]), np.array([[3.0, 1.0, 4.0, 0.0]]))
    >>> e.tolist(), np.abs(c).round(12).tolist()
    ([-1.0, 1.0], [[1.0, 5.0]])
    """
    strength = np.linalg.norm(couplings, axis=0)
    largest = strength.max(initial=0)
    order = np.argsort(energies, kind="stable")
    order = order[strength[order] > NO_COUPLING * largest]
    energies, couplings, weight = energies[order], couplings[:, order], strength[order] ** 2
    if len(order) < 2:
        return energies, couplings
    if resolution is None:
        resolution = SAME_ENERGY * max(np.ptp(energies), largest)

    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > resolution)
    sizes = np.diff(starts, append=len(energies))
    keep = np.ones(len(energies), dtype=bool)
    for size in np.unique(sizes[sizes > 1]):  # groups of one size share a batched SVD
        members = starts[sizes == size, None] + np.arange(size)
        first = energies[members[:, :1]]
        share = weight[members] / weight[members].sum(axis=1, keepdims=True)
        energies[members] = first + (share * (energies[members] - first)).sum(axis=1, keepdims=True)
        u, s, _ = np.linalg.svd(couplings[:, members].swapaxes(0, 1), full_matrices=False)
        leading = members[:, : s.shape[1]]
        couplings[:, leading] = (u * s[:, None, :]).swapaxes(0, 1)
        keep[members] = False
        keep[leading] = s > NO_COUPLING * np.maximum(largest, s[:, :1])
    return energies[keep], couplings[:, keep]


def decoupled(couplings: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Orthogonal blocks, each as its basis (d, r) and the numbers of the poles that lie in it.

    In the site basis, rounding couples a pole to every block. A Lanczos chain amplifies that until
    it decides the deep levels, so each block must be expanded alone. Couplings that do not split
    cleanly, or that leave a direction empty, come back as one block.

    Examples
    --------
    >>> [poles.tolist() for _, poles in decoupled(np.array([[3.0, 1, 2], [3, -1, 2]]))]
    [[0, 2], [1]]
    """
    size, n_poles = couplings.shape
    strength = np.linalg.norm(couplings, axis=0)
    rounding = EXACT * strength.max(initial=0)
    blocks, left = [], strength > rounding
    while left.any():
        members = np.arange(n_poles) == np.where(left, strength, 0).argmax()
        while True:
            u, singular, _ = np.linalg.svd(couplings[:, members], full_matrices=False)
            basis = u[:, singular > rounding]
            reached = left & (np.linalg.norm(dagger(basis) @ couplings, axis=0) > rounding)
            if not (reached & ~members).any():
                break
            members |= reached
        blocks.append((basis, np.flatnonzero(members)))
        left &= ~members
    whole = np.hstack([np.zeros((size, 0)), *(basis for basis, _ in blocks)])
    unitary = whole.shape[1] == size and np.abs(dagger(whole) @ whole - np.eye(size)).max() < EXACT
    return blocks if unitary and len(blocks) > 1 else [(np.eye(size), np.arange(n_poles))]


def lehmann_sum(
    atom_diag: Any, beta: float, indices: Sequence[Any], nambu: Sequence[Any], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The energies and amplitudes of the Lehmann sum, less at most `tolerance` of its weight.

    ``G_ij(z) = sum_ab (p_a + p_b) <a|psi_i|b> <a|psi_j|b>^* / (z - (E_b - E_a))``, where p holds
    the Boltzmann weights. Nothing is renormalised, so the sum rule shows what was left out.
    """
    if not all(hasattr(atom_diag, name) for name in ("fops", "energies", "c_matrix")):
        raise InputError(
            f"`atom_diag` is a {type(atom_diag).__name__}; pass the result of "
            "`triqs.atom_diag.AtomDiag(H, fops)`"
        )
    spinor = _spinor(atom_diag.fops, indices, nambu)
    levels = [np.asarray(subspace) for subspace in atom_diag.energies]
    spread = np.ptp(np.concatenate(levels))
    resolution = SAME_ENERGY * (spread + abs(atom_diag.gs_energy))
    p = _boltzmann(levels, beta, resolution, _STATES_SHARE * tolerance)

    energies, amplitudes, count = [np.zeros(0)], [np.zeros((len(spinor), 0))], 0
    for left, right, matrices in _blocks(atom_diag, spinor, p):
        a, b = np.nonzero(p[left][:, None] + p[right])
        count += len(a)
        within_limit(count, _MAX_TRANSITIONS, "transitions between eigenstates", _CURE)
        energies.append(levels[right][b] - levels[left][a])
        amplitudes.append(matrices[:, a, b] * np.sqrt(p[left][a] + p[right][b]))
    e, c = compressed(np.concatenate(energies), np.hstack(amplitudes), resolution=resolution)
    weights = strengths(c)
    spare = min((1 - _STATES_SHARE) * tolerance, np.sort(weights)[:-_CHEAP].sum())
    keep = all_but(weights, spare) & (weights > _NO_TRACE)
    within_limit(keep.sum(), MAX_POLES, f"poles of G at beta = {beta:g}", _CURE)
    return e[keep], c[:, keep]


def check_bath(atom_diag: Any, indices: Sequence[Any], couplings: np.ndarray) -> None:
    """Warn if the Hamiltonian has hopping out of the cluster that the bath `couplings` lack.

    Dyson's equation cannot notice that: it counts the forgotten bath as part of Sigma.
    """
    known = [tuple(index) for index in atom_diag.fops]
    cluster = [known[number] for number in _numbers(indices, "indices", known)]
    leaving = np.zeros(len(cluster))
    for operators, value in atom_diag.h_atomic:
        inside = [tuple(index) for _, index in operators if tuple(index) in cluster]
        if len(operators) == 2 and len(inside) == 1:
            leaving[cluster.index(inside[0])] += abs(value) ** 2 / 2  # its conjugate comes too
    given = (np.abs(couplings) ** 2).sum(axis=1)
    worst = (leaving - given).argmax()
    if leaving[worst] - given[worst] > _FORGOTTEN * leaving.max():
        warn(
            f"the hopping from {cluster[worst]} to orbitals outside `indices` has the weight "
            f"{leaving[worst]:.4g}, but `bath_couplings` only {given[worst]:.4g}, so Sigma holds "
            "the rest; pass the whole bath, and name every cluster orbital that hopping connects"
        )


def _spinor(fops: Any, indices: Sequence[Any], nambu: Sequence[Any]) -> list[tuple[int, bool]]:
    """For each component of psi, its number among `fops` and whether it is a creation operator."""
    known = [tuple(index) for index in fops]
    chosen, creators = _numbers(indices, "indices", known), _numbers(nambu, "nambu", known)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"`indices` is {indices!r}, but must name each cluster orbital once")
    for number in creators:
        if number not in chosen:
            raise InputError(f"`nambu` holds {known[number]}; list it in `indices` as well")
    return [(number, number in creators) for number in chosen]


def _numbers(indices: Any, name: str, known: list[tuple]) -> list[int]:
    if not np.iterable(indices):
        raise InputError(f"`{name}` is {indices!r}, but must be a list like [('up', 0), ('up', 1)]")
    numbers = []
    for index in indices:
        key = tuple(index) if isinstance(index, tuple | list) else (index,)
        if key not in known:
            raise InputError(
                f"`{name}` holds {index!r}, which is no operator of `atom_diag`; "
                + suggestion(key, map(str, known))
            )
        numbers.append(known.index(key))
    return numbers


def _boltzmann(
    levels: list[np.ndarray], beta: float, resolution: float, tolerance: float
) -> list[np.ndarray]:
    """The weights of the states in each subspace, with the least `tolerance` set to zero."""
    above = np.concatenate(levels)
    above -= above.min()
    excited = above > resolution
    p = np.ones(len(above))
    if not (isinstance(beta, float | np.floating) and beta == np.inf):
        beta = real_number(beta, "beta", at_least=0)
    p[excited] = np.exp(-beta * above[excited])
    p /= p.sum()
    return np.split(p * all_but(p, tolerance), np.cumsum([len(e) for e in levels])[:-1])


def all_but(weights: np.ndarray, tolerance: float) -> np.ndarray:
    """A mask that leaves out the smallest weights, up to `tolerance` in all."""
    ascending = np.sort(weights)
    least_kept = ascending[np.cumsum(ascending) > tolerance].min(initial=np.inf)
    return weights >= least_kept * (1 - PRINTED)  # partners under a symmetry stay together


def _blocks(
    atom_diag: Any, spinor: list[tuple[int, bool]], p: list[np.ndarray]
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Subspaces A and B, of which at least one is occupied, and <A|psi|B>: (d, dim A, dim B)."""
    for right in range(len(p)):
        blocks: dict[int, list[np.ndarray]] = {}
        for row, (number, creates) in enumerate(spinor):
            connection = atom_diag.cdag_connection if creates else atom_diag.c_connection
            matrix = atom_diag.cdag_matrix if creates else atom_diag.c_matrix
            left = connection(number, right)
            if left >= 0 and (p[left].any() or p[right].any()):
                empty = [np.zeros((len(p[left]), len(p[right])))] * len(spinor)
                blocks.setdefault(left, empty)[row] = matrix(number, right)
        for left, rows in blocks.items():
            yield left, right, np.array(rows)
