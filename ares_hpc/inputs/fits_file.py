"""Opening a FITS file, and telling from its first headers what kind of sky it describes."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from ares_hpc.errors import InputError
from ares_hpc.inputs.foreign import refuse_foreign
from ares_hpc.text import open_bytes

SkyFormat = Literal["healpix", "healsparse", "moc", "fits polygons", "text"]


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """Astropy's list of the file's parts. Failures to read them become an `InputError`."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file, fits.open(file) as hdus:
            yield hdus
    except (OSError, ValueError, KeyError, TypeError, EOFError, zlib.error, fits.VerifyError) as error:
        raise InputError(f"{path}: this FITS file is damaged or cut short ({error}). Copy it again.") from None


def sky_format(path: Path) -> SkyFormat:
    """By content, gzipped or not. Any other FITS or NumPy file is left for the reader of HEALPix maps to judge."""
    with open_bytes(path) as file:
        head = file.read(512)
    refuse_foreign(path, head)
    if head.startswith((b"\x89HDF", b"PAR1\x15")):
        raise InputError(f"{path}: sky maps are not read from HDF5 or Parquet. Save it with healpy.write_map.")
    if not head.startswith(b"SIMPLE"):
        return "healpix" if head.startswith(b"\x93NUMPY") else "text"
    with open_fits(path) as hdus:
        cards = {key: str(value).strip().upper() for hdu in hdus[:2] for key, value in hdu.header.items()}
    if cards.get("PIXTYPE") == "HEALSPARSE":
        return "healsparse"
    if cards.get("ORDERING") in ("NUNIQ", "RANGE") or "MOCVERS" in cards:
        return "moc"
    return "fits polygons" if any(key.startswith("TTYPE") and cards[key] == "XCAPS" for key in cards) else "healpix"
