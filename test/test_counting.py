"""Electrons are counted by one rule, and what was given survives every derived result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from models import CHAIN, mesh, periodized, random_poles, sampled, square, tolerating
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Lattice,
    LiouvillianWarning,
    LogChain,
    Matsubara,
    Poles,
    Sampled,
    compare,
    interpolate,
)

W, K = np.linspace(-4, 4, 41), np.array([[0.11], [0.37]])
DIMER = Poles([-3, 3], np.array([[2, 2], [-2, 2]]) / np.sqrt(2), static=2)


def free(lattice, mu, **options):
    cluster = CDMFT(lattice, np.eye(lattice.ndim, dtype=int), **options)
    nothing = Poles([], np.zeros((cluster.lattice.n_orbitals, 0)))
    return interpolate(nothing, cluster, mu=mu, eta=1e-3, w=W)


def fermi_sum(lattice, mu, beta, k):
    return expit(-beta * (np.linalg.eigvalsh(lattice.fourier(k)) - mu)).sum(axis=1).mean()


def rashba(spinful):
    t = -np.eye(2) + 0.4 * np.array([[0, 1], [-1, 0]])
    return Lattice([(1,)], {(1,): t, (-1,): t.T}, spinful=spinful)


@pytest.mark.parametrize(
    ("lattice", "nambu", "spins"),
    [(CHAIN, False, 1), (CHAIN, True, 2), (rashba(True), False, 1), (rashba(True), True, 1)],
)
def test_a_block_counts_each_of_its_states_once(lattice, nambu, spins):
    result = free(lattice, -1.1, nambu=nambu)
    n = spins * fermi_sum(lattice, -1.1, 8, mesh(64))
    assert result.density(8, kmesh=64) == pytest.approx(n, abs=1e-6)
    assert result.with_mu(-0.9).chemical_potential(n, 8, kmesh=64) == pytest.approx(-1.1, abs=1e-4)
    assert result.luttinger_count() == pytest.approx(result.density(), abs=1e-3)


def test_spin_in_the_orbitals_and_in_blocks_give_one_hartree_term():
    spinful = Lattice([(1,)], {(1,): -np.eye(2), (-1,): -np.eye(2)}, spinful=True)
    one = free(spinful, -0.5).hartree_fock({(0,): np.ones((2, 2))}, 4, kmesh=32)
    lone = free(CHAIN, -0.5).hartree_fock({(0,): 1}, 4, kmesh=32)
    assert_allclose(one.self_energy(K), lone.self_energy(K) * np.eye(2), atol=1e-6)
    assert lone.self_energy(K).real == pytest.approx(lone.density(4, kmesh=32), abs=1e-6)


@pytest.mark.parametrize("n", [5, 8])
def test_a_given_mesh_is_the_mesh_of_g_wk(n):
    lattice = square(1, -0.3)
    exact = fermi_sum(lattice, -0.9, 20, mesh(n, n))
    assert free(lattice, -0.9).density(20, kmesh=n) == pytest.approx(exact, abs=1e-6)


def test_the_filling_of_both_spins_is_not_put_into_one_without_a_word():
    result = free(CHAIN, -0.3)
    with pytest.warns(LiouvillianWarning, match="if both spins were meant, ask for 0.45"):
        result.chemical_potential(0.9, 10, kmesh=32)
    result.chemical_potential(0.45, 10, kmesh=32)


def matsubara_atom(n, noise=0.0):
    """A pole off the Fermi level on a chain, and its filling by exact diagonalisation."""
    poles, iw = Poles([0.7], [1.5], static=2.0), 1j * np.pi * (2 * n + 1) / 20
    data = poles(iw) + noise * np.random.default_rng(0).normal(size=(len(n), 1, 1))
    levels = CHAIN.fourier(mesh(16)).real.ravel() + 2.0 - 1.0
    energies, vectors = np.linalg.eigh([[[e, 1.5], [1.5, 0.7]] for e in levels])
    result = interpolate(Matsubara(20, data, n=n), CDMFT(CHAIN, [(1,)]), mu=1.0, scheme="sigma")
    return result.density(kmesh=16), (vectors[:, 0] ** 2 * expit(-20 * energies)).sum(axis=1).mean()


def test_the_tail_of_a_matsubara_sum_rests_on_many_frequencies():
    n = np.arange(200)
    found, exact = matsubara_atom(n)
    assert found == pytest.approx(exact, abs=1e-5)
    # Taken from the last point alone, a noise of 3 there would move the filling by 3 / (pi w_n).
    found, exact = matsubara_atom(n, noise=3 * (n / 199)[:, None, None] ** 2)
    assert found == pytest.approx(exact, abs=0.1 * 3 / (np.pi * 62))


def test_a_sparse_matsubara_sum():
    found, exact = matsubara_atom(np.unique(np.geomspace(1, 600, 24).astype(int)) - 1)
    assert found == pytest.approx(exact, abs=1e-4)
    with pytest.warns(LiouvillianWarning, match="fix an occupation only to"):
        matsubara_atom(np.array([3, 9]))


@pytest.mark.parametrize(("level", "word"), [(12.4, "empty"), (-12.4, "full")])
def test_a_band_that_lies_far_from_mu_is_warned_of(level, word):
    cluster = CDMFT(Lattice([(1,)], {(0,): level, (1,): -1, (-1,): -1}), [(2,)])
    with pytest.warns(LiouvillianWarning, match=f"which is {word}"):
        result = interpolate(DIMER, cluster, mu=2, eta=0.1, w=W)
    moved = result.with_mu(2 + level)
    assert not moved.report.warnings
    with pytest.warns(LiouvillianWarning, match=f"which is {word}"):
        moved.with_mu(2)
    # One empty block beside a filled one is a magnet.
    interpolate({"a": DIMER, "b": DIMER}, cluster, mu={"a": 2, "b": 2 + level}, eta=0.1, w=W)


def test_a_doped_mott_insulator_is_not_called_empty():
    """With U = 40 and 0.9 electrons, the centre of gravity of A lies far above mu at every k."""
    atom = Poles([22 - 1.0], [40 * np.sqrt(0.45 * 0.55)], static=18.0)
    assert not interpolate(atom, CDMFT(CHAIN, [(1,)]), mu=1, eta=0.1, w=W).report.warnings


def test_a_field_in_mu_survives_a_refill():
    options = {"cluster": CDMFT(CHAIN, [(2,)]), "eta": 0.1, "w": W}
    result = interpolate({"up": DIMER, "dn": DIMER}, mu={"up": 2.2, "dn": 1.8}, **options)
    mu = result.chemical_potential(0.8, 10, kmesh=32)
    refilled = result.with_mu(mu)
    assert [block.mu for block in refilled.values()] == pytest.approx([mu + 0.2, mu - 0.2])
    assert refilled.density(10, kmesh=32) == pytest.approx(0.8, abs=1e-5)
    assert result.with_mu({"up": 1, "dn": 3})["dn"].mu == 3


def test_the_double_counting_survives_the_hartree_fock_loop():
    """Subtracting it from Sigma is the same as subtracting it from the on-site energy."""
    bands = {(1,): -np.diag([1, 0.5]), (-1,): -np.diag([1, 0.5])}
    atom, u = Poles([3.0], [0.5], static=0.7), {(0,): np.diag([1.5, 0])}

    def green(level, **options):
        cluster = CDMFT(Lattice([(1,)], bands | {(0,): np.diag([level, 0])}), [(1,)])
        result = interpolate(atom, cluster, mu=0.2, eta=0.1, w=W, orbitals=[0], **options)
        return result.hartree_fock(u, 4, kmesh=16).green(K)

    assert_allclose(green(0, double_counting=0.6), green(-0.6), atol=1e-5)


@pytest.mark.parametrize("static", ["number", "site", "whole", "solver blocks", "result block"])
def test_a_static_part_that_is_kept_apart(static):
    parts = {"a": Poles([-3.0], [2.0]), "b": Poles([3.0], [2.0])}
    given, added = {
        "number": (2.0, 2 * np.eye(2)),
        "site": ([[2.0]], 2 * np.eye(2)),
        "whole": ([[2.0, 0.01], [0.01, 1.0]], [[2.0, 0.01], [0.01, 1.0]]),
        "solver blocks": ({"a": 2.0, "b": [[1.0]]}, np.diag([2.0, 1.0])),
        "result block": ({"up": np.diag([2.0, 1.0])}, np.diag([2.0, 1.0])),
    }[static]
    options = {"mu": 2, "eta": 0.1, "w": W, "basis": np.array([[1, 1], [1, -1]]) / np.sqrt(2)}
    options |= {"cluster": CDMFT(CHAIN, [(2,)]), "double_counting": 0.3}
    apart = interpolate(parts, blocks={"up": ["a", "b"]}, static=given, **options)["up"]
    together = interpolate(Poles([-3, 3], 2 * np.eye(2), added), **options)
    assert_allclose(apart.green(K), together.green(K), atol=1e-12)


def test_a_comparison_of_a_result_equals_that_of_its_input():
    data = sampled(DIMER).data + 0.004j * np.eye(2)
    sigma, cluster = Sampled(sampled(DIMER).w, data), CDMFT(CHAIN, [(2,)], average="link")
    options = {"mu": 2, "eta": 0.2, "expansion": LogChain(Lambda=2, static=2), "broadening": 0.1}
    with tolerating("causal|ignores"):
        direct = compare(sigma, cluster, **options)
        derived = compare(interpolate(sigma, cluster, scheme="green", **options))
        alone = interpolate(sigma, cluster, **options)
    assert list(direct) == list(derived)
    assert_allclose(direct["liouvillian"].green(K), alone.green(K), atol=1e-12)
    for name, result in direct.items():
        assert_allclose(derived[name].green(K), result.green(K), atol=1e-12)
        assert str(derived[name].report) == str(result.report)
        assert result.report.causal


def test_a_derived_result_has_its_own_report():
    """Far above its poles the Sigma scheme is causal. Next to one, its negative weights show."""
    patches = [Poles([e], [1.0]) for e in (-1.0, 0.5, 0.5, 1.0)]
    high = interpolate(patches, DCA(square(), "star"), mu=0, eta=0.05, w=[5j], scheme="sigma")
    assert high.report.causal
    with pytest.warns(LiouvillianWarning, match="not causal"):
        low = high.at([0.5])
    assert not low.report.causal
    assert low.report.max_im_sigma == pytest.approx(low.self_energy(mesh(24, 24)).imag.max())
    assert str(low.at([5j]).report) == str(high.report)


def test_the_extrapolation_stands_in_the_report_of_the_result_that_needs_it():
    result = interpolate(sampled(DIMER), CDMFT(CHAIN, [(2,)]), mu=2, eta=0.2)
    with pytest.warns(LiouvillianWarning, match="extrapolated"):
        cold = result.matsubara(100, 8)
    assert "extrapolated" in str(cold.report)
    assert not cold.at(W).report.warnings


@pytest.mark.parametrize(
    "k", [(np.pi, np.pi, 0), (np.pi / 2, 0), (3.14, 0), 2 * np.pi * mesh(12, 12), (-2.83, 1.1)]
)
def test_k_in_radians_is_warned_of(k):
    result = free(square(), 0.0)
    with pytest.warns(LiouvillianWarning, match="looks Cartesian"):
        result.green(k)


def test_reduced_k_in_any_zone_is_not():
    result, k = free(square(), 0.0), np.random.default_rng(0).uniform(-2, 2, (300, 2))
    for point in [*k, (3, 4.5), (0, 0), (1 / 3, 2 / 3)]:
        result.at(0.0).green(point)
    assert_allclose(result.green([(3, 4.5)]), result.green([(0, 0.5)]), atol=1e-6)


@pytest.mark.triqs
def test_a_triqs_mesh_and_its_points_serve_as_k():
    from triqs.lattice.tight_binding import TBLattice

    hoppings = {r: [[-1.0]] for r in [(1, 0), (-1, 0), (0, 1), (0, -1)]}
    tb = TBLattice([(2.0, 0, 0), (0.7, 1.5, 0)], hoppings)
    result = interpolate(Poles([1.0], [1.0]), CDMFT(tb, np.eye(2, dtype=int)), mu=0, eta=0.1, w=W)
    kmesh, expected = tb.get_kmesh(3), result.green(mesh(3, 3))
    assert_allclose(result.green(kmesh), expected, atol=1e-12)
    assert_allclose(result.green(list(kmesh)), expected, atol=1e-9)
    assert_allclose(result.green(list(kmesh)[4]), expected[[4]], atol=1e-9)


def test_a_chain_that_hangs_on_faint_poles_warns():
    rng = np.random.default_rng(0)
    waves = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    energies = np.r_[rng.normal(-2, 1, 10), rng.normal(2, 1, 10)]
    couplings = np.repeat(waves, 10, axis=1) * 0.6
    cluster, options = CDMFT(CHAIN, [(2,)]), {"mu": 0, "eta": 0.1, "w": W}
    clean = interpolate(Poles(energies, couplings), cluster, **options)
    far = np.tile(np.linspace(8, 20, 6), 2) * np.repeat([1, -1], 6)
    faint = Poles(np.r_[energies, far], np.c_[couplings, 1e-5 * np.repeat(waves, 6, axis=1)])
    with pytest.warns(LiouvillianWarning, match="too weak to show in Sigma.*LogChain"):
        moved = interpolate(faint, cluster, **options)
    assert np.abs(moved.spectral_function(K) - clean.spectral_function(K)).max() > 0.1
    # The advice works.
    both = [
        interpolate(p, cluster, expansion=LogChain(), **options)
        for p in (faint, Poles(energies, couplings))
    ]
    assert_allclose(both[0].green(K), both[1].green(K), atol=1e-4)


def test_the_cumulant_holds_the_crystal_field_but_no_bond():
    """Against the cumulant by hand, for two atoms of which the first has two mixed orbitals."""
    rng = np.random.default_rng(1)
    h = np.array([[13.0, 0.4, 0], [0.4, 12.0, 0], [0, 0, 10.0]])
    bond = np.array([[0, 0, 0.8], [0, 0, 0.3], [0, 0, 0]])
    hoppings = {(0,): h + bond + bond.T, (1,): 0.5 * bond, (-1,): 0.5 * bond.T}
    lattice = Lattice([(1,)], hoppings, [(0, 0, 0), (0, 0, 0), (0.5, 0, 0)])
    poles, z = random_poles(rng, 6, 12), (W + 12 + 0.1j)[:, None, None]
    with tolerating("symmetry|index"):
        result = interpolate(poles, CDMFT(lattice, [(2,)]), mu=12, eta=0.1, w=W, scheme="cumulant")
    on_cluster = np.linalg.inv(z * np.eye(6) - np.kron(h, np.eye(2)) - poles(W + 0.1j))
    cumulant = periodized(on_cluster, [[0], [1]], K[0])
    assert_allclose(result.cumulant(K)[0], cumulant, atol=1e-10)
    expected = np.linalg.inv(np.linalg.inv(cumulant) + h - lattice.fourier(K[0]))
    assert_allclose(result.green(K)[0], expected, atol=1e-10)


@pytest.mark.parametrize(("mu", "state"), [(-4.3, "empty"), (4.3, "full")])
def test_a_band_that_mu_only_just_misses_is_named(mu, state):
    with pytest.warns(LiouvillianWarning, match=state):
        free(square(), mu)
