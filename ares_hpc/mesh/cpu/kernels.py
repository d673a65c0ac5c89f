"""Fused loops over flat arrays, as plain functions that `jit.compiled` turns into machine code.

Spectral arrays come as their real view: mode i has its parts at 2i and 2i + 1. Sums are in double precision.
Inner loops run from zero over slices, which lets the compiler drop the negative-index test and vectorise.
"""

import numpy as np

Array = np.ndarray

# {v} is a contiguous vector in the working precision and {s} a scalar of it.
SIGNATURES = {
    "normals": "void(NumPyRandomGeneratorType('NumPyRandomGeneratorType'), i8, f8, {v})",
    "multiply": "void({v}, {v})",
    "expand": "void(f8[::1], i4[::1], {v}, {v})",
    "shell_products": "void({v}, {v}, {v}, i4[::1], f8[::1], f8[::1])",
    "add_filtered": "void({v}, {v}, {v}, {s})",
    "spread_to_knots": "void({v}, {v}, {v}, i4[::1], f8[::1])",
    "subtract_knots": "void(f8[::1], {v}, {v}, i4[::1], {v})",
    "dot": "f8({v}, {v})",
    "add_and_dot": "f8({v}, {v})",
    "descend": "f8({v}, {v}, {v}, {v}, {s})",
    "scale_and_add": "void({v}, {s}, {v})",
    "welford": "void({v}, f8, f8[::1], f8[::1])",
}


def normals(generator: np.random.Generator, skip: int, scale: float, out: Array) -> None:
    """NumPy's own numbers, after the first `skip`, in a third of NumPy's time."""
    for i in range(-skip, out.size):
        number = generator.standard_normal()
        if i >= 0:
            out[i] = scale * number


def multiply(modes: Array, factor: Array) -> None:
    """modes *= factor."""
    for i in range(factor.size):
        gain = factor[i]
        modes[2 * i] *= gain
        modes[2 * i + 1] *= gain


def expand(per_shell: Array, shell: Array, shape: Array, out: Array) -> None:
    """out = per_shell[shell] * shape."""
    for i in range(shape.size):
        out[i] = per_shell[np.uint32(shell[i])] * shape[i]


def shell_products(first: Array, second: Array, factor: Array, shell: Array, weights: Array, sums: Array) -> None:
    """Add factor * Re(conj(first) second) to each mode's shell. An empty `factor` stands for 1.

    `weights` counts the wavevectors behind each index of the last axis.
    """
    terms = np.empty(weights.size)
    for row in range(0, shell.size, weights.size):
        left, right, shells = first[2 * row :], second[2 * row :], shell[row:]
        for i in range(weights.size):
            real = np.float64(left[2 * i]) * right[2 * i]
            terms[i] = weights[i] * (real + np.float64(left[2 * i + 1]) * right[2 * i + 1])
        if factor.size:
            factors = factor[row:]
            for i in range(weights.size):
                terms[i] *= factors[i]
        for i in range(weights.size):
            sums[np.uint32(shells[i])] += terms[i]


def add_filtered(modes: Array, other: Array, variance: Array, scale: float) -> None:
    """modes += scale * sqrt(variance) * other."""
    for i in range(variance.size):
        gain = scale * np.sqrt(variance[i])
        modes[2 * i] += gain * other[2 * i]
        modes[2 * i + 1] += gain * other[2 * i + 1]


def spread_to_knots(vector: Array, lower: Array, upper: Array, knot: Array, sums: Array) -> None:
    """Add lower * vector to each entry's knot, and upper * vector to the next knot.

    Neighbours often share a knot. Four entries in a row use separate sums, so that none waits for the one before.
    """
    partial = np.empty(8 * sums.size)
    for at in range(partial.size):
        partial[at] = 0
    for i in range(vector.size):
        at, value = 8 * knot[i] + 2 * (i & 3), np.float64(vector[i])
        first, second = lower[i] * value, upper[i] * value
        partial[np.uint64(at)] += first
        partial[np.uint64(at + 1)] += second
    for at in range(partial.size - 8):
        sums[at // 8 + at % 2] += partial[at]


def subtract_knots(values: Array, lower: Array, upper: Array, knot: Array, vector: Array) -> None:
    """vector -= the transpose of `spread_to_knots`. The values are gathered first, so that the rest vectorises."""
    pairs = np.empty(512)
    for start in range(0, vector.size, 256):
        piece, below, above, knots = vector[start : start + 256], lower[start:], upper[start:], knot[start:]
        for i in range(piece.size):
            at = np.uint64(np.uint32(knots[i]))
            pairs[2 * i], pairs[2 * i + 1] = values[at], values[at + np.uint64(1)]
        for i in range(piece.size):
            piece[i] -= below[i] * pairs[2 * i] + above[i] * pairs[2 * i + 1]


def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += np.float64(first[i]) * second[i]
    return total


def add_and_dot(target: Array, other: Array) -> float:
    """target += other, then target . other."""
    total = 0.0
    for i in range(target.size):
        target[i] += other[i]
        total += np.float64(target[i]) * other[i]
    return total


def descend(solution: Array, direction: Array, residual: Array, image: Array, step: float) -> float:
    """solution += step * direction and residual -= step * image. Returns the squared residual."""
    total = 0.0
    for i in range(solution.size):
        solution[i] += step * direction[i]
        residual[i] -= step * image[i]
        total += np.float64(residual[i]) * residual[i]
    return total


def scale_and_add(target: Array, scale: float, other: Array) -> None:
    """target = scale * target + other."""
    for i in range(target.size):
        target[i] = scale * target[i] + other[i]


def welford(sample: Array, count: float, mean: Array, m2: Array) -> None:
    """Fold the `count`-th sample into a running mean and sum of squared deviations."""
    share = 1 / count
    for i in range(sample.size):
        deviation = sample[i] - mean[i]
        mean[i] += share * deviation
        m2[i] += deviation * (sample[i] - mean[i])
