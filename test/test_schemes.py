"""DCA on real results, the traditional schemes, and Matsubara input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import (
    CHAIN,
    PLAQUETTE,
    assert_sum_rule,
    cluster_of,
    default_result,
    from_poles,
    from_samples,
    has_gap,
    largest_im,
    mesh,
    periodized,
    random_lattice,
    random_poles,
    sampled,
    spectral,
    square,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    InputError,
    LiouvillianWarning,
    Matsubara,
    Poles,
    interpolate,
)

W = np.linspace(-4, 4, 9)


@pytest.mark.parametrize("form", [default_result, from_poles])
@pytest.mark.parametrize("name", ["dca_star_mott", "dca_star_doped"])
def test_dca_is_causal_and_keeps_the_sum_rule(name, form):
    result, k = form(name), mesh(16, 16)
    assert result.report.causal
    assert largest_im(result.self_energy(k)) <= 0
    assert_sum_rule(result, k)


def test_the_mott_insulator_has_a_gap_at_every_k():
    assert has_gap(default_result("dca_star_mott"), mesh(96, 96))


def test_the_doped_system_keeps_the_contrast_between_its_nodal_and_antinodal_patches():
    """On a patch's Fermi surface, A(k, 0) is 1 / (pi (eta - Im Sigma_K(0)))."""
    result, s = default_result("dca_star_doped").at(0), np.linspace(0, 0.5, 201)
    node = spectral(result.green(np.c_[s, s])).max()
    antinode = spectral(result.green(np.r_[np.c_[0.5 + 0 * s, s], np.c_[s, 0 * s]])).max()
    widths = 0.1 - reference.sigma_poles("dca_star_doped")([0.1j])[0].diagonal().imag
    assert node / antinode > widths[1] / widths[0] > 1


def test_second_order_perturbation_theory_is_near_its_exact_spectrum():
    name = "second_order_square"
    exact, result = reference.read(name, "exact"), from_samples(name, broadening=0.05)
    bare = result.w + 0.05j + result.mu - result.lattice.fourier(exact["k"])[:, 0]
    expected = -(1 / (bare - exact["sigma"])).imag / np.pi
    found, steps = (
        reference.distance(spectral(each.green(exact["k"])), expected)
        for each in (result, from_samples(name, broadening=0.05, scheme="none"))
    )
    assert found < steps  # interpolating is better than not
    assert found < 0.07  # no bound is known; this guards the 0.065 that the manual reports


def test_the_papers_weights_for_the_fast_modes_warn_where_they_break_causality():
    cluster = cluster_of("dca_star_mott", fast_weights="form_factors")
    with pytest.warns(LiouvillianWarning, match="not causal.*non-negative weights"):
        result = from_samples("dca_star_mott", cluster)
    assert not result.report.causal
    assert result.report.max_im_sigma == pytest.approx(largest_im(result.self_energy(mesh(24, 24))))


@pytest.mark.parametrize("average", ["link", "center"])
def test_other_averages_break_causality_only_in_a_traditional_scheme(average):
    cluster = cluster_of("chain_4", average=average)
    with pytest.warns(LiouvillianWarning, match="not causal"):
        assert not from_samples("chain_4", cluster, scheme="sigma").report.causal
    assert largest_im(from_samples("chain_4", cluster).self_energy(mesh(48))) <= 0


