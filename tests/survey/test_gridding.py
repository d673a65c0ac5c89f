"""Galaxies onto the grid: boxes, periodic boxes, weights, foregrounds and supersampling."""

import h5py
import healpy
import numpy as np
import pytest
from support.surveys import chi2, config_for, cube, project, uniform_points, write_points

from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.supersampled import low_pass
from ares_hpc.survey.prepare import inspect_survey

BOX = Box((12, 11, 10), (240.0, 242.0, 230.0), (-120.0, -121.0, -115.0))
PERIODIC = Box((12, 11, 10), (240.0, 242.0, 230.0), (0.0, 0.0, 0.0))
BALL = {"kind": "uniform", "r_range": [0, 100]}


def histogram(box, points, weights=None):
    limits = list(zip(box.corner, np.add(box.corner, box.length), strict=True))
    return np.histogramdd(points, box.cells, limits, weights=weights)[0]


def warnings_of(config):
    return " ".join(inspect_survey(config).warnings)


def test_galaxies_outside_the_box_are_counted_and_never_wrapped(tmp_path):
    strays = uniform_points(Box.cube(1, 300.0), 5e-6)
    points = np.concatenate([uniform_points(BOX, 1e-3), strays])
    catalog = write_points(tmp_path / "points.h5", points, selection={"kind": "uniform"})
    projected, survey = project(config_for(BOX, catalog), tmp_path)
    inside = histogram(BOX, points)
    assert np.array_equal(cube(BOX, survey.tracers[0], "counts"), inside)
    outside = len(points) - int(inside.sum())
    assert projected.summary["tracers"][0]["dropped"] == {"outside the box": outside}
    first, second = projected.summary["warnings"]
    assert f"{outside:,} galaxies" in first and "too little padding" in second


def test_a_box_that_misses_the_survey_is_refused(tmp_path):
    catalog = write_points(tmp_path / "points.h5", uniform_points(BOX, 1e-4), selection=BALL)
    with pytest.raises(InputError, match="no galaxy lies in the box. They span x -9.*box.corner"):
        inspect_survey(config_for(Box(BOX.cells, BOX.length, (500.0, 0.0, 0.0)), catalog))
    with pytest.raises(InputError, match="all galaxies of points.h5 are outside the selection"):
        inspect_survey(config_for(BOX, catalog | {"selection": {"kind": "uniform", "r_range": [900, 999]}}))


def test_a_mask_that_does_not_fit_the_galaxies(tmp_path):
    points = uniform_points(BOX, 0.01)
    catalog = write_points(tmp_path / "points.h5", points[points[:, 2] > 0], selection=BALL)
    assert "of the mask's area holds no galaxies" in warnings_of(config_for(BOX, catalog))
    assert not warnings_of(config_for(BOX, catalog | {"mask": {"lat": [0, 90]}}))

    north = 1.0 * (healpy.pix2vec(16, np.arange(healpy.nside2npix(16)))[2] > 0)
    healpy.write_map(tmp_path / "mask.fits", north, dtype=float)
    mask = {"file": str(tmp_path / "mask.fits"), "frame": "galactic"}
    with pytest.raises(InputError, match='outside the mask.*frame = "equatorial"'):
        inspect_survey(config_for(BOX, catalog | {"mask": mask}))


def test_a_periodic_box_wraps_its_galaxies(tmp_path):
    points = uniform_points(PERIODIC, 1e-3) - [100, 0, 3]
    points[0] = [-1e-20, 242, 0]
    catalog = write_points(tmp_path / "points.h5", points)
    projected, survey = project(config_for(PERIODIC, catalog, periodic=True), tmp_path)
    (tracer,) = survey.tracers
    points[0] = 0
    assert np.array_equal(tracer.counts, histogram(PERIODIC, points % PERIODIC.length).ravel())
    assert np.all(tracer.response == 1) and tracer.mean_count == pytest.approx(len(points) / PERIODIC.size)
    assert not projected.summary["warnings"] and projected.overview(0) is None


