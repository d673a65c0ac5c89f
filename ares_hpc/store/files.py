"""Bulk work on files: pieces of bounded size, a chance to stop between them, and checksums."""

import errno
import io
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import AresError

PIECE_BYTES = 1 << 22
"""The most that is read or written at once, unless a single plane is larger."""
SYNC_BYTES = 1 << 24
"""The most that is written without waiting for the disk, so that a request to stop never finds more left to flush."""
_FILE_BYTES = 1 << 14


class Damaged(AresError):
    """A file that is cut short, or fails its checksum."""


class Meter:
    """Is told the bytes of each read or write, and calls `poll`, which may raise, after every piece's worth.

    So a small job is never cut short, but once `poll` has raised, the next call asks again. Any access counts for some
    bytes, since it takes time to open a file.
    """

    def __init__(self, poll: Callable[[], object] = lambda: None) -> None:
        self.poll, self._bytes = poll, 0

    def __call__(self, size: int) -> None:
        self._bytes += max(size, _FILE_BYTES)
        if self._bytes >= PIECE_BYTES:
            self.poll()
            self._bytes = 0


UNMETERED = Meter()


class MeteredFile(io.FileIO):
    """A file for HDF5 to read, which asks for a whole selection at once. It is read in pieces all the same."""

    _meter = UNMETERED

    @contextmanager
    def metered(self, meter: Meter) -> Iterator[None]:
        self._meter = meter
        try:
            yield
        finally:
            self._meter = UNMETERED

    def readinto(self, buffer: Any, /) -> int:
        data, done = memoryview(buffer).cast("B"), 0
        while done < len(data) and (size := super().readinto(data[done : done + PIECE_BYTES])):
            done += size
            self._meter(size)
        return done


def as_bytes(data: np.ndarray) -> memoryview:
    """The bytes of an array in C order, without a copy if it is contiguous."""
    return np.ascontiguousarray(data).reshape(-1).view(np.uint8).data


def checksum(path: Path, stop: int | None = None, start: int = 0, crc: int = 0, meter: Meter = UNMETERED) -> int | None:
    """The CRC-32 of a file, or of a span of it, continued from `crc`. None if it is absent or too short."""
    try:
        with path.open("rb", buffering=0) as file:
            left = (os.fstat(file.fileno()).st_size if stop is None else stop) - start
            file.seek(start)
            while left > 0 and (piece := file.read(min(left, PIECE_BYTES))):
                crc, left = zlib.crc32(piece, crc), left - len(piece)
                meter(len(piece))
            return None if left else crc
    except FileNotFoundError:
        return None


def stamp(path: Path) -> list[int]:
    """Numbers that change when a file is written or replaced. Its time is never compared with a clock."""
    try:
        found = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [found.st_ino, found.st_size, found.st_mtime_ns]


def last_stamp(path: Path) -> list[int]:
    """The stamp of a file just written. Its time is set back, so that a change within the same second shows too."""
    if found := stamp(path):
        with suppress(PermissionError):  # only its owner may, who can be a colleague
            os.utime(path, (found[2] // 10**9 - 1,) * 2)
    return stamp(path)


@contextmanager
def stale_as_missing() -> Iterator[None]:
    """NFS calls a file stale that another node has deleted. Raise FileNotFoundError for that too."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        raise FileNotFoundError(error.errno, error.strerror, error.filename) from error


def set_aside(path: Path) -> Path:
    """Rename a damaged file instead of deleting it, and return its new name."""
    target, number = path.with_name(f"{path.name}.damaged"), 1
    while target.exists():
        number += 1
        target = path.with_name(f"{path.name}.damaged-{number}")
    return path.rename(target)


def pieces(rows: int, row_bytes: int) -> Iterator[slice]:
    """Cut `rows` rows into runs of at most PIECE_BYTES, and at least one row."""
    stride = max(1, PIECE_BYTES // max(row_bytes, 1))
    return (slice(start, min(start + stride, rows)) for start in range(0, rows, stride))
