"""Each kernel, compiled and in NumPy, against an independent answer and against its twin."""

import multiprocessing
import os
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import wofz

from models import (
    dense_fraction,
    largest_im,
    random_hermitian,
    random_lattice,
    random_poles,
    square,
)
from triqs_liouvillian import CDMFT, DCA, Gaussian, InputError, Poles, interpolate
from triqs_liouvillian._base import parallel as threads
from triqs_liouvillian._expansion.lanczos import block_lanczos, broadened_poles
from triqs_liouvillian._kernel import compiled, dispatch
from triqs_liouvillian._kernel.band import banded
from triqs_liouvillian._kernel.convolution import GaussianConvolution
from triqs_liouvillian._kernel.loops import (
    beyond_faces,
    continued_fraction,
    fourier_series,
    harmonic_waves,
    projected_resolvent,
    resolvent,
    summed,
)

seeds = st.integers(0, 10**6)


@pytest.fixture(scope="module", autouse=True, params=["compiled", "numpy"])
def engine(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "failures", ["switched off"] * (request.param == "numpy"))
        yield request.param


def twins(kernel, *arguments, **options):
    """The compiled kernel's values, and those of its form in NumPy."""
    forms = getattr(compiled, kernel.__name__), kernel.__wrapped__
    return [form(*map(np.copy, arguments), **options) for form in forms]


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def plain_fraction(z, e, t, **options):
    """With no fast modes."""
    return continued_fraction(z, e, t, np.zeros(0), np.zeros((len(e), 0)), **options)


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
    z, weights = np.linspace(-2, 2, 70), np.maximum(rng.normal(size=(50, 3)), 0)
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


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize("levels", [0, 1])
def test_kernel_adds_a_static_part_and_an_end(m, levels):
    rng = np.random.default_rng(5)
    e, t = np.reshape([random_hermitian(rng, m) for _ in range(14)], (2, 7, 1, m, m))
    z, static, end = np.arange(11.0), random_complex(rng, 7, m, m), random_complex(rng, 7, 11, m, m)
    x = t @ np.linalg.inv(z[:, None, None] * np.eye(m) - e - end) @ t if levels else end
    # Weights that vanish here and there make the kernel reorder the momenta.
    fast, weights = np.zeros((1, 2, 11, m, m)), rng.integers(2, size=(7, 2))
    e, t = e[:, :levels], t[:, :levels]
    found = continued_fraction(z, e, t, fast, weights, static=static, end=end)
    assert_allclose(found, static[:, None] + x, atol=1e-11)


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_kernel_keeps_its_digits_down_a_falling_chain(m, unit):
    rng = np.random.default_rng(6)
    scales = unit * np.geomspace(1, 1e-12, 60)
    e, t = np.reshape([random_hermitian(rng, m) for _ in range(120)], (2, 1, 60, m, m))
    e, t = 0.1 * e * scales[:, None, None], (np.eye(m) + 0.1 * t) * scales[:, None, None]
    z, x = np.r_[scales, 1e7 * unit] * (1 + 0.3j), 0
    for n in reversed(range(60)):
        x = t[0, n] @ np.linalg.inv(z[:, None, None] * np.eye(m) - e[0, n] - x) @ t[0, n]
    error = np.linalg.norm(plain_fraction(z, e, t)[0] - x, axis=(1, 2))
    assert (error < 1e-11 * np.linalg.norm(x, axis=(1, 2))).all()