@pytest.mark.parametrize("unit", [1000, 0.7, 1 / 0.7])
def test_a_periodic_box_of_another_size_is_refused(tmp_path, unit):
    catalog = write_points(tmp_path / "points.h5", unit * uniform_points(PERIODIC, 1e-4))
    with pytest.raises(InputError, match="Set box.length to the simulation's"):
        inspect_survey(config_for(PERIODIC, catalog, periodic=True))


def test_weights_raise_the_noise_where_they_scatter(tmp_path):
    points, random = uniform_points(BOX, 0.03), np.random.default_rng(1)
    r = np.linalg.norm(points, axis=1)
    weight = np.where(r < 75, 2.0, random.choice([0.5, 3.5], len(r)))
    catalog = write_points(tmp_path / "points.h5", points, weight, selection=BALL, mean_density=0.06)
    (tracer,) = project(config_for(BOX, catalog), tmp_path)[1].tracers
    assert np.allclose(tracer.counts, histogram(BOX, points[r < 100], weight[r < 100]).ravel()[tracer.voxels])
    ratio = tracer.variance / (tracer.mean_count * tracer.response)
    assert np.quantile(ratio, [0.05, 0.9]) == pytest.approx([2, 6.25 / 2], rel=0.02)
    well = tracer.mean_count * tracer.response > 20
    assert abs(chi2(tracer)[well].mean() - 1) < 3.5 * np.sqrt(2 / well.sum())


@pytest.mark.parametrize("noise", ["expected", "counts", "counts_plus_one"])
def test_the_scale_of_the_weights_does_not_matter(tmp_path, noise):
    points = uniform_points(PERIODIC, 1e-4)
    catalogs = [write_points(tmp_path / f"{w}.h5", points, np.full(len(points), w), noise=noise) for w in (1.0, 5.0)]
    plain, scaled = project(config_for(PERIODIC, *catalogs, periodic=True), tmp_path)[1].tracers
    assert np.allclose(scaled.variance, 25 * plain.variance) and np.allclose(chi2(scaled), chi2(plain), atol=1e-5)


def dusty(folder, coefficient):
    """Galaxies dimmed by T = (1 + z/r) / 2, and the section of that foreground."""
    template = (1 + healpy.pix2vec(32, np.arange(healpy.nside2npix(32)))[2]) / 2
    healpy.write_map(folder / "dust.fits", template, coord="C", dtype=float)
    points = uniform_points(BOX, 0.02)
    dimming = 1 - coefficient * template[healpy.vec2pix(32, *points.T)]
    points = points[np.random.default_rng(1).random(len(points)) < dimming]
    return write_points(folder / "points.h5", points, selection=BALL), {"file": str(folder / "dust.fits")}


@pytest.mark.parametrize("gridding", ["counts", "supersampled"])
def test_the_noise_is_fixed_at_the_fitted_density_and_foreground(tmp_path, gridding):
    catalog, foreground = dusty(tmp_path, 0.6)
    _, survey = project(config_for(BOX, catalog, foreground=[foreground], gridding=gridding), tmp_path)
    (tracer,), (dust,) = survey.tracers, survey.foregrounds
    # T is uniform from 0 to 1, so a coefficient of √12 modulates the counts by 100% rms.
    assert (dust.start, dust.width) == (pytest.approx(0.6, abs=0.02), pytest.approx(12**0.5, rel=0.02))
    assert tracer.mean_count / BOX.voxel_volume == pytest.approx(0.02, rel=0.025)
    expected = tracer.mean_count * tracer.response * (1 - dust.start * tracer.templates["dust"])
    assert np.allclose(tracer.variance, expected, rtol=1e-5)
    well = expected > 10
    assert abs(np.mean((tracer.counts - expected)[well] ** 2 / expected[well]) - 1) < 3.5 * np.sqrt(2 / well.sum())


