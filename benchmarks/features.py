"""Continuation, error bars and transport: their time on one thread, and the gain from a second."""

import os

import numpy as np
from calls import workers

from triqs_liouvillian import Matsubara

BETA = 20
PREPARATION = "; ".join(
    [
        "from features import BETA, noisy",
        "from triqs_liouvillian import MaxEnt",
        "r, k = sampled('plaquette_doped')(), momenta(1000)",
        "data = noisy(reference.sigma_poles('plaquette_doped'))",
        "large = noisy(models.random_poles(np.random.default_rng(0), 8, 60))",
        "r.uncertainty(k), r.hall_coefficient(BETA)",
    ]
)
CALLS = [
    ("continuation, 2x2 cluster", "MaxEnt().fit(data)", 3),
    ("continuation, 8x8 with no symmetry", "MaxEnt().fit(large)", 1),
    (
        "2x2 Matsubara data, up to the estimated error",
        "interpolate(data, r.cluster, mu=r.mu, eta=0.1).estimated_error()",
        1,
    ),
    ("uncertainty at 1,000 momenta", "r.uncertainty(k)", 5),
    ("dc conductivity", "r.conductivity(0, BETA)", 5),
    ("conductivity at 50 frequencies", "r.conductivity(np.linspace(0.1, 5, 50), BETA)", 3),
    ("Hall coefficient", "r.hall_coefficient(BETA)", 5),
    ("Hall coefficient on 256 x 256 momenta", "r.hall_coefficient(BETA, 256)", 1),
]


def noisy(poles):
    """The `poles` on 200 Matsubara frequencies, with a noise of 1e-4."""
    values = poles(1j * np.pi / BETA * (2 * np.arange(200) + 1))
    noise = np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1e-4, 1e-4j]
    return Matsubara(BETA, values + (noise + noise.swapaxes(1, 2)) / 2)


def show_features():
    print(f"\n{'Seconds on one thread, and the gain from two':46}{'1':>9}{'2':>9}")
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    with workers([os.environ | dict.fromkeys(names, n) for n in "12"]) as timed:
        timed(PREPARATION)
        for name, call, turns in CALLS:
            one, two = np.median([timed(call)[1] for _ in range(turns)], axis=0)
            print(f"{name:46}{one:9.2f}{one / two:9.2f}")
    return []
