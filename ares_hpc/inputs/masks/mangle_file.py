"""Reading mangle's polygon format (Hamilton & Tegmark 2004; Swanson et al. 2008)."""

import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.text import stream_lines

_COUNT = re.compile(r"(\d+)\s+polygons?\b")
_POLYGON = re.compile(r"polygon\s*[-+]?\d*\s*\(")
_CAP_COUNT = re.compile(r"\(\s*\d+\s*caps")
_FIELD = re.compile(r"([^\s,(]{1,40}?)\s*+(caps?|weight)\b")
_OTHER_FORMAT = re.compile(r"(circle|vertices|edges|rectangle|region|spolygon|healpix_weight|graphics)\b")
_PLAIN = str.maketrans("d,;−", "e  -")  # Fortran exponents, separators, a typographic minus


@dataclass(frozen=True)
class Polygons:
    """Polygon i is the intersection of `caps[starts[i]:starts[i + 1]]`, and has the weight `weights[i]`.

    A cap (x, y, z, c) holds the unit vectors v with `1 − v·(x, y, z) < c`. With c < 0 it is the complement of the
    cap of −c.
    """

    caps: np.ndarray
    starts: np.ndarray
    weights: np.ndarray


def read_polygons(path: Path) -> Polygons:
    """The polygons of a text file. Header lines are optional, as are all fields of a `polygon` line."""
    parser = _Parser(path)
    for number, line in enumerate(stream_lines(path), 1):
        text = line.partition("#")[0].strip(' \t\xa0,;"').lower()
        if text:
            parser.feed(number, text)
    return parser.finish()


class _Parser:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._caps = array("d")
        self._starts: list[int] = []
        self._weights: list[float] = []
        self._announced_polygons: tuple[int, int] | None = None  # the line and the number that it announces
        self._announced_caps: tuple[int, int] | None = None

    def feed(self, number: int, text: str) -> None:
        if _POLYGON.match(text):
            self._close_polygon()
            self._open_polygon(number, text)
        elif self._starts:
            self._add_cap(number, text)
        elif count := _COUNT.match(text):
            self._announced_polygons = number, int(count[1])
        elif _OTHER_FORMAT.match(text):
            raise self._error(number, f"this is mangle's {text.split()[0]} format: convert it with poly2poly -op")
        elif _CAP_COUNT.search(text):
            raise self._bad_polygon_line(number, text)

    def finish(self) -> Polygons:
        self._close_polygon()
        found = len(self._starts)
        if not found:
            raise InputError(
                f"{self._path} is not a mask: it is text without a line such as `polygon 1 ( 4 caps, 1 weight ):`. "
                "Accepted are HEALPix and HealSparse maps, MOCs and mangle polygons; give random points as `randoms`"
            )
        if self._announced_polygons and found < self._announced_polygons[1]:
            line, count = self._announced_polygons
            raise self._error(line, f"{count} polygons are announced, but {found} follow: is the file cut short?")
        caps = np.array(self._caps).reshape(-1, 4)
        caps[:, :3] /= np.linalg.norm(caps[:, :3], axis=1, keepdims=True)
        return Polygons(caps, np.array([*self._starts, len(caps)]), np.array(self._weights))

    def _open_polygon(self, number: int, text: str) -> None:
        stated = {name[:3]: value for value, name in _FIELD.findall(text)}
        try:
            self._announced_caps = (number, int(stated["cap"])) if "cap" in stated else None
            weight = float(stated.get("wei", "1").translate(_PLAIN))
        except ValueError:
            raise self._bad_polygon_line(number, text) from None
        if re.search(r"\d,\d+\s*weight", text) and not re.search(r"caps?\s*,[\d.]+\s*weight", text):
            raise self._error(number, "the weight has a decimal comma: write it with a point")
        self._starts.append(len(self._caps) // 4)
        self._weights.append(weight)

    def _add_cap(self, number: int, text: str) -> None:
        try:
            x, y, z, c = map(float, text.translate(_PLAIN).split())
        except ValueError:
            raise self._error(number, f"expected the four numbers of a cap, x y z cm, found {text[:80]!r}") from None
        if not abs(x * x + y * y + z * z - 1) < 1e-2 or not abs(c) < np.inf:
            raise self._error(number, f"a cap needs a unit vector and a finite cm, found {text[:80]!r}")
        self._caps.extend((x, y, z, c))

    def _close_polygon(self) -> None:
        if self._announced_caps:
            line, count = self._announced_caps
            found = len(self._caps) // 4 - self._starts[-1]
            if found != count:
                raise self._error(line, f"the polygon announces {count} caps, but {found} follow")

    def _bad_polygon_line(self, number: int, text: str) -> InputError:
        return self._error(number, f"expected `polygon ID ( N caps, W weight ):`, found {text[:80]!r}")

    def _error(self, number: int, problem: str) -> InputError:
        return InputError(f"{self._path}, line {number}: {problem}")
