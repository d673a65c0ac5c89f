"""The forward operator of catalogues that do not reduce to one: each keeps its own data, and they are stacked.

Catalogue c has the data d = W (N − μ) / √V = W μ (b s + u) / (κ √V) + n. W removes any marginalised radial modes,
s comes from the first channel, and u is the sum of the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ares_hpc.mesh.observed import Operator, Space
from ares_hpc.model.counts import Contrast, Counts
from ares_hpc.model.forward import Forward

# The cosines to the line of sight over which the channels' responses are averaged.
COSINES = (np.arange(16) + 0.5) / 16


class Channel(ABC):
    """A linear map from modes to a contrast on each catalogue's voxels, in the mesh's precision. It is collective."""

    @abstractmethod
    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        """The map. `modes` is left as it is."""

    @abstractmethod
    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Its transpose. `weights` are left as they are."""

    def response(self, cosines: np.ndarray) -> np.ndarray:
        """Roughly the contrast of a distant plane wave of unit amplitude. It affects only the speed."""
        return np.ones_like(cosines)


class Density(Channel):
    """The field itself, times a factor for each catalogue on its voxels, such as the growth along the light cone."""

    def __init__(self, counts: Counts, factors: Sequence[np.ndarray] | None = None) -> None:
        self._observed, self._where = counts.observed, counts.where
        self._ones = np.ones(counts.observed.size, counts.mesh.real)
        self.factors: Sequence[np.ndarray | float] = [1.0] * len(self._where) if factors is None else factors

    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        field = self.on_voxels(modes)
        return [factor * field[where] for factor, where in zip(self.factors, self._where, strict=True)]

    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        total = np.zeros_like(self._ones)
        for factor, where, weight in zip(self.factors, self._where, weights, strict=True):
            total[where] += factor * weight
        return self.from_voxels(total)

    def on_voxels(self, modes: np.ndarray) -> np.ndarray:
        """The field on all observed voxels."""
        return self._observed.from_modes(modes, self._ones)

    def from_voxels(self, vector: np.ndarray) -> np.ndarray:
        return self._observed.to_modes(vector, self._ones)


