"""Fits to distance moduli."""

import numpy as np
import pytest
from support.flows import BOX, COSMOLOGY, RATE, Universe, archive_of, directions, observed_redshift

from ares_hpc import InputError, open_archive
from ares_hpc.analysis.velocities import Flow, Objects, VelocityField, bulk_flow, fit_flow, velocities
from ares_hpc.analysis.velocities.distances import merge_repeats
from ares_hpc.analysis.velocities.fit import PRIOR_MEAN
from ares_hpc.analysis.velocities.lines import Lines
from ares_hpc.analysis.velocities.moduli import Moduli
from ares_hpc.inputs.frames import to_equatorial

EXTERNAL, ZERO_POINT, ERROR = np.array([900.0, -600, 0]), -0.2, 0.12


def measure(universe, count, dispersion=150.0):
    """Objects by redshift, their moduli, of which the first 3% are far off, and their true velocities."""
    towards, distance, velocity = universe.galaxies(count, 110.0)
    velocity += towards @ to_equatorial(EXTERNAL, "galactic") + universe.rng.normal(0, dispersion, len(distance))
    z = observed_redshift(distance, velocity)
    modulus = 5 * np.log10((1 + z) * distance / 0.68) + 25 + universe.rng.normal(ZERO_POINT, ERROR, len(z))
    modulus[: int(0.03 * count)] += 2.0
    return Objects(towards, z), modulus, velocity


@pytest.fixture(scope="module")
def fitted(universe, results):
    objects, modulus, velocity = measure(universe(1), 2000)
    return objects, velocity, fit_flow(results, objects, modulus, ERROR, linear=True)


def test_beta_is_unbiased_and_its_error_covers_its_scatter(tmp_path):
    pulls = []
    for seed in range(12):
        universe = Universe(np.random.default_rng(100 + seed))
        with open_archive(universe.archive(tmp_path / f"{seed}.h5", 30)) as results:
            value, error = fit_flow(results, *measure(universe, 800)[:2], ERROR, linear=True).estimates["beta"]
        assert error < 0.25 * RATE
        pulls.append((value - RATE) / error)
    assert abs(np.mean(pulls)) < 3 / np.sqrt(len(pulls))
    assert 0.45 < np.std(pulls, ddof=1) < 1.6


def test_the_other_parameters_and_the_outliers_are_found(fitted, results):
    objects, _, flow = fitted
    short = VelocityField(results, linear=True).dispersion
    truths = {"zero_point": ZERO_POINT, "dispersion": np.hypot(150, short), "error_scale": 1, "outlier_share": 0.03}
    for name, truth in truths.items():
        assert flow.estimates[name][0] == pytest.approx(truth, abs=3.5 * flow.estimates[name][1]), name
    np.testing.assert_allclose(flow.mean[1:4], EXTERNAL, atol=330)  # The universe has long waves of its own.
    assert len(set(flow.outliers) ^ set(np.flatnonzero(objects.z[:60] >= 0.005))) <= 4


def test_velocities_use_a_fit_from_its_file(fitted, results, tmp_path):
    objects, truth, flow = fitted
    (tmp_path / "flow.json").write_text(flow.to_json())
    field, some = VelocityField(results, Flow.read(tmp_path / "flow.json")), slice(300)
    found, unfitted = (velocities(each, objects.take(some), covariance=True) for each in (field, results))
    assert np.std((truth[some] - found.velocity) / found.velocity_error) == pytest.approx(1, abs=0.15)
    assert np.std((truth[some] - unfitted.velocity) / unfitted.velocity_error) > 2
    assert np.linalg.eigvalsh(found.covariance)[0] > 0
    measured, predicted = (np.trace(bulk_flow(each, 80).covariance[0]) for each in (field, results))
    assert measured < predicted / 3


def test_a_fit_belongs_to_its_run(fitted, tmp_path):
    path = archive_of(tmp_path / "other.h5", [np.zeros(BOX.cells)] * 60, power=1.1)
    with open_archive(path) as other, pytest.raises(InputError, match="was not fitted to"):
        VelocityField(other, fitted[2])
    (tmp_path / "flow.json").write_text(fitted[2].to_json()[:-200])
    with pytest.raises(InputError, match="not a whole fit"):
        Flow.read(tmp_path / "flow.json")


def test_scores_are_the_gradient(universe, results):
    objects, modulus, _ = measure(universe(2), 200)
    lines = Lines(VelocityField(results, beta=1.0), objects.direction, COSMOLOGY.distance(objects.z), keep=False)
    moduli = Moduli(lines, objects.z, modulus, np.full(len(modulus), ERROR), PRIOR_MEAN)
    steps = np.diag([0.01, 5, 5, 5, 0.002, 0.01, 0.01, 0.01])
    differences = [(moduli(PRIOR_MEAN + step)[0] - moduli(PRIOR_MEAN - step)[0]) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(moduli(PRIOR_MEAN)[1][:, :-1].sum(axis=0), differences, rtol=0.01, atol=1e-4)


def test_what_is_no_modulus_is_refused(universe, results):
    objects, modulus, _ = measure(universe(3), 100)
    with pytest.raises(InputError, match="Give m − M"):
        fit_flow(results, objects, modulus - 19.3, ERROR)
    with pytest.raises(InputError, match="A fit needs 20"):
        fit_flow(results, objects, modulus, 0.0)
    with pytest.raises(InputError, match="by z"):
        fit_flow(results, Objects(objects.direction, distance=modulus), modulus, ERROR)


@pytest.mark.parametrize("shared", [0.0, 0.7, 1.0])
def test_merged_rows_have_the_error_of_their_mean(shared):
    rng, count = np.random.default_rng(5), 2000
    towards, z = np.repeat(directions(rng, count), 3, axis=0), np.repeat(rng.uniform(0.01, 0.05, count), 3)
    misses = np.sqrt(shared) * np.repeat(rng.normal(size=count), 3) + np.sqrt(1 - shared) * rng.normal(size=len(z))
    jitter = rng.normal(0, 1e-6, towards.shape)
    _, mean, error = merge_repeats(towards + jitter, z, 0.2 * misses, np.full(len(z), 0.2))
    assert len(mean) == count and abs(np.mean((mean / error) ** 2) - 1) < 4 * np.sqrt(2 / count)
