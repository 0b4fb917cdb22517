"""The continuation, against closed forms and exact pole models."""

from dataclasses import FrozenInstanceError, fields

import numpy as np
import pytest
from scipy.special import spherical_jn
from scipy.stats import unitary_group

from triqs_liouvillian import InputError, MaxEnt
from triqs_liouvillian._continuation.fit import fitted as fit
from triqs_liouvillian._continuation.fit import variants

AUTO = MaxEnt()
Z = np.linspace(-8, 8, 33) + 0.2j


def frequencies(beta, n):
    return (2 * np.arange(n) + 1) * np.pi / beta


def band(z, center=0.0, half_width=2.0):
    """The transform of a semicircle of weight one."""
    x = z - center
    return 2 / (x + np.sqrt(x - half_width) * np.sqrt(x + half_width))


def bands(z):
    return 1.5 + 2 * band(z, -2.5) + 3 * band(z, 2, 3)


def fermi_liquid(z):
    """Its spectrum is w^2 times a semicircle of half width 4, and Z = 1 / 2."""
    return 1 + z * z * band(z, 0, 4) - z


def mott(z):
    return 4 + 12 / z + 2 * band(z, -5) + 2 * band(z, 5)


def orbitals(z):
    """Three complex orbitals that no basis decouples."""
    v = np.array([[1, 0.5j, 0.2], [0.3, 1, -0.6j], [0.5 + 0.5j, -0.3, 1], [0.7, 0.7, 0.7j]])
    shapes = np.stack([band(z, e, 2.5) for e in (-2, 0.5, 2, -0.5)], -1)
    return np.diag([1.0, 2, 3]) + np.einsum("zp,pi,pj->zij", shapes, v, v.conj())


def nambu(z):
    """Sigma_22(z) = -Sigma_11(-z*)*, with an anomalous part."""
    u, v = np.array([1, 0.5]), np.array([-0.5, 1])
    parts = [band(z, e)[:, None, None] * np.outer(a, a) for e, a in ((1.5, u), (-1.5, v))]
    return np.diag([1.0, -1]) + 2 * sum(parts) + band(z, 0, 4)[:, None, None] * np.eye(2)


def matrix(values):
    return values if values.ndim == 3 else values[:, None, None]


def measured(model, w_n, level, seed=0):
    """The model with even noise in G, carried through Dyson's equation; and that error."""
    exact = matrix(model(1j * w_n))
    mean = np.trace(exact, axis1=1, axis2=2) / exact.shape[1]
    error = level * (np.abs(1j * w_n - mean + mean[-1].real) ** 2 + 2)
    noise = np.random.default_rng(seed).normal(size=(*exact.shape, 2)) @ [1, 1j]
    return exact + error[:, None, None] * noise, error


def distance(result, model, z=Z + 0.8j):
    exact = matrix(model(z))
    return np.abs(result(z) - exact).sum() / np.abs(exact - model(np.array([1e9j]))).sum()


def quasiparticle_weight(result):
    return 1 / (1 - np.diff(result([-0.02, 0.02])[:, 0, 0].real)[0] / 0.04)


W_N = frequencies(20, 100)


@pytest.mark.parametrize(("beta", "n"), [(20, 100), (50, 300), (400, 2000)])
def test_fermi_liquid_keeps_its_z(beta, n):
    w_n = frequencies(beta, n)
    data, error = measured(lambda z: 1 + 2 * (fermi_liquid(z) - 1), w_n, 1e-5, seed=n)
    result = fit(AUTO, w_n, data)
    assert quasiparticle_weight(result) == pytest.approx(1 / 3, rel=0.05)
    assert result.static[0, 0] == pytest.approx(1, abs=0.01)
    assert 0.5 < np.median(result.noise / error) < 2
    assert 0.3 < result.chi2 < 1.5
    assert not result.warnings


@pytest.mark.parametrize("level", [1e-4, 1e-5, 0])
def test_mott_insulator_keeps_its_gap(level):
    result = fit(AUTO, W_N, measured(mott, W_N, level)[0])
    z = np.linspace(-1.5, 1.5, 301) + 1e-3j
    local = band(z + 4 - result(z)[:, 0, 0])
    assert -local.imag.min() / np.pi < 5e-3
    assert distance(result, mott) < 0.05
    assert not result.warnings


