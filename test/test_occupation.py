"""Densities, the Matsubara axis, the Hartree-Fock loop and the stability probe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import reference
from models import (
    CHAIN,
    cluster_of,
    default_result,
    from_poles,
    largest_im,
    mesh,
    random_lattice,
    random_poles,
    sampled,
    spectral,
    square,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    Chain,
    Gaussian,
    InputError,
    LiouvillianWarning,
    Poles,
    interpolate,
)

W = np.linspace(-1, 1, 81)


def static(lattice, mu, matrix=0.0, **options):
    size = lattice.n_orbitals
    cluster = CDMFT(lattice, np.eye(lattice.ndim))
    return interpolate(Poles([], np.zeros((size, 0)), matrix), cluster, mu=mu, eta=0.3, w=W)


def test_free_electrons_have_their_density_whatever_eta():
    assert static(CHAIN, -1).density() == pytest.approx(1 / 3, abs=2e-4)
    assert static(CHAIN, -2.01).density() == pytest.approx(0, abs=1e-6)
    kx = (np.arange(10**5) + 0.5) * np.pi / 10**5
    exact = np.arccos(np.clip(0.45 - np.cos(kx), -1, 1)).mean() / np.pi
    assert static(square(), -0.9).density() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("beta", [None, np.inf, 0.01, 2, 300, 1e6])
def test_occupation_is_the_fermi_sum_over_the_poles_of_g(beta):
    rng = np.random.default_rng(1)
    cluster = CDMFT(random_lattice(rng, 1, 2), [(2,)])
    result = interpolate(random_poles(rng, 4, 14), cluster, mu=0.2, w=W, broadening=Gaussian(0.5))
    poles = result.green_poles([0.3])
    fermi = expit(-min(beta or np.inf, 1e12) * poles.energies)
    assert_allclose(
        result.occupation([0.3], beta)[0], np.tensordot(fermi, poles.weights, 1), atol=2e-6
    )


@pytest.mark.parametrize("name", ["dca_star_doped", "dca_star_mott", "plaquette_doped"])
def test_density_is_near_that_of_the_impurity(name):
    assert 2 * default_result(name).density() == pytest.approx(
        reference.read(name, "density"), abs=0.02
    )


@pytest.mark.parametrize("scheme", ["sigma", "cumulant", "green"])
def test_density_from_samples_is_not_biased_by_their_tails(scheme):
    poles, cluster = reference.sigma_poles("chain_4"), cluster_of("chain_4")
    exact = from_poles("chain_4", scheme=scheme).with_mu(0.8).density(kmesh=512)
    result = interpolate(sampled(poles, 0.1, 20, 2001), cluster, mu=0.8, eta=0.1, scheme=scheme)
    assert result.density(kmesh=512) == pytest.approx(exact, abs=2e-3)


def test_a_large_eta_makes_the_density_a_guess_and_says_so():
    sigma = sampled(Poles([3.0], [0.5]), eta=1.0, reach=60)
    with pytest.warns(LiouvillianWarning, match="extrapolated"):
        interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=-2.0, eta=1.0).density()


def test_n_of_k_from_samples_is_smooth_and_warns_where_it_is_extrapolated():
    result, s = default_result("dca_star_doped"), np.linspace(0.1, 0.3, 801)
    assert np.abs(np.diff(result.occupation(np.c_[0.41 + 0 * s, s]).ravel())).max() < 0.01
    sigma = sampled(Poles([-1.0, 1.0], [1.0, 1.0]), eta=0.3)
    liquid = interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=0, eta=0.3)
    with pytest.warns(LiouvillianWarning, match="its steps are uncertain"):
        step = np.diff(liquid.occupation([0.251, 0.249]).real.ravel())
    assert step == pytest.approx(1 / 3, abs=0.05)  # Z


def test_the_chemical_potential_for_a_filling():
    assert static(CHAIN, 1).chemical_potential(1 / 3) == pytest.approx(-1, abs=1e-3)
    sigma = reference.sigma_poles("chain_2")
    both = from_poles("chain_2", sigma={"up": sigma, "down": sigma}, scheme="cumulant")
    assert both.chemical_potential(1.0, kmesh=64) == 2.5
    mu = both.chemical_potential(0.8, beta=10, kmesh=64)
    assert both.with_mu(mu).density(10, kmesh=64) == pytest.approx(0.8, abs=1e-5)
    with pytest.raises(InputError, match="between 0 and 1"):
        both["up"].chemical_potential(1.2)


def test_matsubara_output_from_samples_is_that_of_the_poles():
    rng = np.random.default_rng(2)
    poles, cluster = random_poles(rng, 2, 9), CDMFT(random_lattice(rng, 1, 2), [(1,)])
    result = interpolate(sampled(poles, 0.2, 40, 2001), cluster, mu=0, eta=0.2).matsubara(5, 30)
    assert_allclose(result.w, 1j * np.pi / 5 * np.arange(-59, 60, 2))
    assert_allclose(result.self_energy([0.1])[0], poles(result.w), atol=2e-3)


def test_the_interpolated_fraction_is_analytic_above_the_samples():
    """Its values there are the Cauchy integral of its own spectrum."""
    result, k = default_result("plaquette_doped"), mesh(3, 3)
    z = np.array([0.5j, 1 + 1j, 4j])
    integral = spectral(result.green(k)) @ (0.025 / (z - result.w[:, None]))
    assert_allclose(result.at(z).green(k)[..., 0, 0], integral, atol=2e-3)


def test_below_eta_is_an_extrapolation_that_warns_and_keeps_a_mott_pole():
    atom = Poles([0.0], [2.0], 2.0)
    result = interpolate(sampled(atom, 0.1, 20, 4001), CDMFT(CHAIN, [(1,)]), mu=2, eta=0.1)
    with pytest.warns(LiouvillianWarning, match="2 of these frequencies.*extrapolated"):
        cold = result.matsubara(60, 4)
    assert_allclose(cold.self_energy([0])[0], atom(cold.w), rtol=0.03)
    with tolerating("extrapolated"):
        cold = default_result("dca_star_mott").matsubara(400, 10)
    assert largest_im(cold.self_energy(mesh(12, 12))[:, 10:]) <= 0


def real_space_hartree_fock(h, v, mu, beta, start):
    """Plain iteration on the density matrices of a finite ring, one a spin."""
    sigma = start
    for _ in range(400):
        levels, vectors = np.linalg.eigh(h + sigma)
        rho = (vectors * expit(-beta * (levels - mu))[:, None]) @ vectors.conj().swapaxes(1, 2)
        sigma = 0.7 * sigma + 0.3 * (np.diag(v @ np.einsum("sii->i", rho)) - v * rho)
    return sigma


def on_ring(terms, n, twist):
    """The real-space matrix in the index cell * M + orbital."""
    shift = np.roll(np.eye(n), 1, axis=1) * np.where(np.arange(n) == n - 1, twist, 1)[:, None]
    power = {r: np.linalg.matrix_power(shift if r > 0 else shift.T, abs(r)) for (r,) in terms}
    return sum(np.kron(power[r], t) for (r,), t in terms.items())


@pytest.mark.parametrize("scheme", ["liouvillian", "green"])
@pytest.mark.parametrize("polarised", [False, True])
def test_hartree_fock_matches_a_real_space_calculation(polarised, scheme):
    rng = np.random.default_rng(3)
    lattice, bond = random_lattice(rng, 1, 2), np.array([[0.3, 0.1], [0.5, 0.2]])
    interaction = {(0,): np.array([[1.0, 0.6], [0.6, 0.8]]), (1,): bond, (-1,): bond.T}
    mus = {"up": 1.6, "down": 1.2} if polarised else {"up": 1.4}
    zero = dict.fromkeys(mus, Poles([], np.zeros((4, 0))))
    result = interpolate(zero, CDMFT(lattice, [(2,)]), mu=mus, eta=0.1, w=W, scheme=scheme)
    result = (result if polarised else result["up"]).hartree_fock(interaction, 3, kmesh=12)

    h, v = on_ring(lattice.hoppings, 12, twist=-1), on_ring(interaction, 12, twist=1)
    mu = np.resize(list(mus.values()), 2)[:, None]
    sigma = real_space_hartree_fock(h, v, mu, 3, np.zeros((2, 24, 24)))
    k = 2.5 / 12
    bloch = np.kron(np.exp(2j * np.pi * k * np.arange(12))[:, None], np.eye(2)) / np.sqrt(12)
    for block, expected in zip(result.values() if polarised else [result], sigma, strict=False):
        assert_allclose(block.self_energy([k])[0, 0], bloch.conj().T @ expected @ bloch, atol=1e-6)


def test_hartree_fock_keeps_the_dynamic_part_and_is_self_consistent():
    before = from_poles("chain_4", w=W).with_mu(2.9)
    after = before.hartree_fock({(0,): 5, (1,): 0.2, (-1,): 0.2}, kmesh=64)
    k = mesh(64) + 1 / 128
    n = after.occupation(k).real.ravel()
    cos = np.cos(2 * np.pi * k.ravel())
    term = after.coefficients(k).static
    assert_allclose(term.ravel(), 5.8 * n.mean() - 0.4 * (n * cos).mean() * cos, atol=1e-5)
    dynamic = before.self_energy(k) - before.coefficients(k).static[:, None]
    assert_allclose(after.self_energy(k) - term[:, None], dynamic, atol=1e-12)
    assert_allclose(after.sigma_poles(k[3]).static, term[3], atol=1e-12)
    with pytest.warns(LiouvillianWarning, match="U at R = 0 included"):
        before.hartree_fock({(1,): 0.4, (-1,): 0.4}, 5, kmesh=16)


def plaquette_from_green(key):
    with tolerating("error|bath|converge"):
        sigma = Poles.from_green(**reference.read("plaquette_doped", key))
    return from_poles("plaquette_doped", sigma=sigma, w=W)


def test_stability_tells_a_rough_lanczos_run_from_a_converged_one():
    assert plaquette_from_green("g_poles").stability(1) < 0.03
    with pytest.warns(LiouvillianWarning, match="not stable.*LogChain"):
        assert plaquette_from_green("g_poles_rough").stability(1) > 0.1


def test_stability_is_the_distance_to_the_probe():
    result, k = from_poles("chain_8", w=W), mesh(96) + 1 / 192
    shorter = from_poles("chain_8", w=W, expansion=Chain(int(0.8 * result.report.levels)))
    spectra = [spectral(r.at(W[20:61]).green(k)) for r in (shorter, result)]
    assert result.stability(0.5) == pytest.approx(reference.distance(*spectra))
    assert result.stability_by_k(k, 0.5).mean() == pytest.approx(result.stability(0.5))
    assert 0 < default_result("plaquette_doped").stability(1) < 0.1
    assert from_poles("chain_8", w=W, scheme="sigma").stability() == 0
