"""A job file: tables of known keys. What the values mean is left to `job_input`."""

import json
import os
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from inspect import signature
from typing import Any

from .._base.checks import suggestion
from .._base.errors import InputError
from .._base.limits import MAX_JOB_BYTES, within_limit
from .._expansion.lanczos import Chain
from .._expansion.log_chain import LogChain
from .._geometry.cdmft import CDMFT
from .._geometry.dca import DCA
from .._io.columns import binary_kind
from .._io.hdf5 import as_path, require_file
from .._io.text import read_text
from .._maxent import MaxEnt
from .._observables.photoemission import Photoemission

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Table = dict[str, Any]

#: The keys of each kind of cluster and expansion are the arguments of its class.
CLUSTER_KEYS = {c.__name__.lower(): tuple(signature(c).parameters)[1:] for c in (CDMFT, DCA)}
EXPANSION_KEYS = {c.__name__.lower(): tuple(signature(c).parameters) for c in (LogChain, Chain)}
#: The units of the input, which label every figure that has such an axis.
UNIT_KEYS = ("energy_unit", "length_unit")
#: Every table of a job but the figures, with its keys.
TABLES = {
    "input": (
        *("archive", "sigma", "g", "g0", "lattice", "mu", "eta", "includes_eta"),
        *("blocks", "basis", "orbitals", "double_counting", "static", "filling"),
        *UNIT_KEYS,
    ),
    "lattice": (
        *("units", "hoppings", "orbital_positions", "orbital_names", "spinful"),
        *("wannier90", "fermi_energy"),
    ),
    "cluster": ("method", *dict.fromkeys(CLUSTER_KEYS["cdmft"] + CLUSTER_KEYS["dca"])),
    "interpolation": (
        *("scheme", "expansion", "broadening"),
        *EXPANSION_KEYS["logchain"],
        *EXPANSION_KEYS["chain"],
    ),
    "continuation": tuple(signature(MaxEnt).parameters),
    "output": (
        *("archive", "group", "overwrite", "kmesh", "order"),
        *("w", "matsubara", "unfold", "stability"),
    ),
    "transport": (
        *("beta", "omega", "hall_coefficient", "thermopower"),
        *("kmesh", "degeneracy", "block"),
    ),
    "topology": ("kmesh",),
    "photoemission": (*signature(Photoemission).parameters, "points", "n_k"),
}

_OPTIONAL = ("continuation", "transport", "topology", "photoemission")
_REQUIRED = {"input": ("mu",), "cluster": ("method",), "output": ("archive",)}
_DEEPEST = 12  # polygons, the deepest value, need six levels
_UNDECODED = re.compile("[\udc80-\udcff]")
_HINTS = {
    "[\u201c\u201d\u2018\u2019\u201e]": 'use straight quotes, as in "text"',
    "[\u2212\u2013\u2014]": "use the plain minus sign -",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"\\": "write paths with /, or in single quotes",
    r"^[^\"']*\(": "write lists in square brackets",
    r"=\s*-?\d+,\d+\s*$": "write decimals with a point",
    r"(?<![\w.])\.\d|\d\.(?![\w.])": "give a decimal point a digit on each side",
    r"\d[ij]\b(?!\")": 'put complex numbers in quotes, as in "1+2j"',
    r"=\s*(?!true|false)[A-Za-z_/]": "put text in quotes",
}


@dataclass(frozen=True)
class Job:
    """The tables of the job file at `path`, with the keys spelled as in `TABLES`."""

    path: str
    input: Table
    lattice: Table
    cluster: Table
    interpolation: Table
    output: Table
    figures: list[Any]
    #: Each is None if the job has no such table; an empty one asks for the defaults.
    continuation: Table | None = None
    transport: Table | None = None
    topology: Table | None = None
    photoemission: Table | None = None

    def file(self, value: Any, name: str) -> str:
        """The path of a file that the job names, which is relative to the job file."""
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"`{name}` is {value!r}, but must be a file name in quotes")
        return os.path.join(os.path.dirname(self.path), as_path(value.strip()))


