"""The forward operator of redshift space.

A galaxy appears shifted along the line of sight by u = r̂·∇Φ, where Φ_k = f s_k / k². To first order that adds

    T(f s) = −∂u/∂r − α u / r,    α = 2 + d ln φ / d ln r,

to the contrast, for a selection φ that acts on true distance. Derivatives are spectral, and taken at voxel centres.
Factors that are odd in k are zero at the Nyquist wavenumber. Far from the observer, T is μ².

Counts in voxels also hold aliases, which point in other directions than their mode. Averaged over the lines of sight,
they turn μ² into q μ² + (1 − q) / 3, where q is the mean of P₂(cosine) over a mode and its aliases.
"""

import math
import weakref
from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.sightlines import Pairs, Sightlines, Weighted, inverse_laplacian, squared_wavenumbers
from ares_hpc.model.aliases import alias_mean, cosine_squared
from ares_hpc.model.bins import Function
from ares_hpc.model.counts import Counts
from ares_hpc.model.radial import distances
from ares_hpc.model.stacked import Channel, Density, Stacked
from ares_hpc.theory.light_cone import LightCone


def survey_operator(
    counts: Counts, settings: RedshiftSpaceSettings, cone: LightCone | None = None, others: Sequence[Channel] = ()
) -> Stacked:
    """Each voxel has its own line of sight. On the light cone, s and f are those of the cone's own redshift."""
    box, real = counts.mesh.box, counts.mesh.real
    radius = (3 * box.voxel_volume / (4 * math.pi)) ** (1 / 3)
    sets, growths = [], []
    for tracer in counts.survey.tracers:
        r = distances(box, tracer.voxels)
        flow, drift = (cone.flow(r), cone.flow_slope(r)) if cone else (np.ones(1), np.zeros(1))
        alpha = 2 + drift + (tracer.selection_slope(r) if tracer.selection_slope and settings.selection_term else 0)
        # Within a voxel's radius of the observer, x / radius² is about the voxel's mean of r̂ / r. A larger weight
        # there would also drown the next row in rounding errors.
        inverse = np.maximum(r, radius) ** -2.0
        weights = [-alpha * inverse, -inverse, *([inverse**2] if settings.hexadecapole else [])]
        sets.append(Weighted(tracer.voxels, np.array([flow * row for row in weights], real)))
        if cone and settings.bias_evolution == "constant":
            growths.append(cone.growth(r).astype(real))
    sightlines = Sightlines(counts.observed, sets, 3 if settings.hexadecapole else 2)
    forward = Distorted(counts, Density(counts, growths or None), sightlines, others)
    if sub_voxel := counts.survey.sub_voxel:
        forward.flow_filter = (
            3 * counts.mesh.placed(alias_mean(counts.mesh, sub_voxel.spectrum, cosine_squared)) - 1
        ) / 2
        forward.leak = (1 - forward.flow_filter) / float(3 * forward.typical_bias)
    return forward


def box_operator(counts: Counts, settings: RedshiftSpaceSettings, others: Sequence[Channel] = ()) -> Stacked:
    """All voxels share one axis as their line of sight."""
    return Parallel(counts, "xyz".index(settings.axis), (2, 4) if settings.hexadecapole else (2,), others)


def with_scale_bias(forward: Stacked, bias: Function) -> Stacked:
    """The operator, changed for a field that carries the galaxies' B(k). Their flow follows the matter."""
    mesh = forward.mesh
    k = np.sqrt(sum(squared_wavenumbers(mesh)))
    unbias = mesh.xp.array([1 / bias(np.maximum(row, mesh.box.k_fundamental)) for row in k], mesh.real)
    forward.flow_filter = unbias if forward.flow_filter is None else unbias * forward.flow_filter
    forward.leak = None if forward.leak is None else unbias * forward.leak
    return forward


class Distorted(Stacked):
    """The flows are T and perhaps (r̂·k̂)⁴. They share their transforms with the density."""

    def __init__(self, counts: Counts, density: Density, sightlines: Sightlines, others: Sequence[Channel]) -> None:
        super().__init__(counts, density, others, range(2, 2 * sightlines.channels, 2))
        self._sightlines = sightlines
        self._latest: tuple[weakref.ref, np.ndarray, list[np.ndarray]] | None = None

    def update(self) -> np.ndarray:
        weight, factors = super().update(), self._density.factors
        self._grown_biases = [b * own if np.ndim(own) else b for b, own in zip(self._biases, factors, strict=True)]
        return weight

    def excess(
        self, vector: np.ndarray, variance: np.ndarray, gains: Sequence[np.ndarray], out: np.ndarray
    ) -> np.ndarray:
        if self._others:
            return super().excess(vector, variance, gains, out)
        pairs = self._sightlines.convolve(self._pairs(self._weights(vector)), *self._effective(variance, gains))
        for (density, shift), gain, bias in zip(pairs, self._gains, self._grown_biases, strict=True):
            density *= bias
            shift += density
            shift *= gain
        out[:] = self._stack(self._whitened(shift for _, shift in pairs))
        return out

    def _effective(self, variance: np.ndarray, gains: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        """The variance and gains that take in the filter and the leak. Those of the latest solve are kept."""
        if self.flow_filter is None:
            return variance, gains
        if self._latest is None or self._latest[0]() is not variance:
            own = 1 if self.leak is None else 1 + self.leak * gains[0] + 1e-12
            self._latest = weakref.ref(variance), variance * own**2, [gain * self.flow_filter / own for gain in gains]
        return self._latest[1:]

    def _first_view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        densities, shifts = zip(*self._sightlines.from_modes(channels), strict=True)
        grown = [factor * density for factor, density in zip(self._density.factors, densities, strict=True)]
        return np.stack([self._stack(grown), self._stack(shifts)])

    def _first_channels(self, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._sightlines.to_modes(self._pairs(weights))

    def _pairs(self, weights: Sequence[np.ndarray]) -> Pairs:
        return [(bias * weight, weight) for bias, weight in zip(self._grown_biases, weights, strict=True)]


class Parallel(Stacked):
    """The flows are the filters μ^order along one axis, averaged over any aliases."""

    def __init__(self, counts: Counts, axis: int, orders: Sequence[int], others: Sequence[Channel] = ()) -> None:
        super().__init__(counts, None, others, orders)
        self._filters = [self.mesh.placed(self._filter(axis, order)) for order in orders]

    def _filter(self, axis: int, order: int) -> np.ndarray:
        mesh, sight = self.mesh, list(np.eye(3)[axis])
        if sub_voxel := self.counts.survey.sub_voxel:
            return alias_mean(mesh, sub_voxel.spectrum, lambda _, k: cosine_squared(k, sight) ** (order // 2))
        return (squared_wavenumbers(mesh)[axis] * inverse_laplacian(mesh)) ** (order // 2)

    def _first_view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        shift = reduce(add, map(self.mesh.backend.product, channels[1:], self._filters))
        return np.stack([self._stack(self._density.contrasts(modes)) for modes in (channels[0], shift)])

    def _first_channels(self, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        modes, product = self._density.modes(weights), self.mesh.backend.product
        return [*super()._first_channels(weights), *(product(modes, factor) for factor in self._filters)]
