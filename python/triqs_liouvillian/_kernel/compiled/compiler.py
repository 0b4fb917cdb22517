"""Compiling and caching, and the width of the processor's vectors."""

import platform
import zlib
from collections.abc import Callable
from functools import cache, partial
from math import prod
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding  # type: ignore[import-untyped]
from numba.extending import intrinsic

from ..._version import __version__
from .lanes import emit


def _vector_registers() -> tuple[int, int]:
    """The numbers in a register, and the registers, of the processor that Numba compiles for."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return 2, 32  # NEON, and POWER's VSX
    features = vars(numba.config)["CPU_FEATURES"]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return (8, 32) if "+avx512f" in features.split(",") else (4, 16)


WIDTH, REGISTERS = _vector_registers()

#: Numba watches only the file of the function that it compiles. So this enters each cache's name.
_STAMP = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    + f"{__version__} {WIDTH}".encode()
)

#: The kernels that have been asked for, by name and constants: how each is written, and its code.
_WRITERS: dict[str, Callable[..., None]] = {}
KERNELS: dict[str, Any] = {}


def compiled(function: Any, name: str | None = None) -> Callable[..., Any]:
    """`function` under Numba: without the interpreter's lock, and cached where a cache can be."""
    name = name or function.__name__
    function = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    function.__qualname__ = f"{name}_{_STAMP:08x}"
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        KERNELS[name] = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the home directory is writable
        KERNELS[name] = numba.njit(**options)(function)
    return KERNELS[name]  # type: ignore[no-any-return]


@intrinsic(prefer_literal=True)
def _written(typing: Any, name: Any, arguments: Any) -> Any:
    writer = _WRITERS[name.literal_value]

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # Otherwise the vectors that find no register are stored across two cache lines.
        builder.function.attributes.alignstack = 8 * WIDTH
        builder.function.attributes.add("nounwind")  # llvmlite prints no empty set of attributes
        emit(writer, context, builder, arguments, values[1])

    return numba.types.none(name, arguments), code


@cache
def kernel(writer: Callable[..., None], *constants: int) -> Callable[..., None]:
    """The code that ``writer(*constants, *arguments)`` emits, as a function of the arguments."""
    name = "_".join([writer.__name__.strip("_"), *map(str, constants)])
    _WRITERS[name] = partial(writer, *map(int, constants))

    def run(*arguments: Any) -> None:
        _written(name, arguments)  # type: ignore[call-arg]

    return compiled(run, name)


def operand(a: Any, dtype: type = complex) -> np.ndarray:
    """A contiguous, read-only view: Numba compiles anew for each other kind of array."""
    view: np.ndarray = np.ascontiguousarray(a, dtype).view()
    view.flags.writeable = False
    return view


def room(*shape: int) -> np.ndarray:
    """Memory for complex `Cells` of this width and shape, which starts on a cache line."""
    memory = np.empty(2 * prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :]
