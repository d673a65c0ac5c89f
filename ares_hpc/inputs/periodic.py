"""Whether Cartesian positions fill a periodic box, and what its sides are.

Along a side L, N points lie L / N apart on average. So the extreme points fall short of the faces by a few of these
spacings, unless displacements have carried some beyond them, which blurs the faces.
"""

import math

import numpy as np

LEAST_POINTS = 400
"""With fewer, a box cannot be told from a part of a ball."""

_SPACINGS, _OUTERMOST = 6, 10


def fills_box(position: np.ndarray) -> bool:
    """Whether the points reach into the corners of their bounding box, and leave no more holes than clustering does."""
    low, high = np.quantile(position, [0.005, 0.995], axis=0)
    counts = np.histogramdd(position, 4, list(zip(low, high, strict=True)))[0]
    in_corners, empty = counts[::3, ::3, ::3].mean(), np.mean(counts == 0)
    return bool(np.all(high > low) and in_corners > counts.mean() / 2 and empty <= math.exp(-counts.mean() / 3))


def has_faces(values: np.ndarray) -> bool:
    """Whether the points along one axis end abruptly on both sides, with a quarter of their mean density or more."""
    count = min(_OUTERMOST, len(values) // 2)
    first, last = np.partition(values, [count, -1 - count])[[count, -1 - count]]
    return bool(last - first >= np.ptp(values) * (1 - 4 * 2 * count / len(values)))


def precision(values: np.ndarray) -> float:
    """How far the extent of the points along one axis may fall short of the side. A lattice lacks its last plane."""
    low, extent = values.min(), np.ptp(values)
    step = values.min(where=values > low, initial=low + extent) - low
    return float(max(_SPACINGS / len(values), 2e-4) * extent + step)


def box_sides(position: np.ndarray) -> np.ndarray | None:
    """The three sides, each the roundest number that the points allow. None if they do not show them."""
    if len(position) < LEAST_POINTS or not fills_box(position):
        return None
    axes = position.T
    extents = np.array([values.max() if 0 <= values.min() < precision(values) else np.ptp(values) for values in axes])
    sides = np.zeros(3)
    for axis in np.argsort(extents):
        values, slack = axes[axis], precision(axes[axis])
        if shared := [side for side in sides if side and _spills_over(values, side)]:
            sides[axis] = shared[0]
        elif has_faces(values):
            # A second axis of the same side comes closer to it. A third may be the one with displacements.
            least = np.sort(extents[np.abs(extents - extents[axis]) <= slack])[:2].max()
            sides[axis] = _roundest(least * (1 - 1e-6), least + slack * (1 + 1e-6))
        else:
            return None
    return sides


def _spills_over(values: np.ndarray, side: float) -> bool:
    """Whether the points beyond this side are the tails of displacements, and too few for a longer box."""
    extent = float(np.ptp(values))
    beyond = np.mean(np.abs(values - np.quantile(values, [0.01, 0.99]).mean()) > side / 2)
    return bool(extent - side < 2 * precision(values) or beyond < min((1 - side / extent) / 2, 0.1))


def _roundest(low: float, high: float) -> float:
    places = -math.floor(math.log10(high))
    while (value := round(math.ceil(low * 10.0**places) / 10.0**places, places)) > high:
        places += 1
    return value
