"""The photoemission intensity against closed forms and plain convolutions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, voigt_profile

from crystals import CUBIC, cartesian, hamiltonian, honeycomb, local, oblique
from models import CHAIN, PLAQUETTE, sampled, square, square_hoppings, tolerating
from triqs_liouvillian import (
    CDMFT,
    InputError,
    Lattice,
    LiouvillianWarning,
    Photoemission,
    Poles,
    interpolate,
)

W = np.linspace(-1.5, 0.5, 9)


def lorentzian(x, width):
    return width / np.pi / (x**2 + width**2)


def test_without_arguments_it_is_the_spectral_function_of_one_atom():
    lattice = oblique(np.random.default_rng(0), 2, 3)
    result = local(Lattice(lattice.units, lattice.hoppings), w=W)
    for orbitals in (None, [0, 2]):
        found = result.path(quantity=Photoemission(), orbitals=orbitals, n_k=9)
        assert_allclose(found.values, result.path(orbitals=orbitals, n_k=9).values)
    cold = result.edc("G", quantity=Photoemission(np.inf))
    assert_allclose(cold, result.edc("G") * np.heaviside(-W, 0.5))


@pytest.mark.parametrize("eta", [0.1, 1e-4])
def test_a_lorentzian_becomes_a_voigt_profile_however_coarse_the_picture(eta):
    cut = local(CHAIN, 0.3, eta, w=W).path(quantity=Photoemission(resolution=0.15), n_k=7)
    energy = -2 * np.cos(2 * np.pi * cut.k) - 0.3
    assert_allclose(cut.values, voigt_profile(W - energy, 0.15, eta), atol=2e-4)


def test_the_fermi_function_acts_before_the_resolution():
    x = np.linspace(-3, 2, 20001)
    occupied = lorentzian(x + 0.05, 0.1) * expit(-300 * x)
    expected = voigt_profile(W[:, None] - x, 0.2, 0) @ occupied * (x[1] - x[0])
    result = local(CHAIN, 0.05, 0.1, w=W)
    assert_allclose(result.edc(0.25, quantity=Photoemission(300, 0.2)), expected, atol=1e-5)
    cut = result.mdc([0.25, 0.5], W[7], quantity=Photoemission(300, 0.2), n_k=2)
    assert cut.values[0] == pytest.approx(expected[7], rel=1e-4)


def smoothed(lattice, k, w, width, profile):
    """A plain Gaussian mean over the xy plane round each k, for one band."""
    x = np.linspace(-5, 5, 121)
    steps = np.stack(np.meshgrid(x, x, *[[0]] * (lattice.ndim - 2)), -1).reshape(-1, lattice.ndim)
    weights = np.exp(-(steps**2).sum(axis=1) / 2)
    energies = [hamiltonian(lattice, q + width * steps).real for q in cartesian(lattice, k)]
    return np.array([weights @ profile(w - e[:, 0]) for e in energies]) / weights.sum()


@pytest.mark.parametrize(
    "lattice",
    [oblique(np.random.default_rng(1), 2, 1), pytest.param(CUBIC, marks=pytest.mark.slow)],
)
def test_the_resolution_in_k_is_cartesian_and_parallel_to_the_surface(lattice):
    result, setup = local(lattice, 0, 0.1, w=W[::4]), Photoemission(k_resolution=0.1)
    cut = result.path(["G", [0.4, 0.3, 0.2][: lattice.ndim]], quantity=setup, n_k=6)
    expected = smoothed(lattice, cut.k, result.w, 0.1, lambda x: lorentzian(x, 0.1))
    assert_allclose(cut.values, expected, atol=1e-3 * expected.max())

    found = result.zone_map(-0.3, quantity=Photoemission(None, 0.1, 0.15), n_k=21)
    k, values = found.k.reshape(-1, lattice.ndim)[::37], found.values.ravel()[::37]
    expected = smoothed(lattice, k, -0.3, 0.15, lambda x: voigt_profile(x, 0.1, 0.1))[:, 0]
    assert_allclose(values, expected, atol=1e-3 * expected.max())


def test_graphene_has_a_dark_corridor_that_moves_from_zone_to_zone():
    graphene = honeycomb()
    result = local(graphene, 0, 0.1, w=np.linspace(-3, 3, 13))
    cut = result.path([(0, 0), (2, 0.5)], quantity=Photoemission(), n_k=30)
    coupling = hamiltonian(graphene, cartesian(graphene, cut.k))[:, 0, 1:]
    energy, cosine = np.abs(coupling), np.cos(np.angle(coupling))
    expected = sum((1 + s * cosine) * lorentzian(cut.w - s * energy, 0.1) for s in (1, -1))
    assert_allclose(cut.values, expected, atol=1e-12)
    assert_allclose(
        result.edc((1, 0), quantity=Photoemission(amplitudes=np.eye(2))), result.edc("G")
    )
    odd = result.edc("G", quantity=Photoemission(amplitudes=[1, -1]))
    assert_allclose(odd, 2 * lorentzian(cut.w - 3, 0.1))


def test_an_enlarged_cell_shows_its_unfolded_spectrum_and_two_spins_do_not_interfere():
    neel = Poles([], np.zeros((4, 0)), np.diag([0.5, -0.5, -0.5, 0.5]))
    cluster = CDMFT(square(), PLAQUETTE, cell=[(1, 1), (1, -1)])
    result = interpolate(neel, cluster, mu=-0.3, eta=0.1, w=W)
    setup = Photoemission(20, 0.1)
    folded, unfolded = (r.path(quantity=setup, n_k=12).values for r in (result, result.unfolded()))
    assert_allclose(folded, 2 * unfolded, atol=1e-4)

    mixing = np.array([[1, 0.3], [0.3, 1]])
    spinful = Lattice(np.eye(2), {r: t * mixing for r, t in square_hoppings(1).items()})
    result = local(spinful, w=W)
    assert_allclose(result.edc((0.2, 0.3), quantity=Photoemission()), result.edc((0.2, 0.3)))


def test_what_cannot_be_measured_is_refused_or_warned_of():
    for arguments in [{"beta": -1}, {"resolution": -1}, {"k_resolution": "a"}, {"amplitudes": []}]:
        with pytest.raises(InputError, match=next(iter(arguments))):
            Photoemission(**arguments)
    with pytest.raises(InputError, match="1 orbital"):
        local(CHAIN).edc(0.1, quantity=Photoemission(amplitudes=[1, 1]))
    with pytest.raises(InputError, match="real"):
        local(square()).zone_map(0.1j, quantity=Photoemission(10))
    with pytest.warns(LiouvillianWarning, match="too narrow"):
        local(CHAIN, 0, 0, w=W).edc(0.2, quantity=Photoemission(resolution=0.1))
    with tolerating(".*"):
        short = local(CHAIN, 0, 0.2, sampled(Poles([0.0], [0.1]), reach=2, n_w=81), w=None)
    with pytest.warns(LiouvillianWarning, match="beyond the input's window"):
        short.edc(0, quantity=Photoemission(resolution=0.1))
