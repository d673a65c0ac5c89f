"""The exact posterior of a small survey, from dense linear algebra and quadrature. It uses none of the product."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg, optimize, special, stats


def wavenumbers(cells, length):
    """|k| on the full cube."""
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(cells, length, strict=True)]
    return np.sqrt(sum(k**2 for k in np.meshgrid(*axes, indexing="ij")))


def covariance(variance):
    """The matrix between all voxels of a field with this variance per mode on the full cube."""
    correlation = np.fft.ifftn(variance).real
    lags = [
        (index.reshape(-1, 1) - index.ravel()) % n
        for index, n in zip(np.indices(variance.shape), variance.shape, strict=True)
    ]
    return correlation[tuple(lags)]


def inverse_gamma(modes=5.0):
    """ln prior as a density in θ = ln(P / reference)."""
    return lambda theta: -modes / 2 * (theta + np.exp(-theta)).sum(axis=-1)


def power_law(alpha):
    return lambda theta: (1 - alpha) * theta.sum(axis=-1)


def smooth_covariance(k, roughness):
    """The smooth prior of bins at k, as the manual states it."""
    x = np.log(k) - np.log(k).mean()
    apart, fading = np.abs(np.subtract.outer(x, x)), 0.07 * np.exp(-((k / 0.3) ** 2))
    kernel = roughness**2 * (np.exp(-(apart**2) / 2) + np.exp(-apart) / 16) + 0.002**2 * np.eye(len(k))
    kernel += np.outer(fading, fading) * np.exp(-(np.subtract.outer(k, k) ** 2) / (2 * 0.012**2))
    about_line = np.eye(len(k)) - 1 / len(k) - np.outer(x, x) / (x @ x)
    return 4**2 + 1.5**2 * np.outer(x, x) + about_line @ kernel @ about_line


class SmoothPrior:
    """ln of the smooth prior of θ, with the roughness integrated out."""

    GRID = np.log(0.3) + np.linspace(-5, 5, 201)

    def __init__(self, k):
        matrices = np.array([smooth_covariance(k, roughness) for roughness in np.exp(self.GRID)])
        self._inverses = np.linalg.inv(matrices)
        self._constant = np.linalg.slogdet(matrices)[1] + (self.GRID - np.log(0.3)) ** 2

    def __call__(self, theta):
        return np.log(self._joint(theta).sum())

    def draw_log_roughness(self, thetas):
        generator = np.random.default_rng(1)
        return [generator.choice(self.GRID, p=joint / joint.sum()) for joint in map(self._joint, thetas)]

    def _joint(self, theta):
        return np.exp(-(self._inverses @ theta @ theta + self._constant) / 2) + 1e-300


class DenseField:
    """The field's covariance, split by bins. `reference` maps k to P."""

    def __init__(self, cells, length, reference, edges):
        k = wavenumbers(cells, length)
        power = np.where(k > 0, reference(np.where(k > 0, k, 1.0)), 0.0)
        members = [(k >= low) & (k < high) & (k > 0) for low, high in zip(edges, edges[1:], strict=False)]
        self.n_modes = np.array([member.sum() for member in members])
        self.reference = np.array([power[member].mean() for member in members])
        variance = power / np.prod(np.divide(length, cells))
        self.parts = np.array([covariance(variance * member) for member in [*members, ~np.any(members, axis=0)]])

    def covariance(self, theta):
        return np.tensordot(np.append(np.exp(theta), 1.0), self.parts, 1)


def log_normal_density(residual, matrix):
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    whitened = linalg.solve_triangular(factor, residual, lower=True, check_finite=False)
    return -whitened @ whitened / 2 - np.log(np.diag(factor)).sum()


