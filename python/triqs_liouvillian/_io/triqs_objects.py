"""TRIQS's objects and meshes, in and out. Only this module and `dlr` import TRIQS."""

import importlib
import importlib.util
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .._base.checks import finite_array, one_of, real_number, whole_number
from .._base.errors import InputError
from .._base.limits import MAX_FREQUENCIES, within_limit
from .._base.parallel import Ranks
from .._geometry.kmesh import Mesh, mesh_dims
from .._geometry.lattice import Lattice
from .._observables.zone_sum import Quantity, tabulated
from .._schemes.block import Block
from .._selfenergy.cauchy import is_uniform
from .._selfenergy.interface import Frequencies, SelfEnergy
from .._selfenergy.matsubara import Matsubara
from .._selfenergy.sampled import Sampled
from . import dlr

#: How far, in steps, a point may lie from a ``MeshReFreq``: grids read from text have few digits.
UNIFORM = 1e-3
#: The orders that the frequency and the k mesh may take in their product.
ORDERS = ("wk", "kw")
_MATSUBARA_MESHES = ("MeshImFreq", *dlr.MESHES)
_REAL_MESHES = ("MeshReFreq", "MeshReFreqPts", "PointMesh", "MeshReFreqLog")
_TRANSFORM = "transform the function to MeshReFreq, MeshImFreq or MeshDLRImFreq first"


class OtherGf(dict[str, Any]):
    """The `mesh` and `data` of a ``Gf`` that cannot be a self-energy, for the `reason` given."""

    reason = ""


def as_self_energy(value: Any) -> SelfEnergy:
    """One of this package's forms as it is, or a copy of a ``Gf``."""
    if isinstance(value, OtherGf):
        raise InputError(f"the Gf cannot be a self-energy: {value.reason}")
    if _is_a(value, "Gf"):
        return on_frequencies(as_frequencies(value.mesh), value.data)
    if not isinstance(value, SelfEnergy):
        raise InputError(
            f"a self-energy must be a TRIQS Gf or BlockGf, Sampled, Matsubara or Poles, not "
            f"{type(value).__name__}; wrap arrays as `Sampled(w, data)` or "
            "`Matsubara(beta, data)`"
        )
    return value


def on_frequencies(axis: Frequencies, data: np.ndarray) -> Sampled | Matsubara:
    """The self-energy that a ``Gf`` with these `data` holds."""
    if axis.beta is None:
        return Sampled(axis.w, data)
    return Matsubara._on(axis, dlr.from_mesh(axis, data))


def blocks_of(value: Any) -> dict[str, Any] | None:
    """The blocks of a dict, a ``BlockGf``, or a ``Block2Gf`` as "name1_name2"; otherwise None."""
    if isinstance(value, Mapping):
        return None if isinstance(value, OtherGf) else {str(name): value[name] for name in value}
    if _is_a(value, "BlockGf"):
        return {str(name): block for name, block in value}
    if _is_a(value, "Block2Gf"):
        return {f"{first}_{second}": block for (first, second), block in value}
    return None


