"""Galaxies or randoms in the coordinates of the grid, kept in parts by block of planes."""

from collections.abc import Iterator, Sequence

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import plane_blocks
from ares_hpc.survey.work.parts import Part, PartWriter


class Placed:
    """Positions (n, 3) in voxels from the box's corner, with their weights, to be fetched by plane."""

    def __init__(self, box: Box, cells: np.ndarray, weight: np.ndarray | None) -> None:
        plane = cells[:, 0].astype(np.int16)
        # On 16-bit integers a stable sort is a radix sort, which takes linear time.
        self._order = np.argsort(plane, kind="stable")
        self._first = np.append(0, np.cumsum(np.bincount(plane, minlength=box.cells[0])))
        self._cells, self._weight = cells, weight

    def plane(self, plane: int) -> tuple[np.ndarray, np.ndarray]:
        return self.planes(range(plane, plane + 1))

    def planes(self, planes: range) -> tuple[np.ndarray, np.ndarray]:
        rows = self._order[self._first[planes.start] : self._first[planes.stop]]
        return self._cells[rows], np.ones(len(rows)) if self._weight is None else self._weight[rows]


class PointStore:
    """Plain counts need only the sums in each voxel. Supersampling, with `finer` above 1, needs the points.

    A part holds any number of batches, and no step has more than a batch in memory.
    """

    def __init__(self, box: Box, finer: int) -> None:
        self.box, self.finer, self.blocks = box, finer, plane_blocks(box, finer)

    def save(self, part: PartWriter, cells: np.ndarray, weight: np.ndarray | None, randoms: bool = False) -> None:
        """Add a batch. Randoms are many, so they are kept in single precision and not numbered."""
        batch, real = part.notes.get("batches", 0), np.float32 if randoms else np.float64
        part.notes["batches"] = batch + 1
        placed = Placed(self.box, cells, weight)
        for block, planes in enumerate(self.blocks):
            within, weights = placed.planes(planes)
            if not len(within):
                continue
            if self.finer > 1:
                last = np.nextafter(np.array([planes.stop, *self.box.cells[1:]], real), real(0))
                columns = {"cells": np.minimum(within.astype(real), last), "weight": weights.astype(real)}
            else:
                places, (sums, numbers) = self._by_voxel(within, weights, planes)
                columns = {"places": places.astype(np.uint32), "sums": sums.astype(real)}
                columns |= {} if randoms else {"numbers": numbers}
            for name, values in columns.items():
                part[f"{batch}/{block}/{name}"] = values

    def sums(self, parts: Sequence[Part], block: int, column: str = "sums") -> np.ndarray:
        """The weight, or the `numbers`, in every voxel of a block."""
        total = np.zeros(len(self.blocks[block]) * self.box.plane_size)
        for part, batch in _batches(parts):
            if f"{batch}/{block}/places" in part:
                total[part[f"{batch}/{block}/places"]] += part[f"{batch}/{block}/{column}"]
        return total

    def around(self, parts: Sequence[Part], block: int) -> Iterator[Placed]:
        """Batch by batch, the points of a block and of its two neighbours."""
        near = sorted({(block + step) % len(self.blocks) for step in (-1, 0, 1)})
        for part, batch in _batches(parts):
            if held := [f"{batch}/{each}" for each in near if f"{batch}/{each}/cells" in part]:
                columns = ([part[f"{each}/{name}"] for each in held] for name in ("cells", "weight"))
                yield Placed(self.box, *(np.concatenate(column, dtype=float) for column in columns))

    def _by_voxel(self, cells: np.ndarray, weight: np.ndarray, planes: range) -> tuple[np.ndarray, list[np.ndarray]]:
        x, y, z = cells.astype(np.intp).T
        home = ((x - planes.start) * self.box.cells[1] + y) * self.box.cells[2] + z
        if 8 * len(home) < len(planes) * self.box.plane_size:
            places, home = np.unique(home, return_inverse=True)
            return places, [np.bincount(home, weight), np.bincount(home)]
        places = np.flatnonzero(numbers := np.bincount(home))
        return places, [np.bincount(home, weight)[places], numbers[places]]


def _batches(parts: Sequence[Part]) -> Iterator[tuple[Part, int]]:
    return ((part, batch) for part in parts for batch in range(part.notes.get("batches", 0)))
