"""Whole jobs, started as users start them."""

import os
import pty
import re
import signal
import time
from contextlib import suppress

import h5py
import numpy as np
import pytest
from support.kills import kill_and_resume
from support.launch import Job, ares, forgets_status_after_a_signal, is_open_mpi, python, start_ares
from support.marks import slow
from support.problems import write_problem
from support.runs import assert_close, assert_identical, results, run_here, steps_done

from ares_hpc.store.archive import Archive

pytestmark = pytest.mark.launches

ENDLESS = ("--set", "sampler.steps=10000000", "--set", "output.checkpoint_seconds=1e6")
PATCHED = """
import os, sys, time
from ares_hpc.cli.main import main
from ares_hpc.sampling.sampler import Sampler
rank, step = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]), Sampler.step
def patched(sampler, state):
    {}
    return step(sampler, state)
Sampler.step = patched
sys.exit(main())
"""


def test_four_ranks_give_the_chains_of_one(tmp_path):
    config = write_problem(tmp_path, sampler={"chains": 4, "warmup": 1, "steps": 2}, output={"field_every": 2})
    expected = results(run_here(config).archive)
    for slabs in (1, 2):
        overrides = ("--set", f"sampler.ranks_per_chain={slabs}", "--set", f"output.archive={slabs}.h5")
        job = ares("run", config, *overrides, ranks=4)
        assert job.returncode == 0, job.stderr
        assert job.stdout.count("on 4 ranks x 1 thread") == job.stdout.count("Finished") == 1
        assert_close(results(tmp_path / f"{slabs}.h5"), expected, exactly=slabs == 1)


@pytest.mark.parametrize(("rank", "slabs"), [(1, 2), (0, 1)])
def test_an_exception_on_one_rank_ends_the_job(tiny, rank, slabs):
    fault = f"if rank == {rank} and state.step == 2: raise ZeroDivisionError(f'at {{time.time()}} s')"
    job = python(
        "-c", PATCHED.format(fault), "run", tiny, *ENDLESS, "--set", f"sampler.ranks_per_chain={slabs}", ranks=2
    )
    assert time.time() - float(re.search(r"ZeroDivisionError: at (\S+) s", job.stderr)[1]) < 10
    assert job.returncode == 1 and f"error on rank {rank} of 2" in job.stderr


def test_bad_input_is_printed_once_without_a_traceback(tiny):
    job = ares("run", tiny, "--set", "spectrum.edges=[5, 6]", ranks=2)
    assert (job.returncode, job.stderr.count("no mode of the box"), "Traceback" in job.stderr) == (2, 1, False)


def test_processes_that_each_think_they_are_alone_stop_before_writing(tiny):
    before = set(tiny.parent.iterdir())
    job = ares("run", tiny, env={"SLURM_STEP_NUM_TASKS": "4"})
    assert job.returncode == 2 and "rank 0 of 1" in job.stderr and "srun --mpi=list" in job.stderr
    assert set(tiny.parent.iterdir()) == before


def test_one_plain_process_needs_no_mpi_library_and_no_flock_and_resumes_lightly(tiny, undisturbed):
    """As in a batch script that asked for four tasks. Python's own locks fail, as they do on Lustre."""
    run_here(tiny, "sampler.steps=1")
    script = (
        "import fcntl, sys; del fcntl.flock, fcntl.lockf; from ares_hpc.cli.main import main; status = main();"
        "print({'astropy', 'healpy', 'matplotlib', 'arviz_stats', 'scipy.stats'} & set(sys.modules)); sys.exit(status)"
    )
    with h5py.File(tiny.parent / "tiny.h5.state/survey.h5", "r"), h5py.File(tiny.with_suffix(".h5"), "r"):
        job = python("-c", script, "run", tiny, env={"MPI4PY_LIBMPI": "/nonexistent", "SLURM_NTASKS": "4"})
    assert job.returncode == 0 and "taking turns" in job.stdout and job.stdout.endswith("set()\n"), job
    assert_identical(tiny.with_suffix(".h5"), undisturbed)


def test_a_chain_does_not_wait_for_the_collector(tiny, undisturbed):
    last = tiny.parent / "tiny.h5.state/chain-0001/checkpoint-000000018"
    stall = f"while rank == 0 and not os.path.exists({str(last)!r}): time.sleep(0.05)"
    assert python("-c", PATCHED.format(stall), "run", tiny, ranks=2).returncode == 0
    assert_identical(tiny.with_suffix(".h5"), undisturbed)


