"""Print the package's speed, arithmetic efficiency, memory use and start-up time.

    python benchmarks/speed.py [--avx2] [--against REVISION] [SECTION ...]

The default is every section. The exit status is 1 if a result differs from the plain version's, or
a target is missed.
"""

import argparse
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
    "maps": ("ratios", 1),
    "threads": ("ratios", 2),
    "scaling": ("ratios", 1),
    "peak": ("peak", 1),
    "calls": ("calls", 1),
    "startup": ("calls", 1),
    "features": ("features", 2),
    "memory": ("footprint", 2),
}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
FIRST_RELEASE = "f683733"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--avx2", action="store_true", help="hold Numba to AVX2")
    parser.add_argument(
        "--against", default=FIRST_RELEASE, help="the git revision that calls and startup must beat"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    target = "held to AVX2" if options.avx2 else "native"
    print(f"{platform.machine()}, {target}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    print(f"Python {platform.python_version()}, {versions}", flush=True)
    failed, chosen = False, (AVX2 if options.avx2 else {}) | {"AGAINST": options.against}
    for name in options.sections or SECTIONS:
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(SECTIONS[name][1]))
        command = [sys.executable, "-u", str(Path(__file__)), "--inside", name]
        failed |= subprocess.run(command, env=os.environ | chosen | threads).returncode != 0
    return int(failed)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        section = getattr(import_module(SECTIONS[sys.argv[2]][0]), f"show_{sys.argv[2]}")
        sys.exit(0 if all([*section()]) else 1)
    sys.exit(main())
