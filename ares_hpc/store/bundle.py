"""The file format of checkpoints and field samples: named arrays, streamed in and read in parts.

A file is the 8 bytes `ARESHPC\\n`; the length and the CRC-32 of the header; the header, as JSON; the arrays back to
back in C order; and the CRC-32 of the arrays. The three numbers are unsigned little-endian, of 4 bytes.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.atomic import replacing
from ares_hpc.errors import InputError
from ares_hpc.store.files import Damaged, as_bytes, pieces

FORMAT_VERSION = 1
_MAGIC = b"ARESHPC\n"
_HEAD = struct.Struct("<8sII")
_TAIL = struct.Struct("<I")

Shapes = Mapping[str, tuple[np.dtype, tuple[int, ...]]]


def write_bundle(path: Path, facts: Mapping[str, Any], shapes: Shapes, parts: Iterable[np.ndarray]) -> None:
    """Write a file atomically. `parts` are the arrays in the order of `shapes`, cut anywhere."""
    if any(dtype.hasobject for dtype, _ in shapes.values()):
        raise TypeError(f"{path} can hold numbers only")
    arrays = {name: [dtype.str, [int(length) for length in shape]] for name, (dtype, shape) in shapes.items()}
    header = json.dumps({"format_version": FORMAT_VERSION, "facts": facts, "arrays": arrays}).encode()
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(_HEAD.pack(_MAGIC, len(header), zlib.crc32(header)) + header)
        crc = size = 0
        for part in parts:
            size += file.write(data := as_bytes(part))
            crc = zlib.crc32(data, crc)
        if size != sum(dtype.itemsize * math.prod(shape) for dtype, shape in shapes.values()):
            raise ValueError(f"the parts of {path} do not add up to its shapes")
        file.write(_TAIL.pack(crc))


class Bundle:
    """A file whose header and length have been checked. It is not held open, so there can be thousands."""

    def __init__(self, path: Path) -> None:
        self.path = path
        header, self._start, size = _read_header(path)
        self.facts: dict[str, Any] = header["facts"]
        self.shapes = {name: (np.dtype(dtype), tuple(shape)) for name, (dtype, shape) in header["arrays"].items()}
        self._offsets, self._end = {}, self._start
        for name, (dtype, shape) in self.shapes.items():
            self._offsets[name] = self._end
            self._end += dtype.itemsize * math.prod(shape)
        if size != self._end + _TAIL.size:
            raise Damaged(f"{path} has {size} bytes instead of {self._end + _TAIL.size}")

    def verify(self) -> None:
        """Read everything, and raise `Damaged` unless it matches the checksum."""
        with self.path.open("rb") as file:
            file.seek(self._start)
            crc = 0
            for piece in pieces(self._end - self._start, 1):
                crc = zlib.crc32(file.read(piece.stop - piece.start), crc)
            if file.read() != _TAIL.pack(crc):
                raise Damaged(f"{self.path} fails its checksum")

    def read(self, name: str, rows: slice | range | None = None) -> np.ndarray:
        """An array, or a run of its first axis."""
        dtype, shape = self.shapes[name]
        offset = self._offsets[name]
        if rows is not None:
            offset += rows.start * dtype.itemsize * math.prod(shape[1:])
            shape = (max(rows.stop - rows.start, 0), *shape[1:])
        values = np.empty(shape, dtype)
        with self.path.open("rb") as file:
            file.seek(offset)
            if file.readinto(as_bytes(values)) != values.nbytes:
                raise Damaged(f"{self.path} is cut short")
        return values

    def stream(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        """An array in bounded runs of its first axis, each with its first index."""
        dtype, shape = self.shapes[name]
        for rows in pieces(shape[0], dtype.itemsize * math.prod(shape[1:])):
            yield rows.start, self.read(name, rows)


def _read_header(path: Path) -> tuple[dict[str, Any], int, int]:
    """The header, where the arrays start, and the size of the file."""
    with path.open("rb") as file:
        size = path.stat().st_size
        magic, length, crc = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size))
        if magic != _MAGIC or length > size or zlib.crc32(text := file.read(length)) != crc or not text:
            raise Damaged(f"{path} has a damaged header")
    header = json.loads(text)
    require_version(path, header["format_version"])
    return header, _HEAD.size + length, size


def require_version(path: Path, version: int) -> None:
    """Refuse the state of a later release, which must not be mistaken for damage."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this program reads up to {FORMAT_VERSION}: upgrade ares-hpc"
        )
