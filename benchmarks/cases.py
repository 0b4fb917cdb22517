"""The inputs that are measured, and the clock."""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from triqs_liouvillian import CDMFT, DCA, LiouvillianWarning, LogChain, Sampled, interpolate

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
import models
import reference

# Made-up self-energies lack the lattice's symmetry, which does not change the work.
warnings.simplefilter("ignore", LiouvillianWarning)

W = np.linspace(-20, 20, 2001)


def fastest(*calls, repeats=5, clock=time.process_time):
    """The least time of each call, in seconds. They take turns, and so share any disturbance.

    Processor time, which suits one thread, leaves out the waits for other programs.
    """
    times = np.empty((repeats, len(calls)))
    for row in times:
        for i, call in enumerate(calls):
            start = clock()
            call()
            row[i] = clock() - start
    return times.min(axis=0)


def two_threads(call, turns=9):
    """The median time on one thread, the gain from a second, and the cores that two keep busy."""
    wall, busy = np.empty((2, turns, 2))
    for turn, second in np.ndindex(wall.shape):
        os.environ["OMP_NUM_THREADS"] = str(1 + second)
        start, used = time.perf_counter(), time.process_time()
        call()
        wall[turn, second] = time.perf_counter() - start
        busy[turn, second] = (time.process_time() - used) / wall[turn, second]
    one, two = wall.T
    return np.median(one), np.median(one / two), np.median(busy[:, 1])


def verdict(holds):
    return "" if holds else "  MISSED"


def momenta(n):
    return np.random.default_rng(1).random((n, 2))


def maker(sigma, cluster, **options):
    """A call of `interpolate` alone, with its input at hand."""
    return lambda **more: interpolate(sigma, cluster, **{"mu": 1.0, **options, **more})


def plaquette():
    """The 1052 poles of the doped 2x2 cluster."""
    name = "plaquette_doped"
    mu = reference.read(name, "mu")
    return maker(reference.sigma_poles(name), models.cluster_of(name), mu=mu, eta=0.1, w=W)


def sampled(name, w=W):
    """A reference file's poles, sampled on `w` as a solver would return them."""
    sigma = Sampled(w, reference.sigma_poles(name)(w + 0.1j))
    return maker(sigma, models.cluster_of(name), mu=reference.read(name, "mu"), eta=0.1)


def star_with_130_levels():
    chain = LogChain(Lambda=100 ** (1 / 129), omega_max=10, omega_min=0.1)
    return sampled("dca_star_doped")(expansion=chain)


def orbitals(m, levels=30, w=W):
    """A 2x2 cluster with m orbitals and no symmetry."""
    rng = np.random.default_rng(m)
    cluster = CDMFT(models.random_lattice(rng, 2, m), models.PLAQUETTE)
    return maker(models.random_poles(rng, 4 * m, 4 * m * levels), cluster, eta=0.1, w=w)


def _logarithmic_samples():
    """Four bands on 20,000 points, from 1e-9 to 10 on either side."""
    half = np.geomspace(1e-9, 10, 10_000)
    w = np.r_[-half[::-1], half]
    return [Sampled(w, models.semicircle(w, center, 4)) for center in (-0.3, 0, 0, 0.3)]


def logarithmic_grid():
    return maker(_logarithmic_samples(), DCA(models.square(), "star"))


def logarithmic_cluster():
    name = "plaquette_doped"
    return maker(
        _logarithmic_samples(), models.cluster_of(name), basis=reference.read(name, "basis")
    )


def large_cluster():
    """A 4x4 cluster on 4,001 points."""
    sigma = models.sampled(models.random_poles(np.random.default_rng(0), 16, 400), 0.1, 20, 4001)
    return maker(sigma, CDMFT(models.square(), [(4, 0), (0, 4)]), eta=0.1)
