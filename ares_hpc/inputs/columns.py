"""Which columns of a table a catalogue reads, for its galaxies and for its randoms."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ares_hpc.config.catalog import CatalogSettings, Column
from ares_hpc.config.formula import Node, parse
from ares_hpc.errors import InputError
from ares_hpc.inputs import stated
from ares_hpc.inputs.formula import Formula
from ares_hpc.inputs.frames import Axes
from ares_hpc.inputs.meanings import meaning, named
from ares_hpc.inputs.placeholders import without_placeholder_angles, without_placeholders
from ares_hpc.inputs.table.base import Block, ColumnRef, Table

_REST_FRAMES = {
    "": "no frame stated, so taken as the CMB's",
    "cmb": "in the CMB's frame",
    "heliocentric": "heliocentric, converted to the CMB's frame",
    "local_group": "in the Local Group's frame, converted to the CMB's",
}
_MAGNITUDES = ("magnitude", "absolute_magnitude")
RADIAL = ("z", "cz", "distance")


@dataclass
class Reading:
    """How one table is read. `values` go by the keys of `Columns.given`, and `sign` is that of the latitude.

    A `redshift` that is a formula replaces the value of z or cz. The `weights` multiply, and a row must pass all
    `conditions`. Without `heeds_names`, names imply no conversion and no value is a placeholder.
    `notes` and `warnings` are for the user. A row may lack the `optional` values.
    """

    table: Table
    heeds_names: bool
    axes: Axes
    rest_frame: str
    values: dict[str, ColumnRef] = field(default_factory=dict)
    optional: set[str] = field(default_factory=set)
    redshift: Formula | None = None
    weights: list[Formula] = field(default_factory=list)
    conditions: list[Formula] = field(default_factory=list)
    length_unit: str = "Mpc/h"
    weight_text: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def sources(self) -> set[ColumnRef]:
        formulas = filter(None, [self.redshift, *self.weights, *self.conditions])
        return set(self.values.values()).union(*(formula.sources for formula in formulas))

    @property
    def redshift_key(self) -> str | None:
        return next((key for key in ("z", "cz") if key in self.values and "x" not in self.values), None)

    @property
    def redshift_kind(self) -> str:
        """That of the redshift's column: observed, corrected, true or photometric. "" if it is not known."""
        if not (self.heeds_names and self.redshift_key) or self.redshift:
            return ""
        return meaning(self.table, self.values[self.redshift_key].column).kind

    @property
    def is_moving(self) -> bool:
        """Whether the redshifts must be converted to the CMB's frame."""
        return bool(self.redshift_key) and self.rest_frame not in ("", "cmb")

    def columns(self, block: Block, lenient: bool = False) -> dict[str, np.ndarray]:
        """The `values` of a block, with NaN for placeholders. `lenient` looks for them in z, and in one angle alone."""
        columns = {key: block[source] for key, source in self.values.items()}
        if self.redshift and self.redshift_key:
            columns[self.redshift_key] = self.redshift(block)
        if self.heeds_names:
            for key in columns.keys() & (RADIAL if lenient else ("cz", "distance")):
                columns[key] = without_placeholders(columns[key])
            if "lon" in columns and not self.values["lon"].as_text:
                columns["lon"], columns["lat"] = without_placeholder_angles(columns["lon"], columns["lat"], lenient)
        return columns

    @property
    def weighting(self) -> str:
        return f"weighted by {self.weight_text}" if self.weight_text else "unweighted"

    @property
    def treatment(self) -> tuple[object, ...]:
        """What must be equal for the rows of two tables to be pooled."""
        return len(self.weights), len(self.conditions), self.values.keys() & _MAGNITUDES


def galaxy_reading(table: Table, settings: CatalogSettings, heed_names: bool = True) -> Reading:
    reading = Reading(table, heed_names and settings.check_columns, settings.frame, settings.redshift_frame or "")
    columns = settings.columns.given()
    _add_values(reading, {key: column for key, column in columns.items() if not _is_weight(key)}, "columns", settings)
    _add_weights(reading, [column for key, column in columns.items() if _is_weight(key)], "columns.weight")
    if settings.where:
        reading.conditions.append(Formula(parse(settings.where), table, "where"))
    if reading.weight_text:
        reading.notes.append(f"weight: {reading.weight_text}")
    return reading


