"""The size of a survey for a quick check: the projection's own steps on a sample of planes, scaled to the box."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.mesh.box import Box
from ares_hpc.survey.geometry import observe
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.ready import GridSums, ReadyGrid, check_grid
from ares_hpc.survey.gridding.voxels import Grid
from ares_hpc.survey.summary import record, summarise
from ares_hpc.survey.workers import Workers
from ares_hpc.theory.spectra import Spectrum

MAX_CELLS = 256
"""A mask is projected onto at most this many cells a side, and the result is scaled."""
MAX_GRID_VOXELS = 512**3
"""Of a larger ready grid, evenly spread planes with at most this many voxels are read."""

_PLANES = 16


@dataclass(frozen=True)
class SurveyReport:
    """What `check` prints. `observed` counts the voxels that any tracer sees, and `tracer_voxels` adds up the tracers.

    For catalogues, both are estimates. `extent` has the lowest and the highest corner of the galaxies in Mpc/h, if
    all tracers are catalogues and the box is not periodic.
    """

    lines: list[str]
    warnings: list[str]
    observed: int
    tracer_voxels: int
    extent: np.ndarray | None
    reference: Spectrum
    prior_shells: tuple[np.ndarray, np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class _Size:
    """A tracer's log, voxels and best λ, and its flat indices on some planes of the coarse box."""

    log: TracerLog
    voxels: int
    mean_count: float
    compared: np.ndarray


def estimate(inputs: Inputs) -> SurveyReport:
    """Catalogues, randoms and ready grids are read, which validates them. Masks are projected onto a few planes."""
    inputs.read_tables()
    box, catalogs = inputs.box, inputs.config.catalogs
    nx, ny, nz = (min(cells, MAX_CELLS) for cells in box.cells)
    coarse = Box((nx, ny, nz), box.length, box.corner)
    by_number = {number: _grid_size(inputs, each, coarse) for number, each in enumerate(catalogs) if each.grid}
    by_number.update(_catalogue_sizes(inputs, coarse) if inputs.has_points else ())
    sizes = [by_number[number] for number in range(len(catalogs))]
    for settings, size in zip(catalogs, sizes, strict=True):
        record(inputs, settings, size.log, size.voxels, size.mean_count)
    total = sum(size.voxels for size in sizes)
    voxels = np.concatenate([size.compared for size in sizes])
    distinct = len(np.unique(voxels)) / len(voxels) if len(voxels) else 1
    observed = min(max(round(total * distinct), *(size.voxels for size in sizes)), box.size)
    corners = np.array([size.log.figures.get("extent", np.full((2, 3), np.nan)) for size in sizes])
    extent = None if np.isnan(corners).any() else np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])
    summary = summarise(inputs, [size.log for size in sizes])
    return SurveyReport(
        summary["lines"], summary["warnings"], observed, total, extent, inputs.reference, inputs.prior_shells
    )


def _spread(planes: range, count: int = _PLANES) -> list[int]:
    count = min(count, len(planes))
    return [planes[int((number + 0.5) * len(planes) / count)] for number in range(count)]


def _single(planes: list[int]) -> tuple[range, ...]:
    return tuple(range(plane, plane + 1) for plane in planes)


def _grid_size(inputs: Inputs, settings: CatalogSettings, coarse: Box) -> _Size:
    box, ready = inputs.box, ReadyGrid(inputs.box, settings, ())
    chosen, compared = _spread(range(box.cells[0]), MAX_GRID_VOXELS // box.plane_size), _spread(range(coarse.cells[0]))
    share, count, sums, indices = len(chosen) / box.cells[0], 0, [], []
    for planes in inputs.grid.blocks if share == 1 else _single(chosen):
        voxels, counts, stray = ready.read(planes)
        sums.append(GridSums.of(box, voxels, counts, stray))
        plane = voxels.index // box.plane_size
        count += len(plane)
        index = voxels.index[np.isin(plane * coarse.cells[0] // box.cells[0], compared)]
        place = np.column_stack(np.unravel_index(index, box.cells)) * coarse.cells // box.cells
        indices.append(np.unique(np.ravel_multi_index(tuple(place.T), coarse.cells)))
    log, best = check_grid(inputs, settings, sums)
    log.figures["estimated"] = share < 1
    return _Size(log, round(count / share), best, np.unique(np.hstack(indices)))


def _catalogue_sizes(inputs: Inputs, coarse: Box) -> Iterator[tuple[int, _Size]]:
    from ares_hpc.survey.catalogues import read_catalogues
    from ares_hpc.survey.gridding.projectors import GroupProjector, catalogue_groups

    box, workers, every = inputs.box, Workers(), range(coarse.cells[0])
    # A grid without blocks keeps no points.
    catalogues = read_catalogues(inputs, replace(inputs.grid, blocks=()), workers)
    for group in catalogue_groups(inputs.config):
        samples = {number: catalogues[number].sample for number in group}
        projector = GroupProjector(inputs, samples, coarse)
        start, last = (next(filter(projector.reaches, order), 0) for order in (every, every[::-1]))
        chosen, compared = _spread(range(start, last + 1)), _spread(every)
        templates = [len(inputs.config.catalogs[number].foregrounds) for number in group]
        floors = [sample.floor for sample in samples.values()]
        observed = observe(Grid(coarse, 1, _single(list(every))), workers, projector.plane, templates, floors)
        index = {plane: [each.index for each in observed(plane)] for plane in {*chosen, *compared}}
        scale = (last + 1 - start) / len(chosen) * box.size / coarse.size
        for row, (number, sample) in enumerate(samples.items()):
            sample.log.figures["estimated"] = True
            figures, voxels = sample.log.as_dict(), round(scale * sum(len(index[plane][row]) for plane in chosen))
            best = sample.view.mean_count if sample.view else figures["galaxies"] / box.size
            best *= figures.get("weight_sum", figures["galaxies"]) / figures["galaxies"]
            yield number, _Size(sample.log, max(voxels, 1), best, np.hstack([index[x][row] for x in compared]))
