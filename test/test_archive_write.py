"""`save` and `save_wk`: TRIQS's layout, and that no failure damages an archive."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import h5py
import numpy as np
import pytest

import reference
from models import FAINT, tolerating
from triqs_liouvillian import (
    CDMFT,
    InputError,
    LiouvillianWarning,
    Matsubara,
    Poles,
    interpolate,
    load,
    save,
    save_wk,
)
from triqs_liouvillian._io import safe_writing, triqs_layout

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and signals")


def free(blocks=None):
    """The free electrons of triqs_layout.h5."""
    zero = Poles([], np.zeros((2, 0)))
    cluster = CDMFT(reference.lattice("triqs_layout"), np.eye(2))
    sigma = zero if blocks is None else dict.fromkeys(blocks, zero)
    return interpolate(sigma, cluster, mu=0.25, eta=0.1, w=np.linspace(-3, 3, 7))


@pytest.fixture(scope="module")
def dimer():
    cluster = CDMFT(reference.lattice("chain_2"), [(2,)])
    w = np.linspace(-6, 6, 61)
    with tolerating(FAINT):
        return interpolate(reference.sigma_poles("chain_2"), cluster, mu=2.5, eta=0.1, w=w)


@pytest.fixture
def archive(tmp_path):
    """A user's own archive, with something to lose."""
    return shutil.copyfile(reference.path("chain_2"), tmp_path / "mon résultat.h5")


def hdf5_type(kind):
    if isinstance(kind, h5py.h5t.TypeStringID):
        return kind.is_variable_str() or kind.get_size(), kind.get_strpad(), kind.get_cset()
    return kind.dtype.str


def assert_same_tree(ours, theirs):
    assert dict(ours.attrs) == dict(theirs.attrs), ours.name
    for name in theirs.attrs:
        assert hdf5_type(ours.attrs.get_id(name).get_type()) == hdf5_type(
            theirs.attrs.get_id(name).get_type()
        )
    if isinstance(theirs, h5py.Group):
        assert list(ours) == list(theirs), ours.name
        for name in theirs:
            assert_same_tree(ours[name], theirs[name])
        return
    assert ours.shape == theirs.shape, ours.name
    assert hdf5_type(ours.id.get_type()) == hdf5_type(theirs.id.get_type()), ours.name
    if theirs.dtype.kind == "f":
        assert np.allclose(ours[()], theirs[()], rtol=0, atol=1e-12), ours.name
    else:
        assert np.array_equal(ours[()], theirs[()]), ours.name


@pytest.mark.parametrize("key", ["g_wk", "g_kw", "g_iwk", "block_g_wk"])
def test_tree_and_numbers_are_those_of_triqs(tmp_path, key):
    result = free(["up", "down"] if key == "block_g_wk" else None)
    result = result.matsubara(10, 4) if key == "g_iwk" else result
    save_wk(tmp_path / "out.h5", result, (4, 3), order="kw" if key == "g_kw" else "wk")
    with h5py.File(tmp_path / "out.h5") as ours, h5py.File(reference.path("triqs_layout")) as file:
        assert set(ours) == {"G_wk", "Sigma_wk", "result", "report"}
        assert_same_tree(ours["G_wk"], file[key])


@pytest.mark.parametrize("order", ["wk", "kw"])
@pytest.mark.parametrize("scheme", ["liouvillian", "green"])
@pytest.mark.filterwarnings(f"ignore:.*{FAINT}")
def test_batches_join_up(tmp_path, monkeypatch, dimer, order, scheme):
    monkeypatch.setattr(triqs_layout, "_BATCH_BYTES", 5 * 16 * 61)
    monkeypatch.setattr(triqs_layout, "_CHUNK_BYTES", 1000)
    sigma = reference.sigma_poles("chain_2")
    result = interpolate(sigma, dimer.cluster, mu=2.5, eta=0.1, w=dimer.w, scheme=scheme)
    save_wk(tmp_path / "out.h5", result, 23, order=order, group="a/b")
    k = np.arange(23) / 23
    for key, expected in {"G_wk": result.green(k), "Sigma_wk": result.self_energy(k)}.items():
        data = reference.read(tmp_path / "out.h5", f"a/b/{key}/data")
        assert np.allclose(data.swapaxes(0, 1) if order == "wk" else data, expected, rtol=1e-12)


