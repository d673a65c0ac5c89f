"""Settings as a run stores them, and what they mean to a later release that has more keys and stricter checks.

A stored run has every key that its release knew. One that it lacks is newer, and stands at its class's default.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from ares_hpc.config.defaults import unset_before
from ares_hpc.config.in_memory import CHECKSUM_PREFIX, InMemory, Source
from ares_hpc.config.schema import plain

REVISION, FIRST_REVISION = 3, 2
"""Of the model and the defaults: that of a new run, and that of a stored run which names none."""
PRESENT = "present"
_annotations: Callable[[Any], dict[str, Any]] = cache(get_type_hints)

# Release 0.1 left unset keys out, where later ones store null. These it knew, so a run that lacks one had it unset.
_COLUMNS = "lon lat z cz distance x y magnitude absolute_magnitude weight"
_ONCE_LEFT_OUT = {
    "spectrum": "reference_units reference_columns edges bins bin_width k_min k_max prior_alpha prior_range "
    "prior_file scale_bias",
    "catalog": "file grid table z_range magnitude_range absolute_magnitude_range k_correction mean_density",
    "catalog.columns": _COLUMNS,
    "catalog.randoms_columns": _COLUMNS,
    "catalog.mask": "file frame ordering column randoms nside max_outside galactic_cut lon lat box_frame",
    "catalog.selection": "r_range terms r0 b gamma m_star alpha file",
    "catalog.selection.columns": "r z value",
    "foreground": "frame ordering",
}


def members(kind: Any) -> list[Any]:
    """The alternatives of an annotation, None apart."""
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    return [member for member in kinds if member is not NoneType]


def flatten(value: Any, place: str, optional: bool = False) -> Iterator[tuple[str, Any]]:
    """The dotted key and value of each setting, unset ones included, but for fields marked `{"defining": False}`.

    An optional table has a key of its own, since it may matter even when it is empty. A free-form table is one value,
    a list of pairs, since its order may matter. Listed files are numbered, unless there is only one.
    """
    if is_dataclass(value):
        if optional:
            yield place, PRESENT
        for field in fields(value):
            if field.metadata.get("defining", True):
                yield from flatten(getattr(value, field.name), f"{place}.{field.name}", field.default is None)
    elif isinstance(value, Mapping):
        yield place, tuple(value.items())
    elif isinstance(value, tuple) and any(isinstance(item, Source) or is_dataclass(item) for item in value):
        numbered = len(value) > 1 or place.endswith(".veto") or is_dataclass(value[0])
        for number, item in enumerate(value, 1):
            yield from flatten(item, f"{place}.{number}" if numbered else place)
    else:
        yield place, value


def completed(settings: Mapping[str, Any], keys: Iterable[str], sections: Mapping[str, type]) -> dict[str, Any]:
    """What these dotted keys were in a run with these flat settings, whether or not its release knew them."""
    tables = {key[: dot.start()] for key in settings for dot in re.finditer(r"\.", key)}

    def implied(key: str) -> Any:
        if key == "revision":
            return FIRST_REVISION
        if key in tables:
            return PRESENT
        if (repeated := re.match(r"\w+\.\d+(?=\.)", key)) and repeated[0] not in tables:
            return None
        table, _, name = re.sub(r"\.\d+(?=\.)", "", key).rpartition(".")
        if name in _ONCE_LEFT_OUT.get(table, "").split() or not (field := _field(sections, table, name)):
            return None
        return None if (default := _default(field)) is MISSING else plain(dict(flatten(default, key)).get(key))

    if settings.get("revision", FIRST_REVISION) == FIRST_REVISION:
        settings = {**settings, **_meant_before(settings)}
    return {key: settings[key] if key in settings else implied(key) for key in keys}


def _meant_before(settings: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, what the unset keys among the flat settings of a run of the first revision meant."""
    given: dict[str, dict[str, Any]] = {}
    for key, value in settings.items():
        if value is not None and (match := re.match(r"(\w+(?:\.\d+)?)\.(\w+)", key)):
            given.setdefault(match[1], {})[match[2]] = value
    return {
        f"{place}.{key}": value
        for place, table in given.items()
        for key, value in unset_before(place.partition(".")[0], table).items()
    }


def restore(kind: Any, value: Any, place: str) -> Any:
    """Stored values as the annotated type. No check or shorthand is run, so none can refuse them or open a file."""
    kinds = members(kind)
    if isinstance(value, Mapping):
        if section := next(filter(is_dataclass, kinds), None):
            parts = _annotations(section)
            known = {key: restore(parts.get(key), item, f"{place}.{key}") for key, item in value.items()}
            return unchecked(section, known, place)
        inner = next((get_args(kind)[1] for kind in kinds if get_origin(kind) in (dict, Mapping)), None)
        return {key: restore(inner, item, f"{place}.{key}") for key, item in value.items()}
    if isinstance(value, list):
        items = next((get_args(kind) for kind in kinds if get_origin(kind) is tuple), ())
        if len(items) != len(value) or ... in items:
            items = (items[0] if items else None,) * len(value)
        return tuple(restore(kind, item, place) for kind, item in zip(items, value, strict=True))
    if isinstance(value, str) and InMemory in kinds and value.startswith(CHECKSUM_PREFIX):
        return InMemory(place, value)
    if isinstance(value, str) and Path in kinds:
        is_word = any(value in get_args(kind) for kind in kinds if get_origin(kind) is Literal)
        return value if is_word or (str in kinds and not Path(value).is_absolute()) else Path(value)
    return value


def unchecked(section: Any, values: Mapping[str, Any], place: str) -> Any:
    """An instance of a dataclass with these values and otherwise its defaults, made without its checks."""
    defaults = {field.name: _default(field) for field in fields(section)}
    instance = object.__new__(section)
    for key, value in (defaults | dict(values)).items():
        name = f"{place}.{key}".lstrip(".")
        if key not in defaults:
            raise ValueError(f"has the key {name}, which this release does not know: upgrade ares-hpc")
        if value is MISSING:
            raise ValueError(f"lacks {name}, so the file is damaged")
        object.__setattr__(instance, key, value)
    return instance


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _field(sections: Mapping[str, type], table: str, name: str) -> Field[Any] | None:
    first, *inner = table.split(".")
    section: Any = sections.get(first)
    for key in inner:
        section = section and next(filter(is_dataclass, members(_annotations(section).get(key))), None)
    return next((field for field in fields(section) if field.name == name), None) if section else None
