"""What TRIQS wrote into an archive, as this package's objects."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError, finite_array, real_number, whole_number
from .._geometry.kmesh import mesh_points
from .._geometry.lattice import Lattice
from .._limits import MAX_FREQUENCIES, MAX_MOMENTA, within_limit, within_memory
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.sampled import Matsubara, Sampled
from .hdf5 import Tagged

Builder = Callable[[dict[str, Any]], Any]

BLOCK_TAGS = ("BlockGf", "Block2Gf")
_FREQUENCY_MESHES = ("MeshReFreq", "MeshReFreqPts", "PointMesh", "MeshReFreqLog", "MeshImFreq")


class OtherGf(dict[str, Any]):
    """The `mesh` and `data` of a ``Gf`` that cannot be a self-energy, for the `reason` given."""

    reason = ""


def interpreted(tree: Any, place: str, extra: Mapping[str, Builder]) -> Any:
    """`tree`, found at `place`, with each known group turned into its object.

    `extra` has builders for further tags. A group of unknown type becomes a dict.
    """
    if not isinstance(tree, Tagged):
        return tree
    if is_gf_tag(tree.tag):
        mesh = tree.get("mesh")
        members = {**tree, "mesh": _tagged_mesh(mesh, tree.tag)} if mesh is not None else tree
        return _built(_gf, members, place, tree.tag)
    members = {name: interpreted(item, f"{place}/{name}", extra) for name, item in tree.items()}
    if tree.tag in _FREQUENCY_MESHES:
        return _built(lambda mesh: _points(tree.tag, mesh), members, place, tree.tag)
    return _built({**_BUILDERS, **extra}.get(tree.tag, dict), members, place, tree.tag)


def is_gf_tag(tag: str) -> bool:
    """Whether `tag` is that of a ``Gf``. Before TRIQS 2 it named the mesh, as in ``GfReFreq``."""
    return tag.startswith("Gf") and tag != "GfIndices"


def mesh_kind(mesh_tag: str, gf_tag: str) -> str:
    """The type of a function's mesh, which old archives record only in the function's tag."""
    return mesh_tag or "Mesh" + gf_tag.removeprefix("Gf").split("_")[0]


def frequencies_of(kind: str, mesh: Mapping[str, Any]) -> Frequencies | None:
    """The points of a mesh of real or fermionic Matsubara frequencies; None for any other."""
    if kind not in _FREQUENCY_MESHES:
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


def block_names(members: Mapping[str, Any]) -> list[str]:
    """The blocks of a ``BlockGf`` or ``Block2Gf`` in their order, from the group's name lists."""
    if "block_names1" in members:
        first, second = members["block_names1"], members["block_names2"]
        within_limit(len(first) * len(second), len(members), "block names", "the blocks are fewer")
        return [f"{a}_{b}" for a in first for b in second]
    if "block_names" not in members and isinstance(members.get("indices"), str):
        # The oldest layout holds the printed form of a list, which TRIQS itself evaluates.
        return re.findall(r"""['"]([^'"]*)['"]""", members["indices"])
    listed = members["block_names"]
    return [str(name) for name in ([listed] if isinstance(listed, str) else listed)]


def _built(build: Builder, members: dict[str, Any], place: str, tag: str) -> Any:
    place = repr(place.strip("/") or "/")
    try:
        return build(members)
    except InputError as error:
        raise InputError(f"at {place}: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{place} is no whole {tag} ({cause}); write it again") from error


def _tagged_mesh(mesh: Any, gf_tag: str) -> Any:
    if not isinstance(mesh, Tagged):
        return mesh
    copy = Tagged(mesh)
    copy.tag = mesh_kind(mesh.tag, gf_tag)
    return copy


def _gf(members: dict[str, Any]) -> Sampled | Matsubara | OtherGf:
    mesh, data = members["mesh"], np.asarray(members["data"])
    axis = frequencies_of(mesh.tag, mesh)
    if axis is not None and data.shape[:1] != axis.w.shape:
        raise InputError(f"the mesh has {len(axis.w)} points, but `data` has shape {data.shape}")
    if axis is None or data.ndim not in (1, 3) or len(set(data.shape[1:])) > 1:
        other = OtherGf(mesh=interpreted(mesh, "mesh", {}), data=data)
        if axis is not None:
            other.reason = f"its values have shape {data.shape[1:]}, and are no square matrices"
        elif mesh.tag == "MeshImFreq":
            other.reason = "its mesh is bosonic"
        else:
            other.reason = f"it is on a {mesh.tag}; transform it to MeshReFreq or MeshImFreq first"
        return other
    if axis.beta is None:
        return Sampled(axis.w, data)
    return Matsubara(axis.beta, data, positive_only=bool(axis.w[0].imag > 0))


def _points(kind: str, mesh: dict[str, Any]) -> Any:
    axis = frequencies_of(kind, mesh)
    return mesh if axis is None else axis.w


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


def _sequence(members: dict[str, Any]) -> list[Any]:
    return [members[name] for name in sorted(members, key=int)]


def _blocks(members: dict[str, Any]) -> dict[str, Any]:
    return {name: members[name] for name in block_names(members)}


def _lattice(members: dict[str, Any]) -> Lattice:
    bravais = members["bravais_lattice"]
    steps = [tuple(np.ravel(step).tolist()) for step in members["displ_vec"]]
    if len(set(steps)) < len(steps):
        raise InputError("a displacement has two hoppings; keep one")
    hoppings = dict(zip(steps, members["overlap_mat_vec"], strict=True))
    units = np.atleast_2d(bravais["units"])[: len(steps[0]) if steps else None]
    positions, names = bravais.get("atom_orb_pos"), bravais.get("atom_orb_name")
    return Lattice(units, hoppings, positions, names if names and any(names) else None)


def _zone_mesh(members: dict[str, Any]) -> Any:
    if "dims" not in members:
        return members
    ndim = len(members["brillouin_zone"]["bravais_lattice"]["units"])
    dims = finite_array(members["dims"], "dims", int)[:ndim]
    within_limit(np.prod(dims, dtype=float), MAX_MOMENTA, "k points", "use a coarser mesh")
    within_memory(ndim * np.prod(dims, dtype=float), "the k points", "use a coarser mesh")
    return mesh_points(dims.tolist())


_BUILDERS: dict[str, Builder] = {
    "List": _sequence,
    "Tuple": lambda members: tuple(_sequence(members)),
    "BlockGf": _blocks,
    "Block2Gf": _blocks,
    "TBLattice": lambda members: members["TightBinding"],
    "tight_binding": _lattice,
    "MeshBrillouinZone": _zone_mesh,
    "MeshProduct": lambda members: tuple(members[f"MeshComponent{i}"] for i in range(len(members))),
}
