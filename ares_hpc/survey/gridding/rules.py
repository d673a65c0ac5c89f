"""Fixed points for averaging over a voxel, in units of its sides and seen from its centre."""

from functools import cache

import numpy as np


@cache
def gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The `order`³ points and weights of a Gauss-Legendre product rule, for smooth functions."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    points = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), axis=-1).reshape(-1, 3) / 2
    return points, np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8


@cache
def sobol_points(count: int) -> np.ndarray:
    """A power of two of evenly spread points, for functions with edges. Each quarter of them is evenly spread too."""
    # Sobol's first three dimensions take less code than scipy.stats takes memory, which every rank would keep.
    directions = [(1, 1, 1), (1, 3, 3)]
    while len(directions) < count.bit_length():
        (_, _, older), (_, second, third) = directions[-2:]
        directions.append((1, 2 * second ^ second, 2 * third ^ 4 * older ^ older))
    gray, bits = np.arange(count) ^ np.arange(count) >> 1, len(directions)
    points = np.zeros((count, 3), np.int64)
    for bit, numbers in enumerate(directions):
        points ^= (gray >> bit & 1)[:, None] * (np.array(numbers) << bits - bit - 1)
    return points / 2**bits + 0.5 / count - 0.5
