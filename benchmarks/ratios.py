"""Times through the public calls. Each section prints its rows, and yields whether they hold."""

from functools import partial

import cases
import numpy as np
import peak
import plain
from cases import fastest, momenta, two_threads, verdict

from triqs_liouvillian import Gaussian, LogChain

_AGREEMENT = 1e-12  # of the largest value


def rows():
    """Name, result, method, plain version, k points for each of the two, and the target."""
    plaquette, blurred = cases.plaquette(), {"eta": 0, "broadening": Gaussian(0.15)}
    chain, star = plaquette(), cases.star_with_130_levels()
    for name, result, target in [("pole chain", chain, 18), ("fast modes, 4 patches", star, 12)]:
        name += f", {result.report.levels} levels"
        yield name, result, "self_energy", plain.fraction, 1024, 64, target
        yield name, result, "green", plain.green, 1024, 64, 0
    for m in (2, 3):
        name, result = f"{m} orbitals, 30 levels", cases.orbitals(m)()
        yield name, result, "self_energy", plain.fraction, 128, 8, 10
        yield name, result, "green", plain.green, 128, 8, 10
    for name, result, n_k in [
        ("Gaussian broadening, path", plaquette(**blurred), 512),
        ("Gaussian broadening, map", plaquette(w=[0.0], **blurred), 8192),
        ("Gaussian broadening, 2 orbitals", cases.orbitals(2)(**blurred), 128),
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
        fast, slow = 1e6 * fastest(ours, theirs, repeats=15 if target > 10 else 5) / [n_k, n_plain]
        holds = slow / fast >= target and difference < _AGREEMENT
        print(
            f"{name + ': ' + method:46}{fast:9.1f}{slow:9.0f}{slow / fast:8.1f}{target or '':7}"
            f"{difference:11.0e}{verdict(holds)}"
        )
        yield holds


def show_threads():
    print(f"\n{'Two threads against one (target 1.7)':46}{'gain':>9}{'busy':>9}")
    calls = [("the machine: no memory, nothing serial", peak.without_memory, False)]
    for name, result, method, function, n_k, _, _ in rows():
        call = partial(getattr(result, method), momenta(n_k))
        calls.append((f"{name}: {method}", call, function is plain.fraction))
    for name, call, has_target in calls:
        _, gain, busy = two_threads(call)
        holds = gain >= 1.7 or not has_target
        print(f"{name:46}{gain:9.2f}{busy:9.2f}{verdict(holds)}")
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


def show_maps():
    print("\nG on one thread, in nanoseconds per point (target: a ratio of at most 6)")
    print(f"{'':46}{'path':>9}{'map':>9}{'ratio':>8}")
    shared, path, plane = ["liouvillian", "sigma", "cumulant"], momenta(400), momenta(301**2)
    for name, make, schemes in [
        ("2x2, poles", cases.plaquette(), ["liouvillian"]),
        ("2x2, samples", cases.sampled("plaquette_doped"), [*shared, "green", "consensus"]),
        ("4 patches", cases.sampled("dca_star_doped"), [*shared, "none"]),
    ]:
        for scheme in schemes:
            result = make(scheme=scheme)
            calls = partial(result.green, path), partial(result.at(0.0).green, plane)
            points = [len(path) * len(result.w), len(plane)]
            along, across = 1e9 * fastest(*calls, repeats=15) / points
            holds = across <= 6 * along
            label = f"{name}: {scheme}"
            print(f"{label:46}{along:9.1f}{across:9.1f}{across / along:8.1f}{verdict(holds)}")
            yield holds
