"""Continuation, error bars and transport: their time on one thread, and the gain from a second."""

import cases
import numpy as np
from cases import momenta, two_threads

from triqs_liouvillian import Matsubara, MaxEnt, interpolate

BETA = 20


def noisy(poles):
    """The `poles` on 200 Matsubara frequencies, with a noise of 1e-4."""
    values = poles(1j * np.pi / BETA * (2 * np.arange(200) + 1))
    noise = np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1e-4, 1e-4j]
    return Matsubara(BETA, values + (noise + noise.swapaxes(1, 2)) / 2)


def show_features():
    name, result = "plaquette_doped", cases.sampled("plaquette_doped")()
    data, k = noisy(cases.reference.sigma_poles(name)), momenta(1000)
    large = noisy(cases.models.random_poles(np.random.default_rng(0), 8, 60))
    print(f"\n{'In seconds':46}{'1 thread':>9}{'gain':>9}{'busy':>9}")
    for label, call, turns in [
        ("continuation, 2x2 cluster", lambda: MaxEnt().fit(data), 5),
        ("continuation, 8x8 with no symmetry", lambda: MaxEnt().fit(large), 1),
        (
            "2x2 Matsubara data, up to the estimated error",
            lambda: interpolate(data, result.cluster, mu=result.mu, eta=0.1).estimated_error(),
            1,
        ),
        ("uncertainty at 1,000 momenta", lambda: result.uncertainty(k), 5),
        ("estimated error", result.estimated_error, 5),
        ("dc conductivity", lambda: result.conductivity(0, BETA), 3),
        ("conductivity at 50 frequencies", lambda: result.conductivity(np.r_[0.1:5:50j], BETA), 1),
        ("Hall coefficient", lambda: result.hall_coefficient(BETA), 3),
    ]:
        call() if turns > 1 else None
        seconds, gain, busy = two_threads(call, turns)
        print(f"{label:46}{seconds:9.2f}{gain:9.2f}{busy:9.2f}")
    return []
