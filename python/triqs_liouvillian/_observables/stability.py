"""How much the spectrum changes under a change of the expansion that ought not to matter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import InputError, real_number, warn
from .._expansion.parameters import Chain, LogChain
from .._geometry.kmesh import mesh_points
from .._linalg import spectrum, trace
from .._schemes.problem import Problem
from .._schemes.solution import Solution, on_axis
from .._team import ALONE, Team

LIMIT = 0.1
_MESH = {1: 96, 2: 24, 3: 10}


def stability(solutions: Sequence[Solution], w_max: float | None, team: Team = ALONE) -> float:
    """The largest distance, over blocks and probes, on a mesh. Warns above `LIMIT`."""
    figures = []
    for solution in solutions:
        ndim = solution.model.lattice.ndim
        change, weight = _changes(
            solution, mesh_points([_MESH[ndim]] * ndim, shift=0.5), w_max, team
        )
        figures.append(float(change.sum(axis=1).max() / weight.sum()))
    worst = max(figures)
    if worst > LIMIT:
        problem = solutions[figures.index(worst)].problem
        warn(
            f"the spectrum is not stable: a change of the expansion that ought not to matter "
            f"changes it by {worst:.0%}; {_advice(problem)}"
        )
    return worst


def stability_by_k(solution: Solution, k: np.ndarray, w_max: float | None) -> np.ndarray:
    """The largest distance over probes at each of `k`, with the mean weight of these k as unit."""
    change, weight = _changes(solution, k, w_max, ALONE)
    return change.max(axis=0) / weight.mean()


def _probes(problem: Problem) -> list[Chain | LogChain]:
    expansion = problem.expansion
    if isinstance(expansion, LogChain):
        assert expansion.omega_max is not None
        return [
            replace(expansion, Lambda=(1 + expansion.Lambda) / 2),
            replace(expansion, omega_max=1.2 * expansion.omega_max),
        ]
    depth = problem.tables.chain.n_levels if expansion and problem.tables else 0
    return [Chain(depth=int(0.8 * depth))] if depth > 1 else []


def _changes(
    solution: Solution, k: np.ndarray, w_max: float | None, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """``sum_w |A - A_probe|`` (n_probes, n_k) and ``sum_w |A|`` (n_k,)."""
    problem = on_axis(solution.problem, solution.frequencies)
    z = solution.frequencies.z(problem.eta)
    if w_max is not None and not np.array_equal(w_max, np.inf):
        w_max = real_number(w_max, "w_max", at_least=0)
        z = z[np.abs(solution.frequencies.w) <= w_max * (1 + 1e-12)]
        if not z.size:
            raise InputError(
                f"no frequency of the result lies within `w_max` = {w_max:g}; raise it"
            )
    if solution.frequencies.real and len(z) > 1:
        # Peaks narrower than the grid would only measure which of them a grid point hits.
        step = float(np.median(np.abs(np.diff(z.real))))
        problem = replace(problem, damping=max(problem.damping, step - problem.eta))
    model = problem.model(z)
    others = [replace(problem, expansion=p, tables=None).model(z) for p in _probes(problem)]
    if not others:
        return np.zeros((1, len(k))), np.ones(len(k))

    def sums(batch: slice) -> np.ndarray:
        reference, *probed = (trace(spectrum(m.green(k[batch]))).real for m in (model, *others))
        return np.abs([reference, *(a - reference for a in probed)]).sum(axis=-1).T

    parts = team.shared(sums, model.batches(len(k)), "stability")
    weight, *changes = np.concatenate([part for _, part in parts]).T
    return np.array(changes), weight


def _advice(problem: Problem) -> str:
    if isinstance(problem.expansion, LogChain):
        return (
            "trust only the features that survive a scan over `Lambda` and `omega_max`, and "
            "compare with the other schemes"
        )
    if problem.has_poles:
        return (
            "it rests on the chain's deepest levels, so run the solver's Lanczos deeper, or use "
            "`expansion=LogChain()`, which does not depend on them"
        )
    return "use `LogChain`, or a deeper chain"
