"""TRIQS's objects as an archive holds them: read as this package's, and G_wk written."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from math import ceil, prod
from typing import Any

import h5py
import numpy as np

from .._base.checks import finite_array, one_of
from .._base.errors import DAMAGE, InputError, warn
from .._base.limits import MAX_MOMENTA, within_limit, within_memory
from .._base.linalg import inverse, slices
from .._base.parallel import Ranks
from .._geometry.kmesh import Mesh, mesh_dims, mesh_points
from .._geometry.lattice import Lattice, paired, without_units
from .._observables.zone_sum import Quantity, irreducible, tabulated
from .._schemes.block import Block
from .._selfenergy.interface import Frequencies
from .._selfenergy.matsubara import Matsubara
from .._selfenergy.sampled import Sampled
from . import dlr
from .hdf5 import Tagged, size_of, tagged_group, write_group, write_names, write_value
from .triqs_objects import (
    ORDERS,
    axis_for,
    frequencies_of,
    mesh_obstacle,
    on_frequencies,
    triqs_mesh,
    window,
)
from .triqs_objects import OtherGf as OtherGf

Builder = Callable[[dict[str, Any]], Any]

BLOCK_TAGS = ("BlockGf", "Block2Gf")

FUNCTIONS: dict[str, Quantity] = {"G_wk": "green", "Sigma_wk": "self_energy"}

_BATCH_BYTES = 2**24  # evaluated at once
_CHUNK_BYTES = 2**20  # the size that HDF5 reads best
_MESH_BYTES = 2**16  # ample for the meshes of one function
_HELD_BYTES = 2**26  # the points that differ are kept in memory up to this size


def interpreted(tree: Any, place: str, extra: Mapping[str, Builder]) -> Any:
    """`tree`, found at `place`, with each known group turned into its object.

    `extra` has builders for further tags. A group of unknown type becomes a dict.
    """
    if not isinstance(tree, Tagged):
        return tree
    if is_gf_tag(tree.tag):
        return _built(partial(_gf, tree.tag), tree, place, tree.tag)
    if tree.tag in dlr.MESHES:
        return dlr.described(tree)
    members = {name: interpreted(item, f"{place}/{name}", extra) for name, item in tree.items()}
    if axis := _built(partial(frequencies_of, tree.tag), members, place, tree.tag):
        return axis.w
    return _built({**_BUILDERS, **extra}.get(tree.tag, dict), members, place, tree.tag)


def is_gf_tag(tag: str) -> bool:
    """Whether `tag` is that of a ``Gf``. Before TRIQS 2 it named the mesh, as in ``GfReFreq``."""
    return tag.startswith("Gf") and tag != "GfIndices"


def mesh_kind(mesh_tag: str, gf_tag: str) -> str:
    """The type of a function's mesh, which old archives record only in the function's tag."""
    return mesh_tag or "Mesh" + gf_tag.removeprefix("Gf").split("_")[0]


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
        raise InputError(error.message.about(f"at {place}: ")) from None
    except DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{place} is no whole {tag} ({cause}); write it again") from error


def _gf(tag: str, members: dict[str, Any]) -> Sampled | Matsubara | OtherGf:
    mesh, data = Tagged(members["mesh"]), np.asarray(members["data"])
    mesh.tag = mesh_kind(members["mesh"].tag, tag)
    axis = frequencies_of(mesh.tag, mesh)
    if axis is not None and data.shape[:1] != axis.w.shape:
        raise InputError(f"the mesh has {len(axis.w)} points, but `data` has shape {data.shape}")
    if axis is None or data.ndim not in (1, 3) or len(set(data.shape[1:])) > 1:
        other = OtherGf(mesh=interpreted(mesh, "mesh", {}), data=data)
        if axis is not None:
            other.reason = f"its values have shape {data.shape[1:]}, and are no square matrices"
        else:
            other.reason = mesh_obstacle(mesh.tag, mesh)
        return other
    return on_frequencies(axis, data)


def _sequence(members: dict[str, Any]) -> list[Any]:
    return [members[name] for name in sorted(members, key=int)]


def _blocks(members: dict[str, Any]) -> dict[str, Any]:
    return {name: members[name] for name in block_names(members)}


def _lattice(members: dict[str, Any]) -> Lattice:
    bravais = members["bravais_lattice"]
    hoppings = paired(members["displ_vec"], members["overlap_mat_vec"])
    units = np.atleast_2d(bravais["units"])[: len(next(iter(hoppings))) if hoppings else None]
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
    "tb_hk": lambda members: without_units(paired(members["R_list"], members["coeff_arr"])),
    "MeshBrillouinZone": _zone_mesh,
    "MeshProduct": lambda members: tuple(members[f"MeshComponent{i}"] for i in range(len(members))),
}


class MeshFunctions:
    """G and Sigma of each block on a k mesh: checked at once, and evaluated only as written.

    `blocks` has the one key None for a result with no blocks. `uniform_cure` is the advice for an
    uneven grid, with the fields `low` and `high`.
    """

    def __init__(
        self, blocks: Mapping[str | None, Block], kmesh: Any, order: str, uniform_cure: str
    ) -> None:
        self._order = one_of(order, "order", ORDERS)
        self._blocks = {name: _both_signs(block) for name, block in blocks.items()}
        self._dims = {
            name: mesh_dims(kmesh, s.propagator.lattice) for name, s in self._blocks.items()
        }
        meshes = [triqs_mesh(block.frequencies)[1] for block in self._blocks.values()]
        for name in blocks:
            if name is not None and (name in ("", ".", "block_names") or set(name) & {"/", "\0"}):
                raise InputError(f"an archive cannot hold a block named {name!r}; rename it")
        uneven = [mesh["points"] for mesh in meshes if "points" in mesh]
        if uneven:
            low, high = window(uneven[0])
            cure = uniform_cure.format(low=low, high=high)
            warn(
                "the frequencies are not evenly spaced, so G_wk and Sigma_wk are on a "
                f"MeshReFreqPts, which TRIQS 3 does not have and cannot read; for it, {cure}"
            )

    @property
    def size(self) -> int:
        """The bytes in the file, with the unused ends of the last chunks."""
        total = 0
        for name, block in self._blocks.items():
            n_w, n_k = len(block.frequencies.w), prod(self._dims[name])
            rows, step = _chunk(block, n_k)
            points = ceil(n_w / rows) * rows * ceil(n_k / step) * step
            total += points * _bytes_per_point(block) + _MESH_BYTES
            total += size_of(triqs_mesh(block.frequencies)[1])
        return len(FUNCTIONS) * total

    def write(self, group: h5py.Group | None, ranks: Ranks) -> None:
        """Add the functions to `group`, which only the leader of `ranks` has."""
        if group is not None and None not in self._blocks:
            for key in FUNCTIONS:
                write_group(group, key, "BlockGf", {"block_names": list(self._blocks)})
        for name, block in self._blocks.items():
            paths = [key if name is None else f"{key}/{name}" for key in FUNCTIONS]
            axes = [axis_for(quantity, block.frequencies) for quantity in FUNCTIONS.values()]
            places = zip(paths, axes, strict=True)
            datasets = [] if group is None else [self._gf(group, *place, name) for place in places]
            for batch, both in _green_and_sigma(block, Mesh(self._dims[name]), ranks):
                for dataset, axis, values in zip(datasets, axes, both, strict=True):
                    pairs = dlr.to_mesh(axis, values, 1)[..., None].view(float)
                    if self._order == "wk":
                        dataset[:, batch] = pairs.swapaxes(0, 1)
                    else:
                        dataset[batch] = pairs

    def _gf(
        self, parent: h5py.Group, key: str, axis: Frequencies, name: str | None
    ) -> h5py.Dataset:
        """Write the meshes of a ``Gf``, and return its empty data."""
        block, dims = self._blocks[name], self._dims[name]
        lattice, n_w = block.propagator.lattice, len(block.frequencies.w)
        gf = tagged_group(parent, key, "Gf")
        mesh = tagged_group(gf, "mesh", "MeshProduct")
        component, (kind, members) = f"MeshComponent{self._order.index('w')}", triqs_mesh(axis)
        if kind in dlr.MESHES:
            dlr.write_mesh(mesh, component, members)
        else:
            write_group(mesh, component, kind, members)
        _write_zone_mesh(mesh, f"MeshComponent{self._order.index('k')}", lattice, dims)
        target = (lattice.n_orbitals, lattice.n_orbitals, 2)
        if self._order == "kw":
            data = gf.create_dataset("data", (prod(dims), n_w, *target), float)
        else:  # a batch fills whole chunks, and is not scattered over the file
            shape, chunks = (n_w, prod(dims), *target), (*_chunk(block, prod(dims)), *target)
            data = gf.create_dataset("data", shape, float, chunks=chunks)
        data.attrs["__complex__"] = "1"
        return data


def _green_and_sigma(
    block: Block, mesh: Mesh, ranks: Ranks
) -> Iterator[tuple[slice, tuple[np.ndarray, np.ndarray]]]:
    """Both, in batches and for the leader only. Dyson's equation gives one from the other."""
    propagator, step = block.propagator, _chunk(block, len(mesh))[1]
    quantity: Quantity = "green" if propagator.gives_green else "self_energy"
    batches = slices(len(mesh), step)
    ranks.check_same(mesh.dims, len(propagator.z), propagator.mu)
    points, images = irreducible(propagator, mesh, ranks)
    parts: Iterable[tuple[slice, np.ndarray]]
    size = len(points) * len(propagator.z) * _bytes_per_point(block)
    if images is None or size > _HELD_BYTES:
        parts = ranks.shared(
            lambda b: tabulated(propagator, quantity, mesh[b]), batches, "writing", to_all=False
        )
    else:
        held, source = tabulated(propagator, quantity, points, ranks), np.empty(len(mesh), int)
        source[images] = np.arange(len(points))
        parts = ((b, held[source[b]]) for b in ranks.watched(batches, "writing") if ranks.leads)
    for batch, values in parts:
        bare = propagator.inverse_bare(mesh[batch])
        if quantity == "green":
            yield batch, (values, bare - inverse(values))
        else:
            yield batch, (inverse(bare - values), values)


