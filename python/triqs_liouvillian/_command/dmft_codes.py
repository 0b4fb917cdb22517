"""What solid_dmft, DFTTools and ModEST keep apart from the self-energy, as lines of a job."""

import posixpath
import re
from typing import Any

import numpy as np
import scipy

from .._base.checks import finite_array
from .._base.errors import InputError
from .._base.limits import PRINTED
from .contents import Archive, numbers_in, split_number
from .job_file import line

MU = ("mu", "chemical_potential_post", "chemical_potential", "chem_pot", "chempot")
FERMI_ENERGY = "dft_misc_input/dft_fermi_energy"
UNKNOWN_UNIT = "# " + line("energy_unit", "eV", 'for the figures: your own unit, such as "t"')

_GENERAL, _SOLVERS = "DMFT_input/general_params", "DMFT_input/solver_params"
_DOUBLE_COUNTING = ("dc_pot", "dc_imp", "sigma_dc_list", "sigma_dc")
_STATIC = (
    *("sigma_hartree_list", "sigma_hartree", "sigma_hartreefock", "sigma_hf"),
    *("sigma_static", "sigma_iw_static", "sigma_imp_static"),
)
#: Where a number counts impurities, and not iterations.
_IMPURITY = re.compile(r"(?:^DMFT_results/(?:last_iter|it_\w+)/\w+_|Sigma_imp_list/)(\d{1,9})$")
#: The converters of DFTTools that give eV. Its converter for H(k) takes any unit.
_IN_EV = ("wien2k", "vasp", "w90", "elk")
_PAIR = re.compile(r"\('([^']*)', (\d{1,4})\)")


def split_impurity(path: str) -> tuple[str, int]:
    """The path of a self-energy without the number of its impurity, and that number."""
    found = _IMPURITY.search(path)
    return (path[: found.start(1)], int(found[1])) if found else (path, 0)


def is_material(archive: Archive) -> bool:
    """Whether the archive comes from a DFT+DMFT code."""
    marks = ("dft_input", "dmft_input", *_DOUBLE_COUNTING)
    return any(entry.name in marks for entry in archive.entries)


def _member(listed: Any, number: int) -> Any:
    return listed[number] if isinstance(listed, list | tuple) and number < len(listed) else None


def _numbers(archive: Archive) -> tuple[int, int]:
    """The number of the impurity, and that of its correlated shell."""
    impurity = split_impurity(archive.source.path)[1]
    shell = _member(archive.value("dft_input/inequiv_to_corr"), impurity)
    if shell is None:  # a list without its tag
        shell = archive.value(f"dft_input/inequiv_to_corr/{impurity}")
    return impurity, shell if isinstance(shell, int) else impurity


def _member_path(archive: Archive, path: str, number: int) -> str:
    """Old lists pad their keys with zeros."""
    padded = f"{path}/{number:010}"
    return f"{path}/{number}" if archive.value(padded) is None else padded


def chemical_potential(archive: Archive) -> list[str]:
    """`mu`, by spin in solid_dmft's field."""
    near = archive.nearest(*MU)
    if (path := near or archive.elsewhere(*MU)) is None:
        return ["# mu = 0.0  # FILL IN: the chemical potential"]
    mu, stored = archive.number(path), archive.value(path)
    if mu is None and not isinstance(stored, dict) and np.size(np.array(stored, object)) != 1:
        return [f"# mu = 0.0  # FILL IN: the chemical potential; {path!r} is not one number"]
    usual = near or path.startswith(("user_data/", "dmft_output/"))
    plain = [line("mu", path, "" if usual else "CHECK: that it belongs to this Sigma")]
    if not (field := archive.number(f"{_GENERAL}/h_field")):
        return plain
    until = archive.number(f"{_GENERAL}/h_field_it") or -1
    counted = numbers_in(posixpath.dirname(archive.source.path))
    iteration = counted[-1] if counted else archive.number("DMFT_results/iteration_count")
    if iteration is not None and 0 < until < iteration:
        return plain
    if mu is None or set(archive.source.spins) != {"up", "down"}:
        return [*plain, f"# CHECK: the loop had h_field = {field:g}, which the lattice needs too"]
    note = f"{path!r} +- h_field"
    if until > 0 and iteration is None:
        note = f"CHECK: {note}, unless the loop went on after iteration {until:g}"
    return [f"mu = {{up = {mu + field!r}, down = {mu - field!r}}}  # {note}"]


