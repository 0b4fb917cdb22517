"""The command as a user meets it: run, demo and inspect, with what they print."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

import reference
from test_archive_read import put, put_gf
from test_job import job_text
from test_readers import PLAIN
from triqs_liouvillian import CDMFT, InputError, __version__, interpolate, load
from triqs_liouvillian._command import run as runner
from triqs_liouvillian._command.figures import figures_of
from triqs_liouvillian._command.job_file import Job, tomllib
from triqs_liouvillian._command.job_input import Values
from triqs_liouvillian._command.main import _tell, main
from triqs_liouvillian._command.measurements import Measurements
from triqs_liouvillian._io import triqs_layout
from triqs_liouvillian._io.hdf5 import write_value

PLAQUETTE = """
[input]
archive = "dmft.h5"
sigma = "Sigma_w"
lattice = "lattice"
mu = "mu"
eta = 0.1
basis = "basis"
[input.blocks]
up = ["00-up", "10-up", "01-up", "11-up"]
[cluster]
method = "cdmft"
supercell = [[2, 0], [0, 2]]
sites = [[0, 0], [1, 0], [0, 1], [1, 1]]
[interpolation]
[output]
archive = "lattice.h5"
kmesh = [4, 4]
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty directory. Returns the status, the output and the errors."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def write_job(folder, text, name="chain_2", archive="in.h5"):
    folder.mkdir(exist_ok=True)
    shutil.copyfile(reference.path(name), folder / archive)
    (folder / "job.toml").write_text(text, encoding="utf-8")
    return folder / "job.toml"


def test_plaquette_job_from_another_directory(tmp_path, command):
    job = write_job(tmp_path / "mes données", PLAQUETTE, "plaquette_doped", "dmft.h5")
    status, out, err = command("run", job)
    # With the site average, this strongly correlated plaquette is just beyond the limit.
    assert status == 0 and err.count("warning") == 1 and "estimated error of A(k, w) is 0.5" in err
    name = "plaquette_doped"
    cluster = CDMFT(reference.lattice(name), [(2, 0), (0, 2)], sites=reference.read(name, "sites"))
    sigma = [reference.sigma_w(name)[block] for block in reference.UP]
    mu, basis = reference.read(name, "mu"), reference.read(name, "basis")
    expected = interpolate(sigma, cluster, mu=mu, eta=0.1, basis=basis)
    found = load(job.parent / "lattice.h5", "/")
    assert set(found) == {"G_wk", "Sigma_wk", "result", "report"}
    (_, k), data = found["Sigma_wk"]["up"].values()
    assert np.allclose(data.swapaxes(0, 1), expected.self_energy(k), rtol=1e-12)
    assert np.allclose(found["result"]["up"].green(k), expected.green(k), rtol=1e-12)
    assert "reconstruction error" in out and "stability" in out
    assert "electrons per unit cell" in out and "estimated error" in out
    assert found["report"] in out


def test_unstable_result_warns_with_advice(tmp_path, command):
    changes = (
        '-input.sigma; input.g = "g_poles_rough"; cluster.supercell = [[2, 0], [0, 2]];'
        'cluster.sites = "sites"; output.w = {min = -2, max = 2, n = 81};'
        "output.stability = {w_max = 1}"
    )
    status, out, err = command("run", write_job(tmp_path, job_text(changes), "plaquette_doped"))
    assert status == 0 and "for |w| <= 1" in out
    assert all(line.startswith("warning: ") for line in err.splitlines())
    assert "too weak to show" in err and 'expansion = "logchain"' in err


def test_wrong_site_order_is_corrected_in_the_words_of_a_job(tmp_path, command):
    text = PLAQUETTE.replace("[0, 1], [1, 1]]", "[1, 1], [0, 1]]") + "stability = false\n"
    status, out, err = command("run", write_job(tmp_path, text, "plaquette_doped", "dmft.h5"))
    assert status == 0 and "symmetry" not in out
    assert "symmetry" in load("lattice.h5", "report")
    assert len(tomllib.loads(err.split("`")[1])["sites"]) == 4


