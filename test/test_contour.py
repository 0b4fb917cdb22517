"""The contour of Re G(k, 0) and the Luttinger count, against closed forms."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy.integrate import quad
from scipy.linalg import block_diag

import models
from models import CHAIN, PLAQUETTE, square, square_hoppings, tolerating
from triqs_liouvillian import (
    CDMFT,
    ContinuedFraction,
    InputError,
    Lattice,
    LatticeFraction,
    LiouvillianWarning,
    Matsubara,
    Poles,
    Sampled,
    interpolate,
)

W = np.linspace(-2, 2, 5)
MU, DELTA = -0.3, 0.4


def local(lattice, mu, sigma=None, eta=0.05, **options):
    """Electrons with a local self-energy, or with none."""
    sigma = sigma or Poles([], np.zeros((lattice.n_orbitals, 0)))
    site = CDMFT(lattice, np.eye(lattice.ndim, dtype=int))
    return interpolate(sigma, site, mu=mu, eta=eta, w=W, **options)


def band(lattice, k):
    return lattice.fourier(k)[:, 0, 0].real


def square_filling(mu, ty=1.0):
    """The share of the zone where -2 cos kx - 2 ty cos ky < mu."""

    def filled(y):
        return np.arccos(np.clip(-mu / 2 - ty * np.cos(y), -1, 1)) / np.pi**2

    return quad(filled, 0, np.pi, limit=200, epsabs=1e-9)[0]


def verret(eta, unit=1.0, delta=DELTA):
    """Sigma = Delta^2 / (z - xi(k + (pi, pi)))."""
    shifted = square_hoppings(-unit, -0.3 * unit, 0.2 * unit) | {(0, 0): -MU * unit}
    sigma, lattice = (
        LatticeFraction([shifted], [delta * unit]),
        square(unit, -0.3 * unit, 0.2 * unit),
    )
    return interpolate(sigma, lattice, mu=MU * unit, eta=eta * unit, w=W * unit)


def verret_on_cluster(eta):
    """The cluster holds no third neighbours, so its Sigma comes back without t''."""
    sites = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    shifted = square_hoppings(-1, -0.3) | {(0, 0): -MU}
    e = [[shifted[tuple(b - a)] for b in sites] for a in sites]
    cluster = CDMFT(square(1, -0.3, 0.2), PLAQUETTE, average="link")
    return interpolate(ContinuedFraction([e], [DELTA * np.eye(4)]), cluster, mu=MU, eta=eta, w=W)


def xi_and_shifted(t2, k):
    return band(square(1, -0.3, 0.2), k) - MU, band(square(1, -0.3, t2), k + 0.5) - MU


@pytest.mark.parametrize("mu", [-3.5, -1, 0, 0.7])
def test_free_electrons_have_their_fermi_surface_and_density(mu):
    result = local(square(), mu)
    contour = result.contour()
    assert band(result.lattice, contour.k) == pytest.approx(mu, abs=1e-8)
    assert set(contour.kind) == {"fermi"}
    assert contour.Z.tolist() == pytest.approx(np.ones(len(contour.k)), abs=1e-8)
    assert contour.scattering == pytest.approx(0, abs=1e-12)
    assert contour.area == pytest.approx(square_filling(mu), abs=3e-5)
    assert result.luttinger_count() == pytest.approx(square_filling(mu), abs=3e-5)
    assert result.density() == pytest.approx(square_filling(mu), abs=3e-3)


def test_a_pocket_across_the_zone_boundary_is_one_closed_curve():
    (arc,) = local(square(), 2.0).contour().arcs
    assert arc.k[0] == pytest.approx(arc.k[-1])
    assert np.abs(np.diff(arc.k, axis=0)).max() < 1.01 / 256
    x, y = arc.k.T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(1 - square_filling(2), 1e-3)


@pytest.mark.parametrize("ty", [0, 0.2])
def test_open_sheets_wind_round_the_zone(ty):
    hoppings = {(1, 0): -1, (-1, 0): -1, (0, 1): -ty, (0, -1): -ty}
    contour = local(Lattice([(1, 0), (0.4, 2)], hoppings), 0.5).contour()
    assert len(contour.arcs) == 2
    for arc in contour.arcs:
        assert np.abs(arc.k[-1] - arc.k[0]) == pytest.approx([0, 1])
    assert contour.area == pytest.approx(square_filling(0.5, ty), abs=1e-5)


@pytest.mark.parametrize(("mu", "area"), [(-5, 0), (5, 1)])
def test_a_band_insulator_has_no_contour(mu, area):
    with tolerating("the whole band"):
        contour = local(square(), mu).contour(16)
    assert (contour.arcs, contour.k.shape, contour.area) == ((), (0, 2), area)


def test_one_dimension_has_fermi_points():
    contour = local(CHAIN, -1.0).contour()
    assert np.sort(contour.k[:, 0]) == pytest.approx([-1 / 6, 1 / 6])
    assert contour.area == pytest.approx(1 / 3)


def test_three_dimensions_have_a_volume_and_a_contour_in_each_plane():
    hoppings = {tuple(s * r): -1 for r in np.eye(3, dtype=int) for s in (1, -1)}
    result = local(Lattice(np.eye(3), hoppings), -1.0)
    z = (np.arange(60) + 0.5) * np.pi / 60
    volume = np.mean([square_filling(-1 + 2 * np.cos(kz)) for kz in z])
    assert result.luttinger_count() == pytest.approx(volume, abs=5e-4)
    assert result.contour(center=[0, 0, 0.5]).area == pytest.approx(square_filling(-3), abs=3e-5)
    tilted = result.contour(64, normal=[1, 2, 1])
    assert tilted.k @ [1, 2, 1] == pytest.approx(0, abs=1e-12)
    assert band(result.lattice, tilted.k) == pytest.approx(-1, abs=1e-8)


@pytest.mark.parametrize(("make", "t2"), [(verret, 0.2), (verret_on_cluster, 0)])
def test_the_toy_model_has_its_pockets_and_its_luttinger_line(make, t2):
    result = make(1e-6)
    contour = result.contour()
    xi, shifted = xi_and_shifted(t2, contour.k)
    fermi = contour.kind == "fermi"
    assert (xi * shifted)[fermi] == pytest.approx(DELTA**2, abs=1e-7)
    assert contour.Z[fermi] == pytest.approx(1 / (1 + DELTA**2 / shifted[fermi] ** 2), rel=1e-5)
    assert shifted[~fermi] == pytest.approx(0, abs=1e-8)
    assert (contour.Z[~fermi] < 0).all()

    # Every curve is of one kind, and a hole pocket lies on each diagonal.
    assert all(np.allclose(np.sin(np.pi * (arc.k[0] - arc.k[-1])), 0) for arc in contour.arcs)
    pockets = [arc.k for arc in contour.arcs if arc.kind == "fermi"]
    for node in [(x, y) for x in (0.25, -0.25) for y in (0.25, -0.25)]:
        xi, shifted = xi_and_shifted(t2, np.array([node]))
        assert xi > 0 and xi * shifted > DELTA**2  # both bands are empty there
        assert any(Path(k - np.rint(k.mean(axis=0) - node)).contains_point(node) for k in pockets)
    assert [arc.kind for arc in contour.arcs].count("luttinger") == 1

    xi, shifted = xi_and_shifted(t2, models.mesh(601, 601))
    assert contour.area == pytest.approx(np.mean(DELTA**2 / shifted > xi), abs=3e-4)


@pytest.mark.parametrize(("make", "t2"), [(verret, 0.2), (verret_on_cluster, 0)])
def test_at_finite_eta_the_arcs_follow_the_closed_form(make, t2):
    result = make(0.1)
    contour = result.contour()
    xi, shifted = xi_and_shifted(t2, contour.k)
    sigma = DELTA**2 / (0.1j - shifted)
    slope = 1 + (sigma**2).real / DELTA**2
    assert xi + sigma.real == pytest.approx(0, abs=1e-8)
    assert np.reciprocal(contour.Z) == pytest.approx(slope, abs=1e-4)
    assert contour.scattering == pytest.approx(-sigma.imag)
    assert (contour.kind == np.where(slope > 0, "fermi", "luttinger")).all()
    # The broadened zero lies within eta of the true one.
    luttinger = contour.kind == "luttinger"
    assert 0 < np.abs(shifted[luttinger]).max() < 0.1
    a = result.at(0).spectral_function(contour.k)[:, 0]
    assert a == pytest.approx(1 / (np.pi * (0.1 - sigma.imag)))
    assert not luttinger[a.argmax()]


def test_branches_that_hide_each_other_are_a_doubt():
    with pytest.warns(LiouvillianWarning, match="closer together"):
        verret(1e-6, delta=0.05).contour()


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_unit_of_energy_does_not_matter(unit):
    one, other = verret(0.1).contour(48), verret(0.1, unit=unit).contour(48)
    assert other.k == pytest.approx(one.k, abs=1e-8)
    assert np.reciprocal(other.Z) == pytest.approx(1 / one.Z, abs=1e-5)
    assert other.scattering == pytest.approx(unit * one.scattering)


def test_a_sampled_self_energy_gives_its_slope_and_rate():
    w = np.linspace(-30, 30, 3000)  # without w = 0
    sigma = Sampled(w, 0.25 / (w + 0.4j))
    result = interpolate(sigma, CDMFT(square(), np.eye(2, dtype=int)), mu=-1, scheme="sigma")
    contour = result.contour(32)
    over_range, at_zero = (1 - 1 / c.Z for c in (contour, result.contour(32, step=1e-3)))
    assert over_range == pytest.approx(0.25 / 0.16, rel=0.02)
    assert at_zero == pytest.approx(0.25 / 0.16, rel=1e-4)
    assert contour.scattering == pytest.approx(0.25 / 0.4, rel=1e-5)


def test_several_bands_are_found_in_any_basis_even_if_degenerate():
    u = models.random_unitary(np.random.default_rng(0), 3)
    hoppings = {r: u @ np.diag([t, t, -t / 2]) @ u.conj().T for r, t in square_hoppings(1).items()}
    couplings = u @ np.kron(np.diag([1.0, 1.0, 2.0]), [1, 1])
    result = local(Lattice(np.eye(2), hoppings), -1.0, Poles([-2, 2] * 3, couplings), eta=1e-5)
    contour = result.contour(96)
    heavy = np.isclose(band(square(), contour.k), 2, atol=1e-6)
    assert heavy.any()
    assert band(square(), contour.k[~heavy]) == pytest.approx(-1, abs=1e-7)
    assert np.reciprocal(contour.Z) == pytest.approx(np.where(heavy, 3, 1.5), rel=1e-5)
    assert contour.area == pytest.approx(2 * square_filling(-1) + 1 - square_filling(2), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_count_is_that_of_the_eigenvalues_of_re_g(seed):
    rng = np.random.default_rng(seed)
    result = local(models.random_lattice(rng, 2, 2), 0.2, models.random_poles(rng, 2, 5), eta=0.2)

    def levels(k):
        g = result.at(0).green(k)[:, 0]
        return np.linalg.eigvalsh(g + g.conj().swapaxes(1, 2))

    contour = result.contour(96)
    assert np.abs(levels(contour.k)).min(axis=1).max() < 1e-7
    assert contour.area == pytest.approx(
        (levels(models.mesh(199, 199)) > 0).sum() / 199**2, abs=2e-3
    )


def test_a_superconductor_has_a_luttinger_surface_where_the_metal_had_its_fermi_surface():
    site = CDMFT(square(), np.eye(2, dtype=int), nambu=True)
    gap = Poles([], np.zeros((2, 0)), [[0, 0.5], [0.5, 0]])
    contour = interpolate(gap, site, mu=-1, eta=0.01, w=W).contour(128)
    assert band(square(), contour.k) == pytest.approx(-1, abs=1e-7)
    assert set(contour.kind) == {"luttinger"}
    assert contour.area == pytest.approx(square_filling(-1), abs=1e-4)


def test_the_mott_chain_has_luttinger_points_at_half_pi():
    contour = models.default_result("chain_4").contour()
    assert np.abs(contour.k[:, 0]) == pytest.approx([0.25, 0.25], abs=1e-3)
    assert set(contour.kind) == {"luttinger"}


def test_the_doped_dca_has_fermi_arcs_at_the_nodes_and_luttinger_arcs_at_the_antinodes():
    contour = models.default_result("dca_star_doped").contour(96)
    assert sorted(arc.kind for arc in contour.arcs) == ["fermi"] * 4 + ["luttinger"] * 4
    off_diagonal = np.abs(np.diff(np.abs(contour.k - np.rint(contour.k)), axis=1))[:, 0]
    assert contour.kind[off_diagonal.argmin()] == "fermi"
    assert contour.kind[off_diagonal.argmax()] == "luttinger"


def test_a_patch_border_is_neither_pole_nor_zero():
    result = models.from_samples("dca_star_doped", scheme="none")
    contour = result.contour(96)
    jump = contour.kind == "jump"
    re_inverse = np.abs((1 / result.at(0).green(contour.k)).real.ravel())
    assert re_inverse[~jump].max() < 1e-7 < re_inverse[jump].min()
    assert (np.isnan(contour.Z) == jump).all()


def test_a_flat_band_at_the_fermi_level_is_a_doubt():
    hoppings = {r: block_diag(t, 0) for r, t in square_hoppings(1).items()}
    with pytest.warns(LiouvillianWarning, match="flat band"):
        assert local(Lattice(np.eye(2), hoppings), 0).luttinger_count(32) == pytest.approx(
            0.5, 1e-2
        )


def test_blocks_add_their_counts():
    none, site = Poles([], np.zeros((1, 0))), CDMFT(CHAIN, [(1,)])
    both = interpolate({"a": none, "b": none}, site, mu={"a": -1, "b": 0}, eta=0.1, w=W)
    assert both.luttinger_count() == pytest.approx(1 / 3 + 1 / 2, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kmesh": 2}, "4 points"), ({"step": 0}, "step"), ({"normal": [0, 0, 1]}, "is 2D")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        local(square(), 0.3).contour(**options)


def test_matsubara_input_has_no_contour():
    sigma = Matsubara(10, 1 / (1j * np.pi * np.arange(1, 64, 2) / 10))
    with pytest.raises(InputError, match="analytically"):
        interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=0, scheme="sigma").contour()
