"""Sums of weighted Fourier transforms along one axis, of many lines at once: one in each complex lane of a vector.

A transform has two or more stages, by decimation in frequency. The first reads each point from its place, and the last
writes each result to its own. In between they lie in a *tile*, which stays in the first cache. A pass is a table of
such stages, each with the address of its code. The plan depends on no timing.
"""

import cmath
import functools
import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.tracing import BYTES, DOUBLE, INT, Int, Ints, Lanes, Modes, Reals, Value, Variable, loop, now

# A stage of this radix still fits in the registers. Only a prime can be larger.
LARGEST_RADIX = BYTES // 4
TIMES_I = (-1.0, 1.0)


class _Row(NamedTuple):
    """A row in the table of stages, as a kernel reads it. `code`, `turns`, `places` and `weights` are addresses.

    A stage in the middle has nothing after `turns`, but that of a large prime has its roots of unity and its radix.
    """

    code: Value
    tile: Value
    blocks: Value
    length: Value
    turns: Value
    places: Value
    weights: Value
    start: Value
    step: Value
    ahead: Value

    @classmethod
    def at(cls, address: Value) -> "_Row":
        return cls(*(Ints(address)[i] for i in range(_FIELDS)))


_FIELDS = len(_Row._fields)


class Side(NamedTuple):
    """Where a term's points lie: at `start` + `places`. They are multiplied by real `weights`, if there are any."""

    start: int
    places: np.ndarray
    weights: np.ndarray | None


class Pass:
    """Each target becomes the sum of the transforms of its terms' sources. They share their last stage.

    `backward` turns the sign of the phases. `ahead` has the distances to what is to be fetched from memory meanwhile,
    from the sources and from the targets, or zeros. `room` is the number of vectors that the tiles need.
    """

    def __init__(self, terms: Sequence[Sequence[Side]], real: np.dtype, backward: bool, ahead: Sequence[int]) -> None:
        n, self._real, self._tables = len(terms[0][0].places), real, dict[bytes, np.ndarray]()
        self._radices = radices = radices_of(n)
        read = np.arange(n).reshape(radices[0], -1).T * (-1 if backward else 1)
        written = np.argsort(np.arange(n).reshape(radices).T.ravel()).reshape(-1, radices[-1])
        rows, seen, self.room = [], set(), 0
        for _, group in groupby(sorted(terms, key=lambda term: term[1].start), lambda term: term[1].start):
            sources, targets = zip(*group, strict=True)
            for tile, source in enumerate(sources):
                rows.append(self._end(0, tile * n, [source], read, 0 if source.start in seen else ahead[0]))
                rows += [self._middle(number, tile * n) for number in range(1, len(radices) - 1)]
                seen.add(source.start)
            rows.append(self._end(len(radices) - 1, 0, targets, written, ahead[1]))
            self.room = max(self.room, (len(sources) + 1) * n)
        self.stages = np.array([row + [0] * (_FIELDS - len(row)) for row in rows], np.int64)

    def _end(self, number: int, tile: int, sides: Sequence[Side], order: np.ndarray, ahead: int) -> list[int]:
        """The first or the last stage. `order` has the points of each of its butterflies."""
        places, weights = sides[0].places[order], [each.weights[order] for each in sides if each.weights is not None]
        steps, weighted = np.unique(np.diff(places)), tuple(each.weights is not None for each in sides)
        options = {"weighted": weighted, "fetches": bool(ahead), "even": len(steps) == 1}
        code = (_last_stage if number else _first_stage).address(self._real, radix=self._radices[number], **options)
        tables = places.astype(np.int64, order="C"), np.hstack([order[:, :0], *weights]).astype(self._real, order="C")
        return [code, *self._shape(number, tile), *map(self._kept, tables), sides[0].start, steps.sum(), ahead]

    def _middle(self, number: int, tile: int) -> list[int]:
        if (radix := self._radices[number]) <= LARGEST_RADIX:
            return [_middle_stage.address(self._real, radix=radix), *self._shape(number, tile)]
        roots = self._turns(np.arange(radix) / radix)
        return [_prime_stage.address(self._real), *self._shape(number, tile), roots, radix]

    def _shape(self, number: int, tile: int) -> list[int]:
        """A stage works on `blocks` of its tile, with `length` butterflies in each."""
        radices = self._radices
        blocks, radix, length = math.prod(radices[:number]), radices[number], math.prod(radices[number + 1 :])
        return [tile, blocks, length, self._turns(np.outer(range(length), range(radix)) / (radix * length))]

    def _turns(self, angles: np.ndarray) -> int:
        """The table for `_turned`, which multiplies by exp(−2πi angle)."""
        radians = 2 * np.pi * (angles - np.rint(angles))
        cos, sin = np.cos(radians), np.sin(radians)
        return self._kept(np.stack([cos, cos, sin, -sin], axis=-1).astype(self._real))

    def _kept(self, table: np.ndarray) -> int:
        """The address of a table, which lives as long as this pass."""
        return self._tables.setdefault(table.tobytes(), table).ctypes.data


