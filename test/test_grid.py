"""A smooth self-energy gives one result on every grid, with or without a dip of negative weight."""

import io
import itertools
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import wofz

import reference
from models import (
    CHAIN,
    largest_im,
    mesh,
    random_poles,
    random_unitary,
    semicircle,
    spectral,
    square,
    tolerating,
)
from triqs_liouvillian import (
    CDMFT,
    DCA,
    LiouvillianWarning,
    LogChain,
    Sampled,
    interpolate,
)
from triqs_liouvillian._expansion import log_chain
from triqs_liouvillian._selfenergy.cauchy import CauchyTransform
from triqs_liouvillian._selfenergy.smooth import cubic, linear_range, repaired, smoothly

STAR, PLAQUETTE = DCA(square(1, -0.3), "star"), CDMFT(square(1, -0.3), [(2, 0), (0, 2)])
ONE_SITE, DIMER = CDMFT(CHAIN, [(1,)]), CDMFT(CHAIN, [(2,)])
MOMENTA = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
CENTERS = (-1, 0.2, 0.2, 1.3)
K = mesh(16, 16) + 1 / 32


def uniform(n):
    return np.linspace(-12, 12, n)


def hyperbolic(n):
    return 12 * np.sinh(np.linspace(-4.5, 4.5, n)) / np.sinh(4.5)


