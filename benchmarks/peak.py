"""Each kernel's share of the arithmetic peak of one core.

An addition, a multiplication and a division count as one operation each. Only those of the
formula count: the search for pivots and the moving of data do not.
"""

from functools import partial

import numba
import numpy as np
from cases import fastest

from triqs_liouvillian._base.parallel import in_threads
from triqs_liouvillian._kernel.band import banded
from triqs_liouvillian._kernel.convolution import GaussianConvolution
from triqs_liouvillian._kernel.lanes import N_LANES, filled, load, scratch, store
from triqs_liouvillian._kernel.loops import (
    continued_fraction,
    projected_resolvent,
    resolvent,
    summed,
)

_STEPS = 200_000
_N_Z = 2000


@numba.njit(nogil=True)
def multiply_adds(lanes):
    x = load(lanes, (0,))
    for _ in range(_STEPS):
        x = x * 0.5 + (1 + 1j)
    store(lanes, (0,), x)


@numba.njit
def divisions(lanes):
    x = load(lanes, (0,))
    for _ in range(_STEPS):
        x = x / filled(1.0000001)
    store(lanes, (0,), x)


def without_memory():
    """Arithmetic in registers alone, shared among the package's threads."""
    in_threads(
        lambda s: [multiply_adds(scratch(1)) for _ in range(s.start, s.stop)], 512, _STEPS * N_LANES
    )


def solving(d, columns):
    """Operations of Gaussian elimination on a complex matrix of size d."""
    forward = sum(6 + (6 + 8 * rest) * (rest + columns) for rest in range(d))
    return forward + 4 * d * (d - 1) * columns


def kernels():
    """Name, call, number of points, and the operations and divisions at each."""
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    z = np.linspace(-5, 5, _N_Z) + 0.1j
    for m, levels, h, n_k in [(1, 259, 0, 128), (1, 130, 4, 512), (2, 30, 0, 64), (3, 30, 0, 32)]:
        e, t = (q + q.conj().swapaxes(2, 3) for q in random(2, n_k, levels, m, m))
        fast = 0.1 * random(levels * (h > 0), h, _N_Z, m, m) - 1j * np.eye(m)
        call = partial(continued_fraction, z, e, t, fast, rng.random((n_k, h)))
        each = 9 + 4 * h if m == 1 else 2 * m * (m + 1) + solving(m, m) + m * m * (8 * m - 2)
        yield f"fraction, M = {m}, {h} fast harmonics", call, n_k * _N_Z * levels, each, m
    for m in (1, 2, 3):
        call = partial(resolvent, random(_N_Z, m, m), random(128, m, m), random(128, _N_Z, m, m))
        yield f"Dyson's equation, M = {m}", call, 128 * _N_Z, 4 * m * m + solving(m, m * (m > 1)), m
    call = partial(projected_resolvent, random(_N_Z, 4, 4), random(128, 4, 4), random(128, 4, 1))
    yield '"green" scheme, 2x2', call, 128 * _N_Z, 32 + solving(4, 1) + 30, 4
    convolution = GaussianConvolution(z, 0.15)
    call = partial(convolution, random(128, len(convolution.nodes), 1, 1))
    yield "Gaussian convolution", call, 128 * _N_Z, 8 * convolution._weights.shape[1], 0
    call = partial(summed, rng.random((128, 5)), random(5, _N_Z))
    yield "sum of 5 harmonics", call, 128 * _N_Z, 20, 0
    call = partial(banded, np.sort(rng.normal(size=1052)), rng.normal(size=(4, 1052)))
    yield "rotations, 1052 poles, 4x4", call, 1052 * 1051 // 2, 64, 1


def show_peak():
    loops = [partial(loop, scratch(1) + 1) for loop in (multiply_adds, divisions)]
    fused, divided = 2 * N_LANES * _STEPS / fastest(*loops, repeats=50)
    print(
        f"\nPeak of one core: {2 * fused / 1e9:.1f} Gflop/s, or {divided / 1e9:.2f} G divisions/s"
    )
    print(f"{'':46}{'ns/point':>9}{'Gflop/s':>9}{'of peak':>8}{'of divider':>11}")
    for name, call, points, operations, quotients in kernels():
        each = fastest(call, repeats=9)[0] / points
        print(
            f"{name:46}{1e9 * each:9.2f}{operations / each / 1e9:9.1f}"
            f"{operations / each / (2 * fused):8.0%}{quotients / each / divided:11.0%}"
        )
    return []
