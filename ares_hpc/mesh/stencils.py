"""The loops of the multigrid cycle, for `jit.compiled`. A grid has one layer of ghost cells on every side."""

import numpy as np

Array = np.ndarray

SIGNATURES = {
    "neighbours": "void({s}[:, :, ::1], {v}, {s}[:, :, ::1])",
    "restrict": "void({s}[:, :, ::1], {v}, i8, {s}[:, :, ::1])",
    "prolong": "void({s}[:, :, ::1], i8, {s}[:, :, ::1])",
}


def neighbours(grid: Array, links: Array, out: Array) -> None:
    """out = the seven-point sum of `grid`, with the weights `links` along x, y and z and for the cell itself."""
    along_x, along_y, along_z, own = links[0], links[1], links[2], links[3]
    for i in range(1, grid.shape[0] - 1):
        for j in range(1, grid.shape[1] - 1):
            before, here, after, row = grid[i, j], grid[i, j, 1:], grid[i, j, 2:], out[i, j, 1:]
            west, east, south, north = grid[i - 1, j, 1:], grid[i + 1, j, 1:], grid[i, j - 1, 1:], grid[i, j + 1, 1:]
            for k in range(after.size):
                across = along_x * (west[k] + east[k]) + along_y * (south[k] + north[k])
                row[k] = across + along_z * (before[k] + after[k]) + own * here[k]


def restrict(grid: Array, links: Array, first: int, coarse: Array) -> None:
    """Add `neighbours` of the grid to the coarse cells, of 2³ each. `first` numbers the grid's first inner plane."""
    along_x, along_y, along_z, own = links[0], links[1], links[2], links[3]
    row = np.zeros(grid.shape[2], grid.dtype)
    for i in range(1, grid.shape[0] - 1):
        for j in range(1, grid.shape[1] - 1):
            before, here, after = grid[i, j], grid[i, j, 1:], grid[i, j, 2:]
            west, east, south, north = grid[i - 1, j, 1:], grid[i + 1, j, 1:], grid[i, j - 1, 1:], grid[i, j + 1, 1:]
            for k in range(after.size):
                across = along_x * (west[k] + east[k]) + along_y * (south[k] + north[k])
                row[k] = across + along_z * (before[k] + after[k]) + own * here[k]
            sums = coarse[(first + i + 1) // 2, (j + 1) // 2, 1:]
            for k in range(sums.size - 1):
                sums[k] += row[2 * k] + row[2 * k + 1]


def prolong(coarse: Array, first: int, grid: Array) -> None:
    """Add to each cell its coarse cell's value, in the ghost planes along x too. `first` is as for `restrict`."""
    depth = grid.shape[2] - 2
    for i in range(grid.shape[0]):
        for j in range(1, grid.shape[1] - 1):
            values, row = coarse[(first + i + 1) // 2, (j + 1) // 2, 1:], grid[i, j, 1:]
            for k in range(depth // 2):
                row[2 * k] += values[k]
                row[2 * k + 1] += values[k]
            if depth % 2:
                row[depth - 1] += values[depth // 2]
