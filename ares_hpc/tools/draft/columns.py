"""Which columns hold the positions, in which unit and frame: by their names, or by their values if they have none."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from ares_hpc.config.write import inline
from ares_hpc.errors import InputError
from ares_hpc.inputs.angles import angle_unit
from ares_hpc.inputs.columns import RADIAL
from ares_hpc.inputs.frames import from_equatorial, unit_vectors
from ares_hpc.inputs.meanings import cartesian, length_unit, meaning, named, sexagesimal
from ares_hpc.inputs.periodic import fills_box
from ares_hpc.inputs.stated import plain_name
from ares_hpc.inputs.table.base import Table
from ares_hpc.tools.draft.contents import Contents
from ares_hpc.tools.draft.section import Section

_SKY = "columns.lon=... --set columns.lat=... --set columns.z=..., or with columns.x, .y and .z"
_MOST_UNNAMED = 100


def columns_named(table: Table, pattern: str) -> list[int]:
    return [column for column in range(table.width) if re.fullmatch(pattern, plain_name(table, column))]


def is_unnamed(table: Table) -> bool:
    """Names such as `col1` and `f0`, which libraries make up, count as none."""
    return table.numbered and all(re.fullmatch(r"((col(umn)?|f)?_?\d+)?", name.lower()) for name in table.names)


def in_formula(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def undecided(table: Table, what: str, setting: str) -> InputError:
    """The refusal of what the file does not settle, with its columns and the option that would."""
    listing = table.listing()
    if is_unnamed(table):
        contents = Contents(table, range(min(table.width, 40)))
        spans = {column: "{:.4g} to {:.4g}".format(*contents.span(column)) for column in contents.numbers}
        listing = ", ".join(f"{column + 1} ({spans.get(column, 'text')})" for column in range(min(table.width, 40)))
        listing += "".join(f". {str(fault).rstrip('.')}" for fault in list(contents.faults.values())[:1])
    return InputError(f"{table.path}: cannot tell {what}. The columns are {listing}. Say so with --set {setting}")


def guess_columns(table: Table, given: Mapping[str, Any], needs_distance: bool = True) -> Section:
    """The `given` keys, with what they leave open of `columns`, `angles`, the frames and `length_unit`."""
    section = Section({"columns": {}} | dict(given))
    columns = section.keys["columns"] = dict(section.keys["columns"])
    if not columns.keys() & {"lon", "lat", "x", "y"}:
        columns |= _unnamed_positions(section, table) if is_unnamed(table) else _named_positions(table)
    if not (columns.keys() >= {"lon", "lat"} or columns.keys() >= {"x", "y", "z"}):
        raise undecided(table, "the positions", _SKY)
    if not columns.keys() & RADIAL:
        columns |= _unnamed_redshift(section, table) if is_unnamed(table) else _named_radial(section, table)
    if needs_distance and not columns.keys() & RADIAL:
        raise undecided(table, "which is the redshift", "columns.z=..., or with columns.cz or .distance")
    if length := columns.get("x", columns.get("distance")):
        _set_length_unit(section, table, table.find(length).column)
    elif (redshift := columns.get("z", columns.get("cz"))) and table.has(redshift):
        _set_rest_frame(section, table, table.find(redshift).column)
    if "x" not in columns:
        _set_angles(section, table)
    return section


def _named_positions(table: Table) -> dict[str, Any]:
    if parts := sexagesimal(table):
        return parts
    for frame in ("equatorial", "galactic", "ecliptic", ""):
        lons, lats = ([each.column for each in named(table, role) if each.kind == frame] for role in ("lon", "lat"))
        if lons and lats:
            contents = Contents(table, lons + lats)
            lon, lat = (min(found, key=lambda column: column not in contents.numbers) for found in (lons, lats))
            return {"lon": contents.name(lon), "lat": contents.name(lat)}
    return dict(zip("xyz", cartesian(table), strict=False))


def _named_radial(section: Section, table: Table) -> dict[str, Any]:
    """The column with the best name. Its values can have it refused, but never choose another."""
    found, axes = named(table, "redshift", "velocity") + named(table, "distance"), cartesian(table)
    found = [each for each in found if each.kind not in ("photometric", "luminosity")]
    # V, r and d are also magnitudes and a diameter, and a z beside x and y may be a coordinate.
    found.sort(key=lambda each: each.name in axes or (each.name.lower() in "vrd" and not each.unit))
    if not found:
        return {}
    best, key = found[0], {"redshift": "z", "velocity": "cz", "distance": "distance"}[found[0].role]
    contents = Contents(table, [best.column])
    if fault := contents.faults.get(best.column):
        raise fault
    least, most = {"z": (0, 7), "cz": (100, 3e6), "distance": (0 if best.unit else 30, math.inf)}[key]
    # A placeholder is one value, however many rows have it.
    values = np.unique(contents.finite(best.column)) if best.column in contents.numbers else np.zeros(1)
    if not least < np.median(values) < most or np.mean(values < 0) > 0.2:
        what = f"which is the redshift, as {best.name!r} runs from {values[0]:.4g} to {values[-1]:.4g}"
        raise undecided(table, what, "columns.z=..., or with columns.cz or .distance")
    if len(found) > 1:
        section.remark("columns", f"{best.name} is preferred to {', '.join(each.name for each in found[1:])}.")
    shifts = named(table, "shift") if key == "z" else []
    if shifts and best.kind == "true":
        return {key: f"{in_formula(best.name)} + {in_formula(shifts[0].name)}"}
    if shifts:
        section.doubt("columns", f"{best.name} is taken to include {shifts[0].name}. If it does not, give their sum.")
    if not best.has_peculiar_velocity:
        section.doubt(
            "columns", f"by its name, {best.name} lacks the galaxies' motions, so there is no redshift_space."
        )
    return {key: contents.name(best.column)}


def _unnamed_positions(section: Section, table: Table) -> dict[str, Any]:
    """Three neighbouring columns that fill a cube, or two that span the sky, if there is just one such choice."""
    contents = Contents(table, range(min(table.width, _MOST_UNNAMED)))
    measured = [column for column in range(table.width) if contents.is_measured(column)]
    cubes = [first for first in measured if {first + 1, first + 2} <= set(measured) and _is_cube(contents, first)]
    pairs = [] if cubes else _angle_pairs(contents, measured)
    if len(cubes) == 1:
        found = {axis: cubes[0] + step for step, axis in enumerate("xyz", 1)}
    elif len(pairs) == 1:
        found = {"lon": pairs[0][0] + 1, "lat": pairs[0][1] + 1}
    else:
        return {}
    section.doubt("columns", f"no header names the positions. By their values, they are {inline(found)}.")
    return found


def _is_cube(contents: Contents, first: int) -> bool:
    position = np.column_stack([contents.numbers[first + step] for step in range(3)])
    position = position[np.isfinite(position).all(axis=1)]
    extent = np.ptp(position, axis=0) if len(position) else np.zeros(3)
    return bool(extent.min() > max(0.8 * extent.max(), 10) and fills_box(position))


def _angle_pairs(contents: Contents, measured: list[int]) -> list[tuple[int, int]]:
    """Neighbours, longitude first, that span a good part of as much sky as any do. Either order counts if it fits."""
    areas: dict[tuple[int, int], float] = {}
    for pair in pairwise(range(contents.table.width)):
        if all(map(contents.is_sexagesimal, pair)):
            return [pair]
        for lon, lat in (pair, pair[::-1]) if set(pair) <= set(measured) else ():
            if unit := contents.angle_unit(lon, lat):
                # Small numbers of one sign are more likely redshifts or weights than radians.
                scale = math.degrees(1) ** 2 if unit == "radians" and contents.span(lat)[0] < -0.1 else 1
                areas[lon, lat] = np.ptp(contents.span(lon)) * np.ptp(contents.span(lat)) * scale
    wide = [pair for pair, area in areas.items() if area >= 0.2 * max(areas.values())]
    # What follows a latitude may be a distance, if a longitude could also stand before it.
    return wide + [(lat - 1, lat) for lon, lat in wide if lon > lat and (lat - 1, lat) in areas]


def _unnamed_redshift(section: Section, table: Table) -> dict[str, Any]:
    """The one column, or the first of equal ones, in the range of redshifts or else of velocities."""
    angles = [column for key in ("lon", "lat") for column in np.ravel(section.keys["columns"][key])]
    contents = Contents(table, [c for c in range(min(table.width, _MOST_UNNAMED)) if c + 1 not in angles])
    measured = [column for column in sorted(contents.numbers) if contents.is_measured(column)]
    medians = {column: contents.median(column) for column in measured if np.mean(contents.finite(column) < 0) < 0.1}
    found = [column for column, median in medians.items() if 0.002 < median < 7 or 500 < median < 1e6]
    if not found or not all(np.array_equal(contents.numbers[c], contents.numbers[found[0]], True) for c in found):
        return {}
    key = "z" if medians[found[0]] < 7 else "cz"
    if key == "cz" and contents.span(found[0])[1] < 10_000:
        return {}  # Distances in Mpc reach as far.
    section.doubt("columns", f"no header names the redshift. By its values, column {found[0] + 1} is {key}.")
    return {key: found[0] + 1}


def _set_length_unit(section: Section, table: Table, column: int) -> None:
    unit = length_unit(meaning(table, column).unit)
    if "length_unit" in section.keys:
        return
    if not unit:
        section.doubt("length_unit", "lengths are taken to be comoving and in Mpc/h. If not, set length_unit.")
        return
    section.set("length_unit", unit, "As the file says.")
    if not unit.endswith("/h"):
        section.doubt("length_unit", f"lengths in {unit} are multiplied by h. Give the file's own h with --cosmology.")


def _set_rest_frame(section: Section, table: Table, column: int) -> None:
    frame = meaning(table, column).rest_frame
    if "redshift_frame" in section.keys:
        return
    if frame in ("cmb", "heliocentric", "local_group"):
        section.set("redshift_frame", frame, "As the file says. Redshifts are used in the frame of the CMB.")
    else:
        text = 'Redshifts are taken as they are. If they are heliocentric, set redshift_frame = "heliocentric".'
        section.remark("redshift_frame", text)


def _set_angles(section: Section, table: Table) -> None:
    """The unit and the frame, as the file states them, or else where the values leave no other reading."""
    keys, columns = section.keys, section.keys["columns"]
    if isinstance(columns["lon"], list) or isinstance(columns["lat"], list):
        keys.setdefault("angles", "sexagesimal")
        return
    lon, lat = (meaning(table, table.find(columns[key]).column) for key in ("lon", "lat"))
    contents = Contents(table, [lon.column, lat.column])
    if plain_name(table, lat.column) == "theta" and not np.any(contents.numbers.get(lat.column, np.zeros(1)) < 0):
        raise InputError(
            f"{table.path}: {lat.name!r} is never negative, so it may be a colatitude. If so, save 90° minus it. "
            "Call the latitude lat."
        )
    seen = contents.angle_unit(lon.column, lat.column)
    unit = keys.get("angles") or (seen if seen == "sexagesimal" else angle_unit(lon.unit))
    if not unit and seen:
        unit = _unit_by_range(contents, lon.column, lat.column, seen)
        if unit != "degrees":
            section.doubt("angles", f"the angles are taken to be in {unit}, as the longitude runs full circle in them.")
    if unit and unit != "degrees":
        section.set("angles", unit)
    frame = keys.get("frame", lon.kind if lon.role == "lon" else "")
    if not frame and seen:
        frame = _frame_by_plane(contents, lon.column, lat.column, unit or seen)
        if not frame and keys.get("redshift_frame", "cmb") != "cmb":
            what = "the frame of the angles, which is needed to convert the redshifts"
            raise undecided(table, what, "frame=equatorial, or galactic or ecliptic")
        reason = "the Milky Way's gap is there" if frame else "nothing in the file tells"
        section.doubt("frame", f"the frame is taken to be {frame or 'equatorial'}, as {reason}.")
    if frame not in ("equatorial", ""):
        section.set("frame", frame)


def _unit_by_range(contents: Contents, lon: int, lat: int, seen: str) -> str:
    (west, east), height = contents.span(lon), np.ptp(contents.span(lat))
    may_be_hours = west >= 0 and east <= 24 and height > 1.5 * (east - west) > 3
    if seen != "radians" and not may_be_hours:
        return "degrees"
    unit, circle = ("radians", 2 * math.pi) if seen == "radians" else ("hours", 24)
    if east - west < 0.98 * circle:
        what = f"whether longitudes from {west:.3g} to {east:.3g} are in degrees or {unit}"
        raise undecided(contents.table, what, f"angles={unit}, or --set angles=degrees --set check_angles=false")
    return unit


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
