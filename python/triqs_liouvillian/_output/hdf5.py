"""Writing into an archive in the layout of TRIQS's ``HDFArchive``, through h5py."""

import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._errors import InputError
from .._input.hdf5 import KEY_ORDER, find, names, open_archive, parts_of, reading, tag, where
from .atomic import check_space, check_writable, replacing, reserve

_SPARE_BYTES = 2**20  # for meshes, names and the index of the chunks


@dataclass(frozen=True)
class Destination:
    """The `keys` that are to be written into `group` of the archive at `path`.

    `how_to_overwrite` completes the message for a key that exists.
    """

    path: str
    group: str
    keys: Sequence[str]
    overwrite: bool
    how_to_overwrite: str = "pass `overwrite=True`"

    def check(self, size: float = 0, cure: str = "free some space") -> bool:
        """Refuse what cannot be written, or `size` bytes that do not fit.

        Returns whether the old file has content that must be kept.
        """
        parts_of(self.group)
        check_writable(self.path)
        keep = self._has_other_content()
        old = os.path.getsize(self.path) if keep else 0
        what = "the output" + " and a working copy of the archive" * keep
        check_space(self.path, size + old, what, cure)
        return keep

    @contextmanager
    def opened(self, size: float = 0, cure: str = "free some space") -> Iterator[h5py.Group]:
        """The group, free of `keys`, in a file that replaces the archive once all is written."""
        keep = self.check(size, cure)
        with replacing(self.path, copy=keep) as temporary:
            # A write that fails inside HDF5 can crash the process, so the room is taken first.
            # HDF5 gives back what is left when it closes the file.
            if not keep:
                Path(temporary).write_bytes(_empty_archive())
            reserve(temporary, int(1.01 * size) + _SPARE_BYTES, self.path, cure)
            file = h5py.File(temporary, "r+", rdcc_nbytes=0)  # chunks are written whole
            try:
                group = file
                for name in parts_of(self.group):
                    if name not in names(group):
                        with _keeping_order(group):
                            group.create_group(name)
                    group = find(group, name)
                with _keeping_order(group):
                    for key in set(self.keys) & set(names(group)):
                        del group[key]
                    yield group
            except BaseException:
                with suppress(Exception):  # after a failed write, closing fails too
                    file.close()
                raise
            try:
                file.close()
            except RuntimeError as error:
                raise OSError(f"{self.path!r} could not be written ({error})") from error

    def _has_other_content(self) -> bool:
        if not os.path.exists(self.path) or not os.path.getsize(self.path):
            return False
        if not h5py.is_hdf5(self.path):
            if self.overwrite:
                return False
            raise InputError(
                f"{self.path!r} exists and is no archive; choose another name, or "
                f"{self.how_to_overwrite} to replace it"
            )
        with open_archive(self.path) as file, reading(self.path):
            group = _plain(file)
            for name in parts_of(self.group):
                if name not in names(group):
                    return True
                group = _plain(find(group, name))
            present = names(group)
            if (taken := [key for key in self.keys if key in present]) and not self.overwrite:
                listed = ", ".join(repr(f"{group.name}/{key}".lstrip("/")) for key in taken)
                raise InputError(
                    f"{listed} exist{'s' * (len(taken) == 1)} already; write to another place, or "
                    f"{self.how_to_overwrite}"
                )
            return bool(parts_of(self.group) or len(taken) < len(present) or len(file.attrs))


def _empty_archive() -> bytes:
    h5py.File(content := io.BytesIO(), "w").close()
    return content.getvalue()


def _plain(node: Any) -> h5py.Group:
    """`node`, if TRIQS can still read it with another member."""
    if not isinstance(node, h5py.Group) or tag(node) not in ("", "Dict"):
        raise InputError(
            f"{where(node)} holds a {tag(node) or 'value'}, to which nothing can be added; "
            "write to another place"
        )
    return node


@contextmanager
def _keeping_order(group: h5py.Group) -> Iterator[None]:
    before = names(group)
    yield
    if KEY_ORDER in group.attrs:
        order = [name for name in dict.fromkeys([*before, *group]) if name in set(group)]
        group.attrs[KEY_ORDER] = json.dumps(order, ensure_ascii=False)


def tagged_group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    """A new group that TRIQS reads as a `kind`."""
    group = parent.create_group(name)
    group.attrs["Format"] = kind
    return group


def write_group(parent: h5py.Group, name: str, kind: str, members: Mapping[str, Any]) -> h5py.Group:
    """A new group of this `kind`, with these `members`."""
    group = tagged_group(parent, name, kind)
    for key, value in members.items():
        write(group, key, value)
    return group


def write(parent: h5py.Group, name: str, value: Any) -> None:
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
    """About how many bytes `write` needs for `value`."""
    if isinstance(value, Mapping | list):
        items = value.values() if isinstance(value, Mapping) else value
        return 2000 + sum(map(size_of, items))
    return 500 + np.asarray(value).nbytes
