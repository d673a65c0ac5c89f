"""One log for many ranks: progress comes from rank 0, and warnings from wherever they arise."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from ares_hpc.mesh.team import Interrupted, Team

logger = logging.getLogger("ares_hpc")


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


@contextmanager
def warnings_only(rank: int) -> Iterator[None]:
    """Silence all but the warnings of every rank but the first."""
    level = logger.level
    if rank > 0:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def warnings_once(world: Team) -> Iterator[None]:
    """Collective. Hold back the other ranks' warnings until the block ends, then let rank 0 log each new one once."""
    recorder, before = _Recorder(), (logger.handlers, logger.propagate)
    logger.handlers = [recorder] if world.rank else [*logger.handlers, recorder]
    logger.propagate = logger.propagate and world.rank == 0
    stopped = False
    try:
        yield
    except Interrupted:
        stopped = True
    finally:
        logger.handlers, logger.propagate = before
    notes = world.gather((socket.gethostname(), recorder.lines))
    if world.rank == 0:
        seen = set(recorder.lines)
        for host, lines in notes:
            for line in lines:
                if line not in seen:
                    seen.add(line)
                    logger.warning("%s%s", "" if host == notes[0][0] else f"on {host}: ", line)
    if stopped:
        raise Interrupted
