"""The figures by which results are compared: the sum rule, and the distances between spectra.

Each result is given as the list of its blocks' solutions.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from .._geometry.kmesh import mesh_points
from .._schemes.solution import Solution
from .._selfenergy.sampled import Matsubara
from .spectra import evaluate
from .sum_rule import spectral_weight

_MESH = {1: 96, 2: 16, 3: 8}


def sum_rule_range(solutions: Sequence[Solution]) -> tuple[float, float] | None:
    """The least and the largest integral of A over k and blocks; None for Matsubara input."""
    if any(isinstance(solution.problem.sectors[0], Matsubara) for solution in solutions):
        return None
    weights = np.concatenate([spectral_weight(s.problem, _mesh(s)) for s in solutions])
    return float(weights.min()), float(weights.max())


def distances(results: Mapping[str, Sequence[Solution]]) -> dict[str, dict[str, float]]:
    """``2 sum |A - A'| / (sum |A| + sum |A'|)`` over k, w and blocks, for each pair of names."""
    difference, total = np.zeros((len(results), len(results))), np.zeros(len(results))
    for block in zip(*results.values(), strict=True):
        k = _mesh(block[0])
        for batch in block[0].model.batches(len(k)):
            spectra = [evaluate(solution.model, k[batch], "spectral", None) for solution in block]
            total += [np.abs(a).sum() for a in spectra]
            for i, j in combinations(range(len(block)), 2):
                difference[[i, j], [j, i]] += np.abs(spectra[i] - spectra[j]).sum()
    distance = 2 * difference / np.maximum(total[:, None] + total, 1e-300)
    rows = (dict(zip(results, row, strict=True)) for row in distance.tolist())
    return dict(zip(results, rows, strict=True))


def _mesh(solution: Solution) -> np.ndarray:
    ndim = solution.model.lattice.ndim
    return mesh_points([_MESH[ndim]] * ndim, shift=0.5)
