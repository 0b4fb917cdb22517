"""Memory, each figure from a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import cases
from cases import momenta, verdict

from triqs_liouvillian import Gaussian

OPTIONS = {
    "liouvillian": {},
    "Gaussian broadening": {"broadening": Gaussian(0.15)},
    **{scheme: {"scheme": scheme} for scheme in ("sigma", "cumulant", "green")},
}


def megabytes(field="VmHWM"):
    """This process's peak resident memory, or with "VmRSS" its present one."""
    lines = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(lines[field].split()[0]) / 1e6


def on_mesh(m, options, method, n_k):
    """The peak above what was in use before the call, beyond the array that it returns."""
    make = cases.plaquette() if m == 1 else cases.orbitals(m, levels=10)
    result = make(**OPTIONS[options])
    before = megabytes("VmRSS")
    if method == "density":
        result.density(kmesh=n_k)
        return megabytes() - before
    if method == "map":
        result, method = result.at(0.0), "green"
    returned = getattr(result, method)(momenta(n_k)).nbytes / 1e6
    return megabytes() - before - returned


def whole_run(case):
    getattr(cases, case)()().green(momenta(100))
    return megabytes()


def in_child(function, *arguments):
    script = f"import footprint; print(footprint.{function.__name__}(*{arguments!r}))"
    folder = os.path.dirname(os.path.abspath(__file__))
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=folder))


def show_memory():
    print("\nPeak memory in MB, beyond the returned array (limit 300)")
    if sys.platform != "linux":
        print("not measured: it is read from Linux's /proc")
        return
    rows = [
        (f"M = {m}, {options}: green at {n_k:,} k", on_mesh, (m, options, "green", n_k), 300)
        for m, n_k in [(1, 16384), (3, 2048)]
        for options in OPTIONS
    ]
    rows += [
        ("M = 1, green: self_energy at 16,384 k", on_mesh, (1, "green", "self_energy", 16384), 300),
        ("M = 1: one frequency at 1,000,000 k", on_mesh, (1, "liouvillian", "map", 10**6), 300),
        ("M = 1: density on 512 x 512", on_mesh, (1, "liouvillian", "density", 512), 300),
        ("M = 3: density on 256 x 256", on_mesh, (3, "liouvillian", "density", 256), 300),
        ("whole process, 4 patches on 20,000 points", whole_run, ("logarithmic_grid",), 1000),
        ("whole process, 2x2 cluster on 20,000 points", whole_run, ("logarithmic_cluster",), 1000),
        ("whole process, 4x4 cluster on 4,001 points", whole_run, ("large_cluster",), 1000),
    ]
    for name, function, arguments, limit in rows:
        used = in_child(function, *arguments)
        print(f"{name:46}{used:9.0f}{f' (limit {limit})' * (limit != 300)}{verdict(used < limit)}")
        yield used < limit
