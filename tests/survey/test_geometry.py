"""Many catalogues go on one geometry, and give the survey that a projection of their own would."""

import healpy
import numpy as np
import pytest
from support.surveys import config_for, uniform_points, write_points

from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey import catalogues
from ares_hpc.survey.assembly import assemble_survey
from ares_hpc.survey.counts import count_galaxies
from ares_hpc.survey.prepare import project_geometry, project_survey

BOX = Box((7, 6, 5), (280.0, 270.0, 260.0), (200.0, -130.0, -125.0))
CUTS = {"mask": {"lat": [-10, 90]}, "selection": {"kind": "uniform", "r_range": [250, 450]}}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("ares_hpc.survey.gridding.voxels._FEWEST_VOXELS", 60)
    monkeypatch.setattr("ares_hpc.survey.gridding.response._POINT_BUDGET", 1e4)
    monkeypatch.setattr("ares_hpc.survey.gridding.response.EXCESS_CHI2", 1e9)


def config_of(folder, galaxies, response, gridding):
    """The mask and the selection cut the galaxies, and a foreground is fitted to them."""
    healpy.write_map(folder / "dust.fits", healpy.pix2vec(4, np.arange(192))[1], coord="C", dtype=float, overwrite=True)
    keys = dict(CUTS)
    if response == "randoms":
        randoms = write_points(folder / "randoms.h5", uniform_points(BOX, 1e-3, 9))["file"]
        keys |= {"randoms": randoms, "selection": {"r_range": [250, 450]}}
    catalog = write_points(folder / "galaxies.h5", galaxies, **keys)
    return config_for(BOX, catalog, foreground=[{"file": str(folder / "dust.fits")}], gridding=gridding)


@pytest.mark.parametrize(
    ("response", "gridding"), [("mask", "counts"), ("randoms", "counts"), ("randoms", "supersampled")]
)
def test_a_second_catalogue_needs_no_second_projection(tmp_path, monkeypatch, response, gridding):
    first, second = uniform_points(BOX, 1e-4, 1), uniform_points(BOX, 2e-4, 2)
    projected = project_survey(config_of(tmp_path, second, response, gridding))
    geometry, own = project_geometry(config_of(tmp_path, first, response, gridding))
    for path in tmp_path.iterdir():
        path.unlink()
    monkeypatch.delattr(catalogues.GroupProjector, "plane")

    counts = count_galaxies(geometry, second)
    survey, expected = assemble_survey(geometry, [counts]), projected.read(projected.planes)
    (tracer,), (twin,) = survey.tracers, expected.tracers
    for name in ("voxels", "counts", "response", "variance", "mean_count", "radial_step"):
        assert np.array_equal(getattr(tracer, name), getattr(twin, name)), name
    assert (survey.planes, survey.foregrounds) == (expected.planes, expected.foregrounds)
    assert np.array_equal(counts.values(), projected.raw_counts(0))
    assert np.array_equal(counts.values(), tracer.counts) == (response == "mask")
    assert np.array_equal(count_galaxies(geometry, first).values(), own[0].values())
    assert tracer.mean_count / assemble_survey(geometry, own).tracers[0].mean_count == pytest.approx(2, rel=0.15)
    if gridding == "counts":
        assert counts.values().sum() == len(second) - counts.lost == projected.summary["tracers"][0]["galaxies"]


def test_weighted_points_are_wrapped_into_a_periodic_box_and_bad_ones_are_refused(tmp_path):
    box = Box((4, 4, 4), (100.0,) * 3, (0.0,) * 3)
    catalog = write_points(tmp_path / "box.h5", uniform_points(box, 1e-3))
    geometry, own = project_geometry(config_for(box, catalog, periodic=True, gridding="supersampled"))
    points = uniform_points(box, 1e-3, 1)
    weight = np.random.default_rng(0).random(len(points))
    counts, shifted = (count_galaxies(geometry, points + [shift, 0, 0], weight).values() for shift in (0, 25))
    assert counts.sum() == pytest.approx(weight.sum(), rel=1e-5)
    assert np.allclose(shifted, np.roll(counts, box.plane_size), atol=1e-4)
    for position, weights, message in (
        (points.T, None, "shape"),
        (points, weight[1:], "shape"),
        (points * [1, np.nan, 1], None, "finite position"),
        (points, -weight, "not negative"),
        (points / 2, None, "periodic box has the sides"),
    ):
        with pytest.raises(InputError, match=message):
            count_galaxies(geometry, position, weights)
    with pytest.raises(InputError, match="counts for each"):
        assemble_survey(geometry, own * 2)
