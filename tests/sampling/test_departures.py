"""A survey's own spectrum and noise that is not Poisson's, against dense algebra."""

import functools

import numpy as np
from scipy import special
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.paths import assert_keeps_energy_and_retraces
from support.spectra import POWER_LAW, small_model

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.config.theory import TheorySettings, UserFunction
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.choice import binned_spectrum, theory_spectrum
from ares_hpc.model.counts import Prediction
from ares_hpc.model.departure import Departure
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.data import Survey

BINS, PLANES = SpectrumSettings(edges=small.EDGES), range(2, 7)
LOADINGS = np.array([[0.25, 0.1], [0.35, -0.1]])


def test_the_universe_and_the_survey_have_their_own_spectra():
    def log_posterior(point):
        theta, departure = np.split(point, 2)
        prior = dense.inverse_gamma()(theta) - departure @ departure / 2
        return small.exact().log_likelihood(theta + LOADINGS @ departure) + prior

    points, weights = dense.importance_samples(log_posterior, np.zeros(4), sizes=(500, 3000))
    truth = Truth(np.hstack([points[:, :2], points[:, :2] + points[:, 2:] @ LOADINGS.T]), weights)

    def model(mesh, scale=1.0):
        return small_model(
            binned_spectrum(small.BOX, BINS, small.reference).extended(Departure(scale * LOADINGS), {}), mesh
        )

    def point(values):
        return np.log([values[name] / small.dense_field().reference for name in ("power", "survey_power")]).ravel()

    narrow = Twin(model=functools.partial(model, scale=0.5), fails="variance")
    confused = Twin(patch=lambda monkeypatch: monkeypatch.setattr(Departure, "add_universal", Departure.add_profile))
    assert_exact(Problem(model, point, lambda: truth), [narrow, confused], 0.2, warmup=40)


def test_on_a_path_the_departure_follows_a_smooth_spectrum_so_as_to_keep_the_surveys_own():
    spectrum = binned_spectrum(small.BOX, SpectrumSettings(edges=small.EDGES, prior="smooth"), small.reference)
    model = small_model(spectrum.extended(Departure(np.diag([3.0, 3.0])), {}), Mesh(small.BOX, precision="double"))
    assert_keeps_energy_and_retraces(model, 5)
    sampler = Sampler(model, SamplerSettings(warmup=0))
    shear = sampler.step(sampler.start(0))[0].spectrum_tuning.chart["shear"]
    np.testing.assert_allclose(3 * shear[3:, :2], -np.eye(2), atol=0.05)


def test_the_noise_of_two_tracers_in_one_volume():
    generator, amplitudes = np.random.default_rng(3), np.array([1.8, 0.7])[:, None, None, None]
    response = small.cubes()[1] * (generator.random(small.BOX.cells) < 0.6)
    mean = small.MEAN_COUNT * response
    counts = generator.normal(mean * (1 + small.draw_field(generator, [0.0, 0.2])), np.sqrt(amplitudes * mean))
    seen = np.tile(np.flatnonzero(response), 2)
    parts, expected = small.dense_field().parts[:, seen][:, :, seen], mean.flat[seen]

    def log_posterior(point):
        theta, noise = np.split(point, 2)
        matrix = np.tensordot(np.append(np.exp(theta), 1), parts, 1)
        matrix += np.diag(np.repeat(np.exp(noise), len(seen) // 2) / expected)
        prior = dense.inverse_gamma()(theta) - noise @ noise / (2 * 0.5**2)
        return dense.log_normal_density(counts[:, response > 0].ravel() / expected - 1, matrix) + prior

    truth = Truth(*dense.importance_samples(log_posterior, np.zeros(4), sizes=(500, 3000)))

    def model(mesh):
        own = (response, small.MEAN_COUNT, mesh.share(PLANES))
        tracers = tuple(small.tracer(each, *own, str(n), sample_noise=True) for n, each in enumerate(counts))
        return Model(mesh, Survey(tracers, PLANES), BINS, small.reference)

    def point(values):
        return np.log([*values["power"] / small.dense_field().reference, *values["noise_amplitude"]])

    def a_determinant_that_is_too_small(monkeypatch):
        monkeypatch.setattr(Prediction, "log_determinant", property(lambda p: 0.9 * p.freedom * np.log(p.noise)))

    assert_exact(Problem(model, point, lambda: truth), [Twin(patch=a_determinant_that_is_too_small)], 0.25, warmup=40)


def test_a_theory_with_an_amplitude_of_the_noise(tmp_path):
    """`power` is the theory's alone, while the data see the noise too."""
    (tmp_path / "model.py").write_text(POWER_LAW)
    theory, poisson = TheorySettings(UserFunction(tmp_path / "model.py", "power"), {"amplitude": (0.2, 5)}, None), 1200
    counts, response = small.cubes()
    seen, k = np.flatnonzero(response), dense.wavenumbers(small.BOX.cells, small.BOX.length)
    expected, shape = small.MEAN_COUNT * response.flat[seen], small.reference(np.where(k > 0, k, np.inf))

    def log_posterior(point):
        own = (0.2 + 4.8 * special.expit(point[0])) * shape
        power = np.maximum(own + np.expm1(point[1]) * poisson * (k > 0), 1e-3 * own)
        matrix = dense.covariance(power / small.BOX.voxel_volume)[np.ix_(seen, seen)] + np.diag(1 / expected)
        prior = special.log_expit(point[0]) + special.log_expit(-point[0]) - point[1] ** 2 / (2 * 0.5**2)
        return dense.log_normal_density(counts.flat[seen] / expected - 1, matrix) + prior

    points, weights = dense.importance_samples(log_posterior, np.zeros(2), sizes=(300, 1500))
    truth = Truth(np.column_stack([0.2 + 4.8 * special.expit(points[:, 0]), points[:, 1]]), weights)

    def model(mesh, poisson=poisson):
        settings = SpectrumSettings(edges=(0.03, 0.4))
        spectrum = theory_spectrum(small.BOX, theory, CosmologySettings(), settings, small.reference, poisson=poisson)
        return small_model(spectrum, mesh)

    def point(values):
        return [values["power"][0] / shape[k > 0].mean(), np.log(values["theory_noise"][0])]

    twin = Twin(model=functools.partial(model, poisson=poisson / 3))
    assert_exact(Problem(model, point, lambda: truth), [twin], 0.25, warmup=40)
