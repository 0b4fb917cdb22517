"""Each tutorial runs, saves its figures, and shows what its prose says."""

import json
import re
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import FAINT
from triqs_liouvillian import LiouvillianWarning

ROOT = Path(__file__).parents[1]
SCRIPTS = {int(path.name.split("_")[0]): path for path in (ROOT / "examples").glob("[0-9]*_*.py")}


def saved_figures(source):
    return re.findall(r'savefig\("(.+?)"\)', source)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a tutorial and return its variables. It must issue just the warnings it announces."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")

    def run(number, announced=()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LiouvillianWarning)
            variables = runpy.run_path(str(SCRIPTS[number]), run_name="__main__")
        issued = [str(w.message) for w in caught if not issubclass(w.category, DeprecationWarning)]
        assert len(issued) == len(announced), issued
        for words, message in zip(announced, issued, strict=True):
            assert words in message

        figures = saved_figures(SCRIPTS[number].read_text())
        assert figures
        for name in figures:
            assert plt.imread(tmp_path / name).std() > 0
        return SimpleNamespace(**variables)

    yield run
    plt.close("all")


@pytest.mark.triqs
def test_after_your_dmft_loop(run):
    t = run(1)
    assert t.change < 1e-4
    # Another solver's loop on the same model, with its own fit of the bath.
    assert reference.distance(t.sigma(t.iw), reference.sigma_poles("chain_2")(t.iw)) < 0.01

    up = t.result["up"]
    assert_allclose(up.report.static, t.U / 2 * np.eye(2), atol=1e-3)
    assert up.at(0).spectral_function(t.k[:, None]).max() < 0.02
    assert t.from_triqs == pytest.approx(t.from_result, abs=1e-9)
    assert_allclose(t.n_k, up.occupation(np.arange(32)[:, None] / 32, t.beta).ravel(), atol=1e-3)
    assert 2 * t.n_k.mean() == pytest.approx(1, abs=1e-3)
    assert_allclose(t.restored.g_wk(64)["down"].data, t.G_wk["down"].data, atol=1e-10)


def test_hubbard_chain(run):
    t = run(2, [FAINT])
    errors = {name: np.array(values) for name, values in t.errors.items()}
    assert all((np.diff(values) < 0).all() for values in errors.values())
    assert min(t.in_gap.pop("sigma")) > 1
    assert np.max(list(t.in_gap.values())) < 0.03
    assert (errors["liouvillian"] < errors.pop("sigma") - 0.1).all()
    assert (errors["green"] < errors["liouvillian"]).all()
    assert list(errors["cumulant"] < errors["liouvillian"]) == [True, True, False]
    assert np.ptp(list(errors.values()), axis=0).max() < 0.04

    best = [min(t.cut_errors, key=lambda name: t.cut_errors[name][R]) for R in (2, 3, 4)]
    assert best == 3 * ["liouvillian"]
    assert (np.diff(t.cut_errors["liouvillian"]) < 0).all()
    assert max(values[5] for values in t.cut_errors.values()) < 1e-6
    assert [result.report.causal for result in t.cut[2].values()] == [False, False, True]

    series = t.ring.coefficients_by_distance()
    e, hop = (
        np.abs(x[np.unique(series.distance, return_index=True)[1], :4, 0, 0]) for x in series[3:]
    )
    assert_allclose(hop[:, 0], [2.5, 0, 0, 0, 0, 0], atol=1e-6)
    assert_allclose(e[2:, 0], 0, atol=1e-6)
    assert (e[1] > 30 * e[5]).all()
    assert (hop[0] > 30 * hop[4]).all()


