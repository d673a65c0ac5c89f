"""What lies inside voxels, against responses, fields and clumps that are known there."""

import itertools

import numpy as np
import pytest
from scipy import fft
from support.surveys import config_for, project, thinned, uniform_points, write_points

from ares_hpc.config.box import CosmologySettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.team import Team
from ares_hpc.sampling.model import Model
from ares_hpc.survey.gridding import sub_voxel
from ares_hpc.theory.spectra import eisenstein_hu

FINER = 5
REFERENCE = eisenstein_hu(CosmologySettings(), wiggles=False)


def thin(x, y, z):
    return 1.0 * (np.abs(np.sqrt(x**2 + y**2 + z**2) - 8) < 2.5) * (x + 0.3 * y > 0)


def steep(x, y, z):
    return np.exp(-np.sqrt(x**2 + y**2 + z**2) / 1.5)


def voxel_means(cube):
    return cube.reshape([n for side in cube.shape for n in (side // FINER, FINER)]).mean(axis=(1, 3, 5))


def lengths(box):
    return np.sqrt(sum(k**2 for k in np.ix_(*map(box.wavenumbers, range(3)))))


def measured(box, shape, density):
    """Unclustered points leave the reference's shape alone, and get the equal weights of a sparse survey."""

    def response(points):
        return shape(*points.T / box.spacing[0])

    points = uniform_points(box, density)
    cells = (thinned(points, response(points), 0) - box.corner) / box.spacing
    source = sub_voxel.Source(lambda: (cells, np.ones(len(cells))), response)
    return sub_voxel.measure_sub_voxel(box, [source], REFERENCE, lambda: None)


@pytest.mark.parametrize(("shape", "side", "least"), [(thin, 12.0, 1.025), (thin, 25.0, 1.025), (steep, 14.0, 1.015)])
def test_the_factor_restores_the_power_that_edges_and_gradients_scatter(shape, side, least):
    box, fine = Box.cube(24, 24 * side), Box.cube(24 * FINER, 24 * side)
    response = shape(*(each / side for each in np.ix_(*map(fine.centres, range(3)))))
    amplitude = np.sqrt(REFERENCE(np.maximum(lengths(fine), 1e-6)))
    band, ratios = np.abs(lengths(box) / box.k_nyquist - 0.55) < 0.25, []
    for seed in range(12):
        field = fft.irfftn(amplitude * fft.rfftn(np.random.default_rng(seed).normal(size=fine.cells)))
        cubes = voxel_means(response * field), voxel_means(response) * voxel_means(field)
        ratios.append(np.divide(*(np.mean(np.abs(fft.rfftn(cube)[band]) ** 2) for cube in cubes)))
    error = np.std(ratios, ddof=1) / np.sqrt(len(ratios))
    factor = measured(box, shape, 0.5 / box.voxel_volume).edges(0.55 * box.k_nyquist)
    assert abs(factor - np.mean(ratios)) < min(0.005 + 3 * error, 0.02) and np.mean(ratios) > least


def test_a_sample_of_tiles_stands_for_a_large_survey(monkeypatch):
    def shape(x, y, z):
        return 1.0 * (np.sin(x + 0.4 * y) * np.sin(0.8 * z + 0.3 * x) > -0.3) * (x**2 + y**2 + z**2 < 24**2)

    box, k = Box.cube(48, 600.0), np.array([0.05, 0.1, 0.2])
    whole = measured(box, shape, 1e-4).edges(k)
    monkeypatch.setattr(sub_voxel, "MOST_TILES", 6)
    assert measured(box, shape, 1e-4).edges(k) == pytest.approx(whole, abs=0.01) and whole.min() > 1.03


def test_a_mask_and_its_randoms_get_the_same_factor(tmp_path):
    box = Box((12, 14, 14), (240.0, 280.0, 280.0), (60.0, -140.0, -140.0))

    def draw(density, seed):
        x, y, z = (points := uniform_points(box, density, seed)).T
        r = np.linalg.norm(points, axis=1)
        return points[(r > 150) & (r < 280) & (np.abs(y) < np.tan(np.radians(25)) * x) & (np.abs(z) < r / 4)]

    section = write_points(tmp_path / "g.h5", draw(1e-3, 0))
    lat = np.degrees(np.arcsin(0.25))
    masked = {"mask": {"lon": [-25, 25], "lat": [-lat, lat]}, "selection": {"kind": "uniform", "r_range": [150, 280]}}
    randoms = {"randoms": write_points(tmp_path / "r.h5", draw(0.1, 1))["file"]}
    factors = [project(config_for(box, section | keys), tmp_path)[1].sub_voxel.edges(0.1) for keys in (masked, randoms)]
    assert factors[0] == pytest.approx(factors[1], abs=0.015) and factors[0] > 1.04


@pytest.mark.parametrize("radius", [1.5, 5.0])
def test_aliases_follow_the_galaxies_and_not_the_reference(tmp_path, radius):
    """Gaussian clumps have the spectrum exp(−k² radius²), which is far from the reference's shape."""
    box, random = Box((32,) * 3, (448.0,) * 3, (0.0,) * 3), np.random.default_rng(3)
    centres = uniform_points(box, 3e-4).repeat(8, axis=0)
    section = write_points(tmp_path / "g.h5", (centres + radius * random.normal(size=centres.shape)) % 448)
    config = config_for(box, section, periodic=True)
    projected = project(config, tmp_path)[0]

    def window():
        signal = Model.of_survey(config, projected, Team()).signal
        return np.swapaxes(signal.shape, 0, 1) * box.voxel_volume / projected.reference(np.maximum(lengths(box), 1e-3))

    k, true = np.ix_(*map(box.wavenumbers, range(3))), 0
    for image in itertools.product(range(-4, 5), repeat=3):
        x, y, z = (each * 14 / (2 * np.pi) + n for each, n in zip(k, image, strict=True))
        clump = np.exp(-(radius**2) * ((2 * np.pi / 14) ** 2 * (x**2 + y**2 + z**2) - lengths(box) ** 2))
        true = true + (np.sinc(x) * np.sinc(y) * np.sinc(z)) ** 2 * clump
    band = np.abs(lengths(box) / box.k_nyquist - 0.8) < 0.05
    assert np.mean((window() / true)[band]) == pytest.approx(1, abs=0.02)
    projected.sub_voxel = None
    assert abs(np.mean((window() / true)[band]) - 1) > 0.04
