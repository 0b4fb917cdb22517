"""Each mistake in a self-energy is refused or warned of by name, and odd but valid input works."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import (
    CHAIN,
    PLAQUETTE,
    cluster_of,
    default_result,
    from_poles,
    from_samples,
    largest_im,
    mesh,
    semicircle,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    InputError,
    LiouvillianWarning,
    Matsubara,
    Poles,
    Sampled,
    interpolate,
)

DIMER, K = CDMFT(CHAIN, [(2,)]), mesh(6)
POLES = reference.sigma_poles("chain_2")
W = np.linspace(-20, 20, 1001)
SIGMA = POLES(W + 0.1j)


def dimer(data=SIGMA, w=W, **options):
    return interpolate(Sampled(w, data), DIMER, **{"mu": 2.5, "eta": 0.1, **options})


def test_errors_are_value_errors():
    assert issubclass(InputError, ValueError)


@pytest.mark.parametrize(
    ("w", "data", "message"),
    [
        (W, np.where(W[:, None, None] == W[7], np.nan, SIGMA), r"NaN or infinity at index \[7,"),
        (W, SIGMA.conj(), "advanced function"),
        (W, SIGMA[:, :1, :1], "is 1x1, but 2 sites with 1 orbital need 2x2.*`blocks=`"),
        (W, np.kron(np.eye(2), SIGMA), "nambu=True"),
        (W[1:], SIGMA, r"\(n_w,\) and \(n_w, d, d\)"),
        (W, SIGMA.T, "frequency first"),
        (np.r_[W[:5], W[4:-1]], SIGMA, "is repeated"),
        (np.r_[W[1], W[0], W[2:]], SIGMA, "not sorted"),
        (W + 0.1j, SIGMA, "must be real"),
        (W, np.where(W[:, None, None] > 3, SIGMA.conj(), SIGMA), "not causal: .*limit is 10%"),
        (W, SIGMA[:, :1, :1] * [[1, 3], [3, 1]], "off-diagonal elements"),
    ],
)
def test_refused_samples(w, data, message):
    with pytest.raises(InputError, match=message):
        dimer(data, w)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": np.nan}, "`mu` holds NaN"),
        ({"mu": [1, 2]}, "one number"),
        ({"mu": {"up": 1}}, "has no blocks"),
        ({"eta": -0.1}, "at least 0"),
        ({"broadening": -1}, "at least 0"),
        ({"blocks": {"up": ["a"]}}, "has none"),
        ({"basis": np.ones((2, 2))}, "not unitary"),
        ({"basis": np.eye(3)}, r"shape \(3, 3\)"),
        ({"orbitals": [1]}, "from 0 to 0"),
        ({"eta": 0, "includes_eta": True}, "give that `eta`"),
        ({"double_counting": np.eye(2)}, "1x1"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(InputError, match=message):
        dimer(**options)


def test_refused_kinds_of_argument():
    with pytest.raises(InputError, match=r"Sampled\(w, data\)"):
        interpolate(SIGMA, DIMER, mu=0)
    with pytest.raises(InputError, match=r"CDMFT\(lattice, supercell\)"):
        interpolate(POLES, CHAIN, mu=0)


def test_refused_blocks():
    blocks, cluster = reference.sigma_w("plaquette_doped"), cluster_of("plaquette_doped")
    with pytest.raises(InputError, match=r"block '00-up': .*1x1.*`blocks=`"):
        interpolate(blocks, cluster, mu=0)
    with pytest.raises(InputError, match="did you mean '00-up'"):
        interpolate(blocks, cluster, mu=0, blocks={"up": ["00_up"]})
    one = SIGMA[:, 0, 0]
    with pytest.raises(InputError, match="different frequencies"):
        interpolate([Sampled(W, one), Sampled(W + 0.01, one)], DIMER, mu=0)
    with pytest.raises(InputError, match="one form"):
        interpolate([Sampled(W, one), Poles([0], [1])], DIMER, mu=0)


def test_an_advanced_matsubara_function_is_refused():
    data = POLES(-1j * np.pi / 10 * np.arange(1, 40, 2))
    with pytest.raises(InputError, match="advanced"):
        interpolate(Matsubara(10, data), DIMER, mu=0, scheme="sigma")


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"would take [\d,.]+ GB"):
        dimer(scheme="sigma").at(np.linspace(-1, 1, 10**5)).green(mesh(10**7))


NARROW, COARSE = np.linspace(-3, 3, 301), np.linspace(-20, 20, 151)
GREEN = np.linalg.inv((W + 0.1j + 2.5)[:, None, None] * np.eye(2) + [[0, 1], [1, 0]] - SIGMA)
BUMP = np.exp(-((W[:, None, None] - 10) ** 2)) * np.eye(2)


@pytest.mark.parametrize(
    ("w", "data", "message"),
    [
        (NARROW, POLES(NARROW + 0.1j), "cuts off spectral weight"),
        (COARSE, POLES(COARSE + 0.1j), "too coarse"),
        (W, SIGMA + (np.abs(W) > 18.5)[:, None, None] * np.eye(2), "cut the edges off"),
        (W, 2.5 * np.eye(2) + 1j * SIGMA.imag, "break the Kramers-Kronig relation"),
        (W, GREEN, "like a Green's function"),
        (W, SIGMA - 0.1j * np.eye(2), r"`eta=0.1` and `includes_eta=True`"),
        (W, SIGMA + 0.3j * BUMP, r"\d% of its spectral weight was negative"),
    ],
)
def test_warned_samples(w, data, message):
    with pytest.warns(LiouvillianWarning) as caught:
        result = dimer(data, w)
    assert [str(warning.message) for warning in caught] == list(result.report.warnings)
    assert re.search(message, result.report.warnings[0])
    assert caught[0].filename == __file__
    assert largest_im(result.self_energy(K)) < 1e-12


def test_a_pole_between_grid_points_is_named():
    w = np.linspace(-20, 20, 2000)
    sigma = Sampled(w, 0.2 / w + 12 * semicircle(w, 0, 8))
    with pytest.warns(LiouvillianWarning, match="a pole near w = -?0.01 whose peak"):
        interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=0)


def test_the_removed_weight_is_reported():
    with tolerating("not causal"):
        report = dimer(SIGMA + 0.3j * BUMP).report
    assert report.noncausal_weight == pytest.approx(0.3 / np.sqrt(np.pi) / 6.25, rel=0.3)


def test_a_wrong_site_order_is_named_with_one_that_is_right():
    name = "plaquette_doped"
    ring = CDMFT(reference.lattice(name), PLAQUETTE, sites=[(0, 0), (1, 0), (1, 1), (0, 1)])
    with pytest.warns(LiouvillianWarning, match="has it with `sites=") as caught:
        from_samples(name, ring)
    numbers = str(caught[0].message).split("`")[1]
    sites = np.reshape([int(c) for c in numbers if c.isdigit()], (4, 2))
    mended = from_samples(name, CDMFT(ring.lattice, PLAQUETTE, sites=sites))
    assert_allclose(mended.green(mesh(3, 3)), default_result(name).green(mesh(3, 3)), atol=1e-6)


def test_a_shuffled_chain_is_put_in_order():
    order, poles = [3, 0, 6, 1, 7, 4, 2, 5], reference.sigma_poles("chain_8")
    shuffled = Poles(poles.energies, poles.couplings[order], poles.static[np.ix_(order, order)])
    with pytest.warns(LiouvillianWarning, match="has it with") as caught:
        from_poles("chain_8", sigma=shuffled, w=[0.0])
    found = [int(c) for c in str(caught[0].message).split("`")[1] if c.isdigit()]
    assert found in (order, [7 - site for site in order])


def test_a_forgotten_basis_and_swapped_patches_are_named():
    blocks = reference.sigma_w("plaquette_doped")
    with pytest.warns(LiouvillianWarning, match="check `blocks` and `basis`"):
        interpolate([blocks[b] for b in reference.UP], cluster_of("plaquette_doped"), mu=0, eta=0.1)
    blocks = reference.sigma_w("dca_star_doped")
    swapped = [blocks[b] for b in ("00-up", "11-up", "10-up", "01-up")]
    with pytest.warns(LiouvillianWarning, match="patch order, but has it with `momenta="):
        interpolate(swapped, cluster_of("dca_star_doped"), mu=0, eta=0.1)


def test_a_doubt_that_blocks_share_is_given_once():
    sigma = Sampled(NARROW, POLES(NARROW + 0.1j))
    with pytest.warns(LiouvillianWarning, match="blocks 'up', 'down': the window") as caught:
        interpolate({"up": sigma, "down": sigma}, DIMER, mu=2.5, eta=0.1)
    assert len(caught) == 1


def test_descending_frequencies():
    assert_allclose(dimer(SIGMA[::-1], W[::-1]).green(K), dimer().green(K), atol=1e-12)


@pytest.mark.parametrize("scheme", ["liouvillian", "sigma", "cumulant", "green"])
@pytest.mark.parametrize("level", [0.0, 1.3])
@pytest.mark.parametrize("eta", [0.0, 0.1])
def test_a_zero_or_static_self_energy(scheme, level, eta):
    noise = 1e-16 * level * np.random.default_rng(0).normal(size=(len(W), 2, 2, 2)) @ [1, 1j]
    green = dimer(level * np.eye(2) + noise, mu=0, eta=eta, scheme=scheme).green([0.1, 0])
    assert np.isfinite(green).all()
    expected = 1 / (W + 1j * eta - level + 2 * np.cos(0.2 * np.pi))
    assert_allclose(green[0].ravel(), expected, atol=1e-8)


def test_an_included_eta_and_a_double_counting_are_taken_out():
    shifted = SIGMA + (0.7 - 0.1j) * np.eye(2)
    found = dimer(shifted, includes_eta=True, double_counting=0.7)
    assert_allclose(found.green(K), dimer().green(K), atol=1e-9)


def test_sigma_from_g_and_g0():
    bare = np.linalg.inv(np.linalg.inv(GREEN) + SIGMA)
    assert_allclose(Sampled.from_green(W, GREEN, bare).data, SIGMA, atol=1e-10)
    with pytest.raises(InputError, match="G cannot be inverted"):
        Sampled.from_green(W, 0 * GREEN, bare)


def test_the_input_is_not_changed_and_the_result_does_not_change_with_it():
    data = SIGMA + 0.01j * BUMP
    before, result = data.copy(), dimer(data)
    assert (data == before).all()
    green = result.green(K)
    data[:] = 0
    result.green(K)[:] = 0
    assert (result.green(K) == green).all()
    with pytest.raises(ValueError, match="read-only"):
        result.w[0] = 0