@pytest.mark.parametrize("n_k, n_z", [(1, 41), (21, 1), (19, 23)])
@pytest.mark.parametrize("n_fast, n_harmonics", [(0, 0), (1, 2), (70, 3), (150, 4), (150, 7)])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_long_chain_keeps_twelve_digits_in_any_unit(n_k, n_z, n_fast, n_harmonics, unit):
    """Against extended precision, on a chain that falls to 1e-9, from its bottom to far above."""
    rng = np.random.default_rng(12)
    scales = unit * np.geomspace(1, 1e-9, 150)[:, None, None]
    e, t = 0.1 * rng.normal(size=(3, 150, 1, 1)) * scales, (1 + rng.random((3, 150, 1, 1))) * scales
    z = unit * np.geomspace(1e-10, 1e7, n_z) * (1 + 0.3j)
    fast = (rng.normal(size=(n_fast, n_harmonics, n_z, 1, 1)) - 1j) / 30
    fast *= scales[150 - n_fast :, None, None]
    mixing, weights = rng.random((n_k, 3)), np.maximum(rng.normal(size=(n_k, n_harmonics)), 0)
    found = continued_fraction(z, e, t, fast, weights, mixing=mixing)[..., 0, 0]
    x, modes = np.zeros((n_k, n_z), dtype=np.clongdouble), list(fast[..., 0, 0])
    for n in reversed(range(150)):
        x += weights @ modes.pop() if modes else 0
        x = (mixing @ t[:, n, 0]) ** 2 / (z - mixing @ e[:, n, 0] - x)
    assert_allclose(found, x, rtol=1e-12)
    assert found.imag.max() < 0


@pytest.mark.parametrize("top", [10, 1e3])
def test_a_chain_with_a_step_in_its_scale_does_not_underflow(top):
    t = np.repeat([top, 1e-5], 64)
    z, x = np.array([1e-5 + 1e-6j, 3e-6j]), 0
    for t_n in t[::-1]:
        x = t_n**2 / (z - x)
    t = t.reshape(1, -1, 1, 1)
    assert_allclose(plain_fraction(z, 0 * t, t).ravel(), x, rtol=1e-12)


@given(seeds, st.integers(1, 3), st.integers(0, 40), st.integers(0, 40))
def test_plane_waves_are_exact_to_rounding(seed, ndim, n_k, n_vectors):
    rng = np.random.default_rng(seed)
    k = np.vstack([rng.integers(-(2**20), 2**20, (n_k, ndim)) / 2**19, np.eye(ndim) / 8])
    vectors = rng.integers(-4, 5, (n_vectors, ndim)) * rng.choice([1, 5])
    waves = np.exp(2j * np.pi * ((k @ vectors.T + 0.5) % 1 - 0.5))
    exact = np.hstack([np.ones((len(k), 1)), waves.real, waves.imag])
    assert_allclose(harmonic_waves(k, vectors), exact, 0, 3e-15)
    for table in (random_complex(rng, exact.shape[1], n) for n in (1, 3)):
        assert_allclose(fourier_series(k, vectors, table), exact @ table, 0, 1e-13)


def test_distance_to_a_periodic_interval():
    k = np.linspace(-2, 2, 37)[:, None]
    faces = np.array([[[1, 0.1], [-1, 0.1]], [[1, 0.7], [-1, -0.3]]])
    found = beyond_faces(k, np.array([[0.0], [0.5]]), faces, np.arange(2))
    apart = np.abs((k.T - [[0], [0.5]] + 0.5) % 1 - 0.5)
    assert_allclose(found, np.maximum(apart - [[0.1], [0.2]], 0), atol=1e-15)


@given(seeds, st.integers(1, 3), st.sampled_from([(2, 30), (30, 1), (17, 19)]), st.integers(0, 5))
def test_the_two_forms_agree(seed, m, shape, n_fast):
    rng, (n_k, n_z) = np.random.default_rng(seed), shape
    e, t = np.reshape([random_hermitian(rng, m) for _ in range(24)], (2, 3, 4, m, m))
    z, sigma = (
        rng.normal(size=n_z) + 0.3j,
        0.1 * random_complex(rng, n_k, n_z, m, m) - 1j * np.eye(m),
    )
    fast = 0.1 * random_complex(rng, n_fast, 2, n_z, m, m) - 1j * np.eye(m)
    options = {"static": e[:, 0], "end": sigma, "mixing": rng.random((n_k, 3))}
    poles = np.sort(rng.normal(size=20)), random_complex(rng, m, 20) * (rng.random(20) < 0.9)
    for ours, plain in [
        twins(continued_fraction, z, e, t, fast, rng.random((n_k, 2)), **options),
        twins(resolvent, z[:, None, None] * np.eye(m), e[0, 0], sigma),
        twins(banded, *poles),
    ]:
        assert_allclose(ours, plain, rtol=0, atol=1e-12 * np.abs(plain).max())


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_undamped_level_on_resonance_cuts_off_the_one_above(m, unit):
    """At z = 0 the third level is infinite, so the second vanishes and the first is t^2 / -e."""
    e, t = np.multiply.outer(unit * np.array([[[2, 1, 0]], [[3, 1, 1]]]), np.eye(m))
    assert_allclose(plain_fraction(np.zeros(1), e, t)[0, 0] / unit, -4.5 * np.eye(m), atol=1e-14)


