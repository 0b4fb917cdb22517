"""Text files as programs, editors and spreadsheets save them, and the numbers on their lines."""

import codecs
import csv
import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base.errors import InputError
from .._base.limits import within_memory
from .hdf5 import require_file

_BYTES_HELD = 8  # of memory for each byte of a file: its text, its lines and its numbers
_SHOWN = 40  # characters of a line or a cell in a message
_PACKED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04")
_COMMENT = re.compile(r"(?:[#!]|//|^[ \t]*[%@&`]).*", re.MULTILINE)
#: What a spreadsheet writes in place of a number, which must not pass for a comment.
_FAILED = re.compile(r"#(?:N/A|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!)")
#: Those round one number stay, to be refused: they mark an error bar, or an accountant's minus.
_BRACKETS = re.compile(r"(\([\d.]+\))|[()\[\]{}\"'|]")
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": "", "\ufeff": ""})
_DECIMAL_COMMAS = re.compile(r"(?:[-+]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?(?:\s+|$)){2,}")
#: Fortran's fixed widths leave no space before a sign, and Python writes none in 1.0-2.0j.
_JOINED = re.compile(r"(?<=[\d.])(?=[-+](?:\d*\.\d|\d[\d.]*(?:[eE][-+]?\d+)?j))")
#: Fortran may mark an exponent by D or Q, and drops the letter before one of three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdDqQ]([-+]?\d+)|([-+]\d{3}))?j?", re.ASCII
)


def read_text(path: str) -> str:
    """The text of a file in any Unicode encoding, with plain line ends.

    The bytes of a legacy code page become surrogates, which do no harm in a comment.
    """
    require_file(path)
    within_memory(_BYTES_HELD * os.path.getsize(path) / 16, repr(path), "is this the file?")
    try:
        with open(path, "rb") as file:
            raw = file.read()
    except OSError as error:
        raise InputError(f"{path!r} cannot be read ({error.strerror})") from None
    if raw.startswith(_PACKED):
        raise InputError(f"{path!r} is compressed, or a workbook; unpack it, or save it as text")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:  # UTF-16 with no mark: these files start with an ASCII character
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeError as error:
        raise InputError(f"{path!r} is no text ({error}); save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def cells_of(line: str) -> list[str]:
    """The entries of a line, between spaces, commas or semicolons. A complex one makes two."""
    line = line.translate(_PLAIN).strip()
    if ";" in line or _DECIMAL_COMMAS.fullmatch(line):
        line = line.replace(",", ".").replace(";", ",")
    elif '"' in line:
        with suppress(csv.Error):
            quoted = next(csv.reader([re.sub(r'"\s+"', '","', line)], skipinitialspace=True))
            line = ",".join(cell if "." in cell else cell.replace(",", ".") for cell in quoted)
    line = _JOINED.sub(" ", _BRACKETS.sub(lambda found: found[1] or " ", line)).strip(", \t")
    return re.split(r"\s*,\s*|\s+", line) if line else []


def number_in(cell: str) -> float | None:
    """The finite number that `cell` spells, or None."""
    if not (found := _NUMBER.fullmatch(cell)):
        return None
    number = float(f"{found[1]}e{found[2] or found[3] or 0}")
    return number if math.isfinite(number) else None


class Lines:
    """The lines of a file that are neither blank nor comments. Errors name the file's own line."""

    def __init__(self, path: str) -> None:
        self.path, self.text = path, read_text(path)
        lines = _COMMENT.sub("", _FAILED.sub("NaN", self.text)).split("\n")
        self._numbers = [n for n, line in enumerate(lines) if line.strip(' \t\f\xa0,;"')]
        self._lines = [lines[n] for n in self._numbers]

    def __len__(self) -> int:
        return len(self._lines)

    def place(self, index: int) -> str:
        """The opening of a message about a line. One past the end stands for the last."""
        number = self._numbers[min(index, len(self) - 1)] if self._numbers else 0
        return f"{self.path!r}, line {number + 1}"

    def error(self, index: int, cause: str, cure: str = "restore it from a copy") -> InputError:
        """An error about a line."""
        return InputError(f"{self.place(index)}: {cause}", cure)

    def require(self, count: int, what: str) -> None:
        """Refuse a file that ends before `count` lines, which hold `what`."""
        if count > len(self):
            cure = "copy it again, or wait until it is written"
            raise self.error(count, f"the file is truncated, and ends before {what}", cure)

    def above(self, index: int) -> str:
        """The nearest line with letters above this one, be it a comment: a table's labels."""
        before = self.text.split("\n", self._numbers[index])[:-1]
        return next((line for line in reversed(before) if re.search("[A-Za-z]", line)), "")

    def cells(self, index: int) -> list[str]:
        """The entries of a line."""
        return cells_of(self._lines[index])

    def row(
        self, index: int, width: int | None = None, columns: Sequence[int] | None = None
    ) -> list[float]:
        """The numbers in these `columns` of a line, which must have `width` entries."""
        cells = self.cells(index)
        if width not in (None, len(cells)):
            shown = self._lines[index].strip()[:_SHOWN]
            cure = "mend the line, or put # before it if it is a comment"
            if index == len(self) - 1:
                cure = f"if the file is truncated, copy it again, else {cure}"
            raise self.error(index, f"{shown!r} has {len(cells)} column(s), not {width}", cure)
        numbers = []
        for column in range(len(cells)) if columns is None else columns:
            if (number := number_in(cells[column])) is None:
                cause = f"column {column + 1} holds {cells[column][:_SHOWN]!r}, no finite number"
                raise self.error(index, cause, "mend it, or put # before a comment")
            numbers.append(number)
        return numbers

    def table(
        self, indices: Sequence[int], width: int, columns: Sequence[int] | None = None
    ) -> np.ndarray:
        """`row` for each of these lines."""
        with suppress(ValueError):  # NumPy reads a plain file thirty times faster
            table = np.loadtxt([self._lines[i] for i in indices], ndmin=2, comments=None)
            if table.shape == (len(indices), width) and np.isfinite(table).all():
                return table if columns is None else table[:, list(columns)]
        return np.array([self.row(index, width, columns) for index in indices])
