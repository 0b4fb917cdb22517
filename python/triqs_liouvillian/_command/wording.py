"""The cures that name a Python call, as a job would carry them out."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._base.errors import InputError, LiouvillianWarning, Message

_IN_A_JOB = {
    r"(give )?`interpolate` (a small|more) `broadening`": r"\1[interpolation] \2 `broadening`",
    r"give `interpolate` \$continuation": "add $continuation",
    r"ask `unfolded\(\)`": "set `unfold = true` in [output]",
    r"ask before `unfolded\(\)`": "leave out `unfold` in [output]",
}


def reworded(message: Message) -> Message:
    """`message` with the job's keys in its cure."""
    cure = message.cure
    for call, keys in _IN_A_JOB.items():
        cure = re.sub(call, keys, cure)
    return message if cure == message.cure else Message(message.cause, cure, **message.settings)


@contextmanager
def in_job_words() -> Iterator[None]:
    """Reword this package's errors and warnings."""
    try:
        with _passing_through(reworded):
            yield
    except InputError as error:
        # In place, since the error knows whether the other ranks have heard of it.
        error.message = reworded(error.message)
        error.args = (error.message,)
        raise


@contextmanager
def recorded() -> Iterator[list[str]]:
    """The texts of this package's warnings, which are still shown."""
    texts: list[str] = []

    def note(message: Message) -> Message:
        texts.append(str(reworded(message)))
        return message

    with _passing_through(note):
        yield texts


@contextmanager
def _passing_through(change: Callable[[Message], Message]) -> Iterator[None]:
    before = warnings.showwarning

    def show(message: Any, *arguments: Any, **keywords: Any) -> None:
        if isinstance(message, LiouvillianWarning) and isinstance(message.args[0], Message):
            message = LiouvillianWarning(change(message.args[0]))
        before(message, *arguments, **keywords)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = before
