"""The consensus of two schemes, and the expected error of any result."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Barrier

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter1d

import models
import reference
from exact_models import Case
from models import CHAIN, PLAQUETTE, mesh, periodized, square
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    ContinuedFraction,
    FourierSeries,
    Gaussian,
    InputError,
    Lattice,
    LatticeFraction,
    LiouvillianWarning,
    LogChain,
    Matsubara,
    Poles,
    interpolate,
    load,
    plot,
    save,
)

W = np.linspace(-8, 8, 161)
OPTIONS = {"mu": 2.2, "eta": 0.2, "w": W}
K = np.array([[0.03], [0.21], [0.25], [0.44]])
K2 = np.array([[0.03, 0.4], [0.21, 0.33], [0.5, 0.1]])
ZONE = mesh(120) + 0.002
NEEL = [(1, 1), (1, -1)]
#: One level of the fraction on two sites: t = 2, and e hops by 1.5.
DIMER = Poles([-1.5, 1.5], np.sqrt(2) * np.array([[1, 1], [-1, 1]]), static=2)


def dimer(scheme="consensus", average="site", **options):
    cluster = CDMFT(CHAIN, [(2,)], average=average)
    return interpolate(DIMER, cluster, scheme=scheme, **{**OPTIONS, **options})


def by_hand(k, z, mu=OPTIONS["mu"]):
    """G of the dimer, (n_k, n_z): on the superlattice, with the link average, and made local."""
    band, found = -2 * np.cos(2 * np.pi * k), []
    inverse = (z + mu)[:, None, None] * np.eye(2) - DIMER(z)
    for q in k[:, 0]:
        hop = -1 - np.exp(-4j * np.pi * q)
        green = np.linalg.inv(inverse - np.array([[0, hop], [np.conj(hop), 0]]))
        found.append(periodized(green, [[0], [1]], [q]).ravel())
    linked = 1 / (z + mu - band - 2 - 4 / (z + 1.5 * band))
    return np.array(found), linked, 1 / (1 / np.linalg.inv(inverse)[:, 0, 0] - band)


def spectra_by_hand(k, w, smoothed=lambda a: a):
    return [smoothed(-g.imag / np.pi) for g in by_hand(k, w + 0.2j)]


def terms(plain, linked, local, own=None, share=1 / 2):
    """The errors of the interpolation and of the cluster, and the mean spectrum."""
    mean = (plain + linked) / 2
    own = mean if own is None else own
    return np.maximum(abs(own - plain), abs(own - linked)), share * abs(plain - local), mean


def spread(terms_at, k):
    """Half of the first term at `k`, and all else as a share of the spectrum."""
    (here, _, weight), (first, second, everywhere) = terms_at(k), terms_at(ZONE)
    return here / 2 + weight * (first / 2 + second).sum(axis=0) / everywhere.sum(axis=0)


def error_by_hand(k, w, smoothed=lambda a: a):
    return spread(lambda k: terms(*spectra_by_hand(k, w, smoothed)), k)


def assert_same_error(found, expected):
    """To within what the package's few momenta leave of a mean over the zone."""
    assert reference.distance(found, expected) < 0.03


def local_poles(levels):
    """An atom's self-energy on each site, with its pole at that site's entry of `levels`."""
    return Poles(np.ravel(levels), 2 * np.eye(np.size(levels)), static=2)


def plaquette(scheme="consensus", **options):
    hops = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
    field = 0.4 * np.diag([1, -1, -1, 1]) * ("cell" in options)
    sigma = ContinuedFraction([0.7 * hops + field], [2 * np.eye(4)], 2 * np.eye(4) - field)
    return interpolate(sigma, CDMFT(square(), PLAQUETTE, **options), scheme=scheme, **OPTIONS)


def assert_is_mean(result, k):
    members = result.members()
    assert list(members) == ["green", "liouvillian"]
    assert_allclose(result.green(k), sum(m.green(k) for m in members.values()) / 2, atol=1e-12)


# The consensus


