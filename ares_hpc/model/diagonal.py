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

    def update(self) -> np.ndarray:
        weight, pull, chi_squared = self.mesh.xp.zeros(self.space.size), self.mesh.xp.zeros(self.space.size), 0.0
        for each in self.counts.predictions(self.phi):
            residual, gain = each.tracer.counts - each.mean, each.bias / each.kappa * each.mean
            chi_squared += residual @ each.weigh(residual) + each.log_determinant
            weighted = each.weigh(gain)
            weight[each.where] += weighted * gain
            pull[each.where] += weighted * residual
        d = np.divide(pull, _or_infinity(np.sqrt(weight)), out=pull)
        self.d, self.scatter = d.astype(self.mesh.real), float(self.mesh.team.sum(chi_squared - d @ d))
        return weight

    def reduce(self, residuals: Iterable[np.ndarray]) -> np.ndarray:
        pull = self.mesh.xp.zeros(self.space.size)
        for each, residual in zip(self.counts.predictions(self.phi), residuals, strict=True):
            pull[each.where] += each.bias / each.kappa * each.mean * each.weigh(residual)
        return self.unobserve(pull).astype(self.mesh.real)

    def view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        return self.observed.from_modes(channels[0], np.ones_like(self.a))

    def contrasts(self, view: np.ndarray) -> Iterator[Contrast]:
        return ((view[where], 0.0) for where in self.counts.where)

    def observe(self, view: np.ndarray) -> np.ndarray:
        return self.a * view

    def unobserve(self, vector: np.ndarray) -> np.ndarray:
        return (vector / _or_infinity(self.a)).astype(float, copy=False)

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


def _or_infinity(divisor: np.ndarray) -> np.ndarray:
    """With this divisor, a voxel that has no weight gives 0."""
    return np.where(divisor > 0, divisor, np.inf)