def random_reading(
    table: Table, galaxies: Table | None, settings: CatalogSettings, radial: bool, heed_names: bool = True
) -> Reading:
    """The columns of the `galaxies`, unless `randoms_columns` says otherwise. Without `radial`, only directions count.

    Randoms that state no equinox or rest frame have the galaxies'. They often have no weights or magnitudes at all. To
    have only a part of a weight or of a condition is an error.
    """
    reading = Reading(table, heed_names and settings.check_columns, settings.frame, settings.redshift_frame or "")
    own = settings.randoms_columns
    if galaxies:
        with suppress(InputError):  # Reading the galaxies reports that.
            model = galaxy_reading(galaxies, settings, heed_names)
            reading.axes, reading.rest_frame = model.axes, model.rest_frame
    columns = (own or settings.columns).given()
    if not own:
        columns = {key: _counterpart(column, galaxies, table) for key, column in columns.items()}
    unwanted = () if radial else _MAGNITUDES if "x" in columns else _MAGNITUDES + RADIAL
    values = {
        key: column
        for key, column in columns.items()
        if not _is_weight(key) and key not in unwanted and (own or key not in _MAGNITUDES or _has(table, column))
    }
    if radial and not values.keys() & RADIAL:
        raise InputError(f"{table.path}: a radial selection needs distances. Add z, cz or distance to randoms_columns.")
    _add_values(reading, values, "randoms_columns", settings)
    weights = [column for key, column in columns.items() if _is_weight(key)]
    _add_weights(reading, weights if own else _shared_weights(reading, galaxies, weights), "randoms_columns.weight")
    _add_conditions(reading, galaxies, settings)
    uncut = (settings.magnitude_range and "magnitude" not in reading.values) or (
        settings.absolute_magnitude_range and not reading.values.keys() & _MAGNITUDES
    )
    if radial and uncut and not own:
        reading.warnings.append(
            "the randoms have no magnitudes, so the cut in magnitude applies to the galaxies alone. That is right only "
            "if the randoms were made for this very cut. If so, give randoms_columns"
        )
    return reading


def _is_weight(key: str) -> bool:
    return key.startswith("weight")


def _has(table: Table, column: Column) -> bool:
    try:
        table.find(column)
    except InputError:
        return False
    return True


def _add_values(reading: Reading, columns: dict[str, Column], place: str, settings: CatalogSettings) -> None:
    table = reading.table
    redshift = next((key for key in ("z", "cz") if key in columns and "x" not in columns), None)
    found = dict(columns)
    if redshift and (tree := _tree(table, columns[redshift], "redshift")).kind != "column":
        reading.redshift, found[redshift] = Formula(tree, table, f"{place}.{redshift}"), tree.columns()[0]
    elif redshift:
        found[redshift] = tree.columns()[0]
    values = {key: table.find(column, f"{place}.{key}") for key, column in found.items()}
    # A missing magnitude that no cut uses costs no galaxy, and randoms do without such a column.
    if not settings.absolute_magnitude_range:
        reading.optional.add("absolute_magnitude")
    if not settings.magnitude_range and (not settings.absolute_magnitude_range or "absolute_magnitude" in values):
        reading.optional.add("magnitude")
    if place != "columns":
        values = {key: column for key, column in values.items() if key not in reading.optional}
    if "lat 4" in values:
        values["sign"] = values.pop("lat 1")
    elif "lat 1" in values and settings.check_columns and (sign := stated.sign_column(table, values["lat 1"])):
        values["sign"] = sign
        reading.notes.append(f"the sign of the latitude is in {table.label(sign)}")
    if settings.check_columns and "x" not in values:
        lon, lat = (values.get(key) or values.get(f"{key} 1") or values[f"{key} 2"] for key in ("lon", "lat"))
        axes = stated.agreed_axes(table, lon, lat, settings, reading.axes)
        reading.axes = axes if reading.heeds_names else settings.frame
    if redshift and settings.check_columns and not reading.redshift:
        stated.check_redshift_unit(table, values[redshift])
    if redshift and reading.heeds_names:
        reading.rest_frame = _rest_frame(reading, values[redshift], settings) or reading.rest_frame
    if lengths := [values[key] for key in (("x", "y", "z") if "x" in values else ("distance",)) if key in values]:
        reading.length_unit = stated.agreed_length_unit(table, lengths, settings, reading.heeds_names)
        if not settings.length_unit and not reading.length_unit.endswith("/h"):
            reading.warnings.append(
                f"the file gives lengths in {reading.length_unit}, so they are multiplied by cosmology.h. Confirm that "
                f'with length_unit = "{reading.length_unit}". If they are per h already, set check_columns = false'
            )
    as_text = ("lon", "lat", "sign") if settings.angles == "sexagesimal" else ()
    reading.values = {key: source._replace(as_text=key.startswith(as_text)) for key, source in values.items()}
    reading.notes.insert(0, _describe(reading, columns, settings))


