"""The Cauchy transform and the static part, each against a slow, plain answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from models import random_poles, sampled, semicircle
from triqs_liouvillian import Sampled
from triqs_liouvillian._selfenergy.cauchy import (
    CauchyTransform,
    hat_centers,
    hat_weights,
)
from triqs_liouvillian._selfenergy.multipole import hat_transform
from triqs_liouvillian._selfenergy.sampled import static_part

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


@pytest.mark.parametrize("n_w", [2, 3, 33, 700])
@pytest.mark.parametrize("n_z", [0, 1, 40, 900])
def test_multipoles_equal_the_sum_over_all_hats(n_w, n_z):
    """Targets in no order, some repeated, from the real axis to far above it."""
    rng = np.random.default_rng(n_w + n_z)
    w = np.sort(rng.normal(size=n_w) ** 3)
    z = rng.normal(size=n_z).round(1) + 1j * 10 ** rng.uniform(-6, 6, n_z).round()
    rho = rng.normal(size=(n_w, 20)) + 1j * rng.normal(size=(n_w, 20))
    steps = np.pad(np.diff(w), 1, mode="edge")
    direct = hat_transform(z[:, None] - w, steps[:-1], steps[1:]) @ rho
    assert_allclose(CauchyTransform(w, z)(rho), direct, atol=1e-10)
    assert not CauchyTransform(w, z)(0 * rho).any()
