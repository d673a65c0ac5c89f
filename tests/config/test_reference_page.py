"""docs/configuration.md has every key, choice and limit. `test_manual.py` checks its defaults."""

import re
from dataclasses import fields
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

from ares_hpc.config import limits, load_config
from ares_hpc.config.catalog import Columns
from ares_hpc.config.root import SECTIONS
from ares_hpc.config.schema import show
from ares_hpc.config.sky import MaskSettings, SelectionSettings
from ares_hpc.config.tracers import EDGES

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = (DOCS / "configuration.md").read_text()


def rows(section):
    """The cells after each key, in the table under the section's heading."""
    text = re.search(rf"^#+ `\[*{section}\]*`\n(.*?)^#+ ", PAGE, re.MULTILINE | re.DOTALL)[1]
    return {key: rest.split(" | ") for key, rest in re.findall(r"^\| `(\w+)` \| (.*)", text, re.MULTILINE)}


@pytest.mark.parametrize(("name", "section"), (SECTIONS | {"columns": Columns, "mask": MaskSettings}).items())
def test_every_key_is_listed_with_its_choices(name, section):
    listed, kinds = rows(name), get_type_hints(section)
    assert set(listed) == set(kinds) | ({EDGES} if name == "catalog" else set())
    for field in fields(section):
        for member in (kinds[field.name], *get_args(kinds[field.name])):
            for choice in get_args(member) if get_origin(member) is Literal else ():
                assert show(choice) in " ".join(listed[field.name]), field.name


def test_the_keys_of_selections_are_on_their_own_page():
    page = (DOCS / "masks-and-selections.md").read_text()
    assert [field.name for field in fields(SelectionSettings) if not re.search(rf"`{field.name}\b", page)] == []


def test_every_limit_is_stated():
    assert [name for name, value in vars(limits).items() if name.isupper() and f"| {value:,} |" not in PAGE] == []


@pytest.mark.parametrize("page", ["configuration.md", "inputs.md"])
def test_the_examples_load(tmp_path, monkeypatch, page):
    monkeypatch.setenv("ARES_DATA", str(tmp_path))
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    assert examples
    for text in examples:
        for heading, body in {"[box]": "cells = 8\nlength = 100", "[[catalog]]": 'file = "g.txt"'}.items():
            text += "" if heading in text else f"{heading}\n{body}\n"
        (tmp_path / "example.toml").write_text(text)
        assert load_config(tmp_path / "example.toml").catalogs
