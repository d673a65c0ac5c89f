"""The loops of `Sightlines`: sums of weighted transforms along one axis, and what lies before and after them.

Arrays of modes and points are real views (sheet, point, line), where a line holds all slots, each padded with zeros to
whole vectors. The first `depth` items of a slot count. Tiles and `turns` are as in `fourier_kernels`.

A *plan* is `terms`, `places`, `weights`, `radices` and `turns`. A row of `terms` holds where its source slot and its
target slot start, 1 if it is multiplied by i, and 1 if an earlier term has that target. `places` and each term's
`weights` have a row for the points that are read and one for those that are written, in the order of their use.
If 16 divides the length, a stage of radix four reads the points and another writes them, around those of `radices`.
"""

import numpy as np

from ares_hpc.mesh.cpu.fourier_kernels import clear, four_points, join, load_four, part, radix_four, times_i, transform
from ares_hpc.mesh.cpu.simd import (
    called,
    doubled,
    inlined,
    item,
    lanes,
    load,
    load_first,
    prefetch,
    store,
    stride,
    transpose,
)

Array = np.ndarray
Plan = tuple[Array, Array, Array, Array, Array]

_PLAN = "Tuple((i8[:, ::1], i8[:, ::1], {s}[:, :, ::1], i8[::1], {s}[:, ::1]))"
_SHEETS = "{s}[:, :, :]"
_VOXELS = f"Tuple((i8[:, :, :], u4[::1], {{s}}[:, ::1])), {{v}}, {{v}}, UniTuple({_SHEETS}, 4), i8[::1]"
SIGNATURES = {
    "columns": f"void({_SHEETS}, {_SHEETS}, i8, {_PLAN}, {{v}})",
    "convolve": f"void({_SHEETS}, {_SHEETS}, {{s}}[:, :, ::1], {{s}}[:, :, :, :], {_PLAN}, {_PLAN}, {{v}})",
    "from_voxels": f"void({_SHEETS}, {_VOXELS}, {_PLAN}, {_PLAN}, {{v}})",
    "to_voxels": f"void({_SHEETS}, {_VOXELS}, {_PLAN}, {_PLAN}, {{v}})",
}
OPTIONS = {"_nrt": False}


@inlined
def _read(source: Array, at: int, plan: Plan, t: int, j: int) -> Array:
    at += item(plan[1], j)
    prefetch(source, at + stride(source, 0))
    return load(source, at) * item(plan[2], 2 * t * len(plan[4]) + j)


@inlined
def _write(target: Array, at: int, plan: Plan, t: int, j: int, odd: bool, adds: bool, value: Array) -> None:
    place = item(plan[1], len(plan[4]) + j)
    if place >= 0:
        value = (times_i(value) if odd else value) * item(plan[2], (2 * t + 1) * len(plan[4]) + j)
        prefetch(target, at + place + stride(target, 0))
        store(target, at + place, value + load(target, at + place) if adds else value)


@inlined
def _last_stage(target: Array, at: int, plan: Plan, t: int, odd: bool, adds: bool, work: Array) -> None:
    for j in range(0, len(plan[4]), 4):
        a, b, c, d = four_points(*load_four(work, j * lanes(work), lanes(work)))
        _write(target, at, plan, t, j, odd, adds, a)
        _write(target, at, plan, t, j + 1, odd, adds, b)
        _write(target, at, plan, t, j + 2, odd, adds, c)
        _write(target, at, plan, t, j + 3, odd, adds, d)


