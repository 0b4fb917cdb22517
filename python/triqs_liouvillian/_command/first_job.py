"""The job that `inspect` drafts.

What the file does not tell is marked: CHECK on a guess, FILL IN where the job cannot run yet.
"""

import glob
import os
import posixpath
import re
from collections import Counter
from typing import Any

import h5py
import numpy as np

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import ROUNDING
from .._base.linalg import strengths
from .._geometry.kmesh import default_dims
from .._geometry.lattice import Lattice, Supercell
from .._io.triqs_objects import UNIFORM
from .._selfenergy.cauchy import hat_weights, is_uniform
from .._selfenergy.interface import Frequencies
from .._selfenergy.poles import spectral_range
from . import dmft_codes
from .contents import LAST, SIGMA, SPIN, Archive, Entry, numbers_in, series_of
from .job_file import line
from .job_input import pole_form

_HEAD = "# A job to start from: save all this as job.toml for `triqs-liouvillian run`."
_CONTINUATION = "[continuation]  # by maximum entropy; what is not given is found"
_LINK = line("average", "link", "the more accurate average for several sites")
_LENGTH_UNIT = "# " + line("length_unit", "angstrom", "for the figures, with Wannier90's cell")
_ETA = 0.01  # of the energy scale: it shows in no picture, and the default grid resolves it
_MATERIAL_KMESH = 8  # in three dimensions and for three orbitals, some hundred MB
#: Functions that are named after the self-energy, and are something else or a part of it.
_NOT_SIGMA = re.compile(r"(^|/)g_?aux|sigma_(iw_|imp_)?(dc|hartree|hf|static|err)", re.IGNORECASE)
_NO_FREQUENCIES = """# FILL IN: beta for the Matsubara frequencies n = 0, 1, ..., or the real ones:
# beta = 40.0
# w = {{min = -8, max = 8, n = {n}}}"""
_FIGURE = """
# [[figure]]  # the spectrum beside its error bar; add `w = 0` for the Fermi surface
# kind = "uncertainty\""""
_HOPPINGS = """# or with its hoppings, here for one orbital on a square:
# units = [[1, 0], [0, 1]]
# [lattice.hoppings]  # each a number, or a matrix over the orbitals
# "1, 0" = -1.0
# "-1, 0" = -1.0
# "0, 1" = -1.0
# "0, -1" = -1.0"""


