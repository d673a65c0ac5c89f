"""The errors that users are meant to read."""

import errno
import os


class AresError(Exception):
    """A failure whose message says it all, so it is printed without a traceback. Exit status 1."""


class InputError(AresError):
    """Bad input. The message names the file, the place and the cure. Exit status 2."""


def shortage(error: BaseException) -> str | None:
    """One line if the error says that memory or threads ran out."""
    if isinstance(error, MemoryError):
        detail = f" ({str(error).rstrip('.')})" if str(error) else ""
        return f"out of memory{detail}. Ask for more memory, start fewer ranks on a node, or choose a smaller grid."
    # Python's own words, and those of the C++ library under the transforms.
    if isinstance(error, RuntimeError) and str(error) in ("can't start new thread", os.strerror(errno.EAGAIN)):
        return "no more threads can be started. Lower sampler.threads, or raise the limits on memory and processes."
    return None
