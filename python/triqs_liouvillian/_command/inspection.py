"""``inspect``: what a file holds, found without reading an archive's large arrays."""

import heapq
from collections import Counter
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import h5py

from .._base.errors import InputError
from .._base.limits import MAX_ARCHIVE_DEPTH
from .._io import hdf5
from .._io.archive import STORED, load_from
from .._io.arrays import load_sigma
from .._io.columns import binary_kind
from .._io.triqs_layout import BLOCK_TAGS, block_names, is_gf_tag, mesh_kind
from .._io.triqs_objects import frequencies_of
from .contents import Entry, Function, numbers_in, series_of
from .first_job import archive_job, is_sigma_array, table_job
from .job_input import GREEN_POLES, pole_form

_MOST_ENTRIES = 20_000  # a few seconds of reading
_MOST_EARLIER = 1000  # entries of earlier iterations, which only the listing needs
_MOST_LINES = 150  # a few screens
_NEWEST = 8  # of a numbered series; they may be impurities, and not iterations
#: Thousands of objects, and none of them a self-energy.
_CLOSED = ("AtomDiag", "Operator")


@dataclass
class _Survey:
    """Looks at the shallow entries and the last iteration first, as it may not get to all."""

    file: h5py.File
    found: dict[tuple[int, ...], Entry] = field(default_factory=dict)
    seen: set[Any] = field(default_factory=set)
    #: For each member that is left: whether it can wait, its depth, place, path and group.
    waiting: list[tuple[bool, int, tuple[int, ...], str, h5py.Group]] = field(default_factory=list)

    def entries(self) -> list[Entry]:
        """In the archive's order. One that cannot be read does not hide the others."""
        self._open(self.file, "", (), False)
        earlier = 0
        while self.waiting and len(self.found) < _MOST_ENTRIES and earlier < _MOST_EARLIER:
            can_wait, _, place, path, group = heapq.heappop(self.waiting)
            earlier += can_wait
            try:
                with hdf5.reading(self.file.filename):
                    node = hdf5.find(group, path.rpartition("/")[2])
                    self.found[place] = self._entry(node, path)
                    if self.found[place].kind == "group" and not hdf5.tag_of(node).startswith(
                        _CLOSED
                    ):
                        self._open(node, f"{path}/", place, can_wait or path == "DMFT_input/solver")
            except InputError as error:
                cause = str(error).replace(f"in {self.file.filename!r}, ", "")
                self.found[place] = Entry(path, "unreadable", f"cannot be read: {cause}")
        return [self.found[place] for place in sorted(self.found)]

    def _open(self, group: h5py.Group, prefix: str, place: tuple[int, ...], can_wait: bool) -> None:
        self.seen.add(group.id)
        names = sorted(hdf5.member_names(group), key=lambda name: name != "last_iter")
        later: Counter[str] = Counter()
        for number, name in sorted(enumerate(names), key=lambda x: numbers_in(x[1]), reverse=True):
            waits = can_wait or later[series_of(name)] >= _NEWEST
            later[series_of(name)] += 1
            heapq.heappush(
                self.waiting, (waits, len(place), (*place, number), prefix + name, group)
            )

    def _entry(self, node: hdf5.Node, path: str) -> Entry:
        if isinstance(node, h5py.Dataset):
            if shape := hdf5.shape_of(node):
                return Entry(path, "value", f"array {shape}")
            value = hdf5.read_tree(node)
            text = f"{value:.8g}" if isinstance(value, float) else repr(value)
            return Entry(path, "value", text if len(text) <= 60 else text[:57] + "...")
        tag, members = hdf5.tag_of(node), hdf5.member_names(node)
        if is_gf_tag(tag):
            function = _function(node)
            return Entry(path, "function", f"Gf, {function}", {"": function})
        if tag in BLOCK_TAGS:
            return _blocks(node, path, tag)
        if tag in ("TBLattice", "tight_binding"):
            lattice = load_from(self.file, path)
            sizes = f"{lattice.n_orbitals} orbital(s), {len(lattice.hoppings)} hoppings"
            return Entry(path, "lattice", f"TBLattice, {lattice.ndim}D, {sizes}")
        if tag in STORED:
            version = load_from(self.file, f"{path}/package_version")
            return Entry(path, "result", f"a stored result, from triqs_liouvillian {version}")
        if form := pole_form(members):
            first = hdf5.find(node, form.needed[0])
            n = (hdf5.shape_of(first) or (1,))[0] if isinstance(first, h5py.Dataset) else len(first)
            if form is GREEN_POLES:
                return Entry(path, "green poles", f"{n} poles of G")
            what = "levels of a fraction" if "e" in form.needed else "poles"
            return Entry(path, "poles", f"{n} {what} of Sigma")
        if node.id in self.seen:
            return Entry(path, "unreadable", "a link to a group that is listed already")
        if path.count("/") >= MAX_ARCHIVE_DEPTH:
            raise InputError(f"it is nested more than {MAX_ARCHIVE_DEPTH} groups deep")
        return Entry(path, "group", f"{tag or 'group'} of {len(members)}")


