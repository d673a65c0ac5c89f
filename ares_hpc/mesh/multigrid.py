"""A multigrid cycle that roughly inverts 1 + a L⁻¹ a on the observed voxels, where L = mass − ∇·(stiffness ∇).

That inverse is 1 − a (L + a²)⁻¹ a, and L + a² is a seven-point stencil. One V-cycle stands in for its inverse: a damped
Jacobi sweep, a correction from cells of 2³ voxels, and the sweep again. No coarse stencil is softer than the fine one
on those cells, so the cycle never overshoots, and the result is symmetric and positive.

The grid spans the survey and a margin, beyond which the field is zero. The finest level is cut into the survey's slabs.
Every rank holds all coarser levels.
"""

import time

import numpy as np

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.slabs import split

MARGIN = 2
# A sweep divides by the stencil's diagonal, with the Laplacian's part raised by this share, which damps it.
DAMPING = 1 / 6
# The cycle does not pay on a smaller box, nor on more slabs, where every rank's work on the coarse levels would rule.
FEWEST_VOXELS, MOST_SLABS = 32**3, 8


def suits(mesh: Mesh) -> bool:
    return mesh.box.size >= FEWEST_VOXELS and mesh.team.size <= MOST_SLABS


class Levels:
    """The grids for a set of observed voxels, with their work space. Level 0 holds this rank's planes only."""

    def __init__(self, observed: Observed) -> None:
        self.mesh, team, (_, ny, nz) = observed.mesh, observed.mesh.team, observed.mesh.box.cells
        parts = split(observed.planes, team.size)
        self._busy = sum(len(part) > 0 for part in parts)
        rows, depths = observed.voxels // nz % ny, observed.voxels % nz
        extents = np.array(team.gather([(v.min(initial=max(ny, nz)), -v.max(initial=0)) for v in (rows, depths)]))
        low, high = extents.min(axis=0).T * [[1], [-1]]
        # Even sides let every cell of level 0 lie whole in a coarse one.
        shape = np.array([len(observed.planes), *(high - low + 1)]) + 2 * MARGIN
        shape += shape % 2
        mine = parts[team.rank]
        self.first = mine.start - observed.planes.start + MARGIN if team.rank and mine else 0
        stop = shape[0] if team.rank == self._busy - 1 else mine.stop - observed.planes.start + MARGIN
        own = (stop - self.first if mine else 0, *shape[1:])
        self.grid, self.spare = (self.mesh.xp.zeros([int(n) + 2 for n in own], self.mesh.real) for _ in range(2))

        planes = observed.voxels // (ny * nz) - observed.planes.start + MARGIN - self.first
        inner = planes + 1, rows - low[0] + MARGIN + 1, depths - low[1] + MARGIN + 1
        places = np.ravel_multi_index(inner, self.grid.shape)
        self.stencils = self.mesh.backend.stencils(places, self.mesh.real)
        self.shapes = []
        while shape.max() > 1:
            shape = (shape + 1) // 2
            self.shapes.append(tuple(shape + 2))

    def scatter(self, vector: np.ndarray, weight: np.ndarray) -> None:
        """Put weight × vector on level 0, and the neighbouring ranks' planes into its ghost cells."""
        self.stencils.scatter(vector, weight, self.grid)
        team = self.mesh.team
        if self._busy > 1 and team.rank < self._busy:
            from mpi4py.MPI import PROC_NULL

            began = time.perf_counter()
            below, above = (rank if 0 <= rank < self._busy else PROC_NULL for rank in (team.rank - 1, team.rank + 1))
            team.comm.Sendrecv(self.grid[1], below, recvbuf=self.grid[-1], source=above)
            team.comm.Sendrecv(self.grid[-2], above, recvbuf=self.grid[0], source=below)
            team.seconds["transpose"] += time.perf_counter() - began

    def restricted(self, grid: np.ndarray, links: np.ndarray, level: int) -> np.ndarray:
        """The seven-point sum of a level's grid, added up on the next level."""
        coarse, team = self.mesh.xp.zeros(self.shapes[level], self.mesh.real), self.mesh.team
        self.stencils.restrict(grid, links, 0 if level else self.first, coarse)
        if level == 0 and team.size > 1:
            # At most two ranks add to a cell, so the sum does not depend on MPI's order.
            began, total = time.perf_counter(), np.empty_like(coarse)
            team.comm.Allreduce(coarse, total)
            team.seconds["reductions"] += time.perf_counter() - began
            return total
        return coarse


class Multigrid:
    """The cycle for one `a`, one `mass`, and one `stiffness` for each axis, in units of the voxels."""

    def __init__(self, levels: Levels, a: np.ndarray, mass: float, stiffness: np.ndarray) -> None:
        self._levels, real = levels, levels.mesh.real
        links, own = np.append(stiffness, 2 * DAMPING * stiffness.sum()), np.array([0, 0, 0, 1], real)
        prior = 2 * (1 + DAMPING) * stiffness.sum()
        self._links = [(4**level * links).astype(real) for level in range(len(levels.shapes) + 1)]
        diagonal = a**2 + real.type(mass + prior)
        self._weight, self._direct = a / diagonal, real.type(mass + prior) / diagonal
        levels.scatter(a, a)
        weight, self._inverses = levels.grid, []
        for level in range(len(levels.shapes)):
            weight = levels.restricted(weight, own, level)
            inner = (slice(1, -1),) * 3
            self._inverses.append(levels.mesh.xp.zeros_like(weight))
            self._inverses[-1][inner] = 1 / (weight[inner] + 8 ** (level + 1) * mass + 4 ** (level + 1) * prior)

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        levels = self._levels
        levels.scatter(vector, self._weight)
        correction = self._solve(levels.restricted(levels.grid, self._links[0], 0), 1)
        levels.stencils.prolong(correction, levels.first, levels.grid, levels.spare)
        levels.stencils.gather(levels.spare, self._links[0], self._weight, self._direct, vector, out)
        return out

    def _solve(self, right: np.ndarray, level: int) -> np.ndarray:
        """The cycle from a coarse level down, in place. A sweep is x ← (right + seven-point sum of x) / diagonal."""
        levels, links, inverse = self._levels, self._links[level], self._inverses[level - 1]
        first = right * inverse
        if level < len(levels.shapes):
            levels.stencils.prolong(self._solve(levels.restricted(first, links, level), level + 1), 0, first, first)
            first[-1] = 0
        levels.stencils.sweep(first, links, inverse, right)
        return right