def test_overwrite_option(tmp_path, command):
    job = write_job(tmp_path, job_text())
    assert [command("run", job, *more)[0] for more in ([], [], ["--overwrite"])] == [0, 1, 0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interruption_leaves_nothing(tmp_path, command, monkeypatch, number):
    monkeypatch.setattr(triqs_layout, "_green_and_sigma", lambda *_: signal.raise_signal(number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        status, _, err = command("run", write_job(tmp_path, job_text("interpolation.Lambda = 2")))
    finally:
        signal.signal(signal.SIGINT, before)
    assert (status, err) == (130, "interrupted\n")
    assert sorted(os.listdir()) == ["in.h5", "job.toml"]


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_only_on_a_terminal(tmp_path, command, monkeypatch, terminal):
    monkeypatch.setattr("triqs_liouvillian._command.main._PROGRESS_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert ("0/6" in command("run", write_job(tmp_path, job_text()))[2]) == terminal


def test_module_runs_in_an_ascii_locale_without_matplotlib(tmp_path):
    job = write_job(tmp_path, job_text('output.group = "é"'))
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "triqs_liouvillian", "run", job],
        capture_output=True,
        encoding="utf-8",
        env={**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
    )
    assert done.returncode == 0 and "é/G_wk" in done.stdout
    assert "h5py" in done.stderr and "matplotlib" not in done.stderr


def test_version_and_usage(command, capsys):
    for arguments, status in [(["--version"], 0), ([], 2), (["run"], 2)]:
        with pytest.raises(SystemExit, match=str(status)):
            main(arguments)
    assert __version__ in capsys.readouterr().out
    assert "no job file" in command("run", reference.path("chain_2"))[2]
    assert "there is no file" in command("inspect", "absent.h5")[2]


def test_figures(tmp_path, command):
    text = job_text("output.w = {min = -4, max = 4, n = 41}; interpolation.Lambda = 2")
    text = text.replace("[input]", '[input]\nenergy_unit = "meV"') + (
        '[[figure]]\nKind = "path"\nfile = "plots/A.PNG"\nN_k = 21\ndpi = 40\n'
        '[[figure]]\nkind = "mdc"\nfile = "cut.svg"\nw = "0.3j"\nn_k = 21\n'
    )
    job = write_job(tmp_path, text)
    assert command("run", job)[::2] == (0, "")
    assert (tmp_path / "plots/A.PNG").read_bytes().startswith(b"\x89PNG")
    assert all(x in (tmp_path / "cut.svg").read_text(encoding="utf-8") for x in ("0.3i", "1/meV"))
    os.remove("out.h5")
    assert "A.PNG' exists already" in command("run", job)[2]


def test_demo(tmp_path, command):
    status, out, err = command("demo")
    assert (status, err) == (0, "")
    folder = tmp_path / "liouvillian-demo"
    assert load(folder / "lattice.h5", "result")["up"].report.causal
    for name in ("spectrum.png", "schemes.png"):
        assert name in out and (folder / name).read_bytes().startswith(b"\x89PNG")


def test_demo_runs_again_and_spares_the_users_files(tmp_path, command, monkeypatch):
    jobs = []
    monkeypatch.setattr(runner, "run", lambda job, ranks: jobs.append(job))
    command("demo", "a")
    (tmp_path / "a/lattice.h5").write_text("the demo's own")
    command("demo", "a")
    (tmp_path / "a/job.toml").write_text("edited")
    command("demo", "a")
    (tmp_path / "lattice.h5").write_text("the user's own")
    command("demo", ".")
    folders = [os.path.dirname(job.path) for job in jobs]
    assert folders == ["a", "a", os.path.join("a", "demo-2"), "demo-2"]
    assert all(job.output["overwrite"] for job in jobs)
    assert (tmp_path / "a/job.toml").read_text() == "edited"
    assert command("demo", "lattice.h5")[0] == 1


@pytest.mark.parametrize(
    ("name", "cluster"),
    [
        ("chain_4", "supercell [[4]]"),
        ("chain_8", "supercell [[8]]"),
        ("pyqcm_chain_8", "supercell [[8]]"),
        ("plaquette_doped", "sites [[0, 0], [1, 0], [0, 1], [1, 1]]"),
        ("dca_star_doped", "DCA"),
        ("second_order_square", "DCA"),
    ],
)
def test_job_from_inspect_runs(tmp_path, command, name, cluster):
    status, text, _ = command("inspect", reference.path(name))
    assert status == 0 and "TBLattice" in text and "FILL IN" not in text
    quick = text.replace("[32, 32]", "2") + "stability = false\n"
    quick += "" if "\nw = " in text else "w = [-1, 0, 1]\n"
    (tmp_path / "job.toml").write_text(quick, encoding="utf-8")
    assert command("run", "job.toml")[::2] == (0, "")
    result = load(f"{name}_lattice.h5", "result")
    result = result["down"] if "BlockGf" in text else result
    assert cluster in repr(result.cluster)
    assert result.mu == reference.read(name, "mu")


def test_inspect_lists_what_is_no_self_energy(command):
    text = command("inspect", reference.path("triqs_layout"))[1]
    assert "2x2 on MeshImFreq x MeshBrillouinZone, 8 x 12 points" in text
    assert "blocks up, down" in text and "no self-energy here" in text
    assert tomllib.loads(text) == {}


def test_inspect_goes_on_past_damage_and_finds_g_and_g0(command):
    with h5py.File("in.h5", "w") as file:
        file["away"] = h5py.ExternalLink("other.h5", "/")
        put(file, "loop")["back"] = file
        put(file, "Sigma_broken", "Gf")
        for name in ("run/G_w", "run/G0_w"):
            put_gf(file, name, [1, 2], "MeshReFreq", min=0.0, max=1.0, size=2)
        put_gf(file, "Sigma_iw", [1, 2], "MeshImFreq", beta=1.0, statistic="F", size=2)
        file["mu"], file["run/mu"] = 1.0, 2.0
    status, text, _ = command("inspect", "in.h5")
    assert status == 0 and text.count("cannot be read") == 2
    found = tomllib.loads(text)["input"]
    assert (found["g"], found["g0"], found["mu"]) == ("run/G_w", "run/G0_w", "run/mu")


def test_inspect_undoes_the_orbital_order_of_solid_dmft(command):
    with h5py.File("in.h5", "w") as file:
        names = np.array([b"up_0", b"up_1"])
        sigma = put(file, "DMFT_results/last_iter/Sigma_Refreq_0", "BlockGf", block_names=names)
        put_gf(sigma, "up_0", np.ones((2, 2, 2)), "MeshReFreq", min=0.0, max=1.0, size=2)
        put_gf(sigma, "up_1", np.ones((2, 1, 1)), "MeshReFreq", min=0.0, max=1.0, size=2)
        rows = {"('up_0', 0)": "('up', 1)", "('up_0', 1)": "('up', 2)", "('up_1', 0)": "('up', 0)"}
        put(file, "DMFT_input/block_structure/solver_to_sumk/0", "Dict", **rows)
        file["DMFT_input/rot_mat/0"] = np.eye(3)[::-1]
    text = command("inspect", "in.h5")[1]
    basis = np.array(tomllib.loads(text)["input"]["basis"]["up"])
    assert np.array_equal(basis @ np.diag([1, 2, 0]) @ basis.T, np.diag([0, 1, 2]))
    assert "solver's own frame" in text


def put_sigma(file, path, static=2.0, real=False, names=("up_0", "down_0")):
    """A BlockGf of ``static + 1 / z``."""
    z = np.linspace(-9, 9, 40) + 1j if real else 1j * np.pi * (2 * np.arange(-20, 20) + 1) / 10
    mesh = {"min": -9.0, "max": 9.0} if real else {"beta": 10.0, "statistic": "F"}
    group = put(file, path, "BlockGf", block_names=np.array(names, "S"))
    for name in names:
        kind = "MeshReFreq" if real else "MeshImFreq"
        put_gf(group, name, (static + 1 / z)[:, None, None], kind, size=40, **mesh)


@pytest.fixture
def drafted(command):
    """Writes the self-energies and the other entries. Returns the drafted job, and its text."""

    def drafted(sigmas, entries, **options):
        with h5py.File("in.h5", "w") as file:
            for path in sigmas:
                put_sigma(file, path, **options)
            for path, value in entries.items():
                write_value(file, path, value)
        text = command("inspect", "in.h5")[1]
        return tomllib.loads(text), text

    return drafted


@pytest.mark.parametrize(
    ("sigma", "mu"),
    [
        ("Sigma_iw-{}", "mu-{}"),
        ("Sigma_iw_{:03}", "mu_{:03}"),
        ("it={}/Sigma_iw", "it={}/mu"),
        ("{}/Sigma_imp_list/0", "{}/mu"),
        ("DMFT_results/it_{}/Sigma_freq_0", "DMFT_results/it_{}/chemical_potential_post"),
        ("DMFT_results/Iterations/Sigma_it{}", "DMFT_results/Iterations/chemical_potential{}"),
    ],
)
def test_inspect_takes_the_last_iteration(drafted, sigma, mu):
    numbers = (0, 9, 10)
    sigmas = ["Sigma_initial", *map(sigma.format, numbers)]
    job, text = drafted(sigmas, {mu.format(n): 0.1 * n for n in numbers})
    assert (job["input"]["sigma"], job["input"]["mu"]) == (sigma.format(10), mu.format(10))
    assert "CHECK: the highest number of 3" in text


def test_inspect_gets_past_a_stored_solver(drafted, monkeypatch):
    monkeypatch.setattr("triqs_liouvillian._command.inspection._MOST_ENTRIES", 20)
    last, solver = "DMFT_results/last_iter", "DMFT_input/solver/it_1"
    sigmas = [f"{solver}/Sigma_w", f"{last}/G_aux_for_Sigma_maxent_0", f"{last}/Sigma_maxent_0"]
    job, text = drafted(sigmas, {f"{solver}/A": list(range(30))}, real=True)
    assert job["input"]["sigma"] == sigmas[-1] and "not looked at" in text


def test_inspect_knows_solid_dmft(drafted):
    last = "DMFT_results/last_iter"
    entries = {
        f"{last}/chemical_potential_post": 1.0,
        f"{last}/DC_pot": [{"up": np.eye(1), "down": np.eye(1)}] * 3,
        "DMFT_results/iteration_count": 8,
        "DMFT_input/general_params": {"eta": 0.1, "h_field": 0.25, "h_field_it": -1},
        "DMFT_input/solver_params": [
            {"type": "cthyb", "idx_impurities": [0]},
            {"type": "hubbardI", "idx_impurities": [1]},
        ],
        "dft_input": {"inequiv_to_corr": [0, 2], "density_required": 9.0, "charge_below": 6.0},
        "dft_misc_input/dft_fermi_energy": 12.0,
    }
    job, text = drafted([f"{last}/Sigma_Refreq_1"], entries, real=True)
    found = job["input"]
    assert found["mu"] == {"up": 1.25, "down": 0.75} and found["includes_eta"]
    assert (found["double_counting"], found["filling"]) == (f"{last}/DC_pot/2", 3)
    assert found["blocks"] == {"up": ["up_0"], "down": ["down_0"]}
    assert '# fermi_energy = "dft_misc_input/dft_fermi_energy"' in text
    entries["DMFT_input/general_params"]["h_field_it"] = 3
    job, text = drafted([f"{last}/Sigma_Refreq_{n}" for n in (0, 1)], entries, real=True)
    assert job["input"]["mu"].endswith("_post") and "includes_eta" not in job["input"]
    assert "Pade" in text and "one of 2 correlated shells" in text


@pytest.mark.parametrize(("code", "unit"), [("vasp", "eV"), ("hk", None)])
def test_inspect_names_a_unit_only_after_a_dft_code(drafted, code, unit):
    job, text = drafted(["Sigma_w"], {"dft_input": {"dft_code": code}}, real=True)
    assert job["input"].get("energy_unit") == unit and "energy_unit" in text


def test_inspect_knows_dft_tools_and_its_moments(drafted):
    moments = dict.fromkeys(["up_0", "down_0"], np.array([[[2.0]], [[1.0]]]))
    entries = {"chemical_potential": 1.0, "dc_imp": [{"up": np.eye(1), "down": np.eye(1)}]}
    job, _ = drafted(["dmft_output/Sigma_iw"], {"user_data": entries, "Sigma_moments": moments})
    assert job["input"]["mu"] == "user_data/chemical_potential" and job["continuation"] == {}
    assert job["input"]["double_counting"] == "user_data/dc_imp/0"
    job, _ = drafted(["Sigma_iw"], {"Sigma_moments": moments})
    assert job["continuation"] == {"moments": "Sigma_moments"} and job["input"]["eta"] == 0.01


def test_inspect_adds_a_static_part_only_where_sigma_lacks_it(drafted, command, tmp_path):
    static, taken_off = [2 * np.eye(1), 3 * np.eye(1)], [0.5 * np.eye(1)] * 2
    job, _ = drafted(["Sigma_iw"], {"Sigma_iw_static": static, "Sigma_dc": taken_off}, static=2.5)
    assert "static" not in job["input"]
    assert job["input"]["double_counting"] == {"up": 0.5, "down": 0.5}
    entries = {"mu": 2.0, "Sigma_hartree_list": [static], "Sigma_dc_list": [taken_off]}
    _, text = drafted(["0/Sigma_imp_list/0"], {f"0/{k}": v for k, v in entries.items()}, static=0)
    text = text.replace("[continuation]", '[interpolation]\nscheme = "sigma"').replace(
        "\neta", "\n#"
    )
    text += "[lattice]\nunits = [[1]]\nhoppings = {1 = -1, -1 = -1}"
    (tmp_path / "job.toml").write_text(text, encoding="utf-8")
    assert command("run", "job.toml")[::2] == (0, "")
    result = load("in_lattice.h5", "result")
    found = [result[spin].self_energy([0]).real.mean() for spin in ("up", "down")]
    assert found == pytest.approx([1.5, 2.5])


def test_inspect_drafts_a_job_for_a_table(command, tmp_path):
    (tmp_path / "s.dat").write_text(PLAIN)
    status, text, _ = command("inspect", "s.dat")
    assert status == 0 and "2 complex element(s) at 12 frequencies" in text and "12.5" in text
    assert set(tomllib.loads(text)) == {"input", "cluster", "continuation", "output"}


@pytest.mark.parametrize("real", [pytest.param(False, marks=pytest.mark.slow), True])
def test_inspect_drafts_a_job_for_an_array_without_frequencies(command, tmp_path, real):
    z = np.linspace(-8, 8, 201) + 0.5j if real else 1j * np.pi / 40 * (2 * np.arange(201) + 1)
    np.save(tmp_path / "s.npy", 0.5 + 0.4 / (z - 3) + 0.4 / (z + 3))
    status, text, _ = command("inspect", "s.npy")
    assert status == 0 and "201 frequencies that it does not name" in text
    chosen = 'mu|eta|units|"|\\[lattice|\\[\\[figure|kind|' + ("w =" if real else "beta")
    job = re.sub(f"(?m)^# (?={chosen})", "", text).replace("eta = 0.02", "eta = 0.5")
    (tmp_path / "job.toml").write_text(job.replace("mu = 0.0", "mu = 0.5"))
    assert command("run", "job.toml")[0] == 0 and (tmp_path / "uncertainty.png").exists()
    found = load(tmp_path / "s_lattice.h5", "result").at([1.0]).self_energy([(0.1, 0.2)])
    assert found.item() == pytest.approx(0.5 + 0.4 / (-2 + 0.5j) + 0.4 / (4 + 0.5j), abs=0.02)


def checked_figures(job):
    cluster = CDMFT(reference.lattice("chain_2"), [(2,)])
    return figures_of(job, Measurements(job, Values(job, None), cluster, False), False, [])


def test_a_job_can_ask_for_every_figure(tmp_path):
    from triqs_liouvillian import plot

    kinds = [name for name in plot.__all__ if name != "label_panels"]
    tables, transport = [{"kind": k} for k in kinds], {"beta": 1, "omega": [0, 1, 2]}
    job = Job(str(tmp_path / "job.toml"), {}, {}, {}, {}, {}, tables, transport=transport)
    stored = {"conductivity": ("conductivity",), "transport": ("resistivity",)}
    found = [figure.needs or figure.function for figure in checked_figures(job)]
    assert found == [stored.get(kind, getattr(plot, kind)) for kind in kinds]


def test_the_units_of_a_job_reach_the_figures_that_take_them(tmp_path):
    tables = [{"kind": "zone_map"}, {"kind": "cluster"}, {"kind": "dos", "energy_unit": ""}]
    units = {"energy_unit": "eV", "length_unit": "nm"}
    job = Job(str(tmp_path / "job.toml"), units, {}, {}, {}, {}, tables)
    found = [figure.arguments for figure in checked_figures(job)]
    assert found == [units, {"length_unit": "nm"}, {"energy_unit": ""}]
    units["energy_unit"] = 1.0
    with pytest.raises(InputError, match="converts nothing"):
        checked_figures(job)


def test_a_cure_is_worded_for_python_and_for_a_job_from_its_data(capsys):
    error = InputError(
        "the order is `sites=[(0,)]`", "pass $sites or $nambu", sites=[(1,)], nambu=True
    )
    assert (error.message.cause, error.message.settings["nambu"]) == (
        "the order is `sites=[(0,)]`",
        True,
    )
    assert str(error).endswith("; pass `sites=[(1,)]` or `nambu=True`")
    _tell("error", pickle.loads(pickle.dumps(error)))
    told = "error: the order is `sites=[(0,)]`; pass `sites = [[1]]` or `nambu = true`\n"
    assert capsys.readouterr().err == told
