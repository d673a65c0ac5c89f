"""Chains on a wide-angle survey of two tracers, against dense algebra."""

import functools

import numpy as np
import pytest
from support import dense, redshift, small

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.sightlines import Weighted
from ares_hpc.model import distortion


@functools.cache
def problem():
    """The counts, and importance samples of ln P and f in two bins."""
    counts, seen = redshift.draw_counts(np.random.default_rng(3), [0.2, -0.1], [0.8, 0.4]), redshift.expected() > 0
    contrast = counts[seen] / redshift.expected()[seen] - 1

    def log_posterior(point):
        prior = dense.inverse_gamma()(point[:2]) - np.sum((point[2:] - 0.5) ** 2) / 2
        return dense.log_normal_density(contrast, redshift.covariance(point[:2], point[2:])) + prior

    return counts, *dense.importance_samples(log_posterior, np.array([0, 0, 0.5, 0.5]), sizes=(500, 2500))


def score(steps, team=None):
    counts, *exact = problem()
    model = redshift.model(counts, RedshiftSpaceSettings(k_max=0), team)
    draws = [draw.values for draw in small.chain(model, steps, warmup=40)]
    found = [[*np.log(values["power"] / model.bins.reference), *values["growth_rate"]] for values in draws]
    return dense.worst_score(np.array(found), *exact)


def test_powers_and_growth_rates_are_sampled_correctly():
    assert score(300) < 4


def test_a_distortion_that_is_a_third_too_strong_fails(monkeypatch):
    monkeypatch.setattr(distortion, "Weighted", lambda voxels, weights: Weighted(voxels, 4 / 3 * weights))
    assert score(60) > 4


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_they_are_sampled_correctly_on_uneven_slabs():
    with small.pair() as team:
        assert team is None or score(150, team) < 4
