"""A catalogue's `mask` and `selection` tables."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Literal

from ares_hpc.config.checks import require
from ares_hpc.config.schema import Files, listed

Frame = Literal["equatorial", "galactic", "ecliptic"]

MAX_RANDOMS_NSIDE = 2048
MAX_SELECTION_TERMS = 12


@dataclass(frozen=True)
class MaskSettings:
    """The angular completeness: the product of all the parts given, and the full sky if none is. Angles in degrees.

    `file` is a HEALPix map or mangle polygons, and `veto` lists such files whose footprints are cut out.
    `frame` is that of the files and, unless `box_frame` is given, of the `lon`, `lat` box.
    """

    file: Path | None = None
    frame: Frame | None = None
    ordering: Literal["ring", "nested"] | None = None
    column: int | str | None = None
    overlap: Literal["last", "first", "max"] = "last"
    veto: tuple[Path, ...] = ()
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
        if self.galactic_cut is not None and not 0 <= self.galactic_cut < 90:
            raise ValueError(f"galactic_cut is {self.galactic_cut}: give a latitude from 0 to below 90 degrees")
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold is {self.threshold}: give a completeness from 0 to 1")
        if self.max_outside is not None and not 0 <= self.max_outside <= 1:
            raise ValueError(f"max_outside is {self.max_outside}: give a share of the galaxies from 0 to 1")
        if self.nside is not None and (not 1 <= self.nside <= MAX_RANDOMS_NSIDE or self.nside & (self.nside - 1)):
            raise ValueError(f"nside is {self.nside}: give a power of 2 up to {MAX_RANDOMS_NSIDE}")
        self._check_box()
        self._check_companions()

    def _check_box(self) -> None:
        if self.lat is not None and not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise ValueError(f"lat is {list(self.lat)}: give [low, high] between -90 and 90 degrees")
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
        require(self.kind != "ares3" or len(listed(self.file)) == 1, 'kind = "ares3" takes one file')
        if self.r_range is not None and not 0 <= self.r_range[0] < self.r_range[1]:
            raise ValueError(f"r_range is {list(self.r_range)}: give [near, far] in Mpc/h, from 0 up")
        if self.terms is not None and not 0 <= self.terms <= MAX_SELECTION_TERMS:
            raise ValueError(f"terms is {self.terms}: give 0 to {MAX_SELECTION_TERMS}")
        for key in ("r0", "b", "gamma"):
            if getattr(self, key) is not None and not getattr(self, key) > 0:
                raise ValueError(f"{key} is {getattr(self, key)}: it must be positive")
        if self.m_star is not None and not -35 < self.m_star < -5:
            raise ValueError(f"m_star is {self.m_star}: give an absolute magnitude, such as -20.44")
        if self.alpha is not None and not -3 <= self.alpha <= 3:
            raise ValueError(f"alpha is {self.alpha}: give the faint-end slope, from -3 to 3, such as -1.05")

    def _check_keys(self) -> None:
        allowed = ("kind", "r_range", *_KEYS_OF_KIND[self.kind])
        for item in fields(self):
            if item.name not in allowed and getattr(self, item.name) != item.default:
                kinds = " or ".join(f'"{kind}"' for kind, keys in _KEYS_OF_KIND.items() if item.name in keys)
                raise ValueError(f'{item.name} belongs to kind = {kinds}, but kind is "{self.kind}"')
        missing = [key for key in _REQUIRED.get(self.kind, ()) if getattr(self, key) is None]
        if missing:
            raise ValueError(f'kind = "{self.kind}" needs {" and ".join(missing)}')
