"""Replacing an archive in one step, so that a kill or a full disk leaves the old one whole."""

import errno
import io
import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from .._base.errors import InputError
from .hdf5 import KEY_ORDER, find, member_names, open_archive, parts_of, reading, tag_of, where

_SPARE_BYTES = 2**20  # for meshes, names and the index of the chunks


@dataclass(frozen=True)
class Destination:
    """The `keys` that are to be written into `group` of the archive at `path`."""

    path: str
    group: str
    keys: Sequence[str]
    overwrite: bool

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
                    if name not in member_names(group):
                        with _keeping_order(group):
                            group.create_group(name)
                    group = find(group, name)
                with _keeping_order(group):
                    for key in set(self.keys) & set(member_names(group)):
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
                "replace it with $overwrite",
                overwrite=True,
            )
        with open_archive(self.path) as file, reading(self.path):
            group = _plain(file)
            for name in parts_of(self.group):
                if name not in member_names(group):
                    return True
                group = _plain(find(group, name))
            present = member_names(group)
            if (taken := [key for key in self.keys if key in present]) and not self.overwrite:
                listed = ", ".join(repr(f"{group.name}/{key}".lstrip("/")) for key in taken)
                raise InputError(
                    f"{listed} exist{'s' * (len(taken) == 1)} already; write to another place, or "
                    "use $overwrite",
                    overwrite=True,
                )
            return bool(parts_of(self.group) or len(taken) < len(present) or len(file.attrs))


def _empty_archive() -> bytes:
    h5py.File(content := io.BytesIO(), "w").close()
    return content.getvalue()


def _plain(node: Any) -> h5py.Group:
    """`node`, if TRIQS can still read it with another member."""
    if not isinstance(node, h5py.Group) or tag_of(node) not in ("", "Dict"):
        raise InputError(
            f"{where(node)} holds a {tag_of(node) or 'value'}, to which nothing can be added; "
            "write to another place"
        )
    return node


@contextmanager
def _keeping_order(group: h5py.Group) -> Iterator[None]:
    before = member_names(group)
    yield
    if KEY_ORDER in group.attrs:
        order = [name for name in dict.fromkeys([*before, *group]) if name in set(group)]
        group.attrs[KEY_ORDER] = json.dumps(order, ensure_ascii=False)


def check_writable(path: str) -> None:
    """Refuse a path whose file could not be replaced. Missing directories will be made."""
    target = os.path.realpath(path)
    if path.endswith(os.sep) or (os.path.lexists(target) and not os.path.isfile(target)):
        raise InputError(f"{path!r} is a directory or a device; name a file to write")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise InputError(f"{path!r} is read-only; write to another file")
    probe = os.path.join(_existing_folder(target), os.path.basename(_beside(target)))
    try:
        with suppress(FileNotFoundError):
            os.stat(target)  # a name that is too long shows here
        open(probe, "xb").close()
        os.remove(probe)
    except OSError as error:
        raise InputError(f"{path!r} cannot be written ({error.strerror}); choose another") from None


def check_space(path: str, size: float, what: str, cure: str) -> None:
    """Refuse `size` bytes of `what` if the disk that holds `path` has less room."""
    free = shutil.disk_usage(_existing_folder(os.path.realpath(path))).free
    if size > free:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, and the disk of {path!r} has "
            f"{free / 1e9:,.1f} GB free; {cure}"
        )


def reserve(path: str, size: int, shown: str, cure: str) -> None:
    """Lengthen the file at `path` by `size` bytes that the disk has set aside, where it can.

    Unlike `check_space`, this knows of quotas, and of others who fill the disk meanwhile.
    """
    if not hasattr(os, "posix_fallocate"):
        return
    with open(path, "r+b") as file:
        try:
            os.posix_fallocate(file.fileno(), os.path.getsize(path), size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise InputError(
                    f"there is no room for {size / 1e6:,.0f} MB in {shown!r} ({error.strerror}); "
                    f"{cure}"
                ) from None


@contextmanager
def replacing(path: str, *, copy: bool = False) -> Iterator[str]:
    """The name of a new file, which takes the place of `path` if the block ends without error.

    It starts empty, or with `copy` as a copy of the old file, whose permissions it takes. A
    symbolic link stays, and the file behind it is replaced.
    """
    target = os.path.realpath(path)
    os.makedirs(os.path.dirname(target), exist_ok=True)
    before, temporary = _state(target), _beside(target)
    try:
        open(temporary, "xb").close()
        if before is not None:
            _inherit(target, temporary)
        with _without_writers(target):
            if copy:
                shutil.copyfile(target, temporary)
            yield temporary
            _sync(temporary, os.O_RDWR)
            if _state(target) != before:
                raise InputError(
                    f"another program changed {path!r} meanwhile, so it was left as it is; "
                    "write again, or to another file"
                )
            os.replace(temporary, target)
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary)
    with suppress(OSError):  # not every system can flush a directory
        _sync(os.path.dirname(target), os.O_RDONLY)


def _beside(target: str) -> str:
    # In plain view, since a killed process leaves it behind and it may be large.
    folder, name = os.path.split(target)
    return os.path.join(folder, f"{name[:50]}.{secrets.token_hex(4)}.part")


def _existing_folder(target: str) -> str:
    folder = os.path.dirname(target)
    return folder if os.path.exists(folder) else _existing_folder(folder)


def _state(target: str) -> tuple[int, int, int] | None:
    try:
        status = os.stat(target)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _inherit(old: str, new: str) -> None:
    status = os.stat(old)
    for owner in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(AttributeError, OSError):  # as far as this user may
            os.chown(new, *owner)
    with suppress(OSError):  # some network and FAT disks have no modes
        shutil.copymode(old, new)


@contextmanager
def _without_writers(target: str) -> Iterator[None]:
    """Hold HDF5's reading lock: whoever has the old file open would go on writing into the void."""
    if sys.platform == "win32" or not os.path.exists(target):
        yield
        return
    import fcntl

    with open(target, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{target!r} is open for writing; close it first") from None
        except OSError:  # a file system with no locks
            pass
        yield


def _sync(path: str, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
