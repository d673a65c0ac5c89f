"""The response averaged over voxels, against volumes that are known and against Poisson points."""

import healpy
import numpy as np
import pytest
from scipy.stats import qmc
from support.surveys import chi2, config_for, cube, project, uniform_points, write_points

from ares_hpc.config.sky import MaskSettings
from ares_hpc.inputs.masks import Mask, geometric_mask
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.response import Layer, Projector
from ares_hpc.survey.gridding.rules import sobol_points
from ares_hpc.survey.gridding.zones import SkyZones
from ares_hpc.survey.prepare import inspect_survey

BOX = Box((15, 18, 16), (330.0, 340.0, 350.0), (-160.0, -175.0, -170.0))
NOTHING_SEEN = np.empty((0, 3))
CAP = {"lon": [110, 260], "lat": [5, 65]}
SHELL = {"kind": "uniform", "r_range": [20, 145]}


def rows_of(box, mask, layer, seen=NOTHING_SEEN):
    projector = Projector(box, mask, [layer], seen)
    rows = np.zeros((1 + len(layer.templates), box.cells[0], box.plane_size))
    for plane in range(box.cells[0]):
        places, means = projector.plane(plane)
        rows[:, plane, places] = means
    return rows.reshape(-1, *box.cells)


def shell(near, far):
    return lambda r: 1.0 * ((r > near) & (r < far))


@pytest.mark.parametrize("seed", range(4))
def test_the_response_adds_up_to_the_volume_of_the_survey(seed):
    random = np.random.default_rng(seed)
    start, south = random.uniform(0, 360), random.uniform(-80, 0)
    settings = MaskSettings(lon=(start, start + random.uniform(30, 300)), lat=(south, south + random.uniform(20, 80)))
    mask, near, far = geometric_mask(settings, "galactic"), random.uniform(0, 60), random.uniform(100, 155)
    (response,) = rows_of(BOX, mask, Layer(shell(near, far)))
    volume = np.radians(1) ** 2 * mask.area * (far**3 - near**3) / 3
    assert response.sum() * BOX.voxel_volume == pytest.approx(volume, rel=1e-3)
    assert response.min() == 0 and response.max() <= 1 + 1e-12


def test_a_smooth_selection_is_averaged_and_not_taken_at_the_centre():
    (response,) = rows_of(BOX, Mask(), Layer(lambda r: r**2))
    at_centres = sum(axis**2 for axis in np.ix_(*map(BOX.centres, range(3))))
    assert np.abs(response - at_centres).min() > 80
    assert np.allclose(response, at_centres + np.sum(BOX.spacing**2) / 12, rtol=1e-3)


def test_a_template_is_averaged_over_the_observed_part_of_a_voxel():
    north = geometric_mask(MaskSettings(lat=(0, 90)))
    layer = Layer(np.ones_like, [lambda directions: np.sign(directions[:, 2])])
    response, weighted = rows_of(BOX, north, layer)
    assert np.allclose(response[:, :, 7], 5 / BOX.spacing[2], atol=1e-3)
    assert np.allclose(weighted, response)


def test_dense_samples_get_a_finer_quadrature():
    north = geometric_mask(MaskSettings(lat=(20, 90)))
    rough, fine, finest = (rows_of(BOX, north, Layer(shell(0, 80), (), count)) for count in (0, 3e3, 1e9))
    assert np.sum((fine - finest) ** 2) < 0.5 * np.sum((rough - finest) ** 2)


def test_a_field_smaller_than_the_picture_of_the_mask_is_found():
    beam = geometric_mask(MaskSettings(lon=(0.30, 0.33), lat=(0.02, 0.05)))
    box = Box((8, 4, 4), (80.0, 40.0, 40.0), (3000.0, 0.0, -15.0))
    (response,) = rows_of(box, beam, Layer(np.ones_like, (), 1e4), seen=np.array([[1, 0.0055, 0.0006]]))
    volume = np.radians(0.03) ** 2 * (3080**3 - 3000**3) / 3
    assert response.sum() * box.voxel_volume == pytest.approx(volume, rel=0.05)


