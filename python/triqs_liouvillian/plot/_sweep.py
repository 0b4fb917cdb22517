"""Transport at several temperatures: the numbers behind a figure, and behind a job's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import finite_array, real_number, whole_number
from .._base.errors import InputError
from .._base.limits import EXACT, ROUNDING
from .._block_result import BlockResult
from .._compare import Comparison
from .._observables.transport import check_conducts
from .._result import Result
from ._canvas import one_block

_NAMED = 24  # letters: beyond so many, blocks are counted and not listed


@dataclass(frozen=True)
class Sweep:
    """One result for each inverse temperature `beta`, whose blocks count `degeneracy` times.

    `counted` says in words what is summed. Each method gives an array whose first axis is `beta`'s.
    """

    results: list[Result | BlockResult]
    beta: np.ndarray
    counted: str
    degeneracy: int = 1
    kmesh: Any = None

    @classmethod
    def of(cls, source: Any, beta: Any, kmesh: Any, degeneracy: Any, block: str | None) -> "Sweep":
        """That of one result at all temperatures, or of a list with a result for each."""
        beta, degeneracy = checked_betas(beta), whole_number(degeneracy, "degeneracy", at_least=1)
        listed = list(source) if isinstance(source, list | tuple) else [source] * len(beta)
        if len(listed) != len(beta):
            raise InputError(
                f"there are {len(listed)} results, but {len(beta)} values of `beta`; give each "
                "result its own"
            )
        results = [summed_blocks(one, block) for one in listed]
        words = {counted(one, degeneracy) for one in results}
        if len(words) > 1:
            raise InputError(
                f"the results differ in what they count ({' and '.join(sorted(words))}); give all "
                "the same blocks"
            )
        return cls(results, beta, words.pop(), degeneracy, kmesh)

    @property
    def geometry(self) -> Any:
        return self.results[0]._states()[0].geometry

    @property
    def is_frozen(self) -> bool:
        """Whether one self-energy stands for several temperatures."""
        return len(set(self.beta)) > len({id(one._states()[0]) for one in self.results})

    def conductivity(self, omega: Any, **sharing: Any) -> np.ndarray:
        return self.degeneracy * self._each("conductivity", omega, **sharing)

    def resistivity(self, **sharing: Any) -> np.ndarray:
        return self.inverted(self.conductivity(0.0, **sharing)[:, 0])

    def hall_coefficient(self, **sharing: Any) -> np.ndarray:
        return self._each("hall_coefficient", **sharing) / self.degeneracy

    def thermopower(self, **sharing: Any) -> np.ndarray:
        return self._each("thermopower", **sharing)

    def inverted(self, sigma: np.ndarray) -> np.ndarray:
        """The inverses of dc conductivities. They are infinite along what does not conduct."""
        units = self.geometry.lattice.units
        for tensor in sigma:
            check_conducts(tensor, abs(np.linalg.det(units)) ** (1 / len(units)), "resistivity")
        levels, axes = np.linalg.eigh(sigma)
        closed = np.abs(levels) <= EXACT * np.abs(levels).max(axis=1, keepdims=True)
        rho = np.einsum("tan,tn,tbn->tab", axes, ~closed / np.where(closed, 1, levels), axes)
        blocked = np.einsum("tan,tn,tbn->tab", axes, closed, axes)
        return np.where(np.abs(blocked) > ROUNDING, np.copysign(np.inf, blocked), rho)

    def _each(self, method: str, *arguments: Any, **sharing: Any) -> np.ndarray:
        # From the hottest, which needs the widest window, so that a refusal comes first.
        found = {
            n: getattr(self.results[n], method)(*arguments, self.beta[n], self.kmesh, **sharing)
            for n in np.argsort(self.beta)
        }
        return np.array([found[n] for n in sorted(found)])


def sweeps(
    source: Any, beta: Any, kmesh: Any, degeneracy: Any, block: str | None
) -> dict[str, Sweep]:
    """The sweep of each result of a comparison by name; any other `source` has an empty one."""
    named = source if isinstance(source, Comparison) else {"": source}
    return {name: Sweep.of(one, beta, kmesh, degeneracy, block) for name, one in named.items()}


def checked_betas(beta: Any) -> np.ndarray:
    """One or several inverse temperatures as an array. Infinity is T = 0."""
    listed = list(beta) if np.iterable(beta) and not isinstance(beta, str | Mapping) else [beta]
    if not listed:
        raise InputError("`beta` is empty; give an inverse temperature, or a list of them")
    return np.array(
        [np.inf if np.array_equal(b, np.inf) else real_number(b, "beta", above=0) for b in listed]
    )


def checked_omega(omega: Any) -> np.ndarray:
    """The photon's energies in ascending order."""
    given = np.atleast_1d(finite_array(omega, "omega"))
    if given.ndim != 1 or len(np.unique(given)) < 3:
        raise InputError(
            "a curve needs three or more frequencies, and `omega` is no range but the list of "
            "them; give them all"
        )
    return np.unique(given)


def summed_blocks(result: Any, block: str | None) -> Result | BlockResult:
    """All blocks of `result`, or the one of this name."""
    if not isinstance(result, BlockResult):
        return one_block(result, block)
    return result if block is None else BlockResult({block: one_block(result, block)})


def counted(result: Result | BlockResult, degeneracy: int = 1) -> str:
    """What a sum over the blocks of `result` holds, if each is taken `degeneracy` times."""
    if isinstance(result, Result):
        words = "both spins" if result.cluster._spinful else "one spin"
    elif len(result) == 1:
        words = f"block {next(iter(result))}"
    else:
        names = " + ".join(result)
        words = f"blocks {names}" if len(names) <= _NAMED else f"sum of {len(result)} blocks"
    if degeneracy == 1:
        return words + " only" * words.startswith("block ")
    return f"{degeneracy} \N{MULTIPLICATION SIGN} ({words})"