def test_the_consensus_is_the_mean_of_two_formulas_on_every_axis():
    result, points = dimer(), np.array([0.3 + 1j, -2 - 0.9j])
    for moved, z in [
        (result, W + 0.2j),
        (result.at([0.123, -3.0]), np.array([0.123, -3.0]) + 0.2j),
        (result.at(points), points + 0.2j),
        (result.matsubara(10, 4), 1j * np.pi * np.arange(-7, 8, 2) / 10),
    ]:
        assert_allclose(moved.green(K)[..., 0, 0], np.mean(by_hand(K, z)[:2], axis=0), atol=1e-10)
        assert_is_mean(moved, K)
    expected = np.mean(by_hand(K, W + 0.2j, mu=1)[:2], axis=0)
    assert_allclose(result.with_mu(1).green(K)[..., 0, 0], expected, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"broadening": Gaussian(0.3, levels=0)}, {"broadening": 0.1}, {"expansion": LogChain()}],
)
def test_the_members_are_the_results_of_their_schemes(options):
    result, alone = dimer(**options), [dimer("green", **options)]
    alone.append(dimer("liouvillian", "link", **options))
    for each, beta in [(lambda r: r, None), (lambda r: r.matsubara(40, 5), 40)]:
        with models.tolerating("extrapolated" if beta else "nothing"):
            assert_is_mean(each(result), K)
            for member, own in zip(result.members().values(), alone, strict=True):
                assert_allclose(each(member).green(K), each(own).green(K), atol=1e-10)
    assert alone[0].members() == {"green": alone[0]}


def test_the_consensus_is_causal_and_obeys_dysons_equation():
    rng = np.random.default_rng(0)
    lattice, k = models.random_lattice(rng, 2, 2), rng.random((20, 2))
    sigma, cluster = models.random_poles(rng, 4, 8), CDMFT(lattice, [(2, 0), (0, 1)])
    with models.tolerating("symmetr|order"):
        result = interpolate(sigma, cluster, scheme="consensus", **OPTIONS)
    assert result.report.causal
    assert models.largest_im(result.self_energy(k)) < 1e-10
    bare = (W + 0.2j + 2.2)[:, None, None] * np.eye(2) - lattice.fourier(k)[:, None]
    assert_allclose(np.linalg.inv(bare - result.self_energy(k)), result.green(k), atol=1e-10)


@pytest.mark.parametrize("expansion", [Chain(), LogChain()])
def test_the_consensus_is_stored_and_pickled(expansion, tmp_path):
    result = dimer(expansion=expansion)
    save(tmp_path / "result.h5", result)
    for again in load(tmp_path / "result.h5", "result"), pickle.loads(pickle.dumps(result)):
        assert again.report.scheme == "consensus"
        assert_allclose(again.green(K), result.green(K), atol=1e-12)
        assert_allclose(again.uncertainty(K), result.uncertainty(K), atol=1e-12)


def test_the_density_of_the_consensus_is_its_matsubara_sum():
    beta, k = 5, mesh(32)
    green = np.mean(by_hand(k, 1j * np.pi * (2 * np.arange(4000) + 1) / beta)[:2], axis=(0, 1))
    assert dimer().density(beta, kmesh=32) == pytest.approx(0.5 + 2 * green.real.sum() / beta, 5e-4)


def test_the_hartree_fock_term_of_the_consensus_is_self_consistent():
    result = dimer().hartree_fock({(0,): 4}, beta=5, kmesh=32)
    static = result.at([1e6j]).self_energy(K).real
    assert_allclose(static, 4 * result.density(5, kmesh=32), atol=1e-3)
    assert_is_mean(result, K)


def test_the_unfolded_consensus_is_the_mean_of_the_unfolded_schemes():
    alone = plaquette("green", cell=NEEL), plaquette("liouvillian", cell=NEEL, average="link")
    expected = sum(result.unfolded().green(K2) for result in alone) / 2
    assert_allclose(plaquette(cell=NEEL).unfolded().green(K2), expected, atol=1e-12)
    assert_is_mean(plaquette(cell=NEEL).unfolded(), K2)


def test_blocks_have_members_and_one_estimated_error():
    sigma = {"up": DIMER, "down": local_poles([0, 0])}
    both = interpolate(sigma, CDMFT(CHAIN, [(2,)]), scheme="consensus", **OPTIONS)
    green = both.members()["green"]["up"].green(K)[..., 0, 0]
    assert_allclose(green, by_hand(K, W + 0.2j)[0], atol=1e-10)
    assert_same_error(both.uncertainty(K)["up"], error_by_hand(K, W))
    assert both.estimated_error() == pytest.approx(dimer().estimated_error() / 2, rel=0.01)


def test_dca_has_no_consensus():
    with pytest.raises(InputError, match=r"CDMFT superlattice.*'liouvillian'"):
        interpolate(DIMER, DCA(CHAIN, [(2,)]), scheme="consensus", **OPTIONS)


def test_the_arcs_of_a_consensus_are_in_doubt():
    with pytest.warns(LiouvillianWarning, match="members"):
        dimer().contour(64)


