"""The second stage: the observed voxels of each group of tracers, with a task for each block of planes."""

from functools import cached_property, partial

import numpy as np

from ares_hpc.survey.fit import VoxelSums
from ares_hpc.survey.gridding.projectors import GroupProjector, tracer_groups
from ares_hpc.survey.gridding.ready import ReadyGrid
from ares_hpc.survey.gridding.supersampled import LowPass, finer_box, select, strips
from ares_hpc.survey.gridding.voxels import Voxels, centres
from ares_hpc.survey.slope import GridSlope
from ares_hpc.survey.stages.catalogues import Catalogues
from ares_hpc.survey.stages.gridded import Gridded, save_voxels, voxels_part
from ares_hpc.survey.work.parts import PartWriter


def grid_tracers(catalogues: Catalogues) -> Gridded:
    """Collective."""
    gridder, groups = _Gridder(catalogues), tracer_groups(catalogues.inputs.config)
    for group in groups:
        gridder.run(group)
    return Gridded(catalogues, groups)


class _Gridder:
    """A rank builds a group's projector with its first task, and holds one at a time."""

    def __init__(self, catalogues: Catalogues) -> None:
        self._catalogues, self._inputs, self._crew = catalogues, catalogues.inputs, catalogues.crew
        self._box, self._finer, self._points = self._inputs.box, self._inputs.finer, catalogues.points
        self._blocks, self._strips = self._points.blocks, strips(self._box, self._finer)
        self._group: list[int] = []

    def run(self, group: list[int]) -> None:
        self._group, blocks = group, range(len(self._blocks))
        vars(self).pop("_projector", None)
        if self._inputs.config.catalogs[group[0]].grid:
            task = self._read
        elif self._finer == 1:
            task = self._count
        else:
            self._crew.make({self._name("fine", block): partial(self._across, block) for block in blocks})
            self._crew.make({self._name("strip", n): partial(self._along, n) for n in range(len(self._strips))})
            task = self._select
        self._crew.make({voxels_part(group, block): partial(task, block) for block in blocks})

    @cached_property
    def _projector(self) -> GroupProjector:
        samples = [self._catalogues.sample(number) for number in self._group]
        return GroupProjector(self._inputs, samples, finer_box(self._box, self._finer))

    @cached_property
    def _low_pass(self) -> LowPass:
        return LowPass(self._box, self._finer)

    def _name(self, kind: str, number: int) -> str:
        return f"{kind}-{self._group[0]}-{number}"

    def _plane(self, plane: int) -> list[tuple[np.ndarray, np.ndarray]]:
        self._crew.poll()
        return self._projector.plane(plane)

    def _read(self, block: int, part: PartWriter) -> None:
        """A ready grid, with the sums for its slope and for the comparison of its counts with its response."""
        (number,), box = self._group, self._box
        settings = self._inputs.config.catalogs[number]
        grid = ReadyGrid(box, settings, self._inputs.templates(settings))
        planes, strays = zip(*grid.planes(self._blocks[block]), strict=True)
        columns = ([getattr(plane, name) for plane in planes] for name in ("index", "counts", "response", "templates"))
        voxels = Voxels(*(np.concatenate(column, axis=-1) for column in columns))
        save_voxels(part, number, box, self._blocks[block], voxels, grid.dtype, sum(strays))
        if not self._inputs.config.box.periodic:
            slope, sums = GridSlope(box), VoxelSums(box)
            for plane in planes:
                self._crew.poll()
                slope.add(centres(box, plane.index), plane.response)
            sums.add(voxels.index, voxels.counts, voxels.response)
            part.put("sums", {"slope": slope.sums, "at": sums.observed, "coarse": sums.table[:, sums.observed]})

    def _count(self, block: int, part: PartWriter) -> None:
        """Galaxies counted in voxels. The noise stays white and local; the sampler allows for the voxel's window."""
        planes, size = self._blocks[block], self._box.plane_size
        for number, own in zip(self._group, zip(*map(self._plane, planes), strict=True), strict=True):
            sample, galaxies = self._catalogues.sample(number), self._catalogues.galaxies(number)
            places = np.concatenate([places + row * size for row, (places, _) in enumerate(own)])
            means = np.concatenate([means for _, means in own], axis=1)
            keep = means[0] > sample.floor
            places, means = places[keep], means[:, keep]
            counts = self._points.sums(galaxies, block)[places]
            randoms = self._points.sums(self._catalogues.randoms(number), block)[places] if sample.density else None
            voxels = Voxels(places + planes.start * size, counts, means[0], means[1:] / means[0], randoms)
            voxels = sample.reconciled(self._box, voxels)
            # Which voxels are observed must not depend on where the galaxies are, so some are lost with their voxels.
            numbers = self._points.sums(galaxies, block, "numbers")
            lost = int(numbers.sum() - numbers[voxels.index - planes.start * size].sum())
            save_voxels(part, number, self._box, planes, voxels, np.float32, lost)

    def _across(self, block: int, part: PartWriter) -> None:
        planes, low_pass = self._blocks[block], self._low_pass
        inner = range(self._finer * planes.start, self._finer * planes.stop)
        responses = [[low_pass.response(*each) for each in self._plane(plane)] for plane in inner]
        for number, response in zip(self._group, zip(*responses, strict=True), strict=True):
            sources = filter(None, (self._catalogues.galaxies(number), self._catalogues.randoms(number)))
            counts = [low_pass.points(self._points.around(parts, block), planes, self._crew.poll) for parts in sources]
            fields = np.array([counts[0], *np.swapaxes(response, 0, 1), *counts[1:]])
            part.notes[f"shape {number}"] = fields.shape
            for strip, rows in enumerate(self._strips if fields.any() else []):
                part[f"{number}/{strip}"] = fields[:, :, rows]

    def _fine(self, number: int, block: int, strip: int) -> np.ndarray:
        """A block that the survey does not reach stores no zeros."""
        part, name = self._crew.read(self._name("fine", block)), f"{number}/{strip}"
        if name in part:
            return part[name]
        return np.broadcast_to(np.float32(0), part.notes[f"shape {number}"])[:, :, self._strips[strip]]

    def _along(self, strip: int, part: PartWriter) -> None:
        for number in self._group:
            pieces = [self._fine(number, block, strip) for block in range(len(self._blocks))]
            fields = self._low_pass.along(np.concatenate(pieces, axis=1), bool(self._catalogues.randoms(number)))
            for block, planes in enumerate(self._blocks):
                part[f"{number}/{block}"] = fields[:, planes.start : planes.stop]

    def _select(self, block: int, part: PartWriter) -> None:
        planes = self._blocks[block]
        for number in self._group:
            sample = self._catalogues.sample(number)
            pieces = [self._crew.read(self._name("strip", n))[f"{number}/{block}"] for n in range(len(self._strips))]
            first = planes.start * self._box.plane_size
            voxels = select(np.concatenate(pieces, axis=2), first, sample.floor, bool(sample.density))
            save_voxels(part, number, self._box, planes, sample.reconciled(self._box, voxels), np.float32, 0)
