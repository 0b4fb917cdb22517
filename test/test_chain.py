"""The exact chain of a discrete self-energy, its coefficients and poles, and their broadening."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import polar
from scipy.special import wofz

import reference
from models import (
    CHAIN,
    cluster_of,
    dense_fraction,
    distance_to_ring,
    from_poles,
    from_samples,
    largest_im,
    mesh,
    periodized,
    random_lattice,
    random_poles,
    spectral,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    Gaussian,
    InputError,
    Lattice,
    LiouvillianWarning,
    LogChain,
    Poles,
    interpolate,
)

FILES = ["chain_2", "chain_4", "chain_8", "pyqcm_chain_8", "dca_star_mott", "dca_star_doped"]
W = np.linspace(-8, 8, 81)


@pytest.mark.parametrize("scheme", ["liouvillian", "sigma", "cumulant", "green"])
def test_each_scheme_matches_pyqcm(scheme):
    name = "pyqcm_chain_8"
    result = from_poles(name, w=reference.read(name, "w"), eta=0.2, scheme=scheme)
    found = result.green(reference.read(name, "k"))[..., 0, 0]
    assert_allclose(found, reference.read(name, f"green/{scheme}"), atol=1e-8, rtol=0)


@pytest.mark.parametrize("depth", [1, 7, None])
@pytest.mark.parametrize("name", [*FILES, "plaquette_doped"])
def test_poles_are_rebuilt_at_any_depth(name, depth):
    result = from_poles(name, w=W, expansion=Chain(depth))
    assert result.report.rebuild_error < 1e-10
    assert depth in (None, result.report.levels)
    assert largest_im(result.self_energy(mesh(*[6] * result.lattice.ndim))) < 0


@pytest.mark.parametrize("key", ["sigma_poles", "g_poles"])
def test_rounding_in_the_couplings_does_not_reach_the_deep_levels(key):
    stored = reference.read("plaquette_doped", key)
    build, name = (Poles, "couplings") if key == "sigma_poles" else (Poles.from_green, "amplitudes")
    noise = 1 + 2e-16 * np.random.default_rng(0).normal(size=stored[name].shape)
    first, second = (
        from_poles("plaquette_doped", sigma=build(**{**stored, name: stored[name] * factor}), w=W)
        for factor in (1, noise)
    )
    k = np.array([(0.1, 0.37), (0.45, 0.2)])
    assert_allclose(second.green(k), first.green(k), atol=1e-7)
    assert_allclose(first.green(k * (-1, 1)), first.green(k), atol=1e-10)


def test_an_orbital_with_few_poles_ends_the_chain_for_all_and_says_so():
    few = Poles(np.repeat([-1, 1], 4), np.hstack([np.eye(4)] * 2))
    lattice = Lattice([(1,)], {(1,): -np.eye(2), (-1,): -np.eye(2)})
    with pytest.warns(LiouvillianWarning, match="runs out of poles after 2 level"):
        from_poles("chain_4", CDMFT(lattice, [(4,)]), [reference.sigma_poles("chain_4"), few], w=W)


def test_the_report_counts_the_faint_poles():
    poles = Poles([-1, 0, 1, 9], [1, 1, 1e-3, 1e-7])
    report = interpolate(poles, CDMFT(CHAIN, [(1,)]), mu=0, eta=0.1, w=W).report
    assert report.faint_poles == 1
    assert "compare with LogChain" in str(report)


def test_the_cluster_coefficients_give_the_poles_back():
    rng = np.random.default_rng(0)
    poles, cluster = random_poles(rng, 6, 24), CDMFT(random_lattice(rng, 1, 2), [(3,)])
    result = interpolate(poles, cluster, mu=0, eta=0.1, w=W)
    static, e, t = result.coefficients()
    assert e.shape == (4, 6, 6)
    assert np.linalg.eigvalsh(t).min() > 0
    assert_allclose(static + dense_fraction(W + 0.1j, e, t), poles(W + 0.1j), atol=1e-11)

    k = np.array([0.21])
    at_k = [periodized(q, cluster.sites, k) for q in (static, e, t)]
    for found, expected in zip(result.coefficients(k), at_k, strict=True):
        assert_allclose(found[0], expected, atol=1e-12)
    expected = at_k[0] + dense_fraction(W + 0.1j, *at_k[1:])
    assert_allclose(result.self_energy(k)[0], expected, atol=1e-11)


@pytest.mark.parametrize("name", ["chain_4", "dca_star_doped"])
def test_coefficients_by_distance_sum_to_those_at_k(name):
    result = from_poles(name, w=W, expansion=Chain(5))
    series, k = result.coefficients_by_distance(), np.full(result.lattice.ndim, 0.3)
    assert series.distance[0] == 0
    assert (np.diff(series.distance) > -1e-12).all()
    waves = np.exp(2j * np.pi * series.displacement @ k)
    for terms, expected in zip(series[2:], result.coefficients(k), strict=True):
        assert_allclose(np.tensordot(waves, terms, axes=1), expected[0], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "depth"), [("chain_4", None), ("chain_8", 3), ("dca_star_mott", None)]
)
def test_the_poles_at_k_are_the_result_at_any_complex_frequency(name, depth):
    z = np.array([0.3 + 0.1j, 2j, -1 - 0.5j])
    result = from_poles(name, w=z, eta=0, expansion=Chain(depth))
    k = np.full(result.lattice.ndim, 0.19)
    assert_allclose(result.sigma_poles(k)(z), result.self_energy(k)[0], atol=1e-10)
    assert_allclose(result.green_poles(k)(z), result.green(k)[0], atol=1e-10)
    assert result.green_poles(k).weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (1e3, 0), (1, 7.3)])
@pytest.mark.parametrize("name", ["chain_4", "chain_8", "dca_star_mott", "plaquette_doped"])
@pytest.mark.filterwarnings("ignore:.*(too weak to show|which is empty)")
def test_the_unit_and_the_zero_of_energy_do_not_matter(name, scale, shift):
    poles, cluster, mu = reference.sigma_poles(name), cluster_of(name), reference.read(name, "mu")
    hoppings = {r: scale * t for r, t in cluster.lattice.hoppings.items()}
    lattice = Lattice(cluster.lattice.units, hoppings)
    moved = interpolate(
        Poles(scale * poles.energies + shift, scale * poles.couplings, scale * poles.static),
        DCA(lattice, "star")
        if "dca" in name
        else CDMFT(lattice, cluster.supercell, sites=cluster.sites),
        mu=scale * mu - shift,
        eta=0.1 * scale,
        w=scale * W + shift,
    )
    result, k = from_poles(name, w=W), mesh(*[5] * lattice.ndim)
    assert moved.report.levels == result.report.levels
    assert_allclose(scale * moved.green(k), result.green(k), atol=1e-8)


@pytest.mark.parametrize("name", ["chain_2", "chain_4", "chain_8"])
def test_a_chain_and_its_remainder_against_dense_block_lanczos(name):
    depth, z, k = 3, W + 0.1j, np.array([0.137])
    poles, result = reference.sigma_poles(name), from_poles(name, w=W, expansion=Chain(depth))
    basis, block = np.zeros((len(poles.energies), 0)), poles.couplings.conj().T
    remainder, e, t = poles(z) - poles.static, [], []
    for _ in range(depth):
        vectors, root = polar(block - basis @ (basis.conj().T @ block))
        basis, block = np.hstack([basis, vectors]), poles.energies[:, None] * vectors
        e.append(vectors.conj().T @ block)
        t.append(root)
        remainder = z[:, None, None] * np.eye(len(root)) - e[-1] - root @ inv(remainder) @ root
    assert_allclose(result.coefficients().e, e, atol=1e-10)
    assert_allclose(result.coefficients().t, t, atol=1e-10)

    def at_k(q):
        return periodized(q, result.cluster.sites, k)[..., 0, 0]

    sigma = at_k(remainder)
    for n in reversed(range(depth)):
        sigma = at_k(t[n]) ** 2 / (z - at_k(e[n]) - sigma)
    assert_allclose(result.self_energy(k).ravel(), at_k(poles.static) + sigma, atol=1e-8)


@pytest.mark.slow
def test_larger_clusters_come_closer_to_the_exact_ring():
    """The paper's claims, as far as they hold here. The manual has the distances themselves."""

    def distances(average="site", **options):
        names = ["chain_2", "chain_4", "chain_8"]
        results = (from_poles(n, cluster_of(n, average=average), **options) for n in names)
        return np.array([distance_to_ring(result) for result in results])

    plain = distances(scheme="sigma")
    liouvillian = [distances(), distances("link"), distances(expansion=LogChain())]
    for values in [plain, distances(scheme="cumulant"), *liouvillian]:
        assert (np.diff(values) < 0).all(), values
    assert (np.array(liouvillian) < plain).all()