@pytest.mark.parametrize(
    "supercell", [[(3,)], [(2, 1), (-1, 1)], [(1, 1, 0), (0, 1, 1), (1, 0, 1)]]
)
@pytest.mark.parametrize("form", ["poles", "sampled"])
@pytest.mark.filterwarnings("ignore:.*most compact cluster")
def test_traditional_cdmft_schemes_against_dense_algebra(supercell, form):
    """The reference is a finite torus, on which the cluster self-energy is repeated."""
    rng, ndim = np.random.default_rng(7), len(supercell)
    lattice = random_lattice(rng, ndim, 2)
    cluster = CDMFT(lattice, supercell)
    sites, n = cluster.sites, len(cluster.sites)
    poles = random_poles(rng, 2 * n, 15)
    z, sigma = (W + 0.2j + 0.4)[:, None, None], poles(W + 0.2j)
    k = np.arange(1, ndim + 1) / (2 * n)

    size = 2 * n  # the torus holds whole supercells, and the chosen k
    cells = np.indices([size] * ndim).reshape(ndim, -1).T
    number = lambda r: np.ravel_multi_index(np.transpose(r), [size] * ndim, mode="wrap")  # noqa: E731
    h = np.zeros((len(W), 2, len(cells), 2, len(cells)), dtype=complex)
    for r, t in lattice.hoppings.items():
        h[:, :, number(cells), :, number(cells + r)] += t
    steps = cells @ np.linalg.inv(supercell)
    for origin in cells[np.isclose(steps, steps.round()).all(axis=1)]:
        own = number(origin + sites)
        h[np.ix_(range(len(W)), range(2), own, range(2), own)] += sigma.reshape(-1, 2, n, 2, n)
    h = h.reshape(len(W), 2 * len(cells), -1)

    inv, e_k = np.linalg.inv, lattice.fourier(k)[0]
    level = lattice.hoppings[(0,) * ndim]
    cumulant = periodized(inv(z * np.eye(2 * n) - np.kron(level, np.eye(n)) - sigma), sites, k)
    expected = {
        "sigma": inv(z * np.eye(2) - e_k - periodized(sigma, sites, k)),
        "cumulant": inv(inv(cumulant) + level - e_k),
        "green": periodized(inv(z * np.eye(h.shape[-1]) - h), cells, k),
    }
    given = poles if form == "poles" else sampled(poles, n_w=801, reach=25)
    for scheme, green in expected.items():
        result = interpolate(given, cluster, mu=0.4, eta=0.2, w=W, scheme=scheme)
        assert_allclose(result.green(k)[0], green, atol=1e-11)
        assert_allclose(result.self_energy(k)[0], z * np.eye(2) - e_k - inv(green), atol=1e-9)


def test_traditional_dca_schemes_follow_their_formulas():
    rng = np.random.default_rng(8)
    lattice = random_lattice(rng, 2, 3)
    cluster, patches = DCA(lattice, PLAQUETTE), [random_poles(rng, 3, 9) for _ in range(4)]
    k, sigma = rng.random((5, 2)), np.stack([patch(W + 0.2j) for patch in patches])
    z, alpha = (W + 0.2j + 0.4)[:, None, None] * np.eye(3), cluster.form_factors(k)
    z = z - lattice.hoppings[0, 0]
    expected = {
        "sigma": np.tensordot(alpha, sigma, axes=1),
        "cumulant": z - np.linalg.inv(np.tensordot(alpha, np.linalg.inv(z - sigma), axes=1)),
    }
    for scheme, values in expected.items():
        with tolerating("not causal"):
            result = interpolate(patches, cluster, mu=0.4, eta=0.2, w=W, scheme=scheme)
        assert_allclose(result.self_energy(k), values, atol=1e-10)
    steps = interpolate(patches, cluster, mu=0.4, eta=0.2, w=W, scheme="none")
    assert_allclose(steps.self_energy(cluster.momenta + 0.05), sigma, atol=1e-13)


