"""The forward operator of catalogues that see the field voxel by voxel. All of them reduce to one set of data.

With the gain g = b μ / κ of each catalogue, w = a² = Σ g²/V and d = Σ g (N − μ)/V / a, so that d = a s + n.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ares_hpc.mesh.observed import Operator
from ares_hpc.model.counts import Contrast, Counts
from ares_hpc.model.forward import Forward


class Diagonal(Forward):
    """It has one channel. Its data and its views live on the observed voxels."""

    def __init__(self, counts: Counts) -> None:
        super().__init__(counts)
        self.space = self.observed

    def fit(self) -> np.ndarray:
        weight, pull, chi_squared = np.zeros(self.space.size), np.zeros(self.space.size), 0.0
        for fit in self.counts.fits(self.phi):
            residual, gain = fit.tracer.counts - fit.mean, fit.bias / fit.kappa * fit.mean
            chi_squared += residual @ fit.weigh(residual)
            weighted = fit.weigh(gain)
            weight[fit.where] += weighted * gain
            pull[fit.where] += weighted * residual
        d = np.divide(pull, np.sqrt(weight), out=pull, where=weight > 0)
        self.d, self.scatter = d.astype(self.mesh.real), float(self.mesh.team.sum(chi_squared - d @ d))
        return weight

    def reduce(self, residuals: Iterable[np.ndarray]) -> np.ndarray:
        pull = np.zeros(self.space.size)
        for fit, residual in zip(self.counts.fits(self.phi), residuals, strict=True):
            pull[fit.where] += fit.bias / fit.kappa * fit.mean * fit.weigh(residual)
        return self.unobserve(pull).astype(self.mesh.real)

    def view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        return self.observed.from_modes(channels[0], np.ones_like(self.a))

    def contrasts(self, view: np.ndarray) -> Iterator[Contrast]:
        return ((view[where], 0.0) for where in self.counts.where)

    def observe(self, view: np.ndarray) -> np.ndarray:
        return self.a * view

    def unobserve(self, vector: np.ndarray) -> np.ndarray:
        return np.divide(vector, self.a, out=np.zeros(len(vector)), where=self.a > 0)

    def to_channels(self, vector: np.ndarray) -> list[np.ndarray]:
        return [self.observed.to_modes(vector, self.a)]

    def from_channels(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        return self.observed.from_modes(channels[0], self.a)

    def through(self, operator: Operator, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        return operator(vector, out)

    def excess(
        self, vector: np.ndarray, variance: np.ndarray, gains: Sequence[np.ndarray], out: np.ndarray
    ) -> np.ndarray:
        return self.observed.convolve(vector, self.a, variance, out)
