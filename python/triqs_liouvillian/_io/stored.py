"""The stored form of a result: a tree of dicts, lists, arrays, numbers and strings.

The tree holds the cluster self-energy, the geometry with no choice left open, every parameter and
the expansion's tables, so a result needs no input and gives the same numbers when it comes back.
Every released version of the format must stay readable; `test/data/stored` has a sample of each.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from .._base.checks import finite_array, real_number, shaped, whole_number
from .._base.errors import DAMAGE, InputError, LiouvillianWarning
from .._continuation.continued import Continuation
from .._continuation.fit import Choices, Fit
from .._expansion.chain import ClusterChain
from .._expansion.lanczos import Chain, Gaussian
from .._expansion.log_chain import LogChain
from .._geometry.cdmft import CDMFT, PairAverage
from .._geometry.cluster import Geometry
from .._geometry.dca import DCA
from .._geometry.fourier_series import FourierSeries
from .._geometry.lattice import Folding, Hoppings, Lattice, Supercell
from .._observables.fermi_surface import Arc, Contour
from .._observables.spectra import RayMaxima
from .._schemes.block import Block
from .._schemes.names import scheme_named
from .._schemes.report import Report
from .._selfenergy.assembly import FORMS
from .._selfenergy.interface import Frequencies, SelfEnergy
from .._selfenergy.matsubara import Matsubara
from .._selfenergy.poles import Poles
from .._version import __version__

FORMAT_VERSION = 2

Tree = dict[str, Any]

_VERSIONS: Tree = {"format_version": FORMAT_VERSION, "package_version": __version__}
_GEOMETRIES = {cls.__name__: cls for cls in (CDMFT, DCA, FourierSeries)}
_PARAMETERS = {cls.__name__: cls for cls in (Chain, LogChain, Gaussian)}
#: Where the pickles of earlier releases look for these classes.
_EARLIER_HOMES = {
    "_errors": (InputError, LiouvillianWarning),
    "_expansion.parameters": (Chain, LogChain, Gaussian),
    "_geometry.folding": (Folding,),
    "_geometry.supercell": (Supercell,),
    "_geometry.pair_average": (PairAverage,),
    "_observables.contour": (Arc, Contour),
    "_observables.rays": (RayMaxima,),
    "_selfenergy.sampled": (Matsubara,),
}


def open_earlier_homes(package: str) -> None:
    """Let `pickle` find each class that has moved."""
    for home, classes in _EARLIER_HOMES.items():
        module = sys.modules.setdefault(f"{package}.{home}", ModuleType(f"{package}.{home}"))
        vars(module).update({cls.__name__: cls for cls in classes})


def _check_version(tree: Mapping[str, Any]) -> None:
    """Refuse a tree that is no stored result, or one in a newer format."""
    if not isinstance(tree, Mapping) or "format_version" not in tree:
        raise InputError("this is no stored result: it has no `format_version`")
    version = whole_number(tree["format_version"], "format_version", at_least=1)
    if version > FORMAT_VERSION:
        raise InputError(
            f"the result has format {version}, written by triqs_liouvillian "
            f"{tree.get('package_version', '?')}, and this version ({__version__}) reads formats "
            f"up to {FORMAT_VERSION}; upgrade triqs_liouvillian"
        )


def to_tree(block: Block) -> Tree:
    """The stored form of one block."""
    tree = {
        "scheme": block.scheme.name,
        "mu": block.mu,
        "eta": block.eta,
        "damping": block.damping,
        "unfold": block.unfold,
        "static": None if block.static is None else _series_tree(block.static),
        **block.frequencies.to_tree(),
        "cluster": _geometry_tree(block.geometry),
        "sigma": [_sector_tree(sector) for sector in block.sectors],
        "expansion": _parameter_tree(block.expansion),
        "gaussian": _parameter_tree(block.gaussian),
        "tables": block.chain and _chain_tree(block.chain),
        "asked": _parameter_tree(block.asked),
        "double_counting": block.double_counting,
        "continuation": block.continuation and _continuation_tree(block.continuation),
        "screening": _report_tree(block.screening),
        "report": _report_tree(block.report),
    }
    return _VERSIONS | _plain(tree)


def from_tree(tree: Mapping[str, Any]) -> Block:
    """One block from its stored form."""
    _check_version(tree)
    try:
        return _block(tree)
    except DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the stored result is damaged ({cause}); interpolate again") from error


def blocks_to_tree(blocks: Mapping[str, Block]) -> Tree:
    """The stored form of several blocks."""
    trees = [to_tree(block) for block in blocks.values()]
    return _VERSIONS | {"block_names": list(blocks), "blocks": trees}


def blocks_from_tree(tree: Mapping[str, Any]) -> dict[str, Block]:
    """Several blocks from their stored form."""
    _check_version(tree)
    names, trees = tree.get("block_names"), tree.get("blocks")
    if not (
        isinstance(names, list)
        and isinstance(trees, list)
        and len(names) == len(set(map(str, names))) == len(trees) > 0
    ):
        raise InputError(
            "the stored result is damaged (its blocks and names differ); interpolate again"
        )
    return {str(name): from_tree(block) for name, block in zip(names, trees, strict=True)}


def _plain(value: Any) -> Any:
    """Without None, tuples and booleans, which not every archive reader gives back as such."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, bool) else value


