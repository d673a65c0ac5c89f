"""Working out from the top of a text table how it is laid out: separator, decimal mark, header and first row."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from ares_hpc.inputs.table.units import are_common_units, are_units_of, as_units, is_rule, yaml_units
from ares_hpc.inputs.table.values import SPREADSHEET_ERRORS, is_missing

CELL_LINES = 50
"""The most lines that a quoted field may span."""
SAMPLE_ROWS = 200
"""The rows from which a layout is judged."""

_COMMENT_MARKS = ("#", "%", "!", "//", "\\", "```")
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_ANGLE = re.compile(r"[-+]?\d+[:hd° ] ?\d[\d.,:ms'\"′″ ]*")
_SPACED_ANGLE = re.compile(r"[-+]?\d+ \d\d \d\d(\.\d*)?")
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eEdD][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"\s#(?!\d)")
_MARKED = re.compile(r"\s*+[#%!]++[^\s#%!]")
_PROSE = re.compile(r"an|the|of|in|by|from|and|is|are|for|with|to|on|at|all|as|not|only|this|these")
_COLUMN_NAME = re.compile(r"_?(ra|de|c?z|redshift|g?lon|g?lat|dist|mag|weight).*|id|name|[lbrxykp]|.*[_(\[].*")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


@dataclass(frozen=True)
class Dialect:
    """`separator` is None for runs of white space. `start` is the index of the first line of data."""

    separator: str | None
    decimal_comma: bool
    start: int
    width: int
    numeric: tuple[int, ...]
    header: str = ""
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()

    def is_row(self, line: str) -> bool:
        """A line such as `#2,100,0` is a row if the first column holds names and the line has every field."""
        if not is_marked(line):
            return not is_blank(line)
        if 0 in self.numeric or not self.numeric or len(fields := split(line, self.separator)) != self.width:
            return False
        numbers_columns = fields[1:] == [str(number) for number in range(2, self.width + 1)]
        numbers = [fields[column] for column in self.numeric if not is_missing(fields[column])]
        return bool(numbers) and all(map(is_value, numbers)) and not numbers_columns


def find_dialect(lines: list[str]) -> Dialect | None:
    """The dialect of a table that starts with these lines, or None if they hold no row of numbers."""
    sample = list(islice((line for line in lines if not is_blank(line) and _has_numbers(line)), SAMPLE_ROWS))
    sample = sample or list(islice((line for line in lines if is_marked(line) and _has_numbers(line)), SAMPLE_ROWS))
    if not sample:
        return None
    separator = _separator(sample, lines)
    rows = [split(line, separator) for line in sample]
    width = _commonest([len(row) for row in rows])
    rows = [row for row in rows if len(row) == width]
    numeric = [column for column in range(width) if 2 * sum(is_value(row[column]) for row in rows) > len(rows)]
    decimal_comma = _has_decimal_commas([row[column] for row in rows for column in numeric])
    dialect = Dialect(separator, decimal_comma, 0, width, tuple(numeric))
    starts = (
        n for n, line in enumerate(lines) if dialect.is_row(line) and _is_data(split(line, separator), numeric, width)
    )
    if (start := next(starts, None)) is None:
        return None
    header, names, units = _header(lines[:start], separator, width)
    return replace(dialect, start=start, header=header, names=names, units=units)


def is_marked(line: str) -> bool:
    """Whether a line starts with #, % or ! and no space follows, as an object's name may."""
    return bool(_MARKED.match(line)) and is_blank(line)


def is_blank(line: str) -> bool:
    """Whether a line is a comment, or has nothing but separators."""
    text = line.lstrip()
    return not text.strip(' \t,;|"') or (text.startswith(_COMMENT_MARKS) and not text.startswith(SPREADSHEET_ERRORS))


def split(line: str, separator: str | None) -> list[str]:
    """The fields of a line, without quotes, padding or a closing comment."""
    if separator is None:
        if '"' not in line:
            return line.partition(" #")[0].partition("\t#")[0].split()
        return [quoted or bare for quoted, bare in _WORD.findall(_without_comment(line, '"'))]
    line = _without_comment(line, '"' + separator) if "#" in line else line
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        fields = None
    return [field.strip() for field in fields or line.split(separator)]


