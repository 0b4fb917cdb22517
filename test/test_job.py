"""Job files: each key gives what the same call of the library gives, and mistakes are named."""

import inspect
import re
import shutil

import h5py
import numpy as np
import pytest

import reference
from models import FAINT, square
from test_plot import bands, haldane
from test_readers import wannier_files
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    Gaussian,
    Lattice,
    LogChain,
    Photoemission,
    Poles,
    interpolate,
    load,
    save,
)
from triqs_liouvillian._command.job_file import TABLES
from triqs_liouvillian._command.main import main

pytestmark = pytest.mark.filterwarnings(f"ignore:.*{FAINT}")

W = np.linspace(-4, 4, 9)
BASE = {
    "input": {
        "archive": '"in.h5"',
        "sigma": '"sigma_poles"',
        "lattice": '"lattice"',
        "mu": '"mu"',
        "eta": "0.1",
    },
    "cluster": {"method": '"cdmft"', "supercell": "[[2]]"},
    "output": {
        "archive": '"out.h5"',
        "kmesh": "6",
        "w": "{min = -4, max = 4, n = 9}",
        "stability": "false",
    },
}


def job_text(changes=""):
    """`BASE` with changes such as ``input.mu = 1; -input.eta``."""
    tables = {name: dict(table) for name, table in BASE.items()}
    for change in filter(None, map(str.strip, changes.split(";"))):
        place, _, value = change.partition(" = ")
        table, key = place.lstrip("-").split(".", 1)
        if place.startswith("-"):
            del tables[table][key]
        else:
            tables.setdefault(table, {})[key] = value
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in table.items())
        for name, table in tables.items()
    )


