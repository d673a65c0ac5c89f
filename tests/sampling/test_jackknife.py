"""What is measured before sampling, on fields whose truth is known."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import catalogs, dense, small
from support.surveys import chi2

import ares_hpc
from ares_hpc.analysis.fit.checks import _near_and_far
from ares_hpc.analysis.summary import summarise
from ares_hpc.config import load_config
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.counts import Counts
from ares_hpc.sampling.jackknife import measure_departures
from ares_hpc.sampling.local_power import rough_fit
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.noise import measurable_noise
from ares_hpc.survey.data import Survey
from ares_hpc.survey.prepare import project_survey

BOX, DISTANCE, SURVEYS = Box.cube(24, 360.0), 120.0, 24
K = dense.wavenumbers(BOX.cells, BOX.length)
R = np.sqrt(sum(axis**2 for axis in np.ix_(*map(BOX.centres, range(3)))))
RESPONSE, MEAN_COUNT = 1.0 * (R < 165), 100.0
# One bin, so that its posterior has the width sqrt(2 / modes).
ONE_BIN = SpectrumSettings(edges=(0.01, 0.4))


def gaussian(generator, power):
    variance = power(np.where(K > 0, K, np.inf)) / BOX.voxel_volume
    return np.fft.ifftn(np.fft.fftn(generator.standard_normal(BOX.cells)) * np.sqrt(variance)).real


def model(seed, patchiness=0.0, drift=0.0, team=None):
    """The local power is lognormal, with this width of its logarithm, in patches of about 50 Mpc/h."""
    generator, mesh = np.random.default_rng(seed), Mesh(BOX, team)
    patches = gaussian(generator, lambda k: np.exp(-((k * 15) ** 2)))
    amplitude = np.exp(patchiness * patches / patches.std() / 2 - patchiness**2 / 4 + drift * (R / DISTANCE - 1))
    mean = MEAN_COUNT * RESPONSE
    counts = generator.normal(mean * (1 + amplitude * gaussian(generator, small.reference)), np.sqrt(mean))
    tracer = small.tracer(counts, RESPONSE, MEAN_COUNT, mesh.share(range(24)))
    return Model(mesh, Survey((tracer,), range(24)), ONE_BIN, small.reference)


@functools.cache
def surveys(patchiness):
    """The errors of ln P, their Gaussian and non-Gaussian variances, and the departures."""
    rows, found = [], []
    for seed in range(SURVEYS):
        moves, state = rough_fit(own := model(seed, patchiness))
        found.append(measure_departures(moves, state, DISTANCE))
        # The search has the noise of its last auxiliary field, which has the Gaussian variance again.
        variance = 2 * 2 / own.effective_modes()[0]
        rows.append([state.theta[0], variance, np.square(found[-1].loadings(own.bins.k)).sum()])
    return *np.transpose(rows), found


def covers(scores):
    return 1e-3 < stats.chi2.cdf(np.sum(scores**2), len(scores)) < 1 - 1e-3


def test_the_errors_cover_a_patchy_field_where_gaussian_ones_do_not():
    errors, gaussian, more, _ = surveys(0.9)
    assert covers(errors / np.sqrt(gaussian + more)) and not covers(errors / np.sqrt(gaussian))


def test_a_gaussian_field_keeps_its_errors():
    errors, gaussian, more, _ = surveys(0.0)
    assert covers(errors / np.sqrt(gaussian)) and np.sqrt(1 + more / (gaussian / 2)).mean() < 1.1


@pytest.mark.parametrize("patchiness", [0.0, 0.9])
def test_near_and_far_agree_within_their_errors(patchiness):
    found = surveys(patchiness)[3]
    assert covers(np.array([each.far_excess / each.far_error for each in found]))
    assert {_near_and_far(each).level for each in found} == {"passed"}


def test_a_drift_is_noticed_or_else_measured():
    fit = rough_fit(model(0, drift=0.7))
    check = _near_and_far(measure_departures(*fit, DISTANCE))
    assert check.level != "passed" and "a bias that changes with distance" in check.message
    found = measure_departures(*fit, DISTANCE, drifts=True)
    assert abs(found.drift - 0.7) < 3 * found.drift_error < 0.2 and _near_and_far(found).level == "passed"
    assert "cluster less with distance" in _near_and_far(replace(found, drift=-found.drift)).message


def test_a_known_variance_of_the_level_is_added():
    plain = model(0, 0.9)
    models = plain, plain.with_survey(replace(plain.counts.survey, level_variance=0.01))
    before, after = (measure_departures(*rough_fit(each)).loadings(np.array([0.05, 0.2])) for each in models)
    assert after @ after.T - before @ before.T == pytest.approx(0.01)


@pytest.mark.mpi(min_size=2)
def test_slabs_measure_the_same():
    alone, shared = (
        measure_departures(*rough_fit(model(0, 0.9, 0.4, team)), DISTANCE, drifts=True)
        for team in (None, small.world())
    )
    assert shared.covariance == pytest.approx(alone.covariance, rel=0.01)
    assert shared.drift == pytest.approx(alone.drift, abs=1e-3)


def clustered(seed, copies):
    """A catalogue of one field, which clusters in part of the box only. Each galaxy is there so many times."""
    field = np.maximum(1 + (R < 130) * gaussian(np.random.default_rng(0), small.reference), 0)
    generator = np.random.default_rng(seed)
    cell = np.repeat(np.arange(BOX.size), generator.poisson(2 * field / field.mean()).ravel())
    place = BOX.corner + BOX.spacing * (
        np.column_stack(np.unravel_index(cell, BOX.cells)) + generator.random((len(cell), 3))
    )
    table = dict(zip("xyz", np.repeat(place, copies, axis=0).T, strict=True))
    return {"file": table, "columns": {axis: axis for axis in "xyz"}, "repeats": "keep", "name": f"sample{seed}"}


def run(*catalogs, **sections):
    table = {"box": {"cells": 12, "length": 360, "periodic": True}, "sampler": {"chains": 1, "steps": 150}}
    return ares_hpc.sample(table | {"catalog": list(catalogs)} | sections, progress=False)


def test_a_lone_catalogue_has_wider_errors_and_its_noise_is_not_sampled():
    results = run(clustered(1, 1), spectrum={"prior": "jeffreys", "prior_range": 100, "variance": "measured"})
    loadings, own = results.archive.survey.departures.loadings(results.k), results.survey_spectrum
    assert np.log(own.values / results.spectrum.values).std(0) == pytest.approx(
        np.linalg.norm(loadings, axis=1), rel=0.3
    )
    best = results.bins["n_modes"].argmax()
    assert results.spectrum.std[best] > own.std[best]
    # Given a field alone, the mixture would be as narrow as the survey's own spectrum.
    assert results.blackwell_rao.variance[best] == pytest.approx(results.spectrum.std[best] ** 2, rel=0.25)
    assert "The noise of sample1 is taken to be Poisson's" in " ".join(summarise(results).split())


def test_two_catalogues_in_one_volume_measure_their_noise():
    noise = run(clustered(1, 1), clustered(2, 2), sampler={"chains": 1, "steps": 40}).parameters["noise_amplitude"]
    assert (np.abs(noise.mean - [1, 2]) < 4 * noise.std).all() and noise.std.max() < 0.25


def test_a_theory_is_fitted_with_the_noise_unless_that_is_declined():
    catalog, theory = clustered(1, 1), {"model": "eisenstein_hu", "parameters": {"sigma8": [0.3, 2.0]}}
    short = {"theory": theory, "sampler": {"chains": 1, "steps": 1, "warmup": 3}}
    results = run(catalog, **short)
    assert results.archive.survey.departures.poisson == pytest.approx(360**3 / len(catalog["file"]["x"]), rel=0.02)
    assert "theory_noise" in results.parameters
    assert "theory_noise" not in run(catalog | {"sample_noise": False}, **short).parameters


@pytest.mark.parametrize(("fineness", "number", "measurable"), [(1, 20_000, True), (3, 20_000, True), (3, 500, False)])
def test_the_noise_is_sampled_unless_nearly_empty_voxels_would_set_it(fineness, number, measurable):
    """A coarse grid has slivers of voxels at the survey's edges, which must be left out for χ² to be 1."""

    def points(count, seed):
        return catalogs.points(count, (130, 230), (0, 50), (0.03, 0.1), seed)

    keys = {"columns": {"lon": "RA", "lat": "DEC", "z": "Z"}, "z_range": [0.03, 0.1]}
    pair = [{"file": points(number, n), "randoms": points(100_000, 9 + n)} | keys for n in (1, 2)]
    box = {"cells": [fineness * n for n in (12, 18, 12)], "length": [360, 540, 360], "corner": [-340, -270, -50]}
    config = load_config({"box": box, "catalog": pair})
    survey = project_survey(config)
    counts = Counts(Mesh(Box.of(config.box)), survey.read(survey.planes))
    assert measurable_noise(counts)[0] == measurable
    assert not measurable or abs(chi2(counts.survey.tracers[0]).mean() - 1) < 0.05
