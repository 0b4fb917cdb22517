"""Matsubara data through `interpolate`: what is given goes with them, and the result is whole."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d

import reference
from models import CHAIN, PLAQUETTE, from_poles, largest_im, mesh, semicircle, square, tolerating
from triqs_liouvillian import (
    CDMFT,
    InputError,
    LiouvillianWarning,
    LogChain,
    Matsubara,
    MaxEnt,
    Poles,
    Sampled,
    compare,
    interpolate,
    load,
    plot,
    save,
)

BETA, K = 10.0, np.array([[0.05], [0.21], [0.4]])
IW = 1j * np.pi * (2 * np.arange(60) + 1) / BETA
WAVES = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
DIMER, OPTIONS = CDMFT(CHAIN, [(2,)]), {"mu": 2.0, "eta": 0.2}


def channel(z, sign):
    return 2 + 2 * semicircle(z, sign, 3.0)


def exact(z):
    return np.einsum("ia,aw,ja->wij", WAVES, [channel(z, 1), channel(z, -1)], WAVES)


def blocks(seed=0, noise=1e-4):
    scatter = noise * np.random.default_rng(seed).normal(size=(2, len(IW), 2)) @ [1, 1j]
    return {
        "+": Matsubara(BETA, channel(IW, 1) + scatter[0]),
        "-": Matsubara(BETA, channel(IW, -1) + scatter[1]),
    }


def from_blocks(sigma, **options):
    options = {**OPTIONS, "blocks": {"up": ["+", "-"]}, "basis": WAVES, **options}
    return interpolate(sigma, DIMER, **options)["up"]


@cache
def default():
    return from_blocks(blocks())


def test_one_call_gives_the_spectrum_of_the_real_axis_input():
    result = default()
    assert np.allclose(np.diff(result.w), result.w[1] - result.w[0])
    w = np.linspace(-30, 30, 1201)
    direct = interpolate(Sampled(w, exact(w + 0.2j)), DIMER, w=result.w, **OPTIONS)
    found = result.spectral_function(K)
    assert reference.distance(found, direct.spectral_function(K)) < 0.05
    # Lorentzian tails of 2 eta / (pi w) lie beyond the default window, and no band does.
    assert found.sum(axis=1) * (result.w[1] - result.w[0]) == pytest.approx(1, abs=0.05)
    assert largest_im(result.self_energy(K)) < 0
    assert_allclose(result.report.static, 2 * np.eye(2), atol=1e-3)
    assert_allclose(result.report.continuation.noise[:20], 1e-4, rtol=0.5)
    for words in ("residual of the fit", "noise of Sigma", "spectrum resolved"):
        assert words in str(result.report)


def test_the_way_back_to_matsubara_frequencies_needs_no_extrapolation():
    """With eta above pi T, the lowest frequencies come from the fit itself, whatever eta is."""
    result = from_blocks(blocks(), eta=1.0, scheme="sigma", continuation=MaxEnt())
    plain = from_blocks(blocks(), eta=0, scheme="sigma")
    back = result.matsubara(BETA, 8)
    assert not back.report.warnings
    assert_allclose(back.green(K)[:, 8:], plain.green(K)[:, :8], atol=1e-3)
    assert result.density(kmesh=32) == pytest.approx(plain.density(kmesh=32), abs=1e-3)


def test_a_traditional_scheme_stays_on_its_axis_unless_asked():
    assert_allclose(from_blocks(blocks(), eta=0, scheme="green").w, IW)
    with pytest.raises(InputError, match=r"continuation=MaxEnt\(\)"):
        from_blocks(blocks(), scheme="green")
    with pytest.raises(InputError, match="is for Matsubara data"):
        interpolate(Sampled([0, 1], [-1j, -1j]), CDMFT(CHAIN, [(1,)]), mu=0, continuation=MaxEnt())


def test_moments_runs_and_errors_follow_the_solvers_blocks():
    runs = [blocks(seed, noise=2e-4) for seed in range(4)]
    mean = {b: Matsubara(BETA, np.mean([run[b].data for run in runs], axis=0)) for b in "+-"}
    moments = {b: np.array([[[2.0]], [[2.0]]]) for b in "+-"}
    given = [MaxEnt(runs=runs, moments=moments), MaxEnt(error={"+": 1e-4, "-": 1e-4}, moments=[2])]
    for maxent in given:
        result = from_blocks(mean, continuation=maxent, double_counting=0.5, scheme="sigma")
        assert_allclose(result.report.static, 1.5 * np.eye(2), atol=1e-12)
        assert np.median(result.report.continuation.noise) == pytest.approx(1e-4, rel=0.4)
        assert result.report.continuation.chi2 < 2
    with pytest.raises(InputError, match="`runs` has shape"):
        from_blocks(mean, continuation=MaxEnt(runs=np.zeros((3, 7, 2, 2))))


def test_maxent_alone():
    fits = MaxEnt().fit(blocks())
    z = np.linspace(-2, 2, 9) + 0.5j
    for name, sign in (("+", 1), ("-", -1)):
        assert_allclose(fits[name](IW)[:, 0, 0], channel(IW, sign), atol=3e-4)  # thrice the noise
        assert reference.distance(fits[name](z)[:, 0, 0].imag, channel(z, sign).imag) < 0.05


def test_data_that_no_causal_function_fits_are_named():
    bump = 0.3 / (1 + ((IW.imag - 2) / 0.7) ** 2)
    sigma = Matsubara(BETA, channel(IW, 0) + bump)
    with pytest.warns(LiouvillianWarning, match="no causal function fits"):
        interpolate(sigma, CDMFT(CHAIN, [(1,)]), **OPTIONS)


@pytest.mark.slow
def test_stability_sees_the_continuation():
    """The Sigma scheme has no parameter, so all of its figure is the continuation's."""
    options = {"scheme": "sigma", "continuation": MaxEnt(), "w": np.linspace(-3, 3, 31)}
    with tolerating("not stable"):
        quiet, noisy = (from_blocks(blocks(noise=x), **options) for x in (1e-5, 5e-3))
        assert 0 < quiet.stability() < noisy.stability()
        assert pickle.loads(pickle.dumps(quiet)).stability() == quiet.stability()


