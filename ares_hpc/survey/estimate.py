"""The size of a survey from a sample of its planes, for a quick check."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fit import VoxelSums
from ares_hpc.survey.gridding.inputs import Inputs, nothing_observed
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.gridding.projectors import GroupProjector, tracer_groups
from ares_hpc.survey.gridding.ready import ReadyGrid, grid_ledger
from ares_hpc.theory.spectra import Spectrum

if TYPE_CHECKING:
    from ares_hpc.survey.gridding.sample import Sample
    from ares_hpc.survey.randoms.sums import RandomSums

MAX_CELLS = 256
"""A mask is projected onto at most this many cells a side, and the result is scaled."""
MAX_GRID_VOXELS = 512**3
"""Of a larger ready grid, evenly spread planes with at most this many voxels are read."""

_PLANES = 16


@dataclass(frozen=True)
class SurveyReport:
    """What `check` prints. `observed` counts the voxels that any tracer sees, and `tracer_voxels` adds up the tracers.

    For catalogues, both are estimates, and `planes` may reach a little beyond the survey. `extent` has the lowest and
    the highest corner of the galaxies in Mpc/h, if all tracers are catalogues and the box is not periodic.
    """

    lines: list[str]
    warnings: list[str]
    observed: int
    tracer_voxels: int
    planes: range
    extent: np.ndarray | None
    reference: Spectrum
    prior_shells: tuple[np.ndarray, np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class _Size:
    """A tracer's ledger, voxels, best λ and planes, and its flat indices on some planes of the coarse box."""

    ledger: Ledger
    voxels: int
    mean_count: float
    planes: range
    compared: np.ndarray


def estimate(inputs: Inputs) -> SurveyReport:
    """Catalogues, randoms and ready grids are read, which validates them. Masks are projected onto a few planes."""
    inputs.read_tables()
    box, catalogs = inputs.box, inputs.config.catalogs
    nx, ny, nz = (min(cells, MAX_CELLS) for cells in box.cells)
    coarse = Box((nx, ny, nz), box.length, box.corner)
    samples = {number: _load(inputs, settings) for number, settings in enumerate(catalogs) if settings.file}
    by_number = {
        number: _grid_size(inputs, settings, coarse) for number, settings in enumerate(catalogs) if settings.grid
    }
    for group in tracer_groups(inputs.config):
        if group[0] in samples:
            by_number |= zip(group, _sample_sizes(inputs, [samples[number] for number in group], coarse), strict=True)
    sizes = [by_number[number] for number in range(len(catalogs))]
    for settings, size in zip(catalogs, sizes, strict=True):
        inputs.record(settings, size.ledger, size.voxels, size.mean_count)
    total = sum(size.voxels for size in sizes)
    voxels = np.concatenate([size.compared for size in sizes])
    distinct = len(np.unique(voxels)) / len(voxels) if len(voxels) else 1
    observed = min(max(round(total * distinct), *(size.voxels for size in sizes)), box.size)
    planes = range(min(size.planes.start for size in sizes), max(size.planes.stop for size in sizes))
    corners = np.array([size.ledger.figures.get("extent", np.full((2, 3), np.nan)) for size in sizes])
    extent = None if np.isnan(corners).any() else np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])
    summary = inputs.summary([size.ledger for size in sizes])
    return SurveyReport(
        summary["lines"], summary["warnings"], observed, total, planes, extent, inputs.reference, inputs.prior_shells
    )


def _spread(planes: range, count: int = _PLANES) -> list[int]:
    count = min(count, len(planes))
    return [planes[int((number + 0.5) * len(planes) / count)] for number in range(count)]


def _load(inputs: Inputs, settings: CatalogSettings) -> "Sample":
    from ares_hpc.survey.gridding.load import load_sample
    from ares_hpc.survey.gridding.matching import check_sample, with_randoms

    loaded = load_sample(inputs, settings)
    sums = _random_sums(inputs, settings) if settings.randoms else None
    sample = with_randoms(inputs, loaded.sample, loaded.galaxies, sums) if sums else loaded.sample
    if sample.view:
        check_sample(inputs, sample, loaded.galaxies, sums.subsample if sums else None)
    return sample


def _random_sums(inputs: Inputs, settings: CatalogSettings) -> "RandomSums":
    from ares_hpc.inputs.randoms import Randoms
    from ares_hpc.survey.randoms.sums import RandomSums

    sums = RandomSums(inputs.box, randoms := Randoms(settings, inputs.reader))
    for piece in randoms.pieces:
        sums.read(piece)
    return sums


def _grid_size(inputs: Inputs, settings: CatalogSettings, coarse: Box) -> _Size:
    box, sums = inputs.box, VoxelSums(inputs.box)
    grid, every = ReadyGrid(box, settings, ()), range(box.cells[0])
    chosen = _spread(every, MAX_GRID_VOXELS // box.plane_size)
    runs = [every] if len(chosen) == len(every) else [range(plane, plane + 1) for plane in chosen]
    compared, indices, stray = _spread(range(coarse.cells[0])), [np.empty(0, int)], 0
    used: list[int] = []
    for plane, (voxels, strays) in zip(chosen, (each for run in runs for each in grid.planes(run)), strict=True):
        sums.add(voxels.index, voxels.counts, voxels.response)
        stray, used = stray + strays, used + [plane] * bool(len(voxels.index))
        if plane * coarse.cells[0] // box.cells[0] in compared:
            place = np.column_stack(np.unravel_index(voxels.index, box.cells)) * coarse.cells // box.cells
            indices.append(np.unique(np.ravel_multi_index(tuple(place.T), coarse.cells)))
    if not used:
        raise nothing_observed(settings)
    ledger, (counts, response, count) = grid_ledger(settings, stray), sums.table.sum(axis=1)
    ledger.figures["estimated"] = len(chosen) < len(every)
    inputs.mean_count(settings, counts / response)
    if not inputs.config.box.periodic:
        inputs.check_fit(settings, *sums.points(), ledger)
    planes, size = range(used[0], used[-1] + 1), round(count * len(every) / len(chosen))
    return _Size(ledger, size, counts / response, planes, np.unique(np.concatenate(indices)))


def _sample_sizes(inputs: Inputs, samples: "Sequence[Sample]", coarse: Box) -> list[_Size]:
    box, projector, every = inputs.box, GroupProjector(inputs, samples, coarse), range(coarse.cells[0])
    start, last = (next(filter(projector.reaches, order(every)), 0) for order in (iter, reversed))
    chosen, compared = _spread(range(start, last + 1)), _spread(every)
    scale = (last + 1 - start) / len(chosen) * box.size / coarse.size
    voxels = np.zeros(len(samples))
    indices: list[list[np.ndarray]] = [[] for _ in samples]
    for plane in sorted({*chosen, *compared}):
        for number, (places, means) in enumerate(projector.plane(plane)):
            keep = means[0] > samples[number].floor
            if plane in compared:
                indices[number].append(places[keep] + plane * coarse.plane_size)
            if plane in chosen:
                voxels[number] += np.count_nonzero(keep) * scale
    planes, sizes = range(start * box.cells[0] // len(every), -(-(last + 1) * box.cells[0] // len(every))), []
    for sample, count, index in zip(samples, voxels, indices, strict=True):
        sample.ledger.figures["estimated"] = True
        figures = sample.ledger.as_dict()
        mean_count = sample.view.mean_count if sample.view else figures["galaxies"] / box.size
        mean_count *= figures.get("weight_sum", figures["galaxies"]) / figures["galaxies"]
        sizes.append(_Size(sample.ledger, max(round(count), 1), mean_count, planes, np.concatenate(index)))
    return sizes
