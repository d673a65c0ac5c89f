"""Tables with fields at fixed places: those of the CDS, the AAS journals and IPAC.

Astropy reads the description of the columns and splits the rows, which it is given a block at a time.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import Block, ColumnRef
from ares_hpc.inputs.table.dialect import SAMPLE_ROWS, is_blank, is_marked, is_value
from ares_hpc.inputs.table.lines import LineTable
from ares_hpc.inputs.table.values import is_missing
from ares_hpc.text import parse_number, read_lines

logger = logging.getLogger(__name__)

_RULE = re.compile(r"\s*+[-=]{10,}+[\s,;]*+")
_TITLE = re.compile(r"\s*+byte-(?:by|per)-byte description(?: of)?(?: files?)? ?:?(.*)", re.IGNORECASE)
_README_NAMES = [stem + end for stem in ("ReadMe", "README", "readme", "Readme") for end in ("", ".txt", ".gz")]
_BEFORE_NULL = re.compile(r"(?<=\s)\*?([\[\]][^\s\[\]]*+[\[\]] ?)?\*?(?=\?=)")  # A note's star would hide the null.
_NUMERIC = re.compile(r"\d*(?!da)[ifedlr]", re.IGNORECASE)  # The formats of the CDS, and the types of IPAC
_BEFORE, _AFTER = frozenset("0123456789.-"), frozenset("0123456789.")


class FixedTable(LineTable):
    """`reader` is astropy's, and has read the header. The rows are sought in `head` from the index `below` on."""

    def __init__(self, path: Path, head: list[str], below: int, reader: Any, described: str) -> None:
        self.path, self._splitter, self._described = path, reader.data.splitter, described
        self._columns = columns = reader.header.cols
        self._nulls = [(name, null.strip('"')) for null, _, *names in reader.data.fill_values for name in names]
        self.width, self.names = len(columns), tuple(column.name for column in columns)
        self.check_width()
        units = (str(getattr(column, "unit", None) or "").replace(" / ", "/").strip(" -") for column in columns)
        self.units = tuple(re.sub(r"^dex\((.*)\)", r"log \1", unit) for unit in units)
        self.descriptions = tuple(getattr(column, "description", "") for column in columns)
        live = list(islice((n for n in range(below, len(head)) if self._is_live(head[n])), SAMPLE_ROWS))
        fields = zip(*self._split([head[n] for n in live], columns), strict=True)
        self._numeric = [
            column
            for column, words in zip(columns, fields, strict=False)
            if (_NUMERIC.match(column.raw_type) if hasattr(column, "raw_type") else any(map(is_value, words)))
        ]
        self.start = next((n for n in live if self._is_row(head[n])), len(head))
        self.comments = tuple(line for line in head[: self.start] if line.strip())
        self._sample = [head[n] for n in live if n >= self.start]
        aligned = [row for row in self._sample if not any(self._spills([row], column) for column in self._numeric)]
        self.is_aligned = bool(self._numeric) and 2 * sum(map(self._is_row, aligned)) > len(self._sample)

    def _split(self, rows: list[str], columns: list[Any]) -> Iterator[list[str]]:
        self._splitter.cols = columns
        return self._splitter(rows)

    def _is_live(self, line: str) -> bool:
        return (not is_blank(line) or is_marked(line)) and not _RULE.fullmatch(line) and line[0] != "|"

    def _is_row(self, line: str) -> bool:
        """A damaged row counts, so that it is reported and not skipped as a title."""
        if is_marked(line) and any(c.start == 0 or self._spills([line], c) for c in self._numeric):
            return False
        words = [word for word in next(self._split([line], self._numeric)) if not is_missing(word)]
        values = sum(map(is_value, words))
        return values >= min(2, len(self._numeric)) and 2 * values > len(words)

    def _rows_among(self, lines: list[str]) -> list[int]:
        return [
            n for n, line in enumerate(lines) if self._is_live(line) and (not is_marked(line) or self._is_row(line))
        ]

    def _parse(self, rows: list[str], sources: list[ColumnRef], start: int) -> Block:
        block, columns = {}, [self._columns[source.column] for source in sources]
        fields = np.array(list(self._split(rows, columns)), dtype=object).T
        for source, column, words in zip(sources, columns, fields, strict=True):
            if column in self._numeric and (spills := self._spills(rows, column)):
                raise InputError(
                    f"{self.path}, {self.place(start + spills[0])}: {self.label(source)} runs out of the characters "
                    f"{column.start + 1} to {column.end} that {self._described} gives it. Align the row with the rest."
                )
            nulls = {_meaning(null) for name, null in self._nulls if name == column.name and null}
            block[source] = np.where([_meaning(word) in nulls for word in words], "", words) if nulls else words
        return block

    def _spills(self, rows: list[str], column: Any) -> list[int]:
        """The rows in which a number goes on into the gap beside its field, and so would be read in part."""
        before = () if column.start in (0, *(other.end for other in self._columns)) else _BEFORE
        after = () if column.end in (other.start for other in self._columns) else _AFTER
        left, right = slice(column.start - 1, column.start), slice(column.end, column.end + 1)
        return [index for index, row in enumerate(rows) if row[left] in before or row[right] in after]

    def _find_number(self, number: int, key: str) -> ColumnRef:
        """Refuse a number that means another column to someone who counts the fields between spaces."""
        source, spaced = super()._find_number(number, key), [row.split() for row in self._sample]
        counts, own = set(map(len, spaced)), list(self._split(self._sample, [self._columns[source.column]]))
        if len(counts) == 1 and number <= min(counts) != self.width and own != [[row[number - 1]] for row in spaced]:
            raise InputError(
                f"{self.path}: column {number} of {self._described}, {self.names[source.column]!r}, is not field "
                f"{number} between spaces. Give {key} by its label: {self.listing()}."
            )
        return source


