"""HDF5 in TRIQS's conventions: read within limits and with no link out of the file, and written."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import h5py
import numpy as np

from .._base.checks import suggestion
from .._base.errors import InputError, concerning
from .._base.limits import MAX_ARCHIVE_DEPTH, MAX_ARCHIVE_OBJECTS, within_limit, within_memory

Node: TypeAlias = h5py.Group | h5py.Dataset

#: Newer archives list a group's members in this attribute, and TRIQS insists that it be complete.
KEY_ORDER = "__dict_key_order__"

_OLD_TAGS = {"PythonListWrap": "List", "PythonTupleWrap": "Tuple", "PythonDictWrap": "Dict"}
_LOCK = re.compile(r"\block")  # in a message of HDF5, and not as part of "superblock"
_SOFT_LINKS = 16  # in one look-up, as in HDF5 itself
_COMPRESSION = 2000  # gzip reaches about 1000
_SMALL = 2**24  # bytes that are read without asking whether the file holds them


class Tagged(dict[str, Any]):
    """The members of a group, with the type that TRIQS wrote on it."""

    tag = ""


def as_path(path: Any) -> str:
    """`path` as text, with a leading ``~`` expanded."""
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in os.fsdecode(path) or not path:
        raise InputError(f"{path!r} is no file name; give the archive's path")
    try:
        return os.path.expanduser(os.fsdecode(os.fsencode(path)))
    except UnicodeError:
        raise InputError(f"the locale cannot spell {path!r}; set LANG=C.UTF-8") from None


def require_file(path: str) -> None:
    """Refuse a path at which there is no ordinary file, and name a similar one."""
    if os.path.isfile(path):
        return
    if os.path.exists(path):
        raise InputError(f"{path!r} is a directory or a device, and no file")
    folder, name = os.path.split(path)
    try:
        alike = [n for n in sorted(os.listdir(folder or ".")) if n.endswith(name[-3:].lower())]
    except OSError:
        alike = []
    raise InputError(f"there is no file {path!r}" + f"; {suggestion(name, alike)}" * bool(alike))


def open_file(path: str, mode: str, **options: Any) -> h5py.File:
    """An HDF5 file, without its lock where the file system has none to give."""
    try:
        return h5py.File(path, mode, **options)
    except OSError as error:
        if isinstance(error, BlockingIOError) or not _LOCK.search(str(error)):
            raise
    return h5py.File(path, mode, locking=False, **options)


def open_archive(path: str) -> h5py.File:
    """The archive at `path`, open for reading."""
    require_file(path)
    try:
        return open_file(path, "r")
    except (OSError, RuntimeError, ValueError) as error:
        cause, held = str(error), isinstance(error, BlockingIOError)
    if not os.access(path, os.R_OK):
        raise InputError(f"there is no permission to read {path!r}")
    if "signature" in cause:
        raise InputError(f"{path!r} is no HDF5 file; give an archive as HDFArchive writes it")
    if "truncated" in cause:
        raise InputError(f"{path!r} is truncated; copy it again, or wait until it is written")
    if held or "already open" in cause:
        raise InputError(f"{path!r} is open for writing elsewhere; close it there first ({cause})")
    if _LOCK.search(cause):
        raise InputError(f"{path!r} cannot be locked ({cause}); set HDF5_USE_FILE_LOCKING=FALSE")
    raise InputError(f"{path!r} is damaged ({cause}); restore it from a copy")


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Name the file in every error, and turn those of the HDF5 library into `InputError`."""
    try:
        with concerning(f"in {path!r}, "):
            yield
    except InputError:
        raise
    except (ArithmeticError, LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path!r} is damaged ({error}); restore it from a copy") from error