def as_frequencies(w: Any) -> Frequencies:
    """The frequencies of an array, of a TRIQS mesh, or of a DLR mesh that `load` has read."""
    if isinstance(w, Mapping) and w.get("Format") in dlr.MESHES:
        if (axis := frequencies_of(w["Format"], w)) is None:
            raise InputError(f"the {w['Format']} is bosonic or lacks its nodes; take another mesh")
        return axis
    # By name, because the NRG solver brings its own mesh class, and TRIQS 4 moved the others.
    kind = type(w).__name__
    if "Mesh" not in kind:
        return w if isinstance(w, Frequencies) else Frequencies.points(w)
    if kind in _MATSUBARA_MESHES and not str(w.statistic).startswith("F"):
        raise InputError(f"the {kind} is bosonic, but a fermion's self-energy needs 'Fermion'")
    if kind in dlr.MESHES:
        return Frequencies.of_dlr(dlr.from_triqs(w))
    if kind == "MeshImFreq":
        positive_only = w.positive_only() if callable(w.positive_only) else w.positive_only
        return Frequencies.matsubara(w.beta, len(w) // (1 if positive_only else 2), positive_only)
    if kind not in _REAL_MESHES:
        raise InputError(f"a {kind} is no mesh of real or Matsubara frequencies; {_TRANSFORM}")
    values = np.array([point.value for point in w], dtype=float)
    if kind == "MeshReFreq":  # the same numbers as from an archive, to the last bit
        ends = getattr(w, "w_min", values[0]), getattr(w, "w_max", values[-1])
        values = np.linspace(*ends, len(w))
    return Frequencies.points(values)


def _is_a(value: Any, name: str) -> bool:
    return any(base.__name__ == name for base in type(value).__mro__)


def frequencies_of(kind: str, mesh: Mapping[str, Any]) -> Frequencies | None:
    """The points of a mesh of real or fermionic Matsubara frequencies; None for any other."""
    if kind in dlr.MESHES:
        usable = "dlr_if" in mesh and str(mesh["statistic"]).startswith("F")
        return Frequencies.of_dlr({**dlr.described(mesh), "Format": kind}) if usable else None
    if kind not in (*_REAL_MESHES, "MeshImFreq"):
        return None
    if kind == "MeshReFreqLog":
        return Frequencies(_logarithmic(mesh))
    if kind in ("MeshReFreqPts", "PointMesh"):
        return Frequencies.points(finite_array(mesh["points"], "points"))
    size = whole_number(mesh["size"], "size", at_least=1)
    within_limit(size, MAX_FREQUENCIES, "frequencies", "use a coarser mesh")
    if kind == "MeshReFreq":
        low, high = real_number(mesh["min"], "min"), real_number(mesh["max"], "max")
        real_number(high - low, "max - min")
        # TRIQS 1.0 had two more kinds of grid: the middles of `size` bins, and their left ends.
        ends = whole_number(mesh.get("kind", 1), "kind", at_least=0)
        w, step = np.linspace(low, high, size, endpoint=ends == 1, retstep=True)
        return Frequencies(w + step / 2 if ends == 0 else w)
    domain = mesh.get("domain", mesh)
    if not str(domain["statistic"]).startswith("F"):
        return None
    positive_only = bool(mesh.get("start_at_0", mesh.get("positive_freq_only", 0)))
    if size % 2 and not positive_only:
        raise InputError(f"a fermionic mesh with both signs cannot have {size} frequencies")
    return Frequencies.matsubara(domain["beta"], size // (1 if positive_only else 2), positive_only)


def mesh_obstacle(kind: str, mesh: Mapping[str, Any]) -> str:
    """Why a function on a mesh that has no `frequencies_of` is no self-energy, and the cure."""
    if kind == "MeshProduct":
        factors = " x ".join(getattr(factor, "tag", "?") for factor in mesh.values())
        return f"it is on a {kind} ({factors}); give the cluster's function of frequency alone"
    if kind not in _MATSUBARA_MESHES:
        return f"it is on a {kind}; {_TRANSFORM}"
    if kind in dlr.MESHES and "dlr_if" not in mesh:
        return f"its {kind} lacks the nodes, `dlr_if`; write it again"
    return f"its {kind} is bosonic; give a fermion's function"


def _logarithmic(mesh: Mapping[str, Any]) -> np.ndarray:
    eps, ratio = (
        real_number(mesh["eps"], "eps", above=0),
        real_number(mesh["ratio"], "ratio", above=1),
    )
    w_max = real_number(mesh["w_max"], "w_max", at_least=eps)
    steps = (np.log(w_max) - np.log(eps)) / np.log(ratio)
    within_limit(2 * steps, MAX_FREQUENCIES, "frequencies", "raise the mesh's `ratio`")
    # Repeated division, as in TRIQS: its rounding decides whether the last point is there.
    falling = np.divide.accumulate(np.r_[w_max, np.full(int(steps) + 2, ratio)])
    falling = falling[falling >= eps]
    return np.concatenate([-falling, falling[::-1]])


def triqs_mesh(frequencies: Frequencies) -> tuple[str, dict[str, Any]]:
    """The mesh that TRIQS has for `frequencies`: its type, and its members in an archive."""
    w = frequencies.w
    if frequencies.dlr is not None:
        return frequencies.dlr["Format"], dict(frequencies.dlr)
    if frequencies.beta is not None:
        if not frequencies.dense:
            known = np.union1d(frequencies.n, -1 - frequencies.n)
            n_iw = int((known[known >= 0] == np.arange(len(known) // 2)).sum())
            lowest = f"the lowest with `result.matsubara({frequencies.beta!r}, {n_iw})`, or "
            raise InputError(
                "TRIQS has no mesh for this choice of Matsubara frequencies",
                f"take {lowest * bool(n_iw)}arrays from `green(k)`",
            )
        members = {"beta": frequencies.beta, "statistic": "F", "positive_freq_only": np.int32(0)}
        return "MeshImFreq", {**members, "size": len(w)}
    if not frequencies.real or len(w) < 2 or (np.diff(w) <= 0).any():
        raise InputError(
            "TRIQS has no mesh for these frequencies; take two or more real ones in ascending "
            "order, or Matsubara frequencies (`result.at(w)`, `result.matsubara(beta, n_iw)`)"
        )
    if is_uniform(w, UNIFORM):
        return "MeshReFreq", {"min": float(w[0]), "max": float(w[-1]), "size": len(w)}
    return "MeshReFreqPts", {"points": w}


def axis_for(quantity: Quantity, frequencies: Frequencies) -> Frequencies:
    """The mesh of G or Sigma. Coefficients cannot hold a static part, so Sigma takes values."""
    return frequencies if quantity == "green" else dlr.of_values(frequencies)


def window(w: np.ndarray) -> list[str]:
    """The ends of ascending `w` in three digits, rounded inwards so that `at` accepts them."""
    ends, inwards = w[[0, -1]], np.array([1, -1])
    unit = 10 ** (np.floor(np.log10(np.where(ends, np.abs(ends), 1))) - 2)
    return [f"{end:.3g}" for end in inwards * np.ceil(inwards * ends / unit) * unit]


def lattice_gf(block: Block, quantity: Quantity, kmesh: Any, order: str, ranks: Ranks) -> Any:
    """G or Sigma as a ``Gf`` on the product of the frequencies and `kmesh`."""
    gf = _gf_module()
    order = one_of(order, "order", ORDERS)
    lattice = block.propagator.lattice
    dims, axis = mesh_dims(kmesh, lattice), axis_for(quantity, block.frequencies)
    meshes = {
        "w": _frequency_mesh(gf, axis),
        "k": kmesh if hasattr(kmesh, "bz") else _zone_mesh(gf, lattice, dims),
    }
    data = tabulated(block.propagator, quantity, Mesh(dims), ranks, order)
    data = dlr.to_mesh(axis, data, order.index("w"))
    return gf.Gf(mesh=gf.MeshProduct(*(meshes[letter] for letter in order)), data=data)


def block_gf(blocks: Mapping[str, Any]) -> Any:
    """A ``BlockGf`` of these ``Gf``, without a copy."""
    return _gf_module().BlockGf(
        name_list=list(blocks), block_list=list(blocks.values()), make_copies=False
    )


def _gf_module() -> ModuleType:
    failure = None
    for name in ("triqs.gfs", "triqs.gf"):  # TRIQS 4 has both, and the second warns
        try:
            return importlib.import_module(name)
        except ImportError as error:
            failure = error
    raise ImportError(
        f"TRIQS is needed for Gf objects and cannot be imported ({failure}); without it use "
        "`green(k)` and `self_energy(k)`, or write an archive"
    ) from None


def _frequency_mesh(gf: ModuleType, frequencies: Frequencies) -> Any:
    w, (kind, members) = frequencies.w, triqs_mesh(frequencies)
    if kind in dlr.MESHES:
        return dlr.to_triqs(members)
    if kind == "MeshReFreq":
        return gf.MeshReFreq(*members.values())
    if kind == "MeshImFreq":
        if w[0].imag > 0:
            raise InputError(
                "TRIQS builds no MeshImFreq of positive frequencies only; use "
                f"`result.matsubara({frequencies.beta:g}, {len(w)})`, which has both signs"
            )
        return gf.MeshImFreq(frequencies.beta, "Fermion", len(w) // 2)
    if not hasattr(gf, kind):
        low, high = window(w)
        raise InputError(
            "the frequencies are not evenly spaced, and TRIQS has a mesh for that only from 4.0 "
            f"on; take a uniform grid with `result.at(numpy.linspace({low}, {high}, "
            "2001))`, or arrays from `green(k)`"
        )
    return gf.MeshReFreqPts(w.tolist())


def _zone_mesh(gf: ModuleType, lattice: Lattice, dims: tuple[int, ...]) -> Any:
    tight_binding = importlib.import_module("triqs.lattice.tight_binding")
    units = np.pad(lattice.units, ((0, 0), (0, 3 - lattice.ndim)))
    positions = [tuple(position) for position in lattice.orbital_positions.tolist()]
    bravais = tight_binding.BravaisLattice(units, positions, list(lattice.orbital_names))
    return gf.MeshBrZone(tight_binding.BrillouinZone(bravais), (*dims, 1, 1)[:3])
