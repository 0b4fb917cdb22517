"""The integral of A(k, w) over all frequencies, although only a window of them is known."""

import numpy as np

from .._schemes.problem import Problem
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.continuum import Continuum
from .._selfenergy.reach import pole_reach
from .spectra import chosen_orbitals, evaluate

_ARC_POINTS = 96
_POLE_POINTS = 2001


def spectral_weight(problem: Problem, k: np.ndarray) -> np.ndarray:
    """The integral of A at each k, an orbital: 1 if G is analytic above the real axis.

    Inside the window, A is summed on the grid. The two tails are deformed into a half circle over
    the window and one at infinity, which gives 1. So neither Lorentzian tails nor bands beyond
    the window are lost, and a pole of G inside the half circle shows as missing or excess weight.
    """
    w, height = _line(problem)
    line = problem.model(w + 1j * height)
    inside = np.concatenate(
        [evaluate(line, k[b], "spectral", None) @ hat_weights(w) for b in line.batches(len(k))]
    )
    nodes, weights = np.polynomial.legendre.leggauss(_ARC_POINTS)
    radial = (w[-1] - w[0]) / 2 * np.exp(0.5j * np.pi * (nodes + 1))
    arc = problem.model((w[-1] + w[0]) / 2 + 1j * height + radial)
    index = chosen_orbitals(arc, None)
    green = np.concatenate([arc.green(k[b])[..., index, index] for b in arc.batches(len(k))])
    over_arc = (green.sum(axis=-1) @ (weights * radial)).real / 2
    return 1 + (inside - over_arc) / len(index)


def _line(problem: Problem) -> tuple[np.ndarray, float]:
    """A sampled input's own grid; for poles one that spans them, high enough to resolve A."""
    if isinstance(first := problem.sectors[0], Continuum):
        return first.w, problem.eta
    w = np.linspace(-1, 1, _POLE_POINTS) * (
        pole_reach(problem.sectors, 0.99) + problem.energy_scale
    )
    return w, max(problem.eta, 2 * (w[1] - w[0]))
