"""Chains on a wide-angle survey of two tracers, against dense algebra."""

import functools

import numpy as np
import pytest
from support import dense, redshift, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.marks import slow

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.sightlines import Weighted
from ares_hpc.model import distortion


@functools.cache
def counts():
    return redshift.draw_counts(np.random.default_rng(3), [0.2, -0.1], [0.8, 0.4])


@functools.cache
def truth():
    """Importance samples of ln P and f in two bins."""
    seen = redshift.expected() > 0
    contrast = counts()[seen] / redshift.expected()[seen] - 1

    def log_posterior(point):
        prior = dense.inverse_gamma()(point[:2]) - np.sum((point[2:] - 0.5) ** 2) / 2
        return dense.log_normal_density(contrast, redshift.covariance(point[:2], point[2:])) + prior

    return Truth(*dense.importance_samples(log_posterior, np.array([0, 0, 0.5, 0.5]), sizes=(500, 2500)))


def model(mesh):
    return redshift.model(counts(), RedshiftSpaceSettings(k_max=0), mesh.team, backend=mesh.backend.name)


def point(values):
    return [*np.log(values["power"] / redshift.field().reference), *values["growth_rate"]]


def scaled(*factors):
    """A twin with these factors on the distortion's two terms, α u / r and ∂u/∂r."""

    def weighted(voxels, weights):
        return Weighted(voxels, np.array(factors, weights.dtype)[:, None] * weights)

    return Twin(patch=lambda monkeypatch: monkeypatch.setattr(distortion, "Weighted", weighted))


PROBLEM = Problem(model, point, truth, redshift.BOX)
TWINS = [scaled(4 / 3, 4 / 3), scaled(0, 1)]


@pytest.mark.parametrize("backend", ["cpu", slow("reference")])
def test_powers_and_growth_rates_are_sampled_correctly(backend):
    assert_exact(PROBLEM, TWINS, detect=0.23, backend=backend, warmup=40)


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_they_are_sampled_correctly_on_uneven_slabs(backend):
    with small.pair() as team:
        if team:
            assert_exact(PROBLEM, TWINS[:1], detect=0.36, team=team, backend=backend, warmup=40)
