"""What a valid config resolves to, however it was saved."""

import gzip
import json
import shutil
import subprocess
import sys

import pytest
import tomli_w

from ares_hpc.config import Config, load_config
from ares_hpc.config.box import BoxSettings
from ares_hpc.errors import InputError

FULL = """\
[box]
cells = [64, 33, 48]
length = 1500.0

[cosmology]
omega_m = 0.3

[[catalog]]
file = "data/2MPP.txt"
columns = { lon = 2, lat = 3, z = 7, magnitude = 5 }
angles = "radians"
z_range = [0.002, 0.07]
magnitude_range = [0, 11.5]
mask = { galactic_cut = 10 }
selection = { kind = "empirical" }
bias = "sample"

[[catalog]]
grid = "survey.h5"
mean_density = 8e-3

[[foreground]]
file = "dust.fits"

[spectrum]
reference = "pk.txt"  # 1d0; stays a comment
edges = [0.01, 0.035, 0.07]

[sampler]
steps = 1000
"""
CLASSES = """\
[box]
cells = 8
length = 100

[[catalog]]
file = "g.fits.gz"
columns = { lon = "ra", lat = "dec", z = "z", magnitude = "K" }
absolute_magnitude_edges = [-21, -21.5, -22, -23]
bias = [1.1, "sample", "sample"]
bias_start = [1, 1.2, 1.4]
"""


def load(folder, text=FULL, *overrides):
    path = folder / "job.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(path, overrides)


def test_defaults_and_paths_are_resolved(tmp_path):
    config = load(tmp_path)
    assert config.box == BoxSettings((64, 33, 48), (1500.0,) * 3, (-750.0,) * 3)
    assert (config.cosmology.omega_m, config.cosmology.h) == (0.3, 0.6766)
    assert [catalog.name for catalog in config.catalogs] == ["2MPP", "survey"]
    assert [catalog.foregrounds for catalog in config.catalogs] == [("dust",)] * 2
    assert config.output.archive == tmp_path / "job.h5"
    assert config.input_files() == {
        "spectrum.reference": tmp_path / "pk.txt",
        "catalog.1.file": tmp_path / "data" / "2MPP.txt",
        "catalog.2.grid": tmp_path / "survey.h5",
        "foreground.1.file": tmp_path / "dust.fits",
    }


def test_a_periodic_box_starts_at_the_origin():
    assert BoxSettings(8, 100, periodic=True).corner == (0, 0, 0)


def test_files_in_lists_are_inputs_too(tmp_path):
    config = load(tmp_path, FULL, 'catalog.1.mask.veto=["a.ply", "b.ply"]')
    assert config.input_files()["catalog.1.mask.veto.2"] == tmp_path / "b.ply"
    assert str(tmp_path) not in json.dumps(config.defining())


@pytest.mark.parametrize("text", [FULL, CLASSES])
def test_the_resolved_config_loads_again_from_json_and_toml(tmp_path, text):
    config = load(tmp_path, text)
    assert Config.from_dict(json.loads(json.dumps(config.as_dict()))) == config
    assert load(tmp_path, tomli_w.dumps(config.as_dict())) == config


def test_only_the_problem_and_the_chain_are_defining(tmp_path):
    (tmp_path / "a").mkdir()
    defining = load(tmp_path / "a").defining()
    shutil.move(tmp_path / "a", tmp_path / "b")
    harmless = ["sampler.steps=9", "sampler.chains=3", "sampler.threads=2", "output.field_every=2", "catalog.1.file=x"]
    assert load(tmp_path / "b", FULL, *harmless).defining() == defining
    for change in ("sampler.seed=2", "catalog.1.mask.galactic_cut=5", "spectrum.reference=no_wiggle", "box.cells=8"):
        assert load(tmp_path / "b", FULL, change).defining() != defining


def test_luminosity_classes_become_catalogues(tmp_path):
    catalogs = load(tmp_path, CLASSES).catalogs
    assert [catalog.name for catalog in catalogs] == ["g_M-21.5_-21", "g_M-22_-21.5", "g_M-23_-22"]
    assert [catalog.absolute_magnitude_range for catalog in catalogs] == [(-21.5, -21), (-22, -21.5), (-23, -22)]
    assert [(catalog.bias, catalog.bias_start) for catalog in catalogs] == [(1.1, 1), ("sample", 1.2), ("sample", 1.4)]


def test_one_file_used_twice_gets_two_names(tmp_path):
    config = load(tmp_path, FULL + '[[catalog]]\ngrid = "survey.h5"')
    assert [catalog.name for catalog in config.catalogs] == ["2MPP", "survey", "survey_3"]


def test_overrides_reach_one_catalogue_or_all(tmp_path):
    config = load(tmp_path, FULL, "catalog.bias=2", "catalog.2.bias = 3", "sampler.method=gibbs", "box.cells=[4,5,6]")
    assert [catalog.bias for catalog in config.catalogs] == [2, 3]
    assert (config.sampler.method, config.box.cells) == ("gibbs", (4, 5, 6))


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("01:30:00", 5400), ("2-00:00:10", 172810), ("1h30m", 5400)])
def test_wall_time(tmp_path, text, seconds):
    assert load(tmp_path, FULL, f"output.wall_time={text}").output.wall_time == seconds


def test_environment_variables_in_paths(tmp_path, monkeypatch):
    text = FULL.replace("data/2MPP", "$SURVEYS/2MPP")
    monkeypatch.setenv("SURVEYS", str(tmp_path / "elsewhere"))
    assert load(tmp_path, text).catalogs[0].file == tmp_path / "elsewhere" / "2MPP.txt"
    monkeypatch.delenv("SURVEYS")
    with pytest.raises(InputError, match="SURVEYS, which is not set"):
        load(tmp_path, text)


SAVED = {
    "bom": FULL.encode("utf-8-sig"),
    "utf-16": FULL.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": FULL.encode("utf-16-be"),
    "code page": ("# Boötes\n" + FULL).encode("cp1252"),
    "gzip": gzip.compress(FULL.encode()),
    "carriage returns": FULL.replace("\n", "\r"),
    "tabs": FULL.replace(" = ", "\t=\t"),
    "title": "My survey, second try\n\n" + FULL,
    "fortran": FULL.replace("8e-3", "8.0D-03").replace("1500.0", "1500.").replace("0.035", ".035"),
    "semicolons": "; a note\n" + FULL.replace(", ", "; ").replace("1000", "1000;"),
    "curly quotes": FULL.replace('"radians"', "\u201cRadians\u201d"),
    "whole float": FULL.replace("1000", "1e3"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_config_survives_how_it_was_saved(tmp_path, name):
    assert load(tmp_path, SAVED[name]) == load(tmp_path)


def test_mending_leaves_strings_alone(tmp_path):
    config = load(tmp_path, FULL.replace("8e-3", "8d-3").replace("pk.txt", "1d3;True 2..txt"))
    assert config.spectrum.reference.name == "1d3;True 2..txt"


def test_loading_and_spectra_import_nothing_heavy():
    heavy = {"astropy", "scipy", "healpy", "mpi4py"}
    code = f"import sys, ares_hpc.inputs.spectrum_tables; print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
