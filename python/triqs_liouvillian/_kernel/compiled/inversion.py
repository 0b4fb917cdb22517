"""Dyson's equation and the superlattice's Green's function, for a block of points at a time."""

from typing import Any

import numpy as np

from .blocks import (
    block_shape,
    consecutive,
    dot,
    elements,
    of_k,
    of_z,
    over_plane,
    points,
    runs,
    solve,
    unrolled,
)
from .compiler import WIDTH, kernel, operand, room
from .lanes import Cells, loop


def resolvent(of_z: np.ndarray, of_k: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    n_k, n_z, m, _ = sigma.shape
    of_z = operand(np.broadcast_to(of_z, (n_z, m, m)))
    step = int(np.ndim(of_k) == 3 and len(of_k) != 1)  # else one matrix serves all momenta
    of_k = operand(np.broadcast_to(of_k, (n_k if step else 1, m, m)))
    values = np.require(sigma, complex, ["C", "W", "A", "E"])
    lanes = WIDTH * (2 if m == 1 else 1)
    shape = (1, lanes) if n_z >= min(n_k, 4 * lanes) else (lanes, 1)  # along the memory, if it can
    run = kernel(_resolvent, unrolled(m), *shape)

    def task(*region: int) -> None:
        run(*region, of_z, of_k, step, room(*shape, m, 2 * m), values)

    over_plane(task, n_k, n_z, shape, 8 * m**3 + 30 * m**2)
    return values


def _resolvent(size: int, height: int, width: int, *arguments: Any) -> None:
    first_k, end_k, first_z, end_z, by_z, by_k, step, memory, values = arguments
    m = size or values.shape[-1]
    by_z, by_k, values = (array.ending_in(m, m) for array in (by_z, by_k, values))
    system = Cells(height * width, m, 2 * m, room=memory)
    for ks in runs(first_k, end_k, height, twice=size == 1):
        for zs in runs(first_z, end_z, width, twice=size == 1):
            for a, b in elements(m):
                bare = of_z(by_z, ks, zs, a, b) - of_k(by_k, [k * step for k in ks], a, b)
                system[a, b] = bare - values.gathered(points(ks, zs, a, b))
                system[a, m + b] = 0
            for a in loop(0, m):
                system[a, m + a] = 1
            solve(system, m, 2 * m)
            for a, b in elements(m):
                values.scatter(points(ks, zs, a, b), system[a, m + b])


def projected_resolvent(of_z: np.ndarray, of_k: np.ndarray, states: np.ndarray) -> np.ndarray:
    (n_k, d, m), n_z = states.shape, len(of_z)
    tables = operand(of_z), operand(of_k), operand(states)
    out, shape = np.empty((n_k, n_z, m, m), dtype=complex), block_shape(n_k, n_z, 1)
    size = unrolled(d, 4)  # a plaquette
    run = kernel(_projected_resolvent, size, m * bool(size), *shape)

    def task(*region: int) -> None:
        run(*region, *tables, room(shape[0], d, d + m), room(*shape, d, d + m), out)

    over_plane(task, n_k, n_z, shape, 3 * d * d * (d + 3 * m))
    return out


def _projected_resolvent(size: int, columns: int, height: int, width: int, *arguments: Any) -> None:
    first_k, end_k, first_z, end_z, by_z, by_k, states, *rooms, out = arguments
    d, m = size or states.shape[1], columns or states.shape[2]
    by_z, by_k = by_z.ending_in(d, d), by_k.ending_in(d, d)
    states, out = states.ending_in(d, m), out.ending_in(m, m)
    own = Cells(height, d, d + m, room=rooms[0])
    system = Cells(height * width, d, d + m, room=rooms[1])
    for k in loop(first_k, end_k, height):
        ks = consecutive(k, height, end_k)
        for a, b in elements(d):
            own[a, b] = of_k(by_k, ks, a, b)
        for a, b in elements(d, m):
            own[a, d + b] = of_k(states, ks, a, b)
        for j in loop(first_z, end_z, width):
            zs = consecutive(j, width, end_z)
            for a, b in elements(d):
                system[a, b] = of_z(by_z, ks, zs, a, b) - own[a, b]
            for a, b in elements(d, m):
                system[a, d + b] = own[a, d + b]
            solve(system, d, d + m)
            for a, b in elements(m):
                terms = ((own[c, d + a].conjugate(), system[c, d + b]) for c in loop(0, d))
                out.scatter(points(ks, zs, a, b), dot(height * width, terms))
