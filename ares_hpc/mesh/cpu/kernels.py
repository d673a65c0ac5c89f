"""The loops of `Backend` over flat arrays. Each does one `part` of so many `parts`. Sums are in double precision."""

from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.tracing import (
    DOUBLE,
    INT,
    Doubles,
    Indices,
    Int,
    Lanes,
    Modes,
    Real,
    Reals,
    Value,
    Variable,
    loop,
    now,
    share,
    vectors,
    zeros,
)


@Kernel
def multiply(part: Int, parts: Int, modes: Modes, factor: Reals) -> None:
    for at in vectors(*share(part, parts, factor.shape())):
        modes[at] *= factor[at].doubled()


@Kernel
def product(part: Int, parts: Int, out: Modes, modes: Modes, factor: Reals) -> None:
    for at in vectors(*share(part, parts, factor.shape())):
        out[at] = modes[at] * factor[at].doubled()


@Kernel
def add_product(part: Int, parts: Int, modes: Modes, other: Modes, factor: Reals) -> None:
    for at in vectors(*share(part, parts, factor.shape())):
        modes[at] += other[at] * factor[at].doubled()


@Kernel
def add_filtered(part: Int, parts: Int, modes: Modes, other: Modes, variance: Reals, scale: Real) -> None:
    for at in vectors(*share(part, parts, variance.shape())):
        modes[at] += other[at] * (variance[at].apply("sqrt") * scale).doubled()


@Kernel
def expand(part: Int, parts: Int, per_shell: Doubles, shell: Indices, shape: Reals, out: Reals) -> None:
    for i in loop(*share(part, parts, shape.shape())):
        out[i] = per_shell[shell[i].to(INT)] * shape[i]


@Kernel
def shell_products(
    part: Int, parts: Int, first: Modes, second: Modes, shell: Indices, weights: Doubles, sums: Doubles, *factor: Reals
) -> None:
    """A part's row of `sums` ends with room for the terms of a line along k_z."""
    depth, own = weights.shape(), sums + part * sums.shape(1)
    terms = own + (sums.shape(1) - depth)
    for line in loop(*share(part, parts, shell.shape() // depth)):
        for at in vectors(0, depth, now.lanes // 2):
            mode = at.moved(line * depth)
            products = (first[mode].to(DOUBLE) * second[mode]).paired() * weights[at]
            terms[at] = products * factor[0][mode] if factor else products
        for i in loop(0, depth):
            own[shell[line * depth + i].to(INT)] += terms[i]


@Kernel
def spread_to_knots(
    part: Int, parts: Int, vector: Reals, lower: Reals, upper: Reals, knot: Indices, sums: Doubles
) -> None:
    """`sums` has the axes (part, knot, 4, 2). Neighbours often share a knot, so four in a row use separate sums."""
    own, (start, stop) = sums + 8 * part * sums.shape(1), share(part, parts, vector.shape())
    for at in vectors(start, stop, 4):
        values = vector[at].to(DOUBLE)
        below, above = values * lower[at], values * upper[at]
        for lane in range(4):
            i = at.start + lane
            number = knot[i if at.mask is None else i.where(i < stop, start)]
            own[Lanes(8 * number.to(INT) + 2 * lane, 2)] += below.picked((lane, 4 + lane), above)


@Kernel
def subtract_knots(
    part: Int, parts: Int, values: Doubles, lower: Reals, upper: Reals, knot: Indices, vector: Reals
) -> None:
    start, stop = share(part, parts, vector.shape())
    for at in vectors(start, stop, 8):
        places = [at.start + lane for lane in range(8)]
        pairs = [values[Lanes(knot[i if at.mask is None else i.where(i < stop, start)].to(INT), 2)] for i in places]
        while len(pairs) > 1:
            pairs = [a.picked(range(2 * a.lanes), b) for a, b in zip(pairs[::2], pairs[1::2], strict=True)]
        below, above = (pairs[0].picked(range(side, 16, 2)) for side in (0, 1))
        vector[at] = vector[at].to(DOUBLE) - (below * lower[at] + above * upper[at])


@Kernel
def dot(part: Int, parts: Int, first: Reals, second: Reals) -> Value:
    total = Variable(zeros(now.lanes, DOUBLE))
    for at in vectors(*share(part, parts, first.shape())):
        total.value += first[at].to(DOUBLE) * second[at]
    return total.value.total()


@Kernel
def add_and_dot(part: Int, parts: Int, target: Reals, other: Reals) -> Value:
    total = Variable(zeros(now.lanes, DOUBLE))
    for at in vectors(*share(part, parts, target.shape())):
        values = other[at]
        target[at] = result = target[at] + values
        total.value += result.to(DOUBLE) * values
    return total.value.total()


@Kernel
def descend(part: Int, parts: Int, solution: Reals, direction: Reals, left: Reals, image: Reals, step: Real) -> Value:
    total = Variable(zeros(now.lanes, DOUBLE))
    for at in vectors(*share(part, parts, solution.shape())):
        residual = left[at] - image[at] * step
        solution[at], left[at] = solution[at] + direction[at] * step, residual
        total.value += residual.to(DOUBLE) * residual
    return total.value.total()


@Kernel
def scale_and_add(part: Int, parts: Int, target: Reals, scale: Real, other: Reals) -> None:
    for at in vectors(*share(part, parts, target.shape())):
        target[at] = target[at] * scale + other[at]


@Kernel
def welford(part: Int, parts: Int, sample: Reals, weight: Real, mean: Doubles, m2: Doubles) -> None:
    for at in vectors(*share(part, parts, sample.shape())):
        values = sample[at].to(DOUBLE)
        deviation = values - mean[at]
        mean[at] = moved = mean[at] + deviation * weight
        m2[at] += deviation * (values - moved)