# The estimate against its definition


@pytest.mark.parametrize(
    ("scheme", "average"),
    [(scheme, "site") for scheme in ("consensus", "liouvillian", "sigma", "cumulant", "green")]
    + [("liouvillian", "link"), ("liouvillian", "center")],
)
def test_the_uncertainty_of_each_scheme_is_the_formula(scheme, average):
    result = dimer(scheme, average)
    expected = spread(lambda k: terms(*spectra_by_hand(k, W), result.spectral_function(k)), K)
    assert_same_error(result.uncertainty(K), expected)


def test_the_error_bar_stays_open_where_the_schemes_agree_by_symmetry():
    case, k = Case("falicov_kimball_U4", "cdmft4"), [(1 / 3, 1 / 6)]
    result, at = solved(case)[0], np.linalg.norm(case.read("k") - k, axis=1).argmin()
    true = abs(case.smoothed(solved(case)[1] - case.read("A"))[at]).sum()
    first, second = (member.spectral_function(k) for member in result.members().values())
    assert abs(first - second).sum() / 2 < true / 5
    assert result.uncertainty(k, 0.1).sum() > true / 3


def test_the_site_average_is_held_against_the_link_average_of_a_sampled_input():
    site, link = (dimer("liouvillian", name, expansion=LogChain()) for name in ("site", "link"))

    def terms_at(k):
        plain, _, local = spectra_by_hand(k, W)
        return terms(plain, link.spectral_function(k), local, site.spectral_function(k))

    assert_same_error(site.uncertainty(K), spread(terms_at, K))
    green = dimer("green", expansion=LogChain())
    assert_allclose(green.uncertainty(K), link.uncertainty(K), atol=1e-10)


def test_the_uncertainty_in_dca_is_the_formula():
    result = interpolate(DIMER, DCA(CHAIN, [(2,)]), **OPTIONS)
    k, z = K[[0, 1, 3]], W + 0.2j
    atom = z + 2.2 - 2 - 4 / (z - np.array([[1.5], [-1.5]]))

    def terms_at(k):
        band, own = -2 * np.cos(2 * np.pi * k), result.spectral_function(k)
        inverses = np.where(band < 0, *atom), 2 / sum(1 / atom)
        plain, local = (-(1 / (inverse - band)).imag / np.pi for inverse in inverses)
        return terms(plain, own, local, own, share=1 / 4)

    assert_same_error(result.uncertainty(k), spread(terms_at, k))


def test_directions_without_hopping_do_not_change_the_estimate():
    stacked = Lattice(np.eye(2), {(1, 0): -1, (-1, 0): -1})
    result = interpolate(DIMER, CDMFT(stacked, [(2, 0), (0, 1)]), scheme="consensus", **OPTIONS)
    assert_same_error(result.uncertainty(np.c_[K, K]), error_by_hand(K, W))


@pytest.mark.parametrize("w_max", [None, 2.0])
def test_the_estimated_error_is_the_integral_of_the_uncertainty(w_max):
    def smoothed(a):
        return gaussian_filter1d(a, 3)

    k, inside = mesh(200), abs(W) <= (w_max or np.inf) + 1e-9
    weight = smoothed(dimer().spectral_function(k))[:, inside].sum()
    expected = error_by_hand(k, W, smoothed=smoothed)[:, inside].sum() / weight
    assert dimer().estimated_error(w_max, 0.3) == pytest.approx(expected, rel=0.01)


def test_the_grid_may_be_uneven_and_in_any_order():
    w = np.random.default_rng(0).permutation(np.sinh(np.linspace(-3, 3, 1500)))
    fine = np.linspace(-10, 10, 2001)
    expected = error_by_hand(K, fine, smoothed=lambda a: gaussian_filter1d(a, 30))
    expected = np.array([np.interp(w, fine, row) for row in expected])
    uneven = dimer(w=np.r_[w, w[:50]])
    assert_same_error(uneven.uncertainty(K, 0.3)[:, :-50], expected)
    assert uneven.estimated_error() == pytest.approx(dimer(w=fine).estimated_error(), rel=0.02)


def test_one_frequency_has_an_error():
    first, second, weight = terms(*spectra_by_hand(mesh(1000), np.array([2.0])))
    expected = (first + second).sum() / weight.sum()
    assert dimer().at(2.0).estimated_error(resolution=0.1) == pytest.approx(expected, rel=0.01)


