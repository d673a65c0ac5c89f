"""A catalogue's longitudes and latitudes: sexagesimal notation, and the signs of a wrong unit."""

import math
import re

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.inputs.table.values import is_missing

_SEXAGESIMAL = re.compile(
    r"\s*([-+]?)\s*(\d+)\s*([:hd°\s])\s*(\d+(?:[.,]\d*)?)(?:\s*[:m'′\s]\s*(\d+(?:[.,]\d*)?))?\s*(?:[ms'′\"″]|'')?\s*"
)
_DEGREES_IN = {"degrees": 1.0, "sexagesimal": 1.0, "radians": 180 / math.pi, "hours": 15.0}
_NEGATIVE = ("-", "−", "-1", "S")
_STATED = {"degrees": r"deg.*", "radians": r"rad.*", "hours": r"hour.*|h|hrs?"}
# 90 degrees, written in radians with few digits, may round to a little more.
_POLE = 90.05


class BadRow(Exception):
    """A fault in the row of index `row` in a block. The reader adds the file and the line."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class AngleReader:
    """Turns the blocks of one file into degrees, and remembers the range that they span."""

    def __init__(self, settings: CatalogSettings) -> None:
        self._unit = settings.angles
        self._hours = settings.frame == "equatorial"
        self._low, self._high = np.full(2, np.inf), np.full(2, -np.inf)

    def degrees(self, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes of a block, NaN where missing. Raises `BadRow` for one that is off the sky."""
        if self._unit == "sexagesimal":
            lon, lat = _sexagesimal(values, "lon", self._hours), _sexagesimal(values, "lat", False)
            if "sign" in values:
                lat = np.where(_is_negative(values["sign"]), -np.abs(lat), lat)
        else:
            lon = values["lon"] * _DEGREES_IN[self._unit]
            lat = values["lat"] * _DEGREES_IN["degrees" if self._unit == "hours" else self._unit]
        off_sky = np.flatnonzero((np.abs(lat) > _POLE) | (np.abs(lon) > (720 if self._unit == "degrees" else 361)))
        if off_sky.size:
            row = off_sky[0]
            raise BadRow(
                row, f"lon = {lon[row]:g} and lat = {lat[row]:g} degrees are off the sky. {self._cure(lon, lat)}"
            )
        self._low = np.fmin(self._low, [np.fmin.reduce(angle, initial=np.inf) for angle in (lon, lat)])
        self._high = np.fmax(self._high, [np.fmax.reduce(angle, initial=-np.inf) for angle in (lon, lat)])
        return lon, lat

    def doubt(self, stated: str, whole: bool) -> str | None:
        """Why the unit seems wrong, by the `stated` unit of longitude, or by the range if the `whole` file was seen."""
        own = angle_unit(stated)
        if own and self._unit not in (own, "sexagesimal"):
            return f'the file gives the longitude in {own}, but angles is "{self._unit}". Set angles = "{own}"'
        if own or not whole or self._unit != "degrees" or not np.isfinite([self._low, self._high]).all():
            return None
        (west, south), (east, north) = self._low, self._high
        span = f"lon runs from {west:.3g} to {east:.3g} and lat from {south:.3g} to {north:.3g}"
        if max(-west, east) <= 2 * math.pi + 0.001 and max(-south, north) <= math.pi / 2 + 0.001:
            return f'{span}, which looks like radians. Set angles = "radians"'
        if self._hours and west >= 0 and east <= 24 and north - south > 1.5 * (east - west) > 3:
            return f'{span}, which looks like right ascension in hours. Set angles = "hours"'
        return None

    def _cure(self, lon: np.ndarray, lat: np.ndarray) -> str:
        if self._unit in ("radians", "hours"):
            return f'They were read as {self._unit}: if they are in degrees, set angles = "degrees".'
        if self._unit == "sexagesimal":
            return "An equatorial longitude is read as hours, unless it is written like 187d42m21s."
        if not np.any(np.abs(lon) > _POLE):
            return "Are the columns of lon and lat swapped?"
        return "Check the columns. Latitude runs from -90 to 90; write nan for a missing position."


def angle_unit(stated: str) -> str | None:
    """The value of `angles` for a unit that a file states, in lower case."""
    return next((unit for unit, pattern in _STATED.items() if re.fullmatch(pattern, stated)), None)


def _is_negative(signs: np.ndarray) -> np.ndarray:
    """From a column of signs, in which a blank is positive."""
    words = [sign.strip().removesuffix(".0").upper() for sign in signs.tolist()]
    for row, word in enumerate(words):
        if word not in ("+", "", "1", "+1", "N", *_NEGATIVE):
            raise BadRow(row, f"the sign of lat is {word[:40]!r}, not + or -. Give the sign's column first in lat.")
    return np.array([word in _NEGATIVE for word in words], dtype=bool)


def _sexagesimal(values: dict[str, np.ndarray], key: str, hours: bool) -> np.ndarray:
    """Degrees from one column of text, or from three columns."""
    parts = [column for name, column in values.items() if name.partition(" ")[0] == key]
    degrees = np.full(len(parts[0]), np.nan)
    for row, words in enumerate(zip(*parts, strict=True)):
        text = " ".join(words) if len(words) == 1 else " ".join(word.strip().removesuffix(".0") for word in words)
        if match := _SEXAGESIMAL.fullmatch(text):
            sign, whole, mark, *rest = match.groups("0")
            minutes, seconds = (float(part.replace(",", ".")) for part in rest)
            if minutes > 60 or seconds > 60:
                raise BadRow(row, f"{key} is {text!r}, with more than 60 minutes or seconds. Correct it.")
            scale = 15 if mark == "h" or (hours and mark not in "d°") else 1
            degrees[row] = (-scale if sign == "-" else scale) * (int(whole) + minutes / 60 + seconds / 3600)
        elif not any(is_missing(word) or word.strip().lower() == "nan" for word in words):
            raise BadRow(row, f"{key} is {text[:40]!r}, not like 12:30:49.4 or +12d23m28s. Check angles and columns.")
    return degrees
