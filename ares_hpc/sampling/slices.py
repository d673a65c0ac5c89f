"""Slice sampling (Neal 2003) of the few parameters that can meet a wall, where a theory has no spectrum.

A Hamiltonian path that touches such a region is lost. A slice only shrinks, and moves along an edge or over a hole.
"""

from collections.abc import Callable

import numpy as np

# The length of a slice in standard deviations, and the number of slices for each parameter.
LENGTH, SLICES = 10.0, 8
# A slice that has shrunk so often is no longer than a rounding error.
MOST_SHRINKS = 100


def sweep(
    potential: Callable[[np.ndarray], float],
    position: np.ndarray,
    mass: np.ndarray,
    walled: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """A reversible move of the entries marked as `walled`, under a potential that is NaN beyond the walls.

    Half the slices run along one parameter, as walls often do, and half in a random direction. The other entries follow
    their conditional mean. The `mass` matrix stands for the curvature.
    """
    count, others = int(walled.sum()), ~walled
    axes = np.eye(len(mass))[:, walled]
    axes[others] = -np.linalg.solve(mass[np.ix_(others, others)], mass[np.ix_(others, walled)])
    choices = axes, axes @ np.linalg.cholesky(np.linalg.inv(axes.T @ mass @ axes))
    present = potential(position)
    for _ in range(SLICES * count):
        along, anywhere = choices[0][:, generator.integers(count)], choices[1] @ generator.standard_normal(count)
        direction = along if generator.random() < 0.5 else anywhere
        direction = direction * LENGTH / np.sqrt(direction @ mass @ direction)
        level, ends = present + generator.exponential(), np.array([0.0, 1.0]) - generator.random()
        for _ in range(MOST_SHRINKS):
            offset = generator.uniform(*ends)
            if (value := potential(trial := position + offset * direction)) <= level:
                position, present = trial, value
                break
            ends[int(offset > 0)] = offset
    return position
