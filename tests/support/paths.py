"""What every Hamiltonian path of the spectrum must do."""

import numpy as np
import pytest

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.sampler import Sampler


def assert_keeps_energy_and_retraces(model, parameters):
    sampler = Sampler(model, SamplerSettings(warmup=0, tolerance=1e-7))
    state, streams = sampler.step(sampler.start(0))[0], Streams(1, 0, 1)
    move, start = sampler.moves.spectrum_move(state, sampler.moves.collapse(state, streams, keep=False)[0])
    momentum = move.tuning.mass.momentum(streams.generator("momentum"))
    coarse, fine = (abs(move.travel(start, momentum, time).energy_error) for time in (0.1, 0.01))
    assert len(momentum) == parameters and fine < coarse / 100
    path = move.travel(start, momentum, 2.0)
    back = move.travel(path.end, -path.momentum, 2.0)
    np.testing.assert_allclose(back.end.position, start.position, atol=1e-5)
    assert back.energy_error == pytest.approx(-path.energy_error, abs=1e-5)