def test_dca_star_patches(run):
    t = run(3, ["not stable"])
    assert [row.causal for row in t.mott.table.values()] == [True, False, False, True]
    assert t.in_gap["none"] > 1
    assert max(t.in_gap["cumulant"], t.in_gap["liouvillian"]) < t.in_gap["sigma"] / 2
    assert t.mott.table["cumulant"].density == pytest.approx(0.5, abs=1e-3)
    assert t.mott.table["liouvillian"].density == pytest.approx(0.49, abs=3e-3)

    assert sorted(arc.kind for arc in t.contour.arcs) == 4 * ["fermi"] + 4 * ["luttinger"]
    assert t.Z_node == pytest.approx(0.3, abs=0.03)
    assert t.Z[t.kind == "fermi"].min() == pytest.approx(0.1, abs=0.03)
    assert t.contour.area > t.result.density() + 0.05
    assert max(t.contrast.values()) < 1 / 3
    assert max(t.contrast.values()) > 1.8 * min(t.contrast.values())


def test_artefact_or_result(run):
    faint, unstable = [FAINT], ["not stable"]
    t = run(4, ["Sigma is uncertain", *3 * faint, *2 * unstable, *faint])
    assert t.sigma_distance(*t.sigma.values()) < 0.01
    assert t.moved["Chain"] > 0.4
    assert max(t.moved["LogChain"], t.moved["cumulant"]) < 0.01

    assert t.sigma_distance(t.pruned, t.full) < 1e-8
    assert t.pruning["Chain"] == pytest.approx(t.moved["Chain"], rel=0.2)
    assert max(t.pruning["LogChain"], t.pruning["cumulant"]) < 1e-8

    assert min(t.stability["Chain"], t.stability["LogChain"]) > 0.1
    assert t.stability["LogChain"] / t.stability["LogChain, site"] == pytest.approx(10, rel=0.2)
    node = {name: result.edc((0.21, 0.21)).max() for name, result in t.curves.items()}
    assert node["Chain, Gaussian"] > 2 * node["Chain"]
    assert_allclose(list(t.spread.values()), 0.45, atol=0.07)
    assert 0.5 < t.error / np.mean(list(t.spread.values())) < 2


def test_arcs_or_pockets(run):
    t, link, site = run(5), "Liouvillian, link average", "Liouvillian, site average"
    x, y = np.cos(2 * np.pi * t.k.T)
    xi_q = 2 * (x + y) + 1.2 * x * y - 0.8 * (x**2 + y**2 - 1) + 0.3
    expected = 0.16 / (t.exact.w + 0.1j - xi_q[:, None])
    assert_allclose(t.exact.self_energy(t.k)[..., 0, 0], expected, atol=1e-10)

    assert {name: len(peaks) for name, peaks in t.peaks.items() if len(peaks) != 2} == {
        "sigma": 1,
        "cumulant": 1,
    }
    assert t.peaks["green"].sum() == pytest.approx(1, abs=0.05)
    assert np.ptp(t.peaks[link]) < np.ptp(t.peaks["exact"])
    assert t.errors[link] < t.errors[site] < t.errors["cumulant"]
    assert t.errors["Liouvillian, 3x3 cluster"] < 1e-10


def test_from_cthyb(run):
    t = run(6, announced=["not stable"])
    fit = t.result.report.continuation
    assert 0.5 < fit.chi2 < 1.5
    assert_allclose(fit.noise[[0, 100]], 1e-4 * (10 + t.w_n[[0, 100]] ** 2), rtol=0.6)
    assert_allclose(t.result.report.static, t.exact.static, atol=0.02)
    for low, *_, everywhere in t.errors.values():
        assert low < everywhere
    assert 0.5 < t.stability / t.errors["liouvillian"][1] < 2


def test_from_wannier90(run):
    t = run(8)
    assert t.filling == pytest.approx(0.5, abs=5e-3)
    assert t.in_gap < 0.1
    x, y, z = (2 * np.pi * t.path.k @ np.linalg.inv(t.units).T * [t.a, t.a, t.c]).T
    band = -2 * t.t * (np.cos(x) + np.cos(y)) - 4 * t.tp * np.cos(x) * np.cos(y)
    band -= 8 * t.tz * np.cos(x / 2) * np.cos(y / 2) * np.cos(z / 2)
    assert_allclose(t.lattice.fourier(t.path.k).ravel(), band, atol=1e-6)
    sigma = t.result.self_energy([(0, 0, 0), (0.5, 0.5, -0.5)])  # Gamma and Z
    assert_allclose(sigma[0], sigma[1], atol=1e-9)


