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
import json, sys, warnings
exec(sys.argv[2])
import triqs_liouvillian as tl

heavy = "matplotlib", "mpi4py", "triqs", "numba", "scipy.linalg", "scipy.sparse", "scipy.fft"
loaded = [name for name in heavy if sys.modules.get(name)]
cluster = tl.CDMFT(tl.Lattice([(1,)], {(1,): -1, (-1,): -1}), [(1,)])
sigma = tl.Poles([1.0], [[2.0]])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", tl.LiouvillianWarning)
    result = tl.interpolate(sigma, cluster, mu=0, eta=1, w=[0.0], scheme=sys.argv[1])
    green = result.green([[0.25]]).item()
compiler = sys.modules.get("triqs_liouvillian._kernel.compiled.compiler")
kernels = getattr(compiler, "KERNELS", {})
kernels = {name: kernel.stats for name, kernel in kernels.items() if hasattr(kernel, "stats")}
print(json.dumps({
    "file": tl.__file__,
    "loaded": loaded,
    "warnings": [str(w.message) for w in caught if w.category is tl.LiouvillianWarning],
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


def run(site, scheme, first="", n_warnings=0):
    """With a home directory in which nothing can be made."""
    home = site / "home"
    home.touch()
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    env["PYTHONPATH"] = os.pathsep.join([str(site), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, scheme, first],
        env=env,
        cwd=site,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    seen = json.loads(done.stdout)
    assert site.resolve() in Path(seen["file"]).resolve().parents
    assert seen["error"] < 1e-14
    assert len(seen["warnings"]) == n_warnings
    return seen


@pytest.mark.slow
def test_only_what_is_used_is_compiled_and_only_once(site):
    first, second = run(site, "sigma"), run(site, "sigma")
    assert first["loaded"] == []
    assert {name.split("_")[0] for name in first["compiled"]} == {"series", "resolvent"}
    assert (second["compiled"], second["cached"]) == ([], first["compiled"])
    with (site / "triqs_liouvillian" / "_kernel" / "compiled" / "lanes.py").open("a") as file:
        file.write("# edited\n")
    assert run(site, "sigma")["compiled"] == first["compiled"]


def test_it_works_where_no_cache_can_be_written(site):
    # A file in the cache directory's place stops even the superuser, as permissions would not.
    (site / "triqs_liouvillian" / "_kernel" / "compiled" / "__pycache__").touch()
    assert run(site, "sigma")["compiled"]
    assert not list(site.rglob("*.nbi"))


@pytest.mark.parametrize(
    "fault",
    [
        "sys.modules['numba'] = None",
        "import numba; del numba.core.cgutils.alloca_once",
        "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
    ],
)
def test_without_a_working_numba_the_numbers_come_from_numpy_with_one_warning(site, fault):
    (warning,) = run(site, "liouvillian", fault, n_warnings=1)["warnings"]
    assert "plain NumPy gives the same numbers" in warning
