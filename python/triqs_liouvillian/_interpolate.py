"""The package's one entry: a cluster self-energy in, a lattice result out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ._base.checks import entry_for, finite_array, real_number, suggestion
from ._base.errors import Choice, InputError, Message, concerning, warn
from ._base.linalg import hermitian_part, read_only
from ._block_result import BlockResult
from ._continuation.continued import Continuation
from ._continuation.fit import Choices
from ._expansion.lanczos import Chain, Gaussian
from ._expansion.log_chain import LogChain
from ._geometry.cluster import Geometry, interpolant
from ._geometry.fourier_series import FourierSeries
from ._geometry.lattice import as_lattice
from ._io.triqs_objects import as_frequencies, as_self_energy, blocks_of
from ._maxent import MaxEnt
from ._observables.density import with_filling_doubts
from ._observables.reliability import chain_doubts
from ._result import Result
from ._schemes.block import Block
from ._schemes.names import LIOUVILLIAN, applicable, scheme_named
from ._schemes.report import Report
from ._selfenergy.assembly import sectors_of, static_parts, symmetry_doubts
from ._selfenergy.fraction import ContinuedFraction, LatticeFraction
from ._selfenergy.interface import Frequencies
from ._selfenergy.poles import as_static


@dataclass(frozen=True)
class Options:
    """The arguments of `interpolate` beside the self-energy, as they were given."""

    cluster: Any
    mu: Any
    eta: Any
    w: Any
    scheme: Any
    basis: Any
    expansion: Any
    broadening: Any
    orbitals: Any
    double_counting: Any
    includes_eta: Any
    continuation: Any
    static: Any

    #: Those that may be given by block.
    BY_BLOCK = (
        "cluster",
        "mu",
        "basis",
        "expansion",
        "orbitals",
        "double_counting",
        "continuation",
    )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options among a call's `arguments`."""
        return cls(*(arguments[field.name] for field in fields(cls)))

    def for_block(self, block: str | None, parts: Sequence[str]) -> "Options":
        """The options of one block, made of the solver's `parts`; None is no block at all."""
        chosen = {name: getattr(self, name) for name in self.BY_BLOCK}
        for name, value in chosen.items():
            if block is None and isinstance(value, Mapping):
                raise InputError(f"`{name}` is given by block, but `sigma` has no blocks")
            chosen[name] = entry_for(str(block), value, name)
        named = set(map(str, self.static)) if isinstance(self.static, Mapping) else set()
        if block in named and (len(parts) == 1 or not named.issuperset(parts)):
            chosen["static"] = entry_for(str(block), self.static, "static")
        return replace(self, **chosen)

    def sectors(self, parts: list[Any], names: list[str], doubts: list[str]) -> list[Any]:
        """The sectors of the cluster from the solver's blocks `parts`, which have these `names`."""
        if self.static is None:
            return self._placed(parts, self.double_counting, doubts)
        sizes = [part.size for part in parts]
        if isinstance(self.static, Mapping):
            pairs = zip(names, sizes, strict=True)
            static = scipy.linalg.block_diag(
                *(as_static(entry_for(n, self.static, "static"), d) for n, d in pairs)
            )
        else:
            static = finite_array(self.static, "static", complex)
        if static.shape != (sum(sizes),) * 2:
            shifts = self.on_each_site(parts, static, "static")
            sectors = self._placed(parts, self.double_counting, doubts)
            return [sector._plus(shift) for sector, shift in zip(sectors, shifts, strict=True)]
        static, ends = as_static(static, sum(sizes)), np.cumsum(sizes)
        own = [static[end - d : end, end - d : end] for d, end in zip(sizes, ends, strict=True)]
        if not np.array_equal(scipy.linalg.block_diag(*own), static):
            parts, own = [parts[0]._joined(parts[0]._alike(parts))], [static]
        whole = [part._plus(term) for part, term in zip(parts, own, strict=True)]
        return self._placed(whole, self.double_counting, doubts)

    def on_each_site(self, parts: list[Any], term: Any, name: str) -> np.ndarray:
        """A number or a matrix over one site's orbitals as it enters the sectors."""
        with concerning(f"`{name}` is placed like a double counting: " * (name == "static")):
            pairs = zip(self._placed(parts, None, []), self._placed(parts, term, []), strict=True)
        return hermitian_part(np.stack([a._samples()[0] - b._samples()[0] for a, b in pairs]))

    def _placed(self, parts: list[Any], taken_off: Any, doubts: list[str]) -> list[Any]:
        included = self.eta if self.includes_eta else 0.0
        return sectors_of(
            parts, self.cluster, self.basis, self.orbitals, taken_off, included, doubts
        )


