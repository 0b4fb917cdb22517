"""The entries of an archive, as ``inspect`` notes them."""

from dataclasses import dataclass, field
from typing import Literal

from .._selfenergy.frequencies import Frequencies

Kind = Literal[
    "function", "poles", "green poles", "lattice", "result", "value", "group", "unreadable"
]


@dataclass(frozen=True)
class Function:
    """A ``Gf`` without its values. `axis` is None unless a self-energy can live on the mesh."""

    mesh: str
    points: tuple[int, ...]
    target: tuple[int, ...]
    axis: Frequencies | None

    def __str__(self) -> str:
        target = "x".join(map(str, self.target)) or "scalar"
        text = f"{target} on {self.mesh}, {' x '.join(map(str, self.points))} points"
        if self.axis is None:
            return text
        if self.axis.beta is not None:
            return f"{text}, beta = {self.axis.beta:g}"
        return f"{text} from {self.axis.w[0]:g} to {self.axis.w[-1]:g}"


@dataclass(frozen=True)
class Entry:
    """What is at `path`. A function has its `blocks`; that of a lone ``Gf`` is named ""."""

    path: str
    kind: Kind
    text: str
    blocks: dict[str, Function] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The last part of the path, in lower case."""
        return self.path.rpartition("/")[2].lower()
