"""Galaxies or randoms in the coordinates of the grid, sorted by block of planes."""

from collections.abc import Iterator, Sequence

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import Grid
from ares_hpc.survey.workers import Stored, Workers

Batch = dict[int, Stored[tuple[np.ndarray, ...]]]
"""For each block that holds points: their voxels, with the weight and the number in each.

Supersampling needs the points' own coordinates and weights instead. No step has more than a batch in memory.
"""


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


def sort_points(
    grid: Grid, workers: Workers, cells: np.ndarray, weight: np.ndarray | None, randoms: bool = False
) -> Batch:
    """Randoms are many, so they are kept in single precision and not numbered."""
    if not grid.blocks:
        return {}
    placed, real = Placed(grid.box, cells, weight), np.float32 if randoms else np.float64
    batch: Batch = {}
    for block, planes in enumerate(grid.blocks):
        within, weights = placed.planes(planes)
        if len(within) and grid.finer > 1:
            last = np.nextafter(np.array([planes.stop, *grid.box.cells[1:]], real), real(0))
            batch[block] = workers.store((np.minimum(within.astype(real), last), weights.astype(real)))
        elif len(within):
            places, sums, numbers = _by_voxel(grid.box, within, weights, planes)
            batch[block] = workers.store((places.astype(np.uint32), sums.astype(real), *[numbers] * (not randoms)))
    return batch


def voxel_sums(grid: Grid, batches: Sequence[Batch], block: int, numbers: bool = False) -> np.ndarray:
    """The weight of the points, or their `numbers`, in every voxel of a block."""
    total = np.zeros(len(grid.blocks[block]) * grid.box.plane_size)
    for batch in batches:
        if block in batch:
            places, *columns = batch[block]()
            total[places] += columns[numbers]
    return total


def around(grid: Grid, batches: Sequence[Batch], block: int) -> Iterator[Placed]:
    """Batch by batch, the points of a block and of its two neighbours."""
    near = sorted({(block + step) % len(grid.blocks) for step in (-1, 0, 1)})
    for batch in batches:
        if held := [batch[each]() for each in near if each in batch]:
            yield Placed(grid.box, *(np.concatenate(column, dtype=float) for column in zip(*held, strict=True)))


def _by_voxel(box: Box, cells: np.ndarray, weight: np.ndarray, planes: range) -> tuple[np.ndarray, ...]:
    x, y, z = cells.astype(np.intp).T
    home = ((x - planes.start) * box.cells[1] + y) * box.cells[2] + z
    if 8 * len(home) < len(planes) * box.plane_size:
        places, home = np.unique(home, return_inverse=True)
        return places, np.bincount(home, weight), np.bincount(home)
    places = np.flatnonzero(numbers := np.bincount(home))
    return places, np.bincount(home, weight)[places], numbers[places]