def open_fixed(path: Path, head: list[str]) -> FixedTable | None:
    """The table, if its `head` or a ReadMe in its folder describes it."""
    for title, _ in _descriptions(head):
        # Notes may follow the description, so the rows come after the last rule, unless that closes the file.
        for rule in [n for n in range(title, len(head)) if _RULE.fullmatch(head[n])][:-3:-1]:
            if (table := _open(path, head, rule + 1, "Cds", _cds_header(head[title:]), "its description")) is not None:
                return table
        raise InputError(
            f"{path}: no rows follow its byte-by-byte description at the stated bytes. If it is a ReadMe, give the "
            "table that it describes, and keep both in one folder. Otherwise download it again."
        )
    name = path.name.lower().removesuffix(".gz")
    names = (name, re.sub(r"\.\d+$", "", name))  # Large tables come in parts: table.dat.00, table.dat.01
    for readme in filter(Path.is_file, map(path.with_name, _README_NAMES)):
        lines = []
        with suppress(InputError):  # It may be any file, and have nothing to do with the table.
            lines = read_lines(readme)
        for title, patterns in _descriptions(lines):
            if any(fnmatchcase(own, pattern) for own in names for pattern in patterns):
                if (table := _open(path, head, 0, "Cds", _cds_header(lines[title:]), readme.name)) is not None:
                    return table
                logger.warning("%s: the rows are not at the bytes that %s states, so it is not used", path, readme.name)
    bars = [n for n, line in enumerate(head) if line.startswith("|")]
    header = list(takewhile(lambda line: line.startswith("|"), filter(str.strip, head[bars[0] :]))) if bars else []
    return _open(path, head, bars[0], "Ipac", header, "its header") if 1 <= len(header) <= 4 else None


def _open(path: Path, head: list[str], below: int, form: str, header: list[str], described: str) -> FixedTable | None:
    from astropy.io import ascii

    reader = getattr(ascii, form)()
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.header.get_cols(header)
    except (ValueError, IndexError):
        return None
    if form == "Cds":  # An explanation's next line can look like a column.
        reader.header.cols = [c for c in reader.header.cols if re.match(r"\d*[AIFED]\d", c.raw_type, re.IGNORECASE)]
    table = FixedTable(path, head, below, reader, described)
    return table if table.is_aligned else None


def _descriptions(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The index of each description's title, and the files that it is for."""
    for index, line in enumerate(lines):
        if title := _TITLE.match(line):
            more = takewhile(lambda below: not _RULE.fullmatch(below), lines[index + 1 : index + 5])
            names = re.findall(r"[^\s,;]+", " ".join([title[1], *more]).lower())
            yield index, [name.removesuffix(".gz") for name in names]


def _cds_header(lines: list[str]) -> list[str]:
    """The columns that follow a title, under the four lines that astropy expects above them."""
    first = next((n for n, line in enumerate(lines) if re.match(r"\s*+\d[-\d\s]*\s\d*[AIFED]\d", line)), len(lines))
    columns = takewhile(lambda line: not _RULE.fullmatch(line), filter(str.strip, lines[first:]))
    return ["Byte-by-byte Description", "", "", "", *(_BEFORE_NULL.sub("", line) for line in columns)]


def _meaning(word: str) -> float | str:
    """A null of -9.9 may be written -9.90."""
    try:
        return parse_number(word)
    except ValueError:
        return word
