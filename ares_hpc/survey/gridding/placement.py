"""Galaxies in the coordinates of the grid, and the checks that they and the box belong together."""

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.periodic import box_sides, precision
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.log import TracerLog, span

MIN_PADDING = 0.1
"""The empty share of each side of the box below which the user is warned."""
SLIVER = 0.02
"""The share of the galaxies that a box may lose."""

_SAMPLED = 400_000


def inside_box(
    box: Box, position: np.ndarray, keep: np.ndarray, path: str, log: TracerLog, refuse: bool = True
) -> np.ndarray:
    """The grid coordinates of the kept galaxies. Those outside the box are never wrapped: they leave `keep`.

    Without `refuse`, as for a run that has begun, the box may lose more than a sliver.
    """
    cells = position[keep]
    cells -= box.corner
    cells /= box.spacing
    inside = np.all((cells >= 0) & (cells < box.cells), axis=1)
    if inside.all():
        return cells
    outside = len(inside) - np.count_nonzero(inside)
    low, high = (box.corner + box.spacing * extreme for extreme in _extent(cells))
    extents = f"They span {span(low, high)} Mpc/h, and the box {span(box.corner, np.add(box.corner, box.length))}"
    if not inside.any():
        raise InputError(f"{path}: no galaxy lies in the box. {extents}: change box.corner or box.length")
    lost = f"{outside:,} galaxies ({outside / len(inside):.1%}) fall outside the box"
    if refuse and outside > SLIVER * len(inside):
        raise InputError(
            f"{path}: {lost}. {extents}. Enlarge or move the box, or cut the survey to fit it with z_range or the mask"
        )
    log.drop("outside the box", outside)
    log.warn(f"{lost}, and are dropped. {extents}. To keep them, enlarge or move the box")
    keep[keep] = inside
    return cells[inside]


def wrap(box: Box, position: np.ndarray, path: str, log: TracerLog) -> np.ndarray:
    """The grid coordinates of the galaxies of a periodic box, which must fill it once."""
    cells = position - box.corner
    cells /= box.spacing
    low, high = _extent(cells)
    filled = (high - low) / box.cells
    # Redshift-space displacements carry some galaxies over the faces. Clustering can leave a thin slab empty.
    if filled.max() > 1.3 or filled.min() < 0.8 - 10 / len(cells):
        raise InputError(
            f"{path}: the positions span {span(*(box.corner + box.spacing * end for end in (low, high)))}, but the "
            f"periodic box has the sides {box.length}. Set box.length to the simulation's, and give positions in Mpc/h"
        )
    some = position if len(cells) <= _SAMPLED else position[np.random.default_rng(0).choice(len(cells), _SAMPLED)]
    sides = box_sides(some)
    if sides is not None and np.any(np.abs(sides - box.length) > [4 * precision(values) for values in some.T]):
        log.warn(
            f"the positions fill a box with the sides {sides.tolist()}, but box.length is {list(box.length)}. The "
            "overlap or the gap at its faces is sampled as structure. Set box.length to the simulation's"
        )
    elif filled.max() > 1.1 or filled.min() < 0.95 - 10 / len(cells):
        log.warn(f"the positions span {', '.join(f'{share:.0%}' for share in filled)} of the periodic box's sides")
    cells %= box.cells
    cells[cells == box.cells] = 0  # a tiny negative number rounds up to the period
    return cells


def survey_extent(box: Box, cells: np.ndarray) -> list[list[float]]:
    """The lowest and the highest corner of the galaxies, in Mpc/h."""
    return (box.corner + box.spacing * np.array(_extent(cells))).tolist()


def check_padding(box: Box, extent: list[list[float]], log: TracerLog) -> None:
    """The field is periodic, so galaxies at opposite faces of the box are taken for neighbours."""
    gap = box.length - np.subtract(extent[1], extent[0])
    tight = np.flatnonzero(gap < MIN_PADDING * np.array(box.length))
    if len(tight):
        gaps = ", ".join(f"{gap[axis]:.0f} Mpc/h along {'xyz'[axis]}" for axis in tight)
        log.warn(
            f"too little padding: the box leaves only {gaps} empty. The field is periodic, so galaxies at opposite "
            f"faces count as neighbours. Make each side at least {1 / (1 - MIN_PADDING):.2f} times the survey's extent"
        )


def _extent(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.array([column.min() for column in cells.T]), np.array([column.max() for column in cells.T])
