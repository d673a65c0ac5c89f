"""Renew the keys and defaults in configuration.md, and the signatures in api.md, from the code.

    python docs/reference.py

What a key or a name means is written only in its page. A new one gets a row with no meaning, which a test refuses.
"""

import inspect
import pkgutil
import re
from collections.abc import Callable
from dataclasses import MISSING, Field, fields
from pathlib import Path

from ares_hpc.config import Config
from ares_hpc.config.catalog import Columns
from ares_hpc.config.root import SECTIONS
from ares_hpc.config.schema import show
from ares_hpc.config.sky import MaskSettings
from ares_hpc.config.systematics import SystematicsSettings
from ares_hpc.config.tracers import EDGES

DOCS = Path(__file__).resolve().parent
TABLES = SECTIONS | {"columns": Columns, "mask": MaskSettings, "systematics": SystematicsSettings}
PLAIN = Config.from_dict({"box": {"cells": 8, "length": 100}})
"""It has the defaults that depend on other keys."""
CLASSES = {
    "Results": "results.Results",
    "Samples": "samples.SpectrumSamples",
    "Mixture": "blackwell_rao.BlackwellRao",
    "Likelihood": "bands.BandLikelihood",
    "Fields": "fields.Fields",
}
"""By heading, the classes of `ares_hpc.analysis` that have public methods."""
PRIVATE_ARGUMENTS = {"self", "points", "samples", "notes", "beside"}

Rows = dict[str, str]
"""A table's last cell by its first."""


def default(section: str, field: Field) -> str:
    if field.name == "name":  # the loader takes it from the file
        return ""
    value = getattr(getattr(PLAIN, section, None), field.name, field.default)
    return "required" if value is MISSING else f"`{show(value)}`" if isinstance(value, str | int | float) else ""


def key_rows(heading: str, rows: Rows) -> list[list[str]] | None:
    """The keys stay in the page's order, and new ones follow."""
    if (section := heading.strip("`[]")) not in TABLES:
        return None
    defaults = {f"`{field.name}`": default(section, field) for field in fields(TABLES[section])}
    defaults |= {f"`{EDGES}`": ""} if section == "catalog" else {}
    keys = [key for key in rows | defaults if key in defaults]
    return [[key, *[defaults[key]] * (section != "columns"), rows.get(key, "")] for key in keys]


def signature(owner: object, name: str) -> str:
    member = getattr(owner, name, None)
    if not inspect.isfunction(member):
        return f"`{name}`"
    arguments = [each for each in inspect.signature(member).parameters.values() if each.name not in PRIVATE_ARGUMENTS]
    return f"`{name}({', '.join(str(each.replace(annotation=each.empty)) for each in arguments)})`"


def name_rows(heading: str, rows: Rows) -> list[list[str]] | None:
    """A heading in backticks is a module, all of whose exports are listed."""
    if heading not in CLASSES and not heading.startswith("`"):
        return None
    owner = pkgutil.resolve_name(f"ares_hpc.analysis.{CLASSES[heading]}" if heading in CLASSES else heading.strip("`"))
    listed = {tuple(re.findall(r"(?:^|, )`(\w+)", cell)): meaning for cell, meaning in rows.items()}
    listed |= {(name,): "" for name in getattr(owner, "__all__", ()) if not any(name in names for names in listed)}
    return [[", ".join(signature(owner, name) for name in names), meaning] for names, meaning in listed.items()]


def renewed(page: str, make_rows: Callable[[str, Rows], list[list[str]] | None]) -> str:
    """The page, with new rows in the table under each heading."""

    def renew(table: re.Match[str]) -> str:
        cells = [line[1:-1].split("|") for line in table["rows"].splitlines()]
        rows = make_rows(table["heading"], {row[0].strip(): row[-1].strip() for row in cells})
        if rows is None:
            return table[0]
        return table["above"] + "".join(f"| {' | '.join(row)} |\n".replace("|  ", "| ") for row in rows)

    pattern = r"^(?P<above>##+ (?P<heading>.*)\n(?:(?!#|\|-).*\n)*\|-.*\n)(?P<rows>(?:\|.*\n)*)"
    return re.sub(pattern, renew, page, flags=re.MULTILINE)


def pages() -> dict[Path, str]:
    """What each page should hold."""
    makers = {DOCS / "configuration.md": key_rows, DOCS / "api.md": name_rows}
    return {path: renewed(path.read_text(encoding="utf-8"), make_rows) for path, make_rows in makers.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
