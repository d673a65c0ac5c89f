"""The size of a survey from a sample of its planes, for a quick check."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.inputs import Inputs, nothing_observed
from ares_hpc.survey.gridding.ready import ReadyGrid
from ares_hpc.theory.spectra import Spectrum

if TYPE_CHECKING:
    from ares_hpc.survey.gridding.sample import Sample

_PLANES = 16


@dataclass(frozen=True)
class SurveyReport:
    """What `check` prints. `observed` counts the voxels that any tracer sees, and `tracer_voxels` adds up the tracers.

    For catalogues, both are estimates, and `planes` may reach a little beyond the survey.
    """

    lines: list[str]
    warnings: list[str]
    observed: int
    tracer_voxels: int
    planes: range
    reference: Spectrum
    prior_shells: tuple[np.ndarray, np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class _Size:
    """A tracer's voxels, best λ and planes, and its flat indices on the planes that all tracers are compared on."""

    voxels: int
    mean_count: float
    planes: range
    compared: np.ndarray


def estimate(inputs: Inputs) -> SurveyReport:
    """Ready grids are read whole, which validates them. Masks are projected onto a few planes."""
    compared = _spread(range(inputs.box.cells[0]))
    by_name = {grid.settings.name: _grid_size(grid, compared) for grid in inputs.grids}
    for samples in inputs.groups:
        names = [sample.settings.name for sample in samples]
        by_name |= zip(names, _sample_sizes(inputs.box, samples, compared), strict=True)
    sizes = [by_name[settings.name] for settings in inputs.config.catalogs]
    for number, size in enumerate(sizes):
        inputs.record(number, size.voxels, size.mean_count)
    total = sum(size.voxels for size in sizes)
    voxels = np.concatenate([size.compared for size in sizes])
    distinct = len(np.unique(voxels)) / len(voxels) if len(voxels) else 1
    planes = range(min(size.planes.start for size in sizes), max(size.planes.stop for size in sizes))
    summary = inputs.summary()
    observed = min(max(round(total * distinct), *(size.voxels for size in sizes)), inputs.box.size)
    return SurveyReport(
        summary["lines"], summary["warnings"], observed, total, planes, inputs.reference, inputs.prior_shells
    )


def _spread(planes: range) -> list[int]:
    count = min(_PLANES, len(planes))
    return [planes[int((number + 0.5) * len(planes) / count)] for number in range(count)]


def _grid_size(grid: ReadyGrid, compared: list[int]) -> _Size:
    sizes, indices, counts, response = [], [], 0.0, 0.0
    for number, plane in enumerate(grid.planes()):
        sizes.append(len(plane.index))
        indices += [plane.index] if number in compared else []
        counts += float(plane.counts.sum(dtype=float))
        response += float(plane.response.sum(dtype=float))
    used = np.flatnonzero(sizes)
    if not len(used):
        raise nothing_observed(grid.ledger)
    return _Size(sum(sizes), counts / response, range(used[0], used[-1] + 1), np.concatenate(indices))


def _sample_sizes(box: Box, samples: "Sequence[Sample]", compared: list[int]) -> list[_Size]:
    from ares_hpc.survey.gridding.counts import make_projector, observed

    projector = make_projector(box, samples)
    start, last = (next(filter(projector.reaches, order(range(box.cells[0]))), 0) for order in (iter, reversed))
    planes = range(start, last + 1)
    chosen = _spread(planes)
    voxels = np.zeros(len(samples))
    indices: list[list[np.ndarray]] = [[] for _ in samples]
    for plane in sorted({*chosen, *compared}):
        places, means = projector.plane(plane)
        for number, (sample, rows) in enumerate(zip(samples, projector.rows, strict=True)):
            keep = observed(sample, means[rows.start])
            if plane in compared:
                indices[number].append(places[keep] + plane * box.plane_size)
            if plane in chosen:
                voxels[number] += np.count_nonzero(keep) * len(planes) / len(chosen)
    sizes = []
    for sample, count, index in zip(samples, voxels, indices, strict=True):
        sample.ledger.figures["estimated"] = True
        mean_count = sample.view.layer.mean_count if sample.view else len(sample.galaxies) / box.size
        mean_count *= sample.galaxies.total / len(sample.galaxies)
        sizes.append(_Size(max(round(count), 1), mean_count, planes, np.concatenate(index)))
    return sizes