def archive_job(file: h5py.File, entries: list[Entry]) -> list[str]:
    """The lines of a job for the archive `file`."""
    source, lines = _source(entries)
    if source is None:
        arrays = [entry.path for entry in entries if is_sigma_array(entry)]
        return [
            "# There is no self-energy here, so no job follows: that takes a Gf on real or",
            "# Matsubara frequencies, or a group of poles. A job can also name a plain array:",
            f"# sigma = {{{line('key', max(arrays, key=_recency, default='its/path'))}, "
            'w = "path/of/the/frequencies"}',
        ]
    archive = Archive(file, entries, source)
    axis = next((function.axis for function in source.blocks.values()), None)
    poles = None if source.blocks else archive.value(source.path)
    lattice = archive.value(lattice_path := archive.nearest(kind="lattice"))
    # Poles are in the cluster index as a rule, and a `basis` beside them belongs to the blocks.
    basis = archive.nearest("basis") if source.blocks else None
    sizes = [source.sizes[name] for name in next(iter(source.spins.values()), [])]
    material = dmft_codes.is_material(archive)
    is_sigma = bool(source.blocks) and not lines[0].startswith("g")
    static = dmft_codes.static_part(archive) if is_sigma else []
    taken_off = dmft_codes.double_counting(archive)

    lines = ["[input]", line("archive", os.path.abspath(file.filename)), *lines]
    lines += dmft_codes.other_shells(archive)
    lines += [line("lattice", lattice_path)] * bool(lattice_path)
    lines += dmft_codes.chemical_potential(archive) + _eta(archive, axis, poles)
    lines += [line("basis", basis, "CHECK: U, with U Sigma U^+ in the sites")] * bool(basis)
    lines += [] if basis else dmft_codes.solver_basis(archive)
    lines += static + taken_off
    if not taken_off and (material or lattice is None):
        lines += ["# double_counting = 0.0  # CHECK: the archive holds none, and DFT+DMFT needs it"]
    lines += dmft_codes.filling(archive) + dmft_codes.energy_unit(archive)
    lines += [_LENGTH_UNIT] * (lattice is None)
    if any(members != [spin] for spin, members in source.spins.items()):
        order = "  # CHECK the order, in which they are joined along the diagonal"
        lines += ["", "[input.blocks]" + order * any(len(m) > 1 for m in source.spins.values())]
        lines += [line(name, members) for name, members in source.spins.items()]
    if lattice is None:
        stored = archive.number(dmft_codes.FERMI_ENERGY) is not None
        lines += _lattice_template(file.filename, "the archive holds no TBLattice", stored)
        lines += ["", "[cluster]", *_some_cluster(sum(sizes) or _pole_size(poles), material)]
    else:
        lines += ["", "[cluster]", *_cluster(archive, lattice, sizes or [_pole_size(poles)], basis)]
    if axis is not None and axis.beta is not None:
        lines += ["", _CONTINUATION, *dmft_codes.moments(archive, bool(static)) * is_sigma]
    if axis is None and "energies" in (poles or ()):
        note = "it does not depend on poles of tiny weight"
        lines += ["", "[interpolation]", line("expansion", "logchain", note)]
    unknown = _MATERIAL_KMESH if material else default_dims("first job", 2)[0]
    lines += _output(file.filename, default_dims("first job", lattice.ndim) if lattice else unknown)
    return [_HEAD, *lines, *_frequencies(archive, axis, poles), _FIGURE]


def table_job(path: str, sigma: Any, square: bool, bare: bool) -> list[str]:
    """The lines of a job for a text or NumPy file.

    Its elements may fill a `square` matrix. A `bare` file holds no frequencies.
    """
    lines = [_HEAD, "[input]", "# mu = 0.0  # FILL IN: the chemical potential"]
    if matsubara := np.iscomplexobj(sigma.w) and not bare:
        lines += [_small_eta([sigma], 0.0)]
    elif bare:
        lines += ["# eta = 0.02  # FILL IN: Im w of Sigma; for Matsubara data, a small broadening"]
    else:
        lines += [line("eta", 0.0, "CHECK: Im w of Sigma")]
    lines += [dmft_codes.UNKNOWN_UNIT, _LENGTH_UNIT]
    lines += ["", "[input.sigma]", line("file", os.path.abspath(path))]
    lines += [_NO_FREQUENCIES.format(n=len(sigma.w))] * bare
    if sigma.size > 1:
        lines += [
            f'# {"CHECK" if square else "FILL IN"}: where the elements go. Give "by_row", '
            '"by_column" or "diagonal", or their',
            "# numbers from 1, in the order of the cluster's `sites`:",
            "# pattern = [[1, 2, 2, 3], [2, 1, 3, 2], [2, 3, 1, 2], [3, 2, 2, 1]]",
        ]
    lines += _lattice_template(path, "the file holds no lattice", stored=False)
    lines += ["", "[cluster]", line("method", "cdmft")]
    several = ["# supercell = [[2, 0], [0, 2]]  # FILL IN", _LINK]
    lines += several if sigma.size > 1 else [line("supercell", 1)]
    lines += ["", _CONTINUATION] * matsubara
    return [*lines, *_output(path, default_dims("first job", 2)[0]), _FIGURE]


def is_sigma_array(entry: Entry) -> bool:
    """Whether this may be another code's self-energy."""
    return entry.text.startswith("array") and bool(SIGMA.search(entry.path))