def _rest_frame(reading: Reading, source: ColumnRef, settings: CatalogSettings) -> str:
    table = reading.table
    if not reading.redshift:
        return stated.agreed_rest_frame(table, source, settings)
    for term in () if settings.redshift_frame else reading.redshift.sources:
        if meaning(table, term.column).rest_frame not in ("", "cmb"):
            raise InputError(
                f"{table.path}: the redshift's formula has {table.label(term)}, which is not in the CMB's frame. Set "
                "redshift_frame to the frame of the formula's result."
            )
    return ""


def _describe(reading: Reading, columns: dict[str, Column], settings: CatalogSettings) -> str:
    """Which columns give the positions, in which frame and unit."""

    def listed(*keys: str) -> str:
        own = (column for key, column in columns.items() if key.partition(" ")[0] in keys)
        return ", ".join(f"column {column}" if isinstance(column, int) else column for column in own)

    axes = "B1950, converted to ICRS" if reading.axes == "B1950" else reading.axes
    length = reading.length_unit + ("" if reading.length_unit == "Mpc/h" else ", converted to Mpc/h")
    if "x" in columns:
        return f"positions: {listed('x', 'y', 'z')} ({length})"
    text = f"positions: {listed('lon', 'lat')} ({settings.angles}, {axes})"
    if key := reading.redshift_key:
        kind = f"{reading.redshift_kind} " if reading.redshift_kind in ("corrected", "true", "photometric") else ""
        text += (
            f"; {listed(key)} ({kind}{'redshift' if key == 'z' else 'cz in km/s'}, {_REST_FRAMES[reading.rest_frame]})"
        )
    return text + (f"; {listed('distance')} (comoving distance in {length})" if "distance" in columns else "")


def _tree(table: Table, text: Column, what: str = "weight") -> Node:
    """A column of this very name wins over the formula that the name may also be."""
    tree = Node("column", value=text)
    if isinstance(text, str) and not _has(table, text):
        try:
            tree = parse(text)
        except ValueError as error:
            if re.search(r"[*/+(`$]", text):
                raise InputError(
                    f"{table.path}: the {what} {text[:60]!r} is no column, nor a formula: {error}. "
                    f"The columns are: {table.listing() or f'1 to {table.width}'}."
                ) from None
    if not tree.columns() and (what != "weight" or (tree.kind == "number" and tree.value != 1)):
        raise InputError(f"{table.path}: the {what} {text!r} is a constant. Give a column's number without quotes.")
    return tree


