"""A bad config is refused with the file, the key and the cure."""

import copy
import math
import re

import numpy as np
import pytest

from ares_hpc.config import Config, load_config
from ares_hpc.config.root import SECTIONS
from ares_hpc.config.schema import every_key
from ares_hpc.errors import InputError

BASE = '[box]\ncells = 8\nlength = 100\n[[catalog]]\nfile = "g.txt"\n'
MAGNITUDES = "catalog.columns={lon=1, lat=2, z=3, magnitude=4} & "
EDGES = MAGNITUDES + "catalog.absolute_magnitude_edges="

OVERRIDES = {
    "box.cell=8": "box: unknown key 'cell'. Did you mean 'cells'?",
    "samplr.seed=1": "Did you mean 'sampler'?",
    "sampler.archive=x": "There is a key 'archive' in output",
    "catalog.mask.galactic_cutt=5": "catalog.1.mask: unknown key 'galactic_cutt'. Did you mean 'galactic_cut'?",
    "catalog.absolute_magnitude_edge=[1]": "Did you mean 'absolute_magnitude_edges'?",
    "catalog.columns={ra=1, lat=2, z=3}": "unknown key 'ra'. Did you mean 'lon'?",
    "box.cells=8.5": "box.cells must be a whole number, not 8.5",
    "box.cells=true": "box.cells must be a whole number, not true",
    "box.cells='8'": "Remove the quotes",
    "box.cells=[8, 8]": "box.cells must be a list of 3",
    "box.cells=100000": "cells must be at most 4,096",
    "box.length=-1": "length must be above 0",
    "box.length=nan": "box.length must be a finite number, not nan",
    "box.supersampling=4": 'no effect without gridding = "supersampled"',
    "box.periodic=true": "a periodic box needs Cartesian positions",
    "cosmology.h=70": "write 0.7",
    "cosmology.omega_b=0.4": "omega_b must be below omega_m",
    "catalog.grid=s.h5": "file and grid exclude each other",
    "catalog.frame=galatic": 'Did you mean "galactic"?',
    "catalog.z_range=[0.1, 0.01]": "z_range must rise",
    "catalog.z_range=[600, 21000]": "z_range must be at most 20",
    "catalog.columns={lon=0, lat=1, z=2}": "numbered from 1",
    "catalog.columns={lon=1, lat=1, z=2}": "lon and lat are the same column",
    "catalog.columns={lon=1, lat=2}": "needs one of z, cz or distance",
    "catalog.columns={lon=1, lat=2, z=3, cz=4}": "one of z, cz or distance",
    "catalog.magnitude_range=[0, 11]": "add magnitude to columns",
    "catalog.mean_density=0": "mean_density must be above 0",
    "catalog.bias=sample": "The data measure only bias^2 x power",
    "catalog.bias=[1, 2]": "needs luminosity classes",
    "catalog.name=a/b": "without '/'",
    "catalog.foregrounds=['dust']": "no [[foreground]] has the name 'dust'",
    EDGES + "[-23, -22, -21] & catalog.bias=['sample', 'sample']": 'every bias is "sample"',
    EDGES + "[-23, -22, -21] & catalog.bias=[1, 2, 3]": "3 edges make 2 classes",
    EDGES + "[-23, -21, -22]": "must only rise or only fall",
    "spectrum.edges=[0.1]": "edges needs from 2",
    "spectrum.edges=[0.1, 0.1]": "edges must rise",
    "spectrum.edges=[0.1, 0.2] & spectrum.bins=4": "bins has no effect when edges are given",
    "spectrum.bins=4 & spectrum.bin_width=0.1": "exclude each other",
    "spectrum.bins=1000000": "bins must be at most 100,000",
    "spectrum.k_min=0.2 & spectrum.k_max=0.1": "k_min must be below k_max",
    "spectrum.prior_range=3": 'prior_range needs prior = "jeffreys"',
    "spectrum.prior=flat & spectrum.prior_range=1": "prior_range must be above 1",
    "spectrum.prior=power_law": "needs prior_alpha",
    "spectrum.reference_units=1/Mpc": "no effect unless reference is a file",
    "sampler.steps=0": "steps must be at least 1",
    "sampler.seed=-1": "seed must be at least 0",
    "sampler.start=-2": "start must be above 0",
    "sampler.target_rhat=0.99": "target_rhat must be above 1",
    "sampler.fluctuation=poisson": 'set method = "gibbs"',
    "output.wall_time=12:00": 'such as "12:00:00"',
    "output.archive=g.txt": "is also the input catalog.1.file",
}
TEXTS = {
    "": "there is no [box] section",
    "[box]\ncells = 8\nlength = 1": "there is no [[catalog]] section",
    BASE.replace("length = 100", ""): "box.length is missing",
    BASE.replace("100", "100,5"): "Write decimals with a point",
    BASE + "z_range = [0,01; 0,1]": "line 6",
    BASE + "angles = radians": 'text in "quotes"',
    BASE.replace("g.txt", "data\\new.txt"): "separate folders with '/'",
    BASE.replace("file", "grid") + "z_range = [0, 1]": "z_range has no effect on a ready grid",
    "cells = 8\n" + BASE: "There is a key 'cells' in box",
    BASE + 'name = "a"\n[[catalog]]\ngrid = "g.h5"\nname = "a"': "two [[catalog]] sections have the name 'a'",
}


def refusal(folder, text, overrides=()):
    path = folder / "job.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=re.escape(str(path))) as caught:
        load_config(path, overrides)
    return str(caught.value)


@pytest.mark.parametrize("overrides", OVERRIDES)
def test_a_bad_value(tmp_path, overrides):
    assert OVERRIDES[overrides] in refusal(tmp_path, BASE, overrides.split(" & "))


@pytest.mark.parametrize("text", TEXTS, ids=TEXTS.values())
def test_a_bad_file(tmp_path, text):
    assert TEXTS[text] in refusal(tmp_path, text)


@pytest.mark.parametrize("override", ["steps", "steps=3", "catalog.2.bias=1", "box.cells.x=1"])
def test_a_bad_override(tmp_path, override):
    (tmp_path / "job.toml").write_text(BASE)
    with pytest.raises(InputError, match=f"--set {override}"):
        load_config(tmp_path / "job.toml", [override])


def test_a_missing_or_binary_config(tmp_path):
    (tmp_path / "run.h5").write_bytes(np.arange(200).tobytes())
    for name, message in {"absent.toml": "no such file", "run.h5": "binary file", ".": "cannot be read"}.items():
        with pytest.raises(InputError, match=message):
            load_config(tmp_path / name)


def test_no_value_of_any_key_crashes_the_loader_and_nan_never_passes(tmp_path):
    base = {
        "box": {"cells": 8, "length": 100},
        "catalog": {"file": "g.txt", "columns": {"lon": 1, "lat": 2, "z": 3}},
        "foreground": {"file": "f.fits"},
    }
    values = [-1, 0, 10**400, "", "word", True, [], [[1]], ["a", 1], {"a": 1}, math.nan, [math.nan, 1]]
    for key in (key for name, section in SECTIONS.items() for key in every_key(section, name)):
        *parents, last = key.split(".")
        for value in values:
            node = table = copy.deepcopy(base)
            for parent in parents:
                node = node.setdefault(parent, {})
            node[last] = value
            try:
                Config.from_dict(table, tmp_path / "job.toml")
            except InputError:
                continue
            assert "nan" not in repr(value), key
