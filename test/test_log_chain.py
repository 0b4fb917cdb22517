"""The logarithmic expansion of sampled self-energies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import toeplitz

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
    sampling_error,
    semicircle,
    spectral,
    square,
    tolerating,
    weight_outside,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    InputError,
    Lattice,
    LiouvillianWarning,
    LogChain,
    Poles,
    Sampled,
    interpolate,
)

CLUSTERS = ["chain_2", "chain_4", "plaquette_doped"]
ONE_SITE, DIMER = CDMFT(CHAIN, [(1,)]), CDMFT(CHAIN, [(2,)])
BONDING = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def spectrum(s):
    return (s - s.conj().swapaxes(-1, -2)) * 0.5j / np.pi


def dense_levels(w, s, chain):
    """e_n, t_n and F_n(w) of s = Sigma - static, (n_w, d, d), on the uniform grid `w`.

    This is the algorithm "CFE with F/S splitting" of Pelz, von Delft and Gleis, with the fast
    mode as the difference R - S, as in the manual. It shares no code and no quadrature with the
    package: integrals take the trapezoid rule, and principal values Maclaurin's, which sums over
    every other point. For a smooth spectrum both converge far faster than a linear interpolation.
    """
    dw = np.r_[0.5, np.ones(len(w) - 2), 0.5] * (w[1] - w[0])
    apart = np.arange(len(w))
    odd = 2 * (apart % 2) / np.maximum(apart, 1)
    principal_value = toeplitz(odd, -odd)
    x, inv = w[:, None, None], np.linalg.inv

    omegas = [chain.omega_max]
    while omegas[-1] > chain.omega_min:
        omegas.append(omegas[-1] / chain.Lambda)

    levels = []
    for omega in omegas:
        values, vectors = np.linalg.eigh(np.tensordot(dw, spectrum(s), 1))
        t = vectors * np.sqrt(values) @ vectors.conj().T
        e = inv(t) @ np.tensordot(dw * w, spectrum(s), 1) @ inv(t)
        remainder = x * np.eye(len(t)) - e - t @ inv(s) @ t
        slow = spectrum(remainder) / (1 + np.abs(x / omega) ** chain.tau)
        real, imag = (np.tensordot(principal_value, part, 1) for part in (slow.real, slow.imag))
        s = real + 1j * imag - 1j * np.pi * slow
        levels.append((e, t, remainder if omega == omegas[-1] else remainder - s))
    return [np.array(each) for each in zip(*levels, strict=True)]


def dense_patches(w, eta, patches, chain):
    """The same for each patch: static, e, t and F, with the patch as their first axis."""
    each = [(p.static, *dense_levels(w, p(w + 1j * eta) - p.static, chain)) for p in patches]
    return [np.array(part) for part in zip(*each, strict=True)]


def fraction(w, static, e, t, fast):
    """static + t_1 [w - e_1 - F_1 - t_2 [...]^-1 t_2]^-1 t_1."""
    s, x = 0, w[:, None, None] * np.eye(len(static))
    for n in reversed(range(len(e))):
        s = t[n] @ np.linalg.inv(x - e[n] - fast[n] - s) @ t[n]
    return static + s


def link_averaged(q, k):
    """For a dimer, the one bond counts in full and not by half."""
    on_site = np.kron(np.ones((q.shape[-1] // 2,) * 2), np.eye(2))
    return periodized(q * (2 - on_site), [(0,), (1,)], k)


# Smooth inputs: no feature of Sigma or of the splitting functions is narrower than ETA. The dense
# grid gives the coefficients to 1e-6, as halving its step shows. The package's samples are finer,
# because it takes spectra as linear between them, which costs a `sampling_error` at each level.
ETA, REACH, N_SAMPLES = 0.5, 12, 2401
W = np.linspace(-REACH, REACH, 481)
SHAPE = {"Lambda": 1.5, "tau": 4, "omega_max": 4, "omega_min": 0.9}
LEVELS = 5
LIMIT = LEVELS * sampling_error(2 * REACH / (N_SAMPLES - 1), ETA)  # 5e-4, on energies of order 1


@pytest.mark.parametrize(
    ("supercell", "orbitals", "average", "n_samples"),
    [
        ([(1,)], 1, "site", N_SAMPLES),
        ([(3,)], 1, "site", N_SAMPLES),
        ([(2,)], 2, "site", N_SAMPLES),
        ([(2,)], 2, "link", N_SAMPLES),
        (PLAQUETTE, 1, "site", N_SAMPLES),
        ([(2,)], 1, "site", N_SAMPLES + 7),  # the frequencies W then lie between the samples
    ],
)
def test_cdmft_against_the_dense_algorithm(supercell, orbitals, average, n_samples):
    rng, ndim = np.random.default_rng(0), len(supercell)
    cluster = CDMFT(random_lattice(rng, ndim, orbitals), supercell, average=average)
    size = len(cluster.sites) * orbitals
    poles = random_poles(rng, size, 6 * size)
    chain = LogChain(**SHAPE, static=poles.static)
    sigma = sampled(poles, ETA, REACH, n_samples)
    result = interpolate(sigma, cluster, mu=0, eta=ETA, w=W, expansion=chain)

    e, t, fast = dense_levels(W, poles(W + 1j * ETA) - poles.static, chain)
    assert result.report.levels == len(e) == LEVELS
    assert_allclose(result.coefficients().e, e, rtol=0, atol=LIMIT)
    assert_allclose(result.coefficients().t, t, rtol=0, atol=LIMIT)
    for k in rng.random((3, ndim)):
        at_k = [
            link_averaged(q, k) if average == "link" else periodized(q, cluster.sites, k)
            for q in (poles.static, e, t)
        ]
        expected = fraction(W, *at_k, periodized(fast, cluster.sites, k))
        assert_allclose(result.self_energy(k)[0], expected, rtol=0, atol=LIMIT)


@pytest.mark.parametrize("fast_weights", ["positive", "form_factors"])
@pytest.mark.parametrize("orbitals", [1, 3])
def test_dca_against_the_dense_algorithm(orbitals, fast_weights):
    rng = np.random.default_rng(1)
    cluster = DCA(random_lattice(rng, 1, orbitals), [(2,)], fast_weights=fast_weights)
    patches = [random_poles(rng, orbitals, 6 * orbitals) for _ in range(2)]
    chain = LogChain(**SHAPE, static=[patch.static for patch in patches])
    sigma = [sampled(patch, ETA, REACH, N_SAMPLES) for patch in patches]
    with tolerating("not causal"):
        result = interpolate(sigma, cluster, mu=0, eta=ETA, w=W, expansion=chain)

    static, e, t, fast = dense_patches(W, ETA, patches, chain)
    assert_allclose(result.coefficients().e, e.swapaxes(0, 1), rtol=0, atol=LIMIT)
    assert_allclose(result.coefficients().t, t.swapaxes(0, 1), rtol=0, atol=LIMIT)
    for k in (0.03, 0.2, 0.31):  # one form factor is negative at the first
        # cos k averages to +-2 / pi over the two halves of the zone.
        alpha = 0.5 + np.array([1, -1]) * np.pi / 4 * np.cos(2 * np.pi * k)
        weights = positive(alpha) if fast_weights == "positive" else alpha
        at_k = [np.tensordot(alpha, q, 1) for q in (static, e, t)]
        expected = fraction(W, *at_k, np.tensordot(weights, fast, 1))
        assert_allclose(result.self_energy([k])[0], expected, rtol=0, atol=LIMIT)


def positive(alpha):
    return np.maximum(alpha, 0) ** 2 / (np.maximum(alpha, 0) ** 2).sum()


@pytest.mark.parametrize("name", ["chain_4", "dca_star_mott", "dca_star_doped"])
def test_a_solvers_result_with_default_parameters_against_the_dense_algorithm(name):
    result, poles = default_result(name), reference.sigma_poles(name)
    w, cluster, chain = result.w, result.cluster, result.report.expansion
    dynamic = poles(w + 1j * result.eta) - poles.static
    k = np.array([(0.05, 0.1), (0.25, 0.2), (0.5, 0), (0.45, 0.35)])[:, : result.lattice.ndim]
    if isinstance(cluster, CDMFT):
        parts = poles.static, *dense_levels(w, dynamic, chain)
        at_k = [[periodized(q, cluster.sites, point) for q in parts] for point in k]
    else:
        patches = [
            Poles(poles.energies, c, poles.static[i, i]) for i, c in enumerate(poles.couplings)
        ]
        *parts, fast = dense_patches(w, result.eta, patches, chain)
        at_k = [
            [*(np.tensordot(alpha, q, 1) for q in parts), np.tensordot(positive(alpha), fast, 1)]
            for alpha in cluster.form_factors(k)
        ]
    sigma = np.array([fraction(w, *each)[:, 0, 0] for each in at_k])
    green = 1 / (w + 1j * result.eta + result.mu - result.lattice.fourier(k)[:, 0] - sigma)
    distance = reference.distance(result.spectral_function(k), -green.imag / np.pi)
    assert distance < sampling_error(w[1] - w[0], result.eta)


def test_the_default_scales_of_a_lorentzian():
    """Its weight within |w| < x is proportional to arctan(x / eta)."""
    sigma = sampled(Poles([0.0], [2.0]), ETA, REACH, N_SAMPLES)
    chain = interpolate(sigma, ONE_SITE, mu=0, eta=ETA).report.expansion
    expected = ETA * np.tan(0.9 * np.arctan(REACH / ETA))
    assert chain.omega_max == pytest.approx(expected, abs=sigma.w[1] - sigma.w[0])
    assert (chain.omega_min, chain.Lambda, chain.tau) == (ETA, 1.2, 5)


@pytest.mark.parametrize("name", CLUSTERS)
def test_the_result_is_causal_and_keeps_the_sum_rule(name):
    result = default_result(name)
    k = mesh(48) if result.lattice.ndim == 1 else mesh(12, 12)
    assert largest_im(result.self_energy(k)) <= 0
    assert result.report.rebuild_error < 1e-10
    assert_sum_rule(result, k)

    # The static part is off by no more than the transform of the tails beyond the window.
    poles, reach = reference.sigma_poles(name), result.w[-1]
    tails = np.abs(poles.weights.sum(axis=0)).max() * weight_outside(result.eta, reach)
    assert_allclose(result.report.static, poles.static, rtol=0, atol=tails / (2 * reach))


def test_the_plaquette_has_the_symmetry_of_the_square():
    result = default_result("plaquette_doped")
    k = np.random.default_rng(0).random((20, 2))
    for image in (k[:, ::-1], k * (-1, 1), -k, k + np.array([1, -2])):
        assert_allclose(result.green(image), result.green(k), atol=1e-6)
        assert_allclose(result.self_energy(image), result.self_energy(k), atol=1e-6)


def test_the_chain_keeps_its_mott_gap():
    assert has_gap(default_result("chain_4"), mesh(48))


def test_a_shallow_plain_chain_warns_and_closes_the_gap():
    with pytest.warns(LiouvillianWarning, match="shallow chain"):
        result = from_samples("chain_4", expansion=Chain(depth=4))
    assert result.report.levels == 4
    assert result.report.rebuild_error < 1e-10
    assert largest_im(result.self_energy(mesh(16))) <= 0
    assert not has_gap(result, [0.25])


def test_a_logarithmic_grid_down_to_1e_minus_9():
    half = np.geomspace(1e-9, 30, 700)
    w = np.r_[-half[::-1], half]
    sigma = 1 + 4 / (w - 0.3 - 1 / (w + 1j))
    result = interpolate(Sampled(w, sigma), ONE_SITE, mu=0, expansion=LogChain(omega_min=1e-9))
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
def test_the_pole_of_the_remainder_in_a_gap_goes_into_the_next_level(n_w):
    """Sigma vanishes at w = 0, where R = w - t^2 / Sigma has the residue t^2 / |Sigma'(0)|."""

    def sigma(z):
        return gapped(z, even=2)[0]

    def slow(x):
        return (4 / sigma(x)).imag / np.pi / (1 + (x / 3) ** 5)

    w, chain = np.linspace(-20, 20, n_w), LogChain(omega_max=3, omega_min=2.6, static=0)
    t = interpolate(Sampled(w, sigma(w)), ONE_SITE, mu=0, expansion=chain).coefficients().t
    slope = 4 * (2 * 3 / np.sqrt(8) - 2)  # of 2 (z - sqrt(z^2 - 1)) at z = 3, for the weight 4
    expected = [4, 4 / slope + 2 * quad(slow, 2, 4)[0]]
    # At a band's square-root edge, a linear spectrum errs by step^(3/2).
    assert_allclose(t.ravel() ** 2, expected, rtol=(w[1] - w[0]) ** 1.5)


