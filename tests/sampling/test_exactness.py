"""Both samplers against the dense posterior of a small masked survey, in Monte Carlo standard errors."""

from dataclasses import replace

import numpy as np
import pytest
from support import small
from support.dense import standard_scores
from support.marks import slow

from ares_hpc.sampling import tuning, warmup
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.wiener import Power, Wiener

STEPS = {"gibbs": 6000, "collapsed": 3000}
# Limits in standard errors: for the few moments of the spectrum, for the worst of the voxels, and for their rms.
LIMIT, VOXEL_LIMIT, VOXEL_RMS = 4.0, 5.0, 1.35


def scores(model, prior, method, steps=None):
    exact, draws = small.exact(prior), small.chain(model, steps or STEPS[method], method=method)
    theta = np.log(np.array([draw.values["power"] for draw in draws]) / exact.field.reference)
    fields = np.concatenate(model.mesh.team.gather(np.array([draw.field for draw in draws])), axis=1)
    (mean, variance), centre = exact.field_moments, exact.mean(exact.theta)
    return {
        "spectrum mean": standard_scores(theta, centre),
        "spectrum width": standard_scores((theta - centre) ** 2, exact.variance(exact.theta)),
        "field mean": standard_scores(fields, mean),
        "field variance": standard_scores((fields - mean) ** 2, variance),
    }


def failures(found):
    def passes(name, values):
        if name.startswith("spectrum"):
            return np.abs(values).max() < LIMIT
        return np.abs(values).max() < VOXEL_LIMIT and np.sqrt(np.mean(values**2)) < VOXEL_RMS

    return {name: np.abs(values).max() for name, values in found.items() if not passes(name, values)}


@pytest.mark.parametrize("prior", ["inverse_gamma", slow("jeffreys"), slow("flat")])
@pytest.mark.parametrize("method", STEPS)
def test_chain_matches_the_dense_posterior(method, prior):
    assert not failures(scores(small.model(prior), prior, method))


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("method", "prior"), [slow("gibbs", "inverse_gamma"), ("collapsed", "inverse_gamma"), slow("collapsed", "jeffreys")]
)
def test_chain_on_uneven_slabs_that_round_differently_matches_the_dense_posterior(method, prior):
    with small.pair() as team, small.rounding_differently(team):
        assert team is None or not failures(scores(small.model(prior, team), prior, method, STEPS[method] // 2))


def test_kicked_paths_with_a_poor_surrogate_are_exact(monkeypatch):
    fit = tuning.fit_surrogate

    def poor_fit(*arguments):
        surrogate, curvature = fit(*arguments)
        return replace(surrogate, pull=0.6 * surrogate.pull, coupling=0 * surrogate.coupling), np.diag(curvature)

    monkeypatch.setattr(tuning, "fit_surrogate", poor_fit)
    monkeypatch.setattr(warmup, "UNKICKED_ACCEPTANCE", 2.0)
    assert not failures(scores(small.model("jeffreys"), "jeffreys", "collapsed", 2000))


@pytest.mark.parametrize("prior", ["inverse_gamma", slow("jeffreys")])
def test_five_percent_in_the_auxiliary_term_fails(prior, monkeypatch):
    collapse = Moves.collapse

    def wrong(*arguments, **keys):
        right, field = collapse(*arguments, **keys)
        return replace(right, auxiliary_power=Power(1.05 * right.auxiliary_power.terms, 0.0)), field

    monkeypatch.setattr(Moves, "collapse", wrong)
    assert "spectrum mean" in failures(scores(small.model(prior), prior, "collapsed", STEPS["collapsed"] // 2))


@pytest.mark.slow
def test_gibbs_with_miscounted_modes_fails():
    model = small.model()
    model.bins = replace(model.bins, n_modes=model.bins.n_modes + 4)
    assert "spectrum mean" in failures(scores(model, "inverse_gamma", "gibbs", 3000))


def test_gibbs_without_the_noise_of_the_fluctuation_fails(monkeypatch):
    mock = Wiener.mock
    monkeypatch.setattr(Wiener, "mock", lambda self, streams, noise=None: mock(self, streams, np.float32(0)))
    assert "field variance" in failures(scores(small.model(), "inverse_gamma", "gibbs", 1000))
