"""The stored form of a result: a tree of dicts, lists, arrays, numbers and strings.

The tree holds the cluster self-energy, the geometry with no choice left open, every parameter and
the expansion's tables, so a result needs no input and gives the same numbers when it comes back.
Every released version of the format must stay readable; `test/data/stored` has a sample of each.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from .._errors import InputError, finite_array, one_of, real_number, whole_number
from .._expansion.parameters import Chain, Gaussian, LogChain
from .._geometry.base import Geometry
from .._geometry.cdmft import CDMFT
from .._geometry.dca import DCA
from .._geometry.fourier_series import FourierSeries
from .._geometry.lattice import Hoppings, Lattice
from .._schemes.coefficients import ChainSpace, ChainTables
from .._schemes.expansion import FractionTables
from .._schemes.liouvillian import DiscreteChain
from .._schemes.problem import SCHEMES, Problem
from .._schemes.report import Report
from .._schemes.solution import Solution
from .._selfenergy.continuum import Continuum
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.poles import Poles
from .._selfenergy.sampled import Matsubara, Sampled
from .._version import __version__

FORMAT_VERSION = 1

Tree = dict[str, Any]

_GEOMETRIES = {cls.__name__: cls for cls in (CDMFT, DCA, FourierSeries)}
_PARAMETERS = {cls.__name__: cls for cls in (Chain, LogChain, Gaussian)}


def _versioned(tree: Tree) -> Tree:
    """`tree` with the versions of the format and of the package."""
    return {"format_version": FORMAT_VERSION, "package_version": __version__, **tree}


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


def to_tree(solution: Solution) -> Tree:
    """The stored form of one block."""
    problem = solution.problem
    report = {field.name: getattr(solution.report, field.name) for field in fields(Report)}
    del report["scheme"], report["expansion"]
    tree = {
        "scheme": problem.scheme,
        "mu": problem.mu,
        "eta": problem.eta,
        "damping": problem.damping,
        "unfold": problem.unfold,
        "static": None if problem.static is None else _series_tree(problem.static),
        "w": solution.frequencies.w,
        "beta": solution.frequencies.beta,
        "cluster": _geometry_tree(problem.geometry),
        "sigma": [_sector_tree(sector) for sector in problem.sectors],
        "expansion": _parameter_tree(problem.expansion),
        "gaussian": _parameter_tree(problem.gaussian),
        "tables": _tables_tree(problem.tables),
        "report": report,
    }
    return _versioned(_plain(tree))


def from_tree(tree: Mapping[str, Any]) -> Solution:
    """One block from its stored form."""
    _check_version(tree)
    try:
        return _solution(tree)
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the stored result is damaged ({cause}); interpolate again") from error


def blocks_to_tree(solutions: Mapping[str, Solution]) -> Tree:
    """The stored form of several blocks."""
    trees = [to_tree(solution) for solution in solutions.values()]
    return _versioned({"block_names": list(solutions), "blocks": trees})


def blocks_from_tree(tree: Mapping[str, Any]) -> dict[str, Solution]:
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
    }
    kind = next(name for name, cls in _GEOMETRIES.items() if isinstance(geometry, cls))
    return {"kind": kind, **arguments}


def _series_tree(series: Hoppings) -> Tree:
    return {
        "displacements": np.array(list(series), dtype=int),
        "matrices": np.array(list(series.values()), dtype=complex),
    }


def _sector_tree(sector: Any) -> Tree:
    if isinstance(sector, Continuum):
        kind, names = "sampled", ["w", "data", "static"]
    elif isinstance(sector, Matsubara):
        kind, names = "matsubara", ["w", "data", "beta"]
    elif isinstance(sector, ContinuedFraction):
        kind, names = "fraction", ["e", "t", "static"]
    else:
        kind, names = "poles", ["energies", "couplings", "static", "error"]
    return {"kind": kind, **{name: getattr(sector, name) for name in names}}


def _parameter_tree(parameters: Chain | LogChain | Gaussian | None) -> Tree | None:
    return None if parameters is None else {"kind": type(parameters).__name__, **vars(parameters)}


def _tables_tree(tables: DiscreteChain | FractionTables | None) -> Tree | None:
    if tables is None:
        return None
    chain = tables.chain
    tree = {"orbitals": chain.space.orbitals, "static": chain.static, "e": chain.e, "t": chain.t}
    if isinstance(tables, DiscreteChain):
        return {**tree, "remainders": [_sector_tree(poles) for poles in tables.remainders]}
    return {**tree, "argument": tables.argument, "fast": tables.fast, "used": tables.used}


def _solution(tree: Mapping[str, Any]) -> Solution:
    geometry, eta = _geometry(dict(tree["cluster"])), real_number(tree["eta"], "eta", at_least=0)
    sectors = tuple(_sector(sector, eta) for sector in tree["sigma"])
    size = geometry.lattice.n_orbitals * geometry._n_sites
    if [(type(s), s.size) for s in sectors] != [(type(sectors[0]), size)] * geometry._n_sectors:
        raise InputError("its self-energy does not fit its cluster")
    problem = Problem(
        sectors,
        geometry,
        one_of(tree["scheme"], "scheme", SCHEMES),
        real_number(tree["mu"], "mu"),
        eta,
        expansion=_parameters(tree.get("expansion")),
        gaussian=_parameters(tree.get("gaussian")),
        damping=real_number(tree["damping"], "damping", at_least=0),
        unfold=bool(tree["unfold"]),
        static=_series(tree["static"]) if "static" in tree else None,
        tables=_tables(tree["tables"], geometry) if tree["scheme"] == "liouvillian" else None,
    )
    beta = real_number(tree["beta"], "beta", above=0) if "beta" in tree else None
    figures = dict(tree["report"])
    figures |= {"causal": bool(figures["causal"]), "warnings": tuple(figures["warnings"])}
    report = Report(scheme=problem.scheme, expansion=problem.expansion, **figures)
    solution = Solution(problem, Frequencies(Frequencies.points(tree["w"]).w, beta), report)
    # Damage should show now, and not in the middle of the user's next calculation.
    solution.evaluate("self_energy", np.zeros((1, geometry.lattice.ndim)))
    str(report)
    return solution


def _geometry(arguments: Tree) -> Geometry:
    stored = arguments.pop("lattice")
    hoppings = _series(stored["hoppings"])
    lattice = Lattice(
        stored["units"], hoppings, stored["orbital_positions"], stored["orbital_names"]
    )
    arguments["nambu"] = bool(arguments["nambu"])
    return _GEOMETRIES[arguments.pop("kind")](lattice, **arguments)


def _series(tree: Mapping[str, Any]) -> Hoppings:
    keys = map(tuple, np.asarray(tree["displacements"]).tolist())
    return dict(zip(keys, tree["matrices"], strict=True))


def _sector(tree: Mapping[str, Any], eta: float = 0.0) -> Any:
    if tree["kind"] == "sampled":
        checked = Sampled(tree["w"], tree["data"])
        static = _shaped(tree, "static", checked.size, checked.size)
        return Continuum(checked.w, checked.data, static, eta)
    if tree["kind"] == "matsubara":
        return Matsubara(tree["beta"], tree["data"], positive_only=bool(tree["w"][0].imag > 0))
    if tree["kind"] == "fraction":
        return ContinuedFraction(tree["e"], tree["t"], tree["static"])
    return Poles(tree["energies"], tree["couplings"], tree["static"], error=tree["error"])


def _parameters(tree: Mapping[str, Any] | None) -> Any:
    arguments = dict(tree or {})
    return _PARAMETERS[arguments.pop("kind")](**arguments) if arguments else None


def _tables(tree: Mapping[str, Any], geometry: Geometry) -> DiscreteChain | FractionTables:
    """The tables, with every shape checked: the compiled kernel checks none."""
    n, n_sites, n_orbitals = geometry._n_sectors, geometry._n_sites, geometry.lattice.n_orbitals
    m, levels = np.shape(tree["orbitals"])[1], np.shape(tree["e"])[1]
    chain = ChainTables(
        ChainSpace(geometry, _shaped(tree, "orbitals", n_orbitals, m)),
        _shaped(tree, "static", n, n_orbitals * n_sites, n_orbitals * n_sites),
        *(_shaped(tree, name, n, levels, m * n_sites, m * n_sites) for name in "et"),
    )
    if "remainders" in tree:
        remainders = tuple(_sector(poles) for poles in tree["remainders"])
        if [poles.size for poles in remainders] != [m * n_sites] * (n if m else 0):
            raise InputError("its remainders do not fit its chain")
        return DiscreteChain(chain, remainders)
    argument, used = (
        finite_array(tree["argument"], "argument", complex),
        finite_array(tree["used"], "used", int),
    )
    fast = _shaped(tree, "fast", max(levels, 1) if m else 0, used.size, argument.size, m, m)
    return FractionTables(chain, argument.ravel(), fast, used.ravel())


def _shaped(tree: Mapping[str, Any], name: str, *shape: int) -> np.ndarray:
    array = finite_array(tree[name], name, complex)
    if array.shape != shape:
        raise InputError(f"`{name}` has shape {array.shape} in place of {shape}")
    return array