def _add_weights(reading: Reading, weights: list[Column], key: str) -> None:
    table = reading.table
    trees = [_tree(table, weight) for weight in weights]
    reading.weights = [Formula(tree, table, key) for tree in trees]
    texts = [f"column {weight}" if isinstance(weight, int) else weight for weight in weights]
    reading.weight_text = " × ".join(f"({text})" if len(texts) > 1 and "+" in text else text for text in texts)
    factors = [(meaning(table, table.find(own).column), down) for tree in trees for own, down in _factors(tree)]
    # To divide by an FKP weight takes it out, and to divide by a density makes one.
    for own, divides in factors if reading.heeds_names else ():
        if own.role == "density" if divides else own.kind == "fkp" and (own, True) not in factors:
            raise InputError(
                f"{table.path}: {own.name!r} makes an FKP weight, with which the galaxies no longer follow their n(z). "
                f"The posterior already weights each voxel by its noise. Leave it out of {key}, {stated.TRUST}."
            )


def _factors(tree: Node, divides: bool = False) -> Iterator[tuple[Column, bool]]:
    """Each column of a formula, and whether the formula divides by it."""
    if tree.kind == "column":
        yield tree.columns()[0], divides
    for index, operand in enumerate(tree.operands):
        yield from _factors(operand, divides != (tree.kind == "/" and index == 1))


def _counterpart(column: Column, galaxies: Table | None, randoms: Table) -> Column:
    """A numbered column of the galaxies goes by its name, if the randoms have that name too."""
    if isinstance(column, int) and galaxies and 0 < column <= len(galaxies.names):
        name = galaxies.names[column - 1]
        return name if name and _has(randoms, name) else column
    return column


def _same_layout(galaxies: Table | None, randoms: Table) -> bool:
    """Whether a column's number can mean the same in both."""
    if galaxies is None or galaxies.width != randoms.width:
        return galaxies is None
    return not (galaxies.names and randoms.names) or str(galaxies.names).lower() == str(randoms.names).lower()


def _shared_weights(reading: Reading, galaxies: Table | None, weights: list[Column]) -> list[Column]:
    """The galaxies' weights if the randoms have all their columns, and none if they have none."""
    table = reading.table
    trees = [_tree(galaxies if galaxies and _has(galaxies, weight) else table, weight) for weight in weights]
    columns = [column for tree in trees for column in tree.columns()]
    missing = [column for column in columns if not _has(table, column)]
    cure = "Say which weights the randoms have in randoms_columns, which names all their columns"
    if missing and missing != columns:
        raise InputError(
            f"{table.path}: the galaxies' weight needs the column {missing[0]!r}, which these randoms lack, though "
            f"they have {next(column for column in columns if column not in missing)!r}. {cure}."
        )
    if not missing and any(isinstance(column, int) for column in columns) and not _same_layout(galaxies, table):
        reading.warnings.append(
            f"the randoms' weights are taken by the galaxies' column numbers, but the files differ in layout. {cure}"
        )
    if missing and (others := [each.name for each in named(table, "weight") if each.kind != "fkp"]):
        reading.warnings.append(
            f"the randoms lack the galaxies' weight {missing[0]!r}, and are unweighted, though they have "
            f"{', '.join(others)}. {cure}"
        )
    return [] if missing else weights


def _add_conditions(reading: Reading, galaxies: Table | None, settings: CatalogSettings) -> None:
    table = reading.table
    if settings.randoms_where:
        reading.conditions.append(Formula(parse(settings.randoms_where), table, "randoms_where"))
        return
    cure = 'Give the randoms their own filter in randoms_where, or "true" for none'
    skipped = []
    for condition in parse(settings.where).conditions() if settings.where else ():
        columns = condition.columns()
        missing = [column for column in columns if not _has(table, column)]
        if missing and missing != columns:
            raise InputError(f"{table.path}: where needs the column {missing[0]!r}, which these randoms lack. {cure}.")
        if not missing and any(isinstance(column, int) for column in columns) and not _same_layout(galaxies, table):
            raise InputError(
                f"{table.path}: where goes by column numbers, but the galaxies have other columns. {cure}."
            )
        skipped += missing
        if not missing:
            reading.conditions.append(Formula(condition, table, "where"))
    if skipped:
        reading.warnings.append(
            f"the randoms have no column {', '.join(map(str, dict.fromkeys(skipped)))}, so that part of where "
            f"applies to the galaxies alone. That is right only if it removes the same share everywhere. {cure}"
        )
