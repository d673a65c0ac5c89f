"""The band likelihood, from archives whose likelihood is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special
from support import dense, posteriors, small
from support.archives import write_archive

from ares_hpc import open_archive
from ares_hpc.analysis.bands import band_likelihood
from ares_hpc.analysis.results import Results
from ares_hpc.cli.main import main
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.parameters import Parameter
from ares_hpc.model.smooth import SmoothBins
from ares_hpc.store.archive import Archive
from ares_hpc.survey.departures import Departures

EDGES = [0.01, 0.03, 0.04, 0.055, 0.07, 0.12]
NOISE, EXCESS = 3000.0, np.array([2.2, 1.5, 2.6, 1.9, 2.0])
GRID = np.meshgrid(np.linspace(0.8, 5, 43), np.linspace(-1.3, 1.3, 27))
FREE = {"prior": "inverse_gamma"}
GROWTH = Parameter("large_scale_growth_rate", "scales", ("k < 1",), ("normal",), "Growth rate")


def theory(amplitude, tilt):
    return lambda k: amplitude * (k / 0.06) ** tilt * posteriors.reference(k)


def masked_run(path, departures=None, **spectrum):
    """An archive of a survey that blurs its bins, and its ln L. The blur is not of the fitted form."""
    config, bins, prior, group = posteriors.problem(edges=EDGES, **spectrum)
    window = 0.6 * np.eye(5) + 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
    window /= window.sum(axis=1, keepdims=True)
    loadings = departures.loadings(bins.k) if departures else np.zeros((5, 0))
    data = window @ (EXCESS * bins.reference) + NOISE

    def log_likelihood(power):
        seen = power @ window.T + NOISE
        return -(data / seen + np.log(seen)) @ (bins.n_modes / 2)

    def log_posterior(theta):
        own = theta[..., :5]
        if config.spectrum.prior == "smooth":
            log_prior = smooth_prior(theta)
        else:
            log_prior = (prior.log_kernel(bins.reference * np.exp(own)) + own).sum(axis=-1) - theta[..., 5] ** 2 / 2
        log_prior -= np.square(theta[:, 6:]).sum(axis=1) / 2
        return log_likelihood(bins.reference * np.exp(own + theta[:, 6:] @ loadings.T)) + log_prior

    def smooth_prior(theta):
        variances = 1 + np.exp(2 * theta[:, 5:6]) * gains
        squares = (theta[:, :5] @ matrix.T) ** 2 / variances + np.log(variances)
        return -(squares.sum(axis=1) + (theta[:, 5] - np.log(0.3)) ** 2) / 2

    matrix, gains = SmoothBins(bins.k).components
    theta = metropolis(log_posterior, np.r_[np.full(5, 0.7), -1, np.zeros(loadings.shape[1])])
    posterior = {"power": bins.reference * np.exp(theta[None, :, :5]), "sigma": np.ones((1, len(theta), 5))}
    parameters = SmoothBins(bins.k).parameters if config.spectrum.prior == "smooth" else ()
    if parameters:
        posterior["smooth"] = np.exp(theta[None, :, 3:6])
    if departures:
        posterior["survey_power"] = posterior["power"] * np.exp(theta[:, 6:] @ loadings.T)
        parameters += (Parameter("survey_power", "bin", tuple("01234"), ("",) * 5, "The survey's own spectrum"),)
    return write_archive(path, config, group, posterior, parameters=parameters), bins, log_likelihood


def metropolis(log_density, start, walkers=4000, steps=400):
    """Independent draws, from as many walkers, whose steps follow their differences."""
    generator = np.random.default_rng(2)
    points = start + 0.05 * generator.normal(size=(walkers, len(start)))
    present = log_density(points)
    for _ in range(steps):
        trial = points + generator.uniform(0, 0.8, (walkers, 1)) * (
            generator.permutation(points) - generator.permutation(points)
        )
        new = log_density(trial)
        taken = generator.exponential(size=walkers) > present - new
        points[taken], present[taken] = trial[taken], new[taken]
    return points


def moments(log_likelihood):
    """The mean and width of the amplitude and the tilt."""
    weights = special.softmax(np.vectorize(lambda *point: log_likelihood(theory(*point)))(*GRID))
    mean = np.array([np.sum(weights * axis) for axis in GRID])
    return mean, np.sqrt([np.sum(weights * axis**2) for axis in GRID] - mean**2)


@pytest.mark.parametrize("spectrum", [FREE, {"prior": "smooth"}, {"prior": "jeffreys", "prior_range": 5.0}])
def test_it_gives_the_posterior_of_the_true_likelihood_whatever_the_prior(tmp_path, spectrum):
    archive, bins, true = masked_run(tmp_path / "run.h5", **spectrum)
    k = dense.wavenumbers(bins.box.cells, bins.box.length).ravel()[1:]
    mean, width = moments(lambda power: true(np.bincount(bins.index(k), power(k))[:5] / bins.n_modes))
    likelihood = band_likelihood(archive)
    found, found_width = moments(likelihood)
    assert np.abs((found - mean) / width).max() < 0.15 and found_width == pytest.approx(width, rel=0.07)
    far = [likelihood(theory(amplitude, 0)) for amplitude in (0, 1e-6, 0.1, 2, 50, 1e12)]
    assert np.isfinite(far).all() and np.array_equal(np.sign(np.diff(far)), [1, 1, 1, -1, -1])
    assert likelihood(theory(-1, 0)) == likelihood(theory(np.nan, 0)) == -np.inf


@pytest.fixture(scope="module")
def noiseless(tmp_path_factory):
    path = tmp_path_factory.mktemp("bands") / "run.h5"
    return posteriors.noiseless_archive(path, lengths=(1500,), settings=FREE | {"edges": EDGES})


def test_ratios_from_a_chain_match_dense_algebra_within_their_errors(tmp_path):
    model, exact = small.model("inverse_gamma"), small.exact("inverse_gamma")
    draws = small.chain(model, 8000, method="gibbs", warmup=50, seed=3)
    posterior = {name: np.array([[draw.values[name] for draw in draws]]) for name in ("power", "sigma")}
    config = posteriors.problem(list(small.BOX.cells), list(small.BOX.length), **FREE)[0]
    with open_archive(write_archive(tmp_path / "run.h5", config, model.describe(), posterior)) as results:
        likelihood = results.likelihood()
    centre, width = exact.mean(exact.theta), np.sqrt(exact.variance(exact.theta))
    for offset in ([1, 1], [-1.5, 1], [0.5, -1.5], [-1, -1]):
        theta = centre + width * offset
        found = likelihood(exact.field.reference * np.exp(theta), exact.field.reference * np.exp(centre), check=True)
        assert found.error < 0.15
        assert abs(found.value - exact.log_likelihood(theta) + exact.log_likelihood(centre)) < 4 * found.error


def test_a_theory_is_a_function_or_an_array_and_is_flagged_beyond_the_draws(noiseless):
    with open_archive(noiseless) as results:
        likelihood, by_bin = results.likelihood([1, 2]), results.bins["reference"]
    found = likelihood(theory(1.2, 0))
    assert found.converged and found == likelihood(theory(1.2, 0)(likelihood.k))
    assert found == pytest.approx(likelihood(1.2 * by_bin), abs=0.01)
    assert not likelihood(0.03 * by_bin).converged
    with pytest.raises(AresError, match="has not converged: the theory lies beyond all draws in bin 1"):
        likelihood(by_bin, relative_to=0.03 * by_bin, check=True)


def test_a_power_for_each_bin_is_never_taken_for_one_at_each_wavenumber(tmp_path):
    """The second bin has two shells, and the run has two bins."""
    settings = FREE | {"edges": [0.01, 0.02, 0.03]}
    with open_archive(posteriors.noiseless_archive(tmp_path / "run.h5", settings=settings)) as results:
        likelihood, by_bin = results.likelihood([1]), results.bins["reference"]
    assert np.count_nonzero(likelihood.weights) == len(by_bin)
    assert likelihood(by_bin) == pytest.approx(likelihood(posteriors.reference))


def test_bins_that_the_grid_does_not_resolve_stay_out(tmp_path):
    def alias(posterior, group):
        group["aliasing"][3:] = 0.5

    archive = posteriors.noiseless_archive(tmp_path / "run.h5", edit=alias, settings=FREE | {"edges": EDGES})
    likelihood = band_likelihood(archive)
    assert likelihood(lambda k: np.where(k < EDGES[3], 1, 9) * posteriors.reference(k)) == likelihood(theory(1, 0))
    with open_archive(archive) as results:
        assert list(results.likelihood().bins) == list(likelihood.bins) == [0, 1, 2]
        with pytest.raises(InputError, match="does not resolve bin 3"):
            results.likelihood([2, 3])
    assert main(["export", str(archive), "bands", "-o", str(tmp_path / "bands.txt")]) == 0
    assert np.loadtxt(tmp_path / "bands_weights.txt").shape[1] == 1 + len(np.loadtxt(tmp_path / "bands.txt")) == 4


def test_a_growth_rate_that_trades_against_the_power_is_integrated_out_or_given(tmp_path, noiseless):
    """The data measure P e^f, and f = 0.5 ± 0.15."""
    config, bins, prior, group = posteriors.problem(catalogs=[{"grid": "/survey.h5"}], edges=EDGES, **FREE)
    config = replace(config, redshift_space=RedshiftSpaceSettings())

    def log_posterior(point):
        seen, rate = point[:, :5] + point[:, 5:], point[:, 5]
        own = -(np.exp(1.2 - seen) + seen) @ (bins.n_modes / 2) + dense.inverse_gamma()(point[:, :5])
        return own - ((rate - 0.5) / 0.15) ** 2 / 2 - (rate - 0.5) ** 2 / 2

    point = metropolis(log_posterior, np.append(np.full(5, 0.7), 0.5))[None]
    posterior = {"power": bins.reference * np.exp(point[..., :5]), "sigma": point[..., :5], GROWTH.name: point[..., 5:]}
    likelihood = band_likelihood(write_archive(tmp_path / "run.h5", config, group, posterior, parameters=[GROWTH]))
    level, rate = np.meshgrid(np.linspace(-0.1, 1.5, 41), np.linspace(-0.2, 1.2, 41))
    true = special.softmax(
        -(np.exp(1.2 - level - rate) + level + rate) * bins.n_modes.sum() / 2 - (rate - 0.5) ** 2 / 0.045
    )
    found = special.softmax(np.vectorize(lambda t, f: likelihood(theory(np.exp(t), 0), growth_rate=f))(level, rate))
    alone = special.softmax([likelihood(theory(np.exp(t), 0)) for t in level[0]])
    assert np.abs(found - true).sum() / 2 < 0.08 and np.abs(alone - true.sum(axis=0)).sum() / 2 < 0.06
    with pytest.raises(InputError, match="did not sample a growth rate"):
        band_likelihood(noiseless)(theory(1, 0), growth_rate=0.5)


def test_too_few_draws_or_bins_are_refused(tmp_path, noiseless):
    with pytest.raises(AresError, match="needs 100 distinct draws"):
        band_likelihood(posteriors.noiseless_archive(tmp_path / "short.h5", lengths=(40,)))
    with pytest.raises(InputError, match="has no bin"):
        band_likelihood(noiseless, k_max=0.001)


def test_the_exported_weights_average_a_spectrum_over_each_bin(noiseless, tmp_path):
    assert main(["export", str(noiseless), "bands", "-o", str(tmp_path / "bands.txt")]) == 0
    k, *weights = np.loadtxt(tmp_path / "bands_weights.txt", unpack=True)
    assert weights @ theory(1, 0.5)(k) == pytest.approx(
        posteriors.problem(edges=EDGES)[1].average(theory(1, 0.5)), rel=1e-3
    )
    assert np.loadtxt(tmp_path / "bands_covariance.txt").shape == (5, 5)


@pytest.mark.parametrize("prior", ["inverse_gamma", "smooth"])
def test_it_integrates_over_the_departure_of_the_surveys_own_spectrum(tmp_path, monkeypatch, prior):
    found = Departures(np.array([0.03, 0.1]), np.array([[0.01, 0.012], [0.012, 0.04]]))
    archive, bins, true = masked_run(tmp_path / "run.h5", found, prior=prior)
    monkeypatch.setattr(Archive, "survey", SimpleNamespace(departures=found))
    monkeypatch.setattr(Results, "verdict", SimpleNamespace(trusted=True))
    k = dense.wavenumbers(bins.box.cells, bins.box.length).ravel()[1:]
    nodes = np.stack(np.meshgrid(*[np.linspace(-5, 5, 51)] * 2), axis=-1).reshape(-1, 2)
    factors, log_weights = np.exp(nodes @ found.loadings(bins.k).T), -np.square(nodes).sum(axis=1) / 2

    def bands(power):
        return np.bincount(bins.index(k), power(k))[:5] / bins.n_modes

    mean, width = moments(lambda power: special.logsumexp(true(bands(power) * factors) + log_weights))
    centre, spread = moments(band_likelihood(archive))
    assert np.abs((centre - mean) / width).max() < 0.15 and spread == pytest.approx(width, rel=0.07)
    assert moments(lambda power: true(bands(power)))[1][0] < 0.7 * width[0]
