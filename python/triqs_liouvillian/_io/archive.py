"""TRIQS archives, read and written through h5py: TRIQS itself is not needed."""

import importlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from os import PathLike
from typing import Any

import h5py
import numpy as np

from .._base.errors import InputError
from .._base.parallel import Ranks
from .._geometry.lattice import Lattice, as_lattice
from .._schemes.block import Block
from . import hdf5
from .safe_writing import Destination
from .triqs_layout import FUNCTIONS, MeshFunctions, interpreted

#: What a job with no k mesh writes.
WITHOUT_MESH = ("result", "report")
#: What `save_wk` and the command write.
OUTPUT_KEYS = (*FUNCTIONS, *WITHOUT_MESH)
#: The further groups that a job may write, each for its table of the same name.
MEASURED = ("transport", "topology", "photoemission")
_OWN = "triqs_liouvillian"  # the attribute that tells such a group from a user's of that name
SMALLER = "use a coarser `kmesh` or fewer frequencies, or store only the result, which is small"
#: What rebuilds a stored result, by its tag; see `register`.
STORED: dict[str, Callable[[dict[str, Any]], Any]] = {}


def load(path: str | PathLike[str], key: str) -> Any:
    """Read one entry of a TRIQS archive.

    Parameters
    ----------
    path : str or path
        The archive, from any version of TRIQS.
    key : str
        A path in it, such as ``"DMFT_results/last_iter/Sigma_Refreq_0"``.

    Returns
    -------
    object
        A ``Gf`` on real or Matsubara frequencies becomes a `Sampled` or a `Matsubara`, and any
        other a dict of its `mesh` and `data`. A ``BlockGf`` or ``Block2Gf`` becomes a dict of
        these, a mesh its points, and a ``TBLattice`` a `Lattice`. Stored results, lists, tuples,
        dicts, strings, numbers and arrays come back as such, and other groups as dicts.

    Raises
    ------
    InputError
        If the file or the key is missing or damaged.
    """
    with hdf5.open_archive(hdf5.as_path(path)) as file:
        return load_from(file, key)


def save(
    path: str | PathLike[str],
    result: Any,
    key: str = "result",
    *,
    overwrite: bool = False,
) -> None:
    """Store a result or a lattice in an archive, for `load` or TRIQS's ``HDFArchive``.

    The archive is replaced in one step by a finished copy, so a failure leaves it as it was.

    Parameters
    ----------
    path : str or path
    result : Result, BlockResult or Lattice
        A `Lattice` is written as TRIQS writes a ``TBLattice``.
    key : str
        A path in the archive. Missing groups are made.
    overwrite : bool
        Whether to replace `key` if it exists, or a file that is no archive. Other keys stay.

    Examples
    --------
    >>> import tempfile
    >>> from triqs_liouvillian import CDMFT, Lattice, Poles, interpolate
    >>> atom = CDMFT(Lattice([(1,)], {(1,): -1, (-1,): -1}), [(1,)])
    >>> result = interpolate(Poles([0], [2], static=2), atom, mu=2, eta=0.1, w=[-1, 0, 1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/lattice.h5", result, "U4/result")
    ...     load(f"{folder}/lattice.h5", "U4/result")
    <Result: scheme 'liouvillian', 3 frequencies, 1 orbital(s)>
    """
    if not isinstance(result, Lattice):
        result_blocks(result)  # refuses anything but a result
    if not (parts := hdf5.parts_of(key)):
        raise InputError(f"`key` is {key!r}, but must name an entry, such as 'result'")
    destination = Destination(hdf5.as_path(path), "/".join(parts[:-1]), parts[-1:], overwrite)
    if isinstance(result, Lattice):
        _save_lattice(destination, parts[-1], result)
        return
    tree = result.__reduce_to_dict__()
    with destination.opened(hdf5.size_of(tree)) as group:
        hdf5.write_group(group, parts[-1], result._hdf5_format_, tree)


def _save_lattice(destination: Destination, name: str, lattice: Lattice) -> None:
    """A ``TBLattice`` with the further member `spinful`, which TRIQS passes over."""
    cell = {"units": lattice.units, "atom_orb_pos": list(lattice.orbital_positions)}
    hoppings = {
        "displ_vec": [np.array(step, np.int64) for step in lattice.hoppings],
        "overlap_mat_vec": list(lattice.hoppings.values()),
    }
    with destination.opened(hdf5.size_of([hoppings, cell, cell, cell])) as parent:
        top = hdf5.write_group(parent, name, "TBLattice", {"spinful": 1} if lattice.spinful else {})
        for group, key in (
            (top, "BravaisLattice"),
            (hdf5.tagged_group(top, "BrillouinZone", "brillouin_zone"), "bravais_lattice"),
            (hdf5.write_group(top, "TightBinding", "tight_binding", hoppings), "bravais_lattice"),
        ):
            bravais = hdf5.write_group(group, key, "bravais_lattice", cell)
            hdf5.write_names(bravais, "atom_orb_name", lattice.orbital_names)


