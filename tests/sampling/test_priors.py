"""Bins, priors and the truncated gamma distribution."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import small
from support.dense import wavenumbers

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import make_bins
from ares_hpc.model.gamma import log_gamma_integral, truncated_gamma_quantile
from ares_hpc.model.prior import Prior, make_prior

BINNINGS = [
    {},
    {"binning": "log", "bins": 7},
    {"binning": "distinct"},
    {"bins": 4, "k_max": 0.2},
    {"edges": (0, 0.01, 0.1, 0.2)},
]


@pytest.mark.parametrize("keys", BINNINGS, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_bins_count_the_wavevectors_of_the_full_cube(keys, seed):
    generator = np.random.default_rng(seed)
    box = Box(tuple(map(int, generator.integers(4, 12, 3))), tuple(generator.uniform(90, 200, 3)), (0, 0, 0))
    bins, k = make_bins(box, SpectrumSettings(**keys), small.reference), wavenumbers(box.cells, box.length)
    members = [k[(k >= low) & (k < high) & (k > 0)] for low, high in zip(bins.k_low, bins.k_high, strict=True)]
    assert bins.n_modes.tolist() == [len(modes) for modes in members]
    np.testing.assert_allclose(bins.k, [modes.mean() for modes in members])
    np.testing.assert_allclose(bins.reference, [small.reference(modes).mean() for modes in members])
    if not {"k_max", "edges"} & set(keys):
        assert bins.n_modes.sum() == box.size - 1


@pytest.mark.parametrize("cells", [8, 15, 16, 32])
def test_default_bins_leave_no_lone_corner_mode(cells):
    box, settings = Box.cube(cells, 100.0), SpectrumSettings(prior="flat")
    bins = make_bins(box, settings, small.reference)
    assert bins.n_modes.min() >= 6 and bins.n_modes.sum() == box.size - 1
    np.testing.assert_allclose((bins.k_high - bins.k_low)[:-1], box.k_fundamental)
    assert not make_prior(settings, bins).bounded


def test_distinct_bins_and_edges_on_a_shell_keep_shells_whole():
    box = Box.cube(12, 777.0)
    squares = np.round((wavenumbers(box.cells, box.length) / box.k_fundamental) ** 2)
    distinct = make_bins(box, SpectrumSettings(binning="distinct"), small.reference)
    assert distinct.n_modes.tolist() == np.unique(squares, return_counts=True)[1][1:].tolist()
    on_shells = make_bins(box, SpectrumSettings(edges=tuple(box.k_fundamental * np.array([1, 3, 5]))), small.reference)
    assert on_shells.n_modes.tolist() == np.histogram(squares, [0.5, 8.5, 24.5])[0].tolist()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"edges": (5.0, 6.0)}, "no mode of the box"),
        ({"k_min": 9.0}, "empty range"),
        ({"bin_width": 1e-9}, "limit"),
        ({"prior": "flat", "binning": "distinct"}, "too few modes.*prior_range"),
    ],
)
def test_unusable_bins_are_refused(keys, message):
    settings = SpectrumSettings(**keys)
    with pytest.raises(InputError, match=message):
        make_prior(settings, make_bins(Box.cube(8, 100.0), settings, small.reference))


def test_another_experiment_replaces_the_prior_in_the_bins_that_it_covers():
    settings = SpectrumSettings(edges=small.EDGES)
    bins = make_bins(small.BOX, settings, small.reference)
    prior = make_prior(
        settings, bins, (np.array([0.05, 0.06, 3.0]), np.array([100.0, 200.0, 1.0]), np.array([4, 6, 9]))
    )
    np.testing.assert_allclose(prior.exponent, [1 + 10 / 2, 1 + 5 / 2])
    np.testing.assert_allclose(prior.sigma, [300, 5 * bins.reference[1]])


# shape, low, high: the bulk, both far tails of a large shape, and shapes with no untruncated distribution
INTERVALS = [
    (3.0, 1.0, 5.0),
    (5e4, 2e5, 9e5),
    (5e4, 10.0, 900.0),
    (0.5, 1e-6, 1e3),
    (0.0, 0.01, 4.0),
    (-0.5, 3.0, 80.0),
]


def log_integral(shape, low, high):
    peak = np.clip(shape, low, high)
    near = peak * np.exp(np.outer([-1, 1], np.geomspace(1e-7, 10, 17))).ravel()

    def density(x):
        return np.exp((shape - 1) * np.log(x / peak) - x + peak)

    area = integrate.quad(density, low, high, points=near[(near > low) & (near < high)], limit=500, epsabs=0)[0]
    return np.log(area) + (shape - 1) * np.log(peak) - peak


@pytest.mark.parametrize(("shape", "low", "high"), INTERVALS)
def test_truncated_gamma_matches_quadrature(shape, low, high):
    total = log_integral(shape, low, high)
    assert log_gamma_integral(shape, low, high) == pytest.approx(total, abs=1e-7)
    levels = np.array([1e-5, 0.01, 0.4, 0.9, 1 - 1e-5])
    quantiles = truncated_gamma_quantile(*(np.full(5, value) for value in (shape, low, high)), levels)
    np.testing.assert_allclose([np.exp(log_integral(shape, low, x) - total) for x in quantiles], levels, rtol=1e-4)


def test_bounded_draws_follow_the_truncated_distribution():
    prior = Prior(np.full(4000, 4.0), np.array(6.0), np.array(0.8), np.array(2.0))
    whole, draws = stats.invgamma(3, scale=3), prior.draw(np.random.default_rng(2))

    def p_value(power):
        return stats.kstest((whole.cdf(power) - whole.cdf(0.8)) / (whole.cdf(2) - whole.cdf(0.8)), "uniform").pvalue

    assert p_value(draws) > 1e-3
    assert p_value(np.clip(whole.rvs(4000, random_state=2), 0.8, 2.0)) < 1e-3
    assert prior.log_normalisation()[0] == pytest.approx(np.log((whole.cdf(2) - whole.cdf(0.8)) * 2 / 27))
