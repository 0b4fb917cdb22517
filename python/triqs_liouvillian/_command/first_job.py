"""A job to start from, made from what an archive holds.

What the archive does not tell is marked: CHECK on a guess, FILL IN where the job cannot run yet.
"""

import os
import posixpath
import re
from typing import Any

import h5py
import numpy as np

from .._errors import InputError, finite_array
from .._geometry.lattice import Lattice
from .._geometry.supercell import Supercell
from .._linalg import strengths
from .._output.triqs import UNIFORM
from .._selfenergy.cauchy import hat_weights, is_uniform
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.reach import reach
from . import solid_dmft
from .contents import Entry
from .drafting import Archive, line
from .self_energy import pole_form

_SPIN = re.compile(r"(?<![a-z])(up|down|dn|do|ud)(?![a-z])", re.IGNORECASE)
_MU = ("mu", "chemical_potential_post", "chemical_potential", "chem_pot")
_KMESH = {1: [128], 2: [32, 32], 3: [12, 12, 12]}
_LATTICE_TEMPLATE = """
# FILL IN: the archive holds no TBLattice. Describe the lattice, here for one orbital on a square:
# [lattice]
# units = [[1, 0], [0, 1]]
# [lattice.hoppings]  # each a number, or a matrix over the orbitals
# "1, 0" = -1.0
# "-1, 0" = -1.0
# "0, 1" = -1.0
# "0, -1" = -1.0"""


def first_job(file: h5py.File, entries: list[Entry]) -> list[str]:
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
    lines += [] if basis else solid_dmft.solver_basis(archive, source, groups)
    lines += solid_dmft.double_counting(archive, source, groups)
    if any(len(members) > 1 for members in groups.values()):
        lines += [
            "",
            "[input.blocks]  # CHECK the order, in which they are joined along the diagonal",
        ]
        lines += [line(name, members) for name, members in groups.items()]
    lines += _LATTICE_TEMPLATE.split("\n") * (lattice is None)
    lines += ["", "[cluster]", *_cluster(archive, lattice, sizes or [_pole_size(poles)], basis)]
    if axis is not None and axis.beta is not None:
        note = "the Liouvillian scheme needs real frequencies"
        lines += ["", "[interpolation]", line("scheme", "cumulant", note)]
    stem = os.path.splitext(os.path.basename(file.filename))[0]
    lines += ["", "[output]", line("archive", f"{stem}_lattice.h5")]
    lines += [line("kmesh", _KMESH[lattice.ndim] if lattice else 32)]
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
    settings = solid_dmft.settings(archive)
    path = archive.nearest("eta") or settings.get("eta")
    if not source.blocks:
        width = float(f"{_reach(archive, poles) / 100:.1g}")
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
            max(d for d in range(1, int(rest ** (1 / left) + 1e-9) + 1) if rest % d == 0)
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


def _reach(archive: Archive, poles: Any) -> float:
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
        spread = reach(energies, weights, 0.9)
    except (LookupError, TypeError, ValueError):
        spread = 0.0
    return float(f"{max(spread, abs(mu) if isinstance(mu, float) else 0) + band or 10:.2g}")


def _frequencies(
    archive: Archive, source: Entry, axis: Frequencies | None, poles: Any
) -> list[str]:
    if axis is None:
        edge = _reach(archive, poles)
        return [f"w = {{min = {-edge:g}, max = {edge:g}, n = 801}}  # poles bring no frequencies"]
    if not axis.real or is_uniform(axis.w, UNIFORM):
        return []
    found = archive.value(source.path)
    first = next(iter(found.values())) if type(found) is dict else found
    if not hasattr(first, "data"):
        return []
    damping = np.abs(np.einsum("wii->w", first.data).imag)
    # A logarithmic grid reaches far beyond the spectrum, and a uniform one should not.
    edge = 1.5 * reach(first.w, hat_weights(first.w) * damping, 0.95) if damping.any() else np.inf
    edge = float(f"{edge:.2g}")
    low, high = max(-edge, float(first.w[0])), min(edge, float(first.w[-1]))
    return [
        "# TRIQS 3 has no mesh for the input's uneven grid, so the output takes a uniform one.",
        "# Narrow it to resolve low energies. Without it the grid stays, which TRIQS 4 reads.",
        f"w = {{min = {low!r}, max = {high!r}, n = 2001}}",
    ]
