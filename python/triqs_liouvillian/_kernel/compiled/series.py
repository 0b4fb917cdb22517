"""Functions of momentum alone: plane waves, sums of harmonics, and the patch that holds k.

BLAS would do the sums as fast, but its threads go on spinning for a while after each product, on
the cores that the next kernel needs. Weights are laid out with the momentum fastest.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import factorial, pi, prod
from typing import Any

import numpy as np

from ..._base.parallel import in_threads
from .blocks import consecutive, of_k, runs
from .compiler import WIDTH, kernel, operand, room
from .lanes import Array, Cells, Counter, Index, Lanes, lesser, loop, when, where

_SPAN = 512  # numbers of each table that serve all k before the next are read
_BLOCK = 2 * WIDTH  # momenta
_TERMS = 9  # of each Taylor series, which leave 2e-18 within an eighth of a turn


def summed(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    flat, out, rows = _flattened(table, len(weights))
    tables, run = (operand(weights.T, float), flat, rows), kernel(_summed)
    in_threads(lambda ks: run(ks.start, ks.stop, *tables), len(out), 2 * flat.size)
    return out


def _flattened(table: np.ndarray, n_k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`table` as rows of real numbers; room for its sums at n_k momenta, and that as such rows."""
    kind, length = complex if table.dtype.kind == "c" else float, prod(table.shape[1:])
    out = np.empty((n_k, *table.shape[1:]), dtype=kind)
    flat = operand(table, kind).reshape(len(table), length)
    return flat.view(float), out, out.reshape(n_k, length).view(float)


