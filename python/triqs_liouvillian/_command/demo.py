"""``demo``: a bundled job on a real CDMFT result."""

import itertools
import os
from importlib.resources import files
from pathlib import Path

from .._errors import InputError
from .._output.atomic import check_writable
from .._team import Team
from .figures import store
from .job_file import read_job
from .run import run

_JOB = "job.toml"
_INPUTS = ("plaquette_doped.h5", _JOB)


def demo(directory: str, team: Team) -> None:
    """Copy the job and its input into `directory`, and run it there."""
    data = files("triqs_liouvillian") / "_data"
    bundled = {name: (data / name).read_bytes() for name in _INPUTS}
    job = read_job(str(data / _JOB))
    outputs = [job.output["archive"], *(figure["file"] for figure in job.figures)]
    first = Path(directory).expanduser()
    if first.exists() and not first.is_dir():
        raise InputError(f"{directory!r} is a file; name a directory for the demo")
    folders = itertools.chain([first], (first / f"demo-{n}" for n in itertools.count(2)))
    folder = next(folder for folder in folders if _is_free(folder, bundled, outputs))
    if folder != first:
        print(f"{first} holds edited or other files, which stay; the demo goes to {folder}")
    for name, content in bundled.items():
        if not (folder / name).exists():
            check_writable(str(folder / name))
            store(str(folder / name), content)
    print("2x2 CDMFT of the doped Hubbard model: U = 8, t' = -0.3, t'' = 0.2, doping 0.065")
    run(read_job(str(folder / _JOB)), team)
    print(f"edit or copy {folder / _JOB}, and start it with `triqs-liouvillian run`")


def _is_free(folder: Path, bundled: dict[str, bytes], outputs: list[str]) -> bool:
    """Whether the demo would replace nothing in `folder` but its own output."""
    present = [name for name in (*bundled, *outputs) if os.path.lexists(folder / name)]
    unchanged = all(
        (folder / name).is_file() and (folder / name).read_bytes() == bundled[name]
        for name in present
        if name in bundled
    )
    return unchanged and (_JOB in present or not set(present) & set(outputs))
