"""G_wk and Sigma_wk in an archive, as TRIQS writes a ``Gf`` on a ``MeshProduct``."""

from collections.abc import Iterable, Iterator, Mapping
from math import ceil, prod
from typing import Any

import h5py
import numpy as np

from .._errors import InputError, one_of, warn
from .._geometry.kmesh import Mesh, mesh_dims
from .._geometry.lattice import Lattice
from .._linalg import inverse, slices
from .._schemes.irreducible import irreducible
from .._schemes.model import GreenFirst
from .._schemes.solution import Quantity, Solution
from .._selfenergy.cauchy import is_uniform
from .._selfenergy.frequencies import Frequencies
from .._team import Team
from .hdf5 import tagged_group, write, write_group, write_names
from .triqs import ORDERS, UNIFORM, window

FUNCTIONS = ("G_wk", "Sigma_wk")

_BATCH_BYTES = 2**24
_CHUNK_BYTES = 2**20
_MESH_BYTES = 2**16
_HELD_BYTES = 2**26  # the points that differ are kept in memory up to this size


class LatticeFunctions:
    """G and Sigma of each block on a k mesh: checked at once, and evaluated only as written.

    `blocks` has the one key None for a result with no blocks. `uniform_cure` is the advice for an
    uneven grid, with the fields `low` and `high`.
    """

    def __init__(
        self, blocks: Mapping[str | None, Solution], kmesh: Any, order: str, uniform_cure: str
    ) -> None:
        self._order = one_of(order, "order", ORDERS)
        self._blocks = {name: _both_signs(solution) for name, solution in blocks.items()}
        self._dims = {name: mesh_dims(kmesh, s.model.lattice) for name, s in self._blocks.items()}
        self._meshes = {name: _frequency_mesh(s.frequencies) for name, s in self._blocks.items()}
        for name in blocks:
            if name is not None and (name in ("", ".", "block_names") or set(name) & {"/", "\0"}):
                raise InputError(f"an archive cannot hold a block named {name!r}; rename it")
        uneven = [mesh["points"] for _, mesh in self._meshes.values() if "points" in mesh]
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
        for name, solution in self._blocks.items():
            n_w, n_k = len(solution.frequencies.w), prod(self._dims[name])
            rows, step = _chunk(solution, n_k)
            points = ceil(n_w / rows) * rows * ceil(n_k / step) * step
            total += points * _bytes_per_point(solution) + 8 * n_w + _MESH_BYTES
        return len(FUNCTIONS) * total

    def write(self, group: h5py.Group | None, team: Team) -> None:
        """Add the functions to `group`, which only the leader of `team` has."""
        if group is not None and None not in self._blocks:
            for key in FUNCTIONS:
                write_group(group, key, "BlockGf", {"block_names": list(self._blocks)})
        for name, solution in self._blocks.items():
            paths = [key if name is None else f"{key}/{name}" for key in FUNCTIONS]
            datasets = [] if group is None else [self._gf(group, path, name) for path in paths]
            for batch, both in _green_and_sigma(solution, Mesh(self._dims[name]), team):
                for dataset, values in zip(datasets, both, strict=True):
                    pairs = values[..., None].view(float)
                    if self._order == "wk":
                        dataset[:, batch] = pairs.swapaxes(0, 1)
                    else:
                        dataset[batch] = pairs

    def _gf(self, parent: h5py.Group, key: str, block: str | None) -> h5py.Dataset:
        """Write the meshes of a ``Gf``, and return its empty data."""
        solution, dims = self._blocks[block], self._dims[block]
        lattice, n_w = solution.model.lattice, len(solution.frequencies.w)
        gf = tagged_group(parent, key, "Gf")
        mesh = tagged_group(gf, "mesh", "MeshProduct")
        write_group(mesh, f"MeshComponent{self._order.index('w')}", *self._meshes[block])
        _write_zone_mesh(mesh, f"MeshComponent{self._order.index('k')}", lattice, dims)
        target = (lattice.n_orbitals, lattice.n_orbitals, 2)
        if self._order == "kw":
            data = gf.create_dataset("data", (prod(dims), n_w, *target), float)
        else:  # a batch fills whole chunks, and is not scattered over the file
            shape, chunks = (n_w, prod(dims), *target), (*_chunk(solution, prod(dims)), *target)
            data = gf.create_dataset("data", shape, float, chunks=chunks)
        data.attrs["__complex__"] = "1"
        return data