def test_rotation_and_unit_change_nothing():
    data = measured(orbitals, W_N, 1e-5)[0]
    u = unitary_group.rvs(3, random_state=1)
    plain, other = fit(AUTO, W_N, data), fit(AUTO, 1e3 * W_N, 1e3 * u @ data @ u.conj().T)
    np.testing.assert_allclose(other(1e3 * Z) / 1e3, u @ plain(Z) @ u.conj().T, atol=1e-5)
    assert other.resolved == pytest.approx(1e3 * plain.resolved)
    assert distance(plain, orbitals) < 0.05
    assert np.linalg.eigvalsh(plain.spectrum).min() > -1e-14
    assert not plain.warnings


def test_blocks_are_found_in_any_basis_and_equal_sectors_stay_equal():
    stack = np.array([measured(f, W_N, 1e-4)[0] for f in (bands, mott, bands)])
    u = unitary_group.rvs(3, random_state=2)
    joined = u @ (stack[:, :, 0, 0].T[:, :, None] * np.eye(3)) @ u.conj().T
    apart, whole = fit(AUTO, W_N, stack)(Z), u.conj().T @ fit(AUTO, W_N, joined)(Z) @ u
    np.testing.assert_allclose(apart[0], apart[2], atol=1e-12)
    np.testing.assert_allclose(whole, apart[:, :, 0, 0].T[:, :, None] * np.eye(3), atol=1e-6)


def test_noise_between_blocks_does_not_couple_them():
    def model(z):
        return np.stack([bands(z), fermi_liquid(z), bands(z)], -1)[:, :, None] * np.eye(3)

    rho = fit(AUTO, W_N, measured(model, W_N, 1e-5)[0]).spectrum
    np.testing.assert_allclose(rho[:, 0, 0], rho[:, 2, 2], atol=1e-4)
    assert np.abs(rho * (1 - np.eye(3))).max() < 1e-3


def test_nambu_real_and_degenerate_symmetries_are_kept():
    data = measured(nambu, W_N, 1e-5)[0]
    data = (data + data.swapaxes(1, 2)) / 2
    flip = np.array([[0, 1], [-1, 0]])
    data = (data - flip @ data.conj() @ flip.T) / 2
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    result = fit(AUTO, W_N, turn @ np.kron(np.eye(2), data) @ turn.T)
    sigma = turn.T @ result(Z) @ turn
    block = sigma[:, :2, :2]
    assert not result.spectrum.imag.any()
    np.testing.assert_allclose(sigma, np.kron(np.eye(2), block), atol=1e-7)
    np.testing.assert_allclose(block[::-1], -flip @ block.conj() @ flip.T, atol=1e-7)
    assert (
        np.abs(turn.T @ result(Z + 0.8j) @ turn - np.kron(np.eye(2), nambu(Z + 0.8j))).max() < 0.1
    )


def test_static_and_rank_deficient_input():
    static = np.array([[1, 0.5j], [-0.5j, 2]])
    result = fit(AUTO, W_N, np.broadcast_to(static, (100, 2, 2)))
    np.testing.assert_allclose(result(Z), np.broadcast_to(static, (len(Z), 2, 2)), atol=1e-12)
    assert not result.warnings
    assert not fit(AUTO, W_N, np.zeros((100, 1, 1)))(Z).any()

    v = np.array([0.6, 0.8j])
    result = fit(AUTO, W_N, static + matrix(bands(1j * W_N) - 1.5) * np.outer(v, v.conj()))
    assert np.abs(result.spectrum @ [0.8j, 0.6]).max() < 1e-10
    np.testing.assert_allclose(result.static, static, atol=1e-3)
    assert not result.warnings


def test_exact_poles():
    def model(z):
        return 2 + 1 / (z + 2.2) + 0.1 / (z - 0.4) + 3 / (z - 3.1)

    result = fit(AUTO, W_N, matrix(model(1j * W_N)))
    assert distance(result, model) < 0.05
    assert not result.warnings


def test_a_spectrum_far_from_zero():
    def model(z):
        return 13 + 4 * band(z, 9, 3)

    result = fit(AUTO, W_N, measured(model, W_N, 1e-6)[0])
    assert distance(result, model, Z + 9 + 1.8j) < 0.05
    assert not result.warnings


