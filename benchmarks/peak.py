"""Each kernel's share of the arithmetic peak of one core.

An addition, a multiplication and a division count as one operation each. Only those of the
formula count: the search for pivots and the moving of data do not.
"""

from functools import partial

import numpy as np
from cases import fastest, verdict

from triqs_liouvillian._base.parallel import in_threads
from triqs_liouvillian._kernel.band import banded
from triqs_liouvillian._kernel.compiled.compiler import WIDTH, kernel
from triqs_liouvillian._kernel.compiled.lanes import Cells, Index, loop
from triqs_liouvillian._kernel.convolution import GaussianConvolution
from triqs_liouvillian._kernel.loops import (
    continued_fraction,
    projected_resolvent,
    resolvent,
    summed,
)

_STEPS, _VECTORS = 200_000, 10
_OPERATIONS = 2 * _STEPS * _VECTORS * WIDTH
_N_Z = 1000


def _in_registers(lanes):
    """Multiply-adds on ten vectors that do not wait for one another."""
    x = Cells(WIDTH, _VECTORS, real=True)
    for i in range(_VECTORS):
        x[i] = lanes.run(i, WIDTH)
    for _ in loop(Index.of(0), _STEPS, passes=4):
        for i in range(_VECTORS):
            x[i] = x[i] * 0.5 + 1
    for i in range(_VECTORS):
        lanes.put_run(i, x[i])


def in_registers():
    kernel(_in_registers)(np.ones((_VECTORS, WIDTH)))


def without_memory():
    """Arithmetic in registers alone, shared among the package's threads."""
    in_threads(lambda s: [in_registers() for _ in range(s.start, s.stop)], 512, _OPERATIONS)


def solving(d, columns):
    """Operations of Gaussian elimination on a complex matrix of size d."""
    forward = sum(6 + (6 + 8 * rest) * (rest + columns) for rest in range(d))
    return forward + 4 * d * (d - 1) * columns


def kernels():
    """Name, call, number of points, and the operations at each."""
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    z = np.linspace(-5, 5, _N_Z) + 0.1j
    for m, levels, h, n_k in [(1, 259, 0, 32), (1, 130, 4, 32), (2, 30, 0, 16), (3, 30, 0, 8)]:
        e, t = (q + q.conj().swapaxes(2, 3) for q in random(2, 3, levels, m, m))
        fast = np.moveaxis(0.1 * random(_N_Z, levels * (h > 0), h, m, m) - 1j * np.eye(m), 0, 2)
        weights, mixing = rng.random((n_k, h)), rng.normal(size=(n_k, 3)) / np.sqrt(3)
        call = partial(continued_fraction, z, e, t, fast, weights, mixing=mixing)
        each = 11 + 4 * h if m == 1 else 2 * m * (m + 1) + solving(m, m) + m * m * (8 * m - 2)
        yield f"fraction, M = {m}, {h} fast harmonics", call, n_k * _N_Z * levels, each
    for m in (1, 2, 3):
        call = partial(resolvent, random(_N_Z, m, m), random(128, m, m), random(128, _N_Z, m, m))
        yield f"Dyson's equation, M = {m}", call, 128 * _N_Z, 4 * m * m + solving(m, m * (m > 1))
    call = partial(projected_resolvent, random(_N_Z, 4, 4), random(128, 4, 4), random(128, 4, 1))
    yield '"green" scheme, 2x2', call, 128 * _N_Z, 32 + solving(4, 1) + 30
    convolution = GaussianConvolution(z, 0.15)
    call = partial(convolution, random(128, len(convolution.nodes), 1, 1))
    yield "Gaussian convolution", call, 128 * _N_Z, 8 * convolution._weights.shape[1]
    call = partial(summed, rng.random((128, 5)), random(5, _N_Z))
    yield "sum of 5 harmonics", call, 128 * _N_Z, 20
    call = partial(banded, np.sort(rng.normal(size=1052)), rng.normal(size=(4, 1052)))
    yield "rotations, 1052 poles, 4x4", call, 1052 * 1051 // 2, 64


def show_peak():
    print("\nOne core (target for two and three orbitals: 40 % of its peak)")
    print(f"{'':46}{'ns/point':>9}{'Gflop/s':>9}{'peak':>9}{'share':>8}")
    for name, call, points, operations in kernels():
        # Many short runs, so that some have the core to themselves.
        ours, ideal = fastest(call, in_registers, repeats=300)
        rate, peak = operations * points / ours / 1e9, _OPERATIONS / ideal / 1e9
        holds = rate >= 0.4 * peak or not name.startswith(("fraction, M = 2", "fraction, M = 3"))
        print(
            f"{name:46}{1e9 * ours / points:9.2f}{rate:9.1f}{peak:9.1f}"
            f"{rate / peak:8.0%}{verdict(holds)}"
        )
        yield holds
