"""A number type for compiled code that holds a whole block of points: 4 momenta by 8 frequencies.

A kernel writes its formula once, with ``+ - * /`` and the functions here, and each operation acts
on all 32 lanes. LLVM splits the lanes over whatever vector registers the processor has. Unlike an
array, such a value can stay in registers from one level of a fraction to the next, and one load of
a table serves four momenta. Products and sums may fuse; otherwise the arithmetic is IEEE's.

Numba's cache watches only a kernel's own file: delete ``__pycache__`` after editing this one.
"""

import operator
from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

N_K, N_Z = 4, 8
N_LANES = N_K * N_Z

_VECTOR = ir.VectorType(ir.DoubleType(), N_LANES)
_ZERO = ir.Constant(_VECTOR, None)
_FUSE = ("contract",)

# Callers leave out the first argument of an intrinsic, which a type checker cannot know.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


def scratch(*shape: int, lanes: int = N_LANES) -> np.ndarray:
    """Zeros for `load` and `store`, (*shape, 2, lanes), that start on a cache line."""
    size = prod(shape) * 2 * lanes
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(*shape, 2, lanes)


class _Lanes(types.Type):
    """The base of the two types that Numba sees."""


class _RealLanes(_Lanes):
    pass


class _ComplexLanes(_Lanes):
    pass


_REAL, _COMPLEX = _RealLanes("real lanes"), _ComplexLanes("complex lanes")


@register_model(_RealLanes)
class _RealModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@register_model(_ComplexLanes)
class _ComplexModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("real", _REAL), ("imag", _REAL)])


class _Parts(NamedTuple):
    """Lanes while code is emitted. Real ones have no `im`."""

    re: Any
    im: Any = None

    def packed(self, builder: Any) -> Any:
        return self.re if self.im is None else cgutils.make_anonymous_struct(builder, self)


def _common(*kinds: Any) -> _Lanes:
    return _COMPLEX if any(isinstance(k, _ComplexLanes | types.Complex) for k in kinds) else _REAL


def _unpacked(builder: Any, kind: Any, value: Any) -> _Parts:
    """The parts of lanes, or of a floating-point number that is copied into all lanes."""
    parts = cgutils.unpack_tuple(builder, value, 2) if _common(kind) == _COMPLEX else [value]
    if isinstance(kind, _Lanes):
        return _Parts(*parts)
    return _Parts(*(_spread(builder, [part]) for part in parts))


def _shuffled(builder: Any, vector: Any, order: Sequence[int]) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(vector, vector, indices)


def _spread(builder: Any, numbers: Sequence[Any]) -> Any:
    """Lanes in which each of `numbers` fills an equal run."""
    vector, run = _ZERO, N_LANES // len(numbers)
    for i, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(i * run))
    return _shuffled(builder, vector, [lane - lane % run for lane in range(N_LANES)])


def _emitter(rule: Callable[..., _Parts]) -> Callable[..., Any]:
    """A rule on `_Parts`, in the form in which Numba asks for code."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_unpacked(builder, *pair) for pair in zip(signature.args, values, strict=True))
        return rule(builder, *operands).packed(builder)

    return emit


def _operator(symbol: Any) -> Callable[[Any], Any]:
    """Let a rule on `_Parts` define `symbol` between lanes, and between lanes and a number."""

    def typer(a: Any, b: Any) -> _Lanes | None:
        return _common(a, b) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    def define(rule: Any) -> Any:
        emit = _emitter(rule)
        type_callable(symbol)(lambda context: typer)
        lower_builtin(symbol, _Lanes, _Lanes)(emit)
        for number in (types.float64, types.complex128):
            lower_builtin(symbol, _Lanes, number)(emit)
            lower_builtin(symbol, number, _Lanes)(emit)
        return rule

    return define


@_operator(operator.add)
@_operator(operator.iadd)
def _add(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    im = builder.fadd(a.im, b.im, flags=_FUSE) if a.im and b.im else a.im or b.im
    return _Parts(builder.fadd(a.re, b.re, flags=_FUSE), im)


@_operator(operator.sub)
@_operator(operator.isub)
def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return _add(builder, a, _Parts(*(builder.fneg(part) for part in b if part)))


@_operator(operator.mul)
def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    def times(x: Any, y: Any) -> Any:
        return builder.fmul(x, y, flags=_FUSE) if x and y else None

    if not (a.im and b.im):
        return _Parts(times(a.re, b.re), times(a.re, b.im) or times(a.im, b.re))
    by_real = _Parts(times(a.re, b.re), times(a.re, b.im))
    return _add(builder, by_real, _Parts(times(builder.fneg(a.im), b.im), times(a.im, b.re)))


@_operator(operator.truediv)
def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    """One real division for a real `a`. It squares `b`, which must lie within 1e-150 to 1e150."""
    if b.im:
        return _multiply(builder, _divide(builder, a, _squared(builder, b)), _conjugate(builder, b))
    return _Parts(*(builder.fdiv(part, b.re) for part in a if part))


def _squared(builder: Any, a: _Parts) -> _Parts:
    return _add(builder, *(_multiply(builder, _Parts(part), _Parts(part)) for part in a))


def _conjugate(builder: Any, a: _Parts) -> _Parts:
    return _Parts(a.re, builder.fneg(a.im))


@_intrinsic
def filled(typing: Any, number: Any) -> Any:
    """A floating-point `number` in every lane."""
    return _common(number)(number), _emitter(lambda builder, a: a)


@_intrinsic
def squared(typing: Any, a: Any) -> Any:
    """``|a|**2`` of complex lanes."""
    return _REAL(_COMPLEX), _emitter(_squared)


@_intrinsic
def conjugate(typing: Any, a: Any) -> Any:
    """Of complex lanes."""
    return _COMPLEX(_COMPLEX), _emitter(_conjugate)


@_intrinsic
def where_less(typing: Any, a: Any, b: Any, if_so: Any, otherwise: Any) -> Any:
    """``where(a < b, if_so, otherwise)``, for real `a` and `b` and two complex choices."""

    def rule(builder: Any, a: _Parts, b: _Parts, yes: _Parts, no: _Parts) -> _Parts:
        less = builder.fcmp_ordered("<", a.re, b.re)
        return _Parts(builder.select(less, yes.re, no.re), builder.select(less, yes.im, no.im))

    return _COMPLEX(_REAL, _REAL, _COMPLEX, _COMPLEX), _emitter(rule)


@_intrinsic
def any_less(typing: Any, a: Any, b: Any) -> Any:
    """Whether ``a < b`` in some lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(N_LANES))
        return cgutils.is_true(builder, bits)

    return types.boolean(_REAL, _REAL), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Sequence[Any]) -> Any:
    """Of ``array[index]``, with zeros for the last axes. Nothing checks the bounds."""
    index = [*index, *[cgutils.intp_t(0)] * (kind.ndim - len(index))]
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, index)


