"""The tools for drafting a job: looking round an archive, and writing a line of TOML."""

import json
import posixpath
import re
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import h5py

from .._archive import load_from
from .._errors import InputError
from .contents import Entry


@dataclass(frozen=True)
class Archive:
    """An archive as seen from the entry at `anchor`."""

    file: h5py.File
    entries: list[Entry]
    anchor: str

    def nearest(self, *names: str, kind: str = "") -> str | None:
        """The entry of this `kind`, or else with one of `names` in a group round the anchor."""
        found = [
            entry.path
            for name in names or [""]
            for entry in self.entries
            if (entry.kind == kind if kind else entry.name == name)
            and (kind or self.anchor.startswith(entry.path[: -len(name)]))
        ]
        shared = [len(PurePosixPath(posixpath.commonpath([p, self.anchor])).parts) for p in found]
        return found[shared.index(max(shared))] if found else None

    def value(self, path: str | None) -> Any:
        """What is at `path`, or None."""
        try:
            return None if path is None else load_from(self.file, path)
        except InputError:
            return None


def line(key: str, value: Any, note: str = "") -> str:
    """One assignment. For these values, JSON's notation is also TOML's."""
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _quoted(key)
    return f"{name} = {_quoted(value)}" + f"  # {note}" * bool(note)


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