def test_noisy_and_fitted_tails():
    w_n = frequencies(20, 1000)
    data = measured(bands, w_n, 1e-4)[0]
    assert np.abs(data[-1] - 1.5) > 1
    result = fit(AUTO, w_n, data)
    assert result.n_used == 1000
    assert distance(result, bands) < 0.12
    assert not result.warnings

    powers = np.vander(1 / (1j * w_n), 4, increasing=True)
    window = slice(25, 50)
    a, b = powers[window], data[window, 0, 0]
    data[50:, 0, 0] = powers[50:] @ np.linalg.lstsq(*(np.r_[x.real, x.imag] for x in (a, b)), -1)[0]
    result = fit(AUTO, w_n, data)
    assert result.n_used == 50
    assert distance(result, bands) < 0.12
    assert not result.warnings


@pytest.mark.parametrize(("index", "jump"), [(10, 0.1j), (99, 20)])
def test_a_wild_value_is_left_out(index, jump):
    data = measured(bands, W_N, 1e-5)[0]
    data[index] += jump
    result = fit(AUTO, W_N, data)
    assert W_N[index] not in result.w_n
    assert distance(result, bands) < 0.04
    assert "left out" in result.warnings[0]


def smoothed(basis, w_n, seed):
    """Sigma from a noisy G that was projected on a real `basis`."""
    z = 1j * w_n
    bare = z + 1.5 - band(z)
    noise = 1e-5 * np.random.default_rng(seed).normal(size=(len(z), 2)) @ [1, 1j]
    noise = basis @ np.linalg.lstsq(*(np.r_[x.real, x.imag] for x in (basis, noise)), 1e-8)[0]
    return matrix(bare - 1 / (1 / (bare - bands(z)) + noise))


def test_data_smoothed_by_legendre_polynomials():
    n, order = np.arange(200)[:, None], np.arange(40)
    basis = (-1) ** n * 1j ** (order + 1) * spherical_jn(order, (n + 0.5) * np.pi)
    w_n = frequencies(20, 200)
    result = fit(AUTO, w_n, smoothed(basis, w_n, 0))
    assert distance(result, bands) < 0.06
    assert not result.warnings


def test_data_smoothed_by_poles_on_sparse_frequencies_of_both_signs():
    w_n = frequencies(20, 400)
    data = smoothed(1 / (1j * w_n[:, None] - np.sinh(np.linspace(-5, 5, 24)) / 5), w_n, 0)
    n = np.unique(np.geomspace(1, 400, 30).astype(int)) - 1
    sign = (-1) ** np.arange(len(n))
    values = np.where(matrix(sign) > 0, data[n], data[n].conj())
    assert distance(fit(AUTO, sign * w_n[n], values), bands) < 0.12


def test_errors_runs_and_moments_are_used():
    runs, errors = zip(*(measured(bands, W_N, 1e-4, seed) for seed in range(4)), strict=True)
    mean, error = np.mean(runs, axis=0), errors[0] / 2
    assert np.median(fit(MaxEnt(runs=runs), W_N, mean).noise / error) == pytest.approx(1, abs=0.3)
    result = fit(MaxEnt(error=matrix(error), moments=[1.5, 5]), W_N, mean)
    np.testing.assert_allclose(result.noise, error, rtol=0.2)
    assert result.static[0, 0] == 1.5
    assert (1e6j * (result(1e6j) - 1.5)).real == pytest.approx(5, rel=1e-3)
    assert not result.warnings
    assert "scatter" in fit(MaxEnt(error=error / 20), W_N, mean).warnings[0]
    assert "`moments`" in fit(MaxEnt(moments=[1.5, 3]), W_N, mean).warnings[0]


def test_a_large_alpha_returns_the_default_model():
    maxent = MaxEnt(window=(-5, 6), default_model=[(-5, 0), (0, 1), (6, 0)], alpha=1e16)
    result = fit(maxent, W_N, measured(bands, W_N, 1e-4)[0])
    rho = result.spectrum[:, 0, 0].real
    np.testing.assert_allclose(result.w[[0, -1]], [-5, 6])
    np.testing.assert_allclose(
        rho / rho.max(), np.interp(result.w, [-5, 0, 6], [0, 1, 0]), atol=0.01
    )
    assert "`alpha`" in result.warnings[0]


