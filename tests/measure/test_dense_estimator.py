"""The estimator against dense algebra, on a wide-angle survey of two tracers with marginalised radial modes."""

import functools
import itertools

import numpy as np
import pytest
from scipy import linalg
from support import dense, redshift, small

from ares_hpc.analysis.quadratic.estimator import Estimator
from ares_hpc.analysis.quadratic.fiducial import kaiser
from ares_hpc.analysis.quadratic.terms import Terms
from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.sampling.curvature import in_turn
from ares_hpc.survey.data import Foreground, Survey

BOX = Box((5, 5, 4), (100.0, 105.0, 84.0), (-48.0, -30.0, 14.0))
EDGES, STEP, MEAN_COUNTS, ALPHA = (0.03, 0.105, 0.149), 40.0, (6.0, 3.0), 0.1
K = dense.wavenumbers(BOX.cells, BOX.length)
PAIRS = (0, 0), (1, 1), (0, 1)
CONFIG = Config.from_dict(
    {"box": {key: list(getattr(BOX, key)) for key in ("cells", "length", "corner")}, "spectrum": {"edges": list(EDGES)}}
)


@functools.cache
def cubes():
    """Each tracer's counts, response and mean, and the first one's foreground."""
    generator = np.random.default_rng(2)
    response = generator.uniform(0.3, 1, (2, *BOX.cells)) * (generator.random((2, *BOX.cells)) < 0.8)
    template = generator.uniform(0, 1, BOX.cells)
    mean = np.reshape(MEAN_COUNTS, (2, 1, 1, 1)) * response * [1 - ALPHA * template, np.ones(BOX.cells)]
    field = np.fft.ifftn(np.fft.fftn(generator.normal(size=BOX.cells)) * np.sqrt(variance(K > 0))).real
    return (
        mean * (1 + np.array([field, 1.5 * field])) + np.sqrt(mean) * generator.normal(size=mean.shape),
        response,
        mean,
        template,
    )


def variance(chosen):
    return chosen * small.reference(np.maximum(K, 1e-9)) / BOX.voxel_volume


@pytest.fixture(scope="module")
def found():
    """With a probe for every voxel there is no Monte Carlo noise."""
    (counts, response, mean, template), planes = cubes(), range(BOX.cells[0])
    keys = {"radial_step": STEP, "sample_density": True}
    tracers = [
        small.tracer(*own, planes, name, maps, variance=noise, selection_slope=slope, **keys)
        for *own, name, maps, noise, slope in zip(
            counts, response, MEAN_COUNTS, "ab", ({"dust": template}, {}), mean, redshift.SLOPES, strict=True
        )
    ]
    survey = Survey(tuple(tracers), planes, (Foreground("dust", ALPHA, 1.0, 0.0),))
    estimator = Estimator(CONFIG, Mesh(BOX, precision="double"), survey, small.reference)
    measurement = estimator.calibrate(10**6, in_turn, accuracy=3e-6)
    poles = estimator.poles([(n - mu)[mu > 0] for n, mu in zip(counts, mean, strict=True)], estimator.shot_noise, 1e-6)
    return estimator, measurement.extended("mock", poles, estimator.shot_noise)


class Dense:
    """The contrasts of both tracers have the covariance N + Σ c Q. The fitted modes have infinite variance."""

    def __init__(self, estimator, radial=True):
        counts, response, mean, template = (each.reshape(-1, BOX.size) for each in cubes())
        seen = [np.flatnonzero(each) for each in mean]
        self.data = np.concatenate([n[at] / mu[at] - 1 for n, mu, at in zip(counts, mean, seen, strict=True)])
        self.noise = np.diag(1 / mean[mean > 0])
        self.density, self.flow = (
            np.split(linalg.block_diag(*(matrix[at] for matrix, at in zip(each, seen, strict=True))), 2, axis=1)
            for each in ([np.eye(BOX.size)] * 2, [redshift.distortion(BOX, slope) for slope in redshift.SLOPES])
        )
        r = np.linalg.norm(redshift.positions(BOX), axis=0)
        hats = np.maximum(1 - np.abs(r[:, None] / STEP - np.arange(6)), 0) if radial else np.ones((BOX.size, 1))
        dust = (template / (1 - ALPHA * template)).T
        free = linalg.null_space(linalg.block_diag(np.hstack([hats, dust])[seen[0]], hats[seen[1]]).T)

        bins = estimator.operators.signal.bins
        level, f, biases = kaiser(estimator.calibration.fiducial, np.append(bins.k, 1)[bins.index(K)] / BOX.k_nyquist)
        plain, moved = biases[0] * self.density[0] + biases[1] * self.density[1], sum(self.flow)
        sides = itertools.product(enumerate((plain, moved)), repeat=2)
        signal = sum(
            a @ dense.covariance(variance(K > 0) * np.exp(level) * f ** (i + j)) @ b.T for (i, a), (j, b) in sides
        )
        self.inverse = free @ np.linalg.inv(free.T @ (signal + self.noise) @ free) @ free.T

        bands = [(low <= K) & (high > K) for low, high in itertools.pairwise([*EDGES, np.inf])]
        self.terms = np.array(
            [self.term(pair, ell, variance(band)) for pair in PAIRS for ell in (0, 2, 4) for band in bands]
        )
        self.weighted = self.inverse @ self.terms @ self.inverse
        self.covariance = np.linalg.inv(np.einsum("tij,uij->tu", self.weighted, self.terms) / 2)
        self.scale = np.tile([*(small.reference(K[band]).mean() for band in bands[:-1]), 0], 9)

    def term(self, pair, ell, variances):
        field, (a, b) = dense.covariance(variances), pair
        flat, quartic = self.density[a] @ field @ self.density[b].T, self.flow[a] @ field @ self.flow[b].T
        square = (self.density[a] @ field @ self.flow[b].T + self.flow[a] @ field @ self.density[b].T) / 2
        term = {0: flat, 2: (3 * square - flat) / 2, 4: (35 * quartic - 30 * square + 3 * flat) / 8}[ell]
        return term if a == b else term + term.T

    def estimate(self, products):
        """From the data's products less their noise."""
        return (self.scale * (self.covariance @ np.einsum("tij,ij->t", self.weighted, products) / 2))[self.scale > 0]

    def mismatch(self, measurement):
        """The largest error of the multipoles, in σ, and of the covariance, in σ²."""
        kept = np.ix_(self.scale > 0, self.scale > 0)
        covariance = (self.covariance * np.outer(self.scale, self.scale))[kept]
        sigma, poles = np.sqrt(np.diag(covariance)), self.estimate(np.outer(self.data, self.data) - self.noise)
        errors = (
            (measurement.all_poles.ravel() - poles) / sigma,
            (measurement.all_covariance - covariance) / np.outer(sigma, sigma),
        )
        return [np.abs(each).max() for each in errors]