def test_a_continued_result_is_stored_with_its_data(tmp_path):
    save(tmp_path / "a.h5", default())
    again = load(tmp_path / "a.h5", "result")
    assert str(again.report) == str(default().report)
    for use in (lambda r: r.green(K), lambda r: r.matsubara(40, 4).green(K)):
        assert_allclose(use(again), use(default()), atol=1e-10)
    plt.switch_backend("agg")
    data, residuals, _ = plot.continuation(again)
    drawn = np.sort([line.get_ydata() for line in data.lines[:4:2]], axis=0)
    assert_allclose(
        drawn, np.sort([-b.data[:, 0, 0].imag for b in blocks().values()], axis=0), atol=1e-6
    )
    assert np.concatenate([line.get_ydata() for line in residuals.lines]).std() == pytest.approx(
        1, abs=0.5
    )
    plt.close("all")


def test_a_comparison_shares_one_fit_or_stays_on_the_matsubara_axis():
    sigma = Matsubara(BETA, exact(IW[:30]))
    real = compare(
        sigma, DIMER, **OPTIONS, continuation=MaxEnt(error=1e-4), w=np.linspace(-2, 2, 9)
    )
    assert len({id(result.report.continuation) for result in real.values()}) == 1
    own = compare(sigma, DIMER, mu=2, schemes=["green", "liouvillian"])
    assert_allclose(own["liouvillian"].w, IW[:30])
    assert own["green"].report.continuation is None
    assert own.table["liouvillian"].density == pytest.approx(0.5, abs=2e-3)


def test_a_mott_gap_stays_open_with_no_option_at_all():
    atoms = Matsubara(BETA, np.einsum("ia,aw,ja->wij", WAVES, 6 + 36 / (IW - [[3], [-3]]), WAVES))
    result = interpolate(atoms, DIMER, mu=6, broadening=0.05).at(np.linspace(-1.5, 1.5, 31))
    # A band 1.5 away or more leaves at most this in the gap, through its Lorentzian tail.
    assert result.spectral_function(mesh(16)).max() < 0.05 / (np.pi * 1.5**2)


@pytest.mark.parametrize(("level", "limit"), [("noise_4", 0.31), ("noise_5", 0.28)])
def test_a_noisy_falicov_kimball_plaquette(level, limit):
    path = reference.DATA / "exact" / "falicov_kimball_U4.h5"
    model = {
        key: load(path, key) for key in ["w", "beta", "mu", "eta", "k", "A", "smoothing", "lattice"]
    }
    found = load(path, "clusters/cdmft4")
    cluster = CDMFT(model["lattice"], found["supercell"], sites=found["sites"], average="link")
    sigma, w = Matsubara(model["beta"], found[level]["runs"][1]), model["w"]
    result = interpolate(sigma, cluster, mu=model["mu"], eta=model["eta"], w=w)
    both = result.spectral_function(model["k"]), model["A"]
    assert reference.distance(*gaussian_filter1d(both, model["smoothing"] / (w[1] - w[0]))) < limit


def test_the_public_plaquette_needs_no_option():
    table = np.loadtxt(reference.public("cdmft_2x2_matsubara_sigma.dat"))
    pattern = np.array([[0, 1, 1, 2], [1, 0, 2, 1], [1, 2, 0, 1], [2, 1, 1, 0]])
    sigma = Matsubara(50, (table[:, 1::2] + 1j * table[:, 2::2])[:, pattern])
    result = interpolate(sigma, CDMFT(square(1, -0.3, 0.2), PLAQUETTE), mu=2.5)
    assert result.report.causal
    assert largest_im(result.self_energy(mesh(4, 4))) <= 1e-12
    assert result.density(kmesh=64) == pytest.approx(0.526, abs=0.005)