def test_triangular_cluster(run):
    t = run(9, ["not its most compact cluster"])
    assert t.change["triangle"] < 1e-6
    assert t.change["rhombus"] > 0.3
    for result in t.results.values():
        assert result.at(0.0).spectral_function(t.k).max() < 0.02
    rhombus = t.clusters["rhombus"]
    with pytest.warns(LiouvillianWarning, match="states at w = 0.*has a gap.*LogChain"):
        closed = t.interpolate(t.solve(rhombus)[0], rhombus, mu=t.mu, eta=0.3, w=[0.0])
    assert closed.spectral_function(t.k).max() > 0.1


def test_error_bars(run):
    t = run(7)
    traditional = [t.errors[name] for name in ("sigma", "cumulant", "green")]
    assert np.ptp(traditional) < 0.01
    assert t.errors["liouvillian"] < t.errors["consensus"] < min(traditional)
    assert all(0.5 < t.errors[name] / t.estimates[name] < 2 for name in t.errors)
    assert t.covered[2] > 0.75


def test_hall_number(run):
    t = run(10)
    model, ours, cumulant = (t.hall[name] for name in ("model", "liouvillian", "cumulant"))
    assert 1 + t.p < model[0] < 1.4
    assert model[2] == pytest.approx(2 * t.p, rel=0.15)
    assert t.hall_magnet == pytest.approx(t.p, rel=0.25)
    assert ours[1] < model[1] / 2 and ours[2] < model[2] and min(cumulant) > 1
    assert_allclose(t.doping["model"], t.p, atol=5e-3)
    assert t.doping["liouvillian"][2] == pytest.approx(2 / 3 * t.p, abs=0.01)
    k = np.random.default_rng(0).random((20, 2))
    assert_allclose(t.magnet.spectral_function(k), t.model.spectral_function(k), rtol=1e-8)

    series, rivals = ([line.get_ydata() for line in ax.lines] for ax in t.axes)
    assert series[2][0] / series[0][0] == pytest.approx(0.5, abs=0.07)
    above = t.omega > 0.75
    assert_allclose([t.omega[above][y[above].argmax()] for y in series[1:]], [1, 2], atol=0.15)
    dc = np.array([y[0] for y in rivals]) / rivals[0][0]
    assert_allclose(dc, [1, 0.8, 1, 0.5], atol=0.06)
    assert rivals[3][8] > max(rivals[3][5], rivals[3][12], 3 * rivals[0][8])


def test_the_manual_gets_each_tutorial_with_its_figures(tmp_path):
    pytest.importorskip("jupytext")
    runpy.run_path(str(ROOT / "doc" / "tutorials" / "pages.py"))["generate"](tmp_path)
    index = (ROOT / "doc" / "tutorials" / "index.md").read_text()
    assert sorted(SCRIPTS) == [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    for script in SCRIPTS.values():
        assert f"\ngenerated/{script.stem}\n" in index
        page = (tmp_path / f"{script.stem}.md").read_text()
        for cell in page.split("```python\n")[1:]:
            shown = re.findall(r"!\[.*\]\((.+)\)", cell)
            assert shown == sorted(saved_figures(cell)), f"renew the output of {script.name}"
            assert all((tmp_path / name).exists() for name in shown)
        assert (tmp_path / script.name).read_text() == script.read_text()
        notebook = json.loads((tmp_path / f"{script.stem}.ipynb").read_text())
        assert len(notebook["cells"]) == script.read_text().count("# %%")
