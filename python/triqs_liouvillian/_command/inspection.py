"""``inspect``: what an archive holds, found without reading its large arrays, and a job for it.

What the archive does not tell is marked: CHECK on a guess, FILL IN where the job cannot run yet.
"""

import os
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, Literal

import h5py
import numpy as np

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import MAX_ARCHIVE_DEPTH, ROUNDING
from .._base.linalg import strengths
from .._geometry.kmesh import default_dims
from .._geometry.lattice import Lattice, Supercell
from .._io import hdf5
from .._io.archive import STORED, load_from
from .._io.triqs_layout import BLOCK_TAGS, block_names, is_gf_tag, mesh_kind
from .._io.triqs_objects import UNIFORM, frequencies_of
from .._selfenergy.cauchy import hat_weights, is_uniform
from .._selfenergy.interface import Frequencies
from .._selfenergy.poles import spectral_range
from .job_file import line
from .job_input import GREEN_POLES, pole_form

Kind = Literal[
    "function", "poles", "green poles", "lattice", "result", "value", "group", "unreadable"
]

_MOST_ENTRIES = 20_000  # a few seconds of reading
_MOST_LINES = 150  # a few screens
_SPIN = re.compile(r"(?<![a-z])(up|down|dn|do|ud)(?![a-z])", re.IGNORECASE)
_MU = ("mu", "chemical_potential_post", "chemical_potential", "chem_pot")
_LATTICE_TEMPLATE = """
# FILL IN: the archive holds no TBLattice. Describe the lattice, here for one orbital on a square:
# [lattice]
# units = [[1, 0], [0, 1]]
# [lattice.hoppings]  # each a number, or a matrix over the orbitals
# "1, 0" = -1.0
# "-1, 0" = -1.0
# "0, 1" = -1.0
# "0, -1" = -1.0"""

_PAIR = re.compile(r"\('([^']*)', (\d{1,4})\)")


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


@dataclass
class _Survey:
    file: h5py.File
    entries: list[Entry] = field(default_factory=list)
    seen: set[Any] = field(default_factory=set)

    def walk(self, group: h5py.Group, prefix: str) -> None:
        """Note each member. One that cannot be read does not hide the others."""
        self.seen.add(group.id)
        # The last iteration first, since a long run may have more entries than are looked at.
        for name in sorted(hdf5.member_names(group), key=lambda name: name != "last_iter"):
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


def inspect(path: str) -> str:
    """The listing as comments, followed by a job: the whole is a job file."""
    path = hdf5.as_path(path)
    with hdf5.open_archive(path) as file:
        survey = _Survey(file)
        with hdf5.reading(path):
            survey.walk(file, "")
            job = _first_job(file, survey.entries)
    lines = [f"{path} holds", *_listing(survey.entries)]
    comments = ["# " + "".join(c if c.isprintable() else "?" for c in text) for text in lines]
    return "\n".join([*comments, "", *job])


