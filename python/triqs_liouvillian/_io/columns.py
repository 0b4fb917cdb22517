"""The frequencies and complex values in a table or an array, whatever file holds it."""

import posixpath
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from .._base.checks import finite_array, suggestion
from .._base.errors import InputError, concerning, warn
from . import hdf5
from .text import Lines, number_in

_SAMPLED = 50  # lines that decide how many columns a table has
_JUMP = 10  # times the steps before it: a last number that jumps so has lost its exponent
_EVEN = 0.01  # of a step: printed frequencies are this evenly spaced, and no self-energy is
_PART = re.compile(r"(?<![A-Za-z])(?:([Rr]e(?:al)?|RE(?:AL)?)|[Ii]m(?:ag)?|IM(?:AG)?)(?![a-z])")
_DECIMAL = re.compile(r"[-+]?(\d*\.\d\S*|nan|inf\w*|\*+)", re.IGNORECASE)
_WORD = re.compile(r"(?!nan|inf)[^\W\d_]\D*", re.IGNORECASE)
_INDEXED = re.compile(r"(.*?)\s*\[((?:\s*(?:-?\d{1,9}|:|\.\.\.)\s*,?)+)\]\s*", re.ASCII)
_SLICES: dict[str, Any] = {":": slice(None), "...": ...}
_SIGMA = re.compile(r"sig|self|^s_?i?w", re.IGNORECASE)
_FREQUENCY = re.compile(r"^i?_?[wn]_?n?s?$|omega|freq|mesh|grid|matsubara|energ", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    """`values` (n_w, n) or (n_w, d, d) of the file or array `name`, at `w` if that is known.

    `place` names a row. `swapped` is the `columns` for Im before Re, unless the order is certain.
    """

    name: str
    place: Callable[[int], str]
    values: np.ndarray
    w: np.ndarray | None = None
    beta: Any = None
    swapped: list[int] | None = None


def text_columns(path: str, key: Any, w: Any, beta: Any, columns: list[int] | None) -> Columns:
    """The table in a text file, below any header."""
    if key is not None or isinstance(w, str) or isinstance(beta, str):
        raise InputError(f"{path!r} is text, and has no keys; choose with $columns", columns=...)
    lines = Lines(path)
    start, width = _table_start(lines)
    rows = range(start, len(lines))
    if columns is None:
        ends = zip(lines.cells(start), lines.cells(start + 1), strict=False)
        words = [n for n, cells in enumerate(ends) if all(map(_WORD.fullmatch, cells))]
        table = lines.table(rows, width, [n for n in range(width) if n not in words])
        labels = lines.above(start)
        if table.shape[1] > 2 and lines.cells(start)[1].endswith("j"):
            table = _with_real_frequencies(table)
    else:
        table, labels = lines.table(rows, width, _chosen(columns, width, repr(path))), None
    _check_last_number(lines, start)
    found = Columns(repr(path), lambda row: lines.place(start + row), table, beta=beta)
    return _paired(found, w, labels)


def _table_start(lines: Lines) -> tuple[int, int]:
    """The first line of the table, and its number of columns."""

    def numeric(index: int) -> bool:
        numbers = [number_in(cell) for cell in lines.cells(index)]
        return 2 * numbers.count(None) < len(numbers)

    first = next(filter(numeric, range(len(lines))), len(lines))
    lines.require(first + 2, "two lines of numbers (is it a self-energy?)")
    sample = filter(numeric, range(first, min(first + _SAMPLED, len(lines))))
    width = Counter(len(lines.cells(index)) for index in sample).most_common(1)[0][0]
    start = next(i for i in range(first, len(lines)) if numeric(i) and len(lines.cells(i)) == width)
    if start and _is_like_row(lines.cells(start - 1), width):
        lines.row(start - 1, width)  # names what is wrong with it
    counted = [list(map(str, range(low, low + width))) for low in (0, 1)]
    start += lines.cells(start) in counted  # pandas numbers the columns
    lines.require(start + 2, "two lines of numbers")
    return start, width


def _is_like_row(cells: list[str], width: int) -> bool:
    """Whether a line is a damaged row, and no title or line of sizes and parameters."""
    marks = [bool(_DECIMAL.fullmatch(cell)) for cell in cells]
    return sum(marks) > 1 and (all(marks[1 - width :]) or (marks[0] and 2 * sum(marks) > width))


def _check_last_number(lines: Lines, start: int) -> None:
    """A file that was cut within its last number still has all its columns."""
    last = [lines.cells(i)[-1] for i in range(max(start, len(lines) - _SAMPLED), len(lines))]
    numbers = [number for cell in last if (number := number_in(cell)) is not None]
    if not lines.text.endswith(last[-1]) or len(numbers) < max(len(last), 4):
        return
    *digits, left = (len(cell.partition(".")[2]) for cell in last)
    *steps, jump = np.abs(np.diff(numbers))
    if left < min(digits) == max(digits) or jump > _JUMP * max(steps):
        warn(
            f"{lines.place(len(lines))}: the file seems truncated within its last number, "
            f"{last[-1]}; copy it again, or end the line if it is whole"
        )


def _chosen(columns: list[int], width: int, name: str) -> list[int]:
    if not columns or min(columns) < 1 or max(columns) > width:
        raise InputError(f"`columns` is {columns}, but {name} has the columns 1 to {width}")
    return [column - 1 for column in columns]


def _with_real_frequencies(table: np.ndarray) -> np.ndarray:
    """The table of a complex array, less the part that its first column, w or i w_n, lacks."""
    if not table[:, 1].any() and _is_monotonic(table[:, 0]):
        return np.delete(table, 1, axis=1)
    return table[:, 1:] if not table[:, 0].any() and _is_even(table[:, 1]) else table


def _is_monotonic(x: np.ndarray) -> bool:
    steps = np.diff(x.real if x.real.any() else x.imag)
    return len(x) > 2 and bool((steps > 0).all() or (steps < 0).all())


def _is_even(x: np.ndarray) -> bool:
    return _is_monotonic(x) and bool(np.ptp(np.diff(x)) < _EVEN * abs(x[1] - x[0]))


def _paired(found: Columns, w: Any, labels: str | None) -> Columns:
    """Complex values from a real table. `labels` is its header, or None if the order is given."""
    table = found.values
    width, own = table.shape[1], table.shape[1] % 2
    counts = labels is not None and not own and any(map(_is_even, table.T[:2]))
    if width < 2 or counts or (w is not None if own else w is None and found.beta is None):
        wanted = "a frequency, and then Re and Im" if w is None else "beside `w`, only Re and Im"
        raise InputError(
            f"{found.place(0)}: there are {width} column(s), but they must be {wanted} of each "
            "element",
            "choose them with $columns; without frequencies, give $w or $beta",
            columns=...,
            w=...,
            beta=...,
        )
    real, imaginary = np.arange(own, width, 2), np.arange(own + 1, width, 2)
    swapped = [1] * own + (np.c_[imaginary, real] + 1).ravel().tolist()
    is_real = np.array([bool(label[1]) for label in _PART.finditer(labels or "")], bool)
    if labelled := len(is_real) == width - own == 2 * is_real.sum():
        real, imaginary = own + np.flatnonzero(is_real), own + np.flatnonzero(~is_real)
    return replace(
        found,
        values=table[:, real] + 1j * table[:, imaginary],
        w=table[:, 0] if own else _given(w, len(table), found.name),
        swapped=None if labelled or labels is None else swapped,
    )


def _given(w: Any, n_w: int, name: str) -> np.ndarray | None:
    if w is None:
        return None
    points = finite_array(w, "w", complex).ravel()
    if len(points) != n_w:
        raise InputError(f"`w` has {len(points)} frequencies, but {name} has {n_w}")
    return points


class _Arrays:
    """The arrays of a NumPy or HDF5 file, by key. That of a ``.npy`` file has the empty key."""

    def __init__(self, path: str, content: Any) -> None:
        self.path, self._content = path, content

    def shapes(self, folder: str) -> dict[str, tuple[int, ...]]:
        """The arrays in one group."""
        if not isinstance(self._content, h5py.File):
            return {key: array.shape for key, array in self._content.items()}
        with hdf5.reading(self.path):
            group = hdf5.find(self._content, folder)
            names = [n for n in hdf5.member_names(group) if _is_stored_here(group, n)]
            nodes = {posixpath.join(folder, name): group[name] for name in names}
            return {k: hdf5.shape_of(n) for k, n in nodes.items() if isinstance(n, h5py.Dataset)}

    def read(self, key: Any) -> np.ndarray:
        """One array, or the part of it that an index after the key takes."""
        if not isinstance(key, str):
            raise InputError(f"`key` is {key!r}; give the name of an array, or two for Re and Im")
        indexed = _INDEXED.fullmatch(key)
        array = self._whole(indexed[1] if indexed else key)
        if array.dtype.names:  # such as (re, im), or named columns
            array = np.stack([array[field] for field in array.dtype.names], axis=-1)
        if indexed:
            words = re.findall(r"-?\d+|:|\.\.\.", indexed[2])
            try:
                array = array[tuple(_SLICES.get(word) or int(word) for word in words)]
            except IndexError:
                raise InputError(
                    f"{key!r} does not fit the shape {array.shape} in {self.path!r}; count from 0"
                ) from None
        with concerning(f"in {self.path!r}, "):
            return finite_array(
                array, key or "the array", complex if np.iscomplexobj(array) else float
            )

    def _whole(self, key: str) -> np.ndarray:
        if not isinstance(self._content, h5py.File):
            if key not in self._content:
                cure = (
                    "leave the name out" if "" in self._content else suggestion(key, self._content)
                )
                raise InputError(f"{self.path!r} has no array {key!r}; {cure}")
            return np.asarray(self._content[key])
        with hdf5.reading(self.path):
            if isinstance(node := hdf5.find(self._content, key), h5py.Group):
                cure = f"{suggestion(key, hdf5.member_names(node))}, or read a Gf with `load`"
                raise InputError(f"{key!r} is a group, and no array", cure)
            return np.asarray(hdf5.read_tree(node))

    def only_self_energy(self) -> str:
        """The key of the one array that can be the self-energy."""
        shapes = self.shapes("")
        keys = [k for k, shape in shapes.items() if np.prod(shape) > 1]
        keys = [k for k in keys if not self._is_axis(k, shapes[k])] if len(keys) > 1 else keys
        keys = list(filter(_SIGMA.search, keys)) if len(keys) > 1 else keys
        if len(keys) != 1:
            listed = ", ".join(f"{key!r} {shape}" for key, shape in list(shapes.items())[:_SAMPLED])
            raise InputError(
                f"{self.path!r} holds {listed or 'no array at its top'}",
                "name the self-energy with $key",
                key=...,
            )
        return keys[0]

    def beside(self, keys: Sequence[str], shape: tuple[int, ...], beta: Any) -> tuple[Any, Any]:
        """The keys of `w` and `beta` in the group of the self-energy, where there is no doubt."""
        shapes = self.shapes(posixpath.dirname(keys[0].partition("[")[0]))
        fitting = [k for k, s in shapes.items() if k not in keys and s and max(s) in shape]
        axes = [k for k in fitting if self._is_axis(k, shapes[k])]
        if len(axes) > 1 or beta is not None:
            axes = [k for k in axes if _FREQUENCY.search(posixpath.basename(k))]
        if len(axes) > 1:
            raise InputError(f"{self.path!r} has the frequencies {axes}; name one with $w", w=...)
        # Real frequencies may come with a temperature too, and only indices need it.
        if beta is None and not (axes and (self.read(axes[0]).real % 1).any()):
            beta = next((k for k in shapes if posixpath.basename(k).lower() == "beta"), None)
        return next(iter(axes), None), beta

    def _is_axis(self, key: str, shape: tuple[int, ...]) -> bool:
        if np.prod(shape) != max(shape):
            return False
        x = self._whole(key).ravel()
        return x.dtype.kind in "iufc" and _is_monotonic(x) and not np.ptp(x.imag * x.real.any())


def _is_stored_here(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _numpy_content(path: str) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file:
            content = np.load(file, allow_pickle=False)
            named = {"": content} if isinstance(content, np.ndarray) else dict(content)
    except Exception as error:  # NumPy passes on those of its parser, of zipfile and of zlib
        if "pickle" in str(error):
            raise InputError(
                f"{path!r} holds Python objects, which could run code and are not read; save "
                "plain arrays, as by numpy.savez(path, w=w, sigma=sigma)"
            ) from None
        raise InputError(f"{path!r} is truncated or damaged ({error}); copy it again") from None
    arrays = {key: value for key, value in named.items() if isinstance(value, np.ndarray)}
    if not arrays:
        raise InputError(f"{path!r} is compressed, or a workbook; unpack it, or save it as text")
    return arrays


def binary_columns(
    path: str, key: Any, w: Any, beta: Any, columns: list[int] | None
) -> Columns | None:
    """The array in a NumPy or HDF5 file, or None for any other file."""
    with ExitStack() as stack:
        if (kind := binary_kind(path)) is None:
            return None
        is_hdf5 = kind == "hdf5"
        content = stack.enter_context(hdf5.open_archive(path)) if is_hdf5 else _numpy_content(path)
        arrays = _Arrays(path, content)
        key = arrays.only_self_energy() if key is None else key
        keys = list(key) if isinstance(key, list | tuple) and len(key) == 2 else [key]
        array, *imaginary = map(arrays.read, keys)
        if imaginary:
            if array.shape != imaginary[0].shape or array.imag.any() or imaginary[0].imag.any():
                raise InputError(f"{keys} in {path!r} are no Re and Im: real, and of one shape")
            array = array + 1j * imaginary[0]
        if w is None and not _has_frequencies(array, columns):
            w, beta = arrays.beside(keys, array.shape, beta)
        w, beta = (arrays.read(x) if isinstance(x, str) else x for x in (w, beta))
    name = f"{key!r} in " * bool(key) + repr(path)
    return _of_array(Columns(name, lambda row: f"{name}, row {row}", array, beta=beta), w, columns)


def binary_kind(path: str) -> str | None:
    """By the content of a file, "numpy", "hdf5" or None."""
    try:
        with open(path, "rb") as file:
            if (start := file.read(6)).startswith((b"\x93NUMPY", b"PK\x03\x04")):
                return "numpy"
        return "hdf5" if start.startswith(b"\x89HDF") or h5py.is_hdf5(path) else None
    except OSError:  # the reader of text says why
        return None


def _has_frequencies(array: np.ndarray, columns: list[int] | None) -> bool:
    if columns is not None:
        return len(columns) % 2 == 1
    return array.ndim == 2 and not np.iscomplexobj(array) and min(array.shape) % 2 == 1


def _of_array(found: Columns, w: Any, columns: list[int] | None) -> Columns:
    """The frequency is along the axis that is as long as `w`, or else along the longest."""
    array, shape = found.values, found.values.shape
    n_w = max(shape, default=0) if w is None else finite_array(w, "w", complex).size
    if shape.count(n_w) != 1 or n_w < 2 or not array.size:
        raise InputError(
            f"{found.name} has shape {shape}, but needs one axis of {n_w} frequencies; check `w`, "
            "and `key`"
        )
    array = np.moveaxis(array, shape.index(n_w), 0)
    array = array.reshape(n_w, *(length for length in array.shape[1:] if length > 1))
    if np.iscomplexobj(array) and array.ndim == 2 and w is None:
        table = _with_real_frequencies(np.ascontiguousarray(array).view(float))
        if table.shape[1] % 2 and columns is None:
            return _paired(replace(found, values=table), w, None)
    if not np.iscomplexobj(array) and array.ndim == 2:
        if columns is not None:
            array = array[:, _chosen(columns, array.shape[1], found.name)]
        return _paired(replace(found, values=array), w, "" if columns is None else None)
    if not np.iscomplexobj(array) and array.shape[1:][-1:] == (2,):
        array = array[..., 0] + 1j * array[..., 1]
    if columns is not None:
        raise InputError(f"{found.name} is no real table; in place of `columns`, index `key`")
    if not np.iscomplexobj(array):
        raise InputError(f"{found.name} is real; give `key` as a pair of arrays, Re and Im")
    if array.ndim > 3 or len(set(array.shape[1:])) > 1:
        raise InputError(
            f"{found.name} has shape {shape}, and so no square matrix at each frequency; take one "
            "spin or iteration with an index after `key`, as in 'sigma[0]' or 'sigma[:, :, :, 0]'"
        )
    values = array if array.ndim > 1 else array[:, None]
    return replace(found, values=values, w=_given(w, n_w, found.name))