def _output(path: str, kmesh: Any) -> list[str]:
    stem = os.path.splitext(os.path.basename(path))[0]
    return ["", "[output]", line("archive", f"{stem}_lattice.h5"), line("kmesh", kmesh)]


def _lattice_template(path: str, reason: str, stored: bool) -> list[str]:
    """`stored` says whether the archive holds the Fermi energy."""
    folder = glob.escape(os.path.dirname(os.path.abspath(path)))
    models = glob.glob(os.path.join(folder, "*_hr.dat"))
    fermi_energy = (
        line("fermi_energy", dmft_codes.FERMI_ENERGY, "`mu` is counted from it")
        if stored
        else line("fermi_energy", 0.0, "that of the DFT run, if `mu` is counted from it")
    )
    return [
        "",
        f"# FILL IN: {reason}. Give the table with Wannier90's model,",
        "# [lattice]",
        "# " + line("wannier90", models[0] if len(models) == 1 else "seed_hr.dat"),
        f"# {fermi_energy}",
        *_HOPPINGS.split("\n"),
    ]


def _recency(path: str) -> tuple[bool, tuple[int, ...]]:
    return bool(LAST.search(path)), numbers_in(dmft_codes.split_impurity(path)[0])


def _stem(entry: Entry) -> str:
    return dmft_codes.split_impurity(entry.path)[0]


def _ranked(entries: list[Entry]) -> list[Entry]:
    """The likeliest first. A number counts iterations only if others stand in its place too."""
    lengths = Counter(map(series_of, set(map(_stem, entries))))

    def rank(entry: Entry) -> tuple[Any, ...]:
        last, numbers = _recency(entry.path)
        counted = lengths[series_of(_stem(entry))] > 1
        newest = [-number for number in numbers] if counted else [len(numbers)]
        impurity = dmft_codes.split_impurity(entry.path)[1]
        return *_fitness(entry), not last, not counted, entry.path.count("/"), newest, impurity

    return sorted(entries, key=rank)


def _fitness(entry: Entry) -> tuple[bool, bool]:
    """Whatever reaches the real axis comes before Matsubara data, and a stored solver last."""
    return entry.path.startswith("DMFT_input/"), not entry.is_real


def _source(entries: list[Entry]) -> tuple[Entry | None, list[str]]:
    """The entry that is most likely the self-energy, and the lines that name it."""
    usable = _ranked([e for e in entries if e.blocks and all(f.axis for f in e.blocks.values())])
    by_path = {entry.path.lower(): entry for entry in usable}
    named = [e for e in usable if SIGMA.search(e.path) and not _NOT_SIGMA.search(e.path)]
    choices = [{"sigma": entry} for entry in named]
    for key, kind in (("sigma", "poles"), ("g", "green poles")):
        choices += [{key: entry} for entry in _ranked([e for e in entries if e.kind == kind])]
    for path, bare in by_path.items():
        partners = (re.sub(r"g0(?=[^/]*$)", g, path) for g in ("g", "gimp"))
        choices += [{"g": by_path[p], "g0": bare} for p in partners if p != path and p in by_path]
    if choices:
        choice = min(choices, key=lambda choice: max(map(_fitness, choice.values())))
        key, source = next(iter(choice.items()))
        note = _rivals(source, [other[key] for other in choices if key in other])
        return source, [line(k, _with_other_spins(e, entries), note) for k, e in choice.items()]
    for entry in usable:
        return entry, ["# " + line("sigma", entry.path, "FILL IN: no name suggests a self-energy")]
    return None, []


