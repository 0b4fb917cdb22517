"""Seeded damage to jobs, archives, stored results and data files ends in success or `InputError`.

``LIOUVILLIAN_FUZZ=20`` makes twenty times as many trials.
"""

import contextlib
import os
import random
import re
import shutil
from functools import partial

import h5py
import numpy as np
import pytest

import reference
from test_job import SAME_AS, job_text
from test_readers import ARRAYS, DIMER, TEXTS, wannier_files
from triqs_liouvillian import InputError, Lattice, load, load_sigma
from triqs_liouvillian._base.parallel import ALONE
from triqs_liouvillian._command.inspection import inspect
from triqs_liouvillian._command.job_file import TABLES, read_job, tomllib
from triqs_liouvillian._command.run import run

# Absurd numbers may well overflow on their way to a refusal.
pytestmark = pytest.mark.filterwarnings("ignore")

FACTOR = int(os.environ.get("LIOUVILLIAN_FUZZ", "1"))
TOML_VALUES = [
    *("0", "-1", "3", "0.5", "1e308", "-1e-320", "nan", "inf", "9" * 30, "true", "1979-05-27"),
    *('""', '"/"', '"."', '"mu"', '"sites"', '"lattice"', '"Sigma_w"', '"Sigma_w/up/mesh"'),
    *('"g_poles"', '"star"', '"dca"', '"1j"', '"\\u0000"', '"a\\nb"', '"' + "x" * 300 + '"'),
    *("[]", "[[]]", "[1]", "[[1, 2], [3]]", "[[2, 0], [0, 2]]", '["mu"]', "[{a = 1}]", "[[[0]]]"),
    *("{}", "{up = 1}", "{up = {}}", '{up = ["up"]}', "{min = 0}", "{up = [[[1]]], down = 2}"),
]
DATA = [
    *(0, -1, 3, 2**62, 0.5, 1e308, 1e-320, np.nan, True, "", "text", b"\xff", np.bytes_(b"F")),
    *(np.zeros(0), np.ones(3), np.ones((2, 2)), np.ones((3, 1, 1, 2)), np.ones(2, complex)),
    *(np.array([b"a", b"a"]), np.ones(2, "i1,f4"), h5py.Empty("f"), np.dtype("f")),
    *(h5py.SoftLink("/"), h5py.SoftLink("/absent"), h5py.SoftLink(".")),
]
TAGS = ["", "Gf", "List", "BlockGf", "Block2Gf", "TBLattice", "MeshImFreq", "MeshReFreqLog", 3]
TAGS += ["MeshProduct", "MeshBrillouinZone", "LiouvillianResult", np.array([b"Gf", b"Gf"])]


def trials(n):
    return (random.Random(seed) for seed in range(n * FACTOR))


def survives(function, *arguments):
    with contextlib.suppress(InputError):
        function(*arguments)
        return True
    return False


def damage(path, root, rng):
    """Delete, replace, retag or change one object under `root`."""
    with h5py.File(path, "a") as file:
        file[root].visit((names := []).append)
        group, name = file[root], rng.choice(names)
        node, action = group[name], rng.randrange(5)
        if action == 0:
            node.attrs[rng.choice(["Format", "__complex__", "__dict_key_order__"])] = rng.choice(
                TAGS
            )
        elif action == 1 and isinstance(node, h5py.Dataset) and node.dtype.kind in "if":
            values, attributes = np.atleast_1d(node[()]), dict(node.attrs)
            del group[name]
            group[name] = rng.choice(
                [values[:-1], values[::-1], -values, 0 * values, values + 10**6]
            )
            group[name].attrs.update(attributes)
        else:
            del group[name]
            if action > 2:
                group[name] = rng.choice(DATA)


@pytest.fixture
def small(tmp_path):
    """chain_2.h5 with few frequencies and poles, so that a job that gets through is quick."""
    path = shutil.copyfile(reference.path("chain_2"), tmp_path / "in.h5")
    with h5py.File(path, "a") as file:
        for block in (file["Sigma_w/up"], file["Sigma_w/down"]):
            data = block.pop("data")[::100]
            block.create_dataset("data", data=data).attrs["__complex__"] = "1"
            block["mesh/size"][()] = len(data)
        for key in ("sigma_poles/energies", "sigma_poles/couplings"):
            file[key] = file.pop(key)[..., :6]
        del file["g_poles/energies"]
    return path


def test_job_values(tmp_path, small):
    keys = [f"{table}.{key}" for table, keys in TABLES.items() for key in keys]
    keys.remove("output.archive")  # the trials stay in their directory
    outcomes = set()
    for rng in trials(100):
        changes = f"{rng.choice(list(SAME_AS))}; {rng.choice(keys)} = {rng.choice(TOML_VALUES)}"
        (tmp_path / "job.toml").write_text(job_text(changes), encoding="utf-8")
        job = str(tmp_path / "job.toml")
        outcomes.add(survives(lambda path: run(read_job(path), ALONE, overwrite=True), job))
    assert outcomes == {True, False}


