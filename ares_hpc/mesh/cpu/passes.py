"""The loops of `PrunedTransform` around the passes along each axis.

A *line* holds every slot's k_z, each padded to whole vectors. Along x and y, a vector spans some k_z. Along z it spans
a *group* of rows, so that two real rows are transformed as one complex one. A thread's `room` holds in turn:

    the tiles of `fourier`;
    a tile along z for each field on the voxels, or a tile along x for each channel;
    for each slot, its group's spectrum at k_z ≥ 0, and then at −k_z;
    a *sheet* of one plane's lines.

`sizes` has where those four start, and then the box's length along z and the sizes of a tile, a slot and a line.
`groups` has each group's first row, the range of z that it needs, and its first chunk. A plane's groups start at its
entry of `firsts`. A *chunk* is a vector's place in a group, the entry that its first lane would hold, and the lanes
that hold one, as bits.

If whole vectors hold all k_z below Nyquist, that one takes a vector of its own. Along x it is then `packed`: a vector
spans several k_y, and lies in the first one's line. `nyquists` has each k_y's place in it.
"""

from itertools import accumulate
from operator import mul

from llvmlite import ir

from ares_hpc.mesh.cpu.fourier import TIMES_I, point, run
from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.tracing import (
    Int,
    Ints,
    Lanes,
    Modes,
    Real,
    Reals,
    Value,
    Variable,
    first_lanes,
    loop,
    now,
    vectors,
    when,
)


def _transposed(rows: list[Value]) -> list[Value]:
    """A square of reals or, with half as many rows, of complex numbers."""
    lanes = rows[0].lanes
    unit = lanes // len(rows)
    for gap in (1 << level for level in range(len(rows).bit_length() - 1)):
        span, given = gap * unit, list(rows)
        for i in (i for i in range(len(rows)) if not i & gap):
            rows[i] = given[i].picked((j + lanes - span if j & span else j for j in range(lanes)), given[i + gap])
            rows[i + gap] = given[i].picked((j + lanes if j & span else j + span for j in range(lanes)), given[i + gap])
    return rows


