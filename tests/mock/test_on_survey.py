"""`mock --like`: catalogues on the footprint, the depth and the shot noise of the user's survey."""

import h5py
import healpy
import numpy as np
import pytest
from scipy import stats
from support.catalogs import command, join, points, take, write
from support.surveys import project

from ares_hpc.config import load_config

PATCH = {"ra": (140, 230), "dec": (5, 55)}
MOCKS = 12


def survey(count, seed):
    """A patch without one corner, whose density falls by half beyond z = 0.15."""
    columns = join(
        points(2 * count, **PATCH, z=(0.1, 0.2), seed=seed),
        points(count * 2 // 3, **PATCH, z=(0.1, 0.15), seed=seed + 9),
    )
    return take(columns, (columns["RA"] < 200) | (columns["DEC"] < 30))


def read(path):
    with h5py.File(path) as file:
        return {name.upper(): file[name][:] for name in file}


@pytest.fixture(params=["randoms", "mask"])
def config(request, tmp_path, capsys):
    galaxies = survey(8000, 1)
    write(tmp_path / "g.fits", galaxies | {"WEIGHT": np.resize([0.5, 1.5], len(galaxies["Z"]))})
    randoms = ["--randoms", write(tmp_path / "r.fits", survey(80_000, 2))] * (request.param == "randoms")
    options = "--cells", 24, "--cosmology", "omega_m=0.24,h=0.73", "-o", tmp_path / "c.toml"
    assert command(capsys, "init", tmp_path / "g.fits", *randoms, *options)[0] == 0
    return tmp_path / "c.toml"


def test_mocks_follow_the_survey_and_their_own_truth(tmp_path, capsys, config):
    folder, given = tmp_path / "mocks", survey(8000, 1)
    assert (
        command(capsys, "mock", folder, "--like", config, "--count", MOCKS, "--bias", 1.5, "--growth-rate", 0)[0] == 0
    )
    mocks = [read(path) for path in folder.glob("g_*.h5")]
    numbers = [len(mock["Z"]) for mock in mocks]
    assert len(set(numbers)) == MOCKS
    assert abs(np.mean(numbers) - len(given["Z"]) / 1.25) < 3 * stats.sem(numbers) < 0.06 * np.mean(numbers)
    for columns in (join(*mocks), read(folder / "g.randoms.h5")):
        assert np.mean((columns["RA"] > 205) & (columns["DEC"] > 33)) < 1e-4
        assert all(stats.ks_2samp(columns[name], given[name]).statistic < 0.03 for name in given)

    projected, (tracer,) = (found := project(load_config(folder / "mock.toml"), tmp_path))[0], found[1].tracers
    whole, field = tracer.response > 0.3, projected.truth_field[:].ravel()[tracer.voxels]
    contrast = tracer.counts / tracer.response / (tracer.counts.sum() / tracer.response.sum()) - 1
    line = stats.linregress(field[whole], contrast[whole])
    assert abs(line.slope - 1.5) < 3 * line.stderr < 0.15


@pytest.mark.parametrize("config", ["randoms"], indirect=True)
def test_a_survey_in_redshift_space_gets_mocks_in_it(tmp_path, capsys, config):
    assert command(capsys, "mock", tmp_path / "moved", "--like", config)[0] == 0
    assert command(capsys, "mock", tmp_path / "still", "--like", config, "--growth-rate", 0)[0] == 0
    assert not load_config(tmp_path / "moved/mock.toml").redshift_space.selection_term
    moved, still = (read(tmp_path / name / "g_1.h5") for name in ("moved", "still"))
    _, first, second = np.intersect1d(moved["RA"].round(9), still["RA"].round(9), return_indices=True)
    assert 200 < 299_792 * np.std(moved["Z"][first] - still["Z"][second]) < 450  # Linear theory has 300 km/s.
    for option, message in [("--cells=8", "not to --like"), ("--bias=1,2", "one for each"), ("--count=0", "1 or more")]:
        status, _, error = command(capsys, "mock", tmp_path / "bad", "--like", config, option)
        assert status == 2 and message in error and not (tmp_path / "bad").exists()


@pytest.mark.parametrize("config", ["randoms"], indirect=True)
def test_contamination_modulates_the_galaxies_by_its_map(tmp_path, capsys, config):
    options = "--contamination", 0.2, "--bias", 0.01, "--growth-rate", 0
    assert command(capsys, "mock", tmp_path / "m", "--like", config, *options)[0] == 0
    sky = healpy.read_map(load_config(tmp_path / "m/mock.toml").catalogs[0].systematics.file)
    galaxies, randoms = (
        sky[healpy.ang2pix(64, each["RA"], each["DEC"], lonlat=True)]
        for each in (read(tmp_path / "m" / name) for name in ("g_1.h5", "g.randoms.h5"))
    )
    expected = np.average(randoms, weights=1 + 0.2 * randoms)
    assert abs(galaxies.mean() - expected) < 3 * stats.sem(galaxies) < abs(galaxies.mean() - randoms.mean())
