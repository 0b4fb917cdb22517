"""What is wrong or doubtful in a finished interpolation."""

from typing import Any

import numpy as np

from .._expansion.gaussian import exact_levels
from .._expansion.parameters import Chain
from .._geometry.kmesh import mesh_points
from .._linalg import strengths
from .._selfenergy.compress import compressed
from .._selfenergy.continuum import Continuum
from .._selfenergy.poles import Poles
from .expansion import Quality
from .model import Model
from .problem import Problem
from .report import NOT_CAUSAL

_REBUILD_LIMIT = 1e-6
_MISSED_LIMIT = 0.5
_PROBE_MESH = {1: 192, 2: 24, 3: 12}  # multiples of 12 hold the high-symmetry points


def faint_poles(poles: Poles) -> int:
    """How many poles are too weak to change Sigma, though not to change its chain."""
    weights = strengths(compressed(poles.energies, poles.couplings)[1])
    return int(np.count_nonzero(weights < 1e-10 * weights.sum()))


def expansion_doubts(problem: Problem, quality: Quality) -> list[str]:
    """Warnings about an expansion that has been made."""
    assert problem.tables is not None
    chain, doubts = problem.tables.chain, []
    if not quality.rebuild_error <= _REBUILD_LIMIT:
        doubts.append(
            f"the continued fraction gives its input back only to {quality.rebuild_error:.1e}; "
            "the self-energy is nearly singular at some frequency, so take it at a larger eta"
        )
    if not chain.e.shape[-1]:
        return doubts
    local = problem.geometry._n_sectors * problem.geometry._n_sites == 1
    missed, where = quality.missed
    if missed > _MISSED_LIMIT and not local:
        doubts.append(
            f"Im Sigma nearly vanishes near w = {where:.3g}, where {missed:.0%} of one level's "
            "weight falls between grid points and cannot disperse; take the self-energy at an eta "
            "of two grid steps or more, for instance with `Sampled.broadened(eta)`"
        )
    if not chain.n_levels and not local:
        doubts.append(
            f"the self-energy has no spectral weight on some {problem.geometry._site_words[0]} "
            "or combination of them, so its continued fraction has no level and Sigma itself was "
            "interpolated; no pole of it can disperse"
        )
    elif isinstance(problem.sectors[0], Continuum) and isinstance(problem.expansion, Chain):
        doubts.append(
            f"a plain chain of {chain.n_levels} level(s) leaves the low-energy structure in its "
            "remainder, which is interpolated like Sigma itself; a shallow chain can close a Mott "
            "gap, so compare with `LogChain`"
        )
    elif problem.has_poles and problem.expansion is not None and not local:
        doubts += _early_end(problem)
    if problem.gaussian is not None:
        kept = exact_levels(chain.n_levels, problem.discrete().remainders, problem.gaussian)
        if kept < problem.gaussian.levels:
            doubts.append(
                f"the chain has only {chain.n_levels} level(s), so the Gaussian broadening keeps "
                f"{kept} exact and not {problem.gaussian.levels}; set `levels={kept}`"
            )
    return doubts


def _early_end(problem: Problem) -> list[str]:
    """A warning if the chain's own end, and not a chosen depth, leaves most poles out of it."""
    discrete = problem.discrete()
    n_sectors, levels, size, _ = discrete.chain.e.shape
    left = sum(len(remainder.energies) for remainder in discrete.remainders)
    if levels == getattr(problem.expansion, "depth", None) or left <= n_sectors * levels * size:
        return []
    return [
        f"some orbital or symmetry block runs out of poles after {levels} level(s), which ends "
        f"the chain for all and leaves {left} poles to be interpolated like Sigma itself; that "
        "can close a Mott gap, so use `expansion=LogChain()`"
    ]


def causality(model: Model, problem: Problem, doubts: list[str]) -> dict[str, Any]:
    """Search a mesh for positive Im Sigma_k, unless the scheme rules that out."""
    if model.causal:
        return {}
    lattice = model.lattice
    k = mesh_points([_PROBE_MESH[lattice.ndim] // min(2, lattice.n_orbitals)] * lattice.ndim)
    worst, where, violated = -np.inf, "", False
    for batch in model.batches(len(k)):
        im, causal = model.largest_im_sigma(k[batch])
        violated |= not causal.all()
        if im.max() > worst:
            i, j = np.unravel_index(im.argmax(), im.shape)
            z = model.z[j]
            frequency = f"{z.real:.3g}" if model.z.real.any() else f"{z.imag:.3g}i"
            worst, where = float(im[i, j]), f"k = {k[batch][i].round(3).tolist()}, w = {frequency}"
    if violated:
        cure = (
            "use the default, non-negative weights for the fast modes"
            if problem.scheme == "liouvillian"
            else "the Liouvillian scheme is causal by construction"
        )
        doubts.append(
            f"{NOT_CAUSAL}: Im Sigma_k reaches {worst:+.3g} at {where}, so A(k, w) "
            f"can be negative; {cure}"
        )
    return {"causal": not violated, "max_im_sigma": worst}
