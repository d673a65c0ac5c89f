"""Starting the program, alone or under mpiexec, always with a time-out.

The launcher is the command in ARES_MPIEXEC, else the mpiexec beside this Python, else the one on the PATH. It must
belong to the library that mpi4py loads, which MPI4PY_LIBMPI can name.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

TIMEOUT = float(os.environ.get("ARES_TEST_TIMEOUT", 240))
# Open MPI refuses root, and more ranks than cores, unless told otherwise. MPICH ignores these.
OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def mpiexec():
    """The launcher, as a list of words."""
    beside = Path(sys.executable).parent / "mpiexec"
    found = str(beside) if beside.exists() else shutil.which("mpiexec") or "mpiexec"
    return shlex.split(os.environ.get("ARES_MPIEXEC", "")) or [found]


@cache
def _launcher_version():
    return subprocess.run([*mpiexec(), "--version"], capture_output=True, text=True, timeout=TIMEOUT).stdout.lower()


def is_open_mpi():
    return "open-mpi" in _launcher_version() or "open mpi" in _launcher_version()


def forgets_status_after_a_signal():
    """MPICH 3's launcher sometimes returns 0 once it has passed a signal on, even if its ranks are plain shells."""
    return bool(re.search(r"hydra.*version:\s*3\.", _launcher_version(), re.DOTALL))


class Job:
    """`python ARGS...` in the background, on `ranks` ranks or, with None, without a launcher.

    As a context manager it kills whatever is left of the job.
    """

    def __init__(self, *args, ranks=None, cwd=None, env=None, **popen):
        launcher = [] if ranks is None else [*mpiexec(), "-n", str(ranks)]
        self.command = [*launcher, sys.executable, *map(str, args)]
        self.ranks = ranks
        self._logs = [tempfile.TemporaryFile("a+b") for _ in range(2)]  # noqa: SIM115
        streams = {"stdin": subprocess.DEVNULL, "stdout": self._logs[0], "stderr": self._logs[1]}
        self.process = subprocess.Popen(
            self.command, cwd=cwd, env=OPEN_MPI_SETTINGS | os.environ | (env or {}), **(streams | popen)
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()
        for log in self._logs:
            log.close()

    @property
    def stdout(self):
        return self._read(0)

    @property
    def stderr(self):
        return self._read(1)

    @property
    def output(self):
        return self.stdout + self.stderr

    def wait(self, timeout=TIMEOUT):
        """The ended job, as a CompletedProcess with text."""
        try:
            status = self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            self.kill()
            raise AssertionError(f"{shlex.join(self.command)} ran for over {timeout} s:\n{self.output}") from None
        return subprocess.CompletedProcess(self.command, status, self.stdout, self.stderr)

    def wait_until(self, condition, timeout=TIMEOUT):
        """Return once `condition()` holds. Fails if the job ends first."""
        deadline = time.monotonic() + timeout
        while True:
            ended = self.process.poll() is not None
            if condition():
                return
            assert not ended, f"the job ended with status {self.process.returncode}:\n{self.output}"
            assert time.monotonic() < deadline, f"gave up waiting after {timeout} s:\n{self.output}"
            time.sleep(0.02)

    def rank_pids(self):
        """The process of each rank that has started, in rank order."""
        if self.ranks is None:
            return [self.process.pid]
        ranks = {}
        for pid in _descendants(self.process.pid):
            with suppress(OSError):
                for entry in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
                    name, _, value = entry.partition(b"=")
                    if name in (b"PMI_RANK", b"OMPI_COMM_WORLD_RANK"):
                        ranks.setdefault(int(value), pid)
        return [ranks[rank] for rank in sorted(ranks)]

    def signal_ranks(self, number):
        for pid in self.rank_pids():
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def kill(self):
        """SIGKILL the launcher and everything below it."""
        if self.process.poll() is None:
            for pid in [*reversed(_descendants(self.process.pid)), self.process.pid]:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self.process.wait()

    def _read(self, index):
        descriptor = self._logs[index].fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")


def python(*args, timeout=TIMEOUT, **options):
    """Run `python ARGS...` to its end, with the options of `Job`. Returns a CompletedProcess with text."""
    with Job(*args, **options) as job:
        return job.wait(timeout)


def ares(*args, **options):
    """Run `ares-hpc ARGS...` to its end, as in `ares("run", config, ranks=2)`."""
    return python("-m", "ares_hpc", *args, **options)


def start_ares(*args, **options):
    """Start `ares-hpc ARGS...` as a `Job`."""
    return Job("-m", "ares_hpc", *args, **options)


def _descendants(root):
    children = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            children.setdefault(int(stat.read_text().rpartition(")")[2].split()[1]), []).append(int(stat.parent.name))
    found = list(children.get(root, ()))
    for pid in found:
        found.extend(children.get(pid, ()))
    return found
