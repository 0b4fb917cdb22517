"""Whether the command was started by an MPI launcher, and with which ranks it then works."""

import os
import sys

from .._errors import InputError
from .._team import Team

#: Where Open MPI, MPICH and its relatives, and Slurm's srun put the number of ranks.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_PROGRESS_DELAY = 1.0  # seconds; work that is done sooner shows no bar


def launched_team(serial: bool) -> Team:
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
    return Team(comm, progress=sys.stderr.isatty(), delay=_PROGRESS_DELAY)
