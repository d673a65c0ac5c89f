"""The loops of `Sightlines`: sums of weighted transforms along one axis, and what lies before and after them.

Arrays have their slots on axis 0. A row of `terms` holds a source slot, a target slot, 1 if the term is multiplied by
i, and 1 if an earlier term has that target. The term is weighted by its row of `before`, transformed, and weighted by
its row of `after`. Tiles, `order` and complex arrays are as in `fourier_kernels`.
"""

import numpy as np

from ares_hpc.mesh.fourier_kernels import read_across, times_i, transform, write_across
from ares_hpc.mesh.simd import doubled, lanes, load, load_first, prefetch, store, store_first, stride

Array = np.ndarray

_SUM = "{s}[:, :, :, :], {s}[:, :], {s}[:, :, :, :], {s}[:, :], i8[:, ::1], i8[::1], i8[::1], {s}[:, ::1], {v}"
_VOXELS = "void({s}[:, :], {s}[:, :], i8[::1], i8[::1], {v}, {v})"
SIGNATURES = {
    "columns": f"void(i8, {_SUM})",
    "from_real": f"void({_SUM})",
    "to_real": f"void({_SUM})",
    "gather": _VOXELS,
    "scatter": _VOXELS,
    "correlate": "void({s}[:, :], {v}, {s}[:, :])",
}
OPTIONS = {"_nrt": False}


def columns(
    first: int,
    source: Array,
    before: Array,
    target: Array,
    after: Array,
    terms: Array,
    order: Array,
    radices: Array,
    turns: Array,
    work: Array,
) -> None:
    """Along axis 2. The source's points start at `first`, between zeros, and `order` picks those of the target."""
    width, (_, sheets, given, depth) = lanes(work), source.shape
    for sheet in range(sheets):
        for column in range(0, depth, width):
            for t in range(len(terms)):
                left, odd, adds = depth - column, terms[t, 2], terms[t, 3]
                for j in range(len(turns) - given):
                    store(work, (j if j < first else j + given) * width, load_first(work, 0, 0))
                at = terms[t, 0] * stride(source, 0) + sheet * stride(source, 1) + column
                for j in range(given):
                    store(work, (first + j) * width, load_first(source, at, left) * before[t, j])
                    prefetch(source, at + stride(source, 1))
                    at += stride(source, 2)
                transform(work, 0, radices, turns)
                at = terms[t, 1] * stride(target, 0) + sheet * stride(target, 1) + column
                for j in range(len(order)):
                    value = load(work, order[j] * width) * after[t, j]
                    value = times_i(value) if odd else value
                    store_first(target, at, left, value + load_first(target, at, left) if adds else value)
                    prefetch(target, at + stride(target, 1))
                    at += stride(target, 2)


