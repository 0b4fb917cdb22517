"""Numbers and loops from which a kernel writes its own machine code.

A kernel is a Python function that runs once, while Numba compiles. Its ``+ - * /`` on `Lanes`
compute nothing: each emits one instruction for a whole vector of points. So the kernel reads like
its formula, and its matrices can stay in registers from one level of a fraction to the next.

`loop` unrolls if its bounds are Python's integers, and otherwise emits a loop whose body Python
passes through once. What must outlive a pass therefore lives in `Cells`, not in a Python variable.
Products and sums may fuse; otherwise the arithmetic is IEEE's. Nothing checks an index.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils

_FUSE = ("contract",)
_REAL, _WHOLE = ir.DoubleType(), ir.IntType(64)
_EXPONENT, _SIGN = 0x7FF << 52, 1 << 63

#: Where the instructions go. Numba compiles under a lock, so one serves all threads.
_code: Any = None


def emit(kernel: Callable[..., None], context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """Run `kernel` on a tuple of Numba's arrays and integers."""
    global _code
    _code = builder

    def wrapped(kind: Any, value: Any) -> Any:
        if not isinstance(kind, types.Array):
            return Index(context.cast(builder, value, kind, types.int64))
        assert kind.is_c_contig
        view = context.make_array(kind)(context, builder, value)
        shape = [Index(n) for n in cgutils.unpack_tuple(builder, view.shape)]
        return Array(view.data, shape, kind.dtype)

    kernel(*map(wrapped, kinds, cgutils.unpack_tuple(builder, values)))


def _whole(n: Any) -> Any:
    return n.value if isinstance(n, Index) else _WHOLE(n)


