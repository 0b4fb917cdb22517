"""Install this checkout into ./.venv, then run the demo or the tests.

    python3 quickstart.py demo [directory]
    python3 quickstart.py test [pytest's arguments]

Nothing outside ./.venv is installed or upgraded. If the Python that runs this script has TRIQS,
the environment sees that Python's packages and keeps its NumPy, against which TRIQS was built.
"""

import importlib.metadata
import importlib.util
import os
import site
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "demo": ("", ["-m", "triqs_liouvillian", "demo"]),
    "test": ("[test]", ["-m", "pytest"]),
}


def create_environment() -> list:
    """Make the environment if it is missing, and return the command that runs pip for it."""
    own_pip = importlib.util.find_spec("ensurepip") is not None
    if not own_pip and importlib.util.find_spec("pip") is None:
        sys.exit("this Python has neither ensurepip nor pip; on Debian, install python3-venv")
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=own_pip, symlinks=os.name != "nt")
    return [PYTHON, "-m", "pip"] if own_pip else [sys.executable, "-m", "pip", "--python", PYTHON]


def share_triqs() -> list:
    """Let the environment see this Python's TRIQS, and return the pins that it needs."""
    triqs = importlib.util.find_spec("triqs")
    if triqs is None or triqs.origin is None or Path(sys.prefix) == ENVIRONMENT:
        return []
    ask = [PYTHON, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"]
    packages = Path(subprocess.check_output(ask, text=True).strip())
    shared = [str(Path(triqs.origin).parents[1]), *site.getsitepackages()]
    if site.ENABLE_USER_SITE:
        shared.insert(1, site.getusersitepackages())
    (packages / "triqs_python.pth").write_text("\n".join(shared) + "\n")
    return [f"numpy=={importlib.metadata.version('numpy')}"]


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("triqs_liouvillian needs Python 3.10 or later")
    extras, command = TASKS[sys.argv[1]]
    pip, pins = create_environment(), share_triqs()
    print(f"installing into {ENVIRONMENT}, {'with' if pins else 'without'} TRIQS", flush=True)
    if status := subprocess.call([*pip, "install", "-q", "-e", f"{ROOT}{extras}", *pins]):
        return status
    directory = ROOT if sys.argv[1] == "test" else None
    return subprocess.call([PYTHON, *command, *sys.argv[2:]], cwd=directory)


if __name__ == "__main__":
    sys.exit(main())
