"""The response, mask × selection, averaged over each voxel by deterministic quadrature.

A voxel in which the mask is constant and the selections are smooth takes a Gauss rule. The others, at edges and near
the observer, take Sobol points, and four times as many for as long as the error could show against the shot noise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ares_hpc.inputs.masks import Mask
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.rules import gauss_rule, sobol_points
from ares_hpc.survey.gridding.voxels import SkyFunction, lengths
from ares_hpc.survey.gridding.zones import RadialZones, SkyZones

EXCESS_CHI2 = 0.02
"""The error of a voxel's expected count, squared, is refined down to this share of its Poisson variance."""
MIN_POINTS, MAX_FIRST_POINTS, MAX_POINTS = 16, 1024, 16384
NEAR_VOXELS = 3
"""Voxels within this many of the observer span much of the sky, and start with `4 * MAX_FIRST_POINTS`."""

_POINT_BUDGET = 3e7
_POINTS_AT_A_TIME = 2**15
_TILE = 8
_PLAIN, _EDGE, _NEAR = range(3)


@dataclass(frozen=True)
class Layer:
    """One tracer behind the mask. `mean_count`, its rough λ, says how accurate its response has to be."""

    selection: Callable[[np.ndarray], np.ndarray]
    templates: Sequence[SkyFunction] = ()
    mean_count: float = 0.0


