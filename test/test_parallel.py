"""MPI ranks, threads and the reduction by symmetry all give the serial, plain result."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from models import cluster_of, default_result, from_poles, mesh, square, tolerating
from triqs_liouvillian import DCA, InputError, Poles, interpolate, save_wk
from triqs_liouvillian._base import parallel
from triqs_liouvillian._base.parallel import ALONE, thread_count
from triqs_liouvillian._geometry.kmesh import Mesh
from triqs_liouvillian._observables.zone_sum import irreducible, tabulated, zone_mean

needs_mpi = pytest.mark.skipif(
    not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")),
    reason="mpirun or mpi4py is not installed",
)
W = np.linspace(-2, 2, 41)
JOB = """
[input]
archive = "{archive}"
sigma = "Sigma_w"
lattice = "lattice"
mu = "mu"
eta = 0.1
[cluster]
method = "cdmft"
supercell = [[2]]
[output]
archive = "{output}"
kmesh = 7
"""


def mpirun(ranks, *arguments):
    # Open MPI's switches for containers and small machines; other launchers ignore them.
    switches = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_mpi_yield_when_idle": "1",
    }
    # Python's own copy lacks what an MPI library, loaded by TRIQS, has put into the environment.
    environment = {**os.environ, **switches}
    command = ["mpirun", "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


@needs_mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_give_the_serial_result_and_share_their_errors(ranks, tmp_path):
    import mpi_cases

    done = mpirun(ranks, Path(mpi_cases.__file__), tmp_path)
    assert done.returncode == 0, done.stderr
    result = mpi_cases.example()
    expected = mpi_cases.values(result)
    for rank in range(ranks):
        found = np.load(tmp_path / f"rank_{rank}.npz")
        for name, value in expected.items():
            assert_allclose(found[name], value, rtol=1e-12)
        assert "exist already" in str(found["exists"])
        assert "different k points" in str(found["differ"])
        assert "NaN" in str(found["one bad"])
    assert np.load(tmp_path / "rank_0.npz")["alone"] == pytest.approx(expected["density"])
    for name, dims in {"symmetric": (32, 32), "plain": (5, 3)}.items():
        written = reference.read(tmp_path / f"{name}.h5", "G_wk/data").swapaxes(0, 1)
        assert_allclose(written, result.green(mesh(*dims)), rtol=1e-9)


@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_command_has_one_writer_and_one_error(ranks, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(JOB.format(archive=reference.path("chain_2"), output="out.h5"))
    done = mpirun(ranks, "-m", "triqs_liouvillian", "run", job)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("wrote") == done.stdout.count("stability") == 1
    written = reference.read(tmp_path / "out.h5", "G_wk/up/data").swapaxes(0, 1)
    assert_allclose(written, default_result("chain_2").green(mesh(7)), rtol=1e-10)

    again = mpirun(ranks, "-m", "triqs_liouvillian", "run", job)  # only the writer looks
    assert again.returncode != 0
    assert again.stderr.count("exist already") == 1
    assert "Traceback" not in again.stderr


def test_something_that_is_no_communicator_is_refused():
    with pytest.raises(InputError, match="mpi4py communicator"):
        default_result("chain_2").green([0], comm=True)


def test_a_progress_bar_comes_only_on_request(capsys):
    result = default_result("chain_2")
    result.green(mesh(4))
    assert capsys.readouterr() == ("", "")
    result.green(mesh(4), progress=True)
    assert "0/4" in capsys.readouterr().err


def test_threads_respect_omp_num_threads_and_change_nothing(monkeypatch):
    result = default_result("plaquette_doped")
    many = result.green(mesh(9, 9))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1
    assert_allclose(result.green(mesh(9, 9)), many, rtol=1e-13)


def test_blas_rests_while_two_batches_run_and_gets_its_threads_back(monkeypatch):
    blas = pytest.importorskip("threadpoolctl").ThreadpoolController().select(user_api="blas")
    monkeypatch.setattr(parallel, "thread_count", lambda: 2)
    monkeypatch.setattr(parallel, "_blas", lambda: blas)

    def counts(fail=False):
        if fail:
            raise ZeroDivisionError
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2):
        before = counts()
        assert all(found <= {1} for found in parallel.in_pairs(counts, [False, False]))
        with pytest.raises(ZeroDivisionError):
            list(parallel.in_pairs(counts, [False, True]))
        assert counts() == before


UNTOUCHED = """
import multiprocessing, os, threading, numba
from triqs_liouvillian import CDMFT, Lattice, Poles, interpolate
from triqs_liouvillian._base import parallel

