"""Foreground templates that are collinear, or in units of their own."""

import functools
from dataclasses import replace

import healpy
import numpy as np
import pytest
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.surveys import config_for, project, thinned, uniform_points, write_points

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Foreground, Survey

BOX, DENSITY, NSIDE = Box((8, 8, 8), (400.0,) * 3, (-200.0,) * 3), 2e-3, 8
SKY = np.array(healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))


def surveyed(folder, maps, share=None, revision=3, **keys):
    """The config and the projection of a half ball of galaxies, of which each pixel keeps its `share`."""
    folder.mkdir(exist_ok=True)
    points = uniform_points(BOX, DENSITY)
    points = points[(np.linalg.norm(points, axis=1) < 150) & (points[:, 2] > 0)]
    if share is not None:
        points = thinned(points, share[healpy.vec2pix(NSIDE, *points.T)], 3)
    keys |= {"selection": {"kind": "uniform", "r_range": [0, 150]}, "mask": {"lat": [0, 90]}}
    for number, values in enumerate(maps):
        healpy.write_map(folder / f"map{number}.fits", values, coord="C", dtype=np.float32)
    foregrounds = [{"file": str(folder / f"map{number}.fits")} for number in range(len(maps))]
    config = config_for(BOX, write_points(folder / "points.h5", points, **keys), foreground=foregrounds)
    return config, *project(replace(config, revision=revision), folder)


def values(chains, name):
    return np.array([draw.values[name] for draws in chains for draw in draws])


def test_many_similar_maps_leave_the_noise_alone_and_their_chains_move(tmp_path):
    phases = np.random.default_rng(4).normal(size=(24, 4))
    config, projected, survey = surveyed(tmp_path, 1 + np.cos(phases[:, :3] @ SKY + 3 * phases[:, 3:]))
    (tracer,) = survey.tracers
    assert not projected.summary["warnings"]
    np.testing.assert_allclose(tracer.variance, DENSITY * BOX.voxel_volume * tracer.response, rtol=0.06)
    chains, _ = small.chains(Model.of_survey(config, projected, Team()), 2, 15)
    for name in "acceptance_rate", "nuisance_acceptance_rate":
        assert np.mean([draw.stats[name] for draws in chains for draw in draws]) > 0.6
    alpha = values(chains, "foreground")
    assert np.all(np.abs(alpha.mean(axis=0)) < 4 * alpha.std(axis=0))
    assert np.median(alpha.std(axis=0) / [each.width for each in survey.foregrounds]) > 0.3


def test_a_map_of_depth_works_as_its_standardised_twin(tmp_path):
    """Deeper parts hold more galaxies, which no factor 1 − α T could say. One pixel in 40 has no value."""
    seen = np.arange(SKY.shape[1]) % 40 > 0
    unit = np.where(seen, np.sin(3 * SKY[0]) + SKY[1], np.nan)
    unit = (unit - np.nanmean(unit)) / np.nanstd(unit)
    found = []
    for name, depth, scale in ("depth", 24 + 0.25 * unit, 0.25), ("twin", unit, 1.0):
        maps, share = [np.where(seen, depth, healpy.UNSEEN)], 0.7 * (1 + 0.15 * np.nan_to_num(unit))
        config, projected, survey = surveyed(tmp_path / name, maps, share)
        chains, _ = small.chains(Model.of_survey(config, projected, Team()), 2, 15)
        found.append((survey.tracers[0].variance, values(chains, "power"), values(chains, "foreground") * scale))
    (noise, power, alpha), (twin_noise, twin_power, twin_alpha) = found
    np.testing.assert_allclose(noise, twin_noise, rtol=1e-3)
    assert np.all(np.abs(np.log(power / twin_power).mean(axis=0)) < np.log(twin_power).std(axis=0))
    assert abs(alpha.mean() + 0.15) < 3 * alpha.std() and alpha.std() == pytest.approx(twin_alpha.std(), rel=0.5)