def _geometry_tree(geometry: Geometry) -> Tree:
    arguments = geometry._arguments()
    lattice = arguments["lattice"]
    arguments["lattice"] = {
        "units": lattice.units,
        "hoppings": _series_tree(lattice.hoppings),
        "orbital_positions": lattice.orbital_positions,
        "orbital_names": lattice.orbital_names,
        "spinful": lattice.spinful,
    }
    kind = next(name for name, cls in _GEOMETRIES.items() if isinstance(geometry, cls))
    return {"kind": kind, **arguments}


def _series_tree(series: Hoppings) -> Tree:
    return {
        "displacements": np.array(list(series), dtype=int),
        "matrices": np.array(list(series.values()), dtype=complex),
    }


def _sector_tree(sector: SelfEnergy) -> Tree:
    return {"kind": sector._kind, **{name: getattr(sector, name) for name in sector._stored}}


def _report_tree(report: Report) -> Tree:
    """Its figures. The rest stands elsewhere in the block."""
    elsewhere = ("scheme", "expansion", "continuation")
    return {name: value for name, value in vars(report).items() if name not in elsewhere}


def _continuation_tree(continuation: Continuation) -> Tree:
    return {
        "sigma": [_sector_tree(sector) for sector in continuation.sectors],
        "choices": vars(continuation.choices),
        "fit": vars(continuation.fit),
    }


def _parameter_tree(parameters: Chain | LogChain | Gaussian | None) -> Tree | None:
    return None if parameters is None else {"kind": type(parameters).__name__, **vars(parameters)}


def _chain_tree(chain: ClusterChain) -> Tree:
    tree = {name: getattr(chain, name) for name in ("orbitals", "static", "e", "t")}
    if chain.remainders is not None:
        return {**tree, "remainders": [_sector_tree(poles) for poles in chain.remainders]}
    fast = np.ascontiguousarray(chain.fast)
    return {**tree, "argument": chain.argument, "fast": fast, "used": chain.used}


