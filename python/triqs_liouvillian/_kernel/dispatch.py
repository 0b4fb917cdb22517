"""The choice between a kernel's plain NumPy form and its compiled twin."""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any, TypeVar, cast

from .._base.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

#: What went wrong with Numba in this process, if anything did.
failures: list[str] = []


@cache
def _compiled() -> Any:
    return import_module(".compiled", __package__)


def accelerated(plain: Function) -> Function:
    """`plain`, replaced by the function of the same name in the folder `compiled`.

    Numba is imported at the first call. If it is missing, or fails at anything that `plain` can do,
    all kernels go on in NumPy.
    """

    @wraps(plain)
    def either(*arguments: Any, **options: Any) -> Any:
        if failures:
            return plain(*arguments, **options)
        try:
            twin = getattr(_compiled(), plain.__name__)
            return twin(*arguments, **options)
        except (MemoryError, Warning):
            raise
        except Exception as error:
            failure = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        values = plain(*arguments, **options)
        failures.append(failure)
        if failures[0] is failure:  # another thread may have met it too
            warn(
                f"Numba cannot run the compiled loops ({failure}), so plain NumPy gives the same "
                "numbers, but up to 50 times more slowly; install a version of Numba that this "
                "package was tested with, as `pip install 'numba<0.69'` does"
            )
        return values

    return cast(Function, either)
