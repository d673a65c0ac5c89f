"""Fourier transforms of many lines at once, with a line in each complex lane of a vector.

A *tile* holds one vector for each point of a line. It is transformed in place by decimation in frequency, which leaves
the wavenumber k at `order[k]`. Backward is forward, read at −k. Complex arrays come as their real view, and the last
axis of every array is contiguous.

A *plan* is `order`, `radices` and `turns`. `order` has two halves, for k and for −k, and each is padded by the number
of lanes. Row j of `turns` is cos, cos, sin and −sin of 2π j / n.

A *group* is as many rows of a plane as a vector has lanes. *Runs* are `tops`, `firsts`, `starts` and `places`. A
plane's groups start at its entry of `tops`, and their runs of voxels at its row of `firsts`. Run j is a vector's
entries from `starts[j]` to `starts[j + 1]`, and lies at `places[j]` in its group.
"""

import numpy as np

from ares_hpc.mesh.cpu.simd import (
    called,
    conjugate,
    doubled,
    inlined,
    item,
    lanes,
    load,
    load_first,
    prefetch,
    repeated,
    store,
    store_first,
    stride,
    swapped,
    transpose,
)

Array = np.ndarray
Plan = tuple[Array, Array, Array]
Runs = tuple[Array, Array, Array, Array]

_PLAN, _SHEETS = "Tuple((i8[::1], i8[::1], {s}[:, ::1]))", "{s}[:, :, :]"
_VOXELS = f"{_SHEETS}, {{v}}, {{v}}, {{s}}, Tuple((i8[::1], i8[:, ::1], i8[::1], i8[::1]))"
SIGNATURES = {
    "columns": f"void({_SHEETS}, i8, {_SHEETS}, {_SHEETS}, i8, {_PLAN}, {{v}})",
    "from_voxels": f"void({_VOXELS}, {_PLAN}, {_PLAN}, {{v}})",
    "to_voxels": f"void({_VOXELS}, {_PLAN}, {_PLAN}, {{v}})",
}
OPTIONS = {"_nrt": False}


@inlined
def _twisted(vector: Array, turns: Array, j: int) -> Array:
    return vector * repeated(turns, 4 * j) + swapped(vector) * repeated(turns, 4 * j + 2)


@inlined
def times_i(vector: Array) -> Array:
    return swapped(conjugate(vector))


