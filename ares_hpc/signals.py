"""The signals that ask a run to stop.

By default they kill a process. This module imports next to nothing, so that the command line can catch them before
it loads anything else: a scheduler's warning may arrive while Python is still reading numpy from a slow file system.
"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

_received: list[signal.Signals] = []


def _note(number: int, frame: FrameType | None) -> None:
    _received.append(signal.Signals(number))


def received() -> tuple[signal.Signals, ...]:
    """The stop signals noted so far, oldest first."""
    return tuple(_received)


@contextmanager
def caught() -> Iterator[None]:
    """Note the stop signals instead of dying of them. An inner block sees what an outer one has noted.

    Outside the main thread Python allows no handlers, and this does nothing.
    """
    try:
        before = {number: signal.signal(number, _note) for number in STOP_SIGNALS}
    except ValueError:
        before = {}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if before and _note not in before.values():
            _received.clear()


@contextmanager
def defended() -> Iterator[None]:
    """Keep our handlers through a block that installs its own, as MPI_Init does for SIGUSR1 in MPICH's ch3 device.

    A SIGUSR1 that comes meanwhile waits until ours is back.
    """
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    try:
        yield
    finally:
        for number in STOP_SIGNALS:
            if signal.getsignal(number) is _note:  # Python does not know that C code has replaced it
                with suppress(ValueError):
                    signal.signal(number, _note)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
