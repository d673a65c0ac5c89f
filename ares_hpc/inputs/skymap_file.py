"""Reading HEALPix maps from FITS and NumPy files, and from arrays."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ares_hpc.config.in_memory import InMemory, Source
from ares_hpc.config.sky import Frame
from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import open_fits
from ares_hpc.inputs.skymap import Ordering, SkyMap
from ares_hpc.text import open_bytes

MAX_PIXELS = 12 * 8192**2
_UNSEEN_BELOW = -1e30  # UNSEEN is -1.6375e30, rounded in various ways
_FITS, _NUMPY = b"SIMPLE", b"\x93NUMPY"
_ACCEPTED = (
    "Accepted are HEALPix maps (a FITS table or a .npy array), HealSparse and, for masks, MOCs and mangle polygons"
)
_FRAMES: dict[str, Frame] = {
    **dict.fromkeys(("C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"), "equatorial"),
    **dict.fromkeys(("G", "GAL", "GALACTIC"), "galactic"),
    **dict.fromkeys(("E", "ECL", "ECLIPTIC"), "ecliptic"),
}
_ORDERINGS: dict[str, Ordering] = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}
_PIXEL_COLUMNS = ("PIXEL", "PIX", "HPXPIXEL", "IPIX", "HPX", "HPIX", "HEALPIX")

Header = Mapping[str, Any]
Raw = tuple[Header, str, np.ndarray, np.ndarray | None]
Choose = Callable[[list[str]], Sequence[int | str | None]]
Choice = TypeVar("Choice")


def read_sky_map(
    path: Source, frame: Frame | None = None, ordering: Ordering | None = None, column: int | str | None = None
) -> SkyMap:
    """One column of a HEALPix file, by default the first, with NaN in its unobserved pixels.

    `frame` and `ordering` are needed where the header is silent, and must agree with it elsewhere.
    """
    (only,) = read_sky_maps(path, frame, ordering, lambda _: [column])
    return only


def read_sky_maps(path: Source, frame: Frame | None, ordering: Ordering | None, choose: Choose) -> Iterator[SkyMap]:
    """One at a time, the columns that `choose` picks from the names of the file's maps. The file is opened once."""
    for header, source, values, pixels in _read(path, choose):
        nside = _nside(path, header, len(values), pixels)
        scheme: Ordering = _settle(path, "ordering", ordering, header.get("ORDERING"), _ORDERINGS)
        axes: Frame = _settle(path, "frame", frame, header.get("COORDSYS") or header.get("COORD"), _FRAMES)
        if scheme == "nested" and nside & (nside - 1):
            raise InputError(f"{path}: a NESTED map needs an NSIDE that is a power of 2, not {nside}; it may be RING")
        if pixels is None and len(values) < 12 * nside**2:
            pixels = header["FIRSTPIX"] + np.arange(len(values))
        if pixels is not None:
            values, pixels = _sort_pixels(path, nside, values, pixels)
        yield SkyMap(source, nside, scheme, axes, values, pixels)


def default_frame(path: Source, given: Frame | None, header: Header) -> Frame:
    """The frame of a format that is equatorial unless its header or the config says otherwise."""
    card = str(header.get("COORDSYS")).strip().upper()
    return _settle(path, "frame", given, card, _FRAMES) if card in _FRAMES else given or "equatorial"


