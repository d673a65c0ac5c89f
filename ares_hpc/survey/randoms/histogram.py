"""Sums of the randoms' weights by direction and distance, of a size that does not grow with their number."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import distance_range

MAX_PIXEL_NSIDE, MAX_PATCH_NSIDE = 512, 64
MAX_SHELLS = 96

_TABLES = ("sky", "radial", "weights", "patch_squares", "shell_squares")


class Histogram:
    """`sky` sums the weights in fine pixels and `radial` in fine steps of distance.

    `weights` sums them by patch and shell, which are coarser: a shell has `steps` steps. Their squares are summed by
    patch, and by shell. Pixels and patches are nested HEALPix. All cells follow from the box alone, and cover its
    range of distance.
    """

    def __init__(self, box: Box) -> None:
        self.near, far = distance_range(box)
        voxel = float(box.spacing.min())
        # At this nside a pixel is as wide as a voxel at a typical distance.
        nside = 2 ** max(math.ceil(math.log2((self.near + far) / 2 / voxel)), 0)
        self._pixels = Healpix_Base(min(4 * nside, MAX_PIXEL_NSIDE), "NEST")
        shells = min(math.ceil(2 * (far - self.near) / voxel), MAX_SHELLS)
        self.steps = min(math.ceil(8 * (far - self.near) / shells / voxel), 128)
        self.step = (far - self.near) / (shells * self.steps)
        self.sky, self.radial = np.zeros(self._pixels.npix()), np.zeros(shells * self.steps)
        self.weights = np.zeros((12 * min(nside, MAX_PATCH_NSIDE) ** 2, shells))
        self.patch_squares, self.shell_squares = map(np.zeros, self.weights.shape)

    @property
    def edges(self) -> np.ndarray:
        """Of the steps."""
        return self.near + self.step * np.arange(len(self.radial) + 1)

    def add(self, position: np.ndarray, distance: np.ndarray, weight: np.ndarray) -> None:
        """Points outside the box count too, so that its faces leave no mark."""
        step = np.floor((distance - self.near) / self.step).astype(np.intp)
        within = (step >= 0) & (step < len(self.radial))
        if not within.all():
            position, step, weight = position[within], step[within], weight[within]
        pixel = self._pixels.vec2pix(position)
        patch, shell = pixel // (len(self.sky) // len(self.weights)), step // self.steps
        places = pixel, step, patch * self.weights.shape[1] + shell, patch, shell
        for name, at, terms in zip(_TABLES, places, [weight] * 3 + [weight**2] * 2, strict=True):
            np.add.at(getattr(self, name).reshape(-1), at, terms)

    def pack(self) -> dict[str, np.ndarray]:
        """The cells that are not empty, for `merge`."""
        packed: dict[str, np.ndarray] = {}
        for name in _TABLES:
            table = getattr(self, name).reshape(-1)
            at = np.flatnonzero(table != 0)
            packed |= {f"{name}_at": at.astype(np.uint32), name: table[at].astype(np.float32)}
        return packed

    def merge(self, packed: Mapping[str, Any]) -> None:
        for name in _TABLES:
            getattr(self, name).reshape(-1)[packed[f"{name}_at"]] += packed[name]