def _first_job(file: h5py.File, entries: list[Entry]) -> list[str]:
    """The lines of a job for the archive `file`."""
    source, lines = _source(entries)
    if source is None:
        return [
            "# There is no self-energy here, so no job follows: that takes a Gf on real or",
            "# Matsubara frequencies, or a group of poles.",
        ]
    archive = Archive(file, entries, source.path)
    axis = next((function.axis for function in source.blocks.values()), None)
    poles = None if source.blocks else archive.value(source.path)
    lattice_path, mu = archive.nearest(kind="lattice"), archive.nearest(*_MU)
    lattice = archive.value(lattice_path)
    # Poles are in the cluster index as a rule, and a `basis` beside them belongs to the blocks.
    basis = archive.nearest("basis") if source.blocks else None
    groups = _spin_groups(source)
    sizes = [(source.blocks[name].target or (1,))[0] for name in next(iter(groups.values()), [])]

    lines = ["[input]", line("archive", os.path.abspath(file.filename)), *lines]
    lines += [line("lattice", lattice_path)] * bool(lattice_path)
    lines += [line("mu", mu) if mu else "# mu = 0.0  # FILL IN: the chemical potential"]
    if axis is None or axis.beta is None:
        lines += _eta(archive, source, poles)
    lines += [line("basis", basis, "CHECK: U, with U Sigma U^+ in the sites")] * bool(basis)
    lines += [] if basis else _solver_basis(archive, source, groups)
    lines += _double_counting(archive, source, groups)
    if any(len(members) > 1 for members in groups.values()):
        lines += [
            "",
            "[input.blocks]  # CHECK the order, in which they are joined along the diagonal",
        ]
        lines += [line(name, members) for name, members in groups.items()]
    lines += _LATTICE_TEMPLATE.split("\n") * (lattice is None)
    lines += ["", "[cluster]", *_cluster(archive, lattice, sizes or [_pole_size(poles)], basis)]
    if axis is not None and axis.beta is not None:
        lines += ["", "[continuation]  # by maximum entropy; what is not given is found"]
        if (moments := archive.nearest("sigma_moments")) and not source.name.startswith("g"):
            lines += ["# " + line("moments", moments, "CHECK: if they belong to this Sigma")]
    stem = os.path.splitext(os.path.basename(file.filename))[0]
    lines += ["", "[output]", line("archive", f"{stem}_lattice.h5")]
    lines += [line("kmesh", default_dims("first job", lattice.ndim) if lattice else 32)]
    lines += _frequencies(archive, source, axis, poles)
    head = "# A job to start from: save all this as job.toml for `triqs-liouvillian run`."
    return [head, *lines]


def _source(entries: list[Entry]) -> tuple[Entry | None, list[str]]:
    """The entry that is most likely the self-energy, and the lines that name it."""
    usable = [e for e in entries if e.blocks and all(f.axis for f in e.blocks.values())]
    usable.sort(key=lambda e: (not _is_real(e), "last_iter" not in e.path, e.path.count("/")))
    sigmas = [e for e in usable if re.search(r"sigma|self_?en|(^|/)s_i?w", e.path.lower())]
    by_path = {entry.path.lower(): entry for entry in usable}
    choices = [{"sigma": entry} for entry in sigmas]
    for key, kind in (("sigma", "poles"), ("g", "green poles")):
        choices += [{key: entry} for entry in entries if entry.kind == kind]
    for path, bare in by_path.items():
        partners = (re.sub(r"g0(?=[^/]*$)", g, path) for g in ("g", "gimp"))
        choices += [{"g": by_path[p], "g0": bare} for p in partners if p != path and p in by_path]
    # Whatever reaches the real axis comes before Matsubara data.
    for choice in sorted(choices, key=lambda choice: not all(map(_is_real, choice.values()))):
        lines = [line(key, _with_other_spins(entry, entries)) for key, entry in choice.items()]
        return next(iter(choice.values())), lines
    for entry in usable:
        return entry, ["# " + line("sigma", entry.path, "FILL IN: no name suggests a self-energy")]
    return None, []


def _with_other_spins(entry: Entry, entries: list[Entry]) -> str:
    """The path of `entry`, or that of its group if this holds one such for each spin."""
    folder = posixpath.dirname(entry.path)
    members = [other for other in entries if posixpath.dirname(other.path) == folder]
    alike = all(other.kind == entry.kind and _SPIN.fullmatch(other.name) for other in members)
    return folder if folder and alike and set(entry.blocks) <= {""} else entry.path


def _is_real(entry: Entry) -> bool:
    return all(f.axis is not None and f.axis.beta is None for f in entry.blocks.values())


def _spin_groups(source: Entry) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in source.blocks:
        spin = _SPIN.search(name)
        groups.setdefault(spin[0] if spin else name, []).append(name)
    return groups


def _eta(archive: Archive, source: Entry, poles: Any) -> list[str]:
    settings = _solid_dmft_settings(archive)
    path = archive.nearest("eta") or settings.get("eta")
    if not source.blocks:
        width = float(f"{_window(archive, poles) / 100:.1g}")
        return [line("eta", path if path and archive.value(path) else width, "the poles' width")]
    if not isinstance(archive.value(path), int | float):
        return [line("eta", 0.0, "CHECK: Sigma was taken at w + i eta; NRG has 0")]
    solver = str(archive.value(settings.get("solver_type") or settings.get("type")))
    if "maxent" in source.name:
        return [line("eta", 0.0, "CHECK: if MaxEnt had a broadening, give it and `includes_eta`")]
    if solver == "hubbardI":
        return [line("eta", path), line("includes_eta", True, "hubbardI returns Sigma - i eta")]
    return [line("eta", path)]


