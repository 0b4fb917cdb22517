"""Spectra, paths, maps, rays and sums over the zone, against dense algebra and closed forms."""

import numpy as np
import pytest
from scipy.special import ellipk

import models
from models import CHAIN, PLAQUETTE, square
from triqs_liouvillian import (
    CDMFT,
    DCA,
    InputError,
    Lattice,
    LiouvillianWarning,
    Poles,
    interpolate,
)

W, ETA, MU = np.linspace(-6, 6, 25), 0.3, 0.4
TRIANGULAR = np.array([(1, 0), (0.5, np.sqrt(0.75))])
FCC, BCC = (1 - np.eye(3)) / 2, (1 - 2 * np.eye(3)) / 2


def free(lattice, eta=ETA, w=W, mu=MU):
    site = CDMFT(lattice, np.eye(lattice.ndim, dtype=int))
    return interpolate(Poles([], np.zeros((lattice.n_orbitals, 0))), site, mu=mu, eta=eta, w=w)


def on(units):
    steps = np.eye(len(units), dtype=int)
    return free(Lattice(units, {tuple(s * r): -1 for r in steps for s in (1, -1)}))


def cartesian(result, k):
    return 2 * np.pi * k @ np.linalg.inv(result.lattice.units).T


def random_case(seed, ndim, m=2):
    """A result, and Sigma, G and M at any k by dense algebra."""
    rng = np.random.default_rng(seed)
    lattice, poles = models.random_lattice(rng, ndim, m), models.random_poles(rng, 2 * m, 9)
    cluster = CDMFT(lattice, np.diag([2, 1, 1][:ndim]))
    result = interpolate(poles, cluster, mu=MU, eta=ETA, w=W, scheme="sigma")

    def dense(k, w=W):
        z = np.atleast_1d(w) + 1j * ETA
        sigma = np.array([models.periodized(poles(z), cluster.sites, point) for point in k])
        atomic = (z + MU)[:, None, None] * np.eye(m) - sigma
        green = np.linalg.inv(atomic - lattice.fourier(k)[:, None])
        return sigma, green, np.linalg.inv(atomic - lattice.hoppings[(0,) * ndim])

    return result, dense


def trace(a):
    return np.trace(a, axis1=-2, axis2=-1)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_every_quantity_matches_dense_algebra(ndim):
    result, dense = random_case(ndim, ndim)
    k = result.path(n_k=9).k
    sigma, green, cumulant = dense(k)
    by_orbital = -np.einsum("kwaa->kwa", green).imag / np.pi
    assert result.spectral_function(k, summed=False) == pytest.approx(by_orbital)
    assert result.spectral_function(k, orbitals=1) == pytest.approx(by_orbital[..., 1])
    assert result.cumulant(k) == pytest.approx(cumulant)
    assert result.edc(k[3]) == pytest.approx(by_orbital[3].sum(axis=-1))
    expected = {
        "spectral": -trace(green).imag / np.pi,
        "self_energy": -trace(sigma).imag,
        "cumulant": -trace(cumulant).imag / np.pi,
        "re_green": trace(green).real,
        "re_self_energy": trace(sigma).real,
    }
    for quantity, values in expected.items():
        assert result.path(quantity=quantity, n_k=9).values == pytest.approx(values)
        assert result.mdc(w=W[7], quantity=quantity, n_k=9).values == pytest.approx(values[:, 7])

    local = dense(models.mesh(*[4] * ndim))[1].mean(axis=0)
    assert result.local_green(4) == pytest.approx(local)
    assert result.dos(4) == pytest.approx(-trace(local).imag / np.pi)
    assert result.dos(4, summed=False)[:, 1] == pytest.approx(-local[:, 1, 1].imag / np.pi)


def test_nambu_shows_the_particles():
    site = CDMFT(CHAIN, [(1,)], nambu=True)
    result = interpolate(Poles([], np.zeros((2, 0)), [[0, 1], [1, 0]]), site, mu=MU, eta=ETA, w=W)
    z, xi = W + 1j * ETA, -2 * np.cos(0.4 * np.pi) - MU
    for orbitals, sign in ((None, 1), (1, -1)):
        bcs = -((z + sign * xi) / (z**2 - xi**2 - 1)).imag / np.pi
        assert result.edc([0.2], orbitals=orbitals) == pytest.approx(bcs)


def test_orbitals_go_by_name_too():
    lattice = Lattice([(1,)], {(0,): np.diag([0, 1, 2])}, orbital_names=["s", "p", "p"])
    assert free(lattice).edc("G", orbitals="p") == pytest.approx(
        free(lattice).edc("G", orbitals=[1, 2])
    )