def test_functions_are_never_held_whole(tmp_path, monkeypatch, dimer):
    monkeypatch.setattr(triqs_layout, "_HELD_BYTES", 2**16)
    monkeypatch.setattr(triqs_layout, "_BATCH_BYTES", 2**17)
    save_wk(tmp_path / "warm.h5", dimer, 4)
    tracemalloc.start()
    save_wk(tmp_path / "out.h5", dimer, 16000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    one_function = 16000 * 61 * 16
    assert peak < one_function / 4
    assert 2 * one_function < os.path.getsize(tmp_path / "out.h5") < 2.1 * one_function


def test_uneven_grid_is_kept_with_a_warning(tmp_path, dimer):
    w = [-2.3456, -0.01, 0.01, 1.239]
    with pytest.warns(LiouvillianWarning, match=r"TRIQS 3 .*linspace\(-2.34, 1.23, "):
        save_wk(tmp_path / "out.h5", dimer.at(w), 4)
    assert load(tmp_path / "out.h5", "G_wk")["mesh"][0].tolist() == w


def test_positive_matsubara_frequencies_get_their_partners(tmp_path, dimer):
    iw = 1j * np.pi * (2 * np.arange(5) + 1) / 10
    sigma = Matsubara(10, reference.sigma_poles("chain_2")(iw))
    save_wk(tmp_path / "out.h5", interpolate(sigma, dimer.cluster, mu=2.5, scheme="sigma"), 4)
    (w, _), data = load(tmp_path / "out.h5", "G_wk").values()
    assert np.allclose(w[5:], iw)
    assert np.allclose(data[::-1], data.conj())


def test_refused_before_anything_is_written(tmp_path, dimer):
    path = tmp_path / "out.h5"
    with pytest.raises(InputError, match=r"would take 64,\d{3}\.\d GB, and the disk"):
        save_wk(path, dimer.at(np.linspace(-1, 1, 20_000)), 10**8)
    with pytest.raises(InputError, match="no mesh for these frequencies"):
        save_wk(path, dimer.at([1j, 2j]), 4)
    with pytest.raises(InputError, match="block named 'a/b'"):
        save_wk(path, free(["a/b"]), 4)
    with pytest.raises(InputError, match="must name an entry"):
        save(path, dimer, "/")
    with pytest.raises(InputError, match="must come from `interpolate`"):
        save(path, dimer.w)
    with pytest.raises(InputError, match="is a directory"):
        save(tmp_path, dimer)
    with pytest.raises(InputError, match="cannot be written"):
        save(reference.path("chain_2") / "out.h5", dimer)
    assert not os.listdir(tmp_path)


def test_keys_are_added_and_replaced_only_on_request(archive, dimer):
    save(archive, dimer)
    save(archive, dimer.with_mu(1), "scan/mu=1")
    with pytest.raises(InputError, match=r"'result' exists already.*overwrite=True"):
        save(archive, dimer.with_mu(2))
    assert load(archive, "result").mu == 2.5
    save(archive, dimer.with_mu(2), overwrite=True)
    assert [load(archive, key).mu for key in ("result", "scan/mu=1")] == [2, 1]
    with h5py.File(archive) as ours, h5py.File(reference.path("chain_2")) as before:
        for key in before:
            assert_same_tree(ours[key], before[key])
    for key in ("Sigma_w/result", "mu/result", "sites/result"):
        with pytest.raises(InputError, match="nothing can be added"):
            save(archive, dimer, key, overwrite=True)


def test_other_files_are_replaced_only_on_request(tmp_path, archive, dimer):
    notes = tmp_path / "notes.txt"
    notes.write_text("precious")
    with pytest.raises(InputError, match="exists and is no archive"):
        save(notes, dimer)
    assert notes.read_text() == "precious"
    save(notes, dimer, overwrite=True)
    assert load(notes, "result").mu == 2.5
    archive.write_bytes(archive.read_bytes()[:100_000])
    with pytest.raises(InputError, match="truncated"):
        save(archive, dimer, overwrite=True)


def test_recorded_key_order_stays_complete(archive, dimer):
    with h5py.File(archive, "a") as file:
        file["g_poles"].attrs["__dict_key_order__"] = json.dumps(
            order := list(file["g_poles"])[::-1]
        )
    save(archive, dimer, "g_poles/b")
    save(archive, dimer, "g_poles/a/result")
    save(archive, dimer, "g_poles/b", overwrite=True)
    with h5py.File(archive) as file:
        assert json.loads(file["g_poles"].attrs["__dict_key_order__"]) == [*order, "b", "a"]


@posix
def test_permissions_and_symbolic_links_stay(tmp_path, archive, dimer):
    archive.chmod(0o640)
    (tmp_path / "link.h5").symlink_to(archive)
    save(tmp_path / "link.h5", dimer)
    assert (tmp_path / "link.h5").is_symlink()
    assert archive.stat().st_mode & 0o777 == 0o640
    assert load(archive, "result").mu == 2.5


@posix
def test_archive_that_is_open_for_writing_is_left_alone(archive, dimer):
    with h5py.File(archive, "a"), pytest.raises(InputError, match="open for writing"):
        save(archive, dimer)


WRITER = """
import sys, h5py
with h5py.File(sys.argv[1], "a", locking=False) as file:
    print(flush=True)
    sys.stdin.read()
    file["late"] = 1
"""


@posix
def test_writer_without_a_lock_is_left_alone(archive):
    with h5py.File(archive, "a", locking=False), pytest.raises(InputError, match="this process"):
        save(archive, free())
    with h5py.File(archive, "r", locking=False):
        save(archive, free())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows other processes' files")
def test_writer_without_a_lock_in_another_process_is_left_alone(archive):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, archive], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match=f"open for writing in process {writer.pid}"):
            save(archive, free())
    assert load(archive, "late") == 1


