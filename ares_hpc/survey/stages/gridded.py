"""The tracers' observed voxels in their parts, and passes over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.inputs import nothing_observed
from ares_hpc.survey.gridding.voxels import Voxels, centres, lengths
from ares_hpc.survey.stages.catalogues import Catalogues
from ares_hpc.survey.work.parts import Part, PartWriter

_VOXELS_PER_TASK = 2**18


@dataclass(frozen=True)
class GriddedTracer:
    """`first` says where each plane's voxels start. `lowest` and `highest` are the extremes of each template.

    `near` and `far` are the distances of its nearest and farthest voxel. `lost` counts a catalogue's galaxies in
    voxels that are not observed, or a ready grid's such voxels with counts.
    """

    settings: CatalogSettings
    group: list[int]
    dtype: np.dtype
    first: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    near: float
    far: float
    lost: int

    def __len__(self) -> int:
        return int(self.first[-1])

    @property
    def planes(self) -> range:
        """From the first plane with an observed voxel to the last."""
        used = np.flatnonzero(np.diff(self.first))
        return range(used[0], used[-1] + 1)


def voxels_part(group: Sequence[int], block: int) -> str:
    return f"voxels-{group[0]}-{block}"


def save_voxels(
    part: PartWriter, number: int, box: Box, planes: range, voxels: Voxels, dtype: DTypeLike, lost: int
) -> None:
    """Store a tracer's voxels on a block of planes, with the notes that `Gridded` goes by."""
    columns = {name: values.astype(dtype) for name, values in vars(voxels).items() if values is not None}
    part.put(str(number), columns | {"index": voxels.index})
    r = lengths(centres(box, voxels.index))
    part.notes[f"about {number}"] = {
        "dtype": np.dtype(dtype).str,
        "sizes": np.bincount(voxels.index // box.plane_size - planes.start, minlength=len(planes)).tolist(),
        "lowest": voxels.templates.min(axis=1, initial=np.inf).tolist(),
        "highest": voxels.templates.max(axis=1, initial=-np.inf).tolist(),
        "near": r.min(initial=np.inf),
        "far": r.max(initial=0),
        "lost": lost,
    }


class Gridded:
    """Making one is collective. Each of `runs` is the blocks of one task in a pass over all voxels."""

    def __init__(self, catalogues: Catalogues, groups: Sequence[list[int]]) -> None:
        self.catalogues, self.crew, self.box = catalogues, catalogues.crew, catalogues.inputs.box
        self.blocks = catalogues.points.blocks
        members = sorted((number, group) for group in groups for number in group)
        self.tracers = self.crew.on_root(lambda: [self._describe(*member) for member in members])
        before = sum(tracer.first[[planes.start for planes in self.blocks]] for tracer in self.tracers)
        task = np.asarray(before) // _VOXELS_PER_TASK
        self.runs = [np.flatnonzero(task == each).tolist() for each in np.unique(task)]

    def part(self, number: int, block: int) -> Part:
        return self.crew.read(voxels_part(self.tracers[number].group, block))

    def pieces(self, number: int, blocks: Sequence[int]) -> Iterator[tuple[int, Voxels]]:
        """A tracer's voxels in each of these blocks that has any, in double precision."""
        first = self.tracers[number].first
        for block in blocks:
            if first[self.blocks[block].stop] > first[self.blocks[block].start]:
                columns = self.part(number, block).get(str(number))
                index = columns.pop("index")
                yield block, Voxels(index, **{name: values.astype(float) for name, values in columns.items()})

    def add_up(self, name: str, terms: Callable[[int, Voxels], np.ndarray]) -> list[np.ndarray]:
        """For each tracer, by its number, the sum of `terms` over its pieces. Collective."""
        self.crew.make({f"{name}-{run}": partial(self._add, terms, blocks) for run, blocks in enumerate(self.runs)})
        return self.crew.on_root(lambda: [self.total(name, str(number)) for number in range(len(self.tracers))])

    def total(self, name: str, array: str) -> np.ndarray:
        """The sum of an array over those parts of a pass that have it."""
        parts = [self.crew.read(f"{name}-{run}") for run in range(len(self.runs))]
        return np.sum([part[array] for part in parts if array in part], axis=0)

    def _add(self, terms: Callable[[int, Voxels], np.ndarray], blocks: list[int], part: PartWriter) -> None:
        for number in range(len(self.tracers)):
            if sums := [terms(number, piece) for _, piece in self.pieces(number, blocks)]:
                part[str(number)] = np.sum(sums, axis=0)

    def _describe(self, number: int, group: list[int]) -> GriddedTracer:
        settings = self.catalogues.inputs.config.catalogs[number]
        notes = [self.crew.read(voxels_part(group, n)).notes[f"about {number}"] for n in range(len(self.blocks))]
        each = {key: [note[key] for note in notes] for key in notes[0]}
        first = np.append(0, np.cumsum(np.concatenate(each["sizes"])))
        if not first[-1]:
            raise nothing_observed(settings)
        lowest, highest = np.min(each["lowest"], axis=0), np.max(each["highest"], axis=0)
        near, far, lost = min(each["near"]), max(each["far"]), sum(each["lost"])
        return GriddedTracer(settings, group, np.dtype(each["dtype"][0]), first, lowest, highest, near, far, lost)