def _block(tree: Mapping[str, Any]) -> Block:
    geometry, eta = _geometry(dict(tree["cluster"])), real_number(tree["eta"], "eta", at_least=0)
    continuation = _continuation(tree["continuation"]) if "continuation" in tree else None
    height = continuation.height(eta) if continuation else eta
    sectors = tuple(FORMS[sector["kind"]]._restored(sector, height) for sector in tree["sigma"])
    expected = [(type(sectors[0]), geometry._sector_size)] * geometry._n_sectors
    if [(type(sector), sector.size) for sector in sectors] != expected:
        raise InputError("its self-energy does not fit its cluster")
    scheme, expansion = scheme_named(tree["scheme"]), _parameters(tree.get("expansion"))
    fit = continuation and continuation.fit
    report = _report(tree["report"], scheme=scheme.name, expansion=expansion, continuation=fit)
    screening = tree["screening"] if tree["format_version"] > 1 else _screening_of(tree["report"])
    m = geometry.lattice.n_orbitals
    block = Block(
        sectors,
        geometry,
        scheme,
        real_number(tree["mu"], "mu"),
        eta,
        Frequencies.from_tree(tree),
        expansion=expansion,
        gaussian=_parameters(tree.get("gaussian")),
        damping=real_number(tree["damping"], "damping", at_least=0),
        unfold=bool(tree["unfold"]),
        static=_series(tree["static"]) if "static" in tree else None,
        chain=_chain(tree["tables"], geometry) if report.levels is not None else None,
        asked=_parameters(tree.get("asked")),
        double_counting=shaped(tree, "double_counting", m, m)
        if "double_counting" in tree
        else None,
        continuation=continuation,
        screening=_report(screening, scheme="", continuation=fit),
        report=report,
    )
    # Damage should show now, and not in the middle of the user's next calculation.
    block.propagator.self_energy(np.zeros((1, geometry.lattice.ndim)))
    str(block.report)
    return block


def _report(tree: Mapping[str, Any], **others: Any) -> Report:
    typed = {"causal": bool(tree.get("causal", True)), "warnings": tuple(tree["warnings"])}
    return Report(**{**tree, **typed, **others})


def _screening_of(report: Mapping[str, Any]) -> Tree:
    """Format 1 did not keep the findings about the input apart, so all its warnings count."""
    names = ("noncausal_weight", "kramers_kronig_error", "pole_error", "warnings")
    return {name: report[name] for name in names if name in report}


def _continuation(tree: Mapping[str, Any]) -> Continuation:
    sectors = tuple(Matsubara._restored(sector, 0.0) for sector in tree["sigma"])
    fit = Fit(**{**tree["fit"], "warnings": tuple(tree["fit"]["warnings"])})
    return Continuation(sectors, Choices(**tree["choices"]), fit)


def _geometry(arguments: Tree) -> Geometry:
    stored = arguments.pop("lattice")
    hoppings = _series(stored["hoppings"])
    lattice = Lattice(
        stored["units"],
        hoppings,
        stored["orbital_positions"],
        stored["orbital_names"],
        spinful=bool(stored.get("spinful")),
    )
    arguments["nambu"] = bool(arguments["nambu"])
    return _GEOMETRIES[arguments.pop("kind")]._restored(lattice, arguments)


def _series(tree: Mapping[str, Any]) -> Hoppings:
    keys = map(tuple, np.asarray(tree["displacements"]).tolist())
    return dict(zip(keys, tree["matrices"], strict=True))


def _parameters(tree: Mapping[str, Any] | None) -> Any:
    arguments = dict(tree or {})
    return _PARAMETERS[arguments.pop("kind")](**arguments) if arguments else None


def _chain(tree: Mapping[str, Any], geometry: Geometry) -> ClusterChain:
    """The chain, with every shape checked: the compiled kernel checks none."""
    n, n_sites, size = geometry._n_sectors, geometry._n_sites, geometry._sector_size
    m, levels = np.shape(tree["orbitals"])[1], np.shape(tree["e"])[1]
    orbitals = shaped(tree, "orbitals", geometry.lattice.n_orbitals, m)
    e, t = (shaped(tree, name, n, levels, m * n_sites, m * n_sites) for name in "et")
    chain = ClusterChain(geometry, orbitals, shaped(tree, "static", n, size, size), e, t)
    if "remainders" in tree:
        remainders: Any = tuple(Poles._restored(poles, 0.0) for poles in tree["remainders"])
        if [poles.size for poles in remainders] != [m * n_sites] * (n if m else 0):
            raise InputError("its remainders do not fit its chain")
        return replace(chain, remainders=remainders)
    argument = finite_array(tree["argument"], "argument", complex).ravel()
    used = finite_array(tree["used"], "used", int).ravel()
    fast = shaped(tree, "fast", max(levels, 1) if m else 0, used.size, argument.size, m, m)
    return replace(chain, argument=argument, fast=fast, used=used)
