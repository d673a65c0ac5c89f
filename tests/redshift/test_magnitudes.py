"""Samples that are cut in absolute magnitude, whose galaxies really move and keep their apparent magnitudes."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.stats import qmc
from support.surveys import config_for, project, write_points

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.inputs.magnitudes import faint_edge
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.counts import Counts
from ares_hpc.model.distortion import survey_operator
from ares_hpc.survey.gridding import load

BOX, NEAR, FAR = Box.cube(24, 240.0), 20.0, 100.0
M_STAR, ALPHA, RATE, AMPLITUDE = -23.3, -0.9, 0.5, 0.25
WAVES = 2 * np.pi / 240 * np.array([[1, 1, 0], [0, -1, 1], [1, 0, -1]])
_Z = np.linspace(1e-5, 0.1, 200)
_R = FlatLambdaCDM(H0=100, Om0=0.24).comoving_distance(_Z).value


def modulus(r):
    return 25 + 5 * np.log10(r * (1 + np.interp(r, _R, _Z)))


def contrast(position):
    return AMPLITUDE * np.cos(position @ WAVES.T + 1).sum(axis=-1)


@pytest.fixture(scope="module")
def galaxies():
    """Positions before and after a linear flow, and apparent magnitudes. Sobol's points have little shot noise."""
    points = qmc.Sobol(4, seed=1).random_base2(21)
    position = 220 * points[:, :3] - 110
    magnitude = np.linspace(-26.5, -21.5, 2000)
    light = 10 ** (-0.4 * (magnitude - M_STAR))
    brighter = np.cumsum(light ** (ALPHA + 1) * np.exp(-light))
    r = np.linalg.norm(position, axis=1)
    flow = -AMPLITUDE * RATE * np.sin(position @ WAVES.T + 1) @ (WAVES / np.sum(WAVES**2, axis=1)[:, None])
    moved = position * (1 + np.sum(flow * position, axis=1) / r**2)[:, None]
    return position, moved, np.interp(points[:, 3], brighter / brighter[-1], magnitude) + modulus(r)


def growth_rate(folder, galaxies, flux_limit, classes, stated=True):
    """The f that the change of each class's counts implies, given the true field, with its standard error."""
    surveys, apparent = [], galaxies[2]
    for number, position in enumerate(galaxies[:2]):
        r = np.linalg.norm(position, axis=1)
        kept = (apparent < flux_limit) & (r > NEAR) & (r < FAR)
        kept &= stated or np.digitize(apparent - modulus(r), classes) == 1
        section = write_points(folder / f"{number}.h5", position[kept])
        with h5py.File(section["file"], "a") as file:
            file["m"] = apparent[kept]
        section |= {"columns": section["columns"] | {"magnitude": "m"}, "magnitude_range": [0, flux_limit]}
        section["fingers"] = "keep"  # Sobol's points line up along a few directions.
        section["selection"] = {"kind": "uniform", "r_range": [NEAR, FAR]}
        if stated:
            section["selection"] |= {"kind": "schechter", "m_star": M_STAR, "alpha": ALPHA}
            section["absolute_magnitude_edges"] = classes
        surveys.append(project(replace(config_for(BOX, section), redshift_space=RedshiftSpaceSettings()), folder)[1])
    counts = Counts(Mesh(BOX), surveys[1])
    forward = survey_operator(counts, RedshiftSpaceSettings()).at(counts.start)
    centres = np.stack(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"), axis=-1)
    window = np.sinc(WAVES[0] * 10 / (2 * np.pi)).prod()
    modes = np.fft.rfftn(window * contrast(centres), norm="ortho").swapaxes(0, 1).astype("c8", order="C")
    rows = []
    for still, seen, (_, shift) in zip(
        *(survey.tracers for survey in surveys), forward.contrasts(forward.view([0 * modes, modes])), strict=True
    ):
        mean, before = seen.mean_count * seen.response, np.zeros(BOX.size)
        before[still.voxels] = still.counts
        rows.append([(seen.counts - before[seen.voxels]) * shift, mean * shift**2])
    found, expected = np.hstack(rows)
    rate = found.sum() / expected.sum()
    return rate, np.linalg.norm(found - rate * expected) / expected.sum()


@pytest.mark.parametrize(
    "sample",
    [
        (11.5, [-22.0, -23.0, -24.0, -26.0]),
        (13.0, [-23.0, -26.0]),
        (13.0, [-23.0, -26.0], False),
        (13.0, [-23.0, -24.0], False),
    ],
    ids=["classes", "volume-limited", "cut by its authors", "cut at both ends by its authors"],
)
def test_the_growth_rate_is_unbiased_only_with_the_slope_from_magnitudes(tmp_path, galaxies, monkeypatch, sample):
    rate, error = growth_rate(tmp_path, galaxies, *sample)
    assert rate == pytest.approx(RATE, rel=0.05) and error < 0.02 * RATE
    monkeypatch.setattr(load, "_use_magnitudes", lambda *_: (None, None, None))
    rate, error = growth_rate(tmp_path, galaxies, *sample)
    assert abs(rate - RATE) > 0.05 * RATE + 4 * error


def test_a_flux_limited_sample_keeps_the_slope_of_its_selection(galaxies):
    position, _, apparent = (each[::10] for each in galaxies)
    absolute = apparent - modulus(np.linalg.norm(position, axis=1))
    assert faint_edge(absolute[(apparent < 10) & (np.linalg.norm(position, axis=1) > NEAR)]) is None
    assert faint_edge(absolute[absolute < -23]) == pytest.approx(-23, abs=0.02)
    assert faint_edge(np.full(1000, -20.0)) is None
