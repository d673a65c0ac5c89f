"""One axis's part of the derivatives (x·∇)^m of some fields, where ∇ does not act on the position x.

By the binomial theorem, the pass along x turns the slot of order m into those of each order m + p, with the factor
C(m + p, p) (i k_x x)^p. The passes along y and z do the same, so all the terms of a derivative share their transforms.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh.cpu.fourier import final_order, radices_of, turns_of
from ares_hpc.mesh.cpu.sightline_kernels import Plan
from ares_hpc.mesh.mesh import Mesh

# A field's number, and an order m.
Slot = tuple[int, int]


class Layout(NamedTuple):
    """One side of a pass: its slots, the step between them, and where each point or mode lies, or −1 if nowhere."""

    slots: Sequence[Slot]
    step: int
    places: np.ndarray


class _Side(NamedTuple):
    """Of each term: where its slot starts, and its weights. Then the places of a `Layout`."""

    starts: np.ndarray
    weights: np.ndarray
    places: np.ndarray


def to_points(mesh: Mesh, axis: int, modes: Layout, points: Layout) -> Plan:
    """The unitary pass. Backward is forward, on the mirror image."""
    odd, (starts, weights, places), target = _sides(mesh, axis, modes, points)
    mirror = -np.arange(len(places))
    return _plan(odd, _Side(starts, weights[:, mirror], places[mirror]), target, mesh.real)


def to_modes(mesh: Mesh, axis: int, modes: Layout, points: Layout) -> Plan:
    """The transpose of `to_points`."""
    odd, (starts, weights, places), source = _sides(mesh, axis, modes, points)
    return _plan(odd, source, _Side(starts, (-1) ** odd[:, None] * weights, places), mesh.real)


def _sides(mesh: Mesh, axis: int, modes: Layout, points: Layout) -> tuple[np.ndarray, _Side, _Side]:
    """Which terms are odd in k, and their sides. An odd one is zero at Nyquist, where a wave has no sign."""
    found = [
        (inner, outer, high - low, math.comb(high, low))
        for inner, (field, low) in enumerate(modes.slots)
        for outer, (other, high) in enumerate(points.slots)
        if field == other and low <= high
    ]
    (inner, outer, power, ways), n = np.array(found).T, mesh.box.cells[axis]
    k = 2 * np.pi * np.fft.fftfreq(n, mesh.box.spacing[axis])
    on_modes = (k * (2 * np.arange(n) != n)) ** (power[:, None] % 2) * (-(k**2)) ** (power[:, None] // 2)
    on_points = ways[:, None] * mesh.box.centres(axis) ** power[:, None] / math.sqrt(n)
    sides = _Side(inner * modes.step, on_modes, modes.places), _Side(outer * points.step, on_points, points.places)
    return power % 2, *sides


def _plan(odd: np.ndarray, source: _Side, target: _Side, real: np.dtype) -> Plan:
    """A source point that lies nowhere is read from another place, with the weight 0."""
    n = len(source.places)
    outer = [] if n % 16 else [4]
    radices = radices_of(n // 16 if outer else n)
    read, written = np.arange(n).reshape(*outer, -1).T.ravel(), np.argsort(final_order(outer + radices + outer))
    adds = [start in target.starts[:number] for number, start in enumerate(target.starts)]
    there = source.places >= 0
    places = np.array([np.where(there, source.places, source.places.max())[read], target.places[written]])
    weights = np.stack([(source.weights * there)[:, read], target.weights[:, written]], axis=1)
    terms = np.column_stack([source.starts, target.starts, odd, adds])
    return terms, places, np.ascontiguousarray(weights, real), np.array(radices, int), turns_of(n, real)
