"""The results of several blocks, by name."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError, suggestion
from ._observables import hartree_fock, occupation, stability
from ._output import stored
from ._output.triqs import block_gf, register_with_hdf_archive
from ._result import Result
from ._schemes.problem import Problem
from ._schemes.report import Report
from ._schemes.solution import Solution
from ._selfenergy.frequencies import N_IW


class BlockReport(dict[str, Report]):
    """The report of each block. Print it."""

    def __repr__(self) -> str:
        return "\n".join(
            f"block {name!r}\n{textwrap.indent(str(report), '  ')}" for name, report in self.items()
        )


class BlockResult(Mapping[str, Result]):
    """A read-only mapping from block name to `Result`. `interpolate` makes it.

    Its methods are those of `Result`, applied to all blocks: arrays come as a dict by block, and
    numbers of electrons are summed. Cuts, maps and contours are asked of one block.
    """

    _hdf5_format_ = "LiouvillianBlockResult"

    def __init__(self, blocks: Mapping[str, Result]) -> None:
        self._blocks = dict(blocks)

    def __getitem__(self, name: str) -> Result:
        if name not in self._blocks:
            raise KeyError(f"no block {name!r}; {suggestion(name, self._blocks)}")
        return self._blocks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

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
        return BlockReport(self._each(lambda block: block.report))

    def self_energy(
        self, k: ArrayLike, *, comm: Any = None, progress: bool = False
    ) -> dict[str, np.ndarray]:
        """Sigma_k(w) of each block."""
        return self._each(lambda block: block.self_energy(k, comm=comm, progress=progress))

    def green(
        self, k: ArrayLike, *, comm: Any = None, progress: bool = False
    ) -> dict[str, np.ndarray]:
        """G_k(w) of each block."""
        return self._each(lambda block: block.green(k, comm=comm, progress=progress))

    def spectral_function(
        self, k: ArrayLike, *, orbitals: Any = None, summed: bool = True
    ) -> dict[str, np.ndarray]:
        """A(k, w) of each block."""
        return self._each(lambda b: b.spectral_function(k, orbitals=orbitals, summed=summed))

    def cumulant(self, k: ArrayLike) -> dict[str, np.ndarray]:
        """M_k(w) of each block."""
        return self._each(lambda block: block.cumulant(k))

    def local_green(
        self, kmesh: Any = None, *, comm: Any = None, progress: bool = False
    ) -> dict[str, np.ndarray]:
        """The local G of each block."""
        return self._each(lambda block: block.local_green(kmesh, comm=comm, progress=progress))

    def dos(
        self,
        kmesh: Any = None,
        *,
        orbitals: Any = None,
        summed: bool = True,
        comm: Any = None,
        progress: bool = False,
    ) -> dict[str, np.ndarray]:
        """The density of states of each block."""
        return self._each(
            lambda block: block.dos(
                kmesh, orbitals=orbitals, summed=summed, comm=comm, progress=progress
            )
        )

    def sigma_wk(
        self, kmesh: Any, order: str = "wk", *, comm: Any = None, progress: bool = False
    ) -> Any:
        """Sigma as a TRIQS ``BlockGf``."""
        return block_gf(
            self._each(lambda block: block.sigma_wk(kmesh, order, comm=comm, progress=progress))
        )

    def g_wk(
        self, kmesh: Any, order: str = "wk", *, comm: Any = None, progress: bool = False
    ) -> Any:
        """G as a TRIQS ``BlockGf``."""
        return block_gf(
            self._each(lambda block: block.g_wk(kmesh, order, comm=comm, progress=progress))
        )

    def at(self, w: Any) -> "BlockResult":
        """All blocks at other frequencies."""
        return BlockResult(self._each(lambda block: block.at(w)))

    def matsubara(self, beta: float, n_iw: int = N_IW) -> "BlockResult":
        """All blocks on a Matsubara mesh."""
        return BlockResult(self._each(lambda block: block.matsubara(beta, n_iw)))

    def with_mu(self, mu: float) -> "BlockResult":
        """All blocks at one chemical potential."""
        return BlockResult(self._each(lambda block: block.with_mu(mu)))

    def unfolded(self) -> "BlockResult":
        """All blocks in the original lattice's zone."""
        return BlockResult(self._each(lambda block: block.unfolded()))

    def density(
        self,
        beta: float | None = None,
        *,
        kmesh: Any = None,
        comm: Any = None,
        progress: bool = False,
    ) -> float:
        """Electrons per unit cell in all blocks together."""
        return sum(
            block.density(beta, kmesh=kmesh, comm=comm, progress=progress)
            for block in self.values()
        )

    def luttinger_count(self, kmesh: Any = None) -> float:
        """The Luttinger count of all blocks together."""
        return sum(block.luttinger_count(kmesh) for block in self.values())

    def chemical_potential(
        self, density: float, beta: float | None = None, *, kmesh: Any = None
    ) -> float:
        """The one mu at which all blocks together hold `density` electrons."""
        return occupation.chemical_potential(self._problems(), density, beta, kmesh)

    def hartree_fock(
        self,
        interaction: Mapping[Any, ArrayLike],
        beta: float | None = None,
        *,
        degeneracy: int | None = None,
        kmesh: Any = None,
    ) -> "BlockResult":
        """All blocks with the self-consistent Hartree-Fock term, to which each contributes."""
        found = hartree_fock.hartree_fock(self._problems(), interaction, beta, degeneracy, kmesh)
        statics = (problem.static for problem in found)
        return BlockResult(self._each(lambda block: block._changed(static=next(statics))))

    def stability(self, w_max: float | None = None) -> float:
        """The worst block's `Result.stability`."""
        return stability.stability([block._solution for block in self.values()], w_max)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return stored.blocks_to_tree(self._each(lambda block: block._solution))

    @classmethod
    def __factory_from_dict__(cls, name: str, tree: dict[str, Any]) -> "BlockResult":
        return cls(
            {key: Result(solution) for key, solution in stored.blocks_from_tree(tree).items()}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self.__factory_from_dict__, ("", self.__reduce_to_dict__())

    def _problems(self) -> list[Problem]:
        return [block._solution.problem for block in self.values()]

    def _each(self, function: Callable[[Result], Any]) -> dict[str, Any]:
        return {name: function(block) for name, block in self.items()}


def solutions_of(result: Result | BlockResult) -> dict[str | None, Solution]:
    """The state of each block by name; a result with no blocks has the name None."""
    if isinstance(result, Result):
        return {None: result._solution}
    if isinstance(result, BlockResult):
        return {name: block._solution for name, block in result.items()}
    raise InputError(f"`result` must come from `interpolate`, and be no {type(result).__name__}")


register_with_hdf_archive(Result, BlockResult)