def real_axis(archive: Archive) -> list[str]:
    """`eta` and `includes_eta` for a function on real frequencies."""
    name, (solver, settings) = archive.source.name, _solver(archive)
    paths = (archive.nearest("eta"), f"{settings}/eta", f"{_GENERAL}/eta")
    path = next((path for path in paths if archive.number(path) is not None), None)
    if "maxent" in name:
        return [line("eta", 0.0, "CHECK: if MaxEnt had a broadening, give it and `includes_eta`")]
    if "refreq" in name and solver not in ("hubbardI", "hartree", ""):
        return [line("eta", 0.0, f"CHECK: the eta of the Pade script, which followed {solver!r}")]
    if path is None:
        return [line("eta", 0.0, "CHECK: Sigma was taken at w + i eta; NRG has 0")]
    if solver == "hubbardI":
        return [line("eta", path), line("includes_eta", True, "hubbardI returns Sigma - i eta")]
    return [line("eta", path)]


def _solver(archive: Archive) -> tuple[str, str]:
    """The type of solid_dmft's solver for this impurity, and the path of its settings."""
    impurity, listed = _numbers(archive)[0], archive.value(_SOLVERS)
    for number, settings in enumerate(listed if isinstance(listed, list) else []):
        served = settings.get("idx_impurities") if isinstance(settings, dict) else []
        if served is None or isinstance(served, str) or impurity in np.ravel(served).tolist():
            return str(settings.get("type", "")), f"{_SOLVERS}/{number}"
    paths = (f"{_GENERAL}/solver_type", f"{_SOLVERS}/type", "DMFT_input/version/solver_name")
    return next((x for x in map(archive.value, paths) if isinstance(x, str)), ""), _SOLVERS


def solver_basis(archive: Archive) -> list[str]:
    """solid_dmft's blocks may interleave the orbitals, and lie in a rotated local frame."""
    impurity, shell = _numbers(archive)
    structure = "DMFT_input/block_structure"
    mapping, orbital = archive.value(f"{structure}/solver_to_sumk/{impurity}"), {}
    for key, value in mapping.items() if isinstance(mapping, dict) else ():
        # Both are printed pairs, such as "('up_0', 1)".
        if (solver := _PAIR.fullmatch(key)) and (sumk := _PAIR.fullmatch(str(value))):
            orbital[solver[1], int(solver[2])] = int(sumk[2])
    lines = []
    orders = {
        spin: [orbital[row] for name in members for row in sorted(orbital) if row[0] == name]
        for spin, members in archive.source.spins.items()
    }
    if any(order != sorted(order) for order in orders.values()):
        for spin, order in orders.items():
            matrix = np.eye(len(order), dtype=int)[np.argsort(order)].tolist()
            lines += ["basis." + line(spin, matrix, "from the solver's order of the orbitals")]
    folder = "DMFT_input" if archive.value("DMFT_input/rot_mat") is not None else "dft_input"
    rotation = _matrix(archive.value(path := _member_path(archive, f"{folder}/rot_mat", shell)))
    rotated = rotation is not None and not np.allclose(rotation, np.eye(len(rotation)))
    if rotated or isinstance(archive.value(f"{structure}/transformation"), list):
        lines += [
            f"# CHECK: Sigma is in the solver's own frame (see {path} and the block structure's",
            "# transformation). Unless the lattice is too, give the rotation in `basis`.",
        ]
    return lines


def other_shells(archive: Archive) -> list[str]:
    """A remark if the unit cell holds more than this one impurity."""
    stem = split_impurity(archive.source.path)[0].rpartition("/")[0]
    siblings = (e.path for e in archive.entries if e.blocks and e.path.startswith(f"{stem}/"))
    impurities = len({split_impurity(path)[1] for path in siblings})
    if (shells := max(archive.number("dft_input/n_corr_shells") or 1, impurities)) < 2:
        return []
    return [
        f"# CHECK: this is the self-energy of one of {shells:g} correlated shells. Name its",
        "# `orbitals`, or join all as in sigma.up = [path of a block, path of a block, ...].",
    ]


def _matrix(value: Any) -> np.ndarray | None:
    try:
        matrix = np.atleast_2d(finite_array(value, "matrix", complex))
    except InputError:
        return None
    return matrix if matrix.size and matrix.shape == (len(matrix),) * 2 else None


def _by_block(archive: Archive, path: str) -> dict[str, tuple[str, np.ndarray]]:
    """The path and the matrix for each of the solver's blocks; nothing unless all fit.

    ModEST keeps them as a list in the order of the blocks, within a list by impurity.
    """
    sizes = archive.source.sizes
    if path.lower().endswith("_list"):
        path = f"{path}/{_numbers(archive)[0]}"
    stored = archive.value(path)
    if isinstance(stored, list) and len(stored) == len(sizes):
        paths = {name: f"{path}/{number}" for number, name in enumerate(sizes)}
    else:
        paths = {name: f"{path}/{name}".rstrip("/") for name in sizes}
    found = {name: (own, _matrix(archive.value(own))) for name, own in paths.items()}
    fitting = {n: (p, m) for n, (p, m) in found.items() if m is not None and len(m) == sizes[n]}
    return fitting if len(fitting) == len(sizes) else {}


