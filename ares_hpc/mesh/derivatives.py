"""One axis's part of the derivatives (x·∇)^m of some fields, where ∇ does not act on the position x.

By the binomial theorem, the pass along x turns the slot of order m into those of each order m + p, with the factor
C(m + p, p) (i k_x x)^p. The passes along y and z do the same, so all the terms of a derivative share their transforms.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh import sightline_kernels
from ares_hpc.mesh.fourier import Fourier
from ares_hpc.mesh.jit import compiled
from ares_hpc.mesh.mesh import Mesh

# A field's number, and an order m.
Slot = tuple[int, int]


class _Terms(NamedTuple):
    """The `terms` of the kernels, and each one's weights on the modes and on the points."""

    table: np.ndarray
    on_modes: np.ndarray
    on_points: np.ndarray


def wavenumbers(mesh: Mesh, axis: int) -> np.ndarray:
    """The rows k and k² of an axis. The first is zero at Nyquist, where a wave has no sign."""
    k, cells = mesh.box.wavenumbers(axis), mesh.box.cells[axis]
    return np.array([k * (2 * np.arange(len(k)) != cells), k**2])


class Pass(Fourier):
    """A unitary pass for one thread, between the slots of `modes` and of `points`. `count` is its transforms.

    Arrays are real views with the axes (slot, sheet, ·, ·). Along x and y, the points given start at `first`.
    """

    def __init__(self, mesh: Mesh, axis: int, modes: Sequence[Slot], points: Sequence[Slot]) -> None:
        super().__init__(mesh.box.cells[axis], mesh.real, tiles=3 + max(len(modes), len(points)))
        self._sums, self._slots = compiled(mesh.real, sightline_kernels), (len(modes), len(points))
        found = [
            (inner, outer, high - low, math.comb(high, low))
            for inner, (field, low) in enumerate(modes)
            for outer, (other, high) in enumerate(points)
            if field == other and low <= high
        ]
        inner, outer, power, ways = np.array(found).T
        (k, squared), odd = wavenumbers(mesh, axis), power[:, None] % 2
        on_modes = k**odd * (-squared) ** (power[:, None] // 2)
        on_points = ways[:, None] * mesh.box.centres(axis) ** power[:, None] / math.sqrt(self._n)
        self._to_points = self._terms(inner, outer, odd, on_modes, on_points)
        self._to_modes = self._terms(outer, inner, odd, (-1) ** odd * on_modes, on_points)
        self.count = len(found)

    def to_points(self, modes: np.ndarray, points: np.ndarray, first: int) -> None:
        (table, before, after), kept = self._to_points, self._span(modes, points, first)
        self._sums.columns(0, modes, before, points, after[:, kept], table, self._backward[kept], *self._plan)

    def to_modes(self, points: np.ndarray, modes: np.ndarray, first: int) -> None:
        """The transpose of `to_points`."""
        (table, after, before), given = self._to_modes, self._span(modes, points, first)
        self._sums.columns(first, points, before[:, given], modes, after, table, self._forward, *self._plan)

    def to_rows(self, modes: np.ndarray, rows: np.ndarray) -> None:
        """`to_points` along z, where the points are real."""
        self._check_halves(modes, rows)
        table, before, after = self._to_points
        self._sums.to_real(modes, before, rows, after, table, self._rows, *self._plan)

    def from_rows(self, rows: np.ndarray, modes: np.ndarray) -> None:
        """The transpose of `to_rows`. Neighbouring rows share their rounding, so must be of like size."""
        self._check_halves(modes, rows)
        table, after, before = self._to_modes
        self._sums.from_real(rows, before, modes, after, table, self._rows, *self._plan)

    def _terms(self, sources: np.ndarray, targets: np.ndarray, odd: np.ndarray, *weights: np.ndarray) -> _Terms:
        """In the order of their sources, each of which is then read once."""
        order = np.argsort(sources, kind="stable")
        adds = [target in targets[order[:number]] for number, target in enumerate(targets[order])]
        table = np.column_stack([sources[order], targets[order], odd[order], adds])
        return _Terms(np.ascontiguousarray(table), *(each[order].astype(self._real) for each in weights))

    def _span(self, modes: np.ndarray, points: np.ndarray, first: int) -> slice:
        """The kernels check no bounds."""
        slots, sheets, count, depth = points.shape
        assert (len(modes), slots) == self._slots and modes.shape[1:] == (sheets, self._n, depth)
        assert 0 <= first <= self._n - count
        return slice(first, first + count)

    def _check_halves(self, modes: np.ndarray, rows: np.ndarray) -> None:
        assert (len(modes), len(rows)) == self._slots and rows.shape[3] == self._n
        assert modes.shape[1:] == (*rows.shape[1:3], self._n // 2 * 2 + 2)
