"""Aliases in redshift space, against sums over the images of each mode."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import small
from support.surveys import config_for, project, uniform_points, write_points

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.assembly import assemble
from ares_hpc.model.counts import Counts
from ares_hpc.model.distortion import box_operator, survey_operator
from ares_hpc.survey.data import SubVoxel, Survey
from ares_hpc.theory.spectra import Spectrum

BOX, BIAS = Box((9, 9, 9), (450.0,) * 3, (0.0,) * 3), 2.0
SUB_VOXEL = SubVoxel(Spectrum(np.array([0.1, 1.0]), np.array([10**1.5, 1.0])), Spectrum(np.array([0.1, 1]), np.ones(2)))
WAVES = [(1, 0, 1), (3, 0, 0), (2, 3, 1), (0, 4, 2)]


def images(wave):
    """The directions of a mode and its aliases, and their shares of its power."""
    u = np.divide(wave, 9) + np.array(list(itertools.product(range(-8, 9), repeat=3)))
    length = np.linalg.norm(u, axis=1)
    power = np.sinc(u).prod(axis=1) ** 2 * length**-1.5
    return u / length[:, None], power / power.sum()


def gain(box, make, wave, sub_voxel):
    """The contrast of a plane wave for each unit of f."""
    ones = np.ones(box.cells)
    survey = Survey((small.tracer(ones, ones, 9.0, range(9), bias=BIAS),), range(9), sub_voxel=sub_voxel)
    counts = Counts(Mesh(box, precision="double"), survey)
    field = np.cos(2 * np.pi / 9 * np.tensordot(wave, np.indices(box.cells), 1))
    modes = np.ascontiguousarray(np.fft.rfftn(field, norm="ortho").swapaxes(0, 1))
    density, shift = make(counts).at(counts.start).view([0 * modes, modes])
    return (BIAS * density + shift) @ field.ravel() / np.sum(field**2)


@pytest.mark.parametrize("wave", WAVES)
def test_a_periodic_box_gives_each_alias_its_own_cosine(wave):
    directions, shares = images(wave)
    found = gain(BOX, lambda counts: box_operator(counts, RedshiftSpaceSettings(axis="y")), wave, SUB_VOXEL)
    assert found == pytest.approx(shares @ directions[:, 1] ** 2, abs=0.003)


@pytest.mark.parametrize("wave", WAVES[1:])
def test_a_survey_has_the_monopole_and_quadrupole_of_the_aliases(wave):
    """Both are linear in the tensor of the line of sight, so three lines at right angles give them."""
    directions, shares = images(wave)
    sights = np.linalg.qr(np.column_stack([wave, [0.3, 0.5, 0.9], [0.8, -0.1, 0.4]]))[0].T

    def gains(sub_voxel):
        boxes = (replace(BOX, corner=tuple(1e8 * sight)) for sight in sights)
        return [gain(box, lambda c: survey_operator(c, RedshiftSpaceSettings()), wave, sub_voxel) for box in boxes]

    along = shares @ (directions @ sights[0]) ** 2
    assert gains(SUB_VOXEL) == pytest.approx([along, (1 - along) / 2, (1 - along) / 2], abs=0.003)
    assert wave == (3, 0, 0) or gains(None)[0] - along > 0.02


def test_unresolved_bins_share_no_growth_rate(tmp_path):
    box = Box((8,) * 3, (480.0,) * 3, (0.0,) * 3)
    config = config_for(box, write_points(tmp_path / "g.h5", uniform_points(box, 1e-5)), periodic=True)
    config = replace(config, redshift_space=RedshiftSpaceSettings(k_max=0.1))
    projected = project(config, tmp_path)[0]

    def shared(config):
        spectrum = assemble(config, box, projected)[0]
        return spectrum.bins.k[
            [not each for each in next(p for p in spectrum.parameters if p.name == "growth_rate").priors]
        ]

    assert 0.5 < shared(config).max() / box.k_nyquist < 0.85
    assert shared(replace(config, revision=2)).max() > 1.4 * box.k_nyquist
