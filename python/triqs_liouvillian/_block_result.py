"""The results of several blocks, by name."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from types import FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import entry_for, real_number, suggestion
from ._base.errors import InputError
from ._base.parallel import Ranks
from ._io import stored
from ._io.archive import register
from ._io.triqs_objects import block_gf
from ._observables.density import chemical_potential, shifted_mus
from ._observables.hartree_fock import hartree_fock
from ._observables.reliability import stability
from ._observables.response import Response
from ._observables.uncertainty import estimated_error
from ._result import Result, at_mu
from ._schemes.block import Block
from ._schemes.report import Report


class BlockReport(dict[str, Report]):
    """The report of each block. Print it."""

    def __repr__(self) -> str:
        return "\n".join(
            f"block {name!r}\n{textwrap.indent(str(report), '  ')}" for name, report in self.items()
        )


class ByName(Mapping[str, Any]):
    """A read-only mapping, which answers an unknown name with the nearest."""

    _entry = "result"

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Any:
        if name not in self._entries:
            raise KeyError(f"no {self._entry} {name!r}; {suggestion(name, self._entries)}")
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class BlockResult(ByName, Response):
    """A read-only mapping from block name to `Result`. `interpolate` makes it.

    It has every method of `Result`, applied to all blocks. Results come as a `BlockResult`, TRIQS
    objects as a ``BlockGf``, numbers of electrons as their sum, and all else as a dict by block.
    Transport and the Chern number are those of all blocks together.
    """

    _hdf5_format_ = "LiouvillianBlockResult"
    _entry = "block"

    def __init__(self, blocks: Mapping[str, Result]) -> None:
        super().__init__(blocks)

    def __repr__(self) -> str:
        return f"<BlockResult: {', '.join(map(repr, self))}>"

    @property
    def w(self) -> np.ndarray:
        """The frequencies that the blocks share."""
        first, *others = self.values()
        if not all(np.array_equal(first.w, other.w) for other in others):
            raise InputError("the blocks have different frequencies; ask one of them for its `w`")
        return first.w

    @property
    def report(self) -> BlockReport:
        """The report of each block. Print it."""
        return BlockReport({name: result.report for name, result in self.items()})

    def with_mu(self, mu: float | Mapping[str, float]) -> "BlockResult":
        """All blocks at another chemical potential, or at one for each.

        Where the blocks' own differ, as in a field, a number is the new mean of them.
        """
        mus = [real_number(entry_for(name, mu, "mu"), "mu") for name in self]
        mus = mus if isinstance(mu, Mapping) else shifted_mus(self._states(), mus[0])
        return self._of(at_mu(self._states(), list(map(float, mus))))

    def members(self) -> dict[str, "BlockResult"]:
        """All blocks under each of the schemes of `Result.members`."""
        found = {name: result.members() for name, result in self.items()}
        schemes = next(iter(found.values()))
        return {s: BlockResult({name: found[name][s] for name in self}) for s in schemes}

    def chemical_potential(
        self, density: float, beta: float | None = None, *, kmesh: Any = None, comm: Any = None
    ) -> float:
        """The mu for `with_mu` at which all blocks together hold `density` electrons."""
        with Ranks(comm) as ranks:
            return chemical_potential(self._states(), density, beta, kmesh, ranks)

    def hartree_fock(
        self,
        interaction: Mapping[Any, ArrayLike],
        beta: float | None = None,
        *,
        degeneracy: int | None = None,
        kmesh: Any = None,
        comm: Any = None,
    ) -> "BlockResult":
        """All blocks with the self-consistent Hartree-Fock term, to which each contributes."""
        with Ranks(comm) as ranks:
            blocks = hartree_fock(self._states(), interaction, beta, degeneracy, kmesh, ranks)
        return self._of(blocks)

    def estimated_error(
        self, w_max: float | None = None, resolution: float = 0.0, *, comm: Any = None
    ) -> float:
        """`Result.estimated_error` of all blocks together, each counting by its weight."""
        with Ranks(comm) as ranks:
            return estimated_error(self._states(), w_max, resolution, ranks)

    def stability(self, w_max: float | None = None, *, comm: Any = None) -> float:
        """The worst block's `Result.stability`."""
        with Ranks(comm) as ranks:
            return stability(self._states(), w_max, ranks)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return stored.blocks_to_tree(dict(zip(self, self._states(), strict=True)))

    @classmethod
    def __factory_from_dict__(cls, name: str, tree: dict[str, Any]) -> "BlockResult":
        return cls({key: Result(block) for key, block in stored.blocks_from_tree(tree).items()})

    __reduce__ = Result.__reduce__  # type: ignore[assignment]

    def _of(self, blocks: list[Block]) -> "BlockResult":
        return BlockResult(dict(zip(self, map(Result, blocks), strict=True)))

    def _states(self) -> list[Block]:
        return [result._block for result in self.values()]

    if TYPE_CHECKING:  # the methods that are added below

        def __getattr__(self, name: str) -> Callable[..., Any]: ...


def _for_all_blocks(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `Result` as one of `BlockResult`."""

    @wraps(method)
    def applied(self: BlockResult, *arguments: Any, **keywords: Any) -> Any:
        values = {name: method(result, *arguments, **keywords) for name, result in self.items()}
        if method in (Result.density, Result.luttinger_count):
            return sum(values.values())
        if method in (Result.g_wk, Result.sigma_wk):
            return block_gf(values)
        return BlockResult(values) if method.__annotations__["return"] == "Result" else values

    return applied


for _name, _method in vars(Result).items():
    if isinstance(_method, FunctionType) and _name[0] != "_" and _name not in vars(BlockResult):
        setattr(BlockResult, _name, _for_all_blocks(_method))

register(Result, BlockResult)
stored.open_earlier_homes(__package__)