def patchy_map(folder):
    """A completeness that changes from pixel to pixel, with holes, in another frame."""
    values = np.random.default_rng(1).choice([0, 0.5, 1.0], healpy.nside2npix(16), p=[0.1, 0.3, 0.6])
    healpy.write_map(folder / "mask.fits", values, coord="G", dtype=float)
    to_galactic = healpy.Rotator(coord="CG")
    return {"file": str(folder / "mask.fits")}, lambda points: values[healpy.vec2pix(16, *to_galactic(points.T))]


@pytest.mark.parametrize("patchy", [False, True])
def test_uniform_galaxies_agree_with_the_response_at_the_edges(tmp_path, patchy):
    points, mask = uniform_points(BOX, 0.015), CAP
    if patchy:
        mask, completeness = patchy_map(tmp_path)
        points = points[np.random.default_rng(2).random(len(points)) < completeness(points)]
    config = config_for(
        BOX, write_points(tmp_path / "points.h5", points, mask=mask, selection=SHELL, mean_density=0.015)
    )
    projected, survey = project(config, tmp_path)
    (tracer,), (figures,) = survey.tracers, projected.summary["tracers"]
    assert tracer.counts.sum() == figures["galaxies"] and survey.voxel_window
    assert figures["dropped"].get("in voxels of negligible response", 0) < 1e-4 * figures["galaxies"]
    assert not projected.summary["warnings"]

    edge = tracer.response < (0.5 if patchy else 0.99)
    expected = tracer.mean_count * tracer.response[edge]
    assert tracer.mean_count > 100 and edge.sum() > 300 and expected.min() > 1e-3
    assert abs(chi2(tracer)[edge].mean() - 1) < 3.5 * np.sqrt(np.sum(2 + 1 / expected)) / edge.sum()
    assert abs(tracer.counts[edge].sum() - expected.sum()) < 3.5 * np.sqrt(expected.sum())
    # The response at a voxel's centre, which is 0 or 1 here, fails by far.
    assert np.mean((tracer.counts - tracer.mean_count * np.rint(tracer.response))[edge] ** 2 / tracer.mean_count) > 3

    report = inspect_survey(config)
    assert report.observed == pytest.approx(len(tracer.voxels), rel=0.02)


def test_tracers_share_a_mask_and_keep_their_own_voxels(tmp_path, monkeypatch):
    points = uniform_points(BOX, 1e-3)
    near = write_points(tmp_path / "points.h5", points, mask=CAP, selection={"kind": "uniform", "r_range": [0, 80]})
    far, south = near | {"selection": SHELL}, near | {"mask": {"lat": [-90, -30]}}
    (alone,) = project(config_for(BOX, far), tmp_path)[1].tracers

    made, original = [], Projector.__init__
    monkeypatch.setattr(Projector, "__init__", lambda *arguments: made.append(original(*arguments)))
    config = config_for(BOX, near, south, far)
    tracers = project(config, tmp_path)[1].tracers
    assert len(made) == 2
    assert len(tracers[0].voxels) < len(tracers[2].voxels) / 3
    assert np.allclose(cube(BOX, tracers[2], "response"), cube(BOX, alone, "response"), atol=2e-3)
    voxels, report = np.concatenate([tracer.voxels for tracer in tracers]), inspect_survey(config)
    assert (report.observed, report.tracer_voxels) == (len(np.unique(voxels)), len(voxels))


@pytest.mark.parametrize("count", [16, 1024, 16384])
def test_the_sobol_points_are_scipys(count):
    assert np.array_equal(sobol_points(count), qmc.Sobol(3, scramble=False).random(count) + 0.5 / count - 0.5)


def test_a_longitude_that_rounds_to_360_degrees():
    zones = SkyZones(geometric_mask(MaskSettings(lat=(20, 90))), BOX, np.array([[0.3, -1e-17, 0.9]]))
    assert zones.constant(np.array([[30.0, -1e-15, 150.0]]), 1.0) == 1