@pytest.mark.parametrize(("revision", "pivot"), [(3, 0.0), (2, None)])
def test_the_density_behind_dust_is_that_where_there_is_none(tmp_path, revision, pivot):
    dust = (1 + SKY[0]) / 2
    *_, survey = surveyed(tmp_path, [dust, np.full_like(dust, 3.0)][: revision - 1], 1 - 0.5 * dust, revision)
    assert (survey.foregrounds[0].start, survey.foregrounds[0].pivot) == (pytest.approx(0.5, abs=0.07), pivot)
    assert survey.tracers[0].mean_count / BOX.voxel_volume == pytest.approx(DENSITY, rel=0.06)


Y, Z = np.indices(small.BOX.cells)[1:] / 3 - 1
TEMPLATES = {"depth": 24 + 0.25 * Y, "stars": 900 + 300 * Z, "both": Y + Z}
FOREGROUNDS = Foreground("depth", 0, 1.2, 24), Foreground("stars", 0, 1e-3, 900), Foreground("both", 0, 0.3, 0)
WIDTHS, PLANES = np.array([each.width for each in FOREGROUNDS]), range(2, 7)


def model(mesh, foregrounds=FOREGROUNDS):
    tracer = small.tracer(*small.cubes(), small.MEAN_COUNT, mesh.share(PLANES), templates=TEMPLATES)
    return Model(mesh, Survey((tracer,), PLANES, foregrounds), SpectrumSettings(edges=small.EDGES), small.reference)


@functools.cache
def exact():
    """A point is θ, and each α in widths of its prior."""
    counts, response = small.cubes()
    seen = np.flatnonzero(response)
    expected, parts = small.MEAN_COUNT * response.flat[seen], small.dense_field().parts[:, seen][:, :, seen]
    slopes = 0.3 * np.array([Y.flat[seen], Z.flat[seen], (Y + Z).flat[seen]])

    def log_posterior(point):
        mean = expected * (1 - point[2:] @ slopes)
        matrix = np.outer(mean, mean) * np.tensordot(np.append(np.exp(point[:2]), 1), parts, 1) + np.diag(expected)
        prior = dense.inverse_gamma()(point[:2]) - point[2:] @ point[2:] / 2
        return dense.log_normal_density(counts.flat[seen] - mean, matrix) + prior

    return Truth(*dense.importance_samples(log_posterior, np.zeros(5), sizes=(500, 3000)))


def point(values):
    return np.append(np.log(values["power"] / small.dense_field().reference), values["foreground"] / WIDTHS)


def test_exactly_collinear_templates_match_the_dense_posterior():
    wide = tuple(replace(each, width=2 * each.width) for each in FOREGROUNDS)
    twin = Twin(functools.partial(model, foregrounds=wide))
    assert_exact(Problem(model, point, exact), [twin], 0.22, chains=2, tuning="shared", warmup=21)


def test_the_templates_of_a_stored_run_keep_a_factor_each():
    stored = tuple(replace(each, pivot=None) for each in FOREGROUNDS)
    counts, alpha = model(Mesh(small.BOX), stored).counts, np.array([0.01, 2e-4, 0.1])
    (fit,) = counts.predictions(alpha)
    factors = [1 - own * template for own, template in zip(alpha, fit.tracer.templates.values(), strict=True)]
    np.testing.assert_allclose(fit.mean, small.MEAN_COUNT * fit.tracer.response * np.prod(factors, axis=0))
    for (place, (_, slope, *_)), template in zip(fit.slopes(), fit.tracer.templates.values(), strict=True):
        np.testing.assert_allclose(slope, -template / factors[place])


@pytest.mark.mpi(min_size=2)
def test_slabs_that_round_differently_give_the_chain_of_one_rank():
    with small.pair() as pair, small.rounding_differently(pair):
        alone, together = (small.chains(model(Mesh(small.BOX, team)), 1, 4, warmup=6) for team in (None, pair))
    found, expected = ([point(draw.values) for draw in chains[0]] for chains, _ in (together, alone))
    np.testing.assert_allclose(found, expected, atol=5e-3)
