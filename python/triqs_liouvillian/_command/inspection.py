"""``inspect``: what an archive holds, found without reading its large arrays."""

from dataclasses import dataclass, field
from typing import Any

import h5py

from .._archive import STORED, load_from
from .._errors import InputError
from .._input import hdf5
from .._input.archive import BLOCK_TAGS, block_names, frequencies_of, is_gf_tag, mesh_kind
from .._limits import MAX_ARCHIVE_DEPTH
from .contents import Entry, Function
from .first_job import first_job
from .self_energy import GREEN_POLES, pole_form

_MOST_ENTRIES = 20_000
_MOST_LINES = 150


def inspect(path: str) -> str:
    """The listing as comments, followed by a job: the whole is a job file."""
    path = hdf5.as_path(path)
    with hdf5.open_archive(path) as file:
        survey = _Survey(file)
        with hdf5.reading(path):
            survey.walk(file, "")
            job = first_job(file, survey.entries)
    listing = [f"{path} holds", *_listing(survey.entries)]
    comments = ["# " + "".join(c if c.isprintable() else "?" for c in line) for line in listing]
    return "\n".join([*comments, "", *job])


@dataclass
class _Survey:
    file: h5py.File
    entries: list[Entry] = field(default_factory=list)
    seen: set[Any] = field(default_factory=set)

    def walk(self, group: h5py.Group, prefix: str) -> None:
        """Note each member. One that cannot be read does not hide the others."""
        self.seen.add(group.id)
        # The last iteration first, since a long run may have more entries than are looked at.
        for name in sorted(hdf5.names(group), key=lambda name: name != "last_iter"):
            if len(self.entries) >= _MOST_ENTRIES:
                return
            path = prefix + name
            try:
                with hdf5.reading(self.file.filename):
                    node = hdf5.find(group, name)
                    entry = self._entry(node, path)
                    self.entries.append(entry)
                    if entry.kind == "group":
                        self.walk(node, f"{path}/")
            except InputError as error:
                cause = str(error).replace(f"in {self.file.filename!r}, ", "")
                self.entries.append(Entry(path, "unreadable", f"cannot be read: {cause}"))

    def _entry(self, node: hdf5.Node, path: str) -> Entry:
        if isinstance(node, h5py.Dataset):
            if shape := hdf5.shape_of(node):
                return Entry(path, "value", f"array {shape}")
            value = hdf5.read(node)
            text = f"{value:.8g}" if isinstance(value, float) else repr(value)
            return Entry(path, "value", text if len(text) <= 60 else text[:57] + "...")
        tag, members = hdf5.tag(node), hdf5.names(node)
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
    mesh, data = hdf5.read(hdf5.find(node, "mesh")), hdf5.find(node, "data")
    if not isinstance(mesh, hdf5.Tagged) or not isinstance(data, h5py.Dataset):
        raise InputError(f"{hdf5.where(node)} is no whole Gf")
    kind, shape = mesh_kind(mesh.tag, hdf5.tag(node)), hdf5.shape_of(data)
    kinds = [getattr(m, "tag", "?") for m in mesh.values()] if kind == "MeshProduct" else [kind]
    n = len(kinds)
    return Function(" x ".join(kinds), shape[:n], shape[n:], frequencies_of(kind, mesh))


def _blocks(node: h5py.Group, path: str, tag: str) -> Entry:
    lists = ("block_names", "block_names1", "block_names2", "indices")
    members: dict[str, Any] = dict.fromkeys(hdf5.names(node))
    for key in set(lists) & set(members):
        listed = hdf5.read(hdf5.find(node, key))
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
