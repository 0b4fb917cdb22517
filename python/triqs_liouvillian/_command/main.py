"""The command line: its arguments, and how errors and warnings are shown."""

import argparse
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from typing import Any

from .._errors import InputError, LiouvillianWarning
from .._version import __version__
from .demo import demo
from .inspection import inspect
from .job_file import read_job
from .launcher import launched_team
from .run import run

#: The library's advice is in Python, and a job says the same thing differently.
_JOB_WORDS = {
    "`blocks=`": "[input.blocks]",
    "`orbitals=`": "`orbitals`",
    "`expansion=LogChain()`": '`expansion = "logchain"`',
    "`LogChain`": '`expansion = "logchain"`',
    "`Chain`": '`expansion = "chain"`',
    "`Chain(depth=...)`": "`depth`",
    "`broadening=Gaussian(width)`": "`broadening = {width = ...}`",
    ", includes_eta=True`": "` and `includes_eta = true`",
    "=True`": " = true`",
    "=False`": " = false`",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # What `inspect` prints is a job file, and so UTF-8 in any locale.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    with ExitStack() as stack:
        return _status(arguments, stack)


def _status(arguments: argparse.Namespace, stack: ExitStack) -> int:
    try:
        team = launched_team(arguments.serial)
        if not team.leads:  # all ranks meet the same reports, warnings and errors
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        with _plain_warnings(), _ending_cleanly(), team.together():
            if arguments.command == "run":
                run(read_job(arguments.job), team, arguments.overwrite)
            elif arguments.command == "inspect":
                print(inspect(arguments.file), flush=True)
            elif team.leads:
                demo(arguments.directory, replace(team, comm=None))
    except BrokenPipeError:  # as under `head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        _tell("error", error)
        return 1
    except MemoryError:
        _tell("error", "out of memory; use fewer frequencies or k points")
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="triqs-liouvillian",
        description="Interpolate a cluster-DMFT self-energy over the Brillouin zone.",
        epilog="Start with `demo`, or with `inspect` on your own archive.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text)
        sub.add_argument("--serial", action="store_true", help="work alone, even under mpirun")
        return sub

    job = command("run", "read a TRIQS archive and write the lattice G and Sigma, as a job says")
    job.add_argument("job", help="a TOML file; the paths in it are relative to it")
    job.add_argument("--overwrite", action="store_true", help="replace existing keys and figures")
    example = command("demo", "run a bundled job, and leave its files to look at and copy")
    example.add_argument(
        "directory", nargs="?", default="liouvillian-demo", help="default: %(default)s"
    )
    listing = command("inspect", "list what an archive holds, and print a job to start from")
    listing.add_argument("file", help="an HDF5 archive written by TRIQS")
    return parser


def _tell(kind: str, message: object) -> None:
    text = " ".join(str(message).split("\n"))
    for python, job in _JOB_WORDS.items():
        text = text.replace(python, job)
    # Python's tuples, as in `sites=[(0, 0), (1,)]`, are lists in a job.
    text = re.sub(
        r"`(\w+)=(\[[^`]*\])`",
        lambda m: f"`{m[1]} = {m[2].replace(',)', ')').replace('(', '[').replace(')', ']')}`",
        text,
    )
    print(f"{kind}: {text}", file=sys.stderr, flush=True)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _tell("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", LiouvillianWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, not for the user
        warnings.showwarning = show
        yield


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Take a batch system's SIGTERM as Ctrl-C, so that no unfinished file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