def test_ranks_share_the_estimate():
    barrier, posted = Barrier(3, timeout=30), {}

    class Comm:
        size = 3

        def __init__(self, rank):
            self.rank = rank

        def allgather(self, value):
            posted[self.rank] = value
            barrier.wait()
            values = [posted[rank] for rank in range(3)]
            barrier.wait()
            return values

    result = dimer()
    expected = result.estimated_error(3, 0.2)
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda rank: result.estimated_error(3, 0.2, comm=Comm(rank)), range(3))
    assert_allclose(list(found), expected)


# A local self-energy


@pytest.mark.parametrize(
    ("cluster", "scheme", "form"),
    [
        (CDMFT(square(), PLAQUETTE), "consensus", "samples"),
        (CDMFT(square(), PLAQUETTE), "liouvillian", "gaussian"),
        (CDMFT(square(), PLAQUETTE), "sigma", "poles"),
        (DCA(square(), "star"), "liouvillian", "poles"),
        (DCA(square(), "star"), "cumulant", "samples"),
        (DCA(square(), "star", fast_weights="form_factors"), "none", "gaussian"),
    ],
)
def test_a_local_self_energy_has_no_error(cluster, scheme, form):
    sigma = Poles(np.repeat([-3, 0.5, 2], 4), np.tile(np.eye(4), 3), static=2)
    options = {"broadening": Gaussian(0.3)} if form == "gaussian" else {}
    if form == "samples":
        sigma = models.sampled(sigma, n_w=501)
    result = interpolate(sigma, cluster, scheme=scheme, **OPTIONS, **options)
    assert result.uncertainty(K2).max() < 1e-4


def test_a_local_self_energy_has_no_error_with_order_pairing_or_a_fock_term():
    neel = CDMFT(square(), PLAQUETTE, cell=NEEL)
    ordered = interpolate(local_poles([1, -1, -1, 1]), neel, scheme="consensus", **OPTIONS)
    gap = np.kron([[2, 0.3], [0.3, -2]], np.eye(2))
    pairs = Poles([1, 1, -1, -1], 2 * np.eye(4), static=gap)
    paired = interpolate(pairs, CDMFT(CHAIN, [(2,)], nambu=True), **OPTIONS)
    plain = interpolate(local_poles([0, 0]), CDMFT(CHAIN, [(2,)]), **OPTIONS)
    with models.tolerating("Hartree"):
        fock = plain.hartree_fock({(0,): 4, (1,): 0.5, (-1,): 0.5}, beta=5, kmesh=16)
    for result in ordered, ordered.unfolded(), paired, fock:
        assert result.estimated_error() < 1e-8


def test_a_static_part_that_was_replaced_does_not_count():
    hopping = Poles([0, 0], 2 * np.eye(2), static=[[2, 0.5], [0.5, 2]])
    result = interpolate(hopping, DCA(CHAIN, [(2,)]), **OPTIONS)
    assert result.estimated_error() > 0.1
    assert result.hartree_fock({(0,): 4}, beta=5, kmesh=16).estimated_error() < 1e-8


def test_a_cell_as_large_as_the_cluster_keeps_the_error_of_the_cluster():
    result = interpolate(DIMER, CDMFT(CHAIN, [(2,)], cell=[(2,)], symmetrize=False), **OPTIONS)
    result = result.unfolded()
    _, of_cluster, weight = terms(*spectra_by_hand(ZONE, W))
    assert result.estimated_error() == pytest.approx(of_cluster.sum() / weight.sum(), rel=0.02)


def test_a_model_is_exact_until_its_series_is_cut():
    model = LatticeFraction(e=[{(1,): 1.0, (-1,): 1.0}], t=[2.0])
    exact = interpolate(model, CHAIN, **OPTIONS)
    assert exact.estimated_error() == 0
    k = mesh(16)
    fractions = [ContinuedFraction([[[2 * np.cos(2 * np.pi * q)]]], [[[2]]]) for q in k[:, 0]]
    cut = interpolate(fractions, FourierSeries(CHAIN, k, 0), **OPTIONS)
    true = reference.distance(*(result.spectral_function(mesh(96)) for result in (cut, exact)))
    assert cut.estimated_error() == pytest.approx(true, rel=0.1)


def test_what_has_no_spectrum_is_refused():
    on_axis = Matsubara(10, DIMER(1j * np.pi * (2 * np.arange(40) + 1) / 10))
    imaginary = interpolate(on_axis, CDMFT(CHAIN, [(2,)]), mu=2, scheme="cumulant")
    for result, words in [
        (imaginary, "real frequencies"),
        (dimer().matsubara(10, 4), "real frequencies"),
        (dimer().at([1 + 1j]), "real frequencies"),
    ]:
        with pytest.raises(InputError, match=words):
            result.uncertainty(K)
        with pytest.raises(InputError, match=words):
            result.estimated_error()
    with pytest.raises(InputError, match="resolution"):
        dimer().uncertainty(K, -0.1)
    with pytest.raises(InputError, match="w_max"):
        dimer().at([3, 4]).estimated_error(w_max=1)


