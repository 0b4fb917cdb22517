"""The values of a job: given in place, by block, or as a path in the input archive."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import h5py
import numpy as np

from .._archive import load_from
from .._errors import InputError, finite_array, real_number, suggestion, whole_number
from .._limits import MAX_FREQUENCIES, within_limit
from .job_file import known_keys, require

_NUMBER = re.compile(r"[-+(). eE\d]*\d[-+(). eE\dijIJ]*")


class Values:
    """Looks up what a job gives as a path in the open archive `file`."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def load(self, path: Any, name: str) -> Any:
        """The entry at `path`, which the key `name` gave."""
        if not isinstance(path, str):
            raise InputError(f"`{name}` is {path!r}, but must be a path in the archive, in quotes")
        try:
            return load_from(self._file, path.strip())
        except InputError as error:
            raise InputError(f"`{name}`: {error}") from None

    def numbers(self, value: Any, name: str) -> Any:
        """A number, nested lists of them, or a dict of these by block."""
        if isinstance(value, dict):
            return {block: self.numbers(item, name) for block, item in value.items()}
        if isinstance(value, str):
            try:
                return self.load(value, name)
            except InputError:
                if not _NUMBER.fullmatch(value):
                    raise
        return literal(value, name)

    def frequencies(self, value: Any, name: str) -> np.ndarray:
        """Real frequencies from a list, a path, or a table of `min`, `max` and `n`."""
        if not isinstance(value, dict):
            return np.atleast_1d(finite_array(self.numbers(value, name), name))
        grid = self.table(value, name, ["min", "max", "n"], ["min", "max", "n"])
        low = real_number(grid["min"], f"{name}.min")
        high = real_number(grid["max"], f"{name}.max", above=low)
        real_number(high - low, f"{name}.max - {name}.min")
        n = whole_number(grid["n"], f"{name}.n", at_least=2)
        within_limit(n, MAX_FREQUENCIES, "frequencies", f"lower `{name}.n`")
        return np.linspace(low, high, n)

    def table(self, value: Any, name: str, keys: list[str], needed: list[str]) -> dict[str, Any]:
        """The numbers in a small table with these `keys`."""
        table = known_keys(value, keys, f"`{name}`")
        require(table, needed, f"`{name}`")
        return {key: self.numbers(item, f"{name}.{key}") for key, item in table.items()}


def by_block(build: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """``build(**arguments)``; or a dict of these by block, if some argument is given by block."""
    split = {name: value for name, value in arguments.items() if isinstance(value, Mapping)}
    if not split:
        return build(**arguments)
    blocks = list(dict.fromkeys(block for value in split.values() for block in value))
    for name, value in split.items():
        if not value:
            raise InputError(f"`{name}` is an empty table; give a value, or one for each block")
        for block in blocks:
            if block not in value:
                raise InputError(
                    f"`{name}` has no entry for block {block!r}; {suggestion(block, value)}"
                )
    return {
        block: build(**{**arguments, **{name: value[block] for name, value in split.items()}})
        for block in blocks
    }


def literal(value: Any, name: str) -> Any:
    """A number, or nested lists of them. TOML has no complex ones, so these come in quotes."""
    if isinstance(value, list):
        return [literal(item, name) for item in value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    try:
        number = complex(value.lower().replace(" ", "").replace("i", "j"))
    except (AttributeError, ValueError):
        raise InputError(
            f'`{name}` holds {value!r}, which is no number such as 2, 0.5 or "0.5-2j"'
        ) from None
    return number if number.imag else number.real
