"""IPAC tables: up to four lines of names, types, units and nulls between bars, which also bound the fields below."""

import re
from itertools import islice, takewhile
from pathlib import Path

from ares_hpc.inputs.table.dialect import is_blank, is_value
from ares_hpc.inputs.table.fixed import FixedTable, Span
from ares_hpc.inputs.table.units import as_units


def open_ipac(path: Path, head: list[str]) -> FixedTable | None:
    """The table, if its `head` has such a header with rows aligned under it."""
    first = next((index for index, line in enumerate(head) if line.startswith("|")), len(head))
    live = list(islice((line for line in head[first:] if not is_blank(line) or line.startswith("|")), 200))
    header = list(takewhile(lambda line: line.startswith("|"), live))
    rows = live[len(header) :]
    if not 1 <= len(header) <= 4 or not rows or header[0].count("|") < 3:
        return None
    fields = list(re.finditer(r"[^|]+(?=\|)", header[0]))
    names, _, units, nulls = (
        [line[field.start() : field.end()] for field in fields] for line in [*header, "", "", ""][:4]
    )
    spans = []
    for field, name, unit, null in zip(fields, names, as_units(units), nulls, strict=True):
        numeric = any(is_value(row[field.start() : field.end()].strip()) for row in rows[:20])
        spans.append(Span(name.strip(" -"), field.start(), field.end(), numeric, unit.strip(" -"), null.strip()))
    table = FixedTable(path, head, first, spans, "its header")
    return table if table.fits else None
