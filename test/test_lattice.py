"""Lattices, supercells and the CDMFT averages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import CHAIN, PLAQUETTE, mesh, periodized, random_hermitian, random_lattice, square
from triqs_liouvillian import CDMFT, InputError, Lattice, Poles, Sampled, interpolate

SUPERCELLS = [
    [(3,)],
    [(2, 0), (0, 3)],
    [(2, 1), (-1, 2)],
    [(2, 2), (2, -2)],
    [(1, 1, 0), (0, 1, 1), (1, 0, 1)],
    [(2, 0, 0), (0, 2, 0), (0, 0, 2)],
]


def static_at(k, matrix, cluster, scheme="liouvillian"):
    sigma = Poles([], np.zeros((len(matrix), 0)), matrix)
    mu = np.diag(matrix).real.max()  # within the band
    result = interpolate(sigma, cluster, mu=mu, eta=0.1, w=[0.0], scheme=scheme)
    return result.self_energy(k)[:, 0]


def test_fourier_is_that_of_triqs():
    expected = reference.read("triqs_layout", "e_k/data")
    assert_allclose(reference.lattice("triqs_layout").fourier(mesh(4, 3)), expected, atol=1e-13)


@pytest.mark.parametrize("scheme", ["liouvillian", "sigma"])
@pytest.mark.parametrize("form", ["poles", "sampled"])
def test_link_average_of_the_cluster_hopping_is_the_dispersion(scheme, form):
    h = reference.read("triqs_layout", "superlattice_2x2/h_cluster")
    cluster = CDMFT(reference.lattice("triqs_layout"), PLAQUETTE, average="link")
    w = np.linspace(-3, 3, 7)
    sigma = Poles([], np.zeros((8, 0)), h) if form == "poles" else Sampled(w, [h] * 7)
    result = interpolate(sigma, cluster, mu=0, eta=0.1, w=w, scheme=scheme)
    expected = reference.read("triqs_layout", "e_k/data")[:, None]
    assert np.abs(result.self_energy(mesh(4, 3)) - expected).max() < 1e-13
    assert result.report.causal


@pytest.mark.filterwarnings("ignore:the default sites")
@pytest.mark.parametrize("supercell", SUPERCELLS)
def test_site_average_is_the_double_sum_for_sites_in_any_order_and_any_cell(supercell):
    rng = np.random.default_rng(1)
    ndim = len(supercell)
    lattice = random_lattice(rng, ndim, 2)
    sites = rng.permutation(CDMFT(lattice, supercell).sites)
    sites[0] += supercell[0]
    q, k = random_hermitian(rng, 2 * len(sites)), rng.random((4, ndim))
    found = static_at(k, q, CDMFT(lattice, supercell, sites=sites))
    assert_allclose(found, [periodized(q, sites, point) for point in k], atol=1e-13)


def test_center_average_takes_the_middle_site_and_bond():
    q = np.diag([1.0, 2, 2, 1]) + np.diag([5, 7, 5], 1) + np.diag([3, 3], 2) + np.diag([0.5], 3)
    q = q + np.triu(q, 1).T
    k = np.linspace(0, 1, 7)
    found = static_at(k, q, CDMFT(CHAIN, [(4,)], average="center"))
    expected = 2 + 2 * np.cos(2 * np.pi * k[:, None] * [1, 2, 3]) @ [7, 3, 0.5]
    assert_allclose(found.ravel(), expected, atol=1e-13)


def test_center_average_of_three_by_three_takes_the_central_site():
    q = np.diag([1.0, 2, 1, 2, 9, 2, 1, 2, 1])
    found = static_at([(0.1, 0.3)], q, CDMFT(square(), [(3, 0), (0, 3)], average="center"))
    assert_allclose(found, 9)


@pytest.mark.triqs
@pytest.mark.filterwarnings("ignore:the default sites")
@pytest.mark.parametrize("supercell", SUPERCELLS)
def test_default_sites_and_index_are_those_of_tb_superlattice(supercell):
    from triqs.lattice.super_lattice import TBSuperLattice
    from triqs.lattice.tight_binding import TBLattice

    ndim = len(supercell)
    lattice = random_lattice(np.random.default_rng(2), ndim, 2)
    units = np.pad(lattice.units, ((0, 0), (0, 3 - ndim)))
    hoppings = {r: t.copy() for r, t in lattice.hoppings.items()}
    tb = TBLattice(units, hoppings, [(0, 0, 0)] * 2, ["a", "b"])
    theirs, ours = TBSuperLattice(tb, supercell), CDMFT(tb, supercell)
    assert ours.sites.tolist() == list(theirs.cluster_sites())
    folded = ours._superlattices[0].lattice.hoppings
    for displacement, matrix in theirs.hoppings.items():
        assert_allclose(folded.get(displacement, 0 * matrix), matrix, atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(1,)], {(1,): -1}), r"not Hermitian.*\(-1,\).*missing"),
        (([(1,)], {(1,): 1j, (-1,): 1j}), "not Hermitian.*differs"),
        (([(1,)], {(0.5,): 1, (-0.5,): 1}), "must be integers"),
        (([(1,)], {"(1,)": 1}), "must be numbers"),
        ((np.eye(2), {(1,): 1, (-1,): 1}), "keys of 2 integer"),
        (([(1,)], {(0,): np.eye(2), (1,): 1, (-1,): 1}), "one size"),
        (([(1,)], {(0,): np.nan}), "NaN"),
        (([(1, 0), (2, 0)], {}), "not linearly independent"),
        (([(1, 0, 1), (0, 1, 0)], {}), "first 2 Cartesian axes"),
        (([(1,)], {(0,): np.eye(2)}, [(0, 0, 0)]), "one row an orbital"),
        (([(1,)], [1, 2]), "must be a dict"),
    ],
)
def test_bad_lattices_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Lattice(*arguments)


@pytest.mark.parametrize(
    ("supercell", "options", "message"),
    [
        ([2, 2], {}, r"2 vector\(s\)"),
        ([(2, 0), (4, 0)], {}, "not independent"),
        ([(1.5, 0), (0, 2)], {}, "integers"),
        ([(100, 0), (0, 100)], {}, "limit"),
        (PLAQUETTE, {"sites": [(0, 0), (1, 0), (0, 1)]}, "lists 3 site"),
        (PLAQUETTE, {"sites": [(0, 0), (1, 0), (0, 1), (2, 0)]}, r"do not tile.*\[2, 0\]"),
        (PLAQUETTE, {"average": "centre"}, "did you mean 'center'"),
        (PLAQUETTE, {"cell": [(3, 0), (0, 1)]}, "whole cells"),
    ],
)
def test_bad_clusters_are_refused(supercell, options, message):
    with pytest.raises(InputError, match=message):
        CDMFT(square(), supercell, **options)


def test_momenta_may_be_single_or_padded_but_not_misshapen():
    lattice = square()
    assert_allclose(lattice.fourier([0.5, 0.5]), lattice.fourier([[0.5, 0.5, 0]]))
    with pytest.raises(InputError, match=r"needs \(n_k, 2\)"):
        lattice.fourier(np.ones((2, 5)))
