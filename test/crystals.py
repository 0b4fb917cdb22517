"""Lattices with orbital positions, and plain NumPy answers for what experiments measure on them."""

import numpy as np
from scipy.special import expit

from models import mesh, random_lattice
from triqs_liouvillian import CDMFT, Lattice, Poles, interpolate

CUBIC = Lattice(np.eye(3), {tuple(s * e): -1 for e in np.eye(3, dtype=int) for s in (1, -1)})


def local(lattice, mu=0.0, eta=0.1, sigma=None, **options):
    """The result of a single site's `sigma`, or with only the constant damping `eta`."""
    sigma = sigma or Poles([], np.zeros((lattice.n_orbitals, 0)))
    cluster = CDMFT(lattice, np.eye(lattice.ndim, dtype=int))
    return interpolate(sigma, cluster, mu=mu, eta=eta, **{"w": [0.0], **options})


def haldane_hoppings(t1=1.0, t2=0.0, phi=0.0, mass=0.0):
    hoppings = {}

    def add(step, a, b, t):
        hoppings.setdefault(step, np.zeros((2, 2), complex))[a, b] += t
        hoppings.setdefault((-step[0], -step[1]), np.zeros((2, 2), complex))[b, a] += np.conj(t)

    for step in [(0, 0), (-1, 0), (0, -1)]:
        add(step, 0, 1, -t1)
    for step in [(1, 0), (-1, 1), (0, -1)]:
        add(step, 0, 0, t2 * np.exp(1j * phi))
        add(step, 1, 1, t2 * np.exp(-1j * phi))
    hoppings[0, 0] += np.diag([mass, -mass])
    return hoppings


def honeycomb(t2=0.0, phi=0.0, mass=0.0):
    units = np.array([(1, 0), (0.5, 0.75**0.5)])
    return Lattice(units, haldane_hoppings(1, t2, phi, mass), [(0, 0), units.sum(axis=0) / 3])


def oblique(rng, ndim=2, m=2):
    """With complex hoppings, and orbitals anywhere in the cell."""
    lattice = random_lattice(rng, ndim, m)
    return Lattice(lattice.units, lattice.hoppings, rng.random((m, ndim)) @ lattice.units)


def in_other_cell(lattice, basis, shifts):
    """The same crystal with the primitive vectors `basis`, and orbitals moved by whole cells."""
    m, shifts, hoppings = lattice.n_orbitals, np.array(shifts), {}
    for step, t in lattice.hoppings.items():
        for a, b in np.ndindex(m, m):
            new = np.rint((step + shifts[a] - shifts[b]) @ np.linalg.inv(basis)).astype(int)
            hoppings.setdefault(tuple(new), np.zeros((m, m), complex))[a, b] = t[a, b]
    positions = lattice.orbital_positions[:, : lattice.ndim] + shifts @ lattice.units
    return Lattice(basis @ lattice.units, hoppings, positions)


def phases(lattice, q):
    """exp(i q.(r_b - r_a)) at the Cartesian momenta `q`."""
    r = lattice.orbital_positions[:, : lattice.ndim]
    return np.exp(1j * np.einsum("kx,abx->kab", q, r - r[:, None]))


def cartesian(lattice, k):
    return 2 * np.pi * k @ np.linalg.inv(lattice.units).T


def hamiltonian(lattice, q):
    """H with the positions in its phases, at the Cartesian momenta `q`."""
    terms = lattice.hoppings.items()
    plain = sum(np.exp(1j * q @ (step @ lattice.units))[:, None, None] * t for step, t in terms)
    return plain * phases(lattice, q)


def slopes(function, q, h=1e-5):
    return np.array([(function(q + e) - function(q - e)) / (2 * h) for e in h * np.eye(len(q.T))])


def plain_bubble(lattice, green, omega, beta, dims, w, power=0):
    """The conductivity as a sum over a mesh and an even grid `w`, from ``green(k, w)``."""
    k = mesh(*dims)
    q = cartesian(lattice, k)
    v = slopes(lambda q: hamiltonian(lattice, q), q)[:, :, None]

    def current(w):
        g = green(k, w) * phases(lattice, q)[:, None]
        return v @ (g - g.conj().swapaxes(-1, -2)) * 0.5j / np.pi

    f = expit(-beta * w)
    window = (f - expit(-beta * (w + omega))) / omega if omega else beta * f * (1 - f)
    window = window * (beta * w) ** power * (w[1] - w[0])
    sigma = np.einsum("akwij,bkwji,w->ab", current(w), current(w + omega), window)
    return np.pi * (sigma + sigma.T).real / 2 / len(k) / abs(np.linalg.det(lattice.units))


def dyson(lattice, mu, eta, sigma):
    """``green(k, w)`` for a local self-energy."""

    def green(k, w):
        z = w + 1j * eta
        atom = (z + mu)[:, None, None] * np.eye(lattice.n_orbitals) - sigma(z)
        return np.linalg.inv(atom - lattice.fourier(k)[:, None])

    return green


def boltzmann(bands, beta, n):
    """sigma / tau and R_H of the `bands` E(k_x, k_y) of a square lattice, with one lifetime."""
    q, sigma, hall = 2 * np.pi * mesh(n, n) + [0.01, 0.02], 0, 0
    for band in bands:
        v, m = slopes(band, q), slopes(lambda q, band=band: slopes(band, q, 1e-4), q, 1e-4)
        window = beta * expit(beta * band(q)) * expit(-beta * band(q)) / len(q)
        sigma += (v * window) @ v.T
        hall -= window @ (v[0] ** 2 * m[1, 1] - v[0] * v[1] * m[0, 1])
    return sigma, hall / np.linalg.det(sigma)
