"""Holding the config against what a table says of its columns: their frames, their units, a separate sign."""

import re

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import Axes
from ares_hpc.inputs.meanings import length_unit, meaning
from ares_hpc.inputs.table.base import ColumnRef, Table

TRUST = "or check_columns = false if the config is right"

_SIGN_NAME = re.compile(r"(dec?|lat|glat|b)[-_]?(-|sign|sgn|\+/?-)|(sign|sgn)(_?dec?)?")
_PARSECS = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}


def plain_name(table: Table, column: int) -> str:
    """A column's name in lower case and without its unit, or "" if it has none."""
    return re.sub(r"\s*[(\[].*", "", table.names[column]).strip().lower() if table.names else ""


def agreed_axes(table: Table, lon: ColumnRef, lat: ColumnRef, settings: CatalogSettings, otherwise: Axes) -> Axes:
    """The frame of the angles, with its equinox. Refuse those named for another frame, or for each other."""
    first, second = meaning(table, lon.column), meaning(table, lat.column)
    start, frame = f"{table.path}: lon is {table.label(lon)} and lat is {table.label(lat)}", first.kind
    if frame and frame == second.kind and (first.role, second.role) == ("lat", "lon"):
        raise InputError(f"{start}. Swap them, {TRUST}.")
    if frame and frame == second.kind and (first.role, second.role) == ("lon", "lat") and frame != settings.frame:
        cure = "Give equatorial or Galactic columns" if frame == "supergalactic" else f'Set frame = "{frame}"'
        raise InputError(f'{start}, which are {frame}, but frame is "{settings.frame}". {cure}, {TRUST}.')
    equinoxes = {first.equinox, second.equinox} - {""}
    if settings.frame != "equatorial" or not equinoxes:
        return otherwise
    if equinoxes not in ({"J2000"}, {"B1950"}):
        found = " and ".join(sorted(equinoxes))
        raise InputError(f"{start}, for the equinox {found}. Give both for J2000 or for B1950, {TRUST}.")
    return "B1950" if "B1950" in equinoxes else "equatorial"


def agreed_rest_frame(table: Table, source: ColumnRef, settings: CatalogSettings) -> str:
    """Of a column of z or cz: the file's or the config's, which must not differ. "" if neither states one."""
    own, given = meaning(table, source.column), settings.redshift_frame
    stated, start = own.rest_frame if own.has_peculiar_velocity else "cmb", f"{table.path}: {table.label(source)}"
    if stated == "galactocentric":
        raise InputError(f"{start} is in the Galaxy's rest frame. Give a heliocentric one or the CMB's, {TRUST}.")
    if stated and given and stated != given:
        raise InputError(
            f'{start} is in the frame "{stated}", but redshift_frame is "{given}". Remove that key, {TRUST}.'
        )
    return given or stated


def check_redshift_unit(table: Table, source: ColumnRef) -> None:
    """Refuse a z or a cz whose unit is scaled, as by the CDS's `10-5` or `10+3km/s`, or is m/s, or a logarithm."""
    stated = table.unit(source)
    bare = re.sub(r"[\s*^{}()]", "", stated.lower())
    if re.match(r"(10[-+]?\d+|\d+e[-+]?\d+|0\.\d+|10+)|log|c?m(/s|\.?s-1)", bare):
        raise InputError(
            f"{table.path}: {table.label(source)} is in {stated!r}, but z has no unit and cz is in km/s. "
            f"Convert the column, {TRUST}."
        )


def agreed_length_unit(table: Table, sources: list[ColumnRef], settings: CatalogSettings, by_name: bool) -> str:
    """The unit of these columns: the file's or the config's, which must not differ, and otherwise Mpc/h."""
    given = settings.length_unit
    if not settings.check_columns:
        return given or "Mpc/h"
    units = {}
    for source in sources:
        own = meaning(table, source.column)
        stated = own.unit if by_name else table.unit(source)
        if by_name and own.kind == "luminosity":
            raise InputError(f"{table.path}: {table.label(source)} is no comoving distance. Give one, {TRUST}.")
        if unit := length_unit(stated):
            units[unit] = source
        elif re.fullmatch(r"k?m ?(/ ?s|\.?s\^?-1)", stated):
            raise InputError(
                f"{table.path}: {table.label(source)} is in {stated}, so it is no length. Call it cz, {TRUST}."
            )
        elif re.fullmatch(r"mags?|deg(rees?)?|arc(min|sec)", stated):
            raise InputError(
                f"{table.path}: {table.label(source)} is in {stated}, so it is no length. Give another, {TRUST}."
            )
        elif not given and re.search(r"pc|parsec|^[kc]?m$|^lyr?$", stated):
            raise InputError(
                f"{table.path}: {table.label(source)} is in {stated!r}, which is not known as a comoving length. "
                "Convert it, or set length_unit."
            )
    if len(units.keys() | filter(None, [given])) > 1:
        found = " and ".join(f"{table.label(source)} in {unit}" for unit, source in units.items())
        cure = f'length_unit is "{given}". Remove it' if given else "they must share a unit. Convert them"
        raise InputError(f"{table.path}: the file gives {found}, but {cure}, {TRUST}.")
    return given or next(iter(units), "Mpc/h")


def in_mpc_per_h(unit: str, h: float) -> float:
    """The length of a unit."""
    return _PARSECS[unit.partition("pc")[0].lower()] * (1.0 if unit.endswith("/h") else h)


def sign_column(table: Table, degrees: ColumnRef) -> ColumnRef | None:
    """The column with the sign of a sexagesimal latitude: by its name, or as one of + and - before the degrees."""
    before = degrees.column - 1
    named = [column for column in range(table.width) if _SIGN_NAME.fullmatch(plain_name(table, column))]
    if before in named or (len(named) == 1 and not table.numbered):
        return ColumnRef(before if before in named else named[0], as_text=True)
    if named:
        raise InputError(
            f"{table.path}: {table.label(ColumnRef(named[0]))} looks like the sign of a latitude, but is not used. "
            "Give lat as four columns: the sign, degrees, minutes and seconds."
        )
    if before < 0 or not table.numbered:
        return None
    source = ColumnRef(before, as_text=True)
    try:
        words = set(next(table.blocks([source]))[source].tolist()) - {""}
    except InputError:
        return None
    return source if words and words <= {"+", "-", "−"} else None
