"""The loops of `backend.Stencils`, for `jit.compiled`."""

import numpy as np

from ares_hpc.mesh.cpu.simd import doubled, evens, inlined, lanes, load_first, store_first, stride, swapped

Array = np.ndarray

_GRID = "{s}[:, :, ::1]"
SIGNATURES = {
    "scatter": f"void({{v}}, {{v}}, i8[::1], i8[::1], {_GRID})",
    "restrict": f"void({_GRID}, {{v}}, i8, {_GRID})",
    "prolong": f"void({_GRID}, i8, {_GRID}, {_GRID})",
    "sweep": f"void({_GRID}, {{v}}, {_GRID}, {_GRID})",
    "gather": f"void({_GRID}, {{v}}, {{v}}, {{v}}, {{v}}, i8[::1], i8[::1], {{v}})",
}
OPTIONS = {"_nrt": False}


@inlined
def _seven(grid: Array, links: Array, at: int, count: int) -> Array:
    """The seven-point sum of up to `count` cells along z."""
    x, y = stride(grid, 0), stride(grid, 1)
    total = load_first(grid, at, count) * links[3]
    total = total + (load_first(grid, at - x, count) + load_first(grid, at + x, count)) * links[0]
    total = total + (load_first(grid, at - y, count) + load_first(grid, at + y, count)) * links[1]
    return total + (load_first(grid, at - 1, count) + load_first(grid, at + 1, count)) * links[2]


@inlined
def _row(grid: Array, i: int, j: int) -> int:
    """The place of a row's first inner cell."""
    return i * stride(grid, 0) + j * stride(grid, 1) + 1


def scatter(vector: Array, weight: Array, starts: Array, places: Array, grid: Array) -> None:
    """Run j is vector[starts[j]:starts[j + 1]], and lies at places[j] in the grid."""
    for j in range(places.size):
        for i in range(starts[j], starts[j + 1], lanes(grid)):
            left = starts[j + 1] - i
            store_first(
                grid, places[j] + i - starts[j], left, load_first(weight, i, left) * load_first(vector, i, left)
            )


def restrict(grid: Array, links: Array, first: int, coarse: Array) -> None:
    rows, depth, width = grid.shape[1] - 2, grid.shape[2] - 2, lanes(grid)
    for i in range(1, grid.shape[0] - 1):
        for j in range(1, rows + 1, 2):
            for k in range(0, depth, width):
                total = _seven(grid, links, _row(grid, i, j) + k, depth - k)
                if j < rows:
                    total = total + _seven(grid, links, _row(grid, i, j + 1) + k, depth - k)
                at, count = _row(coarse, (first + i + 1) // 2, (j + 1) // 2) + k // 2, (min(width, depth - k) + 1) // 2
                store_first(coarse, at, count, load_first(coarse, at, count) + evens(total + swapped(total)))


def prolong(coarse: Array, first: int, grid: Array, out: Array) -> None:
    depth = grid.shape[2] - 2
    for i in range(grid.shape[0]):
        for j in range(1, grid.shape[1] - 1):
            at, above = _row(grid, i, j), _row(coarse, (first + i + 1) // 2, (j + 1) // 2)
            for k in range(0, depth, lanes(grid)):
                values = doubled(load_first(coarse, above + k // 2, (depth - k + 1) // 2))
                store_first(out, at + k, depth - k, load_first(grid, at + k, depth - k) + values)


def sweep(grid: Array, links: Array, inverse: Array, right: Array) -> None:
    end = grid.size - stride(grid, 0)
    for at in range(stride(grid, 0), end, lanes(grid)):
        total = load_first(right, at, end - at) + _seven(grid, links, at, end - at)
        store_first(right, at, end - at, total * load_first(inverse, at, end - at))


def gather(
    grid: Array, links: Array, weight: Array, direct: Array, vector: Array, starts: Array, places: Array, out: Array
) -> None:
    for j in range(places.size):
        for i in range(starts[j], starts[j + 1], lanes(grid)):
            left = starts[j + 1] - i
            total = _seven(grid, links, places[j] + i - starts[j], left) * load_first(weight, i, left)
            store_first(out, i, left, load_first(direct, i, left) * load_first(vector, i, left) - total)
