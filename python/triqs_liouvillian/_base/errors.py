"""The package's error and warning. Each holds a cause and a cure, for Python or a job to word."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from string import Template
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
#: What the reading of damaged data may raise.
DAMAGE = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError)


class Choice(Enum):
    """The objects that a cure may recommend, as Python spells them."""

    CHAIN = "Chain()"
    CHAIN_OF_DEPTH = "Chain(depth=...)"
    LOG_CHAIN = "LogChain()"
    GAUSSIAN = "Gaussian(width)"
    MAXENT = "MaxEnt()"


class Message(str):
    """A `cause` and its `cure`, in which ``$name`` stands for one of the arguments `settings`.

    They may be given apart, or as the one sentence "cause; cure" that the message reads as.

    Examples
    --------
    >>> Message("the block is twice too large", "pass $nambu", nambu=True)
    'the block is twice too large; pass `nambu=True`'
    """

    cause: str
    cure: str
    settings: dict[str, Any]

    def __new__(cls, cause: str, cure: str = "", **settings: Any) -> "Message":
        if isinstance(cause, Message):
            return cause
        if not cure:
            cause, _, cure = str(cause).partition("; ")
        message = super().__new__(cls, _worded(cause, cure, settings, _as_argument))
        message.cause, message.cure, message.settings = cause, cure, settings
        return message

    def worded(self, spelling: Callable[[str, Any], str]) -> str:
        """The text, with each setting written as ``spelling(name, value)``."""
        return _worded(self.cause, self.cure, self.settings, spelling)

    def about(self, place: str) -> "Message":
        """The same message, opened by `place`."""
        return Message(place + self.cause, self.cure, **self.settings)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""

    def __init__(self, cause: str = "", cure: str = "", **settings: Any) -> None:
        self.message = Message(cause, cure, **settings)
        super().__init__(self.message)


class LiouvillianWarning(UserWarning):
    """A doubt about the input or the result, which did not stop the work."""


def warn(cause: str, cure: str = "", **settings: Any) -> None:
    """Issue a `LiouvillianWarning` that points at the caller's line, outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(LiouvillianWarning(Message(cause, cure, **settings)), stacklevel=level)


@contextmanager
def concerning(place: str) -> Iterator[None]:
    """Open the message of any `InputError` with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message.about(place)) from None


def _worded(
    cause: str, cure: str, settings: dict[str, Any], spelling: Callable[[str, Any], str]
) -> str:
    text = f"{cause}; {cure}" if cure else cause
    words = {name: spelling(name, value) for name, value in settings.items()}
    return Template(text).safe_substitute(words) if settings else text


def _as_argument(name: str, value: Any) -> str:
    if value is ...:
        return f"`{name}=`"
    return f"`{name}={value.value if isinstance(value, Choice) else repr(value)}`"