@called
def _sums(source: Array, sheet: int, target: Array, into: int, depth: int, plan: Plan, work: Array) -> None:
    """One pass, from a sheet of the source into one of the target."""
    terms, _, _, radices, turns = plan
    width, n = lanes(work), len(turns)
    for column in range(0, depth, width):
        for t in range(len(terms)):
            at, to = sheet * stride(source, 0) + column + terms[t, 0], into * stride(target, 0) + column + terms[t, 1]
            odd, adds = terms[t, 2] != 0, terms[t, 3] != 0
            if n % 16:
                for j in range(n):
                    store(work, j * width, _read(source, at, plan, t, j))
                transform(work, 0, radices, turns, 1)
                for j in range(n):
                    _write(target, to, plan, t, j, odd, adds, load(work, j * width))
                continue
            for j in range(n // 4):
                a, b = _read(source, at, plan, t, 4 * j), _read(source, at, plan, t, 4 * j + 1)
                c, d = _read(source, at, plan, t, 4 * j + 2), _read(source, at, plan, t, 4 * j + 3)
                radix_four((a, b, c, d), work, j * width, n // 4 * width, turns, j)
            transform(work, 0, radices, turns, 4)
            # Each case gets a loop of its own, without tests.
            if odd and adds:
                _last_stage(target, to, plan, t, True, True, work)
            elif odd:
                _last_stage(target, to, plan, t, True, False, work)
            elif adds:
                _last_stage(target, to, plan, t, False, True, work)
            else:
                _last_stage(target, to, plan, t, False, False, work)


@inlined
def _empty(starts: Array, plane: int, group: int) -> bool:
    count = 0
    for own in range(starts.shape[2]):
        count += starts[plane, group + 1, own] - starts[plane, group, own]
    return count == 0


def columns(source: Array, target: Array, depth: int, plan: Plan, work: Array) -> None:
    for sheet in range(len(source)):
        _sums(source, sheet, target, sheet, depth, plan, work)


def convolve(lines: Array, modes: Array, variance: Array, gains: Array, to: Plan, back: Plan, work: Array) -> None:
    """To the first sheet of `modes` and back. There, every slot becomes its gain × variance × Σ gain × slot.

    The first slot's gain is 1.
    """
    width, depth, step = lanes(work), 2 * variance.shape[2], modes.shape[2] // (len(gains) + 1)
    for sheet in range(len(lines)):
        _sums(lines, sheet, modes, 0, depth, to, work)
        for k in range(variance.shape[1]):
            for column in range(0, depth, width):
                at, mode = k * stride(modes, 1) + column, ((sheet * variance.shape[1] + k) * depth + column) // 2
                total, count = load(modes, at), (depth - column) // 2
                for row in range(len(gains)):
                    gain = doubled(load_first(gains, row * stride(gains, 0) + mode, count))
                    total = total + gain * load(modes, at + (row + 1) * step)
                total = total * doubled(load_first(variance, mode, count))
                store(modes, at, total)
                for row in range(len(gains)):
                    gain = doubled(load_first(gains, row * stride(gains, 0) + mode, count))
                    store(modes, at + (row + 1) * step, gain * total)
        _sums(modes, 0, lines, sheet, depth, back, work)


def from_voxels(
    planes: Array,
    voxels: tuple[Array, Array, Array],
    density: Array,
    shift: Array,
    buffers: tuple[Array, Array, Array, Array],
    order: Array,
    z: Plan,
    y: Plan,
    work: Array,
) -> None:
    """The transpose of `to_voxels`."""
    (starts, places, weights), (points, spectra, halves, sheet) = voxels, buffers
    width, depth, slots = lanes(work), len(order) // 2 * 2 + 2, spectra.shape[1]
    for plane in range(len(planes)):
        for group in range(starts.shape[1] - 1):
            if _empty(starts, plane, group):
                clear(sheet, group * width * stride(sheet, 1), (group + 1) * width * stride(sheet, 1))
                continue
            clear(points, 0, points.size)
            for own in range(starts.shape[2]):
                for i in range(starts[plane, group, own], starts[plane, group + 1, own]):
                    points[0, 0, item(places, i)] += item(density, i)
                for row in range(len(weights)):
                    for i in range(starts[plane, group, own], starts[plane, group + 1, own]):
                        points[0, row + 1, item(places, i)] += item(weights, row * len(places) + i) * item(shift, i)
            _sums(points, 0, spectra, 0, width, z, work)
            for slot in range(slots):
                part(spectra, slot * stride(spectra, 1), order, len(order), halves, 0)
                at = group * width * stride(sheet, 1) + slot * halves.shape[1]
                for column in range(0, depth, width):
                    transpose(halves, column * width, width, sheet, at + column, stride(sheet, 1))
        _sums(sheet, 0, planes, plane, depth, y, work)


def to_voxels(
    planes: Array,
    voxels: tuple[Array, Array, Array],
    density: Array,
    shift: Array,
    buffers: tuple[Array, Array, Array, Array],
    order: Array,
    z: Plan,
    y: Plan,
    work: Array,
) -> None:
    """Along y and z. `density` gets the first slot, and the weighted sum of the others is added to `shift`."""
    (starts, places, weights), (points, spectra, halves, sheet) = voxels, buffers
    width, depth, slots = lanes(work), len(order) // 2 * 2 + 2, spectra.shape[1]
    for plane in range(len(planes)):
        _sums(planes, plane, sheet, 0, depth, y, work)
        for group in range(starts.shape[1] - 1):
            if _empty(starts, plane, group):
                continue
            for slot in range(slots):
                at = group * width * stride(sheet, 1) + slot * halves.shape[1]
                for column in range(0, depth, width):
                    transpose(sheet, at + column, stride(sheet, 1), halves, column * width, width)
                join(halves, len(order), spectra, slot * stride(spectra, 1))
            _sums(spectra, 0, points, 0, width, z, work)
            for own in range(starts.shape[2]):
                for i in range(starts[plane, group, own], starts[plane, group + 1, own]):
                    density[np.uint64(i)] = item(points, item(places, i))
                for row in range(len(weights)):
                    at = (row + 1) * stride(points, 1)
                    for i in range(starts[plane, group, own], starts[plane, group + 1, own]):
                        shift[np.uint64(i)] += item(weights, row * len(places) + i) * item(points, at + item(places, i))
