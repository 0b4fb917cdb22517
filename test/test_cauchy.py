"""The Cauchy transform, the static part and the kernel, each against a slow, plain answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from models import dense_fraction, random_hermitian, random_poles, sampled, semicircle
from triqs_liouvillian import Sampled
from triqs_liouvillian._kernel.fraction import continued_fraction
from triqs_liouvillian._selfenergy.cauchy import CauchyTransform, hat_centers, hat_weights
from triqs_liouvillian._selfenergy.continuum import static_part

HALF = np.geomspace(1e-9, 1, 1200)
GRIDS = {
    "uniform": np.linspace(-1, 1, 1001),
    "logarithmic": np.r_[-HALF[::-1], HALF],
    "random": np.sort(np.r_[-1, np.random.default_rng(0).uniform(-1, 1, 900), 1]),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_linear_piece_is_transformed_exactly(name):
    """rho = 1 - |x| has its kinks on the grid, and vanishes at the ends."""
    w = np.union1d(GRIDS[name], [0.0])
    rho = 1 - np.abs(w)

    def exact(z):
        terms = [(1, z + 1), (-2, z), (1, z - 1)]
        return sum(c * u * np.log(np.where(u == 0, 1, u) + 0j) for c, u in terms)

    assert_allclose(CauchyTransform(w)(rho), exact(w).real, atol=1e-10)
    z = np.r_[0.3 + 1e-6j, 2j, -1.5 + 0.01j, 0.123, 7, 1e-10j]
    expected = np.where(z.imag > 0, exact(z), exact(z).real)
    assert_allclose(CauchyTransform(w, z)(rho), expected, atol=1e-10)


def test_a_narrow_distant_hat_keeps_its_digits():
    w = GRIDS["logarithmic"]
    rho = np.zeros(len(w))
    rho[len(w) // 2 + 3] = 1
    weight, center = hat_weights(w) @ rho, hat_centers(w) @ rho
    far = np.abs(w) > 1e-4
    assert_allclose(CauchyTransform(w)(rho)[far], weight / (w[far] - center), rtol=1e-10)


def test_moments_are_those_of_the_same_linear_spectrum():
    w, rho = np.array([-1, -0.3, 0.1, 0.2, 2]), np.array([0, 2, 1, 3, 0])
    for power, weights in enumerate([hat_weights(w), hat_weights(w) * hat_centers(w)]):
        exact = quad(lambda x, n=power: x**n * np.interp(x, w, rho), -1, 2, points=w)[0]
        assert weights @ rho == pytest.approx(exact)


def test_static_part_of_a_complex_matrix_ignores_bad_edges():
    poles = random_poles(np.random.default_rng(3), 3, 20)
    sigma = sampled(poles)
    data = sigma.data.copy()
    data[:40] += 5 * np.eye(3)
    assert np.abs(static_part(sigma.w, data) - poles.static).max() < 1e-3


def test_broadened_moves_the_samples_up():
    w = np.linspace(-8, 8, 3201)
    found = Sampled(w, 1 + semicircle(w, 1, 2)).broadened(0.1)
    assert_allclose(found.data.ravel(), 1 + semicircle(w + 0.1j, 1, 2), atol=2e-3)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 6), st.integers(1, 150))
def test_kernel_is_the_corner_of_the_dense_inverse(seed, m, levels, n_z):
    rng = np.random.default_rng(seed)
    e, t = np.reshape([random_hermitian(rng, m) for _ in range(6 * levels)], (2, 3, levels, m, m))
    z = rng.normal(size=n_z) + 0.1j
    found = continued_fraction(z, e, t, np.zeros((0, 0, n_z, m, m)), np.zeros((3, 0)))
    assert_allclose(
        found, [dense_fraction(z, *pair) for pair in zip(e, t, strict=True)], atol=1e-10
    )


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("n_fast", [1, 4, 5])
def test_kernel_adds_the_fast_modes_of_the_last_levels(m, n_fast):
    rng = np.random.default_rng(4)
    e, t = np.reshape([random_hermitian(rng, m) for _ in range(400)], (2, 50, 4, m, m))
    z, weights = np.linspace(-2, 2, 70), rng.random((50, 3))
    fast = rng.normal(size=(n_fast, 3, 70, m, m)) - 3j * np.eye(m)
    modes = np.concatenate([np.zeros((5 - n_fast, 3, 70, m, m)), fast])
    modes = np.einsum("kh,nhzab->nkzab", weights, modes)
    x = 0
    for n in (4, 3, 2, 1):
        e_n, t_n = e[:, n - 1, None], t[:, n - 1, None]
        x = t_n @ np.linalg.inv(z[:, None, None] * np.eye(m) - e_n - modes[n] - x) @ t_n
    assert_allclose(continued_fraction(z, e, t, fast, weights), x + modes[0], atol=1e-10)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_kernel_survives_a_vanishing_diagonal(m):
    e = np.ones((m, m)) - np.eye(m)
    none = np.zeros((0, 0, 1, m, m)), np.zeros((1, 0))
    found = continued_fraction(np.zeros(1), e[None, None], np.eye(m)[None, None], *none)
    assert_allclose(found[0, 0], np.linalg.inv(-e), atol=1e-14)
