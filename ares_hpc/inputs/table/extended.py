"""A table of any format, written again as CSV with more columns."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import ColumnRef, Table
from ares_hpc.inputs.table.delimited import TextTable

log = logging.getLogger(__name__)

_SIGNED_DATA = re.compile(r"[-+]+|[-+](inf|infinity|nan|[\d\s.,:°'′\"″hdms]*([eEdD][-+]?\d+)?)", re.IGNORECASE)
_NEEDS_QUOTES = re.compile(r'[,";#\t\r\n]')
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")


def write_extended(table: Table, path: Path, added: Mapping[str, np.ndarray]) -> None:
    """The table's own values are copied as text. A column of vectors becomes one column for each component."""
    sources = _sources(table)
    names = [_name(table, source) for source in sources]
    for place, name in enumerate(names):
        if name.lower() in added:
            while names[place].lower() in {*added, *map(str.lower, names[:place] + names[place + 1 :])}:
                names[place] += "_input"
            log.warning("%s has a column %r already, which is kept as %r", table.path, name, names[place])
    commas, start = isinstance(table, TextTable) and table.dialect.decimal_comma, 0
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_cell, [*names, *added])) + "\n")
        for block in table.blocks(sources):
            columns = [block[source].tolist() for source in sources]
            if commas:
                columns = [[_with_point(word) for word in column] for column in columns]
            columns, stop = [list(map(_cell, column)) for column in columns], start + len(columns[0])
            columns += [[f"{value:.7g}" for value in values[start:stop].tolist()] for values in added.values()]
            if len(columns[-1]) != len(columns[0]):
                raise InputError(f"{table.path} changed while it was read: give the command again")
            file.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))
            start = stop


def _sources(table: Table) -> list[ColumnRef]:
    whole = [ColumnRef(column, as_text=True) for column in range(table.width)]
    first = next(table._raw_blocks(whole, slice(0, None)))
    sizes = {source: int(np.prod(np.shape(first[source])[1:])) for source in whole}
    return [
        source._replace(component=None if size == 1 else component)
        for source, size in sizes.items()
        for component in range(size)
    ]


def _name(table: Table, source: ColumnRef) -> str:
    name = (table.names[source.column] if table.names else "") or f"column{source.column + 1}"
    return name if source.component is None else f"{name}[{source.component + 1}]"


def _with_point(word: str) -> str:
    return word.replace(",", ".") if _DECIMAL_COMMA.fullmatch(word) else word


def _cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula. Signed numbers and angles need none."""
    if text.startswith(("=", "@", "+", "-")) and not _SIGNED_DATA.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
