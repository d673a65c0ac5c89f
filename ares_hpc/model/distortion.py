"""The forward operator of redshift space.

A galaxy appears shifted along the line of sight by u = r̂·∇Φ, where Φ_k = f s_k / k². To first order that adds

    T(f s) = −∂u/∂r − α u / r,    α = 2 + d ln φ / d ln r,

to the contrast, for a selection φ that acts on true distance. Derivatives are spectral, and taken at voxel centres.
Factors that are odd in k are zero at the Nyquist wavenumber. Far from the observer, T is μ².
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.sightlines import Pairs, Sightlines, Weighted, wavenumbers
from ares_hpc.model.bins import Function
from ares_hpc.model.counts import Counts
from ares_hpc.model.forward import Forward
from ares_hpc.model.stacked import COSINES, Channel, Density, Stacked
from ares_hpc.theory.light_cone import LightCone


def survey_operator(counts: Counts, settings: RedshiftSpaceSettings, cone: LightCone | None = None) -> Stacked:
    """Each voxel has its own line of sight. On the light cone, s and f are those of the cone's own redshift."""
    box, real = counts.mesh.box, counts.mesh.real
    radius = (3 * box.voxel_volume / (4 * math.pi)) ** (1 / 3)
    sets, growths, flows = [], [], []
    for tracer in counts.survey.tracers:
        r = np.sqrt(sum(x**2 for x in _positions(box, tracer.voxels)))
        flow, drift = (cone.flow(r), cone.flow_slope(r)) if cone else (np.ones(1), np.zeros(1))
        alpha = 2 + drift + (tracer.selection_slope(r) if tracer.selection_slope and settings.selection_term else 0)
        # Within a voxel's radius of the observer, x / radius² is about the voxel's mean of r̂ / r.
        on_a, on_b = -alpha * flow / np.maximum(r, radius) ** 2, flow / np.maximum(r, 1e-9 * radius) ** 2
        sets.append(Weighted(tracer.voxels, on_a.astype(real), on_b.astype(real)))
        flows.append(flow.astype(real))
        if cone and settings.bias_evolution == "constant":
            growths.append(cone.growth(r).astype(real))
    others = [Quartic(counts, flows)] if settings.hexadecapole else []
    return Distorted(counts, Density(counts, growths or None), Sightlines(counts.observed, sets), others)


def box_operator(counts: Counts, settings: RedshiftSpaceSettings) -> Stacked:
    """All voxels share one axis as their line of sight."""
    orders = (2, 4) if settings.hexadecapole else (2,)
    return Stacked(counts, None, [Parallel(counts, "xyz".index(settings.axis), order) for order in orders])


def with_scale_bias(counts: Counts, operator: Callable[[Counts], Stacked], bias: Function) -> Stacked:
    """The operator for a field that carries the galaxies' B(k). Their flow follows the matter."""
    forward, mesh = operator(counts), counts.mesh
    k = np.sqrt(sum(k[1] for k in _wavevectors(mesh)))
    forward.unbias = np.array([1 / bias(np.maximum(row, mesh.box.k_fundamental)) for row in k], mesh.real)
    return forward


class Distorted(Stacked):
    """The density and T are the first two channels, and share their transforms."""

    def __init__(self, counts: Counts, density: Density, sightlines: Sightlines, others: Sequence[Channel]) -> None:
        super().__init__(counts, density, others)
        self._sightlines = sightlines
        self.responses = np.insert(self.responses, 1, COSINES**2 / self._typical_bias, axis=1)

    def excess(
        self, vector: np.ndarray, variance: np.ndarray, gains: Sequence[np.ndarray], out: np.ndarray
    ) -> np.ndarray:
        if self._others or self.unbias is not None:
            return Forward.excess(self, vector, variance, gains, out)
        pairs = self._sightlines.convolve(self._pairs(self._weights(vector)), variance, gains[0])
        for (density, shift), gain, bias in zip(pairs, self._gains, self._grown_biases(), strict=True):
            density *= bias
            shift += density
            shift *= gain
        out[:] = self._stack(self._whitened(shift for _, shift in pairs))
        return out

    def _first_view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        densities, shifts = zip(*self._sightlines.from_modes(*channels[:2]), strict=True)
        grown = [factor * density for factor, density in zip(self._density.factors, densities, strict=True)]
        return np.stack([self._stack(grown), self._stack(shifts)])

    def _first_channels(self, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._sightlines.to_modes(self._pairs(weights))

    def _pairs(self, weights: Sequence[np.ndarray]) -> Pairs:
        return [(bias * weight, weight) for bias, weight in zip(self._grown_biases(), weights, strict=True)]

    def _grown_biases(self) -> Iterator[np.ndarray | float]:
        return (bias * factor for bias, factor in zip(self._biases, self._density.factors, strict=True))


class Parallel(Density):
    """The filter μ^order, along an axis."""

    def __init__(self, counts: Counts, axis: int, order: int) -> None:
        super().__init__(counts)
        squares = [k[1] for k in _wavevectors(counts.mesh)]
        self._order, self._filter = order, (squares[axis] * _inverse(squares)) ** (order // 2)

    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        return super().contrasts(modes * self._filter)

    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        return super().modes(weights) * self._filter

    def response(self, cosines: np.ndarray) -> np.ndarray:
        return cosines**self._order


class Quartic(Density):
    """(r̂·k̂)⁴, with a transform for each of its 15 terms."""

    def __init__(self, counts: Counts, factors: Sequence[np.ndarray]) -> None:
        super().__init__(counts, factors)
        position = np.array(_positions(counts.mesh.box, counts.observed.voxels))
        self._directions = (position / np.maximum(np.linalg.norm(position, axis=0), 1e-30)).astype(counts.mesh.real)
        self._k = _wavevectors(counts.mesh)
        self._filter = _inverse([k[1] for k in self._k]) ** 2

    def on_voxels(self, modes: np.ndarray) -> np.ndarray:
        modes, total = modes * self._filter, np.zeros_like(self._ones)
        for factor, weight in self._terms():
            total += self._observed.from_modes(modes * factor, weight)
        return total

    def from_voxels(self, vector: np.ndarray) -> np.ndarray:
        return self._filter * sum(self._observed.to_modes(vector, weight) * factor for factor, weight in self._terms())

    def response(self, cosines: np.ndarray) -> np.ndarray:
        return cosines**4

    def _terms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each product of four components of k, and that of r̂ times the number of its orderings."""
        for powers in itertools.product(range(5), repeat=3):
            if sum(powers) == 4:
                factor, weight = 1, 24 // math.prod(map(math.factorial, powers))
                for (k, squared), direction, power in zip(self._k, self._directions, powers, strict=True):
                    factor = factor * k ** (power % 2) * squared ** (power // 2)
                    weight = math.prod([direction] * power, start=weight)
                yield np.asarray(factor), np.asarray(weight)


def _positions(box: Box, voxels: np.ndarray) -> list[np.ndarray]:
    return [box.centres(axis)[index] for axis, index in enumerate(np.unravel_index(voxels, box.cells))]


def _wavevectors(mesh: Mesh) -> list[np.ndarray]:
    """The `wavenumbers` of x, y and z, whose rows broadcast over this rank's modes."""
    x, y, z = (wavenumbers(mesh, axis) for axis in range(3))
    return [x[:, :, None], y[:, mesh.rows.start : mesh.rows.stop, None, None], z]


def _inverse(squares: Sequence[np.ndarray]) -> np.ndarray:
    """1 / k², and 0 at k = 0."""
    total = squares[0] + squares[1] + squares[2]
    return np.divide(1, total, out=total, where=total > 0)
