"""VOTables. A scan in little memory finds the columns and enforces the limits, and astropy then reads the values."""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ares_hpc.config.limits import MAX_COLUMNS, MAX_LINE, MAX_NESTING, MAX_VOTABLE
from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import BLOCK_ROWS, Block, ColumnRef, Table, equinox_name
from ares_hpc.inputs.table.values import is_missing
from ares_hpc.text import read_pieces

logger = logging.getLogger(__name__)

ROOT = re.compile(r"<(\w{1,40}:)?VOTABLE[\s>]")
PIECE = 1 << 16
"""Characters scanned at a time. The root element starts in the first piece."""
_ROWS = ("TD", "TR")


class VOTable(Table):
    path: Path

    def __init__(self, path: Path, table: str | int | None) -> None:
        self.path = path
        scan = _Scan(path)
        self._size = scan.size
        tables = enumerate(scan.root.iter("TABLE"), 1)
        filled = {n: found for n, found in tables if {"FIELD", "DATA"} <= {child.tag for child in found}}
        if not filled:
            raise InputError(f"{path}: this VOTable has no table with rows. Run its query again.")
        chosen = [n for n, found in filled.items() if table in (None, n) or str(table).lower() == _name(found).lower()]
        if len(chosen) != 1:
            listing = ", ".join(f"{n} ({_name(found) or 'no name'})" for n, found in list(filled.items())[:20])
            raise InputError(f"{path}: the tables are {listing}. Choose one with table = ...")
        self._index, fields = chosen[0] - 1, filled[chosen[0]].findall("FIELD")
        self.width, self.names = len(fields), tuple(map(_name, fields))
        self.units = tuple(field.get("unit", "").strip("-") for field in fields)
        self.descriptions = tuple(field.findtext("DESCRIPTION", "") for field in fields)
        systems = {s.get("ID"): equinox_name(s.get("equinox"), s.get("system")) for s in scan.root.iter("COOSYS")}
        lone = "".join(systems.values()) if len(systems) == 1 else ""
        self.equinoxes = tuple(systems.get(field.get("ref"), lone) for field in fields)

    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        from astropy.io.votable import exceptions, parse

        content = io.BytesIO()
        content.writelines(_content(self.path))
        content.truncate(content.getbuffer()[self._size :].tobytes().index(b">") + self._size + 1)
        content.seek(0)
        wanted = sorted({source.column for source in sources})
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                document = parse(content, columns=wanted, table_number=self._index, verify="warn", filename="")
                rows = document.get_table_by_index(self._index).array
            except (ValueError, TypeError, IndexError, KeyError, exceptions.VOWarning) as error:
                raise self._damaged(error) from None
        # Astropy only warns of a word that is no number, and of a row that lacks a cell.
        for fault in (warning.message for warning in caught):
            word = re.search(r"literal for \w+ '(.*)'", str(fault))
            if isinstance(fault, exceptions.E21) or (word and not is_missing(word[1])):
                raise self._damaged(fault)
        fields = dict(zip(wanted, rows.dtype.names, strict=False))
        for start in range(0, len(rows), BLOCK_ROWS):
            yield {source: rows[fields[source.column]][start : start + BLOCK_ROWS] for source in sources}

    def _damaged(self, fault: object) -> InputError:
        place = re.match(r"[^:]*:(\d+):\d+: (?:\w+: )?(.*)", str(fault))
        problem = f", line {place[1]}: {place[2]}" if place else f": {fault}"
        return InputError(f"{self.path}{problem[:300]}. Correct the VOTable, or download it again.")


def _name(element: Element) -> str:
    return element.attrib.get("name") or element.attrib.get("ID", "")


class _Scan:
    """The `root` of a document without its rows, and its `size` in bytes up to the closing tag."""

    root: Element

    def __init__(self, path: Path) -> None:
        self._path, self._builder = path, TreeBuilder()
        self.size = self._depth = self._last_tag = self._fields = 0
        self._in_stream = False
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
        try:
            self._feed()
        except expat.ExpatError as error:
            if not self.size:
                problem = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
                raise self._error(f"{problem}. Download it again.") from None

    def _feed(self) -> None:
        fed = 0
        for piece in _content(self._path):
            self._parser.Parse(piece)
            fed += len(piece)
            # Binary rows are one long text, of which the parser holds nothing back.
            if fed - (self._parser.CurrentByteIndex if self._in_stream else self._last_tag) > MAX_LINE:
                raise self._error(f"over {MAX_LINE:,} characters, the limit, pass without a tag. Download it again.")
            if fed > MAX_VOTABLE:
                raise self._error(f"the VOTable passes {MAX_VOTABLE:,} bytes, the limit. Save it as FITS or Parquet.")
        self._parser.Parse(b"", True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._last_tag = self._parser.CurrentByteIndex
        if self._depth > MAX_NESTING:
            raise self._error(f"elements are nested more than {MAX_NESTING} deep, the limit. Save the table alone.")
        if tag not in _ROWS and tag.rpartition(":")[2] not in _ROWS:
            self._note(tag.rpartition(":")[2], attributes)

    def _note(self, tag: str, attributes: dict[str, str]) -> None:
        element, self._in_stream = self._builder.start(tag, attributes), tag == "STREAM"
        self._parser.CharacterDataHandler = self._builder.data if tag == "DESCRIPTION" else None
        self._fields = 0 if tag == "TABLE" else self._fields + (tag == "FIELD")
        if tag in ("FITS", "PARQUET") or (tag == "STREAM" and "href" in attributes):
            raise self._error("the rows are kept in another file or format, which is never fetched. Give that file.")
        if tag == "CSV":
            raise self._error(
                'this is VizieR\'s "XML + CSV" format. Download it as a VOTable, FITS or separated values.'
            )
        if self._fields > MAX_COLUMNS:
            raise self._error(f"the table has over {MAX_COLUMNS:,} columns, the limit. Keep those you need.")
        if tag == "INFO" and (_name(element), element.get("value")) == ("QUERY_STATUS", "OVERFLOW"):
            logger.warning("%s: the server cut this table at its limit of rows, so objects are missing", self._path)

    def _end(self, tag: str) -> None:
        self._depth -= 1
        self._last_tag, self._in_stream = self._parser.CurrentByteIndex, False
        if tag not in _ROWS and tag.rpartition(":")[2] not in _ROWS:
            self.root = self._builder.end(tag.rpartition(":")[2])
        if not self._depth:
            self.size = self._last_tag

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._path}, line {self._parser.CurrentLineNumber}: {problem}")


def _content(path: Path) -> Iterator[bytes]:
    """The document in UTF-8, with its prologue blanked: a title, an outdated encoding and any entities go with it."""
    pieces = read_pieces(path, PIECE)
    first = next(pieces)
    start = root.start() if (root := ROOT.search(first)) else 0
    top = '<?xml version="1.0" encoding="utf-8"?>' + "\n" * first.count("\n", 0, start) + first[start:]
    return (piece.encode() for piece in chain([top], pieces))
