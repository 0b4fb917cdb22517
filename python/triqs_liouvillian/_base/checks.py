"""Checks of arguments."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from operator import attrgetter
from typing import Any

import numpy as np

from .errors import InputError
from .limits import PRINTED


class Parameters:
    """Frozen dataclasses that normalise their own fields, and show those that are set."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        shown = [
            f"{name}=..." if isinstance(value, np.ndarray) else f"{name}={value:.6g}"
            for name, value in values.items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def suggestion(word: object, options: Iterable[str]) -> str:
    """The end of an error message: the option nearest to `word`, and the whole choice."""
    names = list(options)
    lowered = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    listed = ", ".join(map(repr, names[:24])) + (", ..." if len(names) > 24 else "")
    return (f"did you mean {lowered[near[0]]!r}? " if near else "") + f"choose from {listed}"


def one_of(value: object, name: str, options: Iterable[str]) -> str:
    """The option that `value` spells, in any letter case."""
    names = list(options)
    for option in names:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise InputError(f"`{name}` is {value!r}, which is unknown; {suggestion(value, names)}")


def finite_array(value: Any, name: str, dtype: type = float) -> np.ndarray:
    """A read-only copy of `value` as finite numbers of `dtype`: int, float or complex."""
    try:
        array = np.array(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be numbers in rows of equal length") from error
    if array.dtype.kind not in "iufc":
        raise InputError(f"`{name}` must be numbers, not {_brief(value)}")
    bad = ~np.isfinite(array)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(
            f"`{name}` holds NaN or infinity{where} ({bad.sum()} of {array.size} values); "
            "remove or recompute those values"
        )
    if dtype is not complex:
        if array.dtype.kind == "c" and array.imag.any():
            raise InputError(f"`{name}` must be real, but has an imaginary part")
        array = array.real
    if dtype is int and ((array != np.rint(array)).any() or (np.abs(array) > 2**31).any()):
        raise InputError(f"`{name}` must be integers below 2**31, not {_brief(value)}")
    array = array.astype(dtype, order="C", copy=False)
    array.flags.writeable = False
    return array


def real_number(
    value: Any, name: str, *, at_least: float | None = None, above: float | None = None
) -> float:
    """`value` as one finite float within the given bound."""
    array = finite_array(value, name)
    if array.size != 1:
        raise InputError(f"`{name}` must be one number, not {_brief(value)}")
    number = float(array.item())
    if at_least is not None and number < at_least:
        raise InputError(f"`{name}` is {number:g}, but must be at least {at_least:g}")
    if above is not None and number <= above:
        raise InputError(f"`{name}` is {number:g}, but must be above {above:g}")
    return number


def whole_number(value: Any, name: str, *, at_least: int) -> int:
    """`value` as one integer that is not below `at_least`."""
    return int(real_number(finite_array(value, name, int), name, at_least=at_least))


def _brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def same_grid(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two ascending lists of frequencies agree to the digits of a file."""
    step = np.abs(np.diff(a, append=2 * a[-1] - a[0])) if len(a) > 1 else np.abs(a)
    return a.shape == b.shape and bool((np.abs(a - b) <= PRINTED * step).all())


def entry_for(block: str, value: Any, name: str) -> Any:
    """`value` itself, or its entry for `block` if it is given by block."""
    if not isinstance(value, Mapping):
        return value
    by_block = {str(key): entry for key, entry in value.items()}
    if block not in by_block:
        raise InputError(
            f"`{name}` has no entry for block {block!r}; {suggestion(block, by_block)}"
        )
    return by_block[block]


def shaped(tree: Mapping[str, Any], name: str, *shape: int) -> np.ndarray:
    """The stored array `name`, which must have this `shape`."""
    array = finite_array(tree[name], name, complex)
    if array.shape != shape:
        raise InputError(f"`{name}` has shape {array.shape} in place of {shape}")
    return array


def exposed(attribute: str, doc: str) -> Any:
    """A read-only property that shows a private `attribute`."""
    return property(attrgetter(attribute), doc=doc)
