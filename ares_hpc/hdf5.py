"""New HDF5 files that survive a full disk, and datasets with named axes, which netCDF readers and xarray need."""

import os
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ares_hpc.atomic import write_at

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable."
_SCALE_ATTRIBUTES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


@contextmanager
def new_file(path: Path, mode: str = "w", **options: Any) -> Iterator[h5py.File]:
    """An empty file, or in mode "r+" one to add to. It takes no lock. A failed write raises an OSError at the end."""
    with path.open(f"{mode[0]}+b", buffering=0) as raw:
        stream = _Forgiving(raw)
        try:
            with h5py.File(stream, mode, **options) as file:
                yield file
        finally:
            if stream.error:
                raise stream.error


class _Forgiving:
    """A stream that keeps its first write error for later. HDF5 cannot close a file after one, and may crash."""

    def __init__(self, stream: Any) -> None:
        self.error: OSError | None = None
        self._stream = stream
        self.read, self.readinto, self.seek, self.tell = stream.read, stream.readinto, stream.seek, stream.tell

    def write(self, data: Any) -> int:
        values = np.frombuffer(data, np.uint8)
        with self._keeping_error():
            write_at(self._stream.fileno(), self.tell(), values)
        self.seek(values.size, os.SEEK_CUR)
        return values.size

    def truncate(self, size: int) -> None:
        with self._keeping_error():
            self._stream.truncate(size)

    def flush(self) -> None:
        """Nothing is buffered."""

    @contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


def put_axis(group: h5py.Group, name: str, values: np.ndarray) -> None:
    """Write the coordinates of an axis."""
    group.create_dataset(name, data=values).make_scale(name)


def put_bare_axis(group: h5py.Group, name: str, size: int) -> None:
    """Name an axis that has no coordinates. It takes no space, and readers build no index for it."""
    group.create_dataset(name, shape=(size,), dtype="f4").make_scale(f"{_NO_COORDINATE}{size:10d}")


def attach(dataset: h5py.Dataset, *axes: str) -> None:
    """Label a dataset with axes of its own group."""
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(dataset.parent[axis])


def put_table(group: h5py.Group, **columns: np.ndarray) -> None:
    """Write columns of one length. The first is their axis."""
    axis, *others = columns
    put_axis(group, axis, columns[axis])
    for name in others:
        attach(group.create_dataset(name, data=columns[name]), axis)


def reserve(
    group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any, fill: float | None = None
) -> h5py.Dataset:
    """A contiguous dataset with its place in the file fixed now. Without `fill`, it takes no disk until written."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)  # so that equal contents give equal bytes
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER if fill is None else h5py.h5d.FILL_TIME_ALLOC)
    if fill is not None:
        properties.set_fill_value(np.array(fill, dtype=dtype))
    kind, space = h5py.h5t.py_create(np.dtype(dtype), logical=True), h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=properties))


def copy_group(source: h5py.Group, target: h5py.Group, empty: Container[str] = ()) -> None:
    """Copy a tree, and attach its axes anew: HDF5 leaves them pointing into the old file.

    The datasets named in `empty` are only reserved, for the caller to fill.
    """
    names: list[str] = []
    source.visit(names.append)
    target.attrs.update(source.attrs)
    for name in names:
        item = source[name]
        if isinstance(item, h5py.Group):
            target.create_group(name)
        else:
            if name in empty:
                reserve(target, name, item.shape, item.dtype)
            else:
                source.copy(name, target, name, without_attrs=True)
            if item.is_scale:
                target[name].make_scale(item.attrs["NAME"].decode())
        target[name].attrs.update({key: item.attrs[key] for key in item.attrs if key not in _SCALE_ATTRIBUTES})
    by_object = {source[name].id: name for name in names}
    for name in names:
        for axis, dimension in enumerate(getattr(source[name], "dims", ())):
            for scale in dimension.values():
                target[name].dims[axis].attach_scale(target[by_object[scale.id]])
