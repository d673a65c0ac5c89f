"""FITS tables. Astropy reads the headers; binary rows are streamed, so that a large file is never mapped or held."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.arrays import stream_records
from ares_hpc.inputs.table.base import Block, Source, Table


class FitsTable(Table):
    def __init__(self, path: Path, table: str | int | None) -> None:
        self.path = path
        with self._open() as hdus:
            self._index = self._choose(hdus, table)
            hdu = hdus[self._index]
            self.names = tuple(hdu.columns.names)
            self.units = tuple(unit or "" for unit in hdu.columns.units)
            self.width = len(self.names)
            self._header = hdu.header
            self._offset = hdu.fileinfo()["datLoc"]
            self._dtype = hdu.columns.dtype.newbyteorder(">")
        self.check_size(self._header["NAXIS2"])

    def _raw_blocks(self, sources: list[Source]) -> Iterator[Block]:
        rows = self._header["NAXIS2"]
        if self._header["XTENSION"] == "TABLE" and rows:
            with self._open() as hdus:
                yield {source: np.array(hdus[self._index].data.field(source.column)) for source in sources}
            return
        for records in stream_records(self.path, self._offset, self._dtype, rows):
            yield {source: self._physical(records, source) for source in sources}

    def _physical(self, records: np.ndarray, source: Source) -> np.ndarray:
        """Apply the column's null value, scale and offset."""
        number, values = source.column + 1, records[self.names[source.column]]
        if self._header[f"TFORM{number}"].lstrip("0123456789 ")[:1] in "LXPQ":
            raise InputError(f"{self.path}: {self.label(source)} holds flags or arrays of varying length, not numbers.")
        if values.dtype.kind not in "iuf":
            return values
        if (null := self._header.get(f"TNULL{number}")) is not None and values.dtype.kind != "f":
            values = np.where(values == null, np.nan, values)
        scale, zero = self._header.get(f"TSCAL{number}", 1), self._header.get(f"TZERO{number}", 0)
        return values if (scale, zero) == (1, 0) else values.astype(float) * scale + zero

    def _choose(self, hdus: Any, table: str | int | None) -> int:
        tables = {n: hdu.name for n, hdu in enumerate(hdus) if hdu.header.get("XTENSION") in ("BINTABLE", "TABLE")}
        if not tables:
            raise InputError(f"{self.path}: this FITS file holds images or is cut short. A table extension is needed.")
        chosen = [n for n, name in tables.items() if table in (None, n) or str(table).upper() == name.upper()]
        if len(chosen) != 1:
            listing = ", ".join(f"{n} ({name or 'no name'})" for n, name in tables.items())
            raise InputError(f"{self.path}: the tables are in extensions {listing}. Choose one with table = ...")
        return chosen[0]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from astropy.io import fits

        try:
            with warnings.catch_warnings(action="ignore"), self.path.open("rb") as file, fits.open(file) as hdus:
                yield hdus
        except (OSError, ValueError, KeyError, TypeError, EOFError, fits.VerifyError) as error:
            raise InputError(f"{self.path}: this FITS file is damaged ({error}). Copy it again.") from None
