"""The blocks of points in which a kernel covers momentum and frequency, and their linear algebra.

A block holds some momenta by some frequencies, one point in each lane. It should be large enough
to hide the latency of the arithmetic, and small enough to stay in the registers.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..._base.parallel import in_threads
from ..loops import INFINITESIMAL
from .compiler import WIDTH
from .lanes import Array, Cells, Index, Lanes, lesser, loop, when, where

_SLACK = 8


def unrolled(m: int, most: int = 3) -> int:
    """The size for which a kernel is compiled: m, or 0 for the one that loops over any size.

    Unrolling takes the compiler a time that grows as m^3, a second for m = 3.
    """
    return m if m <= most else 0


def block_shape(n_k: int, n_z: int, vectors: int) -> tuple[int, int]:
    """The momenta and frequencies in a block of so many `vectors`, such that few lanes idle."""
    if 2 * n_k <= WIDTH and n_z > WIDTH:
        return 1, vectors * WIDTH
    return (2 * WIDTH, vectors // 2) if vectors > 2 and n_z >= vectors else (vectors * WIDTH, 1)


def over_plane(
    task: Callable[..., object], n_k: int, n_z: int, shape: tuple[int, int], work: int
) -> None:
    """Run ``task(first k, end of k, first z, end of z)`` on regions that cover all points.

    `work` counts the operations at one point.
    """
    (height, width), work = shape, work * shape[0] * shape[1]
    rows, columns = -(-n_k // height), -(-n_z // width)

    def by_k(part: slice) -> None:
        task(part.start * height, min(part.stop * height, n_k), 0, n_z)

    def by_z(part: slice) -> None:
        task(0, n_k, part.start * width, min(part.stop * width, n_z))

    if rows >= min(columns, 16):
        in_threads(by_k, rows, columns * work)
    else:
        in_threads(by_z, columns, rows * work)


def consecutive(first: Index, n: int, stop: Index) -> list[Index]:
    """n indices from `first` on. Those beyond `stop` repeat the last, and so redo its work."""
    return [first, *(lesser(first + i, stop - 1) for i in range(1, n))]


def runs(first: Index, stop: Index, n: int, twice: bool) -> Iterator[list[Index]]:
    """The `consecutive` indices of each block. A short loop body gains if it is emitted `twice`.

    Only its second copy, for the last block, then has to mind the end.
    """
    last = first + (stop - first) // n * n if twice and n > 1 else first
    if last is not first:
        for i in loop(first, last, n):
            yield [i + j for j in range(n)]
    for i in loop(last, stop, n):
        yield consecutive(i, n, stop)


def of_k(array: Array, ks: Sequence[Index], *rest: Any) -> Lanes:
    """``array[k, *rest]`` in a block. The momentum runs fastest, so these lanes just repeat."""
    return array.gathered([(k, *rest) for k in ks])


def of_z(array: Array, ks: Sequence[Index], zs: Sequence[Index], *rest: Any) -> Lanes:
    """``array[z, *rest]`` in a block."""
    return by_frequency([array[(z, *rest)] for z in zs], len(ks))


def by_frequency(values: Sequence[Lanes], height: int) -> Lanes:
    """The lanes of a block with so many momenta, from one value for each frequency."""
    return values[0] if len(values) == 1 else Lanes.joined(values).stretched(height)


def points(ks: Sequence[Index], zs: Sequence[Index], *rest: Any) -> list[tuple[Any, ...]]:
    """The indices (k, z, *rest) of a block."""
    return [(k, z, *rest) for z in zs for k in ks]


def solve(s: Cells, m: Any, width: Any) -> None:
    """Gaussian elimination: in the m rows (A | B) of this `width`, B becomes A^-1 B.

    Each lane picks its own pivots. Without damping, a diagonal element can vanish. In a small
    matrix a pivot may be a few times too small, which costs no digit and spares most exchanges.
    """
    slack = _SLACK**2 if isinstance(m, int) else 1
    for p in loop(0, m):
        for a in loop(p + 1, m):
            exchange = slack * s[p, p].squared() < s[a, p].squared()
            with when(exchange):
                for b in loop(p, width):
                    x, y = s[p, b], s[a, b]
                    s[p, b], s[a, b] = where(exchange, y, x), where(exchange, x, y)
        factor = (s[p, p] + INFINITESIMAL).inverse()
        for b in loop(p + 1, width):
            s[p, b] = factor * s[p, b]
        for a in loop(p + 1, m):
            factor = -s[a, p]
            for b in loop(p + 1, width):
                s[a, b] = s[a, b].plus_product(factor, s[p, b])
    for p in loop(m - 1, 0, -1):
        for a in loop(0, p):
            factor = -s[a, p]
            for b in loop(m, width):
                s[a, b] = s[a, b].plus_product(factor, s[p, b])


def dot(width: int, terms: Iterable[tuple[Lanes, Lanes]], start: Lanes | None = None) -> Lanes:
    """`start` plus the products of these pairs, which may come from a `loop`."""
    total = Cells(width)
    # Unlike 0.0, the compiler may leave -0.0 out of a sum.
    total[()] = start or -Lanes.of(1 + 1j) * 0
    for pair in terms:
        total[()] = total[()].plus_product(*pair)
    return total[()]


def on_diagonal(a: Any, b: Any, value: Lanes) -> Lanes:
    """The element (a, b) of `value` times the identity."""
    if isinstance(a, int):
        return value if a == b else Lanes(None)
    return where(a.equals(b), value, Lanes.of(1 + 1j) * 0)


def elements(m: Any, n: Any = None, rolled: bool = False) -> Iterator[tuple[Any, Any]]:
    """The indices of a matrix, m by m or m by n. A `rolled` loop is not unrolled, unless m = 1."""
    first = Index.of(0) if rolled and m != 1 else 0
    return ((a, b) for a in loop(first, m) for b in loop(first, n or m))
