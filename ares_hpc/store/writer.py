"""Writing an archive while others read it.

HDF5 lays the file out once, under a temporary name. From then on its structure never changes: values go straight to
their bytes. So the file is valid at every instant, the writer takes no lock, and a draw costs the same however many
came before it.
"""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.atomic import replacing, write_at, writing
from ares_hpc.hdf5 import new_file
from ares_hpc.store.columns import dataset_path
from ares_hpc.store.files import SYNC_BYTES, as_bytes, pieces, stale_as_missing
from ares_hpc.store.layout import LAUNCH_FIGURES, STATUS_TYPE, ArchiveLayout, bulky, lay_out


class _Place(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Writer(ABC):
    """Puts values into an archive that has been laid out. Chains go by their index in the layout."""

    layout: ArchiveLayout

    def put_draws(self, chain: int, first: int, values: Mapping[str, np.ndarray], warmup: bool = False) -> None:
        """Store consecutive draws, from number `first` on, then count them as done.

        The first parameter goes last, so that a reader who knows nothing of the counts finds a whole draw wherever
        that is not NaN.
        """
        last = next(iter(self.layout.columns))
        for name in sorted(values, key=lambda name: name == last):
            self._put(dataset_path(name, warmup), (chain, first), values[name])
        done = first + len(values[last])
        self._put("chains/warmup_done" if warmup else "chains/draws_done", (chain,), done)

    def put_fields(self, first_plane: int, mean: np.ndarray, variance: np.ndarray) -> None:
        self._put("fields/mean", (first_plane,), mean)
        self._put("fields/variance", (first_plane,), variance)

    def put_sample(self, slot: int, first_plane: int, planes: np.ndarray) -> None:
        self._put("field_samples/density", (slot, first_plane), planes)

    def label_sample(self, slot: int, chain: int, draw: int) -> None:
        """Declare a field sample whole."""
        self._put("field_samples/chain", (slot,), self.layout.chain_labels[chain])
        self._put("field_samples/draw", (slot,), draw)

    def put_launch(self, figures: Mapping[str, float]) -> None:
        for name in LAUNCH_FIGURES:
            self._put(f"last_launch/{name}", (), figures[name])

    def set_field_count(self, count: int) -> None:
        self._modify("fields", "count", np.int64(count))

    def set_status(self, status: str) -> None:
        self._modify("/", "status", np.array(status, dtype=STATUS_TYPE))

    @abstractmethod
    def _put(self, name: str, index: tuple[int, ...], values: ArrayLike) -> None:
        """Write `values` from `index` on, along the last axis that `index` names."""

    @abstractmethod
    def _modify(self, group: str, name: str, value: Any) -> None:
        """Overwrite an attribute."""


class MemoryWriter(Writer):
    """A new archive in `file`, which is held in memory."""

    def __init__(self, layout: ArchiveLayout) -> None:
        self.layout, self.file = layout, h5py.File.in_memory()
        lay_out(self.file, layout)
        for column in layout.columns:
            for warmup in (False, True):
                self.file[dataset_path(column, warmup)][...] = np.nan

    def _put(self, name: str, index: tuple[int, ...], values: ArrayLike) -> None:
        dataset = self.file[name]
        if index:
            data = np.reshape(values, (-1, *dataset.shape[len(index) :]))
            dataset[(*index[:-1], slice(index[-1], index[-1] + len(data)))] = data
        else:
            dataset[()] = values

    def _modify(self, group: str, name: str, value: Any) -> None:
        self.file[group].attrs.modify(name, value)


class ArchiveWriter(Writer):
    """An archive in `file`, which is or will be at `path`."""

    def __init__(self, file: Path, path: Path, layout: ArchiveLayout) -> None:
        self.path, self.layout = path, layout
        self._stream = file.open("r+b", buffering=0)
        self._unsynced = 0
        self._places: dict[str, _Place] = {}
        with h5py.File(self._stream, "r") as hdf5:
            hdf5.visititems(self._locate)

    @classmethod
    def create(cls, file: Path, path: Path, layout: ArchiveLayout) -> "ArchiveWriter":
        with writing(path), new_file(file) as hdf5:
            lay_out(hdf5, layout)
        return cls(file, path, layout)

    def prepare(self, done: int = 0) -> Iterator[int]:
        """Blank a new file's tables and copy the bulk of the survey, after `done` pieces. Yields their bytes."""
        for name, first, make in islice(self._preparations(), done, None):
            self._write(name, first, values := make())
            yield values.nbytes

    def _preparations(self) -> Iterator[tuple[str, int, Callable[[], np.ndarray]]]:
        for name in (dataset_path(column, warmup) for column in self.layout.columns for warmup in (False, True)):
            if name in self._places:
                for run in pieces(math.prod(self._places[name].shape), 8):
                    yield name, run.start, partial(np.full, run.stop - run.start, np.nan)
        if self.layout.survey:
            with self.layout.open_survey() as source:
                for name in bulky(source):
                    dataset = source[name]
                    for rows in pieces(len(dataset), dataset.nbytes // len(dataset)):
                        yield (
                            f"survey/{name}",
                            rows.start * dataset.size // len(dataset),
                            partial(dataset.__getitem__, rows),
                        )

    @property
    def sample_span(self) -> tuple[int, int]:
        """Where the first field sample starts in the file, and the bytes of each."""
        place = self._places.get("field_samples/density")
        return (place.offset, self.layout.box.size * place.dtype.itemsize) if place else (0, 0)

    def sync(self) -> None:
        with writing(self.path):
            os.fsync(self._stream.fileno())
        self._unsynced = 0

    def close(self) -> None:
        self._stream.close()

    def is_at_path(self) -> bool:
        """False once somebody has deleted, replaced or truncated the file."""
        try:
            with stale_as_missing():
                found, mine = self.path.stat(), os.fstat(self._stream.fileno())
        except FileNotFoundError:
            return False
        end = max(place.offset + math.prod(place.shape) * place.dtype.itemsize for place in self._places.values())
        return os.path.samestat(found, mine) and found.st_size >= end

    def set_status(self, status: str) -> None:
        """Set the status once all else is on disk."""
        self.sync()
        super().set_status(status)
        self.sync()

    def _modify(self, group: str, name: str, value: Any) -> None:
        """Overwrite an attribute of fixed size where it lies. Given a stream, HDF5 takes no lock."""
        with writing(self.path), h5py.File(self._stream, "r+") as hdf5:
            hdf5[group].attrs.modify(name, value)

    def _locate(self, name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.size and item.id.get_offset() is not None:
            self._places[name] = _Place(item.id.get_offset(), item.shape, item.dtype)

    def _put(self, name: str, index: tuple[int, ...], values: ArrayLike) -> None:
        shape, data = self._places[name].shape, np.asarray(values, dtype=self._places[name].dtype)
        row = math.prod(shape[len(index) :])
        if index and (data.size % row or index[-1] + data.size // row > shape[len(index) - 1]):
            raise IndexError(f"{data.shape} values do not fit into {name}{shape} at {index}")
        rows = 0
        for position, length in zip(index, shape, strict=False):
            rows = rows * length + position
        self._write(name, rows * row, data)

    def _write(self, name: str, first: int, data: np.ndarray) -> None:
        """Write from the dataset's entry number `first` on, in C order."""
        offset, _, dtype = self._places[name]
        with writing(self.path):
            write_at(self._stream.fileno(), offset + first * dtype.itemsize, as_bytes(data))
        self._unsynced += data.nbytes
        if self._unsynced >= SYNC_BYTES:
            self.sync()


@contextmanager
def new_archive(path: Path, layout: ArchiveLayout) -> Iterator[ArchiveWriter]:
    """Lay out an archive, which takes the place of `path` when the block ends. The writer stays open after that."""
    writer = None
    try:
        with replacing(path) as temporary:
            writer = ArchiveWriter.create(temporary, path, layout)
            for _ in writer.prepare():
                pass
            yield writer
    except BaseException:
        if writer is not None:
            with suppress(OSError):
                writer.close()
        raise