def parts_of(key: Any) -> list[str]:
    """The names along a path in an archive."""
    if not isinstance(key, str) or "\0" in key or _text(key.encode(errors="replace")) != key:
        raise InputError(f"{key!r} is no path in an archive; give text such as 'results/Sigma_w'")
    parts = [part for part in key.split("/") if part not in ("", ".")]
    within_limit(len(parts), MAX_ARCHIVE_DEPTH, "nested groups", "use a shorter path")
    return parts


def find(start: h5py.Group, key: str, _followed: list[str] | None = None) -> Node:
    """The object at `key`. Links are followed here, since HDF5 would open other files."""
    followed = [] if _followed is None else _followed
    node = start
    for name in parts_of(key):
        if not isinstance(node, h5py.Group):
            raise InputError(f"{where(node)} is no group, so it has no member {name!r}")
        link, place = node.get(name, getlink=True), repr(f"{node.name}/{name}".lstrip("/"))
        if link is None:
            options = member_names(node)
            cure = suggestion(name, options) if options else "the group is empty"
            raise InputError(f"there is no {place}; {cure}")
        if isinstance(link, h5py.ExternalLink):
            raise InputError(
                f"{place} is a link to the file {link.filename!r}, and such links are not "
                "followed; give that file itself"
            )
        if isinstance(link, h5py.SoftLink):
            followed.append(place)
            if len(followed) > _SOFT_LINKS:
                raise InputError(f"the link {followed[0]} leads round in a circle; remove it")
            node = find(node.file if link.path.startswith("/") else node, link.path, followed)
        else:
            node = node[name]
    if not isinstance(node, Node):
        raise InputError(f"{where(node)} is neither a group nor data")
    return node


def where(node: Node) -> str:
    """The place of `node`, for a message."""
    return repr(str(node.name).lstrip("/") or "/")


def tag_of(node: Node) -> str:
    """The type that TRIQS wrote on `node`, in its present spelling; empty if there is none."""
    found = _attribute(node, "Format") or _attribute(node, "TRIQS_HDF5_data_scheme")
    return _OLD_TAGS.get(found, found)


def member_names(group: h5py.Group) -> list[str]:
    """The members of `group`, in the order in which they were written if that is recorded."""
    within_limit(len(group), MAX_ARCHIVE_OBJECTS, "members of a group", "split the archive")
    present = [_text(name) for name in group]
    try:
        recorded = json.loads(_attribute(group, KEY_ORDER))
        return list(recorded) if sorted(recorded) == sorted(present) else present
    except (RecursionError, TypeError, ValueError):
        return present


def shape_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    """The shape of the values, without the last axis in which complex numbers are stored."""
    return (dataset.shape or ())[: -1 if "__complex__" in dataset.attrs else None]


def read_tree(node: Node) -> Any:
    """Everything under `node`: `Tagged` groups of arrays, numbers and strings."""
    return _Reader().read(node, [])[0]


