"""Tables in memory and in HDF5 and NumPy files: records, a matrix with a row per object, or an array per column."""

import gzip
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any, cast

import h5py
import numpy as np

from ares_hpc.config.in_memory import InMemory, Source
from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import BLOCK_BYTES, BLOCK_ROWS, Block, ColumnRef, Table
from ares_hpc.inputs.table.simulation import box_size, dataset_units
from ares_hpc.inputs.table.units import yaml_units
from ares_hpc.text import open_bytes

_ASTROPY_HEADER = ".__table_column_meta__"

Header = tuple[tuple[int, ...], np.dtype]
"""The shape and dtype of an array."""

Opener = Callable[[], AbstractContextManager[Any]]
"""Opens a file as a mapping from names to arrays that can be sliced."""


def stream_records(path: Path, offset: int, dtype: np.dtype, rows: int, part: slice) -> Iterator[np.ndarray]:
    """Runs of the records that start `offset` bytes into a file. Each overwrites the last, which saves page faults."""
    step = _step(dtype.itemsize)
    first, stop, _ = part.indices(rows)
    buffer = np.empty(min(step, rows) * dtype.itemsize, np.uint8)
    with open_bytes(path) as file:
        file.seek(offset + first * dtype.itemsize)
        for start in range(first, stop, step):
            size = min(step, stop - start) * dtype.itemsize
            if (read := cast(BufferedIOBase, file).readinto(buffer[:size].data)) < size:
                found = start + read // dtype.itemsize
                raise InputError(f"{path}: the file ends after {found:,} of its {rows:,} rows. Copy it again.")
            yield np.frombuffer(buffer[:size].data, dtype)


class _Array(Table):
    """One array, of records or two-dimensional. `runs` yields a part of it piece by piece."""

    def __init__(self, path: Source, header: Header, runs: Callable[[slice], Iterator[np.ndarray]]) -> None:
        shape, dtype = header
        if not _is_table(header):
            raise InputError(
                f"{path}: an array of {dtype} with shape {shape} is no table. Save one row for each object."
            )
        if len(shape) == 2 and shape[1] > max(100, shape[0]):
            raise InputError(f"{path}: the array has shape {shape}. Transpose it, to have one row for each object.")
        self.path, self._runs = path, runs
        self.names = dtype.names or ()
        self.width = len(self.names) or shape[1]
        self.check_size(shape[0])
        self.rows = shape[0]

    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        for run in self._runs(part):
            yield {
                source: run[self.names[source.column]] if self.names else run[:, source.column] for source in sources
            }


class _Group(Table):
    """Arrays side by side, one for each column."""

    numbered = False

    def __init__(self, path: Source, members: dict[str, Header], opener: Opener) -> None:
        self.path, self._open = path, opener
        self._keys = list(members)
        self._rows = [shape[0] for shape, _ in members.values()]
        self.names = tuple(key.rpartition("/")[2] for key in members)
        self.width = len(members)
        self.rows = self._rows[0] if len(set(self._rows)) == 1 else None

    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        lengths = {self.names[source.column]: self._rows[source.column] for source in sources}
        rows = max(lengths.values())
        if min(lengths.values()) < rows:
            raise InputError(f"{self.path}: the columns differ in length: {lengths}. Save one value for each object.")
        self.check_size(rows)
        with self._open() as file:
            arrays = {column: file[self._keys[column]] for column in {source.column for source in sources}}
            step = _step(8, getattr(arrays[sources[0].column], "chunks", None))
            for run in _runs(part, rows, step):
                runs = {column: array[run] for column, array in arrays.items()}
                yield {source: runs[source.column] for source in sources}


def open_in_memory(source: InMemory) -> Table:
    if (whole := source.whole) is not None:
        return _Array(source, (whole.shape, whole.dtype), partial(_slices, whole))
    if not source.arrays:
        raise InputError(f"{source}: the table has no columns.")
    arrays = {str(number): each.values for number, each in enumerate(source.arrays)}
    table = _Group(source, {key: (each.shape, each.dtype) for key, each in arrays.items()}, lambda: nullcontext(arrays))
    table.names, _, table.units, table.descriptions = zip(*source.arrays, strict=True)
    table.numbered = True
    return table


def open_npy(path: Path) -> Table:
    with _numpy_errors(path), open_bytes(path) as file:
        shape, by_column, dtype = _npy_header(file)
        offset = file.tell()

    def runs(part: slice) -> Iterator[np.ndarray]:
        if not by_column:
            yield from stream_records(path, offset, np.dtype((dtype, shape[1:])), shape[0], part)
            return
        with _numpy_errors(path), open_bytes(path) as file:
            array = np.load(file)
        yield from _slices(array, part)

    table = _Array(path, (shape, dtype), runs)
    table.rows = None if by_column else table.rows
    return table


