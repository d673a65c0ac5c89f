"""The step from the true spectrum to the peak of the sampler's own likelihood, as a cheap stand-in for a chain.

It is the score times the inverse Fisher matrix, and takes one solve for each catalogue. That is linear in the data's
power, so its mean over realisations is the bias of the model.
"""

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.curvature import probe_curvature
from ares_hpc.sampling.sampler import Sampler


class Newton:
    """At the reference spectrum of a model of free bins, and the starting values of its other parameters."""

    def __init__(self, model):
        self.model = model
        self.wiener = model.wiener(np.zeros(len(model.bins)), model.counts.start, np.zeros(2))
        self.forward = self.wiener.forward

    def mocks(self, count, seed):
        """Gaussian data of the model itself."""
        return (self.wiener.mock(Streams(seed, 0, draw))[1] for draw in range(count))

    def pulls(self, vectors):
        """The data's term of the score, (vector, bin)."""
        return np.array([self.wiener.power(self._channels(vector)).terms[0] / 2 for vector in vectors])

    def fisher(self, probes):
        """The covariance of the mocks' pulls has the same limit, but its noise would mix the bins' biases."""
        curvatures = []
        for channels in map(self._channels, self.mocks(probes, seed=2)):
            pull = self.wiener.power(channels).terms[0] / 2
            curvatures.append(probe_curvature(self.model, self.wiener, channels, pull, spacing=1e9))
        return np.mean(curvatures, axis=0) / 2

    def _channels(self, vector):
        return self.forward.to_channels(self.wiener.solve(vector, 1e-5 * len(vector)))


def chain_powers(model, steps, warmup=30):
    """The draws (step, bin) of one chain, over the reference."""
    sampler = Sampler(model, SamplerSettings(warmup=warmup, start=1.0))
    state, powers = sampler.start(0), []
    for _ in range(warmup + steps):
        state, draw = sampler.step(state)
        powers.append(draw.values["power"])
    return np.array(powers[warmup:]) / model.bins.reference