@posix
def test_writer_that_comes_meanwhile_is_left_alone(archive):
    ours = safe_writing.Destination(str(archive), "", ["result"], False).opened()
    with ExitStack() as stack, pytest.raises(InputError, match="open for writing"), ours:
        stack.enter_context(h5py.File(archive, "a", locking=False))


@pytest.mark.triqs
def test_open_hdf_archive_is_left_alone(archive):
    from h5 import HDFArchive

    with HDFArchive(str(archive), "a"), pytest.raises(InputError, match="this process"):
        save(archive, free())


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD")
def test_file_system_without_locks(tmp_path, archive):
    code = b"#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
    library = tmp_path / "no_locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-o", library, "-"], input=code, check=True)
    script = f"""
from triqs_liouvillian._io.archive import Destination, load
with Destination({str(archive)!r}, "", ["new"], False).opened() as group:
    group["new"] = load({str(archive)!r}, "mu")
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"LD_PRELOAD": library})
    assert load(archive, "new") == load(archive, "mu")


def test_two_writers_never_lose_a_key(tmp_path, monkeypatch):
    path, replace = str(tmp_path / "new.h5"), os.replace
    monkeypatch.setattr(os, "replace", lambda *names: (time.sleep(0.02), replace(*names)))

    def write(key):
        while True:
            try:
                with safe_writing.Destination(path, "", [key], False).opened() as group:
                    group[key] = 1
                return
            except InputError as error:
                assert "meanwhile" in str(error)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, "abcd"))
    assert sorted(load(path, "/")) == list("abcd") and os.listdir(tmp_path) == ["new.h5"]


def test_turn_of_a_killed_writer_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(safe_writing, "_PATIENCE", 0.05)
    (tmp_path / "new.h5.replacing").mkdir()
    save(tmp_path / "new.h5", free())
    assert os.listdir(tmp_path) == ["new.h5"]


def test_change_by_another_program_is_not_lost(archive, dimer, monkeypatch):
    write = triqs_layout.MeshFunctions.write

    def with_a_second_writer(*arguments):
        save(archive, dimer, "other")
        write(*arguments)

    monkeypatch.setattr(triqs_layout.MeshFunctions, "write", with_a_second_writer)
    with pytest.raises(InputError, match="another program changed"):
        save_wk(archive, dimer, 4)
    assert load(archive, "other").mu == 2.5


FAILURES = {
    "kill": "triqs_layout._green_and_sigma = lambda *_: os.kill(os.getpid(), signal.SIGKILL)",
    "full disk": "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))",
}


@posix
@pytest.mark.parametrize("failure", FAILURES)
def test_failure_leaves_the_old_file_whole(archive, dimer, failure):
    if failure == "full disk" and not hasattr(os, "posix_fallocate"):
        pytest.skip("this system cannot set room aside")
    save(archive, dimer)
    before = archive.read_bytes()
    script = f"""
