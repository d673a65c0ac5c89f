"""The byte-by-byte descriptions of the CDS: in a ReadMe beside a table, or above its rows, as the AAS journals have."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.fixed import RULE, DescribedTable, FixedTable, Span
from ares_hpc.text import read_lines

logger = logging.getLogger(__name__)

_README_NAMES = [stem + end for stem in ("ReadMe", "README", "readme", "Readme") for end in ("", ".txt", ".gz")]
_TITLE = re.compile(r"\s*+byte-(?:by|per)-byte description(?: of)?(?: files?)? ?:?(.*)", re.IGNORECASE)
_COLUMN = re.compile(
    r"\s*+(\d{1,7})(?:\s*+-\s*+(\d{1,7}))?\s++(\d{0,4})([AIFED])\d[\d.]*+\s++(\S++)\s++(\S++)(.*)", re.I
)
_BYTES = re.compile(r" {0,7}\d+\s*+(-\s*+\d+)?\s")
_NULL = re.compile(r"\s*+\*?\s*+(?:[\[\]][^\[\]]*+[\[\]])?\s*+\*?\?=(\S+)")


def open_cds(path: Path, head: list[str]) -> FixedTable | None:
    """The table, if its `head` or a ReadMe in its folder describes it."""
    if own := next(_descriptions(head), None):
        spans, end = _spans(path, head, own[0])
        rules = [index for index in range(end, len(head)) if RULE.fullmatch(head[index])]
        # Notes may follow the description, so the rows come after the last rule, unless that closes the file.
        for below in rules[:-3:-1]:
            if (table := FixedTable(path, head, below + 1, spans, "its description")).fits:
                return table
        raise InputError(
            f"{path}: no rows follow its byte-by-byte description at the stated bytes. If it is a ReadMe, give the "
            "table that it describes, and keep both in one folder. Otherwise download it again."
        )
    if (readme := _find_readme(path)) is None:
        return None
    source, lines, title = readme
    try:
        table = DescribedTable(path, head, 0, _spans(source, lines, title)[0], source.name)
    except InputError as error:
        logger.warning("%s is read without its description. %s", path, error)
        return None
    if not table.fits:
        logger.warning("%s: the rows are not at the bytes that %s states, so it is not used", path, source.name)
    return table if table.fits else None


def _find_readme(path: Path) -> tuple[Path, list[str], int] | None:
    """The file that describes `path`, its lines, and the index of the description's title."""
    name = path.name.lower().removesuffix(".gz")
    names = (name, re.sub(r"\.\d+$", "", name))  # Large tables come in parts: table.dat.00, table.dat.01
    for readme in filter(Path.is_file, map(path.with_name, _README_NAMES)):
        with suppress(InputError):  # It may be any file, and have nothing to do with the table.
            lines = read_lines(readme)
            for title, patterns in _descriptions(lines):
                if any(fnmatchcase(own, pattern) for own in names for pattern in patterns):
                    return readme, lines, title
    return None


def _descriptions(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The index of each description's title, and the files that it is for."""
    for index, line in enumerate(lines):
        if title := _TITLE.match(line):
            more = takewhile(lambda below: not RULE.fullmatch(below), lines[index + 1 : index + 5])
            names = re.findall(r"[^\s,;]+", " ".join([title[1], *more]).lower())
            yield index, [name.removesuffix(".gz") for name in names]


def _spans(path: Path, lines: list[str], title: int) -> tuple[list[Span], int]:
    """The columns of the description under `title`, and the index of the line that ends it."""
    spans: list[Span] = []
    index = title
    for index in range(title + 1, len(lines)):
        line = lines[index]
        if spans and RULE.fullmatch(line):
            break
        column = _COLUMN.match(line)
        if column and 0 < int(column[1]) <= int(column[2] or column[1]):
            spans += _columns(column)
        elif _BYTES.match(line):
            raise InputError(
                f"{path}, line {index + 1}: expected the bytes, format, unit and label of a column, as in "
                f"`6- 13 F8.4 deg RAdeg`, but found {line.strip()[:60]!r}."
            )
    if not spans:
        raise InputError(f"{path}, line {title + 1}: this byte-by-byte description lists no columns. Copy it again.")
    return spans, index


def _columns(line: re.Match[str]) -> list[Span]:
    """One column, or several for a format such as 3F6.2. A unit in square brackets is that of a logarithm."""
    first, last, repeat, letter, unit, label, explanation = line.groups()
    begin, count = int(first) - 1, int(repeat or 1) or 1
    size = (int(last or first) - begin) // count
    unit = "" if not unit.strip("-") else f"log {unit.strip('[]-')}".strip() if unit.startswith("[") else unit
    null = stated[1].strip('"') if (stated := _NULL.match(explanation)) else ""
    names = [label] if count == 1 else [f"{label}_{number + 1}" for number in range(count)]
    return [
        Span(name, begin + n * size, begin + (n + 1) * size, letter not in "Aa", unit, null, explanation.strip())
        for n, name in enumerate(names)
    ]
