"""Randoms as the whole response, against unclustered galaxies of a known density."""

import healpy
import numpy as np
import pytest
from support.surveys import chi2, config_for, project, thinned, uniform_points, write_points

from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import centres
from ares_hpc.survey.prepare import inspect_survey
from ares_hpc.survey.randoms import projector

BOX = Box((20, 28, 26), (300.0, 420.0, 390.0), (120.0, -210.0, -195.0))
DENSITY = 1.5e-3


def cone(points):
    r = np.linalg.norm(points, axis=1)
    return (points[:, 0] > 0.9 * r) * (r > 160) * (r < 400) * np.exp(-(((r - 220) / 170) ** 2))


def two_regions(points):
    return cone(points) * np.where(points[:, 2] > 0, (160 / np.linalg.norm(points, axis=1).clip(160)) ** 2, 1)


def block(points):
    """No product of a mask and a selection."""
    return (
        1.0
        * np.all(np.abs(points - [270, 0, 0]) < [100, 140, 130], axis=1)
        * np.any(np.abs(points - [270, 0, 0]) > 45, axis=1)
    )


def draw(shape, density, seed):
    points = uniform_points(BOX, density, seed)
    return thinned(points, shape(points), seed)


def catalog(folder, shape, per_galaxy, weigh=None, dim=np.ones_like, **keys):
    """`weigh` gives weights to points, and `dim` the share of the galaxies that a foreground leaves at y / r."""
    galaxies, files = draw(shape, DENSITY, 0), []
    galaxies = thinned(galaxies, dim(galaxies[:, 1] / np.linalg.norm(galaxies, axis=1)), 9)
    for seed in (1, 2):
        randoms = draw(shape, DENSITY * per_galaxy / 2, seed)
        files.append(write_points(folder / f"r{seed}.h5", randoms, weigh and weigh(randoms, seed))["file"])
    return write_points(folder / "g.h5", galaxies, weigh and weigh(galaxies, 0), randoms=files, **keys)


def true_gain(shape, voxels):
    offsets = np.random.default_rng(0).random((200, 3)) - 0.5
    means = np.mean([shape(centres(BOX, voxels) + each * BOX.spacing) for each in offsets], axis=0)
    return DENSITY * BOX.voxel_volume * means


def assert_unit_noise(tracer, chosen):
    squares = chi2(tracer)[chosen & (tracer.mean_count * tracer.response > 0.5)]
    assert abs(squares.mean() - 1) < 3.5 * squares.std() / np.sqrt(len(squares)) < 0.25


@pytest.mark.parametrize("gridding", ["counts", "supersampled"])
def test_the_noise_of_the_randoms_and_of_all_weights_is_in_the_variance(tmp_path, gridding):
    def weigh(points, seed):
        return 1 + np.random.default_rng(seed).choice([-0.9, 0.9], len(points)) * (points[:, 1] > 0)

    projected, survey = project(config_for(BOX, catalog(tmp_path, cone, 2.5, weigh), gridding=gridding), tmp_path)
    (tracer,), y = survey.tracers, centres(BOX, survey.tracers[0].voxels)[:, 1]
    for side, ratio in ((y < -30, 1.0), (y > 30, 1.81)):
        assert_unit_noise(tracer, side)
        excess = np.median((tracer.variance / (tracer.mean_count * tracer.response))[side])
        assert excess == pytest.approx(ratio * (1 + 1 / 2.5), rel=0.05)
    assert tracer.counts.sum() == pytest.approx(tracer.mean_count * tracer.response.sum(), rel=1e-5)
    assert (tracer.radial_step, tracer.region_count, tracer.regions) == (15, 1, None)
    assert not projected.summary["warnings"] and "weighted by w" in " ".join(projected.summary["lines"])


@pytest.mark.parametrize(("shape", "regions"), [(cone, 1), (two_regions, 2)])
def test_the_gain_does_not_follow_the_noise_of_the_randoms(tmp_path, shape, regions):
    config = config_for(BOX, catalog(tmp_path, shape, 5))
    projected, survey = project(config, tmp_path)
    (tracer,), (figures,) = survey.tracers, projected.summary["tracers"]
    truth, gain = true_gain(shape, tracer.voxels), tracer.mean_count * tracer.response
    # A voxel's own count of randoms would give 1.
    assert np.sum((gain - truth) ** 2) / np.sum(truth / 5) < 0.3
    assert figures["dropped"].get("in voxels of negligible response", 0) < 2e-3 * figures["galaxies"]
    assert tracer.region_count == regions
    if regions > 1:
        north = centres(BOX, tracer.voxels)[:, 2] > 0
        assert abs(np.average(tracer.regions == north, weights=gain) - 0.5) > 0.45
    assert inspect_survey(config).observed == pytest.approx(len(tracer.voxels), rel=0.05)


def test_enough_randoms_overrule_a_smooth_estimate_that_is_wrong(tmp_path, monkeypatch):
    config, errors = config_for(BOX, catalog(tmp_path, block, 12)), []
    for contradiction in (projector.CONTRADICTION, np.inf):
        monkeypatch.setattr(projector, "CONTRADICTION", contradiction)
        (tracer,) = project(config, tmp_path)[1].tracers
        truth = true_gain(block, tracer.voxels)
        errors.append(np.sum((tracer.mean_count * tracer.response - truth) ** 2) / np.sum(truth**2))
    assert errors[0] < 0.75 * errors[1]


@pytest.mark.parametrize("gridding", ["counts", "supersampled"])
def test_a_foreground_that_the_randoms_lack_is_fitted(tmp_path, gridding):
    healpy.write_map(tmp_path / "dust.fits", 0.5 + healpy.pix2vec(64, np.arange(12 * 64**2))[1], coord="C", dtype=float)
    section = catalog(tmp_path, cone, 3, dim=lambda y: 1 - 0.7 * (0.5 + y), radial_modes="keep")
    config = config_for(BOX, section, foreground=[{"file": str(tmp_path / "dust.fits")}], gridding=gridding)
    _, survey = project(config, tmp_path)
    (tracer,), (dust,) = survey.tracers, survey.foregrounds
    assert dust.start == pytest.approx(0.7, abs=0.08) and tracer.radial_step == 0
    expected = tracer.mean_count * tracer.response * (1 - dust.start * tracer.templates["dust"])
    squares = ((tracer.counts - expected) ** 2 / tracer.variance)[expected > 0.5]
    assert abs(squares.mean() - 1) < 3.5 * squares.std() / np.sqrt(len(squares))


def test_randoms_of_another_survey_or_too_few(tmp_path):
    section = catalog(tmp_path, cone, 1)
    assert "randoms a galaxy" in " ".join(inspect_survey(config_for(BOX, section)).warnings)
    far = write_points(tmp_path / "far.h5", draw(cone, DENSITY, 3) + 2000)["file"]
    half = write_points(tmp_path / "half.h5", draw(lambda p: cone(p) * (p[:, 1] > 0), 4 * DENSITY, 3))["file"]
    for randoms, message in (
        (far, "too few randoms.*far.h5.*outside the box"),
        (half, "outside the randoms, on the sky"),
    ):
        for attempt in (inspect_survey, lambda config: project(config, tmp_path)):
            with pytest.raises(InputError, match=message):
                attempt(config_for(BOX, section | {"randoms": randoms}))
    assert not list(tmp_path.glob("projected*"))