def moments(w, sigma, orders):
    rho = (sigma - sigma.conj().swapaxes(-1, -2)) * 0.5j / np.pi * (w[1] - w[0])
    return np.tensordot(w ** np.arange(orders)[:, None], rho, axes=1)


@pytest.mark.parametrize("levels", [0, 1, 2])
@pytest.mark.parametrize(("scheme", "m"), [("liouvillian", 1), ("liouvillian", 2), ("sigma", 2)])
def test_gaussian_broadening_keeps_the_moments_up_to_2n_plus_1(scheme, m, levels):
    rng = np.random.default_rng(5)
    poles, cluster = random_poles(rng, 2 * m, 25 * m), CDMFT(random_lattice(rng, 1, m), [(2,)])
    w, k = np.linspace(-12, 12, 6001), np.array([0.3])
    result = interpolate(poles, cluster, mu=0, w=w, scheme=scheme, broadening=Gaussian(0.8, levels))
    if scheme == "sigma":
        energies, weights = poles.energies, periodized(poles.weights, cluster.sites, k)
    else:
        energies, weights = result.sigma_poles(k).energies, result.sigma_poles(k).weights
    orders = 2 * levels + 3
    exact = np.tensordot(energies ** np.arange(orders)[:, None], weights, axes=1)
    found = moments(w, result.self_energy(k)[0], orders)
    assert_allclose(found[:-1], exact[:-1], rtol=1e-7, atol=1e-7)
    assert np.abs(found[-1] - exact[-1]).max() > 0.1
    assert largest_im(result.self_energy(k)) < 1e-12