def _bytes_per_point(block: Block) -> int:
    return 16 * block.propagator.lattice.n_orbitals**2


def _chunk(block: Block, n_k: int) -> tuple[int, int]:
    """The frequencies and the k points of one chunk. These k points make one batch."""
    n_w, size = len(block.frequencies.w), _bytes_per_point(block)
    step = _even_step(n_k, _BATCH_BYTES // (n_w * size))
    return _even_step(n_w, _CHUNK_BYTES // (step * size)), step


def _even_step(total: int, most: int) -> int:
    """The step of at most `most` that covers `total` with the least left over."""
    return ceil(total / ceil(total / max(most, 1)))


def _both_signs(block: Block) -> Block:
    """TRIQS works on no Matsubara mesh of positive frequencies only."""
    w, beta = block.frequencies.w, block.frequencies.beta
    if beta is None or w[0].imag < 0 or not block.frequencies.dense:
        return block
    return block.at(Frequencies.matsubara(beta, len(w)))


def _write_zone_mesh(
    parent: h5py.Group, name: str, lattice: Lattice, dims: tuple[int, ...]
) -> None:
    mesh = tagged_group(parent, name, "MeshBrillouinZone")
    write_value(mesh, "dims", np.array((*dims, 1, 1)[:3], dtype=np.int64))
    zone = tagged_group(mesh, "brillouin_zone", "brillouin_zone")
    members = {"units": lattice.units, "atom_orb_pos": list(lattice.orbital_positions)}
    bravais = write_group(zone, "bravais_lattice", "bravais_lattice", members)
    write_names(bravais, "atom_orb_name", lattice.orbital_names)
