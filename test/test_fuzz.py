"""Seeded damage to jobs, archives and stored results ends in success or in `InputError`.

``LIOUVILLIAN_FUZZ=20`` makes twenty times as many trials.
"""

import contextlib
import os
import random
import re
import shutil

import h5py
import numpy as np
import pytest

import reference
from test_job import SAME_AS, job_text
from triqs_liouvillian import InputError, load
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
