"""The ini files of ares3, with a record of which keys were used."""

import math
import re
from pathlib import Path

from ares_hpc.errors import InputError
from ares_hpc.text import parse_number, read_lines

_SECTION = re.compile(r"\[\s*+([^\]]++)\]\s*+(?:[#;].*)?")
_SETTING = re.compile(r"([\w.-]+)\s*[=:]\s*(.*)")
_QUOTED = re.compile(r"""["'\u201c\u2018](.*?)["'\u201d\u2019]\s*(?:[#;].*)?""")
_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


class IniSection:
    """The keys of one section, in any case. A key counts as used once it has been read."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self._entries: dict[str, tuple[str, str, int]] = {}
        self._used: set[str] = set()

    def __contains__(self, key: str) -> bool:
        """Whether the key has a value."""
        return key.lower() in self._entries and self._entries[key.lower()][1] != ""

    def add(self, key: str, value: str, line: int) -> None:
        _, first_value, first_line = self._entries.setdefault(key.lower(), (key, value, line))
        if first_value != value:
            raise InputError(f"{self.path}, line {line}: {key} has another value on line {first_line}. Keep one.")

    def text(self, key: str, default: str | None = None) -> str:
        self._used.add(key.lower())
        if key in self:
            return self._entries[key.lower()][1]
        if default is None:
            raise InputError(f"{self.path}: [{self.name}] has no {key}, which ares3 needs too. Add it.")
        return default

    def number(self, key: str, default: float | None = None) -> float:
        try:
            value = parse_number(self.text(key, None if default is None else repr(default)))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(key, "a number, with a decimal point")
        return value

    def count(self, key: str, default: int | None = None, least: int = 0) -> int:
        value = self.number(key, default)
        if value % 1 or value < least:
            raise self.error(key, f"a whole number from {least}")
        return int(value)

    def flag(self, key: str) -> bool:
        word = self.text(key, "false").lower()
        if word not in _FLAGS:
            raise self.error(key, "true or false")
        return _FLAGS[word]

    def choice(self, key: str, choices: tuple[str, ...], default: str | None = None) -> str:
        word = self.text(key, default).lower()
        if word not in choices:
            raise self.error(key, " or ".join(choices))
        return word

    def numbers(self, key: str) -> list[float]:
        try:
            return [parse_number(word) for word in re.findall(r"[^\s,;]+", self.text(key, ""))]
        except ValueError:
            raise self.error(key, "a list of numbers") from None

    def error(self, key: str, wanted: str) -> InputError:
        spelling, value, line = self._entries[key.lower()]
        return InputError(f"{self.path}, line {line}: {spelling} must be {wanted}, not {value[:60]!r}.")

    def unused(self) -> list[tuple[str, str]]:
        """The keys never read, as they are spelt, with their values."""
        return [(spelling, value) for key, (spelling, value, _) in self._entries.items() if key not in self._used]


class Ini:
    """The sections of a file, in any case. One that is absent is empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sections: dict[str, IniSection] = {}
        section = None
        for number, line in enumerate(map(str.strip, read_lines(path)), 1):
            if not line or line.startswith(("#", ";", "```")):
                continue
            if match := _SECTION.fullmatch(line):
                section = self[match[1].rstrip().lower()]
            elif match := _SETTING.fullmatch(line):
                (section or self[""]).add(match[1], _value(match[2]), number)
            elif section:
                raise InputError(f"{path}, line {number}: {line[:60]!r} is neither [section] nor key = value.")

    def __getitem__(self, name: str) -> IniSection:
        return self.sections.setdefault(name, IniSection(self.path, name))


def _value(text: str) -> str:
    """Without quotes, a closing comment or a closing semicolon."""
    quoted = _QUOTED.fullmatch(text)
    return quoted[1] if quoted else re.sub(r"(^|(?<!\s)\s++)[#;].*|;$", "", text)
