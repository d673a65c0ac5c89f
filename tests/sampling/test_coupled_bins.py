"""Seven bins that a small survey cannot tell apart, and its mean density, against the dense posterior."""

import functools

import numpy as np
import pytest
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.marks import slow
from support.paths import assert_keeps_energy_and_retraces

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.sampling import adaptation
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.data import Survey

EDGES, PLANES = (0.03, 0.075, 0.1, 0.12, 0.14, 0.16, 0.19, 0.3), range(2, 7)
FIELD = dense.DenseField(small.BOX.cells, small.BOX.length, small.reference, EDGES)


@functools.cache
def exact():
    """A point is θ and ln(λ / λ_start). The field is relative to the survey's own mean, so its gain is fixed."""
    counts, response = small.cubes()
    seen = np.flatnonzero(response)
    expected = small.MEAN_COUNT * response.flat[seen]
    parts = np.outer(expected, expected) * FIELD.parts[:, seen][:, :, seen]

    def log_posterior(point):
        matrix = np.tensordot(np.append(np.exp(point[:-1]), 1), parts, 1) + np.diag(expected)
        likelihood = dense.log_normal_density(counts.flat[seen] - np.exp(point[-1]) * expected, matrix)
        return likelihood + dense.inverse_gamma()(point[:-1]) - point[-1] ** 2 / 2

    return Truth(*dense.importance_samples(log_posterior, np.zeros(len(EDGES))))


def model(team=None, precision="single", **keys):
    return model_on(Mesh(small.BOX, team, precision), **keys)


def model_on(mesh, **keys):
    tracer = small.tracer(*small.cubes(), small.MEAN_COUNT, mesh.share(PLANES), sample_density=True, **keys)
    return Model(mesh, Survey((tracer,), PLANES), SpectrumSettings(edges=EDGES), small.reference)


def point(values):
    units = np.append(FIELD.reference, small.MEAN_COUNT / small.BOX.voxel_volume)
    return np.log(np.append(values["power"], values["mean_density"]) / units)


def points(draws):
    return [point(draw.values) for draw in draws]


PROBLEM = Problem(model_on, point, exact)
NARROW_DENSITY_PRIOR = Twin(truth=lambda: exact().tilted(lambda points: -199 * points[:, -1] ** 2 / 2))


def test_the_bins_are_coupled():
    sampler = Sampler(model(), SamplerSettings(warmup=0))
    blur = sampler.step(sampler.start(0))[0].spectrum_tuning.surrogate.blur
    assert blur.shape == (7, 7) and np.diag(blur).max() < 0.8


@pytest.mark.parametrize("kicks", [False, slow(True)])
def test_a_chain_matches_the_dense_posterior(kicks, monkeypatch):
    monkeypatch.setattr(adaptation, "UNKICKED_ACCEPTANCE", 2.0 if kicks else 0.0)
    draws = assert_exact(PROBLEM, [NARROW_DENSITY_PRIOR], 0.14).draws
    assert kicks or {draw.stats["solves"] for draw in draws} == {2}
    assert not any(name.startswith("nuisance_") for name in draws[0].stats)


@pytest.mark.slow
def test_chains_that_share_their_warm_up_match_it():
    assert_exact(PROBLEM, [NARROW_DENSITY_PRIOR], 0.2, chains=30, tuning="shared", warmup=21)


def test_a_path_that_carries_the_density_keeps_its_energy_and_retraces_itself():
    assert_keeps_energy_and_retraces(model(precision="double"), 8)


def test_the_surrogate_of_the_density_is_exact_at_its_profile_and_holds_to_first_order_about_it():
    made, phi, change = model(precision="double"), 0.1, np.random.default_rng(0).normal(size=7)

    def solved(theta, phi):
        wiener = made.wiener(theta, np.array([phi]), np.zeros(2))
        return wiener, wiener.solve(wiener.forward.d, 1e-16)

    def error(theta, moved):
        before, after = (wiener.forward.d @ x / 2 for wiener, x in (solved(theta, phi), solved(theta, moved)))
        return abs(cheap.value(theta[None], moved) - moved**2 / 2 - (after - before))

    cheap = made.density.surrogate(*solved(0 * change, phi))
    assert error(0 * change, 0.5) < 1e-4
    assert error(0.02 * change, 0.2) < error(0.2 * change, 0.2) / 10**1.5
    (by_profile, by_phi), step = cheap.gradient(change[None], 0.3), 1e-6
    above, below = (cheap.value(change[None] * (1 + each), 0.3 + each) for each in (step, -step))
    assert by_profile[0] @ change + by_phi == pytest.approx((above - below) / (2 * step), rel=1e-6)


@pytest.mark.parametrize("keys", [{}, {"radial_step": 30.0}, {"bias": 1.7}], ids=str)
def test_the_density_only_shifts_the_data(keys):
    made, phi = model(precision="double", **keys), np.array([0.3])
    shifted = made.forward(phi)
    anew = shifted.at(phi)
    np.testing.assert_allclose(shifted.d, anew.d, atol=1e-9)
    np.testing.assert_allclose(shifted.a, anew.a)
    assert shifted.scatter == pytest.approx(anew.scatter, abs=1e-6)


def test_its_tuning_is_not_inherited_where_the_one_nuisance_parameter_is_another():
    own, settings = Sampler(model(), SamplerSettings(warmup=0)), SamplerSettings(tuning="shared", warmup=6)
    earlier = own.tuning_of(own.step(own.start(0))[0]) | {"k": own.model.bins.k, "power": FIELD.reference}
    tracer = small.tracer(*small.cubes(), small.MEAN_COUNT, PLANES, sample_bias=True)
    other = Model(Mesh(small.BOX), Survey((tracer,), PLANES), SpectrumSettings(edges=EDGES), small.reference)
    assert Sampler(model(), settings, earlier).warmup.inheritance.tuning
    assert not Sampler(other, settings, earlier).warmup.inheritance.tuning


@pytest.mark.mpi(min_size=2)
def test_slabs_that_round_differently_give_the_chain_of_one_rank():
    with small.pair() as pair, small.rounding_differently(pair):
        alone, together = (small.chain(model(team), 10, warmup=6) for team in (None, pair))
    np.testing.assert_allclose(points(together), points(alone), atol=2e-3)