@pytest.mark.parametrize("m", [1, 2])
def test_nan_spreads_to_its_own_points_and_no_others(m):
    e, t = np.ones((2, 1, 3, 1, 1)) * np.eye(m)
    z, mixing = np.arange(10) + 1j, np.ones((6, 1))
    mixing[2], z[7] = np.nan, np.nan
    expected = (np.arange(6) == 2)[:, None] | (np.arange(10) == 7)
    sigma = continued_fraction(z, e, t, np.zeros(0), np.zeros((6, 0)), mixing=mixing)
    assert_array_equal(np.isnan(sigma).any(axis=(2, 3)), expected)
    assert_array_equal(np.isnan(resolvent(np.eye(m), 0, sigma)).any(axis=(2, 3)), expected)


@given(seeds, st.integers(1, 6), st.integers(0, 9), st.integers(1, 20), st.integers(-6, 6))
def test_inverses_are_lapacks(seed, d, n_k, n_z, decades):
    """With no diagonal, which no elimination survives without pivots."""
    rng = np.random.default_rng(seed)
    mask = 10.0**decades * (1 - np.eye(d) * (d > 1))
    shapes = [(n_z,), (n_k,), (n_k, n_z)]
    of_z, of_k, sigma = (mask * random_complex(rng, *shape, d, d) for shape in shapes)
    exact = np.linalg.inv(of_z - of_k[:, None] - sigma)
    assert_allclose(resolvent(of_z, of_k, sigma), exact, rtol=1e-9, atol=1e-11 / mask.max())
    v = random_complex(rng, n_k, 1, d, 1 + d // 3)
    exact = v.conj().swapaxes(2, 3) @ np.linalg.solve(of_z - of_k[:, None], v)
    assert_allclose(projected_resolvent(of_z, of_k, v[:, 0]), exact, 1e-9, 1e-11 / mask.max())


@pytest.mark.parametrize("shape", [(3, 700, 2), (1, 1), (0, 5), (2, 0, 0)])
def test_summed_is_a_matrix_product(shape):
    rng = np.random.default_rng(7)
    weights, table = rng.normal(size=(5, shape[0])), random_complex(rng, *shape)
    for one in (table, table.real):
        assert_allclose(summed(weights, one), np.tensordot(weights, one, axes=1), atol=1e-14)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("height", [0, 1e-9, 0.5, 3, 1e4])
def test_convolution_of_a_pole_is_the_faddeeva_function(unit, height):
    x = np.r_[np.linspace(-12, 12, 977), np.geomspace(12, 1e9, 50), 0] + 1j * height
    convolution = GaussianConvolution(unit * (x + 0.3), unit)
    found = convolution(1 / (convolution.nodes - 0.3 * unit).reshape(1, -1, 1, 1)).ravel()
    exact = -1j * np.sqrt(np.pi / 2) * wofz(x / np.sqrt(2))
    assert_allclose(unit * found, exact, rtol=2e-13)
    assert found.imag.max() <= 0


def test_convolution_leaves_no_negative_spectrum_in_a_gap():
    poles = random_poles(np.random.default_rng(8), 3, 2)
    convolution = GaussianConvolution(np.linspace(-30, 30, 500) + 0j, 0.05)
    x = convolution(poles(convolution.nodes)[None] - poles.static)[0]
    far = np.abs(np.linspace(-30, 30, 500)) > 6
    assert largest_im(x[far]) <= 1e-28


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("levels", [0, 1, 3])
@pytest.mark.parametrize("eta", [0, 0.03])
def test_gaussian_model_broadens_the_poles_at_each_k(m, levels, eta):
    rng = np.random.default_rng(9)
    cluster, w = CDMFT(random_lattice(rng, 1, m), [(2,)]), np.linspace(-5, 5, 101)
    gaussian, sigma = Gaussian(0.2, levels), random_poles(rng, 2 * m, 12 * m + 1)
    result = interpolate(sigma, cluster, mu=0, eta=eta, w=w, broadening=gaussian)
    k = rng.random((3, 1))
    exact = [broadened_poles(result.sigma_poles(one), gaussian, w + 1j * eta) for one in k]
    assert_allclose(result.self_energy(k), exact, rtol=1e-8, atol=1e-9)


def test_poles_of_negative_weight_are_neither_broadened_nor_listed():
    cluster, w = DCA(square(), "star", fast_weights="form_factors"), np.linspace(-5, 5, 11)
    patches = [Poles([-1, 0, 2], [1, 1, 1])] * 4
    with pytest.raises(InputError, match="positive weight"):
        interpolate(patches, cluster, mu=0, w=w, broadening=Gaussian(0.3))
    with pytest.raises(InputError, match="negative weight"):
        interpolate(patches, cluster, mu=0, eta=0.1, w=w).sigma_poles([0, 0])


@given(seeds, st.integers(1, 4), st.integers(12, 30), st.booleans())
def test_rotations_give_the_levels_of_the_lanczos_recursion(seed, d, n_poles, real):
    poles = random_poles(np.random.default_rng(seed), d, n_poles)
    poles = Poles(poles.energies, poles.couplings.real if real else poles.couplings)
    (all_e,), (all_t,), _ = block_lanczos([poles], 3)
    residual, known = poles.couplings, np.zeros((0, n_poles))
    for e, t in zip(all_e, all_t, strict=True):
        u, singular, vh = np.linalg.svd(residual, full_matrices=False)
        known, residual = np.vstack([known, u @ vh]), u @ vh * poles.energies
        assert_allclose(t, u * singular @ u.conj().T, atol=1e-9)
        assert_allclose(e, residual @ known[-d:].conj().T, atol=1e-8)
        residual = residual - residual @ known.conj().T @ known


@pytest.mark.parametrize("n_k, n_w", [(5, 700), (900, 3)])
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("options", [{}, {"scheme": "green"}, {"broadening": Gaussian(0.2)}])
def test_threads_change_no_digit(monkeypatch, n_k, n_w, m, options):
    rng = np.random.default_rng(11)
    cluster = CDMFT(random_lattice(rng, 1, m), [(2,)])
    w, k = np.linspace(-3, 3, n_w), rng.random((n_k, 1))
    result = interpolate(random_poles(rng, 2 * m, 21), cluster, mu=0, eta=0.1, w=w, **options)
    monkeypatch.setattr(threads, "_MIN_WORK", 1)
    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    alone = result.green(k)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    assert_array_equal(result.green(k), alone)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_equal_elements_have_equal_inverses(m):
    """The expansion of an undamped Sigma magnifies any difference by up to 1e9."""
    values = random_complex(np.random.default_rng(0), 200, 1, 1, 1) * np.eye(m)
    found = np.einsum("kzaa->ka", resolvent(np.zeros(1), np.zeros(1), values))
    assert (found == found[:, :1]).all()


@pytest.mark.parametrize("m", [1, 2])
def test_kernel_takes_no_momenta(m):
    e = np.zeros((0, 3, m, m))
    assert plain_fraction(np.ones(5), e, e).shape == (0, 5, m, m)


def test_an_error_in_any_piece_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    for bad in range(6):
        with pytest.raises(ZeroDivisionError):
            threads.in_threads(lambda piece, bad=bad: 1 / (piece.start - bad), 6, 10**9)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_threads_work_after_a_fork(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)

    def meet():
        barrier = threading.Barrier(2, timeout=20)
        threads.in_threads(lambda piece: barrier.wait(), 2, 10**9)

    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0
