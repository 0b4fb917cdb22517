"""A tight-binding model from Wannier90's ``_hr.dat`` or ``_tb.dat``, and the files beside it."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import real_number
from .._base.errors import InputError, concerning, warn
from .._base.limits import PRINTED, TYPED
from .._base.linalg import dagger
from .._geometry.lattice import Lattice
from .hdf5 import as_path
from .text import Lines, cells_of, number_in, read_text

_BOHR = 0.529177210903  # in Angstrom
_LARGEST = 10**6  # of a count, an index or a displacement: Wannier90 gives them five places
_SEED = re.compile(r"(.*)_(?:hr|tb)(?:\.\w+)*", re.IGNORECASE | re.DOTALL)
_TRUE = r"[ \t=:]+\.?t"  # after a keyword
_SAME_RUN = "take all files from one run of Wannier90, or move this one away"


class _Model(NamedTuple):
    """H_mn(R) = <m, 0|H|n, R> as `matrices` (n_R, M, M), at the displacements `steps` (n_R, 3)."""

    steps: np.ndarray
    matrices: np.ndarray
    cell: np.ndarray | None = None
    centres: np.ndarray | None = None


def read_wannier90(path: Any, units: ArrayLike | None, fermi_energy: float) -> dict[str, Any]:
    """The arguments of `Lattice`; see `Lattice.from_wannier90`."""
    fermi_energy, path = real_number(fermi_energy, "fermi_energy"), as_path(path)
    path = next(filter(os.path.isfile, (path, f"{path}_hr.dat", f"{path}_tb.dat")), path)
    seed = named[1] if (named := _SEED.fullmatch(path)) else os.path.splitext(path)[0]
    steps, matrices, cell, centres = _model(Lines(path))
    size = matrices.shape[-1]
    if os.path.isfile(f"{seed}_wsvec.dat"):
        steps, matrices = _shifted(Lines(f"{seed}_wsvec.dat"), steps, matrices)
    hoppings = dict(zip(map(tuple, steps.tolist()), matrices, strict=True))
    hoppings[0, 0, 0] = hoppings.get((0, 0, 0), 0) - fermi_energy * np.eye(size)

    log, settings = (_text_if_present(seed + ending) for ending in (".wout", ".win"))
    settings = re.sub("[#!].*", "", settings)
    if cell is None:
        cell = _logged_cell(log, f"{seed}.wout")
    if cell is None:
        cell = _given_cell(settings, f"{seed}.win")
    if centres is None:
        centres = _centres(log, seed, size)
    if units is not None:
        units = Lattice(units, {}).units
        hoppings = _within(hoppings, len(units), path)
        if cell is not None and centres is not None:  # they keep their place in the cell
            new = np.vstack([np.pad(units, ((0, 0), (0, 3 - len(units)))), cell[len(units) :]])
            centres = centres @ np.linalg.pinv(cell) @ new
    elif cell is None:
        name = os.path.basename(seed)
        raise InputError(
            f"{path!r} holds no primitive vectors, and no {name}.wout or {name}.win beside it does",
            "put one of them there, or give $units",
            units=...,
        )
    return {
        "units": cell if units is None else units,
        "hoppings": hoppings,
        "orbital_positions": centres,
        "spinful": bool(re.search(rf"(?im)^[ \t]*spinors{_TRUE}", settings)),
    }


Lattice._read_wannier90 = staticmethod(read_wannier90)


def _model(lines: Lines) -> _Model:
    """Either file, told apart by its content: ``_tb.dat`` opens with the primitive vectors."""
    at = 0
    while at < len(lines) and None in map(number_in, lines.cells(at)):  # the title
        at += 1
    lines.require(at + 1, "the number of orbitals (is it Wannier90's _hr.dat or _tb.dat?)")
    cell = None
    if len(lines.cells(at)) == 3:
        lines.require(at + 3, "the third primitive vector")
        cell, at = lines.table(range(at, at + 3), 3), at + 3
    lines.require(at + 2, "the number of displacements")
    size, count = _integers(lines, [at, at + 1], lines.table([at, at + 1], 1), 1).ravel().tolist()
    at += 2
    degeneracies: list[int] = []
    while len(degeneracies) < count:
        lines.require(at + 1, f"the last of {count} degeneracies")
        degeneracies += _integers(lines, [at], np.array([lines.row(at)]), 1)[0].tolist()
        at += 1
    if len(degeneracies) > count:
        raise lines.error(at - 1, f"there are more degeneracies than the {count} announced")

    rows, table, end = _elements(lines, at, count, size, None if cell is None else 2)
    steps, matrices = _hamiltonian(lines, rows, table, size, np.array(degeneracies))
    centres = None
    if cell is not None and end < len(lines):  # some programs leave the positions out
        _, table, end = _elements(lines, end, count, size, 6)
        own = table[~table[:, :3].any(axis=1) & (table[:, 3] == table[:, 4])]
        centres = own[np.argsort(own[:, 3]), 5::2] if len(own) == size else None
    if end < len(lines):
        raise lines.error(end, f"the file goes on after its {count} matrices of {size} orbital(s)")
    return _Model(steps, matrices, cell, centres)


def _elements(
    lines: Lines, start: int, count: int, size: int, values: int | None
) -> tuple[list[int], np.ndarray, int]:
    """The lines of `count` matrices, their table (R, m, n, values), and the line after them.

    With a number of `values`, R stands once above each matrix, as in ``_tb.dat``.
    """
    end = start + count * (size**2 + (values is not None))
    lines.require(end, f"the last of {count} matrices of {size} orbital(s)")
    if values is None:
        rows = list(range(start, end))
        return rows, lines.table(rows, 7), end
    index = np.arange(start, end).reshape(count, -1)
    heads, rows = index[:, 0].tolist(), index[:, 1:].ravel().tolist()
    steps = np.repeat(lines.table(heads, 3), size**2, axis=0)
    return rows, np.hstack([steps, lines.table(rows, 2 + values)]), end


def _integers(
    lines: Lines, rows: Sequence[int], table: np.ndarray, low: int = -_LARGEST, high: int = _LARGEST
) -> np.ndarray:
    wrong = np.argwhere((table != np.rint(table)) | (table < low) | (table > high))
    if len(wrong):
        cause = f"{table[tuple(wrong[0])]:g} stands for an integer from {low} to {high}"
        raise lines.error(rows[wrong[0, 0]], cause)
    return table.astype(int)


def _hamiltonian(
    lines: Lines, rows: list[int], table: np.ndarray, size: int, degeneracies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each displacement and its matrix, divided by the degeneracy and exactly Hermitian."""
    m, n = _integers(lines, rows, table[:, 3:5], 1, size).T - 1
    number: dict[tuple[int, ...], int] = {}
    listed = map(tuple, _integers(lines, rows, table[:, :3]).tolist())
    r = np.array([number.setdefault(step, len(number)) for step in listed])
    if len(rare := np.flatnonzero(np.bincount(r)[r] < size**2)):
        raise lines.error(rows[rare[0]], "the matrix at this displacement lacks elements")
    line = np.full((len(number), size, size), -1)
    line[r, m, n] = rows
    if len(twice := np.flatnonzero(line[r, m, n] != rows)):
        raise lines.error(rows[twice[0]], "this element is given again further down")
    matrices = np.zeros(line.shape, complex)
    matrices[r, m, n] = (table[:, 5] + 1j * table[:, 6]) / degeneracies[r]

    steps = np.array(list(number))
    opposite = np.array([number.get(step, -1) for step in map(tuple, (-steps).tolist())])
    partners = np.where(opposite[:, None, None] < 0, 0, dagger(matrices[opposite]))
    # The levels depend on the zero of energy, and so give no scale.
    hops = np.abs(matrices[steps.any(axis=1)]).max(initial=0)
    difference = np.abs(matrices - partners)
    if difference.max() > 2 * PRINTED + TYPED * hops:
        worst = steps[difference.argmax() // size**2]
        cause = (
            f"the model is not Hermitian: this element differs by {difference.max():.2g} from the "
            f"conjugate one at {tuple((-worst).tolist())}"
        )
        raise lines.error(
            line.flat[difference.argmax()], cause, "give both R and -R, with H(-R) = H(R)^+"
        )
    return steps[opposite >= 0], (matrices / 2 + partners / 2)[opposite >= 0]


def _shifted(
    lines: Lines, steps: np.ndarray, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Share each element among the nearest images of its second orbital, as ``_wsvec.dat`` says."""
    if re.search(f"(?i)write_ndegen_applied{_TRUE}", lines.text.partition("\n")[0]):
        return steps, matrices  # Wannier90 has done it
    at = int(len(lines) > 0 and None in map(number_in, lines.cells(0)))
    heads, counts = [], []
    images: list[int] = []
    for _ in range(matrices.size):
        lines.require(at + 2, f"the last of the model's {matrices.size} elements")
        count = lines.row(at + 1, 1)[0]
        if count < 1 or count % 1:
            raise lines.error(at + 1, f"{count:g} stands for a number of images")
        heads.append(at)
        counts.append(int(count))
        at += 2 + counts[-1]
        lines.require(at, "the last image of an element")
        images += range(heads[-1] + 2, at)
    if at < len(lines):
        raise lines.error(at, f"the model has only {matrices.size} elements", _SAME_RUN)
    elements = _integers(lines, heads, lines.table(heads, 5))
    number = {step: i for i, step in enumerate(map(tuple, steps.tolist()))}
    left, index = np.ones(matrices.shape, bool), []
    for head, (*step, a, b) in zip(heads, elements.tolist(), strict=True):
        index.append((number.get(tuple(step), -1), a - 1, b - 1))
        if min(index[-1]) < 0 or max(a, b) > len(matrices[0]) or not left[index[-1]]:
            raise lines.error(head, "this element comes twice, or is not in the model", _SAME_RUN)
        left[index[-1]] = False
    r, m, n = np.repeat(index, counts, axis=0).T
    moved = steps[r] + _integers(lines, images, lines.table(images, 3))
    # With every -R as well, so that each displacement finds its partner at the mirrored place.
    new_steps, new = np.unique(np.vstack([moved, -moved]), axis=0, return_inverse=True)
    new, shared = new.ravel()[: len(r)], np.zeros((len(new_steps), *matrices.shape[1:]), complex)
    np.add.at(shared, (new, m, n), matrices[r, m, n] / np.repeat(counts, counts))
    partners = dagger(shared[::-1])
    difference = np.abs(shared - partners)[new, m, n]
    if difference.max() > 2 * PRINTED + TYPED * np.abs(matrices[steps.any(axis=1)]).max(initial=0):
        raise lines.error(images[difference.argmax()], "this image has no partner at -R", _SAME_RUN)
    return new_steps, shared / 2 + partners / 2


def _within(hoppings: dict[Any, np.ndarray], ndim: int, path: str) -> dict[Any, np.ndarray]:
    """The hoppings of a model that needs only the first `ndim` vectors."""
    beyond = max((np.abs(t).max() for step, t in hoppings.items() if any(step[ndim:])), default=0)
    if beyond > PRINTED:
        raise InputError(
            f"`units` has {ndim} vector(s), but {path!r} has hoppings of up to {beyond:.2g} along "
            "a further one; give all three"
        )
    return {step: t for step, t in hoppings.items() if not any(step[ndim:])}


def _text_if_present(path: str) -> str:
    return read_text(path) if os.path.isfile(path) else ""


def _vectors(found: Sequence[re.Match[str]], path: str) -> np.ndarray:
    """The three numbers in the first group of each match."""
    vectors = [[number_in(cell) for cell in cells_of(match[1])] for match in found]
    for match, vector in zip(found, vectors, strict=True):
        if len(vector) != 3 or None in vector:
            cause = f"{match[1].strip()[:60]!r} is no vector of three numbers"
            raise InputError(f"{_place(match, path)}{cause}; mend it, or move the file away")
    return np.array(vectors, float).reshape(-1, 3)


def _place(match: re.Match[str], path: str) -> str:
    line = match.string.count("\n", 0, match.start()) + 1
    return f"{path!r}, line {line}: "


def _cell(head: re.Match[str], row: str, path: str) -> np.ndarray:
    """The three lines like `row` in the group "rows" of `head`, in Angstrom."""
    vectors = _vectors(list(re.compile(row).finditer(head.string, *head.span("rows"))), path)
    with concerning(_place(head, path)):
        if len(vectors) != 3:
            raise InputError(f"the cell has {len(vectors)} vector(s); give three")
        return Lattice(vectors, {}).units * (_BOHR if "bohr" in head[0].lower() else 1)


def _logged_cell(log: str, path: str) -> np.ndarray | None:
    """A restarted run appends to its log, so the last entry counts."""
    heads = list(re.finditer(r"Lattice Vectors \(\w+\)(?P<rows>(?:\s*a_\d.*)*)", log))
    return _cell(heads[-1], r"a_\d(.*)", path) if heads else None


def _given_cell(settings: str, path: str) -> np.ndarray | None:
    block = r"(?is)begin[ \t=:]*unit_cell_cart\s*(?:bohr|ang\w*)?(?P<rows>.*?)(?:end|\Z)"
    return _cell(head, r"(\S.*)", path) if (head := re.search(block, settings)) else None


def _centres(log: str, seed: str, size: int) -> np.ndarray | None:
    """The log comes first: in ``_centres.xyz`` the centres may have been moved to one cell."""
    if (final := log.rfind("Final State")) >= 0:
        path, listed = f"{seed}.wout", re.compile(r"WF centre and spread.*\((.*)\)")
        end = log.find("Sum of centres", final)
        centres = _vectors(list(listed.finditer(log, final, end if end > 0 else len(log))), path)
        centres *= _BOHR if "Lattice Vectors (Bohr)" in log else 1
    elif os.path.isfile(path := f"{seed}_centres.xyz"):
        centres = _vectors(list(re.finditer(r"(?m)^[ \t]*X[ \t](.*)", read_text(path))), path)
    else:
        return None
    if len(centres) == size:
        return centres
    warn(
        f"{path!r} has {len(centres)} centre(s) for {size} orbital(s), so all orbitals are put at "
        f"the origin; {_SAME_RUN}"
    )
    return None
