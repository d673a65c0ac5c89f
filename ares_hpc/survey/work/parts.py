"""The result of a task as a file: named arrays, then a JSON index with notes, then the index's length and CRC-32."""

import json
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ares_hpc.atomic import replacing
from ares_hpc.errors import AresError

SYNC_BYTES = 2**24
"""The most that is left for the disk to catch up on, so that a stop never waits long."""

_PIECE_BYTES = 2**22
_TAIL = struct.Struct("<QI")

Poll = Callable[[], None]
"""Called often during long work. It raises to end that work."""


class DamagedPart(AresError):
    """A part that is lost, cut short, or fails a checksum."""


class PartWriter:
    """Takes arrays one at a time. `notes` takes plain values."""

    def __init__(self, stream: BinaryIO, poll: Poll) -> None:
        self.notes: dict[str, Any] = {}
        self._stream, self._poll, self._synced = stream, poll, 0
        self._index: dict[str, tuple[int, str, tuple[int, ...], int]] = {}

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        offset, crc = self._stream.tell(), 0
        for piece in _pieces(np.ascontiguousarray(values)):
            self._poll()
            self._stream.write(piece)
            crc = zlib.crc32(piece, crc)
            if self._stream.tell() - self._synced > SYNC_BYTES:
                self._stream.flush()
                os.fsync(self._stream.fileno())
                self._synced = self._stream.tell()
        self._index[name] = offset, values.dtype.str, values.shape, crc

    def put(self, prefix: str, fields: Mapping[str, Any]) -> None:
        """Store arrays and plain values together, for `Part.get`."""
        self.notes[prefix] = {key: value for key, value in fields.items() if not isinstance(value, np.ndarray)}
        for key, value in fields.items():
            if isinstance(value, np.ndarray):
                self[f"{prefix}.{key}"] = value

    def close(self) -> None:
        text = json.dumps([self._index, self.notes]).encode()
        self._stream.write(text + _TAIL.pack(len(text), zlib.crc32(text)))


@contextmanager
def new_part(path: Path, poll: Poll) -> Iterator[PartWriter]:
    """A part that appears whole or not at all."""
    with replacing(path) as temporary, temporary.open("wb") as stream:
        yield (writer := PartWriter(stream, poll))
        writer.close()


class Part:
    """Reads single arrays of a part, and holds no file open between them."""

    def __init__(self, path: Path, poll: Poll) -> None:
        self._path, self._poll = path, poll
        with self._open() as stream:
            stream.seek(-_TAIL.size, os.SEEK_END)
            size, crc = _TAIL.unpack(stream.read())
            stream.seek(-_TAIL.size - size, os.SEEK_END)
            text = stream.read(size)
        self._verify(size > 0 and zlib.crc32(text) == crc)
        self._index, self.notes = json.loads(text)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def __getitem__(self, name: str) -> np.ndarray:
        offset, dtype, shape, expected = self._index[name]
        values, crc = np.empty(shape, dtype), 0
        with self._open() as stream:
            stream.seek(offset)
            for piece in _pieces(values):
                self._poll()
                stream.readinto(piece)
                crc = zlib.crc32(piece, crc)
        self._verify(crc == expected)
        return values

    def get(self, prefix: str) -> dict[str, Any]:
        """What `PartWriter.put` was given."""
        names = [name for name in self._index if name.startswith(f"{prefix}.")]
        return self.notes[prefix] | {name.removeprefix(f"{prefix}."): self[name] for name in names}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with self._path.open("rb") as stream:
                yield stream
        except (OSError, ValueError, OverflowError) as error:
            raise DamagedPart(f"cannot read {self._path}: {error}") from None

    def _verify(self, intact: bool) -> None:
        if not intact:
            raise DamagedPart(f"{self._path} is damaged")


class MemoryPart(dict[str, np.ndarray]):
    """A part that is never written."""

    put = PartWriter.put

    def __init__(self) -> None:
        self.notes: dict[str, Any] = {}

    def __bool__(self) -> bool:
        return True

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        super().__setitem__(name, np.array(values, order="C"))

    def get(self, prefix: str) -> dict[str, Any]:  # type: ignore[override]
        names = [name for name in self if name.startswith(f"{prefix}.")]
        return json.loads(json.dumps(self.notes[prefix])) | {name[len(prefix) + 1 :]: self[name] for name in names}


def _pieces(values: np.ndarray) -> Iterator[memoryview]:
    flat = values.reshape(-1).view(np.uint8).data
    return (flat[start : start + _PIECE_BYTES] for start in range(0, len(flat), _PIECE_BYTES))
