import numpy as np
import pytest
from scipy import stats
from support.posteriors import noiseless_archive

from ares_hpc import AresError, InputError, open_archive
from ares_hpc.analysis.samples import Samples, SpectrumSamples

DRAWS = 20_000


def test_summaries_match_the_inverse_gamma(tmp_path):
    with open_archive(noiseless_archive(tmp_path / "a.h5", (12_000, 8000))) as results:
        spectrum, shape = results.spectrum, (results.bins["n_modes"] + 5) / 2
        scale = shape * results.bins["reference"]
    exact = stats.invgamma(shape, scale=scale)
    assert (np.abs(spectrum.mean - exact.mean()) < 4 * exact.std() / np.sqrt(DRAWS)).all()
    found = [spectrum.median, *spectrum.interval(), *spectrum.interval(0.9)]
    for level, quantile in zip((0.5, 0.15865, 0.84135, 0.05, 0.95), found, strict=True):
        assert (np.abs(exact.cdf(quantile) - level) < 4 * np.sqrt(level * (1 - level) / DRAWS)).all()
        np.testing.assert_allclose(quantile, np.quantile(spectrum.values, level, axis=0))
    assert (np.abs(spectrum.mode - scale / (shape + 1)) < 0.1 * exact.std()).all()
    np.testing.assert_allclose(spectrum.covariance, np.cov(spectrum.values.T))
    np.testing.assert_allclose(spectrum.correlation, np.corrcoef(spectrum.values.T))
    power, density = spectrum.marginal(0)
    np.testing.assert_allclose(density, stats.invgamma.pdf(power, shape[0], scale=scale[0]), atol=0.03 * density.max())


def test_a_marginal_keeps_its_height_up_to_a_bound():
    values = np.exp(np.random.default_rng(1).uniform(0, 1, (DRAWS, 1)))
    power, density = Samples(values, ("P",), low=1.0, high=np.e).marginal(0)
    assert 1 < power[0] < 1.01 and np.e - 0.01 < power[-1] < np.e
    np.testing.assert_allclose(density, 1 / power, rtol=0.08)


def test_a_joint_marginal_matches_a_correlated_normal():
    exact = stats.multivariate_normal([0, 5], [[1, -1], [-1, 4]])
    x, y, density = Samples(exact.rvs(DRAWS, np.random.default_rng(2)), ("a", "b")).joint(0, 1)
    expected = exact.pdf(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
    np.testing.assert_allclose(density, expected, atol=0.06 * expected.max())


def test_a_running_median_spans_equal_widths_in_ln_k():
    k, values = np.linspace(0.01, 0.3, 40), np.random.default_rng(3).lognormal(size=(5, 40))
    samples = SpectrumSamples(values, ("",) * 40, k)
    expected = [np.median(values[:, np.abs(np.log(k / centre)) <= 0.15], axis=1) for centre in k]
    np.testing.assert_allclose(samples.running_median(0.3).values, np.transpose(expected))
    np.testing.assert_array_equal(samples.running_median(0).values, values)


def test_wiggles_divide_before_they_smooth(tmp_path):
    def constant_ratio(posterior, group):
        group["no_wiggle"] = group["k"] ** -3
        posterior["power"][:] = 1.05 * group["no_wiggle"]

    with open_archive(noiseless_archive(tmp_path / "a.h5", edit=constant_ratio)) as results:
        np.testing.assert_allclose(results.wiggles(1.0).values, 1.05)


def test_bad_requests_are_explained():
    samples = SpectrumSamples(np.ones((5, 1)), ("bin 0",), np.ones(1))
    with pytest.raises(InputError, match="such as 0.95"):
        samples.interval(95)
    with pytest.raises(InputError, match="ln k"):
        samples.running_median(-1)
    with pytest.raises(AresError, match="bin 0 has too few distinct draws"):
        samples.marginal(0)


def test_a_density_does_not_vanish_at_a_range_s_bound_of_0():
    values = np.append(np.random.default_rng(0).uniform(0, 12, 2000), 0.0)
    x, density = Samples(values[:, None], ("damping",), low=0.0, high=12.0).marginal(0)
    assert x[0] < 0.1 and density == pytest.approx(1 / 12, rel=0.2)
