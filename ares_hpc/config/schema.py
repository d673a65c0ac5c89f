"""Between plain TOML values and the settings' dataclasses, driven by their annotations.

A field may name, as `metadata["read"]`, a function that first turns shorthand into the annotated type. One with
`metadata["glob"]` takes a file, a list or patterns, and holds a `Source` or, for several, a tuple of them.
"""

import glob
import json
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from ares_hpc.config.checks import nearest
from ares_hpc.config.in_memory import CHECKSUM_PREFIX, InMemory, Source

Section = TypeVar("Section")
Files = Source | tuple[Source, ...] | None

MAX_FILES = 10_000
INIT = "`ares-hpc init FILE -o CONFIG` finds the survey's extent, and writes a box that fits it"

_NOUNS = {bool: "true or false", int: "a whole number", float: "a number", str: "a name", Path: "a file name"}
_SYNONYMS = {"ra": "lon", "dec": "lat", "redshift": "z", "mag": "magnitude", "h0": "h", "burn_in": "warmup"}
_annotations: Callable[[type], dict[str, Any]] = cache(get_type_hints)
_VARIABLE = re.compile(r"\$(?:([A-Z_][A-Z0-9_]*)|\{(\w+)\})")


class UnknownKey(ValueError):
    """A key that its section does not have."""

    def __init__(self, place: str, key: str, known: list[str]) -> None:
        self.key = key
        self.problem = f"{place}: unknown key {key!r}." if place else f"unknown section or key {key!r}."
        synonym = _SYNONYMS.get(key.lower())
        self.cure = f"Did you mean {synonym if synonym in known else nearest(key, known, cutoff=0)!r}?"
        if synonym not in known and not nearest(key, known):
            self.cure += f" The choices are: {', '.join(known)}."
        super().__init__(f"{self.problem} {self.cure}")


class _WrongType(Exception):
    """The value is not of this kind, though it may suit another member of a union."""


def build(section: type[Section], table: Any, place: str, folder: Path | None) -> Section:
    """A section from its table. Raises a `ValueError` that starts with the dotted `place` of the fault.

    Paths start at `folder`, and are taken as they are where that is None.
    """
    if not isinstance(table, Mapping):
        raise ValueError(f"{place} must be {describe(section)}, not {show(table)}")
    known = {field.name: field for field in fields(section)}  # type: ignore[arg-type]
    for key in table:
        if key not in known:
            raise UnknownKey(place, key, list(known))
    values = {}
    for key, kind in _annotations(section).items():
        if table.get(key) is not None:
            try:
                value = known[key].metadata.get("read", lambda value: value)(table[key])
            except ValueError as error:
                raise ValueError(f"{place}.{key} {error}") from None
            values[key] = convert(kind, value, f"{place}.{key}", folder)
            if known[key].metadata.get("glob"):
                values[key] = _files(value, f"{place}.{key}", folder)
        elif known[key].default is MISSING and known[key].default_factory is MISSING:
            cure = f". {INIT}" if place == "box" else ""
            raise ValueError(f"{place}.{key} is missing: give {describe(kind)}{cure}")
    try:
        return section(**values)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def convert(kind: Any, value: Any, place: str, folder: Path | None) -> Any:
    """A plain value as the annotated type."""
    try:
        return _convert(kind, value, place, folder)
    except _WrongType:
        raise ValueError(f"{place} must be {describe(kind)}, not {show(value)}.{_cure(kind, value)}") from None


def listed(files: Files) -> tuple[Source, ...]:
    """The sources under a key that takes one file or several."""
    return (files,) if isinstance(files, str | Source) else tuple(files or ())


def matching(pattern: str, folder: Path) -> list[Path]:
    """The files that match a pattern, sorted."""
    found = [folder / name for name in sorted(glob.glob(pattern, root_dir=folder))]  # noqa: PTH207 (may be absolute)
    return [match.parent.resolve() / match.name for match in found if not match.is_dir()]


def name_files(files: Files) -> str:
    """One file's name, or a short phrase for several."""
    names = [source.name for source in listed(files)]
    return " and ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} more files"


def plain(value: Any) -> Any:
    """Settings as values that JSON and TOML can hold. Unset keys are left out."""
    if is_dataclass(value):
        return {field.name: plain(item) for field in fields(value) if (item := getattr(value, field.name)) is not None}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, InMemory):
        return value.checksum
    return value.tolist() if hasattr(value, "tolist") else value


def every_key(section: Any, place: str) -> Iterator[str]:
    """The dotted keys that a section's class accepts."""
    for key, kind in _annotations(section).items():
        yield f"{place}.{key}"
        for member in filter(is_dataclass, _members(kind)):
            yield from every_key(member, f"{place}.{key}")


def describe(kind: Any) -> str:
    """An annotation in words."""
    if len(members := [member for member in _members(kind) if member is not InMemory]) > 1 or members[0] is not kind:
        return " or ".join(map(describe, members))
    if get_origin(kind) is Literal:
        return " or ".join(map(show, get_args(kind)))
    if get_origin(kind) is tuple:
        items = get_args(kind)
        return f"a list{'' if items[-1] is ... else f' of {len(items)}'} (each {describe(items[0])})"
    if get_origin(kind) is dict:
        return f"a table (each value {describe(get_args(kind)[1])})"
    if is_dataclass(kind):
        return f"a table with keys such as {', '.join(field.name for field in fields(kind)[:3])}"
    return _NOUNS[kind]