@inlined
def four_points(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    a, b, c, d = a + c, b + d, a - c, times_i(b - d)
    return a + b, c - d, a - b, c + d


@inlined
def load_four(work: Array, at: int, gap: int) -> tuple[Array, Array, Array, Array]:
    return load(work, at), load(work, at + gap), load(work, at + 2 * gap), load(work, at + 3 * gap)


@inlined
def _store_four(work: Array, at: int, gap: int, a: Array, b: Array, c: Array, d: Array) -> None:
    store(work, at, a)
    store(work, at + gap, b)
    store(work, at + 2 * gap, c)
    store(work, at + 3 * gap, d)


@inlined
def radix_four(points: tuple[Array, Array, Array, Array], work: Array, at: int, gap: int, turns: Array, j: int) -> None:
    a, b, c, d = four_points(*points)
    if j:
        b, c, d = _twisted(b, turns, j), _twisted(c, turns, 2 * j), _twisted(d, turns, 3 * j)
    _store_four(work, at, gap, a, b, c, d)


@inlined
def _radix_eight(work: Array, at: int, gap: int, turns: Array, j: int) -> None:
    a, b, c, d = four_points(*load_four(work, at, 2 * gap))
    e, f, g, h = four_points(*load_four(work, at + gap, 2 * gap))
    f, g, h = (f - times_i(f)) * 0.5**0.5, times_i(g), (h + times_i(h)) * 0.5**0.5
    a, b, c, d, e, f, g, h = a + e, b + f, c - g, d - h, a - e, b - f, c + g, d + h
    if j:
        b, c, d = _twisted(b, turns, j), _twisted(c, turns, 2 * j), _twisted(d, turns, 3 * j)
        e, f = _twisted(e, turns, 4 * j), _twisted(f, turns, 5 * j)
        g, h = _twisted(g, turns, 6 * j), _twisted(h, turns, 7 * j)
    _store_four(work, at, gap, a, b, c, d)
    _store_four(work, at + 4 * gap, gap, e, f, g, h)


@inlined
def _odd_radix(work: Array, at: int, gap: int, turns: Array, j: int, radix: int) -> None:
    """A direct sum. The end of `work` is its scratch space."""
    width, n = lanes(work), len(turns)
    spare, unit = work.size - radix * width, n // radix
    total = first = load(work, at)
    for r in range(1, radix // 2 + 1):
        a, b = load(work, at + r * gap), load(work, at + (radix - r) * gap)
        store(work, spare + r * width, a + b)
        store(work, spare + (radix - r) * width, swapped(a - b))
        total = total + (a + b)
    store(work, at, total)
    for q in range(1, radix // 2 + 1):
        even, odd, angle = first, load_first(work, at, 0), 0
        for r in range(1, radix // 2 + 1):
            angle += q * unit - n * (angle + q * unit >= n)
            even = even + load(work, spare + r * width) * repeated(turns, 4 * angle)
            odd = odd + load(work, spare + (radix - r) * width) * repeated(turns, 4 * angle + 2)
        store(work, at + q * gap, _twisted(even + odd, turns, q * j))
        store(work, at + (radix - q) * gap, _twisted(even - odd, turns, (radix - q) * j))


@called
def transform(work: Array, start: int, radices: Array, turns: Array, blocks: int) -> None:
    """Some stages on the tile at `start`. The product of the radices before them is `blocks`."""
    width, length = lanes(work), len(turns) // blocks
    for stage in range(len(radices)):
        radix = item(radices, stage)
        length //= radix
        gap = length * width
        if radix == 8:
            for j in range(length):
                for block in range(blocks):
                    _radix_eight(work, start + 8 * gap * block + j * width, gap, turns, j * blocks)
        elif radix == 4:
            for j in range(length):
                for block in range(blocks):
                    at = start + 4 * gap * block + j * width
                    radix_four(load_four(work, at, gap), work, at, gap, turns, j * blocks)
        elif radix == 2:
            for j in range(length):
                for block in range(blocks):
                    at = start + 2 * gap * block + j * width
                    a, b = load(work, at), load(work, at + gap)
                    store(work, at, a + b)
                    store(work, at + gap, _twisted(a - b, turns, j * blocks) if j else a - b)
        else:
            for j in range(length):
                for block in range(blocks):
                    _odd_radix(work, start + radix * gap * block + j * width, gap, turns, j * blocks, radix)
        blocks *= radix


@inlined
def clear(array: Array, start: int, stop: int) -> None:
    for at in range(start, stop, lanes(array)):
        store(array, at, load_first(array, 0, 0))


@inlined
def part(tile: Array, start: int, order: Array, n: int, halves: Array, at: int) -> None:
    """From the spectra of complex lines, those of the real line in each lane: two vectors for each k up to n / 2."""
    width = lanes(tile)
    for k in range(n // 2 + 1):
        wave = load(tile, start + item(order, k) * width)
        mirror = load(tile, start + item(order, n - k if k else 0) * width)
        store(halves, at + 2 * k * width, (wave + mirror) * 0.5)
        store(halves, at + (2 * k + 1) * width, times_i(mirror - wave) * 0.5)


@inlined
def join(halves: Array, n: int, tile: Array, at: int) -> None:
    """The inverse of `part`, with k at −k. It ignores the imaginary part of a wave that is its own mirror image."""
    width = lanes(tile)
    store(tile, at, load(halves, 0))
    for k in range(1, (n + 1) // 2):
        real, imaginary = load(halves, 2 * k * width), times_i(load(halves, (2 * k + 1) * width))
        store(tile, at + k * width, real - imaginary)
        store(tile, at + (n - k) * width, real + imaginary)
    if n % 2 == 0:
        store(tile, at + n // 2 * width, load(halves, n * width))


def columns(source: Array, first: int, factor: Array, target: Array, kept: int, plan: Plan, work: Array) -> None:
    """Along axis 1. The source's points start at `first`, between zeros. The target's are `order` from `kept` on.

    A real `factor` that is not empty multiplies the spectrum, which is then transformed again.
    """
    order, radices, turns = plan
    width, n, (sheets, given, depth) = lanes(work), len(turns), source.shape
    result = (n + 1) * width if len(factor) else 0
    for sheet in range(sheets):
        for column in range(0, depth, width):
            count, at = depth - column, sheet * stride(source, 0) + column
            clear(work, 0, first * width)
            clear(work, (first + given) * width, n * width)
            for j in range(given):
                store(work, (first + j) * width, load_first(source, at + j * stride(source, 1), count))
                prefetch(source, at + j * stride(source, 1) + stride(source, 0))
            transform(work, 0, radices, turns, 1)
            if result:
                at = sheet * stride(factor, 0) + column // 2
                for k in range(n):
                    gain = doubled(load_first(factor, at + k * stride(factor, 1), count // 2))
                    prefetch(factor, at + k * stride(factor, 1) + stride(factor, 0))
                    store(work, result + k * width, load(work, item(order, k) * width) * gain)
                transform(work, result, radices, turns, 1)
            at = sheet * stride(target, 0) + column
            for j in range(target.shape[1]):
                values = load(work, result + item(order, kept + j) * width)
                store_first(target, at + j * stride(target, 1), count, values)
                prefetch(target, at + j * stride(target, 1) + stride(target, 0))


@inlined
def _parts(work: Array, nz: int, ny: int) -> tuple[int, int]:
    """The items in a part of `work` for a tile along z, of which there are three, and in each further one, along y."""
    width = lanes(work)
    return (nz // width + 2) * width * width, (ny + width | 1) * width


def from_voxels(
    planes: Array, vector: Array, weight: Array, scale: float, runs: Runs, z: Plan, y: Plan, work: Array
) -> None:
    """The planes' spectra along z and y, of scale × weight × vector.

    A group's rows each take a real lane of a tile along z. So two are transformed as one complex line, and then parted.
    """
    (tops, firsts, starts, places), nz, (count, ny, depth) = runs, len(z[2]), planes.shape
    width, (room, tile) = lanes(work), _parts(work, nz, ny)
    for plane in range(count):
        top = bottom = tops[plane]
        for group in range(firsts.shape[1] - 1):
            if firsts[plane, group] == firsts[plane, firsts.shape[1] - 1]:
                break
            clear(work, 0, room - width * width)
            for run in range(firsts[plane, group], firsts[plane, group + 1]):
                start, stop = item(starts, run), item(starts, run + 1)
                for i in range(start, stop, width):
                    values = load_first(weight, i, stop - i) * scale * load_first(vector, i, stop - i)
                    store_first(work, item(places, run) + i - start, stop - i, values)
            for column in range(0, nz, width):
                transpose(work, column, room // width - width, work, room + column * width, width)
            transform(work, room, z[1], z[2], 1)
            part(work, room, z[0], nz, work, 2 * room)
            for column in range(0, depth, width):
                at = 3 * room + column // width * tile + bottom * width
                transpose(work, 2 * room + column * width, width, work, at, width)
            bottom += width
        for column in range(0, depth, width):
            at, to = 3 * room + column // width * tile, plane * stride(planes, 0) + column
            clear(work, at, at + top * width)
            clear(work, at + bottom * width, at + ny * width)
            transform(work, at, y[1], y[2], 1)
            for k in range(ny):
                store_first(planes, to + k * stride(planes, 1), depth - column, load(work, at + item(y[0], k) * width))
                prefetch(planes, to + k * stride(planes, 1) + stride(planes, 0))


def to_voxels(
    planes: Array, vector: Array, weight: Array, scale: float, runs: Runs, z: Plan, y: Plan, work: Array
) -> None:
    """The transpose of `from_voxels`."""
    (tops, firsts, starts, places), nz, (count, ny, depth) = runs, len(z[2]), planes.shape
    width, (room, tile) = lanes(work), _parts(work, nz, ny)
    for plane in range(count):
        for column in range(0, depth, width):
            at, source = 3 * room + column // width * tile, plane * stride(planes, 0) + column
            for k in range(ny):
                store(work, at + k * width, load_first(planes, source + k * stride(planes, 1), depth - column))
                prefetch(planes, source + k * stride(planes, 1) + stride(planes, 0))
            transform(work, at, y[1], y[2], 1)
        for group in range(firsts.shape[1] - 1):
            if firsts[plane, group] == firsts[plane, group + 1]:
                continue
            rows = y[0], ny + width + tops[plane] + group * width
            for column in range(0, depth, width):
                transpose(work, 3 * room + column // width * tile, rows, work, column * width, width)
            join(work, nz, work, room)
            transform(work, room, z[1], z[2], 1)
            for column in range(0, nz, width):
                transpose(work, room, (z[0], column), work, column, room // width - width)
            for run in range(firsts[plane, group], firsts[plane, group + 1]):
                start, stop = item(starts, run), item(starts, run + 1)
                for i in range(start, stop, width):
                    values = load(work, item(places, run) + i - start)
                    store_first(vector, i, stop - i, load_first(weight, i, stop - i) * scale * values)
