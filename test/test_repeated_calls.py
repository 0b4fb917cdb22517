"""What a result remembers spares work, and changes no number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from models import PLAQUETTE, random_poles, semicircle, square
from triqs_liouvillian import CDMFT, DCA, Sampled, interpolate
from triqs_liouvillian._base import parallel
from triqs_liouvillian._schemes import liouvillian, propagator

pytestmark = pytest.mark.filterwarnings("ignore::triqs_liouvillian.LiouvillianWarning")

W = np.linspace(-8, 8, 321)
K = np.random.default_rng(0).random((5, 2))
OTHERS = [0.0137, -1.234, 0.3 + 0.4j, 3j]


def on_grid(eta=0.15, **options):
    sigma = Sampled(W, random_poles(np.random.default_rng(1), 4, 24)(W + 1j * eta))
    return interpolate(sigma, CDMFT(square(), PLAQUETTE), **{"mu": 0.3, "eta": eta, **options})


def with_narrow_poles(**options):
    return on_grid(0.005, **options)


def on_arch(**options):
    patches = [Sampled(W, semicircle(W, center, 4)) for center in (-0.3, 0, 0, 0.3)]
    return interpolate(patches, DCA(square(), "star"), **{"mu": 0.3, **options})


@pytest.mark.parametrize("make", [on_grid, with_narrow_poles, on_arch])
def test_other_frequencies_need_no_new_expansion(make, monkeypatch):
    expected, result = make(w=OTHERS[:2]).self_energy(K), make()
    with monkeypatch.context() as patch:
        patch.setattr(liouvillian, "expansion_of", None)
        found, density = result.at(OTHERS).self_energy(K), result.density(kmesh=8)
    assert_allclose(found[:, :2], expected, rtol=1e-9)
    monkeypatch.setattr(liouvillian, "_KEPT_BYTES", (0, 0))
    forgetful = make()
    assert_allclose(found, forgetful.at(OTHERS).self_energy(K), rtol=1e-12)
    assert density == pytest.approx(forgetful.density(kmesh=8), abs=1e-13)


@pytest.mark.parametrize("scheme", ["liouvillian", "sigma", "cumulant", "green", "consensus"])
def test_a_filling_is_that_of_a_fresh_result(scheme):
    result = on_grid(scheme=scheme)
    for mu, beta, kmesh in [(0.3, None, 6), (0.9, None, 6), (0.9, 5, 6), (0.9, 5, 7)]:
        fresh = on_grid(scheme=scheme, mu=mu).density(beta, kmesh=kmesh)
        assert result.with_mu(mu).density(beta, kmesh=kmesh) == pytest.approx(fresh, abs=1e-12)


def test_no_sum_depends_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(propagator, "_MOST_AT_ONCE", 16)
    found = []
    for n in (1, 3):
        monkeypatch.setattr(parallel, "thread_count", lambda n=n: n)
        result = on_arch(eta=0.2)
        found.append([result.density(kmesh=9), *result.conductivity(0, 5, kmesh=9).ravel()])
    assert_array_equal(*found)