class Projector:
    """Averages one mask for all the tracers that share it. `seen` are some directions inside the mask.

    A result has, for each layer, the row R and then a row R T for each template; `rows` has each layer's slice.
    """

    def __init__(self, box: Box, mask: Mask, layers: Sequence[Layer], seen: np.ndarray) -> None:
        self.box, self._mask, self._layers = box, mask, layers
        ends = np.cumsum([1 + len(layer.templates) for layer in layers])
        self.rows = [slice(end - 1 - len(layer.templates), end) for layer, end in zip(layers, ends, strict=True)]
        self._templates = list(dict.fromkeys(template for layer in layers for template in layer.templates))
        self._sky = SkyZones(mask, box, seen)
        self._radial = RadialZones([layer.selection for layer in layers], box)
        self._reach = float(lengths(box.spacing)) / 2
        self._order, self._points = self._choose_rules()

    def plane(self, plane: int) -> tuple[np.ndarray, np.ndarray]:
        """The ascending places in a plane where the response may be positive, and the averages (row, place)."""
        places, centres, constant, kinds = self._classify(plane)
        means = np.empty((self.rows[-1].stop, len(places)))
        plain = kinds == _PLAIN
        offsets, weights = gauss_rule(self._order)
        means[:, plain] = self._average(centres[plain], offsets, weights[None], masked=False)[..., 0] * constant[plain]
        for kind, points in ((_EDGE, self._points), (_NEAR, 4 * MAX_FIRST_POINTS)):
            means[:, kinds == kind] = self._refine(centres[kinds == kind], points)
        return places, means

    def reaches(self, plane: int) -> bool:
        """False if the plane surely has no observed voxel."""
        return len(self._classify(plane)[0]) > 0

    def _choose_rules(self) -> tuple[int, int]:
        """The Gauss order and the first number of Sobol points: as high as a budget in proportion to the box allows."""
        planes = np.unique(((np.arange(8) + 0.5) * self.box.cells[0] / 8).astype(int))
        kinds = np.concatenate([self._classify(plane)[3] for plane in planes])
        scale = self.box.cells[0] / len(planes) / max(_POINT_BUDGET, self.box.size / 2)
        plain, edge = (scale * max(int(np.sum(kinds == kind)), 1) for kind in (_PLAIN, _EDGE))
        order = min(max(int(plain ** (-1 / 3)), 2), 4) if self._templates else 2
        return order, int(np.clip(2.0 ** math.floor(-math.log2(edge)), MIN_POINTS, MAX_FIRST_POINTS))

    def _classify(self, plane: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Of the voxels that may be observed: place, centre, the mask if it is constant, and the kind of rule."""
        x, y, z = self.box.centres(0)[plane], self.box.centres(1), self.box.centres(2)
        constant = self._tiles(x, y, z).ravel()
        places = np.flatnonzero(constant != 0)
        centres = np.column_stack([np.full(len(places), x), y[places // len(z)], z[places % len(z)]])
        r, constant = lengths(centres), constant[places]
        constant[~self._radial.live(r, self._reach)] = 0
        unsure = np.isnan(constant)
        constant[unsure] = self._sky.constant(centres[unsure], self._reach)
        kinds = np.where(np.isnan(constant) | self._radial.rough(r), _EDGE, _PLAIN)
        kinds[r < NEAR_VOXELS * self.box.spacing.max()] = _NEAR
        live = constant != 0
        return places[live], centres[live], constant[live], kinds[live]

    def _tiles(self, x: float, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The mask on a plane, judged by square tiles of voxels: NaN where it may vary, 0 where nothing is observed."""
        size = self.box.spacing * (1, _TILE, _TILE)
        inward = (size - self.box.spacing) / 2
        middle_y, middle_z = y[::_TILE] + inward[1], z[::_TILE] + inward[2]
        centres = np.stack(np.broadcast_arrays(x, middle_y[:, None], middle_z), axis=-1).reshape(-1, 3)
        radius = float(lengths(size)) / 2
        values, live = np.zeros(len(centres)), self._radial.live(lengths(centres), radius)
        values[live] = self._sky.constant(centres[live], radius)
        return values.reshape(len(middle_y), -1).repeat(_TILE, axis=0).repeat(_TILE, axis=1)[: len(y), : len(z)]

    def _refine(self, centres: np.ndarray, points: int) -> np.ndarray:
        """Sobol averages. The scatter between the quarters of the points estimates the error."""
        quarters = np.repeat(np.eye(4), points // 4, axis=1) * (4 / points)
        parts = self._average(centres, sobol_points(points), quarters, masked=True)
        means = parts.mean(axis=-1)
        again = np.zeros(len(centres), dtype=bool)
        for layer, rows in zip(self._layers, self.rows, strict=True):
            again |= layer.mean_count * parts[rows.start].var(axis=-1, ddof=1) / 4 > EXCESS_CHI2 * means[rows.start]
        if again.any() and points < MAX_POINTS:
            means[:, again] = self._refine(centres[again], min(4 * points, MAX_POINTS))
        return means

    def _average(self, centres: np.ndarray, offsets: np.ndarray, weights: np.ndarray, masked: bool) -> np.ndarray:
        """Sums (row, voxel, rule) over the points at `offsets`, under each rule's `weights` (rule, point)."""
        sums = np.empty((self.rows[-1].stop, len(centres), len(weights)))
        step = max(_POINTS_AT_A_TIME // len(offsets), 1)
        shifts = np.ascontiguousarray((offsets * self.box.spacing).T)
        for start in range(0, len(centres), step):
            points = centres[start : start + step].T[:, :, None] + shifts[:, None]
            sums[:, start : start + step] = [values @ weights.T for values in self._integrands(points, masked)]
        return sums

    def _integrands(self, points: np.ndarray, masked: bool) -> list[np.ndarray]:
        """Every row at `points` (3, voxel, point)."""
        r = np.sqrt(points[0] ** 2 + points[1] ** 2 + points[2] ** 2)
        step = self._radial.index(r)
        masked = masked and not self._mask.is_full_sky
        directions = (points / r).reshape(3, -1).T if masked or self._templates else np.empty((0, 3))
        completeness = self._mask(directions).reshape(r.shape) if masked else None
        templates = {template: template(directions).reshape(r.shape) for template in self._templates}
        rows = []
        for layer, selection in zip(self._layers, self._radial.values, strict=True):
            response = selection[step] if completeness is None else selection[step] * completeness
            rows += [response, *(response * templates[template] for template in layer.templates)]
        return rows


class Everywhere:
    """The projector of a periodic box, whose tracers have a response of 1 and no templates."""

    def __init__(self, box: Box, tracers: int) -> None:
        self.box = box
        self.rows = [slice(row, row + 1) for row in range(tracers)]

    def plane(self, plane: int) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.box.plane_size), np.ones((len(self.rows), self.box.plane_size))

    def reaches(self, plane: int) -> bool:
        return True