def _clear(array: Modes, start: Value | int, stop: Value) -> None:
    for at in loop(start, stop, now.lanes // 2):
        array[Lanes(at, now.lanes // 2)] = 0.0


def _rooms(room: Modes, sizes: Ints) -> list[Modes]:
    return [room + sizes[i] for i in range(4)]


@Kernel
def along_z_and_y(
    start: Int,
    stop: Int,
    planes: Modes,
    room: Modes,
    sizes: Ints,
    z: Ints,
    y: Ints,
    firsts: Ints,
    groups: Ints,
    chunks: Ints,
    nyquists: Ints,
    signs: Reals,
    scale: Real,
    weights: Reals,
    *values: Reals,
    orders: tuple[int, ...],
    packed: bool,
    backward: bool,
) -> None:
    """From the voxels of some planes to their lines, or back. The fields on the voxels have these `orders`.

    The last of the `values` meets a row of `weights` in each field. A density before it has the first field to itself.
    `signs` has (−1)^order for each slot. A field of odd order lies in the other row of each pair.
    """
    lanes, half, (work, fields, spectra, sheet) = now.lanes, now.lanes // 2, _rooms(room, sizes)
    ny, nz, tile, depth, line = planes.shape(), *(sizes[i] for i in range(4, 8))
    edges = 0, (nz >> 1).where((nz & 1) < 1, 0)  # the k_z that are their own mirror images
    row_step, count = planes.shape(1) * line, weights.shape(1)

    def along_y(source: Modes, target: Modes) -> None:
        for column in loop(0, depth, half):
            run(y, source + column, target + column, work)

    def turn(group: Ints) -> None:
        """Between vectors along z and vectors across the rows."""
        for field in loop(0, tile * len(orders), tile):
            for first in loop(group[1], group[2], lanes):
                square = fields + (field + first * half)
                for i, row in enumerate(_transposed([square[point(i)] for i in range(lanes)])):
                    square[point(i)] = row

    def exchange(group: Ints) -> None:
        """Between the `values` and the group's fields. Its chunks end where those of the next group start."""
        for number in loop(3 * group[3], 3 * group[7], 3):
            place, mask = chunks[number], chunks[number + 2].to(ir.IntType(lanes))
            at = Lanes(chunks[number + 1], lanes, mask.viewed(ir.VectorType(ir.IntType(1), lanes)))
            places = [Lanes((place ^ (order % 2 * half)) + i * tile, half) for i, order in enumerate(orders)]
            density = places.pop(0) if len(values) > 1 else None
            factors = [weights[at.moved(row * count)] for row in range(len(places))]
            if backward:
                first, *more = (fields[own] * factor for own, factor in zip(places, factors, strict=True))
                values[-1][at] = sum(more, first) * scale
                if density:
                    values[0][at] = fields[density] * scale
                continue
            given = [each[at] * scale for each in values]
            for own, factor in zip(places, factors, strict=True):
                fields[own] += given[-1] * factor
            if density:
                fields[density] += given[0]

    def pair(top: Value) -> None:
        """Between the spectra a and b of two real rows, and a + i b, for the group that starts at the row `top`."""
        for slot in loop(0, signs.shape()):
            plus, minus = spectra + slot * depth * lanes, spectra + (slot * lanes + half) * depth
            sign = signs[slot].repeated(lanes)
            conjugate = sign * (1.0, -1.0)
            for k in () if backward else edges:
                minus[point(k)] = plus[point(k)]
            for k in loop(0, depth, half):
                rows = [sheet + (top * line + slot * depth + k) + i * line for i in range(lanes)]
                if backward:
                    pairs = [(rows[i][point(0)], rows[i + 1][point(0)].swapped()) for i in range(0, lanes, 2)]
                    parts = [a.plus(b, TIMES_I) for a, b in pairs], [(a * conjugate).plus(b, sign) for a, b in pairs]
                    for side, part in zip((plus, minus), parts, strict=True):
                        for i, vector in enumerate(_transposed(part)):
                            side[point(k + i)] = vector
                    continue
                waves, mirrors = (_transposed([side[point(k + i)] for i in range(half)]) for side in (plus, minus))
                for i, (wave, mirror) in enumerate(zip(waves, mirrors, strict=True)):
                    rows[2 * i][point(0)] = wave.plus(mirror, conjugate)
                    rows[2 * i + 1][point(0)] = (wave * TIMES_I).plus(mirror, sign).swapped()
            for k in edges if backward else ():
                plus[point(k)] = minus[point(k)] = (plus[point(k)] + minus[point(k)]) * 0.5

    def pack(own: Modes) -> None:
        """Between each line's own entry at Nyquist and its place in a packed vector."""
        for k in loop(0, ny) if packed else ():
            apart, together = own + (k * row_step + edges[1]), own + nyquists[k]
            for slot in loop(0, signs.shape() * depth, depth):
                (apart if backward else together)[slot] = (together if backward else apart)[slot]

    for plane in loop(start, stop):
        own, done = planes + plane * line, Variable(ny.like(0))
        if backward:
            _clear(sheet, ny * line, (ny + (ny & 1)) * line)
            pack(own)
            along_y(own, sheet)
        for number in loop(firsts[plane], firsts[plane + 1]):
            group = groups + 4 * number
            if backward:
                pair(group[0])
                run(z, spectra, fields, work)
                turn(group)
                exchange(group)
                continue
            _clear(fields, 0, tile * len(orders))
            exchange(group)
            turn(group)
            run(z, fields, spectra, work)
            _clear(sheet, done.value * line, group[0] * line)
            pair(group[0])
            done.value = group[0] + lanes
        if not backward:
            _clear(sheet, done.value * line, ny * line)
            along_y(sheet, own)
            pack(own)


@Kernel
def along_x(
    start: Int,
    stop: Int,
    lines: Modes,
    room: Modes,
    sizes: Ints,
    to: Ints,
    back: Ints,
    squares: Reals,
    *given: Reals,
    packed: bool,
    task: str,
) -> None:
    """From the lines of some k_y "to" each channel's modes, which are `given` as real views, or "back".

    "convolve" does both, and is given a variance and gains. In between, every channel becomes its gain × variance ×
    Σ gain × channel, where the first one's gain is 1. `squares` has a row of k² for each axis.
    """
    (work, tiles, *_), half, width = _rooms(room, sizes), now.lanes // 2, squares.shape(1)
    rows, nx, depth = given[0].shape(), given[0].shape(1), (sizes[4] >> 1) + 1
    arrays = given if task == "convolve" else [Modes(each.address) for each in given]

    def column(own: Modes, first: Lanes, across: Value) -> None:
        """`first` has the modes with k_x = 0, and `across` their k²."""
        if task != "back":
            run(to, own, tiles, work)
        for k in loop(0, nx):
            at, total = first.moved(k * depth), across + squares[k]
            inverse = (total.like(1.0) / total).where(total > 0.0, 0.0)
            potentials = [None, *accumulate([inverse] * (len(arrays) - 1), mul)]
            places = [point(k + channel * nx) for channel in range(len(arrays))]
            if task == "convolve":
                factors = [(gain[at] * each).doubled() for gain, each in zip(arrays[1:], potentials[1:], strict=True)]
                parts = (tiles[place] * factor for place, factor in zip(places[1:], factors, strict=True))
                tiles[places[0]] = total = sum(parts, tiles[places[0]]) * arrays[0][at].doubled()
                for place, factor in zip(places[1:], factors, strict=True):
                    tiles[place] = total * factor
            for array, place, potential in zip(arrays, places, potentials, strict=True):
                array.prefetch(at.start + nx * depth)
                if task == "to":
                    array[at] = tiles[place] if potential is None else tiles[place] * potential.doubled()
                elif task == "back":
                    tiles[place] = array[at] if potential is None else array[at] * potential.doubled()
        if task != "to":
            run(back, tiles, own, work)

    for row in loop(start, stop):
        own, first = lines + row * lines.shape(1) * lines.shape(2), row * nx * depth
        for at in (Lanes(k, half) for k in loop(0, depth - 1, half)) if packed else vectors(0, depth, half):
            column(own + at.start, at.moved(first), squares[Lanes(2 * width + at.start, half)] + squares[width + row])
        if packed:
            with when((row & (half - 1)) < 1):  # the first k_y of each packed vector
                at = Lanes(first + depth - 1, half, first_lanes(rows - row, half), nx * depth)
                column(own + (depth - 1), at, squares[Lanes(width + row, half)] + squares[2 * width + depth - 1])
