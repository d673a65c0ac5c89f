"""From a TOML file or a mapping, and command-line overrides, to a `Config`."""

import logging
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ares_hpc.config.in_memory import from_python
from ares_hpc.config.limits import MAX_NESTING
from ares_hpc.config.root import Config
from ares_hpc.errors import InputError
from ares_hpc.text import read_lines

logger = logging.getLogger(__name__)

_LITERAL = re.compile(r"""("(?:\\.|[^"\\])*+"?|'[^']*+'?|#.*)""")
_TOKEN = re.compile(  # Strings and comments are matched only to be passed over.
    r'"{3}(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\\n])*+"?'
    r"""|'{3}[\s\S]*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#.*|[\[\]{}=,\n]|\.(?=[ \t]*+[\w"'-])"""
)
_NUMBER = re.compile(r"(?<![\w.])(?=\.?\d)(\d*+)(?:\.(\d*+))?(?:[dDeE]([+-]?\d++))?(?![\w.:])")
_QUOTES = str.maketrans({"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'"})


def load_config(path: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    """Read and validate a config. No file that it names is opened.

    In place of a file's path, give a mapping with its sections. Relative paths then start at the working directory,
    and arrays may stand wherever a key names a table, a grid or a HEALPix map. They are copied.
    Each override is `section.key=value` with a TOML value, such as `sampler.steps=10` or `catalog.2.bias=1.5`.
    """
    if isinstance(path, Mapping):
        name, file, table = "config", None, _read_mapping(path)
    else:
        path = Path(path)
        name, file, table = str(path), path.parent.resolve() / path.name, _read_toml(path)
    for override in overrides:
        _override(table, override)
    config = Config.from_dict(table, file, None if file else Path.cwd())
    if not config.catalogs:
        raise InputError(f'{name}: there is no [[catalog]] section: add one, with file = "..." or grid = "..."')
    return config


def _read_mapping(sections: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return from_python(sections)
    except ValueError as error:
        raise InputError(f"config: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    lines = read_lines(path)
    try:
        return _parse("\n".join(lines), str(path))
    except tomllib.TOMLDecodeError:
        pass
    try:
        return _parse("\n".join(map(_mend, _without_title(lines, path))), str(path))
    except tomllib.TOMLDecodeError as error:
        match = re.search(r"at line (\d+)", str(error))
        line = lines[int(match[1]) - 1].strip() if match else ""
        raise InputError(f"{path}: not valid TOML: {error}\n    {line[:200]}\n{_cure(path, line)}") from None


def _parse(text: str, source: str) -> dict[str, Any]:
    """The parser recurses into brackets, and takes quadratic memory for a dotted key, so both are counted first."""
    depth = dots = 0
    for token in _TOKEN.finditer(text):
        mark = token[0][0]
        depth = max(depth + (mark in "[{") - (mark in "]}"), 0)
        dots = dots + (mark == ".") if mark in ".\"'" else 0
        if max(depth, dots + 1) > MAX_NESTING:
            line = text.count("\n", 0, token.start()) + 1
            raise _too_deep(f"{source}, line {line}" if "\n" in text else source)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(f"{source}: a number has thousands of digits. Shorten it.") from None


def _too_deep(place: str) -> InputError:
    return InputError(f"{place}: brackets or dotted keys are nested over {MAX_NESTING} deep, the limit. Flatten them.")


def _without_title(lines: list[str], path: Path) -> list[str]:
    """Blank the prose above the first section. No setting can stand there, so none is lost."""
    first = next((index for index, line in enumerate(lines) if line.lstrip().startswith("[")), 0)
    title = [line.strip() for line in lines[:first] if "=" not in line and line.strip()[:1] not in "#;"]
    if title:
        logger.info("%s: skipped the title %r", path, title[0])
    return ["" if index < first and "=" not in line else line for index, line in enumerate(lines)]


def _mend(line: str) -> str:
    """Rewrite what has one clear meaning but is not TOML: 8d-3, 1500., .5, True, curly quotes and semicolons."""
    if line.lstrip().startswith((";", "```")):
        return ""
    parts = _LITERAL.split(line.translate(_QUOTES))
    for index in range(0, len(parts), 2):
        code = _NUMBER.sub(_toml_number, parts[index])
        code = re.sub(r"\b(True|TRUE|False|FALSE)\b", lambda word: word[0].lower(), code)
        ends_line = index + 1 == len(parts) or parts[index + 1].startswith("#")
        if ends_line and "=" in line:
            code = re.sub(r";\s*+$", " ", code)
        # Beside commas, a semicolon could be parting numbers that have decimal commas.
        parts[index] = code if "," in code else code.replace(";", ",")
    return "".join(parts)


def _toml_number(match: re.Match[str]) -> str:
    whole, fraction, exponent = match.groups()
    if fraction is None and exponent is None:
        return match[0]
    return f"{whole.lstrip('0') or 0}.{fraction or 0}e{exponent or 0}"


def _cure(path: Path, line: str) -> str:
    if path.suffix.lower() == ".ini":
        return "Convert an ares3 file with `ares-hpc import-ares3`."
    if "\\" in line:
        return "Separate folders with '/'."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write decimals with a point, and lists in [brackets]."
    return 'Write each key once, as key = value, with text in "quotes" and lists as [1, 2].'


def _override(table: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or "." not in key:
        raise InputError(f"--set {override}: write section.key=value, for example sampler.steps=100")
    if key.count(".") >= MAX_NESTING:
        raise _too_deep(f"--set {key[:60]}")
    try:
        value = _parse(_mend(f"value = {text}"), f"--set {key[:60]}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # The shell has eaten the quotes.
    _assign(table, key.split("."), value, override)


def _assign(node: Any, keys: list[str], value: Any, override: str) -> None:
    """Set a dotted key. In a repeated section, a number picks one, and without it all are set."""
    if isinstance(node, list):
        if keys[0].isdecimal() and len(keys) > 1:
            if not 1 <= int(keys[0]) <= len(node):
                raise InputError(f"--set {override}: the sections are numbered from 1 to {len(node)}")
            node, keys = [node[int(keys[0]) - 1]], keys[1:]
        for item in node:
            _assign(item, keys, value, override)
    elif not isinstance(node, dict):
        raise InputError(f"--set {override}: the key before {keys[0]!r} holds a value, not a table")
    elif len(keys) == 1:
        node[keys[0]] = value
    else:
        _assign(node.setdefault(keys[0], {}), keys[1:], value, override)
