"""From the catalogues and randoms that a config names to their geometry and counts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ares_hpc.config import Config
from ares_hpc.inputs.randoms import Randoms
from ares_hpc.survey.counts import grid_points
from ares_hpc.survey.data import SubVoxel
from ares_hpc.survey.fit import Points
from ares_hpc.survey.geometry import TracerGeometry, VoxelBlock, observe
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.load import load_sample
from ares_hpc.survey.gridding.matching import check_sample, in_footprint, response_function, with_randoms
from ares_hpc.survey.gridding.points import Batch, sort_points
from ares_hpc.survey.gridding.projectors import GroupProjector
from ares_hpc.survey.gridding.sample import Sample
from ares_hpc.survey.gridding.sub_voxel import Source, measure_sub_voxel
from ares_hpc.survey.gridding.voxels import Grid
from ares_hpc.survey.randoms.sums import PieceSums, RandomSums, read_piece
from ares_hpc.survey.slope import selection_slope
from ares_hpc.survey.workers import Stored, Workers


@dataclass(frozen=True)
class Catalogue:
    """A sample with its galaxies' `points`, and with its `galaxies`, `randoms` and `scores` sorted by block."""

    sample: Sample
    points: Stored[Points]
    galaxies: Batch
    randoms: Sequence[Batch] = ()
    scores: Batch | None = None


def read_catalogues(inputs: Inputs, grid: Grid, workers: Workers) -> dict[int, Catalogue]:
    """By their numbers in the config. Each one's galaxies are compared with its response.

    A task is a file of galaxies with all the catalogues in it, or a piece of randoms.
    """
    settings, by_file = inputs.config.catalogs, defaultdict(list)
    for number, each in enumerate(settings):
        if not each.grid:
            by_file[each.file].append(number)

    def load(number: int) -> Catalogue:
        loaded = load_sample(inputs, settings[number])
        batch = sort_points(grid, workers, loaded.cells, loaded.galaxies.weight)
        scores = None if loaded.scores is None else sort_points(grid, workers, loaded.cells, loaded.scores)
        return Catalogue(loaded.sample, workers.store(loaded.galaxies), batch, scores=scores)

    def load_file(numbers: list[int]) -> dict[int, Catalogue]:
        found = {number: load(number) for number in numbers}
        inputs.reader.release()
        return found

    @cache
    def randoms(number: int) -> Randoms:
        return Randoms(settings[number], inputs.reader)

    def sum_piece(pair: tuple[int, int]) -> tuple[PieceSums, list[Batch]]:
        own, batches = randoms(pair[0]), []

        def deposit(cells: np.ndarray, weight: np.ndarray) -> None:
            batches.append(sort_points(grid, workers, cells, weight, randoms=True))

        return read_piece(grid.box, own, own.pieces[pair[1]], deposit), batches

    def complete(number: int) -> Catalogue:
        catalogue, some = loaded[number], None
        if settings[number].randoms:
            sums, batches = RandomSums(grid.box, randoms(number)), []
            for piece, more in (fetch() for (owner, _), fetch in zip(pieces, summed, strict=True) if owner == number):
                sums.add(piece)
                batches += more
            sample = with_randoms(inputs, settings[number], catalogue.sample, catalogue.points(), sums)
            catalogue, some = replace(catalogue, sample=sample, randoms=batches), sums.subsample
        if catalogue.sample.view:
            check_sample(inputs, settings[number], catalogue.sample, catalogue.points(), some)
        return catalogue

    numbers = [number for number, each in enumerate(settings) if not each.grid]
    pieces = workers.once(
        lambda: [(n, at) for n in numbers if settings[n].randoms for at in range(len(randoms(n).pieces))]
    )
    loaded = {n: each for found in workers.map(load_file, list(by_file.values())) for n, each in found.items()}
    summed = workers.deferred(sum_piece, pieces)
    return dict(zip(numbers, workers.map(complete, numbers), strict=True))


def project_group(inputs: Inputs, workers: Workers, catalogues: Mapping[int, Catalogue]) -> dict[int, TracerGeometry]:
    """The geometry of one of `catalogue_groups`. A rank builds the projector with its first task."""
    grid, settings = inputs.grid, inputs.config.catalogs
    samples = {number: each.sample for number, each in catalogues.items()}
    projector = cache(partial(GroupProjector, inputs, samples, grid.fine))
    templates, floors = [len(settings[n].foregrounds) for n in samples], [each.floor for each in samples.values()]
    observed = observe(grid, workers, lambda plane: projector().plane(plane), templates, floors)
    randoms = {n: grid_points(grid, workers, each.randoms) for n, each in catalogues.items() if each.sample.density}

    def project(block: int) -> dict[int, VoxelBlock]:
        found = dict(zip(samples, observed(block), strict=True))
        for number, everywhere in randoms.items():
            counted = everywhere(block)[found[number].index - grid.first_voxel(block)]
            found[number] = samples[number].reconciled(
                grid.box, found[number], counted, _may_sample_noise(inputs.config, number)
            )
        return {n: VoxelBlock.of(grid, workers, block, voxels, np.dtype(np.float32)) for n, voxels in found.items()}

    blocks, tracers = workers.map(project, range(len(grid.blocks))), {}
    for number, sample in samples.items():
        slope, footprint = None, None
        if sample.view:
            slope = sample.slope or selection_slope(grid.box, sample.view.selection)
            footprint = partial(in_footprint, inputs, settings[number], sample)
        tracers[number] = TracerGeometry(settings[number], [each[number] for each in blocks], slope, sample, footprint)
    return tracers


def look_inside_voxels(inputs: Inputs, catalogues: Mapping[int, Catalogue]) -> SubVoxel:
    box, settings = inputs.box, inputs.config.catalogs

    def cells(catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
        galaxies = catalogue.points()
        return (galaxies.position - box.corner) / box.spacing % box.cells, galaxies.weights

    sources = [
        Source(partial(cells, each), response_function(inputs, settings[number], each.sample))
        for number, each in catalogues.items()
    ]
    given = inputs.config.primordial.k_max if inputs.config.primordial else 0.0
    return measure_sub_voxel(box, sources, inputs.reference, inputs.poll, given)


def _may_sample_noise(config: Config, number: int) -> bool:
    """Unless the config says, that is decided later, from how the catalogues overlap."""
    given = config.catalogs[number].sample_noise
    overlapping = config.spectrum.variance == "measured" and len(config.catalogs) > 1
    return overlapping or bool(config.primordial) if given is None else given
