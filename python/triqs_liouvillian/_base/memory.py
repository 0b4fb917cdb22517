"""A short memory for costly steps that later calls on the same result would repeat."""

from collections import defaultdict, deque
from functools import partial
from typing import Any

_RECENT = 3  # values of each kind


class Memory:
    """The last few values of each kind, by a key that holds all on which the value depends.

    Numbers and bytes in a key are compared by value, and anything else by identity.
    """

    def __init__(self) -> None:
        self._kept: dict[str, deque[tuple[Any, Any]]] = defaultdict(partial(deque, maxlen=_RECENT))

    def recalled(self, kind: str, key: tuple[Any, ...]) -> Any:
        """What was kept under `key`, or None."""
        for old, value in list(self._kept[kind]):
            pairs = zip(old, key, strict=True)
            if all(a is b or (isinstance(a, float | bytes) and a == b) for a, b in pairs):
                return value
        return None

    def keep(self, kind: str, key: tuple[Any, ...], value: Any) -> None:
        self._kept[kind].append((key, value))
