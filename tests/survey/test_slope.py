"""The slope of the selection, for each kind of response."""

import h5py
import numpy as np
import pytest
from support.surveys import config_for, project, thinned, uniform_points, write_points

from ares_hpc.inputs.selection import Selection
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import centres
from ares_hpc.survey.prepare import project_survey
from ares_hpc.survey.slope import selection_slope

BOX = Box((36, 32, 28), (360.0, 320.0, 280.0), (-60.0, -160.0, -100.0))
"""It cuts the survey on most sides."""
NEAR, FAR = 50.0, 230.0
R = np.linspace(80, 200, 13)


def selection(r):
    return np.exp(-((r / 150) ** 2))


def slope(r):
    return -2 * (r / 150) ** 2


def response(points):
    r = np.linalg.norm(points, axis=1)
    return selection(r) * (r > NEAR) * (r < FAR) * (points[:, 0] > 0.2 * r) * np.where(points[:, 1] > 0, 1, 0.5)


def test_cuts_and_steps_add_nothing():
    r = np.linspace(0, 400, 801)
    values = selection(r) * (r > NEAR) * (r < FAR) * np.where(r < 123, 1, 0.3)
    found = selection_slope(BOX, Selection.tabulated("table", r, values))
    inside = np.linspace(NEAR + 5, FAR - 5, 100)
    assert found(inside) == pytest.approx(slope(inside), abs=0.06)
    assert found(np.array([0, 1e4])) == pytest.approx(slope(np.array([NEAR, FAR])), abs=0.25)


def test_a_uniform_selection_is_flat_and_a_periodic_box_has_none(tmp_path):
    box = Box.cube(4, 100.0)
    section = write_points(tmp_path / "g.h5", uniform_points(box, 1e-3))
    ball = section | {"selection": {"kind": "uniform", "r_range": [10, 40]}}
    assert not project(config_for(box, ball), tmp_path)[1].tracers[0].selection_slope(np.arange(60.0)).any()
    assert project(config_for(box, section, periodic=True), tmp_path)[1].tracers[0].selection_slope is None


def test_a_ready_grid_that_its_box_cuts(tmp_path):
    middles, offsets = centres(BOX, np.arange(BOX.size)), np.random.default_rng(0).random((32, 3)) - 0.5
    grid = np.mean([response(middles + each * BOX.spacing) for each in offsets], axis=0).reshape(BOX.cells)
    with h5py.File(tmp_path / "grid.h5", "w") as file:
        file.update(counts=5 * grid, response=grid)
    (tracer,) = project(config_for(BOX, {"grid": str(tmp_path / "grid.h5")}), tmp_path)[1].tracers
    assert tracer.selection_slope(R) == pytest.approx(slope(R), abs=0.15)


def test_randoms_that_the_box_cuts(tmp_path):
    def draw(density, seed):
        points = uniform_points(Box((1, 1, 1), (FAR, 2 * FAR, 2 * FAR), (0.0, -FAR, -FAR)), density, seed)
        return thinned(points, response(points), seed)

    randoms = write_points(tmp_path / "r.h5", draw(0.03, 1))["file"]
    section = write_points(tmp_path / "g.h5", draw(1e-3, 2), randoms=randoms)
    (tracer,) = project_survey(config_for(BOX, section), refuse=False).read(range(0)).tracers
    assert tracer.selection_slope(R) == pytest.approx(slope(R), abs=0.3)
