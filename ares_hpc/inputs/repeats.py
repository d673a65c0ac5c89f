"""Rows that repeat a galaxy, which would pass for structure.

Distinct galaxies of a mock may share a place too, where they were drawn from one particle or one voxel. So rows count
as repeats only on evidence: an identifier that they share, or multiplicities that no such drawing gives.
"""

from collections.abc import Callable

import numpy as np

NEAR = 3.0
"""In Mpc/h. Two measurements of one redshift differ by less than these 300 km/s."""
_STEPS = 2.0**30  # Directions are compared to 0.2 milliarcseconds, far above the rounding of position / distance.
_SCREENED = 1 << 16
_SIGNIFICANCE = 4.0


def find_repeats(
    position: np.ndarray,
    distance: np.ndarray,
    identifiers: Callable[[], np.ndarray | None] = lambda: None,
    drop_all: bool = False,
) -> tuple[np.ndarray, int]:
    """The rows that repeat an earlier one, and the number of others that are at an earlier row's place.

    `identifiers` gives a number for each row's name, and is called only if some rows share a direction.
    """
    rows = np.arange(0)
    if not _may_repeat(position, distance):
        return rows, 0
    direction = _direction_keys(position, distance)
    rows, repeats = np.arange(len(distance)), rows
    if (names := identifiers()) is not None:
        first = _first_of_group(direction, names, 0)
        rows, repeats = rows[first == rows], rows[first != rows]
    first = _first_of_group(direction[rows], distance[rows], NEAR)
    later = rows[first != np.arange(len(rows))]
    if len(later) and (drop_all or _are_copies(np.bincount(first))):
        return np.append(repeats, later), 0
    return repeats, len(later)


def _may_repeat(position: np.ndarray, distance: np.ndarray) -> bool:
    """Whether rows share a place. A large catalogue is judged by a part, chosen by direction to split no group."""
    stride, rows = 1 << (len(distance) // _SCREENED).bit_length(), []
    for start in range(0, len(distance), _SCREENED):
        part = slice(start, start + _SCREENED)
        rows.append(start + np.flatnonzero(_steps(position[part, 0], distance[part]) & (stride - 1) == 0))
    some = np.concatenate(rows)
    return bool(np.any(np.diff(np.sort(_direction_keys(position[some], distance[some]))) == 0))


def _steps(coordinate: np.ndarray, distance: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (coordinate / distance * _STEPS).astype(np.int64)


def _direction_keys(position: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return (_steps(position[:, 0], distance) << 33) + (_steps(position[:, 1], distance) << 1) + (position[:, 2] > 0)


def _first_of_group(keys: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    """For each row, the first of those that have its key, and its value within the tolerance."""
    order = np.lexsort((values, keys))
    starts = np.flatnonzero(np.append(True, (np.diff(keys[order]) != 0) | ~(np.diff(values[order]) <= tolerance)))
    first = np.empty_like(order)
    first[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))
    return first


def _are_copies(sizes: np.ndarray) -> bool:
    """Whether one size of group is too frequent for galaxies that were drawn independently at a set of places.

    Whatever the places' rates, the expected numbers of groups obey (k + 1) n[k + 1] n[k − 1] ≥ k n[k]². The ratio of
    likelihoods tests that at the most frequent size above 1.
    """
    numbers = np.append(np.bincount(sizes), 0)
    k = 2 + int(np.argmax(numbers[2:]))
    seen = fewer, most, more = numbers[k - 1 : k + 2].astype(float)
    if (slack := (k + 1) * more * fewer - k * most**2) >= 0:
        return False
    # The likeliest numbers that obey it are these plus a multiple of (1, −2, 1), which makes it an equation.
    shift = np.roots([1 - 3 * k, (k + 1) * (fewer + more) + 4 * k * most, slack]).min()
    likeliest = seen + shift * np.array([1, -2, 1])
    return bool(2 * seen @ np.log(np.maximum(seen, 1) / likeliest) > _SIGNIFICANCE**2)
