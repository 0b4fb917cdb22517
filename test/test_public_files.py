"""Other projects' archives: each opens, and either interpolates or says why not."""

import re

import numpy as np
import pytest

import reference
from triqs_liouvillian import CDMFT, Lattice, Matsubara, interpolate, load, load_sigma
from triqs_liouvillian._command.main import main

STEPS = [(1, 0), (-1, 0), (0, 1), (0, -1)]


@pytest.fixture
def completed(tmp_path, capsys):
    """Runs the job that `inspect` prints, with the lattice that none of these archives holds."""

    def completed(name, orbitals=1, edit=lambda text: text):
        assert main(["inspect", str(reference.public(name))]) == 0
        text = re.sub("kmesh = .*", "kmesh = 2\nstability = false", edit(capsys.readouterr().out))
        hopping = (-0.25 * np.eye(orbitals)).tolist()
        text += "[lattice]\nunits = [[1, 0], [0, 1]]\n[lattice.hoppings]\n"
        text += "".join(f'"{step}" = {hopping}\n' for step in STEPS)
        (tmp_path / "job.toml").write_text(text, encoding="utf-8")
        status = main(["run", str(tmp_path / "job.toml")])
        output = tmp_path / name.replace(".h5", "_lattice.h5")
        return load(output, "/") if status == 0 else None, capsys.readouterr().err

    return completed


@pytest.mark.parametrize(
    "name",
    ["nrg_bethe", "nrg_siam", "solid_dmft_hubbardI", "srvo3_legacy", "block_gf_scalar"],
)
def test_whole_archive_opens_and_its_job_asks_for_what_is_missing(tmp_path, capsys, name):
    assert load(reference.public(f"{name}.h5"), "/")
    assert main(["inspect", str(reference.public(f"{name}.h5"))]) == 0
    (tmp_path / "job.toml").write_text(text := capsys.readouterr().out, encoding="utf-8")
    assert "FILL IN: the archive holds no TBLattice" in text and "cannot be read" not in text
    assert main(["run", str(tmp_path / "job.toml")]) == 1


def test_nrg_gets_a_uniform_mesh_and_its_hartree_term(completed):
    found, err = completed("nrg_bethe.h5")
    assert err == ""
    assert found["result"]["imp"].report.static.item() == pytest.approx(0.8, abs=0.002)
    assert np.ptp(np.diff(found["G_wk"]["imp"]["mesh"][0])) < 1e-12


def test_nrg_on_its_own_grid(completed):
    found, err = completed("nrg_bethe.h5", edit=lambda text: text.replace("\nw = ", "\n# w = "))
    assert "TRIQS 3 does not have" in err and "w = {min = -10, max = 10, n = 2001}" in err
    given = reference.read(reference.public("nrg_bethe.h5"), "Sigma_w/imp/data")
    assert np.abs(found["Sigma_wk"]["imp"]["data"][:, 3] - given).max() < 2e-3  # made causal


def test_point_mesh(completed):
    found, _ = completed("nrg_siam.h5", edit=lambda text: text.replace("# mu =", "mu ="))
    assert found["Sigma_wk"]["imp"]["data"].imag.max() <= 0


def test_solid_dmft_loses_its_eta_and_its_double_counting(completed):
    found, err = completed("solid_dmft_hubbardI.h5", orbitals=3)
    assert "includes_eta" not in err
    file, last = reference.public("solid_dmft_hubbardI.h5"), "DMFT_results/last_iter"
    given = reference.read(file, f"{last}/Sigma_Refreq_0/down_1/data")[:, 0, 0]
    expected = given + 0.05j - reference.read(file, f"{last}/DC_pot/0/down")[1, 1]
    assert np.allclose(found["Sigma_wk"]["down"]["data"][:, 0, 1, 1], expected, atol=1e-6)


def test_legacy_layout_warns_of_its_narrow_window(completed):
    found, err = completed("srvo3_legacy.h5", orbitals=3)
    assert list(found["G_wk"]) == ["down", "up"]
    assert "cuts off spectral weight" in err


def test_unnamed_matsubara_blocks(completed):
    def filled(text):
        return text.replace("# mu =", "mu =").replace("# sigma =", "sigma =")

    assert list(completed("block_gf_scalar.h5", edit=filled)[0]["G_wk"]) == ["0", "1"]


def test_modest_gives_its_last_iteration_on_the_real_axis(completed):
    result = completed("modest_checkpoint.h5")[0]["result"]["up"]
    assert result.mu == reference.read(reference.public("modest_checkpoint.h5"), "it=10/mu")
    assert not np.iscomplexobj(result.w)


def test_text_columns_give_the_solvers_green_function():
    files = [reference.public(f"cdmft_2x2_matsubara_{name}.dat") for name in ("sigma", "green")]
    pattern = [[1, 2, 2, 3], [2, 1, 3, 2], [2, 3, 1, 2], [3, 2, 2, 1]]
    sigma, green = (load_sigma(file, pattern=pattern) for file in files)
    hoppings = {(x, y): 0.3 for x in (1, -1) for y in (1, -1)} | dict.fromkeys(STEPS, -1)
    hoppings |= {(2 * x, 2 * y): -0.2 for x, y in STEPS}
    cluster = CDMFT(Lattice(np.eye(2), hoppings), [(2, 0), (0, 2)])
    result = interpolate(Matsubara(sigma.beta, sigma.data[:4]), cluster, mu=2.5, scheme="green")
    k = np.indices((160, 160)).reshape(2, -1).T / 160
    assert np.abs(result.green(k).mean(axis=0).ravel() - green.data[:4, 0, 0])[1:].max() < 1e-4
