"""Reading the repeated sections: default names, luminosity classes, and which foregrounds act on which catalogue."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from ares_hpc.config.catalog import CatalogSettings, ForegroundSettings
from ares_hpc.config.checks import require
from ares_hpc.config.in_memory import InMemory
from ares_hpc.config.limits import MAX_CATALOGS
from ares_hpc.config.schema import UnknownKey, build, convert

EDGES = "absolute_magnitude_edges"
_PER_CLASS = ("bias", "bias_start", "mean_density", "png_response")


def read_foregrounds(tables: Any, folder: Path | None) -> tuple[ForegroundSettings, ...]:
    return tuple(build(ForegroundSettings, table, place, folder) for place, table in _named(tables, "foreground"))


def read_catalogs(
    tables: Any,
    foregrounds: Sequence[ForegroundSettings],
    periodic: bool,
    folder: Path | None,
    unset: Mapping[str, Any],
) -> tuple[CatalogSettings, ...]:
    """One catalogue for each section or luminosity class. Unless it lists its foregrounds, all act on it.

    `unset` has values for the keys that a section leaves out.
    """
    names = [foreground.name for foreground in foregrounds]
    known = [*(field.name for field in fields(CatalogSettings)), EDGES]
    catalogs = []
    for place, table in _named(tables, "catalog"):
        for key in table:
            if key not in known:
                raise UnknownKey(place, key, known)
        for catalog in _classes({"foregrounds": names, **unset, **table}, place, folder):
            _check_in_context(catalog, names, periodic, place)
            catalogs.append(catalog)
    for name in names:
        used = any(name in catalog.foregrounds for catalog in catalogs)
        require(used, f"foreground {name!r} acts on no catalogue: add it to a catalogue's foregrounds, or remove it")
    return tuple(catalogs)


def _named(tables: Any, section: str) -> list[tuple[str, dict[str, Any]]]:
    """The place and table of each section. One without a name is called after its file."""
    tables = [tables] if isinstance(tables, Mapping) else tables
    is_list = isinstance(tables, list | tuple) and all(isinstance(table, Mapping) for table in tables)
    require(is_list, f"{section} must be a section that starts with the line [[{section}]]")
    require(len(tables) <= MAX_CATALOGS, f"there are more than {MAX_CATALOGS} [[{section}]] sections")
    taken = [table.get("name") for table in tables]
    named = []
    for number, table in enumerate(tables, 1):
        files = table.get("file") or table.get("grid") or section
        first = files[0] if isinstance(files, list | tuple) else files
        file = Path(section if isinstance(first, InMemory) else str(first).removesuffix(".gz"))
        name = re.sub(r"[^\w+.-]", "_", re.sub(r"[_-]?\*", "", file.stem)).strip(".") or section
        name = f"{name}_{number}" if name in taken else name
        taken.append(table.get("name", name))
        named.append((f"{section}.{number}", {"name": name, **table}))
    return named


def _classes(table: dict[str, Any], place: str, folder: Path | None) -> list[CatalogSettings]:
    lists = {key: table[key] for key in _PER_CLASS if isinstance(table.get(key), list)}
    if EDGES not in table:
        require(not lists, f"{place}: a list for {', '.join(lists)} needs luminosity classes: add {EDGES}")
        return [build(CatalogSettings, table, place, folder)]
    require("absolute_magnitude_range" not in table, f"{place}: {EDGES} replaces absolute_magnitude_range: keep one")
    edges = convert(tuple[float, ...], table.pop(EDGES), f"{place}.{EDGES}", folder)
    require(2 <= len(edges) <= MAX_CATALOGS + 1, f"{place}.{EDGES} needs from 2 to {MAX_CATALOGS + 1} values")
    ordered = sorted(set(edges))
    require(list(edges) in (ordered, ordered[::-1]), f"{place}.{EDGES} must only rise or only fall")
    for key, values in lists.items():
        require(
            len(values) == len(edges) - 1,
            f"{place}.{key} has {len(values)} values, but the {len(edges)} edges make {len(edges) - 1} classes",
        )
    classes = []
    for index, pair in enumerate(pairwise(edges)):
        bright, faint = sorted(pair)
        own = {key: values[index] for key, values in lists.items()} | {"absolute_magnitude_range": [bright, faint]}
        catalog = build(CatalogSettings, table | own, place, folder)
        classes.append(replace(catalog, name=f"{catalog.name}_M{bright:g}_{faint:g}"))
    return classes


def _check_in_context(catalog: CatalogSettings, foregrounds: list[str], periodic: bool, place: str) -> None:
    try:
        for name in catalog.foregrounds:
            require(name in foregrounds, f"no [[foreground]] has the name {name!r}; the names are {foregrounds}")
        if periodic:
            require(not catalog.foregrounds, "a periodic box has no sky for a foreground: remove [[foreground]]")
            catalog.check_periodic()
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
