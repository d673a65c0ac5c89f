"""Selections read from files: a table in distance or redshift, and the selection file of ares3."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.in_memory import Source
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.config.schema import listed
from ares_hpc.config.sky import SelectionColumns
from ares_hpc.errors import InputError
from ares_hpc.inputs.meanings import length_unit
from ares_hpc.inputs.selection.curve import Selection
from ares_hpc.inputs.stated import in_mpc_per_h, plain_name
from ares_hpc.inputs.table import Table, open_table
from ares_hpc.text import parse_number, read_lines

if TYPE_CHECKING:
    from ares_hpc.theory.cosmology import Cosmology

log = logging.getLogger(__name__)

_AXIS_NAMES = {"z": "z", "redshift": "z", "zmid": "z", "r": "r", "distance": "r"}
_VALUE_NAMES = ("selection", "value", "completeness")


def is_catalogue(catalog: CatalogSettings) -> bool:
    """Whether the selection's table lists galaxies or randoms, each with its density, rather than shells."""
    files = listed(catalog.selection.file)
    if len(files) > 1 or files[0] in (*catalog.files, *listed(catalog.mask.randoms)):
        return True
    table, columns = open_table(files[0]), catalog.randoms_columns or catalog.columns
    return all(isinstance(angle, str) and table.has(angle) for angle in (columns.lon, columns.lat))


def table_selection(path: Source, columns: SelectionColumns, counts: bool, cosmology: "Cosmology") -> Selection:
    """A table's values as they are or, if they are `counts` per unit of its axis, their density with a peak of 1."""
    table = open_table(path)
    axis, wanted = _columns(path, table, columns)
    read = table.read(wanted)
    x, values = read[axis], read["value"]
    source = table.find(wanted[axis])
    if axis == "r" and (unit := length_unit(table.unit(source))) not in (None, "Mpc/h"):
        log.warning("%s: %s is converted from %s to Mpc/h, as its header asks", path, table.label(source), unit)
        x = x * in_mpc_per_h(unit, cosmology.settings.h)
    _check_table(path, table, axis, x, values)
    if x[0] > x[-1]:
        x, values = x[::-1], values[::-1]
    r = cosmology.distance(x) if axis == "z" else x
    if counts:
        values = _density(r, values, 1 / cosmology.hubble(x) if axis == "z" else np.ones_like(r))
    return _selection(path, r, values, f"column {wanted['value']} of {path.name}")


def ares3_selection(path: Path) -> Selection:
    """A line `rmin dr n`, then the n values at `rmin + i dr`."""
    rows = [(number, row) for number, line in enumerate(read_lines(path), 1) if (row := _numbers(path, number, line))]
    if not rows:
        raise InputError(f"{path} is empty: it needs a line `rmin dr n`, then n values")
    number, head = rows[0]
    if len(head) != 3 or head[0] < 0 or head[1] <= 0 or head[2] < 2 or head[2] % 1:
        raise InputError(f'{path}, line {number}: expected `rmin dr n`. For a file of columns, use kind = "table"')
    values = np.array([value for _, row in rows[1:] for value in row])
    if len(values) != head[2]:
        raise InputError(f"{path}, line {number}: {head[2]:.0f} values are announced, but {len(values)} follow")
    for number, row in rows[1:]:
        if min(row) < 0:
            raise InputError(f"{path}, line {number}: the selection is {min(row):g}, but it cannot be negative")
    return _selection(path, head[0] + head[1] * np.arange(len(values)), values, path.name)


def _numbers(path: Source, number: int, line: str) -> list[float]:
    text = line.partition("#")[0]
    try:
        row = [parse_number(word) for word in text.replace(";", " ").split()]
    except ValueError:
        row = [np.nan]
    if not np.isfinite(row).all():
        raise InputError(
            f"{path}, line {number}: expected numbers with decimal points between spaces, found {text.strip()[:80]!r}. "
            "Start a comment with #"
        )
    return row


def _selection(path: Source, r: np.ndarray, values: np.ndarray, source: str) -> Selection:
    if not values.max() > 0:
        raise InputError(f"{path}: the selection is zero at every distance")
    return Selection.tabulated(source, r, values)


def _columns(path: Source, table: Table, columns: SelectionColumns) -> tuple[str, dict[str, int | str]]:
    """The axis, "r" or "z", and the columns to read. Only plain names, or a table of two columns, need no `columns`."""
    axis, column = ("z", columns.z) if columns.z is not None else ("r", columns.r)
    if column is not None and columns.value is not None:
        return axis, {axis: column, "value": columns.value}
    words = {number: plain_name(table, number - 1) for number in range(1, table.width + 1)}
    words = {number: word for number, word in words.items() if word or not table.names}
    axes = [
        n for n, word in words.items() if (str(column).lower() in (str(n), word) if column else word in _AXIS_NAMES)
    ]
    values = [n for n, word in words.items() if n not in axes and (len(words) == 2 or word in _VALUE_NAMES)]
    if len(axes) == len(values) == 1 and columns.value is None:
        axis = axis if column else _AXIS_NAMES[words[axes[0]]]
        return axis, {axis: axes[0], "value": values[0]}
    names = f" ({', '.join(table.names)})" if table.names else ""
    raise InputError(
        f"{path} has {table.width} columns{names}. Say in the selection which hold the redshift and the density, by "
        "name or number: columns = { z = ..., value = ... }. For distances in Mpc/h, write r in place of z"
    )


def _check_table(path: Source, table: Table, axis: str, x: np.ndarray, values: np.ndarray) -> None:
    if len(x) < 2:
        raise InputError(f"{path}: a selection table needs at least two rows")
    out_of_order = np.append(False, np.diff(x) * np.sign(x[-1] - x[0]) <= 0)
    for bad, problem in (
        (x < 0, f"{axis} is negative"),
        (out_of_order, f"{axis} is repeated or out of order: sort the table, and check `columns`"),
        (values < 0, "the selection is negative: check `columns`"),
    ):
        if bad.any():
            raise InputError(f"{path}, {table.place(int(bad.argmax()))}: {problem}")
    if (x.max() > MAX_REDSHIFT) == (axis == "z"):
        meant, key = ("distances", "r") if axis == "z" else ("redshifts", "z")
        raise InputError(f"{path}: {axis} runs up to {x.max():g}, which looks like {meant}: name that column {key}")
    if (
        len(x) > 3
        and np.abs(values - x).max() <= 1.01 * np.abs(np.diff(x)).max()
        and np.corrcoef(x, values)[0, 1] > 0.99
    ):
        raise InputError(f"{path}: the value column follows {axis}, as bin edges do: name the column of densities")


def _density(r: np.ndarray, counts: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """From counts per unit of x, where dr/dx ∝ `stretch`. A row at r = 0 has no volume, and takes its neighbour's."""
    start = int(r[0] == 0)
    density = np.pad(counts[start:] / (r * r * stretch)[start:], (start, 0), "edge")
    return density / (density.max() or 1)
