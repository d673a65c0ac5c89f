"""The passes of the multigrid cycle, as sums of shifted grids."""

from types import ModuleType

from ares_hpc.mesh.backend import Array

_INNER = (slice(1, -1),) * 3


def _seven_point_sum(grid: Array, links: Array) -> Array:
    """On the inner cells."""
    along_x, along_y, along_z, own = links.tolist()
    total = own * grid[_INNER]
    total += along_x * (grid[:-2, 1:-1, 1:-1] + grid[2:, 1:-1, 1:-1])
    total += along_y * (grid[1:-1, :-2, 1:-1] + grid[1:-1, 2:, 1:-1])
    total += along_z * (grid[1:-1, 1:-1, :-2] + grid[1:-1, 1:-1, 2:])
    return total


class PlainStencils:
    def __init__(self, xp: ModuleType, places: Array) -> None:
        self._xp, self._places = xp, xp.asarray(places)

    def scatter(self, vector: Array, weight: Array, grid: Array) -> None:
        grid.ravel()[self._places] = weight * vector

    def restrict(self, grid: Array, links: Array, first: int, coarse: Array) -> None:
        (planes, rows, depth), (start, skip) = (n - 2 for n in grid.shape), divmod(first, 2)
        nx, ny, nz = ((n + 1) // 2 for n in (skip + planes, rows, depth))
        cells = self._xp.zeros((2 * nx, 2 * ny, 2 * nz), grid.dtype)
        cells[skip : skip + planes, :rows, :depth] = _seven_point_sum(grid, links)
        cells = cells[::2] + cells[1::2]
        cells = cells[:, ::2] + cells[:, 1::2]
        coarse[_INNER][start : start + nx] += cells[:, :, ::2] + cells[:, :, 1::2]

    def prolong(self, coarse: Array, first: int, grid: Array, out: Array) -> None:
        planes, rows, depth = grid[:, 1:-1, 1:-1].shape
        values = coarse[:, 1:-1, 1:-1].repeat(2, 0)[first + 1 : first + 1 + planes].repeat(2, 1).repeat(2, 2)
        out[:, 1:-1, 1:-1] = grid[:, 1:-1, 1:-1] + values[:, :rows, :depth]

    def sweep(self, grid: Array, links: Array, inverse: Array, right: Array) -> None:
        right[_INNER] += _seven_point_sum(grid, links)
        right *= inverse

    def gather(self, grid: Array, links: Array, weight: Array, direct: Array, vector: Array, out: Array) -> None:
        sums = self._xp.zeros_like(grid)
        sums[_INNER] = _seven_point_sum(grid, links)
        out[:] = direct * vector - weight * sums.ravel()[self._places]
