"""From the sectors of one block to its solution: screening, defaults, expansion and report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._expansion.log_chain import as_continua, with_defaults
from .._expansion.parameters import Chain, LogChain
from .._geometry.base import Geometry
from .._linalg import read_only
from .._selfenergy.continuum import Continuum, made_causal, static_part
from .._selfenergy.doubts import kramers_kronig_error, matsubara_doubts, sampled_doubts
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.poles import Poles, as_static
from .._selfenergy.sampled import Matsubara, Sampled
from .problem import Problem
from .report import Report
from .solution import Solution, frequency_doubts, on_axis
from .verdict import causality, expansion_doubts, faint_poles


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
        doubts += expansion_doubts(problem, quality)
    if problem.has_poles and isinstance(problem.expansion, Chain):
        figures["faint_poles"] = sum(map(faint_poles, problem.sectors))
    figures |= causality(on_axis(problem, frequencies).model(z), problem, doubts)
    report = Report(
        scheme=problem.scheme,
        expansion=problem.expansion,
        warnings=(*problem.geometry._doubts, *doubts),
        **figures,
    )
    return Solution(problem, frequencies, report)


def _check_fit(problem: Problem, doubts: list[str]) -> None:
    """Refuse options that do not go with one another, or with the form of the self-energy."""
    first, geometry = problem.sectors[0], problem.geometry
    liouvillian = problem.scheme == "liouvillian"
    if problem.scheme == "none":
        geometry._harmonics("step")  # a geometry with no patches refuses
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
        if liouvillian and not geometry._harmonics("causal").positive:
            raise InputError(
                "Gaussian broadening needs poles of positive weight, which "
                "`fast_weights='form_factors'` does not give; leave that out, or use `eta`"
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
    if static.ndim != 2 and len(static) == n:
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
    grids = as_continua(problem.sectors, problem.eta)
    return with_defaults(expansion or LogChain(), grids, problem.geometry.lattice.n_orbitals)
