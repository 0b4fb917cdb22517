"""The package's error and warning, and the argument checks that raise them."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class LiouvillianWarning(UserWarning):
    """A doubt about the input or the result, which did not stop the work."""


def warn(message: str) -> None:
    """Issue a `LiouvillianWarning` that points at the caller's line, outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LiouvillianWarning, stacklevel=level)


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
