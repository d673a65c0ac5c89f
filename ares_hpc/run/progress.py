"""Progress: a bar on a terminal, and plain lines in a log."""

import logging
import os
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

logger = logging.getLogger(__name__)

_LAUNCHERS = ("mpiexec", "mpirun", "hydra_pmi_proxy", "orterun", "prterun", "prte")
_FIRST_LINE_SECONDS, _LAST_LINE_SECONDS = 5.0, 300.0
_RATE_WINDOW = 30


class Progress:
    """Counts the steps of all chains. The time left follows the recent rate, since warm-up has another.

    In an `open_ended` run, `total` is moved on from each check of the targets to the next. By default there is
    a `bar` on a terminal that shows the log.
    """

    def __init__(self, done: int, total: int, open_ended: bool = False, bar: bool | None = None) -> None:
        self.total, self._until = total, "next check in" if open_ended else "ETA"
        self._began = self._last_line = time.monotonic()
        self._history = deque([(self._began, done)], maxlen=_RATE_WINDOW)
        bar = logger.isEnabledFor(logging.INFO) and on_terminal() if bar is None else bar
        self._bar = _open_bar(done, total) if bar else None

    def update(self, done: int, warming_up: bool) -> None:
        now = time.monotonic()
        if done != self._history[-1][1]:
            self._history.append((now, done))
        (then, before), (latest, _) = self._history[0], self._history[-1]
        left = duration((self.total - done) * (latest - then) / (done - before)) if done > before else "?"
        note = f"{'warming up' if warming_up else 'sampling'}, {self._until} {left}"
        if self._bar is not None:
            self._bar.n, self._bar.total = done, self.total
            self._bar.set_description_str(note)
        elif now - self._last_line >= min(max((now - self._began) / 5, _FIRST_LINE_SECONDS), _LAST_LINE_SECONDS):
            self._last_line = now
            share, elapsed = 100 * done // self.total, duration(now - self._began)
            logger.info("%d of %d steps (%d%%) after %s, %s", done, self.total, share, elapsed, note)

    def say(self, message: str) -> None:
        """Log a line without tearing the bar."""
        if self._bar is not None and logger.isEnabledFor(logging.INFO):
            self._bar.clear()
        logger.info("%s", message)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def on_terminal() -> bool:
    """Whether standard error ends up on a terminal. Launchers put pipes in between, so look at theirs."""
    launcher, pid = None, os.getppid()
    with suppress(OSError):
        while Path(f"/proc/{pid}/comm").read_text().startswith(_LAUNCHERS):
            launcher, pid = pid, int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
        if launcher is not None:
            return str(Path(f"/proc/{launcher}/fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return sys.stderr.isatty()


def _open_bar(done: int, total: int) -> Any:
    from tqdm import tqdm

    shape = "{percentage:3.0f}% |{bar:24}| {n}/{total} steps, {elapsed}, {desc}"
    return tqdm(total=total, initial=done, bar_format=shape, file=sys.stderr, ncols=79, nrows=24)
