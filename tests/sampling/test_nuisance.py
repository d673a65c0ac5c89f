"""Three tracers with unknown densities, biases and a foreground, against the dense posterior of all their counts."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.marks import slow

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.nuisance_move import NuisanceMove
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.data import Foreground, Survey

MEAN_COUNTS, BIASES, ALPHA_WIDTH = np.array([30.0, 20.0, 15.0]), np.array([1.0, 1.4, 0.8]), 0.3
TEMPLATE = np.linspace(-1, 1, small.BOX.cells[1])[None, :, None] * np.ones(small.BOX.cells)
PLANES = range(2, 7)


@functools.cache
def catalogues():
    """Counts, responses and noise variances of three partly overlapping tracers. The foreground dims the first two."""
    generator = np.random.default_rng(5)
    response = small.cubes()[1] * (generator.random((3, *small.BOX.cells)) < 0.45)
    variance = MEAN_COUNTS[:, None, None, None] * response
    mean = variance * (1 - 0.2 * TEMPLATE * np.array([1, 1, 0])[:, None, None, None])
    field = BIASES[:, None, None, None] * small.draw_field(generator, [0.0, 0.2])
    return generator.normal(mean * (1 + field), np.sqrt(variance)), response, variance


@dataclass(frozen=True)
class Case:
    """The first `tracers` catalogues. The first has a fixed bias, and those in `densities` a sampled density.

    A point is θ of two bins, ln λ/λ_start of `densities`, ln b of the other tracers, and α if there are any.
    """

    prior: str
    tracers: int
    densities: tuple[int, ...]

    @property
    def size(self):
        return 2 + len(self.densities) + (self.tracers if self.tracers > 1 else 0)

    @functools.cached_property
    def rows(self):
        """The tracer, count, response, noise variance and template of every datum, and the field's covariances."""
        counts, response, variance = (cubes[: self.tracers] for cubes in catalogues())
        tracer, voxel = np.nonzero(response.reshape(self.tracers, -1))
        parts = np.ascontiguousarray(small.dense_field().parts[:, voxel][:, :, voxel])
        seen = response > 0
        return tracer, counts[seen], response[seen], variance[seen], TEMPLATE.ravel()[voxel] * (tracer < 2), parts

    def log_posterior(self, point):
        theta, log_density, log_bias, alpha = np.split(point, np.cumsum([2, len(self.densities), self.tracers - 1]))
        tracer, counts, response, variance, template, parts = self.rows
        mean_counts = MEAN_COUNTS.copy()
        mean_counts[list(self.densities)] *= np.exp(log_density)
        mean = mean_counts[tracer] * response * (1 - alpha.sum() * template)
        gain = mean * np.exp([0, *log_bias])[tracer]
        if len(self.densities) == self.tracers:
            gain *= variance[tracer == 0].sum() / mean[tracer == 0].sum()
        matrix = np.outer(gain, gain) * np.tensordot(np.append(np.exp(theta), 1), parts, 1) + np.diag(variance)
        squares = log_density @ log_density + log_bias @ log_bias + alpha @ alpha / ALPHA_WIDTH**2
        return dense.log_normal_density(counts - mean, matrix) + small.PRIORS[self.prior][1](theta) - squares / 2

    @functools.cached_property
    def exact(self):
        low, high = small.PRIORS[self.prior][2]

        def allowed(points):
            return np.all((points[:, :2] > low) & (points[:, :2] < high), axis=1)

        return Truth(*dense.importance_samples(self.log_posterior, np.zeros(self.size), allowed))

    def model(self, team=None, precision="single"):
        return self.model_on(Mesh(small.BOX, team, precision))

    def model_on(self, mesh):
        counts, response, _ = catalogues()
        foregrounds = (Foreground("dust", 0.0, ALPHA_WIDTH),) if self.tracers > 1 else ()
        tracers = tuple(
            small.tracer(
                *(counts[number], response[number], MEAN_COUNTS[number], mesh.share(PLANES), str(number)),
                templates={"dust": TEMPLATE} if foregrounds and number < 2 else {},
                sample_density=number in self.densities,
                sample_bias=number > 0,
            )
            for number in range(self.tracers)
        )
        settings = SpectrumSettings(edges=small.EDGES, **small.PRIORS[self.prior][0])
        return Model(mesh, Survey(tracers, PLANES, foregrounds), settings, small.reference)

    def point(self, values):
        density = values["mean_density"] * small.BOX.voxel_volume / MEAN_COUNTS[: self.tracers]
        ratios = (
            values["power"] / small.dense_field().reference,
            density[list(self.densities)],
            values.get("bias", [])[1:],
        )
        return np.append(np.log(np.concatenate(ratios)), values.get("foreground", []))


