"""The errors that users are meant to read."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager


class AresError(Exception):
    """A failure whose message says it all, so it is printed without a traceback. Exit status 1."""


class InputError(AresError):
    """Bad input. The message names the file, the place and the cure. Exit status 2."""


class GpuFull(AresError):
    """The GPU's memory ran out."""


@contextmanager
def on_gpu() -> Iterator[None]:
    """Raise `GpuFull` if CuPy's memory pool, the driver, cuFFT or cuBLAS says that it has no memory."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        full = isinstance(error, MemoryError) or re.search("out of memory|ALLOC_FAILED", str(error))
        if not (full and type(error).__module__.startswith("cupy")):
            raise
        raise GpuFull(
            f"the GPU is out of memory ({str(error).rstrip('.')}). Start fewer ranks for each GPU, use a larger one, "
            'or set sampler.backend = "cpu".'
        ) from None


def shortage(error: BaseException) -> str | None:
    """One line if the error says that memory or threads ran out."""
    if isinstance(error, MemoryError):
        detail = f" ({str(error).rstrip('.')})" if str(error) else ""
        return f"out of memory{detail}. Ask for more memory, start fewer ranks on a node, or choose a smaller grid."
    # Python's own words, and those of the C++ library under the transforms.
    if isinstance(error, RuntimeError) and str(error) in ("can't start new thread", os.strerror(errno.EAGAIN)):
        return "no more threads can be started. Lower sampler.threads, or raise the limits on memory and processes."
    return None
