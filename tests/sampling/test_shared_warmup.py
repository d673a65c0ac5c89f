"""Chains that share one warm-up, or take it from an earlier run."""

import numpy as np
import pytest
from support import small

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import flatten


def log_power(draws):
    return np.log([[draw.values["power"] for draw in chain] for chain in draws] / small.exact().field.reference)


def worst_score(draws):
    """Chains are independent given their tuning, so their means give the standard error."""
    exact, theta = small.exact(), log_power(draws)
    centre = exact.mean(exact.theta)
    means = np.concatenate([theta - centre, (theta - centre) ** 2 - exact.variance(exact.theta)], axis=-1).mean(axis=1)
    return np.abs(means.mean(axis=0) / means.std(axis=0, ddof=1)).max() * np.sqrt(len(means))


def test_many_short_chains_from_a_wrong_start_match_the_dense_posterior():
    draws, states = small.chains(small.model(), 24, 12, start=1 / 30, warmup=12)
    assert worst_score(draws) < 4
    first, last = (flatten(state.tuning) for state in (states[0], states[-1]))
    assert all(np.array_equal(first[name], last[name]) for name in first)


def test_without_a_warm_up_they_fail():
    assert worst_score(small.chains(small.model(), 24, 2, start=1 / 30, warmup=0)[0]) > 4


@pytest.mark.parametrize("method", ["collapsed", "gibbs"])
@pytest.mark.parametrize("warmup", [1, 3, 4, 6])
def test_any_length_of_warm_up_runs_and_freezes(method, warmup):
    early, late = (small.chains(small.model(), 2, steps, method=method, warmup=warmup)[1][0] for steps in (1, 4))
    np.testing.assert_equal(flatten(early.tuning), flatten(late.tuning))


def test_a_superchain_shares_its_start():
    sampler = Sampler(small.model(), SamplerSettings(tuning="shared"))
    first, second, ninth = (sampler.start(number).theta for number in (0, 1, 8))
    assert np.array_equal(first, ninth) and not np.array_equal(first, second)


def test_an_earlier_run_spares_the_fits_or_gives_the_start():
    model = small.model()
    draws, states = small.chains(model, 4, 5)
    earlier = Sampler(model, SamplerSettings()).tuning_of(states[0])
    earlier |= {"k": model.bins.k, "power": np.mean([draw.values["power"] for draw in draws[0]], axis=0)}
    _, (state, _) = small.chains(small.model(), 2, 1, earlier, warmup=6)
    np.testing.assert_array_equal(state.spectrum_tuning.mass.matrix, states[0].spectrum_tuning.mass.matrix)

    finer = small.model(edges=(0.03, 0.09, 0.12, 0.17))
    start = Sampler(finer, SamplerSettings(tuning="shared", start=1.0), earlier).start(0)
    assert finer.bins.reference[0] * np.exp(start.theta[0]) == pytest.approx(earlier["power"][0])
    assert len(small.chains(finer, 2, 1, earlier, warmup=6)[1][0].spectrum_tuning.mass.matrix) == 3