# Exact spectra


@cache
def solved(case, scheme=None):
    result = case.result(scheme)
    return result, result.spectral_function(case.read("k"))


CDMFT_CASES = [Case("falicov_kimball_U6_doped", "cdmft4"), Case("hubbard_U5", "cdmft4")]


@pytest.mark.parametrize("case", CDMFT_CASES, ids="-".join)
def test_the_consensus_is_closer_than_the_traditional_schemes(case):
    others = [case.distance(solved(case, s)[1]) for s in ("sigma", "cumulant", "green")]
    assert case.distance(solved(case)[1]) < 0.9 * min(others)


def test_pointwise_form_factors_suit_four_patches():
    case = Case("falicov_kimball_U6_doped", "star4")
    result = case.result(geometry=case.geometry(form_factors="pointwise"))
    found, steps = result.spectral_function(case.read("k")), solved(case, "none")[1]
    assert case.distance(found) < 0.7 * case.distance(steps)
    assert case.earth_movers(found) < 0.7 * case.earth_movers(steps)


@pytest.mark.parametrize(
    ("case", "scheme"),
    [(case, None) for case in CDMFT_CASES]
    + [(Case("falicov_kimball_U6_doped", "star4"), None), (CDMFT_CASES[1], "sigma")],
)
def test_the_estimate_follows_the_true_error(case, scheme):
    (result, spectrum), width = solved(case, scheme), case.read("smoothing")
    assert 0.5 < case.distance(spectrum) / result.estimated_error(resolution=width) < 2
    assert case.correlation(spectrum, result.uncertainty(case.read("k"), width)) > 0.6


@pytest.mark.slow
def test_the_estimate_holds_the_error_of_a_continuation():
    case = CDMFT_CASES[0]
    result, width = case.result(sigma=case.noisy("noise_4", 0)), case.read("smoothing")
    estimate = result.estimated_error(resolution=width)
    assert estimate > 1.5 * solved(case)[0].estimated_error(resolution=width)
    assert 0.5 < case.distance(result.spectral_function(case.read("k"))) / estimate < 2


# Figures


def band_of(ax):
    """The abscissae of the only band, and its upper edge."""
    (band,) = ax.collections
    x, y = band.get_paths()[0].vertices.T
    return np.unique(x), np.array([y[x == place].max() for place in np.unique(x)])


def test_a_band_lies_round_each_curve():
    result, (first, second, third) = dimer(), Figure().subplots(3)
    w, top = band_of(plot.edc(result, [0.21], uncertainty=True, ax=first))
    assert_same_error(top - first.lines[0].get_ydata(), error_by_hand(K[[1]], w)[0])

    top = band_of(plot.mdc(result, [0, 0.5], 2.0, n_k=21, uncertainty=True, ax=second))[1]
    expected = error_by_hand(np.linspace(0, 0.5, len(top))[:, None], np.array([2.0]))
    assert_same_error(top - second.lines[0].get_ydata(), expected[:, 0])

    w, top = band_of(plot.dos(result, kmesh=32, uncertainty=True, ax=third))
    expected = sum(terms(*spectra_by_hand(mesh(32), w, lambda a: a.mean(axis=0)))[:2])
    assert_allclose(top - third.lines[0].get_ydata(), expected, atol=1e-10)
    assert trapezoid(expected, w) < trapezoid(error_by_hand(mesh(32), w).mean(axis=0), w)

    with pytest.raises(InputError, match="only the spectrum"):
        plot.edc(result, quantity="self_energy", uncertainty=True)


def test_the_map_shows_the_error_on_the_scale_of_the_spectrum():
    result = plaquette()
    left, right = plot.uncertainty(result, w=1.0, n_k=9, ax=Figure().subplots(1, 2))
    found = result.zone_map(1.0, n_k=9)
    assert_allclose(left.images[0].get_array(), found.values)
    expected = result.at(1.0).uncertainty(found.k.reshape(-1, 2))
    assert_allclose(right.images[0].get_array().ravel(), expected[:, 0])
    assert left.images[0].norm is right.images[0].norm
    with pytest.raises(InputError, match="takes no `w`"):
        plot.uncertainty(result, "path", w=0)
