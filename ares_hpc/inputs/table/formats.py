"""Telling a table's format by its content, whatever the file is called."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ares_hpc.config.catalog import Column
from ares_hpc.errors import InputError
from ares_hpc.inputs.table.arrays import open_hdf5, open_npy, open_npz
from ares_hpc.inputs.table.base import Table
from ares_hpc.inputs.table.delimited import TextTable
from ares_hpc.inputs.table.fits import FitsTable
from ares_hpc.text import open_bytes

_FOREIGN = {
    b"PAR1": "a Parquet file",
    b"<?xml": "an XML file or VOTable",
    b"<!doctype html": "a web page, as a failed download leaves",
    b"<html": "a web page, as a failed download leaves",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_table(path: Path, table: str | int | None = None) -> Table:
    """Read a table's header. `table` picks a FITS extension, or an HDF5 or .npz member, where there are several."""
    path = Path(path)
    with open_bytes(path) as file:
        head = file.read(4096)
    if head.startswith(b"SIMPLE  ="):
        return FitsTable(path, table)
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return open_hdf5(path, table)
    if head.startswith(b"PK\x03\x04"):
        return open_npz(path, table)
    for mark, kind in _FOREIGN.items():
        if head.lstrip().lower().startswith(mark.lower()):
            raise InputError(f"{path}: this is {kind}. Give text, CSV, ECSV, FITS, HDF5 or NumPy, plain or gzipped.")
    if table is not None:
        raise InputError(f"{path}: this format holds a single table, so remove table = {table!r}.")
    return open_npy(path) if head.startswith(b"\x93NUMPY") else TextTable(path)


def read_table(path: Path, columns: Mapping[str, Column], table: str | int | None = None) -> dict[str, np.ndarray]:
    """Whole columns of finite float64, under the keys of `columns`."""
    return open_table(path, table).read(columns)
