"""A survey that is given as arrays is projected exactly as the same survey in files."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from ares_hpc import load_config
from ares_hpc.survey.prepare import project_survey

BOX = {"cells": 6, "length": 420}
SKY = {"frame": "equatorial", "ordering": "ring"}


def points(count, seed):
    lon, sine, volume = np.random.default_rng(seed).random((3, count))
    return {"RA": 360 * lon, "DEC": np.degrees(np.arcsin(2 * sine - 1)), "Z": 0.06 * np.cbrt(volume)}


def with_randoms(given):
    return {"catalog": {"file": given(pd.DataFrame(points(2000, 1))), "randoms": given(Table(points(20_000, 2)))}}


def with_maps(given):
    selection = {"kind": "table", "file": given({"r": np.linspace(0, 180, 10), "selection": np.linspace(1, 0.9, 10)})}
    mask = SKY | {"file": given(np.linspace(0.9, 1, 48)), "veto": [given(np.arange(48) == 7)]}
    return {
        "catalog": {"file": [given(points(1000, seed)) for seed in (1, 2)], "mask": mask, "selection": selection},
        "foreground": SKY | {"name": "dust", "file": given(np.sin(np.arange(48)))},
    }


def tracers(sections):
    group, names = project_survey(load_config({"box": BOX, **sections})).group["tracers"], []
    group.visit(names.append)
    return {name: group[name][()] for name in names if isinstance(group[name], h5py.Dataset)}


@pytest.mark.parametrize("survey", [with_randoms, with_maps])
def test_arrays_give_the_projection_of_their_files(survey, tmp_path):
    def written(data):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, data if isinstance(data, np.ndarray) else pd.DataFrame(dict(data)).to_records(index=False))
        return path

    expected = tracers(survey(written))
    assert expected["0/counts"].sum() > 1500
    np.testing.assert_equal(tracers(survey(lambda data: data)), expected)
