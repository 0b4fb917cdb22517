"""The logarithmic expansion of sampled CDMFT self-energies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import (
    CHAIN,
    cluster_of,
    default_result,
    distance_to_ring,
    from_poles,
    from_samples,
    largest_im,
    mesh,
    periodized,
    random_lattice,
    random_poles,
    sampled,
    semicircle,
    spectral,
    square,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    InputError,
    Lattice,
    LiouvillianWarning,
    LogChain,
    Sampled,
    interpolate,
)
from triqs_liouvillian._expansion.log_chain import peel, scales

CLUSTERS = ["chain_2", "chain_4", "plaquette_doped"]
ONE_SITE, DIMER = CDMFT(CHAIN, [(1,)]), CDMFT(CHAIN, [(2,)])
BONDING = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def cluster_matrix(name):
    blocks = reference.sigma_w(name)
    if "up" in blocks:
        return blocks["up"]
    u = reference.read(name, "basis")
    values = np.stack([blocks[block].data[:, 0, 0] for block in reference.UP], axis=1)
    return Sampled(blocks["00-up"].w, (u * values[:, None]) @ u.T)


@pytest.mark.parametrize("name", CLUSTERS)
def test_the_levels_rebuild_the_input_and_interpolate_as_the_formula_says(name):
    sigma, result = cluster_matrix(name), default_result(name)
    report, w, k = result.report, sigma.w, np.full(result.lattice.ndim, 0.137)
    dynamic = (sigma.data - report.static)[None]
    levels = list(peel(w, dynamic, scales(report.expansion), report.expansion.tau))

    def fraction(carry):
        x = 0
        for level in reversed(levels):
            e, t, fast = (carry(q[0]) for q in (level.e, level.t, level.fast))
            x = t @ np.linalg.inv(w[:, None, None] * np.eye(len(e)) - e - fast - x) @ t
        return carry(report.static) + x

    assert np.abs(fraction(lambda q: q) - sigma.data).max() < 1e-10 * np.abs(sigma.data).max()
    assert report.rebuild_error < 1e-10
    expected = fraction(lambda q: periodized(q, result.cluster.sites, k))
    assert_allclose(result.self_energy(k)[0], expected, atol=1e-8)


@pytest.mark.parametrize("name", CLUSTERS)
def test_the_result_is_causal_and_keeps_the_sum_rule(name):
    result = default_result(name)
    k = mesh(48) if result.lattice.ndim == 1 else mesh(12, 12)
    assert largest_im(result.self_energy(k)) <= 0
    assert_allclose(spectral(result.green(k)).sum(axis=1) * np.diff(result.w)[0], 1, atol=0.02)
    assert_allclose(result.report.static, reference.read(name, "sigma_poles/static"), atol=1e-3)


def test_the_plaquette_has_the_symmetry_of_the_square():
    result = default_result("plaquette_doped")
    k = np.random.default_rng(0).random((20, 2))
    for image in (k[:, ::-1], k * (-1, 1), -k, k + np.array([1, -2])):
        assert_allclose(result.green(image), result.green(k), atol=1e-6)
        assert_allclose(result.self_energy(image), result.self_energy(k), atol=1e-6)


def test_the_chain_keeps_its_mott_gap_and_is_near_the_exact_ring():
    result = default_result("chain_4")
    assert spectral(result.at(0).green([0.25])) <= 0.06
    assert distance_to_ring(result) <= 0.40


def test_a_shallow_plain_chain_warns_and_closes_the_gap():
    with pytest.warns(LiouvillianWarning, match="shallow chain"):
        result = from_samples("chain_4", expansion=Chain(depth=4))
    assert result.report.levels == 4
    assert result.report.rebuild_error < 1e-10
    assert largest_im(result.self_energy(mesh(16))) <= 0
    assert spectral(result.at(0).green([0.25])) > 0.15


def test_a_logarithmic_grid_down_to_1e_minus_9():
    half = np.geomspace(1e-9, 30, 700)
    w = np.r_[-half[::-1], half]
    sigma = 1 + 4 / (w - 0.3 - 1 / (w + 1j))
    result = interpolate(Sampled(w, sigma), ONE_SITE, mu=0)
    assert_allclose(result.self_energy([0.3]).ravel(), sigma, rtol=1e-10)
    t = result.coefficients().t.real.ravel()
    assert t[-1] < 2e-9
    assert_allclose(t[10:-15] / t[11:-14], 1.2, rtol=0.01)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_one_site_returns_its_input_at_every_k(ndim):
    rng = np.random.default_rng(ndim)
    lattice, sigma = random_lattice(rng, ndim, 2), sampled(random_poles(rng, 2, 9))
    result = interpolate(sigma, CDMFT(lattice, np.eye(ndim)), mu=0.3, eta=0.2)
    k = rng.random((3, ndim))
    assert_allclose(result.self_energy(k), [sigma.data] * 3, atol=1e-11)
    z = (sigma.w + 0.2j + 0.3)[:, None, None] * np.eye(2)
    expected = np.linalg.inv(z - lattice.fourier(k)[:, None] - sigma.data)
    assert_allclose(result.green(k), expected, atol=1e-11)


def test_the_static_part_of_an_nrg_result():
    stored = reference.read(reference.public("nrg_bethe.h5"), "Sigma_w/imp")
    sigma = Sampled(stored["mesh"]["points"], stored["data"])
    result = interpolate([sigma, sigma], DIMER, mu=0)
    assert_allclose(result.report.static, 0.8 * np.eye(2), atol=0.002)
    assert 0 < result.report.noncausal_weight < 1e-4
    assert largest_im(result.self_energy([0.1])) <= 1e-14
    assert_allclose(result.self_energy([0.1])[0].real, sigma.data.real, atol=1e-10)


def test_each_parameter_can_be_overridden():
    expansion = LogChain(Lambda=2, tau=4, omega_max=8, omega_min=0.5, static=2.5)
    report = from_samples("chain_2", expansion=expansion).report
    assert report.levels == 5
    assert (report.expansion.omega_max, report.expansion.omega_min) == (8, 0.5)
    assert_allclose(report.static, 2.5 * np.eye(2), atol=0)
    assert report.rebuild_error < 1e-10


def gapped(z, even):
    upper, lower = semicircle(z, 3, 1), semicircle(z, -3, 1)
    return [2 * upper + even * lower, upper + 2 * lower]


def half_filled_liquid(z, _):
    """The middle two vanish at w = 0, where the first remainder thus has a true pole."""
    return [4 / (z - center - 3 / (z + 2j)) for center in (-1, 0, 0, 1)]


@pytest.mark.parametrize("n_w", [2000, 2001])
@pytest.mark.parametrize(
    ("model", "even", "cluster", "limit"),
    [
        (gapped, 1.0, DIMER, 0.1),
        (gapped, 2.0, DIMER, 0.1),
        (half_filled_liquid, None, DCA(square(), "star"), 0.02),
        (half_filled_liquid, None, CDMFT(square(), [(2, 0), (0, 2)]), 0.02),
    ],
)
def test_no_damping_is_the_limit_of_a_small_eta(model, even, cluster, limit, n_w):
    """Whether or not w = 0 is a grid point. The reference resolves its eta on a finer grid."""
    ndim, y = cluster.lattice.ndim, np.linspace(-3, 3, 61)
    basis = None if isinstance(cluster, DCA) else np.kron(BONDING, BONDING if ndim == 2 else 1)

    def result(w, eta):
        sigma = [Sampled(w, values) for values in model(w + 1j * eta, even)]
        return interpolate(sigma, cluster, basis=basis, mu=0, eta=eta, broadening=0.1 - eta)

    found, k = result(np.linspace(-20, 20, n_w), 0), mesh(*[8] * ndim) + 0.03
    fine = result(np.linspace(-20, 20, 10001), 0.004)
    assert reference.distance(*(spectral(r.at(y).green(k)) for r in (found, fine))) < limit
    assert found.report.rebuild_error < 1e-7
    assert largest_im(found.self_energy(k)) < 1e-12
    assert largest_im(found.matsubara(200, 20).self_energy(k)[:, 20:]) < 1e-12
    resolved = found.at(np.linspace(-20, 20, 10001))  # an undamped pole of Sigma makes A sharp
    assert_allclose(spectral(resolved.green(k)).sum(axis=1) * 0.004, 1, atol=0.02)


def test_an_uncoupled_strong_orbital_does_not_shorten_the_chain_of_another():
    alone, sigma = default_result("chain_4"), reference.sigma_w("chain_4")["up"]
    atom = Sampled(sigma.w, (6 + 36 / (sigma.w + 0.1j))[:, None, None] * np.eye(4))
    lattice = Lattice([(1,)], {(1,): -np.eye(2), (-1,): -np.eye(2)})
    both = interpolate([sigma, atom], CDMFT(lattice, [(4,)]), mu=2.5, eta=0.1)
    assert_allclose(both.green(mesh(6))[..., :1, :1], alone.green(mesh(6)), atol=1e-3)


@pytest.mark.parametrize("static", [2.5, 2.5 * np.eye(2)])
def test_a_given_static_part_covers_only_the_correlated_orbitals(static):
    lattice = Lattice([(1,)], {(1,): -np.eye(2), (-1,): -np.eye(2)})
    options = {"mu": 2.5, "eta": 0.1, "orbitals": [1], "expansion": LogChain(static=static)}
    result = interpolate(reference.sigma_w("chain_2")["up"], CDMFT(lattice, [(2,)]), **options)
    assert_allclose(result.report.static, np.diag([0, 0, 2.5, 2.5]), atol=1e-14)
    assert result.report.levels > 10


def test_a_site_without_a_self_energy_leaves_no_level_and_says_so():
    w = np.linspace(-20, 20, 801)
    sigma = 1 / (w + 0.2j)
    parts = [Sampled(w, sigma), Sampled(w, 0 * sigma)]
    with tolerating("symmetry"), pytest.warns(LiouvillianWarning, match="has no level"):
        result = interpolate(parts, DIMER, mu=0, eta=0.2)
    assert_allclose(result.self_energy([0.2]).ravel(), sigma / 2, atol=1e-12)


def test_poles_give_what_their_samples_give_on_any_frequencies():
    w = np.linspace(-1, 1, 101)
    from_grid = default_result("chain_4").at(w)
    result = from_poles("chain_4", w=w, expansion=from_grid.report.expansion)
    k = mesh(12)
    assert result.report.rebuild_error < 1e-10
    assert reference.distance(spectral(result.green(k)), spectral(from_grid.green(k))) < 0.01


def test_frequencies_between_the_samples():
    result, k = default_result("chain_4"), mesh(12)
    w = result.w[900:1100]
    assert_allclose(result.at(w).green(k), result.green(k)[:, 900:1100], atol=1e-14)
    mixed = result.at(np.r_[w, w + 0.01])
    assert_allclose(mixed.green(k)[:, :200], result.green(k)[:, 900:1100], atol=1e-9)
    assert largest_im(mixed.self_energy(k)) <= 0
    exact = from_poles("chain_4", w=w + 0.01, expansion=result.report.expansion)
    assert reference.distance(spectral(mixed.green(k)[:, 200:]), spectral(exact.green(k))) < 0.02
    with pytest.raises(InputError, match="outside the input's window"):
        result.at([0, 21])


def test_the_report_reads_well():
    text = str(default_result("chain_2").report)
    for line in ("levels", "static part", "rebuilt", "Kramers-Kronig", "non-causal weight"):
        assert line in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Lambda": 1}, "`Lambda` is 1, but must be above 1"),
        ({"tau": 2}, "must be above 2"),
        ({"omega_max": 1, "omega_min": 2}, "is above"),
        ({"Lambda": 1 + 1e-9}, "levels are more than the limit"),
        ({"static": np.eye(3)}, "2x2"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        from_samples("chain_2", cluster_of("chain_2"), expansion=LogChain(**options))
