"""The package's one entry: a cluster self-energy in, a lattice result out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._block_result import BlockResult
from ._errors import InputError, one_of, real_number, suggestion, warn
from ._expansion.parameters import Chain, Gaussian, LogChain
from ._geometry.base import Geometry
from ._geometry.fourier_series import FourierSeries
from ._geometry.lattice import as_lattice
from ._input.assemble import embedded, grouped, sectors_of
from ._input.site_order import symmetry_doubts
from ._input.triqs_objects import as_frequencies
from ._result import Result
from ._schemes.problem import SCHEMES, Problem
from ._schemes.solution import Solution
from ._schemes.solve import solve
from ._selfenergy.fraction import ContinuedFraction, LatticeFraction
from ._selfenergy.frequencies import Frequencies


def interpolate(
    sigma: Any,
    cluster: Any,
    *,
    mu: float | Mapping[str, float],
    eta: float = 0.0,
    w: Any = None,
    scheme: str = "liouvillian",
    blocks: Mapping[str, Sequence[str]] | None = None,
    basis: ArrayLike | Mapping[str, ArrayLike] | None = None,
    expansion: Chain | LogChain | Mapping[str, Chain | LogChain] | None = None,
    broadening: float | Gaussian | None = None,
    orbitals: ArrayLike | Mapping[str, ArrayLike] | None = None,
    double_counting: ArrayLike | Mapping[str, ArrayLike] | None = None,
    includes_eta: bool = False,
) -> Any:
    """Interpolate a cluster self-energy over the Brillouin zone.

    The lattice Green's function is ``G = [w + i eta + mu - e_k - Sigma_k]^-1``. For a self-energy
    in blocks, each of `cluster`, `mu`, `basis`, `expansion`, `orbitals` and `double_counting` may
    be a dict by the result's block names.

    Parameters
    ----------
    sigma : Gf, BlockGf, Block2Gf, Sampled, Matsubara, Poles, or a dict of these
        The retarded self-energy with its static part, in the index ``site + n_sites * orbital``.
        A list is joined along the diagonal, and may hold one function a patch.
    cluster : CDMFT, DCA or FourierSeries
        For a `LatticeFraction`, the lattice itself.
    mu : float
        The chemical potential.
    eta : float
        The height above the real axis at which `sigma` was sampled, or at which its poles are to
        be evaluated.
    w : array_like or TRIQS mesh, optional
        The result's frequencies, real or complex. The default is the input's; poles have none.
    scheme : {"liouvillian", "sigma", "cumulant", "green", "none"}
        What is interpolated: the coefficients of the continued fraction, Sigma, the cumulant
        ``[w + i eta + mu - Sigma]^-1``, the superlattice's G (CDMFT), or nothing (DCA).
    blocks : dict, optional
        For each block of the result, the solver's blocks to join along the diagonal.
    basis : (d, d) array_like, optional
        The unitary U for which ``U @ sigma @ U^+`` is in the cluster index.
    expansion : LogChain or Chain, optional
        The default is `LogChain` for a sampled self-energy, and `Chain` for poles. The
        traditional schemes have no use for it.
    broadening : float or Gaussian, optional
        A number is a further Lorentzian width, added to eta in Dyson's equation only. `Gaussian`
        broadens poles.
    orbitals : sequence of int, optional
        The lattice's orbitals that `sigma` covers. The others have no self-energy.
    double_counting : float or array_like, optional
        Subtracted from the self-energy on each site: a number, or a matrix over its orbitals.
    includes_eta : bool
        Whether the solver returned ``Sigma(w + i eta) - i eta``, as hubbardI and maxent do.

    Returns
    -------
    Result or BlockResult
        A `Result` for one function, and a `BlockResult` for blocks.

    Raises
    ------
    InputError
        If the input cannot be used. Doubts are issued as `LiouvillianWarning`.

    Examples
    --------
    The Mott pole of a dimer's self-energy disperses:

    >>> import numpy as np
    >>> from triqs_liouvillian import CDMFT, Lattice, Poles
    >>> chain = Lattice([(1,)], {(1,): -1, (-1,): -1})
    >>> sigma = Poles([-3, 3], np.array([[2, 2], [-2, 2]]) / np.sqrt(2), static=2)
    >>> result = interpolate(sigma, CDMFT(chain, [(2,)]), mu=2, eta=0.1, w=np.linspace(-5, 5, 11))
    >>> peaks = result.self_energy([[0], [0.25], [0.5]])[:, :, 0, 0].imag.argmin(axis=1)
    >>> result.w[peaks].tolist()
    [3.0, 0.0, -3.0]
    """
    common = {
        "eta": real_number(eta, "eta", at_least=0),
        "frequencies": None if w is None else as_frequencies(w),
        "scheme": one_of(scheme, "scheme", SCHEMES),
        "broadening": broadening,
        "includes_eta": includes_eta,
    }
    by_block = {
        "cluster": cluster,
        "mu": mu,
        "basis": basis,
        "expansion": expansion,
        "orbitals": orbitals,
        "double_counting": double_counting,
    }
    groups = grouped(sigma, blocks)
    if groups is None:
        solution = _solved(sigma, **common, **_chosen(by_block, None))  # type: ignore[arg-type]
        _warn_once({"": solution})
        return Result(solution)
    solutions = {}
    for name, group in groups.items():
        try:
            solutions[name] = _solved(group, **common, **_chosen(by_block, name))  # type: ignore[arg-type]
        except InputError as error:
            raise InputError(f"block {name!r}: {error}") from None
    _warn_once(solutions)
    return BlockResult({name: Result(solution) for name, solution in solutions.items()})


def _solved(
    sigma: Any,
    *,
    cluster: Any,
    mu: float,
    eta: float,
    frequencies: Frequencies | None,
    scheme: str,
    basis: ArrayLike | None,
    expansion: Any,
    broadening: Any,
    orbitals: ArrayLike | None,
    double_counting: ArrayLike | None,
    includes_eta: bool,
) -> Solution:
    """The solution of one block."""
    if isinstance(sigma, LatticeFraction):
        sigma, cluster = _as_series(sigma, cluster, scheme, expansion)
    if not isinstance(cluster, Geometry):
        raise InputError(
            f"`cluster` must be a CDMFT, a DCA or a FourierSeries, not {type(cluster).__name__}; "
            "build it from the lattice, as in `CDMFT(lattice, supercell)`"
        )
    if not isinstance(expansion, Chain | LogChain | None):
        raise InputError(f"`expansion` must be `Chain(...)` or `LogChain(...)`, not {expansion!r}")
    gaussian = broadening if isinstance(broadening, Gaussian) else None
    damping = (
        0.0 if gaussian or broadening is None else real_number(broadening, "broadening", at_least=0)
    )
    if includes_eta and not eta:
        raise InputError("`includes_eta` takes -i eta out of the input, so give that `eta` too")
    doubts: list[str] = []
    sectors = sectors_of(
        sigma, cluster, basis, orbitals, double_counting, eta if includes_eta else 0.0, doubts
    )
    doubts += symmetry_doubts(sectors, cluster)
    if isinstance(expansion, LogChain) and expansion.static is not None:
        static = embedded(np.asarray(expansion.static), cluster, orbitals)
        expansion = replace(expansion, static=static)
    mu = real_number(mu, "mu")
    problem = Problem(tuple(sectors), cluster, scheme, mu, eta, expansion, gaussian, damping)
    return solve(problem, frequencies, doubts)


def _as_series(
    sigma: LatticeFraction, lattice: Any, scheme: str, expansion: Any
) -> tuple[list[ContinuedFraction], FourierSeries]:
    """A model self-energy as its values on a k mesh, with the series that is exact for them."""
    if isinstance(lattice, Geometry) or scheme != "liouvillian" or expansion is not None:
        raise InputError(
            "a LatticeFraction already depends on k; pass the lattice itself in place of a "
            "cluster, and no `scheme` or `expansion`"
        )
    lattice = as_lattice(lattice)
    k, displacements, fractions = sigma._on_mesh(lattice.ndim, lattice.n_orbitals)
    return fractions, FourierSeries(lattice, k, displacements)


def _chosen(options: Mapping[str, Any], block: str | None) -> dict[str, Any]:
    """The value of each option for `block`, where it is given by block."""
    chosen = dict(options)
    for name, value in options.items():
        if not isinstance(value, Mapping):
            continue
        if block is None:
            raise InputError(f"`{name}` is given by block, but `sigma` has no blocks")
        by_name = {str(key): entry for key, entry in value.items()}
        if block not in by_name:
            raise InputError(f"`{name}` has no entry for this block; {suggestion(block, by_name)}")
        chosen[name] = by_name[block]
    return chosen


def _warn_once(solutions: Mapping[str, Solution]) -> None:
    """Issue each doubt once, with the blocks that it concerns. A geometry has issued its own."""
    concerned: dict[str, list[str]] = {}
    for name, solution in solutions.items():
        for doubt in solution.report.warnings:
            if doubt not in solution.problem.geometry._doubts:
                concerned.setdefault(doubt, []).append(name)
    for doubt, names in concerned.items():
        where = f"block{'s' * (len(names) > 1)} {', '.join(map(repr, names))}: "
        warn(doubt if names == [""] else where + doubt)
