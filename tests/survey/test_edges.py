"""The sharpened gain, against a footprint and a field that are known inside the voxels."""

import numpy as np
import pytest
from scipy import fft

from ares_hpc.config.box import CosmologySettings
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.edges import LEAST_SHARE, SLOPE, sharpened
from ares_hpc.theory.spectra import eisenstein_hu

FINER = 4


def voxel_means(cube):
    return cube.reshape([n for side in cube.shape for n in (side // FINER, FINER)]).mean(axis=(1, 3, 5))


def gain(box, response):
    index, cube = np.flatnonzero(response), np.zeros(box.cells)
    cube.flat[index] = sharpened(box, index, index, response.flat[index])
    return cube


def lengths(box):
    return np.sqrt(sum(k**2 for k in np.ix_(*map(box.wavenumbers, range(3)))))


@pytest.mark.parametrize("side", [12.0, 25.0])
def test_a_thin_footprint_is_left_within_two_percent(side):
    """Equal weights are those of a sparse survey, where the sharpening overshoots most."""
    box, fine = Box.cube(24, 24 * side), Box.cube(24 * FINER, 24 * side)
    x, y, z = np.ix_(*map(fine.centres, range(3)))
    footprint = 1.0 * (np.abs(np.sqrt(x**2 + y**2 + z**2) / side - 8) < 2.5) * (x + 0.3 * y > 0)
    amplitude = np.sqrt(eisenstein_hu(CosmologySettings(), wiggles=False)(np.maximum(lengths(fine), 1e-6)))
    response, band = voxel_means(footprint), np.abs(lengths(box) / box.k_nyquist - 0.45) < 0.25
    gains, powers = (response, gain(box, response)), []
    for seed in range(4):
        field = fft.irfftn(amplitude * fft.rfftn(np.random.default_rng(seed).normal(size=fine.cells)))
        cubes = voxel_means(footprint * field), *(each * voxel_means(field) for each in gains)
        powers.append([np.mean(np.abs(fft.rfftn(cube)[band]) ** 2) for cube in cubes])
    true, plain, sharp = np.mean(powers, axis=0)
    assert abs(true / sharp - 1) < 0.02 and true / plain > 1.025


def test_some_planes_get_the_gain_of_the_whole_cube():
    box, random = Box((7, 5, 6), (70.0, 50.0, 60.0), (0.0, 0.0, 0.0)), np.random.default_rng(1)
    response = random.random(box.cells) * (random.random(box.cells) < 0.7)
    padded, around = np.pad(response, 1), np.flatnonzero(response)
    laplacian = sum(np.roll(padded, step, axis) - padded for step in (1, -1) for axis in range(3))[1:-1, 1:-1, 1:-1]
    expected = np.maximum(response - SLOPE * laplacian / 24, LEAST_SHARE * response)
    for planes in (range(2), range(3, 4), range(4, 7)):
        index = around[np.isin(around // box.plane_size, planes)]
        np.testing.assert_allclose(sharpened(box, index, around, response.flat[around]), expected.flat[index])
