"""The forward operator of redshift space.

A galaxy appears shifted along the line of sight by u = r̂·∇Φ, where Φ_k = f s_k / k². To first order that adds

    T(f s) = −∂u/∂r − α u / r,    α = 2 + d ln φ / d ln r,

to the contrast, for a selection φ that acts on true distance. Derivatives are spectral, and taken at voxel centres.
Factors that are odd in k are zero at the Nyquist wavenumber. Far from the observer, T is μ².
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.box import Box
from ares_hpc.model.counts import Counts
from ares_hpc.model.forward import Forward
from ares_hpc.model.stacked import Channel, Density, Stacked
from ares_hpc.theory.light_cone import LightCone


def survey_operator(counts: Counts, settings: RedshiftSpaceSettings, cone: LightCone | None = None) -> Forward:
    """Each voxel has its own line of sight. On the light cone, s and f are those of the cone's own redshift."""
    box, real = counts.mesh.box, counts.mesh.real
    growths, flows, slopes = [], [], []
    for tracer in counts.survey.tracers:
        r = np.sqrt(sum(x**2 for x in _positions(box, tracer.voxels)))
        alpha = 2 + (tracer.selection_slope(r) if tracer.selection_slope and settings.selection_term else 0)
        flows.append(cone.flow(r).astype(real) if cone else real.type(1))
        # Within a voxel's radius of the observer, this is about the mean of r̂/r over the voxel.
        inverse = r / np.maximum(r, (3 * box.voxel_volume / (4 * math.pi)) ** (1 / 3)) ** 2
        slopes.append((flows[-1] * (alpha + (cone.flow_slope(r) if cone else 0)) * inverse).astype(real))
        if cone and settings.bias_evolution == "constant":
            growths.append(cone.growth(r).astype(real))
    channels: list[Channel] = [Distortion(counts, flows, slopes)]
    if settings.hexadecapole:
        channels.append(Radial(counts, 4, 4, flows))
    return Stacked(counts, Density(counts, growths or None), channels)


def box_operator(counts: Counts, settings: RedshiftSpaceSettings) -> Forward:
    """All voxels share one axis as their line of sight."""
    orders = (2, 4) if settings.hexadecapole else (2,)
    return Stacked(counts, None, [Parallel(counts, "xyz".index(settings.axis), order) for order in orders])


class Parallel(Density):
    """The filter μ^order."""

    def __init__(self, counts: Counts, axis: int, order: int) -> None:
        super().__init__(counts)
        k = _wavevectors(counts)
        squared = sum(part**2 for part in k)
        self._order, self._filter = order, (k[axis] ** 2 / np.where(squared > 0, squared, 1)) ** (order // 2)

    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        return super().contrasts(modes * self._filter)

    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        return super().modes(weights) * self._filter

    def response(self, cosines: np.ndarray) -> np.ndarray:
        return cosines**self._order


class Radial(Channel):
    """(i r̂·k)^order / k^power, times a factor for each catalogue, with a transform for each product of components."""

    def __init__(self, counts: Counts, order: int, power: int, factors: Sequence[np.ndarray]) -> None:
        self._counts, self._order, self._factors = counts, order, factors
        position = np.array(_positions(counts.mesh.box, counts.observed.voxels))
        self._directions = (position / np.maximum(np.linalg.norm(position, axis=0), 1e-30)).astype(counts.mesh.real)
        squared = sum(part**2 for part in _wavevectors(counts))
        self._inverse = np.where(squared > 0, squared, np.inf) ** (-power / 2)

    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        potential, observed = modes * self._inverse * 1j**self._order, self._counts.observed
        field = sum(observed.from_modes(potential * factor, weight) for factor, weight in self._terms())
        return [factor * field[where] for factor, where in zip(self._factors, self._counts.where, strict=True)]

    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        observed, total = self._counts.observed, np.zeros(self._counts.observed.size, self._counts.mesh.real)
        for factor, where, weight in zip(self._factors, self._counts.where, weights, strict=True):
            total[where] += factor * weight
        modes = sum(observed.to_modes(total, weight) * factor for factor, weight in self._terms())
        return modes * self._inverse * (-1j) ** self._order

    def response(self, cosines: np.ndarray) -> np.ndarray:
        return cosines**self._order

    def _terms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each product of components of k, and that of r̂ times the number of its orderings."""
        even, odd = _wavevectors(self._counts), _wavevectors(self._counts, odd=True)
        for axes in itertools.combinations_with_replacement(range(3), self._order):
            k = [(odd if axes.count(axis) % 2 else even)[axis] for axis in axes]
            yield (
                math.prod(k),
                math.prod(self._directions[axis] for axis in axes) * len(set(itertools.permutations(axes))),
            )


class Distortion(Channel):
    """T, given each catalogue's factor on ∂u/∂r and on u."""

    def __init__(self, counts: Counts, flows: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> None:
        self._parts = Radial(counts, 2, 2, [-flow for flow in flows]), Radial(counts, 1, 2, [-each for each in slopes])

    def contrasts(self, modes: np.ndarray) -> list[np.ndarray]:
        return [first + second for first, second in zip(*(part.contrasts(modes) for part in self._parts), strict=True)]

    def modes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        return self._parts[0].modes(weights) + self._parts[1].modes(weights)

    def response(self, cosines: np.ndarray) -> np.ndarray:
        return cosines**2


def _positions(box: Box, voxels: np.ndarray) -> list[np.ndarray]:
    return [box.centres(axis)[index] for axis, index in enumerate(np.unravel_index(voxels, box.cells))]


def _wavevectors(counts: Counts, odd: bool = False) -> list[np.ndarray]:
    """k_x, k_y and k_z, shaped to broadcast over this rank's modes. If `odd`, they are zero at Nyquist."""
    mesh = counts.mesh
    x, y, z = (mesh.box.wavenumbers(axis).astype(mesh.real) for axis in range(3))
    for k, cells in zip((x, y, z), mesh.box.cells, strict=True):
        if odd and cells % 2 == 0:
            k[cells // 2] = 0
    return [x[:, None], y[mesh.rows.start : mesh.rows.stop, None, None], z]
