"""The lines of a first job that only an archive of solid_dmft or DFTTools can give."""

import re

import numpy as np

from .contents import Entry
from .drafting import Archive, line

_PAIR = re.compile(r"\('([^']*)', (\d{1,4})\)")


def settings(archive: Archive) -> dict[str, str]:
    """The paths of `eta` and of the solver's `type` or `solver_type`, by these names."""
    return {
        entry.name: entry.path
        for entry in archive.entries
        if re.fullmatch(r"DMFT_input/(general|solver)_params/(0/)?(eta|(solver_)?type)", entry.path)
    }


def solver_basis(archive: Archive, source: Entry, groups: dict[str, list[str]]) -> list[str]:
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


def double_counting(archive: Archive, source: Entry, groups: dict[str, list[str]]) -> list[str]:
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
