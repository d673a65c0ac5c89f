"""Galaxies that really move: their flow, their catalogues, and the operator that is meant to describe them."""

import h5py
import numpy as np
import pytest
from support import small

from ares_hpc.cli.main import main
from ares_hpc.config import load_config
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mock.flow import Motions, moved
from ares_hpc.model.counts import Counts
from ares_hpc.model.distortion import survey_operator
from ares_hpc.survey.data import Survey
from ares_hpc.theory.cosmology import Cosmology

BOX = Box((16, 16, 16), (320.0, 320.0, 320.0), (-160.0, -140.0, -180.0))
WAVE = 2 * np.pi / 320 * np.array([1, -1, 1])


def centres(box):
    return np.stack(np.meshgrid(*map(box.centres, range(3)), indexing="ij"), axis=-1)


def test_a_wave_flows_towards_its_crests():
    flow = Motions(BOX, np.cos(centres(BOX) @ WAVE).astype("f4"))
    points = np.random.default_rng(1).uniform(-300, 300, (500, 3))
    radial = -np.sin(points @ WAVE) * (points @ WAVE) / (WAVE @ WAVE) / np.linalg.norm(points, axis=1)
    assert flow.radial(points) == pytest.approx(radial, abs=0.04 / np.linalg.norm(WAVE))
    assert np.abs(radial).max() < flow.reach


@pytest.mark.parametrize("selection_term", [True, False])
def test_moved_points_follow_the_operator_only_with_the_selections_term(selection_term):
    """Many weighted points under a steep flux limit move a little, and are counted in a Gaussian cloud each."""
    fine = Box((32, 32, 32), BOX.length, BOX.corner)
    points = centres(fine).reshape(-1, 3)
    shift = 0.01 * Motions(fine, np.cos(centres(fine) @ WAVE).astype("f4")).radial(points)
    weights = np.exp(-np.sum(points**2, axis=1) / 110**2)

    def counted(position):
        x, y, z = (np.exp(-(((BOX.centres(i) - position[:, i, None]) / 7) ** 2) / 2) for i in range(3))
        return ((weights[:, None] * x)[:, :, None] * y[:, None]).reshape(len(x), -1).T @ z

    found = (counted(moved(points, shift)) / counted(points) - 1).ravel() / 0.01
    r = np.linalg.norm(centres(BOX), axis=-1)
    shell = 1.0 * ((r > 50) & (r < 110))
    tracer = small.tracer(shell, shell, 1.0, range(16), selection_slope=lambda r: -2 * (r / 110) ** 2)
    counts = Counts(Mesh(BOX), Survey((tracer,), range(16)))
    forward = survey_operator(counts, RedshiftSpaceSettings(selection_term=selection_term)).at(counts.start)
    modes = np.fft.rfftn(np.cos(centres(BOX) @ WAVE), norm="ortho").swapaxes(0, 1).astype("c8", order="C")
    predicted = np.exp(-(WAVE @ WAVE) * 7**2 / 2) * forward.view([modes, modes])[1]
    missed = np.std(found[tracer.voxels] - predicted) / np.std(predicted)
    low, high = (0, 0.06) if selection_term else (0.25, 1)
    assert low < missed < high


def test_a_catalogue_holds_each_galaxys_velocity(tmp_path, capsys):
    command = ["mock", str(tmp_path), "--cells", "12", "--length", "300", "--growth-rate", "0.5"]
    assert main(command) == 2 and "--growth-rate belongs to --kind lognormal" in capsys.readouterr().err
    assert main([*command, "--kind", "lognormal", "--density", "5e-3"]) == 0
    assert load_config(tmp_path / "mock.toml").redshift_space == RedshiftSpaceSettings()
    with h5py.File(tmp_path / "galaxies.h5") as file:
        seen, true, velocity = (file[name][:] for name in ("z", "true_distance", "velocity"))
    assert Cosmology(load_config(tmp_path / "mock.toml").cosmology).distance(seen) == pytest.approx(
        true + velocity / 100, abs=1e-3
    )
    assert 100 < velocity.std() < 400