def _read(path: Source, choose: Choose) -> Iterator[Raw]:
    if isinstance(path, InMemory):
        maps = path.columns()
        if "" in maps:
            yield _plain_map(path, maps[""], choose([])[0])
            return
        listed = _pixel_column({}, list(maps))
        for column in choose([name for name in maps if name != listed]):
            if column is None:
                raise InputError(f"{path} is a table: give a HEALPix map as one plain array, a value for each pixel")
            name = value_column(path, list(maps), listed, column)
            yield {}, f"{path.name}, column {name}", _as_float(path, maps[name], None), maps[listed] if listed else None
        return
    with open_bytes(path) as file:
        magic = file.read(6)
    if magic not in (_FITS, _NUMPY):
        raise InputError(f"{path} is neither a FITS nor a NumPy file. {_ACCEPTED}")
    try:
        if magic == _FITS:
            yield from _read_fits(path, choose)
            return
        with open_bytes(path) as file:
            yield _plain_map(path, np.load(file), choose([])[0])
    except (OSError, ValueError, TypeError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({error}): copy or download it again") from None


def _plain_map(path: Source, array: np.ndarray, column: int | str | None) -> Raw:
    if array.ndim != 1 or array.dtype.names or column not in (None, 1):
        raise InputError(f"{path} holds an array of shape {array.shape}: save one map as a plain 1-D array")
    return {}, path.name, _as_float(path, array, None), None


def _read_fits(path: Path, choose: Choose) -> Iterator[Raw]:
    with open_fits(path) as hdus:
        filled = [hdu for hdu in hdus if hdu.header.get("NAXIS") and hdu.size]
        if not filled:
            raise InputError(f"{path} is a FITS file without data. {_ACCEPTED}")
        hdu = next((hdu for hdu in filled if "ORDERING" in hdu.header or "NSIDE" in hdu.header), filled[0])
        header = {**hdus[0].header, **hdu.header}
        if str(header.get("EXTNAME")).upper().startswith("PIXWEIGHT") or "HPXNEST" in header:
            # The maps of DESI and the Legacy Surveys leave these unsaid.
            order = "NESTED" if header.get("HPXNEST", True) else "RING"
            header = {"ORDERING": order, "COORDSYS": "C", "BAD_DATA": -1} | header
        _require_healpix(path, header, hdu)
        if hdu.is_image:
            yield header, path.name, _as_float(path, hdu.data, header.get("BAD_DATA")), None
            return
        # While the table has a name here, astropy does not copy all its columns on closing the file.
        names, table = list(hdu.columns.names), hdu.data
        listed = _pixel_column(header, names)
        pixels = np.array(table[listed], dtype=np.int64).ravel() if listed else None
        maps = [name for name in names if name != listed]
        for column in choose([name for name in maps if table.dtype[name].base.kind not in "SU"]):
            name = value_column(path, names, listed, column)
            values = _as_float(path, table[name], header.get("BAD_DATA"))
            if isinstance(null := hdu.columns[name].null, int):  # It is the stored value, before any scale and offset.
                values[table.view(np.ndarray)[name].ravel() == null] = np.nan
            yield header, f"{path.name}, column {name}" if len(maps) > 1 else path.name, values, pixels


def _require_healpix(path: Source, header: Header, hdu: Any) -> None:
    kind = None
    if str(header.get("PIXTYPE", "HEALPIX")).strip().upper() != "HEALPIX":
        kind = f"a map with PIXTYPE {header['PIXTYPE']}"
    elif str(header.get("ORDERING")).strip().upper() in ("NUNIQ", "RANGE"):
        kind = "a multi-order coverage map (MOC)"
    elif hdu.is_image and len(hdu.shape) != 1:
        kind = f"a FITS image of {' × '.join(map(str, hdu.shape[::-1]))} pixels"
    elif not hdu.is_image and not {"PIXTYPE", "NSIDE", "ORDERING"} & header.keys():
        size = hdu.data.field(0).size
        if 12 * math.isqrt(size // 12) ** 2 != size:
            kind = f"a FITS table of {len(hdu.data):,} rows with the columns {', '.join(hdu.columns.names[:12])}"
            kind += " (if these are random points, give the file as `randoms`)"
    if kind:
        raise InputError(f"{path} is not a HEALPix map but {kind}. {_ACCEPTED}")
    if not hdu.is_image and hdu.header["NAXIS2"] * max(hdu.columns[0].format.repeat, 1) > MAX_PIXELS:
        raise InputError(f"{path} has more than {MAX_PIXELS:,} pixels: degrade it to NSIDE 8192 or less")


def _pixel_column(header: Header, names: list[str]) -> str | None:
    named = next((name for name in names if name.strip().upper() in _PIXEL_COLUMNS), None)
    return named or (names[0] if str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT" else None)


def value_column(path: Source, names: list[str], listed: str | None, column: int | str | None) -> str:
    """Numbers count the maps from 1, leaving out the column of pixel numbers."""
    maps = [name for name in names if name != listed]
    for number, name in enumerate(maps, 1):
        if column in (None, number) or str(column).strip().lower() == name.strip().lower():
            return name
    choices = ", ".join(f'{number} "{name}"' for number, name in enumerate(maps, 1)) or "none but pixel numbers"
    raise InputError(f"{path} has no map in column {column or 1!r}. Its columns are: {choices}")


def _as_float(path: Source, raw: np.ndarray, null: float | None) -> np.ndarray:
    if raw.dtype.kind not in "biuf":
        raise InputError(f"{path}: the map holds text or records, not numbers: choose another `column`")
    with np.errstate(over="ignore"):
        values = np.array(raw, dtype=np.float32).ravel()
    values[~np.isfinite(values) | (values < _UNSEEN_BELOW)] = np.nan
    if isinstance(null, int | float):
        values[values == np.float32(null)] = np.nan
    return values


def _nside(path: Source, header: Header, size: int, pixels: np.ndarray | None) -> int:
    stated = header.get("NSIDE") or header.get("HPXNSIDE")
    if stated is None and pixels is not None and not 12 * math.isqrt(size // 12) ** 2 == size == pixels.max() + 1:
        raise InputError(f"{path} lists only some pixels and has no NSIDE in its header: add that keyword")
    if stated is not None and not (str(stated).strip().isdigit() and 1 <= int(stated) <= 1 << 29):
        raise InputError(f"{path}: NSIDE is {stated!r} in the header: it must be a positive whole number")
    nside = int(stated or max(math.isqrt(size // 12), 1))
    is_run = size < 12 * nside**2 and size == header.get("LASTPIX", -2) - header.get("FIRSTPIX", math.inf) + 1
    if pixels is None and size != 12 * nside**2 and not is_run:
        expected = f"NSIDE {nside} needs {12 * nside**2:,}" if stated else "a HEALPix map has 12 NSIDE²"
        raise InputError(f"{path} holds {size:,} values, but {expected}. {_ACCEPTED}")
    return nside


def _settle(path: Source, key: str, given: Choice | None, card: Any, meanings: Mapping[str, Choice]) -> Choice:
    """What the header and the config say together."""
    stated = meanings.get(str(card).strip().upper())
    if stated is not None and given not in (None, stated):
        raise InputError(
            f'{path}: the header says that the {key} is {stated}, but the config says {key} = "{given}". '
            f"Remove `{key}` from the config, or correct the header"
        )
    settled = stated or given
    if settled is None:
        choices = " or ".join(f'"{choice}"' for choice in dict.fromkeys(meanings.values()))
        raise InputError(f"{path} does not state its {key}: add {key} = {choices} beside `file` in the config")
    return settled


def _sort_pixels(
    path: Source, nside: int, values: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The listed pixels in order, or spread over the full sky where that is small, as it is faster to look up."""
    total = 12 * nside**2
    if len(pixels) != len(values):
        raise InputError(f"{path} lists {len(pixels):,} pixels for {len(values):,} values: choose another `column`")
    order = np.argsort(pixels, kind="stable")
    values, pixels = values[order], pixels[order]
    if pixels[0] < 0 or pixels[-1] >= total:
        bad = pixels[0] if pixels[0] < 0 else pixels[-1]
        raise InputError(f"{path} lists pixel {bad}, but NSIDE {nside} has pixels 0 to {total - 1}: check NSIDE")
    repeated = pixels[1:][pixels[1:] == pixels[:-1]]
    if len(repeated):
        raise InputError(f"{path} lists pixel {repeated[0]} more than once: keep one row for each pixel")
    if total > max(3 * len(pixels), 12 * 512**2):
        return values, pixels
    full = np.full(total, np.nan, dtype=np.float32)
    full[pixels] = values
    return full, None
