"""The loops of `PrunedTransform` around the passes along each axis.

A *line* holds every slot's k_z, each padded to whole vectors. Along x and y, a vector spans some k_z. Along z it spans
a *group* of rows, so that two real rows are transformed as one complex one. A thread's `room` has the rows:

    the tiles of `fourier`;
    a tile along z for each field on the voxels, or a tile along x for each channel;
    for each slot, its group's spectrum at k_z ≥ 0, and then at −k_z;
    a *sheet* of one plane's lines.

`groups` has each group's first row, the range of z that it needs, and its first chunk. A plane's groups start at its
entry of `firsts`. A *chunk* is a vector's place in a group, the entry that its first lane would hold, and the lanes
that hold one, as bits.
"""

from collections.abc import Iterator

from llvmlite import ir

from ares_hpc.mesh.cpu.fourier import TIMES_I, point, run
from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.tracing import Int, Ints, Lanes, Modes, Real, Reals, Value, Variable, loop, now, vectors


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
    signs: Reals,
    scale: Real,
    weights: Reals,
    *values: Reals,
    orders: tuple[int, ...],
    backward: bool,
) -> None:
    """From the voxels of some planes to their lines, or back. The fields on the voxels have these `orders`.

    The last of the `values` meets a row of `weights` in each field. A density before it has the first field to itself.
    `signs` has (−1)^order for each slot. A field of odd order lies in the other row of each pair.
    """
    lanes, half, (work, fields, spectra, sheet) = now.lanes, now.lanes // 2, _rooms(room, sizes)
    ny, nz, tile, depth, line = planes.shape(), *(sizes[i] for i in range(4, 8))
    edges, count = (0, (nz >> 1).where(nz & 1 < 1, 0)), weights.shape(1)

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
        for number in loop(3 * group[3], 3 * group[7], 3):
            place, mask = chunks[number], chunks[number + 2].to(ir.IntType(lanes))
            at = Lanes(chunks[number + 1], lanes, mask.viewed(ir.VectorType(ir.IntType(1), lanes)))
            places = [Lanes((place ^ order % 2 * half) + i * tile, half) for i, order in enumerate(orders)]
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
        """Between the spectra a and b of two real rows, and a + i b."""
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

    for plane in loop(start, stop):
        own, done = planes + plane * line, Variable(ny.like(0))
        if backward:
            _clear(sheet, ny * line, (ny + (ny & 1)) * line)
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


def _columns(
    start: Value, stop: Value, lines: Modes, array: Reals, room: Modes, sizes: Ints, to: Ints | None, back: Ints | None
) -> Iterator[tuple[Value, Value, Lanes, Lanes]]:
    """Each vector of modes, between the passes along x: its k_y, k_x and k_z, and its place in an `array` of modes."""
    work, tiles, *_ = _rooms(room, sizes)
    for row in loop(start, stop):
        for column in vectors(0, array.shape(2), now.lanes // 2):
            own = lines + (row * lines.shape(1) * lines.shape(2) + column.start)
            nx, depth = array.shape(1), array.shape(2)
            if to:
                run(to, own, tiles, work)
            for k in loop(0, nx):
                yield row, k, column, column.moved((row * nx + k) * depth)
            if back:
                run(back, tiles, own, work)


def _potentials(squares: Reals, width: Value, row: Value, k: Value, column: Lanes) -> Iterator[Value]:
    """1 / k², 1 / k⁴ and so on. `squares` has a row of k² for each axis."""
    total = squares[Lanes(column.start + 2 * width, column.size)] + (squares[k] + squares[width + row])
    power = inverse = (total.like(1.0) / total).where(total > 0.0, 0.0)
    while True:
        yield power
        power = power * inverse


@Kernel
def convolve_along_x(
    start: Int, stop: Int, lines: Modes, room: Modes, sizes: Ints, to: Ints, back: Ints, squares: Reals, *given: Reals
) -> None:
    """Every channel becomes its gain × variance × Σ gain × channel. The first one's gain is 1."""
    (variance, *gains), tiles, nx = given, _rooms(room, sizes)[1], given[0].shape(1)
    width, sheet = squares.shape(1), nx * variance.shape(2)
    for row, k, column, at in _columns(start, stop, lines, variance, room, sizes, to, back):
        potentials = _potentials(squares, width, row, k, column)
        factors = [(gain[at] * next(potentials)).doubled() for gain in gains]
        parts = (tiles[point(k + channel * nx)] * factor for channel, factor in enumerate(factors, 1))
        tiles[point(k)] = total = sum(parts, tiles[point(k)]) * variance[at].doubled()
        for channel, factor in enumerate(factors, 1):
            tiles[point(k + channel * nx)] = total * factor
        for array in given:
            array.prefetch(at.start + sheet)


@Kernel
def along_x(
    start: Int,
    stop: Int,
    lines: Modes,
    room: Modes,
    sizes: Ints,
    x: Ints,
    squares: Reals,
    *given: Modes,
    backward: bool,
) -> None:
    """From the lines of some k_y to each channel's modes, or back."""
    tiles, nx, passes = _rooms(room, sizes)[1], given[0].shape(1), (None, x) if backward else (x, None)
    width, sheet = squares.shape(1), nx * given[0].shape(2)
    for row, k, column, at in _columns(start, stop, lines, given[0], room, sizes, *passes):
        potentials = _potentials(squares, width, row, k, column)
        for channel, modes in enumerate(given):
            own = point(k + channel * nx)
            vector = modes[at] if backward else tiles[own]
            (tiles if backward else modes)[own if backward else at] = (
                vector * next(potentials).doubled() if channel else vector
            )
            modes.prefetch(at.start + sheet)
