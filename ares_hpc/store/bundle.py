"""The file format of the state folder: named arrays, streamed in and read in parts.

A file is the 8 bytes `ARESHPC\\n`; the length and the CRC-32 of the header; the header, as JSON; the arrays back to
back in C order; and the CRC-32 of the arrays. The three numbers are unsigned little-endian, of 4 bytes.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.atomic import replacing
from ares_hpc.errors import InputError
from ares_hpc.store.files import SYNC_BYTES, UNMETERED, Damaged, Meter, as_bytes, checksum, pieces

FORMAT_VERSION = 3
_MAGIC = b"ARESHPC\n"
_HEAD = struct.Struct("<8sII")
_TAIL = struct.Struct("<I")

Shapes = Mapping[str, tuple[np.dtype, tuple[int, ...]]]


def write_arrays(
    path: Path, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray], meter: Meter = UNMETERED
) -> int:
    """Write a file atomically, and return the checksum of its arrays."""
    shapes = {name: (array.dtype, array.shape) for name, array in arrays.items()}
    return write_bundle(path, facts, shapes, arrays.values(), meter)


def write_bundle(
    path: Path, facts: Mapping[str, Any], shapes: Shapes, runs: Iterable[np.ndarray], meter: Meter = UNMETERED
) -> int:
    """As `write_arrays`. `runs` are the arrays in the order of `shapes`, cut anywhere."""
    if any(dtype.hasobject for dtype, _ in shapes.values()):
        raise TypeError(f"{path} can hold numbers only")
    arrays = {name: [dtype.str, [int(length) for length in shape]] for name, (dtype, shape) in shapes.items()}
    header = json.dumps({"format_version": FORMAT_VERSION, "facts": facts, "arrays": arrays}).encode()
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(_HEAD.pack(_MAGIC, len(header), zlib.crc32(header)) + header)
        crc = size = synced = 0
        for data in map(as_bytes, runs):
            for piece in pieces(len(data), 1):
                if size - synced >= SYNC_BYTES:
                    os.fsync(file.fileno())
                    synced = size
                size += file.write(data[piece])
                crc = zlib.crc32(data[piece], crc)
                meter(piece.stop - piece.start)
        if size != sum(dtype.itemsize * math.prod(shape) for dtype, shape in shapes.values()):
            raise ValueError(f"the runs of {path} do not add up to its shapes")
        file.write(_TAIL.pack(crc))
    return crc


class Bundle:
    """A file whose header and length have been checked. It is not held open, so there can be thousands.

    `crc` is the checksum that its arrays should have.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        header, self._start, size, self.crc = _read_header(path)
        self.facts: dict[str, Any] = header["facts"]
        self.shapes = {name: (np.dtype(dtype), tuple(shape)) for name, (dtype, shape) in header["arrays"].items()}
        self._offsets, self._end = {}, self._start
        for name, (dtype, shape) in self.shapes.items():
            self._offsets[name] = self._end
            self._end += dtype.itemsize * math.prod(shape)
        if size != self._end + _TAIL.size:
            raise Damaged(f"{path} has {size} bytes instead of {self._end + _TAIL.size}")

    def verify(self, meter: Meter = UNMETERED) -> None:
        """Read everything, and raise `Damaged` unless it matches the checksum."""
        self._require(checksum(self.path, self._end, self._start, meter=meter))

    def arrays(self) -> dict[str, np.ndarray]:
        """All of a small file, checked."""
        self.verify()
        return {name: self.read(name) for name in self.shapes}

    def read(self, name: str, rows: slice | range | None = None, meter: Meter = UNMETERED) -> np.ndarray:
        """An array, or a run of its first axis."""
        dtype, shape = self.shapes[name]
        offset = self._offsets[name]
        if rows is not None:
            offset += rows.start * dtype.itemsize * math.prod(shape[1:])
            shape = (max(rows.stop - rows.start, 0), *shape[1:])
        values = np.empty(shape, dtype)
        data = as_bytes(values)
        with self.path.open("rb") as file:
            file.seek(offset)
            for piece in pieces(len(data), 1):
                if (size := file.readinto(data[piece])) != piece.stop - piece.start:
                    raise Damaged(f"{self.path} is cut short")
                meter(size)
        return values

    def stream(self, name: str) -> Iterator[np.ndarray]:
        """The only array, in bounded runs of its first axis. After the last, raises `Damaged` if they were."""
        (dtype, shape), crc = self.shapes[name], 0
        for rows in pieces(shape[0], dtype.itemsize * math.prod(shape[1:])):
            yield (run := self.read(name, rows))
            crc = zlib.crc32(as_bytes(run), crc)
        self._require(crc)

    def _require(self, crc: int | None) -> None:
        if crc != self.crc:
            raise Damaged(f"{self.path} fails its checksum")


def _read_header(path: Path) -> tuple[dict[str, Any], int, int, int]:
    """The header, where the arrays start, the size of the file, and its last number."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        magic, length, crc = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size))
        if magic != _MAGIC or length > size or zlib.crc32(text := file.read(length)) != crc or not text:
            raise Damaged(f"{path} has a damaged header")
        file.seek(size - _TAIL.size)
        (last,) = _TAIL.unpack(file.read(_TAIL.size))
    header = json.loads(text)
    require_version(path, header["format_version"])
    return header, _HEAD.size + length, size, last


def require_version(path: Path, version: int) -> None:
    """Refuse the state of a later release, which must not be mistaken for damage."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this program reads up to {FORMAT_VERSION}: upgrade ares-hpc"
        )
