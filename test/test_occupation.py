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
    from_samples,
    largest_im,
    mesh,
    random_lattice,
    random_poles,
    sampled,
    spectral,
    square,
    tolerating,
    weight_outside,
)
from triqs_liouvillian import (
    CDMFT,
    Chain,
    Gaussian,
    InputError,
    LiouvillianWarning,
    LogChain,
    Poles,
    interpolate,
)
from triqs_liouvillian._selfenergy.from_green import compressed

W = np.linspace(-1, 1, 81)


def static(lattice, mu, matrix=0.0, **options):
    size = lattice.n_orbitals
    cluster = CDMFT(lattice, np.eye(lattice.ndim))
    return interpolate(Poles([], np.zeros((size, 0)), matrix), cluster, mu=mu, eta=0.3, w=W)


def test_free_electrons_have_their_density_whatever_eta():
    assert static(CHAIN, -1).density() == pytest.approx(1 / 3, abs=2e-4)
    with pytest.warns(LiouvillianWarning, match="empty"):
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
def test_the_occupation_from_samples_is_the_integral_along_them(name):
    """n = -Im int f(z) G(z) dw / pi on z = w + i eta, which lies below the first pole of f.

    A free level with the same first moment is taken out, so that the tails drop out.
    """
    result, beta, k = default_result(name), 5, mesh(6, 6) + 1 / 12
    z, step = result.w + 1j * result.eta, result.w[1] - result.w[0]
    level = (result.lattice.fourier(k) + result.coefficients(k).static).real.ravel() - result.mu
    rest = result.green(k)[..., 0, 0] - 1 / (z - level[:, None])
    n = expit(-beta * level) - (rest / (1 + np.exp(beta * z))).imag.sum(axis=1) * step / np.pi
    limit = weight_outside(result.eta, result.w[-1])  # which the samples do not hold
    assert_allclose(result.occupation(k, beta).ravel(), n, rtol=0, atol=limit)
    assert result.density(beta, kmesh=6) == pytest.approx(
        result.occupation(mesh(6, 6), beta).mean()
    )


@pytest.mark.parametrize("name", ["dca_star_doped", "dca_star_mott", "plaquette_doped"])
def test_density_is_near_that_of_the_impurity(name):
    """No law conserves the filling. This guards the figures that the manual reports."""
    assert 2 * default_result(name).density() == pytest.approx(
        reference.read(name, "density"), abs=0.02
    )


@pytest.mark.parametrize("scheme", ["sigma", "cumulant", "green"])
def test_density_from_samples_is_not_biased_by_their_tails(scheme):
    poles, cluster = reference.sigma_poles("chain_4"), cluster_of("chain_4")
    exact = from_poles("chain_4", scheme=scheme).with_mu(0.8).density(kmesh=512)
    result = interpolate(sampled(poles, 0.1, 20, 2001), cluster, mu=0.8, eta=0.1, scheme=scheme)
    # A sum over the window would miss the weight beyond it, half of which is filled.
    assert result.density(kmesh=512) == pytest.approx(exact, abs=weight_outside(0.1, 20) / 2)


def test_a_large_eta_makes_the_density_a_guess_and_says_so():
    sigma = sampled(Poles([3.0], [0.5]), eta=1.0, reach=60)
    with pytest.warns(LiouvillianWarning, match="extrapolated"):
        interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=-2.0, eta=1.0).density()


SPIKES = pytest.mark.xfail(reason="the extrapolation to T = 0 leaves narrow spikes of 0.02 in n(k)")


@pytest.mark.parametrize("beta", [100, pytest.param(None, marks=SPIKES)])
def test_n_of_k_from_samples_has_no_jump_where_there_is_scattering(beta):
    """Halving the step in k halves the largest difference of a smooth n(k), and keeps a jump."""
    result, s = default_result("dca_star_doped"), np.linspace(0.1, 0.3, 1601)
    n = result.occupation(np.c_[0.41 + 0 * s, s], beta).real.ravel()
    assert np.abs(np.diff(n)).max() < 0.75 * np.abs(np.diff(n[::2])).max()


def test_the_step_of_n_of_k_tends_to_z_and_warns_where_it_is_extrapolated():
    """Sigma(iy) = -2iy / (1 + y^2) has Z = 1/3, and its slope at y = eta is off by order eta^2."""

    def step(eta):
        sigma = sampled(Poles([-1.0, 1.0], [1.0, 1.0]), eta, n_w=2501)
        liquid = interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=0, eta=eta)
        return np.diff(liquid.occupation([0.251, 0.249]).real.ravel())

    with pytest.warns(LiouvillianWarning, match="its steps are uncertain"):
        assert step(0.3) == pytest.approx(1 / 3, abs=0.3**2)
    with tolerating("its steps are uncertain"):
        assert step(0.15) == pytest.approx(1 / 3, abs=0.15**2)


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
    # A linear spectrum adds step^2 Sigma'' / 12, and the tails beyond the window are lost.
    error = np.abs(result.self_energy([0.1])[0] - poles(result.w)).max(axis=(1, 2))
    weight = np.abs(poles.weights.sum(axis=0)).max()
    limit = weight * (0.04**2 / (6 * np.abs(result.w) ** 3) + weight_outside(0.2, 40) / 40)
    assert (error < limit).all()


