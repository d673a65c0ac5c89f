"""The `[[catalog]]` and `[[foreground]]` sections."""

from dataclasses import dataclass, field
from typing import Literal

from ares_hpc.config import formula
from ares_hpc.config.checks import above, ascending, require, unused, within
from ares_hpc.config.in_memory import Source
from ares_hpc.config.limits import MAX_FORMULA, MAX_REDSHIFT
from ares_hpc.config.schema import Files, listed, name_files
from ares_hpc.config.sky import Frame, MaskSettings, SelectionSettings
from ares_hpc.config.systematics import SystematicsSettings

Column = str | int
LengthUnit = Literal["Mpc/h", "kpc/h", "Gpc/h", "pc/h", "Mpc", "kpc", "Gpc", "pc"]

_MOST_GIVEN = 100

_SKY_KEYS = ("angles", "frame", "z_range", "magnitude_range", "absolute_magnitude_range", "k_correction")
_ROW_KEYS = ("table", "columns", "check_angles", "check_columns", "where", "redshift_frame", "length_unit")


@dataclass(frozen=True)
class Columns:
    """Which column holds what, by name or by number from 1.

    With `x` and `y`, `z` is the third Cartesian coordinate; otherwise it is the redshift. A redshift or a weight may
    be a formula, and several weights multiply. A sexagesimal angle may be spread over three columns, and a latitude's
    sign stand before them.
    """

    lon: Column | tuple[Column, Column, Column] | None = None
    lat: Column | tuple[Column, Column, Column] | tuple[Column, Column, Column, Column] | None = None
    z: Column | None = None
    cz: Column | None = None
    distance: Column | None = None
    x: Column | None = None
    y: Column | None = None
    magnitude: Column | None = None
    absolute_magnitude: Column | None = None
    weight: Column | tuple[Column, ...] | None = None

    def __post_init__(self) -> None:
        given = self.given()
        require(len(given) <= _MOST_GIVEN, f"more than {_MOST_GIVEN} columns are given, the limit")
        for key, column in given.items():
            require(isinstance(column, str) or column >= 1, f"{key} = {column}: columns are numbered from 1")
            too_long = len(str(column)) > MAX_FORMULA
            require(not too_long, f"{key} is longer than {MAX_FORMULA:,} characters, the limit: shorten it")
            twins = [other for other, value in given.items() if str(value).lower() == str(column).lower()]
            require(len(twins) == 1, f"{' and '.join(twins)} are the same column, {column!r}: give each its own")
        place = {key.partition(" ")[0] for key in given} & {"lon", "lat", "x", "y", "z", "cz", "distance"}
        require(
            place in ({"x", "y", "z"}, {"lon", "lat"}, *({"lon", "lat", radial} for radial in ("z", "cz", "distance"))),
            "give lon, lat and one of z, cz or distance; or give x, y and z. "
            f"Found: {', '.join(sorted(place)) or 'none of them'}",
        )

    @property
    def cartesian(self) -> bool:
        return self.x is not None

    def given(self) -> dict[str, Column]:
        """The columns to read. Those in a list appear as `weight 1`, `weight 2` and so on."""
        given = {key: value for key, value in vars(self).items() if isinstance(value, Column)}
        for key, value in vars(self).items():
            if isinstance(value, tuple):
                given |= {f"{key} {number}": column for number, column in enumerate(value, 1)}
        return given


