"""TRIQS archives, read and written through h5py: TRIQS itself is not needed."""

from contextlib import ExitStack
from functools import partial
from os import PathLike
from typing import Any

import h5py

from ._block_result import BlockResult, solutions_of
from ._errors import InputError
from ._input import hdf5
from ._input.archive import interpreted
from ._output.hdf5 import Destination, size_of, write, write_group
from ._output.lattice_functions import FUNCTIONS, LatticeFunctions
from ._result import Result
from ._team import Team

#: What a job with no k mesh writes.
WITHOUT_MESH = ("result", "report")
#: What `save_wk` and the command write.
OUTPUT_KEYS = (*FUNCTIONS, *WITHOUT_MESH)
SMALLER = "use a coarser `kmesh` or fewer frequencies, or store only the result, which is small"
STORED = {
    cls._hdf5_format_: partial(cls.__factory_from_dict__, "") for cls in (Result, BlockResult)
}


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
    result: Result | BlockResult,
    key: str = "result",
    *,
    overwrite: bool = False,
) -> None:
    """Store a result in a new or existing archive, for `load` or TRIQS's ``HDFArchive``.

    The archive is replaced in one step by a finished copy, so a failure leaves it as it was.

    Parameters
    ----------
    path : str or path
    result : Result or BlockResult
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
    solutions_of(result)  # refuses anything but a result
    if not (parts := hdf5.parts_of(key)):
        raise InputError(f"`key` is {key!r}, but must name an entry, such as 'result'")
    tree = result.__reduce_to_dict__()
    destination = Destination(hdf5.as_path(path), "/".join(parts[:-1]), parts[-1:], overwrite)
    with destination.opened(size_of(tree)) as group:
        write_group(group, parts[-1], result._hdf5_format_, tree)


def save_wk(
    path: str | PathLike[str],
    result: Result | BlockResult,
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
    with Team(comm, progress).together() as team:
        destination = Destination(hdf5.as_path(path), group, OUTPUT_KEYS, overwrite)
        cure = "save `result.at(numpy.linspace({low}, {high}, 2001))`, or a narrower window"
        functions = LatticeFunctions(solutions_of(result), kmesh, order, cure)
        write_output(destination, result, functions, str(result.report), team)


def load_from(file: h5py.File, key: str) -> Any:
    """`load` from an open archive."""
    with hdf5.reading(file.filename):
        return interpreted(hdf5.read(hdf5.find(file, key)), key, STORED)


def write_output(
    destination: Destination,
    result: Result | BlockResult,
    functions: LatticeFunctions | None,
    report: str,
    team: Team,
) -> None:
    """Write the `OUTPUT_KEYS`; without `functions`, only those `WITHOUT_MESH`."""
    with ExitStack() as stack:
        group = None
        if team.leads:
            tree = result.__reduce_to_dict__()
            size = size_of(tree) + (functions.size if functions else 0)
            group = stack.enter_context(destination.opened(size, SMALLER))
            write_group(group, "result", result._hdf5_format_, tree)
            write(group, "report", report)
        if functions is not None:
            functions.write(group, team)
