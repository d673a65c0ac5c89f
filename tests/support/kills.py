"""Killing a run again and again, and checking that it ends as if nothing had happened."""

import os
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress

import numpy as np

from ares_hpc.config import load_config
from ares_hpc.store.archive import Archive
from ares_hpc.store.chain import numbered
from ares_hpc.store.folder import StateFolder

from .launch import TIMEOUT, ares, start_ares
from .runs import assert_identical, results

MOMENTS = ("in a save", "any time", "in an archive write", "any time", "in a save", "in start-up", "any time")


def kill_and_resume(config, ranks, kills, seed=1):
    """SIGKILL one rank or all `kills` times, each time followed by `run`. Returns a count of what the kills hit.

    Whenever the run reaches its end, it must have the bits of an undisturbed one; it then starts afresh.
    """
    settings = load_config(config)
    folder, random, hits = StateFolder(settings.output.archive), np.random.default_rng(seed), Counter()
    began = time.monotonic()
    undisturbed = ares("run", config, "--set", "output.archive=undisturbed.h5", ranks=ranks)
    assert undisturbed.returncode == 0, undisturbed.stderr
    start_up = time.monotonic() - began - _sampling_seconds(config.parent / "undisturbed.h5")
    expected = results(config.parent / "undisturbed.h5")
    total = settings.sampler.warmup + settings.sampler.steps
    stride = max(1, total // max(kills // 5, 3))

    while hits["kills"] < kills:
        before, old = _saved(folder), set(_half_written(folder))
        # One kill of each run comes as the archive is closed; after that the run may end.
        step = min(before + random.integers(1, stride + 1), total) if before < total else total + 1
        with start_ares("run", config, ranks=ranks) as job:
            moment = MOMENTS[hits["kills"] % len(MOMENTS)]
            pids = _await(job, folder, moment, step, start_up * random.random(), old)
            whom = _kill(job, pids, random)
            status = job.wait().returncode
            assert "warning" not in job.stderr.lower() and "in use" not in job.stderr, job.stderr
        if status == 0:
            assert_identical(folder.archive, expected)
            hits["runs finished"] += 1
            folder.archive.unlink()
            shutil.rmtree(folder.path)
            continue
        assert whom, f"the run ended by itself with status {status}"
        assert _saved(folder) >= before
        _check_survivor(folder, expected)
        hits.update(["kills", whom, *_in_flight(folder, old, settings.sampler)])

    last = ares("run", config, ranks=ranks)
    assert last.returncode == 0, last.stderr
    assert_identical(folder.archive, expected)
    hits["runs finished"] += 1
    return hits


def _sampling_seconds(path):
    with Archive(path) as archive:
        return archive.last_launch["total"] - archive.last_launch["setup"]


def _saved(folder):
    """The saved step of the first chain."""
    return max(numbered(folder.path / "chain-0000", "checkpoint-"), default=0)


def _await(job, folder, moment, step, delay, old):
    """Return the ranks' processes at a moment of the kind asked for, or when the job ends."""
    deadline = time.monotonic() + TIMEOUT

    def until(condition, nap):
        while job.process.poll() is None and not condition():
            assert time.monotonic() < deadline, job.output
            time.sleep(nap)

    def writing(name):
        return any(name in path.name for path in set(_half_written(folder)) - old)

    until(lambda: len(job.rank_pids()) == job.ranks, 0.02)
    pids = job.rank_pids()
    if moment == "in start-up":
        time.sleep(delay)
    elif moment == "in an archive write":
        until(lambda: writing(folder.archive.name) or _saved(folder) > step, 0.003)
    else:
        until(lambda: _saved(folder) >= step, 0.01)
    if moment == "in a save":
        until(lambda: writing("checkpoint") or _saved(folder) > step + 5, 0.0002)
    return pids


def _kill(job, pids, random):
    """Returns whom it hit, or "" if the job had gone."""
    everyone = random.random() < 0.5
    victims, hit = pids if everyone else random.permutation(pids)[:1], ""
    for pid in victims if job.process.poll() is None else ():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
            hit = "of all ranks" if everyone else "of one rank"
    return hit


def _half_written(folder):
    return [*folder.archive.parent.glob(".*.draft"), *folder.path.glob("chain-*/.*.tmp")]


def _in_flight(folder, old, sampler):
    names = [path.name for path in set(_half_written(folder)) - old]
    facts = {
        "left a checkpoint half-written": any("checkpoint" in name for name in names),
        "left an archive half-written": any(folder.archive.name in name for name in names),
        "in warm-up": 0 < _saved(folder) < sampler.warmup,
        "after the last step": _saved(folder) == sampler.warmup + sampler.steps,
    }
    return [fact for fact, holds in facts.items() if holds]


def _check_survivor(folder, expected):
    """If there is an archive, it opens, and all the draws that it shows are the right ones."""
    if folder.archive.exists():
        with Archive(folder.archive) as archive:
            for name in archive.names:
                for chain, (done, draws) in enumerate(zip(archive.draws_done, archive.draws(name), strict=True)):
                    np.testing.assert_array_equal(draws[:done], expected[f"posterior/{name}"][chain, :done])
