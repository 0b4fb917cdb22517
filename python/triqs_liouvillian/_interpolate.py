"""The package's one entry: a cluster self-energy in, a lattice result out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import entry_for, real_number, suggestion
from ._base.errors import InputError, Message, concerning, warn
from ._base.linalg import read_only
from ._block_result import BlockResult
from ._expansion.lanczos import Chain, Gaussian
from ._expansion.log_chain import LogChain
from ._geometry.cluster import Geometry
from ._geometry.fourier_series import FourierSeries
from ._geometry.lattice import as_lattice
from ._io.triqs_objects import as_frequencies, as_self_energy, blocks_of
from ._result import Result
from ._schemes.block import Block, Scheme
from ._schemes.names import LIOUVILLIAN, applicable, scheme_named
from ._schemes.report import Report, causality
from ._selfenergy.assembly import sectors_of, static_parts, symmetry_doubts
from ._selfenergy.fraction import ContinuedFraction, LatticeFraction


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

    #: Those that may be given by block.
    BY_BLOCK = ("cluster", "mu", "basis", "expansion", "orbitals", "double_counting")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options among a call's `arguments`."""
        return cls(*(arguments[field.name] for field in fields(cls)))

    def for_block(self, block: str | None) -> "Options":
        """The options of one block, or of a self-energy that has none."""
        chosen = {name: getattr(self, name) for name in self.BY_BLOCK}
        for name, value in chosen.items():
            if block is None and isinstance(value, Mapping):
                raise InputError(f"`{name}` is given by block, but `sigma` has no blocks")
            chosen[name] = entry_for(str(block), value, name)
        return replace(self, **chosen)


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
    options = Options.among(locals())
    groups = _grouped(sigma, blocks)
    if groups is None:
        block = _interpolated(sigma, options.for_block(None))
        _warn_once({"": block})
        return Result(block)
    found = {}
    for name, group in groups.items():
        with concerning(f"block {name!r}: "):
            found[name] = _interpolated(group, options.for_block(name))
    _warn_once(found)
    return BlockResult({name: Result(block) for name, block in found.items()})


def solved(block: Block, doubts: list[str], statics: Any = None) -> Block:
    """`block` with its input screened, its scheme prepared, and its report."""
    scheme, geometry = block.scheme, block.geometry
    if obstacle := scheme.obstacle(block):
        others = ", ".join(repr(other.name) for other in applicable(block))
        raise InputError(f"scheme {scheme.name!r} {obstacle}", f"these schemes apply: {others}")
    if block.beta is not None and (block.eta or block.damping):
        raise InputError("a Matsubara self-energy takes no `eta` or `broadening`; leave them out")
    if block.gaussian is not None and block.sectors[0]._frequencies:
        raise InputError(
            "Gaussian broadening needs `Poles`; for a sampled self-energy give `broadening` "
            "as a number, which adds a Lorentzian width to G"
        )
    sectors, figures = block.sectors[0]._screened(block.sectors, block.eta, statics, doubts)
    if sectors[0]._static is not None:
        figures["static"] = read_only(geometry._as_given(np.stack([s._static for s in sectors])))
    block = scheme.configured(replace(block, sectors=tuple(sectors), chain=None), doubts)
    doubts += block.frequency_doubts()
    block, of_scheme = scheme.prepared(block, block.known_points(block.z), doubts)
    figures |= of_scheme | causality(block.propagator, scheme.noncausal_cure, doubts)
    warnings = (*geometry._doubts, *doubts)
    report = Report(scheme=scheme.name, expansion=block.expansion, warnings=warnings, **figures)
    return replace(block, report=report)


def _interpolated(sigma: Any, options: Options) -> Block:
    """The interpolation of one block."""
    eta, scheme = real_number(options.eta, "eta", at_least=0), scheme_named(options.scheme)
    cluster, expansion, broadening = options.cluster, options.expansion, options.broadening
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
    lorentzian = 0.0 if gaussian or broadening is None else broadening
    damping = real_number(lorentzian, "broadening", at_least=0)
    if options.includes_eta and not eta:
        raise InputError("`includes_eta` takes -i eta out of the input, so give that `eta` too")

    doubts: list[str] = []
    parts = [
        as_self_energy(part) for part in (sigma if isinstance(sigma, list | tuple) else [sigma])
    ]
    placement = options.basis, options.orbitals, options.double_counting
    sectors = sectors_of(parts, cluster, *placement, eta if options.includes_eta else 0.0, doubts)
    doubts += symmetry_doubts(sectors, cluster)
    static = getattr(expansion, "static", None)
    statics = None if static is None else static_parts(static, cluster, options.orbitals)
    frequencies = sectors[0]._frequencies if options.w is None else as_frequencies(options.w)
    if frequencies is None:
        raise InputError("poles bring no frequencies; give `w`, such as numpy.linspace(-8, 8, 801)")
    mu = real_number(options.mu, "mu")
    block = Block(
        tuple(sectors), cluster, scheme, mu, eta, frequencies, expansion, gaussian, damping
    )
    return solved(block, doubts, statics)


def _grouped(sigma: Any, blocks: Any) -> dict[str, Any] | None:
    """What goes into each block of the result; None if `sigma` is a single self-energy."""
    given = dict(sigma) if isinstance(sigma, Mapping) else blocks_of(sigma)
    if given is None:
        if blocks is not None:
            raise InputError("`blocks` joins blocks by name, but `sigma` has none; leave it out")
        return None
    given = {str(name): block for name, block in given.items()}
    if not given:
        raise InputError("`sigma` has no blocks")
    if blocks is None:
        return given
    if not isinstance(blocks, Mapping) or not blocks:
        raise InputError(
            "`blocks` must map each name in the result to the solver's blocks that make it up, "
            f"such as {{'up': {list(given)[:2]}}}"
        )
    groups = {}
    for name, members in blocks.items():
        members = members if isinstance(members, list | tuple) else [members]
        for member in members:
            if str(member) not in given:
                raise InputError(
                    f"`blocks` names {member!r}, which `sigma` lacks; {suggestion(member, given)}"
                )
        groups[str(name)] = [given[str(member)] for member in members]
    return groups


def _as_series(
    sigma: LatticeFraction, lattice: Any, scheme: Scheme, expansion: Any
) -> tuple[list[ContinuedFraction], FourierSeries]:
    """A model self-energy as its values on a k mesh, with the series that is exact for them."""
    if isinstance(lattice, Geometry) or scheme is not LIOUVILLIAN or expansion is not None:
        raise InputError(
            "a LatticeFraction already depends on k; pass the lattice itself in place of a "
            "cluster, and no `scheme` or `expansion`"
        )
    lattice = as_lattice(lattice)
    k, displacements, fractions = sigma._on_mesh(lattice.ndim, lattice.n_orbitals)
    return fractions, FourierSeries(lattice, k, displacements)


def _warn_once(blocks: Mapping[str, Block]) -> None:
    """Issue each doubt once, with the blocks that it concerns. A geometry has issued its own."""
    concerned: dict[str, list[str]] = {}
    for name, block in blocks.items():
        for doubt in block.report.warnings:
            if doubt not in block.geometry._doubts:
                concerned.setdefault(doubt, []).append(name)
    for doubt, names in concerned.items():
        where = f"block{'s' * (len(names) > 1)} {', '.join(map(repr, names))}: "
        warn(doubt if names == [""] else Message(doubt).about(where))
