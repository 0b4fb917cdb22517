"""Whole calls and start-up, taken in turns with an earlier revision of the package."""

import os
import resource
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from cases import verdict

ROOT = Path(__file__).resolve().parents[1]

#: It prints the processor time and the elapsed time of each line that it is sent.
WORKER = """
import sys, time, itertools, numpy as np
from cases import *
k, shift = momenta(10), (0.0137 * n for n in itertools.count(1))
for line in sys.stdin:
    start = np.array([time.process_time(), time.perf_counter()])
    exec(line)
    print(*[time.process_time(), time.perf_counter()] - start, flush=True)
"""
#: Name, preparation, call, turns, and the share of the earlier time that it may take.
CALLS = [
    ("interpolate: 2x2, 2,001 samples", "f = sampled('plaquette_doped'); f()", "f()", 11, 0.5),
    ("interpolate: 4x4, 4,001 samples", "f = large_cluster(); f()", "f()", 2, 0.5),
    ("interpolate: 2x2, 1,052 poles", "f = plaquette(); f()", "f()", 5, None),
    ("interpolate: 4 patches, 2,001 samples", "f = sampled('dca_star_doped')", "f()", 5, None),
    ("interpolate: 4 patches, 20,000 samples", "f = logarithmic_grid()", "f()", 1, None),
    *(
        (f"{label}, again: {name}", f"r = sampled({case!r})(); {call}", call, 3, 0.2)
        for label, case in [("2x2", "plaquette_doped"), ("4 patches", "dca_star_doped")]
        for name, call in [
            ("density", "r.density()"),
            ("chemical_potential", "r.chemical_potential(0.4 + next(shift))"),
            ("at a new frequency", "r.at(next(shift)).green(k)"),
        ]
    ),
]


@contextmanager
def versions():
    """The environments of the earlier revision and of the present code, each with its own cache."""
    revision = os.environ["AGAINST"]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "python"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        # As in an installation, Python's own byte code is kept.
        shared = {key: value for key, value in os.environ.items() if "BYTECODE" not in key}
        shared["PYTHONPYCACHEPREFIX"] = f"{folder}/bytecode"
        print(f"{'':46}{revision:>9}{'now':>9}{'share':>8}{'target':>7}")
        yield [
            shared | {"PYTHONPATH": f"{top}/python", "NUMBA_CACHE_DIR": f"{folder}/cache{n}"}
            for n, top in enumerate([folder, ROOT])
        ]


@contextmanager
def workers(environments):
    """A function that runs a line in each environment's process, and gives their two times."""
    options = {"stdin": -1, "stdout": -1, "stderr": -3, "text": True, "cwd": ROOT / "benchmarks"}
    processes = [
        subprocess.Popen([sys.executable, "-c", WORKER], env=e, **options) for e in environments
    ]

    def run(process, line):
        print(line, file=process.stdin, flush=True)
        return [float(time) for time in process.stdout.readline().split()]

    yield lambda line: np.transpose([run(process, line) for process in processes])
    for process in processes:
        process.communicate()


def row(name, times, target):
    """Print the medians of `times`, (turns, 2), and say whether they meet the `target`."""
    (before, now), share = np.median(times, axis=0), np.median([b / a for a, b in times])
    holds = target is None or share <= target
    print(f"{name:46}{before:9.3f}{now:9.3f}{share:8.2f}{target or '':7}{verdict(holds)}")
    return holds


def show_calls():
    print("\nCalls on one thread, in seconds")
    with versions() as environments, workers(environments) as timed:
        for name, preparation, call, turns, target in CALLS:
            timed(preparation)
            yield row(name, [timed(call)[0] for _ in range(turns)], target)


def process_time(arguments, env):
    """Of a new Python, which gets an empty folder to work in."""
    with tempfile.TemporaryDirectory() as folder:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, *arguments]
        subprocess.run(command, env=env, cwd=folder, capture_output=True, check=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def show_startup():
    print("\nNew processes on one thread, in seconds")
    package, demo = ["-m", "triqs_liouvillian"], ["-m", "triqs_liouvillian", "demo"]
    with versions() as environments:
        for env in environments:  # which compiles, and lets Matplotlib find its fonts
            process_time(demo, env)
        for name, arguments, turns, target in [
            ("import", ["-c", "import triqs_liouvillian"], 7, 0.333),
            ("--help", [*package, "--help"], 7, 0.333),
            ("the demo", demo, 3, 0.5),
        ]:
            times = [[process_time(arguments, env) for env in environments] for _ in range(turns)]
            yield row(name, times, target)
        with tempfile.TemporaryDirectory() as cache:
            times = [
                [
                    process_time(demo, env | {"NUMBA_CACHE_DIR": f"{cache}/{turn}-{n}"})
                    for n, env in enumerate(environments)
                ]
                for turn in range(2)
            ]
        yield row("the demo, before any loop is compiled", times, 0.5)
