"""Writing files so that a kill, a crash or a full disk leaves either the old one or the new one."""

import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ares_hpc.errors import AresError, InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_new(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse an output that is one of the `inputs` or no ordinary file, or that would replace a file unasked."""
    if any(is_same(path, each) for each in inputs):
        raise InputError(f"{path} is one of the files to be read: choose another name")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'no ordinary file'}: give the name of a file")
    if (path.exists() or path.is_symlink()) and not overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --overwrite (in Python, overwrite=True)")


def is_same(path: Path, other: Path) -> bool:
    return path.samefile(other) if path.exists() and other.exists() else path.resolve() == other.resolve()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into an error that names the file and the cure."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        if error.errno in _NO_ROOM:
            raise AresError(
                f"cannot write {path}: the disk is full ({reason}). What was saved is intact: "
                "free some space or raise the quota, then give the same command again."
            ) from error
        raise AresError(f"cannot write {path}: {reason}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to. On success that file is synced and renamed to `path`.

    No other process on any node picks the name. A kill leaves the file behind, as `.NAME.TOKEN.tmp`.
    """
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:16]}.tmp")
    try:
        with writing(path):
            yield temporary
            put_in_place(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def put_in_place(whole: Path, path: Path) -> None:
    """Rename a file, once it is on disk."""
    sync(whole)
    whole.replace(path)
    with suppress(OSError):  # some network file systems cannot sync a folder
        sync(path.parent)


def sync(path: Path) -> None:
    """Wait until a file or folder is on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_at(descriptor: int, offset: int, data: Any) -> None:
    """Write all of a flat buffer at a byte offset."""
    left = memoryview(data).cast("B")
    while left:
        written = os.pwrite(descriptor, left, offset)
        left, offset = left[written:], offset + written