@pytest.mark.signals
@pytest.mark.parametrize(
    ("number", "target", "slabs"),
    [
        (signal.SIGUSR1, "launcher", 2),
        (signal.SIGUSR1, "one rank", 1),
        (signal.SIGTERM, "all ranks", 1),
        (signal.SIGINT, "launcher", 1),
    ],
)
def test_a_signal_stops_all_groups_with_status_75(tmp_path, number, target, slabs):
    if number == signal.SIGINT and is_open_mpi():
        target = "all ranks"  # on Ctrl-C, Open MPI's launcher kills the ranks and exits with a status of its own
    config = write_problem(tmp_path, sampler={"ranks_per_chain": slabs, "warmup": 1})
    program = "from ares_hpc.cli.main import main; status = main(); print(f'status {status}'); exit(status)"
    with Job("-c", program, "run", config, *ENDLESS, ranks=2) as job:
        job.wait_until(lambda: steps_done(tmp_path / "tiny.h5") >= 2)
        pids = {"launcher": [job.process.pid], "one rank": job.rank_pids()[1:], "all ranks": job.rank_pids()}
        for pid in pids[target]:
            os.kill(pid, number)
        status, forgotten = job.wait().returncode, target == "launcher" and forgets_status_after_a_signal()
        assert job.stdout.count("status 75") == 2 and (status == 75 or (forgotten and status == 0)), job.output
    with Archive(tmp_path / "tiny.h5") as archive:
        assert archive.status == "stopped" and archive.field_count == archive.draws_done.sum() > 0


@pytest.mark.signals
def test_a_warning_during_start_up_does_not_kill_the_job(tiny):
    """The signal arrives while numpy is being imported, before MPI has started."""
    script = (
        "import sys; from signal import SIGUSR1, raise_signal; from ares_hpc.cli.main import main\n"
        "sys.addaudithook(lambda event, args: event == 'import' and args[0] == 'numpy' and raise_signal(SIGUSR1))\n"
        "sys.exit(main())"
    )
    job = python("-c", script, "run", tiny, ranks=2)
    assert job.returncode == 75 and "during start-up" in job.stdout, job


def test_mpi_starts_with_the_thread_level_that_every_build_offers():
    script = "from ares_hpc.run.world import connect; connect(); from mpi4py import MPI\n"
    assert python("-c", script + "assert MPI.Query_thread() <= MPI.THREAD_SERIALIZED").returncode == 0


@pytest.mark.signals
def test_a_live_run_can_be_read_refuses_a_second_copy_and_logs_plain_lines(tiny):
    archive = tiny.with_suffix(".h5")
    idling = PATCHED.format("time.sleep(0.02); sys.modules['ares_hpc.run.collector']._LOOK_SECONDS = 0.5, 1")
    with Job("-c", idling, "run", tiny, *ENDLESS, ranks=2) as job:
        job.wait_until(lambda: steps_done(archive) > 12)
        with h5py.File(archive, "r") as reader:
            assert np.isfinite(reader["posterior/power"][:, :6]).all()
            second, summary = ares("run", tiny, "--overwrite"), ares("summary", archive)
            reached = steps_done(archive)
            job.wait_until(lambda: steps_done(archive) > reached and re.search(r"steps \(0%\).*ETA \d", job.stdout))
            job.signal_ranks(signal.SIGUSR1)
            assert job.wait().returncode == 75 and "\r" not in job.output
    assert second.returncode == 2 and "in use by another run" in second.stderr
    assert summary.returncode == 0 and "running" in summary.stdout


def test_a_terminal_gets_a_bar_although_the_launcher_hides_it(tiny):
    master, slave = pty.openpty()
    os.set_blocking(master, False)
    with start_ares("run", tiny, ranks=2, stderr=slave) as job:
        assert job.wait().returncode == 0
    shown = b""
    with suppress(BlockingIOError):
        while True:
            shown += os.read(master, 1 << 16)
    os.close(master), os.close(slave)
    assert re.search(r"\r100% \|.*\| 36/36 steps.*ETA", shown.decode())


@pytest.mark.parametrize(("method", "slabs"), [slow("collapsed", 1), ("collapsed", 2), ("gibbs", 1), slow("gibbs", 2)])
def test_killed_runs_end_with_the_same_bits(tmp_path, method, slabs):
    sampler = {"method": method, "ranks_per_chain": slabs, "warmup": 14, "steps": 14}
    config = write_problem(tmp_path, sampler=sampler, output={"checkpoint_seconds": 0, "field_every": 3})
    hits = kill_and_resume(config, ranks=2, kills=3, seed=slabs)
    assert hits["kills"] == 3 and hits["runs finished"] >= 1
