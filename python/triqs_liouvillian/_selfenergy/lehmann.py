"""The poles of G from the eigenstates in a ``triqs.atom_diag`` solution."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, real_number, suggestion, warn
from .._limits import MAX_POLES, within_limit
from .._linalg import strengths
from .compress import SAME_ENERGY, compressed

_CURE = (
    "lower the temperature, use fewer bath orbitals, or raise `tolerance`; or evaluate Sigma on "
    "real frequencies from TRIQS's `atomic_g_w`, and pass that with its `eta`"
)
_MAX_TRANSITIONS = 500 * MAX_POLES  # merging and dropping leave far more than 1 in 500
_CHEAP = 1000  # so many poles cost no time, and the deep levels of a chain feel even the weakest
_STATES_SHARE = 1e-6  # of the tolerance goes to improbable states, and the rest to weak poles
_NO_WEIGHT = 1e-20  # leaves no pole in Sigma above rounding


def green_poles(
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
    keep = _all_but(weights, spare) & (weights > _NO_WEIGHT)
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
    if leaving[worst] - given[worst] > 1e-4 * leaving.max():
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
    return np.split(p * _all_but(p, tolerance), np.cumsum([len(e) for e in levels])[:-1])


def _all_but(weights: np.ndarray, tolerance: float) -> np.ndarray:
    """A mask that leaves out the smallest weights, up to `tolerance` in all."""
    ascending = np.sort(weights)
    least_kept = ascending[np.cumsum(ascending) > tolerance].min(initial=np.inf)
    return weights >= least_kept * (1 - 1e-6)  # partners under a symmetry stay together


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
