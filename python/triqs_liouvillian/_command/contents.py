"""What `inspect` knows of an archive: its entries, and which of them belong together."""

import math
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, Literal

import h5py

from .._base.errors import InputError
from .._io.archive import load_from
from .._selfenergy.interface import Frequencies

Kind = Literal[
    "function", "poles", "green poles", "lattice", "result", "value", "group", "unreadable"
]

SIGMA = re.compile(r"sigma|self[-_ ]?en|(^|/)s_?i?w(?![a-z])", re.IGNORECASE)
SPIN = re.compile(r"(?<![a-z])(up|down|dn|do|ud)(?![a-z])", re.IGNORECASE)
LAST = re.compile(r"(?<![a-z])(last|final|converged)", re.IGNORECASE)
#: The end of a name that numbers an iteration or an impurity, as in Sigma_iw-9 or mu_it9.
_SUFFIX = re.compile(r"[-_=. ]*(?:it|iter|iteration|loop|step)?[-_=. ]*(\d{1,9})$")


def numbers_in(path: str) -> tuple[int, ...]:
    """The numbers in a path, by which iteration 10 comes after iteration 9."""
    return tuple(int(digits) for digits in re.findall(r"\d{1,9}", path))


def series_of(path: str) -> str:
    """What the paths of all iterations have in common."""
    return re.sub(r"\d+", "0", path)


def split_number(name: str) -> tuple[str, int | None]:
    """A name without the number at its end, and that number."""
    found = _SUFFIX.search(name)
    return (name[: found.start()], int(found[1])) if found else (name, None)


@dataclass(frozen=True)
class Function:
    """A ``Gf`` without its values. `axis` is None unless a self-energy can live on the mesh."""

    mesh: str
    points: tuple[int, ...]
    target: tuple[int, ...]
    axis: Frequencies | None

    def __str__(self) -> str:
        target = "x".join(map(str, self.target)) or "scalar"
        text = f"{target} on {self.mesh}, {' x '.join(map(str, self.points))} points"
        if self.axis is None:
            return text
        if self.axis.beta is not None:
            return f"{text}, beta = {self.axis.beta:g}"
        return f"{text} from {self.axis.w[0]:g} to {self.axis.w[-1]:g}"


@dataclass(frozen=True)
class Entry:
    """What is at `path`. A function has its `blocks`; that of a lone ``Gf`` is named ""."""

    path: str
    kind: Kind
    text: str
    blocks: dict[str, Function] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The last part of the path, in lower case."""
        return self.path.rpartition("/")[2].lower()

    @property
    def is_real(self) -> bool:
        """Whether it can be had on the real axis as it is."""
        return all(f.axis is not None and f.axis.beta is None for f in self.blocks.values())

    @property
    def sizes(self) -> dict[str, int]:
        """The rows of each block."""
        return {name: (function.target or (1,))[0] for name, function in self.blocks.items()}

    @property
    def spins(self) -> dict[str, list[str]]:
        """The blocks by the spin in their names."""
        groups: dict[str, list[str]] = {}
        for name in self.blocks:
            spin = SPIN.search(name)
            groups.setdefault(spin[0] if spin else name, []).append(name)
        return groups


@dataclass(frozen=True)
class Archive:
    """An archive as seen from its self-energy, the entry `source`."""

    file: h5py.File
    entries: list[Entry]
    source: Entry

    def nearest(self, *names: str, kind: str = "") -> str | None:
        """The entry of this `kind`, or else with one of `names` in a group round the source.

        A name may end in the number of the source, and then comes first.
        """
        anchor, number = self.source.path, split_number(self.source.name)[1]
        found = [entry.path for entry in self.entries if entry.kind == kind]
        around = [e for e in self.entries if anchor.startswith(e.path[: e.path.rfind("/") + 1])]
        for wanted in dict.fromkeys([number, None]):
            found += [e.path for n in names for e in around if split_number(e.name) == (n, wanted)]
        shared = [len(PurePosixPath(posixpath.commonpath([p, anchor])).parts) for p in found]
        return found[shared.index(max(shared))] if found else None

    def elsewhere(self, *names: str) -> str | None:
        """The last entry with one of `names` outside the source's own series of iterations."""
        own = series_of(self.source.path)
        for name in names:
            found = [e.path for e in self.entries if split_number(e.name)[0] == name]
            apart = [
                p
                for p in found
                if "/" not in p or not own.startswith(series_of(p.rpartition("/")[0]) + "/")
            ]
            if apart:
                return max(apart, key=lambda path: (bool(LAST.search(path)), numbers_in(path)))
        return None

    def value(self, path: str | None) -> Any:
        """What is at `path`, or None."""
        try:
            return None if path is None else load_from(self.file, path)
        except InputError:
            return None

    def number(self, path: str | None) -> float | None:
        """The real number at `path`, or None."""
        value = self.value(path)
        return float(value) if isinstance(value, int | float) and math.isfinite(value) else None