def test_the_default_mesh_gives_the_closed_forms():
    z = W + MU + 0.05j
    chain = 1 / (np.sqrt(z - 2) * np.sqrt(z + 2))
    assert free(CHAIN, eta=0.05).local_green()[:, 0, 0] == pytest.approx(chain, rel=1e-3)
    outside = free(square(), eta=1e-9, w=[4.5, 6], mu=0)
    exact = 2 * ellipk(16 / outside.w**2) / (np.pi * outside.w)
    assert outside.local_green()[:, 0, 0] == pytest.approx(exact)
    ky = (np.arange(4000) + 0.5) * np.pi / 4000
    shifted = (W + MU + 0.1j)[:, None] + 2 * np.cos(ky)
    exact = -(1 / (np.sqrt(shifted - 2) * np.sqrt(shifted + 2))).imag.mean(axis=1) / np.pi
    assert free(square(), eta=0.1).dos() == pytest.approx(exact, rel=5e-3)


def test_a_sum_that_does_not_settle_is_a_doubt():
    with pytest.warns(LiouvillianWarning, match="not converged"):
        free(CHAIN, eta=1e-6, w=[0.1, 0.7]).dos()


@pytest.mark.parametrize("name", ["path", "zone_map", "dos"])
@pytest.mark.filterwarnings("ignore:.*which is full")
def test_peaks_without_width_are_a_doubt(name):
    with pytest.warns(LiouvillianWarning, match="no width"):
        getattr(free(square(), eta=0, w=[0.1, 0.7]), name)()
    getattr(free(square(), eta=0, w=[0.1, 0.7], mu=5), name)()  # where no band is


@pytest.mark.parametrize(
    ("units", "labels", "lengths"),
    [
        ([[2]], "ΓX", [1 / 2]),
        (np.eye(2), "ΓXMΓ", [1, 1, 2**0.5]),
        ([(1, 0), (3, 1)], "ΓXMΓ", [1, 1, 2**0.5]),
        ([(0, 2), (1, 0)], "ΓXSYΓS", [1, 1 / 2, 1, 1 / 2, 1.25**0.5]),
        (TRIANGULAR, "ΓMKΓ", [2 / 3**0.5, 2 / 3, 4 / 3]),
        (TRIANGULAR * [-1, 1] * [[-1], [1]], "ΓMKΓ", [2 / 3**0.5, 2 / 3, 4 / 3]),
        (np.eye(3), "ΓXMΓRX", [1, 1, 2**0.5, 3**0.5, 2**0.5]),
        (FCC, "ΓXWKΓL", [2, 1, 0.5**0.5, 4.5**0.5, 3**0.5]),
        (BCC, "ΓHNΓPH", [2, 2**0.5, 2**0.5, 3**0.5, 3**0.5]),
    ],
)
def test_default_paths_have_their_textbook_lengths(units, labels, lengths):
    result = on(units)
    cut = result.path(n_k=200)
    assert cut.labels == tuple(labels)
    assert np.diff(cut.ticks) / np.pi == pytest.approx(lengths)
    steps = np.linalg.norm(np.diff(cartesian(result, cut.k), axis=0), axis=1)
    assert np.diff(cut.distance) == pytest.approx(steps)
    assert steps.max() < 1.1 * steps.min()
    assert np.isin(cut.ticks, cut.distance).all()


def test_the_honeycombs_dirac_point_is_called_k():
    a = np.array([[0, -1], [0, 0]])
    hoppings = {(0, 0): a + a.T, (-1, 0): a, (1, 0): a.T, (0, -1): a, (0, 1): a.T}
    lattice = Lattice(TRIANGULAR, hoppings)
    assert np.abs(lattice.fourier(free(lattice).path("K K'", n_k=2).k)).max() < 1e-12


def test_the_users_own_points():
    result = on([(1, 0), (0.3, 1.4)])
    assert result.path().labels == ("Γ", "(1/2, 0)", "(1/2, 1/2)", "Γ")
    cut = result.path(["G", ["N", [0.25, 0.25]], (0.5, 0.123)])
    assert cut.labels == ("Γ", "N", "(1/2, 0.123)")
    assert cut.k[np.isin(cut.distance, cut.ticks)].tolist() == [[0, 0], [0.25, 0.25], [0.5, 0.123]]
    assert result.path({"A": (0, 0), "B": (1, 0)}).labels == ("A", "B")


def test_names_mean_the_same_momenta_on_an_enlarged_cell():
    cluster = CDMFT(square(1, -0.3), PLAQUETTE, cell=[(1, 1), (1, -1)])
    folded = interpolate(Poles([], np.zeros((4, 0))), cluster, mu=MU, eta=ETA, w=W)
    plain = free(square(1, -0.3))
    k = plain.path(n_k=20).k
    assert folded.unfolded().path(n_k=20).values == pytest.approx(plain.path(n_k=20).values)
    both = plain.spectral_function(k) + plain.spectral_function(k + 0.5)
    assert folded.path(n_k=20).values == pytest.approx(both)


