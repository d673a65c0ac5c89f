"""Telling a table's format by its content, whatever the file is called."""

import gzip
from pathlib import Path

from ares_hpc.config.in_memory import InMemory, Source
from ares_hpc.errors import InputError
from ares_hpc.inputs.foreign import refuse_foreign
from ares_hpc.inputs.table.arrays import open_hdf5, open_in_memory, open_npy, open_npz
from ares_hpc.inputs.table.base import Table
from ares_hpc.inputs.table.delimited import TextTable
from ares_hpc.inputs.table.fits import FitsTable
from ares_hpc.inputs.table.fixed import open_fixed
from ares_hpc.inputs.table.parquet import ParquetTable, parquet_parts
from ares_hpc.inputs.table.votable import PIECE, ROOT, VOTable
from ares_hpc.text import open_bytes, read_blocks, read_pieces

_HEAD_CHARACTERS = 900_000
_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_table(path: Source, table: str | int | None = None) -> Table:
    """Read a table's header. `table` picks one of several in a FITS, HDF5, .npz or VOTable file."""
    if isinstance(path, InMemory):
        if table is not None:
            raise InputError(f"{path}: arrays are a single table, so remove table = {table!r}.")
        return open_in_memory(path)
    path = Path(path)
    if path.is_dir():
        return ParquetTable(path, parquet_parts(path))
    with open_bytes(path) as file:
        head, gzipped = file.read(4096), isinstance(file, gzip.GzipFile)
    opened = _open(path, head, table)
    if gzipped:
        opened.rows = None
    return opened


def _open(path: Path, head: bytes, table: str | int | None) -> Table:
    if head.startswith(b"SIMPLE  ="):
        return FitsTable(path, table)
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return open_hdf5(path, table)
    if head.startswith(b"PK\x03\x04") and b".npy" in head:
        return open_npz(path, table)
    if not head.lstrip().startswith(b"<?xml"):
        refuse_foreign(path, head)
    binary = head.startswith((b"\x93NUMPY", b"PAR1\x15"))
    if not binary and ROOT.search(next(read_pieces(path, PIECE), "")):
        return VOTable(path, table)
    refuse_foreign(path, head)
    if table is not None:
        raise InputError(f"{path}: this format holds a single table, so remove table = {table!r}.")
    if binary:
        return ParquetTable(path, [path]) if head.startswith(b"PAR1") else open_npy(path)
    lines = _first_lines(path)
    return open_fixed(path, lines) or TextTable(path, lines)


def _first_lines(path: Path) -> list[str]:
    text = ""
    for block in read_blocks(path):
        text += block
        if len(text) > _HEAD_CHARACTERS:
            break
    return text.split("\n")