def test_the_interpolated_fraction_is_analytic_above_the_samples():
    """Its values there are the Cauchy integral of its own spectrum."""
    result, k = default_result("plaquette_doped"), mesh(3, 3)
    z = np.array([0.5j, 1 + 1j, 4j])
    integral = spectral(result.green(k)) @ (0.025 / (z - result.w[:, None]))
    limit = weight_outside(0.1, 25) / 2  # the integral lacks the tails, and Sigma its own
    assert_allclose(result.at(z).green(k)[..., 0, 0], integral, atol=limit)


def test_below_eta_is_an_extrapolation_that_warns_and_keeps_a_mott_pole():
    atom = Poles([0.0], [2.0], 2.0)
    result = interpolate(sampled(atom, 0.1, 20, 4001), CDMFT(CHAIN, [(1,)]), mu=2, eta=0.1)
    with pytest.warns(LiouvillianWarning, match="2 of these frequencies.*extrapolated"):
        cold = result.matsubara(60, 4)
    # The extrapolation is exact for one pole. It starts from two heights, which lack the tails.
    assert_allclose(cold.self_energy([0])[0], atom(cold.w), rtol=2 * weight_outside(0.1, 20))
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

    h, v = on_ring(lattice.hoppings, 12, twist=1), on_ring(interaction, 12, twist=1)
    mu = np.resize(list(mus.values()), 2)[:, None]
    sigma = real_space_hartree_fock(h, v, mu, 3, np.zeros((2, 24, 24)))
    k = 2 / 12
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


def plaquette_from_green(key, **options):
    with tolerating("error|bath|converge"):
        sigma = Poles.from_green(**reference.read("plaquette_doped", key))
    return from_poles("plaquette_doped", sigma=sigma, w=W, **options)


def without_weakest(poles, share=1e-6):
    energies, couplings = compressed(poles.energies, poles.couplings)
    weights = (np.abs(couplings) ** 2).sum(axis=0)
    ascending = np.sort(weights)
    keep = weights >= 0.999999 * ascending[np.cumsum(ascending) > share * weights.sum()][0]
    return Poles(energies[keep], couplings[:, keep], poles.static)


@pytest.mark.parametrize("key", ["g_poles", "g_poles_rough"])
def test_stability_sees_the_faint_poles_of_any_lanczos_run(key):
    result = plaquette_from_green(key)
    assert "too weak" in str(result.report)
    with pytest.warns(LiouvillianWarning, match="not stable.*LogChain"):
        assert result.stability(1) > 0.1


def test_the_stability_of_a_log_chain_is_the_distance_to_the_further_of_two_probes():
    def spectrum(**parameters):
        chain = LogChain(**{"Lambda": 2, "omega_max": 5, **parameters})
        result = from_samples("chain_2", expansion=chain, w=W)
        return result, spectral(result.green(mesh(96) + 1 / 192))

    result, own = spectrum()
    moved = [reference.distance(spectrum(**p)[1], own) for p in ({"Lambda": 1.5}, {"omega_max": 6})]
    with tolerating("not stable"):
        assert result.stability() == pytest.approx(max(moved))


@pytest.mark.filterwarnings("ignore:.*not stable")
def test_stability_is_the_distance_to_the_farthest_probe():
    result, k = from_poles("chain_8", w=W), mesh(96) + 1 / 192
    shorter = from_poles("chain_8", w=W, expansion=Chain(int(0.8 * result.report.levels)))
    pruned = from_poles("chain_8", w=W, sigma=without_weakest(reference.sigma_poles("chain_8")))
    own, *probes = (spectral(r.at(W[20:61]).green(k)) for r in (result, shorter, pruned))
    assert result.stability(0.5) == pytest.approx(max(reference.distance(p, own) for p in probes))
    by_k = np.abs(np.array(probes) - own).sum(axis=-1).max(axis=0) / own.sum(axis=-1).mean()
    assert result.stability_by_k(k, 0.5) == pytest.approx(by_k)
    assert 0 < default_result("plaquette_doped").stability(1) < 0.1
    assert from_poles("chain_8", w=W, scheme="sigma").stability() == 0
