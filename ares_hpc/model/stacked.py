"""The forward operator of catalogues that do not reduce to one: each keeps its own data, and they are stacked.

Catalogue c has the data d = W (N − μ) / √V = W μ (b s + u) / (κ √V) + n. W removes any marginalised templates,
and s and u are sums over the channels.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ares_hpc.mesh.observed import Operator, Space
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import to_host
from ares_hpc.model.counts import Contrast, Counts
from ares_hpc.model.forward import Forward
from ares_hpc.model.nuisance_block import PerVoxel

# The cosines to the line of sight over which the channels' responses are averaged.
COSINES = (np.arange(16) + 0.5) / 16


class Channel(ABC):
    """A linear map from modes to a contrast on each catalogue's voxels, in the mesh's precision. It is collective.

    Its arrays over modes or voxels must be the back end's, as `mesh.placed` makes them.
    """

    @abstractmethod
    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        """The map. `modes` is left as it is."""

    @abstractmethod
    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Its transpose. `weights` are left as they are."""

    def shares(self, number: int) -> tuple[PerVoxel, PerVoxel]:
        """How much of the contrast goes to s and to u in the catalogue at this place. Its bias multiplies the first."""
        return 0.0, 1.0


class Density(Channel):
    """The field itself, times a factor for each catalogue on its voxels, such as the growth along the light cone."""

    def __init__(self, counts: Counts, factors: Sequence[np.ndarray] | None = None) -> None:
        self._observed, self._where = counts.observed, counts.where
        self._ones = counts.mesh.xp.ones(counts.observed.size, counts.mesh.real)
        self.factors: Sequence[np.ndarray | float] = [1.0] * len(self._where)
        if factors is not None:
            self.factors = [counts.mesh.placed(factor) for factor in factors]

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

    `rows` says where each catalogue's data lie in a vector.

    The channels are the density, the `flows` that a subclass adds for peculiar velocities, each given by its power of
    μ, and then any `others`. `flow_filter` multiplies the modes of the flows, and `leak` times the first flow's is
    added to the density's. They allow for a bias B(k) that the velocities lack, and for aliases.
    """

    flow_filter: np.ndarray | None = None
    leak: np.ndarray | None = None

    def __init__(
        self, counts: Counts, density: Density | None = None, others: Sequence[Channel] = (), flows: Sequence[int] = ()
    ) -> None:
        super().__init__(counts)
        self._density, self._others, self._flows = density or Density(counts), others, len(flows)
        tracers = counts.survey.tracers
        sizes = [len(tracer.voxels) for tracer in tracers]
        self.space = Space(self.mesh, sum(sizes))
        self.rows: Sequence[np.ndarray | slice] = [slice(None)]
        if len(tracers) > 1:
            order = np.argsort(np.concatenate([tracer.voxels for tracer in tracers]), kind="stable")
            self._order, self._places = self.mesh.placed(order), self.mesh.placed(np.argsort(order))
            self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
            self.rows = [self._places[span] for span in self._spans]
        weights = self.mesh.team.sum([each.mean @ each.weigh(each.mean) for each in counts.predictions(counts.start)])
        self.typical_bias = bias = np.average([tracer.bias for tracer in tracers], weights=weights + 1e-300)
        responses = [*(COSINES**order / bias for order in flows), *map(self._response, others)]
        self.responses = np.column_stack([np.ones_like(COSINES), *responses])

    def update(self) -> np.ndarray:
        real, weight, log_determinant = self.mesh.real, self.mesh.xp.zeros(self.observed.size), 0.0
        self._biases, self._gains, own_gains, residuals = [], [], [], []
        for each, factor in zip(self.counts.predictions(self.phi), self._density.factors, strict=True):
            gain = each.mean / (each.kappa * np.sqrt(each.variance, dtype=float))
            own_gains.append(each.bias * factor * gain)
            weight[each.where] += own_gains[-1] ** 2
            self._biases.append(self.mesh.xp.asarray(each.bias, real))
            log_determinant += each.log_determinant
            self._gains.append(gain.astype(real))
            residuals.append(each.whiten(each.tracer.counts - each.mean))
        self.scatter = float(self.mesh.team.sum(log_determinant))
        self.d, a = self._stack(residuals).astype(real), np.sqrt(weight) + 1e-300
        self._shares = [
            (gain / a[where]).astype(real) for gain, where in zip(own_gains, self.counts.where, strict=True)
        ]
        return weight

    def reduce(self, residuals: Iterable[np.ndarray]) -> np.ndarray:
        pairs = zip(self.counts.predictions(self.phi), residuals, strict=True)
        return self._stack([each.whiten(residual) for each, residual in pairs]).astype(self.mesh.real)

    def view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        density = channels[0]
        if self.leak is not None:
            self.mesh.backend.add_product(density := density.copy(), channels[1], self.leak)
        view = self._first_view([density, *map(self._filtered, channels[1 : 1 + self._flows])])
        for channel, modes in zip(self._others, channels[1 + self._flows :], strict=True):
            for number, (rows, contrast) in enumerate(zip(self.rows, channel.contrasts(modes), strict=True)):
                for row, share in zip(view, channel.shares(number), strict=True):
                    row[rows] += share * contrast
        return view

    def contrasts(self, view: np.ndarray) -> Iterator[Contrast]:
        return zip(*map(self._split, view), strict=True)

    def observe(self, view: np.ndarray) -> np.ndarray:
        parts = zip(self._gains, self._biases, self.contrasts(view), strict=True)
        return self._stack(self._whitened(gain * (bias * s + u) for gain, bias, (s, u) in parts))

    def to_channels(self, vector: np.ndarray) -> list[np.ndarray]:
        weights = self._weights(vector)
        channels = self._first_channels(weights)
        if self.flow_filter is not None:
            for flow in channels[1:]:
                self.mesh.backend.multiply(flow, self.flow_filter)
        if self.leak is not None:
            self.mesh.backend.add_product(channels[1], channels[0], self.leak)
        for channel in self._others:
            shares = zip(map(channel.shares, range(len(weights))), self._biases, weights, strict=True)
            channels.append(channel.modes([np.multiply(b * s + u, w, dtype=w.dtype) for (s, u), b, w in shares]))
        return channels

    def through(self, operator: Operator, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        reduced = self._explained(vector)
        change = operator(reduced, np.empty_like(reduced))
        change -= reduced
        return np.add(vector, self._spread(change), out=out)

    def excess(
        self, vector: np.ndarray, variance: np.ndarray, gains: Sequence[np.ndarray], out: np.ndarray
    ) -> np.ndarray:
        if self._flows or self._others:
            return super().excess(vector, variance, gains, out)
        reduced = self._explained(vector)
        out[:] = self._spread(self.observed.convolve(reduced, self.a, variance, np.empty_like(reduced)))
        return out

    def _response(self, channel: Channel) -> np.ndarray:
        """A stand-in with the channel's power and its cross power with the density, as white noise shows them.

        Its part that does not follow the density has signs that do not follow μ² either.
        """
        modes, sums = Streams(0, 0, 0).white_modes(self.mesh), np.zeros(3)
        seen = self._density.contrasts(modes), channel.contrasts(modes), self.counts.predictions(self.counts.start)
        for number, (density, contrast, each) in enumerate(zip(*seen, strict=True)):
            s, u = channel.shares(number)
            first = each.whiten(each.mean * each.bias * density)
            own = each.whiten(each.mean * (each.bias * s + u) * contrast)
            sums += to_host([first @ first, first @ own, own @ own])
        total, cross, power = self.mesh.team.sum(sums)
        return (cross + np.sqrt(max(total * power - cross**2, 0)) * np.resize([1, -1, -1, 1], len(COSINES))) / total

    def _first_view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        """The view of the density and the flows."""
        density = self._stack(self._density.contrasts(channels[0]))
        return np.stack([density, np.zeros_like(density)])

    def _first_channels(self, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self._density.modes([bias * weight for bias, weight in zip(self._biases, weights, strict=True)])]

    def _filtered(self, modes: np.ndarray) -> np.ndarray:
        return modes if self.flow_filter is None else self.mesh.backend.product(modes, self.flow_filter)

    def _explained(self, vector: np.ndarray) -> np.ndarray:
        """The data of `Diagonal` that a vector amounts to."""
        parts = self._weighted(vector, self._shares)
        if len(parts) == 1:
            return parts[0]
        reduced = self.mesh.xp.zeros(self.observed.size, self.mesh.real)
        for where, part in zip(self.counts.where, parts, strict=True):
            reduced[where] += part
        return reduced

    def _spread(self, reduced: np.ndarray) -> np.ndarray:
        """The transpose of `_explained`."""
        pairs = zip(self._shares, self.counts.where, strict=True)
        return self._stack(self._whitened(share * reduced[where] for share, where in pairs))

    def _weights(self, vector: np.ndarray) -> list[np.ndarray]:
        """The transpose of the map from each catalogue's b s + u to the data."""
        return self._weighted(vector, self._gains)

    def _weighted(self, vector: np.ndarray, factors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each catalogue's factor times W times its part of a vector."""
        if len(self.rows) == 1 and not self.counts.templates[0]:
            return [vector * factors[0]]
        parts = self._whitened([vector.copy()] if len(self.rows) == 1 else self._split(vector))
        return [np.multiply(part, factor, out=part) for factor, part in zip(factors, parts, strict=True)]

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        if len(self.rows) == 1:
            return [vector]
        in_turn = np.take(vector, self._places)
        return [in_turn[span] for span in self._spans]

    def _whitened(self, parts: Iterable[np.ndarray]) -> list[np.ndarray]:
        return [each.remove(part) if each else part for each, part in zip(self.counts.templates, parts, strict=True)]

    def _stack(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return parts[0] if len(parts) == 1 else np.take(np.concatenate(parts), self._order)