def logarithmic(n):
    half = np.geomspace(1e-6, 12, n // 2)
    return np.r_[-half[::-1], half]


def gaussian(z, center, width):
    """The retarded function of a Gaussian spectrum of unit weight."""
    return -1j * np.sqrt(np.pi / 2) / width * wofz((z - center) / width / np.sqrt(2))


def liquid(z, center, width=2.0):
    """That of w**2 times a Gaussian: a Fermi liquid at T = 0, of weight ``width**2``."""
    return (z**2 * gaussian(z, center, width) - z - center) / (1 + (center / width) ** 2)


def cold(z):
    return [liquid(z, center) for center in CENTERS]


def cold_with_dip(z):
    return [part - 3e-4 * gaussian(z, 0.03, 0.15) for part in cold(z)]


def warm(z, dip=0.0):
    bands = [a * gaussian(z, -3, 1.4) + (8 - a) * gaussian(z, 3, 1.4) for a in (5, 4, 4, 3)]
    parts = [band + 0.2 * gaussian(z, 0, 1) for band in bands]
    return [*parts[:3], parts[3] / 2 - dip * gaussian(z, 0, 0.1)]


def warm_with_dip(z):
    return warm(z, 0.06)


def gapped(z):
    return [a * semicircle(z, 3, 2) + (4 - a) * semicircle(z, -3, 2) for a in (1, 2, 2, 2.7)]


def two_scales(z):
    return [liquid(z, c) + (1 + c / 4) * liquid(z, 1e-3 * c, 2e-3) for c in CENTERS]


def solved(model, cluster, grid, **options):
    sigma = [Sampled(grid, part) for part in model(grid)]
    basis = MOMENTA if cluster is PLAQUETTE else None
    options = {"mu": -0.5, "broadening": 0.03, "w": [0.0], **options}
    with tolerating("input is not causal"):
        return interpolate(sigma, cluster, basis=basis, **options)


def distance(a, b):
    return reference.distance(spectral(a.green(K)), spectral(b.green(K)))


@pytest.mark.parametrize(
    ("model", "cluster", "grids"),
    [
        (cold, STAR, (uniform(601), uniform(300))),
        (cold, PLAQUETTE, (hyperbolic(150), logarithmic(600))),
        (cold_with_dip, STAR, (uniform(601), hyperbolic(200))),
        (warm_with_dip, PLAQUETTE, (uniform(1201), uniform(600))),
        (gapped, STAR, (uniform(601), hyperbolic(300))),
        (two_scales, STAR, (logarithmic(1200), logarithmic(600))),
    ],
)
def test_the_fermi_surface_and_z_do_not_depend_on_the_grid(model, cluster, grids):
    one, other = (solved(model, cluster, grid) for grid in grids)
    assert distance(one, other) < 0.01
    a, b = (result.contour(kmesh=12) for result in (one, other))
    nearest = np.abs((a.k[:, None] - b.k + 0.5) % 1 - 0.5).sum(axis=-1).argmin(axis=1)
    quasiparticles = (a.Z > 0) & (a.Z < 1)
    assert quasiparticles.sum() > 10
    assert_allclose(b.Z[nearest][quasiparticles], a.Z[quasiparticles], rtol=0.03)


def test_a_channel_with_a_gap_does_not_end_the_chain_of_the_others():
    def partly_gapped(z):
        return [gapped(z)[0], *cold(z)[1:]]

    one, other = (solved(partly_gapped, PLAQUETTE, hyperbolic(n)) for n in (400, 200))
    assert one.report.levels == len(log_chain.scales(one.report.expansion))
    assert distance(one, other) < 0.02


@pytest.mark.parametrize(
    ("ratio", "tau", "omega_min"), [(1.2, 5, 0.3), (3, 2.5, 0.3), (2, 12, 0.3), (1.6, 5, 3)]
)
def test_the_arch_gives_the_levels_of_a_real_grid_that_resolves_them(ratio, tau, omega_min):
    """The same values, declared to lie at an eta of two steps, are expanded on their own grid."""
    chain = LogChain(Lambda=ratio, tau=tau, omega_max=5, omega_min=omega_min)
    grid = uniform(1201)
    on_arch, on_grid = (solved(warm, STAR, grid, eta=eta, expansion=chain) for eta in (0, 0.04))
    for found, expected in zip(on_arch.coefficients(), on_grid.coefficients(), strict=True):
        assert_allclose(found, expected, atol=3e-3)
    z = [0, 0.51, -2.3, 0.1j, 1 + 0.1j, 3j, 1e4j]
    assert_allclose(*(r.at(z).self_energy(K[::37]) for r in (on_arch, on_grid)), atol=5e-3)


def test_the_result_is_causal_rebuilds_its_input_and_follows_the_unit():
    result = solved(cold, PLAQUETTE, hyperbolic(150), w=None)
    assert result.report.rebuild_error < 1e-8
    assert largest_im(result.self_energy(K[::7])) < 1e-12
    assert largest_im(result.matsubara(1000, 30).self_energy(K[::7])[:, 30:]) < 0
    unit, grid = 1e3, hyperbolic(150)
    cluster = CDMFT(square(unit, -0.3 * unit), [(2, 0), (0, 2)])
    sigma = [Sampled(unit * grid, unit * part) for part in cold(grid)]
    other = interpolate(sigma, cluster, basis=MOMENTA, mu=-0.5 * unit, broadening=0.03 * unit)
    assert_allclose(unit * other.green(K[::7]), result.green(K[::7]), rtol=1e-5)


def test_sigma_between_the_samples_is_the_smooth_function():
    grid, x = hyperbolic(200), np.random.default_rng(0).uniform(-0.5, 0.5, 50)
    for scheme in ("liouvillian", "sigma"):
        result = interpolate(Sampled(grid, liquid(grid, 1)), ONE_SITE, mu=0, scheme=scheme)
        assert_allclose(result.at(x).self_energy([0.2]).ravel(), liquid(x, 1), atol=1e-6)


def test_interpolation_is_exact_for_cubics_and_keeps_a_gap_clean():
    rng = np.random.default_rng(1)
    grid, x = np.sort(rng.uniform(-6, 6, 300)), np.linspace(-4, 4, 500)
    assert_allclose(cubic(grid, grid[:, None, None] ** 3, x).ravel(), x**3, atol=1e-10)
    u, grid = random_unitary(rng, 4), uniform(301)
    values = smoothly(grid, (u * np.transpose(gapped(grid))[:, None]) @ u.conj().T, x)
    assert largest_im(values) < 1e-14
    assert largest_im(-values[np.abs(x) < 0.7]) < 1e-14


@pytest.mark.parametrize("scale", [1e-2, 1e-4])
@pytest.mark.parametrize("strength", [1, 100])
def test_z_is_right_for_a_small_coherence_scale(scale, strength):
    grid = logarithmic(800)
    sigma = Sampled(grid, liquid(grid, 0) + strength * liquid(grid, 0, scale))
    contour = interpolate(sigma, ONE_SITE, mu=0.3, scheme="sigma").contour(kmesh=16)
    assert_allclose(contour.Z, [1 / (2 + strength)] * 2, rtol=0.015)


def test_the_range_for_z_lies_above_noise():
    grid = logarithmic(800)
    noisy = liquid(grid, 0) + 1e-4 * np.random.default_rng(2).normal(size=len(grid))
    assert 0.01 < linear_range(grid, noisy[None, :, None, None]) < 0.1


def test_nrg_keeps_its_values_and_has_the_z_of_its_plateau():
    stored = reference.read(reference.public("nrg_bethe.h5"), "Sigma_w/imp")
    sigma = Sampled(stored["mesh"]["points"], stored["data"])
    result = interpolate(sigma, ONE_SITE, mu=0.6, scheme="sigma")
    assert result.report.repair is None
    assert_allclose(result.contour(kmesh=16).Z, [1 / 2.416] * 2, rtol=0.01)


def test_a_dip_is_filled_and_reported_and_leaves_no_false_arcs():
    grid = hyperbolic(300)
    sigma = [Sampled(grid, part) for part in warm_with_dip(grid)]
    with pytest.warns(LiouvillianWarning, match=r"reached \+0.27 from w = -0.0\d+ to 0.0\d+"):
        result = interpolate(sigma, PLAQUETTE, basis=MOMENTA, mu=-0.5, broadening=0.03, w=[0.0])
    assert result.report.noncausal_weight < 1e-3
    assert "changed Sigma by 0." in result.report.repair
    assert distance(result, solved(warm, PLAQUETTE, grid)) < 0.02


def test_the_repair_is_analytic_and_the_same_in_any_basis():
    grid, u = uniform(2401), random_unitary(np.random.default_rng(3), 6)
    # Beside the four channels, one with a gap and one with no self-energy.
    channels = np.transpose([*warm(grid, 0.06), gapped(grid)[0], 0 * grid])
    diagonal = channels[:, None] * np.eye(6)
    (found,), (dip,) = repaired(grid, diagonal[None])
    (turned,), _ = repaired(grid, (u @ diagonal @ u.conj().T)[None])
    assert_allclose(turned, u @ found @ u.conj().T, atol=1e-10)

    change = found - diagonal
    added = change[:, 3, 3].copy()
    change[:, 3, 3] = 0
    assert_allclose(change, 0, atol=1e-14)
    assert -found[np.abs(grid) < 0.5, 3, 3].imag.max() > 0.25 * dip.damping
    assert_allclose(added.real, CauchyTransform(grid)(-added.imag / np.pi).real, atol=2e-3)
    (mirrored,), _ = repaired(grid, -diagonal[None, ::-1].conj())
    assert_allclose(mirrored, -found[::-1].conj(), atol=1e-10)


@pytest.mark.parametrize("model", [cold, gapped, warm])
@pytest.mark.parametrize("grid", [uniform(600), uniform(601), logarithmic(300)], ids=len)
def test_causal_input_is_left_as_it_is(model, grid):
    data = np.array(model(grid))[..., None, None]
    found, dips = repaired(grid, data)
    assert not dips
    assert_array_equal(found, data)


def test_edges_that_blow_up_are_to_be_cut_and_that_works():
    w = np.linspace(-15, 15, 1001)
    sigma = 1.8 + sum(1.62 / (w - e + 0.2j) for e in (-2, 2))
    sigma -= 110 * (w / 15) ** 7 + 35j * (w / 15) ** 12
    with pytest.warns(
        LiouvillianWarning, match=r"cut the edges off, and keep w from \S+ to \S+$"
    ) as seen:
        interpolate(Sampled(w, sigma), ONE_SITE, mu=1.8, eta=0.2)
    kept = np.abs(w) <= float(str(seen[0].message).split()[-1])
    result = interpolate(Sampled(w[kept], sigma[kept]), ONE_SITE, mu=1.8, eta=0.2)
    assert_allclose(result.coefficients().t.ravel()[0] ** 2, 3.24, rtol=0.1)


def test_poles_at_a_tiny_eta_need_no_samples(monkeypatch):
    poles, k = random_poles(np.random.default_rng(4), 2, 12), mesh(24)

    def found(eta):
        options = {"w": np.linspace(-3, 3, 31), "broadening": 0.2, "expansion": LogChain()}
        with tolerating("symmetr"):
            return interpolate(poles, DIMER, mu=0, eta=eta, **options)

    assert found(1e-6).report.rebuild_error < 1e-8
    sampled = found(0.02)
    monkeypatch.setattr(log_chain, "_MANY_SAMPLES", 0)
    assert reference.distance(spectral(found(0.02).green(k)), spectral(sampled.green(k))) < 0.03


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_expansion_shows_its_progress(monkeypatch, terminal):
    stream, clock = io.StringIO(), itertools.count()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(log_chain, "monotonic", lambda: next(clock))
    assert list(log_chain._with_progress(range(3), 3)) == [0, 1, 2]
    assert not stream.getvalue()
    assert list(log_chain._with_progress(range(30), 30)) == list(range(30))
    if terminal:
        assert "4/30" in stream.getvalue()
    else:
        assert stream.getvalue() == "expanding into 30 levels takes about 26 s more\n"