class Index:
    """An integer that is known only when the kernel runs."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def of(cls, n: Any) -> "Index":
        return cls(_whole(n))

    def __neg__(self) -> "Index":
        return Index.of(0) - self

    def __add__(self, other: Any) -> "Index":
        return Index(_code.add(self.value, _whole(other), flags=["nsw"]))

    def __sub__(self, other: Any) -> "Index":
        return Index(_code.sub(self.value, _whole(other), flags=["nsw"]))

    def __mul__(self, other: Any) -> "Index":
        return Index(_code.mul(self.value, _whole(other), flags=["nsw"]))

    def __floordiv__(self, other: int) -> "Index":
        return Index(_code.sdiv(self.value, _whole(other)))

    def __lt__(self, other: Any) -> Any:
        return _code.icmp_signed("<", self.value, _whole(other))

    def __gt__(self, other: Any) -> Any:
        return _code.icmp_signed(">", self.value, _whole(other))

    def equals(self, other: Any) -> Any:
        return _code.icmp_signed("==", self.value, _whole(other))

    __radd__, __rmul__ = __add__, __mul__


def choice(condition: Any, yes: Any, no: Any) -> Index:
    """One of two integers."""
    return Index(_code.select(condition, _whole(yes), _whole(no)))


def lesser(a: Any, b: Any) -> Index:
    """The smaller of two integers."""
    return choice(Index.of(a) < b, a, b)


def loop(start: Any, stop: Any, step: Any = 1, passes: int = 1) -> Iterator[Any]:
    """``range(start, stop, step)``, where a step below zero must be a Python integer.

    The machine's loop takes so many `passes` at once.
    """
    if all(isinstance(n, int) for n in (start, stop, step)):
        yield from range(start, stop, step)
        return
    counter, downwards = Counter(start), isinstance(step, int) and step < 0
    with _repeated(lambda: counter.get() > stop if downwards else counter.get() < stop, passes):
        yield counter.get()
        counter.set(counter.get() + step)


def while_positive(counter: "Counter") -> Any:
    """``while counter > 0``, for a ``with`` statement."""
    return _repeated(lambda: counter.get() > 0, 1)


@contextmanager
def _repeated(condition: Callable[[], Any], passes: int) -> Iterator[None]:
    head, body, after = (_code.append_basic_block() for _ in range(3))
    _code.branch(head)
    _code.position_at_end(head)
    _code.cbranch(condition(), body, after)
    _code.position_at_end(body)
    yield
    # LLVM's own choice would unroll short loops too, which slows both them and the compiler.
    count = _code.module.add_metadata(["llvm.loop.unroll.count", ir.IntType(32)(passes)])
    hints = _code.module.add_metadata([head.name])
    hints.operands = (hints, count)
    _code.branch(head).set_metadata("llvm.loop", hints)
    _code.position_at_end(after)


@contextmanager
def when(condition: Any) -> Iterator[None]:
    """``if condition``; for a comparison of lanes, if it holds in any of them."""
    if isinstance(condition.type, ir.VectorType):
        bits = _code.bitcast(condition, ir.IntType(condition.type.count))
        condition = cgutils.is_true(_code, bits)
    with _code.if_then(condition):
        yield


class Counter:
    """An integer variable."""

    def __init__(self, value: Any) -> None:
        self._address = cgutils.alloca_once(_code, _WHOLE)
        self.set(value)

    def get(self) -> Index:
        return Index(_code.load(self._address))

    def set(self, value: Any) -> None:
        _code.store(_whole(value), self._address)


def _vector(n: int, kind: Any = _REAL) -> Any:
    return ir.VectorType(kind, n)


def _shuffled(a: Any, order: Sequence[int], b: Any = None) -> Any:
    indices = ir.Constant(_vector(len(order), ir.IntType(32)), list(order))
    return _code.shuffle_vector(a, b or a, indices)


def _joined(pieces: Sequence[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    a, b = _joined(pieces[:half]), _joined(pieces[half:])
    return _shuffled(a, range(2 * a.type.count), b)


def _tiled(a: Any, n: int) -> Any:
    return a if a.type.count == n else _shuffled(a, [i % a.type.count for i in range(n)])


def _paired(operation: Callable[..., Any], a: Any, b: Any, **options: Any) -> Any:
    n = max(a.type.count, b.type.count)
    return operation(_tiled(a, n), _tiled(b, n), **options)


def _plus(a: Any, b: Any) -> Any:
    return _paired(_code.fadd, a, b, flags=_FUSE) if a and b else a or b


def _times(a: Any, b: Any) -> Any:
    return _paired(_code.fmul, a, b, flags=_FUSE) if a and b else None


def _minus(a: Any) -> Any:
    return a and _code.fneg(a, flags=_FUSE)


def _intrinsic(name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature, name = ir.FunctionType(kind, [kind] * len(vectors)), f"llvm.{name}.v{kind.count}f64"
    return _code.call(cgutils.get_or_insert_function(_code.module, signature, name), vectors)


class Lanes:
    """A vector of numbers; a part that is None is zero. A shorter one is repeated as needed."""

    def __init__(self, re: Any, im: Any = None) -> None:
        self.re, self.im = re, im

    @classmethod
    def of(cls, x: Any) -> "Lanes":
        """`x` itself, or a Python number as one lane."""
        if isinstance(x, Lanes):
            return x
        re, im = (ir.Constant(_vector(1), [float(part)]) for part in (x.real, x.imag))
        return cls(re if x.real or not x.imag else None, im if x.imag else None)

    @classmethod
    def joined(cls, values: Sequence["Lanes"]) -> "Lanes":
        """Single lanes side by side. Their number must be a power of two."""
        parts = [value.re for value in values], [value.im for value in values]
        return cls(*(_joined(part) for part in parts if part[0]))

    @property
    def real(self) -> "Lanes":
        return Lanes(self.re)

    @property
    def imag(self) -> "Lanes":
        return Lanes(self.im)

    def __neg__(self) -> "Lanes":
        return Lanes(_minus(self.re), _minus(self.im))

    def __add__(self, other: Any) -> "Lanes":
        other = Lanes.of(other)
        return Lanes(_plus(self.re, other.re), _plus(self.im, other.im))

    def __sub__(self, other: Any) -> "Lanes":
        return self + -Lanes.of(other)

    def __rsub__(self, other: Any) -> "Lanes":
        return -self + other

    def __mul__(self, other: Any) -> "Lanes":
        return Lanes(None).plus_product(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def plus_product(self, a: Any, b: Any) -> "Lanes":
        """``self + a * b``, in an order in which every product fuses with a sum."""
        a, b = Lanes.of(a), Lanes.of(b)
        re = _plus(_plus(self.re, _times(_minus(a.im), b.im)), _times(a.re, b.re))
        return Lanes(re, _plus(_plus(self.im, _times(a.im, b.re)), _times(a.re, b.im)))

    def conjugate(self) -> "Lanes":
        return Lanes(self.re, _minus(self.im))

    def squared(self) -> "Lanes":
        """``|self|**2``, fused in a fixed order, so that equal pivots have equal inverses."""
        if not (self.re and self.im):
            return Lanes(_times(self.re or self.im, self.re or self.im))
        n = max(self.re.type.count, self.im.type.count)
        re, im = _tiled(self.re, n), _tiled(self.im, n)
        return Lanes(_intrinsic("fmuladd", re, re, _times(im, im)))

    def inverse(self) -> "Lanes":
        """By one real division. It squares the number, which must lie within 1e-150 to 1e150."""
        factor = Lanes(_paired(_code.fdiv, Lanes.of(1).re, self.squared().re))
        return factor * self.conjugate()

    def __lt__(self, other: Any) -> Any:
        return _paired(lambda a, b: _code.fcmp_ordered("<", a, b), self.re, Lanes.of(other).re)

    def __gt__(self, other: Any) -> Any:
        return Lanes.of(other) < self

    def is_outside(self, low: float, high: float) -> Any:
        """Which real lanes are not strictly between the two numbers, NaN included."""
        return _code.not_(_code.and_(self > low, self < high))

    def __abs__(self) -> "Lanes":
        """Of real lanes."""
        return self._by_bits(lambda bits: _code.and_(bits, bits.type(_SIGN - 1)))

    def inverse_scale(self) -> "Lanes":
        """The power of two that brings real lanes to between 1 and 2, and so rounds nothing."""
        return self._by_bits(
            lambda bits: _code.sub(bits.type(2046 << 52), _code.and_(bits, bits.type(_EXPONENT)))
        )

    def rounded(self) -> "Lanes":
        """The nearest integers to real lanes."""
        return Lanes(_intrinsic("rint", self.re))

    def stretched(self, n: int) -> "Lanes":
        """Each lane n times in a row."""
        order = [i // n for i in range(n * self.re.type.count)]
        return Lanes(*(_shuffled(part, order) for part in (self.re, self.im) if part))

    def _by_bits(self, change: Callable[[Any], Any]) -> "Lanes":
        bits = _code.bitcast(self.re, _vector(self.re.type.count, _WHOLE))
        return Lanes(_code.bitcast(change(bits), self.re.type))


def where(condition: Any, yes: Any, no: Any) -> Lanes:
    """Lane by lane, a choice between two real or two complex values."""
    yes, no = Lanes.of(yes), Lanes.of(no)
    n = max(getattr(condition.type, "count", 1), yes.re.type.count)
    pairs = (yes.re, no.re), (yes.im, no.im)
    return Lanes(*(_code.select(condition, _tiled(a, n), _tiled(b, n)) for a, b in pairs if a))


def _offset(index: Any, shape: Sequence[Any]) -> Any:
    """The place of `index` in C order, with zeros for any axes that it leaves out."""
    index = index if isinstance(index, tuple) else (index,)
    total = index[0] if index else 0
    for axis, length in enumerate(shape[1:], start=1):
        total = total * length + (index[axis] if axis < len(index) else 0)
    return total


class Array:
    """An argument of a kernel. An element is an `Index`, or `Lanes` with one lane."""

    def __init__(self, data: Any, shape: Sequence[Any], dtype: Any) -> None:
        self.shape, self._dtype = tuple(shape), dtype
        self._parts = 2 if isinstance(dtype, types.Complex) else 1
        self._data = _code.bitcast(data, _REAL.as_pointer())

    def ending_in(self, *lengths: Any) -> "Array":
        """The same array, with the lengths of its last axes known to be these."""
        return Array(self._data, [*self.shape[: -len(lengths)], *lengths], self._dtype)

    def shifted(self, *index: Any) -> "Array":
        """The same array, with all indices counted from `index`."""
        return Array(self.address(index, _REAL), self.shape, self._dtype)

    def address(self, index: Any, kind: Any) -> Any:
        place = _whole(_offset(index, self.shape) * self._parts)
        return _code.bitcast(_code.gep(self._data, [place], inbounds=True), kind.as_pointer())

    def __getitem__(self, index: Any) -> Any:
        if isinstance(self._dtype, types.Integer):
            return Index(_code.load(self.address(index, _WHOLE)))
        first = self.address(index, _vector(1))
        return Lanes(*(_code.load(_code.gep(first, [_WHOLE(i)])) for i in range(self._parts)))

    def __setitem__(self, index: Any, value: Index) -> None:
        _code.store(value.value, self.address(index, _WHOLE))

    def run(self, index: Any, n: int) -> Lanes:
        """The n real numbers from `index` on."""
        return Lanes(_code.load(self.address(index, _vector(n)), align=8))

    def put_run(self, index: Any, value: Lanes) -> None:
        _code.store(value.re, self.address(index, value.re.type), align=8)

    def gathered(self, indices: Sequence[Any]) -> Lanes:
        """One element in each lane. Their number must be a power of two."""
        n, numbers = self._parts, _joined([self.run(index, self._parts).re for index in indices])
        return Lanes(*(_shuffled(numbers, range(part, n * len(indices), n)) for part in range(n)))

    def scatter(self, indices: Sequence[Any], value: Lanes) -> None:
        """The reverse of `gathered`."""
        n = len(indices)
        parts = [_tiled(part, n) for part in (value.re, value.im)[: self._parts]]
        for lane, index in enumerate(indices):
            self.put_run(
                index, Lanes(_shuffled(parts[0], [lane, n + lane][: self._parts], parts[-1]))
            )


class Cells:
    """Variables that each hold `width` lanes, in an array of `shape`.

    If Python knows the shape they are registers, as far as these go. Otherwise they take `room`, an
    array of real numbers that is large enough.
    """

    def __init__(
        self, width: int, *shape: Any, room: Array | None = None, real: bool = False
    ) -> None:
        self._shape, self._kind = (*shape, 2 - real), _vector(width)
        if all(isinstance(n, int) for n in shape):
            whole = cgutils.alloca_once(_code, ir.ArrayType(self._kind, prod(self._shape)))
            self._first = _code.bitcast(whole, _REAL.as_pointer())
        else:
            assert room is not None
            self._first = room.address((), _REAL)

    def _addresses(self, index: Any) -> list[Any]:
        first, width = _offset(index, self._shape), self._kind.count
        places = (_whole((first + part) * width) for part in range(self._shape[-1]))
        found = (_code.gep(self._first, [place], inbounds=True) for place in places)
        return [_code.bitcast(address, self._kind.as_pointer()) for address in found]

    def __getitem__(self, index: Any) -> Lanes:
        return Lanes(*(_code.load(address, align=8) for address in self._addresses(index)))

    def __setitem__(self, index: Any, value: Any) -> None:
        value = Lanes.of(value)
        for address, part in zip(self._addresses(index), (value.re, value.im), strict=False):
            _code.store(_tiled(part or Lanes.of(0).re, self._kind.count), address, align=8)
