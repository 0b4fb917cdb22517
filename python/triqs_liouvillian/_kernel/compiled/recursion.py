"""The continued fraction and Dyson's equation, for a block of points at a time.

The coefficients of a block's momenta are summed from their harmonics into a table that stays in
the first cache, and then serve a strip of frequencies. The strip's fast modes stay in the second
cache, and serve all momenta.

With one orbital the fraction is held as x = q / p, so that a level needs no division:

    (p, q) <- ((z - e - F) p - q, t^2 p).

That is seven instructions, and two more for each harmonic of F. The next level must wait for two
of them, about 8 cycles, in which a core could start 16. So without fast modes three vectors of
points go abreast, and with them two are enough. Each takes four registers, and three are all that
the 16 of AVX2 allow. AVX-512 and NEON have 32. The seven instructions hold 11 operations, which
limits a level to 79 % of the arithmetic peak.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._base.limits import TINY
from ..loops import INFINITESIMAL
from .blocks import (
    block_shape,
    by_frequency,
    consecutive,
    dot,
    elements,
    of_z,
    on_diagonal,
    over_plane,
    points,
    solve,
    unrolled,
)
from .compiler import REGISTERS, WIDTH, kernel, operand, room
from .lanes import Array, Cells, Counter, Index, Lanes, choice, lesser, loop, when, while_positive

#: The vectors in a block, by the size of the matrices. Larger ones take one.
_VECTORS = {1: 2 if REGISTERS < 32 else 4, 2: 2}
#: Blocks of one vector that go side by side; LLVM would split one of three into single numbers.
_ABREAST = 3 if REGISTERS < 32 else 4
_STRIP_BYTES, _LEAST_STRIP = 2**18, 24  # of fast modes; and the frequencies that pay for a table
_AT_HAND = 5  # up to so many needed harmonics, each number has its own loop over the levels
_LONG = 100  # levels
_SUMS = 4  # coefficients that are summed side by side
_SORTED = 16  # with fewer frequencies, sorting the momenta costs more than it saves
#: p is brought back to order one after a stride of levels. If it has left this range by then, the
#: block starts again with a quarter of the stride. Only powers of two enter, so no digit depends on
#: that. No stride is so long that p could underflow and then grow back into the range.
_STRIDE, _LEAST, _MOST, _REGROWTH = 256, 1e-105, 1e250, 190  # the last in decades


def continued_fraction(
    z: np.ndarray,
    e: np.ndarray,
    t: np.ndarray,
    fast: np.ndarray,
    weights: np.ndarray,
    *,
    static: np.ndarray | None = None,
    end: np.ndarray | None = None,
    mixing: np.ndarray | None = None,
) -> np.ndarray:
    n_terms, n_levels, m, _ = e.shape
    n_z, (n_k, n_harmonics) = len(z), weights.shape
    mixing = np.eye(n_k) if mixing is None else mixing
    out = np.empty((n_k, n_z, m, m), dtype=complex)
    modes = np.moveaxis(np.reshape(fast, (len(fast), n_harmonics, n_z, m, m)), 2, 0)
    numbers = np.stack([e, t], axis=2).astype(complex).reshape(n_terms, 2 * n_levels * m * m)
    numbers = numbers.real if m == 1 else numbers.view(float)
    levels = np.zeros((n_terms, numbers.shape[1] + 4 * m * m))  # and a last level of zeros
    levels[:, : numbers.shape[1]] = numbers
    # A patch has no weight in much of the zone. In this order, whole blocks can skip its modes.
    sort = n_z >= _SORTED and modes.size and not weights.all()
    tables = (
        operand(z + INFINITESIMAL),
        operand(levels, float),
        operand(np.zeros((n_terms, m, m)) if static is None else static),
        operand(mixing.T, float),
        operand(modes),
        operand(weights.T, float),
        operand(np.zeros((0, n_z, m, m)) if end is None else end),
        operand(np.lexsort(weights.T != 0) if sort else np.arange(n_k), np.int64),
    )
    # Numbers at a few momenta take too little time to be worth compiling for.
    shape = block_shape(n_k if m > 1 else max(n_k, WIDTH), n_z, _VECTORS.get(m, 1))
    # Without fast modes the table is all that is read, and a narrow one stays in the first cache.
    plain = m == 1 and len(fast) <= 1 and n_levels > _LONG and n_z >= _SORTED
    shape, abreast = ((WIDTH, 1), _ABREAST) if plain else (shape, 1)
    height, width = shape[0], shape[1] * abreast
    strip = max(_LEAST_STRIP, _STRIP_BYTES // max(1, modes[:1].nbytes)) // width + 1
    decades = np.log10(1 + np.abs(z).max(initial=0) + np.abs(levels).sum(axis=0).max() * 2)
    stride = int(max(2, _REGROWTH / max(_REGROWTH / _STRIDE, decades)))
    run = kernel(_fraction, unrolled(m), *shape, abreast)

    def task(*region: int) -> None:
        rooms = (
            room(height, levels.shape[1]),
            room(height, m, m),
            room(height, n_terms),
            room(height, n_harmonics),
            np.empty(n_harmonics, np.int64),
            room(height * width, m, m),
            room(height * width, m, 2 * m),
        )
        run(*region, strip * width, stride, n_levels, *tables, *rooms, out)

    work = m * m * (8 * m * n_levels + 2 * len(fast) * n_harmonics + 8)
    over_plane(task, n_k, n_z, (height, width), work + 4 * e.size // max(1, n_z))
    return out


def _fraction(size: int, height: int, width: int, abreast: int, *arguments: Any) -> None:
    first_k, end_k, first_z, end_z, strip, stride, n_levels = arguments[:7]
    z, levels, static, mixing, modes, weights, end, order = arguments[7:15]
    *rooms, out = arguments[15:]
    m = size or out.shape[-1]
    static, modes, end, out = (array.ending_in(m, m) for array in (static, modes, end, out))
    chain = _Chain(m, height, width, n_levels, mixing.shape[0], modes, rooms)
    chain.stride.set(stride)
    for start in loop(first_z, end_z, strip):
        for k in loop(first_k, end_k, height):
            ks = [order[i] for i in consecutive(k, height, end_k)]
            chain.tabulate(ks, levels, static, mixing, weights)
            for j in loop(start, lesser(start + strip, end_z), abreast * width):
                zs = consecutive(j, abreast * width, end_z)
                blocks = [zs[i : i + width] for i in range(0, len(zs), width)]
                chain.evaluate(ks, blocks, z, end, out)


class _Chain:
    """The fraction in one block of points. Level n of the formula has the index n - 1 here."""

    def __init__(
        self,
        m: Any,
        height: int,
        width: int,
        n_levels: Index,
        n_terms: Index,
        modes: Array,
        rooms: list[Array],
    ) -> None:
        self.m, self.height, self.lanes = m, height, height * width
        self.n_levels, self.modes, self.scalar = n_levels, modes, isinstance(m, int) and m == 1
        #: Levels from this index on have a fast mode; -1 if there is an F_0 too.
        self.first_fast = self.n_levels - modes.shape[1]
        self.table = Cells(height, self.n_levels, 2, m, m, room=rooms[0], real=self.scalar)
        self.numbers = Cells(height, n_levels, room=rooms[0], real=True)  # the same, in one row
        self.static = Cells(height, Index.of(m), m, room=rooms[1])
        self.mixing = Cells(height, n_terms, room=rooms[2], real=True)
        self.weights = Cells(height, modes.shape[2], room=rooms[3], real=True)
        self.needed, self.n_needed = rooms[4], Counter(0)
        self.x = Cells(self.lanes, m, m, room=rooms[5])
        self.system = Cells(self.lanes, m, 2 * m, room=rooms[6])
        self.stride = Counter(0)

    def tabulate(
        self, ks: list[Index], levels: Array, static: Array, mixing: Array, weights: Array
    ) -> None:
        """The coefficients at the momenta `ks`, and the harmonics that have any weight there."""
        n_terms = mixing.shape[0]
        for h in loop(0, n_terms):
            self.mixing[h] = mixing.gathered([(h, k) for k in ks])
        for a, b in elements(self.m, rolled=True):
            terms = ((self.mixing[h], static[h, a, b]) for h in loop(0, n_terms))
            self.static[a, b] = dot(self.height, terms)
        sums = Cells(self.height, _SUMS, real=True)
        for first in loop(0, levels.shape[1] - _SUMS + 1, _SUMS):
            for i in range(_SUMS):
                sums[i] = 0
            for h in loop(0, n_terms):
                for i in range(_SUMS):
                    sums[i] += self.mixing[h] * levels[h, first + i]
            for i in range(_SUMS):  # one orbital needs only the square of t
                self.numbers[first + i] = sums[i].squared() if self.scalar and i % 2 else sums[i]
        self.n_needed.set(0)
        for h in loop(0, weights.shape[0]):
            weight = weights.gathered([(h, k) for k in ks])
            with when(weight.is_outside(-TINY, TINY)):
                count = self.n_needed.get()
                self.weights[count], self.needed[count] = weight, h
                self.n_needed.set(count + 1)

    def evaluate(
        self, ks: list[Index], blocks: list[list[Index]], z: Array, end: Array, out: Array
    ) -> None:
        """The whole fraction at the tabulated momenta and each block's frequencies, into `out`."""
        xs = [self.x, *(Cells(self.lanes, 1, 1) for _ in blocks[1:])]
        for x, zs in zip(xs, blocks, strict=True):
            for a, b in elements(self.m):
                x[a, b] = 0
            with when(end.shape[0] > 0):
                for a, b in elements(self.m):
                    x[a, b] = end.gathered(points(ks, zs, a, b))
        if self.scalar:
            self._scalar_levels(xs, blocks, [of_z(z, ks, zs) for zs in blocks])
        else:
            self._matrix_levels(blocks[0], of_z(z, ks, blocks[0]))
        for x, zs in zip(xs, blocks, strict=True):
            with when(self.first_fast < 0):
                for i in loop(0, self.n_needed.get()):
                    for a, b in elements(self.m):
                        x[a, b] += self.weights[i] * self._mode(self._harmonic(zs, i), -1, a, b)
            for a, b in elements(self.m):
                out.scatter(points(ks, zs, a, b), x[a, b] + self.static[a, b])

    def _harmonic(self, zs: list[Index], i: Any) -> list[Array]:
        """At each frequency, the fast modes from the i-th needed harmonic on."""
        return [self.modes.shifted(z, -self.first_fast, self.needed[i]) for z in zs]

    def _mode(self, harmonic: list[Array], n: Any, a: Any = 0, b: Any = 0) -> Lanes:
        return by_frequency([modes[0, n, 0, a, b] for modes in harmonic], self.height)

    def _scalar_levels(self, xs: list[Cells], blocks: list[list[Index]], z: list[Lanes]) -> None:
        p, q, d = Cells(self.lanes, len(xs)), Cells(self.lanes, len(xs)), Cells(self.lanes)

        def levels(first: Index, last: Index, count: Any) -> None:
            fixed = isinstance(count, int)
            known = [[self._harmonic(zs, i) for i in range(count if fixed else 0)] for zs in blocks]
            for n in loop(first, last, -1, passes=2 if fixed else 1):
                for b, zs in enumerate(blocks):
                    d[()] = z[b] - self.table[n, 0]
                    for i in loop(0, count):
                        mode = self._mode(known[b][i] if fixed else self._harmonic(zs, i), n)
                        d[()] = d[()].plus_product(-self.weights[i], mode)
                    p[b], q[b] = (-q[b]).plus_product(d[()], p[b]), self.table[n, 1] * p[b]

        attempts, left = Counter(1), Counter(0)
        most = _AT_HAND if len(blocks[0]) <= 2 and len(xs) == 1 else 0
        with while_positive(attempts):
            attempts.set(0)
            for b, x in enumerate(xs):
                p[b], q[b] = 1, x[0, 0]
            stride, failed = self.stride.get(), Counter(0)
            left.set(self.n_levels)
            with while_positive(left):
                top = left.get()
                fast = top > self.first_fast
                alike = top - choice(fast, self.first_fast, 0)
                left.set(top - lesser(lesser(stride, top), alike))
                count = choice(fast, self.n_needed.get(), 0)
                for fixed in range(most + 1):
                    with when(count.equals(fixed)):
                        levels(top - 1, left.get() - 1, fixed)
                with when(count > most):
                    levels(top - 1, left.get() - 1, count)
                for b in range(len(xs)):
                    size = abs(p[b].real) + abs(p[b].imag)
                    with when(size.is_outside(_LEAST, _MOST)):
                        failed.set(1)
                    scale = size.inverse_scale()
                    p[b], q[b] = scale * p[b], scale * q[b]
            with when(failed.get() > 0), when(stride > 2):
                self.stride.set((stride + 3) // 4)
                attempts.set(1)
        for b, x in enumerate(xs):
            x[0, 0] = q[b] * p[b].inverse()

    def _matrix_levels(self, zs: list[Index], z: Lanes) -> None:
        """Between levels, x holds z - e less the fraction below, so that these sums fuse too."""
        m, x, frequency = self.m, self.x, Cells(self.lanes if len(zs) > 1 else 1)
        frequency[()] = z

        def above(n: Index) -> Callable[[Any, Any], Lanes]:
            """The elements of z - e one level above n. Above the first, both are zero."""
            with when(n.equals(0)):
                frequency[()] = 0
            level = choice(n > 0, n - 1, self.n_levels)
            return lambda a, b: on_diagonal(a, b, frequency[()]) - self._at(level, 0, a, b)

        bare = above(self.n_levels)
        for a, b in elements(m):
            x[a, b] = bare(a, b) - x[a, b]
        for n in loop(self.n_levels - 1, -1, -1):
            for i in loop(0, choice(n < self.first_fast, 0, self.n_needed.get())):
                harmonic = self._harmonic(zs, i)
                for a, b in elements(m):
                    x[a, b] = x[a, b].plus_product(-self.weights[i], self._mode(harmonic, n, a, b))
            step = self._by_cramers_rule if m == 2 else self._by_elimination
            step(partial(self._at, n, 1), above(n))
        for a, b in elements(m):
            x[a, b] = -x[a, b]

    def _at(self, n: Index, which: int, a: Any, b: Any) -> Lanes:
        """An element of e, if `which` is 0, or of t."""
        value = self.table[n, which, a, b]
        return value.real if isinstance(a, int) and a == b else value

    def _by_elimination(self, t: Callable[..., Lanes], bare: Callable[..., Lanes]) -> None:
        """x <- bare - t x^-1 t."""
        m, system = self.m, self.system
        for a, b in elements(m):
            system[a, b], system[a, m + b] = self.x[a, b], t(a, b)
        solve(system, m, 2 * m)
        for a, b in elements(m):
            terms = ((-t(a, c), system[c, m + b]) for c in loop(0, m))
            self.x[a, b] = dot(self.lanes, terms, bare(a, b))

    def _by_cramers_rule(self, t: Callable[..., Lanes], bare: Callable[..., Lanes]) -> None:
        """The same for two rows, as accurately, with no branch and one division."""
        p, q, r, s = (self.x[index] for index in elements(2))
        # The infinitesimal in s may be lost to rounding, and an unscaled square may overflow.
        determinant = (p * s).plus_product(-q, r).plus_product(p, INFINITESIMAL)
        scale = (abs(determinant.real) + abs(determinant.imag)).inverse_scale()
        factor = -scale * (scale * determinant).inverse()
        for b in range(2):
            column = (
                (s * t(0, b)).plus_product(-q, t(1, b)),
                (p * t(1, b)).plus_product(-r, t(0, b)),
            )
            for a in range(2):
                product = (t(a, 0) * column[0]).plus_product(t(a, 1), column[1])
                self.x[a, b] = bare(a, b).plus_product(factor, product)
