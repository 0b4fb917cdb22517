"""Print the package's speed, arithmetic efficiency, memory use and start-up time.

    python benchmarks/speed.py [SECTION ...]

The sections are ratios, threads, scaling, peak, interpolate, memory and startup; the default is
all. The exit status is 1 if a result differs from the plain version's, or a target is missed.
"""

import os
import platform
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

#: Each section's module and threads. BLAS reads its number on import, hence a process for each.
SECTIONS = {
    "ratios": ("ratios", 1),
    "threads": ("ratios", 2),
    "scaling": ("ratios", 1),
    "peak": ("peak", 1),
    "interpolate": ("ratios", 1),
    "memory": ("footprint", 2),
    "startup": ("footprint", 1),
}


def main(names):
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    print(f"Python {platform.python_version()}, {versions}", flush=True)
    failed = False
    for name in names or SECTIONS:
        threads = str(SECTIONS[name][1])
        env = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], threads)
        command = [sys.executable, "-u", str(Path(__file__)), "--inside", name]
        failed |= subprocess.run(command, env=env).returncode != 0
    return int(failed)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        section = getattr(import_module(SECTIONS[sys.argv[2]][0]), f"show_{sys.argv[2]}")
        sys.exit(0 if all([*section()]) else 1)
    sys.exit(main(sys.argv[1:]))
