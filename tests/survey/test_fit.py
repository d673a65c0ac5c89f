"""The check of the galaxies against their response, before sampling."""

from functools import cache

import h5py
import healpy
import numpy as np
import pytest
from scipy import fft
from support.surveys import config_for, thinned, uniform_points, write_points

from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fit import Points, VoxelSums
from ares_hpc.survey.fit.cells import Cells, tally
from ares_hpc.survey.prepare import inspect_survey

BOX = Box.cube(12, 1000.0)
NEAR, FAR, PEAK = 100.0, 450.0, 6e-4


def density(r):
    return PEAK * np.exp(-((r / 300) ** 2)) * (r > NEAR) * (r < FAR)


def lengths(points):
    return np.linalg.norm(points, axis=1)


@cache
def galaxies(bias=1.5, seed=1):
    """Lognormal points of the density above."""
    grid = Box.cube(40, 1000.0)
    k = np.sqrt(sum(axis**2 for axis in np.ix_(*map(grid.wavenumbers, range(3)))))
    power = bias**2 * 2e4 * (k / 0.02) / (1 + (k / 0.02) ** 2) ** 1.1 * 2
    white = fft.rfftn(np.random.default_rng(seed).standard_normal(grid.cells))
    field = np.exp(fft.irfftn(white * np.sqrt(power / grid.voxel_volume)))
    points = np.random.default_rng(seed).uniform(-FAR, FAR, (int(3 * PEAK * (2 * FAR) ** 3), 3))
    contrast = (field / field.mean())[tuple(((points - grid.corner) / grid.spacing).astype(int).T)]
    return np.repeat(
        points, np.random.default_rng(seed).poisson(contrast * density(lengths(points)) / PEAK / 3), axis=0
    )


@cache
def randoms():
    points = uniform_points(BOX, 3 * PEAK, seed=5)
    return thinned(points, density(lengths(points)) / PEAK, 5)


def table(folder, values=density, **keys):
    r = np.linspace(NEAR + 1e-3, FAR - 1e-3, 200)
    np.savetxt(folder / "nz.txt", np.column_stack([r, values(r)]))
    return {"kind": "table", "file": str(folder / "nz.txt"), "columns": {"r": 1, "value": 2}, **keys}


def complaints(catalog, box=BOX, **keys):
    warnings = inspect_survey(config_for(box, catalog, **keys)).warnings
    return [text for text in warnings if "the response, by" in text]


def assert_refused(catalog, cause):
    with pytest.raises(InputError, match=f"{cause}.*check_response = false"):
        complaints(catalog)


@pytest.mark.parametrize("bias", [0.0, 3.0])
def test_a_right_selection_passes_whatever_the_bias(tmp_path, bias):
    assert not complaints(write_points(tmp_path / "g.h5", galaxies(bias), selection=table(tmp_path)))


def test_a_table_wider_than_the_catalogue_is_refused_unless_overridden(tmp_path):
    catalog = write_points(tmp_path / "g.h5", galaxies()[lengths(galaxies()) < 400], selection=table(tmp_path))
    assert_refused(catalog, "No galaxy lies beyond 400 Mpc/h.*z_range")
    (warning,) = complaints(catalog | {"check_response": False})
    assert complaints(catalog | {"check_response": False}, Box.cube(21, 1000.0)) == [warning]
    assert inspect_survey(config_for(BOX, catalog), refuse=False).warnings.count(warning) == 1


def test_counts_read_as_a_density_are_refused(tmp_path):
    selection = table(tmp_path, lambda r: r**2 * density(r))
    assert_refused(write_points(tmp_path / "g.h5", galaxies(), selection=selection), 'quantity = "counts"')


@pytest.mark.parametrize("response", ["table", "randoms"])
def test_fkp_weights_are_refused(tmp_path, response):
    write_points(tmp_path / "r.h5", randoms(), np.ones(len(randoms())))
    keys = {"selection": table(tmp_path)} if response == "table" else {"randoms": str(tmp_path / "r.h5")}
    assert not complaints(write_points(tmp_path / "g.h5", galaxies(), np.ones(len(galaxies())), **keys))
    weight = 1 / (1 + 2e4 * density(lengths(galaxies())))
    assert_refused(write_points(tmp_path / "g.h5", galaxies(), weight, **keys), "fit without their weights")