def static_part(archive: Archive) -> list[str]:
    """ModEST keeps it apart. Others store it beside a Sigma that holds it, as the tail shows."""
    if (path := archive.nearest(*_STATIC)) is None:
        return []
    if not (parts := _by_block(archive, path)):
        return ["# " + line("static", path, "CHECK: give it by block if Sigma lacks it")]
    note = "it is kept apart from Sigma"
    if "sigma_imp_list/" not in archive.source.path.lower():
        if not _tends_to_zero(archive, {name: matrix for name, (_, matrix) in parts.items()}):
            return []
        note = "CHECK: the tail of Sigma seems to lack it"
    return [_by_name("static", name, own, note) for name, (own, _) in parts.items()]


def functions_of(archive: Archive) -> dict[str, Any]:
    """The blocks of the source that can be read."""
    found = archive.value(archive.source.path)
    blocks = found if type(found) is dict else {"": found}
    return {name: block for name, block in blocks.items() if hasattr(block, "w")}


def _tends_to_zero(archive: Archive, statics: dict[str, np.ndarray]) -> bool:
    """Whether the outer half of Re Sigma is nearer to zero than to the static part."""
    nearer = 0.0
    for name, function in functions_of(archive).items():
        outer = np.abs(function.w) >= np.median(np.abs(function.w))
        tail, static = np.median(function.data[outer].real, axis=0), statics[name].real
        nearer += np.abs(tail - static).sum() - np.abs(tail).sum()
    return nearer > 0


def double_counting(archive: Archive) -> list[str]:
    """solid_dmft and DFTTools keep it by correlated shell and spin, and ModEST by block."""
    source, note = archive.source, "it is not subtracted in the stored Sigma"
    near = archive.nearest(*_DOUBLE_COUNTING)
    if not source.blocks or (path := near or archive.elsewhere(*_DOUBLE_COUNTING)) is None:
        return []
    if not near and not path.startswith(("user_data/", "dmft_output/")):
        note = "CHECK: that it belongs to this Sigma"
    own = _member_path(archive, path, _numbers(archive)[1])
    if isinstance(by_spin := archive.value(own), dict) and set(source.spins) <= set(by_spin):
        return [line("double_counting", own, note)]
    if not (parts := _by_block(archive, path)):
        return ["# " + line("double_counting", path, "FILL IN: one for each block")]
    lines = []
    for spin, names in source.spins.items():
        matrix = scipy.linalg.block_diag(*(parts[name][1] for name in names))
        value: Any = [[str(x) if x.imag else x.real for x in row] for row in matrix.tolist()]
        if np.abs(matrix - matrix[0, 0].real * np.eye(len(matrix))).max() < PRINTED:
            value = matrix[0, 0].real
        lines += [_by_name("double_counting", spin, value, f"{note}; from {path!r}")]
    return lines


def _by_name(key: str, block: str, value: Any, note: str) -> str:
    return f"{key}.{line(block, value, note)}" if block else line(key, value, note)


def filling(archive: Archive) -> list[str]:
    """The electrons in the bands of the DFT code's energy window."""
    if (density := archive.number(path := "dft_input/density_required")) is None:
        return []
    below = archive.number("dft_input/charge_below")
    return [line("filling", density - below if below else path, "the run compares its own")]


def energy_unit(archive: Archive) -> list[str]:
    """eV, if the archive names a DFT code. Models come through the same tools in other units."""
    code = archive.value("dft_input/dft_code")
    if isinstance(code, str) and code.lower() in _IN_EV:
        check = "CHECK: unless the model was typed by hand; " * (code.lower() == "w90")
        return [line("energy_unit", "eV", f"{check}for the figures, as from {code.lower()}")]
    return [UNKNOWN_UNIT]


def moments(archive: Archive, apart: bool) -> list[str]:
    """The solver's moments, if they are surely those of this Sigma. `apart` is its static part."""
    source = archive.source
    if (path := archive.nearest("sigma_moments")) is None:
        return []
    stored = archive.value(path)
    stored = stored if isinstance(stored, dict) else {"": stored}
    fit = all(
        isinstance(m := stored.get(name), np.ndarray) and m.shape in [(n, d, d) for n in (1, 2)]
        for name, d in source.sizes.items()
    )
    if fit and not apart and _iteration(source.path) == _iteration(path):
        return [line("moments", path)]
    return ["# " + line("moments", path, "CHECK: if they belong to this Sigma")]


def _iteration(path: str) -> tuple[str, int | None]:
    return posixpath.dirname(path), split_number(path.lower())[1]