def _halves(context: Any, builder: Any, kind: Any, values: Any, lanes: int) -> list[Any]:
    """The addresses of the real and imaginary lanes at an index into a `scratch` array."""
    index = cgutils.unpack_tuple(builder, values[1])
    first = _address(context, builder, kind, values[0], index)
    vector = ir.VectorType(ir.DoubleType(), lanes).as_pointer()
    return [builder.bitcast(builder.gep(first, [cgutils.intp_t(i)]), vector) for i in (0, lanes)]


def _index(index: Any) -> Any:
    return types.UniTuple(types.intp, len(index))


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The complex lanes at the tuple `index` of a `scratch` array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = _halves(context, builder, array, values, N_LANES)
        return _Parts(*(builder.load(half, align=8) for half in halves)).packed(builder)

    return _COMPLEX(array, _index(index)), emit


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Put the complex `value` where `load` finds it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        halves = _halves(context, builder, array, values, N_LANES)
        for part, half in zip(_unpacked(builder, value, values[2]), halves, strict=True):
            builder.store(part, half, align=8)

    return types.none(array, _index(index), value), emit


@_intrinsic
def along_z(typing: Any, strip: Any, index: Any) -> Any:
    """Lanes that vary with frequency alone, from a `scratch` array of `N_Z` lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = _halves(context, builder, strip, values, N_Z)
        order = list(range(N_Z)) * N_K
        parts = (_shuffled(builder, builder.load(half, align=8), order) for half in halves)
        return _Parts(*parts).packed(builder)

    return _COMPLEX(strip, _index(index)), emit


@_intrinsic
def split(typing: Any, source: Any, index: Any, target: Any, place: Any) -> Any:
    """Copy `N_Z` adjacent complex numbers into a `scratch` array of `N_Z` lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(
            context, builder, source, values[0], cgutils.unpack_tuple(builder, values[1])
        )
        pairs = ir.VectorType(ir.DoubleType(), 2 * N_Z).as_pointer()
        numbers = builder.load(builder.bitcast(first, pairs), align=8)
        for part, half in enumerate(_halves(context, builder, target, values[2:], N_Z)):
            builder.store(_shuffled(builder, numbers, range(part, 2 * N_Z, 2)), half, align=8)

    return types.none(source, _index(index), target, _index(place)), emit


@_intrinsic
def along_k(typing: Any, array: Any, index: Any) -> Any:
    """Lanes that vary with momentum alone: ``array[k : k + N_K, ...]`` for `index` = (k, ...).

    Lanes beyond the array's end repeat its last momentum.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        k, *rest = cgutils.unpack_tuple(builder, values[1])
        shape = context.make_array(array)(context, builder, values[0]).shape
        last = builder.sub(builder.extract_value(shape, 0), cgutils.intp_t(1))
        numbers = []
        for step in range(N_K):
            row = builder.add(k, cgutils.intp_t(step))
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            numbers.append(builder.load(_address(context, builder, array, values[0], [row, *rest])))
        if _common(array.dtype) == _REAL:
            return _spread(builder, numbers)
        parts = zip(*(cgutils.unpack_tuple(builder, n, 2) for n in numbers), strict=True)
        return _Parts(*(_spread(builder, part) for part in parts)).packed(builder)

    return _common(array.dtype)(array, _index(index)), emit


@_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line of ``array[index]``. An index beyond the end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        index = cgutils.unpack_tuple(builder, values[1])
        address = _address(context, builder, array, values[0], index)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        to_write, keep_near, data = map(cgutils.int32_t, (1, 3, 1))
        builder.call(
            function, [builder.bitcast(address, cgutils.voidptr_t), to_write, keep_near, data]
        )

    return types.none(array, _index(index)), emit
