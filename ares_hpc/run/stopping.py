"""When to stop early: on a signal, at the end of the wall time, or because another group has."""

import logging
import math
import os
import re
import subprocess
import time
import uuid
from contextlib import suppress
from pathlib import Path

from ares_hpc import signals
from ares_hpc.atomic import sync, writing
from ares_hpc.mesh.team import Interrupted
from ares_hpc.run import rate_limit
from ares_hpc.store import files

logger = logging.getLogger(__name__)

WALL_TIME = "the wall time"
_LOOK_SECONDS = 0.5


class Stopper:
    """One rank's reasons to stop. Times are those of `time.monotonic`. `margin` is kept for Python's start and exit."""

    def __init__(self, deadline: float) -> None:
        self.reason = ""
        self.deadline = deadline
        self._budget = max(deadline - time.monotonic(), 0.0)
        self.margin = min(2 + 0.05 * self._budget, 60, self._budget / 2)
        self.last_moment = deadline - self.margin / 2
        self._flag: Path | None = None
        self._look_seconds, self._next_look = _LOOK_SECONDS, math.inf
        self._save_seconds = self._closing_seconds = 0.0

    def __call__(self, next_step_seconds: float = 0.0) -> bool:
        """Whether to stop now, or rather than begin a step of this length. Once true, it stays so."""
        if not self.reason:
            self.reason = self._find_reason(next_step_seconds)
        return bool(self.reason)

    def poll(self) -> None:
        if self():
            raise Interrupted

    @staticmethod
    def poll_after(moment: float) -> None:
        """For work that goes on after a request to stop, but not beyond a certain time."""
        if time.monotonic() > moment:
            raise Interrupted

    def share(self, flag: Path, watch: bool, watchers: int) -> None:
        """From now on a signal creates the file `flag`, and the ranks that `watch` stop when they see it.

        So a signal to any one rank stops all groups, without their ever waiting for one another.
        """
        self._flag, self._look_seconds = flag, rate_limit.interval(watchers, _LOOK_SECONDS)
        self._next_look = 0.0 if watch else math.inf

    def allow_for(self, save_seconds: float = 0.0, closing_seconds: float = 0.0) -> None:
        """Keep time in hand for a save, and for closing the archive."""
        self._save_seconds = max(self._save_seconds, save_seconds)
        self._closing_seconds = max(self._closing_seconds, closing_seconds)

    def allow_for_nothing(self) -> None:
        """All is saved, so the time that was kept in hand may be used."""
        self._save_seconds = self._closing_seconds = 0.0

    def _find_reason(self, next_step_seconds: float) -> str:
        if received := signals.received():
            if self._flag:
                with suppress(OSError):
                    self._flag.touch()
            return received[0].name
        now = time.monotonic()
        if now + next_step_seconds + self._reserve() > self.deadline:
            return WALL_TIME
        if self._flag and now >= self._next_look:
            self._next_look = now + self._look_seconds
            if self._flag.exists():
                return f"the file {self._flag}"
        return ""

    def _reserve(self) -> float:
        """What is safe, but at most half of the budget, so that a short one gets work done. A save must always fit."""
        safe = self.margin + 2 * self._save_seconds + self._closing_seconds
        return max(min(safe, self._budget / 2), self.margin / 2 + 1.25 * self._save_seconds)


def save_seconds(folder: Path, size: int) -> float:
    """How long it should take to save so many bytes, from a trial with one piece. Less than a piece is not worth it."""
    if size <= files.PIECE_BYTES:
        return 0.0
    path, data = folder / f".trial.{uuid.uuid4().hex[:16]}.tmp", os.urandom(files.PIECE_BYTES)
    began = time.monotonic()
    try:
        with writing(path):
            path.write_bytes(data)
            sync(path)
        return (time.monotonic() - began) * size / len(data)
    finally:
        path.unlink(missing_ok=True)


def seconds_left(wall_time: float | None, elapsed: float) -> float:
    """What remains of the given budget or of the Slurm job, whichever is less. May be infinite."""
    return min(math.inf if wall_time is None else wall_time - elapsed, _slurm_seconds_left())


def _slurm_seconds_left() -> float:
    """Ask squeue, which knows of a limit that has been changed. Slurm also sets a variable since release 23.02."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return math.inf
    if (left := _ask_squeue(job)) is not None:
        return left
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        return int(end) - time.time()
    logger.warning("Slurm does not tell when job %s ends: set output.wall_time, or submit with --signal=USR1@120", job)
    return math.inf


def _ask_squeue(job: str) -> float | None:
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, stdin=subprocess.DEVNULL).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    # The id of a job array's last task also stands for the whole array.
    found = re.search(rf"^\s*{re.escape(job)} +(?:UNLIMITED|(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+))\s*$", answer, re.M)
    if not found:
        return None
    if found[4] is None:
        return math.inf
    return sum(int(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True))
