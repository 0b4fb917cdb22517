"""What a fresh process loads and compiles, from a copy of the package with no cache."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import triqs_liouvillian

SCRIPT = """
import json, sys
import numpy as np
import triqs_liouvillian as tl

loaded = [name for name in ("matplotlib", "mpi4py", "triqs") if name in sys.modules]
cluster = tl.CDMFT(tl.Lattice([(1,)], {(1,): -1, (-1,): -1}), [(1,)])
sigma = tl.Poles([1.0], [[2.0]])
result = tl.interpolate(sigma, cluster, mu=0, eta=1, w=[0.0], scheme=sys.argv[1])
green = result.green([[0.25]]).item()
kernels = {
    name: value.stats
    for key, module in list(sys.modules.items()) if key.startswith("triqs_liouvillian._kernel")
    for name, value in vars(module).items() if hasattr(value, "py_func")
}
print(json.dumps({
    "file": tl.__file__,
    "loaded": loaded,
    "error": abs(green - 1 / (1j - 4 / (1j - 1))),
    "compiled": sorted(name for name, stats in kernels.items() if stats.cache_misses),
    "cached": sorted(name for name, stats in kernels.items() if stats.cache_hits),
}))
"""


@pytest.fixture
def site(tmp_path):
    source = Path(triqs_liouvillian.__file__).parent
    shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def run(site, scheme):
    """With a home directory in which nothing can be made."""
    home = site / "home"
    home.touch()
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    env["PYTHONPATH"] = os.pathsep.join([str(site), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, scheme], env=env, cwd=site, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    seen = json.loads(done.stdout)
    assert site.resolve() in Path(seen["file"]).resolve().parents
    assert seen["error"] < 1e-14
    return seen


def test_only_what_is_used_is_compiled_and_only_once(site):
    first, second = run(site, "liouvillian"), run(site, "liouvillian")
    assert first["loaded"] == []
    assert "_scalar_fraction" in first["compiled"]
    unused = {"_matrix_fraction", "_matrix_resolvent", "_projected_resolvent", "_convolve", "solve"}
    assert not unused & set(first["compiled"])
    assert second["compiled"] == []
    assert "_scalar_fraction" in second["cached"]


def test_it_works_where_no_cache_can_be_written(site):
    # A file in the cache directory's place stops even the superuser, as permissions would not.
    (site / "triqs_liouvillian" / "_kernel" / "__pycache__").touch()
    assert run(site, "sigma")["compiled"] == ["_scalar_resolvent", "_summed"]
    assert not list(site.rglob("*.nbi"))
