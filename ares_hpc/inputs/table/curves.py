"""Small tables of functions, such as P(k) and K(z)."""

from collections.abc import Mapping, Sequence

import numpy as np

from ares_hpc.config.catalog import Column
from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import ColumnRef, Table


def read_curve(
    table: Table,
    names: Mapping[str, Sequence[str]],
    cure: str,
    columns: Sequence[Column] | None = None,
    positive: bool = False,
    min_rows: int = 2,
) -> list[np.ndarray]:
    """The columns for the keys of `names`, sorted by the first, which must not repeat.

    Unless `columns` are given, they go by the usual `names`, or by position if the table has no others. Anything else
    is refused with the `cure`, since wrong columns give plausible nonsense. With `positive`, a row at 0 is left out.
    """
    values = table.read(dict(zip(names, columns or _choose(table, names, cure), strict=True)))
    argument = next(iter(names))
    rows = np.argsort(values[argument], kind="stable")
    if positive:
        rows = rows[values[argument][rows] != 0]
        for key, column in values.items():
            if (bad := rows[column[rows] <= 0]).size:
                problem = f"{key} is {column[bad.min()]:g}, but must be positive (and not a logarithm)"
                raise InputError(f"{table.path}, {table.place(bad.min())}: {problem}. Correct or remove the row.")
    if (repeats := rows[1:][np.diff(values[argument][rows]) == 0]).size:
        problem = f"{argument} = {values[argument][repeats.min()]:g} appears again"
        raise InputError(f"{table.path}, {table.place(repeats.min())}: {problem}. Give one row for each {argument}.")
    if len(rows) < min_rows:
        raise InputError(f"{table.path}: {len(rows)} usable rows are too few. Give at least {min_rows}.")
    return [column[rows] for column in values.values()]


def _choose(table: Table, names: Mapping[str, Sequence[str]], cure: str) -> list[Column]:
    named = [next((name for name in usual if table.has(name)), None) for usual in names.values()]
    if all(named):
        return [name for name in named if name]
    if table.width != len(names):
        first = ColumnRef(0, as_text=True)
        if table.numbered and (rows := len(next(table.blocks([first]))[first])) <= len(names) + 2 < table.width:
            cure = f"It has only {rows} rows: if each holds one quantity, transpose it to have them as columns. {cure}"
        listing = f" ({table.listing()})" if table.names else ""
        raise InputError(
            f"{table.path}: cannot tell {' and '.join(names)} among {table.width} columns{listing}. {cure}"
        )
    taken = [table.find(name).column + 1 for name in named if name]
    rest = (number for number in range(1, table.width + 1) if number not in taken)
    return [name or next(rest) for name in named]
