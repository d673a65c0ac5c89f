"""Guessing which columns hold the positions, in which unit and frame."""

import re

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.angles import angle_unit
from ares_hpc.inputs.draft.contents import Contents
from ares_hpc.inputs.draft.section import Section
from ares_hpc.inputs.frames import from_equatorial, unit_vectors
from ares_hpc.inputs.stated import ANGLE_NAMES, length_unit, plain_name
from ares_hpc.inputs.table.base import ColumnRef, Table

_ANGLES = {frame: ANGLE_NAMES[frame] for frame in ("equatorial", "galactic", "ecliptic")}
_ANGLES[""] = (r"lon|long|longitude|phi", r"lat|latitude|theta")
_PARTS = {"lon": ("rah", "ram", "ras"), "lat": ("de-", "ded", "dem", "des")}
_RADIAL = (
    r"(c?z|v|vel|redshift)_?cmb",
    r"redshift|z_?(spec|sp|obs|rsd|best)|spec_?z",
    r"z|z_?not4clus",
    r"(c?z|v|vel|redshift)_?(h|hel|helio|sun)|hrv",
    r"cz|v|vel|velocity|rv|radial_?velocity",
    r"c?z_?(cosmo?|true|lg)|vlg",
)
"""The names of redshifts and velocities, the best first."""
_DISTANCE = r"r|d|dist|distance|chi|(r|d|dist|distance)_?(c|com|comov|comoving)|comoving_?dist(ance)?"
_VECTOR = r"pos|positions?|coordinates|xyz"
_CURE = "Name the columns ra, dec and z in a header, or write the config by hand (docs/inputs.md)"


def columns_named(table: Table, pattern: str) -> list[int]:
    return [column for column in range(table.width) if re.fullmatch(pattern, plain_name(table, column))]


def guess_columns(table: Table, needs_distance: bool = True) -> Section:
    """The keys `columns`, `angles`, `frame` and `redshift_frame`, by the columns' names or else by their values."""
    section = Section()
    section.set("columns", {})
    named = [(frame, columns_named(table, lon), columns_named(table, lat)) for frame, (lon, lat) in _ANGLES.items()]
    named = [(frame, lons, lats) for frame, lons, lats in named if lons and lats]
    radial = [column for pattern in (*_RADIAL, _DISTANCE) for column in columns_named(table, pattern)]
    if all(columns_named(table, re.escape(part)) for part in (*_PARTS["lon"], *_PARTS["lat"][1:])):
        contents = Contents(table, radial)
        for key, parts in _PARTS.items():
            found = [column for part in parts for column in columns_named(table, re.escape(part))[:1]]
            section.keys["columns"][key] = list(map(contents.name, found))
        section.set("angles", "sexagesimal")
    elif named:
        frame, lons, lats = named[0]
        contents = Contents(table, {*lons, *lats, *radial})
        lon, lat = (min(found, key=lambda column: column not in contents.numbers) for found in (lons, lats))
        _set_angles(section, contents, lon, lat, frame)
    elif _named_cartesian(section, table):
        return section
    else:
        return _by_content(section, table, needs_distance)
    if not _named_radial(section, contents, radial) and needs_distance:
        raise next((contents.faults[column] for column in radial if column in contents.faults), None) or InputError(
            f"{table.path}: no redshift, velocity or distance is found among {table.listing()}. {_CURE}."
        )
    return section


def _axes(table: Table) -> list[list[int]]:
    return [columns_named(table, rf"(pos_?)?{axis}(_?pos)?") for axis in "xyz"]


def _named_cartesian(section: Section, table: Table) -> bool:
    if all(axes := _axes(table)):
        names = [table.names[found[0]] for found in axes]
    elif vectors := columns_named(table, _VECTOR):
        names = [f"{table.names[vectors[0]]}[{number}]" for number in (1, 2, 3)]
    else:
        return False
    section.keys["columns"] = dict(zip("xyz", names, strict=True))
    _note_length_unit(section, table, table.find(names[0]))
    return True


def _note_length_unit(section: Section, table: Table, source: ColumnRef) -> None:
    if unit := length_unit(table.unit(source)):
        section.set("length_unit", unit, "As the file says.")
    else:
        section.doubt("length_unit", "lengths are taken to be comoving and in Mpc/h. If not, set length_unit.")


def _named_radial(section: Section, contents: Contents, candidates: list[int]) -> bool:
    table = contents.table
    for column in filter(contents.numbers.__contains__, candidates):
        name, median = plain_name(table, column), contents.median(column)
        if name == "z" and all(_axes(table)) and np.median(np.abs(contents.finite(column))) > 7:
            continue  # It is the third Cartesian coordinate.
        if re.fullmatch(_DISTANCE, name):
            # Bare r and d are also a magnitude and a diameter.
            if len(name) == 1 and median < 30 and not length_unit(table.unit(ColumnRef(column))):
                continue
            key = "distance"
            _note_length_unit(section, table, ColumnRef(column))
        elif 0 < median < 7 or median > 100:
            key = "z" if median < 7 else "cz"
            _note_redshift_frame(section, name)
        else:
            continue
        section.keys["columns"][key] = contents.name(column)
        if others := [table.names[other] for other in candidates if other != column and contents.radial_kind(other)]:
            section.remark("columns", f"{table.names[column]} is preferred to {', '.join(others)}.")
        return True
    return False


