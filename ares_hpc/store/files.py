"""Checksums, damaged files, and cutting arrays into pieces of bounded size."""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ares_hpc.atomic import replacing  # noqa: F401
from ares_hpc.errors import AresError

PIECE_BYTES = 1 << 22
"""The most that is read, written or sent at once, unless a single plane is larger."""


class Damaged(AresError):
    """A file that is cut short, or fails its checksum."""


def as_bytes(data: np.ndarray) -> memoryview:
    """The bytes of an array in C order, without a copy if it is contiguous."""
    return np.ascontiguousarray(data).reshape(-1).view(np.uint8).data


def checksum(path: Path, size: int | None = None) -> int | None:
    """The CRC-32 of a file, or of its first `size` bytes. None if it is absent or shorter than that."""
    try:
        with path.open("rb") as file:
            left = os.fstat(file.fileno()).st_size if size is None else size
            crc = 0
            while left and (piece := file.read(min(left, PIECE_BYTES))):
                crc, left = zlib.crc32(piece, crc), left - len(piece)
            return None if left else crc
    except FileNotFoundError:
        return None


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
