"""Berry curvature and Chern number, on Haldane's model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crystals import (
    CUBIC,
    cartesian,
    haldane_hoppings,
    hamiltonian,
    honeycomb,
    in_other_cell,
    local,
    oblique,
)
from models import CHAIN, mesh, sampled, square, tolerating
from triqs_liouvillian import (
    CDMFT,
    InputError,
    Lattice,
    LatticeFraction,
    LiouvillianWarning,
    Poles,
    Sampled,
    interpolate,
)

T2 = 0.1
CRITICAL = 3 * np.sqrt(3) * T2


def haldane(phi, mass):
    """The sign is that of `test_the_curvature_is_the_berry_phase_of_a_small_loop`."""
    return -np.sign(np.sin(phi)) if abs(mass) < CRITICAL * abs(np.sin(phi)) else 0


def dynamic_mass(mass):
    """Poles far from zero, with Sigma(0) = diag(mass, -mass)."""
    return Poles([-4 * np.sign(mass), 4 * np.sign(mass)], np.sqrt(4 * abs(mass)) * np.eye(2))


@pytest.mark.parametrize(
    ("phi", "share"),
    [(-2.2, -1.5), (-2.2, 0.5), (-0.4, 1.3), (0.7, -0.6), (1.6, 0.95), (1.6, -1.05)],
)
def test_the_phase_diagram_whether_the_mass_is_a_level_or_a_self_energy(phi, share):
    mass, mu = share * CRITICAL * abs(np.sin(phi)), -3 * T2 * np.cos(phi)
    static = Poles([], np.zeros((2, 0)), np.diag([mass, -mass]))
    results = [local(honeycomb(T2, phi, mass), mu)]
    results += [local(honeycomb(T2, phi), mu, 0.1, s) for s in (static, dynamic_mass(mass))]
    assert [result.chern_number() for result in results] == [haldane(phi, mass)] * 3


def test_a_sampled_mass_and_a_flux_that_comes_from_the_self_energy():
    for mass in (0.3, 0.8):
        sigma = sampled(dynamic_mass(mass), reach=12, n_w=241)
        result = local(honeycomb(T2, np.pi / 2), 0, 0.2, sigma, scheme="sigma")
        assert result.chern_number() == haldane(np.pi / 2, mass)
    sigma = LatticeFraction(e=[0.0], t=[0.0], static=haldane_hoppings(0.2, T2, -1.5, 0.1))
    result, k = interpolate(sigma, honeycomb(), mu=0, eta=0.1, w=[0.0]), mesh(5, 4)
    graphene = honeycomb()
    same = Lattice(graphene.units, haldane_hoppings(1.2, T2, -1.5, 0.1), graphene.orbital_positions)
    assert result.chern_number() == 1
    assert_allclose(result.berry_curvature(k), local(same).berry_curvature(k), atol=1e-7)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_curvature_is_the_berry_phase_of_a_small_loop(ndim):
    rng = np.random.default_rng(ndim)
    lattice, k, h = oblique(rng, ndim, 3), rng.random((5, ndim)), 1e-4
    found = local(lattice).berry_curvature(k).reshape(len(k), -1)
    for column, (a, b) in zip(found.T, [(1, 2), (2, 0), (0, 1)][-len(found.T) :], strict=True):
        loop = h / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) @ np.eye(ndim)[[a, b]]
        for value, q in zip(column, cartesian(lattice, k), strict=True):
            levels, states = np.linalg.eigh(hamiltonian(lattice, q + loop))
            filled = states[..., levels[0] < 0]
            links = np.linalg.det(filled.conj().swapaxes(1, 2) @ np.roll(filled, -1, axis=0))
            assert value == pytest.approx(-np.angle(links.prod()) / h**2, rel=1e-4, abs=1e-6)


def test_the_number_is_the_integral_in_any_cell_and_unit_and_adds_over_blocks():
    lattice = honeycomb(T2, np.pi / 2, 0.1)
    mirrored = in_other_cell(lattice, np.array([(0, 1), (1, 4)]), [(1, 0), (0, 2)])
    small = {r: 1e-3 * t for r, t in lattice.hoppings.items()}
    for same in (
        lattice,
        mirrored,
        Lattice(3 * lattice.units, small, 3 * lattice.orbital_positions),
    ):
        result, area = local(same, 0, 1e-5), abs(np.linalg.det(same.units))
        assert result.chern_number() == -1
        assert 2 * np.pi * result.berry_curvature(mesh(36, 36)).mean() / area == pytest.approx(-1)
    cluster = CDMFT(lattice, [(2, 0), (0, 1)], cell=[(2, 0), (0, 1)])
    none = Poles([], np.zeros((4, 0)))
    blocks = interpolate({"up": none, "down": none}, cluster, mu=0, eta=0.1, w=[0.0])
    assert blocks.chern_number() == blocks.unfolded().chern_number() == -2


def test_a_gap_that_closes_is_warned_of():
    w = np.linspace(-60, 60, 121)
    damped = Sampled(w, -0.8j * np.ones(len(w))[:, None, None] * np.eye(2))
    with tolerating("window"):
        filled = local(honeycomb(T2, np.pi / 2), 0, 0.0, damped, scheme="sigma")
    with pytest.warns(LiouvillianWarning, match="Im Sigma.* closes it"):
        filled.chern_number()
    barely_doped = local(honeycomb(T2, np.pi / 2), CRITICAL + 1e-4)
    with pytest.warns(LiouvillianWarning, match=r"gap .* closes near k"):
        barely_doped.chern_number()
    with pytest.warns(LiouvillianWarning, match="closes at k"):
        local(honeycomb()).berry_curvature([(1 / 3, 2 / 3)])


@pytest.mark.slow
def test_the_phase_boundary_is_warned_of():
    with pytest.warns(LiouvillianWarning, match=r"closes near k = \[0.3333, 0.6667\]"):
        local(honeycomb(T2, np.pi / 2, CRITICAL)).chern_number()


@pytest.mark.parametrize("zeros", [0.0, haldane_hoppings(0.2, 0.02, np.pi / 2)])
def test_zeros_of_g_in_a_mott_gap_are_warned_of(zeros):
    mott = LatticeFraction(e=[zeros], t=[4.0])
    result = interpolate(mott, honeycomb(T2, np.pi / 2), mu=0, eta=0.1, w=[0.0])
    with pytest.warns(LiouvillianWarning, match="G has a zero"):
        result.chern_number()


def test_what_has_no_chern_number_is_refused():
    paired = CDMFT(square(), np.eye(2, dtype=int), nambu=True)
    nambu = interpolate(Poles([], np.zeros((2, 0))), paired, mu=0, eta=0.1, w=[0.0])
    for cause, result in {"1D": local(CHAIN), "3D": local(CUBIC), "Nambu": nambu}.items():
        with pytest.raises(InputError, match=cause):
            result.chern_number()
    with pytest.raises(InputError, match="1D"):
        local(CHAIN).berry_curvature([0.1])