def test_a_fixed_foreground_on_a_ready_grid_beside_a_catalogue(tmp_path):
    catalog, foreground = dusty(tmp_path, 0.3)
    with h5py.File(tmp_path / "grid.h5", "w") as file:
        file["counts"] = file["response"] = np.ones(BOX.cells)
    catalogs = catalog, {"grid": str(tmp_path / "grid.h5")}
    projected, survey = project(config_for(BOX, *catalogs, foreground=[foreground | {"coefficient": 0.3}]), tmp_path)
    galaxies, grid = survey.tracers
    whole = galaxies.response > 0.999
    assert np.allclose(grid.templates["dust"][galaxies.voxels[whole]], galaxies.templates["dust"][whole], atol=0.01)
    assert (survey.foregrounds[0].start, survey.foregrounds[0].width) == (0.3, 0)
    assert survey.voxel_window and "voxel's window applies to all" in projected.summary["warnings"][0]
    with pytest.raises(InputError, match="makes the expected counts negative"):
        project(config_for(BOX, catalogs[1], foreground=[foreground | {"coefficient": 1.5}]), tmp_path)


@pytest.mark.parametrize(("cells", "finer"), [(8, 2), (7, 2), (6, 3), (5, 4)])
def test_the_low_pass_keeps_constants_and_leaves_white_noise_white(cells, finer):
    matrix = low_pass(cells, finer, 0)
    assert np.allclose(matrix.sum(axis=0), 1)
    assert np.allclose(matrix @ matrix.T / finer, np.eye(cells))


@pytest.mark.parametrize("finer", [2, 3])
def test_supersampling_gives_the_modes_of_the_points_themselves(tmp_path, finer):
    points = uniform_points(PERIODIC, 3e-5)
    weight = np.random.default_rng(1).uniform(0.5, 2, len(points))
    catalog = write_points(tmp_path / "points.h5", points, weight)
    config = config_for(PERIODIC, catalog, periodic=True, gridding="supersampled", supersampling=finer)
    _, survey = project(config, tmp_path)
    assert not survey.voxel_window and np.allclose(survey.tracers[0].response, 1, atol=1e-5)
    waves = [np.exp(-1j * np.outer(PERIODIC.wavenumbers(i), points[:, i] - PERIODIC.centres(i)[0])) for i in range(3)]
    exact = np.einsum("n,in,jn,kn->ijk", weight, *waves)

    def error(counts):
        """Relative to the shot noise, off the Nyquist planes."""
        difference = np.delete(np.fft.rfftn(counts) - exact, 6, axis=0)[:, :, :-1]
        return np.mean(np.abs(difference) ** 2) / np.sum(weight**2)

    assert error(cube(PERIODIC, survey.tracers[0], "counts")) < 1e-3
    assert error(histogram(PERIODIC, points, weight)) > 0.3


def test_supersampled_noise_matches_the_model_at_the_edges(tmp_path):
    box = Box.cube(16, 240.0)
    keys = {"mask": {"galactic_cut": 20}, "selection": BALL, "mean_density": 0.08}
    catalog = write_points(tmp_path / "points.h5", uniform_points(Box.cube(1, 200.0), 0.08), **keys)
    (plain,), (tracer,) = (
        project(config_for(box, catalog, gridding=kind), tmp_path)[1].tracers for kind in ("counts", "supersampled")
    )
    covered = cube(box, plain, "response").ravel()[tracer.voxels]
    assert covered.sum() > 0.98 * plain.response.sum()
    edge = covered < 0.99
    assert abs(chi2(tracer)[edge].mean() - 1) < 3.5 * np.sqrt(2 / edge.sum())
    # Against the response of plain counts, the filtered galaxies would not fit.
    assert np.mean((tracer.counts - tracer.mean_count * covered)[edge] ** 2 / tracer.variance[edge]) > 1.5


def test_the_overview_adds_up(tmp_path):
    catalog = write_points(tmp_path / "points.h5", uniform_points(BOX, 1e-3), selection=BALL, mask={"lat": [0, 90]})
    projected, survey = project(config_for(BOX, catalog), tmp_path)
    overview = projected.overview(0)
    assert overview.galaxies.sum() == survey.tracers[0].counts.sum() == pytest.approx(overview.expected.sum())
    assert np.array_equal(overview.mask[:, 0], overview.lat > 0)
    assert np.array_equal(overview.selection, overview.r < 100)
