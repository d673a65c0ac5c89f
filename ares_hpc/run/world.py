"""Starting MPI, and ending the whole job when one rank fails."""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ares_hpc import signals
from ares_hpc.errors import AresError, InputError, shortage
from ares_hpc.mesh.team import Team
from ares_hpc.run.logs import warnings_only

GRACE_SECONDS = 2.0
"""How long a failed rank waits for all others to fail too, before it aborts the job."""
# The innermost launcher comes first: mpiexec inside an allocation uses srun to start its own daemons.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def connect() -> Any:
    """The world communicator, or None for a process on its own without an MPI library."""
    variable, expected = _launched_size()
    _choose_network_module()
    try:
        import mpi4py

        if mpi4py.rc.thread_level == "multiple":  # the default, which some builds of Open MPI and UCX refuse
            mpi4py.rc.thread_level = "funneled"
        with signals.defended():
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if expected > 1:
            raise InputError(
                f"{expected} processes were started ({variable}), but there is no MPI library for them: "
                f"load your site's MPI module, or `pip install mpich`. ({str(error).splitlines()[0]})"
            ) from error
        return None
    if expected > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"{expected} processes were started ({variable}), but MPI takes each for rank 0 of 1, so they would "
            f"overwrite one another. The launcher does not match the library that mpi4py loaded, "
            f"{MPI.get_vendor()[0]}. Under Slurm, pick a plug-in from `srun --mpi=list`: --mpi=pmi2 for MPICH, "
            "--mpi=pmix for Open MPI. Otherwise use the mpiexec that comes with that library."
        )
    return MPI.COMM_WORLD


def _choose_network_module() -> None:
    """Under srun on several nodes, have the MPICH wheel use libfabric instead of UCX, before MPI starts.

    With UCX, MPICH 5.0 publishes 4 kB from a rank's address onwards, whatever lies there. That can overflow the 1 kB
    lines of Slurm's PMI, and the job then fails with "value not properly terminated in client request".
    """
    is_wheel = (Path(sys.prefix) / "lib" / "mpich" / "libfabric.so.1").exists() and "MPI4PY_LIBMPI" not in os.environ
    if is_wheel and os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1":
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def _launched_size() -> tuple[str, int]:
    """A batch script sets none of these variables. The interactive shell of `srun --pty` is one process."""
    names = _SIZE_VARIABLES[:-1] if "SLURM_PTY_PORT" in os.environ else _SIZE_VARIABLES
    return next(((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()), ("", 1))


@contextmanager
def world() -> Iterator[Any]:
    """The guarded world communicator of a command. If all ranks fail, rank 0 raises and the rest exit in silence."""
    comm = connect()
    try:
        with guarded(comm):
            yield comm
    except Exception as error:
        if comm is not None and comm.Get_rank() > 0:
            raise SystemExit(_exit_status(error)) from None
        raise


@contextmanager
def guarded(comm: Any) -> Iterator[None]:
    """Let an exception out if all ranks have met it. Otherwise print it and abort, since the others would hang.

    Inside the block, ranks other than the first log only warnings.
    """
    if comm is None or comm.Get_size() == 1:
        yield
        return
    failures = comm.Dup()
    try:
        with warnings_only(comm.Get_rank()):
            yield
        Team(comm).meet()
    except Exception as error:
        if not all_failed(failures, error):
            abort(comm, error)
        failures.Free()
        raise
    else:
        failures.Free()


def all_failed(failures: Any, error: Exception) -> bool:
    """Whether all ranks of a communicator that serves nothing else call this soon, with the same kind of error."""
    # Neighbours wait for different times, so that an error of a whole group is printed by one of its ranks.
    deadline = time.monotonic() + GRACE_SECONDS + 0.5 * (failures.Get_rank() % 8)
    request = failures.Ibarrier()
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    if len(set(failures.allgather(type(error).__name__))) == 1:
        return True
    time.sleep(min(failures.Get_rank(), 2))
    return False


def abort(comm: Any, error: Exception) -> None:
    where = f"rank {comm.Get_rank()} of {comm.Get_size()}"
    if isinstance(error, AresError | OSError) or shortage(error):
        text = f"error on {where}: {shortage(error) or error}\n"
    else:
        text = f"error on {where}:\n{''.join(traceback.format_exception(error))}"
    try:
        print(text, end="", file=sys.stderr, flush=True)
        sys.stdout.flush()
        time.sleep(0.2)  # launchers drop the output that they have not yet passed on
    finally:
        comm.Abort(_exit_status(error))
        os._exit(_exit_status(error))  # MPICH's Abort may return before the launcher has acted on it


def _exit_status(error: Exception) -> int:
    return 2 if isinstance(error, InputError) else 1