def _rivals(source: Entry, candidates: list[Entry]) -> str:
    """A remark if the archive leaves open that `source` is the one, and of the last iteration."""
    if LAST.search(stem := _stem(source)):
        return ""
    others = [e for e in candidates if _stem(e) != stem and not SPIN.fullmatch(e.name)]
    newest = max((other.path for other in others), key=_recency, default=stem)
    if numbers_in(stem) and _recency(newest) > _recency(stem):
        return f"CHECK: {newest!r} may be of a later iteration"
    if earlier := {_stem(e) for e in others if series_of(_stem(e)) == series_of(stem)}:
        return f"CHECK: the highest number of {len(earlier) + 1}"
    alike = [
        e for e in others if e.blocks and (e.is_real, e.sizes) == (source.is_real, source.sizes)
    ]
    return f"CHECK: there is also {alike[0].path!r}" if alike else ""


def _with_other_spins(entry: Entry, entries: list[Entry]) -> str:
    """The path of `entry`, or that of its group if this holds one such for each spin."""
    folder = posixpath.dirname(entry.path)
    members = [other for other in entries if posixpath.dirname(other.path) == folder]
    alike = all(other.kind == entry.kind and SPIN.fullmatch(other.name) for other in members)
    return folder if folder and alike and set(entry.blocks) <= {""} else entry.path


def _eta(archive: Archive, axis: Frequencies | None, poles: Any) -> list[str]:
    if axis is None:
        path, width = archive.nearest("eta"), float(f"{_ETA * _window(archive, poles):.1g}")
        return [line("eta", path if archive.number(path) else width, "the poles' width")]
    if axis.beta is None:
        return dmft_codes.real_axis(archive)
    return [_small_eta(list(dmft_codes.functions_of(archive).values()), _band(archive))]


def _small_eta(functions: list[Any], band: float) -> str:
    """From the larger of the band and the coupling in ``Sigma = static + coupling^2 / (i w)``."""
    tails = [np.abs(f.w[:, None] * np.einsum("wii->wi", f.data).imag) for f in functions]
    coupling = np.sqrt(max((np.median(tail, axis=0).max() for tail in tails), default=0))
    eta = float(f"{_ETA * max(band, coupling):.1g}")
    return line("eta", eta if 0 < eta < np.inf else _ETA, "the result is at w + i eta")


def _some_cluster(size: int, material: bool) -> list[str]:
    """One site, in whatever dimension the lattice will have."""
    note = f"CHECK: one site; its sites times the lattice's orbitals must be {size}"
    several = size > 1 and not material
    return [line("method", "cdmft"), line("supercell", 1, note), *[_LINK] * several]


def _cluster(archive: Archive, lattice: Lattice, sizes: list[int], basis: Any) -> list[str]:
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
    return lines + [_LINK] * (n > 1)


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


def _band(archive: Archive) -> float:
    """A bound on the bare band, or zero without a lattice."""
    lattice = archive.value(archive.nearest(kind="lattice"))
    return sum(np.abs(t).sum(axis=1).max() for t in lattice.hoppings.values()) if lattice else 0


def _window(archive: Archive, poles: Any) -> float:
    """A frequency beyond which little weight lies: the poles' spread, and the bare band's."""
    mu = archive.number(archive.nearest(*dmft_codes.MU)) or 0
    try:
        energies = finite_array(poles["energies"], "energies")
        rows = finite_array(poles.get("couplings", poles.get("amplitudes", 1)), "rows", complex)
        weights = strengths(np.atleast_2d(rows)) * np.ones(len(energies))
        spread = spectral_range(energies, weights, 0.9)
    except (LookupError, TypeError, ValueError):
        spread = 0.0
    return float(f"{max(spread, abs(mu)) + _band(archive) or 10:.2g}")


def _frequencies(archive: Archive, axis: Frequencies | None, poles: Any) -> list[str]:
    if axis is None:
        edge = _window(archive, poles)
        return [f"w = {{min = {-edge:g}, max = {edge:g}, n = 801}}  # poles bring no frequencies"]
    if not axis.real or is_uniform(axis.w, UNIFORM):
        return []
    if (first := next(iter(dmft_codes.functions_of(archive).values()), None)) is None:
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
