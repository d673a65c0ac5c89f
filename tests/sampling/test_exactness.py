"""Both samplers against the dense posterior of a small masked survey, in the spectrum and in every voxel."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.marks import slow

from ares_hpc.sampling import adaptation, tuning
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.spectrum_move import SpectrumMove
from ares_hpc.sampling.state import flatten
from ares_hpc.sampling.warmup import Warmup
from ares_hpc.sampling.wiener import Power, Wiener

# In posterior standard deviations. Gibbs needs several times as many draws for the same power.
DETECT = {"gibbs": 0.17, "collapsed": 0.089}


def problem(prior="inverse_gamma", field=True):
    def truth():
        exact = small.exact(prior)
        return Truth(exact.theta, exact.weights, sampled=False, field=exact.field_moments if field else None)

    def point(values):
        return np.log(values["power"] / small.dense_field().reference)

    return Problem(partial(small.model_on, prior=prior), point, truth)


def five_percent_in_the_auxiliary_term(monkeypatch):
    collapse = Moves.collapse

    def wrong(*arguments, **keys):
        right, field = collapse(*arguments, **keys)
        return replace(right, auxiliary_power=Power(1.05 * right.auxiliary_power.terms, 0.0)), field

    monkeypatch.setattr(Moves, "collapse", wrong)


def no_noise_in_the_fluctuation(monkeypatch):
    mock = Wiener.mock
    monkeypatch.setattr(Wiener, "mock", lambda self, streams, noise=None: mock(self, streams, np.float32(0)))


def four_modes_too_many(mesh, prior):
    model = small.model_on(mesh, prior)
    model.bins = replace(model.bins, n_modes=model.bins.n_modes + 4)
    return model


def twins(method, prior):
    if method == "collapsed":
        return [Twin(patch=five_percent_in_the_auxiliary_term, fails="mean")]
    miscounted = Twin(model=partial(four_modes_too_many, prior=prior), fails="mean")
    return [miscounted, Twin(patch=no_noise_in_the_fluctuation, fails="field variance")]


@pytest.mark.parametrize("prior", ["inverse_gamma", slow("jeffreys"), slow("flat")])
@pytest.mark.parametrize("method", DETECT)
def test_chain_matches_the_dense_posterior(method, prior):
    assert_exact(problem(prior), twins(method, prior), DETECT[method], method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", DETECT)
def test_the_reference_back_end_matches_the_dense_posterior(method):
    assert_exact(problem(), twins(method, "inverse_gamma"), 1.41 * DETECT[method], backend="reference", method=method)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("method", "prior", "backend"),
    [
        slow("gibbs", "inverse_gamma", "cpu"),
        ("collapsed", "inverse_gamma", "cpu"),
        slow("collapsed", "jeffreys", "cpu"),
        slow("collapsed", "inverse_gamma", "reference"),
    ],
)
def test_chain_on_uneven_slabs_that_round_differently_matches_the_dense_posterior(method, prior, backend):
    with small.pair() as team, small.rounding_differently(team):
        if team:
            assert_exact(problem(prior), twins(method, prior), 1.41 * DETECT[method], team, backend, method=method)


@pytest.mark.slow
def test_kicked_paths_with_a_poor_surrogate_are_exact(monkeypatch):
    fit = tuning.fit_surrogate

    def poor_fit(*arguments):
        surrogate, curvature = fit(*arguments)
        alone = np.diag(1.2 * surrogate.pull * surrogate.saturation)
        return replace(surrogate, pull=0.6 * surrogate.pull, coupling=alone, blur=np.eye(2)), np.diag(curvature)

    monkeypatch.setattr(tuning, "fit_surrogate", poor_fit)
    monkeypatch.setattr(adaptation, "UNKICKED_ACCEPTANCE", 2.0)
    assert_exact(problem("jeffreys"), twins("collapsed", "jeffreys"), 0.109)


def test_paths_without_the_surrogate_are_exact(monkeypatch):
    monkeypatch.setattr(SpectrumMove, "misleads", lambda self, point: self.tuning.steered)
    plain = problem(field=False)
    other_prior = Twin(truth=lambda: plain.truth().tilted(lambda theta: 2 * dense.inverse_gamma()(theta)))
    (state,) = assert_exact(plain, [other_prior], 0.24, tuning="shared", warmup=21).states
    assert not state.spectrum_tuning.steered


def test_many_short_chains_that_share_a_warm_up_from_a_wrong_start_match_the_dense_posterior():
    def no_search(monkeypatch):
        search = Warmup.search
        monkeypatch.setattr(Warmup, "search", lambda self, state, *rest: (state, search(self, state, *rest)[1]))

    cold, keys = Twin(patch=no_search, settings={"warmup": 0}), {"tuning": "shared", "warmup": 12, "start": 1 / 30}
    states = assert_exact(problem(field=False), [cold], 0.28, chains=24, **keys).states
    np.testing.assert_equal(flatten(states[0].tuning), flatten(states[-1].tuning))
