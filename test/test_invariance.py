"""What is not physics changes no result: one table over schemes, geometries and forms of input.

Each self-energy is a function of the cluster's own Hamiltonian, so it follows any change of
description by itself, and no test has to know how the package would transform it.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from models import mesh, random_unitary, square_hoppings, tolerating
from reference import distance
from triqs_liouvillian import (
    CDMFT,
    DCA,
    ContinuedFraction,
    FourierSeries,
    Lattice,
    Matsubara,
    MaxEnt,
    Poles,
    Sampled,
    compare,
)

RNG = np.random.default_rng(12)
K, W, ETA, BETA = RNG.random((3, 2)), np.linspace(-5, 5, 21), 0.3, 6.0
BOND, HOP = np.array([[0, 1.0], [0, 0]]), np.array([[-1, 0.3], [0.2, -0.5]])


@dataclass(frozen=True, eq=False)
class Model:
    hoppings: dict
    sites: np.ndarray  # of the CDMFT cluster, one list an orbital
    positions: list | None = None
    level: float = 0.0
    unit: float = 1.0
    refinement: int = 1
    direction: int = 1  # in which the patches and k points are listed

    @property
    def ndim(self):
        return self.sites.shape[-1]

    def lattice(self, level=0.0, unit=1.0):
        hoppings = {r: unit * np.atleast_2d(t) for r, t in self.hoppings.items()}
        origin = (0,) * self.ndim
        hoppings[origin] = hoppings.get(origin, 0) + level * np.eye(len(self.sites))
        return Lattice(np.eye(self.ndim), hoppings, self.positions)

    def open_cluster(self):
        rows = [(a, r) for a, own in enumerate(self.sites) for r in own]
        t, none = self.lattice().hoppings, np.zeros((len(self.sites),) * 2)
        return np.array([[t.get(tuple(s - r), none)[a, b] for b, s in rows] for a, r in rows])


SQUARE = Model(square_hoppings(1, -0.3), np.array([[(0, 0), (0, 1), (1, 0), (1, 1)]]))
ORBITALS = Model({(0,): np.diag([0.3, -0.3]), (1,): HOP, (-1,): HOP.T}, np.array([[[0], [1]]] * 2))
ATOMS = Model(
    {(0,): -BOND - BOND.T, (-1,): -0.6 * BOND, (1,): -0.6 * BOND.T},
    np.array([[[0], [1]]] * 2),
    [(0, 0, 0), (0.4, 0, 0)],
)
U = random_unitary(RNG, 2)
#: The same atoms, with the second counted to the next cell.
MOVED = Model(
    {(0,): -0.6 * (BOND + BOND.T), (1,): -BOND, (-1,): -BOND.T},
    np.array([[[0], [1]], [[1], [2]]]),
    [(0, 0, 0), (-0.6, 0, 0)],
)
CHANGES = {
    "zero of energy": (SQUARE, replace(SQUARE, level=12.9)),
    "unit": (SQUARE, replace(SQUARE, unit=0.013)),
    "finer grid": (SQUARE, replace(SQUARE, refinement=2)),
    "relabelled sites": (
        SQUARE,
        replace(SQUARE, sites=SQUARE.sites[:, [2, 0, 1, 3]], direction=-1),
    ),
    "rotated orbitals": (
        ORBITALS,
        replace(ORBITALS, hoppings={r: U @ t @ U.conj().T for r, t in ORBITALS.hoppings.items()}),
    ),
    "unit cell": (ATOMS, MOVED),
    "point group": (SQUARE, SQUARE),
}
GEOMETRIES = ["cdmft", "cdmft, link", "dca", "series"]
FORMS = ["poles", "fraction", "sampled", "matsubara", "continued"]


def geometry_of(model, name):
    """The geometry, and the Hamiltonian of each function that it takes."""
    lattice, supercell = model.lattice(model.level, model.unit), 2 * np.eye(model.ndim, dtype=int)
    if name.startswith("cdmft"):
        sites = model.sites[0] if (model.sites == model.sites[0]).all() else model.sites
        average = "link" if "link" in name else "site"
        return CDMFT(lattice, supercell, sites=sites, average=average), [model.open_cluster()]
    k = mesh(*[2 if name == "dca" else 3] * model.ndim)[:: model.direction]
    if name == "dca":
        return DCA(lattice, supercell, momenta=k), model.lattice().fourier(k)
    return FourierSeries(lattice, k, cutoff=1.5), model.lattice().fourier(k)


def self_energy(h, form, model):
    one, unit = np.eye(len(h)), model.unit
    e, t = [0.3 * one - 0.6 * h, 0.3 * h - 0.2 * one], [1.5 * one + 0.1 * h, 1.2 * one]
    exact = ContinuedFraction(unit * np.array(e), unit * np.array(t), unit * (one + 0.1 * h))
    if form in ("poles", "fraction"):
        return exact if form == "fraction" else Poles(exact.energies, exact.couplings, exact.static)
    if form == "sampled":
        w = unit * np.linspace(-20, 20, 400 * model.refinement + 1)
        return Sampled(w, exact(w + 1j * unit * ETA))
    iw = 1j * np.pi * (2 * np.arange(24 * model.refinement) + 1) / BETA
    return Matsubara(BETA / unit, exact(unit * (iw + 1j)))


@cache
def results(model, geometry, form):
    cluster, hamiltonians = geometry_of(model, geometry)
    options = {"mu": model.level + model.unit, "eta": model.unit * ETA, "w": model.unit * W}
    if form == "continued":
        options["continuation"] = MaxEnt(error=model.unit * 1e-3)
    if form == "matsubara":
        schemes = ["sigma", "cumulant", *{"cdmft": ["green"], "dca": ["none"]}.get(geometry, [])]
        options = {"mu": options["mu"], "schemes": schemes}
    with tolerating("as many orbitals as"):
        return compare([self_energy(h, form, model) for h in hamiltonians], cluster, **options)


def trace(result, k, unit):
    return unit * np.einsum("kwaa->kw", result.green(k[:, : result.lattice.ndim]))[:, :21].imag


CASES = [
    case
    for case in product(CHANGES, GEOMETRIES, FORMS)
    # Poles have no grid, and the link average adds nothing to these forms.
    if not (case[0] == "finer grid" and case[2] in ("poles", "fraction"))
    and not (case[1] == "cdmft, link" and case[2] in ("matsubara", "continued"))
    and case[1:] != ("series", "continued")  # its sectors are fitted just as the patches are
]


@pytest.mark.parametrize(("change", "geometry", "form"), CASES)
def test_every_scheme_is_invariant(change, geometry, form):
    before, after = CHANGES[change]
    images = [K[:, ::-1], K * [-1, 1]] if change == "point group" else [K]
    # Rounding passes through a chain nearly unchanged, but a fit stops at a finite gradient. A
    # finer grid shows the quadrature's error, and twice the frequencies are more information.
    limit = {"continued": 1e-3}.get(form, 1e-6)
    if change == "finer grid":
        limit = {"sampled": 0.01, "continued": 0.05}.get(form, limit)
    first, second = results(before, geometry, form), results(after, geometry, form)
    assert len(first) >= 2
    assert list(first) == list(second)
    for scheme, k in product(first, images):
        found, expected = trace(second[scheme], k, after.unit), trace(first[scheme], K, 1.0)
        assert distance(found, expected) < limit, scheme