def from_real(
    source: Array,
    before: Array,
    target: Array,
    after: Array,
    terms: Array,
    order: Array,
    radices: Array,
    turns: Array,
    work: Array,
) -> None:
    """Along the last axis. The tiles hold a source slot, a term, and then each target slot."""
    width, n = lanes(work), len(turns)
    tile = (n + 2 + width) * width
    for sheet in range(source.shape[1]):
        for row in range(0, source.shape[2], width):
            for t in range(len(terms)):
                total, odd, adds = (2 + terms[t, 1]) * tile, terms[t, 2], terms[t, 3]
                if t == 0 or terms[t, 0] != terms[t - 1, 0]:
                    read_across(source, terms[t, 0], sheet, row, work)
                for j in range(n):
                    store(work, tile + j * width, load(work, j * width) * before[t, j] * 0.5)
                transform(work, tile, radices, turns)
                for k in range(n // 2 + 1):
                    wave = load(work, tile + order[k] * width) * after[t, k]
                    mirror = load(work, tile + order[n - k if k else 0] * width) * after[t, k]
                    real, imaginary, at = wave + mirror, times_i(mirror - wave), total + 2 * k * width
                    if odd:
                        real, imaginary = imaginary * -1, real
                    store(work, at, real + load(work, at) if adds else real)
                    store(work, at + width, imaginary + load(work, at + width) if adds else imaginary)
            for slot in range(len(target)):
                write_across(target, slot, sheet, row, work, (2 + slot) * tile, order[n:])


def to_real(
    source: Array,
    before: Array,
    target: Array,
    after: Array,
    terms: Array,
    order: Array,
    radices: Array,
    turns: Array,
    work: Array,
) -> None:
    """The way back. An odd term has no wave that is its own mirror image."""
    width, n = lanes(work), len(turns)
    tile = (n + 2 + width) * width
    for sheet in range(source.shape[1]):
        for row in range(0, source.shape[2], width):
            for t in range(len(terms)):
                total, odd, adds = (2 + terms[t, 1]) * tile, terms[t, 2], terms[t, 3]
                if t == 0 or terms[t, 0] != terms[t - 1, 0]:
                    read_across(source, terms[t, 0], sheet, row, work)
                store(work, tile, load(work, 0) * before[t, 0])
                for k in range(1, (n + 1) // 2):
                    real, imaginary = load(work, 2 * k * width), load(work, (2 * k + 1) * width)
                    if odd:
                        real, imaginary = imaginary * -1, real
                    real, imaginary = real * before[t, k], times_i(imaginary * before[t, k])
                    store(work, tile + k * width, real - imaginary)
                    store(work, tile + (n - k) * width, real + imaginary)
                if n % 2 == 0:
                    store(work, tile + n // 2 * width, load(work, n * width) * before[t, n // 2])
                transform(work, tile, radices, turns)
                for j in range(n):
                    value = load(work, tile + order[j] * width) * after[t, j]
                    store(work, total + j * width, value + load(work, total + j * width) if adds else value)
            for slot in range(len(target)):
                write_across(target, slot, sheet, row, work, (2 + slot) * tile, order[n:])


def gather(grid: Array, weights: Array, starts: Array, places: Array, density: Array, shift: Array) -> None:
    """`density` is the first slot, and `shift` the weighted sum of the others. Runs are as in `kernels.scatter`."""
    for j in range(places.size):
        for i in range(starts[j], starts[j + 1], lanes(grid)):
            at, left, total = places[j] + i - starts[j], starts[j + 1] - i, load_first(grid, 0, 0)
            store_first(density, i, left, load_first(grid, at, left))
            for row in range(len(weights)):
                at += stride(grid, 0)
                total = total + load_first(weights, row * stride(weights, 0) + i, left) * load_first(grid, at, left)
            store_first(shift, i, left, total)


def scatter(grid: Array, weights: Array, starts: Array, places: Array, density: Array, shift: Array) -> None:
    """The transpose of `gather`. It adds to the grid."""
    for j in range(places.size):
        for i in range(starts[j], starts[j + 1], lanes(grid)):
            at, left = places[j] + i - starts[j], starts[j + 1] - i
            store_first(grid, at, left, load_first(grid, at, left) + load_first(density, i, left))
            for row in range(len(weights)):
                at += stride(grid, 0)
                value = load_first(weights, row * stride(weights, 0) + i, left) * load_first(shift, i, left)
                store_first(grid, at, left, load_first(grid, at, left) + value)


def correlate(modes: Array, variance: Array, gains: Array) -> None:
    """Every slot becomes its gain × variance × the sum of all slots times their gains. The first slot's gain is 1."""
    width, size = lanes(modes), modes.shape[1]
    for i in range(0, size, width):
        left = size - i
        count, total = min(width, left) // 2, load_first(modes, i, left)
        for row in range(len(gains)):
            gain = doubled(load_first(gains, row * stride(gains, 0) + i // 2, count))
            total = total + gain * load_first(modes, (row + 1) * stride(modes, 0) + i, left)
        total = total * doubled(load_first(variance, i // 2, count))
        store_first(modes, i, left, total)
        for row in range(len(gains)):
            gain = doubled(load_first(gains, row * stride(gains, 0) + i // 2, count))
            store_first(modes, (row + 1) * stride(modes, 0) + i, left, gain * total)
