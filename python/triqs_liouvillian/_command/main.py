"""The command line: its arguments, its MPI ranks, and how errors and warnings are shown."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from typing import Any

from .._base.errors import Choice, InputError, LiouvillianWarning, Message
from .._base.parallel import Ranks
from .._version import __version__
from .job_file import line, read_job

#: The settings that a job does not write as ``name = value``.
_IN_A_JOB = {
    "blocks": "[input.blocks]",
    "overwrite": "`overwrite = true` in [output], or --overwrite",
    Choice.CHAIN: '`expansion = "chain"`',
    Choice.CHAIN_OF_DEPTH: "`depth`",
    Choice.LOG_CHAIN: '`expansion = "logchain"`',
    Choice.MAXENT: "a [continuation] table",
    Choice.GAUSSIAN: "`broadening = {width = ...}`",
}

#: Where Open MPI, MPICH and its relatives, and Slurm's srun put the number of ranks.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_NEW_OBJECTS = 50_000  # between two searches for garbage
_PROGRESS_DELAY = 1.0  # seconds; work that is done sooner shows no bar


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if argv is None:  # the process is ours
        # Numba and Matplotlib make many lasting objects, and searching them takes a fifth of a run.
        gc.set_threshold(_NEW_OBJECTS)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # What `inspect` prints is a job file, and so UTF-8 in any locale.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    with ExitStack() as stack:
        return _status(arguments, stack)


def _status(arguments: argparse.Namespace, stack: ExitStack) -> int:
    from .inspection import inspect  # only now, so that --help need not wait for them
    from .run import demo, run

    try:
        ranks = launched_ranks(arguments.serial)
        if not ranks.leads:  # all ranks meet the same reports, warnings and errors
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        with _plain_warnings(), _ending_cleanly(), ranks:
            if arguments.command == "run":
                run(read_job(arguments.job), ranks, arguments.overwrite)
            elif arguments.command == "inspect":
                print(inspect(arguments.file), flush=True)
            elif ranks.leads:
                demo(arguments.directory, replace(ranks, comm=None))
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
    listing.add_argument("file", help="a TRIQS archive, or a self-energy in columns")
    return parser


def _tell(kind: str, fault: Any) -> None:
    """Print a text, an error or a warning. This package's own are worded for a job."""
    message = next(iter(getattr(fault, "args", ())), None)
    text = message.worded(_as_job_key) if isinstance(message, Message) else str(fault)
    print(f"{kind}: {' '.join(text.splitlines())}", file=sys.stderr, flush=True)


def _as_job_key(name: str, value: Any) -> str:
    usual = f"`{name}`" if value is ... or isinstance(value, Choice) else f"`{line(name, value)}`"
    return _IN_A_JOB.get(value if isinstance(value, Choice) else name, usual)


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


def launched_ranks(serial: bool) -> Ranks:
    """The launcher's ranks, or this process alone. MPI is loaded only for several ranks."""
    sizes = [os.environ.get(name, "") for name in _SIZE_VARIABLES]
    size = next((int(size) for size in sizes if size.isdigit()), 1)
    comm = None
    # A shell from `srun --pty` has these variables too, but no other rank is coming.
    if size > 1 and not serial and not os.isatty(0):
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"started as one of {size} MPI ranks, but mpi4py cannot be loaded ({error}); "
                "install it, or add --serial if only this process runs the command"
            ) from None
        comm = MPI.COMM_WORLD
        if comm.size != size:  # each rank would believe that it is the one writer
            raise InputError(
                f"the launcher started {size} ranks, but mpi4py sees {comm.size}; use the launcher "
                "of the MPI library that mpi4py was built with"
            )
    return Ranks(comm, progress=sys.stderr.isatty(), delay=_PROGRESS_DELAY)
