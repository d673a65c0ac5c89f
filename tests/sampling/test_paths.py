"""What steers a path of the spectrum: the surrogate, the chart, and the flow in them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from support import redshift, small
from support.paths import assert_keeps_energy_and_retraces

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.free_bins import PowerChart
from ares_hpc.sampling import pace, tuning
from ares_hpc.sampling.curvature import in_turn
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.sharpening import sharpened
from ares_hpc.sampling.state import Tuning, flatten, restored
from ares_hpc.survey.data import Survey

FINE = {"edges": None, "binning": "linear", "bin_width": 0.02}


def misfit(model, theta):
    wiener = model.wiener(theta, model.counts.start, np.zeros(2))
    return wiener.forward.d @ wiener.solve(wiener.forward.d, 1e-16) / 2


def fitted(model):
    wiener = model.wiener(np.zeros(model.spectrum.size), model.counts.start, np.zeros(2))
    return tuning.fit_surrogate(model, wiener, wiener.solve(wiener.forward.d, 1e-16), 100.0)[0]


def differences(function, point, step=1e-5):
    return np.array([function(point + e) - function(point - e) for e in step * np.eye(len(point))]) / (2 * step)


@pytest.fixture(params=[2048, 1], ids=["coupled", "diagonal"])
def coupled_bins(request, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_COUPLED_BINS", request.param)


@pytest.mark.usefixtures("coupled_bins")
def test_the_surrogate_has_one_value_gradient_and_profile():
    cheap, generator = fitted(small.model(precision="double", **FINE)), np.random.default_rng(0)
    theta, values = generator.normal(size=len(cheap.pull)), 3 * generator.normal(size=4)
    numerical = differences(lambda theta: cheap.value(theta[None]), theta)
    np.testing.assert_allclose(cheap.gradient(theta[None])[0], numerical, atol=1e-6)
    for number in range(len(theta)):
        moved = [cheap.value(np.where(np.arange(len(theta)) == number, value, theta)[None]) for value in values]
        changes = np.array(moved) - cheap.value(theta[None])
        np.testing.assert_allclose(cheap.along(theta[None], number, values), changes, atol=1e-9)


def test_the_surrogate_matches_the_misfit_of_a_masked_survey_to_second_order():
    model = small.model(precision="double", **FINE)
    cheap, centre = fitted(model), misfit(model, np.zeros(len(model.bins)))
    directions = np.random.default_rng(1).normal(size=(10, len(model.bins)))
    far, near = (
        np.linalg.norm([cheap.value(theta[None]) - misfit(model, theta) + centre for theta in size * directions])
        for size in (0.5, 0.05)
    )
    assert near < far / 10**2.5


@pytest.mark.usefixtures("coupled_bins")
def test_the_surrogate_is_exact_for_a_uniform_survey():
    response = np.ones(small.BOX.cells)
    survey = Survey((small.tracer(small.cubes()[0], response, small.MEAN_COUNT, range(8)),), range(8))
    settings = SpectrumSettings(edges=small.EDGES, shape="flat")
    model, theta = Model(Mesh(small.BOX, precision="double"), survey, settings, small.reference), np.array([3.0, -2.0])
    change = misfit(model, theta) - misfit(model, 0 * theta)
    assert fitted(model).value(theta[None]) == pytest.approx(change, rel=1e-4)


@pytest.mark.usefixtures("coupled_bins")
def test_a_stored_surrogate_without_directions_keeps_its_curvature():
    """Formats 1 and 2 stored K of −pᵀt + ½ tᵀK t, with t = δ / (1 + f B δ). Its Hessian is K + p f B + (p f B)ᵀ."""
    _, (state,) = small.chains(small.model(**FINE), 1, 1, warmup=0)
    cheap, stored = state.spectrum_tuning.surrogate, flatten(state.tuning)
    weights = cheap.pull * cheap.saturation
    explained = np.diag(weights) @ cheap.blur if cheap.blur.ndim == 2 else weights
    stored["spectrum_tuning.surrogate.coupling"] = cheap.coupling - explained - explained.T
    del stored["spectrum_tuning.surrogate.directions"]
    found, profile = restored(Tuning, stored).spectrum_tuning.surrogate, state.theta[None]
    np.testing.assert_allclose(found.gradient(profile), cheap.gradient(profile), rtol=1e-9)


@pytest.mark.parametrize("hexadecapole", [False, True])
def test_the_surrogate_of_redshift_space_has_one_value_gradient_and_profile_and_holds_to_second_order(hexadecapole):
    generator, settings = np.random.default_rng(0), RedshiftSpaceSettings(k_max=0, hexadecapole=hexadecapole)
    model = redshift.model(redshift.draw_counts(generator, [0, 0], [0.5, 0.5]), settings, precision="double")
    cheap, profile, steps = fitted(model), model.spectrum.profile, generator.normal(size=(10, model.spectrum.size))
    point, values = profile(steps[0] / 3), 3 * generator.normal(size=4)
    numerical = differences(lambda flat: cheap.value(flat.reshape(point.shape)), point.ravel())
    np.testing.assert_allclose(cheap.gradient(point).ravel(), numerical, atol=1e-5)
    moved = [cheap.value(np.vstack([[point[0, 0], value], point[1:]])) for value in values]
    np.testing.assert_allclose(cheap.along(point, 1, values), np.array(moved) - cheap.value(point), atol=1e-8)
    centre = misfit(model, 0 * steps[0])
    far, near = (
        np.linalg.norm([cheap.value(profile(theta)) - misfit(model, theta) + centre for theta in size * steps])
        for size in (0.2, 0.02)
    )
    assert near < far / 10**2.5


def test_sharpening_mends_a_blur_that_is_too_wide():
    model, generator = small.model(precision="double", **FINE), np.random.default_rng(0)
    count, sampler = len(model.bins), Sampler(model, SamplerSettings())
    centre = sampler.moves.solved(replace(sampler.start(0), theta=np.zeros(count)))
    wide = replace(fitted(model), blur=np.full((count, count), 1 / count))
    mended = sharpened(wide, sampler.moves, centre, 0.2 * np.eye(count), in_turn)
    thetas = 0.2 * generator.normal(size=(20, count))
    changes = np.array([misfit(model, theta) for theta in thetas]) - misfit(model, centre.theta)
    before, after = (np.linalg.norm([each.value(t[None]) for t in thetas] - changes) for each in (wide, mended))
    assert after < before / 2


def test_the_mass_leaves_no_direction_correlated_or_mirrored():
    """For a Gaussian, a step takes θ to the mean given z, and turns the rest about it."""
    generator = np.random.default_rng(0)
    data, prior = (each @ each.T for each in generator.normal(size=(2, 12, 12)) * np.geomspace(0.03, 30, 12))
    whole = data + prior
    kept = np.linalg.solve(whole, data / 2)

    def correlations(mass):
        squares, axes = linalg.eigh(whole, mass)
        turn = axes * np.cos(pace.DURATION * np.sqrt(squares)) @ np.linalg.inv(axes)
        return np.linalg.eigvals(kept + turn @ (np.eye(12) - kept))

    assert np.abs(correlations(pace.paced_mass(data, prior).matrix)).max() < 0.16
    assert np.abs(correlations(whole)).max() > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_a_chart_is_invertible_over_the_whole_range(seed):
    generator = np.random.default_rng(seed)
    chart = PowerChart(small.model().spectrum.free, generator.normal(size=50), generator.uniform(0.01, 1, 50))
    eta = np.append([-600.0, 40.0], 5 * generator.normal(size=48))
    np.testing.assert_allclose(chart.eta(chart.position(eta))[0], eta, atol=1e-10)


@pytest.mark.parametrize("prior", small.PRIORS)
def test_a_path_keeps_its_energy_as_the_substep_shrinks_and_retraces_itself(prior):
    model = small.model(prior, precision="double", **FINE)
    assert_keeps_energy_and_retraces(model, len(model.bins))