@pytest.mark.parametrize("eta", [0, 0.05])
@pytest.mark.parametrize("name", ["chain_4", "dca_star_doped"])
def test_with_no_exact_level_each_pole_of_sigma_k_becomes_a_gaussian(name, eta):
    result = from_poles(name, w=W, eta=eta, broadening=Gaussian(0.2, levels=0))
    k = np.full(result.lattice.ndim, 0.11)
    poles = result.sigma_poles(k)
    shapes = wofz((W[:, None] + 1j * eta - poles.energies) / (0.2 * np.sqrt(2)))
    expected = poles.static - 1j * np.sqrt(np.pi / 2) / 0.2 * shapes @ poles.weights.ravel()
    assert_allclose(result.self_energy(k).ravel(), expected.ravel(), atol=1e-9)


def test_a_broadened_mott_insulator_has_a_clean_gap():
    result = from_poles("chain_8", w=[0.0], eta=0, broadening=Gaussian(0.1))
    assert spectral(result.green(mesh(31))).max() < 1e-4  # eta = 0.1 leaves over 0.02


def test_a_single_level_cannot_be_kept_exact_and_broadened():
    with pytest.warns(LiouvillianWarning, match="keeps 0 exact"):
        result = interpolate(
            Poles([0.5], [2.0]), CDMFT(CHAIN, [(1,)]), mu=0, w=W, broadening=Gaussian(0.4)
        )
    gaussian = 4 * np.exp(-((W - 0.5) ** 2) / 0.32) / np.sqrt(0.32 * np.pi)
    assert_allclose(spectral(result.self_energy([0])[0]), gaussian, atol=1e-12)


def test_too_few_poles_for_one_level_fall_back_with_a_warning():
    poles = Poles([1.0], [[1.0], [1.0]])
    with pytest.warns(LiouvillianWarning, match="has no level"):
        result = interpolate(poles, CDMFT(CHAIN, [(2,)]), mu=0, eta=0.1, w=W)
    expected = (1 + np.cos(0.2 * np.pi)) / (W + 0.1j - 1)
    assert_allclose(result.self_energy([0.1]).ravel(), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 0}, "no width"),
        ({"eta": 0, "broadening": 0.1}, "no width"),
        ({"w": None}, "give `w`"),
        ({"eta": 0, "w": [1j], "expansion": LogChain()}, "needs `eta`"),
        ({"broadening": Gaussian(0.1), "expansion": LogChain()}, "needs the expansion `Chain`"),
        ({"expansion": "chain"}, "must be `Chain"),
    ],
)
def test_poles_with_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        from_poles("chain_2", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"broadening": Gaussian(0.1)}, "needs `Poles`"), ({"expansion": Chain()}, "depth=")],
)
def test_samples_with_options_for_poles_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        from_samples("chain_2", **options)


def test_only_the_exact_chain_has_poles_and_only_a_chain_has_coefficients():
    with pytest.raises(InputError, match="no list of poles"):
        from_samples("chain_2").sigma_poles([0])
    with pytest.raises(InputError, match="makes no continued fraction"):
        from_poles("chain_2", scheme="sigma").coefficients()
    with pytest.raises(InputError, match="one point"):
        from_poles("chain_2").green_poles([0, 0.5])