def test_the_multipoles_and_their_covariance_are_those_of_dense_algebra(found):
    estimator, measurement = found
    assert measurement.spectra == ("a", "b", "a x b")
    assert max(Dense(estimator).mismatch(measurement)) < 1e-3
    assert min(Dense(estimator, radial=False).mismatch(measurement)) > 0.05


@pytest.mark.parametrize("spectrum", range(3))
def test_the_weights_give_the_mean_for_any_theory(found, spectrum):
    estimator, measurement = found
    truth, own, shells = Dense(estimator), measurement.select(spectrum), estimator.bands.shells
    factors = np.random.default_rng(spectrum).uniform(-1, 2, (3, len(shells)))
    on_modes = np.pad(factors, ((0, 0), (0, 1)))[:, shells.index(K)]
    signal = sum(truth.term(PAIRS[spectrum], ell, variance(row)) for ell, row in zip((0, 2, 4), on_modes, strict=True))
    exact = truth.estimate(signal).reshape(3, 3, -1)[spectrum]
    assert np.abs((own.expected(factors * small.reference(own.k_theory)) - exact) / own.errors).max() < 1e-3


@pytest.mark.parametrize("tied", [True, False], ids=["right", "wrong twin"])
def test_tracers_side_by_side_are_unbiased_though_they_share_a_field(tied, monkeypatch):
    """The estimate is quadratic, so its mean is its sum over the columns of a root of the signal's covariance."""
    if not tied:
        tie = Terms.tie
        monkeypatch.setattr(Terms, "tie", lambda self, own: (tie(self, own), setattr(self, "kernels", alone(self))))
    (counts, response, mean, _), planes, biases, f = cubes(), range(BOX.cells[0]), (1.0, 1.5), 0.5
    sides = np.indices(BOX.cells)[0] % 5 < 2
    response, mean = (each * [sides, ~sides] for each in (response, mean))
    tracers = [
        small.tracer(*own, planes, name, variance=noise, selection_slope=slope)
        for *own, name, noise, slope in zip(counts, response, MEAN_COUNTS, "ab", mean, redshift.SLOPES, strict=True)
    ]
    estimator = Estimator(CONFIG, Mesh(BOX, precision="double"), Survey(tuple(tracers), planes), small.reference)
    measurement = estimator.calibrate(10**6, in_turn)
    assert measurement.spectra == ("a", "b")

    root = dense.covariance(np.sqrt(variance(K > 0)))
    gains = [MEAN_COUNTS[n] * response[n].reshape(-1, 1) for n in range(2)]
    columns = [
        (gain * (b * root + f * redshift.distortion(BOX, slope) @ root))[gain[:, 0] > 0].T
        for gain, b, slope in zip(gains, biases, redshift.SLOPES, strict=True)
    ]
    exact = sum(estimator.poles(residuals, np.zeros(2)) for residuals in zip(*columns, strict=True))
    misses = []
    for n, b in enumerate(biases):
        own, factors = (
            measurement.select(n),
            [b**2 + 2 / 3 * b * f + f**2 / 5, 4 / 3 * b * f + 4 / 7 * f**2, 8 / 35 * f**2],
        )
        misses.append((exact[n] - own.expected(np.outer(factors, small.reference(own.k_theory)))) / own.errors)
    assert np.abs(misses).max() < 0.02 if tied else np.abs(misses).max() > 0.1


def alone(terms):
    """The kernels without the products of different tracers."""
    return terms.kernels * np.kron(np.eye(2), np.ones((2, 2)))
