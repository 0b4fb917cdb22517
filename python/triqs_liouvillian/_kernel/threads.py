"""Compilation, and the sharing of k points among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numba

_MIN_WORK = 2_000_000  # operations below which handing work to a thread does not pay


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under Numba: without the interpreter's lock, and cached where a cache can be."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the home directory is writable
        return numba.njit(**options)(function)


def thread_count() -> int:
    """Numba's number of threads, and no more than ``OMP_NUM_THREADS``."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    available = numba.get_num_threads()
    return max(1, min(available, int(asked))) if asked.isdigit() else available


def in_threads(task: Callable[[slice], object], count: int, work_each: int) -> None:
    """Run `task` on slices that together cover ``range(count)``.

    Plain threads, unlike Numba's parallel loops, survive a fork and may be started from several
    of the user's threads at once.
    """
    least = -(-_MIN_WORK // max(1, work_each))
    n_threads = min(thread_count(), count // least)
    if n_threads <= 1:
        task(slice(0, count))
        return
    # Pieces shrink towards the end, so that the threads finish together even if one is slow.
    edges = [0]
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + min(left, max(least, left // (2 * n_threads))))
    pieces = iter([slice(*pair) for pair in pairwise(edges)])

    def work() -> None:
        for piece in pieces:
            task(piece)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(n_threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Waking a thread is faster than starting one. A forked `process` needs threads of its own."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="triqs_liouvillian")
