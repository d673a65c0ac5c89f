import tracemalloc

import numpy as np
import pytest
from support import dense
from support.posteriors import noiseless_archive
from support.problems import tiny_grid, tiny_power

from ares_hpc import AresError, InputError, open_archive

CELLS, LENGTH = [8, 7, 6], [400.0, 280.0, 330.0]


def with_samples(folder, cubes, **keys):
    samples = {(0, draw): cube for draw, cube in enumerate(cubes)}
    settings = {"cells": list(cubes[0].shape), "length": LENGTH}
    return open_archive(noiseless_archive(folder / "a.h5", (len(cubes),), settings=settings, samples=samples, **keys))


@pytest.mark.parametrize("redshift", [0.0, 0.7])
def test_a_plane_wave_has_its_potential(tmp_path, redshift):
    k = 2 * np.pi * np.array([1, -3, 2]) / LENGTH
    phase = np.tensordot(k * LENGTH / CELLS, np.indices(CELLS), 1) + 0.3
    with with_samples(tmp_path, [amplitude * np.cos(phase) for amplitude in (1, 2, 3)]) as results:
        found, unit = results.fields.potential(redshift), -1.5 * 0.24 * 1e4 * (1 + redshift) * np.cos(phase) / (k @ k)
    np.testing.assert_allclose([found.mean, found.std], [2 * unit, np.abs(unit)], atol=1e-4 * unit.max())


def test_mirroring_a_field_reverses_its_velocity(tmp_path):
    """This fails if a Nyquist wave is given a slope."""
    field = np.random.default_rng(1).standard_normal(CELLS)
    with with_samples(tmp_path, [field, field]) as results:
        for number, axis in enumerate("xyz"):
            mirrored, plain = (results.fields.velocity_of(each, axis) for each in (np.flip(field, number), field))
            np.testing.assert_allclose(np.flip(mirrored, number), -plain, atol=1e-5 * plain.std())


def test_a_function_is_applied_in_memory_that_does_not_grow_with_the_samples(tmp_path):
    cubes = np.random.default_rng(2).standard_normal((40, 32, 32, 32), np.float32)
    with with_samples(tmp_path, list(cubes)) as results:
        for function in (np.max, np.square, lambda cube: cube[::2, 3] > 0):
            found, values = results.fields.apply(function), np.array([function(cube) for cube in cubes], float)
            np.testing.assert_allclose([found.mean, found.variance], [values.mean(0), values.var(0, ddof=1)], 1e-5)
        results.fields.potential()
        tracemalloc.start()
        results.fields.potential()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 36 * cubes[0].size


def test_maps_and_their_slices(tmp_path):
    mean, variance = np.random.default_rng(3).uniform(0.1, 1, (2, *CELLS))
    with with_samples(tmp_path, [mean], fields=(mean, variance)) as results:
        np.testing.assert_allclose(results.fields.signal_to_noise, mean / np.sqrt(variance))
        np.testing.assert_allclose(results.fields.slice("std", 1, 4), np.sqrt(variance[:, 4]))
        assert np.isnan(results.fields.potential().std).all()


def test_the_wiener_mean_of_a_stored_draw_is_the_dense_one(real_archive):
    counts, response, _ = tiny_grid()
    with open_archive(real_archive) as results:
        fields, box = results.fields, results.box
        (chain, draw), (mean, fluctuation) = fields.origin(-1), fields.wiener(-1)
        np.testing.assert_allclose(mean + fluctuation, fields.sample(-1), atol=1e-5)
        theta = np.log(results.traces()[chain][draw] / results.bins["reference"])
        expected = results.traces("mean_density")[chain][draw] * box.voxel_volume * response[response > 0]
        # No density is given, so the contrast is about the counted mean, which is also the noise variance.
        counted = results.archive.file["survey/tracers/0/variance"][:]
        signal = dense.DenseField(box.cells, box.length, tiny_power, results.config.spectrum.edges).covariance(theta)
    seen = np.flatnonzero(response)
    weights = np.linalg.solve(
        signal[np.ix_(seen, seen)] + np.diag(1 / counted), (counts.ravel()[seen] - expected) / counted
    )
    assert chain == 1
    np.testing.assert_allclose(mean.ravel(), signal[:, seen] @ weights, atol=3e-3)


def test_what_is_missing_is_explained(tmp_path):
    with open_archive(noiseless_archive(tmp_path / "b.h5")) as results:
        with pytest.raises(InputError, match="output.field_every"):
            results.fields.potential()
        with pytest.raises(AresError, match="no maps yet"):
            results.fields.slice("mean", 0, 0)
    with with_samples(tmp_path, [np.zeros(CELLS), np.ones(CELLS)]) as results:
        for call, message in (
            (lambda: results.fields.sample(2), "samples 0 to 1"),
            (lambda: results.fields.velocity("r"), "axis"),
            (lambda: results.fields.potential(-1), "redshift"),
            (lambda: results.fields.wiener_mean(0, 2), "no draw 2"),
            (lambda: results.fields.apply(lambda cube: None), "real numbers"),
            (lambda: results.fields.apply(np.flatnonzero), "shape"),
        ):
            with pytest.raises(InputError, match=message):
                call()
