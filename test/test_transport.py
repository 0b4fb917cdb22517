"""Conductivity, thermopower and Hall coefficient against closed forms and plain sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

from crystals import (
    CUBIC,
    boltzmann,
    dyson,
    hamiltonian,
    honeycomb,
    in_other_cell,
    local,
    oblique,
    plain_bubble,
)
from models import (
    CHAIN,
    PLAQUETTE,
    mesh,
    random_hermitian,
    random_poles,
    random_unitary,
    square,
    square_hoppings,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Gaussian,
    InputError,
    Lattice,
    LatticeFraction,
    LiouvillianWarning,
    Matsubara,
    Poles,
    Sampled,
    interpolate,
)

ONE_SITE = CDMFT(square(), np.eye(2, dtype=int))


def assert_close(found, expected, tolerance):
    """Relative to the largest element of each tensor."""
    scale = np.abs(expected).max(axis=(-2, -1), keepdims=True)
    assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)


def square_band(mu):
    return lambda q: -2 * np.cos(q).sum(axis=1) - mu


def test_a_constant_damping_gives_the_drude_form():
    gamma, omega = 0.03, np.array([0, 0.02, 0.06, 0.2])
    weight, _ = boltzmann([square_band(-1)], 10, 96)
    drude = weight * (2 * gamma / (omega**2 + 4 * gamma**2))[:, None, None]
    assert_close(local(square(), -1, gamma).conductivity(omega, 10), drude, 0.01)


def test_the_sum_rule_holds_for_a_local_self_energy():
    """The integral over positive frequencies is pi / 2 times the mean of n(k) d^2 e / dk^2."""
    sigma, mu, eta, beta = Poles([-1.5, 2.0], [0.8, 1.0], 0.3), -0.4, 0.15, 4
    x = np.linspace(0, np.arcsinh(400), 121)
    found = local(CHAIN, mu, eta, sigma).conductivity(0.2 * np.sinh(x), beta)[:, 0, 0]
    found = found * 0.2 * np.cosh(x)
    # eta is part of this model's Sigma, so it also lifts the Matsubara frequencies.
    k, w = mesh(64), 1j * np.pi / beta * np.arange(1, 4000, 2)
    n = 0.5 + 2 / beta * dyson(CHAIN, mu, eta, sigma)(k, w)[..., 0, 0].real.sum(axis=1)
    expected = np.pi / 2 * np.mean(2 * np.cos(2 * np.pi * k[:, 0]) * n)
    assert (found.sum() - (found[0] + found[-1]) / 2) * x[1] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("dims", "m"), [((6, 5), 2), ((4,), 7), ((3, 2, 3), 2), ((5, 4), 1)])
def test_the_tensors_equal_a_plain_sum_on_an_oblique_lattice(dims, m):
    rng = np.random.default_rng(m + len(dims))
    lattice, sigma, w = oblique(rng, len(dims), m), random_poles(rng, m, 3), np.arange(-7, 5, 0.04)
    mu = np.trace(lattice.hoppings[(0,) * len(dims)] + sigma.static).real / m + 0.3
    result, green = local(lattice, mu, 0.2, sigma), dyson(lattice, mu, 0.2, sigma)
    omega = [1.3, 0, 0.07]
    expected = np.array([plain_bubble(lattice, green, o, 5, dims, w) for o in omega])
    assert_close(result.conductivity(omega, 5, dims), expected, 1e-4)
    heat = plain_bubble(lattice, green, 0, 5, dims, w, power=1)
    assert_close(result.thermopower(5, dims), -np.linalg.solve(expected[1], heat), 1e-4)


def test_the_tensor_depends_on_no_choice_of_cell_or_unit():
    rng = np.random.default_rng(4)
    lattice, omega = oblique(rng), np.array([0, 0.9])
    coarse = local(lattice, 0.3, 0.4).conductivity(omega, 4, 6)
    other = in_other_cell(lattice, np.array([(1, 0), (3, -1)]), [(0, 0), (2, -1)])
    assert_close(local(other, 0.3, 0.4).conductivity(omega, 4, 6), coarse, 1e-5)
    fine = local(lattice, 0.3, 0.8).conductivity(0, 3, 24)
    assert_close(local(other, 0.3, 0.8).conductivity(0, 3), fine, 1e-3)

    bare, reduced = Lattice(lattice.units, lattice.hoppings), np.linalg.inv(lattice.units)
    positions = lattice.orbital_positions[:, :2] @ reduced
    cluster = CDMFT(bare, [(2, 0), (0, 1)], cell=[(2, 0), (0, 1)], positions=positions)
    enlarged = interpolate(Poles([], np.zeros((4, 0))), cluster, mu=0.3, eta=0.4, w=[0.0])
    assert_close(enlarged.conductivity(omega, 4, (3, 6)), coarse, 1e-5)
    assert_close(enlarged.unfolded().conductivity(omega, 4, 6), coarse, 1e-5)

    hoppings = {r: 1e3 * t for r, t in lattice.hoppings.items()}
    scaled = Lattice(4 * lattice.units, hoppings, 4 * lattice.orbital_positions)
    assert_close(local(scaled, 300, 400).conductivity(1e3 * omega, 4e-3, 6), coarse, 1e-9)


@pytest.mark.parametrize("ndim", [1, 3])
def test_a_model_with_many_hoppings_has_its_plain_fourier_sum(ndim):
    rng, hoppings = np.random.default_rng(3), {}
    for step in rng.integers(-60 // ndim**2, 60 // ndim**2, (200, ndim)):
        t = random_hermitian(rng, 2) + 1j * step.any() * random_hermitian(rng, 2)
        hoppings[tuple(step)], hoppings[tuple(-step)] = t, t.conj().T
    lattice = Lattice(np.eye(ndim), hoppings)
    for k in (rng.random((5, ndim)), np.tile(mesh(*[3] * ndim), (7, 1))):
        assert_allclose(lattice.fourier(k), hamiltonian(lattice, 2 * np.pi * k), atol=1e-10)


def test_rotating_the_orbitals_changes_nothing():
    rng = np.random.default_rng(5)
    lattice, sigma, u = oblique(rng), random_poles(rng, 2, 3), random_unitary(rng, 2)
    found = []
    for v in (np.eye(2), u):
        turned = Lattice(
            lattice.units, {r: v @ t @ v.conj().T for r, t in lattice.hoppings.items()}
        )
        found.append(local(turned, 0, 0.2, sigma, basis=v).conductivity([0, 1], 5, 4))
    assert_close(*found, 1e-4)


def test_graphene_has_its_universal_conductivity():
    """e^2 / 4 hbar for both spins, and the lattice adds omega^2 / 9 t^2 of it."""
    sigma = local(honeycomb(), 0, 0.02).conductivity(0.4, 100)
    assert_close(2 * sigma, (1 + 0.4**2 / 9) / 4 * np.eye(2)[None], 0.01)


@pytest.mark.parametrize(
    "scheme", ["liouvillian", "sigma", "cumulant", "green", "consensus", "none"]
)
def test_every_scheme_gives_the_bubble_of_its_own_green_function(scheme):
    rng = np.random.default_rng(6)
    lattice = oblique(rng, 2, 1)
    cluster, sigma = CDMFT(lattice, [(2, 0), (0, 1)]), random_poles(rng, 2, 4)
    if scheme == "none":
        cluster, sigma = DCA(lattice, [(2, 0), (0, 1)]), [random_poles(rng, 1, 2) for _ in "ab"]
    result = interpolate(sigma, cluster, mu=0.2, eta=0.1, broadening=0.1, w=[3.0], scheme=scheme)
    w = np.arange(-5, 4, 0.04)
    expected = [
        plain_bubble(lattice, lambda k, w: result.at(w).green(k), omega, 5, (5, 3), w)
        for omega in (0, 0.8)
    ]
    assert_close(result.conductivity([0, -0.8], 5, (5, 3)), np.array(expected), 1e-4)
    assert np.isfinite(result.hall_coefficient(5, (5, 3)))


def test_a_sampled_input_gives_what_its_poles_give_if_its_window_is_wide_enough():
    poles, w = Poles([-1.0, 1.5], [0.5, 0.7]), np.linspace(-6, 6, 601)
    result = local(square(), -1, 0.2, Sampled(w, poles(w + 0.2j)))
    expected = local(square(), -1, 0.2, poles).conductivity([0, 2], 5, 12)
    assert_close(result.conductivity([0, 2], 5, 12), expected, 2e-3)
    for omega, beta in [(5, 5), (0, 1)]:
        with pytest.raises(InputError, match="the input's window is from -6 to 6"):
            result.conductivity(omega, beta)


def test_an_insulator_conducts_at_its_band_edge_far_out_in_the_fermi_tail():
    beta, eta, k = 12, 2e-3, 2 * np.pi * mesh(256)[:, 0]
    gapped = Lattice([(1,)], {(0,): np.diag([3, -9]), (1,): -np.eye(2), (-1,): -np.eye(2)})
    with tolerating("mu lies"):
        result = local(gapped, 0, eta)
    energy = 3 - 2 * np.cos(k)
    carriers = beta * expit(-beta * energy) * (2 * np.sin(k)) ** 2
    tails = np.mean((2 * np.sin(k) * eta / energy**2) ** 2) / np.pi
    expected = carriers.mean() / (2 * eta) + tails
    assert result.conductivity(0, beta).item() == pytest.approx(expected, rel=0.01)


def test_a_cold_clean_metal_has_the_drude_weight_and_motts_thermopower():
    mu, eta, beta = -1.2, 1e-4, 2000
    result = local(CHAIN, mu, eta)
    for cold in (beta, np.inf):
        sigma = result.conductivity(0, cold).item()
        assert sigma == pytest.approx(np.sqrt(4 - mu**2) / (2 * np.pi * eta), rel=3e-3)
    mott = np.pi**2 / 3 / 200 * mu / (4 - mu**2)
    assert local(CHAIN, mu, 0.005).thermopower(200).item() == pytest.approx(mott, rel=0.01)


@pytest.mark.parametrize(
    ("ndim", "sign"), [(2, -1), (2, 1), (3, -1), pytest.param(3, 1, marks=pytest.mark.slow)]
)
def test_a_dilute_band_counts_its_electrons_and_a_nearly_full_one_its_holes(ndim, sign):
    units = 1.5 * np.eye(ndim) + 0.5 * np.random.default_rng(7).random((ndim, ndim))
    t = np.array([1, 0.6, 0.8])[:ndim]
    hoppings = {tuple(s * e): -t @ e for e in np.eye(ndim, dtype=int) for s in (1, -1)}
    lattice, mu, beta = Lattice(units, hoppings), sign * (2 * t.sum() - 0.25), 8
    energies = lattice.fourier(mesh(*[40] * ndim)).real - mu
    n = expit(sign * beta * energies).mean() / np.linalg.det(units)
    found = local(lattice, mu, 0.03).hall_coefficient(beta, 24 if (ndim, sign) == (3, -1) else None)
    assert found == pytest.approx(sign / n, rel=0.01)


def neel(gap, eta, mu):
    order = Poles([], np.zeros((4, 0)), gap * np.diag([1, -1, -1, 1]))
    cluster = CDMFT(square(1, -0.3), PLAQUETTE, cell=[(1, 1), (1, -1)])
    return interpolate(order, cluster, mu=mu, eta=eta, w=[0.0])


def lower_band(q, gap, mu):
    cosines = np.cos(q)
    return 1.2 * cosines.prod(axis=1) - np.hypot(2 * cosines.sum(axis=1), gap) - mu


def test_the_pockets_of_an_antiferromagnet_count_the_doping():
    gap, mu, beta = 3.0, -3.05, 15
    doping = expit(beta * lower_band(2 * np.pi * mesh(200, 200), gap, mu)).mean() / 2
    result = neel(gap, 0.04, mu)
    with pytest.raises(InputError, match=r"interband.*unfolded"):
        result.hall_coefficient(beta)
    found = result.unfolded().hall_coefficient(beta, 26)
    assert 1 / found == pytest.approx(doping, rel=0.05)
    with pytest.raises(InputError, match="not much wider"):
        neel(0.2, 0.2, -1).unfolded().hall_coefficient(5, 8)


def test_pockets_of_a_pole_in_the_self_energy_count_their_area():
    """Their weight Z varies round them, and a line of zeros of G runs between them."""
    gap, mu, beta = 3.0, -3.05, 15
    hidden = square_hoppings(-1, -0.3) | {(0, 0): -mu}
    sigma = LatticeFraction(e=[hidden], t=[gap])
    result = interpolate(sigma, square(1, -0.3), mu=mu, eta=0.01, w=[0.0])
    area = expit(beta * lower_band(2 * np.pi * mesh(200, 200), gap, mu)).mean()
    _, expected = boltzmann([lambda q: lower_band(q, gap, mu)], beta, 100)
    found = result.hall_coefficient(beta)
    assert found == pytest.approx(expected, rel=0.01)
    assert 1 / found == pytest.approx(area, rel=0.05)


def test_a_static_self_energy_acts_on_the_hall_coefficient_as_a_hopping_does():
    extra = square_hoppings(0.3, -0.25)
    sigma = LatticeFraction(e=[0.0], t=[0.0], static=extra)
    dressed = interpolate(sigma, square(), mu=-0.7, eta=0.1, w=[0.0]).hall_coefficient(5, 24)
    plain = local(square(1.3, -0.25), -0.7, 0.1).hall_coefficient(5, 24)
    assert dressed == pytest.approx(plain, rel=1e-5)


def test_blocks_and_bands_that_do_not_mix_add_their_currents():
    levels, beta, eta = {"up": -2.5, "down": 1.5}, 5, 0.03
    sigma = {name: Poles([], np.zeros((1, 0)), level) for name, level in levels.items()}
    blocks = interpolate(sigma, ONE_SITE, mu=0, eta=eta, w=[0.0])
    weight, hall = boltzmann([square_band(-level) for level in levels.values()], beta, 48)
    assert_close(blocks.conductivity(0, beta), weight[None] / (2 * eta), 3e-3)
    assert blocks.hall_coefficient(beta) == pytest.approx(hall, rel=0.01)

    u = random_unitary(np.random.default_rng(8), 2)
    both = Lattice(np.eye(2), {r: t * np.eye(2) for r, t in square_hoppings(1).items()})
    static = Poles([], np.zeros((2, 0)), u @ np.diag(list(levels.values())) @ u.conj().T)
    joined = local(both, 0, eta, static)
    assert joined.hall_coefficient(beta, 8) == pytest.approx(blocks.hall_coefficient(beta, 8), 1e-4)
    assert_close(joined.thermopower(beta, 8), blocks.thermopower(beta, 8), 1e-4)


def test_the_hall_coefficient_depends_on_no_choice_of_cell():
    expected = local(square(1, -0.3), -1, 0.2).hall_coefficient(5, 12)
    cluster = CDMFT(square(1, -0.3), PLAQUETTE, cell=PLAQUETTE)
    enlarged = interpolate(Poles([], np.zeros((4, 0))), cluster, mu=-1, eta=0.2, w=[0.0])
    assert enlarged.hall_coefficient(5, 6) == pytest.approx(expected, rel=1e-4)
    stack = Lattice(np.diag([1, 1, 3]), {(*r, 0): t for r, t in square_hoppings(1, -0.3).items()})
    layers = local(stack, -1, 0.2)
    assert layers.hall_coefficient(5, (12, 12, 1)) == pytest.approx(3 * expected, rel=1e-9)
    plane = local(square(1, -0.3), -1, 0.2)
    assert layers.hall_coefficient(5) == pytest.approx(3 * plane.hall_coefficient(5), rel=1e-3)


def test_the_mesh_that_refines_itself_agrees_with_a_fine_one_in_space():
    result = local(CUBIC, -2, 0.4)
    assert_close(result.conductivity(0, 3), result.conductivity(0, 3, 20), 2e-3)


def test_what_the_formulas_do_not_cover_is_refused():
    paired = CDMFT(square(), np.eye(2, dtype=int), nambu=True)
    gap = Poles([], np.zeros((2, 0)), [[0, 0.2], [0.2, 0]])
    w = 1j * np.pi / 10 * np.arange(-199, 200, 2)
    cases = {
        "Nambu": interpolate(gap, paired, mu=-1, eta=0.1, w=[0.0]),
        "Matsubara axis": interpolate(
            Matsubara(10, 1 / w, positive_only=False), ONE_SITE, mu=0, scheme="sigma"
        ),
        "no width": local(square(), -1, 0.0),
    }
    for cause, result in cases.items():
        for method in (result.hall_coefficient, result.thermopower):
            with pytest.raises(InputError, match=cause):
                method(10)
        with pytest.raises(InputError, match=cause):
            result.conductivity([0.5], 10)
    chains = Lattice(np.eye(2), {r: -1 for r in [(1, 0), (-1, 0)]})
    for cause, lattice in {"interband": honeycomb(), "1D": CHAIN, "cannot turn": chains}.items():
        with pytest.raises(InputError, match=cause):
            local(lattice, 0.5).hall_coefficient(5)
    for omega, beta in [([[0, 1]], 5), (1j, 5), (0, 0), (0, None)]:
        with pytest.raises(InputError, match=r"`omega`|`beta`"):
            local(CHAIN).conductivity(omega, beta)


def test_one_undamped_orbital_is_enough_for_a_refusal():
    pair = Lattice([(1,)], {r: -block_diag(1, 0.5) for r in [(1,), (-1,)]})
    result = local(
        pair, 0.3, 0, Poles([0.5], [1.0]), orbitals=[0], broadening=Gaussian(1.0, levels=0)
    )
    with pytest.raises(InputError, match="no width"):
        result.conductivity(0, 10)


def test_doubts_are_warned_of():
    graphene = honeycomb()
    with pytest.warns(LiouvillianWarning, match="orbital_positions"):
        local(Lattice(graphene.units, graphene.hoppings), 0, 0.3).conductivity(1, 5, 4)
    w = np.linspace(-1, 1, 41)
    with tolerating(".*"):
        empty = local(CHAIN, -2.9, 1e-3, Sampled(w, 0 * w))
    with pytest.warns(LiouvillianWarning, match="edge of the input's window"):
        empty.conductivity(0, 10)


@pytest.mark.slow
def test_peaks_that_the_frequencies_cannot_resolve_are_warned_of():
    with pytest.warns(LiouvillianWarning, match="frequencies do not resolve"):
        local(CHAIN, 0.3, 1e-7).conductivity(np.linspace(0.01, 1, 256), 5, 64)


@pytest.mark.slow
def test_a_sum_that_does_not_converge_in_k_says_so():
    lattice = oblique(np.random.default_rng(9), 3, 1)
    with pytest.warns(LiouvillianWarning, match="not converged in k"):
        local(lattice, 0.2, 1e-5).conductivity(0, np.inf)