@functools.cache
def radices_of(n: int, fewest: int = 2) -> tuple[int, ...]:
    """The fewest stages, as even as can be. A large prime lies between two others, whose radix may be 1."""
    small = [radix for radix in range(2, LARGEST_RADIX + 1) if n % radix == 0]
    prime = n
    for radix in small:
        while prime % radix == 0:
            prime //= radix
    if prime > 1:
        prime = next(factor for factor in range(LARGEST_RADIX, prime + 1) if prime % factor == 0)
        first, *others = radices_of(n // prime)
        return first, prime, *others
    if n == 1:
        return (1,) * fewest
    choices = ((radix, *radices_of(n // radix, max(fewest - 1, 0))) for radix in small)
    return min(choices, key=lambda radices: (len(radices), sum(radices)))


def run(stages: Ints, source: Modes, target: Modes, work: Modes) -> None:
    """Within a kernel, do the `stages` of a pass."""
    kind = ir.FunctionType(DOUBLE, [INT] * 4).as_pointer()
    for row in loop(0, stages.shape() * _FIELDS, _FIELDS):
        arguments = [each.address.code for each in (stages + row, source, target, work)]
        now.builder.call(now.builder.inttoptr(stages[row].code, kind), arguments)


def point(number: Value | int) -> Lanes:
    """A vector of a tile."""
    return Lanes(number * (now.lanes // 2), now.lanes // 2)


def _dft(points: list[Value]) -> list[Value]:
    """An even length is halved, and an odd one summed directly."""
    n = len(points)
    if n % 2 == 0:
        halves = enumerate(zip(_dft(points[::2]), _dft(points[1::2]), strict=True))
        low, high = zip(*(_butterfly(a, b, k / n) for k, (a, b) in halves), strict=True)
        return [*low, *high]
    pairs = [(points[j] + points[-j], (points[j] - points[-j]).swapped()) for j in range(1, n // 2 + 1)]
    results = [sum((both for both, _ in pairs), points[0])] * n
    for k in range(1, n // 2 + 1):
        even, odd = points[0], None
        for j, (both, difference) in enumerate(pairs, 1):
            turn = cmath.rect(1, 2 * math.pi * math.remainder(j * k, n) / n)
            signed = turn.imag, -turn.imag
            even = even.plus(both, turn.real)
            odd = difference * signed if odd is None else odd.plus(difference, signed)
        results[k], results[-k] = even + odd, even - odd
    return results


def _butterfly(a: Value, b: Value, angle: float) -> tuple[Value, Value]:
    """a ± b exp(−2πi angle)."""
    if angle == 0:
        return a + b, a - b
    if angle == 0.25:
        return a.plus(b.swapped(), TIMES_I[::-1]), a.plus(b.swapped(), TIMES_I)
    cos, tan = math.cos(2 * math.pi * angle), math.tan(2 * math.pi * angle)
    b = b.plus(b.swapped(), (tan, -tan))
    return a.plus(b, cos), a.plus(b, -cos)


def _turned(vector: Value, turns: Modes, number: Value | int) -> Value:
    return (vector * Reals(turns.address)[4 * number]).plus(vector.swapped(), turns[2 * number + 1])


def _store_turned(tile: Modes, results: list[Value], length: Value, turns: Modes) -> None:
    for i, result in enumerate(results):
        tile[point(i * length)] = _turned(result, turns, i) if i else result


def _outer_points(row: _Row, outer: Modes, entry: Value, radix: int, fetches: bool, even: bool) -> list[Lanes]:
    """Where a butterfly's points lie outside the tile. If they are `even`, they lie one `step` apart."""
    table = Ints(row.places) + entry
    points = [Lanes(table[0] + row.step * i if even else table[i], now.lanes // 2) for i in range(radix)]
    for at in points if fetches else ():
        (outer + row.ahead).prefetch(at.start)
    return points


@Kernel
def _first_stage(
    address: Int, source: Int, target: Int, work: Int, *, radix: int, weighted: tuple[bool], fetches: bool, even: bool
) -> None:
    """From one term's source to its tile."""
    row = _Row.at(address)
    outer = Modes(source) + row.start
    for j in loop(0, row.length):
        tile, factors = Modes(work) + point(row.tile + j).start, Reals(row.weights) + j * radix
        points = [outer[at] for at in _outer_points(row, outer, j * radix, radix, fetches, even)]
        if weighted[0]:
            points = [each * factors[i] for i, each in enumerate(points)]
        _store_turned(tile, _dft(points), row.length, Modes(row.turns) + 2 * radix * j)


@Kernel
def _middle_stage(address: Int, source: Int, target: Int, work: Int, *, radix: int) -> None:
    row = _Row.at(address)
    for block in loop(0, row.blocks):
        for j in loop(0, row.length):
            tile = Modes(work) + point(row.tile + block * radix * row.length + j).start
            points = [tile[point(i * row.length)] for i in range(radix)]
            _store_turned(tile, _dft(points), row.length, Modes(row.turns) + 2 * radix * j)


@Kernel
def _last_stage(
    address: Int,
    source: Int,
    target: Int,
    work: Int,
    *,
    radix: int,
    weighted: tuple[bool, ...],
    fetches: bool,
    even: bool,
) -> None:
    """From the tiles of all terms of a target to their sum there. `weighted` has an entry for each term."""
    row = _Row.at(address)
    outer = Modes(target) + row.start
    for block in loop(0, row.blocks):
        tile, total = Modes(work) + point(row.tile + block * radix).start, list[Value]()
        factors = Reals(row.weights) + block * radix * sum(weighted)
        places = _outer_points(row, outer, block * radix, radix, fetches, even)
        for has_weights in weighted:
            points = _dft([tile[point(i)] for i in range(radix)])
            if has_weights:
                points, factors = [each * factors[i] for i, each in enumerate(points)], factors + radix
            total = [a + b for a, b in zip(total, points, strict=True)] if total else points
            tile += point(row.blocks * radix).start
        for at, result in zip(places, total, strict=True):
            outer[at] = result


@Kernel
def _prime_stage(address: Int, source: Int, target: Int, work: Int) -> None:
    """A stage in the middle, as a direct sum of any odd length."""
    _, first, blocks, length, turns, roots, radix = _Row.at(address)[:7]
    spare, half = Modes(work) + point(first + blocks * radix * length).start, radix // 2 + 1
    for block in loop(0, blocks):
        for j in loop(0, length):
            tile = Modes(work) + point(first + block * radix * length + j).start
            for i in loop(1, half):
                a, b = tile[point(i * length)], tile[point((radix - i) * length)]
                spare[point(i)], spare[point(radix - i)] = a + b, (a - b).swapped()
            zeroth = tile[point(0)]
            for k in loop(0, half):
                even, odd, angle = Variable(zeroth), Variable(zeroth.like(0.0)), Variable(k)
                for i in loop(1, half):
                    even.value += spare[point(i)] * Modes(roots)[2 * angle.value]
                    odd.value += spare[point(radix - i)] * Modes(roots)[2 * angle.value + 1]
                    angle.value = (angle.value + k).where(angle.value + k < radix, angle.value + k - radix)
                for at, value in (k, even.value + odd.value), ((radix - k).where(k > 0, 0), even.value - odd.value):
                    tile[point(at * length)] = _turned(value, Modes(turns), j * radix + at)
