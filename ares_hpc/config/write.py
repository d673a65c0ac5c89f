"""Writing a config as people do: one key to a line, with comments."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomli_w

_WIDTH = 118


def to_toml(settings: Mapping[str, Any], comments: Mapping[str, Sequence[str]] | None = None) -> str:
    """The text of a config. A list of tables is a repeated section.

    `comments` stand above the place that they go by: "" for the top, "box", "box.cells" or "catalog.2.file". Those of a
    key that is not set close their section.
    """
    comments = comments or {}
    parts = ["\n".join(_comment(comments.get("", ())))]
    for name, content in settings.items():
        repeated = isinstance(content, list | tuple)
        for number, table in enumerate(content if repeated else [content], 1):
            place = f"{name}.{number}" if repeated else name
            lines = [*_comment(comments.get(place, ())), f"[[{name}]]" if repeated else f"[{name}]"]
            for key, value in table.items():
                lines += [*_comment(comments.get(f"{place}.{key}", ())), _line(key, value)]
            for dotted, texts in comments.items():
                section, _, key = dotted.rpartition(".")
                lines += _comment(texts if section == place and key not in table else ())
            parts.append("\n".join(lines))
    return "\n\n".join(filter(None, parts)) + "\n"


def inline(value: Any) -> str:
    """A TOML value on one line."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def printable(text: str) -> str:
    """Text that stays on its line, in a comment or a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def _line(key: str, value: Any) -> str:
    line = f"{_key(key)} = {inline(value)}"
    if len(line) > _WIDTH and isinstance(value, list | tuple):
        return "\n".join([f"{_key(key)} = [", *(f"    {inline(item)}," for item in value), "]"])
    return line


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else inline(key)


def _comment(texts: Sequence[str]) -> Iterator[str]:
    for text in map(printable, texts):
        indent = "# " + " " * (len(text) - len(text.lstrip()))
        yield from textwrap.wrap(
            text.strip(),
            _WIDTH,
            initial_indent=indent,
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