def read_job(path: str) -> Job:
    """The job at `path`, refused if a key is unknown or missing."""
    require_file(path)
    within_limit(os.path.getsize(path), MAX_JOB_BYTES, "bytes of job file", "is this the job?")
    content = _parsed(_decoded(path), path)
    _check_values(content, "", 0)
    top = known_keys(content, [*TABLES, "figure"], "the job")
    tables = {name: known_keys(top.get(name, {}), TABLES[name], f"[{name}]") for name in TABLES}
    for name, keys in _REQUIRED.items():
        require(tables[name], keys, f"[{name}]")
    for name in set(_OPTIONAL) - set(top):
        del tables[name]
    figures = top.get("figure", [])
    return Job(path, **tables, figures=figures if isinstance(figures, list) else [figures])


def known_keys(table: Any, keys: Iterable[str], place: str) -> Table:
    """`table` with each key, given in any letter case, spelled as in `keys`."""
    spelling = {key.lower(): key for key in keys}
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table, with keys such as {', '.join(spelling)}")
    found: Table = {}
    for given, value in table.items():
        word = given.strip().lower()
        if word not in spelling:
            homes = [f"[{name}]" for name, own in TABLES.items() if word in map(str.lower, own)]
            moved = f"it belongs in {' or '.join(homes)}; here, " if homes else ""
            cure = moved + suggestion(word, spelling.values())
            raise InputError(f"{place} has the unknown key {given!r}; {cure}")
        if spelling[word] in found:
            raise InputError(f"{place} gives `{spelling[word]}` twice; keep one")
        found[spelling[word]] = value
    return found


def require(table: Table, keys: Iterable[str], place: str) -> None:
    """Refuse a `table` that lacks one of `keys`."""
    if missing := [f"`{key}`" for key in keys if key not in table]:
        raise InputError(
            f"{place} lacks {' and '.join(missing)}; `triqs-liouvillian inspect ARCHIVE` prints a "
            "job to start from"
        )


def flag(table: Table, key: str) -> bool:
    """A switch, which is off unless given."""
    value = table.get(key, False)
    if not isinstance(value, bool):
        raise InputError(f"`{key}` is {value!r}, but must be true or false, without quotes")
    return value


def _decoded(path: str) -> str:
    """The text. A legacy code page does no harm in a comment, and `_check_values` sees the rest."""
    if binary_kind(path) == "hdf5":
        raise InputError(
            f"{path!r} is an archive, and no job file; `triqs-liouvillian inspect` prints a job "
            "for it"
        )
    text = read_text(path)
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # the fence of a job copied from Markdown


def _parsed(text: str, path: str) -> Table:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path!r} nests its values too deeply; flatten them") from None
    except ValueError as error:
        cause = str(error)
    # Text copied from a web page has other spaces. Within quotes they may be meant.
    plain = re.sub(
        "(\"[^\"\n]*\"|'[^'\n]*')|[\xa0\u2000-\u200b\u202f\ufeff]", lambda m: m[1] or " ", text
    )
    if plain != text:
        return _parsed(plain, path)
    if place := re.search(r"at line (\d+)", cause):
        line = text.split("\n")[int(place[1]) - 1].strip()[:200]
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line.split("#")[0])]
        cause += f" in {line!r}" + "".join(f"; {hint}" for hint in hints[:1])
    raise InputError(f"{path!r} is no valid TOML: {cause}")


def _check_values(value: Any, name: str, depth: int) -> None:
    within_limit(depth, _DEEPEST, f"levels of nesting in `{name}`", "flatten it")
    if isinstance(value, str) and _UNDECODED.search(value):
        shown = _UNDECODED.sub("?", value)
        raise InputError(f"{shown!r} in `{name}` is not in UTF-8; save the job file as UTF-8")
    if isinstance(value, dict):
        for key, item in value.items():
            _check_values(key, name or "the job", depth)
            _check_values(item, key, depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check_values(item, name, depth + 1)


def line(key: str, value: Any, note: str = "") -> str:
    """One assignment. For these values, JSON's notation is also TOML's."""
    name = key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _quoted(key)
    return f"{name} = {_quoted(value)}" + f"  # {note}" * bool(note)


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
