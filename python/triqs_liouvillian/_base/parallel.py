"""The sharing of k points among the ranks of an MPI communicator, and among threads.

Nothing here imports MPI. Without a communicator, nothing is collective.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from itertools import islice, pairwise
from operator import length_hint
from threading import Lock, Thread
from typing import Any

import numpy as np

from .errors import InputError

_ANNOUNCED = "_known_to_all_ranks"
_BLAS_HELD = Lock()
#: Among how many tasks of `in_pairs` the threads are divided just now.
_SIBLINGS = ContextVar("siblings", default=1)
_MIN_WORK = 2_000_000  # operations below which handing work to a thread does not pay


@dataclass(frozen=True)
class Ranks:
    """The ranks of `comm`, an mpi4py communicator or None, with or without a `progress` bar.

    All exchanges happen in a ``with`` block on this object. An error on one rank is then raised on
    all, so that none waits.
    """

    comm: Any = None
    progress: bool = False
    #: The seconds before a bar appears.
    delay: float = 0.0

    def __post_init__(self) -> None:
        if self.comm is not None and not hasattr(self.comm, "allgather"):
            raise InputError(
                f"`comm` must be an mpi4py communicator, such as MPI.COMM_WORLD or "
                f"triqs.utility.mpi.world, not {type(self.comm).__name__}"
            )

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return self.comm is None or self.comm.rank == 0

    def __enter__(self) -> "Ranks":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Every exchange starts with `_agree`, so wherever the others are, they hear of `error`."""
        if error is None:
            self._agree()
        elif self.comm is not None and not hasattr(error, _ANNOUNCED):
            setattr(error, _ANNOUNCED, True)
            message = getattr(error, "message", str(error) or repr(error))
            self.comm.allgather((isinstance(error, InputError | OSError), message))

    def shared(
        self,
        function: Callable[[slice], np.ndarray],
        batches: Iterable[slice],
        label: str,
        *,
        to_all: bool = True,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each batch with its values, of which each rank computes a part.

        Unless `to_all`, only the leader is given anything.
        """
        for batch, values in self._my_shares(function, batches, label):
            if self.comm is None:
                yield batch, values
                continue
            self._agree()
            parts = self.comm.allgather(values) if to_all else self.comm.gather(values)
            if parts is not None:
                yield batch, np.concatenate([part for part in parts if part is not None])

    def total(self, function: Callable[[slice], Any], batches: Iterable[slice], label: str) -> Any:
        """The sum of `function` over the batches, on every rank."""
        parts = self._my_shares(function, batches, label)
        total = sum(part for _, part in parts if part is not None)
        self._agree()
        return total if self.comm is None else sum(self.comm.allgather(total))

    def leaders(self, value: Any) -> Any:
        """The leader's `value`, on every rank."""
        self._agree()
        return value if self.comm is None else self.comm.bcast(value)

    def check_same(self, *facts: Any) -> None:
        """Refuse a collective call that the ranks make with different arguments."""
        if self.comm is not None:
            self._agree()
            if any(other != facts for other in self.comm.allgather(facts)):
                raise InputError(
                    "the ranks of `comm` ask for different k points or results; make the same "
                    "call on every rank, or leave `comm` out"
                )

    def _my_shares(
        self, function: Callable[[slice], Any], batches: Iterable[slice], label: str
    ) -> Iterator[tuple[slice, Any]]:
        return in_pairs(lambda b: (b, self._my_share(function, b)), self.watched(batches, label))

    def _my_share(self, function: Callable[[slice], Any], batch: slice) -> Any:
        rank, size = (0, 1) if self.comm is None else (self.comm.rank, self.comm.size)
        start, stop = (
            batch.start + (batch.stop - batch.start) * r // size for r in (rank, rank + 1)
        )
        return function(slice(start, stop)) if stop > start else None

    def watched(self, batches: Iterable[slice], label: str) -> Iterator[slice]:
        """`batches`, with the progress bar if one is wanted."""
        if not (self.progress and self.leads):
            yield from batches
            return
        from tqdm import tqdm

        batches = list(batches)
        with tqdm(
            total=sum(b.stop - b.start for b in batches),
            desc=label,
            unit="k",
            leave=False,
            delay=self.delay,
        ) as bar:
            for batch in batches:
                yield batch
                bar.update(batch.stop - batch.start)

    def _agree(self) -> None:
        """Wait for all ranks, and raise the error of any that has failed."""
        if self.comm is None:
            return
        for rank, failure in enumerate(self.comm.allgather(None)):
            if failure is not None:
                expected, text = failure
                error = (
                    InputError(text) if expected else RuntimeError(f"rank {rank} failed: {text}")
                )
                setattr(error, _ANNOUNCED, True)
                raise error


ALONE = Ranks()


def thread_count() -> int:
    """The least of the limits that Numba, the environment and the affinity mask set."""
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    # Asking for Numba's number would start its threading layer, which breaks forks and fixes the
    # start method of multiprocessing. `set_num_threads` starts it too, so then it was not called.
    with suppress(KeyError, AttributeError, ValueError):
        numba = sys.modules["numba"]
        numba.threading_layer()
        limits.append(numba.get_num_threads())
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (asked := os.environ.get(name, "").split(",")[0].strip()).isdecimal():
            limits.append(int(asked))
    return max(1, min(limits) // _SIBLINGS.get())


def in_threads(task: Callable[[slice], object], count: int, work_each: int) -> None:
    """Run `task` on slices that together cover ``range(count)``.

    Plain threads, unlike Numba's parallel loops, may be started from several of the user's threads
    at once. None outlives the call, so a later fork finds the process as the user left it.
    """
    least = -(-_MIN_WORK // max(1, work_each))
    n_threads = min(thread_count(), count // least) if count >= 2 * least else 1
    if n_threads <= 1:
        task(slice(0, count))
        return
    # Pieces shrink towards the end, so that the threads finish together even if one is slow.
    edges = [0]
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + min(left, max(least, left // (2 * n_threads))))
    pieces = iter([slice(*pair) for pair in pairwise(edges)])
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for piece in pieces:
                if not errors:
                    task(piece)
        except BaseException as error:
            errors.append(error)

    helpers: list[Thread] = []
    # Starting takes time, in which the first helpers may have taken all the pieces.
    while len(helpers) < n_threads - 1 and length_hint(pieces):
        helper = Thread(target=work, name="triqs_liouvillian")
        try:
            helper.start()
        except RuntimeError:  # the system's limit is reached, or Python is shutting down
            break
        helpers.append(helper)
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]


@cache
def _blas() -> Any:
    """What controls BLAS's threads. Only speed depends on it, so it may be missing."""
    with suppress(ImportError):
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")
    return None


@contextmanager
def _serial_blas() -> Iterator[None]:
    """BLAS's idle threads spin on the cores that ours need. Whoever comes first restores them."""
    with ExitStack() as stack:
        if _blas() and _BLAS_HELD.acquire(blocking=False):
            stack.callback(_BLAS_HELD.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def in_pairs(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """``map(function, items)``, two at a time where there are threads for it.

    So the NumPy between the kernels gains a second thread too. More would multiply the memory; the
    kernels use the others. No result depends on the number of threads.
    """
    rest = iter(items)

    def both(pair: list[Any]) -> list[Any]:
        contexts = [copy_context() for _ in pair]

        def one(place: slice) -> None:
            for i in range(place.start, place.stop):
                contexts[i].run(_SIBLINGS.set, 2 * _SIBLINGS.get())
                pair[i] = contexts[i].run(function, pair[i])

        with _serial_blas():
            in_threads(one, 2, _MIN_WORK)
        return pair

    for first in rest:
        second = list(islice(rest, int(thread_count() > 1)))
        yield from both([first, *second]) if second else [function(first)]