@dataclass(frozen=True)
class CatalogSettings:
    """One tracer: the galaxies in `file` that pass the cuts, or the ready counts and response in `grid`.

    `randoms` define the whole response. `file` and `randoms` hold a source, or a tuple of several.
    A `mean_density` of None, in (h/Mpc)^3, is sampled. A sampled bias starts at `bias_start`.
    """

    name: str = "catalog"
    file: Files = field(default=None, metadata={"glob": True})
    grid: Source | None = None
    table: str | int | None = None
    columns: Columns = Columns(lon="ra", lat="dec", z="z")
    randoms_columns: Columns | None = None
    angles: Literal["degrees", "radians", "hours", "sexagesimal"] = "degrees"
    frame: Frame = "equatorial"
    check_angles: bool = True
    z_range: tuple[float, float] | None = None
    magnitude_range: tuple[float, float] | None = None
    absolute_magnitude_range: tuple[float, float] | None = None
    k_correction: Source | tuple[float, ...] | None = None
    mask: MaskSettings = MaskSettings()
    selection: SelectionSettings = SelectionSettings()
    bias: Literal["sample"] | float = 1.0
    bias_start: Literal["fit"] | float = 1.0
    mean_density: float | None = None
    noise: Literal["expected", "counts", "counts_plus_one"] = "expected"
    noise_floor: float = 1.0
    sample_noise: bool | None = field(default=None, kw_only=True)
    foregrounds: tuple[str, ...] = ()
    randoms: Files = field(default=None, metadata={"glob": True})
    where: str | None = None
    randoms_where: str | None = None
    redshift_frame: Literal["cmb", "heliocentric", "local_group"] | None = None
    length_unit: LengthUnit | None = None
    check_columns: bool = True
    check_response: bool = field(default=True, metadata={"defining": False})
    radial_modes: Literal["marginalise", "keep"] | None = None
    repeats: Literal["drop", "keep"] | None = None
    fingers: Literal["collapse", "keep"] | None = None
    bias_law: str | None = None
    bias_table: Source | None = None
    png_response: float = 1.0
    png_response_width: float | None = None
    systematics: SystematicsSettings | None = None

    def __post_init__(self) -> None:
        _check_name(self.name)
        require(self.file or self.grid, 'give file = "..." for a list of galaxies, or grid = "..." for ready counts')
        require(not (self.file and self.grid), "file and grid exclude each other: give each its own [[catalog]]")
        above(self, 0, "bias", "bias_start", "mean_density", "noise_floor", "png_response_width")
        within(self, 0, MAX_REDSHIFT, "z_range")
        ascending(self, "z_range", "magnitude_range", "absolute_magnitude_range")
        require(len(set(self.foregrounds)) == len(self.foregrounds), "foregrounds names a template twice")
        if self.grid:
            unused(self, "on a ready grid", "mask", "selection", "randoms", "repeats", *_ROW_KEYS, *_SKY_KEYS)
            unused(self, "on a ready grid", "fingers")
        self._check_columns()
        self._check_randoms()
        for key in ("where", "randoms_where", "bias_law"):
            try:
                formula.parse(getattr(self, key) or "true")
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        require(not (self.bias_law and self.bias_table), "bias_law and bias_table exclude each other: keep one")
        require(
            not self.bias_law or formula.parse(self.bias_law).columns() == ["z"],
            'bias_law must be a formula in z alone, such as "0.237 * (1 + z)**2 + 0.771"',
        )

    @property
    def files(self) -> tuple[Source, ...]:
        return listed(self.file)

    @property
    def label(self) -> str:
        """What messages call its files."""
        return name_files(self.file or self.grid)

    @property
    def marginalises_radial_modes(self) -> bool:
        """The default wherever the selection came from the galaxies, as the redshifts of most randoms do."""
        if self.radial_modes:
            return self.radial_modes == "marginalise"
        own_column = self.selection.kind == "table" and not set(listed(self.selection.file)).isdisjoint(self.files)
        return not self.grid and (bool(self.randoms) or self.selection.kind in ("empirical", "randoms") or own_column)

    def _check_randoms(self) -> None:
        if not (self.randoms or self.mask.randoms or self.selection.kind == "randoms"):
            unused(self, "without randoms", "randoms_columns", "randoms_where")
        if not self.randoms:
            return
        require(
            not (self.mask.file or self.mask.randoms),
            "randoms are the whole response, so the mask can only cut: keep its veto, galactic_cut, lon and lat, and "
            "remove its file and randoms",
        )
        require(
            self.selection == SelectionSettings(r_range=self.selection.r_range),
            "randoms are the whole response, so the selection can only cut: remove all of it but r_range",
        )
        require(self.mean_density is None, "randoms have no absolute scale, so mean_density is sampled: remove it")
        for path in set(self.files) & set(listed(self.randoms)):
            raise ValueError(f"{path} is in both file and randoms: narrow the pattern or the list")

    def _check_columns(self) -> None:
        require(self.columns.z or self.columns.cz or self.columns.distance, "columns needs one of z, cz or distance")
        both = list(filter(None, (self.columns, self.randoms_columns)))
        if not any(columns.cartesian or columns.distance for columns in both):
            unused(self, "on redshifts", "length_unit")
        if self.columns.cartesian or self.columns.distance:
            unused(self, "without a column of z or cz", "redshift_frame")
        for columns in both:
            spread = isinstance(columns.lon, tuple) or isinstance(columns.lat, tuple)
            require(
                self.angles == "sexagesimal" or not spread, 'an angle in three columns needs angles = "sexagesimal"'
            )
        if self.columns.cartesian:
            unused(self, "on Cartesian positions", "angles")
        if self.magnitude_range:
            require(self.columns.magnitude, "magnitude_range needs the magnitudes: add magnitude to columns")
        if self.absolute_magnitude_range:
            require(
                self.columns.magnitude or self.columns.absolute_magnitude,
                "a cut in absolute magnitude needs magnitudes: add magnitude or absolute_magnitude to columns",
            )

    def check_periodic(self) -> None:
        """Refuse what needs an observer, which a periodic box does not have."""
        unused(self, "in a periodic box", "systematics")
        if self.grid:
            return
        require(self.columns.cartesian, "a periodic box needs Cartesian positions: columns = { x = 1, y = 2, z = 3 }")
        unused(self, "in a periodic box", "frame", "z_range", "k_correction", "mask", "selection", "randoms")
        require(self.radial_modes != "marginalise", "a periodic box has no radial modes: remove radial_modes")
        require(self.fingers != "collapse", "a periodic box has no observer for fingers to point at: remove fingers")
        require(
            self.columns.absolute_magnitude or not self.absolute_magnitude_range,
            "a periodic box has no distances to turn magnitudes into absolute ones: add absolute_magnitude to columns",
        )


@dataclass(frozen=True)
class ForegroundSettings:
    """A HEALPix template T that modulates the response, by `1 - coefficient T` if the coefficient is given.

    A sampled coefficient has a normal prior of mean 0 and standard deviation `width`, by default 1 over T's own.
    """

    name: str
    file: Source
    frame: Frame | None = None
    ordering: Literal["ring", "nested"] | None = None
    column: Column = 1
    coefficient: Literal["sample"] | float = "sample"
    width: float | None = None

    def __post_init__(self) -> None:
        _check_name(self.name)
        above(self, 0, "width", "column")


def _check_name(name: str) -> None:
    """Names label HDF5 groups and the rows of tables."""
    require(name.strip(". ") and name.isprintable() and "/" not in name, f"name {name!r} must be one line without '/'")
