"""Times through the public calls. Each section prints its rows, and yields whether they hold."""

import os
import time
from functools import partial

import cases
import numpy as np
import peak
import plain
from cases import fastest, momenta, verdict

from triqs_liouvillian import Gaussian, LogChain

_AGREEMENT = 1e-8  # of the largest value


def rows():
    """Name, result, method, plain version, k points for each of the two, and the target."""
    plaquette, blurred = cases.plaquette(), {"eta": 0, "broadening": Gaussian(0.15)}
    chain, star = plaquette(), cases.star_with_130_levels()
    for name, result in [("pole chain", chain), ("fast modes, 4 patches", star)]:
        name += f", {result.report.levels} levels"
        yield name, result, "self_energy", plain.fraction, 1024, 64, 12
        yield name, result, "green", plain.green, 1024, 64, 0
    for m in (2, 3):
        name, result = f"{m} orbitals, 30 levels", cases.orbitals(m)()
        yield name, result, "self_energy", plain.fraction, 128, 8, 10
        yield name, result, "green", plain.green, 128, 8, 10
    for name, result, n_k in [
        ("CFE+Gaussian, path", plaquette(**blurred), 512),
        ("CFE+Gaussian, map", plaquette(w=[0.0], **blurred), 8192),
        ("CFE+Gaussian, 2 orbitals", cases.orbitals(2)(**blurred), 128),
    ]:
        yield name, result, "self_energy", plain.gaussian, n_k, 8, 5
    result = plaquette(scheme="green")
    yield '"green" scheme, 2x2', result, "green", plain.green_scheme, 1024, 64, 3


def show_ratios():
    print("\nOne thread, in microseconds per k point")
    print(f"{'':46}{'package':>9}{'plain':>9}{'ratio':>8}{'target':>7}{'difference':>11}")
    for name, result, method, function, n_k, n_plain, target in rows():
        k = momenta(n_k)
        ours = partial(getattr(result, method), k)
        theirs = partial(plain.in_batches, function, result, k[:n_plain])
        expected = theirs()
        difference = np.abs(ours()[:n_plain] - expected).max() / np.abs(expected).max()
        fast, slow = 1e6 * fastest(ours, theirs) / [n_k, n_plain]
        holds = slow / fast >= target and difference < _AGREEMENT
        print(
            f"{name + ': ' + method:46}{fast:9.1f}{slow:9.0f}{slow / fast:8.1f}{target or '':7}"
            f"{difference:11.0e}{verdict(holds)}"
        )
        yield holds


def two_threads(call):
    """The gain from the least times, its median over the turns, and the cores kept busy."""
    wall, busy = np.empty((2, 9, 2))
    for turn, second in np.ndindex(wall.shape):
        os.environ["OMP_NUM_THREADS"] = str(1 + second)
        start, used = time.perf_counter(), time.process_time()
        call()
        wall[turn, second] = time.perf_counter() - start
        busy[turn, second] = (time.process_time() - used) / wall[turn, second]
    one, two = wall.T
    return one.min() / two.min(), np.median(one / two), np.median(busy[:, 1])


def show_threads():
    print(f"\n{'Two threads against one (target 1.7)':46}{'fastest':>9}{'median':>9}{'busy':>9}")
    calls = [("the machine: no memory, nothing serial", peak.without_memory, False)]
    for name, result, method, function, n_k, _, _ in rows():
        call = partial(getattr(result, method), momenta(n_k))
        calls.append((f"{name}: {method}", call, function is plain.fraction))
    for name, call, has_target in calls:
        gain, median, busy = two_threads(call)
        holds = median >= 1.7 or not has_target
        print(f"{name:46}{gain:9.2f}{median:9.2f}{busy:9.2f}{verdict(holds)}")
        yield holds


def show_scaling():
    print("\nTime for ten times the work (target: at most 13)")
    result, k = cases.plaquette()(), momenta(100)
    pairs = {"k points, 300 to 3,000": [partial(result.green, momenta(n)) for n in (300, 3000)]}
    for name in ("plaquette_doped", "dca_star_doped"):
        makers = [cases.sampled(name, np.linspace(-20, 20, n)) for n in (2001, 20001)]
        pairs[f"frequencies, 2,001 to 20,001, {name}"] = [
            lambda make=make: make(expansion=LogChain(omega_max=10)).green(k) for make in makers
        ]
    for name, calls in pairs.items():
        small, large = fastest(*calls, repeats=3)
        print(f"{name:46}{large / small:9.1f}{verdict(large <= 13 * small)}")
        yield large <= 13 * small


def show_interpolate():
    print("\n`interpolate`, in seconds")
    for name, make, repeats in [
        ("2x2 cluster, 1052 poles", cases.plaquette(), 5),
        ("2x2 cluster, 2,001 samples", cases.sampled("plaquette_doped"), 5),
        ("4 patches, 2,001 samples", cases.sampled("dca_star_doped"), 5),
        ("4 patches, 20,000 logarithmic samples", cases.logarithmic_grid(), 1),
        ("4x4 cluster, 4,001 samples", cases.large_cluster(), 1),
    ]:
        print(f"{name:46}{fastest(make, repeats=repeats)[0]:9.2f}")
    return []