def test_one_selection_for_two_regions_is_refused_and_the_same_randoms_as_the_response_pass(tmp_path):
    found, random = (each[(each[:, 2] > 0) | (lengths(each) < 300)] for each in (galaxies(), randoms()))
    write_points(tmp_path / "r.h5", random)
    selection = {"kind": "randoms", "file": str(tmp_path / "r.h5")}
    assert_refused(write_points(tmp_path / "g.h5", found, selection=selection), "two regions")
    assert not complaints(write_points(tmp_path / "g.h5", found, randoms=str(tmp_path / "r.h5")))


def test_the_randoms_show_two_regions_that_the_galaxies_are_too_few_for(tmp_path):
    found, random = (each[(each[:, 2] > 0) | (lengths(each) < 400)] for each in (galaxies()[::200], randoms()))
    write_points(tmp_path / "r.h5", random)
    catalog = write_points(tmp_path / "g.h5", found, selection={"kind": "randoms", "file": str(tmp_path / "r.h5")})
    assert any("not a mask times a selection" in text for text in inspect_survey(config_for(BOX, catalog)).warnings)


def test_a_mild_error_is_only_warned_of(tmp_path):
    selection = table(tmp_path, lambda r: density(r) * r**0.25)
    (warning,) = complaints(write_points(tmp_path / "g.h5", galaxies(0.0), selection=selection))
    assert "stray from" in warning and "the selection is not that of these galaxies" in warning


def test_a_foreground_is_a_mismatch_over_the_sky_until_it_is_modelled(tmp_path):
    height = healpy.pix2vec(16, np.arange(12 * 16**2))[2]
    healpy.write_map(tmp_path / "dust.fits", (1 + height) / 2, coord="C", dtype=np.float32)
    found = thinned(galaxies(), 1 - 0.8 * (1 + galaxies()[:, 2] / lengths(galaxies())) / 2, 2)
    catalog = write_points(tmp_path / "g.h5", found, selection=table(tmp_path))
    assert "Check the mask" in complaints(catalog | {"check_response": False})[0]
    for coefficient in ("sample", 0.8):
        foreground = {"name": "dust", "file": str(tmp_path / "dust.fits"), "coefficient": coefficient}
        assert not complaints(catalog | {"foregrounds": ["dust"]}, foreground=[foreground])


def test_a_ready_grid_is_checked(tmp_path):
    edges = [np.linspace(-500, 500, 13)] * 3
    counts, response = (np.histogramdd(each, edges)[0] for each in (galaxies(), randoms()))
    for name, factor in (("right", 1), ("wrong", np.where(BOX.centres(0) > 0, 3, 1)[:, None, None])):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file["counts"], file["response"] = counts, response * factor
    assert not complaints({"grid": str(tmp_path / "right.h5")})
    assert_refused({"grid": str(tmp_path / "wrong.h5")}, "Patches of sky")


def test_cells_hold_equal_shares():
    response = Points(randoms()[randoms()[:, 0] > 0.5 * lengths(randoms())])
    shares = tally(Cells(response).index(response), response.weights) / len(response)
    np.testing.assert_allclose(shares.sum(axis=0), 1 / 32, rtol=0.1)
    np.testing.assert_allclose(shares.sum(axis=1), 1 / 16, rtol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_blocks_of_voxels_keep_their_sums_and_their_places(seed):
    random = np.random.default_rng(seed)
    box = Box(tuple(random.integers(5, 24, 3).tolist()), tuple(random.uniform(50, 200, 3)), (-20.0, 10.0, 0.0))
    index = np.flatnonzero(random.random(box.size) < 0.4)
    values, sums = random.random(len(index)), VoxelSums(box, columns=1, most=100)
    for rows in np.array_split(np.arange(len(index)), 3):
        sums.add(index[rows], values[rows])
    position = np.column_stack([box.centres(axis)[at] for axis, at in enumerate(np.unravel_index(index, box.cells))])
    edges = [
        low + np.linspace(0, side, n + 1)
        for low, side, n in zip(box.corner, sums.coarse.length, sums.coarse.cells, strict=True)
    ]
    assert sums.coarse.size <= 100
    np.testing.assert_allclose(sums.table[0], np.histogramdd(position, edges, weights=values)[0].ravel())
