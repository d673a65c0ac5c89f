"""Galaxies and every kind of response in one form: weighted points."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import centres, distance_range, ray_spans

if TYPE_CHECKING:
    from ares_hpc.inputs.masks import Mask
    from ares_hpc.inputs.selection import Selection

COARSE_VOXELS = 64**3

_RAYS, _FEWEST_RAYS, _MOST_TRIED = 40_000, 2000, 1_000_000
_POINTS_PER_RAY = 4
_SQUARE_DEGREES = 4 * math.pi * math.degrees(1) ** 2


@dataclass(frozen=True)
class Points:
    """Positions (n, 3) in Mpc/h from the observer. Without a `weight`, each counts 1.

    Points of a quadrature or a grid each stand for a `volume`. `random` points have shot noise of their own. Counts on
    a grid have the variance `noise` times their mean.
    """

    position: np.ndarray
    weight: np.ndarray | None = None
    volume: np.ndarray | None = None
    random: bool = False
    noise: float | None = None

    def __len__(self) -> int:
        return len(self.position)

    @property
    def weights(self) -> np.ndarray:
        return np.broadcast_to(1.0, len(self)) if self.weight is None else self.weight

    @property
    def distance(self) -> np.ndarray:
        return np.sqrt(np.einsum("ni,ni->n", self.position, self.position, dtype=float))

    @property
    def direction(self) -> np.ndarray:
        return self.position / np.maximum(self.distance, 1e-30)[:, None]

    def __getitem__(self, rows: slice | np.ndarray) -> "Points":
        weight, volume = (None if column is None else column[rows] for column in (self.weight, self.volume))
        return replace(self, position=self.position[rows], weight=weight, volume=volume)

    def some(self, most: int) -> "Points":
        """At most so many, at places that follow no period of the rows."""
        if len(self) <= most:
            return self
        return self[np.sort((np.arange(most) * (math.sqrt(5) - 1) / 2 % 1 * len(self)).astype(int))]

    def density(self) -> np.ndarray:
        """The weight per volume about each point. Without volumes it is counted in cubes that hold a few points."""
        if self.volume is not None:
            return self.weights / self.volume
        low = self.position.min(axis=0)
        sides = np.maximum(self.position.max(axis=0) - low, 1e-3)
        side = max((sides.prod() * 8 / len(self)) ** (1 / 3), sides.max() / 128)
        cube = np.ravel_multi_index(tuple(((self.position - low) / side).astype(int).T), (130,) * 3)
        cube = np.unique(cube, return_inverse=True)[1]
        return np.bincount(cube, self.weights)[cube] / side**3


def mask_points(box: Box, mask: "Mask", selection: "Selection", seen: np.ndarray) -> Points:
    """A quadrature of mask × selection over the box, with a few points on each of many lines of sight.

    A footprint too small for a lattice on the sky takes the galaxies' directions `seen`: only distances are tested.
    """
    tried = int(min(_RAYS * _SQUARE_DEGREES / mask.area, _MOST_TRIED))
    rays = _fibonacci(tried)
    completeness, solid_angle = mask(rays), 4 * math.pi / tried
    rays, completeness = rays[completeness > 0], completeness[completeness > 0]
    if len(rays) < _FEWEST_RAYS:
        rays = np.resize(Points(seen).some(_RAYS).position, (min(len(seen), _RAYS) * -(-_RAYS // len(seen)), 3))
        completeness, solid_angle = np.ones(len(rays)), 4 * math.pi * mask.area / _SQUARE_DEGREES / len(rays)

    enters, leaves = ray_spans(box, rays)
    r = np.linspace(selection.r_min, min(distance_range(box)[1], selection.r_max), 8193)
    profile = selection((r[1:] + r[:-1]) / 2)
    within = np.append(0, np.cumsum(profile * np.diff(r**3) / 3))
    first, last = np.interp(enters, r, within), np.interp(leaves, r, within)
    hit = last > first
    rays, completeness, first, depth = rays[hit], completeness[hit], first[hit], (last - first)[hit]

    shares = ((np.arange(1, len(rays) + 1) * math.sqrt(2) % 1)[:, None] + np.arange(_POINTS_PER_RAY)) / _POINTS_PER_RAY
    levels = (first[:, None] + depth[:, None] * shares).ravel()
    step = np.clip(np.searchsorted(within, levels) - 1, 0, len(profile) - 1)
    distance = np.cbrt(r[step] ** 3 + 3 * (levels - within[step]) / profile[step])
    mass = np.repeat(depth, _POINTS_PER_RAY) * solid_angle / _POINTS_PER_RAY
    position = np.repeat(rays, _POINTS_PER_RAY, axis=0) * distance[:, None]
    return Points(position, mass * np.repeat(completeness, _POINTS_PER_RAY), mass / profile[step])


def _fibonacci(count: int) -> np.ndarray:
    """Evenly spread directions, which line up with no edge of a mask."""
    z = 1 - (2 * np.arange(count) + 1) / count
    lon, across = np.arange(count) * math.pi * (3 - math.sqrt(5)), np.sqrt(1 - z**2)
    return np.column_stack([across * np.cos(lon), across * np.sin(lon), z])


class VoxelSums:
    """Sums of columns over blocks of voxels, which form the `coarse` box of at most `most` voxels.

    `table` has a row for each column and a last one for the number of voxels. Tables of parts of a grid add up.
    """

    def __init__(self, box: Box, columns: int = 2, most: int = COARSE_VOXELS) -> None:
        self.box, self.block = box, np.ones(3, dtype=int)
        while (cells := -(-np.array(box.cells) // self.block)).prod() > most:
            self.block[np.argmin(np.where(cells > 1, (self.block + 1) * box.spacing, np.inf))] += 1
        self.coarse = Box(tuple(cells.tolist()), tuple((cells * self.block * box.spacing).tolist()), box.corner)
        self.table = np.zeros((columns + 1, self.coarse.size))

    def add(self, index: np.ndarray, *columns: np.ndarray) -> None:
        """Add the values at the voxels of these flat indices."""
        if not len(index):
            return
        place = self.places(index)
        start = place.min()
        place -= start
        for total, column in zip(self.table, (*columns, None), strict=True):
            sums = np.bincount(place, column)
            total[start : start + len(sums)] += sums

    def places(self, index: np.ndarray) -> np.ndarray:
        """The flat indices of the coarse voxels that hold the voxels of these."""
        row, z = np.divmod(index, self.box.cells[2])
        x, y = np.divmod(row, self.box.cells[1])
        (_, ny, nz), (by_x, by_y, by_z) = self.coarse.cells, self.block
        return (x // by_x * ny + y // by_y) * nz + z // by_z

    @property
    def observed(self) -> np.ndarray:
        """The flat indices of the coarse voxels that hold any."""
        return np.flatnonzero(self.table[-1])

    def centres(self) -> np.ndarray:
        """Of the observed coarse voxels, as (n, 3)."""
        return centres(self.coarse, self.observed)

    def points(self, noise: float = 1.0) -> tuple[Points, Points]:
        """The galaxies and the response, if those were the first two columns."""
        counts, response, *_, voxels = self.table[:, self.observed]
        position, volume = self.centres(), voxels * self.box.voxel_volume
        return Points(position, counts, volume, noise=noise), Points(position, response, volume)
