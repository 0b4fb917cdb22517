"""Replacing an archive in one step, so that a kill or a full disk leaves the old one whole."""

import errno
import io
import json
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from .._base.errors import InputError
from .hdf5 import (
    KEY_ORDER,
    find,
    member_names,
    open_archive,
    open_file,
    parts_of,
    reading,
    tag_of,
    where,
)

_SPARE_BYTES = 2**20  # for meshes, names and the index of the chunks
_PATIENCE = 10.0  # seconds; a turn is one renaming, so a longer one is that of a killed process
_POLL = 0.01  # seconds, about one renaming on a network disk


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
        _refuse_writers(os.path.realpath(self.path))
        keep = self._has_other_content()
        old = os.path.getsize(self.path) if keep else 0
        what = "the output" + " and a working copy of the archive" * keep
        check_space(self.path, size + old, what, cure)
        return keep

    @contextmanager
    def opened(self, size: float = 0, cure: str = "free some space") -> Iterator[h5py.Group]:
        """The group, free of `keys`, in a file that replaces the archive once all is written."""
        self.check(size, cure)
        with replacing(self.path) as temporary:
            # Asked again, since only from here on would another writer's keys be noticed.
            if self._has_other_content():
                shutil.copyfile(self.path, temporary)
            else:
                Path(temporary).write_bytes(_empty_archive())
            # A write that fails inside HDF5 can crash the process, so the room is taken first.
            # HDF5 gives back what is left when it closes the file.
            reserve(temporary, int(1.01 * size) + _SPARE_BYTES, self.path, cure)
            file = open_file(temporary, "r+", rdcc_nbytes=0)  # chunks are written whole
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
def replacing(path: str) -> Iterator[str]:
    """The name of a new file, which takes the place of `path` if the block ends without error.

    It starts empty, with the permissions of the old file. A symbolic link stays, and the file
    behind it is replaced.
    """
    target = os.path.realpath(path)
    os.makedirs(os.path.dirname(target), exist_ok=True)
    before, temporary = _state(target), _beside(target)
    try:
        open(temporary, "xb").close()
        if before is not None:
            _inherit(target, temporary)
        with _without_writers(target):
            yield temporary
            _sync(temporary, os.O_RDWR)
            _refuse_writers(target)
            with _turn(target):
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
        with open(target, "rb") as file:  # NFS answers from its cache unless the file is opened
            status = os.fstat(file.fileno())
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextmanager
def _turn(target: str) -> Iterator[None]:
    """Keep this package's other writers waiting. Making a directory is atomic without locks."""
    folder, name = os.path.split(target)
    marker, holder, since = os.path.join(folder, f"{name[:50]}.replacing"), None, time.monotonic()
    while True:
        with suppress(FileExistsError):
            os.mkdir(marker)
            break
        with suppress(FileNotFoundError):
            # The wait is timed here, since the clock of a file server may differ.
            if (made := os.lstat(marker).st_mtime_ns) != holder:
                holder, since = made, time.monotonic()
            elif time.monotonic() - since > _PATIENCE:
                os.rmdir(marker)
        time.sleep(_POLL)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            os.rmdir(marker)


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


def _refuse_writers(target: str) -> None:
    """Refuse a file that is open for writing on this machine, whether or not it is locked."""
    if sys.platform == "win32" or not os.path.exists(target):  # Windows replaces no open file
        return
    import fcntl

    status, writer = os.stat(target), None
    # Descriptors show every copy of the HDF5 library, and TRIQS has its own.
    for number in map(int, _listed("/dev/fd") or _listed("/proc/self/fd")):
        with suppress(OSError):
            if os.path.samestat(os.fstat(number), status):
                writer = "this process" if _writes(fcntl.fcntl(number, fcntl.F_GETFL)) else writer
    for process in filter(str.isdecimal, _listed("/proc")):
        for entry in _listed(f"/proc/{process}/fd"):
            with suppress(OSError, IndexError, ValueError):
                # By name, since a look at any other file might hang on a dead network disk.
                if not writer and os.readlink(f"/proc/{process}/fd/{entry}") == target:
                    facts = Path(f"/proc/{process}/fdinfo/{entry}").read_text().split()
                    if _writes(int(facts[facts.index("flags:") + 1], 8)):
                        writer = f"process {process}"
    if writer:
        raise InputError(f"{target!r} is open for writing in {writer}; close it there first")


def _writes(flags: int) -> bool:
    return bool(flags & (os.O_WRONLY | os.O_RDWR))


def _listed(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:  # another user's process, one that has ended, or a system without it
        return []


def _sync(path: str, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