parallel._MIN_WORK = 1
atom = CDMFT(Lattice([(1,)], {(1,): -1, (-1,): -1}), [(1,)])
interpolate(Poles([0], [2], static=2), atom, mu=2, eta=0.1, w=[-1, 0, 1]).green([0.0, 0.25])
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
try:
    raise SystemExit(f"started {numba.threading_layer()}")
except ValueError:
    pass
if hasattr(os, "sched_setaffinity"):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    assert parallel.thread_count() == 1
    os.sched_setaffinity(0, cores)
os.environ["NUMBA_NUM_THREADS"] = "1"
assert parallel.thread_count() == 1
del os.environ["NUMBA_NUM_THREADS"]
numba.set_num_threads(1)
assert parallel.thread_count() == 1
"""


def test_the_process_is_left_as_it_was_and_its_limits_are_kept():
    free = {name: value for name, value in os.environ.items() if name != "NUMBA_NUM_THREADS"}
    subprocess.run([sys.executable, "-c", UNTOUCHED], env=free, check=True)


def nematic(strength):
    patches = [Poles([energy], [1.0]) for energy in (-1, 0, strength, 1)]
    with tolerating("symmetry"):
        return interpolate(patches, DCA(square(), "star"), mu=0, eta=0.1, w=W)


@pytest.mark.parametrize(
    ("strength", "dims", "shift", "count"),
    [
        (0, (32, 32), 0, 153),
        (0, (32, 32), 0.5, 136),
        (0, (32, 30), 0, 17 * 16),
        (1e-7, (32, 32), 0, 17 * 17),
    ],
)
def test_only_a_symmetry_that_is_really_there_is_used(strength, dims, shift, count):
    points, images = irreducible(nematic(strength)._block.propagator, Mesh(dims, shift))
    assert len(points) == count
    assert images is None or len(np.unique(images)) == np.prod(dims)


def test_a_zone_sum_carries_a_tensor_that_folding_would_get_wrong():
    propagator, grid = nematic(0)._block.propagator, Mesh((24, 24), 0.5)

    def weighted(k):
        velocity = np.sin(2 * np.pi * k)
        return np.einsum("ka,kb,kw->kwab", velocity, velocity, propagator.green(k)[..., 0, 0])

    plain = weighted(grid[:]).mean(axis=0)
    assert_allclose(zone_mean(propagator, grid, weighted, ALONE, ""), plain, atol=1e-12)
    folded = zone_mean(propagator, grid, weighted, ALONE, "", invariant=True)
    assert np.abs(folded - plain).max() > 0.1 * np.abs(plain).max()


@pytest.mark.parametrize("order", ["wk", "kw"])
@pytest.mark.parametrize("case", ["plaquette", "green", "nematic", "steps"])
def test_a_reduced_mesh_holds_the_values_of_every_point(case, order, tmp_path):
    result = {
        "plaquette": lambda: default_result("plaquette_doped").at(W),
        "green": lambda: from_poles("plaquette_doped", w=W, scheme="green"),
        "nematic": lambda: nematic(0.3),
        "steps": lambda: from_poles(
            "dca_star_doped", cluster_of("dca_star_doped"), w=W, scheme="none"
        ),
    }[case]()
    k = mesh(24, 24)
    green = result.green(k)
    save_wk(tmp_path / "out.h5", result, 24, order=order)
    for key, expected in [("G_wk", green), ("Sigma_wk", result.self_energy(k))]:
        expected = expected.swapaxes(0, 1) if order == "wk" else expected
        assert_allclose(reference.read(tmp_path / "out.h5", f"{key}/data"), expected, atol=1e-9)
    assert_allclose(tabulated(result._block.propagator, "green", Mesh((24, 24))), green, atol=1e-9)
    assert_allclose(result.local_green(24), green.mean(axis=0), atol=1e-10)
