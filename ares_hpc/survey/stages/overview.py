"""The small pictures of a tracer that the report shows. See `projected.Overview`."""

from functools import cached_property
from typing import TYPE_CHECKING

import h5py
import numpy as np

from ares_hpc.hdf5 import attach, put_axis, put_table
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import Voxels, distance_range, sky_lattice
from ares_hpc.survey.stages.gridded import GriddedTracer

if TYPE_CHECKING:
    from ares_hpc.survey.gridding.sample import View

_MAX_SHELLS = 60
_POINTS_PER_RAY = 24


class OverviewMaker:
    """`profiles` and `picture` take a piece of a tracer. The former add up, and of the latter the largest counts."""

    def __init__(self, box: Box, tracer: GriddedTracer) -> None:
        self._box = box
        self._near, far = distance_range(box)
        self._width = max(box.spacing.max(), (far - self._near) / 4096)
        self._first, last = (int((end - self._near) / self._width) for end in (tracer.near, tracer.far))
        self._merged = (last - self._first) // _MAX_SHELLS + 1
        self._r = self._near + (np.arange(self._first, last + 1, self._merged) + self._merged / 2) * self._width
        # Degrees per pixel: a grid shows less detail than a mask, and a coarse grid less still.
        self._step = 1.0 if not tracer.settings.grid else 2.0 if max(box.cells) > 32 else 5.0

    def profiles(self, piece: Voxels, r: np.ndarray, modulation: np.ndarray) -> np.ndarray:
        """In each shell, the voxels and the sums of R, N and R Π(1 − α T)."""
        shell = (((r - self._near) / self._width).astype(int) - self._first) // self._merged
        shell = np.clip(shell, 0, len(self._r) - 1)
        terms = (None, piece.response, piece.counts, piece.baseline * modulation)
        return np.array([np.bincount(shell, values, len(self._r)) for values in terms])

    def picture(self, piece: Voxels) -> np.ndarray:
        """The largest response along each line of sight."""
        voxels, rays, count = self._rays
        part = slice(*np.searchsorted(voxels, [piece.index[0], piece.index[-1] + 1]))
        at, brightest = np.searchsorted(piece.index, voxels[part]), np.zeros(count)
        np.maximum.at(brightest, rays[part], np.where(piece.index[at] == voxels[part], piece.response[at], 0))
        return brightest

    def write(self, group: h5py.Group, sums: np.ndarray, mean_count: float, seen: "View | np.ndarray") -> None:
        """A ready grid has neither mask nor selection, and is `seen` in the picture of its response."""
        voxels, response, galaxies, modulated = sums
        if isinstance(seen, np.ndarray):
            radial, image = response / np.maximum(voxels, 1), seen / (seen.max() or 1)
        else:
            radial, image = seen.selection(self._r), seen.picture
        put_table(group, r=self._r, selection=radial, galaxies=galaxies, expected=mean_count * modulated)
        lon, lat, _ = sky_lattice(self._step)
        put_axis(group, "lon", lon)
        put_axis(group, "lat", lat)
        dataset = group.create_dataset("mask", data=image.reshape(len(lat), len(lon)), dtype="f4", compression="gzip")
        attach(dataset, "lat", "lon")

    @cached_property
    def _rays(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The ascending voxels that the lines of sight pass, the line of each, and the number of lines."""
        box, r, directions = self._box, self._r, sky_lattice(self._step)[2]
        # Close to the observer, one voxel covers much of the sky.
        radii = np.linspace(max(r[0], r[-1] / 4), r[-1], _POINTS_PER_RAY)
        cell = np.floor((directions[:, None] * radii[:, None] - box.corner) / box.spacing).astype(int)
        inside = np.all((cell >= 0) & (cell < box.cells), axis=-1)
        voxels = np.ravel_multi_index(tuple(cell[inside].T), box.cells)
        order = np.argsort(voxels)
        return voxels[order], np.nonzero(inside)[0][order], len(directions)