def _green_and_sigma(
    solution: Solution, mesh: Mesh, team: Team
) -> Iterator[tuple[slice, tuple[np.ndarray, np.ndarray]]]:
    """Both, in batches and for the leader only. Dyson's equation gives one from the other."""
    model, step = solution.model, _chunk(solution, len(mesh))[1]
    quantity: Quantity = "green" if isinstance(model, GreenFirst) else "self_energy"
    batches = slices(len(mesh), step)
    team.check_same(mesh.dims, len(model.z), model.mu)
    points = irreducible(model, mesh, team)
    parts: Iterable[tuple[slice, np.ndarray]]
    size = len(points.k) * len(model.z) * _bytes_per_point(solution)
    if points.images is None or size > _HELD_BYTES:
        parts = team.shared(
            lambda b: solution.evaluate(quantity, mesh[b]), batches, "writing", to_all=False
        )
    else:
        held, source = solution.evaluate(quantity, points.k, team=team), np.empty(len(mesh), int)
        source[points.images] = np.arange(len(points.k))
        parts = ((b, held[source[b]]) for b in team.watched(batches, "writing") if team.leads)
    for batch, values in parts:
        bare = model.inverse_bare(mesh[batch])
        if quantity == "green":
            yield batch, (values, bare - inverse(values))
        else:
            yield batch, (inverse(bare - values), values)


def _bytes_per_point(solution: Solution) -> int:
    return 16 * solution.model.lattice.n_orbitals**2


def _chunk(solution: Solution, n_k: int) -> tuple[int, int]:
    """The frequencies and the k points of one chunk. These k points make one batch."""
    n_w, size = len(solution.frequencies.w), _bytes_per_point(solution)
    step = _even_step(n_k, _BATCH_BYTES // (n_w * size))
    return _even_step(n_w, _CHUNK_BYTES // (step * size)), step


def _even_step(total: int, most: int) -> int:
    """The step of at most `most` that covers `total` with the least left over."""
    return ceil(total / ceil(total / max(most, 1)))


def _both_signs(solution: Solution) -> Solution:
    """TRIQS works on no Matsubara mesh of positive frequencies only."""
    w, beta = solution.frequencies.w, solution.frequencies.beta
    if beta is None or w[0].imag < 0:
        return solution
    return solution.at(Frequencies.matsubara(beta, len(w)))


def _frequency_mesh(frequencies: Frequencies) -> tuple[str, dict[str, Any]]:
    w = frequencies.w
    if frequencies.beta is not None:
        members = {"beta": frequencies.beta, "statistic": "F", "positive_freq_only": np.int32(0)}
        return "MeshImFreq", {**members, "size": len(w)}
    if not frequencies.real or len(w) < 2 or (np.diff(w) <= 0).any():
        raise InputError(
            "TRIQS has no mesh for these frequencies; give two or more real ones in ascending "
            "order, or Matsubara frequencies"
        )
    if is_uniform(w, UNIFORM):
        return "MeshReFreq", {"min": float(w[0]), "max": float(w[-1]), "size": len(w)}
    return "MeshReFreqPts", {"points": w}


def _write_zone_mesh(
    parent: h5py.Group, name: str, lattice: Lattice, dims: tuple[int, ...]
) -> None:
    mesh = tagged_group(parent, name, "MeshBrillouinZone")
    write(mesh, "dims", np.array((*dims, 1, 1)[:3], dtype=np.int64))
    zone = tagged_group(mesh, "brillouin_zone", "brillouin_zone")
    members = {"units": lattice.units, "atom_orb_pos": list(lattice.orbital_positions)}
    bravais = write_group(zone, "bravais_lattice", "bravais_lattice", members)
    write_names(bravais, "atom_orb_name", lattice.orbital_names)
