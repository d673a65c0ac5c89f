"""A slow disk, and counts of what a run asks of its file system. Both rest on Linux's count of a process's bytes."""

import os
import re
import signal
import sys
import time
import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from ares_hpc.run.stopping import Stopper

from .runs import run_here

STAGES = {"projection": "prepare_survey", "rebuilding": "_take_sample", "pooling": "pour", "saving": "write_spread"}
# Python follows an open with an fstat, and in the end a close.
_WEIGHTS = {"open": 3, "os.listdir": 3, "os.scandir": 3, "os.rename": 1, "os.remove": 1, "os.utime": 1, "os.mkdir": 1}
_counters = []


def bytes_moved():
    """The bytes that this process has read, and written."""
    return tuple(map(int, re.findall(r"[rw]char: (\d+)", Path("/proc/self/io").read_text())))


@contextmanager
def slow_disk(rate):
    """A clock on which every byte that is read or written takes 1 / rate, and nothing else takes any time."""
    start, zero = time.monotonic(), sum(bytes_moved())
    with mock.patch.object(time, "monotonic", lambda: start + (sum(bytes_moved()) - zero) / rate):
        yield


def short_allocations(config, rate, budget, *overrides):
    """Launch with a wall time until it is done. Returns each launch's seconds, and the stages cut short."""
    seconds, cut, find = [], Counter(), Stopper._find_reason

    def noting(stopper, *args):
        if reason := find(stopper, *args):
            names = {frame.name for frame in traceback.extract_stack()}
            cut["rebuilding" if "take" in names else "pooling" if "pool" in names else "other"] += 1
        return reason

    with slow_disk(rate), mock.patch.object(Stopper, "_find_reason", noting):
        while len(seconds) < 200:
            began = time.monotonic()
            finished = run_here(config, f"output.wall_time={budget}", *overrides).finished
            seconds.append(time.monotonic() - began)
            if finished:
                return seconds, cut
    raise AssertionError("short allocations get nowhere")


def seconds_to_stop(config, rate, stage, *overrides):
    """Send SIGUSR1 as a stage begins, and time the rest of the launch, which must end unfinished."""
    sent = []

    def watch(frame, event, argument):
        if frame.f_code.co_name == STAGES[stage] and not sent:
            sent.append(time.monotonic())
            signal.raise_signal(signal.SIGUSR1)

    with slow_disk(rate):
        sys.settrace(watch)
        try:
            assert not run_here(config, *overrides).finished
        finally:
            sys.settrace(None)
        return time.monotonic() - sent[0]


@contextmanager
def metadata_calls():
    """Yields a list whose sum is the number of opens, closes, stats, listings, renames and removals in the block."""
    if not _counters:
        sys.addaudithook(
            lambda event, _: event in _WEIGHTS and _counters[0] is not None and _counters[0].append(_WEIGHTS[event])
        )
    calls, stat = [], os.stat
    _counters[:] = [calls]
    try:
        with mock.patch.object(os, "stat", lambda *args, **keys: (calls.append(1), stat(*args, **keys))[1]):
            yield calls
    finally:
        _counters[:] = [None]