ALL_UNKNOWN, ONE_GIVEN, ONE_TRACER = (
    Case("inverse_gamma", 3, (0, 1, 2)),
    Case("jeffreys", 3, (0, 2)),
    Case("jeffreys", 1, (0,)),
)


def a_fluctuation_that_is_too_small(monkeypatch):
    right = NuisanceMove._fluctuation
    monkeypatch.setattr(NuisanceMove, "_fluctuation", lambda *arguments: [0.85 * part for part in right(*arguments)])


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (ALL_UNKNOWN, "collapsed"),
        slow(ALL_UNKNOWN, "gibbs"),
        slow(ONE_GIVEN, "collapsed"),
        slow(ONE_TRACER, "collapsed"),
    ],
    ids=str,
)
def test_chain_matches_the_dense_posterior(case, method):
    """One tracer's move has no fluctuation, so its twin has a prior of the density that is ten times too narrow."""
    narrow = Twin(truth=lambda: case.exact.tilted(lambda points: -99 * points[:, 2] ** 2 / 2))
    twin = Twin(patch=a_fluctuation_that_is_too_small) if case.tracers > 1 else narrow
    detect = 0.14 if method == "collapsed" else 0.25
    assert_exact(Problem(case.model_on, case.point, lambda: case.exact), [twin], detect, method=method)


@pytest.mark.slow
def test_chain_on_a_gpu_matches_the_dense_posterior(cuda):
    problem = Problem(ALL_UNKNOWN.model_on, ALL_UNKNOWN.point, lambda: ALL_UNKNOWN.exact)
    assert_exact(problem, [Twin(patch=a_fluctuation_that_is_too_small)], 0.25, backend="cuda")


def test_gradient_is_that_of_the_potential():
    sampler = Sampler(ALL_UNKNOWN.model(precision="double"), SamplerSettings(tolerance=1e-9))
    move = sampler.moves.nuisance_move(sampler.start(0), Streams(1, 0, 0))
    position = np.random.default_rng(0).normal(0, 0.2, 7)
    numerical = optimize.approx_fprime(position, lambda point: move.evaluate(point, None).potential, 1e-7)
    np.testing.assert_allclose(move.evaluate(position, None).gradient, numerical, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("case", [ALL_UNKNOWN, ONE_GIVEN, ONE_TRACER], ids=str)
def test_the_information_is_the_curvature_where_the_counts_have_no_noise(case):
    counts = case.model(precision="double").counts
    field, phi = np.random.default_rng(2).normal(0, 0.5, counts.observed.size), counts.start + 0.1
    seen, nothing = ([(factor * field[where], 0.0) for where in counts.where] for factor in (1, 0))
    for fit, own in zip(counts.predictions(phi), seen, strict=True):
        fit.tracer.counts[:] = fit.mean * (1 + fit.contrast(own)[0])
    numerical = optimize.approx_fprime(phi, lambda phi: counts.gradient(phi, seen, nothing), 1e-7)
    np.testing.assert_allclose(counts.information(phi, seen), np.atleast_2d(numerical), rtol=1e-4, atol=1e-2)


def test_values_and_parameters_are_inverses():
    counts = ONE_GIVEN.model().counts
    phi = np.random.default_rng(1).normal(size=5)
    np.testing.assert_allclose(counts.phi(counts.values(phi)), phi)


@pytest.mark.mpi(min_size=2)
def test_slabs_give_the_chain_of_one_rank():
    with small.pair() as pair, small.rounding_differently(pair):
        alone, together = (small.chain(ALL_UNKNOWN.model(team), 10, warmup=6)[-1] for team in (None, pair))
    np.testing.assert_allclose(ALL_UNKNOWN.point(together.values), ALL_UNKNOWN.point(alone.values), atol=2e-3)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("case", [ALL_UNKNOWN, ONE_GIVEN], ids=str)
def test_no_decision_rests_on_the_second_ranks_numbers(case):
    """An error this large would split any decision within a few steps, and the ranks would wait for ever."""
    with small.pair() as pair, small.rounding_differently(pair, 0.03):
        if pair:
            draws = small.chain(case.model(pair), 10, warmup=30)
            first, second = pair.gather([draw.stats["solves"] for draw in draws])
            assert first == second