def _function(node: Any) -> Function:
    mesh, data = hdf5.read_tree(hdf5.find(node, "mesh")), hdf5.find(node, "data")
    if not isinstance(mesh, hdf5.Tagged) or not isinstance(data, h5py.Dataset):
        raise InputError(f"{hdf5.where(node)} is no whole Gf")
    kind, shape = mesh_kind(mesh.tag, hdf5.tag_of(node)), hdf5.shape_of(data)
    kinds = [getattr(m, "tag", "?") for m in mesh.values()] if kind == "MeshProduct" else [kind]
    n = len(kinds)
    return Function(" x ".join(kinds), shape[:n], shape[n:], frequencies_of(kind, mesh))


def _blocks(node: h5py.Group, path: str, tag: str) -> Entry:
    lists = ("block_names", "block_names1", "block_names2", "indices")
    members: dict[str, Any] = dict.fromkeys(hdf5.member_names(node))
    for key in set(lists) & set(members):
        listed = hdf5.read_tree(hdf5.find(node, key))
        members[key] = (
            [listed[i] for i in sorted(listed, key=int)] if isinstance(listed, dict) else listed
        )
    functions = {name: _function(hdf5.find(node, name)) for name in block_names(members)}
    alike: dict[str, list[str]] = {}
    for name, function in functions.items():
        alike.setdefault(str(function), []).append(name)
    text = "\n".join(f"{tag}, {text}\n  blocks {', '.join(names)}" for text, names in alike.items())
    return Entry(path, "function", text or f"{tag} with no blocks", functions)


def _listing(entries: list[Entry]) -> list[str]:
    """The top level and everything that a job can take as its function or lattice."""
    main = [entry for entry in entries if entry.kind not in ("value", "group")]
    opened = {entry.path.rpartition("/")[0] for entry in main} | {""}
    shown = [
        entry
        for entry in entries
        if entry.kind not in ("value", "group")
        or (not main and is_sigma_array(entry))
        or (entry.path.rpartition("/")[0] in opened and entry.path not in opened)
    ]
    width = min(max((len(entry.path) for entry in shown), default=0), 48)
    lines = [
        f"  {'' if i else entry.path:<{width}}  {line}"
        for entry in shown[:_MOST_LINES]
        for i, line in enumerate(entry.text.split("\n"))
    ]
    more = [f"  ... and {len(shown) - _MOST_LINES} more"] * (len(shown) > _MOST_LINES)
    return lines + more or ["  nothing"]


def _table(path: str) -> tuple[Any, bool, bool]:
    """A file's self-energy, whether its elements fill a square, and if it lacks frequencies."""
    errors = []
    for beta, pattern in product((None, 1.0), ("by_row", "diagonal")):
        try:
            return load_sigma(path, beta=beta, pattern=pattern), pattern == "by_row", bool(beta)
        except InputError as error:
            errors.append(error)
    raise errors[1]  # that of the file as it stands, in the pattern that always fits


def inspect(path: str) -> str:
    """The listing as comments, followed by a job: the whole is a job file."""
    hdf5.require_file(path := hdf5.as_path(path))
    if binary_kind(path) == "hdf5" or path.lower().endswith((".h5", ".hdf5")):
        with hdf5.open_archive(path) as file, hdf5.reading(path):
            entries = (survey := _Survey(file)).entries()
            job = archive_job(file, entries)
        lines = _listing(entries) + ["  ... and more that was not looked at"] * bool(survey.waiting)
    else:
        sigma, square, bare = _table(path)
        w, beta, n = sigma.w, getattr(sigma, "beta", None), sigma.size ** (1 + square)
        kind = f"from {w[0]:g} to {w[-1]:g}" if beta is None else f"i w_n, beta = {beta:g}"
        kind = "that it does not name" if bare else kind
        lines = [f"  {n} complex element(s) at {len(w)} frequencies {kind}"]
        job = table_job(path, sigma, square, bare)
    lines = [f"{path} holds", *lines]
    comments = ["# " + "".join(c if c.isprintable() else "?" for c in text) for text in lines]
    return "\n".join([*comments, "", *job])
