"""The schedule of warm-up, and chains that follow it alone, share it, or take it from an earlier run."""

from dataclasses import replace

import numpy as np
import pytest
from support import small

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.schedule import build_schedule
from ares_hpc.sampling.state import flatten


@pytest.mark.parametrize(
    ("steps", "updates"), [(2, []), (3, [1, 2]), (12, [4, 8, 11]), (21, [7, 14, 20]), (100, [8, 54, 99])]
)
@pytest.mark.parametrize("rounds", [4, 8, 16])
def test_a_schedule_has_the_updates_that_stored_runs_name_and_each_round_once(steps, updates, rounds):
    schedule = build_schedule(steps, rounds)
    assert list(schedule.updates) == updates and all(schedule.search)
    assert not updates or [number for step in schedule.search for number in step] == list(range(schedule.rounds))


@pytest.mark.parametrize("step", [8, 12, 54, 99])
def test_a_chain_that_was_stopped_in_a_longer_search_goes_on(step):
    """The released warm-up searched for up to 16 steps, so its checkpoints may lack a tuning where today's have one."""
    sampler = Sampler(small.model(), SamplerSettings(warmup=100))
    state, draw = sampler.step(replace(sampler.step(sampler.start(0))[0], step=step))
    assert state.spectrum_tuning and not draw.stats["diverging"]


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
