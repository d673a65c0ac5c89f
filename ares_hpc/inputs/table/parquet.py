"""Parquet tables, streamed by pyarrow: one row group at a time, and only the columns that are asked for."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.extras import import_extra
from ares_hpc.inputs.table.base import BLOCK_ROWS, Block, ColumnRef, Table
from ares_hpc.inputs.table.units import yaml_units
from ares_hpc.text import files_in, open_bytes, unzipped

_BUFFER_BYTES = 1 << 20  # Without a buffer, a row group's whole column is held.


def parquet_parts(folder: Path) -> list[Path]:
    def is_part(path: Path) -> bool:
        with open_bytes(path) as file:
            return path.suffix in (".parquet", ".parq", ".pq") or file.read(4) == b"PAR1"

    parts = list(filter(is_part, files_in(folder)))
    if not parts:
        kind = "a bigfile, as FastPM and nbodykit write" if any(folder.glob("*/header")) else "a folder"
        raise InputError(f"{folder}: this is {kind}, and has no Parquet parts. Give a table, such as FITS or HDF5.")
    return parts


class ParquetTable(Table):
    """One file, or the `parts` in a folder, one after the other."""

    def __init__(self, path: Path, parts: list[Path]) -> None:
        self.path, self._parts = path, {}
        for part in parts:
            with _open(part) as file:
                schema, self._parts[part] = file.schema_arrow, file.metadata.num_rows
            if self.names and (self.names, self.units) != (tuple(schema.names), _units(schema)):
                raise InputError(f"{part}: its columns or units differ from those of {parts[0].name}. Move it away.")
            self.names, self.units, self.width = tuple(schema.names), _units(schema), len(schema.names)
        self.rows = sum(self._parts.values())
        self.check_size(self.rows)

    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        names = sorted({self.names[source.column] for source in sources})
        first, stop, _ = part.indices(sum(self._parts.values()))
        for path, rows in self._parts.items():
            if first < rows and stop > 0:
                with _open(path) as file:
                    for batch in _batches(file, names, first, stop):
                        yield {source: self._array(batch[self.names[source.column]], source) for source in sources}
            first, stop = first - rows, stop - rows

    def _array(self, column: Any, source: ColumnRef) -> np.ndarray:
        import pyarrow
        from pyarrow import types

        kind = column.type
        if types.is_dictionary(kind):
            return self._array(column.dictionary_decode(), source)
        if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
            return self._vectors(column, source)
        if types.is_nested(kind):
            raise InputError(f"{self.path}: {self.label(source)} holds records. Save each field as a column.")
        if types.is_decimal(kind) or types.is_null(kind):
            column = column.cast(pyarrow.string())
        if not column.null_count:
            return column.to_numpy(zero_copy_only=False)
        present = column.drop_null().to_numpy(zero_copy_only=False)
        values = np.ma.MaskedArray(np.zeros(len(column), present.dtype), True)
        values[column.is_valid().to_numpy(zero_copy_only=False)] = present
        return values

    def _vectors(self, column: Any, source: ColumnRef) -> np.ndarray:
        sizes = np.unique(column.value_lengths().drop_null().to_numpy())
        if len(sizes) > 1 or 0 in sizes:
            raise InputError(f"{self.path}: {self.label(source)} holds arrays of varying length, not numbers.")
        present = self._array(column.flatten(), source)
        size = sizes[0] if len(sizes) else (source.component or 0) + 1
        values = np.ma.MaskedArray(np.zeros((len(column), size, *present.shape[1:]), present.dtype), True)
        values[column.is_valid().to_numpy(zero_copy_only=False)] = present.reshape(-1, *values.shape[1:])
        return values


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    parquet = import_extra("parquet", path, "a Parquet file")
    from pyarrow import ArrowException

    with unzipped(path) as plain, plain.open("rb") as stream:
        try:
            yield parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        except (ArrowException, OSError, KeyError) as error:
            raise InputError(f"{path}: this Parquet file is damaged ({error}). Copy it again.") from None


def _batches(file: Any, names: list[str], first: int, stop: int) -> Iterator[Any]:
    """The rows from `first` to `stop`. Row groups outside them are not read."""
    end = 0
    for group in range(file.num_row_groups):
        start, end = end, end + file.metadata.row_group(group).num_rows
        if max(start, first) >= min(end, stop):
            continue
        for batch in file.iter_batches(BLOCK_ROWS, [group], names, use_threads=False):
            if len(inside := batch[max(first - start, 0) : stop - start]):
                yield inside
            start += len(batch)
            if start >= stop:
                return


def _units(schema: Any) -> tuple[str, ...]:
    """From each column's own metadata, or else from the header that astropy writes, or else from that of VOParquet."""
    metadata = {key: value.decode(errors="replace") for key, value in (schema.metadata or {}).items()}
    shared = yaml_units(metadata.get(b"table_meta_yaml", ""), schema.names)
    fields = re.findall(r"<FIELD\s[^<>]*", metadata.get(b"IVOA.VOTable-Parquet.content", ""))
    if not shared and len(fields) == len(schema):
        shared = tuple(unit[1] if (unit := re.search(r"""\sunit=["']([^"']*)""", tag)) else "" for tag in fields)
    own = [field.metadata or {} for field in schema]
    stated = [(keys.get(b"unit") or keys.get(b"units") or b"").decode(errors="replace") for keys in own]
    return tuple(unit or (shared[index] if shared else "") for index, unit in enumerate(stated))