def interpolate(
    sigma: Any,
    cluster: Any,
    *,
    mu: float | Mapping[str, float],
    eta: float = 0.0,
    w: Any = None,
    scheme: str = LIOUVILLIAN.name,
    blocks: Mapping[str, Sequence[str]] | None = None,
    basis: ArrayLike | Mapping[str, ArrayLike] | None = None,
    expansion: Chain | LogChain | Mapping[str, Chain | LogChain] | None = None,
    broadening: float | Gaussian | None = None,
    orbitals: ArrayLike | Mapping[str, ArrayLike] | None = None,
    double_counting: ArrayLike | Mapping[str, ArrayLike] | None = None,
    includes_eta: bool = False,
    continuation: MaxEnt | Mapping[str, MaxEnt] | None = None,
    static: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Any:
    """Interpolate a cluster self-energy over the Brillouin zone.

    The lattice Green's function is ``G = [w + i eta + mu - e_k - Sigma_k]^-1``. For a self-energy
    in blocks, each of `cluster`, `mu`, `basis`, `expansion`, `orbitals`, `double_counting` and
    `continuation` may be a dict by the result's block names.

    Parameters
    ----------
    sigma : Gf, BlockGf, Block2Gf, Sampled, Matsubara, Poles, or a dict of these
        The retarded self-energy with its static part, in the `index` of the cluster.
        A list is joined along the diagonal, and may hold one function a patch.
    cluster : CDMFT, DCA or FourierSeries
        For a `LatticeFraction`, the lattice itself.
    mu : float
        The chemical potential.
    eta : float
        The height above the real axis at which `sigma` was sampled, or at which poles and
        continued data are to be evaluated.
    w : array_like or TRIQS mesh, optional
        The result's frequencies, real or complex. The default is the input's, or an even grid over
        the spectrum of continued data. Poles have none.
    scheme : {"liouvillian", "sigma", "cumulant", "green", "none", "consensus"}
        What is interpolated: the coefficients of the continued fraction, Sigma, the cumulant
        ``[w + i eta + mu - h - Sigma]^-1``, the superlattice's G (CDMFT), or nothing (DCA).
        "consensus" (CDMFT) averages the G of "green" and of the link-averaged "liouvillian".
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
        The lattice's orbitals that `sigma` covers. The others have no self-energy. In a Nambu
        block each stands for its hole too.
    double_counting : float or array_like, optional
        Subtracted from the self-energy on each site: a number, or a matrix over its orbitals.
    includes_eta : bool
        Whether the solver returned ``Sigma(w + i eta) - i eta``, as hubbardI and maxent do.
    continuation : MaxEnt, optional
        Takes Matsubara data to the real axis first. The Liouvillian scheme does so by itself; a
        traditional scheme otherwise stays on the Matsubara axis.
    static : float or array_like, optional
        A static part that the solver keeps apart from `sigma`; it is added. It is a number, a
        matrix like `sigma` or over one site's orbitals, or a dict of these by the solver's blocks.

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
    options = Options.among(locals())
    groups, found = _grouped(sigma, blocks), {}
    for name, (names, group) in groups.items():
        with concerning(f"block {name!r}: " * (name is not None)):
            found[name] = _interpolated(group, names, options.for_block(name, names))
    found = dict(zip(found, with_filling_doubts(list(found.values())), strict=True))
    _warn_once(found)
    if None in found:
        return Result(found[None])
    return BlockResult({str(name): Result(block) for name, block in found.items()})


def screened(block: Block, doubts: list[str], statics: Any = None) -> Block:
    """`block` with its input checked and made ready. `statics` are the user's static parts."""
    sectors, figures = block.sectors[0]._screened(block.sectors, block.eta, statics, doubts)
    found = Report(scheme="", warnings=(*block.geometry._doubts, *doubts), **figures)
    return replace(block, sectors=tuple(sectors), screening=found)


def continued(block: Block, choices: Choices) -> Block:
    """A screened `block` of Matsubara data, with their fit in their place."""
    continuation = Continuation.of(block.sectors, choices)
    # The fit weighs the data by their noise, and has its own word on their causality.
    superseded: list[str] = []
    block.sectors[0]._screened(block.sectors, block.eta, None, superseded)
    kept = [doubt for doubt in block.screening.warnings if doubt not in superseded]
    warnings = (*kept, *continuation.fit.warnings)
    screening = replace(block.screening, continuation=continuation.fit, warnings=warnings)
    return replace(block.with_fit(continuation), screening=screening)


def solved(block: Block) -> Block:
    """A screened `block` with its scheme prepared, and its report."""
    scheme, doubts = block.scheme, list(block.screening.warnings)
    _check_scheme(block)
    if block.beta is not None and scheme.needs_real_axis:
        return solved(continued(block, Choices()))
    block = scheme.configured(replace(block, chain=None), doubts)
    block.frequency_doubts()  # refuses before the work
    block, figures = scheme.prepared(block, block.known_points(block.z), doubts)
    doubts += chain_doubts(block)
    if block.sectors[0]._static is not None:
        static = np.stack([sector._static for sector in block.sectors])
        figures["static"] = read_only(block.geometry._as_given(static))
    figures |= {"scheme": scheme.name, "expansion": block.expansion, "warnings": tuple(doubts)}
    return replace(block, report=replace(block.screening, **figures)).checked()


def _check_scheme(block: Block) -> None:
    if obstacle := block.scheme.obstacle(block):
        others = ", ".join(repr(other.name) for other in applicable(block))
        raise InputError(
            f"scheme {block.scheme.name!r} {obstacle}", f"these schemes apply: {others}"
        )
    if block.gaussian is not None and block.sectors[0]._frequencies:
        raise InputError(
            "Gaussian broadening needs `Poles`; for a sampled self-energy give `broadening` "
            "as a number, which adds a Lorentzian width to G"
        )


def _interpolated(sigma: Any, names: list[str], options: Options) -> Block:
    """The interpolation of one block, whose parts have these `names` in the solver."""
    if isinstance(sigma, LatticeFraction):
        sigma, series = _as_series(sigma, options)
        options = replace(options, cluster=series)
    options = _checked(options)
    parts = [as_self_energy(p) for p in (sigma if isinstance(sigma, list | tuple) else [sigma])]
    names = names if len(names) == len(parts) else names * len(parts)
    doubts: list[str] = []
    block = _assembled(parts, names, options, doubts)
    _check_scheme(block)
    given = getattr(options.expansion, "static", None)
    statics = None if given is None else static_parts(given, options.cluster, options.orbitals)
    block = screened(block, doubts, statics)

    if options.continuation or (block.beta is not None and block.scheme.needs_real_axis):
        assembled = partial(options.sectors, names=names, doubts=[])
        choices = (options.continuation or MaxEnt())._for_sectors(parts, names, assembled)
        if statics is not None and choices.moments is None:
            choices = replace(choices, moments=[statics])
        block = continued(block, choices)
        if block.continuation and options.w is None:
            block = replace(block, frequencies=block.continuation.frequencies(block.band_extent))
    elif block.beta is not None and (block.eta or block.damping):
        raise InputError(
            "a Matsubara self-energy takes no `eta` or `broadening`; leave them out, or go to the "
            "real axis with $continuation",
            continuation=Choice.MAXENT,
        )
    return solved(block)


def _checked(options: Options) -> Options:
    """The options of one block, with their numbers and the scheme in their final form."""
    if not isinstance(options.cluster, Geometry):
        raise InputError(
            "`cluster` must be a CDMFT, a DCA or a FourierSeries, not "
            f"{type(options.cluster).__name__}; build it from the lattice, as in "
            "`CDMFT(lattice, supercell)`"
        )
    if not isinstance(given := options.expansion, Chain | LogChain | None):
        raise InputError(f"`expansion` must be `Chain(...)` or `LogChain(...)`, not {given!r}")
    if not isinstance(options.continuation, MaxEnt | None):
        raise InputError(f"`continuation` must be `MaxEnt(...)`, not {options.continuation!r}")
    eta, mu = real_number(options.eta, "eta", at_least=0), real_number(options.mu, "mu")
    if options.includes_eta and not eta:
        raise InputError("`includes_eta` takes -i eta out of the input, so give that `eta` too")
    return replace(options, eta=eta, mu=mu, scheme=scheme_named(options.scheme))


def _assembled(parts: list[Any], names: list[str], options: Options, doubts: list[str]) -> Block:
    """The block before any check of its data."""
    cluster, expansion, broadening = options.cluster, options.expansion, options.broadening
    sectors = options.sectors(parts, names, doubts)
    doubts += symmetry_doubts(sectors, cluster, doubts)
    frequencies = sectors[0]._frequencies if options.w is None else as_frequencies(options.w)
    if frequencies is None:
        raise InputError("poles bring no frequencies; give `w`, such as numpy.linspace(-8, 8, 801)")
    gaussian = broadening if isinstance(broadening, Gaussian) else None
    lorentzian = 0.0 if gaussian or broadening is None else broadening
    taken_off = None
    if options.double_counting is not None:
        by_sector = options.on_each_site(parts, options.double_counting, "double_counting")
        gamma = np.zeros((1, cluster.lattice.ndim))
        (taken_off,) = interpolant(cluster._harmonics("smooth"), by_sector)(gamma)
    return Block(
        tuple(sectors),
        cluster,
        options.scheme,
        options.mu,
        options.eta,
        frequencies,
        expansion=expansion,
        gaussian=gaussian,
        damping=real_number(lorentzian, "broadening", at_least=0),
        asked=replace(expansion, static=None) if isinstance(expansion, LogChain) else expansion,
        double_counting=taken_off,
    )


def _grouped(sigma: Any, blocks: Any) -> dict[str | None, tuple[list[str], Any]]:
    """The solver's names and functions for each block of the result. A lone one is named None."""
    given = blocks_of(sigma)
    if given is None:
        if blocks is not None:
            raise InputError("`blocks` joins blocks by name, but `sigma` has none; leave it out")
        return {None: ([""], sigma)}
    given = {str(name): block for name, block in given.items()}
    if not given:
        raise InputError("`sigma` has no blocks")
    if blocks is None:
        return {name: ([name], block) for name, block in given.items()}
    if not isinstance(blocks, Mapping) or not blocks:
        raise InputError(
            "`blocks` must map each name in the result to the solver's blocks that make it up, "
            f"such as {{'up': {list(given)[:2]}}}"
        )
    groups: dict[str | None, tuple[list[str], Any]] = {}
    for name, members in blocks.items():
        members = members if isinstance(members, list | tuple) else [members]
        for member in members:
            if str(member) not in given:
                raise InputError(
                    f"`blocks` names {member!r}, which `sigma` lacks; {suggestion(member, given)}"
                )
        groups[str(name)] = list(map(str, members)), [given[str(member)] for member in members]
    return groups


def _as_series(
    sigma: LatticeFraction, options: Options
) -> tuple[list[ContinuedFraction], FourierSeries]:
    """A model self-energy as its values on a k mesh, with the series that is exact for them."""
    lattice, plain = options.cluster, scheme_named(options.scheme) is LIOUVILLIAN
    if isinstance(lattice, Geometry) or not plain or options.expansion is not None:
        raise InputError(
            "a LatticeFraction already depends on k; pass the lattice itself in place of a "
            "cluster, and no `scheme` or `expansion`"
        )
    lattice = as_lattice(lattice)
    k, displacements, fractions = sigma._on_mesh(lattice.ndim, lattice.n_orbitals)
    return fractions, FourierSeries(lattice, k, displacements)


def _warn_once(blocks: Mapping[str | None, Block]) -> None:
    """Issue each doubt once, with the blocks that it concerns. A geometry has issued its own."""
    concerned: dict[str, list[str | None]] = {}
    for name, block in blocks.items():
        for doubt in block.report.warnings:
            if doubt not in block.geometry._doubts:
                concerned.setdefault(doubt, []).append(name)
    for doubt, names in concerned.items():
        where = f"block{'s' * (len(names) > 1)} {', '.join(map(repr, names))}: "
        warn(doubt if names == [None] else Message(doubt).about(where))


def frequencies_in(sigma: Any) -> Frequencies | None:
    """Where the first function within `sigma` is tabulated, if it is."""
    while isinstance(inner := blocks_of(sigma) or sigma, Mapping | list | tuple) and inner:
        sigma = next(iter(inner.values())) if isinstance(inner, Mapping) else inner[0]
    return (
        as_frequencies(sigma.mesh)
        if hasattr(sigma, "mesh")
        else getattr(sigma, "_frequencies", None)
    )
