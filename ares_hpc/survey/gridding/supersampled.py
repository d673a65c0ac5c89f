"""Supersampled gridding: assign on a finer grid, keep the modes of the box's own, and divide by the window.

That is an ideal low-pass filter, the product of a periodic sinc K along each axis, so the field carries neither a
window nor aliases. The response passes through the same filter. Shot noise becomes
`Cov(x, y) = λ ∫ K(x − u) K(y − u) R(u) du`: white where R is flat, but not at an edge. Its rows add up to λ K∗R, so on
scales above a voxel it acts as white noise of that variance, which is what the model takes. Its diagonal is λ K²∗R.
Voxels where the two disagree hold only ringing, or noise that has leaked from denser parts, and are left out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.points import Batch, Placed, around
from ares_hpc.survey.gridding.voxels import Grid, PlaneMeans, Voxels
from ares_hpc.survey.workers import Stored, Workers

MAX_MISMATCH = 1.5
"""The largest ratio, either way, between the noise of an observed voxel and the model's."""

_STRIP_VALUES = 2**21
Filter = list[np.ndarray]
"""For each axis, the matrix from fine cells to voxels."""


def low_pass(cells: int, finer: int, order: int) -> np.ndarray:
    """K between voxels and fine cells, over the window of an assignment of this order: 1 is a box, 3 a cloud."""
    modes = np.arange(cells // 2 + 1)
    # A grid holds only the cosine of the Nyquist wave, and so half its power.
    weight = np.where(modes == 0, 1, np.where(2 * modes == cells, np.sqrt(2), 2))
    weight = weight / np.sinc(modes / (finer * cells)) ** order / cells
    offsets = 0.5 - (np.arange(finer * cells) + 0.5) / finer
    first_row = np.sum(weight * np.cos(2 * np.pi / cells * modes * offsets[:, None]), axis=1)
    return np.array([np.roll(first_row, finer * voxel) for voxel in range(cells)])


def filter_points(grid: Grid, workers: Workers, batches: Sequence[Batch]) -> Callable[[int], np.ndarray]:
    """A function that gives the filtered counts in every voxel of a block."""
    matrices, fine = [low_pass(cells, grid.finer, 3).astype(np.float32) for cells in grid.box.cells], grid.fine

    def across(block: int) -> np.ndarray:
        planes = _fine_planes(grid, block)
        counts = np.zeros((len(planes), fine.plane_size), np.float32)
        for placed in around(grid, batches, block):
            for row, plane in zip(counts, planes, strict=True):
                workers.poll()
                row += _clouds(placed, fine, grid.finer, plane)
        return np.array([[_across(row, matrices) for row in counts]])

    filtered = _along(grid, workers, across, [matrices])
    return lambda block: filtered(block)[0]


def filter_responses(
    grid: Grid, workers: Workers, means: PlaneMeans, templates: Sequence[int], floors: Sequence[float]
) -> Callable[[int], list[Voxels]]:
    """A function that gives the observed voxels of a block, for tracers with these numbers of templates.

    A tracer's fields are the plain mean of R, K²∗R, K∗R, and each K∗(R T).
    """
    cells, finer = grid.box.cells, grid.finer
    plain = [(np.repeat(np.eye(n), finer, axis=1) / finer).astype(np.float32) for n in cells]
    squared = [(low_pass(n, finer, 0) ** 2 / finer).astype(np.float32) for n in cells]
    mean = [(low_pass(n, finer, 1) / finer).astype(np.float32) for n in cells]
    filters = [each for count in templates for each in (plain, squared, *[mean] * (1 + count))]

    def across(plane: int) -> list[np.ndarray]:
        workers.poll()
        fields = []
        for places, rows in means(plane):
            fine = np.zeros((len(rows), grid.fine.plane_size), np.float32)
            fine[:, places] = rows
            fields += [fine[0], fine[0], *fine]
        return [_across(field, matrices) for field, matrices in zip(fields, filters, strict=True)]

    filtered = _along(grid, workers, lambda n: np.stack([across(x) for x in _fine_planes(grid, n)], axis=1), filters)

    def observed(block: int) -> list[Voxels]:
        by_tracer = np.split(filtered(block), np.cumsum(np.add(templates, 3))[:-1])
        return [_select(*each, grid.first_voxel(block)) for each in zip(by_tracer, floors, strict=True)]

    return observed


def _along(
    grid: Grid, workers: Workers, across: Callable[[int], np.ndarray], filters: Sequence[Filter]
) -> Callable[[int], np.ndarray]:
    """Filter along x, in strips of y, what `across` gives for each block as (field, fine x, y, z).

    Returns a function that gives a block of the result as (field, voxel).
    """
    step = max(_STRIP_VALUES // (grid.fine.cells[0] * grid.box.cells[2]), 1)
    strips = range(step, grid.box.cells[1], step)

    def store(part: np.ndarray) -> Stored[np.ndarray]:
        return workers.store(part) if part.any() else partial(np.zeros, part.shape, part.dtype)

    def along(strip: int) -> list[Stored[np.ndarray]]:
        fields = np.concatenate([parts[strip]() for parts in by_block], axis=1)
        fields = np.array([np.tensordot(x, field, axes=1) for (x, _, _), field in zip(filters, fields, strict=True)])
        return [store(fields[:, planes.start : planes.stop]) for planes in grid.blocks]

    by_block = workers.map(lambda n: [store(x) for x in np.split(across(n), strips, axis=2)], range(len(grid.blocks)))
    by_strip = workers.map(along, range(len(strips) + 1))
    by_block.clear()
    return lambda block: np.concatenate([parts[block]() for parts in by_strip], axis=2).reshape(len(filters), -1)


def _fine_planes(grid: Grid, block: int) -> range:
    return range(grid.finer * grid.blocks[block].start, grid.finer * grid.blocks[block].stop)


def _select(fields: np.ndarray, floor: float, first_voxel: int) -> Voxels:
    plain, noise, response = fields[:3]
    agree = (noise < MAX_MISMATCH * response) & (response < MAX_MISMATCH * noise)
    places = np.flatnonzero((plain > floor) & agree)
    return Voxels(places + first_voxel, response[places], fields[3:, places] / response[places])


def _clouds(galaxies: Placed, fine: Box, finer: int, plane: int) -> np.ndarray:
    """One fine plane of triangular-shaped clouds. Their aliases are far weaker than those of plain counts."""
    nx, ny, nz = fine.cells
    counts = np.zeros(fine.plane_size)
    for source in sorted({(plane + step) % nx // finer for step in (-1, 0, 1)}):
        cells, weight = galaxies.plane(source)
        along = _cloud((finer * cells[:, 0] - plane - 0.5 + nx / 2) % nx - nx / 2)
        near = along > 0
        y, z, weight = finer * cells[near, 1], finer * cells[near, 2], (weight * along)[near]
        rows, columns = ([(at % n, _cloud(u - at - 0.5)) for at in _around(u)] for u, n in ((y, ny), (z, nz)))
        pairs = list(product(rows, columns))
        places = np.concatenate([row * nz + column for (row, _), (column, _) in pairs])
        shares = np.concatenate([weight * one * other for (_, one), (_, other) in pairs])
        counts += np.bincount(places, shares, fine.plane_size)
    return counts.astype(np.float32)


def _around(position: np.ndarray) -> np.ndarray:
    return position.astype(np.intp) + np.array([[-1], [0], [1]])


def _cloud(offset: np.ndarray) -> np.ndarray:
    distance = np.abs(offset)
    return np.where(distance < 0.5, 0.75 - distance**2, 0.5 * np.maximum(1.5 - distance, 0) ** 2)


def _across(field: np.ndarray, matrices: Filter) -> np.ndarray:
    _, y, z = matrices
    return y @ (field.reshape(y.shape[1], z.shape[1]) @ z.T) if field.any() else np.zeros((len(y), len(z)), np.float32)