@pytest.mark.triqs
@pytest.mark.parametrize("kind", ["MeshImFreq", "MeshDLRImFreq", "MeshDLR"])
def test_a_block_gf_on_each_mesh_goes_in_and_g_wk_on_each_comes_out(kind):
    from triqs.gf import BlockGf, Gf, MeshDLRImFreq, MeshImFreq, MeshReFreq, make_gf_dlr

    dense, sparse = MeshImFreq(BETA, "Fermion", 60), MeshDLRImFreq(BETA, "Fermion", 20, 1e-8)

    def on(mesh, function):
        z = np.array([complex(point.value) for point in mesh])
        values = function(np.where(z.imag > 0, z, z.conj()))
        return np.where((z.imag > 0)[:, None, None], values, values.conj().swapaxes(1, 2))

    grid = dense if kind == "MeshImFreq" else sparse
    # DLR coefficients hold no constant, so there the static part comes apart.
    static = 2.0 * (kind == "MeshDLR")
    gf = Gf(mesh=grid, data=np.ascontiguousarray(on(grid, exact) - static * np.eye(2)))
    gf = make_gf_dlr(gf) if kind == "MeshDLR" else gf
    sigma = BlockGf(name_list=["up"], block_list=[gf])
    result = interpolate(sigma, DIMER, static=static, w=MeshReFreq(-4, 4, 41), **OPTIONS)
    w = np.linspace(-30, 30, 1201)
    direct = interpolate(Sampled(w, exact(w + 0.2j)), DIMER, **OPTIONS)
    for target, limit in ((MeshReFreq(-4, 4, 41), 0.05), (dense, 2e-3), (sparse, 2e-3)):
        g_wk = result.at(target).g_wk(4)["up"]
        assert type(g_wk.mesh[0]) is type(target)
        expected = direct.at(target).green(mesh(4)).swapaxes(0, 1)
        assert reference.distance(g_wk.data, expected) < limit


@pytest.mark.parametrize("eta", [0, 0.005, 0.05])
def test_sharp_poles_keep_their_weight_at_any_eta(eta):
    sigma = Matsubara(BETA, 2 + 4 / (IW - 3) + 4 / (IW + 3))
    result = interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=2.4, eta=eta)
    back = result.matsubara(BETA, 5).self_energy([[0]])[0, 5:]
    assert_allclose(back - 2, sigma.data[:5] - 2, rtol=0.01)


@pytest.mark.slow
def test_a_gap_edge_that_the_data_do_not_fix_is_named_with_a_safe_eta():
    iw, w = IW / 2, np.linspace(0, 1.6, 161)
    sigma = Matsubara(2 * BETA, Poles(**reference.read("chain_4", "sigma_poles"))(iw))
    cluster = CDMFT(CHAIN, [(4,)], average="link")
    with pytest.warns(LiouvillianWarning, match="do not resolve.*eta=0.05"):
        interpolate(sigma, cluster, mu=2.5, w=w)
    safe = interpolate(sigma, cluster, mu=2.5, w=w, eta=0.05)
    true = from_poles("chain_4", cluster, w=w, eta=0.05, expansion=LogChain())
    peaks = [w[result.spectral_function([[0.25]]).argmax()] for result in (safe, true)]
    assert peaks[0] == pytest.approx(peaks[1], abs=0.05)


def test_a_fit_is_known_far_beyond_its_spectrum():
    atom, site = Matsubara(BETA, 6 + 36 / IW), CDMFT(CHAIN, [(1,)])
    assert interpolate(atom, site, mu=6).w[-1] > 7  # the Hubbard bands end at 1 + sqrt(37)
    w = np.linspace(20, 40, 5)
    far = interpolate(atom, site, mu=6, w=w).self_energy([[0]]).ravel()
    assert_allclose(far - 6, 36 / w, rtol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_constant_is_a_constant(seed):
    noise = 1e-5 * np.random.default_rng(seed).normal(size=(len(IW), 2)) @ [1, 1j]
    with tolerating("is a constant"):
        result = interpolate(Matsubara(BETA, 1 + noise), CDMFT(CHAIN, [(1,)]), mu=1, eta=0.1)
    assert_allclose(result.self_energy([[0]]), 1, atol=1e-3)


def test_runs_and_moments_come_in_every_documented_form():
    runs = [blocks(seed, noise=2e-4) for seed in range(3)]
    by_block = MaxEnt(runs={b: [run[b] for run in runs] for b in "+-"})
    assert_allclose(by_block.runs["-"], MaxEnt(runs=runs).runs["-"])
    by_patch = MaxEnt(runs=[list(run.values()) for run in runs])
    assert_allclose(by_patch.runs[:, 1], by_block.runs["-"])
    assert_allclose(MaxEnt(moments=[1, 4 * WAVES]).moments, [np.eye(2), 4 * WAVES])


def test_static_goes_by_the_solvers_blocks_even_if_one_has_the_results_name():
    sigma = {"up": Poles([1], [[1]]), "odd": Poles([-1], [[1]])}
    options = {"blocks": {"up": list(sigma)}, "static": {"up": 0.3, "odd": 0.7}, "w": [0.0]}
    assert_allclose(from_blocks(sigma, **options).report.static, [[0.5, -0.2], [-0.2, 0.5]])