def _note_redshift_frame(section: Section, name: str) -> None:
    if "cmb" in name:
        section.set("redshift_frame", "cmb", "By the column's name.")
    elif re.fullmatch(_RADIAL[3], name):
        section.set(
            "redshift_frame", "heliocentric", "By the column's name. They are converted to the frame of the CMB."
        )
    else:
        text = 'Redshifts are taken as they are. If they are heliocentric, set redshift_frame = "heliocentric".'
        section.remark("redshift_frame", text)


def _set_angles(section: Section, contents: Contents, lon: int, lat: int, frame: str) -> None:
    table = contents.table
    if plain_name(table, lat) == "theta" and lat in contents.numbers and contents.span(lat)[0] >= 0:
        raise InputError(
            f"{table.path}: {table.label(ColumnRef(lat))} is never negative, so it may be a colatitude. If so, save "
            "90° minus it. Call the latitude lat."
        )
    unit = contents.angle_unit(lon, lat, frame in ("equatorial", ""))
    if unit is None:
        fault = contents.faults.get(lon) or contents.faults.get(lat)
        raise fault or InputError(
            f"{table.path}: {table.label(ColumnRef(lon))} and {table.label(ColumnRef(lat))} are no positions on the "
            "sky: a latitude runs from -90 to 90 degrees. Correct them, with nan for a missing position."
        )
    stated = angle_unit(table.unit(ColumnRef(lon)))
    if stated and unit != "sexagesimal":
        unit = stated
    elif unit in ("radians", "hours"):
        section.doubt("angles", f"the angles are taken to be in {unit}, from their range.")
    section.keys["columns"] |= {"lon": contents.name(lon), "lat": contents.name(lat)}
    if unit != "degrees":
        section.set("angles", unit)
    if not frame:
        frame = _frame_by_plane(contents, lon, lat, unit)
        reason = "the Milky Way's gap is there" if frame else "nothing in the file tells"
        section.doubt("frame", f"the frame is taken to be {frame or 'equatorial'}, as {reason}.")
    if frame not in ("equatorial", ""):
        section.set("frame", frame)


def _frame_by_plane(contents: Contents, lon: int, lat: int, unit: str) -> str:
    """The one frame in which the Galactic plane is nearly empty and has objects on both sides, or ""."""
    if unit in ("sexagesimal", "hours"):
        return "equatorial"
    angles = [contents.numbers[column] * (1 if unit == "radians" else np.pi / 180) for column in (lon, lat)]
    vectors, found = unit_vectors(*angles), []
    for frame, height in (("galactic", vectors[:, 2]), ("equatorial", from_equatorial(vectors, "galactic")[:, 2])):
        south, _, plane, _, north = np.histogram(height[np.isfinite(height)], [-0.6, -0.3, -0.05, 0.05, 0.3, 0.6])[0]
        if min(south, north) > 50 and plane < 0.2 * min(south, north):
            found.append(frame)
    return found[0] if len(found) == 1 else ""


def _by_content(section: Section, table: Table, needs_distance: bool) -> Section:
    if table.width > 100 or not table.numbered:
        raise InputError(f"{table.path}: no columns are named like positions, among {table.listing()}. {_CURE}.")
    contents = Contents(table, range(table.width))
    if contents.faults and not (contents.numbers or contents.words):
        raise next(iter(contents.faults.values()))
    pair = contents.angle_pair()
    rest = [column for column in range(table.width) if column not in (pair or ())]
    kinds = {kind: [column for column in rest if contents.radial_kind(column) == kind] for kind in ("z", "cz")}
    measured = list(filter(contents.is_measured, rest))
    if pair and (any(kinds.values()) or not needs_distance):
        _set_angles(section, contents, *pair, "")
        found = f"column {pair[0] + 1} is the longitude and {pair[1] + 1} the latitude"
        if key := next((kind for kind in kinds if kinds[kind]), None):
            column = min(kinds[key], key=lambda column: (0.8 < contents.median(column) < 1.25, column))  # or a weight
            section.keys["columns"][key] = column + 1
            differ = [n for n in kinds[key] if not np.array_equal(contents.numbers[n], contents.numbers[column], True)]
            others = ", ".join(str(other + 1) for other in differ)
            found += f"; {column + 1} is {'the redshift' if key == 'z' else 'cz in km/s'}"
            found += f", though {others} could be too" if others else ""
            _note_redshift_frame(section, "")
    elif not pair and len(measured) >= 3 and all(np.ptp(contents.span(column)) > 20 for column in measured[:3]):
        section.keys["columns"] = {axis: column + 1 for axis, column in zip("xyz", measured, strict=False)}
        found = f"columns {', '.join(str(column + 1) for column in measured[:3])} are x, y and z"
        _note_length_unit(section, table, ColumnRef(measured[0]))
    else:
        spans = "; ".join(
            "{}: {:.4g} to {:.4g}".format(c + 1, *contents.span(c)) for c in sorted(contents.numbers)[:12]
        )
        fault = next((f" {error}" for error in contents.faults.values()), "")
        raise InputError(f"{table.path}: cannot tell the positions from the columns' values ({spans}). {_CURE}.{fault}")
    section.doubt("columns", f"no header names the positions. By their values, {found}.")
    return section
