"""Lattices, random self-energies and reference results that several test files use."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.stats import unitary_group

import reference
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Lattice,
    LiouvillianWarning,
    Poles,
    Sampled,
    interpolate,
)

#: The full chain of every real solver's poles draws this warning, and rightly so.
FAINT = "too weak to show in Sigma"
PLAQUETTE = [(2, 0), (0, 2)]
CHAIN = Lattice([(1,)], {(1,): -1, (-1,): -1})


def square(t=1.0, t1=0.0, t2=0.0):
    return Lattice(np.eye(2), square_hoppings(t, t1, t2))


def square_hoppings(t, t1=0.0, t2=0.0):
    shells = [(t, [(1, 0), (0, 1)]), (t1, [(1, 1), (1, -1)]), (t2, [(2, 0), (0, 2)])]
    return {(s * x, s * y): -value for value, rs in shells for x, y in rs for s in (1, -1)}


def random_hermitian(rng, size):
    a = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return (a + a.conj().T) / 2


def random_unitary(rng, size):
    return unitary_group.rvs(size, random_state=rng) if size > 1 else np.ones((1, 1))


def random_lattice(rng, ndim, m):
    """Oblique and complex, with no symmetry at all."""
    hoppings = {(0,) * ndim: random_hermitian(rng, m)}
    for step in np.eye(ndim, dtype=int):
        t = (rng.normal(size=(m, m)) + 1j * rng.normal(size=(m, m))) / 2
        hoppings[tuple(step)], hoppings[tuple(-step)] = t, t.conj().T
    return Lattice(np.eye(ndim) + 0.2 * rng.random((ndim, ndim)), hoppings)


def random_poles(rng, size, n_poles):
    couplings = rng.normal(size=(size, n_poles)) + 1j * rng.normal(size=(size, n_poles))
    energies = rng.uniform(-4, 4, n_poles)
    return Poles(energies, couplings / np.sqrt(max(1, n_poles)), random_hermitian(rng, size))


def sampled(poles, eta=0.2, reach=25, n_w=801):
    w = np.linspace(-reach, reach, n_w)
    return Sampled(w, poles(w + 1j * eta))


def semicircle(z, center, radius):
    """The retarded function of a semicircular band of unit weight."""
    z = z - center + 0j
    return 2 / (z + np.sqrt(z - radius) * np.sqrt(z + radius))


def mesh(*dims):
    return np.indices(dims).reshape(len(dims), -1).T / dims


def spectral(green):
    return -np.trace(green, axis1=-2, axis2=-1).imag / np.pi


def largest_im(sigma):
    return np.linalg.eigvalsh((sigma - sigma.conj().swapaxes(-1, -2)) / 2j).max()


def sampling_error(step, width):
    """The largest relative error of a Lorentzian of half-width `width`, taken as linear.

    Between points `step` apart that is step^2 |f''| / 8, and at the peak |f''| = 2 f / width^2.
    """
    return (step / (2 * width)) ** 2


def weight_outside(eta, reach):
    """The share of a Lorentzian of half-width `eta` that lies beyond +-`reach`."""
    return 2 * eta / (np.pi * reach)


def assert_sum_rule(result, k):
    """Each A_k integrates to one, less its tails beyond the window."""
    step = result.w[1] - result.w[0]
    found = spectral(result.green(k)).sum(axis=1) * step
    expected = 1 - weight_outside(result.eta, result.w[-1])
    np.testing.assert_allclose(found, expected, rtol=sampling_error(step, result.eta))


def has_gap(result, k):
    """Whether each A_k(0) is only the tail of distant peaks, and so grows with the broadening.

    A pole at E gives eta / (E^2 + eta^2), which grows from eta to 2 eta if E^2 > 2 eta^2.
    """
    lower, higher = spectral(result.at([0, 1j * result.eta]).green(k)).T
    return bool((higher > lower).all())


@contextmanager
def tolerating(pattern):
    """Ignore one kind of doubt that is beside the point of a test."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({pattern})", LiouvillianWarning)
        yield


def cluster_of(name, **options):
    lattice = reference.lattice(name)
    if name.startswith(("dca", "second")):
        return DCA(lattice, "star", **options)
    sites = reference.read(name, "sites")
    supercell = PLAQUETTE if lattice.ndim == 2 else [(len(sites),)]
    return CDMFT(lattice, supercell, sites=sites, **options)


def from_samples(name, cluster=None, **options):
    """One spin of a reference file's `Sigma_w`, interpolated."""
    sigma = reference.sigma_w(name)
    if name == "plaquette_doped":
        options["basis"] = reference.read(name, "basis")
    return interpolate(
        sigma,
        cluster or cluster_of(name),
        mu=reference.read(name, "mu"),
        eta=reference.read(name, "eta"),
        blocks={"up": ["up"] if "up" in sigma else reference.UP},
        **options,
    )["up"]


default_result = cache(from_samples)


def from_poles(name, cluster=None, sigma=None, **options):
    """A reference file's `sigma_poles`, interpolated."""
    options = {"eta": 0.1, "w": np.linspace(-20, 20, 2001), **options}
    sigma = sigma or reference.sigma_poles(name)
    with tolerating(FAINT):
        return interpolate(
            sigma, cluster or cluster_of(name), mu=reference.read(name, "mu"), **options
        )


def ring_self_energies():
    """The momenta of the exact 12-site ring, and Sigma at each."""
    k, energies, weights = (reference.read("ring_12", key) for key in ("k", "energies", "weights"))
    levels = CHAIN.fourier(k) - 2.5
    parts = zip(energies, np.sqrt(weights), levels, strict=True)
    return k, [Poles.from_green(e, amplitudes[None], level) for e, amplitudes, level in parts]


def distance_to_ring(result):
    """Against the exact 12-site ring at eta = 0.1, both smoothed by a Gaussian of width 0.3."""
    k, energies, weights = (reference.read("ring_12", key) for key in ("k", "energies", "weights"))
    w = result.w
    exact = -(weights[:, None] / (w[:, None] + 0.1j - energies[:, None])).sum(axis=-1).imag / np.pi
    both = np.stack([spectral(result.green(k)), exact])
    return reference.distance(*gaussian_filter1d(both, 0.3 / (w[1] - w[0]), axis=-1))


def periodized(q, sites, k):
    """(1/N) sum Q[r, r'] exp(2 pi i k.(r' - r)) for matrices (..., d, d), at one k."""
    n = len(sites)
    phase = np.exp(2j * np.pi * np.asarray(sites) @ k)
    blocks = q.reshape(*q.shape[:-2], -1, n, q.shape[-1] // n, n)
    return np.einsum("r,...arbs,s->...ab", phase.conj(), blocks, phase) / n


def dense_fraction(z, e, t):
    """t_1 [z - e_1 - t_2 [...]^-1 t_2]^-1 t_1 as a corner of the inverse of the Jacobi matrix."""
    n, d = len(e), len(e[0])
    jacobi = np.zeros((n, d, n, d), dtype=complex)
    for i in range(n):
        jacobi[i, :, i] = e[i]
        if i:
            jacobi[i, :, i - 1] = jacobi[i - 1, :, i] = t[i]
    resolvent = np.linalg.inv(z[:, None, None] * np.eye(n * d) - jacobi.reshape(n * d, n * d))
    return t[0] @ resolvent[:, :d, :d] @ t[0]