@pytest.fixture
def run(tmp_path, capsys):
    """Runs a job beside a copy of a reference file. Returns the status and the standard error."""

    def run(text, name="chain_2"):
        if not (tmp_path / "in.h5").exists():
            shutil.copyfile(reference.path(name), tmp_path / "in.h5")
        (tmp_path / "job.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        status = main(["run", str(tmp_path / "job.toml")])
        return status, re.sub(f"warning: .*{FAINT}.*\n", "", capsys.readouterr().err)

    return run


def dimer(sigma=None, cluster=None, lattice=None, **options):
    geometry = CDMFT(lattice or reference.lattice("chain_2"), [(2,)], **(cluster or {}))
    sigma = reference.sigma_poles("chain_2") if sigma is None else sigma
    return interpolate(sigma, geometry, **{"mu": 2.5, "eta": 0.1, "w": W, **options})


def assert_written(tmp_path, expected, key="G_wk"):
    found = load(tmp_path / "out.h5", key)
    pairs = (
        [(found[b], expected[b]) for b in expected] if "data" not in found else [(found, expected)]
    )
    assert "data" in found or list(found) == list(expected)
    for gf, result in pairs:
        w, k = gf["mesh"]
        assert np.allclose(w, result.w)
        assert np.allclose(gf["data"].swapaxes(0, 1), result.green(k), rtol=1e-9, atol=1e-12)


def sampled():
    return reference.sigma_w("chain_2")


def peierls(t):
    return Lattice([(1,)], {(1,): t, (-1,): np.conj(t)})


SAME_AS = {
    "": dimer,
    'input.mu = "1.5"; input.eta = "eta"; cluster.sites = "sites"': lambda: dimer(mu=1.5),
    'input.sigma = {Energies = [-3, 3], couplings = [[1, 1], [-1, 1]], static = "mu"}': lambda: (
        dimer(Poles([-3, 3], [[1, 1], [-1, 1]], 2.5))
    ),
    'input.g = "g_poles"; -input.sigma': lambda: dimer(
        Poles.from_green(**reference.read("chain_2", "g_poles"))
    ),
    'input.sigma = {A = "sigma_poles", a = "sigma_poles"}; input.mu = {A = 1, a = "mu"};'
    'cluster.average = {A = "link", a = "site"}; interpolation.depth = {A = 2, a = 3}': lambda: {
        "A": dimer(mu=1, cluster={"average": "link"}, expansion=Chain(2)),
        "a": dimer(expansion=Chain(3)),
    },
    'input.sigma = "Sigma_w"; input.blocks = {Spin = ["down"]}; interpolation.LAMBDA = 1.5;'
    "interpolation.tau = 4; interpolation.omega_max = 6; interpolation.omega_min = 0.2;"
    "interpolation.static = 2.5": lambda: {
        "Spin": dimer(
            sampled()["down"],
            expansion=LogChain(Lambda=1.5, tau=4, omega_max=6, omega_min=0.2, static=2.5),
        )
    },
    'interpolation.expansion = "LogChain"': lambda: dimer(expansion=LogChain()),
    'interpolation.scheme = "Cumulant"; interpolation.broadening = 0.2': lambda: dimer(
        scheme="cumulant", broadening=0.2
    ),
    "interpolation.broadening = {width = 0.3, levels = 2}; -input.eta": lambda: dimer(
        eta=0, broadening=Gaussian(0.3, 2)
    ),
    'input.basis = [["1j", 0], [0, "0 + 1i"]]; input.double_counting = 0.5': lambda: dimer(mu=3),
    '-input.lattice; lattice.units = [[1]]; lattice.hoppings = {"1" = "-1j", "(-1,)" = [["1j"]]}': (
        lambda: dimer(lattice=peierls(-1j))
    ),
    '-input.lattice; input.sigma = {u = "sigma_poles", d = "sigma_poles"}; lattice.units = [[1]];'
    "lattice.hoppings = {1 = {u = -1, d = -2}, -1 = {u = -1, d = -2}}": lambda: {
        "u": dimer(),
        "d": dimer(lattice=peierls(-2)),
    },
    "cluster.cell = [[2]]; output.unfold = true": lambda: dimer(cluster={"cell": [[2]]}).unfolded(),
    "input.static = 0.5; cluster.supercell = 2": lambda: dimer(mu=2),
    "-input.lattice; lattice.units = [[1]]; lattice.hoppings = {1 = -1, -1 = -1};"
    'lattice.fermi_energy = "mu"; input.mu = 0': dimer,
    "output.w = [-1, 0, 1]": lambda: dimer(w=[-1, 0, 1]),
    "output.matsubara = {beta = 10, n_iw = 3}": lambda: dimer().matsubara(10, 3),
    "output.matsubara = {beta = 10, n_iw = 3}; -output.w": lambda: dimer().matsubara(10, 3),
}


@pytest.mark.parametrize("changes", SAME_AS)
def test_job_gives_what_the_library_gives(tmp_path, run, changes):
    assert run(job_text(changes)) == (0, "")
    assert_written(tmp_path, SAME_AS[changes]())


def test_a_job_reaches_every_argument():
    def names(*functions):
        return {name for function in functions for name in inspect.signature(function).parameters}

    assert names(CDMFT, DCA) - {"lattice"} == set(TABLES["cluster"]) - {"method"}
    wannier = names(Lattice.from_wannier90) - {"path"} | {"wannier90"}
    assert names(Lattice) | wannier == set(TABLES["lattice"])
    assert names(Chain, LogChain) <= set(TABLES["interpolation"])
    everything = {*TABLES, *(key for keys in TABLES.values() for key in keys)}
    assert names(interpolate) - {"comm", "progress"} <= everything


def test_dca_options(tmp_path, run):
    changes = (
        '-cluster.supercell; cluster.method = "DCA"; cluster.patches = "Star";'
        'cluster.form_factors = "modified"; interpolation.depth = 3; output.kmesh = [3, 2]'
    )
    assert run(job_text(changes), "dca_star_mott") == (0, "")
    star = DCA(reference.lattice("dca_star_mott"), "star", form_factors="modified")
    sigma = reference.sigma_poles("dca_star_mott")
    assert_written(tmp_path, interpolate(sigma, star, mu=3, eta=0.1, w=W, expansion=Chain(3)))


@pytest.mark.parametrize("includes_eta", [False, True])
def test_g_and_g0_in_place_of_sigma(tmp_path, run, includes_eta):
    shutil.copyfile(reference.path("chain_2"), tmp_path / "in.h5")
    sigma = sampled()["up"]
    inverse = sigma.w[:, None, None] * np.eye(2) + [[2.51, 1], [1, 2.51]]
    green = np.linalg.inv(inverse + 0.1j * np.eye(2) - sigma.data)
    bare = np.linalg.inv(inverse + 0.1j * np.eye(2) * (not includes_eta))
    with h5py.File(tmp_path / "in.h5", "a") as file:
        for name, values in {"G_w": green, "G0_w": bare}.items():
            file.copy("Sigma_w", name)
            for block in ("up", "down"):
                file[name][block]["data"][...] = values[..., None].view(float)
    changes = (
        f'-input.sigma; input.G = "G_w"; input.G0 = "G0_w"; input.includes_eta = {includes_eta}'
    )
    assert run(job_text(changes.replace("True", "true").replace("False", "false"))) == (0, "")
    assert_written(tmp_path, dict.fromkeys(["up", "down"], dimer(sigma)))


def test_files_in_place_of_an_archive(tmp_path, run):
    sigma = sampled()["up"]
    np.savetxt(tmp_path / "up.dat", np.c_[sigma.w, sigma.data[:, 0].copy().view(float)])
    np.savez(tmp_path / "down.npz", w=sigma.w, sigma=sigma.data)
    changes = (
        "-input.archive; -input.lattice; input.mu = 2.5; lattice.units = [[1]];"
        "lattice.hoppings = {1 = -1, -1 = -1}; -input.sigma; input.sigma.down = 'down.npz';"
        "input.sigma.up = {File = 'up.dat', pattern = [[1, 2], [2, '1']]}"
    )
    assert run(job_text(changes)) == (0, "")
    assert_written(tmp_path, dict.fromkeys(["down", "up"], dimer(sigma)))
    status, error = run(job_text(changes + "; output.archive = 'up.dat'; output.overwrite = true"))
    assert status == 1 and "is the input" in error


def test_arrays_in_the_archive(tmp_path, run):
    changes = "input.sigma = {key = 'Sigma_w/up/data', w = {min = %r, max = %r, n = %d}}"
    sigma = sampled()["up"]
    assert run(job_text(changes % (*sigma.w[[0, -1]].tolist(), len(sigma.w)))) == (0, "")
    assert_written(tmp_path, dimer(sigma))


def test_wannier90_and_the_stated_filling(tmp_path, run):
    (tmp_path / "x_tb.dat").write_text(wannier_files()["_tb.dat"])
    changes = (
        "-input.lattice; lattice.wannier90 = 'x_tb.dat'; lattice.units = [[1]]; input.filling = 2;"
        "input.sigma = {energies = [-3, 3], couplings = [[1, 0], [0, 1]]}; cluster.supercell = 1;"
        "input.mu = 0; output.overwrite = true"
    )
    assert "but `filling` is 2.00; check `mu`, `fermi_energy`" in run(job_text(changes))[1]
    assert run(job_text(changes + "; lattice.fermi_energy = 7.5")) == (0, "")
    assert load(tmp_path / "out.h5", "result").cluster.lattice.hoppings[0,][0, 0] == -0.5


def test_output_into_a_group_of_the_input(tmp_path, run):
    text = job_text('output.archive = "in.h5"; output.group = "Runs/é 1"; output.order = "kw"')
    assert run(text) == (0, "")
    found = load(tmp_path / "in.h5", "Runs/é 1")
    assert np.allclose(found["G_wk"]["data"], dimer().green(np.arange(6) / 6))
    status, error = run(text)
    assert status == 1 and "exist already" in error and "overwrite = true" in error
    assert run(text.replace("kmesh = 6", "overwrite = true")) == (0, "")
    assert set(load(tmp_path / "in.h5", "Runs/é 1")) == {"result", "report"}  # no stale G_wk
    assert load(tmp_path / "in.h5", "mu") == 2.5


SPELLINGS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "code page in a comment": lambda text: f"# café\n{text}".encode("cp1252"),
    "no-break spaces": lambda text: text.replace(" = ", "\xa0= "),
    "markdown": lambda text: f"```toml\n{text}```\n",
    "capitals": lambda text: "\n".join(
        key.upper() + sign + value.replace("min", "Min")
        for key, sign, value in (line.partition("=") for line in text.split("\n"))
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_job_as_editors_save_it(tmp_path, run, spelling):
    assert run(SPELLINGS[spelling](job_text())) == (0, "")
    assert_written(tmp_path, dimer())


MISTAKES = {
    'input.sigm = "x"': "unknown key 'sigm'; did you mean 'sigma'",
    "ouput.kmesh = 3": "did you mean 'output'",
    "input.kmesh = 3": "it belongs in [output]",
    "input.MU = 3": "gives `mu` twice",
    "-input.mu": "[input] lacks `mu`",
    "-input.sigma": "no self-energy",
    "-input.archive": "[input] lacks `archive`",
    'input.sigma = {file = "in.h5", patern = 1}': "did you mean 'pattern'",
    'input.sigma = {key = "Sigma_w"}': "is a group, and no array",
    '-input.lattice; lattice.wannier90 = "x_hr.dat"': "there is no file",
    "-input.lattice": "exactly one lattice",
    "-cluster.supercell": "lacks `supercell`",
    "-output.w": "set `w = {min",
    'input.sigma = "sigma_w"': "did you mean 'Sigma_w'",
    'input.sigma = "mu"': "must be a Gf, a BlockGf or a group of poles",
    'input.g = "Sigma_w"': "gives `sigma` and `g`",
    '-input.sigma; input.g = "Sigma_w"': "needs `g0` as well",
    '-input.sigma; input.g = "sigma_poles"': "give those of the self-energy as `sigma`",
    'input.lattice = "sites"': "holds no TBLattice",
    'input.archive = "inn.h5"': "did you mean 'in.h5'",
    'input.archive = "job.toml"': "no HDF5 file",
    'output.archive = "job.toml"; output.overwrite = true': "the job file itself",
    "input.mu = \"__import__('os').getcwd()\"": "there is no",
    "input.mu = true": "no number",
    "input.mu = nan": "NaN",
    "input.mu = 2,5": "decimals with a point",
    "input.sigma = Sigma_w": "put text in quotes",
    "input.includes_eta = True": "lower case",
    'input.includes_eta = "false"': "true or false",
    "cluster.supercell = [(2,)]": "square brackets",
    "cluster.supercell = [[3]]": "join blocks with [input.blocks]",
    "cluster.sites = [[0], [2]]": "sites",
    'cluster.patches = "star"': '`patches` goes with method = "dca"',
    "interpolation.depth = 3; interpolation.tau = 4": '`depth` goes with expansion = "chain"',
    'interpolation.scheme = "cumulent"': "did you mean 'cumulant'",
    "interpolation.broadening = {widht = 1}": "did you mean 'width'",
    '-input.lattice; lattice.units = [[1]]; lattice.hoppings = {"0.5" = 1}': "needs integers",
    "-input.lattice; lattice.units = [[1]]; lattice.hoppings = {1 = 1}": "not Hermitian",
    "output.kmesh = [4, 4]": "a 1D lattice needs",
    "output.kmesh = 1000000000": "more than the limit",
    "output.kmesh = 100000000; output.w = {min = -1, max = 1, n = 20000}": "would take 64,",
    "output.w = {min = 1, max = -1, n = 5}": "must be above 1",
    "output.unfold = true": "needs an enlarged `cell`",
    "output.stability = 1.0": "{w_max = 1.0}",
    "input.basis = " + "[" * 30 + "]" * 30: "levels of nesting",
    "input.basis = " + "[" * 3000 + "]" * 3000: "nest",
    "transport.omega = [1]": "[transport]: `beta` is missing",
    "transport.beta = [4, -1]": "must be above 0",
    "transport.beta = 4; transport.hall_coefficient = true": "1D lattice has no Hall effect",
    "transport.beta = 4; transport.block = 'up'": "has no blocks",
    "transport.beta = 4; transport.omega = [900]; input.sigma = 'Sigma_w'": "input's window",
    "topology.kmesh = 4": "1D lattice has no Berry curvature",
    "photoemission.points = ['G', 'Q']": "[photoemission]: `points` names the point 'Q'",
    'figure.kind = "transport"': "draws the numbers of [transport]",
    'figure.kind = "transport"; figure.beta = 4': "it belongs in [transport]",
    'transport.beta = 4; figure.kind = "conductivity"': "set `omega = {min",
    'transport.beta = 4; figure.kind = "transport"; figure.components = "xy"': "choose from 'xx'",
    'transport.beta = 4; figure.kind = "transport"; figure.quantity = "thermopower"': "= true`",
    'figure.kind = "edc"; figure.quantity = "photoemission"': "add a [photoemission] table",
    'figure.kind = "pth"': "did you mean 'path'",
    'figure.kind = "__class__"': "which is unknown",
    'figure.kind = "path"; figure.ax = 1': "unknown key 'ax'",
    'figure.kind = "path"; figure.file = "a.txt"': "must end in .png",
    'figure.kind = "path"; figure.colorbar = "no"': "true or false",
    'figure.kind = "path"; figure.points = ["G", "Q"]': "names the point 'Q'",
}


@pytest.mark.parametrize("changes", MISTAKES, ids=lambda changes: changes[:60])
def test_mistake_is_named_and_nothing_is_written(tmp_path, run, changes):
    status, error = run(job_text(changes))
    assert status == 1
    assert error.startswith("error: ") and error.count("\n") == 1
    assert MISTAKES[changes] in error
    assert {path.name for path in tmp_path.iterdir()} == {"in.h5", "job.toml"}


@pytest.mark.parametrize(
    "changes",
    [
        'output.archive = "in.h5/out.h5"',
        'output.archive = "in.h5"; output.group = "Sigma_w"',
        'output.order = "ww"',
        "output.kmesh = 0",
        "output.matsubara = {beta = -1}",
        "output.stability = {w_max = -1}",
        "interpolation.Lambda = 0.5",
        'figure.kind = "path"; figure.scael = "log"',
    ],
)
def test_checked_before_the_work(run, monkeypatch, changes):
    monkeypatch.delattr("triqs_liouvillian._command.run.self_energy")
    assert run(job_text(changes))[0] == 1


def free_electrons(tmp_path, lattice, mu):
    """The changes to `BASE` for electrons without interaction on `lattice`."""
    save(tmp_path / "in.h5", lattice, "lattice")
    none = np.zeros((lattice.n_orbitals, 1)).tolist()
    return (
        f"input.sigma = {{energies = [9], couplings = {none}}}; cluster.supercell = '1';"
        f"input.mu = {mu}; input.eta = 0.3; -output.kmesh; output.overwrite = true;"
    )


def test_transport_is_printed_stored_drawn_and_never_stale(tmp_path, run):
    base = free_electrons(tmp_path, square(), -1)
    changes = (
        "transport.beta = [4, 2]; transport.omega = {min = 0, max = 1, n = 3}; transport.kmesh = 6;"
        "transport.hall_coefficient = true; transport.thermopower = true; transport.degeneracy = 2;"
        "figure.kind = 'conductivity'; figure.dpi = 20"
    )
    assert run(job_text(base + changes)) == (0, "")
    found, both = load(tmp_path / "out.h5", "transport"), bands(-1, up=square(), down=square())
    sigma = both.conductivity([0, 0.5, 1], 2, 6)
    assert found["beta"].tolist() == [4, 2] and found["warnings"] == []
    assert found["conductivity"][1] == pytest.approx(sigma)
    assert found["resistivity"][1] == pytest.approx(np.linalg.inv(sigma[0]))
    assert found["thermopower"][1] == pytest.approx(both.thermopower(2, 6))
    assert found["hall_coefficient"][1] == pytest.approx(both.hall_coefficient(2, 6))
    assert f"{found['hall_coefficient'][1]:.4g}" in load(tmp_path / "out.h5", "report")
    assert (tmp_path / "conductivity.png").exists()

    with h5py.File(tmp_path / "out.h5", "a") as file:
        file["topology"] = 7  # the user's own
    assert run(job_text(base)) == (0, "")
    assert set(load(tmp_path / "out.h5", "")) == {"result", "report", "topology"}


def test_topology_and_photoemission_and_an_interband_hall_effect(tmp_path, run):
    base, expected = free_electrons(tmp_path, haldane(), 0), bands(up=haldane())["up"].at(W)
    status, error = run(job_text(base + "transport.beta = 4; transport.hall_coefficient = true"))
    assert status == 1 and "interband" in error and not (tmp_path / "out.h5").exists()
    changes = (
        "topology.kmesh = 3; photoemission.beta = 5; photoemission.amplitudes = [1, '1j'];"
        "photoemission.points = ['G', 'K']; photoemission.n_k = '4'"
    )
    assert run(job_text(base + changes)) == (0, "")
    topology, cut = (load(tmp_path / "out.h5", key) for key in ("topology", "photoemission"))
    assert topology["chern_number"] == expected.chern_number() != 0
    assert topology["berry_curvature"] == pytest.approx(expected.berry_curvature(topology["k"]))
    setup = Photoemission(5, amplitudes=[1, 1j])
    assert cut["intensity"] == pytest.approx(expected.path("G K", quantity=setup, n_k=4).values)


def test_a_sum_that_is_refused_late_loses_nothing_else(tmp_path, run):
    changes = "input.eta = 0; transport.beta = 4; topology.kmesh = 2; figure.kind = 'transport'"
    status, error = run(job_text(free_electrons(tmp_path, haldane(), 2.1) + changes))
    assert status == 1 and error.count("error: ") == 1
    assert "give [interpolation] a small `broadening`" in error.splitlines()[-1]
    found = load(tmp_path / "out.h5", "")
    assert set(found) == {"result", "report", "topology"}
    assert "not defined" in found["topology"]["warnings"][0]
    assert "see the warning" in found["report"]


@pytest.mark.triqs
def test_triqs_reads_the_numbers(tmp_path, run):
    from h5 import HDFArchive

    assert run(job_text("transport.beta = 2; transport.kmesh = 4")) == (0, "")
    with HDFArchive(str(tmp_path / "out.h5"), "r") as archive:
        found = archive["transport"]
    assert found["dc_conductivity"] == pytest.approx(dimer().conductivity(0, 2, 4))
    assert (found["counted"], found["warnings"]) == ("one spin", [])
