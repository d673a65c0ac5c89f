"""Marginalised radial modes, against dense algebra in which they have a very wide prior."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey

PLANES, STEP, MEAN_COUNTS = range(2, 7), 25.0, np.array([40.0, 25.0])
X, Y, Z = np.meshgrid(*(small.BOX.centres(axis) for axis in range(3)), indexing="ij")
RADIUS, REGIONS = np.sqrt(X**2 + Y**2 + Z**2), (Z > 0).astype(np.int8)


@functools.cache
def catalogues():
    """Two tracers, whose means are wrong by functions of distance. The first's differs between two regions."""
    generator = np.random.default_rng(8)
    response = small.cubes()[1] * (generator.random((2, *small.BOX.cells)) < 0.6)
    expected, field = MEAN_COUNTS[:, None, None, None] * response, small.draw_field(generator, [0.0, 0.2])
    errors = [np.where(REGIONS, 1, -1) * np.abs(RADIUS - 50) / 8, (RADIUS - 60) / 30]
    return generator.normal(expected * (1 + np.array([field, 1.5 * field]) + errors), np.sqrt(expected)), response


@functools.cache
def exact():
    """Importance samples of ln P in two bins, of the first tracer's ln λ, and of the second's ln b."""
    counts, response = catalogues()
    tracer, voxel = np.nonzero(response.reshape(2, -1))
    variance = MEAN_COUNTS[tracer] * response[response > 0]
    hats = np.maximum(1 - np.abs(RADIUS.flat[voxel][:, None] / STEP - np.arange(7)), 0)
    templates = []
    for own, regions in ((tracer == 0, REGIONS.flat[voxel]), (tracer == 1, 0 * voxel)):
        shapes = np.hstack([hats * (regions == region)[:, None] for region in (0, 1)])
        templates.append((own * variance)[:, None] * (shapes - np.average(shapes, axis=0, weights=own * variance)))
    noise = np.diag(variance) + 1e5 * np.hstack(templates) @ np.hstack(templates).T
    parts = np.ascontiguousarray(small.dense_field().parts[:, voxel][:, :, voxel])

    def log_posterior(point):
        mean = variance * np.exp([point[2], 0])[tracer]
        gain = mean * np.exp([0, point[3]])[tracer]
        matrix = np.outer(gain, gain) * np.tensordot(np.append(np.exp(point[:2]), 1), parts, 1) + noise
        prior = dense.inverse_gamma()(point[:2]) - point[2:] @ point[2:] / 2
        return dense.log_normal_density(counts[response > 0] - mean, matrix) + prior

    return Truth(*dense.importance_samples(log_posterior, np.zeros(4), sizes=(500, 3000)))


def model(mesh, step=STEP, regions=True, second_seen=True):
    counts, response = catalogues()
    response = np.array([response[0], response[1] * second_seen])
    first, second = (
        small.tracer(
            counts[n], response[n], MEAN_COUNTS[n], mesh.share(PLANES), str(n), radial_step=step, **{key: True}
        )
        for n, key in enumerate(("sample_density", "sample_bias"))
    )
    if regions:
        first = replace(first, regions=REGIONS.flat[first.voxels], region_count=2)
    return Model(mesh, Survey((first, second), PLANES), SpectrumSettings(edges=small.EDGES), small.reference)


def point(values):
    scales = [*small.dense_field().reference, MEAN_COUNTS[0] / small.BOX.voxel_volume, 1]
    return np.log(np.divide([*values["power"], values["mean_density"][0], values["bias"][1]], scales))


PROBLEM = Problem(model, point, exact)
MODES_KEPT, ONE_REGION = (Twin(functools.partial(model, **keys)) for keys in ({"step": 0.0}, {"regions": False}))


def test_chain_matches_the_dense_posterior():
    assert_exact(PROBLEM, [MODES_KEPT, ONE_REGION], 0.23, warmup=50)


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_chain_on_uneven_slabs_matches_the_dense_posterior():
    with small.pair() as team:
        if team:
            assert_exact(PROBLEM, [ONE_REGION], 0.36, team, warmup=50)


@pytest.mark.mpi(min_size=2)
def test_a_tracer_that_one_slab_lacks_gives_the_chain_of_one_rank():
    first_planes = np.indices(small.BOX.cells)[0] < PLANES.start + 2
    with small.pair() as pair:
        if pair:
            models = [model(Mesh(small.BOX, team), second_seen=first_planes) for team in (None, pair)]
            assert pair.gather(len(models[1].counts.survey.tracers[1].voxels))[1] == 0
            alone, together = (small.chains(each, 1, 4, warmup=6)[0][0] for each in models)
            found, expected = ([point(draw.values) for draw in chain] for chain in (together, alone))
            np.testing.assert_allclose(found, expected, atol=5e-3)