def show(value: Any) -> str:
    """A value much as TOML writes it, cut short."""
    text = json.dumps(value, default=str, ensure_ascii=False).replace("NaN", "nan").replace("Infinity", "inf")
    return text if len(text) <= 60 else text[:57] + "..."


def _members(kind: Any) -> list[Any]:
    """The alternatives of an annotation, with fixed words first, so that they are never taken for file names."""
    members = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    return sorted((member for member in members if member is not NoneType), key=lambda m: get_origin(m) is not Literal)


def _convert(kind: Any, value: Any, place: str, folder: Path | None) -> Any:
    for member in _members(kind):
        try:
            if isinstance(member, type) and is_dataclass(member):
                if isinstance(value, Mapping):
                    return build(member, value, place, folder)
            elif get_origin(member) is tuple:
                return _tuple(get_args(member), value, place, folder)
            elif get_origin(member) is dict:
                if isinstance(value, Mapping):
                    inner = get_args(member)[1]
                    return {key: convert(inner, item, f"{place}.{key}", folder) for key, item in value.items()}
            elif member is Path:
                return (_source if InMemory in _members(kind) else _path)(value, place, folder)
            else:
                return _scalar(member, value, place)
        except _WrongType:
            continue
    raise _WrongType


def _tuple(kinds: tuple[Any, ...], value: Any, place: str, folder: Path | None) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        raise _WrongType
    if kinds[-1] is ...:
        kinds = kinds[:1] * len(value)
    if len(kinds) != len(value):
        raise _WrongType
    return tuple(convert(kind, item, place, folder) for kind, item in zip(kinds, value, strict=True))


def _scalar(kind: Any, value: Any, place: str) -> Any:
    if get_origin(kind) is Literal:
        for choice in get_args(kind):
            if type(value) is type(choice) and str(value).strip().lower() == str(choice).lower():
                return choice
    elif kind in (int, float) and isinstance(value, int | float) and not isinstance(value, bool):
        if abs(value) > 1e300 or math.isnan(value):
            raise ValueError(f"{place} must be a finite number, not {show(value)}")
        if kind is float or value == int(value):
            return kind(value)
    elif type(value) is kind:
        return value
    raise _WrongType


def _source(value: Any, place: str, folder: Path | None) -> Source:
    if isinstance(value, str) and value.startswith(CHECKSUM_PREFIX):
        return InMemory(place, value)
    return value if isinstance(value, InMemory) else _path(value, place, folder)


def _path(value: Any, place: str, folder: Path | None) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise _WrongType
    if folder is None:
        return Path(value)
    if re.search(r"[\x00-\x1f]", str(value)):
        raise ValueError(f"{place} = {show(value)} holds a control character: separate folders with '/', not '\\'")
    path = folder / _expand(str(value), place)
    return path.parent.resolve() / path.name


def _expand(text: str, place: str) -> str:
    def expand(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if not os.environ.get(name):
            raise ValueError(f"{place} uses the environment variable {name}, which is not set: export it")
        return os.environ[name]

    return os.path.expanduser(_VARIABLE.sub(expand, text))  # noqa: PTH111 (pathlib's raises for ~typo)


def _files(value: Any, place: str, folder: Path | None) -> Files:
    """Patterns are only expanded from a `folder`, so a stored config stays as it was written."""
    items = value if isinstance(value, list | tuple) else [value]
    paths = [path for item in items for path in _matches(item, place, folder)]
    if not 1 <= len(paths) <= MAX_FILES:
        raise ValueError(f"{place} names {len(paths):,} files: give from 1 to {MAX_FILES:,}")
    path, count = Counter(paths).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{place} names {path} twice, which would count its rows twice: remove one")
    return paths[0] if len(paths) == 1 else tuple(paths)


def _matches(item: Any, place: str, folder: Path | None) -> Sequence[Source]:
    """The files that an item stands for. A file that has this very name is no pattern."""
    path = _source(item, place, folder)
    if folder is None or isinstance(path, InMemory):
        return [path]
    if not re.search(r"[*?[]", pattern := _expand(str(item), place)) or os.path.lexists(path):
        return [path]
    found = matching(pattern, folder)
    if not found and re.search(r"[*?]", pattern):
        raise ValueError(f"{place}: no file matches {path}. Relative paths start at the config's folder")
    return found or [path]


def _cure(kind: Any, value: Any) -> str:
    members = _members(kind)
    if not isinstance(value, str):
        return ""
    if re.fullmatch(r"[-+.\d][-+.\deE]*|true|false", value):
        return " Remove the quotes."
    choices = [str(choice) for member in members if get_origin(member) is Literal for choice in get_args(member)]
    match = nearest(value, choices)
    return f" Did you mean {show(match)}?" if match else ""