def open_npz(path: Path, table: str | int | None) -> Table:
    @contextmanager
    def opener() -> Iterator[Any]:
        with _numpy_errors(path), open_bytes(path) as file, np.load(file) as archive:
            yield archive

    headers = {}
    with opener() as archive:
        for name in archive.zip.namelist():
            if name.endswith(".npy"):
                with archive.zip.open(name) as member:
                    shape, _, dtype = _npy_header(member)
                headers[name.removesuffix(".npy")] = (shape, dtype)
    _, chosen = _choose(path, headers, table, opener)
    chosen.rows = None  # A member is loaded whole.
    return chosen


def open_hdf5(path: Path, table: str | int | None) -> Table:
    headers = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and not name.endswith(_ASTROPY_HEADER):
            headers[name] = (item.shape, item.dtype)

    with _open_hdf5(path) as file:
        file.visititems(note)
        name, chosen = _choose(path, headers, table, partial(_open_hdf5, path))
        item, lines = file[name or "/"], file.get(name + _ASTROPY_HEADER, ())
        if isinstance(item, h5py.Group):
            chosen.units = tuple(dataset_units(item[column])[0] for column in chosen.names)
        else:
            yaml = b"\n".join(lines[:100_000]).decode("latin-1")
            chosen.units = yaml_units(yaml, chosen.names) or dataset_units(item, chosen.width)
        chosen.box_size = box_size(file)
    return chosen


def _choose(path: Path, headers: dict[str, Header], table: str | int | None, opener: Opener) -> tuple[str, Table]:
    """The array or group that `table` names, or the only one that can be meant, with its name."""
    groups: dict[str, dict[str, Header]] = {}
    for name, (shape, dtype) in headers.items():
        if len(shape) in (1, 2) and not dtype.names:
            groups.setdefault(name.rpartition("/")[0], {})[name] = (shape, dtype)
    in_columns = [group for group, members in groups.items() if len(members) > 1]
    single = [name for name, header in headers.items() if _is_table(header)]
    choices = in_columns + [
        name for name in single if headers[name][1].names or name.rpartition("/")[0] not in in_columns
    ]
    name = choices[0] if table is None and len(choices) == 1 else str(table).strip("/")
    if name in groups:
        return name, _Group(path, groups[name], opener)
    if name not in headers:
        found = f"the tables are {', '.join('/' + name for name in choices[:20])}" if choices else "no table was found"
        raise InputError(f'{path}: {found}. Choose a dataset, or a group of columns, with table = "...".')

    def runs(part: slice) -> Iterator[np.ndarray]:
        with opener() as file:
            yield from _slices(file[name], part)

    return name, _Array(path, headers[name], runs)


def _is_table(header: Header) -> bool:
    shape, dtype = header
    return len(shape) == (1 if dtype.names else 2)


def _slices(array: Any, part: slice) -> Iterator[np.ndarray]:
    step = _step(array.dtype.itemsize * math.prod(array.shape[1:]), getattr(array, "chunks", None))
    return (array[run] for run in _runs(part, len(array), step))


def _runs(part: slice, rows: int, step: int) -> Iterator[slice]:
    """`part` in runs that end at multiples of `step`, and so at the ends of chunks."""
    first, stop, _ = part.indices(rows)
    starts = range(first - first % step, stop, step) if first < stop else ()
    return (slice(max(start, first), min(start + step, stop)) for start in starts)


def _step(row_bytes: int, chunks: tuple[int, ...] | None = None) -> int:
    """Rows in a run: whole HDF5 chunks, since a compressed one is otherwise inflated again for each part."""
    rows = max(1, min(BLOCK_ROWS, BLOCK_BYTES // max(row_bytes, 1)))
    return -(-rows // chunks[0]) * chunks[0] if chunks else rows


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, by_column, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    return shape, by_column, dtype


@contextmanager
def _numpy_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as NumPy arrays: {error}. Save it again, as numbers.") from None


@contextmanager
def _open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Without a lock, which Lustre and NFS may not grant. Virtual datasets need the file opened by name."""
    with open_bytes(path) as stream:
        try:
            with h5py.File(stream if isinstance(stream, gzip.GzipFile) else path, "r", locking=False) as file:
                yield file
        except OSError as error:
            raise InputError(f"{path}: this HDF5 file is damaged ({error}). Copy it again.") from None
