"""Stored settings under a later release: more keys, more sections, other defaults and stricter checks."""

import json
import sys
from dataclasses import dataclass, field, make_dataclass
from pathlib import Path
from types import ModuleType

import pytest

from ares_hpc.config import Config, root
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.sky import MaskSettings
from ares_hpc.config.stored import flatten, restore
from ares_hpc.errors import InputError
from ares_hpc.store import problem

CATALOG = {
    "file": "/g.txt",
    "columns": {"lon": "a", "lat": 2, "z": "z", "weight": ["w", 5]},
    "randoms_columns": {"lon": 1, "lat": 2},
    "k_correction": [0.0, 1.5],
    "mask": {"randoms": "/r.txt", "veto": ["/v.ply"]},
    "bias": "sample",
}
TABLE = {"box": {"cells": 8, "length": 100}, "catalog": [CATALOG, {"grid": "/g.h5"}], "spectrum": {"reference": "/p"}}


@dataclass(frozen=True)
class Extra:
    rate: float | None = None


@dataclass(frozen=True)
class Free:
    parameters: dict[str, float | tuple[float, float]] = field(default_factory=dict)
    files: Path | tuple[Path, ...] | None = None
    verbose: bool = field(default=False, metadata={"defining": False})


def through_json(value):
    return json.loads(json.dumps(value))


def as_released(settings):
    """The first release stored neither unset keys nor the presence of a table."""
    return {key: value for key, value in through_json(settings).items() if value not in (None, "present")}


@pytest.fixture
def later(monkeypatch):
    """Load `root.py` with one more line in `Config`, and perhaps one more field in a section's class."""

    def load(line="", section=None, key=None):
        module = ModuleType("later")
        module.Extra = Extra
        monkeypatch.setitem(sys.modules, "later", module)
        source = Path(root.__file__).read_text().replace("    _: KW_ONLY\n", f"    _: KW_ONLY\n    {line}\n")
        if section:
            module.Grown = make_dataclass("Grown", [key], bases=(section,), frozen=True)
            source = source.replace("\n_REPEATED =", f"\n{section.__name__} = Grown\n_REPEATED =")
        exec(source, vars(module))
        monkeypatch.setattr(problem, "SECTIONS", module.SECTIONS)
        return module.Config

    return load


def changes(old, config):
    return problem.differences(old, through_json(config.defining()))


@pytest.fixture(params=[as_released, through_json])
def old(request):
    return request.param(Config.from_dict(TABLE).defining())


def test_a_new_key_is_accepted_only_at_its_default(later, old):
    config = later(section=SamplerSettings, key=("manner", str, "plain"))
    assert changes(old, config.from_dict(TABLE)) == ""
    changed = config.from_dict(TABLE | {"sampler": {"manner": "bold"}})
    assert changes(old, changed) == '  sampler.manner: old "plain", new "bold"'
    assert problem.differences(through_json(changed.defining()), old)


def test_a_changed_default_is_noticed(later, old):
    config = later(section=SamplerSettings, key=("tolerance", float, 0.01))
    assert changes(old, config.from_dict(TABLE)) == "  sampler.tolerance: old 0.001, new 0.01"
    assert changes(old, config.from_dict(TABLE | {"sampler": {"tolerance": 0.001}})) == ""


def test_a_default_in_place_of_none_is_noticed(later, old):
    config = later(section=root.SpectrumSettings, key=("k_max", float | None, 0.2))
    assert changes(old, config.from_dict(TABLE)) == "  spectrum.k_max: old not set, new 0.2"


def test_an_optional_section_takes_one_line_and_counts_even_when_empty(later, old):
    config = later("extra: Extra | None = None")
    without, empty = config.from_dict(TABLE), config.from_dict(TABLE | {"extra": {}})
    assert without.extra is None and "extra" not in without.as_dict()
    assert changes(old, without) == ""
    assert changes(old, empty) == "  extra: old not set, new present"
    assert "extra.rate" in changes(through_json(empty.defining()), config.from_dict(TABLE | {"extra": {"rate": 1}}))
    assert config.from_stored(through_json(empty.as_dict())) == empty != without


def test_a_new_section_with_defaults_is_compared(later, old):
    config = later("extra: Extra = Extra()")
    assert changes(old, config.from_dict(TABLE)) == ""
    assert changes(old, config.from_dict(TABLE | {"extra": {"rate": 1}})) == "  extra.rate: old not set, new 1.0"


def test_one_catalogue_more_or_fewer_differs(old):
    fewer = Config.from_dict(TABLE | {"catalog": TABLE["catalog"][1:]})
    assert changes(old, fewer) and problem.differences(through_json(fewer.defining()), old)


def test_a_free_form_table_keeps_its_order():
    first, second = Free({"a": 1.0, "b": (0.0, 1.0)}), Free({"b": (0.0, 1.0), "a": 1.0})
    assert dict(flatten(first, "free")) != dict(flatten(second, "free"))
    restored = restore(Free, through_json({"parameters": second.parameters}), "free")
    assert list(restored.parameters.items()) == [("b", (0.0, 1.0)), ("a", 1.0)]


def test_one_file_is_spelled_alike_in_a_list_and_alone():
    one, two = Path("a"), Path("b")
    assert dict(flatten(Free(files=(one,)), "x")) == {"x.parameters": (), "x.files": one}
    assert dict(flatten(Free(files=one), "x")) == {"x.parameters": (), "x.files": one}
    assert dict(flatten(Free(files=(one, two)), "x")) == {"x.parameters": (), "x.files.1": one, "x.files.2": two}
    assert "catalog.1.mask.veto.1" in Config.from_dict(TABLE).input_files()


def test_a_stored_config_is_not_checked_again(monkeypatch):
    config = Config.from_dict(TABLE)

    def refuse(self):
        raise ValueError("a later, stricter check")

    for section in (Config, CatalogSettings, MaskSettings, SamplerSettings):
        monkeypatch.setattr(section, "__post_init__", refuse)
    assert Config.from_stored(through_json(config.as_dict())) == config


def test_a_key_from_a_later_release_asks_for_an_upgrade():
    table = Config.from_dict(TABLE).as_dict()
    table["sampler"]["manner"] = "bold"
    with pytest.raises(InputError, match=r"sampler\.manner.*upgrade"):
        Config.from_stored(table)
