"""The small pictures of a tracer that the report shows. See `projected.Overview`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.survey.fiducial import Fiducial, named_templates
from ares_hpc.survey.foregrounds import modulation
from ares_hpc.survey.geometry import TracerGeometry
from ares_hpc.survey.gridding.voxels import Voxels, centres, distance_range, lengths, sky_lattice
from ares_hpc.survey.projected import Overview

_MAX_SHELLS = 60
_POINTS_PER_RAY = 24

Sums = tuple[np.ndarray, np.ndarray]


class OverviewMaker:
    """`sums` takes a block of a tracer's voxels, and `overview` the sums of all blocks."""

    def __init__(self, box: Box, tracer: TracerGeometry, fiducial: Fiducial) -> None:
        self._box, self._settings, self._foregrounds = box, tracer.settings, fiducial.foregrounds
        self._view = tracer.sample.view if tracer.sample else None
        self._near, far = distance_range(box)
        self._width = max(box.spacing.max(), (far - self._near) / 4096)
        self._first, last = (int((end - self._near) / self._width) for end in tracer.extremes[0])
        self._merged = (last - self._first) // _MAX_SHELLS + 1
        self._r = self._near + (np.arange(self._first, last + 1, self._merged) + self._merged / 2) * self._width
        # Degrees per pixel: a grid shows less detail than a mask, and a coarse grid less still.
        self._step = 1.0 if not tracer.settings.grid else 2.0 if max(box.cells) > 32 else 5.0

    def sums(self, voxels: Voxels, counts: np.ndarray) -> Sums:
        """In each shell, the number of voxels and the sums of R, N and R Π(1 − α T). Then a ready grid's picture."""
        voxels, r = voxels.astype(float), lengths(centres(self._box, voxels.index))
        shell = (((r - self._near) / self._width).astype(int) - self._first) // self._merged
        shell = np.clip(shell, 0, len(self._r) - 1)
        expected = voxels.baseline * modulation(self._foregrounds, named_templates(self._settings, voxels))
        profiles = [np.bincount(shell, terms, len(self._r)) for terms in (None, voxels.response, counts, expected)]
        return np.array(profiles), np.empty(0) if self._view else self._picture(voxels)

    def overview(self, sums: Sequence[Sums], mean_count: float) -> Overview:
        """A ready grid has neither mask nor selection, and shows its response instead."""
        profiles, pictures = zip(*sums, strict=True)
        voxels, response, galaxies, expected = np.sum(profiles, axis=0)
        if self._view:
            radial, image = self._view.selection(self._r), self._view.picture
        else:
            radial, image = response / np.maximum(voxels, 1), np.max(pictures, axis=0) / (np.max(pictures) or 1)
        lon, lat, _ = sky_lattice(self._step)
        return Overview(self._r, radial, galaxies, mean_count * expected, lon, lat, image.reshape(len(lat), len(lon)))

    def _picture(self, piece: Voxels) -> np.ndarray:
        """The largest response along each line of sight."""
        voxels, rays, count = self._rays
        part = slice(*np.searchsorted(voxels, [piece.index[0], piece.index[-1] + 1]))
        at, brightest = np.searchsorted(piece.index, voxels[part]), np.zeros(count)
        np.maximum.at(brightest, rays[part], np.where(piece.index[at] == voxels[part], piece.response[at], 0))
        return brightest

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
