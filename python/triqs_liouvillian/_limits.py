"""Sizes past which a request is refused at once. All lie well above real use."""

from ._errors import InputError

MAX_CLUSTER_SIZE = 1024  # rows of the cluster self-energy: sites times orbitals
MAX_FREQUENCIES = 2_000_000
MAX_LEVELS = 20_000
MAX_POLES = 20_000


def within_limit(count: float, limit: int, what: str, cure: str) -> None:
    """Refuse `count` of `what` if that is more than `limit`."""
    if count > limit:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {limit:,}; {cure}")
