"""Settings for all tests.

Markers: `mpi` tests run inside mpiexec, on every rank (pytest-mpi). `launches` tests start mpiexec themselves.
`slurm` tests submit jobs to a throw-away cluster. `slow` tests run only with `--slow`, which CI gives.
Tests that take the fixture `cuda` run on a stand-in for CuPy, or with `--gpu` on a real GPU.
"""

import os
import sys
import time
from contextlib import nullcontext

import pytest
from support.launch import OPEN_MPI_SETTINGS

from ares_hpc.cli.main import THREAD_VARIABLES

for variable in THREAD_VARIABLES:
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.update(OPEN_MPI_SETTINGS)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked slow too")
    parser.addoption("--gpu", action="store_true", help="run only the tests with the fixture `cuda`, on a real GPU")


@pytest.fixture
def cuda(request):
    """Makes the back end "cuda" available."""
    from support import device

    with nullcontext() if request.config.getoption("gpu") else device.installed():
        yield


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes long, so that `make test` leaves it to CI")
    config.addinivalue_line("markers", "launches: starts mpiexec itself; CI repeats it under Open MPI")
    config.addinivalue_line("markers", "signals: signals or requeues an MPI job; CI repeats it under MPICH 3.4.3")
    config.addinivalue_line("markers", "slurm: needs root and Slurm's daemons, to start a throw-away cluster")


def pytest_collection_modifyitems(config, items):
    """The files with long chains go first, so that no worker is left alone with one at the end."""
    if config.getoption("gpu"):
        items[:] = [item for item in items if "cuda" in item.fixturenames]
    elif not config.getoption("slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: not hasattr(item.module, "assert_exact"))


def pytest_runtest_logreport(report):
    """End the job when a test fails on one rank, since the others would wait for it in their next collective call."""
    mpi = sys.modules.get("mpi4py.MPI")
    if report.failed and mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        print(f"\nFAILED on rank {mpi.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        time.sleep(0.5)  # launchers drop the output that they have not yet passed on
        mpi.COMM_WORLD.Abort(1)
