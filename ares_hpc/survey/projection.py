"""From all that a config names to a geometry, and the counts of its own galaxies on it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.survey.counts import Counts, count_batches
from ares_hpc.survey.geometry import Geometry, TracerGeometry, VoxelBlock
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.ready import GridSums, ReadyGrid, check_grid
from ares_hpc.survey.gridding.voxels import centres
from ares_hpc.survey.slope import GridSlope
from ares_hpc.survey.workers import Stored, Workers


class Projection(NamedTuple):
    """`counts` and `logs` have an entry for each tracer."""

    geometry: Geometry
    counts: tuple[Counts, ...]
    logs: tuple[TracerLog, ...]


def project_inputs(inputs: Inputs, workers: Workers) -> Projection:
    config, sub_voxel = inputs.config, None
    workers.once(inputs.read_tables)
    found = {number: _read_grid(inputs, workers, each) for number, each in enumerate(config.catalogs) if each.grid}
    if inputs.has_points:
        from ares_hpc.survey.catalogues import look_inside_voxels, project_group, read_catalogues
        from ares_hpc.survey.gridding.projectors import catalogue_groups

        catalogues = read_catalogues(inputs, inputs.grid, workers)
        if inputs.voxel_window:
            sub_voxel = workers.once(partial(look_inside_voxels, inputs, catalogues))
        for group in catalogue_groups(config):
            for number, tracer in project_group(inputs, workers, {n: catalogues[n] for n in group}).items():
                own = catalogues[number]
                count = partial(count_batches, inputs.grid, workers, tracer)
                scores = count([own.scores]) if own.scores else None
                found[number] = tracer, replace(count([own.galaxies]), scores=scores), own.sample.log
    for number in (number for number, each in enumerate(config.catalogs) if each.systematics):
        from ares_hpc.survey.systematics import with_systematics

        tracer, counted, log = found[number]
        found[number] = with_systematics(inputs, workers, tracer, log), counted, log
    tracers, counts, logs = zip(*(found[number] for number in sorted(found)), strict=True)
    pivoted, periodic = config.revision > FIRST_REVISION, config.box.periodic
    geometry = Geometry(inputs.grid, tracers, periodic, config.foregrounds, pivoted, inputs.voxel_window, sub_voxel)
    return Projection(geometry, counts, logs)


def _read_grid(inputs: Inputs, workers: Workers, settings: CatalogSettings) -> tuple[TracerGeometry, Counts, TracerLog]:
    grid, box, periodic = inputs.grid, inputs.box, inputs.config.box.periodic

    def read(block: int) -> tuple[VoxelBlock, Stored[np.ndarray], GridSums, np.ndarray]:
        ready, slope = ReadyGrid(box, settings, inputs.templates(settings)), GridSlope(box)
        voxels, counts, stray = ready.read(grid.blocks[block])
        if not periodic:
            slope.add(centres(box, voxels.index), voxels.response)
        stored = VoxelBlock.of(grid, workers, block, voxels, ready.dtype)
        return stored, workers.store(counts), GridSums.of(box, voxels, counts, stray), slope.sums

    blocks, counts, sums, slopes = zip(*workers.map(read, range(len(grid.blocks))), strict=True)
    log, _ = workers.once(partial(check_grid, inputs, settings, sums))
    slope = GridSlope(box)
    slope.sums += np.sum(slopes, axis=0)
    return TracerGeometry(settings, blocks, None if periodic else slope.slope()), Counts(counts), log
