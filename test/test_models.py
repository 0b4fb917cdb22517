"""General models, against closed forms: sublattices, bare orbitals, magnetism and pairing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import (
    CHAIN,
    PLAQUETTE,
    from_poles,
    largest_im,
    mesh,
    ring_self_energies,
    sampled,
    square,
    square_hoppings,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    ContinuedFraction,
    FourierSeries,
    InputError,
    Lattice,
    LatticeFraction,
    LiouvillianWarning,
    Poles,
    interpolate,
)

W = np.linspace(-3, 3, 25)
Z = W + 0.1j
K = np.random.default_rng(0).random((7, 2))
CDMFT_SCHEMES = ["liouvillian", "sigma", "cumulant", "green"]
SITES = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
PAULI_X, PAULI_Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def on_plaquette(terms):
    """The matrix of a scalar hopping dict within the 2x2 cluster."""
    return np.array([[terms.get(tuple(b - a), 0) for b in SITES] for a in SITES], dtype=float)


def dispersion(terms, k):
    return sum(value * np.exp(2j * np.pi * k @ r) for r, value in terms.items()).real[:, None]


def honeycomb():
    up = np.array([[0, -1], [0, 0]])
    hoppings = {(0, 0): up + up.T, (-1, 0): up, (1, 0): up.T, (0, -1): up, (0, 1): up.T}
    units = np.array([(1, 0), (0.5, np.sqrt(3) / 2)])
    return Lattice(units, hoppings, [(0, 0), units.sum(axis=0) / 3])


@pytest.mark.parametrize("scheme", CDMFT_SCHEMES)
def test_honeycomb_with_the_atomic_self_energy(scheme):
    sigma = Poles(np.zeros(8), 1.5 * np.eye(8), 1.5)
    cluster = CDMFT(honeycomb(), PLAQUETTE)
    green = interpolate(sigma, cluster, mu=1.5, eta=0.1, w=W, scheme=scheme).green(K)
    f = -(1 + np.exp(-2j * np.pi * K).sum(axis=1))[:, None]
    zeta = Z - 2.25 / Z
    assert_allclose(green[..., 0, 0], zeta / (zeta**2 - np.abs(f) ** 2), atol=1e-11)
    assert_allclose(green[..., 0, 1], f / (zeta**2 - np.abs(f) ** 2), atol=1e-11)


def test_a_hexagon_of_the_honeycomb_gives_a_dispersive_pole():
    """Each orbital sits in other cells. Sigma = 4 / (z + h) on the ring has the bonds of h."""
    lattice = honeycomb()
    sites = np.array([[(1, 0), (0, 1), (1, 1)], [(0, 0), (1, 0), (0, 1)]])
    rows = [(a, cell) for a in range(2) for cell in sites[a]]
    none = np.zeros((2, 2))
    ring = [[lattice.hoppings.get(tuple(s - r), none)[a, b] for b, s in rows] for a, r in rows]
    assert np.count_nonzero(ring) == 12
    energies, vectors = np.linalg.eigh(-np.array(ring))
    for average, share in [("link", 1), ("site", 2 / 3)]:
        cluster = CDMFT(lattice, [(1, 1), (-1, 2)], sites=sites, average=average)
        result = interpolate(Poles(energies, 2 * vectors), cluster, mu=0, eta=0.1, w=W)
        matrix = Z[:, None, None] * np.eye(2) + share * lattice.fourier(K)[:, None]
        assert_allclose(result.self_energy(K), 4 * np.linalg.inv(matrix), atol=1e-10)


def emery():
    """Orbitals p_x, d, p_y: the correlated one is in the middle."""
    x, y = np.zeros((2, 3, 3))
    x[1, 0] = y[1, 2] = 1.3
    on_site = np.diag([-2.0, 0, -2]) + x + x.T - y - y.T
    return Lattice(np.eye(2), {(0, 0): on_site, (-1, 0): -x, (1, 0): -x.T, (0, -1): y, (0, 1): y.T})


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("form", ["poles", "sampled"])
@pytest.mark.parametrize(
    ("kind", "scheme"),
    [("cdmft", s) for s in CDMFT_SCHEMES[:3]] + [("dca", s) for s in ("liouvillian", "none")],
)
def test_emery_model_has_the_one_band_self_energy_on_its_d_orbital(kind, scheme, form, padded):
    if kind == "cdmft":
        e = [on_plaquette(square_hoppings(-0.5)), on_plaquette(square_hoppings(0.3, 0.1))]
        poles = ContinuedFraction(e, [2 * np.eye(4), np.eye(4)], 1.0)
        poles = Poles(poles.energies, poles.couplings, poles.static)
    else:
        poles = Poles([-1, 0.2, 0.2, 1, 2, 3, 3, 4], np.hstack([np.eye(4)] * 2), 1.0)
    rows = np.kron([[0], [1], [0]], np.eye(4))
    given = Poles(poles.energies, rows @ poles.couplings, rows @ rows.T) if padded else poles

    def result(sigma, lattice, **options):
        cluster = CDMFT(lattice, PLAQUETTE) if kind == "cdmft" else DCA(lattice, "star")
        sigma = sigma if form == "poles" else sampled(sigma)
        return interpolate(sigma, cluster, mu=0.5, eta=0.2, w=W, scheme=scheme, **options)

    found = result(given, emery(), orbitals=None if padded else [1])
    sigma_d = result(poles, square()).self_energy(K)
    assert_allclose(found.self_energy(K), sigma_d * np.diag([0, 1, 0]), atol=1e-8)
    z = W + 0.2j + 0.5
    hybridisation = 4 * 1.3**2 * (np.sin(np.pi * K) ** 2).sum(axis=1)[:, None] / (z + 2)
    expected = 1 / (z - sigma_d[..., 0, 0] - hybridisation)
    assert_allclose(found.green(K)[..., 1, 1], expected, atol=1e-8)


def test_emery_model_in_the_green_scheme_with_a_local_self_energy():
    sigma = Poles(np.zeros(4), 2 * np.eye(4))
    result = interpolate(
        sigma, CDMFT(emery(), PLAQUETTE), mu=0, eta=0.1, w=W, scheme="green", orbitals=[1]
    )
    expected = (4 / Z)[:, None, None] * np.diag([0, 1, 0])
    assert_allclose(result.self_energy(K), [expected] * len(K), atol=1e-9)


@pytest.mark.parametrize("scheme", CDMFT_SCHEMES)
def test_neel_order_on_the_plaquette(scheme):
    """A staggered field of 0.7, and a pole that is staggered too."""
    stagger = (-1.0) ** SITES.sum(axis=1)
    spins = {
        s: Poles(0.4 * sign * stagger, np.eye(4), 0.7 * sign * np.diag(stagger))
        for s, sign in [("up", 1), ("down", -1)]
    }
    cluster = CDMFT(square(1, -0.3), PLAQUETTE, cell=[(1, 1), (1, -1)])
    result = interpolate(spins, cluster, mu=0.2, eta=0.1, w=W, scheme=scheme)

    on_a, on_b = 0.7 + 1 / (Z - 0.4), -0.7 + 1 / (Z + 0.4)
    mean, field = (on_a + on_b) / 2, (on_a - on_b) / 2
    at_k, at_kq = (Z + 0.2 - mean - dispersion(square_hoppings(1, -0.3), k) for k in (K, K + 0.5))
    for block in result.unfolded().values():
        assert_allclose(block.green(K)[..., 0, 0], 1 / (at_k - field**2 / at_kq), atol=1e-10)
    assert result["up"].lattice.n_orbitals == 2
    assert_allclose(result["up"].self_energy(K)[0, :, 0, 0], on_a, atol=1e-9)
    assert_allclose(result["down"].self_energy(K)[0, :, 0, 0], on_b, atol=1e-9)
    assert result.density(5, kmesh=16) == pytest.approx(2 * result.unfolded().density(5, kmesh=24))


@pytest.mark.parametrize("scheme", CDMFT_SCHEMES)
def test_an_enlarged_cell_changes_nothing_without_order(scheme):
    name = "plaquette_doped"
    plain = CDMFT(reference.lattice(name), PLAQUETTE, sites=reference.read(name, "sites"))
    large = CDMFT(plain.lattice, PLAQUETTE, sites=plain.sites, cell=[(1, 1), (1, -1)])
    e = [on_plaquette(square_hoppings(-0.5)), on_plaquette(square_hoppings(0.3, 0.1))]
    sigma = ContinuedFraction(e, [2 * np.eye(4), np.eye(4) + e[0] / 3], e[1])
    first, second = (from_poles(name, c, sigma, w=W, scheme=scheme) for c in (plain, large))
    assert_allclose(second.unfolded().green(K), first.green(K), atol=1e-10)
    if scheme == "liouvillian":
        assert_allclose(second.coefficients().e, e, atol=1e-14)


def test_neel_order_does_not_split_the_spins_through_the_clusters_diagonals():
    stagger = np.diag((-1.0) ** SITES.sum(axis=1))
    diagonals = on_plaquette(square_hoppings(0, 0.3))
    spins = {
        name: Poles([], np.zeros((4, 0)), sign * stagger @ (np.eye(4) + diagonals))
        for name, sign in [("up", 1), ("down", -1)]
    }

    def splitting(**options):
        cluster = CDMFT(square(), PLAQUETTE, cell=[(1, 1), (1, -1)], **options)
        green = interpolate(spins, cluster, mu=0, eta=0.1, w=W).unfolded().green(K)
        return np.abs(green["up"] - green["down"]).max()

    assert splitting() < 1e-12
    assert splitting(symmetrize=False) > 0.1


def test_neel_order_keeps_a_d_wave_gap_and_warns_of_a_state_without_mirrors():
    stagger = np.diag((-1.0) ** SITES.sum(axis=1))
    static = np.kron(np.eye(2), stagger) + np.kron(PAULI_X, on_plaquette(D_WAVE))
    cluster = CDMFT(square(), PLAQUETTE, cell=[(1, 1), (1, -1)], average="link", nambu=True)
    result = interpolate(Poles([], np.zeros((8, 0)), static), cluster, mu=0, eta=0.1, w=W)
    gap = result.self_energy(K @ np.array([(1, 1), (1, -1)]).T)[:, :1, 0, 3]
    assert_allclose(np.abs(gap), np.abs(dispersion(D_WAVE, K)), atol=1e-12)

    static[0, 1:3] = static[1:3, 0] = 0.5
    with pytest.warns(LiouvillianWarning, match="symmetrize=False"):
        interpolate(Poles([], np.zeros((8, 0)), static), cluster, mu=0, eta=0.1, w=W)


def test_neel_order_without_its_cell_is_named():
    sigma = Poles(np.zeros(4), np.eye(4), np.diag([1.0, -1, -1, 1]))
    with pytest.warns(LiouvillianWarning, match="enlarged `cell`"):
        interpolate(sigma, CDMFT(square(), PLAQUETTE), mu=0, eta=0.1, w=W)


D_WAVE = {(1, 0): 0.2, (-1, 0): 0.2, (0, 1): -0.2, (0, -1): -0.2}


def bogoliubov(gap, xi):
    """With a pair field and a pole at +-0.5 for particles and holes."""
    particle, hole = Z - xi - 1 / (Z - 0.5), Z + xi - 1 / (Z + 0.5)
    return hole / (particle * hole - gap**2), gap / (particle * hole - gap**2)


@pytest.mark.parametrize(
    ("scheme", "average", "share"),
    [("liouvillian", "link", 1), ("liouvillian", "site", 0.5), ("sigma", "link", 1)],
)
def test_d_wave_nambu_block_on_the_plaquette(scheme, average, share):
    sigma = Poles(np.repeat([0.5, -0.5], 4), np.eye(8), np.kron(PAULI_X, on_plaquette(D_WAVE)))
    cluster = CDMFT(square(1, -0.3), PLAQUETTE, average=average, nambu=True)
    green = interpolate(sigma, cluster, mu=-0.8, eta=0.1, w=W, scheme=scheme).green(K)
    xi = dispersion(square_hoppings(1, -0.3), K) + 0.8
    normal, anomalous = bogoliubov(share * dispersion(D_WAVE, K), xi)
    assert_allclose(green[..., 0, 0], normal, atol=1e-11)
    assert_allclose(green[..., 0, 1], anomalous, atol=1e-11)


@pytest.mark.parametrize("scheme", CDMFT_SCHEMES)
def test_s_wave_nambu_block_without_inversion_in_every_scheme(scheme):
    lattice = Lattice([(1,)], {(1,): -np.exp(0.4j), (-1,): -np.exp(-0.4j)})
    sigma = Poles(np.repeat([0.5, -0.5], 3), np.eye(6), np.kron(0.3 * PAULI_X, np.eye(3)))
    cluster = CDMFT(lattice, [(3,)], nambu=True)
    k = K[:, :1]
    green = interpolate(sigma, cluster, mu=-0.8, eta=0.1, w=W, scheme=scheme).green(k)
    particle = Z - (lattice.fourier(k)[:, 0] + 0.8) - 1 / (Z - 0.5)
    hole = Z + (lattice.fourier(-k)[:, 0] + 0.8) - 1 / (Z + 0.5)
    assert_allclose(green[..., 0, 1], 0.3 / (particle * hole - 0.09), atol=1e-10)


def test_d_wave_nambu_patches_and_their_density():
    cluster = DCA(square(1, -0.3), PLAQUETTE, nambu=True)
    patches = [Poles([0.5, -0.5], np.eye(2), gap * PAULI_X) for gap in (0, -0.4, 0.4, 0)]
    green = interpolate(patches, cluster, mu=-0.8, eta=0.1, w=W).green(K)
    # cos kx - cos ky averages to -4 / pi over the patch round (pi, 0).
    gap = 0.1 * np.pi * dispersion(D_WAVE, K) / 0.4
    xi = dispersion(square_hoppings(1, -0.3), K) + 0.8
    assert_allclose(green[..., 0, 1], bogoliubov(gap, xi)[1], atol=1e-11)

    static = [Poles([], np.zeros((2, 0)), patch.static) for patch in patches]
    k = mesh(32, 32)
    xi, gap = dispersion(square_hoppings(1, -0.3), k) + 0.8, np.pi / 4 * dispersion(D_WAVE, k)
    density = interpolate(static, cluster, mu=-0.8, eta=0.1, w=W).density(kmesh=32)
    assert density == pytest.approx((1 - xi / np.hypot(xi, gap)).mean(), abs=1e-6)


def test_each_block_may_have_its_own_lattice_and_mu():
    sigma = Poles([0.0], [1.0])
    clusters = {"up": CDMFT(square(1), np.eye(2)), "down": CDMFT(square(0.5), np.eye(2))}
    mu = {"up": 0.3, "down": -0.3}
    result = interpolate({"up": sigma, "down": sigma}, clusters, mu=mu, eta=0.1, w=W)
    for name, t in [("up", 1), ("down", 0.5)]:
        expected = 1 / (Z + mu[name] - dispersion(square_hoppings(t), K) - 1 / Z)
        assert_allclose(result.green(K)[name][..., 0, 0], expected, atol=1e-12)
    with pytest.raises(InputError, match="block 'down': `mu` has no entry"):
        interpolate({"up": sigma, "down": sigma}, clusters, mu={"up": 0}, eta=0.1, w=W)


@pytest.mark.parametrize("form", ["fraction", "poles"])
def test_the_toy_model_of_verret_et_al_comes_back_with_its_hole_pockets(form):
    shifted = square_hoppings(-1, -0.3) | {(0, 0): 0.3}  # xi(k + Q) without t''
    sigma = ContinuedFraction([on_plaquette(shifted)], [0.4 * np.eye(4)])
    sigma = sigma if form == "fraction" else Poles(sigma.energies, sigma.couplings)
    cluster = CDMFT(square(1, -0.3, 0.2), PLAQUETTE, average="link")
    result = interpolate(sigma, cluster, mu=-0.3, eta=0.1, w=W)
    expected = 0.16 / (Z - dispersion(shifted, K))
    assert_allclose(result.self_energy(K)[..., 0, 0], expected, atol=1e-10, rtol=0)

    # Along the diagonal, a pole of G crosses zero energy at the front and the back of the pocket.
    diagonal = np.linspace(0, 0.5, 101)[:, None] * [1, 1]
    filled = np.array([(result.green_poles(k).energies < 0).sum() for k in diagonal])
    assert filled[[0, -1]].tolist() == [1, 1]
    assert np.count_nonzero(np.diff(filled)) == 2
    assert filled.min() == 0


def test_yang_rice_zhang_as_a_lattice_fraction():
    sigma = LatticeFraction(e=[square_hoppings(-0.4)], t=[D_WAVE], static=0.1)
    result = interpolate(sigma, square(0.4), mu=-0.2, eta=0.1, w=W)
    expected = 0.1 + dispersion(D_WAVE, K) ** 2 / (Z + dispersion(square_hoppings(0.4), K))
    assert_allclose(result.self_energy(K)[..., 0, 0], expected, atol=1e-12)
    assert result.stability() == 0
    with pytest.raises(InputError, match="pass the lattice itself"):
        interpolate(sigma, CDMFT(square(), PLAQUETTE), mu=0, eta=0.1, w=W)


def test_a_lattice_fraction_of_matrices_on_an_oblique_lattice():
    lattice = reference.lattice("triqs_layout")
    sigma = LatticeFraction(e=[lattice.hoppings, 0.5], t=[PAULI_X, np.eye(2)])
    found = interpolate(sigma, lattice, mu=0, eta=0.1, w=W).self_energy(K)
    level = (Z - 1 / (Z - 0.5))[:, None, None] * np.eye(2) - lattice.fourier(K)[:, None]
    assert_allclose(found, PAULI_X @ np.linalg.inv(level) @ PAULI_X, atol=1e-11)


@pytest.mark.filterwarnings("ignore:the chain depends on poles")
def test_the_cut_series_of_the_exact_ring():
    k, sigma = ring_self_energies()
    w = np.linspace(-10, 10, 401)
    exact = np.stack([poles(w + 0.1j) for poles in sigma])

    def cut(cutoff, scheme):
        series = FourierSeries(CHAIN, k, cutoff, inversion=True)
        return interpolate(sigma, series, mu=2.5, eta=0.1, w=w, scheme=scheme)

    for cutoff in range(7):
        assert largest_im(cut(cutoff, "liouvillian").self_energy(mesh(96))) < 0
    for scheme in ("liouvillian", "sigma", "cumulant"):
        with tolerating("not causal"):
            assert_allclose(cut(5, scheme).self_energy(k), exact, atol=1e-8)
    with pytest.warns(LiouvillianWarning, match="not causal"):
        found = cut(2, "sigma").self_energy(k)
    waves = np.cos(2 * np.pi * k * np.arange(-2, 3))
    assert_allclose(found, np.tensordot(waves @ waves.T / 6, exact, axes=1), atol=1e-10)


def test_a_fourier_series_needs_a_whole_mesh():
    k = reference.read("ring_12", "k")
    with pytest.raises(InputError, match="inversion=True"):
        FourierSeries(CHAIN, k, 1)
    with pytest.raises(InputError, match="twice"):
        FourierSeries(CHAIN, np.linspace(0, 1, 5), 1)
    assert FourierSeries(CHAIN, mesh(4), 100).harmonics.ravel().tolist() == [-2, -1, 0, 1, 2]