def test_job_bytes(tmp_path):
    outcomes = set()
    for rng in trials(200):
        text = job_text(rng.choice(list(SAME_AS))).encode(rng.choice(["utf-8", "utf-8", "utf-16"]))
        start = rng.randrange(len(text))
        noise = rng.choice([b"", rng.randbytes(2), rng.choice(re.findall(rb"\W", text)), text[:20]])
        (tmp_path / "job.toml").write_bytes(text[:start] + noise + text[start + rng.randrange(4) :])
        outcomes.add(survives(read_job, str(tmp_path / "job.toml")))
    assert outcomes == {True, False}


def test_archives(tmp_path, small):
    outcomes, path = set(), tmp_path / "damaged.h5"
    for rng in trials(15):
        damage(shutil.copyfile(small, path), "/", rng)
        outcomes.add(survives(load, path, "/"))
        assert isinstance(tomllib.loads(inspect(str(path))), dict)
    assert outcomes == {True, False}


def test_truncated_archives(tmp_path, small):
    content = small.read_bytes()
    for rng in trials(20):
        small.write_bytes(content[: rng.randrange(len(content))])
        assert not survives(load, small, "/")


def test_stored_results(tmp_path):
    outcomes, path = set(), tmp_path / "damaged.h5"
    for rng in trials(40):
        with h5py.File(reference.DATA / "stored/format_1.h5") as file, h5py.File(path, "w") as copy:
            file.copy(rng.choice(list(file)), copy, "result")
        damage(path, "result", rng)
        outcomes.add(survives(lambda: load(path, "result").green([0.1, 0.2])))
    assert outcomes == {True, False}


CELLS = [b"", b"0", b"-1", b"7", b"0.5", b"1e999", b"1e308", b"9" * 30, b"nan", b"***", b"x", b"#"]
CELLS += [b'"', b"(", b",", b";", b"\n", b"\0", b"\xff", b"1e-320", b"1 1", b"1j"]


def spoilt(content, rng):
    """`content` cut short, or with one line, word or byte changed."""
    pieces = re.split(rng.choice([rb"(\n)", rb"(\s+)", rb"(\s+)", rb"(?s)(.)"]), content)
    at = rng.randrange(len(pieces))
    if rng.random() < 0.1:
        return content[: rng.randrange(len(content))]
    pieces[at] = rng.choice([rng.choice(CELLS), rng.choice(pieces), rng.randbytes(1)])
    return b"".join(pieces)


def names_a_line(function, *arguments, **options):
    """Whether it succeeds. An error must name a line, unless it is about the whole file."""
    try:
        function(*arguments, **options)
    except InputError as error:
        whole = "no text|no primitive vectors|places the elements|before Re Sigma"
        assert re.search(rf"', line \d+: |{whole}", str(error)), error
        return False
    return True


def test_wannier90_files(tmp_path):
    outcomes, files = set(), wannier_files()
    for trial, rng in enumerate(trials(200)):
        (folder := tmp_path / str(trial)).mkdir()
        endings = [rng.choice(["_hr.dat", "_tb.dat"]), rng.choice([".wout", ".win"])]
        endings += rng.sample(["_wsvec.dat", "_centres.xyz"], 1)
        contents = {ending: files[ending].encode() for ending in endings}
        hit = rng.choice(endings)
        contents[hit] = spoilt(contents[hit], rng)
        for ending, content in contents.items():
            (folder / f"x{ending}").write_bytes(content)
        outcomes.add(names_a_line(Lattice.from_wannier90, folder / "x"))
    assert outcomes == {True, False}


def test_text_columns(tmp_path):
    outcomes, path = set(), tmp_path / "s.dat"
    for rng in trials(300):
        text = rng.choice(list(TEXTS.values()))
        path.write_bytes(spoilt(text if isinstance(text, bytes) else text.encode(), rng))
        outcomes.add(names_a_line(load_sigma, path, pattern=DIMER))
    assert outcomes == {True, False}


def test_arrays_and_their_options(tmp_path):
    outcomes, values = set(), tomllib.loads(f"all = [{', '.join(TOML_VALUES)}]")["all"]
    for rng in trials(150):
        arrays, options = rng.choice(list(ARRAYS.values()))
        action, path = rng.randrange(4), tmp_path / ("s.npy" if "" in arrays else "s.npz")
        if action == 0:
            arrays = {**arrays, rng.choice(list(arrays)): rng.choice(DATA[:19])}
        np.save(path, arrays[""]) if "" in arrays else np.savez(path, **arrays)
        if action == 1:
            path.write_bytes(spoilt(path.read_bytes(), rng))
        elif action == 2:
            name = rng.choice(["key", "w", "beta", "pattern", "columns"])
            options = {**options, name: rng.choice(values)}
        elif action == 3 and "" not in arrays:
            with h5py.File(path := tmp_path / "s.h5", "w") as file:
                file.update(arrays)
            damage(path, "/", rng)
        outcomes.add(survives(partial(load_sigma, path, **options)))
    assert outcomes == {True, False}