@pytest.mark.parametrize(
    "model",
    [
        lambda z: bands(z).conj(),
        lambda z: bands(z) - band(z, 0.2, 0.3) / 2,
        lambda z: bands(z)[:, None, None] * np.array([[1, 1.3], [1.3, 1]]),
        lambda z: bands(z) + 0.2 / (z - 0.3 - 1.5j),
    ],
)
def test_data_that_no_causal_function_fits_are_named(model):
    result = fit(AUTO, W_N, measured(model, W_N, 1e-5)[0])
    assert "no causal function fits" in result.warnings[0]
    assert np.linalg.eigvalsh(result.spectrum).min() > -1e-12


def test_other_doubts():
    assert "Green's function" in fit(AUTO, W_N, matrix(band(1j * W_N, 0.3))).warnings[0]
    assert "too few" in " ".join(fit(AUTO, W_N[:6], measured(bands, W_N[:6], 1e-4)[0]).warnings)
    data = measured(bands, W_N, 1e-5)[0]
    warnings = fit(AUTO, np.r_[-W_N, W_N], np.r_[data.conj() + 0.1, data]).warnings
    assert "conjugate transpose" in warnings[0]


def test_resolution_grows_with_the_accuracy():
    low, high = (fit(AUTO, W_N, measured(bands, W_N, s)[0]).resolved for s in (1e-3, 1e-6))
    assert 0 < low < high


def test_the_real_axis_is_the_limit_from_above():
    result = fit(AUTO, W_N, measured(nambu, W_N, 1e-4)[0])
    w = np.r_[np.linspace(-60, 60, 41), result.w[[0, 100, -1]]]
    np.testing.assert_allclose(result(w), result(w + 1e-9j), atol=1e-6)
    np.testing.assert_allclose(result([0.3, 1j])[0], result(0.3), atol=1e-10)
    with pytest.raises(InputError, match="below the real axis"):
        result(-1j)
    with pytest.raises(FrozenInstanceError):
        result.chi2 = 0
    assert not result.spectrum.flags.writeable


@pytest.mark.slow
def test_variants_are_seeded_symmetric_and_of_the_size_of_the_error():
    data = 1j * measured(fermi_liquid, W_N, 1e-4)[0].imag
    result = fit(AUTO, W_N, data)
    refits = variants(AUTO, W_N, data, result)
    np.testing.assert_array_equal(refits[0].spectrum, variants(AUTO, W_N, data, result)[0].spectrum)
    first = np.array([refit(Z) for refit in refits])
    np.testing.assert_allclose(first[:, ::-1], -first.conj(), atol=1e-7)
    error = np.abs(result(Z) + 1 - matrix(fermi_liquid(Z))).mean()
    assert 0.2 < np.abs(first - result(Z)).mean() / error < 5


@pytest.mark.parametrize(
    "arguments",
    [
        {"error": -1},
        {"error": np.nan},
        {"error": np.ones(7)},
        {"error": 1, "runs": np.ones((2, 100, 1, 1))},
        {"runs": np.ones((1, 100, 1, 1))},
        {"runs": np.ones((2, 50, 1, 1))},
        {"moments": [1, 2, 3]},
        {"moments": [1, -2]},
        {"moments": np.ones((2, 3, 3))},
        {"window": (3, -3)},
        {"window": 0},
        {"default_model": "gauss"},
        {"default_model": [1, 2, 3]},
        {"alpha": 0},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        fit(MaxEnt(**arguments), W_N, matrix(bands(1j * W_N)))


@pytest.mark.parametrize("w_n", [W_N[:50], W_N - W_N[0], np.ones(100), 1j * W_N])
def test_bad_frequencies_are_named(w_n):
    with pytest.raises(InputError, match="w_n"):
        fit(AUTO, w_n, matrix(bands(1j * W_N)))


def test_the_choices_can_be_stored():
    maxent = MaxEnt(error=1e-3, window=12, moments=[1, 2])
    again = MaxEnt(**{field.name: getattr(maxent, field.name) for field in fields(maxent)})
    assert repr(again) == repr(maxent)
    assert repr(MaxEnt(error=1e-3, window=12)) == "MaxEnt(error=0.001, window=[-12.0, 12.0])"
