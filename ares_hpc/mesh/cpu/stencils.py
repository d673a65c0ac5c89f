"""The loops of `backend.Stencils`. Each does one `part` of so many `parts`.

Run j of the observed cells is a vector's entries from `starts[j]` to `starts[j + 1]`, and lies at `places[j]`.
"""

from collections.abc import Callable

from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.tracing import Int, Ints, Lanes, Reals, Value, loop, share, vectors


def _seven(grid: Reals, links: Reals) -> Callable[[Lanes], Value]:
    """The seven-point sum of some cells along z."""
    steps, (*sides, own) = (grid.shape(1) * grid.shape(2), grid.shape(2), 1), (links[i] for i in range(4))

    def total(at: Lanes) -> Value:
        grid.prefetch(at.start + steps[0] + 2 * steps[1])
        pairs = [grid[at.moved(step)] + grid[at.moved(-1 * step)] for step in steps]
        return sum((pair * link for pair, link in zip(pairs, sides, strict=True)), grid[at] * own)

    return total


def _row(grid: Reals, i: Value, j: Value) -> Value:
    """The place of a row's first inner cell."""
    return (i * grid.shape(1) + j) * grid.shape(2) + 1


def _halved(at: Lanes) -> Lanes:
    """The coarse cells of some cells along z."""
    return Lanes(at.start >> 1, at.size // 2, None if at.mask is None else at.mask.picked(range(0, at.size, 2)))


@Kernel
def scatter(part: Int, parts: Int, vector: Reals, weight: Reals, starts: Ints, places: Ints, grid: Reals) -> None:
    for j in loop(*share(part, parts, places.shape())):
        cells = grid + (places[j] - starts[j])
        for at in vectors(starts[j], starts[j + 1]):
            cells[at] = weight[at] * vector[at]


@Kernel
def restrict(part: Int, parts: Int, grid: Reals, links: Reals, first: Int, coarse: Reals) -> None:
    """The parts share the coarse planes."""
    seven, planes, rows, depth = _seven(grid, links), *(grid.shape(axis) - 2 for axis in range(3))
    start, stop = (2 * end + 1 - (first & 1) for end in share(part, parts, planes // 2 + 1))
    for i in loop(start.where(start > 1, 1), stop.where(stop < planes + 1, planes + 1)):
        for j in loop(1, rows + 1, 2):
            row, above = _row(grid, i, j), coarse + _row(coarse, first + i + 1 >> 1, j + 1 >> 1)
            second = (row + depth + 2).where(j < rows, row)
            for at in vectors(0, depth):
                total = seven(at.moved(row)) + seven(at.moved(second)).where(j < rows, 0.0)
                above[_halved(at)] += total.paired()


@Kernel
def prolong(part: Int, parts: Int, coarse: Reals, first: Int, grid: Reals, out: Reals) -> None:
    depth = grid.shape(2) - 2
    for i in loop(*share(part, parts, grid.shape())):
        for j in loop(1, grid.shape(1) - 1):
            row, above = _row(grid, i, j), coarse + _row(coarse, first + i + 1 >> 1, j + 1 >> 1)
            for at in vectors(0, depth):
                out[at.moved(row)] = grid[at.moved(row)] + above[_halved(at)].doubled()


@Kernel
def sweep(part: Int, parts: Int, grid: Reals, links: Reals, inverse: Reals, right: Reals) -> None:
    seven, plane, (start, stop) = (
        _seven(grid, links),
        grid.shape(1) * grid.shape(2),
        share(part, parts, grid.shape() - 2),
    )
    for at in vectors((start + 1) * plane, (stop + 1) * plane):
        right[at] = (right[at] + seven(at)) * inverse[at]


@Kernel
def gather(
    part: Int, parts: Int, grid: Reals, links: Reals, starts: Ints, places: Ints, out: Reals, *given: Reals
) -> None:
    seven, (weight, direct, vector) = _seven(grid, links), given
    for j in loop(*share(part, parts, places.shape())):
        shift = places[j] - starts[j]
        for at in vectors(starts[j], starts[j + 1]):
            out[at] = direct[at] * vector[at] - seven(at.moved(shift)) * weight[at]