class Stacked(Forward):
    """Data are in the order of their voxels, so that it does not depend on the ranks. A view has the rows s and u.

    `flow_filter` multiplies the modes of every channel but the first, and `leak` times the second's is added to the
    first's. They allow for a bias B(k) that the flow lacks, and for aliases.
    """

    flow_filter: np.ndarray | None = None
    leak: np.ndarray | None = None

    def __init__(self, counts: Counts, density: Density | None = None, others: Sequence[Channel] = ()) -> None:
        super().__init__(counts)
        self._density, self._others = density or Density(counts), others
        tracers = counts.survey.tracers
        sizes = [len(tracer.voxels) for tracer in tracers]
        self.space = Space(self.mesh, sum(sizes))
        self._rows: Sequence[np.ndarray | slice] = [slice(None)]
        if len(tracers) > 1:
            order = np.argsort(np.concatenate([tracer.voxels for tracer in tracers]), kind="stable")
            self._rows = np.split(np.argsort(order), np.cumsum(sizes)[:-1])
        weights = self.mesh.team.sum([np.sum(fit.mean * fit.weigh(fit.mean)) for fit in counts.fits(counts.start)])
        self.typical_bias = bias = np.average([tracer.bias for tracer in tracers], weights=weights + 1e-300)
        self.responses = np.column_stack([np.ones_like(COSINES), *(each.response(COSINES) / bias for each in others)])

    def fit(self) -> np.ndarray:
        real, weight = self.mesh.real, np.zeros(self.observed.size)
        self._biases, self._gains, own_gains, residuals = [], [], [], []
        for fit, factor in zip(self.counts.fits(self.phi), self._density.factors, strict=True):
            gain = fit.mean / (fit.kappa * np.sqrt(fit.tracer.variance, dtype=float))
            own_gains.append(fit.bias * factor * gain)
            weight[fit.where] += own_gains[-1] ** 2
            self._biases.append(float(fit.bias))
            self._gains.append(gain.astype(real))
            residuals.append(fit.whiten(fit.tracer.counts - fit.mean))
        self.d, a = self._stack(residuals).astype(real), np.sqrt(weight) + 1e-300
        self._shares = [
            (gain / a[where]).astype(real) for gain, where in zip(own_gains, self.counts.where, strict=True)
        ]
        return weight

    def reduce(self, residuals: Iterable[np.ndarray]) -> np.ndarray:
        fits = zip(self.counts.fits(self.phi), residuals, strict=True)
        return self._stack([fit.whiten(residual) for fit, residual in fits]).astype(self.mesh.real)

    def view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        density = channels[0] if self.leak is None else channels[0] + self.leak * channels[1]
        channels = [density, *map(self._filtered, channels[1:])]
        view = self._first_view(channels)
        for channel, modes in zip(self._others, channels[len(channels) - len(self._others) :], strict=True):
            view[1] += self._stack(channel.contrasts(modes))
        return view

    def contrasts(self, view: np.ndarray) -> Iterator[Contrast]:
        return ((view[0][rows], view[1][rows]) for rows in self._rows)

    def observe(self, view: np.ndarray) -> np.ndarray:
        parts = zip(self._gains, self._biases, self.contrasts(view), strict=True)
        return self._stack(self._whitened(gain * (bias * s + u) for gain, bias, (s, u) in parts))

    def to_channels(self, vector: np.ndarray) -> list[np.ndarray]:
        weights = self._weights(vector)
        density, *flows = *self._first_channels(weights), *(channel.modes(weights) for channel in self._others)
        channels = [density, *map(self._filtered, flows)]
        if self.leak is not None:
            channels[1] += self.leak * density
        return channels

    def through(self, operator: Operator, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        reduced = self._explained(vector)
        change = operator(reduced, np.empty_like(reduced))
        change -= reduced
        return np.add(vector, self._spread(change), out=out)

    def excess(
        self, vector: np.ndarray, variance: np.ndarray, gains: Sequence[np.ndarray], out: np.ndarray
    ) -> np.ndarray:
        if self._others:
            return super().excess(vector, variance, gains, out)
        reduced = self._explained(vector)
        out[:] = self._spread(self.observed.convolve(reduced, self.a, variance, np.empty_like(reduced)))
        return out

    def _first_view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        """The view of the channels that come before the `others`."""
        density = self._stack(self._density.contrasts(channels[0]))
        return np.stack([density, np.zeros_like(density)])

    def _first_channels(self, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self._density.modes([bias * weight for bias, weight in zip(self._biases, weights, strict=True)])]

    def _filtered(self, modes: np.ndarray) -> np.ndarray:
        return modes if self.flow_filter is None else modes * self.flow_filter

    def _explained(self, vector: np.ndarray) -> np.ndarray:
        """The data of `Diagonal` that a vector amounts to."""
        reduced = np.zeros(self.observed.size, self.mesh.real)
        for share, where, part in zip(self._shares, self.counts.where, self._parts(vector), strict=True):
            reduced[where] += share * part
        return reduced

    def _spread(self, reduced: np.ndarray) -> np.ndarray:
        """The transpose of `_explained`."""
        pairs = zip(self._shares, self.counts.where, strict=True)
        return self._stack(self._whitened(share * reduced[where] for share, where in pairs))

    def _weights(self, vector: np.ndarray) -> list[np.ndarray]:
        """The transpose of the map from each catalogue's b s + u to the data."""
        return [np.multiply(part, gain, out=part) for gain, part in zip(self._gains, self._parts(vector), strict=True)]

    def _parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """W times each catalogue's part of a vector."""
        return self._whitened(np.array(vector[rows]) for rows in self._rows)

    def _whitened(self, parts: Iterable[np.ndarray]) -> list[np.ndarray]:
        return [radial.remove(part) if radial else part for radial, part in zip(self.counts.radial, parts, strict=True)]

    def _stack(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if len(parts) == 1:
            return parts[0]
        vector = np.empty(self.space.size, parts[0].dtype)
        for rows, part in zip(self._rows, parts, strict=True):
            vector[rows] = part
        return vector
