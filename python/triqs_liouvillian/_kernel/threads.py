"""Compilation, and the sharing of k points among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

_MIN_WORK = 2_000_000  # operations below which starting a thread does not pay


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
    n = min(thread_count(), count, 1 + count * work_each // _MIN_WORK)
    if n <= 1:
        task(slice(0, count))
        return
    with ThreadPoolExecutor(n) as pool:
        list(pool.map(task, [slice(count * i // n, count * (i + 1) // n) for i in range(n)]))
