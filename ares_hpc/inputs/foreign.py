"""Naming the formats that are not read, from their first bytes."""

import re
from pathlib import Path

from ares_hpc.errors import InputError

_CONVERT = "Load it with {}, and save it as FITS or HDF5"
_FORMATS = {
    rb"#ASDF ": ("an ASDF file", _CONVERT.format("asdf, or abacusutils for Abacus")),
    rb"ARROW1|FEA1|ORC[\0-\x1f]|Obj\x01": ("an Arrow, Feather, ORC or Avro table", "Save it as Parquet"),
    rb"SQLite format 3": ("an SQLite database", "Export its table as CSV"),
    rb"CDF[\x01\x02\x05]|\x0e\x03\x13\x01": ("a classic netCDF or HDF4 file", _CONVERT.format("xarray")),
    rb"MATLAB 5|SR\0[\x04\x06]": ("a MATLAB or IDL save file", _CONVERT.format("scipy.io")),
    rb"root\0": ("a ROOT file", _CONVERT.format("uproot")),
    rb"RD[XA][23]\n|X\n\0\0\0": ("an R data file", "Export its table as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle, which is never loaded", "Save it as FITS or HDF5"),
    rb"\0\x01\0\0.{256}\0\x01\0\0|\x08\0\0\0HEAD": ("a binary Gadget snapshot", _CONVERT.format("pynbody or yt")),
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": ("compressed with bzip2, xz, zstd or lz4", "Unpack it"),
    rb".{257}ustar|7z\xbc\xaf|Rar!\x1a": ("a tar, 7z or RAR archive", "Unpack it"),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("a zip archive or a spreadsheet", "Unpack it, or save it as CSV"),
    rb"%PDF|\x89PNG|\xff\xd8\xff|\{\\rtf": ("a PDF, an image or an RTF document", "Give the data as plain text"),
    rb"""\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[""": ("JSON", _CONVERT.format("pandas")),
    rb"\s*(?i:<!doctype html|<html)": ("a web page, as a failed download leaves", "Download the data again"),
    rb"\s*<\?xml": ("XML, but no VOTable", "Save it as a VOTable or CSV"),
    rb"version https://git-lfs": ("a Git LFS pointer, not the data", "Run git lfs pull"),
}


def refuse_foreign(path: Path, head: bytes) -> None:
    for mark, (kind, cure) in _FORMATS.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"{path}: this is {kind}. {cure}.")