@pytest.mark.parametrize(
    ("model", "even", "cluster", "limit"),
    [
        (gapped, 1.0, DIMER, 0.1),
        (gapped, 2.0, DIMER, 0.1),
        (half_filled_liquid, None, DCA(square(), "star"), 0.02),
        (half_filled_liquid, None, CDMFT(square(), [(2, 0), (0, 2)]), 0.02),
    ],
)
@pytest.mark.slow
def test_no_damping_is_the_limit_of_a_small_eta(model, even, cluster, limit):
    """Whether or not w = 0 is a grid point. The reference resolves its eta on a finer grid.

    It takes 4 % of the broadening inside Sigma, which widens a peak by 4 % times 1 / Z - 1. That
    sets the order of the limits: Z is small beside a gap, and the liquid's peaks are wide anyway.
    """
    ndim, y = cluster.lattice.ndim, np.linspace(-3, 3, 61)
    basis = None if isinstance(cluster, DCA) else np.kron(BONDING, BONDING if ndim == 2 else 1)

    def result(w, eta):
        sigma = [Sampled(w, values) for values in model(w + 1j * eta, even)]
        return interpolate(sigma, cluster, basis=basis, mu=0, eta=eta, broadening=0.1 - eta)

    k = mesh(*[8] * ndim) + 0.03
    fine = spectral(result(np.linspace(-20, 20, 10001), 0.004).at(y).green(k))
    for n_w in (2000, 2001):
        found = result(np.linspace(-20, 20, n_w), 0)
        assert reference.distance(spectral(found.at(y).green(k)), fine) < limit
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
    assert both.report.levels == alone.report.levels
    assert both.report.expansion.omega_max == alone.report.expansion.omega_max
    # The two static parts are found together, which moves the first within its uncertainty.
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
    distance = reference.distance(spectral(result.green(k)), spectral(from_grid.green(k)))
    assert distance < sampling_error(0.02, 0.1)


def test_frequencies_between_the_samples():
    result, k = default_result("chain_4"), mesh(12)
    w = result.w[900:1100]
    assert_allclose(result.at(w).green(k), result.green(k)[:, 900:1100], atol=1e-14)
    mixed = result.at(np.r_[w, w + 0.01])
    assert_allclose(mixed.green(k)[:, :200], result.green(k)[:, 900:1100], atol=1e-9)
    assert largest_im(mixed.self_energy(k)) <= 0
    exact = from_poles("chain_4", w=w + 0.01, expansion=result.report.expansion)
    distance = reference.distance(spectral(mixed.green(k)[:, 200:]), spectral(exact.green(k)))
    assert distance < 2 * sampling_error(0.02, 0.1)  # once in the levels, and once in the input
    with pytest.raises(InputError, match="outside the input's window"):
        result.at([0, 21])


def test_the_report_reads_well():
    text = str(default_result("chain_2").report)
    for line in (
        "levels",
        "static part",
        "reconstruction error",
        "Kramers-Kronig",
        "non-causal weight",
    ):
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