def test_on_a_border_the_step_function_has_the_mean_g_of_its_patches():
    patches = [Poles([], np.zeros((1, 0)), level) for level in (-3, 3)]
    result = interpolate(patches, DCA(CHAIN, [(2,)]), mu=0, eta=0.1, w=W, scheme="none")
    expected = (1 / (W + 0.1j - 3) + 1 / (W + 0.1j + 3)) / 2
    assert_allclose(result.green([0.25]).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("form", ["poles", "sampled"])
def test_dca_takes_blocks_a_diagonal_matrix_or_the_real_space_matrix(form):
    rng = np.random.default_rng(9)
    cluster = DCA(random_lattice(rng, 1, 2), [(3,)])
    patches = [random_poles(rng, 2, 8) for _ in range(3)]
    energies = np.concatenate([patch.energies for patch in patches])

    def matrix(u):
        """sum_K u[:, K] u[:, K]^+ Sigma_K, in the index place + 3 * orbital."""
        columns = [np.kron(patch.couplings, u[:, [i]]) for i, patch in enumerate(patches)]
        static = sum(
            np.kron(p.static, np.outer(u[:, i], u[:, i].conj())) for i, p in enumerate(patches)
        )
        return Poles(energies, np.hstack(columns), static)

    def result(sigma, **options):
        convert = sampled if form == "sampled" else lambda poles: poles
        sigma = (
            {b: convert(p) for b, p in sigma.items()} if isinstance(sigma, dict) else convert(sigma)
        )
        return interpolate(sigma, cluster, mu=0, eta=0.2, w=W, **options)

    k = rng.random(6)
    blocks = result(dict(zip("abc", patches, strict=True)), blocks={"up": ["a", "b", "c"]})
    waves = np.exp(2j * np.pi * np.arange(3)[:, None] * cluster.momenta.T) / np.sqrt(3)
    for u in (np.eye(3), waves):
        assert_allclose(result(matrix(u)).green(k), blocks["up"].green(k), atol=1e-7)


@pytest.mark.parametrize("scheme", ["sigma", "cumulant", "green"])
@pytest.mark.parametrize("positive_only", [True, False])
def test_matsubara_input_gives_what_poles_give_there(scheme, positive_only):
    iw = 1j * np.pi / 10 * (2 * np.arange(0 if positive_only else -200, 200) + 1)
    data = reference.sigma_poles("chain_4")(iw)
    sigma = Matsubara(10, data, positive_only=positive_only)
    result = interpolate(sigma, cluster_of("chain_4"), mu=2.2, scheme=scheme)
    exact = from_poles("chain_4", scheme=scheme).with_mu(2.2)
    assert_allclose(result.w, iw)
    assert_allclose(result.matsubara(10, 5).green(mesh(5)), exact.matsubara(10, 5).green(mesh(5)))
    assert result.density(kmesh=32) == pytest.approx(exact.density(10, kmesh=32), abs=1e-5)
    for elsewhere in (lambda: result.at(0.0), lambda: result.matsubara(10, 201)):
        with pytest.raises(InputError, match="analytic continuation"):
            elsewhere()


def test_the_green_scheme_gives_the_local_g_of_a_monte_carlo_run():
    def columns(name):
        table = np.loadtxt(reference.public(f"cdmft_2x2_matsubara_{name}.dat"))[:8]
        return table[:, 1::2] + 1j * table[:, 2::2]

    cluster = CDMFT(square(1, -0.3, 0.2), PLAQUETTE)
    bond = np.abs(cluster.sites[:, None] - cluster.sites).sum(axis=-1)
    result = interpolate(Matsubara(50, columns("sigma")[:, bond]), cluster, mu=2.5, scheme="green")
    local = result.green(mesh(192, 192)).mean(axis=0).ravel()
    assert_allclose(local[1:], columns("green")[1:, 0], atol=1e-5)


def test_schemes_that_do_not_apply_say_what_does():
    sigma = Matsubara(10, reference.sigma_poles("chain_2")(1j * np.pi / 10 * np.arange(1, 40, 2)))
    with pytest.raises(InputError, match=r"3 frequencies.*apply: 'sigma', 'cumulant', 'green'$"):
        interpolate(Matsubara(10, sigma.data[:2]), cluster_of("chain_2"), mu=2.5)
    with pytest.raises(InputError, match="takes no `eta`"):
        interpolate(sigma, cluster_of("chain_2"), mu=2.5, eta=0.1, scheme="sigma")
    with pytest.raises(InputError, match="CDMFT has no patches"):
        from_samples("chain_2", scheme="none")
    with pytest.raises(InputError, match="superlattice"):
        from_samples("dca_star_mott", scheme="green")
    with pytest.raises(InputError, match="did you mean 'cumulant'"):
        from_samples("chain_2", scheme="cumulants")
    with pytest.warns(LiouvillianWarning, match="ignores `average`"):
        from_samples("chain_2", cluster_of("chain_2", average="link"), scheme="green")