@dataclass
class DensePosterior:
    """One catalogue with counts = expected (1 + s) + noise of variance `expected`, on a Gauss-Legendre grid in θ.

    `log_prior` is a density in θ, and `span` is the range of θ to integrate over: a bounded prior's own.
    `power` (node, bin) and `weights` (node,) give any expectation.
    """

    field: DenseField
    counts: np.ndarray
    expected: np.ndarray
    log_prior: object
    span: tuple = (-3.0, 4.0)
    nodes: int = 40

    def __post_init__(self):
        self.seen = np.flatnonzero(self.expected > 0)
        expected = self.expected.ravel()[self.seen]
        self.contrast, self.noise = self.counts.ravel()[self.seen] / expected - 1, np.diag(1 / expected)
        self._parts = self.field.parts[:, self.seen][:, :, self.seen]
        points, weights = np.polynomial.legendre.leggauss(self.nodes)
        grid = np.indices((self.nodes,) * len(self.field.n_modes)).reshape(len(self.field.n_modes), -1).T
        self.theta = np.mean(self.span) + points[grid] * np.ptp(self.span) / 2
        log_weights = self.log_prior(self.theta) + np.log(weights[grid]).sum(axis=1)
        log_weights += [self.log_likelihood(theta) for theta in self.theta]
        self.weights = np.exp(log_weights - log_weights.max())
        self.weights /= self.weights.sum()
        self.power = self.field.reference * np.exp(self.theta)

    def log_likelihood(self, theta):
        return log_normal_density(self.contrast, self._data_covariance(theta))

    def mean(self, values):
        return self.weights @ values

    def variance(self, values):
        return self.mean((values - self.mean(values)) ** 2)

    def wiener(self, theta):
        """The field's mean and variance at one spectrum."""
        signal = self.field.covariance(theta)
        gain = linalg.solve(self._data_covariance(theta), signal[self.seen], assume_a="pos")
        mean, variance = self.contrast @ gain, np.diag(signal) - (gain * signal[self.seen]).sum(axis=0)
        return mean.reshape(self.counts.shape), variance.reshape(self.counts.shape)

    @cached_property
    def field_moments(self):
        """The field's mean and variance."""
        nodes = np.flatnonzero(self.weights > 1e-6)
        means, variances = np.moveaxis([self.wiener(self.theta[node]) for node in nodes], 1, 0)
        mean = np.average(means, axis=0, weights=self.weights[nodes])
        return mean, np.average(variances + (means - mean) ** 2, axis=0, weights=self.weights[nodes])

    def _data_covariance(self, theta):
        return np.tensordot(np.append(np.exp(theta), 1.0), self._parts, 1) + self.noise


def standard_scores(draws, truth, batches=40):
    """How many Monte Carlo standard errors the mean of a chain lies from the truth, by batch means."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(np.asarray(draws), batches)])
    return (means.mean(axis=0) - truth) / (means.std(axis=0, ddof=1) / np.sqrt(batches))


def importance_samples(log_posterior, start, allowed=None, sizes=(2000, 8000), long_tails=False):
    """Points and weights of a posterior of a few parameters. `allowed(points)` marks those within its bounds.

    The proposal is Student's t, refitted after each of the `sizes`. With `long_tails` it has fewer degrees of
    freedom, and the weights are truncated (Ionides 2008), so that one far point cannot decide the result.
    """
    generator = np.random.default_rng(6)
    fit = optimize.minimize(lambda point: -log_posterior(point), start, method="BFGS")
    curvature = -optimize.approx_fprime(fit.x, partial(optimize.approx_fprime, f=log_posterior, epsilon=1e-4), 1e-4)
    centre, spread = fit.x, 2 * np.linalg.inv(curvature + curvature.T)
    for size in sizes:
        proposal = stats.multivariate_t(centre, spread, df=3 if long_tails else 6, seed=generator)
        points = proposal.rvs(size)
        points = points[allowed(points)] if allowed else points
        weights = special.softmax(np.array([log_posterior(point) for point in points]) - proposal.logpdf(points))
        if long_tails:
            weights = np.minimum(weights, len(weights) ** -0.5)
            weights /= weights.sum()
        centre, spread = weights @ points, np.cov(points.T, aweights=weights)
    effective = 1 / (weights @ weights)
    assert effective > (2000 if long_tails else sizes[-1] / 4), effective
    return points, weights
