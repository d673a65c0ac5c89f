"""FITS tables. Astropy reads the headers; rows are streamed, so that a large file is never mapped or held."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import open_fits
from ares_hpc.inputs.table.arrays import stream_records
from ares_hpc.inputs.table.base import Block, ColumnRef, Table, equinox_name


class FitsTable(Table):
    path: Path

    def __init__(self, path: Path, table: str | int | None) -> None:
        self.path = path
        with open_fits(path) as hdus:
            self._index = self._choose(hdus, table)
            hdu = hdus[self._index]
            self.names = tuple(hdu.columns.names)
            self.units = tuple(unit or "" for unit in hdu.columns.units)
            self.width = len(self.names)
            self._header = header = hdu.header
            numbers = range(1, self.width + 1)
            self.descriptions = tuple(str(header.get(f"TCOMM{n}") or header.comments[f"TTYPE{n}"]) for n in numbers)
            shared = _equinox(header) or _equinox(hdus[0].header)
            self.equinoxes = tuple(_equinox(header, f"RADE{n}", f"EQUI{n}") or shared for n in numbers)
            self._offset = hdu.fileinfo()["datLoc"]
            self._dtype = (
                _ascii_dtype(hdu) if hdu.header["XTENSION"] == "TABLE" else hdu.columns.dtype.newbyteorder(">")
            )
        self.check_size(self._header["NAXIS2"])
        self.rows = self._header["NAXIS2"]

    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        for source in sources:
            if self._form(source)[1] in "PQ":
                raise InputError(f"{self.path}: {self.label(source)} holds arrays of varying length, not numbers.")
        start = part.start
        for records in stream_records(self.path, self._offset, self._dtype, self._header["NAXIS2"], part):
            yield {source: self._physical(records[self.names[source.column]], source, start) for source in sources}
            start += len(records)

    def _form(self, source: ColumnRef) -> tuple[int, str]:
        """The repeat count and the letter of a column's type."""
        form = self._header[f"TFORM{source.column + 1}"].strip().upper()
        letters = form.lstrip("0123456789")
        return int(form.removesuffix(letters) or 1), letters[:1]

    def _physical(self, stored: np.ndarray, source: ColumnRef, start: int) -> np.ndarray:
        """Mask the column's null value, which is a stored one, and only then apply its scale and offset."""
        repeat, letter = self._form(source)
        null, scale, zero = (self._header.get(f"{key}{source.column + 1}") for key in ("TNULL", "TSCAL", "TZERO"))
        scale, zero = 1 if scale is None else scale, zero or 0
        if letter == "L":
            return np.ma.MaskedArray(stored == ord("T"), stored == 0)
        if letter == "X":
            return np.unpackbits(stored.reshape(len(stored), -1), axis=1, count=repeat)
        if null is not None and stored.dtype.kind in "iu":
            stored = np.ma.MaskedArray(stored, stored == null)
        elif null is not None and stored.dtype.kind == "S":
            stored = np.ma.MaskedArray(stored, np.char.strip(stored) == str(null).strip().encode())
        if implied := re.fullmatch(r"[FED]\d+\.(\d+)", self._header[f"TFORM{source.column + 1}"].strip().upper()):
            stored = self._with_implied_point(stored, int(implied[1]), source, start)
        if letter == "A" or (scale, zero) == (1, 0):
            return stored
        if stored.dtype.kind == "S":
            stored = self._convert(stored, ColumnRef(source.column), start)
        elif stored.dtype.kind in "iu" and scale == 1 and zero == 2**63:  # This is how FITS stores unsigned integers.
            return stored.astype(np.uint64) ^ np.uint64(2**63)
        return stored.astype(float) * scale + zero

    def _with_implied_point(self, words: np.ndarray, decimals: int, source: ColumnRef, start: int) -> np.ndarray:
        """In an ASCII table, as in Fortran, 12345 in the format F8.2 is 123.45."""
        pointless = np.char.find(np.ma.getdata(words), b".") < 0
        return self._convert(words, ColumnRef(source.column), start) / np.where(pointless, 10.0**decimals, 1)

    def _choose(self, hdus: Any, table: str | int | None) -> int:
        tables = {n: hdu.name for n, hdu in enumerate(hdus) if hdu.header.get("XTENSION") in ("BINTABLE", "TABLE")}
        if not tables:
            raise InputError(f"{self.path}: this FITS file holds images or is cut short. A table extension is needed.")
        chosen = [n for n, name in tables.items() if table in (None, n) or str(table).upper() == name.upper()]
        if len(chosen) != 1:
            listing = ", ".join(f"{n} ({name or 'no name'})" for n, name in tables.items())
            raise InputError(f"{self.path}: the tables are in extensions {listing}. Choose one with table = ...")
        return chosen[0]


def _equinox(header: Any, system_key: str = "RADESYS", year_key: str = "EQUINOX") -> str:
    """RADECSYS and EPOCH are the keys' old names. Today an EPOCH is more often the date of the positions."""
    system, year = header.get(system_key), header.get(year_key)
    if system_key == "RADESYS":
        system, year = system or header.get("RADECSYS"), year or (1950 if header.get("EPOCH") == 1950 else None)
    return equinox_name(year, system)


def _ascii_dtype(hdu: Any) -> np.dtype:
    """A row of an ASCII table, as a string for each field."""
    columns = hdu.columns
    formats, offsets = [f"S{span}" for span in columns.spans], [start - 1 for start in columns.starts]
    return np.dtype({"names": columns.names, "formats": formats, "offsets": offsets, "itemsize": hdu.header["NAXIS1"]})
