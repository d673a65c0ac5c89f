"""The smooth prior, against dense algebra."""

import functools

import numpy as np
import pytest
from scipy import optimize, stats
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.spectra import small_model

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.model import smooth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.smooth import SmoothBins

EDGES = (0.03, 0.07, 0.1, 0.14, 0.4)


@functools.cache
def exact():
    """Importance samples of ln(P / reference), with the roughness integrated out, and of ln roughness given that."""
    field = dense.DenseField(small.BOX.cells, small.BOX.length, small.reference, EDGES)
    k = dense.wavenumbers(small.BOX.cells, small.BOX.length)
    k = np.array([k[(k >= low) & (k < high)].mean() for low, high in zip(EDGES, EDGES[1:], strict=False)])
    counts, response = small.cubes()
    likelihood = dense.DensePosterior(field, counts, small.MEAN_COUNT * response, lambda theta: 0, nodes=1)
    prior = dense.SmoothPrior(k)
    points, weights = dense.importance_samples(
        lambda theta: likelihood.log_likelihood(theta) + prior(theta), np.zeros(len(k)), sizes=(600, 3000)
    )
    return Truth(np.column_stack([points, prior.draw_log_roughness(points)]), weights)


def problem():
    spectrum = binned_spectrum(small.BOX, SpectrumSettings(edges=EDGES, prior="smooth"), small.reference)

    def point(values):
        return np.log([*(values["power"] / spectrum.bins.reference), values["smooth"][2]])

    return Problem(functools.partial(small_model, spectrum), point, exact)


def a_chart_without_its_volume(monkeypatch):
    place = smooth.SmoothChart.place
    monkeypatch.setattr(
        smooth.SmoothChart, "place", lambda *arguments: place(*arguments)._replace(log_volume=0, volume_gradient=0)
    )


def test_it_matches_dense_algebra():
    assert_exact(problem(), [Twin(patch=a_chart_without_its_volume)], 0.25, warmup=40)


@pytest.mark.mpi(min_size=2)
@pytest.mark.slow
def test_it_matches_dense_algebra_on_uneven_slabs():
    with small.pair() as team:
        if team:
            assert_exact(problem(), [Twin(patch=a_chart_without_its_volume)], 0.36, team, warmup=40)


def test_the_potential_is_the_stated_prior_and_the_level_and_slope_are_its_line():
    k, generator = np.arange(1, 31) * 0.008, np.random.default_rng(0)
    block, found = SmoothBins(k), []
    for roughness in (0.02, 0.3, 2.0):
        prior = stats.multivariate_normal(cov=dense.smooth_covariance(k, roughness), seed=generator)
        theta = np.append(prior.rvs(), np.log(roughness))
        found.append(block.potential(theta) + prior.logpdf(theta[:-1]) - np.log(roughness / 0.3) ** 2 / 2)
        line = np.polyfit(np.log(k) - np.log(k).mean(), theta[:-1], 1)[::-1]
        assert block.values(theta)["smooth"] == pytest.approx([*line, roughness])
        slope = optimize.approx_fprime(theta, block.potential, 1e-8)
        assert block.gradient(theta) == pytest.approx(slope, rel=1e-3, abs=0.01)
    assert np.ptp(found) < 1e-5


@pytest.mark.parametrize("bins", [1, 2, 12])
def test_the_chart_inverts_and_has_its_tangent_and_volume(bins):
    block, generator = SmoothBins(np.arange(1, bins + 1) * 0.02), np.random.default_rng(bins)
    data = np.diag(np.append(np.geomspace(1, 500, bins), 0))
    arrays, mass = block.fit_chart(np.append(generator.normal(0, 0.2, bins), -1), data, np.zeros(bins))
    assert np.linalg.eigvalsh(mass).min() > 0
    chart, positions = block.chart(arrays, 0.3), generator.normal(size=(2, bins + 1))
    place, other = map(chart.place, positions)
    assert chart.position(place.theta) == pytest.approx(positions[0])
    assert place.tangent == pytest.approx(
        optimize.approx_fprime(positions[0], lambda y: chart.place(y).theta), abs=1e-5
    )
    change = np.linalg.slogdet(place.tangent)[1] - np.linalg.slogdet(other.tangent)[1]
    assert place.log_volume - other.log_volume == pytest.approx(change, abs=1e-8)
    slope = optimize.approx_fprime(positions[0], lambda y: chart.place(y).log_volume)
    assert place.volume_gradient == pytest.approx(slope, abs=1e-5)
