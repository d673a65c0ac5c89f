"""Fourier transforms of many lines at once, with a line in each complex lane of a vector.

A *tile* holds one vector for each point of a line. It is transformed in place by decimation in frequency, which leaves
the wavenumber k at `order[k]`. Row j of `turns` is cos, cos, sin and −sin of 2π j / n. Complex arrays come as their
real view, and the last axis of every array is contiguous.
"""

import numpy as np

from ares_hpc.mesh.simd import (
    called,
    conjugate,
    doubled,
    inlined,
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

_PLAN = "i8[::1], i8[::1], {s}[:, ::1], {v}"
SIGNATURES = {
    "columns": f"void({{s}}[:, :, :], i8, {{s}}[:, :, :], {_PLAN})",
    "convolve": f"void({{s}}[:, :, :], i8, {{s}}[:, :, :], {_PLAN})",
    "from_real": f"void({{s}}[:, :, :, :], {{s}}[:, :, :, :], {_PLAN})",
    "to_real": f"void({{s}}[:, :, :, :], {{s}}[:, :, :, :], {_PLAN})",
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
def radix_four(points: tuple[Array, Array, Array, Array], work: Array, at: int, gap: int, turns: Array, j: int) -> None:
    a, b, c, d = four_points(*points)
    if j:
        b, c, d = _twisted(b, turns, j), _twisted(c, turns, 2 * j), _twisted(d, turns, 3 * j)
    store(work, at, a)
    store(work, at + gap, b)
    store(work, at + 2 * gap, c)
    store(work, at + 3 * gap, d)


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
        radix = radices[stage]
        length //= radix
        gap = length * width
        if radix == 4:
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
def _read(array: Array, start: int, step: int, lines: int, count: int, work: Array, at: int) -> None:
    """Consecutive vectors of `work` get up to `count` items of each line, and then zeros."""
    for j in range(lines):
        store(work, at + j * lanes(work), load_first(array, start + j * step, count))
        prefetch(array, start + j * step + stride(array, 0))


@inlined
def _write(array: Array, start: int, step: int, order: Array, count: int, work: Array, at: int) -> None:
    """Line j gets up to `count` items of vector `order[j]`."""
    for j in range(len(order)):
        store_first(array, start + j * step, count, load(work, at + order[j] * lanes(work)))
        prefetch(array, start + j * step + stride(array, 0))


@called
def _spectrum(source: Array, sheet: int, column: int, first: int, radices: Array, turns: Array, work: Array) -> None:
    """Transform some columns along axis 1, into the first tile. Their points start at `first`, between zeros."""
    width, (_, given, depth) = lanes(work), source.shape
    work[: first * width] = 0
    work[(first + given) * width : len(turns) * width] = 0
    _read(source, sheet * stride(source, 0) + column, stride(source, 1), given, depth - column, work, first * width)
    transform(work, 0, radices, turns, 1)


def columns(source: Array, first: int, target: Array, order: Array, radices: Array, turns: Array, work: Array) -> None:
    """Along axis 1. `order` picks the points that `target` gets."""
    depth = source.shape[2]
    for sheet in range(len(source)):
        for column in range(0, depth, lanes(work)):
            _spectrum(source, sheet, column, first, radices, turns, work)
            _write(target, sheet * stride(target, 0) + column, stride(target, 1), order, depth - column, work, 0)


def convolve(lines: Array, first: int, factor: Array, order: Array, radices: Array, turns: Array, work: Array) -> None:
    """Forward along axis 1, times a real factor, and back. Back is forward, on the mirror image."""
    width, n, (sheets, given, depth) = lanes(work), len(turns), lines.shape
    for sheet in range(sheets):
        for column in range(0, depth, width):
            _spectrum(lines, sheet, column, first, radices, turns, work)
            start, count = sheet * stride(factor, 0) + column // 2, min(width, depth - column) // 2
            for k in range(n):
                gain = doubled(load_first(factor, start + k * stride(factor, 1), count))
                prefetch(factor, start + k * stride(factor, 1) + stride(factor, 0))
                store(work, (2 * n - k if k else n) * width, load(work, order[k] * width) * gain)
            transform(work, n * width, radices, turns, 1)
            start = sheet * stride(lines, 0) + column
            _write(lines, start, stride(lines, 1), order[first : first + given], depth - column, work, n * width)


@called
def _read_across(array: Array, a: int, b: int, c: int, work: Array) -> None:
    """Fill the first tile with the lines from (a, b, c) on along axis 2, one in each real lane."""
    width, depth, step = lanes(work), array.shape[3], stride(array, 2)
    start, lines = a * stride(array, 0) + b * stride(array, 1) + c * step, min(width, array.shape[2] - c)
    for column in range(0, depth, width):
        _read(array, start + column, step, lines, depth - column, work, column * width)
        work[(column + lines) * width : (column + width) * width] = 0
        transpose(work, column * width, width, work, column * width, width)


@called
def _write_across(array: Array, a: int, b: int, c: int, work: Array, at: int, numbers: Array) -> None:
    """The inverse of `_read_across`, from the tile at `at`."""
    width, depth, step = lanes(work), array.shape[3], stride(array, 2)
    start, lines = a * stride(array, 0) + b * stride(array, 1) + c * step, min(width, array.shape[2] - c)
    for column in range(0, depth, width):
        transpose(work, at + column * width, width, work, at + column * width, width)
        _write(array, start + column, step, numbers[:lines], depth - column, work, at + column * width)


@inlined
def part(tile: Array, start: int, order: Array, halves: Array, at: int) -> None:
    """From the spectra of complex lines, those of the real line in each lane: two vectors for each k up to n / 2."""
    width, n = lanes(tile), len(order)
    for k in range(n // 2 + 1):
        wave, mirror = load(tile, start + order[k] * width), load(tile, start + order[n - k if k else 0] * width)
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


def from_real(source: Array, target: Array, order: Array, radices: Array, turns: Array, work: Array) -> None:
    """Along the last axis. Two neighbours on axis 2 are transformed as one complex line, and then parted.

    Here `order` goes on with the numbers of the lanes.
    """
    width, n = lanes(work), len(turns)
    second = (n + 2 + width) * width
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            for c in range(0, source.shape[2], width):
                _read_across(source, a, b, c, work)
                transform(work, 0, radices, turns, 1)
                part(work, 0, order[:n], work, second)
                _write_across(target, a, b, c, work, second, order[n:])


def to_real(source: Array, target: Array, order: Array, radices: Array, turns: Array, work: Array) -> None:
    """The backward transform of `from_real`."""
    width, n = lanes(work), len(turns)
    second = (n + 2 + width) * width
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            for c in range(0, source.shape[2], width):
                _read_across(source, a, b, c, work)
                join(work, n, work, second)
                transform(work, second, radices, turns, 1)
                for j in range(n):
                    store(work, j * width, load(work, second + order[j] * width))
                _write_across(target, a, b, c, work, 0, order[n:])