def _cluster(archive: Archive, lattice: Lattice | None, sizes: list[int], basis: Any) -> list[str]:
    if lattice is None:
        note = f"CHECK: one site; its sites times the lattice's orbitals must be {sum(sizes)}"
        return [line("method", "cdmft"), line("supercell", [[1, 0], [0, 1]], note)]
    n, ndim = max(sum(sizes) // lattice.n_orbitals, 1), lattice.ndim
    sites, supercell, patches = map(archive.nearest, ("sites", "supercell", "patches"))
    cell = _box(n, ndim, archive.value(sites))
    by_patch = len(sizes) == n > 1 and not (basis or sites or supercell)
    if patches or by_patch:
        note = "CHECK: a guess, since there is a block for each patch and no `basis`"
        named = {4: "star", 2: "two"}.get(n) if ndim == 2 else None
        other = (
            f"CHECK: or {cell} for the usual patches round the cluster momenta"
            if named
            else "CHECK"
        )
        choice = line("patches", patches) if patches else line("patches", named or cell, other)
        return [line("method", "dca", "" if patches else note), choice]
    lines = [line("method", "cdmft")]
    lines += [line("supercell", supercell or cell, "" if supercell or n == 1 else "CHECK")]
    if sites:
        lines += [line("sites", sites)]
    elif 1 < n <= 64:
        default = Supercell(cell, ndim).default_sites().tolist()
        lines += [line("sites", default, "CHECK: in the solver's order")]
    return lines


def _box(n: int, ndim: int, sites: Any) -> list[list[int]]:
    """The supercell that `sites` fill, or else the box of `n` sites that is nearest to a cube."""
    try:
        edges = np.ptp(finite_array(sites, "sites", int).reshape(n, ndim), axis=0) + 1
        if np.prod(edges, dtype=float) == n:
            return np.diag(edges).tolist()
    except ValueError:
        pass
    lengths, rest = [], min(n, 10**6)
    for left in range(ndim, 0, -1):
        lengths.append(
            max(d for d in range(1, int(rest ** (1 / left) + ROUNDING) + 1) if rest % d == 0)
        )
        rest //= lengths[-1]
    return np.diag(lengths[::-1]).tolist()


def _pole_size(poles: Any) -> int:
    form = pole_form(poles or ())
    try:
        shape = finite_array(poles[form.needed[1]], "poles", complex).shape if form else ()
    except InputError:
        return 1
    return shape[0 if len(shape) == 2 else -1] if len(shape) > 1 else 1


def _window(archive: Archive, poles: Any) -> float:
    """A frequency beyond which little weight lies: the poles' spread, and the bare band's."""
    lattice, mu = (
        archive.value(archive.nearest(kind="lattice")),
        archive.value(archive.nearest(*_MU)),
    )
    band = sum(np.abs(t).sum(axis=1).max() for t in lattice.hoppings.values()) if lattice else 0
    try:
        energies = finite_array(poles["energies"], "energies")
        rows = finite_array(poles.get("couplings", poles.get("amplitudes", 1)), "rows", complex)
        weights = strengths(np.atleast_2d(rows)) * np.ones(len(energies))
        spread = spectral_range(energies, weights, 0.9)
    except (LookupError, TypeError, ValueError):
        spread = 0.0
    return float(f"{max(spread, abs(mu) if isinstance(mu, float) else 0) + band or 10:.2g}")


def _frequencies(
    archive: Archive, source: Entry, axis: Frequencies | None, poles: Any
) -> list[str]:
    if axis is None:
        edge = _window(archive, poles)
        return [f"w = {{min = {-edge:g}, max = {edge:g}, n = 801}}  # poles bring no frequencies"]
    if not axis.real or is_uniform(axis.w, UNIFORM):
        return []
    found = archive.value(source.path)
    first = next(iter(found.values())) if type(found) is dict else found
    if not hasattr(first, "data"):
        return []
    damping = np.abs(np.einsum("wii->w", first.data).imag)
    # A logarithmic grid reaches far beyond the spectrum, and a uniform one should not.
    edge = (
        1.5 * spectral_range(first.w, hat_weights(first.w) * damping, 0.95)
        if damping.any()
        else np.inf
    )
    edge = float(f"{edge:.2g}")
    low, high = max(-edge, float(first.w[0])), min(edge, float(first.w[-1]))
    return [
        "# TRIQS 3 has no mesh for the input's uneven grid, so the output takes a uniform one.",
        "# Narrow it to resolve low energies. Without it the grid stays, which TRIQS 4 reads.",
        f"w = {{min = {low!r}, max = {high!r}, n = 2001}}",
    ]


def _solid_dmft_settings(archive: Archive) -> dict[str, str]:
    """The paths of `eta` and of the solver's `type` or `solver_type`, by these names."""
    return {
        entry.name: entry.path
        for entry in archive.entries
        if re.fullmatch(r"DMFT_input/(general|solver)_params/(0/)?(eta|(solver_)?type)", entry.path)
    }


def _solver_basis(archive: Archive, source: Entry, groups: dict[str, list[str]]) -> list[str]:
    """solid_dmft's blocks may interleave the orbitals, and lie in a rotated local frame."""
    impurity, shell = _impurity(archive, source)
    mapping = archive.value(f"DMFT_input/block_structure/solver_to_sumk/{impurity}")
    if not isinstance(mapping, dict):
        return []
    orbital = {}
    for key, value in mapping.items():  # both are printed pairs, such as "('up_0', 1)"
        if (solver := _PAIR.fullmatch(key)) and (sumk := _PAIR.fullmatch(str(value))):
            orbital[solver[1], int(solver[2])] = int(sumk[2])
    lines = []
    orders = {
        spin: [orbital[row] for name in members for row in sorted(orbital) if row[0] == name]
        for spin, members in groups.items()
    }
    if any(order != sorted(order) for order in orders.values()):
        for spin, order in orders.items():
            matrix = np.eye(len(order), dtype=int)[np.argsort(order)].tolist()
            lines += ["basis." + line(spin, matrix, "from the solver's order of the orbitals")]
    rotation = archive.value(path := f"DMFT_input/rot_mat/{shell}")
    rotated = np.ndim(rotation) == 2 and not np.allclose(rotation, np.eye(*np.shape(rotation)))
    transformation = archive.value("DMFT_input/block_structure/transformation")
    if rotated or isinstance(transformation, list):
        lines += [
            f"# CHECK: Sigma is in the solver's own frame (see {path} and the block structure's",
            "# transformation). Unless the lattice is too, give the rotation in `basis`.",
        ]
    return lines


def _double_counting(archive: Archive, source: Entry, groups: dict[str, list[str]]) -> list[str]:
    """solid_dmft and DFTTools keep it apart from Sigma, by correlated shell and spin."""
    if (path := archive.nearest("dc_pot", "dc_imp")) is None:
        return []
    shell = _impurity(archive, source)[1]
    members = [
        entry.path
        for entry in archive.entries
        if re.fullmatch(rf"{re.escape(path)}/0*{shell}", entry.path)
    ]
    if not members or not isinstance(by_spin := archive.value(members[0]), dict):
        return []
    if all(spin in by_spin for spin in groups):
        return [line("double_counting", members[0], "it is not subtracted in the stored Sigma")]
    return ["# " + line("double_counting", members[0], "FILL IN: one for each block")]


def _impurity(archive: Archive, source: Entry) -> tuple[int, int]:
    """solid_dmft's number of the impurity, and that of its correlated shell."""
    impurity = int(number[1]) if (number := re.search(r"_(\d{1,4})$", source.path)) else 0
    shell = archive.value(f"dft_input/inequiv_to_corr/{impurity}")
    if shell is None:  # old lists pad their keys
        shell = archive.value(f"dft_input/inequiv_to_corr/{impurity:010}")
    return impurity, shell if isinstance(shell, int) else impurity
