"""A config as a mapping, with arrays in place of files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table

from ares_hpc import InputError, load_config
from ares_hpc.config import Config
from ares_hpc.inputs.magnitudes import k_correction
from ares_hpc.inputs.skymap_file import read_sky_map
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from ares_hpc.inputs.table import open_table
from ares_hpc.inputs.table.base import ColumnRef

BOX = {"cells": 8, "length": 100}
COLUMNS = {"ra": np.array([10.0, 20, 30]), "dec": np.array([-5.0, 0, 5]), "z": np.array([0.01, 0.02, 0.03])}
RECORDS = np.rec.fromarrays(list(COLUMNS.values()), dtype=[(name, ">f8") for name in COLUMNS])


def catalog(**keys):
    return load_config({"box": BOX, "catalog": keys}).catalogs[0]


def test_numpy_values_tuples_and_paths_mean_what_a_file_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(
        "[box]\ncells = [8, 8, 4]\nlength = 100\n[spectrum]\nedges = [0.1, 0.5]\n[sampler]\nseed = 3\n[[catalog]]\n"
        'file = "g.txt"\nz_range = [0, 0.5]\nk_correction = [0, 2]\ncheck_angles = false\n'
    )
    keys = {"file": Path("g.txt"), "z_range": (0, np.float32(0.5)), "k_correction": np.array([0, 2])}
    mapping = {
        "box": {"cells": np.array([8, 8, 4]), "length": np.float64(100)},
        "spectrum": {"edges": np.array([0.1, 0.5])},
        "catalog": ({**keys, "check_angles": np.False_},),
        "theory": None,
    }
    assert load_config(mapping, ["sampler.seed=3"]) == load_config("run.toml")
    assert "sampler" not in mapping


@pytest.mark.parametrize("table", [COLUMNS, RECORDS, Table(COLUMNS), pd.DataFrame(COLUMNS, index=[7, 3, 5])], ids=type)
def test_every_kind_of_table_has_the_same_values_and_checksum(table):
    source = catalog(file=table).file
    read = open_table(source).read({"lon": "RA", "z": 3})
    np.testing.assert_array_equal([read["lon"], read["z"]], [COLUMNS["ra"], COLUMNS["z"]])
    assert source == catalog(file=COLUMNS).file != catalog(file=COLUMNS | {"z": COLUMNS["z"] + 1e-17}).file


def test_the_arrays_are_copied_and_a_stored_config_has_only_their_checksum():
    table = {name: values.copy() for name, values in COLUMNS.items()}
    config = load_config({"box": BOX, "catalog": {"file": [table, np.ones((2, 3))]}})
    table["z"][0] = 9
    assert open_table(pickle.loads(pickle.dumps(config)).catalogs[0].files[0]).read({"z": "z"})["z"][0] == 0.01
    stored = json.loads(json.dumps(config.as_dict()))
    assert Config.from_stored(stored) == Config.from_dict(stored) == config
    with pytest.raises(InputError, match="only a checksum"):
        open_table(Config.from_stored(stored).catalogs[0].files[0])


def test_units_nulls_and_long_integers_are_kept():
    in_records = fits.BinTableHDU.from_columns([fits.Column("ra", "D", unit="rad", array=[1.0])]).data
    for table in (QTable({"ra": [1.0] * units.rad}), {"ra": [1.0] * units.rad}, in_records):
        assert open_table(catalog(file=table).file).unit(ColumnRef(0)) == "rad"
    large, exact = 2**60 + 1, ColumnRef(0, as_integer=True)
    nullable = pd.DataFrame({"id": pd.array([large, None], "Int64")})
    for table in (nullable, Table([MaskedColumn([large, 5], "id", [0, 1])]), {"id": [large, None]}):
        assert next(open_table(catalog(file=table).file).blocks([exact]))[exact].tolist() == [large, None]


def test_spectra_curves_and_maps_may_be_arrays():
    k = np.geomspace(1e-3, 10, 30)
    for table in ({"k": k, "P": 100 / k}, np.column_stack([k, 100 / k])):
        config = load_config({"box": BOX, "catalog": {"file": COLUMNS}, "spectrum": {"reference": table}})
        assert reference_spectrum(config)(np.array([0.5])) == pytest.approx(200)
    assert k_correction(catalog(file=COLUMNS, k_correction={"z": [0, 1], "K": [0, 3]}), np.array(0.5)) == 1.5
    mask = catalog(file=COLUMNS, mask={"file": np.ma.masked_equal(np.arange(12), 3)}).mask.file
    np.testing.assert_array_equal(read_sky_map(mask, "galactic", "ring").values[2:5], [2, np.nan, 4])
    with pytest.raises(InputError, match="<catalog.mask.file> does not state its ordering"):
        read_sky_map(mask)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": COLUMNS | {"z": [0.1, 0.2]}}, "<catalog.file>: the columns differ in length"),
        ({"file": COLUMNS | {"z": [0.1, np.nan, 0.2]}}, "<catalog.file>, row 2: column 'z'"),
        ({"file": COLUMNS | {"z": 0.1}}, "catalog.file: the column 'z' must be an array"),
        ({"file": COLUMNS | {"z": [[1], [1, 2], [3]]}}, "rows differ in length"),
        ({"file": COLUMNS | {"z": np.ones(3, complex)}}, "not real numbers"),
        ({"file": dict.fromkeys(COLUMNS, ())}, "no rows"),
        ({"file": {}}, "no columns"),
        ({"file": np.ones(5)}, "is no table"),
        ({"file": COLUMNS, "randoms": RECORDS}, "in both file and randoms"),
        ({"file": COLUMNS, "mean_density": 1 / units.Mpc**3}, "catalog.mean_density has the unit"),
        ({"file": COLUMNS, "bias": COLUMNS}, "bias must be"),
    ],
)
def test_bad_arrays_are_refused_by_their_key(keys, message):
    with pytest.raises(InputError, match=message):
        open_table(catalog(**keys).file).read({"lon": "ra", "z": "z"})
