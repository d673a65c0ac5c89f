"""Supersampled gridding: assign on a finer grid, keep the modes of the box's own, and divide by the window.

That is an ideal low-pass filter, the product of a periodic sinc K along each axis, so the field carries neither a
window nor aliases. The response passes through the same filter. Shot noise becomes
`Cov(x, y) = λ ∫ K(x − u) K(y − u) R(u) du`: white where R is flat, but not at an edge. Its rows add up to λ K∗R, so on
scales above a voxel it acts as white noise of that variance, which is what the model takes. Its diagonal is λ K²∗R.
Voxels where the two disagree hold only ringing, or noise that has leaked from denser parts, and are left out.
"""

from collections.abc import Callable, Iterable
from itertools import product

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.points import Placed
from ares_hpc.survey.gridding.voxels import Voxels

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


class LowPass:
    """Filters a tracer's fine planes along y and z as they are made, and later strips of them along x.

    Its fields are the counts, the plain mean of R, K²∗R, K∗R, each K∗(R T), and last the randoms, if it has any.
    """

    def __init__(self, box: Box, finer: int) -> None:
        self.box, self.finer = box, finer
        counts = [low_pass(cells, finer, 3) for cells in box.cells]
        block = [np.repeat(np.eye(cells), finer, axis=1) / finer for cells in box.cells]
        squared = [low_pass(cells, finer, 0) ** 2 / finer for cells in box.cells]
        mean = [low_pass(cells, finer, 1) / finer for cells in box.cells]
        self._single = [[matrix.astype(np.float32) for matrix in each] for each in (counts, block, squared, mean)]

    def points(self, batches: Iterable[Placed], planes: range, poll: Callable[[], None]) -> np.ndarray:
        """The counts on the fine planes within these, filtered along y and z."""
        fine, inner = finer_box(self.box, self.finer), range(self.finer * planes.start, self.finer * planes.stop)
        counts = np.zeros((len(inner), fine.plane_size), np.float32)
        for batch in batches:
            for row, plane in zip(counts, inner, strict=True):
                poll()
                row += _clouds(batch, fine, self.finer, plane)
        return np.array([_across(row, self._single[0]) for row in counts])

    def response(self, places: np.ndarray, means: np.ndarray) -> list[np.ndarray]:
        """The fields that come from a projector's averages on one fine plane, filtered along y and z."""
        fine = np.zeros((len(means), self.finer**2 * self.box.plane_size), dtype=np.float32)
        fine[:, places] = means
        filters = self._filters(3 + len(means), randoms=False)[1:]
        return [_across(field, matrices) for field, matrices in zip([fine[0], fine[0], *fine], filters, strict=True)]

    def along(self, strip: np.ndarray, randoms: bool) -> np.ndarray:
        """Filter the fields (field, fine x, some y, z) along x."""
        pairs = zip(self._filters(len(strip), randoms), strip, strict=True)
        return np.array([np.tensordot(x, field, axes=1) for (x, _, _), field in pairs])

    def _filters(self, fields: int, randoms: bool) -> list[Filter]:
        return self._single[:3] + self._single[3:] * (fields - 3 - randoms) + self._single[:randoms]


def finer_box(box: Box, finer: int) -> Box:
    return Box((finer * box.cells[0], finer * box.cells[1], finer * box.cells[2]), box.length, box.corner)


def strips(box: Box, finer: int) -> list[slice]:
    """The ranges of y that are filtered along x together."""
    step = max(_STRIP_VALUES // (finer * box.cells[0] * box.cells[2]), 1)
    return [slice(start, start + step) for start in range(0, box.cells[1], step)]


def select(fields: np.ndarray, first_voxel: int, floor: float, randoms: bool) -> Voxels:
    """The observed voxels of filtered fields (field, x, y, z)."""
    fields = fields.reshape(len(fields), -1)
    counts, plain, noise, response = fields[:4]
    agree = (noise < MAX_MISMATCH * response) & (response < MAX_MISMATCH * noise)
    places = np.flatnonzero((plain > floor) & agree)
    templates = fields[4 : len(fields) - randoms, places] / response[places]
    counted = fields[-1, places] if randoms else None
    return Voxels(places + first_voxel, counts[places], response[places], templates, counted)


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