class _Reader:
    """Reads each object once, but counts it for every link, since later steps walk them all."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[Any, int, int]] = {}

    def read(self, node: Node, parents: list[Any]) -> tuple[Any, int, int]:
        """The value of `node`, with its number of objects and of bytes."""
        if node.id in parents:
            raise InputError(f"{where(node)} is a link to a group that contains it; remove it")
        within_limit(len(parents), MAX_ARCHIVE_DEPTH, "nested groups", "flatten the archive")
        if node.id not in self._known:
            if isinstance(node, h5py.Dataset):
                self._known[node.id] = _values(node), 1, _declared_bytes(node)
            else:
                self._known[node.id] = self._group(node, [*parents, node.id])
        return self._known[node.id]

    def _group(self, group: h5py.Group, parents: list[Any]) -> tuple[Tagged, int, int]:
        members, objects, size = Tagged(), 1, 0
        members.tag = tag_of(group)
        for name in member_names(group):
            members[name], more_objects, more_bytes = self.read(find(group, name), parents)
            objects, size = objects + more_objects, size + more_bytes
            within_limit(objects, MAX_ARCHIVE_OBJECTS, "objects", f"load a part of {where(group)}")
            within_memory(size / 16, where(group), "load a part of it")
        return members, objects, size


def _declared_bytes(dataset: h5py.Dataset) -> int:
    largest = max(np.prod(shape or (), dtype=float) for shape in (dataset.shape, dataset.chunks))
    return int(min(largest, 1e30)) * dataset.id.get_type().get_size()


def _values(dataset: h5py.Dataset) -> Any:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{where(dataset)} keeps its data in other files; copy them into it")
    size = _declared_bytes(dataset)
    if size > _SMALL + _COMPRESSION * dataset.id.get_storage_size():
        raise InputError(
            f"{where(dataset)} declares {size / 1e9:,.2f} GB, which the file does not hold; "
            "write it again"
        )
    within_memory(size / 16, where(dataset), "read it in slices with h5py")
    if dataset.shape is None:
        return np.zeros(0)
    if h5py.check_string_dtype(dataset.dtype):
        texts = np.asarray(dataset[()], dtype=object)
        return np.array([_text(text) for text in texts.flat], object).reshape(texts.shape).tolist()
    if dataset.dtype.hasobject:
        raise InputError(f"{where(dataset)} holds references or ragged rows, which are not read")
    values = np.asarray(dataset[()])
    if "__complex__" in dataset.attrs:
        if values.shape[-1:] != (2,) or values.dtype.kind not in "iuf":
            raise InputError(
                f"{where(dataset)} is marked as complex, but holds no pairs of numbers"
            )
        values = np.ascontiguousarray(values, dtype=float).view(complex)[..., 0]
    return values if values.ndim else values.item()


def _attribute(node: Node, name: str) -> str:
    if name not in node.attrs or not h5py.check_string_dtype(node.attrs.get_id(name).dtype):
        return ""
    value = node.attrs[name]
    return _text(value) if isinstance(value, str | bytes) else ""


def _text(value: str | bytes) -> str:
    raw = value if isinstance(value, bytes) else value.encode(errors="replace")
    return raw.decode(errors="replace").split("\0")[0]


def tagged_group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    """A new group that TRIQS reads as a `kind`."""
    group = parent.create_group(name)
    group.attrs["Format"] = kind
    return group


def write_group(parent: h5py.Group, name: str, kind: str, members: Mapping[str, Any]) -> h5py.Group:
    """A new group of this `kind`, with these `members`."""
    group = tagged_group(parent, name, kind)
    for key, value in members.items():
        write_value(group, key, value)
    return group


def write_value(parent: h5py.Group, name: str, value: Any) -> None:
    """Store a dict, list, string, number or array."""
    if isinstance(value, Mapping):
        write_group(parent, name, "Dict", value)
    elif isinstance(value, list):
        write_group(parent, name, "List", {str(i): item for i, item in enumerate(value)})
    elif isinstance(value, str):
        parent[name] = value
    elif np.iscomplexobj(value):
        pairs = np.stack([np.real(value), np.imag(value)], axis=-1)
        parent.create_dataset(name, data=pairs).attrs["__complex__"] = "1"
    else:
        parent[name] = np.int64(value) if isinstance(value, int) else value


def write_names(parent: h5py.Group, name: str, texts: Sequence[str]) -> None:
    """Store strings as TRIQS's C++ does: an array of one fixed length, ended by zeros."""
    encoded = [text.encode() for text in texts]
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(max(map(len, encoded)) + 1)
    kind.set_cset(h5py.h5t.CSET_UTF8)
    dataset = h5py.h5d.create(parent.id, name.encode(), kind, h5py.h5s.create_simple((len(texts),)))
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.array(encoded, f"S{kind.get_size()}"), kind)


def size_of(value: Any) -> int:
    """About how many bytes `write_value` needs for `value`."""
    if isinstance(value, Mapping | list):
        items = value.values() if isinstance(value, Mapping) else value
        return 2000 + sum(map(size_of, items))
    return 500 + np.asarray(value).nbytes
