import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import unitary_group

from triqs_liouvillian import InputError, Poles
from triqs_liouvillian._selfenergy.from_green import compressed

Z = np.array([0.3j, 1 + 0.2j, -2 - 0.5j])
seeds = st.integers(0, 10**6)


def random_poles(seed, d=3, n=7, error=0.0):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=(d, n + d)) + 1j * rng.normal(size=(d, n + d))
    return Poles(rng.normal(size=n), c[:, :n], c[:, n:] + c[:, n:].conj().T, error=error)


@given(seeds)
def test_value_is_the_sum_over_poles(seed):
    sigma = random_poles(seed)
    for z, value in zip(Z, sigma(Z), strict=True):
        terms = zip(sigma.energies, sigma.couplings.T, strict=True)
        assert_allclose(
            value, sigma.static + sum(np.outer(c, c.conj()) / (z - e) for e, c in terms)
        )


def test_many_frequencies_give_the_same_as_few():
    sigma = random_poles(0, d=2, n=3000)
    z = np.linspace(-3, 3, 800) + 0.1j
    assert_allclose(sigma(z)[::97], sigma(z[::97]))


def test_no_poles_leave_the_static_part():
    assert_allclose(Poles([], np.zeros((2, 0)), 1.5)(Z), [1.5 * np.eye(2)] * 3)


@given(seeds)
def test_from_weights_gives_the_same_function(seed):
    sigma = random_poles(seed)
    again = Poles.from_weights(sigma.energies, sigma.weights, sigma.static)
    assert len(again.energies) == len(sigma.energies)
    assert_allclose(again(Z), sigma(Z), atol=1e-12)


def test_a_weight_becomes_as_many_poles_as_its_rank():
    sigma = Poles.from_weights([0, 1, 2], [np.eye(2), np.zeros((2, 2)), np.ones((2, 2))])
    assert sigma.energies.tolist() == [0, 0, 2]
    assert_allclose(Poles.from_weights([1, 2], [4, 9])(Z).ravel(), 4 / (Z - 1) + 9 / (Z - 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Poles.from_weights([0, 1], [1, -0.5]), "pole at 1 has the negative weight -0.5"),
        (lambda: Poles.from_weights([0], [[[1, 2], [2, 1]]]), "negative weight -1"),
        (lambda: Poles.from_weights([0], [[[1, 1], [0, 1]]]), "not Hermitian"),
        (lambda: Poles.from_weights([0, 1], np.ones((3, 2, 2))), r"\(n_poles, d, d\)"),
        (lambda: Poles.from_weights([0], np.ones((1, 2, 3))), "square"),
        (lambda: Poles([0, 1, 2], np.ones((3, 2))), "transpose `couplings`"),
        (lambda: Poles([[0, 1]], np.ones((1, 2))), "`energies` has shape"),
        (lambda: Poles([1j], [1]), "must be real"),
        (lambda: Poles([0], [np.nan]), "NaN"),
        (lambda: Poles([0], [[1], [1]], np.eye(3)), "2x2"),
        (lambda: Poles([0], [1], 1j), "not Hermitian"),
        (lambda: Poles([0], [1], error=-1), "`error` is -1"),
        (lambda: Poles([0.5], [1])([0.5]), "exactly on a pole"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_poles_are_a_read_only_copy():
    energies = np.array([1.0])
    sigma = Poles(energies, [2.0])
    energies[0] = 5
    assert (sigma.energies[0], sigma.error) == (1, 0)
    assert not any(a.flags.writeable for a in (sigma.energies, sigma.couplings, sigma.static))
    with pytest.raises(AttributeError):
        sigma.error = 1.0


def test_rotating_adding_and_joining_carry_the_error():
    a, b = random_poles(0, error=0.25), random_poles(1, d=2, error=0.5)
    u = unitary_group.rvs(3, random_state=0)
    rotated, raised, joined = a._rotated(u), a._plus(np.eye(3)), a._joined([a, b])
    assert_allclose(rotated(Z), u @ a(Z) @ u.conj().T)
    assert_allclose(raised(Z), a(Z) + np.eye(3))
    assert_allclose(joined(Z)[0], block_diag(a(Z)[0], b(Z)[0]))
    assert (rotated.error, raised.error, joined.error) == (0.25, 0.25, 0.5)


@given(seeds, st.sampled_from([1e-9, 1, 1e9]), st.sampled_from([0, 100]))
def test_compression_keeps_the_function_and_the_rank_of_each_energy(seed, unit, zero):
    rng = np.random.default_rng(seed)
    e = np.repeat([2.0, -1.0, 0.5, 3.0, 1.0], [5, 2, 3, 1, 1]) + 1e-14 * rng.normal(size=12)
    c = rng.normal(size=(3, 12)) + 1j * rng.normal(size=(3, 12))
    c[:, 7:10] = c[:, 7:8] * [1, 2j, -3]
    c[:, 10] *= 1e-15
    order = rng.permutation(12)
    energies, couplings = compressed(unit * (e[order] + zero), unit * c[:, order])
    energies, couplings = energies / unit - zero, couplings / unit
    assert_allclose(energies, [-1, -1, 0.5, 1, 2, 2, 2])
    assert_allclose(Poles(energies, couplings)(Z), Poles(e, c)(Z), atol=1e-10)


def test_compression_tells_rounding_from_a_small_splitting():
    assert len(compressed(np.array([-1e-16, 1e-16]), np.ones((1, 2)))[0]) == 1
    assert len(compressed(np.array([-1e-10, 1e-10]), np.ones((1, 2)))[0]) == 2
    assert compressed(np.ones(2), np.zeros((3, 2)))[1].shape == (3, 0)
