"""A catalogue's `mask` and `selection` tables."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Literal

from ares_hpc.config.checks import above, ascending, below, require, within
from ares_hpc.config.in_memory import Source
from ares_hpc.config.schema import Files

Frame = Literal["equatorial", "galactic", "ecliptic"]

MAX_RANDOMS_NSIDE = 2048
MAX_SELECTION_TERMS = 12


@dataclass(frozen=True)
class MaskSettings:
    """The angular completeness: the product of all the parts given, and the full sky if none is. Angles in degrees.

    `file` is a HEALPix map or mangle polygons, and `veto` lists such files whose footprints are cut out.
    `frame` is that of the files and, unless `box_frame` is given, of the `lon`, `lat` box.
    """

    file: Source | None = None
    frame: Frame | None = None
    ordering: Literal["ring", "nested"] | None = None
    column: int | str | None = None
    overlap: Literal["last", "first", "max"] = "last"
    veto: tuple[Source, ...] = ()
    randoms: Files = field(default=None, metadata={"glob": True})
    nside: int | None = None
    threshold: float = 0.0
    binary: bool = False
    max_outside: float | None = None
    galactic_cut: float | None = None
    lon: tuple[float, float] | None = None
    lat: tuple[float, float] | None = None
    box_frame: Frame | None = None

    def __post_init__(self) -> None:
        within(self, 0, 90, "galactic_cut", hint="give a latitude in degrees")
        below(self, 90, "galactic_cut")
        within(self, 0, 1, "threshold", hint="give a completeness")
        within(self, 0, 1, "max_outside", hint="give a share of the galaxies")
        within(self, 1, MAX_RANDOMS_NSIDE, "nside", hint="give a power of 2")
        require(not self.nside or not self.nside & (self.nside - 1), f"nside is {self.nside}: give a power of 2")
        self._check_box()
        self._check_companions()

    def _check_box(self) -> None:
        within(self, -90, 90, "lat", hint="give [low, high] in degrees")
        require(not self.lat or self.lat[0] < self.lat[1], "lat must rise: give [low, high] in degrees")
        if self.lon is None:
            return
        start, end = self.lon
        if not (-360 <= start <= 720 and -360 <= end <= 720 and -360 < end - start <= 360) or start == end:
            raise ValueError(
                f"lon is {list(self.lon)}: give [start, end] in degrees, going east by at most 360; "
                "[300, 60] passes through 0"
            )

    def _check_companions(self) -> None:
        has_box = self.lon is not None or self.lat is not None
        has_map = self.file is not None or self.randoms is not None
        for key, given, needs, met in (
            ("column", self.column is not None, "file", self.file is not None),
            ("ordering", self.ordering is not None, "file or veto", self.file is not None or self.veto),
            ("nside", self.nside is not None, "randoms", self.randoms is not None),
            ("threshold", self.threshold > 0, "file or randoms", has_map),
            ("binary", self.binary, "file or randoms", has_map),
            ("box_frame", self.box_frame is not None, "lon or lat", has_box),
        ):
            if given and not met:
                raise ValueError(f"{key} has no effect without {needs}: add that, or remove {key}")


@dataclass(frozen=True)
class SelectionColumns:
    """The columns of a selection table, as names or as numbers from 1: `r` (Mpc/h) or `z`, and `value`."""

    r: int | str | None = None
    z: int | str | None = None
    value: int | str | None = None

    def __post_init__(self) -> None:
        if self.r is not None and self.z is not None:
            raise ValueError("give the column r or the column z, not both")


_KEYS_OF_KIND = {
    "uniform": (),
    "empirical": ("terms",),
    "randoms": ("file",),
    "paper": ("r0", "b", "gamma"),
    "schechter": ("m_star", "alpha"),
    "table": ("file", "columns", "quantity"),
    "ares3": ("file",),
}
_REQUIRED = {"schechter": ("m_star", "alpha"), "table": ("file",), "ares3": ("file",)}


@dataclass(frozen=True)
class SelectionSettings:
    """The radial selection. Distances are comoving, in Mpc/h; it is zero outside `r_range`.

    A Schechter selection takes its magnitude cuts and K-correction from the catalogue; `m_star` is M* − 5 log10 h.
    """

    kind: Literal["empirical", "uniform", "paper", "schechter", "table", "ares3", "randoms"] = "empirical"
    r_range: tuple[float, float] | None = None
    terms: int | None = None
    r0: float | None = None
    b: float | None = None
    gamma: float | None = None
    m_star: float | None = None
    alpha: float | None = None
    file: Files = field(default=None, metadata={"glob": True})
    columns: SelectionColumns = field(default=SelectionColumns())
    quantity: Literal["density", "counts"] = "density"

    def __post_init__(self) -> None:
        self._check_keys()
        require(self.kind != "ares3" or isinstance(self.file, Path), 'kind = "ares3" takes one file')
        within(self, 0, math.inf, "r_range", hint="give [near, far] in Mpc/h")
        ascending(self, "r_range")
        within(self, 0, MAX_SELECTION_TERMS, "terms")
        above(self, 0, "r0", "b", "gamma")
        within(self, -35, -5, "m_star", hint="give an absolute magnitude, such as -20.44")
        within(self, -3, 3, "alpha", hint="give the faint-end slope, such as -1.05")

    @property
    def automatic(self) -> bool:
        """Whether no form was asked for, so that a flux-limited sample's luminosity function may give it."""
        return self.kind == "empirical" and self.terms is None

    def _check_keys(self) -> None:
        allowed = ("kind", "r_range", *_KEYS_OF_KIND[self.kind])
        for item in fields(self):
            if item.name not in allowed and getattr(self, item.name) != item.default:
                kinds = " or ".join(f'"{kind}"' for kind, keys in _KEYS_OF_KIND.items() if item.name in keys)
                raise ValueError(f'{item.name} belongs to kind = {kinds}, but kind is "{self.kind}"')
        missing = [key for key in _REQUIRED.get(self.kind, ()) if getattr(self, key) is None]
        if missing:
            raise ValueError(f'kind = "{self.kind}" needs {" and ".join(missing)}')
