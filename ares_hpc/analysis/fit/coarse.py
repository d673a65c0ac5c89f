"""A survey summed into a coarse grid. The checks of the fit look at large scales only, so they cost the same on any."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from ares_hpc.mesh.box import Box
from ares_hpc.model.nuisance import Nuisance, Values
from ares_hpc.survey.data import MapTable, Tracer
from ares_hpc.survey.fit import Points, VoxelSums
from ares_hpc.survey.projected import ProjectedSurvey

_VOXELS_AT_A_TIME = 2**20
_LEAST_FACTOR = 1e-6
"""Foregrounds leave at least this share of the mean counts, so that they stay positive."""


@dataclass(frozen=True)
class CoarseTracer:
    """`model` is the tracer on the coarse voxels, without templates, and the arrays run over those voxels too.

    `mean` is its counts without clustering, and `bias` their mean bias. Its radial modes may be `marginalised`.
    `whole` is `model` with all the templates that the run marginalises.
    """

    model: Tracer
    position: np.ndarray
    volume: np.ndarray
    mean: np.ndarray
    bias: np.ndarray
    marginalised: bool
    whole: Tracer

    def points(self) -> tuple[Points, Points]:
        """The galaxies and the response."""
        noise = float(self.model.variance.sum() / self.mean.sum())
        galaxies = Points(self.position, self.model.counts, self.volume, noise=noise)
        return galaxies, Points(self.position, self.mean, self.volume)


def coarsen(survey: ProjectedSurvey, box: Box, nuisance: Nuisance, values: Values) -> tuple[Box, list[CoarseTracer]]:
    """The coarse box, and the tracers on it with the mean, bias and noise that these nuisance parameters give."""
    models = survey.read(range(0)).tracers
    sums = [VoxelSums(box, columns=5) for _ in models]
    maps: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in models]
    step = max(_VOXELS_AT_A_TIME // (box.plane_size * len(models)), 1)
    for start in survey.planes[::step]:
        part = survey.read(range(start, min(start + step, survey.planes.stop)))
        for number, (tracer, total) in enumerate(zip(part.tracers, sums, strict=True)):
            mean, bias, noise = nuisance.factors(number, tracer, values)
            mean = np.maximum(mean, np.float64(_LEAST_FACTOR * tracer.mean_count)) * tracer.response
            regions = mean * (0 if tracer.regions is None else tracer.regions)
            total.add(tracer.voxels, tracer.counts, mean, noise * tracer.variance, mean * bias, regions)
            maps[number] += _map_sums(tracer.maps, total.places(tracer.voxels), mean) if tracer.maps else []
    coarse = _with_fast_transforms(sums[0].coarse, box)
    return coarse, [_tracer(*own, coarse) for own in zip(models, sums, maps, strict=True)]


def _map_sums(maps: MapTable, places: np.ndarray, mean: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The coarse voxels among these `places`, and their sums of the mean times each column of each group."""
    places, rows = np.unique(places, return_inverse=True)
    sums = sparse.csc_array((mean.astype(np.float32), (rows, maps.cells)), (len(places), len(maps.values)))
    return [(places, np.hstack([sums[:, a:b] @ maps.values[a:b] for a, b in pairwise(maps.starts)]))]


def _tracer(model: Tracer, sums: VoxelSums, parts: list[tuple[np.ndarray, np.ndarray]], box: Box) -> CoarseTracer:
    counts, mean, variance, biased, regions, members = sums.table[:, sums.observed]
    voxels = np.ravel_multi_index(np.unravel_index(sums.observed, sums.coarse.cells), box.cells)
    coarse = replace(model, voxels=voxels, counts=counts, response=mean / model.mean_count, variance=variance)
    whole = replace(coarse, templates={}, regions=np.round(regions / mean).astype(np.int8))
    whole = replace(whole, radial_step=model.radial_step and float(box.spacing.max()))
    if maps := model.maps:
        values = np.zeros((len(mean), maps.strength.size), np.float32)
        for places, part in parts:
            values[np.searchsorted(sums.observed, places)] += part
        values /= mean[:, None]
        whole = replace(
            whole, maps=replace(maps, cells=np.arange(len(mean)), values=values, starts=np.array([0, len(mean)]))
        )
    volume = members * sums.box.voxel_volume
    return CoarseTracer(whole.plain(), sums.centres(), volume, mean, biased / mean, bool(model.radial_step), whole)


def _with_fast_transforms(coarse: Box, box: Box) -> Box:
    """An axis whose blocks overrun the box has lost its period anyway, and is padded to a fast size."""
    cells = [
        count if fine % count == 0 else fft.next_fast_len(count, real=True)
        for count, fine in zip(coarse.cells, box.cells, strict=True)
    ]
    return replace(coarse, cells=(cells[0], cells[1], cells[2]), length=tuple(coarse.spacing * cells))