@pytest.mark.parametrize(("ndim", "options"), [(2, {}), (3, {"normal": [2, -1, 3]})])
def test_a_map_lies_on_a_true_plane(ndim, options):
    result, dense = random_case(5, ndim)
    center = np.array([0.1, 0.2, 0.3][:ndim])
    found = result.zone_map(0.37, center=center, n_k=7, **options)
    k = found.k.reshape(-1, ndim)
    assert found.values.ravel() == pytest.approx(models.spectral(dense(k, 0.37)[1])[:, 0])
    xy = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    true = cartesian(result, k)
    assert np.linalg.norm(xy - xy[3], axis=1) == pytest.approx(
        np.linalg.norm(true - true[3], axis=1)
    )
    assert k.mean(axis=0) == pytest.approx(center)
    normal = np.array(options.get("normal", [0, 0]))
    assert (k - center) @ normal == pytest.approx(0, abs=1e-12)

    x, y = found.outline.T
    spacing = np.linalg.norm(normal @ result.lattice.units) or 1
    area = 4 * np.pi**2 * spacing / abs(np.linalg.det(result.lattice.units))
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(area)


def test_the_zones_true_shape():
    assert np.linalg.norm(on(TRIANGULAR).zone_map(n_k=2).outline, axis=1) == pytest.approx(
        np.full(6, 4 * np.pi / 3)
    )
    assert cartesian(on(FCC), on(FCC).zone_map(n_k=3).k)[..., 2] == pytest.approx(0, abs=1e-12)
    quarter = on(np.eye(2)).zone_map(quadrant=True, n_k=3)
    assert quarter.x == pytest.approx([0, np.pi / 2, np.pi])


def test_non_causal_points_are_marked():
    patches = [Poles([0.0], [[c]]) for c in (0.1, 2, 2, 0.1)]
    with pytest.warns(LiouvillianWarning, match="not causal"):
        result = interpolate(patches, DCA(square(), "star"), mu=0, eta=ETA, w=W, scheme="sigma")
    for found in (result.path(quantity="self_energy"), result.zone_map(quantity="self_energy")):
        assert (found.causal == (found.values >= 0)).all()
        assert 0 < found.causal.mean() < 1


@pytest.mark.parametrize("eta", [0.2, 1e-4])
def test_rays_find_the_free_peak_however_narrow(eta):
    result = free(square(1, -0.3), eta=eta, mu=-0.8)
    found = result.ray_maxima(angles=[0, 20, 45, 200])
    assert found.values == pytest.approx(1 / (np.pi * eta), rel=1e-5)
    assert result.lattice.fourier(found.k).real == pytest.approx(-0.8, abs=1e-5)
    x, y = (found.k - 0.5).T
    assert np.degrees(np.arctan2(y, x)) % 360 == pytest.approx(found.angle)


@pytest.mark.filterwarnings("ignore:.*which is full")
def test_rays_end_on_the_edge_of_the_zone():
    steps = [(1, 0), (0, 1), (1, -1)]
    lattice = Lattice(TRIANGULAR, {(s * x, s * y): -1 for x, y in steps for s in (1, -1)})
    result = free(lattice, mu=5)  # above the band, so that A grows outwards
    k = cartesian(result, result.ray_maxima(angles=[0, 30]).k)
    assert np.linalg.norm(k, axis=1) / np.pi == pytest.approx([4 / 3, 2 / 3**0.5], rel=1e-5)


def test_blocks_answer_by_name():
    sigma = {"up": Poles([1], [[1]]), "down": Poles([-1], [[1]])}
    both = interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=0, eta=ETA, w=W)
    z = W + 1j * ETA
    assert both.cumulant([0.1])["down"].ravel() == pytest.approx(1 / (z - 1 / (z + 1)))
    assert both.spectral_function([0])["up"][0] == pytest.approx(both["up"].edc("G"))
    assert both.dos()["up"] == pytest.approx(both.dos()["down"][::-1])
    assert both.local_green(8)["up"] == pytest.approx(both["up"].local_green(8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.path("G K"), "which this lattice lacks"),
        (lambda r: r.path(["G"]), "two or more"),
        (lambda r: r.path(3), "two or more"),
        (lambda r: r.path("G X X"), "twice in a row"),
        (lambda r: r.path(["G", [0.1, 0.2, 0.3]]), "2 reduced"),
        (lambda r: r.path(quantity="self-energy"), "did you mean 'self_energy'"),
        (lambda r: r.path(n_k=1), "n_k"),
        (lambda r: r.edc([[0, 0], [0.5, 0]]), "a point is"),
        (lambda r: r.edc("X", orbitals=1), "from 0 to 0"),
        (lambda r: r.edc("X", orbitals="d"), "give its index"),
        (lambda r: r.zone_map([0, 1]), "give one"),
        (lambda r: r.zone_map(n_k=10**6), "limit"),
        (lambda r: r.ray_maxima(angles=[]), "angles"),
        (lambda r: r.matsubara(10, 4).dos(), "real frequencies"),
        (lambda r: free(CHAIN).zone_map(), "1D"),
        (lambda r: on(FCC).zone_map(normal=[0, 0, 0]), "lattice vector"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(free(square()))