def _tb_lattice(members: dict[str, Any]) -> Lattice:
    return as_lattice(members["TightBinding"], members.get("spinful", False))


def save_wk(
    path: str | PathLike[str],
    result: Any,
    kmesh: Any,
    *,
    group: str = "",
    order: str = "wk",
    overwrite: bool = False,
    comm: Any = None,
    progress: bool = False,
) -> None:
    """Write what the command writes: ``G_wk``, ``Sigma_wk``, ``result`` and ``report``.

    The first two are what `Result.g_wk` and `Result.sigma_wk` give. They go to the file in batches
    of k, so they may be larger than the memory. The archive is treated as by `save`.

    Parameters
    ----------
    path : str or path
    result : Result or BlockResult
    kmesh : MeshBrZone, int or tuple of int
    group : str
        The group that takes the four entries. The default is the top level.
    order : {"wk", "kw"}
        The order of the two meshes.
    overwrite : bool
        Whether to replace those of the four that exist.
    comm : mpi4py communicator, optional
        Its ranks all make this call, and share the k points. Rank 0 writes.
    progress : bool
        Whether to show a progress bar.
    """
    with Ranks(comm, progress) as ranks:
        destination = Destination(hdf5.as_path(path), group, OUTPUT_KEYS, overwrite)
        cure = "save `result.at(numpy.linspace({low}, {high}, 2001))`, or a narrower window"
        functions = MeshFunctions(result_blocks(result), kmesh, order, cure)
        write_output(destination, result, functions, str(result.report), ranks)


def load_from(file: h5py.File, key: str) -> Any:
    """`load` from an open archive."""
    with hdf5.reading(file.filename):
        tree = hdf5.read_tree(hdf5.find(file, key))
        return interpreted(tree, key, {**STORED, "TBLattice": _tb_lattice})


def write_output(
    destination: Destination,
    result: Any,
    functions: MeshFunctions | None,
    report: str,
    ranks: Ranks,
    measured: Mapping[str, Any] | None = None,
) -> None:
    """Write the `OUTPUT_KEYS`; without `functions`, only those `WITHOUT_MESH`.

    `measured` holds groups of `MEASURED`. Those that came with a replaced result go with it.
    """
    measured = measured or {}
    with ExitStack() as stack:
        group = None
        if ranks.leads:
            tree = result.__reduce_to_dict__()
            size = hdf5.size_of([tree, measured]) + (functions.size if functions else 0)
            group = stack.enter_context(destination.opened(size, SMALLER))
            hdf5.write_group(group, "result", result._hdf5_format_, tree)
            hdf5.write_value(group, "report", report)
            for name in set(MEASURED) & set(hdf5.member_names(group)):
                is_here = isinstance(group.get(name, getlink=True), h5py.HardLink)
                if destination.overwrite and is_here and _OWN in group[name].attrs:
                    del group[name]
            for name, members in measured.items():
                hdf5.write_group(group, name, "Dict", members).attrs[_OWN] = "1"
        if functions is not None:
            functions.write(group, ranks)


def result_blocks(result: Any) -> dict[str | None, Block]:
    """The state of each block by name; a result with no blocks has the name None."""
    if getattr(result, "_hdf5_format_", None) not in STORED:
        raise InputError(
            f"`result` must come from `interpolate`, and be no {type(result).__name__}"
        )
    if isinstance(result, Mapping):
        return {name: one._block for name, one in result.items()}
    return {None: result._block}


def register(*classes: Any) -> None:
    """Let `load` rebuild `classes`, and ``HDFArchive`` too if TRIQS is installed.

    That takes TRIQS's small ``h5`` module only, which loads neither TRIQS nor MPI.
    """
    STORED.update({cls._hdf5_format_: partial(cls.__factory_from_dict__, "") for cls in classes})
    try:
        if importlib.util.find_spec("triqs") is None:
            return
        formats = importlib.import_module("h5.formats")
    except (ImportError, ValueError):
        return
    for cls in classes:
        try:
            formats.get_format_info(cls._hdf5_format_)
        except (KeyError, ValueError):
            formats.register_class(cls)
