"""Signals, wall time and targets, on one process."""

import math
import os
import signal
import time
import weakref
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from support.problems import write_problem
from support.runs import after_each_step, assert_identical, results, run_here, stop_after

from ares_hpc import open_archive
from ares_hpc.analysis.converged import has_converged
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run import collector, launch, rounds
from ares_hpc.run.file_chain import FileChain
from ares_hpc.run.groups import deal_chains
from ares_hpc.run.stopping import Stopper, seconds_left
from ares_hpc.store.archive import Archive


@pytest.fixture(autouse=True)
def log_everything(caplog):
    caplog.set_level("INFO", "ares_hpc")


def saved_steps(outcome):
    with Archive(outcome.archive) as archive:
        return (archive.warmup_done + archive.draws_done).tolist()


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_at_once_however_far_the_next_checkpoint_is(tiny, undisturbed, caplog, number):
    with stop_after(9, number):
        outcome = run_here(tiny, "output.checkpoint_seconds=1e6")
    assert (outcome.finished, saved_steps(outcome)) == (False, [9, 0])
    assert f"Stopped by {number.name}" in caplog.text
    with stop_after(36 - 9):
        assert_identical(run_here(tiny).archive, undisturbed)


def test_a_signal_does_not_wait_for_the_solve(tiny, undisturbed, monkeypatch):
    iterations, iterate = [], Team.sum_or_stop

    def signalled(team, value):
        iterations.append(value)
        signal.raise_signal(signal.SIGUSR1)
        return iterate(team, value)

    with after_each_step(lambda count: count == 15 and monkeypatch.setattr(Team, "sum_or_stop", signalled)):
        outcome = run_here(tiny)
    monkeypatch.undo()
    assert (len(iterations), saved_steps(outcome)) == (1, [8, 7])
    assert_identical(run_here(tiny).archive, undisturbed)


def test_the_wall_time_leaves_room_for_a_step_and_a_save(tiny, undisturbed, monkeypatch, caplog):
    """By the test's clock a step takes 1,000 s and a save 500 s. A ninth step and its save would not fit."""
    skipped, clock, save = [0.0], time.monotonic, FileChain.save

    def spend(seconds):
        skipped[0] += seconds

    with monkeypatch.context() as patch, after_each_step(lambda count: spend(1000)):
        patch.setattr(time, "monotonic", lambda: clock() + skipped[0])
        patch.setattr(FileChain, "save", lambda chain: (save(chain), spend(500)))
        outcome = run_here(tiny, "output.wall_time=13400")
    assert (outcome.finished, sum(saved_steps(outcome)), skipped) == (False, 8, [12000])
    assert "Stopped by the wall time" in caplog.text
    assert_identical(run_here(tiny).archive, undisturbed)


def test_a_wall_time_too_short_for_a_step_says_so(tiny, caplog):
    assert not run_here(tiny, "output.wall_time=1e-6").finished
    assert "no step fitted" in caplog.text


def test_the_stop_file_reaches_the_ranks_that_watch(tmp_path):
    (tmp_path / "stop").touch()
    for watch in (True, False):
        stopper = Stopper(math.inf)
        assert not stopper()
        stopper.share(tmp_path / "stop", watch, watchers=1)
        assert stopper() == watch


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("41 5:07", 307),
        ("40 0:10\\n41 2-03:00:01", 183601),
        ("41 1:00:00", 3600),
        ("41 UNLIMITED", math.inf),
        ("41 INVALID", 900),
        ("", 900),
    ],
)
def test_the_time_left_is_taken_from_slurm(tmp_path, monkeypatch, answer, expected):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\nprintf '{answer}\\n'\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1900")
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    assert seconds_left(None, 0) == expected
    assert seconds_left(400, 20) == min(expected, 380)


def test_chains_take_turns_with_one_in_memory(tiny, monkeypatch):
    alive, order, create = weakref.WeakSet(), [], FileChain.__init__

    def creating(chain, number, *args):
        assert not alive
        alive.add(chain)
        order.append(number)
        create(chain, number, *args)

    monkeypatch.setattr(FileChain, "__init__", creating)
    run_here(tiny, "sampler.chains=3", "sampler.warmup=1", "sampler.steps=2")
    assert order == [0, 1, 2] * 3


def test_chains_are_dealt_out_by_the_work_that_is_left():
    assert deal_chains({0: 9, 1: 9}, 2) == [[0], [1]]
    assert deal_chains({0: 9, 1: 9, 2: 9}, 2) == [[1], [0, 2]]
    assert deal_chains({0: 0, 1: 3, 2: 10, 3: 4}, 2) == [[1, 3], [2]]


def test_a_run_stops_itself_at_the_first_check_that_meets_its_targets(tmp_path):
    sampler = {"method": "gibbs", "chains": 2, "steps": 10**7, "target_ess": 45, "target_rhat": 1.1}
    config = write_problem(tmp_path, density=3e-3, sampler=sampler, output={"field_every": 50})
    whole = results(run_here(config, "output.archive=whole.h5").archive)
    power = whole["posterior/power"]
    checks = [37, 43, 50, 58, 67, 78, 90, 104, 120, 138, 159, 183, 211, 243, 280, 322, 371]
    assert np.isfinite(power).all() and power.shape[1] in checks[1:]
    with open_archive(tmp_path / "whole.h5") as opened:
        lengths = [n for n in checks if n <= power.shape[1]][-2:]
        met = [has_converged({"power": power[:, :n]}, opened.reported, None, 45, 1.1) for n in lengths]
    assert met == [False, True]

    with stop_after(2 * (5 + checks[0]) + 3):
        assert not run_here(config).finished
    assert_identical(run_here(config).archive, whole)
    with after_each_step(lambda count: pytest.fail("a run that has met its targets went on")):
        assert run_here(config).finished
    with stop_after(1):
        assert not run_here(config, "sampler.target_ess=5000").finished


def test_ranks_that_do_not_collect_keep_time_for_the_archive_too(tiny, monkeypatch):
    """The archive is closed only once the last group has stopped."""
    stops = []

    def as_rank_1(storage, sampler, groups, stopper):
        rounds.Rounds(storage, sampler, replace(groups, world=mock.Mock(rank=1)), stopper)
        stops.append(stopper(next_step_seconds=stopper.deadline - time.monotonic() - stopper.margin - 20))
        raise Interrupted

    monkeypatch.setattr(collector, "_POOLING_RATE", 1.0)
    monkeypatch.setattr(launch, "Rounds", as_rank_1)
    run_here(tiny, "output.wall_time=1000")
    assert stops == [True]
