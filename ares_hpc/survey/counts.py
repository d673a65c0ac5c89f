"""From positions to counts on the observed voxels of a geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.errors import InputError
from ares_hpc.survey.geometry import Geometry, TracerGeometry
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.placement import wrap
from ares_hpc.survey.gridding.points import Batch, sort_points, voxel_sums
from ares_hpc.survey.gridding.supersampled import filter_points
from ares_hpc.survey.gridding.voxels import Grid
from ares_hpc.survey.workers import Stored, Workers


@dataclass(frozen=True)
class Counts:
    """The summed weights of one tracer's galaxies, by block. `lost` is the number of galaxies that were left out.

    `scores` are the sums of a flux-limited sample's, as `flux_limited` defines them.
    """

    blocks: Sequence[Stored[np.ndarray]]
    lost: int = 0
    scores: "Counts | None" = None

    def values(self) -> np.ndarray:
        return np.concatenate([block() for block in self.blocks])


def count_galaxies(geometry: Geometry, position: ArrayLike, weight: ArrayLike | None = None, tracer: int = 0) -> Counts:
    """Put galaxies at positions (n, 3), equatorial and in Mpc/h, on a geometry, as its tracer of this number.

    Those outside the box, the mask or the selection are left out. The noise is the geometry's, so the weights should
    be distributed as those of the catalogue that it was made from.
    """
    grid, own, workers = geometry.grid, geometry.tracers[tracer], Workers()
    name, position = f"catalogue {own.settings.name}", np.asarray(position, float)
    weight = np.ones(position.shape[:1]) if weight is None else np.asarray(weight, float)
    if position.shape[1:] != (3,) or weight.shape != position.shape[:1] or not len(weight):
        raise InputError(
            f"{name}: the positions have the shape {position.shape}, and the weights {weight.shape}: "
            "give (n, 3) and (n,)"
        )
    if len(bad := np.flatnonzero(~np.isfinite(position.sum(axis=1) + weight) | (weight < 0))):
        raise InputError(f"{name}: galaxy {bad[0]} needs a finite position, and a finite weight that is not negative")
    if geometry.periodic:
        cells = wrap(grid.box, position, name, TracerLog(own.settings.name, {}))
    else:
        cells = (position - grid.box.corner) / grid.box.spacing
    keep = np.all((cells >= 0) & (cells < grid.box.cells), axis=1)
    if own.in_footprint:
        keep &= own.in_footprint(position)
    counts = count_batches(grid, workers, own, [sort_points(grid, workers, cells[keep], weight[keep])])
    return replace(counts, lost=counts.lost + int(np.count_nonzero(~keep)))


def count_batches(grid: Grid, workers: Workers, tracer: TracerGeometry, batches: Sequence[Batch]) -> Counts:
    """Which voxels are observed must not depend on where the galaxies are, so some are lost with their voxels."""
    everywhere = grid_points(grid, workers, batches)

    def count(block: int) -> tuple[Stored[np.ndarray], int]:
        places, lost = tracer.blocks[block].voxels().index - grid.first_voxel(block), 0
        if grid.finer == 1:
            numbers = voxel_sums(grid, batches, block, numbers=True)
            lost = int(numbers.sum() - numbers[places].sum())
        return workers.store(everywhere(block)[places].astype(tracer.dtype)), lost

    blocks, lost = zip(*workers.map(count, range(len(grid.blocks))), strict=True)
    return Counts(blocks, sum(lost))


def grid_points(grid: Grid, workers: Workers, batches: Sequence[Batch]) -> Callable[[int], np.ndarray]:
    """A function that gives the counts in every voxel of a block, observed or not.

    Plain counts have white and local noise, and the sampler allows for the voxel's window.
    """
    return filter_points(grid, workers, batches) if grid.finer > 1 else partial(voxel_sums, grid, batches)
