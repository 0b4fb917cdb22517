"""The tolerances that all modules share, and the sizes past which a request is refused."""

import os
from typing import Any

from .errors import InputError

# A relative difference means nothing below these, in a number that comes
EPS = 1e-14  # from one operation,
EXACT = 1e-12  # from a few,
ROUNDING = 1e-9  # from a long calculation,
PRINTED = 1e-6  # from a text file, in which Wannier90 gives six decimals,
TYPED = 1e-3  # or from the keyboard, as 0.333 does.
TINY = 1e-100  # keeps a denominator from zero, and its square within the range of a float
AT_ONCE = 2**21  # complex numbers in a temporary array that is neither slow nor large

# These lie well above real use.
MAX_CLUSTER_SIZE = 1024  # rows of the cluster self-energy: sites times orbitals
MAX_FREQUENCIES = 2_000_000
MAX_LEVELS = 20_000
MAX_POLES = 20_000
MAX_HARMONICS = 10_000
MAX_MOMENTA = 100_000_000
MAX_ARCHIVE_DEPTH = 64  # nested groups
MAX_ARCHIVE_OBJECTS = 1_000_000  # groups and arrays under one key
MAX_JOB_BYTES = 10_000_000


def within_limit(count: float, limit: int, what: str, cure: str, **settings: Any) -> None:
    """Refuse `count` of `what` if that is more than `limit`."""
    if count > limit:
        cause = f"{count:,.0f} {what} are more than the limit of {limit:,}"
        raise InputError(cause, cure, **settings)


def within_memory(n_complex: float, what: str, cure: str) -> None:
    """Refuse an array of `n_complex` numbers that is larger than the machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):  # a system that does not tell
        return
    if 16 * n_complex > memory:
        raise InputError(
            f"{what} would take {16 * n_complex / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB; {cure}"
        )


def values_within_memory(n_k: int, n_w: int, each: float) -> None:
    """Refuse `each` complex numbers at `n_k` momenta and `n_w` frequencies, if they cannot fit."""
    within_memory(
        float(n_k) * n_w * each,
        f"{n_k:,} k points at {n_w:,} frequencies",
        "use fewer k points, or fewer frequencies through `result.at(w)`",
    )