def _summed(first: Index, end: Index, weights: Array, table: Array, out: Array) -> None:
    done = Counter(0)
    # Long rows go in wide runs. What is left of them takes several momenta at once instead.
    for length, height in [(4 * WIDTH, 1), (4, 4), (2, 4), (1, 4)]:
        total, start = Cells(length, height, real=True), done.get()
        done.set(start + (out.shape[1] - start) // length * length)
        for span in loop(start, done.get(), _SPAN):
            for k in loop(first, end, height):
                ks = consecutive(k, height, end)
                for j in loop(span, lesser(span + _SPAN, done.get()), length):
                    for i in range(height):
                        total[i] = 0
                    for h in loop(0, table.shape[0]):
                        for i in range(height):
                            total[i] += weights[h, ks[i]] * table.run((h, j), length)
                    for i in range(height):
                        out.put_run((ks[i], j), total[i])


def harmonic_waves(k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    # Padding lets every block store whole vectors.
    padded = np.empty((1 + 2 * len(vectors), -(-len(k) // _BLOCK), _BLOCK))
    tables, run = _wave_tables(k, vectors), kernel(_waves, k.shape[1])

    def task(blocks: slice) -> None:
        run(blocks.start, blocks.stop, padded, *tables, room(_BLOCK, len(padded)))

    in_threads(task, padded.shape[1], 5 * _BLOCK * len(padded))
    return padded.reshape(len(padded), padded.shape[1] * _BLOCK)[:, : len(k)].T


def _waves(ndim: int, first: Index, end: Index, out: Array, k: Array, *tables: Array) -> None:
    for block in loop(first, end):
        out.put_run((0, block), Lanes.of(1).stretched(_BLOCK))
        ks = consecutive(block * _BLOCK, _BLOCK, k.shape[0])
        for row, wave in _each_wave([of_k(k, ks, x) for x in range(ndim)], *tables):
            out.put_run((row, block), wave)


def fourier_series(k: np.ndarray, vectors: np.ndarray, table: np.ndarray) -> np.ndarray:
    if table[0].size != 1:
        return summed(harmonic_waves(k, vectors), table)
    # One number's sum stays in registers beside the waves, which are then never stored.
    out = np.empty((len(k), *table.shape[1:]), dtype=complex)
    tables = out.reshape(-1), operand(table).reshape(-1), *_wave_tables(k, vectors)
    run = kernel(_series, k.shape[1])

    def task(ks: slice) -> None:
        run(ks.start, ks.stop, *tables, room(_BLOCK, len(table)))

    in_threads(task, len(k), 10 * len(table))
    return out


def _series(
    ndim: int, first: Index, end: Index, out: Array, table: Array, k: Array, *tables: Array
) -> None:
    total, k = Cells(_BLOCK), k.ending_in(ndim)
    for ks in runs(first, end, _BLOCK, twice=True):
        total[()] = table[0]
        for row, wave in _each_wave([of_k(k, ks, x) for x in range(ndim)], *tables):
            total[()] += wave * table[row]
        out.scatter(ks, total[()])


def _wave_tables(k: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, ...]:
    vectors = operand(vectors, float)
    return operand(k, float), vectors, _products(vectors.tobytes(), k.shape[1])


@lru_cache(maxsize=64)
def _products(vectors: bytes, ndim: int) -> np.ndarray:
    """Rows (r, a, b), in order: wave r is the product of the known waves a and b, or new if a < 0.

    Wave 2 r belongs to the r-th vector and 2 r + 1 to its opposite. A product takes a tenth of the
    instructions of a new wave, and adds one rounding.
    """
    points = np.frombuffer(vectors).reshape(-1, ndim)
    known: dict[tuple[float, ...], int] = {}
    factors: list[tuple[int, np.ndarray]] = []
    rows: list[Any] = []
    for r in np.argsort(np.abs(points).sum(axis=1), kind="stable"):
        pairs = ((a, known.get(tuple(points[r] - step))) for a, step in factors[: 4 * ndim])
        a, b = next((pair for pair in pairs if pair[1] is not None), (-1, -1))
        both = [(2 * r, points[r]), (2 * r + 1, -points[r])]
        known |= {tuple(vector): wave for wave, vector in both}
        factors += both if a < 0 else []
        rows.append((r, a, b))
    return operand(np.reshape(rows, (-1, 3)), np.int64)


def _each_wave(
    momentum: list[Lanes], vectors: Array, products: Array, memory: Array
) -> Iterator[tuple[Index, Lanes]]:
    """Each cosine and sine in a block of momenta, after its place among the `harmonic_waves`."""
    n, wave = vectors.shape[0], Cells(_BLOCK)
    waves = Cells(_BLOCK, 2 * n, room=memory)
    for i in loop(0, n):
        r, a, b = (products[i, j] for j in range(3))
        with when(a < 0):
            wave[()] = _wave(sum((q * vectors[r, x] for x, q in enumerate(momentum)), Lanes(None)))
        with when(a > -1):
            wave[()] = waves[a] * waves[b]
        waves[2 * r], waves[2 * r + 1] = wave[()], wave[()].conjugate()
        yield 1 + r, wave[()].real
        yield 1 + n + r, wave[()].imag


def _wave(turns: Lanes) -> Lanes:
    """exp(2 pi i turns)."""
    turns -= turns.rounded()
    quarters = (4 * turns).rounded()
    rest, even = turns - 0.25 * quarters, 1 - abs(quarters)
    # The second factor is i**quarters, for -2 to 2 of them.
    small = Lanes(_taylor(rest, 0).re, (rest * _taylor(rest, 1)).re)
    return small * Lanes(even.re, (quarters * (1 + even)).re)


def _taylor(turns: Lanes, lowest: int) -> Lanes:
    """cos(2 pi turns) if the `lowest` power is 0, and sin(2 pi turns) / turns if it is 1."""
    powers = range(lowest, 2 * _TERMS, 2)
    *terms, last = ((-1) ** (n // 2) * (2 * pi) ** n / factorial(n) for n in powers)
    total, square = Lanes.of(last), turns.squared()
    for term in reversed(terms):
        total = total * square + term
    return total


def beyond_faces(
    k: np.ndarray, centers: np.ndarray, faces: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    padded = np.full((owners.max() + 1, -(-len(k) // _BLOCK), _BLOCK), np.inf)
    tables = *(operand(q, float) for q in (k, centers, faces)), operand(owners, np.int64), padded
    run = kernel(_beyond, k.shape[1])
    in_threads(lambda s: run(s.start, s.stop, *tables), padded.shape[1], _BLOCK * faces.size)
    return padded.reshape(len(padded), padded.shape[1] * _BLOCK)[:, : len(k)]


def _beyond(ndim: int, first: Index, end: Index, *arrays: Array) -> None:
    k, centers, faces, owners, out = arrays
    beyond = Cells(_BLOCK, real=True)
    for block in loop(first, end):
        ks = consecutive(block * _BLOCK, _BLOCK, k.shape[0])
        momentum = [of_k(k, ks, x) for x in range(ndim)]
        for piece in loop(0, faces.shape[0]):
            image = [q - (q - centers[piece, x]).rounded() for x, q in enumerate(momentum)]
            beyond[()] = 0
            for face in loop(0, faces.shape[1]):
                terms = (q * faces[piece, face, x] for x, q in enumerate(image))
                height = sum(terms, -faces[piece, face, ndim])
                beyond[()] = where(height > beyond[()], height, beyond[()])
            place = owners[piece], block
            least = out.run(place, _BLOCK)
            out.put_run(place, where(beyond[()] < least, beyond[()], least))
