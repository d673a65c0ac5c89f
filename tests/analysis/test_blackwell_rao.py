"""Blackwell-Rao estimates from real chains on a small masked survey, against its dense exact posterior."""

import functools
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import dense, small
from support.archives import write_archive
from support.marks import slow
from support.posteriors import noiseless_archive

from ares_hpc import AresError, InputError, open_archive
from ares_hpc.config import Config

STEPS = 8000
BATCHES = 20
LIMIT = 4.0


def sampled(folder, prior, steps=STEPS):
    model = small.model(prior)
    draws = small.chain(model, steps, method="gibbs", warmup=50, seed=3)
    posterior = {name: np.array([[draw.values[name] for draw in draws]]) for name in ("power", "sigma")}
    config = Config.from_dict({"box": {"cells": list(small.BOX.cells), "length": list(small.BOX.length)}})
    return open_archive(write_archive(folder / "run.h5", config, model.describe(), posterior))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The results under a prior, which is sampled when it is first asked for."""
    with ExitStack() as stack:
        yield functools.cache(lambda prior: stack.enter_context(sampled(tmp_path_factory.mktemp(prior), prior)))


def scores(mixture, estimate, truth):
    """How far an estimate lies from the truth, in standard errors from the scatter between batches of draws."""
    batches = zip(np.split(mixture.sigma, BATCHES), np.split(mixture.weights, BATCHES), strict=True)
    parts = [estimate(replace(mixture, sigma=sigma, weights=weights / weights.sum())) for sigma, weights in batches]
    return np.abs(estimate(mixture) - truth) / (np.std(parts, axis=0, ddof=1) / np.sqrt(BATCHES))


def exact_density(exact, index):
    """The marginal density at those quadrature nodes that lie in the bulk."""
    points, widths = np.polynomial.legendre.leggauss(exact.nodes)
    mass = exact.weights.reshape(exact.nodes, exact.nodes).sum(axis=1 - index)
    power = exact.field.reference[index] * np.exp(np.mean(exact.span) + points * np.ptp(exact.span) / 2)
    density = mass / (widths * np.ptp(exact.span) / 2 * power)
    bulk = density > 0.03 * density.max()
    return power[bulk], density[bulk]


def worst_scores(mixture, exact):
    worst = {
        "mean": scores(mixture, lambda part: part.mean, exact.mean(exact.power)).max(),
        "variance": scores(mixture, lambda part: part.variance, exact.variance(exact.power)).max(),
        "covariance": scores(
            mixture,
            lambda part: part.covariance[0, 1],
            exact.mean((exact.power - exact.mean(exact.power)).prod(axis=1)),
        ),
    }
    for index in range(2):
        power, density = exact_density(exact, index)
        found = scores(mixture, lambda part, index=index, power=power: part.density(index, power), density)
        worst[f"density {index}"] = found.max()
    return worst


@pytest.mark.parametrize("prior", ["inverse_gamma", slow("jeffreys")])
def test_density_mean_and_variance_match_the_exact_posterior(runs, prior):
    worst = worst_scores(runs(prior).blackwell_rao, small.exact(prior))
    assert max(worst.values()) < LIMIT, worst


def test_the_papers_variance_fails(runs):
    def papers_variance(part):
        """The mean of the conditional variances alone."""
        shape = part.prior.exponent + part.bins.n_modes / 2 - 1
        return ((part.sigma + part.prior.sigma) ** 2).mean(axis=0) / (4 * (shape - 1) ** 2 * (shape - 2))

    exact = small.exact()
    assert scores(runs("inverse_gamma").blackwell_rao, papers_variance, exact.variance(exact.power)).min() > 5 * LIMIT


def test_a_change_of_prior_matches_the_exact_posterior(runs):
    changed = runs("inverse_gamma").with_prior("jeffreys", prior_range=2.0)
    assert 0.3 * STEPS < changed.effective_draws < STEPS
    worst = worst_scores(changed, small.exact("jeffreys"))
    assert max(worst.values()) < LIMIT, worst


def test_a_change_of_prior_without_weights_fails(runs):
    unweighted = replace(runs("inverse_gamma").blackwell_rao, prior=small.model("jeffreys").prior)
    assert max(worst_scores(unweighted, small.exact("jeffreys")).values()) > LIMIT


def test_spectra_drawn_under_a_new_prior_follow_it(runs):
    exact, samples = small.exact("jeffreys"), runs("inverse_gamma").with_prior("jeffreys", prior_range=2.0).sample()
    assert (samples.values >= samples.low).all() and (samples.values <= samples.high).all()
    mean = exact.mean(exact.power)
    assert np.abs(dense.standard_scores(samples.values, mean)).max() < LIMIT
    assert np.abs(dense.standard_scores((samples.values - mean) ** 2, exact.variance(exact.power))).max() < LIMIT


def test_the_same_prior_changes_nothing(runs):
    same = runs("inverse_gamma").with_prior("inverse_gamma")
    assert same.effective_draws == pytest.approx(STEPS)
    np.testing.assert_allclose(same.mean, runs("inverse_gamma").blackwell_rao.mean)


def test_collapsed_weights_are_refused(runs):
    with pytest.raises(AresError, match=r"effective sample size of \d"):
        runs("inverse_gamma").with_prior("power_law", prior_alpha=-60.0, prior_range=100.0)


def test_a_prior_beyond_the_runs_bounds_is_refused(tmp_path):
    with sampled(tmp_path, "jeffreys", 20) as results, pytest.raises(AresError, match="beyond the run's bounds"):
        results.with_prior("inverse_gamma")


@pytest.mark.parametrize("span", [None, 1000.0])
def test_a_prior_with_mass_far_below_the_draws_is_refused_in_weak_bins(runs, span):
    with pytest.raises(AresError, match="far below all draws"):
        runs("inverse_gamma").with_prior("jeffreys", prior_range=span)


def test_weights_with_a_heavy_tail_are_refused(tmp_path):
    with open_archive(noiseless_archive(tmp_path / "a.h5", (40_000,))) as results:
        mixture = results.blackwell_rao
    weights = (np.random.default_rng(1).permutation(40_000) + 1.0) ** -0.75
    with pytest.raises(AresError, match="Pareto shape"):
        replace(mixture, weights=weights / weights.sum()).reweighted(mixture.prior)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": "jefreys"}, "jeffreys"),
        ({"prior": "flat", "prior_range": 0.5}, "prior_range"),
        ({"prior": "flat", "bin_width": 3}, "bin_width"),
        ({"prior": "flat", "bins": [2]}, "bins 0 to 1"),
    ],
)
def test_a_bad_prior_is_named(runs, arguments, message):
    with pytest.raises(InputError, match=message):
        runs("inverse_gamma").with_prior(**arguments)


def test_moments_that_do_not_exist_are_infinite(tmp_path):
    settings = {"prior": "jeffreys", "binning": "distinct"}
    with open_archive(noiseless_archive(tmp_path / "a.h5", settings=settings)) as results:
        modes, mixture, spectrum = results.bins["n_modes"], results.blackwell_rao, results.spectrum
        assert {1, 3} <= set(modes)
        exact = stats.invgamma(modes / 2, scale=modes * results.bins["reference"] / 2)
        np.testing.assert_allclose(mixture.mean, np.where(modes > 2, exact.mean(), np.inf))
        np.testing.assert_allclose(mixture.variance, np.where(modes > 4, exact.var(), np.inf))
        np.testing.assert_array_equal(np.isinf(spectrum.mean), modes <= 2)
        for width in (spectrum.std, np.diag(spectrum.covariance), np.diag(mixture.covariance)):
            np.testing.assert_array_equal(np.isinf(width), modes <= 4)
        assert np.isfinite([spectrum.median, spectrum.mode, *spectrum.interval()]).all()


def test_a_density_far_outside_narrow_bounds_is_normalised(tmp_path):
    def far_off(posterior, group):
        posterior["sigma"] *= 50

    settings = {"prior": "flat", "prior_range": 1.5}
    with open_archive(noiseless_archive(tmp_path / "a.h5", (4,), edit=far_off, settings=settings)) as results:
        mixture, high = results.blackwell_rao, results.bins["prior_high"][3]
        power = np.linspace(0.99 * high, high, 20_001)
        density = mixture.density(3, power)
        assert np.trapezoid(density, power) == pytest.approx(1, rel=1e-5)
        assert mixture.variance[3] == pytest.approx(np.trapezoid(density * (power - mixture.mean[3]) ** 2, power), 1e-3)
        np.testing.assert_array_equal(mixture.density(3, [-1, 0, 1.01 * high]), 0)


def test_shells_of_a_noiseless_survey_are_its_own(tmp_path):
    with open_archive(noiseless_archive(tmp_path / "a.h5", (10_000,))) as results:
        _, sigma, modes = results.shells()
        expected = results.bins["n_modes"] + 5
        np.testing.assert_allclose(modes, expected, rtol=LIMIT * np.sqrt(2 / 10_000))
        np.testing.assert_allclose(sigma / modes, results.bins["reference"], rtol=LIMIT * np.sqrt(2 / 6 / 10_000))


def test_shells_of_a_masked_survey_claim_no_more_than_it_knows(runs):
    results, exact = runs("inverse_gamma"), small.exact()
    _, sigma, modes = results.shells()
    assert (modes < 0.7 * results.bins["n_modes"] + 5).all()
    assert np.abs(dense.standard_scores(1 / results.spectrum.values, exact.mean(1 / exact.power))).max() < LIMIT
    np.testing.assert_allclose(modes / sigma, (1 / results.spectrum.values).mean(axis=0))
    np.testing.assert_allclose(2 / modes, exact.variance(exact.theta), rtol=0.2)