def join_cells(lines: list[str], separator: str | None) -> list[str]:
    """The lines, with spaces for the line breaks in quoted fields. Blank lines keep the others' numbers."""
    if separator is None or '"' not in "".join(lines):
        return lines
    lines = lines.copy()
    for row in [n for n, line in enumerate(lines) if '"' in line]:
        if lines[row].count('"') % 2 and not lines[row].lstrip().startswith(_COMMENT_MARKS):
            reader = csv.reader(lines[row : row + CELL_LINES], delimiter=separator, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                next(reader)
                span = slice(row, row + reader.line_num)
                lines[span] = [" ".join(lines[span]), *[""] * (reader.line_num - 1)]
    return lines


def is_value(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or _ANGLE.fullmatch(word))


def _without_comment(line: str, marks: str) -> str:
    """A closing comment starts with white space and #, after the last of these marks."""
    comment = _COMMENT.search(line, max(0, *map(line.rfind, marks)))
    return line[: comment.start()] if comment else line


def _has_numbers(line: str) -> bool:
    """Whether a line may be data rather than prose. This only chooses the lines that vote on the dialect."""
    words = [word for word in re.split(r'[\s,;|"]+', line[:10_000]) if word]
    return sum(map(is_value, words)) >= min(2, len(words))


def _commonest(counts: list[int]) -> int:
    """Ties go to the later lines, since titles come first."""
    return Counter(reversed(counts)).most_common(1)[0][0]


def _separator(sample: list[str], lines: list[str]) -> str | None:
    for separator in (";", "|", "\t", ","):
        if _commonest([len(split(line, separator)) for line in sample]) == 1:
            continue
        if separator == "\t" and _tabs_only_align(sample, lines):
            return None
        if separator == "," and _commas_are_in_numbers(sample):
            return None
        return separator
    return None


def _tabs_only_align(sample: list[str], lines: list[str]) -> bool:
    """Whether tabs are mere white space, rather than separators of fields that may be empty or hold spaces."""
    by_tabs, by_spaces = ([split(line, separator) for line in sample] for separator in ("\t", None))
    regular = [max(Counter(map(len, rows)).values()) for rows in (by_tabs, by_spaces)]
    if regular[0] != regular[1]:
        return regular[0] < regular[1]
    fields, words = by_tabs[-1], by_spaces[-1]
    above = [split(line, "\t") for line in lines[: lines.index(sample[0])]]
    if any(len(row) == len(fields) and all(row[1:]) and " " not in "".join(row) for row in above):
        return False
    indented = not any(row[0] for row in by_tabs)
    spaced = any(" " in field and not _SPACED_ANGLE.fullmatch(field) for field in fields)
    return indented or (spaced and all(map(is_value, words)))


def _commas_are_in_numbers(sample: list[str]) -> bool:
    rows = [split(line, None) for line in sample[len(sample) // 2 :]]
    return all(len(row) > 1 and all(_COMMA_NUMBER.fullmatch(word) for word in row if "," in word) for row in rows)


def _has_decimal_commas(words: list[str]) -> bool:
    """True if no number has a point, and some comma cannot be a thousands separator."""
    commas = (word for word in words if _COMMA_NUMBER.fullmatch(word) and not _THOUSANDS.fullmatch(word))
    return any(commas) and not any("." in word for word in words)


def _is_data(fields: list[str], numeric: list[int], width: int) -> bool:
    """Whether a line is the first row. A damaged row counts, so that it is reported and not skipped as a title."""
    if len(fields) == 1 and width > 1:
        return False
    values = list(filter(is_value, fields))
    if any("." in word or "," in word for word in values) and 2 * len(values) >= max(len(fields), len(numeric)):
        return True
    own = [fields[column] for column in numeric if column < len(fields) and not is_missing(fields[column])]
    damaged = any(map(is_value, own[:1])) and len(fields) == width and all(re.search(r"\d", word) for word in own)
    return damaged or 2 * sum(map(is_value, own)) > len(own)


def _header(above: list[str], separator: str | None, width: int) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """The header line, the names and the units. The nearest plain line wins, or the likeliest comment."""
    titles: list[tuple[str, tuple[str, ...]]] = []
    units: tuple[str, ...] = ()
    for line in above:
        fields = _header_fields(line, separator, width)
        if not fields and separator and titles and len(lone := split(line, separator)) == width:
            units = as_units(lone) if not is_rule(lone) and are_units_of(lone, titles[-1][1]) else units
        if is_rule(fields) or all(is_value(field) or not field for field in fields):
            continue
        if are_common_units(fields) or (titles and are_units_of(fields, titles[-1][1])):
            units = as_units(fields)
        elif 2 * sum(field.startswith("--") for field in fields) <= width:
            titles.append((line, fields))
    if not titles:
        return "", (), units
    plain = [title for title in titles if not is_blank(title[0]) and _likeness(title[1]) >= 0]
    line, names = plain[-1] if plain else max(reversed(titles), key=lambda title: _likeness(title[1]))
    units = yaml_units("\n".join(comment[2:] for comment in above if not is_blank(comment[2:])), names) or units
    return line, names, units


def _likeness(fields: tuple[str, ...]) -> int:
    """How much more these words are like the names of columns than like a sentence."""
    return sum(bool(_COLUMN_NAME.fullmatch(word.lower())) - 2 * bool(_PROSE.fullmatch(word)) for word in fields)


def _header_fields(line: str, separator: str | None, width: int) -> tuple[str, ...]:
    """A line as one name for each column, or nothing if it has another number of them."""
    text = re.sub(r"^[#%!/\\ ]+", "", line)
    if re.match(r"\s*1:", text):  # CLASS writes "1:k (h/Mpc)   2:P (Mpc/h)^3".
        attempts = [[field.strip() for field in re.split(r"(?:^|\s)\d+:", text)[1:]]]
    else:
        words = split(text, None)
        with_units = split(re.sub(r"(?<=[^\s)\]])\s+(?=[(\[])", "", text), None)
        others = [split(text.strip("| "), mark) for mark in ",;|" if mark in text]
        attempts = [split(text, separator)] * (separator is not None) + [*others, with_units, words]
    for fields in attempts:
        filled = len(fields) - next((n for n, field in enumerate(reversed(fields)) if field), len(fields))
        short_by_closing_separator = separator is not None and fields is attempts[0] and 1 < filled == width - 1
        if (filled <= width <= len(fields) and sum(map(bool, fields)) >= min(2, width)) or short_by_closing_separator:
            return tuple([*fields, ""][:width])
    return ()
