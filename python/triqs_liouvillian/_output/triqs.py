"""Real TRIQS objects. This is the only module that imports TRIQS, and only when it is asked to."""

import importlib
import importlib.util
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .._errors import InputError, one_of
from .._geometry.kmesh import Mesh, mesh_dims
from .._geometry.lattice import Lattice
from .._schemes.solution import Quantity, Solution
from .._selfenergy.cauchy import is_uniform
from .._selfenergy.frequencies import Frequencies
from .._team import Team

#: How far, in steps, a point may lie from a ``MeshReFreq``: grids read from text have few digits.
UNIFORM = 1e-3
#: The orders that the frequency and the k mesh may take in their product.
ORDERS = ("wk", "kw")


def lattice_gf(solution: Solution, quantity: Quantity, kmesh: Any, order: str, team: Team) -> Any:
    """G or Sigma as a ``Gf`` on the product of the frequencies and `kmesh`."""
    gf = _gf_module()
    order = one_of(order, "order", ORDERS)
    lattice = solution.model.lattice
    dims = mesh_dims(kmesh, lattice)
    meshes = {
        "w": _frequency_mesh(gf, solution.frequencies),
        "k": kmesh if hasattr(kmesh, "bz") else _zone_mesh(gf, lattice, dims),
    }
    data = solution.evaluate(quantity, Mesh(dims), order, team)
    return gf.Gf(mesh=gf.MeshProduct(*(meshes[axis] for axis in order)), data=data)


def block_gf(blocks: Mapping[str, Any]) -> Any:
    """A ``BlockGf`` of these ``Gf``, without a copy."""
    return _gf_module().BlockGf(
        name_list=list(blocks), block_list=list(blocks.values()), make_copies=False
    )


def register_with_hdf_archive(*classes: type) -> None:
    """Let ``HDFArchive`` store and rebuild `classes`, if TRIQS is installed.

    That takes TRIQS's small ``h5`` module only, which loads neither TRIQS nor MPI.
    """
    try:
        if importlib.util.find_spec("triqs") is None:
            return
        formats = importlib.import_module("h5.formats")
    except (ImportError, ValueError):
        return
    for cls in classes:
        try:
            formats.get_format_info(cls._hdf5_format_)  # type: ignore[attr-defined]
        except (KeyError, ValueError):
            formats.register_class(cls)


def window(w: np.ndarray) -> tuple[str, str]:
    """The ends of ascending `w` for a message, such that `Result.at` accepts them."""
    return _inward(w[0], 1), _inward(w[-1], -1)


def _inward(edge: float, direction: int) -> str:
    """`edge` in three digits, rounded towards the inside of its window."""
    unit = 10 ** (np.floor(np.log10(abs(edge) or 1)) - 2)
    return f"{direction * np.ceil(direction * edge / unit) * unit:.3g}"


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
    w = frequencies.w
    if frequencies.beta is not None:
        if w[0].imag > 0:
            raise InputError(
                "TRIQS builds no MeshImFreq of positive frequencies only; use "
                f"`result.matsubara({frequencies.beta:g}, {len(w)})`, which has both signs"
            )
        return gf.MeshImFreq(frequencies.beta, "Fermion", len(w) // 2)
    if frequencies.real and is_uniform(w, UNIFORM):
        return gf.MeshReFreq(float(w[0]), float(w[-1]), len(w))
    if not frequencies.real or len(w) < 2 or (np.diff(w) <= 0).any():
        raise InputError(
            "TRIQS has no mesh for these frequencies; use `result.at(w)` with two or more real "
            "ones in ascending order, or `result.matsubara(beta, n_iw)`"
        )
    if not hasattr(gf, "MeshReFreqPts"):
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
