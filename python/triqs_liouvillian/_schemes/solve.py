"""From the sectors of one block to its solution: screening, defaults, expansion and report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._expansion.gaussian import exact_levels
from .._expansion.log_chain import as_continua, with_defaults
from .._expansion.parameters import Chain, LogChain
from .._geometry.base import Geometry
from .._geometry.kmesh import mesh_points
from .._linalg import read_only
from .._selfenergy.compress import compressed
from .._selfenergy.continuum import Continuum, made_causal, static_part
from .._selfenergy.doubts import kramers_kronig_error, matsubara_doubts, sampled_doubts
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.poles import Poles, as_static
from .._selfenergy.sampled import Matsubara, Sampled
from .expansion import Quality
from .model import Model
from .problem import Problem
from .report import NOT_CAUSAL, Report
from .solution import Solution, frequency_doubts, on_axis

_REBUILD_LIMIT = 1e-6
_MISSED_LIMIT = 0.6  # a gap loses over 0.8; an NRG Fermi liquid, clipped near zero, about 0.35
_PROBE_MESH = {1: 192, 2: 24, 3: 12}  # multiples of 12 hold the high-symmetry points


def solve(problem: Problem, frequencies: Frequencies | None, doubts: list[str]) -> Solution:
    """Carry out `problem`, whose sectors and expansion are still as the user gave them."""
    _check_fit(problem, doubts)
    first, figures = problem.sectors[0], dict[str, Any]()
    if isinstance(first, Sampled):
        problem, figures = _screened(problem, doubts)
        frequencies = frequencies or Frequencies(first.w)
    elif isinstance(first, Matsubara):
        doubts += matsubara_doubts(problem.sectors)
        frequencies = frequencies or Frequencies(first.w, first.beta)
    elif frequencies is None:
        raise InputError("poles bring no frequencies; give `w`, such as numpy.linspace(-8, 8, 801)")
    elif error := max(sector.error for sector in problem.sectors):
        figures["pole_error"] = error
    if not isinstance(first, Matsubara):
        static = np.stack([sector.static for sector in problem.sectors])
        figures["static"] = read_only(problem.geometry._as_given(static))

    problem = replace(problem, expansion=_chosen_expansion(problem))
    doubts += frequency_doubts(problem, frequencies)
    z = frequencies.z(problem.eta)
    problem, quality = problem.expanded(z)
    if problem.tables is not None and quality is not None:
        figures |= {"levels": problem.tables.chain.n_levels, "rebuild_error": quality.rebuild_error}
        doubts += _expansion_doubts(problem, quality)
    if problem.has_poles and isinstance(problem.expansion, Chain):
        figures["faint_poles"] = sum(map(_faint_poles, problem.sectors))
    figures |= _causality(on_axis(problem, frequencies).model(z), problem, doubts)
    report = Report(
        scheme=problem.scheme,
        expansion=problem.expansion,
        warnings=(*problem.geometry._doubts, *doubts),
        **figures,
    )
    return Solution(problem, frequencies, report)


def _check_fit(problem: Problem, doubts: list[str]) -> None:
    """Refuse options that do not go with one another, or with the form of the self-energy."""
    first, geometry, liouvillian = (
        problem.sectors[0],
        problem.geometry,
        problem.scheme == "liouvillian",
    )
    if problem.scheme == "none":
        geometry._harmonics("step")
    if problem.scheme == "green":
        if not geometry._superlattices:
            raise InputError(
                "scheme 'green' sums over a CDMFT superlattice, which this geometry lacks; "
                "use 'liouvillian', 'sigma' or 'cumulant'"
            )
        if not geometry._harmonics("smooth").positive:
            doubts.append(
                "scheme 'green' is a sum over the whole superlattice, and ignores `average`"
            )
    if isinstance(first, Matsubara):
        if liouvillian:
            raise InputError(
                "the Liouvillian scheme needs real frequencies, and this self-energy is on the "
                "Matsubara axis: continue it analytically first (with triqs_maxent's "
                "SigmaContinuator, for instance), or use scheme 'sigma', 'cumulant' or 'green'"
            )
        if problem.eta or problem.damping:
            raise InputError(
                "a Matsubara self-energy takes no `eta` or `broadening`; leave them out"
            )
    if problem.gaussian is not None:
        if not isinstance(first, Poles):
            raise InputError(
                "Gaussian broadening needs `Poles`; for a sampled self-energy give `broadening` "
                "as a number, which adds a Lorentzian width to G"
            )
        if liouvillian and isinstance(problem.expansion, LogChain):
            raise InputError(
                "Gaussian broadening needs the expansion `Chain`, and `LogChain` an `eta`"
            )


def _screened(problem: Problem, doubts: list[str]) -> tuple[Problem, dict[str, Any]]:
    """`problem` with causal sectors that know their static part, and the report's figures."""
    w = problem.sectors[0].w
    data, removed = made_causal(problem.sectors)
    given = getattr(problem.expansion, "static", None)
    statics = (
        [static_part(w, values) for values in data]
        if given is None
        else _given_statics(given, problem.geometry, data.shape[-1])
    )
    sectors = tuple(
        Continuum(w, read_only(values), static, problem.eta)
        for values, static in zip(data, statics, strict=True)
    )
    doubts += sampled_doubts(sectors, removed)
    figures = {"noncausal_weight": removed, "kramers_kronig_error": kramers_kronig_error(sectors)}
    return replace(problem, sectors=sectors), figures


def _given_statics(static: np.ndarray, geometry: Geometry, size: int) -> Sequence[np.ndarray]:
    n = geometry._n_sectors
    if static.size == 1:
        return [as_static(static.ravel(), size)] * n
    if n > 1 and static.ndim != 2 and len(static) == n:
        return [as_static(one, size) for one in static]
    whole = as_static(static, n * size)
    return [u @ whole @ u.conj().T for u in geometry._sector_bases(whole[None], [])]


def _chosen_expansion(problem: Problem) -> Chain | LogChain | None:
    """The expansion with no parameter left open."""
    expansion, first = problem.expansion, problem.sectors[0]
    if problem.scheme != "liouvillian":
        return None
    if isinstance(first, Poles):
        if not isinstance(expansion, LogChain):
            return expansion or (None if isinstance(first, ContinuedFraction) else Chain())
        if problem.eta == 0:
            raise InputError("`LogChain` samples poles at w + i eta, and needs `eta` above zero")
        if expansion.static is not None:
            raise InputError("poles carry their static part; leave `static` out of `LogChain`")
    if isinstance(expansion, Chain):
        if expansion.depth is None:
            raise InputError(
                "the plain chain of a sampled self-energy never ends; give `Chain(depth=...)`, "
                "or use `LogChain`, which is the default"
            )
        return expansion
    return with_defaults(expansion or LogChain(), as_continua(problem.sectors, problem.eta))


def _faint_poles(poles: Poles) -> int:
    weights = (np.abs(compressed(poles.energies, poles.couplings)[1]) ** 2).sum(axis=0)
    return int(np.count_nonzero(weights < 1e-10 * weights.sum()))


def _expansion_doubts(problem: Problem, quality: Quality) -> list[str]:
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
    if problem.gaussian is not None:
        kept = exact_levels(chain.n_levels, problem.discrete().remainders, problem.gaussian)
        if kept < problem.gaussian.levels:
            doubts.append(
                f"the chain has only {chain.n_levels} level(s), so the Gaussian broadening keeps "
                f"{kept} exact and not {problem.gaussian.levels}; set `levels={kept}`"
            )
    return doubts


def _causality(model: Model, problem: Problem, doubts: list[str]) -> dict[str, Any]:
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