import os, resource, signal, sys
from triqs_liouvillian import InputError, load, save_wk
from triqs_liouvillian._io import triqs_layout
result = load(sys.argv[1], "result")
{FAILURES[failure]}
try:
    save_wk(sys.argv[1], result, 4000, overwrite=True)
except InputError as error:
    sys.exit(3 if "no room for" in str(error) else 4)
"""
    done = subprocess.run([sys.executable, "-c", script, archive], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (-signal.SIGKILL if failure == "kill" else 3, "")
    assert archive.read_bytes() == before
    assert len(os.listdir(archive.parent)) == 1 + (failure == "kill")


@pytest.mark.triqs
@pytest.mark.parametrize("order", ["wk", "kw"])
@pytest.mark.parametrize("matsubara", [False, True])
def test_hdf_archive_reads_and_evaluates_the_output(archive, order, matsubara):
    import triqs.gf
    from h5 import HDFArchive

    result = free(["up", "dn"]).matsubara(10, 4) if matsubara else free(["up", "dn"])
    save_wk(archive, result, (4, 3), order=order, group="lattice results")
    with HDFArchive(str(archive), "r") as file:
        found = dict(file["lattice results"].items())
    assert found["report"] == str(result.report)
    for key, made in {"G_wk": result.g_wk, "Sigma_wk": result.sigma_wk}.items():
        assert list(found[key].indices) == ["up", "dn"]
        assert found[key].mesh == made((4, 3), order).mesh
        assert np.allclose(found[key]["dn"].data, made((4, 3), order)["dn"].data, atol=1e-14)
    mesh = found["G_wk"].mesh[order.index("k")]
    assert isinstance(mesh, triqs.gf.MeshBrZone)
    point = {"w": 0 if matsubara else 1.0, "k": tuple(list(mesh)[4].value)}
    value = found["G_wk"]["up"](*(point[axis] for axis in order))
    assert np.allclose(value, found["result"]["up"].green([1 / 4, 1 / 3])[0, 4])


@pytest.mark.triqs
def test_stored_result_has_the_layout_that_hdf_archive_gives_it(archive, dimer):
    from h5 import HDFArchive

    for name, result in {"one": dimer, "blocks": free(["up", "dn"])}.items():
        save(archive, result, f"ours_{name}")
        with HDFArchive(str(archive), "a") as file:
            file[f"theirs_{name}"] = result
        with h5py.File(archive) as file:
            assert_same_tree(file[f"ours_{name}"], file[f"theirs_{name}"])
