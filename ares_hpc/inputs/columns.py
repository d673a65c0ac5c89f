"""Which columns of a table a catalogue reads, for its galaxies and for its randoms."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ares_hpc.config.catalog import CatalogSettings, Column
from ares_hpc.config.formula import Node, parse
from ares_hpc.errors import InputError
from ares_hpc.inputs import stated
from ares_hpc.inputs.formula import Formula
from ares_hpc.inputs.table.base import ColumnRef, Table

WEIGHT_NAME = re.compile(r"w(eight|gt|t)?(_.*)?|weight.*|.*_w(eight|gt)?|w(fkp|sys|comp|noz|cp|fc|tot).*")
DENSITY_NAME = re.compile("nz|nx|nbar")
"""Both in lower case."""

_MAGNITUDES = ("magnitude", "absolute_magnitude")
RADIAL = ("z", "cz", "distance")


@dataclass
class Reading:
    """How one table is read. `values` go by the keys of `Columns.given`, and `sign` is that of the latitude.

    The `weights` multiply, and a row must pass all `conditions`. `notes` and `warnings` are for the user.
    """

    table: Table
    values: dict[str, ColumnRef] = field(default_factory=dict)
    weights: list[Formula] = field(default_factory=list)
    conditions: list[Formula] = field(default_factory=list)
    length_unit: str = "Mpc/h"
    weight_text: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def sources(self) -> set[ColumnRef]:
        return set(self.values.values()).union(*(formula.sources for formula in self.weights + self.conditions))

    @property
    def weighting(self) -> str:
        return f"weighted by {self.weight_text}" if self.weight_text else "unweighted"

    @property
    def treatment(self) -> tuple[object, ...]:
        """What must be equal for the rows of two tables to be pooled."""
        return len(self.weights), len(self.conditions), self.values.keys() & _MAGNITUDES


def galaxy_reading(table: Table, settings: CatalogSettings) -> Reading:
    reading, columns = Reading(table), settings.columns.given()
    _add_values(reading, {key: column for key, column in columns.items() if not _is_weight(key)}, "columns", settings)
    _add_weights(reading, [column for key, column in columns.items() if _is_weight(key)], "columns.weight")
    if settings.where:
        reading.conditions.append(Formula(parse(settings.where), table, "where"))
    if reading.weight_text:
        reading.notes.append(f"weight: {reading.weight_text}")
    return reading


def random_reading(table: Table, galaxies: Table | None, settings: CatalogSettings, radial: bool) -> Reading:
    """The columns of the `galaxies`, unless `randoms_columns` says otherwise. Without `radial`, only directions count.

    Randoms often have no weights or magnitudes at all. To have only a part of a weight or of a condition is an error.
    """
    reading, own = Reading(table), settings.randoms_columns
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
    values = {key: table.find(column, f"{place}.{key}") for key, column in columns.items()}
    # A magnitude that no cut uses is left out, so that a missing one costs no galaxy.
    if not settings.absolute_magnitude_range:
        values.pop("absolute_magnitude", None)
    if not settings.magnitude_range and (not settings.absolute_magnitude_range or "absolute_magnitude" in values):
        values.pop("magnitude", None)
    if "lat 4" in values:
        values["sign"] = values.pop("lat 1")
    elif "lat 1" in values and settings.check_columns and (sign := stated.sign_column(table, values["lat 1"])):
        values["sign"] = sign
        reading.notes.append(f"the sign of the latitude is in {table.label(sign)}")
    if settings.check_columns and values.keys() >= {"lon", "lat"}:
        stated.check_frame(table, values["lon"], values["lat"], settings)
        if "1950" in stated.plain_name(table, values["lon"].column):
            reading.warnings.append(
                f"{table.label(values['lon'])} seems to be for the equinox 1950, but is read as ICRS, which puts "
                "objects up to 0.7° off. Give J2000 or Galactic columns"
            )
    if settings.check_columns and "x" not in values:
        for key in values.keys() & {"z", "cz"}:
            stated.check_redshift_unit(table, values[key])
    if lengths := [values[key] for key in (("x", "y", "z") if "x" in values else ("distance",)) if key in values]:
        reading.length_unit = stated.agreed_length_unit(table, lengths, settings)
        if reading.length_unit != "Mpc/h":
            reading.notes.append(f"lengths are converted from {reading.length_unit} to Mpc/h")
        if not settings.length_unit and not reading.length_unit.endswith("/h"):
            reading.warnings.append(
                f"the file gives lengths in {reading.length_unit}, so they are multiplied by cosmology.h. Confirm that "
                f'with length_unit = "{reading.length_unit}". If they are per h already, set check_columns = false'
            )
    as_text = ("lon", "lat", "sign") if settings.angles == "sexagesimal" else ()
    reading.values = {key: source._replace(as_text=key.startswith(as_text)) for key, source in values.items()}


def _tree(table: Table, weight: Column) -> Node:
    """A column of this very name wins over the formula that the name may also be."""
    if isinstance(weight, str) and not _has(table, weight):
        try:
            return parse(weight)
        except ValueError as error:
            if re.search(r"[*/+(`$]", weight):
                raise InputError(
                    f"{table.path}: the weight {weight[:60]!r} is no column, nor a formula: {error}. "
                    f"The columns are: {table.listing() or f'1 to {table.width}'}."
                ) from None
    return Node("column", value=weight)


def _add_weights(reading: Reading, weights: list[Column], key: str) -> None:
    table = reading.table
    trees = [_tree(table, weight) for weight in weights]
    for weight, tree in zip(weights, trees, strict=True):
        if tree.kind == "number" and tree.value != 1:
            raise InputError(
                f"{table.path}: the weight {weight!r} is a constant. Give a column's number without quotes."
            )
    reading.weights = [Formula(tree, table, key) for tree in trees]
    texts = [f"column {weight}" if isinstance(weight, int) else weight for weight in weights]
    reading.weight_text = " × ".join(f"({text})" if len(texts) > 1 and "+" in text else text for text in texts)
    for source, divides in dict.fromkeys((table.find(own), down) for tree in trees for own, down in _factors(tree)):
        name = stated.plain_name(table, source.column)
        # To divide by an FKP weight takes it out, and to divide by a density makes one.
        if DENSITY_NAME.fullmatch(name) if divides else "fkp" in name:
            reading.warnings.append(
                f"{table.label(source)} makes what looks like an FKP weight. Leave it out: the posterior weights each "
                "voxel by its noise, so it gains nothing, and the weighted galaxies no longer follow their n(z)"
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
    if missing:
        names = (stated.plain_name(table, column) for column in range(table.width))
        if others := [
            table.names[n] for n, name in enumerate(names) if WEIGHT_NAME.fullmatch(name) and "fkp" not in name
        ]:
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
